"""The figures of estimates from hidden times, which show where those are not unique."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cadlag.data.columns import Array
from cadlag.data.drawing import draw_boxes, label_members
from cadlag.figures import axes, traced


def draw_hidden(curve: Any, ax: Axes, style: dict[str, Any], level: float | None) -> Any:
    steps, end, colour = curve._steps, curve._end or 1, style["color"]
    values = np.minimum(steps.values, steps.values[np.isfinite(steps.values)].max())
    left, right = np.minimum(steps.left, end), np.minimum(steps.right, end)
    low, high = np.column_stack([left, values[:-1]]), np.column_stack([right, values[1:]])
    # The line is drawn only where the estimate is unique, and down each step whose time is known.
    gaps = np.append(np.where(left < right, np.nan, values[1:]), np.nan)
    times = np.column_stack([np.append(0, right), np.append(left, end), np.append(left, end)]).ravel()
    line = ax.plot(times, np.column_stack([values, values, gaps]).ravel(), color=colour, linewidth=style["linewidth"])
    draw_boxes(ax, low[left < right], high[left < right], facecolor=(colour, 0.25), edgecolor=colour)
    if level is not None:
        times, sides = traced(steps.right, end)
        limits = np.transpose(curve.interval(sides, level))
        ax.plot(times, np.where(np.isfinite(limits), limits, np.nan), ":", color=colour, linewidth=1.1)
    return line[0]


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
