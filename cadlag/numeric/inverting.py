"""A process read at the time when another reaches a level."""

from collections.abc import Callable

import attrs
import numpy as np

from cadlag.data.columns import Array

_ROUNDING = 1e-12
_HALVINGS = 64
#: Where the search for a level ends, if no data set its range.
_TIMES_WITHOUT_DATA = np.append(0, 2.0 ** np.arange(-30, 61))


@attrs.frozen(eq=False)
class Inversion:
    """X(Q(p)) for Q(p) = inf{s : F(s) ≥ p}. Both processes are functions of an array of times."""

    value: Callable[[Array], Array]
    rising: Callable[[Array], Array]
    #: The times of the data, between which a step function stands still.
    times: Array
    is_step: bool

    def __call__(self, levels: Array, left: bool) -> Array:
        """With the axes of a renewal sum: the level, and then a row and a column."""
        times = self.times if len(self.times) > 1 else _TIMES_WITHOUT_DATA
        heights = self.rising(times) if len(self.times) > 1 else self._until(times, levels.max(initial=0))
        if (np.diff(heights) < -_ROUNDING * (1 + abs(heights[1:]))).any():
            raise ValueError("Only a process that never falls has an inverse. For a survival curve S, invert 1 - S.")
        aims = levels - _ROUNDING * abs(levels)
        after = np.searchsorted(np.maximum.accumulate(heights), aims)
        reached = after < len(heights)
        low, high = times[np.maximum(after[reached] - 1, 0)], times[after[reached]]
        for _ in range(0 if self.is_step else _HALVINGS):
            middle = (low + high) / 2
            is_enough = self.rising(middle) >= aims[reached]
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        values = np.full(len(levels), np.nan)
        values[reached] = self.value(high)
        return values[:, None, None]

    def _until(self, times: Array, level: float) -> Array:
        """The heights up to the first that is enough, since later ones may overflow."""
        heights = self.rising(times[:32])
        while heights[-1] < level and len(heights) < len(times):
            heights = np.append(heights, self.rising(times[len(heights) :][:2]))
        return heights
