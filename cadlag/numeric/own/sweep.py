"""What code for timelines runs over: running sums that restart with each subject, and integrals over the cells.

The last axis of an array is the cell. Before it come the point inside the cell and the node of a latent variable.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.numeric.arithmetic import FLOATS, onto_breaks
from cadlag.numeric.latent import Prior, latent_nodes, normalised
from cadlag.numeric.own.primitives import Primitive
from cadlag.numeric.own.systems import LARGEST_GAIN, OwnFlow, Term
from cadlag.numeric.own.timelines import Timelines
from cadlag.numeric.quadrature import gauss
from cadlag.numeric.sweep import Inputs

_POINTS = 12
_PAIRS = 1 << 15
_QUARTERS = np.array([0.25, 0.5, 0.75])
#: Where to cut a cell that may start with an infinite rate.
_TOWARD_ZERO = 10.0 ** -np.array([0.6, 1.3, 2.5, 4, 6, 9, 13, 18])


@attrs.frozen(eq=False)
class _Latent:
    nodes: list[Array]
    logs: Array
    #: For each continuous variable, +1 and -1 on its alternate nodes, and 1 on its outermost ones.
    alternate: Array
    outermost: Array


class OwnSweep:
    """One pass over a block of timelines. It notes the cuts that finer ones would need, in ``wanted``."""

    def __init__(self, inputs: Inputs, lines: Timelines, tolerance: float, handed: Sequence[float]) -> None:
        self._inputs, self._lines, self._tolerance, self._rule = inputs, lines, tolerance, gauss(_POINTS)
        self.parameters, self.functions, self.block = inputs.parameters, inputs.functions, lines.block
        self._anchor, self._low, self._high = (x[lines.shared] for x in (lines.anchor, lines.low, lines.high))
        self._lengths = self._high - self._low
        self._moments: dict[Any, tuple[Any, list[Any]]] = {}
        self._scales: list[Array] = []
        #: The last of each running value in the block before, if its subject goes on here, and the same for the next.
        self._handed, self.hands = handed, list[Any]()
        self.wanted: list[tuple[Array, Array]] = []
        self.wants_nodes = False
        self.error = 0.0

    @cached_property
    def times(self) -> Array:
        ends = self._lines.sample.grid.times[self.block.block.cells]
        return np.where(self.block.closes, ends, self._anchor + self._high)

    @cached_property
    def starts(self) -> Array:
        return np.asarray(self._anchor + self._low)

    @cached_property
    def middles(self) -> Array:
        return np.asarray(self.starts + self._lengths / 2)

    def _placed(self, fractions: Array, cells: Any = slice(None)) -> tuple[Array, Array]:
        """Times after the anchor, and their slope. They are spaced geometrically in a cell that nearly touches it."""
        low, high, lengths = self._low[cells], self._high[cells], self._lengths[cells]
        if not (steep := (low > 0) & (high > 3 * low)).any():
            return low + fractions * lengths, lengths
        growth = np.log(np.where(steep, high / low, 1))
        offsets = np.where(steep, low * np.exp(fractions * growth), low + fractions * lengths)
        return offsets, np.where(steep, offsets * growth, lengths)

    @cached_property
    def _inner(self) -> tuple[Array, Array]:
        return self._placed(self._rule.points[:, None])

    @cached_property
    def inner_times(self) -> Array:
        return np.asarray(self._anchor + self._inner[0])

    def elapsed(self, inside: bool) -> Any:
        """The time from each cell's start to its points, or to its end."""
        return self._inner[0] - self._low if inside else self._lengths

    def since(self, last: Any, where: str) -> Any:
        return (self._anchor - last) + (
            self._inner[0] if where == "inner" else self._low if where == "start" else self._high
        )

    def atoms(self, index: int) -> Any:
        hazard, grid = self._inputs.hazards[index], self._lines.sample.grid
        sizes = np.bincount(
            grid.locate(np.array(hazard.times, float))[0], np.array(hazard.sizes, float), len(grid.times)
        )
        return sizes[self.block.block.cells] * self.block.closes

    def _per_cell(self, values: Any) -> Any:
        shape: tuple[int, ...] = np.shape(values)
        return (
            values if shape[-1:] == self._lengths.shape else np.broadcast_to(values, (*shape[:-1], len(self._lengths)))
        )

    def _carried(self, otherwise: float) -> Any:
        """What the block before has left of the running value that is computed next."""
        return self._handed[len(self.hands)] if self._handed else otherwise

    def previous(self, values: Any, first: float = 0) -> Any:
        shifted = np.empty_like(values)
        shifted[..., 1:], shifted[..., self._lines.firsts] = values[..., :-1], first
        shifted[..., 0] = self._carried(first)
        self.hands.append(values[..., -1].copy())
        return shifted

    def _running(self, factors: Any, added: Any, first: float) -> Array:
        """xₖ = factorₖ xₖ₋₁ + addedₖ, from ``first`` before each subject's first cell."""
        firsts, factors = self._lines.firsts, self._per_cell(factors)
        added = added + np.zeros(factors.shape)
        if first or self._handed:
            added[..., firsts] += factors[..., firsts] * np.append(
                self._carried(first), np.full(len(firsts) - 1, first)
            )
        self.hands.append((values := _recurrence(factors, added, firsts))[..., -1].copy())
        return values

    def running_sum(self, steps: Any) -> Array:
        return self._running(1.0, steps, 0)

    def running_product(self, factors: Any) -> Array:
        return self._running(factors, 0.0, 1)

    def recur(self, decay: Any, added: Any) -> Any:
        """At the start of each cell, the value that each cell before it has decayed and added to."""
        return self.previous(self._running(decay, added, 0))

    def read(self, values: Any) -> Array:
        return np.asarray(self._per_cell(values).ravel()[self._lines.reads])

    def read_sum(self, *terms: Any) -> Array:
        steps, firsts = [self._per_cell(term).ravel() for term in terms], self._lines.firsts
        if isinstance(self._lines.asked, str) and self._lines.asked == "end":
            sums = np.array([sum(x.sum() for x in steps)]) if len(firsts) == 1 else np.add.reduceat(sum(steps), firsts)
            sums[0] += self._carried(0)
            self.hands.append(sums[-1])
            return sums[:, None]
        return self.read(self.running_sum(sum(steps)))

    def cluster_total(self, values: Any) -> Any:
        values, shared = self._per_cell(values), self._lines.shared
        if isinstance(shared, slice):
            return values
        sums = [np.bincount(shared, row)[shared] for row in values.reshape(-1, len(shared))]
        return np.reshape(sums, values.shape)

    def moment(self, power: int, slope: Any, inside: bool) -> Any:
        """∫ uⁿ exp(κu) du from each cell's start to its end or its points."""
        u = self.elapsed(inside)
        if not np.any(slope):
            return u ** (power + 1) / (power + 1) if power else u
        if np.ndim(slope) == 0 and abs(slope) * u.mean() > 0.05:  # then rounding in the short cells does not matter
            growth, known = self._moments.setdefault((slope, inside), ([], []))
            if not known:
                growth.append(np.expm1(slope * u))
                known.append(growth[0] / slope)
            for n in range(len(known), power + 1):
                growth.append(u * (growth[-1] if n > 1 else growth[0] + 1))
                known.append((growth[-1] - n * known[-1]) / slope)
            return known[power]
        x = slope * u
        whole = np.expm1(x) / x
        for n in range(1, power + 1):
            whole = (np.exp(x) - n * whole) / x
        series = np.polyval([1 / (math.factorial(k) * (power + k + 1)) for k in range(13 if power else 0, -1, -1)], x)
        return u ** (power + 1) * np.where(abs(x) < (0.5 if power else 1e-300), series, whole)

    def primitive(self, function: Callable[[Array], list[Any]], breaks: Sequence[float]) -> Primitive:
        result = Primitive(function, float(self.times.max()), breaks)
        self.error = max(self.error, result.error)
        return result

    def _pairs(self, component: int, cells: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """In batches: the cells after a jump, where the pairs of each begin, their number, and each pair's jump."""
        jumps = self.block.jumps(component) != 0
        seen = np.cumsum(jumps) - jumps
        first = seen[self._lines.firsts][self._lines.member[cells]]
        after = seen[cells] > first
        cells, first, counts, when = cells[after], first[after], (seen[cells] - first)[after], self.times[jumps]
        bounds = np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS, prepend=-1, append=-1))
        for batch in itertools.starmap(slice, itertools.pairwise(bounds)):
            begins = np.cumsum(counts[batch]) - counts[batch]
            index = np.repeat(first[batch] - begins, counts[batch])
            yield cells[batch], begins, counts[batch], when[index + np.arange(len(index))]

    def convolve(
        self, component: int, kernels: Callable[[Array], list[Any]], inside: bool, *breaks: Any
    ) -> list[Array]:
        """For each kernel, its sum over each subject's earlier jumps."""
        offsets = self._inner[0] if inside else self._high
        shapes = (np.broadcast(x, offsets[..., :1]).shape[:-1] for x in kernels(offsets[..., :1]))
        sums = [np.zeros((*shape, len(self._lengths))) for shape in shapes]
        for cells, begins, counts, when in self._pairs(component, np.arange(len(self._lengths))):
            lags = (np.repeat(self._anchor[cells], counts) - when) + np.repeat(offsets[..., cells], counts, axis=-1)
            for whole, values in zip(sums, kernels(onto_breaks(lags, when, breaks)), strict=True):
                whole[..., cells] = np.add.reduceat(np.broadcast_arrays(values, lags)[0], begins, axis=-1)
        return sums

    def convolved_gain(self, component: int, primitive: Primitive, scale: Any) -> Array:
        """∫ scale · (g ∗ dN) dt from the primitive of g. A run of cells with one scale has it all in its last."""
        scale, firsts = self._per_cell(scale), self._lines.firsts
        is_last = np.append(scale[1:] != scale[:-1], True)
        is_last[self._lines.reads] = is_last[firsts - 1] = True
        lasts, convolved, gains = np.flatnonzero(is_last), np.zeros(len(scale)), np.zeros(len(scale))
        for cells, begins, counts, when in self._pairs(component, lasts):
            lags = np.repeat(self.times[cells], counts) - when
            convolved[cells] = np.add.reduceat(primitive.between(np.zeros(1), lags), begins)
        same = np.diff(self._lines.member[lasts], prepend=-1) == 0
        gains[lasts] = FLOATS.multiply(scale[lasts], convolved[lasts] - np.where(same, np.roll(convolved[lasts], 1), 0))
        return gains

    def _along(self, rate: Any) -> Array:
        values = np.where(self._lengths == 0, 0, rate * self._inner[1])
        return np.broadcast_to(values, (*values.shape[:-2], _POINTS, len(self._lengths)))

    def integrate(self, rate: Any) -> Array:
        values = self._along(rate)
        errors = np.nan_to_num(abs(self._rule.tail @ values).sum(axis=-2), posinf=0)
        sizes = np.nan_to_num(self._rule.weights @ abs(values), posinf=0)
        usual = sizes.sum(axis=-1, keepdims=True) / self.block.closes.sum()
        relative = (errors / (sizes + usual + 1e-5)).reshape(-1, len(self._lengths)).max(axis=0)
        self.error = max(self.error, relative.max())
        cells = np.flatnonzero(relative > self._tolerance)
        self._want(cells, _QUARTERS[:, None])
        # Where one cut has not been enough and the rate is steep at the anchor, it may be infinite there.
        cells = cells[(self._low[cells] == 0) & ~self.block.closes[cells]]
        first, second = abs(values[..., :2, cells]).sum(axis=tuple(range(values.ndim - 2)))
        self._want(cells[abs(first - second) > 0.03 * second], _TOWARD_ZERO[:, None])
        mass = self._rule.weights @ values
        return np.asarray(mass[:, None] if values.ndim == 3 else mass)

    def integrate_to_points(self, rate: Any) -> Array:
        return np.asarray(self._rule.partial @ self._along(rate))

    def _want(self, cells: Array, fractions: Array) -> None:
        offsets = self._placed(fractions, cells)[0]
        shared = self._lines.shared
        places = np.broadcast_to(cells if isinstance(shared, slice) else shared[cells], offsets.shape)
        self.wanted.append((places[offsets > 1e-280], offsets[offsets > 1e-280]))

    def watch(self, gap: Any) -> Any:
        """Ask for a cut wherever the gap of a condition changes sign inside a cell, and return the gap."""
        cell, root = self._rule.roots(np.broadcast_arrays(gap, self.inner_times)[0])
        inside = (
            np.minimum(root, 1 - root) * self._lengths[cell] > 1e-11 * self._high[cell] + 1e-13 * self._anchor[cell]
        )
        self._want(cell[inside], root[inside])
        return gap

    def solve(self, start: Sequence[Any], terms: Sequence[Term], *, rescale: bool) -> OwnFlow:
        scales = self._scales if rescale else None
        flow = OwnFlow(
            start, terms, self._lines.firsts, self._lengths, self.elapsed(True), self._inner[1], self._rule, scales
        )
        if not flow.is_steady:
            for *_, rate in terms:
                self.integrate(rate)  # which asks for cells that resolve it
            self.resolve(flow)
        return flow

    def resolve(self, flow: OwnFlow) -> None:
        """Ask for cells so short that the points follow the solution."""
        for size, cuts in ((LARGEST_GAIN, np.array([0.5])), (2 * LARGEST_GAIN, _QUARTERS)):
            self._want(np.flatnonzero(flow.sizes > size), cuts[:, None])
        self.error = max(self.error, float(flow.sizes.max() > 3 * LARGEST_GAIN))

    def log_scale(self) -> Array:
        """The logarithm of what the solutions have been divided by."""
        return np.asarray(self._scales[0] * math.log(2))

    def latent(self, priors: Sequence[Prior]) -> _Latent:
        nodes, logs = latent_nodes(priors, self._lines.fineness)
        ranks = [
            np.unique(z, return_inverse=True)[1].ravel() for z, (_, size) in zip(nodes, priors, strict=True) if not size
        ]
        alternate = np.reshape([(-1.0) ** rank for rank in ranks], (-1, len(logs)))
        return _Latent(
            nodes, logs, alternate, np.reshape([rank % max(rank.max(), 1) == 0 for rank in ranks], alternate.shape)
        )

    def posterior(self, latent: _Latent, evidence: Any, smooth: bool) -> Array:
        """The weights of the nodes. If alternate nodes share them unequally, the rule is too coarse."""
        weights = normalised(latent.logs + evidence)
        table = weights[:, -1]  # at the last point of each cell
        uneven = np.nan_to_num(abs(latent.alternate @ table)).max(initial=0)
        self.wants_nodes |= bool((10 * uneven**3 if smooth else uneven / 100) > self._tolerance)
        self.error = max(
            self.error, uneven**2 if smooth else uneven, np.nan_to_num(latent.outermost @ table).max(initial=0)
        )
        return weights

    @staticmethod
    def mean(weights: Array, body: Any) -> Array:
        mean = np.einsum("k...,k...->...", *np.broadcast_arrays(weights, body))
        if np.isnan(mean).any():
            mean = FLOATS.multiply(weights, body).sum(axis=0)
        return np.asarray(mean[0] if len(mean) == 1 else mean)


def _recurrence(factors: Any, added: Array, firsts: Array) -> Array:
    """xₖ = factorₖ xₖ₋₁ + addedₖ along the last axis, from 0 before each of the firsts. It is a bidiagonal system."""
    from scipy.linalg.blas import dtbsv

    shape = added.shape
    bands = np.empty((*shape, 2))
    np.negative(factors, out=bands[..., 0])
    bands[..., firsts, 0] = 0
    result = np.reshape(dtbsv(1, bands.reshape(-1, 2).T, added.ravel(), trans=1, diag=1), shape)
    if np.isfinite(result.flat[-1]):
        return result
    # An infinite value times the 0 of a restart has spoilt the subjects after it, so each is taken alone.
    for rows, (first, last) in itertools.product(np.ndindex(shape[:-1]), itertools.pairwise([*firsts, shape[-1]])):
        place = (*rows, slice(first, last))
        result[place] = dtbsv(1, bands[place].T, added[place], trans=1, diag=1)
    return result
