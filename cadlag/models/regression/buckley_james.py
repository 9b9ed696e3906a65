"""Least squares for censored log times. Its equation jumps, so it is solved by iteration."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.likelihood import compensators
from cadlag.data.columns import Array, refuse
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import Count, t
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import word
from cadlag.models.diagnostics import Diagnostics
from cadlag.models.judging import Solution
from cadlag.models.maximising import Point, spectrum
from cadlag.models.predicting.curves import Followed, Predicted
from cadlag.models.predicting.errors import Baselines, Errors, Gradients, Quantity
from cadlag.models.predicting.formulas import Formula, Running
from cadlag.models.predicting.subjects import Subject
from cadlag.models.regression.base import Regression, as_formula, one_event
from cadlag.models.regression.completion import ERROR, Residuals, derivation
from cadlag.models.regression.drafts import Draft
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.solving import Problem
from cadlag.numeric.binding import Values
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.processes.law import Law
from cadlag.processes.primitives import Covariate

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS = 300
#: In standard errors: two estimates this close are one, and a cycle this wide is warned of.
_SAME, _WIDE = 1e-8, 0.01


@attrs.frozen(eq=False, slots=False)
class _LeastSquares(Problem):
    """It works with centred covariates."""

    covariates: list[str]
    is_event: Array
    formula: sp.Expr

    has_objective = False
    has_baselines = True

    @property
    def method(self) -> str:
        return f"Buckley and James's {'least squares' if self.formula == ERROR else 'equation'}"

    @property
    def derivation(self) -> Derivation:
        return _derivation(self.law, self.formula)

    @cached_property
    def _weights(self) -> Array:
        return np.ones(len(self.history)) if self.history._weight is None else self.history._weight

    @cached_property
    def _centres(self) -> Array:
        return np.array([0, *(np.average(self.history._covariate(x), weights=self._weights) for x in self.covariates)])

    @cached_property
    def _design(self) -> Array:
        return np.asarray(
            np.column_stack([np.ones(len(self.history)), *map(self.history._covariate, self.covariates)])
            - self._centres
        )

    @property
    def reported(self) -> Array:
        return np.asarray(np.eye(len(self.symbols)) - np.outer(np.eye(len(self.symbols))[0], self._centres))

    def at(self, theta: Array) -> Residuals:
        values = np.log(self.history._time) - self._design @ theta
        return Residuals(values, self.is_event, self.history._weight, self.formula)

    def _equations(self, theta: Array) -> Array:
        return np.asarray((self._weights * self.at(theta).completed) @ self._design)

    @cached_property
    def _squares(self) -> Array:
        return np.asarray(self._design.T * self._weights @ self._design)

    def _least_squares(self, right: Array) -> Array:
        scale = np.sqrt(np.diag(self._squares))
        return np.asarray(np.linalg.solve(self._squares / scale / scale[:, None], right / scale) / scale)

    def steps(self, theta: Array) -> Array:
        """For each coefficient, about two standard errors: a step that is long enough to smooth over the jumps of U."""
        found = self.at(theta)
        spread = np.sqrt(np.average(found.completed**2, weights=self._weights)) / found.steepest or 1
        return np.asarray(
            2 * spread / np.sqrt(np.diag(self._squares) * np.average(self.is_event, weights=self._weights))
        )

    def _terms(self, theta: Array, rough: bool) -> Point:
        moves = np.diag(steps := self.steps(theta))
        slope = np.column_stack([self._equations(theta - x) - self._equations(theta + x) for x in moves]) / (2 * steps)
        return Point(theta, 0, self._equations(theta), slope)

    def contributions(self, theta: Array) -> Array:
        return self.at(theta).influence(self._design)

    def variation(self, theta: Array) -> Array:
        rows = self.independent(self.contributions(theta), None)
        return np.asarray(rows.T @ rows)

    def maximum(self, given: Array, restriction: Any = None) -> Any:
        raise CannotDerive('Buckley and James\'s equations jump, so they have no score test. Use "wald".')

    def iterated(self, start: Array) -> tuple[Array, bool]:
        """The values that the iteration ends in, and whether it has come back to one."""
        seen, unit, slope = [start], self.steps(start) / 2, self.at(start).steepest
        for _ in range(_MOST_STEPS):
            theta = seen[-1] + self._least_squares(self._equations(seen[-1])) / slope
            gaps = (abs(np.array(seen) - theta) / unit).max(axis=1)
            if gaps.min() < _SAME:
                cycle = np.array(seen[np.flatnonzero(gaps < _SAME)[-1] :])
                return (cycle if (np.ptp(cycle, axis=0) > 100 * _SAME * unit).any() else theta[None]), True
            seen.append(theta)
        return np.array(seen[-_MOST_STEPS // 6 :]), False

    def solve(self, given: Array) -> Solution:
        plain = self._least_squares((self._weights * np.log(self.history._time)) @ self._design)
        cycle, repeats = self.iterated(
            plain if not np.nan_to_num(given).any() else np.where(np.isnan(given), plain, given)
        )
        theta, none, words = cycle.mean(axis=0), np.zeros(len(given), dtype=bool), []
        widths = np.ptp(cycle, axis=0) / self.steps(theta) * 2
        if len(cycle) > 1:
            what = (
                f"cycles among {len(cycle)} values"
                if repeats
                else f"wanders, and these are its last {len(cycle)} values"
            )
            words.append(
                f"The iteration {what}, whose mean is the estimate. They differ most in {self.names[widths.argmax()]}, "
                f"by about {widths.max():.2g} standard errors."
            )
        is_wide = bool(widths.max() > _WIDE)
        faults, unbounded = words * is_wide, self._unbounded
        if unbounded.any():
            names = ", ".join(itertools.compress(self.names, unbounded))
            faults = [f"Infinite estimate: {names}. The events do not determine it, as when a group has none."]
        remarks = tuple(words * (not is_wide))
        return Solution(self.terms(theta), tuple(faults), unbounded, none, remarks=remarks, cycle=cycle)

    @property
    def _unbounded(self) -> Array:
        """The coefficients that can move without changing the residual of any event."""
        design = self._design[self.is_event & (self._weights > 0)]
        values, vectors, scale = spectrum(design.T @ design, np.diag(self._squares) / self._weights.mean())
        moves = self.reported @ (vectors[:, values < 1e-11] / scale[:, None]) * scale[:, None]
        return np.asarray((abs(moves) > 1e-4).any(axis=1))

    def baselines(self, theta: Array) -> Baselines:
        atoms = self.at(theta).atoms
        return Baselines(atoms.sizes, np.zeros((len(atoms.sizes), len(theta))), np.positive, atoms.influence)

    def _hazard(self, theta: Array, covariates: Array, s: float = 0) -> "_Shifted":
        def at(x: Array) -> Running:
            return attrs.evolve(self.at(x).hazard(float((covariates - self._centres) @ x)), window=(s or -1, np.inf))

        steps = self.steps(theta)
        return _Shifted(at(theta), [(at(theta + x), at(theta - x), 2 * x.sum()) for x in np.diag(steps)])

    def cumulative(self, errors: Errors) -> dict[Any, Any]:
        rows = Followed(attrs.evolve(self.history, causes=(1,), code=self.is_event.astype(np.int8)))
        hazard = self._hazard(errors.theta, np.eye(len(self.symbols))[0])
        return {"baseline": Predicted.of(hazard, word("Â"), errors, rows, "cumulative baseline", "log")}

    def cumulative_hazard(self, errors: Errors, subject: Subject, counts: Sequence[Count]) -> Formula:
        if len(subject.since) > 1:
            raise ValueError("This model takes fixed covariates. Leave since= out.")
        covariates = np.array([1, *(subject.node(plain(Covariate(x)), counts[0])[0] for x in self.covariates)])
        return Formula.of(self._hazard(errors.theta, covariates, subject.s), compensators(self.law)[counts[0]])

    def diagnostics(self, theta: Array, params: dict[Any, Any]) -> Diagnostics:
        found, table = self.at(theta), compensators(self.law)
        gains = dict.fromkeys(table, found.hazard(0)(np.exp(found.values)))
        return Diagnostics(self.law, table, self.history, params, gains, None)


@attrs.frozen(eq=False)
class _Shifted(Quantity):
    """A cumulative hazard since the start of its window. Its steps move with β, so its slopes are differences."""

    own: Running
    moved: list[tuple[Running, Running, float]]
    is_step = True

    @property
    def jumps(self) -> Array:  # type: ignore[override]
        return self.own.jumps

    def __call__(self, times: Array) -> Array:
        return _gain(self.own, times)

    def pull(self, times: Array, weights: Array, into: Gradients) -> None:
        self.own.pull(np.append(times, -1), np.vstack([weights, -weights.sum(axis=0)]), into)
        slopes = np.array([(_gain(up, times) - _gain(down, times)) / step for up, down, step in self.moved])
        into.theta += slopes * (self(times) > 0) @ weights  # before its first step it has no error, as Kaplan–Meier


def _gain(hazard: Running, times: Array) -> Array:
    return np.asarray(hazard(times) - hazard(np.array([-1.0])))


def _derivation(law: Law, score: sp.Expr) -> Derivation:
    own = derivation(score)
    return attrs.evolve(own, steps=(*law.derivation.steps, *own.steps))


@attrs.frozen(eq=False, repr=False, slots=False)
class BuckleyJamesFit(RegressionFit):
    """The fit of ``BuckleyJames``."""

    @property
    def cycle(self) -> "pd.DataFrame":
        """The values that the iteration ends in, whose mean is the estimate. It has one row if that is a root."""
        import pandas as pd

        return pd.DataFrame(self._solution.cycle @ self._problem.reported.T, columns=self._problem.names).rename_axis(
            "step"
        )


@attrs.frozen(kw_only=True, repr=False)
class BuckleyJames(Regression):
    """log T = βᵀZ + ε, for an ε with mean 0 and any law, by least squares with each censored time completed.

    The completion is the mean of the residuals' Kaplan–Meier estimate beyond the time, with the largest residual taken
    for an event. The equations jump, so the iteration may end in a cycle: the estimate is then its mean, and the fit, a
    ``BuckleyJamesFit``, says so. The variance is a sandwich. Each subject has one row, from time 0.

    Parameters
    ----------
    score
        A continuous, rising function a, as ``sympy.Lambda(u, ...)``. The equation is then Σ Z E[a(ε) | data] = 0, and
        the intercept is where a(ε) has the mean 0. The default is a(u) = u.
    """

    formula: str = attrs.field(kw_only=False, converter=as_formula)
    cluster: str | None = None
    event: Any = None
    score: Any = None

    _fit_class = BuckleyJamesFit
    _ratio = "time ratio"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        values = np.broadcast_to(pointwise((self._formula,), lambda _: np.linspace(-30, 30, 601), {})[0], 601)
        if not (np.isfinite(values).all() and (np.diff(values) >= 0).all() and values[0] < 0 < values[-1]):
            raise ValueError(f"The score must rise from below 0 to above it, as tanh(u) does. Got {self.score!r}.")

    @property
    def _formula(self) -> sp.Expr:
        if self.score is None:
            return ERROR
        if not isinstance(self.score, sp.Lambda) or len(self.score.variables) != 1 or self.score.free_symbols:
            raise TypeError(f"The score is sympy.Lambda(u, ...), with no other symbol. Got {self.score!r}.")
        return plain(self.score(ERROR))

    @property
    def _variance(self) -> tuple[bool, Any]:
        return True, self.cluster

    def _steps(self) -> Derivation:
        return _derivation(self.law, self._formula)

    def _prepared(self, history: EventHistory) -> EventHistory:
        cure = "Use AcceleratedFailureTime, which allows for that."
        refuse(history._previous_row >= 0, "A subject has several rows", cure)
        refuse(np.asarray(history._entry is not None and history._entry > 0), "A subject enters late", cure)
        refuse(history._time == 0, "A time is 0, which has no logarithm,", "Give it a small value.")
        return history if history._subject is None else history._take(history._order)

    def _write(self, draft: Draft) -> Law:
        (N, Y), alpha, terms = (
            one_event(draft, self.event),
            draft.function("baseline", "alpha"),
            draft.terms(self.formula, absorbed=False),
        )
        if not terms.has_intercept:
            raise ValueError(
                "The errors have mean 0, so this model needs its intercept. Take the 0 out of the formula."
            )
        pace = sp.exp(-draft.intercept(0) - draft.predictor(terms))
        return Law({N: Y * pace * alpha(t * pace)})

    def _pose(self, law: Law, history: EventHistory, draft: Draft) -> Problem:
        symbols, names = (
            tuple(x for x in draft.labels if isinstance(x, sp.Symbol)),
            draft.terms(self.formula, absorbed=False).names,
        )
        is_event = history._code == history._cause_code(self.event, "N")
        return _LeastSquares(law, symbols, history, Values.of({}), draft.labels, names, is_event, self._formula)
