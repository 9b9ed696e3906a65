"""Ties survive a change of clock, though the times are far larger than their differences."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import cadlag as cl
from cadlag import models, t

N = cl.CountingProcess("N")
a, b, c = sp.symbols("a b c", positive=True)


def stays(size=60):
    """Whole days of age, with thirty days of follow-up."""
    rng, rows = np.random.default_rng(0), []
    for subject in range(size):
        now, state = (first := int(rng.integers(18_000, 29_000))), "ward"
        while state in ("ward", "icu") and now < first + 30:
            then = now + int(rng.geometric(0.3 + 0.15 * (subject % 2)))
            target = str(rng.choice(["icu" if state == "ward" else "ward", "home"]))
            rows.append((subject, now, then, state, target, subject % 2, first))
            now, state = then, target
    return pd.DataFrame(rows, columns=["id", "start", "stop", "source", "target", "x", "first"])


STAYS = stays()


def paths(convert):
    return cl.EventHistory.from_transitions(STAYS.assign(start=convert(STAYS.start), stop=convert(STAYS.stop)))


@pytest.mark.parametrize("unit", [365.25, 365.2425, np.pi, 1e9, 1e-7])
def test_sojourns_from_a_late_entry_in_any_unit(unit):
    model = models.SemiMarkovCox("x", first_sojourn="from entry")
    days, other = model.fit(paths(lambda x: x)), model.fit(paths(lambda x: x / unit))
    assert list(other.params) == pytest.approx(list(days.params))
    first, second = (cl.lower(fit.kernel({"x": 0}).Q)() for fit in (days, other))
    assert second(2.5 / unit) == pytest.approx(first(2.5))


@pytest.mark.parametrize("unit", [365.25, 365.2425, 1e9, 1e-7])
def test_predictions_from_a_late_entry_in_any_rational_unit(unit):
    model = models.SemiMarkovCox("x", first_sojourn="from entry")
    fits = model.fit(paths(lambda x: x)), model.fit(paths(lambda x: x / unit))
    first, second = (fit.predict({"x": 0}, initial="ward")["icu"] for fit in fits)
    assert second(2.5 / unit) == pytest.approx(first(2.5), abs=1e-4)


def test_atoms_that_nearly_tie_count_once_in_a_kernel():
    history = paths(lambda x: ((x - STAYS["first"]) / 365.25).map(lambda value: float(f"{value:.12g}")))
    fit, time = models.SemiMarkovCox("x", ties="breslow").fit(history), 2.5 / 365.25
    hazards = [curve for edge, curve in fit.cumulative.items() if edge[0] == "ward"]
    times = np.unique(np.concatenate([curve.to_frame().time for curve in hazards]))
    atoms = np.diff(sum(curve(times[times < time]) for curve in hazards), prepend=0)
    assert cl.lower(fit.kernel({"x": 0}).Q)()(time)[0].sum() == pytest.approx(1 - np.prod(1 - atoms))


@pytest.mark.parametrize(("origin", "step"), [(2010, 1 / 12), (2010, 1 / 365.25), (60, 0.001), (1.7e9, 86_400)])
def test_a_late_landmark_keeps_events_on_their_side_of_a_time(origin, step):
    x = np.arange(200) % 2
    steps = np.random.default_rng(0).geometric(0.2 + 0.1 * x)
    history = cl.EventHistory.from_frame({"time": origin + steps * step, "event": steps > 0, "x": x})
    curve = models.Landmark(origin + step).fit(history)
    for k in range(1, 8):
        assert curve(k * step) == pytest.approx((steps > k + 1).sum() / (steps > 1).sum())
        assert curve.left(k * step) == pytest.approx((steps > k).sum() / (steps > 1).sum())


def recurrences(origin, per):
    """The gaps in whole steps, and their history in units of ``per`` steps from the origin."""
    gaps = np.random.default_rng(0).geometric(0.3, (20, 6))
    ends = origin + (np.cumsum(np.insert(gaps, 0, np.arange(20), axis=1), axis=1)) / per
    rows = {"id": np.repeat(range(20), 6), "entry": ends[:, :-1].ravel(), "time": ends[:, 1:].ravel()}
    return gaps[:, 1:], cl.EventHistory.from_frame(rows | {"event": [1] * 120}, id="id", entry="entry")


@pytest.mark.parametrize(("origin", "per"), [(2000, 12), (2000, 365), (60, 365)])
def test_an_event_on_a_break_of_the_age_or_of_a_kernel_is_on_it_at_any_origin(origin, per):
    (gaps, history), step = recurrences(origin, per), sp.Rational(1, per)
    law = cl.Law({N: sp.Piecewise((c, N.left < 1), (a, N.age <= step), (b, True))})
    assert cl.fit(law, history).params["a"] == pytest.approx((gaps == 1).mean() * per)
    recent = cl.integral(N.convolve(sp.Piecewise((1, t <= step), (0, True))), N)
    in_the_sweep = cl.integral(1 / cl.total(1), cl.total(recent)) * 20
    for count in (cl.total(recent), in_the_sweep):
        assert cl.lower(count)(history)(3000) == pytest.approx((gaps == 1).sum())


@pytest.mark.parametrize("power", [3, 4])
def test_a_power_of_the_age_keeps_its_digits_at_a_late_time(power):
    gaps, history = recurrences(2000, 365)
    rate, areas = cl.AtRisk() * (N.left > 0) * N.age**power, ((gaps / 365) ** (power + 1) / (power + 1)).sum(axis=1)
    assert cl.lower(cl.integral(rate, t))(history)(3000) == pytest.approx(areas, rel=1e-6, abs=0)
    for whole in (cl.total(cl.integral(rate, t)), cl.integral(cl.total(rate), t)):
        assert cl.lower(whole)(history)(3000) == pytest.approx(areas.sum(), rel=1e-6, abs=0)


def test_a_horizon_holds_the_events_at_its_end():
    history = cl.EventHistory.from_frame({"time": 2000 + np.arange(1, 21) / 365.2422, "event": [1] * 20})
    for k in range(1, 11):
        assert models.Landmark(2000, horizon=k / 365.2422).fit(history)(1) == pytest.approx(1 - k / 20)
