"""The largest of several correlated standard normal variables."""

from functools import cache

import numpy as np

from cadlag.data.columns import Array

_DIRECTIONS_LOG2 = 14


@cache
def _directions(rank: int) -> Array:
    """Points spread evenly over the sphere, with the opposite of each."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    points = ndtri(qmc.Sobol(rank, rng=0).random_base2(_DIRECTIONS_LOG2 + 2 * (rank > 3)) + 2.0**-32)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return np.concatenate([points, -points])


def chance_of_maximum(correlation: Array, level: float, two_sided: bool) -> float:
    """P(max Z ≥ level), or the same for |Z|. The matrix may be singular.

    Write Z = R L u, with u uniform on the sphere of the matrix's rank and R² chi-squared. Given u the chance is known,
    so it keeps its relative accuracy far out in the tail.
    """
    from scipy.special import chdtrc

    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-10]
    reach = _directions(root.shape[1]) @ root.T
    reach = (abs(reach) if two_sided else reach).max(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        beyond = chdtrc(root.shape[1], (level / reach) ** 2)
    return float(np.mean(np.where(reach > 0, beyond, 0) if level > 0 else np.where(reach < 0, 1 - beyond, 1)))
