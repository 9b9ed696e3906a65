"""The error of an estimator, to first order, as a sum of martingales with coefficients.

The *target* X* of an expression is the same expression with each count replaced by its compensator. Its error
X - X* is built from the inside out: a total of counts gives a martingale, a smooth function the chain rule, a product
integral Duhamel's equation, and an estimate inside an integrand an integration by parts.
"""

import unicodedata
from collections.abc import Iterable, Iterator

import attrs
import sympy as sp
from sympy.core.relational import Relational

from cadlag.calculus.assembly import assemble
from cadlag.calculus.cases import is_zero
from cadlag.calculus.compensation import compensate
from cadlag.calculus.differential import differential, partial_derivative
from cadlag.calculus.operations import Blackboard, count_subscript
from cadlag.calculus.reduction import add_terms, reduce_totals
from cadlag.calculus.tidying import without_content
from cadlag.errors import CannotDerive
from cadlag.expressions.equations import AtInverse
from cadlag.expressions.limits import jump, left_limit, start
from cadlag.expressions.nodes import Count, Jump, Left, Product, Reciprocal, Risk, Stieltjes, Total
from cadlag.expressions.printing import text
from cadlag.expressions.structure import (
    STEP_FUNCTIONS,
    find,
    is_constant,
    is_continuous,
    left_continuous_parts,
    on_surface,
    parts,
    substitute,
    surface,
)
from cadlag.expressions.templates import Shown

#: Σ c ∫ H dB, as a mapping from each pair of a coefficient c and a basic martingale B to the integrand H. Both c and H
#: are written in the estimates. In the martingale itself, H has their targets in their place.
Error = dict[tuple[sp.Expr, sp.Expr], sp.Expr]


@attrs.define
class Linearisation:
    """The errors of the estimates in one estimator. Totals of counts and product integrals give basic martingales."""

    board: Blackboard
    #: The target of each estimate met so far.
    targets: dict[sp.Expr, sp.Expr] = attrs.Factory(dict)
    _errors: dict[sp.Expr, Error] = attrs.Factory(dict)

    def require_smooth(self, x: sp.Expr) -> None:
        for part in left_continuous_parts(x):
            raise CannotDerive(
                f"No variance is known for {text(x)}: {text(part)} stands outside every integral, and the law does not "
                "say how it varies. Write the estimator as a function of integrals and product integrals."
            )
        for part in find(x, (Relational, *STEP_FUNCTIONS)):
            if any(map(is_estimate, surface(part))):
                raise CannotDerive(f"No variance is known for {text(x)}: it is not smooth in {text(part)}.")

    def target(self, x: sp.Expr) -> sp.Expr:
        def of_node(node: sp.Expr) -> sp.Expr:
            if not is_estimate(node):
                return node
            if (now := current(node)) != node:
                return (jump if _is_jump(node) else left_limit)(of_node(now))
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
        elif isinstance(node, AtInverse):
            raise CannotDerive(f"The error of {text(node)} needs a density. Use quantile(p) on the fitted curve.")
        elif not isinstance(node, Total):
            raise CannotDerive(f"No first-order error is known for {text(node)}. Write it as an integral.")
        elif (opened := self._opened(node)) != node:
            return self.target(opened)
        else:
            target = start(node) + assemble(compensate(differential(node, facts), self.board.setting), facts)
        if isinstance(node, Total):
            subscript = count_subscript(node) or "•"
            self.board.name(target, self.board.notation.unused("Λ" + subscript))
            self.board.name(node - target, self.board.notation.unused("M" + subscript))
        elif isinstance(target, Stieltjes | Product):
            self.board.name(node, self.board.notation.unused("P̂" if isinstance(node, Product) else "Î"))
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

    def as_sum(self, error: Error) -> sp.Expr:
        return sp.Add(*(c * against(self.target(h), basic) for (c, basic), h in error.items()))

    def error(self, x: sp.Expr) -> Error:
        return _sum(
            (partial_derivative(x, node) * c, basic, h)
            for node in filter(is_estimate, surface(x))
            for (c, basic), h in self._node_error(node).items()
        )

    def _node_error(self, node: sp.Expr) -> Error:
        if node not in self._errors:
            target = self.target(node)
            if isinstance(node, Stieltjes):
                rule, error = "error of an integral", self._integral_error(node.integrand, node.integrator)
            elif isinstance(node, Product):
                rule, error = "Duhamel", self._product_error(node, target)
            elif (opened := self._opened(node)) != node:
                rule, error = "error of a total", self.error(opened)
            else:
                rule, error = "", {(sp.S.One, node - target): sp.S.One}
            self._errors[node] = error
            if rule and error:
                exact = _has_no_coefficients(error) and self.is_martingale(node - target)
                self.board.write(rule, node - target, self.as_sum(error), "=" if exact else "≈")
        return self._errors[node]

    def is_martingale(self, x: sp.Expr) -> bool:
        setting = self.board.setting
        drift = compensate(differential(x, setting.facts), setting)
        return all(is_zero(part, setting.facts) for part in (*drift.continuous.values(), drift.jump))

    def _product_error(self, product: Product, target: sp.Expr) -> Error:
        """P - P* = P* (P/P* - 1), where d(P/P*) = (P₋/P*) d(X - X*)."""
        inner = self.error(product.integrator)
        if _has_no_coefficients(inner) and self.is_martingale(ratio := product * Reciprocal(target) - 1):
            self.board.name(ratio, self.board.notation.unused("R"))
            self.board.drift(ratio, self.board.differential(ratio))
            return {(product, ratio): sp.S.One}
        weight = sp.S.One if is_continuous(target) else Reciprocal(1 + jump(product.integrator))
        return _sum((product * c, basic, h) for c, basic, h in _integrated(weight, inner))

    def _integral_error(self, integrand: sp.Expr, integrator: sp.Expr) -> Error:
        """δ∫ H dZ = ∫ H dδZ + ∫ δH dZ."""
        found = list(_integrated(integrand, self.error(integrator)))
        for node in filter(is_estimate, surface(integrand)):
            slope, now = partial_derivative(integrand, node), current(node)
            if _is_jump(node):
                raise CannotDerive(
                    f"No first-order error is known for the jump {text(node)} in an integrand. Use left limits there."
                )
            for (c, basic), h in self._node_error(now).items():
                weight = slope * (c if now == node else left_limit(c))
                found += _by_parts(against(weight, integrator), basic, h, left=now != node)
        return _sum(found)


_Part = tuple[sp.Expr, sp.Expr, sp.Expr]


def _sum(given: Iterable[_Part]) -> Error:
    """The error with these parts (c, B, H). Numbers move from c to H, so that like terms meet."""
    return add_terms(((rest, basic), k * h) for c, basic, h in given for k, rest in [c.as_coeff_Mul()])


def _integrated(weight: sp.Expr, error: Error) -> Iterator[_Part]:
    """∫ W d(c M) = ∫ W c dM + ∫ M₋ W dc."""
    for (c, basic), h in error.items():
        yield sp.S.One, basic, weight * c * h
        yield from _by_parts(against(weight, c), basic, h, left=True)


def _by_parts(integral: sp.Expr, basic: sp.Expr, h: sp.Expr, *, left: bool) -> list[_Part]:
    """For M = ∫ H dB: ∫ M₋ dC = C M - ∫ C dM, and ∫ M dC = C M - ∫ C₋ dM."""
    if integral == 0:
        return []
    return [(integral, basic, h), (sp.S.One, basic, -h * (integral if left else left_limit(integral)))]


def against(integrand: sp.Expr, integrator: sp.Expr) -> sp.Expr:
    """∫ H dZ, with a constant H or a number in H moved outside."""
    if is_constant(integrand):
        return integrand * (integrator - (0 if isinstance(integrator, Shown) else start(integrator)))
    number, rest = without_content(integrand)
    return number * Stieltjes(rest, integrator)


def _has_no_coefficients(error: Error) -> bool:
    return all(c == 1 for c, _ in error)


def _is_jump(node: sp.Expr) -> bool:
    return any(isinstance(part, Jump) for part in surface(node, totals=True))


def is_estimate(node: sp.Expr) -> bool:
    """Whether a node is driven by the counts. A total over a risk set is not: it is a predictable weight."""
    weight = (
        isinstance(node, Total) and find(node.args[0], Risk) and not any(map(_moves_with_counts, surface(node.args[0])))
    )
    return bool(parts(node, Count)) and not weight


def _moves_with_counts(node: sp.Expr) -> bool:
    return not isinstance(node, Left) and bool(node.has(Count))


def _holds_estimates(total: Total) -> bool:
    inner = total.args[0].atoms(Total)
    return any(map(is_estimate, inner))


def current(node: sp.Expr) -> sp.Expr:
    """The estimate whose left limit or jump this is, or the node itself."""
    return substitute(
        node, {x: x.args[0] for x in surface(node, totals=True) if isinstance(x, Left | Jump)}, totals=True
    )


def _starred(name: str) -> str:
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).replace("\u0302", "")) + "*"
