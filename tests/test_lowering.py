import math
import pickle
import tracemalloc
from fractions import Fraction as Fr

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from objects import FIVE, TIED, A, A_hat, G, N, O, S_hat, Y, Z, alpha, beta, general, mu, poisson, smooth
from scipy import integrate

import cadlag as cl
from cadlag import ProductIntegral, integral, lower, models, t, total
from cadlag.verification import histories

ONE = cl.EventHistory.from_times([1, 3], until=4)


def test_a_subject_censored_at_a_death_is_still_at_risk():
    # t   Y   d   factor
    # 1   6   2   2/3    (3/5 if the censored one left first)
    # 2   3   2   1/3
    path = lower(S_hat)(TIED, exact=True)
    assert path([1, 2]).tolist() == [Fr(2, 3), Fr(2, 9)]
    assert path.left(2) == Fr(2, 3)
    assert isinstance(path(0), Fr)


def test_the_at_risk_process_is_left_continuous():
    assert lower(total(Y))(FIVE)([0, 1, 1.5, 6, 6.5]).tolist() == [5, 5, 4, 1, 0]


def test_division_by_an_empty_risk_set_gives_zero():
    assert lower(total(Y) / total(Y))(FIVE)([6, 7]).tolist() == [1, 0]


def test_a_weighted_group_that_has_emptied_divides_as_zero():
    frame = {"time": [1, 2, 2, 2], "event": [0] * 4, "G": [0, 1, 1, 1], "weight": [1e7 / 3, 0.1, 0.7, 1 / 3]}
    history = cl.EventHistory.from_frame(frame, weight="weight")
    for group in (total(Y * (1 - G)), total(Y * (1 - G) * (1 + t))):
        assert lower(1 / group)(history)(1.5) == 0


def test_a_subjects_process_has_a_row_for_each_subject():
    M = cl.doob_meyer(N, smooth)[1]
    assert lower(M)(FIVE, {alpha: Fr(1, 2)}, exact=True)(4).tolist() == [-0.5, 0.5, -2, -1, -2]


def test_values_that_make_all_subjects_alike_keep_their_rows():
    assert lower(general[N])(FIVE, {A: {}})([1, 2]).tolist() == [[0, 0]] * 5
    assert lower([[beta * N, 1]])(FIVE, {beta: 0}, exact=True)(1).tolist() == [[[0, 1]]] * 5


def test_a_compensator_stands_still_after_follow_up():
    assert lower(poisson[N])(ONE, {mu: 2})([3, 4, 9]).tolist() == [6, 8, 8]


def test_age_and_convolution_see_only_earlier_jumps():
    assert lower(N.age)(ONE)([0.5, 1, 2.5, 3, 3.5]).tolist() == [0.5, 1, 1.5, 2, 0.5]
    assert lower(N.convolve(1 / (1 + t)))(ONE, exact=True)([1, 3, 4]).tolist() == [0, Fr(1, 3), Fr(1, 4) + Fr(1, 2)]
    assert lower(integral(N.convolve(sp.exp(-t)), t))(ONE)(4) == pytest.approx(2 - math.exp(-3) - math.exp(-1))


def test_a_kernel_with_a_break():
    box = N.convolve(sp.Piecewise((1, t < 0.5), (0, True)))
    assert lower(integral(box, t))(ONE, exact=True)(3.25) == Fr(3, 4)


@pytest.mark.parametrize(
    "rate", [sp.exp(-t) * sp.sin(5 * t) ** 2, 1 / sp.sqrt(t), abs(t - sp.sqrt(2)), sp.floor(t), sp.gamma(1 + t)]
)
def test_integrals_in_time_agree_with_scipy(rate):
    function = sp.lambdify(t, rate, "math")
    expected = sum(integrate.quad(function, 0, u, points=[1, 2**0.5, 2, 3, 4], limit=200)[0] for u in (1, 2, 3, 5, 5))
    assert lower(total(smooth[N]))(FIVE, {alpha: rate})(5) == pytest.approx(expected, rel=1e-7)


def test_an_integral_that_does_not_converge_says_so():
    with pytest.warns(cl.ConvergenceWarning):
        lower(integral(1 / abs(t - sp.sqrt(2)), t))()(2)


def test_a_product_integral_with_atoms_and_a_smooth_part():
    path = lower(ProductIntegral(-A))(params={A: (t**2 / 2, {1: 0.25, 2: 0.5})})
    assert (path.left(2), path(2)) == pytest.approx((math.exp(-2) * 0.75, math.exp(-2) * 0.375))


def test_a_fitted_curve_serves_as_a_hazard():
    residuals = lower(cl.doob_meyer(N, general)[1])(FIVE, {A: models.NelsonAalen().fit(FIVE)}, exact=True)(6)
    assert residuals.tolist() == [Fr(7, 15), Fr(4, 5), Fr(-31, 30), Fr(-1, 5), Fr(-1, 30)]


def test_a_numpy_function_serves_as_an_unknown_function():
    assert lower(integral(alpha(t), t))(params={alpha: np.cos})(1) == pytest.approx(math.sin(1))


@given(histories(recurrent=True, weighted=True, covariates={"Z": [0, 0.5, 2]}))
def test_a_total_that_does_not_separate_by_a_direct_loop(history):
    rows = history.to_frame()
    exposure = rows["weight"] * np.log((1 + rows["Z"] + rows["time"]) / (1 + rows["Z"] + rows["entry"]))
    assert lower(total(integral(O / (1 + Z + t), t)))(history)(9) == pytest.approx(exposure.sum())


def test_a_separable_total_builds_no_array_of_subjects_by_times():
    rng, n = np.random.default_rng(0), 50_000
    frame = {"time": rng.random(n), "event": np.ones(n), "Z": rng.normal(size=n)}
    baseline = lower(integral(1 / total(Y * sp.exp(beta * Z + t)), total(N)))
    tracemalloc.start()
    value = baseline(cl.EventHistory.from_frame(frame), {beta: 0.5})(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    order = np.argsort(-frame["time"])
    assert value == pytest.approx(np.sum(np.exp(-frame["time"][order]) / np.cumsum(np.exp(frame["Z"][order] / 2))))
    assert peak < 600 * n
    assert "block" not in baseline.source


def test_residuals_build_no_array_of_subjects_by_times():
    rng, n = np.random.default_rng(0), 50_000
    frame = {"time": rng.random(n), "event": rng.integers(0, 2, n), "Z": rng.normal(size=n)}
    residuals = lower(cl.doob_meyer(N, cl.Law({N: Y * 2 * t * sp.exp(Z)}))[1])
    expected = frame["event"] * (frame["time"] <= 0.5) - np.minimum(frame["time"], 0.5) ** 2 * np.exp(frame["Z"])
    assert "block" not in residuals.source
    np.testing.assert_allclose(residuals(cl.EventHistory.from_frame(frame))(0.5), expected, atol=1e-12)


def test_a_weibull_hazard_of_small_shape():
    assert lower(integral(mu * t ** (mu - 1), t))(params={mu: 0.03})(3) == pytest.approx(3**0.03, rel=1e-6)
    with pytest.warns(cl.ConvergenceWarning):
        lower(integral(mu * t ** (mu - 1), t))(params={mu: 0.001})(3)


def test_names_never_reach_the_source():
    name = "marker'); import os #"
    count, dose = cl.CountingProcess(name, event=name), cl.Covariate(name)
    symbol, function = sp.Symbol(name), sp.Function(name)
    lowered = lower(total(integral(symbol * dose * function(t), count)))
    path = lowered(cl.EventHistory.from_frame({"time": [2], "event": [name], name: [3]}), {symbol: 5, function: t})
    assert path(2) == 30
    assert "marker" not in lowered.source + path.source


def test_a_path_can_be_pickled_after_use():
    path = lower(A_hat)(FIVE, exact=True)
    assert path(1) == pickle.loads(pickle.dumps(path))(1) == Fr(1, 5)


def test_an_undefined_value_warns():
    with pytest.warns(RuntimeWarning, match="not defined at t = 1"):
        assert math.isnan(lower(sp.sqrt(total(N) - 2))(FIVE)(1))


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: lower(A_hat)(), ValueError, "needs data"),
        (lambda: lower(A_hat)({"time": [1]}), TypeError, "from_frame"),
        (lambda: lower(A_hat)(FIVE)(math.nan), ValueError, "finite"),
        (lambda: lower(mu * t)(), ValueError, "No value is given for mu"),
        (lambda: lower(mu * t)(params={sp.Symbol("mu"): 1}), ValueError, "other assumptions"),
        (lambda: lower(mu * t)(params={mu: -1}), ValueError, "declared"),
        (lambda: lower(mu * t)(params={"nu": 1}), ValueError, r"not among the unknowns, \['mu'\]"),
        (lambda: lower(mu * t)(params={2 * mu: 1}), TypeError, "key of params"),
        (lambda: lower(A)(params={A: -t}), ValueError, "never falls"),
        (lambda: lower(A)(params={A: 2}), ValueError, r"r\*t"),
        (lambda: lower(A)(params={A: {1: -0.5}}), ValueError, "at least 0"),
        (lambda: lower(integral(sp.exp(t), t))(exact=True), cl.CannotDerive, "exact=False"),
        (lambda: lower(N(t - 1))(ONE), cl.CannotDerive, "another time"),
    ],
)
def test_bad_calls_name_the_cure(run, error, words):
    with pytest.raises(error, match=words):
        run()


def test_params_may_name_any_unknown_of_the_law():
    law, history = cl.zoo.marked(), cl.EventHistory.from_times([1, 2], until=3, marks=[1, 2])
    first = cl.lower(law[law.components[0]])
    assert first(history, {"mu_1": 2, "mu_2": 5})(3) == pytest.approx(6)
    with pytest.raises(ValueError, match="'mu_3', which is not among the unknowns"):
        first(history, {"mu_1": 2, "mu_3": 5})


@pytest.mark.parametrize("rate", [-0.5, 0.5])
def test_a_float_in_an_exponent_stays_in_range(rate):
    assert cl.lower(sp.exp(rate * (t - 1851)))()(1853) == pytest.approx(np.exp(2 * rate))


@pytest.mark.parametrize("digits", [1, 7, 15])
def test_a_long_sample_sorted_with_its_codes_has_the_curve_of_one_sorted_by_rows(digits):
    rng = np.random.default_rng(digits)
    times = rng.exponential(size=30_000).round(digits)
    times[:200], times[200:205] = times[205:405] * (1 + 3e-13), 0
    table = {"time": times, "event": (rng.random(30_000) < 0.7) | (times == times.max()), "one": np.ones(30_000)}
    ranked, ordered = (
        cl.models.KaplanMeier().fit(cl.EventHistory.from_frame(table, weight=weight)) for weight in (None, "one")
    )
    assert [x._path._grid.ranking is None for x in (ranked, ordered)] == [False, True]
    np.testing.assert_array_equal(ranked.to_frame(), ordered.to_frame())
    assert (ranked(times.max()), ranked.at_risk(1)) == (0, (times >= 1).sum())
    by_row = ranked.influence(1) - ordered.influence(1)
    assert abs(by_row).max() < 1e-15


def test_the_two_parts_of_a_hazard_add_in_any_order():
    A, rate = cl.CumulativeHazard("A"), sp.Symbol("rate")
    for value in [(cl.t, {1: 0.5}), ({1: 0.5}, cl.t), ({1: 0.25}, ({1: 0.25}, cl.t))]:
        assert cl.lower(A)(params={A: value})(2) == 2.5
    assert cl.lower(A)(params={"A": rate * cl.t, "rate": 2})(2) == 4


def test_the_plane_reads_params_as_the_line_does():
    pair, f, c = cl.Pair(), sp.Function("f"), sp.Symbol("c", positive=True)
    data = cl.PairedData.from_frame({"time1": [1, 2], "event1": [1, 1], "time2": [1, 3], "event2": [1, 1]})
    both = cl.lower(f(c) * cl.total(pair.counts[0] * pair.counts[1]))
    assert both(data, {f: cl.t**2, c: 3})(2, 3) == 18
    with pytest.raises(ValueError, match="declared"):
        both(data, {f: cl.t, c: -2})
