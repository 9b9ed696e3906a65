"""The posterior of a Markov model's transition matrix, under a process prior on each hazard."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.printing import subscript
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.models.bayesian.curves import PosteriorCurve, limits
from cadlag.models.bayesian.increments import Increments, Mesh, on_a_grid
from cadlag.models.bayesian.priors import BetaProcess, ProcessPrior, Update, require_positive
from cadlag.models.curves import Curves
from cadlag.models.estimator import require_history
from cadlag.models.multistate import AalenJohansen, MultistateFit, _as_graph
from cadlag.models.results import Tabled
from cadlag.processes.graphs import StateGraph
from cadlag.processes.law import Law
from cadlag.processes.matrices import MatrixProcess
from cadlag.replication import require_count, root_seed, stream

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@lru_cache(maxsize=64)
def _updates(prior: ProcessPrior, graph: StateGraph) -> tuple[Update, ...]:
    return tuple(prior._updates(graph))


def _graph(given: Any) -> StateGraph | None:
    if isinstance(given, ProcessPrior):
        raise TypeError("The first argument is the graph. Give the prior by name, as prior=.")
    return _as_graph(given)


@attrs.frozen(repr=False)
class BayesianMultistate:
    """A Markov model whose cumulative hazards have independent gamma-process or beta-process priors.

    The posterior is a process of the same kind, with the concentration c + ΣY and the mean
    Ā = ∫ c/(c + ΣY) dA₀ + ∫ 1/(c + ΣY) dΣN. Independent draws from it go through the product integral, so there is no
    chain to converge. Like ``AalenJohansen``, it reads data with causes as competing risks.

    Parameters
    ----------
    graph
        The states and transitions, by default those in the data. Its rates are the mean of a prior that has none.
    prior
        A ``BetaProcess`` or a ``GammaProcess``.
    """

    graph: StateGraph | None = attrs.field(default=None, converter=_graph)
    prior: ProcessPrior = attrs.field(factory=BetaProcess)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.prior, ProcessPrior):
            raise TypeError(f"The prior is one such as BetaProcess(t / 10, concentration=1), and got {self.prior!r}.")
        if self.graph is not None:
            self.prior._by_transition(self.graph)
        elif self.prior.mean is None:
            raise ValueError(
                "The prior needs a mean. Give one, as in prior=BetaProcess(t / 10), or a graph with rates."
            )

    @property
    def _known_graph(self) -> StateGraph:
        if self.graph is None:
            raise AttributeError(
                "The formulas depend on the states. Give the model a graph, or use the model of a fit."
            )
        return self.graph

    @property
    def law(self) -> Law:
        """The Markov law given the hazards. Its likelihood is binomial for a beta process, and else Poisson's."""
        variance: Any = "greenwood" if isinstance(self.prior, BetaProcess) else "aalen"
        return AalenJohansen(self._known_graph, variance=variance).law

    @property
    def expression(self) -> MatrixProcess:
        """Ā, the matrix of posterior mean hazards. For a beta process its product integral is the mean of P(0, t)."""
        graph = self._known_graph
        pairs = zip(graph.edges, _updates(self.prior, graph), strict=True)
        return graph.matrix({e: (x.guessed + x.seen).named(f"Ā_{subscript(e)}") for e, x in pairs}).named("Ā")

    @property
    def derivation(self) -> Derivation:
        """The conjugate update, and with a graph the posterior mean of each transition's hazard."""
        if isinstance(self.prior, BetaProcess):
            draw = shown("matrix product", word("A"))
        else:
            draw = shown("against", word("∏"), shown("at", word("exp"), word("dA")))
        return Derivation((*self.prior.derivation, *self._means(), Step("for each draw of A", word("P"), draw)))

    def _means(self) -> Iterator[Step]:
        if self.graph is not None:
            for edge, x in zip(self.graph.edges, _updates(self.prior, self.graph), strict=True):
                yield Step("posterior mean hazard", word(f"Ā_{subscript(edge)}"), plain(x.guessed + x.seen))

    def fit(
        self,
        history: EventHistory,
        *,
        draws: int = 1000,
        until: float | None = None,
        resolution: float = 0.005,
        seed: int | np.random.Generator | None = 0,
        workers: int | None = None,
        progress: bool = True,
    ) -> "MultistatePosterior":
        """The posterior. It is refused if draws × steps × (states or transitions) exceeds 50 million numbers.

        Parameters
        ----------
        until
            The last time, by default the end of follow-up. Where nobody is at risk, the posterior is the prior.
        resolution
            The jumps at the events are drawn exactly. Between them the grid has the data's times, and more until the
            prior adds at most this much to the mean hazard out of a state in one cell. Each cell has one increment.
        workers, progress
            joblib's ``n_jobs``, which changes no number, and whether a run of over two seconds shows a bar.
        """
        draws, root = require_count("draws", draws, 2), root_seed(seed)
        if require_positive("resolution", resolution) > 0.5:
            raise ValueError(f"resolution is a small hazard, at most 0.5, and got {resolution!r}.")
        if self.graph is None and not require_history(history).causes:
            raise DataError("The data have no transition, so the graph is not known. Give the model a graph.")
        counted = AalenJohansen(self.graph).fit(history)
        model, paths = attrs.evolve(self, graph=counted.model.graph), counted._history
        if (end := counted._end if until is None else require_positive("until", until)) == 0:
            raise DataError("Follow-up ends at time 0, so the curves have no length. Give a later time as until=.")
        graph = model._known_graph
        grid = on_a_grid(_updates(self.prior, graph), graph, paths, end, resolution, draws)
        ends = np.array([list(map(graph.states.index, edge)) for edge in graph.edges])
        increments = Increments(self.prior, *grid, ends, len(graph.states), draws, root, workers, progress)
        return MultistatePosterior(model, increments, counted)

    def _repr_latex_(self) -> str:
        return (self.prior if self.graph is None else Derivation(tuple(self._means())))._repr_latex_()

    def __repr__(self) -> str:
        return f"BayesianMultistate({None if self.graph is None else list(self.graph.edges)}, prior={self.prior!r})"


@attrs.frozen(eq=False, repr=False, slots=False)
class MultistatePosterior(Tabled):
    """Draws from the posterior of a multistate model. Matrices have a row for the state at s, and a column for t.

    All its methods read the same draws. A mean has the Monte Carlo error ``std_error`` / √draws.
    """

    #: The model, with its graph.
    model: BayesianMultistate
    _increments: Increments
    #: Aalen–Johansen on the same data, which knows who is where at each time.
    _counted: MultistateFit

    @property
    def states(self) -> tuple[Any, ...]:
        """The states, in the order of the rows and columns."""
        return self._counted.states

    @cached_property
    def derivation(self) -> Derivation:
        """The conjugate update."""
        return self.model.derivation

    def draws(self, s: float, t: float) -> Array:
        """The stochastic matrices P(s, t), with the axes (draw, source, target). From s = 0, a move at 0 counts."""
        return self._increments.matrices(s, t)

    def transition(self, s: float, t: float) -> "pd.DataFrame":
        """The posterior mean of P(s, t)."""
        return self._counted._table(self.draws(s, t).mean(axis=0))

    def std_error(self, s: float, t: float) -> "pd.DataFrame":
        """The posterior standard deviation of each entry of P(s, t)."""
        return self._counted._table(self.draws(s, t).std(axis=0, ddof=1))

    def interval(self, s: float, t: float, level: float = 0.95) -> tuple["pd.DataFrame", "pd.DataFrame"]:
        """The lower and upper credible limits for each entry of P(s, t)."""
        lower, upper = map(self._counted._table, limits(self.draws(s, t), level))
        return lower, upper

    def _curves(self, by: str, keys: tuple[Any, ...], name: str, steps: Mesh, values: Array) -> Curves:
        history, knots = self._counted._history, steps.knots
        events = knots[1:][np.diff(knots) == 0]
        window = (events[0], events[-1]) if len(events) else (knots[0], knots[-1])
        curves = {
            key: PosteriorCurve(name, self.derivation, steps, values[..., k], window, history.unit)
            for k, key in enumerate(keys)
        }
        return Curves(by, curves)

    @cached_property
    def cumulative(self) -> Curves:
        """For each transition (source, target), its cumulative hazard."""
        edges, increments = self.model._known_graph.edges, self._increments
        return self._curves("transition", edges, "cumulative hazard", increments.steps, increments.hazards())

    def _initial(self, initial: Any, s: float) -> Array:
        """A row of chances for each draw."""
        (chances, rows), history = self._counted._initial(initial, s), self._counted._history
        shares = np.array(list(chances.values()))
        if rows is not None and len(shares) > 1:
            size = rows.sum() if history._weight is None else history._weight[rows].sum()
            shares = stream(self._increments.root, (1,)).dirichlet(size * shares, self._increments.draws)
        result = np.zeros((self._increments.draws, len(self.states)))
        result[:, list(map(self.states.index, chances))] = shares
        return result

    def _occupation(self, initial: Any, s: float) -> Curves:
        self._increments.steps.between(s, s)  # refuses a bad time before the data are searched for it
        found = self._increments.occupations(self._initial(initial, s), s)
        return self._curves("state", self.states, "probability", *found)

    @cached_property
    def _from_the_start(self) -> Curves:
        return self._occupation(None, 0)

    def occupation(self, initial: Any = None, *, s: float = 0) -> Curves:
        """For each state, the chance of being in it. ``occupation(h, s=s)[j]`` is the curve of Pₕⱼ(s, t) in t.

        ``initial`` is a state, or a mapping from states to their chances at s. By default those chances are Dirichlet,
        with the numbers of subjects observed in each state just after s as its parameters.
        """
        return self._from_the_start if initial is None and np.ndim(s) == 0 and s == 0 else self._occupation(initial, s)

    def summary(self, times: Any = None, level: float = 0.95) -> "pd.DataFrame":
        """The occupation of each state at these times."""
        return self.occupation().summary(times, level)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The occupation of each state at every time of the grid."""
        return self.occupation().to_frame(level)

    def _measured(self, level: float, timed: bool) -> dict[Any, Any]:
        return dict(self.occupation())

    def _displayed(self) -> "pd.DataFrame":
        try:
            return self.summary()
        except DataError:  # the first states are not known, and the hazards do not depend on them
            return self.cumulative.summary()

    def _notes(self) -> list[str]:
        return [f"Means and 95% credible limits from {self._increments.draws:,} draws, under {self.model.prior!r}."]

    def plot(self, ax: "Axes | None" = None, *, level: float | None = 0.95) -> "Axes":
        """Draw the occupation curves, with their pointwise credible intervals unless ``level`` is None."""
        return self.occupation().plot(ax, level=level)
