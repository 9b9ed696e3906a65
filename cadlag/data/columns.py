"""Columns of any kind of table as numpy arrays, checked cell by cell."""

import datetime
import difflib
import re
from collections.abc import Hashable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cadlag.errors import DataError

Array = NDArray[Any]

_ROWS_NAMED = 5


def read_columns(table: Any) -> dict[Hashable, Array]:
    """Read-only copies of the columns of a mapping, or of a pandas, polars or Arrow table."""
    columns = (
        {name: _from_sequence(name, x) for name, x in table.items()}
        if isinstance(table, Mapping)
        else _from_frame(table)
    )
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns have different lengths: {lengths}. Give each one value for every row.")
    for column in columns.values():
        column.flags.writeable = False
    return columns


def _from_sequence(name: Hashable, values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    try:
        column = np.array(values)
    except ValueError:
        column = np.array(None)
    if column.ndim != 1:
        raise DataError(f"Column {name!r} is not a flat sequence. Give a list or an array with one value for each row.")
    # numpy would turn the 0 of [0, "death"] into text
    return np.array(list(values), dtype=object) if column.dtype.kind in "US" else column


def _from_frame(table: Any) -> dict[Hashable, Array]:
    import narwhals as nw

    if type(table).__name__ == "RecordBatch":
        table = nw.from_arrow(table, backend="pyarrow").to_native()
    try:
        frame = nw.from_native(table, eager_only=True)
    except nw.exceptions.DuplicateError as error:
        raise DataError(f"Two columns have the same name. Rename one. {error}") from None
    except TypeError:
        raise TypeError(
            f"Expected a dict of columns or a pandas, polars or Arrow table, and got {type(table).__name__}. "
            "Collect a lazy frame first, and read a file with pandas.read_csv."
        ) from None
    columns: dict[Hashable, Array] = {}
    for series in frame.iter_columns():
        columns[series.name] = column = np.array(series.to_numpy())
        if column.dtype.kind in "US" or (column.dtype.kind == "O" and series.null_count()):
            columns[series.name] = np.where(series.is_null().to_numpy(), None, column.astype(object))  # type: ignore[call-overload]
    return columns


def pick(columns: Mapping[Hashable, Array], name: Hashable, cure: str) -> Array:
    """The named column, which must exist and have no missing value."""
    if not isinstance(name, Hashable):
        raise TypeError(f"Expected the name of a column, and got a {type(name).__name__}. Put the values in the table.")
    if name not in columns:
        known = {str(other).lower(): other for other in columns}
        near = difflib.get_close_matches(str(name).lower(), known, n=1)
        guess = f" Did you mean {known[near[0]]!r}?" if near else ""
        raise DataError(f"There is no column {name!r}.{guess} The columns are {list(columns)}. {cure}")
    column = columns[name]
    refuse(_missing(column), f"Column {name!r} has missing values", "Fill them in, or drop those rows first.")
    return column


def _missing(column: Array) -> Array:
    if column.dtype.kind == "O" and set(map(type, column.tolist())) != {str}:
        return np.array([x is None or type(x).__name__ in ("NAType", "NaTType") or x != x for x in column], dtype=bool)
    return np.isnan(column) if column.dtype.kind in "fmM" else np.zeros(len(column), dtype=bool)


def refuse(bad: Array, problem: str, cure: str, values: Array | None = None) -> None:
    """Raise a DataError that names the first bad rows, if there are any."""
    if not bad.any():
        return
    rows = np.flatnonzero(bad)
    shown = rows[:_ROWS_NAMED]
    named = map(str, shown) if values is None else map("{} ({!r})".format, shown, values[shown].tolist())
    more = f" and {len(rows) - len(shown):,} more" if len(rows) > len(shown) else ""
    raise DataError(f"{problem} in row{'s' * (len(rows) > 1)} {', '.join(named)}{more}, counting from 0. {cure}")


def as_numbers(name: Hashable, column: Array) -> Array:
    """The column as finite floats. Durations become days."""
    if column.dtype.kind == "O" and len(column) and all(isinstance(x, datetime.timedelta) for x in column):
        column = np.array([x / datetime.timedelta(days=1) for x in column])
    if column.dtype.kind == "m":
        column = column / np.timedelta64(1, "D")
    if column.dtype.kind == "M":
        raise DataError(f"Column {name!r} holds dates. Subtract each subject's start date to get durations.")
    if column.dtype.kind not in "biuf":
        wrong = np.array([not isinstance(x, Real | Decimal | np.bool_) for x in column], dtype=bool)
        words = np.array([not re.fullmatch(r"\s*-?[0-9.]+\s*", str(x)) for x in column], dtype=bool)
        cure = "Correct those cells. A category must be coded as 0 and 1."
        refuse(wrong & words, f"Column {name!r} holds what is not a number", cure, column)
        refuse(wrong, f"Column {name!r} holds numbers as text", "Convert it, as with pandas.to_numeric.", column)
    numbers = widened(column)
    refuse(np.isinf(numbers), f"Column {name!r} is infinite", "Give a finite number.", numbers)
    return numbers


def widened(values: Any) -> Array:
    """The values in double precision. A single-precision 0.1 becomes 0.1, and not 0.10000000149."""
    narrow = np.asarray(values)
    wide = narrow.astype(float, copy=False)
    if narrow.dtype.kind == "f" and narrow.itemsize < 8:
        with np.errstate(all="ignore"):
            for digits in range(8, 2, -1):
                scale = 10.0 ** np.maximum(digits - np.ceil(np.log10(abs(wide))), 0)
                short = np.rint(narrow * scale) / scale
                wide = np.where(short.astype(narrow.dtype) == narrow, short, wide)
    return wide


def as_codes(column: Array) -> tuple[list[Any], Array]:
    """The distinct values, numbers first and in order, and each row's position among them."""
    if column.dtype.kind in "biu" and len(column) and column.min() >= 0 and column.max() < 256:
        small = column.astype(np.intp, copy=False)
        present = np.flatnonzero(np.bincount(small))
        codes = small if present[-1] < len(present) else np.searchsorted(present, np.arange(256))[small]
        return present.astype(column.dtype).tolist(), codes
    if column.dtype.kind != "O":
        values, codes = np.unique(column, return_inverse=True)
        return (list(values) if column.dtype.kind in "mM" else values.tolist()), codes
    cells = column.tolist()
    labels = sorted({x.item() if isinstance(x, np.generic) else x for x in set(cells)}, key=_numbers_first)
    position = {label: i for i, label in enumerate(labels)}
    return labels, np.fromiter(map(position.__getitem__, cells), dtype=np.intp, count=len(cells))


def _numbers_first(x: Any) -> tuple[int, Any]:
    return (0, x) if isinstance(x, Real) else (1, str(x))
