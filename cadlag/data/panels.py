"""Recurrent events that are only counted, at visits."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, as_numbers, pick, refuse
from cadlag.data.observations import Observations, merged, present, read_rows
from cadlag.data.times import read_times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, repr=False, slots=False)
class PanelCounts(Observations):
    """Each subject's number of events so far, at its own visits. Build it with ``from_frame``.

    Every count is 0 at time 0. Times within a relative 1e-12 are one time. It holds its own copy of the data.
    """

    _subject: Array
    #: For each visit: the time of the one before, its own, the count so far and the count since.
    _since: Array
    _time: Array
    _count: Array
    _new: Array
    _id_name: Hashable

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        id: Hashable = "id",
        time: Hashable = "time",
        count: Hashable = "count",
        *,
        cumulative: bool = True,
        origin: Any = None,
        unit: str | None = None,
    ) -> "PanelCounts":
        """Read a table with a row for each visit, in any order.

        Parameters
        ----------
        id, time, count
            The columns with the subject, the time of the visit, and the number of events.
        cumulative
            Whether the counts are totals so far. If not, they are the events since the visit before.
        origin, unit
            As in ``EventHistory.from_frame``.
        """
        columns, levels = read_rows(frame)
        roles = {"id": id, "time": time, "count": count}
        id, time, count = (present(columns, name, role) for role, name in roles.items())
        ids, _, counted = (pick(columns, name, "") for name in (id, time, count))
        subject, counts = as_codes(ids)[1], as_numbers(count, counted)
        refuse((counts < 0) | (counts % 1 != 0), f"Column {count!r} is not a count", "Give a whole number.", counts)
        times = read_times(columns, None, time, subject, origin, unit)
        visits = merged(times.end)
        order = np.lexsort((visits, subject))
        previous = np.full(len(order), -1)
        previous[order[1:]] = np.where(np.diff(subject[order]) == 0, order[:-1], -1)
        since, earlier = (np.where(previous < 0, 0, x[previous]) for x in (visits, counts))
        refuse((previous >= 0) & (since == visits), "A subject has a second visit at one time", "Merge them.", ids)
        refuse((visits == 0) & (counts > 0), f"Column {count!r} has events at time 0", "Count from that visit on.")
        if not cumulative:
            running = np.cumsum(counts[order])
            totals = np.empty(len(order))
            totals[order] = running - (running - counts[order])[previous[order] < 0][subject[order]]
            return cls(columns, levels, times.unit, subject, since, visits, totals, counts, id)
        cure = "Correct it. If the counts are those since the visit before, pass cumulative=False."
        refuse(counts < earlier, f"Column {count!r} falls below the subject's earlier count", cure, counts)
        return cls(columns, levels, times.unit, subject, since, visits, counts, counts - earlier, id)

    @property
    def _subjects(self) -> Array:
        return self._subject

    def _take(self, rows: Array, subjects: Array | None = None) -> Self:
        taken = super()._take(rows)
        if subjects is None:
            return attrs.evolve(taken, subject=as_codes(taken._subject)[1])
        return attrs.evolve(taken, subject=subjects, columns=taken._columns | {self._id_name: subjects})

    @property
    def _exits(self) -> Array:
        """Each subject's last visit."""
        exits = np.zeros(self.n_subjects)
        np.maximum.at(exits, self._subject, self._time)
        return exits

    def summary(self) -> "pd.DataFrame":
        """The numbers of subjects, visits and events, and the time of the last visit."""
        import pandas as pd

        row = {"subjects": self.n_subjects, "visits": len(self), "events": int(self._new.sum())}
        return pd.DataFrame(row | {"last visit": self._time.max()}, index=["all"])

    def _described(self) -> str:
        return f"{self.n_subjects:,} subjects, {len(self):,} visits, {int(self._new.sum()):,} events"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each subject's counts, joined by lines. Of over 200 subjects, an even choice is drawn."""
        from cadlag.data.drawing import draw_panels

        return draw_panels(
            self._subject, (self._since, self._time), (self._count - self._new, self._count), self.unit, ax
        )
