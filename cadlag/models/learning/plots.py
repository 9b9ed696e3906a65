"""The figures of out-of-fold validation."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.special import stdtrit

from cadlag.calculus.validation import N
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.figures import COLOURS, GUIDE, axes, legend, legend_above, time_label
from cadlag.models.windows import thinned
from cadlag.numeric.lowering import lower
from cadlag.processes.operations import total

if TYPE_CHECKING:
    import pandas as pd

    from cadlag.models.learning.crossfit import CrossFit


def plot_parts(parts: "pd.DataFrame", is_score: bool, df: Any, ax: Axes | None) -> Axes:
    ax, places = axes(ax, 5.2, 3.6), np.arange(len(parts))
    value, error = (parts["z"], 1) if is_score else (parts[x] / parts["expected"] for x in ("observed", "std_error"))
    ax.axhline(1 - is_score, **GUIDE)
    ax.errorbar(places, value, np.nan_to_num(stdtrit(df, 0.975) * error), fmt="o", color=COLOURS[0])
    ax.set_xticks(places, map(str, parts.index))
    ax.set(xlabel=parts.index.name, ylabel="z" if is_score else "observed over expected", xlim=(-0.5, len(parts) - 0.5))
    return ax


def plot_residual(fit: "CrossFit", ax: Axes) -> Axes:
    ax, times = axes(ax), np.linspace(0, fit.until, 200)
    events, residual = lower(total(N))(fit._lean)(times), fit.residual_process()(times)
    reach = 1.96 * np.sqrt(np.maximum(events - residual, 0))
    if fit._folds.cluster is None:  # the band is that of independent subjects
        ax.fill_between(times, -reach, reach, color="0.9", linewidth=0)
    ax.axhline(0, **GUIDE)
    ax.plot(times, residual, color=COLOURS[0])
    ax.set(xlabel=time_label(fit._lean.unit), ylabel="observed less expected events")
    return ax


def plot_report(fit: "CrossFit") -> Axes:
    panels = plt.subplots(2, 2, figsize=(9.5, 6.6), layout="constrained")[1].ravel()
    ax = plot_residual(fit, panels[0])
    fit.calibration("time").plot(panels[1])
    fit.calibration("risk").plot(panels[2])
    if fit._is_tied:
        fit.score(fit.risk).plot(panels[3]).set_ylabel("z of the spread")
    else:
        fit.diagnose().plot(panels[3])
    return ax


def plot_limits(limits: Array, history: EventHistory, until: float, ax: Axes | None) -> Axes:
    ax, chosen = axes(ax), thinned(np.lexsort(limits.T[::-1]), 200)
    places, (low, high) = np.arange(len(chosen)), np.minimum(limits[chosen], until).T
    times, failed = (history._per_subject(x)[chosen] for x in (history._time, history._code > 0))
    failed &= times <= until
    marks: list[Any] = [ax.vlines(places, low, high, color=COLOURS[0], alpha=0.3, linewidth=1.5)]
    marks += ax.plot(places[failed], times[failed], "o", color=COLOURS[1], markersize=3)
    marks += ax.plot(places[~failed], np.minimum(times[~failed], until), "^", color="0.5", markersize=3)
    ax.set(xlabel="subjects, by lower limit", ylabel=time_label(history.unit), xticks=[])
    legend_above(ax, marks, ["within the limits", "event", "censored"])
    return ax


def plot_overlap(chances: Array, arm: Array, labels: list[Any], name: Any, ax: Axes | None) -> Axes:
    ax, edges = axes(ax, 6, 3.6), np.linspace(0, 1, 26)
    steps = [
        ax.stairs(np.histogram(chances[arm == k], edges)[0], edges, fill=True, alpha=0.5, color=COLOURS[k])
        for k in (0, 1)
    ]
    ax.set_xlabel(f"chance of {name} = {labels[1]}", parse_math=False)
    ax.set_ylabel("subjects")
    legend(ax, steps, labels, name)
    return ax
