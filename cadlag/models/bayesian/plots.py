"""The figures of posteriors: curves with their draws and bands, traces, and histograms."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from cadlag.data.columns import Array
from cadlag.figures import GUIDE, axes, draw_paths, legend_above, line_styles, traced
from cadlag.models.bayesian.curves import PosteriorCurve, limits
from cadlag.replication import require_count

if TYPE_CHECKING:
    from cadlag.models.bands import Band

_MOST_JUMPS = 600


def _traced(curve: PosteriorCurve, first: float, last: float) -> tuple[Array, Array]:
    knots = curve._steps.knots
    times, sides = traced(np.append(knots[1:][np.diff(knots) == 0], first), last, _MOST_JUMPS)
    return times[times >= first], sides[times >= first]


def plot_posterior(curve: PosteriorCurve, ax: Axes | None, level: float | None, label: Any, draws: int) -> Axes:
    times, sides = _traced(curve, curve._steps.knots[0], curve._end)
    values = curve.draws(sides)
    ax = draw_paths(ax, times, values.mean(axis=0), label, curve._unit, {})
    colour = ax.lines[-1].get_color()
    if level is not None:
        ax.fill_between(times, *limits(values, level), color=colour, alpha=0.15, linewidth=0)
    if require_count("draws", draws, 0):
        ax.plot(times, values[:draws].T, color=colour, linestyle="-", linewidth=0.7, alpha=0.6)
    ax.set_ylabel(curve.name)
    if curve._is_chance:
        ax.set_ylim(-0.02, 1.02)
    return ax


def plot_band(band: "Band", curve: PosteriorCurve, ax: Axes | None) -> Axes:
    if ax is None or not axes(ax).lines:
        ax = plot_posterior(curve, ax, None, None, 0)
    times, sides = _traced(curve, *band.window)
    style = next(line_styles(ax)) | {"linewidth": 1.2, "alpha": 1}
    return draw_paths(ax, times, band(sides), f"{100 * band.level:.4g}% credible band", curve._unit, style)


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
