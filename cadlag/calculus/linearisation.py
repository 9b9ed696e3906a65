"""The error of an estimator, to first order, as a sum of martingales with coefficients.

The *target* X* of an expression is the same expression with each count replaced by its compensator. Its error
X - X* is built from the inside out: a total of counts gives a martingale, a smooth function the chain rule, a product
integral Duhamel's equation, and an estimate inside an integrand an integration by parts.
"""

import unicodedata

import attrs
import sympy as sp
from sympy.core.relational import Relational

from cadlag.calculus.assembly import assemble
from cadlag.calculus.cases import is_zero
from cadlag.calculus.compensation import compensate
from cadlag.calculus.differential import differential, partial_derivative
from cadlag.calculus.operations import Blackboard
from cadlag.calculus.reduction import Terms, add_terms, reduce_totals
from cadlag.errors import CannotDerive
from cadlag.expressions.limits import left_limit, start
from cadlag.expressions.nodes import Count, Left, Product, Reciprocal, Risk, Stieltjes, Total
from cadlag.expressions.printing import text
from cadlag.expressions.structure import (
    STEP_FUNCTIONS,
    find,
    is_constant,
    left_continuous_parts,
    on_surface,
    substitute,
    surface,
)


@attrs.define
class Linearisation:
    """An error is a mapping from each coefficient, written in the estimates, to the martingale that it multiplies."""

    board: Blackboard
    #: The target of each estimate met so far.
    targets: dict[sp.Expr, sp.Expr] = attrs.Factory(dict)
    _errors: dict[sp.Expr, Terms] = attrs.Factory(dict)

    def of_estimator(self, x: sp.Expr) -> Terms:
        for part in left_continuous_parts(x):
            raise CannotDerive(
                f"No variance is known for {text(x)}: {text(part)} stands outside every integral, and the law does not "
                "say how it varies. Write the estimator as a function of integrals and product integrals."
            )
        for part in find(x, (Relational, *STEP_FUNCTIONS)):
            if any(map(_is_estimate, surface(part))):
                raise CannotDerive(f"No variance is known for {text(x)}: it is not smooth in {text(part)}.")
        return self._error(x)

    def target(self, x: sp.Expr) -> sp.Expr:
        def of_node(node: sp.Expr) -> sp.Expr:
            if not _is_estimate(node):
                return node
            if (now := _current(node)) != node:
                return left_limit(of_node(now))
            if node not in self.targets:
                self.targets[node] = self._node_target(node)
            return self.targets[node]

        return on_surface(x, of_node)

    def _node_target(self, node: sp.Expr) -> sp.Expr:
        facts = self.board.setting.facts
        if isinstance(node, Product):
            target = Product(self.target(node.integrator))
        elif isinstance(node, Stieltjes):
            integral = Stieltjes(self.target(node.integrand), self.target(node.integrator))
            target = assemble(differential(integral, facts), facts)
        elif not isinstance(node, Total):
            raise CannotDerive(f"No first-order error is known for {text(node)}. Write it as an integral.")
        elif (opened := self._opened(node)) != node:
            return self.target(opened)
        else:
            target = start(node) + assemble(compensate(differential(node, facts), self.board.setting), facts)
        if isinstance(node.args[0], Count):
            self.board.name(target, "Λ•")
            self.board.name(node - target, "M•")
        elif isinstance(target, Stieltjes | Product):
            self.board.name(node, "P̂" if isinstance(node, Product) else "Î")
            self.board.name(target, _starred(self.board.notation.name_of(node)))
        if self.board.notation.name_of(target):
            self.board.write("compensator" if isinstance(node, Total) else "target", target, target)
        return target

    def _opened(self, total: Total) -> sp.Expr:
        """The total with the sample's estimates moved out of it, to where the other rules reach them."""
        if not _holds_estimates(total):
            return total
        facts = self.board.setting.facts
        opened = start(total) + assemble(differential(reduce_totals(total, facts), facts), facts)
        if any(map(_holds_estimates, opened.atoms(Total))):
            raise CannotDerive(
                f"No first-order error is known for {text(total)}: its estimates do not factor out of the sum."
            )
        return opened

    def _error(self, x: sp.Expr) -> Terms:
        parts = []
        for node in filter(_is_estimate, surface(x)):
            slope = partial_derivative(x, node)
            parts += [_normalised(slope * c, martingale) for c, martingale in self._node_error(node).items()]
        return add_terms(parts)

    def _node_error(self, node: sp.Expr) -> Terms:
        if node not in self._errors:
            target = self.target(node)
            if isinstance(node, Stieltjes):
                rule, error = "error of an integral", self._integral_error(node.integrand, node.integrator)
            elif isinstance(node, Product):
                rule, error = "Duhamel", self._product_error(node, target)
            elif (opened := self._opened(node)) != node:
                rule, error = "error of a total", self._error(opened)
            else:
                rule, error = "", {sp.S.One: node - target}
            self._errors[node] = error
            if rule and error:
                exact = error.keys() == {1} and self._is_martingale(node - target)
                self.board.write(rule, node - target, as_sum(error), "=" if exact else "≈")
        return self._errors[node]

    def _is_martingale(self, x: sp.Expr) -> bool:
        setting = self.board.setting
        drift = compensate(differential(x, setting.facts), setting)
        return all(is_zero(part, setting.facts) for part in (*drift.continuous.values(), drift.jump))

    def _product_error(self, product: Product, target: sp.Expr) -> Terms:
        """P - P* = P* (P/P* - 1), where d(P/P*) = (P₋/P*) d(X - X*)."""
        inner = self._error(product.integrator)
        if inner.keys() == {1} and self._is_martingale(ratio := product * Reciprocal(target) - 1):
            self.board.name(ratio, "R")
            self.board.drift(ratio, self.board.differential(ratio))
            return {product: ratio}
        weighted = self._against(Left(product) * Reciprocal(product), inner, Left(product) * Reciprocal(target))
        return add_terms(_normalised(product * c, martingale) for c, martingale in weighted.items())

    def _integral_error(self, integrand: sp.Expr, integrator: sp.Expr) -> Terms:
        """δ∫ H dZ = ∫ H dδZ + ∫ δH dZ."""
        parts = list(self._against(integrand, self._error(integrator), self.target(integrand)).items())
        for node in filter(_is_estimate, surface(integrand)):
            now = _current(node)
            for c, martingale in self._node_error(now).items():
                weight = partial_derivative(integrand, node) * (c if now == node else left_limit(c))
                parts += self._by_parts(Stieltjes(weight, integrator), martingale, left=now != node)
        return add_terms(parts)

    def _against(self, integrand: sp.Expr, error: Terms, predictable: sp.Expr) -> Terms:
        """∫ H d(c M) = ∫ H c dM + ∫ M₋ H dc, with ``predictable`` for H in the martingale."""
        parts = []
        for c, martingale in error.items():
            parts.append((sp.S.One, _integral(predictable * self.target(c), martingale)))
            parts += self._by_parts(Stieltjes(integrand, c), martingale, left=True)
        return add_terms(parts)

    def _by_parts(self, integral: sp.Expr, martingale: sp.Expr, *, left: bool) -> list[tuple[sp.Expr, sp.Expr]]:
        """∫ M₋ dC = C M - ∫ C dM, and ∫ M dC = C M - ∫ C₋ dM."""
        if integral == 0:
            return []
        target = self.target(integral)
        return [(integral, martingale), (sp.S.One, -_integral(target if left else left_limit(target), martingale))]


def as_sum(error: Terms) -> sp.Expr:
    return sp.Add(*(c * martingale for c, martingale in error.items()))


def _normalised(coefficient: sp.Expr, martingale: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    number, rest = coefficient.as_coeff_Mul()
    return rest, number * martingale


def _integral(integrand: sp.Expr, martingale: sp.Expr) -> sp.Expr:
    return integrand * martingale if is_constant(integrand) else Stieltjes(integrand, martingale)


def _is_estimate(node: sp.Expr) -> bool:
    """Whether a node is driven by the counts. A total over a risk set is not: it is a predictable weight."""
    weight = (
        isinstance(node, Total) and find(node.args[0], Risk) and not any(map(_moves_with_counts, surface(node.args[0])))
    )
    return bool(node.has(Count)) and not weight


def _moves_with_counts(node: sp.Expr) -> bool:
    return not isinstance(node, Left) and bool(node.has(Count))


def _holds_estimates(total: Total) -> bool:
    inner = total.args[0].atoms(Total)
    return any(map(_is_estimate, inner))


def _current(node: sp.Expr) -> sp.Expr:
    """The estimate whose left limit this is, or the node itself."""
    if isinstance(node, Total):
        return Total(substitute(node.args[0], {part: part.args[0] for part in find(node.args[0], Left)}))
    return node.args[0] if isinstance(node, Left) else node


def _starred(name: str) -> str:
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).replace("\u0302", "")) + "*"
