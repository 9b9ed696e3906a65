"""Columns of numbers, durations or dates, as times since an origin."""

import datetime
import re
import warnings
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, as_numbers, column_name, is_duration, pick, refuse
from cadlag.data.words import DAYS_IN, folded
from cadlag.errors import DataError

_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
#: The numbers that spreadsheets store for the years 2000 to 2064. As ages in days they would be over 100 years.
_SERIAL_DATES = (36_526, 60_000)


@attrs.frozen
class Times:
    """When each row begins, if that is given, and when it ends."""

    begin: Array | None
    end: Array
    #: The unit, if the columns were dates or durations.
    unit: str | None
    #: Whether an origin was subtracted, and the column that held it if one did.
    has_origin: bool
    origin_name: Hashable


def read_times(
    columns: Mapping[Hashable, Array], begin: Hashable, end: Hashable, subject: Array | None, origin: Any, unit: Any
) -> Times:
    """The columns ``begin`` and ``end`` as times. Dates run from the origin, by default a subject's first ``begin``."""
    unit = None if unit is None else as_unit(unit)
    names = [name for name in (begin, end) if name is not None]
    values = {name: as_dates_or_numbers(name, columns[name]) for name in names}
    kinds = {name: _kind(columns[name], values[name]) for name in names}
    if len(set(kinds.values())) > 1:
        raise DataError(
            f"Column {begin!r} holds {kinds[begin]}, and column {end!r} holds {kinds[end]}. Give both the same way. "
            "If the times are durations since a date, leave that date out."
        )
    if kinds[end] == "numbers" and not isinstance(origin, Real) and _are_packed_dates(values[end]):
        raise DataError(
            f"Column {end!r} looks like dates written as {values[end][0]:.0f}. Convert each such column with "
            "pandas.to_datetime(column, format='%Y%m%d'), or pass origin=0 if they are plain numbers."
        )
    if (kind := kinds[end]) == "numbers" and unit is not None:
        raise DataError(f"unit= converts dates and durations, and column {end!r} holds plain numbers. Leave it out.")
    if kind == "dates" and origin is None:
        if begin is None:
            raise DataError(
                f"Column {end!r} holds dates, and nothing says when follow-up began. Name the column of those dates "
                "with entry=, or give one date for all with origin=."
            )
        origin = begin
    origin_name = None
    if origin is None:
        _warn_of_serial_dates(begin, values.get(begin), kind)
    else:
        origin_name, zero = _origin(columns, origin, kind, begin, subject)
        values = {name: column - zero for name, column in values.items()}
    if kind == "dates":
        values = {name: column / np.timedelta64(1, "D") for name, column in values.items()}
    for name, column in values.items():
        if origin is None:
            refuse(column < 0, f"Column {name!r} is negative", "Measure time from an earlier origin.", column)
        else:
            cure = "Correct those rows, or give an earlier origin=."
            refuse(column < 0, f"Column {name!r} is before the origin {origin!r}", cure, columns[name])
    if unit is not None:
        values = {name: column / DAYS_IN[unit] for name, column in values.items()}
    unit = None if kind == "numbers" else unit or "days"
    return Times(values.get(begin), values[end], unit, origin is not None, origin_name)


def _are_packed_dates(times: Array) -> bool:
    if not 1500_01_01 <= times[0] <= 2100_12_31:
        return False
    year, month, day = times // 10_000, times // 100 % 100, times % 100
    return bool(((abs(year - 1800) <= 300) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))).all())


def as_unit(unit: Any) -> str:
    if (name := f"{str(folded(unit)).removesuffix('s')}s") not in DAYS_IN:
        raise ValueError(f"The units are {list(DAYS_IN)}, and got {unit!r}.")
    return name


def holds_dates(column: Array) -> bool:
    return column.dtype.kind == "M" or (column.dtype.kind == "O" and any(_as_date(x) is not None for x in column[:100]))


def _kind(column: Array, values: Array) -> str:
    return "dates" if values.dtype.kind == "M" else "durations" if is_duration(column) else "numbers"


def as_dates_or_numbers(name: Hashable, column: Array) -> Array:
    """Dates as dates, durations in days, and numbers as they are."""
    if column.dtype.kind == "M":
        return column.astype("M8[us]")
    if holds_dates(column):
        dates = [_as_date(x) for x in column]
        cure = "Correct those cells, or say what they stand for with replace= in read_table."
        refuse(np.array([x is None for x in dates]), f"Column {name!r} holds what is not a date", cure, column)
        return np.array(dates, dtype="M8[us]")
    return as_numbers(name, column, timed=True)


def _as_date(value: Any) -> np.datetime64 | None:
    """A date in any type, or as ISO text. One with a time zone is put in UTC."""
    if isinstance(value, str) and _ISO_DATE.match(value):
        try:
            value = datetime.datetime.fromisoformat(value.strip())
        except ValueError:
            return None
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.array(value, "M8[us]")[()] if isinstance(value, datetime.date | np.datetime64) else None  # type: ignore[return-value]


def _origin(
    columns: Mapping[Hashable, Array], origin: Any, kind: str, begin: Hashable, subject: Array | None
) -> tuple[Hashable, Any]:
    """The name of the origin's column if it has one, and each row's origin."""
    if column_name(columns, origin) not in columns:
        if kind == "dates" and _as_date(origin) is not None:
            return None, _as_date(origin)
        if kind == "numbers" and isinstance(origin, Real) and np.isfinite(float(origin)):
            return None, float(origin)
    example = "one date, such as '2020-01-31'" if kind == "dates" else "one number"
    column = pick(columns, origin, f"origin= takes a column, or {example}.")
    zero = as_dates_or_numbers(name := column_name(columns, origin), column)
    if _kind(column, zero) != kind:
        raise DataError(f"The origin {name!r} holds {_kind(column, zero)}, and the times are {kind}. Give both alike.")
    if subject is None:
        return name, zero
    first = np.full(subject.max() + 1, zero.max())
    np.minimum.at(first, subject, zero)
    if name != begin:
        refuse(zero != first[subject], f"Column {name!r} changes within a subject", "Give a subject one origin.")
    return name, first[subject]


def _warn_of_serial_dates(name: Hashable, begin: Array | None, kind: str) -> None:
    if begin is not None and kind == "numbers" and _SERIAL_DATES[0] <= begin.min() <= begin.max() <= _SERIAL_DATES[1]:
        warnings.warn(
            f"Column {name!r} looks like a spreadsheet's dates, stored as numbers such as {begin[0]:g}. To count days "
            f"from each subject's entry pass origin={name!r}, and to keep these times pass origin=0.",
            stacklevel=6,
        )


def without_mark(column: Array, mark: str) -> tuple[Array, Array]:
    """Times such as 6+ or >6 as numbers, and whether each had the mark."""
    if not isinstance(mark, str) or not mark.strip() or re.search(r"[\d.,]", mark):
        raise ValueError(f"censoring_mark is the sign beside a censored time, such as '+' or '>', and got {mark!r}.")
    if column.dtype.kind != "O":
        return column, np.zeros(len(column), dtype=bool)
    cells, position = as_codes(column)
    numbers, marked = list(cells), np.zeros(len(cells), dtype=bool)
    for k, cell in enumerate(cells):
        if isinstance(cell, str):
            bare = cell.strip().removeprefix(mark).removesuffix(mark)
            # A comma before three digits may separate thousands, so such a cell stays text and is refused.
            if re.fullmatch(r"\s*(\d+\.?\d*|\.\d+|\d+,(\d\d?|\d{4,}))\s*", bare):
                numbers[k], marked[k] = float(bare.replace(",", ".")), bare != cell.strip()
    return np.array(numbers, dtype=object)[position], marked[position]
