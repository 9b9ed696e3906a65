"""The log-Gaussian Cox process: Poisson points whose log intensity is a Gaussian field."""

import math
import warnings
from functools import lru_cache, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.errors import ConvergenceWarning
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import t
from cadlag.expressions.printing import text
from cadlag.expressions.templates import shown, word
from cadlag.numeric.distances import root
from cadlag.replication import require_count
from cadlag.spatial.base import PAIR, POINT, Asked, Params, PointProcess
from cadlag.spatial.coordinates import SECOND, Given, Points, as_formula, between, joined, lag, r, size, table, taken
from cadlag.spatial.first_events import Averages, Reader
from cadlag.spatial.integrating import Quadrature
from cadlag.spatial.regions import Chart
from cadlag.spatial.spectra import MOST_NODES, resolving
from cadlag.spatial.thinning import Envelope, envelope, lattice, require_in_window

_FIELD = sp.Function("w")
_MOST_CELLS = 4096
#: The cells along each axis of the field, and the least order of a region's rule, by the number of axes.
_CELLS, _LEAST_ORDERS = {1: 1024, 2: 50, 3: 14}, {1: 64, 2: 16, 3: 8}
#: Neighbouring cells that are less correlated than this are warned of.
_COARSE = 0.6
#: The error that a region's rule may have in ∫∫ C².
_RESOLVED = 0.02


@attrs.define(eq=False)
class _Draws:
    """Draws of the field at whatever points are asked for. Each new set of points is drawn given the earlier ones."""

    covariance: sp.Expr
    given: Given
    axes: list[sp.Symbol]
    asked: Asked
    seen: list[Points] = attrs.Factory(list)

    def __call__(self, *coordinates: Array) -> Array:
        places = np.broadcast_arrays(*coordinates)
        new = {axis: x.ravel() for axis, x in zip(self.axes, places, strict=True)}
        self.seen.append(new)
        if size(every := joined(*self.seen)) > 2 * MOST_NODES:
            raise ValueError(f"The field is needed at over {2 * MOST_NODES:,} nodes. Give the mean fewer breaks.")
        rows = root(table(self.covariance, self.given, every, every), self.covariance)[-size(new) :]
        normals = np.random.default_rng(self.asked.seed).standard_normal((size(every), self.asked.draws))
        return np.asarray((normals.T @ rows.T).reshape(self.asked.draws, *places[0].shape))


def _as_cells(cells: Any) -> int | None:
    return None if cells is None else require_count("cells", cells, 1)


@attrs.frozen(repr=False)
class LogGaussianCox(PointProcess):
    """Poisson points given the intensity exp(m + w), where w is a Gaussian field with the mean 0.

    P(N(B) = 0) = E exp(−∫_B exp(m + w)), by Monte Carlo over the field.

    Parameters
    ----------
    mean
        m, a number or a formula in the coordinates. The mean intensity is exp(m + C(s, s)/2).
    covariance
        C, in ``r``, ``lag`` or the coordinates of both points. With no lag in it, the field does not change in time.
    cells
        A simulation holds the field constant on cells, so many along each axis on which it changes, and at most 4,096
        in all. The default is 1,024 on a line, 50 in the plane, and 14 on three axes.
    """

    mean: sp.Expr = attrs.field(converter=as_formula, metadata=POINT)
    covariance: sp.Expr = attrs.field(converter=as_formula, metadata=PAIR)
    cells: int | None = attrs.field(default=None, converter=_as_cells, kw_only=True)

    _title = "Log-Gaussian Cox points"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if (count := (self.cells or 1) ** len(self._axes)) > _MOST_CELLS:
            raise ValueError(
                f"That makes {count:,} cells. Memory grows with their square, and the limit is {_MOST_CELLS:,}."
            )

    @property
    def _axes(self) -> list[sp.Symbol]:
        """Those along which the field changes."""
        ends = self.window._ends
        used = [axis for axis in ends if self.covariance.has(axis, SECOND[axis], lag if axis == t else r)]
        return used or list(ends)[:1]

    def _bound(self, params: Params) -> Given:
        given = super()._bound(params)
        require_in_window("intensity", sp.exp(self.mean), given, self.window._ends)
        return given

    def _draw(self, given: Given, rng: np.random.Generator) -> Points:
        factor, cells, trend, closeness = _prepared(self, tuple(given.items()))
        if closeness < _COARSE:
            warnings.warn(
                f"The field has the correlation {closeness:.2f} between neighbouring cells, and is held constant on "
                "each. Raise cells=, or use a smaller window.",
                ConvergenceWarning,
                stacklevel=3,
            )
        with np.errstate(over="ignore"):
            scale = np.exp(factor @ rng.standard_normal(len(factor))).reshape(cells)
        return trend.draw(rng, np.broadcast_to(scale, trend.bounds.shape))

    def _in_one_draw(self, chart: Chart) -> tuple[sp.Expr, sp.Expr]:
        intensity = sp.exp(self.mean + _FIELD(*self._axes))
        return sp.exp(-chart.integral(intensity)), chart.rim.integral(intensity) if chart.grows else sp.S.Zero

    def _steps(self, chart: Chart) -> list[Step]:
        field = _FIELD(*self._axes)
        return [
            Step("covariance", word("C"), self.covariance),
            Step("Gaussian field", field, shown("normal", word("C")), "≈"),
            Step("intensity", word("ρ"), sp.exp(self.mean + field)),
            *Averages.steps(chart, *self._in_one_draw(chart), "w"),
        ]

    def _drawn(self, asked: Asked, time: float) -> tuple[Quadrature, Given]:
        chart, given = asked.chart, asked.given | {t: time}
        order = next(resolving(self.covariance, chart, given, _RESOLVED), (0,))[0]
        if not order:
            raise ValueError(
                f"The covariance {text(self.covariance)} changes too fast across {asked.region!r} for the limit of "
                f"{MOST_NODES:,} nodes, whose square the memory grows with. Use a smaller region."
            )
        rule = Quadrature(max(order, _LEAST_ORDERS[len(chart.limits)]), math.inf)
        return rule, given | {_FIELD: _Draws(self.covariance, asked.given, self._axes, asked)}

    def _reader(self, asked: Asked) -> Reader:
        return Averages(*self._in_one_draw(asked.chart), partial(self._drawn, asked), asked.draws)


@lru_cache(maxsize=2)
def _prepared(process: LogGaussianCox, items: Any) -> tuple[Array, list[int], Envelope, float]:
    """The root of the cells' covariance, their shape, a bound on exp(m) on them, and their neighbours' correlation."""
    given, ends, axes, covariance = dict(items), process.window._ends, process._axes, process.covariance
    cells = [(process.cells or _CELLS[len(axes)]) if axis in axes else 1 for axis in ends]
    grid = lattice(ends, cells, middles=True)
    middles = {axis: x.ravel() for axis, x in grid.items()}
    factor, closeness = root(table(covariance, given, middles, middles), covariance), 1.0
    for k in (k for k, count in enumerate(cells) if count > 1):
        first, second = (taken(grid, (*[slice(None)] * k, part)) for part in (slice(-1), slice(1, None)))
        if variance := between(covariance, given, first, first).mean():
            closeness = min(closeness, between(covariance, given, first, second).mean() / variance)
    fine = envelope(sp.exp(process.mean), given, ends)
    bounds = fine.bounds
    for k, count in enumerate(cells):
        edges = np.linspace(0, bounds.shape[k], count + 1)
        spans = (range(math.floor(a), math.ceil(b)) for a, b in zip(edges, edges[1:], strict=False))  # noqa: RUF007
        bounds = np.stack([bounds.take(span, k).max(axis=k) for span in spans], axis=k)
    return factor, cells, Envelope(fine.intensity, ends, bounds), closeness
