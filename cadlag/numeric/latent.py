"""Nodes and weights for means over latent variables.

On the real line the rule is the trapezoid's, after a sinh map about the mode. Its error falls geometrically.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import CannotDerive

#: The nodes reach to where the density has fallen by the exponential of this.
_DROP = 45
_MOST_WHOLE_NUMBERS = 5000
#: How many nodes each variable gets, by the number of continuous variables.
_COUNTS = {1: 64, 2: 32}

#: The logarithm of a density, and the size of its range as a ``Posterior`` gives it.
Prior = tuple[Callable[[Array], Any], int]


def _logs(log_density: Callable[[Array], Any], z: Array) -> Array:
    with np.errstate(all="ignore"):
        values = np.broadcast_to(log_density(z), z.shape)
    return np.where(np.isfinite(values), values, -np.inf)


def extent(log_density: Callable[[Array], Any]) -> tuple[float, float, float, float]:
    """The mode of a density on the real line, its width there, and the two ends of its mass."""
    z = np.sinh(np.linspace(-16, 16, 1025))
    for _ in range(4):
        best = int(np.argmax(logs := _logs(log_density, z)))
        mode, top, z = z[best], logs[best], np.linspace(z[max(best - 1, 0)], z[min(best + 1, len(z) - 1)], 65)
    steps = np.geomspace(1e-9, 1e60, 1381)
    drops = [top - np.maximum.accumulate(_logs(log_density, mode + side * steps)[::-1])[::-1] for side in (-1, 1)]
    width, low, high = (steps[np.argmax(x)] for x in (np.maximum(*drops) > 0.5, drops[0] > _DROP, drops[1] > _DROP))
    has_ends = np.isfinite(top) and min(drop[-1] for drop in drops) > _DROP
    return (mode, width, mode - low, mode + high) if has_ends else (np.nan,) * 4


def stretched(log_density: Callable[[Array], Any]) -> tuple[Callable[[Any], Any], Callable[[Any], Any], Any]:
    """A map from y to z, the log density of y, and y's two ends. Even a heavy tail falls exponentially in y."""
    mode, width, low, high = extent(log_density)

    def to_z(y: Any) -> Any:
        return mode + 3 * width * np.sinh(y)

    ends = np.arcsinh((np.array([low, high]) - mode) / (3 * width))
    return to_z, lambda y: _logs(log_density, np.asarray(to_z(y))) + np.log(np.cosh(y)), ends


def nodes_of(prior: Prior, count: int) -> tuple[Array, Array]:
    """The nodes of one variable, and the logarithms of their weights up to a constant."""
    log_density, size = prior
    if size > 0:
        with np.errstate(all="ignore"):
            return (z := np.arange(size, dtype=float)), np.broadcast_to(log_density(z), z.shape)
    if size < 0:
        logs = _logs(log_density, z := np.arange(_MOST_WHOLE_NUMBERS, dtype=float))
        kept = logs >= logs.max() - _DROP
        return z[kept], logs[kept] + (np.nan if kept[-1] else 0)
    to_z, log_weight, (low, high) = stretched(log_density)
    y = np.linspace(low, high, (count - 1) * int(np.clip(np.nan_to_num(high - low) // 6, 1, 8)) + 1)
    return to_z(y), log_weight(y)


def latent_nodes(priors: Sequence[Prior], fineness: int) -> tuple[list[Array], Array]:
    """Each variable's value at each node of the joint rule, and the log weights, with the shape (node, 1, 1)."""
    if (continuous := sum(size == 0 for _, size in priors)) > len(_COUNTS):
        raise CannotDerive(f"A mean over {continuous} continuous latent variables at once is past the limit of two.")
    zs, logs = zip(*(nodes_of(prior, fineness * _COUNTS.get(continuous, 0) + 1) for prior in priors), strict=True)
    joint = sum(np.meshgrid(*logs, indexing="ij"))
    return [z.reshape(-1, 1, 1) for z in np.meshgrid(*zs, indexing="ij")], np.reshape(joint, (-1, 1, 1))


def normalised(logs: Array) -> Array:
    """Weights that sum to 1 along the first axis."""
    weights: Array = np.exp(logs - logs.max(axis=0))
    return np.asarray(weights / weights.sum(axis=0))
