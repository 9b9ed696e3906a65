"""Every public model and test: the data that it takes from a sample, how it is fitted, and how its numbers are read.

A reading is in the sample's own units, so that it should not change with them.
"""

import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import attrs
import numpy as np
import sympy as sp
from samples import Sample as S

import cadlag as cl
from cadlag import models as m
from cadlag import t

TIMES = np.array([0, 0.3, 1, 2, 50])
ILLNESS = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
#: What numpy and scipy say of arithmetic, wherever the warning is then passed on from.
_RAW = re.compile("encountered in|empty slice|Degrees of freedom|ill-conditioned", re.IGNORECASE)


@attrs.frozen
class Case:
    data: Callable
    #: From the data and the sample to a result.
    fit: Callable
    #: From the result and the sample to a function for each reading. The name of one that rests on draws says "drawn".
    read: Callable
    #: Whether a subject may have several rows. It is None for data that have no such rows.
    splits: bool | None = True


@attrs.frozen
class Outcome:
    """The numbers of each reading, or the error that refused it, and the warnings that bear on it."""

    values: dict
    warned: dict
    refusal: Exception | None = None


def _heard(function, *arguments):
    """The value or the ``DataError``, and the warnings, all of which must be cadlag's own."""
    heard = []

    def hear(message, category, *_):
        frame = inspect.currentframe().f_back
        while frame.f_globals["__name__"] in ("warnings", "_py_warnings"):
            frame = frame.f_back
        is_own = Path(cl.__file__).parent in Path(frame.f_code.co_filename).parents and not _RAW.search(str(message))
        heard.append(
            (is_own, f"{category.__name__}: {message} ({Path(frame.f_code.co_filename).name}:{frame.f_lineno})")
        )

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = hear
        try:
            value = function(*arguments)
        except cl.DataError as error:
            value = error
    raw = [words for is_own, words in heard if not is_own]
    assert not raw, f"A warning that is not cadlag's: {raw[0]}"
    return value, [words for _, words in heard]


def outcome(case, sample, shown=False):
    data, _ = _heard(case.data, sample)
    if isinstance(data, Exception):
        return Outcome({}, {}, data)
    before = data.to_frame()
    result, warned = _heard(case.fit, data, sample)
    found = Outcome({}, {}, result if isinstance(result, Exception) else None)
    readings = {} if found.refusal else case.read(result, sample)
    if shown and readings:
        readings["display"] = lambda: _shown(result)
    for name, read in readings.items():
        value, more = _heard(read)
        found.values[name] = value if isinstance(value, Exception) else _as_arrays(value)
        found.warned[name] = warned + more
    assert data.to_frame().equals(before)
    return found


def assert_same(first, second, skipped, rtol=1e-5):
    """That two outcomes have the same numbers and refusals, but for the readings that match a pattern."""
    assert (first.refusal is None) == (second.refusal is None), (
        f"Only one is refused: {first.refusal or second.refusal}"
    )
    for reading in (x for x in first.values if not re.search(skipped, x)):
        one, other = first.values[reading], second.values[reading]
        assert type(one) is type(other), f"Only one has the {reading}: {one} and {other}"
        if isinstance(one, dict):
            assert one.keys() == other.keys(), f"The {reading} has other parts"
            for name, x in one.items():
                np.testing.assert_allclose(other[name], x, rtol=rtol, atol=rtol / 100, err_msg=f"{reading}: {name}")


def _as_arrays(value):
    return {name: np.asarray(x, dtype=float).ravel() for name, x in value.items()}


def _shown(result):
    repr(result)
    if hasattr(result, "to_frame"):
        result.to_frame()
    return {}


def _at(curve, s, power=0):
    """The numbers of a curve, or of a mapping of them."""
    if isinstance(curve, Mapping):
        return {f"{name} of {key}": x for key, one in curve.items() for name, x in _at(one, s, power).items()}
    times = TIMES * s.unit
    numbers = curve(times), curve.std_error(times), *curve.interval(times)
    names = "chance" if curve.estimator.transform == "log-log" else "estimate", "std_error", "lower", "upper"
    return {name: x / s.unit**power for name, x in zip(names, numbers, strict=True)}


def _estimate(x, unit=1):
    return {
        "estimate": x.value / unit,
        "std_error": x.std_error / unit,
        "lower": x.lower / unit,
        "upper": x.upper / unit,
    }


def _median(curve, s):
    """It is NaN if the curve does not get there, and so are its limits."""
    found = curve.quantile(0.5)
    return {"estimate": np.nan_to_num(np.array([found.value, found.lower, found.upper]) / s.unit, nan=-1)}


def _tested(x):
    return {"statistic": x.statistic, "p_value": x.p_value}


def _new(s):
    rows = s.rows[s.rows.w > 0]
    return {"x": rows.x.max() * s.scale, "z": rows.z.min() * s.scale, "group": rows.group.max(), "place": 0}


def curve(fit, s):
    return {"curve": lambda: _at(fit, s)}


def survival(fit, s):
    return curve(fit, s) | {
        "median": lambda: _median(fit, s),
        "restricted mean": lambda: _estimate(fit.restricted_mean(s.unit), s.unit),
        "band": lambda: {"estimate": fit.band().critical_value},
    }


def hazard(fit, s):
    def smoothed():
        found, times = fit.smoothed(), TIMES[1:3] * s.unit
        inside = times[(found.window[0] <= times) & (times <= found.window[1])]
        return {"estimate": found(inside) * s.unit, "std_error": found.std_error(inside) * s.unit}

    return curve(fit, s) | {"smoothed": smoothed}


def hypothesis(found, s):
    return {"test": lambda: _tested(found)}


def _effects(fit, s, power=0):
    """The rows of the summary for x, whose order follows that of the states in the data."""
    table = fit.summary().sort_index()
    table = table[[bool(re.match(r"(x|beta)\b", name)) for name in table.index]]
    return dict(table[["estimate", "std_error", "lower", "upper"]] * s.scale * s.unit**power) | dict(
        table.filter(["p_value"])
    )


def regression(fit, s):
    return {"effects": lambda: _effects(fit, s), "prediction": lambda: _at(fit.predict(_new(s)), s)}


def _residuals(fit):
    return {"estimate": np.sort(np.ravel(fit.residuals()))}


def likelihood(fit, s):
    def tested():
        return (
            _tested(fit.test(list(fit.params.filter(regex=r"^(x|beta)\b").index)))
            if fit.converged and fit.std_errors.notna().all()
            else {}
        )

    return regression(fit, s) | {"test": tested}


def cox(fit, s):
    return likelihood(fit, s) | {
        "residuals of subjects": lambda: _residuals(fit),
        "prediction at the means": lambda: _at(fit.predict(), s),
        "proportional hazards": lambda: _tested(fit.test_proportional_hazards()),
        "score process, drawn": lambda: _tested(fit.test_score_process(draws=50)),
    }


def additive(fit, s):
    return {
        "cumulative": lambda: _at(fit.cumulative["group"], s),
        "prediction": lambda: _at(fit.predict(_new(s), "cumulative hazard"), s),
        "no effect": lambda: _tested(fit.test_no_effect()),
        "constant effect, drawn": lambda: _tested(fit.test_constant_effect(draws=50)),
    }


def frailty(fit, s):
    return regression(fit, s) | {"frailty": lambda: _tested(fit.test_frailty())}


def states(fit, s):
    return {"occupation": lambda: _at(fit.occupation(), s)}


def _hidden(curve, s):
    curve, times = curve.resampled(20), TIMES[:-1] * s.unit
    return {
        "curve": lambda: {"estimate": curve(times), "least": curve.bounds(times)[0], "upper": curve.bounds(times)[1]},
        "bootstrap, drawn": lambda: {"spread": curve.std_error(times), "least": curve.interval(times)[0]},
    }


def on_intervals(fit, s):
    return {"effects": lambda: _effects(fit, s), "prediction": lambda: {"chance": fit.predict(_new(s))(TIMES * s.unit)}}


def renewal(fit, s):
    def smoothed():
        found = fit.hazard(min(fit.cumulative), s.unit)
        return {"estimate": np.nan_to_num(found(np.mean(found.window)) * s.unit, nan=-1)}

    return {"effects": lambda: _effects(fit, s), "hazard": smoothed}


def surface(fit, s):
    at = TIMES[:, None] * s.unit, TIMES * s.unit
    return {
        "surface": lambda: {"estimate": fit(*at), "std_error": fit.std_error(*at)},
        "limits": lambda: dict(zip(("lower", "upper"), fit.interval(*at), strict=True)),
    }


def copula(fit, s):
    return {
        "parameters": lambda: dict(fit.summary()),
        "tau": lambda: _estimate(fit.kendall_tau()),
        "survival": lambda: {"chance": fit.survival(TIMES * s.unit, s.unit)},
    }


def posterior(fit, s):
    def read():
        ends = 0, min(s.unit, fit.cumulative.summary().index.get_level_values("time").max())
        return {"chance": fit.transition(*ends), "std_error": fit.std_error(*ends)}

    return {"transition, drawn on the grid": read}


def instrumental(fit, s):
    return {
        "effects": lambda: _effects(fit, s, 1),
        "cumulative": lambda: {name: x * s.scale for name, x in _at(fit.cumulative["x"], s).items()},
        "constant effect, drawn": lambda: {"p_value": fit.test_constant_effect(draws=50).p_value},
    }


def diagnostics(found, s):
    return {
        "counts": lambda: {"estimate": found.summary()[["events", "expected"]]},
        "residuals of subjects": lambda: _residuals(found),
        "time rescaling": lambda: _tested(found.time_rescaling()),
        "gaps, drawn": lambda: {"estimate": [found.gap_variation(), found.window_dispersion()]},
    }


def cross_fitted(found, s):
    def losses():
        """A figure is NaN if it needs an outcome that nobody has."""
        return {"estimate": found.losses().summary().fillna(-1)}

    return {
        "checks": lambda: {"p_value": found.summary().p_value},
        "residuals of subjects": lambda: _residuals(found),
        "losses": losses,
    }


def _bootstrapped(found):
    for failure in found.failures.reason:
        assert not re.match(r"(?!Data)\w+Error", failure), failure
    return dict(found.summary()[["estimate", "std_error"]])


def _kernel(kernel, s):
    def read(matrix):
        values, places = cl.lower(matrix)()(TIMES * s.unit), {x: k for k, x in enumerate(kernel.states)}
        return {
            "chance": [values[:, places[h], places[j]] if {h, j} <= places.keys() else 0 * TIMES for h, j in ILLNESS]
        }

    return {"kernel": lambda: read(kernel.Q), "states": lambda: read(kernel.R)}


def _fitted(data, model, read, splits=True, **options):
    """For a model that is the same in any unit, or a function from the unit to one."""

    def fit(data, s):
        own = model(s.unit) if inspect.isfunction(model) else model
        return (own.fit if hasattr(own, "fit") else own.test)(data, **options)

    return Case(data, fit, read, splits)


N, X, G = cl.CountingProcess("N"), cl.Covariate("x"), cl.Covariate("group")
Y, PAIR = cl.AtRisk(N), cl.Pair()
ONE_HAZARD = cl.Law({N: cl.Compensator(Y, against=cl.CumulativeHazard("A"))})
RATE, BETA = sp.Symbol("rate", positive=True), sp.Symbol("beta", real=True)
PARAMETRIC = cl.Law({N: Y * RATE * sp.exp(BETA * X)})
SEMIPARAMETRIC = cl.Law({N: Y * sp.Function("alpha")(t) * sp.exp(BETA * X)})
FROM_ZERO = {"first_sojourn": "from zero"}
KM = m.KaplanMeier()


def _under(prior):
    return _fitted(
        S.paths, lambda unit: m.BayesianMultistate(ILLNESS, prior(t / unit / 5)), posterior, draws=20, resolution=0.1
    )


def _learnt_by_a_tree(data, _):
    from sklearn.tree import DecisionTreeRegressor

    learner = m.Scikit(DecisionTreeRegressor(max_depth=1), "1", cells=2)
    return cl.cross_fit(learner, data, "fold", cells=4, progress=False)


#: The public names that take no data of their own. ``attribute`` reads the processes that ``AalenJohansen`` does.
NOT_MODELS = {"Band", "Curve", "Curves", "Estimate", "Fit", "HypothesisTest", "Past", "attribute", "critical_value"}

#: Each key holds the public names that its case runs.
CASES = {
    "Estimator": _fitted(
        S.survival, m.Estimator(sp.exp(-cl.integral(1 / cl.total(Y), cl.total(N))), ONE_HAZARD), curve
    ),
    "KaplanMeier": _fitted(S.survival, KM, survival),
    "KaplanMeier by group, robust": _fitted(S.survival, KM, curve, by="group", robust=True),
    "NelsonAalen": _fitted(S.survival, m.NelsonAalen(), hazard),
    "MeanFunction": _fitted(S.recurrences_until_death, m.MeanFunction(1, terminal=2), curve),
    "ExcessMortality": _fitted(S.survival, lambda unit: m.ExcessMortality(0.1 / unit), curve),
    "CorrectedSurvival": _fitted(S.survival, lambda unit: m.CorrectedSurvival(0.1 / unit), curve),
    "AalenJohansen": _fitted(S.paths, m.AalenJohansen(ILLNESS), states),
    "LogRank": _fitted(S.survival, m.LogRank("group"), hypothesis),
    "MaxCombo": _fitted(S.survival, m.MaxCombo("group"), hypothesis),
    "OneSampleLogRank": _fitted(S.survival, lambda unit: m.OneSampleLogRank(0.5 / unit), hypothesis),
    "MartingaleTest": _fitted(
        S.survival,
        m.MartingaleTest(cl.total(cl.integral(X - cl.total(Y * X) / cl.total(Y), N)), ONE_HAZARD),
        hypothesis,
    ),
    "EqualHazards": _fitted(S.paths, m.EqualHazards(*ILLNESS[1:]), hypothesis),
    "Gray": _fitted(S.causes, m.Gray("group", 1), hypothesis),
    "RestrictedMeanTest": _fitted(S.survival, lambda unit: m.RestrictedMeanTest("group", unit), hypothesis),
    "MeanFunctionTest": _fitted(S.recurrences, m.MeanFunctionTest("group"), hypothesis),
    "Cox": _fitted(S.survival, m.Cox("x"), cox),
    "Cox with strata and exact ties": _fitted(S.survival, m.Cox("x", strata="group", ties="exact"), likelihood),
    "Cox on intervals": _fitted(S.intervals, m.Cox("x"), on_intervals, None),
    "AndersenGill": _fitted(S.recurrences, m.AndersenGill("x"), likelihood),
    "PrenticeWilliamsPeterson": _fitted(S.recurrences, m.PrenticeWilliamsPeterson("x", clock="gap"), likelihood),
    "WeiLinWeissfeld": _fitted(S.recurrences, m.WeiLinWeissfeld("x", events=2), likelihood),
    "SharedFrailty": _fitted(S.survival, m.SharedFrailty("x", cluster="place"), frailty),
    "SharedFrailty of subjects": _fitted(S.recurrences, m.SharedFrailty("x"), frailty),
    "SpatialFrailty": _fitted(S.survival, m.SpatialFrailty("x", coordinates="place"), regression),
    "CauseSpecificCox": _fitted(S.causes, m.CauseSpecificCox("x"), likelihood),
    "MultistateCox": _fitted(S.paths, m.MultistateCox("x"), likelihood),
    "FineGray": _fitted(S.causes, m.FineGray("x", cause=1), likelihood),
    "AalenAdditive": _fitted(S.survival, m.AalenAdditive("group + x"), additive),
    "CoxAalen": _fitted(S.survival, m.CoxAalen("group", "x"), likelihood),
    "ParametricHazards": _fitted(S.survival, m.ParametricHazards("x"), likelihood),
    "ParametricHazards of Gompertz": _fitted(S.survival, m.ParametricHazards("x", baseline="gompertz"), likelihood),
    "ParametricHazards in pieces": _fitted(
        S.survival, lambda unit: m.ParametricHazards("x", baseline="piecewise", breaks=[unit]), likelihood
    ),
    "AcceleratedFailureTime": _fitted(S.survival, m.AcceleratedFailureTime("x", distribution="lognormal"), likelihood),
    "AcceleratedFailureTime on intervals": _fitted(S.intervals, m.AcceleratedFailureTime("x"), on_intervals, None),
    "BuckleyJames": _fitted(S.survival, m.BuckleyJames("x"), likelihood, False),
    "Transformation": _fitted(S.survival, m.Transformation("x"), likelihood),
    "Transformation on intervals": _fitted(S.intervals, m.Transformation("x"), on_intervals, None),
    "Beran": _fitted(S.survival, m.Beran("x"), lambda fit, s: {"curve": lambda: _at(fit.predict(_new(s)), s)}),
    "SmoothedCox": _fitted(S.survival, m.SmoothedCox("x", "z"), regression),
    "Landmark": _fitted(S.survival, lambda unit: m.Landmark(0.3 * unit, m.Cox("x"), horizon=2 * unit), likelihood),
    "SemiMarkovCox": _fitted(S.paths, m.SemiMarkovCox("x", first_sojourn="from entry"), likelihood),
    "ModulatedRenewal": _fitted(S.paths, m.ModulatedRenewal("x", **FROM_ZERO), renewal),
    "SemiMarkovTransformation": _fitted(S.paths, m.SemiMarkovTransformation("x", **FROM_ZERO), regression),
    "IVAdditive": _fitted(S.survival, m.IVAdditive("x", "group"), instrumental),
    "IVAdditive in two stages": _fitted(S.survival, m.IVAdditive("x", "group", method="two-stage"), instrumental),
    "IVCox": _fitted(S.survival, m.IVCox("x", "group"), lambda fit, s: {"effects": lambda: _effects(fit, s)}),
    "Turnbull": _fitted(S.intervals, m.Turnbull(), _hidden, None),
    "Turnbull on rectangles": _fitted(
        S.rectangles, m.Turnbull(), lambda fit, s: {"fit": lambda: {"estimate": fit.log_likelihood}}, None
    ),
    "PanelCountMean": _fitted(S.panels, m.PanelCountMean(), _hidden, None),
    "PanelCountTest": _fitted(S.panels, m.PanelCountTest("group"), hypothesis, None, draws=20),
    "BayesianMultistate with a BetaProcess": _under(m.BetaProcess),
    "BayesianMultistate with a GammaProcess": _under(m.GammaProcess),
    "BayesianIV": _fitted(
        S.survival,
        m.BayesianIV("x", "group"),
        lambda fit, s: {"effects": lambda: {name: x[:1] for name, x in _effects(fit, s).items()}},
        False,
        chains=2,
        draws=20,
        warmup=0,
    ),
    "Dabrowska": _fitted(S.pairs, m.Dabrowska(), surface, None),
    "SurfaceEstimator": _fitted(S.pairs, m.SurfaceEstimator(cl.total(PAIR.counts[0] * PAIR.counts[1])), surface, None),
    "KendallTau": _fitted(S.pairs, m.KendallTau(), lambda fit, s: {"tau": lambda: _estimate(fit)}, None),
    "Copula": _fitted(S.pairs, m.Copula(), copula, None),
    "Copula of Frank, from tau": _fitted(S.pairs, m.Copula("frank", method="tau"), copula, None),
    "DependenceTest": _fitted(
        S.pairs,
        m.DependenceTest(),
        lambda x, s: {"test": lambda: {"statistic": x.statistic}, "test, drawn": lambda: _tested(x)},
        None,
    ),
    "UProcess": _fitted(
        S.pairs,
        m.UProcess(lambda i, j: sp.sign(i.x - j.x) * sp.sign(i.time - j.time)),
        lambda fit, s: {"mean": lambda: dict(fit.summary()), "test, drawn": lambda: _tested(fit.test(draws=50))},
        None,
    ),
    "SurvivalContrast": _fitted(
        S.survival,
        lambda unit: m.SurvivalContrast("group", unit, outcome=KM, censoring=KM, propensity="z", folds="fold", cells=4),
        lambda fit, s: {"contrast": lambda: dict(fit.summary())},
        False,
        progress=False,
    ),
    "Scikit": Case(S.recurrences, _learnt_by_a_tree, cross_fitted),
    "cross_fit with drawn folds": Case(
        S.survival, lambda data, s: cl.cross_fit(m.Cox("x"), data, 2, cells=4, progress=False), cross_fitted
    ),
    "fit of a parametric law": Case(S.survival, lambda data, s: cl.fit(PARAMETRIC, data), likelihood),
    "fit of a semiparametric law": Case(S.survival, lambda data, s: cl.fit(SEMIPARAMETRIC, data), likelihood),
    "diagnose": Case(
        S.survival, lambda data, s: cl.diagnose(PARAMETRIC, data, {RATE: 1 / s.unit, BETA: 0}), diagnostics
    ),
    "bootstrap": Case(
        S.survival,
        lambda data, s: cl.bootstrap(data, KM, 4, times=s.unit, progress=False),
        lambda found, s: {"spread, drawn": lambda: _bootstrapped(found)},
    ),
    "MarkovRenewalKernel": Case(
        S.paths, lambda data, s: cl.MarkovRenewalKernel.from_history(data, **FROM_ZERO), _kernel
    ),
}

#: One case for each public name, and both kinds of law. The long profile runs the others too.
FIRSTS = list({name if name.startswith("fit") else name.split()[0]: name for name in reversed(CASES)}.values())[::-1]
