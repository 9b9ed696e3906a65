"""Laws, named models and users' own objects, each read as a learner."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from cadlag.calculus.estimating import name_of
from cadlag.calculus.likelihood import compensators
from cadlag.calculus.rowwise.predictors import is_row_value
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive
from cadlag.expressions.equations import Solution
from cadlag.expressions.nodes import ClusterTotal, Count, CovariateValue, Hazard, Product, Risk, Total, key_event, t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import find, parts, substitute, surface
from cadlag.models.bayesian.instruments import BayesianIV
from cadlag.models.bayesian.multistate import BayesianMultistate, MultistatePosterior
from cadlag.models.curves import Curve
from cadlag.models.fitting import Fit, fit
from cadlag.models.hidden.curves import HiddenCurve
from cadlag.models.instruments.base import Instrumented
from cadlag.models.learning.pasts import Past, only
from cadlag.models.lowered import LoweredCurve
from cadlag.models.multistate import MultistateFit
from cadlag.models.predicting.subjects import stratum_label
from cadlag.models.regression.cox import WeiLinWeissfeld
from cadlag.models.regression.fine_gray import FineGray
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.regression.landmark import Landmark
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.smoothing import Smoothed
from cadlag.numeric.lowering import Path, lower
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.rows import Rows
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law, integrals

#: From the pasts of some subjects and some times, to −log of each one's chance of no event by each time.
Predictor = Callable[[Past, Array], Array]
#: Fits that are learners as they stand.
_FITTED = Fit | Curve | MultistateFit | MultistatePosterior


def described(learner: Any) -> str:
    """Its repr, unless that is a table."""
    return f"<{type(learner).__name__}>" if "\n" in (words := repr(learner)) else words


def require_learner(learner: Any) -> Any:
    if hasattr(learner, "get_params"):
        raise TypeError(
            f'Give a scikit estimator its covariates, as in models.Scikit({type(learner).__name__}(), "age + sex").'
        )
    if isinstance(
        getattr(learner, "model", learner), FineGray | Landmark | WeiLinWeissfeld | Instrumented | BayesianIV
    ):
        raise TypeError(f"{type(learner).__name__} does not model the intensity of these events. Use Cox, or a Law.")
    known = isinstance(learner, Law | _FITTED) or any(hasattr(learner, x) for x in ("fit", "law", "cumulative_hazard"))
    if isinstance(learner, type) or not known:
        raise TypeError(
            "A learner is a Law, a model, a fit, one curve, or an object whose fit(history) returns one with "
            f"cumulative_hazard(past, times). Got {described(learner)}."
        )
    return learner


def trained(learner: Any, history: EventHistory, event: Any, seed: int) -> Predictor:
    """A learner that has no ``fit`` is used as it is."""
    if hasattr(learner, "_seeded"):
        learner = learner._seeded(seed)
    if hasattr(learner, "fit"):
        has_own_event = hasattr(learner, "law") and any(key_event(x.key) for x in _counts(learner.law))
        options = {"seed": seed, "progress": False} if isinstance(learner, BayesianMultistate) else {}
        found = learner.fit(history if has_own_event else only(history, event), **options)
    elif isinstance(learner, _FITTED) or hasattr(learner, "cumulative_hazard"):
        found = learner
    else:
        has_own_event = any(key_event(x.key) for x in _counts(as_law(learner))) or len(_counts(as_law(learner))) > 1
        found = fit(learner, history if has_own_event else only(history, event))
    if isinstance(found, Curve):
        return partial(_of_curve, found, _is_survival(found))
    if isinstance(found, MultistateFit | MultistatePosterior):
        return _of_states(found)
    if isinstance(found, Fit):
        return OfFit(found, _count_of(found.law, history, event))
    if type(found).__module__.startswith("cadlag.") and hasattr(found, "predict"):
        return partial(_one_by_one, found.predict, None)
    if not hasattr(found, "cumulative_hazard"):
        raise TypeError(f"The learner's fit gave {type(found).__name__}, which has no cumulative_hazard(past, times).")
    return found.cumulative_hazard  # type: ignore[no-any-return]


def _counts(law: Any) -> list[Count]:
    return list(compensators(law)) if isinstance(law, Law) else []


def _count_of(law: Law, history: EventHistory, event: Any) -> Count:
    counts = _counts(law)
    if len(counts) == 1 and key_event(counts[0].key) is None:
        return counts[0]
    code = history._cause_code(event, "N")
    for count in counts:
        if history._cause_code(key_event(count.key), count.key[0].name) == code:
            return count
    raise ValueError(f"The learner's law has no count for the event {event!r}. Name one of its own with event=.")


def _minus_log(survival: Array) -> Array:
    """A chance of 0 is read as a very small one, so that the hazard is bounded."""
    return np.asarray(-np.log(np.maximum(survival, 1e-12)))


def _step_times(curve: Curve) -> Array:
    if isinstance(curve, HiddenCurve):
        return np.unique(curve._steps.right)
    return np.unique(curve._step_times if isinstance(curve, LoweredCurve) else curve._listed_times)


def _is_survival(curve: Curve) -> bool:
    """True if it falls from 1, and False for a cumulative hazard, which rises from 0 and is no chance."""
    if not isinstance(curve, Smoothed):
        times = _step_times(curve)
        values = curve(np.union1d(times[np.isfinite(times)], [-1, curve._end]))
        # An incidence or a time in a state rises from 0 too. It holds a product integral, and not as −log S does.
        form = plain(curve.estimator.expression) if isinstance(curve, LoweredCurve) else sp.S.Zero
        is_chance = curve._is_share or (bool(parts(form, (Product, Solution))) and not form.has(sp.log))
        if values[0] == 1 and (np.diff(values) < 1e-10).all():
            return True
        if values[0] == 0 and (np.diff(values) > -1e-10).all() and not is_chance:
            return False
    raise TypeError(
        f"A curve of the {curve.name} is neither a survival curve, which falls from 1, nor a cumulative hazard, which "
        "rises from 0 and is no chance. Give one of those as the learner."
    )


def _of_curve(curve: Curve, is_survival: bool, past: Past, times: Array) -> Array:
    read = times if isinstance(curve, LoweredCurve) else np.minimum(times, curve._end)
    if is_survival:
        values = _minus_log(curve(read))
    else:
        jumps = (jumps := _step_times(curve))[jumps <= read.max()]
        atoms, taken = curve(jumps) - curve.left(jumps), np.searchsorted(jumps, read, "right")
        smooth = curve(read) - np.append(0, atoms.cumsum())[taken]
        values = smooth + _minus_log(np.append(1, np.maximum(1 - atoms, 0).cumprod())[taken])
    return np.broadcast_to(values, (len(past), len(times)))


def _of_states(found: MultistateFit | MultistatePosterior) -> Predictor:
    if len(found.states) != 2:
        raise TypeError(
            "A learner has the hazard of one event, and this graph has several. Leave the graph out, and name the "
            "event with event=."
        )
    staying = found.occupation()[found.states[0]]
    return lambda past, times: np.tile(_minus_log(staying(np.minimum(times, staying._end))), (len(past), 1))


@attrs.frozen(eq=False)
class OfFit:
    """One component of a fitted law, as a predictor."""

    fitted: Fit
    count: Count

    def _as_read(self, history: EventHistory, is_event: Array) -> EventHistory:
        fitted = self.fitted
        if key_event(self.count.key) is None and len(_counts(fitted.law)) == 1:
            # The law was fitted to one kind of event, and knows of no other.
            history = attrs.evolve(history, causes=(1,), code=is_event.astype(np.int8), states=(), source=None)
        for terms in fitted._draft.formulas.values() if isinstance(fitted, RegressionFit) else ():
            history = history._with(terms.columns(history._columns))
        return history

    def _path(self, history: EventHistory) -> Path:
        if parts(body := compensators(self.fitted.law)[self.count], (Total, ClusterTotal)):
            raise CannotDerive("The law ties subjects together, and a learner sees one subject's past at a time.")
        return lower(Process._of(body))(history, self.fitted._params)

    def over_rows(self, history: EventHistory, is_event: Array) -> Array | None:
        """What a parametric compensator gains on each row. A law is predictable, so it may see the whole history."""
        if self.fitted._problem.has_baselines:
            return None
        ends, previous = self._path(self._as_read(history, is_event))._runner.at_rows(), history._previous_row
        return np.asarray(ends - np.where(previous < 0, 0, ends[previous]))

    def __call__(self, past: Past, times: Array) -> Array:
        fitted, count, history = self.fitted, self.count, self._as_read(past.history, past._was_event)
        problem, rates = fitted._problem, integrals(compensators(fitted.law)[count])
        if not problem.has_baselines:
            path, previous = self._path(history), history._previous_row[past._current]
            so_far = np.where(previous < 0, 0, path._runner.at_rows()[previous]) if (previous >= 0).any() else 0
            return _from_the_start(np.reshape(path(times), (len(past), len(times))), so_far, past.start, times)
        is_on_rows = all(is_row_value(x) for rate, _ in rates for x in surface(rate))
        if (
            type(problem) is Comparisons
            and is_on_rows
            and problem.layout(count).origin == 0
            and _has_plain_baselines(fitted)
        ):
            return _on_baselines(fitted, count, Rows(history, problem.known), past._current, times)
        event = key_event(count.key) if len(_counts(fitted.law)) > 1 else None
        return _one_by_one(partial(fitted.predict, kind="cumulative hazard", event=event), (fitted, count), past, times)


def _has_plain_baselines(fitted: Fit) -> bool:
    """Whether the baselines, for which all covariates are 0, are within the range of floats."""
    problem, theta = fitted._problem, fitted._theta
    assert isinstance(problem, Comparisons)
    return all(abs(x.centres @ theta[x.places]) < 300 for block in problem.blocks for x in block.designs.values())


def _from_the_start(values: Array, at_start: Any, start: Array, times: Array) -> Array:
    """With the rate of a row's first cell taken from the part after its start, since the rest had another past."""
    rows, cell = np.arange(len(start)), np.minimum(np.searchsorted(times, start, "right"), len(times) - 1)
    gains, rest = np.diff(values, prepend=0), np.maximum(times[cell] - start, 1e-9 * times[cell])
    gains[rows, cell] = (values[rows, cell] - at_start) * np.diff(times, prepend=0)[cell] / rest
    return np.asarray(gains.cumsum(axis=1))


def _on_baselines(fitted: Fit, count: Count, rows: Rows, current: Array, times: Array) -> Array:
    """The law's own rate in each cell, with each unknown function as the mean slope of its fitted integral there."""
    problem, widths = fitted._problem, np.diff(times, prepend=0)
    labels, codes = rows.strata(problem.layout(count).strata)
    codes = np.zeros(len(current), dtype=int) if codes is None else codes[current]
    values: dict[Any, Any] = {**fitted.values, t: times - widths / 2}
    rate = sp.Add(*(h * (1 if z == t else z) for h, z in integrals(compensators(fitted.law)[count])))
    for key in (x for x in find(rate, (AppliedUndef, Hazard)) if x.func not in problem.known.functions):
        curves = fitted.cumulative[problem.labels.get(key.func, name_of(key))]
        if unseen := [stratum_label(x) for x in labels if x and stratum_label(x) not in curves]:
            warnings.warn(f"Nobody is in the stratum {unseen[0]!r}, so its hazard is taken as 0.", stacklevel=2)
        own = (curves.get(stratum_label(x), np.zeros_like) if x else curves for x in labels)
        table = np.array([curve(times) for curve in own])
        values[symbol := sp.Dummy(name_of(key), dummy_index=981)] = np.diff(table, prepend=0)[codes] / widths
        rate = substitute(rate, {key: symbol})

    def leaf(x: sp.Expr) -> Any:
        if x in values or isinstance(x, Risk):
            return values.get(x, 1.0)
        return value if np.ndim(value := rows.node(x)) == 0 else value[current, None]

    return np.asarray(
        (pointwise((rate,), leaf, problem.known.functions)[0] * widths).cumsum(axis=-1) + 0 * codes[:, None]
    )


def _one_by_one(predict: Any, source: tuple[Fit, Count] | None, past: Past, times: Array) -> Array:
    """By ``predict``. A baseline on the clock of the sojourn runs from the subject's last event."""
    table, origins = past.covariates, np.zeros(len(past))
    if source is not None and (origin := source[0]._problem.layout(source[1]).origin) != 0:
        origins = Rows(past.history, source[0]._problem.known).values(origin)[past._current]
    found, start = np.empty((len(past), len(times) + 1)), past.start
    for k, row in enumerate(table.to_dict("records") or [{}] * len(past)):
        curve = (
            predict(row)
            if source is None
            else predict(row if _has_covariates(source[0]) else None, earlier_events=int(past.events[k]))
        )
        values = curve(np.maximum(np.append(times, start[k]) - origins[k], 0))
        found[k] = _minus_log(values) if source is None else values
    return _from_the_start(found[:, :-1], found[:, -1], start, times) if origins.any() else found[:, :-1]


def _has_covariates(fitted: Fit) -> bool:
    return bool(parts(fitted.law._table, CovariateValue))
