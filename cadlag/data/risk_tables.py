"""Risk-set tables: who enters and who leaves at each time. They add across partitions."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, column_name, pick
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive

#: The code of a line of entries.
ENTRY = -1


def _distinct(columns: Sequence[Array]) -> tuple[Array, Array]:
    """A place of each distinct combination, in their order, and each place's number among them."""
    order = np.lexsort(columns[::-1])
    is_new = np.append(True, np.any([x[order][1:] != x[order][:-1] for x in columns], axis=0))
    numbers = np.empty(len(order), dtype=np.intp)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


@attrs.frozen(eq=False)
class Lines:
    """Each row of a history leaves on one line, and enters on one unless it is there from the start.

    The lines are in the order of the groups, the times and the codes, whatever the order of the rows.
    """

    #: The rows that stand for the lines, with the lines' own times, codes and total weights.
    table: EventHistory
    #: The rows that leave and then those that enter, and the line of each.
    rows: Array
    numbers: Array

    @classmethod
    def of(cls, history: EventHistory, groups: Iterable[Hashable], rows: Array | None = None) -> "Lines":
        names = [column_name(history._columns, name) for name in groups]
        columns = {name: pick(history._columns, name, "Groups and strata are the values of columns.") for name in names}
        rows = np.arange(len(history)) if rows is None else rows
        late = rows[:0] if history._entry is None else rows[history._entry[rows] >= 0]
        times = np.append(history._time[rows], [] if history._entry is None else history._entry[late])
        codes, rows = np.append(history._code[rows], np.full(len(late), ENTRY)), np.append(rows, late)
        bare = attrs.evolve(history, entry=None, subject=None, columns=columns, id_name=None)._take(rows)
        first, numbers = _distinct([*_groups(bare), times, codes])
        weights = np.bincount(numbers, bare._weight).astype(float)
        return cls(attrs.evolve(bare._take(first), time=times[first], code=codes[first], weight=weights), rows, numbers)


def _groups(lines: EventHistory) -> list[Array]:
    return [as_codes(x)[1] for x in lines._columns.values()] + ([] if lines._source is None else [lines._source])


def stacked(histories: Sequence[EventHistory]) -> EventHistory:
    """Histories with the same causes and no subjects, one after the other."""
    first, levels = histories[0], {}
    for name in first._levels:
        levels[name] = list(dict.fromkeys(x for history in histories for x in history._levels[name]))
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(x, f"_{name}") for x in histories])
        for name in ("time", "code", "entry", "weight", "source")
        if getattr(first, f"_{name}") is not None
    }
    columns = {name: np.concatenate([x._columns[name] for x in histories]) for name in first._columns}
    return attrs.evolve(first, columns=columns, levels=levels, **arrays)


@attrs.frozen(eq=False, repr=False, slots=False)
class RiskTable(EventHistory):
    """Weighted rows that have the same events and the same risk sets as the data, and are not its subjects."""

    #: The number of subjects in the data, and the codes of the events after which some are still followed.
    _size: int = 0
    _recurring: frozenset[int] = frozenset()

    @classmethod
    def of(cls, tables: Sequence[EventHistory], **facts: Any) -> "RiskTable":
        """The sum of the tables of ``Lines``."""
        lines = stacked(tables)
        first, numbers = _distinct([*_groups(lines), lines._time, lines._code])
        lines = attrs.evolve(lines._take(first), weight=np.bincount(numbers, lines._weight))
        if (lines._code == ENTRY).any():
            groups = _distinct([np.zeros(len(lines)), *_groups(lines)])[0]
            pairs = [_paired(lines, own) for own in np.split(np.arange(len(lines)), groups[1:])]
            entry, exits, weight = map(np.concatenate, zip(*pairs, strict=True))
            lines = attrs.evolve(lines._take(exits), entry=entry, weight=weight)
        return cls(**{str(x.alias): getattr(lines, x.name) for x in attrs.fields(EventHistory)}, **facts)

    @property
    def _subjects_in_data(self) -> int:
        return self._size

    def _recurs(self, code: int) -> bool:
        return code in self._recurring

    def _require_subjects(self, what: str) -> None:
        raise needs_subjects(what)


def needs_subjects(what: str) -> CannotDerive:
    return CannotDerive(
        f"{what} needs each subject's own rows, and a fit to a Dask frame keeps only their sums at each time. "
        "Use frame.compute(), or a sample of the frame."
    )


def _paired(lines: EventHistory, own: Array) -> tuple[Array, Array, Array]:
    """One group's rows, in which the first to enter are the first to leave: entry time, line of exit, and weight."""
    assert lines._weight is not None
    entries, exits = own[lines._code[own] == ENTRY], own[lines._code[own] != ENTRY]
    gone = np.cumsum(lines._weight[exits])
    # Counted back from the end, so that what is left over are those who are there from the start.
    come = gone[-1] - np.append(np.cumsum(lines._weight[entries][::-1])[::-1], 0)
    marks = np.unique(np.concatenate([[0], gone, come[come > 0]]))
    middles, weights = (marks[1:] + marks[:-1]) / 2, np.diff(marks)
    entry = np.append(-1, lines._time[entries])[np.searchsorted(come, middles)]
    leaving = exits[np.searchsorted(gone, middles)]
    kept = (entry < lines._time[leaving]) & (weights > 1e-13 * gone[-1])  # the others are the rounding of fractions
    return entry[kept], leaving[kept], weights[kept]
