"""The simulations of the paper's appendix: point processes, martingales, products, limits and likelihoods."""

import functools
import math

import numpy as np
import sympy as sp
from paper_findings import (
    FOLLOW_UP,
    LIFETIME,
    RATE,
    Finding,
    N,
    Y,
    draws,
    exceeds,
    falls_short,
    has_mean,
    near,
    vanishes,
)
from scipy import stats
from scipy.spatial.distance import pdist
from sympy.stats import Gamma

import cadlag as cl
from cadlag import integral, models, spatial, t, total


def planar_patterns():
    """150 patterns of each kind with a mean of 60 points in the unit square, as the number of pairs within 0.04."""
    square, reach = spatial.Box(x=(0, 1), y=(0, 1)), 0.04
    poisson = 60**2 / 2 * (math.pi * reach**2 - 8 / 3 * reach**3 + reach**4 / 2)
    kernel = 60 * sp.exp(-((spatial.r / 0.07) ** 2))

    def patterns(process):
        return [process.simulate(seed=seed) for seed in range(150)]

    def close(process):
        return np.array([(pdist(x.to_frame()[["x", "y"]]) < reach).sum() for x in patterns(process)]) / poisson

    yield has_mean("Poisson: close pairs over those expected", close(spatial.Poisson(square, 60)), 1)
    yield falls_short("determinantal", close(spatial.Determinantal(square, kernel)), 1)
    yield exceeds("permanental", close(spatial.Permanental(square, kernel)), 1)
    yield exceeds("cluster", close(spatial.Cluster.thomas(square, 12, 5, 0.03)), 1)
    sloped = patterns(spatial.Poisson(square, 120 * spatial.x))
    west, east = (np.array([x.count(spatial.Box(x=side)) for x in sloped]) for side in ((0, 0.5), (0.5, 1)))
    yield has_mean("inhomogeneous: count in the east", east, 45)
    yield has_mean("its covariance with the west", (west - 15) * (east - 45), 0)


def event_histories():
    """100 histories of each kind on (0, 100), as the index of dispersion over 20 windows and the gaps' variation."""
    line = spatial.Box(t=(0, 100))
    waves = [sp.cos(k * sp.pi * t / 100) / sp.sqrt(50 if k else 100) for k in range(30)]

    def of_law(law, params):
        def pattern(seed):
            rows = cl.simulate(law, params, until=100, seed=seed).to_frame()
            return spatial.PointPattern.from_frame({"t": rows.time[rows.event != 0]}, line)

        return pattern

    projection = spatial.Determinantal(line, sum(f * spatial.other(f) for f in waves))
    cases = {
        "Poisson": (of_law(cl.zoo.poisson(), {"mu": 1}), has_mean),
        "by era": (of_law(cl.Law({N: 1 + 0.9 * sp.sin(t / 8)}), {}), exceeds),
        "determinantal projection": (lambda seed: projection.simulate(seed=seed), falls_short),
        "cluster": (of_law(cl.zoo.cluster(), {"mu": 0.3, "offspring": 2, "b": 2}), exceeds),
        "Hawkes": (of_law(cl.zoo.hawkes(), {"mu": 0.4, "a": 1.2, "b": 2}), exceeds),
        "refractory": (of_law(cl.zoo.refractory(0.5), {"mu": 2}), falls_short),
    }
    for name, (pattern, conclusion) in cases.items():
        found = list(map(pattern, range(100)))
        yield conclusion(f"{name}: dispersion", [x.dispersion(20) for x in found], 1)
        yield conclusion(f"{name}: variation of the gaps", [x.gap_variation() for x in found], 1)


def martingales():
    """1,000 registries of 200 from the gallery's design, at t = 6."""
    M = total(cl.doob_meyer(N, LIFETIME)[1])
    processes = {"M": M, "optional": cl.optional_variation(M, law=LIFETIME)}
    processes["predictable"] = cl.predictable_variation(M, law=LIFETIME)
    table = draws(LIFETIME, lambda x: {k: cl.lower(p)(x)(6) for k, p in processes.items()}, 200, 1000, **FOLLOW_UP)
    variance = 200 * RATE / 0.185 * -math.expm1(-6 * 0.185)
    yield has_mean("M", table.M, 0)
    yield has_mean("M² over its limit", table.M**2 / variance, 1)
    for name in ("optional", "predictable"):
        yield has_mean(f"{name} variation over that limit", table[name] / variance, 1)
    yield Finding("p-value of its normality", stats.kstest(table.M / variance**0.5, "norm").pvalue, low=0.001)


def dependent_censoring():
    """200 samples of 500 with a unit exponential frailty, so S(t) = 1/(1 + t). Censoring has its own, or the same."""
    W, V = Gamma("W", 1, 1), Gamma("V", 1, 1)
    C, seen = cl.CountingProcess("C"), cl.Filtration(N, Y)

    def measure(history):
        return {"S": models.KaplanMeier().fit(history)(2), "A": models.NelsonAalen().fit(history)(2)}

    # With one frailty the hazard among those at risk is 1/(1 + 2t).
    for name, frailty, hazard in (("own", V, math.log(3)), ("shared", W, math.log(5) / 2)):

        def sample(rng, n, is_shared=frailty is W):
            frailties = rng.exponential(size=(1 if is_shared else 2, n))
            time, end = rng.exponential(size=(2, n)) / frailties
            return cl.EventHistory.from_frame({"time": np.minimum(time, end), "event": time <= end})

        table = draws(sample, measure, 500, 200)
        yield has_mean(f"{name} frailty: Â(2), where A(2) = {math.log(3):.4f}", table.A, hazard)
        yield (has_mean if frailty is V else exceeds)(f"{name} frailty: Ŝ(2), where S(2) = 1/3", table.S, 1 / 3)
        verdict = cl.is_independent(N, cl.Law({N: W * Y, C: frailty * cl.AtRisk(C)}), seen, seen | C)
        yield near(f"{name} frailty: is_independent", {True: 1, False: 0, None: -1}[verdict.holds], frailty is V, 0)


def illness_death(falling, dying):
    return cl.StateGraph({("well", "ill"): falling, ("well", "dead"): 0.05, ("ill", "dead"): dying})


def finer_meshes():
    """Finite products on (0, 5] of an illness–death model whose hazards change, beside 5,000 paths."""
    graph = illness_death(0.1 + 0.08 * t, 0.4 * sp.exp(-t / 4))
    measure, target = cl.lower(graph.intensity_measure)(), cl.lower(cl.ProductIntegral(graph.intensity_measure))()(5)

    def error(cells):
        factors = np.eye(3) + np.diff(measure(np.linspace(0, 5, cells + 1)), axis=0)
        return abs(functools.reduce(np.matmul, factors) - target).max()

    for cells in (20, 200):
        yield near(f"fall of the error from {cells} cells to {10 * cells}", error(cells) / error(10 * cells), 10, 1)
    history = cl.simulate(graph, n=5000, until=5, seed=0)
    for state, chance in zip(graph.states, target[0], strict=True):
        yield has_mean(f"share {state}", cl.lower(graph.in_state[state])(history)(5), chance)


def limit_tools():
    """Nelson–Aalen's martingale up to t = 6 in the gallery's design, with 80 and with 320 subjects."""
    limit = cl.Limit(models.NelsonAalen(), LIFETIME, censoring=FOLLOW_UP["censoring"])
    table = limit.check_rebolledo([80, 320], 6, epsilon=0.15, replications=1000, progress=False).summary()
    yield near("Rebolledo: fall of the bracket's error", table.bracket[80] / table.bracket[320], 2, 0.4)
    yield Finding("Rebolledo: share of large jumps with 80", table["large jumps"][80], low=0.5)
    yield Finding("Rebolledo: the same with 320", table["large jumps"][320], high=0.1)
    yield Finding("Rebolledo: distance from normal with 320", table.distance[320], high=1.95 / 1000**0.5)
    table = limit.check_gill([80, 320], 6, progress=False).summary()
    yield near("Gill: fall of the integral's error", table.integral[80] / table.integral[320], 2, 0.5)
    table = limit.check_lenglart(80, 6, progress=False).summary()
    yield Finding("Lenglart: largest chance less its bound", (table.chance - table.bound).max(), high=0)
    yield Finding("Lenglart: least bound", table.bound.min(), high=0.2)


def delta_method():
    """Each functional's error beside the derivative at Â − A, on 200 samples of 200 and of 3,200."""
    A, H = cl.CumulativeHazard("A", atoms=False), cl.CumulativeHazard("H")
    S, estimate = cl.ProductIntegral(-A), models.KaplanMeier().expression
    maps = {"S(6)": lambda x: x, "log S(6)": sp.log, "restricted mean": lambda x: integral(x, t)}
    slopes, median = {name: cl.lower(cl.derivative(f(S), {A: H})) for name, f in maps.items()}, math.log(2) / RATE
    truth = {name: cl.lower(f(S))(params={A: RATE * t})(6) for name, f in maps.items()}

    def measure(history):
        hazard, found = models.NelsonAalen().fit(history), {}
        for name, f in maps.items():
            up, down = (slopes[name](params={A: RATE * t, H: x})(6) for x in (hazard, RATE * t))
            found[name], found[f"linear {name}"] = cl.lower(f(estimate))(history)(6) - truth[name], up - down
        found["median"] = models.KaplanMeier().fit(history).quantile(0.5).value - median
        return found | {"linear median": median - hazard(median) / RATE}

    table = draws(LIFETIME, measure, [200, 3200], 200, **FOLLOW_UP)
    # A smooth map's remainder is of the order n^(−1/2) of its error, and a quantile's of the order n^(−1/4).
    for name in [*maps, "median"]:
        squares = [(x**2).groupby("n").mean() for x in (table[name] - table[f"linear {name}"], table[name])]
        rest, (least, most, fall) = (
            np.sqrt(squares[0] / squares[1]),
            (0, 0.05, 2.5) if name in maps else (0.05, 0.3, 1.3),
        )
        yield Finding(f"{name}: remainder over error, with 3,200", rest[3200], least, most)
        yield Finding(f"{name}: its fall from 200", rest[200] / rest[3200], low=fall)


def duhamel_cells():
    """Two illness–death models that differ in falling ill on (1, 3] and in dying of it on (2, 4], in ten cells."""
    raised = (sp.Piecewise((x, t <= start), (1.3 * x, t <= start + 2), (x, True)) for x, start in ((0.3, 1), (0.4, 2)))
    first, second = (cl.ProductIntegral(illness_death(*x).intensity_measure) for x in (raised, (0.3, 0.4)))
    shares = models.attribute(first, second, np.linspace(0, 5, 11))
    gap, table = cl.lower(first - second)()(5), shares.summary(("well", "dead"))
    yield vanishes("Duhamel's integral less the difference", cl.lower(cl.duhamel(first, second))()(5) - gap)
    yield vanishes("the cells' sum less the difference in deaths", table.to_numpy().sum() - gap[0, 2])
    yield vanishes("the shares outside (1, 4]", table.iloc[:, [0, 1, 8, 9]].to_numpy())
    yield Finding("the lesser of the two changed transitions' shares", table.sum(axis=1).nlargest(2).min(), low=0.005)


def likelihoods():
    """5,000 unit Poisson paths weighted towards the rate 0.5 + t/2, and 300 partial likelihoods with β = 0.7."""
    old, new = cl.Law({N: 1}), cl.Law({N: (1 + t) / 2})
    history, ratio = cl.simulate(old, n=5000, until=3, seed=0), cl.lower(cl.likelihood_ratio(new, old))
    yield has_mean("the ratio", ratio(history)(3), 1)
    yield has_mean("the weighted count", ratio(history)(3) * cl.lower(N)(history)(3), 3.75)
    times = np.array([0.4, 1.5, 2.2])
    path = ratio(cl.EventHistory.from_times(times, until=3))
    yield vanishes("its jumps less γ/λ", path(times) / path.left(times) - (1 + times) / 2)
    yield vanishes("its drift less −∫ (γ − λ)", np.log(path.left(2.2) / path(1.5)) + (2.2**2 - 1.5**2) / 4 - 0.35)
    Z, grid = cl.Covariate("Z"), np.linspace(0.2, 1.2, 21)
    beta = sp.Symbol("beta", real=True)
    partial = cl.lower(total(integral(beta * Z, N)) - integral(sp.log(total(Y * sp.exp(beta * Z))), total(N)))

    def measure(history):
        peak = grid[np.argmax([partial(history, {beta: x})(3) for x in grid])]
        return {"peak": peak, "gap": peak - models.Cox("Z").fit(history).params["Z"]}

    table = draws(cl.Law({N: Y * sp.exp(0.7 * Z)}), measure, 300, 300, until=3, covariates={Z: stats.norm()})
    yield has_mean("the peak of the profile", table.peak, 0.7)
    yield Finding("its largest distance from Cox's fit, on a grid of 0.05", abs(table.gap).max(), high=0.026)


STUDIES = [
    *(planar_patterns, event_histories, martingales, dependent_censoring, finer_meshes),
    *(limit_tools, delta_method, duhamel_cells, likelihoods),
]
