"""A state graph as boxes and arrows."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes

from cadlag.figures import COLOURS, axes

_LONGEST_LABEL = 28
_MARGIN = np.array([0.45, 0.3])


def _layout(digraph: "nx.DiGraph[Any]") -> dict[Any, Any]:
    """On a circle, so that no arrow passes through a third state. The first state is on the left."""
    step = 2 * np.pi / len(digraph)
    first = np.pi / 2 + step / 2  # the first two states are then level
    angles = first - step * np.arange(len(digraph))
    return dict(zip(digraph, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))


def draw(digraph: "nx.DiGraph[Any]", labels: Mapping[Any, str], ax: Axes | None) -> Axes:
    ax = axes(ax, min(3 + len(digraph), 10), min(0.4 + len(digraph), 9))
    places = _layout(digraph)
    style: dict[str, Any] = {"ha": "center", "va": "center", "parse_math": False}
    boxes = {}
    for state, place in places.items():
        shade = "white" if digraph.out_degree(state) else "0.85"
        box = {"boxstyle": "round,pad=0.6", "facecolor": shade, "edgecolor": "0.2"}
        boxes[state] = ax.text(
            place[0], place[1], str(state), bbox=box, fontsize=11, zorder=1, **style
        ).get_bbox_patch()
    for (source, target), words in labels.items():
        bend = 0.18 * digraph.has_edge(target, source)
        arrow = {"arrowstyle": "-|>", "color": COLOURS[0], "connectionstyle": f"arc3,rad={bend}", "mutation_scale": 16}
        ends = {"patchA": boxes[source], "patchB": boxes[target], "shrinkA": 3, "shrinkB": 3}
        ax.annotate("", places[target], places[source], arrowprops=arrow | ends, zorder=2)
        if not words:
            continue
        # The middle of an arrow, unless that is the centre of the circle, where several may cross.
        step = places[target] - places[source]
        share = 0.33 if len(digraph) > 2 and np.allclose(places[target], -places[source]) else 0.5
        place = places[source] + share * step + 2 * share * (1 - share) * bend * np.array([step[1], -step[0]])
        words = words if len(words) <= _LONGEST_LABEL else words[: _LONGEST_LABEL - 1] + "…"
        ax.text(
            place[0],
            place[1],
            words,
            fontsize=9,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
            zorder=3,
            **style,
        )
    corners = np.array(list(places.values()))
    low, high = corners.min(axis=0) - _MARGIN, corners.max(axis=0) + _MARGIN
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax
