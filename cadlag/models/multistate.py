"""The Aalen–Johansen estimator: the product integral of the matrix of Nelson–Aalen estimates."""

from collections.abc import Hashable, Mapping
from functools import lru_cache, partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any, Literal

import attrs
import networkx as nx
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.calculus.delta import influence
from cadlag.calculus.variance import derive_covariance
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.data.partitions import Partitioned
from cadlag.data.risk_tables import needs_subjects
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import OBSERVED, t
from cadlag.expressions.printing import subscript
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_random
from cadlag.expressions.typesetting import ShownDict
from cadlag.models.curves import Curves
from cadlag.models.estimator import Estimator, require_history
from cadlag.models.influence import Influence, independent_parts, require_independent_parts, subject_weights
from cadlag.models.intervals import Transform, normal_interval
from cadlag.models.lowered import LoweredCurve, Mapped
from cadlag.models.partitioned.counting import risk_table
from cadlag.models.results import Tabled
from cadlag.models.robust import robust_variance
from cadlag.numeric.lowering import Path, lower
from cadlag.processes.graphs import Edge, StateGraph
from cadlag.processes.law import Law
from cadlag.processes.matrices import MatrixProcess
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import CumulativeHazard
from cadlag.processes.products import ProductIntegral

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_START = sp.Symbol("s", positive=True)


@lru_cache(maxsize=64)
def _bare(states: tuple[Any, ...], edges: tuple[Edge, ...], atoms: bool) -> StateGraph:
    """The graph with an unknown hazard for each transition."""
    digraph: nx.DiGraph[Any] = nx.DiGraph()
    digraph.add_nodes_from(states)
    digraph.add_edges_from((*edge, {"hazard": CumulativeHazard(f"A_{subscript(edge)}", atoms=atoms)}) for edge in edges)
    return StateGraph(digraph)


@lru_cache(maxsize=256)
def _product(graph: StateGraph, until: tuple[Any, ...] = ()) -> Any:
    """P̂, with no way out of the states ``until``."""
    counts, at_risk = graph.counts, graph.at_risk
    hazards = {
        edge: integral(1 / total(at_risk[edge[0]]), total(counts[edge])).named(f"Â_{subscript(edge)}")
        for edge in graph.edges
        if edge[0] not in until
    }
    return ProductIntegral(graph.matrix(hazards).named("Â")).named("P̂")


@lru_cache(maxsize=64)
def _covariance(graph: StateGraph) -> Process:
    return derive_covariance(_product(graph), graph.law)


def _as_graph(given: Any) -> StateGraph | None:
    return given if given is None or isinstance(given, StateGraph) else StateGraph(given)


@attrs.frozen(repr=False)
class AalenJohansen:
    """P̂(s, t) = ∏ (I + dÂ) over (s, t], the transition matrix of a Markov model. Tied transitions share one factor.

    It fits paths through states, and also data with causes, which it reads as competing risks.

    Parameters
    ----------
    graph
        The states and transitions, by default those in the data. Its hazards are not used.
    variance
        "greenwood" derives the covariance under a law with atoms, and "aalen" under one without.
    """

    graph: StateGraph | None = attrs.field(default=None, converter=_as_graph)
    variance: Literal["greenwood", "aalen"] = attrs.field(default="greenwood", kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.variance not in ("greenwood", "aalen"):
            raise ValueError(f'variance is "greenwood" or "aalen", and got {self.variance!r}.')

    @property
    def _bare(self) -> StateGraph:
        if self.graph is None:
            raise AttributeError("The formulas depend on the states. Use AalenJohansen(graph), or the model of a fit.")
        return _bare(self.graph.states, self.graph.edges, self.variance == "greenwood")

    @property
    def law(self) -> Law:
        """The Markov law with an unknown hazard for each transition."""
        return self._bare.law

    @property
    def expression(self) -> MatrixProcess:
        """P̂(0, t)."""
        return _product(self._bare)  # type: ignore[no-any-return]

    @property
    def derivation(self) -> Derivation:
        """The steps to the covariance."""
        return _covariance(self._bare).derivation

    def fit(self, history: EventHistory, *, by: Hashable = None, robust: bool = False, cluster: Hashable = None) -> Any:
        """A ``MultistateFit``, or with ``by`` a dict with one for each value of that column.

        ``robust`` and ``cluster`` are as for ``Estimator.fit``. Robust variances do not assume a Markov process.
        """
        roots = None if self.graph is None else [x for x, inflow in self.graph._digraph.in_degree if not inflow]
        if isinstance(history, Partitioned):
            if robust or cluster is not None:
                raise needs_subjects("A robust variance")
            history = risk_table(history, sp.Tuple(), (), methodcaller("_as_paths", roots), by=by)
        paths = require_history(history)._as_paths(roots)
        if self.graph is not None:
            paths._require_graph(self.graph)
            paths = attrs.evolve(paths, states=tuple(dict.fromkeys(paths.states + self.graph.states)))
        elif not paths.causes:
            raise DataError("The data have no transition, so the graph is not known. Give it as AalenJohansen(graph).")
        model = attrs.evolve(self, graph=self.graph or _bare(paths.states, paths.causes, True))

        def fitted(part: EventHistory) -> MultistateFit:
            if robust or cluster is not None:
                require_independent_parts(part, cluster)
            return MultistateFit(model, lower(model.expression)(part), robust or cluster is not None, cluster)

        return fitted(paths) if by is None else ShownDict({x: fitted(part) for x, part in paths.split(by).items()})

    def _repr_latex_(self) -> str:
        if self.graph is None:
            return r"$\text{Aalen–Johansen, on the states of the data that it is fitted to}$"
        return self.expression._repr_latex_()

    def __repr__(self) -> str:
        return f"AalenJohansen({None if self.graph is None else list(self.graph.edges)}, variance={self.variance!r})"


@attrs.frozen(eq=False, repr=False, slots=False)
class MultistateFit(Tabled):
    """Aalen–Johansen on given data. Matrices have a row for the state at s, and a column for the state at t.

    Where a method takes ``initial``, it is a state, or a mapping from states to their chances at the time ``s``. By
    default it is the distribution among the subjects observed just after s, and its sampling error is counted.
    """

    #: The model, with its graph.
    model: AalenJohansen
    _path: Path
    _robust: bool
    _cluster: Hashable

    @property
    def states(self) -> tuple[Any, ...]:
        """The states, in the order of the rows and columns."""
        return self.model._bare.states

    @property
    def derivation(self) -> Derivation:
        """The steps to the covariance. A robust one is shown for one entry, and is found alike for any two."""
        if not self._robust:
            return self.model.derivation
        return robust_variance(self.model.expression[self.model._bare.edges[0]], self._cluster).derivation

    @property
    def _history(self) -> EventHistory:
        assert self._path._history is not None
        return self._path._history

    def _after(self, s: float, until: float = np.inf) -> Path:
        """P̂(s, ·): the same formula, on data whose transitions up to s do not count."""
        if np.ndim(s) or np.ndim(until) or not 0 <= s <= until:
            raise ValueError(f"Give two times with 0 <= s <= t, and got s={s!r} and t={until!r}.")
        if s == 0:
            return self._path
        code = np.where(self._history._time > s * (1 + TIME_TOLERANCE), self._history._code, 0)
        return attrs.evolve(self._path, history=attrs.evolve(self._history, code=code))

    def _table(self, matrix: Array) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(matrix, pd.Index(self.states, name="source"), pd.Index(self.states, name="target"))

    def transition(self, s: float, t: float) -> "pd.DataFrame":
        """P̂(s, t), from the transitions in (s, t]. From s = 0, one at time 0 itself counts."""
        return self._table(self._after(s, t)(min(t, self._end)))

    def _spread(self, s: float, t: float) -> Array:
        size = len(self.states) ** 2
        if self._robust:
            own = lower(influence(self.model.expression))(self._after(s, t)._history)(min(t, self._end))
            errors = independent_parts(self._history, own.reshape(-1, size), self._cluster)
            return errors.T @ errors
        return self._after(s, t)._of(plain(_covariance(self.model._bare)), (size, size))(min(t, self._end))  # type: ignore[no-any-return]

    @property
    def _end(self) -> float:
        return float(self._path._grid.times[-1])

    def covariance(self, s: float, t: float) -> "pd.DataFrame":
        """The covariance of all the entries of P̂(s, t), each named by its (source, target)."""
        import pandas as pd

        pairs = pd.MultiIndex(
            [self.states] * 2,
            np.indices([len(self.states)] * 2).reshape(2, -1).tolist(),
            names=["source", "target"],
            verify_integrity=False,
        )
        return pd.DataFrame(self._spread(s, t), pairs, pairs)

    def std_error(self, s: float, t: float) -> "pd.DataFrame":
        """The standard error of each entry of P̂(s, t)."""
        return self._table(np.sqrt(np.maximum(np.diag(self._spread(s, t)), 0)).reshape(len(self.states), -1))

    def interval(
        self, s: float, t: float, level: float = 0.95, transform: Transform = "log-log"
    ) -> tuple["pd.DataFrame", "pd.DataFrame"]:
        """The lower and upper limits for each entry of P̂(s, t)."""
        low, high = normal_interval(self.transition(s, t).to_numpy(), self.std_error(s, t).to_numpy(), level, transform)
        return self._table(low), self._table(high)

    def _initial(self, initial: Any, s: float) -> tuple[dict[Any, float], Array | None]:
        """The chance of each state that has any at s, and if it is estimated the rows that it rests on."""
        history, graph = self._history, self.model._bare
        assert history._source is not None
        if initial is not None:
            chances = {x: float(p) for x, p in initial.items()} if isinstance(initial, Mapping) else {initial: 1.0}
            if not (min(chances.values(), default=0) >= 0 and abs(sum(chances.values()) - 1) < 1e-9):
                raise ValueError(f"The chances in initial must be at least 0 and sum to 1, and got {initial!r}.")
            return {graph._known(state): p for state, p in chances.items() if p}, None
        later = s * (1 + TIME_TOLERANCE)
        rows = (history._time > later if s else True) & (True if history._entry is None else history._entry <= later)
        weights = np.ones(len(history)) if history._weight is None else history._weight
        if not (weights * rows).any():
            rows = history._previous_row < 0
            if s or len(set(history._source[rows].tolist())) > 1:
                raise DataError(
                    f"Nobody is observed just after time {s:g}, so the states then are not known. Pass initial=."
                )
        sizes = np.bincount(history._source, weights * rows)
        return {history.states[k]: sizes[k] / sizes.sum() for k in np.flatnonzero(sizes)}, np.broadcast_to(
            rows, len(history)
        )

    def _shifts(self, chances: dict[Any, float], rows: Array) -> tuple[Array, float]:
        """Each subject's influence on the initial chances, and the number of subjects that they rest on."""
        history = self._history
        assert history._source is not None
        sample = subject_weights(history)[subjects := history._subjects[rows]].sum()
        shifts = np.zeros((history.n_subjects, len(chances)))
        shifts[subjects] = history._source[rows, None] == list(map(history.states.index, chances))
        shifts[subjects] -= list(chances.values())
        return shifts / sample, sample

    def _curve(
        self, state: Any, kind: str, initial: Any, s: float, mapping: Mapped | None = None, more: Any = None
    ) -> LoweredCurve:
        graph, path = self.model._bare, self._after(s)
        (chances, rows), at_risk = self._initial(initial, s), graph.at_risk[state]
        product = _product(graph, (state,) if kind == "incidence" and state not in graph.absorbing else ())
        symbols = {
            x: sp.Symbol(f"p{k}", positive=True) if len(chances) > 1 else 1
            for k, x in enumerate(self.states)
            if x in chances
        }

        def estimate(row: Mapping[Any, Any]) -> Any:
            chance = ([row.get(x, 0) for x in self.states] @ product)[0, state]
            whole = integral(chance * (t > _START) if s else chance, t) if kind == "time in state" else chance
            return whole if mapping is None else mapping(Process(whole))

        transform: Transform = "log" if kind == "time in state" else "log-log"
        estimator = _StateEstimator(estimate(symbols), graph.law, name=kind, transform=transform)
        variance, slopes, shifts = estimator.variance, [], None
        params = {p: chances[x] for x, p in symbols.items() if p != 1} | ({_START: s} if s else {}) | (more or {})
        if len(chances) > 1 and rows is not None:  # the multinomial error of the initial distribution
            slopes, size = [plain(estimate({x: 1})) for x in chances], sp.Symbol("n", positive=True)
            shifts, params[size] = self._shifts(chances, rows)
            spread = (
                symbols[x] * (estimator.expression - slope) ** 2 for x, slope in zip(chances, slopes, strict=True)
            )
            own, variance = variance, variance + sum(spread) / size
            added = Step("error of the initial chances", plain(own), plain(variance), "→")
            variance = Process._of(variance._expr, attrs.evolve(own.derivation, steps=(*own.derivation, added)))
        path = attrs.evolve(path, params=params)
        moves = [n for edge, n in graph.counts.items() if state in (edge[1:] if kind == "incidence" else edge)]
        shown = (
            estimator.expression,
            variance,
            total(OBSERVED if kind == "incidence" else at_risk),
            sum(map(total, moves)),
        )
        value, error, *counts = (path._of(plain(x)) for x in shown)
        find_influence = partial(Influence, value, self._cluster, None, slopes, shifts)
        return LoweredCurve(
            estimator,
            value,
            find_influence() if self._robust else error,
            *counts,
            find_influence=find_influence,
            refit=partial(self._curve, state, kind, initial, s),
            whole_variance=variance,
        )

    def occupation(self, initial: Any = None, *, s: float = 0) -> Curves:
        """For each state, the chance of being in it, as a curve that has its initial value up to s.

        Pick a state from the result, as in ``occupation()["ill"]``. ``initial`` is where the subjects start.
        """
        return Curves("state", {state: self._curve(state, "probability", initial, s) for state in self.states})

    def incidence(self, state: Any, initial: Any = None, *, s: float = 0) -> LoweredCurve:
        """The cumulative incidence: the chance of having been in a state, or had a cause, since s."""
        return self._curve(state, "incidence", initial, s)

    def time_in_state(self, state: Any, initial: Any = None, *, s: float = 0) -> LoweredCurve:
        """The expected time spent in a state during (s, t], as a curve in t."""
        return self._curve(state, "time in state", initial, s)

    def summary(self, times: Any = None, level: float = 0.95) -> "pd.DataFrame":
        """The occupation of each state at these times. ``events`` counts the moves into it and out of it."""
        return self.occupation().summary(times, level)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The occupation of each state at every time when it changes."""
        return self.occupation().to_frame(level)

    def plot(self, ax: "Axes | None" = None, *, stacked: bool = False, **options: Any) -> "Axes":
        """Draw the occupation curves as ``Curves.plot`` does, or ``stacked`` as shares that sum to 1."""
        from cadlag.models.plots import plot_stacked

        if stacked and options:
            raise TypeError(f"A stacked plot has no intervals and no numbers at risk. Leave {', '.join(options)} out.")
        return plot_stacked(self.occupation(), ax) if stacked else self.occupation().plot(ax, **options)


class _StateEstimator(Estimator):
    """An estimator that may be constant, as the chance of a state that cannot be reached is."""

    @property
    def variance(self) -> Process:
        return super().variance if is_random(plain(self.expression)) else Process(0)
