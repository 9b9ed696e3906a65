import io
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from objects import FIVE, FOUR, FOUR_ROWS, ILLNESS, TIED, A_hat, S_hat, aalen_johansen, general, smooth

import cadlag as cl
from cadlag import EventHistory, StateGraph, integral, models, t
from cadlag.numeric import flows
from cadlag.verification import graphs, state_paths

RECOVERY = StateGraph([(0, 1), (1, 0), (0, 2), (1, 2)])


def tables(history, graph):
    """For each whole time, the number at risk in each state and the matrix of shares that moved."""
    rows, size, place = history.to_frame(), len(graph.states), graph.states.index
    moves = np.zeros((5, size, size))
    for row in rows.itertuples():
        moves[row.stop - 1, place(row.source), place(row.target)] += 1
    at_risk = moves.sum(axis=2)
    return at_risk, np.where(at_risk[..., None] > 0, moves / np.maximum(at_risk, 1)[..., None], np.eye(size))


def delta_method(functional, history, graph):
    """The value and covariance of a function of the shares, whose rows are independent and multinomial."""
    at_risk, shares = tables(history, graph)
    value = np.ravel(functional(shares))
    covariance = np.zeros((len(value),) * 2)
    for u, h in zip(*np.nonzero(at_risk), strict=True):
        steps = np.zeros((shares.shape[2], *shares.shape))
        steps[:, u, h] = np.eye(shares.shape[2])
        slopes = np.array([np.ravel(functional(shares + 1e-20j * step)).imag * 1e20 for step in steps])
        covariance += slopes.T @ (np.diag(shares[u, h]) - np.outer(shares[u, h], shares[u, h])) @ slopes / at_risk[u, h]
    return value, covariance


def products(shares):
    result = [np.eye(shares.shape[1])]
    for factor in shares:
        result.append(result[-1] @ factor)
    return np.array(result)


@settings(max_examples=20)
@given(st.data())
def test_the_greenwood_covariance_is_the_delta_method(data):
    graph = data.draw(graphs(max_edges=4))
    history, s = data.draw(state_paths(graph, max_subjects=12)), data.draw(st.integers(0, 4))
    value, covariance = delta_method(lambda x: products(x[s:])[-1], history, graph)
    fit = models.AalenJohansen(graph).fit(history)
    np.testing.assert_allclose(fit.transition(s, 5).to_numpy().ravel(), value, atol=1e-13)
    np.testing.assert_allclose(fit.covariance(s, 5), covariance, atol=1e-13)


def simulated(subjects, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        state = int(subject % 3 == 0)
        for start in range(rng.integers(2, 6)):
            target = 2 if state == 2 else int(rng.choice([state, 1 - state, 2], p=[0.6, 0.3, 0.1]))
            rows.append((subject, start, start + 1, state, state := target))
    return EventHistory.from_transitions(
        pd.DataFrame(rows, columns=["id", "start", "stop", "source", "target"]), RECOVERY
    )


SAMPLE = simulated(60)
FIT = models.AalenJohansen().fit(SAMPLE)
P = aalen_johansen(RECOVERY)


def stopped_in_1(shares):
    return np.where(np.arange(3)[:, None] == 1, np.eye(3), shares)


def estimated(expression):
    return models.Estimator(expression, RECOVERY.law).fit(SAMPLE)


CURVES = {
    "occupation": (lambda: FIT.occupation({0: 0.25, 1: 0.75})[1], lambda x: [0.25, 0.75, 0] @ products(x)[-1, :, 1]),
    "later start": (lambda: FIT.occupation(1, s=2)[2], lambda x: products(x[2:])[-1, 1, 2]),
    "first entry": (lambda: FIT.incidence(1, 0), lambda x: products(stopped_in_1(x))[-1, 0, 1]),
    "time in state": (lambda: FIT.time_in_state(1, 0), lambda x: products(x)[:-1, 0, 1].sum()),
    "later time in state": (lambda: FIT.time_in_state(1, 1, s=2), lambda x: products(x[2:])[:-1, 1, 1].sum()),
    "two rows": (lambda: estimated(sp.log(P[0, 2] / P[1, 2])), lambda x: np.log(np.divide(*products(x)[-1, :2, 2]))),
    "squared": (lambda: estimated(integral(P[0, 1] ** 2, t)), lambda x: (products(x)[:-1, 0, 1] ** 2).sum()),
    "mean time of death": (
        lambda: estimated(integral(t, P[0, 2])),
        lambda x: np.arange(1, 6) @ np.diff(products(x)[:, 0, 2]),
    ),
}


@pytest.mark.parametrize("name", CURVES)
def test_curves_have_the_variance_of_the_delta_method(name):
    curve, (value, covariance) = CURVES[name][0](), delta_method(CURVES[name][1], SAMPLE, RECOVERY)
    assert (curve(5), curve.std_error([0, 3, 5])[-1] ** 2) == pytest.approx((value.item(), covariance.item()), rel=1e-9)


def test_chunks_do_not_change_the_result(monkeypatch):
    history, times = cl.datasets.ventilation(), [30, 0.2, 5, 5, 12.5]

    def results():
        fit = models.AalenJohansen().fit(history)
        curve = fit.occupation()["ventilated"]
        return np.concatenate(
            [curve(times), curve.std_error(times), fit.transition(3, 15), fit.covariance(3, 15)], None
        )

    whole = results()
    monkeypatch.setattr(flows, "_CHUNK_SIZE", 63)
    monkeypatch.setattr(flows, "_FEW", 1)
    np.testing.assert_allclose(results(), whole, atol=1e-14)


def test_greenwood_and_aalen_types_with_three_of_four_tied():
    history = EventHistory.from_frame({"time": [1] * 4, "event": [1, 1, 1, 0]})
    variances = [
        models.AalenJohansen(variance=x).fit(history).std_error(0, 1).iloc[0, 0] ** 2 for x in ("greenwood", "aalen")
    ]
    assert variances == pytest.approx([3 / 64, 3 / 256])


@pytest.mark.parametrize(("law", "kind"), [(general, "greenwood"), (smooth, "aalen")])
def test_two_states_give_kaplan_meier(law, kind):
    fit, times = models.AalenJohansen(variance=kind).fit(TIED), [0, 1, 2.5]
    for curve, expression in (
        (fit.occupation()["event-free"], S_hat),
        (fit.time_in_state("event-free"), integral(S_hat, t)),
    ):
        scalar = models.Estimator(expression, law).fit(TIED)
        np.testing.assert_allclose(
            [curve(times), curve.std_error(times)], [scalar(times), scalar.std_error(times)], atol=1e-14
        )


def test_the_variance_of_a_nonlinear_plug_in_solution():
    S, R = sp.symbols("S R")
    curve = models.Estimator(cl.plug_in({S: {A_hat: -(S**2)}, R: {t: sp.sqrt(S)}}, {S: 1})[R], general).fit(TIED)

    def area(h):  # with the hazards 2/6 at 1 and 2/3 at 2
        return 1 + np.sqrt(1 - h[0]) + np.sqrt(1 - h[0] - (1 - h[0]) ** 2 * h[1])

    h = np.array([1 / 3, 2 / 3])
    slopes = np.array([area(h + 1e-20j * step).imag * 1e20 for step in np.eye(2)])
    assert (curve(3), curve.std_error(3) ** 2) == pytest.approx((area(h), slopes**2 @ (h * (1 - h) / [6, 3])))


def test_a_weighted_subject_is_that_subject_repeated():
    rows = pd.DataFrame(FOUR_ROWS)
    weighted = EventHistory.from_transitions(rows.assign(w=1 + (rows["id"] == 1)), weight="w")
    repeated = EventHistory.from_transitions(pd.concat([rows, rows[rows["id"] == 1].assign(id=9)]))
    np.testing.assert_allclose(
        *(models.AalenJohansen().fit(x).covariance(1, 5) for x in (weighted, repeated)), atol=1e-15
    )


def test_the_initial_distribution_has_its_own_error():
    curve = FIT.occupation()[1]
    assert (curve(0), curve.std_error(0) ** 2) == pytest.approx((1 / 3, 2 / 9 / 60))


def test_certain_states_have_no_error_and_no_warning():
    fit = models.AalenJohansen(ILLNESS).fit(FOUR)
    assert fit.occupation("ill")["well"].interval(3) == (0, 0)
    assert fit.occupation("dead")["dead"].summary([3]).iloc[0, 2:].tolist() == [1, 0, 1, 1]
    assert fit.incidence("well").summary([3])["estimate"].item() == 1
    everyone = models.AalenJohansen().fit(EventHistory.from_frame({"time": range(1, 8), "event": [1] * 7}))
    assert everyone.incidence(1).interval(7) == pytest.approx((1, 1))
    lower, upper = fit.interval(0, 5)
    assert ((lower <= fit.transition(0, 5)) & (fit.transition(0, 5) <= upper)).all(axis=None)


def test_competing_risks_start_in_the_root_of_the_graph():
    history = EventHistory.from_frame({"time": [1, 2, 3], "event": ["dead", "dead", "censored"]})
    summary = models.AalenJohansen(ILLNESS.edges[::-1]).fit(history).summary([3])
    assert summary["estimate"].droplevel(1).to_dict() == pytest.approx({"well": 1 / 3, "ill": 0, "dead": 2 / 3})
    with pytest.raises(cl.DataError, match="no single state"):
        models.AalenJohansen(RECOVERY).fit(history)


def test_time_zero_lists_those_who_enter_then():
    assert FIT.summary([0])["at_risk"].tolist() == [40, 20, 0]


def test_groups_tables_and_plots():
    fits = models.AalenJohansen().fit(cl.datasets.mgus2(), by="sex")
    fit = pickle.loads(pickle.dumps(fits["F"]))
    assert fit.summary([120])["estimate"].to_numpy() == pytest.approx(fit.transition(0, 120).iloc[0].to_numpy())
    assert set(fit.to_frame()["state"]) == {"MGUS", "malignancy", "dead"}
    assert "Duhamel" in str(fit.derivation)
    assert len(fit.plot(Figure().subplots()).lines) == 3
    stacked = fit.plot(Figure().subplots(), stacked=True)
    stacked.figure.savefig(io.BytesIO())
    assert len(stacked.collections) == 3


LATE = EventHistory.from_transitions(
    FOUR_ROWS | {"start": [0.5, 2, 0.5, 0.5, 1, 1], "source": [*FOUR_ROWS["source"][:5], "ill"]}
)
RECURRENT = EventHistory.from_frame({"id": [1, 1], "time": [1, 2], "event": [1, 1]}, id="id")


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: FIT.transition(3, 1), ValueError, "s <= t"),
        (lambda: FIT.occupation({0: 0.5}), ValueError, "sum to 1"),
        (lambda: FIT.incidence("gone"), KeyError, "no state"),
        (lambda: models.AalenJohansen(variance="robust"), ValueError, "greenwood"),
        (lambda: models.AalenJohansen().law, AttributeError, r"AalenJohansen\(graph\)"),
        (lambda: models.AalenJohansen(ILLNESS).fit(FIVE), cl.DataError, "graph lacks"),
        (lambda: models.AalenJohansen().fit(RECURRENT), cl.DataError, "after its event"),
        (lambda: models.AalenJohansen().fit(LATE).occupation(), cl.DataError, "initial="),
    ],
)
def test_mistakes(run, error, words):
    with pytest.raises(error, match=words):
        run()
