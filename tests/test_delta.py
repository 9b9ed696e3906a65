import math
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from objects import FIVE, FOUR_ROWS, ILLNESS, A, A_hat, G, N, S_hat, Y, Z, aalen_johansen, general
from references import DATA, FOLDER, TIMES, agrees_with_r, sample

import cadlag as cl
from cadlag import Equal, integral, models, t, total, verify

H = cl.CumulativeHazard("H")
S = cl.ProductIntegral(-A).named("S")
x = sp.Symbol("x")
FUNCTIONALS = {
    "product integral": S,
    "pointwise map": sp.asin(sp.sqrt(S)),
    "integral": integral(S, t),
    "both sides of an integral": integral(S.left * A, S**2),
    "jump in an integrand": integral(1 / (1 - A.jump), A),
    "equation": cl.plug_in({x: {A: -(x**2)}}, {x: 1})[x],
    "matrix": cl.ProductIntegral(ILLNESS.matrix(dict(zip(ILLNESS.edges, (A, t, A / 2), strict=True))))[0, 1],
}


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_a_derivative_is_the_limit_of_differences(name):
    def moved(by):
        return cl.lower(FUNCTIONALS[name])(params={A: (t / 2 + by * t**2, {0.4: 0.3 + by, 0.7: 0.1 + 2 * by})})(1)

    values = {A: (t / 2, {0.4: 0.3, 0.7: 0.1}), H: (t**2, {0.4: 1, 0.7: 2})}
    slope = cl.lower(cl.derivative(FUNCTIONALS[name], {A: H}))(params=values)(1)
    assert slope == pytest.approx((moved(1e-4) - moved(-1e-4)) / 2e-4, rel=1e-5)


def test_the_derivative_of_a_product_integral_is_duhamels():
    slope = cl.derivative(S, {A: H})
    assert verify(Equal(slope, -S * integral(S.left / S, H)), "exact", samples=30)
    assert verify(Equal(slope, -S * H), "exact").holds is False
    assert [step.rule for step in cl.derivative(sp.log(integral(S, t)), {A: H}).derivation] == [
        *("direction", "product integration", "integration", "chain rule")
    ]


def test_the_chain_rule_holds_through_an_inner_process():
    area, inner = integral(S**2, t), cl.derivative(S, {A: H})
    assert verify(Equal(cl.derivative(area, {S: inner}), cl.derivative(area, {A: H})), "exact", samples=20)


def test_an_inverse_and_its_derivative():
    # With A = t + ε t², Q(p) solves Q + ε Q² = −log(1 − p), so it moves by −Q².
    Q, values = cl.inverse(1 - S), {A: t, H: t**2}
    assert cl.lower(Q)(params=values)([0, 0.5]) == pytest.approx([0, math.log(2)])
    assert cl.lower(cl.derivative(Q, {A: H}))(params=values)(0.5) == pytest.approx(-(math.log(2) ** 2))
    assert cl.lower(cl.derivative(sp.log(Q), {A: H}))(params=values)(0.5) == pytest.approx(-math.log(2))
    assert pickle.loads(pickle.dumps(Q)) == Q


def test_the_inverse_of_a_step_function():
    quantiles = cl.lower(cl.inverse(1 - S_hat))(FIVE)  # 1 − Ŝ is 1/5, 7/15 and 11/15 from the times 1, 3 and 5
    assert list(quantiles([0.1, 0.2, 0.21, 0.7])) == [1, 1, 3, 5]
    with pytest.warns(RuntimeWarning, match="not defined"):
        assert np.isnan(quantiles(0.9))
    with pytest.raises(ValueError, match="invert 1 - S"):
        cl.lower(cl.inverse(S_hat))(FIVE)(0.5)
    with pytest.raises(cl.CannotDerive, match="no density"):
        cl.derivative(cl.inverse(1 - S_hat), {A_hat: H})


def test_a_key_is_one_process():
    with pytest.raises(ValueError, match="one hazard, total"):
        cl.derivative(S, {1 - A: H})


ESTIMATORS = {
    "hazard": A_hat,
    "survival": S_hat,
    "area": integral(S_hat, t),
    "Greenwood": S_hat**2 * integral(1 / (total(Y) * (total(Y) - total(N).jump)), total(N)),
    "mean count": total(N) / total(1),
    "weighted score": total(integral(S_hat.left * (G - total(G * Y) / total(Y)), N)),
    "equation": cl.plug_in({x: {A_hat: -(x**2)}}, {x: 1})[x],
}
SMALL = DATA.iloc[:14].assign(weight=lambda rows: rows.weight.astype(float))


def by_weight(estimator, read, rows, subject, time):
    def moved(by):
        return cl.lower(estimator)(read(rows.assign(weight=rows.weight + by * subject)))(time)

    return (moved(1e-5) - moved(-1e-5)) / 2e-5


def read(rows):
    return cl.EventHistory.from_frame(rows, entry="entry", weight="weight")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_influence_is_the_derivative_in_a_weight(name):
    expected = [by_weight(ESTIMATORS[name], read, SMALL, SMALL.index == k, 9) for k in SMALL.index]
    np.testing.assert_allclose(cl.lower(cl.influence(ESTIMATORS[name]))(read(SMALL))(9), expected, atol=1e-8)


def test_the_influence_on_a_matrix():
    rows, P = pd.DataFrame(FOUR_ROWS).assign(weight=1.0), aalen_johansen(ILLNESS)
    paths = lambda rows: cl.EventHistory.from_transitions(rows, weight="weight")  # noqa: E731
    expected = [by_weight(P, paths, rows, rows.id == k, 4.5) for k in (1, 2, 3, 4)]
    np.testing.assert_allclose(cl.lower(cl.influence(P))(paths(rows))(4.5), expected, atol=1e-8)


def test_totals_that_do_not_factor_out_take_a_sweep_for_each_subject():
    tangled = total(integral(sp.exp(Z * total(Y) / 20), N)) / total(1)
    with pytest.raises(cl.CannotDerive, match="do not factor out"):
        cl.influence(tangled)
    expected = [by_weight(tangled, read, SMALL, SMALL.index == k, 9) for k in SMALL.index]
    curve = models.Estimator(tangled).fit(read(SMALL))
    errors = expected - np.average(expected, weights=SMALL.weight)
    np.testing.assert_allclose(curve.influence(9), errors, atol=1e-8)
    assert curve.std_error(9) ** 2 == pytest.approx(SMALL.weight @ errors**2)
    assert curve.band(9, level=0.68, draws=300).critical_value == pytest.approx(1, abs=0.15)


def test_with_no_law_the_variance_shown_is_the_one_that_runs():
    estimator = models.Estimator(total(N) + A_hat)
    assert estimator.fit(FIVE).std_error(4) ** 2 == pytest.approx(cl.lower(estimator.variance)(FIVE)(4))


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 1), st.integers(1, 3)), min_size=1, max_size=6))
def test_the_squared_influences_on_kaplan_meier_sum_to_greenwood(rows):
    history = cl.EventHistory.from_frame(pd.DataFrame(rows, columns=["time", "event", "w"]), weight="w")
    squares, greenwood = total(cl.influence(S_hat) ** 2), models.Estimator(S_hat, general).variance
    assert cl.lower(squares)(history, exact=True)(3) == cl.lower(greenwood)(history, exact=True)(3)


def test_they_do_not_sum_to_aalens_variance():
    squares = total(cl.influence(A_hat) ** 2)
    assert cl.lower(squares)(FIVE, exact=True)(1) != cl.lower(models.NelsonAalen().variance)(FIVE, exact=True)(1)


def test_robust_errors_are_those_of_r():
    agrees_with_r(models.KaplanMeier().fit(sample(), cluster="pair").std_error(TIMES), "clustered survival")
    incidence = models.AalenJohansen().fit(sample(event="cause"), robust=True).incidence(1)
    agrees_with_r(incidence.std_error(TIMES), "robust incidence")
    mean = models.MeanFunction().fit(cl.datasets.infections())
    agrees_with_r([mean([100, 300]), mean.std_error([100, 300])], "mean function")


def test_a_robust_occupation_counts_the_error_of_its_start():
    rows = pd.read_csv(FOLDER / "paths.csv").assign(weight=1.0).query("id <= 25")

    def ill(rows, **options):
        paths = cl.EventHistory.from_transitions(rows, weight="weight")
        return models.AalenJohansen().fit(paths, **options).occupation()["ill"]

    curve, ids = ill(rows, robust=True), np.unique(rows.id)
    expected = np.array([ill(rows.assign(weight=1 + 1e-7 * (rows.id == k)))(3) - curve(3) for k in ids]) / 1e-7
    np.testing.assert_allclose(curve.influence(3), expected, atol=1e-6)
    assert curve.std_error(3) == pytest.approx(np.linalg.norm(expected), rel=1e-5)


def test_the_robust_variance_of_a_count_is_centred():
    curve = models.Estimator(total(N), general).fit(FIVE, robust=True)
    assert curve.std_error(6) ** 2 == pytest.approx(5 * (3 / 5) * (2 / 5))


def test_one_cluster_gives_no_variance():
    with pytest.raises(cl.DataError, match="more independent"):
        models.KaplanMeier().fit(cl.EventHistory.from_frame(DATA.assign(one=1)), cluster="one")


def test_a_key_that_the_process_lacks_is_refused_and_a_matrix_may_have_it_in_one_entry():
    with pytest.raises(ValueError, match="not built on H"):
        cl.derivative(S, {H: t})
    P = cl.ProductIntegral(ILLNESS.matrix({ILLNESS.edges[0]: A}))
    slopes = cl.lower(cl.derivative(P, {A: t}))(params={A: t})(1)
    np.testing.assert_allclose(slopes[0], [-math.exp(-1), math.exp(-1), 0], atol=1e-9)
