"""A file as a grid of cells, with the rows and columns numbered as a spreadsheet shows them."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from cadlag.data.columns import nearest
from cadlag.data.files.cells import is_value
from cadlag.errors import DataError

#: In the order that settles a tie. A comma is last, since it may be a decimal sign.
_SEPARATORS = ("\t", ";", "|", ",")
_ROWS_SAMPLED = 300


def text_grid(text: str, separator: str | None, name: str) -> tuple[pd.DataFrame, str]:
    """The cells of delimited text, and the separator."""
    if hint := re.match(r'"?sep=(.)"?[\t;,|]*\n', text, re.I):
        text, separator = "\n" + text[hint.end() :], separator or hint[1]
    if re.search("[\x01-\x08]", text[:4000]) or re.match(
        r"\s*(<!doctype|<html|<\?xml|%pdf|[\[{]\s*[\[{\"])", text[:99], re.I
    ):
        raise DataError(f"{name} is not a table in CSV, TSV, xlsx or Parquet form. Save it as one of those.")
    lines = text.split("\n", _ROWS_SAMPLED)[:_ROWS_SAMPLED]
    separator = separator or _separator(lines)
    width = 1 + max(line.count(separator) for line in text.split("\n"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            # A first line of the full width keeps pandas from taking any column for an index.
            grid = pd.read_csv(
                io.StringIO(f"{separator.join('x' * max(width, _width(lines, separator)))}\n{text}"),
                sep=separator,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            ).iloc[1:]
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        row = re.search(r"starting at row (\d+)", str(error))
        where = f"row {row[1]} of {name}" if row else name
        raise DataError(f"A quotation mark in {where} is never closed. Close it, or remove it.") from None
    if 0 < len(grid) < text.count("\n") + (not text.endswith("\n")):
        _refuse_swallowed_rows(grid, separator, name)
    return grid, separator


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell too long for it, so no table with this separator
        return []


def _width(lines: list[str], separator: str) -> int:
    return max(map(len, _rows(lines, separator)), default=1)


def _separator(lines: list[str]) -> str:
    """Of the separators that split a header and most rows, the one that leaves the most numbers and dates."""

    def merit(separator: str) -> int:
        rows = [[cell.strip() for cell in row] for row in _rows(lines, separator) if "".join(row).strip()]
        split = [row for row in rows if len(row) > 1]
        usual = Counter(map(len, split)).most_common(1)
        named = any(sum(bool(cell) and not is_value(cell) for cell in row) > 1 for row in split)
        if not usual or not named or (usual[0][1] < 2 and len(rows) > 2):
            return -1
        return sum(map(is_value, itertools.chain.from_iterable(split)))

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    if merits[best := max(merits, key=merits.__getitem__)] >= 0:
        return best
    # No header is split, so there is none, or one column, or the columns are set apart by spaces.
    filled = [line for line in lines if line.strip()]
    everywhere = (separator for separator in _SEPARATORS if all(separator in line for line in filled))
    spaced = merit(" ") > sum(is_value(line.strip()) for line in filled)
    return next(everywhere, " " if spaced else "\t")


def _refuse_swallowed_rows(grid: pd.DataFrame, separator: str, name: str) -> None:
    """A line break may stand in a quoted cell. With a row's worth of separators beside it, the quotes are stray."""
    width = int((grid.head(_ROWS_SAMPLED) != "").sum(axis=1).max())
    for row, cell in ((row, cell) for row, *cells in grid.itertuples() for cell in cells):
        if "\n" in cell and separator != " " and cell.count(separator) >= max(width - 1, 1):
            parts = (part for line in cell.split("\n") for part in line.split(separator))
            if any(is_value(part.strip()) for part in parts):
                raise DataError(
                    f"A quotation mark in row {row} of {name} opens a cell that takes in the rows below, "
                    f"{cell[:60]!r}. Close it, or remove it."
                )


def sheet_grids(data: bytes, sheet: str | int | None, name: str) -> dict[str, pd.DataFrame]:
    """The cells of the sheet that is asked for, or of every sheet."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")  # styles that it does not know
            with pd.ExcelFile(io.BytesIO(data)) as book:
                names = list(map(str, book.sheet_names))
                chosen = names if sheet is None else [_sheet_name(sheet, names, name)]
                grids = {x: pd.read_excel(book, x, header=None, dtype=object, na_filter=False) for x in chosen}
    except ImportError as error:
        raise DataError(f"{name} is a workbook of another kind than xlsx. Save it as xlsx. {error}") from None
    except DataError:
        raise
    except (zipfile.BadZipFile, ValueError, KeyError, OSError, SyntaxError, pd.errors.OptionError) as error:
        raise DataError(
            f"{name} is damaged, locked by a password, or an archive and no workbook ({error}). Save it again as xlsx."
        ) from None
    return {title: grid.where(grid.notna(), "").set_axis(grid.index + 1) for title, grid in grids.items()}


def _sheet_name(sheet: str | int, names: list[str], name: str) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if sheet not in names:
        raise DataError(f"{name} has no sheet {sheet!r}.{nearest(sheet, names)} Its sheets are {names}.")
    return str(sheet)


def trimmed(grid: pd.DataFrame) -> pd.DataFrame:
    """The grid without the spaces around its text, and without its empty rows and columns."""
    cells = np.empty(grid.shape, dtype=object)
    for k in range(grid.shape[1]):
        codes, distinct = pd.factorize(column := grid.iloc[:, k].to_numpy())
        if pd.api.types.infer_dtype(distinct) != "string":  # in which 1 and True would become one
            cells[:, k] = [tidied(cell) if isinstance(cell, str) else cell for cell in column]
        else:
            needed = re.search(r"[^!-~]", "".join(distinct))
            cells[:, k] = np.array(list(map(tidied, distinct)), dtype=object)[codes] if needed else column
    filled = cells != ""
    rows, columns = filled.any(axis=1), filled.any(axis=0)
    return pd.DataFrame(cells[np.ix_(rows, columns)], grid.index[rows], grid.columns[columns], dtype=object)


def tidied(text: str) -> Any:
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b").strip()
