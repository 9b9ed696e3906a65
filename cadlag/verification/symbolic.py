"""Proof by the rules: the normal form of the claim is 0."""

from collections.abc import Callable, Iterator
from functools import partial

import sympy as sp

from cadlag.calculus.assembly import assemble
from cadlag.calculus.cases import is_zero
from cadlag.calculus.compensation import without_ties
from cadlag.calculus.differential import Differential, after, before, differential, partial_derivative, poles
from cadlag.calculus.operations import Blackboard
from cadlag.calculus.reduction import reduce_totals
from cadlag.errors import CannotDerive
from cadlag.expressions.closed_forms import closed_form
from cadlag.expressions.equations import Renewal, Solution, minimal
from cadlag.expressions.limits import rewrite, start
from cadlag.expressions.nodes import Left, Reciprocal, Stack, Stieltjes, Total
from cadlag.expressions.printing import text
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import find, ordered, parts, substitute, surface, unknown_hazards
from cadlag.expressions.templates import shown
from cadlag.numeric.binding import Values
from cadlag.patience import bounded
from cadlag.verification.claims import Claim, Equal, scalars
from cadlag.verification.trial import atoms_at
from cadlag.verification.verdict import Verdict


@bounded("seeking a proof")
def prove(claim: Claim, values: Values) -> Verdict:
    """True with a proof, or None: a normal form that is not visibly 0 refutes nothing."""
    whole = Stack(*map(plain, scalars(claim)), *(body for _, body in (() if claim.law is None else claim.law._table)))
    candidates = ordered(parts(values.written_into(whole, symbols=True), (sp.Pow, sp.Function)))
    for part, _ in poles(candidates):
        return Verdict(claim, None, "symbolic", f"{text(part)} may have a pole or a break, which the rules would miss.")
    values = values.knowing(whole, exact=True)
    assumes = bool(parts(whole, Reciprocal)) and any(hazard.has_atoms for hazard in unknown_hazards(whole))
    if assumes and any(sum(atoms_at(values, time).values()) >= 1 for x in values.hazards.values() for time in x.times):
        return Verdict(claim, None, "symbolic", "the rules take the atoms at one time to sum to less than 1.")
    first = _attempt(claim, rewritten=False)
    return first if first.holds else _attempt(claim, rewritten=True) or first


def assumes_small_atoms(claim: Claim, values: Values) -> bool:
    """Whether the claim divides by something that large enough atoms of an unknown hazard might make 0."""
    divisors = parts(Stack(*map(plain, scalars(claim))), Reciprocal)
    return any(hazard.has_atoms and hazard not in values.hazards for x in divisors for hazard in unknown_hazards(x))


def _attempt(claim: Claim, *, rewritten: bool) -> Verdict:
    board, sides = Blackboard.of(claim.law, *scalars(claim), for_proof=True)
    xs = [x - z for x, z in zip(sides[::2], sides[1::2], strict=True)] if isinstance(claim, Equal) else sides
    try:
        if any(parts(x, Renewal) for x in xs):
            xs = _rewritten(xs, "Laplace transform", closed_form, board)
        elif isinstance(claim, Equal):
            xs = _rewritten(xs, "smallest system", _with_minimal_systems, board)
        if rewritten:
            xs = _rewritten(xs, "normal form of each integral", lambda x: _with_normal_integrals(x, board), board)
        proved, reason = _all_zero(xs, board) if isinstance(claim, Equal) else _have_no_drift(xs, board)
    except CannotDerive as error:
        proved, reason = False, str(error)
    return Verdict(
        claim, proved or None, "symbolic", reason, None, board.setting.derivation(board.steps, board.notation)
    )


def _rewritten(
    xs: list[sp.Expr], rule: str, function: Callable[[sp.Expr], sp.Expr], board: Blackboard
) -> list[sp.Expr]:
    results = list(map(function, xs))
    for x, result in zip(xs, results, strict=True):
        if x != result:
            board.write(rule, x, result)
    return results


def _with_minimal_systems(x: sp.Expr) -> sp.Expr:
    return rewrite(x, lambda part: minimal(part) if isinstance(part, Solution) else part) if parts(x, Solution) else x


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


def _have_no_drift(xs: list[sp.Expr], board: Blackboard) -> tuple[bool, str]:
    for x in xs:
        if start(x).has(sp.nan, sp.zoo, sp.oo, -sp.oo):
            return False, "the process has no finite starting value."
        if not _vanishes(board.drift(x, board.differential(x)), board):
            return False, "the mean of its increment does not reduce to 0."
    return True, "the mean of its increment, given the past, reduces to 0."


def _all_zero(xs: list[sp.Expr], board: Blackboard) -> tuple[bool, str]:
    facts, forms = board.setting.facts, {}
    for x in xs:
        if is_zero(without_ties(after(x, facts), board.setting), facts, thorough=True):
            board.write("reduce", x, sp.S.Zero)
            continue
        forms[x] = _changed(board.untied(board.differential(x)), _with_minimal_systems)
        board.write("start", shown("start", x), start(x))
        if start(x).has(sp.nan, sp.zoo) or not is_zero(start(x), facts, thorough=True):
            return False, "the starting values do not reduce to the same."
    if not forms:
        return True, "the difference reduces to 0."
    for known in [{}, *_if_zero_so_far([reduce_totals(x, facts) for x in forms], list(forms.values()))]:
        if all(_vanishes(_changed(form, partial(substitute, values=known)), board) for form in forms.values()):
            for old, new in known.items():
                board.write("if equal so far", old, new, "→")
            for x in forms:
                board.write("normal form", shown("d", x), sp.S.Zero)
            alike = "solve one linear equation" if known else "have the same normal form"
            return True, f"both sides start alike and {alike}."
    return False, "the normal form of the difference does not reduce to 0."


def _changed(form: Differential, function: Callable[[sp.Expr], sp.Expr]) -> Differential:
    return Differential({measure: function(c) for measure, c in form.continuous.items()}, function(form.jump))


def _if_zero_so_far(xs: list[sp.Expr], forms: list[Differential]) -> Iterator[dict[sp.Expr, sp.Expr]]:
    """Ways to use that each x(t-) is 0. If each dx then vanishes, Grönwall's lemma keeps them all at 0."""
    smooth = sp.Tuple(*(c for form in forms for c in form.continuous.values()))
    rough = [*find(smooth, sp.Function), *(p for p in find(smooth, sp.Pow) if not (p.exp.is_Integer and p.exp > 0))]

    def solutions(x: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        for node in reversed(ordered(surface(x))):
            slope, old = partial_derivative(x, node), before(node)
            if slope.is_Rational and slope != 0 and old.has(Left) and not any(old in surface(part) for part in rough):
                rest = substitute(x, {node: sp.S.Zero})
                if sp.expand(x - rest - slope * node, deep=False) == 0:
                    yield old, before(-rest / slope)

    for first in solutions(xs[0]):
        known = dict([first])
        for x in xs[1:]:
            for old, new in solutions(x):
                if old not in known and old not in surface(new := substitute(new, known)):
                    known = {key: substitute(value, {old: new}) for key, value in known.items()} | {old: new}
                    break
        yield known
