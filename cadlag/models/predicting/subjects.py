"""The subjects that a fit predicts for: their covariates over time, and what else the law may ask of them."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, as_codes, as_numbers, column_name, nearest, pick, read_columns
from cadlag.data.history import EventHistory
from cadlag.data.rows import factor_of, row_shares
from cadlag.errors import CannotDerive, DataError
from cadlag.expressions import nodes
from cadlag.expressions.nodes import Count, CovariateValue, If, Stieltjes, key_source, t
from cadlag.expressions.printing import text
from cadlag.expressions.structure import is_random, ordered, parts, rebuild
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.processes.law import integrals

if TYPE_CHECKING:
    from cadlag.models.solving import Problem

_MOST_SUBJECTS = 10_000


@attrs.frozen(eq=False)
class Subject:
    """One who stays at risk after the time ``s``, and has no further event. Each of its rows holds from a time on."""

    columns: Mapping[Hashable, Array]
    since: Array
    events: int
    s: float
    functions: Mapping[Any, Any]
    #: For strata that are covariates of the law: each column with the subject's values, by which tables count rows.
    among: tuple[tuple[Hashable, tuple[Any, ...]], ...] = ()

    @property
    def windows(self) -> Iterator[tuple[int, tuple[float, float]]]:
        """Each row with the times (low, high] for which it counts."""
        ends = itertools.pairwise([-1, *self.since[1:], np.inf])
        start = self.s or -1
        return ((row, (max(low, start), high)) for row, (low, high) in enumerate(ends) if high > start)

    def rows_at(self, times: Array) -> Array:
        return np.searchsorted(self.since[1:] * (1 + TIME_TOLERANCE), times)

    def node(self, x: sp.Expr, count: Count) -> Any:
        """A value for each row, or one for all, while the subject is at risk of this count."""
        inner = x.args[0] if isinstance(x, nodes.Left) else x
        if isinstance(x, CovariateValue):
            return as_numbers(x.column, self.columns[x.column])
        if isinstance(x, nodes.Risk | nodes.Window):
            return 1.0
        if isinstance(inner, nodes.InState) and key_source(count.key) is not None:
            return float(inner.args[0] == key_source(count.key))
        if isinstance(inner, Count):
            return float(self.events)
        if isinstance(inner, nodes.LastJump) or (isinstance(inner, nodes.Convolution) and not self.events):
            return 0.0
        raise CannotDerive(f"The law depends on {text(x)}, which covariates do not fix. Simulate from fit.values.")

    def values(self, x: sp.Expr, count: Count, rows: Array, times: Array | None = None, known: Any = None) -> Array:
        def leaf(node: sp.Expr) -> Any:
            if node == t or node.is_Symbol:
                return times if node == t else float(known[node])
            return value if np.ndim(value := self.node(node, count)) == 0 else value[rows]

        return np.broadcast_to(pointwise((x,), leaf, self.functions)[0], rows.shape)

    def strata(self, formulas: Sequence[sp.Expr], count: Count, labels: list[tuple[Any, ...]]) -> Array:
        """Each row's position among the strata that the data have."""
        rows = np.arange(len(self.since))
        own = [
            self.columns[x.column] if isinstance(x, CovariateValue) else self.values(x, count, rows) for x in formulas
        ]
        found = [tuple(x[row : row + 1].tolist()[0] for x in own) for row in rows]
        for label in (label for label in found if label not in labels):
            names, seen = ", ".join(map(text, formulas)), [stratum_label(x) for x in labels[:12]]
            raise DataError(f"The data have no stratum in which {names} is {stratum_label(label)!r}. They have {seen}.")
        return np.array(list(map(labels.index, found)))

    def compensator(self, body: sp.Expr, count: Count) -> sp.Expr:
        """The compensator with this subject's values written in."""
        return sp.Add(*(Stieltjes(self.rate(h, count), self._written(z, count)) for h, z in integrals(body)))

    def rate(self, x: sp.Expr, count: Count) -> sp.Expr:
        """The same for an integrand, which is 0 up to the subject's start."""
        return self._written(x, count) * (nodes.indicator(t > sp.Rational(str(self.s))) if self.s else 1)

    def _written(self, x: sp.Expr, count: Count) -> sp.Expr:
        def written(part: sp.Basic) -> sp.Basic:
            kinds = CovariateValue | nodes.Risk | nodes.Window | nodes.Left | nodes.Convolution | nodes.Initial
            if not isinstance(part, kinds | nodes.Total | nodes.ClusterTotal):
                return rebuild(part, map(written, part.args))
            if not is_random(part) and not isinstance(part, nodes.Window):
                return part
            *earlier, value = (sp.Rational(str(x)) for x in np.atleast_1d(self.node(part, count)).tolist())
            for end, x in reversed(list(zip(self.since[1:], earlier, strict=False))):
                value = If(t <= sp.Rational(str(end)), x, value)
            return value

        return written(x)


def stratum_label(values: tuple[Any, ...]) -> Any:
    return values[0] if len(values) == 1 else values


def as_table(covariates: Any) -> tuple[dict[Hashable, Array], list[Any] | None]:
    """The columns of a table or of one subject's mapping, and a label for each row unless it is one subject."""
    if type(covariates).__name__ == "Series" and hasattr(covariates, "to_dict"):
        covariates = covariates.to_dict()
    if covariates is None or isinstance(covariates, Mapping):
        sizes = [len(x) for x in (covariates or {}).values() if np.ndim(x)]
        table = {name: x if np.ndim(x) else [x] * max(sizes, default=1) for name, x in (covariates or {}).items()}
        return read_columns(table), list(range(sizes[0])) if sizes else None
    columns, index = read_columns(covariates), getattr(covariates, "index", None)
    return columns, list(covariates.index) if getattr(index, "is_unique", False) else list(range(len(covariates)))


def subjects_of(
    problem: "Problem", table: dict[Hashable, Array], labels: list[Any] | None, since: Hashable, events: int, s: float
) -> tuple[Hashable, dict[Any, Subject]]:
    """What the subjects differ in, or None if there is one, and each by its label."""
    if not isinstance(events, Integral) or events < 0 or not isinstance(s, Real) or not 0 <= s < np.inf:
        raise ValueError(f"earlier_events is a whole number and s a time, both at least 0. Got {events!r} and {s!r}.")
    history, size = problem.history, 1 if labels is None else len(labels)
    if not 0 < size <= _MOST_SUBJECTS:
        raise DataError(f"Predictions take from 1 to {_MOST_SUBJECTS:,} rows at once, and got {size:,}.")
    strata = [x.column for x in problem.strata if isinstance(x, CovariateValue)]
    free = [name for name in dict.fromkeys(strata) if column_name(table, name) not in table]
    needed = [
        x.column
        for x in ordered(parts(problem.law._table, CovariateValue))
        if x.column not in (*free, *problem.at_rest)
    ]
    own_values = [name for name in needed if name not in strata]
    at_means = not any(column_name(table, factor_of(history, name)) in table for name in own_values)
    if at_means and own_values:
        require_used(table, [*strata, since], own_values)
    columns = {
        name: np.full(size, np.average(history._covariate(name), weights=row_shares(history)))
        if at_means and name not in strata
        else _column(history, table, name)
        for name in needed
    }
    columns |= {name: np.full(size, value) for name, value in problem.at_rest.items()}
    starts = np.zeros(1)
    if since is not None:
        starts = as_numbers(since, pick(table, since, "It gives the time from which each row holds."))
        if starts[0] != 0 or (np.diff(starts) <= 0).any():
            raise DataError(f"Column {since!r} must start at 0 and rise, and is {starts.tolist()}.")
    own = (
        {None: slice(None)}
        if labels is None or since is not None
        else {x: slice(k, k + 1) for k, x in enumerate(labels)}
    )
    seen = [pick(history._columns, name, "Strata are the values of columns.").tolist() for name in free]
    found = {}
    for (label, rows), values in itertools.product(own.items(), in_order(seen)):
        fixed = {name: np.full(len(starts), x, dtype=object) for name, x in zip(free, values, strict=True)}
        key = (label,) * (label is not None) + values
        subject = Subject({n: x[rows] for n, x in columns.items()} | fixed, starts, events, s, problem.known.functions)
        found[stratum_label(key) if key else None] = subject
    names = ["subject"] * (None not in own) + free
    return ", ".join(names) if names else None, found


def require_used(table: dict[Hashable, Array], used: Sequence[Hashable], averaged: Sequence[Any]) -> None:
    """Where the covariates take their means, any other column is likely to be one of them, misspelt."""
    spelt = {column_name(table, name) for name in used if name is not None}
    for name in (name for name in table if name not in spelt):
        raise DataError(f"The law has no covariate {name!r}.{nearest(name, averaged)} It has {list(averaged)}.")


def in_order(columns: list[list[Any]]) -> list[tuple[Any, ...]]:
    found = set(zip(*columns, strict=True)) or {()}
    return sorted(found, key=lambda row: [(0, x) if isinstance(x, Real) else (1, str(x)) for x in row])


def _column(history: EventHistory, table: dict[Hashable, Array], name: str) -> Array:
    cure = "Give every covariate of the law a value."
    if (factor := factor_of(history, name)) == name:
        return pick(table, name, cure)
    own, known = pick(table, factor, cure), pick(history._columns, factor, cure)
    levels, codes = as_codes(known)
    for value in (x for x in own.tolist() if x not in levels):
        raise DataError(f"Column {factor!r} is never {value!r}.{nearest(value, levels)} Its values are {levels[:12]}.")
    by_level = np.zeros(len(levels))
    by_level[codes] = history._covariate(name)
    return by_level[list(map(levels.index, own.tolist()))]
