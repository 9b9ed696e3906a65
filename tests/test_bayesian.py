import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from joblib import parallel_config
from scipy import linalg, optimize, signal, stats

import cadlag as cl
from cadlag import models, t
from cadlag.models.bayesian import convergence
from cadlag.models.bayesian.equations import LogPosterior, errors_of
from cadlag.models.bayesian.samples import Sample

PRIORS = [models.BetaProcess, models.GammaProcess]
CYCLE = cl.StateGraph({("a", "b"): 0.6, ("b", "a"): 0.4, ("a", "c"): 0.1, ("b", "c"): 0.3})
# t   Y   dN
# 1   5   1
# 2   4   2
# 3   2   0
# 4   1   1
FIVE = cl.EventHistory.from_frame({"time": [2, 1, 4, 2, 3], "event": [1, 1, 1, 1, 0]})
EDGE = ("event-free", 1)


def posterior(prior, history=FIVE, graph=None, **options):
    return models.BayesianMultistate(graph, prior).fit(history, **{"seed": 1} | options)


@functools.cache
def cohort():
    return cl.simulate(CYCLE, n=150, until=3, censoring=stats.uniform(1, 5), initial={"a": 0.7, "b": 0.3}, seed=1)


def assert_moments(draws, mean, variance):
    """Within four of their Monte Carlo errors."""
    for values, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


def test_the_gamma_posterior_has_the_conjugate_moments():
    # c = 2 and A₀ = t/2, so each unit of time has the shape 1. With the events, they are 2 and 3 at rates 7 and 6.
    fit = posterior(models.GammaProcess(t / 2, 2), draws=20_000, until=2, resolution=0.05)
    assert_moments(fit.cumulative[EDGE].draws(2), 2 / 7 + 3 / 6, 2 / 49 + 3 / 36)
    first, second = (7 / 8) ** 2 * (6 / 7) ** 3, (7 / 9) ** 2 * (6 / 8) ** 3  # the Laplace transform at 1 and at 2
    assert_moments(fit.occupation()["event-free"].draws(2), first, second - first**2)
    assert cl.lower(fit.model.expression)(FIVE._as_paths(None), exact=True)(2)[0, 1] == sp.Rational(11, 14)


def test_the_beta_posterior_has_the_conjugate_moments():
    # The same prior. The atoms are Beta(1, 6) and Beta(2, 4), and between them a mean m has the variance m/(b + 1).
    fit = posterior(models.BetaProcess(t / 2, 2), draws=10_000, until=2)
    assert_moments(fit.cumulative[EDGE].draws(2), 11 / 14, 6 / (49 * 8) + 8 / (36 * 7) + 1 / (7 * 8) + 1 / (6 * 7))
    first = 6 / 7 * 4 / 6 * np.exp(-1 / 7 - 1 / 6)
    second = 6 / 8 * (4 * 5) / (6 * 7) * np.exp(-(2 - 1 / 8) / 7 - (2 - 1 / 7) / 6)
    assert_moments(fit.occupation()["event-free"].draws(2), first, second - first**2)
    mean = cl.lower(cl.ProductIntegral(fit.model.expression))(FIVE._as_paths(None))
    assert mean(2)[0, 0] == pytest.approx(first)


def test_a_dirichlet_process_has_the_mean_of_susarla_and_van_ryzin():
    # α(u, ∞) = 3 exp(−u/2). One subject outlasts the time 3, at which another is censored.
    def tail(u, later):
        return 3 * np.exp(-u / 2) + later

    exact = [tail(2.5, 2) / 8, tail(3.5, 1) / 8 * tail(3, 2) / tail(3, 1), tail(5, 0) / 8 * tail(3, 2) / tail(3, 1)]
    fit = posterior(models.BetaProcess(t / 2, 3 * sp.exp(-t / 2)), draws=3000, until=5, resolution=0.02)
    mean = cl.lower(cl.ProductIntegral(fit.model.expression))(FIVE._as_paths(None))
    assert [mean(u)[0, 0] for u in (2.5, 3.5, 5)] == pytest.approx(exact)
    # Before any censoring the posterior is a Dirichlet process of mass 8, so S(u) is beta.
    assert_moments(fit.occupation()["event-free"].draws(2.5), exact[0], exact[0] * (1 - exact[0]) / 9)
    with pytest.raises(ValueError, match="The concentration lies between"):
        posterior(models.BetaProcess(t, 2 - t))
    with pytest.raises(ValueError, match="alone"):
        models.BetaProcess(t, sp.Symbol("c") * t)


def test_a_vague_beta_process_is_the_bayesian_bootstrap():
    # With no censoring, the share of any k of the n subjects is Beta(k, n − k).
    history = cl.EventHistory.from_frame({"time": [0, 1, 1, 1, 2, 3, 3], "event": list("abaabab")})
    curves = posterior(models.BetaProcess(t, 1e-9), history, draws=4000).occupation()
    for state, time, k in [("a", 0, 1), ("a", 1, 3), ("b", 2.5, 2), ("event-free", 2, 2), ("b", 3, 3)]:
        assert stats.kstest(curves[state].draws(time), stats.beta(k, 7 - k).cdf).pvalue > 0.001
    assert (curves["a"](-1), curves["a"].left(0), curves["event-free"](3)) == pytest.approx((0, 0, 0))
    assert curves["a"].left(1) == pytest.approx(curves["a"](0))
    # The mean time to an event has the mean 11/7, and the variance of the seven times over 8.
    area = curves["event-free"].restricted_mean(3)
    assert (area.value, area.std_error) == pytest.approx((11 / 7, np.std([0, 1, 1, 1, 2, 3, 3]) / 8**0.5), rel=0.04)
    # The median is 0 with the chance 1/64, at most 1 with 21/32, and 3 with 7/64.
    median = curves["event-free"].quantile(0.5)
    assert (median.lower, median.value, median.upper) == (1, 1, 3)


@pytest.mark.parametrize("kind", PRIORS)
def test_a_vague_prior_recovers_aalen_johansen(kind):
    fit, classic = posterior(kind(concentration=1e-6), cohort(), CYCLE), models.AalenJohansen(CYCLE).fit(cohort())
    assert fit.transition(0.5, 2).to_numpy() == pytest.approx(classic.transition(0.5, 2).to_numpy(), abs=0.01)
    assert fit.std_error(0.5, 2).to_numpy() == pytest.approx(classic.std_error(0.5, 2).to_numpy(), rel=0.1)
    ours, theirs = (x.summary([0, 1, 2.5]) for x in (fit, classic))  # at 0, the error is that of the first states
    assert ours.estimate.to_numpy() == pytest.approx(theirs.estimate.to_numpy(), abs=0.01)
    assert ours.std_error.to_numpy() == pytest.approx(theirs.std_error.to_numpy(), rel=0.1)


def test_late_entry_and_ties_recover_kaplan_meier():
    history = cl.datasets.channing().split("sex")["female"]
    curve = posterior(models.BetaProcess(t / 1000, 1e-9), history).occupation("event-free", s=800)["event-free"]
    classic = models.KaplanMeier().fit(history)
    assert curve([900, 1000, 1100]) == pytest.approx(classic([900, 1000, 1100]) / classic(800), abs=0.006)


@pytest.mark.parametrize("kind", PRIORS)
def test_a_strong_prior_gives_its_own_product_integral(kind):
    rates = np.array([[-0.7, 0.6, 0.1], [0.4, -0.7, 0.3], [0, 0, 0]])
    fit = posterior(kind(concentration=1e10), cohort(), CYCLE, draws=3, until=4)
    assert fit.transition(0.3, 4).to_numpy() == pytest.approx(linalg.expm(3.7 * rates), abs=0.002)
    # These hazards do not commute, and the first is steep at 0.
    chain = cl.StateGraph({("a", "b"): 1 / sp.sqrt(4 * t), ("b", "a"): t, ("a", "c"): 0, ("b", "c"): 0.3})
    means = dict(zip(chain.edges, [sp.sqrt(t), t**2 / 2, 0, 0.3 * t], strict=True))
    fit = posterior(kind(means, 1e10), cohort(), draws=3, until=2)
    own = cl.lower(cl.ProductIntegral(chain.intensity_measure, 0.1))()(2)
    assert fit.transition(0.1, 2).loc[list("abc"), list("abc")].to_numpy() == pytest.approx(own, abs=0.002)


@settings(max_examples=8)
@given(st.data(), cl.verification.graphs(), st.sampled_from([1e-12, 0.05, 30]))
def test_every_draw_is_a_stochastic_matrix(data, graph, concentration):
    history = data.draw(cl.verification.state_paths(graph))
    for kind in PRIORS:
        fit = posterior(kind(t / 2, concentration), history, graph, draws=30, until=6, resolution=0.3)
        whole, first = fit.draws(0, 6), graph.states[0]
        assert whole.min() >= 0
        assert whole.sum(axis=2) == pytest.approx(1, abs=1e-12)
        assert whole == pytest.approx(fit.draws(0, 1) @ fit.draws(1, 6), abs=1e-12)
        assert not whole[:, 0, [x not in graph.reachable(first) for x in graph.states]].max(initial=0) > 1e-12
        rows = np.column_stack([curve.draws(6) for curve in fit.occupation(first, s=0.37).values()])
        assert rows == pytest.approx(fit.draws(0.37, 6)[:, 0], abs=1e-12)


def test_gamma_increments_cannot_enter_as_one_plus_the_increment():
    # The last subject's atom is exponential with the rate 1, so it exceeds 1 with the chance 1/e.
    fit = posterior(models.GammaProcess(t, 1e-9), draws=2000)
    hazard = fit.cumulative[EDGE].draws([0, 1, 2, 4])
    assert (1 - np.diff(hazard)[:, -1] < 0).mean() == pytest.approx(np.exp(-1), abs=0.04)
    assert np.prod(1 - np.diff(hazard), axis=1).min() < 0
    assert fit.draws(0, 4)[:, 0, 0] == pytest.approx(np.exp(-hazard[:, -1]))


@pytest.mark.parametrize("kind", PRIORS)
def test_weights_are_frequencies_and_workers_change_nothing(kind):
    rows = {"time": [1, 2, 3, 4], "event": [1, 1, 0, 1], "w": [1, 2, 1, 1]}
    with parallel_config("threading"):
        weighted = posterior(kind(t / 9), cl.EventHistory.from_frame(rows, weight="w"), workers=2).draws(0, 4)
    assert weighted == pytest.approx(posterior(kind(t / 9)).draws(0, 4))
    assert weighted != pytest.approx(posterior(kind(t / 9), seed=2).draws(0, 4))


def test_a_band_holds_whole_draws_of_another_run():
    fit, other = (posterior(models.BetaProcess(), cohort(), CYCLE, seed=seed) for seed in (1, 2))
    for curve, fresh in [[x.occupation()["b"] for x in (fit, other)], [x.cumulative["a", "b"] for x in (fit, other)]]:
        band = curve.band(window=(0.5, 2.5), level=0.9)
        draws = fresh.draws(band.times)
        held = [
            ((low <= draws) & (draws <= high)).all(axis=1).mean()
            for low, high in (band, curve.interval(band.times, 0.9))
        ]
        assert held[0] == pytest.approx(0.9, abs=0.04)
        assert held[1] < 0.7
        assert np.isnan(band(0.4)).all()


def test_with_no_event_or_nobody_at_risk_the_prior_speaks():
    graph, history = cl.StateGraph({("a", "b"): 1}), cl.EventHistory.from_frame({"time": [1], "event": [0]})
    fit = posterior(models.GammaProcess(), history, graph, until=2, resolution=0.1, draws=4000)
    first, second = 2 / 3 * 1 / 2, 2 / 4 * 1 / 3  # one unit of shape at the rate 2, and one at the rate 1
    assert_moments(fit.occupation()["a"].draws(2), first, second - first**2)
    assert np.isfinite(fit.occupation()["a"].band().to_frame()).all(axis=None)
    assert fit.transition(2, 2).to_numpy().tolist() == [[1, 0], [0, 1]]
    assert fit.occupation("a", s=2)["a"](2) == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: models.BetaProcess(0.1), "write r\\*t"),
        (lambda: models.BetaProcess(sp.Symbol("a") * t), "known function of time"),
        (lambda: models.GammaProcess(t, 0), "above 0"),
        (lambda: models.BayesianMultistate(), "needs a mean"),
        (lambda: models.BayesianMultistate([("a", "b")]), "known function of time"),
        (lambda: models.BayesianMultistate(models.BetaProcess(t)), "prior="),
        (lambda: models.BayesianMultistate(CYCLE, models.BetaProcess({("a", "b"): t})), "one for each"),
        (lambda: posterior(models.BetaProcess(t * (3 - t))), "falls"),
        (lambda: posterior(models.BetaProcess(sp.Piecewise((0, t < 1.5), (1, True)))), "jumps"),
        (lambda: posterior(models.BetaProcess(1e6 * t)), "unit of the prior mean"),
        (lambda: posterior(models.BetaProcess(t), draws=10**8), "fewer draws"),
        (lambda: posterior(models.BetaProcess(t)).summary([5]), "until="),
        (lambda: posterior(models.BetaProcess(t)).transition(2, 1), "s <= t"),
        (lambda: posterior(models.BetaProcess(t), cohort(), draws=2).occupation()["b"].quantile(0.5), "neither"),
        (lambda: posterior(models.BetaProcess(t), cl.datasets.cosmesis()), "EventHistory"),
        (lambda: models.BayesianIV("x", []), "name of a column"),
        (lambda: models.BayesianIV("x", "g", variance_prior=(0, 1)), "above 0"),
        (lambda: models.BayesianIV("x", "g", "0 + z"), "intercept"),
    ],
)
def test_bad_input_names_its_cure(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def confounded(n, strength=0.6, seed=1):
    g, h, z, u, first, second, third = np.random.default_rng(seed).normal(size=(7, n))
    x = 3 + strength * (g + h / 2) + z / 2 + 0.7 * (u + first)
    true, end = np.exp(x / 2 - 0.3 * z - 0.7 * u + second / 2), np.exp(2.2 + third)
    visit = np.exp(np.floor(np.log(true) - third) + third)
    left, right = np.where(visit < 1, 0, visit), np.where(visit > 8, np.inf, visit * np.e)
    left, right = np.where(h > 1, true, [left, right])
    columns = {"time": np.minimum(true, end), "event": true <= end, "true": true, "left": left, "right": right}
    return pd.DataFrame(columns | {"x": x, "g": g, "h": h, "z": z})


def by_scipy(first, second, low, high, alpha, beta, sd_x, sd_y, rho):
    """The log-likelihood. An exact time has the bivariate density."""
    error, mean, exact = second[:, 1] - first @ alpha, second @ beta, low == high
    joint = stats.multivariate_normal(cov=[[sd_x**2, rho * sd_x * sd_y], [rho * sd_x * sd_y, sd_y**2]])
    law = stats.norm((mean + rho * sd_y / sd_x * error)[~exact], sd_y * np.sqrt(1 - rho**2))
    hidden = stats.norm.logpdf(error[~exact], 0, sd_x) + np.log(law.sf(low[~exact]) - law.sf(high[~exact]))
    return joint.logpdf(np.column_stack([error, low - mean])[exact]).sum() + hidden.sum()


def test_the_displayed_log_posterior_is_the_one_that_runs():
    model = models.BayesianIV("x", "g", "z", exposure_prior=2, outcome_prior=0.5, variance_prior=(3, 2))
    sample = Sample.of(cl.IntervalData.from_frame(confounded(25)), "x", ["g"], "z")
    parts = sample.first, sample.second, sample.low, sample.high
    density = LogPosterior.of(*parts, sample.weights, model._priors)
    columns = {"X": sample.second[:, 1], "G1": sample.first[:, 1], "Z1": sample.first[:, 2]}
    ends = {"L": np.maximum(sample.low, -99), "R": np.minimum(sample.high, 99), "time": np.ones(25)}
    rows = cl.EventHistory.from_frame(columns | ends, event=None)
    names = [*(f"{stem}_{k}" for stem in ("alpha", "beta") for k in range(3)), "sigma_1", "sigma_2", "rho"]
    gaps = []
    for point in np.random.default_rng(1).normal(0, 0.3, (3, 9)):
        errors = errors_of(point[6:])
        displayed = cl.lower(model.expression)(rows, dict(zip(names, [*point[:6], *errors], strict=True)))(1)
        prior = stats.norm.logpdf(point[:6], 0, [2] * 3 + [0.5] * 3).sum()
        prior += stats.invgamma.logpdf(np.square(errors[:2]), 3, scale=2).sum()
        jacobian = optimize.approx_fprime(point[6:], lambda x: np.power(errors_of(x), [2, 2, 1]))
        direct = by_scipy(*parts, point[:3], point[3:6], *errors) + prior
        gaps.append([displayed - direct, displayed + np.linalg.slogdet(jacobian)[1] - density(point)[0]])
        assert density(point)[1] == pytest.approx(optimize.approx_fprime(point, lambda x: density(x)[0]), abs=1e-4)
    assert np.ptp(gaps, axis=0) == pytest.approx(0, abs=1e-5)
    assert np.isfinite(density(np.array([0, 0, 0, 0, 0, 0, 0, -6, 0]))[0])  # hundreds of standard deviations out


def test_the_posterior_on_intervals_agrees_with_maximum_likelihood():
    table = confounded(500)
    fit = models.BayesianIV("x", ["g", "h"], "z").fit(cl.IntervalData.from_frame(table), chains=2, draws=500, seed=1)
    first, second = (np.column_stack([np.ones(500), table[list(x)]]) for x in ("ghz", "xz"))
    with np.errstate(divide="ignore"):
        parts = first, second, np.log(table.left.to_numpy()), np.log(table.right.to_numpy())
    errors = fit.std_errors.to_numpy()

    def cost(away):
        p = fit.params.to_numpy() + errors * away
        return -by_scipy(*parts, p[3:7], p[:3], p[8], p[7], p[9])

    found = optimize.minimize(cost, np.zeros(10), tol=1e-2)
    assert abs(found.x).max() < 0.35
    assert fit.converged
    assert fit.summary().lower["x"] < 0.5 < fit.summary().upper["x"]
    assert fit.summary().upper["error correlation"] < 0
    assert fit.draws.shape == (1000, 10)


def test_without_censoring_it_agrees_with_two_stages_in_any_units():
    table = confounded(400).assign(z=lambda x: 1e9 + 1e5 * x.z, g=lambda x: 1e-7 * x.g, x=lambda x: 1000 * x.x)
    history = cl.EventHistory.from_frame(table, "true", None)
    fit = models.BayesianIV("x", "g", "z").fit(history, chains=2, draws=600, seed=1)
    first, second = (np.column_stack([np.ones(400), table[x], table.z - 1e9]) for x in "gx")
    inverse = np.linalg.inv(first.T @ second)
    beta = inverse @ first.T @ np.log(table.true)
    errors = np.std(np.log(table.true) - second @ beta) * np.sqrt(np.diag(inverse @ first.T @ first @ inverse.T))
    assert (abs(fit.params[["x", "z"]] - beta[1:]) < 0.2 * errors[1:]).all()
    assert fit.std_errors[["x", "z"]].to_numpy() == pytest.approx(errors[1:], rel=0.12)
    x, g = (table[name] - np.polyval(np.polyfit(table.z - 1e9, table[name], 1), table.z - 1e9) for name in "xg")
    share = np.corrcoef(x, g)[0, 1] ** 2
    assert fit.strength.summary().statistic.item() == pytest.approx(397 * share / (1 - share))


def short(data, model=None, **options):
    """A fit whose chains are too short, and what else it warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        settings = {"chains": 2, "draws": 20, "warmup": 10, "seed": 1} | options
        fit = (model or models.BayesianIV("x", "g")).fit(data, **settings)
    assert [x.category for x in caught].count(cl.ConvergenceWarning) == 1
    assert {x.category for x in caught} <= {cl.ConvergenceWarning, UserWarning}
    assert not fit.converged
    return fit, " ".join(str(x.message) for x in caught if x.category is UserWarning)


def test_chains_are_the_same_for_any_workers_and_for_repeated_rows():
    table = confounded(60, 2).assign(w=[0, 1, 2] * 20)
    history, before = cl.EventHistory.from_frame(table, weight="w"), table.copy()
    fit, doubts = short(history)
    with parallel_config("threading"):
        assert fit.draws.equals(short(history, workers=2)[0].draws)
    repeated = short(cl.EventHistory.from_frame(table.loc[table.index.repeat(table.w)]))[0]
    assert repeated.draws.to_numpy() == pytest.approx(fit.draws.to_numpy(), abs=1e-3)
    assert (doubts, table.equals(before)) == ("", True)


def test_doubtful_data_warn_and_stay_finite():
    table = confounded(80, 2).assign(group=["a"] * 70 + ["b"] * 10)
    cases = [
        ("weak at baseline (time 0)", confounded(80, 0.02), ""),
        ("two values", table.assign(x=table.x > 3), ""),
        ("hardly bound the effect of 'group[T.b]'", table.assign(event=table.event & (table.group == "a")), "group"),
        ("", table[:4].assign(event=[1, 0, 0, 0]), ""),
        ("", table.assign(time=1, event=1), ""),
    ]
    for words, rows, formula in cases:
        fit, doubts = short(cl.EventHistory.from_frame(rows), models.BayesianIV("x", "g", formula), warmup=30)
        assert words in doubts
        assert not fit.summary().isna().any(axis=None)


@pytest.mark.parametrize(
    ("changes", "roles", "formula", "words"),
    [
        ({"event": 0}, {}, "", "no event"),
        ({"event": [1, 2] * 5}, {}, "", "one event"),
        ({"time": range(10), "event": 1}, {}, "", "time 0"),
        ({"g": 1}, {}, "", "constant"),
        ({"x": lambda x: 2 * x.g}, {}, "", "collinear"),
        ({"x": [np.nan] + [1] * 9}, {}, "", "'x'"),
        ({"entry": 1e-3}, {"entry": "entry"}, "", "enters late"),
        ({"id": [1, 2] * 5}, {"id": "id"}, "", "second row"),
        ({"w": 0.1}, {"weight": "w"}, "", "at least 4 subjects"),
        ({}, {}, "z:g", "two roles"),
        ({}, {}, "time", "two roles"),
        ({}, {}, "absent", "absent"),
    ],
)
def test_unusable_data_are_refused(changes, roles, formula, words):
    history = cl.EventHistory.from_frame(confounded(10).assign(**changes), **roles)
    with pytest.raises(cl.DataError, match=words):
        models.BayesianIV("x", "g", formula).fit(history)


@pytest.mark.parametrize("phi", [-0.3, 0, 0.8])
def test_diagnostics_on_autoregressive_chains(phi):
    chains = signal.lfilter([(1 - phi**2) ** 0.5], [1, -phi], np.random.default_rng(1).normal(size=(4, 10_000)))
    assert convergence.bulk_size(np.exp(5 * chains)) == pytest.approx(40_000 * (1 - phi) / (1 + phi), rel=0.1)
    below = stats.norm.ppf([0.05, 0.05])
    both = np.array([stats.multivariate_normal(cov=[[1, phi**k], [phi**k, 1]]).cdf(below) for k in range(1, 30)])
    assert convergence.tail_size(chains) == pytest.approx(40_000 / (1 + 2 * sum(both - 0.0025) / 0.0475), rel=0.15)
    assert convergence.r_hat(chains) < 1.003
    shifts = np.array([[0], [0], [0.5], [0.5]])  # the eight halves have means of the variance 1/14
    assert convergence.r_hat(chains + shifts) == pytest.approx((1 + 1 / 14) ** 0.5, abs=0.01)
    assert convergence.r_hat(chains * (1 + 2 * shifts)) > 1.03
    assert convergence.r_hat(chains + np.linspace(0, 1, 10_000)) > 1.02
    assert convergence.r_hat(0 * chains + shifts) == np.inf


def test_a_study_reads_both_posteriors():
    estimators = {
        "states": models.BayesianMultistate(prior=models.BetaProcess(t / 10)),
        "effect": lambda data: short(data)[0],
    }
    history = cl.EventHistory.from_frame(confounded(40, 2))
    table = cl.bootstrap(history, estimators=estimators, replications=2, times=3, seed=1, progress=False).summary()
    assert table.estimate["states: event-free(3)"] == pytest.approx(models.KaplanMeier().fit(history)(3), abs=0.02)
    assert table.estimate["effect: x"] == short(history)[0].params["x"]


@pytest.mark.filterwarnings("ignore:The chains")
def test_other_causes_censor_and_the_strength_is_in_own_units():
    g, noise, time = np.random.default_rng(0).normal(size=(3, 60))
    table = {"time": np.exp(time), "event": np.arange(60) % 3, "x": 5 * g + noise, "g": 10 * g}
    fits = [
        models.BayesianIV("x", "g", event=event).fit(cl.EventHistory.from_frame(rows), chains=2, draws=20, warmup=0)
        for event, rows in ((2, table), (None, table | {"event": table["event"] == 2}))
    ]
    assert fits[0].params.equals(fits[1].params)
    line = stats.linregress(table["g"], table["x"])
    assert fits[0].strength.summary().loc[0].tolist() == pytest.approx(
        [60, line.slope, (line.slope / line.stderr) ** 2]
    )
