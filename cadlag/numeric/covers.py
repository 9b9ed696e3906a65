"""Where the masses of a hidden time may lie, and which of them each row covers. No rows × masses table is built.

An interval is a closed range of codes: 2k is the k-th distinct time, and 2k + 1 the gap after it.
"""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array

#: Up to this many masses, Newton's equations are solved directly.
_DENSE = 500
_MOST_REDUCTIONS = 8


def coded(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The distinct times, and the first and last code of each (left, right]. Equal ends are that one time."""
    times, places = np.unique(np.concatenate([left, right]), return_inverse=True)
    low, high = 2 * places[: len(left)], 2 * places[len(left) :]
    return times, low + (low < high), high


def maximal_intersections(low: Array, high: Array) -> tuple[Array, Array]:
    """The ranges that start at a first code and stop at the next last code, with no first code between."""
    starts, stops = np.unique(low), np.unique(high)
    latest = np.searchsorted(starts, stops, "right") - 1
    is_first = np.diff(latest, prepend=-1) > 0
    return starts[latest[is_first]], stops[is_first]


def scattered(places: Array, weights: Array, size: int) -> Array:
    if weights.dtype != object:
        return np.bincount(places, weights, size)
    np.add.at(sums := np.zeros(size, object), places, weights)
    return sums


@attrs.frozen(eq=False)
class Ranges:
    """Each row covers the masses from ``start`` up to but not including ``stop``."""

    start: Array
    stop: Array
    size: int

    @classmethod
    def of(cls, low: Array, high: Array, places: Array) -> "Ranges":
        """For masses at these codes, in order."""
        return cls(np.searchsorted(places, low), np.searchsorted(places, high, "right"), len(places))

    def covered(self, masses: Array) -> Array:
        """Σⱼ αⱼ pⱼ for each row. The masses may have further axes."""
        running = np.concatenate([np.zeros((1, *masses.shape[1:]), masses.dtype), masses.cumsum(axis=0)])
        return np.asarray(running[self.stop] - running[self.start])

    def spread(self, weights: Array) -> Array:
        """Σ αⱼ w over the rows, for each mass. It is summed from the end, where few rows are left."""
        changes = scattered(self.stop, weights, self.size + 1) - scattered(self.start, weights, self.size + 1)
        return np.asarray(changes[:0:-1].cumsum()[::-1])

    def among(self, kept: Array) -> "Ranges":
        counted = np.append(0, np.cumsum(kept))
        return Ranges(counted[self.start], counted[self.stop], int(counted[-1]))

    def first_masses(self) -> Array:
        return np.ones(self.size)

    def _diagonal(self, curvature: Array) -> Array:
        """That of the information in the running sums of the masses."""
        own = curvature * (self.start < self.stop)
        return np.asarray(scattered(self.start, own, self.size + 1) + scattered(self.stop, own, self.size + 1))[1:]

    def solved(self, curvature: Array, right: Array) -> Array:
        """H⁻¹ right for H = Σ curvature α αᵀ, which in the running sums is the Laplacian of a graph."""
        from scipy.linalg import cho_factor, cho_solve, cho_solve_banded, cholesky_banded
        from scipy.sparse.linalg import LinearOperator, cg

        size, own = self.size, curvature * (self.start < self.stop)
        diagonal = self._diagonal(curvature)
        diagonal, right = diagonal * (1 + 1e-13) + 1e-300, -np.diff(right, axis=0, append=0 * right[:1])
        if size <= _DENSE:
            links = scattered(self.start * (size + 1) + self.stop, own, (size + 1) ** 2).reshape(size + 1, -1)[1:, 1:]
            found = cho_solve(cho_factor(np.diag(diagonal) - links, check_finite=False), right, check_finite=False)
            return np.diff(found, axis=0, prepend=0)
        neighbours = scattered(self.stop, own * (self.stop == self.start + 1), size + 1)[1:]
        factor = cholesky_banded(np.stack([-neighbours, diagonal]), check_finite=False)

        def times(x: Array) -> Array:
            flow = own * ((x := np.append(0, x))[self.stop] - x[self.start])
            return np.asarray(scattered(self.stop, flow, size + 1) - scattered(self.start, flow, size + 1))[1:]

        matrix, near = (
            LinearOperator((size, size), f, dtype=float)
            for f in (times, lambda x: cho_solve_banded((factor, False), x, check_finite=False))
        )
        columns = [cg(matrix, b, rtol=1e-9, maxiter=400, M=near)[0] for b in right.reshape(size, -1).T]
        return np.diff(np.column_stack(columns).reshape(right.shape), axis=0, prepend=0)

    def convex_minorant(self, masses: Array, gradient: Array, curvature: Array) -> Array:
        """ICM: Newton's step in the running sums, with the diagonal alone, made to rise by isotonic regression."""
        from scipy.optimize import isotonic_regression

        weights = self._diagonal(curvature) + 1e-300
        aim = masses.cumsum() - np.diff(gradient, append=0) / weights
        return np.diff(np.maximum(isotonic_regression(aim, weights=weights).x, 0), prepend=0)

    def reduced_newton(self, masses: Array, gradient: Array, curvature: Array) -> Array:
        """Newton's step on the masses above 0. Any that it would make negative are set to 0, and it is taken again."""
        kept = masses > 0
        for _ in range(_MOST_REDUCTIONS):
            aim = masses * kept
            if not kept.any():
                break
            pull = gradient + self.spread(curvature * self.covered(masses - aim))
            aim[kept] += self.among(kept).solved(curvature, pull[kept])
            if (aim >= 0).all():
                break
            kept = aim > 0
        return np.asarray(np.maximum(aim, 0))

    def moves(self, step: int, masses: Array) -> Iterator[Any]:
        yield self.convex_minorant
        if step >= 6 or np.count_nonzero(masses) <= _DENSE:
            yield self.reduced_newton
