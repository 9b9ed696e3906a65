"""Do the models of hidden and paired times recover the truth, do their intervals cover, and do their tests hold size?

The samples come from numpy and scipy alone, and have 300 subjects unless a case says otherwise. For a test, ``covers``
is the share of samples in which it does not reject. Exits with 1 if a figure is too bold by three errors, twice.
"""

import sys

import numpy as np
import pandas as pd
import sympy as sp
from coverage_of import main, parameter, point, size
from scipy import stats

import cadlag as cl
from cadlag import models

SUBJECTS, BETA = 300, 0.5


def visited(rng, visits, exact=0, errors=None):
    """Weibull times of shape 1.5 with the relative risk exp(BETA (G + Z)). The gaps between visits are uniform.

    With a law of ``errors`` ε, 1.5 log T + BETA (G + Z) = ε.
    """
    G, Z = rng.integers(2, size=SUBJECTS), rng.uniform(-1, 1, SUBJECTS)
    unit = rng.exponential(size=SUBJECTS) if errors is None else np.exp(errors.rvs(size=SUBJECTS, random_state=rng))
    time = (unit * np.exp(-BETA * (G + Z))) ** (1 / 1.5)
    seen = rng.uniform(0, 2 / visits**0.7, (SUBJECTS, visits)).cumsum(axis=1)
    left, right = (seen * (seen < time[:, None])).max(axis=1), np.where(seen < time[:, None], np.inf, seen).min(axis=1)
    is_exact = rng.random(SUBJECTS) < exact
    return cl.IntervalData.from_frame(
        {"left": np.where(is_exact, time, left), "right": np.where(is_exact, time, right), "G": G, "Z": Z}
    )


def intervals(visits, exact=0):
    def case(rng):
        data = visited(rng, visits, exact)
        fit = models.Cox("G + Z").fit(data)
        yield "Cox's β", parameter(fit, "Z", BETA)
        yield "its likelihood-ratio test", size(fit.test({"G": BETA, "Z": BETA}))
        yield "its robust interval", parameter(models.Cox("G + Z", robust=True).fit(data), "Z", BETA)
        fit = models.ParametricHazards("G + Z").fit(data)
        yield "Weibull β", parameter(fit, "Z", BETA)
        yield "Weibull survival", point(fit.predict({"G": 1, "Z": 0}), 0.7, np.exp(-np.exp(BETA) * 0.7**1.5))

    return case


def transformed(visits, exact=0):
    def case(rng):
        for name, errors in {"logistic": stats.logistic, "normal": stats.norm}.items():
            data = visited(rng, visits, exact, errors)
            plain, robust = (models.Transformation("G + Z", errors=name, robust=x).fit(data) for x in (False, True))
            yield f"{name} β", parameter(plain, "Z", BETA)
            yield f"{name}, likelihood-ratio test", size(plain.test({"G": BETA, "Z": BETA}))
            yield f"{name}, robust interval", parameter(robust, "Z", BETA)

    return case


def turnbull(rng):
    risks = np.exp(BETA * (np.arange(2)[:, None] + np.linspace(-0.9995, 0.9995, 2000)))
    yield "survival", point(models.Turnbull().fit(visited(rng, 4)), 0.7, np.exp(-risks * 0.7**1.5).mean())


def panels(rng, subjects=150):
    """Events with the mean 2t and a gamma frailty. A third of the subjects are seen less often than the others."""
    group = np.arange(subjects) % 3 == 0
    rows = pd.DataFrame({"id": np.repeat(np.arange(subjects), rng.integers(2, np.where(group, 4, 8)))})
    gaps = rng.uniform(0.1, np.where(group, 2, 1)[rows.id])
    new = rng.poisson(2 * gaps * rng.gamma(2, 0.5, subjects)[rows.id])
    rows = rows.assign(time=pd.Series(gaps).groupby(rows.id).cumsum(), count=new, group=group[rows.id])
    data = cl.PanelCounts.from_frame(rows, cumulative=False)
    for method in ("npmle", "isotonic"):
        yield f"mean, {method}", point(models.PanelCountMean(method).fit(data).resampled(100), 1.5, 3)
    yield "test", size(models.PanelCountTest("group").test(data, draws=60))


def frailties(family, rng):
    """Those whose Laplace transform is the inverse of the generator, for τ = 1/2; and that transform."""
    if family == "clayton":
        return rng.gamma(1 / 2, size=SUBJECTS), lambda x: (1 + x) ** -0.5
    if family == "gumbel":
        return stats.levy.rvs(scale=0.5, size=SUBJECTS, random_state=rng), lambda x: np.exp(-np.sqrt(x))
    if family == "frank":
        p = -np.expm1(-THETA["frank"])
        return rng.logseries(p, SUBJECTS), lambda x: -np.log1p(-p * np.exp(-x)) / THETA["frank"]
    return np.ones(SUBJECTS), lambda x: np.exp(-x)


THETA = {"clayton": 2, "gumbel": 2, "frank": 5.736283}


def paired(rng, family, members=2, *, shared=False):
    """Unit exponential times, censored by exponential times of mean 3: one for all members, or one for each."""
    frailty, transform = frailties(family, rng)
    time = -np.log(transform(rng.exponential(size=(SUBJECTS, members)) / frailty[:, None]))
    end = rng.exponential(3, (SUBJECTS, 1 if shared else members))
    columns = {"time": np.minimum(time, end), "event": time <= end}
    return cl.PairedData.from_frame({f"{x}{k + 1}": y[:, k] for x, y in columns.items() for k in range(members)})


def dabrowska(rng):
    def truth(s, t):
        return (np.exp(2 * s) + np.exp(2 * t) - 1) ** -0.5

    surface = models.Dabrowska().fit(paired(rng, "clayton"))
    lower, upper = surface.interval(0.5, 1)
    yield "surface", {"truth": truth(0.5, 1), "estimate": surface(0.5, 1), "covers": lower <= truth(0.5, 1) <= upper}
    grid = np.linspace(0.1, 1.2, 40)
    lower, upper = surface.band(window=((0.1, 1.2), (0.1, 1.2)), draws=400)(grid[:, None], grid)
    yield "band", {"covers": ((lower <= truth(grid[:, None], grid)) & (truth(grid[:, None], grid) <= upper)).all()}


def tests(data, family):
    for statistic in ("kolmogorov-smirnov", "cramer-von-mises"):
        yield statistic, size(models.DependenceTest(family, statistic=statistic).test(data, draws=399))


def copula(family, members=2, *, shared=False):
    def case(rng):
        data = paired(rng, family, members, shared=shared)
        yield "θ", parameter(models.Copula(family).fit(data), "theta", THETA[family])
        yield "θ from τ", parameter(models.Copula(family, method="tau").fit(data), "theta", THETA[family])
        yield "τ", parameter(models.KendallTau().fit(data), "Kendall's τ", 0.5)
        yield from tests(data, family)

    return case


def u_process(rng):
    a, grid = sp.Symbol("a"), np.linspace(0.2, 1.6, 8)
    fit = models.UProcess(lambda i, j: abs(i.x - j.x) <= a).fit({"x": rng.exponential(size=SUBJECTS)}, {a: grid})
    for statistic in ("kolmogorov-smirnov", "cramer-von-mises"):
        yield statistic, size(fit.test(-np.expm1(-grid), statistic, draws=399))


def power(rng):
    """Here ``covers`` should be small, so it is turned round."""
    for name, found in tests(paired(rng, "gumbel"), "clayton"):
        yield f"{name} rejects", {"estimate": 1 - found["covers"], "covers": True}


def fitted_margins(rng):
    """A shared covariate with three values adds to the dependence, unless the margins allow for it."""
    z = rng.integers(3, size=300)
    hidden = -np.log(models.Copula("clayton").sample({"theta": 2}, 300, seed=rng)).T * np.exp(-z)
    end, names = rng.exponential(2, hidden.shape), ("time1", "time2", "event1", "event2")
    data = cl.PairedData.from_frame(dict(zip(names, (*np.minimum(hidden, end), *(hidden <= end)), strict=True), z=z))
    for margin in (models.Cox("z"), models.ParametricHazards("z")):
        yield f"θ, {type(margin).__name__}", parameter(models.Copula("clayton", margins=margin).fit(data), "theta", 2)


CASES = {
    "four visits": intervals(4),
    "one visit": intervals(1),
    "a third exact": intervals(4, 1 / 3),
    "transformed, four visits": transformed(4),
    "transformed, one visit": transformed(1),
    "transformed, a third exact": transformed(4, 1 / 3),
    "Turnbull": turnbull,
    "panel counts": panels,
    "Dabrowska": dabrowska,
    "independence": lambda rng: tests(paired(rng, None, shared=True), None),
    "Clayton": copula("clayton"),
    "Gumbel, censored together": copula("gumbel", shared=True),
    "Frank, three members": copula("frank", 3),
    "fitted margins": fitted_margins,
    "U-process": u_process,
    "Clayton on Gumbel's data": power,
}


if __name__ == "__main__":
    sys.exit(main(CASES, 500, documented=["one visit"]))
