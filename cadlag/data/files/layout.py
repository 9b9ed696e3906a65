"""Where the table stands in a grid: its header, its rows, and what is neither."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from cadlag.data.files.cells import MISSING, MISSING_VALUES, is_value, place, readings
from cadlag.errors import DataError

_ROWS_SEARCHED, _ROWS_SAMPLED = 100, 200
_SUMMARY = re.compile(
    r"(grand )?(totals?|totale|totaal|sum|summe|somme|suma|summa|gesamt|razem|итого|всего|合计|合計|mean|average|"
    r"mittelwert|moyenne)\b.{0,20}",
    re.I,
)


def _is_word(cell: Any) -> bool:
    return not is_value(cell) and cell not in MISSING and cell.lower() not in MISSING_VALUES


def valued_columns(grid: pd.DataFrame) -> list[Any]:
    """The columns whose lower half has numbers or dates, and no more words than those."""
    lower = grid.iloc[len(grid) // 2 :].tail(_ROWS_SAMPLED)
    return [k for k, cells in lower.items() if sum(map(is_value, cells)) >= max(sum(map(_is_word, cells)), 1)]


def header_row(grid: pd.DataFrame, name: str) -> int:
    """The first row with the most different names, and with a name above some column of values."""
    top, valued = grid.head(_ROWS_SEARCHED), valued_columns(grid)

    def merit(cells: "pd.Series[Any]") -> int:
        names = {cell for cell in cells if _is_word(cell)}
        if valued and not any(_is_word(cells[k]) and re.search(r"[^\W\d]", cells[k]) for k in valued):
            return 0
        return len(names) + sum(cell != "" and is_value(cell) for cell in cells) * (len(names) > 1) // 2

    merits = {row: merit(cells) for row, cells in top.iterrows()}
    best: list[Any] = [row for row, value in merits.items() if value == max(merits.values())]
    # Details of an export, as a name beside a value, are as wide as a table of two columns.
    row = next((x for x in best[1:] if valued and grid.shape[1] == 2 and x - 1 not in merits), best[0])
    # A header may lack the name of an index, and the row below it may have a word in place of a number.
    if (
        row - 1 in merits
        and len(valued) > 0
        and all(map(_is_word, top.loc[row - 1].iloc[1:]))
        and top.loc[row - 1].iloc[0] == ""
    ):
        row -= merits[row - 1] == merits[row] - 1 and grid.shape[1] > 2
    above = top.loc[: row - 1]
    records: list[Any] = [
        x for x, cells in above.iterrows() if valued and all(map(is_value, cells[valued])) and all(cells != "")
    ]
    if not merits[row] or (records and (grid.shape[1] > 2 or row - 1 in merits)):
        first: int = top.index[0] if not records else records[0]
        raise DataError(
            f"{name} seems to have no header: row {first} holds {_shown(top.loc[first])}. Give the names of the "
            "columns as header=[...], or the number of the row that has them."
        )
    return int(row)


def _shown(cells: Any) -> list[Any]:
    return [cell for cell in cells if cell != ""][:6]


def column_names(cells: Sequence[Any], name: str) -> list[str]:
    """The names in lower case with single spaces. Those that differ only in case keep it."""
    spelt = [" ".join(str(cell).split()) or f"column {k}" for k, cell in enumerate(cells, start=1)]
    for repeated, count in Counter(spelt).items():
        if count > 1:
            raise DataError(
                f"{name} has {count} columns named {repeated!r}. Rename one, or name all with header=[...]."
            )
    lower = Counter(x.lower() for x in spelt)
    return [x.lower() if lower[x.lower()] == 1 else x for x in spelt]


def aligned(header: "pd.Series[Any]", body: pd.DataFrame, separator: str, name: str) -> "pd.Series[Any]":
    """The header of delimited text, above its columns. A cell beyond it means that a separator has shifted a row."""
    beyond = body.loc[:, body.columns > header.index[header != ""].max()]
    beyond = beyond.loc[:, (beyond != "").any()]
    if separator != "," and beyond.shape[1] == 1 and (beyond != "").all(axis=None) and header.iloc[0] != "":
        numbers = body.iloc[:, 0]
        if numbers.is_unique and numbers.iloc[:2].tolist() == ["1", "2"] and all(map(str.isdigit, numbers)):
            return header.shift(1, fill_value="")  # R's write.table numbers the rows, and gives that column no name
    if beyond.size:
        row = (beyond != "").any(axis=1).idxmax()
        raise DataError(
            f"Row {row} of {name} has more cells than the header has names: {_shown(body.loc[row])}. Put a cell that "
            "holds the separator in quotes, as a decimal comma between commas must be, or name every column with "
            "header=[...] and leave the old header out with skip=."
        )
    return header


def refuse_remarks(body: pd.DataFrame, name: str) -> None:
    """Refuse a first row of units, a last row of totals, and notes below the table."""
    if len(body) < 3:
        return
    valued, rows = valued_columns(body), body.index.tolist()
    notes = []
    for row in reversed(rows[-_ROWS_SEARCHED:]):
        filled = body.loc[row][body.loc[row] != ""]
        if len(filled) > 1 or body.shape[1] == 1 or not _is_word(filled.iloc[0]):
            break
        notes.append(row)
    found = dict.fromkeys(notes, "a note")
    rest = body.drop(index=notes)
    first = body.loc[rows[0], valued]
    if not any(map(is_value, first)) and any(x not in MISSING and not re.search(r"\d", x) for x in first):
        found[rows[0]] = "units, or a second header"
    while len(rest) > 2 and _is_summary(rest, valued):
        found[rest.index[-1]] = "totals"
        rest = rest.iloc[:-1]
    if found:
        row = min(found)
        column = (body.loc[row] != "").idxmax()
        raise DataError(
            f"The row from {place(row, int(column), name)} looks like {found[row]}: {_shown(body.loc[row])}. Leave "
            f"such rows out with skip={sorted(map(int, found))}, or keep them with skip=[]."
        )


def _is_summary(body: pd.DataFrame, valued: list[Any]) -> bool:
    last = body.iloc[-1]
    words = [cell for cell in last if _is_word(cell)]
    if words and not _SUMMARY.fullmatch(words[0]):
        return False
    if words:  # a label that the rows above use too, as "total" may be a kind of operation, is no sign
        return not (body.iloc[:-1].tail(_ROWS_SAMPLED) == words[0]).any(axis=None)
    filled = [k for k in valued if last[k] != ""]
    return 0 < len(filled) < body.shape[1] and len(body) > 3 and all(_is_sum(body[k].tolist()) for k in filled)


def _is_sum(cells: list[Any]) -> bool:
    def number(cell: Any) -> float:
        found = readings(cell) if isinstance(cell, str) else None
        value = next(iter(found.values.values())) if found else cell
        return float(value) if isinstance(value, int | float) else 0.0

    last = number(cells[-1])
    if last <= max(map(number, cells[-_ROWS_SAMPLED:-1])):
        return False
    return math.isclose(last, sum(map(number, cells[:-1])), rel_tol=1e-6)
