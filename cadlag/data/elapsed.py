"""Times on a later clock. A difference of two late times carries their rounding, which would split ties."""

import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array

#: The part of a time that a few operations on floats may have lost.
_ROUNDING = 1e-15
#: With more distinct differences than this, the times are taken to be continuous.
_MOST_FRACTIONS = 50_000


def elapsed(origin: Array | float, *times: Array, lag: float) -> list[Array]:
    """Each of the times less the origin. Differences that agree to 1e-12 of the times themselves are made one.

    ``lag`` is what has been taken off the times before.
    """
    gaps = np.concatenate([[0], *(x - origin for x in times)])
    sizes = np.concatenate([[0], *(abs(x) + lag for x in times)])
    order = np.argsort(gaps)
    rising, sizes = gaps[order], sizes[order]
    is_new = np.append(True, np.diff(rising) > TIME_TOLERANCE * np.maximum(sizes[1:], sizes[:-1]))
    firsts, group = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    least = np.minimum.reduceat(sizes, firsts)
    surest = np.minimum.reduceat(np.where(sizes == least[group], rising, np.inf), firsts)
    gaps[order] = _as_meant(surest, _ROUNDING * least)[group]
    return np.split(gaps[1:], len(times))


def _as_meant(values: Array, error: Array) -> Array:
    """The short decimal or the simple fraction within the error of each, if there is one: 1/6 for two months."""
    with np.errstate(all="ignore"):
        decimal = np.round(values, int(np.clip(-np.log10(error.max()) - 2, -300, 300)))
        found = np.where(abs(decimal - values) <= error, decimal, values)
        if len(values) > _MOST_FRACTIONS:
            return found
        # Continued fractions, up to denominators at which one number in a thousand would come so near by chance.
        places, rest = np.arange(len(values)), values
        last, before = np.outer([1, 0], np.ones(len(values))), np.outer([0, 1], np.ones(len(values)))
        while len(places):
            last, before = np.floor(rest) * last + before, last
            is_simple = last[1] ** 2 * error[places] < 1e-3
            is_near = abs(last[0] / last[1] - values[places]) <= error[places]
            found[places[is_simple & is_near]] = (last[0] / last[1])[is_simple & is_near]
            going = is_simple & ~is_near
            places, rest, last, before = places[going], 1 / (rest[going] % 1), last[:, going], before[:, going]
    return found
