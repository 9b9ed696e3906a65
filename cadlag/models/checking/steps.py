"""What each test of a fit adds to the fit's own derivation."""

import attrs
import sympy as sp

from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.templates import shown, word
from cadlag.models.predicting.errors import Errors

_U, _I, _V, _T, _K, _Z = map(word, "UIVTKZ")
_CHI_SQUARED = word("χ²")


def _after_the_fit(errors: Errors, *steps: Step) -> Derivation:
    fitted = errors.problem.derivation
    return attrs.evolve(fitted, steps=(*(x for x in fitted if not x.rule.startswith("limit")), *steps))


def _dot(first: sp.Expr, *others: sp.Expr) -> sp.Expr:
    return shown("dot", first, _dot(*others)) if others else first


def _wald(score: sp.Expr) -> tuple[Step, Step]:
    form = _dot(shown("transpose", score), shown("inverse", _V), score)
    return Step("statistic, in a term's rows", _T, form), Step("limit", _T, _CHI_SQUARED, "≈")


def _squares(errors: Errors, part: str) -> Step:
    units = "subjects" if errors.cluster is None else "clusters"
    return Step(f"sum over {units}", _V, shown("summed", _dot(word(part), shown("transpose", word(part)))))


def trend_steps(errors: Errors, transform: str) -> Derivation:
    g, score, slope = word("g"), word("U_g"), word("I_g")
    variance = [_squares(errors, "Zᵢ")]
    if not errors.robust:
        inner = _I if errors.problem.has_objective else shown("square", _U)
        cross = _dot(_K, shown("matrix integral", g, inner))
        terms = shown("less", shown("matrix integral", g**2, inner), shown("plus", cross, shown("transpose", cross)))
        variance = [Step("variance", _V, shown("plus", terms, _dot(_K, inner, shown("transpose", _K))))]
    return _after_the_fit(
        errors,
        Step("transform of time, standardised", g, word(transform)),
        Step("score of the trend", score, shown("matrix integral", g, _U)),
        Step("its slope in θ", slope, shown("matrix integral", g, _I)),
        Step("what θ̂ takes up", _K, _dot(slope, shown("inverse", _I))),
        Step("efficient score", _Z, shown("less", score, _dot(_K, _U))),
        *variance,
        *_wald(_Z),
    )


def process_steps(errors: Errors, statistic: str) -> Derivation:
    bridge, units = word("W"), "events" if not errors.robust else "subjects" if errors.cluster is None else "clusters"
    taken = _dot(word("I(t)"), shown("inverse", word("I(τ)")), word("U(τ)"))
    own, whole = word("W_j"), word("I_jj(τ)")
    measure = shown("profile", shown("over", word("|W_j(t)|"), shown("root", whole)), word("j,t"))
    if statistic != "supremum":
        measure = shown("cluster", word("j"), shown("over", shown("matrix integral", own**2, word("I_jj")), whole**2))
    return _after_the_fit(
        errors,
        Step("the score so far", bridge, shown("less", word("U(t)"), taken)),
        Step("statistic, over a term's columns", _T, measure),
        Step(f"draws, with a normal ξ for each of the {units}", _U, shown("summed", word("ξᵢ Uᵢ")), "→"),
    )


def no_effect_steps(errors: Errors) -> Derivation:
    weight, own = word("L_j"), word("Z_j")
    variance = _squares(errors, "δZᵢ") if errors.robust else Step("joint limit", _V, shown("variance", _Z))
    return _after_the_fit(
        errors,
        Step("weight", weight, shown("over", 1, shown("entry", shown("inverse", word("G")), word("jj")))),
        Step("weighted effect", own, shown("matrix integral", weight, word("B̂_j"))),
        variance,
        *_wald(_Z),
    )


def constant_effect_steps(errors: Errors) -> Derivation:
    departure, chord = word("C_j(t)"), _dot(word("(B̂_j(b) − B̂_j(a))"), word("(t − a)/(b − a)"))
    covariance = shown("summed", word("δB̂ᵢ δB̂ᵢᵀ")) if errors.robust else shown("variance", word("B̂_j"))
    return _after_the_fit(
        errors,
        Step("departure from the chord on (a, b]", departure, shown("less", word("B̂_j(t) − B̂_j(a)"), chord)),
        Step("statistic", word("T_j"), shown("profile", word("|C_j(t)|"), word("t"))),
        Step("draws", word("B̂_j"), shown("normal", covariance), "→"),
        Step("Bonferroni, over k columns", word("p"), word("min(1, k min p_j)")),
    )
