"""The one sort: the distinct times of a history, and where each row starts and ends among them."""

from functools import cached_property

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory


@attrs.frozen(eq=False, slots=False)
class Ranking:
    """Rows with one cause and no entry, sorted without a record of which row went where until that is asked for."""

    _history: EventHistory
    #: In the order of the rows' times: their codes, and the places of those that share a cell with what comes before.
    code: Array
    repeats: Array

    @staticmethod
    def _keys(history: EventHistory) -> Array:
        """Times that are not negative sort as their bits do. The sign's bit is spare, which leaves one for the code."""
        keys = np.zeros(len(history) + 1, dtype=np.uint64)
        np.left_shift(np.asarray(history._time, dtype=float).view(np.uint64), 1, out=keys[1:])
        np.bitwise_or(keys[1:], history._code > 0, out=keys[1:])
        return keys

    @classmethod
    def of(cls, history: EventHistory) -> tuple[Array, "Ranking"]:
        (keys := cls._keys(history)).sort()
        code = (keys[1:].astype(np.uint8) & 1).view(np.int8)
        rising = np.right_shift(keys, 1, out=keys).view(float)
        # A relative step of the tolerance is at most so many steps of the last bit.
        near = np.flatnonzero(np.diff(keys) <= np.uint64(2.0**54 * TIME_TOLERANCE))
        repeats = near[rising[near] >= rising[near + 1] * (1 - TIME_TOLERANCE)]
        return _without(rising, repeats + 1), cls(history, code, repeats)

    @cached_property
    def order(self) -> Array:
        return np.argsort(self._keys(self._history)[1:])

    @cached_property
    def ends(self) -> Array:
        is_new = np.ones(len(self.code), dtype=np.intp)
        is_new[self.repeats] = 0
        return np.cumsum(is_new, out=is_new)

    def tally(self, values: Array) -> Array:
        """For each cell, the sum of the values of the rows that end in it."""
        if 8 * len(self.repeats) > len(values):
            return np.bincount(self.ends, values)
        sums = np.concatenate([[0.0], _without(values, self.repeats)])
        np.add.at(sums, self.repeats - np.arange(len(self.repeats)), values[self.repeats])
        return sums

    def lasting(self) -> Array:
        """For each cell, the number of rows that end in it or later."""
        counts = np.arange(len(self.code) + 1, 0, -1, dtype=float)
        counts[0] -= 1
        return _without(counts, self.repeats + 1)


def _without(values: Array, places: Array) -> Array:
    if len(places) > 100:
        return np.delete(values, places)
    runs = zip([0, *(places + 1)], [*places, len(values)], strict=True)
    return np.concatenate([values[a:b] for a, b in runs]) if len(places) else values


@attrs.frozen(eq=False, slots=False)
class Grid:
    """Times 0 = τ₀ < τ₁ < …. Cell k is (τₖ₋₁, τₖ], and cell 0 is the instant 0.

    A row is at risk in the cells from ``entry + 1`` to ``stop``. ``entry`` is None if all are at risk from cell 0.
    """

    times: Array
    entry: Array | None
    _order: Array | slice | Ranking
    #: None if the cells are those of the ranking.
    _ends: Array | None

    @property
    def order(self) -> Array | slice:
        """The rows in the order that is fastest to sum over."""
        return self._order.order if isinstance(self._order, Ranking) else self._order

    @property
    def ends(self) -> Array:
        """In that order, the cell in which each row ends."""
        return self._order.ends if self._ends is None else self._ends  # type: ignore[union-attr]

    @property
    def ranking(self) -> Ranking | None:
        return self._order if self._ends is None and isinstance(self._order, Ranking) else None

    def codes(self, history: EventHistory) -> Array:
        """The rows' codes in that order."""
        is_ranked = isinstance(self._order, Ranking) and self._order._history._code is history._code
        return self._order.code if is_ranked else history._code[self.order]  # type: ignore[union-attr]

    @classmethod
    def of(cls, history: EventHistory | None, *, counts_only: bool = False) -> "Grid":
        """``counts_only`` says that the caller expects to read nothing of a row but its time and its code."""
        if history is None or history._entry is None:
            if history is not None and counts_only and history._weight is None and len(history.causes) == 1:
                times, ranking = Ranking.of(history)
                return cls(times, None, ranking, None)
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
        return Grid(merged, None if self.entry is None else moved[self.entry], self._order, moved[self.ends])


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
