"""From a normal form back to a process, written as integrals wherever it can be."""

import sympy as sp

from cadlag.calculus.cases import is_zero
from cadlag.calculus.compensation import hazard_jumps, own_jumps, total_jumps
from cadlag.calculus.differential import Differential
from cadlag.calculus.reduction import Facts, reduce_totals
from cadlag.calculus.tidying import divided, tidy
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import Hazard, Jump, JumpSum, Stieltjes, Total
from cadlag.expressions.structure import ordered, substitute


def assemble(form: Differential, facts: Facts) -> sp.Expr:
    """The process that starts at 0 and has this differential."""
    rest = reduce_totals(form.jump, facts)
    integrals, unmatched = [], []

    def take(node: sp.Expr) -> sp.Expr:
        """Remove from the jump what vanishes with this node, and return it."""
        nonlocal rest
        whole, rest = rest, substitute(rest, {node: sp.S.Zero}, totals=isinstance(node.args[0], Hazard))
        return whole - rest

    for jump in own_jumps(rest):
        integrals.append(_integral(tidy(facts.given(take(jump), [jump]), facts), jump.args[0]))
    for node, (count, share) in _separable_total_jumps(rest).items():
        part = tidy(take(node), facts)
        if (integrand := divided(part, node)) is None:
            unmatched.append(part)
        else:
            integrals.append(_integral(integrand, Total(count if share == 1 else Stieltjes(share, count))))
    for measure in ordered([*form.continuous, *(jump.args[0] for jump in hazard_jumps(rest))]):
        integrand = tidy(form.continuous.get(measure, sp.S.Zero), facts)
        if isinstance(measure, Hazard) and measure.has_atoms:
            part = tidy(take(Jump(measure)), facts)
            joint = divided(part, Jump(measure))
            if joint is not None and is_zero(_off_atoms(joint) - integrand, facts):
                integrand = joint
            else:
                unmatched.append(part - integrand * Jump(measure))
        integrals.append(_integral(integrand, measure))
    return sp.Add(*integrals) + JumpSum(tidy(sp.Add(rest, *unmatched), facts))


def _integral(integrand: sp.Expr, integrator: sp.Expr) -> sp.Expr:
    number, integrand = integrand.as_coeff_Mul()
    return number * (integrator if integrand == 1 else Stieltjes(integrand, integrator))


def _off_atoms(x: sp.Expr) -> sp.Expr:
    return substitute(x, dict.fromkeys(hazard_jumps(x), sp.S.Zero), totals=True)


def _separable_total_jumps(x: sp.Expr) -> dict[Total, tuple[sp.Expr, sp.Expr]]:
    try:
        return dict(total_jumps(x))
    except CannotDerive:  # such a jump stays whole, in a sum over jump times
        return {}
