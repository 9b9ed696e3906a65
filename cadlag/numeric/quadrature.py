"""Integration over one cell from values at fixed points, which also gives the integral up to each point.

Having the partial integrals at the same points is what lets integrals nest at no extra cost.
"""

from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp
from numpy.polynomial import legendre, polynomial

from cadlag._numbers import to_fraction


@attrs.frozen(eq=False, slots=False)
class Rule:
    """Linear maps of the values at ``points`` in (0, 1), exact for polynomials of lower degree than their number."""

    points: Any
    #: The integral over the cell.
    weights: Any
    #: The integral from 0 to each point.
    partial: Any
    #: The derivative at each point.
    slope: Any
    #: The value at 0 and at 1.
    ends: Any
    #: The two highest coefficients, which are small if the points resolve the function.
    tail: Any

    @cached_property
    def primitive(self) -> Any:
        """The coefficients, in a variable from −1 to 1, of the integral from the start."""
        series = np.linalg.inv(polynomial.polyvander(2 * self.points - 1, len(self.points) - 1))
        return polynomial.polyint(series, lbnd=-1) / 2

    def roots(self, values: Any) -> tuple[Any, Any]:
        """For values whose last axes are (point, cell): each cell in which they change sign, and about where."""
        ends, places = self.ends @ values, np.concatenate([[0], self.points, [1]])
        values = np.concatenate([ends[..., :1, :], values, ends[..., 1:, :]], axis=-2)
        *_, point, cell = crossing = np.nonzero(values[..., :-1, :] * values[..., 1:, :] < 0)
        low, high = values[..., :-1, :][crossing], values[..., 1:, :][crossing]
        return cell, places[point] + (places[point + 1] - places[point]) * low / (low - high)


def through(points: Any) -> Rule:
    """The rule on these floating points."""
    x = 2 * points - 1
    to_series = np.linalg.inv(legendre.legvander(x, len(x) - 1))
    integrals = legendre.legint(to_series, lbnd=-1) / 2
    return Rule(
        points,
        legendre.legval(1, integrals),
        legendre.legval(x, integrals).T,
        2 * legendre.legval(x, legendre.legder(to_series)).T,
        legendre.legval(np.array([-1, 1]), to_series).T,
        to_series[-2:],
    )


@cache
def gauss(count: int) -> Rule:
    return through((legendre.leggauss(count)[0] + 1) / 2)


@cache
def rational(count: int) -> Rule:
    """The rule on the midpoints of equal parts, in Fractions."""
    points = np.array([Fraction(2 * j + 1, 2 * count) for j in range(count)])
    powers = np.arange(count).astype(object)
    inverse = sp.Matrix((points[:, None] ** powers).tolist()).inv()
    to_series = np.array([[to_fraction(entry) for entry in row] for row in inverse.tolist()])
    integrals = np.array([*points, Fraction(1)])[:, None] ** (powers + 1) / (powers + 1) @ to_series
    slope = powers * points[:, None] ** (powers - 1) @ to_series
    return Rule(
        points, integrals[-1], integrals[:-1], slope, np.array([to_series[0], to_series.sum(0)]), to_series[-2:]
    )
