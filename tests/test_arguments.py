"""Each argument of a model or a prediction is used, or else refused with its cure."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from matplotlib.figure import Figure

import cadlag as cl
from cadlag import models as m
from cadlag import t

RNG = np.random.default_rng(1)
ROWS = pd.DataFrame(
    {
        "time": RNG.uniform(1, 25, 60),
        "event": RNG.random(60) < 0.8,
        "cause": RNG.integers(0, 3, 60),
        "age": RNG.uniform(50, 80, 60),
        "sex": RNG.choice(["f", "m"], 60),
        "w": 1.5,
    }
)
ONE = cl.EventHistory.from_frame(ROWS, time="time", event="event")
TWO = cl.EventHistory.from_frame(ROWS.assign(cause=ROWS.cause.where(ROWS.time < 10, 2)), time="time", event="cause")
WEIGHED = cl.EventHistory.from_frame(ROWS, time="time", event="cause", weight="w")
TABLE = cl.LifeTable.from_frame(
    pd.DataFrame({"age": [40, 60, 70, 80], "rate": [0.01, 0.02, 0.05, 0.1]}), "rate", unit="years"
)


def on_intervals():
    return cl.IntervalData.from_frame(ROWS.assign(end=ROWS.time + 1), left="time", right="end")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: m.Cox("age", strata="sex").fit(ONE).predict({"sex": "f", "agee": 90}), "Did you mean 'age'"),
        (lambda: m.Cox("age").fit(ONE).predict({"from": [0, 1], "agee": 90}, since="from"), "Did you mean 'age'"),
        (lambda: m.ParametricHazards("age", strata="sex").fit(ONE).predict({"agee": 90}), "Did you mean 'age'"),
        (lambda: m.ParametricHazards("age", strata="sex").fit(ONE).predict({"sex": "x"}), "no stratum"),
        (lambda: m.ParametricHazards("age", baseline="piecewise", breaks=[]), "Breaks are"),
        (lambda: m.Cox("age").fit(ONE).predict(initial="junk"), "no states"),
        (lambda: m.Cox("age", ties="exact").fit(on_intervals()), "which intervals lack"),
        (lambda: m.Cox("age", event=1, time_varying={"age": [10]}).fit(TWO), "no event at t > 10"),
        (lambda: m.AndersenGill("age", event=1, time_varying={"age": [10]}).fit(TWO), "no event at t > 10"),
        (lambda: m.SharedFrailty("age", ties="exact"), "efron"),
        (lambda: m.WeiLinWeissfeld("age", events=1).fit(TWO), "event="),
        (lambda: m.MaxCombo("sex", (0, 1)), r"\[\(rho, gamma\)\]"),
        (lambda: m.Gray("sex", 1).test(WEIGHED), "whole number"),
        (lambda: m.OneSampleLogRank(0.1, rho=-3), "rho"),
        (lambda: m.AalenJohansen().fit(TWO, cluster="typo"), "no column 'typo'"),
        (lambda: m.AalenJohansen().fit(TWO).plot(stacked=True, level=0.5), "Leave level out"),
        (lambda: m.Landmark(5, m.ExcessMortality(cl.CountingProcess("N").age)), "past"),
        (lambda: m.Beran("age").fit(ONE).predict(kind="occupation"), "kind is one of"),
        (lambda: m.KaplanMeier().fit(ONE).band(window=("a", "b")), "window"),
    ],
)
def test_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.parametrize(
    ("hazard", "history"),
    [
        (TABLE, ONE),
        (cl.Covariate("background", varying=True), TABLE.attach(ONE)),
        (sp.exp(t / 10) * cl.Covariate("age") / 5000, ONE),
    ],
    ids=["table", "attached", "formula"],
)
def test_a_known_hazard_goes_on_from_a_landmark(hazard, history):
    whole = m.ExcessMortality(hazard).fit(history)
    assert m.Landmark(5, m.ExcessMortality(hazard)).fit(history)(10) == pytest.approx(whole(15) - whole(5))


@pytest.mark.parametrize(
    "model", [m.ParametricHazards("age", strata="sex"), m.AcceleratedFailureTime("age + sex", strata="sex")], ids=repr
)
def test_a_parametric_fit_predicts_for_each_stratum(model):
    fit = model.fit(ONE)
    for covariates, age in ((None, ROWS.age.mean()), ({"age": 60}, 60)):
        curves = fit.predict(covariates)
        assert (curves.by, list(curves)) == ("sex", ["f", "m"])
        for sex, curve in curves.items():
            assert curve.at_risk(0) == (ROWS.sex == sex).sum()
            assert curve(5) == pytest.approx(fit.predict({"age": age, "sex": sex})(5))
    assert fit.predict({"sex": "m"})(5) == pytest.approx(fit.predict()["m"](5))
    assert list(fit.predict({"age": [60, 70]})) == [(0, "f"), (0, "m"), (1, "f"), (1, "m")]


def test_short_forms_of_arguments():
    assert m.ParametricHazards("age", baseline="piecewise", breaks=5).breaks == (5,)
    assert list(m.MultistateCox("age", graph=[("a", "b")]).graph.edges) == [("a", "b")]
    fit = m.Beran("age").fit(ONE)
    assert fit.predict({"age": 60}, "incidence")(5) == pytest.approx(1 - fit.survival(60)(5))
    assert fit.predict({"age": 60}, "cumulative hazard")(5) == fit.cumulative_hazard(60)(5)


@pytest.mark.parametrize("model", [m.AalenAdditive("sex"), m.Cox("1"), m.ParametricHazards("1")], ids=repr)
def test_a_lower_level_draws_a_narrower_interval(model):
    fit = model.fit(ONE)
    wide, narrow = (fit.plot(Figure().add_subplot(), level=x).collections[0].get_paths()[0] for x in (0.95, 0.5))
    assert np.ptp(narrow.vertices[:, 1]) < np.ptp(wide.vertices[:, 1])
