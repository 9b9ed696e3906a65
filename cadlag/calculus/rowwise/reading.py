"""A law restated on rows: its predictors, its layouts, and the equations or the likelihood in those."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef

from cadlag.calculus.estimating import Likelihood
from cadlag.calculus.forms import baselines_of, is_multiplicative, read_rows
from cadlag.calculus.likelihood import compensators
from cadlag.calculus.rowwise.closed import Closed, close, reading_of
from cadlag.calculus.rowwise.layouts import Layout, laid_out
from cadlag.calculus.rowwise.predictors import Gathering, Predictor, is_row_value, moves
from cadlag.calculus.semiparametric import LeastSquares, PartialLikelihood, Ties
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.derivatives import depends
from cadlag.expressions.nodes import Count, Hazard, Total, t
from cadlag.expressions.structure import ordered, parts, surface
from cadlag.expressions.templates import shown, shown_matrix, word
from cadlag.patience import bounded
from cadlag.processes.law import Law, increment, integrals


@attrs.frozen(eq=False, slots=False)
class OnRows:
    """What the two kinds share."""

    law: Law
    symbols: tuple[sp.Symbol, ...]
    #: The compensators, with a node for each predictor and with ``t`` on the clock of the baselines.
    table: dict[Count, sp.Expr]
    predictors: tuple[Predictor, ...]
    _layouts: dict[Any, Layout]

    def layout(self, key: sp.Expr) -> Layout:
        return self._layouts.get(key.func, Layout())

    def groups(self, x: sp.Basic) -> list[sp.Symbol | Predictor]:
        """The parameters that x holds: the predictors, and the symbols outside them."""
        return [*(p for p in self.predictors if depends(x, p.component)), *(s for s in self.symbols if depends(x, s))]

    def written(self, counts: Sequence[Count]) -> sp.Expr:
        """The sum of these compensators, with the predictors written out."""
        return sp.Add(*map(self.table.get, counts)).xreplace({x.node: x.written_out for x in self.predictors})

    def _restated(self, steps: Iterator[Step] | Derivation) -> tuple[Step, ...]:
        """The steps after the lines that define their notation. A predictor of one term is written out."""
        lines, single = [], dict[sp.Expr, sp.Expr]()
        for key, layout in self._layouts.items():
            if layout.origin != 0:
                lines.append(Step(f"clock of {key}", t, t - layout.origin, "→"))
            if layout.strata:
                lines.append(Step(f"risk sets of {key}", word("stratum"), shown_matrix([layout.strata])))
        for x in self.predictors:
            if len(x.symbols) > 1:
                lines.append(Step("linear predictor", x.node, x.written_out))
                lines.append(Step("any one covariate", x.node.column_for(0), shown("slope", x.node, x.component)))
            else:
                single |= {x.node: x.written_out, x.component: x.symbols[0]}
                single |= dict.fromkeys(map(x.node.column_for, (0, 1)), x.columns[0])
        written = (attrs.evolve(s, before=s.before.xreplace(single), after=s.after.xreplace(single)) for s in steps)
        return (*dict.fromkeys(lines), *written)


@attrs.frozen(eq=False, slots=False)
class Compared(OnRows):
    """A law that is linear in its baselines, so that its equations compare events with their risk sets."""

    _blocks: list[Any]

    @property
    def is_multiplicative(self) -> bool:
        return all(map(is_multiplicative, self._blocks))

    @lru_cache(maxsize=256)  # noqa: B019 (the readings are themselves cached)
    def equations(self, ties: Ties, block: int | None = None) -> Likelihood:
        """Those of one block of baselines, or of all."""
        blocks = self._blocks if block is None else [self._blocks[block]]
        groups = self.groups(sp.Tuple(*(x for rows in blocks for row in rows for x in row.exposures.values())))
        symbols = tuple(x.component if isinstance(x, Predictor) else x for x in groups)
        law = Law._from_table(sp.Tuple(*((count.key, x) for count, x in self.table.items())))
        if self.symbols and self.is_multiplicative:
            return PartialLikelihood(law, symbols, {}, blocks, ties)
        return LeastSquares(law, symbols, {}, blocks)

    def derivation(self, ties: Ties) -> Derivation:
        plain = self.equations(ties).derivation
        return attrs.evolve(plain, steps=self._restated(plain))


@attrs.frozen(eq=False, slots=False)
class Integrated(OnRows):
    """A law whose likelihood has a closed form on each row."""

    closed: Closed

    def derivation(self, ties: Ties) -> Derivation:
        likelihood, score, slope = (word(name) for name in ("ℓ", "U", "I"))
        theta, keys = word("θ"), self.closed.keys
        atoms = (
            Total(sp.Mul(shown("Δ", count), sp.log(shown("Δ", reading_of(key, "end")))))
            for count, key in self.closed.clock.items()
            if key != t
        )
        maximum = shown("profile", likelihood, shown_matrix([[reading_of(x, "now") for x in keys]])) if keys else None
        steps = [
            *(Step("compensator", shown("expect", shown("d", n)), increment(x)) for n, x in self.table.items()),
            *self.closed.lines(),
            Step("Jacod, summed over rows", likelihood, Total(self.closed.own) + sp.Add(*atoms)),
            *(_among_ties(reading_of(key, "end")) for key in keys if ties == "efron"),
            Step("estimating equation", score, shown("slope", maximum or likelihood, theta)),
            Step("slope", slope, shown("minus slope", score, theta)),
            Step("limit", shown("less", word("θ̂"), theta), shown("normal", shown("inverse", slope)), "≈"),
        ]
        return Derivation(self._restated(iter(steps)))


def _among_ties(height: sp.Expr) -> Step:
    mean = shown("over", shown("sum of", word("(its value after each)")), word("d"))
    return Step("Efron: d tied events have d atoms", height, mean, "→")


@lru_cache(maxsize=256)
@bounded("reading the law's form")
def on_rows(
    law: Law, symbols: tuple[sp.Symbol, ...], functions: tuple[Any, ...], always: bool = False
) -> Compared | Integrated | None:
    """The law restated, or None if it is not of these forms. Unless ``always``, so is one that would gain nothing."""
    table, layouts = laid_out(compensators(law), functions)
    if any(x not in functions for x in parts(law._table, Hazard)):
        return _left_to_general(layouts, "holds a known hazard")
    gather = Gathering(frozenset(symbols), functions)
    table = {count: gather(body) for count, body in table.items()}
    shared = law, symbols, table, tuple(gather.found.values()), layouts
    if not functions:
        try:
            wide = any(len(x.symbols) > 1 for x in gather.found.values())
            return _integrated(*shared, functions) if wide or always else None
        except CannotDerive:
            return None
    inside = (node for x in table.values() for h, _ in integrals(x) for node in surface(h))
    if any(x in functions or x.func in functions for node in inside for x in parts(node, (AppliedUndef, Hazard))):
        return _integrated(*shared, functions)
    generic = [*symbols, *(x.component for x in gather.found.values())]
    blocks, parametric = read_rows(table, functions, generic)
    rows = [row for block in blocks for row in block]
    if parametric or any(row.offset for row in rows):
        return _left_to_general(layouts, "has a part with no unknown function")
    if not all(map(is_row_value, surface(sp.Tuple(*(x for row in rows for x in row.exposures.values()))))):
        return _left_to_general(layouts, "depends on more than covariates, counts and time")
    result = Compared(*shared, blocks)
    if not (always or symbols) and result.is_multiplicative and set(layouts.values()) <= {Layout()}:
        return None
    for keys in map(baselines_of, blocks):
        if len(set(map(result.layout, keys))) > 1:
            raise CannotDerive(f"{ordered(x.func for x in keys)} are added, so give them all the same arguments.")
    return result


def _integrated(*shared: Any) -> Integrated:
    *fields, functions = shared
    result = Integrated(*fields, close(fields[2], functions))  # type: ignore[call-arg]
    if any(moves(column) for x in result.predictors for column in x.columns):
        raise CannotDerive("An effect that changes with time needs an intensity that is linear in its baselines.")
    return result


def _left_to_general(layouts: dict[Any, Layout], cause: str) -> Compared | None:
    for function, layout in layouts.items():
        if layout != Layout():
            raise CannotDerive(
                f"{function} has strata or a clock of its own, and no estimate of it is known for a law that {cause}. "
                f"Write it as {function}(t), or give it a form with parameters."
            )
    return None
