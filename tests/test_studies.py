import math
import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from conftest import IS_LONG
from objects import N, S_hat, Y, mu
from scipy import stats
from sympy.stats import Exponential

import cadlag as cl
from cadlag import models, t

LIFETIME = cl.Law({N: Y * mu})


def run(*arguments, **options):
    return cl.study(*arguments, progress=False, **options)


def normal(rng, n):
    return rng.normal(3, 2, n)


def mean(x):
    return models.Estimate(x.mean(), 2 / math.sqrt(len(x)))


def z_test(x):
    z = (x.mean() - 3) * math.sqrt(len(x)) / 2
    return SimpleNamespace(statistic=z, p_value=2 * stats.norm.sf(abs(z)))


def test_the_measures_are_those_of_the_samples():
    study = run(normal, {"mean": mean, "z": z_test}, [4, 25], 300, truth={"mean": 3}, level=0.8)
    for n in (4, 25):
        errors = np.array([study.sample(n, k).mean() - 3 for k in range(300)])
        covered = np.mean(abs(errors) < stats.norm.ppf(0.9) * 2 / math.sqrt(n))
        row, rmse = study.summary().loc["mean", n], math.sqrt(np.mean(errors**2))
        assert (row.bias, row.bias_mc) == pytest.approx((errors.mean(), stats.sem(errors)))
        assert (row.rmse, row.rmse_mc) == pytest.approx((rmse, stats.sem(errors**2) / (2 * rmse)))
        assert (row.coverage, row.coverage_mc) == pytest.approx((covered, math.sqrt(covered * (1 - covered) / 300)))
        assert (row.spread, row.std_error) == pytest.approx((errors.std(ddof=1), 2 / math.sqrt(n)))
        assert study.summary().loc[("z", n), "rejection_rate"] == pytest.approx(1 - covered)


def test_a_monte_carlo_error_is_the_spread_between_studies():
    options = {"truth": 3, "level": 0.7}
    tables = pd.concat(run(normal, mean, 5, 40, seed=seed, **options).summary() for seed in range(80))
    for measure in ("bias", "rmse", "coverage"):
        assert tables[f"{measure}_mc"].mean() == pytest.approx(tables[measure].std(), rel=0.25)


def test_the_standard_estimators_have_their_limiting_variances():
    # With Y/n → exp(−0.185 s), the variance of √n Â(u) is v(u) = 0.14 (exp(0.185 u) − 1)/0.185. That of Ŝ is S² v, and
    # that of the median m is v(m)/0.14².
    def v(u):
        return 0.14 * math.expm1(0.185 * u) / 0.185

    median = math.log(2) / 0.14
    estimators = {
        "A": models.NelsonAalen(),
        "S": models.KaplanMeier(),
        "median": lambda history: models.KaplanMeier().fit(history).quantile(0.5),
    }
    truth = {"A": mu * t, "S": sp.exp(-mu * t), "median": sp.log(2) / mu}
    follow_up = {"until": 12, "censoring": Exponential("C", 0.045)}
    table = run(LIFETIME, estimators, 200, 300, params={mu: 0.14}, truth=truth, times=6, **follow_up).summary()
    np.testing.assert_allclose(table["truth"], [0.84, math.exp(-0.84), median])
    limits = np.sqrt(np.array([v(6), math.exp(-1.68) * v(6), v(median) / 0.14**2]) / 200)
    assert (abs(table["rmse"] - limits) < 3 * table["rmse_mc"]).all()
    assert (abs(table["bias"]) < 3 * table["bias_mc"]).all()
    assert (abs(table["coverage"] - 0.95) < 3 * math.sqrt(0.95 * 0.05 / 300)).all()


def test_a_law_is_fitted_and_a_process_is_lowered():
    study = run(LIFETIME, {"fit": LIFETIME, "S": S_hat}, 30, 3, params={mu: 2}, times=[0.25], until=1)
    rows = study.sample(30, 2).to_frame()
    last = study.estimates.query("replication == 2").set_index("estimand")["estimate"]
    assert last["fit: mu"] == pytest.approx((rows.event == 1).sum() / rows.time.sum())
    assert last["S(0.25)"] == pytest.approx((rows.time > 0.25).mean())
    assert study.summary().loc[("fit: mu", 30), "truth"] == 2
    assert "no truth is given: S(0.25)." in repr(study)


def test_a_graph_gives_its_occupation_curves():
    graph = cl.StateGraph({("a", "b"): 1, ("a", "c"): 2})
    truth = {"b": cl.ProductIntegral(graph.intensity_measure)["a", "b"]}
    table = run(graph, models.AalenJohansen(graph), 20, 3, truth=truth, times=1, until=2).summary()
    assert table.loc[("b(1)", 20), "truth"] == pytest.approx(-math.expm1(-3) / 3)


def jittered(x, seed):
    return x.mean() + seed.normal()


PROGRAM = """
import sympy.stats as st, cadlag as cl
N = cl.CountingProcess("N")
a, b = cl.Covariate("a"), cl.Covariate("b")
law = cl.Law({N: st.Gamma("W", 2, 1) * st.Gamma("V", 2, 1) * cl.AtRisk(N) * (a + b)})
draws = {a: st.Uniform("A", 0, 1), b: st.Uniform("B", 0, 1)}
estimators = {"S": cl.models.KaplanMeier(), "noise": lambda history, seed: seed.random()}
study = cl.study(law, estimators, [5, 9], 4, times=0.2, until=1, covariates=draws, censoring=st.Exponential("C", 1),
                 workers=%d)
print(study.estimates.estimate.tolist())
"""


@pytest.mark.skipif(not IS_LONG, reason="make studies runs it")
def test_neither_the_workers_nor_the_process_change_a_number():
    def printed(workers):
        variables = os.environ | {"PYTHONHASHSEED": str(workers)}
        done = subprocess.run([sys.executable, "-c", PROGRAM % workers], capture_output=True, text=True, env=variables)
        assert "8/8" in done.stderr  # the progress bar
        return done.stdout

    assert printed(1) == printed(2) != ""


def test_threads_change_no_number():
    serial = run(normal, jittered, 5, 30)
    with joblib.parallel_config("threading", n_jobs=3):
        pd.testing.assert_frame_equal(run(normal, jittered, 5, 30).estimates, serial.estimates)


def test_a_larger_study_holds_the_smaller():
    small = run(normal, {"x": jittered}, 5, 4).estimates
    large = run(normal, {"w": jittered, "x": jittered}, [3, 5], 9).estimates
    assert list(large.query("n == 5 and estimand == 'x' and replication < 4").estimate) == list(small.estimate)
    assert large.estimate.is_unique
    assert not set(run(normal, {"x": jittered}, 5, 4, seed=1).estimates.estimate) & set(small.estimate)


def raises(x):
    if x[0] > 4:
        raise ZeroDivisionError("too large")
    return x[0]


def does_not_converge(x):
    if x[0] > 4:
        warnings.warn("too large", cl.ConvergenceWarning, stacklevel=1)
    return x[0]


@pytest.mark.parametrize(
    ("estimator", "reason"),
    [
        (raises, "ZeroDivisionError: too large"),
        (does_not_converge, "ConvergenceWarning: too large"),
        (lambda x: math.nan if x[0] > 4 else x[0], "The result is undefined."),
        (lambda x: math.inf if x[0] > 4 else x[0], "The result is infinite, or was not reached."),
    ],
)
def test_a_failure_is_counted_and_shown_and_spares_the_others(estimator, reason, capsys):
    study = run(normal, {"first": estimator, "mean": mean}, 3, 50, truth=3)
    firsts = np.array([study.sample(3, k)[0] for k in range(50)])
    failed = np.flatnonzero(firsts > 4)
    assert list(study.summary()["failed"]) == [len(failed), 0]
    assert list(study.failures["replication"]) == list(failed) != []
    assert study.summary().loc[("first", 3), "bias"] == pytest.approx(firsts[firsts <= 4].mean() - 3)
    assert f"Failed {len(failed)} times, first: {reason}" in repr(study)
    assert capsys.readouterr().err == ""


def test_a_sample_that_cannot_be_simulated_is_a_failure():
    explodes = cl.Law({N: (1 + N.left) ** 2})
    study = run(explodes, lambda history: len(history), 1, 6, until=1.3, max_events=50)
    assert 0 < len(study.failures) < 6
    assert study.failures["reason"].str.startswith("SimulationError").all()


def test_an_estimator_that_always_fails_warns():
    with pytest.warns(UserWarning, match="'bad' failed in every replication. ZeroDivisionError"):
        study = run(normal, {"bad": lambda x: 1 // 0, "mean": mean}, 3, 5)
    assert list(study.summary()["failed"]) == [5, 0]


def test_other_warnings_are_counted():
    def doubtful(x):
        warnings.warn("hm", stacklevel=1)
        return 1

    assert "Warned 5 times, estimate: hm" in repr(run(normal, doubtful, 3, 5))


def test_a_missing_limit_is_unbounded():
    study = run(normal, lambda x: models.Estimate(x[0], lower=x[0]), 1, 40, truth=3)
    assert study.summary()["coverage"].item() == np.mean([study.sample(1, k)[0] <= 3 for k in range(40)])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"truth": {"maen": 3}}, ValueError, "Did you mean 'mean'"),
        ({"truth": t}, ValueError, "no curve"),
        ({"sizes": [2.5]}, ValueError, "whole number"),
        ({"sizes": []}, ValueError, "empty"),
        ({"sizes": None}, TypeError, "sizes="),
        ({"replications": 1}, ValueError, "at least 2"),
        ({"workers": 0}, ValueError, "number of processes"),
        ({"level": 95}, ValueError, "0.95"),
        ({"seed": -1}, ValueError, "seed"),
        ({"until": 3}, TypeError, "leave out"),
        ({"estimators": models.KaplanMeier}, TypeError, r"KaplanMeier\(\)"),
        ({"estimators": lambda x: "text"}, TypeError, "returns a number"),
        ({"estimators": lambda x: x.maen()}, AttributeError, "maen"),
        ({"law": cl.Law({N: Y}), "estimators": models.KaplanMeier(), "until": 1}, TypeError, "times="),
        ({"law": LIFETIME, "until": 1}, (ValueError, cl.CadlagError), "mu|μ"),
    ],
)
def test_a_mistake_is_raised_at_once(change, error, words):
    with pytest.raises(error, match=words):
        run(**{"law": normal, "estimators": {"mean": mean}, "sizes": 3, "replications": 10**5} | change)


def test_the_plot_shows_the_table():
    study = run(normal, mean, [4, 16], 30, truth=3)
    for measure in ("bias", "rmse", "coverage"):
        np.testing.assert_allclose(
            study.plot(measure=measure).lines[0].get_ydata().astype(float), study.summary()[measure]
        )
    with pytest.raises(ValueError, match="has the measures"):
        study.plot(measure="rejection_rate")


def test_a_baseline_is_named_and_judged_as_the_integral_that_it_is():
    alpha = sp.Function("alpha")
    law = cl.Law({N: Y * alpha(t)})
    table = run(law, law, 20, 3, params={alpha: 2 * t}, times=0.5, until=1).summary()
    assert table["truth"].to_dict() == {("cumulative alpha(0.5)", 20): 0.25}


def test_limits_at_another_level_are_refused():
    with pytest.raises(TypeError, match="same level"):
        run(cl.Law({N: Y}), lambda history: models.KaplanMeier().fit(history).quantile(0.5), 20, level=0.5, until=9)
