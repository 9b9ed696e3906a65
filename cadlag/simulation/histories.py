"""From a design and its events to an ``EventHistory``."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.expressions.nodes import key_event, key_source, label_value
from cadlag.simulation.design import Design
from cadlag.simulation.running import Events


def assemble(design: Design, events: Events, keys: list[sp.Tuple]) -> EventHistory:
    counts, code, time = events.counts, events.code, events.time
    firsts = (np.cumsum(counts) - counts)[counts > 0]
    subject = np.repeat(design.subject, counts) if design.size > 1 else np.zeros(len(time), dtype=np.intp)
    entry, at_zero = (
        np.roll(time, 1),
        time[firsts].min() == 0,
    )  # only an event at time 0 needs a row that is at risk then
    entry[firsts] = np.maximum(design.entry[counts > 0], -at_zero.astype(int))
    columns = {name: np.repeat(column, counts) for name, column in design.columns.items()}
    ids = subject if np.array_equal(design.ids, np.arange(design.size)) else design.ids[subject]

    causes = tuple(key_event(key) if len(key) == 2 else key[0].name if len(keys) > 1 else 1 for key in keys)
    if len(set(causes)) < len(causes):
        raise ValueError(f"Two processes count the same cause, among {list(causes)}. Give each its own event=.")
    if not design.states:
        late, single = bool((design.entry >= 0).any()), len(time) == design.size
        own: dict[Hashable, Array] = {"id": ids, "entry": np.maximum(entry, 0) if at_zero else entry, "time": time}
        own["event"] = code if causes == tuple(range(1, len(keys) + 1)) else _labels([0, *causes])[code]
        if single and not late:
            del own["entry"]
        return EventHistory(
            *(causes, time, code, entry if late or not single else None, None, None if single else subject),
            *(_joined(own, columns), "event"),
            id_name="id",
            roles=tuple(own),
            unit=design.unit,
        )
    assert design.initial is not None
    targets = np.array([-1, *(-1 if key_source(key) is None else design.states.index(key[1][1]) for key in keys)])[code]
    known = np.where(np.diff(subject, prepend=-1) != 0, design.initial[subject], np.roll(targets, 1))
    source = known[np.maximum.accumulate(np.where(known >= 0, np.arange(len(known)), 0))]
    states = _labels(list(map(label_value, design.states)))
    own = {"id": ids, "start": entry, "stop": time, "source": states[source]}
    own["target"] = states[np.where(targets >= 0, targets, source)]
    if not all(isinstance(cause, tuple) for cause in causes):
        own["event"] = _labels([0, *(0 if isinstance(cause, tuple) else cause for cause in causes)])[code]
    columns = _joined(own, columns)
    return EventHistory(
        causes,
        time,
        code,
        entry,
        None,
        subject,
        columns,
        "target",
        tuple(states.tolist()),
        source,
        "id",
        tuple(own),
        unit=design.unit,
    )


def _labels(values: list[Any]) -> Array:
    return np.array(values, dtype=object if any(isinstance(x, str) for x in values) else None)


def _joined(own: dict[Hashable, Array], covariates: dict[Hashable, Array]) -> dict[Hashable, Array]:
    for name in own.keys() & covariates.keys():
        raise ValueError(f"The simulated table has a column {name!r} of its own. Give the covariate another name.")
    for column in (*own.values(), *covariates.values()):
        column.flags.writeable = False
    return own | covariates
