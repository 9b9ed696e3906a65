"""The equations of any law, written out entry by entry and lowered in the general way."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.estimating import Likelihood, Table, name_of
from cadlag.calculus.forms import baselines_of, is_multiplicative
from cadlag.calculus.likelihood import atom, covariation
from cadlag.calculus.rowwise.reading import Compared, on_rows
from cadlag.calculus.semiparametric import PartialLikelihood
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import Count, Hazard, Stack, Stieltjes, Total
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.models.baselines import Baseline
from cadlag.models.diagnostics import Diagnostics
from cadlag.models.estimator import Estimator
from cadlag.models.influence import Influence
from cadlag.models.intervals import Transform, normal_interval
from cadlag.models.lowered import LoweredCurve
from cadlag.models.maximising import Point
from cadlag.models.predicting.errors import Baselines, Errors
from cadlag.models.predicting.formulas import Formula, Lowered
from cadlag.models.predicting.quantities import scale_of
from cadlag.models.predicting.subjects import Subject
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.solving import Problem
from cadlag.numeric.arithmetic import FLOATS
from cadlag.numeric.binding import Values
from cadlag.numeric.grid import Grid
from cadlag.numeric.lowering import lower
from cadlag.numeric.own.division import divide_work
from cadlag.numeric.own.refining import FULL, ROUGH
from cadlag.numeric.running import Runner


@attrs.frozen(eq=False, repr=False, slots=False)
class _Prediction(LoweredCurve):
    """A prediction whose formula is lowered whole."""

    #: Whether a known part of the hazard moves it between events, so that the cumulative hazard may pass through 0.
    _drifts: bool = attrs.field(kw_only=True)

    @property
    def _is_chance(self) -> bool:
        return self.name in ("survival", "incidence")

    def _with_limits(self, times: Any, level: float, transform: Transform) -> tuple[Any, Any, Any, Any]:
        """Within a standard error of a hazard of 0 a logarithm says nothing, so the limits are linear, and cut."""
        if not self._drifts or transform == "linear":
            return super()._with_limits(times, level, transform)
        value, error, lower, upper = super()._with_limits(times, level, "linear")
        is_clear = (1 - value if self.name == "survival" else value) > error
        least, most = np.minimum(value, 0), np.maximum(value, 1 if self._is_chance else np.inf)
        own = normal_interval(value, np.where(is_clear, error, 0), level, transform)
        return value, error, *np.where(is_clear, own, np.clip([lower, upper], least, most))


@attrs.frozen(eq=False, slots=False)
class Explicit(Problem):
    equations: Likelihood
    _ties: str | None

    @property
    def method(self) -> str:
        return self.equations.method

    @property
    def derivation(self) -> Derivation:
        return self.equations.derivation

    @property
    def has_objective(self) -> bool:
        return self.equations.objective is not None

    @property
    def has_baselines(self) -> bool:
        return bool(self.equations.blocks)

    @property
    def rises(self) -> bool:
        """Whether no two unknown functions are added. Beside a known part, one may still drift down between events."""
        return all(len(baselines_of(block)) == 1 for block in self.equations.blocks)

    @property
    def ties(self) -> str | None:
        return self._ties if isinstance(self.equations, PartialLikelihood) else None

    @property
    def _has_corners(self) -> bool:
        return self.equations.has_corners

    @cached_property
    def _centred(self) -> EventHistory:
        """The data with covariates centred where that changes nothing, so that no exponential overflows."""
        columns = {x.column: self.history._covariate(x.column) for x in self.equations.centred}
        shifted = {name: values - values.mean() for name, values in columns.items()}
        return attrs.evolve(self.history, columns=self.history._columns | shifted) if shifted else self.history

    @cached_property
    def _grid(self) -> Grid:
        return Grid.of(self.history)

    def _values(self, theta: Array) -> Values:
        numbers = dict(zip(self.symbols, theta.tolist(), strict=True))
        return attrs.evolve(self.known, symbols=self.known.symbols | numbers)

    def evaluate(self, expressions: Sequence[sp.Expr], theta: Array, *, rough: bool = False) -> Array:
        """The expressions at the end of follow-up: (entry), or (subject, entry)."""
        if (key := (*expressions, rough)) not in self._kept:
            distinct = list(dict.fromkeys(expressions))
            whole = self.known.written_into(Stack(*distinct), symbols=False)
            self._kept[key] = whole, list(map(distinct.index, expressions)), {"effort": ROUGH if rough else FULL}
        whole, places, kept = self._kept[key]
        return Runner(whole, self._centred, self._values(theta), FLOATS, self._grid, kept).at_end()[..., places]

    @cached_property
    def _is_costly(self) -> bool:
        """Whether a full likelihood needs quadrature in each cell, or a sum over all pairs of events."""
        if self.equations.blocks:
            return False
        own = divide_work(self.known.written_into(Stack(self.equations.objective), symbols=False), True)[1]
        return own is not None and own.degree == np.inf

    def _matrix(self, table: Table, theta: Array) -> Array:
        return self.evaluate([x for row in table for x in row], theta).reshape(len(table), -1)

    def _terms(self, theta: Array, rough: bool) -> Point:
        equations, size = self.equations, len(theta)
        slope = equations.variation if rough else equations.slope
        entries = [equations.objective or sp.S.Zero, *equations.equations, *(x for row in slope for x in row)]
        values = self.evaluate(entries, theta, rough=rough)
        return Point(theta, values[0], values[1 : 1 + size], values[1 + size :].reshape(size, size))

    def variation(self, theta: Array) -> Array:
        return self._matrix(self.equations.variation, theta)

    def expected(self, theta: Array) -> Array:
        return self._matrix(self.equations.expected, theta)

    def sizes(self, theta: Array) -> Array:
        return self.evaluate(self.equations.sizes, theta)

    def contributions(self, theta: Array) -> Array:
        influence = self.equations.influence
        each = self.evaluate(influence, theta) if influence else np.zeros(0)
        return np.broadcast_to(each, (self.history.n_subjects, len(theta)))

    def _is_negative(self, theta: Array) -> bool:
        return self.equations.violations != 0 and bool(self.evaluate([self.equations.violations], theta)[0] > 0)

    def rank_losses(self, theta: Array) -> list[tuple[list[Any], float, float]]:
        sums = (block for block in self.equations.blocks if not is_multiplicative(block))
        found = ((block, self.evaluate(self.equations.events_used(block), theta)) for block in sums)
        return [(list(map(name_of, baselines_of(block))), events, used) for block, (events, used) in found]

    def singular_times(self, theta: Array) -> Array:
        sums = (self.equations.events_used(block) for block in self.equations.blocks if not is_multiplicative(block))
        lost = Process._of(sp.Add(*(events - used for events, used in sums)))
        if not self.has_baselines or plain(lost) == 0:
            return np.zeros(0)
        times, values = self._grid.times, self._values(theta)
        params = values.symbols | values.functions | {Process(key): x for key, x in values.hazards.items()}
        return np.asarray(times[np.diff(lower(lost)(self._centred, params)(times), prepend=0) > 1e-9])

    def diagnostics(self, theta: Array, params: dict[Any, Any]) -> Diagnostics:
        return Diagnostics(self.law, self.equations.fitted, self.history, params)

    def cumulative(self, errors: Errors) -> dict[Any, Any]:
        equations, curves = self.equations, {}
        rising = {key for block in filter(is_multiplicative, equations.blocks) for key in block[0].exposures}
        for key, estimate in equations.cumulative.items():
            name = name_of(key) if isinstance(key, Hazard) else f"cumulative {name_of(key)}"
            _, own, error = equations.weighted_sum({key: sp.S.One})
            parts = estimate, own, error, equations.own_variation(key)
            curves[name_of(key)] = self._curve(errors, *parts, name, "log" if key in rising else "linear")
            if (
                not (self.symbols or errors.robust)
                and isinstance(key, Hazard)
                and len(rising) == len(equations.cumulative)
            ):
                curves[name_of(key)] = Estimator(estimate, self.law, name=name)._fit(
                    self.history, errors.params
                )  # with atoms
        return curves

    def _curve(
        self, errors: Errors, estimate: sp.Expr, own: sp.Expr, error: sp.Expr, known: sp.Expr, name: str, scale: Any
    ) -> LoweredCurve:
        """At a known θ, ``own`` is a subject's part, ``error`` its influence, ``known`` the variance."""
        equations, size = self.equations, len(self.symbols)
        bread, covariance = (sp.Matrix(size, size, lambda j, k: sp.Dummy(f"{x}_{j + 1}{k + 1}")) for x in "AC")  # noqa: B023
        numbers = np.nan_to_num([errors.bread, errors.covariance]).ravel().tolist()
        params = errors.params | dict(zip([*bread, *covariance], numbers, strict=True))
        variance = Process._of(equations.variance_of(estimate, own, known, covariance, bread), equations.derivation)
        curve = Baseline(estimate, variance, self.law, name, scale)._fit(self.history, params)
        parts = curve._path, errors.cluster, error, equations._slopes(estimate), errors.shifts
        curve = attrs.evolve(curve, find_influence=partial(Influence, *parts, centred=False), refit=None, scale=None)
        return attrs.evolve(curve, variance=curve._influence) if errors.robust else curve

    def predicted(self, errors: Errors, subject: Subject, counts: Sequence[Count], kind: str) -> LoweredCurve | None:
        """With Λ̂ = Σ ∫ D dB̂, and any part that holds no unknown function, written for this subject."""
        if not self.has_baselines:
            return None
        equations, weights = self.equations, dict[sp.Expr, sp.Expr]()
        rest = [subject.compensator(x, count) for count, x in equations.parametric.items() if count in counts]
        for row in (row for block in equations.blocks for row in block if row.count in counts):
            rest += [subject.compensator(Stieltjes(x, measure), row.count) for measure, x in row.offset.items()]
            for key, x in row.exposures.items():
                weights[key] = weights.get(key, 0) + subject.rate(x, row.count)
        estimate, own, error = equations.weighted_sum(weights)
        estimate, parts = estimate + sp.Add(*rest), (own, error, Total(covariation(own, own)))
        hazard = self._curve(errors, estimate, *parts, "cumulative hazard", scale_of(errors, "cumulative hazard"))
        fields = {str(x.alias): getattr(hazard, x.name) for x in attrs.fields(LoweredCurve)}
        hazard = _Prediction(**fields, drifts=any(row.offset for block in equations.blocks for row in block))
        if kind == "cumulative hazard":
            return hazard
        slope = sp.exp(-estimate) * (-1 if kind == "survival" else 1)
        chance = sp.exp(-estimate) if kind == "survival" else 1 - sp.exp(-estimate)
        estimator = Baseline(chance, hazard.estimator.variance * slope**2, self.law, kind, scale_of(errors, kind))
        shifted = attrs.evolve(
            hazard._influence, estimate=hazard._path._of(chance), given=slope * error, slopes=equations._slopes(chance)
        )
        variance = shifted if errors.robust else hazard._path._of(plain(estimator.variance))
        return attrs.evolve(
            hazard,
            estimator=estimator,
            path=shifted.estimate,
            variance=variance,
            find_influence=partial(attrs.evolve, shifted),
        )

    @cached_property
    def for_prediction(self) -> Problem:
        """The same law on risk sets, if it is only for its atoms' variances that it was kept here."""
        keys = (key for block in self.equations.blocks for key in baselines_of(block))
        functions = tuple(key if isinstance(key, Hazard) else key.func for key in keys)
        if self.symbols or not isinstance(reading := on_rows(self.law, (), functions, True), Compared):
            return self
        return Comparisons(self.law, (), self.history, self.known, {}, reading, "breslow")

    def baselines(self, theta: Array) -> Baselines:
        return Baselines.none(len(theta))

    def cumulative_hazard(self, errors: Errors, subject: Subject, counts: Sequence[Any]) -> Formula:
        if self.has_baselines or atom(sp.Add(*self.equations.parametric.values())) != 0:
            raise CannotDerive(
                "This prediction needs a continuous law that is parametric, or whose every term is a baseline times a "
                "function of covariates. Lower the formula that you need, with fit.values and fit.cumulative as params."
            )
        x = sp.Add(*(subject.compensator(self.equations.parametric[count], count) for count in counts))
        return Formula.of(Lowered(x, errors), x)
