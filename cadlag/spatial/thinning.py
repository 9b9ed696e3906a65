"""Poisson points by thinning, under a bound that is read from a grid and checked at every candidate."""

import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.errors import ConvergenceWarning, SimulationError
from cadlag.expressions.nodes import t
from cadlag.expressions.printing import text
from cadlag.spatial.coordinates import Given, Points, at, between, lag, r, taken

#: The start and the end of each axis of a box.
Ends = dict[sp.Symbol, tuple[float, float]]

MOST_CANDIDATES = 10_000_000
#: The cells along each axis, by the number of axes.
_CELLS = {1: 4096, 2: 128, 3: 32}
#: So many cells are looked into, each at so many steps along an axis.
_STEEPEST, _CLOSER = 512, 8
#: A weight this far below its largest value counts as none.
_NEGLIGIBLE = 1e-12


def lattice(ends: Ends, cells: Any, *, middles: bool) -> Points:
    """The middles or the corners of equal cells, with an array axis for each coordinate."""
    counts = np.broadcast_to(cells, len(ends))
    lines = (np.linspace(*pair, 2 * n + 1)[int(middles) :: 2] for pair, n in zip(ends.values(), counts, strict=True))
    return dict(zip(ends, np.meshgrid(*lines, indexing="ij"), strict=True))


def require_between(role: str, formula: sp.Expr, values: Array, most: float = np.inf) -> None:
    if (wrong := ~(np.isfinite(values) & (values >= 0) & (values <= most))).any():
        span = "finite and at least 0" if most == np.inf else f"from 0 to {most:g}"
        raise ValueError(
            f"The {role} {text(formula)} must be {span}, and takes the value {values[wrong].flat[0]:g}. Change the "
            "formula, its params or the window."
        )


def require_in_window(role: str, formula: sp.Expr, given: Given, ends: Ends, most: float = np.inf) -> None:
    _require_in_window(role, formula, tuple(given.items()), tuple(ends.items()), most)


@lru_cache(maxsize=64)
def _require_in_window(role: str, formula: sp.Expr, given: Any, ends: Any, most: float) -> None:
    require_between(role, formula, at(formula, dict(given), lattice(dict(ends), _CELLS[len(ends)], middles=True)), most)


@attrs.frozen(eq=False)
class Envelope:
    """A bound on an intensity that is constant on each cell of a box."""

    intensity: Callable[[Points], Array]
    ends: Ends
    bounds: Array
    so_far: Array = attrs.field(init=False, default=attrs.Factory(lambda self: np.cumsum(self.bounds), True))

    @classmethod
    def over(cls, intensity: Callable[[Points], Array], ends: Ends, formula: sp.Expr) -> "Envelope":
        """Above the largest value at the corners of a cell and of its neighbours, and inside the steepest cells."""
        from scipy.ndimage import maximum_filter, minimum_filter

        count, inner = _CELLS[len(ends)], (slice(1, None),) * len(ends)
        values = intensity(lattice(ends, count, middles=False))
        require_between("intensity", formula, values)
        top, bottom = (np.array(x(values, 4, mode="nearest")[inner]) for x in (maximum_filter, minimum_filter))
        rises, within = top - bottom, lattice(dict.fromkeys(ends, (0, 1)), _CLOSER, middles=False)
        cells = np.unravel_index(np.argsort(rises, axis=None)[-_STEEPEST:], top.shape)
        closer = {
            axis: np.minimum(low + (high - low) * (k[:, None] + within[axis].ravel()) / count, high)
            for (axis, (low, high)), k in zip(ends.items(), cells, strict=True)
        }
        require_between("intensity", formula, values := intensity(closer))
        top[cells] = np.maximum(top[cells], values.max(axis=1))
        bounds = 1.02 * top + (top - bottom) / 2
        return cls(intensity, ends, bounds + 0.05 * bounds.mean())

    def draw(self, rng: np.random.Generator, scale: Any = 1) -> Points:
        """Poisson points with the intensity times a number, or times a number for each cell."""
        lows, highs = np.array(list(self.ends.values())).T
        widths = (highs - lows) / self.bounds.shape
        so_far, times = (np.cumsum(self.bounds * scale), 1) if np.ndim(scale) else (self.so_far, scale)
        if not (mean := times * so_far[-1] * widths.prod()) <= MOST_CANDIDATES:
            raise SimulationError(
                f"This needs about {mean:.3g} candidate points, and the limit is {MOST_CANDIDATES:,}. Lower the "
                "intensity, or shrink the window."
            )
        cells = np.searchsorted(so_far, so_far[-1] * (1 - rng.random(rng.poisson(mean))))
        corners = np.array(np.unravel_index(cells, self.bounds.shape))
        places = lows[:, None] + widths[:, None] * (corners + rng.random(corners.shape))
        points = dict(zip(self.ends, np.minimum(places, highs[:, None]), strict=True))
        values, bounds = self.intensity(points), self.bounds.ravel()[cells]
        if not (np.isfinite(values) & (values >= 0)).all():
            raise SimulationError("The intensity is negative or undefined at some places. Check it, and its params.")
        if (above := values > bounds).any():
            warnings.warn(
                "The intensity has a peak too narrow for the grid that bounds it, so simulated patterns have too few "
                "points there. Widen the peak, or simulate in a smaller window.",
                ConvergenceWarning,
                stacklevel=4,
            )
            return attrs.evolve(self, bounds=np.maximum(self.bounds, 2 * values[above].max())).draw(rng, scale)
        return taken(points, bounds * rng.random(len(cells)) < values)


def envelope(formula: sp.Expr, given: Given, ends: Ends) -> Envelope:
    """That of a formula in the coordinates, or in the distance and the lag from the origin."""
    return _envelope(formula, tuple(given.items()), tuple(ends.items()))


@lru_cache(maxsize=32)
def _envelope(formula: sp.Expr, given: Any, ends: Any) -> Envelope:
    origin = {axis: np.zeros(()) for axis, _ in ends}
    return Envelope.over(partial(between, formula, dict(given), second=origin), dict(ends), formula)


def offspring(parents: Points, steps: Envelope, mean: float, rng: np.random.Generator) -> Points:
    """Poisson points around each parent, with a multiple of an intensity. Each step gets a parent at random."""
    count = len(next(iter(parents.values())))
    moves = steps.draw(rng, mean * count)
    chosen = rng.integers(max(count, 1), size=len(next(iter(moves.values()))))
    return {axis: parents[axis][chosen] + moves[axis] for axis in parents}


def steps_within(space: list[sp.Symbol], reach: dict[sp.Symbol, float], *, forward: bool = False) -> Ends:
    ends = dict.fromkeys(space, (-reach[r], reach[r])) if space else {}
    return ends | ({t: (0 if forward else -reach[lag], reach[lag])} if lag in reach else {})


def reach_of(role: str, formula: sp.Expr, given: Given, spans: dict[sp.Symbol, float]) -> dict[sp.Symbol, float]:
    """The distance and the lag, at most their spans, past which a formula in those is negligible."""
    return dict(_reach_of(role, formula, tuple(given.items()), tuple(spans.items())))


@lru_cache(maxsize=64)
def _reach_of(role: str, formula: sp.Expr, given: Any, spans: Any) -> dict[sp.Symbol, float]:
    lines = {symbol: span * np.append(0, np.geomspace(1e-9, 1, 400)) for symbol, span in spans}

    def largest(symbol: sp.Symbol, line: Array) -> Array:
        """Along one of them, whatever the other is."""
        values = at(formula, dict(given), lines | {symbol: line[:, None]})
        require_between(role, formula, values)
        return np.asarray(values.max(axis=1))

    found = {}
    for symbol, line in lines.items():
        least = _NEGLIGIBLE * largest(symbol, line).max()
        for _ in range(5):
            k = min(np.flatnonzero(largest(symbol, line) > least).max(initial=0), len(line) - 2)
            line = np.linspace(line[k], line[k + 1], 64)
        found[symbol] = float(line[-1])
    return found
