"""Who is at risk at which event: pieces of follow-up that each cover a run of cells, and the sums both ways."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import DataError
from cadlag.numeric.arithmetic import in_slices
from cadlag.numeric.grid import Grid

#: Sums that subtract are taken exactly if their terms differ in size by more than this factor.
_WIDE = 1e5
#: The most numbers that the pieces may hold once they are cut at the events.
_MOST_VALUES = 100_000_000
_MANY_CELLS = 250_000


@attrs.frozen(eq=False, slots=False)
class RiskSets:
    """A cell is a time with an event, in one stratum. Cells are in the order of stratum, and then of time.

    A piece is at risk in the cells from ``first`` up to but not including ``last``. Its event is in the last of those.
    """

    times: Array
    strata: Array
    first: Array
    last: Array
    is_event: Array
    weights: Array | None
    #: The row that each piece is part of.
    rows: Array | slice = slice(None)

    @classmethod
    def of(cls, grid: Grid, is_event: Array, strata: Array | None, weights: Array | None) -> "RiskSets":
        size, stop = len(grid.times), grid.stop
        entry = -1 if grid.entry is None else grid.entry
        is_event = is_event if weights is None else is_event & (weights > 0)
        if strata is None:
            marked = np.zeros(size + 1, dtype=bool)
            marked[stop[is_event]] = True
            so_far = np.cumsum(marked, dtype=np.int32)
            so_far[-1] = 0  # which an entry of -1 reads
            cells, first, last = np.flatnonzero(marked), np.broadcast_to(so_far[entry], stop.shape), so_far[stop]
        else:
            cells = np.unique((strata * size + stop)[is_event])
            first, last = (np.searchsorted(cells, strata * size + x, "right").astype(np.int32) for x in (entry, stop))
        return cls(grid.times[cells % size], cells // size, first, last, is_event, weights)

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def events(self) -> Array:
        """The pieces that end in an event."""
        return np.flatnonzero(self.is_event)

    @cached_property
    def event_cells(self) -> Array:
        return self.last[self.events] - 1

    @cached_property
    def counts(self) -> Array:
        """The weighted number of events in each cell."""
        weights = None if self.weights is None else self.weights[self.events]
        return np.bincount(self.event_cells, weights, len(self)).astype(float)

    @cached_property
    def _subtracts(self) -> bool:
        return bool(self.first.any())

    def _tally(self, cells: Array, size: int, scale: Array, columns: Array | None) -> Array:
        if columns is None:
            return np.bincount(cells, scale, size)
        if columns.flags.f_contiguous:
            sums, cells = np.empty((size, columns.shape[1]), order="F"), cells.astype(np.intp)
            for own, x in zip(sums.T, columns.T, strict=True):
                own[:] = np.bincount(cells, scale * x, size)
            return sums
        from scipy.sparse import csc_array

        steps = np.arange(len(cells) + 1, dtype=cells.dtype)
        return np.asarray(csc_array((scale, cells, steps), (size, len(cells))) @ columns)

    def _running(self, scale: Array, columns: Array | None) -> Array:
        change = self._tally(self.last, len(self) + 1, scale, columns)
        if self._subtracts:
            change -= self._tally(self.first, len(self) + 1, scale, columns)
        np.cumsum(change[::-1], axis=0, out=change[::-1])
        return change[1:]

    def _exactly(self, values: Array, linear: Callable[[Array], Array]) -> Array:
        return np.asarray(in_slices(values, linear, 2 * len(values)))

    def _is_delicate(self, values: Array) -> bool:
        if not self._subtracts or not values.size:
            return False
        sizes = abs(values)
        return not sizes.max() <= _WIDE * sizes.min(initial=np.inf, where=sizes > 0)

    def total(self, scale: Any, columns: Array | None = None, *, exactly: bool = False) -> Array:
        """For each cell, the weighted sum of scale · columns over the pieces that are at risk."""
        scale = np.broadcast_to(scale if self.weights is None else scale * self.weights, self.last.shape).astype(float)
        if not (self._subtracts and exactly) and not self._is_delicate(scale):
            return self._running(scale, columns)
        if columns is None:
            return self._exactly(scale, lambda part: self._running(part, None))
        return np.column_stack([self._exactly(scale * x, lambda part: self._running(part, None)) for x in columns.T])

    def total_of_events(self, values: Array) -> Array:
        """For each cell, the weighted sum of the values of its events: (event, column) to (cell, column)."""
        scale = np.ones(len(self.events)) if self.weights is None else self.weights[self.events]
        if values.shape[1] == 1:
            return self._tally(self.event_cells, len(self), scale * values[:, 0], None)[:, None]
        return self._tally(self.event_cells, len(self), scale, values)

    def total_at_ends(self, scale: Array, columns: Array) -> Array:
        """For each cell, the weighted sum of scale · columns over the pieces whose last cell it is."""
        return self._tally(self.last, len(self) + 1, scale if self.weights is None else scale * self.weights, columns)[
            1:
        ]

    def spread(self, values: Array) -> Array:
        """For each piece, the sum of the values of the cells in which it is at risk."""

        def linear(part: Array) -> Array:
            so_far = np.zeros((len(part) + 1, *part.shape[1:]))
            np.cumsum(part, axis=0, out=so_far[1:])
            return so_far[self.last] - so_far[self.first] if self._subtracts else so_far[self.last]

        size = values if values.size == len(values) else abs(values).max(axis=tuple(range(1, values.ndim)), initial=0)
        return self._exactly(values, linear) if self._is_delicate(size) else linear(values)

    def from_the_start(self, strata: Array | None, *, to_entry: bool) -> "RiskSets":
        """The same pieces, with each covering the cells of its stratum up to its end, or up to its entry."""
        start = 0 * self.first if strata is None else np.searchsorted(self.strata, strata).astype(np.int32)
        return attrs.evolve(self, first=start, last=np.ascontiguousarray(self.first if to_entry else self.last))

    def in_order(self) -> "RiskSets":
        """The pieces sorted by their ends, if there are so many that scattered sums would miss the cache."""
        if len(self) < _MANY_CELLS or not isinstance(self.rows, slice):
            return self
        order = np.argsort(self.last).astype(np.int32)
        first = self.first[order] if self._subtracts else self.first
        weights = None if self.weights is None else self.weights[order]
        return RiskSets(self.times, self.strata, first, self.last[order], self.is_event[order], weights, order)

    def cut(self, is_border: Array, width: int) -> "RiskSets":
        """The pieces cut before each cell that is a border. Each will hold ``width`` numbers."""
        borders = np.append(np.flatnonzero(is_border), len(self))
        low = np.searchsorted(borders, self.first, "right")
        sizes = np.where(self.last > self.first, np.searchsorted(borders, self.last) - low + 1, 0)
        require_room(int(sizes.sum()), width, "Let the effect change in a few steps, or round the times.")
        piece, place = _runs(low, sizes)
        ends = np.minimum(borders[place], self.last[piece]).astype(np.int32)
        starts = np.where(place == low[piece], self.first[piece], borders[place - 1]).astype(np.int32)
        is_event = self.is_event[piece] & (ends == self.last[piece])
        weights = None if self.weights is None else self.weights[piece]
        rows = piece if isinstance(self.rows, slice) else self.rows[piece]
        return RiskSets(self.times, self.strata, starts, ends, is_event, weights, rows)

    def localised(self, places: Array, kernel: Callable[[Array], Array], width: int) -> "RiskSets":
        """A cell for each event, in which a piece counts by the kernel of its distance from the event's place.

        The kernel is 1 at 0, and 0 outside (−1, 1).
        """
        order, events = np.argsort(places, kind="stable"), self.events[np.argsort(self.event_cells, kind="stable")]
        low = np.searchsorted(places[order], places[events] - 1)
        high = np.searchsorted(places[order], places[events] + 1, "right")
        require_room(int((high - low).sum()) // 2, width, "Use a smaller bandwidth, or strata.")
        found, cells = [], self.last[events] - 1
        for some in np.array_split(np.arange(len(events)), 1 + (high - low).sum() // 2_000_000):
            cell, place = _runs(low[some], (high - low)[some])
            cell, piece = some[cell], order[place]
            at_risk = (self.first[piece] <= cells[cell]) & (cells[cell] < self.last[piece])
            found.append((cell[at_risk].astype(np.int32), piece[at_risk]))
        cell, piece = map(np.concatenate, zip(*found, strict=True))
        weights = kernel(places[piece] - places[events][cell]) * (1 if self.weights is None else self.weights[piece])
        return RiskSets(self.times[cells], self.strata[cells], cell, cell + 1, piece == events[cell], weights, piece)


def _runs(starts: Array, sizes: Array) -> tuple[Array, Array]:
    """For runs of whole numbers laid end to end, the run that each belongs to, and the number."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) + (starts - np.cumsum(sizes) + sizes)[run]


def require_room(pieces: int, width: int, cure: str) -> None:
    if pieces * (width + 5) > _MOST_VALUES:
        raise DataError(
            f"This law pairs each event with those at risk, and there are about {pieces:,} pairs. With {width} "
            f"parameters the limit is {_MOST_VALUES // (width + 5):,}. {cure}"
        )
