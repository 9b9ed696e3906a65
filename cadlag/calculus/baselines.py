"""A law read as exposures against baselines that all subjects share, and the estimate of each baseline."""

import itertools
from typing import Any

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str

from cadlag.calculus.cases import is_zero
from cadlag.calculus.differential import differential
from cadlag.calculus.operations import Blackboard
from cadlag.calculus.reduction import NO_FACTS, expand_in, subject_terms
from cadlag.calculus.setting import Setting, setting_for
from cadlag.calculus.tidying import tidy
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import Count, Hazard, Reciprocal, Stieltjes, Total, t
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


def baseline_estimates(board: Blackboard, x: sp.Expr) -> dict[Any, sp.Expr] | None:
    """Restate the board's law against cumulative baselines, and return the estimate of each.

    Returns None for a law without atoms that is not of that form. The optional variation then takes the place of the
    predictable one, which is to plug each subject's jumps in for its compensator.
    """
    setting = board.setting
    assert setting.law is not None
    board.state_law(x)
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
