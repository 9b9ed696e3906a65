"""A window of time, and a few times to stand for many."""

from numbers import Real
from typing import Any

import numpy as np

from cadlag.data.columns import Array


def require_window(window: Any) -> tuple[Any, Any]:
    """Its start and its end, which may be infinite."""
    ends = tuple(window) if np.iterable(window) else ()
    if len(ends) != 2 or not all(isinstance(x, Real) for x in ends) or not 0 <= ends[0] < ends[1]:
        raise ValueError(f"The window is a pair of times (start, end), with 0 <= start < end. Got {window!r}.")
    return ends[0], ends[1]


def thinned(values: Array, most: int) -> Any:
    """At most so many of the values, evenly spaced, with the last among them."""
    return values[np.unique(np.linspace(len(values) - 1, 0, min(len(values), most)).round().astype(int))]
