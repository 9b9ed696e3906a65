"""Follow a small sample down its tree of outcomes, and sum every branch at each fork.

At an atom the branches are all the joint outcomes of the subjects. Between atoms they are the single jumps, whose
intensities times their effects must cancel the derivative along the path with no jump.
"""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from cadlag.data.history import EventHistory
from cadlag.expressions.nodes import Count
from cadlag.expressions.printing import text
from cadlag.numeric.arithmetic import FLOATS, FRACTIONS, Floats
from cadlag.numeric.binding import Values
from cadlag.verification.paths import Instant, Moment, NotRational, Stretch, Unusable, World
from cadlag.verification.plans import Plan, Subject, describe_subjects, history_of
from cadlag.verification.trial import Trial, atoms_at, both_sides, describe, show
from cadlag.verification.verdict import Counterexample

#: Where a lone jump may fall between two marks. They are odd so that no formula breaks there, or a round lag later.
_PROBES = tuple(map(Fraction, ("3/7", "6/11", "8/13", "9/17", "10/19", "12/23", "15/29")))
_RESOLUTION = 1e-11
#: In floating point, a smaller difference than this part of the values involved counts as none.
TOLERANCE = 1e-7
_MOST_STRETCHES = 400
_BRANCHES_SHOWN = 4


class Refuted(Exception):
    def __init__(self, time: Fraction, discrepancy: Any, *lines: str) -> None:
        self.time, self.discrepancy, self.lines = time, discrepancy, lines


class Walk:
    """One pass along a plan, which raises ``Refuted`` at the first fork where the claim fails."""

    def __init__(self, trial: Trial, plan: Plan, numbers: Floats) -> None:
        self._trial, self._plan, self._numbers = trial, plan, numbers
        self._values = Values.of(plan.params, exact=True)
        self._counts = list(trial.compensators)
        self.is_rational = numbers.exact
        self.seen: set[tuple[Any, bool]] = set()
        self.events: list[tuple[Fraction, int, Count]] = []
        #: The claim's first process, just after each fork on the path.
        self.path: dict[Fraction, Any] = {}

    def run(self) -> None:
        plan = self._plan
        world = self._world(0)
        self._state = world.initial(self._trial.remembering, 1)
        self._at_atom(world, plan.marks[0], [None] * world.size)
        for k, (start, end) in enumerate(itertools.pairwise(plan.marks)):
            world = self._world(k)
            self._just_after(world, start)
            probe = start + (end - start) * _PROBES[k % len(_PROBES)]
            self._between_atoms(self._advance(world, start, probe), probe, plan.lone_wishes[k])
            self._just_after(world, probe)
            self._advance(world, probe, end)
            self._at_atom(world, end, [subject.wishes[k] for subject in plan.subjects])

    def _world(self, step: int) -> World:
        def by_subject(value: Callable[[Subject], Any]) -> Any:
            return self._numbers.array([[[value(subject)] for subject in self._plan.subjects]])

        covariates = {x.column: by_subject(lambda s: s.covariates[x.column][step]) for x in self._trial.covariates}  # noqa: B023
        observed = by_subject(lambda subject: subject.entry <= step < subject.exit)
        initial = {x: by_subject(lambda s: s.state == x) for x in self._trial.states}  # noqa: B023
        return World(self._numbers, self._values, len(self._plan.subjects), observed, covariates, initial, self.seen)

    def _time(self, time: Fraction) -> Any:
        return time if self._numbers.exact else float(time)

    def _nonzero(self, values: Any, moment: Moment, scale: Any = 0) -> Any:
        if self._numbers.exact:
            return np.asarray(values != 0, dtype=bool)
        if not np.isfinite(values).all():
            raise Unusable
        large = abs(values) > TOLERANCE
        return abs(values) > TOLERANCE * (moment.magnitude().max() + scale) if large.any() else large

    def _advance(self, world: World, start: Fraction, end: Fraction) -> Stretch:
        now, goal = self._time(start), self._time(end)
        width = goal - now
        for _ in range(_MOST_STRETCHES):
            stop = goal if now + width * 9 / 8 >= goal else now + width
            stretch = Stretch(world, self._state, now, stop)
            state = stretch.outcome()
            for x, *_ in () if self._trial.is_equality else self._trial.entries.values():
                stretch.speed(x)
            if np.max(stretch.error) > _RESOLUTION:
                if stop - now < 1e-13 * stop:
                    break
                width = (stop - now) / 4
                continue
            self._state, now, width = state, stop, 2 * width
            if now == goal:
                self._compare(Moment(world, state, goal, -1), end, "Just before")
                return stretch
        raise Unusable

    def _just_after(self, world: World, time: Fraction) -> None:
        moment = Moment(world, self._state, self._time(time), 1)
        if self._trial.is_equality:
            self._compare(moment, time, "Just after")
            return
        for where, (x,) in self._trial.entries.items():
            change = moment.value(x)[0] - self._latest[x]
            for size in change[self._nonzero(change, moment)]:
                line = f"Just after t = {show(time)}{where} the process moves by {show(size)}"
                raise Refuted(time, size, f"{line}: it is not right-continuous.")

    def _weights(self, moment: Moment, of_compensator: Callable[[Any], Any]) -> Any:
        """The chances or the intensities, by subject and component."""
        world = moment.world
        parts = [
            self._numbers.divide(moment.may_jump(count), len(self._counts) + 1)
            if body is None
            else of_compensator(body)
            for count, body in self._trial.compensators.items()
        ]
        weights = np.zeros((world.size, len(parts)), dtype=self._numbers.dtype)
        for h, part in enumerate(parts):
            weights[:, h] = part[0, :, 0]
        if not self._numbers.exact:
            weights[abs(weights) < 1e-9] = 0
        if not (weights >= 0).all():
            raise Unusable
        return weights

    def _fork(self, before: Moment, branches: list[tuple[int | None, ...]], atoms: dict[Any, Any]) -> Instant:
        """All the branches at once. A branch gives each subject's jumping component, or None."""
        jumps = {
            count: self._numbers.array([[[outcome == h] for outcome in branch] for branch in branches])
            for h, count in enumerate(self._counts)
        }
        return Instant(before, jumps, atoms)

    def _at_atom(self, world: World, time: Fraction, wishes: list[Count | None]) -> None:
        before = Moment(world, self._state, self._time(time), -1)
        atoms = {hazard: self._time(size) for hazard, size in atoms_at(self._values, time).items()}
        chances = self._weights(before, Instant(before, {}, atoms).change)
        if time == 0 and self._trial.claim.law is None:
            chances[:] = 0
        options = [{None: 1 - sum(row), **dict(enumerate(row))} for row in chances]
        if any(option[None] < 0 for option in options):
            raise Unusable
        options = [{outcome: p for outcome, p in option.items() if p > 0} for option in options]
        branches = list(itertools.product(*options))
        weights = [math.prod(option[o] for option, o in zip(options, branch, strict=True)) for branch in branches]
        fork = self._fork(before, branches, atoms)
        self._check(fork, time, branches, weights, None)
        wished = [None if wish is None else self._counts.index(wish) for wish in wishes]
        taken = tuple(
            wish if wish in option else next(iter(option)) for wish, option in zip(wished, options, strict=True)
        )
        self._take(fork, time, branches, taken)

    def _between_atoms(self, stretch: Stretch, time: Fraction, wish: tuple[int, Count] | None) -> None:
        world = stretch.world
        rates = self._weights(stretch, stretch.final_rate)
        nothing: tuple[int | None, ...] = (None,) * world.size
        jumps = {
            (i, self._counts[h]): (*nothing[:i], int(h), *nothing[i + 1 :])
            for i, h in zip(*np.nonzero(rates), strict=True)
        }
        branches = [nothing, *jumps.values()]
        fork = self._fork(Moment(world, self._state, self._time(time), -1), branches, {})
        if self._trial.is_equality or stretch.width.item() > 1e-3:  # a shorter stretch gives no accurate derivative
            self._check(fork, time, branches, [0, *rates[np.nonzero(rates)]], stretch)
        self._take(fork, time, branches, jumps.get(wish, nothing))  # type: ignore[arg-type]

    def _take(self, fork: Instant, time: Fraction, branches: list[Any], taken: tuple[int | None, ...]) -> None:
        def pick(values: Any) -> Any:
            return values[[branches.index(taken)]] if len(values) > 1 else values

        self._state = {node: pick(values) for node, values in fork.outcome().items()}
        self._latest = {x: pick(fork.value(x))[0] for x, *_ in self._trial.entries.values()}
        self.path[time] = next(iter(self._latest.values()))
        self._record(time, taken)

    def _record(self, time: Fraction, branch: tuple[int | None, ...]) -> None:
        self.events += [(time, i, self._counts[h]) for i, h in enumerate(branch) if h is not None]

    def _compare(self, moment: Moment, time: Fraction, when: str, branches: list[Any] | None = None) -> None:
        for where, sides in self._trial.entries.items() if self._trial.is_equality else ():
            left, right = np.broadcast_arrays(*map(moment.value, sides))
            for index in zip(*np.nonzero(self._nonzero(left - right, moment)), strict=True):
                self._record(time, branches[index[0]] if branches else ())
                whose = f" for subject {index[1] + 1}" if left.shape[1] > 1 else ""
                line = f"{when} t = {show(time)}{whose}{where}, {both_sides(left[index], right[index])}."
                raise Refuted(time, left[index] - right[index], line)

    def _check(
        self, fork: Instant, time: Fraction, branches: list[Any], weights: list[Any], stretch: Stretch | None
    ) -> None:
        if self._trial.is_equality:
            self._compare(fork, time, "At", branches)
            return
        for where, (x,) in self._trial.entries.items():
            self._check_mean(x, where, fork, time, branches, weights, stretch)

    def _check_mean(
        self,
        x: Any,
        where: str,
        fork: Instant,
        time: Fraction,
        branches: list[Any],
        weights: list[Any],
        stretch: Stretch | None,
    ) -> None:
        changes = np.broadcast_to(fork.change(x)[:, :, 0], (len(branches), fork.world.size))
        slopes = np.broadcast_to(0 if stretch is None else stretch.final_rate(x)[0, :, 0], fork.world.size)
        terms = np.array(weights, dtype=self._numbers.dtype)[:, None] * changes
        means = slopes + terms.sum(axis=0)
        for i in np.flatnonzero(self._nonzero(means, fork, abs(terms).sum())):
            kind = "probability" if stretch is None else "intensity"
            lines = [
                f"  {self._describe(branch)}, with {kind} {show(weight)}: it jumps by {show(change)}"
                for branch, weight, change in zip(branches, weights, changes[:, i], strict=True)
                if weight != 0
            ]
            if len(lines) > _BRANCHES_SHOWN:
                lines[_BRANCHES_SHOWN - 1 :] = [f"  and {len(lines) - _BRANCHES_SHOWN + 1} more branches"]
            whose = (f" of subject {i + 1}" if fork.value(x).shape[1] > 1 else "") + where
            if stretch is None:
                raise Refuted(
                    time, means[i], f"At t = {show(time)} the mean jump{whose} is {show(means[i])}, not 0:", *lines
                )
            head = f"At t = {show(time)} the process{whose} drifts at the rate {show(means[i])}, not 0:"
            raise Refuted(time, means[i], head, f"  no event: it moves at the rate {show(slopes[i])}", *lines)

    def _describe(self, branch: tuple[int | None, ...]) -> str:
        jumps = [f"{text(self._counts[h])} of subject {i + 1}" for i, h in enumerate(branch) if h is not None]
        return "an event in " + " and ".join(jumps) if jumps else "no event"

    def history(self) -> EventHistory:
        """The sample, with the events that the walk has passed."""
        return history_of(self._trial, self._plan, self.events)

    def counterexample(self, failure: Refuted) -> Counterexample:
        lines = (*describe(self._plan.params), *describe_subjects(self._trial, self._plan, self.events), *failure.lines)
        return Counterexample(self.history(), self._plan.params, failure.time, failure.discrepancy, lines)


def follow(trial: Trial, plan: Plan) -> tuple[Walk, Refuted | None]:
    """Walk the plan in Fractions if all its values are rational, and in floats if not. Raises ``Unusable``."""
    for numbers in (FRACTIONS, FLOATS):
        walk = Walk(trial, plan, numbers)
        try:
            with np.errstate(all="ignore"):
                walk.run()
        except NotRational:
            continue
        except Refuted as failure:
            return walk, failure
        return walk, None
    raise Unusable
