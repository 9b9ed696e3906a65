"""Dates, durations, words for events and the types of columns."""

import datetime

import pandas as pd
import polars as pl
import pytest
from objects import N, O

import cadlag as cl
from cadlag import EventHistory, integral, models, t, total

DATES = {
    "born": ["1950-01-01", "1960-01-01", "1970-01-01"],
    "entered": ["2020-01-01", "2020-02-01", "2020-03-01"],
    "left": ["2020-01-15", "2020-03-07", "2020-03-01"],  # after 14, 35 (in a leap year) and 0 days
    "event": [1, 0, 1],
}
AS_DATES = {
    "text": lambda x: x,
    "dates": lambda x: list(map(datetime.date.fromisoformat, x)),
    "timestamps": pd.to_datetime,
    "zoned": lambda x: pd.to_datetime(x, utc=True).tz_convert("America/New_York"),
}


def follow_up(history):
    return cl.lower(integral(O, t))(history)(1e6).tolist()


def events(history, cause=None):
    return cl.lower(cl.CountingProcess("N", cause))(history)(1e6).tolist()


@pytest.mark.parametrize("table", [pd.DataFrame, lambda x: pl.from_pandas(pd.DataFrame(x))])
@pytest.mark.parametrize("form", AS_DATES)
def test_dates_count_from_entry_in_days_or_a_unit(form, table):
    frame = table({name: x if name == "event" else AS_DATES[form](x) for name, x in DATES.items()})
    days, weeks = (EventHistory.from_frame(frame, "left", entry="entered", unit=x) for x in (None, "week"))
    assert (follow_up(days), follow_up(weeks), weeks.unit) == ([14, 35, 0], [2, 5, 0], "weeks")
    assert models.KaplanMeier().fit(days)([0, 14]) == pytest.approx([2 / 3, 1 / 3])


def test_an_origin_gives_late_entry():
    frame = pd.DataFrame(DATES).head(2)
    by_age = EventHistory.from_frame(frame, "left", entry="entered", origin="born", unit="years")
    assert cl.lower(total(O))(by_age)([60, 60.1, 65, 70.02]).tolist() == [0, 1, 0, 1]
    by_calendar = EventHistory.from_frame(frame, "left", entry="entered", origin="2020-01-01")
    assert cl.lower(total(O))(by_calendar)([14, 31, 32, 66, 67]).tolist() == [1, 0, 1, 1, 0]
    assert follow_up(EventHistory.from_frame(frame, "left", origin=datetime.date(2020, 1, 1))) == [14, 66]


def test_the_rows_of_a_subject_share_its_first_entry():
    rows = {"id": [1, 2, 1], "start": ["2021-01-11", "2021-05-01", "2021-01-01"]}
    rows |= {"stop": ["2021-01-21", "2021-05-03", "2021-01-11"], "event": [1, 1, 1]}
    history = EventHistory.from_frame(rows, "stop", entry="start", id="id")
    assert cl.lower(total(N))(history)([2, 10, 19, 20]).tolist() == [1, 2, 2, 3]
    paths = EventHistory.from_transitions(rows | {"source": list("baa"), "target": list("cbb")}, unit="hours")
    assert follow_up(paths) == [480, 48]


def test_durations_take_a_unit():
    frame = pd.DataFrame({"time": pd.to_timedelta([365.25, 30.4375], unit="D"), "event": 1})
    assert follow_up(EventHistory.from_frame(frame, unit="months")) == pytest.approx([12, 1])


def test_dates_stored_as_numbers_are_not_late_entry_in_silence():
    frame = {"entry": [43831, 43862], "time": [43845, 43897], "event": [1, 0]}
    with pytest.warns(UserWarning, match="origin='entry'"):
        EventHistory.from_frame(frame, entry="entry")
    assert cl.lower(total(O))(EventHistory.from_frame(frame, entry="entry", origin="entry"))(14) == 2
    assert cl.lower(total(O))(EventHistory.from_frame(frame, entry="entry", origin=0))(43840) == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": "entered", "entry": "left"}, r"'entered' is before the origin 'left' in rows 0 \('2020-01-01'\), 1"),
        ({"time": "days", "entry": "entered"}, "'entered' holds dates, and column 'days' holds numbers"),
        ({"time": "days", "unit": "years"}, "plain numbers"),
        ({"time": "left", "origin": "birn"}, "Did you mean 'born'"),
        ({"time": "left", "origin": "days"}, "origin 'days' holds numbers"),
        ({"time": "broken", "entry": "entered"}, r"not a date in row 1 \('2020-02-30'\)"),
        ({"time": "left", "entry": "entered", "origin": "born", "id": "event"}, "'born' changes within a subject"),
    ],
)
def test_times_that_do_not_fit_together(options, words):
    with pytest.raises(cl.DataError, match=words):
        EventHistory.from_frame(
            DATES | {"days": [1, 2, 3], "broken": ["2021-01-01", "2020-02-30", "2021-01-01"]}, **options
        )


def test_a_mark_censors_its_time():
    history = EventHistory.from_frame({"time": [6, "6+", "7", "9,5 +"]}, censoring_mark="+")
    assert (follow_up(history), events(history)) == ([6, 6, 7, 9.5], [1, 0, 1, 0])
    with pytest.raises(cl.DataError, match=r"mark of censoring, and column 'event' has an event, in row 1 \('>6'\)"):
        EventHistory.from_frame({"time": [6, ">6"], "event": [1, 1]}, censoring_mark=">")
    with pytest.raises(cl.DataError, match="1,200"):
        EventHistory.from_frame({"time": [6, "1,200+"]}, censoring_mark="+")


@pytest.mark.parametrize(
    ("column", "options"),
    [
        (["Yes", "no", "YES "], {}),
        (["TRUE", "FALSE", "1"], {}),
        (["y", "n", "y"], {}),
        (["no", "yes", "no"], {"censored": "yes"}),
        ([False, True, False], {"censored": "Yes"}),
        (["Dead", "CENSORED", "dead "], {}),
        (["dead", "Alive", "dead"], {"censored": "alive"}),
        (["dead", "lost", "dead"], {"censored": ["alive", "lost"]}),
    ],
)
def test_words_for_events(column, options):
    assert events(EventHistory.from_frame({"time": [1, 2, 3], "event": column}, **options)) == [1, 0, 1]


def test_dead_and_alive_need_a_code():
    frame = {"time": [1, 2, 3], "event": ["dead", "alive", "lost"]}
    with pytest.raises(cl.DataError, match=r"rows 1 \('alive'\), 2 \('lost'\).*censored=\['alive', 'lost'\]"):
        EventHistory.from_frame(frame)
    with pytest.raises(cl.DataError, match="none is censored='alvie'"):
        EventHistory.from_frame(frame, censored="alvie")
    assert events(EventHistory.from_frame(frame, causes=["dead", "alive", "lost"]), "Alive") == [0, 1, 0]
    with pytest.raises(cl.DataError, match=r"'lebt' \(first in row 1\), 'tot' \(first in row 0\).*censored="):
        events(EventHistory.from_frame({"time": [1, 2], "event": ["tot", "lebt"]}))


def test_a_column_named_censored_is_not_inverted_in_silence():
    frame = {"time": [1, 2], "Censored": [1, 0]}
    with pytest.warns(UserWarning, match="censored=1"):
        EventHistory.from_frame(frame, event="censored")
    assert events(EventHistory.from_frame(frame, event="censored", censored=1)) == [0, 1]


def test_case_matters_where_it_tells_names_apart():
    frame = {"Follow Up": [1, 2], "event": ["Aa", "aa"], "Z": [1, 2], "z": [10, 20], "AGE": [5, 6]}
    history = EventHistory.from_frame(frame, time="follow_up")
    sums = [cl.lower(total(cl.Covariate(name)))(history)(0) for name in ("Z", "z", "age")]
    assert (sums, history.causes) == ([3, 30, 11], ("Aa", "aa"))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_nullable_and_categorical_columns(library):
    levels = ["low", "unused", "high"]
    frame = pd.DataFrame(
        {
            "time": pd.array([1, 2, 3, 4], "Int64"),
            "event": pd.Categorical([1, 0, 1, 1], [0, 1, 2]) if library == "pandas" else [True, False, True, True],
            "dose": pd.Categorical(["high", "low", "low", "high"], levels),
            "x": pd.array([True, False, True, True], "boolean"),
            "unused": pd.array([None, 1.5, None, 2], "Float64"),
        },
        index=[7, 7, 7, 2],
    )
    frame = frame if library == "pandas" else pl.from_pandas(frame).cast({"dose": pl.Enum(levels)})
    history = EventHistory.from_frame(frame)
    curves = models.KaplanMeier().fit(history, by="dose")
    assert [(level, curve(2)) for level, curve in curves.items()] == [("low", 1), ("high", 0.5)]
    assert cl.lower(total(cl.Covariate("x")))(history)(0) == 3


def test_no_is_censoring_beside_other_words_too():
    def counts(events, **options):
        return cl.EventHistory.from_frame({"time": range(1, len(events) + 1), "event": events}, **options).causes

    assert counts(["yes", "no", "unknown"]) == ("unknown", "yes")
    assert counts(["yes", "no", "lost"], censored=["no", "lost"]) == ("yes",)
    for options in ({}, {"censored": "lost"}):
        with pytest.raises(cl.DataError, match=r"censored=\['lost', 'no'\]"):
            counts(["yes", "no", "lost"], **options)


def test_an_empty_end_is_not_to_be_dropped():
    with pytest.raises(cl.DataError, match="let them be censored"):
        cl.EventHistory.from_frame({"time": [1, None], "event": [1, 0]})


def test_dates_of_eight_digits_are_not_subtracted():
    table = {"entry": [20191231], "time": [20200101], "event": [1]}
    with pytest.raises(cl.DataError, match="%Y%m%d"):
        cl.EventHistory.from_frame(table, entry="entry", origin="entry")
    assert len(cl.EventHistory.from_frame(table, entry="entry", origin=0)) == 1


def test_groups_that_differ_in_case_alone_give_a_warning():
    with pytest.warns(UserWarning, match="both 'Drug' and 'drug'"):
        cl.EventHistory.from_frame({"time": [1, 2], "event": [1, 1], "arm": ["drug", "Drug"]}).split("arm")


def test_a_level_of_a_column_of_words_is_an_indicator():
    history, arm = cl.datasets.drug6mp(), cl.Covariate("Arm")
    treated = cl.lower(cl.Covariate("treated"))(history)(1)
    assert list(cl.lower(2 * (arm == "6-MP") + (arm != "placebo"))(history)(1)) == list(3 * treated)
    assert arm not in ["placebo"]
    with pytest.raises(cl.DataError, match=r"never 'plasebo'\. Did you mean 'placebo'"):
        cl.lower(1 * (arm == "plasebo"))(history)
