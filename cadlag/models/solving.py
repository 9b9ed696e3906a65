"""A law's estimating equations on given data: their values, and the search for their solution."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.likelihood import compensators
from cadlag.calculus.rowwise.layouts import Layout
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import ConvergenceWarning, DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import ClusterTotal, Count, Total
from cadlag.expressions.structure import parts
from cadlag.models.influence import independent_parts
from cadlag.models.judging import Solution, judged
from cadlag.models.maximising import Maximum, Objective, Point, climb, inverted, search
from cadlag.numeric.binding import Values
from cadlag.processes.law import Law

if TYPE_CHECKING:
    from cadlag.models.diagnostics import Diagnostics
    from cadlag.models.predicting.errors import Baselines, Errors
    from cadlag.models.predicting.subjects import Subject

#: On data with three times this many rows, starting values are sought on this many.
_PILOT_ROWS = 2500


@attrs.frozen(eq=False, slots=False)
class Problem:
    """The search. A subclass gives the values of the equations."""

    law: Law
    symbols: tuple[sp.Symbol, ...]
    history: EventHistory
    #: The values that the caller has fixed.
    known: Values
    #: What tables and messages call the symbols and the unknown functions, where that is not their name.
    labels: Mapping[Any, Any]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}

    @property
    def method(self) -> str:
        raise NotImplementedError

    @property
    def derivation(self) -> Derivation:
        raise NotImplementedError

    @property
    def has_objective(self) -> bool:
        raise NotImplementedError

    @property
    def has_baselines(self) -> bool:
        raise NotImplementedError

    def _terms(self, theta: Array, rough: bool) -> Point:
        raise NotImplementedError

    def variation(self, theta: Array) -> Array:
        """[U], the optional variation."""
        raise NotImplementedError

    def expected(self, theta: Array) -> Array:
        """⟨U⟩, which is singular where the parameters are not identified."""
        raise NotImplementedError

    def sizes(self, theta: Array) -> Array:
        """What the diagonal of ``expected`` would be if no baseline took a share of it."""
        raise NotImplementedError

    def contributions(self, theta: Array) -> Array:
        """Each subject's part of U: (subject, parameter)."""
        raise NotImplementedError

    def cumulative(self, errors: "Errors") -> dict[Any, Any]:
        """The fitted curve of each unknown function."""
        raise NotImplementedError

    def diagnostics(self, theta: Array, params: dict[Any, Any]) -> "Diagnostics":
        raise NotImplementedError

    def require_jump_times(self, what: str) -> None:
        """Refuse what needs the martingales, if the data hide them."""

    def baselines(self, theta: Array) -> "Baselines":
        """The atoms of the unknown functions with their errors, as ``Errors`` needs them."""
        raise NotImplementedError

    def cumulative_hazard(self, errors: "Errors", subject: "Subject", counts: Sequence[Any]) -> Any:
        """The sum of these components' compensators for a subject who stays at risk, as a ``Formula``."""
        raise NotImplementedError

    def predicted(self, errors: "Errors", subject: "Subject", counts: Sequence[Count], kind: str) -> Any:
        """The whole curve of a prediction, from a problem that does not list its atoms."""
        return None

    @property
    def for_prediction(self) -> "Problem":
        return self

    def chance(self, errors: "Errors", subject: "Subject", count: Count) -> Any:
        """At each atom, the chance of this count's jump for a subject who is at risk, as a ``Formula``."""
        return self.cumulative_hazard(errors, subject, [count])

    def layout(self, count: Count) -> Layout:
        """The clock and the strata of a component's baselines."""
        return Layout()

    @property
    def strata(self) -> list[sp.Expr]:
        return list(dict.fromkeys(x for count in self.restated for x in self.layout(count).strata))

    @property
    def restated(self) -> dict[Count, sp.Expr]:
        """The compensators, each on the clock of its baselines."""
        return compensators(self.law)

    @property
    def observed(self) -> EventHistory:
        """The data as they were given, which the equations may have added to."""
        return self.history

    @property
    def at_rest(self) -> dict[str, float]:
        """The covariates that the equations have added to the data, with their values for a new subject."""
        return {}

    @property
    def rises(self) -> bool:
        """Whether a fitted compensator never falls."""
        return True

    def rank_losses(self, theta: Array) -> list[tuple[list[Any], float, float]]:
        """For each sum of baselines: their labels, its events, and those at which its design has full rank."""
        return []

    def singular_times(self, theta: Array) -> Array:
        """The event times at which such a design lacks it."""
        return np.zeros(0)

    def _is_negative(self, theta: Array) -> bool:
        return False

    @property
    def ties(self) -> str | None:
        """The rule for tied events, if the method has one."""
        return None

    @property
    def _is_costly(self) -> bool:
        return False

    @property
    def _has_corners(self) -> bool:
        return False

    @property
    def reported(self) -> Array:
        """The matrix that takes the parameters in which the search works to those of the law."""
        return np.eye(len(self.symbols))

    @property
    def names(self) -> list[str]:
        return [self.labels.get(symbol, symbol.name) for symbol in self.symbols]

    @cached_property
    def signs(self) -> Array:
        return np.array([1 if s.is_nonnegative else -1 if s.is_nonpositive else 0 for s in self.symbols], dtype=int)

    @cached_property
    def cluster(self) -> Hashable:
        """The column whose clusters the law ties together, if any."""
        return next((node.args[1].name for node in parts(self.law._table, ClusterTotal)), None)

    @cached_property
    def events(self) -> float:
        weights = self.history._weight
        return float(np.count_nonzero(self.history._code) if weights is None else weights @ (self.history._code > 0))

    @cached_property
    def _kept(self) -> dict[Any, Any]:
        return {}

    def terms(self, theta: Array, *, rough: bool = False) -> Point:
        """The objective, U and A. ``rough`` integrates less finely, and takes [U] for A to save second derivatives."""
        if not np.isfinite(theta).all():
            return Point(theta, np.nan, theta * np.nan, np.eye(len(theta)) * np.nan)
        if (key := (theta.tobytes(), rough)) != self._kept.get("last", (None,))[0]:
            self._kept["last"] = key, self._terms(theta, rough)
        point: Point = self._kept["last"][1]
        return point

    def _objective(self, base: Array, directions: Array, *, guarded: bool, rough: bool = False) -> Objective:
        """The objective in the free parameters φ of θ = base + directions · φ. For equations it is −U²/2, weighted."""
        weights: list[Array] = []

        def objective(free: Array) -> Point:
            with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
                warnings.simplefilter("always", ConvergenceWarning)
                point = self.terms(theta := base + directions @ free, rough=rough)
                inaccurate = any(warning.category is ConvergenceWarning for warning in caught)
                if not point.is_usable or (guarded and self._is_negative(theta)):
                    return Point(free, -np.inf, 0 * free, np.eye(len(free)))
                self._kept["inaccurate", point.information.tobytes()] = inaccurate and not rough
            gradient, slope = directions.T @ point.gradient, directions.T @ point.information @ directions
            if self.has_objective:
                return Point(free, point.value, gradient, slope)
            if not weights:
                weights.append(inverted(directions.T @ self.variation(theta) @ directions))
            pull = weights[0] @ gradient
            return Point(free, -gradient @ pull / 2, slope.T @ pull, slope.T @ weights[0] @ slope)

        return objective

    def _pilot(self) -> Self | None:
        """The same problem on a few subjects, or on the first rows of a long history."""
        history = self.history
        most = _PILOT_ROWS // (3 if self._is_costly else 1)
        if len(history) < 3 * most or parts(self.law._table, Total):
            return None
        group = history._subjects if self.cluster is None else history._clusters(self.cluster)[history._subjects]
        sizes = np.bincount(group)
        shuffled = np.random.default_rng(0).permutation(len(sizes))
        chosen = np.zeros(len(sizes), dtype=bool)
        chosen[shuffled[: 1 + np.searchsorted(np.cumsum(sizes[shuffled]), most)]] = True
        rows = np.flatnonzero(chosen[group])
        if len(rows) > 2 * most:
            rows = rows[(ends := history._time[rows]) <= np.partition(ends, most)[most]]
        return attrs.evolve(self, history=history._take(rows))

    def _search(self, base: Array, directions: Array, signs: Array, given: Array, *, guarded: bool) -> Maximum | None:
        history = self.history
        lengths = history._time - (0 if history._entry is None else np.maximum(history._entry, 0))
        exposure = float(lengths.sum() if history._weight is None else history._weight @ lengths)
        scales = (max(self.events, 1) / (exposure or 1), float(history._time.max()) or 1)
        if self.has_baselines and not np.isnan(given).any():
            scales = (1, 1)  # the baselines take up the unit of time, and no start has to be guessed from it
        once = self.has_baselines or not np.isnan(given).any()
        objective = self._objective(base, directions, guarded=guarded, rough=self._is_costly)
        return search(objective, signs, self.events, given, scales, once=once, rough=self._is_costly)

    def maximum(self, given: Array, restriction: tuple[Array, Array, Array] | None = None) -> tuple[Maximum, bool]:
        """The maximum over θ, or over φ given (base, directions, φ's places in θ), and whether an edge blocked it."""
        size = len(given)
        base, directions, free = restriction or (np.zeros(size), np.eye(size), np.arange(size))
        signs, given = self.signs[free], given[free]
        for guarded in (False, True):
            objective, found = self._objective(base, directions, guarded=guarded), None
            pilot = self._pilot() if np.isnan(given).any() and not guarded else None
            for problem in filter(None, [pilot, self]):
                near = problem._search(base, directions, signs, given, guarded=guarded)
                if problem is self and not self._is_costly:
                    found = near
                elif near is not None and (problem is self or near.is_regular):
                    start = near.point.theta
                    if problem is pilot and self._is_costly:
                        rough = self._objective(base, directions, guarded=False, rough=True)
                        start = climb(rough, signs, self.events, rough(start), rough=True).point.theta
                    if (first := objective(start)).is_usable:
                        found = climb(objective, signs, self.events, first)
                if found is not None and (found := self._at_a_corner(found)).is_regular:
                    break
            if found is None:
                raise DataError(
                    "The law gives these data no chance at any value that was tried: at some event its intensity is "
                    "0, infinite or undefined. Look for an event at time 0, off the law's atoms or otherwise ruled "
                    "out, and if there is none pass values at which the intensity is positive with start=."
                )
            if guarded or not self._is_negative(base + directions @ found.point.theta):
                break
        assert found is not None
        return found, guarded and not found.is_stationary

    def _at_a_corner(self, found: Maximum) -> Maximum:
        """A maximum may lie on a corner, where U is not 0. It is then of the size of one event's share."""
        cornered = self.has_objective and self._has_corners
        if cornered and not found.is_stationary and found.decrement < min(0.25, 25 / max(self.events, 1)):
            return attrs.evolve(found, decrement=0, step=0 * found.step)
        return found

    def solve(self, given: Array) -> Solution:
        return judged(self, given)

    def _may_be_absorbed(self, found: Maximum) -> bool:
        """Whether the information of a parameter may be rounding alone, since a baseline takes all of it."""
        return self.has_baselines

    def independent(self, each: Array, cluster: Hashable) -> Array:
        """The subjects' rows as independent ones, whose outer products sum to a variance: one for each cluster."""
        return independent_parts(self.history, each, cluster, max(len(self.symbols), 1) + 1)
