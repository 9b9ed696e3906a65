"""A law fitted to intervals. Its hazard gives each row the chance S(left) − S(right), whatever the visits were."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus import hidden
from cadlag.calculus.hidden import BEFORE, INSIDE
from cadlag.calculus.likelihood import compensators
from cadlag.data.columns import Array
from cadlag.data.intervals import IntervalData
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Count, Stieltjes, Total, t
from cadlag.expressions.templates import shown, word
from cadlag.models.hidden.hazards import Hazards, Jet, Rate
from cadlag.models.maximising import Point
from cadlag.models.predicting.errors import Baselines, Errors
from cadlag.models.predicting.formulas import Formula, Lowered
from cadlag.models.predicting.subjects import Subject
from cadlag.models.solving import Problem
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.rows import Rows


@attrs.frozen(eq=False, slots=False)
class OnIntervals(Problem):
    """Its history has each event at the time when it was found, and serves for covariates and tables alone."""

    data: IntervalData
    rate: Rate

    has_objective = True

    @cached_property
    def _hazards(self) -> Hazards:
        return Hazards.of(self.rate, Rows(self.history, self.known), self.symbols)

    @property
    def _weights(self) -> Array:
        return self.data._weights

    def _pilot(self) -> None:
        return None

    def variation(self, theta: Array) -> Array:
        rows = self.contributions(theta)
        return np.asarray(rows.T * self._weights @ rows)

    def require_jump_times(self, what: str) -> NoReturn:
        raise CannotDerive(
            f"{what} need the times of the events, which intervals hide. Compare predict() with Turnbull's curves, or "
            "test a larger model."
        )

    def diagnostics(self, theta: Array, params: dict[Any, Any]) -> NoReturn:
        self.require_jump_times("Martingale residuals")

    def baselines(self, theta: Array) -> Baselines:
        return Baselines.none(len(theta))

    @property
    def _first_steps(self) -> tuple[Step, ...]:
        predictors = (x for x in self.rate.variables.values() if x is not None)
        return *self.law.derivation, *(Step("linear predictor", x.node, x.written_out) for x in predictors)

    def _last_steps(self, likelihood: sp.Expr) -> tuple[Step, ...]:
        score, theta = word("U"), word("θ")
        return (
            Step("estimating equation", score, shown("slope", likelihood, theta)),
            Step(
                "limit", word("θ̂") - theta, shown("normal", shown("inverse", shown("minus slope", score, theta))), "≈"
            ),
        )


def outer(first: Array, second: Array) -> Array:
    return np.asarray(first[:, None] * second)


@attrs.frozen(eq=False, slots=False)
class ParametricOnIntervals(OnIntervals):
    method = "the likelihood of the intervals"
    has_baselines = False

    @property
    def derivation(self) -> Derivation:
        rate, names = self.rate, self.rate.spelt_out
        cumulative, likelihood = sp.Function("Λ"), word("ℓ")
        primitive = (
            Stieltjes(rate.formula.xreplace(names), t) if rate.primitive is None else rate.primitive.xreplace(names)
        )
        lines = [
            Step("primitive of the hazard", cumulative(t), primitive),
            Step("hazard before the interval", BEFORE, cumulative(hidden.LEFT) - cumulative(0)),
            Step("hazard inside it", INSIDE, cumulative(hidden.RIGHT) - cumulative(hidden.LEFT)),
            Step("log-likelihood", likelihood, Total(hidden.readable(hidden.of_hazards(BEFORE, INSIDE)))),
            Step("an exact time has in its place", word("ℓ_i"), sp.log(word("λ")) - BEFORE),
        ]
        return Derivation((*self._first_steps, *lines, *self._last_steps(likelihood)))

    def _rows(self, theta: Array) -> Jet:
        """Each row's log-likelihood."""
        (left, right), hazards, kept = self.data._of_one_event(), self._hazards, self._weights > 0
        before = hazards.gained(theta, np.arange(len(left)), 0 * left, left * kept)
        rows = Jet(-before.value, -before.slopes, -before.bends)

        def add(chosen: Array, *parts: Array) -> None:
            for whole, part in zip(attrs.astuple(rows, recurse=False), parts, strict=True):
                whole[..., chosen] += part

        exact = np.flatnonzero(kept & (left == right))
        add(exact, *attrs.astuple(hazards.log_rate(theta, exact, left[exact]), recurse=False))
        found = np.flatnonzero(kept & (left < right) & np.isfinite(right))
        inside, formula = hazards.gained(theta, found, left[found], right[found]), hidden.of_hazards(sp.S.Zero, INSIDE)
        value, slope, bend = pointwise(hidden.with_slopes(formula), lambda _: inside.value, {})
        # An event that is certain in its interval adds nothing, even if the hazard there has overflowed.
        slopes, bends = (np.where(slope == 0, 0, x) for x in (inside.slopes, inside.bends))
        add(found, value, slope * slopes, slope * bends + bend * outer(slopes, slopes))
        return rows

    def _terms(self, theta: Array, rough: bool) -> Point:
        with np.errstate(all="ignore"):
            rows, weights = self._rows(theta), self._weights
            score = weights @ self._hazards.scores(rows.slopes)
            return Point(theta, float(weights @ rows.value), score, -self._hazards.summed(weights * rows.bends))

    def contributions(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._hazards.scores(self._rows(theta).slopes)

    def expected(self, theta: Array) -> Array:
        return self.variation(theta)

    def sizes(self, theta: Array) -> Array:
        return np.diag(self.variation(theta))

    def cumulative(self, errors: Errors) -> dict[Any, Any]:
        return {}

    def cumulative_hazard(self, errors: Errors, subject: Subject, counts: Sequence[Count]) -> Formula:
        x = subject.compensator(compensators(self.law)[counts[0]], counts[0])
        return Formula.of(Lowered(x, errors), x)
