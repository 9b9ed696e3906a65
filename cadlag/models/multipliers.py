"""Draws of a Gaussian limit: sums of independent parts of an error, each with a standard normal multiplier."""

from collections.abc import Iterator

import numpy as np

from cadlag.data.columns import Array

_BATCH_SIZE = 1 << 21


def require_draws(draws: int) -> int:
    if not isinstance(draws, int | np.integer) or not 19 <= draws <= 1_000_000:
        raise ValueError(f"draws is a whole number from 19 to 1,000,000, and got {draws!r}.")
    return draws


def multiplied(parts: Array, draws: int, rng: np.random.Generator) -> Iterator[Array]:
    """The sums for parts with the axes (part, quantity), in batches with the axes (draw, quantity)."""
    size = max(_BATCH_SIZE // max(parts.shape), 1)
    return (rng.standard_normal((min(size, draws - k), len(parts))) @ parts for k in range(0, draws, size))


def largest(parts: Array, draws: int, rng: np.random.Generator) -> Array:
    """For each draw, the largest size of a sum over the quantities. One batch is held at a time."""
    return np.concatenate([abs(batch).max(axis=1) for batch in multiplied(parts, require_draws(draws), rng)])


def equivalent_parts(covariance: Array) -> Array:
    """As few parts as there are quantities, whose sums have this covariance. Leading axes stack several."""
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    scale = np.sqrt(np.where(variances > 0, variances, 1))[..., None, :]
    values, vectors = np.linalg.eigh(covariance / scale / scale.swapaxes(-1, -2))
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.swapaxes(-1, -2) * scale)


def normal_draws(covariance: Array, draws: int, rng: np.random.Generator) -> Array:
    """The sums, from the covariance of the parts."""
    return np.vstack(list(multiplied(equivalent_parts(covariance), draws, rng)))
