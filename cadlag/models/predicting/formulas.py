"""A prediction as a formula in running sums of atoms, in parameters and in time. Its gradient is by the chain rule."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array
from cadlag.expressions.breaks import break_times
from cadlag.expressions.derivatives import derivative
from cadlag.expressions.process import Process
from cadlag.models.curves import just_before
from cadlag.models.predicting.errors import Errors, Gradients, Quantity
from cadlag.numeric.lowering import Path, lower
from cadlag.numeric.rowwise.pointwise import pointwise

#: What stands for 0 in a time and in a cumulative baseline, so that a logarithm and its derivatives stay finite.
EARLIEST, LEAST = 1e-300, 1e-150
_NEVER = np.zeros(0)


@attrs.frozen(eq=False)
class Fixed(Quantity):
    """A number, with its gradient in θ if it has one."""

    value: float
    slopes: Array | None = None
    jumps = _NEVER
    is_step = True

    def __call__(self, times: Array) -> Array:
        return np.full(len(times), self.value)

    def pull(self, times: Array, weights: Array, into: Gradients) -> None:
        if self.slopes is not None:
            into.theta += np.outer(self.slopes, weights.sum(axis=0))


@attrs.frozen(eq=False)
class Clock(Quantity):
    """Time, held within a window."""

    window: tuple[float, float]
    jumps = _NEVER
    is_step = False

    def __call__(self, times: Array) -> Array:
        return np.asarray(np.maximum(np.clip(times, *self.window), EARLIEST))

    def pull(self, times: Array, weights: Array, into: Gradients) -> None:
        pass


@attrs.frozen(eq=False, slots=False)
class Running(Quantity):
    """Σ weight · atom over the atoms up to the time, which is held within a window."""

    #: For each atom in the order of time: that time, its place among all atoms, its size and its weight.
    jumps: Array
    places: Array
    atoms: Array
    weights: Array
    #: The weights' derivatives in θ, if they have any.
    slopes: Array | None = None
    window: tuple[float, float] = (-1, np.inf)
    #: Whether it is read from the left, and the least value that it gives.
    left: bool = False
    least: float | None = None
    is_step = True

    @classmethod
    def merged(cls, parts: Sequence["Running"]) -> "Running":
        order = np.argsort(np.concatenate([x.jumps for x in parts]), kind="stable")
        names = ("jumps", "places", "atoms", "weights", "slopes")
        return cls(**{name: np.concatenate([getattr(x, name) for x in parts])[order] for name in names})  # type: ignore[arg-type]

    def _count(self, times: Array) -> Array:
        times = np.clip(just_before(times) if self.left else times, *self.window)
        return np.searchsorted(self.jumps, times * (1 + TIME_TOLERANCE), "right")

    def _so_far(self, terms: Array, times: Array) -> Array:
        return np.asarray(np.cumsum(np.insert(terms, 0, 0, axis=0), axis=0)[self._count(times)])

    def __call__(self, times: Array) -> Array:
        values = self._so_far(self.weights * self.atoms, times)
        return values if self.least is None else np.maximum(values, self.least)

    def pull(self, times: Array, weights: Array, into: Gradients) -> None:
        later = np.zeros((len(self.jumps) + 1, weights.shape[1]))
        np.add.at(later, self._count(times), weights)
        later = np.cumsum(later[::-1], axis=0)[-2::-1]
        np.add.at(into.atoms, self.places, self.weights[:, None] * later)
        if self.slopes is not None:
            into.theta += (self.slopes * self.atoms[:, None]).T @ later

    def quick_variance(self, errors: Errors, times: Array) -> Array | None:
        baselines, weights = errors.baselines, self.weights[:, None]
        if errors.robust or not baselines.is_local:
            return None
        noise = baselines.noise(np.bincount(self.places, self.weights, len(baselines.atoms))[:, None])
        own = 0 if self.slopes is None else self.slopes * self.atoms[:, None]
        slopes = self._so_far(weights * baselines.slopes[self.places] + own, times)
        pulled = slopes @ errors.covariance
        if baselines.cross is not None:
            pulled += 2 * self._so_far(weights * baselines.cross[self.places], times) @ errors.bread.T
        return np.asarray(self._so_far(self.weights * noise[self.places, 0], times) + (slopes * pulled).sum(axis=1))


@attrs.frozen(eq=False, slots=False)
class Lowered(Quantity):
    """An expression in t and in the law's symbols, which is lowered with its derivatives."""

    x: sp.Expr
    errors: Errors
    is_step = False

    @property
    def jumps(self) -> Array:  # type: ignore[override]
        return np.array([time for time in break_times(self.x) if time.is_number], dtype=float)

    @cached_property
    def _paths(self) -> list[Path]:
        slopes = (derivative(self.x, symbol) for symbol in self.errors.problem.symbols)
        return [lower(Process._of(x))(None, self.errors.params) for x in (self.x, *slopes)]

    def __call__(self, times: Array) -> Array:
        return np.asarray(self._paths[0](times))

    def pull(self, times: Array, weights: Array, into: Gradients) -> None:
        slopes = np.reshape([path(times) for path in self._paths[1:]], (-1, len(times)))
        into.theta += self.errors.problem.reported.T @ slopes @ weights


@attrs.frozen(eq=False, slots=False)
class Formula(Quantity):
    """A function of other quantities, which its symbols stand for."""

    outer: sp.Expr
    inputs: Mapping[sp.Symbol, Quantity]
    #: The same in the notation of the law.
    shown: sp.Expr
    functions: Mapping[Any, Any] = attrs.Factory(dict)

    @classmethod
    def of(cls, quantity: Quantity, shown: sp.Expr) -> "Formula":
        return cls(_INNER, {_INNER: quantity}, shown)

    def mapped(self, function: Callable[[sp.Expr], sp.Expr]) -> "Formula":
        return Formula(function(_INNER), {_INNER: self}, function(self.shown))

    @cached_property
    def jumps(self) -> Array:  # type: ignore[override]
        return np.unique(np.concatenate([_NEVER, *(x.jumps for x in self.inputs.values())]))

    @property
    def is_step(self) -> bool:  # type: ignore[override]
        return all(x.is_step for x in self.inputs.values())

    def _read(self, formulas: Sequence[sp.Expr], times: Array) -> list[Array]:
        values = pointwise(tuple(formulas), lambda symbol: self.inputs[symbol](times), self.functions)
        return [np.broadcast_to(x, times.shape) for x in values]

    def _slopes(self, times: Array) -> dict[Quantity, Array]:
        moving = {s: x for s, x in self.inputs.items() if not isinstance(x, Clock)}
        moving = {s: x for s, x in moving.items() if not (isinstance(x, Fixed) and x.slopes is None)}
        return dict(zip(moving.values(), self._read([derivative(self.outer, s) for s in moving], times), strict=True))

    def __call__(self, times: Array) -> Array:
        return self._read([self.outer], times)[0] + 0.0

    def pull(self, times: Array, weights: Array, into: Gradients) -> None:
        for quantity, slope in self._slopes(times).items():
            quantity.pull(times, weights * slope[:, None], into)

    def quick_variance(self, errors: Errors, times: Array) -> Array | None:
        if len(self.inputs) != 1 or (inner := next(iter(self.inputs.values())).quick_variance(errors, times)) is None:
            return None
        return np.asarray(inner * next(iter(self._slopes(times).values())) ** 2)


_INNER = sp.Dummy("Λ", dummy_index=931, real=True)


@attrs.frozen(eq=False)
class Summed(Quantity):
    """At each time, a weighted sum of another quantity's values. ``rule`` gives their times and the weights."""

    inner: Quantity
    rule: Callable[[float], tuple[Array, Array]]
    jumps = _NEVER
    is_step = False

    def __call__(self, times: Array) -> Array:
        return np.array([self.inner(nodes) @ weights for nodes, weights in map(self.rule, times)])

    def pull(self, times: Array, weights: Array, into: Gradients) -> None:
        for (nodes, own), row in zip(map(self.rule, times), weights, strict=True):
            used = np.flatnonzero(row)
            part = Gradients(np.zeros((len(into.atoms), 1)), np.zeros((len(into.theta), 1)))
            self.inner.pull(nodes, own[:, None], part)
            into.atoms[:, used] += part.atoms * row[used]
            into.theta[:, used] += part.theta * row[used]
