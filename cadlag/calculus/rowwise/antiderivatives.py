"""Primitives by the chain rule read backwards. The search is short, and a primitive that it returns is exact."""

import sympy as sp

from cadlag.expressions.functions import MeanExp


def antiderivative(rate: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    """A primitive in the positive x, with no pole in any other symbol, or None if none is found."""
    factor, rest = rate.as_independent(x, as_Add=False)
    if rest == 1:
        return rate * x
    if rest.is_Add:
        terms = [antiderivative(term, x) for term in rest.args]
        return None if None in terms else factor * sp.Add(*terms)
    if rate.has(sp.Piecewise, sp.Abs, sp.Max, sp.Min, sp.floor, sp.ceiling):
        return None
    if isinstance(rest, sp.exp) and not (growth := rest.exp.diff(x)).has(x):
        return factor * rest.subs(x, 0) * x * MeanExp(0, growth * x)
    inner = [part for part in sp.preorder_traversal(rest) if isinstance(part, sp.Expr) and part.has(x)]
    for candidate in dict.fromkeys([_merged(x * rest), *(sp.log(u) for u in inner if u != x and not u.is_Pow), *inner]):
        if (slope := _merged(candidate.diff(x))) == 0 or slope.has(sp.Derivative, sp.Subs):
            continue
        ratio = _merged(_merged(rate) / slope)
        if not ratio.has(x) and sp.denom(ratio).is_zero is False:
            return ratio * candidate
    return None


def are_equal(first: sp.Expr, second: sp.Expr) -> bool:
    return bool(first == second or _merged(_merged(first) / _merged(second)) == 1)


def _merged(x: sp.Expr) -> sp.Expr:
    return sp.powsimp(sp.factor_terms(sp.powsimp(x, combine="exp")), combine="exp")
