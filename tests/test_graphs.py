import io
import pickle

import networkx as nx
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from objects import EDGES, FIVE, FOUR, FOUR_ROWS, ILLNESS, A, Z, aalen_johansen, illness_death, mu

import cadlag as cl
from cadlag import EventHistory, StateGraph, integral, lower, t, total
from cadlag.verification import graphs, state_paths

N, Y = ILLNESS.counts, ILLNESS.at_risk


def test_three_ways_to_write_one_graph():
    digraph = nx.DiGraph()
    digraph.add_edges_from(EDGES, hazard=mu)
    assert StateGraph(digraph) == illness_death(mu, mu, mu) != ILLNESS
    assert StateGraph(dict.fromkeys(EDGES)) == ILLNESS == StateGraph(ILLNESS.digraph)
    assert pickle.loads(pickle.dumps(ILLNESS)) in {ILLNESS}


def test_structure():
    graph = StateGraph([("c", "a"), ("a", "b"), ("b", "a"), ("c", 0)])
    assert (graph.states, graph.absorbing) == (("c", "a", "b", 0), (0,))
    assert (graph.reachable("b"), graph.reachable(0)) == (("a", "b"), (0,))
    graph.digraph.remove_node("c")
    assert "c" in graph.digraph


def test_the_intensity_measure_has_rows_that_sum_to_zero():
    measure = illness_death(2 * t, cl.Compensator(3, against=A), 1).intensity_measure
    assert lower(measure)(params={A: {1: 0.25}})(2).tolist() == [[-4.75, 4, 0.75], [0, -2, 2], [0, 0, 0]]
    assert measure["ill", "dead"] == measure[1, -1]


def test_risk_sets_and_states_on_data():
    times = [1, 2, 2.5, 5, 6]
    assert lower(total(Y["ill"]))(FOUR)(times).tolist() == [0, 1, 2, 1, 0]
    assert lower(total(ILLNESS.in_state["ill"]))(FOUR)([0, *times]).tolist() == [0, 1, 2, 2, 1, 1]
    assert lower(integral(Y["ill"], t))(FOUR)(9).tolist() == [2, 0, 4, 0]
    assert lower(total(integral(ILLNESS.age, N["ill", "dead"])))(FOUR)(9) == 2


def test_the_calculus_knows_that_a_subject_is_in_one_state():
    M = {edge: cl.doob_meyer(total(N[edge]), ILLNESS.law)[1] for edge in EDGES}
    hazards = ILLNESS.hazards
    assert cl.predictable_variation(M[EDGES[0]], M[EDGES[2]]) == 0
    rivals = -integral(total(Y["well"]) * hazards[EDGES[0]].jump, hazards[EDGES[1]])
    for method in ("symbolic", "exact"):
        assert cl.verify(cl.Equal(cl.predictable_variation(M[EDGES[0]], M[EDGES[1]]), rivals), method, samples=20)
        assert cl.verify(cl.Equal(integral(Y["well"] + 2 * Y["ill"], N[EDGES[2]]), 2 * N[EDGES[2]]), method, samples=20)
    assert ILLNESS.law.filtration.is_predictable(Y["ill"])
    assert not ILLNESS.law.filtration.is_predictable(ILLNESS.in_state["ill"])
    assert not cl.Filtration(*N.values()).is_adapted(ILLNESS.in_state["ill"])


def test_a_hazard_may_use_covariates_and_the_past():
    law = illness_death(mu * sp.exp(Z), 1, 1 + ILLNESS.age).law
    rows = FOUR_ROWS | {"Z": [0] * 6}
    assert lower(total(law[N["ill", "dead"]]))(EventHistory.from_transitions(rows))(5) == (2 + 2) + (4 + 8)


@given(st.data())
def test_rows_in_any_order_give_one_estimate(data):
    graph = data.draw(graphs(max_edges=3))
    history = data.draw(state_paths(graph))
    shuffled = history.to_frame().iloc[data.draw(st.permutations(range(len(history))))]
    estimate = lower(aalen_johansen(graph))
    assert (
        estimate(EventHistory.from_transitions(shuffled, graph), exact=True)(5) == estimate(history, exact=True)(5)
    ).all()


def changed(column, row, value):
    return FOUR_ROWS | {column: [value if k == row else x for k, x in enumerate(FOUR_ROWS[column])]}


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (changed("start", 4, 0.5), "Subject 3 has an overlap.*row 4"),
        (changed("source", 1, "well"), "Subject 1 is in the state 'ill', but goes on from 'well'"),
        (changed("target", 4, "well"), "Subject 3 moves from 'ill' to 'well', a transition that the graph lacks"),
        (changed("target", 5, "lost"), "Subject 4 moves.*censored="),
        (changed("source", 5, "unknown"), "Subject 4 is in the state 'unknown', which the graph lacks"),
        (changed("stop", 2, 0), "Subject 2 stops at 0"),
        (changed("target", 2, None), "'target' has missing values in row 2"),
    ],
)
def test_a_bad_path_names_its_subject(rows, words):
    with pytest.raises(cl.DataError, match=words):
        EventHistory.from_transitions(rows, ILLNESS)


def test_a_formula_refuses_data_with_a_transition_that_its_graph_lacks():
    with pytest.raises(cl.DataError, match="Subject 3 moves from 'ill' to 'well'"):
        lower(total(Y["ill"]))(EventHistory.from_transitions(changed("target", 4, "well")))
    with pytest.raises(cl.DataError, match="from_transitions"):
        lower(total(Y["ill"]))(FIVE)
    with pytest.warns(UserWarning, match="none is 'Ill'"):
        lower(total(StateGraph([("Ill", "Dead")]).at_risk["Ill"]))(FOUR)


def test_near_misses_for_censoring():
    assert EventHistory.from_transitions(changed("target", 5, " Censor ")).states == FOUR.states
    with pytest.warns(UserWarning, match="censored=0"):
        EventHistory.from_transitions({"id": [1], "start": [0], "stop": [1], "source": [1], "target": [0]})


def test_numbered_states_from_a_file():
    frame = pd.read_csv(io.StringIO("id,start,stop,source,target\n1,0,1,1,0\n1,1,2,0,censored\n2,0,3,1,1\n"))
    history = EventHistory.from_transitions(frame)
    assert (history.states, history.causes) == ((1, 0), ((1, 0),))
    assert EventHistory.from_transitions(frame.replace("censored", "99"), censored=99).causes == ((1, 0),)


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: StateGraph([]), ValueError, "no transition"),
        (lambda: StateGraph([("a", "a")]), ValueError, "its own state"),
        (lambda: StateGraph([("a", "b"), ("a", "b")]), ValueError, "twice"),
        (lambda: StateGraph([(1, 2), ("1", "2")]), ValueError, "read alike"),
        (
            lambda: EventHistory.from_transitions(FOUR_ROWS | {"target": ["ill", 2, "2", "ill", 2, 2]}),
            cl.DataError,
            "one type",
        ),
        (lambda: StateGraph(["ab"]), TypeError, "pair of states"),
        (lambda: StateGraph(nx.path_graph(2)), TypeError, "DiGraph"),
        (lambda: StateGraph({("a", "b"): -1}), ValueError, "negative"),
        (lambda: StateGraph({("a", "b"): 2 * A}), ValueError, "against=A"),
        (lambda: ILLNESS.matrix({("ill", "well"): t}), KeyError, "no transition"),
        (lambda: ILLNESS.reachable("gone"), KeyError, "no state"),
        (lambda: cl.Law({N["well", "ill"]: mu}), ValueError, r"at_risk\['well'\]"),
    ],
)
def test_mistakes(run, error, words):
    with pytest.raises(error, match=words):
        run()


def test_the_drawing_has_each_state_and_hazard_as_text():
    ax = StateGraph({("$\\oops$", "b"): mu, ("b", "$\\oops$"): 0.1 * 2 + 0.1}).plot(Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert [words.get_text() for words in ax.texts] == ["$\\oops$", "b", "", "μ", "", "0.3"]


def test_a_transition_may_have_the_hazard_zero():
    graph = cl.StateGraph({(1, 2): 0, (1, 3): 1})
    assert len(graph.plot().texts) > 0
    assert cl.simulate(graph, n=5, until=99, seed=1).to_frame().target.tolist() == [3] * 5


def test_the_hazards_of_a_graph_make_the_same_graph():
    graph = cl.StateGraph({("a", "b"): 2, ("b", "c"): 3 * cl.t, ("a", "c"): None})
    assert cl.StateGraph(dict(graph.hazards)) == graph


def test_a_graph_stands_for_its_law():
    rate = sp.Symbol("rate", positive=True)
    graph, other = cl.StateGraph({("a", "b"): rate}), cl.CountingProcess("K")
    count, seen = graph.counts["a", "b"], cl.Covariate("C", values=(0, 1), varying=True)
    paths, noise = (
        cl.simulate(graph, {rate: 1}, n=20, until=2, seed=1),
        cl.total(cl.doob_meyer(count, graph).martingale),
    )
    for call in (
        cl.log_likelihood,
        lambda x: cl.score(x, "rate"),
        lambda x: cl.information(x, rate),
        lambda x: cl.likelihood_ratio(x, cl.StateGraph({("a", "b"): 1})),
        lambda x: tuple(cl.doob_meyer(count, x)),
        lambda x: cl.predictable_variation(count, law=x),
        lambda x: cl.IsMartingale(count, x),
        lambda x: x | cl.Law({other: 1}),
        lambda x: (
            cl.models.Estimator(cl.integral(1 / cl.total(graph.at_risk["a"]), cl.total(count)), x)
            .fit(paths)
            .std_error(1)
        ),
        lambda x: cl.models.MartingaleTest(noise, x).test(paths, params={rate: 1}).statistic,
    ):
        assert call(graph) == call(graph.law)
    assert cl.censor(count, graph, by=cl.StoppingTime.at(1)).at_risk == graph.at_risk["a"] * (cl.t <= 1)
    with pytest.raises(TypeError, match="law="):
        cl.predictable_variation(count, graph.law)
    assert cl.censor(other, cl.Law({other: 0}), by=seen).at_risk == seen
