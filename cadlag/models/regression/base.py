"""What the named regression models share: from a formula to a law, and from the law to the general fit."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import attrs
import sympy as sp

from cadlag.calculus.estimating import with_sandwich
from cadlag.calculus.projection import as_observed
from cadlag.calculus.rowwise.reading import on_rows
from cadlag.calculus.semiparametric import Ties, estimating
from cadlag.data.columns import column_name
from cadlag.data.history import EventHistory
from cadlag.data.intervals import IntervalData
from cadlag.data.rows import counted_rows
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.models.estimator import require_history
from cadlag.models.fitting import solve
from cadlag.models.posing import pose
from cadlag.models.regression.drafts import Draft
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.regression.terms import parsed
from cadlag.models.solving import Problem
from cadlag.processes.law import Law
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate


def as_names(names: Any) -> tuple[str, ...]:
    found = () if names is None else tuple(names) if isinstance(names, list | tuple) else (names,)
    if not all(isinstance(name, str) for name in found):
        raise TypeError(f"Expected a name or a list of names, and got {names!r}.")
    return found


def as_shared(names: Any) -> bool | tuple[str, ...]:
    return names if isinstance(names, bool) else as_names(names)


def as_formula(formula: Any) -> Any:
    parsed(formula)
    return formula


def require_option(name: str, value: Any, options: Any) -> None:
    if value not in list(options):
        raise ValueError(f"{name} is one of {list(options)}, and got {value!r}.")


@attrs.frozen(kw_only=True, repr=False)
class Regression:
    """A model that writes a law, and leaves the rest to the machinery of ``fit``."""

    _fit_class: ClassVar[type[RegressionFit]] = RegressionFit
    #: What the exponential of a coefficient is.
    _ratio: ClassVar[str] = "hazard ratio"

    def __attrs_post_init__(self) -> None:
        self._write(Draft(None))  # so that bad arguments are refused before any data

    def _write(self, draft: Draft) -> Law:
        raise NotImplementedError

    @property
    def _takes_intervals(self) -> bool:
        return False

    def _prepared(self, history: EventHistory) -> EventHistory:
        """The data as the law reads them."""
        return history

    @property
    def _rule(self) -> Ties | None:
        return getattr(self, "ties", None)

    @property
    def _variance(self) -> tuple[bool, Hashable]:
        """Whether it is robust, and the column of clusters."""
        return getattr(self, "robust", False), getattr(self, "cluster", None)

    def _pose(self, law: Law, history: EventHistory, draft: Draft) -> Problem:
        return pose(law, history, None, self._rule, draft.labels)

    @property
    def law(self) -> Law:
        """The law, with one covariate for each term. That of a fit has one for each column of a factor or a spline."""
        return self._write(Draft(None))

    @property
    def derivation(self) -> Derivation:
        """The steps from the law to the estimating equation and its limit, with the model's rule for ties."""
        robust, cluster = self._variance
        return with_sandwich(self._steps()) if robust or cluster is not None else self._steps()

    def _read(self) -> tuple[Law, tuple[Any, ...], tuple[Any, ...]]:
        """The law as it is observed, with its symbols and its unknown functions."""
        law = as_observed(self._write(draft := Draft(None)))
        functions, symbols = map(tuple, sp.sift(draft.labels, _is_function, binary=True))
        return law, symbols, functions

    def _steps(self) -> Derivation:
        unknowns, rule = self._read(), self._rule or "breslow"
        reading = on_rows(*unknowns, True)
        if reading is None:
            return estimating(*unknowns, rule).derivation
        return reading.derivation(rule)

    @property
    def expression(self) -> Process:
        """What a fit maximises, or with no likelihood the first of its estimating equations."""
        return Process._of(self._objective(derivation := self.derivation), derivation)

    def _objective(self, derivation: Derivation) -> sp.Expr:
        """With the linear predictors written out, and with any strata and clock of the risk sets."""
        stated = [step for step in derivation if step.before == word("ℓ")]
        x = (stated or [step for step in derivation if step.rule == "estimating equation"])[0].after
        x = x.xreplace({step.before: step.after for step in derivation if step.rule == "linear predictor"})
        for clock in dict.fromkeys(step.after for step in derivation if step.before == t):
            x = shown("against", shown("group", x), shown("at", word("on the clock"), clock))
        if stated and any(step.before == word("stratum") for step in derivation):
            x = shown("cluster", word("strata"), shown("group", x))
        return x

    def fit(self, history: EventHistory | IntervalData, *, start: Mapping[Any, float] | None = None) -> Any:
        """The model on these data, as a ``RegressionFit``. ``start`` has starting values by name.

        ``Cox``, ``Transformation``, ``ParametricHazards`` and ``AcceleratedFailureTime`` also take ``IntervalData``.
        """
        draft, problem = self._posed(history)
        draft.history, draft.columns = None, {}
        robust, cluster = self._variance
        given = {x: value for x, value in draft.starts.items() if draft.labels[x] not in (start or ())}
        solution = solve(problem, {**given, **(start or {})}, robust or cluster is not None)
        if solution.flat:
            raise DataError(
                f"The effect of {', '.join(map(str, solution.flat))} cannot be estimated. Among those at risk at each "
                "event it is constant or collinear with other terms, as one that makes the strata is. Take it out."
            )
        solution = attrs.evolve(solution, remarks=(*draft.remarks, *solution.remarks))
        return self._fit_class(problem, solution, {}, robust, cluster, self, draft)._announced()

    def _posed(self, history: Any) -> tuple[Draft, Problem]:
        intervals = history if isinstance(history, IntervalData) and self._takes_intervals else None
        if intervals is not None and self._rule == "exact":
            raise ValueError('Exact ties belong to a partial likelihood, which intervals lack. Leave ties="exact" out.')
        history = self._prepared(require_history(history)) if intervals is None else intervals._as_found()
        law = self._written_for(draft := Draft(history), history)
        history = history._with(draft.columns)
        if intervals is None:
            return draft, self._pose(law, history, draft)
        return draft, pose(law, attrs.evolve(intervals, columns=history._columns), None, None, draft.labels)

    def _written_for(self, draft: Draft, history: EventHistory) -> Law:
        if not history._code[counted_rows(history)].any():
            raise DataError("The data have no event, so there is nothing to fit. Check event= and censored=.")
        law = self._write(draft)
        _require_covariates(draft, history)
        return law

    def __repr__(self) -> str:
        fields = ((x, getattr(self, x.name)) for x in sorted(attrs.fields(type(self)), key=lambda x: x.kw_only))
        given = (f"{x.name}={value!r}" if x.kw_only else repr(value) for x, value in fields if _is_given(x, value))
        return f"{type(self).__name__}({', '.join(given)})"

    def _repr_latex_(self) -> str:
        return self.law._repr_latex_()


def _is_given(field: Any, value: Any) -> bool:
    return bool(repr(value) != repr(field.default) and not (field.default is None and value == ()))


def _is_function(key: Any) -> bool:
    return not isinstance(key, sp.Symbol)


@attrs.frozen(kw_only=True, repr=False)
class Stratified(Regression):
    """A model with one formula, and a baseline for each stratum."""

    formula: str = attrs.field(kw_only=False, converter=as_formula)
    strata: tuple[str, ...] = attrs.field(default=None, converter=as_names)

    @property
    def _strata(self) -> list[sp.Expr]:
        return [plain(Covariate(name)) for name in self.strata]


def counting(draft: Draft, event: Any) -> CountingProcess:
    """N, for an event that the data must have."""
    if (history := draft.history) is not None:
        draft.counted = history._cause_code(event, "N")
        if not (history._code == draft.counted)[counted_rows(history)].any():
            raise DataError(f"The data have no event {event!r}. Their causes are {list(history.causes)}.")
    return CountingProcess("N", event)


def one_event(draft: Draft, event: Any) -> tuple[CountingProcess, AtRisk]:
    """N, and a Y that ends at its jump unless the data follow subjects beyond that."""
    count = counting(draft, event)
    if draft.history is not None and draft.counted is not None and draft.history._recurs(draft.counted):
        draft.remarks.append("Some subjects are followed after an event, and stay at risk of the next.")
        return count, AtRisk()
    return count, AtRisk(count)


def _require_covariates(draft: Draft, history: EventHistory) -> None:
    read = (name for terms in draft.formulas.values() for name in terms.variables)
    columns = dict.fromkeys(history._outcomes, history._time) | history._columns
    for name in (name for name in read if column_name(columns, name) in history._outcomes):
        raise DataError(
            f"Column {name!r} says when or how a row ends, so it is not known before then and is no covariate. For an "
            "effect that changes with time use time_varying=."
        )
