"""For each law of the zoo: true values, how to sample it, and a subject's mean number of events, derived by hand."""

import math

import numpy as np
from scipy.linalg import expm
from scipy.special import i0

from cadlag import zoo


def _hawkes_mean(mu, a, b, end):
    """The mean intensity m solves m′ = b μ − (b − a) m, and the count is its integral."""
    size = len(mu)
    system = np.zeros((2 * size + 1, 2 * size + 1))
    system[:size, :size], system[:size, -1], system[size:-1, :size] = (
        a - b * np.eye(size),
        b * np.array(mu),
        np.eye(size),
    )
    return (expm(system * end) @ [*mu, *[0] * size, 1])[size:-1].sum()


def _self_correcting(counts):
    """With mu = a = 1, E exp(N(t)) = 1 + (e − 1)(exp(t) − 1)."""
    return np.exp(counts)


EXCITATION = np.array([[0.5, 0.6], [0.8, 0.4]])
# name: (law, params, subjects, end, mean, and the function of the count that has this mean)
CASES = {
    "poisson": (zoo.poisson(), {"mu": 2}, 30, 3, 6),
    "inhomogeneous": (zoo.inhomogeneous(2), {"mu": 1, "a": 0.6, "b": -0.8}, 40, 4, 4 * i0(1)),
    # The renewal function is t/m + (E X² − 2m²)/(2m²), to within 1e-6 by t = 6.
    "renewal": (zoo.renewal(), {"shape": 2, "scale": 1}, 40, 6, 6 / math.gamma(1.5) + 2 / math.pi - 1),
    "marked": (zoo.marked(), {"mu_1": 1, "mu_2": 0.5}, 40, 4, 6),
    "hawkes": (zoo.hawkes(), {"mu": 0.5, "a": 0.8, "b": 1.6}, 30, 20, _hawkes_mean([0.5], 0.8, 1.6, 20)),
    "mutually_exciting": (
        zoo.mutually_exciting(),
        {"mu_1": 0.3, "mu_2": 0.2, "b": 2} | {f"a_{h + 1}_{k + 1}": x for (h, k), x in np.ndenumerate(EXCITATION)},
        *(60, 20, _hawkes_mean([0.3, 0.2], EXCITATION, 2, 20)),
    ),
    "self_correcting": (
        zoo.self_correcting(),
        {"mu": 1, "a": 1},
        60,
        4,
        1 + (math.e - 1) * math.expm1(4),
        _self_correcting,
    ),
    # The k-th event comes by time 2.5 if k exponentials sum to less than 2.5 − k.
    "refractory": (zoo.refractory(1), {"mu": 2}, 100, 2.5, 1 - math.exp(-3) + 1 - 2 * math.exp(-1)),
    "cox": (zoo.cox(), {"mu": 1, "theta": 0.5}, 150, 2, 4 * 1.5, lambda counts: counts * (counts - 1)),
    "markov_modulated": (zoo.markov_modulated(), {"mu": 0.5, "extra": 4.5, "up": 0.25, "down": 0.5}, 25, 12, 24),
    "cluster": (zoo.cluster(), {"mu": 0.5, "offspring": 2, "b": 2}, 30, 6, 3 + 6 + math.expm1(-12) / 2),
    "exponential": (zoo.exponential(), {"rate": 0.5}, 200, 2, 1 - math.exp(-1)),
    "weibull": (zoo.weibull(), {"shape": 1.5, "scale": 2}, 200, 3, 1 - math.exp(-(1.5**1.5))),
    "gompertz": (zoo.gompertz(), {"rate": 0.1, "growth": 0.5}, 200, 4, 1 - math.exp(-0.2 * math.expm1(2))),
    "piecewise_constant": (
        zoo.piecewise_constant([1, 2]),
        {"rate_1": 0.2, "rate_2": 0.6, "rate_3": 0.3},
        200,
        4,
        1 - math.exp(-1.4),
    ),
}
