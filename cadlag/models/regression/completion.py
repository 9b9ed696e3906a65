"""Buckley and James's completed residuals, as processes on the scale of the residuals, and their values on data."""

from functools import cache, cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.delta import influence
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain, read
from cadlag.expressions.templates import shown, word
from cadlag.models.predicting.formulas import Running
from cadlag.models.rowwise.increments import Increments
from cadlag.numeric.lowering import Path, lower
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate
from cadlag.processes.products import ProductIntegral

ERROR = sp.Dummy("u", dummy_index=938, real=True)
_SCORE, _LIFE = sp.Function("a"), sp.Function("e")
_MEAN, _EVENT, _OWN, _TAIL = sp.symbols("μ D a(r) m(r)", real=True)
_COMPLETED = _EVENT * _OWN + (1 - _EVENT) * _TAIL


@attrs.frozen
class Formulas:
    hazard: Process
    #: At its end it is μ, the mean of a(ε).
    mean: Process
    #: m(t) = E[a(ε) | ε > t].
    tail: Process
    #: With e = m − a, the completed residuals have Σ Z r* = μ ΣZ + this.
    remainder: Process


@cache
def formulas() -> Formulas:
    N = CountingProcess("N")
    Y, Z = AtRisk(N), Covariate("Z")
    hazard = integral(1 / total(Y), total(N)).named("Â")
    survival = ProductIntegral(-hazard).named("Ŝ")
    mean = -integral(_SCORE(t), survival)
    remainder = integral(_LIFE(t) * total(Y * Z), hazard) - total(integral(_LIFE(t) * Z, N))
    return Formulas(hazard, mean, (_MEAN - mean) / survival, remainder)


def derivation(score: sp.Expr) -> Derivation:
    """The life e is held fixed in the influence, since it is integrated against a martingale."""
    own, (r, completed, Z, U, T, predictor) = formulas(), map(word, ("r", "r*", "Z", "U", "T", "βᵀZ"))
    tail, rest, level = sp.Function("m")(t), word("R"), shown("sum of", Z)
    steps = (
        Step("residual, which is the time below", r, shown("less", sp.log(T), predictor)),
        Step("score", _SCORE(t), score.xreplace({ERROR: t})),
        Step("its mean by Kaplan–Meier, at the last residual", _MEAN, plain(own.mean)),
        Step("its mean beyond t", tail, plain(own.tail)),
        Step("completed residual", completed, _COMPLETED),
        Step("estimating equation", U, shown("sum of", Z * completed)),
        Step("mean residual life", _LIFE(t), tail - _SCORE(t)),
        Step("remainder", rest, plain(own.remainder)),
        Step("by parts", U, _MEAN * level + rest),
        Step("influence on the mean", shown("δ", _MEAN), plain(influence(own.mean))),
        Step("influence on the remainder", shown("δ", rest), plain(influence(own.remainder))),
        Step("product rule, at μ = 0", shown("δ", U), level * shown("δ", _MEAN) + shown("δ", rest)),
        Step("slope, by differences", word("I"), shown("minus slope", U, word("θ"))),
    )
    return Derivation(steps, read(own.tail).notation)


@attrs.frozen(eq=False, slots=False)
class Residuals:
    """The residuals at one β as survival data, with the largest taken for an event."""

    values: Array
    is_event: Array
    weights: Array | None
    #: a(ε).
    formula: sp.Expr

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def scored(self, values: Array) -> Array:
        return np.asarray(pointwise((self.formula,), lambda _: values, {})[0])

    @property
    def steepest(self) -> float:
        """The largest slope of a over the residuals. A step of least squares over that does not overshoot."""
        points = np.linspace(self.values.min() - 1, self.values.max() + 1, 1001)
        return float((np.diff(self.scored(points)) / np.diff(points)).max())

    @cached_property
    def _origin(self) -> float:
        """Times start above 0, so the residuals are counted from here."""
        return float(self.values.min() - 1)

    @cached_property
    def _history(self) -> EventHistory:
        seen = self.values if self.weights is None else self.values[self.weights > 0]
        code = (self.is_event | (self.values >= seen.max())).astype(np.int8)
        return EventHistory((1,), self.values - self._origin, code, None, self.weights, None, {}, "event")

    def _score(self, times: Array) -> Array:
        return self.scored(times + self._origin)

    def _at_the_end(self, process: Process, history: EventHistory | None = None) -> Any:
        params = {_SCORE: self._score, _LIFE: self._life}
        return lower(process)(history or self._history, params)(self._history._time.max())

    @cached_property
    def _tail(self) -> Path:
        return lower(formulas().tail)(self._history, {_SCORE: self._score, _MEAN: self._at_the_end(formulas().mean)})

    def _life(self, times: Array) -> Array:
        return np.asarray(self._tail(np.maximum(times, 0)) - self._score(times))

    @property
    def completed(self) -> Array:
        own = {_EVENT: self._history._code, _OWN: self.scored(self.values), _TAIL: self._tail(self._history._time)}
        return np.asarray(pointwise((_COMPLETED,), own.__getitem__, {})[0])

    def influence(self, design: Array) -> Array:
        """Each subject's part of Σ Z r*, for each column Z."""
        levels = design.sum(axis=0) if self.weights is None else self.weights @ design
        on_mean, on_rest = (influence(x) for x in (formulas().mean, formulas().remainder))
        columns = [self._at_the_end(on_rest, self._history._with({"Z": z})) for z in design.T]
        return np.asarray(np.outer(self._at_the_end(on_mean), levels) + np.column_stack(columns))

    @cached_property
    def atoms(self) -> Increments:
        return Increments(formulas().hazard, self._history)

    def hazard(self, mean: float) -> Running:
        """The cumulative hazard of a subject with this mean log time. A largest residual that is censored adds none."""
        size = int(self.atoms.passed[self.is_event].max())
        times = np.exp(self.atoms.times[:size] + self._origin + mean)
        return Running(times, np.arange(size), self.atoms.sizes[:size], np.ones(size))
