"""The figures of surfaces, U-processes and copulas."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from cadlag.data.columns import Array, widened
from cadlag.data.drawing import draw_heat_map, label_members
from cadlag.data.pairs import PairedData
from cadlag.figures import GUIDE, axes, legend, legend_above, line_styles, traced
from cadlag.models.curves import round_times
from cadlag.models.plots import plot_intervals
from cadlag.numeric.copulas import Evaluated

if TYPE_CHECKING:
    import pandas as pd

    from cadlag.models.paired.dabrowska import Surface

_KINDS = ("heat map", "slices", "3d")


def plot_surface(surface: "Surface", ax: Any, kind: str, s: Any, t: Any, level: float | None) -> Axes:
    if kind not in _KINDS or (s is not None and t is not None):
        raise ValueError(f"The kinds are {_KINDS}, and slices take either s= or t=. Got kind={kind!r}.")
    if kind == "slices" or (kind == "heat map" and not (s is None and t is None)):
        fixed = (
            round_times(float(surface._corner[1]))[::2] if s is None and t is None else widened(t if s is None else s)
        )
        limits = None if level is None else partial(surface.interval, level=level)
        return plot_slices(surface, ax, int(s is not None), np.ravel(fixed), limits)
    s, t, values = surface._sheet._drawn()
    values = np.where(surface.at_risk(s[:, None], t) > 0, values, np.nan)
    name, labels = surface.estimator.name, surface._sheet._labels
    if kind == "heat map":
        return draw_heat_map(s, t, values, name, *labels, ax)
    ax = plt.figure(figsize=(6.4, 5)).add_subplot(projection="3d") if ax is None else ax
    if getattr(ax, "name", None) != "3d":
        raise TypeError('A 3-D view needs axes with that projection, as from figure.add_subplot(projection="3d").')
    grid = np.meshgrid(s, t, indexing="ij")
    ax.plot_surface(*grid, values, cmap="viridis", rcount=75, ccount=75, linewidth=0, antialiased=False)
    ax.view_init(24, 40)
    ax.set_box_aspect(None, zoom=0.92)
    label_members(ax, *labels)
    ax.set_zlabel(name, parse_math=False)
    return ax  # type: ignore[no-any-return]


def plot_slices(
    surface: "Surface", ax: Axes | None, along: int, fixed: Array, limits: Callable[[Any, Any], Any] | None
) -> Axes:
    ax, lines, (members, unit) = axes(ax), [], surface._sheet._labels
    times, sides = traced(surface._sheet._plane.jumps[along], surface._sheet._ends[along] or 1, 150)
    points = (sides, fixed[:, None])[:: 1 - 2 * along]
    seen = np.where(surface.at_risk(*points) > 0, 1, np.nan)
    curves, bands = surface(*points) * seen, None if limits is None else np.array(limits(*points)) * seen
    for k, style in zip(range(len(fixed)), line_styles(ax), strict=False):
        lines += ax.plot(times, curves[k], **style)
        if bands is not None:
            ax.fill_between(times, *bands[:, k], color=style["color"], alpha=0.13, linewidth=0)
    ax.set_xlabel(f"{members[along]}{f' ({unit})' * bool(unit)}", parse_math=False)
    ax.set_ylabel(surface.estimator.name, parse_math=False)
    legend(ax, lines, [f"{x:.4g}" for x in fixed], members[1 - along])
    return ax


def plot_process(table: "pd.DataFrame", ax: Axes | None) -> Axes:
    names = table.index.names
    if len(table) == 1 or len(names) > 2:
        ax = plot_intervals(table.rename(lambda x: f"{x:.3g}" if isinstance(x, float) else x), ax)
        ax.axvline(0, **GUIDE)
        return ax
    if len(names) == 1:
        ax = axes(ax)
        (line,) = ax.plot(table.index, table["estimate"], **next(line_styles(ax)))
        ax.fill_between(table.index, table["lower"], table["upper"], color=line.get_color(), alpha=0.15, linewidth=0)
        ax.set_xlabel(str(names[0]), parse_math=False)
        ax.set_ylabel("U")
        return ax
    ax, grid = axes(ax, 5.8, 4.6), (table["estimate"] / table["std_error"]).unstack(0)
    largest = float(np.nanmax(abs(grid.to_numpy(dtype=float)), initial=3))
    ax.figure.colorbar(
        ax.pcolormesh(grid, cmap="RdBu_r", vmin=-largest, vmax=largest), ax=ax, label="U, in standard errors"
    )
    for set_ticks, values in ((ax.set_xticks, grid.columns), (ax.set_yticks, grid.index)):
        step = 1 + len(values) // 10
        set_ticks(np.arange(len(values))[::step] + 0.5, [f"{x:.3g}" for x in values[::step]])
    label_members(ax, names, None)
    return ax


def plot_copula(copula: Evaluated, places: Array, data: PairedData, ax: Axes | None) -> Axes:
    ax, grid = axes(ax, 6, 5.2), np.linspace(0.01, 0.99, 99)
    with np.errstate(all="ignore"):
        density = copula([copula.family.chances[True, True]], grid, grid[:, None])[0]
    levels = [0, 0.25, 0.5, 0.75, 1, 1.5, 2, 4]
    shades = ax.contourf(
        grid, grid, density, levels, colors=plt.get_cmap("Blues")(np.linspace(0, 0.7, 8)), extend="max"
    )
    ax.figure.colorbar(shades, ax=ax, label="fitted density")
    both = data._is_event.all(axis=1)
    marks = ax.plot(*places[both].T, "o", color="0.1", markersize=3.5)
    marks += ax.plot(*places[~both].T, "o", color="0.35", markerfacecolor="none", markersize=3.5, markeredgewidth=0.6)
    label_members(ax, [f"survival at {x}" for x in data.members], None)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    legend_above(ax, marks, ["both seen", "censored"])
    return ax
