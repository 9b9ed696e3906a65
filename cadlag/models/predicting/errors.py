"""The joint error of a fit's parameters and baselines, and what it gives to any smooth function of them."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array

if TYPE_CHECKING:
    from cadlag.models.solving import Problem

#: The most numbers that one table of gradients or influences holds.
TABLE_SIZE = 1 << 23


@attrs.frozen(eq=False)
class Baselines:
    """The atoms of all the unknown functions, end to end. Each function takes and gives a column for each quantity."""

    atoms: Array
    #: Their derivatives in θ, with the axes (atom, parameter).
    slopes: Array
    #: The covariance of the atoms for a known θ, times gradients.
    noise: Callable[[Array], Array]
    #: Each subject's part of the error for a known θ, along gradients.
    influence: Callable[[Array], Array]
    #: The covariance of the atoms with U, unless that is 0.
    cross: Array | None = None
    #: Whether the atoms at different times are uncorrelated for a known θ.
    is_local: bool = True

    @classmethod
    def none(cls, size: int) -> "Baselines":
        return cls(np.zeros(0), np.zeros((0, size)), np.positive, _no_influence)


def _no_influence(gradients: Array) -> Array:
    return np.zeros((1, gradients.shape[1]))


@attrs.define(eq=False)
class Gradients:
    """The derivatives of some quantities in the atoms and in θ, with a column for each."""

    atoms: Array
    theta: Array

    @classmethod
    def joined(cls, parts: Sequence["Gradients"]) -> "Gradients":
        return cls(np.hstack([x.atoms for x in parts]), np.hstack([x.theta for x in parts]))


class Quantity:
    """A function of time that rests on a fit."""

    #: The times at which it may jump.
    jumps: Array
    #: Whether it is constant between those.
    is_step: bool

    def __call__(self, times: Array) -> Array:
        raise NotImplementedError

    def pull(self, times: Array, weights: Array, into: Gradients) -> None:
        """Add the gradients of Σ weight · value, for weights with the axes (time, quantity)."""
        raise NotImplementedError

    def quick_variance(self, errors: "Errors", times: Array) -> Array | None:
        """The variance in one pass over the atoms, where the form allows it."""
        return None


@attrs.frozen(eq=False, slots=False)
class Errors:
    problem: "Problem"
    #: The estimate, A⁻¹ and the covariance, in the parameters of the search.
    theta: Array
    bread: Array
    covariance: Array
    robust: bool
    cluster: Hashable
    #: Values for all the law's symbols, and for the unknowns that the caller fixed.
    params: dict[Any, Any]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}

    @cached_property
    def baselines(self) -> Baselines:
        return self.problem.baselines(self.theta)

    @cached_property
    def shifts(self) -> Array:
        """Each subject's influence on θ."""
        return np.asarray(self.problem.contributions(self.theta) @ self.bread.T)

    @cached_property
    def kept(self) -> dict[Any, Any]:
        """What the predictions for several subjects share."""
        return {}

    @property
    def most_columns(self) -> int:
        return max(TABLE_SIZE // max(len(self.baselines.atoms), len(self.problem.history)), 1)

    def gradients(self, quantity: Quantity, times: Array, weights: Array | None = None) -> Gradients:
        """Those of the value at each time, or of the sums with these weights."""
        weights = np.eye(len(times)) if weights is None else weights
        found = Gradients(*(np.zeros((len(x), weights.shape[1])) for x in (self.baselines.atoms, self.theta)))
        quantity.pull(times, weights, found)
        return found

    def _through_theta(self, gradients: Gradients) -> Array:
        return np.asarray(gradients.theta + self.baselines.slopes.T @ gradients.atoms)

    def each(self, gradients: Gradients) -> Array:
        """The subjects' influences, with the axes (subject, quantity)."""
        return np.asarray(self.baselines.influence(gradients.atoms) + self.shifts @ self._through_theta(gradients))

    def _factors(self, gradients: Gradients) -> list[tuple[Array, Array]]:
        """Pairs (a, b) for which the covariance is Σ aᵀ b, made symmetric."""
        if self.robust:
            return [(rows := self.problem.independent(self.each(gradients), self.cluster), rows)]
        slopes, cross = self._through_theta(gradients), self.baselines.cross
        pulled = self.covariance @ slopes + (0 if cross is None else 2 * self.bread @ cross.T @ gradients.atoms)
        return [(gradients.atoms, self.baselines.noise(gradients.atoms)), (slopes, pulled)]

    def joint(self, gradients: Gradients) -> Array:
        """The covariance matrix of the quantities."""
        matrix = sum(a.T @ b for a, b in self._factors(gradients))
        return np.asarray((matrix + np.transpose(matrix)) / 2)

    def variance(self, quantity: Quantity, times: Array) -> Array:
        if (quick := quantity.quick_variance(self, times)) is not None:
            return quick
        blocks = np.array_split(times, 1 + len(times) // min(self.most_columns, 256))
        found = (self._factors(self.gradients(quantity, some)) for some in blocks if len(some))
        return np.concatenate([np.zeros(0), *(sum((a * b).sum(axis=0) for a, b in pairs) for pairs in found)])
