"""A formula that reads only counts and risk sets has the same value on a risk-set table as on the data."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from cadlag.data.columns import as_codes, pick
from cadlag.data.history import EventHistory
from cadlag.data.partitions import Partitioned
from cadlag.data.risk_tables import Lines, RiskTable, needs_subjects
from cadlag.expressions.nodes import ClusterTotal, Count, CovariateValue, Jump, Risk, Stieltjes, Total
from cadlag.expressions.printing import text
from cadlag.expressions.structure import is_subject_level, ordered, parts, surface
from cadlag.numeric.binding import Values
from cadlag.numeric.rowwise.rows import Rows

Preparation = Callable[[EventHistory], Any]


def risk_table(
    data: Partitioned, x: sp.Basic, groups: Sequence[Hashable], prepare: Preparation, *, by: Hashable = None
) -> RiskTable:
    """The table for x, apart for each value of the groups and of ``by``, which is fixed for each subject.

    ``prepare`` checks a partition's history, and may return another in its place.
    """
    for total in ordered(parts(x, (Total, ClusterTotal))):
        if not (isinstance(total, Total) and _reads_risk_sets(total.args[0])):
            raise needs_subjects(f"The total {text(total)}")
    risks = list({node.watched: node for node in parts(x, Risk)}.values())
    if len(risks) > 1 or is_subject_level(x):
        raise needs_subjects("A formula with several kinds of risk set, or one of a single subject,")
    columns = [*(node.column for node in ordered(parts(x, CovariateValue))), *groups, *[by] * (by is not None)]
    found = data._map(partial(_table, prepare, risks, columns, by), columns)
    return RiskTable.of(list(found.values()))


def _reads_risk_sets(summand: sp.Expr) -> bool:
    if isinstance(summand, Stieltjes) and isinstance(summand.integrator, Count):
        summand = summand.integrand * Jump(summand.integrator)
    is_gated = any(isinstance(x, Risk | Jump) for x in sp.Mul.make_args(summand))
    own = [x.args[0] if isinstance(x, Jump) else x for x in surface(summand) if is_subject_level(x)]
    counts = [x for x in surface(summand) if isinstance(x, Count)]
    is_local = not counts and all(isinstance(x, Risk | CovariateValue | Count) for x in own)
    return isinstance(summand, Count) or (is_gated and is_local)


def _table(
    prepare: Preparation, risks: list[Risk], columns: list[Hashable], by: Hashable, history: EventHistory
) -> EventHistory:
    history = prepare(history) or history
    if by is not None:
        codes = as_codes(pick(history._columns, by, "Groups are the values of one column."))[1]
        history._require_constant(by, codes, "Group by a column that is fixed for each subject.")
    at_risk = Rows(history, Values.of({})).values(sp.Mul(*risks))
    return Lines.of(history, columns, np.flatnonzero(at_risk)).table
