"""The variance of an estimator: the predictable variation of its error, with the estimates plugged in."""

import itertools
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import attrs
import sympy as sp

from cadlag.calculus.assembly import assemble
from cadlag.calculus.baselines import baseline_estimates
from cadlag.calculus.cases import is_zero
from cadlag.calculus.compensation import compensate
from cadlag.calculus.differential import Differential, differential
from cadlag.calculus.linearisation import Error, Linearisation, against, is_estimate
from cadlag.calculus.operations import Blackboard
from cadlag.calculus.rational import OneOver
from cadlag.calculus.reduction import Facts, add_terms
from cadlag.calculus.setting import Setting
from cadlag.calculus.systems import System, as_system
from cadlag.calculus.tidying import tidy
from cadlag.expressions.equations import Solution, Spread, as_matrix
from cadlag.expressions.limits import replace
from cadlag.expressions.nodes import Hazard, Left, Product, Reciprocal, Stieltjes, Total, t
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process
from cadlag.expressions.structure import is_subject_level, parts, surface
from cadlag.expressions.templates import shown, shown_matrix, word
from cadlag.patience import bounded
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law
from cadlag.processes.matrices import MatrixProcess


class Variance(Process):
    #: The c of an error that is c times one martingale, and otherwise None.
    scale: sp.Expr | None


@lru_cache(maxsize=256)
@bounded("deriving the variance")
def derive_variance(estimator: sp.Expr, law: Law) -> Process:
    """The estimated variance of the estimator about its target, as a process with its derivation."""
    board, (x,) = Blackboard.of(as_law(law), estimator)
    if is_subject_level(x):
        raise ValueError(f"{text(x)} differs between subjects, so it is no estimator. Sum over them with total().")
    board.name(x, "X̂")
    if not any(map(is_estimate, surface(x))):
        raise ValueError(f"{text(x)} is not driven by any counting process, so the law gives it no variance.")
    brackets = _Brackets(board, baseline_estimates(board, x), Linearisation(board))
    brackets.linearisation.require_smooth(x)
    if any(map(is_estimate, parts(x, Solution))):
        variance = brackets.of_system(x)
        board.write("variance", shown("variance", x), variance, "≈")
        return board.finish(Process, board.outside(variance))
    error = brackets.linearisation.error(x)
    if x not in brackets.linearisation.targets:
        board.write("chain rule", x - brackets.linearisation.target(x), brackets.linearisation.as_sum(error), "≈")
    formal, variance = brackets.covariance(error, error)
    board.write("variance", shown("variance", x), formal, "≈")
    board.write("plug in", formal, variance, "→")
    scale, *others = {c for c, _ in error} or [sp.S.One]
    return board.finish(Variance, board.outside(variance), scale=None if others else board.setting.leave(scale))


def covariance_of_errors(board: Blackboard, x: sp.Expr, z: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The covariance of two errors with the law's own hazards left in: in symbols, and as an expression."""
    linearisation = Linearisation(board)
    brackets, symbol = _Brackets(board, {}, linearisation), shown("variance", x if x == z else shown("pair", x, z))
    for y in (x, z):
        linearisation.require_smooth(y)
        if not any(map(is_estimate, surface(y))):
            raise ValueError(f"{text(y)} is not driven by any counting process, so the law gives it no variance.")
    if linearisation.is_martingale(x) and linearisation.is_martingale(z):
        return shown("angle", symbol.args[1]), board.predictable_variation(x, z)
    if any(map(is_estimate, parts(sp.Tuple(x, z), Solution))):
        return symbol, brackets.of_system(x) if x == z else (brackets.of_system(x + z) - brackets.of_system(x - z)) / 4
    formal, covariance = brackets.covariance(linearisation.error(x), linearisation.error(z))
    board.steps = {step: None for step in board.steps if step.rule != "plug in"}
    board.write("variance", symbol, formal, "≈")
    return symbol, covariance


@bounded("deriving the covariance")
def derive_covariance(product: MatrixProcess, law: Law) -> Process:
    """The estimated covariance of all the entries of a matrix product integral, taken row by row, as one node."""
    board, (x,) = Blackboard.of(law, next(entry for entry in product._expr if isinstance(entry, Solution)))
    brackets = _Brackets(board, baseline_estimates(board, x), Linearisation(board))
    rows = sp.Tuple(*(sp.Tuple(*row) for row in sp.eye(product.shape[0]).tolist()))
    return board.finish(Process, brackets.spread(attrs.evolve(as_system(x, brackets.linearisation), starts=rows)))


@attrs.define
class _Brackets:
    """The covariations of errors. Each pair of basic martingales goes through the calculus once."""

    board: Blackboard
    #: The estimate of each baseline, or None if the optional variation is to be used.
    estimates: dict[Any, sp.Expr] | None
    linearisation: Linearisation
    _known: dict[frozenset[sp.Expr], tuple[sp.Expr, sp.Expr]] = attrs.Factory(dict)

    def _symbol(self, m: sp.Expr, n: sp.Expr) -> sp.Expr:
        return shown("square" if self.estimates is None else "angle", m if m == n else shown("pair", m, n))

    def _basic(self, m: sp.Expr, n: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The bracket as a symbol, and with the estimates plugged in. One that is 0 is not written down."""
        if (key := frozenset([m, n])) not in self._known:
            board = self.board
            if self.estimates is not None and _are_orthogonal(m, n, board.setting):
                bracket = sp.S.Zero
            else:
                bracket = (
                    board.optional_variation(m, n) if self.estimates is None else board.predictable_variation(m, n)
                )
            if bracket != 0:
                bracket = _plug_in(bracket, self.linearisation.targets, self.estimates or {}, board)
                board.write("plug in", self._symbol(m, n), bracket, "→")
            self._known[key] = self._symbol(m, n), bracket
        return self._known[key]

    def covariance(self, first: Error, second: Error) -> tuple[sp.Expr, sp.Expr]:
        """By ⟨∫ H dM, ∫ K dM′⟩ = ∫ H K d⟨M, M′⟩: in brackets, and with the estimates plugged in."""
        weights = add_terms(
            ((c * d, self._basic(m, n)), h * k)
            for ((c, m), h), ((d, n), k) in itertools.product(first.items(), second.items())
            if self._basic(m, n)[1] != 0
        )
        formal = sp.Add(*(c * against(self.linearisation.target(h), symbol) for (c, (symbol, _)), h in weights.items()))
        return formal, _gathered(((c, h, v) for (c, (_, v)), h in weights.items()), self.board.setting.facts)

    def of_system(self, x: sp.Expr) -> sp.Expr:
        """The variance of an estimator that holds solutions."""
        system = as_system(x, self.linearisation)
        whole = self.spread(system)
        pairs = itertools.combinations_with_replacement(system.gradient.items(), 2)
        return sp.Add(*((1 if a == b else 2) * g * h * whole.entry(a, b) for (a, g), (b, h) in pairs))

    def spread(self, system: System) -> Spread:
        """The covariance of a system's solutions, whose error Duhamel's formula gives."""
        board, equation, noise = self.board, system.equation, []
        errors = {m: error for m, z in enumerate(equation.integrators) if (error := self.linearisation.error(z))}
        for (m, first), (n, second) in itertools.combinations_with_replacement(errors.items(), 2):
            if (covariation := self.covariance(first, second)[1]) != 0:
                noise.append(sp.Tuple(m, n, covariation))
                deltas = (shown("δ", equation.integrators[k]) for k in (m, n))
                board.write("plug in", self._symbol(*deltas), covariation, "→")
        # Without atoms the target is continuous, and the estimate at s stands for it as well as its left limit does.
        after = sp.sympify(not board.setting.has_ties)
        whole = Spread(equation, system.names, system.starts, sp.Tuple(*noise), after, sp.Tuple(), t)
        x, F, Z, flow = (word(name) for name in ("x", "F", "Z", "Φ"))
        values = dict(zip(equation.unknowns, (x if after else Left(x) for x in equation.unknowns), strict=True))
        onward = shown("onward", flow)
        board.write("system", x, shown("from", equation, shown_matrix(system.starts.args)))
        board.write("integrators", Z, shown_matrix([[z] for z in equation.integrators]))
        board.write("coefficients", F, shown_matrix([fs.xreplace(values) for _, fs in equation.args]))
        board.write("derivative", flow, shown("matrix product", shown_matrix(as_matrix(equation))))
        board.write("Duhamel", shown("δ", x), shown("transported", shown("δ", Z), F, onward), "≈")
        board.write(
            "covariance", shown("variance", x), shown("sandwich", F, onward, self._symbol(*[shown("δ", Z)] * 2)), "≈"
        )
        return whole


def _are_orthogonal(m: sp.Expr, n: sp.Expr, setting: Setting) -> bool:
    """Whether the rules give the bracket 0 at once, as for most pairs in a large graph. Nothing is written down."""
    if m == n or not all(isinstance(node, Total | Stieltjes) for node in surface(m + n)):
        return False
    mean = compensate(
        Differential({}, differential(m, setting.facts).jump * differential(n, setting.facts).jump), setting
    )
    return all(is_zero(part, setting.facts) for part in (*mean.continuous.values(), mean.jump))


def _gathered(given: Iterable[tuple[sp.Expr, sp.Expr, sp.Expr]], facts: Facts) -> sp.Expr:
    """Σ c ∫ H dV over the parts (c, H, V), with the integrals in each V opened and like ones joined."""
    integrands = add_terms(
        ((c, node.integrator), number * h * node.integrand) if isinstance(node, Stieltjes) else ((c, node), number * h)
        for c, h, bracket in given
        for node, number in bracket.as_coefficients_dict().items()
    )
    return sp.Add(*(tidy(c, facts) * against(tidy(h, facts), z) for (c, z), h in integrands.items()))


def _plug_in(
    bracket: sp.Expr, targets: dict[sp.Expr, sp.Expr], baselines: dict[Any, sp.Expr], board: Blackboard
) -> sp.Expr:
    """The bracket with each target replaced by its estimate, and each baseline by its own."""
    estimates = {baseline: x for baseline, x in baselines.items() if baseline in parts(bracket, Hazard)}
    for estimate, target in targets.items():
        number, node = target.as_coeff_Mul()
        if node != estimate and node in parts(bracket, (Stieltjes, Product)):
            estimates.setdefault(node, estimate / number)
    for baseline, estimate in baselines.items():
        if baseline in estimates:
            board.write("estimate", baseline, estimate, "→")
    # P₋/P*₋ becomes 1 even where P has fallen to 0, since the target has not.
    ratios = {
        Reciprocal(Left(target)): OneOver(Left(P)) for P, target in targets.items() if isinstance(target, Product)
    }
    facts = board.setting.facts
    return assemble(differential(replace(bracket.xreplace(ratios), estimates), facts), facts)
