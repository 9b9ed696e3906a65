"""The posterior of the hazards on a grid: its parameters from the lowered update, and its seeded draws."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, as_times
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.models.bayesian.priors import LEAST_CONCENTRATION, MOST_CONCENTRATION, ProcessPrior, Update
from cadlag.numeric.lowering import Path, lower
from cadlag.numeric.propagation import chained, product
from cadlag.processes.graphs import StateGraph
from cadlag.replication import Key, recorded_warnings, replicate, stream

#: The most numbers that one set of curves may hold, which is 400 MB.
MOST_NUMBERS = 50_000_000
#: Matrix entries in one batch of draws.
_BATCH = 1_000_000
_MOST_SPLITS = 100


@attrs.frozen(eq=False)
class Mesh:
    """Time as a sequence of open cells and instants. Step k runs from ``knots[k]`` to ``knots[k + 1]``."""

    knots: Array

    def locate(self, times: Any, *, left: bool = False) -> tuple[Array, Array]:
        """For each time, the last knot that has been passed, and the share of the next step that has."""
        times = as_times(times)
        if not (inside := times <= self.knots[-1] * (1 + TIME_TOLERANCE)).all():
            raise ValueError(
                f"The posterior was drawn up to time {self.knots[-1]:g}, and is asked for {times[~inside].flat[0]:g}. "
                "Give fit a later until=, and the prior carries on where the data end."
            )
        if left:
            index = np.searchsorted(self.knots[1:], times * (1 - TIME_TOLERANCE), side="left")
        else:
            index = np.searchsorted(self.knots[1:], times * (1 + TIME_TOLERANCE), side="right")
        widths = np.diff(self.knots, append=self.knots[-1])[index]
        return index, np.clip((times - self.knots[index]) / np.where(widths > 0, widths, np.inf), 0, 1)

    def between(self, s: float, t: float) -> tuple["Mesh", slice, Array]:
        """The steps of (s, t], their place among these, and the share of each. From 0, the instant 0 counts."""
        if np.ndim(s) or np.ndim(t) or not 0 <= s <= t:
            raise ValueError(f"Give two times with 0 <= s <= t <= {self.knots[-1]:g}, and got s={s!r} and t={t!r}.")
        (first, last), (before, within) = self.locate([s or -1, t])
        place = slice(first, last + (within > 0))
        shares = np.ones(place.stop - first)
        shares[-1:] = within or 1
        shares[:1] -= before
        return Mesh(np.clip(self.knots[first : place.stop + 1], s, t)), place, shares


@attrs.frozen(eq=False)
class Increments:
    """The hazards' increments. They are not kept: each question draws the same ones again, batch by batch."""

    prior: ProcessPrior
    steps: Mesh
    #: The posterior's means and concentrations, with the axes (step, transition).
    means: Array
    weights: Array
    #: Each transition's source and target, as positions among the states.
    ends: Array
    states: int
    draws: int
    root: int
    workers: int | None
    progress: bool

    def _batch(self, key: Key) -> tuple[slice, Array]:
        first = key[0] * self._batch_size
        size = min(self._batch_size, self.draws - first)
        drawn = self.prior._increments(self.means, self.weights, self.ends[:, 0], size, stream(self.root, (0, *key)))
        return slice(first, first + size), drawn

    @property
    def _entries(self) -> int:
        return len(self.means) * self.states**2

    @property
    def _batch_size(self) -> int:
        return min(250, 1 + _BATCH // self._entries)

    def _gathered(self, task: Callable[[Key], Array]) -> Array:
        keys = [(k,) for k in range(-(-self.draws // self._batch_size))]
        return np.concatenate(replicate(task, keys, self.workers, self.progress, unit=" batches", delay=2))

    def _factors(self, drawn: Array, place: slice, shares: Array) -> Array:
        """With the axes (step, draw, source, target)."""
        drawn = (drawn[:, place] * shares[:, None]).swapaxes(0, 1)
        gains = np.zeros((*drawn.shape[:2], self.states, self.states))
        for k, (source, target) in enumerate(self.ends):
            gains[..., source, target] = drawn[..., k]
            gains[..., source, source] -= drawn[..., k]
        return self.prior._factors(gains)

    def _cumulated(self, key: Key) -> Array:
        return np.pad(self._batch(key)[1].cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))

    def _multiplied(self, place: slice, shares: Array, key: Key) -> Array:
        drawn = self._batch(key)[1]
        if not len(shares):
            return np.tile(np.eye(self.states), (len(drawn), 1, 1))
        return np.asarray(np.minimum(product(self._factors(drawn, place, shares)), 1))

    def _propagated(self, place: slice, shares: Array, initial: Array, key: Key) -> Array:
        which, drawn = self._batch(key)
        rows = chained(initial[which, None], self._factors(drawn, place, shares))
        return np.asarray(np.minimum(rows[:, :, 0].swapaxes(0, 1), 1))

    def hazards(self) -> Array:
        """A at each knot, with the axes (draw, knot, transition)."""
        return self._gathered(self._cumulated)

    def matrices(self, s: float, t: float) -> Array:
        """P(s, t), with the axes (draw, source, target)."""
        return self._gathered(partial(self._multiplied, *self.steps.between(s, t)[1:]))

    def occupations(self, initial: Array, s: float) -> tuple[Mesh, Array]:
        """Each draw's row of chances at s, carried to every later knot: (draw, knot, state)."""
        steps, place, shares = self.steps.between(s, float(self.steps.knots[-1]))
        return steps, self._gathered(partial(self._propagated, place, shares, initial))


def on_a_grid(
    updates: Sequence[Update], graph: StateGraph, history: EventHistory, until: float, resolution: float, draws: int
) -> tuple[Mesh, Array, Array]:
    """The steps, and the posterior's mean and concentration in each.

    The grid holds the data's times, so a risk set stands still in a cell. Cells are then split until the prior adds at
    most ``resolution`` to the mean hazard out of any state in any one.
    """
    first = lower(updates[0].seen)(history)
    seen, guessed, weights = (
        [first._of(lower(getattr(x, part))._expr) for x in updates] for part in ("seen", "guessed", "concentration")
    )
    times, given = first._grid.times, first._of(lower(updates[0].given)._expr)
    times = np.append(times[times < until * (1 - TIME_TOLERANCE)], until)
    _require_concentration(given, np.union1d(times, np.linspace(0, until, 1001))[1:])
    width = draws * max(len(graph.states), len(graph.edges))
    jumps = np.diff(_read(seen, times), axis=0, prepend=0)
    instants, jumps = times[jumps.any(axis=1)], jumps[jumps.any(axis=1)]
    _require_room(len(times) + len(instants), width, "round the times of the data to a coarser unit")
    leaves = np.array([[edge[0] == state for state in graph.states] for edge in graph.edges])
    for _ in range(_MOST_SPLITS):
        gains = _gains(guessed, times, graph)
        pieces = np.maximum(np.ceil((gains @ leaves).max(axis=1, initial=0) / resolution * (1 - 1e-9)), 1)
        if (pieces == 1).all():
            ends = np.concatenate([times[1:], instants])
            order = np.argsort(ends, kind="stable")  # a cell comes before the instant that ends it
            _require_concentration(given, ends)
            return Mesh(np.append(0, ends[order])), np.vstack([gains, jumps])[order], _read(weights, ends[order])
        cure = f"raise resolution=, or check the unit of the prior mean, which adds {gains.sum():.3g} to the hazards"
        _require_room(pieces.sum() + len(instants), width, cure)
        if (np.diff(times) < 8 * TIME_TOLERANCE * times[1:] * pieces)[pieces > 1].any():
            break
        counts = np.append(0, pieces.cumsum())
        times = np.interp(np.arange(counts[-1] + 1), counts, times)
    raise ValueError(f"The prior mean jumps, or all but jumps, at time {times[pieces.argmax()]:g}. Give a smooth one.")


def _read(paths: Sequence[Path], times: Array) -> Array:
    return np.column_stack([path(times) for path in paths])


def _gains(paths: Sequence[Path], times: Array, graph: StateGraph) -> Array:
    """What the prior adds to each mean hazard in each cell."""
    with recorded_warnings() as doubts:
        values = _read(paths, times)
    gains = np.diff(values, axis=0)
    for cell, k in np.argwhere(~(np.isfinite(gains) & (gains >= -1e-12 * abs(values[1:]))))[:1]:
        raise ValueError(
            f"The prior mean for {graph.edges[k]!r} falls, or is not finite, between the times {times[cell]:g} and "
            f"{times[cell + 1]:g}. Give a cumulative hazard that rises up to the end, or an earlier until=."
        )
    for doubt in doubts:
        raise ValueError(f"The prior mean cannot be integrated. {doubt.message} Give a smoother one.")
    return np.asarray(np.maximum(gains, 0))


def _require_concentration(path: Path, times: Array) -> None:
    with recorded_warnings():
        values = path(times)
    for k in np.flatnonzero(~((values >= 0.999 * LEAST_CONCENTRATION) & (values <= 1.001 * MOST_CONCENTRATION)))[:1]:
        raise ValueError(
            f"The concentration lies between 1e-12 and 1e12, and is {values[k]:.3g} at time {times[k]:g}. Give one "
            "that stays in that range, or an earlier until=."
        )


def _require_room(steps: float, width: int, cure: str) -> None:
    if steps * width > MOST_NUMBERS:
        raise DataError(
            f"The draws on {steps:,.0f} steps would hold {steps * width:.3g} numbers, and the limit is "
            f"{MOST_NUMBERS:.3g}. Take fewer draws=, an earlier until=, or {cure}."
        )
