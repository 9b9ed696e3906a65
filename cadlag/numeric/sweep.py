"""The risk-set sweep that generated code runs over: running sums along the grid, and integrals over its cells.

The last axis of an array is the cell. A value inside the cells, where it moves, has the axes (point, subject, cell).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive
from cadlag.numeric import quadrature
from cadlag.numeric.arithmetic import Floats, distribution_of_sums
from cadlag.numeric.binding import HazardValue
from cadlag.numeric.flows import Flow, Flows, Measure
from cadlag.numeric.grid import Grid
from cadlag.numeric.subjects import Block, Pieces, Sample

#: The most numbers in one array of a block of subjects, unless one subject needs more.
_BLOCK_SIZE = 1 << 19
_LARGEST_TABLE = 100_000_000
_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-15
#: Before this time a rate that is infinite at 0 would overflow.
_EARLIEST = 1e-280


@attrs.frozen(eq=False)
class Inputs:
    """What generated code refers to by position."""

    history: EventHistory | None
    arithmetic: Floats
    causes: Sequence[int]
    covariates: Sequence[Array]
    parameters: Sequence[Any]
    functions: Sequence[Callable[..., Any]]
    hazards: Sequence[HazardValue]
    states: Sequence[int]
    renewals: Sequence[Callable[[Array, bool], Array]]
    #: For each column of clusters, each subject's.
    clusters: Sequence[Array]


class Sweep:
    """One pass over a grid. It notes the times that a finer grid would need, in ``wanted``."""

    #: The totals that another program has computed.
    given: Any = None
    #: Whether a subject's process is read at the end of each of its rows, and not at the times asked for.
    at_rows = False

    def __init__(self, inputs: Inputs, grid: Grid, asked: Array | None, points: int, *, adaptive: bool) -> None:
        self._inputs, self._grid, self._asked, self._points, self._adaptive = inputs, grid, asked, points, adaptive
        self._numbers = inputs.arithmetic
        self._cells = len(grid.times)
        self.parameters, self.functions = inputs.parameters, inputs.functions
        self.wanted: list[Array] = []
        #: The largest estimated error of an integral over one cell, relative to the whole integral.
        self.error = 0.0

    @cached_property
    def _sample(self) -> Sample:
        inputs = self._inputs
        assert inputs.history is not None
        return Sample(inputs.history, self._grid, inputs.arithmetic, inputs.causes, inputs.covariates, inputs.states)

    @property
    def rows(self) -> Pieces:
        """The rows of the data."""
        return self._sample.rows

    @property
    def spans(self) -> Pieces:
        """The rows, and the stretches before, between and after them."""
        return self._sample.spans

    @cached_property
    def everyone(self) -> Block:
        """Every subject, in the cells that are asked for."""
        if self.at_rows:
            return Block(self.spans, self._sample.piece_of_row, self._grid.stop)
        assert self._asked is not None
        return self._sample.everyone(self._asked)

    @cached_property
    def times(self) -> Any:
        """The end of each cell."""
        return self._numbers.array(self._grid.times)

    @cached_property
    def _widths(self) -> Any:
        return self.times - self.previous(self.times)

    @cached_property
    def _rule(self) -> quadrature.Rule:
        return (quadrature.rational if self._numbers.exact else quadrature.gauss)(self._points)

    @cached_property
    def inner_times(self) -> Any:
        """The points inside each cell."""
        return self.previous(self.times) + self._rule.points[:, None, None] * self._widths

    def atoms(self, index: int) -> Any:
        hazard = self._inputs.hazards[index]
        sizes = np.zeros(self._cells, dtype=self._numbers.dtype)
        np.add.at(
            sizes, self._grid.locate(np.array(hazard.times, dtype=float))[0], np.array(hazard.sizes, dtype=sizes.dtype)
        )
        return sizes

    def _per_cell(self, values: Any) -> Any:
        values = np.asarray(values, dtype=self._numbers.dtype)
        return np.broadcast_to(values, (*values.shape[:-1], self._cells))

    def running_sum(self, steps: Any) -> Any:
        return np.cumsum(self._per_cell(steps), axis=-1)

    def running_product(self, factors: Any) -> Any:
        return np.cumprod(self._per_cell(factors), axis=-1)

    def running_maximum(self, values: Any) -> Any:
        return np.maximum.accumulate(self._per_cell(values), axis=-1)

    def previous(self, values: Any, first: int = 0) -> Any:
        """The values at the start of each cell."""
        shifted = np.roll(values, 1, axis=-1)
        shifted[..., 0] = first
        return shifted

    def interior(self, values: Any) -> Any:
        """The one value that a step function has inside each cell, and 0 for the cell that has no inside."""
        values = self._per_cell(values)
        return np.where(self._widths == 0, 0, values[len(values) // 2] if values.ndim == 3 else values)

    def integrate(self, rate: Any) -> Any:
        """The integral of a rate over each cell."""
        rate = self._per_cell(rate)
        moving = rate.ndim == 3
        mass = np.where(
            self._widths == 0, 0, self._widths * (np.tensordot(self._rule.weights, rate, 1) if moving else rate)
        )
        if moving and self._adaptive:
            self._check(rate)
        return mass[0] if moving and len(mass) == 1 else mass

    def integrate_to_points(self, rate: Any) -> Any:
        """The integral of a rate from the start of each cell to each point inside it."""
        rate = self._per_cell(rate)
        if rate.ndim == 3:
            return self._widths * np.tensordot(self._rule.partial, rate, 1)
        return self._rule.points[:, None, None] * self._widths * rate

    def _check(self, rate: Any) -> None:
        """Ask to split each cell whose error matters at the next time that is asked for."""
        rate = np.nan_to_num(rate, nan=0, posinf=0, neginf=0)
        errors = self._widths * abs(np.tensordot(self._rule.tail, rate, 1)).sum(axis=0)
        scale = np.cumsum(self._widths * np.tensordot(self._rule.weights, abs(rate), 1), axis=-1)
        if self._asked is not None:
            asked = np.unique(self._asked)
            errors = errors[:, : asked[-1] + 1]
            scale = scale[:, asked[np.searchsorted(asked, np.arange(asked[-1] + 1))]]
        relative = (errors / (scale + _NEGLIGIBLE / _TOLERANCE)).max(axis=0)
        self.error = max(self.error, relative.max())
        cells = np.flatnonzero(relative > _TOLERANCE)
        self._want(cells[:, None], np.array([0.25, 0.5, 0.75]))
        if 1 in cells:  # the rate may be infinite at time 0
            self._want(np.array([1]), 0.5 ** np.arange(3, 48))

    def _want(self, cells: Array, fractions: Array) -> None:
        times = np.ravel(self.times[cells - 1] + fractions * self._widths[cells])
        self.wanted.append(times[times > _EARLIEST])

    def watch(self, gap: Any) -> Any:
        """Ask for a grid time wherever the gap of a condition changes sign inside a cell, and return the gap."""
        if np.ndim(gap) == 3:
            cell, root = self._rule.roots(gap.swapaxes(0, 1))
            inside = (cell > 0) & (np.minimum(root, 1 - root) > _TOLERANCE / 10)
            self._want(cell[inside], root[inside])
        return gap

    def measure(self, jumps: Any, rate: Any = None) -> Measure:
        """An integrator of an equation. Only its jumps are kept, since each has few."""
        jumps = self._per_cell(jumps)
        cells = np.flatnonzero(jumps != 0)
        if rate is not None:
            self.integrate(rate)  # which asks for a grid that resolves it
        return Measure(cells, jumps[cells], None if rate is None else self._per_cell(rate))

    def solve(self, measures: Sequence[Measure], starts: Any, coefficients: Any, slopes: Any, *, linear: bool) -> Flow:
        starts = np.array(starts, dtype=self._numbers.dtype)
        return Flow(
            self._numbers, self._widths, self._rule.points, self._asked, measures, starts, coefficients, slopes, linear
        )

    def solve_for_each(
        self, block: Block, increments: Sequence[tuple[Any, Any]], *equation: Any, linear: bool
    ) -> Flows:
        """The solutions for each subject of a block, whose integrators are its own."""

        def own(values: Any, subject: int) -> Any:
            if np.ndim(values) < 2:
                return values
            row = min(subject, values.shape[-2] - 1)
            return values[row] if values.ndim == 2 else values[:, row : row + 1]

        each = (
            [self.measure(own(jumps, k), own(rate, k)) for jumps, rate in increments] for k in range(len(block.index))
        )
        return Flows([self.solve(measures, *equation, linear=linear) for measures in each])

    def when_asked(self, values: Any) -> Any:
        """Values that are known only in the cells asked for, and are 0 in the others."""
        if self._asked is None:
            return values
        result = np.zeros(self._cells, dtype=self._numbers.dtype)
        result[self._asked] = values
        return result

    def outside(self, index: int, times: Any, left: bool) -> Any:
        """A renewal sum or an inverse, which is computed outside the sweep, with the row and the column first."""
        values = self._inputs.renewals[index](np.ravel(times), left)
        return np.moveaxis(values, 0, -1).reshape(*values.shape[1:], *np.shape(times))

    def _blocks(self) -> Iterator[Block]:
        return self._sample.blocks(max(1, _BLOCK_SIZE // (self._cells * self._points)))

    def sum_over_subjects(self, of_block: Callable[[Block], Any]) -> Any:
        """The total of an expression that does not separate into subject and time, a block of subjects at a time."""
        whole = 0
        for block in self._blocks():
            values = self._numbers.multiply(block.weights, self._per_cell(of_block(block)))
            whole = whole + values.sum(axis=-2, keepdims=values.ndim == 3)
        return whole

    def sum_over_clusters(self, index: int, of_block: Callable[[Block], Any]) -> Callable[[Block], Any]:
        """The total of an expression in each cluster, as a function that gives a block's subjects their own."""
        spans, sums = self.spans, None
        codes = self._inputs.clusters[index][spans.sample.history._subjects[spans.row]]
        for block in self._blocks():
            values = self._per_cell(of_block(block)) + np.zeros(block.index.shape, dtype=int)
            shape = (codes.max() + 1, *values.shape[:-2], self._cells)
            if np.prod(shape) > _LARGEST_TABLE:
                raise CannotDerive(
                    f"Totals in {shape[0]:,} clusters at {self._cells:,} times, inside a total over the sample, are "
                    f"past the limit of {_LARGEST_TABLE:,} values. Round the times, or use a parametric baseline."
                )
            sums = np.zeros(shape, dtype=values.dtype) if sums is None else sums
            np.add.at(sums, codes[block.index[:, 0]], np.moveaxis(values, -2, 0))
        return lambda block: np.moveaxis(np.asarray(sums)[codes[block.index[:, 0]]], 0, -2)

    def each_subject(self, of_block: Callable[[Block], Any]) -> Any:
        parts = (np.broadcast_to(of_block(block), (len(block.weights), self._cells)) for block in self._blocks())
        if not self.at_rows:
            return np.concatenate([self.result(part) for part in parts])
        subject, values, first = self._sample.history._subjects, np.empty(len(self._grid.stop)), 0
        for part in parts:
            rows = np.flatnonzero((first <= subject) & (subject < first + len(part)))
            values[rows], first = part[subject[rows] - first, self._grid.stop[rows]], first + len(part)
        return values

    def result(self, values: Any) -> Any:
        values = self._per_cell(values)
        return values if self._asked is None else values[..., self._asked]

    def of_everyone(self, values: Any) -> Any:
        return np.broadcast_to(values, self.everyone.index.shape)

    @staticmethod
    def stack(*results: Any) -> Any:
        """The entries of a matrix, with the entry as the last axis but one."""
        return np.stack(np.broadcast_arrays(*results), axis=-2)

    def mean_at_atoms(self, body: Callable[..., Any], outcomes: Callable[[Block], Any], width: int) -> Any:
        """The mean of ``body(sums...)`` over the independent outcomes of the subjects, in each cell."""
        subjects: dict[int, list[Any]] = {}
        for block in self._blocks():
            if any(weight % 1 for weight in block.weights[:, 0]):
                raise ValueError(
                    "A mean over the outcomes of an atom needs whole numbers of subjects. Round the weights."
                )
            shape = (len(block.weights), self._cells)
            table = np.array([[np.broadcast_to(x, shape) for x in outcome] for outcome in outcomes(block)])
            for subject, cell in zip(*np.nonzero((table[:, 0] != 0).any(axis=0)), strict=True):
                subjects.setdefault(cell, []).append(
                    (int(block.weights[subject, 0]), table[:, :, subject, cell].tolist())
                )
        laws = {cell: list(distribution_of_sums(entries, width).items()) for cell, entries in subjects.items()}
        mean = 0
        for rank in range(max(map(len, laws.values()), default=1)):
            sums = np.zeros((width, self._cells), dtype=self._numbers.dtype)
            chance = np.full(self._cells, int(rank == 0), dtype=self._numbers.dtype)
            for cell, law in laws.items():
                sums[:, cell], chance[cell] = law[rank] if rank < len(law) else (0, 0)
            mean = mean + self._numbers.multiply(chance, body(*sums))
        return mean
