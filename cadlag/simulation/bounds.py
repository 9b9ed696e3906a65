"""Bounds on an intensity over a stretch in which nothing jumps, derived by interval arithmetic on its formula."""

from collections.abc import Iterable
from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational

from cadlag.expressions.nodes import If, Reciprocal, Total
from cadlag.expressions.reading import in_pieces
from cadlag.patience import bounded
from cadlag.simulation.state import ELAPSED, PastSum

#: The length of the stretch.
WIDTH = sp.Dummy("width", nonnegative=True)

Interval = tuple[sp.Expr, sp.Expr]

_RISING = (sp.exp, sp.log, sp.atan, sp.asin, sp.sinh, sp.tanh, sp.asinh, sp.atanh, sp.erf, sp.floor, sp.ceiling)
_FALLING = (sp.erfc, sp.acos)


class Unbounded(Exception):
    """No rule bounds a part of the formula."""


class _Real(sp.Function):
    is_extended_real = True
    is_number = False


class Least(_Real):
    """The smaller of two numbers, which is undefined if either is."""


class Most(_Real):
    """The larger."""


class Power(_Real):
    """A power that sympy leaves alone, and that is infinite at 0 if its exponent is negative."""

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return self.args[0].is_nonnegative or None


def _hull(values: Iterable[sp.Expr]) -> Interval:
    low = high = None
    for value in dict.fromkeys(values):
        low, high = (value, value) if low is None else (Least(low, value), Most(high, value))
    return low, high


@lru_cache(maxsize=4096)
@bounded("bounding the intensity")
def bounds(x: sp.Expr) -> Interval:
    """Expressions between which x stays while ``ELAPSED`` runs from 0 to ``WIDTH``."""
    if not x.has(ELAPSED):
        return x, x
    if x == ELAPSED:
        return sp.S.Zero, WIDTH
    if x.is_Add:
        return tuple(sp.Add(*ends) for ends in zip(*map(bounds, x.args), strict=True))
    if isinstance(x, sp.Max | sp.Min):
        return tuple(_hull(ends)[isinstance(x, sp.Max)] for ends in zip(*map(bounds, x.args), strict=True))
    if isinstance(x, Total | PastSum):
        return tuple(x.func(*x.args[:-1], end) for end in bounds(x.args[-1]))
    if x.is_Mul:
        return _product(x.args[0], sp.Mul(*x.args[1:]))
    if x.is_Pow or isinstance(x, Reciprocal):
        return _power(*(x.args if x.is_Pow else (x.args[0], sp.S.NegativeOne)))
    if isinstance(x, If):
        (surely, possibly), then, otherwise = _truth(x.args[0]), bounds(x.args[1]), bounds(x.args[2])
        return tuple(
            If(surely, a, If(possibly, _hull([a, b])[k], b))
            for k, (a, b) in enumerate(zip(then, otherwise, strict=True))
        )
    if isinstance(x, sp.Abs):
        low, high = bounds(x.args[0])
        return Most(0, Most(low, -high)), Most(-low, high)
    if isinstance(x, sp.sin | sp.cos):
        return _wave(x.args[0] + (sp.pi / 2 if isinstance(x, sp.cos) else 0))
    if isinstance(x, sp.Mod | sp.frac) and not (period := x.args[1] if isinstance(x, sp.Mod) else sp.S.One).has(
        ELAPSED
    ):
        return bounds(x.args[0] - period * sp.floor(x.args[0] / period))
    rising, falling = (*_RISING, sp.lowergamma), (*_FALLING, sp.uppergamma)
    if isinstance(x, rising + falling) and not any(arg.has(ELAPSED) for arg in x.args[:-1]):
        low, high = (x.func(*x.args[:-1], end, evaluate=isinstance(x, sp.exp)) for end in bounds(x.args[-1]))
        return (low, high) if isinstance(x, rising) else (high, low)
    if in_pieces(x) != x:
        return bounds(in_pieces(x))
    raise Unbounded


def _product(x: sp.Expr, z: sp.Expr) -> Interval:
    for first, second in ((x, z), (z, x)):
        (a, b), (c, d) = bounds(first), bounds(second)
        if first.is_nonnegative and (second.is_nonnegative or a == b):
            return (
                (a * c, b * d)
                if a == b or (a.is_extended_nonnegative or c.is_extended_nonnegative)
                else (Most(a, 0) * Most(c, 0), b * d)
            )
        if a == b and first.is_nonpositive:
            return a * d, a * c
    return _hull([a * c, a * d, b * c, b * d])


def _power(base: sp.Expr, power: sp.Expr) -> Interval:
    if power.has(ELAPSED):
        return bounds(sp.exp(power * sp.log(base), evaluate=False))
    low, high = bounds(base)
    if base.is_nonnegative:
        ends = Power(low if low.is_nonnegative else Most(low, 0), power), Power(high, power)
        return ends if power.is_nonnegative else ends[::-1] if power.is_nonpositive else _hull(ends)
    least, most = _hull([Power(low, power), Power(high, power)])
    across = (low < 0) & (high >= 0)
    return If(across, If(power > 0, Least(least, 0), -sp.oo), least), If(across & (power < 0), sp.oo, most)


def _wave(angle: sp.Expr) -> Interval:
    """The sine is between its values at the ends, unless it passes a crest or a trough."""
    low, high = bounds(angle)

    def passes(phase: sp.Expr) -> sp.Basic:
        turns = (sp.floor((end - phase) / (2 * sp.pi), evaluate=False) for end in (low, high))
        return sp.Ne(*turns, evaluate=False)

    least, most = _hull([sp.sin(low), sp.sin(high)])
    return If(passes(-sp.pi / 2), -1, least), If(passes(sp.pi / 2), 1, most)


def _truth(condition: sp.Basic) -> tuple[sp.Basic, sp.Basic]:
    """Conditions for it to hold throughout the stretch, and for it to hold anywhere there."""
    if not condition.has(ELAPSED):
        return condition, condition
    if isinstance(condition, sp.And | sp.Or):
        return tuple(condition.func(*truths) for truths in zip(*map(_truth, condition.args), strict=True))
    if isinstance(condition, sp.Not):
        surely, possibly = _truth(condition.args[0])
        return ~possibly, ~surely
    if not isinstance(condition, Relational):
        raise Unbounded
    low, high = bounds(condition.lhs - condition.rhs)
    if isinstance(condition, sp.Eq | sp.Ne):
        surely, possibly = (low >= 0) & (high <= 0), (low <= 0) & (high >= 0)
        return (surely, possibly) if isinstance(condition, sp.Eq) else (~possibly, ~surely)
    ends = (low, high) if isinstance(condition, sp.Gt | sp.Ge) else (high, low)
    return tuple(condition.func(end, 0) for end in ends)
