"""What was seen or simulated: points in a window."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, as_numbers, column_name, pick, read_columns, refuse
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.nodes import t
from cadlag.models.results import Tabled
from cadlag.models.survival import KaplanMeier
from cadlag.numeric.lowering import Path, lower
from cadlag.replication import require_count
from cadlag.spatial.coordinates import AXES, Points, size, taken
from cadlag.spatial.regions import Box, Region, as_window
from cadlag.spatial.thinning import lattice

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: The mean number of points in a cell, unless the number of cells is given.
_PER_CELL = 10
_MOST_CELLS = 10_000_000


@attrs.frozen(eq=False, repr=False, slots=False)
class PointPattern(Tabled):
    """Points in a window. Get one from a process's ``simulate``, or with ``from_frame``."""

    window: Box
    _points: Points
    #: The table that was read, and its name for each axis.
    _columns: dict[Hashable, Array]
    _names: dict[Any, Hashable]

    @classmethod
    def _of(cls, window: Box, points: Points) -> "PointPattern":
        points = taken(points, np.argsort(points[t])) if t in points else points
        points = {axis: points[axis] for axis in window._ends}
        return cls(window, points, {axis.name: x for axis, x in points.items()}, {axis: axis.name for axis in points})

    @classmethod
    def from_frame(cls, frame: Any, window: Box, **columns: Hashable) -> "PointPattern":
        """Read a dict of columns, or a pandas, polars or Arrow table, with a row for each point.

        Each axis of the window is the column of its name, unless another is given, as in ``x="east", t="year"``.
        """
        table, ends = read_columns(frame), as_window(window)._ends
        for name in (name for name in columns if AXES.get(name) not in ends):
            raise ValueError(f"{window!r} has no axis {name}. Add it to the window, or leave {name}= out.")
        names, points = {axis: column_name(table, columns.get(axis.name, axis.name)) for axis in ends}, {}
        for axis, (low, high) in ends.items():
            points[axis] = values = as_numbers(names[axis], pick(table, names[axis], f"Name it with {axis}=."))
            problem = f"Column {names[axis]!r} is outside the window's ({low:g}, {high:g})"
            refuse((values < low) | (values > high), problem, "Widen the window, or drop those rows.", values)
        return cls(window, points, table, names)

    def __len__(self) -> int:
        return size(self._points)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PointPattern):
            return NotImplemented
        return self.window == other.window and self._names == other._names and self.to_frame().equals(other.to_frame())

    def __hash__(self) -> int:
        return hash((self.window, len(self)))

    def _inside(self, region: Region | None) -> Array:
        return self.window._holding(region)._contains(self._points, self.window)

    def count(self, region: Region | None = None) -> int:
        """N(B). An interval holds its end and not its start, but for the start of the window."""
        return int(self._inside(region).sum())

    def to_frame(self) -> "pd.DataFrame":
        """A copy of the table, with any columns besides the coordinates."""
        import pandas as pd

        return pd.DataFrame(self._columns, copy=True)

    def to_history(self, region: Region | None = None, *, outside: bool = False) -> EventHistory:
        """The times of the points in a region, as the events of one subject who is followed while the region lasts.

        With ``outside`` the other points of that period are events too, and the causes are "inside" and "outside".
        """
        if t not in self._points:
            raise ValueError(f"{self.window!r} has no time axis, so the points are no history. Try empty_space().")
        (start, end), inside = self.window._holding(region)._ends[t], self._inside(region)
        kept = self._inside(Box(t=(start, end))) if outside else inside
        rows = np.flatnonzero(kept)[np.argsort(self._points[t][kept])]
        times, tied = self._points[t][rows], np.zeros(len(self), dtype=bool)
        tied[rows] = np.append(start or -1, times[:-1])[: len(rows)] >= times * (1 - TIME_TOLERANCE)
        refuse(tied, "A time is that of another point, or the start of a later window,", "Separate those times.")
        events = np.where(inside[rows], "inside", "outside").tolist() if outside else [1] * len(rows)
        if not (times >= end * (1 - TIME_TOLERANCE)).any():
            times, events = np.append(times, end), [*events, "censored" if outside else 0]
        table = {"id": np.zeros(len(times), dtype=int), "time": times, "event": events}
        table |= {"entry": np.append(start, times[:-1])} if start else {}
        causes = ["inside", "outside"] if outside else [1]
        return EventHistory.from_frame(table, id="id", entry="entry" if start else None, causes=causes)

    @property
    def _line(self) -> Array | None:
        return self._points[t] if t in self._points else next(iter(self._points.values())) if self._is_line else None

    @property
    def _is_line(self) -> bool:
        return len(self._points) == 1

    def gap_variation(self) -> float:
        """The standard deviation over the mean of the gaps between successive points, in time or along a line.

        It is near 1 for Poisson points, less for regular ones, and more for clusters.
        """
        if self._line is None:
            raise ValueError("Points in space have no order, and so no gaps. Use dispersion() or empty_space().")
        if len(self) < 3 or not np.ptp(self._line):
            raise DataError(f"The variation of gaps needs 3 points that do not all coincide. There are {len(self)}.")
        gaps = np.diff(np.sort(self._line))
        return float(gaps.std(ddof=1) / gaps.mean())

    def dispersion(self, cells: int | None = None) -> float:
        """The variance over the mean of the counts in equal cells, ``cells`` along each axis.

        It is near 1 for Poisson points. By default a cell has about ten points.
        """
        axes = len(self._points)
        cells = max(int((len(self) / _PER_CELL) ** (1 / axes)), 2) if cells is None else cells
        if require_count("cells", cells, 2) ** axes > _MOST_CELLS:
            raise ValueError(f"That makes {cells**axes:,} cells, and the limit is {_MOST_CELLS:,}.")
        if not len(self):
            raise DataError("There are no points, so their counts have no dispersion.")
        counts = np.histogramdd(np.column_stack(list(self._points.values())), cells, list(self.window._ends.values()))[
            0
        ]
        return float(counts.var(ddof=1) / counts.mean())

    def empty_space(self, centres: int = 10_000) -> Path:
        """The chance that a ball of the radius t is empty, from about so many balls on a grid.

        A ball that meets the edge of the window first is censored, and the estimate is Kaplan and Meier's. The balls
        overlap, so it has no standard error. Time is ignored, unless it is the only axis.
        """
        from scipy.spatial import KDTree

        if require_count("centres", centres, 1) > _MOST_CELLS:
            raise ValueError(f"centres is at most {_MOST_CELLS:,}, and got {centres:,}.")
        ends = {axis: self.window._ends[axis] for axis in self.window._space or [t]}
        lows, highs = np.array(list(ends.values())).T
        cells = np.ceil((highs - lows) * (centres / np.prod(highs - lows)) ** (1 / len(ends))).astype(int)
        grid = np.column_stack([x.ravel() for x in lattice(ends, cells.clip(1, centres), middles=True).values()])
        nearest = KDTree(np.column_stack([self._points[axis] for axis in ends])).query(grid)[0]
        edge = np.minimum(grid - lows, highs - grid).min(axis=1)
        balls = EventHistory.from_frame({"time": np.minimum(nearest, edge), "event": nearest <= edge})
        return lower(KaplanMeier().expression)(balls)

    def summary(self) -> "pd.DataFrame":
        """One row: the count, the mean intensity, the dispersion, and the variation of any gaps."""
        import pandas as pd

        row = {"points": len(self), "intensity": len(self) / self.window.volume}
        row["dispersion"] = self.dispersion() if len(self) else np.nan
        if self._line is not None:
            row["gap_variation"] = self.gap_variation() if len(self) > 2 and np.ptp(self._line) else np.nan
        return pd.DataFrame(row, index=pd.Index([repr(self.window)], name="window"))

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw ticks on a line or dots in the plane, coloured by any third axis. ``style`` goes to ``scatter``."""
        from cadlag.figures import COLOURS, axes

        order = sorted(self._points, key=lambda axis: axis != t or len(self._points) == 3)
        (across, up, shade), ends = [*order, None, None][:3], self.window._ends
        ax = axes(ax, 6.8, 1.3) if up is None else axes(ax, 4.8, 4.2)
        heights = np.zeros(len(self)) if up is None else self._points[up]
        looks: dict[str, Any] = (
            {"s": 150, "marker": "|", "linewidths": 0.9} if up is None else {"s": 9, "linewidths": 0}
        )
        if not style.keys() & {"c", "color"}:
            looks |= {"color": COLOURS[0]} if shade is None else {"c": self._points[shade], "cmap": "cividis"}
        dots = ax.scatter(self._points[across], heights, **looks | style)
        ax.set_xlim(*ends[across])
        ax.set_xlabel(str(self._names[across]), parse_math=False)
        if up is None:
            ax.set_yticks([])
            ax.spines["left"].set_visible(False)
            return ax
        ax.set(ylim=ends[up], aspect="auto" if across == t else "equal")
        ax.set_ylabel(str(self._names[up]), parse_math=False)
        ax.spines[:].set_visible(True)
        if "c" in looks:
            ax.figure.colorbar(dots, ax=ax, shrink=0.8).set_label(str(self._names[shade]), parse_math=False)
        return ax
