"""What the fit of a copula rests on: the ranges of its parameters, and its two estimating equations."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag.calculus.copulas import Family
from cadlag.data.columns import Array
from cadlag.data.pairs import PairedData
from cadlag.models.maximising import Point, inverted
from cadlag.models.paired.kendall import KendallTau
from cadlag.models.paired.margins import Margins
from cadlag.numeric.copulas import Evaluated

#: The search keeps this far from a bound, where a formula is often 0/0.
_MARGIN = 1e-4


@attrs.frozen(eq=False)
class Bounds:
    """Takes the free values x of the search to parameters inside their bounds."""

    low: Array
    high: Array

    @property
    def signs(self) -> Array:
        return np.asarray(np.isfinite(self.low).astype(int) - np.isfinite(self.high))

    def _ends(self) -> tuple[Array, Array, Array]:
        """Whether both bounds are finite, the origin of x, and half the range."""
        both, low, high = np.isfinite(self.low + 0 * self.high), np.nan_to_num(self.low), np.nan_to_num(self.high)
        origin = np.select([both, self.signs > 0, self.signs < 0], [low / 2 + high / 2, low + _MARGIN, high - _MARGIN])
        return both, origin, np.where(both, (high / 2 - low / 2) * (1 - _MARGIN), 1)

    def __call__(self, x: Array) -> tuple[Array, Array, Array]:
        """θ, and its first two derivatives."""
        (both, origin, half), y = self._ends(), np.tanh(x)
        return (
            origin + half * np.where(both, y, x),
            half * np.where(both, 1 - y**2, 1),
            both * half * 2 * y * (y**2 - 1),
        )

    def reached(self, theta: Array) -> Array:
        """Whether each parameter is as near a bound as the search can go."""
        return np.asarray(
            np.minimum(theta - self.low, self.high - theta) < 3 * _MARGIN * np.maximum(self._ends()[2], 1)
        )

    def free(self, theta: Array) -> Array:
        both, origin, half = self._ends()
        return np.where(both, np.arctanh(np.clip((theta - origin) / half, -1 + 1e-15, 1 - 1e-15)), theta - origin)


@attrs.frozen(eq=False)
class Likelihood:
    family: Family
    margins: Margins
    pairs: list[tuple[int, int]]

    def _terms(self, theta: Array, first: int, second: int) -> tuple[Array, Array, Array]:
        """For each subject the log-likelihood, the score, and the score's slopes in θ, u and v."""
        size, events = len(theta), self.margins.data._is_event[:, [first - 1, second - 1]]
        table = np.empty((1 + size + size * (size + 2), len(events)))
        for case, formulas in self.family.terms.items():
            rows = (events == case).all(axis=1)
            table[:, rows] = Evaluated(self.family, theta)(
                formulas, *self.margins.own[[first - 1, second - 1]][:, rows]
            )
        return table[0], table[1 : 1 + size], table[1 + size :].reshape(size, size + 2, -1)

    def point(self, theta: Array) -> Point:
        value, score, slopes = (
            np.sum(x, axis=(0, -1)) for x in zip(*(self._terms(theta, *y) for y in self.pairs), strict=True)
        )
        return Point(theta, float(value), score, -slopes[:, :-2])

    def influence(self, theta: Array) -> Array:
        each: Any = 0
        for pair in self.pairs:
            _, score, slopes = self._terms(theta, *pair)
            each = (
                each
                + score.T
                + sum(self.margins.influence(k - 1, slopes[:, side - 2].T) for side, k in enumerate(pair))
            )
        return np.asarray(each @ inverted(self.point(theta).information))


@attrs.frozen(eq=False, slots=False)
class Concordance:
    """τ(θ) = τ̂, as the least of a square."""

    family: Family
    data: PairedData

    @cached_property
    def _observed(self) -> tuple[float, Array]:
        return KendallTau()._with_influence(self.data)

    def point(self, theta: Array) -> Point:
        (tau, slope), weight = Evaluated(self.family, theta).kendall(), 1e3 * len(self.data)
        gap = self._observed[0] - tau
        return Point(theta, -weight * gap**2 / 2, np.array([weight * gap * slope]), np.array([[weight * slope**2]]))

    def influence(self, theta: Array) -> Array:
        return np.asarray(self._observed[1][:, None] / Evaluated(self.family, theta).kendall()[1])
