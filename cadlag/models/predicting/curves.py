"""A quantity that rests on a fit, as a curve with intervals, bands, means and slopes."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.estimating import with_sandwich
from cadlag.data.columns import Array, as_times, widened
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive, ConvergenceWarning
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import OBSERVED, ClusterTotal, Count, Stieltjes, Total, component_key, t
from cadlag.expressions.process import Process
from cadlag.expressions.templates import shown, word
from cadlag.models.curves import just_before
from cadlag.models.estimator import Estimator
from cadlag.models.intervals import Transform
from cadlag.models.lowered import LoweredCurve
from cadlag.models.multipliers import normal_draws
from cadlag.models.predicting.errors import Errors, Quantity
from cadlag.models.predicting.formulas import Summed
from cadlag.models.results import Estimate, quantile_name
from cadlag.models.windows import thinned
from cadlag.numeric.grid import Grid
from cadlag.numeric.lowering import Path

#: A band is calibrated on at most so many times, and a smooth curve is integrated over so many cells.
_BAND_TIMES, _CELLS = 600, 2000


@attrs.frozen(eq=False, slots=False)
class Followed:
    """The rows that a curve rests on, on its own clock."""

    history: EventHistory

    @cached_property
    def at_risk(self) -> Path:
        return Path(Total(OBSERVED), self.history, {}, False, Grid.of(self.history))

    @cached_property
    def events(self) -> Path:
        return self.at_risk._of(Total(Count(component_key("N", None), t)))


@attrs.frozen(init=False, repr=False)
class PluggedIn(Estimator):  # type: ignore[override]
    """A formula with a fit's estimates in it."""

    _errors: Errors

    def __init__(self, x: sp.Expr, errors: Errors, name: str, transform: Transform) -> None:
        Estimator.__attrs_init__(self, Process._of(x), errors.problem.law, name, transform)
        object.__setattr__(self, "_errors", errors)

    @property
    def variance(self) -> Process:
        fitted, problem = self._errors.problem.derivation, self._errors.problem
        if self._errors.robust and any(step.rule.startswith("limit") for step in fitted):
            fitted = with_sandwich(fitted)
        value, theta, own, error = (word(name) for name in ("φ", "θ", "B", "ε"))
        unknowns = [theta] * bool(problem.symbols) + [own] * problem.has_baselines
        parts = (shown("dot", shown("slope", value, x), shown("δ", x)) for x in unknowns)
        cluster = self._errors.cluster
        squares = Total(error * (error if cluster is None else ClusterTotal(error, Str(str(cluster)))))
        variance = squares if self._errors.robust else shown("variance", error)
        steps = (
            Step(self.name, value, self.expression._expr),
            Step("delta method", error, sp.Add(*parts)),
            Step("influences" if self._errors.robust else "joint limit", shown("variance", value), variance, "≈"),
        )
        return Process._of(variance, attrs.evolve(fitted, steps=(*fitted.steps, *steps)))

    def fit(self, *_: Any, **__: Any) -> Any:
        raise CannotDerive(f"The {self.name} belongs to a fitted law. Fit that law to the other data, and predict.")


def _in_range(function: Callable[[Array], Array], times: Array) -> Array:
    """A step may overflow and leave the result as it should be, so only the result is judged."""
    with np.errstate(all="ignore"):
        values = function(times)
    if not np.isfinite(values).all():
        warnings.warn(
            "The curve or its variance overflows at some times, and is infinite or NaN there. Look for an infinite "
            "estimate, or for times or covariates far beyond the data. A baseline needs covariates that are near 0.",
            ConvergenceWarning,
            stacklevel=5,
        )
    return values


@attrs.frozen(eq=False)
class _Values:
    """Reads a quantity as a ``Path`` is read."""

    quantity: Quantity
    errors: Errors
    followed: Followed

    @property
    def _history(self) -> EventHistory:
        return self.followed.history

    @property
    def _grid(self) -> Grid:
        return self.followed.at_risk._grid

    def _shaped(self, function: Callable[[Array], Array], times: Any) -> Any:
        asked = as_times(times)
        if np.isposinf(asked).any() and not self.quantity.is_step:
            raise ValueError(f"A curve is read at finite times, and got {times!r}.")
        values = _in_range(function, asked.ravel()).reshape(asked.shape)
        return values.item() if values.ndim == 0 else values

    def __call__(self, times: Any) -> Any:
        return self._shaped(self.quantity, times)

    def left(self, times: Any) -> Any:
        return self(just_before(widened(times)))

    def variance(self, times: Any) -> Any:
        return self._shaped(partial(self.errors.variance, self.quantity), times)

    def _atoms(self, exact: bool) -> tuple[Array, Array]:
        if exact or not self.quantity.is_step:
            raise ValueError("Only a step function in floats gives a hazard's atoms. Use fit.values, or exact=False.")
        times = np.unique(self.quantity.jumps)
        sizes = np.diff(self(times), prepend=self(-1))
        return times[sizes != 0], sizes[sizes != 0]

    def each(self, times: Array) -> Array:
        return _in_range(lambda x: self.errors.each(self.errors.gradients(self.quantity, x)), times)

    def joint(self, times: Array) -> Array:
        return _in_range(lambda x: self.errors.joint(self.errors.gradients(self.quantity, x)), times)

    def largest(self, times: Array, scale: Array, draws: int, rng: np.random.Generator) -> Array:
        kept = thinned(np.arange(len(times)), int(np.clip(self.errors.most_columns, 50, _BAND_TIMES)))
        return np.asarray(abs(normal_draws(self.joint(times[kept]), draws, rng) / scale[kept]).max(axis=1))


@attrs.frozen(eq=False, repr=False, slots=False)
class Predicted(LoweredCurve):
    """A curve whose error is that of a fit's parameters and baselines together."""

    _values: _Values = attrs.field(kw_only=True)

    @classmethod
    def of(
        cls, quantity: Quantity, x: sp.Expr, errors: Errors, followed: Followed, name: str, transform: Transform
    ) -> "Predicted":
        values: Any = _Values(quantity, errors, followed)
        parts = values, values.variance, followed.at_risk, followed.events
        influence = partial(_same, values)
        return cls(PluggedIn(x, errors, name, transform), *parts, find_influence=influence, refit=None, values=values)

    @property
    def _is_slow(self) -> bool:
        return self._values.quantity.quick_variance(self._values.errors, np.zeros(1)) is None

    @property
    def _step_times(self) -> Array:
        return np.union1d([0, self._end], self._values.quantity.jumps)

    @property
    def _is_chance(self) -> bool:
        return self.estimator.name in ("survival", "incidence")

    def _joint(self, times: Any) -> Array:
        return self._values.joint(widened(times).ravel())

    def _summed(self, rule: Callable[[float], tuple[Array, Array]], x: sp.Expr) -> "Predicted":
        values = self._values
        return self.of(Summed(values.quantity, rule), x, values.errors, values.followed, "estimate", "linear")

    def _area(self) -> "Predicted":
        return self._summed(partial(_area_rule, self._values.quantity), Stieltjes(self.estimator.expression._expr, t))

    def _against(self, weight: Callable[[Array], Array]) -> "Predicted":
        x = shown("matrix integral", sp.Function("W")(t), self.estimator.expression._expr)
        return self._summed(partial(_stieltjes_rule, self._values.quantity, weight), x)

    def quantile(
        self, p: float, level: float = 0.95, transform: Transform | None = None, *, bandwidth: float | None = None
    ) -> Estimate:
        if self._values.quantity.is_step or self.estimator.transform != "log-log" or np.ndim(p) or not 0 < p < 1:
            return super().quantile(p, level, transform, bandwidth=bandwidth)
        falls = self._falls
        curves: Sequence[Any] = (self, *(partial(self._limit, side, level, transform) for side in (1 - falls, falls)))
        value, lower, upper = (_root(curve, 1 - p if falls else p, self._end) for curve in curves)
        error = np.nan
        if not np.isnan(value):
            error = self.std_error(value) * 2e-5 * value / abs(self(value * (1 + 1e-5)) - self(value * (1 - 1e-5)))
        name = quantile_name(p)
        return Estimate(value, error, lower, upper, name=name, level=level, is_late=bool(np.isnan(value)))

    def _limit(self, side: int, level: float, transform: Transform | None, time: float) -> float:
        return float(self.interval(time, level, transform)[side])


def _same(x: Any) -> Any:
    return x


def _root(curve: Callable[[float], float], value: float, scale: float) -> float:
    """Where a monotone curve takes this value, within a factor of 2³⁰ of the scale."""
    from scipy.optimize import brentq

    start = np.sign(curve(0) - value)
    factor = 2 if np.sign(curve(scale) - value) == start else 0.5
    for k in range(30):
        ends = scale * factor**k, scale * factor ** (k + 1)
        if (curve(ends[0]) - value) * (curve(ends[1]) - value) <= 0:
            return float(brentq(lambda time: curve(time) - value, *ends, xtol=1e-300, rtol=1e-11))
    return np.nan


def _edges(quantity: Quantity, end: float) -> Array:
    between = np.zeros(0) if quantity.is_step else end * np.linspace(0, 1, _CELLS) ** 2
    return np.unique(np.concatenate([[0, end], between, quantity.jumps[quantity.jumps < end]]))


def _area_rule(quantity: Quantity, end: float) -> tuple[Array, Array]:
    """Gauss's rule of two points in each cell."""
    edges = _edges(quantity, max(end, 0))
    halves = np.diff(edges) / 2
    return np.concatenate([edges[:-1] + halves * (1 + x / np.sqrt(3)) for x in (-1, 1)]), np.tile(halves, 2)


def _stieltjes_rule(quantity: Quantity, weight: Callable[[Array], Array], end: float) -> tuple[Array, Array]:
    edges = np.append(-1, _edges(quantity, max(end, 0)))
    weights = weight(edges[1:] if quantity.is_step else np.maximum((edges[1:] + edges[:-1]) / 2, 0))
    return edges, -np.diff(weights, prepend=0, append=0)
