"""Event times that are known only to lie in an interval, or for two events in a rectangle."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array, is_missing, pick, refuse
from cadlag.data.history import EventHistory
from cadlag.data.observations import Observations, merged, present, read_rows
from cadlag.data.roles import read_weights
from cadlag.data.times import holds_dates, read_times
from cadlag.errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, repr=False, slots=False)
class IntervalData(Observations):
    """Subjects whose event came in (left, right], or at that time if the two are equal. Build it with ``from_frame``.

    Times within a relative 1e-12 are one time. It holds its own copy of the data.
    """

    #: With a column for each event.
    _left: Array
    _right: Array
    _weight: Array | None
    _weight_name: Hashable
    _end_names: tuple[Hashable, ...]

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        left: Hashable | Sequence[Hashable] = "left",
        right: Hashable | Sequence[Hashable] = "right",
        *,
        weight: Hashable | None = None,
        origin: Any = None,
        unit: str | None = None,
    ) -> "IntervalData":
        """Read a dict of columns, or a pandas, polars or Arrow table. Its other columns are covariates.

        Parameters
        ----------
        left
            The column with the last time at which the event had not come. It is 0 or missing if there was none. For
            two events, give a list of two columns here and in ``right``.
        right
            The column with the first time at which it had come. It is infinite or missing if it was never found.
        weight, origin, unit
            As in ``EventHistory.from_frame``. Dates need an ``origin``.
        """
        columns, levels = read_rows(frame)
        lefts, rights = ([x] if not isinstance(x, list | tuple) else x for x in (left, right))
        if not len(lefts) == len(rights) in (1, 2):
            raise ValueError(f"left and right name one column each, or two each, and got {left!r} and {right!r}.")
        names = [
            (present(columns, a, "left"), present(columns, b, "right")) for a, b in zip(lefts, rights, strict=True)
        ]
        ends, units = zip(*(_read_ends(columns, *pair, origin, unit) for pair in names), strict=True)
        weights = None if weight is None else read_weights(weight, pick(columns, weight, "Name it with weight=."))
        weight = None if weight is None else present(columns, weight, "weight")
        low, high = np.stack(ends, axis=-1)
        return cls(columns, levels, units[0], low, high, weights, weight, sum(names, ()))

    @property
    def _weights(self) -> Array:
        return np.ones(len(self)) if self._weight is None else self._weight

    def _of_one_event(self) -> tuple[Array, Array]:
        if self._left.shape[1] > 1:
            raise DataError("These data have two events, and this model is of one. Read one pair of columns.")
        return self._left[:, 0], self._right[:, 0]

    def _as_found(self) -> EventHistory:
        """With each event at the time when it was found. That serves for covariates and tables, and for no estimate."""
        left, right = self._of_one_event()
        if not (found := np.isfinite(right)).any():
            raise DataError("No event was found, so there is nothing to fit. Check the column of right ends.")
        return EventHistory(
            *((1,), np.where(found, right, left), found.astype(np.int8), None, self._weight, None, self._columns),
            event_name=self._end_names[0],
            span_names=(None, self._end_names[1]),
            roles=(*self._end_names, self._weight_name),
            weight_name=self._weight_name,
            unit=self.unit,
            levels=self._levels,
        )

    def summary(self) -> "pd.DataFrame":
        """The number of subjects with each kind of interval, for each event."""
        import pandas as pd

        exact, late = self._left == self._right, np.isinf(self._right)
        early = (self._left == 0) & ~exact & ~late
        kinds = {"exact": exact, "left-censored": early, "interval-censored": ~(exact | early | late)}
        table = pd.DataFrame({name: self._weights @ x for name, x in (kinds | {"right-censored": late}).items()})
        names = [f"({a}, {b}]" for a, b in zip(self._end_names[::2], self._end_names[1::2], strict=True)]
        return (table.astype(int) if (table % 1 == 0).all(axis=None) else table).set_axis(pd.Index(names, name="event"))

    def _described(self) -> str:
        kinds = ", ".join(f"{count:,g} {name}" for name, count in self.summary().sum().items() if count)
        return f"{len(self):,} subjects{' with two events' * (self._left.shape[1] > 1)}: {kinds}"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each subject's interval or rectangle. Of over 200 subjects, an even choice is drawn."""
        from cadlag.data.drawing import draw_intervals

        return draw_intervals(self._left, self._right, self.unit, ax)


def _read_ends(
    columns: Mapping[Hashable, Array], left: Hashable, right: Hashable, origin: Any, unit: Any
) -> tuple[Array, str | None]:
    low, high = columns[left], columns[right]
    early, late = is_missing(low) | _equals(low, -np.inf), is_missing(high) | _equals(high, np.inf)
    cure = "Give a subject who was never examined the left end 0, or drop those rows."
    refuse(early & late, f"Columns {left!r} and {right!r} both lack a time", cure)
    if origin is None and holds_dates(low[~early] if late.all() else high[~late]):
        raise DataError(f"Column {right!r} holds dates. Say when time starts with origin=, a column or one date.")
    filled = {left: _filled(low, early, high), right: _filled(high, late, low)}
    times = read_times({**columns, **filled}, left, right, None, origin, unit)
    assert times.begin is not None
    refuse(
        early & (times.end == 0), f"Column {left!r} is missing and {right!r} is 0", "For an event at 0, make both 0."
    )
    ends = merged(np.stack([np.where(early, 0, times.begin), np.where(late, np.inf, times.end)]))
    refuse(ends[0] > ends[1], f"Column {left!r} is after column {right!r}", "Swap the ends, or correct them.", low)
    return ends, times.unit


def _equals(column: Array, value: float) -> Array:
    if column.dtype.kind == "O":
        return np.array([isinstance(x, float) and x == value for x in column], dtype=bool)
    return np.asarray(column == value) if column.dtype.kind == "f" else np.zeros(len(column), dtype=bool)


def _filled(column: Array, gaps: Array, other: Array) -> Array:
    """With the other end in each gap, so that the two are checked and converted alike."""
    if gaps.all() or not gaps.any():
        return other if gaps.all() else column
    alike = column.dtype == other.dtype or {column.dtype.kind, other.dtype.kind} <= set("iuf")
    return np.where(gaps, other, column) if alike else np.where(gaps, other.astype(object), column.astype(object))
