"""Matrix product integrals, Duhamel's equation, Volterra equations and plug-in solutions."""

import io
import math
import pickle
from fractions import Fraction as Fr

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from objects import EDGES, FIVE, FOUR, ILLNESS, A_hat, N, S_hat, Z, aalen_johansen, illness_death, markov, mu, smooth
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet

import cadlag as cl
from cadlag import MatrixProcess, ProductIntegral, StateGraph, integral, lower, models, t, total
from cadlag.calculus.solving import duhamel_identities
from cadlag.verification import graphs, hazards, state_paths

a, b, c = sp.symbols("a b c", positive=True)
Q = np.array([[-0.4, 0.3, 0.1], [0.2, -0.9, 0.7], [0, 0, 0]])


def solved(rates, start, end):
    """The forward equation, by scipy alone."""
    matrix = sp.lambdify(t, sp.Matrix(rates), "numpy")
    size = len(rates)

    def forward(u, p):
        return (p.reshape(size, size) @ matrix(u)).ravel()

    return (
        solve_ivp(forward, (start, end), np.eye(size).ravel(), "LSODA", rtol=1e-11, atol=1e-13)
        .y[:, -1]
        .reshape(size, size)
    )


GRAPHS = {
    "constant": illness_death(a, b, c),
    "repeated eigenvalue": illness_death(a, b, a + b),
    "commuting": illness_death(a * t**2, b * t**2, c * t**2),
    "acyclic": illness_death(t, b, sp.exp(-t)),
    "piecewise": illness_death(sp.Piecewise((a, t < 1), (2, True)), b, sp.Piecewise((0, t <= 1.5), (c, True))),
    "reversible": StateGraph({(0, 1): a, (1, 0): b, (1, 2): c}),
    "complex eigenvalues": StateGraph({(0, 1): a, (1, 2): a, (2, 0): a}),
    "cubic": StateGraph({(0, 1): 1, (1, 2): 2, (2, 0): 3, (2, 3): 1}),
}
POINT = {a: 0.3, b: 0.1, c: 0.7}


@pytest.mark.parametrize("name", GRAPHS)
def test_closed_forms_and_numbers_solve_the_forward_equation(name):
    graph = GRAPHS[name]
    rates = sp.zeros(len(graph.states))
    for source, target, hazard in graph.digraph.edges(data="hazard"):
        h, j = graph.states.index(source), graph.states.index(target)
        rates[h, j] = sp.sympify(hazard).subs(POINT)
        rates[h, h] -= rates[h, j]
    expected, P = solved(rates.tolist(), 0.5, 2), markov(graph, start=0.5)
    np.testing.assert_allclose(lower(P)(params=POINT)(2), expected, atol=1e-8)
    row = P.closed_form()[0, :].subs(POINT).subs(t, 2).evalf(12)
    np.testing.assert_allclose(np.array(row, dtype=float)[0], expected[0], atol=1e-8)


def test_a_closed_form_in_both_times_solves_the_backward_equation():
    s = sp.Symbol("s", positive=True)
    P = markov(illness_death(a, b, c), start=s).closed_form().replace(sp.Piecewise, lambda *x: x[-1][0])
    rates = sp.Matrix([[-a - b, a, b], [0, -c, c], [0, 0, 0]])
    assert sp.simplify(P.diff(s) + rates * P) == sp.zeros(3)


def test_equal_death_rates_give_a_product_of_unknown_functions():
    f, g = (cl.CumulativeHazard(name, atoms=False) for name in "fg")
    F, G = f.closed_form(), g.closed_form()
    assert sp.simplify(markov(illness_death(f, g, g))["well", "ill"].closed_form() - sp.exp(-G) * (1 - sp.exp(-F))) == 0


@pytest.mark.parametrize(
    ("process", "words"),
    [
        (markov(StateGraph({(0, 1): t, (1, 0): 1})), "cycle"),
        (markov(ILLNESS), "atoms"),
        (aalen_johansen(ILLNESS), "random"),
    ],
)
def test_no_closed_form(process, words):
    with pytest.raises(cl.CannotDerive, match=words):
        process.closed_form()


def test_jumps_and_smooth_parts_together():
    step = np.array([[-0.5, 0, 0.5], [0.25, -0.25, 0], [0, 0, 0]])
    P = ProductIntegral(MatrixProcess(Q) * t + MatrixProcess(step) * (t >= 1))
    expected = expm(Q) @ (np.eye(3) + step) @ expm(Q / 2)
    np.testing.assert_allclose(lower(P)()(1.5), expected, atol=1e-13)
    np.testing.assert_allclose(lower(P)().left(1), expm(Q), atol=1e-13)
    np.testing.assert_allclose(np.array(P.closed_form().subs(t, 1.5), dtype=float), expected, atol=1e-12)
    np.testing.assert_allclose(lower(P.inverse())()(1.5), np.linalg.inv(expected), atol=1e-11)


@pytest.mark.parametrize("rate", [1 + sp.sin(3 * t), 1e5 * (1 + t)])
def test_hazards_that_do_not_commute_on_a_cycle(rate):
    rates = [[-rate, rate, 0], [t, -t - 1, 1], [0, 0, 0]]
    P = markov(StateGraph({(0, 1): rate, (1, 0): t, (1, 2): 1}))
    np.testing.assert_allclose(lower(P)()(3), solved(rates, 0, 3), atol=1e-8)


def test_a_hazard_that_is_infinite_at_zero():
    # In the time u = √t the hazards are 1 and 2u.
    P = markov(StateGraph({(0, 1): 1 / (2 * sp.sqrt(t)), (1, 0): 1}))
    np.testing.assert_allclose(lower(P)()(4), solved([[-1, 1], [2 * t, -2 * t]], 0, 2), atol=1e-8)


def test_an_entry_can_be_integrated():
    P = ProductIntegral(MatrixProcess(Q) * t)
    expected = expm(2 * np.block([[Q, np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]
    np.testing.assert_allclose(lower(integral(P, t))()(2), expected, atol=1e-10)


def test_the_inverse_is_zero_from_a_singular_jump():
    path = lower(markov(ILLNESS).inverse())(params={x: {2: 0.5} for x in ILLNESS.hazards.values()}, exact=True)
    assert (path(1) == np.eye(3)).all()
    assert not path(2).any()


def test_the_derivative_is_scipys():
    direction = np.arange(9.0).reshape(3, 3)
    derivative = ProductIntegral(MatrixProcess(Q) * t).derivative(MatrixProcess(direction) * t)
    np.testing.assert_allclose(lower(derivative)()(1), expm_frechet(Q, direction)[1], atol=1e-12)


@settings(max_examples=25)
@given(st.data())
def test_the_duhamel_sum_cell_by_cell(data):
    graph = data.draw(graphs(max_states=3, max_edges=4))
    history, P_hat, P = data.draw(state_paths(graph)), aalen_johansen(graph), markov(graph)
    params = {hazard: data.draw(hazards(most=Fr(1, 2))) for hazard in graph.hazards.values()}
    first, second = (np.eye(P.shape[0]) + lower(x.integrator.jump)(history, params)(range(1, 6)) for x in (P_hat, P))
    cells = [np.linalg.multi_dot([*first[:k], first[k] - second[k], *second[k + 1 :]]) for k in range(5)]
    shares = models.attribute(P_hat, P, range(1, 6), history, params).to_frame()
    for (stop, source, target), share in shares.groupby(["stop", "source", "target"])["share"].sum().items():
        assert share == pytest.approx(
            cells[int(stop) - 1][graph.states.index(source), graph.states.index(target)], abs=1e-12
        )
    assert (lower(cl.duhamel(P_hat, P))(history, params, True)(5) == lower(P_hat - P)(history, params, True)(5)).all()


def test_a_difference_is_laid_to_the_transition_and_time_that_made_it():
    changed = illness_death(0.3, 0.1, sp.Piecewise((0.7, t < 2), (1.4, t < 3), (0.7, True)))
    shares = models.attribute(markov(changed), markov(illness_death(0.3, 0.1, 0.7)), [0, 2, 3, 5])
    table = shares.summary(("ill", "dead"))
    extra = math.exp(-3.5) * (1 - math.exp(-0.7))
    assert table.loc["ill → dead"].tolist() == pytest.approx([0, extra, 0], abs=1e-12)
    assert shares.difference.loc["ill", "dead"] == pytest.approx(extra)
    ax = shares.plot(Figure().subplots(), entry=("ill", "dead"))
    ax.figure.savefig(io.BytesIO())
    np.testing.assert_array_equal(ax.collections[0].get_array(), table)


def test_each_line_shown_for_duhamel_is_an_identity():
    P, Q = aalen_johansen(ILLNESS), markov(ILLNESS)
    lines = duhamel_identities(P, Q)
    assert [step.after for step in cl.duhamel(P, Q).derivation] == [right._formula for *_, right in lines]
    for _, left, right in lines:
        assert cl.verify(cl.Equal(left, right), "symbolic")
        assert cl.verify(cl.Equal(left, right), "exact", samples=5)
        assert cl.verify(cl.Equal(left, right.left), "exact").holds is False


def test_duhamel_for_scalars():
    exponential = ProductIntegral(-mu * t)
    assert lower(cl.duhamel(S_hat, exponential))(FIVE, {mu: 0.2})(4) == pytest.approx(8 / 15 - math.exp(-0.8))
    assert sp.simplify(cl.duhamel(ProductIntegral(-a * t), exponential).closed_form()) == sp.exp(-a * t) - sp.exp(
        -mu * t
    )
    assert models.attribute(S_hat, exponential, 4, FIVE, {mu: 0.2}).summary().sum().sum() == pytest.approx(
        8 / 15 - math.exp(-0.8)
    )


def test_volterra():
    assert sp.simplify(cl.volterra(-a * t, b * t, initial=1).closed_form() - b / a - (1 - b / a) * sp.exp(-a * t)) == 0
    U, W = ILLNESS.intensity_measure, MatrixProcess([N, t, 0])
    X = cl.volterra(U, W, initial=[1, 2, 3])
    claim = cl.Equal(X, MatrixProcess([1, 2, 3]) + W + integral(X.left, U))
    assert cl.verify(claim, "symbolic")
    assert cl.verify(claim, "exact", samples=5)


S, R = sp.symbols("S R")


def test_a_plug_in_system_gives_kaplan_meier_and_its_area():
    solution = cl.plug_in({S: {A_hat: -S}, R: {t: S}}, initial={S: 1})
    assert lower(solution[R])(FIVE, exact=True)(5) == 1 + 2 * Fr(4, 5) + 2 * Fr(8, 15)
    assert cl.verify(cl.Equal(solution[S], S_hat), "symbolic")
    assert cl.verify(cl.Equal(solution[R], integral(S_hat, t)), "exact", samples=10)


def test_a_nonlinear_system_with_jumps_and_flow():
    logistic = cl.plug_in({S: {t: S * (1 - S), total(N): -(S**2) / 2}}, initial={S: 0.5})[S]
    x = 1 / (1 + math.exp(-1))
    x -= x**2 / 2
    assert lower(logistic)(FIVE)(2) == pytest.approx(1 / (1 + (1 / x - 1) * math.exp(-1)))
    assert cl.verify(cl.IsMartingale(cl.doob_meyer(logistic, smooth)[1], smooth), "exact", samples=10)


def test_matrices_are_values_and_compensate_entry_by_entry():
    P = aalen_johansen(ILLNESS).named("P̂")
    assert isinstance(P, ProductIntegral)
    assert pickle.loads(pickle.dumps(P)) in {P}
    Lambda, M = cl.doob_meyer(P.integrator, ILLNESS.law)
    assert cl.verify(cl.IsMartingale(integral(P.left, M), ILLNESS.law), "symbolic")
    assert "entry [well, well]" in repr(cl.verify(cl.IsMartingale(Lambda, ILLNESS.law)))


def test_each_subject_has_a_matrix_of_its_own():
    history = cl.EventHistory.from_frame({"time": [1, 2], "event": [1, 1], "Z": [0, 1]})
    P = markov(illness_death(t * sp.exp(Z), 0.1, 0.7))
    expected = np.array([solved([[-k * t - 0.1, k * t, 0.1], [0, -0.7, 0.7], [0, 0, 0]], 0, 3) for k in (1, math.e)])
    np.testing.assert_allclose(lower(P)(history)(3), expected, atol=1e-8)
    np.testing.assert_allclose(lower(total(P))(history)(3), expected.sum(axis=0), atol=1e-8)
    np.testing.assert_allclose(
        lower(integral(0.7 * P[0, 1] + 0.1 * P[0, 0], t))(history)(3), expected[:, 0, 2], atol=1e-8
    )


def test_the_derivative_starts_with_the_product():
    assert lower(ProductIntegral(-t, start=2).derivative(-t))()([1, 3]) == pytest.approx([0, -math.exp(-1)])
    derivative = ProductIntegral(MatrixProcess(Q) * t, start=2).derivative(MatrixProcess(Q.T) * t)
    np.testing.assert_allclose(lower(derivative)()(3), expm_frechet(Q, Q.T)[1], atol=1e-12)


def test_the_closed_form_of_an_inverse_with_a_jump():
    P = ProductIntegral(StateGraph([(0, 1), (1, 0)]).matrix({(0, 1): cl.Process(t >= 1) / 2, (1, 0): t}))
    np.testing.assert_allclose(
        np.array(P.inverse().closed_form().subs(t, 2), dtype=float), np.linalg.inv(lower(P)()(2))
    )


def test_a_narrow_peak_is_found():
    P = markov(StateGraph({(0, 1): 5 * sp.exp(-25 * (t - 50.3) ** 2)}))
    assert lower(P)()(100)[0, 0] == pytest.approx(math.exp(-math.sqrt(math.pi)))


def test_a_verdict_says_that_it_takes_atoms_to_be_small():
    graph = StateGraph([(0, 1), (1, 0)])
    claim = cl.Equal(markov(graph) @ markov(graph).inverse(), sp.eye(2))
    assert "sum to less than 1" in cl.verify(claim).reason
    assert cl.verify(claim, params={hazard: {1: 0.5} for hazard in graph.hazards.values()}).holds is False


def test_shapes_of_paths():
    path = lower(aalen_johansen(ILLNESS))(FOUR)
    assert (path([[1, 2]]).shape, path([]).shape) == ((1, 2, 3, 3), (0, 3, 3))
    assert (path(-1) == path.left(1)).all()
    assert lower(ILLNESS.matrix(ILLNESS.counts))(FOUR)([1, 5]).shape == (4, 2, 3, 3)


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: ProductIntegral([[t, t]]), ValueError, "square"),
        (lambda: markov(ILLNESS, start=-1), ValueError, "at least 0"),
        (lambda: ProductIntegral(Q), ValueError, r"Q \* t"),
        (lambda: lower(markov(StateGraph({(0, 1): sp.exp(t), (1, 0): 1})))()(100), ValueError, "too stiff"),
        (lambda: markov(ILLNESS) - 1, TypeError, "sympy.eye"),
        (lambda: markov(ILLNESS) * markov(ILLNESS), TypeError, "@"),
        (lambda: markov(ILLNESS) - markov(StateGraph(EDGES[::-1])), ValueError, "one order"),
        (lambda: markov(ILLNESS)["well", "gone"], KeyError, "no 'gone'"),
        (lambda: cl.predictable_variation(markov(ILLNESS)), TypeError, "one entry"),
        (lambda: cl.duhamel(markov(ILLNESS), S_hat), TypeError, "one of each"),
        (lambda: lower(cl.plug_in({S: {t: S}}, {S: Z})[S])(FOUR), cl.CannotDerive, "random start"),
        (lambda: lower(markov(illness_death(1, 1, 1)))(exact=True)(1), cl.CannotDerive, "exact=False"),
        (lambda: cl.plug_in({S: {t: sp.sin(S * t)}}), cl.CannotDerive, "unknown too"),
        (lambda: cl.plug_in({S: {t: S}}, {R: 1}), ValueError, "not one of the unknowns"),
        (lambda: models.attribute(S_hat, S_hat, [2, 1]), ValueError, "increasing"),
    ],
)
def test_mistakes(run, error, words):
    with pytest.raises(error, match=words):
        run()
