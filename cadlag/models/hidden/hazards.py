"""A law of one event, read as a hazard in a few variables: its linear predictors and its other parameters."""

import itertools
import warnings
from collections.abc import Collection
from contextlib import suppress
from functools import lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from cadlag.calculus.likelihood import compensators
from cadlag.calculus.rowwise.closed import integrated, logarithm, ordinary, reading_of
from cadlag.calculus.rowwise.layouts import Layout, laid_out
from cadlag.calculus.rowwise.predictors import Gathering, Predictor, moves
from cadlag.data.columns import Array
from cadlag.errors import CannotDerive, ConvergenceWarning
from cadlag.expressions.breaks import break_time
from cadlag.expressions.nodes import Count, CovariateValue, Hazard, Left, Risk, Stieltjes, Window, t
from cadlag.expressions.printing import text
from cadlag.expressions.structure import find, parts, substitute, surface
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.rows import Rows
from cadlag.processes.law import Law, integrals

TIME = reading_of(t, "now")
CUMULATIVE = sp.Dummy("A", dummy_index=953, positive=True)
#: Stands for time 0, where a logarithm has no value.
_SOON = 1e-300
#: The tanh-sinh rule on (0, 1), which allows for a hazard that is unbounded at either end.
_GRID = np.arange(-36, 27) / 8
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_GRID)))
_WEIGHTS = np.pi / 8 * np.cosh(_GRID) * _NODES * (1 - _NODES)


@attrs.frozen(eq=False)
class Jet:
    """Each row's value, with its first and second derivatives in the variables: the row is the last axis."""

    value: Array
    slopes: Array
    bends: Array

    @classmethod
    def of(cls, parts: Any, size: int) -> "Jet":
        table, bends = np.array(parts), np.empty((size, size, len(parts[0])))
        upper = np.triu_indices(size)
        bends[upper] = bends[upper[::-1]] = table[1 + size :]
        return cls(table[0], table[1 : 1 + size], bends)


@attrs.frozen(eq=False)
class Rate:
    """The hazard, in ``TIME`` and a symbol for each variable.

    With an unknown baseline it is the hazard per unit of the cumulative baseline, which ``TIME`` then stands for.
    """

    formula: sp.Expr
    primitive: sp.Expr | None
    variables: dict[sp.Symbol, Predictor | None]
    #: The unknown baseline, if there is one, and its strata.
    baseline: Any
    layout: Layout

    @property
    def is_proportional(self) -> bool:
        return self.baseline is not None and not self.formula.has(TIME)

    @property
    def spelt_out(self) -> dict[sp.Expr, sp.Expr]:
        clock = t if self.baseline is None else CUMULATIVE
        return {x: y.node for x, y in self.variables.items() if y is not None} | {TIME: clock}


@lru_cache(maxsize=256)
def rate_of(law: Law, symbols: tuple[sp.Symbol, ...], functions: Collection[Any]) -> Rate:
    table, layouts = laid_out(compensators(law), functions)
    (count, body), *others = table.items()
    pairs = integrals(body)
    if others or len(pairs) != 1 or any(x.has_atoms for x in parts(body, Hazard)):
        raise CannotDerive("Intervals hold one event, so the law needs one count with an intensity, and no atoms.")
    rate, measure = pairs[0]
    layout = next(iter(layouts.values()), Layout())
    calls = (x for x in sp.Mul.make_args(rate) if x.func in functions)
    baseline = measure if measure in functions else next(calls, None)
    rate = _per_unit(rate if baseline is None else _on_clock(rate, baseline), measure, baseline)
    left = any(x in functions or x.func in functions for x in parts(rate, (AppliedUndef, Hazard)))
    if functions and (left or baseline is None or moves(rate) or layout.origin != 0):
        raise CannotDerive(
            "For intervals an unknown baseline must multiply a relative risk that does not change with time, as in "
            "Cox's model, or changes only with the baseline's own integral, as in a transformation model. The law of "
            f"{text(count)} is not of that form. Give the baseline a form with parameters."
        )
    rate = substitute(rate, {CUMULATIVE: t})
    for node in (x for x in surface(rate) if not isinstance(x, CovariateValue)):
        raise CannotDerive(f"The hazard depends on {text(node)}, which intervals hide. Use covariates and time alone.")
    gather = Gathering(symbols, functions)
    gathered = gather(rate)
    predictors = list(gather.found.values())
    if any(moves(column) for x in predictors for column in x.columns):
        gathered, predictors = rate, []
    variables: dict[sp.Symbol, Predictor | None] = {sp.Dummy(real=True): x for x in predictors}
    formula = substitute(gathered, {x.node: symbol for symbol, x in variables.items() if x is not None} | {t: TIME})
    variables |= dict.fromkeys(x for x in symbols if formula.has(x))
    try:
        primitive = integrated(formula, TIME, count)
    except CannotDerive:
        primitive = None if baseline is None else _by_shifting(formula, count)
    found = Rate(formula, primitive, variables, baseline, layout)
    if baseline is not None and not found.is_proportional and primitive is None:
        raise CannotDerive(
            f"No primitive of {text(formula.xreplace(found.spelt_out))} in the cumulative baseline A is found, and "
            "intervals need one. Write the hazard as the derivative of a formula in A, or give the baseline a form "
            "with parameters."
        )
    return found


def _by_shifting(formula: sp.Expr, count: Count) -> sp.Expr | None:
    """A primitive by the substitution u = a + b A, as Box and Cox's (1 + r A)^(k − 1) needs."""
    for base in (x.base for x in find(formula, sp.Pow) if x.base.is_Add and x.base.has(TIME)):
        slope, u = base.diff(TIME), sp.Dummy(positive=True)
        if slope.is_zero is False and not (inner := formula.xreplace({base: u}) / slope).has(TIME):
            with suppress(CannotDerive):
                return integrated(inner, u, count).xreplace({u: base})
    return None


def _per_unit(integrand: sp.Expr, measure: sp.Expr, baseline: sp.Expr | None) -> sp.Expr:
    """The integrand against the cumulative baseline, or with none against time, for a subject who is at risk."""
    integrand = ordinary(substitute(integrand, dict.fromkeys(find(integrand, (Risk, Window)), sp.S.One)))
    if measure == baseline:
        return integrand
    return integrand * (1 if measure == t else measure) / (1 if baseline is None else baseline)


def _on_clock(rate: sp.Expr, baseline: sp.Expr) -> sp.Expr:
    """With ``CUMULATIVE`` for the baseline's integral, which may hold gates and factors that do not change."""
    found = {baseline: CUMULATIVE} if isinstance(baseline, Hazard) else {}
    for x in (x for x in find(rate, Stieltjes) if x.time == t):
        factor = _per_unit(x.args[0], x.args[1], baseline)
        if not moves(factor) and not factor.has(baseline):
            found[x] = factor * CUMULATIVE
    return substitute(rate, found | {Left(x): y for x, y in found.items()})


@lru_cache(maxsize=1024)
def with_derivatives(x: sp.Expr, variables: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    first = [x.diff(symbol) for symbol in variables]
    return x, *first, *(first[j].diff(variables[k]) for j, k in zip(*np.triu_indices(len(first)), strict=True))


@attrs.frozen(eq=False)
class Hazards:
    """A rate on the rows of some data. Each variable is linear in θ, with a design of the axes (row, parameter)."""

    rate: Rate
    rows: Rows
    designs: list[Array]

    @classmethod
    def of(cls, rate: Rate, rows: Rows, symbols: tuple[sp.Symbol, ...]) -> "Hazards":
        designs = [np.zeros((len(rows.history), len(symbols))) for _ in rate.variables]
        for design, (symbol, x) in zip(designs, rate.variables.items(), strict=True):
            for parameter, column in [(symbol, sp.S.One)] if x is None else zip(x.symbols, x.columns, strict=True):
                design[:, symbols.index(parameter)] += rows.values(column)
        return cls(rate, rows, designs)

    def values(self, formulas: tuple[sp.Expr, ...], theta: Array, chosen: Array, given: dict[Any, Array]) -> Array:
        """The formulas on some rows. The arrays that are given for other symbols may have a first axis of their own."""
        values = {symbol: (y @ theta)[chosen] for symbol, y in zip(self.rate.variables, self.designs, strict=True)}
        values |= given

        def leaf(node: sp.Expr) -> Any:
            return values[node] if node in values else y if np.ndim(y := self.rows.node(node)) == 0 else y[chosen]

        found = pointwise(formulas, leaf, self.rows.known.functions)
        return np.array(np.broadcast_arrays(*found, chosen, *given.values())[: len(formulas)], dtype=float)

    def _parts(self, x: sp.Expr, theta: Array, chosen: Array, times: Any) -> Array:
        formulas = with_derivatives(x, tuple(self.rate.variables))
        return self.values(formulas, theta, chosen, {TIME: np.maximum(times, _SOON)})

    def log_rate(self, theta: Array, chosen: Array, times: Array) -> Jet:
        return Jet.of(self._parts(logarithm(self.rate.formula), theta, chosen, times), len(self.designs))

    def gained(self, theta: Array, chosen: Array, low: Array, high: Array) -> Jet:
        """∫ λ over (low, high]: by the primitive, or else by quadrature between the breaks."""
        if (primitive := self.rate.primitive) is not None:
            found = self._parts(primitive, theta, chosen, high) - self._parts(primitive, theta, chosen, low)
            return Jet.of(np.where(low < high, found, 0), len(self.designs))
        formula, sums = self.rate.formula, []
        conditions = {x: break_time(x.xreplace({TIME: t})) for x in find(formula, Relational) if x.has(TIME)}
        is_flat = not formula.xreplace(dict.fromkeys(conditions, sp.Dummy() > 0)).has(TIME)
        breaks = sorted({float(x) for x in conditions.values() if x is not None and x.is_number})
        is_flat = is_flat and all(x is not None and x.is_number for x in conditions.values())
        nodes, weights = (np.array([0.5]), np.ones(1)) if is_flat else (_NODES, _WEIGHTS)
        for ends in itertools.pairwise([0, *breaks, np.inf]):
            start, stop = np.clip(low, *ends), np.clip(high, *ends)
            values = self._parts(formula, theta, chosen, start + nodes[:, None] * (stop - start))
            values = np.where(start < stop, values * (weights[:, None] * (stop - start)), 0)
            sums.append(values.sum(axis=1))
            if not is_flat and abs(2 * values[0, ::2].sum(axis=0) - sums[-1][0]).sum() > 1e-4 * sums[-1][0].sum():
                warnings.warn("An integral of the hazard did not converge.", ConvergenceWarning, stacklevel=2)
        return Jet.of(sum(sums), len(self.designs))

    def scores(self, slopes: Array) -> Array:
        """Derivatives in the variables as those in θ: (row, parameter)."""
        empty = np.zeros((len(self.rows.history), 0))
        return sum((x[:, None] * y for x, y in zip(slopes, self.designs, strict=True)), 0) if self.designs else empty  # type: ignore[return-value]

    def summed(self, bends: Array) -> Array:
        """Second derivatives in the variables, summed over the rows as those in θ."""
        pairs = itertools.product(enumerate(self.designs), repeat=2)
        return np.asarray(sum(x.T * bends[j, k] @ y for (j, x), (k, y) in pairs)) if self.designs else np.zeros((0, 0))
