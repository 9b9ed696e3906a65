"""The subjects' side of the sweep: their values row by row, and the sums of those values over risk sets."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.numeric.arithmetic import Floats, in_slices, onto_breaks
from cadlag.numeric.grid import Grid, Ranking


@attrs.frozen(eq=False, slots=False)
class Sample:
    history: EventHistory
    grid: Grid
    numbers: Floats
    causes: Sequence[int]
    covariates: Sequence[Array]
    states: Sequence[int] = ()

    @cached_property
    def rows(self) -> "Pieces":
        return Pieces(self, None, self.grid.entry, None, self.grid.codes(self.history), observed=True, past_end=False)

    @cached_property
    def spans(self) -> "Pieces":
        """Each subject's whole time axis, in order: before each row, the row itself, and after the last row."""
        history, grid, order = self.history, self.grid, self.history._order
        previous = history._previous_row[order]
        entry = np.full(len(order), -1) if grid.entry is None else grid.entry[order]
        stop = grid.stop[order]
        since, end = np.where(previous < 0, -1, np.roll(stop, 1)), len(grid.times) - 1
        before, after = since < entry, np.append(previous[1:] < 0, True) & (stop < end)
        counts = 1 + before + after
        place, row = np.cumsum(counts) - 1 - after, np.repeat(order, counts)
        starts, stops, kind = np.repeat(entry, counts), np.repeat(stop, counts), np.ones(len(row), dtype=np.int8)
        starts[place[before] - 1], stops[place[before] - 1], kind[place[before] - 1] = since[before], entry[before], 0
        starts[place[after] + 1], stops[place[after] + 1], kind[place[after] + 1] = stop[after], end, 2
        return Pieces(self, row, starts, stops, history._code[row] * (kind == 1), kind == 1, kind == 2)

    @cached_property
    def piece_of_row(self) -> Array:
        pieces, observed = np.empty(len(self.history), dtype=np.intp), np.flatnonzero(self.spans.observed)
        pieces[np.asarray(self.spans.row)[observed]] = observed
        return pieces

    def blocks(self, size: int) -> Iterator["Block"]:
        spans = self.spans
        assert spans.entry is not None
        bounds = [*np.flatnonzero(spans.entry < 0)[::size], len(spans.stop)]
        for first, last in itertools.pairwise(bounds):
            index = np.repeat(np.arange(first, last), (spans.stop - spans.entry)[first:last])
            yield Block(spans, index.reshape(-1, len(self.grid.times)), np.arange(len(self.grid.times)))

    def everyone(self, cells: Array) -> "Block":
        wanted = np.arange(self.history.n_subjects)[:, None] * len(self.grid.times) + cells
        return Block(self.spans, np.searchsorted(self.span_ends, wanted), cells)

    @cached_property
    def span_ends(self) -> Array:
        """The end of each span, as an increasing number: its subject times the number of cells, plus its cell."""
        assert self.spans.entry is not None
        return np.asarray((np.cumsum(self.spans.entry < 0) - 1) * len(self.grid.times) + self.spans.stop)

    def latest_earlier(self, counted: Array) -> tuple[Array, Array]:
        """For each row, how many of the subject's earlier rows are counted, and the latest of them if any is."""
        order = self.history._order
        places = np.arange(len(order))
        seen = np.append(0, np.cumsum(counted[order]))
        first = np.maximum.accumulate(np.where(self.history._previous_row[order] < 0, places, 0))
        latest = np.maximum.accumulate(np.where(counted[order], places, 0))
        count, row = np.empty_like(order), np.empty_like(order)
        count[order], row[order] = seen[:-1] - seen[first], order[np.roll(latest, 1)]
        return count, row


@attrs.frozen(eq=False, slots=False)
class Pieces:
    """Stretches of the cells ``entry + 1`` to ``stop``, on which a subject's predictable values are constant."""

    sample: Sample
    #: This and ``_stop`` are None if the pieces are the rows in the grid's order.
    _row: Array | slice | None
    entry: Array | None
    _stop: Array | None
    code: Array
    observed: Array | bool
    #: Whether the piece comes after its row, whose event is then in the past.
    past_end: Array | bool
    _known: dict[Any, Any] = attrs.Factory(dict)

    @property
    def row(self) -> Array | slice:
        """The row of the data that each piece takes its covariates from."""
        return self.sample.grid.order if self._row is None else self._row

    @property
    def stop(self) -> Array:
        return self.sample.grid.ends if self._stop is None else self._stop

    @property
    def _ranking(self) -> Ranking | None:
        return self.sample.grid.ranking if self._stop is None and not self.sample.numbers.exact else None

    def _kept(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _once(self, key: Any, compute: Callable[[], Any]) -> Any:
        return self._kept(key, lambda: self.sample.numbers.array(compute()))

    def _counted(self, components: Sequence[int]) -> Array:
        return np.isin(self.sample.history._code, [self.sample.causes[h] for h in components])

    def _count_before(self, components: Sequence[int]) -> Any:
        if not components:
            return 0
        history = self.sample.history
        count = 0 if history._subject is None else self.sample.latest_earlier(self._counted(components))[0][self.row]
        return count if self.past_end is False else count + (self.past_end & self._counted(components)[self.row])

    @cached_property
    def weights(self) -> Any:
        weight = self.sample.history._weight
        return None if weight is None else self.sample.numbers.array(weight[self.row])

    def covariate(self, index: int) -> Any:
        return self._once(("covariate", index), lambda: self.sample.covariates[index][self.row])

    def at_risk(self, *components: int) -> Any:
        return self._once(("at risk", components), lambda: self.observed & (self._count_before(components) == 0))

    def count_before(self, component: int) -> Any:
        return self._once(("count", component), lambda: self._count_before([component]))

    def jumps(self, component: int) -> Any:
        """1 for the pieces that end in a jump of this component."""
        return self.sample.numbers.array(self.code == self.sample.causes[component])

    def in_state(self, index: int) -> Any:
        """1 for the pieces during which the subject is in this state."""

        def states() -> Any:
            history = self.sample.history
            assert history._source is not None
            return np.where(self.past_end, history._target[self.row], history._source[self.row])

        return self.sample.numbers.array(self._kept("states", states) == self.sample.states[index])

    def initially(self, index: int) -> Any:
        history = self.sample.history
        assert history._source is not None
        first = history._order[history._previous_row[history._order] < 0]
        rows = slice(None) if history._subject is None else first[history._subject]
        return self.sample.numbers.array(history._source[rows][self.row] == self.sample.states[index])

    def last_jump(self, *components: int) -> Any:
        def compute() -> Array:
            counted, ends = self._counted(components), self.sample.grid.times[self.sample.grid.stop]
            count, latest = self.sample.latest_earlier(counted)
            earlier = np.where(count > 0, ends[latest], 0)[self.row]
            return np.where(self.past_end & counted[self.row], ends[self.row], earlier)

        return self._once(("last", components), compute)

    def at_ends(self, values: Any) -> Any:
        """A function of time, read at the end of each piece."""
        return values[self.stop] if np.ndim(values) else values

    def count_at_ends(self, indicators: Any) -> Any:
        """``sum_at_ends`` for values that are 0 or 1, which without weights add up with no rounding."""
        return self._at_ends(indicators) if self.weights is None else self.sum_at_ends(indicators)

    def count_while_lasting(self, indicators: Any) -> Any:
        return self._while_lasting(indicators) if self.weights is None else self.sum_while_lasting(indicators)

    def sum_at_ends(self, values: Any) -> Any:
        """For each cell, the weighted sum over the pieces that end there."""
        return self._summed(values, self._at_ends)

    def sum_while_lasting(self, values: Any) -> Any:
        """For each cell, the weighted sum over the pieces that cover it."""
        return self._summed(values, self._while_lasting)

    def _at_ends(self, values: Any) -> Any:
        if self._ranking is not None and np.ndim(values):
            return self._ranking.tally(values)
        return self._tally(self.stop, values)

    def _while_lasting(self, values: Any) -> Any:
        if self._ranking is not None and not np.ndim(values):
            return self._ranking.lasting() if values == 1 else values * self._ranking.lasting()
        change = self._at_ends(values)
        if self.entry is not None:
            change[:-1] -= self._tally(self.entry + 1, values)[1:]
        np.cumsum(change[::-1], out=change[::-1])
        return change

    def _tally(self, cells: Array, values: Any) -> Any:
        size = len(self.sample.grid.times)
        if self.sample.numbers.exact:
            sums = np.zeros(size, dtype=object)
            np.add.at(sums, cells, values)
            return sums
        return np.bincount(cells, values, size) if np.ndim(values) else values * np.bincount(cells, minlength=size)

    def _summed(self, values: Any, linear: Callable[[Any], Any]) -> Any:
        """A linear map of the weighted values, free of the rounding that adding and removing subjects would leave."""
        numbers = self.sample.numbers
        values = values if self.weights is None else numbers.multiply(self.weights, values)
        return linear(values) if numbers.exact else in_slices(values, linear, len(self.code))


@attrs.frozen(eq=False)
class Block:
    """Some subjects in every cell, or every subject in some cells. Values have the axes (subject, cell)."""

    spans: Pieces
    #: The piece that covers each subject in each cell.
    index: Array
    cells: Array

    def _spread(self, values: Any) -> Any:
        return values[self.index] if np.ndim(values) else values

    @property
    def weights(self) -> Any:
        weights = self.spans.weights
        return np.ones((len(self.index), 1), dtype=int) if weights is None else weights[self.index[:, :1]]

    def covariate(self, index: int) -> Any:
        return self._spread(self.spans.covariate(index))

    def at_risk(self, *components: int) -> Any:
        return self._spread(self.spans.at_risk(*components))

    def count_before(self, component: int) -> Any:
        return self._spread(self.spans.count_before(component))

    def last_jump(self, *components: int) -> Any:
        return self._spread(self.spans.last_jump(*components))

    def in_state(self, index: int) -> Any:
        return self._spread(self.spans.in_state(index))

    def initially(self, index: int) -> Any:
        return self._spread(self.spans.initially(index))

    def at_ends(self, values: Any) -> Any:
        """A function of time, read in the block's cells."""
        return values[self.cells] if np.ndim(values) else values

    def accumulate(self, own: Any, running: Any, at_ends: Any) -> Any:
        """∫ own d(running) plus the sum of ``at_ends``, where ``own`` and ``at_ends`` have a value for each piece."""
        spans, numbers = self.spans, self.spans.sample.numbers
        assert spans.entry is not None
        running = np.append(np.broadcast_to(running, spans.sample.grid.times.shape), 0)  # an entry of -1 reads the 0
        own, at_ends = (np.broadcast_to(x, spans.stop.shape) for x in (own, at_ends))
        whole = numbers.multiply(own, running[spans.stop] - running[spans.entry]) + at_ends
        goes_on = np.append(spans.entry >= 0, False)
        earlier, later = np.zeros_like(whole), np.flatnonzero(spans.entry < 0) + 1
        while len(later := later[goes_on[later]]):
            earlier[later] = earlier[later - 1] + whole[later - 1]
            later = later + 1
        so_far = numbers.multiply(own[self.index], running[self.cells] - running[spans.entry[self.index]])
        return earlier[self.index] + so_far + np.where(spans.stop[self.index] == self.cells, at_ends[self.index], 0)

    def jumps(self, component: int) -> Any:
        ends_here = self.spans.stop[self.index] == self.cells
        jumps = self.spans._kept(("jumps", component), lambda: self.spans.jumps(component))
        return np.where(ends_here, self._spread(jumps), 0)

    def convolve(self, component: int, kernel: Callable[[Any], Any], times: Any, *breaks: Any) -> Any:
        """The sum of kernel(time - s) over each subject's jumps s in earlier cells."""
        numbers, jumps = self.spans.sample.numbers, self.jumps(component) != 0
        seen = np.cumsum(jumps, axis=1)
        whole = np.zeros(np.broadcast(times, jumps).shape, dtype=numbers.dtype)
        for k in range(1, seen.max() + 1):
            when = numbers.array(self.spans.sample.grid.times[np.argmax(seen >= k, axis=1)])[:, None]
            whole += numbers.choose(seen - jumps >= k, kernel(onto_breaks(times - when, when, breaks)), 0)
        return whole
