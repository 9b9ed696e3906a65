import pickle
from pathlib import Path

import direct
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from objects import ALIVE, CAUSES, EDGES, FIVE, FOUR, ILLNESS, TIED, A, G, N, O, Y, Z, alpha, beta, general, mu, theta
from scipy.stats import chi2
from sympy.stats import Uniform

import cadlag as cl
from cadlag import Law, fit, lower, t, total
from cadlag.models import solving

FOLDER = Path(__file__).parent / "reference"
ROWS = pd.read_csv(FOLDER / "simulated.csv").assign(family=np.arange(80) % 20)
UNTIED_ROWS = pd.read_csv(FOLDER / "untied.csv")
R = pd.read_csv(FOLDER / "regression.csv").groupby(["case", "quantity"]).value.agg(list)
DATA, UNTIED = cl.EventHistory.from_frame(ROWS, entry="entry"), cl.EventHistory.from_frame(UNTIED_ROWS)

X = cl.Covariate("X")
g, z = sp.symbols("g z", real=True)
a, b = sp.symbols("a b", positive=True)
gamma, delta = sp.Function("gamma"), sp.Function("delta")
COX = Law({N: Y * alpha(t) * sp.exp(g * G + z * Z)})
TESTS = ("likelihood ratio", "wald", "score")


def assert_as_in_r(result, case, rel=1e-6):
    for quantity in R[case].index.intersection(["params", "std_errors", "log_likelihood"]):
        assert list(np.ravel(getattr(result, quantity))) == pytest.approx(R[case, quantity], rel=rel), quantity


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_with_late_entry_as_in_r(ties):
    result, robust = fit(COX, DATA, ties=ties), fit(COX, DATA, ties=ties, cluster="family")
    assert_as_in_r(result, ties)
    assert_as_in_r(robust, f"{ties} robust")
    assert [result.test({g: 0, "z": 0}, method).statistic for method in TESTS] == pytest.approx(R[ties, "tests"])
    statistics = [robust.test((np.eye(2), 0), method).statistic for method in TESTS[1:]]
    assert statistics == pytest.approx(R[f"{ties} robust", "tests"], rel=1e-5)


def test_breslows_baseline_and_the_residuals_as_in_r():
    result, times = fit(COX, DATA, ties="breslow"), [2, 5, 8.5, 12]
    curve = result.cumulative["alpha"]
    assert [*curve(times), *curve.std_error(times)] == pytest.approx(R["breslow", "baseline"])
    assert list(result.residuals()) == pytest.approx(R["breslow", "residuals"], abs=1e-7)


def test_weights_are_frequencies_and_disjoint_baselines_are_strata():
    weighted = cl.EventHistory.from_frame(ROWS, entry="entry", weight="weight")
    assert_as_in_r(fit(COX, weighted), "weights")
    repeated = cl.EventHistory.from_frame(ROWS.loc[ROWS.index.repeat(ROWS.weight)], entry="entry")
    for law in (COX, Law({N: Y * mu * sp.exp(z * Z)})):
        assert list(fit(law, weighted, robust=True).std_errors) == pytest.approx(
            list(fit(law, repeated, robust=True).std_errors)
        )
    for group in (G, cl.Covariate("G")):
        assert_as_in_r(fit(Law({N: Y * (group * alpha(t) + (1 - group) * gamma(t)) * sp.exp(z * Z)}), DATA), "strata")


def test_additive_hazards_as_in_timereg():
    result = fit(Law({N: Y * (alpha(t) + gamma(t) * G + delta(t) * Z)}), UNTIED)
    curves = [result.cumulative[name] for name in ("alpha", "gamma", "delta")]
    assert list(np.ravel([curve([0.3, 1]) for curve in curves])) == pytest.approx(R["aalen", "cumulative"])
    assert list(np.ravel([curve.std_error([0.3, 1]) for curve in curves])) == pytest.approx(R["aalen", "std_errors"])
    assert (result.method, result.log_likelihood) == ("generalised Nelson–Aalen", None)
    assert_as_in_r(fit(Law({N: Y * (alpha(t) + g * G + z * Z)}), UNTIED), "constant")


def test_a_design_without_full_rank_is_reported():
    rows = {"time": [1, 2, 3, 4], "event": [1, 1, 1, 1], "Z": [0, 1, 2, 2]}
    law = Law({N: Y * (alpha(t) + gamma(t) * Z)})
    assert "lacks full rank at 2 of 4 events" in repr(fit(law, cl.EventHistory.from_frame(rows)))
    with pytest.warns(cl.ConvergenceWarning, match="Not identified: alpha, gamma"):
        fit(law, cl.EventHistory.from_frame(rows | {"Z": [2] * 4}))


def test_cox_aalen_as_in_timereg():
    result = fit(Law({N: Y * (alpha(t) + gamma(t) * G) * sp.exp(beta * X)}), UNTIED)
    assert_as_in_r(result, "cox-aalen")
    values = np.ravel([result.cumulative[name]([0.3, 1]) for name in ("alpha", "gamma")])
    assert list(values) == pytest.approx(R["cox-aalen", "cumulative"], rel=1e-5)
    with pytest.raises(cl.CannotDerive, match="no likelihood ratio"):
        result.test({beta: 0}, "likelihood ratio")


def test_a_log_logistic_model_as_in_survreg():
    b0, b1, s = *sp.symbols("b0 b1", real=True), sp.Symbol("s", positive=True)
    odds = (t * sp.exp(-b0 - b1 * X)) ** (1 / s)
    assert_as_in_r(fit(Law({N: Y * odds / (s * t * (1 + odds))}), UNTIED), "log-logistic")


def test_a_relative_risk_that_changes_with_time_against_a_direct_maximum():
    time, x = UNTIED_ROWS.time.to_numpy(), UNTIED_ROWS.Z.to_numpy()

    def partial(p):
        risks = ((1 + p[0] * x * np.exp(-time[i]), i) for i in np.flatnonzero(UNTIED_ROWS.event))
        return sum(np.log(r[i] / r[time >= time[i]].sum()) for r, i in risks)

    result = fit(Law({N: Y * alpha(t) * (1 + beta * Z * sp.exp(-t))}), UNTIED)
    assert list(result.params) == pytest.approx(direct.maximum(partial, [0.5]), rel=1e-5)


def test_excess_mortality_by_hand():
    # Deaths at 1, 3 and 5 among 5, 3 and 2. The background is G/10, and G = 1 for 3/5, 3/4, 2/3 and then 1/2 of them.
    curve = fit(Law({N: Y * (alpha(t) + G / 10)}), FIVE).cumulative["alpha"]
    assert curve(5) == pytest.approx(1 / 5 + 1 / 3 + 1 / 2 - (3 / 5 + 3 / 4 + 2 / 3 + 2 * 1 / 2) / 10)
    assert curve.std_error(5) ** 2 == pytest.approx(1 / 25 + 1 / 9 + 1 / 4)


def test_a_proportional_excess_is_cox_when_the_background_vanishes():
    excess = fit(Law({N: Y * (alpha(t) * sp.exp(g * G + z * Z) + mu)}), DATA, params={mu: 1e-12})
    assert list(excess.params) == pytest.approx(R["breslow", "params"])


def test_unknown_hazards_with_atoms_and_on_a_graph():
    curve = fit(general, TIED).cumulative["A"]
    assert (curve(1), curve.std_error(1) ** 2) == pytest.approx((2 / 6, 2 * 4 / 6**3))
    assert fit(ILLNESS, FOUR).cumulative["A_well→ill"](5) == pytest.approx(1 / 4 + 1 / 3)
    rates = fit(cl.StateGraph(dict(zip(EDGES, (a, b, mu), strict=True))), FOUR).params
    assert rates.to_dict() == pytest.approx({"a": 2 / 11, "b": 1 / 11, "mu": 1 / 6})


def test_a_parametric_cause_beside_a_partial_one():
    history = cl.EventHistory.from_frame(ROWS, event="cause", entry="entry")
    both = fit(Law({CAUSES: {1: ALIVE * alpha(t) * sp.exp(z * Z), 2: ALIVE * mu}}), history)
    first = cl.CountingProcess("N", event=1)
    alone = fit(Law({first: cl.AtRisk(first) * alpha(t) * sp.exp(z * Z)}), history)
    assert list(both.params) == pytest.approx(
        [(ROWS.cause == 2).sum() / (ROWS.time - ROWS.entry).sum(), alone.params["z"]]
    )


def test_the_three_tests_of_an_exponential_rate_by_hand():
    result = fit(Law({N: Y * mu}), FIVE)  # 3 events in the time 17
    expected = [2 * (3 * np.log(3 / 8.5) - 3 + 8.5), (3 / 17 - 0.5) ** 2 * 17**2 / 3, (3 - 8.5) ** 2 / 8.5]
    tests = [result.test({mu: 0.5}, method) for method in TESTS]
    assert [test.statistic for test in tests] == pytest.approx(expected)
    assert (tests[0].df, tests[0].p_value) == (1, pytest.approx(chi2.sf(expected[0], 1)))
    assert result.summary().loc["mu", "lower"] == pytest.approx(3 / 17 * np.exp(-1.959964 / np.sqrt(3)))


def test_a_hypothesis_between_parameters_is_the_smaller_law():
    split, pooled = fit(Law({N: Y * (a * G + b * (1 - G))}), UNTIED), fit(Law({N: Y * mu}), UNTIED)
    test = split.test([sp.Eq(a, b), sp.Eq(2 * a, 2 * b)])
    assert (test.statistic, test.df) == (pytest.approx(2 * (split.log_likelihood - pooled.log_likelihood)), 1)
    with pytest.warns(UserWarning, match="bound 0"):
        fit(Law({N: Y * (a + b * G)}), UNTIED).test({b: 0})


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_no_start_is_needed_in_any_unit_of_time(unit):
    rescaled = cl.EventHistory.from_frame(UNTIED_ROWS.assign(time=UNTIED_ROWS.time * unit, X=UNTIED_ROWS.X / unit))
    for law in (cl.zoo.weibull(["X"]), cl.zoo.gompertz(["X"])):
        expected = fit(law, UNTIED).log_likelihood - UNTIED_ROWS.event.sum() * np.log(unit)
        assert fit(law, rescaled).log_likelihood == pytest.approx(expected)


def test_a_covariate_far_from_zero():
    far = cl.EventHistory.from_frame(ROWS.assign(Z=ROWS.Z + 1e6), entry="entry")
    assert_as_in_r(fit(COX, far), "efron")


def test_a_pilot_sample_changes_nothing(monkeypatch):
    law = cl.zoo.hawkes()
    history = cl.simulate(law, {"mu": 0.5, "a": 0.8, "b": 1.6}, until=1500, seed=1)
    whole = fit(law, history)
    monkeypatch.setattr(solving, "_PILOT_ROWS", 300)
    assert list(fit(law, history).params) == pytest.approx(list(whole.params), rel=1e-6)
    assert lower(total(cl.score(law)))(history, whole.values)(1500) == pytest.approx(np.zeros((1, 3)), abs=1e-5)


NO_EVENTS_IN_G = cl.EventHistory.from_frame(UNTIED_ROWS.assign(event=UNTIED_ROWS.event * (1 - UNTIED_ROWS.G)))
REGULAR = cl.EventHistory.from_times(np.arange(1.0, 40), until=40)


@pytest.mark.parametrize(
    ("law", "history", "faults", "sound"),
    [
        (COX, NO_EVENTS_IN_G, ["Infinite estimate: g."], "z"),
        (Law({N: Y * mu * sp.exp(g * G)}), NO_EVENTS_IN_G, ["Infinite estimate: g."], "mu"),
        (Law({N: Y * (a * G + b * (1 - G))}), NO_EVENTS_IN_G, ["At the bound 0: a."], "b"),
        (Law({N: Y * a * b * sp.exp(z * Z)}), UNTIED, ["Not identified: a, b."], "z"),
        (Law({N: Y * (a + b) * sp.exp(z * Z)}), UNTIED, ["Not identified: a, b."], "z"),
        (Law({N: Y * a * alpha(t) * sp.exp(z * Z)}), UNTIED, ["Not identified: a."], "z"),
        (Law({N: Y * (alpha(t) + g + z * Z)}), UNTIED, ["Not identified: g."], "z"),
        (
            Law({N: mu + N.convolve(a * sp.exp(-t / (1 + b)))}),
            REGULAR,
            ["Not identified: b.", "At the bound 0: a."],
            "mu",
        ),
        (Law({N: Y * (z + g * G)}), NO_EVENTS_IN_G, ["intensity turns negative"], None),
    ],
)
def test_a_doubtful_fit_names_the_parameter(law, history, faults, sound):
    with pytest.warns(cl.ConvergenceWarning) as caught:
        result = fit(law, history)
    assert [fault in str(warning.message) for fault, warning in zip(faults, caught, strict=True)] == [True] * len(
        faults
    )
    assert not result.converged
    assert list(result.std_errors.dropna().index) == ([sound] if sound else [])
    assert faults[0] in repr(result)


def test_fixed_values_starts_and_signs():
    law = Law({N: Y * alpha(t) * sp.exp(-theta * Z) * mu})
    result = fit(law, UNTIED, params={alpha: 2 * t, "theta": 1}, start={"mu": 5})
    assert result.params["mu"] == pytest.approx(
        UNTIED_ROWS.event.sum() / (UNTIED_ROWS.time**2 * np.exp(-UNTIED_ROWS.Z)).sum()
    )
    assert result.values.keys() == {alpha, theta, mu}
    below = sp.Symbol("below", negative=True)
    expected = fit(Law({N: Y * alpha(t) * sp.exp(g * G)}), UNTIED).params["g"]
    assert fit(Law({N: Y * alpha(t) * sp.exp(-below * G)}), UNTIED).params["below"] == pytest.approx(-expected)


def test_known_atoms_give_a_binomial_likelihood():
    # Each has the chance p at times 1 and 2: 4 events in 6 + 3 trials.
    result = fit(Law({N: cl.Compensator(Y * mu, against=A)}), TIED, params={A: {1: 1, 2: 1}})
    assert (result.params["mu"], result.std_errors["mu"] ** 2) == pytest.approx((4 / 9, 4 * 5 / 9**3))


def test_a_maximum_on_a_corner():
    # Below 2 the slope is 21/μ − 10, which is positive, and above it is 9/μ − 5, which is negative.
    history = cl.EventHistory.from_times(np.append(np.linspace(0.1, 4.9, 12), np.linspace(5.1, 9.9, 9)), until=10)
    result = fit(Law({N: sp.Piecewise((sp.Min(mu, 2), t < 5), (mu, True))}), history)
    assert (result.converged, result.params["mu"]) == (True, pytest.approx(2, rel=1e-4))


def test_a_chance_above_one_is_no_estimate():
    rows = {"time": [1] * 21, "event": [1] * 3 + [0] * 7 + [1] * 6 + [0] * 4 + [1], "Z": [0] * 10 + [1] * 10 + [3]}
    with pytest.warns(cl.ConvergenceWarning, match="a chance passes 1"):
        result = fit(
            Law({N: cl.Compensator(Y * mu * sp.exp(z * Z), against=A)}),
            cl.EventHistory.from_frame(rows),
            params={A: {1: 1}},
        )
    assert result.params["mu"] * np.exp(3 * result.params["z"]) <= 1 + 1e-9


def test_a_relative_risk_at_real_atoms_is_the_ratio_of_chances():
    rows = {"time": [1] * 20, "event": [1] * 3 + [0] * 7 + [1] * 6 + [0] * 4, "G": [0] * 10 + [1] * 10}
    result = fit(Law({N: cl.Compensator(Y * sp.exp(g * G), against=A)}), cl.EventHistory.from_frame(rows), robust=True)
    assert (result.params["g"], result.std_errors["g"] ** 2) == pytest.approx((np.log(2), 0.7 / 3 + 0.4 / 6))
    curve = result.cumulative["A"]
    assert (curve(1), curve.std_error(1) ** 2) == pytest.approx((0.3, 0.3 * 0.7 / 10))


def test_robust_curves_as_in_timereg_and_with_repeated_subjects():
    law, repeated = Law({N: Y * (alpha(t) + gamma(t) * G + delta(t) * Z)}), pd.concat([UNTIED_ROWS.reset_index()] * 3)
    for result in (fit(law, UNTIED, robust=True), fit(law, cl.EventHistory.from_frame(repeated), cluster="index")):
        errors = [result.cumulative[name].std_error([0.3, 1]) for name in ("alpha", "gamma", "delta")]
        assert list(np.ravel(errors)) == pytest.approx(R["aalen robust", "std_errors"])


def test_a_clusters_total_in_a_relative_risk():
    time, home = UNTIED_ROWS.time.to_numpy(), np.arange(150) % 30
    events = np.flatnonzero(UNTIED_ROWS.event)

    def partial(p):
        risks = (
            (np.exp(p[0] * np.bincount(home[events[time[events] < time[i]]], minlength=30))[home], i) for i in events
        )
        return sum(np.log(r[i] / r[time >= time[i]].sum()) for r, i in risks)

    law = Law({N: Y * alpha(t) * sp.exp(beta * total(N.left, by="home"))})
    result = fit(law, cl.EventHistory.from_frame(UNTIED_ROWS.assign(home=home)))
    assert list(result.params) == pytest.approx(direct.maximum(partial, [0.1]), abs=1e-6)
    assert result.residuals().sum() == pytest.approx(0, abs=1e-9)


def test_subjects_who_infect_each_other():
    law = Law({N: Y * mu * (1 + total(N).left)})
    # Infected + 1, times at risk: 1·5 on (0, 1], 2·4 and 2·3 up to 3, 3·2 up to 5, and 4·1 up to 6.
    assert fit(law, FIVE).params["mu"] == pytest.approx(3 / (5 + 8 + 6 + 12 + 4))


def test_semiparametric_intervals_cover():
    law, truth = Law({N: O * (alpha(t) + gamma(t) * G) * sp.exp(z * Z)}), {alpha: 1, gamma: t, z: 0.5}
    errors = []
    for seed in range(40):
        covariates = {G: np.arange(40) % 2, Z: Uniform("U", -1, 1)}
        result = fit(law, cl.simulate(law, truth, n=40, until=2, covariates=covariates, seed=seed))
        curve = result.cumulative["alpha"]
        errors.append([(result.params["z"] - 0.5) / result.std_errors["z"], (curve(2) - 2) / curve.std_error(2)])
    assert np.std(errors, axis=0) == pytest.approx([1, 1], abs=0.34)  # three standard errors
    assert np.mean(errors, axis=0) == pytest.approx([0, 0], abs=0.5)


def test_the_derivation_has_the_five_objects_and_holds_what_was_run():
    five = ["risk process", "jump process", "compensator", "estimating equation", "limit"]
    for law in (
        Law({N: Y * alpha(t) * sp.exp(z * Z)}),
        Law({N: Y * mu * sp.exp(z * Z)}),
        Law({N: Y * (alpha(t) + z * Z)}),
    ):
        result = fit(law, UNTIED)
        assert list(dict.fromkeys(step.rule for step in result.derivation if step.rule in five)) == five
        equation = next(step.after for step in result.derivation if step.rule == "estimating equation")
        assert lower(equation)(UNTIED, result.values)(9) == pytest.approx(0, abs=1e-7)
        assert abs(lower(equation)(UNTIED, {x: v + 0.1 for x, v in result.values.items()})(9)) > 0.1


@pytest.mark.parametrize(
    "rate", [alpha(t) * (1 + theta * Z**2), alpha(t) + theta * Z**2, (alpha(t) + gamma(t) * G) * sp.exp(theta * Z)]
)
def test_an_estimating_equation_is_a_martingale(rate):
    law = Law({N: Y * rate})
    equation = next(
        step.after for step in fit(law, UNTIED, start={theta: 1}).derivation if step.rule == "estimating equation"
    )
    assert cl.verify(cl.IsMartingale(equation, law), "exact", samples=25).holds is True
    assert cl.verify(cl.IsMartingale(equation, Law({N: Y * rate * (1 + Z**2)})), "exact").holds is False


def test_a_fit_pickles_plots_and_escapes_names():
    odd = sp.Symbol("<b>&", real=True)
    result = fit(Law({N: Y * alpha(t) * sp.exp(odd * Z)}), UNTIED)
    assert "<b>" not in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())
    assert result.plot().get_ylabel() == "cumulative alpha"


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: fit(COX, ROWS), TypeError, "from_frame"),
        (lambda: fit(N, DATA), TypeError, "This step needs a law"),
        (lambda: fit(COX, DATA, ties="average"), ValueError, "efron"),
        (lambda: fit(COX, FIVE), cl.DataError, "no column 'Z'"),
        (lambda: fit(Law({N: Y * mu}), REGULAR), cl.DataError, "jump only when Y = 1"),
        (lambda: fit(Law({N: mu * (N.age > 2)}), REGULAR), cl.DataError, "no chance"),
        (lambda: fit(Law({N: mu * (N.age > a)}), REGULAR), cl.CannotDerive, "no derivative in a.*params="),
        (lambda: fit(Law({N: alpha(t) ** 2}), REGULAR), cl.CannotDerive, "only as a factor"),
        (lambda: fit(Law({N: mu}), REGULAR, robust=True), cl.DataError, "more independent subjects"),
        (lambda: fit(Law({N: mu}), REGULAR, start={mu: -1}), ValueError, "declared range"),
        (lambda: fit(Law({N: mu * sp.Symbol("mu")}), REGULAR), ValueError, "Two symbols"),
        (lambda: fit(COX, DATA).test(sp.Eq(g * z, 1)), ValueError, "not linear"),
        (lambda: fit(COX, DATA).test({"h": 0}), ValueError, "not among"),
        (lambda: fit(COX, DATA).test([sp.Eq(g, 0), sp.Eq(g, 1)]), ValueError, "no value satisfies"),
    ],
)
def test_bad_calls_name_the_cure(run, error, words):
    with pytest.raises(error, match=words):
        run()
