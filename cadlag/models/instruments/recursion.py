"""The recursive G-estimator: its steps forwards in time, and the subjects' influences by the chain rule backwards."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.expressions.nodes import Left
from cadlag.models.instruments.cohorts import Cohort, Doubt
from cadlag.models.instruments.equations import ON_EVENT, ON_STEP, RESIDUAL, B, X, evaluated, with_slopes
from cadlag.models.means import Mean

#: The most pairs of a subject and a time that are held at once, and the fewest times that are taken together.
_BLOCK_SIZE, _FEWEST_TIMES = 1 << 16, 16
#: A denominator this small beside the sizes of its terms is 0.
_ROUNDING = 1e-11
#: B·X is a difference of cumulative hazards, so one this large shows that the recursion has broken down.
_LARGEST = 50
#: With more pairs of a subject and an event time than this, a bar shows the progress.
_LONG = 2e9
_PAST = Left(B)


@attrs.frozen(eq=False)
class _Sorted:
    """The subjects by their last event time at risk, so that each risk set is a tail that starts with its events."""

    order: Array
    exposure: Array
    residuals: Array
    weights: Array
    #: For each subject, the number of event times at which it is at risk.
    last: Array
    #: For each event time, where its risk set starts, and where its events end.
    starts: Array
    ends: Array
    #: The subjects with an event.
    events: Array

    @classmethod
    def of(cls, cohort: Cohort, residuals: Array) -> "_Sorted":
        sets = cohort.sets
        order = np.lexsort((~sets.is_event, sets.last))
        starts = np.searchsorted(last := sets.last[order], np.arange(len(sets)), "right")
        ends, events = starts + np.bincount(sets.event_cells), np.flatnonzero(sets.is_event[order])
        return cls(order, cohort.exposure[order], residuals[order], cohort.weights[order], last, starts, ends, events)

    def at(self, formulas: Any, rows: Any, past: Any) -> list[Any]:
        return evaluated(formulas, {X: self.exposure[rows], RESIDUAL: self.residuals[rows], _PAST: past})


@attrs.frozen(eq=False)
class Recursion:
    """At each event time ΔB solves Σψ = 0 for the jump ψ of the estimating function. It is 0 where that has no root."""

    _subjects: _Sorted
    atoms: Array
    #: For each event time: 1/D or 0, and the derivatives of ΔB in B₋ and in θ.
    _inverses: Array
    _gains: Array
    _slopes: Array
    _shifts: Array
    doubts: tuple[Doubt, ...]

    @classmethod
    def of(cls, cohort: Cohort, mean: Mean) -> "Recursion":
        subjects, times = _Sorted.of(cohort, mean.residuals), cohort.sets.times
        weights, moves = subjects.weights, (cohort.weights[:, None] * mean.slopes)[subjects.order]
        reach = np.maximum.accumulate(abs(subjects.exposure)[::-1])[::-1]
        on_step, on_event = (with_slopes(x, _PAST, RESIDUAL) for x in (ON_STEP, ON_EVENT))
        atoms, inverses, gains = np.zeros((3, len(times)))
        slopes, past, stop = np.zeros((len(times), moves.shape[1])), 0.0, len(times)
        for k in _counted(len(times), len(weights)):
            risk, events = slice(subjects.starts[k], None), slice(subjects.starts[k], subjects.ends[k])
            own, in_past, in_residual = subjects.at(on_step, risk, past)
            size = -weights[risk] @ own
            if abs(size) <= _ROUNDING * (weights[risk] @ abs(own)):
                continue
            first = subjects.at(on_event, events, past)
            step = weights[events] @ first[0] / size
            if not abs(past + step) * reach[risk.start] < _LARGEST:
                stop = k
                break
            atoms[k], inverses[k], past = step, 1 / size, past + step
            gains[k] = (weights[events] @ first[1] + step * (weights[risk] @ in_past)) / size
            slopes[k] = (first[2] @ moves[events] + step * (in_residual @ moves[risk])) / size
        return cls(subjects, atoms, inverses, gains, slopes, mean.shifts, _doubts(times, inverses, stop))

    def influence(self, gradients: Array) -> Array:
        """That of each subject on Σ gradient · ΔB: from the axes (event time, quantity) to (subject, quantity)."""
        from scipy.linalg import solve_banded

        # What a change in B just before each time does through the steps from then on: s = h a + (1 + h) s of the next.
        bands = np.array([np.append(0, -1 - self._gains[:-1]), np.ones(len(self.atoms))])
        onward = solve_banded((0, 1), bands, self._gains[:, None] * gradients, check_finite=False)
        whole = gradients + np.vstack([onward[1:], np.zeros((1, gradients.shape[1]))])
        each = self._shifts @ (self._slopes.T @ whole)
        each[self._subjects.order] += self._jumps(whole * self._inverses[:, None])
        return np.asarray(each)

    def _jumps(self, scales: Array) -> Array:
        """For each sorted subject, Σ scale · ψ over the event times."""
        subjects, past = self._subjects, np.append(0, np.cumsum(self.atoms)[:-1])
        sums, cells = np.zeros((len(subjects.last), scales.shape[1])), subjects.last[subjects.events] - 1
        used = scales[cells].any(axis=1)
        events, cells = subjects.events[used], cells[used]
        sums[events] = subjects.at(with_slopes(ON_EVENT), events, past[cells])[0][:, None] * scales[cells]
        scales = scales * self.atoms[:, None]
        needed = np.flatnonzero(scales.any(axis=1))
        width = max(_BLOCK_SIZE // len(sums), _FEWEST_TIMES, min(scales.shape[1], 128))
        for some in (needed[k : k + width] for k in range(0, len(needed), width)):
            risk, leaving = slice(subjects.starts[some[0]], None), slice(*subjects.starts[some[[0, -1]]])
            table = subjects.at(with_slopes(ON_STEP), risk, past[some, None])[0]
            table[:, : leaving.stop - leaving.start][some[:, None] >= subjects.last[leaving]] = 0
            first = scales[some].any(axis=0).argmax()  # for rising times, the quantities before it have ended
            sums[risk, first:] += table.T @ scales[some, first:]
        return sums


def _counted(times: int, subjects: int) -> Iterable[int]:
    if times * subjects < _LONG:
        return range(times)
    from tqdm import tqdm

    return tqdm(range(times), unit=" event times", leave=False)


def _doubts(times: Array, inverses: Array, stop: int) -> tuple[Doubt, ...]:
    doubts, signs = [], np.sign(inverses[:stop])
    cure = "Pass an earlier until=, and measure the exposure from a typical value."
    if (signs == 0).any():
        time = times[(signs == 0).argmax()]
        where = f"at {(signs == 0).sum()} of the event times, first at time {time:.4g}"
        doubts.append(Doubt(time, f"The recursion's denominator is 0 {where}. The estimate stands still at those."))
    if (turned := signs * signs[signs != 0][:1].sum() < 0).any():
        time = times[turned.argmax()]
        fault = f"The recursion's denominator changes sign at time {time:.4g}, so the instrument says too little there."
        doubts.append(Doubt(time, f"{fault} {cure}"))
    if stop < len(times):
        fault = f"The recursion diverges at time {times[stop]:.4g}, and the estimate stands still from then on."
        doubts.append(Doubt(times[stop], f"{fault} {cure}"))
    return tuple(doubts)
