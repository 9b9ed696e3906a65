"""The variance or the objective that a model shows, lowered and held against the number that it reports."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import cadlag as cl
from cadlag import models, t
from cadlag.expressions.templates import Shown
from cadlag.models.regression.neighbours import PLACE, REACH

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "time": RNG.integers(1, 15, 40),
        "event": RNG.random(40) < 0.75,
        "c": np.arange(40) % 12,
        "G": RNG.integers(0, 2, 40),
        "x": RNG.normal(size=40),
        "z": RNG.normal(size=40),
        "g": RNG.choice(list("abc"), 40),
    }
)
TIED = cl.EventHistory.from_frame(ROWS, time="time", event="event")
N = cl.CountingProcess("N")
Y, X = cl.AtRisk(N), cl.Covariate("x")


def last_rule(result):
    return result.derivation.steps[-1].rule


@pytest.mark.parametrize(
    ("model", "options", "rule"),
    [
        (models.KaplanMeier(), {"cluster": "c"}, "squares of the clusters' sums"),
        (models.KaplanMeier(), {"robust": True}, "squares of the influences"),
        (models.MeanFunction(), {}, "squares of the influences"),
        (models.MeanFunction(), {"robust": False}, "plug in"),
    ],
)
def test_a_curve_shows_its_own_variance(model, options, rule):
    curve = model.fit(TIED, **options)
    assert last_rule(curve) == rule
    assert cl.lower(curve._formula)(TIED)(7) == pytest.approx(curve.std_error(7) ** 2)
    assert options or curve.derivation == model.derivation


def test_aalen_johansen_shows_its_robust_variance():
    fit = models.AalenJohansen().fit(TIED, cluster="c")
    curve = fit.incidence(fit.states[1])
    assert last_rule(fit) == last_rule(curve) == "squares of the clusters' sums"
    assert cl.lower(curve._formula)(fit._history)(7) == pytest.approx(fit.std_error(0, 7).iloc[0, 1] ** 2)


@pytest.mark.parametrize(
    ("test", "entry"),
    [
        (models.LogRank("G", cluster="c"), (1, 1)),
        (models.MaxCombo("G", [(0, 0), (1, 0)], cluster="c"), (0, 1)),
        (models.MeanFunctionTest("G", cluster="c"), (1, 1)),
        (models.OneSampleLogRank(0.1, cluster="c"), (0, 0)),
        (models.EqualHazards(("event-free", "a"), ("event-free", "b"), cluster="c"), (1, 1)),
        (
            models.MartingaleTest(
                cl.total(cl.integral(X - cl.total(Y * X) / cl.total(Y), N)), models.KaplanMeier().law, cluster="c"
            ),
            (0, 0),
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_test_with_clusters_shows_its_robust_variance(test, entry):
    history = TIED
    if isinstance(test, models.EqualHazards):
        history = cl.EventHistory.from_frame(ROWS, time="time", event="g", censored="c")._as_paths(None)
    found = test.test(history)
    assert last_rule(found) == last_rule(test) == "squares of the clusters' sums"
    assert cl.lower(test.variance)(history)(14) == pytest.approx(found.covariance.iloc[entry])


def test_restricted_means_with_clusters_show_their_robust_variance():
    test = models.RestrictedMeanTest("G", 8, cluster="c")
    assert cl.lower(test.variance)(TIED.split("G")[0])(8) == pytest.approx(test.test(TIED).covariance.iloc[0, 0])


def test_the_ratio_of_one_sample_allows_for_clusters():
    sums = ROWS.assign(expected=0.1 * ROWS.time).groupby("c")[["event", "expected"]].sum()
    ratio = sums.event.sum() / sums.expected.sum()
    error = np.linalg.norm(sums.event - ratio * sums.expected) / sums.expected.sum()
    found = models.OneSampleLogRank(0.1, cluster="c").test(TIED).smr()
    assert (found.value, found.std_error) == pytest.approx((ratio, error))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_expression_of_cox_is_what_its_fit_maximises(ties):
    fit = (model := models.Cox("x + z", ties=ties)).fit(TIED)
    assert cl.lower(model.expression)(TIED, fit.values)(14) == pytest.approx(fit.log_likelihood)


def test_expressions_have_what_sets_their_models_apart():
    assert "∏_S" in repr(models.Cox("x", ties="exact").expression)
    assert "Σ_strata" in repr(models.Cox("x", strata="g").expression)
    assert all(words in repr(models.SpatialFrailty("z").expression) for words in ("vᵀv/2", "det(J_vv)"))


def test_the_expression_of_smoothed_cox_has_its_kernel():
    fit = (model := models.SmoothedCox("z", "x", bandwidth=1.5)).fit(TIED)
    weight, (near,) = model.derivation.steps[0], model.expression._expr.atoms(Shown)
    compared = cl.lower(near.args[1].xreplace({weight.before: weight.after}))
    logs = (compared(TIED, fit.values | {PLACE: row.x, REACH: 1.5})(row.time) for row in ROWS[ROWS.event].itertuples())
    assert fit.params["z"] * ROWS.z[ROWS.event].sum() - sum(logs) == pytest.approx(fit.log_likelihood)


def test_the_checks_of_a_fit_have_the_same_terms_and_a_derivation():
    cox, additive = models.Cox("x + g").fit(TIED), models.AalenAdditive("x + g").fit(TIED)
    process, constant = cox.test_score_process("cramer-von-mises", draws=50), additive.test_constant_effect(draws=50)
    for found in (cox.test_proportional_hazards(), process, additive.test_no_effect(), constant):
        assert list(found.summary().index) == ["x", "g", "(all)"]
        assert any(step.rule.startswith("statistic") for step in found.derivation)
        assert found.derivation._repr_latex_()
    assert process["x"].statistic + process["g"].statistic == pytest.approx(process.statistic)


def test_a_prediction_beside_a_known_hazard_has_the_usual_scales():
    law = cl.Law({N: Y * (sp.Function("alpha")(t) * sp.exp(sp.Symbol("b") * X) + sp.Rational(1, 100))})
    fit = cl.fit(law, TIED)
    survival, incidence = (fit.predict({"x": 0}, kind) for kind in ("survival", "incidence"))
    lower, upper = survival.interval([0.5, 1, 14])
    assert (lower[1:] > 0).all()
    assert (upper[1:] <= 1).all()
    assert incidence.estimator.transform == "log-log"
    assert np.isfinite([lower, upper]).all()
    median = incidence.quantile(0.5)
    assert median.value == survival.quantile(0.5).value
    assert incidence.left(median.value) <= 0.5 + 1e-9 <= incidence(median.value) + 2e-9
    assert median.lower <= median.value <= median.upper
