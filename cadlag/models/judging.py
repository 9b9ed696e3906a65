"""The end of a search, and what is wrong with it if anything."""

import itertools
import warnings
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.models.maximising import Maximum, Point, spectrum

if TYPE_CHECKING:
    from cadlag.models.solving import Problem


@attrs.frozen(eq=False)
class Solution:
    #: The estimate, with the objective and A there.
    point: Point
    #: What is wrong, in sentences that name the parameters, and the parameters that have no standard error.
    faults: tuple[str, ...]
    doubtful: Array
    #: The parameters that are held at a limit, and so count as known.
    held: Array
    #: The parameters and functions that are not identified, by their labels.
    flat: tuple[Any, ...] = ()
    #: What the reader should know, though nothing is wrong.
    remarks: tuple[str, ...] = ()
    #: The values that an iteration ends in, if the estimate is their mean.
    cycle: Any = None

    @property
    def theta(self) -> Array:
        return self.point.theta


def judged(problem: "Problem", given: Array) -> Solution:
    solution = _solve_parameters(problem, given)
    for labels, events, used in problem.rank_losses(solution.theta):
        names = ", ".join(map(str, labels))
        if events and not used:
            fault = f"Not identified: {names}. They are collinear at every event. Drop a term, or centre one."
            solution = attrs.evolve(solution, faults=(*solution.faults, fault), flat=(*solution.flat, *labels))
        elif events > used * (1 + 1e-9):
            remark = (
                f"The design of {names} lacks full rank at {events - used:g} of {events:g} events, left out. The "
                f"first is at time {problem.singular_times(solution.theta).min():g}."
            )
            solution = attrs.evolve(solution, remarks=(*solution.remarks, remark))
    return solution


def _solve_parameters(problem: "Problem", given: Array) -> Solution:
    if not len(given):
        none, nothing = np.zeros(0, dtype=bool), Point(given, np.nan, given, np.zeros((0, 0)))
        return Solution(problem.terms(given) if problem.has_objective else nothing, (), none, none)
    found, blocked = problem.maximum(given)
    theta, signs, faults = found.point.theta, problem.signs, []
    flat = vanishing = runaway = np.zeros(len(theta), dtype=bool)

    def note(chosen: Array, words: str) -> None:
        if chosen.any():
            faults.append(words.format(", ".join(itertools.compress(problem.names, chosen))))

    if not blocked and (not found.is_regular or found.curvature < 1e-5 or problem._may_be_absorbed(found)):
        flat = _flat(problem, theta if found.is_regular else _ordinary(problem, found))
    if found.is_stationary:
        vanishing = found.drifting & ~flat & (signs != 0) & (found.step < 0)
        for k in np.flatnonzero(vanishing)[np.argsort(abs(found.step[vanishing] + 1))]:
            flat = flat | (_idle_without(problem, k, theta) & ~flat[k])
        vanishing, runaway = vanishing & ~flat, found.drifting & ~flat & ~vanishing
        # The intercept of centred columns runs off with a coefficient, and the law's own intercept may not.
        runaway &= abs(problem.reported @ (found.units * found.step)) > 1e-3 * abs(found.units * found.step)
    if not found.is_regular and found.is_stationary and not (flat | vanishing | runaway).any():
        _, vectors, _ = spectrum(found.point.information)
        flat = vectors[:, 0] ** 2 > 1e-4
    note(flat, "Not identified: {}. Other values fit these data as well. Drop a term, or fix one with params=.")
    note(vanishing, "At the bound 0: {}. There is no standard error there. Consider the law without that term.")
    note(runaway, "Infinite estimate: {}. The fit keeps improving further out, as when a group has no events.")
    is_vast = problem._kept.get(("vast", found.point.information.tobytes()), False) and not runaway.any()
    unsettled = np.full(len(theta), is_vast or not found.is_stationary)
    if is_vast:
        note(unsettled, "Out of range: {}. A relative risk passes 1e150. Look for separation, or for a wild value.")
    elif blocked:
        note(
            unsettled,
            "Did not converge: {}. The best fit lies where an intensity turns negative or a chance passes 1.",
        )
    else:
        note(
            unsettled,
            "Did not converge: {}. Centre any covariate that is far from 0, or pass start=.",
        )
    if problem._kept.get(("inaccurate", found.point.information.tobytes())):
        faults.append("An integral did not converge at the estimate. Look for an intensity that is unbounded.")
    point = found.point if problem.has_objective else problem.terms(theta)
    doubtful = flat | vanishing | runaway | unsettled
    return Solution(point, tuple(faults), doubtful, vanishing, tuple(itertools.compress(problem.names, flat)))


def _flat(problem: "Problem", theta: Array) -> Array:
    """The parameters that can move together without changing any intensity."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        matrix, sizes = problem.expected(theta), problem.sizes(theta)
    if not np.isfinite(matrix).all():
        return np.zeros(len(theta), dtype=bool)
    values, vectors, _ = spectrum(matrix, sizes)
    return np.asarray((vectors[:, abs(values) < 1e-11] ** 2).sum(axis=1) > 1e-6)


def _ordinary(problem: "Problem", found: Maximum) -> Array:
    """A point with no parameter far out, where being flat is a fault of the law and not of the estimate."""
    theta = np.where(found.drifting, problem.signs * 0.9 ** np.arange(1, len(problem.signs) + 1), found.point.theta)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return theta if problem.terms(theta).is_usable else found.point.theta


def _idle_without(problem: "Problem", place: int, theta: Array) -> Array:
    """The other parameters that drop out of the law when this one is 0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        there = problem.terms(np.where(np.arange(len(theta)) == place, 0, theta))
    return np.asarray((there.gradient == 0) & (np.diag(there.information) == 0) & (np.arange(len(theta)) != place))
