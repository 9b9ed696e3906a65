"""The figures of results: curves with their intervals and numbers at risk, stacked shares, and heat maps."""

import itertools
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from cadlag.data.columns import Array
from cadlag.figures import (
    COLOURS,
    GUIDE,
    axes,
    draw_paths,
    legend,
    legend_above,
    legend_of_lines,
    line_styles,
    time_label,
    traced,
)
from cadlag.models.curves import Curve, Level, round_times
from cadlag.models.results import spoken

if TYPE_CHECKING:
    import pandas as pd

    from cadlag.models.bands import Band

_MOST_PATH_STEPS = 400
_HATCHES = ("", "//", "..")
#: Distances in points: from the axis down to the table, and between its rows.
_TABLE_TOP, _TABLE_ROW = 40, 13


def plot_curves(curves: Mapping[Any, Any], by: Hashable, ax: Axes | None, level: Level, at_risk: bool) -> Axes:
    first: Curve = next(iter(curves.values()))
    at_risk = at_risk and first._has_risk_sets
    ax, lines = axes(ax, 6.8, 4.2 + 0.18 * len(curves) * at_risk), []
    for (group, curve), style in zip(curves.items(), line_styles(ax), strict=False):
        lines.append(curve._draw(ax, style, level))
        lines[-1].set(label=curve.name if group is None else spoken(group), gid="cadlag")
    ax.set_xlabel(time_label(first._unit))
    ax.set_ylabel(first.name, parse_math=False)
    if first._is_share:
        ax.set_ylim(-0.02, 1.02)
    if by is not None:
        legend(ax, lines, list(map(spoken, curves)), by)
    elif None not in curves:
        legend_of_lines(ax)
    if first._has_risk_sets:
        end = max(float(np.max(line.get_xdata())) for line in ax.lines if line.get_gid() == "cadlag")
        ax.set_xticks(round_times(end))
        ax.set_xlim(-0.04 * (end or 1), 1.02 * (end or 1))
    if at_risk:
        rows = [
            ("" if g is None else spoken(g), c, x.get_color()) for (g, c), x in zip(curves.items(), lines, strict=True)
        ]
        _risk_table(ax, [row for row in rows if row[1].at_risk(row[1]._path._grid.times).any()], ax.get_xticks())
    return ax


def plot_band(band: "Band", curve: Curve, ax: Axes | None) -> Axes:
    if ax is None or not any(line.get_gid() == "cadlag" for line in ax.lines):
        ax = plot_curves({None: curve}, None, ax, None, False)
    times, sides = traced(np.append(curve._listed_times, band.window), min(band.window[1], curve._end))
    return draw_paths(ax, times, band(sides), f"{band.kind} band", None, _limit_style(ax))


def _limit_style(ax: Axes) -> dict[str, Any]:
    return next(line_styles(ax)) | {"linewidth": 1.2, "alpha": 1}


def plot_smooth(table: "pd.DataFrame", name: str, unit: Any, ax: Axes | None, shaded: bool, label: Any) -> Axes:
    ax = draw_paths(ax, table["time"].to_numpy(), table["estimate"], label, unit, {})
    if shaded:
        colour = ax.lines[-1].get_color()
        ax.fill_between(table["time"], table["lower"], table["upper"], color=colour, alpha=0.15, linewidth=0)
    ax.set_ylabel(name)
    return ax


def _risk_table(ax: Axes, rows: list[tuple[str, Any, Any]], ticks: Array) -> None:
    first_row = sum(words.get_gid() == "at risk" for words in ax.texts)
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
        ax.annotate(
            label, (0, 0), (-10, down), xycoords="axes fraction", ha="right", color=colour, gid="at risk", **style
        )
        for tick, count in zip(ticks, curve._at_risk_listed(ticks), strict=True):
            words = f"{count:.0f}" if count % 1 == 0 or count > 100 else f"{count:.1f}"
            ax.annotate(
                words, (tick, 0), (0, down), xycoords=("data", "axes fraction"), ha="center", color=colour, **style
            )


def plot_stacked(curves: Mapping[Any, Curve], ax: Axes | None) -> Axes:
    ax = axes(ax, 7.2, 4.2)
    first = next(iter(curves.values()))
    times, sides = first._traced()
    colours = [COLOURS[k % len(COLOURS)] for k in range(len(curves))]
    layers = ax.stackplot(times, *(curve(sides) for curve in curves.values()), colors=colours, alpha=0.8)
    for k, layer in enumerate(layers):
        layer.set(edgecolor="white", linewidth=0.4, hatch=_HATCHES[k // len(COLOURS) % len(_HATCHES)])
    ax.set(xlim=(0, times[-1] or 1), ylim=(0, 1), xlabel=time_label(first._unit), ylabel="probability")
    legend(ax, layers[::-1], list(curves)[::-1], "state", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def plot_shares(table: "pd.DataFrame", edges: Array, ax: Axes | None) -> Axes:
    ax = axes(ax, 7.2, 1.8 + 0.45 * len(table))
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
    ax = axes(ax, 4.8, 4.5)
    style, (gaps, sides) = next(line_styles(ax)), survival._traced()
    lower, upper = survival.interval(sides, level)
    ax.plot([0, 1], [0, 1], **GUIDE)
    ax.plot(-np.expm1(-gaps), 1 - survival(sides), **style)
    ax.fill_between(-np.expm1(-gaps), 1 - upper, 1 - lower, color=style["color"], alpha=0.2, linewidth=0)
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        aspect="equal",
        xlabel="1 − exp(−rescaled gap)",
        ylabel="share of gaps that are shorter",
    )
    return ax


def plot_decomposition(count: Any, compensator: Any, ends: Array, unit: str | None, ax: Axes | None) -> Axes:
    ax, (times, sides) = axes(ax), traced(ends, ends.max(), _MOST_PATH_STEPS)
    jumps, mean = count(sides), compensator(sides)
    ax.axhline(0, **GUIDE)
    for name, values in {"N": jumps, "Λ": mean, "M = N − Λ": jumps - mean}.items():
        draw_paths(ax, times, values, name, unit, {})
    ax.set_ylabel("events")
    return ax


def plot_intervals(table: "pd.DataFrame", ax: Axes | None) -> Axes:
    """A point and a bar for each row's estimate and limits. A bar with one limit missing runs off that side."""
    ax = axes(ax, 6, 1.2 + 0.35 * len(table))
    rows, colour = np.arange(len(table)), next(line_styles(ax))["color"]
    numbers = table[["lower", "estimate", "upper"]].to_numpy(dtype=float)
    ax.plot(numbers, rows[:, None] * np.ones(3), alpha=0)  # sets the range of the axis
    sides = ax.get_xlim()
    open_ended = np.isfinite(numbers[:, [0, 2]]).any(axis=1, keepdims=True) & ~np.isfinite(numbers[:, [0, 2]])
    ax.hlines(rows, *np.where(open_ended, sides, numbers[:, [0, 2]]).T, color=colour)
    ax.plot(numbers[:, 1], rows, "o", color=colour)
    ax.set_yticks(rows, map(str, table.index), parse_math=False)
    ax.set(xlim=sides, ylim=(len(table) - 0.5, -0.5), xlabel="estimate")
    return ax


def plot_effects(table: "pd.DataFrame", ratio: str, ax: Axes | None) -> Axes:
    """Coefficients with their intervals, on an axis that shows their exponentials if those are a ``ratio``."""
    ax = axes(ax, 6.4, 1.2 + 0.35 * len(table))
    ax.axvline(0, **GUIDE)
    plot_intervals(table, ax)
    ax.set_xlabel(ratio or "coefficient")
    if ratio:
        low, high = np.clip(ax.get_xlim(), -600, 600)
        wide = np.exp(np.linspace(low, high, 6))
        ticks = next((x for x in _round_ratios(low, high) if 3 <= len(x) <= 8), [float(f"{x:.3g}") for x in wide[1:-1]])
        ax.set_xticks(np.log(ticks), [f"{x:g}" for x in ticks])
    return ax


def _round_ratios(low: float, high: float) -> Iterator[list[float]]:
    decades = range(int(low / np.log(10)) - 1, int(high / np.log(10)) + 1)
    for digits in ((1,), (1, 2, 5), (1, 1.5, 2, 3, 5, 7), (1, 1.1, 1.2, 1.4, 1.6, 1.8, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)):
        yield [x * 10.0**k for k in decades for x in digits if low <= np.log(x * 10.0**k) <= high]


def plot_panels(curves: Mapping[Any, Any], level: float) -> Axes:
    """Each curve, or the curves of its strata, in a panel of a new figure."""
    import matplotlib.pyplot as plt

    columns = min(len(curves), 2 if len(curves) == 4 else 3)
    rows = -(-len(curves) // columns)
    figure = plt.figure(figsize=(3.4 * columns, 2.9 * rows), layout="constrained")
    for k, (name, curve) in enumerate(curves.items(), start=1):
        ax = curve.plot(figure.add_subplot(rows, columns, k), level=level, at_risk=False)
        ax.axhline(0, **GUIDE)
        ax.set_xticks(ax.get_xticks()[:: 1 + (len(ax.get_xticks()) > 5)])
        ax.set_ylabel("cumulative coefficient" if (k - 1) % columns == 0 else "")
        ax.set_title(str(name), parse_math=False, fontsize="medium")
    return figure.axes[0]


def plot_tail(statistic: float, df: int | None, p_value: float, ax: Axes | None) -> Axes:
    from scipy.special import chdtrc, chdtri

    ax = axes(ax, 5.5, 3.4)
    if df is not None:
        x = np.linspace(0, max(chdtri(df, 0.001), 1.1 * statistic), 300)
        ax.plot(x, chdtrc(df, x), **next(line_styles(ax)))
    ax.axhline(0.05, **GUIDE)
    ax.plot(statistic, p_value, "o", color=COLOURS[1], clip_on=False)
    ax.set(xlabel="statistic", ylabel="chance of one as large", ylim=(0, 1.02))
    return ax


def plot_scores(history: Any, read: Any, errors: "pd.Series[float]", ax: Axes | None) -> Axes:
    ax, (times, sides) = axes(ax), traced(history._time[history._code > 0], history._time.max(), _MOST_PATH_STEPS)
    for level in (-1.96, 0, 1.96):
        ax.axhline(level, **GUIDE)
    for (label, error), values in zip(errors.items(), read(sides), strict=True):
        if error > 0:
            draw_paths(ax, times, values / error, label, history.unit, {})
    named = [line for line in ax.lines if line.get_gid() is not None]
    legend_above(ax, named, [line.get_label() for line in named])
    ax.set_ylabel("score so far, over its final standard error")
    return ax
