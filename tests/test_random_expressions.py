"""The calculus and the lowering, each held against the outcome tree, which shares no rule with either."""

import numpy as np
from hypothesis import Phase, assume, find, given, settings
from hypothesis import strategies as st
from objects import aalen_johansen, markov

import cadlag as cl
from cadlag.verification import graphs, laws, processes
from cadlag.verification.outcome_tree import follow
from cadlag.verification.paths import Unusable
from cadlag.verification.plans import choose_plan
from cadlag.verification.trial import Trial


@st.composite
def under_a_law(draw, count=1, max_leaves=4):
    law = draw(laws())
    return law, *(draw(processes(law, max_leaves=max_leaves)) for _ in range(count))


@st.composite
def on_a_graph(draw):
    graph = draw(graphs(max_states=3, max_edges=3))
    matrices = [aalen_johansen(graph), markov(graph), cl.ProductIntegral(graph.matrix(graph.counts) / 2)]
    entries = [P[edge[0], j] for P in matrices for edge in graph.edges for j in edge]
    leaves = st.sampled_from([*entries, *graph.in_state.values(), *map(cl.total, graph.in_state.values())])
    X, Z = draw(leaves), draw(leaves)
    return graph.law, draw(st.sampled_from([X, X * Z, cl.integral(X.left * graph.at_risk[graph.states[0]], Z)]))


def derived(operation, *arguments):
    try:
        return operation(*arguments)
    except cl.CannotDerive:
        assume(False)


def walks(claim, random, count=6):
    trial = Trial.of(claim, None)
    for _ in range(count):
        plan = choose_plan(trial, random.choice, 3, 3)
        try:
            yield plan, *follow(trial, plan)
        except Unusable:
            continue


def counterexample(claim, random):
    return next((walk.counterexample(failure) for _, walk, failure in walks(claim, random) if failure), None)


RANDOM = st.randoms(use_true_random=True)


@given(under_a_law() | on_a_graph(), RANDOM)
def test_a_process_less_its_compensator_is_a_martingale(case, random):
    law, X = case
    Lambda, M = derived(cl.doob_meyer, X, law)
    assert Lambda.filtration.is_predictable(Lambda)
    assert counterexample(cl.IsMartingale(M, law), random) is None


@given(under_a_law(), RANDOM)
def test_change_of_variables_keeps_the_path(case, random):
    law, X = case
    assert counterexample(cl.Equal(X, derived(cl.change_of_variables, X, law), law), random) is None


@given(under_a_law(count=2, max_leaves=2), RANDOM)
def test_integration_by_parts_keeps_the_path(case, random):
    law, X, Z = case
    assert counterexample(cl.Equal(X * Z, derived(cl.integration_by_parts, X, Z, law), law), random) is None


@given(under_a_law(count=2, max_leaves=2), RANDOM)
def test_the_bracket_compensates_the_product_of_two_martingales(case, random):
    law, X, Z = case
    M, K = (derived(cl.doob_meyer, process, law)[1] for process in (X, Z))
    bracket = derived(cl.predictable_variation, M, K, law)
    assert counterexample(cl.IsMartingale(M * K - bracket, law), random) is None


@given(under_a_law(count=2, max_leaves=3), RANDOM)
def test_what_the_rules_prove_has_no_counterexample(case, random):
    law, X, Z = case
    for claim in (cl.Equal(X, Z, law), cl.Equal(X * Z, X, law), cl.IsMartingale(X - Z, law)):
        assert not cl.verify(claim, "symbolic") or counterexample(claim, random) is None


@given(under_a_law() | on_a_graph(), RANDOM)
def test_lowering_gives_the_path_that_the_tree_follows(case, random):
    law, X = case
    for plan, walk, _ in walks(cl.Equal(X, X, law), random, count=3):
        times = list(walk.path)
        expected = np.hstack(list(walk.path.values()))
        path = derived(cl.lower(X), walk.history(), plan.params)
        np.testing.assert_allclose(np.atleast_2d(path(times)), expected.astype(float), rtol=1e-7, atol=1e-8)
        if walk.is_rational:
            exact = derived(cl.lower(X), walk.history(), plan.params, True)
            assert np.atleast_2d(derived(exact, times)).tolist() == expected.tolist()


def test_these_checks_catch_an_integral_that_ignores_its_bracket():
    def fails(drawn):
        (law, X, Z), random = drawn
        return counterexample(cl.Equal(X * Z, cl.integral(X.left, Z) + cl.integral(Z.left, X), law), random)

    assert fails(find(st.tuples(under_a_law(2, 2), RANDOM), fails, settings=settings(phases=[Phase.generate])))
