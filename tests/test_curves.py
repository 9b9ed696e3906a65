import io
import math
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from objects import FIVE, TIED, A_hat, G, N, Y, general

import cadlag as cl
from cadlag import models

Z_95 = 1.959963984540054


def test_a_curve_is_right_continuous_and_keeps_the_shape_of_its_times():
    curve = models.KaplanMeier().fit(FIVE)
    assert (curve(-1), curve(0), curve.left(1), curve(1)) == (1, 1, 1, pytest.approx(4 / 5))
    assert curve(math.inf) == pytest.approx(4 / 15)
    assert curve([[1, 3], [5, 0]]).shape == curve.std_error([[1, 3], [5, 0]]).shape == (2, 2)
    assert curve([]).shape == (0,)


def test_an_event_at_time_zero_counts():
    curve = models.KaplanMeier().fit(cl.EventHistory.from_frame({"time": [0, 0, 1, 2], "event": [1, 0, 1, 0]}))
    assert (curve.left(0), curve(0), curve.at_risk(0)) == (1, 3 / 4, 4)


def test_each_estimator_has_its_natural_scale():
    lower, upper = models.NelsonAalen().fit(FIVE).interval(1)  # Â = 1/5, with standard error 1/5
    assert (lower, upper) == pytest.approx((math.exp(-Z_95) / 5, math.exp(Z_95) / 5))
    assert models.Estimator(1 - A_hat, general).transform == "linear"
    assert models.KaplanMeier().fit(FIVE).interval(0.5) == (1, 1)


def test_an_estimate_outside_the_scale_warns():
    with pytest.warns(RuntimeWarning, match="transform='linear'"):
        assert np.isnan(models.NelsonAalen().fit(FIVE).interval(5, transform="log-log")).all()


@pytest.mark.parametrize(("options", "words"), [({"level": 95}, "0.95"), ({"transform": "logit"}, "log-log")])
def test_bad_interval_options(options, words):
    with pytest.raises(ValueError, match=words):
        models.KaplanMeier().fit(FIVE).interval(1, **options)


def test_tables():
    curve = models.KaplanMeier().fit(TIED)
    assert curve.to_frame()[["time", "at_risk", "events"]].to_numpy().tolist() == [[1, 6, 2], [2, 3, 2]]
    row = curve.summary([0, 2.5]).loc[2.5]
    assert (row["at_risk"], row["events"], row["estimate"]) == pytest.approx((1, 4, 2 / 9))


def test_groups():
    curves = models.KaplanMeier().fit(FIVE, by="G")
    assert {group: curve(5) for group, curve in curves.items()} == {0: 0, 1: 1 / 2}
    assert curves.to_frame()[["G", "time"]].to_numpy().tolist() == [[0, 1], [0, 5], [1, 3]]
    assert pickle.loads(pickle.dumps(curves)).summary().equals(curves.summary())
    with pytest.raises(KeyError, match=r"The groups are \[0, 1\]"):
        curves[2]


def test_the_plot_traces_the_curve_and_lists_the_numbers_at_risk():
    ax = models.KaplanMeier().fit(TIED).plot(Figure().subplots())
    times, values = ax.lines[0].get_data()
    assert values[times == 1] == pytest.approx([1, 2 / 3])
    assert {words.xy[0]: words.get_text() for words in ax.texts[2:]}.items() >= {0: "6", 2: "3", 3: "1"}.items()
    assert len(ax.collections) == 1
    bare = models.KaplanMeier().fit(TIED).plot(Figure().subplots(), level=None, at_risk=False)
    assert not bare.collections
    assert not bare.texts


def test_group_names_stay_text():
    names = ["$\\frac$", "<b>x</b>", "_hidden"]
    history = cl.EventHistory.from_frame({"time": [1, 2, 3], "event": [1, 1, 1], "$\\oops$": names})
    curves = models.KaplanMeier().fit(history, by="$\\oops$")
    ax = curves.plot(Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert [words.get_text() for words in ax.get_legend().get_texts()] == names
    assert "&lt;b&gt;x" in curves._repr_html_()


def test_the_scale_does_not_depend_on_how_a_group_is_written():
    hazard = cl.integral(1 / cl.total((1 - G) * Y), cl.total((1 - G) * N))
    forms = (
        cl.ProductIntegral(-hazard),
        1 - cl.ProductIntegral(-hazard),
        cl.integral(cl.ProductIntegral(-hazard), cl.t),
    )
    assert [models.Estimator(x, general).transform for x in forms] == ["log-log", "log-log", "log"]


def test_single_precision_times_mean_what_they_print():
    times = np.float32([0.1, 0.2, 0.3, 1234.567])
    curve = models.KaplanMeier().fit(cl.EventHistory.from_frame({"time": times, "event": [1, 0, 1, 1]}))
    assert curve([0.1, 0.3, 1234.567]).tolist() == curve(times[[0, 2, 3]]).tolist() == [0.75, 0.375, 0]


NONE = math.nan


@pytest.mark.parametrize(
    ("arm", "transform", "expected"),
    [  # quantile() of R's survival package: the quartiles, each with its limits
        ("placebo", "log-log", [(4, 1, 5), (8, 4, 11), (12, 8, 22)]),
        ("6-MP", "log-log", [(13, 6, 22), (23, 13, NONE), (NONE, 23, NONE)]),
        ("6-MP", "log", [(13, 6, NONE), (23, 16, NONE), (NONE, 23, NONE)]),
        ("placebo", "linear", [(4, 2, 8), (8, 4, 11), (12, 8, 17)]),
    ],
)
def test_quantiles_are_those_of_r(arm, transform, expected):
    curve = models.KaplanMeier().fit(cl.datasets.drug6mp(), by="arm")[arm]
    found = [curve.quantile(p, transform=transform) for p in (0.25, 0.5, 0.75)]
    np.testing.assert_array_equal([(x.value, x.lower, x.upper) for x in found], expected)


def test_a_rising_curve_has_the_quantiles_of_its_mirror_image():
    curve = models.Estimator(1 - models.KaplanMeier().expression, general).fit(cl.datasets.drug6mp(), by="arm")
    median = curve["placebo"].quantile(0.5, transform="linear")
    assert (median.value, median.lower, median.upper) == (8, 4, 11)


def test_a_median_on_a_flat_stretch_is_its_middle():
    curve = models.KaplanMeier().fit(cl.EventHistory.from_frame({"time": [1, 2, 4, 9]}, event=None))
    assert float(curve.quantile(0.5)) == 3


def test_a_hazard_has_no_quantile():
    with pytest.raises(ValueError, match="survival curve or an incidence"):
        models.NelsonAalen().fit(FIVE).quantile(0.5)


def test_the_end_of_a_curve_gives_no_limit():
    median = models.KaplanMeier().fit(cl.EventHistory.from_frame({"time": range(1, 7)}, event=None)).quantile(0.5)
    np.testing.assert_array_equal([median.value, median.lower, median.upper], [3.5, 1, NONE])


def _curves_of_every_kind():
    trial, cosmesis = cl.datasets.drug6mp(), cl.datasets.cosmesis()
    posterior = models.BayesianMultistate(prior=models.BetaProcess(cl.t / 10)).fit(trial, draws=50).occupation()
    return {
        "lowered": models.KaplanMeier().fit(trial),
        "predicted": models.Cox("arm").fit(trial).predict(),
        "smoothed": models.NelsonAalen().fit(trial).smoothed(6),
        "hidden": models.Turnbull().fit(cl.IntervalData.from_frame(cosmesis)).resampled(20),
        "posterior": next(iter(posterior.values())),
    }


def test_every_kind_of_curve_has_one_shape():
    for kind, curve in _curves_of_every_kind().items():
        assert isinstance(curve, models.Curve), kind
        table = curve.summary([7.5, 10.5], 0.9)
        np.testing.assert_allclose(table["estimate"], curve([7.5, 10.5]))
        np.testing.assert_allclose(table["std_error"], curve.std_error([7.5, 10.5]))
        np.testing.assert_allclose(table[["lower", "upper"]].T, curve.interval([7.5, 10.5], 0.9))
        assert curve.left(7.5) == pytest.approx(curve(7.5))
        assert "lower" not in curve.summary(level=None)
        assert ("lower" in curve.to_frame()) == (kind != "hidden")
        ax = curve.plot(level=None, at_risk=False, label="mine")
        assert (ax.get_ylabel(), ax.get_legend().get_texts()[0].get_text()) == (curve.name, "mine")
