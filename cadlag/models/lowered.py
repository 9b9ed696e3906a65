"""A curve that is a lowered estimator, with the variance that was derived for it."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, widened
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.models.bands import Band, band_for
from cadlag.models.curves import Curve, Level, just_before, unwrapped
from cadlag.models.influence import Influence
from cadlag.models.intervals import Transform
from cadlag.models.results import Estimate, quantile_name
from cadlag.models.smoothing import Kernel, Smoothed, smoothed
from cadlag.numeric.lowering import Path
from cadlag.processes.operations import integral

if TYPE_CHECKING:
    from cadlag.models.estimator import Estimator

#: A variance may fall below 0 by this much, relative to the squared estimate, through rounding alone.
_ROUNDING = 1e-10
_W = sp.Function("W")


#: A map from the process of one estimator to that of another.
Mapped = Callable[[Process], Process]


@attrs.frozen(eq=False, repr=False, slots=False)
class LoweredCurve(Curve):
    """A ``Curve`` with a derived variance. In its tables, ``events`` counts those since the row before.

    Past the end of follow-up nobody is at risk, and the formula carries on without data.
    """

    #: The estimator that was fitted.
    estimator: "Estimator"
    _path: Path
    _variance: Callable[[Any], Any]
    _at_risk: Path
    _events: Path
    _find_influence: Callable[[], Influence] = attrs.field(kw_only=True)
    #: Fits a map of the estimator, with more params, in the way that this curve was fitted.
    _refit: Callable[[Mapped, dict[Any, Any]], "LoweredCurve"] | None = attrs.field(kw_only=True)
    #: The c of an error that is c times one martingale.
    _scale: Path | None = attrs.field(default=None, kw_only=True)
    #: The variance that runs, if it adds something to the estimator's own.
    _whole_variance: Process | None = attrs.field(default=None, kw_only=True)

    _has_risk_sets = True

    def __attrs_post_init__(self) -> None:
        getattr(self._variance, "_runner", None)  # a missing parameter is named now, and not at the first use

    def __call__(self, times: Any) -> Any:
        return self._path(times)

    def left(self, times: Any) -> Any:
        """The limits from the left."""
        return self._path.left(times)

    @property
    def name(self) -> str:
        return self.estimator.name

    @property
    def derivation(self) -> Derivation:
        """The steps to the variance that ``std_error`` is the root of."""
        return self._formula.derivation

    @property
    def _formula(self) -> Process:
        if isinstance(self._variance, Influence):
            return self._variance.formula(self.estimator)
        return self.estimator._unless_robust if self._whole_variance is None else self._whole_variance

    def std_error(self, times: Any) -> Any:
        """The root of the estimated variance."""
        asked = widened(times)
        variance = np.where(asked < 0, 0, self._variance(np.maximum(asked, 0)))
        if (variance < 0).any() and (negative := variance < -_ROUNDING * (1 + np.square(self(times)))).any():
            message = "The estimated variance is negative at some times, since an estimated atom exceeds 1."
            warnings.warn(f"{message} Use a law without atoms.", RuntimeWarning, stacklevel=2)
            variance = np.where(negative, np.nan, variance)
        return unwrapped(np.sqrt(np.maximum(variance, 0)))

    def band(
        self,
        times: Any = None,
        *,
        kind: Any = None,
        window: tuple[float, float] | None = None,
        level: float = 0.95,
        transform: Transform | None = None,
        draws: int = 2000,
        seed: int | np.random.Generator | None = 0,
    ) -> Band:
        """Limits that hold the whole curve over a window at once, read at the times or at every event time.

        Parameters
        ----------
        kind
            "equal-precision", "hall-wellner", or the weight q(x) of the Brownian bridge as a function or a formula.
            These need an error that is a multiple of one martingale. "multiplier" suits any curve: it takes ``draws``
            sums of the subjects' influences with normal multipliers. The default is the first if it applies.
        window
            The first and last time that the band is to hold for. By default they are those of ``times``.
        """
        scale = self.estimator.transform if transform is None else transform
        return band_for(self, times, kind, window, level, scale, draws, seed)

    @cached_property
    def _influence(self) -> Influence:
        return self._find_influence()

    def influence(self, times: Any) -> Any:
        """Each subject's part of the error, to first order: a row for each subject, and a column for each time."""
        times = widened(times)
        return self._influence.each(np.maximum(times.ravel(), 0)).reshape(-1, *times.shape)

    def _refitted(self, mapping: Mapped, params: dict[Any, Any] | None = None) -> "LoweredCurve":
        if self._refit is None:
            raise CannotDerive(
                f"No variance is known for a map of the {self.estimator.name}, which rests on estimated parameters. "
                "Take the map of the curve inside a bootstrap."
            )
        return self._refit(mapping, params or {})

    def _area(self) -> "LoweredCurve":
        return self._refitted(area_under)

    def _against(self, weight: Callable[[Array], Array]) -> "LoweredCurve":
        """∫ W dX, for this curve X."""
        return self._refitted(_weighted, {_W: weight})

    @property
    def _is_slow(self) -> bool:
        """Whether the variance costs a pass over the subjects for each time."""
        return isinstance(self._variance, Influence)

    def restricted_mean(self, tau: float, level: float = 0.95) -> Estimate:
        """The area under the curve from 0 to tau. For survival it is the mean time alive, and for an incidence lost."""
        if np.ndim(tau) or not 0 < tau < np.inf:
            raise ValueError(f"tau is one time above 0, and got {tau!r}.")
        if tau > self._end * (1 + _ROUNDING) and self(self._end) != 0:
            message = f"Follow-up ends at {self._end:g}, and the curve is carried on from there to tau={tau:g}."
            warnings.warn(f"{message} Take a tau within follow-up.", stacklevel=2)
        times = self._path._grid.times
        at_risk = self.at_risk(times) > 0
        if (at_risk & (self.left(times) == 0) & (times <= tau)).any() and self(-1) == 1:
            message = "The curve reaches 0 before others enter, and their time is not counted."
            warnings.warn(f"{message} Start everyone's follow-up at a time when more are at risk.", stacklevel=2)
        elif at_risk.any() and times[max(int(at_risk.argmax()) - 1, 0)] >= tau:
            warnings.warn(f"Nobody is at risk before tau={tau:g}, so the data say nothing of this mean.", stacklevel=2)
        area = self._area()
        limits = area.interval(tau, level, "linear")
        return Estimate(area(tau), area.std_error(tau), *limits, name=f"restricted mean to {tau:g}", level=level)

    def smoothed(
        self,
        bandwidth: float | None = None,
        *,
        kernel: Kernel = "epanechnikov",
        window: tuple[float, float] | None = None,
        boundary: bool = True,
    ) -> Smoothed:
        """The slope by a kernel: the hazard of a cumulative hazard, or the density of a survival curve or an incidence.

        Parameters
        ----------
        bandwidth
            How far the kernel reaches on each side. By default least-squares cross-validation chooses it.
        kernel
            "epanechnikov", "biweight" or "uniform".
        window
            The times whose events are used, by default from the first entry until ten are left at risk, or a quarter
            of the most if that is fewer.
        boundary
            Whether to correct the kernel within a bandwidth of the window's ends, where it would lose half its weight.
        """
        return smoothed(self, bandwidth, kernel, window, boundary)

    @property
    def _step_times(self) -> Array:
        """The times at which it may jump."""
        return self._path._grid.times

    @property
    def _is_chance(self) -> bool:
        """Whether it estimates a survival or an incidence, though it may now and then step back."""
        return False

    @property
    def _falls(self) -> bool:
        return bool(self(-1) == 1 and self(self._end) < 1)

    def quantile(
        self, p: float, level: float = 0.95, transform: Transform | None = None, *, bandwidth: float | None = None
    ) -> Estimate:
        """The first time by which the share p has had the event. It is NaN if the curve does not get there.

        That is when a falling curve reaches 1 − p, or a rising one p. Where the curve stays at just that value, it is
        the middle of that stretch. The limits are Brookmeyer and Crowley's: the same times for the pointwise limits of
        the curve. The standard error is the curve's over the density there, so it is given only with a ``bandwidth``.
        """
        name = quantile_name(p)
        times = self._step_times
        values, start = self(times), self(-1)
        steps = np.diff(values, prepend=start)
        falls = start == 1 and (self._is_chance or (steps < _ROUNDING).all())
        rises = start == 0 and (steps > -_ROUNDING).all() and self.estimator.transform == "log-log"
        if not (falls or rises or self._is_chance):
            raise ValueError(
                f"Quantiles are those of a survival curve or an incidence, and not of a {self.estimator.name}."
            )
        is_step = np.allclose(self((times[:-1] + times[1:]) / 2), values[:-1], rtol=0, atol=_ROUNDING)
        if not (is_step or self._is_chance):
            raise ValueError("Quantiles are found for step functions, and this curve moves between the events.")

        def shares(times: Any) -> Array:
            """By the curve and by each limit."""
            values = self(times)
            has_ended = abs(values - 1 + start) < _ROUNDING  # there the variance is 0/0, and gives no limit
            curves = np.array([values, *np.where(has_ended, np.nan, self.interval(times, level, transform))])
            return 1 - curves if falls else curves

        value, *limits = (
            _crossing(times, x, p) if is_step else _first_passage(times, x, p, shares, k)
            for k, x in enumerate(shares(times))
        )
        lower, upper = limits if falls else limits[::-1]
        error = np.nan
        if bandwidth is not None and not np.isnan(value) and (density := self.smoothed(bandwidth)(value)) > 0:
            error = self.std_error(value) / density
        return Estimate(value, error, lower, upper, name=name, level=level, is_late=bool(np.isnan(value)))

    def at_risk(self, times: Any) -> Any:
        """The weighted number of subjects at risk, which includes those who fail or are censored at that time."""
        return self._at_risk(times)

    def _at_risk_listed(self, times: Array) -> Any:
        """The numbers for a table, where time 0 also counts those who enter then."""
        just_after = self._path._grid.times[:2].mean() * (self.at_risk(0) == 0)
        return self.at_risk(np.where(times == 0, just_after, times))

    def _tabulated(self, times: Array, level: Level) -> dict[str, Any]:
        counts = {"at_risk": self._at_risk_listed(times), "events": np.diff(self._events(times), prepend=0)}
        return {name: x.astype(int) if (x % 1 == 0).all() else x for name, x in counts.items()} | self._columns(
            times, level
        )

    @property
    def _listed_times(self) -> Array:
        return self._events._atoms(exact=False)[0]

    def _traced(self) -> tuple[Array, Array]:
        from cadlag.figures import traced

        return traced(self._step_times, self._end, 150 if self._is_slow else 3000)

    @property
    def _transform(self) -> Transform:
        return self.estimator.transform

    @property
    def _unit(self) -> str | None:
        return None if self._path._history is None else self._path._history.unit

    @property
    def _end(self) -> float:
        return float(self._path._grid.times[-1])

    def _atoms(self, exact: bool) -> tuple[Array, Array]:
        return self._path._atoms(exact)


def area_under(process: Process) -> Process:
    return integral(process, t).named("m̂")  # type: ignore[no-any-return]


def _weighted(process: Process) -> Process:
    return integral(_W(t), process)  # type: ignore[no-any-return]


def _crossing(times: Array, shares: Array, p: float) -> float:
    reached, passed = np.flatnonzero(shares >= p - _ROUNDING), np.flatnonzero(shares > p + _ROUNDING)
    return float(times[reached[0]] + times[passed[0] if len(passed) else -1]) / 2 if len(reached) else np.nan


def _first_passage(times: Array, shares: Array, p: float, read: Callable[[float], Array], row: int) -> float:
    """The same for a share that also moves between the times, as this row of what ``read`` gives does."""
    from scipy.optimize import brentq

    if not len(reached := np.flatnonzero(shares >= p)):
        return np.nan
    low, high = times[max(reached[0] - 1, 0)], times[reached[0]]
    before = max(float(just_before(high)), low)
    if not read(low)[row] < p < read(before)[row]:
        return float(high)
    return float(brentq(lambda time: read(time)[row] - p, low, before))
