"""A copula's formulas on arrays, at given values of its parameters."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.copulas import C, Family, U, V
from cadlag.data.columns import Array
from cadlag.numeric.rowwise.pointwise import pointwise

_HALVINGS = 60


def _bisected(is_above: Callable[[Array], Array], highest: Array) -> Array:
    """The point below the highest at which the answer turns true. The search is on the log scale."""
    low, high = np.full(highest.shape, -120.0), np.log(highest)
    for _ in range(_HALVINGS):
        above = is_above(np.exp(middle := (low + high) / 2))
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.asarray(np.exp(high))


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """Gauss–Legendre on (0, 1), drawn toward the ends, where a copula's derivatives may be unbounded."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (1 + np.sin(np.pi * nodes / 2)) / 2, weights * np.pi / 4 * np.cos(np.pi * nodes / 2)


@attrs.frozen(eq=False)
class Evaluated:
    family: Family
    theta: Array

    def _run(self, formulas: Sequence[sp.Expr], known: dict[sp.Expr, Any]) -> Array:
        values = dict(zip(self.family.parameters, self.theta, strict=True)) | known
        found = pointwise(tuple(formulas), values.__getitem__, {})
        return np.array(np.broadcast_arrays(*found, *known.values())[: len(found)], dtype=float)

    def value(self, u: Array, v: Array) -> Array:
        if self.family.value is not None:
            return np.asarray(self._run([self.family.value], {U: u, V: v})[0])
        level = self._run([self.family.level], {U: u, V: v})[0]
        return _bisected(lambda x: self._run([self.family.formula], {U: x})[0] <= level, np.minimum(u, v))

    def __call__(self, formulas: Sequence[sp.Expr], u: Array, v: Array) -> Array:
        """With the formula as the first axis."""
        return self._run(formulas, {U: u, V: v, C: self.value(u, v)})

    def kendall(self) -> Array:
        """τ, and its derivatives in the parameters."""
        nodes, weights = _rule(160)
        if self.family.is_generator:
            return np.asarray(np.nan_to_num(self._run(self.family.kendall, {U: nodes}), posinf=0, neginf=0) @ weights)
        return np.asarray(self._run(self.family.kendall, {U: nodes[:, None], V: nodes}) @ weights @ weights)

    def fault(self) -> str | None:
        """Why this is not a copula, if a grid shows that."""
        grid = np.linspace(0.05, 0.95, 10)
        top = np.full(len(grid), 1 - 1e-9)
        if not all(abs(self.value(*pair) - grid).max() < 1e-5 for pair in ((grid, top), (top, grid))):
            return "C(u, 1) is not u, or C(1, v) is not v"
        density = self([self.family.chances[True, True]], grid[:, None], grid)
        return "its density is negative" if (density < -1e-9).any() else None

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Given u, the distribution function of v is ∂C/∂u, which is inverted."""
        u, level = 1 - rng.random((2, size))
        v = _bisected(lambda x: self([self.family.chances[True, False]], u, x)[0] >= level, np.ones(size))
        return np.column_stack([u, v])
