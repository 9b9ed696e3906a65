"""What all figures share: one style, legends whose text stays text, and the tracing of a path that jumps."""

from collections.abc import Iterator, Sequence
from importlib.resources import as_file, files
from itertools import count
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

with as_file(files("cadlag") / "style.mplstyle") as _file:
    _STYLE = mpl.rc_params_from_file(_file, use_default_template=False)

COLOURS: list[str] = _STYLE["axes.prop_cycle"].by_key()["color"]
WIDTH: float = _STYLE["lines.linewidth"]
MARKERS = "osD^vP*"
#: A line that marks a reference value, such as 0 or the nominal level.
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.9, "linestyle": "-", "zorder": 0}
_DASHES = ("-", "--", "-.", ":")
_HAIR = 1e-9


def axes(ax: Axes | None, width: float = 6.8, height: float = 4) -> Axes:
    """The axes given, or new ones of this size in inches."""
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax is one matplotlib Axes, and got {type(ax).__name__}. Give other arguments by name.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line_styles(ax: Axes) -> Iterator[dict[str, Any]]:
    """Colours with their dashes, from the first colour that these axes do not have yet."""
    used = {mpl.colors.to_hex(line.get_color()) for line in ax.lines}
    first = next((k for k, colour in enumerate(COLOURS) if mpl.colors.to_hex(colour) not in used), len(ax.lines))
    for k in count(first):
        yield {"color": COLOURS[k % len(COLOURS)], "linestyle": _DASHES[k % len(_DASHES)], "linewidth": WIDTH}


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], title: Any = None, **options: Any) -> None:
    box = ax.legend(
        handles, ["."] * len(handles), title=None if title is None else str(title), frameon=False, **options
    )
    for words, label in zip(box.get_texts(), labels, strict=True):
        words.set_text(str(label))  # set late, since matplotlib hides a label that starts with an underscore
    for words in (*box.get_texts(), box.get_title()):
        words.set_parse_math(False)


def legend_above(ax: Axes, handles: Sequence[Any], labels: Sequence[Any]) -> None:
    """A legend that hides no data, in as many columns as fit the width of the axes."""
    width = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 72
    entry = 0.6 * mpl.rcParams["font.size"] * (max(len(str(label)) for label in labels) + 6)
    layout = {"ncols": max(1, int(width / entry)), "columnspacing": 1, "handlelength": 1.6, "borderaxespad": 0.2}
    legend(ax, handles, labels, loc="lower left", bbox_to_anchor=(0, 1), **layout)


def time_label(unit: str | None) -> str:
    return "time" if unit is None else f"time ({unit})"


def traced(jumps: NDArray[Any], end: float, most: int = 3000) -> tuple[NDArray[Any], NDArray[Any]]:
    """Where to draw a path, and where to read it: on both sides of at most so many jumps, and at points between."""
    jumps = np.unique(jumps[jumps <= end])
    jumps = jumps[np.unique(np.linspace(0, len(jumps) - 1, min(most, len(jumps))).astype(int))]
    times = np.union1d(jumps, np.linspace(0, end, 200))
    before, after = np.where(times > 0, times * (1 - _HAIR), -1), np.minimum(times * (1 + _HAIR) + _HAIR**2 * end, end)
    return np.repeat(times, 2), np.column_stack([before, after]).ravel()


def draw_paths(ax: Axes | None, times: NDArray[Any], values: Any, label: Any, unit: str | None, style: Any) -> Axes:
    """One line, or one thin line for each subject, in one colour. Lines with a label are in the legend."""
    ax, values = axes(ax), np.atleast_2d(np.asarray(values, dtype=float))
    several = (
        {"linewidth": 0.9, "linestyle": "-", "alpha": max(0.15, min(1, 5 / len(values)))} if len(values) > 1 else {}
    )
    style = next(line_styles(ax)) | several | mpl.cbook.normalize_kwargs(style, mpl.lines.Line2D)
    first = ax.plot(times, values.T, **style)[0]
    ax.set_xlabel(ax.get_xlabel() or time_label(unit))
    if label is not None:
        first.set(label=label, gid="labelled")
        legend_of_lines(ax)
    return ax


def legend_of_lines(ax: Axes) -> None:
    """A legend of the lines that have a name, whoever drew them."""
    named = [x for x in ax.lines if x.get_gid() is not None or not str(x.get_label()).startswith("_")]
    legend(ax, named, [line.get_label() for line in named])
