"""Do derived standard errors match the spread of the estimates, and does simulation keep its error rate?

Each sample has 200 subjects with two competing causes, of constant hazards 0.6 and 0.4, and censoring at the rate 0.5.
"""

import math

import numpy as np
import pandas as pd
import sympy as sp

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


def sample(rng):
    death, censoring = rng.exponential(1, SUBJECTS), rng.exponential(2, SUBJECTS)
    cause = np.where(death <= censoring, rng.choice([1, 2], SUBJECTS, p=[0.6, 0.4]), 0)
    return cl.EventHistory.from_frame({"time": np.minimum(death, censoring), "event": cause})


def coverage():
    rng = np.random.default_rng(0)
    histories = [sample(rng) for _ in range(REPLICATIONS)]
    rows = {}
    for name, (expression, truth) in ESTIMATORS.items():
        curves = map(models.Estimator(expression, LAW).fit, histories)
        value, error, lower, upper = np.array([(c(TIME), c.std_error(TIME), *c.interval(TIME)) for c in curves]).T
        rows[name] = {
            "bias": value.mean() - truth,
            "std. error over spread": math.sqrt(np.mean(error**2)) / value.std(),
            "95% coverage": np.mean((lower <= truth) & (truth <= upper)),
        }
    return pd.DataFrame(rows).T


def false_refutations(seeds=100, error_rate=0.05):
    claims = [x.claim for x in cl.verification.catalogue().values() if isinstance(x.claim, cl.IsMartingale)]
    verdicts = [cl.verify(c, "monte carlo", seed=k, error_rate=error_rate).holds for c in claims for k in range(seeds)]
    return (
        f"Monte Carlo at error_rate={error_rate}, on {len(claims)} true claims with {seeds} seeds each: "
        f"{verdicts.count(False)} refuted, {verdicts.count(None)} undecided."
    )


if __name__ == "__main__":
    print(coverage().round(3))
    print(false_refutations())
