"""Curves that are known through draws from their posterior."""

from typing import TYPE_CHECKING, Any, cast

import attrs
import numpy as np

from cadlag.data.columns import Array, widened
from cadlag.expressions.derivation import Derivation
from cadlag.models.bands import Band
from cadlag.models.bayesian.increments import Mesh
from cadlag.models.curves import Curve, Level, unwrapped
from cadlag.models.intervals import Transform, require_level
from cadlag.models.results import Estimate, quantile_name
from cadlag.replication import require_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING = 1e-10
_MOST_JUMPS = 600


def limits(draws: Array, level: float) -> Array:
    """The equal-tailed credible limits, over the first axis."""
    return np.asarray(np.quantile(draws, [(1 - require_level(level)) / 2, (1 + level) / 2], axis=0))


@attrs.frozen(eq=False, repr=False, slots=False)
class PosteriorCurve(Curve):
    """A ``Curve`` of a probability or a cumulative hazard under a posterior. Calling it gives the mean of the draws.

    Its intervals are credible ones with equal tails. Inside a cell of the grid each draw is a straight line.
    """

    _name: str
    _derivation: Derivation
    _steps: Mesh
    #: With the axes (draw, knot).
    _values: Array
    #: The first and the last event in the data.
    _window: tuple[float, float]
    _time_unit: str | None

    @property
    def name(self) -> str:
        return self._name

    @property
    def derivation(self) -> Derivation:
        """The conjugate update behind the draws."""
        return self._derivation

    @property
    def _unit(self) -> str | None:
        return self._time_unit

    def _at(self, times: Any, *, left: bool = False) -> Array:
        index, share = self._steps.locate(times, left=left)
        before, after = self._values[:, index], self._values[:, np.minimum(index + 1, self._values.shape[1] - 1)]
        return np.asarray(before + share * (after - before))

    def draws(self, times: Any) -> Array:
        """A row for each draw, and a column for each time. Row k of every curve of one fit is the same draw."""
        return self._at(times)

    def __call__(self, times: Any) -> Any:
        return unwrapped(self._at(times).mean(axis=0))

    def left(self, times: Any) -> Any:
        """The limits from the left."""
        return unwrapped(self._at(times, left=True).mean(axis=0))

    def std_error(self, times: Any) -> Any:
        """The posterior standard deviation."""
        return unwrapped(self._at(times).std(axis=0, ddof=1))

    def _with_limits(self, times: Any, level: float, transform: Transform) -> tuple[Any, Any, Any, Any]:
        lower, upper = limits(draws := self._at(times), level)
        return draws.mean(axis=0), draws.std(axis=0, ddof=1), lower, upper

    @property
    def _end(self) -> float:
        return float(self._steps.knots[-1])

    @property
    def _is_share(self) -> bool:
        return self.name == "probability"

    def _stabilised(self, values: Array) -> tuple[Array, Array, Array]:
        """Draws on the scale where their spread depends least on their size, with their mean and spread there."""
        scaled = np.arcsin(np.sqrt(np.clip(values, 0, 1))) if self._is_share else np.sqrt(values)
        return scaled, scaled.mean(axis=0), scaled.std(axis=0) + _ROUNDING**0.5

    def band(self, times: Any = None, *, window: tuple[float, float] | None = None, level: float = 0.95) -> Band:
        """Limits that hold the share ``level`` of the draws over a whole window, read at the times or on the grid.

        They are the mean ± k standard deviations of arcsin √p, or of √A for a hazard, with the least k that does so.
        The ``window`` is by default that of ``times``, or else from the first event in the data to the last.
        """
        require_level(level)
        if window is None:
            window = self._window if times is None else (widened(times).min(), widened(times).max())
        if np.shape(window) != (2,) or not window[0] <= window[1]:
            raise ValueError(f"The window is a first and a last time, in that order, and got {window!r}.")
        first, last = self._steps.locate(window)[0]
        scaled, centre, spread = self._stabilised(np.hstack([self._at(window), self._values[:, first + 1 : last + 1]]))
        critical = float(np.quantile((abs(scaled - centre) / spread).max(axis=1), level, method="higher"))
        shown = np.union1d(window, self._steps.knots[first + 1 : last + 1]) if times is None else widened(times)
        scale: Any = "arcsine" if self._is_share else "square-root"
        curve: Any = self
        return _CredibleBand(
            curve, shown, "credible", level, scale, (float(window[0]), float(window[1])), critical, self.draws
        )

    def _estimate(self, draws: Array, name: str, level: float) -> Estimate:
        return Estimate(draws.mean(), draws.std(ddof=1), *limits(draws, level), name=name, level=level)

    def restricted_mean(self, tau: float, level: float = 0.95) -> Estimate:
        """The posterior of the area under the curve up to tau. For a state it is the mean time spent there."""
        start = float(self._steps.knots[0])
        if np.ndim(tau) or not start < tau:
            raise ValueError(f"tau is one time above {start:g}, and got {tau!r}.")
        last = int(self._steps.locate(tau)[0]) + 1
        values = np.column_stack([self._values[:, :last], self._at(tau)])
        areas = (values[:, 1:] + values[:, :-1]) @ np.diff(self._steps.knots[:last], append=tau) / 2
        return self._estimate(areas, f"restricted mean to {tau:g}", level)

    def quantile(self, p: float, level: float = 0.95) -> Estimate:
        """When a falling chance first reaches 1 − p, or a rising one p: the posterior median and limits of that time.

        Any of the three that lies beyond the end is NaN.
        """
        name = quantile_name(p)
        shares = 1 - self._values if (self._values[:, 0] == 1).all() else self._values
        if not self._is_share or shares[:, 0].any() or (np.diff(shares) < -_ROUNDING).any():
            raise ValueError("Quantiles are those of a chance that falls from 1 or rises from 0, and this is neither.")
        knots, reached = self._steps.knots, (shares < p).sum(axis=1)
        times = np.full(len(shares), np.inf)
        for draw in np.flatnonzero(reached < len(knots)):
            step = slice(reached[draw] - 1, reached[draw] + 1)
            times[draw] = np.interp(p, shares[draw, step], knots[step])
        found = np.quantile(times, [0.5, (1 - require_level(level)) / 2, (1 + level) / 2], method="inverted_cdf")
        value, lower, upper = np.where(np.isfinite(found), found, np.nan)
        return Estimate(value, np.nan, lower, upper, name=name, level=level, is_late=bool(np.isnan(value)))

    @property
    def _listed_times(self) -> Array:
        return self._steps.knots

    def _traced(self) -> tuple[Array, Array]:
        from cadlag.figures import traced

        knots = self._steps.knots
        times, sides = traced(np.append(knots[1:][np.diff(knots) == 0], knots[0]), self._end, _MOST_JUMPS)
        return times[times >= knots[0]], sides[times >= knots[0]]

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: Level = "auto",
        at_risk: bool = True,
        label: Any = None,
        draws: int = 0,
    ) -> "Axes":
        """Draw it as any ``Curve``, with so many single ``draws``."""
        ax, (times, sides) = super().plot(ax, level=level, at_risk=at_risk, label=label), self._traced()
        if require_count("draws", draws, 0):
            thin: dict[str, Any] = {"color": ax.lines[-1].get_color(), "linestyle": "-", "linewidth": 0.7, "alpha": 0.6}
            ax.plot(times, self.draws(sides)[:draws].T, **thin)
        return ax


@attrs.frozen(eq=False, repr=False)
class _CredibleBand(Band):
    """Its profile is the draws themselves."""

    @property
    def _posterior(self) -> PosteriorCurve:
        return cast(PosteriorCurve, self._curve)

    def __call__(self, times: Any) -> tuple[Any, Any]:
        times = widened(times)
        inside = (times >= self.window[0] * (1 - 1e-12)) & (times <= self.window[1] * (1 + 1e-12))
        _, centre, spread = self._posterior._stabilised(self._profile(times[inside]))
        sides = np.maximum(centre + np.outer([-1, 1], self.critical_value * spread), 0)
        result = np.full((2, *times.shape), np.nan)
        result[:, inside] = np.sin(np.minimum(sides, np.pi / 2)) ** 2 if self._posterior._is_share else sides**2
        return result[0], result[1]
