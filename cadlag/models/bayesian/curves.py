"""Curves that are known through draws from their posterior."""

from typing import TYPE_CHECKING, Any, cast

import attrs
import numpy as np

from cadlag.data.columns import Array, widened
from cadlag.expressions.derivation import Derivation
from cadlag.models.bands import Band
from cadlag.models.bayesian.increments import Steps
from cadlag.models.curves import Curves, _unwrapped, round_times
from cadlag.models.intervals import require_level
from cadlag.models.results import Estimate, Tabled, quantile_name, spoken

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_ROUNDING = 1e-10


def limits(draws: Array, level: float) -> Array:
    """The equal-tailed credible limits, over the first axis."""
    return np.asarray(np.quantile(draws, [(1 - require_level(level)) / 2, (1 + level) / 2], axis=0))


@attrs.frozen(eq=False, repr=False)
class PosteriorCurve(Tabled):
    """A probability or a cumulative hazard under a posterior. Calling it gives the mean of the draws.

    It is right-continuous. Inside a cell of the grid each draw is a straight line.
    """

    name: str
    #: The conjugate update behind the draws.
    derivation: Derivation
    _steps: Steps
    #: With the axes (draw, knot).
    _values: Array
    #: The first and the last event in the data.
    _window: tuple[float, float]
    _unit: str | None

    def _read(self, times: Any, *, left: bool = False) -> Array:
        index, share = self._steps.locate(times, left=left)
        before, after = self._values[:, index], self._values[:, np.minimum(index + 1, self._values.shape[1] - 1)]
        return np.asarray(before + share * (after - before))

    def draws(self, times: Any) -> Array:
        """A row for each draw, and a column for each time. Row k of every curve of one fit is the same draw."""
        return self._read(times)

    def __call__(self, times: Any) -> Any:
        return _unwrapped(self._read(times).mean(axis=0))

    def left(self, times: Any) -> Any:
        """The limits from the left."""
        return _unwrapped(self._read(times, left=True).mean(axis=0))

    def std_error(self, times: Any) -> Any:
        """The posterior standard deviation."""
        return _unwrapped(self._read(times).std(axis=0, ddof=1))

    def interval(self, times: Any, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper pointwise credible limits, with equal tails."""
        lower, upper = limits(self._read(times), level)
        return _unwrapped(lower), _unwrapped(upper)

    @property
    def _end(self) -> float:
        return float(self._steps.knots[-1])

    @property
    def _is_chance(self) -> bool:
        return self.name == "probability"

    def _stabilised(self, values: Array) -> tuple[Array, Array, Array]:
        """Draws on the scale where their spread depends least on their size, with their mean and spread there."""
        scaled = np.arcsin(np.sqrt(np.clip(values, 0, 1))) if self._is_chance else np.sqrt(values)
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
        scaled, centre, spread = self._stabilised(
            np.hstack([self._read(window), self._values[:, first + 1 : last + 1]])
        )
        critical = float(np.quantile((abs(scaled - centre) / spread).max(axis=1), level, method="higher"))
        shown = np.union1d(window, self._steps.knots[first + 1 : last + 1]) if times is None else widened(times)
        scale: Any = "arcsine" if self._is_chance else "square-root"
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
        values = np.column_stack([self._values[:, :last], self._read(tau)])
        areas = (values[:, 1:] + values[:, :-1]) @ np.diff(self._steps.knots[:last], append=tau) / 2
        return self._estimate(areas, f"restricted mean to {tau:g}", level)

    def quantile(self, p: float, level: float = 0.95) -> Estimate:
        """When a falling chance first reaches 1 − p, or a rising one p: the posterior median and limits of that time.

        Any of the three that lies beyond the end is NaN.
        """
        name = quantile_name(p)
        shares = 1 - self._values if (self._values[:, 0] == 1).all() else self._values
        if not self._is_chance or shares[:, 0].any() or (np.diff(shares) < -_ROUNDING).any():
            raise ValueError("Quantiles are those of a chance that falls from 1 or rises from 0, and this is neither.")
        knots, reached = self._steps.knots, (shares < p).sum(axis=1)
        times = np.full(len(shares), np.inf)
        for draw in np.flatnonzero(reached < len(knots)):
            step = slice(reached[draw] - 1, reached[draw] + 1)
            times[draw] = np.interp(p, shares[draw, step], knots[step])
        found = np.quantile(times, [0.5, (1 - require_level(level)) / 2, (1 + level) / 2], method="inverted_cdf")
        value, lower, upper = np.where(np.isfinite(found), found, np.nan)
        return Estimate(value, np.nan, lower, upper, name=name, level=level, is_late=bool(np.isnan(value)))

    def summary(self, times: Any = None, level: float = 0.95) -> "pd.DataFrame":
        """The posterior mean, standard deviation and credible limits at the times, by default a few round ones."""
        import pandas as pd

        times = np.minimum(round_times(self._end), self._end) if times is None else np.unique(widened(times))
        draws = self._read(times)
        lower, upper = limits(draws, level)
        columns = {"estimate": draws.mean(axis=0), "std_error": draws.std(axis=0, ddof=1), "lower": lower}
        return pd.DataFrame(columns | {"upper": upper}, index=pd.Index(times, name="time"))

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The summary at every time of the grid, with ``time`` as a column."""
        return self.summary(self._steps.knots, level).reset_index()

    def plot(
        self, ax: "Axes | None" = None, *, level: float | None = 0.95, label: Any = None, draws: int = 0
    ) -> "Axes":
        """Draw the mean, its pointwise interval unless ``level`` is None, and so many single ``draws``."""
        from cadlag.models.bayesian.plots import plot_posterior

        return plot_posterior(self, ax, level, label, draws)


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
        result[:, inside] = np.sin(np.minimum(sides, np.pi / 2)) ** 2 if self._posterior._is_chance else sides**2
        return result[0], result[1]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from cadlag.models.bayesian.plots import plot_band

        return plot_band(self, self._posterior, ax)


@attrs.frozen(eq=False, repr=False)
class PosteriorCurves(Curves):
    """A mapping from each state, or each transition, to its ``PosteriorCurve``."""

    _curves: dict[Any, Any]

    def _stacked(self, tables: list["pd.DataFrame"]) -> "pd.DataFrame":
        import pandas as pd

        return pd.concat(tables, keys=[spoken(x) if isinstance(x, tuple) else x for x in self], names=[self.by])

    def quantile(self, p: float, level: float = 0.95) -> "pd.DataFrame":  # type: ignore[override]
        """A row for each curve, as ``PosteriorCurve.quantile`` gives it."""
        return self._estimates(lambda curve: curve.quantile(p, level))

    def plot(self, ax: "Axes | None" = None, *, level: float | None = 0.95) -> "Axes":  # type: ignore[override]
        """Draw the means together, with their pointwise intervals unless ``level`` is None."""
        for key, curve in self._curves.items():
            ax = curve.plot(ax, level=level, label=spoken(key))
        assert ax is not None
        return ax
