"""Integrals made smaller before they are evaluated: split into factors, and done by hand where that is quick."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import sympy as sp

from cadlag.expressions.reading import plain
from cadlag.patience import bounded

Limit = tuple[sp.Symbol, sp.Expr, sp.Expr]

#: sympy may search for long, so it is only asked about formulas with this many operations.
_SMALL = 24
_LARGE = 100


class Integral(sp.Integral):
    """One that sympy does not take for a number, since it would evaluate that slowly just to learn its sign."""

    is_number = False


def _factors(x: sp.Expr, variables: set[sp.Symbol]) -> Iterator[sp.Expr]:
    """With exp(a + b) as two. A large constant in an exponent is a sign that its parts would overflow alone."""
    for factor in sp.Mul.make_args(x):
        if not (isinstance(factor, sp.exp) and factor.free_symbols & variables):
            yield factor
            continue
        terms = []
        for term in sp.Add.make_args(factor.exp):
            scale, rest = term.as_independent(*variables, as_Add=False)
            terms += [scale * part for part in sp.Add.make_args(rest)]
        (first, *others), fixed = sp.sift(terms, lambda term: bool(term.free_symbols & variables), binary=True)
        is_safe = all(abs(term.as_coeff_Mul()[0]) < _LARGE for term in fixed)
        yield from map(sp.exp, (first + sp.Add(*fixed), *others)) if is_safe else [factor]


@bounded("seeking a closed form")
def separated(x: sp.Expr, limits: Sequence[Limit]) -> sp.Expr:
    """The integral over a box, as a product of integrals over as few variables each as x allows."""
    variables = {v for v, *_ in limits}
    groups = dict.fromkeys([frozenset[sp.Symbol](), *(frozenset([v]) for v in variables)], sp.S.One)
    for factor in _factors(x, variables) if limits else [x]:
        own = frozenset(factor.free_symbols & variables)
        linked = [key for key in groups if key & own or key == own]
        product = sp.Mul(factor, *(groups.pop(key) for key in linked))
        groups[own.union(*linked)] = product
    result = groups.pop(frozenset())
    for key, product in groups.items():
        own_limits = [limit for limit in limits if limit[0] in key]
        integral = Integral(sp.powsimp(product, combine="exp"), *own_limits)
        is_plain = not sp.Tuple(*own_limits).has(sp.Max, sp.Min) and product.is_polynomial(*key)
        result *= integral.doit(deep=False) if is_plain and sp.count_ops(product) <= _SMALL else integral
    return result


def _is_elementary(x: sp.Expr, v: sp.Symbol) -> bool:
    """Whether x is a polynomial in v and in exponentials and waves whose arguments are linear in v."""
    waves = [f for f in x.atoms(sp.exp, sp.sin, sp.cos) if f.has(v)]
    stand_ins = {f: sp.Dummy() for f in waves}
    is_linear = all(not f.args[0].diff(v).has(v) for f in waves)
    return bool(is_linear and x.xreplace(stand_ins).is_polynomial(v, *stand_ins.values()))


@lru_cache(maxsize=256)
@bounded("seeking a closed form")
def closed(x: sp.Expr) -> sp.Expr:
    """x with each integral that is elementary done. The others stay as they are."""

    def done(integral: sp.Integral) -> sp.Expr:
        result = integral.function
        for v, low, high in integral.limits:
            if sp.count_ops(result) > _SMALL or not _is_elementary(result, v):
                return integral
            primitive = sp.integrate(sp.expand(result), v)
            # A case for a rate of 0 would cancel badly near it, so that integral is left to quadrature.
            if primitive.has(sp.Integral, sp.Piecewise, sp.I):
                return integral
            result = sp.powsimp(sp.expand(primitive.subs(v, high) - primitive.subs(v, low)), combine="exp")
        return plain(result)

    return x.replace(lambda part: isinstance(part, sp.Integral), done)
