"""The eigenvalues and eigenfunctions of a kernel on a region, by Nyström's method."""

import math
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.errors import ConvergenceWarning
from cadlag.expressions.printing import text
from cadlag.spatial.coordinates import Given, Points, between, size, table, taken
from cadlag.spatial.regions import Chart, Region

#: The most points of a rule. A matrix has the square of that many entries.
MOST_NODES = 3000
#: An eigenvalue may pass its bound by so much.
ROUNDING = 1e-6
_BLOCK = 1 << 20
#: The error that is allowed in ∫∫ K², and the shares of ∫ K(s, s) whose loss is aimed below and is warned of.
_RESOLVED, _LOST, _MUCH_LOST = 1e-3, 5e-3, 2e-2


def times(kernel: sp.Expr, given: Given, rows: Points, columns: Points, matrix: Array) -> Array:
    """K(rows, columns) times a matrix, without holding K."""
    step = max(_BLOCK // size(columns), 1)
    blocks = (taken(rows, slice(k, k + step)) for k in range(0, max(size(rows), 1), step))
    return np.concatenate([table(kernel, given, block, columns) @ matrix for block in blocks])


def resolving(kernel: sp.Expr, chart: Chart, given: Given, tolerance: float) -> Iterator[tuple[int, float]]:
    """The orders within the limit whose rule gets ∫∫ K² right, each with its error against a finer rule."""
    top = int((MOST_NODES / len(chart.places)) ** (1 / len(chart.limits)))
    orders = sorted({math.ceil(top / 1.25**k) for k in range(-1, 30)})
    orders = [n for n in orders if n ** len(chart.limits) >= 32]

    def squares(order: int) -> float:
        points, weights = chart.nodes(given, order)
        if not np.isfinite(found := weights @ times(kernel**2, given, points, points, weights)):
            raise ValueError(f"{text(kernel)} is undefined for some pairs of points. Check it, and its params.")
        return float(found)

    finer = squares(orders[0])
    for order, following in zip(orders, orders[1:], strict=False):  # noqa: RUF007
        own, finer = finer, squares(following)
        if abs(own - finer) <= tolerance * finer:
            yield order, abs(own - finer) / (finer or 1)


@attrs.frozen(eq=False)
class Spectrum:
    """∫ K(s, s′) φₖ(s′) ds′ = λₖ φₖ(s), with the integral as a sum over the nodes."""

    kernel: sp.Expr
    given: Given
    nodes: Points
    weights: Array
    values: Array
    #: The eigenfunctions at the nodes, times the roots of the weights.
    vectors: Array
    #: About how far the largest eigenvalue may be off.
    error: float = 0

    @classmethod
    def of(cls, kernel: sp.Expr, chart: Chart, given: Given, order: int) -> "Spectrum":
        nodes, weights = chart.nodes(given, order)
        matrix = np.sqrt(weights[:, None]) * table(kernel, given, nodes, nodes) * np.sqrt(weights)
        if not abs(matrix - matrix.T).max() <= 1e-9 * abs(matrix).max():
            raise ValueError(f"The kernel {text(kernel)} is not symmetric in its two points, or is undefined at some.")
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < -1e-8 * abs(values).max():
            raise ValueError(
                f"The kernel {text(kernel)} has the eigenvalue {values[0]:.3g}, and none may be below 0. Use a "
                "covariance function, such as exp(-(r / scale)**2)."
            )
        kept = values >= min(1e-12 * values[-1], values[-1]) if values[-1] > 0 else np.arange(len(values)) == 0
        return cls(kernel, given, nodes, weights, values[kept], vectors[:, kept])

    def images(self, points: Points, mixed: Array | None = None) -> Array:
        """λₖ φₖ at any points, with the axes (point, k), or the sums of those that the columns of ``mixed`` give."""
        vectors = self.vectors if mixed is None else self.vectors @ mixed
        return times(self.kernel, self.given, points, self.nodes, np.sqrt(self.weights[:, None]) * vectors)


def on_window(kernel: sp.Expr, window: Region, given: Given, largest: float, *, between_nodes: bool) -> Spectrum:
    """The spectrum on a rule that resolves the kernel. A simulation also needs it to be right ``between_nodes``.

    An eigenvalue above the ``largest`` may be the rule's own error, so the rule is refined until that settles.
    """
    found, lost = _on_window(kernel, window, tuple(given.items()), largest, between_nodes)
    if lost > _MUCH_LOST:
        warnings.warn(
            f"The kernel {text(kernel)} is too rough for {MOST_NODES:,} nodes, and the simulation smooths away "
            f"{lost:.1%} of it, so close pairs are not as they should be. Use a smoother kernel, or a smaller window.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return found


def _rules(kernel: sp.Expr, chart: Chart, given: Given) -> Iterator[tuple[int, float]]:
    """A kernel with a cusp is resolved only slowly, so failing all else the finest rule serves if it comes near."""
    rule = None
    for rule in resolving(kernel, chart, given, _RESOLVED):
        yield rule
    if rule is None:
        yield from list(resolving(kernel, chart, given, 10 * _RESOLVED))[-1:]


@lru_cache(maxsize=6)
def _on_window(
    kernel: sp.Expr, window: Region, items: Any, largest: float, between_nodes: bool
) -> tuple[Spectrum, float]:
    given, chart, found, lost = dict(items), window._chart(), None, 0.0
    for order, error in _rules(kernel, chart, given):
        before, found = found, Spectrum.of(kernel, chart, given, order)
        found = attrs.evolve(found, error=error if before is None else abs(found.values[-1] - before.values[-1]))
        if (excess := found.values[-1] - largest) > ROUNDING:
            if before is not None and excess > 10 * found.error:
                break
            continue
        if not between_nodes or not found.values.any():
            break
        points, weights = chart.nodes(given, order - 1)
        kept = weights @ (found.images(points) ** 2 / found.values).sum(axis=1)
        if (lost := 1 - kept / (weights @ between(kernel, given, points, points))) < _LOST:
            break
    if found is None:
        raise ValueError(
            f"The kernel {text(kernel)} changes too fast across {window!r} for the limit of {MOST_NODES:,} nodes, "
            "whose square the memory grows with. Use a smaller window, or a kernel with a longer range."
        )
    return found, lost
