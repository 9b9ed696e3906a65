"""The equations for a law with unknown functions, and the choice among all the kinds."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, Literal

import attrs
import sympy as sp

from cadlag.calculus.differential import partial_derivative
from cadlag.calculus.estimating import Likelihood, Table, gates_once, is_nonnegative
from cadlag.calculus.forms import Row, baselines_of, is_multiplicative, read_rows, relative_risk
from cadlag.calculus.likelihood import compensators, covariation, jacod
from cadlag.errors import CannotDerive
from cadlag.expressions.derivatives import depends, derivative, log_derivative, logarithm
from cadlag.expressions.functions import Efron, Solved
from cadlag.expressions.limits import jump
from cadlag.expressions.nodes import (
    OBSERVED,
    CovariateValue,
    Drawn,
    Reciprocal,
    Stieltjes,
    Total,
    indicator,
)
from cadlag.expressions.structure import is_subject_level, ordered, parts, surface
from cadlag.patience import bounded
from cadlag.processes.law import Law

Ties = Literal["efron", "breslow", "exact"]

#: The risk of all who are at risk, and of those among them who fail.
_WHOLE, _TIED = (sp.Dummy(name, dummy_index=k, real=True) for k, name in enumerate("SR", start=901))


@attrs.frozen(eq=False, slots=False)
class PartialLikelihood(Likelihood):
    """Each event is compared with its risk set, so the baselines cancel."""

    ties: Ties = "breslow"

    @property
    def method(self) -> str:
        return "partial likelihood"

    def _log_risk_set(self, block: list[Row], *slopes: sp.Dummy) -> sp.Expr:
        """log Σ D, which Efron's rule lowers as the tied events leave the risk set, or a derivative of it in a risk.

        The exact rule compares the tied events with every set of as many subjects.
        """
        tied, x = sp.Add(*(Total(row.share * jump(row.count)) for row in block)), sp.log(_WHOLE)
        if self.ties == "efron":
            x += Efron(0, tied, _TIED * Reciprocal(_WHOLE)) * Reciprocal(tied)
        elif self.ties == "exact":
            x = indicator(tied <= 1) * x + Drawn(sp.Add(*map(_exposure, block)), tied) * Reciprocal(tied)
        for risk in slopes:
            x = derivative(x, risk)
        failing = sp.Add(*(Total(_exposure(row) * jump(row.count)) for row in block))
        return x.xreplace({1 / _WHOLE: Reciprocal(_WHOLE), _WHOLE**-2: Reciprocal(_WHOLE) ** 2}).xreplace(
            {_WHOLE: self._design(block)[0][0], _TIED: failing}
        )

    def _block_of(self, key: sp.Expr) -> list[Row]:
        return next(block for block in self.blocks if key in block[0].exposures)

    def _at_events(self, block: list[Row], *slopes: sp.Dummy) -> sp.Expr:
        """The same for the baseline and the residuals, which the exact rule leaves as Breslow's."""
        return (attrs.evolve(self, ties="breslow") if self.ties == "exact" else self)._log_risk_set(block, *slopes)

    @cached_property
    def cumulative(self) -> dict[sp.Expr, sp.Expr]:
        """What one more unit of risk would take off the likelihood: Breslow's estimate, or Efron's."""
        return {baselines_of(x)[0]: Stieltjes(self._at_events(x, _WHOLE), self._jumps(x)) for x in self.blocks}

    def own_variation(self, key: sp.Expr) -> sp.Expr:
        return Stieltjes(-self._at_events(block := self._block_of(key), _WHOLE, _WHOLE), self._jumps(block))

    def _projected(self, row: Row, block: list[Row], vector: list[sp.Expr]) -> sp.Expr:
        return row.share * vector[0] * self._at_events(block, _WHOLE)

    def _compensated(self, row: Row, weight: sp.Expr) -> sp.Expr:
        block = self._block_of(next(iter(row.exposures)))
        rate = self._at_events(block, _WHOLE) + jump(row.count) * self._at_events(block, _TIED)
        return Stieltjes(weight * _exposure(row) * rate, self._jumps(block))

    @cached_property
    def objective(self) -> sp.Expr:
        own = sp.Add(*(Stieltjes(row.share * logarithm(_exposure(row)), row.count) for row in self._rows))
        compared = sp.Add(*(Stieltjes(self._log_risk_set(block), self._jumps(block)) for block in self.blocks))
        return Total(own + jacod(self.parametric)) - compared

    @property
    def _rows(self) -> list[Row]:
        return [row for block in self.blocks for row in block]

    @cached_property
    def _martingales(self) -> list[sp.Expr]:
        def of_symbol(symbol: sp.Symbol) -> Iterator[sp.Expr]:
            for block in self.blocks:
                mean = derivative(self._log_risk_set(block), symbol)
                yield from (row.residual(row.share * (log_derivative(_exposure(row), symbol) - mean)) for row in block)

        return [sp.Add(own, *of_symbol(symbol)) for symbol, own in zip(self.symbols, self._own_scores, strict=True)]

    @cached_property
    def influence(self) -> list[sp.Expr]:
        """The derivative of U in a subject's weight: its own event, and its place in each risk set."""

        if self.ties == "exact":
            return attrs.evolve(self, ties="breslow").influence

        def in_risk_sets(symbol: sp.Symbol) -> Iterator[sp.Expr]:
            for block in self.blocks:
                mean = derivative(self._log_risk_set(block), symbol)
                for node in (node for node in surface(mean) if any(depends(node, s) for s in self.symbols)):
                    yield Stieltjes(node.args[0] * partial_derivative(mean, node), self._jumps(block))

        return [x - sp.Add(*in_risk_sets(symbol)) for symbol, x in zip(self.symbols, self._martingales, strict=True)]

    def _mean_product(self, j: int, k: int, *, centred: bool) -> sp.Expr:
        terms = [Total(covariation(self._own_scores[j], self._own_scores[k], self.parametric))]
        for block in self.blocks:
            whole, pair = self._design(block)[0][0], (self.symbols[j], self._column_symbol(k))
            products = (sp.Mul(_exposure(row), *(log_derivative(_exposure(row), s) for s in pair)) for row in block)
            mean = sp.Add(*map(Total, products)) * Reciprocal(whole)
            terms.append(
                Stieltjes(mean - int(centred) * sp.Mul(*(log_derivative(whole, s) for s in pair)), self._jumps(block))
            )
        return sp.Add(*terms)

    @cached_property
    def expected(self) -> Table:
        return self._table(lambda j, k: self._mean_product(j, k, centred=True))

    @cached_property
    def sizes(self) -> list[sp.Expr]:
        return [self._mean_product(k, k, centred=False) for k in range(len(self.symbols))]

    @cached_property
    def violations(self) -> sp.Expr:
        doubtful = ((block, _exposure(row)) for block in self.blocks for row in block)
        terms = (
            Stieltjes(Total(OBSERVED * indicator(x < 0)), self._jumps(b)) for b, x in doubtful if not is_nonnegative(x)
        )
        return sp.Add(self._parametric_violations(), *terms)

    @cached_property
    def centred(self) -> list[CovariateValue]:
        def cancels(covariate: CovariateValue) -> bool:
            z = sp.Dummy(real=True)
            try:
                slopes = [
                    {log_derivative(_exposure(row).xreplace({covariate: z}), z) for row in x} for x in self.blocks
                ]
            except CannotDerive:
                return False
            return all(len(x) == 1 and not any(is_subject_level(y) or y.has(z) for y in x) for x in slopes)

        others = parts(sp.Tuple(*self.parametric.values()), CovariateValue)
        return [x for x in ordered(parts(self.law._table, CovariateValue) - others) if not x.levels and cancels(x)]


@attrs.frozen(eq=False, slots=False)
class LeastSquares(Likelihood):
    """The baselines by least squares at each time, and the parameters from what those leave unexplained."""

    @property
    def method(self) -> str:
        if not self.symbols:
            return "generalised Nelson–Aalen"
        scaled = any(relative_risk(row, self.symbols) != 1 for block in self.blocks for row in block)
        return "Cox–Aalen" if scaled else "generalised Nelson–Aalen with constant effects"

    @cached_property
    def objective(self) -> None:
        return None

    def _direction(self, row: Row, symbol: sp.Symbol) -> sp.Expr:
        """H: the derivative of the log relative risk, or else that of the intensity."""
        if depends(risk := relative_risk(row, self.symbols), symbol):
            return log_derivative(risk, symbol)
        return self._slopes(sp.Add(*row.exposures.values(), *row.offset.values()))[self.symbols.index(symbol)]

    def _weights(self, symbol: sp.Symbol) -> Iterator[tuple[Row, sp.Expr]]:
        """For each row, H less its projection on the exposures, while the design has full rank."""
        for block in self.blocks:
            design = self._design(block)
            regular = Solved(design, design[0], -1)
            moments = [
                sp.Add(*(Total(gates_once(self._direction(row, symbol) * row.exposures.get(key, 0))) for row in block))
                for key in baselines_of(block)
            ]
            for row in block:
                yield row, regular * row.share * self._direction(row, symbol) - self._projected(row, block, moments)

    @cached_property
    def _martingales(self) -> list[sp.Expr]:
        rest = (sp.Add(*(row.residual(weight) for row, weight in self._weights(symbol))) for symbol in self.symbols)
        return list(map(sp.Add, self._own_scores, rest))

    @cached_property
    def equations(self) -> list[sp.Expr]:
        return list(map(Total, self._martingales))

    @cached_property
    def slope(self) -> Table:
        return [self._slopes(-equation, across=True) for equation in self.equations]

    @cached_property
    def expected(self) -> Table:
        return self.variation

    @cached_property
    def sizes(self) -> list[sp.Expr]:
        rows = [row for block in self.blocks for row in block]
        whole = (sp.Add(*(row.residual(row.share * self._direction(row, s)) for row in rows)) for s in self.symbols)
        return [Total(covariation(x, self._transposed(x))) for x in map(sp.Add, self._own_scores, whole)]

    @cached_property
    def influence(self) -> list[sp.Expr]:
        def of_symbol(symbol: sp.Symbol) -> Iterator[sp.Expr]:
            return (Stieltjes(h, row.count) - self._compensated(row, h) for row, h in self._weights(symbol))

        return [sp.Add(own, *of_symbol(symbol)) for symbol, own in zip(self.symbols, self._own_scores, strict=True)]


@lru_cache(maxsize=256)
@bounded("reading the law's form")
def estimating(law: Law, symbols: tuple[sp.Symbol, ...], functions: tuple[Any, ...], ties: Ties) -> Likelihood:
    """The equations for these unknown symbols, and these unknown functions and cumulative hazards."""
    blocks, parametric = read_rows(compensators(law), functions, symbols)
    if not blocks:
        return Likelihood(law, symbols, parametric, blocks)
    if symbols and all(map(is_multiplicative, blocks)):
        return PartialLikelihood(law, symbols, parametric, blocks, ties)
    return LeastSquares(law, symbols, parametric, blocks)


def _exposure(row: Row) -> sp.Expr:
    return next(iter(row.exposures.values()))
