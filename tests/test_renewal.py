import math
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from objects import FOUR, FOUR_ROWS, Z
from scipy import special
from scipy.linalg import expm

import cadlag as cl
from cadlag import EventHistory, MarkovRenewalKernel, lower, t
from cadlag.verification import graphs

# The hazard t/(1 + t) is a sojourn of two phases of rate 1, so a chain on the phases gives every answer.
KERNEL = MarkovRenewalKernel.from_hazards({("up", "down"): t / (1 + t), ("down", "up"): 2})
PHASES = np.array([[-1.0, 1, 0], [0, -1, 1], [2, 0, -2]])
TO_STATES = np.array([[1, 0], [1, 0], [0, 1]])
SAME = MarkovRenewalKernel.from_distributions(
    {("up", "down"): 1, ("down", "up"): 1},
    {("up", "down"): 1 - (1 + t) * sp.exp(-t), ("down", "up"): 1 - sp.exp(-2 * t)},
)


def phases(elapsed):
    return np.array([[1 / (1 + elapsed), elapsed / (1 + elapsed), 0], [0, 0, 1]])


def both_ways(matrix, time, expected):
    np.testing.assert_allclose(lower(matrix)()(time), expected, atol=1e-6 * max(1, np.max(expected)))
    np.testing.assert_allclose(np.array(matrix.closed_form().subs(t, time), dtype=float), expected, atol=1e-12)


@pytest.mark.parametrize("kernel", [KERNEL, SAME], ids=["hazards", "distributions"])
def test_every_matrix_against_the_chain_on_phases(kernel):
    both_ways(kernel.Q, 2, [[0, 1 - 3 * math.exp(-2)], [1 - math.exp(-4), 0]])
    both_ways(kernel.R, 0.01, phases(0) @ expm(0.01 * PHASES) @ TO_STATES)
    both_ways(kernel.transition(elapsed=1.5), 3, phases(1.5) @ expm(3 * PHASES) @ TO_STATES)
    exits = np.array([[0, 0], [0, 1], [2, 0]])
    counting = expm(10 * np.block([[PHASES, exits], [np.zeros((2, 5))]]))
    both_ways(kernel.renewal_matrix, 10, phases(0) @ counting[:3, 3:])
    cycle = expm(2 * np.array([[-1.0, 1, 0, 0], [0, -1, 1, 0], [0, 0, -2, 2], [0, 0, 0, 0]]))[0, 3]
    both_ways(kernel.power(2), 2, cycle * np.eye(2))
    staying = expm(0.5 * np.array([[-1.0, 1, 0], [0, -1, 0], [0, 0, -2]])) @ TO_STATES
    both_ways(kernel.forward_recurrence(0.5, elapsed=1), 2, phases(1) @ expm(2 * PHASES) @ staying)
    np.testing.assert_allclose(kernel.G(1, 3), np.diag([2 * math.exp(-2), math.exp(-4)]))
    np.testing.assert_allclose(kernel.F(1, 3), np.fliplr(np.eye(2) - kernel.G(1, 3)))


def test_symbols_stay_symbols():
    a, b, x = sp.symbols("a b x", positive=True)
    R = MarkovRenewalKernel.from_hazards({(0, 1): a, (1, 0): b}).R
    assert sp.simplify(R.closed_form()[0, 1] - a * (1 - sp.exp(-(a + b) * t)) / (a + b)) == 0
    assert lower(R)(params={a: 1, b: 3})(1)[0, 1] == pytest.approx((1 - math.exp(-4)) / 4, abs=1e-6)
    assert sp.simplify(KERNEL.G(x, x + 1)[0, 0] - (x + 2) / (x + 1) / sp.E) == 0
    expected = (phases(2) @ expm(PHASES))[0, 2]
    assert float(KERNEL.transition(x).closed_form()[0, 1].subs({x: 2, t: 1})) == pytest.approx(expected)
    assert lower(KERNEL.transition(x))(params={x: 2})(1)[0, 1] == pytest.approx(expected, abs=1e-6)


@settings(max_examples=15)
@given(st.data())
def test_an_exponential_kernel_gives_the_markov_matrix(data):
    rates = {edge: data.draw(st.sampled_from([0.25, 1, 3])) for edge in data.draw(graphs()).edges}
    graph, elapsed = cl.StateGraph(rates), data.draw(st.sampled_from([0, 0.7]))
    predicted = lower(MarkovRenewalKernel.from_hazards(graph).transition(elapsed))()(1.3)
    np.testing.assert_allclose(predicted, expm(lower(graph.intensity_measure)()(1.3)), atol=1e-6)


@pytest.mark.parametrize("shape", [0.3, 0.5, 2])
def test_the_weibull_renewal_function_against_its_series(shape):
    # Smith and Leadbetter's series in t^shape.
    moments, terms = [math.gamma(shape * k + 1) / math.factorial(k) for k in range(40)], [0]
    for k in range(1, 40):
        terms.append(moments[k] - sum(moments[j] * terms[k - j] for j in range(1, k)))
    times = np.array([1e-3, 0.9])
    series = sum((-1) ** (k - 1) * terms[k] * times ** (shape * k) / math.gamma(shape * k + 1) for k in range(1, 40))
    kernel = MarkovRenewalKernel.from_hazards(dict.fromkeys([(0, 1), (1, 0)], shape * t ** (shape - 1)))
    np.testing.assert_allclose(lower(kernel.renewal_matrix)()(times)[:, 0].sum(axis=1), series, atol=2e-6)


def test_a_fixed_repair_time():
    kernel = MarkovRenewalKernel.from_distributions({(0, 1): 1, (1, 0): 1}, {(0, 1): 1 - sp.exp(-t), (1, 0): t >= 0.7})
    for time in (0.3, 0.7, 1, 3.3):  # up after n repairs, which took 0.7 n
        up = time - 0.7 * np.arange(int(time / 0.7) + 1)
        expected = np.sum(up ** np.arange(len(up)) * np.exp(-up) / special.factorial(np.arange(len(up))))
        assert lower(kernel.R)()(time)[0, 0] == pytest.approx(expected, abs=1e-6)
    path = lower(kernel.transition(elapsed=0.2)[1, 0])()
    assert (path.left(0.5), path(0.5), path(1)) == pytest.approx((0, 1, math.exp(-0.5)), abs=1e-6)
    with pytest.raises(ValueError, match="beyond"):
        kernel.transition(elapsed=1)


def test_a_hazard_that_explodes_long_after_every_sojourn_has_ended():
    kernel = MarkovRenewalKernel.from_hazards({(0, 1): sp.exp(t) / 100, (1, 0): 1})
    mean = math.exp(0.01) * special.exp1(0.01)
    assert lower(kernel.R)()(64)[0, 0] == pytest.approx(mean / (mean + 1), abs=1e-6)


def test_a_grid_that_cannot_resolve_the_sojourns_says_so():
    with pytest.warns(cl.ConvergenceWarning, match="error may be"):
        lower(MarkovRenewalKernel.from_hazards({(0, 1): 1000, (1, 0): 1}).R)()(10)


def test_censored_sojourns_stay_at_risk():
    # Ill: one dies after 2, and one is censored after 4. Well: ill after 1 and 2, dead after 3, censored after 5.
    kernel = pickle.loads(pickle.dumps(MarkovRenewalKernel.from_history(FOUR)))
    assert lower(kernel.Q)(exact=True)(5).tolist() == [[0, 0.5, 0.25], [0, 0, 0.5], [0, 0, 0]]
    np.testing.assert_allclose(
        lower(kernel.R)()([3, 4])[:, 0], [[1 / 4, 3 / 8, 3 / 8], [1 / 4, 1 / 4, 1 / 2]], atol=1e-10
    )
    np.testing.assert_allclose(lower(kernel.transition(1))()(1)[:2], [[2 / 3, 1 / 3, 0], [0, 0.5, 0.5]], atol=1e-10)


def test_rows_without_a_transition_continue_the_sojourn():
    rows = pd.DataFrame(FOUR_ROWS)
    rows.loc[1, "start"] = 3
    rows.loc[6] = [1, 2, 3, "ill", "ill"]
    assert MarkovRenewalKernel.from_history(EventHistory.from_transitions(rows)) == MarkovRenewalKernel.from_history(
        FOUR
    )


def test_late_entry_must_be_explained():
    late = EventHistory.from_transitions(
        {"id": [1, 2], "start": [0, 2], "stop": [1, 3], "source": ["a"] * 2, "target": ["b"] * 2}
    )
    with pytest.raises(cl.DataError, match="first_sojourn"):
        MarkovRenewalKernel.from_history(late)
    hazards = {
        x: MarkovRenewalKernel.from_history(late, first_sojourn=x).graph.hazards["a", "b"]
        for x in ("from entry", "from zero")
    }
    assert {x: lower(hazard)()([1, 3]).tolist() for x, hazard in hazards.items()} == {
        "from entry": [1, 1],
        "from zero": [1, 2],
    }


def test_sojourns_off_any_lattice_against_a_direct_recursion():
    rng = np.random.default_rng(1)
    stays = rng.uniform(0.5, 1.5, (2, 12))
    rows = {
        "id": range(24),
        "start": np.zeros(24),
        "stop": stays.ravel(),
        "source": [0] * 12 + [1] * 12,
        "target": [1] * 12 + [0] * 12,
    }

    @cache
    def in_0(state, time):
        return np.mean([float(state == 0) if stay > time else in_0(1 - state, time - stay) for stay in stays[state]])

    path = lower(MarkovRenewalKernel.from_history(EventHistory.from_transitions(rows)).R[0, 0])()
    for time in (stays[0, 0], 1.7, 2.4):
        assert path(time) == pytest.approx(in_0(0, time), abs=1e-4)


@pytest.mark.parametrize("kernel", [KERNEL, SAME], ids=["hazards", "distributions"])
def test_the_law_reads_each_hazard_at_the_time_since_the_last_transition(kernel):
    rows = {
        "id": [1] * 3,
        "start": [0, 1, 2],
        "stop": [1, 2, 5],
        "source": ["up", "down", "up"],
        "target": ["down", "up", "censored"],
    }
    M = kernel.martingales()["up", "down"]
    assert lower(M)(EventHistory.from_transitions(rows))(5) == pytest.approx(1 - (1 - math.log(2)) - (3 - math.log(4)))
    on_the_calendar = kernel.graph.counts["up", "down"] - cl.integral(kernel.graph.at_risk["up"] * t / (1 + t), t)
    assert cl.verify(cl.IsMartingale(M, kernel.law), "exact", samples=10)
    assert cl.verify(cl.IsMartingale(on_the_calendar, kernel.law), "exact").holds is False


def from_distributions(p, F):
    return MarkovRenewalKernel.from_distributions({(0, 1): p}, {(0, 1): F})


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: KERNEL.martingales(clock="sojourn"), cl.CannotDerive, "no martingale on the sojourn clock"),
        (lambda: KERNEL.transition(elapsed=-1), ValueError, "at least 0"),
        (lambda: KERNEL.power(1.5), ValueError, "whole number"),
        (lambda: lower(KERNEL.R)(exact=True), cl.CannotDerive, "closed_form"),
        (lambda: MarkovRenewalKernel.from_hazards({(0, 1): t, (1, 0): 1}).R.closed_form(), cl.CannotDerive, "lower"),
        (lambda: MarkovRenewalKernel.from_hazards({(0, 1): sp.exp(Z)}), ValueError, "depends on the subject"),
        (lambda: MarkovRenewalKernel.from_history(FOUR).law, cl.CannotDerive, "atoms"),
        (lambda: from_distributions(1.2, 1 - sp.exp(-t)), ValueError, "at most 1"),
        (lambda: from_distributions(1, t * sp.exp(-t)), ValueError, "density"),
        (lambda: from_distributions(1, sp.exp(-t)), ValueError, "rising"),
    ],
)
def test_mistakes(run, error, words):
    with pytest.raises(error, match=words):
        run()
