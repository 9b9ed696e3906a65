from fractions import Fraction as Fr

import numpy as np
import pytest
import sympy as sp
from conftest import IS_LONG
from hypothesis import given, settings
from objects import A, A_hat, N, O, S_hat, Y, Z, alpha, general, mu, poisson, smooth

import cadlag as cl
from cadlag import Equal, IsMartingale, integral, t, total, verify
from cadlag.verification import catalogue, graphs, hazards, histories, laws

Lambda, M = cl.doob_meyer(N, general)
SLOW_TO_SHRINK = ("state counts", "incidences sum to one", "Aalen–Johansen error")


@pytest.mark.parametrize("method", ["symbolic", "exact", "monte carlo"])
@pytest.mark.parametrize("name", catalogue())
def test_each_theorem_holds_and_its_near_miss_does_not(name, method):
    theorem = catalogue()[name]
    if name in list(catalogue())[-7:] and method != "exact":  # these have no law in time
        assert verify(theorem.claim, method).holds is verify(theorem.wrong, method).holds is None
        return
    unproved = method == "symbolic" and name in ("Chapman–Kolmogorov", "state counts")
    samples = (200 if IS_LONG else 12) if method == "exact" else None
    assert verify(theorem.claim, method, samples=samples).holds is (None if unproved else True)
    if method == "exact" and name in SLOW_TO_SHRINK and not IS_LONG:  # the Monte Carlo method refutes these
        return
    verdict = verify(theorem.wrong, method)
    assert verdict.holds is (None if method == "symbolic" else False)
    if method == "exact" and isinstance(theorem.wrong, Equal):
        assert_it_can_be_run_again(theorem.wrong, verdict.counterexample)


def test_the_misprinted_kaplan_meier_identities_on_two_subjects():
    # One of two dies at an atom of 1/4: Ŝ = 1/2, S* = 3/4, and the martingale jumps by 1 − 2/4.
    history, params = cl.EventHistory.from_frame({"time": [1, 1], "event": [1, 0]}), {A: {1: Fr(1, 4)}}

    def sides(claim):
        return [cl.lower(side)(history, params, exact=True)(1) for side in (claim.x, claim.z)]

    product, error = catalogue()["Kaplan–Meier as a product integral"], catalogue()["Kaplan–Meier error"]
    assert (sides(product.wrong), sides(product.claim)) == ([Fr(1, 2), Fr(3, 4)], [Fr(1, 2)] * 2)
    assert (sides(error.wrong), sides(error.claim)) == ([Fr(-1, 3), Fr(-2, 3)], [Fr(-1, 3)] * 2)


def test_a_counterexample_is_small_and_exact():
    example = verify(IsMartingale(M**2 - Lambda, general)).counterexample
    # With an atom p, the mean jump is p (1 − p) − p.
    assert (example.params, example.time, example.discrepancy) == ({A: {1: Fr(1, 2)}}, 1, Fr(-1, 4))
    assert example.history.n_subjects == 1
    assert verify(IsMartingale(A_hat - A, general)).counterexample.time == 1


def assert_it_can_be_run_again(claim, example):
    if isinstance(example.time, tuple):
        sheet = cl.lower(claim.x - claim.z)(example.history, example.params, exact=True)
        assert sheet(*example.time) == example.discrepancy != 0
        return
    times = float(example.time) * np.array([1 - 1e-9, 1, 1 + 1e-9])
    differences = cl.lower(claim.x - claim.z)(example.history, example.params)(times)
    assert abs(differences - float(example.discrepancy)).min() < 1e-5 < abs(example.discrepancy)


STEP = cl.Process(t >= 1)
SUBTLE = {
    "late break": IsMartingale(N - integral(Y * alpha(t) * sp.Piecewise((1, t < 50), (2, True)), t), smooth),
    "third jump": IsMartingale(integral(1 + N.left * (N.left - 1), N) - mu * t, poisson),
    "tiny error": IsMartingale(N - (1 + sp.Rational(1, 10**12)) * Lambda, general),
    "censoring": IsMartingale(N - integral(1 - N.left, A), general),
    "not right-continuous": IsMartingale(N.left, poisson),
    "age": IsMartingale(N.age - t, poisson),
    "covariate threshold": IsMartingale(N - integral(Y, t), cl.Law({N: Y + Y * (Z > 65)})),
    "age threshold": IsMartingale(N - integral(mu * cl.Process(N.age < 5), t), poisson),
    "steps in time": IsMartingale(sp.floor(t), poisson),
    "branch": Equal(sp.atan(1 / (sp.pi / 2 - t)), sp.atan(t - sp.pi / 2) + sp.pi / 2),
    "atom of 1": IsMartingale((1 - N) / cl.ProductIntegral(-integral(Y, STEP)), cl.Law({N: cl.Compensator(Y, STEP)})),
    "left limit": Equal(S_hat, 1 - integral(S_hat, A_hat), general),
    "ties": Equal(cl.optional_variation(total(N)), total(N), general),
}


@pytest.mark.parametrize("name", SUBTLE)
def test_subtle_errors_are_refuted(name):
    assert verify(SUBTLE[name]).holds is False


@pytest.mark.parametrize("rate", [mu + N.convolve(sp.exp(-2 * t)), 2 * N.age, sp.exp(t - N.left(t)), 1 / sp.sqrt(t)])
def test_simulation_follows_an_intensity_that_uses_the_past(rate):
    law = cl.Law({N: rate})
    assert verify(IsMartingale(N - integral(rate, t), law), "monte carlo").holds is True
    assert verify(IsMartingale(N - integral(1.2 * rate, t), law), "monte carlo").holds is False


def test_simulation_keeps_its_error_rate():
    claim = IsMartingale(M**2 - cl.predictable_variation(M), general)
    refuted = [verify(claim, "monte carlo", samples=400, seed=k, error_rate=0.2).holds is False for k in range(200)]
    assert 0 < np.mean(refuted) < 0.2


@pytest.mark.parametrize(
    "claim",
    [
        Equal(sp.atan(sp.tan(t)), t),
        Equal(integral(1 / (t - 1) ** 2, t), -1 / (t - 1) - 1),
        IsMartingale(N - integral(mu * cl.Process(N.left < 100), t), poisson),
        IsMartingale(cl.CumulativeHazard("B", atoms=False) > 100, poisson),
    ],
)
def test_a_false_claim_beyond_every_method_does_not_hold(claim):
    assert verify(claim, samples=30).holds is not True


def test_a_proof_is_not_offered_for_atoms_of_one():
    claim = IsMartingale((1 - N) / cl.ProductIntegral(-Lambda), general)
    assert verify(claim).method == "symbolic"
    assert verify(claim, params={A: {1: 1}}).holds is False


@pytest.mark.parametrize(("factor", "rate"), [(20, 1), (5, 1), (sp.exp(-5), 8)])
def test_simulation_does_not_refute_a_martingale_whose_mean_rests_on_rare_paths(factor, rate):
    claim = IsMartingale(factor**N * sp.exp((1 - factor) * mu * t), poisson)
    assert all(verify(claim, "monte carlo", params={mu: rate}, seed=k).holds is not False for k in range(3))


def test_params_fix_the_unknowns():
    claim = IsMartingale(M**2 - Lambda, general)
    assert verify(claim, "exact", params={A: t}, samples=20).holds is True
    assert verify(claim, "exact", params={A: {7: 0.1}}).counterexample.discrepancy == Fr(-1, 100)


def test_the_seed_fixes_the_verdict():
    first, again, other = (repr(verify(IsMartingale(N, poisson), "monte carlo", seed=k)) for k in (1, 1, 2))
    assert first == again != other


def test_what_no_method_decides_is_undecided_and_falsy():
    verdict = verify(IsMartingale(N(t - 1), poisson))
    assert verdict.holds is None
    assert not verdict
    assert "another time" in verdict.reason
    assert verify(IsMartingale(M, general), "exact", params={A: {0: 2}}).reason.endswith("a value undefined.")
    assert verify(IsMartingale(N, cl.Law({N: t - 9})), "exact").holds is None
    assert verify(IsMartingale(N, smooth), "exact", params={alpha: np.exp}).reason.endswith("expression in t.")


@settings(max_examples=2, suppress_health_check=[])
@given(laws())
def test_verify_runs_inside_a_users_own_property_test(law):
    count = law.components[0]
    assert verify(IsMartingale(count - law[count], law), "exact", samples=10)
    assert verify(IsMartingale(count, law), "exact").holds is False


@given(histories(recurrent=True), hazards())
def test_the_exported_strategies_feed_lowering(history, atoms):
    rows = history.to_frame()
    exposure = sum(size * int(((rows["entry"] < u) & (u <= rows["time"])).sum()) for u, size in atoms.items())
    assert cl.lower(total(integral(O, A)))(history, {A: atoms}, exact=True)(5) == exposure


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: verify(M == M), TypeError, "Equal"),
        (lambda: verify(Equal(M, M), "numeric"), ValueError, "monte carlo"),
        (lambda: verify(Equal(M, M), error_rate=5), ValueError, "error_rate"),
        (lambda: IsMartingale(M, None), TypeError, "needs a law"),
    ],
)
def test_bad_calls(run, error, words):
    with pytest.raises(error, match=words):
        run()


@pytest.mark.skipif(not IS_LONG, reason="make studies runs it")
@settings(max_examples=3)
@given(graphs())
def test_the_multistate_theorems_hold_on_random_graphs(graph):
    names = list(catalogue())
    for name in set(names[names.index("forward equation") : -7]) - {"exponential kernel"}:
        assert verify(catalogue(graph)[name].claim, "exact", samples=6).holds is True, name


def test_the_misprinted_volterra_solution():
    # U and W jump by −1/4 each at one time. From X(0) = 1 the solution is 1/2, and the printed form gives −1/2.
    U = W = -cl.Process(t >= 1) / 4
    P = cl.ProductIntegral(U)
    assert cl.lower(cl.volterra(U, W, initial=1))(exact=True)(1) == Fr(1, 2)
    assert cl.lower(W + P * integral(1 / P, W))(exact=True)(1) == Fr(-1, 2)


def test_a_condition_and_a_denominator_inform_each_other():
    assert verify(IsMartingale(A_hat - integral(total(Y) > 0, A), general), "symbolic")
    assert verify(IsMartingale(A_hat - integral(total(Y) > 1, A), general), "symbolic").holds is None


def test_a_sum_of_positive_risks_is_zero_only_if_nobody_is_at_risk():
    G, b = cl.Covariate("G", values=(0, 1)), sp.Symbol("b", real=True)

    def vanishes_with(risk):
        return Equal(total(Y * G) * (total(Y * risk) / total(Y * risk)), total(Y * G))

    assert verify(vanishes_with(sp.exp(b * G)), "symbolic")
    assert verify(vanishes_with(1 + b * G), "symbolic").holds is None
    assert verify(vanishes_with(1 + b * G), "exact", params={b: -1}).holds is False


@pytest.mark.parametrize(
    ("candidate", "holds"),
    [
        (integral(Y, A), True),
        (N - M, True),
        (integral(Y, A) + N**2 - N, True),
        (N, False),
        (Lambda + 1, False),
        (A, False),
    ],
)
def test_a_compensator_is_predictable_and_starts_at_zero(candidate, holds):
    assert verify(cl.IsCompensator(candidate, N, general), samples=20).holds is holds


def test_corners_steps_and_bounds_on_a_symbol_are_tried_on_both_sides():
    N, Z, t, (a, rate) = cl.CountingProcess("N"), cl.Covariate("Z"), cl.t, sp.symbols("a rate", positive=True)
    for claim in (
        cl.Equal(sp.Min(t, 10), t),
        cl.Equal(sp.Abs(Z(t) - 40), 40 - Z),
        cl.Equal(sp.Piecewise((1, a > 5), (0, True)) * Z, 0),
        cl.IsMartingale(N - t, cl.Law({N: 1 + sp.floor(t / 12)})),
    ):
        assert cl.verify(claim, "exact").holds is False
    for unreached in (sp.Min(N(t), 10), N * (1 + sp.floor(N(t) / 10)), N * sp.Piecewise((0, a**3 > 999), (1, True))):
        assert cl.verify(cl.Equal(unreached, N), "exact", samples=20).holds is not True
    claim = cl.IsMartingale(N - 2 * t, cl.Law({N: rate}))
    assert cl.verify(claim, params={"rate": 2}, samples=10)
    with pytest.raises(ValueError, match="other assumptions"):
        cl.verify(claim, params={sp.Symbol("rate"): 2})
    first = cl.Pair().counts[0]
    for factor in (sp.Symbol("p", irrational=True), sp.Function("f")(a)):
        assert cl.verify(cl.Equal(factor * first, first)).holds is None
