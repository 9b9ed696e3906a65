"""The values of the functions in ``expressions.functions``."""

import math
from typing import Any

import numpy as np
import sympy as sp

from cadlag._numbers import to_fraction

#: A matrix with 1 on its diagonal is singular if an eigenvalue is below this.
_SINGULAR = 1e-12
_CHUNK = 1 << 20
_SWEPT = 1 << 16


def solved(rows: Any, vector: Any) -> list[Any]:
    """The entries of G⁻¹b, which are 0 where the symmetric G is singular, and last the indicator that it is not."""
    size = len(vector)
    entries = np.broadcast_arrays(*(x for row in rows for x in row))
    if any(np.asarray(x).dtype == object for x in (*entries, *vector)):
        table = np.stack(np.broadcast_arrays(*entries, *vector), axis=-1)
        exact = np.zeros((*table.shape[:-1], size + 1), dtype=object)
        for place in np.ndindex(table.shape[:-1]):
            if (system := sp.Matrix(table[place].reshape(-1, size)))[:-1, :].det() != 0:
                exact[place] = [*map(to_fraction, system[:-1, :].solve(system[-1, :].T)), 1]
        return [exact[..., k] for k in range(size + 1)]
    shape, flat = entries[0].shape, [x.reshape(-1) for x in entries]
    inverse, indicator = np.empty((size, size, len(flat[0]))), np.empty(len(flat[0]))
    with np.errstate(all="ignore"):
        for some in (slice(i, i + 1 + _SWEPT // size**2) for i in range(0, len(indicator), 1 + _SWEPT // size**2)):
            matrices = np.array([x[some] for x in flat], dtype=float).reshape(size, size, -1)
            inverse[:, :, some], indicator[some] = _inverses(matrices)
        solution = [sum(x.reshape(shape) * b for x, b in zip(row, vector, strict=True)) for row in inverse]
    return [*solution, indicator.reshape(shape)]


def _inverses(matrices: Any) -> tuple[Any, Any]:
    """Of symmetric matrices along the last axis, and whether each is regular. A singular one gives 0.

    They are swept all at once, since LAPACK takes many times as long to go through small ones in turn.
    """
    undefined = ~np.isfinite(matrices).all(axis=(0, 1))
    scale = np.sqrt(abs(np.diagonal(matrices).T))
    matrices = matrices / (scale := scale * scale[:, None])
    for k in range(len(matrices)):
        column = matrices[k].copy()
        row = column / column[k]
        matrices -= column[:, None] * row
        matrices[k] = matrices[:, k] = row
        matrices[k, k] = -1 / column[k]
    regular = abs(np.diagonal(matrices)).sum(axis=1) < 1 / _SINGULAR
    return np.where(regular, -matrices / scale, np.where(undefined, np.nan, 0)), np.where(undefined, np.nan, regular)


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
