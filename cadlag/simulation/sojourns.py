"""A renewal kernel with atoms has no intensity in calendar time, so its sojourns are drawn on their own clock."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.errors import SimulationError
from cadlag.expressions.limits import left_limit
from cadlag.expressions.nodes import Reciprocal, Risk, Stieltjes, t
from cadlag.expressions.reading import plain
from cadlag.numeric.binding import Values
from cadlag.processes.law import Law, integrals
from cadlag.renewal.kernel import MarkovRenewalKernel
from cadlag.simulation.design import Design
from cadlag.simulation.running import MOST_EVENTS, Events, run_design


def first_sojourn(kernel: MarkovRenewalKernel) -> Law:
    """The law up to the first transition. A distribution Q has the hazard dQ/G₋."""
    graph, table = kernel.graph, []
    stay, fresh = kernel._sojourn(0)[0], Risk(graph._keys, t)
    for edge, measure in zip(graph.edges, kernel._given or graph._cumulative, strict=True):
        gate, i = fresh * plain(graph.in_state[edge[0]].left), graph.states.index(edge[0])
        weight = gate * Reciprocal(left_limit(stay[i, i])) if kernel._given else gate
        terms = [(1, measure)] if kernel._given else integrals(measure)
        table.append((graph.counts[edge]._keys[0], sp.Add(*(Stieltjes(weight * h, z) for h, z in terms))))
    return Law._from_table(sp.Tuple(*sorted(table, key=lambda pair: graph._keys.index(pair[0]))))


def run_sojourns(
    table: sp.Tuple, values: Values, design: Design, rng: np.random.Generator, limit: int | None
) -> Events:
    assert design.initial is not None
    keys, end = [key for key, _ in table], float(design.stop.max())

    def sojourns(state: int) -> Iterator[tuple[float, int]]:
        """Lengths and the transitions that end them, drawn in batches."""
        size = 64
        while any(key[1][0] == design.states[state] for key in keys):
            each = np.arange(size)
            batch = Design(each, np.zeros(size), np.full(size, end), {}, each, design.states, 0 * each + state)
            events = run_design(table, values, batch, [True] * len(keys), rng, None)
            yield from zip(np.where(events.code > 0, events.time, np.inf).tolist(), events.code.tolist(), strict=True)
            size = min(2 * size, 1 << 16)

    streams, targets = list(map(sojourns, range(len(design.states)))), [design.states.index(key[1][1]) for key in keys]
    if len(design.subject) > design.size or (design.entry > 0).any():
        raise ValueError("A kernel with atoms is simulated from time 0, in one row for each subject. Leave out entry=.")
    found: list[tuple[int, int, float]] = []
    for row, (state, stop) in enumerate(zip(design.initial.tolist(), design.stop.tolist(), strict=True)):
        now, latest = 0.0, 0.0
        while (now := now + (step := next(streams[state], (np.inf, 0)))[0]) <= stop * (1 + TIME_TOLERANCE):
            found.append((row, step[1], latest := min(now, stop)))
            state = targets[step[1] - 1]
            if len(found) > (limit or MOST_EVENTS):
                raise SimulationError(
                    f"By t = {now:.6g} there are {len(found):,} events. Stop sooner, or raise max_events=."
                )
        if latest < stop * (1 - TIME_TOLERANCE) and (
            not latest or any(key[1][0] == design.states[state] for key in keys)
        ):
            found.append((row, 0, stop))
    rows, codes, times = np.transpose(found)
    return Events.of(rows.astype(int), codes.astype(int), times, design)
