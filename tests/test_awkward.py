"""On small awkward data each model gives numbers that can be right, a warning of its own, or a ``DataError``."""

import re
import warnings

import attrs
import numpy as np
import pytest
from conftest import IS_LONG
from every_model import CASES, FIRSTS, NOT_MODELS, Case, assert_same, outcome
from hypothesis import Phase, given, settings
from samples import Sample, awkward

import cadlag as cl
from cadlag import models

#: The kinds of number that may be infinite.
_UNBOUNDED = "lower", "upper", "least", "spread"
#: The warnings that account for a number that is missing. One of a weak instrument, say, does not.
_EXCUSE = re.compile("^ConvergenceWarning|limits are NaN|variance is negative")


def assert_sound(found):
    for reading, numbers in found.values.items():
        is_warned = any(map(_EXCUSE.search, found.warned[reading]))
        for name, x in numbers.items() if isinstance(numbers, dict) else ():
            kind, words = name.split()[0], f"{reading}: {name} is {x}"
            assert is_warned or (np.isfinite(x) | (np.isinf(x) & (kind in _UNBOUNDED))).all(), f"In silence, {words}"
            if kind == "p_value" or (kind == "chance" and not is_warned):
                assert not (abs(x - 0.5) > 0.5 + 1e-9).any(), words
            if kind in ("std_error", "spread"):
                assert not (x < 0).any(), words
            if kind == "lower":
                assert not (x > numbers[name.replace("lower", "upper")]).any(), words


def assert_as_plain(name, sample, found):
    """The numbers that come with no warning are those in units of 1, and those of the subjects repeated by weight."""
    case, plain, skipped = CASES[name], attrs.evolve(sample, unit=1.0, scale=1.0), "display"
    if (sample.rows.w != 1).any() and case.data not in (Sample.pairs, Sample.panels):
        plain, skipped = plain.repeated(), "" if "drawn" in name else "display|drawn|of subjects"
    elif (sample.unit, sample.scale) == (1, 1):
        return
    if found.refusal is not None or all(found.warned.values()):
        return
    other = outcome(case, plain)
    doubtful = (x for x, y in found.values.items() if found.warned[x] or other.warned.get(x) or not isinstance(y, dict))
    assert_same(found, other, "|".join([skipped, *doubtful]), rtol=1e-3)


def check(name, sample):
    assert_sound(found := outcome(CASES[name], sample, shown=True))
    assert_as_plain(name, sample, found)


def test_the_table_has_every_model():
    assert set(models.__all__) - {word for name in CASES for word in name.split()} == NOT_MODELS


@pytest.mark.parametrize("name", CASES if IS_LONG else FIRSTS)
@settings(max_examples=60 if IS_LONG else 2, phases=[Phase.generate, *[Phase.shrink] * IS_LONG])
@given(awkward())
def test_awkward_data(name, sample):
    check(name, sample)


@pytest.mark.parametrize(
    ("read", "error", "words"),
    [
        (lambda: {"estimate": np.nan}, AssertionError, "In silence"),
        (lambda: {"estimate": np.inf}, AssertionError, "In silence"),
        (lambda: {"p_value": 1.1}, AssertionError, "p_value is"),
        (lambda: {"estimate": np.float64(0) / 0}, AssertionError, "not cadlag's.*invalid value"),
        (lambda: warnings.warn("From elsewhere.", stacklevel=1), AssertionError, "not cadlag's"),
        (lambda: np.zeros(0).max(), ValueError, "zero-size"),
    ],
)
def test_a_bad_outcome_is_refuted(read, error, words):
    case = Case(Sample.survival, lambda *_: None, lambda *_: {"wrong": read})
    with pytest.raises(error, match=words):
        assert_sound(outcome(case, Sample.of([1], [1])))


AT_ZERO = Sample.of([0, 0, 0, 0], [1, 1, 1, 0], x=[0, 1, 2, 1])
ALONE_AT_THE_EVENT = Sample.of([2, 3], [0, 1], x=[2, 1], place=[0, 1], unit=1e-9, scale=1e8)


@pytest.mark.parametrize(
    ("name", "sample", "words"),
    [
        ("NelsonAalen", AT_ZERO, "Too few are at risk after time 0"),
        ("Cox", AT_ZERO, "all at one time"),
        ("diagnose", AT_ZERO, "gaps have no length"),
        ("cross_fit with drawn folds", Sample.of([1], [1]), "one subject or cluster"),
        ("cross_fit with drawn folds", Sample.of([0, 0], [0, 0]), "Nobody is at risk after time 0"),
        ("SharedFrailty", Sample.of([1, 2, 3], [1, 1, 1], x=[0, 1, 0], w=[1, 2, 1]), "Repeat the rows"),
        ("SharedFrailty", ALONE_AT_THE_EVENT, "x cannot be estimated"),
        ("BuckleyJames", Sample.of([1, 2, 3], [1, 1, 1], x=[0, 1, 1], w=[0, 1, 1]), "'x' is constant"),
        ("Cox", Sample.of([1, 2, 3], [1, 0, 0], x=[0, 1, 2], w=[0, 1, 1]), "no event"),
        ("ParametricHazards", Sample.of([1, 1, 3], [1, 1, 0], x=[0, 1, 2], w=[1, 1, 0]), "at the last time"),
        ("MultistateCox", Sample.of([1, 2, 3], [1, 2, 2], x=[0, 1, 2], w=[0, 1, 1]), "Nobody makes"),
        ("MarkovRenewalKernel", Sample.of([1, 2], [1, 0], w=[0, 1]), "no transition"),
        (
            "SemiMarkovCox",
            Sample.of([3, 1, 1, 1], [1, 0, 2, 0], x=[0.5, 2, 1, 1], w=[1, 3, 3, 3], unit=1e9, scale=1e8),
            "x (well → ill) cannot be estimated",
        ),
        ("AndersenGill", Sample.of([1, 1, 1], [1, 1, 1], x=[0, 1, 1], named=True), "No robust variance: x"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_the_cause_is_named(name, sample, words):
    assert_sound(found := outcome(CASES[name], sample))
    assert words in str([found.refusal, found.values, found.warned])


def test_a_prediction_counts_the_events_at_time_0():
    # The score is (0 + 1 + 2) − 3 · 1 = 0 at β = 0. Efron's rule then gives the atom 1/4 + 1/3 + 1/2.
    assert models.Cox("x").fit(AT_ZERO.survival()).predict({"x": 1})(0) == pytest.approx(np.exp(-13 / 12))


@pytest.mark.parametrize("model", [models.Cox("x"), models.Transformation("x")], ids=repr)
def test_a_curve_that_overflows_says_so(model):
    fit = model.fit(Sample.of([1, 2, 3, 4], [1, 1, 1, 0], x=1e8 + np.array([0, 1, 0, 1])).survival())
    assert fit.params["x"] < 0
    with pytest.warns(cl.ConvergenceWarning, match="overflows"):
        assert fit.baseline(2) == np.inf


def test_a_horizon_counts_an_event_that_is_there_but_for_rounding():
    def scores(time):
        data = Sample.of([0.1, 0.2, time, 0.1, time, 1, 1, 1], [1, 1, 1, 1, 1, 0, 0, 0]).survival()
        found = cl.cross_fit(models.KaplanMeier(), data, "fold", until=0.3, progress=False)
        return [found.score().parts.observed.sum(), *found.losses([0.3]).summary().iloc[0]]

    assert scores(0.1 + 0.2) == pytest.approx(scores(0.3))
    assert scores(0.1 + 0.2)[0] == 5


def test_a_kernel_keeps_its_digits_far_from_0():
    # The weights are 1, 3/4 and 3/4, so the first two events leave (1 − 1/2.5)(1 − 1/2).
    sample = Sample.of([1, 2, 3], [1, 1, 0], x=1e9 + np.array([0, 1, -1]))
    assert models.Beran("x", bandwidth=2).fit(sample.survival()).survival(1e9)(2) == pytest.approx(0.3)


def test_a_search_whose_steps_overflow_ends_in_a_warning():
    sample = Sample.of(
        time=[1.5, 1.5, 2, 2, 1.5, 1.5, 1.5, 5, 1.5, 5, 5, 2],
        event=[1, 1, 0, 1, 0, 0, 1, 1, 0, 0, 0, 0],
        early=[1, 1, 1, 0, 1, 0.5, 1, 0.5, 0, 0.5, 0.5, 0.5],
        late=[1, 2, 2, 2, 2, 1, 2, 2, 2, 1, 1, 2],
        unit=1e-9,
    )
    check("Cox on intervals", attrs.evolve(sample, rows=sample.rows.assign(x=-sample.rows.time)))


@pytest.mark.skipif(not IS_LONG, reason="the search takes twenty seconds")
def test_a_search_that_runs_too_far_to_find_its_baselines_again():
    columns = {"x": [1, 0.5, 0, 1, 2, 0], "entry": [0, 0, 1, 0, 1, 0], "group": [0, 1, 0, 1, 1, 1]}
    columns |= {"other": [1, 1, 1, 0.5, 2, 2], "seen": [1, 1, 1, 1, 0, 1]}
    sample = Sample.of([1, 2, 1.5, 1, 3, 2], [0, 0, 2, 0, 1, 2], **columns, unit=1e9, scale=1e8)
    check("SemiMarkovTransformation", sample)
