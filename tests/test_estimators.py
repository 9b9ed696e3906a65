import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from objects import A1, A2, FIVE, TIED, A, A_hat, G, N, O, S_hat, Y, Z, alpha, general, mu, smooth

import cadlag as cl
from cadlag import ProductIntegral, integral, models, t, total
from cadlag.verification import histories

STEPS = np.arange(1, 7)
RNG = np.random.default_rng(3)
FRAME = pd.DataFrame({"time": RNG.integers(1, 10, 90), "event": RNG.random(90) < 0.7, "G": RNG.integers(0, 2, 90)})


def table(frame):
    at_risk = np.array([(frame["time"] >= u).sum() for u in STEPS])
    return at_risk, np.array([(frame["event"] & (frame["time"] == u)).sum() for u in STEPS]) / at_risk


def delta_method(functional, frame):
    """The value and variance of a function of the discrete hazards, which are independent binomial shares."""
    at_risk, h = table(frame)
    slopes = np.array([functional(h + 1e-20j * step).imag * 1e20 for step in np.eye(len(h))])
    return functional(h), np.sum(slopes**2 * h * (1 - h) / at_risk)


def before(h):
    return np.cumprod(np.append(1, 1 - h[:-1]))


WRITTEN = {
    "hazard": (A_hat, np.sum),
    "survival": (S_hat, lambda h: np.prod(1 - h)),
    "Breslow's survival": (sp.exp(-A_hat), lambda h: np.exp(-h.sum())),
    "odds": ((1 - S_hat) / S_hat, lambda h: 1 / np.prod(1 - h) - 1),
    "arcsine": (sp.asin(sp.sqrt(S_hat)), lambda h: np.arcsin(np.sqrt(np.prod(1 - h)))),
    "survival and hazard": (S_hat * A_hat + t * A_hat, lambda h: (np.prod(1 - h) + 6) * h.sum()),
    "time weight": (integral(t**2, A_hat), lambda h: STEPS**2 @ h),
    "restricted mean": (integral(S_hat, t), lambda h: before(h).sum()),
    "second moment": (integral(2 * t * S_hat, t), lambda h: (2 * STEPS - 1) @ before(h)),
    "mean over incidence": (integral(S_hat, t) / (1 - S_hat), lambda h: before(h).sum() / (1 - np.prod(1 - h))),
    "against survival": (integral(t, 1 - S_hat), lambda h: STEPS @ (before(h) * h)),
    "survival weight": (integral(S_hat.left**2, A_hat), lambda h: before(h) ** 2 @ h),
    "current value": (integral(A_hat, A_hat), lambda h: np.cumsum(h) @ h),
    "half the hazard": (ProductIntegral(-A_hat / 2), lambda h: np.prod(1 - h / 2)),
    "nested product": (ProductIntegral(-integral(S_hat.left, A_hat)), lambda h: np.prod(1 - before(h) * h)),
    "product of a function": (ProductIntegral(A_hat**2), lambda h: np.prod(1 + np.diff(np.cumsum(h) ** 2, prepend=0))),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_derived_variance_is_the_delta_method(name):
    expression, functional = WRITTEN[name]
    curve = models.Estimator(expression, general).fit(cl.EventHistory.from_frame(FRAME))
    assert (curve(6), curve.std_error(6) ** 2) == pytest.approx(delta_method(functional, FRAME), rel=1e-10)


def test_groups_with_hazards_of_their_own_are_independent():
    law = cl.Law({N: cl.Compensator(Y * G, against=A1) + cl.Compensator(Y * (1 - G), against=A2)})
    first, second = (ProductIntegral(-integral(1 / total(g * Y), total(g * N))) for g in (G, 1 - G))
    curve = models.Estimator(integral(first - second, t), law).fit(cl.EventHistory.from_frame(FRAME))
    (a, u), (b, v) = (delta_method(lambda h: before(h).sum(), FRAME[FRAME["G"] == g]) for g in (1, 0))
    assert (curve(6), curve.std_error(6) ** 2) == pytest.approx((a - b, u + v))


def test_the_law_decides_between_greenwood_and_aalen():
    # t   Y   d
    # 1   6   2
    # 2   3   2
    variance = {law: models.Estimator(A_hat, law).fit(TIED).std_error(2) ** 2 for law in (smooth, general)}
    assert variance == pytest.approx({smooth: 2 / 36 + 2 / 9, general: 2 * 4 / 6**3 + 2 * 1 / 3**3})
    assert models.Estimator(S_hat, smooth).fit(TIED).std_error(2) ** 2 == pytest.approx((2 / 9) ** 2 * (2 / 36 + 2 / 9))


def test_the_variance_shown_is_the_one_that_runs():
    model = models.KaplanMeier()
    assert model.variance == S_hat**2 * integral(1 / total(Y) / (total(Y) - total(N).jump), total(N))
    assert cl.Process(model.derivation.steps[-1].after) == model.variance
    assert model.fit(FIVE).std_error(3) ** 2 == pytest.approx(cl.lower(model.variance)(FIVE)(3))


def test_occurrence_over_exposure():
    curve = models.Estimator(total(N) / total(integral(Y, t)), cl.Law({N: mu * Y})).fit(FIVE)
    assert (curve(6), curve.std_error(6)) == pytest.approx((3 / 17, 3**0.5 / 17))


def test_a_known_excess_hazard_adds_no_variance():
    history = cl.EventHistory.from_frame({"time": [1, 2], "event": [1, 1], "Z": [0.1, 0.3]})
    excess = A_hat - integral(total(Y * Z) / total(Y), t)
    curve = models.Estimator(excess, cl.Law({N: Y * (alpha(t) + Z)})).fit(history)
    assert (curve(2), curve.std_error(2) ** 2) == pytest.approx((1 / 2 + 1 - 0.2 - 0.3, 1 / 4 + 1))


@given(histories(weighted=True))
def test_kaplan_meier_by_a_direct_loop(history):
    frame, curve = history.to_frame(), models.KaplanMeier().fit(history)
    survival, greenwood = 1.0, 0.0
    for u in range(1, 7):
        at_risk = frame["weight"][(frame["entry"] < u) & (u <= frame["time"])].sum()
        events = (frame["weight"] * frame["event"])[frame["time"] == u].sum()
        survival *= 1 - events / max(at_risk, 1)
        greenwood += events / at_risk / (at_risk - events) if events < at_risk else 0
        assert (curve(u), curve.std_error(u) ** 2) == pytest.approx((survival, survival**2 * greenwood))
        assert curve.at_risk(u) == at_risk


def test_fractional_weights_reach_zero_exactly():
    frame = {"time": [1, 2, 2, 2], "event": [1, 1, 1, 1], "weight": [1e9, 0.1, 0.2, 0.3]}
    curve = models.KaplanMeier().fit(cl.EventHistory.from_frame(frame, weight="weight"))
    assert (curve(2), curve.std_error(2), curve.at_risk(3)) == (0, 0, 0)


def test_recurrent_events_must_be_asked_for():
    history = cl.EventHistory.from_frame({"id": [1, 1, 1, 2], "time": [1, 2, 4, 3], "event": [1, 1, 0, 1]}, id="id")
    assert models.NelsonAalen(recurrent=True).fit(history)(4) == pytest.approx(3 / 2)
    with pytest.raises(cl.DataError, match=r"row 1,.*MeanFunction"):
        models.KaplanMeier().fit(history)


def test_an_event_that_the_law_rules_out_is_refused():
    estimator = models.Estimator(integral(1 / total(G * Y), total(N)), cl.Law({N: cl.Compensator(G * Y, against=A)}))
    with pytest.raises(cl.DataError, match=r"only when G = 1.*rows 1, 4"):
        estimator.fit(FIVE)


def test_one_cause_of_several():
    history = cl.EventHistory.from_frame({"time": [1, 2, 3], "event": ["relapse", "death", "relapse"]})
    assert models.NelsonAalen("relapse").fit(history)(3) == pytest.approx(1 / 3 + 1)
    with pytest.raises(cl.DataError, match="several causes"):
        models.KaplanMeier().fit(history)


@pytest.mark.parametrize(
    ("expression", "error", "words"),
    [
        (N, ValueError, "differs between subjects"),
        (A, ValueError, "not driven"),
        (total(N) / total(O), cl.CannotDerive, "outside every integral"),
        (sp.floor(A_hat), cl.CannotDerive, "not smooth"),
        (integral(A_hat.jump, A_hat), cl.CannotDerive, "jump"),
    ],
)
def test_what_has_no_variance_is_refused(expression, error, words):
    with pytest.raises(error, match=words):
        models.Estimator(expression, general)


def test_fit_names_what_it_lacks():
    with pytest.raises(TypeError, match="from_frame"):
        models.KaplanMeier().fit(FRAME)
    with pytest.raises(ValueError, match="No value is given for mu"):
        models.Estimator(mu * A_hat, general).fit(FIVE)
