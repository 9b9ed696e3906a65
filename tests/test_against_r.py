"""Values from R's packages survival and etm, made by reference/make.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from objects import ALIVE, CAUSES, N1, N, S_hat, Y, Z, alpha, beta, competing, general

import cadlag as cl
from cadlag import integral, models, t, total

FOLDER = Path(__file__).parent / "reference"
DATA = pd.read_csv(FOLDER / "simulated.csv")
VALUES = pd.read_csv(FOLDER / "survival.csv")
TIMES = VALUES["time"].unique()


def agree(actual, case, quantity):
    np.testing.assert_allclose(actual, VALUES.query("case == @case and quantity == @quantity")["value"], rtol=1e-10)


@pytest.mark.parametrize(
    ("case", "roles"),
    [("plain", {}), ("late entry", {"entry": "entry"}), ("weights", {"entry": "entry", "weight": "weight"})],
)
@pytest.mark.parametrize(("model", "quantity"), [(models.KaplanMeier, "survival"), (models.NelsonAalen, "hazard")])
def test_curves(case, roles, model, quantity):
    curve = model().fit(cl.EventHistory.from_frame(DATA, **roles))
    agree(curve(TIMES), case, quantity)
    agree(curve.std_error(TIMES), case, f"{quantity}_se")


@pytest.mark.parametrize(("case", "transform"), [("plain", "linear"), ("log", "log"), ("log-log", None)])
def test_intervals(case, transform):
    lower, upper = models.KaplanMeier().fit(cl.EventHistory.from_frame(DATA)).interval(TIMES, 0.9, transform)
    agree(lower, case, "lower")
    agree(np.minimum(upper, 1), case, "upper")


def agree_as_written(case, expression, law, history, params=None):
    curve = models.Estimator(expression, law).fit(history, params=params)
    agree(curve(TIMES), case, "value")
    agree(curve.std_error(TIMES), case, "se")


def test_restricted_mean():
    agree_as_written("restricted mean", integral(S_hat, t), general, cl.EventHistory.from_frame(DATA))


def test_cumulative_incidence():
    survival = cl.ProductIntegral(-integral(1 / total(ALIVE), total(CAUSES)))
    incidence = integral(survival.left / total(ALIVE), total(N1))
    agree_as_written("incidence", incidence, competing, cl.EventHistory.from_frame(DATA, event="cause"))


def test_cox_score_has_the_information_as_its_variance():
    risk = Y * sp.exp(beta * Z)
    score = total(integral(Z - total(risk * Z) / total(risk), N))
    history = cl.EventHistory.from_frame(DATA, entry="entry")
    agree_as_written("cox score", score, cl.Law({N: risk * alpha(t)}), history, {beta: 0.3})


def test_the_leukaemia_trial():
    # 6-MP: relapses at 6, 6, 6, 7, 10, 13, 16, 22 and 23 weeks, with 21, 17, 15, 12, 11, 7 and 6 at risk.
    curves = models.KaplanMeier().fit(cl.datasets.drug6mp(), by="arm")
    assert curves["6-MP"](23) == pytest.approx(18 / 21 * 16 / 17 * 14 / 15 * 11 / 12 * 10 / 11 * 6 / 7 * 5 / 6)
    assert curves["placebo"](8) == pytest.approx(8 / 21)
    assert curves["placebo"].std_error(8) ** 2 == pytest.approx(8 * 13 / 21**3)  # no censoring, so binomial


PATHS = pd.read_csv(FOLDER / "paths.csv")


def test_aalen_johansen_and_its_covariance():
    expected = pd.read_csv(FOLDER / "etm.csv", index_col=0)
    fit = models.AalenJohansen().fit(cl.EventHistory.from_transitions(PATHS))
    pairs = [tuple(name.split()) for name in expected.index]
    np.testing.assert_allclose([fit.transition(2, 9).loc[pair] for pair in pairs], expected["estimate"], atol=1e-13)
    same_target = np.array([[a[1] == b[1] for a in pairs] for b in pairs])  # etm 1.1.1 leaves the others at 0
    np.testing.assert_allclose(fit.covariance(2, 9).loc[pairs, pairs] * same_target, expected.iloc[:, 1:], atol=1e-14)


def test_occupation_from_an_estimated_initial_distribution():
    fit = models.AalenJohansen().fit(cl.EventHistory.from_transitions(PATHS[PATHS["id"] <= 100]))
    for row in pd.read_csv(FOLDER / "occupation.csv").itertuples():
        curve = fit.occupation()[row.state]
        assert curve([1, 7]) == pytest.approx([row.at_1, row.at_7])
        assert fit.time_in_state(row.state)(7) == pytest.approx(row.time_7)


def test_aalen_johansen_on_competing_risks():
    curve = models.AalenJohansen().fit(cl.EventHistory.from_frame(DATA, event="cause")).incidence(1)
    agree(curve(TIMES), "incidence", "value")
    agree(curve.std_error(TIMES), "incidence", "se")
