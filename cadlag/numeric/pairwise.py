"""Sums over all pairs of subjects, in O(n²) time and a block of rows at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import DataError

MOST_SUBJECTS, _BLOCK = 20_000, 1 << 17


def row_blocks(size: int, depth: int = 1) -> Iterator[Array]:
    if not 2 < size <= MOST_SUBJECTS:
        raise DataError(
            f"A sum over all pairs takes from 3 to {MOST_SUBJECTS:,} subjects, and got {size:,}."
            + " Take a random sample of them." * (size > 2)
        )
    step = max(_BLOCK // (size * depth), 1)
    return (np.arange(k, min(k + step, size)) for k in range(0, size, step))


def off_diagonal(block: Array, rows: Array) -> Array:
    """A block with the axes (…, row, subject), with 0 where a subject meets itself."""
    block = np.array(block)
    block[..., np.arange(len(rows)), rows] = 0
    return block


def row_sums(kernel: Callable[[Array], Array], size: int, depth: int = 1) -> Array:
    """For each subject, the sum of the kernel over the others: (subject, …)."""
    return np.concatenate([off_diagonal(kernel(rows), rows).sum(axis=-1).T for rows in row_blocks(size, depth)])


def hoeffding(sums: Array) -> tuple[Array, Array]:
    """The U-statistic, and each subject's projection φ = 2 (E[h | subject] − U). The error is about Σφ/n."""
    means = sums / (len(sums) - 1)
    value = means.sum(axis=0) / len(sums)
    return value, 2 * (means - value)
