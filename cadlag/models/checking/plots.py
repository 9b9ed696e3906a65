"""The figures that check a fit."""

from collections.abc import Collection, Hashable, Iterator
from typing import Any

import attrs
import numpy as np
import sympy as sp
from matplotlib.axes import Axes
from sympy.core.function import AppliedUndef

from cadlag.calculus.rowwise.reading import on_rows
from cadlag.data.columns import Array, as_codes, as_numbers, pick
from cadlag.errors import CannotDerive, DataError
from cadlag.expressions.nodes import CovariateValue, Hazard, Jump, Stieltjes, Total, t
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import parameters, parts
from cadlag.figures import COLOURS, GUIDE, axes, legend, line_styles, time_label
from cadlag.models.checking.residuals import compared, of_events
from cadlag.models.predicting.errors import Errors
from cadlag.models.predicting.subjects import stratum_label
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.survival import NelsonAalen
from cadlag.models.windows import thinned
from cadlag.numeric.rowwise.contraction import step
from cadlag.processes.law import Law
from cadlag.processes.primitives import Covariate

_KINDS = ("andersen", "dabrowska-doksum-song", "arjas", "functional form", "schoenfeld", "cox-snell")
_MOST_LEVELS, _MOST_POINTS = 6, 3000
#: A ratio of two baselines is drawn once each has had so many events.
_FEW_EVENTS = 5
_GROUP = plain(Covariate("(group)"))


def plot_check(errors: Errors, kind: str, column: Hashable, own: Collection[str], ax: Axes | None, groups: int) -> Axes:
    """``own`` names the law's covariates that are made from the column."""
    if kind not in _KINDS:
        raise ValueError(f"The checks are {_KINDS}, and got {kind!r}.")
    if kind == "cox-snell":
        return _cox_snell(errors, ax)
    if column is None:
        raise ValueError(f'The check {kind!r} is of one covariate. Name it, as in plot_check({kind!r}, "age").')
    if kind == "schoenfeld":
        return plot_schoenfeld(errors, {name: [k] for k, name in enumerate(errors.problem.names)}, column, ax)
    values = pick(errors.problem.history._columns, column, "A check is of one column of the data.")
    if kind == "functional form":
        return _functional_form(errors, column, as_numbers(column, values), ax)
    problem, (labels, codes) = compared(errors, f"The check {kind!r}"), _grouped(column, values, groups)
    lines = (
        _arjas(problem, errors.theta, labels, codes)
        if kind == "arjas"
        else _against_first(problem, own, labels, codes, kind)
    )
    ax, drawn = axes(ax, 5.6, 4.2), {}
    for (label, x, y, guide), style in zip(list(lines), line_styles(ax), strict=False):
        kept = thinned(np.arange(len(x)), _MOST_POINTS)
        drawn[label] = ax.plot(x[kept], y[kept], drawstyle="default" if kind == "arjas" else "steps-post", **style)[0]
        ax.plot(*guide, **GUIDE)
    names = {
        "arjas": ("observed events", "expected events"),
        "andersen": (f"cumulative baseline where {column} is {labels[0]}", "cumulative baseline"),
    }.get(kind, (time_label(problem.history.unit), f"relative change from {column} {labels[0]}"))
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    legend(ax, list(drawn.values()), list(drawn), column)
    return ax


def _grouped(column: Hashable, values: Array, groups: int) -> tuple[list[Any], Array]:
    labels, codes = as_codes(values)
    if not isinstance(groups, int) or not 2 <= groups <= 12:
        raise ValueError(f"groups is a whole number from 2 to 12, and got {groups!r}.")
    if len(labels) > _MOST_LEVELS and values.dtype.kind != "O":
        numbers = as_numbers(column, values)
        cuts = np.unique(np.quantile(numbers, np.arange(1, groups) / groups, method="lower"))
        cuts = np.unique(np.minimum(cuts, numbers[numbers < numbers.max()].max()))
        return [*(f"≤ {x:.4g}" for x in cuts), f"> {cuts[-1]:.4g}"], np.searchsorted(cuts, numbers)
    if not 2 <= len(labels) <= 12:
        raise DataError(f"Column {column!r} has {len(labels)} values, and a check compares from 2 to 12 groups.")
    return [f"{x:g}" if isinstance(x, float) else x for x in labels], codes


Line = tuple[Any, Array, Array, tuple[Any, Any]]


def _arjas(problem: Comparisons, theta: Array, labels: list[Any], codes: Array) -> Iterator[Line]:
    for k, label in enumerate(labels):
        found = []
        for block in problem.blocks:
            at = block.at(theta).given_more({_GROUP: 1.0 * (codes[block.pieces] == k)[:, None, None]})
            observed = sp.Add(*(row.share * Jump(row.count) for row in block.members))
            sides = observed, step(sp.Add(*block.equations.fitted.values()))
            found.append([block.sets.times, *(at.at("cells", Total(_GROUP * x))[:, 0, 0] for x in sides)])
        times, *gains = np.hstack(found)
        events, expected = (x[np.argsort(times, kind="stable")] for x in gains)
        x, y = (np.append(0, np.cumsum(z)[events > 0]) for z in (events, expected))
        yield label, x, y, ([0, x[-1]], [0, x[-1]])


def _stratified(problem: Comparisons, own: Collection[str], codes: Array) -> Comparisons:
    """The same law with a baseline for each group, and without the covariates that make the groups."""
    if not problem.reading.is_multiplicative:
        raise CannotDerive('Baselines are compared in a law that has one for each stratum. Use "arjas".')
    table, changes = problem.law._table, {}
    keys = [key for block in problem.blocks for key in block.keys]
    for call in (x for x in parts(table, AppliedUndef) if x.func in {key.func for key in keys}):
        changes[call] = call.func(*call.args, _GROUP)
    for key in (x for x in keys if isinstance(x, Hazard)):
        function = sp.Function(key.args[0].name)(t, _GROUP)
        changes |= {x: Stieltjes(x.integrand * function, t) for x in parts(table, Stieltjes) if x.integrator == key}
    strata = {x for x in problem.strata if isinstance(x, CovariateValue)}
    dropped = {x: sp.S.Zero for x in parts(table, CovariateValue) - strata if x.column in own}
    law = Law._from_table(table.xreplace(changes).xreplace(dropped))
    symbols = tuple(x for x in problem.symbols if x in parameters(law._table))
    functions = tuple(sp.Function(key.args[0].name) if isinstance(key, Hazard) else key.func for key in keys)
    history, reading = problem.history._with({_GROUP.column: codes}), on_rows(law, symbols, functions, True)
    return attrs.evolve(problem, law=law, symbols=symbols, history=history, reading=reading)  # type: ignore[arg-type]


def _against_first(
    problem: Comparisons, own: Collection[str], labels: list[Any], codes: Array, kind: str
) -> list[Line]:
    refitted, lines = _stratified(problem, own, codes), []
    for atoms in refitted.atoms(refitted.solve(np.full(len(refitted.symbols), np.nan)).theta):
        sets, strata = atoms.block.sets, atoms.block.strata[0]
        for (*outer, group), first in ((x, (*x[:-1], 0)) for x in strata if x[-1] and (*x[:-1], 0) in strata):
            pair = [sets.strata == strata.index(x) for x in (first, (*outer, group))]
            times = np.unique(sets.times[pair[0] | pair[1]])
            so_far = [np.searchsorted(sets.times[cells], times, "right") for cells in pair]
            (base, other), counts = (
                [np.append(0, np.cumsum(x[c]))[k] for c, k in zip(pair, so_far, strict=True)]
                for x in (atoms.sizes[0], sets.counts)
            )
            # Once a group has had its last event, its baseline says nothing more.
            kept = times <= min(sets.times[cells].max(initial=-1) for cells in pair)
            if kind != "andersen":
                kept &= np.minimum(*counts) >= _FEW_EVENTS
            if kept.sum() < 2 or not base[kept].any():
                continue
            x, y, slope = base[kept], other[kept], other[kept].sum() / base[kept].sum()
            within = [refitted.label(atoms.block.keys[0])] * (len(refitted.blocks) > 1) + outer
            label = f"{labels[group]}, {stratum_label(tuple(within))}" if within else labels[group]
            if kind == "andersen":
                lines.append((label, np.append(0, x), np.append(0, y), ([0, x[-1]], [0, slope * x[-1]])))
            else:
                lines.append((label, times[kept], y / x - 1, (times[kept][[0, -1]], [slope - 1] * 2)))
    if not lines:
        raise DataError("The groups have too few events at common times to compare. Use fewer groups.")
    return lines


def _scatter(ax: Axes, x: Array, y: Array, weights: Array, style: dict[str, Any], label: Any = None) -> Any:
    """The points, and a local line through the nearest half of them with two standard errors on each side."""
    some = thinned(np.argsort(x), _MOST_POINTS)
    ax.plot(x[some], y[some], "o", color=style["color"], alpha=0.25, markersize=3, markeredgewidth=0)
    grid, found = np.unique(np.quantile(x, np.linspace(0.01, 0.99, 50), method="nearest")), []
    for place in grid:
        distance = abs(x - place)
        near = weights * np.maximum(1 - (distance / (np.median(distance) or 1e-9 * np.ptp(x) or 1)).clip(max=1) ** 2, 0)
        gap = x - (centre := near @ x / near.sum())
        share = near * (1 / near.sum() + gap * (place - centre) / (near @ gap**2 or np.inf))
        spread = near @ (y - near @ y / near.sum()) ** 2 / near.sum()
        found.append((share @ y, 2 * np.sqrt(spread * (share**2 / np.where(weights > 0, weights, 1)).sum())))
    mean, half = np.transpose(found)
    ax.fill_between(grid, mean - half, mean + half, color=style["color"], alpha=0.15, linewidth=0)
    return ax.plot(grid, mean, label=label, **style)[0]


def _functional_form(errors: Errors, column: Hashable, values: Array, ax: Axes | None) -> Axes:
    checks, history = errors.problem.diagnostics(errors.theta, errors.params), errors.problem.history
    gaps = sum(checks._jumps[count] - gain for count, gain in checks._gains.items())
    values, weights = (
        x[history._order] for x in (values, np.ones(len(values)) if history._weight is None else history._weight)
    )
    starts = np.flatnonzero(checks._firsts | (values != np.roll(values, 1)))
    ax = axes(ax, 5.6, 4.2)
    style = next(line_styles(ax))
    ax.axhline(0, **GUIDE)
    _scatter(ax, values[starts], np.add.reduceat(gaps, starts), weights[starts], style)
    ax.set_xlabel(str(column), parse_math=False)
    ax.set_ylabel("martingale residual")
    return ax


def plot_schoenfeld(errors: Errors, terms: dict[str, list[int]], term: Any, ax: Axes | None) -> Axes:
    problem = compared(errors, "Schoenfeld's residuals")
    if term not in terms:
        raise ValueError(f"{term!r} is not among the parameters, {list(terms)}.")
    times, values, weights = of_events(problem, errors.theta)
    scaled, ax, lines = errors.theta + problem.events * values @ errors.bread.T, axes(ax, 5.6, 4.2), []
    for k, style in zip(terms[term], line_styles(ax), strict=False):
        ax.axhline(errors.theta[k], **GUIDE)
        lines.append(_scatter(ax, times, scaled[:, k], weights, style))
    if len(lines) > 1:
        legend(ax, lines, [problem.names[k] for k in terms[term]])
    ax.set_xlabel(time_label(problem.history.unit))
    ax.set_ylabel(f"effect of {term}", parse_math=False)
    return ax


def _cox_snell(errors: Errors, ax: Axes | None) -> Axes:
    curve = NelsonAalen().fit(errors.problem.diagnostics(errors.theta, errors.params).rescaled_gaps())
    curve.plot(ax := axes(ax, 5.6, 4.2), at_risk=False)
    ax.plot([0, curve._end], [0, curve._end], **GUIDE)
    ax.set(xlabel="Cox–Snell residual", ylabel="its cumulative hazard")
    return ax


def plot_paths(paths: dict[Any, tuple[Array, Array]], name: str, unit: str | None, term: Any, ax: Axes | None) -> Axes:
    """The first path is the one observed, and the rest are draws under the hypothesis."""
    ax, (times, values) = axes(ax, 5.6, 4.2), paths[term]
    null = ax.plot(times, values[1:].T, "-", color="0.75", linewidth=0.6, drawstyle="steps-post")
    seen = ax.plot(times, values[0], "-", color=COLOURS[0], linewidth=1.8, drawstyle="steps-post")
    legend(ax, [seen[0], null[0]], ["observed", "under the hypothesis"])
    ax.set(xlabel=time_label(unit), ylabel=name)
    return ax
