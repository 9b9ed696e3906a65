"""Gibbs points that inhibit each other in pairs, simulated exactly by coupling from the past."""

import math
from functools import lru_cache, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.errors import SimulationError
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import If, indicator, t
from cadlag.expressions.printing import text
from cadlag.expressions.templates import shown, word
from cadlag.spatial.base import PAIR, POINT, Asked, Params, PointProcess, as_constant
from cadlag.spatial.coordinates import Given, Points, as_formula, between, helper, joined, lag, r, size, table, taken
from cadlag.spatial.first_events import Averages, Reader
from cadlag.spatial.integrating import Quadrature
from cadlag.spatial.regions import Box, Chart
from cadlag.spatial.thinning import envelope, lattice, reach_of, require_between, require_in_window

_COUNT, _FACTOR = helper("N_B", integer=True), sp.Function("G")
_MOST_PAIRS, _MOST_POINTS = 10_000_000, 2_000_000
#: How far back the coupling starts, and how far it may go, in mean lifetimes of a point.
_FIRST_DEPTH, _DEEPEST = 16, 256
#: The order of the rule on a rim, by the number of its variables.
_ORDERS = {0: 1, 1: 48, 2: 16}
_BLOCK = 1 << 21


@attrs.frozen(repr=False)
class Gibbs(PointProcess):
    """Points whose density against Poisson's is ∝ ∏ β(sᵢ) ∏ g(sᵢ, sⱼ), over the window's points and their pairs.

    Points outside the window play no part. Patterns are exact draws, and void probabilities are shares of those. A
    strong interaction defeats the method and is refused: that is from about β ∫ (1 − g) = 2.5 on, in the plane.

    Parameters
    ----------
    activity
        β, a number or a formula in the coordinates. It is the intensity that there would be with no interaction.
    interaction
        g, from 0 to 1, and symmetric: a formula in ``r``, ``lag`` or the coordinates of both points.
    """

    activity: sp.Expr = attrs.field(converter=as_formula, metadata=POINT)
    interaction: sp.Expr = attrs.field(converter=as_formula, metadata=PAIR)

    _title = "Gibbs points"

    @classmethod
    def strauss(cls, window: Box, activity: Any, strength: Any, radius: Any) -> "Gibbs":
        """Each pair of points within the ``radius`` multiplies the density by ``strength``, from 0 to 1."""
        return cls(window, activity, If(r <= as_constant("radius", radius), as_constant("strength", strength), 1))

    @classmethod
    def hard_core(cls, window: Box, activity: Any, radius: Any) -> "Gibbs":
        """No two points are within the ``radius``."""
        return cls.strauss(window, activity, 0, radius)

    def _bound(self, params: Params) -> Given:
        given = super()._bound(params)
        require_in_window("activity", self.activity, given, self.window._ends)
        _reach(self, tuple(given.items()))
        return given

    def _logs(self, given: Given, first: Points, second: Points) -> Array:
        values = between(self.interaction, given, first, second)
        require_between("interaction", self.interaction, values, 1)
        return np.asarray(np.log(np.maximum(values, 1e-300)))

    def _pairs(self, given: Given, points: Points, births: Array, deaths: Array) -> tuple[Array, Array]:
        """Those that may interact, of a point and one that is born in its life. The births are in order."""
        from scipy.spatial import KDTree

        reach, count = _reach(self, tuple(given.items())), len(births)
        later = np.searchsorted(births, deaths) - np.arange(count) - 1
        lengths = np.diff(list(self.window._ends.values()))[:, 0]
        close = count**2 / 2 * np.minimum(2 * np.array(list(reach.values())) / lengths, 1).prod()
        if min(close, later.sum()) > _MOST_PAIRS:
            raise SimulationError(
                f"The simulation needs over {_MOST_PAIRS:,} pairs of points. Lower the activity, weaken the "
                "interaction or cut it off at some distance, or shrink the window."
            )
        if close < later.sum():
            scaled = np.column_stack([points[axis] / far for axis, far in reach.items()])
            old, young = KDTree(scaled).query_pairs(1, np.inf, output_type="ndarray").T
            return old[alive := births[young] < deaths[old]], young[alive]
        old = np.repeat(np.arange(count), later)
        return old, old + 1 + np.arange(len(old)) - np.repeat(np.cumsum(later) - later, later)

    def _draw(self, given: Given, rng: np.random.Generator) -> Points:
        """Candidates come at the rate β and leave at the rate 1. One is admitted with the chance ∏ g over those in.

        Who was in long ago is not known. If that makes no difference to who is in now, those are a draw.
        """
        source, depth = envelope(self.activity, given, self.window._ends), 0
        points = source.draw(rng)
        deaths, births, levels = np.zeros(size(points)), -rng.exponential(size=size(points)), rng.random(size(points))
        while depth < _DEEPEST and np.count_nonzero(deaths == 0) * (further := depth or _FIRST_DEPTH) < _MOST_POINTS:
            more = source.draw(rng, further)
            left = -depth - further * (1 - rng.random(size(more)))
            births, deaths = np.append(births, left - rng.exponential(size=len(left))), np.append(deaths, left)
            depth, order = depth + further, np.argsort(births)
            points, levels = taken(joined(points, more), order), np.append(levels, rng.random(len(left)))[order]
            births, deaths = births[order], deaths[order]
            old, young = self._pairs(given, points, births, deaths)
            logs = self._logs(given, taken(points, old), taken(points, young))
            surely, perhaps = _admitted(old[logs < 0], young[logs < 0], logs[logs < 0], levels, births < -depth)
            if (surely == perhaps)[deaths == 0].all():
                return taken(points, surely & (deaths == 0))
        raise SimulationError(
            f"No exact draw was reached: there are too many points, or the interaction {text(self.interaction)} is too "
            "strong at this activity. Lower the activity, or shorten or weaken the interaction."
        )

    def _in_one_draw(self, chart: Chart) -> tuple[sp.Expr, sp.Expr]:
        rate = chart.rim.integral(self.activity * _FACTOR(*self.window._ends)) if chart.grows else sp.S.Zero
        return indicator(sp.Eq(_COUNT, 0)), rate

    def _steps(self, chart: Chart) -> list[Step]:
        j, factor = helper("j"), _FACTOR(*self.window._ends)
        own = shown("entry", word("g"), j)
        return [
            Step("interaction with a point of the pattern", own, self.interaction),
            Step("with all of them", factor, sp.exp(sp.Sum(sp.log(own), (j, 1, word("n"))))),
            Step("intensity given the pattern", word("λ"), self.activity * factor),
            *Averages.steps(chart, *self._in_one_draw(chart), "N"),
        ]

    def _factor(self, asked: Asked, points: Points, owners: Array, *coordinates: Array) -> Array:
        """G in each draw that these points belong to."""
        from scipy.sparse import csr_array

        places = np.broadcast_arrays(*coordinates)
        rim = {axis: x.ravel() for axis, x in zip(self.window._ends, places, strict=True)}
        reach = _reach(self, tuple(asked.given.items()))
        near = [(points[x] >= rim[x].min() - far) & (points[x] <= rim[x].max() + far) for x, far in reach.items()]
        near_ones, sums = np.flatnonzero(np.all(near, axis=0)), np.zeros((asked.draws, size(rim)))
        for some in np.array_split(near_ones, 1 + len(near_ones) * size(rim) // _BLOCK):
            own = csr_array((np.ones(len(some)), (owners[some], np.arange(len(some)))), (asked.draws, len(some)))
            sums += own @ self._logs(asked.given, taken(points, (some, None)), rim)
        return np.exp(sums).reshape(asked.draws, *places[0].shape)

    def _drawn(self, asked: Asked, points: Points, owners: Array, time: float) -> tuple[Quadrature, Given]:
        region = asked.region if asked.clock is None else asked.region._until(asked.clock, time)
        counts = np.bincount(owners[region._contains(points, self.window)], minlength=asked.draws)
        factor = partial(self._factor, asked, taken(points, kept := counts[owners] == 0), owners[kept])
        rule = Quadrature(_ORDERS[len(asked.chart.limits) - 1], math.inf)
        return rule, asked.given | {t: time, _COUNT: counts, _FACTOR: factor}

    def _reader(self, asked: Asked) -> Reader:
        rng = np.random.default_rng(asked.seed)
        patterns = [self._draw(asked.given, rng)]
        if size(patterns[0]) * asked.draws > _MOST_POINTS:
            raise ValueError(f"The draws would hold over {_MOST_POINTS:,} points. Lower draws=, or shrink the window.")
        patterns += [self._draw(asked.given, rng) for _ in range(asked.draws - 1)]
        owners = np.repeat(np.arange(asked.draws), list(map(size, patterns)))
        drawn = partial(self._drawn, asked, joined(*patterns), owners)
        return Averages(*self._in_one_draw(asked.chart), drawn, asked.draws)


def _admitted(old: Array, young: Array, logs: Array, levels: Array, unknown: Array) -> tuple[Array, Array]:
    """Who is surely admitted, since they pass against all who may be in, and who perhaps."""
    needed, surely = np.log1p(-levels), np.zeros(len(levels), dtype=bool)
    while True:
        perhaps = unknown | (np.bincount(young, logs * surely[old], len(levels)) >= needed)
        now = ~unknown & (np.bincount(young, logs * perhaps[old], len(levels)) >= needed)
        if (now == surely).all():
            return surely, perhaps
        surely = now


@lru_cache(maxsize=32)
def _reach(process: Gibbs, items: Any) -> dict[sp.Symbol, float]:
    """How far apart along each axis two points can interact, once the interaction has been checked."""
    given, ends, spans, g = dict(items), process.window._ends, process.window._spans, process.interaction
    grid = {axis: x.ravel() for axis, x in lattice(ends, round(256 ** (1 / len(ends))), middles=True).items()}
    require_between("interaction", g, values := table(g, given, grid, grid), 1)
    if not np.allclose(values, values.T):
        raise ValueError(f"The interaction {text(g)} is not symmetric in its two points.")
    if g.free_symbols <= {*spans, *given}:
        spans = reach_of("inhibition", 1 - g, given, spans)
    return {axis: spans[lag if axis == t else r] for axis in ends}
