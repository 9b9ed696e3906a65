import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import FOLDER

import cadlag as cl
from cadlag import models

TABLE = pd.read_csv(FOLDER / "panel.csv")
PANEL = cl.PanelCounts.from_frame(TABLE)
# On simulated data: spef 1.0.9's EM algorithm after 8,000 steps, and Iso 0.0-18.1's pava.
FROM_R = {
    "npmle": [2.01564329384, 2.52790269155, 3.55760159004, 3.55760159004, 5.36633877154, 6.20921175191],
    "isotonic": [1.85714285714, 2.84375, 4.18518518519, 4.18518518519, 5.12765957447, 6.14285714286],
}


def read(*rows, **options):
    return cl.PanelCounts.from_frame(pd.DataFrame(rows, columns=["id", "time", "count"]), **options)


@pytest.mark.parametrize("method", FROM_R)
def test_the_means_agree_with_r(method):
    shuffled = TABLE.sample(frac=1, random_state=0)
    new = shuffled.assign(count=TABLE["count"] - TABLE.groupby("id")["count"].shift(fill_value=0))
    for data in (cl.PanelCounts.from_frame(shuffled), cl.PanelCounts.from_frame(new, cumulative=False)):
        np.testing.assert_allclose(models.PanelCountMean(method).fit(data)([1, 3, 5, 6, 9, 14]), FROM_R[method], 1e-7)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([("a", 2, 1), ("b", 1, 0), ("a", 1, 2)], "falls below the subject's earlier count in row 0"),
        ([("a", 1, 1), ("a", 1, 1)], r"second visit at one time in row 1 \('a'\)"),
        ([("a", 1, 1.5)], "not a count in row 0"),
        ([("a", 1, 1), ("b", 0, 1)], "events at time 0 in row 1"),
        ([("a", 1, 1), ("b", None, 1)], "missing values in row 1"),
    ],
)
def test_bad_counts_name_their_rows(rows, words):
    with pytest.raises(cl.DataError, match=words):
        read(*rows)


@given(st.lists(st.dictionaries(st.integers(1, 6), st.integers(0, 3), min_size=1), min_size=1, max_size=5))
def test_no_jump_at_any_time_could_raise_the_likelihood(subjects):
    rows = [(k, time, new) for k, visits in enumerate(subjects) for time, new in sorted(visits.items())]
    fit, table = models.PanelCountMean().fit(read(*rows, cumulative=False)), pd.DataFrame(rows)
    since, time, new = table.groupby(0)[1].shift(fill_value=0).to_numpy(), table[1].to_numpy(), table[2].to_numpy()
    for curve in (fit, lambda x: fit.bounds(x)[1]):
        gains = np.where(new > 0, curve(time) - curve(since), 1)
        assert fit.log_likelihood == pytest.approx(new @ np.log(gains) - (curve(time) - curve(since)).sum(), abs=1e-7)
    slopes = [((since < x) & (x <= time)) @ (new / gains - 1) for x in range(1, 7)]
    assert max(slopes) < 1e-6


def test_where_the_mean_is_not_unique():
    fit = models.PanelCountMean().fit(read(("a", 1, 0), ("a", 4, 3), ("b", 2, 0), ("b", 4, 1)))
    np.testing.assert_allclose(fit.bounds([1.5, 2, 3, 4, 5]), [[0, 0, 0, 2, 2], [0, 0, 2, 2, np.inf]])


def common_visits(shift):
    """If all share their visits, the estimate is the mean count."""
    rng = np.random.default_rng(0)
    group = np.arange(120) % 2
    counts = rng.poisson(rng.gamma(2, size=(120, 1)) + shift * group[:, None], (120, 3)).cumsum(axis=1)
    table = {"id": np.repeat(range(120), 3), "time": [1, 2, 3] * 120, "count": counts.ravel(), "arm": group.repeat(3)}
    return cl.PanelCounts.from_frame(table), counts


def test_the_bootstrap_draws_whole_subjects():
    data, counts = common_visits(0)
    fit = models.PanelCountMean().fit(data)
    errors = counts.std(axis=0) / np.sqrt(120)
    np.testing.assert_allclose(fit([1, 2, 3]), counts.mean(axis=0))
    np.testing.assert_allclose(fit.std_error([1, 2, 3]), errors, rtol=0.15)
    np.testing.assert_allclose(np.diff(fit.interval(3)), 2 * 1.96 * errors[2], rtol=0.2)


def test_with_common_visits_the_test_is_welchs():
    data, counts = common_visits(1)
    test, (first, second) = models.PanelCountTest("arm").test(data), counts.mean(axis=1).reshape(60, 2).T
    assert [x.value for x in test.means.values()] == pytest.approx([first.mean(), second.mean()])
    welch = (first.mean() - second.mean()) ** 2 / (first.var() + second.var()) * 60
    assert (test.statistic, test.df) == (pytest.approx(welch, rel=0.2), 1)


def test_groups_must_hold_whole_subjects():
    with pytest.raises(cl.DataError, match="'time' changes within a subject"):
        models.PanelCountTest("time").test(PANEL)
    with pytest.raises(cl.DataError, match="five or more subjects"):
        models.PanelCountTest("id").test(PANEL)
