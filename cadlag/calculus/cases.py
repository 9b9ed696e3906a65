"""Whether an expression is 0, decided by cases on its denominators and conditions.

An answer of True is a proof. False means only that none was found: a case whose meaning cannot be used is kept with
less knowledge, never dropped.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import sympy as sp
from sympy.core.relational import Relational

from cadlag.calculus.rational import OneOver, RationalForm, expanded, stand_in, vanishes, with_stand_ins
from cadlag.calculus.reduction import Facts, equals, finite_values, is_gate, reduced, subject_terms
from cadlag.expressions.nodes import Hazard, Jump, Reciprocal, Total, t
from cadlag.expressions.reading import in_pieces
from cadlag.expressions.structure import find, is_subject_level, on_surface, ordered, substitute, surface
from cadlag.patience import bounded

_MOST_CASES = 3000
_MOST_CELLS = 256
_LARGEST_TO_SIMPLIFY = 120

Rewrite = Callable[[sp.Expr], sp.Expr]
#: An expression, and what is known not to be 0 where it applies.
Case = tuple[sp.Expr, tuple[sp.Expr, ...]]


@lru_cache(maxsize=16384)
@bounded("deciding whether a formula is 0")
def is_zero(x: sp.Expr, facts: Facts, *, thorough: bool = False) -> bool:
    """Whether x is 0 in every case. ``thorough`` also tries sympy's slower identities for special functions."""
    pending: list[Case] = [(x, ())]
    for _ in range(_MOST_CASES):
        if not pending:
            return True
        case, nonzero = pending.pop()
        try:
            case = reduced(case, facts)
            if vanishes(case) or any(vanishes(reduced(known, facts)) for known in nonzero):
                continue
        except ZeroDivisionError:  # an earlier case took this denominator not to be 0
            if case.has(sp.zoo, sp.nan):
                return False
            continue
        branch = next(iter(find(case, (Reciprocal, Relational, sp.Abs, sp.Max, sp.Min))), None)
        if branch is None:
            if not (thorough and _simplifies_to_zero(case)):
                return False
        elif isinstance(branch, Reciprocal):
            bottom, without = branch.args[0], substitute(case, {branch: sp.S.Zero})
            shared = not is_subject_level(sp.Tuple(case, *nonzero))
            pending += [(use(without), tuple(map(use, nonzero))) for use in _ways_to_vanish(bottom, facts, shared)]
            pending.append((substitute(case, {branch: OneOver(bottom)}), (*nonzero, bottom)))
        elif isinstance(branch, Relational):
            pending += _by_sign(case, nonzero, branch.lhs - branch.rhs, facts)
        else:
            pending.append((substitute(case, {branch: in_pieces(branch)}), nonzero))
    return False


def _simplifies_to_zero(x: sp.Expr) -> bool:
    if all(isinstance(f, OneOver) for f in find(x, sp.Function)) and all(p.exp.is_Integer for p in find(x, sp.Pow)):
        return False

    def simplify(masked: sp.Expr) -> sp.Expr:
        masked = masked.replace(OneOver, lambda bottom: 1 / bottom)
        small = sp.count_ops(masked) <= _LARGEST_TO_SIMPLIFY and not masked.has(sp.Integral, sp.RootSum)
        return sp.S.Zero if small and sp.simplify(sp.expand_func(masked)) == 0 else sp.S.One

    return bool(with_stand_ins(simplify, x) == 0)


def _by_sign(x: sp.Expr, nonzero: tuple[sp.Expr, ...], gap: sp.Expr, facts: Facts) -> Iterator[Case]:
    """x where the gap is 0, negative and positive, with every condition that this settles replaced by its truth."""
    least = 1 if gap.is_integer else 0
    size = sp.Dummy(nonnegative=True) + 1 if least else sp.Dummy(positive=True)
    for value, impossible in ((sp.S.Zero, False), (-size, gap.is_nonnegative), (size, gap.is_nonpositive)):
        if impossible:
            continue
        settled = {}
        for relation in find(x, Relational):
            for sign in (1, -1):
                offset = expanded(relation.lhs - relation.rhs - sign * gap)
                if offset.is_number and (truth := relation.func(sign * value + offset, 0)) in (sp.true, sp.false):
                    settled[relation] = truth
        case = substitute(x, settled)
        if value == 0:
            yield from ((use(case), tuple(map(use, nonzero))) for use in _ways_to_vanish(gap, facts, False))
        else:
            yield case, (*nonzero, gap)


def _ways_to_vanish(x: sp.Expr, facts: Facts, sample_level: bool) -> Iterator[Rewrite]:
    """For each way in which x can be 0, the rewriting that it allows, of a ``sample_level`` expression or of any."""
    number, factors = RationalForm(x).factors()
    if number == 0:
        yield lambda y: y
    for factor, power in factors.items():
        if power < 0 or factor.is_zero is False or _is_chance_of_no_jump(factor):
            continue
        empty = _empty_cells(factor, facts)
        if empty is not None:
            yield partial(_without_subjects, 1 - empty)
        elif sample_level and isinstance(count := factor + 1, Total) and is_gate(count.args[0]):
            yield partial(_with_one_subject, count.args[0], facts)
        else:
            yield partial(_solved, factor)


def _is_chance_of_no_jump(x: sp.Expr) -> bool:
    """Whether x is 1 less some atoms of unknown hazards, which the calculus takes to be positive."""
    one, rest = x.as_coeff_add()
    return bool(one > 0) and all(
        isinstance(atom, Jump) and isinstance(atom.args[0], Hazard) and share >= -one
        for share, atom in (term.as_coeff_Mul() for term in rest)
    )


def _empty_cells(x: sp.Expr, facts: Facts) -> sp.Expr | None:
    """If x is a total of terms that are never negative, the indicator of the subjects whose term is positive."""
    summand = sp.S.Zero
    for term in sp.Add.make_args(x):
        factors = sp.Mul.make_args(term)
        node = sp.Mul(*(factor for factor in factors if surface(factor)))
        if not isinstance(node, Total):
            return None
        summand += sp.Mul(*(factor for factor in factors if factor != node)) * node.args[0]
    variables = ordered(filter(finite_values, surface(summand)))
    cells = list(itertools.islice(itertools.product(*map(finite_values, variables)), _MOST_CELLS + 1))
    if len(cells) > _MOST_CELLS:
        return None
    signs, empty = set(), sp.S.Zero
    for values in cells:
        cell = sp.Mul(*map(equals, variables, values))
        value = _with_real_parameters(substitute(summand, dict(zip(variables, values, strict=True))))
        if value == 0 or not subject_terms(cell, facts):
            continue
        if not (value.is_nonnegative or value.is_nonpositive):
            return None
        signs.add(bool(value.is_nonnegative))
        empty += cell if value.is_zero is False else 0
    return empty if len(signs) == 1 and empty != 0 else None


def _with_real_parameters(x: sp.Expr) -> sp.Expr:
    x = on_surface(x, stand_in)
    return x.xreplace({symbol: sp.Dummy(real=True) for symbol in x.free_symbols if not symbol.is_real})


def _without_subjects(remaining: sp.Expr, x: sp.Expr) -> sp.Expr:
    """x in a sample where every subject, its own included, has ``remaining`` = 1."""
    x = on_surface(x, lambda node: Total(remaining * node.args[0]) if isinstance(node, Total) else node)
    return remaining * x if is_subject_level(x) else x


def _with_one_subject(gate: sp.Expr, facts: Facts, x: sp.Expr) -> sp.Expr:
    """x in a sample where just one subject has ``gate`` = 1. A total that carries the gate is that subject's term."""
    carried = [n for n in surface(x) if isinstance(n, Total) and not subject_terms((1 - gate) * n.args[0], facts)]
    return gate * substitute(x, {total: total.args[0] for total in carried})


def _solved(zero: sp.Expr, x: sp.Expr) -> sp.Expr:
    """x with one variable eliminated through ``zero`` = 0, if that is linear in any."""
    for variable in [*ordered(surface(zero)), *ordered(zero.free_symbols - {t}), t]:
        rest = substitute(zero, {variable: sp.S.Zero})
        slope = expanded(substitute(zero, {variable: sp.S.One}) - rest)
        if slope.is_Rational and slope != 0 and vanishes(zero - rest - slope * variable):
            return substitute(x, {variable: -rest / slope})
    return x
