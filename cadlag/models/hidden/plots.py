"""The figures of estimates from hidden times, which show where those are not unique."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cadlag.data.columns import Array
from cadlag.data.drawing import draw_boxes, label_members
from cadlag.figures import axes, legend, legend_of_lines, line_styles, time_label, traced


def plot_hidden(curves: Mapping[Any, Any], by: Hashable, ax: Axes | None, level: float | None) -> Axes:
    ax, lines = axes(ax), []
    for (label, curve), style in zip(curves.items(), line_styles(ax), strict=False):
        steps, end = curve._steps, curve._end or 1
        highest = steps.values[np.isfinite(steps.values)].max()
        values = np.minimum(steps.values, highest)
        left, right = np.minimum(steps.left, end), np.minimum(steps.right, end)
        # The line is drawn only where the estimate is unique, and down each step whose time is known.
        gaps = np.append(np.where(left < right, np.nan, values[1:]), np.nan)
        times = np.column_stack([np.append(0, right), np.append(left, end), np.append(left, end)]).ravel()
        lines += ax.plot(
            times, np.column_stack([values, values, gaps]).ravel(), color=style["color"], linewidth=style["linewidth"]
        )
        if label is not None:
            lines[-1].set(label=str(label), gid="labelled")
        low, high = np.column_stack([left, values[:-1]]), np.column_stack([right, values[1:]])
        draw_boxes(
            ax, low[left < right], high[left < right], facecolor=(style["color"], 0.25), edgecolor=style["color"]
        )
        if level is not None:
            times, sides = traced(steps.right, end)
            limits = np.transpose(curve.interval(sides, level))
            ax.plot(times, np.where(np.isfinite(limits), limits, np.nan), ":", color=style["color"], linewidth=1.1)
        ax.set_xlabel(time_label(curve._unit))
        ax.set_ylabel(curve.name, parse_math=False)
        if curve.name in ("survival", "incidence"):
            ax.set_ylim(-0.02, 1.02)
    if by is not None:
        legend(ax, lines, list(curves), by)
    elif None not in curves:
        legend_of_lines(ax)
    return ax


def plot_masses(low: Array, high: Array, masses: Array, ends: Array, unit: str | None, ax: Axes | None) -> Axes:
    ax, ends = axes(ax, 5.8, 4.8), 1.06 * np.where(ends > 0, ends, 1)
    high = np.minimum(high, ends)
    boxes = draw_boxes(ax, low, high, array=masses, cmap="viridis_r", clim=(0, masses.max()), edgecolor="face")
    x, y = ((low + high) / 2).T
    sizes = 300 * masses / max(masses.max(), 0.15)
    ax.scatter(x, y, sizes, boxes.to_rgba(masses), edgecolor="0.3", linewidth=0.5)
    ax.figure.colorbar(boxes, ax=ax, label="mass")
    ax.set(xlim=(0, ends[0]), ylim=(0, ends[1]))
    label_members(ax, ("first time", "second time"), unit)
    return ax
