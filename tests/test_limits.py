import itertools
import math

import numpy as np
import pytest
import sympy as sp
from objects import A, A_hat, N, S_hat, Y, alpha, general, illness_death, mu, poisson, smooth
from sympy.stats import Bernoulli, Exponential, Gamma, Normal

import cadlag as cl
from cadlag import Equal, integral, models, t, total, verify

followed, S = sp.Function("C")(t), cl.ProductIntegral(-integral(alpha(t), t))
SIGMA = integral(alpha(t) / (S * followed), t)
CONSTANT, CENSORING = cl.Law({N: Y * mu}), Exponential("C", 0.5)
QUIETLY = {"params": {"mu": 1}, "progress": False}


def test_the_limits_of_nelson_aalen_and_kaplan_meier():
    hazard, survival = (cl.Limit(x, smooth, censoring=followed) for x in (models.NelsonAalen(), S_hat))
    assert verify(Equal(hazard.variance, SIGMA), "symbolic")
    assert verify(Equal(survival.variance, S**2 * SIGMA), "symbolic")
    assert (hazard.rate, survival.centre) == (sp.S.Half, S)
    assert verify(Equal(hazard.variance, integral(alpha(t) / S, t)), "exact").holds is False
    assert verify(Equal(hazard.covariance(S_hat), -S * SIGMA), "symbolic")


def test_the_limit_of_the_log_rank_scores():
    p, G = sp.Symbol("p", positive=True), cl.Covariate("G", values=(0, 1))
    first, second = (total(integral(t * (x - total(Y * x) / total(Y)), N)) for x in (G, 1 - G))
    limit = cl.Limit(first, smooth, censoring=followed, covariates={G: Bernoulli("B", p)})
    expected = integral(t**2 * p * (1 - p) * S * followed * alpha(t), t)
    assert limit.rate == -sp.S.Half
    assert verify(Equal(limit.variance, expected), "symbolic")
    assert verify(Equal(limit.covariance(second), -expected), "symbolic")


def test_a_continuous_covariate_and_a_count():
    score = cl.Limit(models.LogRank("G"), CONSTANT, covariates={"G": Normal("B", 3, 2)})
    assert cl.lower(score.variance)(params={mu: 1})(1) == pytest.approx(4 * (1 - math.exp(-1)))
    count = cl.Limit(total(N), poisson, censoring=2)
    assert cl.lower(count.variance)(params={mu: 3})([1, 5]) == pytest.approx([3, 6])


def test_without_censoring_the_limits_are_binomial():
    tied = cl.lower(cl.Limit(S_hat, general).variance)(params={A: {1: 0.25, 2: 0.5}})(2)
    assert tied == pytest.approx(0.375 * 0.625)
    graph = illness_death(1, 0.5, 2)
    limit = cl.Limit(models.AalenJohansen(graph).expression["well", "ill"], graph)
    ill = 2 * (math.exp(-0.75) - math.exp(-1))
    assert (cl.lower(limit.centre)()(0.5), cl.lower(limit.variance)()(0.5)) == pytest.approx((ill, ill * (1 - ill)))


def exact_bias(estimator, centre):
    """Two subjects, each of whom dies at time 1 with the chance 1/2, or at time 2 with the chance 1/4."""
    fates = [(1, 1, 0.5), (2, 1, 0.25), (2, 0, 0.25)]
    samples = ((np.array(pair), np.prod([x[2] for x in pair])) for pair in itertools.product(fates, repeat=2))
    read = lambda rows: cl.EventHistory.from_frame({"time": rows[:, 0], "event": rows[:, 1]})  # noqa: E731
    return sum(chance * cl.lower(estimator)(read(rows))(2) for rows, chance in samples) - centre


def test_the_bias_against_every_outcome():
    atoms = {A: {1: 0.5, 2: 0.5}}
    low, high = (cl.lower(x)(params=atoms)(2) for x in cl.Limit(A_hat, general).bias(2))
    assert low == high == pytest.approx(exact_bias(A_hat, 1)) == pytest.approx(-1 / 8)
    low, high = (cl.lower(x)(params=atoms)(2) for x in cl.Limit(S_hat, general).bias(2))
    assert (low, high) == pytest.approx((exact_bias(S_hat, 0.25), 1 / 8))


def test_the_bound_for_kaplan_meier_is_within_the_textbooks():
    times = np.array([0.5, 1, 3])
    bound = cl.lower(cl.Limit(S_hat, CONSTANT, censoring=CENSORING).bias(5)[1])(params={mu: 1})(times)
    assert (bound < (1 - np.exp(-times)) * (1 - np.exp(-1.5 * times)) ** 5).all()


def test_large_jumps_by_hand():
    # Mₙ jumps by √4/ΣY: 1/2, 2/3, 1 and 2. Only the last two pass 0.7, during (2, 3] and (3, 5].
    history = cl.EventHistory.from_frame({"time": [1, 2, 3, 5]}, event=None)
    assert cl.lower(cl.Limit(A_hat, CONSTANT).large_jumps(0.7))(history, {mu: 1})(9) == pytest.approx(2 + 2 * 4)


LIMIT = cl.Limit(A_hat, CONSTANT, censoring=CENSORING)


def test_both_of_rebolledos_conditions_are_seen_to_hold():
    table = LIMIT.check_rebolledo([20, 500], 1, replications=40, **QUIETLY).summary()
    assert table.bracket[20] / table.bracket[500] == pytest.approx(5, rel=0.4)
    assert table["large jumps"][20] > 0.5 > 0.01 > table["large jumps"][500]


def test_gills_integral_follows_its_integrand():
    table = LIMIT.check_gill([20, 500], 1, replications=40, integrand=total(Y), **QUIETLY).summary()
    share = math.exp(-0.75)
    expected = np.sqrt(2 / math.pi * share * (1 - share) / table.index.to_numpy())
    assert (abs(table.pointwise - expected) < 3 * table.pointwise_mc).all()
    assert table.integral[500] < table.integral[20] / 3


def test_lenglarts_bound_holds_and_says_something():
    table = LIMIT.check_lenglart(30, 1, replications=100, **QUIETLY).summary()
    assert (table.chance <= table.bound).all()
    assert table.chance.iloc[0] > 0.3 > table.bound.iloc[-1]


def test_the_simulated_bias_is_the_derived_one():
    row = LIMIT.check_bias(3, 2, replications=300, **QUIETLY).summary().iloc[0]
    assert abs(row.simulated - row.derived) < 3 * row.simulated_mc < abs(row.derived) / 5


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: cl.Limit(N, smooth), ValueError, "total"),
        (lambda: cl.Limit(total(N), cl.zoo.hawkes()), cl.CannotDerive, "No mean is known"),
        (lambda: cl.Limit(A_hat, cl.Law({N: Gamma("W", 1, 1) * Y})), cl.CannotDerive, "latent"),
        (lambda: cl.Limit(models.LogRank("G"), smooth), ValueError, "covariates="),
        (lambda: cl.Limit(sp.exp(total(N)), smooth), cl.CannotDerive, "grows"),
        (lambda: cl.Limit(A_hat**2, smooth).bias(), cl.CannotDerive, "No bias is known"),
        (lambda: cl.Limit(A_hat, general).large_jumps(1), cl.CannotDerive, "atom"),
        (lambda: cl.Limit(A_hat, smooth, censoring=followed).check_bias(3, 1), ValueError, "cannot be simulated"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_has_no_derived_limit_is_refused(run, error, words):
    with pytest.raises(error, match=words):
        run()


def test_the_martingale_of_a_curve_starts_at_zero():
    limit = cl.Limit(S_hat, CONSTANT)
    assert cl.lower(limit.martingale)(cl.simulate(CONSTANT, {mu: 1}, n=9, until=1, seed=0), {mu: 1})(0) == 0
    table = limit.check_lenglart(50, 1, replications=40, **QUIETLY).summary()
    assert (table.chance <= table.bound).all()


@pytest.mark.parametrize("censoring", [-1, 1 - sp.exp(-t), sp.exp(t)])
def test_censoring_must_be_possible(censoring):
    with pytest.raises(ValueError, match=r"above 0|no survival function"):
        cl.Limit(A_hat, smooth, censoring=censoring)


def test_the_first_state_is_that_of_a_simulation():
    graph = cl.StateGraph({("a", "b"): 2})
    share = total(graph.in_state["b"].left) / total(1)
    assert cl.lower(cl.Limit(share, graph.law).centre)()(1) == pytest.approx(1 - math.exp(-2))
    for initial, words in [("A", "not among"), ({"a": 3}, "sum to 1")]:
        with pytest.raises(ValueError, match=words):
            cl.Limit(share, graph, initial=initial)
    with pytest.raises(ValueError, match="no states"):
        cl.Limit(S_hat, smooth, initial="a")
    with pytest.raises(cl.CannotDerive, match="last one that was seen"):
        cl.Limit(share, graph, censoring=0.2)


def test_a_known_hazard_keeps_its_atoms():
    law = cl.Law({N: cl.Compensator(Y, against=t + sp.Heaviside(t - 1, 1) / 2)})
    left = cl.lower(cl.Limit(total(Y) / total(1), law).centre)()
    assert left([1, 1.5]) == pytest.approx([math.exp(-1), math.exp(-1.5) / 2])


@pytest.mark.parametrize("rate", [0, 1])
def test_the_limiting_variance_with_a_known_atom_is_greenwoods(rate):
    law = cl.Law({N: cl.Compensator(Y, against=rate * t + sp.Heaviside(t - 1, 1) / 2)})
    survival = np.array([math.exp(-rate / 2), math.exp(-rate) / 2, math.exp(-2 * rate) / 2])
    found = cl.lower(cl.Limit(S_hat, law).variance)()([0.5, 1, 2])
    assert found == pytest.approx(survival * (1 - survival))
    hazard = cl.lower(cl.Limit(A_hat, law, censoring=CENSORING).variance)()(1)
    assert hazard == pytest.approx(rate * (math.exp(1.5) - 1) / 1.5 + math.exp(rate + 0.5) / 4)
