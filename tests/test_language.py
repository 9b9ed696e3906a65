import pickle

import attrs
import numpy as np
import pytest
import sympy as sp
from objects import (
    A1,
    ALIVE,
    CAUSES,
    FOUR,
    ILLNESS,
    N1,
    N2,
    A,
    G,
    N,
    S_hat,
    Y,
    Z,
    aalen_johansen,
    alpha,
    general,
    mu,
    poisson,
    smooth,
)
from sympy.stats import LogNormal

import cadlag as cl
from cadlag import integral, t, total
from cadlag.calculus.rowwise.reading import on_rows
from cadlag.expressions import equations, nodes, posteriors

Lambda, M = cl.doob_meyer(N, general)
WITH_EVERY_NODE = [
    M / total(G * Y) + S_hat.left + N.age + N.convolve(sp.exp(-t)),
    cl.doob_meyer(sp.exp(total(N)), general)[0],
    cl.change_of_variables(sp.sin(A)),
    cl.inverse(A),
    cl.StoppingTime.first(N - t >= 1).not_passed,
    poisson[N],
    cl.change_of_variables(ILLNESS.in_state["ill"]) + ILLNESS.in_state["ill"],
    cl.models.Estimator(aalen_johansen(ILLNESS)[0, 1], ILLNESS.law).variance + aalen_johansen(ILLNESS)[0, 1],
    cl.MarkovRenewalKernel.from_history(FOUR).R[0, 1],
    cl.log_likelihood(general) + (SHARED := cl.shared(LogNormal("W", 0, mu), by="home")),
    cl.project(cl.Law({N: SHARED}), cl.Filtration(N))[N],
    cl.Process(on_rows(cl.Law({N: Y * alpha(t) * sp.exp(mu * Z)}), (mu,), (alpha,)).equations("exact").equations[0]),
]
PARTS = {
    part for x in WITH_EVERY_NODE for part in x(t).atoms(nodes.Node, nodes.If, nodes.Reciprocal, equations.Equation)
}


def test_each_node_has_its_whole_identity_in_its_arguments():
    kinds = {
        x
        for x in (vars(nodes) | vars(equations) | vars(posteriors)).values()
        if isinstance(x, type) and issubclass(x, sp.Expr)
    }
    assert {type(part) for part in PARTS} == kinds - {nodes.Node, nodes.Timed, nodes.Stack}
    for part in PARTS:
        assert part.func(*part.args) == part == pickle.loads(pickle.dumps(part))


def test_objects_are_frozen_values():
    assert cl.CountingProcess("N") == N != cl.CountingProcess("N", event=1)
    assert cl.Law({N: Y * alpha(t)}) in {smooth}
    assert cl.doob_meyer(N, smooth)[1] != M
    for value in (N, smooth, smooth.filtration):
        with pytest.raises(attrs.exceptions.FrozenError):
            value.name = "other"


def test_a_process_is_its_value_in_sympy():
    assert sp.exp(N) * mu == mu * sp.exp(N(t))
    assert (mu * N)(t).subs(t, 3) == mu * N(3)
    assert integral(t, N)(2).free_symbols == set()


def test_dividing_by_a_process_does_not_cancel():
    assert total(Y) / total(Y) != cl.Process(1)
    assert total(Y)(t) * total(Y)(t) ** -1 != 1
    assert cl.verify(cl.Equal(total(Y) / total(Y) * total(Y * Z), total(Y * Z)), "symbolic")
    assert cl.verify(cl.Equal(total(Y) / total(Y) * total(Z), total(Z))).holds is False


def test_a_comparison_is_a_condition_and_in_arithmetic_its_indicator():
    history = cl.EventHistory.from_frame({"time": [1, 2, 3], "event": [1, 1, 1], "Z": [70, 60, 80]})
    weights = (sp.Piecewise((1, Z == 70), (0, True)), Y * (Z != 70), (Z > 50) * Y * (Z <= 80))
    assert [cl.lower(total(integral(weight, N)))(history)(3) for weight in weights] == [1, 2, 3]
    assert N != 0
    assert N - N == 0
    assert N not in [0, 1]


def test_marks_are_components():
    assert (CAUSES[1], CAUSES[2]) == (cl.CountingProcess("N", event=1), cl.CountingProcess("N", event=2))
    law = cl.Law({CAUSES: {1: ALIVE * mu, 2: cl.Compensator(ALIVE, against=A1)}})
    assert law.components == (N1, N2)
    assert law[CAUSES] == law[N1] + law[N2]


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: cl.Law({N: mu + N}), ValueError, "not predictable: it uses N at time t"),
        (lambda: cl.Law({N: N(t + 1)}), ValueError, "looks ahead"),
        (lambda: cl.Law({N: -mu}), ValueError, "negative"),
        (lambda: cl.Law({N: cl.Compensator(2 * Y, against=t >= 1)}), ValueError, "at most 1"),
        (lambda: cl.Law({N: A}), ValueError, "against=A"),
        (lambda: cl.Law({N: alpha}), TypeError, r"alpha\(t\)"),
        (lambda: cl.Law({N: "mu"}), TypeError, "Expected a process"),
        (lambda: cl.Law({N1: N2.left}), ValueError, "gives it no compensator"),
        (lambda: cl.Law({CAUSES: mu}), ValueError, "each mark"),
        (lambda: cl.Law({Y: mu}), TypeError, "counting processes"),
        (lambda: cl.Law({N: sp.Symbol("t")}), ValueError, "from cadlag import t"),
        (lambda: cl.Law({N: sp.Piecewise((1, t < 1))}), ValueError, "no value in some cases"),
        (lambda: cl.Compensator(Y, against=N), ValueError, "not predictable"),
        (lambda: cl.CountingProcess("N", event=0), ValueError, "censoring"),
        (lambda: cl.Covariate("arm", values=("a", "b")), ValueError, "numbers"),
        (lambda: CAUSES[3], KeyError, "no mark 3"),
        (lambda: smooth[N1], KeyError, "no compensator"),
    ],
)
def test_mistakes_name_the_cause(run, error, words):
    with pytest.raises(error, match=words):
        run()


def test_a_comparison_multiplies_a_symbol():
    assert mu * (N.left > 1) + (N.left <= 1) == cl.Process(N.left > 1) * mu + cl.Process(N.left <= 1)
    assert 1 - (G == 1) == 1 - cl.Process(G == 1)


def test_numpys_numbers_work_as_operands_and_its_functions_name_the_cure():
    X, two = cl.Covariate("X"), np.float64(2)
    assert [two + X, two - X, two * X, two / X, two**X] == [2.0 + X, 2.0 - X, 2.0 * X, 2.0 / X, 2.0**X]
    assert [two < X, two <= X, two > X, two >= X, two == X] == [X > 2.0, X >= 2.0, X < 2.0, X <= 2.0, X == 2.0]
    for call in (lambda: np.exp(X), lambda: np.maximum(0, X), lambda: np.power(X, 2)):
        with pytest.raises(TypeError, match=r"X is a process.*sympy\.exp"):
            call()


def test_compensators_add_across_laws_and_never_pass_for_an_intensity():
    N, A, Z = cl.CountingProcess("N"), cl.CumulativeHazard("A"), cl.Covariate("Z", varying=True)
    Y = cl.AtRisk(N)
    both = cl.Law({N: cl.Law({N: 2 * Y})[N] + cl.Compensator(3 * Y)})
    assert cl.lower(cl.total(both[N]))(cl.EventHistory.from_frame({"time": [4], "event": [0]}))(2) == pytest.approx(10)
    own = cl.Compensator(Y, against=A)
    for mixed in (own + 2 * Y, 2 * Y + own, own * Z, Z * own / 2, 1 - own):
        with pytest.raises(ValueError, match="mixes a compensator"):
            cl.Law({N: mixed})
        with pytest.raises(ValueError, match="mixes a compensator"):
            cl.StateGraph({("a", "b"): mixed})
    assert cl.Law({N: Y / (1 + cl.Compensator(Y))}) == cl.Law({N: cl.Compensator(Y / (1 + cl.Compensator(Y)))})


def test_a_condition_is_its_indicator_in_all_arithmetic():
    Z = cl.Covariate("Z")
    one = cl.Process(Z > 1)
    assert [Z - (Z > 1), -(Z > 1), (Z > 1) / 2, 2 / (Z > 1)] == [Z - one, -one, one / 2, 2 / one]
