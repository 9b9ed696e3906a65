"""The figures of data: follow-up, intervals, panels, pairs and heat maps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from cadlag.data.columns import Array
from cadlag.figures import COLOURS, MARKERS, axes, legend_above, time_label

if TYPE_CHECKING:
    from cadlag.data.history import EventHistory

_MOST_SUBJECTS = 200


def draw_follow_up(history: "EventHistory", ax: Axes | None, most: int) -> Axes:
    if most < 1:
        raise ValueError(f"subjects is the most to draw, at least 1, and got {most!r}.")
    size = history.n_subjects
    chosen = np.unique(np.linspace(0, size - 1, min(most, size)).round().astype(int))
    ax = axes(ax, height=min(1.4 + 0.14 * len(chosen), 9))
    rows = np.flatnonzero(np.isin(history._subjects, chosen))
    line, stop, code = np.searchsorted(chosen, history._subjects[rows]), history._time[rows], history._code[rows]
    start = np.zeros(len(rows)) if history._entry is None else np.maximum(history._entry[rows], 0)
    ax.hlines(line, start, stop, color="0.6", linewidth=1.2)

    # A row that ends with no event is censored, unless the subject's next row starts there.
    starts = set(zip(line.tolist(), start.tolist(), strict=True))
    leaves = (code == 0) & np.array([(k, x) not in starts or x == 0 for k, x in zip(line, stop, strict=True)])
    marks: dict[str, Any] = {}
    for k, cause in enumerate(history.causes):
        name = " → ".join(map(str, cause)) if isinstance(cause, tuple) else "event" if history.causes == (1,) else cause
        style = {"marker": MARKERS[k % 6], "color": COLOURS[k % len(COLOURS)]}
        marks[str(name)] = (code == k + 1, style)
    marks["censored"] = (leaves, {"marker": "o", "color": "0.35", "markerfacecolor": "white"})
    drawn = {
        name: ax.plot(stop[ends], line[ends], linestyle="", markersize=5, **style)[0]
        for name, (ends, style) in marks.items()
        if ends.any()
    }
    ticks = np.arange(0, len(chosen), -(-len(chosen) // 12))
    ax.set_yticks(ticks, map(str, history._per_subject(history._subject_names)[chosen[ticks]]), parse_math=False)
    ax.set_ylim(len(chosen) - 0.3, -0.7)
    ax.set_xlabel(time_label(history.unit))
    ax.set_ylabel("subject" if len(chosen) == size else f"subject ({len(chosen)} of {size:,})")
    legend_above(ax, list(drawn.values()), list(drawn))
    return ax


def _some(size: int) -> Array:
    return np.unique(np.linspace(0, size - 1, min(_MOST_SUBJECTS, size)).round().astype(int))


def label_members(ax: Any, members: Sequence[Any], unit: str | None) -> None:
    for set_label, name in zip((ax.set_xlabel, ax.set_ylabel), members, strict=True):
        set_label(f"{name}" if unit is None else f"{name} ({unit})", parse_math=False)


def draw_intervals(left: Array, right: Array, unit: str | None, ax: Axes | None) -> Axes:
    ends = 1.06 * np.where(np.isfinite(right), right, left).max(axis=0)
    chosen = np.lexsort((right[:, 0], left[:, 0]))[_some(len(left))]
    left, right, is_open = left[chosen], np.minimum(right[chosen], ends), np.isinf(right[chosen, 0])
    if left.shape[1] == 2:
        ax = axes(ax, 5.2, 4.8)
        draw_boxes(ax, left, right, facecolor=(COLOURS[0], min(0.3, 3 / len(left))), edgecolor=(COLOURS[0], 0.5))
        ax.set(xlim=(0, ends[0] or 1), ylim=(0, ends[1] or 1))
        label_members(ax, ("first time", "second time"), unit)
        return ax
    ax, line = axes(ax, height=min(1.6 + 0.05 * len(left), 7)), np.arange(len(left))
    found = ax.hlines(line[~is_open], left[~is_open, 0], right[~is_open, 0], color=COLOURS[0], linewidth=1.4)
    ax.plot(right[~is_open, 0], line[~is_open], "o", markersize=2.5, color=COLOURS[0])
    missed = ax.hlines(line[is_open], left[is_open, 0], right[is_open, 0], color="0.7", linewidth=1)
    ax.set(xlabel=time_label(unit), ylabel="subjects, by left end", yticks=[])
    ax.invert_yaxis()
    legend_above(ax, [found, missed], ["event in here", "never found"])
    return ax


def draw_boxes(ax: Axes, low: Array, high: Array, **style: Any) -> PolyCollection:
    """A rectangle between each pair of opposite corners."""
    x, y = np.stack([low, high], axis=-1).swapaxes(0, 1)
    corners = np.stack([x[:, [0, 1, 1, 0]], y[:, [0, 0, 1, 1]]], axis=-1)
    ax.add_collection(boxes := PolyCollection(list(corners), linewidth=0.5, **style))
    return boxes


def draw_panels(subject: Array, times: Sequence[Array], counts: Sequence[Array], unit: Any, ax: Axes | None) -> Axes:
    ax, rows = axes(ax), np.isin(subject, _some(subject.max() + 1))
    lines = np.stack([np.column_stack(times), np.column_stack(counts)], axis=-1)[rows]
    ax.add_collection(LineCollection(list(lines), color=COLOURS[0], linewidth=0.7, alpha=0.35))
    ax.plot(times[1][rows], counts[1][rows], "o", markersize=2.5, color=COLOURS[0], alpha=0.6)
    ax.set(xlabel=time_label(unit), ylabel="count at the visit")
    return ax


def draw_pairs(time: Array, is_event: Array, members: Sequence[Any], unit: str | None, ax: Axes | None) -> Axes:
    ax = axes(ax, 5.4, 5.2)
    kinds = {"both seen": (1, 1, "o"), "first censored": (0, 1, ">"), "second censored": (1, 0, "^")}
    marks = []
    for colour, (*case, marker) in zip([*COLOURS[:3], "0.5"], [*kinds.values(), (0, 0, "+")], strict=True):
        marks += ax.plot(*time[(is_event == case).all(axis=1)].T, marker, color=colour, markersize=4, alpha=0.8)
    label_members(ax, members, unit)
    legend_above(ax, marks, [*kinds, "both censored"])
    return ax


def draw_heat_map(
    s: Array, t: Array, values: Array, name: str | None, members: Sequence[Any], unit: str | None, ax: Axes | None
) -> Axes:
    """``values`` has the axes (s, t)."""
    ax = axes(ax, 5.8, 4.6)
    bar = ax.figure.colorbar(ax.pcolormesh(s, t, values.T, cmap="viridis", rasterized=True), ax=ax)
    bar.set_label(name or "", parse_math=False)
    label_members(ax, members, unit)
    return ax
