"""A symbolic step that would not finish ends in CannotDerive."""

import concurrent.futures
import sys
import time

import pytest
import sympy as sp

import cadlag as cl
from cadlag import models, patience

N = cl.CountingProcess("N")
LAW = cl.Law({N: cl.Compensator(cl.AtRisk(N), against=cl.CumulativeHazard("A"))})
HUGE = (1 + N + sum(cl.Covariate(f"z{k}") for k in range(12))) ** 40
GRAPH = cl.StateGraph({(h, j): sp.Symbol(f"q{h}{j}", positive=True) for h in range(6) for j in range(6) if h != j})
P = cl.ProductIntegral(GRAPH.intensity_measure)


@pytest.fixture
def _impatient(monkeypatch):
    monkeypatch.setenv("CADLAG_SYMBOLIC_SECONDS", "0.2")


@pytest.mark.usefixtures("_impatient")
@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda: cl.doob_meyer(HUGE, LAW), "deriving the compensator"),
        (P.closed_form, "seeking a closed form"),
        (lambda: models.Estimator(cl.total(HUGE), LAW), "deriving the variance"),
    ],
)
def test_an_endless_step_is_given_up_in_any_thread(step, words):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        for run in (step, lambda: pool.submit(step).result()):
            with pytest.raises(cl.CannotDerive, match=f"Gave up {words} after 0.2 seconds.*CADLAG_SYMBOLIC_SECONDS"):
                run()
    assert not patience._running


def test_a_proof_that_is_given_up_is_undecided_and_the_next_is_sound(monkeypatch):
    claim = cl.IsMartingale(HUGE, LAW)
    with monkeypatch.context() as setting:
        setting.setenv("CADLAG_SYMBOLIC_SECONDS", "0.2")
        verdict = cl.verify(claim, "symbolic")
    assert (verdict.holds, verdict.reason[:7]) == (None, "Gave up")
    assert cl.verify(cl.IsMartingale(cl.doob_meyer(N**3, LAW)[1], LAW), "symbolic")


@pytest.mark.usefixtures("_impatient")
def test_waiting_does_not_count_and_a_swallowed_interruption_comes_again():
    @patience.bounded("spinning")
    def spin():
        try:
            while True:
                pass
        except BaseException:
            while True:
                pass

    assert patience.bounded("waiting")(time.sleep)(0.7) is None
    with pytest.raises(cl.CannotDerive, match="Gave up spinning"):
        spin()


def test_a_bad_limit(monkeypatch):
    monkeypatch.setenv("CADLAG_SYMBOLIC_SECONDS", "soon")
    with pytest.raises(ValueError, match="number of seconds above 0"):
        cl.doob_meyer(N, LAW)


def test_an_interruption_that_lands_in_a_finaliser_is_sent_again_in_silence(monkeypatch):
    class Stubborn:
        def __del__(self):
            while True:
                pass

    def endless():
        Stubborn()
        while True:
            pass

    monkeypatch.setenv("CADLAG_SYMBOLIC_SECONDS", "0.05")
    monkeypatch.setattr(sys, "unraisablehook", hook := (reports := []).append)
    with pytest.raises(cl.CannotDerive, match="Gave up"):
        patience.bounded("waiting")(endless)()
    assert (reports, sys.unraisablehook) == ([], hook)
