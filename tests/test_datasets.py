"""Each data set gives what R gives on its source. The values are from survival 3.5-3, KMsurv 0.1-5 and boot."""

import numpy as np
import pytest
import sympy as sp
from objects import N, Y

import cadlag as cl
from cadlag import datasets, models, t, total


def cox(history, covariate, at_risk, **options):
    rate = at_risk * sp.Function("alpha")(t) * sp.exp(sp.Symbol("beta", real=True) * cl.Covariate(covariate))
    return cl.fit(cl.Law({N: rate}), history, **options)


def test_late_entry():
    curve = models.KaplanMeier().fit(datasets.channing())
    assert [curve(900), curve.std_error(1020)] == pytest.approx([0.670198383434, 0.0621163259337])


def test_competing_risks():
    fit = models.AalenJohansen().fit(datasets.marrow())
    assert [fit.incidence(cause)(365) for cause in ("death", "relapse")] == pytest.approx([0.204785077, 0.21216545])


def test_recurrent_events_changing_covariates_and_pairs():
    assert cox(datasets.infections(), "treated", 1).params["beta"] == pytest.approx(-1.09528673526)
    assert cox(datasets.heart(), "transplant", Y).params["beta"] == pytest.approx(0.127141126615)
    assert cox(datasets.retinopathy(), "treated", Y, cluster="patient").std_errors["beta"] == pytest.approx(
        0.1474608275
    )


def test_the_sizes_that_the_descriptions_state():
    assert cl.lower(total(N))(datasets.coal())(112) == 191
    assert (len(datasets.cosmesis()), np.isinf(datasets.cosmesis()["right"]).sum()) == (95, 37)
    assert (datasets.bladder()["id"].nunique(), len(datasets.brambles())) == (113, 823)
    histories = (datasets.channing, datasets.marrow, datasets.infections, datasets.heart, datasets.retinopathy)
    assert [read().n_subjects for read in histories] == [458, 137, 128, 103, 2 * 197]


@pytest.mark.parametrize("name", datasets.__all__)
def test_each_has_its_credit(name):
    assert "Source:" in getattr(datasets, name).__doc__


def test_crossing_hazards():
    # From logrank.maxtest of R's package nph.
    result = models.MaxCombo("graft").test(datasets.grafts())
    assert list(abs(result.components)) == pytest.approx(
        [0.617712942287, 0.0286741863601, 2.05002640135, 1.72047506575]
    )
    assert result.p_value == pytest.approx(0.0708993, rel=1e-3)
