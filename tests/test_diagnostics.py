import numpy as np
import pytest
import sympy as sp
from objects import CAUSES, FIVE, N1, N2, TIED, A, G, N, Y, general, mu

import cadlag as cl
from cadlag import Law, diagnose, t

ROWS = {"id": ["b", "a", "b", "a", "b"], "time": [1, 2, 3, 3, 4], "event": [1, 1, 1, 0, 0]}
TWO = cl.EventHistory.from_frame(ROWS, id="id")


def test_residuals_gaps_and_indices_by_hand():
    checks = diagnose(Law({N: 1 + N.left}), TWO)
    # Subject a gains 2, and then 2 without an event. Subject b gains 1 and 4, and then 3 without one.
    assert checks.residuals().to_dict() == pytest.approx({"a": 1 - 4, "b": 2 - 8})
    assert checks.rescaled_gaps().to_frame().to_dict("list") == {"time": [2, 2, 1, 4, 3], "event": [1, 0, 1, 1, 0]}
    # End to end, the events are at 2, 5 and 9 of 12.
    assert checks.gap_variation() == pytest.approx(1 / 3)
    assert checks.window_dispersion(windows=2) == pytest.approx(0.5 / 1.5)
    assert checks.gap_variation(rescaled=False) == 0
    # The total time on test at the gaps 1, 2 and 4 is 5, 9 and 12. The last is the whole, so it is left out.
    assert checks.time_rescaling().statistic == pytest.approx(5 / 12)


def test_each_component_has_its_own_residual():
    history = cl.EventHistory.from_times([1, 2, 3], until=4, marks=[1, 2, 1])
    checks = diagnose(Law({N1: mu, N2: N1.left}), history, {"mu": 1})
    assert checks.residuals().iloc[0].to_dict() == pytest.approx({"N_1": 2 - 4, "N_2": 1 - 4})
    assert checks.summary().expected.tolist() == pytest.approx([4, 4])
    assert len(checks.rescaled_gaps(N2)) == 2
    assert checks.gap_variation(CAUSES) == checks.gap_variation()


def test_the_test_holds_its_size_when_most_gaps_are_censored():
    rng, law, wrong = np.random.default_rng(1), Law({N: Y * 2 * t}), Law({N: Y * 0.5})
    p_values = []
    for _ in range(200):
        time, censoring = rng.weibull(2, 150), rng.uniform(0, 1, 150)
        history = cl.EventHistory.from_frame({"time": np.minimum(time, censoring), "event": time < censoring})
        p_values.append([diagnose(x, history).time_rescaling().p_value for x in (law, wrong)])
    size, power = np.mean(np.array(p_values) < 0.1, axis=0)
    assert size == pytest.approx(0.1, abs=0.06)
    assert power > 0.8


def test_clustered_and_regular_events_show_in_observed_time_only():
    for law, params, low, high in [
        (cl.zoo.hawkes(), {"mu": 0.3, "a": 1.4, "b": 2}, 1.4, 20),
        (cl.zoo.renewal(), {"shape": 3, "scale": 1}, 0, 0.5),
    ]:
        checks = diagnose(law, cl.simulate(law, params, until=1000, seed=1), params)
        for index in (checks.gap_variation, checks.window_dispersion):
            assert low < index(rescaled=False) < high
            assert index() == pytest.approx(1, abs=0.4)


def test_the_plots_draw_the_paths():
    checks = diagnose(Law({N: 1 + N.left}), TWO)
    for subject, ends in [("b", [2, 8, -6]), (None, [3, 12, -9])]:
        assert [line.get_ydata()[-1] for line in checks.plot_path(subject).lines[1:]] == pytest.approx(ends)
    assert checks.plot().lines[1].get_xydata()[-1] == pytest.approx([1 - np.exp(-4), 1])


def test_what_does_not_apply_is_refused():
    checks = diagnose(general, TIED, {A: {1: 0.5, 2: 0.5}})
    assert checks.residuals().sum() == pytest.approx(4 - 3 - 1.5)
    with pytest.raises(cl.CannotDerive, match="without atoms"):
        checks.time_rescaling()
    with pytest.raises(ValueError, match="negative"):
        diagnose(Law({N: Y * (sp.Rational(1, 2) - G)}), FIVE).time_rescaling()
    with pytest.raises(KeyError, match="no subject 'c'"):
        diagnose(Law({N: 1}), TWO).plot_path("c")
