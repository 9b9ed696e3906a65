"""Two or more right-censored times for each subject, such as those of both eyes."""

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, column_name, free_name, is_missing, pick, refuse
from cadlag.data.events import label_key
from cadlag.data.history import EventHistory
from cadlag.data.observations import Observations, merged, present, read_rows
from cadlag.errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, repr=False, slots=False)
class PairedData(Observations):
    """Subjects with two or more members, each of which has a time that may be censored.

    Build it with ``from_frame`` or ``from_long``. A member is at risk on [0, time]. It holds its own copy of the data.
    """

    #: What figures and tables call the members, in order.
    members: tuple[Any, ...]
    #: With a column for each member.
    _time: Array
    _is_event: Array

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        time: Sequence[Hashable] | None = None,
        event: Sequence[Hashable] | None = None,
        *,
        censored: Any = None,
        origin: Any = None,
        unit: str | None = None,
    ) -> "PairedData":
        """Read a table with a row for each subject.

        Parameters
        ----------
        time, event
            The members' columns. By default they are time1, time2 and so on as far as the table goes, and event1,
            event2 and so on.
        censored, origin, unit
            As in ``EventHistory.from_frame``.
        """
        columns, levels = read_rows(frame)
        if time is None:
            size = next(k for k in itertools.count(2) if column_name(columns, f"time{k + 1}") not in columns)
            time = [f"time{k + 1}" for k in range(size)]
        event = [f"event{k + 1}" for k in range(len(time))] if event is None else event
        if not all(isinstance(x, list | tuple) for x in (time, event)) or not len(time) == len(event) > 1:
            raise ValueError(f"time and event each list two or more columns, as many of each. Got {time!r}, {event!r}.")
        names = [(present(columns, a, "time"), present(columns, b, "event")) for a, b in zip(time, event, strict=True)]
        for name in itertools.chain(*names):
            cure = "If that member was not followed, let it be censored at time 0."
            refuse(is_missing(columns[name]), f"Column {name!r} is missing, which leaves a member unpaired,", cure)
        margins = [_margin(columns, *pair, censored, origin, unit) for pair in names]
        _require_one_cause(event, list({label_key(x): x for m in margins for x in m.causes}.values()))
        times, is_event = (np.column_stack(x) for x in zip(*((m._time, m._code > 0) for m in margins), strict=True))
        return cls(columns, levels, margins[0].unit, tuple(a for a, _ in names), merged(times), is_event)

    @classmethod
    def from_long(
        cls,
        frame: Any,
        id: Hashable,
        member: Hashable,
        time: Hashable = "time",
        event: Hashable = "event",
        *,
        censored: Any = None,
        origin: Any = None,
        unit: str | None = None,
    ) -> "PairedData":
        """Read a table with a row for each member. Each value of ``id`` needs one row for each value of ``member``.

        The members are in the order of that column's values. The result has the columns time1, event1 and so on. Any
        other column is kept as it is if the members share it, and otherwise once for each, with its number.
        """
        columns, levels = read_rows(frame)
        roles = {"id": id, "member": member, "time": time, "event": event}
        id, member, time, event = (present(columns, name, role) for role, name in roles.items())
        ids, subject = as_codes(pick(columns, id, ""))
        found, place = as_codes(pick(columns, member, ""))
        members = [x for x in levels.get(member, found) if x in found]
        if len(members) < 2:
            raise DataError(
                f"Column {member!r} is always {members[0]!r}. Name the column that tells the members apart."
            )
        cell = subject * len(members) + np.array([members.index(x) for x in found])[place]
        cure = f"Give each {id!r} one row for each of {members[:6]}. One that was not followed is censored at time 0."
        refuse(np.bincount(subject)[subject] != len(members), "A subject is unpaired", cure, columns[id])
        refuse(np.bincount(cell)[cell] > 1, "A subject has one member twice", cure, columns[id])
        rows = np.argsort(cell).reshape(len(ids), len(members))
        whole = _margin(columns, time, event, censored, origin, unit)
        times, is_event = merged(whole._time)[rows], whole._code[rows] > 0
        wide: dict[Hashable, Array] = {}
        for name, column in ((name, x) for name, x in columns.items() if name not in (member, time, event)):
            is_shared = not is_missing(column).any() and (column[rows] == column[rows[:, :1]]).all()
            wide = _joined(wide, {name: column[rows[:, 0]]} if is_shared else _numbered(name, column[rows]))
        wide = _joined(wide, _numbered("time", times) | _numbered("event", is_event.astype(int)))
        return cls(wide, levels, whole.unit, tuple(f"{time}, {member} = {x}" for x in members), times, is_event)

    def margin(self, k: int) -> EventHistory:
        """The follow-up of one member, counted from 1, with the subjects' other columns as covariates."""
        if k not in range(1, len(self.members) + 1):
            raise ValueError(f"The members count from 1 to {len(self.members)}, and got {k!r}.")
        time, code = self._time[:, k - 1], self._is_event[:, k - 1].astype(np.int8)
        names = [free_name(self._columns, name) for name in ("time", "event")]
        table = self._columns | dict(zip(names, (time, code), strict=True))
        return attrs.evolve(EventHistory.from_frame(table, *names, causes=[1]), unit=self.unit, levels=self._levels)

    def pair(self, first: int, second: int) -> "PairedData":
        """Two of the members, counted from 1."""
        if first == second or not {first, second} <= set(range(1, len(self.members) + 1)):
            raise ValueError(f"Choose two of the members 1 to {len(self.members)}. Got {first!r} and {second!r}.")
        both = [first - 1, second - 1]
        names = tuple(self.members[k] for k in both)
        return attrs.evolve(self, members=names, time=self._time[:, both], is_event=self._is_event[:, both])

    def _of_two(self) -> "PairedData":
        if len(self.members) > 2:
            raise DataError(f"The data have {len(self.members)} members, and the plane has two. Use data.pair(1, 2).")
        return self

    def summary(self) -> "pd.DataFrame":
        """Each member's numbers of events and of censored times, and its last time."""
        import pandas as pd

        events = self._is_event.sum(axis=0)
        table = {"events": events, "censored": len(self) - events, "last time": self._time.max(axis=0)}
        return pd.DataFrame(table, index=pd.Index(self.members, name="member"))

    def _described(self) -> str:
        events = " and ".join(f"{x:,}" for x in self._is_event.sum(axis=0))
        return f"{len(self):,} subjects of {len(self.members)} members, with {events} events"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each subject's two times. A marker points along each axis on which the time is censored."""
        from cadlag.data.drawing import draw_pairs

        return draw_pairs(self._of_two()._time, self._is_event, self.members, self.unit, ax)


def _numbered(name: Hashable, table: Array) -> dict[Hashable, Array]:
    return {f"{name}{k}": column for k, column in enumerate(table.T, start=1)}


def _margin(columns: Any, time: Hashable, event: Hashable, censored: Any, origin: Any, unit: Any) -> EventHistory:
    used = {name: columns[name] for name in (time, event, column_name(columns, origin)) if name in columns}
    history = EventHistory.from_frame(used, time, event, censored=censored, origin=origin, unit=unit)
    _require_one_cause(event, list(history.causes))
    return history


def _require_one_cause(event: Any, causes: list[Any]) -> None:
    if len(causes) > 1:
        raise DataError(
            f"Column {event!r} has the causes {causes[:8]}, and a member has one kind of event. Code it "
            "as 1 and the rest as 0, or name the codes of censoring with censored=."
        )


def _joined(wide: dict[Hashable, Array], more: dict[Hashable, Array]) -> dict[Hashable, Array]:
    for name in wide.keys() & more.keys():
        raise DataError(f"Two columns would be called {name!r} once each member's have its number. Rename one.")
    return wide | more
