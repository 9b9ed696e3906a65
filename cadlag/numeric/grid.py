"""The one sort: the distinct times of a history, and where each row starts and ends among them."""

from functools import cached_property

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory


@attrs.frozen(eq=False, slots=False)
class Grid:
    """Times 0 = τ₀ < τ₁ < …. Cell k is (τₖ₋₁, τₖ], and cell 0 is the instant 0.

    A row is at risk in the cells from ``entry + 1`` to ``stop``. ``entry`` is None if all are at risk from cell 0.
    """

    times: Array
    entry: Array | None
    #: The rows in the order that is fastest to sum over, and the cell in which each of them ends.
    order: Array | slice
    ends: Array

    @classmethod
    def of(cls, history: EventHistory | None) -> "Grid":
        if history is None or history._entry is None:
            times, order, ends = _distinct(np.zeros(0) if history is None else history._time)
            return cls(times, None, order, ends)
        # An entry at the end of the row before it is no new time, and need not be sorted.
        previous = history._previous_row
        fresh = np.flatnonzero((previous < 0) | (history._entry != history._time[previous]))
        times, order, ends = _distinct(np.concatenate([history._time, np.maximum(history._entry[fresh], 0)]))
        stop, first = np.split(cls(times, None, order, ends).stop, [len(history)])
        entry = stop[previous]
        entry[fresh] = np.where(history._entry[fresh] < 0, -1, first)
        return cls(times, entry, slice(None), stop)

    @cached_property
    def stop(self) -> Array:
        stop = np.empty_like(self.ends)
        stop[self.order] = self.ends
        return stop

    def locate(self, times: Array) -> tuple[Array, Array]:
        """For each time, the last grid time not after it, and whether the two count as one time."""
        index = np.searchsorted(self.times, times * (1 + TIME_TOLERANCE), side="right") - 1
        return index, self.times[index] >= times * (1 - TIME_TOLERANCE)

    def including(self, times: Array) -> "Grid":
        """This grid with more times. The data's own times do not move."""
        new = _distinct(times[~self.locate(times)[1]])[0][1:]
        if not len(new):
            return self
        moved = np.append(np.arange(len(self.times)) + np.searchsorted(new, self.times), -1)
        merged = np.insert(self.times, np.searchsorted(self.times, new), new)
        return Grid(merged, None if self.entry is None else moved[self.entry], self.order, moved[self.ends])


def _distinct(times: Array) -> tuple[Array, Array, Array]:
    """0 and the distinct times in order; the order of the given times; and in that order, the position of each."""
    order, rising = _sorted(times)
    is_new = np.ones(len(rising), dtype=bool)
    np.less(rising[:-1], rising[1:] * (1 - TIME_TOLERANCE), out=is_new[1:])
    cells = is_new[1:].astype(np.intp)
    return rising[is_new], order, np.cumsum(cells, out=cells)


def _sorted(times: Array) -> tuple[Array, Array]:
    """The order of times that are not negative, and those times in order after a leading 0.

    Such floats sort as their bits do, and a sort is much faster than an argsort. So each position rides in the lowest
    bits of its time, and the few times that differ in those bits alone are put in order afterwards.
    """
    low_bits = (1 << len(times).bit_length()) - 1
    order = np.asarray(times, dtype=float).view(np.int64) & ~low_bits
    order |= np.arange(len(times))
    if np.count_nonzero(order[1:1000] < order[:999][: len(order) - 1]) > 8:
        order.sort()
    else:  # the times look to be in a few runs, which merge quickly
        order.sort(kind="stable")
    order &= low_bits
    padded = np.zeros(len(times) + 1)
    rising = np.take(times, order, out=padded[1:], mode="clip")
    if len(falls := np.flatnonzero(rising[1:] < rising[:-1])):
        high = rising.view(np.int64) & ~low_bits
        runs = np.unique(high[falls])
        first, sizes = np.searchsorted(high, runs), np.searchsorted(high, runs, "right") - np.searchsorted(high, runs)
        places = np.repeat(first - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        mended = places[np.argsort(rising[places])]
        order[places], rising[places] = order[mended], rising[mended]
    return order, padded
