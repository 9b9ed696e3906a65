"""The calculus of the plane: every integral becomes a sum or a product over cells, of a formula in totals."""

from collections.abc import Callable
from functools import lru_cache

import attrs
import sympy as sp

from cadlag.calculus.operations import optional_variation
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Node, Total, t
from cadlag.expressions.plane import (
    AXES,
    Before,
    Covariation,
    Increment,
    Mean,
    PairCount,
    PairRisk,
    Planar,
    PlaneIntegral,
    PlaneProduct,
    sides,
)
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import read
from cadlag.expressions.structure import find, on_surface, parts, rebuild, substitute, surface
from cadlag.expressions.templates import shown
from cadlag.processes.operations import integral
from cadlag.processes.pairs import Pair
from cadlag.processes.products import ProductIntegral

#: How far a sum runs along an axis: not at all, over the times up to the point, or over those before it.
STILL, UP_TO, BELOW = map(sp.Integer, range(3))


class Cells(Planar):
    """``(body, is_product, reach along s, reach along t)``: the sum of the body, or the product of 1 + the body."""

    def __new__(cls, body: sp.Expr, is_product: sp.Basic, *reaches: sp.Expr) -> sp.Expr:
        if body == 0 or all(reach == STILL for reach in reaches):
            return body + int(bool(is_product))
        return super().__new__(cls, body, is_product, *reaches)

    @property
    def body(self) -> sp.Expr:
        return self.args[0]

    @property
    def is_product(self) -> bool:
        return bool(self.args[1])

    def reach(self, axis: int) -> sp.Expr:
        return self.args[1 + axis]

    def reaching(self, axis: int, reach: sp.Expr) -> sp.Expr:
        return Cells(*self.args[: 1 + axis], reach, *self.args[2 + axis :])


def is_own(node: sp.Basic) -> bool:
    """Whether a node of the normal form is one pair's value."""
    return isinstance(node, PairCount | PairRisk | Before | Increment)


@lru_cache(maxsize=1024)
def in_cells(x: sp.Expr) -> sp.Expr:
    """The normal form: a formula in ``Cells`` and in totals and means of N, N₋, ΔN and Y."""
    if t in x.free_symbols:
        raise CannotDerive(f"{text(x)} mixes the time t with processes of the plane. Write it from a Pair alone.")
    return on_surface(x, _node_in_cells)


def _node_in_cells(node: sp.Expr) -> sp.Expr:
    if isinstance(node, PairCount | PairRisk):
        return node
    if isinstance(node, Total | Mean):
        if not all(map(is_own, surface(summand := in_cells(node.args[0])))):
            raise CannotDerive(
                f"In the plane a total or a mean holds only one pair's counts and risk sets, and {text(node)} holds "
                "more. Move the rest outside, as in integral(H, total(N1))."
            )
        return node.func(summand)
    if isinstance(node, Before | Increment):
        return _along(_before if isinstance(node, Before) else _increment, in_cells(node.args[0]), node.axes)
    if not isinstance(node, PlaneIntegral | PlaneProduct | Covariation):
        raise CannotDerive(f"{text(node)} is not a process of the plane. Write the whole from a Pair.")
    if isinstance(node, Covariation):
        body = in_cells(node.args[0] * node.args[1])
    else:
        body = _along(_increment, in_cells(node.args[-2]), node.axes)
        body *= in_cells(node.args[0]) if isinstance(node, PlaneIntegral) else 1
    return Cells(body, sp.sympify(isinstance(node, PlaneProduct)), *(UP_TO if k in node.axes else STILL for k in AXES))


def _along(rule: Callable[[sp.Expr, int], sp.Expr], x: sp.Expr, axes: tuple[int, ...]) -> sp.Expr:
    for axis in axes:
        x = rule(x, axis)
    return x


def _before(x: sp.Expr, axis: int) -> sp.Expr:
    if not sides(x, axis) or isinstance(x, PairRisk | Before):
        return x
    if isinstance(x, PairCount | Increment):
        return Before(x, sp.Tuple(axis)) if isinstance(x, PairCount) else sp.S.Zero
    if isinstance(x, Cells) and x.reach(axis) != STILL:
        return x.reaching(axis, BELOW)
    return rebuild(x, (_before(arg, axis) for arg in x.args))


def _increment(x: sp.Expr, axis: int) -> sp.Expr:
    if x == _before(x, axis):
        return sp.S.Zero
    if isinstance(x, PairCount):
        return Increment(x, sp.Tuple(axis))
    if isinstance(x, Total | Mean) or x.is_Add:
        return x.func(*(_increment(arg, axis) for arg in x.args))
    if isinstance(x, Cells) and x.reach(axis) == UP_TO:
        last = x.reaching(axis, STILL)
        return x.reaching(axis, BELOW) * (last - 1) if x.is_product else last
    moving, still = sp.sift(sp.Mul.make_args(x), lambda factor: factor != _before(factor, axis), binary=True)
    return sp.Mul(*still) * _increment(moving[0], axis) if x.is_Mul and len(moving) == 1 else x - _before(x, axis)


@lru_cache(maxsize=1024)
def slopes(x: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """The derivative of a normal form in each node on its surface."""
    symbols = {node: sp.Dummy(real=True) for node in surface(x)}
    inner, back = substitute(x, symbols), {symbol: node for node, symbol in symbols.items()}
    return {node: inner.diff(symbol).xreplace(back) for node, symbol in symbols.items()}


def require_of_a_sample(x: sp.Expr) -> None:
    for node in (y for part in (x, *(cells.body for cells in parts(x, Cells))) for y in surface(part) if is_own(y)):
        raise CannotDerive(f"{text(node)} is one pair's own value. Put it inside a total, as in total(N1 * Y2).")


@attrs.frozen
class Representation:
    """The three hazards of a pair of times, the interaction that they give, and the joint survival function."""

    hazards: dict[str, Process]
    interaction: Process
    margins: tuple[Process, Process]
    survival: Process


def representation(pair: Pair, over: Callable[[Process], Process], mark: str = "") -> Representation:
    """Dabrowska's, for ``over`` as the mean. With the total in its place it is her estimator."""
    (N1, N2), (Y1, Y2) = pair.counts, pair.at_risk
    jumps = {"10": N1 * Y2, "01": Y1 * N2, "11": N1 * N2}
    hazards = {k: integral(1 / over(Y1 * Y2), over(x)).named(f"Λ{mark}{k}") for k, x in jumps.items()}
    first, second, both = hazards.values()
    weight = 1 / ((1 - first.jump) * (1 - second.jump))
    interaction = integral(weight, optional_variation(first, second) - both).named(f"L{mark}")
    one, other = (
        ProductIntegral(-integral(1 / over(Y), over(N)).named(f"A{mark}{k}")).named(f"S{mark}{k}")
        for k, N, Y in zip(AXES, pair.counts, pair.at_risk, strict=True)
    )
    survival = (one * other * ProductIntegral(-interaction)).named(f"S{mark}")
    return Representation(hazards, interaction, (one, other), survival)


def derivation_of(process: Process) -> Derivation:
    """The definition, the formula for one cell of each integral, and the chain rule that gives a pair's influence."""
    reading = read(process)
    steps = [Step("definition", reading.expr, reading.expr)]
    for node in find(reading.expr, (PlaneIntegral, PlaneProduct, Covariation)):
        if isinstance(cells := in_cells(node), Cells) and not parts(cells.body, Cells):
            whole = sp.log(node) if cells.is_product else node
            own = sp.log(1 + cells.body) if cells.is_product else cells.body
            steps.append(Step("one cell", Increment(whole, node.args[-1]), own))
    names = {x: shown("δ", x) for x in surface(reading.expr) if isinstance(x, Node)}
    chain = sp.Add(*(slope * names[node] for node, slope in slopes(reading.expr).items()))
    steps.append(Step("chain rule, in one pair's weight", shown("δ", reading.expr), chain))
    steps.append(
        Step("multipliers", shown("variance", reading.expr), shown("sum of", shown("δ", reading.expr) ** 2), "≈")
    )
    return Derivation(tuple(steps), reading.notation)
