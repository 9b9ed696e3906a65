import math
from fractions import Fraction as Fr

import direct
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from objects import CAUSES, N1, N2, A, N, O, Y, Z, alpha, beta, competing, general, mu, theta
from scipy import special

import cadlag as cl
from cadlag import Equal, IsMartingale, Law, integral, lower, t, total, verify
from cadlag.numeric.own import timelines

a, b = sp.symbols("a b", positive=True)
TIMES, END = [0.4, 0.7, 2.1, 2.2, 4.5], 6
PATH = cl.EventHistory.from_times(TIMES, until=END)


def age(u, past):
    return u - (past[-1] if len(past) else 0)


# Each law in a and b, beside the same intensity as a Python function, and where that breaks.
LAWS = {
    "powers times exponentials": (
        1 + N.convolve(a * t**2 * sp.exp(-b * t) + sp.exp(-a * t)),
        lambda a, b: lambda u, s: 1 + (a * (u - s) ** 2 * np.exp(-b * (u - s)) + np.exp(-a * (u - s))).sum(),
    ),
    "power-law kernel": (
        1 + N.convolve((a + t) ** (-1 - b)),
        lambda a, b: lambda u, s: 1 + ((a + u - s) ** (-1 - b)).sum(),
    ),
    "singular kernel": (1 + N.convolve(a * t ** (b - 1)), lambda a, b: lambda u, s: 1 + a * ((u - s) ** (b - 1)).sum()),
    "nonlinear": (
        sp.log(2 + N.convolve(a * sp.cos(b * t) ** 2)),
        lambda a, b: lambda u, s: np.log(2 + a * (np.cos(b * (u - s)) ** 2).sum()),
    ),
    "squared excitation": (
        (a + N.convolve(sp.exp(-b * t))) ** 2,
        lambda a, b: lambda u, s: (a + np.exp(-b * (u - s)).sum()) ** 2,
    ),
    "singular in the age": (a * N.age ** (b - 1), lambda a, b: lambda u, s: a * age(u, s) ** (b - 1)),
    "singular, and not separable": (
        N.age ** (b - 1) * sp.exp(sp.sin(a * t) / (1 + N.left)),
        lambda a, b: lambda u, s: age(u, s) ** (b - 1) * np.exp(np.sin(a * u) / (1 + len(s))),
    ),
    "self-correcting": (sp.exp(a * t - b * N.left), lambda a, b: lambda u, s: np.exp(a * u - b * len(s))),
    "steps in time and age": (
        sp.Piecewise((a * t, N.age > 0.5), (b, t < 2.15), (a * b, True)),
        lambda a, b: lambda u, s: a * u if age(u, s) > 0.5 else b if u < 2.15 else a * b,
        lambda s: [2.15, 0.5, *(s + 0.5)],
    ),
    "a function with no formula for its derivative": (
        sp.uppergamma(a, b * N.age),
        lambda a, b: lambda u, s: special.gamma(a) * special.gammaincc(a, b * age(u, s)),
    ),
    "an integral inside": (
        1 / (1 + a * integral(t ** (b - 1) * (1 + N.left), t)),
        lambda a, b: lambda u, s: 1 / (1 + a * (u**b + (u**b - s**b).sum()) / b),
    ),
    "a product integral inside": (
        cl.ProductIntegral(a * N - b * t).left,
        lambda a, b: lambda u, s: (1 + a) ** len(s) * np.exp(-b * u),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_likelihood_and_its_derivatives_against_quadrature(name):
    rate, plain, *breaks = LAWS[name]
    law, at = Law({N: rate}), np.array([1.3, 0.7])

    def run(x, values):
        return lower(total(x))(PATH, dict(zip("ab", values, strict=True)))(END)

    def expected(values):
        return direct.jacod(plain(*values), TIMES, END, *breaks)

    assert run(cl.log_likelihood(law), at) == pytest.approx(expected(at), rel=1e-8)
    assert run(cl.score(law), at)[0] == pytest.approx(direct.slopes(expected, at), rel=1e-5)
    curvature = direct.slopes(lambda values: run(cl.score(law), values)[0], at)
    assert run(cl.information(law), at) == pytest.approx(-curvature, rel=1e-5, abs=1e-7)


def test_a_strong_singularity_keeps_its_digits_after_a_late_event():
    history = cl.EventHistory.from_times([1e6], until=1e6 + 1)
    compensator = Law({N: N.left * N.age ** sp.Rational(-9, 10) * sp.exp(N.age * (t - 10**6) / 10**9)})[N]
    assert lower(compensator)(history)(1e6 + 1) == pytest.approx(10, rel=1e-7)


def test_atoms_by_hand():
    # Atoms 1/2 and 1/4. One subject dies at 1, one at 2 and one survives both: 1/2 · (1/2 · 1/4) · (1/2 · 3/4).
    history = cl.EventHistory.from_frame({"time": [1, 2, 2], "event": [1, 1, 0]})
    value = lower(total(cl.log_likelihood(general)))(history, {A: {1: 0.5, 2: 0.25}})(2)
    assert value == pytest.approx(math.log(3 / 128))
    halved = Law({N: cl.Compensator(Y / 2, against=A)})
    ratios = lower(cl.likelihood_ratio(halved, general))(history, {A: {1: 0.5, 2: 0.25}}, exact=True)(2)
    assert list(ratios) == [Fr(1, 2), Fr(3, 2) * Fr(1, 2), Fr(3, 2) * Fr(7, 6)]


def test_atoms_beside_a_density_and_between_causes():
    history = cl.EventHistory.from_frame({"time": [1, 1.5, 2], "event": [2, 1, 0]})
    params = {"A1": (t**2, {1: 0.2}), "A2": {1: 0.3}}
    each = lower(cl.log_likelihood(competing))(history, params)(2)
    assert each == pytest.approx([math.log(0.3) - 1, math.log(0.5 * 3) - 2.25, math.log(0.5) - 4])


def test_subjects_with_gaps_weights_and_changing_covariates():
    rows = {"id": [1, 1, 1, 2], "entry": [0.5, 1, 3, 0], "time": [1, 2, 4, 3], "event": [1, 1, 0, 1]}
    history = cl.EventHistory.from_frame(
        rows | {"Z": [1, 2, 3, 1], "w": [2, 2, 2, 3]}, id="id", entry="entry", weight="w"
    )
    for kernel, g, G in [
        (sp.exp(-t), lambda x: np.exp(-x), lambda x: -np.exp(-x)),
        (1 / (1 + t), lambda x: 1 / (1 + x), np.log1p),
    ]:
        first = math.log(2 * (1 + g(1))) - 0.5 - 2 * (1 + G(1) - G(0)) - 3 * (1 + G(3) - G(1))
        x = cl.log_likelihood(Law({N: Z * (1 + N.convolve(kernel))}))
        assert lower(x)(history)([0.75, 9]) == pytest.approx(np.array([[-0.25, first], [-0.75, -3]]))
        assert lower(total(x))(history)(9) == pytest.approx(2 * first - 9)


def test_blocks_hand_their_running_values_on(monkeypatch):
    law = Law({N: mu + N.convolve(a * t * sp.exp(-b * t)) + integral(1 / (1 + t), N).left / 10})
    history = cl.simulate(law, {mu: 1, a: 2, b: 2}, n=3, until=30, seed=1)
    whole = cl.fit(law, history)
    monkeypatch.setattr(timelines, "_SLICE_SIZE", 37)
    sliced = cl.fit(law, history)
    assert sliced.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-12)
    assert sliced.log_likelihood == pytest.approx(lower(total(cl.log_likelihood(law)))(history, whole.values)(30))
    assert list(sliced.std_errors) == pytest.approx(list(whole.std_errors))


def test_a_long_self_correcting_path_does_not_overflow():
    history = cl.EventHistory.from_times(np.arange(1.0, 2001), until=2000)
    assert lower(total(Law({N: sp.exp(t - N.left)})[N]))(history)(2000) == pytest.approx(2000 * (math.e - 1))


def test_an_impossible_subject_spoils_no_other():
    history = cl.EventHistory.from_frame({"time": [1, 1, 1], "event": [1, 1, 1], "Z": [1, 0, 1]})
    values = lower(cl.log_likelihood(Law({N: Z + N.convolve(sp.exp(-t))})))(history)(1)
    assert list(values) == [-1, -np.inf, -1]


TERMS = [1, t, N.left, N.age, N.convolve(sp.exp(-t)), Z**2, sp.Piecewise((1, t < 1), (2, True))]
rates = st.builds(
    lambda x, y, gate, link: gate * link(x, y),
    st.sampled_from(TERMS),
    st.sampled_from(TERMS),
    st.sampled_from([1, Y, O]),
    st.sampled_from(
        [
            lambda x, y: 1 + x + theta * y,
            lambda x, y: (1 + x) * sp.exp(-theta * y),
            lambda x, y: theta / (1 + theta * x + y),
        ]
    ),
)


@settings(max_examples=4)
@given(rates)
def test_jacods_identities_for_random_laws(rate):
    law, unit = Law({N: rate}), Law({N: O})
    U, L = cl.score(law, theta), cl.likelihood_ratio(law, unit)
    claims = [
        IsMartingale(U, law),
        IsMartingale(U**2 - cl.information(law, theta), law),
        IsMartingale(L * (N - law[N]), unit),
    ]
    for claim in claims:
        assert verify(claim, "exact", samples=4).holds is True
    assert verify(IsMartingale(U + N, law), "exact", samples=20).holds is False


def test_the_score_at_atoms_and_with_two_components():
    tied = Law({N: cl.Compensator(Y / (1 + theta), against=A)})
    assert verify(IsMartingale(cl.score(tied, theta) ** 2 - cl.information(tied, theta), tied), "exact", samples=20)
    pair = Law({CAUSES: {1: theta * (1 + N2.left), 2: theta**2 + N1.left}})
    assert verify(IsMartingale(cl.score(pair), pair), "symbolic")


def test_a_ratio_to_a_law_that_rules_more_out_is_no_martingale():
    assert verify(IsMartingale(cl.likelihood_ratio(Law({N: O}), Law({N: Y})), Law({N: Y})), "exact").holds is False


def test_the_cox_score_reads_as_in_the_books():
    law = Law({N: Y * alpha(t) * sp.exp(beta * Z)})
    assert verify(Equal(cl.score(law, beta), integral(Z, cl.doob_meyer(N, law)[1])), "symbolic")
    assert [step.rule for step in cl.score(law).derivation] == ["law", "Jacod", "differentiate"]


def test_a_step_has_no_score_and_a_corner_no_information():
    with pytest.raises(cl.CannotDerive, match="no derivative in a"):
        cl.score(Law({N: 1 + b * (N.age > a)}))
    tent = Law({N: 1 + sp.Piecewise((1 - t / a, t < a), (0, True))})
    assert lower(cl.score(tent, a))(cl.EventHistory.from_times([1], until=5), {a: 2})(5) == pytest.approx(1 / 6 - 1 / 2)
    with pytest.raises(cl.CannotDerive, match="no derivative in a"):
        cl.information(tent)


def test_bad_calls():
    with pytest.raises(ValueError, match="not among the law's parameters"):
        cl.score(Law({N: mu}), beta)
    with pytest.raises(ValueError, match="same ones"):
        cl.likelihood_ratio(general, competing)


@pytest.mark.parametrize(
    ("shape", "exposure"),
    [
        (1 / sp.sqrt(abs(t - 3)), 4 * math.sqrt(3)),
        (sp.Max(t - 0.3, 0) ** 2, 5.7**3 / 3),
        (1 / (6.001 - t), math.log(6001)),
        (1 + cl.Process(sp.Piecewise((1, sp.sin(t) > 0), (0, True))), 6 + math.pi),
    ],
)
def test_poles_corners_and_steps_away_from_zero(shape, exposure):
    assert cl.fit(Law({N: a * shape}), PATH).params["a"] == pytest.approx(5 / exposure, rel=1e-6)
