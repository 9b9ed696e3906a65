"""What the rows of a history count for, and the column that a covariate comes from."""

import re

import numpy as np

from cadlag.data.columns import Array, column_name
from cadlag.data.history import EventHistory


def counted_rows(history: EventHistory) -> Array:
    """Whether each row has a weight above 0."""
    return np.ones(len(history), dtype=bool) if history._weight is None else history._weight > 0


def row_shares(history: EventHistory) -> Array:
    """Each subject's weight, shared among its rows by their lengths, so that splitting a row changes no mean."""
    weights = np.ones(len(history)) if history._weight is None else history._weight
    if history._subject is None or history._entry is None:
        return weights
    lengths = history._time - np.maximum(history._entry, 0)
    whole = np.bincount(history._subject, lengths)[history._subject]
    return np.asarray(weights * np.divide(lengths, whole, out=np.ones(len(history)), where=whole > 0))


def factor_of(history: EventHistory, name: str) -> str:
    """The column that a covariate is read from: ``site`` for ``site[Köln]``."""
    match = re.fullmatch(r"(.+?)\[(.+)\]", name, re.DOTALL)
    return name if match is None or column_name(history._columns, name) in history._columns else match[1]
