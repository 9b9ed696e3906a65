"""Linear systems along timelines. A solution is held as digits and a power of two, so that it cannot underflow."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.numeric.quadrature import Rule

#: For one integrator: the (row, column, value) entries of its matrix, its jumps, and its rate inside the cells.
Term = tuple[list[tuple[int, int, Any]], Any, Any]
#: The largest gain over one cell for which the series converges quickly and the points resolve the solution.
LARGEST_GAIN = 2.0


def _normalised(matrices: Array, powers: Array) -> tuple[Array, Array]:
    more = np.frexp(abs(matrices).reshape(len(matrices), -1).max(axis=1))[1]
    return np.ldexp(matrices, -more[:, None, None]), powers + more


def _running_products(factors: Array, powers: Array, restarts: Array) -> tuple[Array, Array]:
    """M₀, M₀M₁, M₀M₁M₂, …, beginning again at each restart."""

    def joined(first: tuple[Array, Array], later: slice) -> tuple[Array, Array]:
        fresh = restarts[later]
        product = np.where(fresh[:, None, None], factors[later], first[0] @ factors[later])
        return _normalised(product, powers[later] + np.where(fresh, 0, first[1]))

    products, sums = factors.copy(), powers.copy()
    if len(factors) > 1:
        pairs = joined((factors[:-1:2], powers[:-1:2]), slice(1, None, 2))
        products[1::2], sums[1::2] = _running_products(*pairs, restarts[:-1:2] | restarts[1::2])
    if len(factors) > 2:
        products[2::2], sums[2::2] = joined((products[1:-1:2], sums[1:-1:2]), slice(2, None, 2))
    return products, sums


@attrs.frozen(eq=False, slots=False)
class OwnFlow:
    """The solution of dx = x₋ dX from a start at each subject's first cell. The unknown is the first axis."""

    start: Sequence[Any]
    terms: Sequence[Term]
    firsts: Array
    #: The length of each cell, the time from its start to its points, and the slope of that time.
    lengths: Array
    elapsed: Array
    stretch: Array
    rule: Rule
    #: The powers of two to divide all solutions by, which the first one sets. None if their size matters.
    scales: list[Array] | None

    def _matrices(self, place: int, factor: Array) -> Array:
        """Σ weight × matrix, with the cell and any point first."""
        weights = [term[place] * factor for term in self.terms]
        result = np.zeros((*np.broadcast(*weights).shape, len(self.start), len(self.start)))
        for (entries, *_), weight in zip(self.terms, weights, strict=True):
            for row, column, value in entries:
                result[..., row, column] += value * weight
        return result

    @cached_property
    def is_steady(self) -> bool:
        return all(np.ndim(rate) < 2 for *_, rate in self.terms)

    @cached_property
    def _gains(self) -> Array:
        return self._matrices(2, self.lengths if self.is_steady else self.stretch * np.ones((len(self.rule.points), 1)))

    @cached_property
    def sizes(self) -> Any:
        """For each cell, a bound on the gain in a norm that does not count the coupling of a triangular system."""
        both_ways = np.sqrt(abs(self._gains * self._gains.swapaxes(-1, -2))).sum(axis=-1).max(axis=-1)
        return np.nan_to_num(both_ways if self.is_steady else both_ways.max(axis=0), posinf=0)

    def _series(self, first: Array, gains: Array, largest: float) -> Iterator[Array]:
        """The terms of Peano's series after ``first``: first · Gᵏ/k!, or if G changes their slopes at the points."""
        size, term, bound = min(largest, 3 * LARGEST_GAIN), first, 1.0
        for k in itertools.count(1):
            term = term @ gains
            if self.is_steady:
                term *= 1 / k
            yield term
            term = term if self.is_steady else np.tensordot(self.rule.partial, term, 1)
            # The coupling to a derivative, whatever its size, stands in a term at most twice.
            bound *= size / (k - 2) if k > 2 else 1
            if bound < 1e-11 and k >= len(self.start):
                return

    def _smooth(self) -> tuple[Array, Array]:
        """What each cell multiplies by before its jump, as digits and a power of two."""
        identity, powers = np.eye(len(self.start)), np.zeros(len(self.lengths), dtype=int)
        if not self.is_steady:
            slopes = functools.reduce(np.add, self._series(identity, self._gains, self.sizes.max()))
            return identity + np.tensordot(self.rule.weights, slopes, 1), powers
        halvings = np.clip(np.frexp(4 * self.sizes)[1], 0, 45)  # a long cell is squared up from a short one
        short = self._gains * 0.5 ** halvings[:, None, None]
        result = functools.reduce(np.add, self._series(identity, short, 0.25), identity)
        for k in range(halvings.max()):
            long = np.flatnonzero(halvings > k)
            result[long], powers[long] = _normalised(result[long] @ result[long], 2 * powers[long])
        return result, powers

    @cached_property
    def _solved(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        """The solutions at the start of each cell, before its jump and after it, and their three powers of two."""
        cells, size, (smooth, gained) = len(self.lengths), len(self.start), self._smooth()
        factors = smooth @ (np.eye(size) + self._matrices(1, np.ones(cells)))
        restarts = np.zeros(cells, dtype=bool)
        restarts[self.firsts] = True
        factors[self.firsts] = (np.array(self.start, dtype=float) @ factors[self.firsts])[:, None]
        products, powers = _running_products(factors, gained, restarts)
        starts, earlier = np.roll(products[:, :1], 1, axis=0), np.roll(powers, 1)
        starts[self.firsts], earlier[self.firsts] = self.start, 0
        if self.scales is not None:
            self.scales.extend([] if self.scales else [earlier + gained])
            earlier, powers = earlier - self.scales[0], powers - self.scales[0]
        return starts, starts @ smooth, products[:, :1], earlier, earlier + gained, powers

    @cached_property
    def left(self) -> Array:
        return np.asarray(np.ldexp(self._solved[1][:, 0].T, self._solved[4]))

    @cached_property
    def ends(self) -> Array:
        return np.asarray(np.ldexp(self._solved[2][:, 0].T, self._solved[5]))

    @cached_property
    def inner(self) -> Array:
        first = self._solved[0]
        terms = np.array(list(self._series(first, self._gains, self.sizes.max())))[..., 0, :]
        if self.is_steady:
            shares = np.where(self.lengths > 0, self.elapsed / self.lengths, 0).T[:, :, None]
            gain = (np.cumprod(np.repeat(shares, len(terms), axis=2), axis=2) @ terms.swapaxes(0, 1)).T
        else:
            gain = np.moveaxis(np.tensordot(self.rule.partial, terms.sum(axis=0), 1), -1, 0)
        return np.asarray((first[:, 0].T[:, None] + gain) * 2.0 ** self._solved[3])
