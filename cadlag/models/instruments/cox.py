"""The structural Cox model: the log hazard ratio that makes survival without exposure unrelated to the instrument."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import ConvergenceWarning, DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import Total, t
from cadlag.expressions.process import Process
from cadlag.models.instruments import equations
from cadlag.models.instruments.base import Instrumented, InstrumentedFit, as_time, remarks_on_mean
from cadlag.models.instruments.cohorts import Cohort
from cadlag.models.instruments.equations import BASELINE, BETA, RESIDUAL, STRUCTURAL, X, evaluated, with_slopes
from cadlag.models.instruments.strength import InstrumentStrength
from cadlag.models.means import ETA
from cadlag.models.regression.cox import Cox
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.regression.terms import require_independent
from cadlag.processes.law import Law
from cadlag.replication import recorded_warnings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: Roots are sought at these log hazard ratios for one standard deviation of the exposure, which are closest near 0.
_SOUGHT = 5 * np.sinh(np.linspace(-4, 4, 160)) / np.sinh(4)
#: A sum this small beside Σ|Gᶜ| has no sign. The equation flattens out so where all survival is 0, or all is 1.
_FLAT = 1e-9


@attrs.frozen(kw_only=True, repr=False)
class IVCox(Instrumented):
    """Among those with given X, G and L, the hazard is exp(βX) times what it would have been with X set to 0.

    β solves Σ Gᶜ Ŝ(time | X, G, L)^exp(−βX) = 0, where Gᶜ = G − E(G | L). Ŝ is from a working Cox model in X, G and
    L with Breslow's ties, which must be right. The variance allows for both models. No root is a ``DataError``. Of
    several the nearest to 0 is taken, with a ``ConvergenceWarning``. The fit is an ``IVCoxFit``, and the arguments
    that are not listed are those of ``IVAdditive``.

    Parameters
    ----------
    time
        When survival is read. Each time gives another estimate, so choose it before seeing any. By default it is the
        median of the event times.
    """

    time: float | None = attrs.field(default=None, converter=as_time)

    @property
    def law(self) -> Law:
        """α is the hazard that those with given X, G and L would have had with no exposure."""
        unexposed = sp.Function("alpha")(t, X, equations.G, *[equations.L] * self._has_covariates)
        return self._law(unexposed * sp.exp(sp.Symbol("beta", real=True) * X))

    @property
    def derivation(self) -> Derivation:
        """The steps to the variance. A and η = αᵀ(X, G, L) are the working model's, and ε is a subject's influence."""
        return self._derived([*self._residual_steps(), *equations.structural_steps()])

    @property
    def expression(self) -> Process:
        """The estimating function, whose root in β is the estimate."""
        return Process._of(self._named(Total(STRUCTURAL)), self.derivation)

    def fit(self, history: EventHistory) -> "IVCoxFit":
        """The model on these data."""
        cohort = self._cohort(history)
        time, (link, mean), weights = self._time(cohort), self._mean(cohort), cohort.weights
        strength, (working, design) = InstrumentStrength.of(cohort.until(time)), self._working(cohort)
        values = {X: cohort.exposure, RESIDUAL: mean.residuals}
        values |= {ETA: design @ working.params.to_numpy(), BASELINE: working.baseline(time)}
        doubts = strength._doubts(self.instrument, "time")

        def equation(beta: float) -> float:
            terms = evaluated((STRUCTURAL,), values | {BETA: beta})[0]
            return float(weights @ terms / (weights @ abs(mean.residuals)))

        sought = _SOUGHT / np.sqrt(np.average(cohort.centred(cohort.exposure) ** 2, weights=weights))
        if not (roots := _roots(equation, sought)):
            cure = "Try an earlier time=, and measure the exposure from a value that occurs."
            absent = f"The estimating equation at time {time:.4g} has no root between ±{sought[-1]:.3g}."
            raise DataError(" ".join([absent, *([x.message for x in doubts] or [cure])]))
        beta, remarks = min(roots, key=abs), remarks_on_mean(link, cohort)
        if len(roots) > 1:
            remarks.append(
                f"The estimating equation at time {time:.4g} has {len(roots)} roots: "
                f"{', '.join(f'{x:.4g}' for x in roots)}. The one nearest 0 is taken. Try another time=."
            )
            warnings.warn(remarks[-1], ConvergenceWarning, stacklevel=2)
        formulas = with_slopes(STRUCTURAL, BETA, RESIDUAL, ETA, BASELINE)
        own, *slopes = evaluated(formulas, values | {BETA: beta})
        in_beta, in_residual, in_predictor, in_baseline = (weights * x for x in slopes)
        through_mean = mean.shifts @ (in_residual @ mean.slopes)
        through_working = working._errors.shifts @ working._problem.reported.T @ (in_predictor @ design)
        through_working += working.baseline.influence(time) * in_baseline.sum()
        error = cohort.std_error((own + through_mean + through_working) / -in_beta.sum())
        derivation = attrs.evolve(self, instrument_model=link).derivation
        shared = self, derivation, strength, cohort, tuple(remarks), tuple(doubts)
        return IVCoxFit(*shared, time, tuple(roots), working, (beta, error))._announced()

    def _time(self, cohort: Cohort) -> float:
        if self.time is None:
            so_far = np.cumsum(cohort.sets.counts)
            return float(cohort.sets.times[np.searchsorted(so_far, so_far[-1] / 2 * (1 - TIME_TOLERANCE))])
        if self.time > cohort.end * (1 + TIME_TOLERANCE):
            raise DataError(f"Follow-up ends at {cohort.end:g}, before time={self.time:g}. Take an earlier time.")
        return self.time

    def _working(self, cohort: Cohort) -> tuple[Any, Array]:
        """The Cox model of what was observed, and its design. An instrument that the rest determine adds nothing."""
        given = {self.exposure: cohort.exposure, self.instrument: cohort.instrument} | cohort.covariates
        try:
            require_independent({name: x[cohort.weights > 0] for name, x in given.items()}, with_intercept=True)
        except DataError:
            del given[self.instrument]
        columns = {name.replace("`", "'"): cohort.centred(x) for name, x in given.items()}
        model = Cox(" + ".join(f"`{x}`" for x in columns), ties="breslow", robust=True, cluster=cohort.cluster)
        failure = "The working Cox model cannot be fitted."
        try:
            with recorded_warnings() as caught:
                working = model.fit(cohort.history._with(columns))
        except DataError as error:
            raise DataError(f"{failure} {error}") from error
        if not working.converged:
            raise DataError(" ".join([failure, *(str(x.message) for x in caught)]))
        for warning in caught:
            warnings.warn(warning.message, stacklevel=3)
        return working, np.column_stack(list(columns.values()))


def _roots(equation: Callable[[float], float], points: Array) -> list[float]:
    from scipy.optimize import brentq

    values = np.array([equation(x) for x in points])
    points, signs = points[abs(values) > _FLAT], np.sign(values[abs(values) > _FLAT])
    brackets = (points[k : k + 2] for k in np.flatnonzero(signs[1:] != signs[:-1]))
    return [float(brentq(equation, low, high, xtol=1e-13 * (high - low))) for low, high in brackets]


@attrs.frozen(eq=False, repr=False, slots=False)
class IVCoxFit(InstrumentedFit):
    """The fit of ``IVCox``. ``params`` has the log hazard ratio."""

    #: The time at which survival was read.
    time: float
    #: Every root that was found, in order.
    roots: tuple[float, ...]
    #: The working Cox model, on centred columns. Its checks bear on the estimate, and its coefficients are not causal.
    working: RegressionFit
    _found: tuple[float, float]

    @property
    def _effect(self) -> tuple[float, float]:
        return self._found

    def ratios(self, level: float = 0.95) -> "pd.DataFrame":
        """The hazard ratio for one unit of exposure, with its limits."""
        table = self.summary(level)
        with np.errstate(over="ignore"):
            limits = table[["estimate", "lower", "upper"]].apply(np.exp)
        return limits.rename(columns={"estimate": "hazard ratio"}).assign(p_value=table["p_value"])

    def _notes(self) -> list[str]:
        first, *rest = super()._notes()
        rule = ", the median event time" * (self.model.time is None)
        return [first, f"The estimate is a log hazard ratio, from survival at time {self.time:.4g}{rule}.", *rest]

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the hazard ratio with its interval."""
        from cadlag.models.plots import plot_effects

        return plot_effects(self.summary(level), "hazard ratio", ax)
