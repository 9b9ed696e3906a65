"""The normal form of dX: the chain rule for its continuous part, and f(X₋ + ΔX) - f(X₋) for its jump."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from cadlag.calculus.cases import is_zero
from cadlag.calculus.rational import stand_in, with_stand_ins
from cadlag.calculus.reduction import Facts, Terms, add_terms, reduce_totals
from cadlag.errors import CannotDerive
from cadlag.expressions.equations import AtInverse, Renewal, Solution, Spread
from cadlag.expressions.limits import left_limit, one_sided, start
from cadlag.expressions.nodes import (
    ClusterTotal,
    Count,
    Hazard,
    InState,
    Jump,
    JumpSum,
    LastJump,
    Left,
    Product,
    Reached,
    Reciprocal,
    Stieltjes,
    Timed,
    Total,
    t,
)
from cadlag.expressions.posteriors import Posterior
from cadlag.expressions.printing import text
from cadlag.expressions.reading import in_pieces
from cadlag.expressions.structure import (
    find,
    is_constant,
    is_step,
    left_continuous_parts,
    on_surface,
    substitute,
    surface,
)
from cadlag.patience import bounded

_RIGHT_CONTINUOUS = (Count, Hazard, LastJump, Stieltjes, Product, JumpSum, Reached, InState, Solution)
#: The functions that are continuous on the whole line, or are taken to be.
_UNBROKEN = (
    AppliedUndef,
    sp.exp,
    sp.sin,
    sp.cos,
    sp.atan,
    sp.sinh,
    sp.cosh,
    sp.tanh,
    sp.asinh,
    sp.erf,
    sp.erfc,
    sp.Abs,
)


@attrs.frozen
class Differential:
    """dX, in left limits and in the jumps of counts, of their totals and of hazards.

    ``continuous`` maps t, and each hazard, to the coefficient on its continuous part.
    """

    continuous: Terms = attrs.field(eq=lambda terms: frozenset(terms.items()))
    jump: sp.Expr


@lru_cache(maxsize=16384)
@bounded("finding a normal form")
def differential(x: sp.Expr, facts: Facts) -> Differential:
    _require_finite_variation(x, facts)
    return Differential(continuous_part(x), jump_part(x, facts))


def before(x: sp.Expr) -> sp.Expr:
    """x at a time when nothing jumps, written in left limits."""

    def of_node(node: sp.Expr) -> sp.Expr:
        if isinstance(node, Total):
            return Total(before(node.args[0]))
        if isinstance(node, _RIGHT_CONTINUOUS) and node.time == t:
            return Left(node)
        return sp.S.Zero if isinstance(node, Jump) and node.args[0].time == t else node

    return on_surface(x, of_node)


@lru_cache(maxsize=65536)
def after(x: sp.Expr, facts: Facts) -> sp.Expr:
    """x at time t, written in left limits and jumps."""

    def of_node(node: sp.Expr) -> sp.Expr:
        if isinstance(node, Total):
            old = before(node.args[0])
            return Total(old) + reduce_totals(Total(after(node.args[0], facts) - old), facts)
        if isinstance(node, Jump) and node.args[0].time == t:
            return _node_jump(node.args[0], facts)
        if not (isinstance(node, _RIGHT_CONTINUOUS) and node.time == t):
            return node
        if isinstance(node, Product):  # kept as a product, so that 1/P splits into its factors
            return Left(node) * (1 + jump_part(node.integrator, facts))
        return Left(node) + _node_jump(node, facts)

    return on_surface(x, of_node)


def _terms_before(node: Solution) -> list[tuple[sp.Expr, sp.Expr]]:
    return node.terms([before(sibling) for sibling in node.siblings])


def jump_part(x: sp.Expr, facts: Facts) -> sp.Expr:
    return after(x, facts) - before(left_limit(x))


def _node_jump(node: sp.Expr, facts: Facts) -> sp.Expr:
    if isinstance(node, Stieltjes):
        size = jump_part(node.integrator, facts)
        return size if size == 0 else after(node.integrand, facts) * size
    if isinstance(node, Product):
        return Left(node) * jump_part(node.integrator, facts)
    if isinstance(node, Solution):
        return sp.Add(*(f * jump_part(z, facts) for f, z in _terms_before(node)))
    if isinstance(node, InState):
        return sp.Add(*(sign * Jump(count) for sign, count in node.moves))
    if isinstance(node, JumpSum):
        return after(node.args[0], facts)
    if isinstance(node, LastJump):
        return (t - Left(node)) * sp.Add(*(Jump(Count(key, t)) for key in node.args[0]))
    if isinstance(node, Reached):
        return (1 - Left(node)) * after(node.args[0], facts)
    return sp.S.Zero if isinstance(node, Hazard) and not node.has_atoms else Jump(node)


@lru_cache(maxsize=65536)
def continuous_part(x: sp.Expr) -> Terms:
    parts = [(t, before(partial_derivative(x, t)))]
    for node in surface(x):
        if inner := _node_continuous_part(node):
            slope = before(partial_derivative(x, node))
            parts += [(measure, slope * coefficient) for measure, coefficient in inner.items()]
    return add_terms(parts)


def _node_continuous_part(node: sp.Expr) -> Terms:
    if isinstance(node, Timed) and node.time != t:
        return {}
    if isinstance(node, Hazard):
        return {node: sp.S.One}
    if isinstance(node, Left):
        return _node_continuous_part(node.args[0])
    if isinstance(node, Total):
        return {measure: Total(c) for measure, c in continuous_part(node.args[0]).items()}
    if isinstance(node, Stieltjes | Product):
        factor = before(node.integrand) if isinstance(node, Stieltjes) else Left(node)
        return add_terms((measure, factor * c) for measure, c in continuous_part(node.integrator).items())
    if isinstance(node, Solution):
        return add_terms((measure, f * c) for f, z in _terms_before(node) for measure, c in continuous_part(z).items())
    return {}


def partial_derivative(x: sp.Expr, variable: sp.Expr) -> sp.Expr:
    """The derivative in one node of the surface, or in t, with the other nodes held fixed."""

    def derive(masked: sp.Expr) -> sp.Expr:
        real = {s: sp.Dummy(real=True) for s in masked.free_symbols if s.is_real is None}
        slope = masked.xreplace(real).diff(t if variable == t else stand_in(variable))
        slope = slope.replace(lambda part: isinstance(part, sp.Heaviside | sp.sign), in_pieces)
        slope = slope.replace(
            lambda part: part.is_Pow and part.exp.is_negative and part.base.has(*map(stand_in, surface(x))),
            lambda part: Reciprocal(part.base) ** -part.exp,
        )
        return slope.xreplace({dummy: symbol for symbol, dummy in real.items()})

    return with_stand_ins(derive, x)


def _is_still(x: sp.Expr) -> bool:
    """Whether x is constant between jumps."""
    return is_step(
        substitute(x, {node: sp.Dummy() for node in surface(x, totals=True) if isinstance(node, Jump)}, totals=True)
    )


def poles(candidates: Iterable[sp.Expr]) -> Iterator[tuple[sp.Expr, bool]]:
    """The powers and functions that may be unbounded or broken between jumps, each with whether that is certain."""
    for part in candidates:
        if (
            _is_still(part)
            or isinstance(part, _UNBROKEN)
            or (part.is_Pow and (part.exp.is_nonnegative or part.base.is_positive))
        ):
            continue
        inner = part.args[0].args[0] if isinstance(part.args[0], Left) else part.args[0]
        if not (part.is_Pow or isinstance(part, Reciprocal | sp.log | sp.gamma | sp.loggamma)):
            yield part, isinstance(part, sp.tan | sp.cot | sp.sec | sp.csc) and inner.is_polynomial(t)
        elif not (inner.is_nonnegative or isinstance(inner, Product | AppliedUndef) or _is_still(inner)):
            linear = part.is_Pow and not surface(inner) and inner.diff(t).is_number
            yield part, bool(linear and (inner.subs(t, 0) / inner.diff(t)).is_negative)


def _require_finite_variation(x: sp.Expr, facts: Facts) -> None:
    """Refuse a process whose changes the normal form would miss."""

    def failure(cause: str) -> CannotDerive:
        return CannotDerive(f"Cannot take the differential of {text(x)}: {cause}")

    for part in left_continuous_parts(x):
        raise failure(
            f"{text(part)} is not right-continuous, and can change at times about which the law says "
            "nothing. Use it in an integrand, as in integral(Y, N)."
        )
    for node in surface(x):
        if isinstance(node, Timed) and node.time != t and t in node.free_symbols:
            raise failure(f"{text(node)} is read at another time than t.")
        if isinstance(node, Reached) and (not is_step(node) or left_continuous_parts(node.args[0])):
            raise failure(f"{text(node)} can change between jumps. Use X.stopped(time).")
        if isinstance(node, ClusterTotal | Posterior) and not is_constant(node):
            raise failure(f"no rule is known for the changes of {text(node)}. Use it in an integrand.")
        if isinstance(node, Spread | Renewal):
            raise failure("no rule is known for a covariance or a renewal sum. Use its closed_form(), or lower it.")
        if isinstance(node, AtInverse):
            raise failure("the argument of an inverse is a level, and not time. Use it in an integrand, or lower it.")
        for integrator in node.equation.integrators if isinstance(node, Solution) else ():
            differential(integrator, facts)
        if isinstance(node, Total | Stieltjes | Product):
            _require_finite_variation(node.args[0] if isinstance(node, Total) else node.integrator, facts)
    for reciprocal in find(x, Reciprocal):
        bottom = reciprocal.args[0]
        if continuous_part(bottom) and start(bottom).is_zero is not False:
            raise failure(f"{text(bottom)} can leave 0 between jumps, where its reciprocal is unbounded.")
    for part, certain in poles(find(x, (sp.Pow, sp.Function))):
        if certain:
            raise failure(f"{text(part)} has a pole. Stop the process before it, with Piecewise or X.stopped(time).")
    moving = [relation for relation in find(x, Relational) if not is_step(relation)]
    for relation in moving:
        if surface(relation):
            raise failure(
                f"the condition {text(relation)} can change between jumps, at a random time. "
                "Use it in an integrand, or write the corner with Abs, Max or Min."
            )
    later = substitute(x, {relation: one_sided(relation, 1, relation.lhs - relation.rhs) for relation in moving})
    if moving and not is_zero(later - x, facts):
        raise failure("it is not right-continuous. Write a step as t >= c, or as Heaviside(t - c, 1).")
