"""The figures of studies and bootstraps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cadlag.figures import COLOURS, GUIDE, MARKERS, axes, legend_above, line_styles
from cadlag.models.results import Estimate

_LABELS = {"rmse": "RMSE", "rejection_rate": "rejection rate"}


def plot_measure(table: pd.DataFrame, measure: str, aim: float | None, ax: Axes | None) -> Axes:
    ax, table = axes(ax), table.dropna(subset=measure)
    groups = list(table.groupby(level="estimand", sort=False))
    sizes, handles = sorted(set(table.index.get_level_values("n"))), []
    span = np.log(sizes[-1] / sizes[0]) or 1
    for k, ((_, rows), style) in enumerate(zip(groups, line_styles(ax), strict=False)):
        apart = np.exp(0.1 * span * (k - (len(groups) - 1) / 2) / max(len(groups), 4))  # so that no bar hides another
        places, bars = rows.index.get_level_values("n") * apart, 2 * rows[f"{measure}_mc"]
        style |= {"marker": MARKERS[k % 6], "markersize": 4.5, "elinewidth": 1}
        handles.append(ax.errorbar(places, rows[measure], bars, **style)[0])
    if aim is not None:
        ax.axhline(aim, **GUIDE)
    ax.set_xscale("log")
    ax.set_xlim(sizes[0] * np.exp(-0.12 * span), sizes[-1] * np.exp(0.12 * span))
    ax.set_xticks(sizes, [f"{n:,}" for n in sizes])
    ax.set_xticks([], minor=True)
    if measure == "rmse" and (table[measure] > 0).all() and table[measure].max() > 10 * table[measure].min():
        ax.set_yscale("log")
    ax.set(xlabel="subjects", ylabel=_LABELS.get(measure, measure))
    legend_above(ax, handles, [label for label, _ in groups])
    return ax


def plot_errors(estimates: pd.DataFrame, truth: "pd.Series[float]", ax: Axes | None) -> Axes:
    ax, labels = axes(ax), list(dict.fromkeys(truth.index.get_level_values("estimand")))
    sizes, width, handles = sorted(set(estimates["n"])), 0.8 / len(labels), []
    ax.axhline(0, **GUIDE)
    for k, label in enumerate(labels):
        rows, colour = estimates[estimates["estimand"] == label], COLOURS[k % len(COLOURS)]
        value = truth.xs(label, level="estimand").iloc[0]
        errors = [np.sqrt(n) * (rows.loc[rows["n"] == n, "estimate"].to_numpy() - value) for n in sizes]
        style: dict[str, Any] = {
            "boxprops": {"facecolor": (colour, 0.55), "edgecolor": colour},
            "medianprops": {"color": "0.1", "linestyle": "-"},
            "whiskerprops": {"color": colour, "linestyle": "-"},
            "flierprops": {"marker": ".", "markersize": 2, "markeredgecolor": colour},
        }
        places = np.arange(len(sizes)) + width * (k - (len(labels) - 1) / 2)
        boxes = ax.boxplot(errors, positions=places, widths=0.8 * width, patch_artist=True, showcaps=False, **style)
        handles.append(boxes["boxes"][0])
    ax.set_xticks(range(len(sizes)), [f"{n:,}" for n in sizes])
    ax.set(xlim=(-0.5, len(sizes) - 0.5), xlabel="subjects", ylabel="√n (estimate − truth)")
    legend_above(ax, handles, labels)
    return ax


def plot_replicates(values: "pd.Series[float]", estimate: Estimate, ax: Axes | None) -> Axes:
    ax = axes(ax)
    ax.hist(values, bins=min(40, max(len(values) // 15, 5)), color=COLOURS[0], alpha=0.6)
    middle = ax.axvline(estimate.value, color="0.1", linestyle="-")
    limits = [ax.axvline(x, color=COLOURS[1], linestyle="--") for x in (estimate.lower, estimate.upper)]
    ax.set_xlabel(estimate.name, parse_math=False)
    ax.set_ylabel("replications")
    legend_above(ax, [middle, limits[0]], ["on the data", "limits"])
    return ax


def plot_columns(table: pd.DataFrame, ax: Axes | None, logarithmic: bool) -> Axes:
    ax, names, handles = axes(ax), [name for name in table.columns if not name.endswith("_mc")], []
    for k, (name, style) in enumerate(zip(names, line_styles(ax), strict=False)):
        bars = 2 * table[f"{name}_mc"] if f"{name}_mc" in table else None
        style |= {"marker": MARKERS[k % 6], "markersize": 4.5, "elinewidth": 1}
        handles.append(ax.errorbar(table.index, table[name], bars, **style)[0])
    ax.axhline(0, **GUIDE)
    if logarithmic:
        ax.set_xscale("log")
        ax.set_xticks(table.index, [f"{n:,}" for n in table.index])
        ax.set_xticks([], minor=True)
    ax.set_xlabel(str(table.index.name))
    legend_above(ax, handles, names)
    return ax
