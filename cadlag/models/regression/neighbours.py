"""Weights by the distance in one covariate: their bandwidth, and the rows that they reach."""

from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.data.rows import counted_rows, row_shares
from cadlag.errors import DataError
from cadlag.models.smoothing import Kernel, kernel_functions

PLACE, REACH = sp.Symbol("x_0", real=True), sp.Symbol("b", positive=True)


def require_bandwidth(bandwidth: Any) -> Any:
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise ValueError(f"The bandwidth is a distance above 0, in the covariate's units. Got {bandwidth!r}.")
    return bandwidth


def rule_of_thumb(history: EventHistory, column: str) -> float:
    """Silverman's, for Epanechnikov's kernel."""
    values, shares = history._covariate(column), row_shares(history)
    if not np.ptp(values[shares > 0]):
        raise DataError(f"The covariate {column!r} is constant, so its effect cannot be estimated.")
    spread = np.sqrt(np.average((values - np.average(values, weights=shares)) ** 2, weights=shares))
    return float(2.34 * spread * shares.sum() ** -0.2)


def quartiles(history: EventHistory, column: str) -> list[float]:
    """The lower ones, among the subjects."""
    order = np.argsort(values := history._covariate(column))
    so_far = row_shares(history)[order].cumsum()
    places = np.searchsorted(so_far, np.array([0.25, 0.5, 0.75]) * max(so_far[-1] - 1, 0) + 1e-9 * so_far[-1])
    return list(dict.fromkeys(values[order][places].tolist()))


def rows_near(history: EventHistory, column: str, place: Any, weights: Array) -> Array:
    rows = np.flatnonzero(weights > 0)
    if not counted_rows(history)[rows].any():
        values = history._covariate(column)
        raise DataError(
            f"No subject has {column!r} within the bandwidth of {place:g}. Its values run from {values.min():g} to "
            f"{values.max():g}. Take a value among them, or a larger bandwidth."
        )
    return rows


def require_place(place: Any) -> float:
    if not isinstance(place, Real) or not np.isfinite(float(place)):
        raise ValueError(f"The value of the covariate must be a finite number, and got {place!r}.")
    return float(place)


def kernel_share(kernel: Kernel, u: Array) -> Array:
    """The kernel, scaled to be 1 at 0."""
    shape = kernel_functions(kernel)[0]
    return np.where(abs(u) <= 1, shape(u) / shape(0), 0)
