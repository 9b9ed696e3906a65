"""Common laws, each a few lines of the public language. Read them as examples, or simulate and fit them.

Each function names its parameters as sympy symbols, so ``params`` may give them by name.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import sympy as sp

from cadlag.calculus.projection import project
from cadlag.expressions.nodes import t
from cadlag.filtrations.filtration import Filtration
from cadlag.processes.graphs import StateGraph
from cadlag.processes.law import Law
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate

__all__ = [
    "cluster",
    "cox",
    "exponential",
    "gompertz",
    "hawkes",
    "inhomogeneous",
    "marked",
    "markov_modulated",
    "mutually_exciting",
    "piecewise_constant",
    "poisson",
    "refractory",
    "renewal",
    "self_correcting",
    "weibull",
]

_N = CountingProcess("N")
_Y = AtRisk(_N)


def _positive(names: str) -> Any:
    return sp.symbols(names, positive=True)


def poisson() -> Law:
    """λ = mu."""
    return Law({_N: _positive("mu")})


def inhomogeneous(period: float = 1) -> Law:
    """λ = mu · exp(a sin(2πt/period) + b cos(2πt/period)): a Poisson process with seasons."""
    a, b = sp.symbols("a b", real=True)
    angle = 2 * sp.pi * t / period
    return Law({_N: _positive("mu") * sp.exp(a * sp.sin(angle) + b * sp.cos(angle))})


def renewal() -> Law:
    """λ = (shape/scale) (age/scale)^(shape − 1): independent Weibull gaps."""
    shape, scale = _positive("shape scale")
    return Law({_N: shape / scale * (_N.age / scale) ** (shape - 1)})


def marked(marks: Sequence[Any] = (1, 2)) -> Law:
    """λ_h = mu_h for each mark h: a Poisson process whose events have independent marks."""
    return Law({CountingProcess("N", marks=marks): {h: sp.Symbol(f"mu_{h}", positive=True) for h in marks}})


def hawkes() -> Law:
    """λ = mu + Σ a exp(−b (t − s)) over the earlier events s. It is stable if a < b."""
    mu, a, b = _positive("mu a b")
    return Law({_N: mu + _N.convolve(a * sp.exp(-b * t))})


def mutually_exciting(marks: Sequence[Any] = (1, 2)) -> Law:
    """λ_h = mu_h + Σ a_h_k exp(−b (t − s)) over the earlier events s of each mark k."""
    N, decay = CountingProcess("N", marks=marks), sp.exp(-_positive("b") * t)
    excited = {h: sum(N[k].convolve(sp.Symbol(f"a_{h}_{k}", positive=True) * decay) for k in marks) for h in marks}
    return Law({N: {h: sp.Symbol(f"mu_{h}", positive=True) + excited[h] for h in marks}})


def self_correcting() -> Law:
    """λ = exp(mu t − a N₋): pressure builds with time, and each event releases some."""
    mu, a = _positive("mu a")
    return Law({_N: sp.exp(mu * t - a * _N.left)})


def refractory(dead_time: float = 1) -> Law:
    """λ = mu, except for the dead time after each event, and after time 0."""
    return Law({_N: _positive("mu") * sp.Piecewise((1, _N.age > dead_time), (0, True))})


def cox() -> Law:
    """λ = W mu, where W is latent and gamma with mean 1 and variance theta: the simplest Cox process.

    This is not Cox's regression, whose intensity is ``Y * alpha(t) * exp(beta * Z)``.
    """
    from sympy.stats import Gamma

    mu, theta = _positive("mu theta")
    return Law({_N: Gamma("W", 1 / theta, theta) * mu})


def markov_modulated() -> Law:
    """A hidden stationary chain goes from calm to busy at the rate up, and back at the rate down.

    The intensity is mu while it is calm and mu + extra while it is busy. This is the law of the events alone.
    """
    mu, extra, up, down = _positive("mu extra up down")
    chain = StateGraph({("calm", "busy"): up, ("busy", "calm"): down})
    return project(chain | {_N: mu + extra * chain.in_state["busy"].left}, onto=Filtration(_N, AtRisk()))


def cluster() -> Law:
    """Parents come at the rate mu. Each has a Poisson number of offspring, with that mean, after delays of rate b."""
    mu, offspring, b = _positive("mu offspring b")
    parent, child = CountingProcess("parent"), CountingProcess("offspring")
    return Law({parent: mu, child: parent.convolve(offspring * b * sp.exp(-b * t))})


def _hazard(baseline: Any, covariates: Sequence[str]) -> Law:
    names = [covariates] if isinstance(covariates, str) else covariates
    return Law({_N: _Y * baseline * sp.exp(sum(sp.Symbol(f"beta_{x}", real=True) * Covariate(x) for x in names))})


def exponential(covariates: Sequence[str] = ()) -> Law:
    """One event, with the hazard rate. In this and the next three, each covariate z multiplies it by exp(beta_z z)."""
    return _hazard(_positive("rate"), covariates)


def weibull(covariates: Sequence[str] = ()) -> Law:
    """One event, with the hazard (shape/scale) (t/scale)^(shape − 1)."""
    shape, scale = _positive("shape scale")
    return _hazard(shape / scale * (t / scale) ** (shape - 1), covariates)


def gompertz(covariates: Sequence[str] = ()) -> Law:
    """One event, with the hazard rate · exp(growth t)."""
    return _hazard(_positive("rate") * sp.exp(sp.Symbol("growth", real=True) * t), covariates)


def piecewise_constant(breaks: Sequence[float], covariates: Sequence[str] = ()) -> Law:
    """One event, with the hazard rate_1 up to and at the first break, rate_2 up to the second, and so on."""
    if not all(earlier < later for earlier, later in pairwise([0, *breaks])):
        raise ValueError(f"The breaks must be positive and increasing, and got {breaks!r}.")
    rates = _positive(f"rate_1:{len(breaks) + 2}")
    return _hazard(sp.Piecewise(*zip(rates, [*(t <= time for time in breaks), True], strict=True)), covariates)
