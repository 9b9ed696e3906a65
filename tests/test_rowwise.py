"""The equations on rows, against the same law written out entry by entry and run by the general compiler."""

import numpy as np
import pytest
import sympy as sp
from cohorts import TIED, UNTIED, by_reweighting, read
from hypothesis import given, settings
from hypothesis import strategies as st
from objects import G, N, Y, Z, alpha

import cadlag as cl
from cadlag import Law, t
from cadlag.calculus.semiparametric import estimating
from cadlag.models.explicit import Explicit
from cadlag.models.posing import pose
from cadlag.numeric.rowwise import risk_sets

a, b, c = SYMBOLS = sp.symbols("a b c", real=True)
gamma = sp.Function("gamma")
RATES = [
    alpha(t) * sp.exp(a * G + b * Z + c * G * Z),
    alpha(t) * sp.exp(a * G + b * Z * t / 10) * (1 + c**2 * Z**2),
    (alpha(t) + gamma(t) * Z**2) * sp.exp(a * G + b * Z),
    sp.exp(a + b * Z + c * t / 10),
]


@st.composite
def samples(draw):
    """Rows with ties, late entry and weights."""
    rows = draw(st.lists(st.integers(0, 79), min_size=15, max_size=30, unique=True))
    return read(
        TIED.loc[[0, *rows]],
        entry=draw(st.sampled_from([None, "entry"])),
        weight=draw(st.sampled_from([None, "weight"])),
    )


def both_ways(law, history, ties):
    rows = pose(law, history, None, ties, {x: x.name for x in SYMBOLS})
    functions = tuple(x for x in (alpha, gamma) if law._table.has(x))
    return rows, Explicit(
        law, rows.symbols, history, rows.known, {}, estimating(law, rows.symbols, functions, ties), ties
    )


@pytest.mark.parametrize("rate", RATES, ids=str)
@settings(max_examples=8)
@given(samples(), st.sampled_from(["efron", "breslow"]), st.lists(st.floats(-0.5, 0.5), min_size=3, max_size=3))
def test_the_two_routes_agree(rate, history, ties, values):
    rows, general = both_ways(Law({N: Y * rate}), history, ties)
    theta = np.array(values[: len(rows.symbols)])
    (first, second), change = (rows.terms(theta), general.terms(rows.reported @ theta)), rows.reported
    assert not isinstance(rows, Explicit)
    assert first.value == pytest.approx(second.value)
    assert first.gradient == pytest.approx(second.gradient @ change, abs=1e-7)
    assert first.information == pytest.approx(change.T @ second.information @ change, abs=1e-7)
    assert rows.contributions(theta) == pytest.approx(general.contributions(change @ theta) @ change, abs=1e-7)


def test_the_other_rule_for_ties_does_not_agree():
    law, theta = Law({N: Y * RATES[0]}), np.full(3, 0.3)
    efron, breslow = both_ways(law, read(), "efron")[0], both_ways(law, read(), "breslow")[1]
    assert abs(efron.terms(theta).gradient - breslow.terms(theta).gradient).max() > 0.1


def test_the_equation_that_is_shown_is_0_at_the_estimate_for_each_covariate():
    fit = cl.models.Cox("G + Z").fit(history := read(entry="entry"))
    (_, predictor), (any_column, _) = ((x.before, x.after) for x in fit.derivation.steps[:2])
    equation = next(step.after for step in fit.derivation if step.rule == "estimating equation")
    for name in ("G", "Z"):
        written = equation.xreplace({fit.derivation.steps[0].before: predictor, any_column: cl.Covariate(name)(t)})
        assert cl.lower(written)(history, fit.values)(99) == pytest.approx(0, abs=1e-6)
        assert abs(cl.lower(written)(history, {x: v + 0.1 for x, v in fit.values.items()})(99)) > 0.1


def test_sorting_the_pieces_changes_nothing(monkeypatch):
    def summaries():
        history = read(UNTIED.assign(w=1 + UNTIED.index % 3), event="cause", entry="entry", weight="w")
        fits = [
            x.fit(history)
            for x in (cl.models.FineGray("X", cause=1, strata="G"), cl.models.CoxAalen("G", "X", event=1, robust=True))
        ]
        return np.concatenate([[*x.params, *x.std_errors, x.predict({"G": 1, "X": 0}).std_error(1)] for x in fits])

    plain = summaries()
    monkeypatch.setattr(risk_sets, "_MANY_CELLS", 0)
    assert summaries() == pytest.approx(plain)


def test_a_law_of_ones_own_has_strata_a_clock_and_a_profile():
    treated, infections = cl.Covariate("treated"), cl.datasets.infections()
    own = cl.fit(Law({N: alpha(N.age, N.left) * sp.exp(a * treated)}), infections, robust=True)
    named = cl.models.PrenticeWilliamsPeterson("treated", clock="gap").fit(infections)
    assert [*own.params, *own.std_errors] == pytest.approx([*named.params, *named.std_errors])
    odds = cl.fit(Law({N: Y * alpha(t) / (sp.exp(-a * Z) + cl.integral(alpha(t), t))}), read())
    assert odds.params["a"] == pytest.approx(cl.models.Transformation("Z").fit(read()).params["Z"], rel=1e-5)


def test_the_score_process_from_its_definition():
    fit = cl.models.Cox("X").fit(read(UNTIED))
    risks, events = np.exp(fit.params["X"] * UNTIED.X), UNTIED.query("event == 1").sort_values("time")
    weights = (UNTIED.time.to_numpy() >= events.time.to_numpy()[:, None]) * risks.to_numpy()
    mean, square = (weights @ UNTIED.X**k / weights.sum(axis=1) for k in (1, 2))
    jumps, shares = (events.X.to_numpy() - mean) * fit.std_errors["X"], (square - mean**2) * fit.std_errors["X"] ** 2
    null = np.cumsum(np.random.default_rng(1).normal(size=(4000, len(jumps))) * jumps, axis=1)
    paths = np.vstack([np.cumsum(jumps), null - null[:, -1:] * np.cumsum(shares)])
    for name, values in {"supremum": abs(paths).max(axis=1), "cramer-von-mises": paths**2 @ shares}.items():
        test = fit.test_score_process(name, draws=4000)
        assert test.statistic == pytest.approx(values[0], rel=1e-5)
        assert test.p_value == pytest.approx((values[1:] > values[0]).mean(), abs=0.04)
    assert (abs(null).max(axis=1) > abs(paths[0]).max()).mean() > fit.test_score_process().p_value + 0.1


def test_the_plots_draw_what_they_say():
    fit = cl.models.Cox("G + X").fit(history := read(UNTIED))
    by_group = cl.models.Cox("X", strata="G").fit(history).baseline
    times, change = fit.plot_check("dabrowska-doksum-song", "G").lines[0].get_data()
    assert change == pytest.approx(by_group[1](times) / by_group[0](times) - 1)
    first, second = fit.plot_check("andersen", "G").lines[0].get_data()
    assert second[-1] / first[-1] == pytest.approx(1 + change[-1])
    observed, expected = fit.plot_check("arjas", "G").lines[0].get_data()
    end = UNTIED.query("G == 0 and event == 1").time.max()
    own = UNTIED.query("G == 0")
    assert observed[-1] == own.event.sum()
    assert expected[-1] == pytest.approx(fit.baseline(own.time.clip(upper=end)) @ np.exp(fit.params["X"] * own.X))
    points = fit.plot_check("functional form", "Z").lines[1].get_ydata()
    assert sorted(points) == pytest.approx(sorted(fit.residuals()))
    assert fit.plot_check("cox-snell").get_xlabel() == "Cox–Snell residual"


def test_laws_that_the_general_compiler_fits_predict_too():
    history, times = read(UNTIED), np.array([0.4, 1])
    plain = cl.fit(Law({N: Y * alpha(t)}), history).predict(kind="cumulative hazard")
    assert plain(times) == pytest.approx(cl.models.NelsonAalen().fit(history)(times))
    law = Law({N: Y * (alpha(t) + b * Z)})

    def survival(rows, **options):
        return cl.fit(law, read(rows, weight="w"), **options).predict({"Z": 0.7})

    fit, curve = cl.fit(law, history), survival(UNTIED.assign(w=1), robust=True)
    assert curve(times) == pytest.approx(np.exp(-fit.cumulative["alpha"](times) - 0.7 * fit.params["b"] * times))
    moved = by_reweighting(lambda rows: survival(rows)(times), UNTIED, [1, 2], step=1e-3)
    assert curve.influence(times)[1:3] == pytest.approx(moved, rel=1e-4)
    centred = cl.fit(law, read(UNTIED.assign(Z=UNTIED.Z - 0.7))).cumulative["alpha"]
    assert fit.predict({"Z": 0.7}).std_error(times) == pytest.approx(curve(times) * centred.std_error(times))
