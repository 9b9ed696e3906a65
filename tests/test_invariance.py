"""Results do not depend on the order of the rows, on the unit of time, or on where a row is split in two."""

import attrs
import numpy as np
import pytest
from conftest import IS_LONG
from every_model import CASES, FIRSTS, Case, assert_same, curve, outcome
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import Sample, cohort, moderate

import cadlag as cl
from cadlag import models

UNITS = 1e-6, 1 / 365.25, 7.0, 1e6
CHANGES = "order", "unit", "split", "split at events"


def assert_unchanged(name, sample, before, changes, unit, seed, case=None):
    case, rng, skipped = case or CASES[name], np.random.default_rng(seed), ["display"]
    size = len(sample.rows)
    for change in (x for x in changes if x.startswith("split") and case.splits is not None):
        sample = sample.split(rng, at_events=change == "split at events")
        skipped.append("on the grid")  # which holds every time of the data
    if "unit" in changes:
        sample = attrs.evolve(sample, unit=unit)
    if "order" in changes:
        sample = sample.shuffled(rng)
        if not (sample.named and case.data is not Sample.pairs and case.splits is not None):
            # With no ids, the draws go to the subjects in the order of their rows.
            skipped += [] if case.data is Sample.panels else ["" if "drawn" in name else "drawn"]
    after = outcome(case, sample)
    if len(sample.rows) > size and not case.splits:
        assert after.refusal is not None
    else:
        assert_same(before, after, "|".join(skipped))


@pytest.mark.parametrize("name", CASES if IS_LONG else FIRSTS)
def test_all_the_changes_at_once_change_nothing(name):
    case, sample = CASES[name], cohort(4, size=40, tied=True)
    before = outcome(case, sample)
    assert before.refusal is None
    assert any(isinstance(x, dict) and x for x in before.values.values())
    for changes in [CHANGES] if case.splits is not False else [CHANGES[:2], CHANGES[2:]]:
        assert_unchanged(name, sample, before, changes, 1e-6, 0)


@pytest.mark.skipif(not IS_LONG, reason="It takes several fits of each model for each sample.")
@pytest.mark.parametrize("name", CASES)
@settings(max_examples=6)
@given(moderate(), st.sampled_from(UNITS), st.integers(0, 1000))
def test_no_change_alone_changes_anything(name, sample, unit, seed):
    before = outcome(CASES[name], sample)
    for change in CHANGES[: 2 if CASES[name].splits is None else None]:
        assert_unchanged(name, sample, before, [change], unit, seed)


def _by_position(table):
    """Breaks ties by the order of the rows."""
    return table.assign(time=table.time * (1 - 1e-6 * np.arange(len(table)) / len(table)))


#: For each change, a way of preparing the rows for Kaplan–Meier that depends on it.
WRONG = {
    "order": _by_position,
    "unit": lambda table: table.assign(time=np.ceil(table.time), entry=0),
    "split": lambda table: table.assign(entry=0),
    "split at events": lambda table: table.assign(entry=table.entry * (1 - 1e-9)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_wrong_estimator_is_refuted(change):
    def fit(data, _):
        return models.KaplanMeier().fit(cl.EventHistory.from_frame(WRONG[change](data.to_frame()), entry="entry"))

    case, sample = Case(Sample.survival, fit, curve), cohort(0, tied=True)
    with pytest.raises(AssertionError, match="curve: chance"):
        assert_unchanged("wrong", sample, outcome(case, sample), [change], 7.0, 0, case)


def test_a_model_that_takes_split_rows_in_silence_is_refuted():
    case, sample = attrs.evolve(CASES["KaplanMeier"], splits=False), cohort(0)
    with pytest.raises(AssertionError, match="is not None"):
        assert_unchanged("wrong", sample, outcome(case, sample), ["split"], 1.0, 0, case)


def test_a_subject_counts_once_in_a_bandwidth_and_in_the_mean_covariates():
    # The first subject has x = 0 for a quarter of its time and then 4, so the mean is (3 + 1 + 2)/3 = 2. The variance
    # is (4/4 + 4 · 3/4 + 1 + 0)/3 = 5/3.
    history = Sample.of(time=[1, 4, 2, 3], event=[0, 1, 1, 1], id=[0, 0, 1, 2], x=[0, 4, 1, 2]).survival()
    assert models.Beran("x").fit(history).bandwidth == pytest.approx(2.34 * np.sqrt(5 / 3) * 3**-0.2)
    fit = models.ParametricHazards("x", baseline="exponential").fit(history)
    assert fit.predict()(2) == pytest.approx(fit.predict({"x": 2})(2))


@pytest.mark.parametrize("unit", [1e-12, 1 / 365.25, 1e9])
def test_sojourns_add_up_exactly_in_any_unit(unit):
    # Both fall ill, after 1 and 2, and die 1 and 3 later. So the time of death is 2, 3, 4 or 5, all equally likely.
    paths = Sample.of(time=[1, 2, 2, 5], event=[1, 1, 1, 1], id=[0, 0, 1, 1], unit=unit).paths()
    dead = cl.lower(cl.MarkovRenewalKernel.from_history(paths).R["well", "dead"])()
    assert dead(unit * np.array([1.99, 2, 3, 4, 4.99, 5])) == pytest.approx([0, 0.25, 0.5, 0.75, 0.75, 1], abs=1e-9)
