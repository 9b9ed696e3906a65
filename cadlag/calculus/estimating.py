"""The estimating equations that the form of a law calls for, with all that their solution and its variance need.

Everything here is an expression. A fit lowers these, and has no formula of its own.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import attrs
import sympy as sp

from cadlag.calculus.differential import continuous_part
from cadlag.calculus.forms import Row, baselines_of, instruments, is_multiplicative
from cadlag.calculus.likelihood import atom, compensators, covariation, integrated, jacod, second_derivative
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.derivatives import NotSmooth, derivative
from cadlag.expressions.functions import Solved
from cadlag.expressions.nodes import (
    OBSERVED,
    Count,
    CovariateValue,
    JumpSum,
    LinearPredictor,
    Reciprocal,
    Risk,
    Stieltjes,
    Total,
    Window,
    indicator,
    t,
)
from cadlag.expressions.notation import Notation
from cadlag.expressions.structure import find, is_state_gate, parts, surface
from cadlag.expressions.templates import shown, shown_matrix, word
from cadlag.processes.law import Law, increment, integrals

Table = list[list[sp.Expr]]


def name_of(baseline: sp.Expr) -> str:
    return str(baseline.args[0].name if baseline.args[0] != t else baseline.func.__name__)


@attrs.frozen(eq=False, slots=False)
class Likelihood:
    """Jacod's likelihood of the parametric components. The other kinds of equation add the rest of a law to it.

    A symbol may be the βⱼ of a ``LinearPredictor``. Its entry in a list then stands for a vector, and its entry on or
    above the diagonal of a table for a matrix, whose columns are those of βₖ.
    """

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

    @cached_property
    def _across(self) -> dict[sp.Basic, sp.Basic]:
        """For each βⱼ and each Zⱼ, its twin along the columns of a table."""
        predictors = parts(self.law._table, LinearPredictor)
        return {x.args[3][0]: x.args[3][1] for x in predictors} | {x.column_for(0): x.column_for(1) for x in predictors}

    def _column_symbol(self, k: int) -> sp.Symbol:
        return self._across.get(self.symbols[k], self.symbols[k])

    def _transposed(self, x: sp.Expr) -> sp.Expr:
        return x.xreplace({j: k for j, k in self._across.items() if not j.is_Symbol})

    def _slopes(self, x: sp.Expr, *, across: bool = False) -> list[sp.Expr]:
        try:
            return [derivative(x, self._across.get(s, s) if across else s) for s in self.symbols]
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
        return self.variation if self._curvature is None else self._curvature

    @property
    def has_corners(self) -> bool:
        return self._curvature is None

    @cached_property
    def _curvature(self) -> Table | None:
        try:
            return self._table(lambda j, k: -second_derivative(self.objective, self.symbols[j], self._column_symbol(k)))
        except NotSmooth:
            return None

    @cached_property
    def _martingales(self) -> list[sp.Expr]:
        """Each subject's part of U, whose jumps give the variation."""
        return self._own_scores

    @cached_property
    def variation(self) -> Table:
        """[U], the optional variation."""
        own = self._martingales
        return self._table(lambda j, k: Total(covariation(own[j], self._transposed(own[k]))))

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
        """A total that is positive if an intensity is negative or a chance above 1, and is 0 if none can be."""
        return self._parametric_violations()

    def _parametric_violations(self) -> sp.Expr:
        rates = (continuous_part(body).get(t, sp.S.Zero) for body in self.parametric.values())
        below = (Stieltjes(indicator(rate < 0), t) for rate in rates if not is_nonnegative(rate))
        chances = list(map(atom, self.parametric.values()))
        impossible = sp.Or(sp.Add(*chances) > 1, *(chance < 0 for chance in chances if not is_nonnegative(chance)))
        return Total(sp.Add(*below) + JumpSum(indicator(impossible)))

    @cached_property
    def centred(self) -> list[CovariateValue]:
        """The covariates that can be shifted without changing the objective."""
        return []

    def _jumps(self, block: list[Row]) -> sp.Expr:
        return sp.Add(*(Total(row.count if row.share == 1 else Stieltjes(row.share, row.count)) for row in block))

    @cached_property
    def _designs(self) -> dict[Row, Table]:
        return {block[0]: self._design_of(block) for block in self.blocks}

    def _design(self, block: list[Row]) -> Table:
        """G = Σ X Dᵀ."""
        return self._designs[block[0]]

    def _design_of(self, block: list[Row]) -> Table:
        keys, pairs = baselines_of(block), [(row, instruments(row, block, self.symbols)) for row in block]

        def entry(j: int, k: int) -> sp.Expr:
            terms = ((x[j] if len(keys) > 1 or row.offset else 1) * row.exposures.get(keys[k], 0) for row, x in pairs)
            return sp.Add(*(Total(gates_once(term)) for term in terms))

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
            keys, design = baselines_of(block), self._design(block)
            for j, (key, unit) in enumerate(zip(keys, sp.eye(len(keys)).tolist(), strict=True)):
                if len(keys) > 1 and not any(row.offset for row in block):  # one system then serves all the keys
                    weights = [Solved(design, instruments(row, block, self.symbols), j) for row in block]
                else:
                    weights = [self._projected(row, block, unit) for row in block]
                found[key] = sp.Add(*map(Row.residual, block, weights))
        return found

    def own_variation(self, key: sp.Expr) -> sp.Expr:
        """The variance of B̂ if θ were known."""
        return Total(covariation(self._increments[key], self._increments[key]))

    def baseline_influence(self, block: list[Row], weights: list[sp.Expr]) -> sp.Expr:
        """Each subject's part of the error of Σ ∫ W dB̂ when θ is known, for a weight W on each of the baselines."""
        pairs = ((row, self._projected(row, block, weights)) for row in block)
        return sp.Add(*(Stieltjes(h, row.count) - self._compensated(row, h) for row, h in pairs))

    @cached_property
    def cumulative(self) -> dict[sp.Expr, sp.Expr]:
        """B̂ = ∫ G⁻¹ Σ X (dN − the offset), for each unknown function."""
        found = {key: Total(x) for key, x in self._increments.items()}
        for block in filter(is_multiplicative, self.blocks):
            found[baselines_of(block)[0]] = Stieltjes(Reciprocal(self._design(block)[0][0]), self._jumps(block))
        return found

    def events_used(self, block: list[Row]) -> list[sp.Expr]:
        """The block's events, and those of them at which the design has full rank."""
        design, jumps = self._design(block), self._jumps(block)
        return [jumps, Stieltjes(Solved(design, design[0], -1), jumps)]

    def weighted_sum(self, weights: dict[sp.Expr, sp.Expr]) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """Σ ∫ W dB̂ for weights on some baselines. When θ is known, each subject's part of it, and of its error."""

        def against(x: sp.Expr, weight: sp.Expr) -> sp.Expr:
            return x if weight == 1 else Stieltjes(weight, x)

        own, error = [], []
        for block in (block for block in self.blocks if weights.keys() & set(baselines_of(block))):
            vector = [weights.get(key, sp.S.Zero) for key in baselines_of(block)]
            own += [row.residual(Likelihood._projected(self, row, block, vector)) for row in block]
            error.append(self.baseline_influence(block, vector))
        return sp.Add(*(against(self.cumulative[key], x) for key, x in weights.items())), sp.Add(*own), sp.Add(*error)

    def variance_of(
        self, estimate: sp.Expr, own: sp.Expr, known: sp.Expr, covariance: Any, inverse_slope: Any
    ) -> sp.Expr:
        """The variance for a known θ, and by the delta method what θ̂ adds, given its covariance and A⁻¹."""
        if not self.symbols:
            return known
        slopes = sp.Matrix(self._slopes(estimate))
        if self.objective is None:  # a score is orthogonal to the baseline's error, and other equations need not be
            cross = sp.Matrix([Total(covariation(own, x)) for x in self._martingales])
            known += 2 * (slopes.T * inverse_slope * cross)[0]
        return known + (slopes.T * covariance * slopes)[0]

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
            yield Step("risk process", word("G"), design[0][0] if len(design) == 1 else shown_matrix(design))
        for gate in dict.fromkeys(map(gate_of, self.parametric.values())):
            yield Step("risk process", word("R"), Total(gate))
        yield Step("jump process", word("D"), _column([Total(count) for count in table]))
        for count, body in table.items():
            yield Step("compensator", shown("expect", shown("d", count)), increment(body))
        if self.objective is not None:
            yield Step(self.method, word("ℓ"), self.objective)
        for symbol, equation in zip(self.symbols, self.equations, strict=True):
            yield Step("estimating equation", shown("entry", word("U"), symbol), equation)
        for key, estimate in self.cumulative.items():
            yield Step("estimating equation", cumulative_of(key, "hat"), estimate)
        if self.symbols:
            inverse, error = shown("inverse", word("I")), shown("less", word("θ̂"), word("θ"))
            slope = shown("minus slope", word("U"), word("θ"))
            yield Step("slope", word("I"), slope)
            if len(self.symbols) == 1:
                yield Step("differentiate", slope, self.slope[0][0])
            sandwich = shown("dot", shown("dot", inverse, shown("square", word("U"))), shown("transpose", inverse))
            yield Step("limit", error, shown("normal", sandwich if self.objective is None else inverse), "≈")
        for key in self.cumulative:
            error = shown("less", cumulative_of(key, "hat"), cumulative_of(key))
            yield Step(
                "limit, given θ" if self.symbols else "limit", error, shown("normal", self.own_variation(key)), "≈"
            )

    @cached_property
    def derivation(self) -> Derivation:
        notation = Notation()
        for body in compensators(self.law).values():
            for power in (x for h, _ in integrals(body) for x in find(h, sp.exp) if x.exp.is_Add):
                notation = notation.named(power, notation.unused("r"))
        return Derivation(tuple(self._lines()), notation)


def with_sandwich(derivation: Derivation) -> Derivation:
    """The same steps, with the limit that rests on each independent subject's or cluster's part Uᵢ of U."""
    inverse, squares = shown("inverse", word("I")), word("Σ Uᵢ Uᵢᵀ")
    sandwich = shown("normal", shown("dot", shown("dot", inverse, squares), shown("transpose", inverse)))
    steps = [step for step in derivation.steps if not step.rule.startswith("limit")]
    if any(step.rule.startswith("slope") for step in steps):
        steps.append(Step("limit", shown("less", word("θ̂"), word("θ")), sandwich, "≈"))
    else:
        steps.append(Step("limit", word("error"), shown("normal", word("Σ influence²")), "≈"))
    return attrs.evolve(derivation, steps=tuple(steps))


def is_nonnegative(x: sp.Expr) -> bool:
    return bool(x.xreplace({s: sp.Dummy(real=True) for s in parts(x, sp.Symbol) if s.is_real is None}).is_nonnegative)


def gates_once(x: sp.Expr) -> sp.Expr:
    return sp.Mul(*(f.base if f.is_Pow and isinstance(f.base, Risk | Window) else f for f in sp.Mul.make_args(sp.S(x))))


def gate_of(compensator: sp.Expr) -> sp.Expr:
    """The indicators that a subject needs in order to jump."""
    rates = [set(sp.Mul.make_args(node.integrand)) for node in surface(compensator) if isinstance(node, Stieltjes)]
    shared = set.intersection(*rates) if rates else set()
    gates = [x for x in shared if isinstance(x, Risk) or is_state_gate(x)]
    return sp.Mul(*gates) if gates else OBSERVED


def _column(entries: list[sp.Expr]) -> sp.Expr:
    return entries[0] if len(entries) == 1 else shown_matrix([entries])


def cumulative_of(key: sp.Expr, mark: str | None = None) -> sp.Expr:
    written = key if mark is None else shown(mark, key)
    return Stieltjes(written, t) if key.args[0] == t else written
