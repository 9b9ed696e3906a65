"""Boxes, balls and cylinders, and the coordinates in which one integrates over them."""

import math
from numbers import Real
from typing import Any, Literal

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.expressions.names import latex_text
from cadlag.expressions.nodes import t
from cadlag.expressions.reading import plain
from cadlag.spatial.coordinates import AXES, Given, Points, at, helper, joined, lag, r, value
from cadlag.spatial.integrating import gauss_nodes
from cadlag.spatial.simplifying import Limit, separated

#: What grows with t: the end of the region in time, or its radius.
Clock = Literal["time", "radius"]


@attrs.frozen(eq=False)
class Chart:
    """A region as a box in other variables. If the region grows, the last of them ends at t."""

    #: The coordinates in those variables. A ball on a line has two branches, and any other region has one.
    places: tuple[dict[sp.Symbol, sp.Expr], ...]
    jacobian: sp.Expr
    limits: tuple[Limit, ...]
    #: The variable that is the distance from a ball's centre.
    radius: sp.Symbol | None = None

    @property
    def grows(self) -> bool:
        return bool(self.limits[-1][2].has(t))

    def integral(self, formula: sp.Expr) -> sp.Expr:
        return sp.Add(*(separated(formula.xreplace(place) * self.jacobian, self.limits) for place in self.places))

    @property
    def rim(self) -> "Chart":
        """Where it grows: the integral over the rim is the derivative in t of that over the region."""
        edge = {self.limits[-1][0]: t}
        places = tuple({axis: x.xreplace(edge) for axis, x in place.items()} for place in self.places)
        return Chart(places, self.jacobian.xreplace(edge), self.limits[:-1])

    def _reaches(self, reach: sp.Expr, wait: sp.Expr) -> dict[sp.Symbol, tuple[sp.Symbol, sp.Expr]]:
        """For each variable that is a length or a time: the coordinate that it is, if any, and the reach along it."""
        found = {x: (axis, wait if axis == t else reach) for axis, x in self.places[0].items() if x.is_Symbol}
        return found if self.radius is None else found | {self.radius: (r, reach)}

    def near(self, point: dict[sp.Symbol, sp.Expr], reach: sp.Expr, wait: sp.Expr) -> "Chart":
        """Less what is surely out of reach of a point, whose ``r`` is its distance from a ball's centre."""
        ends = {v: (point[axis] - far, point[axis] + far) for v, (axis, far) in self._reaches(reach, wait).items()}
        limits = (
            (v, sp.Max(a, ends[v][0]), sp.Min(b, ends[v][1])) if v in ends else (v, a, b) for v, a, b in self.limits
        )
        return attrs.evolve(self, limits=tuple(limits))

    def widened(self, reach: sp.Expr, wait: sp.Expr) -> "Chart":
        """With all that is within reach of it, in variables of its own."""
        far = {v: x for v, (_, x) in self._reaches(reach, wait).items()}
        new = {
            v: helper(f"{v.name}′", **v.assumptions0) if v == self.radius else helper(f"{v.name}′")
            for v, *_ in self.limits
        }
        limits = ((new[v], a if v == self.radius else a - far.get(v, 0), b + far.get(v, 0)) for v, a, b in self.limits)
        places = tuple({axis: x.xreplace(new) for axis, x in place.items()} for place in self.places)
        return Chart(places, self.jacobian.xreplace(new), tuple(limits), new.get(self.radius))

    def nodes(self, given: Given, order: int) -> tuple[Points, Array]:
        """The points and weights of Gauss's rule."""
        (steps, shares), axes, weights = gauss_nodes(order), [], np.ones(1)
        for _, low, high in self.limits:
            length = value(high - low, given)
            axes.append(value(low, given) + length * steps)
            weights = np.outer(weights, length * shares).ravel()
        grid = {v: x.ravel() for (v, *_), x in zip(self.limits, np.meshgrid(*axes, indexing="ij"), strict=True)}
        branches = [{axis: at(x, given, grid) for axis, x in place.items()} for place in self.places]
        return joined(*branches), np.tile(weights * at(self.jacobian, given, grid), len(branches))


def _number(name: str, number: Any) -> float:
    if not isinstance(number, Real | sp.Expr) or not getattr(number, "is_number", True) or not math.isfinite(number):
        raise ValueError(f"{name} takes finite numbers, and got {number!r}.")
    return float(number)


def _side(name: str, ends: Any) -> tuple[str, float, float]:
    if np.shape(ends) != (2,):
        raise ValueError(f"{name} is a pair (start, end), and got {ends!r}.")
    low, high = (_number(name, end) for end in ends)
    if not low < high or (name == "t" and low < 0):
        raise ValueError(f"{name} must end after it starts, and time starts at 0 or later. Got {ends!r}.")
    return name, low, high


def _in_order(axes: dict[str, Any]) -> dict[str, Any]:
    if not axes or len(axes) > 3 or not axes.keys() <= AXES.keys():
        raise ValueError(f"A region has one, two or three of the axes x, y, z and t, and got {list(axes)}.")
    return {name: axes[name] for name in AXES if name in axes}


@attrs.frozen(repr=False)
class Region:
    """An interval on some axes, times a ball in the others."""

    _sides: tuple[tuple[str, float, float], ...]
    _centre: tuple[tuple[str, float], ...] = ()
    _radius: float = 0

    @property
    def _ends(self) -> dict[sp.Symbol, tuple[float, float]]:
        """The box around it."""
        ends = {name: (c - self._radius, c + self._radius) for name, c in self._centre}
        ends |= {name: (low, high) for name, low, high in self._sides}
        return {AXES[name]: pair for name, pair in _in_order(ends).items()}

    @property
    def _space(self) -> list[sp.Symbol]:
        return [axis for axis in self._ends if axis != t]

    @property
    def _spans(self) -> dict[sp.Symbol, float]:
        """The longest distance and the longest lag in that box."""
        lengths = {axis: high - low for axis, (low, high) in self._ends.items()}
        spans = {r: math.hypot(*(lengths[axis] for axis in self._space)), lag: lengths.get(t, 0)}
        return {symbol: span for symbol, span in spans.items() if span}

    @property
    def volume(self) -> float:
        """Its length, area or volume, with time as one more axis."""
        ball = (1, 2, math.pi, 4 * math.pi / 3)[len(self._centre)] * self._radius ** len(self._centre)
        return ball * math.prod(high - low for _, low, high in self._sides)

    def _holding(self, region: Any) -> "Region":
        """A part of this window, with the whole of any axis that it leaves out."""
        if region is None:
            return self
        if not isinstance(region, Region):
            raise TypeError(f"A region is a Box or a Ball, and got {region!r}.")
        for axis, (low, high) in region._ends.items():
            start, end = self._ends.get(axis, (np.nan, np.nan))
            if not start - 1e-9 * (end - start) <= low <= high <= end + 1e-9 * (end - start):
                raise ValueError(f"{region!r} leaves the window {self!r} along {axis}. Shrink it, or widen the window.")
        rest = (side for side in self._sides if AXES[side[0]] not in region._ends)
        sides = sorted((*region._sides, *rest), key=lambda side: list(AXES).index(side[0]))
        return Region(tuple(sides), region._centre, region._radius)

    def _until(self, clock: Clock, end: float) -> "Region":
        if clock == "radius":
            return Region(self._sides, self._centre, end)
        sides = tuple((name, low, end if name == "t" else high) for name, low, high in self._sides)
        return Region(sides, self._centre, self._radius)

    def _contains(self, points: Points, window: "Region") -> Array:
        """An interval holds its end, and its start only at the edge of the window, so that tiles share no point."""
        inside = np.asarray(sum((points[AXES[name]] - c) ** 2 for name, c in self._centre) <= self._radius**2)
        for name, low, high in self._sides:
            values, is_edge = points[AXES[name]], low <= window._ends[AXES[name]][0]
            inside = inside & (values >= low if is_edge else values > low) & (values <= high)
        return inside

    def _chart(self, clock: Clock | None = None, *, timed: bool = True) -> Chart:
        """Polar coordinates in the ball, and u for time unless that is left out."""
        q, phi, psi, u = helper("q", nonnegative=True), helper("phi"), helper("psi"), helper("u", nonnegative=True)
        own = {name: u if name == "t" else AXES[name] for name, *_ in self._sides if timed or name != "t"}
        sides = [
            (own[name], plain(low), t if name == "t" and clock == "time" else plain(high))
            for name, low, high in self._sides
            if name in own
        ]
        place = {AXES[name]: variable for name, variable in own.items()}
        if not self._centre:
            return Chart((place,), sp.S.One, tuple(sides))
        zero, cos, sin = sp.S.Zero, sp.cos(phi), sp.sin(phi)
        directions, jacobian, angles = {
            1: ([[1], [-1]], sp.S.One, []),
            2: ([[cos, sin]], q, [(phi, zero, 2 * sp.pi)]),
            3: (
                [[cos, sin * sp.cos(psi), sin * sp.sin(psi)]],
                q**2 * sin,
                [(phi, zero, sp.pi), (psi, zero, 2 * sp.pi)],
            ),
        }[len(self._centre)]
        places = tuple(
            {AXES[name]: plain(c) + q * step for (name, c), step in zip(self._centre, direction, strict=True)} | place
            for direction in directions
        )
        radius = (q, zero, t if clock == "radius" else plain(self._radius))
        return Chart(places, jacobian, (*angles, *sides, radius) if clock == "radius" else (*angles, radius, *sides), q)

    def __repr__(self) -> str:
        parts = [f"{name}={c:.10g}" for name, c in self._centre]
        parts += [f"{name}=({low:.10g}, {high:.10g})" for name, low, high in self._sides]
        return f"Ball({self._radius:.10g}, {', '.join(parts)})" if self._centre else f"Box({', '.join(parts)})"

    def _repr_latex_(self) -> str:
        return f"${latex_text(repr(self))}$"


@attrs.frozen(init=False, repr=False)
class Box(Region):
    """An interval on each of one, two or three of the axes x, y, z and t, as in ``Box(x=(0, 1), t=(0, 10))``.

    It is the window of a process, or a region in one. A region takes the whole of any axis that it leaves out.
    """

    def __init__(self, **sides: tuple[float, float]) -> None:
        Region.__init__(self, tuple(_side(name, ends) for name, ends in _in_order(sides).items()))


@attrs.frozen(init=False, repr=False)
class Ball(Region):
    """The points within a radius of a centre, as in ``Ball(0.1, x=0.5, y=0.5)``.

    An axis that is given a pair, as in ``t=(0, 2)``, is an interval, which makes a cylinder.
    """

    def __init__(self, radius: float, **axes: Any) -> None:
        axes = _in_order(axes)
        centre = tuple((name, _number(name, c)) for name, c in axes.items() if not np.ndim(c) and name != "t")
        sides = tuple(_side(name, ends) for name, ends in axes.items() if name not in dict(centre))
        if not centre or _number("radius", radius) <= 0:
            raise ValueError(f"A ball has a radius above 0 and a centre in space, and got {radius!r} and {axes}.")
        Region.__init__(self, sides, centre, float(radius))


def as_window(window: Any) -> Box:
    if not isinstance(window, Box):
        raise TypeError(f"A window is a Box, such as Box(x=(0, 1), y=(0, 1)), and got {window!r}.")
    return window
