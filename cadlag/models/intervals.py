"""Pointwise normal intervals, taken on a transformed scale and mapped back."""

import warnings
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from cadlag.data.columns import Array
from cadlag.models.results import Estimate

if TYPE_CHECKING:
    import pandas as pd

Transform = Literal["linear", "log", "log-log", "arcsine"]

#: For each scale: g, its derivative, its inverse, and the open range on which it is defined.
_SCALES: dict[str, tuple[Any, Any, Any, tuple[float, float]]] = {
    "linear": (np.positive, np.ones_like, np.positive, (-np.inf, np.inf)),
    "log": (np.log, np.reciprocal, np.exp, (0, np.inf)),
    "log-log": (lambda x: -np.log(-np.log(x)), lambda x: -1 / (x * np.log(x)), lambda y: np.exp(-np.exp(-y)), (0, 1)),
    "arcsine": (
        lambda x: np.arcsin(np.sqrt(x)),
        lambda x: 0.5 / np.sqrt(x * (1 - x)),
        lambda y: np.sin(np.clip(y, 0, np.pi / 2)) ** 2,
        (0, 1),
    ),
}
_ROUNDING = 1e-13


def require_transform(transform: Transform) -> Transform:
    if transform not in get_args(Transform):
        raise ValueError(f"The transforms are {get_args(Transform)}, and got {transform!r}.")
    return transform


def require_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"The level lies between 0 and 1, such as 0.95, and got {level!r}.")
    return level


def normal_interval(value: Array, std_error: Array, level: float, transform: Transform) -> tuple[Array, Array]:
    """g⁻¹(g(value) ± z g'(value) std_error). Where the standard error is 0, both limits are the value."""
    return limits_around(value, NormalDist().inv_cdf((1 + require_level(level)) / 2) * std_error, transform)


def with_limits(value: float, std_error: float, name: str, level: float) -> Estimate:
    """An estimate with its interval on the linear scale."""
    limits = normal_interval(np.asarray(value), np.asarray(std_error), level, "linear")
    return Estimate(value, std_error, *limits, name=name, level=level)


def estimates_in(summary: "pd.DataFrame", level: float) -> dict[Any, Estimate]:
    """The rows of a table that starts with the estimate, its standard error and its limits."""
    return {name: Estimate(*row[:4], name=str(name), level=level) for name, *row in summary.itertuples()}


def correlation_interval(value: float, std_error: float, level: float) -> tuple[float, float]:
    """The interval of a value from −1 to 1, taken for its artanh. At an end, both limits are the value."""
    require_level(level)
    if abs(value) >= 1:
        return value, value
    lower, upper = np.tanh(normal_interval(np.arctanh(value), np.asarray(std_error / (1 - value**2)), level, "linear"))
    return lower, upper


def limits_around(value: Array, reach: Array, transform: Transform) -> tuple[Array, Array]:
    """g⁻¹(g(value) ± g'(value) reach)."""
    forward, slope, back, (low, high) = _SCALES[require_transform(transform)]
    at_an_end = np.minimum(abs(value - low), abs(value - high)) < _ROUNDING
    reach = np.where(at_an_end & (reach**2 < _ROUNDING), 0, reach)
    outside = ((value <= low) | (value >= high)) & (reach > 0)
    if outside.any():
        message = (
            f"The estimate leaves the range of the {transform} scale, so some limits are NaN. Use transform='linear'."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    with np.errstate(all="ignore"):
        half = slope(value) * reach
        lower, upper = (np.where(outside, np.nan, back(forward(value) + sign * half)) for sign in (-1, 1))
    return np.where(reach == 0, value, lower), np.where(reach == 0, value, upper)
