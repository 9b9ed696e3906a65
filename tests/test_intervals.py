"""Interval-censored times: the data, Turnbull's estimator on the line and in the plane, and regression."""

import datetime
import itertools
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from references import FOLDER
from scipy import integrate, optimize, stats

import cadlag as cl
from cadlag import models, t
from cadlag.numeric.covers import coded
from cadlag.numeric.rectangles import _least_quadratic, maximal_rectangles

INF = np.inf
TABLE = cl.datasets.cosmesis().assign(dose=np.arange(1, 96) % 7 / 2, count=1 + np.arange(1, 96) % 3)
COSMESIS = cl.IntervalData.from_frame(TABLE)
FROM_R = pd.read_csv(FOLDER / "hidden.csv")
N = cl.CountingProcess("N")
Y = cl.AtRisk(N)

interval = st.tuples(st.integers(0, 5), st.sampled_from([0, 1, 2, 4, INF])).map(lambda x: (x[0], sum(x)))


def read(*rows, **columns):
    return cl.IntervalData.from_frame(dict(zip(("left", "right"), zip(*rows, strict=True), strict=True)) | columns)


def read_two(rows):
    table = pd.DataFrame([(*a, *b) for a, b in rows], columns=["a", "b", "c", "d"])
    return cl.IntervalData.from_frame(table, ["a", "c"], ["b", "d"])


def holds(ends, x):
    return (ends[0] < x) & (x <= ends[1]) | (ends[0] == x) & (x == ends[1])


def visited(size, seed=0, exact=0):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=size)
    time, visits = rng.exponential(np.exp(-Z / 2)), rng.uniform(0, 0.8, (size, 3)).cumsum(axis=1)
    left, right = (visits * (visits < time[:, None])).max(axis=1), np.where(visits < time[:, None], INF, visits).min(1)
    seen = rng.random(size) < exact
    return pd.DataFrame({"left": np.where(seen, time, left), "right": np.where(seen, time, right), "Z": Z})


def test_open_ends_may_be_missing_or_infinite_in_any_table():
    columns = {"left": [None, 0, 2, 3, 4], "right": [1, 2, 2, 5, None]}
    numbers = {"left": [-INF, 0, 2, 3, 4], "right": [1, 2, 2, 5, INF]}
    for table in (columns, pd.DataFrame(columns), pl.DataFrame(columns), numbers):
        assert cl.IntervalData.from_frame(table).summary().iloc[0].tolist() == [1, 2, 1, 1]


def test_dates_count_from_an_origin():
    day = datetime.date
    table = pd.DataFrame({"left": [None, day(2020, 1, 15)], "right": [day(2020, 1, 8), None]})
    for dates in (table, table.apply(pd.to_datetime)):
        fit = models.Turnbull().fit(cl.IntervalData.from_frame(dates, origin="2020-01-01", unit="weeks"))
        assert fit.to_frame()[["left", "right"]].to_numpy().tolist() == [[0, 1], [2, INF]]
    with pytest.raises(cl.DataError, match="Say when time starts"):
        cl.IntervalData.from_frame(table)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([(1, 2), (3, 2)], "'left' is after column 'right' in row 1"),
        ([(1, 2), (-1, 2)], "'left' is negative in row 1"),
        ([(None, None), (1, 2)], "both lack a time in row 0"),
        ([(1, 2), (INF, INF)], "infinite in row 1"),
        ([(1, 2), (1, "late")], "not a number in row 1"),
        ([(1, 2), (None, 0)], "is missing and 'right' is 0 in row 1"),
    ],
)
def test_bad_intervals_name_their_rows(rows, words):
    with pytest.raises(cl.DataError, match=words):
        read(*rows)


def test_turnbull_by_hand():
    # The likelihood is p₁ (p₁ + p₂)² (p₂ + p₃)² p₃, whose maximum has a third on each.
    fit = models.Turnbull().fit(read((0, 1), (0, 2), (0, 2), (1, 3), (1, 3), (2, 3)))
    np.testing.assert_allclose(
        fit.to_frame(), [[0, 1, 1 / 3, 2 / 3], [1, 2, 1 / 3, 1 / 3], [2, 3, 1 / 3, 0]], atol=1e-8
    )
    assert fit.log_likelihood == pytest.approx(np.log(16 / 729))
    np.testing.assert_allclose(fit.bounds([0, 1, 1.5, 3]), [[1, 2 / 3, 1 / 3, 0], [1, 2 / 3, 2 / 3, 0]], atol=1e-8)
    assert fit.is_unique([0.5, 1, 9]).tolist() == [False, True, True]
    assert (fit.quantile(0.5, None).value, fit.restricted_mean(3, None).value) == (2, pytest.approx(1.5))


def test_turnbull_agrees_with_npsurv():
    # npsurv 0.5-0, npsurv(cbind(left, right), tol = 1e-14)
    fit = models.Turnbull().fit(COSMESIS)
    expected = [0.955539650282, 0.877874659286, 0.582504129332, 0.487203880049, 0.300184813584]
    np.testing.assert_allclose(fit.survival([5.5, 9.5, 20.5, 33, 39.5]), expected, rtol=1e-6)
    assert fit.log_likelihood == pytest.approx(-138.035221761, abs=1e-8)


@given(st.lists(interval, min_size=1, max_size=12))
def test_no_time_at_all_could_raise_the_likelihood(rows):
    fit, times = models.Turnbull().fit(read(*rows)), np.arange(0, 11, 0.5)
    steps = fit.to_frame()
    chances = np.array([steps.mass @ holds(row, steps.right) for row in rows])
    gains = (np.array([holds(row, times) for row in rows]).T / chances).sum(axis=1)
    assert gains.max() / len(rows) == pytest.approx(fit.optimality) == pytest.approx(1, abs=2e-8)
    assert fit.log_likelihood == pytest.approx(np.log(chances).sum(), abs=1e-7)


def test_right_censored_times_give_kaplan_meier():
    rng = np.random.default_rng(0)
    time, event = rng.exponential(size=3000).round(3), rng.random(3000) < 0.7
    fit = models.Turnbull().fit(cl.IntervalData.from_frame({"left": time, "right": np.where(event, time, INF)}))
    curve = models.KaplanMeier().fit(cl.EventHistory.from_frame({"time": time, "event": event}))
    np.testing.assert_allclose(fit(time), curve(time), atol=1e-8)


def test_one_visit_each_gives_the_isotonic_regression():
    rng = np.random.default_rng(0)
    visit = np.sort(rng.uniform(0, 3, 2000))
    found = rng.exponential(size=2000) < visit
    data = cl.IntervalData.from_frame({"left": visit * ~found, "right": np.where(found, visit, INF)})
    np.testing.assert_allclose(1 - models.Turnbull().fit(data)(visit), optimize.isotonic_regression(found).x, atol=1e-7)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(cl.ConvergenceWarning, match="Did not converge.*Raise most_steps"):
        fit = models.Turnbull(most_steps=0).fit(COSMESIS)
    assert not fit.converged
    # The certificate bounds what is left to gain.
    assert 0.1 < -138.035221761 - fit.log_likelihood < 95 * (fit.optimality - 1)


def test_memory_is_linear():
    data = cl.IntervalData.from_frame(visited(100_000, exact=0.05))
    tracemalloc.start()
    fit = models.Turnbull().fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged
    assert peak < 400 * len(data)


@pytest.mark.parametrize("model", [models.Turnbull(), models.Cox("dose"), models.AcceleratedFailureTime("dose")])
def test_weights_are_frequencies(model):
    table = TABLE.assign(count=TABLE["count"] - 1)
    weighted = model.fit(cl.IntervalData.from_frame(table, weight="count"))
    repeated = model.fit(cl.IntervalData.from_frame(table.loc[table.index.repeat(table["count"])][::-1]))
    np.testing.assert_allclose(weighted.summary(), repeated.summary(), rtol=1e-4, atol=1e-8)


def test_groups_and_the_bootstrap():
    curves = models.Turnbull().fit(COSMESIS, by="chemotherapy")
    assert curves[1](20) == models.Turnbull().fit(cl.IntervalData.from_frame(TABLE.query("chemotherapy == 1")))(20)
    assert list(curves.quantile(0.5).columns) == ["estimate", "std_error", "lower", "upper"]
    # With one visit at time 1, the estimate there is a binomial share.
    table = {"left": [0, 1], "right": [1, INF], "w": [30, 70]}
    for data in (read(*[(0, 1)] * 30, *[(1, INF)] * 70), cl.IntervalData.from_frame(table, weight="w")):
        assert models.Turnbull().fit(data).resampled(150).std_error(1) == pytest.approx(np.sqrt(0.21 / 100), rel=0.15)
    assert cl.bootstrap(
        data, models.Turnbull(), 20, times=1, progress=False
    ).summary().estimate.item() == pytest.approx(0.7)


@given(st.lists(st.tuples(interval, interval), min_size=1, max_size=9))
def test_rectangles_against_every_point_of_the_plane(rows):
    grid = np.arange(0, 11, 0.5)
    covers = np.array([np.outer(holds(a, grid), holds(b, grid)).ravel() for a, b in rows])
    sets = {frozenset(np.flatnonzero(x)) for x in covers.T}
    ends = np.array(rows, dtype=float)
    low, high = (np.column_stack(x) for x in zip(*(coded(*ends[:, k].T)[1:] for k in (0, 1)), strict=True))
    found = [
        frozenset(np.flatnonzero(((low <= a) & (b <= high)).all(axis=1)))
        for a, b in zip(*maximal_rectangles(low, high), strict=True)
    ]
    assert sorted(map(sorted, found)) == sorted(sorted(x) for x in sets if not any(x < y for y in sets))

    fit = models.Turnbull().fit(read_two(rows))
    masses = fit.summary()
    chances = np.array([masses.mass @ (holds(a, masses.right1) & holds(b, masses.right2)) for a, b in rows])
    assert (covers.T / chances).sum(axis=1).max() == pytest.approx(len(rows), rel=1e-7)
    assert fit.log_likelihood == pytest.approx(np.log(chances).sum(), abs=1e-7)


def test_rectangles_by_hand():
    fit = models.Turnbull().fit(read_two([((0, 2), (0, 2)), ((1, 3), (1, 3)), ((4, 4), (2, INF))]))
    np.testing.assert_allclose(fit.summary(), [[1, 2, 1, 2, 2 / 3], [4, 4, 2, INF, 1 / 3]])
    np.testing.assert_allclose(fit.bounds([1, 1.5, 3, 4], [1, 0, 5, 0]), [[1, 1 / 3, 0, 0], [1, 1, 1 / 3, 0]])
    assert fit.has_unique_masses
    # Two rows and two columns of a table fix its margins, and not the four cells.
    strips = [((0, 1), (0, 3)), ((2, 3), (0, 3)), ((0, 3), (0, 1)), ((0, 3), (2, 3))]
    assert not models.Turnbull().fit(read_two(strips)).has_unique_masses


def test_many_rectangles_converge_and_too_many_are_refused():
    def sample(size):
        return read_two(list(zip(*(visited(size, k, 0.1).to_numpy()[:, :2] for k in (0, 1)), strict=True)))

    assert models.Turnbull().fit(sample(400)).optimality < 1 + 1e-8
    with pytest.raises(cl.DataError, match="3,100 distinct rectangles, and the limit is 3,000"):
        models.Turnbull().fit(sample(3100))


@pytest.mark.parametrize("case", FROM_R.case.unique())
def test_accelerated_failure_times_agree_with_survreg(case):
    options = {"weighted": {}, "strata": {"strata": "chemotherapy"}}
    data = cl.IntervalData.from_frame(TABLE, weight="count" if case == "weighted" else None)
    fit = models.AcceleratedFailureTime("chemotherapy + dose", **options.get(case, {"distribution": case})).fit(data)
    found = [*fit.params, *fit.summary().std_error, fit.log_likelihood]
    np.testing.assert_allclose(found, FROM_R.query("case == @case").value, rtol=2e-5)


a, b, beta = sp.symbols("a b beta", positive=True)
HAZARDS = {
    "with no primitive": (a * sp.sqrt(1 + t**3 / 100) / t**b, lambda x, a, b: a * np.sqrt(1 + x**3 / 100) / x**b),
    "in pieces": (sp.Piecewise((a, t <= 15), (b * t, True)), lambda x, a, b: a if x <= 15 else b * x),
}


@pytest.mark.parametrize("name", HAZARDS)
def test_any_hazard_against_direct_quadrature(name):
    formula, rate = HAZARDS[name]
    fit = cl.fit(cl.Law({N: Y * formula * (1 + beta * cl.Covariate("chemotherapy"))}), COSMESIS)

    def log_likelihood(theta):
        ends = np.unique([0, 15, *TABLE.left, *TABLE.right])
        gains = [integrate.quad(rate, *x, args=tuple(theta[:2]))[0] for x in itertools.pairwise(ends[:-1])]
        hazard, risk = pd.Series([0, *np.cumsum(gains), INF], ends), 1 + theta[2] * TABLE.chemotherapy.to_numpy()
        before, after = (np.exp(-risk * hazard[x].to_numpy()) for x in (TABLE.left, TABLE.right))
        density = before * risk * [rate(x or 1, *theta[:2]) for x in TABLE.left]
        return np.log(np.where(TABLE.left == TABLE.right, density, before - after)).sum()

    theta = fit.params.to_numpy()
    assert fit.log_likelihood == pytest.approx(log_likelihood(theta), abs=1e-5)
    # Along the k-th column of the covariance, the curvature is that of the k-th profile.
    for step in 0.01 * fit.covariance.to_numpy() / fit.std_errors.to_numpy()[:, None]:
        up, down = (log_likelihood(theta + k * step) - log_likelihood(theta) for k in (1, -1))
        assert (up, down) == pytest.approx((-0.5e-4, -0.5e-4), rel=0.03)


def test_the_sandwich_against_numerical_scores():
    # Not against survreg, whose scores for the scale do not sum to 0 on intervals.
    plain, robust = (models.AcceleratedFailureTime("dose", robust=x).fit(COSMESIS) for x in (False, True))

    def rows(theta):
        law = stats.weibull_min(np.exp(-theta[2]), scale=np.exp(theta[0] + theta[1] * TABLE.dose))
        return np.log(
            np.where(TABLE.left == TABLE.right, law.pdf(TABLE.left), law.sf(TABLE.left) - law.sf(TABLE.right))
        )

    shifts = optimize.approx_fprime(plain.summary().estimate, rows) @ plain.covariance.to_numpy()
    np.testing.assert_allclose(robust.covariance, shifts.T @ shifts, rtol=1e-4)


def test_a_parametric_prediction():
    fit = models.AcceleratedFailureTime("chemotherapy", distribution="lognormal").fit(COSMESIS)
    z = (np.log(20) - fit.params.sum()) / fit.scale
    slopes = stats.norm.pdf(z) * np.array([1 / fit.scale, 1 / fit.scale, z])
    curve = fit.predict({"chemotherapy": 1})
    assert (curve(20), curve.std_error(20)) == pytest.approx(
        (stats.norm.sf(z), np.sqrt(slopes @ fit.covariance @ slopes))
    )


@pytest.mark.parametrize("strata", [None, "site"])
def test_cox_on_seen_times_is_breslows(strata):
    table = pd.read_csv(FOLDER / "simulated.csv")[["time", "event", "G", "Z"]].assign(site=["x", "y"] * 40)
    data = cl.IntervalData.from_frame(table.assign(left=table.time, right=table.time.where(table.event > 0)))
    for robust in (False, True):
        model = models.Cox("G + Z", ties="breslow", strata=strata, robust=robust)
        hidden, seen = model.fit(data), model.fit(cl.EventHistory.from_frame(table.assign(event=table.event > 0)))
        np.testing.assert_allclose(hidden.summary(), seen.summary(), rtol=1e-5)
    new = {"G": 1, "Z": 0.3, "site": "y"}
    np.testing.assert_allclose(*(x.predict(new, s=2)([1, 4, 8]) for x in (hidden, seen)), rtol=1e-6)


def test_cox_against_a_general_optimiser():
    table = visited(80).assign(left=lambda x: np.floor(x.left * 3), right=lambda x: np.ceil(x.right * 3))
    fit, times = models.Cox("Z").fit(cl.IntervalData.from_frame(table)), np.arange(1, 9)

    def profile(beta):
        def minus(masses):
            left, right = (
                (times <= x.to_numpy()[:, None]) @ masses * np.exp(beta * table.Z) for x in (table.left, table.right)
            )
            return -np.log(np.exp(-left) - np.exp(-right) * (table.right < INF)).sum()

        options = {"ftol": 1e-15, "gtol": 1e-9}
        return optimize.minimize(minus, np.full(8, 0.3), jac="3-point", bounds=[(1e-12, 60)] * 8, options=options)

    best, step = profile(fit.params.item()), 0.1 * fit.std_errors.item()
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.baseline(times[:3]), best.x.cumsum()[:3], rtol=1e-3)
    falls = [profile(fit.params.item() + k * step).fun - best.fun for k in (1, -1)]
    assert falls == pytest.approx([0.005, 0.005], rel=0.03)
    assert fit.test("Z").statistic == pytest.approx(2 * (profile(0).fun - best.fun), abs=1e-4)


def test_cox_with_one_visit_time_is_a_binary_regression():
    # exp(−A) = 6/10 and exp(−A r) = 3/10, and the delta method gives the error of each log(−log S).
    data = read(*[(1, INF)] * 6, *[(0, 1)] * 4, *[(1, INF)] * 3, *[(0, 1)] * 7, G=[0] * 10 + [1] * 10)
    fit = models.Cox("G").fit(data)
    error = np.sqrt(sum((1 - x) / (10 * x * np.log(x) ** 2) for x in (0.6, 0.3)))
    assert (fit.params["G"], fit.std_errors["G"]) == pytest.approx((np.log(np.log(0.3) / np.log(0.6)), error), rel=1e-5)
    curves = fit.predict({"G": [0, 1]})
    np.testing.assert_allclose([curves[0].bounds(1), curves[1].bounds(2)], [[0.6, 0.6], [0, 0.3]], rtol=1e-5)


def test_a_law_of_ones_own_and_awkward_scales():
    fit = models.Cox("chemotherapy").fit(COSMESIS)
    linear = cl.fit(cl.Law({N: Y * sp.Function("alpha")(t) * (1 + beta * cl.Covariate("chemotherapy"))}), COSMESIS)
    assert linear.params["beta"] == pytest.approx(np.expm1(fit.params.item()), rel=1e-5)
    far = TABLE.assign(chemotherapy=1e3 * TABLE.chemotherapy + 1e6, left=TABLE.left * 1e6, right=TABLE.right * 1e6)
    for model in (models.Cox("chemotherapy"), models.ParametricHazards("chemotherapy")):
        near, scaled = (model.fit(x).summary().loc["chemotherapy"] for x in (COSMESIS, cl.IntervalData.from_frame(far)))
        np.testing.assert_allclose(1e3 * scaled[:2], near[:2], rtol=1e-3)


@pytest.mark.parametrize("model", [models.Cox("G"), models.ParametricHazards("G")])
def test_a_group_with_no_event_is_warned_of(model):
    data = cl.IntervalData.from_frame(TABLE.assign(G=1 * (TABLE.right == INF) * (TABLE.index % 2)))
    with pytest.warns(cl.ConvergenceWarning, match="Infinite estimate: G"):
        model.fit(data)


def test_what_needs_the_times_of_the_events_is_refused():
    fit = models.Cox("dose").fit(COSMESIS)
    for call in (fit.residuals, fit.diagnose, fit.test_proportional_hazards, lambda: fit.plot_check("arjas", "dose")):
        with pytest.raises(cl.CannotDerive, match="which intervals hide"):
            call()
    for model in (models.KaplanMeier(), models.AndersenGill("dose"), models.AalenAdditive("dose")):
        with pytest.raises(TypeError, match="Turnbull"):
            model.fit(COSMESIS)
    with pytest.raises(cl.CannotDerive, match="does not change with time"):
        models.Cox("dose", time_varying={"dose": t}).fit(COSMESIS)
    with pytest.raises(cl.CannotDerive, match="depends on N₋"):
        cl.fit(cl.Law({N: a + b * N.left}), COSMESIS)
    with pytest.raises(cl.DataError, match="'left' says when"):
        models.Cox("left").fit(COSMESIS)


def test_the_figure_has_a_box_for_each_interval_with_mass():
    ax = (fit := models.Turnbull().fit(COSMESIS)).plot()
    boxes = [path.vertices[[0, 1], 0].tolist() for path in ax.collections[0].get_paths()]
    assert boxes == fit.to_frame().query("left < right")[["left", "right"]].to_numpy().tolist()


def test_bootstrap_samples_that_cannot_be_fitted_are_counted():
    curve = models.Cox("1").fit(read((0, 1), (0, 1), (1, INF), (2, 3))).baseline
    with pytest.warns(cl.ConvergenceWarning, match=r"\d+ of 200 bootstrap samples cannot be fitted"):
        assert curve.std_error(1) > 0


def test_a_large_step_in_the_plane_is_that_of_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    rows, target = rng.normal(size=(500, 350)), rng.normal(size=500)
    expected = optimize.nnls(rows, target)[0]
    assert 100 < (expected == 0).sum() < 250
    np.testing.assert_allclose(_least_quadratic(rows.T @ rows, rows.T @ target), expected, atol=1e-10)
