"""The residuals of a hazard that was learnt elsewhere, and the influence of a subject on a survival contrast.

What the training folds give is known from the start, so to the calculus a learnt hazard is one more covariate.
"""

from functools import cache

import sympy as sp

from cadlag.calculus.operations import doob_meyer, predictable_variation
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Total
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.processes.law import Law
from cadlag.processes.operations import integral
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate

N, LEARNT, CLEVER = CountingProcess("N"), Covariate("λ̂", varying=True), Covariate("H", varying=True)
LAW = Law({N: AtRisk() * LEARNT})
STEP = sp.Symbol("epsilon", real=True)
#: The submodel whose score at ε = 0 is ∫ H dR.
FLUCTUATION = Law({N: AtRisk() * LEARNT * sp.exp(STEP * CLEVER)})

#: For one arm: 1 if the subject is in it, the chance of that, and −log of three chances. Those are of no event by the
#: horizon, of none by now, and of no censoring before now.
IN_ARM, PROPENSITY, WHOLE, SO_FAR, LOST, FLOOR = (
    sp.Dummy(name, dummy_index=982, nonnegative=True) for name in ("1{arm}", "π", "Λ(τ)", "Λ", "Γ", "floor")
)
WEIGHT = sp.exp(SO_FAR - WHOLE) / sp.Max(PROPENSITY * sp.exp(-LOST), FLOOR)
CORRECTION = sp.Dummy("∫ H dR", dummy_index=982, real=True)
PSEUDO_OUTCOME = sp.exp(-WHOLE) - IN_ARM * CORRECTION


@cache
def residual() -> Process:
    """R = N − ∫ Y λ̂ dt, which is a martingale if the learnt hazard is the true one."""
    return doob_meyer(N, LAW)[1].named("R")  # type: ignore[no-any-return]


def scored(weight: Process) -> tuple[Process, Process, Process]:
    """One subject's ∫ W dN, ∫ W dR, and the predictable variation of that."""
    score = integral(weight, residual())
    return integral(weight, N), score, predictable_variation(score, law=LAW)


@cache
def score_derivation() -> Derivation:
    weight, truth = Covariate("W", varying=True), Covariate("λ0", varying=True)
    _, score, variation = scored(weight)
    drift = doob_meyer(plain(score), Law({N: AtRisk() * truth}))[0]
    steps = (
        Step("out-of-fold residual", word("R"), plain(residual())),
        Step("score", word("U"), Total(shown("matrix integral", plain(weight), word("R")))),
        Step("its compensator, given the training folds", word("B"), Total(plain(drift))),
        Step("its variation, if λ̂ is right", word("V"), Total(plain(variation))),
        Step("limit", (word("U") - word("B")) / sp.sqrt(word("V")), shown("normal", 1), "≈"),
    )
    return Derivation(steps)


def contrast_derivation(*, targeted: bool) -> Derivation:
    own, value = word("φ"), word("ψ̂")
    steps = [
        Step("out-of-fold residual", word("R"), plain(residual())),
        Step("weight", plain(CLEVER), WEIGHT),
        *[Step("targeting, until ε̂ = 0", plain(LEARNT), plain(LEARNT * sp.exp(STEP * CLEVER)), "→")] * targeted,
        Step("pseudo-outcome", own, PSEUDO_OUTCOME),
        Step("survival under the arm", value, Total(sp.exp(-WHOLE) if targeted else own) / Total(1)),
        Step("its variance", shown("variance", value), shown("variance", own) / Total(1), "≈"),
    ]
    return Derivation(tuple(steps))
