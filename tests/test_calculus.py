"""Each result against a derivation by hand."""

from fractions import Fraction as Fr

import pytest
import sympy as sp
from objects import A1, A2, ALIVE, CAUSES, FIVE, N1, N2, A, G, N, O, Y, alpha, competing, general, mu, poisson, smooth

import cadlag as cl
from cadlag import ProductIntegral, integral, t, total

ONE = cl.EventHistory.from_times([1, 3], until=4)


def martingale(process, law):
    return cl.doob_meyer(process, law)[1]


def same(x, z):
    return cl.Process(x) == cl.Process(z)


@pytest.mark.parametrize(
    ("x", "z", "law", "bracket"),
    [
        (N, N, smooth, integral(Y * alpha(t), t)),
        (N, N, general, integral(Y * (1 - A.jump), A)),
        (total(N), total(N), general, integral(total(Y) * (1 - A.jump), A)),
        (N, total(N), general, integral(Y * (1 - A.jump), A)),
        (total(G * N), total(N), general, integral(total(G * Y) * (1 - A.jump), A)),
        (total(G * N), total((1 - G) * N), general, 0),
        (N1, N2, competing, -integral(ALIVE * A1.jump, A2)),
        (total(N1), total(N2), competing, -integral(total(ALIVE) * A1.jump, A2)),
        (N1, N2, cl.Law({N1: ALIVE, N2: ALIVE * t}), 0),
        (integral(t, N), N, smooth, integral(Y * t * alpha(t), t)),
    ],
)
def test_predictable_covariations(x, z, law, bracket):
    result = cl.predictable_variation(martingale(x, law), martingale(z, law))
    assert cl.verify(cl.Equal(result, bracket, law), "symbolic")
    assert not cl.verify(cl.Equal(result, bracket + law[law.components[0]], law), "symbolic")


def test_results_come_in_their_textbook_form():
    M = martingale(N, general)
    assert same(cl.predictable_variation(M), integral(Y * (1 - A.jump), A))
    assert same(cl.optional_variation(martingale(total(N), smooth)), total(N))
    assert same(cl.change_of_variables(N**2), integral(2 * N.left + 1, N))
    assert same(cl.doob_meyer(integral(1 / total(Y), total(N)), general)[0], integral(total(Y) / total(Y), A))


def test_jumps_that_share_a_denominator_stay_one_integral():
    jumps = (total(N1) + total(N2)).jump
    written = integral(1 / (total(ALIVE) - jumps), total(N1) + total(N2))
    assert same(cl.change_of_variables(written), written)


def test_without_a_law_tied_jumps_are_squared_whole():
    history = cl.EventHistory.from_frame({"time": [1, 1, 2], "event": [1, 1, 1]})
    assert cl.lower(cl.optional_variation(total(N)))(history)(2) == 2**2 + 1


def test_the_compensator_of_a_cube():
    # (n + 1)³ − n³ is 1, 7 and 19 on (0, 1], (1, 3] and (3, 4].
    assert cl.lower(cl.doob_meyer(N**3, poisson)[0])(ONE, {mu: 2}, exact=True)(4) == 2 * (1 + 2 * 7 + 19)


def test_the_compensator_of_an_unknown_function():
    f = sp.Function("f")
    drift = cl.doob_meyer(f(N(t), t), poisson)[0]
    x, u = sp.symbols("x u")
    # For f = x t: the drift is N + μ t, and ∫ N dt = 2 + 2.
    assert cl.lower(drift)(ONE, {mu: 1, f: sp.Lambda((x, u), x * u)}, exact=True)(4) == 4 + 8


def test_a_function_of_a_total_is_averaged_over_the_binomial_at_an_atom():
    # Five are at risk, each failing with chance 1/3: E 2^K = (4/3)^5, and E K² = 10/9 + 25/9.
    for function, mean in ((2 ** total(N), Fr(4, 3) ** 5 - 1), (total(N) ** 2, Fr(35, 9))):
        assert cl.lower(cl.doob_meyer(function, general)[0])(FIVE, {A: {1: Fr(1, 3)}}, exact=True)(1) == mean


def test_a_compound_process_is_compensated_mark_by_mark():
    law = cl.Law({CAUSES: {1: O * mu, 2: O * t}})
    claims = CAUSES.sum_marks(lambda mark: 10**mark)
    assert cl.verify(cl.Equal(cl.doob_meyer(claims, law)[0], integral(O * (10 * mu + 100 * t), t), law), "symbolic")
    bracket = cl.predictable_variation(martingale(claims, law))
    assert cl.verify(cl.Equal(bracket, integral(O * (100 * mu + 10_000 * t), t), law), "symbolic")


def test_a_product_integral_solves_its_equation():
    X = N / 2 - A
    P = ProductIntegral(X)
    assert cl.verify(cl.Equal(P, 1 + integral(P.left, X)), "symbolic")
    assert cl.verify(cl.Equal(P, 1 + integral(P, X))).holds is False


@pytest.mark.parametrize("function", [sp.sin, sp.exp, sp.atan, sp.Abs, lambda x: sp.Max(x, 0), lambda x: 1 / (9 + x)])
def test_change_of_variables_on_a_path(function):
    X = function(N(t) - t**2 / 3)
    expected = [float(function(sp.sympify(n) - sp.sympify(u) ** 2 / 3)) for n, u in ((0, 0.5), (1, 1), (1, 2), (2, 4))]
    assert cl.lower(cl.change_of_variables(X))(ONE)([0.5, 1, 2, 4]) == pytest.approx(expected)


def test_kinds_follow_the_theory():
    Lambda, M = cl.doob_meyer(N, smooth)
    assert all(isinstance(x, cl.Martingale) for x in (M + M, mu * M, total(M), integral(Y, M), M.stopped(2)))
    assert all(isinstance(x, cl.Compensator) for x in (total(Lambda), integral(N.left, Lambda)))
    others = (M * M, t * M, integral(N, M), M + martingale(N, general), M + Lambda)
    assert not any(isinstance(x, cl.Martingale) for x in others)


def test_every_step_of_a_derivation_that_is_an_identity_holds():
    steps = [s for s in cl.predictable_variation(martingale(N, general)).derivation if s.rule == "reduce"]
    assert steps
    assert all(cl.verify(cl.Equal(step.before, step.after, general), "exact", samples=20) for step in steps)


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: cl.doob_meyer(Y * N, smooth), cl.CannotDerive, "not right-continuous"),
        (lambda: cl.doob_meyer(N(t - 1), smooth), cl.CannotDerive, "another time"),
        (lambda: cl.doob_meyer(N(t + 1), smooth), ValueError, "looks ahead"),
        (lambda: cl.doob_meyer(sp.floor(t), smooth), cl.CannotDerive, "Piecewise"),
        (lambda: cl.change_of_variables(sp.atan(sp.tan(t)) + N), cl.CannotDerive, "pole"),
        (lambda: cl.change_of_variables(N / (1 - t)), cl.CannotDerive, "pole"),
        (lambda: cl.doob_meyer(N1, smooth), ValueError, "does not say how"),
        (lambda: cl.predictable_variation(N), TypeError, "needs a law"),
        (lambda: cl.predictable_variation(martingale(N, smooth), martingale(N, general)), ValueError, "law="),
        (lambda: integral(N, Y), ValueError, "integrand"),
        (lambda: cl.Martingale(N), TypeError, "doob_meyer"),
    ],
)
def test_what_cannot_be_derived_says_why(run, error, words):
    with pytest.raises(error, match=words):
        run()
