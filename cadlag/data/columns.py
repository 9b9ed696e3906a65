"""Columns of any kind of table as numpy arrays, checked cell by cell."""

import datetime
import difflib
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cadlag.data.words import folded, truth
from cadlag.errors import DataError

Array = NDArray[Any]

_ROWS_NAMED = 5


class Cell(str):
    """Text from a file that did not fit its column. It knows its place, so that a later error can name it."""

    place: str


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
            "Collect a lazy frame first, and read a file with cadlag.read_table."
        ) from None
    columns: dict[Hashable, Array] = {}
    for series in frame.iter_columns():
        columns[series.name] = column = np.array(series.to_numpy())
        if column.dtype.kind in "US" or (column.dtype.kind == "O" and series.null_count()):
            columns[series.name] = np.where(series.is_null().to_numpy(), None, column.astype(object))  # type: ignore[call-overload]
    return columns


def level_orders(table: Any) -> dict[Hashable, list[Any]]:
    """The levels of each categorical column whose type gives them an order."""
    if isinstance(table, Mapping) or hasattr(table, "iloc"):
        return {
            name: list(x.dtype.categories) for name, x in table.items() if hasattr(getattr(x, "dtype", 0), "ordered")
        }
    types = getattr(table, "schema", None)
    enums = {name: x for name, x in types.items() if type(x).__name__ == "Enum"} if isinstance(types, Mapping) else {}
    return {name: list(x.categories) for name, x in enums.items()}


def column_name(columns: Mapping[Hashable, Array], name: Hashable) -> Hashable:
    """The name as the table spells it. Case, spaces and underscores matter only where they tell columns apart."""
    if not isinstance(name, Hashable):
        cure = "Put the values in the table, and join several columns into one."
        raise TypeError(f"Expected the name of one column, and got a {type(name).__name__}. {cure}")
    alike = [] if name in columns else [other for other in columns if folded(other) == folded(name)]
    return alike[0] if len(alike) == 1 else name


def nearest(name: Any, options: Iterable[Any]) -> str:
    """A sentence that suggests the option most like the name, if any is like it."""
    word, known = str(folded(name)), {str(folded(option)): option for option in options}
    near = difflib.get_close_matches(word, known, n=1) or [x for x in known if word in re.findall(r"\w+", x)]
    return f" Did you mean {known[near[0]]!r}?" if near else ""


def pick(
    columns: Mapping[Hashable, Array], name: Hashable, cure: str, gaps: str = "Fill them in, or drop those rows first."
) -> Array:
    """The named column, which must exist and have no missing value. ``site[Köln]`` is 1 where ``site`` is Köln."""
    if (name := column_name(columns, name)) not in columns:
        if (match := re.fullmatch(r"(.+?)\[(.+)\]", str(name), re.DOTALL)) is not None:
            return _indicator(match[1], pick(columns, match[1], cure), match[2])
        raise DataError(f"There is no column {name!r}.{nearest(name, columns)} The columns are {list(columns)}. {cure}")
    column = columns[name]
    refuse(is_missing(column), f"Column {name!r} has missing values", gaps)
    return column


def free_name(columns: Mapping[Hashable, Array], name: str) -> str:
    """The name for a new column, in brackets if the table has one like it."""
    return free_name(columns, f"({name})") if column_name(columns, name) in columns else name


def _indicator(name: str, column: Array, level: str) -> Array:
    labels, codes = as_codes(column)
    if column.dtype.kind == "b" and truth(level) is not None:
        return np.asarray(column == truth(level))
    if level not in (words := list(map(str, labels))):
        raise DataError(f"Column {name!r} is never {level!r}.{nearest(level, words)} Its values are {labels[:12]}.")
    warn_of_twins(name, labels)
    return np.asarray(codes == words.index(level))


def warn_of_twins(name: Hashable, labels: list[Any]) -> None:
    """Warn of labels that differ only in case or spaces. A code of one or two letters may mean to."""
    seen: dict[Any, str] = {}
    for label in (x for x in labels if isinstance(x, str) and len(x.strip()) > 2):
        if (first := seen.setdefault(folded(label), label)) != label:
            message = f"Column {name!r} has both {first!r} and {label!r}, which count as two."
            warnings.warn(f"{message} If they are one, spell them alike, as with replace= in read_table.", stacklevel=4)
            return


def is_missing(column: Array) -> Array:
    if column.dtype.kind == "O" and not set(map(type, column.tolist())) <= {str, Cell}:
        return np.array([x is None or type(x).__name__ in ("NAType", "NaTType") or x != x for x in column], dtype=bool)
    return np.isnan(column) if column.dtype.kind in "fmM" else np.zeros(len(column), dtype=bool)


def refuse(bad: Array, problem: str, cure: str, values: Array | None = None) -> None:
    """Raise a DataError that names the first bad rows, if there are any."""
    if not bad.any():
        return
    rows = np.flatnonzero(bad)
    shown = rows[:_ROWS_NAMED]
    named = map(str, shown) if values is None else map("{} ({})".format, shown, map(_quoted, values[shown]))
    more = f" and {len(rows) - len(shown):,} more" if len(rows) > len(shown) else ""
    raise DataError(f"{problem} in row{'s' * (len(rows) > 1)} {', '.join(named)}{more}, counting from 0. {cure}")


def _quoted(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    value = value.item() if isinstance(value, np.generic) else value
    return f"{value!r}, {value.place}" if isinstance(value, Cell) else repr(value)


def is_duration(column: Array) -> bool:
    if column.dtype.kind == "O":
        return len(column) > 0 and all(isinstance(x, datetime.timedelta | np.timedelta64) for x in column)
    return column.dtype.kind == "m"


def _refuse_text(name: Hashable, column: Array, timed: bool) -> None:
    durations = any(isinstance(x, datetime.timedelta) for x in column)
    fitting = datetime.timedelta if durations else Real | Decimal | np.bool_
    wrong = np.array([not isinstance(x, fitting) for x in column], dtype=bool)
    if not wrong.any():
        return
    words = wrong & np.array([not re.fullmatch(r"\s*-?[0-9]*[.,]?[0-9]*\s*", str(x)) for x in column], dtype=bool)
    first = str(column[np.argmax(words)])
    cure = f"Correct those cells, or give their values to read_table, as in replace={{{first!r}: ...}}."
    if timed and (mark := re.fullmatch(r"\s*([>≥]|>=)\s*[\d.,]+\s*|\s*[\d.,]+\s*([+*†])\s*", first)):
        cure += f" If the sign marks a censored time, pass censoring_mark={mark[1] or mark[2]!r} to from_frame."
    elif re.match(r"\s*\d+([-/.])\w+\1\d+", first):
        cure += " read_table reads dates, and so does pandas.to_datetime."
    elif re.fullmatch(r"\s*[$€£¥]\s*-?[\d.,]+\s*|\s*-?[\d.,]+\s*[%$€£¥]\s*", first):
        cure = "Remove the sign of the unit, as by giving the column a plain number format in the spreadsheet."
    elif words.all() and not timed:
        cure = f"For a category, use one level's indicator, as in Covariate({name!r}) == {first!r}."
    if durations:
        cure = "Give it as one amount with its unit, such as '14 months'."
        refuse(wrong, f"Column {name!r} holds what is not a duration", cure, column)
    refuse(words, f"Column {name!r} holds what is not a number", cure, column)
    refuse(wrong, f"Column {name!r} holds numbers as text", "Convert it, as with pandas.to_numeric.", column)


def as_numbers(name: Hashable, column: Array, *, timed: bool = False) -> Array:
    """The column as finite floats. Durations become days. ``timed`` says that it holds times of follow-up."""
    if is_duration(column):
        column = (column.astype("m8[us]") if column.dtype.kind == "O" else column) / np.timedelta64(1, "D")
    if column.dtype.kind == "M":
        raise DataError(f"Column {name!r} holds dates. Subtract each subject's start date to get durations.")
    if column.dtype.kind not in "biuf":
        _refuse_text(name, column, timed)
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


def as_times(times: Any) -> Array:
    """The times at which a path or a curve is read."""
    try:
        found = widened(times)
    except (TypeError, ValueError):
        raise TypeError(f"Times are numbers, and got {times!r}.") from None
    if np.isnan(found).any():
        raise ValueError(f"Times are numbers, and finite times where the formula moves. Got {times!r}.")
    return found


def as_codes(column: Array) -> tuple[list[Any], Array]:
    """The distinct values, numbers first and in order, and each row's position among them."""
    if column.dtype.kind in "biu" and len(column) and (low := column.min()) >= 0 and (high := column.max()) < 256:
        small = column.astype(np.intp, copy=False)
        present = np.arange(int(low), int(high) + 1) if high <= 1 else np.flatnonzero(np.bincount(small))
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
