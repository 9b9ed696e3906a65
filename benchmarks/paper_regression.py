"""The simulations of the paper's sections 3 and 4: regression, sojourns, panels, landmarks and instruments."""

import math

import instruments
import matplotlib.figure
import numpy as np
import pandas as pd
import sympy as sp
from paper_findings import Finding, N, Y, covers, draws, exceeds, falls_short, has_mean
from scipy import stats
from sympy.stats import Bernoulli, Exponential

import cadlag as cl
from cadlag import integral, models, t, total

G = cl.Covariate("G", values=(0, 1))


def cox_risk_sets():
    """500 samples of 400 in two groups, with the baseline 0.5 and β = 0.7. The limits are derived by ``Limit``."""
    risk, alpha = Y * sp.exp(0.7 * G), sp.Rational(1, 2)
    law, design = (
        cl.Law({N: alpha * risk}),
        {"censoring": Exponential("C", 0.2), "covariates": {G: Bernoulli("B", 0.5)}},
    )
    mean = total(risk * G) / total(risk)
    information, breslow = (
        cl.lower(cl.Limit(x, law, **design).variance)()(2)
        for x in (total(integral(G - mean, N)), integral(1 / total(risk), total(N)))
    )
    drift = cl.lower(cl.Limit(integral(alpha * mean, t), law, **design).centre)()(2)

    def measure(history):
        fit, share = models.Cox("G").fit(history), cl.lower(total(Y * G) / total(Y))(history)
        return {"beta": fit.params["G"] - 0.7, "baseline": fit.baseline(2) - 1, "fall": share(0.1) - share(2)}

    table = draws(law, measure, 400, 500, until=2, **design)
    beta, W = 20 * table.beta * information**0.5, 20 * (table.baseline + drift * table.beta) / breslow**0.5
    yield exceeds("fall of the frail group's share of the risk set", table.fall)
    yield has_mean("bias of β", table.beta, 0)
    yield has_mean("n MSE of β, times Σ", beta**2, 1)
    yield has_mean("mean square of W, over ω²", W**2, 1)
    yield has_mean("their correlation", beta * W, 0)
    yield falls_short("covariance of β with Breslow's estimator itself", 400 * table.beta * table.baseline)


def cox_checks():
    """Each plot's distance from its guide, on 4,000 subjects from Cox's model and from a departure."""
    rng = np.random.default_rng(0)
    group, z, gain = rng.integers(2, size=4000), rng.uniform(-1.5, 1.5, 4000), rng.exponential(size=4000)

    def fitted(time):
        rows = {"time": np.minimum(time, 2), "event": time <= 2, "G": group, "Z": z}
        return models.Cox("G + Z").fit(cl.EventHistory.from_frame(rows))

    def distance(fit, kind, column):
        lines = fit.plot_check(kind, column, matplotlib.figure.Figure().subplots()).lines
        if kind == "functional form":
            return abs(lines[-1].get_ydata()).mean()
        (x, y), guide = lines[0].get_data(), lines[-1 if kind == "cox-snell" else 1].get_data()
        return np.mean(abs(y - np.interp(x, *guide))) / np.max(guide[1] + np.array(kind == "dabrowska-doksum-song"))

    risk = np.exp(0.5 * group + z)
    right, crossing = fitted(gain / risk), fitted((gain / risk) ** (1 / (1 + 1.5 * group)))
    bent = fitted(gain / np.exp(0.5 * group + z + 1.5 * z**2 - 1))
    cases = [(kind, "G", crossing) for kind in ("andersen", "dabrowska-doksum-song", "arjas")]
    for kind, column, wrong in [*cases, ("functional form", "Z", bent), ("cox-snell", None, bent)]:
        ratio = distance(wrong, kind, column) / distance(right, kind, column)
        yield Finding(f"{kind}: distance under the departure over that under the model", ratio, low=3)


def shifted_sojourns():
    """200 samples of 150 who alternate between two states until t = 4. The odds of a move by x are x² exp(0.8 G)."""
    graph = cl.StateGraph([("up", "down"), ("down", "up")])

    def sample(rng, n):
        group = np.arange(n) % 2
        stop = np.exp((rng.logistic(size=(n, 40)) - 0.8 * group[:, None]) / 2).cumsum(axis=1)
        start = np.column_stack([np.zeros(n), stop[:, :-1]])
        subject, k = np.nonzero(start < 4)
        ends, states = stop[subject, k], np.array(graph.states)
        rows = {"id": subject, "start": start[subject, k], "stop": ends.clip(max=4), "G": group[subject]}
        return cl.EventHistory.from_transitions(
            rows | {"source": states[k % 2], "target": states[(k + (ends < 4)) % 2]}
        )

    def measure(history):
        fit = models.SemiMarkovTransformation("G", errors="logistic", shared=True, graph=graph).fit(history)
        plain = models.SemiMarkovCox("1", graph=graph).fit(history.split("G")[0]).cumulative["up", "down"]
        return {"beta": fit.params["G"], "z": (plain(1) - math.log(2)) / plain.std_error(1)}

    table = draws(sample, measure, 150, 200)
    yield has_mean("the shift β", table.beta, 0.8)
    yield covers("coverage for the hazard of a sojourn", abs(table.z) < 1.96)
    yield Finding("p-value of its normality", stats.kstest(table.z, "norm").pvalue, low=0.001)


def degraded_devices():
    """200 samples of 600 spells with Weibull exits. The target is failure within 2 more units, after x of them."""
    shapes = {"repair": (0.8, 9), "replacement": (1.5, 10), "failure": (2.6, 7)}
    graph = cl.StateGraph({("degraded", j): k / a * (t / a) ** (k - 1) for j, (k, a) in shapes.items()})
    markov = cl.StateGraph({edge: sp.Symbol(edge[1], positive=True) for edge in graph.edges})
    ages, kernel = {"early": 0.25, "late": 6}, cl.MarkovRenewalKernel.from_hazards(graph)

    def failing(kernel, age):
        return kernel.F(age, age + 2)[kernel.states.index("degraded"), kernel.states.index("failure")]

    truth = {name: failing(kernel, x) for name, x in ages.items()}

    def sample(rng, n):
        waits = np.array([*(a * rng.weibull(k, n) for k, a in shapes.values()), np.full(n, 10)])
        rows = {"id": range(n), "start": np.zeros(n), "stop": waits.min(axis=0), "source": ["degraded"] * n}
        return cl.EventHistory.from_transitions(
            rows | {"target": np.array([*shapes, "degraded"])[waits.argmin(axis=0)]}
        )

    def measure(history):
        fitted, rates = cl.MarkovRenewalKernel.from_history(history), cl.fit(markov, history).params
        flat = rates["failure"] / rates.sum() * -math.expm1(-2 * rates.sum())
        found = {name: failing(fitted, x) - truth[name] for name, x in ages.items()}
        return found | {f"Markov {name}": flat - truth[name] for name in ages}

    table = draws(sample, measure, 600, 200)
    for name in ages:
        yield has_mean(f"{name}: bias on the sojourn clock", table[name], 0)
    yield exceeds("early: bias of the Markov fit", table["Markov early"], 0.05)
    yield falls_short("late: bias of the Markov fit", table["Markov late"], -0.05)
    yield Finding("late: spread over the Markov fit's", table.late.std() / table["Markov late"].std(), low=1.5)


def panel_counts():
    """150 samples of 50 and of 400, with the mean count t² and a gamma frailty, at two to six visits up to t = 3."""
    times = np.array([1, 1.5, 2, 2.5])

    def sample(rng, n):
        rows = pd.DataFrame({"id": np.repeat(np.arange(n), rng.integers(2, 7, n))})
        rows = rows.assign(time=rng.uniform(0, 3, len(rows))).sort_values(["id", "time"])
        gains = rows.time**2 - rows.groupby("id").time.shift(fill_value=0) ** 2
        new = rng.poisson(gains * rng.gamma(5, 0.2, n)[rows.id])
        return cl.PanelCounts.from_frame(rows.assign(count=new), cumulative=False)

    def measure(data):
        return {x: np.mean((models.PanelCountMean(x).fit(data)(times) - times**2) ** 2) for x in ("npmle", "isotonic")}

    table = draws(sample, measure, [50, 400], 150)
    for name in table:
        yield Finding(f"{name}: fall of the MSE", table[name][50].mean() / table[name][400].mean(), low=3)
    yield exceeds("MSE of the isotonic estimator less the likelihood's", (table.isotonic - table.npmle)[400])


def landmarks():
    """300 samples of 600. A marker has risen by t = 2.5 or not, and from then on a rise doubles the hazard 0.2."""

    def sample(rng, n):
        rise, gain, end = rng.exponential(3, n), rng.exponential(5, n), rng.uniform(0, 25, n)
        time = np.where((rise < 2.5) & (gain > 2.5), 2.5 + (gain - 2.5) / 2, gain)
        seen = np.minimum(time, end)
        rise = np.where(rise < np.minimum(seen, 2.5), rise, np.nan)
        return cl.EventHistory.from_frame({"time": seen, "event": time <= end, "rise": rise, "ever": rise > 0})

    def measure(history):
        curves = models.Landmark(2.5, summaries={"high": "rise"}).fit(history, by="high")
        naive = models.KaplanMeier().fit(history, by="ever")
        found = {"low": curves[0](2), "high": curves[1](2), "kept": sum(x.at_risk(1e-9) for x in curves.values()) / 600}
        return found | {"immortal": naive[True](2.5) - naive[False](2.5)}

    table = draws(sample, measure, 600, 300)
    yield has_mean("survival for 2 more, low marker", table.low, math.exp(-0.4))
    yield has_mean("survival for 2 more, high marker", table.high, math.exp(-0.8))
    yield has_mean("share in the landmark's risk set", table.kept, 0.9 * math.exp(-0.5))
    yield exceeds("false gain by t = 2.5, from grouping at time 0", table.immortal, 0.1)


def confounding():
    """300 samples of 800, from the binary design of instruments.py, read at t = 1."""

    def measure(history):
        fits = {"naive": models.AalenAdditive("x"), "G": models.IVAdditive("x", "g", until=1)}
        return {name: model.fit(history).cumulative["x"](1) - instruments.EFFECT for name, model in fits.items()}

    table = draws(lambda rng, n: instruments.binary(rng, instruments.EFFECT, n), measure, 800, 300)
    yield exceeds("bias of Aalen's estimator", table.naive, 0.1)
    yield has_mean("bias of the G-estimator", table.G, 0)
    yield Finding("its spread over Aalen's", table.G.std() / table.naive.std(), low=1.3)


STUDIES = [cox_risk_sets, cox_checks, shifted_sojourns, degraded_devices, panel_counts, landmarks, confounding]
