"""What ``lower`` gives for a process of the plane."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from cadlag._numbers import to_fraction
from cadlag.calculus.plane import Cells, in_cells, require_of_a_sample
from cadlag.data.columns import Array, widened
from cadlag.data.observations import require_kind
from cadlag.data.pairs import PairedData
from cadlag.expressions.nodes import Total
from cadlag.expressions.plane import Mean
from cadlag.expressions.printing import latex, text
from cadlag.expressions.structure import ordered, parameters, parts
from cadlag.numeric.binding import Values, by_symbol
from cadlag.numeric.plane import Plane, Points
from cadlag.numeric.rowwise.pointwise import source_of_formulas
from cadlag.processes.pairs import Pair

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_DRAWN = 150


def source_in_the_plane(x: sp.Expr) -> str:
    """The code for the whole from its sums and products, and then that for one cell of each."""
    whole = in_cells(x)
    return "\n".join(source_of_formulas((y,)) for y in (whole, *(cells.body for cells in ordered(parts(whole, Cells)))))


def split_params(params: Mapping[Any, Any] | None, x: sp.Expr) -> tuple[dict[sp.Expr, sp.Expr], Any]:
    """What to put for each symbol and each use of a function, and the law of the pair if one is given."""
    laws = [law for key, law in (params or {}).items() if isinstance(key, Pair)]
    values = Values.of(by_symbol({key: value for key, value in (params or {}).items() if not isinstance(key, Pair)}, x))
    values.require(sp.Tuple(x, *values.formulas()))
    for function in (f for f, value in values.functions.items() if not isinstance(value, sp.Lambda)):
        raise TypeError(f"In the plane a function is given as a formula, and {function} is Python's. Use sympy.Lambda.")
    exact = attrs.evolve(values, symbols={symbol: sp.Rational(to_fraction(y)) for symbol, y in values.symbols.items()})
    uses = (*parameters(x), *parts(x, AppliedUndef))
    return {use: exact.written_into(use, symbols=True) for use in uses}, next(iter(laws), None)


@attrs.frozen(eq=False, repr=False, slots=False)
class Sheet:
    """A process of the plane on given data. Call it with s and t, which are times or arrays that broadcast."""

    _written: sp.Expr
    _expr: sp.Expr
    _plane: Plane
    _data: PairedData | None

    @classmethod
    def _of(cls, x: sp.Expr, data: Any, params: Mapping[Any, Any] | None, exact: bool) -> "Sheet":
        values, law = split_params(params, x)
        require_of_a_sample(normal := in_cells(x.xreplace(values)))
        if law is None and parts(normal, Mean):
            raise ValueError(f"{text(x)} holds a mean, so it needs a law. Pass params={{pair: {{(s, t): chance}}}}.")
        if data is not None or parts(normal, Total):
            data = require_kind(data, PairedData)._of_two()
        sample = None if data is None else Points(data._time, data._is_event)
        plane = Plane(sample, Points.of_law(law) if parts(normal, Mean) else None, exact)
        plane.require_room(normal)
        return cls(x, normal, plane, data)

    def __call__(self, s: Any, t: Any) -> Any:
        shape, points = as_points(s, t)
        values = self._plane.at(self._expr, *points).reshape(shape)
        values = np.asarray(values * self._plane.numbers.number(1) if self._plane.exact else values.astype(float) + 0.0)
        return values.item() if values.ndim == 0 else values

    @property
    def _ends(self) -> Array:
        times = np.vstack([x.time for x in (self._plane.sample, self._plane.law) if x is not None])
        return np.asarray(np.where(np.isfinite(times), times, 0).max(axis=0))

    def _drawn(self) -> tuple[Array, Array, Array]:
        s, t = (np.linspace(0, end or 1, _POINTS_DRAWN) for end in self._ends)
        return s, t, np.asarray(self(s[:, None], t), dtype=float)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a heat map, up to the last times."""
        from cadlag.data.drawing import draw_heat_map

        return draw_heat_map(*self._drawn(), None, *self._labels, ax)

    @property
    def _labels(self) -> tuple[tuple[Any, ...], str | None]:
        return (("s", "t"), None) if self._data is None else (self._data.members, self._data.unit)

    def __repr__(self) -> str:
        return f"Sheet({text(self._written)})"

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle \text{{sheet: }} {latex(self._written)}$"


def as_points(s: Any, t: Any) -> tuple[tuple[int, ...], tuple[Array, Array]]:
    try:
        first, second = np.broadcast_arrays(widened(s), widened(t))
    except (TypeError, ValueError):
        raise TypeError("s and t are times, or arrays that broadcast. For a grid pass s[:, None] and t.") from None
    if np.isnan(first).any() or np.isnan(second).any():
        raise ValueError("A time is missing. Give s and t as numbers.")
    return first.shape, (first.ravel(), second.ravel())
