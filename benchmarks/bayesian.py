"""How often 95% credible intervals and bands hold the truth."""

import sys
from functools import partial

import numpy as np
from coverage_of import main, naive, parameter, point
from scipy import linalg, stats

import cadlag as cl
from cadlag import models, t

GRAPH = cl.StateGraph({("well", "ill"): 0.5, ("ill", "well"): 0.3, ("well", "dead"): 0.1, ("ill", "dead"): 0.5})
RATES = np.array([[-0.6, 0.5, 0.1], [0.3, -0.8, 0.5], [0, 0, 0]])
TIMES = np.linspace(0.5, 3, 251)
TRUTH = linalg.expm(TIMES[:, None, None] * RATES)[:, 0]
EFFECT = 0.5


def band(curve, truth):
    lower, upper = curve.band(TIMES)
    return {"covers": ((lower <= truth) & (truth <= upper)).all()}


def states(kind, weight, rng):
    """150 subjects. The prior has the rate 1 for every transition, which is two to ten times the truth."""
    history = cl.simulate(GRAPH, n=150, until=3, censoring=stats.uniform(0, 8), seed=rng)
    fit = models.BayesianMultistate(GRAPH, kind(t, weight)).fit(history, draws=500, until=3, seed=rng)
    for k, (state, curve) in enumerate(fit.occupation().items()):
        yield f"{state} at 2", point(curve, 2, linalg.expm(2 * RATES)[0, k])
        yield f"{state}, band", band(curve, TRUTH[:, k])
    hazard = fit.cumulative["well", "ill"]
    yield "hazard at 2", point(hazard, 2, 1)
    yield "hazard, band", band(hazard, 0.5 * TIMES)


def instrumented(is_hidden, rng):
    """500 subjects, with an error correlation of −0.58. Either 30% are censored, or there are four visits."""
    g, z, u, first, second = rng.normal(size=(5, 500))
    x = 0.5 * g + 0.5 * z + 0.7 * (u + first)
    time, columns = np.exp(1 + EFFECT * x - 0.3 * z - 0.7 * u + 0.5 * second), {"x": x, "g": g, "z": z}
    if is_hidden:
        visits = np.column_stack([np.zeros(500), rng.uniform(0.5, 2.5, (500, 4)).cumsum(axis=1), np.full(500, np.inf)])
        rows, after = np.arange(500), (visits < time[:, None]).sum(axis=1)
        data = cl.IntervalData.from_frame(columns | {"left": visits[rows, after - 1], "right": visits[rows, after]})
    else:
        end = rng.lognormal(1.7, 1, 500)
        data = cl.EventHistory.from_frame(columns | {"time": np.minimum(time, end), "event": time <= end})
    fit = models.BayesianIV("x", "g", "z").fit(data, chains=2, draws=300, warmup=80, seed=rng)
    yield "effect", parameter(fit, "x", EFFECT) | {"std_error": fit.std_errors["x"]}
    confounded = models.AcceleratedFailureTime("x + z", distribution="lognormal").fit(data)
    yield "naive", naive(parameter(confounded, "x", EFFECT))


CASES = {
    "beta process, c = 0.1": partial(states, models.BetaProcess, 0.1),
    "beta process, c = 1": partial(states, models.BetaProcess, 1),
    "gamma process, c = 1": partial(states, models.GammaProcess, 1),
    "right-censored": partial(instrumented, False),
    "interval-censored": partial(instrumented, True),
}


if __name__ == "__main__":
    sys.exit(main(CASES, 300, documented=[name for name in CASES if "beta" in name]))
