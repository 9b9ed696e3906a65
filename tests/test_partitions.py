"""Fits to a Dask frame equal those to the same rows in memory."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cadlag as cl
from cadlag import models, t
from cadlag.data.risk_tables import Lines, RiskTable

TIMES = [0, 0.3, 0.75, 1, 2.5]


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def cohort(size=300, *, digits=12):
    rng = np.random.default_rng(1)
    x, arm = rng.normal(size=size), rng.choice(["a", "b", "c"], size)
    rows = pd.DataFrame({"x": x + 50, "z": rng.uniform(size=size), "arm": arm, "site": rng.integers(0, 3, size)})
    rows["entry"] = (rng.uniform(0, 0.6, size) * (rng.random(size) < 0.5)).round(digits)
    rows["time"] = (rows.entry + 0.1 + rng.exponential(np.exp(-0.5 * x))).round(digits)
    rows["cause"] = rng.choice(["censored", "relapse", "death"], size)
    return rows.assign(
        event=1 * (rows.cause != "censored"), count=rng.integers(0, 4, size), share=rng.uniform(size=size)
    )


def both(rows, parts=4, read=cl.EventHistory.from_frame, **options):
    return read(dd.from_pandas(rows.reset_index(drop=True), npartitions=parts), **options), read(rows, **options)


def same(apart, whole):
    pd.testing.assert_frame_equal(apart, whole, rtol=1e-9, atol=1e-12, check_dtype=False)


DESIGNS = [(12, {}), (1, {"entry": "entry", "weight": "count"}), (12, {"entry": "entry", "weight": "share"})]


@pytest.mark.parametrize(("digits", "options"), DESIGNS)
def test_curves(digits, options):
    # Sorted by arm and by event, a partition lacks some of each.
    data = both(cohort(digits=digits).sort_values(["event", "arm"]), **options)
    for model in (models.KaplanMeier(), models.NelsonAalen()):
        same(*(model.fit(x, by="arm").to_frame() for x in data))
    same(*(models.KaplanMeier().fit(x).band([0.3, 0.6, 1]).to_frame() for x in data))


def test_fractional_weights_add_no_rows_to_a_table():
    rows = cohort()
    curve = models.KaplanMeier().fit(cl.EventHistory.from_frame(rows, entry="entry", weight="share"))
    assert list(curve.to_frame().time) == sorted(rows.time[rows.event == 1])


def test_a_users_own_estimator():
    N, Z = cl.CountingProcess("N"), cl.Covariate("site")
    Y = cl.AtRisk(N)
    law = cl.Law({N: Y * (1 + Z) * sp.Function("alpha")(t)})
    model = models.Estimator(cl.integral(1 / cl.total(Y * (1 + Z)), cl.total(N)), law)
    same(*(model.fit(x).summary(TIMES) for x in both(cohort(), entry="entry")))


@pytest.mark.parametrize(("digits", "options"), DESIGNS[:2])
def test_log_rank(digits, options):
    data = both(cohort(digits=digits).query("arm != 'c' or site > 0"), **options)
    for test in (models.LogRank("arm", rho=1, strata="site"), models.LogRank("site", trend=True)):
        same(*(test.test(x).table for x in data))


def test_competing_risks():
    data = both(cohort(digits=1).sort_values("cause"), event="cause", entry="entry")
    assert data[0].causes == data[1].causes == ("death", "relapse")
    same(*(models.AalenJohansen().fit(x).summary(TIMES) for x in data))
    same(*(models.KaplanMeier("death").fit(x).summary(TIMES) for x in data))
    same(*(models.Cox("x", event="death").fit(x).summary() for x in data))


@pytest.mark.parametrize("shuffled", [False, True])
def test_paths_whose_rows_lie_in_several_partitions(shuffled):
    rows = cl.datasets.ventilation().to_frame()
    roles = dict(zip(("id", "start", "stop", "source", "target"), cl.datasets.ventilation()._roles, strict=False))
    data = both(rows.sample(frac=1, random_state=0) if shuffled else rows, 3, cl.EventHistory.from_transitions, **roles)
    apart, whole = (models.AalenJohansen().fit(x) for x in data)
    same(apart.covariance(2, 20), whole.covariance(2, 20))
    same(apart.summary([1, 5, 30]), whole.summary([1, 5, 30]))


def test_a_subject_followed_after_its_event():
    rows = pd.DataFrame({"id": [1, 2, 3, 1, 2, 3], "time": [1, 2, 3, 5, 4, 6], "event": [1, 0, 0, 0, 1, 0]})
    apart, whole = both(rows.assign(x=[0.0, 1, 2, 1, 2, 0]), 2, id="id")
    assert models.KaplanMeier().fit(apart)([1, 4]) == pytest.approx([2 / 3, 1 / 3])
    assert models.NelsonAalen(recurrent=True).fit(apart)(4) == pytest.approx(2 / 3)
    fits = [models.Cox("x").fit(x) for x in (apart, whole)]
    assert fits[0].law == fits[1].law
    same(*(x.predict().summary([1, 4]) for x in fits))
    assert "on 3 subjects" in repr(fits[0])


@pytest.mark.parametrize(
    ("model", "digits", "options"),
    [
        (models.Cox("x + z"), 12, {}),
        (models.Cox("x * arm + bs(z, knots=[0.5])", strata="site"), *DESIGNS[1]),
        (models.Cox("x + C(site)", strata="arm", ties="breslow"), 1, {"entry": "entry", "weight": "share"}),
    ],
    ids=repr,
)
def test_cox(model, digits, options):
    rows = cohort(digits=digits).sort_values("arm")
    apart, whole = (model.fit(x) for x in both(rows, 3, **options))
    same(apart.summary(), whole.summary())
    assert apart.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-12)
    assert apart.test("x").statistic == pytest.approx(whole.test("x").statistic)
    for new in (None, rows[["x", "z", "arm", "site"]][:2]):
        same(*(x.predict(new).summary(TIMES) for x in (apart, whole)))
    same(pickle.loads(pickle.dumps(apart)).summary(), whole.summary())


def test_partitions_with_no_row_or_no_weight():
    rows = cohort(90).assign(count=lambda x: x["count"] * (x.index < 60))
    frame = dd.from_pandas(rows.assign(k=rows.index), npartitions=6)
    apart = cl.EventHistory.from_frame(frame[frame.k >= 15], weight="count")
    whole = cl.EventHistory.from_frame(rows[15:], weight="count")
    same(*(models.Cox("x").fit(x).summary() for x in (apart, whole)))


ROW = st.tuples(st.integers(0, 3), st.integers(1, 3), st.integers(0, 2), st.sampled_from([0, 1, 2, 0.1, 0.7]))


@settings(max_examples=25)
@given(st.lists(st.lists(ROW, min_size=1, max_size=5).map(lambda x: [*x, (0, 1, 1, 1)]), min_size=1, max_size=3))
def test_tables_add(parts):
    frames = [pd.DataFrame(x, columns=["entry", "time", "event", "w"]).eval("time = entry + time") for x in parts]
    histories = [cl.EventHistory.from_frame(x, entry="entry", weight="w", causes=[1, 2]) for x in frames]
    table, rows = RiskTable.of([Lines.of(x, []).table for x in histories]), pd.concat(frames)
    for u in range(1, 7):
        at_risk = table._weight @ ((table._entry < u) & (u <= table._time))
        assert at_risk == pytest.approx(rows.w @ ((rows.entry < u) & (u <= rows.time)), abs=1e-12)
        for code in range(3):
            ending = table._weight @ ((table._time == u) & (table._code == code))
            assert ending == pytest.approx(rows.w @ ((rows.time == u) & (rows.event == code)), abs=1e-12)


N = cl.CountingProcess("N")
OWN_PAST = models.Estimator(cl.integral(1 / cl.total(cl.AtRisk() * (1 + N.age)), cl.total(N)), cl.Law({N: cl.AtRisk()}))


@pytest.mark.parametrize(
    "call",
    [
        lambda x: models.KaplanMeier().fit(x, cluster="site"),
        lambda x: models.KaplanMeier().fit(x).influence(1),
        lambda x: models.AalenJohansen().fit(x).incidence(1).band([0.5, 1]),
        lambda x: models.LogRank("arm", cluster="site").test(x),
        lambda x: models.Cox("x", robust=True).fit(x),
        lambda x: models.Cox("x", time_varying={"x": [1]}).fit(x),
        lambda x: models.Cox("x").fit(x).residuals(),
        lambda x: models.Cox("x").fit(x).residuals("schoenfeld"),
        lambda x: models.Cox("x").fit(x).baseline.influence(1),
        lambda x: models.Cox("x").fit(x).test_proportional_hazards(),
        lambda x: models.Cox("x").fit(x).history,
        lambda x: models.FineGray("x", cause=1).fit(x),
        lambda x: models.MeanFunction().fit(x),
        lambda x: cl.cross_fit(models.KaplanMeier(), x),
        OWN_PAST.fit,
    ],
)
def test_what_needs_the_subjects_is_refused(call):
    with pytest.raises(cl.CannotDerive, match="needs each subject's own rows"):
        call(both(cohort(40), 2)[0])


@pytest.mark.parametrize(
    ("change", "call", "words"),
    [
        ({"time": lambda x: x.time.mask(x.index == 25)}, models.KaplanMeier().fit, "partition 1: .*missing.* row 5"),
        ({"event": ["dead"] * 39 + ["alive"]}, repr, "may mean censoring. If"),
        ({"event": [1] * 20 + [2] * 20}, models.KaplanMeier().fit, "several causes"),
        ({}, models.Cox("agee").fit, "no column 'agee'"),
        ({}, models.Cox("time").fit, "is no covariate"),
        ({}, models.Cox("bs(x, df=5)").fit, "depends on all the rows"),
        ({}, models.Cox("I(x - x.mean())").fit, "depends on all the rows"),
        ({"z": lambda x: 2 * x.x}, models.Cox("x + z").fit, "'z' is collinear with 'x'"),
        ({"z": 0.1}, models.Cox("x + z").fit, "'z' is constant"),
    ],
)
def test_bad_data(change, call, words):
    with pytest.raises(cl.DataError, match=words):
        call(cl.EventHistory.from_frame(dd.from_pandas(cohort(40).assign(**change), npartitions=2)))


@pytest.mark.parametrize("term", ["I(x - x.min())", "I(x / x.max())", "I(x > x.min())", "I(x.cumsum())", "I(x - x[0])"])
def test_a_term_that_reads_other_rows_is_refused(term):
    with pytest.raises(cl.DataError, match="all the rows together"):
        models.Cox(f"z + {term}").fit(both(cohort(40), 2)[0])
