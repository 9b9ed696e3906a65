"""Do the regression models recover the truth, do their intervals cover, and do their checks hold their size?

The samples come from numpy alone. Each has 400 subjects, with G = 0 or 1 and Z uniform on (−1, 1), censored uniformly
on (0, 4) unless a case says otherwise. Exits with 1 if a figure is too bold by three errors, twice.
"""

import sys

import numpy as np
import pandas as pd
import sympy as sp
from coverage_of import main, parameter, point, size
from scipy import stats

import cadlag as cl
from cadlag import models

SUBJECTS, BETA = 400, 0.5
NEW = {"G": 1, "Z": 0.4}
#: The relative risk of that subject, if both coefficients are BETA.
RISK = np.exp(BETA * 1.4)


def cohort(rng, size=SUBJECTS):
    rows = pd.DataFrame(
        {"G": rng.integers(2, size=size), "Z": rng.uniform(-1, 1, size), "end": rng.uniform(0, 4, size)}
    )
    return rows.assign(id=range(size), pair=np.arange(size) // 2, risk=np.exp(BETA * (rows.G + rows.Z)))


def seen(rows, time, cause=1, *, late=None):
    """With ``late``, half enter at a time that is uniform on (0, 1), if they last until then."""
    rows = rows.assign(time=np.minimum(time, rows.end), event=cause * (time <= rows.end))
    if late is None:
        return cl.EventHistory.from_frame(rows)
    rows = rows.assign(entry=late.uniform(-1, 1, len(rows)).clip(0))
    return cl.EventHistory.from_frame(rows.query("entry < time"), entry="entry")


def band(curve, truth):
    lower, upper = curve.band(window=(0.2, 1.5), draws=500)(times := np.linspace(0.2, 1.5, 200))
    return {"covers": ((lower <= truth(times)) & (truth(times) <= upper)).all()}


def checks(fit):
    yield "score test of proportional hazards", size(fit.test_proportional_hazards())
    for statistic in ("supremum", "cramer-von-mises"):
        yield f"{statistic} test", size(fit.test_score_process(statistic, draws=399))


def cox(rng):
    rows = cohort(rng)
    fit = models.Cox("G + Z").fit(seen(rows, np.sqrt(rng.exponential(2 / rows.risk)), late=rng))
    yield "survival", point(fit.predict(NEW), 1, np.exp(-RISK / 2))
    yield "band", band(fit.predict(NEW), lambda x: np.exp(-RISK * x**2 / 2))
    yield "smoothed baseline", point(fit.baseline.smoothed(0.5), 1, 1)
    yield from checks(fit)


def cox_in_pairs(rng):
    """The two of a pair have the same covariates, and times whose normal scores have the correlation 0.7."""
    rows = cohort(rng, SUBJECTS // 2).loc[lambda x: x.index.repeat(2)]
    scores = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], SUBJECTS // 2).ravel()
    fit = models.Cox("G + Z", cluster="id").fit(seen(rows, -stats.norm.logsf(scores) / rows.risk))
    yield "survival", point(fit.predict(NEW), 0.5, np.exp(-RISK / 2))
    yield from checks(fit)


def shared_frailty(rng):
    rows = cohort(rng).assign(family=np.arange(SUBJECTS) // 4)
    time = rng.exponential(1 / (rows.risk * rng.gamma(2, 0.5, SUBJECTS)[rows.family]))
    fit = models.SharedFrailty("G + Z", cluster="family").fit(seen(rows, time))
    yield "β", parameter(fit, "Z", BETA)
    yield "θ", parameter(fit, "frailty variance", 0.5)
    yield "survival", point(fit.predict(NEW), 0.5, (1 + RISK / 4) ** -2)


def cause_specific(rng):
    rows = cohort(rng)
    times = rng.exponential(2 / rows.risk), rng.exponential(2, SUBJECTS)
    fit = models.CauseSpecificCox("G + Z").fit(seen(rows, np.minimum(*times), 1 + np.argmin(times, axis=0)))

    def truth(x):
        return RISK / (1 + RISK) * -np.expm1(-(1 + RISK) * x / 2)

    yield "incidence", point(fit.predict(NEW)[1], 1, truth(1))
    yield "band", band(fit.predict(NEW)[1], truth)


def fine_gray(rng):
    """The incidence is 1 − (1 − (1 − exp(−t))/2)^risk."""
    rows, chance = cohort(rng, 500), rng.random(500)
    share = 2 * (1 - (1 - chance) ** (1 / rows.risk))
    time = np.where(share < 1, -np.log(abs(1 - share)), rng.exponential(1, 500))
    fit = models.FineGray("G + Z", cause=1).fit(seen(rows, time, 2 - (share < 1), late=rng))
    yield "β", parameter(fit, "Z", BETA)
    yield "incidence", point(fit.predict(NEW), 1, 1 - (1 + np.expm1(-1) / 2) ** RISK)
    yield "score test of proportional hazards", size(fit.test_proportional_hazards())


def aalen(rng):
    rows = cohort(rng)
    fit = models.AalenAdditive("G + Z").fit(seen(rows, rng.exponential(1 / (0.5 + 0.5 * rows.G)), late=rng))
    yield "survival", point(fit.predict(NEW), 1, np.exp(-1))
    yield "smoothed coefficient", point(fit.cumulative["G"].smoothed(0.5), 0.7, 0.5)
    yield "test of no effect", size(fit.test_no_effect()["Z"])
    yield "test of a constant effect", size(fit.test_constant_effect(draws=399)["G"])


def cox_aalen(rng):
    rows = cohort(rng)
    fit = models.CoxAalen("G", "Z").fit(seen(rows, rng.exponential(np.exp(-BETA * rows.Z) / (0.5 + 0.5 * rows.G))))
    yield "survival", point(fit.predict(NEW), 1, np.exp(-np.exp(0.4 * BETA)))
    yield "score test of proportional hazards", size(fit.test_proportional_hazards())


def gompertz(rng):
    rows = cohort(rng)
    fit = models.ParametricHazards("G + Z", baseline="gompertz").fit(
        seen(rows, np.log1p(rng.exponential(4 / rows.risk)), late=rng)
    )
    yield "growth", parameter(fit, "growth", 1)
    yield "survival", point(fit.predict(NEW), 1, np.exp(-RISK * np.expm1(1) / 4))


def transformation(errors, law):
    def case(rng):
        rows = cohort(rng)
        fit = models.Transformation("G + Z", errors=errors).fit(
            seen(rows, np.exp(law.rvs(size=SUBJECTS, random_state=rng)) / rows.risk)
        )
        yield "β", parameter(fit, "Z", BETA)
        yield "survival", point(fit.predict(NEW), 0.5, law.sf(np.log(RISK / 2)))

    return case


def buckley_james(rng):
    """The errors are uniform on (−1.5, 1.5), and censoring on (0, 10) reaches beyond them."""
    rows = cohort(rng).assign(end=lambda x: 2.5 * x.end)
    fit = models.BuckleyJames("G + Z").fit(seen(rows, np.exp(rng.uniform(-1.5, 1.5, SUBJECTS)) * rows.risk))
    yield "β", parameter(fit, "Z", BETA)
    yield "intercept", parameter(fit, "Intercept", 0)
    yield "survival", point(fit.predict(NEW), 2, (1.5 - np.log(2 / RISK)) / 3)


def bounded_score(rng):
    """The errors are Student's on two degrees of freedom."""
    rows, u = cohort(rng).assign(end=lambda x: 2.5 * x.end), sp.Symbol("u")
    model = models.BuckleyJames("G + Z", score=sp.Lambda(u, sp.tanh(u)))
    yield (
        "β",
        parameter(model.fit(seen(rows, np.exp(rng.standard_t(2, SUBJECTS).clip(-20, 20) / 2) * rows.risk)), "Z", BETA),
    )


def beran(rng):
    rows = cohort(rng)
    history, truth = seen(rows, rng.exponential(np.exp(-rows.Z))), np.exp(-0.5 * np.exp(0.2))
    yield "survival, by kernel", point(models.Beran("Z").fit(history).survival(0.2), 0.5, truth)
    yield "survival, by 100 neighbours", point(models.Beran("Z", neighbours=100).fit(history).survival(0.2), 0.5, truth)


def smoothed_cox(rng):
    """The covariate X bends the hazard, and is related to Z."""
    rows = cohort(rng).assign(X=lambda x: x.Z / 2 + rng.uniform(-1, 1, SUBJECTS))
    shape = np.exp(rows.X / 3)
    fit = models.SmoothedCox("G + Z", "X", bandwidth=0.35).fit(
        seen(rows, rng.exponential(1 / rows.risk) ** (1 / shape))
    )
    yield "β", parameter(fit, "Z", BETA)
    yield "survival", point(fit.predict(NEW | {"X": 0}), 0.5, np.exp(-RISK / 2))


def landmark(rng):
    """A response, which comes only before time 0.5, multiplies the hazard 0.5 by exp(BETA) from then on."""
    rows, response, first = cohort(rng), rng.uniform(0, 1, SUBJECTS), rng.exponential(2, SUBJECTS)
    time = np.where(
        (response < 0.5) & (response < first), response + rng.exponential(2 / np.exp(BETA), SUBJECTS), first
    )
    rows["response"] = np.where((response < 0.5) & (response < time), response, np.nan)
    model = models.Landmark(0.5, models.Cox("responded"), summaries={"responded": "response"})
    yield "β", parameter(model.fit(seen(rows, time)), "responded", BETA)


def paths(rows, sojourn):
    """From "well". ``sojourn`` gives the waits and the next states of those in given states at given times."""
    rows, found = rows.assign(start=0.0, source="well"), []
    while len(rows):
        wait, target = sojourn(rows)
        stop = rows.start + np.maximum(wait, 1e-9)
        found.append(rows.assign(stop=np.minimum(stop, rows.end), target=np.where(stop < rows.end, target, "censored")))
        rows = (
            found[-1]
            .query("target not in ('censored', 'dead')")
            .assign(start=lambda x: x.stop, source=lambda x: x.target)
        )
    return pd.concat(found)


def share_ill(sojourn_for, time):
    """For the new subject, from 400,000 paths."""
    rng = np.random.default_rng(0)
    rows = paths(cohort(rng, 400_000).assign(**NEW, risk=RISK, end=time), sojourn_for(rng))
    return ((rows.source == "ill") & (rows.target == "censored")).sum() / 400_000


def relapsing(rng, shape=1.5):
    """The well fall ill at a rate that the covariates move. The ill recover or die. Each wait is Weibull."""

    def sojourn(rows):
        is_well = rows.source == "well"
        wait = rng.exponential(1 / np.where(is_well, rows.risk, 2)) ** (1 / shape)
        return wait, np.where(is_well, "ill", np.where(rng.random(len(rows)) < 0.7, "well", "dead"))

    return sojourn


def choosing(rng):
    """The well die with the odds exp(Z − 1), or else fall ill. Each wait is log-logistic with the shape 3."""

    def sojourn(rows):
        dies = (rows.source == "ill") | (rng.random(len(rows)) < stats.logistic.cdf(rows.Z - 1))
        wait = (np.exp(rng.logistic(size=len(rows))) / np.where(dies, 1, rows.risk)) ** (1 / 3)
        return wait / 2, np.where(dies, "dead", "ill")

    return sojourn


ILL = {
    "markov": share_ill(lambda rng: relapsing(rng, 1), 1),
    "sojourn": share_ill(relapsing, 1.5),
    "choice": share_ill(choosing, 0.7),
}
RECOVERY = cl.StateGraph([("well", "ill"), ("ill", "well"), ("ill", "dead")])


def multistate(rng):
    fit = models.MultistateCox("G + Z", graph=RECOVERY).fit(
        cl.EventHistory.from_transitions(paths(cohort(rng), relapsing(rng, 1)))
    )
    yield "chance of a state", point(fit.predict(NEW)["ill"], 1, ILL["markov"])


def semi_markov(rng):
    fit = models.SemiMarkovCox("G + Z", graph=RECOVERY).fit(
        cl.EventHistory.from_transitions(paths(cohort(rng), relapsing(rng)))
    )
    yield "β", parameter(fit, "Z (well → ill)", BETA)
    yield "chance of a state", point(fit.predict(NEW)["ill"], 1.5, ILL["sojourn"])


def modulated_renewal(rng):
    """A covariate turns from 0 to 1 at the calendar time 1, and multiplies the hazard 2·age of each move."""

    def sojourn(rows):
        gain, before = rng.exponential(size=len(rows)), np.maximum(1 - rows.start, 0) ** 2
        wait = np.sqrt(np.where(gain < before, gain, before + (gain - before) / np.exp(BETA)))
        return wait, np.where(rows.source == "well", "ill", "well")

    rows = paths(cohort(rng), sojourn)
    early = rows.query("start < 1").assign(
        target=lambda x: x.target.where(x.stop <= 1, "censored"), stop=lambda x: x.stop.clip(upper=1), X=0
    )
    late = rows.query("stop > 1").assign(start=lambda x: x.start.clip(lower=1), X=1)
    fit = models.ModulatedRenewal("X", shared=True).fit(cl.EventHistory.from_transitions(pd.concat([early, late])))
    yield "β", parameter(fit, "X", BETA)
    yield "hazard", point(fit.hazard(("well", "ill"), 0.15), 0.6, 1.2)


def semi_markov_transformation(rng):
    graph = cl.StateGraph([("well", "ill"), ("well", "dead"), ("ill", "dead")])
    model = models.SemiMarkovTransformation("G + Z", errors="logistic", next_state="Z", graph=graph)
    fit = model.fit(cl.EventHistory.from_transitions(paths(cohort(rng), choosing(rng))))
    yield "β", parameter(fit, "Z (well → ill)", BETA)
    yield "γ", parameter(fit, "Z (odds of well → dead)", 1)
    yield "chance of a state", point(fit.predict(NEW)["ill"], 0.7, ILL["choice"])


CASES = {
    "Cox, late entry": cox,
    "Cox, in clusters": cox_in_pairs,
    "shared frailty": shared_frailty,
    "cause-specific Cox": cause_specific,
    "multistate Cox": multistate,
    "Fine–Gray, late entry": fine_gray,
    "Aalen, late entry": aalen,
    "Cox–Aalen": cox_aalen,
    "Gompertz, late entry": gompertz,
    "logistic errors": transformation("logistic", stats.logistic),
    "normal errors": transformation("normal", stats.norm),
    "Buckley–James": buckley_james,
    "Buckley–James, tanh": bounded_score,
    "Beran": beran,
    "smoothed Cox": smoothed_cox,
    "landmark Cox": landmark,
    "semi-Markov Cox": semi_markov,
    "modulated renewal": modulated_renewal,
    "semi-Markov transformation": semi_markov_transformation,
}


if __name__ == "__main__":
    sys.exit(main(CASES, 1000))
