"""The values of ``Drawn``: sums over all sets of one size, by a recursion on the size."""

import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import DataError
from cadlag.numeric.rowwise.risk_sets import RiskSets

#: Past the first the recursion would underflow, and past the second a fit would take minutes.
_MOST_TIED, _MOST_WORK = 1500, 1e9


def require_drawable(sets: RiskSets, width: int) -> None:
    if sets.weights is not None and (sets.weights % 1).any():
        raise DataError('Exact ties need whole numbers of subjects. Round the weights, or use ties="efron".')
    tied = sets.counts > 1
    work = (sets.counts * sets.total(1))[tied].sum() * (width + 1) ** 2
    if sets.counts.max(initial=0) > _MOST_TIED or work > _MOST_WORK:
        raise DataError(
            f"Exact ties take at most {_MOST_TIED:,} events at one time, and {_MOST_WORK:.0e} for the tied events "
            f"times those at risk times the squared parameters. These data have {sets.counts.max():g} and {work:.1e}. "
            'Use ties="efron".'
        )


def cumulants(sets: RiskSets, risk: Array, values: list[Array]) -> Array:
    """For each cell with ties, the cumulant of at most two values. All have the axes (piece, j, k)."""
    result = np.zeros((len(sets), *np.broadcast_shapes((1, 1), *(x.shape[1:] for x in values))))
    # Pieces of one stratum lie together in this order, so a cell looks only at its own.
    order = np.argsort(sets.last, kind="stable")
    ends = sets.last[order]
    for cell in np.flatnonzero(sets.counts > 1):
        limit = np.searchsorted(sets.strata, sets.strata[cell], "right")
        members = order[np.searchsorted(ends, cell, "right") : np.searchsorted(ends, limit, "right")]
        members = members[sets.first[members] <= cell]
        if sets.weights is not None:
            members = np.repeat(members, sets.weights[members].astype(int))
        result[cell] = _cumulant(risk[members], [x[members] for x in values], round(sets.counts[cell]))
    return result


def _cumulant(risk: Array, values: list[Array], size: int) -> Array:
    """``sums[s][i]`` is the sum, over the sets among the first i, of their risk times the sums of the values in s."""
    means = [x.mean(axis=0) for x in values]
    values, subsets = [x - mean for x, mean in zip(values, means, strict=True)], range(1 << len(values))
    sums, log_scale = [np.full((len(risk) + 1, 1, 1), float(s == 0)) for s in subsets], 0.0
    for _ in range(size):
        grown = [x[:-1] for x in sums]
        for k, value in enumerate(values):
            grown = [x + value * grown[s ^ 1 << k] if s >> k & 1 else x for s, x in enumerate(grown)]
        scale = (risk * grown[0]).sum()
        sums = [np.concatenate([np.zeros((1, *x.shape[1:])), np.cumsum(risk / scale * x, axis=0)]) for x in grown]
        log_scale += np.log(scale)
    last = [x[-1] for x in sums]
    if len(values) == 2:
        return np.asarray(last[3] - last[1] * last[2])
    return np.asarray(last[1] + size * means[0] if values else log_scale)
