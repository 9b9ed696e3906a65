"""Cox's model with a Gaussian field over the subjects' places."""

import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.rowwise.reading import on_rows
from cadlag.calculus.semiparametric import Ties
from cadlag.data.columns import Array, column_name
from cadlag.data.history import EventHistory
from cadlag.errors import ConvergenceWarning, DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import Node, t
from cadlag.expressions.printing import text
from cadlag.expressions.reading import as_expression, plain
from cadlag.expressions.structure import ordered, unknown_functions
from cadlag.expressions.templates import shown, word
from cadlag.models.estimator import require_history
from cadlag.models.hypotheses import HypothesisTest, place_of
from cadlag.models.places import (
    Areas,
    as_areas,
    draw_map,
    grid_of,
    lines_over,
    place_index,
    read_places,
    require_places,
)
from cadlag.models.posing import pose, ties_remarks
from cadlag.models.predicting.errors import Errors
from cadlag.models.predicting.subjects import Subject, as_table
from cadlag.models.regression.base import Stratified, as_names, one_event, require_option
from cadlag.models.regression.cox import Cox
from cadlag.models.regression.drafts import Draft
from cadlag.models.regression.fields import ArealField, Field, L
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.regression.laplace import PLACE, Laplace, Search, laplace_objective, laplace_steps
from cadlag.numeric.binding import Values, by_symbol
from cadlag.numeric.distances import r, with_limit
from cadlag.processes.law import Law
from cadlag.processes.primitives import Covariate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: Memory grows with the square of the places, and with the places times the rows.
_MOST_PLACES, _MOST_ENTRIES = 1500, 15_000_000
_MOST_SLOPES = 100_000_000
_GRID = 60
#: The coefficient of the field in the law that is run. It is 1.
_ONE = sp.Symbol("gamma", real=True)


def _as_covariance(covariance: Any) -> sp.Expr | None:
    if covariance is None:
        return None
    written = as_expression(covariance)
    formula = plain(written.xreplace({x: {"r": r, "L": L}.get(x.name, x) for x in written.free_symbols}))
    if formula.has(Node, t) or unknown_functions(formula):
        raise ValueError(f"The covariance {text(formula)} must be a formula in r, or in L, and in parameters alone.")
    for symbol in (x for x in ordered(formula.free_symbols - {r, L}) if not x.is_positive):
        raise ValueError(f"The parameters of a covariance are above 0. Declare Symbol({symbol.name!r}, positive=True).")
    return with_limit(formula)


@attrs.frozen(eq=False, repr=False, slots=False)
class SpatialFrailtyFit(RegressionFit):
    """The ratios compare subjects at one place. ``predict`` also takes the columns that say where a subject is.

    A prediction has the most likely field in it, and its interval allows for the error of that. The covariance counts
    as known in all standard errors but its own. ``history`` has the predicted field as the column that ``law`` reads.
    """

    _problem: Laplace
    _column: str

    @cached_property
    def _errors(self) -> Errors:
        covariance, theta = self._problem.joint_covariance(), np.append(self._problem.mode.theta, 0)
        return Errors(self._problem, theta, covariance, covariance, False, None, self._params)

    @property
    def _not_fitted(self) -> list[sp.Expr]:
        """The covariates of the law that have no coefficient."""
        return [plain(Covariate(self._column))]

    def _field_at(self, places: Array) -> tuple[Array, Array]:
        errors, size = self._errors, len(self._problem.mode.root) + 1
        means, variances = [], []
        for some in np.array_split(places, 1 + len(places) // 2000):
            means.append((weights := self._problem.weights_at(some)) @ errors.theta[-size:])
            variances.append((weights @ errors.covariance[-size:, -size:] * weights).sum(axis=1))
        return np.concatenate(means), np.sqrt(np.concatenate(variances))

    def field(self, places: Any = None) -> "pd.DataFrame":
        """The predicted w and its standard error, at the rows of a table, or by default at the places of the data.

        A baseline would absorb any constant, so the error includes that of the field's overall level.
        """
        import pandas as pd

        at, areas = self.model.coordinates, self.model.graph
        where = self._problem.field.places if places is None else read_places(as_table(places)[0], at, areas)
        columns = dict(zip(("estimate", "std_error"), self._field_at(where), strict=True))
        return pd.DataFrame(columns, place_index(at, areas, where))

    def plot_field(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the predicted w as a map, or on the graph. Its nodes are placed by their attribute "pos", if any."""
        places, areas = self._problem.field.places, self.model.graph
        where = areas or lines_over(places, _GRID)
        values = self._field_at(places if areas else grid_of(where))[0]
        return draw_map(ax, self.model.coordinates, where, values, "predicted log frailty", subjects=places)

    def _subjects(self, covariates: Any, since: Hashable, events: int, s: float) -> tuple[Hashable, dict[Any, Subject]]:
        table, labels = as_table(covariates)
        for name in (name for name in self.model.coordinates if column_name(table, name) not in table):
            raise DataError(f"A prediction is for a subject at a place. Give {name!r} a value too.")
        places = read_places(table, self.model.coordinates, self.model.graph)
        most = _MOST_SLOPES // (len(self._errors.theta) * len(self._problem.given_field.blocks[0].sets))
        if since is None and len(places) > most:
            raise DataError(
                f"Each curve holds a slope for every event time and place, so the limit is {most:,} subjects at once, "
                f"and got {len(places):,}. Predict in batches, or use field() for the field alone."
            )
        field = self._field_at(places)[0]
        numbered: Any = table | {self._column: np.arange(len(places))}
        if labels is None:
            numbered = {name: x[0] for name, x in numbered.items()}
        by, subjects = super()._subjects(numbered, since, events, s)

        def placed(subject: Subject) -> Subject:
            rows = subject.columns[self._column]
            return attrs.evolve(subject, columns={**subject.columns, self._column: field[rows], PLACE: places[rows]})

        def relabelled(key: Any) -> Any:
            if labels is None or since is not None:
                return key
            return (labels[key[0]], *key[1:]) if isinstance(key, tuple) else labels[key]

        return by, {relabelled(key): placed(subject) for key, subject in subjects.items()}

    def test(self, hypothesis: Any, method: Any = "wald") -> HypothesisTest:
        """Wald's test, of a hypothesis as ``Fit.test`` takes it."""
        return super().test(hypothesis, method or "wald")


@attrs.frozen(kw_only=True, repr=False)
class SpatialFrailty(Stratified):
    """λ = Y α(t) exp(βᵀZ + w), where w is an unseen Gaussian field with the mean 0, read at the subject's place.

    β and w maximise the partial likelihood times the density of w, and the unknowns of the covariance maximise
    Laplace's approximation of its integral over w. There may be at most 1,500 distinct places, and 15,000,000 rows
    times places. The fit is a ``SpatialFrailtyFit``. ``formula``, ``strata`` and ``event`` are as for ``Cox``.

    Parameters
    ----------
    coordinates
        One or two columns of coordinates, between which distance is Euclidean, or with a ``graph`` a column of areas.
    covariance
        A formula in the distance ``r`` and positive symbols, by default variance · exp(−r/range). With a graph it is
        one in the Laplacian ``L``, by default Leroux's: variance · (1 + dependence)/(1 + dependence · L).
    graph
        A networkx graph whose nodes are the areas, and whose edges, with any weights, join neighbours.
    ties
        "efron" or "breslow".
    """

    coordinates: tuple[str, ...] = attrs.field(default=("x", "y"), converter=as_names)
    covariance: sp.Expr | None = attrs.field(default=None, converter=_as_covariance)
    graph: Areas | None = attrs.field(default=None, converter=as_areas)
    ties: Ties = "efron"
    event: Any = None

    def __attrs_post_init__(self) -> None:
        require_option("ties", self.ties, ("efron", "breslow"))
        require_places(self.coordinates, self.graph)
        if self._covariance.has(r if self.graph else L) or not self._covariance.has(
            L if self.graph else r, *self._unknowns
        ):
            raise ValueError(
                f"A covariance is a formula in r, or with graph= in L, and got {text(self._covariance)}. If the other "
                "is meant as a parameter, rename it."
            )
        super().__attrs_post_init__()

    @property
    def _covariance(self) -> sp.Expr:
        variance, reach, dependence = sp.symbols("variance range dependence", positive=True)
        usual = variance * (1 + dependence) / (1 + dependence * L) if self.graph else variance * sp.exp(-r / reach)
        return usual if self.covariance is None else self.covariance

    @property
    def _unknowns(self) -> list[sp.Symbol]:
        return sorted(ordered(self._covariance.free_symbols - {r, L}), key=lambda x: x.name != "variance")

    def _column(self, draft: Draft) -> str:
        """The name of the field, which is not that of a column or a term."""
        used = dict.fromkeys([*draft.terms(self.formula).variables, *self.strata, *self.coordinates])
        columns: Any = used if draft.history is None else used | draft.history._columns
        return next(name for k in range(len(columns) + 1) if column_name(columns, name := "w" + "′" * k) not in columns)

    def _laws(self, draft: Draft) -> tuple[Law, Law, sp.Expr]:
        """The law that is run, in which the field has a coefficient; the law without that; and its predictor."""
        (N, Y), alpha = one_event(draft, self.event), draft.function("baseline", "alpha")
        fixed, field = draft.predictor(draft.terms(self.formula)), plain(Covariate(self._column(draft)))
        run, stated = (Law({N: Y * alpha(t, *self._strata) * sp.exp(fixed + x * field)}) for x in (_ONE, 1))
        return run, stated, fixed + field

    def _write(self, draft: Draft) -> Law:
        return self._laws(draft)[1]

    def _steps(self) -> Derivation:
        law, _, predictor = self._laws(draft := Draft(None))
        symbols, functions = sp.sift(draft.labels, lambda key: isinstance(key, sp.Symbol), binary=True)
        reading: Any = on_rows(law, (*symbols, _ONE), tuple(functions), True)
        return laplace_steps(reading.equations(self.ties), predictor, self._covariance)

    def _objective(self, derivation: Derivation) -> sp.Expr:
        given_field = super()._objective(derivation)
        return laplace_objective(
            shown("cluster", word("strata"), shown("group", given_field)) if self.strata else given_field
        )

    def _field(self, history: EventHistory) -> Field:
        rows = read_places(history._columns, self.coordinates, self.graph)
        if self.graph is None:
            places, codes = np.unique(rows, axis=0, return_inverse=True)
            field, cure = Field(self._covariance, places, codes.ravel()), "Round the coordinates to a coarser grid."
        else:
            places, cure = np.arange(len(self.graph.names))[:, None], "Merge some areas."
            field = ArealField(self._covariance, places, rows[:, 0], self.graph)
        if (rows == rows[0]).all():
            raise DataError("All subjects are at one place, so there is no field to estimate. Use Cox.")
        if len(places) > min(_MOST_PLACES, _MOST_ENTRIES // len(history)):
            raise DataError(
                f"There are {len(places):,} distinct places, and with {len(history):,} rows the limit is "
                f"{min(_MOST_PLACES, _MOST_ENTRIES // len(history)):,}, since each pair of places needs memory. {cure}"
            )
        return field

    def fit(
        self,
        history: Any,
        *,
        start: Mapping[Any, float] | None = None,
        params: Mapping[Any, float] | None = None,
    ) -> SpatialFrailtyFit:
        """The model on these data. ``start`` has first values for the covariance, and ``params`` fixed ones."""
        field = self._field(require_history(history))
        values = Values.of(by_symbol(params or {}, sp.Tuple(*self._unknowns))).symbols
        known = {self._unknowns[place_of(x, self._unknowns)]: float(value) for x, value in values.items()}
        symbols = [x for x in self._unknowns if x not in known]
        given = np.full(len(symbols), np.nan)
        for key, value in (start or {}).items():
            given[place_of(key, symbols)] = value
            if not 0 < value < np.inf:
                raise ValueError(f"The start {value} of {key} must be finite and above 0.")
        cox = self._without_field(history)
        run, stated, predictor = self._laws(draft := Draft(history))
        column, labels = self._column(draft), draft.labels | {_ONE: "the field"}

        def given_field(values: Array) -> Any:
            return pose(run, history._with(draft.columns | {column: values[field.of_rows]}), None, self.ties, labels)

        first, beta = given_field(np.zeros(len(field.places))), cox.params.to_numpy()
        block, without = first.blocks[0], first.terms(np.append(beta, 0)).value
        mode, information, vague, faults = Search(block, field, symbols, known, beta).run(given, without)
        last = given_field(mode.field)
        draft.history, draft.columns = None, {}
        for symbol in symbols:
            draft.other(symbol.name, symbol.name, **symbol.assumptions0)
        steps = laplace_steps(block.equations, predictor, self._covariance)
        shared = stated, (*last.symbols[:-1], *symbols), last.history, last.known, draft.labels
        problem = Laplace(*shared, last, field, mode, steps)
        solution = attrs.evolve(
            problem.solution(information, vague, faults), remarks=(*draft.remarks, *ties_remarks(problem, False))
        )
        fit = SpatialFrailtyFit(
            problem=problem,
            solution=solution,
            given=known,
            robust=False,
            cluster=None,
            model=self,
            draft=draft,
            column=column,
        )
        return fit._announced()

    def _without_field(self, history: EventHistory) -> RegressionFit:
        """Cox's fit, which checks the data and starts the search. A field cannot mend a coefficient that it lacks."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            cox: RegressionFit = Cox(self.formula, strata=self.strata, ties=self.ties, event=self.event).fit(history)
        if not cox.converged:
            raise DataError(f"The model fails even without a field. {' '.join(cox._solution.faults)} Change the terms.")
        return cox
