"""Columns of cells as columns of one type. What one cell leaves open, the others of its column or its file settle."""

import datetime
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import attrs
import numpy as np
import pandas as pd

from cadlag.data.columns import Array, Cell
from cadlag.data.files.cells import MISSING, MISSING_VALUES, Readings, readings
from cadlag.data.words import are_truths, truth
from cadlag.errors import DataError

_LONGEST_WHOLE_NUMBER = 15


@attrs.frozen
class Conventions:
    """What the caller gave, and the separator of the file if it is text."""

    decimal: str | None
    dayfirst: bool | None
    separator: str | None


@attrs.frozen(slots=False)
class Column:
    name: str
    #: The distinct cells, and each row's position among them.
    distinct: Array
    codes: Array
    #: The cells that the caller gave values for, by position.
    given: dict[int, Any]
    #: The place in the file of the row at a position.
    place: Callable[[int], str]
    #: The values that the caller gave for numbers, however the file writes them.
    given_numbers: dict[float, Any]
    #: Whether the caller asked for text, and whether the file tells text from numbers.
    as_text: bool = False
    has_types: bool = False

    @classmethod
    def of(
        cls, name: str, cells: Array, replace: Mapping[Any, Any], place: Callable[[int], str], **how: bool
    ) -> "Column":
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        spelt = {str(key): value for key, value in replace.items()}
        given = {k: spelt[str(cell)] for k, cell in enumerate(distinct) if str(cell) in spelt} if spelt else {}
        return cls(name, distinct, codes, given, place, numbers_among(replace), **how)

    @cached_property
    def cells(self) -> list[Any]:
        """The distinct cells, with None for one that is missing or given."""
        missing = {""} if self.as_text else MISSING
        return [None if k in self.given or x in missing else x for k, x in enumerate(self.distinct)]

    def first(self, k: int) -> str:
        return f"{self.cells[k]!r} in {self.place(int(np.argmax(self.codes == k)))}"

    @cached_property
    def _texts(self) -> dict[int, str]:
        return {k: cell for k, cell in enumerate(self.cells) if isinstance(cell, str)}

    @cached_property
    def plain(self) -> tuple[Array, str | None] | None:
        """The distinct cells as numbers in one step, with their decimal sign, if no cell needs a closer look."""
        if self.given or self.as_text or pd.api.types.infer_dtype(self.distinct) != "string":
            return None
        missing = pd.Series(self.distinct, dtype=object).isin(MISSING).to_numpy()
        joined = "\n".join(self.distinct[~missing])
        sign = next((sign for sign in ".," if sign in joined), None)
        if sign is None:
            clear = not re.search(rf"\n0\d|\d{{{_LONGEST_WHOLE_NUMBER + 1}}}", f"\n{joined}")
        else:
            clear = bool(re.search(rf"[{sign}](\d\d?|\d{{4,}})$", joined, re.M))
        if not clear or re.search(rf"[^-+0-9\n{sign + 'eE' if sign else ''}]", joined):
            return None
        numbers = np.full(len(missing), np.nan)
        try:
            numbers[~missing] = np.array(joined.replace(",", ".").split("\n"), dtype=float)
        except ValueError:
            return None
        if np.isin(numbers, list(self.given_numbers)).any() or (self._may_be_labels and self._are_labels):
            return None
        return numbers if sign or missing.any() else numbers.astype(int), sign

    @cached_property
    def _readings(self) -> dict[int, Readings]:
        return {k: value for k, text in self._texts.items() if (value := readings(text)) is not None}

    @cached_property
    def kind(self) -> str:
        """The kind of most of the rows: "number", "date", "duration", "truth" or "text"."""
        if self.plain is not None:
            return "number"
        if self.as_text:
            return "text"
        kinds = {k: _kind_of(x) for k, x in enumerate(self.cells) if x is not None and not _is_blank(x)}
        if are_truths(self.cells[k] for k in kinds) or (kinds and set(kinds.values()) == {"truth"}):
            return "truth"
        kinds |= {k: value.kind for k, value in self._readings.items()}
        if self._are_labels:
            return "text"
        counts, tally = np.bincount(self.codes), dict.fromkeys(("number", "date", "duration", "truth", "text"), 0)
        for k, kind in kinds.items():
            if not (kind == "text" and re.fullmatch(r"[<>≤≥]=? ?[\d.,]+|[\d.,]+ ?[+*†]", str(self.cells[k]))):
                tally[kind] += counts[k]
        return max(tally, key=tally.__getitem__) if kinds or not self._texts else "text"

    @property
    def _may_be_labels(self) -> bool:
        return self.has_types or bool(re.search(r"(^|[\W_])(id|code|nr|no)([\W_]|$)", self.name, re.I))

    @property
    def _are_labels(self) -> bool:
        """Whether digits are names: as numbers they would lose digits, or 01 and 001 would become one."""
        digits = [text for text in self._texts.values() if text.isdigit()]
        if self._may_be_labels:
            dotted = [text for text in self._texts.values() if re.fullmatch(r"[0-9]+[.eE][0-9]+", text)]
            padded = self.has_types and any(len(text) > 2 and text[0] == "0" for text in digits)
            if (
                padded
                or len({text.lstrip("0") for text in digits}) < len(digits)
                or len(set(map(float, dotted))) < len(dotted)
            ):
                return True
        too_long = max(map(len, digits), default=0) > _LONGEST_WHOLE_NUMBER
        return too_long or len({text.lstrip("0") for text in digits}) < len(digits) > len(self.codes) / 2

    def evidence(self, kind: str) -> dict[Any, int]:
        """For each convention that some cell needs, the first such cell."""
        if self.kind != kind:
            return {}
        if self.plain is not None:
            return {self.plain[1]: 0} if self.plain[1] else {}
        sole = ((k, value.values) for k, value in reversed(self._readings.items()) if value.kind == kind)
        return {next(iter(values)): k for k, values in sole if len(values) == 1}

    def values(self, settle: Callable[["Column", int], Any]) -> list[Any]:
        """The value of each distinct cell. ``settle`` gives the convention for an ambiguous one."""
        values, convention = list(self.cells), None
        if self.kind != "text":
            for k, text in self._texts.items():
                found = self._readings.get(k)
                if _is_blank(text) or self.kind == "truth":
                    values[k] = truth(text)
                elif found is None or found.kind != self.kind:
                    values[k] = Cell(text)
                elif len(options := set(found.values.values())) == 1:
                    values[k] = options.pop()
                else:
                    convention = settle(self, k) if convention is None else convention
                    values[k] = found.values[convention]
        if self.given_numbers and self.kind == "number":
            values = [self.given_numbers.get(x, x) if _kind_of(x) == "number" else x for x in values]
        return [self.given.get(k, value) for k, value in enumerate(values)] if self.given else values


def numbers_among(replace: Mapping[Any, Any]) -> dict[float, Any]:
    """The keys that are whole numbers or spell one, and any other that is given as a number."""
    spells = re.compile(r"[-+]?(0|[1-9][0-9]*)").fullmatch
    return {float(x): new for x, new in replace.items() if _kind_of(x) == "number" or spells(str(x))}


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING_VALUES


def _kind_of(value: Any) -> str:
    kinds = {
        "truth": bool | np.bool_,
        "number": Real,
        "date": datetime.date,
        "duration": datetime.timedelta | datetime.time,
    }
    return next((kind for kind, types in kinds.items() if isinstance(value, types)), "text")


def typed(columns: list[Column], conventions: Conventions) -> dict[str, Any]:
    """Each column as an array."""

    def settle(column: Column, k: int) -> Any:
        given = conventions.decimal if column.kind == "number" else conventions.dayfirst
        if given is not None:
            return given
        shown = column.evidence(column.kind) or {x: 0 for other in columns for x in other.evidence(column.kind)}
        default = None if shown else _usual(column, k, conventions.separator)
        if len(shown) == 1 or default is not None:
            return next(iter(shown), default)
        values = column._readings[k].values
        if column.kind == "number":
            choice = f"{values['.']} with decimal='.', and {values[',']} with decimal=','"
        else:
            choice = f"{values[True]:%d %B %Y} with dayfirst=True, and {values[False]:%d %B %Y} with dayfirst=False"
        raise DataError(f"Column {column.name!r} is ambiguous: {column.first(k)} is {choice}. Pass one to read_table.")

    _refuse_mixed_dates(columns, conventions.dayfirst)
    return {x.name: _array(x, x.values(settle)) if x.plain is None else x.plain[0][x.codes] for x in columns}


def _usual(column: Column, k: int, separator: str | None) -> Any:
    """The convention for a cell when its file shows none, or None if both are in common use."""
    if "." not in column.cells[k]:
        return None
    if column.kind == "date":
        return True if re.match(r"\d+\.", column.cells[k]) else None
    whole = any(text.isdigit() for text in column._texts.values())
    return "." if separator in (",", " ") or (separator != ";" and not whole) else None


def _refuse_mixed_dates(columns: list[Column], dayfirst: bool | None) -> None:
    shown = {order: column.first(k) for column in reversed(columns) for order, k in column.evidence("date").items()}
    if len(shown) == 2:
        raise DataError(
            f"The file has the day first, as {shown[True]}, and also the month first, as {shown[False]}. Correct one "
            "kind in the file or with replace=, or leave a column unread with text=."
        )
    if dayfirst is not None and (not dayfirst) in shown:
        raise DataError(f"With dayfirst={dayfirst}, {shown[not dayfirst]} is no date. Correct either.")


def _array(column: Column, values: list[Any]) -> Any:
    """The rows' values in the type that holds them all. With text among them, they stay objects."""
    types = set(map(type, values))
    if datetime.time in types:  # a workbook gives a duration of under a day as a time of day
        values = [pd.Timedelta(x.isoformat()) if isinstance(x, datetime.time) else x for x in values]
    samples = {type(value): value for value in values if value is not None} if types != {float} else {float: 0.0}
    kinds, complete = set(map(_kind_of, samples.values())), type(None) not in types
    if kinds == {"truth"} or (column.kind == "truth" and kinds == {"truth", "number"} and set(values) <= {0, 1, None}):
        return pd.array([x if x is None else bool(x) for x in values], dtype="bool" if complete else "boolean")[
            column.codes
        ]
    if kinds <= {"number"}:
        return np.array(values, dtype=None if complete else float)[column.codes]
    if kinds in ({"date"}, {"duration"}):
        return np.array(values, dtype="M8[us]" if kinds == {"date"} else "m8[us]")[column.codes]
    if column.kind == "text" and kinds <= {"text", "number"}:
        values = [x if x is None or isinstance(x, str) else str(x) for x in values]
    rows = np.array([*values, None], dtype=object)[column.codes]
    if Cell not in types:
        return rows
    for row in np.flatnonzero(np.array([isinstance(x, Cell) for x in values])[column.codes]):
        rows[row] = cell = Cell(rows[row])
        cell.place = column.place(int(row))
    return pd.Series(rows, dtype=object)
