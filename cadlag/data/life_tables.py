"""A population's hazard by age, calendar time and group, laid along each subject's follow-up."""

import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag._tables import as_html
from cadlag.data.columns import Array, as_codes, as_numbers, column_name, free_name, nearest, pick, read_columns, refuse
from cadlag.data.history import EventHistory
from cadlag.data.times import as_dates_or_numbers, as_unit, holds_dates
from cadlag.data.words import DAYS_IN, folded
from cadlag.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

#: The column that ``attach`` adds.
BACKGROUND = "background"
_MOST_ROWS = 50_000_000
#: So many years past the last border suggest a column in another unit.
_FAR_BEYOND = 50
#: A border that a subject crosses this near to an end of a row, relative to that time, is taken to be at that end.
_NEAR = 1e-9


def _names(given: Any) -> tuple[Hashable, ...]:
    return tuple(given) if isinstance(given, list | tuple) else (given,)


@attrs.frozen(eq=False, repr=False)
class LifeTable:
    """A population's hazard per year, constant on each band of age and of calendar time. Build it with ``from_frame``.

    The last band of each clock has no end. A subject who is before the first is refused.
    """

    #: The columns that move with time, and those that do not.
    clocks: tuple[Hashable, ...]
    by: tuple[Hashable, ...]
    #: For each of them in turn, the starts of its bands or its values.
    _labels: list[list[Any]]
    _rates: Array
    _unit: str | None

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        hazard: Hashable = None,
        *,
        probability: Hashable = None,
        clocks: Hashable | Sequence[Hashable] = "age",
        by: Hashable | Sequence[Hashable] = (),
        unit: str | None = None,
    ) -> "LifeTable":
        """Read a table with a row for each band and group.

        The subjects' data must have columns of the same names. There a clock has its value at time 0, in years, or
        is a date: so ``age`` is the age at diagnosis, and ``year`` is 2004.5 or the date of diagnosis.

        Parameters
        ----------
        hazard, probability
            The column of deaths per person-year, or else that of the chances of dying within one year.
        clocks
            The columns that give the start of each band, in years, such as ``["age", "year"]``.
        by
            The columns of groups, such as "sex".
        unit
            The unit of the subjects' times, such as "days", for data that do not know it.
        """
        if (hazard is None) == (probability is None):
            raise TypeError("Name the column of rates as hazard=, or that of one-year chances as probability=.")
        columns, name = read_columns(frame), probability if hazard is None else hazard
        values = as_numbers(name, pick(columns, name, "Name the right one."))
        bad = (values < 0) | ((values >= 1) & (hazard is None))
        refuse(bad, f"Column {name!r} is out of range", "A rate is at least 0, and a chance is below 1.", values)
        clocks, by = (tuple(column_name(columns, x) for x in _names(given)) for given in (clocks, by))
        axes = [as_codes(as_numbers(x, pick(columns, x, "Name it in clocks=."))) for x in clocks]
        axes += [as_codes(pick(columns, x, "Name it in by=.")) for x in by]
        if not axes or not len(values):
            raise DataError("The life table has no rows, or no clock and no group. For one rate, give the number.")
        labels, shape = [x for x, _ in axes], [len(x) for x, _ in axes]
        cells = np.ravel_multi_index([codes for _, codes in axes], shape)
        cure = "Name every column that tells the rows apart, in clocks= or by=."
        refuse(np.bincount(cells)[cells] > 1, "The life table has several rates for one cell", cure)
        rates = np.full(shape, np.nan)
        rates.flat[cells] = values if probability is None else -np.log1p(-values)
        return cls(clocks, by, labels, rates, None if unit is None else as_unit(unit))

    def _years_in_unit(self, history: EventHistory) -> float:
        if (unit := history.unit or self._unit) is None or self._unit not in (None, unit):
            fault = "is not known" if unit is None else f"is {unit}, and the life table was given {self._unit}"
            raise DataError(f"The unit of the data's times {fault}. Give the right one as unit= for the life table.")
        return DAYS_IN[unit] / DAYS_IN["years"]

    def _start(self, history: EventHistory, name: Hashable) -> Array:
        column = pick(history._columns, name, "The life table needs its value at time 0.")
        if holds_dates(column):
            column = as_dates_or_numbers(name, column)
            year = column.astype("M8[Y]")
            begin, end = (x.astype(column.dtype) for x in (year, year + np.timedelta64(1, "Y")))
            values = np.asarray(1970 + year.astype(int) + (column - begin) / (end - begin))
        else:
            values = as_numbers(name, column)
        history._require_constant(name, values, "Give its value at time 0 in every row.")
        return values

    def _group(self, history: EventHistory, name: Hashable, known: list[Any]) -> Array:
        labels, codes = as_codes(pick(history._columns, name, "The life table has a rate for each of its values."))
        places = {folded(label): k for k, label in enumerate(known)}
        for label in (x for x in labels if folded(x) not in places):
            raise DataError(
                f"Column {name!r} has {label!r}, and the life table has {known[:12]}.{nearest(label, known)} "
                "Code both alike."
            )
        return np.array([places[folded(label)] for label in labels])[codes]

    def attach(self, history: EventHistory) -> EventHistory:
        """The history with its rows cut where the hazard changes, and that hazard as the column "background".

        The hazard is per unit of the history's time. Any law can then use ``Covariate("background")``.
        """
        if not isinstance(history, EventHistory):
            raise TypeError(f"A life table is attached to an EventHistory, and got {type(history).__name__}.")
        if column_name(history._columns, BACKGROUND) in history._columns:
            raise DataError(f"The data already have a column {BACKGROUND!r}. Rename it, or use it as the hazard.")
        pace, starts = self._years_in_unit(history), [self._start(history, name) for name in self.clocks]
        row, stop = np.arange(len(history)), history._time
        entry = np.full(len(row), -1.0) if history._entry is None else history._entry
        for name, start, borders in zip(self.clocks, starts, self._labels, strict=False):
            first = start + pace * np.maximum(entry[np.unique(row, return_index=True)[1]], 0)
            cure = f"The life table starts at {borders[0]:g}. Check that the column is in years."
            refuse(first < borders[0] - _NEAR, f"Column {name!r} is before the life table", cure, start)
            if len(borders) > 1 and (latest := (start + pace * history._time).max()) > borders[-1] + _FAR_BEYOND:
                warnings.warn(
                    f"{name!r} reaches {latest:g} during follow-up, and the life table's last band starts at "
                    f"{borders[-1]:g}. Check that the column is in years, and is its value at time 0.",
                    stacklevel=4,
                )
            row, entry, stop = _cut(row, entry, stop, (np.array(borders), start, pace))
        middle = pace * (np.maximum(entry, 0) + stop) / 2
        axes = zip(self._labels, starts, strict=False)
        bands = (np.searchsorted(borders, start[row] + middle, "right") for borders, start in axes)
        groups = (self._group(history, *x)[row] for x in zip(self.by, self._labels[len(starts) :], strict=True))
        rates = self._rates[(*(np.maximum(band - 1, 0) for band in bands), *groups)]
        cure = "Give the table a row for each band and group that they pass through."
        refuse(np.bincount(row, np.isnan(rates)) > 0, "The life table has no rate for the subject", cure)
        cut = history._take(row)
        code = np.where(np.append(row[1:] != row[:-1], True), cut._code, 0)
        columns = cut._columns | {BACKGROUND: pace * rates}
        pieces = attrs.evolve(cut, entry=entry, time=stop, code=code, subject=history._subjects[row], columns=columns)
        return _with_own_table(pieces)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each cell, with its ``hazard`` per year."""
        import pandas as pd

        index = pd.MultiIndex.from_product(self._labels, names=[*self.clocks, *self.by])
        return pd.Series(self._rates.ravel(), index, name="hazard").dropna().reset_index()

    def _displayed(self) -> "pd.DataFrame":
        return self.to_frame().head(6)

    def _notes(self) -> list[str]:
        return [f"{np.isfinite(self._rates).sum():,} rates per year, by {', '.join(map(str, self.clocks + self.by))}."]

    def __repr__(self) -> str:
        return f"LifeTable({self._notes()[0][:-1]})"

    def _repr_html_(self) -> str:
        return as_html(self._displayed(), self._notes())


def _with_own_table(pieces: EventHistory) -> EventHistory:
    """The history with columns that say when each piece starts and how it ends, and whose it is."""
    columns, (begin, end), event = pieces._columns, pieces._span_names, pieces._event_name
    given = {"id": pieces._id_name, "entry": begin, "time": end, "event": event}
    subject, begin, end, event = (free_name(columns, role) if x is None else x for role, x in given.items())
    if pieces.states:
        assert pieces._source is not None
        ends = np.where(
            pieces._code > 0, columns[event].astype(object), np.array(pieces.states, object)[pieces._source]
        )
    else:
        labels = [0, *pieces.causes]
        ends = np.array(labels, object if any(isinstance(x, str) for x in labels) else None)[pieces._code]
    assert pieces._entry is not None
    own = {begin: np.maximum(pieces._entry, 0), end: pieces._time, event: ends}
    return attrs.evolve(
        pieces,
        columns={subject: pieces._subjects} | columns | own,
        id_name=subject,
        event_name=event,
        span_names=(begin, end),
        roles=(*pieces._roles, subject, begin, end, event),
    )


def _cut(row: Array, entry: Array, stop: Array, clock: tuple[Array, Array, float]) -> tuple[Array, Array, Array]:
    """The pieces (entry, stop] of the rows, cut where a clock with these borders, starts and pace crosses one."""
    borders, starts, pace = clock
    start, margin = starts[row], _NEAR * (1 + pace * stop)
    first = np.searchsorted(borders, start + pace * np.maximum(entry, 0) + margin, "right")
    cuts = np.maximum(np.searchsorted(borders, start + pace * stop - margin) - first, 0)
    if (size := (cuts + 1).sum()) > _MOST_ROWS:
        raise DataError(f"The life table cuts the data into {size:,} rows, past {_MOST_ROWS:,}. Use wider bands.")
    piece = np.repeat(np.arange(len(row)), cuts + 1)
    place = np.arange(size) - (np.cumsum(cuts + 1) - cuts - 1)[piece]
    crossing = (borders[np.minimum(first[piece] + place, len(borders) - 1)] - start[piece]) / pace
    ends = np.where(place == cuts[piece], stop[piece], crossing)
    return row[piece], np.where(place == 0, entry[piece], np.roll(ends, 1)), ends
