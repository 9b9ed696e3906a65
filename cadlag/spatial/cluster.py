"""Neyman and Scott's clusters: Poisson offspring around unseen Poisson parents."""

from functools import lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import indicator, t
from cadlag.expressions.printing import text
from cadlag.expressions.templates import word
from cadlag.spatial.base import CONSTANT, DISTANCE, POINT, Asked, Params, PointProcess, as_constant
from cadlag.spatial.coordinates import AXES, Given, Points, as_formula, helper, lag, r, taken, value
from cadlag.spatial.first_events import HAZARD, Integrals, Kind, Reader, void_name
from cadlag.spatial.integrating import evaluate
from cadlag.spatial.regions import Box, Chart, as_window
from cadlag.spatial.simplifying import separated
from cadlag.spatial.thinning import (
    Ends,
    envelope,
    offspring,
    reach_of,
    require_between,
    require_in_window,
    steps_within,
)

_REACHES = {r: helper("R", positive=True), lag: helper("L", positive=True)}
_MASS = helper("Z", positive=True)
#: The spread must have died out within so many times the size of the window.
_FARTHEST = 100


@attrs.frozen(repr=False)
class Cluster(PointProcess):
    """Each of some unseen Poisson parents, in the window or outside it, has a Poisson number of offspring around it.

    P(N(B) = 0) = exp(−∫ κ(c) (1 − exp(−m(c))) dc), where m(c) is the mean number in B from a parent at c.

    Parameters
    ----------
    parents
        Their intensity κ, a number or a formula in the coordinates.
    offspring
        The mean number for each parent.
    spread
        The density of the step from a parent to a child, up to a constant, in ``r`` and with a time axis in ``lag``.
        Children may come before their parent. It is cut off where it falls below 10⁻¹² of its largest value.
    """

    parents: sp.Expr = attrs.field(converter=as_formula, metadata=POINT)
    offspring: sp.Expr = attrs.field(converter=as_formula, metadata=CONSTANT)
    spread: sp.Expr = attrs.field(converter=as_formula, metadata=DISTANCE)

    _title = "Clusters"

    @classmethod
    def thomas(cls, window: Box, parents: Any, offspring: Any, scale: Any, *, duration: Any = None) -> "Cluster":
        """Normal steps, with the standard deviation ``scale``. In space and time, that of the lag is ``duration``."""
        sizes = _sizes(window, "scale", scale, duration)
        return cls(window, parents, offspring, sp.exp(-sum(x**2 / (2 * size**2) for x, size in sizes.items())))

    @classmethod
    def matern(cls, window: Box, parents: Any, offspring: Any, radius: Any, *, duration: Any = None) -> "Cluster":
        """Steps that are uniform within the ``radius``. In space and time, the lag is at most ``duration``."""
        sizes = _sizes(window, "radius", radius, duration)
        return cls(window, parents, offspring, sp.Mul(*(indicator(x <= size) for x, size in sizes.items())))

    @property
    def _mass(self) -> sp.Expr:
        """The integral of the spread over all steps."""
        axes, spans = len(self.window._space), self.window._spans
        shell = (1, 2, 2 * sp.pi * r, 4 * sp.pi * r**2)[axes] * (2 if lag in spans else 1)
        return separated(shell * self.spread, [(x, sp.S.Zero, _REACHES[x]) for x in spans])

    def _around(self, given: Given) -> Ends:
        """Where the parents of the window's points can be."""
        far = {axis: given[_REACHES[lag if axis == t else r]] for axis in self.window._ends}
        return {axis: (low - far[axis], high + far[axis]) for axis, (low, high) in self.window._ends.items()}

    def _bound(self, params: Params) -> Given:
        return dict(_completed(self, tuple(super()._bound(params).items())))

    def _draw(self, given: Given, rng: np.random.Generator) -> Points:
        box = steps_within(self.window._space, {x: given[_REACHES[x]] for x in self.window._spans})
        parents = envelope(self.parents, given, self._around(given)).draw(rng)
        mean = float(value(self.offspring / _MASS, given))
        points = offspring(parents, envelope(self.spread, given, box), mean, rng)
        return taken(points, self.window._contains(points, self.window))

    def _mean(self, chart: Chart, outer: Chart, *, on_rim: bool) -> sp.Expr:
        """The mean number of a parent's offspring in the region. About a ball, only its distance out matters."""
        place = outer.places[0]
        angles = {v: sp.S.Zero for v, low, _ in outer.limits if v != outer.radius and v not in place.values()}
        parent = {axis: x.xreplace(angles) for axis, x in place.items()}
        inner = chart.near(parent | {r: outer.radius}, *_REACHES.values())
        inner, terms = inner.rim if on_rim else inner, []
        for child in inner.places:
            squares = sp.Add(*((child[axis] - parent[axis]) ** 2 for axis in self.window._space))
            for sine in sorted(squares.atoms(sp.sin), key=sp.default_sort_key):
                squares = sp.expand(sp.expand(squares).xreplace({sine**2: 1 - sp.cos(sine.args[0]) ** 2}))
            gaps = {r: sp.sqrt(squares), lag: abs(child.get(t, 0) - parent.get(t, 0))}
            terms.append(separated(self.spread.xreplace(gaps) * inner.jacobian, inner.limits))
        return self.offspring * sp.Add(*terms) / _MASS

    def _formulas_on(self, chart: Chart) -> dict[Kind, sp.Expr]:
        outer = chart.widened(*_REACHES.values())

        def over_parents(x: sp.Expr) -> sp.Expr:
            rates = (self.parents.xreplace(place) * outer.jacobian for place in outer.places)
            return sp.Add(*(separated(rate * x, outer.limits) for rate in rates))

        missed = sp.exp(-self._mean(chart, outer, on_rim=False))
        found: dict[Kind, sp.Expr] = {"survival": sp.exp(-over_parents(1 - missed))}
        if chart.grows:
            found["hazard"] = over_parents(missed * self._mean(chart, outer, on_rim=True))
        return found

    def _steps(self, chart: Chart) -> list[Step]:
        found = self._formulas_on(chart)
        return [
            Step("spread", word("k"), self.spread),
            *(Step("reach", _REACHES[x], word(f"the {x} past which k is negligible")) for x in self.window._spans),
            Step("mass of the spread", _MASS, self._mass),
            Step("no parent has a child there", void_name(chart), found["survival"]),
            *([Step("first children on the rim", HAZARD, found["hazard"])] if chart.grows else []),
        ]

    def _reader(self, asked: Asked) -> Reader:
        return Integrals(self._formulas_on(asked.chart), asked.given)


def _sizes(window: Box, name: str, size: Any, duration: Any) -> dict[sp.Symbol, sp.Expr]:
    is_mixed = AXES["t"] in as_window(window)._ends and bool(window._space)
    if is_mixed == (duration is None):
        raise ValueError(f"duration= is for a window with both space and time, which needs it. This is {window!r}.")
    sizes = {r: as_constant(name, size)} | ({lag: as_constant("duration", duration)} if is_mixed else {})
    if any(x.is_zero for x in sizes.values()):
        raise ValueError(f"The {name} and any duration of a cluster are above 0.")
    return sizes


@lru_cache(maxsize=32)
def _completed(process: Cluster, items: Any) -> Given:
    """The values, with the reach and the mass of the spread."""
    given, spans = dict(items), {x: _FARTHEST * span for x, span in process.window._spans.items()}
    require_between("mean number of offspring", process.offspring, value(process.offspring, given))
    for x, reach in reach_of("spread", process.spread, given, spans).items():
        if reach == spans[x]:
            raise ValueError(
                f"The spread {text(process.spread)} does not die out as {x} grows to {_FARTHEST} times the window. "
                f"Cut it off, as by a factor sympy.Heaviside(1 - {x})."
            )
        given[_REACHES[x]] = reach
    given[_MASS] = float(evaluate(process._mass, given))
    if not given[_MASS] > 0:
        raise ValueError(f"The spread {text(process.spread)} is 0 everywhere. Check it, and its params.")
    require_in_window("intensity of parents", process.parents, given, process._around(given))
    return given
