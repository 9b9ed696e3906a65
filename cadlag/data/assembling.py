"""From a table whose columns have roles to a checked ``EventHistory``."""

from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, as_codes, refuse
from cadlag.data.events import event_codes
from cadlag.data.history import EventHistory
from cadlag.data.roles import Rows
from cadlag.data.transitions import refuse_subjects, require_paths, state_codes

Roles = dict[str, Hashable]


def of_events(
    frame: Any, roles: Roles, *, censored: Any, causes: Any, origin: Any, unit: Any, censoring_mark: Any
) -> EventHistory:
    time, entry = roles["time"], roles["entry"]
    rows = Rows.of(frame, roles, ("entry", "time"), origin, unit, censoring_mark, optional=("event", "entry", "id"))
    event, begin = rows.names["event"], rows.times.begin
    if begin is not None and rows.subject is None and rows.times.has_origin and not begin.any():
        begin = None  # as for durations, so that an event on the day of entry counts
    if begin is not None:
        refuse(
            begin >= rows.times.end * (1 - TIME_TOLERANCE),
            f"The entry {entry!r} is not before the time {time!r}",
            "A row is at risk on (entry, time], so correct those rows or drop them.",
        )
    labels, code = event_codes(event, ~rows.marked if event is None else rows.columns[event], censored, causes)
    refuse(
        rows.marked & (code > 0),
        f"Column {time!r} has the mark of censoring, and column {event!r} has an event,",
        "Correct one of the two.",
        rows.columns[rows.names["time"]],
    )
    history = _of(rows, labels, code, begin, event)
    return history if rows.subject is None else _joined(history, rows.names)


def of_transitions(frame: Any, roles: Roles, graph: Any, *, censored: Any, origin: Any, unit: Any) -> EventHistory:
    rows = Rows.of(frame, roles, ("start", "stop"), origin, unit)
    names, begin, end = rows.names, rows.times.begin, rows.times.end
    assert begin is not None
    subjects, sources, targets = (rows.columns[names[role]] for role in ("id", "source", "target"))
    refuse_subjects(
        begin >= end * (1 - TIME_TOLERANCE),
        subjects,
        lambda row: f"stops at {end[row]:g}, which is not after the start {begin[row]:g},",
        "A subject makes at most one transition at a time: merge those rows, or separate their times.",
    )
    states, before, after = state_codes(sources, targets, censored, () if graph is None else graph.states)
    pairs, code = as_codes(np.where(before == after, 0, 1 + before * len(states) + after))
    edges = tuple((states[h], states[j]) for h, j in (divmod(pair - 1, len(states)) for pair in pairs if pair))
    history = _of(rows, edges, code + (pairs[0] != 0), begin, roles["target"], states=tuple(states), source=before)
    require_paths((begin, end), (before, after), history._previous_row, subjects, states)
    if graph is not None:
        history._require_graph(graph)
    return _joined(history, names | {"entry": roles["start"], "time": roles["stop"]})


def _of(
    rows: Rows, causes: tuple[Any, ...], code: Array, entry: Array | None, event: Hashable, **states: Any
) -> EventHistory:
    return EventHistory(
        *(causes, rows.times.end, code, entry, rows.weight, rows.subject, rows.columns, event),
        id_name=rows.names["id"],
        weight_name=rows.names["weight"],
        roles=tuple(rows.names.values()),
        span_names=(
            rows.names.get("entry", rows.names.get("start")),
            rows.names.get("time", rows.names.get("stop")),
        ),
        unit=rows.times.unit,
        levels=rows.levels,
        **states,
    )


def _joined(history: EventHistory, roles: dict[str, Any]) -> EventHistory:
    """The history with each subject's rows checked against each other, and given entries if they have none."""
    previous = history._previous_row
    later, ended = previous >= 0, history._time[previous]
    subjects = history._columns[roles["id"]]
    if history._weight is not None:
        changed = later & (history._weight != history._weight[previous])
        refuse(changed, f"Column {roles['weight']!r} changes within a subject", "Give a subject one weight.", subjects)
    if history._entry is not None:
        refuse(
            later & (history._entry < ended * (1 - TIME_TOLERANCE)),
            f"The rows of one subject of {roles['id']!r} overlap",
            f"Let {roles['entry']!r} be at least the {roles['time']!r} of the row before.",
            subjects,
        )
        return history
    refuse(
        later & (ended >= history._time * (1 - TIME_TOLERANCE)),
        f"Column {roles['time']!r} repeats within a subject",
        "A subject has at most one event at a time: merge those rows, or separate their times.",
        history._time,
    )
    joined = attrs.evolve(history, entry=np.where(later, ended, -1.0))  # -1: observed from before time 0
    vars(joined).update(_order=history._order, _previous_row=previous)
    return joined
