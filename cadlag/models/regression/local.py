"""Regression on one covariate with no form for its effect: each subject counts by a kernel of its distance."""

from collections.abc import Hashable
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from cadlag.data.columns import Array, pick
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import indicator, t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import Name
from cadlag.models.curves import Curves
from cadlag.models.estimator import Estimator, require_history, require_possible
from cadlag.models.posing import pose
from cadlag.models.predicting import quantities
from cadlag.models.predicting.errors import Errors
from cadlag.models.predicting.subjects import Subject, as_table
from cadlag.models.regression.base import Stratified, one_event, require_option
from cadlag.models.regression.cox import Cox
from cadlag.models.regression.drafts import Draft
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.results import Tabled
from cadlag.models.rowwise.blocks import Block
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.smoothing import KERNELS, Kernel, kernel_functions
from cadlag.models.solving import Problem
from cadlag.numeric.grid import Grid
from cadlag.numeric.rowwise.risk_sets import RiskSets
from cadlag.numeric.rowwise.rows import Rows
from cadlag.processes.law import Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate
from cadlag.processes.products import ProductIntegral

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_PLACE, _REACH = sp.Symbol("x_0", real=True), sp.Symbol("b", positive=True)


def _require_bandwidth(bandwidth: Any) -> Any:
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise ValueError(f"The bandwidth is a distance above 0, in the covariate's units. Got {bandwidth!r}.")
    return bandwidth


def _rule_of_thumb(history: EventHistory, column: str) -> float:
    """Silverman's, for Epanechnikov's kernel."""
    values, size = (
        history._covariate(column),
        history.n_subjects if history._weight is None else history._per_subject(history._weight).sum(),
    )
    if not (spread := np.sqrt(np.cov(values, aweights=history._weight, ddof=0))) > 0:
        raise DataError(f"The covariate {column!r} is constant, so its effect cannot be estimated.")
    return float(2.34 * spread * size**-0.2)


def _quartiles(history: EventHistory, column: str) -> list[float]:
    return list(dict.fromkeys(np.quantile(history._covariate(column), [0.25, 0.5, 0.75], method="lower").tolist()))


def _near(history: EventHistory, column: str, place: Any, weights: Array) -> Array:
    if not len(rows := np.flatnonzero(weights > 0)):
        values = history._covariate(column)
        raise DataError(
            f"No subject has {column!r} within the bandwidth of {place:g}. Its values run from {values.min():g} to "
            f"{values.max():g}. Take a value among them, or a larger bandwidth."
        )
    return rows


def _require_place(place: Any) -> float:
    if not isinstance(place, Real) or not np.isfinite(float(place)):
        raise ValueError(f"The value of the covariate must be a finite number, and got {place!r}.")
    return float(place)


def _shape(kernel: Kernel, u: Array) -> Array:
    """The kernel, scaled to be 1 at 0."""
    shape = kernel_functions(kernel)[0]
    return np.where(abs(u) <= 1, shape(u) / shape(0), 0)


@attrs.frozen(kw_only=True)
class Beran:
    """Â(t | x) = ∫ Σ W dN/Σ W Y and Ŝ(t | x) = ∏ (1 − dÂ), with the weight W = K((X − x)/b) on each subject.

    The variances come from the subjects' influences, and leave out the bias of smoothing.

    Parameters
    ----------
    covariate
        The column X. It may change from row to row.
    bandwidth
        b, how far the kernel reaches on each side. The default is 2.34 standard deviations of X over n^(1/5).
    neighbours
        In place of a bandwidth: b just reaches this many subjects, and any that are tied with the last.
    kernel
        "epanechnikov", "biweight" or "uniform". The default is the first, and with ``neighbours`` the last.
    """

    covariate: str = attrs.field(kw_only=False, validator=attrs.validators.instance_of(str))
    bandwidth: float | None = attrs.field(default=None, converter=_require_bandwidth)
    neighbours: int | None = None
    kernel: Kernel = attrs.Factory(
        lambda self: "epanechnikov" if self.neighbours is None else "uniform", takes_self=True
    )
    cluster: str | None = None
    event: Any = None

    def __attrs_post_init__(self) -> None:
        require_option("kernel", self.kernel, KERNELS)
        if self.neighbours is not None and not (
            isinstance(self.neighbours, Integral) and self.neighbours > 1 and self.bandwidth is None
        ):
            raise ValueError(
                f"Give a bandwidth, or a whole number of neighbours above 1. Got neighbours={self.neighbours!r}."
            )

    @property
    def law(self) -> Law:
        """λ = Y α(t, X)."""
        N = CountingProcess("N", self.event)
        return Law({N: AtRisk(N) * sp.Function("alpha")(t, plain(Covariate(self.covariate)))})

    @property
    def _hazard(self) -> Any:
        N, u = CountingProcess("N", self.event), (plain(Covariate(self.covariate, varying=True)) - _PLACE) / _REACH
        weight = Process(indicator(u**2 <= 1) * KERNELS[self.kernel](u))
        return integral(1 / total(weight * AtRisk(N)), total(integral(weight, N))).named("Â")

    @property
    def expression(self) -> Process:
        """Ŝ, in the symbols x₀ and b."""
        return ProductIntegral(-self._hazard).named("Ŝ")

    @property
    def derivation(self) -> Derivation:
        """The steps to each subject's influence."""
        return Estimator(self.expression).derivation

    def _repr_latex_(self) -> str:
        return self.expression._repr_latex_()

    def fit(self, history: EventHistory) -> "BeranFit":
        """The estimates on these data, at any value of the covariate."""
        require_history(history)._covariate(self.covariate)
        require_possible(history, self.law, list(CountingProcess("N", self.event)._keys))
        history._cause_code(self.event, "N")
        return BeranFit(
            self, history, None if self.neighbours else self.bandwidth or _rule_of_thumb(history, self.covariate)
        )


@attrs.frozen(eq=False, repr=False)
class BeranFit(Tabled):
    """Conditional curves. One value of the covariate gives a ``Curve``, and several give ``Curves``."""

    model: Beran
    _history: EventHistory
    #: The bandwidth, unless it follows the nearest neighbours.
    bandwidth: float | None

    def _reach(self, distances: Array) -> float:
        if self.bandwidth is not None:
            return self.bandwidth
        history, nearest = self._history, np.full(self._history.n_subjects, np.inf)
        np.minimum.at(nearest, history._subjects, distances)
        order = np.argsort(nearest)
        so_far = np.cumsum(
            np.ones(len(order)) if history._weight is None else history._per_subject(history._weight)[order]
        )
        if (last := np.searchsorted(so_far, self.model.neighbours or 0)) == len(order):
            raise DataError(
                f"There are {so_far[-1]:g} subjects, and neighbours={self.model.neighbours}. Ask for fewer."
            )
        return float(nearest[order[last]] * (1 + 1e-9) or np.min(distances, initial=2, where=distances > 0) / 2)

    def _curves(self, estimator: Estimator, at: Any) -> Any:
        model, history = self.model, self._history
        if at is None or np.ndim(at):
            places = _quartiles(history, model.covariate) if at is None else np.ravel(at).tolist()
            return Curves(model.covariate, {x: self._curves(estimator, x) for x in places})
        distances = abs(history._covariate(model.covariate) - (place := _require_place(at)))
        reach = self._reach(distances)
        near = history._take(_near(history, model.covariate, place, _shape(model.kernel, distances / reach)))
        return estimator.fit(near, params={_PLACE: place, _REACH: reach}, cluster=model.cluster)

    def survival(self, at: Any = None) -> Any:
        """Ŝ(t | x), by default at the quartiles of the covariate. Those within reach count as at risk."""
        return self._curves(Estimator(self.model.expression, name="survival", transform="log-log"), at)

    def cumulative_hazard(self, at: Any = None) -> Any:
        """Â(t | x)."""
        return self._curves(Estimator(self.model._hazard, name="cumulative hazard", transform="log"), at)

    def predict(self, covariates: Any = None) -> Any:
        """The survival of the subjects in a mapping or a table."""
        if covariates is None:
            return self.survival()
        table, labels = as_table(covariates)
        places = pick(table, self.model.covariate, "Give it a value.").tolist()
        return (
            self.survival(places[0])
            if labels is None
            else Curves("subject", dict(zip(labels, map(self.survival, places), strict=True)))
        )

    def summary(self, times: Any = None, level: float = 0.95) -> "pd.DataFrame":
        """That of the survival at the quartiles."""
        return self.survival().summary(times, level)  # type: ignore[no-any-return]

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The same curves at every event time."""
        return self.survival().to_frame(level)  # type: ignore[no-any-return]

    def _notes(self) -> list[str]:
        reach = (
            f"{self.model.neighbours} neighbours" if self.bandwidth is None else f"the bandwidth {self.bandwidth:.4g}"
        )
        return [f"The kernel is {self.model.kernel}, with {reach}."]

    def plot(self, ax: "Axes | None" = None, *, at: Any = None, level: float | None = 0.95) -> "Axes":
        """Draw the survival at these values, by default the quartiles."""
        return self.survival(at).plot(ax, level=level)  # type: ignore[no-any-return]


@attrs.frozen(eq=False, slots=False)
class _KernelBlock(Block):
    """Each event has a risk set of its own, or with a ``place`` all have that of one value of the covariate."""

    problem: "_Local"

    def _compared(self) -> RiskSets:
        sets, problem = super()._compared(), self.problem
        scaled = self.rows.history._covariate(problem.covariate)[self.kept] / problem.bandwidth
        if problem.place is None:
            return sets.localised(scaled, lambda u: _shape(problem.kernel, u), len(problem.symbols))
        weights = _shape(problem.kernel, scaled - problem.place / problem.bandwidth) * (
            1 if sets.weights is None else sets.weights
        )
        return RiskSets.of(Grid.of(self.history), sets.is_event, self.strata[1], weights)

    def by_row(self, values: Array) -> Array:
        own, shares = self.rows.history._weight, self.sets.weights
        assert shares is not None
        shares = shares if own is None else shares / np.where(own > 0, own, 1)[self.pieces]
        return super().by_row(values * shares[:, None, None])


@attrs.frozen(eq=False, slots=False)
class _Local(Comparisons):
    covariate: str
    bandwidth: float
    kernel: Kernel
    #: The value of the covariate whose baseline is wanted, and the problem that gave the coefficients.
    place: float | None = None
    whole: "_Local | None" = None

    method = "smoothed partial likelihood"
    ties = None

    def _block(self, number: int, rows: Rows) -> Block:
        return _KernelBlock(self.reading, number, rows, self.rule, self)

    @property
    def derivation(self) -> Derivation:
        return _localised(super().derivation, self.covariate, self.kernel)

    def contributions(self, theta: Array, weights: Any = None) -> Array:
        return super().contributions(theta, weights) if self.whole is None else self.whole.contributions(theta, weights)

    @cached_property
    def observed(self) -> EventHistory:
        if self.place is None:
            return self.history
        weights = _shape(self.kernel, (self.history._covariate(self.covariate) - self.place) / self.bandwidth)
        return self.history._take(_near(self.history, self.covariate, self.place, weights))


def _localised(plain_steps: Derivation, covariate: str, kernel: Kernel) -> Derivation:
    u = (plain(Covariate(covariate)) - _PLACE) / _REACH
    first = Step("weight in each sum Σ, for an event at x₀", Name(Str("W")), indicator(u**2 <= 1) * KERNELS[kernel](u))
    return attrs.evolve(plain_steps, steps=(first, *plain_steps.steps))


@attrs.frozen(eq=False, repr=False, slots=False)
class SmoothedCoxFit(RegressionFit):
    """The fit of ``SmoothedCox``. ``baseline`` has the curves at the quartiles of the smoothed covariate."""

    @property
    def bandwidth(self) -> float:
        """The one that was used."""
        return self._problem.bandwidth  # type: ignore[attr-defined,no-any-return]

    def _at(self, place: float) -> Errors:
        local = attrs.evolve(self._problem, place=place, whole=self._problem)  # type: ignore[call-arg]
        local.observed  # noqa: B018 (a place with nobody near is refused now)
        return attrs.evolve(self._errors, problem=local)

    def baseline_at(self, value: float) -> Any:
        """Â(t, x) = ∫ Σ W dN/Σ W Y exp(β̂ᵀZ), at one value of the smoothed covariate."""
        errors = self._at(_require_place(value))
        return errors.problem.cumulative(errors)["baseline"]

    @cached_property
    def cumulative(self) -> dict[Any, Any]:
        curves = {x: self.baseline_at(x) for x in _quartiles(self.history, self.model.covariate)}
        if self.model.strata:
            return {f"{self.model.covariate} = {x:g}": curve for x, curve in curves.items()}
        return {"baseline": Curves(self.model.covariate, curves)}

    def _predicted(self, subject: Subject, kind: Any, initial: Any, event: Any) -> Any:
        if len(places := np.unique(subject.columns[self.model.covariate])) > 1:
            raise ValueError(f"A prediction takes one value of {self.model.covariate!r}, and got {places.tolist()}.")
        return quantities.predicted(self._at(_require_place(places.tolist()[0])), subject, kind, initial, event)


@attrs.frozen(kw_only=True, repr=False)
class SmoothedCox(Stratified):
    """λ = Y α(t, X) exp(βᵀZ). Each event is compared with those at risk, weighted by K((X − x)/b) for its own x.

    The variance is a sandwich, and leaves out the bias of smoothing. The fit is a ``SmoothedCoxFit``. ``formula`` gives
    Z, and ``covariate``, ``bandwidth`` and ``kernel`` are as in ``Beran``. The other arguments are those of ``Cox``.
    """

    covariate: str = attrs.field(kw_only=False, validator=attrs.validators.instance_of(str))
    bandwidth: float | None = attrs.field(default=None, converter=_require_bandwidth)
    kernel: Kernel = "epanechnikov"
    cluster: str | None = None
    event: Any = None

    _fit_class = SmoothedCoxFit

    @property
    def _variance(self) -> tuple[bool, Hashable]:
        return True, self.cluster

    def _write(self, draft: Draft) -> Law:
        require_option("kernel", self.kernel, KERNELS)
        (N, Y), alpha, terms = (
            one_event(draft, self.event),
            draft.function("baseline", "alpha"),
            draft.terms(self.formula),
        )
        if [self.covariate] in terms.sources.values():
            raise ValueError(
                f"The baseline holds any effect of {self.covariate!r} alone. Take that term out of the formula."
            )
        return Law({N: Y * alpha(t, *self._strata, plain(Covariate(self.covariate))) * sp.exp(draft.predictor(terms))})

    def _plain(self, law: Law) -> Law:
        """Cox's law, which holds near each value of the covariate."""
        call = sp.Function("alpha")(t, *self._strata, plain(Covariate(self.covariate)))
        return Law._from_table(law._table.xreplace({call: call.func(*call.args[:-1])}))

    def _steps(self) -> Derivation:
        return _localised(
            Cox(self.formula, strata=self.strata, event=self.event).derivation, self.covariate, self.kernel
        )

    def _pose(self, law: Law, history: EventHistory, draft: Draft) -> Problem:
        _, *fields = attrs.astuple(pose(self._plain(law), history, None, "breslow", draft.labels), recurse=False)
        return _Local(
            law, *fields, self.covariate, self.bandwidth or _rule_of_thumb(history, self.covariate), self.kernel
        )  # type: ignore[call-arg]
