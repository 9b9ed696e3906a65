"""The rows that one block of baselines compares, laid out as risk sets, with the values that its formulas read."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.estimating import Likelihood, Table
from cadlag.calculus.forms import Row, baselines_of, factors, is_multiplicative
from cadlag.calculus.reduction import expand_in
from cadlag.calculus.rowwise.layouts import Layout
from cadlag.calculus.rowwise.predictors import Predictor, functions_of_time, moves
from cadlag.calculus.rowwise.reading import Compared
from cadlag.calculus.semiparametric import Ties
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.expressions.derivatives import log_derivative
from cadlag.expressions.nodes import Column, CovariateValue, Jump, LinearPredictor
from cadlag.expressions.structure import is_subject_level, parameters, surface
from cadlag.models.rowwise.designs import Design, places_of
from cadlag.numeric.grid import Grid
from cadlag.numeric.rowwise.contraction import Contraction, step
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.risk_sets import RiskSets
from cadlag.numeric.rowwise.rows import Rows
from cadlag.numeric.rowwise.subsets import require_drawable


class Lazy(dict[Any, Any]):
    def __init__(self, find: Callable[[Any], Any]) -> None:
        self.find = find

    def __missing__(self, key: Any) -> Any:
        return self.setdefault(key, self.find(key))


@attrs.frozen(eq=False, slots=False)
class Block:
    reading: Compared
    number: int
    rows: Rows
    rule: Ties

    @property
    def members(self) -> list[Row]:
        return self.reading._blocks[self.number]  # type: ignore[no-any-return]

    @cached_property
    def keys(self) -> list[sp.Expr]:
        return baselines_of(self.members)

    @property
    def layout(self) -> Layout:
        return self.reading.layout(self.keys[0])

    @property
    def exposures(self) -> list[sp.Expr]:
        return [x for row in self.members for x in row.exposures.values()]

    @cached_property
    def groups(self) -> list[Predictor | sp.Symbol]:
        return self.reading.groups(sp.Tuple(*self.exposures))

    @property
    def _jumps(self) -> sp.Expr:
        return sp.Add(*(row.share * Jump(row.count) for row in self.members))

    @cached_property
    def _events(self) -> Array:
        return self.rows.values(self._jumps).astype(bool)

    @cached_property
    def kept(self) -> Array | slice:
        """The rows that are at risk, or that end in one of its events."""
        generic = [x.component if isinstance(x, Predictor) else x for x in self.groups]
        fixed = (sp.Mul.make_args(factors(x, generic)[0]) for x in self.exposures)
        kept = self._events.copy()
        for gate in {sp.Mul(*(x for x in own if not moves(x))) for own in fixed}:
            kept |= self.rows.values(gate) != 0
        return slice(None) if kept.all() else np.flatnonzero(kept)

    @cached_property
    def history(self) -> EventHistory:
        """The rows that are kept, on the block's clock."""
        return self.rows.on_clock(self.layout.origin, self.kept, self._events[self.kept])

    @cached_property
    def strata(self) -> tuple[list[tuple[Any, ...]], Array | None]:
        labels, codes = self.rows.strata(self.layout.strata)
        return labels, None if codes is None else codes[self.kept]

    def _compared(self) -> RiskSets:
        return RiskSets.of(Grid.of(self.history), self._events[self.kept], self.strata[1], self.history._weight)

    @cached_property
    def sets(self) -> RiskSets:
        """With the rows cut wherever a function of time changes that does not factor out of their sums."""
        sets, columns = self._compared(), [x for group in self._predictors for x in group.columns]
        mixed = [own for x in self.exposures for own in expand_in(x, is_subject_level)]
        if functions := set().union(*map(functions_of_time, (*columns, *mixed))):
            is_border = np.full(len(sets), any(map(parameters, functions)))
            for x in () if is_border.any() else pointwise(tuple(functions), lambda _: sets.times, self._functions):
                is_border[1:] |= x[1:] != x[:-1]
            sets = sets.cut(is_border, len(columns))
        if self.rule == "exact" and self.reading.symbols:
            require_drawable(sets, len(columns))
        return sets.in_order()

    @property
    def _functions(self) -> Any:
        return self.rows.known.functions

    @property
    def _predictors(self) -> list[Predictor]:
        return [group for group in self.groups if isinstance(group, Predictor)]

    @cached_property
    def pieces(self) -> Array | slice:
        """The row of the data that each piece is part of."""
        own = self.sets.rows
        return own if isinstance(self.kept, slice) else self.kept[own]

    @cached_property
    def has_ties(self) -> bool:
        return bool((self.sets.counts > 1).any())

    @cached_property
    def equations(self) -> Likelihood:
        return self.reading.equations(self.rule if self.has_ties else "breslow", self.number)

    @cached_property
    def powers(self) -> dict[Predictor, float]:
        """For each predictor whose shift by c only multiplies every exposure by exp(κc), that κ."""
        z, found = sp.Dummy("z", dummy_index=932, real=True), {}
        for predictor in self._predictors:
            slopes = {log_derivative(x.xreplace({predictor.node: z}), z) for x in self.exposures}
            if len(slopes) == 1 and (slope := slopes.pop()).is_number:
                found[predictor] = float(slope)
        return found

    @cached_property
    def designs(self) -> dict[str, Design]:
        """By the name of each predictor."""
        sets, symbols = self.sets, self.reading.symbols
        is_timed = any(moves(x) for group in self._predictors for x in group.columns)
        times = np.append(0, sets.times)[sets.last] if is_timed else None
        return {
            x.node.column: Design.of(x, symbols, self.rows, self.pieces, times, centred=lambda _: x in self.powers)  # noqa: B023
            for x in self._predictors
        }

    @cached_property
    def centres(self) -> tuple[sp.Expr | None, dict[sp.Expr, tuple[CovariateValue, float]]]:
        """Of baselines that are added: the intercept, and for each other its centred covariate with the mean."""
        (row, *others), exposures = self.members, self.members[0].exposures
        for intercept in () if others else exposures:
            rest = {key: set(surface(x)) - set(surface(exposures[intercept])) for key, x in exposures.items()}
            own = {key: next(iter(x)) for key, x in rest.items() if len(x) == 1}
            own = {key: x for key, x in own.items() if exposures[key] == exposures[intercept] * x}
            own = {
                k: x for k, x in own.items() if type(x) is CovariateValue and sum(x in y for y in rest.values()) == 1
            }
            if own and row.share == 1:
                return intercept, {key: (x, float(self.rows.values(x, self.kept).mean())) for key, x in own.items()}
        return None, {}

    @property
    def intercept(self) -> sp.Expr | None:
        """Of baselines that are added, the one whose exposure is a factor of all the others'."""
        exposures = {key: set(sp.Mul.make_args(x)) for key, x in self.members[0].exposures.items()}
        return next((key for key, own in exposures.items() if all(own <= x for x in exposures.values())), None)

    def shift(self, leaf: sp.Expr) -> float:
        return next((mean for x, mean in self.centres[1].values() if x == leaf), 0)

    @cached_property
    def _fixed(self) -> Lazy:
        def find(leaf: sp.Expr) -> Any:
            if isinstance(leaf, Column):
                return np.expand_dims(self.designs["η" + leaf.column[2:-1]].matrix, 2 - int(leaf.args[3]))
            if np.ndim(values := self.rows.node(leaf)) == 0:
                return values
            values = np.asarray(values[self.pieces], dtype=float) - self.shift(leaf)
            return 1.0 if not isinstance(leaf, Jump) and (values == 1).all() else values[:, None, None]

        return Lazy(find)

    def at(self, theta: Array) -> Contraction:
        def find(leaf: sp.Expr) -> Any:
            if isinstance(leaf, LinearPredictor):
                design = self.designs[leaf.column]
                return (design.matrix @ theta[design.places])[:, None, None]
            return theta[self.reading.symbols.index(leaf)] if leaf in self.reading.symbols else self._fixed[leaf]

        return Contraction(self.sets, Lazy(find), self._functions, not is_multiplicative(self.members))

    @cached_property
    def _selectors(self) -> list[Array]:
        """For each group, the matrix that takes its columns to θ."""
        return [np.eye(len(self.reading.symbols))[places_of(x, self.reading.symbols)] for x in self.groups]

    def vector(self, entries: Sequence[sp.Expr], read: Callable[[sp.Expr], Array]) -> Any:
        """The entries for the groups as one vector over θ. ``read`` gives a jump's values with the last axes (j, k)."""
        found = (read(step(sp.S(x)))[..., 0] for x in entries)
        return sum(np.broadcast_to(x, (*x.shape[:-1], len(y))) @ y for x, y in zip(found, self._selectors, strict=True))

    def matrix(self, table: Table, read: Callable[[sp.Expr], Array]) -> Any:
        found: dict[tuple[int, int], Array] = {}
        for j, k in np.ndindex(len(table), len(table)):
            if k < j and table[j][k] == table[k][j]:
                found[j, k] = found[k, j].swapaxes(-1, -2)
            else:
                left, right, x = self._selectors[j], self._selectors[k], read(step(sp.S(table[j][k])))
                found[j, k] = left.T @ np.broadcast_to(x, (*x.shape[:-2], len(left), len(right))) @ right
        return sum(found.values())

    def by_row(self, values: Array) -> Array:
        """The sums of the pieces' values over each row of the data."""
        size = len(self.rows.history)
        return values if isinstance(self.pieces, slice) else grouped(self.pieces, values, size)

    def each(self, at: Contraction, x: sp.Expr, weights: Array | None = None) -> Array:
        """For each subject, the sum of its x over the cells."""
        values, history = self.by_row(at.over_cells(x, weights)), self.rows.history
        return values if history._subject is None else grouped(history._subject, values, history.n_subjects)


def grouped(codes: Array, values: Array, size: int) -> Array:
    from scipy.sparse import csc_array

    sums = csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (size, len(codes)))
    return np.asarray(sums @ values.reshape(len(codes), np.prod(values.shape[1:], dtype=int))).reshape(
        size, *values.shape[1:]
    )
