"""Processes of the plane, from their definitions alone: an increment is a difference of values at nearby points."""

import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import attrs
import sympy as sp

from cadlag.errors import CannotDerive
from cadlag.expressions import plane
from cadlag.expressions.nodes import Node, Reciprocal, Total, t
from cadlag.expressions.printing import text

#: Times are whole numbers from 1 up. They are counted in small ticks, so that one tick less is a limit from below.
TICKS = 64
Point = tuple[int, int]
#: A pair's two times, in ticks, and whether each is an event.
Record = tuple[Point, tuple[bool, bool]]


@attrs.define(eq=False)
class Sheets:
    sample: list[Record]
    law: Mapping[Point, Fraction]
    _known: dict[Any, Any] = attrs.Factory(dict)

    def value(self, x: sp.Basic, point: Point, own: Record | None = None) -> Any:
        if (key := (x, point, own)) not in self._known:
            self._known[key] = self._of_node(x, point, own) if isinstance(x, Node) else self._of_formula(x, point, own)
        return self._known[key]

    def _of_formula(self, x: sp.Basic, point: Point, own: Record | None) -> Any:
        if x.is_Rational:
            return Fraction(x.p, x.q) if x.q > 1 else x.p
        if x == t:
            raise CannotDerive("The claim mixes the time t with processes of the plane. Write it from a Pair alone.")
        parts = [self.value(arg, point, own) for arg in x.args]
        if x.is_Add or x.is_Mul:
            return sum(parts) if x.is_Add else math.prod(parts)
        if isinstance(x, Reciprocal):
            return 0 if parts[0] == 0 else Fraction(1) / parts[0]
        found = sp.sympify(x.func(*map(sp.sympify, parts)) if parts else x)
        return self._of_formula(found, point, own) if found.is_Rational else found

    def _of_node(self, x: sp.Expr, point: Point, own: Record | None) -> Any:
        if isinstance(x, Total):
            return sum(self.value(x.args[0], point, record) for record in self.sample)
        if isinstance(x, plane.Mean):
            return sum(chance * self.value(x.args[0], point, (at, (True, True))) for at, chance in self.law.items())
        if isinstance(x, plane.PairCount | plane.PairRisk) and own is not None:
            now, time, is_event = (y[int(x.args[0]) - 1] for y in (point, *own))
            return int(now <= time if isinstance(x, plane.PairRisk) else is_event and time <= now)
        if not isinstance(x, plane.Along):
            raise CannotDerive(f"{text(x)} is not a process of the plane.")
        if isinstance(x, plane.Before):
            return self.value(x.args[0], _earlier(point, x.axes), own)
        if isinstance(x, plane.Increment):
            return self._increment(x.args[0], x.axes, point, own)
        ranges = (
            range(TICKS, now + 1, TICKS) if k in x.axes else [now] for k, now in zip(plane.AXES, point, strict=True)
        )
        cells: list[Any] = list(itertools.product(*ranges))
        if isinstance(x, plane.Covariation):
            return sum(self.value(x.args[0], y, own) * self.value(x.args[1], y, own) for y in cells)
        jumps = {y: self._increment(x.args[-2], x.axes, y, own) for y in cells}
        if isinstance(x, plane.PlaneProduct):
            return math.prod(1 + size for size in jumps.values())
        return sum(self.value(x.args[0], y, own) * size for y, size in jumps.items() if size != 0)

    def _increment(self, x: sp.Expr, axes: tuple[int, ...], point: Point, own: Record | None) -> Any:
        if not axes:
            return self.value(x, point, own)
        return self._increment(x, axes[1:], point, own) - self._increment(x, axes[1:], _earlier(point, axes[:1]), own)


def _earlier(point: Point, axes: tuple[int, ...]) -> Point:
    return point[0] - (1 in axes), point[1] - (2 in axes)
