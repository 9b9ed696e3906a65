"""The column that says how each row ends, as causes and their codes."""

import math
import re
import warnings
from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np

from cadlag.data.columns import Array, as_codes, refuse
from cadlag.data.words import CENSORING_WORDS, are_truths, folded, truth
from cadlag.errors import DataError

#: Labels that more often mean censoring than a cause.
_UNEVENTFUL = r"none|no event|living|survived|surviving|active|ongoing|lost.*|withdr[ae]wn?|dropout"
_ALIVE = r"(still )?alive.*"
#: Names of columns whose 1 may well mean that nothing happened.
_INVERTED = r"(is )?(censored|alive|survived|active)\??"


def means_censoring(value: Any) -> bool:
    return folded(value) in (0, "0") or _is_word_for_censoring(value)


def _is_word_for_censoring(value: Any) -> bool:
    return folded(value) in CENSORING_WORDS or (isinstance(value, str) and len(value) > 1 and truth(value) is False)


def censoring_codes(censored: Any) -> list[Any]:
    """``censored=`` as a list."""
    if hasattr(censored, "tolist"):
        censored = censored.tolist()
    return list(censored) if isinstance(censored, Iterable) and not isinstance(censored, str | bytes) else [censored]


def event_codes(
    name: Hashable, column: Array, censored: Any, causes: Iterable[Any] | None
) -> tuple[tuple[Any, ...], Array]:
    """The causes in order, and for each row 0 if it is censored and k if it ends in the k-th cause."""
    values, position = as_codes(column)
    listed = None if causes is None else tuple(dict.fromkeys(causes))
    named = censoring_codes(censored)
    found = [math.floor(x) if isinstance(x, Real) and x % 1 == 0 else x for x in values]
    is_letter = (
        len(found) == 1 and isinstance(found[0], str) and found[0].strip().isalpha() and truth(found[0]) is not None
    )
    if is_letter and not are_truths(found) and not truth(found[0]) and censored is None and listed is None:
        raise DataError(
            f"Column {name!r} is always {found[0]!r}, which may mean no event. If it does, pass censored={found[0]!r}. "
            "If that is an event, list it with causes=."
        )
    if (are_truths(found) or (is_letter and listed == (1,))) and not any(isinstance(x, str) for x in listed or ()):
        found = [int(bool(truth(x))) for x in found]
    if set(found) <= {0, 1}:
        named = [x if truth(x) is None else int(bool(truth(x))) for x in named]
    found = _spelt_alike(found, position, listed or ())
    if censored is None:
        censoring = {x for x in found if means_censoring(x) and (x == 0 or x not in (listed or ()))}
        if listed is None:
            _require_a_clear_code(name, found, position, column)
    else:
        censoring = {x for x in found if folded(x) in map(folded, named)}
        if not censoring and (any(map(means_censoring, found)) or (listed is None and len(set(found)) > 1)):
            raise DataError(
                f"Column {name!r} has the values {values[:8]}, and none is censored={censored!r}. Correct the code. "
                "If no row is censored, list the causes with causes=."
            )
        for word in (x for x in found if listed is None and x not in censoring and _is_word_for_censoring(x)):
            raise DataError(
                f"Column {name!r} also has {word!r}, which would count as an event. If it is censoring too, pass "
                f"censored={[*named, word]!r}. If it is an event, list the events with causes=."
            )
    labels = tuple(dict.fromkeys(x for x in found if x not in censoring)) if listed is None else listed
    number = {label: k for k, label in enumerate(labels, start=1)} | dict.fromkeys(censoring, 0)
    code = np.array([number.get(x, -1) for x in found], dtype=np.min_scalar_type(-len(labels) - 2))[position]
    if listed is not None:
        problem = f"Column {name!r} is not censoring or one of {list(labels)}"
        refuse(code < 0, problem, "Correct it, or extend causes=.", column)
    return labels, code


def label_key(label: Any) -> Any:
    """What labels of one cause share. Case matters in a code of one or two letters, such as Aa, and not in a word."""
    return folded(label) if isinstance(label, str) and len(label.strip()) > 2 else _stripped(label)


def _spelt_alike(values: list[Any], position: Array, listed: tuple[Any, ...]) -> list[Any]:
    """Labels that differ only in case or spaces, in the spelling that is listed, or else in the commonest."""
    if not any(isinstance(x, str) for x in values):
        return values
    by_count = (values[k] for k in np.argsort(np.bincount(position), kind="stable"))
    spelling = {label_key(x): x for x in (*map(_stripped, by_count), *listed)}
    return [x if x in listed else spelling[label_key(x)] for x in values]


def _stripped(label: Any) -> Any:
    return label.strip() if isinstance(label, str) else label


def _require_a_clear_code(name: Hashable, values: list[Any], position: Array, column: Array) -> None:
    pattern = _ALIVE if any(folded(x) in (0, "0", *CENSORING_WORDS) for x in values) else f"{_ALIVE}|{_UNEVENTFUL}"
    doubtful = [isinstance(x, str) and bool(re.fullmatch(pattern, folded(x))) for x in values]
    if any(doubtful):
        codes = list(dict.fromkeys(x for x, doubt in zip(values, doubtful, strict=True) if doubt or means_censoring(x)))
        refuse(
            np.array(doubtful)[position],
            f"Column {name!r} has the values {list(dict.fromkeys(values))[:8]}, and may mean censoring",
            f"If it does, pass censored={codes if len(codes) > 1 else codes[0]!r} to from_frame. "
            "If that is an event, list the events with causes=.",
            column,
        )
    if set(values) <= {0, 1} and re.fullmatch(_INVERTED, str(folded(name))):
        message = f"Column {name!r} is read with 1, yes or True as the event, though its name suggests censoring."
        warnings.warn(f"{message} Say which value is censoring, with censored=1 or censored=0.", stacklevel=5)
