"""Laws on intervals whose cumulative hazard is not linear in the unknown baseline."""

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, stats
from test_intervals import COSMESIS, INF, TABLE, N, Y, read, visited

import cadlag as cl
from cadlag import models, t
from cadlag.calculus.levels import LEVEL, computable, of_levels
from cadlag.models.hidden import transformed
from cadlag.models.regression.transformation import error_hazard, error_law
from cadlag.numeric.rowwise.pointwise import pointwise

alpha, (b, c), k = sp.Function("alpha")(t), sp.symbols("b c"), sp.Symbol("k", positive=True)
A, Z = cl.integral(alpha, t), cl.Covariate("chemotherapy")
RISK = sp.exp(b * Z)
#: Visits at 1, 2, 3 and 4, so that a general optimiser can take a value of H for each.
COARSE = visited(70).assign(
    left=lambda x: np.floor(x.left * 3).clip(upper=4), right=lambda x: np.ceil(x.right * 3).where(x.right < 4 / 3, INF)
)


def slow_profile(rows, beta):
    """The best H(1) ≤ … ≤ H(4), and each row's log-likelihood there. ``rows`` takes β and H at 0, …, 4 and ∞."""

    def each(x):
        return rows(beta, np.concatenate([[-INF], x.cumsum(), [INF]]))

    bounds, options = [(-9, 9)] + [(1e-9, 9)] * 3, {"ftol": 1e-15, "gtol": 1e-9}
    best = optimize.minimize(lambda x: -each(x).sum(), np.full(4, 0.3), jac="3-point", bounds=bounds, options=options)
    return best.x.cumsum(), each(best.x)


def chances(law, scale=lambda beta, z: 1):
    left, right, z = COARSE.left.to_numpy(int), COARSE.right.clip(upper=5).to_numpy(int), COARSE.Z.to_numpy()
    return lambda beta, H: np.log(-np.subtract(*(law.cdf(scale(beta, z) * H[x] + beta[0] * z) for x in (left, right))))


@pytest.mark.parametrize(("errors", "law"), [("logistic", stats.logistic), ("normal", stats.norm)])
def test_against_a_general_optimiser(errors, law):
    data, rows = cl.IntervalData.from_frame(COARSE), chances(law)
    fit, robust = (models.Transformation("Z", errors=errors, robust=x).fit(data) for x in (False, True))
    beta, step = fit.params.item(), 0.02 * fit.std_errors.item()
    (H, top), (_, up), (_, down), (_, null) = (slow_profile(rows, [x]) for x in (beta, beta + step, beta - step, 0))
    assert fit.log_likelihood == pytest.approx(top.sum(), abs=1e-7)
    assert ((up - top).sum(), (down - top).sum()) == pytest.approx((-2e-4, -2e-4), rel=0.01)
    assert fit.test("Z").statistic == pytest.approx(2 * (top - null).sum(), abs=1e-5)
    scores = (up - down) / (2 * step)
    assert robust.std_errors.item() == pytest.approx(fit.covariance.iloc[0, 0] * np.linalg.norm(scores), rel=1e-3)
    np.testing.assert_allclose(np.log(fit.baseline([1, 2, 3, 4])), H, atol=1e-4)
    survival = law.sf(H + 0.7 * beta)
    np.testing.assert_allclose(fit.predict({"Z": 0.7})([1, 2, 3, 4]), survival, rtol=1e-4)
    np.testing.assert_allclose(fit.predict({"Z": 0.7}, s=2)([3, 4]), survival[2:] / survival[1], rtol=1e-4)


def test_a_law_of_ones_own_with_a_second_predictor():
    # The odds of the event are A^exp(cZ) exp(bZ), so no shift of the second predictor only rescales A.
    power, risk = (sp.exp(x * cl.Covariate("Z")) for x in (c, b))
    law = cl.Law({N: Y * alpha * power * A ** (power - 1) * risk / (1 + A**power * risk)})
    fit, rows = cl.fit(law, cl.IntervalData.from_frame(COARSE)), chances(stats.logistic, lambda x, z: np.exp(x[1] * z))
    theta = fit.params.to_numpy()
    assert fit.log_likelihood == pytest.approx(slow_profile(rows, theta)[1].sum(), abs=1e-7)
    for step in 0.01 * fit.covariance.to_numpy() / fit.std_errors.to_numpy()[:, None]:
        falls = [slow_profile(rows, theta + x * step)[1].sum() - fit.log_likelihood for x in (1, -1)]
        assert falls == pytest.approx([-0.5e-4, -0.5e-4], rel=0.03)


def test_coxs_model_in_disguise():
    # Λ = r ((1 + A)² − 1) is r times an unknown increasing function. An exact time would read ΔA, and differ.
    rate = sp.Function("alpha")(t, cl.Covariate("count"))
    law = cl.Law({N: Y * rate * RISK * 2 * (1 + cl.integral(rate, t))})
    data = cl.IntervalData.from_frame(TABLE.query("left < right").assign(w=lambda x: x.index % 4), weight="w")
    hidden, plain = cl.fit(law, data, robust=True), models.Cox("chemotherapy", strata="count", robust=True).fit(data)
    found, expected = ([x.params.item(), x.std_errors.item(), x.log_likelihood] for x in (hidden, plain))
    assert found == pytest.approx(expected, rel=1e-5)
    new = {"chemotherapy": 1, "count": 2}
    np.testing.assert_allclose(*(x.predict(new).bounds([10, 20, 30, 70]) for x in (hidden, plain)), atol=1e-6)


def test_seen_times_give_the_fit_to_the_history():
    table = visited(60, exact=1).assign(time=lambda x: x.left.round(1) + 0.1, event=lambda x: x.index % 4 > 0)
    data = cl.IntervalData.from_frame(table.assign(left=table.time, right=table.time.where(table.event)))
    model = models.Transformation("Z", ties="breslow")
    hidden, seen = model.fit(data), model.fit(cl.EventHistory.from_frame(table))
    np.testing.assert_allclose(hidden.summary(), seen.summary(), rtol=1e-4)
    np.testing.assert_allclose(hidden.baseline([0.5, 1]), seen.baseline([0.5, 1]), rtol=1e-4)
    assert "Ties are by Breslow's rule" in repr(hidden)


def test_one_visit_time_is_a_logistic_regression_wherever_the_covariate_lies():
    # The odds are 4/6 and 7/3, and Woolf's formula gives the error.
    rows = [(1, INF)] * 6 + [(0, 1)] * 4 + [(1, INF)] * 3 + [(0, 1)] * 7
    fit = models.Transformation("Z").fit(read(*rows, Z=[1e6] * 10 + [1e6 + 1] * 10))
    expected = np.log(3.5), np.sqrt(1 / 4 + 1 / 6 + 1 / 7 + 1 / 3)
    assert (fit.params.item(), fit.std_errors.item()) == pytest.approx(expected, rel=1e-5)
    assert fit.predict({"Z": 1e6})(1) == pytest.approx(0.6, rel=1e-5)


def test_a_hazard_against_an_unknown_measure():
    H = cl.CumulativeHazard("A", atoms=False)
    fit = cl.fit(cl.Law({N: cl.Compensator(Y * RISK / (1 + H * RISK), against=H)}), COSMESIS)
    assert fit.params.item() == pytest.approx(models.Transformation("chemotherapy").fit(COSMESIS).params.item())


def test_the_normal_law_keeps_its_digits_in_both_tails():
    x, levels = sp.Symbol("x", positive=True), np.array([-30.0, -9, 0.5, 30, 36, 90])
    likelihood = of_levels(error_hazard("normal")(x), -sp.log(error_law("normal")[0](x)), x)
    found = pointwise((computable(likelihood.cumulative),), {LEVEL: levels}.get, {})[0]
    np.testing.assert_allclose(found, -stats.norm.logsf(levels), rtol=1e-12)


@pytest.mark.parametrize("errors", ["logistic", "normal"])
def test_groups_that_separate_are_warned_of(errors):
    data = read((0, 1), (0, 2), (1, 2), (3, 4), (3, 5), (4, INF), Z=[1, 1, 1, 0, 0, 0])
    with pytest.warns(cl.ConvergenceWarning, match="Infinite estimate: Z"):
        models.Transformation("Z", errors=errors).fit(data)


def test_a_maximum_that_is_not_certified_says_so(monkeypatch):
    # With Λ = ((1 + x)^k − 1)/k, the log density of log x bends by (k − 2) x near x = 0.
    law = cl.Law({N: Y * alpha * RISK * (1 + A * RISK) ** (k - 1)})
    with pytest.warns(cl.ConvergenceWarning, match="only a local maximum"):
        cl.fit(law, COSMESIS, params={k: 4})
    cl.fit(law, COSMESIS, params={k: 1.5})
    monkeypatch.setattr(transformed, "MOST_STEPS", 0)
    with pytest.warns(cl.ConvergenceWarning, match="The baseline: Did not converge"):
        cl.fit(law, COSMESIS, params={k: 1.5, b: 1})


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (sp.exp(-A), "stays bounded"),
        (sp.sqrt(1 + A**3), "No primitive"),
        (1 / (1 + cl.integral(alpha * t, t)), "not of that form"),
        (1 / (1 + A * t), "not of that form"),
        (1 / (1 + cl.integral(sp.Function("gamma")(t), t)), "not of that form"),
    ],
)
def test_other_laws_are_refused(factor, words):
    with pytest.raises(cl.CannotDerive, match=words):
        cl.fit(cl.Law({N: Y * alpha * RISK * factor}), COSMESIS)


def test_exact_ties_are_refused():
    with pytest.raises(ValueError, match="Exact ties belong to a partial likelihood"):
        models.Transformation("Z", ties="exact")
    with pytest.raises(cl.CannotDerive, match="which intervals lack"):
        cl.fit(cl.Law({N: Y * alpha * RISK}), COSMESIS, ties="exact")


def test_a_hazard_that_turns_negative_is_warned_of():
    # The last subject leaves early, so the likelihood does not see its hazard 1 − 9 A.
    data = read((0, 1), (1, 2), (2, INF), (0.5, INF), chemotherapy=[0, 0, 0, 9])
    with pytest.warns(cl.ConvergenceWarning, match="hazard is negative"):
        cl.fit(cl.Law({N: Y * alpha * (1 - Z * A)}), data)
