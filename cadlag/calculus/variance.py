"""The variance of an estimator: the predictable variation of its error, with the estimates plugged in."""

import itertools
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str

from cadlag.calculus.assembly import assemble
from cadlag.calculus.cases import is_zero
from cadlag.calculus.differential import differential
from cadlag.calculus.linearisation import Linearisation, against
from cadlag.calculus.operations import Blackboard
from cadlag.calculus.rational import OneOver
from cadlag.calculus.reduction import NO_FACTS, Facts, add_terms, expand_in, subject_terms
from cadlag.calculus.setting import Setting, require_law, setting_for
from cadlag.calculus.tidying import tidy
from cadlag.errors import CannotDerive
from cadlag.expressions.limits import replace
from cadlag.expressions.nodes import Count, Hazard, Left, Product, Reciprocal, Stieltjes, Total, t
from cadlag.expressions.printing import shown, text
from cadlag.expressions.process import Process
from cadlag.expressions.structure import is_random, is_subject_level, unknown_hazards
from cadlag.processes.law import Law


@attrs.frozen
class _Term:
    """A part of a component's compensator: a subject's ``exposure``, against a ``baseline`` that all subjects share."""

    count: Count
    exposure: sp.Expr
    baseline: sp.Expr
    #: The indicator of the subjects whose jumps belong to this part.
    share: sp.Expr = sp.S.One


@lru_cache(maxsize=256)
def derive_variance(estimator: sp.Expr, law: Law) -> Process:
    """The estimated variance of the estimator about its target, as a process with its derivation."""
    board, (x,) = Blackboard.of(require_law(law), estimator)
    if is_subject_level(x):
        raise ValueError(f"{text(x)} differs between subjects, so it is no estimator. Sum over them with total().")
    board.name(x, "X̂")
    estimates = _baseline_estimates(board, x)
    linearisation = Linearisation(board)
    error = linearisation.of_estimator(x)
    if not error:
        raise ValueError(f"{text(x)} is not driven by any counting process, so the law gives it no variance.")
    if x not in linearisation.targets:
        board.write("chain rule", x - linearisation.target(x), linearisation.as_sum(error), "≈")
    brackets = {}
    for m, n in itertools.combinations_with_replacement(dict.fromkeys(basic for _, basic in error), 2):
        bracket = board.optional_variation(m, n) if estimates is None else board.predictable_variation(m, n)
        symbol = shown("square" if estimates is None else "angle", m if m == n else shown("pair", m, n))
        if bracket != 0:
            plugged = _plug_in(bracket, linearisation.targets, estimates or {}, board)
            board.write("plug in", symbol, plugged, "→")
            brackets[m, n] = brackets[n, m] = symbol, plugged
    # ⟨∫ H dM, ∫ K dM′⟩ = ∫ H K d⟨M, M′⟩, gathered by the product of the coefficients.
    weights = add_terms(
        ((c * d, brackets[m, n]), h * k)
        for ((c, m), h), ((d, n), k) in itertools.product(error.items(), repeat=2)
        if (m, n) in brackets
    )
    formal = sp.Add(*(c * against(linearisation.target(h), symbol) for (c, (symbol, _)), h in weights.items()))
    variance = _gathered(((c, h, plugged) for (c, (_, plugged)), h in weights.items()), board.setting.facts)
    board.write("variance", shown("variance", x), formal, "≈")
    board.write("plug in", formal, variance, "→")
    return board.finish(Process, board.outside(variance))


def _gathered(parts: Iterable[tuple[sp.Expr, sp.Expr, sp.Expr]], facts: Facts) -> sp.Expr:
    """Σ c ∫ H dV over the parts (c, H, V), with the integrals in each V opened and like ones joined."""
    integrands = add_terms(
        ((c, node.integrator), number * h * node.integrand) if isinstance(node, Stieltjes) else ((c, node), number * h)
        for c, h, bracket in parts
        for node, number in bracket.as_coefficients_dict().items()
    )
    return sp.Add(*(tidy(c, facts) * against(tidy(h, facts), z) for (c, z), h in integrands.items()))


def _plug_in(
    bracket: sp.Expr, targets: dict[sp.Expr, sp.Expr], baselines: dict[Any, sp.Expr], board: Blackboard
) -> sp.Expr:
    """The bracket with each target replaced by its estimate, and each baseline by its own."""
    estimates = dict(baselines)
    for estimate, target in targets.items():
        number, node = target.as_coeff_Mul()
        if isinstance(node, Stieltjes | Product) and node != estimate:
            estimates.setdefault(node, estimate / number)
    for baseline, estimate in baselines.items():
        if bracket.has(baseline):
            board.write("estimate", baseline, estimate, "→")
    # P₋/P*₋ becomes 1 even where P has fallen to 0, since the target has not.
    ratios = {
        Reciprocal(Left(target)): OneOver(Left(P)) for P, target in targets.items() if isinstance(target, Product)
    }
    facts = board.setting.facts
    return assemble(differential(replace(bracket.xreplace(ratios), estimates), facts), facts)


def _baseline_estimates(board: Blackboard, x: sp.Expr) -> dict[Any, sp.Expr] | None:
    """Restate the board's law against cumulative baselines, and return the estimate of each.

    Returns None for a law without atoms that is not of that form. The optional variation then takes the place of the
    predictable one, which is to plug each subject's jumps in for its compensator.
    """
    setting = board.setting
    assert setting.law is not None
    board.steps += setting.law_steps(x)
    terms = _terms(setting)
    if terms is None:
        if setting.has_ties:
            raise CannotDerive(
                f"No estimate of the atoms of {setting.law!r} is known. Give each subject, for each component, "
                "one term of the form Compensator(H, against=A)."
            )
        return None
    taken = {hazard.args[0].name for hazard in unknown_hazards(sp.Tuple(x, setting.law._table))}
    names = (name for k in itertools.count(1) if (name := "A" if k == 1 else f"A{k}") not in taken)
    hazards: dict[sp.Expr, Hazard] = {}
    for baseline in dict.fromkeys(term.baseline for term in terms):
        hazards[baseline] = baseline if isinstance(baseline, Hazard) else Hazard(Str(next(names)), sp.false, t)
        if hazards[baseline] != baseline:
            board.write("baseline", hazards[baseline], baseline)
    table = [
        (
            count.key,
            sp.Add(*(Stieltjes(term.exposure, hazards[term.baseline]) for term in terms if term.count == count)),
        )
        for count in setting.rates
    ]
    restated = setting_for(Law._from_table(sp.Tuple(*table)), x)
    board.setting = attrs.evolve(restated, law=setting.law, shows_censoring=setting.shows_censoring)
    estimates = {}
    for baseline, hazard in hazards.items():
        own = [term for term in terms if term.baseline == baseline]
        counts = sp.Add(*(Total(term.count if term.share == 1 else Stieltjes(term.share, term.count)) for term in own))
        estimates[hazard] = Stieltjes(Reciprocal(sp.Add(*(Total(term.exposure) for term in own))), counts)
    return estimates


def _terms(setting: Setting) -> list[_Term] | None:
    """The law as exposures against baselines, if each jump can be laid to one of them."""
    terms = []
    for count, rate in setting.rates.items():
        own = []
        for measure, coefficient in rate.continuous.items():
            parts = {sp.S.One: coefficient} if measure != t else _by_baseline(coefficient)
            own += [_Term(count, c, measure if measure != t else Stieltjes(shared, t)) for shared, c in parts.items()]
        atoms = sp.Add(*(differential(Stieltjes(term.exposure, term.baseline), NO_FACTS).jump for term in own))
        overlap = any(not is_zero(a.exposure * b.exposure, NO_FACTS) for a, b in itertools.combinations(own, 2))
        if overlap or not is_zero(atoms - rate.jump, NO_FACTS) or any(_has_unknowns(term.exposure) for term in own):
            return None
        terms += (
            [attrs.evolve(term, share=tidy(_support(term.exposure), NO_FACTS)) for term in own] if len(own) > 1 else own
        )
    return terms


def _by_baseline(intensity: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """An intensity as a mapping from each factor that all subjects share to the exposure that it multiplies."""
    monomials = subject_terms(intensity, NO_FACTS)
    if len(monomials) == 1:
        return {shared: own for own, shared in monomials.items()}
    factors = sp.Mul.make_args(intensity)
    own = sp.Mul(*filter(is_subject_level, factors))
    shared = sp.Mul(*itertools.filterfalse(is_subject_level, factors))
    parts = expand_in(own, _has_unknowns)
    return (
        {sp.S.One: intensity} if any(map(is_random, parts)) else {shared * unknown: c for unknown, c in parts.items()}
    )


def _has_unknowns(x: sp.Basic) -> bool:
    return bool(x.has(AppliedUndef, Hazard))


def _support(exposure: sp.Expr) -> sp.Expr:
    return exposure * Reciprocal(exposure)
