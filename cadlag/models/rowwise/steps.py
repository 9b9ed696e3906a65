"""A cumulative baseline as a step function with an atom at each event, and the rows' readings of it."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.rowwise.layouts import Layout
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.numeric.grid import Grid
from cadlag.numeric.rowwise.risk_sets import RiskSets
from cadlag.numeric.rowwise.rows import Rows

#: Under Efron's rule, weights add at most so many atoms to a time.
_MOST_SPLITS = 200


@attrs.frozen(eq=False, slots=False)
class Steps:
    """Under Efron's rule d tied events have d atoms, and each of them reads the mean of the d heights."""

    key: sp.Expr
    layout: Layout
    rows: Rows
    #: The rows that are at risk, and which of all the rows end in an event.
    kept: Array
    is_event: Array
    splits_ties: bool
    #: The place of its first atom among those of all the baselines.
    start: int

    @cached_property
    def history(self) -> EventHistory:
        return self.rows.on_clock(self.layout.origin, self.kept, self.is_event[self.kept])

    @cached_property
    def strata(self) -> tuple[list[tuple[Any, ...]], Array | None]:
        labels, codes = self.rows.strata(self.layout.strata)
        return labels, None if codes is None else codes[self.kept]

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(Grid.of(self.history), self.is_event[self.kept], self.strata[1], self.history._weight)

    @cached_property
    def _sizes(self) -> Array:
        """The number of atoms in each cell."""
        if not self.splits_ties:
            return np.ones(len(self.sets), dtype=int)
        most = np.bincount(self.sets.event_cells, minlength=len(self.sets)) + _MOST_SPLITS
        return np.clip(np.round(self.sets.counts), 1, most).astype(int)

    @cached_property
    def cells(self) -> Array:
        """Each atom's cell."""
        return np.repeat(np.arange(len(self.sets)), self._sizes)

    @property
    def places(self) -> slice:
        return slice(self.start, self.start + len(self.cells))

    @property
    def counts(self) -> Array:
        """The weighted events of each atom."""
        return np.asarray((self.sets.counts / self._sizes)[self.cells])

    @property
    def unadjusted(self) -> Array:
        """The atoms of Nelson and Aalen."""
        return np.asarray(self.counts / self.sets.total(1, exactly=True)[self.cells])

    @cached_property
    def _means(self) -> Any:
        """Takes the atoms' values to their mean in each cell."""
        from scipy.sparse import csr_array

        size = len(self.cells)
        return csr_array((1 / self._sizes[self.cells], (self.cells, np.arange(size))), (len(self.sets), size))

    @cached_property
    def _readers(self) -> list[Any]:
        """For the entry and the end of each row, a difference of two among 0, the heights, and the cells' means."""
        from scipy.sparse import csr_array

        sets, before = self.sets, np.append(0, np.cumsum(self._sizes))
        zero = before[sets.from_the_start(self.strata[1], to_entry=False).first]
        ends = np.where(sets.is_event, len(self.cells) + sets.last, before[sets.last])
        readers, shape = [], (len(self.is_event), 1 + len(self.cells) + len(sets))
        for place in (before[sets.first], ends):
            used = np.flatnonzero(place != zero)
            entries = np.tile(self.kept[used], 2), np.concatenate([place[used], zero[used]])
            readers.append(csr_array((np.repeat([1.0, -1.0], len(used)), entries), shape))
        return readers

    @cached_property
    def is_empty(self) -> list[Array]:
        """Whether no atom comes before each row's entry, and its end."""
        return [np.diff(reader.indptr) == 0 for reader in self._readers]

    def read(self, atoms: Array) -> list[Array]:
        """The baseline at each row's entry and end, from values with the axes (atom of any baseline, column)."""
        heights = np.cumsum(atoms[self.places], axis=0)
        table = np.vstack([np.zeros((1, atoms.shape[1])), heights, self._means @ heights])
        return [reader @ table for reader in self._readers]

    def pull(self, at_entry: Array, at_end: Array) -> Array:
        """The transpose of ``read``, for this baseline's atoms."""
        table = self._readers[0].T @ at_entry + self._readers[1].T @ at_end
        heights = table[1 : 1 + len(self.cells)] + self._means.T @ table[1 + len(self.cells) :]
        return np.cumsum(heights[::-1], axis=0)[::-1]

    def at_events(self, values: Array) -> tuple[Array, Array]:
        """The rows with an event, and for each the mean of its atoms' values."""
        return self.kept[self.sets.events], (self._means @ values[self.places])[self.sets.event_cells]
