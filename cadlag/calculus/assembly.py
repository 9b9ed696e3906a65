"""From a normal form back to a process, written as integrals wherever it can be."""

from collections.abc import Sequence
from functools import lru_cache

import sympy as sp

from cadlag.calculus.cases import is_zero
from cadlag.calculus.compensation import hazard_jumps, own_jumps, total_jumps
from cadlag.calculus.differential import Differential
from cadlag.calculus.reduction import Facts, Terms, add_terms, reduce_totals
from cadlag.calculus.tidying import divided, tidy, without_content
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import Hazard, Jump, JumpSum, Reciprocal, Stieltjes, Total
from cadlag.expressions.structure import find, ordered, substitute, surface


@lru_cache(maxsize=16384)
def assemble(form: Differential, facts: Facts) -> sp.Expr:
    """The process that starts at 0 and has this differential."""
    rest = reduce_totals(form.jump, facts)
    parts, rest = _peeled(rest, own_jumps(rest))
    integrals = [_integral(tidy(facts.given(part, [jump]), facts), jump.args[0]) for jump, part in parts.items()]

    totals = _separable_total_jumps(rest)
    parts, rest = _shared_out(rest, list(totals), facts)
    integrators, unmatched = [], []
    for node, (count, share) in totals.items():
        if (integrand := divided(parts[node], node)) is None:
            unmatched.append(parts[node])
        else:
            number, integrand = integrand.as_coeff_Mul()
            integrators.append((integrand, number * Total(count if share == 1 else Stieltjes(share, count))))
    integrals += [_integral(integrand, integrator) for integrand, integrator in add_terms(integrators).items()]

    parts, rest = _shared_out(rest, hazard_jumps(rest), facts)
    for measure in ordered([*form.continuous, *(jump.args[0] for jump in parts)]):
        integrand = tidy(form.continuous.get(measure, sp.S.Zero), facts)
        if isinstance(measure, Hazard) and measure.has_atoms:
            part = parts.get(Jump(measure), sp.S.Zero)
            joint = divided(part, Jump(measure))
            if joint is not None and is_zero(_without(joint, hazard_jumps(joint)) - integrand, facts):
                integrand = joint
            else:
                unmatched.append(part - integrand * Jump(measure))
        integrals.append(_integral(integrand, measure))
    return sp.Add(*integrals) + JumpSum(tidy(sp.Add(rest, *unmatched), facts))


def _without(x: sp.Expr, jumps: Sequence[sp.Expr]) -> sp.Expr:
    everywhere = any(isinstance(jump.args[0], Hazard) for jump in jumps)
    return substitute(x, dict.fromkeys(jumps, sp.S.Zero), totals=everywhere)


def _peeled(x: sp.Expr, jumps: Sequence[sp.Expr]) -> tuple[Terms, sp.Expr]:
    """x as a part for each jump in turn, which vanishes with that jump, and what is left when none happens."""
    parts = {}
    for jump in jumps:
        whole, x = x, _without(x, [jump])
        parts[jump] = whole - x
    return parts, x


def _shared_out(x: sp.Expr, jumps: Sequence[sp.Expr], facts: Facts) -> tuple[Terms, sp.Expr]:
    """The same parts, tidied. A denominator that holds several jumps is kept whole if the numerator can be split."""
    parts, rest = _peeled(x, jumps)
    if any(len(set(jumps) & set(surface(bottom))) > 1 for bottom in find(x, Reciprocal)):
        whole = tidy(x - rest, facts)
        for factor in sp.Mul.make_args(whole):
            base = factor.base if factor.is_Pow and factor.exp.is_Integer and factor.exp > 0 else factor
            if not find(base, Reciprocal) and _without(base, jumps) == 0:
                others = divided(whole, base)
                return {jump: others * tidy(part, facts) for jump, part in _peeled(base, jumps)[0].items()}, rest
    return {jump: tidy(part, facts) for jump, part in parts.items()}, rest


def _integral(integrand: sp.Expr, integrator: sp.Expr) -> sp.Expr:
    (number, integrand), (multiple, integrator) = integrand.as_coeff_Mul(), without_content(integrator)
    return number * multiple * (integrator if integrand == 1 else Stieltjes(integrand, integrator))


def _separable_total_jumps(x: sp.Expr) -> dict[Total, tuple[sp.Expr, sp.Expr]]:
    try:
        return dict(total_jumps(x))
    except CannotDerive:  # such a jump stays whole, in a sum over jump times
        return {}
