"""The spatial frailty model against R, and the residual map against its definition and its size.

The numbers from R are those of survival 3.5.3 on ``cohort()``. With R the Cholesky factor of the covariance at the 20
places and at (0.4, 0.5), they come from

    coxph(Surv(entry, time, event) ~ z + ridge(R[area + 1, ], theta = 1, scale = FALSE) + strata(sex))

and its survfit. Laplace's likelihood is loglik − vᵀv/2 − log det(solve(var)[v, v])/2, and optim maximised that.
"""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats
from shown_spatial import areas, cohort

import cadlag as cl
from cadlag import models, t
from cadlag.models.regression.spatial_frailty import SpatialFrailty
from cadlag.spatial import r, residual_map

ROWS, FIXED = cohort(), {"variance": 0.5, "range": 0.3}
MODEL = SpatialFrailty("z", strata="sex")
variance, scale = sp.symbols("variance scale", positive=True)


def read(rows=ROWS, **options):
    return cl.EventHistory.from_frame(rows, entry="entry", **options)


def scattered(seed, size=150, hot=0.0):
    """Censoring and the covariate both have a trend in x. ``hot`` is the log ratio within a disc."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, size))
    z, end = rng.normal(size=size) / 2 + 2 * x, rng.uniform(0, 1 + 2 * x)
    time = rng.exponential(size=size) / np.exp(0.5 * z + hot * (np.hypot(x - 0.3, y - 0.7) < 0.2))
    return pd.DataFrame({"x": x, "y": y, "z": z, "time": np.minimum(time, end), "event": time <= end})


@pytest.mark.parametrize(
    ("ties", "fitted", "field", "survival", "residuals"),
    [
        (
            "efron",
            [0.4853721559, 0.0834703876, -733.3819240613],
            [0.1763986537, -0.2897986604, 0.1031877233, 0.3948014762, 0.4127069147, 0.5996460753],
            [0.33476905176, 0.05156186266, 0.19969077331, 0.08319193158],
            [-1.4175643488, 0.4872408590, -0.6636728736],
        ),
        (
            "breslow",
            [0.46245973719, 0.08292305703, -741.19490193724],
            [0.1772637768, -0.2718290963, 0.1025618814, 0.3952747784, 0.4126696971, 0.5996557739],
            [0.35772280645, 0.06042952470, 0.20033966427, 0.09228006383],
            [-1.2489830377, 0.4377386032, -0.6280503505],
        ),
    ],
)
def test_a_known_covariance_as_in_r(ties, fitted, field, survival, residuals):
    fit = SpatialFrailty("z", strata="sex", ties=ties).fit(read(), params=FIXED)
    assert [fit.params["z"], fit.std_errors["z"], fit.log_likelihood] == pytest.approx(fitted)
    found = fit.field({"x": [0, 0.25, 0.4], "y": [0, 1, 0.5]})
    assert [*found.estimate, *found.std_error] == pytest.approx(field, rel=1e-5)
    curve = fit.predict({"z": 1, "sex": 1, "x": 0.4, "y": 0.5})
    assert [*curve([0.5, 1.5]), *curve.std_error([0.5, 1.5])] == pytest.approx(survival, rel=1e-5)
    assert list(fit.residuals()[:3]) == pytest.approx(residuals, rel=1e-5)
    assert fit.test("z").statistic == pytest.approx((fitted[0] / fitted[1]) ** 2)


@pytest.mark.parametrize("unit", [1, 1e5])
def test_the_variance_and_the_range_as_in_r_in_any_unit(unit):
    fit = MODEL.fit(read(ROWS.assign(x=ROWS.x * unit + 7 * unit, y=ROWS.y * unit)))
    table = fit.summary().loc[["variance", "range"]].div([1, unit], axis=0)
    assert [*table.estimate, *table.std_error] == pytest.approx([0.6972013, 0.2662573, 0.3685368, 0.2102189], rel=0.01)
    assert fit.log_likelihood == pytest.approx(-732.9487058, abs=2e-4)
    assert list(fit.params.index) == ["z"]


def test_independent_areas_are_r_s_gaussian_frailty():
    # coxph(Surv(entry, time, event) ~ z + frailty.gaussian(area, theta = 0.4, sparse = FALSE))
    in_r = [0.47766423893, 0.08284025546, 0.04835108663, -0.12935504654]
    nugget = sp.Piecewise((variance, sp.Eq(r, 0)), (0, True))
    for model in (
        SpatialFrailty("z", coordinates="area", graph=areas(), covariance=variance),
        SpatialFrailty("z", covariance=nugget),
    ):
        fit = model.fit(read(), params={variance: 0.4})
        assert [fit.params["z"], fit.std_errors["z"], *fit.field().estimate.iloc[[0, 7]]] == pytest.approx(
            in_r, rel=1e-5
        )


def test_leroux_s_areas_as_in_r():
    # The covariance is 0.4 (3L/4 + I/4)⁻¹.
    names = {k: f"ward {k}" for k in range(20)}
    model = SpatialFrailty("z", strata="sex", coordinates="area", graph=nx.relabel_nodes(areas(), names))
    fit = model.fit(read(ROWS.assign(area=ROWS.area.map(names))), params={"variance": 0.4, "dependence": 3})
    found = [fit.params["z"], fit.log_likelihood, *fit.field().estimate[["ward 0", "ward 7"]]]
    assert found == pytest.approx([0.4618532019, -736.4131823154, 0.2184366117, -0.2957275256], rel=1e-5)
    curves = fit.predict(
        pd.DataFrame({"z": 0, "sex": 0, "area": ["ward 0", "ward 7"]}, ["a", "b"]), "cumulative hazard"
    )
    assert curves["a"](1) / curves["b"](1) == pytest.approx(np.exp(0.2184366117 + 0.2957275256), rel=1e-5)
    fit.plot_field().figure.canvas.draw()


def test_a_vanishing_field_is_cox_s_model():
    fit, cox = MODEL.fit(read(), params=FIXED | {"variance": 1e-10}), models.Cox("z", strata="sex").fit(read())
    assert [*fit.params, *fit.std_errors, fit.log_likelihood] == pytest.approx(
        [*cox.params, *cox.std_errors, cox.log_likelihood]
    )
    new = {"z": 1, "sex": 0, "x": 0.1, "y": 0.2}
    own, plain = (x.predict(new, "occupation")["event-free"] for x in (fit, cox))
    assert [own(1), own.std_error(1)] == pytest.approx([plain(1), plain.std_error(1)])
    assert fit.baseline[1].std_error(1) == pytest.approx(cox.baseline[1].std_error(1))


def test_weights_and_split_rows_change_nothing():
    rows = ROWS.assign(id=range(len(ROWS)), w=1 + ROWS.sex * (ROWS.area % 2))
    middle = (rows.entry + rows.time) / 2
    split = pd.concat([rows.assign(time=middle, event=0), rows.assign(entry=middle)])
    histories = read(rows.loc[rows.index.repeat(rows.w)]), read(rows, weight="w"), read(split, weight="w", id="id")
    fits = [MODEL.fit(history, params=FIXED) for history in histories]
    maps = [residual_map(fit, draws=19).to_frame().residual.to_numpy() for fit in fits]
    for fit, values in zip(fits[1:], maps[1:], strict=True):
        assert [*fit.params, fit.log_likelihood] == pytest.approx([*fits[0].params, fits[0].log_likelihood])
        assert values == pytest.approx(maps[0], abs=1e-5)
    assert (fits[1].history.to_frame().w == rows.w).all()  # the field takes another name


def test_the_law_of_a_fit_is_one_for_the_core():
    fit = SpatialFrailty("z").fit(read(), params=FIXED)
    assert cl.fit(fit.law, fit.history).params.item() == pytest.approx(fit.params["z"], rel=1e-5)
    assert "Efron" in str(fit.derivation)
    assert "exp(−r/range)" in str(MODEL.derivation)


def test_a_covariance_that_needs_its_limit_at_zero():
    whittle = SpatialFrailty("1", covariance=variance * r / scale * sp.besselk(1, r / scale)).fit(read())
    near = SpatialFrailty("1", covariance=variance * (r + 1e-9) / scale * sp.besselk(1, (r + 1e-9) / scale))
    assert whittle.log_likelihood == pytest.approx(near.fit(read(), params=whittle.values).log_likelihood)


def test_warnings():
    alike = pd.concat([ROWS[:30].assign(x=k % 3, y=k // 3) for k in range(9)])
    with pytest.warns(cl.ConvergenceWarning, match="no field: variance, range"):
        fit = MODEL.fit(read(alike))
    assert not fit.converged
    assert fit.summary().std_error.isna().tolist() == [False, True, True]
    chequered = ROWS.assign(time=ROWS.entry + (ROWS.time - ROWS.entry) * 8.0 ** ((ROWS.area + ROWS.area // 4) % 2))
    with pytest.warns(cl.ConvergenceWarning, match="Not determined: range"):
        assert MODEL.fit(read(chequered)).summary().std_error.isna().tolist() == [False, False, True]


COX = models.Cox("z").fit(read())


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: SpatialFrailty("z", ties="exact"), ValueError, "efron"),
        (lambda: SpatialFrailty("z", graph=areas()), ValueError, "one column of areas"),
        (lambda: SpatialFrailty("z", coordinates="area", graph=nx.DiGraph([(0, 1)])), TypeError, "undirected"),
        (lambda: SpatialFrailty("z", coordinates="area", graph=areas(), covariance=sp.exp(-r)), ValueError, "in L"),
        (lambda: SpatialFrailty("z", covariance=sp.Symbol("v") * sp.exp(-r)), ValueError, "positive=True"),
        (lambda: SpatialFrailty("z", covariance=sp.exp(-t)), ValueError, "parameters alone"),
        (lambda: SpatialFrailty("z", covariance=variance * (1 + r)).fit(read()), ValueError, "no covariance"),
        (lambda: SpatialFrailty("z", coordinates=("x", "north")).fit(read()), cl.DataError, "no column 'north'"),
        (lambda: SpatialFrailty("z", coordinates="area", graph=nx.path_graph(19)).fit(read()), cl.DataError, "no node"),
        (lambda: SpatialFrailty("time").fit(read()), cl.DataError, "no covariate"),
        (lambda: SpatialFrailty("c").fit(read(ROWS.assign(c=ROWS.event))), cl.DataError, "even without a field"),
        (lambda: MODEL.fit(read(ROWS.assign(x=ROWS.x.where(ROWS.index != 4)))), cl.DataError, "missing.* row 4"),
        (lambda: MODEL.fit(read(ROWS.assign(x=0, y=0))), cl.DataError, "one place"),
        (lambda: MODEL.fit(cl.EventHistory.from_frame(scattered(0, 1501))), cl.DataError, "limit is 1,500"),
        (lambda: MODEL.fit(read(), start={"range": 0}), ValueError, "above 0"),
        (lambda: MODEL.fit(read(), params={"sill": 1}), ValueError, "not among"),
        (lambda: MODEL.fit(read(), params=FIXED).predict({"z": 0, "x": 0}), cl.DataError, "Give 'y' a value"),
        (lambda: MODEL.fit(read(), params=FIXED).test("z", "likelihood ratio"), cl.CannotDerive, "wald"),
        (lambda: MODEL.fit(read(), params=FIXED).residuals("score"), cl.CannotDerive, "ties the subjects"),
        (lambda: residual_map(models.KaplanMeier().fit(read())), TypeError, "fitted law"),
        (lambda: residual_map(COX, bandwidth=0), ValueError, "above 0"),
        (lambda: residual_map(COX, bandwidth=1e-3), ValueError, "too small"),
        (lambda: residual_map(COX, draws=0), ValueError, "draws"),
        (lambda: residual_map(models.Cox("z").fit(read(ROWS.assign(w=1.5), weight="w"))), cl.DataError, "whole"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_map_is_its_definition():
    found = residual_map(COX, bandwidth=0.2, draws=19).summary()
    expected = COX.residuals("cox-snell").to_numpy()
    for (x, y), value in found.residual.items():
        kernel, design = (
            np.exp(-((ROWS.x - x) ** 2 + (ROWS.y - y) ** 2) / 0.08),
            np.column_stack([1 + 0 * ROWS.z, ROWS.z]),
        )
        left = kernel - design @ np.linalg.solve(design.T * expected @ design, design.T * expected @ kernel)
        assert value == pytest.approx(kernel @ COX.residuals() / np.sqrt(left**2 @ (ROWS.event + 2 * expected) / 3))


def test_the_map_finds_a_hot_spot_that_a_field_then_explains():
    history = cl.EventHistory.from_frame(scattered(1, 250, hot=1.5))
    found = residual_map(models.Cox("z").fit(history), draws=199)
    assert found.p_value == found.summary().p_value.min() == 1 / 200
    assert found.summary().index[0] == pytest.approx((0.3, 0.7), abs=0.1)
    assert residual_map(SpatialFrailty("z").fit(history), draws=19).statistic < found.statistic - 1


def test_the_p_values_are_uniform_when_cox_s_model_holds():
    fits = (models.Cox("z").fit(cl.EventHistory.from_frame(scattered(seed))) for seed in range(80))
    p_values = [residual_map(fit, draws=59, seed=seed).p_value for seed, fit in enumerate(fits)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "fitted",
    [
        models.AalenAdditive("z").fit,
        models.ParametricHazards("z").fit,
        models.Cox("z", strata="sex", cluster="area").fit,
        lambda history: cl.fit(cl.zoo.exponential(["z"]), history),
    ],
)
def test_any_fit_has_a_map(fitted):
    fit = fitted(read())
    found, own = (residual_map(x, "area", graph=areas(), bandwidth=0.5, draws=99) for x in (fit, COX))
    assert found.p_value == 0.01
    assert np.corrcoef(found.to_frame().residual, own.to_frame().residual)[0, 1] > 0.95


def test_a_study_reads_a_map_as_a_test():
    study = cl.study(lambda rng, n: COX, lambda fit: residual_map(fit, draws=19), 1, 2, progress=False)
    assert study.estimates.p_value.tolist() == [residual_map(COX, draws=19).p_value] * 2


def test_a_map_takes_the_coordinates_of_its_model():
    rows = ROWS.rename(columns={"x": "east", "y": "north"})
    fit = SpatialFrailty("z", coordinates=("east", "north")).fit(read(rows))
    assert residual_map(fit, draws=19).statistic == residual_map(fit, ("east", "north"), draws=19).statistic
