import math
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from objects import A_hat, G, N, S_hat, Y, alpha, beta, general
from references import DATA, FOLDER, TIMES, agrees_with_r, sample
from scipy import linalg, stats

import cadlag as cl
from cadlag import models, t
from cadlag.models import critical_value, influence


def test_critical_values_are_those_of_the_tables():
    for row in pd.read_csv(FOLDER / "critical_values.csv").itertuples():
        # Nair's table comes from an approximation for the tail.
        kind, error = ("hall-wellner", 1e-4) if row.kind == "hall" else ("equal-precision", 0.015)
        assert critical_value(kind, row.start / 100, row.end / 100, row.level / 100) == pytest.approx(
            row.value, abs=error
        )


@pytest.mark.parametrize("level", [0.05, 0.999])
def test_the_whole_bridge_has_kolmogorovs_law(level):
    assert critical_value("hall-wellner", 0, 1, level) == pytest.approx(stats.kstwobign.ppf(level), abs=2e-4)


@pytest.mark.parametrize(("start", "end", "level"), [(0.1, 0.9, 0.95), (0.3, 0.32, 0.8), (0.001, 0.6, 0.99)])
def test_equal_precision_against_the_heat_equation(start, end, level):
    # The Ornstein–Uhlenbeck process stays within ±k with the chance ⟨ψ, exp(−s H) ψ⟩, for H = −d² + u²/4 − 1/2.
    k, length = (
        critical_value("equal-precision", start, end, level),
        math.log(end * (1 - start) / start / (1 - end)) / 2,
    )
    u, step = np.linspace(-k, k, 1202, retstep=True)
    values, vectors = linalg.eigh_tridiagonal(2 / step**2 + u[1:-1] ** 2 / 4 - 0.5, np.full(1199, -1 / step**2))
    chance = step * np.exp(-length * values) @ (np.sqrt(stats.norm.pdf(u[1:-1])) @ vectors) ** 2
    assert chance == pytest.approx(level, abs=1e-4)


def test_any_weight():
    # W⁰/(1 − x) is a Brownian motion at the time x/(1 − x), which is 1 at x = 1/2.
    k = critical_value(1 / (1 - sp.Symbol("x")), 0, 0.5, 0.9)
    chance = sum((-1) ** j * (stats.norm.cdf((2 * j + 1) * k) - stats.norm.cdf((2 * j - 1) * k)) for j in range(-4, 5))
    assert chance == pytest.approx(0.9, abs=1e-5)
    assert critical_value("equal-precision", 0.3, 0.3) == pytest.approx(stats.norm.ppf(0.975))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("equal-precision", 0, 0.5), "unbounded"),
        (("nair", 0.1, 0.5), "A weight is one of"),
        (("hall-wellner", 0.5, 0.1), "start <= end"),
        ((lambda x: x - 0.3, 0.1, 0.5), "at least 0"),
    ],
)
def test_what_has_no_critical_value(arguments, words):
    with pytest.raises(ValueError, match=words):
        critical_value(*arguments)


@pytest.mark.parametrize("model", [models.KaplanMeier(), models.NelsonAalen()])
def test_the_widths_of_the_two_bands(model):
    curve, times = model.fit(sample()), np.array(TIMES)
    scale = curve(times) if isinstance(model, models.KaplanMeier) else 1
    v = 80 * (curve.std_error(times) / scale) ** 2
    ends = (v / (1 + v))[[0, -1]]
    for kind, width in {"equal-precision": curve.std_error(times), "hall-wellner": scale * (1 + v) / 80**0.5}.items():
        lower, upper = curve.band(times, kind=kind, level=0.9, transform="linear")
        half = critical_value(kind, *ends, 0.9) * width
        np.testing.assert_allclose([lower, upper], [curve(times) - half, curve(times) + half])


def test_a_band_is_nan_where_it_says_nothing():
    curve = models.KaplanMeier().fit(cl.EventHistory.from_frame({"time": [2, 3, 4, 6]}, event=None))
    band = pickle.loads(pickle.dumps(curve.band([1, 2, 5.9, 6, 7], window=(0, 9))))
    assert np.isnan(band[0]).tolist() == [True, False, False, True, True]
    assert "on [2, 6]" in repr(band)
    with pytest.raises(cl.DataError, match="needs events"):
        curve.band(1)


def test_multipliers_agree_with_the_bridge(monkeypatch):
    history = cl.simulate(cl.Law({N: Y}), n=1500, until=2, seed=0)
    curve = models.KaplanMeier().fit(history)
    bridge = curve.band(window=(0.2, 1)).critical_value
    assert curve.band(window=(0.2, 1), kind="multiplier").critical_value == pytest.approx(bridge, abs=0.12)
    monkeypatch.setattr(influence, "_TABLE_SIZE", 0)  # so that each draw is a sweep
    assert curve.band(window=(0.2, 1), kind="multiplier", draws=500).critical_value == pytest.approx(bridge, abs=0.2)


@pytest.mark.parametrize("cluster", [None, "pair"])
@pytest.mark.parametrize("table_size", [0, 10**6])
def test_multipliers_at_one_time_are_normal(cluster, table_size, monkeypatch):
    monkeypatch.setattr(influence, "_TABLE_SIZE", table_size)
    curve = models.Estimator(cl.total(N), general).fit(sample(weight="weight"), robust=True, cluster=cluster)
    assert curve.band(5, level=0.68, draws=300).critical_value == pytest.approx(1, abs=0.15)


def test_other_curves_get_multipliers_and_no_bridge():
    fit = cl.fit(cl.Law({N: Y * alpha(t) * sp.exp(beta * G)}), sample())
    area = models.Estimator(cl.integral(S_hat, t), general).fit(sample())
    for curve in (area, fit.cumulative["alpha"], models.KaplanMeier().fit(sample(), robust=True)):
        band = curve.band(TIMES)
        assert band.kind == "multiplier"
        assert 1.96 < band.critical_value < 3.2
        with pytest.raises(cl.CannotDerive, match="multiplier"):
            curve.band(TIMES, kind="hall-wellner")


def test_the_arcsine_scale_and_restricted_means_are_those_of_r():
    agrees_with_r(models.KaplanMeier().fit(sample()).interval(TIMES, transform="arcsine"), "arcsine")
    means = models.KaplanMeier().fit(sample(entry="entry"), by="G").restricted_mean(12)
    agrees_with_r(means[["estimate", "std_error"]].T, "restricted means")


def test_the_area_under_an_incidence_is_the_time_lost():
    fit = models.AalenJohansen().fit(sample(event="cause"))
    lost, spent = fit.incidence(1).restricted_mean(9), fit.time_in_state(1)
    assert (lost.value, lost.std_error) == pytest.approx((spent(9), spent.std_error(9)))
    with pytest.warns(UserWarning, match="Follow-up ends at"):
        fit.incidence(1).restricted_mean(99)


def test_a_smoothed_hazard_is_the_kernel_sum():
    table = models.NelsonAalen().fit(sample()).to_frame()
    weights = 0.75 * np.maximum(1 - ((table.time - 6.5) / 3) ** 2, 0) / 3
    hazard = models.NelsonAalen().fit(sample()).smoothed(3)
    assert hazard(6.5) == pytest.approx(weights @ (table.events / table.at_risk))
    assert hazard.std_error(6.5) ** 2 == pytest.approx(weights**2 @ (table.events / table.at_risk**2))
    assert np.isnan(hazard([-1, 99])).all()


@pytest.mark.parametrize("kernel", ["epanechnikov", "biweight", "uniform"])
def test_the_boundary_kernel_keeps_a_line(kernel):
    # Events are spread as evenly as the hazard 1 + t allows.
    times = np.sqrt(1 - 2 * np.log1p(-(np.arange(4000) + 0.5) / 4000)) - 1
    curve = models.NelsonAalen().fit(cl.EventHistory.from_frame({"time": times}, event=None))
    assert curve.smoothed(0.3, kernel=kernel, window=(0, 1))([0, 0.1, 0.5, 1]) == pytest.approx(
        [1, 1.1, 1.5, 2], rel=0.01
    )
    assert curve.smoothed(0.3, kernel=kernel, boundary=False)(0) == pytest.approx(0.55, abs=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_the_chosen_bandwidth_is_near_the_best(seed):
    # The error weighted by Y is least at b⁵ = 15 ∫ α/∫ Y α″², where α″² averages 0.64 · 7⁴/2 and ∫ Y is about 0.7 n.
    history = cl.simulate(cl.Law({N: Y * (1 + 0.8 * sp.sin(7 * t))}), n=3000, until=1.5, seed=seed)
    best = (15 * 1.65 / (0.7 * 3000 * 0.64 * 7**4 / 2)) ** 0.2
    assert models.NelsonAalen().fit(history).smoothed().bandwidth == pytest.approx(best, rel=0.35)


def test_rounded_times_do_not_draw_the_bandwidth_to_zero():
    rows = cl.simulate(cl.Law({N: Y / 20}), n=20000, until=30, seed=0).to_frame()
    hazard = models.NelsonAalen().fit(cl.EventHistory.from_frame(rows.assign(time=np.ceil(rows.time)))).smoothed()
    assert hazard([14, 14.5, 15]) == pytest.approx([-math.expm1(-1 / 20)] * 3, rel=0.06)


def test_a_median_has_the_error_of_the_delta_method():
    # For exponential times of rate 1, √n times the error of the median has the variance (1/4)/(1/2)² = 1.
    curve = models.KaplanMeier().fit(cl.simulate(cl.Law({N: Y}), n=10000, until=3, seed=0))
    assert curve.quantile(0.5, bandwidth=0.3).std_error == pytest.approx(0.01, rel=0.05)
    assert curve.smoothed(0.3)(1) == pytest.approx(math.exp(-1), rel=0.05)


def test_bad_smoothing_is_refused():
    curve = models.Estimator(A_hat, general).fit(cl.EventHistory.from_frame(DATA.iloc[:3]))
    for options, words in [({}, "bandwidth="), ({"bandwidth": 0}, "above 0"), ({"kernel": "gauss"}, "kernels are")]:
        with pytest.raises(ValueError, match=words):
            curve.smoothed(**options)
