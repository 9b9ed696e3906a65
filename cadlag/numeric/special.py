"""The values of the functions in ``expressions.functions``."""

import math
from typing import Any

import numpy as np
import sympy as sp

from cadlag._numbers import to_fraction

#: A matrix with 1 on its diagonal is singular if an eigenvalue is below this.
_SINGULAR = 1e-12
_CHUNK = 1 << 20


def solved(rows: Any, vector: Any) -> list[Any]:
    """The entries of G⁻¹b, which are 0 where the symmetric G is singular, and last the indicator that it is not."""
    size = len(vector)
    matrix, right = (np.stack(np.broadcast_arrays(*x), axis=-1) for x in ([x for row in rows for x in row], vector))
    matrix = matrix.reshape(*matrix.shape[:-1], size, size)
    shape = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-1])
    if object in (matrix.dtype, right.dtype):
        matrix, right = np.broadcast_to(matrix, (*shape, size, size)), np.broadcast_to(right, (*shape, size))
        exact = np.zeros((*shape, size + 1), dtype=object)
        for place in np.ndindex(shape):
            if (table := sp.Matrix(matrix[place])).det() != 0:
                exact[place] = [*map(to_fraction, table.solve(sp.Matrix(right[place]))), 1]
        return [exact[..., k] for k in range(size + 1)]
    undefined = ~np.isfinite(matrix).all(axis=(-2, -1))
    scale = np.sqrt(abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, np.inf)
    with np.errstate(all="ignore"):
        matrix = matrix / scale[..., None]
        matrix /= scale[..., None, :]
        matrix[undefined] = 0
        regular = abs(np.linalg.eigvalsh(matrix)).min(axis=-1) > _SINGULAR
        matrix[~regular] = np.eye(size)
        right = (right / scale)[..., None]
        solution = np.linalg.solve(matrix, right) if shape == regular.shape else np.linalg.inv(matrix) @ right
    indicator = np.where(undefined, np.nan, regular)
    return [*(solution[..., k, 0] / scale[..., k] * indicator for k in range(size)), indicator]


def mean_exp(m: Any, x: Any) -> Any:
    from scipy.special import hyp1f1

    return np.where(x > 700, np.inf, hyp1f1(m + 1, m + 2, np.minimum(x, 700)) / (m + 1))


def efron(m: Any, d: Any, q: Any) -> Any:
    d, q = np.broadcast_arrays(np.asarray(d, dtype=float), q)
    tied = np.flatnonzero(d > 1)
    sizes, shares, sums = d.ravel()[tied], q.ravel()[tied], np.zeros(len(tied))
    ends = np.cumsum(counts := np.ceil(sizes).astype(int))
    for first in range(0, counts.sum(), _CHUNK):
        terms = np.arange(first, min(first + _CHUNK, ends[-1]))
        place = np.searchsorted(ends, terms, side="right")
        k = terms - (ends - counts)[place]
        gone = k / sizes[place]
        lost = shares[place] * gone
        values = np.log1p(-lost) if m == 0 else -math.factorial(int(m) - 1) * (gone / (1 - lost)) ** m
        sums += np.bincount(place, values * np.minimum(sizes[place] - k, 1), len(tied))
    result = np.zeros(d.size)
    result[tied] = sums
    return result.reshape(d.shape)


def bessel_ratio(p: Any, x: Any) -> Any:
    from scipy.special import kve

    with np.errstate(all="ignore"):
        ratio = kve(p + 1, x) / kve(p, x)
        if np.isfinite(ratio).all():
            return ratio
        # K overflows only at a high order, where the recurrence forgets its start within a few dozen steps.
        carried = (p - 40 + np.hypot(p - 40, x)) / x
        for k in range(39, -1, -1):
            carried = 1 / carried + 2 * (p - k) / x
    return np.where(np.isfinite(ratio), ratio, carried)
