"""Products of matrices in order, and the flow of a differential equation across each cell.

Time inside a cell runs from 0 to 1. A rate is known at the cell's points, and is the polynomial through them.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from cadlag.data.columns import Array
from cadlag.errors import CannotDerive

#: A cell whose matrix is larger than this is stiff, and is solved by itself.
_STIFF = 25
_LARGEST = 1e9


def product(factors: Array) -> Array:
    """M₀M₁M₂…. Neighbours are multiplied in pairs, and the pairs in turn, so that numpy has few batches to take."""
    while len(factors) > 1:
        pairs = factors[:-1:2] @ factors[1::2]
        if len(factors) % 2:
            pairs[-1] = pairs[-1] @ factors[-1]
        factors = pairs
    return np.asarray(factors[0])


def chained(first: Array, factors: Array) -> Array:
    """x, xM₀, xM₀M₁, …, by the same pairing."""
    result = np.empty((len(factors) + 1, *first.shape), dtype=factors.dtype)
    result[::2] = chained(first, factors[:-1:2] @ factors[1::2]) if len(factors) > 1 else first
    np.matmul(result[:-1:2], factors[::2], out=result[1::2])
    return result


def products_leftward(factors: Array, restarts: Array | None) -> Array:
    """M₀, M₁M₀, M₂M₁M₀, …, beginning again wherever ``restarts`` is True."""
    if len(factors) < 2:
        return factors
    pairs = factors[1::2] @ factors[:-1:2]
    if restarts is not None:
        pairs[restarts[1::2]] = factors[1::2][restarts[1::2]]
    result = np.empty(factors.shape, dtype=factors.dtype)
    result[0] = factors[0]
    result[1::2] = products_leftward(pairs, None if restarts is None else restarts[:-1:2] | restarts[1::2])
    np.matmul(factors[2::2], result[1:-1:2], out=result[2::2])
    if restarts is not None:
        result[restarts] = factors[restarts]
    return result


def exponentials(gains: Array, fractions: Array) -> Array:
    """exp(u G) for each cell's G and each fraction u. A series that ends is summed, and is exact in Fractions."""
    size, pattern = gains.shape[-1], (gains != 0).any(axis=0)
    scaled = gains[:, None] * fractions[:, None, None]
    if not np.linalg.matrix_power(pattern, size).any():
        term = total = np.broadcast_to(np.eye(size, dtype=gains.dtype), scaled.shape)
        for k in range(1, size):
            if not (term := term @ scaled).any():
                break
            term = term * np.array(Fraction(1, k), dtype=term.dtype)
            total = total + term
        return total
    if gains.dtype == object:
        raise CannotDerive("The product integral of a smooth hazard is not rational. Use exact=False.")
    from scipy.linalg import expm

    finite = np.isfinite(scaled).all(axis=(2, 3), keepdims=True)
    return np.where(finite, expm(np.where(finite, scaled, 0)), np.nan)


def _through(values: Array, points: Array) -> Callable[[float], Array]:
    """The polynomial through values whose first axis is the point."""
    series = np.tensordot(np.linalg.inv(legendre.legvander(2 * points - 1, len(points) - 1)), values, 1)
    return lambda u: np.tensordot(legendre.legvander(2 * u - 1, len(points) - 1)[0], series, 1)


def _solved(slope: Callable[[float, Array], Array], first: Array, fractions: Array, method: Any) -> Array:
    from scipy.integrate import solve_ivp

    def flat(u: float, y: Array) -> Array:
        return slope(u, y.reshape(first.shape)).ravel()

    with np.errstate(all="ignore"):
        usable = np.isfinite(flat(0.5, first)).all()
        solution = solve_ivp(flat, (0, 1), first.ravel(), method, fractions, rtol=1e-12, atol=1e-14) if usable else None
    if solution is None or not solution.success:
        return np.full((len(fractions), *first.shape), np.nan)
    return np.asarray(solution.y).T.reshape(-1, *first.shape)


def linear_flows(gains: Array, points: Array, fractions: Array) -> Array:
    """The solution of dP = P G(u) du from the identity, in every cell at once: (cell, fraction, row, column)."""
    sizes, identity = abs(gains).sum(axis=3).max(axis=(1, 2)), np.eye(gains.shape[-1])
    if (sizes[np.isfinite(sizes)] > _LARGEST).any():
        raise ValueError(
            f"A changing rate accumulates to over {_LARGEST:.0e}, which is too stiff to solve. Ask for earlier times, "
            "or cap it with sympy.Min."
        )
    result = np.full((len(gains), len(fractions), *identity.shape), np.nan)
    groups = [
        (np.flatnonzero(sizes <= _STIFF), "DOP853"),
        *((np.array([k]), "LSODA") for k in np.flatnonzero(sizes > _STIFF)),
    ]
    for cells, method in groups:
        if len(cells):
            rate = _through(gains[cells].swapaxes(0, 1), points)
            first = np.tile(identity, (len(cells), 1, 1))
            result[cells] = _solved(lambda u, p: p @ rate(u), first, fractions, method).swapaxes(0, 1)  # noqa: B023
    return result


def nonlinear_flow(
    field: Callable[[Array, Array], tuple[Array, Array]], gains: Array, points: Array, row: Array
) -> tuple[Array, Array]:
    """A solution at the points of one cell and at its end, and the derivative of that end in the start."""
    rate = _through(gains, points) if len(gains) > 1 else lambda _: gains[0]

    def slope(u: float, state: Array) -> Array:
        change, derivative = field(rate(u), state[0])
        return np.vstack([change, state[1:] @ derivative])

    states = _solved(slope, np.vstack([row, np.eye(len(row))]), np.append(points, 1), "DOP853")
    return states[:, 0], states[-1, 1:]
