"""The models that are not Cox's: frailty, additive, parametric, transformation, local, landmark and semi-Markov."""

import direct
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from cohorts import NEW, PATHS, TIED, TIMES, UNTIED, as_in_r, by_reweighting, fit_as_in_r, read
from scipy.optimize import minimize
from scipy.stats import logistic, norm

import cadlag as cl
from cadlag import models

LATE, INFECTIONS = read(entry="entry"), cl.datasets.infections()
FEW = UNTIED[:24].assign(pair=np.arange(24) // 3)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_shared_frailty_as_in_r(ties):
    fit = models.SharedFrailty("treated + age", cluster="id", ties=ties).fit(INFECTIONS)
    as_in_r(f"frailty {ties}", fit.params, fit.frailty_variance, fit.log_likelihood, rtol=1e-4)
    ratio = 2 * (fit.log_likelihood - models.Cox("treated + age", ties=ties).fit(INFECTIONS).log_likelihood)
    assert [fit.test_frailty().statistic, fit.test_frailty().p_value] == pytest.approx([ratio, norm.sf(ratio**0.5)])
    theta, given = fit.frailty_variance, fit.baseline([100, 300])
    marginal = (1 + theta * given) ** (-1 / theta)
    nobody = {"treated": 0, "age": 0}
    assert list(fit.predict(nobody, "survival")([100, 300])) == pytest.approx(list(marginal))
    assert fit.predict(nobody, "survival", s=100)(300) == pytest.approx(marginal[1] / marginal[0])
    if ties == "breslow":
        as_in_r("frailties", fit.frailties[:5], rtol=1e-4)
        assert fit.residuals().sum() == pytest.approx(0, abs=1e-6)


def test_no_frailty_is_reported_at_the_bound():
    with pytest.warns(cl.ConvergenceWarning, match="bound 0: frailty variance"):
        fit = models.SharedFrailty("X", cluster="k").fit(read(UNTIED.assign(k=UNTIED.time.rank() % 10)))
    assert fit.params["X"] == pytest.approx(models.Cox("X").fit(read(UNTIED)).params["X"], rel=1e-5)
    assert fit.test_frailty().p_value == 1


def full_maximum(log_likelihood, size, atoms):
    """The parameters and their standard errors, from the likelihood in them and in the logarithms of all the atoms."""
    start = np.concatenate([np.zeros(size), np.full(atoms, -2.5)])
    best = minimize(
        lambda x: -log_likelihood(x[:size], np.exp(x[size:])), start, jac="3-point", options={"gtol": 1e-7}
    ).x

    def slopes(at):
        return direct.slopes(lambda x: log_likelihood(x[:size], np.exp(x[size:])), at)

    return best[:size], np.sqrt(np.diag(np.linalg.inv(-direct.slopes(slopes, best)))[:size])


def heights(ends, is_event, atoms):
    return (ends[:, None] >= ends[is_event]) @ atoms


@pytest.mark.parametrize(("errors", "law"), [("logistic", logistic), ("normal", norm)])
def test_a_transformation_model_is_the_maximum_over_all_its_atoms(errors, law):
    time, entry, is_event, x = FEW.time.to_numpy(), FEW.entry.to_numpy(), FEW.event.to_numpy() == 1, FEW.X.to_numpy()

    def log_likelihood(beta, atoms):
        end, start = (np.log((u[:, None] >= time[is_event]) @ atoms + 1e-300) + beta * x for u in (time, entry))
        densities = law.logpdf(end[is_event]) + np.log(atoms / heights(time, is_event, atoms)[is_event])
        return densities.sum() + law.logsf(end[~is_event]).sum() - law.logsf(start).sum()

    fit = models.Transformation("X", errors=errors).fit(read(FEW, entry="entry"))
    expected = np.ravel(full_maximum(log_likelihood, 1, is_event.sum()))
    assert [*fit.params, *fit.std_errors] == pytest.approx(list(expected), rel=1e-3)
    assert fit.predict({"X": 1})(0.8) == pytest.approx(law.sf(np.log(fit.baseline(0.8)) + fit.params["X"]))


def test_so_is_a_frailty_model():
    rows = FEW.assign(time=FEW.time * np.exp(FEW.pair % 3 * 2.5), event=1)
    time, is_event, x, pair = rows.time.to_numpy(), rows.event.to_numpy() == 1, rows.X.to_numpy(), rows.pair

    def log_likelihood(theta, atoms):
        variance, events = np.exp(theta[1]), np.bincount(pair, is_event)
        exposure = np.bincount(pair, heights(time, is_event, atoms) * np.exp(theta[0] * x))
        rising = sum(np.log(1 + variance * k) for n in events for k in range(int(n)))
        return (
            rising
            + (theta[0] * x[is_event] + np.log(atoms)).sum()
            - (1 / variance + events) @ np.log1p(variance * exposure)
        )

    (beta, log_variance), errors = full_maximum(log_likelihood, 2, is_event.sum())
    table = models.SharedFrailty("X", cluster="pair").fit(read(rows)).summary()
    assert list(table.estimate) == pytest.approx([beta, np.exp(log_variance)], rel=1e-3)
    assert list(table.std_error) == pytest.approx(list(errors * [1, np.exp(log_variance)]), rel=1e-3)


def test_extreme_value_errors_are_coxs_model():
    first, second = (x.fit(LATE) for x in (models.Cox("G + Z"), models.Transformation("G + Z", errors="extreme-value")))
    pd.testing.assert_frame_equal(first.predict(NEW).summary(), second.predict(NEW).summary())


def test_aalens_tests_and_loss_of_rank():
    early = read(UNTIED.assign(event=UNTIED.event * (UNTIED.time < 1.2)))
    as_in_r("no effect", models.AalenAdditive("G + Z").fit(early).test_no_effect().summary().statistic)
    rows = {"time": [1, 2, 3, 4, 5], "event": [1, 1, 1, 1, 0], "G": [0, 1, 1, 0, 0]}
    fit = models.AalenAdditive("G").fit(read(rows))
    assert list(fit.rank_lost_at) == [4]
    assert "first is at time 4" in repr(fit)
    assert fit.cumulative["G"](5) == pytest.approx(-1 / 3 + 1 / 2 + 1)
    by_site = models.AalenAdditive("G", strata="site").fit(LATE).cumulative["G"]["west"]
    alone = models.AalenAdditive("G").fit(LATE.split("site")["west"]).cumulative["G"]
    pd.testing.assert_frame_equal(by_site.summary(TIMES), alone.summary(TIMES))


def test_an_effect_that_ends_is_found_and_smoothed():
    rng = np.random.default_rng(1)
    early, steady = rng.integers(2, size=(2, 3000))
    first = rng.exponential(1 / (0.5 + early + 0.5 * steady))
    time = np.where(first < 0.7, first, 0.7 + rng.exponential(1 / (0.5 + 0.5 * steady)))
    fit = models.AalenAdditive("early + steady").fit(
        read({"time": time, "event": time > 0, "early": early, "steady": steady})
    )
    tests = fit.test_constant_effect()
    assert tests["early"].p_value < 0.001
    assert tests["steady"].p_value > 0.05
    slope = fit.cumulative["early"].smoothed(0.3)
    assert (abs(slope([0.35, 1.3]) - [1, 0]) < 3 * slope.std_error([0.35, 1.3])).all()
    assert slope.std_error(0.35) < 0.1


@pytest.mark.parametrize("law", ["weibull", "exponential", "lognormal", "loglogistic"])
def test_accelerated_failure_times_as_in_r(law):
    fit = models.AcceleratedFailureTime("G + Z", distribution=law).fit(read(weight="weight"))
    fit_as_in_r(law, fit, fit.scale, fit.log_likelihood)
    median = fit.predict(NEW).quantile(0.5)
    as_in_r(f"{law} median", median.value, median.std_error)


def test_other_parametric_models():
    fit = models.AcceleratedFailureTime("Z", strata="G", cluster="family").fit(read())
    fit_as_in_r("scales", fit, fit.scale)
    table = models.ParametricHazards("G + Z", baseline="piecewise", breaks=[6]).fit(LATE).summary()
    as_in_r("piecewise", table.estimate, table.std_error)
    hazards, times = models.ParametricHazards("G + Z").fit(LATE), models.AcceleratedFailureTime("G + Z").fit(LATE)
    assert list(hazards.params) == pytest.approx(list(-times.params / times.scale), rel=1e-5)
    for baseline in ("weibull", "gompertz"):
        whole = models.ParametricHazards("1", strata="G", baseline=baseline).fit(LATE)
        apart = (cl.fit(getattr(cl.zoo, baseline)(), x).log_likelihood for x in LATE.split("G").values())
        assert whole.log_likelihood == pytest.approx(sum(apart))


def test_buckley_james_without_censoring_is_least_squares_and_a_cycle_is_reported():
    fit = models.BuckleyJames("X").fit(read(UNTIED.assign(event=1)))
    assert list(fit.params) == pytest.approx(list(np.polyfit(UNTIED.X, np.log(UNTIED.time), 1)[::-1]))
    assert len(fit.cycle) == 1
    with pytest.warns(cl.ConvergenceWarning, match="cycles among"):
        fits = [models.BuckleyJames("X + Z").fit(read(UNTIED[k : k + 20])) for k in range(0, 140, 20)]
    cycling = next(x for x in fits if not x.converged)
    assert len(cycling.cycle) > 1
    assert list(cycling.cycle.mean()) == pytest.approx(list(cycling.params))


def test_a_buckley_james_curve_has_limits_before_its_first_step():
    curve = models.BuckleyJames("X").fit(read(UNTIED)).predict({"X": 1})
    table = curve.summary(np.geomspace(1e-4, 1, 200))
    assert (table.estimate == 1).any()
    assert list(table.std_error == 0) == list(table.estimate == 1)
    assert (table.lower <= table.upper).all()


def test_beran_is_a_weighted_kaplan_meier():
    weights = np.maximum(1 - ((TIED.Z - 0.2) / 0.8) ** 2, 0)
    curve = models.Beran("Z", bandwidth=0.8).fit(LATE).survival(at=0.2)
    plain = models.KaplanMeier().fit(read(TIED.assign(w=weights), entry="entry", weight="w"))
    assert list(curve(TIMES)) == pytest.approx(list(plain(TIMES)))
    variance = ((plain.influence(TIMES) * weights.to_numpy()[:, None]) ** 2).sum(axis=0)
    assert list(curve.std_error(TIMES) ** 2) == pytest.approx(list(variance))
    nearest = UNTIED.loc[abs(UNTIED.X - 0.123).nsmallest(30, keep="all").index]
    found = models.Beran("X", neighbours=30).fit(read(UNTIED)).cumulative_hazard(0.123)
    assert found(1) == pytest.approx(models.NelsonAalen().fit(read(nearest))(1))
    with pytest.raises(cl.DataError, match="within the bandwidth of 9"):
        models.Beran("Z").fit(LATE).survival(9)


def test_smoothed_cox_from_its_definition():
    time, is_event, x, z = (UNTIED[name].to_numpy() for name in ("time", "event", "Z", "X"))

    def risks(beta, place, when):
        return (np.maximum(1 - ((x - place[:, None]) / 0.3) ** 2, 0) * (time >= when[:, None])) @ np.exp(beta * z)

    beta = direct.maximum(lambda b: is_event @ (b * z - np.log(risks(b, x, time))), [0])[0]
    model = models.SmoothedCox("X", "Z", bandwidth=0.3)
    fit = model.fit(read(UNTIED))
    assert fit.params["X"] == pytest.approx(beta, rel=1e-6)
    near = np.maximum(1 - ((x - 0.4) / 0.3) ** 2, 0) * is_event * (time <= 1)
    assert fit.baseline_at(0.4)(1) == pytest.approx(near @ (1 / (risks(beta, 0 * x + 0.4, time) + 1e-300)), rel=1e-6)
    subject = {"X": 1, "Z": 0.4}
    moved = by_reweighting(
        lambda rows: model.fit(read(rows, weight="w")).predict(subject)(1), UNTIED, [1, 2, 3], step=1e-3
    )
    assert list(fit.predict(subject).influence(1)[1:4]) == pytest.approx(list(moved[:, 0]), rel=1e-4)


def test_a_landmark_freezes_what_is_known():
    heart = cl.datasets.heart()
    rows = heart.to_frame()
    then, last = rows.query("entry <= 30 < time").set_index("id"), rows.groupby("id").last()
    ends = last.loc[then.index]
    direct_rows = then.assign(time=np.minimum(ends.time - 30, 365), event=ends.event * (ends.time <= 395))
    fit = models.Landmark(30, models.Cox("transplant + age"), horizon=365).fit(heart)
    pd.testing.assert_frame_equal(fit.summary(), models.Cox("transplant + age").fit(read(direct_rows)).summary())
    early = models.Landmark(30, summaries={"early": cl.Covariate("transplant", varying=True)(10)})
    assert early.fit(heart, by="early")[1].at_risk(0.5) == len(
        set(rows.query("entry < 10 and transplant == 1").id) & set(then.index)
    )
    counted = models.Landmark(200, summaries={"before": cl.CountingProcess("N")}).history(INFECTIONS).to_frame()
    expected = INFECTIONS.to_frame().query("time <= 200").groupby("id").event.sum()
    assert (
        counted.groupby("id").before.first().to_dict() == expected.reindex(counted.id.unique(), fill_value=0).to_dict()
    )


def test_a_landmark_refuses_the_future():
    N, Z = cl.CountingProcess("N"), cl.Covariate("Z")
    for value in (N(3), N(2) - N(2.5), Z(3), N(cl.t + 1), N.left(3), N(sp.oo)):
        with pytest.raises(ValueError, match="not known at the landmark"):
            models.Landmark(2, summaries={"x": value})
    assert cl.Filtration(N).knows(N(2) - N(1), at=2)
    assert not cl.Filtration(N).knows(Z, at=2)
    rows = {"time": [3, 4, 5, 6, 1], "event": [1, 1, 1, 0, 1], "responder": [1, 1, 0, 0, 0], "when": [1, 3, 5, 6, None]}
    for model, options in ((models.KaplanMeier(), {"by": "responder"}), (models.Cox("responder"), {})):
        with pytest.raises(cl.DataError, match="'responder' is not known at the landmark 2 in rows 1, 2, 3"):
            models.Landmark(2, model, known_at={"responder": "when"}).fit(read(rows), **options)
    landmark = models.Landmark(2, summaries={"responded": "when"})
    assert list(landmark.history(read(rows)).to_frame().responded) == [1, 0, 0, 0]
    for column in ("when", "event"):
        with pytest.raises(cl.DataError, match="after the landmark"):
            landmark.fit(read(rows), by=column)


def test_a_semi_markov_model_without_covariates_has_the_nonparametric_kernel():
    paths = cl.EventHistory.from_transitions(PATHS)
    for first in ("from entry", "from zero"):
        fit = models.SemiMarkovCox("1", first_sojourn=first, ties="breslow").fit(paths)
        kernel = cl.MarkovRenewalKernel.from_history(paths, first_sojourn=first)
        expected = cl.lower(kernel.transition())()(6)
        assert cl.lower(fit.kernel().transition())()(6) == pytest.approx(expected, abs=1e-6)
        assert fit.predict(initial=kernel.states[0])[kernel.states[1]](6) == pytest.approx(expected[0, 1], abs=1e-6)


def test_a_modulated_renewal_hazard_is_events_over_exposure():
    rows = UNTIED.assign(id=range(150), start=0, source="a", target=np.where(UNTIED.event, "b", "a"))
    fit = models.ModulatedRenewal("X").fit(cl.EventHistory.from_transitions(rows, stop="time"))
    risk, ages = np.exp(fit.params.iloc[0] * rows.X.to_numpy()), (np.arange(8000) + 0.5) / 10_000

    def kernel(u):
        return np.maximum(1 - ((u - 0.3) / 0.5) ** 2, 0)

    exposure = kernel(ages) @ (ages[:, None] <= rows.time.to_numpy()) @ risk / 10_000
    assert fit.hazard(("a", "b"), 0.5)(0.3) == pytest.approx(kernel(rows.time) @ rows.event / exposure, rel=1e-4)


def test_the_semi_markov_transformation_model_is_the_maximum_of_its_mixture():
    rows = UNTIED[:40].assign(id=range(40), start=0, source="a", target=lambda x: np.array(["a", "b", "c"])[x.cause])
    rows = rows[(rows.event == 1) | (rows.time < 0.8)]
    time, cause, x = rows.time.to_numpy(), rows.cause.to_numpy(), rows.X.to_numpy()

    def log_likelihood(theta, atoms):
        chances, whole, stay = logistic.cdf(np.outer([-1, 1], theta[2] + 0 * x)), 0, 0
        for j, own in enumerate(np.split(atoms, [(cause == 1).sum()])):
            risk, mine = np.exp(theta[j] * x), cause == j + 1
            survival = 1 / (1 + heights(time, mine, own) * risk)
            whole, stay = (
                whole + np.log((chances[j] * survival**2 * risk)[mine] * own).sum(),
                stay + chances[j] * survival,
            )
        return whole + np.log(stay[cause == 0]).sum()

    model = models.SemiMarkovTransformation("X", errors="logistic", next_state="1", robust=False)
    fit = model.fit(cl.EventHistory.from_transitions(rows, cl.StateGraph([("a", "b"), ("a", "c")]), stop="time"))
    expected = np.ravel(full_maximum(log_likelihood, 3, (cause > 0).sum()))
    assert [*fit.params, *fit.std_errors] == pytest.approx(list(expected), rel=2e-3)
    odds = fit.cumulative["a", "c"](0.5) * np.exp(fit.params.iloc[1])
    moved = logistic.cdf(fit.params.iloc[2]) * odds / (1 + odds)
    assert cl.lower(fit.kernel({"X": 1}).Q)()(0.5)[0, 2] == pytest.approx(moved)
    assert fit.predict({"X": 1})["c"](0.5) == pytest.approx(moved)


def test_awkward_data_for_a_parametric_baseline():
    model = models.ParametricHazards("Z", baseline="piecewise", breaks=[6])
    assert model.fit(read(TIED.assign(Z=TIED.Z + 5000))).params["Z"] == pytest.approx(
        model.fit(read()).params["Z"], rel=1e-4
    )
    shaped = [models.ParametricHazards("Z"), models.ParametricHazards("Z", baseline="gompertz")]
    for model in (*shaped, models.AcceleratedFailureTime("Z", distribution="lognormal")):
        with pytest.raises(cl.DataError, match="Every event is at the last time, 5"):
            model.fit(read(TIED.assign(time=5)))


def test_buckley_james_shows_the_equation_that_it_solves():
    """The remainder of the derivation, lowered by itself, against completed residuals from a direct Kaplan–Meier."""
    from cadlag.models.regression.completion import ERROR, Residuals, formulas

    r, seen, z = np.array([1.0, 2, 2, 3, 4, 5]), np.array([1, 0, 1, 0, 1, 1]), np.array([2.0, -1, 0, 3, 1, 5])
    # The masses are 1/6 at 1, 1/6 at 2, and 1/3 at each of 4 and 5. So μ = 7/2, and m is 9/2 at both censored times.
    completed = np.array([1, 4.5, 2, 4.5, 4, 5])
    found = Residuals(r, seen > 0, None, ERROR)
    assert list(found.completed) == pytest.approx(list(completed))
    life = {1: 4 - 1, 2: 4.5 - 2, 4: 5 - 4, 5: 0}
    history = cl.EventHistory.from_frame({"time": r, "event": seen, "Z": z})
    rest = cl.lower(formulas().remainder)(history, {"e": np.vectorize(lambda s: life.get(s, 0.0), otypes=[float])})
    assert 3.5 * z.sum() + rest(5) == pytest.approx(z @ completed)
    # With a column of ones the equation is 6 μ, whose influence is its slope in a subject's weight.
    means = [np.average(Residuals(r, seen > 0, w, ERROR).completed, weights=w) for w in 1 + 1e-7 * np.eye(6)]
    assert list(found.influence(np.ones((6, 1)))[:, 0]) == pytest.approx([6e7 * (x - 3.5) for x in means], abs=1e-4)
