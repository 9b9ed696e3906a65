"""Proportional hazards and accelerated failure times with a parametric baseline, by Jacod's likelihood."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, get_args

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, column_name, pick, refuse
from cadlag.data.history import EventHistory
from cadlag.data.rows import counted_rows, row_shares
from cadlag.errors import DataError
from cadlag.expressions.nodes import t
from cadlag.models.predicting.subjects import Subject, as_table, in_order, require_used, stratum_label, subjects_of
from cadlag.models.regression.base import Stratified, one_event, require_option
from cadlag.models.regression.drafts import Draft, as_breaks
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.regression.transformation import ErrorLaw, error_hazard
from cadlag.processes.law import Law

if TYPE_CHECKING:
    import pandas as pd

Baseline = Literal["weibull", "exponential", "gompertz", "piecewise"]
Distribution = Literal["weibull", "exponential", "lognormal", "loglogistic"]

_ERRORS: dict[str, ErrorLaw] = {
    "weibull": "extreme-value",
    "exponential": "extreme-value",
    "lognormal": "normal",
    "loglogistic": "logistic",
}


@attrs.frozen(eq=False, repr=False, slots=False)
class _ParametricFit(RegressionFit):
    """Its strata are covariates of the law, which must not take their means."""

    def _subjects(self, covariates: Any, since: Hashable, events: int, s: float) -> tuple[Hashable, dict[Any, Subject]]:
        if not (strata := self.model.strata):
            return super()._subjects(covariates, since, events, s)
        table, labels = as_table(covariates)
        known = self._problem.history._columns
        spelt = {column_name(known, name) for name in strata}
        variables = (name for terms in self._draft.formulas.values() for name in terms.variables)
        others = [name for name in variables if column_name(known, name) not in spelt]
        if at_means := bool(others) and not any(column_name(table, name) in table for name in others):
            require_used(table, [*strata, since], others)
        free = {name: pick(known, name, "") for name in strata if column_name(table, name) not in table}
        size, each = 1 if labels is None else len(labels), {}
        for values in in_order([x.tolist() for x in free.values()]):
            whole = table | {name: np.full(size, x, free[name].dtype) for name, x in zip(free, values, strict=True)}
            whole = whole | self._means(whole, size) if at_means else self._with_terms(whole)
            by, subjects = subjects_of(self._problem, whole, labels, since, events, s)
            own = [pick(whole, name, "").tolist() for name in strata]
            rows = [slice(None)] if None in subjects else [slice(k, k + 1) for k in range(size)]
            each[values] = {
                label: attrs.evolve(subject, among=tuple(zip(strata, (tuple(x[row]) for x in own), strict=True)))
                for (label, subject), row in zip(subjects.items(), rows, strict=True)
            }
        keys = ((label, values, (label,) * (label is not None) + values) for label in each[values] for values in each)
        found = {stratum_label(key) if key else None: each[values][label] for label, values, key in keys}
        return ", ".join([str(by)] * (by is not None) + list(free)) or None, found

    def _means(self, table: dict[Hashable, Array], size: int) -> dict[Hashable, Array]:
        """Each column's mean, which for a term that reads a stratum is that within each row's stratum."""
        history, strata = self._problem.history, self.model.strata
        given, seen = (
            list(zip(*(pick(x, name, "").tolist() for name in strata), strict=True)) for x in (table, history._columns)
        )
        places = {key: k for k, key in enumerate(dict.fromkeys(seen))}
        for key in (key for key in given if key not in places):
            names, labels = ", ".join(strata), [stratum_label(x) for x in places][:12]
            raise DataError(f"The data have no stratum in which {names} is {stratum_label(key)!r}. They have {labels}.")
        codes, rows, shares = [places[key] for key in seen], [places[key] for key in given], row_shares(history)
        spelt, means = {column_name(history._columns, name) for name in strata}, dict[Hashable, Array]()
        for terms in self._draft.formulas.values():
            for term, name in ((term, name) for term, group in terms.groups.items() for name in group):
                values = history._covariate(name)
                if any(column_name(history._columns, x) in spelt for x in terms.sources[term]):
                    means[name] = np.bincount(codes, shares * values)[rows] / np.bincount(codes, shares)[rows]
                else:
                    means[name] = np.full(size, np.average(values, weights=shares))
        return means


@attrs.frozen(kw_only=True, repr=False)
class _Parametric(Stratified):
    cluster: str | None = None
    robust: bool = False
    event: Any = None

    _fit_class: ClassVar[type[RegressionFit]] = _ParametricFit

    @property
    def _takes_intervals(self) -> bool:
        return True

    def _by_stratum(self, draft: Draft, name: str, label: str, start: float = 0) -> sp.Expr:
        """A parameter that is not a coefficient, with a value for each stratum."""
        if not self.strata:
            return draft.other(name, label, start=start)
        terms = draft.terms("0 + " + ":".join(f"C(`{x}`)" for x in self.strata), absorbed=False)
        levels = (
            (k, column, column.replace("C(", "").replace(")[", "[").replace("`", ""))
            for k, column in enumerate(terms.names, 1)
        )
        return sp.Add(
            *(
                draft.other(f"{name}_{k}", f"{label}, {words}", start=start) * draft.covariate(terms, x)
                for k, x, words in levels
            )
        )

    def _require_positive_times(self, history: EventHistory) -> None:
        is_event = history._code == history._cause_code(self.event, "N")
        refuse(
            is_event & (history._time == 0), "An event is at time 0, which has no logarithm,", "Give it a small time."
        )

    def _require_spread(self, history: EventHistory | None) -> None:
        """If every event is at the last time, the likelihood grows without end as the law closes in on that time."""
        if history is None:
            return
        counted = counted_rows(history)
        times = history._time[counted & (history._code == history._cause_code(self.event, "N"))]
        if times.min() >= history._time[counted].max() * (1 - TIME_TOLERANCE):
            raise DataError(
                f"Every event is at the last time, {times.min():g}, so the data say nothing of the hazard's shape. "
                'Use "exponential", which has none.'
            )


def _log_rate(history: EventHistory | None, event: Any) -> float:
    """Of the events per unit of time at risk."""
    if history is None:
        return 0
    weights = np.ones(len(history)) if history._weight is None else history._weight
    lengths = history._time - (0 if history._entry is None else np.maximum(history._entry, 0))
    return float(np.log((weights @ (history._code == history._cause_code(event, "N")) or 1) / (weights @ lengths or 1)))


@attrs.frozen(kw_only=True, repr=False)
class ParametricHazards(_Parametric):
    """λ = Y α(t) exp(βᵀZ), for an α with a few parameters. Each stratum has its own.

    ``formula``, ``strata``, ``cluster``, ``robust`` and ``event`` are as for ``Cox``.

    Parameters
    ----------
    baseline
        With c as the exponential of the intercept, α is c for "exponential", c k t^(k − 1) for "weibull" with the
        shape k, and c exp(g t) for "gompertz" with the growth g. For "piecewise" it is constant between the breaks.
    breaks
        The times at which a piecewise baseline changes.
    """

    baseline: Baseline = "weibull"
    breaks: Sequence[float] | None = attrs.field(default=None, converter=attrs.converters.optional(as_breaks))

    def _write(self, draft: Draft) -> Law:
        require_option("baseline", self.baseline, get_args(Baseline))
        if (self.breaks is None) == (self.baseline == "piecewise"):
            raise ValueError('Give breaks= with baseline="piecewise", and with no other.')
        (N, Y), start = one_event(draft, self.event), _log_rate(draft.history, self.event)
        level, terms = sp.S.Zero, draft.terms(self.formula, absorbed=bool(self.strata or self.breaks))
        if terms.has_intercept and not self.breaks:
            level = self._by_stratum(draft, "c", "log rate", start) if self.strata else draft.intercept(start)
        log_risk = level + draft.predictor(terms)
        if self.breaks:
            rates = (
                (self._by_stratum(draft, f"c_{k}", f"log rate, {words}", start), x)
                for k, (words, x) in enumerate(draft.intervals(self.breaks), 1)
            )
            return Law({N: Y * sp.exp(log_risk + sp.Add(*(rate * x for rate, x in rates)))})
        if self.baseline != "exponential":
            self._require_spread(draft.history)
        if self.baseline == "weibull":
            if draft.history is not None:
                self._require_positive_times(draft.history)
            shape = sp.exp(self._by_stratum(draft, "kappa", "log shape"))
            return Law({N: Y * shape * t ** (shape - 1) * sp.exp(log_risk)})
        growth = self._by_stratum(draft, "g", "growth") if self.baseline == "gompertz" else 0
        return Law({N: Y * sp.exp(log_risk + growth * t)})


@attrs.frozen(eq=False, repr=False, slots=False)
class AcceleratedFit(_ParametricFit):
    """The fit of an accelerated failure time model."""

    @property
    def scale(self) -> "float | pd.Series[float]":
        """σ, or with strata one for each. Its logarithm is in the summary."""
        scales = self.summary()["estimate"][self._named(self._draft.others)].apply(np.exp).rename("scale")
        return (
            scales.rename(lambda x: x.removeprefix("log scale, "))
            if len(scales) > 1
            else float(scales.to_numpy().prod())
        )


@attrs.frozen(kw_only=True, repr=False)
class AcceleratedFailureTime(_Parametric):
    """log T = βᵀZ + σ ε, with an intercept. A positive β makes the time longer, by the ratio exp(β).

    The likelihood is that of T itself. Each stratum has its own σ. If a covariate changes, the hazard is that of a
    subject who always had its current value. The fit is an ``AcceleratedFit``.
    ``formula``, ``strata``, ``cluster``, ``robust`` and ``event`` are as for ``Cox``.

    Parameters
    ----------
    distribution
        That of T: "weibull", "exponential" (which has σ = 1), "lognormal" or "loglogistic".
    """

    distribution: Distribution = "weibull"

    _fit_class = AcceleratedFit
    _ratio = "time ratio"

    def _write(self, draft: Draft) -> Law:
        require_option("distribution", self.distribution, get_args(Distribution))
        if self.strata and self.distribution == "exponential":
            raise ValueError("Strata have their own scales, and the exponential has none. Put them in the formula.")
        (N, Y), terms = one_event(draft, self.event), draft.terms(self.formula, absorbed=False)
        if draft.history is not None:
            self._require_positive_times(draft.history)
        if self.distribution != "exponential":
            self._require_spread(draft.history)
        mean = (draft.intercept(-_log_rate(draft.history, self.event)) if terms.has_intercept else 0) + draft.predictor(
            terms
        )
        power = 1 if self.distribution == "exponential" else sp.exp(-self._by_stratum(draft, "kappa", "log scale"))
        x = sp.exp((sp.log(t) - mean) * power)
        return Law(
            {N: Y * (power / t * x * error_hazard(_ERRORS[self.distribution])(x)).replace(sp.log, _log_of_power)}
        )


def _log_of_power(x: sp.Expr) -> sp.Expr:
    return x.exp if isinstance(x, sp.exp) else sp.log(x)
