"""Slow computations from the definitions, in plain numpy and scipy."""

import itertools

import numpy as np
from scipy.integrate import quad
from scipy.optimize import minimize


def jacod(intensity, times, until, breaks=lambda past: (), entry=0):
    """The log-likelihood of one path, for intensity(u, earlier_times)."""
    times = np.asarray(times, float)
    whole = sum(np.log(intensity(u, times[:i])) for i, u in enumerate(times))
    for i, (low, high) in enumerate(itertools.pairwise([entry, *times, until])):
        cuts = sorted({low, high, *(x for x in breaks(times[:i]) if low < x < high)})
        whole -= sum(quad(intensity, a, b, (times[:i],), epsabs=1e-11)[0] for a, b in itertools.pairwise(cuts))
    return whole


def slopes(function, at, step=1e-4):
    """Central differences, with the variable as the first axis."""
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))])


def maximum(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 10_000}
    return minimize(lambda x: -function(x), start, method="Nelder-Mead", options=options).x
