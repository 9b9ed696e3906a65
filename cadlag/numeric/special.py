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
    entries = np.stack(np.broadcast_arrays(*(x for row in rows for x in row), *vector), axis=-1)
    shape, entries = entries.shape[:-1], entries.reshape(-1, size + 1, size)
    result = np.zeros((len(entries), size + 1), dtype=entries.dtype if entries.dtype == object else float)
    if entries.dtype == object:
        for place, table in enumerate(map(sp.Matrix, entries)):
            if table[:-1, :].det() != 0:
                result[place] = [*map(to_fraction, table[:-1, :].solve(table[-1, :].T)), 1]
    else:
        scale = np.sqrt(abs(np.diagonal(entries, axis1=1, axis2=2)))
        with np.errstate(all="ignore"):
            matrix = np.nan_to_num(entries[:, :-1] / scale[:, None] / scale[:, :, None], nan=0, posinf=0, neginf=0)
        regular = abs(np.linalg.eigvalsh(matrix)).min(axis=1) > _SINGULAR
        right = (entries[regular, -1] / scale[regular])[:, :, None]
        result[regular, :-1] = np.linalg.solve(matrix[regular], right)[:, :, 0] / scale[regular]
        result[regular, -1] = 1
        result[~np.isfinite(entries).all(axis=(1, 2))] = np.nan
    return [column.reshape(shape) for column in result.T]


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
