"""Named theorems of the theory, each beside a plausible wrong form."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from types import MappingProxyType

import sympy as sp

from cadlag.calculus.censoring import censor
from cadlag.calculus.operations import doob_meyer, optional_variation, predictable_variation
from cadlag.expressions.nodes import t
from cadlag.processes.graphs import StateGraph
from cadlag.processes.law import Compensator, Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate, CumulativeHazard
from cadlag.processes.products import ProductIntegral
from cadlag.verification.claims import Equal, IsMartingale, Theorem
from cadlag.verification.finite_theorems import hidden_times, pairs, u_statistics
from cadlag.verification.likelihood_theorems import likelihoods
from cadlag.verification.multistate_theorems import aalen_johansen, markov, scalar_products
from cadlag.verification.regression_theorems import additive, comparisons, completed_times, cox
from cadlag.verification.validation_theorems import out_of_fold_identity, out_of_fold_residual


@lru_cache(maxsize=16)
def catalogue(graph: StateGraph | None = None) -> Mapping[str, Theorem]:
    """The theorems, by name.

    Those on multistate models are stated for the illness–death graph, or for the states and transitions of the graph
    given. On a graph that is too simple, a near miss may hold.
    """
    bare = StateGraph([("well", "ill"), ("well", "dead"), ("ill", "dead")] if graph is None else graph.edges)
    groups = (
        _martingales(),
        _pathwise(),
        _estimators(),
        comparisons(),
        cox(),
        additive(),
        completed_times(),
        likelihoods(),
        out_of_fold_residual(),
        scalar_products(),
        markov(bare),
        aalen_johansen(bare),
        pairs(),
        hidden_times(),
        u_statistics(),
        out_of_fold_identity(),
    )
    return MappingProxyType({theorem.name: theorem for group in groups for theorem in group})


_N = CountingProcess("N")
_Y = AtRisk(_N)
_A = CumulativeHazard("A")
_GENERAL = Law({_N: Compensator(_Y, against=_A)})
_SMOOTH = Law({_N: _Y * sp.Function("alpha")(t)})


def _martingales() -> Iterator[Theorem]:
    N, Y, A, law = _N, _Y, _A, _GENERAL
    Lambda, M = doob_meyer(N, law)
    yield Theorem(
        "Doob–Meyer",
        IsMartingale(N - integral(Y, A), law),
        IsMartingale(N - A, law),
        "The compensator stops when the subject leaves the risk set.",
    )
    yield Theorem(
        "predictable variation",
        IsMartingale(M**2 - (Lambda - integral(Lambda.jump, Lambda)), law),
        IsMartingale(M**2 - Lambda, law),
        "At an atom the jump is a coin toss, with variance ΔΛ (1 − ΔΛ).",
    )
    yield Theorem(
        "predictable variation of a total",
        IsMartingale(total(M) ** 2 - integral(total(Y) * (1 - A.jump), A), law),
        IsMartingale(total(M) ** 2 - total(Lambda) + integral(total(Lambda).jump, total(Lambda)), law),
        "A total is not a simple counting process: at an atom its jump is binomial.",
    )
    marked = CountingProcess("N", marks=(1, 2))
    rivals = Law({marked: {h: Compensator(AtRisk(marked), against=CumulativeHazard(f"A{h}")) for h in (1, 2)}})
    (Lambda1, M1), (Lambda2, M2) = (doob_meyer(part, rivals) for part in marked.components)
    yield Theorem(
        "covariation of two causes",
        IsMartingale(M1 * M2 + integral(Lambda1.jump, Lambda2), rivals),
        IsMartingale(M1 * M2, rivals),
        "At a shared atom one cause excludes the other.",
    )
    crossed = integral(Lambda1.jump, Lambda2) - integral(Lambda1.jump, marked[2]) - integral(Lambda2.jump, marked[1])
    yield Theorem(
        "optional covariation of two integrals",
        Equal(optional_variation(integral(t, M1), integral(1 + t, M2)), integral(t * (1 + t), crossed), rivals),
        Equal(optional_variation(integral(t, M1), integral(1 + t, M2)), 0, rivals),
        "Two causes never jump together, but at a shared atom their martingales do.",
    )
    H = 1 + t + M.left
    yield Theorem(
        "stochastic integral",
        IsMartingale(integral(H, M), law),
        IsMartingale(integral(1 + t + M, M), law),
        "The integrand must be predictable.",
    )
    yield Theorem(
        "isometry",
        IsMartingale(integral(H, M) ** 2 - integral(H**2, predictable_variation(M)), law),
        IsMartingale(integral(H, M) ** 2 - integral(H, predictable_variation(M)), law),
        "The integrand enters squared.",
    )
    mu, theta = sp.symbols("mu theta", positive=True)
    poisson = Law({N: mu})
    yield Theorem(
        "exponential martingale",
        IsMartingale(sp.exp(theta * N - (sp.exp(theta) - 1) * mu * t), poisson),
        IsMartingale(sp.exp(theta * N - theta * mu * t), poisson),
        "A jump multiplies the process by exp(θ), not by 1 + θ.",
    )
    second = N.jump_time(2)
    yield Theorem(
        "optional stopping",
        IsMartingale((N - mu * t).stopped(second), poisson),
        IsMartingale(N.stopped(second) - mu * t, poisson),
        "The compensator must stop too.",
    )
    seen = censor(N, _SMOOTH, by=Covariate("C", values=(0, 1), varying=True))
    yield Theorem(
        "observed compensator",
        IsMartingale(seen.count - integral(seen.at_risk * sp.Function("alpha")(t), t), _SMOOTH),
        IsMartingale(seen.count - _SMOOTH[N], _SMOOTH),
        "The hazard acts only while the subject is observed.",
    )


def _pathwise() -> Iterator[Theorem]:
    N, A, law = _N, _A, _GENERAL
    Lambda, M = doob_meyer(N, law)
    yield Theorem(
        "integration by parts",
        Equal(M**2, 2 * integral(M.left, M) + optional_variation(M), law),
        Equal(M**2, 2 * integral(M.left, M), law),
        "The squared jumps do not vanish.",
    )
    yield Theorem(
        "optional variation",
        Equal(optional_variation(M), N - 2 * integral(Lambda.jump, N) + integral(Lambda.jump, Lambda), law),
        Equal(optional_variation(M), N, law),
        "At an atom the martingale jumps even if the count does not.",
    )
    smooth = CumulativeHazard("A", atoms=False)
    yield Theorem(
        "product integral of a continuous hazard",
        Equal(ProductIntegral(-smooth), sp.exp(-smooth)),
        Equal(ProductIntegral(-A), sp.exp(-A)),
        "An atom contributes 1 − ΔA, not exp(−ΔA).",
    )
    X = N / 2 - A
    yield Theorem(
        "Yor's formula",
        Equal(ProductIntegral(X) * ProductIntegral(N), ProductIntegral(X + N + optional_variation(X, N))),
        Equal(ProductIntegral(X) * ProductIntegral(N), ProductIntegral(X + N)),
        "Common jumps multiply.",
    )


def _estimators() -> Iterator[Theorem]:
    N, Y, A, law = _N, _Y, _A, _GENERAL
    M = total(doob_meyer(N, law)[1])
    J = total(Y) / total(Y)
    A_hat, A_star = integral(1 / total(Y), total(N)).named("Â"), integral(J, A).named("A*")
    S_hat, S_star = ProductIntegral(-A_hat).named("Ŝ"), ProductIntegral(-A_star).named("S*")
    yield Theorem(
        "Nelson–Aalen error",
        IsMartingale(A_hat - A_star, law),
        IsMartingale(A_hat - A, law),
        "An empty risk set tells nothing of the hazard.",
    )
    yield Theorem(
        "Nelson–Aalen variance",
        IsMartingale((A_hat - A_star) ** 2 - integral((1 - A.jump) / total(Y), A), law),
        IsMartingale((A_hat - A_star) ** 2 - integral(1 / total(Y) ** 2, total(N)), law),
        "The sum of d/Y² is unbiased only without atoms.",
    )
    kaplan_meier = ProductIntegral(-total(integral(1 / total(Y), N)))
    yield Theorem(
        "Kaplan–Meier as a product integral",
        Equal(kaplan_meier, S_hat, law),
        Equal(kaplan_meier, S_star, law),
        "The product over the true hazard is the target S*, not the estimator.",
    )
    yield Theorem(
        "Kaplan–Meier error",
        Equal(S_hat / S_star - 1, -integral(S_hat.left / S_star * J / total(Y), M), law),
        Equal(S_hat / S_star - 1, -integral(S_hat.left / S_star, M), law),
        "The martingale of the counts must be divided by the number at risk.",
    )
    weight = (S_hat.left / S_star) ** 2 / total(Y)
    yield Theorem(
        "Greenwood",
        IsMartingale((S_hat / S_star - 1) ** 2 - integral(weight * (1 - A.jump), A), law),
        IsMartingale((S_hat / S_star - 1) ** 2 - integral(weight, A), law),
        "Ties bring the binomial factor 1 − ΔA.",
    )
    G = Covariate("G", values=(0, 1))
    first, second = total(G * Y) / total(Y), total((1 - G) * Y) / total(Y)
    score = total(integral(G - first, N)).named("Z")
    yield Theorem(
        "log-rank variance",
        IsMartingale(score**2 - integral(first * second, total(N)), _SMOOTH),
        IsMartingale(score**2 - integral(first * (1 - second), total(N)), _SMOOTH),
        "1 − Y₂/Y is Y₁/Y again, which is not symmetric in the groups.",
    )
    yield Theorem(
        "log-rank variance with ties",
        IsMartingale(score**2 - integral(first * second * (total(Y) - total(N).jump) / (total(Y) - 1), total(N)), law),
        IsMartingale(score**2 - integral(first * second, total(N)), law),
        "Tied events are drawn from the risk set without replacement.",
    )
