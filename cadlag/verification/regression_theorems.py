"""The theorems on hazards that differ between subjects: excess mortality, tests and regression."""

from collections.abc import Iterator

import sympy as sp

from cadlag.expressions.nodes import t
from cadlag.processes.law import Compensator, Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate, CumulativeHazard
from cadlag.processes.products import ProductIntegral
from cadlag.verification.claims import Equal, IsMartingale, Theorem

_N, _G = CountingProcess("N"), Covariate("G", values=(0, 1))
_Y, _ALPHA, _GAMMA = AtRisk(_N), sp.Function("alpha")(t), sp.Function("gamma")(t)


def comparisons() -> Iterator[Theorem]:
    N, Y, G, alpha = _N, _Y, _G, _ALPHA
    A_hat, J = integral(1 / total(Y), total(N)).named("Â"), total(Y) / total(Y)
    background = integral(total(Y * G) / total(Y), t).named("B")
    excess = Law({N: Y * (alpha + G)})
    yield Theorem(
        "excess hazard",
        IsMartingale(A_hat - background - integral(J * alpha, t), excess),
        IsMartingale(A_hat - integral(J * alpha, t), excess),
        "Nelson–Aalen counts the deaths from the known hazard too.",
    )
    S_hat = ProductIntegral(-A_hat).named("Ŝ")
    yield Theorem(
        "corrected survival",
        Equal(ProductIntegral(background - A_hat), S_hat / sp.exp(-background), excess),
        Equal(ProductIntegral(background - A_hat), S_hat + 1 - sp.exp(-background), excess),
        "Hazards add, so survival is divided by that of the background.",
    )
    law, K = Law({N: Y * alpha}), total(Y) * t
    Z = integral(K, A_hat - integral(J * alpha, t)).named("Z")
    yield Theorem(
        "one-sample variance",
        IsMartingale(Z**2 - integral(K**2 / total(Y) * alpha, t), law),
        IsMartingale(Z**2 - integral(K * alpha, t), law),
        "The expected count is the variance only if the weight is the number at risk.",
    )
    own, observed = integral(1 / total(G * Y), total(G * N)).named("Â₁"), total(G * N)
    contrast = integral(total(G * Y), own - A_hat)
    yield Theorem(
        "observed less expected",
        Equal(contrast, observed - integral(total(G * Y), A_hat), law),
        Equal(contrast, observed - total(N) / 2, law),
        "Each event is shared out by the risk sets of its time, not evenly.",
    )


def cox() -> Iterator[Theorem]:
    N, G, alpha, beta = _N, _G, _ALPHA, sp.Symbol("beta", real=True)
    Y, risk = _Y, _Y * sp.exp(beta * G)
    law, size = Law({N: risk * alpha}), total(risk)
    mean = (total(risk * G) / size).named("E")
    U = total(integral(G - mean, N)).named("U")
    yield Theorem(
        "Cox score",
        IsMartingale(U, law),
        IsMartingale(total(integral(G - total(Y * G) / total(Y), N)), law),
        "The mean over the risk set is weighted by the relative risks.",
    )
    yield Theorem(
        "Cox information",
        IsMartingale(U**2 - integral(total(risk * G**2) / size - mean**2, total(N)), law),
        IsMartingale(U**2 - integral(total(risk * G**2) / size, total(N)), law),
        "Each event brings the variance of the covariate in its risk set, not its second moment.",
    )
    W = (integral(1 / size, total(N)) - integral(size / size * alpha, t)).named("W")
    c = sp.Symbol("c", real=True)  # the claim holds for every c, so it gives both ⟨W⟩ and ⟨W, U⟩ = 0
    yield Theorem(
        "Breslow error",
        IsMartingale(W * (W + c * U) - integral(alpha / size, t), law),
        IsMartingale(W * (W + c * U) - integral(alpha / total(Y), t), law),
        "The risk set counts each subject by its relative risk.",
    )
    H = Covariate("H", values=(0, 1))
    yield Theorem(
        "Arjas",
        IsMartingale(total(H * N) - integral(total(H * risk) / size, total(N)), law),
        IsMartingale(total(H * N) - integral(total(H * risk) / total(Y), total(N)), law),
        "A group's share of an event is its part of the summed relative risks, so the shares add up to 1.",
    )


def additive() -> Iterator[Theorem]:
    N, Y, G, alpha, gamma = _N, _Y, _G, _ALPHA, _GAMMA
    law = Law({N: Y * (alpha + gamma * G)})
    determinant = (total(Y) * total(Y * G**2) - total(Y * G) ** 2).named("D")
    slope = total(integral((total(Y) * G - total(Y * G)) / determinant, N)).named("B̂")
    yield Theorem(
        "Aalen's least squares",
        IsMartingale(slope - integral(determinant / determinant * gamma, t), law),
        IsMartingale(slope - integral(total(Y) / total(Y) * gamma, t), law),
        "The estimator stops once the design loses rank, though some may still be at risk.",
    )


def completed_times() -> Iterator[Theorem]:
    """With μ the mean of T, the mean beyond t is (μ − ∫ s dF)/S. The indicator C censors it, as does S = 0."""
    N, A, mu = _N, CumulativeHazard("A"), sp.Symbol("mu", positive=True)
    law, S = Law({N: Compensator(1 - N.left, against=A)}), ProductIntegral(-A).named("S")
    beyond = ((mu - integral(t * S.left, A)) / S).named("m")
    C = Covariate("C", values=(0, 1), varying=True) * (S.left / S.left)
    yield Theorem(
        "Buckley–James response",
        IsMartingale(integral(C, integral(t, N) + (1 - N) * beyond), law),
        IsMartingale(integral(C, integral(t, N) + (1 - N) * mu), law),
        "A censored time is replaced by the mean beyond it, not by the mean of all.",
    )
