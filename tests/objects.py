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
