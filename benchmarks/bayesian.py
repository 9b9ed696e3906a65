"""How often 95% credible intervals and bands hold the truth. A number on the command line multiplies the samples."""

import sys
from functools import partial

import numpy as np
from coverage_of import measured, parameter, point, too_bold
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


def states(kind, rng):
    """150 subjects. The prior has the rate 1 for every transition, which is two to ten times the truth."""
    history = cl.simulate(GRAPH, n=150, until=3, censoring=stats.uniform(0, 8), seed=rng)
    fit = models.BayesianMultistate(GRAPH, kind(t, 1)).fit(history, draws=500, until=3, seed=rng)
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
    naive = models.AcceleratedFailureTime("x + z", distribution="lognormal").fit(data)
    yield "naive", parameter(naive, "x", EFFECT) | {"std_error": naive.std_errors["x"]}


CASES = {
    "beta process": (partial(states, models.BetaProcess), 300),
    "gamma process": (partial(states, models.GammaProcess), 300),
    "right-censored": (partial(instrumented, False), 100),
    "interval-censored": (partial(instrumented, True), 100),
}


def main(factor):
    failed = []
    for name, (case, count) in CASES.items():
        table = measured(case, range(count := round(count * factor)))
        failed += [name] * bool(too_bold(table.drop("naive", errors="ignore"), count).any())
        print(f"{name}, {count} samples", table.round(3).to_string(), sep="\n", flush=True)
    return ", ".join(failed) or 0


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 1))
