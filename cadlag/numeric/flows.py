"""Solutions of dx = Σ F(x₋) dZ over the cells of a sweep, and their covariance.

Here the cell is the first axis. A solution is a row, and several solutions of one equation are the rows of a matrix.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import CannotDerive
from cadlag.numeric.arithmetic import Floats
from cadlag.numeric.propagation import chained, exponentials, linear_flows, nonlinear_flow, product, products_leftward

#: How many numbers one chunk's matrices may hold, so that memory does not grow with the number of cells.
_CHUNK_SIZE = 1 << 16
#: With this many cells between the times asked for, it pays to multiply each stretch out by itself.
_FEW = 1000


@attrs.frozen(eq=False)
class Measure:
    """The jumps of a process, in the cells that have one, and its rate inside the cells if it has any."""

    cells: Array
    sizes: Array
    rate: Any = None

    def within(self, cells: Array) -> tuple[Array, Array]:
        """The jumps among these increasing cells: the position of each, and its size."""
        low, high = self.cells.searchsorted(cells[0]), self.cells.searchsorted(cells[-1], "right")
        return cells.searchsorted(self.cells[low:high]), self.sizes[low:high]


@attrs.frozen(eq=False)
class _Chunk:
    """Consecutive active cells, with the solutions and their derivatives there."""

    cells: Array
    #: The solutions just before each cell's jump, and after it.
    left: Array
    ends: Array
    #: The derivative of a solution at the end of each cell in its value at the start.
    factors: Array
    #: The solutions at the points inside the cells, if asked for.
    inner: Array | None


@attrs.frozen(eq=False, slots=False)
class Flow:
    """The solutions of one equation from several starts.

    ``coefficients(*x)`` gives F and ``slopes(*x)`` gives ∂Fⱼ/∂xₕ, each as a list of (indices…, value) with no zeros.
    The first index is the integrator.
    """

    numbers: Floats
    widths: Array
    points: Array
    asked: Array | None
    measures: Sequence[Measure]
    starts: Array
    coefficients: Callable[..., list[Any]]
    slopes: Callable[..., list[Any]]
    linear: bool

    def _dense(self, entries: list[Any], dimensions: int) -> Array:
        table = np.zeros((len(self.measures), *(self.starts.shape[1],) * dimensions), dtype=self.numbers.dtype)
        for *place, value in entries:
            table[tuple(place)] = value
        return table

    @cached_property
    def _matrices(self) -> Array:
        """For a linear equation, the matrix that each integrator multiplies."""
        return self._dense(self.slopes(*self.starts[0]), 2)

    @cached_property
    def _moving(self) -> list[int]:
        return [m for m, measure in enumerate(self.measures) if measure.rate is not None]

    def _active(self, noise: Sequence[Measure] = ()) -> Array:
        """The cells in which anything happens."""
        active = np.full(len(self.widths), bool(self._moving))
        for measure in (*self.measures, *noise):
            active[measure.cells] = True
        return np.flatnonzero(active)

    def _jumps(self, cells: Array) -> Array:
        """(cell, integrator)."""
        jumps = np.zeros((len(self.measures), len(cells)), dtype=self.numbers.dtype)
        for row, measure in zip(jumps, self.measures, strict=True):
            places, sizes = measure.within(cells)
            row[places] = sizes
        return jumps.T

    def _rates(self, cells: Array) -> Array:
        """The gain of each moving integrator over a whole cell at the rate of each point: (cell, point, integrator)."""
        rates = [np.where(self.widths == 0, 0, self.measures[m].rate)[..., cells] for m in self._moving]
        rates = [rate[:, 0] if rate.ndim == 3 else rate[None] for rate in rates]
        return np.stack(np.broadcast_arrays(*rates)).T * self.widths[cells, None, None]  # type: ignore[no-any-return]

    def _batches(self, active: Array) -> Iterator[Array]:
        size = self.starts.shape[1] * max(self.starts.shape) * (len(self.points) if self._moving else 1)
        length = max(1, _CHUNK_SIZE // size)
        return (active[first : first + length] for first in range(0, len(active), length))

    def _chunks(self, active: Array, *, inner: bool = False) -> Iterator[_Chunk]:
        x = self.starts
        for cells in self._batches(active):
            chunk = self._linear_chunk(cells, x, inner) if self.linear else self._nonlinear_chunk(cells, x)
            x = chunk.ends[-1]
            yield chunk

    def _factors(self, cells: Array, inner: bool = False) -> tuple[Array, Array | None]:
        """For a linear equation, each cell's whole factor, and its smooth part up to the inner points and the end."""
        size = self.starts.shape[1]
        factors = (self._jumps(cells) @ self._matrices.reshape(-1, size * size)).reshape(-1, size, size)
        diagonals = factors.reshape(len(cells), -1)[:, :: size + 1]
        diagonals[:] = self.numbers.cancel(1, diagonals)
        if not self._moving:
            return factors, None
        gains = np.tensordot(self._rates(cells), self._matrices[self._moving], 1)
        fractions = np.append(self.points if inner else self.points[:0], 1)
        constant = gains.shape[1] == 1
        smooth = exponentials(gains[:, 0], fractions) if constant else linear_flows(gains, self.points, fractions)
        return smooth[:, -1] @ factors, smooth

    def _linear_chunk(self, cells: Array, x: Array, inner: bool) -> _Chunk:
        factors, smooth = self._factors(cells, inner)
        values = chained(x, factors)
        if smooth is None:
            return _Chunk(cells, values[:-1], values[1:], factors, None)
        within = values[:-1, None] @ smooth
        return _Chunk(cells, within[:, -1], values[1:], factors, within[:, :-1])

    def _nonlinear_chunk(self, cells: Array, x: Array) -> _Chunk:
        (row,), identity = x, np.eye(x.shape[1], dtype=self.numbers.dtype)
        if self._moving and self.numbers.exact:
            raise CannotDerive("A nonlinear equation in continuous time has no exact solution. Use exact=False.")
        rates, records = self._rates(cells) if self._moving else None, []

        def field(weights: Array, among: Any, row: Array) -> tuple[Array, Array]:
            """Σ weight · F, and its derivative. An integrator at rest adds nothing, even if F is undefined."""
            used, tables = weights != 0, (self._dense(self.coefficients(*row), 1), self._dense(self.slopes(*row), 2))
            change, slope = (np.tensordot(weights[used], table[among][used], 1) for table in tables)
            return change, slope

        for k, sizes in enumerate(self._jumps(cells)):
            path, factor = np.tile(row, (len(self.points) + 1, 1)), identity
            if rates is not None and rates[k].any():
                path, factor = nonlinear_flow(lambda w, row: field(w, self._moving, row), rates[k], self.points, row)
            change, slope = field(sizes, slice(None), path[-1])
            row = path[-1] + change
            records.append((path[-1][None], row[None], factor @ (identity + slope), path[:-1, None]))
        return _Chunk(cells, *map(np.array, zip(*records, strict=True)))

    def _at(self, wanted: Array) -> Array:
        """The solutions at the end of these cells: (start, unknown, cell). No others are kept."""
        active = self._active()
        counts = np.searchsorted(active, wanted, side="right")
        stops, places = np.unique(np.append(0, counts), return_inverse=True)
        if self.linear and len(stops) * _FEW < len(active):
            values = [x := self.starts]
            for low, high in itertools.pairwise(stops):
                for cells in self._batches(active[low:high]):
                    x = x @ product(self._factors(cells)[0])
                values.append(x)
        else:
            values, done = [self.starts], 0
            for chunk in self._chunks(active[: stops[-1]]):
                low, high = np.searchsorted(stops, [done, done + len(chunk.cells)], side="right")
                values.append(chunk.ends[stops[low:high] - done - 1])
                done += len(chunk.cells)
        known = np.concatenate([x.reshape(-1, *self.starts.shape) for x in values])
        return np.moveaxis(known[places[1:]], 0, -1)

    @cached_property
    def ends(self) -> Array:
        """The solutions at the end of each cell."""
        return self._at(np.arange(len(self.widths)))

    @cached_property
    def results(self) -> Array:
        """The same in the cells that are asked for."""
        return self.ends if self.asked is None else self._at(self.asked)

    @cached_property
    def left(self) -> Array:
        """The same just before the end."""
        if self._moving:
            return np.moveaxis(np.concatenate([x.left for x in self._chunks(self._active())]), 0, -1)
        return np.concatenate([self.starts[..., None], self.ends[..., :-1]], axis=-1)

    @cached_property
    def inner(self) -> Array:
        """The same inside the cells: (start, unknown, point, 1, cell)."""
        if not self._moving:
            return self.left
        values = np.concatenate([x.inner for x in self._chunks(self._active(), inner=True) if x.inner is not None])
        return values.transpose(2, 3, 1, 0)[:, :, :, None]

    def spread(self, noise: Sequence[tuple[int, int, Measure]], *, after: bool) -> Array:
        """∫ Φᵀ Fᵀ dV F Φ at the cells that are asked for: (unknown, unknown, asked).

        Each jump of V is carried to the next time asked for, and the sum is then carried on from one such time to the
        next. Without ties a cell has one jump, so the cost is linear in the number of jumps.
        """
        assert self.asked is not None
        active, (rows, size) = self._active([measure for *_, measure in noise]), self.starts.shape
        stops = np.searchsorted(active, self.asked, side="right") - 1
        total = np.zeros((rows * size, rows * size), dtype=self.numbers.dtype)
        found, done = {-1: total}, 0
        for chunk in self._chunks(active[: stops.max(initial=-1) + 1]):
            count = len(chunk.cells)
            is_last = np.isin(done + np.arange(count), stops) | (np.arange(count) == count - 1)
            # The derivative from the start of each cell to the end of its segment, and from its own end.
            restarts = is_last[::-1] if is_last[:-1].any() else None
            through = products_leftward(chunk.factors[::-1], restarts)[::-1]
            onward = np.roll(through, -1, axis=0)
            onward[is_last] = np.eye(size, dtype=total.dtype)
            places, first, second = self._shocks(chunk, noise, onward, after)
            lasts = np.flatnonzero(is_last)
            bounds = np.searchsorted(places, np.append(0, lasts + 1))
            for begin, last, low, high in zip(np.append(0, lasts[:-1] + 1), lasts, bounds, bounds[1:], strict=False):
                half = (total.reshape(-1, size) @ through[begin]).reshape(total.shape).T
                fresh = first[low:high].T @ second[low:high]
                total = (half.reshape(-1, size) @ through[begin]).reshape(total.shape) + fresh + fresh.T
                found[done + int(last)] = total
            done += count
        return np.stack([found[stop] for stop in stops.tolist()] or [total], axis=-1)[..., : len(stops)]

    def _shocks(
        self, chunk: _Chunk, noise: Sequence[tuple[int, int, Measure]], onward: Array, after: bool
    ) -> tuple[Array, Array, Array]:
        """For each jump of V in order: its cell, and vectors u and v for which it adds uᵀv + vᵀu."""
        found = [(*measure.within(chunk.cells), m, n) for m, n, measure in noise]
        places, sizes = (np.concatenate([part[k] for part in found]) for k in (0, 1))
        ms, ns = (np.repeat([part[k] for part in found], [len(part[0]) for part in found]) for k in (2, 3))
        order = np.argsort(places, kind="stable")
        places, sizes, ms, ns = places[order], sizes[order], ms[order], ns[order]
        x = chunk.ends if after else chunk.left

        def carried(integrators: Array, where: Array) -> Array:
            if self.linear:
                coefficients = x[where] @ self._matrices[integrators]
            else:
                rows = [
                    self._dense(self.coefficients(*row), 1)[m] for m, row in zip(integrators, x[where, 0], strict=True)
                ]
                coefficients = np.array(rows, dtype=x.dtype).reshape(-1, *x.shape[1:])
            return np.reshape(coefficients @ onward[where], (len(where), self.starts.size))

        second, mixed = carried(ms, places), ms != ns
        first = second * np.where(mixed, sizes, sizes * self.numbers.number(1, 2))[:, None]
        second[mixed] = carried(ns[mixed], places[mixed])
        return places, first, second


@attrs.frozen(eq=False, slots=False)
class Flows:
    """One ``Flow`` for each subject of a block. Its values have the subject as their last axis but one."""

    each: Sequence[Flow]

    @cached_property
    def ends(self) -> Array:
        return np.stack([flow.ends for flow in self.each], axis=-2)

    @cached_property
    def left(self) -> Array:
        return np.stack([flow.left for flow in self.each], axis=-2)

    @cached_property
    def inner(self) -> Array:
        moving = self.each[0].inner.ndim == 5
        return np.concatenate([flow.inner for flow in self.each], axis=-2) if moving else self.left
