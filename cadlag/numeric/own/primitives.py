"""The integral of a function of one clock, built once for all the subjects as a polynomial on each of some panels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cadlag.data.columns import Array
from cadlag.numeric.quadrature import gauss

_POINTS = 12
_TOLERANCE = 1e-11
#: A panel whose error is a larger part of the whole than this is taken to have no integral.
_WORST_ERROR = 1e-3
_MOST_PASSES, _MOST_PANELS = 60, 20_000
#: Before this time a rate that is infinite at 0 would overflow.
_EARLIEST = 1e-280
_TOWARD_ZERO = 1.5 ** -np.arange(1.0, 100)


class Primitive:
    """F with F′ = f on [0, end]. It is undefined beyond a time at which f is undefined or not integrable."""

    def __init__(self, function: Callable[[Array], list[Any]], end: float, breaks: Sequence[float]) -> None:
        rule, end = gauss(_POINTS), end or 1.0
        edges = np.concatenate([np.linspace(0, end, 257), end / 64 * _TOWARD_ZERO, [x for x in breaks if 0 < x < end]])
        for _ in range(_MOST_PASSES):
            self._edges = edges = np.unique(edges)
            widths = np.diff(edges)
            values = widths * function(edges[:-1] + rule.points[:, None] * widths)[0]
            values[np.isinf(values) & (widths < 1e-11 * edges[1:])] = 0  # a point has fallen on a pole
            sizes = np.cumsum(np.nan_to_num(rule.weights @ abs(values), posinf=0))
            floor = 1e-6 * sizes[np.searchsorted(edges, end / 64) - 1] + 1e-300
            # No cut removes the error that comes from rounding the time itself.
            tails, rounding = abs(rule.tail @ values).sum(axis=0), 1e-14 * edges[1:] / widths * np.ptp(values, axis=0)
            errors = (tails - rounding) / np.maximum(sizes, floor)
            broken = ~np.isfinite(errors)  # the last time at which f is defined is narrowed down too
            rough = (errors > _TOLERANCE) | (broken & np.isfinite(values).any(axis=0))
            rough[np.argmax(broken)] |= broken.any()
            rough &= widths > np.maximum(1e-12 * edges[1:], _EARLIEST)
            if not rough.any() or len(edges) > _MOST_PANELS:
                break
            deeper = edges[1] * _TOWARD_ZERO * (rough[0] and not broken[0])
            cuts = edges[:-1][rough] + widths[rough] * np.array([[0.25], [0.5], [0.75]])
            edges = np.concatenate([edges, cuts.ravel(), deeper[deeper > _EARLIEST]])
        self._series = gauss(_POINTS).primitive @ values
        masses = np.where(tails <= _WORST_ERROR * sizes[-1], rule.weights @ values, np.nan)
        #: The error at a point where f is infinite, relative to the whole integral.
        self.error = float(tails[np.cumsum(np.isnan(masses)) == 0].max(initial=0) / (sizes[-1] or 1))
        if np.isnan(masses[0]):  # f is not integrable at 0, so F is measured back from the end
            self._series[0] -= np.cumsum(masses[::-1])[::-1]
        else:
            self._series[0] += np.append(0, np.cumsum(masses[:-1])) + 0 * masses

    def __call__(self, times: Any) -> Any:
        edges = self._edges
        panel = np.searchsorted(edges[1:-1], times)
        low = edges[panel]
        x = 2 * (times - low) / (edges[panel + 1] - low) - 1
        result = self._series[-1][panel]
        for row in self._series[-2::-1]:
            result = result * x + row[panel]
        return result

    def between(self, starts: Any, ends: Any) -> Any:
        return np.where(starts == ends, 0, self(ends) - self(starts if starts.any() else starts[:1]))
