"""The Monte Carlo method: simulate the law in continuous time, and test the claim on the simulated paths.

The next jump comes when the summed compensators have grown by a unit exponential, so there is no time grid.
"""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from statistics import NormalDist
from typing import Any

import attrs
import numpy as np

from cadlag.numeric.arithmetic import FLOATS
from cadlag.numeric.binding import Values
from cadlag.replication import generator
from cadlag.verification.paths import Instant, Moment, State, Stretch, Unusable, World
from cadlag.verification.trial import Trial, atoms_at, both_sides, describe, show
from cadlag.verification.verdict import Counterexample, Verdict

_MARKS = [Fraction(k, 2) for k in range(4)]
_SCENARIOS = 2
_MOST_SCENARIOS = 8
_RESOLUTION = 1e-7
_MOST_STRETCHES = 1500
#: Smaller than this, relative to the values involved, a difference may be the simulator's own error.
_TOLERANCE = 1e-4
#: A mean is not tested if it rests on fewer events, or if one value gives more than this share of its variance.
_FEWEST_EVENTS = 30
_LARGEST_SHARE = 0.2


class Simulation:
    """Independent copies of a small sample, advanced together from one mark to the next."""

    def __init__(
        self, trial: Trial, params: dict[Any, Any], size: int, copies: int, rng: np.random.Generator, seen: set[Any]
    ) -> None:
        self._trial, self._size, self._copies, self._rng = trial, size, copies, rng
        self._values, self._seen = Values.of(params, exact=True), seen
        breaks = trial.fixed_times(self._values)
        self.marks = sorted({*_MARKS, *breaks, *([max(breaks) + _MARKS[1]] if breaks - set(_MARKS) else [])})

    def _worlds(self) -> Iterator[World]:
        """Each step's observed subjects and covariates. A third enter late, and a third may leave early."""
        rng, shape, steps = self._rng, (self._copies, self._size, 1), len(self.marks) - 1
        late, early = (rng.random(shape) < self._trial.censoring / 3 for _ in range(2))
        entry = late * rng.integers(steps, size=shape)
        exit = np.where(early, rng.integers(entry, steps) + 1, steps)
        covariates: dict[str, Any] = {}
        first = rng.integers(len(self._trial.states), size=shape) if self._trial.states else None
        states = {state: (first == k) * 1.0 for k, state in enumerate(self._trial.states)}
        for step in range(steps):
            for x in self._trial.covariates:
                if x.varying or step == 0:
                    covariates[x.column] = rng.choice(
                        np.array(self._trial.covariate_options(x), dtype=float), size=shape
                    )
            observed = ((entry <= step) & (step < exit)) * 1.0
            yield World(FLOATS, self._values, self._size, observed, dict(covariates), states, self._seen)

    def run(self) -> Iterator[tuple[Fraction, Instant]]:
        """Each mark, with the values of all copies there."""
        for k, world in enumerate(self._worlds()):
            if k == 0:
                self._state = world.initial(self._trial.remembering, self._copies)
                yield self.marks[0], self._at_atom(world, self.marks[0])
            self._advance(world, float(self.marks[k]), float(self.marks[k + 1]))
            yield self.marks[k + 1], self._at_atom(world, self.marks[k + 1])

    def _stack(self, world: World, parts: list[Any]) -> Any:
        """One array with the axes (copy, subject, component)."""
        shape = world.observed.shape
        stacked = np.concatenate([np.zeros((*shape[:2], 0)), *(np.broadcast_to(part, shape) for part in parts)], axis=2)
        if not (stacked > -_TOLERANCE).all():
            raise Unusable
        return np.maximum(stacked, 0)

    def _jumps(self, chosen: Any) -> dict[Any, Any]:
        return {count: chosen[:, :, [h]] * 1.0 for h, count in enumerate(self._trial.compensators)}

    def _at_atom(self, world: World, time: Fraction) -> Instant:
        before = Moment(world, self._state, float(time), -1)
        atoms = {hazard: float(size) for hazard, size in atoms_at(self._values, time).items()}
        quiet, bodies = Instant(before, {}, atoms), self._trial.compensators
        free = (time > 0) / (2 + len(bodies))
        chances = self._stack(
            world, [free * before.may_jump(n) if x is None else quiet.change(x) for n, x in bodies.items()]
        )
        if (chances.sum(axis=2) > 1 + _TOLERANCE).any():
            raise Unusable
        below = np.cumsum(chances, axis=2) - self._rng.random(world.observed.shape)
        instant = Instant(before, self._jumps((below > 0) & (below <= chances)), atoms)
        self._state = {
            node: np.broadcast_to(x, self._state[node].shape).copy() for node, x in instant.outcome().items()
        }
        return instant

    def _part(self, world: World, copies: Any) -> tuple[World, State]:
        covariates = {name: values[copies] for name, values in world.covariates.items()}
        states = {state: values[copies] for state, values in world.states.items()}
        part = attrs.evolve(world, observed=world.observed[copies], covariates=covariates, states=states)
        return part, {node: values[copies] for node, values in self._state.items()}

    def _advance(self, whole: World, start: float, end: float) -> None:
        now, trusted = np.full(self._copies, start), np.full(self._copies, end - start)
        wait, aim = self._rng.exponential(size=self._copies), trusted.copy()
        for _ in range(_MOST_STRETCHES):
            if not len(live := np.flatnonzero(now < end)):
                return
            world, state = self._part(whole, live)
            stop = np.minimum(now[live] + np.maximum(np.minimum(trusted, aim)[live], 1e-12 * now[live]), end)
            width = stop - now[live]
            stretch = Stretch(world, state, now[live, None, None], stop[:, None, None])
            after = stretch.outcome()
            gains, rates = zip(*self._growth(stretch), strict=True) if self._trial.compensators else ((), ())
            resolved = (stretch.error <= _RESOLUTION) | (width <= 1e-11 * stop)
            gain, rate = (
                self._stack(world, [np.where(resolved[:, None, None], x, 0) for x in xs]) for xs in (gains, rates)
            )
            gain, speed = gain.sum(axis=(1, 2)), rate.sum(axis=(1, 2))
            taken = resolved & ((gain <= wait[live] + _RESOLUTION) | (width <= 1e-11 * stop))
            for node, values in after.items():
                self._state[node][live[taken]] = np.broadcast_to(values, state[node].shape)[taken]
            now[live[taken]] = stop[taken]
            wait[live[taken]] -= gain[taken]
            trusted[live] = np.where(resolved, np.maximum(trusted[live], 3 * width), width / 4)
            aim[live] = np.where(
                taken, np.maximum(wait[live], _RESOLUTION) / speed, np.where(resolved, width * wait[live] / gain, width)
            )
            if (fires := taken & (wait[live] <= _RESOLUTION) & (speed > 0)).any():
                self._fire(whole, live[fires], stop[fires], rate[fires])
                wait[live[fires]], aim[live[fires]] = self._rng.exponential(size=fires.sum()), end - start
        raise Unusable

    def _growth(self, stretch: Stretch) -> Iterator[tuple[Any, Any]]:
        """For each component, the growth of its compensator over the stretch and its intensity at the end."""
        for count, body in self._trial.compensators.items():
            if body is None:
                yield stretch.may_jump(count) * stretch.width, stretch.may_jump(count)
            else:
                speed = stretch.speed(body)
                yield (
                    0 if speed is None else (speed @ stretch.rule.weights)[:, :, None],
                    np.maximum(stretch.final_rate(body), 0),
                )

    def _fire(self, whole: World, copies: Any, times: Any, rates: Any) -> None:
        """One jump in each of these copies, by a subject and component drawn in proportion to the intensities."""
        world, state = self._part(whole, copies)
        cumulative = np.cumsum(rates.reshape(len(copies), -1), axis=1)
        drawn = (cumulative <= self._rng.random((len(copies), 1)) * cumulative[:, -1:]).sum(axis=1, keepdims=True)
        chosen = (np.arange(cumulative.shape[1]) == drawn).reshape(rates.shape)
        instant = Instant(Moment(world, state, times[:, None, None]), self._jumps(chosen), {})
        for node, values in instant.outcome().items():
            self._state[node][copies] = values


@attrs.frozen
class _Evidence:
    """A statistic that the claim makes standard normal, or infinite where two paths differ."""

    z: float
    time: Fraction
    discrepancy: float
    line: str


def _differences(trial: Trial, simulation: Simulation) -> dict[Any, _Evidence]:
    found = {}
    for time, instant in simulation.run():
        pairs = {where: np.broadcast_arrays(*map(instant.value, sides)) for where, sides in trial.entries.items()}
        scale = np.reshape(instant.magnitude(), (-1, 1, 1))
        for where, (left, right) in pairs.items():
            left, right, excess = np.broadcast_arrays(left, right, abs(left - right) / scale)
            if not np.isfinite(excess).all():
                raise Unusable
            worst = np.unravel_index(excess.argmax(), excess.shape)
            line = f"On a simulated path at t = {show(time)}{where}, {both_sides(left[worst], right[worst])}."
            z = math.inf if excess[worst] > _TOLERANCE else 0
            found[time, where] = _Evidence(z, time, left[worst] - right[worst], line)
    return found


def _mean_increments(trial: Trial, simulation: Simulation) -> dict[Any, _Evidence]:
    """Tests that the increments have mean 0, among all copies and among those with a given past."""

    def summarise(time: Fraction, instant: Instant) -> tuple[Fraction, Any, Any, dict[str, Any]]:
        zeros = np.zeros(instant.world.observed.shape)
        events = sum((instant.value(count) for count in trial.compensators), zeros)[:, :, 0]
        pasts = {"": zeros[:, 0, 0] == 0, " after no event": events.sum(1) == 0, " after an event": events.sum(1) > 0}
        for name, values in instant.world.covariates.items():
            pasts[f" when subject 1 has {name} = {show(values.max())}"] = values[:, 0, 0] == values.max()
        entries = {where: (instant.value(x) + zeros)[:, 0, 0] for where, (x,) in trial.entries.items()}
        return time, entries, events.sum(axis=1), pasts

    marks = list(itertools.starmap(summarise, simulation.run()))
    found = {}
    for (start, first, earlier, pasts), (end, last, later, _) in [*itertools.pairwise(marks), (marks[0], marks[-1])]:
        for where, (past, among) in itertools.product(trial.entries, pasts.items()):
            if not np.isfinite(increments := last[where] - first[where]).all():
                raise Unusable
            if np.count_nonzero((later - earlier)[among]) >= _FEWEST_EVENTS:
                z, mean, error = _z_score(increments[among], abs(last[where]).mean() + 1)
                subject = f"The mean increment{where} over ({show(start)}, {show(end)}]{past}"
                line = f"{subject} is {mean:.4g}, with standard error {error:.2g}."
                if z is not None:
                    found[start, end, past, where] = _Evidence(z, end, mean, line)
    return found


def _z_score(values: Any, scale: float) -> tuple[float | None, float, float]:
    """The t statistic with Hall's correction for skewness, or None if the tails are too heavy for it."""
    mean, spread, count = float(values.mean()), float(values.std()), len(values)
    error = spread / math.sqrt(count)
    if abs(mean) <= _TOLERANCE * scale:
        return 0, mean, error
    if _has_heavy_tails(values, scale):
        return None, mean, error
    if spread <= _RESOLUTION * scale:
        return math.copysign(math.inf, mean), mean, error
    skew, w = float((((values - mean) / spread) ** 3).mean()), mean / spread
    return math.sqrt(count) * (w + skew * w**2 / 3 + skew**2 * w**3 / 27 + skew / (6 * count)), mean, error


def _has_heavy_tails(values: Any, scale: float) -> bool:
    """Whether the largest values grow as fast as those of a law with no variance, whose mean rests on unseen paths."""
    sizes = np.sort(abs(values - np.median(values)))[::-1]
    if sizes[0] <= 1e-11 * scale:
        return False
    return bool(sizes[0] > 8 * sizes[24] or sizes[2] > 3 * sizes[24] or sizes[0] ** 2 > _LARGEST_SHARE * sizes @ sizes)


def simulate_and_test(trial: Trial, samples: int, seed: int, error_rate: float) -> Verdict:
    """Refute only if the most suspect statistic of a first run is significant again in a fresh one."""
    rng = generator(seed)
    gather = _differences if trial.is_equality else _mean_increments
    threshold = NormalDist().inv_cdf(1 - error_rate / _SCENARIOS)
    done, seen = 0, set[Any]()
    for attempt in range(_MOST_SCENARIOS):
        params = trial.choose_params(lambda options: options[int(rng.integers(len(options)))], _MARKS[1:], mild=True)
        size = 1 if trial.alone else 2 + attempt % 2
        try:
            with np.errstate(all="ignore"):
                if not (first := gather(trial, Simulation(trial, params, size, samples, rng, seen))):
                    continue
                key = max(first, key=lambda key: abs(first[key].z))
                again = (
                    gather(trial, Simulation(trial, params, size, samples, rng, seen)).get(key)
                    if abs(first[key].z) > threshold
                    else None
                )
        except Unusable:
            continue
        found = first[key] if trial.is_equality else again
        if found is not None and found.z * math.copysign(1, first[key].z) > threshold:
            lines = (*describe(params), f"Each sample has {size} subject{'s' * (size > 1)}.", found.line)
            example = Counterexample(None, params, found.time, found.discrepancy, lines)
            reason = f"a true claim is refuted with a chance of about {error_rate:g} at most."
            return Verdict(trial.claim, False, "monte carlo", reason, example)
        if (done := done + 1) == _SCENARIOS:
            if (gap := trial.untested(seen)) is not None:
                return Verdict(trial.claim, None, "monte carlo", gap)
            reason = f"no departure in {done * samples} simulated samples, at the error rate {error_rate:g}."
            return Verdict(trial.claim, True, "monte carlo", f"{reason} This is evidence, not proof.")
    reason = (
        "the simulations had negative or exploding intensities, undefined values, too few events or too heavy tails."
    )
    return Verdict(trial.claim, None, "monte carlo", f"{reason} Pass other values with params=.")
