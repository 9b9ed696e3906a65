"""The theorems on a hazard that is learnt from other subjects."""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from typing import Any

import sympy as sp

from cadlag.data.history import EventHistory
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import t
from cadlag.expressions.templates import shown, word
from cadlag.numeric.lowering import lower
from cadlag.processes.law import Compensator, Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate, CumulativeHazard
from cadlag.verification.claims import IsMartingale, OnSmallCases, Sides, Theorem
from cadlag.verification.search import Choose

_N, _A, _LEARNT = CountingProcess("N"), CumulativeHazard("A"), CumulativeHazard("Â")
_Y = AtRisk(_N)
_RESIDUAL = (_N - integral(_Y, _LEARNT)).named("R")
_WEIGHT = 1 + t * _LEARNT.jump
_SCORE, _ERROR = integral(_WEIGHT, _RESIDUAL), integral(_WEIGHT * _Y, _A - _LEARNT)


def out_of_fold_residual() -> Iterator[Theorem]:
    """What the training folds give is known from the start, as a covariate is."""
    learnt, weight = Covariate("λ̂", varying=True), Covariate("W", varying=True) + _N.left
    truth = sp.Function("lambda_0")(t)
    law, residual = Law({_N: Compensator(AtRisk() * truth)}), (_N - integral(AtRisk() * learnt, t)).named("R")
    yield Theorem(
        "out-of-fold residual",
        IsMartingale(integral(weight, residual) - integral(weight * AtRisk() * (truth - learnt), t), law),
        IsMartingale(integral(weight, residual), law),
        "The residual of a learnt hazard drifts by its calibration error.",
    )


def _means(is_leaky: bool, choose: Choose) -> Sides:
    """Over every outcome of a held-out subject, with Nelson–Aalen as the learner and a weight that reads it."""
    training = [(choose((1, 2)), choose((1, 0))) for _ in range(choose((1, 2, 3)))]
    first, second = atoms = [Fraction(choose((1, 2, 3)), 4) for _ in range(2)]
    outcomes = {(1, 1): first, (2, 1): (1 - first) * second, (2, 0): (1 - first) * (1 - second)}
    sums: list[Any] = [0, 0]
    for outcome, chance in outcomes.items():
        learnt = lower(integral(1 / total(_Y), total(_N)))(_history([*training, *[outcome] * is_leaky]), exact=True)
        params = {_A: dict(zip((1, 2), atoms, strict=True)), _LEARNT: {1: learnt(1), 2: learnt(2) - learnt(1)}}
        sums = [
            x + chance * lower(y)(_history([outcome]), params, exact=True)(2)
            for x, y in zip(sums, (_SCORE, _ERROR), strict=True)
        ]
    times = ", ".join(f"{time}{'+' * (1 - event)}" for time, event in training)
    return [
        f"The training times are {times}, where + marks a censored one.",
        f"A has the atoms {first} and {second}.",
    ], *sums  # type: ignore[return-value]


def _history(rows: list[tuple[int, int]]) -> EventHistory:
    return EventHistory.from_frame(dict(zip(("time", "event"), zip(*rows, strict=True), strict=True)), causes=[1])


def out_of_fold_identity() -> Iterator[Theorem]:
    score, error = (shown("mean", word(x), word("training")) for x in ("∫ W dR", "∫ W Y d(A − Â)"))
    right, wrong = (
        OnSmallCases(Step(f"if Â is fitted {words} the subject", score, error), partial(_means, words == "with"))
        for words in ("without", "with")
    )
    yield Theorem(
        "out-of-fold identity", right, wrong, "A learner that has seen the subject is not predictable for it."
    )
