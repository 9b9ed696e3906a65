"""The loop that simulates any law, a group at a time. A group is a subject, or the subjects whom totals tie together.

Its state ``x`` has a row for each member. What depends on the law is generated, and joined to this source; the whole
then runs as plain Python or under numba, with the same results.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

Array = Any

# The first slots of a state. Time is ANCHOR + SINCE, so that a short time after an event keeps its digits.
# LATEST is the time of a member's last event, and infinite once no other can come.
SINCE, ANCHOR, REMEMBERED, OBSERVED, ROW, LATEST, FLAGS = 0, 1, 2, 3, 4, 5, 6
# What is kept between calls.
GROUP, SIZE, LIVE, CHANGE, MARK, STALLS, CULPRIT = 0, 1, 2, 3, 4, 5, 6
# How a call ends.
PAUSED, FINISHED, NEGATIVE, UNDEFINED, STALLED, IMPOSSIBLE = 0, 1, 2, 3, 4, 5

TOLERANCE = 1e-8
INFINITY = float("inf")

# The generated part. Each function takes (x, members, constants, past) first.
COMPONENTS: int
ALONE: bool  # whether each group is one subject,
LEAPS: bool  # whether the compensator can be inverted in closed form,
BOUNDED: bool  # whether there is a bound to thin from,
STEADY: bool  # whether it holds however far ahead one looks,
SIGNED: bool  # whether an intensity may be negative,
INVERTS: bool  # whether thinning may fail,
FLOWS: bool  # whether a slot solves a differential equation,
REMEMBERS: bool  # whether a kernel needs all earlier events,
ATOMS: bool  # and whether anything jumps at a fixed time
begin: Callable[..., None]
drift: Callable[..., None]
flows: Callable[..., None]
jump: Callable[..., None]
leap: Callable[..., float]
rates: Callable[..., float]
chances: Callable[..., float]
upper: Callable[..., float]
lower: Callable[..., float]


class Run(NamedTuple):
    x: Array
    y: Array
    constants: Array
    #: (time, member, component) of the group's events, if a kernel needs them all.
    past: Array
    #: (member, component): the intensities, or the chances at an atom.
    out: Array
    counters: Array
    #: How far to look ahead.
    window: Array
    #: For each group, its first member and its first change of row.
    groups: Array
    first_rows: Array
    #: When a member starts a row, or with the row -1 stops being observed.
    change_times: Array
    changes: Array
    columns: Array
    #: The times at which a formula breaks or a hazard has an atom, and the sizes of the atoms.
    marks: Array
    atoms: Array
    #: Whether each component's jump is a subject's last.
    final: Array
    #: The slots that solve differential equations, and those that may be rescaled together.
    flowing: Array
    scaled: Array
    #: The rule for one stretch: its points, their partial integrals, its tail, and its integral as a polynomial.
    points: Array
    partial: Array
    tail: Array
    primitive: Array
    speeds: Array
    totals: Array
    series: Array
    span: float


class Records(NamedTuple):
    """Each event, and each end of a row with the code 0. A lone subject fills its rows in order, so it tallies."""

    times: Array
    codes: Array
    rows: Array
    tallies: Array


def _load(run: Run, member: int, row: int) -> None:
    first = FLAGS + run.out.shape[1] + run.atoms.shape[1]
    run.x[member, ROW] = row
    for k in range(run.columns.shape[1]):
        run.x[member, first + k] = run.columns[row, k]


def _begin_group(run: Run) -> None:
    counters, group = run.counters, run.counters[GROUP] + 1
    size = run.groups[group + 1, 0] - run.groups[group, 0]
    counters[GROUP], counters[SIZE], counters[LIVE] = group, size, size
    counters[CHANGE], counters[MARK], counters[STALLS] = run.groups[group, 1], 0, 0
    run.window[0] = run.span / 4
    for member in range(size):
        for slot in range(run.x.shape[1]):
            run.x[member, slot] = 0.0
        run.x[member, LATEST] = -1.0
        _load(run, member, run.first_rows[run.groups[group, 0] + member])
    begin(run.x, size, run.constants, run.past)


def _note(x: Array, member: int, code: int, time: float, records: Records, made: int) -> None:
    records.times[made], records.codes[made] = time, code
    if ALONE:
        records.tallies[int(x[member, ROW])] += 1
    else:
        records.rows[made] = x[member, ROW]


def _record(x: Array, past: Array, final: Array, member: int, component: int, records: Records, made: int) -> None:
    # The data cannot tell times apart that differ by less than a relative 1e-12.
    time = max(x[0, ANCHOR], x[member, LATEST] * (1 + 4e-12))
    x[member, FLAGS + component], x[member, LATEST] = 1.0, INFINITY if final[component] else time
    _note(x, member, component + 1, time, records, made)
    if REMEMBERS:
        place = int(x[0, REMEMBERED])
        past[place, 0], past[place, 1], past[place, 2] = x[0, ANCHOR], member, component
        x[0, REMEMBERED] += 1.0


def _at_mark(run: Run, rng: Any, records: Records, made: int) -> int:
    """Each member's draw at an atom. Returns the number of events so far, or -1 if the chances are not chances."""
    x, out, size, first = run.x, run.out, run.counters[SIZE], FLAGS + run.out.shape[1]
    for k in range(run.atoms.shape[1]):
        x[0, first + k] = run.atoms[run.counters[MARK], k]
    chances(x, size, run.constants, run.past, out)
    for member in range(size):
        whole, pick = 0.0, rng.random()
        for component in range(out.shape[1]):
            before, whole = whole, whole + out[member, component]
            if not before - 1e-12 <= whole <= 1 + 1e-9:
                run.counters[CULPRIT] = component
                return -1
            if before <= pick < whole:
                _record(x, run.past, run.final, member, component, records, made)
                run.counters[LIVE] -= run.final[component]
                made += 1
    jump(x, size, run.constants, run.past, run.y)
    return made


def _thinning_window(run: Run, size: int, remaining: float) -> tuple[float, float]:
    """How far to look ahead, and a bound on the summed intensities there. It is infinite if thinning will not do."""
    x, width = run.x, min(run.window[0], remaining)
    bound, failures = upper(x, size, run.constants, run.past, width), 0
    while not bound * width <= 3 and failures < (4 if INVERTS else 400):
        failures += not bound < INFINITY
        width = max(2 / bound, width / 8) if bound < INFINITY else width / 8
        bound = upper(x, size, run.constants, run.past, width)
    if INVERTS and failures and width < 1e-13 * (x[0, ANCHOR] + x[0, SINCE]):  # a pole is within rounding of now
        return remaining, INFINITY
    while SIGNED and not lower(x, size, run.constants, run.past, width) >= 0:
        if width < run.span / 512:
            return width, INFINITY
        width /= 2
    run.window[0] = max(2 * width, min(1 / bound, run.span)) if 0 < bound < INFINITY else 4 * width
    return width, bound


def _move(run: Run, size: int, target: Array, elapsed: float, width: float, weights: Array) -> None:
    """The state after a time in which nothing jumps, given the weights of the speeds at the stretch's points."""
    drift(run.x, size, run.constants, run.past, elapsed, target)
    if FLOWS:
        for member in range(size):
            for slot in run.flowing:
                gain = 0.0
                for j in range(len(weights)):
                    gain += weights[j] * run.speeds[j, member, slot]
                target[member, slot] = run.x[member, slot] + width * gain


def _tail(run: Run, values: Array) -> float:
    first = second = 0.0
    for j in range(len(values)):
        first, second = first + run.tail[0, j] * values[j], second + run.tail[1, j] * values[j]
    return abs(first) + abs(second)


def _solve_stretch(run: Run, size: int, width: float) -> float:
    """Picard's iteration for the flowing slots. Returns their error."""
    x, y, speeds, error = run.x, run.y, run.speeds, 0.0
    for member in range(size):
        for slot in run.flowing:
            for j in range(len(run.points)):
                speeds[j, member, slot] = 0.0
    for _ in range(30):
        error = 0.0
        for j in range(len(run.points)):
            _move(run, size, y, width * run.points[j], width, run.partial[j])
            flows(y, size, run.constants, run.past, speeds[-1])
            for member in range(size):
                for slot in run.flowing:
                    change = abs(speeds[-1, member, slot] - speeds[j, member, slot])
                    error += width * change / (1 + abs(x[member, slot]))
                    speeds[j, member, slot] = speeds[-1, member, slot]
        if not error > TOLERANCE / 100:
            break
    for member in range(size):
        for slot in run.flowing:
            own = width * _tail(run, speeds[:-1, member, slot]) / (1 + abs(x[member, slot]))
            error = own if own > error else error
    return error


def _fault(run: Run, size: int) -> int:
    for member in range(size):
        for component in range(run.out.shape[1]):
            rate = run.out[member, component]
            if not -1e-9 / run.span <= rate < INFINITY:
                run.counters[CULPRIT] = component
                return NEGATIVE if rate < 0 else STALLED if rate > 0 else UNDEFINED
    return PAUSED


def _passes_over(run: Run, size: int, sliver: float) -> bool:
    """Whether the intensity beside an infinite value is so small that a sliver of time around it can be left out."""
    for j in range(len(run.points)):
        run.totals[j] = 0.0
        for member in range(size):
            for slot in run.flowing:
                run.speeds[j, member, slot] = 0.0
    for power in range(len(run.series)):
        run.series[power] = 0.0
    for side in range(-1, 2):
        _move(run, size, run.y, side * sliver, sliver, run.totals)
        if abs(rates(run.y, size, run.constants, run.past, run.out)) * sliver < 1e-3:
            return True
    return False


def _inversion_window(run: Run, size: int, width: float, remaining: float) -> tuple[float, int]:
    """A stretch on which the points resolve the summed intensity, whose integral is left in ``series``."""
    failures = 0
    for member in range(size):
        for slot in range(run.x.shape[1]):
            run.y[member, slot] = run.x[member, slot]
    while True:
        error, fault = 0.0, PAUSED
        if FLOWS:
            error = _solve_stretch(run, size, width)
        for j in range(len(run.points)):
            _move(run, size, run.y, width * run.points[j], width, run.partial[j])
            run.totals[j] = rates(run.y, size, run.constants, run.past, run.out)
            fault = _fault(run, size)
            if fault != PAUSED:
                break
        sliver = 1e-13 * (run.x[0, ANCHOR] + run.x[0, SINCE])
        if width <= sliver and (fault == STALLED or (fault == UNDEFINED and sliver >= remaining)):
            return min(sliver, remaining), PAUSED if _passes_over(run, size, sliver) else STALLED
        own, mass = width * _tail(run, run.totals), 0.0
        error = own if own > error else error
        is_resolved, is_least = fault == PAUSED and error <= TOLERANCE, width <= 1e-14 * run.x[0, SINCE] + 1e-280
        for power in range(len(run.series) if is_resolved or is_least else 0):
            run.series[power] = 0.0
            for j in range(len(run.points)):
                run.series[power] += width * run.primitive[power, j] * run.totals[j]
            mass += run.series[power]
        if (is_resolved and mass < 8) or is_least:
            growth = (TOLERANCE / error) ** 0.125 if error > 0 else 1000.0
            run.window[0] = min(width * max(growth, 1.5), run.span / 4)
            return width, fault
        failures += 1
        shrink = 3.0 if failures < 3 else 30.0
        if failures > 1 and run.x[0, SINCE] == 0 and fault == PAUSED and shrink * TOLERANCE < error < INFINITY:
            shrink = min(error / TOLERANCE, 1e12)  # at a pole the error falls more slowly than the width
        width /= shrink


def _polynomial(coefficients: Array, at: float) -> float:
    value = 0.0
    for power in range(len(coefficients) - 1, -1, -1):
        value = value * at + coefficients[power]
    return value


def _invert(run: Run, size: int, width: float, wait: float) -> float:
    """Move to where the compensator has grown by ``wait``, or to the stretch's end. Returns the time that took."""
    low, high = -1.0, 1.0
    for _ in range(50 if _polynomial(run.series, 1.0) > wait else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if _polynomial(run.series, middle) > wait else (middle, high)
    for j in range(len(run.points)):
        run.totals[j] = _polynomial(run.primitive[:, j], high)
    _move(run, size, run.x, width * (high + 1) / 2, width, run.totals)
    for member in range(size if len(run.scaled) else 0):
        norm = 0.0
        for slot in run.scaled:
            norm += abs(run.x[member, slot])
        for slot in run.scaled:
            run.x[member, slot] /= norm
    return width * (high + 1) / 2


def _until(run: Run, stop: float, rng: Any, records: Records, used: int, made: int) -> tuple[int, int, int]:
    """Take steps up to the next fixed time, or until there is no room for events or nobody can jump."""
    x, y, out, constants, past, final = run.x, run.y, run.out, run.constants, run.past, run.final
    size, live, stalls = 1 if ALONE else run.counters[SIZE], run.counters[LIVE], run.counters[STALLS]
    status = PAUSED
    while used < len(records.times) and live > 0 and status == PAUSED:
        width = remaining = stop - x[0, ANCHOR] - x[0, SINCE]
        if remaining <= 0:
            break
        bound, elapsed, wait = INFINITY, 0.0, rng.standard_exponential()
        if LEAPS:
            elapsed = leap(x, size, constants, past, wait, rng.standard_exponential(), remaining)
        elif STEADY:
            bound = upper(x, size, constants, past, remaining)
        elif BOUNDED:
            width, bound = _thinning_window(run, size, remaining)
        if LEAPS:
            pass
        elif bound < INFINITY:
            elapsed = wait / bound if wait < bound * width else width
            drift(x, size, constants, past, elapsed, x)
        elif INVERTS:
            width, status = _inversion_window(run, size, min(width, run.window[0]), remaining)
            if status != PAUSED:
                break
            elapsed = _invert(run, size, width, wait)
        else:
            return STALLED, used, made
        if elapsed < width:
            whole = rates(x, size, constants, past, out)
            level = (
                0.0 if LEAPS and ALONE and COMPONENTS == 1 else rng.random() * (bound if bound < INFINITY else whole)
            )
            if level < whole:
                member, component = _chosen(out, size, level)
                x[0, ANCHOR], x[0, SINCE] = min(x[0, ANCHOR] + x[0, SINCE], stop), 0.0
                _record(x, past, final, member, component, records, made)
                jump(x, size, constants, past, y)
                live, made = live - final[component], made + 1
        elif width == remaining:
            x[0, ANCHOR], x[0, SINCE] = stop, 0.0
        used, stalls = used + 1, stalls + 1 if elapsed <= 1e-12 * (x[0, ANCHOR] + x[0, SINCE]) else 0
        if stalls > 2000:
            status = STALLED
    run.counters[LIVE], run.counters[STALLS] = live, stalls
    return status, used, made


def _chosen(out: Array, size: int, level: float) -> tuple[int, int]:
    """The member and component at which the running sum of the intensities passes the level."""
    chosen = 0, 0
    for member in range(size):
        for component in range(COMPONENTS):
            if size * COMPONENTS > 1 and level >= 0 and out[member, component] > 0:
                chosen, level = (member, component), level - out[member, component]
    return chosen


def advance(run: Run, rng: Any, records: Records) -> tuple[int, int]:
    """Take steps until there might be no room for their events. Returns how that ended, and the events made."""
    x, counters = run.x, run.counters
    used = made = counters[GROUP] * 0  # not a literal, for which numba would compile the steps a second time
    while used + len(x) <= len(records.times):
        if counters[LIVE] <= 0 or counters[CHANGE] == run.groups[counters[GROUP] + 1, 1]:
            if counters[GROUP] + 2 == len(run.groups):
                return FINISHED, made
            _begin_group(run)
        change, mark = run.change_times[counters[CHANGE]], run.marks[counters[MARK]]
        status, used, made = _until(run, min(change, mark), rng, records, used, made)
        if status != PAUSED:
            return status, made
        if counters[LIVE] <= 0 or used + len(x) > len(records.times):
            continue
        x[0, ANCHOR], x[0, SINCE] = max(min(change, mark), 0.0), 0.0
        if mark > change:
            member, row = run.changes[counters[CHANGE], 0], run.changes[counters[CHANGE], 1]
            x[member, OBSERVED] = row >= 0
            if row >= 0:
                _load(run, member, row)
            elif x[member, LATEST] < change * (1 - 1e-12):
                _note(x, member, 0, change, records, made)
                used, made = used + 1, made + 1
            counters[CHANGE] += 1
            continue
        if ATOMS:
            before, made = made, _at_mark(run, rng, records, made)
            used += counters[SIZE]
            if made < 0:
                return IMPOSSIBLE, before
        counters[MARK] += 1
    return PAUSED, made
