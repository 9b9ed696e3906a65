"""Simultaneous confidence bands for a curve."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array, widened
from cadlag.errors import CannotDerive, DataError
from cadlag.models.bridge import as_weight, critical_value
from cadlag.models.influence import subject_weights
from cadlag.models.intervals import Transform, limits_around, require_level, require_transform
from cadlag.models.multipliers import require_draws
from cadlag.models.results import Tabled
from cadlag.models.windows import require_window, thinned
from cadlag.replication import generator

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from cadlag.models.lowered import LoweredCurve

_ROWS_SHOWN = 8


@attrs.frozen(eq=False, repr=False)
class Band(Tabled):
    """Limits that hold the whole curve at once. It unpacks as ``lower, upper``, and can be called with other times.

    The limits are NaN outside the ``window``.
    """

    _curve: "LoweredCurve"
    #: The times that were asked for.
    times: Array
    kind: str
    level: float
    transform: Transform
    #: The stated window, cut down to where the estimate has a standard error above 0.
    window: tuple[float, float]
    critical_value: float
    #: Half the width on the linear scale, for the critical value 1.
    _profile: Callable[[Array], Array]

    def __call__(self, times: Any) -> tuple[Any, Any]:
        times = widened(times)
        inside = (times >= self.window[0] * (1 - 1e-12)) & (times <= self.window[1] * (1 + 1e-12))
        limits = np.full((2, *times.shape), np.nan)
        half = self.critical_value * self._profile(times[inside])
        limits[:, inside] = limits_around(self._curve(times[inside]), half, self.transform)
        return limits[0], limits[1]

    def __iter__(self) -> Iterator[Any]:
        return iter(self(self.times))

    def __getitem__(self, side: int) -> Any:
        return self(self.times)[side]

    def summary(self) -> "pd.DataFrame":
        """The estimate and the limits at each of the times."""
        import pandas as pd

        lower, upper = self(times := np.ravel(self.times))
        return pd.DataFrame(
            {"estimate": self._curve(times), "lower": lower, "upper": upper}, pd.Index(times, name="time")
        )

    def to_frame(self) -> "pd.DataFrame":
        """The same, with ``time`` as a column."""
        return self.summary().reset_index()

    def _displayed(self) -> "pd.DataFrame":
        table = self.summary()
        return table.iloc[np.asarray(thinned(np.arange(len(table)), _ROWS_SHOWN))]

    def _notes(self) -> list[str]:
        return [
            f"The {self.kind} band at {self.level:g} on [{self.window[0]:g}, {self.window[1]:g}], on the "
            f"{self.transform} scale. The critical value is {self.critical_value:.4g}."
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the two limits, with the curve unless the axes have one."""
        from cadlag.models.plots import plot_band

        return plot_band(self, self._curve, ax)


def band_for(
    curve: "LoweredCurve", times: Any, kind: Any, window: Any, level: float, transform: Transform, draws: int, seed: Any
) -> Band:
    times = curve._events._atoms(exact=False)[0] if times is None else widened(times)
    if window is None:
        window = (max(float(times.min()), 0), max(float(times.max()), 0)) if times.size else (0, curve._end)
    else:
        window = require_window(window)
    jumps = curve._events._atoms(exact=False)[0]
    end = min(window[1], max(curve._end, window[0]))
    grid = np.unique([window[0], *jumps[(jumps > window[0]) & (jumps < end)], end])
    if kind is None:
        kind = "multiplier" if curve._scale is None else "equal-precision"
    errors = curve.std_error(grid)
    if not len(usable := np.flatnonzero(errors > 0)):
        raise DataError(
            f"The standard error is 0 throughout {window}. A band needs events, with others who outlast them."
        )
    # Past the last event with a standard error, the band runs on until the next one.
    last = window[1] if usable[-1] == len(grid) - 1 else grid[usable[-1] + 1] * (1 - 1e-9)
    window, grid, level = (float(grid[usable[0]]), float(last)), grid[usable], require_level(level)
    if isinstance(kind, str) and kind == "multiplier":
        draws, rng = require_draws(draws), generator(seed)
        critical = np.quantile(curve._influence.largest(grid, errors[usable], draws, rng), level)
        profile: Callable[[Array], Array] = curve.std_error
    else:
        profile = _BridgeProfile(curve, kind)
        low, high = np.sort(profile.clock(grid[[0, -1]]))
        critical = critical_value(kind, low, high, level)
    name = kind.replace("hall-wellner", "Hall–Wellner") if isinstance(kind, str) else "weighted"
    return Band(curve, times, name, level, require_transform(transform), window, float(critical), profile)


@attrs.frozen(eq=False)
class _BridgeProfile:
    """For an error c·M with v = n Var(M), the width is |c| (1 + v)/(√n q(x)) at x = v/(1 + v)."""

    curve: "LoweredCurve"
    kind: Any

    def __attrs_post_init__(self) -> None:
        as_weight(self.kind)
        if self.curve._scale is None:
            raise CannotDerive(
                "A band from the Brownian bridge needs an error that is a multiple of one martingale, and the law's "
                "own variance. Use kind='multiplier' for this curve."
            )

    def _parts(self, times: Array) -> tuple[Array, Array]:
        """|c|/√n and v."""
        assert self.curve._scale is not None
        assert self.curve._path._history is not None
        unit = abs(self.curve._scale(times)) / np.sqrt(subject_weights(self.curve._path._history).sum())
        return unit, (self.curve.std_error(times) / np.where(unit > 0, unit, np.nan)) ** 2

    def clock(self, times: Array) -> Array:
        return np.asarray(1 - 1 / (1 + self._parts(times)[1]))

    def __call__(self, times: Array) -> Array:
        unit, v = self._parts(times)
        with np.errstate(divide="ignore"):
            return np.asarray(unit * (1 + v) / as_weight(self.kind)(v / (1 + v)))
