"""Do the out-of-fold tests hold their size and find bad learners, do conformal limits cover, and are contrasts robust?

The samples come from numpy alone. Each has 500 subjects with the hazard 1.5 √t exp(0.7 X − 0.5 A), for a uniform X of
variance 1 that also moves the treatment A and the censoring. For a test, ``covers`` is the share of samples in which it
does not reject. Exits with 1 if a figure is too bold by three errors, twice.
"""

import sys

import numpy as np
import pandas as pd
from coverage_of import main, parameter, size
from scipy import special
from sksurv.ensemble import RandomSurvivalForest

import cadlag as cl
from cadlag import models

NOISE = [f"Z{k}" for k in range(30)]
RIGHT = models.Cox("X + A")
GRID = np.sqrt(3) * np.linspace(-0.9995, 0.9995, 2000)
CONTRAST = np.mean(np.exp(-np.exp(0.7 * GRID - 0.5)) - np.exp(-np.exp(0.7 * GRID)))


def cohort(rng, subjects=500):
    rows = pd.DataFrame(rng.normal(size=(subjects, len(NOISE))), columns=NOISE)
    rows["X"] = rng.uniform(-1, 1, subjects) * np.sqrt(3)
    rows["A"] = 1 * (rng.random(subjects) < special.expit(0.8 * rows.X))
    hidden = rng.exponential(np.exp(0.5 * rows.A - 0.7 * rows.X)) ** (1 / 1.5)
    end = rng.exponential(2.5 * np.exp(-0.4 * rows.X))
    return cl.EventHistory.from_frame(rows.assign(time=np.minimum(hidden, end), event=hidden <= end)), hidden


class Truth:
    def cumulative_hazard(self, past, times):
        rows = past.covariates
        return np.outer(np.exp(0.7 * rows.X - 0.5 * rows.A), times**1.5)


def crossed(learner, rng, folds=5, **options):
    return cl.cross_fit(learner, cohort(rng)[0], folds, until=1.5, seed=rng, progress=False, **options)


def holding(learner):
    def case(rng):
        found = crossed(learner, rng)
        for name, row in found.summary().iterrows():
            yield name, size(row)
        yield "score of a covariate with no effect", size(found.score(cl.Covariate("Z0")))
        yield "variance of one fold's z", {"estimate": (found.score().parts.z ** 2).mean(), "covers": True}

    return case


def refitted(rng):
    found = crossed(RIGHT, rng, 3, cells=20)
    yield "score of X², with refits", size(found.score(cl.Covariate("X") ** 2, refits=25))


def rejecting(learner, weight=None):
    def case(rng):
        found = crossed(learner, rng)
        tests = {"spread": found.score(found.risk), **{f"by {x}": found.calibration(x) for x in ("time", "risk")}}
        for name, test in (tests if weight is None else {"score of the weight": found.score(weight)}).items():
            yield f"{name} rejects", {"estimate": test.p_value < 0.05, "covers": True}

    return case


def conformal(rng):
    """The share of 2,000 new subjects within their limits at the level 0.9."""
    new, hidden = cohort(rng, 2000)
    N = cl.CountingProcess("N")
    wrong = cl.Law({N: cl.AtRisk(N) * (2 - cl.Covariate("A"))})
    for name, learner in {"right": RIGHT, "wrong": wrong}.items():
        found = crossed(learner, rng, censoring=models.Cox("X"))
        for two_sided in (False, True):
            limits = found.conformal(two_sided=two_sided)(new.to_frame()[["X", "A"]])
            share = np.mean((limits.lower <= hidden) & (hidden <= limits.upper))
            yield f"{name} learner, {1 + two_sided}-sided", {"truth": 0.9, "estimate": share, "covers": True}


def contrast(outcome, others, *, is_valid=True):
    def case(rng):
        history = cohort(rng)[0]
        nuisances = {"outcome": models.Cox(outcome), "censoring": models.Cox(others), "propensity": others}
        for method in ("doubly robust", "targeted"):
            fit = models.SurvivalContrast("A", 1, method=method, folds=3, cells=25, **nuisances).fit(
                history, progress=False
            )
            yield method, parameter(fit, "difference", CONTRAST) | ({} if is_valid else {"covers": True})

    return case


CASES = {
    "the true hazard": holding(Truth()),
    "a right model": holding(RIGHT),
    "a missing covariate": rejecting(models.Cox("A"), cl.Covariate("X")),
    "a wrong baseline": rejecting(models.ParametricHazards("X + A", baseline="exponential")),
    "30 useless covariates": rejecting(models.Cox(" + ".join(["X", "A", *NOISE]))),
    "conformal limits": conformal,
    "contrast, all right": contrast("X + A", "X"),
    "contrast, outcome wrong": contrast("A", "X"),
    "contrast, the others wrong": contrast("X + A", "Z0"),
    "contrast, all wrong": contrast("A", "Z0", is_valid=False),
    "an overgrown forest": rejecting(models.Scikit(RandomSurvivalForest(10, min_samples_leaf=2), "X + A + Z0")),
    "a right model, refitted": refitted,
}


if __name__ == "__main__":
    sys.exit(main(CASES, 200))
