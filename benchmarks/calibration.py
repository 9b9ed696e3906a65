"""Do derived standard errors match the spread of the estimates, and does simulation keep its error rate?

Each sample has 200 subjects, censored at the rate 0.5. They have two competing causes of constant hazards 0.6 and 0.4,
or move between three states at the RATES.
"""

import math
import sys

import numpy as np
import pandas as pd
import sympy as sp
from scipy.linalg import expm

import cadlag as cl
from cadlag import integral, models, t, total

REPLICATIONS, SUBJECTS, TIME = 2000, 200, 1.0

N = cl.CountingProcess("N", marks=(1, 2))
Y = cl.AtRisk(N)
LAW = cl.Law({N: {k: cl.Compensator(Y, against=cl.CumulativeHazard(f"A{k}")) for k in (1, 2)}})
HAZARD = integral(1 / total(Y), total(N))
SURVIVAL = cl.ProductIntegral(-HAZARD)
#: Each estimator, with its true value at TIME.
ESTIMATORS = {
    "cumulative hazard": (HAZARD, 1),
    "survival": (SURVIVAL, math.exp(-1)),
    "log odds of failure": (sp.log(1 / SURVIVAL - 1), math.log(math.e - 1)),
    "restricted mean": (integral(SURVIVAL, t), 1 - math.exp(-1)),
    "cumulative incidence": (integral(SURVIVAL.left / total(Y), total(N[1])), 0.6 * (1 - math.exp(-1))),
}
RATES = {(0, 1): 0.8, (0, 2): 0.2, (1, 0): 0.5, (1, 2): 0.6}


def sample(rng):
    death, censoring = rng.exponential(1, SUBJECTS), rng.exponential(2, SUBJECTS)
    cause = np.where(death <= censoring, rng.choice([1, 2], SUBJECTS, p=[0.6, 0.4]), 0)
    return cl.EventHistory.from_frame({"time": np.minimum(death, censoring), "event": cause})


def paths(rng):
    """The same censoring, on a graph with recovery. A third of the subjects start ill."""
    rows = []
    for subject in range(SUBJECTS):
        state, now, end = int(rng.random() < 1 / 3), 0.0, rng.exponential(2)
        while state != 2 and now < end:
            waits = {j: rng.exponential(1 / rate) for (h, j), rate in RATES.items() if h == state}
            target = min(waits, key=waits.get)
            stop = min(now + waits[target], end)
            rows.append((subject, now, stop, state, target if stop < end else state))
            state, now = target, stop
    return cl.EventHistory.from_transitions(pd.DataFrame(rows, columns=["id", "start", "stop", "source", "target"]))


def calibration(curves, truth):
    value, error, lower, upper = np.array([(c(TIME), c.std_error(TIME), *c.interval(TIME)) for c in curves]).T
    return {
        "bias": value.mean() - truth,
        "std. error over spread": math.sqrt(np.mean(error**2)) / value.std(),
        "95% coverage": np.mean((lower <= truth) & (truth <= upper)),
    }


def coverage():
    rng = np.random.default_rng(0)
    histories = [sample(rng) for _ in range(REPLICATIONS)]
    rows = {
        name: calibration(map(models.Estimator(x, LAW).fit, histories), truth)
        for name, (x, truth) in ESTIMATORS.items()
    }
    fits = [models.AalenJohansen(list(RATES)).fit(paths(rng)) for _ in range(REPLICATIONS)]
    rates = np.zeros((3, 3))
    rates[tuple(zip(*RATES, strict=True))] = list(RATES.values())
    rates -= np.diag(rates.sum(axis=1))
    ill, time_ill = ([2 / 3, 1 / 3, 0] @ expm(TIME * np.block([[rates, np.eye(3)], [np.zeros((3, 6))]]))[:3])[[1, 4]]
    rows["occupation of a state"] = calibration((fit.occupation()[1] for fit in fits), ill)
    rows["time in a state"] = calibration((fit.time_in_state(1) for fit in fits), time_ill)
    return pd.DataFrame(rows).T


def false_refutations(seeds=20, error_rate=0.05):
    claims = [x.claim for x in cl.verification.catalogue().values() if isinstance(x.claim, cl.IsMartingale)]
    verdicts = [cl.verify(c, "monte carlo", seed=k, error_rate=error_rate).holds for c in claims for k in range(seeds)]
    return (
        f"Monte Carlo at error_rate={error_rate}, on {len(claims)} true claims with {seeds} seeds each: "
        f"{verdicts.count(False)} refuted, {verdicts.count(None)} undecided."
    )


if __name__ == "__main__":
    print((table := coverage()).round(3))
    print(false_refutations())
    sys.exit(", ".join(table.index[table["95% coverage"] < 0.95 - 3 * math.sqrt(0.95 * 0.05 / REPLICATIONS)]) or 0)
