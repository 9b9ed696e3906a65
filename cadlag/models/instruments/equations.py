"""The formulas of the instrumental estimators. Each is stated once, and its derivatives are taken here."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import sympy as sp

from cadlag.calculus.differential import differential
from cadlag.calculus.reduction import NO_FACTS
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import Jump, Left, Reciprocal, Stieltjes, Total
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.models.means import ETA, MEANS, Link
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate, CumulativeHazard

#: The exposure, the instrument, the instrument less its mean given the covariates, and those covariates.
X, G, RESIDUAL, L = (plain(Covariate(name)) for name in ("X", "G", "Gc", "L"))
N, Y, B = plain(CountingProcess("N")), plain(AtRisk(CountingProcess("N"))), plain(CumulativeHazard("B"))
#: The log hazard ratio, the working model's cumulative baseline, and the two sides of a ratio.
BETA, BASELINE, TOP, BOTTOM = (sp.Dummy(name, dummy_index=971, real=True) for name in ("beta", "A", "top", "bottom"))

RATIO = TOP / BOTTOM

_WEIGHT = RESIDUAL * sp.exp(Left(B) * X) * Y
#: One subject's estimating function for the additive model, and its jump at an event time.
ADDITIVE = Stieltjes(_WEIGHT, N) - Stieltjes(_WEIGHT * X, B)
ADDITIVE_JUMP = sp.factor_terms(differential(ADDITIVE, NO_FACTS).jump)

#: The working model's survival with the effect of the exposure taken out, and one subject's estimating function.
_UNEXPOSED = sp.exp(-BASELINE * sp.exp(ETA - BETA * X))
STRUCTURAL = RESIDUAL * _UNEXPOSED


@cache
def slope(x: sp.Expr, node: sp.Expr) -> sp.Expr:
    """The derivative in a symbol, or in a node with all others held fixed."""
    stand_in = sp.Dummy(real=True)
    others = {y: sp.Dummy(real=True) for y in (Left(B), Jump(B), Jump(N), X, RESIDUAL, Y) if y != node}
    found = x.xreplace(others | {node: stand_in}).diff(stand_in)
    return found.xreplace({dummy: y for y, dummy in others.items()} | {stand_in: node})


#: The jump is ΔN times the first and ΔB times the second.
ON_EVENT, ON_STEP = (slope(ADDITIVE_JUMP, Jump(x)) for x in (N, B))


@cache
def with_slopes(x: sp.Expr, *nodes: sp.Expr) -> tuple[sp.Expr, ...]:
    """x and its derivative in each node, for a subject at risk."""
    return tuple(y.xreplace({Y: sp.S.One}) for y in (x, *(slope(x, node) for node in nodes)))


def evaluated(formulas: tuple[sp.Expr, ...], values: Mapping[sp.Expr, Any]) -> list[Any]:
    return pointwise(formulas, values.__getitem__, {})


def ratio(top: Any, bottom: Any) -> list[Any]:
    """The quotient, and its derivatives in the two."""
    return evaluated(with_slopes(RATIO, TOP, BOTTOM), {TOP: top, BOTTOM: bottom})


def residual_steps(link: Link | None, has_covariates: bool) -> list[Step]:
    """With no link, that of the mean waits for the data."""
    theta = word("θ")
    predictor = shown("dot", shown("transpose", theta), L) if has_covariates else theta
    mean = sp.Function("m")(ETA) if link is None else MEANS[link]
    return [
        Step("instrument less its mean", RESIDUAL, G - mean.xreplace({ETA: predictor})),
        Step("equation for θ", Total(RESIDUAL * L if has_covariates else RESIDUAL), sp.S.Zero),
    ]


def _through_residual(x: sp.Expr) -> sp.Expr:
    return shown("dot", shown("sum of", slope(x, RESIDUAL) * shown("slope", RESIDUAL, word("θ"))), word("ε_θ"))


def recursion_steps() -> list[Step]:
    psi, size, gain, mean, error = map(word, ("ψ", "D", "h", "r", "ε"))
    return [
        Step("estimating equation", word("U"), Total(ADDITIVE)),
        Step("one subject's jump", psi, ADDITIVE_JUMP),
        Step("slope in the step", size, Total(-ON_STEP)),
        Step("solve ΔU = 0", Jump(B), Total(ON_EVENT * Jump(N)) * Reciprocal(size)),
        Step("slope in the past", gain, shown("sum of", slope(ADDITIVE_JUMP, Left(B))) / size),
        Step("share of θ", mean, _through_residual(ADDITIVE_JUMP)),
        Step("influence", shown("Δ", error), gain * shown("limit", error) + (psi + mean) / size),
        Step("variance", shown("variance", B), shown("sum of", error**2), "≈"),
    ]


def two_stage_steps(has_covariates: bool) -> list[Step]:
    names = {TOP: word("A_1"), BOTTOM: word("c")}
    rest = shown("dot", shown("transpose", word("θ")), L) if has_covariates else word("θ")
    parts = (slope(RATIO, x).xreplace(names) * word(name) for x, name in ((TOP, "ε_1"), (BOTTOM, "ε_c")))
    return [
        Step("first stage, by least squares", word("V"), names[BOTTOM] * G + rest),
        Step("coefficient of V, from A₁ = ∫ α₁", B, RATIO.xreplace(names)),
        Step("influence", word("ε"), sp.Add(*parts)),
        Step("variance", shown("variance", B), shown("sum of", word("ε") ** 2), "≈"),
    ]


def structural_steps() -> list[Step]:
    psi, size, mean, working, error = map(word, ("ψ", "D", "r", "w", "ε"))
    through = (
        shown("dot", shown("sum of", slope(STRUCTURAL, BASELINE)), word("ε_A")),
        shown("dot", shown("sum of", slope(STRUCTURAL, ETA) * shown("slope", ETA, word("α"))), word("ε_α")),
    )
    steps = [
        Step("one subject's term", psi, STRUCTURAL),
        Step("estimating equation", word("U"), shown("sum of", psi)),
        Step("slope in the effect", size, shown("sum of", -slope(STRUCTURAL, BETA))),
        Step("share of θ", mean, _through_residual(STRUCTURAL)),
        Step("share of the working model", working, sp.Add(*through)),
        Step("influence", error, (psi + mean + working) / size),
        Step("variance", shown("variance", BETA), shown("sum of", error**2), "≈"),
    ]
    short = {_UNEXPOSED: word("S₀")}
    return [
        Step("working Cox model, at the fixed time", word("S"), _UNEXPOSED.xreplace({BETA: sp.S.Zero})),
        Step("take out the exposure", word("S₀"), _UNEXPOSED),
        *(Step(x.rule, x.before, x.after.xreplace(short), x.relation) for x in steps),
    ]
