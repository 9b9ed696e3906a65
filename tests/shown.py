"""One value of each kind that a user can be given, built on names of the test's choice."""

import warnings
from functools import partial

import dask.dataframe as dd
import sympy as sp
from shown_bayesian import bayesian_objects
from shown_instruments import instrument_objects
from shown_spatial import spatial_objects
from sklearn.linear_model import PoissonRegressor

import cadlag as cl
from cadlag import models, t
from cadlag.models.learning.pasts import pasts_of

NAMELESS = cl.CountingProcess("N")


def hidden_and_paired(name):
    table = cl.datasets.cosmesis().rename(columns={"left": name}).assign(group=[name, "other"] * 47 + [name])
    intervals, twice = (cl.IntervalData.from_frame(table, [name] * k, ["right"] * k) for k in (1, 2))
    panel = cl.PanelCounts.from_frame(
        cl.datasets.bladder().assign(group=lambda x: x.id % 2).replace({"group": {0: name, 1: "x"}})
    )
    eyes = cl.PairedData.from_long(
        cl.datasets.retinopathy().to_frame()[:160].rename(columns={"treated": name}), "patient", name
    )
    pair, u, theta = cl.Pair(), sp.Symbol("u"), sp.Symbol(name, positive=True)
    both = cl.total(pair.counts[0] * pair.counts[1]).named(name)
    fitted = {
        models.Turnbull(): intervals,
        models.Turnbull(most_steps=400): twice,
        models.Cox("group"): intervals,
        models.PanelCountMean(): panel,
        models.SurfaceEstimator(both, name=name): eyes,
        models.KendallTau(): eyes,
        models.Copula(sp.Lambda(u, u**-theta - 1)): eyes,
        models.UProcess(lambda i, j: i[name] * j[name]): table,
        models.Dabrowska(): eyes,
    }
    tests = {models.PanelCountTest("group"): panel, models.DependenceTest(): eyes}
    fits = [model.fit(data) for model, data in fitted.items()]
    return [
        *(intervals, panel, eyes, pair, both, cl.lower(both)(eyes), *fitted, *fits, fits[2].baseline),
        *(fits[-1].band(), fits[-2].band()),
        *(
            *tests,
            *(test.test(data, draws=20) for test, data in tests.items()),
            *(x.derivation for x in (*fitted, *tests)),
        ),
        *(models.Turnbull().fit(intervals, by="group"), cl.verification.catalogue()["Hoeffding's decomposition"]),
    ]


def learners(name):
    history = cl.EventHistory.from_frame(cl.datasets.retinopathy().to_frame().rename(columns={"treated": name}))
    found = cl.cross_fit(curve := models.KaplanMeier(), history, 2, cells=5, progress=False)
    contrast = models.SurvivalContrast(name, 20, outcome=curve, censoring=curve, propensity="age", folds=2, cells=5)
    return [
        *(found, found.derivation, found.score(), found.calibration(), found.losses(), found.conformal()),
        *(contrast, contrast.fit(history, progress=False), models.Scikit(PoissonRegressor(), "age")),
        next(pasts_of(history, None, 20))[1],
    ]


def regressions(name):
    """The models whose fits are of a kind of their own are fitted."""
    term = name.replace("`", "")
    eyes = cl.datasets.retinopathy().to_frame()[:120].rename(columns={"age": term})
    eyes = eyes.assign(id=range(120), start=0, source=name, target=[[name, "blind"][x] for x in eyes.event])
    history, formula = cl.EventHistory.from_frame(eyes), f"`{term}`"
    plain = (
        *(models.Cox, models.AndersenGill, models.PrenticeWilliamsPeterson, models.WeiLinWeissfeld),
        partial(models.FineGray, cause=1),
        *(models.CauseSpecificCox, models.MultistateCox, models.SemiMarkovCox, models.SemiMarkovTransformation),
        *(models.AalenAdditive, models.ParametricHazards, models.Transformation),
    )
    fitted = [
        *(models.SharedFrailty(formula, cluster="patient"), models.AcceleratedFailureTime(formula)),
        *(models.BuckleyJames(formula), models.Beran(term), models.SmoothedCox("treated", term)),
        *(models.CoxAalen("treated", formula), models.Landmark(1, models.Cox(formula))),
    ]
    with warnings.catch_warnings(action="ignore", category=cl.ConvergenceWarning):
        fits = [model.fit(history) for model in fitted]
    renewal = models.ModulatedRenewal(formula)
    return [
        *(*(model(formula) for model in plain), *fitted, *fits, fits[-1].predict(), fits[-1].predict().derivation),
        *(fits[-1].test_proportional_hazards(), fits[-1].test_score_process(), fits[-2].test_no_effect()),
        *(renewal, renewal.fit(cl.EventHistory.from_transitions(eyes, stop="time")), *(x.derivation for x in fitted)),
    ]


def gallery(name):
    N, Z = cl.CountingProcess(name), cl.Covariate(name, values=(0, 1))
    Y, A, b = cl.AtRisk(N), cl.CumulativeHazard("A"), sp.Symbol(name + "b", real=True)
    law = cl.Law({N: cl.Compensator(Y, against=A)})
    Lambda, M = decomposition = cl.doob_meyer(N, law)
    rows = {"time": [1, 2, 3, 4, 5, 6], "event": [name] * 5 + ["censored"], name: [0, 1, 0, 0, 1, 1]}
    history = cl.EventHistory.from_frame(rows | {"group": [name, "other"] * 3})
    graph = cl.StateGraph({(name, "ill"): 1, ("ill", "dead"): t})
    paths = cl.simulate(graph, n=6, until=2, seed=1)
    P = cl.ProductIntegral(graph.intensity_measure)
    fit = cl.fit(cl.Law({N: Y * sp.Function(name + "f")(t) * sp.exp(b * Z)}), history)
    refuted = cl.verify(cl.IsMartingale(M**2 - Lambda, law))
    curves, states = models.KaplanMeier().fit(history, by="group"), models.AalenJohansen(graph).fit(paths)
    replicated = {"estimators": {name: models.KaplanMeier()}, "replications": 4, "times": 1, "progress": False}
    table = cl.LifeTable.from_frame({"age": [0, 50], name: [name, name], "rate": [0.1, 0.2]}, "rate", by=name)
    equal, limit = (
        models.EqualHazards(*graph.edges),
        cl.Limit(models.NelsonAalen(), cl.Law({NAMELESS: cl.AtRisk(NAMELESS)})),
    )
    tests = [
        *(models.LogRank("group"), models.MaxCombo("group"), models.Gray("group", name), models.OneSampleLogRank(0.1)),
        *(models.RestrictedMeanTest("group", 4), models.MeanFunctionTest("group")),
        models.MartingaleTest(cl.total(cl.integral(Z - cl.total(Y * Z) / cl.total(Y), N)).named(name), law),
    ]
    return [
        *regressions(name),
        *hidden_and_paired(name),
        *spatial_objects(name),
        *learners(name),
        cl.EventHistory.from_frame(dd.from_dict({"time": [1, 2], "event": [name, name], name: [1, 2]}, 1)),
        *instrument_objects(name),
        *bayesian_objects(name),
        *(N, Y, Z, A, law, Lambda, M, decomposition, M.derivation, M.derivation.steps[-1], N.left + t),
        *(law.filtration, N.jump_time(2), cl.censor(N, law, by=cl.Covariate("C", values=(0, 1), varying=True))),
        *(graph, graph.counts, graph.intensity_measure, P, cl.ProductIntegral(-A)),
        cl.MarkovRenewalKernel.from_hazards(graph),
        *(refuted, refuted.claim, refuted.counterexample, cl.verify(cl.Equal(M, N - Lambda))),
        *(cl.Equal(M, N), cl.IsCompensator(Lambda, N, law), cl.verification.catalogue()["Greenwood"]),
        *(history, paths, cl.lower(cl.total(N)), cl.lower(cl.total(N))(history)),
        *(models.KaplanMeier(), models.NelsonAalen(), models.Estimator(cl.total(N), law, name=name)),
        *(models.AalenJohansen(), curves, curves[name], models.Estimate(1, 0.5, 0, 2, name=name)),
        *(
            states,
            states.derivation,
            states.occupation(),
            fit,
            fit.cumulative,
            fit.test({b: 0}),
            fit.diagnose(),
            fit.derivation,
        ),
        models.attribute(models.AalenJohansen(graph).expression, P, [1, 2], paths),
        cl.study(cl.Law({N: Y}), sizes=[5, 10], truth=sp.exp(-t), until=2, **replicated),
        cl.bootstrap(history, **replicated),
        *(
            curves[name].band(),
            curves[name].smoothed(2),
            cl.inverse(A),
            cl.derivative(cl.inverse(A), {A: t}).derivation,
        ),
        *(table, models.ExcessMortality(table), models.CorrectedSurvival(0.1), models.MeanFunction(name)),
        *(*tests, *(test.derivation for test in tests), *(test.test(history) for test in tests)),
        *(
            equal,
            equal.test(paths),
            limit,
            limit.derivation,
            limit.check_bias(3, [1, 2], replications=3, progress=False),
        ),
    ]
