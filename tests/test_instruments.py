"""The data reference/iv_*.csv are simulated. Their values are from ivah and ivcoxph of the R package ivtools 2.3.0."""

import math
import pickle
import re
import tracemalloc
import warnings
from fractions import Fraction

import attrs
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from matplotlib.figure import Figure
from references import FOLDER
from scipy.optimize import brentq
from shown_instruments import instrument_objects

import cadlag as cl
from cadlag import models
from cadlag.models import IVAdditive, IVCox

history = cl.EventHistory.from_frame
lenient = pytest.mark.filterwarnings("ignore:The (instrument|recursion|second stage)", "ignore:.*The one nearest 0")
#: The instrument less its mean is (1/2, 1/2, -1/2, -1/2), and only the third subject has an event.
FOUR = {"time": [2, 3, 1, 4], "event": [0, 0, 1, 0], "x": [1, 1, 0, 0], "g": [1, 1, 0, 0]}


def cohort(n=200, seed=0, effect=0.3, push=1.0):
    """U raises the exposure and the hazard, and age acts on everything. Times are rounded, so there are ties."""
    rng = np.random.default_rng(seed)
    age, u = rng.uniform(size=(2, n))
    g = rng.binomial(1, 1 / (1 + np.exp(1 - 2 * age)))
    x = push * g + 0.5 * age + u
    hidden, end = rng.exponential(1 / (0.1 + effect * x + 0.3 * age + 0.6 * u)), rng.exponential(5, n)
    table = {"time": np.minimum(hidden, end).round(2) + 0.01, "event": (hidden <= end).astype(int)}
    return pd.DataFrame(table).assign(x=x, g=g, age=age, w=rng.integers(0, 4, n), pair=np.arange(n) // 2)


DATA = cohort()
MODELS = {
    "g": IVAdditive("x", "g", "age", until=1),
    "g, linear": IVAdditive("x", "g", "age", until=1, instrument_model="linear"),
    "two-stage": IVAdditive("x", "g", "age", until=1, method="two-stage"),
    "cox": IVCox("x", "g", "age", time=0.8),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def numbers(fit):
    """The estimates, and their standard errors."""
    curves = getattr(fit, "cumulative", {}).values()
    return np.array([[*fit.params, *(x(0.6) for x in curves)], [*fit.std_errors, *(x.std_error(0.6) for x in curves)]])


def test_the_g_estimator_agrees_with_r():
    fit = IVAdditive("x", "g", until=2.5).fit(history(pd.read_csv(FOLDER / "iv_additive.csv")))
    table = fit.cumulative["x"].summary([0.5, 1, 1.5, 2])
    np.testing.assert_allclose(table.estimate, [0.112844706811, 0.209600104039, 0.316980578191, 0.487073814459], 1e-9)
    # R carries an error onward by 1/(1 − h), where the derivative is 1 + h.
    np.testing.assert_allclose(table.std_error, [0.0341639730, 0.0513080956, 0.0686304014, 0.0937320389], 2e-3)


def test_the_structural_cox_model_agrees_with_r():
    fit = IVCox("x", "g", time=2).fit(history(pd.read_csv(FOLDER / "iv_cox.csv")))
    assert fit.params["x"] == pytest.approx(-0.501429533395, rel=1e-7)
    assert fit.ratios().loc["x", "hazard ratio"] == pytest.approx(math.exp(-0.501429533395))


@lenient
def test_tied_events_take_one_step():
    # The residual is ±1/2.
    # t   Σ Gᶜ e^(BX) ΔN       Σ Gᶜ e^(BX) Y X
    # 1   1/2 + 1/2 − 1/2      (1 + 2 + 1 + 2 − 1)/2, so B = 1/5
    # 2   e^(1/5)/2            (e^(1/5) + 2 e^(2/5) − e^(1/5))/2
    table = {
        "time": [1, 1, 2, 3, 1, 2, 3, 3],
        "event": [1, 1, 1, 0, 1, 0, 0, 0],
        "x": [1, 2, 1, 2, 0, 1, 0, 0],
        "g": [1, 1, 1, 1, 0, 0, 0, 0],
    }
    fit = IVAdditive("x", "g", until=3).fit(history(table))
    second = math.exp(-1 / 5) / 2
    assert fit.cumulative["x"]([0.5, 1, 2]) == pytest.approx([0, 1 / 5, 1 / 5 + second])
    assert fit.constant_effect().value == pytest.approx((8 / 5 + 5 * second) / 16)  # 8, then 5 at risk, for 16 in all


@lenient
def test_volterras_form_starts_from_one_and_is_not_the_recursion():
    N, X, G = cl.CountingProcess("N"), cl.Covariate("x"), cl.Covariate("g") - sp.Rational(1, 2)
    size = cl.total(cl.AtRisk(N) * G * X)
    U, W = (cl.total(cl.integral(G * x / size, N)) for x in (X, 1 - X))
    right, wrong = (cl.lower(cl.volterra(U, W, start))(history(FOUR), exact=True)(1) for start in (1, 0))
    step = IVAdditive("x", "g").fit(history(FOUR)).cumulative["x"](1)
    assert (step, right, wrong) == (-1 / 2, Fraction(1, 2), Fraction(-1, 2))
    assert right == 1 + step != pytest.approx(math.exp(step), abs=0.1)


@lenient
def test_the_displayed_equation_is_zero_at_the_estimate_by_the_cores_own_evaluation():
    table = pd.DataFrame({"time": [1, 2, 2, 3, 4, 4, 4, 4], "event": [1, 1, 1, 1, 0, 0, 0, 0]})
    table = table.assign(x=[1, 2, 3, 1, 3, 2, 0, 1], g=[1, 1, 1, 1, 1, 1, 0, 0], g_c=lambda x: x.g - 0.75)
    model, times = IVAdditive("x", "g"), [1, 2, 3]
    steps = np.diff(model.fit(history(table)).cumulative["x"](times), prepend=0)

    def equation(atoms):
        params = {cl.CumulativeHazard("B"): dict(zip(times, atoms, strict=True))}
        return cl.lower(model.expression)(history(table), params)(times)

    assert equation(steps) == pytest.approx([0, 0, 0], abs=1e-12)
    assert abs(equation([1 / 10, 2 / 9, 1 / 4])[-1]) > 0.01  # the steps with no factor exp(B₋X)


def test_two_stages_are_aalens_model_on_the_predicted_exposure():
    design, times = np.column_stack([np.ones(len(DATA)), DATA.g, DATA.age]), [0.3, 0.6, 1]
    table = DATA.assign(v=design @ np.linalg.lstsq(design, DATA.x)[0])
    plain = models.AalenAdditive("v + age").fit(history(table)).cumulative["v"]
    assert MODELS["two-stage"].fit(history(DATA)).cumulative["x"](times) == pytest.approx(plain(times))


def test_the_structural_cox_model_against_a_direct_solution():
    working = models.Cox("x + g + age", ties="breslow").fit(history(DATA))
    hazard = working.baseline(0.8) * np.exp(DATA[["x", "g", "age"]] @ working.params)
    residual = DATA.g - np.polyval(np.polyfit(DATA.age, DATA.g, 1), DATA.age)
    root = brentq(lambda beta: residual @ np.exp(-hazard * np.exp(-beta * DATA.x)), -1, 1)
    fit = IVCox("x", "g", "age", time=0.8, instrument_model="linear").fit(history(DATA))
    assert fit.roots == pytest.approx([root])


def test_with_full_compliance_the_structural_model_is_coxs():
    data = history(DATA.assign(x=DATA.g))
    plain = models.Cox("x", ties="breslow", robust=True).fit(data)
    np.testing.assert_allclose(numbers(IVCox("x", "g").fit(data)), [plain.params, plain.std_errors], rtol=1e-7)


def test_a_logistic_model_with_a_level_for_each_group_is_the_mean_within_groups():
    table = DATA.assign(band=np.array(["a", "b", "c"])[(3 * DATA.age).astype(int)])
    fit = IVAdditive("x", "g", "band", until=1).fit(history(table))
    centred = table.assign(g=table.g - table.groupby("band").g.transform("mean"))
    assert fit.params["x"] == pytest.approx(IVAdditive("x", "g", until=1).fit(history(centred)).params["x"])
    assert "logistic" in repr(fit)


@lenient
@each_model
def test_standard_errors_are_those_of_perturbed_weights(model):
    """Clusters keep the number of refits small: the influence of each is a derivative in its subjects' weights."""
    table = DATA.assign(group=np.arange(len(DATA)) % 4, w=DATA.w + 1.0)

    def estimates(group, step):
        moved = table.assign(w=table.w * (1 + step * (table.group == group)))
        return numbers(model.fit(history(moved, weight="w")))[0]

    influences = np.array([(estimates(k, 1e-5) - estimates(k, -1e-5)) / 2e-5 for k in range(4)])
    found = numbers(attrs.evolve(model, cluster="group").fit(history(table, weight="w")))[1]
    np.testing.assert_allclose(found, np.linalg.norm(influences, axis=0), rtol=1e-5)


@each_model
def test_weights_are_frequencies(model):
    repeated = DATA.loc[DATA.index.repeat(DATA.w)]
    fits = model.fit(history(DATA, weight="w")), model.fit(history(repeated))
    np.testing.assert_allclose(numbers(fits[0]), numbers(fits[1]), rtol=1e-7)
    np.testing.assert_allclose(fits[0].strength.summary(), fits[1].strength.summary(), rtol=1e-7)


@each_model
def test_order_units_and_split_rows_change_nothing(model):
    table = DATA.assign(id=DATA.index, entry=0.0, age=1e6 + 1e3 * DATA.age)
    halves = pd.concat([table.assign(time=table.time / 2, event=0), table.assign(entry=table.time / 2)])
    halves = halves.sample(frac=1, random_state=0)
    before = halves.copy()
    found = numbers(model.fit(history(halves.assign(x=1e4 * halves.x), entry="entry", id="id")))
    np.testing.assert_allclose(1e4 * found, numbers(model.fit(history(DATA))), rtol=1e-6)
    pd.testing.assert_frame_equal(halves, before)


def test_another_cause_censors_and_is_never_merged():
    table = DATA.assign(event=DATA.event * (1 + (DATA.index % 5 == 0)))
    with pytest.raises(cl.DataError, match="several causes"):
        MODELS["g"].fit(history(table))
    fit = IVAdditive("x", "g", "age", until=1, event=1).fit(history(table))
    assert numbers(fit) == pytest.approx(numbers(MODELS["g"].fit(history(table.assign(event=table.event == 1)))))
    assert "Other causes" in repr(fit)


def test_the_naive_estimate_is_biased_and_the_instrumental_ones_are_not():
    data = history(cohort(6000, seed=1))
    naive = models.AalenAdditive("x + age").fit(data).cumulative["x"]
    assert naive(1) - 0.3 > 4 * naive.std_error(1)
    for name in ("g", "two-stage"):
        curve = MODELS[name].fit(data).cumulative["x"]
        assert abs(curve(1) - 0.3) < 2 * curve.std_error(1) < 0.08


def test_the_tests_tell_no_effect_a_constant_one_and_one_that_ends():
    rng, n = np.random.default_rng(3), 1200
    g = rng.binomial(1, 0.5, n)
    x, gain = rng.binomial(1, 0.1 + 0.8 * g), rng.exponential(size=n)
    early = np.where(gain < (0.4 + x) / 2, gain / (0.4 + x), (gain - x / 2) / 0.4)
    found = []
    for time in (gain / 0.4, gain / (0.4 + 0.4 * x), early):
        table = {"time": time.round(2), "event": np.ones(n), "x": x, "g": g}
        fit = IVAdditive("x", "g", until=2).fit(history(table))
        found.append([test.p_value < 0.01 for test in (fit.test_no_effect(), fit.test_constant_effect())])
    assert found == [[False, False], [True, False], [True, True]]
    assert fit.test_constant_effect().plot().get_ylabel() == "departure from a line"


def test_the_test_of_constancy_is_that_of_multipliers_on_the_influences():
    table = DATA.assign(time=np.ceil(DATA.time * 4) / 4)
    fit, times = MODELS["g"].fit(history(table)), np.array([0.25, 0.5, 0.75, 1])
    curve, spent = fit.cumulative["x"], np.minimum(table.time, 1)
    each = curve.influence(times)
    slope = (np.diff(each, prepend=0) @ curve.at_risk(times) + curve(spent) - fit.params["x"] * spent) / spent.sum()
    multipliers = np.random.default_rng(1).normal(size=(20_000, len(table)))
    largest, test = abs(curve(times) - fit.params["x"] * times).max(), fit.test_constant_effect(draws=20_000)
    right, as_if_known = (
        (abs(multipliers @ x).max(axis=1) > largest).mean() for x in (each - np.outer(slope, times), each)
    )
    assert (test.statistic, test.p_value) == (pytest.approx(largest), pytest.approx(right, abs=0.015))
    assert as_if_known > right + 0.05


def test_the_effect_is_a_curve_and_goes_through_studies():
    fit = MODELS["g"].fit(history(DATA))
    curve = fit.cumulative["x"]
    assert isinstance(curve, models.Curve)
    assert curve.band(0.6, window=(0.2, 1))[0] < curve.interval(0.6)[0] < curve(0.6)
    assert curve.smoothed(0.4).summary().notna().all(axis=None)
    resampled = cl.bootstrap(history(DATA), IVAdditive("x", "g", until=1), 40, times=[0.6], progress=False)
    errors = numbers(IVAdditive("x", "g", until=1).fit(history(DATA)))[1]
    assert list(resampled.summary().std_error) == pytest.approx(errors, rel=0.3)
    table = cl.study(lambda rng, n: history(cohort(n, rng)), MODELS, 150, 2, times=[1], progress=False).summary()
    assert len(table) == 7
    assert not table.failed.any()


def test_strength_is_the_first_stage_among_those_at_risk():
    table = MODELS["g"].fit(history(DATA)).strength.to_frame()
    time, at_risk, slope, statistic = table.iloc[20]
    left = DATA[DATA.time >= time - 1e-9]
    g, x = (left[name] - np.polyval(np.polyfit(left.age, left[name], 1), left.age) for name in "gx")
    assert (at_risk, slope, statistic) == pytest.approx((len(left), g @ x / (g @ g), (g @ x) ** 2 / (g**2 @ x**2)))


@lenient
@each_model
def test_a_weak_instrument_at_baseline(model):
    with pytest.warns(UserWarning, match="'g' is weak at baseline, time 0"):
        model.fit(history(cohort(push=0.06, seed=4)))


@lenient
@pytest.mark.parametrize(
    "model", [IVAdditive("x", "g"), IVAdditive("x", "g", method="two-stage"), IVCox("x", "g", time=4)]
)
def test_an_instrument_that_turns_weak_names_the_time(model):
    """Those who follow the instrument all leave at time 1, and among the rest it says nothing."""
    k = np.arange(240)
    g, follows = k % 2, k < 120
    table = {"time": np.where(follows, 1, 2 + k // 12 / 8), "event": k % 3 > 0, "g": g}
    data, stated = history(table | {"x": np.where(follows, g, k // 2 % 2)}), isinstance(model, IVCox)
    with pytest.warns(UserWarning, match=(words := r"weak among the 120 at risk at time 3\.25")):
        fit = (model if stated else attrs.evolve(model, until=4)).fit(data)
    assert fit.strength.weak_from == 3.25
    if not stated:
        with warnings.catch_warnings(action="error"):
            curve = (fit := model.fit(data)).cumulative["x"]
            assert fit.until == 1
            assert all(re.search(words, repr(x)) for x in (fit, curve))
            curve.summary([1]), curve.restricted_mean(1), curve.band([1])
        for read in (curve, curve.std_error, curve.interval, curve.restricted_mean):
            with pytest.warns(UserWarning, match=words):
                read(3.5)


def test_a_bootstrap_needs_no_times_for_the_constant_effect():
    found = cl.bootstrap(history(DATA), MODELS["g"], 2, progress=False)
    assert found.summary().estimate.to_dict() == MODELS["g"].fit(history(DATA)).params.to_dict()


def test_a_denominator_that_vanishes_turns_or_nearly_vanishes():
    table = {"time": [1, 2, 3, 4], "event": [1, 1, 1, 1], "g": [1, 1, 0, 0]}
    for x, words in (
        ([1, 1, 0, 0], "is 0 at 2 of the event times, first at time 3"),
        ([1, 1, 0.5, 0], "changes sign at time 3"),
        ([1, 1, 1, 1.001], "diverges at time 1"),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = IVAdditive("x", "g").fit(history(table | {"x": x}))
        assert any(words in str(warning.message) for warning in caught)
        assert words in repr(fit)


def test_the_default_time_is_the_median_event_time():
    fit = IVCox("x", "g").fit(history(DATA))
    assert fit.time == np.quantile(DATA.time[DATA.event == 1], 0.5, method="inverted_cdf")
    assert f"time {fit.time:.4g}, the median event time" in repr(fit)


def test_no_root_is_an_error():
    """The instrument acts on the hazard directly, by more than the few who are exposed can account for."""
    rng, g = np.random.default_rng(0), np.arange(400) % 2
    table = {"time": rng.exponential(np.exp(-2.0 * g)), "event": np.ones(400), "g": g}
    with pytest.raises(cl.DataError, match="has no root between"):
        IVCox("x", "g").fit(history(table | {"x": rng.binomial(1, 0.02 + 0.2 * g)}))


@lenient
def test_several_roots_give_a_warning():
    rng, g = np.random.default_rng(0), np.arange(400) % 2
    table = {"time": rng.exponential(np.exp(0.15 * g)), "event": np.ones(400), "g": g}
    with pytest.warns(cl.ConvergenceWarning, match="has 2 roots"):
        fit = IVCox("x", "g", time=0.2).fit(history(table | {"x": g * rng.normal(size=400)}))
    assert fit.params["x"] == min(fit.roots, key=abs)


TWICE = pd.concat([DATA.assign(id=DATA.index, entry=0, event=0), DATA.assign(id=DATA.index, entry=DATA.time, time=99)])
ROWS = {"id": "id", "entry": "entry"}


@pytest.mark.parametrize(
    ("table", "roles", "arguments", "words"),
    [
        (DATA.assign(entry=DATA.time / 2), {"entry": "entry"}, {}, "enters late"),
        (TWICE.assign(entry=TWICE.entry * 1.1), ROWS, {}, "after a gap"),
        (TWICE.assign(x=TWICE.x + TWICE.entry), ROWS, {}, "'x' changes within a subject"),
        (TWICE.assign(event=1), ROWS, {}, "followed after its event"),
        (DATA.assign(event=0), {}, {}, "no such event"),
        (DATA.assign(g=1), {}, {}, "'g' is constant"),
        (DATA.assign(x=2.5), {}, {}, "'x' is constant"),
        (DATA.assign(w=DATA.g), {"weight": "w"}, {}, "'g' is constant"),
        (DATA.assign(x=DATA.x.where(DATA.index != 3)), {}, {}, "row 3"),
        (DATA.assign(g=np.where(DATA.g, "offer", "none")), {}, {}, "'g' holds words"),
        (DATA.drop(columns="g"), {}, {}, "'g'"),
        (DATA.assign(age=2 * DATA.g), {}, {"covariates": "age"}, "'g' is collinear with 'age'"),
        (DATA, {}, {"covariates": "age * x"}, "hold 'x'"),
        (DATA, {}, {"covariates": "time"}, "when or how a row ends"),
        (DATA.assign(age=DATA.age + DATA.g), {}, {"covariates": "age"}, "without error"),
        (DATA.assign(rare=DATA.g * (DATA.index < 20)), {}, {"covariates": "rare"}, "without error"),
        (DATA.assign(g=DATA.g + 1), {}, {"instrument_model": "logistic"}, "not 0 or 1"),
        (DATA.assign(pair=0), {}, {"cluster": "pair"}, "more independent"),
    ],
)
@pytest.mark.parametrize("kind", [IVAdditive, IVCox])
def test_bad_data(kind, table, roles, arguments, words):
    with pytest.raises(cl.DataError, match=re.escape(words)):
        kind("x", "g", **arguments).fit(history(table, **roles))


def test_bad_arguments():
    for call, words in (
        (lambda: IVAdditive("x", "x"), "both 'x'"),
        (lambda: IVAdditive("x", "g", method="2sls"), "method is one of"),
        (lambda: IVAdditive("x", "g", instrument_model="probit"), "instrument_model is one of"),
        (lambda: IVAdditive("x", "g", method="two-stage", instrument_model="linear"), "no model of the instrument"),
        (lambda: IVAdditive("x", "g", until=-1), "above 0"),
        (lambda: IVAdditive("x", "g", until=1e-4).fit(history(DATA)), "no event by time"),
        (lambda: IVAdditive("x", "g", until=0.02).fit(history(DATA)).test_no_effect(), "fewer than 3"),
        (lambda: IVCox("x", "g", time=1e-4).fit(history(DATA)), "no event by time"),
        (lambda: IVCox("x", "g", time=1e4).fit(history(DATA)), "Follow-up ends at"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(TypeError, match="one column"):
        IVAdditive("x", ["g", "h"])
    with pytest.raises(TypeError, match="must be an EventHistory"):
        IVCox("x", "g").fit(DATA)


def test_memory_is_far_below_that_of_subjects_by_times():
    table = cohort(3000)
    data = history(table.assign(time=table.time + np.arange(3000) * 1e-6))
    MODELS["g"].fit(history(DATA)).std_errors  # noqa: B018
    tracemalloc.start()
    curve = MODELS["g"].fit(data).cumulative["x"]
    curve.std_error([0.5, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * curve.summary([1]).events.sum()  # an eighth of one table of floats


def test_names_stay_text_and_everything_can_be_drawn_and_pickled():
    for value in instrument_objects(r"<script>$\evil{ &%#_^~[*`x`*$"):
        assert r"\evil" not in cl.latex(value)
        assert repr(pickle.loads(pickle.dumps(value))) == repr(value)
        if hasattr(value, "plot"):
            ax = Figure().subplots()
            assert value.plot(ax=ax) is ax
            ax.figure.draw_without_rendering()
