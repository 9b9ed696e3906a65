"""A law's estimating equations on given data: their values, their solution, and what is wrong with it if anything."""

import warnings
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.estimating import Likelihood, Table, name_of
from cadlag.calculus.forms import baselines_of, is_multiplicative
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import ConvergenceWarning, DataError
from cadlag.expressions.nodes import ClusterTotal, Stack, Total
from cadlag.expressions.structure import parts
from cadlag.models.influence import independent_parts
from cadlag.models.maximising import Maximum, Objective, Point, climb, inverted, search, spectrum
from cadlag.numeric.arithmetic import FLOATS
from cadlag.numeric.binding import Values
from cadlag.numeric.grid import Grid
from cadlag.numeric.own.division import divide_work
from cadlag.numeric.own.refining import FULL, ROUGH
from cadlag.numeric.running import Runner

#: On data with three times this many rows, starting values are sought on this many.
_PILOT_ROWS = 2500


@attrs.frozen(eq=False)
class Solution:
    #: The estimate, with the objective and A there.
    point: Point
    #: What is wrong, in sentences that name the parameters, and the parameters that have no standard error.
    faults: tuple[str, ...]
    doubtful: Array
    #: The parameters that are held at a limit, and so count as known.
    held: Array
    #: What the reader should know, though nothing is wrong.
    remarks: tuple[str, ...] = ()

    @property
    def theta(self) -> Array:
        return self.point.theta


@attrs.frozen(eq=False, slots=False)
class Problem:
    equations: Likelihood
    history: EventHistory
    #: The values that the caller has fixed.
    known: Values

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in attrs.fields(Problem)}

    @cached_property
    def signs(self) -> Array:
        return np.array([1 if s.is_nonnegative else -1 if s.is_nonpositive else 0 for s in self.equations.symbols])

    @cached_property
    def cluster(self) -> Hashable:
        """The column whose clusters the law ties together, if any."""
        return next((node.args[1].name for node in parts(self.equations.law._table, ClusterTotal)), None)

    @cached_property
    def events(self) -> float:
        weights = self.history._weight
        return float(np.count_nonzero(self.history._code) if weights is None else weights @ (self.history._code > 0))

    @cached_property
    def _centred(self) -> EventHistory:
        """The data with covariates centred where that changes nothing, so that no exponential overflows."""
        columns = {x.column: self.history._covariate(x.column) for x in self.equations.centred}
        shifted = {name: values - values.mean() for name, values in columns.items()}
        return attrs.evolve(self.history, columns=self.history._columns | shifted) if shifted else self.history

    @cached_property
    def _grid(self) -> Grid:
        return Grid.of(self.history)

    @cached_property
    def _kept(self) -> dict[Any, Any]:
        return {}

    def values(self, theta: Array) -> Values:
        numbers = dict(zip(self.equations.symbols, theta.tolist(), strict=True))
        return attrs.evolve(self.known, symbols=self.known.symbols | numbers)

    def evaluate(self, expressions: Sequence[sp.Expr], theta: Array, *, rough: bool = False) -> Array:
        """The expressions at the end of follow-up: (entry), or (subject, entry)."""
        if (key := (*expressions, rough)) not in self._kept:
            distinct = list(dict.fromkeys(expressions))
            whole = self.known.written_into(Stack(*distinct), symbols=False)
            self._kept[key] = whole, list(map(distinct.index, expressions)), {"effort": ROUGH if rough else FULL}
        whole, places, kept = self._kept[key]
        return Runner(whole, self._centred, self.values(theta), FLOATS, self._grid, kept).at_end()[..., places]

    @cached_property
    def _is_costly(self) -> bool:
        """Whether a full likelihood needs quadrature in each cell, or a sum over all pairs of events."""
        if self.equations.blocks:
            return False
        own = divide_work(self.known.written_into(Stack(self.equations.objective), symbols=False), True)[1]
        return own is not None and own.degree == np.inf

    def matrix(self, table: Table, theta: Array) -> Array:
        return self.evaluate([x for row in table for x in row], theta).reshape(len(table), -1)

    def terms(self, theta: Array, *, rough: bool = False) -> Point:
        """The objective, U and A. ``rough`` integrates less finely, and takes [U] for A to save second derivatives."""
        if (key := (theta.tobytes(), rough)) != self._kept.get("last", (None,))[0]:
            equations, size = self.equations, len(theta)
            slope = equations.variation if rough else equations.slope
            entries = [equations.objective or sp.S.Zero, *equations.equations, *(x for row in slope for x in row)]
            values = (
                self.evaluate(entries, theta, rough=rough)
                if np.isfinite(theta).all()
                else np.full(len(entries), np.nan)
            )
            self._kept["last"] = (
                key,
                Point(theta, values[0], values[1 : 1 + size], values[1 + size :].reshape(size, size)),
            )
        point: Point = self._kept["last"][1]
        return point

    def _is_negative(self, theta: Array) -> bool:
        return self.equations.violations != 0 and bool(self.evaluate([self.equations.violations], theta)[0] > 0)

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
            if self.equations.objective is not None:
                return Point(free, point.value, gradient, slope)
            if not weights:
                weights.append(inverted(directions.T @ self.matrix(self.equations.variation, theta) @ directions))
            pull = weights[0] @ gradient
            return Point(free, -gradient @ pull / 2, slope.T @ pull, slope.T @ weights[0] @ slope)

        return objective

    def _pilot(self) -> "Problem | None":
        """The same problem on a few subjects, or on the first rows of a long history."""
        history = self.history
        most = _PILOT_ROWS // (3 if self._is_costly else 1)
        if len(history) < 3 * most or parts(self.equations.law._table, Total):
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
        once = bool(self.equations.blocks) or not np.isnan(given).any()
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
        cornered = self.equations.objective is not None and self.equations.has_corners
        if cornered and not found.is_stationary and found.decrement < min(0.25, 25 / max(self.events, 1)):
            return attrs.evolve(found, decrement=0, step=0 * found.step)
        return found

    def _flat(self, theta: Array) -> Array:
        """The parameters that can move together without changing any intensity."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            matrix, sizes = self.matrix(self.equations.expected, theta), self.evaluate(self.equations.sizes, theta)
        if not np.isfinite(matrix).all():
            return np.zeros(len(theta), dtype=bool)
        values, vectors, _ = spectrum(matrix, sizes)
        return np.asarray((vectors[:, abs(values) < 1e-11] ** 2).sum(axis=1) > 1e-6)

    def solve(self, given: Array) -> Solution:
        solution = self._solve_parameters(given)
        for block in (block for block in self.equations.blocks if not is_multiplicative(block)):
            events, used = self.evaluate(self.equations.events_used(block), solution.theta)
            names = ", ".join(map(name_of, baselines_of(block)))
            if events and not used:
                fault = f"Not identified: {names}. They are collinear at every event. Drop a term, or centre one."
                solution = attrs.evolve(solution, faults=(*solution.faults, fault))
            elif events > used * (1 + 1e-9):
                remark = f"The design of {names} lacks full rank at {events - used:g} of {events:g} events, left out."
                solution = attrs.evolve(solution, remarks=(*solution.remarks, remark))
        return solution

    def _solve_parameters(self, given: Array) -> Solution:
        if not len(given):
            none, nothing = np.zeros(0, dtype=bool), Point(given, np.nan, given, np.zeros((0, 0)))
            return Solution(nothing if self.equations.objective is None else self.terms(given), (), none, none)
        found, blocked = self.maximum(given)
        theta, signs, faults = found.point.theta, self.signs, []
        flat = vanishing = runaway = np.zeros(len(theta), dtype=bool)

        def note(chosen: Array, words: str) -> None:
            if chosen.any():
                faults.append(
                    words.format(", ".join(s.name for s, x in zip(self.equations.symbols, chosen, strict=True) if x))
                )

        if not blocked and (not found.is_regular or found.curvature < 1e-5 or self.equations.blocks):
            flat = self._flat(theta if found.is_regular else self._ordinary(found))
        if found.is_stationary:
            vanishing = found.drifting & ~flat & (signs != 0) & (found.step < 0)
            for k in np.flatnonzero(vanishing)[np.argsort(abs(found.step[vanishing] + 1))]:
                flat = flat | (self._idle_without(k, theta) & ~flat[k])
            vanishing, runaway = vanishing & ~flat, found.drifting & ~flat & ~vanishing
        if not found.is_regular and found.is_stationary and not (flat | vanishing | runaway).any():
            _, vectors, _ = spectrum(found.point.information)
            flat = vectors[:, 0] ** 2 > 1e-4
        note(flat, "Not identified: {}. Other values fit these data as well. Drop a term, or fix one with params=.")
        note(vanishing, "At the bound 0: {}. There is no standard error there. Consider the law without that term.")
        note(runaway, "Infinite estimate: {}. The fit keeps improving further out, as when a group has no events.")
        unsettled = np.full(len(theta), not found.is_stationary)
        if blocked:
            note(
                unsettled,
                "Did not converge: {}. The best fit lies where an intensity turns negative or a chance passes 1.",
            )
        else:
            note(
                unsettled,
                "Did not converge: {}. Centre any covariate that is far from 0, or pass start=.",
            )
        if self._kept.get(("inaccurate", found.point.information.tobytes())):
            faults.append("An integral did not converge at the estimate. Look for an intensity that is unbounded.")
        point = self.terms(theta) if self.equations.objective is None else found.point
        return Solution(point, tuple(faults), flat | vanishing | runaway | unsettled, vanishing)

    def _ordinary(self, found: Maximum) -> Array:
        """A point with no parameter far out, where being flat is a fault of the law and not of the estimate."""
        theta = np.where(found.drifting, self.signs * 0.9 ** np.arange(1, len(self.signs) + 1), found.point.theta)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return theta if self.terms(theta).is_usable else found.point.theta

    def _idle_without(self, place: int, theta: Array) -> Array:
        """The other parameters that drop out of the law when this one is 0."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            there = self.terms(np.where(np.arange(len(theta)) == place, 0, theta))
        return np.asarray((there.gradient == 0) & (np.diag(there.information) == 0) & (np.arange(len(theta)) != place))

    def contributions(self, theta: Array) -> Array:
        """Each subject's part of U: (subject, parameter)."""
        influence = self.equations.influence
        each = self.evaluate(influence, theta) if influence else np.zeros(0)
        return np.broadcast_to(each, (self.history.n_subjects, len(theta)))

    def independent(self, each: Array, cluster: Hashable) -> Array:
        """The subjects' rows as independent ones, whose outer products sum to a variance: one for each cluster."""
        return independent_parts(self.history, each, cluster, max(len(self.equations.symbols), 1) + 1)
