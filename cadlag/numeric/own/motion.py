"""How an expression moves inside a cell, and the forms of rate whose integral needs no quadrature there."""

import math
from collections.abc import Iterable
from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational

from cadlag.calculus.reduction import add_terms
from cadlag.expressions.breaks import break_time
from cadlag.expressions.equations import Solution
from cadlag.expressions.laplace import exponential_terms
from cadlag.expressions.nodes import (
    Convolution,
    If,
    Jump,
    LastJump,
    Left,
    Node,
    Product,
    Reciprocal,
    Stieltjes,
    Timed,
    indicator,
    t,
)
from cadlag.expressions.structure import substitute, surface
from cadlag.numeric.smoothness import rate

_MOST_TERMS = 64

#: The coefficient of each term uⁿ exp(κu), by (n, κ), where u is the time since the cell's start.
Form = dict[tuple[int, sp.Expr], sp.Expr]


class Age(Node):
    """``(last jump, t)``: their difference, which keeps its precision just after a late jump."""

    is_nonnegative = True


class Start(Node):
    """``(x,)``: the value just after the cell's start of time, an age or an exponential convolution."""


def with_ages(x: sp.Expr) -> sp.Expr:
    lasts = [node for node in surface(x) if isinstance(node, Left) and isinstance(node.args[0], LastJump)]
    return substitute(x, {last: t - Age(last, t) for last in lasts}) if lasts else x


def is_break(x: sp.Basic) -> bool:
    """Whether x is a condition that changes at one time for all subjects."""
    return isinstance(x, Relational) and (time := break_time(x)) is not None and not time.has(sp.Dummy)


@lru_cache(maxsize=65536)
def moves(x: sp.Basic) -> bool:
    """Whether x can change inside a cell."""
    if x == t or isinstance(x, Age | Convolution | Solution):
        return True
    if isinstance(x, Stieltjes | Product):
        return bool(rate(x) != 0)
    return not (isinstance(x, Timed | Jump | Start) or is_break(x)) and any(map(moves, x.args))


def basic_convolution(key: sp.Tuple, power: int, slope: sp.Expr) -> Convolution:
    return Convolution(key, t**power * sp.exp(slope * t), t)


@lru_cache(maxsize=4096)
def kernel_terms(node: Convolution) -> Form | None:
    """The kernel as a sum of powers times exponentials, if it is one. Its convolution then has a recursion."""
    return exponential_terms(node.args[1])


def _product(forms: Iterable[Form | None]) -> Form | None:
    result: Form = {(0, sp.S.Zero): sp.S.One}
    for form in forms:
        if form is None or len(result) * len(form) > _MOST_TERMS:
            return None
        result = add_terms(((m + n, a + b), c * d) for (m, a), c in result.items() for (n, b), d in form.items())
    return result


@lru_cache(maxsize=65536)
def exponential_form(x: sp.Expr) -> Form | None:
    """x inside a cell as a sum of powers times exponentials of the time since its start, if it is one."""
    zero = sp.S.Zero
    if not moves(x):
        return {(0, zero): x}
    if x == t or isinstance(x, Age):
        return {(0, zero): Start(x), (1, zero): sp.S.One}
    if isinstance(x, Convolution) and (terms := kernel_terms(x)) is not None:
        return add_terms(
            ((n - j, slope), c * math.comb(n, j) * Start(basic_convolution(x.args[0], j, slope)))
            for (n, slope), c in terms.items()
            for j in range(n + 1)
        )
    if x.is_Add:
        forms = [form for arg in x.args if (form := exponential_form(arg)) is not None]
        return add_terms(pair for form in forms for pair in form.items()) if len(forms) == len(x.args) else None
    if x.is_Mul or (x.is_Pow and x.exp.is_Integer and 0 < x.exp < 9):
        return _product(map(exponential_form, x.args if x.is_Mul else [x.base] * int(x.exp)))
    if isinstance(x, sp.exp) or (x.is_Pow and x.base.is_positive and not moves(x.base)):
        base, exponent = x.as_base_exp()
        if (line := exponential_form(exponent)) is not None and line.keys() <= {(0, zero), (1, zero)}:
            return {(0, sp.log(base) * line.get((1, zero), 0)): base ** line.get((0, zero), 0)}
    return None


def clock_of(x: sp.Expr) -> sp.Expr | None:
    """Time or an age, if x is a function of that one and of parameters."""
    if x.has(sp.Dummy) and any(symbol.is_Dummy for symbol in x.free_symbols):
        return None
    if not (leaves := surface(x)):
        return t
    alone = len(leaves) == 1 and isinstance(leaves[0], Age)
    return leaves[0] if alone and t not in substitute(x, {leaves[0]: sp.Dummy()}).free_symbols else None


@lru_cache(maxsize=65536)
def separated(x: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """x as a mapping from each factor that moves to a coefficient that does not. One clock's function stays whole."""
    if not moves(x):
        return {sp.S.One: x}
    moving, still = sp.sift(sp.Mul.make_args(x), moves, binary=True)
    if still:
        return {factor: c * sp.Mul(*still) for factor, c in separated(sp.Mul(*moving)).items()}
    if clock_of(x) is not None:
        return {x: sp.S.One}
    if x.is_Add:
        return add_terms(pair for arg in x.args for pair in separated(arg).items())
    if x.is_Mul or (x.is_Pow and x.exp.is_Integer and 0 < x.exp < 9):
        result = {sp.S.One: sp.S.One}
        for factor in x.args if x.is_Mul else [x.base] * int(x.exp):
            if len(result) * len(separated(factor)) > _MOST_TERMS:
                return {x: sp.S.One}
            result = add_terms((f * g, c * d) for f, c in result.items() for g, d in separated(factor).items())
        return result
    if isinstance(x, If) and not moves(x.args[0]):
        return separated(indicator(x.args[0]) * x.args[1] + indicator(~x.args[0]) * x.args[2])
    if (isinstance(x, sp.log) or (x.is_Pow and not moves(x.exp))) and x.args[0].is_Mul:
        (clock, *others), scales = sp.sift(x.args[0].args, moves, binary=True)
        if not others and (clock == t or isinstance(clock, Age)):
            scale = sp.Mul(*scales)
            return {clock**x.exp: scale**x.exp} if x.is_Pow else {sp.S.One: sp.log(scale), sp.log(clock): sp.S.One}
    return {x: sp.S.One}


@lru_cache(maxsize=65536)
def homogeneity(x: sp.Basic, logs: bool = False) -> sp.Expr | None:
    """The degree of x in the unknowns of all its linear systems together, if it is homogeneous in them.

    With ``logs``, a logarithm has the degree 0: whoever rescales the unknowns then adds back what it has lost.
    """
    if isinstance(x, Solution):
        return sp.S.One if homogeneity(x.equation) == 0 else None
    degrees = [homogeneity(arg, logs) for arg in x.args]
    if None in degrees or not any(degrees):
        return None if None in degrees else sp.S.Zero
    if logs and isinstance(x, sp.log):
        return sp.S.Zero
    if x.is_Mul:
        return sp.Add(*degrees)
    if x.is_Add or isinstance(x, Left):
        return degrees[0] if len(set(degrees)) == 1 else None
    if x.is_Pow and x.exp.is_number:
        return degrees[0] * x.exp
    return -sp.Add(*degrees) if isinstance(x, Reciprocal) else None
