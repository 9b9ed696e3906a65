"""The theorems on Jacod's likelihood, each beside a plausible wrong form."""

from collections.abc import Iterator

import sympy as sp

from cadlag.calculus.likelihood import information, likelihood_ratio, log_likelihood, score
from cadlag.expressions.nodes import t
from cadlag.processes.law import Compensator, Law
from cadlag.processes.operations import integral
from cadlag.processes.primitives import AtRisk, CountingProcess, CumulativeHazard
from cadlag.verification.claims import Equal, IsMartingale, Theorem


def likelihoods() -> Iterator[Theorem]:
    N, A, theta = CountingProcess("N"), CumulativeHazard("A"), sp.Symbol("theta", positive=True)
    Y = AtRisk(N)
    old, new = Law({N: 1}), Law({N: theta / (1 + N.left)})
    L = likelihood_ratio(new, old)
    yield Theorem(
        "likelihood ratio",
        IsMartingale(L, old),
        IsMartingale(L, new),
        "dQ/dP is a martingale under P, the law below the line.",
    )
    yield Theorem(
        "Jacod's formula",
        Equal(L, sp.exp(log_likelihood(new)(t) - log_likelihood(old)(t)), old),
        Equal(L, sp.exp(integral(sp.log(theta / (1 + N.left)), N)), old),
        "The stretches with no event count too.",
    )
    yield Theorem(
        "change of compensator",
        IsMartingale(L * (N - new[N](t)), old),
        IsMartingale(L * (N - old[N](t)), old),
        "X is a martingale under Q when L X is one under P, and under Q the count has Q's compensator.",
    )
    tied, halved = Law({N: Compensator(Y, against=A)}), Law({N: Compensator(Y / 2, against=A)})
    yield Theorem(
        "likelihood ratio with atoms",
        IsMartingale(likelihood_ratio(halved, tied), tied),
        IsMartingale(sp.exp(integral(Y, A) / 2) / 2**N, tied),
        "An atom with no jump contributes (1 − ΔΓ)/(1 − ΔΛ), not an exponential.",
    )
    law = Law({N: 1 + theta**2 * N.left / (1 + N.left)})
    U = score(law, theta)
    yield Theorem(
        "score",
        IsMartingale(U, law),
        IsMartingale(U(t), Law({N: 1})),
        "The score has mean 0 only at the true value of the parameter.",
    )
    yield Theorem(
        "information identity",
        IsMartingale(U**2 - information(law, theta), law),
        IsMartingale(U**2 + information(law, theta), law),
        "The information is minus the second derivative.",
    )
