"""Each law against a moment, and by simulating and fitting. ``make studies`` measures coverage on many more samples."""

import numpy as np
import pytest
from scipy.stats import binomtest
from zoo_cases import CASES

import cadlag as cl
from cadlag import zoo

#: How many samples each law gets, where a fit is slow.
FEWER = {"markov_modulated": 1, "cox": 5, "mutually_exciting": 5}


def test_every_law_has_a_case():
    assert CASES.keys() == set(zoo.__all__)


@pytest.mark.parametrize("name", CASES)
def test_the_mean_count_and_the_coverage(name):
    law, params, n, end, expected, *function = CASES[name]
    counts, errors = [], []
    for seed in range(FEWER.get(name, 12)):
        history = cl.simulate(law, params, n=n, until=end, seed=seed)
        rows, result = history.to_frame(), cl.fit(law, history)
        counts += list((rows.event != 0).groupby(rows.id).sum())
        errors += [(result.params[x] - truth) / result.std_errors[x] for x, truth in params.items()]
    values = (function or [np.asarray])[0](np.array(counts))
    assert abs(values.mean() - expected) < 3.5 * values.std() / np.sqrt(len(values))
    assert binomtest(int((np.abs(errors) < 1.645).sum()), len(errors), 0.9).pvalue > 0.002
    assert 0.3 < np.sqrt(np.mean(np.square(errors))) < 2


def test_covariates_multiply_a_hazard():
    history = cl.EventHistory.from_frame({"time": [1, 3, 1, 1], "event": [1, 1, 1, 1], "x": [0, 0, 1, 1]})
    assert cl.fit(zoo.exponential(["x"]), history).params.to_dict() == pytest.approx({"beta_x": np.log(2), "rate": 0.5})
    with pytest.raises(ValueError, match="increasing"):
        zoo.piecewise_constant([2, 1])
