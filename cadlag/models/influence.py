"""Each subject's part of an estimate's error, on data: robust variances, and draws of the error by multipliers."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.delta import influence, reweighted
from cadlag.calculus.estimating import with_sandwich
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive, DataError
from cadlag.expressions.equations import Solution
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_subject_level, parts
from cadlag.expressions.templates import shown, word
from cadlag.models.multipliers import largest
from cadlag.models.robust import influence_on, summed_squares
from cadlag.models.windows import thinned
from cadlag.numeric.lowering import Path
from cadlag.processes.primitives import Covariate

if TYPE_CHECKING:
    from cadlag.models.estimator import Estimator

#: The most values of subjects at times that are computed at once, and that are kept.
_BLOCK_SIZE, _TABLE_SIZE = 1 << 21, 1 << 24
#: With no formula for the influence, each subject takes a sweep of its own.
_MOST_SWEEPS = 5000
_MULTIPLIER = "(multiplier)"


def independent_parts(history: EventHistory, each: Array, cluster: Hashable, least: int = 2) -> Array:
    """The subjects' rows as independent ones, whose outer products sum to a variance: one for each cluster."""
    history._require_subjects("A robust variance")
    codes = np.arange(history.n_subjects) if cluster is None else history._clusters(cluster)
    weights = subject_weights(history)[:, None]
    if (count := weights.sum() if cluster is None else codes.max() + 1) < least:
        raise DataError(
            f"A robust variance needs more independent subjects or clusters than the {count:g} here. "
            + ("Use the law's own variance." if history._weight is None else "Weights are frequencies: scale them up.")
        )
    if cluster is None:
        return np.asarray(np.sqrt(weights) * each)
    sums = np.zeros((codes.max() + 1, each.shape[1]))
    np.add.at(sums, codes, weights * each)
    return sums


def require_independent_parts(history: EventHistory, cluster: Hashable) -> None:
    """Refuse a column of clusters that is unfit, or too few of them, now and not at the first use."""
    independent_parts(history, np.zeros((history.n_subjects, 0)), cluster)


def subject_weights(history: EventHistory) -> Array:
    return np.ones(history.n_subjects) if history._weight is None else history._per_subject(history._weight)


@attrs.frozen(eq=False, slots=False)
class Influence:
    """The influence of the subjects on a path. Calling it with times gives the robust variance."""

    estimate: Path
    cluster: Hashable = None
    #: The subjects' influence for fixed parameters, if it is not that on the estimate's own formula.
    given: sp.Expr | None = None
    #: The derivative of the estimate in each estimated parameter, and each subject's influence on those.
    slopes: Sequence[sp.Expr] = ()
    shifts: Array | None = None
    #: Whether the mean is taken off, which matters only for an estimate that grows with the sample, as a count does.
    centred: bool = True

    @property
    def _history(self) -> EventHistory:
        assert self.estimate._history is not None
        self.estimate._history._require_subjects("An influence, a robust variance or a multiplier band")
        return self.estimate._history

    @cached_property
    def _own(self) -> Path | None:
        try:
            return self.estimate._of(plain(influence(self.estimate._expr)) if self.given is None else self.given)
        except CannotDerive:
            reweighted(self.estimate._expr, plain(Covariate(_MULTIPLIER)))  # which raises if there is no derivative
            return None

    def formula(self, estimator: "Estimator") -> Process:
        """The variance that a call gives, in the names of the estimator whose path this is."""
        x = estimator.expression
        own, steps = influence_on(x) if self.given is None else (self.given, with_sandwich(estimator.derivation))
        if self.shifts is not None and len(self.slopes):
            own = shown("plus", own, shown("dot", shown("slope", plain(x), word("θ")), shown("δ", word("θ"))))
        return summed_squares([plain(x)], [own], steps, self.cluster, self.centred)

    def _summed(self, multipliers: Array, times: Array) -> Array:
        """Σ weight · multiplier · influence, from one sweep."""
        history, x = self._history, reweighted(self.estimate._expr, plain(Covariate(_MULTIPLIER)))
        column = {_MULTIPLIER: multipliers[history._subjects]}
        return np.asarray(attrs.evolve(self.estimate._of(x), history=history._with(column))(times))

    def _through_parameters(self, times: Array) -> Array:
        return np.reshape([self.estimate._of(slope)(times) for slope in self.slopes], (len(self.slopes), len(times)))

    def each(self, times: Array) -> Array:
        """With the axes (subject, time)."""
        size, weights = self._history.n_subjects, subject_weights(self._history)
        if self._own is not None:
            values = np.broadcast_to(self._own(times), (size, len(times)))
        elif size > _MOST_SWEEPS:
            raise CannotDerive(
                f"The totals of this estimator do not factor out, so its influence takes a sweep for each subject. "
                f"The limit is {_MOST_SWEEPS:,} subjects, and there are {size:,}. Use bootstrap."
            )
        else:
            alone = ((np.arange(size) == k) / (weights[k] or 1) for k in range(size))
            values = np.array([self._summed(multipliers, times) for multipliers in alone])
        if self.shifts is not None:
            values = values + self.shifts @ self._through_parameters(times)
        return values - weights @ values / weights.sum() if self.centred else values

    def _blocks(self, times: Array) -> Iterator[Array]:
        for some in np.array_split(times, 1 + len(times) * self._history.n_subjects // _BLOCK_SIZE):
            yield independent_parts(self._history, self.each(some), self.cluster)

    def __call__(self, times: Any) -> Array:
        variances = [(block**2).sum(axis=0) for block in self._blocks(np.ravel(times))]
        return np.concatenate(variances).reshape(np.shape(times))

    def largest(self, times: Array, scale: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draws of the largest |Σ ξ · influence|/scale over the times, with a standard normal ξ for each cluster."""
        history, size = self._history, self._history.n_subjects
        is_slow = self._own is None or (size > draws and any(map(is_subject_level, parts(self._own._expr, Solution))))
        if self.given is not None or not (is_slow or size * len(times) > _TABLE_SIZE):
            kept = thinned(np.arange(len(times)), max(_TABLE_SIZE // size, 50))
            table = np.hstack(list(self._blocks(times[kept]))) / scale[kept]
            return largest(table, draws, rng)
        weights, slopes = subject_weights(history), self._through_parameters(times)
        codes = np.arange(size) if self.cluster is None else history._clusters(self.cluster)
        spread = 1 / np.sqrt(np.where(weights > 0, weights, 1)) if self.cluster is None else 1

        def draw() -> float:
            multipliers = spread * rng.standard_normal(codes.max() + 1)[codes]
            multipliers -= self.centred * weights @ multipliers / weights.sum()
            extra = 0 if self.shifts is None else (weights * multipliers) @ self.shifts @ slopes
            return float(abs((self._summed(multipliers, times) + extra) / scale).max())

        return np.array([draw() for _ in range(draws)])
