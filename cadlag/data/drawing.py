"""A history as a line for each subject."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from cadlag.figures import COLOURS, MARKERS, axes, legend_above, time_label

if TYPE_CHECKING:
    from cadlag.data.history import EventHistory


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
