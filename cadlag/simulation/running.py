"""Running the driver over a design: its arrays, when to compile it, and what its failures mean."""

import math
import time
from functools import cache, lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.errors import CannotDerive, SimulationError
from cadlag.expressions.breaks import break_times
from cadlag.expressions.limits import require_current
from cadlag.expressions.nodes import ClusterTotal, Count, Total, t
from cadlag.expressions.posteriors import Posterior
from cadlag.expressions.printing import text
from cadlag.expressions.structure import component_keys, ordered, parameters, parts
from cadlag.numeric import quadrature
from cadlag.numeric.binding import Values
from cadlag.numeric.latent import latent_nodes
from cadlag.simulation import driver, loading
from cadlag.simulation.design import Design, numeric
from cadlag.simulation.scalar import write_source
from cadlag.simulation.state import Machine, machine

MOST_EVENTS = 10_000_000
_POINTS = 13
_FIRST_STEPS, _MOST_STEPS = 128, 1 << 17


@attrs.frozen(eq=False)
class Events:
    """The rows of the result, in the order of the design's rows and then of time. The code 0 is no event."""

    #: How many each of the design's rows is cut into.
    counts: Array
    code: Array
    time: Array

    @classmethod
    def of(cls, rows: Array, code: Array, time: Array, design: Design) -> "Events":
        order = np.argsort(rows, kind="stable")
        return cls(np.bincount(rows, minlength=len(design.subject)), code[order], time[order])


@cache
def _rule() -> tuple[Array, ...]:
    """Chebyshev points that all but reach the ends, so that a break or a change of sign near an end is seen."""
    points = np.clip((1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2, 1e-7, 1 - 1e-7)
    rule = quadrature.through(points)
    return tuple(map(np.ascontiguousarray, (points, rule.partial, rule.tail, rule.primitive)))


@lru_cache(maxsize=256)
def _with_signs(table: sp.Tuple, signs: tuple[int, ...]) -> tuple[sp.Tuple, tuple[sp.Symbol, ...]]:
    """The law in the sizes of its parameters, whose signs the bounds can then use."""
    require_current(table, "simulate")
    sizes = tuple(sp.Symbol(f"p{k}", positive=True) for k in range(len(signs)))
    return table.xreplace(
        {x: sign * size for x, sign, size in zip(parameters(table), signs, sizes, strict=True)}
    ), sizes


def _groups(table: sp.Tuple, design: Design) -> Array:
    """Each subject's group."""
    columns = {node.args[1].name for node in parts(table, ClusterTotal)}
    if len(columns) + bool(parts(table, Total)) > 1:
        raise CannotDerive("The law has totals over more than one kind of group. Use one column of clusters, or none.")
    return design.clusters(columns.pop()) if columns else np.arange(design.size) * (not parts(table, Total))


def _schedule(design: Design, group: Array) -> dict[str, Any]:
    order, rows = np.argsort(group, kind="stable"), np.arange(len(design.subject))
    firsts = np.append(0, np.cumsum(np.bincount(group)))
    member = np.empty_like(order)
    member[order] = np.arange(len(order)) - firsts[group[order]]
    subject, times = np.tile(design.subject, 2), np.concatenate([design.stop, design.entry])
    by_time = np.lexsort((times, group[subject]))  # at one time, a row ends before the next starts
    changes = np.column_stack([member[subject], np.concatenate([0 * rows - 1, rows])])[by_time]
    return {
        "groups": np.column_stack([firsts, np.searchsorted(group[subject][by_time], np.arange(len(firsts)))]),
        "first_rows": np.searchsorted(design.subject, order),
        "change_times": times[by_time].astype(float),
        "changes": changes,
    }


def _marks(table: sp.Tuple, model: Machine, values: Values) -> dict[str, Any]:
    breaks = [
        float(x) for time in break_times(table) if (x := time.xreplace(values.symbols)).is_number and x.is_positive
    ]
    hazards = [values.hazards[hazard] for hazard in model.hazards]
    marks = np.unique([*breaks, *(time for hazard in hazards for time in hazard.times), math.inf])
    atoms = np.zeros((len(marks), len(hazards)))
    for k, hazard in enumerate(hazards):
        np.add.at(atoms[:, k], np.searchsorted(marks, hazard.times), hazard.sizes)
    return {"marks": marks, "atoms": atoms}


def run_design(
    table: sp.Tuple, values: Values, design: Design, final: list[bool], rng: np.random.Generator, limit: int | None
) -> Events:
    """The events of a law whose unknown functions are written in, and whose latent variables are columns."""
    numbers = [float(values.symbols[symbol]) for symbol in parameters(table)]
    signed, symbols = _with_signs(table, tuple(int(np.sign(x)) for x in numbers))
    sizes = dict(zip(symbols, map(sp.Float, map(abs, numbers)), strict=True))
    constants, families = [np.abs(numbers)], []
    for family in ordered(node.priors for node in parts(signed, Posterior)):
        nodes, logs = latent_nodes([(numeric(x[3].xreplace(sizes), [x[1]]), int(x[4])) for x in family], 2)
        constants += [x.ravel() for x in (*nodes, logs)]
        families.append((family, logs.size))
    model, group = machine(signed, tuple(families)), _groups(table, design)
    largest, (points, partial, tail, primitive) = int(np.bincount(group).max()), _rule()
    run = driver.Run(
        x=np.zeros((largest, model.size)),
        y=np.zeros((largest, model.size)),
        constants=np.concatenate(constants),
        past=np.zeros((int(write_source(model, symbols).remembers), 3)),
        out=np.zeros((largest, len(model.keys))),
        counters=np.array([-1, 0, 0, 0, 0, 0, 0]),
        window=np.zeros(1),
        columns=np.column_stack([np.zeros((len(design.subject), 0)), *map(design.column, model.columns)]),
        final=np.array(final, dtype=int),
        flowing=np.array(model.places(list(model.speeds)), dtype=int),
        scaled=np.array(model.places(model.scaled), dtype=int),
        points=points,
        partial=partial,
        tail=tail,
        primitive=primitive,
        speeds=np.zeros((_POINTS + 1, largest, model.size if model.speeds else 0)),
        totals=np.zeros(_POINTS),
        series=np.zeros(_POINTS + 1),
        span=float(design.stop.max()),
        **_schedule(design, group),
        **_marks(table, model, values),
    )
    watch = _Watch(model, limit, bool(component_keys(sp.Tuple(*(x for _, x in table)))))
    records = watch.drive(run, symbols, values, rng)
    if write_source(model, symbols).alone:
        return Events(records.tallies, records.codes, records.times)
    return Events.of(records.rows, records.codes, records.times, design)


@attrs.define
class _Watch:
    """Calls the driver for a batch of steps at a time, and stops a simulation that would not end."""

    model: Machine
    limit: int | None
    #: Whether the intensities depend on earlier events.
    feeds_back: bool

    def drive(
        self, run: driver.Run, symbols: tuple[sp.Symbol, ...], values: Values, rng: np.random.Generator
    ) -> driver.Records:
        source, began = write_source(self.model, symbols), time.perf_counter()
        stream = np.random.Generator(np.random.SFC64(rng.integers(1 << 62, size=2)))  # the fastest of numpy's
        cost = loading.seconds_to_load(source)
        advance = loading.interpreted(source, values.functions) if cost else loading.compiled(source)
        kept, tallies = [np.empty(0, kind) for kind in (float, np.int16, np.int32)], np.zeros(len(run.columns), int)
        made, batch, status = 0, _FIRST_STEPS, driver.PAUSED
        group, first = -1, 0
        while status == driver.PAUSED:
            steps = batch + len(run.x)
            if made + steps > len(kept[0]):
                room = int(min(1.1 * made / max(_progress(run), 1 / 4096), made + MOST_EVENTS)) + 4 * steps
                kept = [_grown(x[: made * (x is not kept[2] or not source.alone)], room) for x in kept]
            if 0 < len(run.past) < (needed := int(run.x[0, driver.REMEMBERED]) + steps):
                run = run._replace(past=_grown(run.past, 2 * needed))
            started = time.perf_counter()
            with np.errstate(all="ignore"):
                status, new = advance(run, stream, _records(kept, tallies, made, made + steps))
            made, now = made + new, time.perf_counter()
            if group != run.counters[driver.GROUP]:
                group, first = run.counters[driver.GROUP], made
            self._check(run, status, kept[0][first:made], made)
            if now - started < 0.05:
                batch = min(2 * batch, _MOST_STEPS)
            ahead = (now - began) * (1 / max(_progress(run), 1e-9) - 1)
            if cost and status == driver.PAUSED and now - began > cost / 20 and max(ahead, now - began) > cost:
                advance, cost = loading.compiled(source), 0
        return _records(kept, tallies, 0, made)

    def _check(self, run: driver.Run, status: int, recent: Array, made: int) -> None:
        now, failed = _now(run), status not in (driver.PAUSED, driver.FINISHED)
        name = text(Count(self.model.keys[run.counters[driver.CULPRIT]], t)) if failed else ""
        if status in (driver.NEGATIVE, driver.UNDEFINED):
            kind = "negative" if status == driver.NEGATIVE else "undefined"
            raise SimulationError(
                f"The intensity of {name} is {kind} just after t = {now:.6g}. Change params, stop sooner with until=, "
                "or keep it at least 0, as with sympy.Max(0, ...)."
            )
        if status == driver.IMPOSSIBLE:
            raise SimulationError(
                f"At t = {now:.6g} the chance of a jump in {name} is negative, or the chances pass 1. Lower the atoms."
            )
        cure = "Stop sooner with until=, or weaken the feedback from past events."
        if status == driver.STALLED:
            raise SimulationError(f"Explosion at t = {now:.6g}: the intensity has no finite integral there. {cure}")
        if made - len(run.columns) > (self.limit or MOST_EVENTS):
            raise SimulationError(
                f"By t = {now:.6g} there are over {self.limit or MOST_EVENTS:,} events, which may be an explosion. "
                f"{cure} If so many are meant, raise max_events=."
            )
        if status == driver.PAUSED and self.limit is None and self.feeds_back and self._runs_away(run, recent):
            raise SimulationError(
                f"Explosion near t = {now:.6g}: one history has {len(recent):,} events, and their number doubles ever "
                f"faster or at a steady pace, which would pass {MOST_EVENTS:,}. {cure} To go on, pass max_events=."
            )

    @staticmethod
    def _runs_away(run: driver.Run, recent: Array) -> bool:
        """Whether the count has doubled four times at a regular pace that does not slow, as a mere burst would not."""
        if len(recent) < max(4096, 20 * len(run.x)):
            return False
        doublings = np.diff(recent[len(recent) // np.array([16, 8, 4, 2, 1]) - 1])
        end = run.change_times[run.groups[run.counters[driver.GROUP] + 1, 1] - 1]
        if doublings.min() <= 0 or end - recent[-1] < doublings[-1] * math.log2(100 * MOST_EVENTS / len(recent)):
            return False
        ratios = doublings[1:] / doublings[:-1]
        return bool(ratios.max() < min(1.15, 1.15 * ratios.min()))


def _records(kept: list[Array], tallies: Array, first: int, last: int) -> driver.Records:
    return driver.Records(kept[0][first:last], kept[1][first:last], kept[2][first:last], tallies)


def _now(run: driver.Run) -> float:
    return float(run.x[0, driver.ANCHOR] + run.x[0, driver.SINCE])


def _progress(run: driver.Run) -> float:
    return float((max(run.counters[driver.GROUP], 0) + _now(run) / run.span) / (len(run.groups) - 1))


def _grown(values: Array, length: int) -> Any:
    result = np.empty((length, *values.shape[1:]), dtype=values.dtype)
    result[: len(values)] = values
    return result
