"""Running a program over the blocks of timelines, and cutting their cells until its integrals are accurate."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.numeric.arithmetic import FLOATS
from cadlag.numeric.own.sweep import OwnSweep
from cadlag.numeric.own.timelines import Plan, Timelines, lay_out
from cadlag.numeric.sweep import Inputs

#: Between the runs of a fit, cuts are kept while they leave fewer than this many times the cells.
_KEPT_GROWTH = 5


@attrs.frozen
class Effort:
    """When to stop refining: at this error in a cell, or at one of the limits."""

    tolerance: float
    passes: int
    #: The most cells, as a multiple of the uncut ones and a number more.
    growth: tuple[int, int]
    fineness: int


FULL, ROUGH = Effort(1e-8, 40, (40, 20_000), 16), Effort(1e-4, 5, (4, 300), 2)


def _refined(
    evaluate: Callable[[OwnSweep], Any], inputs: Inputs, lines: Timelines, effort: Effort, handed: Sequence[float]
) -> tuple[Array, OwnSweep, Timelines]:
    """The values on one block, with its cells cut until the integrals are accurate."""
    most = effort.growth[0] * np.count_nonzero(lines.closes) + effort.growth[1] // (1 + 15 * lines.has_latents)
    for _ in range(effort.passes):
        sweep = OwnSweep(inputs, used := lines, effort.tolerance, handed)
        with np.errstate(all="ignore"):
            values = np.stack(evaluate(sweep), axis=1)
        if sweep.wanted:
            lines = lines.split(*map(np.concatenate, zip(*sweep.wanted, strict=True)))
        if sweep.wants_nodes and lines.fineness < effort.fineness:
            lines = attrs.evolve(lines, fineness=2 * lines.fineness)
        if lines is used or len(lines.cell) > most or np.isnan(values).all():
            break
    return values, sweep, used


def run_timelines(
    evaluate: Callable[[OwnSweep], Any], inputs: Inputs, plan: Plan, kept: dict[str, Any] | None, *, totalled: bool
) -> tuple[Array, float]:
    """The values for each subject, for each row, or ``totalled``, and the largest relative error of an integral."""
    history, key = inputs.history, (plan.breaks.tobytes(), plan.lags.tobytes())
    assert history is not None
    if kept is not None and kept.get("breaks") != key:
        kept.update(breaks=key, blocks=list(lay_out(inputs, plan)), refined={})
    weights = None if history._weight is None else history._per_subject(history._weight)
    handed: list[Any] = []
    result: Any = 0 if totalled else None
    worst, effort = 0.0, (kept or {}).get("effort", FULL)
    for lines in lay_out(inputs, plan) if kept is None else kept["blocks"]:
        cut = lines if kept is None else kept["refined"].pop(lines, lines)
        values, sweep, used = _refined(evaluate, inputs, cut, effort, handed)
        if kept is not None and len(used.cell) < _KEPT_GROWTH * len(lines.cell) + 200 and used.fineness <= 2:
            kept["refined"][lines] = used
        worst, subjects, handed = max(worst, sweep.error), lines.subjects, sweep.hands if lines.unfinished else []
        if lines.unfinished:
            values, subjects = values[:-1], subjects[:-1]
        if totalled:
            weighted = values if weights is None else FLOATS.multiply(weights[subjects, None, None], values)
            result = result + weighted.sum(axis=0)
            continue
        by_row = values.ndim == 2
        if result is None:
            result = np.empty((len(history) if by_row else history.n_subjects, *values.shape[1:]))
        result[np.asarray(lines.sample.spans.row)[lines.block.block.index[lines.reads]] if by_row else subjects] = (
            values
        )
    return result, worst
