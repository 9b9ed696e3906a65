"""The processes, laws and small data sets that the tests share."""

import sympy as sp

import cadlag as cl
from cadlag import t, total

N = cl.CountingProcess("N")
Y = cl.AtRisk(N)
O = cl.AtRisk()  # noqa: E741
A = cl.CumulativeHazard("A")
G = cl.Covariate("G", values=(0, 1))
Z = cl.Covariate("Z")
alpha = sp.Function("alpha")
mu, theta = sp.symbols("mu theta", positive=True)
beta = sp.Symbol("beta", real=True)

smooth = cl.Law({N: Y * alpha(t)})
general = cl.Law({N: cl.Compensator(Y, against=A)})
poisson = cl.Law({N: mu})

CAUSES = cl.CountingProcess("N", marks=(1, 2))
N1, N2 = CAUSES.components
A1, A2 = cl.CumulativeHazard("A1"), cl.CumulativeHazard("A2")
ALIVE = cl.AtRisk(CAUSES)
competing = cl.Law({N1: cl.Compensator(ALIVE, against=A1), N2: cl.Compensator(ALIVE, against=A2)})

A_hat = cl.integral(1 / total(Y), total(N)).named("Â")
S_hat = cl.ProductIntegral(-A_hat).named("Ŝ")

FIVE = cl.EventHistory.from_frame({"time": [3, 1, 6, 2, 5], "event": [1, 1, 0, 0, 1], "G": [1, 0, 1, 1, 0]})
TIED = cl.EventHistory.from_frame({"time": [2, 1, 1, 3, 1, 2], "event": [1, 1, 0, 0, 1, 1]})

EDGES = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
ILLNESS = cl.StateGraph(EDGES)
FOUR_ROWS = {
    "id": [1, 1, 2, 3, 3, 4],
    "start": [0, 2, 0, 0, 1, 0],
    "stop": [2, 4, 3, 1, 5, 5],
    "source": ["well", "ill", "well", "well", "ill", "well"],
    "target": ["ill", "dead", "dead", "ill", "censored", "censored"],
}
FOUR = cl.EventHistory.from_transitions(FOUR_ROWS)


def illness_death(*hazards):
    return cl.StateGraph(dict(zip(EDGES, hazards, strict=True)))


def markov(graph, start=0):
    return cl.ProductIntegral(graph.intensity_measure, start)


def aalen_johansen(graph):
    hazards = {e: cl.integral(1 / total(graph.at_risk[e[0]]), total(graph.counts[e])) for e in graph.edges}
    return cl.ProductIntegral(graph.matrix(hazards))
