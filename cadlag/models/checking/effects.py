"""Tests on the unknown functions that a law adds together: that one is 0, and that one is constant."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.forms import is_multiplicative
from cadlag.data.columns import Array
from cadlag.errors import CannotDerive, DataError
from cadlag.models.checking.steps import constant_effect_steps, no_effect_steps
from cadlag.models.curves import Curves
from cadlag.models.hypotheses import HypothesisTest, TermTests, chi_squared, simulated
from cadlag.models.maximising import inverted
from cadlag.models.multipliers import normal_draws, require_draws
from cadlag.models.predicting.errors import Errors, Gradients
from cadlag.models.rowwise.atoms import BlockAtoms
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.windows import require_window, thinned
from cadlag.replication import generator

#: By default a constant effect is tested while at least this share of the most are at risk.
_SHARE_AT_RISK = 0.1
_MOST_TIMES, _PATHS_DRAWN = 200, 30


def added(errors: Errors) -> dict[Any, tuple[BlockAtoms, sp.Expr]]:
    """By their labels, the functions that are added to an intercept or to each other."""
    problem, found = errors.problem, dict[Any, tuple[BlockAtoms, sp.Expr]]()
    if isinstance(problem, Comparisons):
        for atoms in (x for x in problem.atoms(errors.theta) if not is_multiplicative(x.block.members)):
            found |= {problem.label(key): (atoms, key) for key in atoms.block.keys if key != atoms.block.intercept}
    if not found:
        raise CannotDerive(
            "This test is of an effect that is an unknown function of time, as in Aalen's model. Use test()."
        )
    return found


def no_effect(errors: Errors, terms: dict[Any, list[Any]], curves: dict[Any, Any]) -> TermTests:
    functions, size = added(errors), len(errors.baselines.atoms)
    weights = np.zeros((size, len(functions)))
    for column, (atoms, key) in zip(weights.T, functions.values(), strict=True):
        k = atoms.block.keys.index(key)
        column[atoms.places].reshape(atoms.shape)[k] = atoms.precisions[k]
    sums: Any = errors.baselines.atoms @ weights
    variance = errors.joint(Gradients(weights, np.zeros((len(errors.theta), len(sums)))))

    def test(names: list[Any]) -> HypothesisTest:
        places = [list(functions).index(name) for name in names]
        return chi_squared(
            "no effect", sums[places] @ inverted(variance[np.ix_(places, places)]) @ sums[places], len(places)
        )

    overall, tests = test(list(functions)), {term: test(names) for term, names in terms.items()}
    draw = partial(_draw, terms, curves)
    return TermTests(
        overall.method, overall.statistic, overall.df, overall.p_value, tests, draw, no_effect_steps(errors)
    )


def _draw(terms: dict[Any, list[Any]], curves: dict[Any, Any], term: Any, ax: Any) -> Any:
    for name in terms[term]:
        named = {"label": name} if len(terms[term]) > 1 and not isinstance(curves[name], Curves) else {}
        ax = curves[name].plot(ax, at_risk=False, **named)
    return ax


def constant_effect(
    errors: Errors, terms: dict[Any, list[Any]], curves: dict[Any, Any], window: Any, draws: int, seed: Any
) -> TermTests:
    from cadlag.models.checking.plots import plot_paths

    window = None if window is None else require_window(window)
    rng, tests, drawn, method = generator(seed), {}, {}, "constant effect"
    for name in (name for name in curves if name in added(errors)):
        strata = curves[name].values() if isinstance(curves[name], Curves) else [curves[name]]
        found = [x for curve in strata for x in _departures(errors, curve, window, require_draws(draws), rng)]
        if not found:
            raise DataError(f"The effect of {name} has fewer than 3 events in the window. Widen it with window=.")
        largest = np.array([abs(paths).max(axis=1) for _, paths in found])
        times, paths = found[largest[:, 0].argmax()]
        tests[name], drawn[name] = (
            simulated(method, largest[:, 0].max(), largest[:, 1:].max(axis=0)),
            (times, paths[: 1 + _PATHS_DRAWN]),
        )

    def least(names: list[Any]) -> Any:
        return min(names, key=lambda name: tests[name].p_value)

    def test(names: list[Any]) -> HypothesisTest:
        return attrs.evolve(own := tests[least(names)], p_value=min(own.p_value * len(names), 1))

    overall, by_term = test(list(tests)), {term: test(names) for term, names in terms.items()}
    drawn = {term: drawn[least(names)] for term, names in terms.items()}
    plot = partial(plot_paths, drawn, "departure from a line", errors.problem.history.unit)
    return TermTests(method, overall.statistic, None, overall.p_value, by_term, plot, constant_effect_steps(errors))


def _departures(
    errors: Errors, curve: Any, window: Any, draws: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """The times, and the curve less its chord there: first as observed, and then as drawn."""
    times, sizes = curve._atoms(exact=False)
    times = times[abs(sizes) > 1e-10 * abs(sizes).max(initial=0)]  # a step of 0 may be rounded either way
    if window is None:
        grid = curve._path._grid.times
        enough = np.flatnonzero((at_risk := curve.at_risk(grid)) >= _SHARE_AT_RISK * at_risk.max())
        window = grid[max(enough[0] - 1, 0)], min(grid[enough[-1]], times.max(initial=0))
    if len(times := times[(times > window[0]) & (times <= window[1])]) >= 3:
        times = np.append(window[0], thinned(times, int(np.clip(errors.most_columns, 25, _MOST_TIMES))))
        paths = np.vstack([curve(times), normal_draws(curve._joint(times), draws, rng)])
        paths -= paths[:, :1].copy()
        yield times, paths - paths[:, -1:] * (times - times[0]) / (times[-1] - times[0])
