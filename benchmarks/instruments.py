"""Bias, coverage and size of the instrumental estimators. Exits with the names of the cases that are too bold.

In every case an unmeasured U raises both the exposure and the hazard. ``covers`` is the share of samples whose interval
or band holds the truth, or whose test does not reject a true hypothesis. The naive fits are not expected to cover.
"""

import sys

import numpy as np
from coverage_of import main, naive, parameter, point, size

import cadlag as cl
from cadlag import models

END, EFFECT = 2, 0.25


def observed(rng, hazard, **columns):
    time, end = rng.exponential(1 / hazard), np.minimum(rng.exponential(6, len(hazard)), END)
    return cl.EventHistory.from_frame({"time": np.minimum(time, end), "event": time <= end, **columns})


def binary(rng, effect, n=800):
    g, u = rng.binomial(1, 0.5, (2, n))
    x = rng.binomial(1, 0.05 + 0.5 * g + 0.4 * u)
    return observed(rng, 0.15 + effect * x + 0.6 * u, x=x, g=g)


def continuous(rng, effect, n=600, together=1):
    """A covariate acts on the instrument, the exposure and the hazard. Each clinic has one instrument and one U."""
    clinic = np.arange(n) // together
    age, u = rng.uniform(size=(2, n // together))
    g = rng.binomial(1, 1 / (1 + np.exp(1 - 2 * age)))[clinic]
    x = g + age[clinic] + 1.5 * u[clinic] + rng.uniform(size=n) - 1.75
    return observed(rng, 0.45 + effect * x + 0.3 * age[clinic] + 0.6 * u[clinic], x=x, g=g, age=age[clinic], c=clinic)


def additive(name, fit, times=(1,)):
    curve = fit.cumulative["x"]
    for time in times:
        yield f"{name}: B({time})", point(curve, time, EFFECT * time)
    yield f"{name}: constant effect", parameter(fit, "x", EFFECT)
    grid = np.linspace(0.2, END, 181)
    lower, upper = curve.band(grid, draws=1000)
    yield f"{name}: band", {"covers": ((lower <= EFFECT * grid) & (EFFECT * grid <= upper)).all()}
    yield f"{name}: test of constancy", size(fit.test_constant_effect(draws=500))


def confounded(rng):
    history, times = binary(rng, EFFECT), (0.5, 1, 2)
    curve = models.AalenAdditive("x").fit(history).cumulative["x"]
    for time in times:
        yield f"Aalen: B({time})", naive(point(curve, time, EFFECT * time))
    yield from additive("g", models.IVAdditive("x", "g", until=END).fit(history), times)


def adjusted(rng):
    history = continuous(rng, EFFECT)
    for method in ("g", "two-stage"):
        yield from additive(method, models.IVAdditive("x", "g", "age", method=method, until=END).fit(history))


def no_effect(rng):
    history = continuous(rng, 0)
    for method in ("g", "two-stage"):
        fit = models.IVAdditive("x", "g", "age", method=method, until=END).fit(history)
        yield f"{method}: test of no effect", size(fit.test_no_effect(draws=500))


def clustered(rng):
    fit = models.IVAdditive("x", "g", "age", cluster="c", until=END).fit(continuous(rng, EFFECT, together=4))
    yield "g: B(1)", point(fit.cumulative["x"], 1, EFFECT)
    yield "g: constant effect", parameter(fit, "x", EFFECT)


def structural_cox(rng, n=600, effect=-0.5):
    """U is the exposure's residual, so the working model holds."""
    age, u = rng.normal(size=n), rng.normal(0, 0.7, n)
    g = rng.binomial(1, 1 / (1 + np.exp(-0.5 * age)))
    x = g + 0.3 * age + u - 0.5
    history = observed(rng, 0.6 * np.exp(effect * x + 0.3 * age + 0.7 * u), x=x, g=g, age=age)
    yield "Cox", naive(parameter(models.Cox("x + age").fit(history), "x", effect))
    yield "IVCox", parameter(models.IVCox("x", "g", "age").fit(history), "x", effect)


if __name__ == "__main__":
    sys.exit(main({case.__name__: case for case in (confounded, adjusted, no_effect, clustered, structural_cox)}, 500))
