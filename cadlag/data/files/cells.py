"""What the text of one cell may stand for: a number, a date or a duration."""

import datetime
import re
import unicodedata
from typing import Any

import attrs

from cadlag.data.words import DAYS_IN

#: What stands for a missing value in any column, and what does so only among numbers, dates or truth values.
MISSING = frozenset({"", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "#N/A", "#NULL!", "<NA>", "NaT"})
MISSING_VALUES = frozenset({"na", "n/a", "n.a.", "nan", "null", "none", ".", "-", "–", "—", "?"})


@attrs.frozen
class Readings:
    """A cell's value under each convention that can read it. With two different values the cell is ambiguous."""

    #: "number", "date" or "duration".
    kind: str
    #: The keys are "." and "," for decimal signs, and True and False for whether the day comes first.
    values: dict[Any, Any]


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<between>[{thousands} '’])\d{{3}}(?:(?P=between)\d{{3}})*"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = re.compile(
    r"(?:[ T,]+|:(?=\d\d:\d\d:))(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|[-+]\d\d:?(?:\d\d)?)?$", re.I
)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY_MONTH = re.compile(
    r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]{3,9})\.?,?[-/ ]?(?P<year>\d{4}|\d\d)", re.I
)
_MONTH_DAY = re.compile(r"(?P<month>[a-z]{3,9})\.?[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ](?P<year>\d{4}|\d\d)", re.I)
_HOURS = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_AMOUNT = re.compile(r"(\d+(?:\.\d+|,\d\d?)?) ?([a-z]+)", re.I)
_UNITS = {word: unit for unit in DAYS_IN for word in (unit, unit[:-1])} | {"min": "minutes", "hrs": "hours"}


def readings(text: str) -> Readings | None:
    """None for text that is only text."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text) if not re.search("[²³¹¼-¾⁰-₟]", text) else text
        text = text.replace("−", "-")
    for kind, read in (("number", _numbers), ("date", _dates), ("duration", _duration)):
        if values := read(text):
            return Readings(kind, values)
    return None


def _numbers(text: str) -> dict[Any, Any]:
    if text.isascii() and text.isdigit():
        return dict.fromkeys(".,", int(text) if len(text) < 19 else float(text))
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(".,", float(text))
    values = {}
    for decimal, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(text):
            bare = text.replace(match["between"] or "_", "").replace(decimal, ".")
            values[decimal] = int(bare) if bare.lstrip("+-").isdigit() and len(bare) < 19 else float(bare)
    return values


def _dates(text: str) -> dict[Any, Any]:
    clock = _CLOCK.search(text)
    day = text[: clock.start()] if clock else text
    orders: dict[bool, tuple[Any, Any, Any]] = {}
    if match := _YEAR_FIRST.fullmatch(day):
        orders = dict.fromkeys((True, False), (match[1], match[3], match[4]))
    elif (match := _YEAR_LAST.fullmatch(day)) and (match[2] != "." or len(day) >= 8):  # 1.2.10 is a version
        orders = {True: (match[4], match[3], match[1]), False: (match[4], match[1], match[3])}
    elif match := _DAY_MONTH.fullmatch(day) or _MONTH_DAY.fullmatch(day):
        for number, month in enumerate(_MONTHS, start=1):
            if month.startswith(match["month"].lower()):
                orders = dict.fromkeys((True, False), (match["year"], number, match["day"]))
    values = {}
    for dayfirst, (year, month, number) in orders.items():
        century = 0 if len(year) == 4 else 2000 if int(year) < 30 else 1900  # as Excel takes a year of two digits
        try:
            values[dayfirst] = datetime.datetime(century + int(year), int(month), int(number)) + _time_of_day(clock)
        except (ValueError, OverflowError):
            continue
    return values


def _time_of_day(clock: re.Match[str] | None) -> datetime.timedelta:
    """The time since midnight, in UTC if a zone is given."""
    if clock is None:
        return datetime.timedelta()
    hours, minutes, half, zone = int(clock[1]), int(clock[2]), (clock[4] or "").lower(), clock[5] or ""
    if hours > (12 if half else 24) or minutes > 59:
        raise ValueError(clock.group())
    if zone[:1] in ("+", "-"):
        minutes -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))
    hours = hours % 12 + 12 * (half == "pm") if half else hours
    return datetime.timedelta(hours=hours, minutes=minutes, seconds=float(clock[3] or 0))


def _duration(text: str) -> dict[Any, Any]:
    if match := _HOURS.fullmatch(text):
        days = int(match[1] or 0) + (3600 * int(match[2]) + 60 * int(match[3]) + float(match[4])) / 86400
    elif (match := _AMOUNT.fullmatch(text)) and match[2].lower() in _UNITS:
        days = float(match[1].replace(",", ".")) * DAYS_IN[_UNITS[match[2].lower()]]
    else:
        return {}
    return {None: datetime.timedelta(days)} if days < 1e8 else {}


def is_value(cell: Any) -> bool:
    """Whether a cell holds a number, a date or a duration, and not a word or nothing."""
    return not isinstance(cell, str) or readings(cell) is not None


def place(row: int, column: int, name: str) -> str:
    """A cell as a spreadsheet names it, from its row and column counted from 1 and from 0."""
    letters = ""
    while column >= 0:
        column, letters = column // 26 - 1, chr(ord("A") + column % 26) + letters
    return f"cell {letters}{row} of {name}"
