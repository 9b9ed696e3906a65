"""A table whose columns have been given their roles: times, events, subjects and weights."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, as_numbers, column_name, pick, refuse
from cadlag.data.observations import present, read_rows
from cadlag.data.times import Times, read_times, without_mark
from cadlag.errors import DataError

_OPEN_ENDED = (
    "If those subjects have had no event, fill in when they were last followed, and let them be censored. "
    "To drop them would make the others' times look too short."
)


@attrs.frozen(eq=False)
class Rows:
    """The checked columns that every kind of follow-up has."""

    columns: dict[Hashable, Array]
    levels: dict[Hashable, list[Any]]
    #: The column for each role, as the table spells it, or None.
    names: dict[str, Hashable]
    times: Times
    #: Whether each end had the mark of censoring.
    marked: Array
    weight: Array | None
    subject: Array | None

    @classmethod
    def of(
        cls,
        frame: Any,
        roles: Mapping[str, Hashable],
        span: tuple[str, str],
        origin: Any,
        unit: str | None,
        mark: str | None = None,
        optional: Sequence[str] = (),
    ) -> "Rows":
        """Read a table. ``span`` names the two roles that bound a row, and a role that is optional may be None."""
        columns, levels = read_rows(frame)
        names = {role: column_name(columns, name) for role, name in roles.items()}
        if mark is not None and names.get("event") == "event" and "event" not in columns:
            names["event"] = None
        used = {
            role: pick(columns, present(columns, name, role), "", *[_OPEN_ENDED] * (role == span[1]))
            for role, name in names.items()
            if name is not None or role not in ("weight", *optional)
        }
        (begin, end), subject = map(names.__getitem__, span), as_codes(used["id"])[1] if "id" in used else None
        bare, marked = (
            (columns[end], np.zeros(len(columns[end]), bool)) if mark is None else without_mark(columns[end], mark)
        )
        times = read_times(columns | {end: bare}, begin, end, subject, origin, unit)
        weight = read_weights(names["weight"], used["weight"]) if "weight" in used else None
        names["origin"] = times.origin_name
        return cls(columns, levels, names, times, marked, weight, subject)


def read_weights(name: Hashable, column: Array) -> Array:
    weights = as_numbers(name, column)
    refuse(weights < 0, f"Column {name!r} is negative", "Weights are frequencies.", weights)
    if not weights.any():
        raise DataError(f"Column {name!r} is 0 in every row, which leaves no subject. Check the weights.")
    return weights
