"""The compensator of a normal form: the mean of dX given the past.

Off the atoms one subject jumps at a time, so each component adds its intensity times the jump that it would cause.
At an atom the subjects jump independently, and the jump of X is averaged over their outcomes.
"""

import itertools
from collections.abc import Mapping
from functools import cache, lru_cache

import sympy as sp

from cadlag.calculus.differential import Differential
from cadlag.calculus.rational import stand_in
from cadlag.calculus.reduction import Facts, add_terms, expand_in, is_own_jump, reduce_totals
from cadlag.calculus.setting import Setting
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import Count, Hazard, Jump, JumpMean, Total
from cadlag.expressions.printing import text
from cadlag.expressions.structure import is_subject_level, ordered, substitute, surface
from cadlag.patience import bounded

#: A higher power of the jumps of totals is left as a mean over outcomes, and not expanded in moments.
_HIGHEST_MOMENT = 6


@bounded("deriving the compensator")
def compensate(form: Differential, setting: Setting) -> Differential:
    """The predictable normal form that differs from this one by the increment of a martingale."""
    moving = set(surface(form.jump, totals=True))
    return _compensated(form, tuple(pair for pair in setting.rates.items() if Jump(pair[0]) in moving), setting.facts)


@lru_cache(maxsize=16384)
def _compensated(form: Differential, rates: tuple[tuple[Count, Differential], ...], facts: Facts) -> Differential:
    parts = list(form.continuous.items())
    for measure in ordered(measure for _, rate in rates for measure in rate.continuous):
        intensities = {count: rate.continuous[measure] for count, rate in rates if measure in rate.continuous}
        parts.append((measure, _one_jump(form.jump, intensities, facts)))
    chances = {count: rate.jump for count, rate in rates if rate.jump != 0}
    return Differential(add_terms(parts), _mean_at_atom(form.jump, chances, facts))


def without_ties(jump: sp.Expr, setting: Setting) -> sp.Expr:
    """The jump, simplified by the fact that under a law without atoms no two subjects jump together."""
    if setting.has_ties:
        return jump
    try:
        moves = _one_jump(jump, {count: Jump(count) for count in setting.rates}, setting.facts)
    except CannotDerive:
        return jump
    return moves + substitute(jump, dict.fromkeys([*own_jumps(jump), *total_jumps(jump)], sp.S.Zero))


def own_jumps(x: sp.Expr) -> list[Jump]:
    return ordered(filter(is_own_jump, surface(x)))


def hazard_jumps(x: sp.Expr) -> list[Jump]:
    return ordered(n for n in surface(x, totals=True) if isinstance(n, Jump) and isinstance(n.args[0], Hazard))


def total_jumps(x: sp.Expr) -> dict[Total, tuple[Count, sp.Expr]]:
    """Each total of the form Σ m ΔN on the surface, with its component N and a subject's predictable share m."""
    found = {}
    for node in ordered(node for node in surface(x) if isinstance(node, Total)):
        factors = sp.Mul.make_args(node.args[0])
        share = sp.Mul(*(factor for factor in factors if not is_own_jump(factor)))
        if any(map(is_own_jump, surface(share, totals=True))):
            raise CannotDerive(
                f"Cannot average {text(node)}: each subject's term depends on the jumps of the others, and is not "
                "a sum of products of the two. Take the left limit of the inner total."
            )
        for jump in filter(is_own_jump, factors):
            found[node] = (jump.args[0], share)
    return found


def _one_jump(jump: sp.Expr, weights: Mapping[Count, sp.Expr], facts: Facts) -> sp.Expr:
    """The sum, over subjects and components, of the weight times the jump that this one event would cause."""
    jump = reduce_totals(substitute(jump, dict.fromkeys(hazard_jumps(jump), sp.S.Zero), totals=True), facts)
    totals, own = total_jumps(jump), own_jumps(jump)
    # A sum over the subject who jumps must not capture the variables of the subject whose process this is.
    hidden = {node: stand_in(node) for node in surface(jump) if is_subject_level(node) and node not in own}
    jump = substitute(jump, hidden)
    nothing = dict.fromkeys([*own, *totals], sp.S.Zero)
    result = sp.S.Zero
    for count, weight in weights.items():
        shares = nothing | {node: share for node, (cause, share) in totals.items() if cause == count}
        by_another = substitute(jump, shares)
        summed = reduce_totals(Total(weight * (by_another - substitute(jump, nothing))), facts)
        if any(node.has(*hidden.values()) for node in surface(summed)):
            raise CannotDerive(
                "Cannot sum over the subject who jumps: the process mixes one subject's values with a total, and is "
                "not a sum of products of the two. Take the left limit of the total."
            )
        result += summed + weight * (substitute(jump, shares | {Jump(count): sp.S.One}) - by_another)
    return substitute(result, {symbol: node for node, symbol in hidden.items()})


def _mean_at_atom(jump: sp.Expr, chances: Mapping[Count, sp.Expr], facts: Facts) -> sp.Expr:
    jump = reduce_totals(jump, facts)
    totals = total_jumps(jump)
    impossible = [node for node in own_jumps(jump) if node.args[0] not in chances]
    impossible += [node for node, (cause, _) in totals.items() if cause not in chances]
    jump = substitute(jump, dict.fromkeys(impossible, sp.S.Zero))
    own, totals = own_jumps(jump), total_jumps(jump)
    if not own:
        return _mean_over_sample(jump, totals, chances, facts, leave_out_own=False)
    # Given the subject's own outcome, each total is its own share plus an independent sum over the others.
    means = {}
    for outcome in (None, *chances):
        values: dict[sp.Basic, sp.Basic] = {node: sp.Integer(node.args[0] == outcome) for node in own}
        values |= {node: node + share for node, (cause, share) in totals.items() if cause == outcome}
        means[outcome] = _mean_over_sample(substitute(jump, values), totals, chances, facts, leave_out_own=True)
    return means[None] + sp.Add(*(chance * (means[count] - means[None]) for count, chance in chances.items()))


def _mean_over_sample(
    x: sp.Expr,
    totals: Mapping[Total, tuple[Count, sp.Expr]],
    chances: Mapping[Count, sp.Expr],
    facts: Facts,
    *,
    leave_out_own: bool,
) -> sp.Expr:
    """The mean of a function of the jumps of totals. Cumulants add over subjects, and give the moments."""

    def splits(nodes: tuple[Total, ...]) -> list[tuple[tuple[Total, ...], tuple[Total, ...]]]:
        """Each subset that holds the first node, with what is left."""
        return [
            (
                (nodes[0], *itertools.compress(nodes[1:], chosen)),
                tuple(itertools.compress(nodes[1:], (not c for c in chosen))),
            )
            for chosen in itertools.product((False, True), repeat=len(nodes) - 1)
        ]

    def subject_moment(nodes: tuple[Total, ...]) -> sp.Expr:
        causes = {totals[node][0] for node in nodes}
        return chances[causes.pop()] * sp.Mul(*(totals[node][1] for node in nodes)) if len(causes) == 1 else sp.S.Zero

    @cache
    def subject_cumulant(nodes: tuple[Total, ...]) -> sp.Expr:
        lower = (subject_cumulant(first) * subject_moment(rest) for first, rest in splits(nodes) if rest)
        return subject_moment(nodes) - sp.Add(*lower)

    @cache
    def moment(nodes: tuple[Total, ...]) -> sp.Expr:
        def cumulant(part: tuple[Total, ...]) -> sp.Expr:
            return reduce_totals(Total(subject_cumulant(part)), facts) - (
                subject_cumulant(part) if leave_out_own else 0
            )

        return sp.Add(*(cumulant(first) * moment(rest) for first, rest in splits(nodes))) if nodes else sp.S.One

    def mean(monomial: sp.Expr) -> sp.Expr:
        powers = {} if monomial == 1 else monomial.as_powers_dict()
        if all(base in totals and k.is_Integer for base, k in powers.items()):
            nodes = tuple(node for node in ordered(powers) for _ in range(powers[node]))
            if len(nodes) <= _HIGHEST_MOMENT:
                return moment(nodes)
        if leave_out_own:
            raise CannotDerive(
                f"Cannot average {text(monomial)} at an atom together with the subject's own jump: it is not a "
                "polynomial of low degree in the totals. Take the left limit of the total, or use a law without atoms."
            )
        return _unevaluated_mean(monomial, totals, chances)

    terms = expand_in(x, lambda part: any(node in totals for node in surface(part)))
    return sp.Add(*(coefficient * mean(monomial) for monomial, coefficient in terms.items()))


def _unevaluated_mean(
    x: sp.Expr, totals: Mapping[Total, tuple[Count, sp.Expr]], chances: Mapping[Count, sp.Expr]
) -> sp.Expr:
    used = [node for node in totals if node in surface(x)]
    sums = [sp.Dummy(f"k{i + 1}", dummy_index=i + 1, real=True) for i in range(len(used))]
    outcomes = [
        (chance, *(totals[node][1] if totals[node][0] == count else sp.S.Zero for node in used))
        for count, chance in chances.items()
        if any(totals[node][0] == count for node in used)
    ]
    return JumpMean(substitute(x, dict(zip(used, sums, strict=True))), sp.Tuple(*sums), sp.Tuple(*outcomes))
