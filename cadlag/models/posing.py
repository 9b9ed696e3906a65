"""From a law and data to the problem that the law's form calls for."""

import re
from collections.abc import Mapping
from typing import Any, get_args

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.calculus.forms import is_multiplicative
from cadlag.calculus.projection import as_observed
from cadlag.calculus.rowwise.reading import Compared, Integrated, on_rows
from cadlag.calculus.semiparametric import Ties, estimating
from cadlag.data.history import EventHistory
from cadlag.data.intervals import IntervalData
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import CovariateValue, Hazard, Stack
from cadlag.expressions.structure import component_keys, parameters, parts, unknown_functions, unknown_hazards
from cadlag.models.estimator import require_history, require_possible
from cadlag.models.explicit import Explicit
from cadlag.models.hidden.hazards import rate_of
from cadlag.models.hidden.problems import ParametricOnIntervals
from cadlag.models.hidden.profiles import ProportionalOnIntervals
from cadlag.models.hidden.transformed import TransformedOnIntervals
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.rowwise.profiles import Profile
from cadlag.models.solving import Problem
from cadlag.numeric.binding import Values, atoms_of, by_symbol
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law


def pose(
    law: Any,
    history: EventHistory | IntervalData,
    params: Mapping[Any, Any] | None,
    ties: Ties | None,
    labels: Mapping[Any, Any] | None = None,
) -> Problem:
    """``labels`` are those of a named model, whose law is always read from rows."""
    if not isinstance(history, IntervalData):
        require_history(history)
    require_ties(ties)
    law = as_observed(as_law(law))
    known = Values.of(by_symbol(params, law._table))
    law = Law._from_table(known.written_into(law._table, symbols=False), law._derivation)
    atoms = {atoms_of(key): attrs.evolve(value, formula=sp.S.Zero) for key, value in known.hazards.items()}
    known = attrs.evolve(known, hazards=atoms).knowing(law._table, exact=False)
    symbols = _unknown_symbols(law, known)
    symbols = symbols if labels is None else tuple(x for x in labels if x in symbols)
    functions = (*unknown_functions(law._table), *unknown_hazards(law._table))
    functions = tuple(x for x in functions if x not in known.functions and x not in known.hazards)
    if isinstance(history, IntervalData):
        if ties == "exact":
            raise CannotDerive("Exact ties belong to a partial likelihood, which intervals lack. Leave ties= out.")
        rate = rate_of(law, symbols, functions)
        profiled = ProportionalOnIntervals if rate.is_proportional else TransformedOnIntervals
        kind = ParametricOnIntervals if rate.baseline is None else profiled
        return kind(law, symbols, history._as_found(), known, labels or {}, history, rate)
    require_possible(history, law, component_keys(Stack(*(n._expr for n in law.components))))
    rule: Ties = ties or ("breslow" if _is_discrete(law) else "efron")
    shared = law, symbols, history, known, labels or {}
    reading = on_rows(law, symbols, functions, labels is not None)
    if isinstance(reading, Integrated):
        if rule == "exact" and functions:
            raise CannotDerive('Exact ties belong to a partial likelihood, which this law lacks. Use "efron".')
        return Profile(*shared, reading, rule)
    if functions and labels is None and not (reading is not None and reading.is_multiplicative):
        # Columns of 0 and 1 may show the baselines to be strata.
        apart = _with_indicators(law, history)
        if all(map(is_multiplicative, estimating(apart, symbols, functions, "breslow").blocks)):
            law, reading = apart, on_rows(apart, symbols, functions)
    if isinstance(reading, Compared):
        return Comparisons(law, *shared[1:], reading, rule)
    if rule == "exact" and functions and symbols:
        raise CannotDerive('Exact ties need a law that depends on covariates, counts and time alone. Use "efron".')
    equations = estimating(law, symbols, functions, rule if functions and _has_ties(history) else "breslow")
    return Explicit(law, *shared[1:], equations, rule if _has_ties(history) else None)


def require_ties(ties: Any) -> Any:
    if ties not in (None, *get_args(Ties)):
        raise ValueError(f'ties is "efron", "breslow" or "exact", and got {ties!r}.')
    return ties


def ties_remarks(problem: Problem, robust: bool) -> list[str]:
    if problem.ties is None:
        return []
    whose = "the exact" if problem.ties == "exact" else f"{problem.ties.title()}'s"
    advice = " At atoms the standard errors are too large, and robust=True mends that."
    return [f"Ties are by {whose} rule.{advice * (_is_discrete(problem.law) and not robust)}"]


def _is_discrete(law: Law) -> bool:
    return any(hazard.has_atoms for hazard in parts(law._table, Hazard))


def _unknown_symbols(law: Law, known: Values) -> tuple[sp.Symbol, ...]:
    symbols = tuple(symbol for symbol in parameters(law._table) if symbol not in known.symbols)
    names = [symbol.name for symbol in (*symbols, *known.symbols)]
    for symbol in symbols:
        if names.count(symbol.name) > 1:
            raise ValueError(f"Two symbols are named {symbol.name}, with different assumptions. Define it once.")
        if symbol.is_integer:
            raise CannotDerive(f"{symbol} is a whole number, so it has no score. Give it a value in params=.")
    return tuple(sorted(symbols, key=lambda x: re.sub(r"\d+", lambda digits: digits[0].zfill(9), x.name)))


def _with_indicators(law: Law, history: EventHistory) -> Law:
    def is_binary(column: str) -> bool:
        values = history._columns.get(column)
        return (values is None or values.dtype.kind != "O") and bool(np.isin(history._covariate(column), (0, 1)).all())

    binary = (x for x in parts(law._table, CovariateValue) if is_binary(x.column))
    return Law._from_table(law._table.xreplace({x: x.func(x.args[0], sp.Tuple(0, 1), *x.args[2:]) for x in binary}))


def _has_ties(history: EventHistory) -> bool:
    events = history._code > 0
    times = np.sort(history._time[events])
    heavy = history._weight is not None and (history._weight[events] > 1).any()
    return bool(heavy or (times[:-1] >= times[1:] * (1 - TIME_TOLERANCE)).any())
