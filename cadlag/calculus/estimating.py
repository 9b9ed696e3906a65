"""The estimating equations that the form of a law calls for, with all that their solution and its variance need.

Everything here is an expression. A fit lowers these, and has no formula of its own.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any

import attrs
import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.differential import continuous_part, partial_derivative
from cadlag.calculus.forms import Row, baselines_of, instruments, read_rows, relative_risk
from cadlag.calculus.likelihood import atom, compensators, covariation, integrated, jacod, second_derivative
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.derivatives import NotSmooth, depends, derivative, log_derivative, logarithm
from cadlag.expressions.functions import Efron, Solved
from cadlag.expressions.limits import jump
from cadlag.expressions.nodes import (
    OBSERVED,
    Count,
    CovariateValue,
    InState,
    Left,
    Reciprocal,
    Risk,
    Stieltjes,
    Total,
    Window,
    indicator,
    t,
)
from cadlag.expressions.notation import Notation
from cadlag.expressions.structure import find, is_subject_level, ordered, parts, surface
from cadlag.expressions.templates import Name, shown, shown_matrix
from cadlag.processes.law import Law, increment, integrals

Table = list[list[sp.Expr]]


def name_of(baseline: sp.Expr) -> str:
    return str(baseline.args[0].name if baseline.args[0] != t else baseline.func.__name__)


@attrs.frozen(eq=False, slots=False)
class Likelihood:
    """Jacod's likelihood of the parametric components. The other kinds of equation add the rest of a law to it."""

    law: Law
    symbols: tuple[sp.Symbol, ...]
    parametric: dict[Count, sp.Expr]
    blocks: list[list[Row]]

    @property
    def method(self) -> str:
        return "full likelihood"

    def _table(self, entry: Callable[[int, int], sp.Expr]) -> Table:
        places = range(len(self.symbols))
        return [[entry(min(j, k), max(j, k)) for k in places] for j in places]

    def _slopes(self, x: sp.Expr) -> list[sp.Expr]:
        try:
            return [derivative(x, symbol) for symbol in self.symbols]
        except NotSmooth as error:
            raise CannotDerive(
                f"{error} Its estimate would have no normal limit. Give it a value in params=, and compare the "
                "log-likelihoods of several values."
            ) from None

    @cached_property
    def _own_scores(self) -> list[sp.Expr]:
        return self._slopes(jacod(self.parametric))

    @cached_property
    def objective(self) -> sp.Expr | None:
        """What the estimate maximises, if anything."""
        return Total(integrated(self.parametric))

    @cached_property
    def equations(self) -> list[sp.Expr]:
        """U, which is 0 at the estimate."""
        return self._slopes(self.objective)

    @cached_property
    def slope(self) -> Table:
        """A = −∂U/∂θ. Where U has a corner, its variation stands in, as the information identity allows."""
        try:
            return self._table(lambda j, k: -second_derivative(self.objective, self.symbols[j], self.symbols[k]))
        except NotSmooth:
            return self.variation

    @cached_property
    def _martingales(self) -> list[sp.Expr]:
        """Each subject's part of U, whose jumps give the variation."""
        return self._own_scores

    @cached_property
    def variation(self) -> Table:
        """[U], the optional variation."""
        return self._table(lambda j, k: Total(covariation(self._martingales[j], self._martingales[k])))

    @cached_property
    def expected(self) -> Table:
        """⟨U⟩, or at atoms the observed information. It is singular where the parameters are not identified."""
        if atom(sp.Add(*self.parametric.values())) != 0:
            return self.slope
        return self._table(lambda j, k: Total(covariation(self._own_scores[j], self._own_scores[k], self.parametric)))

    @cached_property
    def sizes(self) -> list[sp.Expr]:
        """What the diagonal of ``expected`` would be if no baseline took a share of it."""
        return [row[k] for k, row in enumerate(self.expected)]

    @cached_property
    def influence(self) -> list[sp.Expr]:
        """Each subject's whole contribution to U, for the robust variance."""
        return self._own_scores

    @cached_property
    def violations(self) -> sp.Expr:
        """A total that is positive if an intensity is negative, and is written as 0 if none can be."""
        return self._time_below_zero()

    def _time_below_zero(self) -> sp.Expr:
        rates = (continuous_part(body).get(t, sp.S.Zero) for body in self.parametric.values())
        return Total(sp.Add(*(Stieltjes(indicator(rate < 0), t) for rate in rates if not _is_nonnegative(rate))))

    @cached_property
    def centred(self) -> list[CovariateValue]:
        """The covariates that can be shifted without changing the objective."""
        return []

    def _jumps(self, block: list[Row]) -> sp.Expr:
        return sp.Add(*(Total(row.count if row.share == 1 else Stieltjes(row.share, row.count)) for row in block))

    def _design(self, block: list[Row]) -> Table:
        """G = Σ X Dᵀ."""
        keys, pairs = baselines_of(block), [(row, instruments(row, block, self.symbols)) for row in block]

        def entry(j: int, k: int) -> sp.Expr:
            terms = ((x[j] if len(keys) > 1 or row.offset else 1) * row.exposures.get(keys[k], 0) for row, x in pairs)
            return sp.Add(*(Total(_gates_once(term)) for term in terms))

        return [[entry(min(j, k), max(j, k)) for k in range(len(keys))] for j in range(len(keys))]

    def _projected(self, row: Row, block: list[Row], vector: list[sp.Expr]) -> sp.Expr:
        """Xᵀ G⁻¹ b."""
        design, weights = self._design(block), instruments(row, block, self.symbols)
        if len(design) == 1:
            return weights[0] * vector[0] * Reciprocal(design[0][0])
        return sp.Add(*(x * Solved(design, vector, j) for j, x in enumerate(weights)))

    @cached_property
    def _increments(self) -> dict[sp.Expr, sp.Expr]:
        """Each subject's part of each baseline's estimate."""
        found = {}
        for block in self.blocks:
            keys = baselines_of(block)
            for key, unit in zip(keys, sp.eye(len(keys)).tolist(), strict=True):
                found[key] = sp.Add(*(row.residual(self._projected(row, block, unit)) for row in block))
        return found

    @cached_property
    def cumulative(self) -> dict[sp.Expr, sp.Expr]:
        """B̂ = ∫ G⁻¹ Σ X (dN − the offset), for each unknown function."""
        found = {key: Total(x) for key, x in self._increments.items()}
        for block in filter(is_multiplicative, self.blocks):
            found[baselines_of(block)[0]] = Stieltjes(Reciprocal(self._design(block)[0][0]), self._jumps(block))
        return found

    def cumulative_variance(self, key: sp.Expr, covariance: Any, inverse_slope: Any) -> sp.Expr:
        """[B̂], and by the delta method what θ̂ adds, given its covariance and A⁻¹."""
        own, slopes = self._increments[key], sp.Matrix(self._slopes(self.cumulative[key]))
        variance = Total(covariation(own, own))
        if not self.symbols:
            return variance
        if self.objective is None:  # a score is orthogonal to the baseline's error, and other equations need not be
            cross = sp.Matrix([Total(covariation(own, x)) for x in self._martingales])
            variance += 2 * (slopes.T * inverse_slope * cross)[0]
        return variance + (slopes.T * covariance * slopes)[0]

    @cached_property
    def fitted(self) -> dict[Count, sp.Expr]:
        """Each component's compensator, with the estimates of the baselines in it."""
        found = dict(self.parametric)
        for row in (row for block in self.blocks for row in block):
            found[row.count] = found.get(row.count, 0) + self._compensated(row, sp.S.One)
        return found

    def _compensated(self, row: Row, weight: sp.Expr) -> sp.Expr:
        terms = [*((self.cumulative[key], x) for key, x in row.exposures.items()), *row.offset.items()]
        return sp.Add(*(Stieltjes(weight * c, measure) for measure, c in terms))

    def _lines(self) -> Iterator[Step]:
        table = compensators(self.law)
        for block in self.blocks:
            design = self._design(block)
            yield Step("risk process", _word("G"), design[0][0] if len(design) == 1 else shown_matrix(design))
        for gate in dict.fromkeys(map(_gate, self.parametric.values())):
            yield Step("risk process", _word("R"), Total(gate))
        yield Step("jump process", _word("D"), _column([Total(count) for count in table]))
        for count, body in table.items():
            yield Step("compensator", shown("expect", shown("d", count)), increment(body))
        if self.objective is not None:
            yield Step(self.method, _word("ℓ"), self.objective)
        for symbol, equation in zip(self.symbols, self.equations, strict=True):
            yield Step("estimating equation", shown("entry", _word("U"), symbol), equation)
        for key, estimate in self.cumulative.items():
            yield Step("estimating equation", shown("hat", _cumulative(key)), estimate)
        if self.symbols:
            inverse, error = shown("inverse", _word("I")), shown("less", _word("θ̂"), _word("θ"))
            slope = shown("minus slope", _word("U"), _word("θ"))
            yield Step("slope", _word("I"), slope)
            if len(self.symbols) == 1:
                yield Step("differentiate", slope, self.slope[0][0])
            sandwich = shown("dot", shown("dot", inverse, shown("square", _word("U"))), shown("transpose", inverse))
            yield Step("limit", error, shown("normal", sandwich if self.objective is None else inverse), "≈")
        for key, own in self._increments.items():
            error = shown("less", shown("hat", _cumulative(key)), _cumulative(key))
            yield Step(
                "limit, given θ" if self.symbols else "limit", error, shown("normal", Total(covariation(own, own))), "≈"
            )

    @cached_property
    def derivation(self) -> Derivation:
        notation = Notation()
        for body in compensators(self.law).values():
            for power in (x for h, _ in integrals(body) for x in find(h, sp.exp) if x.exp.is_Add):
                notation = notation.named(power, notation.unused("r"))
        return Derivation(tuple(self._lines()), notation)


@attrs.frozen(eq=False, slots=False)
class PartialLikelihood(Likelihood):
    """Each event is compared with its risk set, so the baselines cancel."""

    efron: bool = False

    @property
    def method(self) -> str:
        return "partial likelihood"

    def _log_risk_set(self, block: list[Row]) -> sp.Expr:
        """log Σ D, which Efron's rule lowers as the tied events leave the risk set."""
        whole = self._design(block)[0][0]
        if not self.efron:
            return sp.log(whole)
        tied = sp.Add(*(Total(row.share * jump(row.count)) for row in block))
        risk = sp.Add(*(Total(_exposure(row) * jump(row.count)) for row in block))
        return sp.log(whole) + Efron(0, tied, risk * Reciprocal(whole)) * Reciprocal(tied)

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

        def in_risk_sets(symbol: sp.Symbol) -> Iterator[sp.Expr]:
            for block in self.blocks:
                mean = derivative(self._log_risk_set(block), symbol)
                for node in (node for node in surface(mean) if any(depends(node, s) for s in self.symbols)):
                    yield Stieltjes(node.args[0] * partial_derivative(mean, node), self._jumps(block))

        return [x - sp.Add(*in_risk_sets(symbol)) for symbol, x in zip(self.symbols, self._martingales, strict=True)]

    def _mean_product(self, j: int, k: int, *, centred: bool) -> sp.Expr:
        terms = [Total(covariation(self._own_scores[j], self._own_scores[k], self.parametric))]
        for block in self.blocks:
            whole, pair = self._design(block)[0][0], (self.symbols[j], self.symbols[k])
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
            Stieltjes(Total(OBSERVED * indicator(x < 0)), self._jumps(b)) for b, x in doubtful if not _is_nonnegative(x)
        )
        return sp.Add(self._time_below_zero(), *terms)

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
            regular = Solved(design, design[0], -1) if len(design) > 1 else indicator(sp.Ne(design[0][0], 0))
            moments = [
                sp.Add(*(Total(_gates_once(self._direction(row, symbol) * row.exposures.get(key, 0))) for row in block))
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
        return [self._slopes(-equation) for equation in self.equations]

    @cached_property
    def expected(self) -> Table:
        return self.variation

    @cached_property
    def sizes(self) -> list[sp.Expr]:
        rows = [row for block in self.blocks for row in block]
        whole = (sp.Add(*(row.residual(row.share * self._direction(row, s)) for row in rows)) for s in self.symbols)
        return [Total(covariation(x, x)) for x in map(sp.Add, self._own_scores, whole)]

    @cached_property
    def influence(self) -> list[sp.Expr]:
        def of_symbol(symbol: sp.Symbol) -> Iterator[sp.Expr]:
            return (Stieltjes(h, row.count) - self._compensated(row, h) for row, h in self._weights(symbol))

        return [sp.Add(own, *of_symbol(symbol)) for symbol, own in zip(self.symbols, self._own_scores, strict=True)]


def is_multiplicative(block: list[Row]) -> bool:
    return len(baselines_of(block)) == 1 and not any(row.offset for row in block)


@lru_cache(maxsize=256)
def estimating(law: Law, symbols: tuple[sp.Symbol, ...], functions: tuple[Any, ...], *, efron: bool) -> Likelihood:
    """The equations for these unknown symbols, and these unknown functions and cumulative hazards."""
    blocks, parametric = read_rows(compensators(law), functions, symbols)
    if not blocks:
        return Likelihood(law, symbols, parametric, blocks)
    if symbols and all(map(is_multiplicative, blocks)):
        return PartialLikelihood(law, symbols, parametric, blocks, efron)
    return LeastSquares(law, symbols, parametric, blocks)


def _exposure(row: Row) -> sp.Expr:
    return next(iter(row.exposures.values()))


def _is_nonnegative(x: sp.Expr) -> bool:
    return bool(x.xreplace({s: sp.Dummy(real=True) for s in parts(x, sp.Symbol) if s.is_real is None}).is_nonnegative)


def _gates_once(x: sp.Expr) -> sp.Expr:
    return sp.Mul(*(f.base if f.is_Pow and isinstance(f.base, Risk | Window) else f for f in sp.Mul.make_args(sp.S(x))))


def _gate(compensator: sp.Expr) -> sp.Expr:
    """The indicators that a subject needs in order to jump."""
    rates = [set(sp.Mul.make_args(node.integrand)) for node in surface(compensator) if isinstance(node, Stieltjes)]
    shared = set.intersection(*rates) if rates else set()
    gates = [x for x in shared if isinstance(x, Risk) or (isinstance(x, Left) and isinstance(x.args[0], InState))]
    return sp.Mul(*gates) if gates else OBSERVED


def _word(name: str) -> sp.Expr:
    return Name(Str(name))


def _column(entries: list[sp.Expr]) -> sp.Expr:
    return entries[0] if len(entries) == 1 else shown_matrix([entries])


def _cumulative(key: sp.Expr) -> sp.Expr:
    return Stieltjes(key, t) if key.args[0] == t else key
