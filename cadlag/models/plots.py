"""The figures of results: curves with their intervals and numbers at risk, stacked shares, and heat maps."""

import itertools
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from cadlag.data.columns import Array
from cadlag.models.curves import Curve, round_times
from cadlag.models.intervals import normal_interval

if TYPE_CHECKING:
    import pandas as pd

#: Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MOST_STEPS, _MOST_PATH_STEPS = 3000, 400
#: Distances in points: from the axis down to the table, and between its rows.
_TABLE_TOP, _TABLE_ROW = 40, 13


def plot_curves(curves: Mapping[Any, Curve], by: Hashable, ax: Axes | None, level: float | None, at_risk: bool) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(6.8, 4.2 + 0.18 * len(curves) * at_risk), layout="constrained")
    estimator = next(iter(curves.values())).estimator
    drawn = sum(line.get_gid() == "cadlag" for line in ax.lines)
    lines = []
    for k, (group, curve) in enumerate(curves.items(), start=drawn):
        colour, dashes = _COLOURS[k % len(_COLOURS)], _DASHES[k % len(_DASHES)]
        times, sides = _traced(curve)
        values, errors = curve(sides), curve.std_error(sides)
        label = estimator.name if by is None else str(group)
        lines += ax.plot(times, values, color=colour, linestyle=dashes, linewidth=1.8, label=label, gid="cadlag")
        if level is not None:
            ax.fill_between(
                times,
                *normal_interval(values, errors, level, estimator.transform),
                color=colour,
                alpha=0.15,
                linewidth=0,
            )
    end = max(float(np.max(line.get_xdata())) for line in ax.lines if line.get_gid() == "cadlag")
    ticks = round_times(end)
    ax.set_xticks(ticks)
    ax.set_xlim(-0.04 * (end or 1), 1.02 * (end or 1))
    ax.set_xlabel("time")
    ax.set_ylabel(estimator.name, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if estimator.transform == "log-log":
        ax.set_ylim(-0.02, 1.02)
    if by is not None:
        _legend(ax, lines, list(curves), by)
    if at_risk:
        rows = [
            ("" if by is None else str(g), c, x.get_color()) for (g, c), x in zip(curves.items(), lines, strict=True)
        ]
        _risk_table(ax, [row for row in rows if row[1].at_risk(row[1]._path._grid.times).any()], ticks, drawn)
    return ax


def _legend(ax: Axes, handles: Any, labels: list[Any], title: Any, **options: Any) -> None:
    legend = ax.legend(handles, ["."] * len(handles), title=str(title), frameon=False, **options)
    for words, label in zip(legend.get_texts(), labels, strict=True):
        words.set_text(str(label))  # set late, since matplotlib hides a label that starts with an underscore
    for words in (*legend.get_texts(), legend.get_title()):
        words.set_parse_math(False)


def _traced(curve: Curve) -> tuple[Array, Array]:
    """Where to draw a curve, and where to read it: at both ends of each jump, and at points between."""
    times = curve._path._grid.times
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_STEPS).astype(int))]
    times = np.union1d(times, np.linspace(0, curve._end, 200))
    return np.repeat(times, 2), np.column_stack([np.where(times > 0, times * (1 - 1e-9), -1), times]).ravel()


def _risk_table(ax: Axes, rows: list[tuple[str, Curve, Any]], ticks: Array, first_row: int) -> None:
    style: dict[str, Any] = {
        "textcoords": "offset points",
        "va": "top",
        "fontsize": 9,
        "parse_math": False,
        "annotation_clip": False,
    }
    if first_row == 0:
        ax.annotate(
            "at risk",
            (0, 0),
            (-10, _TABLE_ROW - _TABLE_TOP),
            xycoords="axes fraction",
            ha="right",
            color="0.35",
            **style,
        )
    for row, (label, curve, colour) in zip(itertools.count(first_row), rows):
        down = -_TABLE_TOP - row * _TABLE_ROW
        ax.annotate(label, (0, 0), (-10, down), xycoords="axes fraction", ha="right", color=colour, **style)
        for tick, count in zip(ticks, curve._at_risk_listed(ticks), strict=True):
            words = f"{count:.0f}" if count % 1 == 0 or count > 100 else f"{count:.1f}"
            ax.annotate(
                words, (tick, 0), (0, down), xycoords=("data", "axes fraction"), ha="center", color=colour, **style
            )


def plot_stacked(curves: Mapping[Any, Curve], ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(7.2, 4.2), layout="constrained")
    times, sides = _traced(next(iter(curves.values())))
    colours = [_COLOURS[k % len(_COLOURS)] for k in range(len(curves))]
    layers = ax.stackplot(times, *(curve(sides) for curve in curves.values()), colors=colours, alpha=0.8, linewidth=0)
    ax.set(xlim=(0, times[-1] or 1), ylim=(0, 1), xlabel="time", ylabel="probability")
    _legend(ax, layers[::-1], list(curves)[::-1], "state", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def plot_shares(table: "pd.DataFrame", edges: Array, ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(7.2, 1.8 + 0.45 * len(table)), layout="constrained")
    shares = table.to_numpy(dtype=float)
    largest = abs(shares).max(initial=0) or 1
    mesh = ax.pcolormesh(edges, np.arange(len(table) + 1), shares, cmap="RdBu_r", vmin=-largest, vmax=largest)
    ax.set_yticks(np.arange(len(table)) + 0.5, table.index, parse_math=False)
    ax.invert_yaxis()
    ax.set_xlabel("time")
    ax.set_title(f"{table.columns.name} = {shares.sum():.3g} at time {edges[-1]:g}", parse_math=False)
    ax.figure.colorbar(mesh, ax=ax, label="share of the cell")
    return ax


def plot_rescaled(survival: Curve, ax: Axes | None, level: float) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(4.8, 4.5), layout="constrained")
    drawn = sum(line.get_gid() == "cadlag" for line in ax.lines)
    colour, (gaps, sides) = _COLOURS[drawn % len(_COLOURS)], _traced(survival)
    lower, upper = survival.interval(sides, level)
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=1, linestyle="--")
    ax.plot(-np.expm1(-gaps), 1 - survival(sides), color=colour, linewidth=1.8, gid="cadlag")
    ax.fill_between(-np.expm1(-gaps), 1 - upper, 1 - lower, color=colour, alpha=0.2, linewidth=0)
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        aspect="equal",
        xlabel="1 − exp(−rescaled gap)",
        ylabel="share of gaps that are shorter",
    )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_decomposition(count: Any, compensator: Any, ends: Array, ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(6.8, 4), layout="constrained")
    ends = np.unique(ends)
    times = np.union1d(ends[np.linspace(0, len(ends) - 1, _MOST_PATH_STEPS).astype(int)], np.linspace(0, ends[-1], 200))
    sides = np.column_stack([np.where(times > 0, times * (1 - 1e-9), -1), times]).ravel()
    jumps, mean = count(sides), compensator(sides)
    ax.axhline(0, color="0.8", linewidth=0.8)
    for k, (name, values) in enumerate({"N": jumps, "Λ": mean, "M = N − Λ": jumps - mean}.items()):
        ax.plot(np.repeat(times, 2), values, color=_COLOURS[k], linestyle=_DASHES[k % 2], linewidth=1.6, label=name)
    ax.set(xlabel="time", ylabel="events")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
