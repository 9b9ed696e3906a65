"""A law on intervals whose hazard is α(t) g(A(t)), where A = ∫ α is unknown, as in a transformation model."""

from collections.abc import Iterator
from functools import cached_property, lru_cache, partial

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.levels import BEFORE, INSIDE, LEVEL, LevelLikelihood, at_zero, computable, of_levels
from cadlag.calculus.rowwise.predictors import absorbed
from cadlag.data.columns import Array
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import Hazard, Stieltjes, t
from cadlag.models.hidden.curves import Steps
from cadlag.models.hidden.hazards import CUMULATIVE, TIME, Hazards, Jet, with_derivatives
from cadlag.models.hidden.masses import NEGLIGIBLE
from cadlag.models.hidden.profiles import FARTHEST, MOST_STEPS, TOLERANCE, Best, ProfiledOnIntervals
from cadlag.models.judging import Solution
from cadlag.numeric.covers import Ranges
from cadlag.numeric.levels import Levels
from cadlag.numeric.rowwise.rows import Rows

#: The density is looked at on this many values of log A, which reach this far beyond the fitted ones.
_LOOKS, _MARGIN = 60, 3


@lru_cache(maxsize=1024)
def _formulas(x: sp.Expr, variables: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    return tuple(map(computable, with_derivatives(x, variables)))


@attrs.frozen(eq=False, slots=False)
class TransformedOnIntervals(ProfiledOnIntervals):
    """The masses are the steps of log A."""

    @property
    def _primitive(self) -> sp.Expr:
        assert self.rate.primitive is not None
        return self.rate.primitive

    @cached_property
    def _likelihood(self) -> LevelLikelihood:
        return of_levels(self.rate.formula, self._primitive, TIME)

    def _steps(self) -> tuple[Step, ...]:
        rate, names = self.rate, self.rate.spelt_out
        whole = rate.baseline if isinstance(rate.baseline, Hazard) else Stieltjes(rate.baseline, t)
        primitive = self._primitive - at_zero(self._primitive, TIME)
        return (
            Step("cumulative baseline", CUMULATIVE, whole),
            Step("primitive of the hazard", sp.Function("Λ")(CUMULATIVE), primitive.xreplace(names)),
            *self._likelihood.steps(names),
        )

    @property
    def _in_level(self) -> sp.Expr:
        return computable(self._likelihood.cumulative)

    @cached_property
    def _centred(self) -> tuple[Hazards, Array, Array]:
        """With each predictor centred whose shift only rescales A.

        The arrays are what those predictors add to log A for a unit of θ: in the mean, and beyond it on each row.
        """
        rate, shift = self.rate, np.zeros(len(self.symbols))
        hazards, rest = Hazards.of(rate, Rows(self.history, self.known), self.symbols), 0 * shift[None]
        for design, (symbol, predictor) in zip(hazards.designs, rate.variables.items(), strict=True):
            if predictor is not None and (powers := absorbed(symbol, [self._primitive], {TIME: [TIME]})):
                design -= (mean := np.average(design, axis=0, weights=self._weights))
                shift, rest = shift + float(powers[TIME]) * mean, rest + float(powers[TIME]) * design
        return hazards, shift, rest

    @cached_property
    def _hazards(self) -> Hazards:
        return self._centred[0]

    @cached_property
    def _kinds(self) -> list[tuple[sp.Expr, Array]]:
        """Each form that the log-likelihood takes, with its rows."""
        *_, places, closed = self._places
        kind = np.where(self._weights > 0, "censored", "")
        kind[closed] = np.where(self._exact[closed], "exact", "hidden")
        has_before = places.before.start < places.before.stop
        found = (
            (x, y, np.flatnonzero((kind == x) & (has_before == y)))
            for x in ("censored", "hidden", "exact")
            for y in (False, True)
        )
        return [(self._likelihood.row(x, y), rows) for x, y, rows in found if len(rows)]

    def _rows(self, theta: Array, variables: tuple[sp.Symbol, ...], before: Array, inside: Array) -> Array:
        """Each row's log-likelihood, and its derivatives in some variables and then B and D."""
        size = len(variables) + 2
        parts = np.zeros(((size + 1) * (size + 2) // 2, len(before)))
        for x, rows in self._kinds:
            given = {BEFORE: before[rows], INSIDE: inside[rows]}
            parts[:, rows] = self._hazards.values(_formulas(x, (*variables, BEFORE, INSIDE)), theta, rows, given)
        return parts

    def _best(self, theta: Array, start: Array | None) -> Best | None:
        if not abs(self._centred[2] @ theta).max() < FARTHEST:
            return None
        *_, places, closed = self._places
        stop = places.inside.start.copy()
        stop[closed] = places.inside.stop[closed]
        before, inside = places.before, Ranges(places.inside.start, stop, places.inside.size)
        is_first, variables = np.diff(places.stratum, prepend=-1) > 0, tuple(self.rate.variables)
        search = Levels(before, inside, is_first, partial(self._rows, theta, ()), self._weights)
        found = search.maximise(TOLERANCE, MOST_STEPS, start)
        if not np.isfinite(found.found.value):
            return None
        masses = found.found.masses
        rows = Jet.of(self._rows(theta, variables, before.covered(masses), inside.covered(masses)), len(variables) + 2)
        centre = float(self._centred[1] @ theta)
        return Best(found, centre, rows.slopes, rows.bends, search.cover, is_first | (masses > 0))

    def _stratum(self, masses: Array, stratum: int) -> Steps:
        places = self._places[0]
        own = np.flatnonzero(places.stratum == stratum)
        own = own[(masses[own] > NEGLIGIBLE) | (own == own[:1])]
        return Steps(places.left[own], places.right[own], np.append(0, np.exp(masses[own].cumsum())))

    def _at_level(self, x: sp.Expr, theta: Array, level: float) -> Array:
        """x on each row, at one value of log A."""
        given = {LEVEL: np.array(level), TIME: np.exp(level)}
        return np.asarray(self._hazards.values(_formulas(x, ()), theta, np.flatnonzero(self._weights), given)[0])

    def _require_unbounded(self, theta: Array) -> None:
        """A last mass is taken to be infinite, and to leave nobody without the event."""
        far, further = (self._at_level(self._likelihood.cumulative, theta, x) for x in (100.0, 200.0))
        if (np.isfinite(far) & (far > 0) & np.isclose(far, further, rtol=1e-9, atol=0)).any():
            raise CannotDerive(
                "The cumulative hazard stays bounded as the baseline grows, so some subjects never have the event. "
                "On intervals such a law needs a baseline with parameters."
            )

    def _doubts(self, theta: Array) -> Iterator[str]:
        """The certificate proves a maximum only of a concave likelihood, so the law is looked at around the fit."""
        masses, (*_, places, closed) = self._at(theta).maximised.found.masses, self._places
        levels = (places.before.covered(masses) + places.inside.covered(masses))[closed]

        def passes(x: sp.Expr, limit: float, margin: float) -> bool:
            grid = np.linspace(levels.min() - margin, levels.max() + margin, _LOOKS)
            return any((np.isfinite(y) & (y > limit)).any() for y in (self._at_level(x, theta, h) for h in grid))

        if passes(-self.rate.formula, 0, 0):
            yield "The fitted hazard is negative for some subjects. Write a law whose hazard cannot be."
        elif passes(self._likelihood.bend, 1e-6, _MARGIN):
            yield (
                "The baseline may be only a local maximum, since under this law the density of log A(T) is not "
                "log-concave. Compare the fit with one whose baseline has parameters."
            )

    def solve(self, given: Array) -> Solution:
        self._require_unbounded(np.where(np.isnan(given), self.signs / 2, given))
        solution = super().solve(given)
        self._require_unbounded(solution.theta)
        with np.errstate(all="ignore"):
            return attrs.evolve(solution, faults=(*solution.faults, *self._doubts(solution.theta)))
