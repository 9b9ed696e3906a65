"""``lower``: an expression as a function of data, and the path that it gives."""

import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, as_times
from cadlag.data.history import EventHistory
from cadlag.data.pairs import PairedData
from cadlag.expressions.breaks import break_times
from cadlag.expressions.limits import left_limit, rewrite
from cadlag.expressions.nodes import CovariateValue, Stack, Stieltjes, Window, t
from cadlag.expressions.plane import is_planar
from cadlag.expressions.printing import latex, text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain, read
from cadlag.expressions.structure import (
    is_random,
    is_step,
    is_subject_level,
    left_continuous_parts,
    parts,
    surface,
    unknown_hazards,
)
from cadlag.expressions.typesetting import formula
from cadlag.numeric.arithmetic import FLOATS, FRACTIONS
from cadlag.numeric.binding import HazardValue, Values, by_symbol
from cadlag.numeric.grid import Grid
from cadlag.numeric.own.division import divide_work, source_of
from cadlag.numeric.running import Runner
from cadlag.numeric.sheets import Sheet, source_in_the_plane
from cadlag.processes.matrices import as_matrix_process, is_matrix, stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PATHS_DRAWN, _MOST_JUMPS_DRAWN = 2000, 1500


def lower(process: Any) -> "Lowered":
    """Compile a process, or a matrix of them. Call the result on data to get its ``Path``."""
    if is_matrix(process):
        matrix = as_matrix_process(process)
        return Lowered(stacked(matrix), matrix.shape, matrix)
    return Lowered(plain(process), written=process if isinstance(process, Process) else None)


@attrs.frozen(repr=False)
class Lowered:
    """A compiled process."""

    _expr: sp.Expr
    _shape: tuple[int, ...] = ()
    #: The process with its names, for display.
    _written: Process | None = attrs.field(default=None, eq=False)

    @property
    def source(self) -> str:
        """The generated code. A ``Path`` has the same with the formulas of ``params`` written in."""
        if is_planar(self._expr):
            return source_in_the_plane(self._expr)
        general = {
            hazard: HazardValue(Stieltjes(sp.Function(f"density {i}")(t), t), (0,) * hazard.has_atoms)
            for i, hazard in enumerate(unknown_hazards(self._expr))
        }
        return source_of(*divide_work(Values(hazards=general).written_into(self._expr, symbols=False), False))

    @overload
    def __call__(
        self, history: EventHistory | None = ..., params: Mapping[Any, Any] | None = ..., exact: bool = ...
    ) -> "Path": ...
    @overload
    def __call__(self, history: PairedData, params: Mapping[Any, Any] | None = ..., exact: bool = ...) -> Sheet: ...
    def __call__(self, history: Any = None, params: Mapping[Any, Any] | None = None, exact: bool = False) -> Any:
        """The ``Path`` on these data. A process of the plane takes ``PairedData``, and gives a ``Sheet``.

        Parameters
        ----------
        history
            The data. A process that is not random needs none.
        params
            A number for each symbol; an expression in ``t`` or a numpy function for each function; and for each
            ``CumulativeHazard`` an expression in ``t``, a ``{time: atom}`` mapping, a pair of the two, or a fitted
            curve.
        exact
            Compute in Fractions, reading 0.1 as 1/10. Integrands must then be polynomials in ``t`` between jumps.
        """
        if is_planar(self._expr) and not self._shape:
            return Sheet._of(self._expr, history, params, exact)
        if not isinstance(history, EventHistory | None):
            raise TypeError(f"Expected an EventHistory, and got {type(history).__name__}. Use EventHistory.from_frame.")
        laws = () if self._written is None or self._shape else read(self._written).laws
        given = by_symbol(params, sp.Tuple(self._expr, *laws))
        counts_only = not is_subject_level(self._expr) and not parts(self._expr, CovariateValue)
        grid = Grid.of(history, counts_only=counts_only)
        path = Path(self._expr, history, given, exact, grid, self._shape, written=self._written)
        path._runner  # noqa: B018 (bad input is refused now, and not at the first use)
        return path

    def __repr__(self) -> str:
        return f"lower({text(self._expr)})"

    def _repr_latex_(self) -> str:
        return _captioned("compiled", self._expr, self._written)


def _captioned(words: str, x: sp.Expr, written: Process | None) -> str:
    return rf"$\displaystyle \text{{{words}: }} {latex(x) if written is None else formula(written)}$"


@attrs.frozen(eq=False, repr=False, slots=False)
class Path:
    """A process on given data. Call it with a time, or with an array of times.

    A process of one subject gives an array with a row for each subject, in the order of the rows of the data or of the
    sorted ids; a history of one subject gives that subject's values alone. The rows and columns of a matrix are the
    last two axes. Before time 0 a path has its starting value.
    """

    _expr: sp.Expr
    _history: EventHistory | None
    _params: Mapping[Any, Any] | None
    _exact: bool
    _grid: Grid
    _shape: tuple[int, ...] = ()
    #: A path whose sweep gives this one's values too, as one of its entries.
    _joint: "Path | None" = None
    _written: Process | None = None

    def __call__(self, times: Any) -> Any:
        return self._read(times, left=False)

    def left(self, times: Any) -> Any:
        """The limits from the left."""
        return self._read(times, left=True)

    @property
    def source(self) -> str:
        """The generated code that gives the values."""
        return self._runner.source

    def plot(self, ax: "Axes | None" = None, *, until: float | None = None, label: Any = None, **style: Any) -> "Axes":
        """Draw the path up to ``until``, by default the end of the data. A subject's process has a line for each.

        A ``label`` puts it in the legend, and any other argument goes to matplotlib's ``plot``.
        """
        from cadlag.figures import draw_paths, traced

        history = self._history
        if self._shape:
            raise ValueError("A matrix has many paths. Lower one of its entries, as in lower(P[0, 1]).")
        if not 0 < (end := self._grid.times[-1] if until is None else until) < np.inf:
            raise ValueError(f"The path is drawn from 0 to {end:g}. Give a later, finite time as until=.")
        if history is not None and is_subject_level(self._expr) and history.n_subjects > _MOST_PATHS_DRAWN:
            raise ValueError(f"A figure holds the paths of at most {_MOST_PATHS_DRAWN:,} subjects. Draw their total.")
        path = attrs.evolve(self, exact=False, joint=None) if self._exact else self
        atoms = [time for hazard in path._runner.values.hazards.values() for time in hazard.times]
        breaks = [time for time in break_times(path._runner.expr) if time.is_number]
        times, sides = traced(np.array([*self._grid.times, *atoms, *breaks], dtype=float), end, _MOST_JUMPS_DRAWN)
        return draw_paths(ax, times, path(sides), label, None if history is None else history.unit, style)

    def _of(self, x: sp.Expr, shape: tuple[int, ...] = ()) -> "Path":
        """Another process on the same data, without sorting them again."""
        return attrs.evolve(self, expr=x, shape=shape, joint=None, written=None)

    def _together(self, *expressions: sp.Expr) -> list["Path"]:
        """The same for several. Those that are step functions share one sweep."""
        paths = list(map(self._of, expressions))
        joint = self._of(Stack(*(path._expr for path in paths if path._is_step)))
        for path in paths:
            object.__setattr__(path, "_joint", joint)
        return paths

    @cached_property
    def _runner(self) -> "Runner":
        values = Values.of(self._params, exact=self._exact).knowing(self._expr, exact=self._exact)
        values.require(sp.Tuple(*unknown_hazards(self._expr)))
        x = values.written_into(self._expr, symbols=self._exact)
        if self._history is None:
            x = rewrite(x, lambda part: sp.S.One if isinstance(part, Window) else part)
            if is_random(x):
                raise ValueError(f"{text(x)} is random, so it needs data. Pass an EventHistory.")
        return Runner(x, self._history, values, FRACTIONS if self._exact else FLOATS, self._grid)

    @cached_property
    def _left_runner(self) -> "Runner":
        return attrs.evolve(self._runner, expr=left_limit(self._runner.expr))

    @property
    def _is_step(self) -> bool:
        """Whether this is one right-continuous step function."""
        x = self._runner.expr
        if self._shape or not is_step(x) or left_continuous_parts(x) or is_subject_level(x):
            return False
        several_rows = self._history is not None and self._history._subject is not None
        # A covariate that changes from row to row is left-continuous.
        return not (several_rows and any(isinstance(node, CovariateValue) for node in surface(x, totals=True)))

    @cached_property
    def _steps(self) -> tuple[Grid, Array] | None:
        """All the values of a step function, from one sweep. None for any other process."""
        if not self._is_step:
            return None
        if self._joint is None or self._joint._steps is None:
            return self._runner.run(None)
        grid, values = self._joint._steps
        return grid, values[self._joint._expr.args.index(self._expr)]

    def _read(self, times: Any, *, left: bool) -> Any:
        asked = as_times(times)
        if np.isposinf(asked).any() and self._steps is None:
            raise ValueError(f"A path is read at finite times, and got {times!r}.")
        flat = np.maximum(asked.ravel(), 0)
        if self._steps is None:
            values = (self._left_runner if left else self._runner).run(flat)[1]
        else:
            index, on_grid = self._steps[0].locate(flat)
            values = self._steps[1][..., index - (on_grid & left)]
        if (early := asked.ravel() <= 0 if left and self._steps else asked.ravel() < 0).any():
            values = np.where(early, self._left_runner.run(np.zeros(1))[1], values)
        if (undefined := np.asarray(values != values, dtype=bool)).any():
            time = flat[np.nonzero(undefined)[-1]].min()
            warnings.warn(f"{text(self._expr)[:300]} is not defined at t = {time:g}.", RuntimeWarning, stacklevel=3)
        values = values * FRACTIONS.number(1) if self._exact else values + 0.0
        if self._history is not None and is_subject_level(self._expr) and not is_subject_level(self._runner.expr):
            values = np.repeat(values[None], self._history.n_subjects, axis=0)  # the params made all subjects alike
        if self._shape:
            subjects = values.shape[:-2] if isinstance(self._expr, Stack) else ()
            values = values.reshape(*subjects, math.prod(self._shape), len(flat)).swapaxes(-1, -2)
        else:
            subjects = values.shape[:-1]
        values = values.reshape((() if subjects == (1,) else subjects) + asked.shape + self._shape)
        return values.item() if values.ndim == 0 else values

    def _atoms(self, exact: bool) -> tuple[Array, Array]:
        """The times and sizes of the jumps, for a step function that is given as a cumulative hazard."""
        path = self if exact == self._exact else attrs.evolve(self, exact=exact, joint=None)
        if path._steps is None:
            raise ValueError(
                f"{text(self._expr)} is not a step function of the sample, so it cannot give a hazard's atoms."
            )
        grid, values = path._steps
        sizes = np.diff(values, prepend=path.left(0))
        return grid.times[sizes != 0], sizes[sizes != 0]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in attrs.fields(Path)}

    def __repr__(self) -> str:
        return f"Path({text(self._expr)})"

    def _repr_latex_(self) -> str:
        return _captioned("path", self._expr, self._written)
