"""Cross-fitting: what a learner may see, the out-of-fold checks, losses, conformal limits and contrasts."""

import itertools

import attrs
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import cadlag as cl
from cadlag import models, t

N, X = cl.CountingProcess("N"), cl.Covariate("X")
mu, a, b = sp.symbols("mu a b", positive=True)


def cohort(size, seed=0, *, censoring=0.4):
    """The hazard is exp(X − A/2). X moves the treatment A, and the censoring."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"X": rng.uniform(-1.5, 1.5, size), "Z": rng.normal(size=size), "fold": np.arange(size) % 3})
    rows["A"] = 1 * (rng.random(size) < expit(rows.X))
    hidden, end = rng.exponential(np.exp(rows.A / 2 - rows.X)), rng.exponential(2.5 * np.exp(-censoring * rows.X))
    return rows.assign(time=np.minimum(hidden, end), event=hidden <= end), hidden


TABLE = cohort(400)[0]
HISTORY = cl.EventHistory.from_frame(TABLE)


def crossed(learner, history=HISTORY, folds="fold", **options):
    return cl.cross_fit(learner, history, folds, progress=False, **{"until": 1.5} | options)


class Truth:
    def cumulative_hazard(self, past, times):
        return np.outer(np.exp(past.covariates.X - past.covariates.A / 2), times)


@attrs.define
class Spy:
    seen: list = attrs.Factory(list)

    def fit(self, history):
        self.seen.append(history)
        return self

    def cumulative_hazard(self, past, times):
        self.seen.append((past, times))
        return np.outer(1 + past.events, times) / 500


def test_folds_keep_subjects_and_clusters_whole():
    table = cl.datasets.infections().to_frame().assign(centre=lambda x: x.id % 9)
    history = cl.EventHistory.from_frame(table, entry="entry", id="id")
    found = crossed(spy := Spy(), history, 4, cluster="centre", until=300)
    assert (found.folds.groupby(found.folds.index % 9).nunique() == 1).all()
    trainings = [set(x.to_frame().id) for x in spy.seen if isinstance(x, cl.EventHistory)]
    assert trainings == [set(found.folds.index[found.folds != k]) for k in range(4)]
    with pytest.raises(cl.DataError, match="'id' changes within a subject or a cluster"):
        crossed(spy, history, "id", cluster="centre")


def test_nothing_that_a_learner_is_shown_changes_with_the_future():
    """The first fold's subjects are given other futures, from the start of their second rows on."""
    table = cl.datasets.heart().to_frame().assign(fold=lambda x: x.id % 2)
    is_later = (table.fold == 0) & (table.entry > 0)
    other = table.assign(time=table.time + 50 * is_later, event=table.event ^ is_later)

    def shown(rows):
        history = cl.EventHistory.from_frame(rows.assign(copy=rows.time), entry="entry", id="id")
        crossed(spy := Spy(), history, until=900)
        return [
            (past.history.to_frame(), past.history._time, past.history._code, times) for past, times in spy.seen[1:3]
        ]

    for first, second in zip(shown(table), shown(other), strict=True):
        assert set(first[0]) == {"transplant", "surgery", "age", "fold"}
        for x, y in zip(first, second, strict=True):
            np.testing.assert_array_equal(x, y)


def test_a_weight_must_be_predictable():
    found = crossed(Truth())
    with pytest.raises(ValueError, match="not predictable"):
        found.score(N)
    with pytest.raises(cl.DataError, match="'time' is an outcome"):
        found.score(cl.Covariate("time"))
    assert found.filtration.is_predictable(found.law[N] + found.risk * N.left)
    assert not found.filtration.is_adapted(cl.Covariate("time"))


def test_scores_by_hand():
    """Each fold has the rate of the others: their events over their time at risk."""
    found = crossed(cl.Law({N: cl.AtRisk(N) * mu}))
    rate = TABLE.fold.map({k: (x := TABLE[TABLE.fold != k]).event.sum() / x.time.sum() for k in range(3)})
    end, event = TABLE.time.clip(upper=1.5), TABLE.event & (TABLE.time <= 1.5)
    np.testing.assert_allclose(found.residuals(), event - rate * end, atol=1e-7)
    gaps, variations = TABLE.X * (event * end - rate * end**2 / 2), TABLE.X**2 * rate * end**3 / 3
    score = found.score(X * t)
    np.testing.assert_allclose(
        score.parts.z, gaps.groupby(TABLE.fold).sum() / variations.groupby(TABLE.fold).sum() ** 0.5, 1e-6
    )
    assert score.p_value == pytest.approx(2 * stats.norm.sf(abs(gaps.sum()) / variations.sum() ** 0.5), rel=1e-4)
    assert found.residual_process(X * t)(1.5) == pytest.approx(gaps.sum())
    clustered = crossed(
        cl.Law({N: cl.AtRisk(N) * mu}), cl.EventHistory.from_frame(TABLE.assign(c=TABLE.index % 30)), cluster="c"
    )
    test, sums = clustered.score(X * t), gaps.groupby(TABLE.index % 30).sum()
    assert (test.statistic, test.p_value) == pytest.approx(tuple(stats.ttest_1samp(sums, 0)), rel=1e-4)


def test_calibration_by_hand():
    found, rate = crossed(Truth()), np.exp(TABLE.X - TABLE.A / 2)
    end, event = TABLE.time.clip(upper=1.5), TABLE.event & (TABLE.time <= 1.5)
    is_high = rate >= rate.groupby(TABLE.fold).transform("median")
    table = pd.DataFrame({"observed": 1.0 * event, "expected": rate * end}).groupby(is_high).sum()
    test = found.calibration("risk", 2)
    np.testing.assert_allclose(test.parts[["observed", "expected"]], table)
    assert (test.statistic, test.df) == (
        pytest.approx(((table.observed - table.expected) ** 2 / table.expected).sum()),
        2,
    )
    parts = found.calibration("time", 3).parts
    np.testing.assert_allclose(parts[["observed", "expected"]].sum(), table.sum())
    assert parts.expected.max() < 1.2 * parts.expected.min()


MODELS = [
    models.Cox("X + C(A)", strata="fold2"),
    models.ParametricHazards("X + A"),
    models.CoxAalen("1", "X"),
    models.Transformation("X"),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_models_hazard_is_its_own_prediction(model):
    table = TABLE[:90].assign(fold2=lambda x: np.where(x.Z > 0, "u", "v"))
    part = crossed(model, cl.EventHistory.from_frame(table))._predicted[0]
    fit = model.fit(cl.EventHistory.from_frame(table.query("fold != 0")))
    for row, values in zip(part.rows[:4], part.table.values, strict=False):
        curve = fit.predict(table.loc[row, ["X", "A", "fold2"]], "cumulative hazard")
        np.testing.assert_allclose(values, curve(part.table.knots), rtol=1e-7)


def test_a_model_of_states_learns_the_hazard_of_leaving():
    def hazard(learner):
        return crossed(learner, cells=5)._predicted[0].table.values

    expected = hazard(models.KaplanMeier())
    np.testing.assert_allclose(hazard(models.AalenJohansen()), expected)
    np.testing.assert_allclose(
        hazard(models.BayesianMultistate(prior=models.BetaProcess(t, 1e-3))), expected, rtol=0.02
    )


def test_a_law_that_reads_the_past():
    hawkes, values = cl.Law({N: mu + N.convolve(a * sp.exp(-b * t))}), {mu: 0.5, a: 0.8, b: 1.6}
    history = cl.simulate(hawkes, values, n=40, until=10, seed=1)
    found = crossed(cl.fit(hawkes, history, params=values), history, 2, until=10)
    np.testing.assert_allclose(found.residuals(), cl.diagnose(hawkes, history, values).residuals(), atol=1e-8)
    assert found.summary().p_value.min() > 0.01
    assert crossed(cl.Law({N: mu}), history, 2, until=10).score(N.convolve(sp.exp(-t))).statistic > 5


def test_late_entry_inside_a_cell():
    table = TABLE.assign(entry=TABLE.time * np.random.default_rng(0).random(400))
    found = crossed(cl.Law({N: 2 * cl.AtRisk(N)}), cl.EventHistory.from_frame(table, entry="entry"), cells=4)
    exposure = table.time.clip(upper=1.5) - table.entry.clip(upper=1.5)
    np.testing.assert_allclose(found.residuals(), (table.event & (table.time <= 1.5)) - 2 * exposure, atol=1e-9)


def test_one_transition():
    history, move = cl.datasets.mgus2(), ("malignancy", "dead")
    alone, among = (
        crossed(x, history, 2, event=move, until=200) for x in (models.Cox("age"), models.MultistateCox("age"))
    )
    np.testing.assert_allclose(alone.residuals(), among.residuals(), atol=1e-5)
    table = history.to_frame().query("source == 'malignancy' and target == 'dead' and stop <= 200")
    assert alone.score().parts.observed.sum() == len(table)
    with pytest.raises(cl.DataError, match="Another event competes"):
        alone.losses()


def test_tied_times_have_atoms():
    """Each fold's compensator is Y d/n of the other, and not its logarithm."""
    table = {"time": [1, 1, 2, 2, 1, 1, 1, 2], "event": [1, 1, 0, 0, 1, 1, 1, 0], "fold": [0] * 4 + [1] * 4}
    for learner in (models.KaplanMeier(), models.NelsonAalen()):
        found = crossed(learner, cl.EventHistory.from_frame(table), until=2)
        np.testing.assert_allclose(found.score().parts.expected, [3, 2])
    assert "time rescaling" not in found.summary().index


def test_scikit_estimators_agree_with_the_same_models_here():
    cox = crossed(models.Scikit(CoxPHSurvivalAnalysis(), "X + A")).residuals()
    np.testing.assert_allclose(cox, crossed(models.Cox("X + A")).residuals(), atol=1e-5)
    regressor = make_pipeline(StandardScaler(), PoissonRegressor(alpha=0, tol=1e-10))
    exponential = crossed(models.ParametricHazards("X + A", baseline="exponential")).residuals()
    np.testing.assert_allclose(crossed(models.Scikit(regressor, "X + A", cells=1)).residuals(), exponential, atol=1e-4)
    by_odds = crossed(models.Scikit(LogisticRegression(C=1e6), "X + A", cells=1)).residuals()
    assert np.corrcoef(by_odds, exponential)[0, 1] > 0.995


def test_forests_and_boosting():
    history, forest = cl.EventHistory.from_frame(cohort(900)[0]), RandomSurvivalForest(8, min_samples_leaf=3)
    overgrown = crossed(models.Scikit(forest, "X + A + Z"), history)
    assert overgrown.summary().statistic["spread"] < -1.96
    assert overgrown.calibration().p_value < 0.001
    assert not hasattr(forest, "estimators_")
    options = {"max_iter": 40, "max_depth": 2}
    for boosted in (
        HistGradientBoostingRegressor(loss="poisson", **options),
        HistGradientBoostingClassifier(**options),
    ):
        found = crossed(models.Scikit(boosted, "X + A + Z"), history)
        assert found.summary().p_value.min() > 0.01
        assert found.losses(1).summary().brier.item() < overgrown.losses(1).summary().brier.item()
    with pytest.raises(cl.DataError, match="one row from time 0"):
        crossed(models.Scikit(forest, "age"), cl.datasets.heart(), 2, until=300)


def test_workers_change_no_number():
    from joblib import parallel_config

    learner = models.Scikit(RandomSurvivalForest(2), "X")
    serial = crossed(learner, folds=2).residuals()
    with parallel_config("threading"):
        pd.testing.assert_series_equal(crossed(learner, folds=2, workers=2).residuals(), serial)
    assert not serial.equals(crossed(learner, folds=2, seed=1).residuals())


def test_refits_allow_for_training():
    """A fitted rate cancels much of the total residual, and a given one does not."""
    for learner, low, high in ((cl.Law({N: cl.AtRisk(N) * mu}), 0.3, 0.7), (Truth(), 0.7, 1.4)):
        found = crossed(learner, cells=2)
        plain, again = found.score(), found.score(refits=25)
        assert low < plain.statistic / again.statistic < high
    assert "learner" in again.hypothesis


def test_losses_agree_with_scikit_survival():
    table = cohort(3000, censoring=0)[0]
    found, times = crossed(Truth(), cl.EventHistory.from_frame(table)).losses([0.5, 1]).summary(), [0.5, 1]
    outcome, rate = Surv.from_dataframe("event", "time", table), np.exp(table.X - table.A / 2)
    # The weights here come from the other folds, and there from all.
    np.testing.assert_allclose(
        found.brier, metrics.brier_score(outcome, outcome, np.exp(-np.outer(rate, times)), times)[1], 0.005
    )
    np.testing.assert_allclose(
        found.concordance, metrics.cumulative_dynamic_auc(outcome, outcome, rate, times)[0], 0.001
    )


def test_losses_at_a_landmark_by_hand():
    table, hidden = cohort(60)
    found = crossed(Truth(), cl.EventHistory.from_frame(table.assign(time=hidden, event=True)))
    risk, failed = -np.expm1(-np.exp(table.X - table.A / 2) * 0.8)[hidden > 0.2], (hidden <= 1)[hidden > 0.2]
    pairs = [x > y for x, y in itertools.product(risk[failed], risk[~failed])]
    squares, row = (failed - risk) ** 2, found.losses(1, since=0.2).summary().iloc[0]
    expected = [
        squares.mean(),
        squares.std(ddof=0) / len(risk) ** 0.5,
        -np.log(np.where(failed, risk, 1 - risk)).mean(),
        np.mean(pairs),
    ]
    np.testing.assert_allclose(row[["brier", "brier_std_error", "log_loss", "concordance"]], expected)


def test_a_model_of_censoring_removes_its_bias():
    table, hidden = cohort(6000, censoring=0.8)
    history, law = cl.EventHistory.from_frame(table), cl.Law({N: cl.AtRisk(N) / 2})
    truth = np.mean(((hidden <= 1) + np.expm1(-0.5)) ** 2)
    right, wrong = (
        crossed(law, history, censoring=x).losses(1).summary().brier.item() for x in (models.Cox("X"), None)
    )
    assert abs(right - truth) < 0.002 < 0.004 < abs(wrong - truth)


def test_conformal_limits_with_no_censoring_are_order_statistics():
    hidden = np.arange(1.0, 40)
    history = cl.EventHistory.from_frame({"time": hidden, "event": hidden > 0})
    bounds = crossed(cl.Law({N: cl.AtRisk(N)}), history, 3, until=39).conformal(0.799, two_sided=True)
    np.testing.assert_allclose(bounds({}), [[4, 36]])


@pytest.mark.parametrize("two_sided", [False, True])
def test_conformal_limits_cover_with_a_wrong_learner(two_sided):
    history, (new, hidden) = cl.EventHistory.from_frame(cohort(4000)[0]), cohort(20_000, seed=1)
    found = crossed(cl.Law({N: cl.AtRisk(N) * (2 + X)}), history, censoring=models.Cox("X"), until=3)
    limits = found.conformal(0.8, two_sided=two_sided)(new[["X"]])
    assert np.mean((limits.lower <= hidden) & (hidden <= limits.upper)) == pytest.approx(0.8, abs=0.02)
    assert np.isfinite(limits.upper).any() == two_sided


def contrast(history, outcome="X + A", others="X", time=1, **options):
    nuisances = {"outcome": models.Cox(outcome), "censoring": models.Cox(others), "propensity": others}
    return models.SurvivalContrast("A", time, **{"folds": 2, "cells": 15} | nuisances | options).fit(
        history, progress=False
    )


@pytest.mark.parametrize("method", ["doubly robust", "targeted"])
def test_a_contrast_survives_one_wrong_model_and_not_two(method):
    table = cohort(8000)[0]
    history, truth = (
        cl.EventHistory.from_frame(table),
        np.mean(np.exp(-np.exp(table.X - 0.5)) - np.exp(-np.exp(table.X))),
    )
    cases = [("A", "X"), ("X + A", "Z"), ("A", "Z")]
    errors = [contrast(history, *case, method=method).difference.value - truth for case in cases]
    assert max(map(abs, errors[:2])) < 0.025 < 0.1 < abs(errors[2])


@pytest.mark.parametrize("ties", [False, True])
def test_with_no_censoring_a_contrast_is_augmented_weighting(ties):
    table, hidden = cohort(300)
    hidden = np.ceil(hidden * 4) / 4 if ties else hidden
    history = cl.EventHistory.from_frame(table.assign(time=hidden, event=True))
    outcome = models.KaplanMeier() if ties else Truth()
    fit = models.SurvivalContrast(
        "A", 1, outcome=outcome, censoring=outcome, propensity="X", folds="fold", cells=300
    ).fit(history, progress=False)
    chance, alive = np.zeros(300), np.exp(-np.exp(table.X - 0.5)).to_numpy(copy=True)
    for k in range(3):
        model = LogisticRegression(C=1e9, tol=1e-10).fit(table.loc[table.fold != k, ["X"]], table.A[table.fold != k])
        chance[table.fold == k] = model.predict_proba(table.loc[table.fold == k, ["X"]])[:, 1]
        alive[table.fold == k] = np.mean(hidden[table.fold != k] > 1) if ties else alive[table.fold == k]
    each = alive + table.A / chance * ((hidden > 1) - alive)
    assert (fit[1].value, fit[1].std_error) == pytest.approx(
        (each.mean(), each.std(ddof=0) / 300**0.5), rel=1e-5 if ties else 5e-3
    )


def test_positivity_is_diagnosed():
    history = cl.EventHistory.from_frame(TABLE.assign(A=1 * (TABLE.X + TABLE.Z / 4 > 0)))
    with pytest.warns(UserWarning, match=r"Positivity is in doubt: \d+ of 400"):
        table = contrast(history, time=0.5).positivity
    assert (table.capped > 50).all()
    assert (table.effective < table.subjects).all()
    with pytest.raises(cl.DataError, match="Follow-up with 'A' = 0 ends at"):
        contrast(history, time=99)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: crossed(PoissonRegressor()), TypeError, "models.Scikit"),
        (lambda: crossed(models.FineGray("X", cause=1)), TypeError, "does not model the intensity"),
        (lambda: crossed(models.IVAdditive("X", "A")), TypeError, "does not model the intensity"),
        (lambda: crossed(Truth(), folds=1), ValueError, "from 2 to 400 folds"),
        (lambda: crossed(Truth(), until=1e-9), cl.DataError, "Fewer than two folds have an event"),
        (lambda: crossed(Truth()).losses(2), ValueError, "at most at until=1.5"),
        (lambda: crossed(models.Scikit(PoissonRegressor(), "time")), cl.DataError, "is no covariate"),
        (lambda: contrast(HISTORY, propensity="A + X"), cl.DataError, "not known before the treatment"),
        (lambda: crossed(type("Flat", (), {"cumulative_hazard": lambda *_: [1]})()), ValueError, "a row for each"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_few_clusters_give_hotellings_test():
    table = TABLE.assign(c=TABLE.index % 6, high=lambda x: np.exp(x.X - x.A / 2))
    found = crossed(Truth(), cl.EventHistory.from_frame(table), cluster="c")
    gaps = (table.event & (table.time <= 1.5)) - table.high * table.time.clip(upper=1.5)
    sums = gaps.groupby([table.c, table.high >= table.high.groupby(table.fold).transform("median")]).sum().unstack()
    ratio = 6 * sums.mean() @ np.linalg.solve(sums.cov(), sums.mean()) * (6 - 2) / (2 * (6 - 1))
    test = found.calibration(over="risk", groups=2)
    assert (test.statistic, test.p_value) == pytest.approx((ratio, stats.f.sf(ratio, 2, 4)), rel=1e-4)
    with pytest.raises(cl.DataError, match="6 groups needs more clusters"):
        found.calibration(groups=6)
    wrong = crossed(cl.Law({N: 10 * cl.AtRisk(N)}), cl.EventHistory.from_frame(table), 6, cluster="c")
    assert (wrong.summary().p_value[["level", "by time", "by risk"]] < 0.005).all()
    assert "rest on 6 clusters" in repr(wrong)
    with pytest.raises(cl.DataError, match="Use fewer folds"):
        wrong.score(refits=10)


def test_a_fitted_curve_is_a_learner_whatever_its_name():
    Y, law = cl.AtRisk(N), models.NelsonAalen().law
    A = cl.integral(1 / cl.total(Y), cl.total(N))
    expected = crossed(models.KaplanMeier().fit(HISTORY)).residuals()
    assert crossed(models.Estimator(A, law).fit(HISTORY)).residuals().tolist() == pytest.approx(expected.tolist())
    for form in (1 - cl.ProductIntegral(-A), cl.integral(cl.ProductIntegral(-A), t)):
        with pytest.raises(TypeError, match="neither a survival curve"):
            crossed(models.Estimator(form, law, name="no hazard", transform="log").fit(HISTORY))
    smooth = cl.fit(cl.Law({N: Y * mu}), HISTORY)
    gaps = (TABLE.event & (TABLE.time <= 1.5)) - smooth.params.item() * TABLE.time.clip(upper=1.5)
    assert crossed(smooth.predict(kind="cumulative hazard")).residuals().tolist() == pytest.approx(gaps.tolist())
    with pytest.raises(TypeError, match=r"Got <Curves>\.$"):
        crossed(models.KaplanMeier().fit(HISTORY, by="A"))


def test_scikit_refuses_weights():
    with pytest.raises(cl.DataError, match="take no weights"):
        models.Scikit(PoissonRegressor(), "X").fit(cl.EventHistory.from_frame(TABLE.assign(w=2), weight="w"))


def test_a_contrast_in_a_study_takes_its_level():
    curve = models.KaplanMeier()
    model = models.SurvivalContrast("A", 0.5, outcome=curve, censoring=curve, propensity="X", folds=2, cells=3)
    row = cl.study(lambda rng, n: HISTORY, model, 400, 2, level=0.8, progress=False).estimates.iloc[-1]
    assert (row.lower, row.upper) == pytest.approx(stats.norm.interval(0.8, row.estimate, row.std_error))


@pytest.mark.parametrize(
    "learner", [models.Cox("I(X - X.mean())"), models.Scikit(PoissonRegressor(), "I(X / X.max())")]
)
def test_a_learner_with_a_term_that_reads_other_rows_is_refused(learner):
    with pytest.raises(cl.DataError, match="other rows"):
        crossed(learner)


def test_targeting_converges_on_whole_times():
    history = cl.EventHistory.from_frame(TABLE.assign(time=np.ceil(6 * TABLE.time)))
    nuisances = {"outcome": models.Cox("X + A"), "censoring": models.Cox("X"), "propensity": "X", "folds": 2}
    plain, targeted = (
        models.SurvivalContrast("A", 4, method=method, **nuisances).fit(history, progress=False).difference
        for method in ("doubly robust", "targeted")
    )
    assert targeted.value == pytest.approx(plain.value, abs=0.1 * plain.std_error)


def test_a_covariate_far_from_0_changes_no_score():
    near, far = (
        crossed(models.Cox("X"), cl.EventHistory.from_frame(TABLE[:90].assign(X=TABLE.X + shift))).score()
        for shift in (0, 2000)
    )
    assert far.statistic == pytest.approx(near.statistic)
