"""Does every test hold its size, and every band and interval its coverage? Exits with 1 if one is too bold.

Each sample has 400 subjects. A fifth are in the group G = 1, which is censored at the rate 0.6 and the rest at 0.3, and
follow-up ends at time 2. With ties, all times are rounded up to a multiple of 0.05.
"""

import math
import sys
from functools import partial

import numpy as np
import pandas as pd
import sympy as sp

import cadlag as cl
from cadlag import models, t

SUBJECTS, STEP, END = 400, 0.05, 2
WINDOW = (0.2, 1.5)
COLUMNS = {False: "no ties", True: "with ties"}
N = cl.CountingProcess("N")


def rounded(times, tied):
    return np.ceil(times / STEP - 1e-9) * STEP if tied else times


def subjects(rng, n, tied):
    group = rng.random(n) < 0.2
    ends = rounded(np.minimum(rng.exponential(1 / np.where(group, 0.6, 0.3)), END), tied)
    columns = {"G": 1 * group, "K": rng.choice(3, n, p=[0.6, 0.3, 0.1]), "site": rng.integers(0, 4, n)}
    return pd.DataFrame(columns | {"id": np.arange(n), "pair": np.arange(n) // 2, "end": ends})


def observed(rows, times, causes, tied):
    times = rounded(times, tied)
    return rows.assign(time=np.minimum(times, rows.end), event=np.where(times <= rows.end, causes, 0))


def lifetimes(tied, rng, n):
    """The hazard is 1."""
    return cl.EventHistory.from_frame(observed(subjects(rng, n, tied), rng.exponential(1, n), 1, tied))


def by_site(tied, rng, n):
    """Sites differ in their hazards and in their shares of the groups, and half of the subjects enter late."""
    rows = subjects(rng, n, tied)
    rows["site"] = np.maximum(rows.site, 2 * rows.G)
    entry = rounded(rng.uniform(-0.5, 0.5, n).clip(0), tied)
    rows = observed(rows.assign(end=entry + rows.end), entry + rng.exponential(2 / (1 + rows.site)), 1, tied)
    return cl.EventHistory.from_frame(rows.assign(entry=entry), entry="entry")


def in_pairs(tied, rng, n):
    """The two of a pair share a frailty, a group and their censoring."""
    rows = subjects(rng, n // 2, tied).loc[lambda x: x.index.repeat(2)]
    frailty = rng.gamma(1, 1, n // 2).repeat(2)
    return cl.EventHistory.from_frame(observed(rows.assign(pair=rows.id), rng.exponential(1 / frailty), 1, tied))


def competing(tied, rng, n):
    """In both groups the first cause has the incidence (1 − exp(−t))/2. The second comes sooner in one."""
    rows, cause = subjects(rng, n, tied), rng.integers(1, 3, n)
    return cl.EventHistory.from_frame(observed(rows, rng.exponential(1 / (1 + rows.G * (cause == 2))), cause, tied))


def illness(tied, rng, n):
    """The well and the ill die at the same rate."""
    rows, ill = observed(subjects(rng, n, tied), rng.exponential(1, n), 1, tied), rounded(rng.exponential(2, n), tied)
    last, moved = np.where(rows.event, "dead", "censored"), ill < rows.time - 1e-9
    first = rows.assign(
        start=0.0, stop=np.where(moved, ill, rows.time), source="well", target=np.where(moved, "ill", last)
    )
    second = rows.assign(start=ill, stop=rows.time, source="ill", target=last)[moved]
    return cl.EventHistory.from_transitions(pd.concat([first, second]))


def recurrent(tied, rng, n):
    """Events come at the rate 2W, for a frailty W, until a death at the rate 0.5."""
    rows = observed(subjects(rng, n, tied), rng.exponential(2, n), 2, tied)
    chance = rng.uniform(0.1, 1.9, n)
    steps = rng.random((n, round(END / STEP))) < 2 * STEP * chance[:, None]
    subject, step = np.nonzero(steps)
    events = rows.iloc[subject].assign(event=1, time=STEP * (step + (0.5 if tied else rng.random(len(step)))))
    return cl.EventHistory.from_frame(pd.concat([events[events.time < rows.time.to_numpy()[subject]], rows]), id="id")


def mean_count(times, tied):
    if not tied:
        return 4 * -np.expm1(-times / 2)
    return 2 * STEP * np.expm1(-times / 2) / math.expm1(-STEP / 2)


def area(times, tied):
    return -np.expm1(-times) * (STEP / -math.expm1(-STEP) if tied else 1)


def covers(fit, truth, tied, history, seed, **options):
    times = (
        np.arange(round(WINDOW[0] / STEP), round(WINDOW[1] / STEP) + 1) * STEP if tied else np.linspace(*WINDOW, 500)
    )
    lower, upper = fit(history).band(times, seed=seed, draws=1000, **options)
    return bool(np.all((lower <= truth(times)) & (truth(times) <= upper)))


def holds(estimate, truth):
    return bool(estimate.lower <= truth and not estimate.upper < truth)


def tests(tied):
    """For each way of sampling, the tests whose hypothesis it meets."""
    simple = {
        "log-rank": models.LogRank("G"),
        "three groups": models.LogRank("K"),
        "trend": models.LogRank("K", trend=True),
        "Gehan": models.LogRank("G", weight="gehan"),
        "Fleming–Harrington (1, 0)": models.LogRank("G", rho=1),
        "Fleming–Harrington (0, 1)": models.LogRank("G", gamma=1),
        "window": models.LogRank("G", window=WINDOW),
        "a written weight": models.LogRank("G", weight=sp.cos(2 * t) * sp.sqrt(cl.total(cl.AtRisk(N)))),
        "MaxCombo": models.MaxCombo("G"),
        "restricted means": models.RestrictedMeanTest("G", 1),
    }
    yield lifetimes, simple | ({} if tied else {"one sample": models.OneSampleLogRank(1)})
    yield by_site, {"strata, with late entry": models.LogRank("G", strata="site")}
    yield in_pairs, {"clusters": models.LogRank("G", cluster="pair")}
    yield competing, {"Gray": models.Gray("G", 1), "Gray, shared atoms": models.Gray("G", 1, shared_atoms=True)}
    yield illness, {"equal hazards": models.EqualHazards(("well", "dead"), ("ill", "dead"))}
    means = {"mean functions": {}, "mean functions, with death": {"terminal": 2}}
    yield recurrent, {name: models.MeanFunctionTest("G", event=1, **options) for name, options in means.items()}


def bands(tied):
    survival, hazard = models.KaplanMeier(), models.NelsonAalen()
    with_atoms = models.Estimator(hazard.expression, survival.law) if tied else hazard
    mean = models.Estimator(cl.integral(survival.expression, t), survival.law)

    def band(fit, truth, **options):
        return lambda history, seed: covers(fit, truth, tied, history, seed, **options)

    def of_survival(**options):
        return band(survival.fit, lambda x: np.exp(-x), **options)

    def cumulative(times):
        return times * (-math.expm1(-STEP) / STEP if tied else 1)

    median = rounded(math.log(2), tied)
    simple = {
        "survival, equal precision": of_survival(kind="equal-precision"),
        "survival, equal precision, arcsine": of_survival(kind="equal-precision", transform="arcsine"),
        "survival, Hall–Wellner": of_survival(kind="hall-wellner"),
        "survival, the weight √x": of_survival(kind=np.sqrt),
        "survival, multipliers": of_survival(kind="multiplier"),
        "hazard, equal precision": band(with_atoms.fit, cumulative, kind="equal-precision"),
        "hazard, Hall–Wellner": band(with_atoms.fit, cumulative, kind="hall-wellner"),
        "area, multipliers": band(mean.fit, partial(area, tied=tied)),
        "median": lambda x: holds(survival.fit(x).quantile(0.5), median),
        "restricted mean": lambda x: holds(survival.fit(x).restricted_mean(1), area(1, tied)),
    }
    untied = {
        "corrected survival, equal precision": band(models.CorrectedSurvival(0.4).fit, lambda x: np.exp(-0.6 * x)),
        "smoothed hazard at 0": lambda x: holds(models.Estimate(1, 0, *hazard.fit(x).smoothed(0.4).interval(0)), 1),
        "mortality ratio": lambda x: holds(models.OneSampleLogRank(0.5).test(x).smr(), 2),
    }
    yield lifetimes, simple | ({} if tied else untied)
    incidence = band(lambda x: models.AalenJohansen().fit(x).incidence(1), lambda x: -np.expm1(-x) / 2)
    yield competing, {"incidence, multipliers": incidence}
    count = band(models.MeanFunction(1, terminal=2).fit, partial(mean_count, tied=tied))
    yield recurrent, {"mean function, multipliers": count}


def rates(draw, cases, tied, replications, seed=0):
    """The rejection rate of each test, or the coverage of each band."""
    study = cl.study(partial(draw, tied), cases, SUBJECTS, replications, seed=seed, workers=-1)
    table = study.summary().droplevel("n")
    assert not table["failed"].any(), table
    return table["rejection_rate" if "rejection_rate" in table else "mean"]


def error(replications):
    return math.sqrt(0.05 * 0.95 / replications)


def too_bold(rate, aim, replications):
    return (rate - aim) * np.sign(0.5 - aim) > 3 * error(replications)


def confirmed(draw, name, case, tied, aim, replications):
    """Among so many figures one may stray by chance, so it counts only if it does so again on more, fresh samples."""
    rate = rates(draw, {name: case}, tied, replications, seed=1)[name]
    print(f"{name}, {COLUMNS[tied]}: {rate:.3f} ± {error(replications):.3f} on {replications:,} fresh samples")
    return too_bold(rate, aim, replications)


def fails(cases, aim, replications):
    table = pd.DataFrame(
        {x: pd.concat(rates(*group, tied, replications) for group in cases(tied)) for tied, x in COLUMNS.items()}
    )
    print(table.round(3), f"The Monte Carlo error is {error(replications):.3f}.", sep="\n", flush=True)
    return [
        name
        for tied, column in COLUMNS.items()
        for draw, group in cases(tied)
        for name, case in group.items()
        if too_bold(table[column][name], aim, replications) and confirmed(draw, name, case, tied, aim, 3 * replications)
    ]


if __name__ == "__main__":
    # A band takes longer than a test, so it gets half of the replications.
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    sys.exit(", ".join(fails(tests, 0.05, count) + fails(bands, 0.95, count // 2)) or 0)
