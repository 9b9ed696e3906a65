"""A state graph as boxes and arrows."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.axes import Axes

_LONGEST_LABEL = 28
_MARGIN = np.array([0.45, 0.3])


def _layout(digraph: "nx.DiGraph[Any]") -> dict[Any, Any]:
    """On a circle, so that no arrow passes through a third state. The first state is on the left."""
    count = len(digraph)
    turn = np.pi + (-np.pi / count if count > 2 else 0) * (count > 3) - (np.pi / 6) * (count == 3)
    return {
        state: np.array([np.cos(a), np.sin(a)])
        for k, state in enumerate(digraph)
        for a in [turn - 2 * np.pi * k / count]
    }


def draw(digraph: "nx.DiGraph[Any]", labels: Mapping[Any, str], ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(min(3 + len(digraph), 10), min(0.4 + len(digraph), 9)), layout="constrained")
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
        arrow = {"arrowstyle": "-|>", "color": "#0072B2", "connectionstyle": f"arc3,rad={bend}", "mutation_scale": 16}
        ends = {"patchA": boxes[source], "patchB": boxes[target], "shrinkA": 3, "shrinkB": 3}
        ax.annotate("", places[target], places[source], arrowprops=arrow | ends, zorder=2)
        # Off the middle, where the diagonals of the circle would put two labels on one spot.
        share, step = 0.5 if len(digraph) < 4 else 0.38, places[target] - places[source]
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
