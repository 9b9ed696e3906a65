"""What was observed: rows of follow-up, each ending in an event or in censoring."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag._tables import as_html
from cadlag.data.columns import Array, as_codes, as_numbers, column_name, pick, read_columns, refuse, warn_of_twins
from cadlag.data.events import label_key, means_censoring
from cadlag.data.transitions import refuse_subjects
from cadlag.errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_ROWS_SHOWN = 6


def _reader(frame: Any) -> Any:
    from cadlag.data import assembling, partitions

    is_dask = type(frame).__module__.startswith("dask") and hasattr(frame, "columns")
    return partitions.Partitioned if is_dask else assembling


@attrs.frozen(eq=False, repr=False, slots=False)
class EventHistory:
    """The follow-up of a sample of subjects. Build one with ``from_frame``, ``from_times`` or ``from_transitions``.

    A row is at risk on (entry, time]. With no entry column it is at risk on [0, time], so an event at 0 counts.
    Times within a relative 1e-12 are one time. The history holds its own copy of the data.
    """

    #: The kinds of event, in order.
    causes: tuple[Any, ...]
    _time: Array
    #: 0 for censoring, and k for the k-th cause.
    _code: Array
    _entry: Array | None
    _weight: Array | None
    #: Each row's subject, numbered from 0. None if every row is a subject of its own.
    _subject: Array | None
    _columns: dict[Hashable, Array]
    _event_name: Hashable
    #: The states, in order, if the events are transitions. Each cause is then a pair of them.
    states: tuple[Any, ...] = ()
    #: Each row's state, as a position among the states.
    _source: Array | None = None
    _id_name: Hashable = None
    #: The columns that give the times, events and subjects, and so are not covariates.
    _roles: tuple[Hashable, ...] = ()
    _weight_name: Hashable = None
    #: The columns of the start and the end of each row.
    _span_names: tuple[Hashable, Hashable] = (None, None)
    #: The unit of time, if it is known. Figures name it.
    unit: str | None = None
    #: The levels of the categorical columns, in their order.
    _levels: dict[Hashable, list[Any]] = attrs.Factory(dict)
    #: The most that has been taken off a time to start its clock again. The times keep the rounding of that size.
    _lag: float = attrs.field(default=0, kw_only=True)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        time: Hashable = "time",
        event: Hashable = "event",
        *,
        entry: Hashable | None = None,
        weight: Hashable | None = None,
        id: Hashable | None = None,
        censored: Any = None,
        causes: Iterable[Any] | None = None,
        origin: Any = None,
        unit: str | None = None,
        censoring_mark: str | None = None,
    ) -> "EventHistory":
        """Read a dict of columns, or a pandas, polars or Arrow table. Its other columns are covariates.

        Case, spaces and underscores matter in the names of columns and of causes only where they tell two apart.
        A Dask frame stays in its partitions, and gives a ``Partitioned`` history.

        Parameters
        ----------
        time
            The column with the end of each row: numbers, durations or dates.
        event
            The column that says how each row ends. 0, False, no or "censored" is censoring, and other values are
            causes. With None every row ends in an event, unless its time has the ``censoring_mark``.
        entry
            The column with the start of each row, for late entry and for (start, stop] rows.
        weight
            The column of frequencies: a weighted subject equals that subject repeated.
        id
            The column that joins rows into subjects, for recurrent events and changing covariates. Without ``entry``,
            each row of a subject starts where the one before it ends.
        censored
            The code for censoring, or a list of them, if it is not one of the usual ones.
        causes
            All the causes, if some may be absent from these rows. Any other value is then refused.
        origin
            Time 0: a column, such as the date of birth, or one date or number for all. By default dates count from
            each subject's first ``entry``, and numbers stay as they are.
        unit
            What dates and durations become: "seconds", "minutes", "hours", "days" (the default), "weeks", "months" or
            "years". A year has 365.25 days, and a month a twelfth of that.
        censoring_mark
            The sign that stands beside a censored time, such as the + of "6+" or the > of ">6".
        """
        roles = {"time": time, "event": event, "entry": entry, "weight": weight, "id": id}
        options = {"censored": censored, "causes": causes, "origin": origin, "unit": unit}
        return _reader(frame).of_events(frame, roles, **options, censoring_mark=censoring_mark)  # type: ignore[no-any-return]

    @classmethod
    def from_times(cls, times: Sequence[float], until: float, *, marks: Sequence[Any] | None = None) -> "EventHistory":
        """One subject, observed on [0, until], with an event at each of the times and optionally a mark for each."""
        columns = read_columns({"times": times, "marks": np.ones(len(times), dtype=int) if marks is None else marks})
        stops = as_numbers("times", pick(columns, "times", ""))
        end = as_numbers("until", pick(read_columns({"until": [until]}), "until", ""))
        refuse(stops > end * (1 + TIME_TOLERANCE), f"The times pass until={until}", "Extend it, or drop them.", stops)
        events = pick(columns, "marks", "")
        labels, codes = as_codes(events)
        refuse(np.array(list(map(means_censoring, labels)), dtype=bool)[codes], "A mark means censoring", "Recode it.")
        if not (stops >= end * (1 - TIME_TOLERANCE)).any():
            stops, events = np.append(stops, end), np.append(events, 0)
        table = {"id": np.zeros(len(stops), dtype=int), "time": stops, "event": events}
        return cls.from_frame(table, id="id", causes=[1] if marks is None else labels)

    @classmethod
    def from_transitions(
        cls,
        frame: Any,
        graph: Any = None,
        *,
        id: Hashable = "id",
        start: Hashable = "start",
        stop: Hashable = "stop",
        source: Hashable = "source",
        target: Hashable = "target",
        weight: Hashable | None = None,
        censored: Any = None,
        origin: Any = None,
        unit: str | None = None,
    ) -> "EventHistory":
        """Read paths through states. In each row a subject is in ``source`` on (start, stop], and moves to ``target``.

        A row ends without a transition if its target is its own source, or the code given as ``censored``: by default
        "censored", "censor", "censoring" or "cens", in any case. With a ``StateGraph``, the states take its order and
        any transition that it lacks is refused. Without one they keep their order of first appearance. Dates,
        ``origin`` and ``unit`` are as in ``from_frame``.
        """
        roles = {"id": id, "start": start, "stop": stop, "source": source, "target": target, "weight": weight}
        return _reader(frame).of_transitions(frame, roles, graph, censored=censored, origin=origin, unit=unit)  # type: ignore[no-any-return]

    def _require_graph(self, graph: Any) -> None:
        assert self._source is not None
        self._require_among(graph.edges)
        source = self._source
        refuse_subjects(
            np.array([state not in graph.states for state in self.states])[source],
            self._subject_names,
            lambda row: f"is in the state {self.states[source[row]]!r}, which the graph lacks,",
            f"The graph's states are {list(graph.states)}.",
        )

    @property
    def _subject_names(self) -> Array:
        return np.arange(len(self)) if self._id_name is None else self._columns[self._id_name]

    @property
    def _outcomes(self) -> tuple[Hashable, ...]:
        """The columns that say when and how a row ends."""
        return self._span_names[1], self._event_name

    @property
    def _subject_index(self) -> Any:
        """The index of a table with a row for each subject."""
        import pandas as pd

        if self._id_name is None:
            return pd.RangeIndex(self.n_subjects, name="subject")
        return pd.Index(as_codes(self._columns[self._id_name])[0], name=self._id_name)

    def _require_among(self, edges: Sequence[Any]) -> None:
        """Refuse a transition that is not one of the edges."""
        for code, cause in enumerate(self.causes, start=1):
            if isinstance(cause, tuple) and cause not in edges:
                source, target = cause
                refuse_subjects(
                    self._code == code,
                    self._subject_names,
                    lambda _: f"moves from {source!r} to {target!r}, a transition that the graph lacks,",  # noqa: B023
                    "Correct the row, or add the transition. If that target means censoring, name it with censored=.",
                )

    def _state_code(self, state: Any, edges: Sequence[Any]) -> int:
        """The position of a state whose transitions, in and out, are these. It is -1 if no subject is ever there."""
        self._require_states()
        self._require_among([x for x in self.causes if isinstance(x, tuple) and (x in edges or state not in x)])
        if state not in self.states:
            message = f"The data have the states {list(self.states)}, and none is {state!r}, so it stays empty."
            warnings.warn(f"{message} Correct the name, or pass the graph to from_transitions.", stacklevel=4)
        return self.states.index(state) if state in self.states else -1

    def _as_paths(self, roots: Sequence[Any] | None) -> "EventHistory":
        """This history if it has states, and otherwise as competing risks: each cause is a state, reached from one."""
        if self._source is not None:
            return self
        refuse(
            (self._previous_row >= 0) & (self._code[self._previous_row] > 0),
            "A subject is followed after its event, which competing risks do not allow,",
            "Keep first events only, or give states with EventHistory.from_transitions.",
        )
        if roots is not None and len(roots) != 1:
            raise DataError(
                "The data have causes and no states, and the graph has no single state for everyone to start in. "
                "Leave the graph out, or use EventHistory.from_transitions."
            )
        if (origin := "event-free" if roots is None else roots[0]) in self.causes:
            raise DataError(
                f"{origin!r} is a cause and the first state. If it means censoring, name it with censored=."
            )
        edges, source = tuple((origin, cause) for cause in self.causes), np.zeros(len(self), dtype=np.intp)
        return attrs.evolve(self, causes=edges, states=(origin, *self.causes), source=source)

    def _require_states(self) -> None:
        if self._source is None:
            raise DataError("The formula uses states, and these data have none. Use EventHistory.from_transitions.")

    @cached_property
    def _target(self) -> Array:
        """Each row's state after its end."""
        targets = np.array([-1, *(self.states.index(x[1]) if isinstance(x, tuple) else -1 for x in self.causes)])
        return np.where(targets[self._code] >= 0, targets[self._code], self._source)  # type: ignore[arg-type]

    @cached_property
    def _order(self) -> Array:
        """The rows, by subject and then by time."""
        if self._subject is None:
            return np.arange(len(self))
        earlier, later = self._subject[:-1], self._subject[1:]
        in_order = ((earlier < later) | ((earlier == later) & (self._time[:-1] <= self._time[1:]))).all()
        return np.arange(len(self)) if in_order else np.lexsort((self._time, self._subject))

    @cached_property
    def _previous_row(self) -> Array:
        """For each row the subject's row before it, or -1."""
        previous = np.full(len(self), -1)
        if self._subject is not None:
            subjects = self._subject[self._order]
            previous[self._order[1:]] = np.where(subjects[1:] == subjects[:-1], self._order[:-1], -1)
        return previous

    @property
    def _subjects(self) -> Array:
        return np.arange(len(self)) if self._subject is None else self._subject

    def _per_subject(self, values: Array) -> Array:
        """A column that is fixed for each subject, with one value for each."""
        result = np.empty(self.n_subjects, dtype=values.dtype)
        result[self._subjects] = values
        return result

    def _clusters(self, name: Hashable) -> Array:
        """Each subject's cluster, numbered from 0."""
        codes = as_codes(pick(self._columns, name, "Clusters are the values of one column."))[1]
        self._require_constant(name, codes, "Keep each subject in one cluster.")
        return self._per_subject(codes)

    def __len__(self) -> int:
        return len(self._time)

    @property
    def n_subjects(self) -> int:
        """The number of distinct subjects, before weights."""
        return len(self) if self._subject is None else int(self._subject.max()) + 1

    @property
    def _subjects_in_data(self) -> int:
        return self.n_subjects

    def _recurs(self, code: int) -> bool:
        """Whether a subject is followed after an event with this code."""
        previous = () if self._subject is None else self._previous_row[self._previous_row >= 0]
        return bool(len(previous) and (self._code[previous] == code).any())

    def _require_subjects(self, what: str) -> None:
        """Refuse what needs each subject's own rows, if these are sums of them."""

    def _covariate(self, name: Hashable, levels: Sequence[float] = ()) -> Array:
        values = as_numbers(name, pick(self._columns, name, "A Covariate has the name of its column."))
        if levels := list(map(float, levels)):
            cure = "Recode it, or change the Covariate's values=."
            refuse(~np.isin(values, levels), f"Column {name!r} is not one of {levels}", cure, values)
        return values

    def _require_constant(self, name: Hashable, values: Array, cure: str) -> None:
        if self._subject is not None:
            changed = (self._previous_row >= 0) & (values != values[self._previous_row])
            refuse(changed, f"Column {name!r} changes within a subject", cure)

    def _cause_code(self, event: Any, name: str) -> int:
        """The code of the cause that a counting process counts, or -1 if no row has it."""
        if isinstance(event, tuple):  # a transition that nobody made is no sign of a mistake
            self._require_states()
            return self.causes.index(event) + 1 if event in self.causes else -1
        if event is None and name not in self.causes:
            if len(self.causes) > 1:
                rows = {cause: np.flatnonzero(self._code == k) for k, cause in enumerate(self.causes[:8], start=1)}
                seen = (f"{cause!r} (first in row {x[0]})" if len(x) else repr(cause) for cause, x in rows.items())
                raise DataError(
                    f"Column {self._event_name!r} has several causes, {', '.join(seen)}, and the model has one event. "
                    "Pick a cause with event=, or name the code for censoring with censored= in from_frame."
                )
            return 1
        label = name if event is None else event
        if label in self.causes:
            return self.causes.index(label) + 1
        if len(alike := [k for k, x in enumerate(self.causes, start=1) if label_key(x) == label_key(label)]) == 1:
            return alike[0]
        absent = f"Column {self._event_name!r} has the causes {list(self.causes)}, and none is {label!r}."
        cure = "Correct the label, or list every cause with causes= in from_frame."
        if self.causes and (isinstance(label, str) or not all(isinstance(cause, Real) for cause in self.causes)):
            raise DataError(f"{absent} {cure}")
        if self.causes:
            warnings.warn(f"{absent} Its count stays at 0. {cure}", stacklevel=4)
        return -1

    def split(self, by: Hashable) -> dict[Any, "EventHistory"]:
        """One history for each value of a column, in sorted order or in that of its categories.

        The column must not change within a subject. A level that no row has gets no history.
        """
        labels, codes = as_codes(pick(self._columns, by, "Groups are the values of one column."))
        warn_of_twins(by, labels)
        self._require_constant(by, codes, "Group by a column that is fixed for each subject.")
        rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        groups = {label: self._take(part) for label, part in zip(labels, rows, strict=True)}
        levels = self._levels.get(column_name(self._columns, by), ())
        return {level: groups[level] for level in levels if level in groups} | groups

    def _take(self, rows: Array) -> "EventHistory":
        arrays = {name: getattr(self, f"_{name}") for name in ("time", "code", "entry", "weight", "source")}
        return attrs.evolve(
            self,
            subject=None if self._subject is None else as_codes(self._subject[rows])[1],
            columns={name: column[rows] for name, column in self._columns.items()},
            **{name: array[rows] for name, array in arrays.items() if array is not None},
        )

    def _with(self, columns: dict[Any, Array]) -> "EventHistory":
        """This history with more columns."""
        result = attrs.evolve(self, columns=self._columns | columns)
        vars(result).update({name: vars(self)[name] for name in ("_order", "_previous_row") if name in vars(self)})
        return result

    def to_frame(self) -> "pd.DataFrame":
        """A copy of the table that was read."""
        import pandas as pd

        return pd.DataFrame(self._columns, copy=True)

    def plot(self, ax: "Axes | None" = None, *, subjects: int = 30) -> "Axes":
        """Draw each subject's follow-up as a line, with its events. At most ``subjects`` are drawn, taken evenly."""
        from cadlag.data.drawing import draw_follow_up

        return draw_follow_up(self, ax, subjects)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, EventHistory):
            return NotImplemented
        arrays = ("_time", "_code", "_entry", "_weight", "_subject", "_source")
        same = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in arrays)
        return same and self.causes == other.causes and self.to_frame().equals(other.to_frame())

    def __hash__(self) -> int:
        return hash((len(self), self.causes))

    def _event_counts(self) -> dict[Any, int]:
        return dict(zip(self.causes, np.bincount(self._code, minlength=len(self.causes) + 1)[1:].tolist(), strict=True))

    def __repr__(self) -> str:
        return f"EventHistory(rows={len(self)}, subjects={self.n_subjects}, events={self._event_counts()})"

    def _displayed(self) -> "pd.DataFrame":
        return self._take(np.arange(min(len(self), _ROWS_SHOWN))).to_frame()

    def _notes(self) -> list[str]:
        counts = {" → ".join(map(str, x)) if isinstance(x, tuple) else x: n for x, n in self._event_counts().items()}
        events = ", ".join(f"{n:,}" if self.causes == (1,) else f"{n:,} of {cause}" for cause, n in counts.items())
        shown = f", of which the first {_ROWS_SHOWN} are shown" if len(self) > _ROWS_SHOWN else ""
        return [
            f"Subjects: {self.n_subjects:,}. Rows: {len(self):,}{shown}. Events: {events or 0}. "
            f"Follow-up ends at {self._time.max():.6g}{' ' + self.unit if self.unit else ''}."
        ]

    def _repr_html_(self) -> str:
        return as_html(self._displayed(), self._notes())
