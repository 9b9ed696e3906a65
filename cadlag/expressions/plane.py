"""The nodes of the plane, where a pair's first time runs along s and its second along t.

An axis is 1 or 2. A differential runs along each axis on which its process is right-continuous, so Σ(N₁Y₂) is
integrated along s alone, and Σ(N₁N₂) over rectangles.
"""

from functools import lru_cache
from typing import Any

import sympy as sp

from cadlag.expressions.nodes import Labelled, Node

AXES = (1, 2)


class Planar(Node):
    """A function of the point (s, t)."""


class PairCount(Planar):
    """``(axis,)``: 1 from the time of that member's event on."""

    is_integer = True
    is_nonnegative = True


class PairRisk(Planar):
    """``(axis,)``: 1 up to and including the time at which that member fails or is censored."""

    is_integer = True
    is_nonnegative = True


class Mean(Planar):
    """``(body,)``: the mean of one pair's value, under a discrete law of its two times."""

    def __new__(cls, body: sp.Expr) -> Any:
        return body if body.is_number else super().__new__(cls, body)


class Along(Planar):
    """An operation whose last argument lists its axes."""

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(map(int, self.args[-1]))


class Before(Along):
    """``(body, axes)``: the limit from below on these axes."""


class Increment(Along):
    """``(body, axes)``: the jump along one axis, or along both the mass of the point."""


class PlaneIntegral(Along):
    """``(integrand, integrator, axes)``: the sum of the integrand times the increment, up to the point."""


class PlaneProduct(Along):
    """``(integrator, axes)``: the product of 1 + the increment, up to the point."""


class Covariation(Along):
    """``(increment, increment, axes)``: the sum of their product, up to the point."""


@lru_cache(maxsize=4096)
def is_planar(x: sp.Basic) -> bool:
    return isinstance(x, Planar) or any(map(is_planar, x.args))


@lru_cache(maxsize=4096)
def sides(x: sp.Basic, axis: int) -> frozenset[str]:
    """From which sides the parts of x are continuous on this axis. It is empty if x does not move along it."""
    if isinstance(x, PairCount | PairRisk):
        return frozenset(["right" if isinstance(x, PairCount) else "left"] * (x.args[0] == axis))
    inner = frozenset().union(*(sides(arg, axis) for arg in x.args[: 1 if isinstance(x, Labelled) else None]))
    if inner and isinstance(x, Along) and axis in x.axes:
        return frozenset(["left" if isinstance(x, Before) else "neither" if isinstance(x, Increment) else "right"])
    return inner


def axes_of(x: sp.Expr) -> sp.Tuple:
    """The axes along which x has a differential."""
    found = [axis for axis in AXES if "right" in sides(x, axis)]
    if not found or any(len(sides(x, axis)) > 1 for axis in found):
        raise ValueError(
            f"{x} has no differential in the plane, since it is not right-continuous along an axis of its counts. Give "
            "each axis a count or a risk set, as in total(N1 * Y2), and put the rest in the integrand."
        )
    return sp.Tuple(*found)


def increment(x: sp.Expr) -> sp.Expr:
    return Increment(x, axes_of(x))


def before(x: sp.Expr) -> sp.Expr:
    axes = [axis for axis in AXES if sides(x, axis) - {"left"}]
    return Before(x, sp.Tuple(*axes)) if axes else x


def covariation(x: sp.Expr, z: sp.Expr) -> sp.Expr:
    return Covariation(increment(x), increment(z), sp.Tuple(*sorted({*axes_of(x), *axes_of(z)})))
