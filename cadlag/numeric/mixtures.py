"""The maximum of a concave function of masses p ≥ 0, with the certificate that it is one."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.hidden import INSIDE, with_slopes
from cadlag.data.columns import Array
from cadlag.numeric.covers import Ranges
from cadlag.numeric.rectangles import Rectangles
from cadlag.numeric.rowwise.pointwise import pointwise

_MOST_HALVINGS = 30


@attrs.frozen(eq=False)
class Masses:
    masses: Array
    value: float
    #: For each row of the cover, its weight times the slope in its mass, and times minus the second derivative.
    slope: Array
    curvature: Array


@attrs.frozen(eq=False)
class Maximised:
    found: Masses
    #: dⱼ/cⱼ for each mass. At the maximum it is at most 1, and 1 wherever the mass is above 0.
    ratios: Array
    steps: int
    converged: bool


class Search:
    """The steps and the rule for stopping. A subclass gives the likelihood, whose slope in a mass is dⱼ − cⱼ."""

    cover: Ranges | Rectangles
    weights: Array
    #: It gives up after this many steps in a row that gain nothing beyond rounding.
    _patience: ClassVar[float] = np.inf

    def at(self, masses: Array) -> Masses:
        raise NotImplementedError

    def ratios(self, point: Masses) -> Array:
        raise NotImplementedError

    def _first_masses(self) -> Array:
        raise NotImplementedError

    def _aim(self, move: Callable[..., Array], point: Masses) -> Array:
        """The masses that one of the cover's moves proposes."""
        raise NotImplementedError

    def _slack(self, point: Masses, ratios: Array) -> float:
        """How far the masses above 0 are from dⱼ = cⱼ."""
        raise NotImplementedError

    def _settled(self, point: Masses) -> Masses:
        return point

    def _rounding(self, point: Masses) -> float:
        return float(1e-13 * (abs(point.value) + self.weights.sum()))

    def _towards(self, point: Masses, aim: Array) -> Masses:
        """The longest of the halved steps that does not fall, beyond rounding."""
        floor = point.value - self._rounding(point)
        for k in range(_MOST_HALVINGS if np.isfinite(aim).all() else 0):
            found = self.at(aim if k == 0 else point.masses + (aim - point.masses) / 2**k)
            if found.value >= floor and np.isfinite(found.curvature).all():
                return found
        return point

    def maximise(self, tolerance: float, most_steps: int, start: Array | None = None) -> Maximised:
        """Each step is the cover's own moves. It stops when no dⱼ exceeds cⱼ (1 + tolerance)."""
        if start is None or not np.isfinite((point := self.at(start)).value):
            point = self.at(self._first_masses())
        step, idle, last = 0, 0, -np.inf
        while True:
            ratios = self.ratios(point := self._settled(point))
            converged = bool(max(ratios.max() - 1, self._slack(point, ratios)) <= tolerance)
            idle, last = 0 if point.value > last + self._rounding(point) else idle + 1, point.value
            if converged or step == most_steps or idle > self._patience or np.isnan(point.value):
                return Maximised(point, ratios, step, converged)
            for move in self.cover.moves(step, point.masses):
                try:
                    point = self._towards(point, self._aim(move, point))
                except (np.linalg.LinAlgError, RuntimeError):  # a singular step is left to the other moves
                    continue
            step += 1


@attrs.frozen(eq=False)
class Mixture(Search):
    """Σ φ(D) − Σ cⱼ pⱼ, with a step of EM after the cover's moves. That step and the ratios run on Fractions too."""

    cover: Ranges | Rectangles
    #: φ, in the mass D and in values that are given for each row.
    concave: sp.Expr
    given: Mapping[sp.Expr, Array]
    weights: Array
    cost: Any

    def at(self, masses: Array) -> Masses:
        values = {**self.given, INSIDE: (inside := self.cover.covered(masses))}
        if masses.dtype == object:
            slope = pointwise(with_slopes(self.concave)[1:2], values.__getitem__, {}, exact=True)[0]
            return Masses(masses, np.nan, self.weights * slope, np.zeros(0))
        own, slope, bend = pointwise(with_slopes(self.concave), values.__getitem__, {})
        value = self.weights @ own - np.sum(self.cost * masses) if (inside > 0).all() else -np.inf
        return Masses(masses, float(value), self.weights * slope, -self.weights * bend)

    def ratios(self, point: Masses) -> Array:
        return np.asarray(self.cover.spread(point.slope) / self.cost)

    def em_step(self, point: Masses) -> Array:
        return np.asarray(point.masses * self.ratios(point))

    def _first_masses(self) -> Array:
        start = self.cover.first_masses()
        return np.asarray(start * (self.weights.sum() / np.sum(self.cost * start)))

    def _aim(self, move: Callable[..., Array], point: Masses) -> Array:
        return move(point.masses, self.cover.spread(point.slope) - self.cost, point.curvature)

    def _slack(self, point: Masses, ratios: Array) -> float:
        return float(np.sum(self.cost * point.masses * abs(ratios - 1)) / np.sum(self.cost * point.masses) / 2)

    def _settled(self, point: Masses) -> Masses:
        return self._towards(point, np.maximum(self.em_step(point), 0))
