"""The critical values of confidence bands: quantiles of the largest |q(x) W⁰(x)|, for a Brownian bridge W⁰.

On the clock s = ½ log(x/(1 − x)), the process W⁰/√(x(1 − x)) is a stationary Ornstein–Uhlenbeck process. Its density
is carried from step to step inside the two limits, less the chance of crossing one between the steps.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.models.intervals import require_level

Weight = Callable[[Array], Array]

_NAMED: dict[str, Weight] = {"hall-wellner": np.ones_like, "equal-precision": lambda x: 1 / np.sqrt(x * (1 - x))}
_STEP, _NARROWEST = 0.1, 1e-3
#: The ends of the unit interval are left out to this distance, and limits beyond this height are taken as this high.
_EDGE, _HIGHEST = 1e-8, 8.0


def as_weight(kind: Any) -> Weight:
    if isinstance(kind, str) and kind in _NAMED:
        return _NAMED[kind]
    if isinstance(kind, sp.Expr) and len(kind.free_symbols) <= 1:
        kind = sp.lambdify(list(kind.free_symbols) or [sp.Dummy()], kind, "numpy", dummify=True)
    if isinstance(kind, sp.Expr) or not callable(kind):
        raise ValueError(
            f"A weight is one of {list(_NAMED)}, a function of x, or a formula in one symbol. Got {kind!r}."
        )
    return lambda x: np.broadcast_to(np.asarray(kind(x), dtype=float), np.shape(x))


def critical_value(kind: Any, start: float, end: float, level: float = 0.95) -> float:
    """The k for which q(x) W⁰(x) stays within ±k on [start, end] with the chance ``level``. W⁰ is a Brownian bridge.

    ``kind`` is "hall-wellner" for q = 1, "equal-precision" for q = 1/√(x(1 − x)), or any q as a numpy function or a
    sympy formula. The error is about 1e-4 for a smooth q.
    """
    from scipy.optimize import brentq
    from scipy.special import expit, logit, ndtri

    weight, pointwise = as_weight(kind), float(ndtri((1 + require_level(level)) / 2))
    if not 0 <= start <= end <= 1:
        raise ValueError(f"The window is on the bridge's scale, with 0 <= start <= end <= 1. Got {start} and {end}.")
    low, high = logit(np.clip([start, end], _EDGE, 1 - _EDGE)) / 2
    width = max(high - low, _NARROWEST)
    clock = np.linspace(low, low + width, 2 * math.ceil(width / _STEP) + 1)
    x = expit(2 * clock)
    spreads = weight(x) * np.sqrt(x * expit(-2 * clock))
    if not (np.isfinite(spreads).all() and spreads.min() >= 0 and spreads.max() > 0):
        raise ValueError("The weight must be finite, at least 0, and not 0 everywhere in the window.")
    least = pointwise * spreads.max()
    if max(spreads[0] * (start < _EDGE), spreads[-1] * (end > 1 - _EDGE)) * _HIGHEST > 2 * least:
        raise ValueError("With this weight the band is unbounded at 0 or 1. Take a window that leaves out the ends.")

    def gap(k: float) -> float:
        limits = k / np.maximum(spreads, k / _HIGHEST)
        fine, coarse = (_chance_within(limits[::by], by * (clock[1] - clock[0])) for by in (1, 2))
        return float(ndtri(np.clip((4 * fine - coarse) / 3, 1e-15, 1 - 1e-15)) - ndtri(level))

    k = float(brentq(gap, 0.98 * least, (pointwise + 3) * spreads.max(), xtol=1e-6 * least))
    return k if high - low >= _NARROWEST else least + (k - least) * math.sqrt((high - low) / _NARROWEST)


@cache
def _nodes(count: int) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(2 * count)
    return points[count:], weights[count:]


def _chance_within(limits: Array, step: float) -> float:
    """That the process stays within ±limits. By symmetry the density is kept on one side."""
    kept, noise = math.exp(-step), -math.expm1(-2 * step)
    points, weights = _nodes(4 * math.ceil(0.4 * limits.max() / math.sqrt(noise) + 1))
    before, after = limits[:-1, None, None], limits[1:, None, None]
    u, moves = before * points[:, None], 0
    for v in (after * points, -after * points):
        stays = -np.expm1(-(before - u) * (after - v) / math.sinh(step))
        stays *= -np.expm1(-(before + u) * (after + v) / math.sinh(step))
        moves = moves + stays * np.exp(-((v - kept * u) ** 2) / (2 * noise))
    mass = 2 * limits[0] * weights * np.exp(-((limits[0] * points) ** 2) / 2) / math.sqrt(2 * math.pi)
    for move in moves * after * weights / math.sqrt(2 * math.pi * noise):
        mass = mass @ move
    return float(mass.sum())
