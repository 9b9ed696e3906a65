"""Where subjects are, by coordinates or by an area of a graph, and how a value for each place is drawn."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, as_numbers, pick, refuse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURE = "Name the columns that say where a subject is."


@attrs.frozen(repr=False)
class Areas:
    """A copy of an undirected graph whose nodes are areas, and whose edges join neighbours."""

    names: tuple[Hashable, ...]
    #: Two positions among the names, and a weight.
    edges: tuple[tuple[int, int, float], ...]
    #: Where to draw each, if every node has the attribute "pos".
    positions: tuple[tuple[float, ...], ...] | None

    @classmethod
    def of(cls, graph: Any) -> "Areas":
        import networkx as nx

        if not isinstance(graph, nx.Graph) or graph.is_directed():
            raise TypeError(f"graph is an undirected networkx Graph, and got {type(graph).__name__}.")
        number = {name: k for k, name in enumerate(graph)}
        edges = tuple((number[a], number[b], float(x)) for a, b, x in graph.edges(data="weight", default=1) if a != b)
        if not edges or not all(0 < weight < np.inf for *_, weight in edges):
            raise ValueError("The graph needs an edge between two areas, and any weights must be finite and above 0.")
        spots = [graph.nodes[name].get("pos") for name in graph]
        is_drawn = all(np.shape(spot) == (2,) for spot in spots)
        return cls(tuple(number), edges, tuple(tuple(map(float, spot)) for spot in spots) if is_drawn else None)

    @property
    def adjacency(self) -> Any:
        from scipy.sparse import csr_array

        first, second, weights = zip(*self.edges, strict=True)
        half = csr_array((weights, (first, second)), (len(self.names),) * 2)
        return half + half.T

    def __repr__(self) -> str:
        return f"<{len(self.names):,} areas>"


def as_areas(graph: Any) -> Areas | None:
    return graph if graph is None or isinstance(graph, Areas) else Areas.of(graph)


def require_places(at: tuple[str, ...], areas: Areas | None) -> None:
    if len(set(at)) != len(at) or len(at) not in ((1, 2) if areas is None else (1,)):
        raise ValueError(f"A place is one or two columns of coordinates, or with graph= one column of areas. Got {at}.")


def read_places(columns: Mapping[Hashable, Array], at: tuple[str, ...], areas: Areas | None) -> Array:
    """A row of coordinates for each row of a table, or a row that holds the number of its area."""
    if areas is None:
        return np.column_stack([as_numbers(name, pick(columns, name, _CURE)) for name in at])
    (labels, codes), number = as_codes(column := pick(columns, at[0], _CURE)), {x: k for k, x in enumerate(areas.names)}
    found = np.array([number.get(label, -1) for label in labels])[codes]
    refuse(found < 0, f"Column {at[0]!r} is no node of the graph", "Add the area, or correct its name.", column)
    return np.asarray(found[:, None])


def lines_over(places: Array, longest: int) -> list[Array]:
    """For each coordinate, equal steps across the places: so many along the longest side."""
    sides = np.ptp(places, axis=0)
    counts = np.ceil(longest * sides / sides.max()).astype(int).clip(2)
    return [np.linspace(x.min(), x.max(), count) for x, count in zip(places.T, counts, strict=True)]


def grid_of(lines: list[Array]) -> Array:
    return np.column_stack([x.ravel() for x in np.meshgrid(*lines, indexing="ij")])


def place_index(at: tuple[str, ...], areas: Areas | None, places: Array) -> Any:
    import pandas as pd

    if areas is not None:
        return pd.Index([areas.names[k] for k in places[:, 0]], name=at[0], tupleize_cols=False)
    return pd.MultiIndex.from_arrays(list(places.T), names=at) if len(at) > 1 else pd.Index(places[:, 0], name=at[0])


def draw_map(
    ax: "Axes | None",
    at: tuple[str, ...],
    where: Areas | list[Array],
    values: Array,
    label: str,
    *,
    subjects: Array,
    beyond: float | None = None,
) -> "Axes":
    """Values around 0, for each area or on a grid, with an outline of those whose size is ``beyond`` a limit."""
    from cadlag.figures import GUIDE, axes, draw_paths

    if not isinstance(where, Areas) and len(where) == 1:
        ax = draw_paths(ax, where[0], values, None, None, {})
        for height in [0] if beyond is None else [0, -beyond, beyond]:
            ax.axhline(height, **GUIDE).set_linestyle("--" if height else "-")
        ax.set_xlabel(at[0], parse_math=False)
        ax.set_ylabel(label)
        return ax
    ax, top = axes(ax, 5.4, 4.3), max(np.nanmax(abs(values)), beyond or 0) or 1
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    if isinstance(where, Areas):
        drawn = _draw_areas(ax, where, values, colours, abs(values) > (np.inf if beyond is None else beyond))
    else:
        surface = values.reshape(len(where[0]), len(where[1])).T
        drawn = ax.pcolormesh(*where, surface, shading="nearest", **colours)
        if len(subjects) <= 5000:
            ax.scatter(subjects[:, 0], subjects[:, 1], s=2, color="0.2", alpha=0.45, linewidths=0)
        if beyond is not None and np.nanmax(abs(values)) > beyond:
            ax.contour(*where, np.nan_to_num(abs(surface)), [beyond], colors="black", linewidths=1.2)
        ax.set_xlabel(at[0], parse_math=False)
        ax.set_ylabel(at[1], parse_math=False)
    ax.set_aspect("equal")
    ax.figure.colorbar(drawn, ax=ax, shrink=0.85, label=label)
    return ax


def _draw_areas(ax: "Axes", areas: Areas, values: Array, colours: dict[str, Any], outlined: Array) -> Any:
    import networkx as nx
    from matplotlib.collections import LineCollection

    spots: Any = areas.positions or list(nx.kamada_kawai_layout(nx.from_scipy_sparse_array(areas.adjacency)).values())
    spots = np.array(spots)
    ax.add_collection(LineCollection([spots[[a, b]] for a, b, _ in areas.edges], colors="0.75", linewidths=0.8))
    ax.set_axis_off()
    looks: Any = colours | {"edgecolors": np.where(outlined, "black", "0.6"), "linewidths": np.where(outlined, 2, 0.5)}
    return ax.scatter(
        spots[:, 0], spots[:, 1], min(9000 / len(spots), 300), values, plotnonfinite=True, zorder=2, **looks
    )
