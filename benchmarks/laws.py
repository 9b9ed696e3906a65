"""Simulate and then fit: do the intervals cover, and do the tests hold their size? The zoo's cases are the tests'."""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
import sympy as sp
from sympy.stats import Bernoulli, Exponential, Gamma, Uniform
from zoo_cases import CASES

import cadlag as cl
from cadlag import t

REPLICATIONS = 400
#: A fit of this law takes seconds.
FEWER = {"markov_modulated": 100}

N, G, Z = cl.CountingProcess("N"), cl.Covariate("G"), cl.Covariate("Z")
Y, alpha, gamma, beta = cl.AtRisk(N), sp.Function("alpha"), sp.Function("gamma"), sp.Symbol("beta", real=True)
#: Laws with an unknown baseline. In each, beta is 0.5 and alpha(t) is 2t.
SEMIPARAMETRIC = {
    "linear relative risk": Y * alpha(t) * (1 + beta * Z),
    "constant additive effect": Y * (alpha(t) + beta * Z),
    "Cox–Aalen": Y * (alpha(t) + gamma(t) * G) * sp.exp(beta * Z),
}
DESIGN = {"n": 300, "until": 1.2, "censoring": Exponential("C", 0.3)}
COVARIATES = {G: Bernoulli("B", 0.5), Z: Uniform("U", 0, 2)}


def zoo_case(law, params, n, end, *_):
    for seed in range(REPLICATIONS):
        history = cl.simulate(law, params, n=n, until=end, seed=seed)
        fit, truth = cl.fit(law, history), pd.Series(params)
        table = fit.summary().loc[truth.index]
        yield {
            "coverage": ((table.lower <= truth) & (truth <= table.upper)).mean(),
            "ratio test rejects": fit.test(params).p_value < 0.05,
            "rescaling rejects": cl.diagnose(law, history, params).time_rescaling().p_value < 0.05,
            "warned": not fit.converged,
        }


def semiparametric_case(rate, frailty=1):
    for seed in range(REPLICATIONS):
        truth = {alpha: 2 * t, gamma: 0.5, beta: 0.5}
        history = cl.simulate(cl.Law({N: frailty * rate}), truth, covariates=COVARIATES, seed=seed, **DESIGN)
        fit = cl.fit(cl.Law({N: rate}), history, robust=frailty != 1)
        (lower, upper), row = fit.cumulative["alpha"].interval(1), fit.summary().loc["beta"]
        yield {
            "coverage": row.lower <= 0.5 <= row.upper,
            "baseline coverage": lower <= 1 <= upper if frailty == 1 else np.nan,
            "score test rejects": fit.test({beta: 0.5}, "score").p_value < 0.05,
            "warned": not fit.converged,
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", cl.ConvergenceWarning)
    cases = {name: zoo_case(*case) for name, case in CASES.items()}
    cases |= {name: semiparametric_case(rate) for name, rate in SEMIPARAMETRIC.items()}
    cases["robust, with a frailty left out"] = semiparametric_case(alpha(t) * sp.exp(beta * Z), Gamma("W", 1, 1))
    failed = []
    for name, rows in cases.items():
        table = pd.DataFrame(itertools.islice(rows, FEWER.get(name)))
        print(f"{name:32}", table.mean().round(3).to_dict(), flush=True)
        failed += [name] * bool((table.filter(like="coverage").mean() < 0.95 - 3 * np.sqrt(0.0475 / len(table))).any())
    sys.exit(", ".join(failed) or 0)
