"""The maximal intersections of rectangles, and which of them each rectangle covers."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.numeric.covers import scattered

#: The most masses that one step adds.
_MOST_NEW = 60
_MOST_FOR_NNLS, _MOST_EXCHANGES = 300, 40


def maximal_rectangles(low: Array, high: Array) -> tuple[Array, Array]:
    """The first and last codes of each, with a column for each axis. It takes O(n²) time and no table.

    A line sweeps along the first axis. When a rectangle ends, each peak in the count of rectangles over it is maximal,
    unless another has ended there since the last one began.
    """
    size = len(low)
    ends = np.concatenate([low, high])
    orders = np.argsort(2 * ends + (np.arange(2 * size) >= size)[:, None], axis=0, kind="stable")
    rank = np.argsort(orders[:, 1])
    opens = orders[:, 1] < size
    height, began = np.zeros(2 * size, int), np.full(2 * size, -1)
    found = []
    for end in orders[:, 0].tolist():
        a, b = rank[end % size], rank[end % size + size]
        if end < size:
            height[a:b] += 1
            began[a:b] = end
            continue
        edges = a + np.flatnonzero(np.diff(height[a : b + 1], prepend=height[a - 1] if a else 0))
        peaks = opens[edges[:-1]] & ~opens[edges[1:]]
        first, last = edges[:-1][peaks], edges[1:][peaks]
        stale = np.append(0, np.cumsum(began[a:b] < 0))
        fresh = stale[first - a] == stale[last - a]
        first, last = first[fresh], last[fresh]
        found.append(np.column_stack([began[first], orders[first, 1], np.full(len(first), end), orders[last, 1]]))
        height[a:b] -= 1
        began[a:b] = -1
    corners = ends[np.vstack(found), [0, 1, 0, 1]]
    return corners[:, :2], corners[:, 2:]


def _least_quadratic(bend: Array, pull: Array) -> Array:
    """The x ≥ 0 with the least xᵀ bend x/2 − pullᵀx.

    scipy's ``nnls`` frees one entry at a time, which is too slow for thousands. Exchanging all the wrong ones at once
    takes a few solves, but may cycle, and then it is left to ``nnls``.
    """
    from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
    from scipy.optimize import nnls

    is_free = np.ones(len(pull), dtype=bool)
    for _ in range(_MOST_EXCHANGES if len(pull) > _MOST_FOR_NNLS else 0):
        x = np.zeros(len(pull))
        x[is_free] = cho_solve(cho_factor(bend[np.ix_(is_free, is_free)]), pull[is_free])
        if not (is_wrong := np.where(is_free, x < 0, pull - bend @ x > 1e-10 * abs(pull).max())).any():
            return x
        is_free ^= is_wrong
    root = cholesky(bend)
    return np.asarray(nnls(root, solve_triangular(root, pull, trans="T"), maxiter=30 * len(pull))[0])


@attrs.frozen(eq=False, slots=False)
class Rectangles:
    """Each row covers a box of a grid, from ``start`` up to but not including ``stop``. Masses lie at ``places``."""

    start: Array
    stop: Array
    places: Array

    @classmethod
    def of(cls, low: Array, high: Array, corners: Array) -> "Rectangles":
        lines = [np.unique(x) for x in corners.T]

        def located(codes: Array, side: Any) -> Array:
            return np.column_stack([np.searchsorted(x, y, side) for x, y in zip(lines, codes.T, strict=True)])

        return cls(located(low, "left"), located(high, "right"), located(corners, "left"))

    @property
    def size(self) -> int:
        return len(self.places)

    @cached_property
    def _shape(self) -> tuple[int, int]:
        rows, columns = self.places.max(axis=0) + 2
        return rows, columns

    def table(self, chosen: Array) -> Array:
        """Whether each row covers each of a few masses."""
        x, y = self.places[chosen].T
        (left, low), (right, high) = self.start.T[:, :, None], self.stop.T[:, :, None]
        return np.asarray((left <= x) & (x < right) & (low <= y) & (y < high))

    def covered(self, masses: Array) -> Array:
        return np.asarray(self.table(kept := np.flatnonzero(masses)) @ masses[kept])

    def spread(self, weights: Array) -> Array:
        rows, columns = self._shape
        corners = [a[:, 0] * columns + b[:, 1] for a in (self.start, self.stop) for b in (self.start, self.stop)]
        table = scattered(np.concatenate(corners), np.outer([1, -1, -1, 1], weights).ravel(), rows * columns)
        return np.asarray(table.reshape(rows, columns).cumsum(axis=1).cumsum(axis=0)[tuple(self.places.T)])

    def first_masses(self) -> Array:
        """A few that leave no row uncovered."""
        masses, waiting = np.zeros(self.size), np.ones(len(self.start), dtype=bool)
        while waiting.any():
            depth = self.spread(1.0 * waiting)
            for row in np.flatnonzero(waiting):
                if waiting[row]:
                    inside = ((self.start[row] <= self.places) & (self.places < self.stop[row])).all(axis=1)
                    masses[best := np.argmax(depth * inside)] = 1
                    waiting &= ~self.table(np.array([best]))[:, 0]
        return masses

    def constrained_newton(self, masses: Array, gradient: Array, curvature: Array) -> Array:
        """Support reduction: the quadratic's maximum over the masses above 0 and the most promising of the others."""
        hopeful = np.flatnonzero((masses == 0) & (gradient > 0))
        hopeful = hopeful[np.argsort(-gradient[hopeful], kind="stable")[: 200 * _MOST_NEW]]
        coarse = (
            self.places[hopeful] * 24 // self._shape
        )  # the best in each part of the plane, since neighbours are alike
        hopeful = hopeful[np.sort(np.unique(coarse @ [24, 1], return_index=True)[1])[:_MOST_NEW]]
        kept = np.union1d(np.flatnonzero(masses), hopeful)
        rows = self.table(kept) * np.sqrt(curvature)[:, None]
        scale = np.linalg.norm(rows, axis=0)
        rows /= scale
        bend = rows.T @ rows + 1e-9 * np.eye(len(kept))
        aim = np.zeros(self.size)
        aim[kept] = _least_quadratic(bend, bend @ (masses[kept] * scale) + gradient[kept] / scale) / scale
        return aim

    def moves(self, step: int, masses: Array) -> Iterator[Any]:
        yield self.constrained_newton
