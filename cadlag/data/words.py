"""How people spell names, truth values and units."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

CENSORING_WORDS = ("censored", "censor", "censoring", "cens")

#: A year is the mean Julian year, and a month is a twelfth of it.
DAYS_IN = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}

_TRUE = ("yes", "true", "y", "t", "ja", "oui", "sí", "si", "sì", "sim", "wahr", "vrai", "verdadero", "vero", "waar")
_FALSE = ("no", "false", "n", "f", "nein", "nee", "nej", "non", "não", "falsch", "faux", "falso", "onwaar")
_TRUTHS = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False) | {"1": True, "0": False}


def folded(name: Any) -> Any:
    """Text without regard to case, to the spaces around it, or to what stands between its words."""
    if not isinstance(name, str):
        return name
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFC", name).casefold()).strip()


def truth(value: Any) -> bool | None:
    """What yes, no, TRUE, 0 and the like mean, and None for anything else."""
    return _TRUTHS.get(folded(value)) if isinstance(value, str) else {0: False, 1: True}.get(value)


def are_truths(values: Iterable[Any]) -> bool:
    """Whether all these are truth values, and some are words. A lone letter is none, since F may be for female."""
    words = []
    for value in values:
        if truth(value) is None:
            return False
        if isinstance(value, str) and value.strip().isalpha():
            words.append(value.strip())
    return any(len(word) > 1 for word in words) or set(map(folded, words)) in ({"y", "n"}, {"t", "f"})
