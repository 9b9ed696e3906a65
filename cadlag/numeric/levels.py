"""The search over masses for a likelihood that reads a rising function h at both ends of each row.

The masses are the steps of h. The first of each stratum is h's first value, so it may have either sign.
"""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.numeric.covers import Ranges
from cadlag.numeric.mixtures import Masses, Search

#: No move changes h by more than this, since far out a likelihood may have a slope and no curvature.
_REACH = 4.0
#: This part of a row's weight is added to each gain and each cost, which far out may both be rounding alone.
_LEAST = 1e-3


@attrs.frozen(eq=False, slots=False)
class Levels(Search):
    """Σ ℓ(B, D), for the mass B before a row's interval and D inside it.

    A row's curvature is a sum of three squares, in B, D and B + D, so the cover has three ranges for each row. All
    three are at least 0 if the row is the chance of an interval under a log-concave density.
    """

    before: Ranges
    inside: Ranges
    is_first: Array
    #: From B and D to each row's ℓ and its derivatives in B, D, BB, BD and DD.
    rows: Callable[[Array, Array], Array]
    weights: Array

    _patience = 12

    @cached_property
    def cover(self) -> Ranges:  # type: ignore[override]
        before, inside = self.before, self.inside
        starts, stops = (before.start, inside.start, before.start), (before.stop, inside.stop, inside.stop)
        return Ranges(np.concatenate(starts), np.concatenate(stops), inside.size)

    def at(self, masses: Array) -> Masses:
        parts = self.weights * self.rows(self.before.covered(masses), self.inside.covered(masses))
        own, by_before, by_inside, twice_before, mixed, twice_inside = parts
        slope = np.concatenate([by_before, by_inside, np.zeros(len(own))])
        curvature = np.concatenate([mixed - twice_before, mixed - twice_inside, -mixed])
        return Masses(masses, float(own.sum()) if np.isfinite(parts).all() else np.nan, slope, curvature)

    def ratios(self, point: Masses) -> Array:
        """The gain is the sum of the slopes above 0, and the cost that of those below."""
        gain, cost = (self.cover.spread(np.maximum(sign * point.slope, 0)) for sign in (1, -1))
        return np.asarray((gain + (least := _LEAST * self.weights.mean())) / (cost + least))

    def _first_masses(self) -> Array:
        """The logarithm of a function that rises evenly to 1."""
        firsts, stratum = np.flatnonzero(self.is_first), self.is_first.cumsum() - 1
        sizes, ranks = np.bincount(stratum)[stratum], np.arange(len(stratum)) - firsts[stratum]
        return np.asarray(np.where(self.is_first, -np.log(sizes), np.log1p(1 / np.maximum(ranks, 1))))

    def _aim(self, move: Callable[..., Array], point: Masses) -> Array:
        # A move keeps every mass above 0, so it is shown the first ones with room to fall.
        shown = np.where(self.is_first, 2 * _REACH, point.masses)
        step = move(shown, self.cover.spread(point.slope), abs(point.curvature)) - shown
        return np.asarray(point.masses + step / max(abs(self.cover.covered(step)).max() / _REACH, 1))

    def _slack(self, point: Masses, ratios: Array) -> float:
        return float((abs(ratios - 1) * np.where(self.is_first, 1, np.minimum(point.masses * len(ratios), 1))).max())
