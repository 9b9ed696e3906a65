"""The shortest way found to write an expression. Each candidate is proved equal to it, so x/0 = 0 is kept."""

import itertools
from functools import lru_cache

import sympy as sp

from cadlag.calculus.cases import is_zero
from cadlag.calculus.rational import OneOver, RationalForm, leads_with_minus
from cadlag.calculus.reduction import Facts, add_terms, expand_in, is_gate, reduce_totals, reduced, subject_terms
from cadlag.expressions.nodes import If, Jump, Reciprocal
from cadlag.expressions.structure import find, is_leaf, rebuild, surface
from cadlag.patience import bounded

_MOST_GUARDS = 3


@lru_cache(maxsize=16384)
@bounded("tidying a formula")
def tidy(x: sp.Expr, facts: Facts) -> sp.Expr:
    """x itself, or an equal expression that is shorter."""
    whole = reduced(x, facts)
    if find(whole, If) and is_zero(whole, facts):
        return sp.S.Zero
    factored = _factored(whole, facts)
    if factored is None:
        terms = expand_in(whole, lambda part: bool(find(part, Reciprocal)))
        factored = sp.Add(*(_factored(m * c, facts) or m * c for m, c in terms.items()))
    candidates = [factored]
    groups = add_terms(_split_gates(m, c) for m, c in subject_terms(whole, facts).items())
    if len(groups) > 1:
        candidates.append(sp.Add(*(gate * (_factored(rest, facts) or rest) for gate, rest in groups.items())))
    candidates.append(reduce_totals(x, facts))
    return min((c.replace(OneOver, Reciprocal) if c.has(OneOver) else c for c in candidates), key=_length)


def _split_gates(monomial: sp.Expr, coefficient: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    factors = sp.Mul.make_args(monomial)
    return sp.Mul(*filter(is_gate, factors)), sp.Mul(coefficient, *(f for f in factors if not is_gate(f)))


def _factored(x: sp.Expr, facts: Facts) -> sp.Expr | None:
    """x factored as if no denominator were 0, times the indicators that make that right when one is."""
    try:
        generic = RationalForm(_generic(x)).factored()
    except ZeroDivisionError:
        return None
    bottoms = [reciprocal.args[0] for reciprocal in find(x, Reciprocal)]
    if not bottoms:
        return generic
    simple = [bottom for bottom in bottoms if not find(bottom, Reciprocal)]
    for count in range(min(len(simple), _MOST_GUARDS) + 1):
        for guards in itertools.combinations(simple, count):
            candidate = sp.Mul(generic, *guards, *map(Reciprocal, guards))
            if is_zero(candidate - x, facts):
                return candidate
    return None


def _generic(x: sp.Expr) -> sp.Expr:
    if isinstance(x, Reciprocal):
        return OneOver(_generic(x.args[0]))
    return rebuild(x, map(_generic, x.args)) if x.is_Add or x.is_Mul or (x.is_Pow and x.exp.is_Integer) else x


def _length(x: sp.Basic) -> int:
    return 1 if is_leaf(x) or not x.args else sum(map(_length, x.args)) + (not isinstance(x, Reciprocal))


@lru_cache(maxsize=16384)
def tidy_jump(x: sp.Expr, facts: Facts) -> sp.Expr:
    """A jump as a sum over what jumps, each with its tidied coefficient."""

    def jumps(part: sp.Basic) -> bool:
        return any(isinstance(node, Jump) for node in surface(part, totals=True))

    terms = expand_in(reduced(x, facts), jumps)
    by_jump = sp.Add(*(tidy(coefficient, facts) * monomial for monomial, coefficient in terms.items()))
    return min(by_jump, tidy(x, facts), key=_length) if find(x, Reciprocal) else by_jump


def divided(x: sp.Expr, node: sp.Expr) -> sp.Expr | None:
    """x/node if x is visibly a multiple of the node, and None otherwise."""
    if x in (0, node):
        return sp.Integer(x != 0)
    if x.is_Add:
        terms = [divided(term, node) for term in x.args]
        return None if any(term is None for term in terms) else sp.Add(*terms)
    if x.is_Pow and x.exp.is_Integer and x.exp > 0:
        base = divided(x.base, node)
        return None if base is None else base * x.base ** (x.exp - 1)
    for i, factor in enumerate(x.args if x.is_Mul else ()):
        if (part := divided(factor, node)) is not None:
            return sp.Mul(*x.args[:i], part, *x.args[i + 1 :])
    return None


def without_content(x: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """x as a number times the rest, chosen so that all multiples of x have the same rest."""
    number, rest = x.primitive() if x.is_Add else x.as_coeff_Mul()
    return (-number, -rest) if rest.is_Add and leads_with_minus(rest) else (number, rest)
