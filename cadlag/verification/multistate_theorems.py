"""The theorems on product integrals and multistate models, stated for any graph."""

from collections.abc import Iterator
from typing import Any

import sympy as sp

from cadlag.calculus.solving import duhamel, volterra
from cadlag.expressions.limits import start
from cadlag.expressions.nodes import t
from cadlag.processes.graphs import StateGraph
from cadlag.processes.law import Compensator, Law
from cadlag.processes.matrices import MatrixProcess
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import CountingProcess, CumulativeHazard
from cadlag.processes.products import ProductIntegral
from cadlag.renewal.kernel import MarkovRenewalKernel
from cadlag.verification.claims import Equal, IsMartingale, Theorem


def scalar_products() -> Iterator[Theorem]:
    N, A = CountingProcess("N"), CumulativeHazard("A")
    S = ProductIntegral(-A).named("S")
    yield Theorem(
        "Cox's lemma",
        Equal(S, ProductIntegral(integral(1 / S.left, S))),
        Equal(S.left, ProductIntegral(integral(1 / S.left, S))),
        "The product over (0, t] of the hazard −dS/S₋ is P(T > t), not P(T ≥ t).",
    )
    lifetime = Law({N: Compensator(1 - N.left, against=A)})
    yield Theorem(
        "Jacod's representation",
        IsMartingale((1 - N) / S, lifetime),
        IsMartingale((1 - N) / sp.exp(-A), lifetime),
        "The survival function of a hazard with atoms is its product integral, not exp(−A).",
    )
    U, W = N / 2 + t, N - A
    P = ProductIntegral(U).named("P")
    yield Theorem(
        "Volterra solution",
        Equal(volterra(U, W, initial=1), P + P * integral(1 / P, W)),
        Equal(volterra(U, W, initial=1), W + P * integral(1 / P, W)),
        "The first term is the start carried forward, not W.",
    )


def markov(graph: StateGraph) -> Iterator[Theorem]:
    A, identity = graph.intensity_measure, sp.eye(len(graph.states))
    P: Any = ProductIntegral(A).named("P")
    yield Theorem(
        "forward equation",
        Equal(P, identity + integral(P.left, A)),
        Equal(P, identity + integral(P, A)),
        "A jump acts on the product before it.",
    )
    yield Theorem(
        "backward equation",
        Equal(P, identity + volterra(A, A)),
        Equal(P, identity + integral(P.left.T, A.T).T),
        "dA(s) is followed by the product after s, not by the product before it.",
    )
    yield Theorem(
        "Chapman–Kolmogorov",
        Equal(P, P.stopped(1) @ ProductIntegral(A, start=1)),
        Equal(P, ProductIntegral(A, start=1) @ P.stopped(1)),
        "Matrices do not commute: the earlier interval stands on the left.",
    )
    yield Theorem(
        "inverse of a product integral",
        Equal(P @ P.inverse(), identity),
        Equal(P @ ProductIntegral(-A), identity),
        "1 − ΔA inverts 1 + ΔA only to first order, and the factors must come in the opposite order.",
    )
    rates = {edge: sp.Integer(k + 1) / 2 for k, edge in enumerate(graph.edges)}
    ageing = dict.fromkeys(graph.edges[-1:], t / (1 + t))
    constant, changing = StateGraph(rates), StateGraph(rates | ageing)
    yield Theorem(
        "exponential kernel",
        Equal(MarkovRenewalKernel.from_hazards(constant).R, ProductIntegral(constant.intensity_measure)),
        Equal(MarkovRenewalKernel.from_hazards(changing).R, ProductIntegral(changing.intensity_measure)),
        "A hazard that changes is read on the sojourn clock by the one, and on the calendar by the other.",
    )


def aalen_johansen(graph: StateGraph) -> Iterator[Theorem]:
    N, Y, law, size = graph.counts, graph.at_risk, graph.law, len(graph.states)
    hazards = {edge: integral(1 / total(Y[edge[0]]), total(N[edge])) for edge in graph.edges}
    A_hat, A = graph.matrix(hazards).named("Â"), graph.intensity_measure
    P_hat, P = ProductIntegral(A_hat).named("P̂"), ProductIntegral(A).named("P")
    yield Theorem(
        "Duhamel",
        Equal(P_hat - P, duhamel(P_hat, P), law),
        Equal(P_hat - P, P.derivative(A_hat - A), law),
        "With P on both sides the integral is the derivative, which is right only to first order.",
    )
    yield Theorem(
        "stochastic rows",
        Equal(P_hat @ sp.ones(size, 1), sp.ones(size, 1), law),
        Equal(sp.ones(1, size) @ P_hat, sp.ones(1, size), law),
        "The rows sum to 1, and the columns need not.",
    )
    targets = {(h, j): integral(total(Y[h]) / total(Y[h]), graph.hazards[h, j]) for h, j in graph.edges}
    P_star = ProductIntegral(graph.matrix(targets).named("A*")).named("P*")
    yield Theorem(
        "Aalen–Johansen error",
        IsMartingale(P_hat @ P_star.inverse() - sp.eye(size), law),
        IsMartingale(P_hat - P_star, law),
        "The error itself is carried on by later transitions, so it has mean 0 at best, and is no martingale.",
    )
    inside = graph.in_state
    complete = Law({N[e]: Compensator(inside[e[0]].left, against=graph.hazards[e]) for e in graph.edges})
    seen = ProductIntegral(graph.matrix({e: integral(1 / total(inside[e[0]].left), total(n)) for e, n in N.items()}))
    counts = total(MatrixProcess(list(inside.values()), graph.states)).named("Y(t+)")
    first = MatrixProcess(counts(t).applyfunc(start), graph.states).named("Y(0+)")
    yield Theorem(
        "state counts",
        Equal(counts, first @ seen.named("P̂"), complete),
        Equal(total(MatrixProcess(list(Y.values()), graph.states)).named("Y"), first @ P_hat.left, law),
        "Censoring and late entry change the risk sets without a transition.",
    )
    origin = graph.edges[0][0]
    exits = {edge: hazard for edge, hazard in hazards.items() if edge[0] == origin}
    competing: Any = ProductIntegral(graph.matrix(exits)).named("P̂")
    S_hat = ProductIntegral(-integral(1 / total(Y[origin]), total(sum(N[edge] for edge in exits)))).named("Ŝ")
    yield Theorem(
        "Aalen–Johansen reduces to Kaplan–Meier",
        Equal(competing[origin, origin], S_hat, law),
        Equal(competing[origin, origin], sp.Mul(*(ProductIntegral(-hazard)(t) for hazard in exits.values())), law),
        "Tied causes share one factor, so the curves of the single causes do not multiply to it.",
    )
    first_exit = graph.edges[0]
    yield Theorem(
        "cumulative incidence",
        Equal(competing[first_exit], integral(competing[origin, origin].left, exits[first_exit]), law),
        Equal(competing[first_exit], integral(competing[origin, origin], exits[first_exit]), law),
        "An exit is open to those who were free of all causes just before it.",
    )
    yield Theorem(
        "incidences sum to one",
        Equal(S_hat + sum(integral(S_hat.left, hazard) for hazard in exits.values()), 1, law),
        Equal(S_hat + sum(1 - ProductIntegral(-hazard) for hazard in exits.values()), 1, law),
        "One less the Kaplan–Meier curve of a cause overstates its incidence.",
    )
