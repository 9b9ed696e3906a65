"""The figures of posteriors: traces and histograms."""

import numpy as np
from matplotlib.axes import Axes

from cadlag.data.columns import Array
from cadlag.figures import GUIDE, axes, legend_above, line_styles
from cadlag.models.bayesian.curves import limits


def plot_trace(chains: Array, name: str, ax: Axes | None) -> Axes:
    ax = axes(ax, 6.8, 3.2)
    pairs = zip(chains, line_styles(ax), strict=False)
    lines = [ax.plot(chain, color=style["color"], linestyle="-", linewidth=0.5, alpha=0.7)[0] for chain, style in pairs]
    legend_above(ax, lines, [f"chain {k}" for k in range(len(lines))])
    ax.set_xlabel("draw")
    ax.set_ylabel(name, parse_math=False)
    return ax


def plot_density(draws: Array, name: str, level: float, ax: Axes | None) -> Axes:
    """A histogram without the outermost draws, the mean, and the credible interval."""
    ax = axes(ax, 6, 3.4)
    colour, (lower, upper) = next(line_styles(ax))["color"], limits(draws, level)
    counts, edges = np.histogram(draws, 50, tuple(limits(draws, max(level, 0.998))))
    ax.stairs(counts / len(draws) / np.diff(edges), edges, fill=True, color=colour, alpha=0.3)
    ax.axvline(draws.mean(), color=colour, linestyle="-")
    ax.axvline(lower, **GUIDE)
    ax.axvline(upper, **GUIDE)
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel("posterior density")
    return ax
