"""The paper's worked examples, and its estimators, tests and limits that are one expression in the calculus."""

import math
from fractions import Fraction as Fr

import direct
import numpy as np
import pytest
import sympy as sp
from cohorts import UNTIED, read
from objects import FIVE, FOUR, ILLNESS, A_hat, G, N, S_hat, Y, alpha, beta, illness_death, markov, mu
from scipy import integrate
from sympy.stats import Bernoulli

import cadlag as cl
from cadlag import Equal, integral, models, t, total, verify

ROWS, COIN = UNTIED[:60], Bernoulli("g", sp.S.Half)
TIME, EVENT, GROUP = (ROWS[name].to_numpy() for name in ("time", "event", "G"))
#: For each subject's time, who is at risk.
AT_RISK = TIME[:, None] <= TIME


def hazards_of(graph):
    return [integral(1 / total(graph.at_risk[edge[0]]), total(graph.counts[edge])) for edge in graph.edges]


def test_five_subjects():
    assert cl.lower(A_hat)(FIVE, exact=True)(5) == Fr(1, 5) + Fr(1, 3) + Fr(1, 2)
    assert cl.lower(S_hat)(FIVE, exact=True)(5) == Fr(4, 5) * Fr(2, 3) * Fr(1, 2)


def test_four_patients():
    found = [cl.lower(hazard)(FOUR, exact=True)(5) for hazard in hazards_of(ILLNESS)]
    assert found == [Fr(1, 4) + Fr(1, 3), Fr(1, 2), Fr(1, 2)]


def test_three_patients_at_a_clinic():
    # The intervals do not meet, so the likelihood is p₁ p₂ p₃.
    fit = models.Turnbull().fit(cl.IntervalData.from_frame({"left": [2, 9, 0], "right": [5, np.inf, 2]}))
    assert [*fit([2, 5, 9]), fit.log_likelihood] == pytest.approx([2 / 3, 1 / 3, 1 / 3, -math.log(27)])


def test_the_limits_of_transition_hazards():
    # Half start ill, so P(well) = exp(−3s/2)/2 and P(ill) = exp(−3s/2) − exp(−2s)/2.
    graph = illness_death(1, 0.5, 2)
    first, second, third = hazards_of(graph)
    falling, dying = (cl.Limit(x, graph, initial={"well": 0.5, "ill": 0.5}) for x in (first, third))
    expected = integrate.quad(lambda s: 2 / (math.exp(-1.5 * s) - math.exp(-2 * s) / 2), 0, 1)[0]
    assert cl.lower(dying.variance)()(1) == pytest.approx(expected)
    assert cl.lower(falling.variance)()(1) == pytest.approx(4 / 3 * math.expm1(1.5))
    assert falling.covariance(second) == cl.Process(0)


def test_the_chance_of_being_ill():
    f, g, h = (sp.Function(name)(t) for name in "fgh")
    found = markov(illness_death(f, g, h))["well", "ill"]
    expected = integrate.quad(lambda u: math.exp(-(u**2) / 2 - u) * u * math.exp(-(8 - u**3) / 3), 0, 2)[0]
    assert cl.lower(found)(params={"f": t, "g": 1, "h": t**2})(2) == pytest.approx(expected)


def test_the_cox_score_test_is_the_log_rank_test_only_without_ties():
    def statistics(history):
        score = models.Cox("G", ties="breslow").fit(history).test("G", "score")
        return score.statistic, models.LogRank("G").test(history).statistic

    assert np.divide(*statistics(read(ROWS))) == pytest.approx(1)
    # Two of four die, and one of them is the only one with G = 1. U = 1/2, and V = 2 · 3/16, times 2/3 for the tie.
    tied = read({"time": [1, 1, 2, 2], "event": [1, 1, 0, 0], "G": [1, 0, 0, 0]})
    assert statistics(tied) == pytest.approx((2 / 3, 1))


@pytest.mark.parametrize(
    ("law", "flat", "log_hazard", "cumulative"),
    [
        (cl.zoo.weibull(), {"shape": 1}, lambda k: np.log((1 + k) * TIME**k), lambda k: TIME ** (1 + k)),
        (cl.zoo.gompertz(), {"growth": 0}, lambda k: k * TIME, lambda k: np.expm1(k * TIME) / k),
    ],
    ids=["weibull", "gompertz"],
)
def test_a_flat_hazard_is_tested_by_the_profile_likelihood(law, flat, log_hazard, cumulative):
    def profile(k):
        return EVENT @ log_hazard(k) - EVENT.sum() * np.log(cumulative(k).sum())

    best = direct.maximum(lambda x: profile(x[0]), [0.1])[0]
    expected = 2 * (profile(best) + EVENT.sum() * np.log(TIME.sum()))
    assert cl.fit(law, read(ROWS)).test(flat).statistic == pytest.approx(expected, abs=1e-6)


def test_the_score_test_of_a_cause_is_its_log_rank_test():
    history = read(ROWS, event="cause")
    score = models.Cox("G", event=2).fit(history).test("G", "score")
    assert score.statistic == pytest.approx(models.LogRank("G", event=2).test(history).statistic)


def test_the_fine_gray_score_test_without_censoring():
    # Those who leave by the other cause stay at risk, and each subject's term is ∫ (G − Ḡ) dM.
    rows = ROWS.assign(cause=np.maximum(ROWS.cause, 1))
    first = (rows.cause == 1).to_numpy()
    risks = (AT_RISK | ~first)[first]
    centred = GROUP - (risks @ GROUP / risks.sum(axis=1))[:, None]
    terms = (centred * (np.eye(len(rows))[first] - risks / risks.sum(axis=1, keepdims=True))).sum(axis=0)
    score = models.FineGray("G", cause=1).fit(read(rows, event="cause")).test("G", "score")
    assert score.statistic == pytest.approx(terms.sum() ** 2 / (terms @ terms))


def test_the_limits_of_the_cox_score_and_of_breslows_estimator():
    risk = Y * sp.exp(beta * G)
    law, breslow = cl.Law({N: risk * alpha(t)}), integral(1 / total(risk), total(N))
    score = total(integral(G - total(risk * G) / total(risk), N))
    limits = [cl.Limit(x, law, covariates={G: COIN}) for x in (score, breslow)]

    def rates(s):  # with the relative risk 2, the groups have the weights exp(−s)/2 and exp(−2s)
        low, high = math.exp(-s) / 2, math.exp(-2 * s)
        return np.array([low * high, 1]) / (low + high)

    found = [cl.lower(x.variance)(params={alpha: 1, beta: math.log(2)})(1) for x in limits]
    assert found == pytest.approx(integrate.quad_vec(rates, 0, 1)[0])
    assert verify(Equal(limits[0].covariance(breslow), 0), "symbolic")


def test_the_ratio_of_two_weighted_hazards():
    law = cl.Law({N: Y * (G * alpha(t) + (1 - G) * sp.Function("gamma")(t))})
    first, second = (integral(total(Y) / total(g * Y), total(g * N)) for g in (G, 1 - G))
    ratio = models.Estimator(first / second, law).fit(read(ROWS))
    steps = [(AT_RISK.sum(axis=1) / (AT_RISK @ g).clip(1))[EVENT * g * (TIME <= 1) == 1] for g in (GROUP, 1 - GROUP)]
    expected = steps[0].sum() / steps[1].sum()
    variance = expected**2 * sum(x @ x / x.sum() ** 2 for x in steps)
    assert (ratio(1), ratio.std_error(1) ** 2) == pytest.approx((expected, variance))


def test_the_cox_snell_plot_is_nelson_aalen_on_the_residuals():
    fit = models.Cox("G", ties="breslow").fit(read(ROWS))
    risks = np.exp(fit.params["G"] * GROUP)
    residuals = (risks * (EVENT / (AT_RISK @ risks) @ AT_RISK)).round(10)
    hazard = EVENT @ (1 / (residuals[:, None] <= residuals).sum(axis=1))
    assert fit.plot_check("cox-snell").lines[0].get_ydata()[-1] == pytest.approx(hazard)


def test_aalens_model_with_one_indicator_is_nelson_aalen_in_each_group():
    history = read(ROWS)
    fit, groups = models.AalenAdditive("G").fit(history), models.NelsonAalen().fit(history, by="G")
    assert fit.cumulative["Intercept"](0.8) == pytest.approx(groups[0](0.8))
    hazard = fit.predict({"G": 1}, "cumulative hazard").smoothed(0.3)
    assert hazard(0.4) == pytest.approx(groups[1].smoothed(0.3)(0.4))


def test_buckley_james_completes_a_censored_time_by_the_mean_beyond_it():
    # With no covariate the completed log times are 0, (2 + 4)/2, 2 and 4. The last is censored, and counts as seen.
    history = read({"time": np.exp([0, 1, 2, 4]), "event": [1, 0, 1, 0]})
    assert models.BuckleyJames("1").fit(history).params.item() == pytest.approx(9 / 4)


def test_the_likelihoods_of_sojourns():
    there_and_back = {"id": [1, 1], "start": [0, 1], "stop": [1, 3], "source": [0, 1], "target": [1, 0]}
    graph = cl.StateGraph({(0, 1): mu, (1, 0): sp.Symbol("nu", positive=True)})
    assert list(cl.fit(graph, cl.EventHistory.from_transitions(there_and_back)).params) == pytest.approx([1, 1 / 2])
    # The sojourns 1, 2 and 3 have Z = 1, 0 and 1. The partial likelihood r/((2r + 1)(r + 1)) is largest at r² = 1/2.
    rows = {"id": [1, 2, 3], "start": [4, 0, 1], "stop": [5, 2, 4], "source": [0] * 3, "target": [1] * 3}
    history = cl.EventHistory.from_transitions(rows | {"Z": [1, 0, 1]})
    fit = models.SemiMarkovCox("Z", first_sojourn="from entry").fit(history)
    assert fit.params.item() == pytest.approx(-math.log(2) / 2)


def test_a_landmark_curve_is_the_ratio_of_two_values_of_kaplan_meier():
    history = read(ROWS)
    later, whole = models.Landmark(0.3).fit(history, by="G"), models.KaplanMeier().fit(history, by="G")
    assert [later[g](0.5) for g in (0, 1)] == pytest.approx([whole[g](0.8) / whole[g](0.3) for g in (0, 1)])


def test_the_instrument_is_orthogonal_to_the_blipped_down_events():
    # U raises the exposure X and the hazard. The centre of a total is n times one subject's mean.
    X, U, hidden = cl.Covariate("X"), cl.Covariate("U"), Bernoulli("u", sp.Rational(1, 3))
    law = cl.Law({N: Y * (alpha(t) * (1 + U) + mu * X)})

    def moment(blip):
        weight = (G - sp.S.Half) * blip
        equation = total(integral(weight, N)) - integral(total(weight * Y * X * mu), t)
        mean = cl.Limit(equation, law, censoring=sp.exp(-t), covariates={G: COIN, U: hidden, X: COIN + hidden}).centre
        return cl.lower(mean)(params={alpha: t, mu: 0.7})([0.5, 2])

    assert moment(sp.exp(mu * t * X)) == pytest.approx([0, 0], abs=1e-10)
    assert (moment(1) < -1e-3).all()


@pytest.mark.parametrize(
    ("formula", "a"),
    [(sp.tanh, np.tanh), (lambda u: 3 * sp.Max(-1, sp.Min(1, u)), lambda u: 3 * np.clip(u, -1, 1))],
    ids=["tanh", "Huber"],
)
@pytest.mark.filterwarnings("ignore:The iteration")
def test_a_chosen_score_solves_its_equation(formula, a):
    rng, u = np.random.default_rng(2), sp.Symbol("u")
    z = rng.normal(size=150)
    hidden, end = 0.5 * z + rng.standard_t(2, 150) / 2, rng.normal(1.5, 1, 150)
    logs, is_event = np.minimum(hidden, end), hidden <= end
    history = cl.EventHistory.from_frame({"time": np.exp(logs), "event": is_event, "z": z})

    def equation(fit):
        """Each censored residual hands its mass on to those above it."""
        r = logs - fit.params["Intercept"] - fit.params["z"] * z
        completed, order = a(r), np.argsort(r)
        for k in reversed(range(149)):
            if not is_event[order[k]]:
                completed[order[k]] = completed[order[k + 1 :]].mean()
        return max(abs(completed.mean()), abs((z * completed).mean()))

    assert equation(models.BuckleyJames("z", score=sp.Lambda(u, formula(u))).fit(history)) < 1e-4
    assert equation(models.BuckleyJames("z").fit(history)) > 5e-3
    with pytest.raises(ValueError, match="must rise"):
        models.BuckleyJames("z", score=sp.Lambda(u, u**2))
