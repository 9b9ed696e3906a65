"""U-processes, Kendall's τ, copulas and the tests of dependence."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import integrate, optimize, stats

import cadlag as cl
from cadlag import models
from cadlag.models.paired import dependence

EYES = cl.PairedData.from_long(cl.datasets.retinopathy().to_frame(), "patient", "treated")
u, v, theta, a = sp.symbols("u v theta a")
FORMULAS = {
    "clayton": (u**-theta + v**-theta - 1) ** (-1 / theta),
    "gumbel": sp.exp(-(((-sp.log(u)) ** theta + (-sp.log(v)) ** theta) ** (1 / theta))),
    "frank": -sp.log(1 + (sp.exp(-theta * u) - 1) * (sp.exp(-theta * v) - 1) / (sp.exp(-theta) - 1)) / theta,
}


def censored(times, seed=0, mean=3):
    ends = np.random.default_rng(seed).exponential(mean, times.shape)
    columns = {"time": np.minimum(times, ends), "event": times <= ends}
    return cl.PairedData.from_frame({f"{x}{k + 1}": y[:, k] for x, y in columns.items() for k in range(y.shape[1])})


def clayton(size, seed=0, members=2):
    """θ = 2, by a gamma frailty."""
    rng = np.random.default_rng(100 + seed)
    return np.log1p(rng.exponential(size=(size, members)) / rng.gamma(0.5, size=(size, 1))) / 2


def jackknife(estimate, data):
    table = data.to_frame()
    values = np.array([estimate(cl.PairedData.from_frame(table.drop(k))) for k in table.index])
    return np.sqrt(len(values) - 1) * values.std(axis=0)


def test_a_u_statistic_by_hand():
    fit = models.UProcess(lambda i, j: (i.x + j.x) / 2).fit({"x": [0, 1, 2]})
    # The means over the others are 3/4, 1 and 5/4.
    assert (fit.values.item(), fit.projection.to_numpy().ravel().tolist()) == (1, [-0.5, 0, 0.5])
    assert fit.summary().std_error.item() == pytest.approx(np.sqrt(0.5) / 3)


def test_a_u_process_against_a_loop():
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    model = models.UProcess(lambda i, j: i["a b"] * j.y * (abs(i.y - j.y) <= cl.t) + a)
    fit = model.fit(pd.DataFrame({"a b": x, "y": y}), {cl.t: [0.5, 1, 2], "a": [0, 3]})
    for (reach, shift), value in fit.values.items():
        pairs = itertools.permutations(range(30), 2)
        assert value == pytest.approx(shift + np.mean([x[i] * y[j] * (abs(y[i] - y[j]) <= reach) for i, j in pairs]))
    lower, upper = fit.band()
    assert ((lower < fit.summary().lower) & (upper > fit.summary().upper)).all()
    with pytest.raises(ValueError, match=r"symbols, \['a', 't'\]"):
        model.fit({"a b": x, "y": y})
    with pytest.raises(cl.DataError, match="undefined with some other subject in rows 0"):
        models.UProcess(lambda i, j: sp.log(i.x * j.x)).fit({"x": x})
    with pytest.raises(cl.DataError, match="from 3 to 20,000 subjects"):
        models.UProcess(lambda i, j: i.x * j.x).fit({"x": np.ones(20_001)})


@pytest.mark.parametrize("statistic", ["kolmogorov-smirnov", "cramer-von-mises"])
def test_at_one_index_the_multiplier_tests_are_the_normal_one(statistic):
    fit = models.UProcess(lambda i, j: (i.x - j.x) ** 2 / 2).fit(
        {"x": (x := np.random.default_rng(0).normal(size=200))}
    )
    assert fit.values.item() == pytest.approx(x.var(ddof=1))
    null = fit.values.item() + 1.5 * fit.summary().std_error.item()
    assert fit.test(null, statistic, draws=20_000).p_value == pytest.approx(2 * stats.norm.sf(1.5), abs=0.01)


def test_kendall_with_no_censoring_is_scipys():
    times = clayton(300)
    found = models.KendallTau().fit(censored(times, mean=1e9))
    assert found.value == pytest.approx(stats.kendalltau(*times.T).statistic)
    plain = models.UProcess(lambda i, j: sp.sign(i.x - j.x) * sp.sign(i.y - j.y)).fit(
        dict(zip("xy", times.T, strict=True))
    )
    assert found.std_error == pytest.approx(plain.summary().std_error.item())


def test_kendall_against_a_loop_with_ties():
    rng = np.random.default_rng(1)
    time, event = rng.integers(1, 6, (40, 2)).cumsum(axis=1), rng.random((40, 2)) < 0.8
    data = cl.PairedData.from_frame(
        {f"{x}{k + 1}": y[:, k] for x, y in {"time": time, "event": event}.items() for k in (0, 1)}
    )

    def followed(k, m):
        """P(C ≥ m), where a subject who fails at a time is not at risk of being censored then."""
        lost = [((time[:, k] == c) & ~event[:, k]).sum() for c in range(m)]
        return np.prod([1 - d / (d + (time[:, k] > c).sum()) for c, d in enumerate(lost)])

    signs, weights, later = [], [], time + 0.5 * ~event
    for i, j in itertools.combinations(range(40), 2):
        if ((earlier := np.minimum(later[i], later[j])) % 1 == 0).all():
            signs.append(np.sign(later[i] - later[j]).prod())
            weights.append((followed(0, int(earlier[0])) * followed(1, int(earlier[1]))) ** -2)
    assert models.KendallTau("independent").fit(data).value == pytest.approx(np.average(signs, weights=weights))


def test_the_weights_remove_the_bias_of_censoring():
    # Gumbel's concordance fades with time, so the pairs that can be ordered overstate it.
    times = -np.log(models.Copula("gumbel").sample({"theta": 2}, 2500, seed=0))
    data = censored(times, mean=2)
    assert models.KendallTau().fit(data).value == pytest.approx(stats.kendalltau(*times.T).statistic, abs=0.02)
    table = data.to_frame()[:1200]
    signs = [np.sign(np.subtract.outer(*[table[f"time{k}"].to_numpy()] * 2)) for k in (1, 2)]
    seen = [np.where(x < 0, table[[f"event{k}"]], table[f"event{k}"]) for k, x in enumerate(signs, start=1)]
    assert (signs[0] * signs[1])[seen[0] & seen[1]].mean() > 0.55


@pytest.mark.parametrize("family", FORMULAS)
def test_the_pseudo_likelihood_against_a_direct_one(family):
    fit, table = models.Copula(family).fit(EYES), EYES.to_frame()
    places = [(197 * models.KaplanMeier().fit(EYES.margin(k))(table[f"time{k}"]) + 0.5) / 198 for k in (1, 2)]
    cases = sp.lambdify((theta, u, v), [FORMULAS[family].diff(u, j, v, k) for k in (0, 1) for j in (0, 1)])

    def minus(x):
        return -np.log(np.choose(table.event1 + 2 * table.event2, cases(x, *places))).sum()

    best = optimize.minimize_scalar(minus, bounds=(0.3 + (family == "gumbel") * 0.71, 5), options={"xatol": 1e-8})
    assert (fit.params["theta"], fit.log_likelihood) == pytest.approx((best.x, -best.fun), rel=1e-6)
    margins = [models.KaplanMeier().fit(EYES.margin(k))(30) for k in (1, 2)]
    expected = float(FORMULAS[family].subs({theta: best.x, u: margins[0], v: margins[1]}))
    assert fit.survival(30, [0, 30]) == pytest.approx([margins[0], expected])


def test_clayton_is_near_mets():
    # mets 1.3.2, survival.twostage, which does not move the margins off 0 and 1
    assert models.Copula().fit(EYES).params["theta"] == pytest.approx(0.961030538917, rel=0.005)


def test_a_generator_a_formula_and_a_generator_with_no_inverse_agree():
    twice = (u**-theta - 1) / theta + (u**-theta - 1) * theta
    for family in (sp.Lambda((u, v), FORMULAS["clayton"]), sp.Lambda(u, twice)):
        model = models.Copula(family, bounds={theta: (0, sp.oo)})
        np.testing.assert_allclose(model.fit(EYES).summary(), models.Copula().fit(EYES).summary(), rtol=1e-5)
        assert model.kendall_tau({theta: 2}) == pytest.approx(0.5, abs=1e-4)


def test_tau_and_samples_of_the_families():
    debye = integrate.quad(lambda x: x / np.expm1(x), 0, 3)[0] / 3
    morgenstern = models.Copula(sp.Lambda((u, v), u * v * (1 + theta * (1 - u) * (1 - v))), bounds={theta: (-1, 1)})
    cases = [
        ("clayton", 3, 3 / 5),
        ("gumbel", 3, 2 / 3),
        ("frank", -3, 4 / 3 * (1 - debye) - 1),
        (morgenstern, 0.9, 0.2),
    ]
    for family, value, tau in cases:
        model = models.Copula(family) if isinstance(family, str) else family
        assert model.kendall_tau({"theta": value}) == pytest.approx(tau)
        sample = model.sample({"theta": value}, 4000, seed=0)
        assert stats.kendalltau(*sample.T).statistic == pytest.approx(tau, abs=0.025)
        assert stats.kstest(sample[:, 1], "uniform").pvalue > 0.01


def test_from_tau():
    tau, fit = models.KendallTau().fit(EYES), models.Copula(method="tau").fit(EYES)
    assert fit.params["theta"] == pytest.approx(2 * tau.value / (1 - tau.value))
    assert fit.std_errors["theta"] == pytest.approx(2 * tau.std_error / (1 - tau.value) ** 2)
    assert fit.kendall_tau().std_error == pytest.approx(tau.std_error)


def test_the_errors_allow_for_the_margins_and_the_weights():
    data = censored(clayton(120, members=3))
    fit, tau = models.Copula().fit(data), models.KendallTau().fit(data.pair(1, 2))
    assert fit.std_errors.item() == pytest.approx(jackknife(lambda x: models.Copula().fit(x).params.item(), data), 0.1)
    assert tau.std_error == pytest.approx(jackknife(lambda x: models.KendallTau().fit(x.pair(1, 2)).value, data), 0.06)
    pairs = [models.Copula().fit(data.pair(*x)).params.item() for x in ((1, 2), (1, 3), (2, 3))]
    assert min(pairs) < fit.params.item() < max(pairs)


def test_the_projection_of_a_test_allows_for_the_fit(monkeypatch):
    data = censored(clayton(100))
    points = np.array([[0, 0], [0.3, 0.1]])
    monkeypatch.setattr(dependence, "_landmarks", lambda x: (points, 1.0 * (x._time[:, None] >= points).all(axis=2)))
    test = models.DependenceTest("frank")
    errors = jackknife(lambda x: test.test(x).process.values, data)
    np.testing.assert_allclose(test.test(data).process.summary().std_error, errors, rtol=0.15)


def test_the_tests_tell_the_families_apart():
    data = censored(clayton(400))
    assert [models.DependenceTest(x).test(data).p_value < 0.01 for x in (None, "gumbel", "clayton")] == [1, 1, 0]
    apart = censored(np.random.default_rng(1).exponential(size=(300, 3)))
    assert models.DependenceTest(statistic="cramer-von-mises").test(apart).p_value > 0.05


@pytest.mark.parametrize("method", ["pseudo-likelihood", "tau"])
def test_doubtful_fits_say_so(method):
    times = clayton(100)
    opposed = censored(np.column_stack([times[:, 0], -np.log(-np.expm1(-times[:, 1]))]))
    for family in ("clayton", "gumbel"):
        with pytest.warns(cl.ConvergenceWarning, match="At a bound: theta"):
            fit = models.Copula(family, method=method).fit(opposed)
        assert np.isnan(fit.std_errors.item())
    assert models.Copula("frank", method=method).fit(opposed).params.item() < -3
    with pytest.warns(cl.ConvergenceWarning, match="may be perfect"):
        models.Copula(method=method).fit(censored(times[:, [0, 0]], mean=1e9))


def test_what_is_no_copula_is_refused():
    with pytest.raises(ValueError, match=r"not a copula: C\(u, 1\) is not u"):
        models.Copula(sp.Lambda((u, v), (u * v) ** theta)).fit(EYES, start={theta: 1.2})
    with pytest.raises(ValueError, match="density is negative"):
        models.Copula(sp.Lambda((u, v), u * v * (1 + theta * (1 - u) * (1 - v)))).sample({theta: 3}, 5)
    with pytest.raises(ValueError, match=r"theta in \(1, inf\)"):
        models.Copula("gumbel").kendall_tau({"theta": 0.5})
    with pytest.raises(cl.DataError, match="has no event"):
        models.Copula().fit(censored(clayton(20), mean=1e-9))


@pytest.mark.parametrize("method", ["pseudo-likelihood", "tau"])
def test_three_tied_subjects_end_in_a_warning(method):
    data = cl.PairedData.from_frame({"time1": [2, 0, 0], "time2": [0, 0, 2], "event1": [1, 1, 0], "event2": [0, 1, 1]})
    with pytest.warns(cl.ConvergenceWarning):
        assert not models.Copula("frank", method=method).fit(data).converged


@pytest.mark.parametrize("margin", [models.Cox("z"), models.ParametricHazards("z")], ids=repr)
def test_fitted_margins_and_their_influence(margin):
    rng, z = np.random.default_rng(4), np.arange(120) % 3
    hidden = -np.log(models.Copula("clayton").sample({"theta": 2}, 120, seed=rng)).T * np.exp(-z)
    end = rng.exponential(2, hidden.shape)
    names = "time1", "time2", "event1", "event2"
    rows = pd.DataFrame(dict(zip(names, (*np.minimum(hidden, end), *(hidden <= end)), strict=True))).assign(z=z)
    fit = models.Copula("clayton", margins=margin).fit(cl.PairedData.from_frame(rows))

    def own(k, weights=1.0):
        history = cl.EventHistory.from_frame(rows.assign(w=weights), f"time{k}", f"event{k}", weight="w")
        return (120 * np.exp(-margin.fit(history).residuals("cox-snell").to_numpy()) + 0.5) / 121

    def loss(theta, u=own(1), v=own(2)):  # noqa: B008
        whole, both = u**-theta + v**-theta - 1, rows.event1 * 1 + rows.event2
        at_events = -(1 + theta) * (rows.event1 * np.log(u) + rows.event2 * np.log(v))
        return -((both == 2) * np.log(1 + theta) + at_events - (1 / theta + both) * np.log(whole)).sum()

    assert fit.params["theta"] == pytest.approx(optimize.minimize_scalar(loss, bounds=(0.1, 9)).x, rel=1e-4)
    weights, less = rng.normal(size=120), 1 - 1e-4 * (rows.index == 7)
    slope = weights @ (own(1) - own(1, less)) / 1e-4
    assert fit._margins.influence(0, weights[:, None])[7, 0] == pytest.approx(slope, rel=2e-3)
    assert fit.survival(0.3, 0, covariates={"z": 1}) == pytest.approx(fit.margins[0].predict({"z": 1})(0.3))
    assert pickle.loads(pickle.dumps(fit)).survival(0.3, 0.2) == fit.survival(0.3, 0.2)


def test_what_breaks_the_independence_or_the_likeness_of_subjects_is_refused():
    for margins in (models.Cox("z"), models.Cox("1", strata="z"), [models.ParametricHazards("1"), models.Cox("z")]):
        with pytest.raises(cl.CannotDerive, match="has covariates or strata"):
            models.DependenceTest(models.Copula(margins=margins))
    models.DependenceTest(models.Copula(margins=models.ParametricHazards("1")))
    with pytest.raises(ValueError, match="has clusters"):
        models.Copula(margins=models.Cox("z", cluster="k"))
    rows = {"id": [1, 1, 2, 3], "entry": [0, 1, 0, 0], "time": [1, 2, 3, 4], "event": [0, 1, 1, 1], "x": [1, 1, 2, 3]}
    process = models.UProcess(lambda i, j: i.x * j.x)
    for options, words in (({"id": "id", "entry": "entry"}, "second row"), ({"weight": "x"}, "takes no weights")):
        with pytest.raises(cl.DataError, match=words):
            process.fit(cl.EventHistory.from_frame(rows, **options))
    with pytest.raises(TypeError, match="index= maps"):
        process.fit(rows, [1, 2])
    with pytest.raises(ValueError, match="The seed is"):
        process.fit(rows).band(seed="a")


def test_bounds_are_checked_and_shown():
    for bounds in ({"theta": 3}, {"theta": (0, 1, 2)}, {"theta": "ab"}, (0, 3)):
        with pytest.raises(ValueError, match="pair of numbers"):
            models.Copula(bounds=bounds)
    assert repr(models.Copula(bounds={"theta": (0, 3)})) == "Copula('clayton', bounds={'theta': (0, 3)})"


def test_groups_and_the_limits_of_tau():
    table = censored(clayton(120)).to_frame().assign(arm=np.arange(120) % 2)
    whole, part = cl.PairedData.from_frame(table), cl.PairedData.from_frame(table[table.arm == 1])
    fit, tau = models.Copula().fit(whole, by="arm")[1], models.KendallTau().fit(whole, by="arm", level=0.8)[1]
    assert (fit.params.item(), tau.value) == (
        models.Copula().fit(part).params.item(),
        models.KendallTau().fit(part).value,
    )
    for x in (tau, fit.kendall_tau(0.8)):
        limits = stats.norm.interval(0.8, np.arctanh(x.value), x.std_error / (1 - x.value**2))
        assert (x.lower, x.upper) == pytest.approx(np.tanh(limits))


def test_studies_read_these_at_their_own_level():
    data, process = censored(clayton(40)), models.UProcess(lambda i, j: a * i.time1 * j.time1)
    estimators = {"tau": models.KendallTau(), "U": lambda x: process.fit(x, {a: [2]})}
    found = cl.study(lambda rng, n: data, estimators, 40, 2, level=0.8, progress=False).estimates
    expected = {"tau": models.KendallTau().fit(data, level=0.8).lower}
    expected["U: a = 2.0"] = process.fit(data, {a: [2]}).summary(0.8).lower.item()
    assert found.groupby("estimand").lower.first().to_dict() == pytest.approx(expected)


def test_heavy_ties_give_a_warning_for_a_family_and_none_for_independence():
    rng = np.random.default_rng(0)
    first, second = np.ceil(2 * rng.exponential(size=(2, 100)) / rng.gamma(1, 1, 100))
    data = cl.PairedData.from_frame({"time1": first, "time2": second, "event1": first > 0, "event2": second > 0})
    assert models.DependenceTest().test(data, draws=200).p_value < 0.05
    with pytest.warns(UserWarning, match="tie with the chance"):
        models.DependenceTest("clayton").test(data, draws=200)
