import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from objects import CAUSES, N1, N2, A, N, O, Y, Z, alpha, beta, competing, markov, mu, theta
from scipy import stats
from sympy.stats import Beta, Cauchy, Exponential, Gamma, Normal, Poisson, Uniform

import cadlag as cl
from cadlag import Law, lower, simulate, t, total
from cadlag.simulation import bounds, loading
from cadlag.simulation.state import ELAPSED


def assert_mean(values, expected):
    values = np.asarray(values, dtype=float)
    assert abs(values.mean() - expected) < 3.5 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize(
    ("hazard", "params", "distribution"),
    [
        (sp.Rational(3, 10) * t ** sp.Rational(-7, 10), {}, stats.weibull_min(0.3)),
        (1 / (1 - t), {}, stats.uniform()),
        (
            sp.exp(-(sp.log(t) ** 2) / 2) * sp.sqrt(2 / sp.pi) / t / sp.erfc(sp.log(t) / sp.sqrt(2)),
            {},
            stats.lognorm(1),
        ),
        (sp.exp(-t) * t ** (mu - 1) / sp.uppergamma(mu, t), {mu: 2.5}, stats.gamma(2.5)),
        (alpha(t), {alpha: lambda u: 2 * u}, stats.weibull_min(2)),
        (1 + cl.integral(sp.exp(t), t), {}, stats.gompertz(1)),
        (sp.Piecewise((0, t < 2), (2 / t, True)), {}, stats.pareto(2, scale=2)),
    ],
)
def test_lifetimes_have_their_distribution(hazard, params, distribution):
    rows = simulate(Law({N: Y * hazard}), params, n=300, until=5, seed=1).to_frame()
    assert list(rows.columns) == ["id", "time", "event"]
    assert stats.kstest(distribution.cdf(rows.time[rows.event == 1]) / distribution.cdf(5), "uniform").pvalue > 0.005
    assert stats.binomtest(rows.event.sum(), 300, distribution.cdf(5)).pvalue > 0.005


@pytest.mark.parametrize(
    "rate",
    [
        1 + N.convolve(t * sp.exp(-2 * t)),
        1 + N.convolve(sp.exp(-t) / (4 * sp.sqrt(t))),
        1 + N.convolve(sp.Piecewise((0.5, (t > 1) & (t < 2)), (0, True))),
        sp.Max(0, 3 - N.convolve(4 * sp.exp(-t))),
        2 + 2 * sp.cos(N.age * t / 10),
        sp.Mod(t, 3) + sp.floor(N.age) + sp.Abs(sp.sin(t)),
        (t - 5) ** 2 / (1 + N.left),
        2 + sp.besselj(0, N.age),
        2 * cl.ProductIntegral(t / 4 - N / 5).left,
    ],
)
def test_paths_are_unit_poisson_on_the_clock_of_the_compensator(rate):
    history = simulate(Law({N: rate}), n=12, until=12, seed=2)
    assert cl.diagnose(Law({N: rate}), history).time_rescaling().p_value > 0.005
    assert cl.diagnose(Law({N: 1.5 * rate}), history).time_rescaling().p_value < 0.005


@pytest.mark.parametrize(("rate", "mean"), [(1 / sp.sqrt(abs(t - 1)), 4), ((2 - t) ** -0.7, 2**0.3 / 0.3)])
def test_an_integrable_pole_is_no_explosion(rate, mean):
    assert_mean(lower(N)(simulate(Law({N: rate}), n=15, until=2, seed=1))(2), mean)


def test_a_heavy_tail_is_drawn():
    rows = simulate(Law({N: Y}), n=500, until=1, covariates={Z: Cauchy("C", 5, 2)}, seed=1).to_frame()
    assert stats.kstest(rows.Z, stats.cauchy(5, 2).cdf).pvalue > 0.005


def test_a_narrow_spike_is_not_missed():
    history = simulate(Law({N: 1000 * sp.exp(-((1000 * (t - 37.3)) ** 2))}), n=100, until=100, seed=1)
    assert_mean(lower(N)(history)(100), np.sqrt(np.pi))


formulas = st.recursive(
    st.sampled_from([ELAPSED, 1 - 2 * ELAPSED, sp.Integer(2)]),
    lambda inner: st.one_of(
        st.builds(
            lambda f, x: f(x),
            st.sampled_from([sp.sin, sp.cos, sp.Abs, sp.atan, sp.erfc, sp.frac, lambda x: x**2]),
            inner,
        ),
        st.builds(
            lambda f, x, y: f(x, y),
            st.sampled_from([sp.Add, sp.Mul, sp.Max, lambda x, y: x / (2 + y**2)]),
            inner,
            inner,
        ),
    ),
    max_leaves=5,
)


@given(formulas, st.sampled_from([0.1, 1, 7]))
def test_a_derived_bound_holds(formula, width):
    functions = [{"Least": min, "Most": max, "Power": np.float_power, "If": lambda c, x, y: x if c else y}, "scipy"]
    points = sp.lambdify(ELAPSED, formula, "scipy")(np.linspace(0, width, 200))
    ends = (x.replace(cl.expressions.nodes.If, sp.Function("If")) for x in map(sp.S, bounds.bounds(formula)))
    with np.errstate(all="ignore"):
        low, high = (sp.lambdify(bounds.WIDTH, end, functions)(width) for end in ends)
    assert low - 1e-9 <= np.min(points) <= np.max(points) <= high + 1e-9


def test_atoms_beside_a_density():
    history = simulate(competing, {"A1": (t / 2, {0: 0.1, 1: 0.2}), "A2": {1: 0.5}}, n=2000, until=2, seed=1)
    at_one = 0.9 * np.exp(-0.5)
    assert_mean(lower(N2)(history)(2), at_one * 0.5)
    assert_mean(lower(N1)(history)(0), 0.1)
    assert_mean(lower(N1.jump)(history)(1), at_one * 0.2)


def test_a_graph_follows_its_product_integral():
    graph = cl.StateGraph({("well", "ill"): 1, ("ill", "well"): t, ("ill", "dead"): 0.5})
    history = simulate(graph, n=1000, until=2, initial={"well": 0.7, "ill": 0.3}, seed=1)
    assert cl.EventHistory.from_transitions(history.to_frame(), graph).n_subjects == 1000
    for state, chance in zip(graph.states, [0.7, 0.3, 0] @ lower(markov(graph))()(2), strict=True):
        assert_mean(lower(graph.in_state[state])(history)(2), chance)


@pytest.mark.parametrize("sojourn", [1 - sp.exp(-(t**2)), (cl.Process(t >= 0.5) + 1 - sp.exp(-t)) / 2])
def test_a_kernel_follows_its_renewal_sum(sojourn):
    kernel = cl.MarkovRenewalKernel.from_distributions(
        {(1, 2): 1, (2, 1): 0.8}, {(1, 2): sojourn, (2, 1): 1 - sp.exp(-t)}
    )
    history = simulate(kernel, n=400, until=2.2, seed=1)
    assert_mean(lower(kernel.graph.counts[1, 2])(history)(2.2), lower(kernel.renewal_matrix)()(2.2)[0, 1])


def test_subjects_who_infect_each_other():
    # The first of 3 falls at the rate 3, and the others then at 2·2 and 3·1.
    law = Law({N: Y * (1 + total(N.left, by="home"))})
    rows = simulate(law, until=50, covariates={"home": np.arange(900) % 300}, seed=1).to_frame()
    assert_mean(rows.groupby("home").time.max(), 1 / 3 + 1 / 4 + 1 / 3)
    whole = Law({N: Y * (1 + total(N).left)})
    assert cl.diagnose(whole, simulate(whole, n=60, until=1, seed=1)).time_rescaling().p_value > 0.005


def test_entry_censoring_and_covariates():
    covariates = {
        Z: Normal("U", 1, theta),
        "twice": 2 * Z,
        "k": stats.poisson(3),
        "f": lambda rng, n: rng.random(n),
        "c": "x",
    }
    history = simulate(
        Law({N: Y * sp.exp(beta * Z)}), {beta: 0.5, theta: 0.5}, n=1500, until=3, seed=1,
        covariates=covariates, entry=Uniform("E", 0, 1), censoring=Exponential("C", 1),
    )  # fmt: skip
    rows = history.to_frame()
    assert (rows.entry < rows.time).all()
    assert (rows.twice == 2 * rows.Z).all()
    assert stats.kstest(rows.Z, stats.norm(1, 0.5).cdf).pvalue > 0.005
    assert_mean(rows.entry, (1 - 2 / np.e) / (1 - 1 / np.e))  # given that it comes before the censoring
    assert_mean(rows.event - np.exp(rows.Z / 2) * (rows.time - rows.entry), 0)


@pytest.mark.parametrize(
    ("latent", "distribution"),
    [
        (Gamma("W", 0.3, 2), stats.gamma(0.3, scale=2)),
        (Beta("W", 2, 0.7), stats.beta(2, 0.7)),
        (Poisson("W", 3), stats.poisson(3)),
    ],
)
def test_latent_variables_are_drawn_and_kept(latent, distribution):
    history = simulate(Law({N: latent * O}), n=600, until=1, seed=1)
    drawn = history.to_frame().groupby("id").W.first()
    assert_mean(drawn, distribution.mean())
    assert_mean((drawn - distribution.mean()) ** 2, distribution.var())
    assert_mean((lower(N)(history)(1) - drawn) * drawn, 0)


def test_a_design_gives_gaps_and_changing_covariates():
    rows = {
        "who": ["b", "b", "b", "a"],
        "entry": [0, 1, 3, 1],
        "time": [1, 2, 4, 2],
        "event": [1, 0, 0, 0],
        "Z": [0, 300, 100, 0],
    }
    history = simulate(Law({N: Z}), design=cl.EventHistory.from_frame(rows, id="who", entry="entry"), seed=1)
    assert history.to_frame().id.unique().tolist() == ["a", "b"]
    counts = np.diff(lower(N)(history)([0, 1, 2, 3, 4]))
    assert counts == pytest.approx(np.array([[0, 0, 0, 0], [0, 300, 0, 100]]), rel=0.3)


def test_a_graph_that_the_events_drive_starts_as_its_design_does():
    graph = cl.StateGraph({("well", "ill"): 50 * N.left, ("ill", "dead"): 0})
    design = {"id": [1, 2], "start": [0, 0], "stop": [9, 9], "source": ["well", "ill"], "target": ["well", "ill"]}
    rows = simulate(graph | {N: Y * 5}, design=cl.EventHistory.from_transitions(design), seed=1).to_frame()
    assert (list(rows.source), list(rows.event)) == (["well", "well", "ill", "ill", "ill"], ["N", 0, 0, "N", 0])


def test_events_too_close_to_tell_apart_still_make_a_history():
    rows = simulate(cl.zoo.renewal(), {"shape": 0.15, "scale": 1e-3}, n=3, until=30, seed=1).to_frame()
    assert (rows.time / rows.entry - 1).min() < 1e-11
    assert len(cl.EventHistory.from_frame(rows, id="id", entry="entry")) == len(rows)


def test_the_seed_fixes_the_sample_with_or_without_numba(monkeypatch, tmp_path):
    law = Law({CAUSES: {1: 1 + N2.convolve(sp.exp(-t)), 2: sp.exp(sp.sin(t) - N1.age)}})
    plain = simulate(law, n=5, until=30, seed=1)
    assert plain != simulate(law, n=5, until=30, seed=2)
    monkeypatch.setenv("CADLAG_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(loading, "seconds_to_load", lambda source: 0)
    assert simulate(law, n=5, until=30, seed=1) == plain
    assert list(tmp_path.glob("__pycache__/*.nbi"))


def test_names_never_reach_the_source():
    name = "x'); import os #"
    law = Law({cl.CountingProcess(name): sp.Symbol(name, positive=True) * cl.Covariate(name) + sp.Function(name)(t)})
    params = {sp.Symbol(name, positive=True): 1, sp.Function(name): np.cosh}
    history = simulate(law, params, n=300, until=1, covariates={name: 2}, seed=1)
    assert_mean(history.to_frame().groupby("id").event.sum(), 2 + np.sinh(1))


@pytest.mark.parametrize(
    ("rate", "params", "words"),
    [
        (1 - t / 2, {}, "negative just after t = 2\\."),
        (1 + beta * sp.sin(t), {beta: 2}, "negative just after t = 3.665"),
        (1 - N.convolve(2 * sp.exp(-t)), {}, "negative just after"),
        (sp.sqrt(2 - t), {}, "undefined just after t = 2\\."),
        (1 / (3 - t), {}, "Explosion at t = 3:"),
        (sp.exp(N.left), {}, "Explosion at t = "),
        ((1 + N.left) ** 2, {}, "Explosion near t = "),
        (1 + N.convolve(2 * sp.exp(-t)), {}, "Explosion near t = "),
        (cl.Compensator(2 * O, against=A), {A: {1.5: 0.7}}, "At t = 1.5 .* pass 1"),
    ],
)
def test_a_law_that_fails_says_when_and_why(rate, params, words):
    with pytest.raises(cl.SimulationError, match=words):
        simulate(Law({N: rate}), params, n=3, until=100, seed=1)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"until": None}, TypeError, "until= or censoring="),
        ({"until": -1}, ValueError, "positive, finite"),
        ({"n": 0}, ValueError, "at least 1"),
        ({"params": {}}, ValueError, "No value is given for mu"),
        ({"covariates": {}}, cl.DataError, "covariates="),
        ({"covariates": {Z: [1, 2]}}, ValueError, "2 values"),
        ({"covariates": {Z: [1, np.nan, 1]}}, cl.DataError, "missing"),
        ({"covariates": {Z: 1, "time": 1}}, ValueError, "another name"),
        ({"entry": 200}, cl.DataError, "ends before it starts"),
        ({"initial": "well"}, ValueError, "no states"),
        ({"max_events": 50}, cl.SimulationError, "over 50 events"),
    ],
)
def test_bad_calls_name_the_cure(options, error, words):
    with pytest.raises(error, match=words):
        simulate(Law({N: mu * Z}), **{"params": {mu: 1}, "n": 3, "until": 100, "covariates": {Z: 1}} | options)


def test_a_design_follows_the_rules_of_the_language():
    N, Z, f = cl.CountingProcess("N"), cl.Covariate("z"), sp.Function("f")
    law, covariates = cl.Law({N: 1}), {"z": [0, 2], "w": 1 / Z, "v": f(Z)}
    for function in (cl.t**2, np.square):
        table = cl.simulate(law, {f: function}, until=1e-9, covariates=covariates, seed=1).to_frame()
        assert (table["w"].tolist(), table["v"].tolist()) == ([0, 0.5], [0, 4])
    with pytest.raises(cl.CannotDerive, match="params"):
        cl.simulate(law, until=1, covariates=covariates)
    assert cl.simulate(law, n=1000, censoring=lambda rng, n: rng.integers(0, 2, n), seed=1).n_subjects == 1000
    days = cl.EventHistory.from_frame({"time": np.array([3], "m8[D]").astype("m8[s]"), "event": [0]}, unit="days")
    assert cl.simulate(law, design=days).unit == "days"
    with pytest.raises(ValueError, match="The seed is"):
        cl.simulate(law, until=1, seed=1.5)
