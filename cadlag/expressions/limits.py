"""Left limits, jumps and starting values of expressions."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational

from cadlag.errors import CannotDerive
from cadlag.expressions import nodes
from cadlag.expressions.equations import Solution
from cadlag.expressions.nodes import (
    Convolution,
    CovariateValue,
    Density,
    Hazard,
    Jump,
    Left,
    Reached,
    Risk,
    Timed,
    Total,
    t,
)
from cadlag.expressions.plane import is_planar
from cadlag.expressions.printing import text
from cadlag.expressions.structure import (
    STEP_FUNCTIONS,
    find,
    is_constant,
    is_continuous,
    is_latent,
    is_leaf,
    is_step,
    on_surface,
    ordered,
    parts,
    rebuild,
    substitute,
    surface,
)

_FROM_ZERO = (nodes.Count, nodes.Stieltjes, nodes.JumpSum, nodes.LastJump, Hazard, Convolution, Jump, Reached)


@lru_cache(maxsize=65536)
def left_limit(x: sp.Basic) -> sp.Basic:
    """Rewrite X(t) as X(t-)."""
    if is_constant(x) or isinstance(x, Left | Risk | nodes.Window | CovariateValue | Convolution | Density):
        return x
    if isinstance(x, Jump):
        return sp.S.Zero
    require_on_the_line(x, "apply the calculus of one time to")
    if isinstance(x, Timed):
        if t in x.time.free_symbols and not x.time.diff(t).is_positive:
            raise CannotDerive(f"No left limit is known for {text(x)}: its time does not increase steadily with t.")
        return Left(x) if t in x.time.free_symbols else x
    if isinstance(x, Relational) and _moves(x):
        return one_sided(x, -1, left_limit(x.lhs - x.rhs))
    if isinstance(x, STEP_FUNCTIONS) and _moves(x):
        raise CannotDerive(f"No left limit is known for {text(x)}. Write it as a Piecewise with its breaks listed.")
    return rebuild(x, map(left_limit, x.args))


def _moves(x: sp.Basic) -> bool:
    """Whether x can be on its way to another value just before t."""
    return not is_step(substitute(x, {node: sp.Dummy() for node in find(x, Reached)}))


def one_sided(relation: Relational, side: int, gap: sp.Expr) -> sp.Basic:
    """The truth of ``gap <relation> 0`` just before t (side -1) or just after it (side +1)."""
    moving = relation.lhs - relation.rhs
    slope = substitute(moving, {node: sp.Dummy(real=True) for node in surface(moving) if is_step(node)}).diff(t)
    if not slope.is_number or slope == 0:
        raise CannotDerive(
            f"No limit is known for the condition {text(relation)}: it can change between jumps, at a time that is "
            "not a linear function of t. Use it as an integrand, or through StoppingTime.first."
        )
    if isinstance(relation, sp.Eq | sp.Ne):
        return sp.sympify(isinstance(relation, sp.Ne))
    above = isinstance(relation, sp.Gt | sp.Ge)
    holds_at_zero = bool(side * slope > 0) == above
    kind = (sp.Ge if holds_at_zero else sp.Gt) if above else (sp.Le if holds_at_zero else sp.Lt)
    return kind(gap, 0) if gap != moving else kind(*relation.args)


def jump(x: sp.Expr) -> sp.Expr:
    """X(t) - X(t-)."""
    if is_continuous(x):
        return sp.S.Zero
    if isinstance(x, Total):
        return Total(jump(x.args[0]))
    if x.is_Add:
        return sp.Add(*map(jump, x.args))
    moving = [factor for factor in sp.Mul.make_args(x) if not is_constant(factor)]
    if x.is_Mul and len(moving) == 1:
        return sp.Mul(*filter(is_constant, x.args)) * jump(moving[0])
    before = left_limit(x)
    return Jump(x) if before == Left(x) else x - before


def start(x: sp.Expr) -> sp.Expr:
    """X(0-), the value before anything has happened."""

    def of_node(node: sp.Expr) -> sp.Expr:
        if isinstance(node, Left):
            return start(node.args[0])
        if isinstance(node, Total | nodes.ClusterTotal):
            return node.func(start(node.args[0]), *node.args[1:])
        if isinstance(node, nodes.Product):
            return sp.S.One
        if isinstance(node, Solution):
            return node.start[node.index]
        if isinstance(node, nodes.InState):
            return nodes.Initial(node.args[0])
        if isinstance(node, _FROM_ZERO):
            return sp.S.Zero
        return node

    return substitute(on_surface(x, of_node), {t: sp.S.Zero})


def rewrite(x: sp.Basic, rule: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
    """Apply the rule everywhere from the inside out, taking left limits and jumps of what replaces a node."""
    done: dict[sp.Basic, sp.Basic] = {}

    def visit(part: sp.Basic) -> sp.Basic:
        if part not in done:
            if isinstance(part, Left | Jump):
                node = part.args[0]
                now = node.at(t) if isinstance(node, Timed) else node
                limit = (left_limit if isinstance(part, Left) else jump)(visit(now))
                done[part] = rule(limit if now == node else limit.subs(t, visit(node.time)))
            else:
                done[part] = rule(part if is_latent(part) else rebuild(part, map(visit, part.args)))
        return done[part]

    return visit(x)


def replace(x: sp.Basic, values: Mapping[sp.Basic, sp.Basic]) -> sp.Basic:
    """Replace whole processes wherever they stand: in integrands, totals, left limits and jumps."""
    # Marking first lets a large process be replaced although a part of it is replaced too.
    marks = {old: Hazard(sp.Dummy(), sp.true, t) if is_leaf(old) else sp.Dummy() for old in values}
    final = {mark: values[old] for old, mark in marks.items()}
    return rewrite(x.xreplace(marks), lambda part: final.get(part, part))


def require_on_the_line(x: sp.Expr, task: str) -> None:
    if is_planar(x):
        raise CannotDerive(
            f"Cannot {task} {text(x)}, which is a process of the plane. Those have integrals, product integrals and "
            "covariations, which lower and Equal take."
        )


def require_current(x: sp.Expr, task: str) -> None:
    """Refuse an expression that reads a process at another time than t, or that has a latent variable."""
    require_on_the_line(x, task)
    for node in ordered(parts(x, Timed)):
        if node.time != t:
            raise CannotDerive(
                f"Cannot {task} {text(node)}, which is read at another time than t. Read the path at that time, "
                "or use N.convolve(kernel) for a delay. A stopping time with a delay added cannot be evaluated."
            )
    bound = {symbol for mean in parts(x, nodes.JumpMean) for symbol in mean.args[1]}
    for symbol in filter(is_latent, x.free_symbols - bound):
        raise CannotDerive(
            f"Cannot {task} the latent variable {text(symbol)}. Use project(law, onto=...) to average over it, "
            "or a Covariate if the data hold it."
        )
