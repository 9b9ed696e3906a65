import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from cohorts import NEW, PATHS, TIED, TIMES, UNTIED, as_in_r, by_reweighting, curve_as_in_r, fit_as_in_r, read
from references import FOLDER

import cadlag as cl
from cadlag import models, t
from cadlag.models import Cox

LATE, INFECTIONS = read(entry="entry"), cl.datasets.infections()


def test_factors_interactions_predictions_and_residuals_as_in_r():
    fit = Cox("site + G * Z").fit(LATE)
    assert list(fit.params.index) == ["site[T.south]", "site[T.west]", "G", "Z", "G:Z"]
    fit_as_in_r("factors", fit)
    curve_as_in_r("survival", fit.predict(NEW))
    as_in_r("deviance", fit.residuals("deviance"))
    as_in_r("score", fit.residuals("score").T)
    as_in_r("schoenfeld", fit.residuals("schoenfeld").groupby("time").sum().T)
    assert list(fit.residuals("scaled schoenfeld").mean()) == pytest.approx(list(fit.params))
    assert list(fit.residuals("cox-snell") + fit.residuals()) == pytest.approx(list(TIED.event))
    assert list(fit.ratios()["hazard ratio"]) == pytest.approx(list(np.exp(fit.params)))
    assert fit.test("site").df == 2
    for transform in ("km", "rank", "identity", "log"):
        as_in_r(transform, fit.test_proportional_hazards(transform).summary().statistic)


def test_strata_and_clusters_as_in_r():
    fit_as_in_r("strata", Cox("G + Z", strata="site", cluster="family").fit(LATE))
    fit = Cox("G + Z", strata="site").fit(LATE)
    curve_as_in_r("stratum", fit.predict(NEW), TIMES[:3])
    assert list(fit.baseline) == list(fit.predict()) == ["north", "south", "west"]
    assert fit.baseline["west"](TIMES) == pytest.approx(-np.log(fit.predict({"G": 0, "Z": 0})["west"](TIMES)))


def test_exact_ties_and_splines_as_in_r():
    fit = Cox("G + Z", ties="exact").fit(read())
    fit_as_in_r("exact", fit)
    as_in_r("exact likelihood", fit.log_likelihood)
    spline = Cox("bs(X, df=5)").fit(read(UNTIED))
    as_in_r("spline", spline.log_likelihood)
    assert spline.predict(UNTIED.iloc[7], "cumulative hazard")(UNTIED.time[7]) == pytest.approx(
        spline.residuals("cox-snell")[7]
    )


def test_effects_and_covariates_that_change_as_in_r():
    fit = Cox("G + Z", time_varying={"Z": sp.log(t)}).fit(read())
    fit_as_in_r("log time", fit)
    weights = np.array([0, 1, np.log(7)])
    effect = fit.effect("Z")
    assert [effect(7), effect.std_error(7) ** 2] == pytest.approx(
        [weights @ fit.params, weights @ fit.covariance @ weights]
    )
    steps = Cox("G + Z", time_varying={"G": [6]}).fit(LATE)
    fit_as_in_r("steps", steps)
    assert list(steps.effect("G")([6, 6.1])) == pytest.approx(list(steps.params[["G, t ≤ 6", "G, t > 6"]]))
    path = {"from": [0, 4], "G": [0, 1], "Z": [1, -1]}
    as_in_r("changing", Cox("G + Z").fit(LATE).predict(path, since="from")(TIMES))
    plain, columns, own, slopes = Cox("G + Z", ties="breslow").fit(LATE), TIED[["G", "Z"]].to_numpy(), 0, 0
    for time in TIED.query("event == 1 and time <= 8.5").time:
        covariates = np.array([0, 1] if time <= 4 else [1, -1])
        risks = np.exp((columns - covariates) @ plain.params) * TIED.eval("entry < @time <= time").to_numpy()
        own, slopes = own + risks.sum() ** -2, slopes + risks @ (covariates - columns) / risks.sum() ** 2
    variance = plain.predict(path, "cumulative hazard", since="from").std_error(8.5) ** 2
    assert variance == pytest.approx(own + slopes @ plain.covariance @ slopes)


def test_recurrent_events_as_in_r():
    fit_as_in_r("andersen-gill", models.AndersenGill("treated + age").fit(INFECTIONS))
    PWP = models.PrenticeWilliamsPeterson
    fit_as_in_r("total", PWP("treated + age").fit(INFECTIONS))
    fit_as_in_r("gap", gap := PWP("treated + age", clock="gap", events=3).fit(INFECTIONS))
    assert gap.predict({"treated": 0, "age": 0}, earlier_events=5)(100) == pytest.approx(gap.baseline[3](100))
    fit_as_in_r("by event", PWP("treated + age", events=2, shared="age").fit(INFECTIONS))
    fit_as_in_r("marginal", marginal := models.WeiLinWeissfeld("treated", events=2).fit(INFECTIONS))
    assert marginal.predict({"treated": 0})[2](300) == pytest.approx(np.exp(-marginal.cumulative[2](300)))
    assert "stay at risk" in repr(Cox("treated").fit(INFECTIONS))


def test_causes_and_transitions_as_in_r():
    fit = models.CauseSpecificCox("G + X").fit(read(UNTIED, event="cause"))
    fit_as_in_r("causes", fit)
    as_in_r("incidences", [curve([0.3, 1]) for curve in fit.predict({"G": 1, "X": 0.3}).values()])
    paths = cl.EventHistory.from_transitions(PATHS)
    for case, model in {
        "transition": models.MultistateCox("Z"),
        "sojourn": models.SemiMarkovCox("Z", first_sojourn="from zero"),
    }.items():
        as_in_r(case, model.fit(paths).summary().loc["Z (ill → well)", ["estimate", "std_error"]])


def test_states_without_covariates_are_those_of_aalen_and_johansen():
    paths = cl.EventHistory.from_transitions(PATHS)
    found = models.MultistateCox("1", ties="breslow").fit(paths).predict(s=2, initial="well")
    etm = pd.read_csv(FOLDER / "etm.csv", index_col=0).estimate
    assert [found[state](9) for state in ("well", "ill", "dead")] == pytest.approx(list(etm[:3]))


def test_fine_and_gray_as_in_cmprsk():
    fit = models.FineGray("G + Z", cause=1).fit(read(event="cause"))
    fit_as_in_r("fine-gray", fit)
    as_in_r("subdistribution", fit.predict(NEW)(TIMES))
    untied = read(UNTIED, event="cause")
    fit_as_in_r("censoring groups", models.FineGray("G + X", cause=1, censoring_by="G").fit(untied), rtol=5e-4)
    fit_as_in_r("fine-gray in time", models.FineGray("X", cause=1, time_varying={"X": t}).fit(untied))
    as_in_r("geskus", models.FineGray("G + X", cause=1).fit(read(UNTIED, event="cause", entry="entry")).params)


def test_fine_and_gray_with_late_entry_puts_events_before_the_entries_and_censorings_at_their_time():
    whole = UNTIED.assign(time=np.ceil(UNTIED.time * 5), entry=np.floor(UNTIED.entry * 5))
    history = read(whole, event="cause", entry="entry")
    as_in_r("geskus with ties", models.FineGray("G + X", cause=1).fit(history).params)
    times = np.unique(whole.time)[:8]
    atoms = np.diff(models.FineGray("1", cause=1).fit(history).baseline(times), prepend=0)
    assert 1 - np.cumprod(1 - atoms) == pytest.approx(models.AalenJohansen().fit(history).incidence(1)(times))


def _one(model, kind=None, **roles):
    def fitted(frame):
        fit = model.fit(read(frame, weight="w", **roles))
        return fit, fit.predict({"G": 1, "X": 0.3, "Z": 0.4}, kind)

    return fitted


@pytest.mark.parametrize(
    ("fitted", "tolerance"),
    [
        (_one(Cox("G + X", robust=True, ties="breslow"), entry="entry"), 1e-5),
        (_one(models.CoxAalen("G", "X", robust=True)), 1e-5),
        (_one(models.FineGray("G + X", cause=1), event="cause", entry="entry"), 0.02),
        (_one(models.Transformation("G + X", robust=True, ties="breslow"), entry="entry"), 1e-4),
        (_one(models.AcceleratedFailureTime("G + X", robust=True, distribution="lognormal"), entry="entry"), 1e-4),
    ],
)
def test_a_prediction_moves_with_a_subjects_weight_by_its_influence(fitted, tolerance):
    subjects, times = [0, 2, 5, 17, 40], [0.4, 1]
    expected = by_reweighting(lambda frame: fitted(frame)[1](times), UNTIED, subjects, step=1e-3)
    found = fitted(UNTIED.assign(w=1))[1].influence(times)[subjects]
    assert abs(found - expected).max() < tolerance * abs(expected).max()


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        (models.MultistateCox("Z", robust=True, ties="breslow"), 1e-5),
        (models.SemiMarkovCox("Z", first_sojourn="from zero", ties="breslow"), 1e-4),
    ],
)
def test_so_do_the_chances_of_states(model, tolerance):
    def ill(frame):
        return model.fit(cl.EventHistory.from_transitions(frame, weight="w")).predict({"Z": 0.3}, initial="well")["ill"]

    expected = by_reweighting(lambda frame: ill(frame)([3, 7]), PATHS, [1, 4, 9], "id", step=1e-3)
    found = ill(PATHS.assign(w=1)).influence([3, 7])[[0, 3, 8]]
    assert abs(found - expected).max() < tolerance * abs(expected).max()


EVERY_MODEL = [
    Cox("G + Z", strata="site", robust=True),
    Cox("G + Z", ties="exact"),
    models.AalenAdditive("G + Z"),
    models.CoxAalen("G", "Z"),
    models.Transformation("G + Z"),
    models.ParametricHazards("G + Z", baseline="gompertz"),
    models.BuckleyJames("G + Z"),
    models.SmoothedCox("G", "Z", bandwidth=1),
    models.FineGray("G + Z", cause=1),
]


@pytest.mark.filterwarnings("ignore:The iteration")
@pytest.mark.parametrize("model", EVERY_MODEL, ids=repr)
def test_weights_are_frequencies_and_a_fit_pickles(model):
    event = "cause" if isinstance(model, models.FineGray) else "event"
    weighted = pickle.loads(pickle.dumps(model.fit(read(event=event, weight="weight"))))
    repeated = model.fit(read(TIED.loc[TIED.index.repeat(TIED.weight)], event=event))
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-5, check_dtype=False)
    pd.testing.assert_frame_equal(
        *(x.predict(NEW).summary(TIMES) for x in (weighted, repeated)), rtol=1e-5, check_dtype=False
    )
    assert weighted.plot().figure.axes
    assert model.derivation._repr_latex_()
    assert model.expression._repr_latex_()
    assert isinstance(model.law, cl.Law)


@pytest.mark.filterwarnings("ignore:The iteration")
@pytest.mark.parametrize("model", [x for x in EVERY_MODEL if not isinstance(x, models.SmoothedCox)], ids=repr)
def test_units_and_origins_change_nothing(model):
    moved = TIED.assign(Z=TIED.Z * 1e6 + 3e10, time=TIED.time * 1e4)
    plain, far = model.fit(read()).predict(NEW), model.fit(read(moved)).predict(NEW | {"Z": 0.5e6 + 3e10})
    later = np.multiply(TIMES, 1e4)
    assert [*far(later), *far.std_error(later)] == pytest.approx([*plain(TIMES), *plain.std_error(TIMES)], rel=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        Cox,
        models.Transformation,
        models.AcceleratedFailureTime,
        lambda x: models.FineGray(x, cause=1),
        models.BuckleyJames,
    ],
)
def test_an_infinite_coefficient_is_named(model):
    with pytest.warns(cl.ConvergenceWarning, match="Infinite estimate: spared"):
        fit = model("Z + spared").fit(read(TIED.assign(spared=(TIED.event == 0) & (TIED.G == 1))))
    assert np.isnan(fit.std_errors["spared"])
    assert fit.std_errors["Z"] > 0
    assert not fit.converged


def test_a_named_model_runs_its_own_law():
    fit = Cox("site + Z").fit(LATE)
    assert list(cl.fit(fit.law, fit.history).params) == pytest.approx(list(fit.params))
    assert list(cl.fit(Cox("G * Z").law, LATE).params) == pytest.approx(list(Cox("G * Z").fit(LATE).params))


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: Cox("time ~ Z"), ValueError, "left side"),
        (lambda: Cox("Z + strata(G)"), ValueError, "strata="),
        (lambda: Cox("Z +* ("), ValueError, "cannot be read"),
        (lambda: Cox(["Z"]), TypeError, "text such as"),
        (lambda: Cox("Z", ties="none"), ValueError, "efron"),
        (lambda: Cox("Z", time_varying={"z2": t}), ValueError, "not a term"),
        (lambda: Cox("Z", time_varying={"Z": [3, 1]}), ValueError, "rise"),
        (lambda: Cox("factor(G)"), ValueError, r"C\(name"),
        (lambda: Cox("Z", time_varying={"Z": [99]}).fit(LATE), cl.DataError, "no event at t > 99"),
        (lambda: Cox("I(Z - Z.mean())").fit(LATE).predict({"Z": 1}), cl.DataError, "other rows"),
        (lambda: Cox("I(Z > np.median(Z))").fit(LATE).predict({"Z": 1}), cl.DataError, "other rows"),
        (lambda: Cox("Z").fit(LATE).predict(s=99), ValueError, "Follow-up ends"),
        (lambda: models.ModulatedRenewal("age").fit(INFECTIONS), cl.DataError, "PrenticeWilliamsPeterson"),
        (lambda: Cox("Z").fit(TIED), TypeError, "from_frame"),
        (lambda: Cox("Zz").fit(LATE), cl.DataError, "no column 'Zz'"),
        (lambda: Cox("Z + time").fit(LATE), cl.DataError, "no covariate"),
        (lambda: Cox("np.log(Z)").fit(LATE), cl.DataError, "undefined in rows 0"),
        (lambda: Cox("Z + G + I(2 * Z - 1)").fit(LATE), cl.DataError, r"'I\(2 \* Z - 1\)' is collinear with 'Z'\."),
        (lambda: Cox("Z + k").fit(read(TIED.assign(k=0.1))), cl.DataError, "'k' is constant"),
        (lambda: Cox("Z + k").fit(read(TIED.assign(k="a"))), cl.DataError, "'k' is constant"),
        (lambda: Cox("Z + G", strata="G").fit(LATE), cl.DataError, "effect of G cannot"),
        (lambda: models.Transformation("Z + G", strata="G").fit(LATE), cl.DataError, "effect of G cannot"),
        (lambda: Cox("k").fit(read(TIED.assign(k=TIED.Z.astype(str)))), cl.DataError, "numbers as text"),
        (lambda: Cox("Z").fit(read(TIED.assign(event=0))), cl.DataError, "no event"),
        (lambda: Cox("Z").fit(read(event="cause")), cl.DataError, "several causes"),
        (lambda: Cox("site").fit(LATE).predict({"site": "sout"}), cl.DataError, "Did you mean 'south'"),
        (lambda: Cox("C(G)").fit(LATE).predict({"G": 2}), cl.DataError, "level that the data lacked"),
        (lambda: Cox("G + Z").fit(LATE).predict({"G": 1}), cl.DataError, "no column 'Z'"),
        (lambda: Cox("Z", strata="site").fit(LATE).predict({"Z": 0, "site": "east"}), cl.DataError, "no stratum"),
        (lambda: models.PrenticeWilliamsPeterson("Z").fit(LATE), cl.DataError, "id="),
        (lambda: models.FineGray("treated", cause=1).fit(INFECTIONS), cl.DataError, "followed after"),
        (lambda: models.BuckleyJames("Z").fit(LATE), cl.DataError, "enters late"),
        (lambda: models.CauseSpecificCox({1: "Z"}).fit(read(event="cause")), cl.DataError, "needs one"),
    ],
)
def test_bad_calls_name_the_cure(run, error, words):
    with pytest.raises(error, match=words):
        run()


def test_a_term_is_tested_however_it_is_spelt_and_on_all_causes():
    assert Cox("bs(Z,df=4)").fit(LATE).test("bs(Z,df=4)").df == 4
    assert models.CauseSpecificCox("site + Z").fit(read(event="cause")).test("site").df == 4
    scaled, plain = (Cox(x).fit(LATE).predict({"Z": 1})(5) for x in ("scale(Z)", "Z"))
    assert scaled == pytest.approx(plain)


def test_a_risk_set_that_empties_early_does_not_end_the_test_of_proportional_hazards():
    rows = pd.DataFrame({"entry": [0, *[2] * 6], "time": [1, 3, 4, 5, 6, 7, 8], "event": 1, "x": [0, 1, 0, 0, 1, 1, 0]})
    found, expected = (Cox("x").fit(read(x, entry="entry")).test_proportional_hazards() for x in (rows, rows[1:]))
    assert found.statistic == pytest.approx(expected.statistic)


def test_a_bootstrap_keeps_baselines_apart_and_fails_a_sample_that_lost_a_level():
    model = models.CauseSpecificCox("Z", strata="G")
    table = cl.bootstrap(read(event="cause"), model, 3, times=[5], progress=False).summary()
    assert sum("cumulative baseline" in str(name) for name in table.index) == 4
    rare = read(TIED.assign(g=["a"] * 2 + ["b", "c"] * 39, event=1))
    with warnings.catch_warnings(action="ignore"):
        failed = cl.bootstrap(rare, Cox("g"), 30, progress=False).summary().failed
    assert failed.min() == failed.max() > 0


@pytest.mark.filterwarnings("ignore:The iteration")
@pytest.mark.parametrize("model", [Cox, models.AalenAdditive, models.BuckleyJames])
def test_a_predicted_median_is_where_the_curve_first_passes_a_half(model):
    curve = model("X").fit(read(UNTIED)).predict({"X": 0.2})
    median = curve.quantile(0.5)
    assert curve(np.linspace(0, median.value * (1 - 1e-9), 500)).min() > 0.5 >= curve(median.value)
    assert median.lower < median.value < median.upper


@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize("term", ["np.minimum(K, K.quantile(0.8))", "np.maximum(K, K.median())", "I(K / K.std())"])
def test_a_term_that_reads_other_rows_is_refused_in_any_order(term, ascending):
    rows = UNTIED.assign(K=UNTIED.X.mul(2).round()).sort_values("K", ascending=ascending)
    with pytest.raises(cl.DataError, match="other rows"):
        Cox(term).fit(read(rows)).predict({"K": 1})


def test_a_term_that_fills_in_a_mean_is_refused_though_no_extreme_row_is_filled():
    rows = UNTIED.assign(gap=UNTIED.X.between(-0.2, 0.2))
    with pytest.raises(cl.DataError, match="other rows"):
        Cox("I(X.mask(gap > 0, X.mean()))").fit(read(rows)).predict({"X": 0, "gap": 1})


@pytest.mark.parametrize(
    ("term", "same"), [("abs(X)", "np.abs(X)"), ("I(X.astype(int))", "np.trunc(X)"), ("I(~(X > 0))", "I(X <= 0)")]
)
def test_pythons_own_functions_and_negation_in_a_term(term, same):
    first, second = (Cox(x).fit(read(UNTIED)).predict({"X": 1.5})(1) for x in (term, same))
    assert first == pytest.approx(second)


def test_a_row_of_no_weight_makes_no_entry_late():
    rows = TIED.assign(entry=50, time=TIED.time + 50, w=1)
    more = pd.concat([rows, rows[:1].assign(entry=0, w=0)])
    fits = [models.FineGray("Z", cause=1).fit(read(x, event="cause", entry="entry", weight="w")) for x in (rows, more)]
    assert fits[0].params["Z"] == pytest.approx(fits[1].params["Z"], rel=1e-9)


def test_a_relative_risk_too_large_for_its_variance_is_reported():
    rows = {"x": [0, 0, 20, 0, 0, 19.7], "time": [1] * 6, "event": [0, 0, 1, 0, 0, 0]}
    with pytest.warns(cl.ConvergenceWarning, match="Out of range: x"):
        assert not Cox("x").fit(cl.EventHistory.from_frame(rows)).converged


@pytest.mark.parametrize("scale", [1, 1e-8, 3])
def test_a_score_process_that_moves_at_one_time_shows_nothing(scale):
    rows = pd.DataFrame({"x": scale * np.array([-0.3, 0.1, 0.5, 0, 0]), "time": 1, "event": [0, 1, 0, 1, 1]})
    with pytest.raises(cl.DataError, match="all at one time"):
        Cox("x").fit(cl.EventHistory.from_frame(rows)).test_score_process()
    assert Cox("x").fit(cl.EventHistory.from_frame(rows.assign(time=[1, 1, 1, 2, 3]))).test_score_process().p_value == 1
