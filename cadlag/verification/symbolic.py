"""Proof by the rules: the normal form of the claim is 0."""

from collections.abc import Iterator

import sympy as sp

from cadlag.calculus.assembly import assemble
from cadlag.calculus.cases import is_zero
from cadlag.calculus.compensation import without_ties
from cadlag.calculus.differential import Differential, after, before, differential, partial_derivative
from cadlag.calculus.operations import Blackboard
from cadlag.calculus.reduction import reduce_totals
from cadlag.errors import CannotDerive
from cadlag.expressions.limits import rewrite, start
from cadlag.expressions.nodes import Left, Stieltjes, Total
from cadlag.expressions.printing import shown
from cadlag.expressions.structure import find, ordered, substitute, surface
from cadlag.verification.claims import Claim, Equal
from cadlag.verification.verdict import Verdict


def prove(claim: Claim) -> Verdict:
    """True with a proof, or None: a normal form that is not visibly 0 refutes nothing."""
    first = _attempt(claim, rewritten=False)
    return first if first.holds else _attempt(claim, rewritten=True) or first


def _attempt(claim: Claim, *, rewritten: bool) -> Verdict:
    sides = (claim.x, claim.z) if isinstance(claim, Equal) else (claim.x, 0)
    board, (x, z) = Blackboard.of(claim.law, *sides, for_proof=True)
    x -= z
    try:
        if rewritten:
            board.write("normal form of each integral", x, x := _with_normal_integrals(x, board))
        proved, reason = _equals_zero(x, board) if isinstance(claim, Equal) else _has_no_drift(x, board)
    except CannotDerive as error:
        proved, reason = False, str(error)
    return Verdict(
        claim, proved or None, "symbolic", reason, None, board.setting.derivation(board.steps, board.notation)
    )


def _with_normal_integrals(x: sp.Expr, board: Blackboard) -> sp.Expr:
    """x with each integral rebuilt from its differential, so that two ways of writing one integral meet."""
    facts = board.setting.facts

    def rule(part: sp.Basic) -> sp.Basic:
        if isinstance(part, Stieltjes) or (isinstance(part, Total) and isinstance(part.args[0], Stieltjes)):
            return assemble(differential(part, facts), facts)
        return part

    return rewrite(x, rule)


def _vanishes(form: Differential, board: Blackboard) -> bool:
    return all(is_zero(part, board.setting.facts, thorough=True) for part in (*form.continuous.values(), form.jump))


def _has_no_drift(x: sp.Expr, board: Blackboard) -> tuple[bool, str]:
    if start(x).has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        return False, "the process has no finite starting value."
    if _vanishes(board.drift(x, board.differential(x)), board):
        return True, "the mean of its increment, given the past, reduces to 0."
    return False, "the mean of its increment does not reduce to 0."


def _equals_zero(x: sp.Expr, board: Blackboard) -> tuple[bool, str]:
    facts = board.setting.facts
    if is_zero(without_ties(after(x, facts), board.setting), facts, thorough=True):
        board.write("reduce", x, sp.S.Zero)
        return True, "the difference reduces to 0."
    form = board.untied(board.differential(x))
    board.write("start", shown("start", x), start(x))
    if start(x).has(sp.nan, sp.zoo) or not is_zero(start(x), facts, thorough=True):
        return False, "the starting values do not reduce to the same."
    if _vanishes(form, board):
        board.write("normal form", shown("d", x), sp.S.Zero)
        return True, "both sides start alike and have the same normal form."
    for old, new in _if_zero_so_far(reduce_totals(x, facts), form):
        continuous = {measure: substitute(c, {old: new}) for measure, c in form.continuous.items()}
        if _vanishes(Differential(continuous, substitute(form.jump, {old: new})), board):
            board.write("if equal so far", old, new, "→")
            board.write("normal form", shown("d", x), sp.S.Zero)
            return True, "both sides start alike and solve one linear equation, which has one solution."
    return False, "the normal form of the difference does not reduce to 0."


def _if_zero_so_far(x: sp.Expr, form: Differential) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Ways to use x(t-) = 0. If dx then vanishes it is a multiple of x(t-), and Grönwall's lemma keeps x at 0."""
    smooth = sp.Tuple(*form.continuous.values())
    rough = [*find(smooth, sp.Function), *(p for p in find(smooth, sp.Pow) if not (p.exp.is_Integer and p.exp > 0))]
    for node in ordered(surface(x)):
        slope, old = partial_derivative(x, node), before(node)
        if slope.is_Rational and slope != 0 and old.has(Left) and not any(old in surface(part) for part in rough):
            rest = substitute(x, {node: sp.S.Zero})
            if sp.expand(x - rest - slope * node, deep=False) == 0:
                yield old, before(-rest / slope)
