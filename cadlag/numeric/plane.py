"""A process of the plane on paired data: its values on a grid, and each pair's influence on them.

Along an axis a pair's own value has three stretches: before its time, at it and after it. A total is therefore a few
running sums over the grid, none of which subtracts, so an empty risk set is exactly 0.
"""

import itertools
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE, to_fraction
from cadlag.calculus.plane import BELOW, STILL, Cells, slopes
from cadlag.data.columns import Array
from cadlag.errors import DataError
from cadlag.expressions.nodes import Reciprocal, Total
from cadlag.expressions.plane import AXES, Before, Increment, Mean, PairRisk, sides
from cadlag.expressions.structure import on_surface, parts
from cadlag.numeric.arithmetic import FLOATS, FRACTIONS, Floats
from cadlag.numeric.rowwise.pointwise import pointwise

#: The most cells that a table over both axes may have, and the most that are worked on at once.
MOST_CELLS, _BLOCK = 50_000_000, 1 << 18
_BEFORE, _AT, _AFTER = range(3)
#: A factor of a product that is this near 0 is 0.
_ROUNDING = 1e-13
#: The times on each axis, in order.
Grid = tuple[Array, Array]
#: The first and the last of some neighbouring stretches.
Stretch = tuple[int, int]


@attrs.frozen(eq=False)
class Points:
    """Pairs, with a column for each member. Those of a law have chances."""

    time: Array
    is_event: Array
    chance: Array | None = None

    @classmethod
    def of_law(cls, law: Mapping[Any, Any]) -> "Points":
        try:
            time, chance = np.array(list(law), dtype=float), np.array(list(map(to_fraction, law.values())))
            is_law = time.shape[1:] == (2,) and (time >= 0).all() and min(chance) >= 0 and abs(sum(chance) - 1) < 1e-9
        except (AttributeError, TypeError, ValueError):
            is_law = False
        if not is_law:
            raise ValueError(f"The law of a pair maps points (s, t) to chances that sum to 1, and got {law!r}.")
        return cls(time, np.isfinite(time), chance)

    def span(self, axis: int, stretch: Stretch, times: Array) -> tuple[Array, Array]:
        """For each pair, where on these times the stretch starts and stops."""

        def edge(k: int) -> Array:
            if k in (0, 3):
                return np.full(len(self.time), len(times) * (k > 0))
            own = self.time[:, axis - 1] * (1 + TIME_TOLERANCE * (-1) ** k)
            return np.asarray(np.searchsorted(times, own, "left" if k == 1 else "right"))

        return edge(stretch[0]), edge(stretch[1] + 1)


@lru_cache(maxsize=1024)
def _pieces(summand: sp.Expr) -> list[tuple[Stretch, Stretch, Array]]:
    """The rectangles on which a pair's own value is constant and not 0, with that value by its two kinds of ending."""

    def value(*case: int) -> Fraction:
        def of_node(node: sp.Expr) -> sp.Expr:
            axis = next(k for k in AXES if sides(node, k))
            where, is_event = case[axis - 1], case[axis + 1]
            if isinstance(node, PairRisk):
                return sp.Integer(int(where != _AFTER))
            wanted = [_AFTER] if isinstance(node, Before) else [_AT] if isinstance(node, Increment) else [_AT, _AFTER]
            return sp.Integer(is_event * (where in wanted))

        return to_fraction(on_surface(summand, of_node))

    table = np.array([value(*case) for case in np.ndindex(3, 3, 2, 2)]).reshape(3, 3, 2, 2)
    cuts = ([0, *(k for k in (1, 2) if (table.take(k, a) != table.take(k - 1, a)).any()), 3] for a in (0, 1))
    across, along = ([(a, b - 1) for a, b in itertools.pairwise(x)] for x in cuts)
    return [(a, b, table[a[0], b[0]]) for a in across for b in along if table[a[0], b[0]].any()]


@attrs.frozen(eq=False, slots=False)
class Plane:
    """Evaluates the normal forms of ``calculus.plane``. The cost is that of the cells between the event times."""

    sample: Points | None
    law: Points | None = None
    exact: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    @property
    def numbers(self) -> Floats:
        return FRACTIONS if self.exact or self.law is not None else FLOATS

    @cached_property
    def jumps(self) -> Grid:
        """The event times on each axis."""
        every = [x for x in (self.sample, self.law) if x is not None]
        first, second = (np.unique(np.concatenate([[], *(x.time[x.is_event[:, k], k] for x in every)])) for k in (0, 1))
        return first, second

    def require_room(self, x: sp.Expr) -> None:
        size = len(self.jumps[0]) * len(self.jumps[1])
        if size > MOST_CELLS and any(STILL not in cells.args[2:] for cells in parts(x, Cells)):
            raise DataError(
                f"The members have {len(self.jumps[0]):,} and {len(self.jumps[1]):,} distinct event times, which make "
                f"{size:,} cells. The limit is {MOST_CELLS:,}. Round the times to a coarser unit."
            )

    @cached_property
    def _tables(self) -> dict[sp.Expr, Array]:
        return {}

    def values(self, x: sp.Expr, grid: Grid) -> Array:
        """With the length 1 on an axis along which x does not move."""
        return self._several((x,), grid)[0]

    def _several(self, formulas: tuple[sp.Expr, ...], grid: Grid) -> list[Array]:
        found = pointwise(formulas, lambda node: self._node(node, grid), {}, exact=self.numbers.exact)
        return [np.atleast_2d(np.asarray(x, self.numbers.dtype)) for x in found]

    def at(self, x: sp.Expr, s: Array, t: Array) -> Array:
        """The values at scattered points."""
        found = np.empty(len(s), self.numbers.dtype)
        for chosen, grid, places in _as_grids(s, t):
            found[chosen] = np.broadcast_to(self.values(x, grid), tuple(map(len, grid)))[places]
        return found

    def _node(self, node: sp.Expr, grid: Grid) -> Array:
        grid = _narrowed(node, grid)
        if isinstance(node, Cells):
            return self._table(node, grid)[np.ix_(*self._places(node, grid))]
        whole = None
        for points, stretches, weights in self._terms(node):
            spans = [points.span(k, x, times) for k, x, times in zip(AXES, stretches, grid, strict=True)]
            kept = (weights != 0) & (spans[0][0] < spans[0][1]) & (spans[1][0] < spans[1][1])
            corner = (
                (stop - 1 if x[0] == 0 else start)[kept] for x, (start, stop) in zip(stretches, spans, strict=True)
            )
            table = np.zeros(tuple(map(len, grid)), self.numbers.dtype)
            np.add.at(table, tuple(corner), weights[kept])
            for k, stretch in enumerate(stretches):
                if stretch != (_AT, _AT):
                    view = np.flip(table, k) if stretch[0] == 0 else table
                    _accumulate(np.add, view, k)
            whole = table if whole is None else whole + table
        return np.zeros((1, 1), self.numbers.dtype) if whole is None else whole

    def _terms(self, node: sp.Expr) -> Iterator[tuple[Points, tuple[Stretch, Stretch], Array]]:
        points = self.law if isinstance(node, Mean) else self.sample
        assert points is not None
        for across, along, table in _pieces(node.args[0]):
            weights = table.astype(self.numbers.dtype)[tuple(points.is_event.T.astype(np.intp))]
            yield points, (across, along), weights if points.chance is None else weights * points.chance

    def _inner(self, node: Cells, grid: Grid) -> Grid:
        first, second = (x if node.reach(k) == STILL else y for k, x, y in zip(AXES, grid, self.jumps, strict=True))
        return first, second

    def _places(self, node: Cells, grid: Grid) -> list[Array]:
        """Where each time of the grid is in the node's table, whose first entry on a summed axis is the empty sum."""
        return [
            np.arange(len(times))
            if node.reach(k) == STILL
            else np.searchsorted(jumps, times * (1 - TIME_TOLERANCE), "left")
            if node.reach(k) == BELOW
            else np.searchsorted(jumps, times * (1 + TIME_TOLERANCE), "right")
            for k, times, jumps in zip(AXES, grid, self.jumps, strict=True)
        ]

    def _table(self, node: Cells, grid: Grid) -> Array:
        if node in self._tables:
            return self._tables[node]
        inner, pads = self._inner(node, grid), [int(node.reach(k) != STILL) for k in AXES]
        table = np.full([len(x) + pad for x, pad in zip(inner, pads, strict=True)], 0, self.numbers.dtype)
        for rows in _blocks(inner):
            table[pads[0] :, pads[1] :][rows] = self.values(node.body, (inner[0][rows], inner[1]))
        table += int(node.is_product)
        if node.is_product and not self.numbers.exact:
            table[(table < _ROUNDING) & (table > -_ROUNDING)] = 0
        for k in np.flatnonzero(pads).tolist():
            _accumulate(np.multiply if node.is_product else np.add, table, k)
        if _is_closed(node):
            self._tables[node] = table
        return table

    def pull(self, x: sp.Expr, grid: Grid, weights: Array) -> Array:
        """The derivative of Σ weight · value over the grid, in the frequency of each pair of the sample."""
        assert self.sample is not None
        found = np.zeros(len(self.sample.time))
        for (node, _), slope in zip(slopes(x).items(), self._several(tuple(slopes(x).values()), grid), strict=True):
            own, pulled = _narrowed(node, grid), weights * slope
            pulled = pulled.sum(axis=tuple(k - 1 for k in AXES if not sides(node, k)), keepdims=True)
            if isinstance(node, Total):
                found += self._summed(node, own, _padded(pulled), None)[:, 0]
            elif isinstance(node, Cells):
                table, inner, places = self._table(node, own), self._inner(node, own), np.ix_(*self._places(node, own))
                tails = np.zeros(table.shape)
                np.add.at(tails, places, pulled * table[places] if node.is_product else pulled)
                for k in (k - 1 for k in AXES if node.reach(k) != STILL):
                    _accumulate(np.add, np.flip(tails, k), k)
                    tails = np.delete(tails, 0, k)
                for rows in _blocks(inner):
                    found += self.pull(_additive(node), (inner[0][rows], inner[1]), tails[rows])
        return found

    def each(self, x: sp.Expr, s: Array, t: Array) -> Array:
        """The same for the value at each of some points: (pair, point)."""
        assert self.sample is not None
        found = np.zeros((len(self.sample.time), len(s)))
        for node, slope in slopes(x).items():
            if isinstance(node, Cells) and _is_closed(node) and not parts(node.body, Cells):
                found += self._each_of_cells(node, s, t) * self.at(slope * node ** int(node.is_product), s, t)
            else:
                for k, factor in enumerate(self.at(slope, s, t)):
                    found[:, k] += self.pull(node, (s[[k]], t[[k]]), np.array([[factor]]))
        return found

    def _each_of_cells(self, node: Cells, s: Array, t: Array) -> Array:
        """A pair's part of a sum is itself a sum over a rectangle, so one table serves all pairs and points."""
        grid = self._inner(node, _narrowed(node, (s, t)))
        places = self._places(node, (s, t))
        limits = [np.ones(len(s), int) if node.reach(k) == STILL else x for k, x in zip(AXES, places, strict=True)]
        found: Any = 0
        for total, slope in slopes(_additive(node)).items():
            table = np.zeros([len(x) + 1 for x in grid])
            for rows in _blocks(grid):
                table[1:, 1:][rows] = self.values(slope, (grid[0][rows], grid[1]))
            for k in (0, 1):
                _accumulate(np.add, table, k)
            found = found + self._summed(total, grid, table, limits)
        return np.asarray(found)

    def _summed(self, total: sp.Expr, grid: Grid, table: Array, limits: list[Array] | None) -> Array:
        """For each pair, the sum of its own value times what the table has accumulated, up to each of the limits."""
        found = np.zeros((1, 1))
        for points, stretches, weights in self._terms(total):
            ends = []
            for k, stretch in enumerate(stretches):
                start, stop = (x[:, None] for x in points.span(k + 1, stretch, grid[k]))
                signed = [(1, stop), *[(-1, start)] * (stretch[0] > 0)]
                ends.append([(sign, x if limits is None else np.minimum(x, limits[k])) for sign, x in signed])
            for (sign, rows), (other, columns) in itertools.product(*ends):
                found = found + (sign * other * weights)[:, None] * table[rows, columns]
        return found


def _additive(node: Cells) -> sp.Expr:
    """What a cell adds to the sum, or to the logarithm of the product."""
    return _Logarithm(1 + node.body) if node.is_product else node.body


class _Logarithm(sp.Function):
    """Its derivative is 0 at 0, where the product is 0 whatever the weights."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Reciprocal(self.args[0])


def _is_closed(node: Cells) -> bool:
    """Whether it moves along the summed axes alone."""
    return not any(sides(node, k) and node.reach(k) == STILL for k in AXES)


def _narrowed(x: sp.Expr, grid: Grid) -> Grid:
    first, second = (times if sides(x, k) else np.zeros(1) for k, times in zip(AXES, grid, strict=True))
    return first, second


def _blocks(grid: Grid) -> Iterator[slice]:
    step = max(_BLOCK // max(len(grid[1]), 1), 32)
    return (slice(k, k + step) for k in range(0, len(grid[0]) * bool(len(grid[1])), step))


def _accumulate(operation: np.ufunc, table: Array, axis: int) -> None:
    if axis == 0 and table.shape[1] > 64:  # row by row, since numpy would stride down each column
        for earlier, row in itertools.pairwise(table):
            operation(earlier, row, out=row)
    else:
        operation.accumulate(table, axis, out=table)


def _padded(values: Array) -> Array:
    return np.pad(values, ((1, 0), (1, 0))).cumsum(axis=1).cumsum(axis=0)


def _as_grids(s: Array, t: Array) -> Iterator[tuple[Array, Grid, tuple[Array, Array]]]:
    """The points in parts, each with a grid that holds it and its places there."""
    order = np.argsort(s, kind="stable")
    is_small = len(np.unique(s)) * len(np.unique(t)) <= max(4 * len(s), _BLOCK)
    for chosen in np.array_split(order, 1 if is_small else 1 + len(s) // 512) if len(s) else ():
        (first, rows), (second, columns) = (np.unique(x[chosen], return_inverse=True) for x in (s, t))
        yield chosen, (first, second), (rows, columns)
