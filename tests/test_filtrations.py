import pytest
import sympy as sp
from objects import FIVE, N1, N2, A, A_hat, G, N, O, Y, Z, alpha, general, mu, poisson, smooth

import cadlag as cl
from cadlag import Filtration, StoppingTime, integral, t

ONE = cl.EventHistory.from_times([1, 3], until=4)


@pytest.mark.parametrize(
    ("process", "adapted", "predictable"),
    [
        (A + t, True, True),
        (N, True, False),
        (N.jump, True, False),
        (N.left, True, True),
        (Y * N.age, True, True),
        (N.convolve(sp.exp(-t)), True, True),
        (N(t - 1), True, True),
        (N(t + 1), False, False),
        (N(2), False, False),
        (integral(N, t), True, True),
        (integral(N, A), True, False),
        (integral(N.left, A), True, True),
        (A_hat, True, False),
        (A_hat.left, True, True),
        (Z * Y, False, False),
        (O, False, False),
    ],
)
def test_what_is_known_when(process, adapted, predictable):
    history = Filtration(N, Y)
    assert (history.is_adapted(process), history.is_predictable(process)) == (adapted, predictable)


def test_order_and_join():
    first, second = Filtration(N1), Filtration(N2)
    assert Filtration() < first < first | second
    assert not first <= second
    assert not second <= first
    assert first | second == second.join(N1) == Filtration(N2, N1)
    assert Filtration(N1 + N2) < first | second
    assert Filtration(N, Y) <= Filtration(N, O)
    assert smooth.filtration == Filtration(N, Y)


def test_stopping_times():
    history, second = Filtration(N), N.jump_time(2)
    for time in (second, second + 1, second.min(3), second.max(N.jump_time()), StoppingTime.at(2)):
        assert history.is_stopping_time(time)
    assert not history.is_stopping_time(second - 1)
    assert not history.is_stopping_time(StoppingTime.at(Z))
    assert (history | Z).is_stopping_time(StoppingTime.at(Z))
    assert history.is_predictable(second.not_passed)
    assert not history.is_predictable(second.passed)


@pytest.mark.parametrize(
    ("time", "value"),
    [
        (2, 10 + 2),
        (N.jump_time(2), 20 + 3),
        (N.jump_time(3), 20 + 4),
        (N.jump_time(2).min(0.5), 0.5),
        (N.jump_time().max(2), 10 + 2),
        (StoppingTime.first(t - N >= 1.5), 10 + 2.5),
        (StoppingTime.first(N - t >= 0.5), 20 + 4),
    ],
)
def test_a_stopped_process_keeps_the_jump_at_which_it_stops(time, value):
    assert cl.lower((10 * N + t).stopped(time))(ONE)(4) == pytest.approx(value)


def test_censoring_filters_the_compensator():
    seen = cl.censor(N, smooth, by=G)
    assert cl.verify(cl.Equal(seen.compensator, integral(G * Y * alpha(t), t), smooth), "symbolic")
    assert cl.lower(cl.total(seen.martingale))(FIVE, {alpha: 1})(6) == 1 - (3 + 6 + 2)
    assert seen.filtration.is_predictable(seen.compensator)
    assert seen.filtration.is_adapted(seen.count)
    assert not seen.filtration.is_adapted(N)


def test_right_censoring_hides_nothing_of_the_past_but_gaps_do():
    birth = cl.Law({N: mu * (1 + N.left)})
    seen = cl.censor(N, birth, by=StoppingTime.at(2))
    assert seen.filtration.is_predictable(seen.compensator)
    assert cl.lower(seen.compensator)(ONE, {mu: 1})(4) == 1 + 2
    with pytest.raises(cl.CannotDerive, match="past that is not observed"):
        cl.censor(N, birth, by=cl.Covariate("C", values=(0, 1), varying=True))


@pytest.mark.parametrize(("rate", "value"), [(1 + N.convolve(1), 2 + 1), (N.age, 1 / 2 + 1 / 2)])
def test_right_censoring_of_a_law_with_memory(rate, value):
    assert cl.lower(cl.censor(N, cl.Law({N: rate}), by=StoppingTime.at(2)).compensator)(ONE)(4) == value


@pytest.mark.parametrize("condition", [t > 1, N.left >= 1])
def test_a_time_has_passed_at_its_infimum(condition):
    assert cl.lower(StoppingTime.first(condition).passed)(ONE)([0.9, 1]).tolist() == [0, 1]


def test_a_filter_must_be_a_predictable_indicator():
    with pytest.raises(ValueError, match="not predictable"):
        cl.censor(N, poisson, by=N.jump_time().passed)
    with pytest.raises(ValueError, match="0 or 1"):
        cl.censor(N, general, by=Z)
