"""The chances of being in each state, from each transition's chance at the atoms of a fit.

The values are those of the lowered product integral or renewal sum. The gradients are Duhamel's equation, or its
counterpart δR = U ∗ δQ ∗ (R − I), read backwards so that one pass serves all the atoms.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array
from cadlag.expressions.nodes import Atoms, Hazard, t
from cadlag.expressions.printing import subscript
from cadlag.expressions.process import Process
from cadlag.models.predicting.errors import Gradients, Quantity
from cadlag.numeric.lowering import Path, lower
from cadlag.numeric.renewal import lattice, unit_of
from cadlag.processes.graphs import Edge, StateGraph
from cadlag.processes.products import ProductIntegral
from cadlag.renewal.kernel import MarkovRenewalKernel

_RENEWAL_CELLS = 4096


@attrs.frozen(eq=False, slots=False)
class Chances:
    """Each transition's chance at each atom. Those out of a state are scaled down where they would pass 1."""

    states: tuple[Any, ...]
    formulas: Mapping[Edge, Quantity]

    @cached_property
    def times(self) -> Array:
        times = np.unique(np.concatenate([x.jumps for x in self.formulas.values()]))
        return times.compress(np.diff(times, prepend=-1) > TIME_TOLERANCE * times)

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The source and the target of each transition, as positions among the states."""
        sources, targets = (np.array([self.states.index(edge[k]) for edge in self.formulas]) for k in (0, 1))
        return sources, targets

    @cached_property
    def siblings(self) -> Array:
        return np.asarray(self.ends[0] == self.ends[0][:, None], dtype=float)

    @cached_property
    def _raw(self) -> tuple[Array, Array]:
        """With the axes (time, transition), and what each is divided by."""
        values = np.column_stack([x(self.times) for x in self.formulas.values()])
        return values, np.maximum(values @ self.siblings, 1)

    @property
    def values(self) -> Array:
        return np.asarray(np.divide(*self._raw))

    @cached_property
    def graph(self) -> StateGraph:
        def hazard(edge: Edge, sizes: Array) -> Process:
            table = np.array([self.times[sizes != 0], sizes[sizes != 0]])
            return Process(Hazard(Atoms(f"Â_{subscript(edge)}", table.tobytes()), sp.true, t))

        return StateGraph({edge: hazard(edge, x) for edge, x in zip(self.formulas, self.values.T, strict=True)})

    def pull(self, weights: Array, into: Gradients) -> None:
        """For weights with the axes (time, transition, quantity)."""
        divisor = self._raw[1][:, :, None]
        weights = (weights - (divisor > 1) * (self.siblings @ (weights * self.values[:, :, None]))) / divisor
        for k, formula in enumerate(self.formulas.values()):
            formula.pull(self.times, weights[:, k], into)


@attrs.frozen(eq=False, slots=False)
class Markov:
    """p(t) = p(0) ∏ (I + dΛ), with the states in the order of the chances' graph."""

    chances: Chances
    start: Array

    @property
    def jumps(self) -> Array:
        return self.chances.times

    @cached_property
    def _occupied(self) -> Array:
        """At the start and after each atom."""
        product = lower(ProductIntegral(self.chances.graph.intensity_measure))()
        return np.vstack([self.start, self.start @ product(self.jumps)])

    def _count(self, times: Array) -> Array:
        return np.searchsorted(self.jumps, times * (1 + TIME_TOLERANCE), "right")

    def values(self, times: Array) -> Array:
        return np.asarray(self._occupied[self._count(times)])

    def pull(self, state: int, times: Array, weights: Array, into: Gradients) -> None:
        (sources, targets), size, counts = self.chances.ends, len(self.start), self._count(times)
        steps = np.zeros((len(self.jumps), size, size))
        steps[:, sources, targets] = self.chances.values
        steps[:, range(size), range(size)] = 1 - steps.sum(axis=2)
        onward = np.zeros((len(steps) + 1, size, weights.shape[1]))
        np.add.at(onward[:, state], counts, weights)
        for k in range(counts.max(initial=0) - 1, 0, -1):
            onward[k] += steps[k] @ onward[k + 1]
        self.chances.pull(self._occupied[:-1, sources, None] * (onward[1:, targets] - onward[1:, sources]), into)


@attrs.frozen(eq=False, slots=False)
class SemiMarkov:
    """The states after a further time, for a subject who has spent the time ``elapsed`` in the first."""

    chances: Chances
    start: Array
    elapsed: float
    jumps = np.zeros(0)

    @cached_property
    def kernel(self) -> MarkovRenewalKernel:
        return MarkovRenewalKernel(self.chances.graph)

    @cached_property
    def _paths(self) -> list[Path]:
        """P, R, and the mean number of entries into each state."""
        kernel = self.kernel
        entries = kernel._sum("M", sp.oo, occupied=False, elapsed=self.elapsed)
        return [lower(x)() for x in (kernel.transition(self.elapsed), kernel.R, entries)]

    def values(self, times: Array) -> Array:
        values = np.clip(self.start @ self._paths[0](np.maximum(times, 0)), 0, 1)
        return np.where(times[:, None] < 0, self.start, np.where(values < 1e-11, 0, values))

    def pull(self, state: int, times: Array, weights: Array, into: Gradients) -> None:
        from scipy.signal import fftconvolve

        (sources, targets), ages = self.chances.ends, self.chances.times
        if (horizon := times.max(initial=0)) <= 0:
            return
        unit = unit_of(ages, lattice(ages))
        width = unit * 2.0 ** np.ceil(np.log2(horizon / unit / _RENEWAL_CELLS) - 1e-9)
        grid = width * np.arange(int(horizon / width + 1e-7) + 1)
        # What a transition at the time t − x changes in the chance of the state at t, in the first sojourn or a later.
        change = self._paths[1](grid)[:, targets, state] - (sources == state)
        entries = np.diff(self.start @ self._paths[2](grid), axis=0, prepend=0)[:, sources]
        later = fftconvolve(entries, change, axes=0)[: len(grid)]
        found: Any = 0
        for effect, elapsed in (
            (change * self.start[sources], self.elapsed),
            (np.where(abs(later) < 1e-12, 0, later), 0),
        ):
            counts = ages > elapsed * (1 + TIME_TOLERANCE) if elapsed else ages >= 0
            on_kernel = np.zeros((len(ages), len(sources), weights.shape[1]))
            for time, row in zip(times, weights, strict=True):
                cells, used = np.floor((time + elapsed - ages) / width + 1e-7).astype(int), np.flatnonzero(row)
                own = np.where((counts & (cells >= 0))[:, None], effect[np.clip(cells, 0, len(grid) - 1)], 0)
                on_kernel[:, :, used] += own[:, :, None] * row[used]
            found = found + self._on_chances(on_kernel, counts)
        self.chances.pull(np.asarray(found), into)

    def _on_chances(self, on_kernel: Array, counts: Array) -> Array:
        """From weights on ΔQ = G₋ ΔA to weights on ΔA."""
        chances, siblings = self.chances.values * counts[:, None], self.chances.siblings
        stays = 1 - chances @ siblings
        before = np.cumprod(np.vstack([np.ones(len(siblings)), stays[:-1]]), axis=0)[:, :, None]
        gains = siblings @ (on_kernel * before * chances[:, :, None])
        lost = np.cumsum(gains[::-1], axis=0)[::-1] - gains
        return np.asarray(
            (before * on_kernel - lost / np.where(stays > 1e-12, stays, np.inf)[:, :, None]) * counts[:, None, None]
        )


@attrs.frozen(eq=False)
class Occupied(Quantity):
    """The chance of being in one state."""

    chain: Markov | SemiMarkov
    state: int

    @property
    def jumps(self) -> Array:  # type: ignore[override]
        return self.chain.jumps

    @property
    def is_step(self) -> bool:  # type: ignore[override]
        return isinstance(self.chain, Markov)

    def __call__(self, times: Array) -> Array:
        return self.chain.values(times)[:, self.state]

    def pull(self, times: Array, weights: Array, into: Gradients) -> None:
        self.chain.pull(self.state, times, weights, into)
