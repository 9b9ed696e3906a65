"""What a user wrote, turned into the plain expression that the rules work on."""

from functools import lru_cache
from typing import Any

import attrs
import sympy as sp
from sympy.core.numbers import ComplexInfinity, NaN

from cadlag._numbers import to_fraction
from cadlag.errors import CannotDerive
from cadlag.expressions.limits import rewrite
from cadlag.expressions.nodes import If, Labelled, Node, Reciprocal, t
from cadlag.expressions.notation import Notation
from cadlag.expressions.structure import parts

_LARGEST_EXPONENT = 460


@attrs.frozen
class Reading:
    """A plain expression, with the names and the laws that its labels held."""

    expr: sp.Expr
    notation: Notation
    laws: tuple[sp.Tuple, ...]


def as_expression(x: Any) -> sp.Expr:
    """A process, a sympy expression or a number as a sympy expression. Text is refused, never evaluated."""
    try:
        result = sp.sympify(x, strict=True)
    except sp.SympifyError:
        result = None
    if isinstance(result, sp.logic.boolalg.Boolean) and not isinstance(result, sp.Expr):
        if isinstance(x, bool):
            raise TypeError(f"Expected a process, and got {x}. To compare two processes, write sympy.Eq(X, Z).")
        result = If(result, 1, 0)
    if not isinstance(result, sp.Expr) or result.is_Matrix:
        if getattr(result, "is_Matrix", False):
            raise TypeError("Expected a scalar process, and got a matrix. Take one entry, as in P[h, j].")
        hint = " Apply the function to time, as in alpha(t)." if isinstance(x, sp.FunctionClass) else ""
        raise TypeError(f"Expected a process, a sympy expression or a number, and got {x!r}.{hint}")
    if not parts(result, sp.Piecewise):
        return result
    return result.replace(lambda part: isinstance(part, sp.Piecewise), _from_piecewise)


def _from_piecewise(x: sp.Piecewise) -> sp.Expr:
    uncovered = ~sp.Or(*(piece.cond for piece in x.args))
    if uncovered.free_symbols == {t} and not uncovered.has(Node):
        uncovered = sp.sympify(not (uncovered.as_set() & sp.Interval(0, sp.oo)).is_empty)
    if uncovered != sp.false:
        raise ValueError(f"{x} may have no value in some cases. End it with a piece such as (0, True).")
    result = x.args[-1].expr
    for piece in reversed(x.args[:-1]):
        result = If(piece.cond, piece.expr, result)
    return result


def read(x: Any) -> Reading:
    return _read(as_expression(x))


def plain(x: Any) -> sp.Expr:
    return read(x).expr


@lru_cache(maxsize=4096, typed=True)
def _read(x: sp.Expr) -> Reading:
    notation = Notation()
    laws: dict[sp.Tuple, None] = {}
    if parts(x, (NaN, ComplexInfinity)):
        raise ValueError(f"The expression {x} has an undefined term. Look for a division by a constant 0.")

    def rule(part: sp.Basic) -> sp.Basic:
        nonlocal notation
        if isinstance(part, Labelled):
            body, name, law, source, time = part.args
            notation = notation.named(body, name.name)
            if source:
                notation = notation.named(source[0] - body, source[1].name)
            if law:
                laws[law] = None
            return body if time == t else body.subs(t, time)
        if part.is_Relational and type(part) is not part.func:
            return part.func(*part.args)
        if part.is_Float:
            # sympy takes a float out of an exponent, where double precision may not hold it. It is put back.
            if not part.is_zero and abs(size := sp.log(abs(part))) > _LARGEST_EXPONENT:
                return sp.sign(part) * sp.exp(sp.Rational(to_fraction(size)))
            return sp.Rational(to_fraction(part))
        if part.is_Mul and any(_is_out_of_range(factor) for factor in part.args):
            return sp.powsimp(part, combine="exp")
        if part.is_Pow and part.exp.is_negative and part.base.has(Node):
            return Reciprocal(part.base) ** -part.exp
        if isinstance(part, sp.Heaviside | sp.sign):
            return in_pieces(part)
        if isinstance(part, sp.Integral | sp.Sum | sp.Product | sp.Derivative) and part.has(Node):
            raise CannotDerive(f"sympy's {type(part).__name__} cannot hold a process. Use cadlag.integral or total.")
        if part.is_Symbol and part.name == "t" and part != t and not part.is_Dummy:
            raise ValueError(
                "The expression has a Symbol named t that is not cadlag's time. Use `from cadlag import t`."
            )
        return part

    return Reading(rewrite(x, rule), notation, tuple(laws))


def _is_out_of_range(x: sp.Basic) -> bool:
    return isinstance(x, sp.exp) and x.exp.is_Rational and bool(abs(x.exp) > _LARGEST_EXPONENT)


def in_pieces(x: sp.Basic) -> sp.Basic:
    """A function with a corner or a step, written by cases. Anything else is returned as it is."""
    if isinstance(x, sp.Heaviside | sp.sign):
        u = x.args[0]
        below, at_zero = (0, x.args[1]) if isinstance(x, sp.Heaviside) else (-1, 0)
        return If(u >= 0, 1, below) if at_zero == 1 else If(u > 0, 1, If(u < 0, below, at_zero))
    if isinstance(x, sp.Abs):
        return If(x.args[0] >= 0, x.args[0], -x.args[0])
    if isinstance(x, sp.Max | sp.Min):
        first, rest = x.args[0], in_pieces(x.func(*x.args[1:])) if len(x.args) > 2 else x.args[1]
        return If(first >= rest if isinstance(x, sp.Max) else first <= rest, first, rest)
    return x
