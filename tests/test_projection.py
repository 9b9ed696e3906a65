import itertools
import math

import direct
import numpy as np
import pytest
import sympy as sp
from objects import CAUSES, N1, N2, A, N, O, Y, Z, alpha, beta, mu, theta
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import gammaln, logsumexp
from sympy.stats import Bernoulli, Beta, Cauchy, FiniteRV, Gamma, GaussianInverse, LogNormal, Normal, Poisson, Uniform

import cadlag as cl
from cadlag import Filtration, IsMartingale, Law, integral, lower, project, t, total, verify

a, b = sp.symbols("a b", positive=True)
W = Gamma("W", 1 / theta, theta)
SEEN, C = Filtration(N, O), cl.CountingProcess("C")
TIMES, END = np.array([0.4, 0.7, 2.1]), 3
PATH = cl.EventHistory.from_times(TIMES, until=END)


def log_likelihood(law, history, params):
    return lower(total(cl.log_likelihood(law)))(history, params)(history.to_frame().time.max())


def mean(distribution, function):
    if hasattr(distribution, "pmf"):
        return sum(distribution.pmf(k) * function(k) for k in range(60))
    return quad(lambda w: distribution.pdf(w) * function(w), *distribution.support())[0]


@pytest.mark.parametrize(
    ("latent", "distribution"),
    [
        (W, lambda x: stats.gamma(1 / x, scale=x)),
        (GaussianInverse("W", 1, 1 / theta), lambda x: stats.invgauss(x, scale=1 / x)),
        (Bernoulli("W", theta), stats.bernoulli),
        (LogNormal("W", 0, theta), stats.lognorm),
        (Uniform("W", theta, 2), lambda x: stats.uniform(x, 2 - x)),
        (Beta("W", 2, 3 * theta), lambda x: stats.beta(2, 3 * x)),
        (Poisson("W", theta), stats.poisson),
        (1 / (1 + Cauchy("W", 0, 1) ** 2) * theta, lambda x: stats.arcsine(0, x)),
    ],
)
def test_the_projected_likelihood_is_the_mean_of_the_hidden_one(latent, distribution):
    law = project(Law({N: latent * mu * t}), SEEN)

    def expected(p):
        return math.log(mean(distribution(p[1]), lambda w: np.prod(w * p[0] * TIMES) * np.exp(-w * p[0] * END**2 / 2)))

    at = np.array([0.8, 0.6])
    assert log_likelihood(law, PATH, {mu: 0.8, theta: 0.6}) == pytest.approx(expected(at), rel=2e-6)
    assert lower(cl.score(law))(PATH, {mu: 0.8, theta: 0.6})(END)[0] == pytest.approx(
        direct.slopes(expected, at), rel=1e-4
    )


def test_a_corner_in_the_latent_variable_warns_of_its_error():
    with pytest.warns(cl.ConvergenceWarning, match="did not converge"):
        value = log_likelihood(project(Law({N: abs(Normal("W", 0.6, 1))}), SEEN), PATH, {})
    assert value == pytest.approx(math.log(mean(stats.foldnorm(0.6), lambda w: w**3 * np.exp(-w * END))), abs=1e-4)


def test_a_latent_variable_anywhere_and_two_at_once():
    law = project(Law({N: 1 + sp.exp(Normal("U", 0, 0.5) * t) * Uniform("V", 0, 1)}), SEEN)

    def hidden(u, v):
        return np.prod(1 + np.exp(u * TIMES) * v) * np.exp(-END - v * np.expm1(u * END) / u)

    expected = quad(lambda u: stats.norm.pdf(u, 0, 0.5) * quad(lambda v: hidden(u, v), 0, 1)[0], -4, 4.1)[0]
    assert log_likelihood(law, PATH, {}) == pytest.approx(math.log(expected), rel=1e-6)


@pytest.mark.parametrize(
    "latent", [FiniteRV("W", {1: 0.5, 3: 0.5}), LogNormal("W", 0, 0.3), GaussianInverse("W", 1, 1)]
)
def test_a_long_path_neither_overflows_nor_outruns_the_quadrature(latent):
    count, w = 900, np.linspace(2, 4, 4001)
    history = cl.EventHistory.from_times(np.arange(1, count + 1) / 3, until=300)
    density = stats.lognorm(0.3) if "LogNormal" in str(latent.pspace) else stats.invgauss(1)
    expected = logsumexp(density.logpdf(w) + count * np.log(w) - 300 * w) + math.log(w[1] - w[0])
    if "Finite" in str(latent.pspace):
        expected = math.log(0.5) + count * (math.log(3) - 1)
    assert log_likelihood(project(Law({N: latent * O}), SEEN), history, {}) == pytest.approx(expected, abs=1e-5)


def test_the_closed_forms_read_as_in_the_books():
    H = integral(Y * alpha(t), t)
    for latent, factor in [
        (W, 1 / (1 + theta * H)),
        (GaussianInverse("W", 1, 1 / theta), 1 / sp.sqrt(1 + 2 * theta * H)),
    ]:
        law = project(Law({N: latent * Y * alpha(t)}), Filtration(N, Y))
        assert law == Law({N: Y * alpha(t) * factor})
        assert "Laplace transform" in [step.rule for step in law.derivation]


def test_a_projected_law_can_be_verified():
    cure = project(Law({N: Bernoulli("B", 0.5) * Y}), Filtration(N, Y))
    assert verify(IsMartingale(N - integral(Y / (1 + sp.exp(integral(Y, t))), t), cure), "exact", samples=20)
    assert verify(IsMartingale(N - integral(Y / 2, t), cure), samples=20).holds is False
    for law in (project(Law({N: W * mu}), SEEN), project(Law({N: LogNormal("V", 0, 1) * mu}), SEEN)):
        assert verify(IsMartingale(cl.score(law, mu), law), "exact", samples=3)
    assert verify(IsMartingale(N - W * mu * t, Law({N: W * mu})), "exact", samples=10)
    assert verify(IsMartingale(N - mu * t, Law({N: W * mu}))).holds is False


def test_a_frailty_shared_by_two_causes_and_in_a_cluster():
    rows = {"time": [1, 2, 0.5, 3, 1.5], "event": [1, 2, 0, 1, 1], "home": list("xyxyx")}
    history, alive = cl.EventHistory.from_frame(rows), cl.AtRisk(CAUSES)

    def marginal(events, exposure):
        return gammaln(2 + events) - gammaln(2) + events * math.log(0.5) - (2 + events) * math.log1p(0.5 * exposure)

    for latent in (W, sp.Piecewise((W, t < 99), (2, True))):
        frailty = latent.subs(W, cl.shared(W, by="home")(t))
        law = project(Law({N1: frailty * alive, N2: 2 * frailty * alive}), Filtration(CAUSES, O))
        expected = marginal(2, 3 * 3) + marginal(2, 3 * 5) + math.log(2)
        assert log_likelihood(law, history, {theta: 0.5}) == pytest.approx(expected)


def test_an_unobserved_covariate():
    law = Law({N: Y * sp.exp(beta * Z)})
    seen = project(law, Filtration(N, Y), covariates={Z: Bernoulli("B", 0.25)})
    survival = math.exp(-lower(seen[N])(cl.EventHistory.from_times([], until=2), {beta: 1})(2))
    assert survival == pytest.approx(0.75 * math.exp(-2) + 0.25 * math.exp(-2 * math.e))
    assert project(law, Filtration(N, Y, Z)) == law


def test_a_latent_chance_at_atoms():
    law = project(Law({N: cl.Compensator(Uniform("P", 0, 1), against=A)}), SEEN)
    # Laplace's rule of succession: two events in three trials have the chance 2! 1!/4!.
    history = cl.EventHistory.from_times([1, 3], until=3)
    assert log_likelihood(law, history, {A: {1: 1, 2: 1, 3: 1}}) == pytest.approx(math.log(1 / 12))


def forward(times, end, generator, rates, first):
    whole, row = 0, np.array(first, dtype=float)
    for k, gap in enumerate(np.diff([0, *times, end])):
        row = row @ expm((generator - np.diag(rates)) * gap) * (rates if k < len(times) else 1)
        whole, row = whole + math.log(row.sum()), row / row.sum()
    return whole


def test_the_filter_against_the_forward_algorithm():
    law, names = cl.zoo.markov_modulated(), ["down", "extra", "mu", "up"]

    def expected(p, times=TIMES, end=END):
        down, extra, mu, up = p
        return forward(
            times, end, np.array([[-up, up], [down, -down]]), np.array([mu, mu + extra]), [down, up] / (down + up)
        )

    at = np.array([0.4, 4, 0.5, 0.2])
    params = dict(zip(names, at, strict=True))
    assert lower(cl.score(law))(PATH, params)(END)[0] == pytest.approx(direct.slopes(expected, at), rel=1e-5)
    curvature = direct.slopes(lambda p: direct.slopes(expected, p), at)
    assert lower(cl.information(law))(PATH, params)(END) == pytest.approx(-curvature, rel=1e-4)
    fast = at * [1e4, 1, 1, 1e4]
    assert log_likelihood(law, PATH, dict(zip(names, fast, strict=True))) == pytest.approx(expected(fast))
    times = np.cumsum(np.resize([0.01, 3, 2], 1500))  # whose likelihood is far below the least float
    long = cl.EventHistory.from_times(times, until=2600)
    by_jacod = integral(sp.log(law[N](t).args[0].integrand), N) - law[N]
    assert lower(by_jacod)(long, params)(2600) == pytest.approx(expected(at, times, 2600))
    assert "same differential" in [step.rule for step in cl.log_likelihood(law).derivation]
    assert log_likelihood(law, long, params) == pytest.approx(expected(at, times, 2600))


def test_a_hidden_change_point_with_rates_that_change():
    law = project(Law({C: cl.AtRisk(C) * a, N: 1 + t * C.left}), SEEN)

    def given(change):
        return np.prod(1 + TIMES * (change < TIMES)) * np.exp(-END - (END**2 - change**2) / 2)

    parts = (
        quad(lambda c: 0.5 * np.exp(-0.5 * c) * given(c), *ends)[0] for ends in itertools.pairwise([0, *TIMES, END])
    )
    assert log_likelihood(law, PATH, {a: 0.5}) == pytest.approx(
        math.log(sum(parts) + math.exp(-0.5 * END) * given(END))
    )


@pytest.mark.parametrize("latent", [W, FiniteRV("W", {0.5: 0.8, 3: 0.2}), cl.shared(W, by="home")])
def test_the_projected_law_simulates_the_same_counts(latent):
    history = cl.simulate(
        project(Law({N: latent * O}), SEEN),
        {theta: 1},
        n=400,
        until=1,
        covariates={"home": np.arange(400) // 2},
        seed=1,
    )
    counts = lower(N)(history)(1)
    pairs = counts * (counts - 1) if isinstance(latent, sp.Basic) else counts[::2] * counts[1::2]
    for values, expected in [(counts[::2], 1), (pairs, 2)]:  # E W = 1 and E W² = 2
        assert abs(values.mean() - expected) < 3.5 * values.std() / math.sqrt(len(values))


def test_fit_projects_a_latent_law():
    history = cl.simulate(cl.zoo.cox(), {"mu": 2, "theta": 0.5}, n=100, until=2, seed=1)
    counts = lower(N)(history)(2)
    expected = direct.maximum(
        lambda p: stats.nbinom.logpmf(counts, 1 / p[1], 1 / (1 + 2 * p[0] * p[1])).sum(), [2, 0.5]
    )
    assert list(cl.fit(cl.zoo.cox(), history).params) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("frailty", "holds"), [(W, False), (Gamma("V", 2, 1), True), (1 + N.left, True)])
def test_censoring_is_independent_unless_it_shares_the_frailty(frailty, holds):
    law, seen = Law({N: W * Y * mu, C: frailty * cl.AtRisk(C) * a}), Filtration(N, Y)
    assert cl.is_independent(N, law, seen, seen | C).holds is holds
    assert cl.is_independent(N, law, seen, seen | W).holds is False


@pytest.mark.parametrize(
    ("run", "error", "words"),
    [
        (lambda: project(Law({N: W}), N), TypeError, "Filtration"),
        (lambda: project(Law({N: W}), Filtration(C)), ValueError, "sees none"),
        (lambda: project(Law({N: Z}), SEEN), cl.CannotDerive, "covariates="),
        (
            lambda: project(Law({N: 2 - cl.AtRisk(K := cl.CountingProcess("K")), K: cl.AtRisk(K)}), SEEN, initial="x"),
            ValueError,
            "no use",
        ),
        (lambda: project(Law({N: 1}), SEEN, covariates={Z: W}), ValueError, "not a covariate"),
        (lambda: project(Law({N: C.left, C: 1}), SEEN), cl.CannotDerive, "no finite filter"),
        (lambda: project(Law({N: W * C.left, C: cl.AtRisk(C)}), SEEN), cl.CannotDerive, "two together"),
        (
            lambda: project(Law({N: W * cl.shared(Gamma("V", 1, 1), by="x")}), SEEN),
            cl.CannotDerive,
            "more than one way",
        ),
        (lambda: project(Law({N: Gamma("V", 1, W)}), SEEN), cl.CannotDerive, "parameters alone"),
        (lambda: lower(Law({N: W})[N])(PATH, {theta: 1}), cl.CannotDerive, "project"),
        (lambda: cl.is_independent(N, Law({N: W}), SEEN | W, SEEN), ValueError, "knows all"),
        (lambda: cl.fit(Law({N: W * alpha(t) * (1 + t)}), PATH), cl.CannotDerive, "Piecewise"),
    ],
)
def test_what_cannot_be_projected_says_why(run, error, words):
    with pytest.raises(error, match=words):
        run()
