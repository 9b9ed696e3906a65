"""The cells of each subject's own timeline, laid end to end. The subjects of a cluster share their cells."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.numeric.grid import Grid
from cadlag.numeric.subjects import Block, Sample
from cadlag.numeric.sweep import Inputs

Reads = Literal["end", "rows"]
#: The most cells in one block, unless one subject or cluster has more, and the same where latent variables multiply it.
_BLOCK_SIZE, _LATENT_BLOCK_SIZE = 1 << 15, 1 << 9
_SLICE_SIZE = 30_000


@attrs.frozen(eq=False)
class Plan:
    """Where timelines must break, besides at their rows, and where they are read."""

    grid: Grid
    #: Times for everyone, and times after each of a subject's events.
    breaks: Array
    lags: Array
    items: dict[str, list[Any]]
    reads: Array | Reads
    #: Whether all that the program remembers is running values, which one block can hand to the next.
    can_slice: bool


@attrs.frozen(eq=False, slots=False)
class Timelines:
    """A block of groups, each a subject or a cluster. The arrays here have an entry for each cell of each group.

    A cell runs from ``low`` to ``high`` after its ``anchor``, so that a short time after an event keeps its digits.
    """

    sample: Sample
    #: The subjects, group by group, and the size of each group.
    subjects: Array
    sizes: Array
    group: Array
    #: The time of the sample's grid that the cell ends at, if it ``closes``, or else leads up to.
    cell: Array
    closes: Array
    anchor: Array
    low: Array
    high: Array
    #: The times of the grid to read at.
    asked: Array | Reads
    has_latents: bool
    #: By how much the rule for latent variables is refined.
    fineness: int = 1
    #: Whether the last subject goes on in the next block.
    unfinished: bool = False

    @cached_property
    def _lengths(self) -> Array:
        """The number of cells of each subject."""
        return np.repeat(np.bincount(self.group), self.sizes)

    @cached_property
    def firsts(self) -> Any:
        """Each subject's first cell."""
        return np.cumsum(self._lengths) - self._lengths

    @cached_property
    def member(self) -> Array:
        """For each cell of each subject, the subject's place in the block."""
        return np.repeat(np.arange(len(self.subjects)), self._lengths)

    @cached_property
    def shared(self) -> Array | slice:
        """For each cell of each subject, the cell of its group."""
        if len(self.sizes) == len(self.subjects):
            return slice(None)
        starts = np.repeat(np.searchsorted(self.group, np.arange(len(self.sizes))), self.sizes)
        return np.asarray(np.arange(len(self.member)) + (starts - self.firsts)[self.member])

    @cached_property
    def block(self) -> "_Rows":
        spans, cell = self.sample.spans, self.cell[self.shared]
        wanted, ends = self.subjects[self.member] * len(self.sample.grid.times) + cell, self.sample.span_ends
        first = np.searchsorted(ends, wanted[0])
        in_step = np.array_equal(ends[first : first + len(wanted)], wanted)
        index = np.arange(first, first + len(wanted)) if in_step else np.searchsorted(ends, wanted)
        return _Rows(Block(spans, index, cell), self.closes[self.shared])

    @cached_property
    def reads(self) -> Any:
        """The cells to read: (subject, time), or one for each row."""
        if isinstance(self.asked, str):
            if self.asked == "end":
                return (self.firsts + self._lengths - 1)[:, None]
            spans, index, cell = self.sample.spans, self.block.block.index, self.block.block.cells
            return np.flatnonzero(self.block.closes & (spans.stop[index] == cell) & np.asarray(spans.observed)[index])
        size = len(self.sample.grid.times)
        wanted = np.arange(len(self.subjects))[:, None] * size + self.asked
        return np.searchsorted(self.member * size + self.cell[self.shared], wanted, side="right") - 1

    def sliced(self) -> Iterator["Timelines"]:
        """Subjects' timelines in blocks that fit a processor's cache, even if one subject alone is longer."""
        for first in range(0, len(self.cell), _SLICE_SIZE):
            part, group = slice(first, first + _SLICE_SIZE), self.group[first : first + _SLICE_SIZE + 1]
            members = slice(group[0], self.group[part][-1] + 1)
            cells = {name: getattr(self, name)[part] for name in ("cell", "closes", "anchor", "low", "high")}
            yield attrs.evolve(
                self,
                subjects=self.subjects[members],
                sizes=self.sizes[members],
                group=self.group[part] - group[0],
                unfinished=len(group) > _SLICE_SIZE and group[-1] == group[-2],
                **cells,
            )

    def split(self, cells: Array, offsets: Array) -> "Timelines":
        """These timelines, with each of the groups' cells cut at a time after its anchor."""
        inside = (self.low[cells] < offsets) & (offsets < self.high[cells])
        if not inside.any():
            return self
        parent, high = np.append(np.arange(len(self.cell)), cells[inside]), np.append(self.high, offsets[inside])
        order = np.lexsort((high, parent))
        parent, high = parent[order], high[order]
        distinct = np.append(True, (np.diff(parent) > 0) | (np.diff(high) > 0))
        parent, high = parent[distinct], high[distinct]
        low = np.where(np.diff(parent, prepend=-1) > 0, self.low[parent], np.roll(high, 1))
        closes = self.closes[parent] & (high == self.high[parent])
        group, cell, anchor = self.group[parent], self.cell[parent], self.anchor[parent]
        return attrs.evolve(self, group=group, cell=cell, closes=closes, anchor=anchor, low=low, high=high)


@attrs.frozen(eq=False)
class _Rows:
    """The values that a ``Block`` takes from the data, each computed once."""

    block: Block
    closes: Array
    _known: dict[Any, Any] = attrs.Factory(dict)

    def __getattr__(self, method: str) -> Any:
        def read(*arguments: int) -> Any:
            if (method, arguments) not in self._known:
                values = getattr(self.block, method)(*arguments)
                values = values * (self.closes if method == "jumps" else 1.0)
                self._known[method, arguments] = np.float64(1) if method == "at_risk" and np.all(values) else values
            return self._known[method, arguments]

        return read


def lay_out(inputs: Inputs, plan: Plan) -> Iterator[Timelines]:
    history = inputs.history
    assert history is not None
    times = np.zeros(0) if isinstance(plan.reads, str) else plan.reads
    events = np.flatnonzero(history._code > 0) if len(plan.lags) else np.zeros(0, dtype=int)
    lagged = np.add.outer(history._time[events], plan.lags)
    grid = plan.grid.including(np.concatenate([plan.breaks, times, lagged.ravel()]))
    sample = Sample(history, grid, inputs.arithmetic, inputs.causes, inputs.covariates, inputs.states)
    size, asked = len(grid.times), grid.locate(times)[0]
    common = np.union1d(asked, grid.locate(plan.breaks)[0])

    cluster = inputs.clusters[0] if inputs.clusters else np.arange(history.n_subjects)
    of_row = cluster[history._subjects] * size
    keys = [of_row + grid.stop, (of_row[events, None] + grid.locate(lagged)[0]).ravel()]
    if grid.entry is not None:  # an entry at the end of the row before it is no new time
        fresh = (grid.entry > 0) & ((history._previous_row < 0) | (grid.entry != grid.stop[history._previous_row]))
        keys.append((of_row + grid.entry)[fresh])
    knots = np.sort(np.concatenate(keys), kind="stable")

    sizes, members = np.bincount(cluster), np.argsort(cluster, kind="stable")
    bounds, ends = np.searchsorted(knots, np.arange(len(sizes) + 1) * size), np.append(0, np.cumsum(sizes))
    work = np.cumsum(sizes * (np.diff(bounds) + len(common))) // (
        _LATENT_BLOCK_SIZE if plan.items["priors"] else _BLOCK_SIZE
    )
    for first, last in itertools.pairwise([0, *np.flatnonzero(np.diff(work)) + 1, len(sizes)]):
        own = knots[bounds[first] : bounds[last]] - first * size
        if len(common):
            own = np.sort(np.append(own, np.arange(last - first)[:, None] * size + common), kind="stable")
        group, cell = np.divmod(own[np.diff(own, prepend=-1) > 0], size)
        anchor = np.where(np.diff(group, prepend=-1) > 0, 0, np.roll(end := grid.times[cell], 1))
        lines = Timelines(
            *(
                sample,
                members[ends[first] : ends[last]],
                sizes[first:last],
                group,
                cell,
                np.ones(len(cell), dtype=bool),
            ),
            *(anchor, np.zeros(len(cell)), end - anchor, plan.reads if isinstance(plan.reads, str) else asked),
            bool(plan.items["priors"]),
        )
        yield from lines.sliced() if plan.can_slice else [lines]
