"""Tests that coefficients stay constant. Both weight the cells of the fit's own equations by a function of time."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import DataError
from cadlag.models.checking.residuals import compared, of_events
from cadlag.models.checking.steps import process_steps, trend_steps
from cadlag.models.hypotheses import HypothesisTest, TermTests, chi_squared, simulated
from cadlag.models.maximising import spectrum
from cadlag.models.multipliers import equivalent_parts, normal_draws, require_draws
from cadlag.models.predicting.errors import Errors
from cadlag.models.rowwise.blocks import Block, grouped
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.survival import NelsonAalen
from cadlag.models.windows import thinned
from cadlag.replication import generator

Statistic = Literal["supremum", "cramer-von-mises"]

_TRANSFORMS = ("km", "rank", "identity", "log")
#: The score process is read at so many times at most, and a robust one at so many pairs of time and parameter.
_MOST_TIMES, _MOST_ROBUST = 1000, 1000
_PATHS_DRAWN = 30


def _transformed(transform: Any, block: Block, times: Array) -> Array:
    history = block.history
    if callable(transform):
        return np.broadcast_to(np.asarray(transform(times), dtype=float), times.shape)
    if transform == "km":
        # A risk set that empties before others enter would leave the curve at 0, so its step is left out.
        hazard = NelsonAalen().fit(history)
        events, sizes = hazard._atoms(exact=False)
        survival = np.cumprod(np.append(1, np.where(sizes < 1 - 1e-9, 1 - sizes, 1)))
        return np.asarray(1 - survival[np.searchsorted(events, times * (1 - 1e-11))])
    if transform == "rank":
        order = np.argsort(history._time)
        so_far = np.append(0, np.cumsum(np.ones(len(order)) if history._weight is None else history._weight[order]))
        below, up_to = (
            so_far[np.searchsorted(history._time[order], times * (1 + x), "right")] for x in (-1e-11, 1e-11)
        )
        return np.asarray((np.where(times > 0, below, 0) + up_to) / 2)
    with np.errstate(divide="ignore"):
        return times if transform == "identity" else np.log(times)


def _require_two_times(times: Array) -> None:
    if len(np.unique(times)) < 2:
        raise DataError("The events are all at one time, so the data say nothing of a trend in an effect.")


def score_test(errors: Errors, terms: dict[str, list[int]], transform: Any) -> TermTests:
    from cadlag.models.checking.plots import plot_schoenfeld

    problem, theta = compared(errors, "A test of proportional hazards"), errors.theta
    if not callable(transform) and transform not in _TRANSFORMS:
        raise ValueError(f"The transform is one of {_TRANSFORMS} or a function of times, and got {transform!r}.")
    g = {block: _transformed(transform, block, block.sets.times) for block in problem._with_parameters}
    whole = np.concatenate(list(g.values()))
    _require_two_times(np.concatenate([block.sets.times for block in g]))
    if not np.isfinite(whole).all() or whole.min() == whole.max():
        raise DataError('The transform must be finite at the event times, and differ between them. Try "rank".')
    g = {block: (x - whole.mean()) / whole.std() for block, x in g.items()}
    # U_g − K U is the part of the new score that the fitted coefficients do not take up.
    taken = (slope := problem.table("slope", theta, g.__getitem__)) @ errors.bread
    score = problem.score(theta, g.__getitem__) - taken @ problem.score(theta, lambda block: 1 + 0 * g[block])
    if errors.robust:
        each = problem.contributions(theta, g.__getitem__) - problem.contributions(theta) @ taken.T
        rows = problem.independent(each, errors.cluster)
        variance, sizes = rows.T @ rows, np.diag(problem.table("variation", theta))
    else:
        name = "slope" if problem.has_objective else "variation"
        plain, once, twice = (problem.table(name, theta, lambda block: g[block] ** k) for k in range(3))  # noqa: B023
        variance, sizes = twice - taken @ once - once @ taken.T + taken @ plain @ taken.T, np.diag(twice)

    def test(places: list[int]) -> HypothesisTest:
        values, vectors, scale = spectrum(variance[np.ix_(places, places)], sizes[places])
        if not (kept := values > 1e-9).any():
            names = ", ".join(problem.names[k] for k in places)
            raise DataError(
                f"A trend in {names} cannot be tested. Its effect already follows this transform of time, or too "
                "few events tell of it."
            )
        parts = (score[places] / scale) @ vectors[:, kept]
        return chi_squared("proportional hazards", parts @ (parts / values[kept]), kept.sum())

    overall, tests = test(list(range(len(slope)))), {name: test(places) for name, places in terms.items()}
    draw = partial(plot_schoenfeld, errors, terms)
    steps = trend_steps(errors, "the given function" if callable(transform) else transform)
    return TermTests(overall.method, overall.statistic, overall.df, overall.p_value, tests, draw, steps)


def process_test(errors: Errors, terms: dict[str, list[int]], statistic: Statistic, draws: int, seed: Any) -> TermTests:
    from cadlag.models.checking.plots import plot_paths

    problem, theta = compared(errors, "A test of the score process"), errors.theta
    if statistic not in get_args(Statistic):
        raise ValueError(f"The statistics are {get_args(Statistic)}, and got {statistic!r}.")
    times, jumps, weights = of_events(problem, theta)
    _require_two_times(times)
    most = _MOST_TIMES
    if errors.robust:
        most = max(min(_MOST_ROBUST, 30_000_000 // problem.history.n_subjects) // len(theta), 10)
    ends = np.unique(thinned(times, most))
    bins = np.searchsorted(ends, times)
    information = np.cumsum(_by_bin(problem, theta, ends), axis=0)
    taken, spread = information @ errors.bread, np.diagonal(information, axis1=1, axis2=2)
    scale, steps = np.sqrt(abs(spread[-1])), np.diff(spread, axis=0, prepend=0) / spread[-1]

    def bridged(paths: Array) -> Array:
        """For paths with the axes (draw, time, parameter). A term that is informed at one time alone stays at 0."""
        left = (paths - np.einsum("tjk,dk->dtj", taken, paths[:, -1], optimize=True)) / scale
        return np.where(abs(left) < 1e-8, 0, left)

    def measured(paths: Array) -> Array:
        return np.asarray(abs(paths).max(axis=1) if statistic == "supremum" else (paths**2 * steps).sum(axis=1))

    observed = bridged(np.cumsum(grouped(bins, weights[:, None] * jumps, len(ends)), axis=0)[None])
    draw = _robust_draws(errors, problem, ends) if errors.robust else _event_draws(bins, jumps, weights)
    rng, (found,) = generator(seed), measured(observed)
    batches = np.array_split(np.arange(require_draws(draws)), 1 + draws * observed.size // 4_000_000)
    null = np.vstack([measured(bridged(draw(len(batch), rng))) for batch in batches])

    def test(places: list[int]) -> HypothesisTest:
        joined: Any = np.max if statistic == "supremum" else np.sum
        return simulated(f"the score process, by its {statistic}", joined(found[places]), joined(null[:, places], 1))

    overall, tests = test(list(range(len(theta)))), {name: test(places) for name, places in terms.items()}
    paths = np.concatenate([observed, bridged(draw(_PATHS_DRAWN, rng))])
    drawn = {name: (ends, paths[:, :, places[found[places].argmax()]]) for name, places in terms.items()}
    plot = partial(plot_paths, drawn, "standardised score", problem.history.unit)
    derivation = process_steps(errors, statistic)
    return TermTests(overall.method, overall.statistic, None, overall.p_value, tests, plot, derivation)


def _by_bin(problem: Comparisons, theta: Array, ends: Array) -> Any:
    """The growth of A up to each of the times."""
    cells = ((x, x.matrix(x.equations.slope, partial(x.at(theta).at, "cells"))) for x in problem._with_parameters)
    return sum(grouped(np.searchsorted(ends, x.sets.times), values, len(ends)) for x, values in cells if len(x.sets))


Draws = Callable[[int, np.random.Generator], Array]


def _event_draws(bins: Array, jumps: Array, weights: Array) -> Draws:
    """Sums of the events' jumps with normal multipliers, which within a bin are one normal vector."""
    parts = np.split(np.sqrt(weights)[:, None] * jumps, np.flatnonzero(np.diff(bins)) + 1)
    roots = equivalent_parts(np.array([x.T @ x for x in parts]))
    return lambda size, rng: np.cumsum(
        (rng.standard_normal((len(roots), size, jumps.shape[1])) @ roots).swapaxes(0, 1), axis=1
    )


def _robust_draws(errors: Errors, problem: Comparisons, ends: Array) -> Draws:
    """The same with one multiplier for each subject or cluster."""
    so_far = (problem.contributions(errors.theta, lambda block: 1.0 * (block.sets.times <= end)) for end in ends)  # noqa: B023
    rows = np.hstack([problem.independent(each, errors.cluster) for each in so_far])
    covariance = rows.T @ rows
    return lambda size, rng: normal_draws(covariance, size, rng).reshape(size, len(ends), -1)
