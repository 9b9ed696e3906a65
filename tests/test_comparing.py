import math
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from objects import FIVE, N, S_hat, Y, Z, alpha, general, smooth
from references import DATA, agrees_with_r, sample
from scipy import stats

import cadlag as cl
from cadlag import IsMartingale, integral, models, t, total, verify
from cadlag.models.comparing.normal import chance_of_maximum

G = cl.Covariate("G", varying=True)
HAZARD = 0.02 * t * sp.exp(Z / 2)


@pytest.mark.parametrize(
    ("case", "test", "roles"),
    [
        ("three groups", models.LogRank("K"), {}),
        ("strata", models.LogRank("K", strata="G"), {}),
        ("many strata", models.LogRank("G", strata=["pair"]), {}),
        ("rho", models.LogRank("K", strata="G", rho=0.5), {}),
        ("weights", models.LogRank("K"), {"weight": "weight"}),
        ("one cause", models.LogRank("G", event=1), {"event": "cause"}),
        ("late entry", models.LogRank("K"), {"entry": "entry"}),
        ("trend", models.LogRank("K", trend=True), {}),
        ("trend", models.LogRank("K", trend={1: 10, 2: 30, 3: 50}), {}),
        ("clusters", models.LogRank("K", cluster="pair"), {}),
        ("one sample", models.OneSampleLogRank(HAZARD), {}),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_statistics_are_those_of_r(case, test, roles):
    agrees_with_r(test.test(sample(**roles)).statistic, case)


def test_tables_ratios_and_means_are_those_of_r():
    result = pickle.loads(pickle.dumps(models.LogRank("K").test(sample())))
    agrees_with_r(result.table.observed - result.table.expected, "observed less expected")
    assert (result.df, result.p_value) == (2, pytest.approx(math.exp(-result.statistic / 2)))
    ratio = models.OneSampleLogRank(HAZARD).test(sample()).smr()
    agrees_with_r([ratio.lower, ratio.upper], "smr")
    agrees_with_r(models.MeanFunctionTest("treated").test(cl.datasets.infections()).statistic, "mean functions")


def test_grays_test_is_that_of_r():
    for case, options in {"gray": {}, "gray with strata": {"strata": "G", "rho": 1}}.items():
        agrees_with_r([models.Gray("K", j, **options).test(sample(event="cause")).statistic for j in (1, 2)], case)


def test_with_shared_atoms_grays_variance_is_that_of_a_difference_of_proportions():
    # Everyone leaves at time 1 or 2, so the test of the second time compares two proportions.
    counts = {(0, 1, 2): 30, (0, 2, 1): 35, (0, 2, 2): 35, (1, 1, 2): 50, (1, 2, 1): 35, (1, 2, 2): 15}
    rows = pd.DataFrame([(*key, 1000 * n) for key, n in counts.items()], columns=["G", "time", "event", "w"])
    result = models.Gray("G", 1, shared_atoms=True).test(cl.EventHistory.from_frame(rows, weight="w"))
    assert result.covariance.iloc[0, 0] == pytest.approx(100_000 * 0.35 * 0.65 / 2, rel=1e-3)


def test_the_variance_with_ties_is_unbiased_and_the_plain_plug_in_is_not():
    test = models.LogRank("any", weight=1 + t)
    assert verify(IsMartingale(test.expression**2 - test.variance, general), "exact", samples=40)
    share, rise = total(Y * G) / total(Y), total(N).jump / total(Y)
    plain = integral((1 + t) ** 2 * (total(Y * G**2) / total(Y) - share**2) * (1 - rise), total(N))
    assert verify(IsMartingale(test.expression**2 - plain, general), "exact").holds is False


def test_the_example_of_three_deaths_by_hand():
    # Time 1: one of three at risk is in the first group and dies, so Z = 2/3 and V = 2/9. Then that group is empty.
    for groups in (["a", "b", "b"], ["b", "a", "a"]):
        history = cl.EventHistory.from_frame({"time": [1, 2, 3], "g": groups}, event=None)
        assert models.LogRank("g").test(history).statistic == pytest.approx(2)


def slowly(rows, weight):
    """The score of the group G = 1 and its variance, one event time after the other."""
    score, variance, survival = 0, 0, 1
    for time in np.unique(rows.time[rows.event == 1]):
        at_risk = rows[(rows.entry < time) & (time <= rows.time)]
        dead, size, share = at_risk[(at_risk.time == time) & (at_risk.event == 1)], len(at_risk), at_risk.G.mean()
        K = weight(time, size, survival)
        score += K * (dead.G.sum() - len(dead) * share)
        variance += K**2 * len(dead) * share * (1 - share) * (size - len(dead)) / max(size - 1, 1)
        survival *= 1 - len(dead) / size
    return score, variance


DEATH = cl.CountingProcess("death")


@pytest.mark.parametrize(
    ("options", "weight"),
    [
        ({"weight": "gehan"}, lambda time, size, S: size),
        ({"weight": "tarone-ware", "window": (3, 9)}, lambda time, size, S: size**0.5 * (3 < time <= 9)),
        ({"rho": 0.5, "gamma": 2}, lambda time, size, S: S**0.5 * (1 - S) ** 2),
        ({"weight": sp.log(1 + t) * (2 * S_hat.left - 1)}, lambda time, size, S: math.log1p(time) * (2 * S - 1)),
        ({"weight": 1 / total(cl.AtRisk(DEATH))}, lambda time, size, S: 1 / size),
    ],
    ids=range(5),
)
def test_weights_against_a_direct_sum(options, weight):
    row = models.LogRank("G", **options).test(sample(entry="entry")).table.loc[1]
    assert (row.score, row.std_error**2) == pytest.approx(slowly(DATA, weight))


@pytest.mark.parametrize("weight", ["gehan", t])
def test_many_strata_with_late_entry(weight):
    rows = DATA.assign(stratum=DATA.index % 15)
    parts = [
        slowly(part, lambda time, size, S: size if weight == "gehan" else time) for _, part in rows.groupby("stratum")
    ]
    row = (
        models.LogRank("G", strata="stratum", weight=weight).test(cl.EventHistory.from_frame(rows, entry="entry")).table
    )
    assert (row.score[1], row.std_error[1] ** 2) == pytest.approx(np.sum(parts, axis=0))


def test_a_group_that_is_never_at_risk_at_an_event_costs_a_degree_of_freedom():
    rows = pd.concat([DATA, pd.DataFrame({"time": [0.5], "event": [0], "K": [9]})])
    result = models.LogRank("K").test(cl.EventHistory.from_frame(rows))
    assert result.df == 2
    agrees_with_r(result.statistic, "three groups")


def test_a_written_statistic_gets_its_variance():
    centred = Z - total(Y * Z) / total(Y)
    statistics = [total(integral(centred, N)), total(integral(G - total(Y * G) / total(Y), N))]
    untied = cl.EventHistory.from_frame(DATA.assign(time=DATA.time + DATA.index / 1000))
    b, c = sp.symbols("b c", real=True)
    score = cl.fit(cl.Law({N: Y * alpha(t) * sp.exp(b * Z + c * G)}), untied).test({b: 0, c: 0}, "score")
    assert models.MartingaleTest(statistics, smooth).test(untied).statistic == pytest.approx(score.statistic)
    with pytest.raises(ValueError, match="drifts"):
        models.MartingaleTest(total(integral(Z, N)), smooth)


def test_the_one_sample_test_by_hand():
    # Eighteen deaths where twelve are expected.
    history = cl.EventHistory.from_frame({"time": [2] * 18 + [4] * 3, "event": [1] * 18 + [0] * 3})
    result = models.OneSampleLogRank(0.25).test(history)
    assert (result.statistic, result.smr().value) == pytest.approx((3, 1.5))
    # With K = exp(−t/4), each subject adds 1 − K to the expected, and (1 − K²)/2 to the variance.
    K = np.exp(-history.to_frame().time / 4)
    row = models.OneSampleLogRank(0.25, rho=1).test(history).table.iloc[0]
    assert (row.score, row.std_error**2) == pytest.approx((K[:18].sum() - (1 - K).sum(), (1 - K**2).sum() / 2))


@pytest.mark.parametrize("level", [-0.5, 0, 1, 5])
def test_the_chance_of_a_maximum(level):
    below = stats.norm.cdf(level)
    assert chance_of_maximum(np.eye(3), level, False) == pytest.approx(1 - below**3, rel=1e-3)
    assert chance_of_maximum(np.ones((3, 3)), level, False) == pytest.approx(1 - below, rel=1e-9)
    if level > 0:
        assert chance_of_maximum(np.eye(5), level, True) == pytest.approx(1 - (2 * below - 1) ** 5, rel=3e-3)


def test_maxcombo_against_its_parts_and_a_simulation():
    result = models.MaxCombo("G").test(sample(entry="entry"))
    each = [
        models.LogRank("G", rho=a, gamma=b).test(sample(entry="entry")).table.z[1]
        for a, b in models.MaxCombo("G").weights
    ]
    np.testing.assert_allclose(result.components, each)
    assert np.linalg.matrix_rank(result.covariance, tol=1e-9) == 3
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), result.covariance, 400_000, method="eigh")
    draws /= result.table.std_error.to_numpy()
    assert result.p_value == pytest.approx((abs(draws).max(axis=1) >= max(map(abs, each))).mean(), abs=0.003)
    less = models.MaxCombo("G", alternative="less").test(sample(entry="entry"))
    assert less.p_value == pytest.approx((draws.min(axis=1) <= min(each)).mean(), abs=0.003)


def test_two_transitions_are_two_groups_with_late_entry():
    rows = cl.datasets.mgus2().to_frame()
    stays = cl.EventHistory.from_frame(rows.assign(event=rows.target == "dead"), time="stop", entry="start")
    for options in ({}, {"weight": "gehan", "strata": "sex"}, {"rho": 1}):
        result = models.EqualHazards(("MGUS", "dead"), ("malignancy", "dead"), **options).test(cl.datasets.mgus2())
        np.testing.assert_allclose(result.table, models.LogRank("source", **options).test(stays).table)


def test_two_causes_are_compared_by_a_sign_test():
    first, second = (DATA.cause == 1).sum(), (DATA.cause == 2).sum()
    result = models.EqualHazards(("event-free", 1), ("event-free", 2)).test(sample(event="cause"))
    assert result.statistic == pytest.approx((first - second) ** 2 / (first + second))


def test_a_difference_of_restricted_means():
    means = models.KaplanMeier().fit(sample(), by="G").restricted_mean(12)
    result = models.RestrictedMeanTest("G", 12).test(sample())
    gain, error = means.estimate.diff().iloc[1], np.linalg.norm(means.std_error)
    assert (result.difference().value, result.difference().std_error) == pytest.approx((gain, error))
    assert result.statistic == pytest.approx((gain / error) ** 2)


def test_pairs_that_cancel_have_a_paired_error():
    # With no censoring a restricted mean is the mean of min(T, tau).
    rows = DATA.assign(G=DATA.index % 2, event=1)
    gains = rows.assign(time=rows.time.clip(upper=12)).pivot(index="pair", columns="G", values="time").diff(axis=1)[1]
    result = models.RestrictedMeanTest("G", 12, cluster="pair").test(cl.EventHistory.from_frame(rows)).difference()
    assert (result.value, result.std_error) == pytest.approx((gains.mean(), gains.std(ddof=0) / math.sqrt(40)))


def test_with_a_terminal_event_and_no_censoring_the_mean_is_the_average_count():
    D, R = cl.CountingProcess("D", "death"), cl.CountingProcess("R", "relapse")
    law = cl.Law({D: cl.AtRisk(D), R: cl.AtRisk(D) * (2 + cl.Covariate("G"))})
    history = cl.simulate(law, n=40, until=2, covariates={"G": np.arange(40) % 2}, seed=1)
    counts, mean = cl.lower(R)(history)(1.5), models.MeanFunction("relapse", terminal="death").fit(history)
    assert (mean(1.5), mean.std_error(1.5)) == pytest.approx((counts.mean(), counts.std() / math.sqrt(40)))
    test, rows = models.MeanFunctionTest("G", event="relapse", terminal="death"), history.to_frame()
    score = cl.lower(test.expression)(history)(2)
    assert test.test(history).table.loc[1, ["score", "std_error"]].tolist() == pytest.approx(
        [score, cl.lower(test.variance)(history)(2) ** 0.5]
    )
    assert test.test(history).table.observed.sum() < (rows.event == "relapse").sum()


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: models.LogRank("g", weight=S_hat), ValueError, "predictable"),
        (lambda: models.LogRank("g", weight=Z), ValueError, "differs between subjects"),
        (lambda: models.LogRank("g", weight="wilcox"), ValueError, "gehan"),
        (lambda: models.LogRank("g", window=(3, 1)), ValueError, "start < end"),
        (lambda: models.LogRank("g", rho=-1), ValueError, "from 0 up"),
        (lambda: models.LogRank("Z").test(sample()), cl.DataError, "trend=True"),
        (lambda: models.LogRank("G").test(FIVE.split("G")[0]), cl.DataError, "nothing to compare"),
        (lambda: models.LogRank("G", window=(50, 60)).test(sample()), cl.DataError, "no variance"),
        (lambda: models.LogRank("G").test(sample(event="cause")), cl.DataError, "several causes"),
        (lambda: models.LogRank("treated").test(cl.datasets.infections()), cl.DataError, "first events"),
        (lambda: models.LogRank("arm", trend=True).test(cl.datasets.drug6mp()), cl.DataError, "a number for each"),
        (
            lambda: models.LogRank("G").test(cl.EventHistory.from_frame(DATA.assign(w=0.5), weight="w")),
            cl.DataError,
            "cluster=",
        ),
        (lambda: models.MaxCombo("K").test(sample()), cl.DataError, "two groups"),
        (lambda: models.Gray("disease", "relaps").test(cl.datasets.marrow()), cl.DataError, "none is 'relaps'"),
        (lambda: models.EqualHazards((0, 1), (0, 2)).test(cl.datasets.mgus2()), cl.DataError, "none is 0"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_mistakes_are_named(run, error, words):
    with pytest.raises(error, match=words):
        run()


def test_a_curve_that_ends_before_others_enter_is_not_passed_over():
    with pytest.raises(cl.DataError, match="reached 0 before others enter"):
        models.Gray("sex", 1).test(cl.datasets.channing())
    with pytest.warns(UserWarning, match="reaches 0 before others enter"):
        models.RestrictedMeanTest("sex", 1000).test(cl.datasets.channing())


def test_rounding_is_no_variance_and_a_small_unit_is_no_rounding():
    rows = {"time": [1, 2, 3, 4, 5, 6], "event": [1, 1, 0, 1, 1, 1], "g": [0, 1, 0, 1, 2, 2], "w": [1, 2, 1, 1, 0, 0]}
    assert models.Gray("g", 1).test(cl.EventHistory.from_frame(rows, weight="w")).df == 1
    with pytest.raises(cl.DataError, match="more independent"):
        models.RestrictedMeanTest("G", 9, cluster="G").test(sample())
    scores = [total(integral(x - total(Y * x) / total(Y), N)) for x in (Z / 10**9, G)]
    assert models.MartingaleTest(scores, general).test(sample()).df == 2


@pytest.mark.parametrize("value", [1e-8, 0.1, 1e8 / 3])
def test_a_covariate_with_one_value_gives_a_warning_only_where_it_is_compared(value):
    history = cl.EventHistory.from_frame(DATA.assign(Z=value), entry="entry")
    scores = [total(integral(x - total(Y * x) / total(Y), N)) for x in (Z, G)]
    with pytest.warns(UserWarning, match="'Z' has one value"):
        models.MartingaleTest(scores, general).test(history)
    weighted, unweighted = (models.OneSampleLogRank(0.3, weight=x).test(history).statistic for x in (Z, 1))
    assert weighted == pytest.approx(unweighted)


@pytest.mark.parametrize(
    ("test", "words"),
    [
        (models.LogRank("G", cluster="K"), "only 3 clusters"),
        (models.MeanFunctionTest("G"), "no id="),
        (models.MartingaleTest(total(integral(Z - total(Y * Z) / total(Y), N)), general), "Subtract its mean"),
    ],
    ids=range(3),
)
def test_doubtful_input_gives_a_warning(test, words):
    with pytest.warns(UserWarning, match=words):
        test.test(cl.EventHistory.from_frame(DATA.assign(Z=DATA.Z + 1e6), entry="entry"))
