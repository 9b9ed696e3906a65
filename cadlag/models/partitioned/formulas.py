"""A formula on partitions: its levels from all of them, and the risk-set table with the means of its columns."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, pick
from cadlag.data.history import EventHistory
from cadlag.data.partitions import Partitioned
from cadlag.data.risk_tables import Lines, RiskTable, stacked
from cadlag.data.rows import counted_rows, row_shares
from cadlag.errors import DataError
from cadlag.models.partitioned.comparisons import Source
from cadlag.models.regression.terms import Terms, require_independent

#: More than a factor may have.
_VALUES_SENT = 600


def read_formula(data: Partitioned, formula: str, strata: Sequence[Hashable]) -> tuple[RiskTable, Source]:
    variables = Terms.of(formula, data._columns).variables
    terms = _learnt(formula, stacked(list(data._map(partial(_specimens, variables), variables).values())))
    found = data._map(partial(_summary, terms, strata), [*variables, *strata])
    tables, sums, triangles, sizes, recurring = zip(*found.values(), strict=True)
    _require_independent(terms.names, np.vstack(triangles))
    table = RiskTable.of(tables, size=sum(sizes), recurring=frozenset().union(*recurring))
    weight, *totals = np.sum(sums, axis=0)
    means = {name: np.broadcast_to(x / weight, len(table)) for name, x in zip(terms.names, totals, strict=True)}
    source = Source(data, terms, strata, dict(zip(found, tables, strict=True)))
    return attrs.evolve(table, columns=means | table._columns), source


def _specimens(variables: list[str], history: EventHistory) -> EventHistory:
    """Rows that hold each value of a factor, and some of a number's from its least to its greatest."""
    rows = [np.zeros(1, dtype=int)]
    for name in variables:
        first = np.unique(as_codes(pick(history._columns, name, ""))[1], return_index=True)[1]
        rows.append(first[np.linspace(0, len(first) - 1, min(len(first), _VALUES_SENT)).round().astype(int)])
    return attrs.evolve(history, subject=None, entry=None)._take(np.unique(np.concatenate(rows)))


def _learnt(formula: str, specimens: EventHistory) -> Terms:
    """The terms, if a row's columns do not depend on which other rows there are."""
    terms, columns = Terms.learnt(formula, specimens, absorbed=True)
    for term in chain(_changed_by_repeats(terms, columns, specimens), terms.reading_other_rows):
        raise DataError(
            f"The term {term!r} depends on all the rows together, and a worker sees one partition. Compute it as a "
            "column of the frame. For a spline, use bs() with its knots=."
        )
    return terms


def _changed_by_repeats(terms: Terms, columns: dict[str, Array], specimens: EventHistory) -> Iterator[str]:
    size = len(specimens)
    for row in {0, size // 2, size - 1} if terms._recipe is not None else ():
        repeated = specimens._take(np.append(np.arange(size), [row] * size))
        again = Terms.learnt(terms.formula, repeated, absorbed=True)[1]
        for term, names in terms.groups.items():
            if any(abs(again[x][:size] - columns[x]).max() > 1e-12 * abs(columns[x]).max() for x in names):
                yield term


def _summary(terms: Terms, strata: Sequence[Hashable], history: EventHistory) -> tuple[Any, ...]:
    columns = terms.columns(history._columns)
    recurring = {code for code in range(1, len(history.causes) + 1) if history._recurs(code)}
    design = np.column_stack([np.ones(len(history)), *(columns[name] for name in terms.names)])
    triangle = np.linalg.qr(design[counted_rows(history)], mode="r")
    return Lines.of(history, strata).table, row_shares(history) @ design, triangle, history.n_subjects, recurring


def _require_independent(names: list[str], rows: Array) -> None:
    """The rows have the cross products of an intercept and the columns."""
    whole = np.asarray(np.linalg.qr(np.vstack([rows, np.zeros((1, rows.shape[1]))]), mode="r"))
    varies = np.linalg.norm(whole[1:], axis=0) > 1e-13 * np.linalg.norm(whole, axis=0)
    require_independent(dict(zip(names, (whole[1:] * varies).T[1:], strict=True)), with_intercept=False)
