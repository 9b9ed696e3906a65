"""The simulations of the paper's sections 1 and 2: curves, surfaces and states."""

import math

import numpy as np
import pandas as pd
import sympy as sp
from paper_findings import FOLLOW_UP, LIFETIME, RATE, Finding, N, Y, covers, draws, exceeds, has_mean, near, vanishes
from scipy.linalg import expm

import cadlag as cl
from cadlag import models, t

CAUSES = cl.StateGraph({("well", 1): 0.08, ("well", 2): 0.05})


def incidence(times):
    return 0.08 / 0.13 * -np.expm1(-0.13 * times)


def band_weights():
    """400 samples of 300 from the gallery's design. The last three weights are the other rows of the paper's table."""
    times = np.linspace(1, 10, 181)
    kinds = {"Hall–Wellner": "hall-wellner", "equal precision": "equal-precision"}
    kinds |= {
        "q = x": lambda x: x,
        "q = √(x(1 − x))": lambda x: np.sqrt(x * (1 - x)),
        "q = x(1 − x)": lambda x: x - x**2,
    }

    def measure(history):
        curve, found = models.NelsonAalen().fit(history), {}
        for name, kind in kinds.items():
            lower, upper = curve.band(times, kind=kind)
            found[name] = ((lower <= RATE * times) & (RATE * times <= upper)).all()
            found[f"{name} early"], found[f"{name} late"] = np.log(upper / lower)[[0, 100]]
        return found

    table = draws(LIFETIME, measure, 300, 400, **FOLLOW_UP)
    for name in kinds:
        yield covers(f"coverage, {name}", table[name])
    early, late = (table[f"Hall–Wellner {x}"] / table[f"equal precision {x}"] for x in ("early", "late"))
    yield exceeds("width of Hall–Wellner over equal precision at t = 1", early, 1)
    yield exceeds("its inverse at t = 6", 1 / late, 1)
    yield exceeds("width of q = x over Hall–Wellner at t = 1", table["q = x early"] / table["Hall–Wellner early"], 1)


def leukaemia_bands():
    """Both bands on each arm of the 6-MP trial, over the weeks 6 to 22."""
    times = np.arange(6, 23)
    for arm, curve in models.NelsonAalen().fit(cl.datasets.drug6mp(), by="arm").items():
        for kind in ("hall-wellner", "equal-precision"):
            ratio = np.subtract(*curve.band(times, kind=kind)) / np.subtract(*curve.interval(times))
            yield Finding(f"{arm}, {kind}: least width over the pointwise one", ratio.min(), low=1)


def grouped_deaths():
    """2,000 uncensored lifetimes, rounded up to coarse and fine grids and read at t = 8."""
    time = np.random.default_rng(0).exponential(1 / RATE, 2000)
    for step in (4, 1, 0.25):
        history = cl.EventHistory.from_frame({"time": np.ceil(time / step) * step}, event=None)
        survival, hazard = (model.fit(history)(8) for model in (models.KaplanMeier(), models.NelsonAalen()))
        yield vanishes(f"step {step}: Ŝ less the share alive", survival - np.mean(time > 8))
        expected = math.exp(8 / step * math.expm1(-RATE * step)) - math.exp(-8 * RATE)
        yield near(f"step {step}: exp(−Â) − Ŝ", math.exp(-hazard) - survival, expected, 0.1 * expected)


def shares(graph, history, time):
    return np.array([cl.lower(graph.in_state[state])(history)(time).mean() for state in graph.states])


def illness_death_products():
    """1,000 uncensored paths, with hazards whose proportions change."""
    graph = cl.StateGraph({("well", "ill"): 0.6 * sp.exp(-t / 2), ("well", "dead"): 0.05, ("ill", "dead"): 0.12 * t})
    history = cl.simulate(graph, n=1000, until=5, seed=0)
    model = models.AalenJohansen(graph)
    hazard, product = cl.lower(model.expression.integrator)(history), model.fit(history).transition(0, 5).to_numpy()
    times = history.to_frame().stop
    yield vanishes("row sums of the local matrices, less 1", (hazard(times) - hazard.left(times)).sum(axis=2))
    yield vanishes("P̂ less the shares in the states", product[0] - shares(graph, history, 5))
    yield Finding("largest error of exp(Â)", abs(expm(hazard(5)) - product)[0].max(), low=0.05)


def visited(rng, time, visits=6, gap=4):
    """The interval that holds each time, between visits whose gaps are uniform up to ``gap``."""
    seen = rng.uniform(0, gap, (len(time), visits)).cumsum(axis=1)
    is_before = seen < time[:, None]
    return (seen * is_before).max(axis=1), np.where(is_before, np.inf, seen).min(axis=1)


def estimator_paths():
    """The largest error up to t = 10, with 100 and with 1,600 subjects. At the rate √n it falls fourfold."""
    times = np.linspace(0, 10, 201)

    def intervals(rng, n):
        left, right = visited(rng, rng.exponential(1 / RATE, n))
        return cl.IntervalData.from_frame({"left": left, "right": right})

    cases = {
        "Nelson–Aalen": (LIFETIME, models.NelsonAalen().fit, RATE * times),
        "Kaplan–Meier": (LIFETIME, models.KaplanMeier().fit, np.exp(-RATE * times)),
        "Aalen–Johansen": (CAUSES, lambda x: models.AalenJohansen(CAUSES).fit(x).incidence(1), incidence(times)),
        "Turnbull": (intervals, models.Turnbull().fit, np.exp(-RATE * times)),
    }
    for name, (law, fit, truth) in cases.items():

        def measure(data, fit=fit, truth=truth):
            return {"error": abs(fit(data)(times) - truth).max()}

        means = draws(law, measure, [100, 1600], 100, **({} if callable(law) else FOLLOW_UP)).error.groupby("n").mean()
        rate = 16 ** (1 / 3 if name == "Turnbull" else 1 / 2)
        yield near(f"{name}: fall of the largest error", means[100] / means[1600], rate, rate / 5)


def survival_quantities():
    """700 samples of 150 and of 600 subjects, as A(6), S(6), the median and F₁(6)."""

    def lifetimes(history):
        survival = models.KaplanMeier().fit(history)
        return {
            "A(6)": models.NelsonAalen().fit(history)(6),
            "S(6)": survival(6),
            "median": survival.quantile(0.5).value,
        }

    def causes(history):
        return {"F₁(6)": models.AalenJohansen(CAUSES).fit(history).incidence(1)(6)}

    median = math.log(2) / RATE
    truth = pd.Series({"A(6)": 6 * RATE, "S(6)": math.exp(-6 * RATE), "median": median, "F₁(6)": incidence(6)})
    errors = pd.concat(
        [draws(*x, [150, 600], 700, **FOLLOW_UP) for x in ((LIFETIME, lifetimes), (CAUSES, causes))], axis=1
    )
    errors -= truth

    def variance(process, law, time):
        return cl.lower(cl.Limit(process, law, censoring=FOLLOW_UP["censoring"]).variance)()(time)

    limits = {
        "A(6)": variance(models.NelsonAalen(), LIFETIME, 6),
        "S(6)": variance(models.KaplanMeier(), LIFETIME, 6),
        "median": variance(models.KaplanMeier(), LIFETIME, median) / (RATE / 2) ** 2,
        "F₁(6)": variance(models.AalenJohansen(CAUSES).expression["well", 1], CAUSES, 6),
    }
    for name, limit in limits.items():
        yield has_mean(f"{name}: bias with 600", errors[name][600], 0)
        for n in (150, 600):
            yield has_mean(f"{name}: n MSE over the limiting variance, with {n}", n * errors[name][n] ** 2 / limit, 1)
    relative = errors.loc[600] / truth
    yield exceeds(
        "squared relative error, the median's less that of S(6)", relative["median"] ** 2 - relative["S(6)"] ** 2
    )


def bandwidths():
    """300 samples of 500 from a hazard with a peak of 1 at t = 1, smoothed there."""
    law = cl.Law({N: Y * (0.3 + 0.7 * sp.exp(-8 * (t - 1) ** 2))})

    def measure(history):
        curve = models.NelsonAalen().fit(history)
        return {"narrow": curve.smoothed(0.08)(1) - 1, "wide": curve.smoothed(0.6)(1) - 1}

    table = draws(law, measure, 500, 300, until=2.5)
    yield has_mean("bias of the narrow window", table.narrow, 0)
    yield exceeds("what the wide one cuts off the peak", -table.wide, 0.1)
    yield Finding("spread of the narrow over the wide", table.narrow.std() / table.wide.std(), low=2)


def clayton(rng, n):
    """Unit exponential times with θ = 2, from a gamma frailty."""
    return np.log1p(rng.exponential(size=(n, 2)) / rng.gamma(0.5, size=(n, 1))) / 2


def joint_survival(s, u):
    return (np.exp(2 * s) + np.exp(2 * u) - 1) ** -0.5


def censored_pairs(rng, n):
    time, end = clayton(rng, n), rng.exponential(3, (n, 2))
    columns = {"time": np.minimum(time, end), "event": time <= end}
    return cl.PairedData.from_frame({f"{x}{k + 1}": y[:, k] for x, y in columns.items() for k in (0, 1)})


def dabrowska_surface():
    """300 samples of 100 and of 400 pairs, as relative errors where many and where few are jointly at risk."""

    def measure(data):
        surface = models.Dabrowska().fit(data)
        found = {name: surface(x, x) / joint_survival(x, x) - 1 for name, x in {"many": 0.3, "few": 1.5}.items()}
        return found | {"margins": surface(1.5, 0) * surface(0, 1.5) / joint_survival(1.5, 1.5) - 1}

    table = draws(censored_pairs, measure, [100, 400], 300)
    for name in ("many", "few"):
        yield has_mean(f"{name} at risk: relative bias", table[name][400], 0)
        yield near(f"{name} at risk: fall of the spread", table[name][100].std() / table[name][400].std(), 2, 0.46)
    yield Finding("spread with few over that with many", table.few[400].std() / table.many[400].std(), low=2)
    yield exceeds("what the product of the margins misses", -table.margins[400], 0.5)


def copula_from_tau():
    """200 samples of 100 and of 400 censored pairs."""

    def measure(data):
        return {"theta": models.Copula(method="tau").fit(data).params["theta"]}

    theta = draws(censored_pairs, measure, [100, 400], 200).theta
    yield has_mean("θ with 400", theta[400], 2)
    yield near("fall of the spread", theta[100].std() / theta[400].std(), 2, 0.57)


def rectangles():
    """40 samples of 50 and of 400 pairs, each member with visits of its own. The error is over a grid of 25 points."""
    grid = np.linspace(0.2, 1.4, 5)

    def sample(rng, n):
        (a, b), (c, d) = (visited(rng, time, 4, 1) for time in clayton(rng, n).T)
        return cl.IntervalData.from_frame({"a": a, "b": b, "c": c, "d": d}, ["a", "c"], ["b", "d"])

    def measure(data):
        fit = models.Turnbull().fit(data)
        error = fit.survival(grid[:, None], grid) - joint_survival(grid[:, None], grid)
        return {"error": abs(error).mean(), "gain": fit.optimality - 1}

    table = draws(sample, measure, [50, 400], 40)
    independent = abs(np.exp(-grid[:, None] - grid) - joint_survival(grid[:, None], grid)).mean()
    yield Finding("largest dⱼ/n − 1", table.gain.max(), high=1e-7)
    yield Finding("fall of the mean error", table.error[50].mean() / table.error[400].mean(), low=1.5)
    yield Finding("that error over the error of independence", table.error[400].mean() / independent, high=0.5)


def six_states():
    """5,000 uncensored paths through a cycle of six states with returns, read at t = 10."""
    rates = {
        **{("consolidation", "reform"): 0.3, ("consolidation", "expansion"): 0.2, ("reform", "expansion"): 0.25},
        **{("reform", "strain"): 0.1, ("expansion", "strain"): 0.3, ("strain", "reform"): 0.15},
        **{("strain", "rebellion"): 0.3, ("rebellion", "consolidation"): 0.2, ("rebellion", "replacement"): 0.35},
    }
    graph = cl.StateGraph(rates)
    history = cl.simulate(graph, n=5000, until=10, seed=0)
    seen, target = shares(graph, history, 10), cl.lower(cl.ProductIntegral(graph.intensity_measure))()(10)[0]
    errors = (seen - target) / np.sqrt(target * (1 - target) / 5000)
    yield Finding("largest gap from the product integral, in standard errors", abs(errors).max(), high=4)
    yield vanishes("P̂ less the shares", models.AalenJohansen(graph).fit(history).transition(0, 10).iloc[0] - seen)


STUDIES = [
    *(band_weights, leukaemia_bands, grouped_deaths, illness_death_products, dabrowska_surface, copula_from_tau),
    *(rectangles, estimator_paths, survival_quantities, bandwidths, six_states),
]
