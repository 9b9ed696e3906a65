"""Theorems on pairs, hidden times and U-statistics. Each side is computed by the code that the estimators run."""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from cadlag.calculus import hidden
from cadlag.calculus.operations import optional_variation
from cadlag.calculus.plane import representation
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.expressions.derivation import Step
from cadlag.expressions.templates import shown, word
from cadlag.numeric.covers import Ranges, coded, maximal_intersections
from cadlag.numeric.lowering import lower
from cadlag.numeric.mixtures import Mixture
from cadlag.numeric.pairwise import hoeffding, row_sums
from cadlag.processes.operations import integral, total
from cadlag.processes.pairs import Pair
from cadlag.processes.primitives import AtRisk, CountingProcess
from cadlag.processes.products import ProductIntegral
from cadlag.verification.claims import Equal, OnSmallCases, Sides, Theorem
from cadlag.verification.search import Choose


def pairs() -> Iterator[Theorem]:
    pair = Pair(censored=False)
    N1, N2 = pair.counts
    alive, truth = (1 - N1) * (1 - N2), representation(pair, pair.mean)
    first, second, both = truth.hazards.values()
    yield Theorem(
        "Dabrowska's representation",
        Equal(pair.mean(alive), truth.survival),
        Equal(pair.mean(alive), math.prod(truth.margins) * ProductIntegral(both - optional_variation(first, second))),
        "At atoms the interaction is divided by the chances of passing along each axis.",
    )
    estimate = representation(pair, total, "\u0302")
    first, second = (-margin.integrator for margin in estimate.margins)  # type: ignore[attr-defined]
    weight = 1 / ((1 - first.jump) * (1 - second.jump))
    marginal = integral(weight, optional_variation(first, second) - estimate.hazards["11"]).named("L′")
    yield Theorem(
        "Dabrowska without censoring",
        Equal(estimate.survival, total(alive) / total(1)),
        Equal(math.prod(estimate.margins) * ProductIntegral(-marginal), total(alive) / total(1)),
        "The hazards of one member are taken among the pairs whose other member is at risk too.",
    )


def _mixture(left: list[Any], right: list[Any]) -> tuple[Mixture, Array]:
    """Turnbull's likelihood in Fractions, and the right ends of its maximal intersections."""
    times, low, high = coded(np.array(left, dtype=float), np.array(right, dtype=float))
    last, weights = maximal_intersections(low, high)[1], np.full(len(left), Fraction(1))
    return Mixture(Ranges.of(low, high, last), hidden.of_intervals().concave, {}, weights, len(left)), times[last // 2]


def _kaplan_meier_is_maximal(censored_first: bool, choose: Choose) -> Sides:
    rows = [(choose((1, 2, 3, 4)), choose((1, 0))) for _ in range(choose(range(1, 7)))]
    mixture, ends = _mixture([time for time, _ in rows], [time if event else np.inf for time, event in rows])
    table = {"time": [time - censored_first * (1 - event) / 2 for time, event in rows], "event": [x for _, x in rows]}
    N = CountingProcess("N")
    curve = lower(ProductIntegral(-integral(1 / total(AtRisk(N)), total(N))))(
        EventHistory.from_frame(table), exact=True
    )
    masses = -np.diff(np.array([Fraction(1), *(curve(x) if x < np.inf else 0 for x in ends)]))
    point = mixture.at(masses)
    # A row with no chance has an infinite dⱼ, which x/0 = 0 would hide.
    largest = max(mixture.ratios(point)) * len(rows) if mixture.cover.covered(masses).all() else math.inf
    times = ", ".join(f"{time}{'+' * (1 - event)}" for time, event in rows)
    return [f"The times are {times}, where + marks a censored one."], largest, len(rows)


def _em_rises(stretch: int, choose: Choose) -> Sides:
    left = [choose((0, 1, 2, 3)) for _ in range(choose(range(1, 7)))]
    right = [x + choose((1, 2, 0, 3, np.inf)) for x in left]
    mixture, ends = _mixture(left, right)
    weights = [choose((1, 2, 5)) for _ in ends]
    masses = np.array([Fraction(x, sum(weights)) for x in weights])
    moved = np.maximum(masses + stretch * (mixture.em_step(mixture.at(masses)) - masses), 0)
    before, after = (math.prod(mixture.cover.covered(x / x.sum())) for x in (masses, moved))
    rows = ", ".join(f"({a}, {b:g}]" if a < b else f"{a}" for a, b in zip(left, right, strict=True))
    return [f"The rows are {rows}.", f"The masses are {', '.join(map(str, masses))}."], before, after


def hidden_times() -> Iterator[Theorem]:
    def maximal(words: str, *, censored_first: bool) -> OnSmallCases:
        statement = Step(f"at the masses of {words}", shown("profile", word("d_j"), word("j")), word("n"))
        return OnSmallCases(statement, partial(_kaplan_meier_is_maximal, censored_first))

    yield Theorem(
        "Turnbull reduces to Kaplan–Meier",
        maximal("Kaplan–Meier", censored_first=False),
        maximal("Kaplan–Meier with the censored leaving first", censored_first=True),
        "A time that is censored at t lies in (t, ∞), so that subject is at risk for an event at t.",
    )

    def rises(stretch: int) -> OnSmallCases:
        likelihood, p = sp.Function("L"), word("p")
        moved = p + stretch * (p * word("d") / word("n") - p)
        return OnSmallCases(
            Step("on any intervals", likelihood(p), likelihood(moved), "≤"), partial(_em_rises, stretch)
        )

    yield Theorem("EM never lowers the likelihood", rises(1), rises(2), "A longer step the same way can overshoot.")


def _kernel_and_law(choose: Choose) -> tuple[Array, Array, list[str]]:
    size = choose((2, 3))
    kernel, weights = np.zeros((size, size), object), [choose((1, 2, 3)) for _ in range(size)]
    for a, b in itertools.combinations_with_replacement(range(size), 2):
        kernel[a, b] = kernel[b, a] = Fraction(choose((0, 1, -1, 2)))
    law = np.array([Fraction(x, sum(weights)) for x in weights])
    table = "; ".join(" ".join(map(str, row)) for row in kernel)
    return (
        kernel,
        law,
        [f"The values 0, 1, … have the chances {', '.join(map(str, law))}.", f"The kernel is [{table}]."],
    )


def _u_statistic(kernel: Array, sample: Any) -> Any:
    table = kernel[np.ix_(sample, sample)]
    return hoeffding(row_sums(table.__getitem__, len(sample)))[0]


def _decomposed(factor: int, choose: Choose) -> Sides:
    kernel, law, words = _kernel_and_law(choose)
    sample = [choose(range(len(law))) for _ in range(choose((3, 4, 5)))]
    mean, given = law @ kernel @ law, kernel @ law
    linear = factor * (2 * (given - mean))[sample].sum() / len(sample)
    rest = _u_statistic(kernel - given - given[:, None] + mean, sample)
    return [*words, f"The sample is {sample}."], _u_statistic(kernel, sample) - mean, linear + rest


def _variance(with_remainder: bool, choose: Choose) -> Sides:
    (kernel, law, words), size = _kernel_and_law(choose), choose((3, 4))
    mean, given = law @ kernel @ law, kernel @ law
    samples = map(list, itertools.product(range(len(law)), repeat=size))
    whole = sum(math.prod(law[x]) * (_u_statistic(kernel, x) - mean) ** 2 for x in samples)
    rest = law @ (kernel - given - given[:, None] + mean) ** 2 @ law / math.comb(size, 2)
    return [*words, f"n = {size}."], whole, law @ (2 * (given - mean)) ** 2 / size + with_remainder * rest


def u_statistics() -> Iterator[Theorem]:
    U, own, n, rest = sp.Function("U"), word("φ"), word("n"), word("h₂")
    whole = U(word("h"))
    words = "with φ = 2 (E[h | i] − E h) and h₂ = h − E h − (φᵢ + φⱼ)/2"

    def decomposed(factor: int) -> OnSmallCases:
        statement = Step(words, whole - shown("plain mean", word("h")), factor * shown("sum of", own) / n + U(rest))
        return OnSmallCases(statement, partial(_decomposed, factor))

    yield Theorem(
        "Hoeffding's decomposition", decomposed(1), decomposed(2), "The projection already holds the factor 2."
    )

    def variance(*, with_remainder: bool) -> OnSmallCases:
        remainder = int(with_remainder) * 2 * shown("variance", rest) / (n * (n - 1))
        statement = Step(words, shown("variance", whole), shown("variance", own) / n + remainder)
        return OnSmallCases(statement, partial(_variance, with_remainder))

    yield Theorem(
        "variance of a U-statistic",
        variance(with_remainder=True),
        variance(with_remainder=False),
        "The remainder is orthogonal to the projection, and vanishes only in the limit.",
    )
