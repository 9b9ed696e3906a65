"""``read_table``: a CSV, TSV, xlsx or Parquet file as a pandas table."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal

import attrs
import numpy as np
import pandas as pd

from cadlag.data.columns import nearest
from cadlag.data.files.cells import place
from cadlag.data.files.decoding import decoded
from cadlag.data.files.grids import sheet_grids, text_grid, tidied, trimmed
from cadlag.data.files.layout import aligned, column_names, header_row, refuse_remarks, valued_columns
from cadlag.data.files.values import Column, Conventions, numbers_among, typed
from cadlag.data.words import folded
from cadlag.errors import DataError

_PARQUET, _GZIP, _WORKBOOKS = b"PAR1", b"\x1f\x8b", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(
    file: str | os.PathLike[str] | IO[Any],
    *,
    sheet: str | int | None = None,
    header: int | Sequence[str] | None = None,
    skip: Iterable[int] | None = None,
    replace: Mapping[Any, Any] | None = None,
    text: Iterable[str] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file as a pandas table, for ``EventHistory.from_frame``.

    The file's content gives its format, encoding, separator, header, decimal sign and order of dates. Where it does
    not, a ``DataError`` names the cell and the argument that settles it. Names of columns come in lower case. Columns
    become numbers, dates, durations or truth values, and a cell that does not fit its column stays text.

    Parameters
    ----------
    file
        A path, or an open file.
    sheet
        A workbook's sheet, by name or by position from 0. By default it is the one that holds a table.
    header
        The row with the names, numbered from 1 as a spreadsheet does. For a file with no such row, the names.
    skip
        Rows to leave out, numbered in the same way. Giving it turns off the search for rows of units, totals and notes.
    replace
        The value for each of some cells, such as ``{">3.5": 3.5, "-99": None}``. Under the name of a column, such a
        mapping holds for that column alone.
    text
        The columns that stay as they are written, such as postal codes. Only an empty cell is then missing.
    encoding, separator
        Those of a text file, such as "cp1251" and ";".
    decimal
        The decimal sign, where 1.234 or 1,234 may be read in two ways.
    dayfirst
        Whether 01/02/2024 is in February.
    """
    if decimal not in (None, ".", ",") or dayfirst not in (None, True, False):
        raise ValueError(f"decimal is '.' or ',', and dayfirst is True or False. Got {decimal!r} and {dayfirst!r}.")
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1 or separator in '\n\r"'):
        raise ValueError(f"The separator is one character, such as ';' or '\\t', and got {separator!r}.")
    data, name, encoding = _contents(file, encoding)
    if sheet is not None and not data.startswith(_WORKBOOKS):
        raise ValueError(f"{name} is no workbook, so it has no sheets. Leave out sheet=.")
    if data.startswith(_PARQUET):
        if header is not None or skip is not None:
            raise ValueError(
                f"{name} is a Parquet file, which holds one table and no more. Leave out header= and skip=."
            )
        return _from_parquet(data, name, replace, text, Conventions(decimal, dayfirst, None))
    if data.startswith(_WORKBOOKS):
        (grid, name), separator = _sheet(data, sheet, name), None
    else:
        grid, separator = text_grid(decoded(data, encoding, name), separator, name)
        grid = trimmed(grid)
    names, body = _table(grid, header, skip, name, separator)
    given, kept, columns = _by_column(replace, names, name), _among(text, "text", names, name), []
    for title, k in zip(names, body.columns, strict=True):
        where = partial(_place_in, body.index, k, name)
        how = {"as_text": title in kept, "has_types": separator is None}
        columns.append(Column.of(title, body[k].to_numpy(), given[title], where, **how))
    return pd.DataFrame(typed(columns, Conventions(decimal, dayfirst, separator)))


def _place_in(rows: Any, column: Any, name: str, position: int) -> str:
    return place(rows[position], column, name)


def _contents(file: Any, encoding: str | None) -> tuple[bytes, str, str | None]:
    """The bytes, the name for messages, and the encoding if it is known."""
    if hasattr(file, "read"):
        data, name = file.read(), Path(str(getattr(file, "name", "the file"))).name
        data, encoding = (data.encode(), "utf-8") if isinstance(data, str) else (data, encoding)
    elif not isinstance(file, str | os.PathLike):
        raise TypeError(f"read_table takes a path or an open file, and got {type(file).__name__}.")
    elif not (path := Path(file).expanduser()).exists():
        others = [x.name for x in path.parent.iterdir()] if path.parent.is_dir() else []
        raise FileNotFoundError(
            f"There is no file {path.name!r} in {path.parent.absolute()}.{nearest(path.name, others)}"
        )
    else:
        data, name = path.read_bytes(), path.name
    try:
        return gzip.decompress(data) if data.startswith(_GZIP) else data, name, encoding
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{name} is a damaged gzip file ({error}). Download or save it again.") from None


def _sheet(data: bytes, sheet: str | int | None, name: str) -> tuple[pd.DataFrame, str]:
    grids = {title: trimmed(grid) for title, grid in sheet_grids(data, sheet, name).items()}
    filled = [title for title, grid in grids.items() if grid.size] or list(grids)[:1]
    tables = [title for title in filled if min(grids[title].shape) > 1 and valued_columns(grids[title])] or filled
    if len(tables) > 1:
        raise DataError(f"{name} has a table on each of the sheets {tables}. Choose one, as in sheet={tables[0]!r}.")
    return grids[tables[0]], name if len(grids) == 1 and sheet is None else f"the sheet {tables[0]!r} of {name}"


def _table(
    grid: pd.DataFrame, header: Any, skip: Any, name: str, separator: str | None
) -> tuple[list[str], pd.DataFrame]:
    """The names of the columns, and the rows of data."""
    if skip is not None:
        rows = list(skip) if isinstance(skip, Iterable) else None
        if rows is None or not all(isinstance(row, int) and row > 0 for row in rows):
            raise ValueError(f"skip is a list of row numbers, from 1 as in a spreadsheet, and got {skip!r}.")
        grid = grid.drop(index=rows, errors="ignore")
    if not grid.size:
        raise DataError(f"{name} is empty. Export or save it again.")
    if isinstance(header, Iterable) and not isinstance(header, str):
        cells, body = list(header), grid.loc[:, (grid != "").any()]
        if len(cells) != body.shape[1]:
            raise DataError(
                f"{name} has {body.shape[1]} columns that are not empty, and header= has {len(cells)} names."
            )
    else:
        row: Any = header_row(grid, name) if header is None else header
        if row not in grid.index:
            raise DataError(
                f"Row {row!r} of {name} is empty or absent. header= counts rows from 1, as a spreadsheet does."
            )
        body, titles = grid.loc[row + 1 :], grid.iloc[int(np.argmax(grid.index == row))]
        titles = titles if separator is None else aligned(titles, body, separator, name)
        used = (titles != "") | (body != "").any()
        cells, body = titles[used].tolist(), body.loc[:, used]
        if body.empty:
            raise DataError(f"{name} has the header {cells[:8]} in row {row}, and no rows below it. Export it again.")
    if skip is None:
        refuse_remarks(body, name)
    return column_names(cells, name), body


def _by_column(replace: Mapping[Any, Any] | None, names: list[str], name: str) -> dict[str, dict[Any, Any]]:
    if not isinstance(replace, Mapping | None):
        raise TypeError(f"replace maps cells to their values, as in {{'-99': None}}, and got {replace!r}.")
    general = {cell: value for cell, value in (replace or {}).items() if not isinstance(value, Mapping)}
    own = {folded(title): value for title, value in (replace or {}).items() if isinstance(value, Mapping)}
    _among(own, "replace", names, name)
    return {title: general | dict(own.get(folded(title), {})) for title in names}


def _among(titles: Iterable[Any], argument: str, names: list[str], name: str) -> list[str]:
    """The columns that an argument names, as the table spells them."""
    wanted = set(map(folded, [titles] if isinstance(titles, str) else titles))
    for title in wanted - set(map(folded, names)):
        raise DataError(f"{argument}= names the column {title!r}, which {name} lacks.{nearest(title, names)}")
    return [title for title in names if folded(title) in wanted]


def _from_parquet(
    data: bytes, name: str, replace: Mapping[Any, Any] | None, text: Iterable[str], conventions: Conventions
) -> pd.DataFrame:
    """Columns keep their stored types. Only those of text, and those with a cell to replace, are read cell by cell."""
    try:
        table = pd.read_parquet(io.BytesIO(data))
    except (ValueError, OSError) as error:
        raise DataError(f"{name} is a damaged Parquet file ({error}). Download or save it again.") from None
    table = table.reset_index(drop=all(x is None or x in table.columns for x in table.index.names))
    table.columns = pd.Index(names := column_names(list(table.columns), name))
    given, kept, columns = _by_column(replace, names, name), _among(text, "text", names, name), []
    for title in names:
        values, keys = table[title], given[title]
        replaced = keys and (values.astype(str).isin(set(map(str, keys))) | values.isin(numbers_among(keys))).any()
        if replaced or pd.api.types.infer_dtype(values) == "string":
            cells = values.astype(object).map(lambda x: tidied(x) if isinstance(x, str) else "" if pd.isna(x) else x)
            column = Column.of(
                title, cells.to_numpy(dtype=object), keys, lambda k: f"record {k + 1} of {name}", has_types=True
            )
            # Parquet has nulls of its own, so among words NA is a word.
            columns.append(attrs.evolve(column, as_text=True) if title in kept or column.kind == "text" else column)
    for title, values in typed(columns, conventions).items():
        table[title] = values
    return table
