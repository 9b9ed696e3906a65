"""What the tests share: groups, weights, and the way from a vector of scores on data to a chi-squared statistic."""

import itertools
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, as_codes, column_name, pick, refuse, warn_of_twins
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import CovariateValue, Stack, Total, t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import parts
from cadlag.models.hypotheses import HypothesisTest, chi_squared
from cadlag.models.influence import Influence, independent_parts
from cadlag.models.windows import require_window
from cadlag.numeric.grid import Grid
from cadlag.numeric.lowering import Path, lower
from cadlag.processes.primitives import Covariate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: The column that holds each row's group, numbered from 0.
GROUP = Covariate("(group)", varying=True)
_MOST_GROUPS, _FEW_STRATA = 50, 12
_RANK_TOLERANCE, _ROUNDING = 1e-10, 1e-6
_FEW_CLUSTERS, _LARGEST_OFFSET = 10, 1e5


def frozen(given: Any) -> Any:
    """Lists as tuples, so that a specification can be hashed."""
    return tuple(map(frozen, given)) if isinstance(given, list | tuple) else given


def grouped(history: EventHistory, by: Hashable) -> tuple[list[Any], EventHistory]:
    """The values of a column in order, and the history with their numbers as ``GROUP``."""
    labels, codes = as_codes(pick(history._columns, by, "Groups are the values of one column."))
    if not 2 <= len(labels) <= _MOST_GROUPS:
        cure = "There is nothing to compare." if len(labels) < 2 else "For a number, use trend=True or a regression."
        raise DataError(f"Column {by!r} has {len(labels):,} value(s), and a test takes 2 to {_MOST_GROUPS}. {cure}")
    warn_of_twins(by, labels)
    order = [x for x in history._levels.get(column_name(history._columns, by), labels) if x in labels]
    codes = codes if order == labels else np.array(list(map(order.index, labels)))[codes]
    return order, history._with({plain(GROUP).column: codes.astype(float)})


def in_group(number: int) -> sp.Expr:
    return plain(Process(number == GROUP))


def strata_of(history: EventHistory, strata: Any) -> Array:
    """Each row's stratum, numbered from 0, for one column or a list of them."""
    codes = np.zeros(len(history), dtype=np.intp)
    for name in strata if isinstance(strata, list | tuple) else [strata]:
        labels, more = as_codes(pick(history._columns, name, "Strata are the values of a column, or of several."))
        history._require_constant(name, more, "Stratify by what is fixed for each subject.")
        codes = as_codes(codes * len(labels) + more)[1]
    return codes


def parts_of(history: EventHistory, codes: Array) -> Iterator[tuple[Array, EventHistory]]:
    """For each code, the positions of its subjects among all, and their history."""
    for rows in np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]):
        yield np.unique(history._subjects[rows]), history._take(rows)


def _end_to_end(history: EventHistory, codes: Array) -> EventHistory:
    """The strata one after the other on one axis of ranks, so that no risk set holds two of them."""
    grid = Grid.of(history)
    offsets = codes * (len(grid.times) + 1) + 1
    cells = np.stack([offsets + (-1 if grid.entry is None else grid.entry), offsets + grid.stop])
    entry, time = np.unique(cells, return_inverse=True)[1].reshape(cells.shape).astype(float)
    return attrs.evolve(history, entry=entry, time=time)


@attrs.frozen(eq=False, slots=False)
class Scores:
    """Statistics with their covariances, as expressions, on data. The strata add up."""

    history: EventHistory
    statistics: Sequence[sp.Expr]
    #: The covariance of each pair i <= j, in order. None asks for the robust one.
    covariances: Sequence[sp.Expr] | None
    #: Other totals to report.
    extras: Sequence[sp.Expr] = ()
    params: Mapping[Any, Any] | None = None
    strata: Any = None
    cluster: Hashable = None
    #: Whether the statistics use only the order of the times, and nothing from before the current risk set.
    by_ranks: bool = False
    #: Whether there is one more score, with which they sum to 0.
    is_closed: bool = False

    def __attrs_post_init__(self) -> None:
        if self.covariances is not None:
            require_frequencies(self.history, "For sampling weights, name a column of ids as cluster=.")
        whole = Stack(*self.statistics)
        inner = {x for outer in parts(whole, Total) for x in parts(outer.args[0], Total)}
        averaged = parts(sp.Tuple(*inner), CovariateValue)
        for node in parts(whole, CovariateValue) - {plain(GROUP)}:
            values = self.history._covariate(node.column)
            if np.ptp(values) == 0:
                if node in averaged and values[0]:
                    message = f"Column {node.column!r} has one value, so its distance from a mean is only rounding."
                    warnings.warn(f"{message} Leave it out of the statistic.", stacklevel=5)
            elif abs(values.mean()) > _LARGEST_OFFSET * values.std():
                message = f"Column {node.column!r} varies little beside its size, so the variance may lose its digits."
                warnings.warn(f"{message} Subtract its mean.", stacklevel=5)

    def _paths(self, *, quickly: bool) -> Iterator[tuple[Any, Path]]:
        pieces: Any = [(slice(None), self.history)]
        if self.strata is not None:
            codes = strata_of(self.history, self.strata)
            joined = quickly and self.by_ranks and codes.max() >= _FEW_STRATA
            pieces = [(slice(None), _end_to_end(self.history, codes))] if joined else parts_of(self.history, codes)
        whole = Stack(*self.statistics, *(self.covariances or ()), *self.extras)
        for subjects, history in pieces:
            path = lower(sp.S.Zero)(history)
            yield subjects, attrs.evolve(path, params=self.params)._of(whole, (len(whole.args), 1))

    @cached_property
    def _values(self) -> tuple[Array, Array, Array]:
        size, sums = len(self.statistics), 0
        each = np.zeros((self.history.n_subjects if self.covariances is None else 0, size))
        for subjects, path in self._paths(quickly=True):
            end = path._grid.times[-1:]
            sums = sums + path(end[0])[:, 0]
            for k, x in enumerate(self.statistics if self.covariances is None else ()):
                each[subjects, k] = Influence(path._of(x), centred=False).each(end)[:, 0]
        scores, entries, extras = np.split(np.asarray(sums), [size, size + len(self.covariances or ())])
        if self.covariances is None:
            return scores, robust_covariance(self.history, each, self.cluster), extras
        return scores, symmetric(entries, size), extras

    def _closed(self, values: Array) -> Array:
        return np.concatenate([values, -values.sum(axis=0, keepdims=True)]) if self.is_closed else values

    def __iter__(self) -> Iterator[Array]:
        """The scores, their covariance, and the extras."""
        scores, covariance, extras = self._values
        return iter((self._closed(scores), self._closed(self._closed(covariance).T), extras))

    def over_time(self, times: Array) -> Array:
        """The scores, with the axes (statistic, time)."""
        stack, shape = Stack(*self.statistics), (len(self.statistics), 1)
        strata = (path._of(stack, shape)(times)[..., 0].T for _, path in self._paths(quickly=False))
        return self._closed(np.asarray(sum(strata)))

    def counts(self) -> dict[str, Array]:
        """The events observed and expected in each group, if the extras are those observed."""
        scores, _, observed = self
        return {"observed": observed, "expected": observed - scores}


def require_frequencies(history: EventHistory, cure: str) -> None:
    """A variance that corrects for ties counts the subjects at risk."""
    if (weight := history._weight) is not None:
        refuse(weight % 1 != 0, "A weight is not a whole number", f"Weights are frequencies. {cure}", weight)


def require_power(name: str, power: Any) -> None:
    if not 0 <= power < np.inf:
        raise ValueError(f"{name} is a number from 0 up, and got {power!r}.")


def robust_covariance(history: EventHistory, each: Array, cluster: Hashable) -> Array:
    """From the subjects' influences, with a column for each statistic."""
    errors = independent_parts(history, each, cluster, each.shape[1] + 1)
    if cluster is not None and len(errors) < _FEW_CLUSTERS:
        message = f"The variance rests on only {len(errors)} clusters, so the p-value is not to be trusted."
        warnings.warn(f"{message} For a few centres, use strata= in place of cluster=.", stacklevel=5)
    return np.asarray(errors.T @ errors)


def pairs(items: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    return itertools.combinations_with_replacement(items, 2)


def symmetric(entries: Any, size: int) -> Array:
    matrix, upper = np.zeros((size, size)), np.triu_indices(size)
    matrix[upper] = matrix.T[upper] = entries
    return matrix


def quadratic_form(method: str, scores: Array, covariance: Array, *, alike: bool = False) -> HypothesisTest:
    """Zᵀ V⁻ Z, with the rank of V as the degrees of freedom. Of scores ``alike`` in unit, a tiny one is rounding."""
    if not (np.isfinite(covariance).all() and np.isfinite(scores).all()):
        raise DataError(f"The {method} statistic is not finite. Check that its weight is finite at every event.")
    spreads = np.sqrt(np.maximum(np.diag(covariance), 0))
    if not (kept := spreads > alike * _ROUNDING * spreads.max()).any():
        raise DataError(
            f"The {method} statistic has no variance on these data. It needs an event, with a weight above 0, at a "
            "time when there is something to compare it with."
        )
    values, vectors = np.linalg.eigh(covariance[np.ix_(kept, kept)] / np.outer(spreads[kept], spreads[kept]))
    used = values > _RANK_TOLERANCE
    turned = scores[kept] / spreads[kept] @ vectors[:, used]
    return chi_squared(method, (turned**2 / values[used]).sum(), used.sum())


@attrs.frozen(eq=False, repr=False)
class ScoreTest(HypothesisTest):
    """The result of a test that compares what was observed with what its hypothesis predicts."""

    #: A row for each group or statistic: its ``score``, the score's ``std_error``, their ratio ``z``, and any counts.
    table: "pd.DataFrame"
    #: The covariance of the scores.
    covariance: "pd.DataFrame"
    #: The steps from the statistic to its variance.
    derivation: Derivation
    _scores: Any

    @classmethod
    def of(
        cls, method: str, found: Any, labels: "pd.Index[Any]", derivation: Derivation, counts: Any = None, **more: Any
    ) -> Self:
        import pandas as pd

        scores, covariance, _ = found
        test = more.pop("test", None) or quadratic_form(method, scores, covariance, alike=counts is not None)
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        columns = {"score": scores, "std_error": errors, "z": scores / np.where(errors > 0, errors, np.nan)}
        table, matrix = pd.DataFrame((counts or {}) | columns, labels), pd.DataFrame(covariance, labels, labels)
        return cls(method, test.statistic, test.df, test.p_value, table, matrix, derivation, found, **more)

    def _displayed(self) -> "pd.DataFrame":
        return self.table

    def _notes(self) -> list[str]:
        return [self._sentence]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw how each score builds up over time, in units of its final standard error."""
        from cadlag.models.plots import plot_scores

        return plot_scores(self._scores.history, self._scores.over_time, self.table["std_error"], ax)


def within(window: Any) -> sp.Expr:
    """The indicator of start < t <= end, or 1 for no window."""
    if window is None:
        return sp.S.One
    start, end = require_window(window)
    return plain(Process(t > start if start > 0 else 1) * Process(t <= end if end < np.inf else 1))
