import math

import numpy as np
import pandas as pd
import pytest
from objects import FOUR

import cadlag as cl
from cadlag import models


def run(*arguments, **options):
    return cl.bootstrap(*arguments, progress=False, **options)


def samples(data, count=20, **options):
    result = run(data, len, count, **options)
    return [result.sample(k) for k in range(count)]


def test_the_error_of_a_mean_is_the_known_one():
    table = pd.DataFrame({"x": np.arange(30.0) ** 2}, index=[0] * 30)
    result = run(table, lambda sample: sample.x.mean(), 1000, level=0.9)
    row, values = result.summary().iloc[0], result.estimates.estimate
    assert row.estimate == table.x.mean()
    assert abs(row.std_error - table.x.std(ddof=0) / math.sqrt(30)) < 3 * row.std_error_mc
    assert (row.std_error, row.lower, row.upper) == pytest.approx((values.std(), *np.quantile(values, [0.05, 0.95])))
    assert result["estimate"].upper == row.upper


def test_it_agrees_with_greenwood():
    history = cl.datasets.drug6mp()
    row = run(history, models.KaplanMeier(), 400, times=12).summary().iloc[0]
    assert abs(row.std_error - models.KaplanMeier().fit(history).std_error(12)) < 3 * row.std_error_mc


def test_a_subject_is_drawn_with_all_its_rows():
    def paths(history):
        return [tuple(rows.drop(columns="id").itertuples(False)) for _, rows in history.to_frame().groupby("id")]

    drawn = list(map(paths, samples(FOUR)))
    assert all(len(sample) == 4 and set(sample) <= set(paths(FOUR)) for sample in drawn)
    assert any(len(set(sample)) < 4 for sample in drawn)


def test_a_cluster_is_drawn_whole_and_its_copies_are_distinct():
    for sample in samples(cl.datasets.retinopathy(), 3, cluster="patient"):
        pairs = sample.to_frame().groupby("patient")
        assert (len(pairs), set(pairs.size()), set(pairs.treated.sum())) == (197, {2}, {1})


def test_strata_keep_their_sizes():
    history = cl.datasets.drug6mp()
    assert {x.to_frame().treated.sum() for x in samples(history, strata="arm")} == {21}
    assert len({x.to_frame().treated.sum() for x in samples(history)}) > 1


def test_a_weight_counts_as_that_many_subjects():
    history = cl.EventHistory.from_frame({"time": [1, 2], "event": [1, 1], "w": [30, 70]}, weight="w")
    row = run(history, models.KaplanMeier(), 300, times=1).summary().iloc[0]
    assert abs(row.std_error - math.sqrt(0.3 * 0.7 / 100)) < 3 * row.std_error_mc
    assert list(history.to_frame()["w"]) == [30, 70]


def test_a_failure_is_counted():
    result = run(pd.DataFrame({"x": [0, 0, 1]}), lambda sample: 1 / int(sample.x.sum()), 40)
    failed = [k for k in range(40) if result.sample(k).x.sum() == 0]
    assert list(result.failures.replication) == failed != []
    assert result.summary()["failed"].item() == len(failed)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"time": [1, 2], "w": [1, 0.5]}, {"weight": "w"}, "not a whole number"),
        ({"time": [1, 2], "id": [1, 1], "g": [0, 1]}, {"id": "id"}, "changes within a subject"),
    ],
)
def test_what_cannot_be_drawn_is_refused(data, options, words):
    with pytest.raises(cl.DataError, match=words):
        run(cl.EventHistory.from_frame(data, event=None, **options), len, strata="g" if "g" in data else None)


def test_an_error_on_the_data_themselves_is_raised():
    with pytest.raises(cl.DataError, match="cause"):
        run(cl.datasets.marrow(), models.KaplanMeier(), times=100)


def test_a_median_that_is_not_reached_counts_as_late():
    arm = cl.datasets.drug6mp().split("arm")["6-MP"]
    median = run(arm, lambda history: models.KaplanMeier().fit(history).quantile(0.5), 60)["estimate"]
    assert (median.value, median.upper) == (23, math.inf)
    assert 6 <= median.lower < 23
