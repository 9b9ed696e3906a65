import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from objects import N, O, Y, Z

import cadlag as cl
from cadlag import EventHistory, integral, t, total
from cadlag.numeric.grid import Grid

TABLE = {"time": [3, 1, 6], "event": ["death", "censored", "relapse"], "arm": ["a", "b", "a"]}


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        lambda x: pd.DataFrame(x, index=[7, 7, 2]).convert_dtypes(),
        lambda x: pd.DataFrame(x).astype({"event": "category"}),
        pl.DataFrame,
        pa.table,
        pa.RecordBatch.from_pydict,
    ],
)
def test_every_kind_of_table_gives_the_same_history(convert):
    history = EventHistory.from_frame(convert(TABLE))
    assert history == EventHistory.from_frame(TABLE)
    assert history.causes == ("death", "relapse")
    assert history != EventHistory.from_frame(TABLE | {"time": [3, 1, 7]})


def test_the_history_holds_its_own_copy():
    frame = {"time": np.array([2.0, 1.0]), "event": np.array([1, 0])}
    history = EventHistory.from_frame(frame)
    assert cl.lower(total(N))(history)(2) == 1
    assert frame["time"].tolist() == [2, 1]
    frame["time"][0] = 9
    assert cl.lower(total(N))(history)(2) == 1


BAD = {
    "missing time": ({"time": [1, np.nan, 3]}, {}, "'time' has missing values in row 1,"),
    "missing event": ({"event": [None, 1, None]}, {}, "'event' has missing values in rows 0, 2,"),
    "negative time": ({"time": [1, 2, -3]}, {}, r"'time' is negative in row 2 \(-3"),
    "infinite time": ({"time": [1, np.inf, 3]}, {}, "'time' is infinite in row 1"),
    "text time": ({"time": [1, "2+", 3]}, {}, r"not a number in row 1 \('2\+'\)"),
    "numbers as text": ({"time": ["1", "2", "3"]}, {}, "numbers as text"),
    "one bad text": ({"time": ["1", "2", "3+"]}, {}, r"not a number in row 2 "),
    "dates": ({"time": np.array(["2020-01-01"] * 3, "M8[D]")}, {}, "entry=, or give one date for all with origin="),
    "misspelt": ({}, {"time": "tiem"}, "Did you mean 'time'"),
    "ragged": ({"x": [1]}, {}, "different lengths"),
    "nested": ({"time": [[1], [2], [3]]}, {}, "not a flat sequence"),
    "empty": ({"time": [], "event": []}, {}, "no rows"),
    "entry at time": ({"e": [0, 2, 1]}, {"entry": "e"}, "'e' is not before the time 'time' in row 1,"),
    "negative weight": ({"w": [1, -1, 1]}, {"weight": "w"}, "'w' is negative in row 1"),
    "no weight": ({"w": [0, 0, 0]}, {"weight": "w"}, "0 in every row"),
    "changing weight": ({"w": [1, 2, 1], "i": [1, 1, 2]}, {"weight": "w", "id": "i"}, "'w' changes within a subject"),
    "overlap": ({"e": [0, 0.5, 0], "i": ["a", "a", "b"]}, {"entry": "e", "id": "i"}, r"overlap in row 1 \('a'\)"),
    "repeated time": ({"time": [1, 1, 3], "i": [1, 1, 2]}, {"id": "i"}, "'time' repeats within a subject"),
    "unlisted cause": ({"event": [1, 0, 3]}, {"causes": [1, 2]}, r"row 2 \(3\)"),
    "wrong censoring code": ({}, {"censored": "alive"}, "none is censored='alive'"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_data_names_the_column_and_rows(name):
    columns, roles, words = BAD[name]
    with pytest.raises(cl.DataError, match=words):
        EventHistory.from_frame({"time": [1, 2, 3], "event": [1, 0, 1]} | columns, **roles)


@pytest.mark.parametrize("convert", [pl.DataFrame, pa.table, lambda x: pd.DataFrame(x).convert_dtypes()])
@pytest.mark.parametrize("event", [[1, None], [True, None], ["death", None]])
def test_nulls_of_every_library_are_missing(convert, event):
    with pytest.raises(cl.DataError, match="'event' has missing values in row 1"):
        EventHistory.from_frame(convert({"time": [1, 2], "event": event}))


def test_a_covariate_is_checked_only_when_it_is_used():
    history = EventHistory.from_frame({"time": [1, 2], "event": [1, 1], "Z": [0.5, None], "G": [0, 2]})
    with pytest.raises(cl.DataError, match="'Z' has missing values in row 1"):
        cl.lower(total(Z * Y))(history)
    with pytest.raises(cl.DataError, match=r"'G' is not one of \[0.0, 1.0\] in row 1"):
        cl.lower(total(cl.Covariate("G", values=(0, 1)) * Y))(history)


def test_a_status_coded_one_and_two_is_not_misread():
    frame = {"time": [1, 2, 3], "event": [2, 1, 2]}
    with pytest.raises(cl.DataError, match="censored="):
        cl.lower(total(N))(EventHistory.from_frame(frame))
    assert cl.lower(total(N))(EventHistory.from_frame(frame, censored=1))(3) == 2


def test_an_absent_cause_is_not_silent():
    with pytest.warns(UserWarning, match="none is 2"):
        assert cl.lower(total(cl.CountingProcess("N", 2)))(EventHistory.from_times([1], 2))(2) == 0
    with pytest.raises(cl.DataError, match="none is 'dead'"):
        cl.lower(total(cl.CountingProcess("N", "dead")))(EventHistory.from_frame(TABLE))


def test_durations_count_as_days():
    history = EventHistory.from_frame({"time": [datetime.timedelta(hours=36)], "event": [True]})
    assert cl.lower(integral(total(Y), t))(history)(9) == 1.5


def test_rows_with_gaps_and_a_changing_covariate():
    rows = {"id": ["b", "a", "a"], "entry": [1, 3, 0], "time": [2, 5, 2], "event": [0, 1, 1], "Z": [7, 10, 1]}
    history = EventHistory.from_frame(rows, entry="entry", id="id")
    assert cl.lower(integral(O * Z, t))(history)(9).tolist() == [2 * 1 + 2 * 10, 7]
    assert cl.lower(total(integral(Z, N)))(history)(9) == 1 + 10
    assert cl.lower(total(Z * N))(history)([2, 4, 5]).tolist() == [1, 10, 20]
    with pytest.raises(cl.DataError, match="'Z' changes within a subject in row 1"):
        cl.lower(integral(t, total(Z * N)))(history)


def test_one_subject_from_its_times():
    history = EventHistory.from_times([3, 1], until=4, marks=["b", "a"])
    marked = cl.CountingProcess("N", marks=("a", "b"))
    assert cl.lower(marked.sum_marks({"a": 1, "b": 10}))(history)([0, 1, 3]).tolist() == [0, 1, 11]
    assert cl.lower(integral(O, t))(EventHistory.from_times([], until=4))(9) == 4
    with pytest.raises(cl.DataError, match="until=4"):
        EventHistory.from_times([5], until=4)


def test_times_that_differ_by_rounding_are_tied():
    history = EventHistory.from_frame({"time": [0.1 + 0.2, 0.3, 0.3000001], "event": [1, 0, 0]})
    assert cl.lower(integral(1 / total(Y), total(N)))(history)(0.3) == 1 / 3


@given(st.lists(st.tuples(st.sampled_from([0, 1, 1.5, 1e6]), st.integers(0, 9)), min_size=1), st.integers(1, 60_000))
def test_the_grid_orders_times_that_differ_in_their_last_bits(pairs, copies):
    times = np.resize([base * (1 + k * 3e-12) for base, k in pairs], copies)
    grid = Grid.of(EventHistory.from_frame({"time": times, "event": np.ones(copies)}))
    assert np.array_equal(grid.times, np.union1d([0], times))
    assert np.array_equal(grid.times[grid.stop], times)


def test_both_readers_take_the_same_codes_of_censoring():
    def states(targets, censored):
        rows = {"id": [1, 2, 3], "start": [0] * 3, "stop": [1, 2, 3], "source": ["a"] * 3, "target": targets}
        return cl.EventHistory.from_transitions(rows, censored=censored).states

    assert states(["b", "Lost", "Lost"], "lost") == ("a", "b")
    for codes in (("lost", "end"), ["lost", "end"], np.array(["lost", "end"])):
        assert states(["b", "lost", "end"], codes) == ("a", "b")
        assert cl.EventHistory.from_frame({"time": [1, 2], "event": ["b", "end"]}, censored=codes).causes == ("b",)
    with pytest.raises(cl.DataError, match="censoring too"):
        states(["b", "lost", "censored"], "lost")


def test_a_column_of_one_letter_is_not_guessed():
    rows = {"time": [1, 2], "event": ["N", "N"]}
    with pytest.raises(cl.DataError, match="may mean no event"):
        cl.EventHistory.from_frame(rows)
    for options, left in [({"censored": "N"}, 1), ({"causes": [1]}, 1), ({"causes": ["N"]}, 0)]:
        assert cl.models.KaplanMeier().fit(cl.EventHistory.from_frame(rows, **options))(2) == left
    with pytest.raises(cl.DataError, match="whole column"):
        cl.EventHistory.from_frame(rows, event="event[N]")


def test_pairs_lose_no_column_and_read_one_cause():
    wide = {"time1": [1, 2], "time2": [3, 4], "event1": [1, 1], "event2": [1, 0], "time": [7, 8]}
    assert cl.PairedData.from_frame(wide) == cl.PairedData.from_frame(wide) != cl.PairedData.from_frame(wide).pair(2, 1)
    assert cl.lower(cl.total(cl.Covariate("time")))(cl.PairedData.from_frame(wide).margin(1))(0.5) == 15
    with pytest.raises(cl.DataError, match="one kind of event"):
        cl.PairedData.from_frame(wide | {"event2": [2, 2]})
    long = {"id": [1, 1], "eye": ["l", "r"], "time": [1, 2], "event": [1, 0], "x": [1, 2], "x1": [5, 5]}
    with pytest.raises(cl.DataError, match="'x1'"):
        cl.PairedData.from_long(long, "id", "eye")
