"""How an expression behaves inside a cell: how fast it moves, and whether it is a polynomial in t."""

import math
from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational

from cadlag.calculus.differential import continuous_part
from cadlag.expressions.breaks import break_time
from cadlag.expressions.equations import AtInverse, Renewal, Solution, Spread
from cadlag.expressions.nodes import ClusterTotal, Convolution, If, Left, Node, Product, Stieltjes, Timed, Total, t


def rate(node: sp.Expr) -> sp.Expr:
    """The derivative in t of an integral, or of the logarithm of a product integral. Hazards here are atoms only."""
    return continuous_part(node.integrator if isinstance(node, Product) else node).get(t, sp.S.Zero)


@lru_cache(maxsize=65536)
def degree(x: sp.Basic) -> float:
    """The degree of x as a polynomial in t inside a cell: 0 for a step function, and infinite for no polynomial."""
    if x == t:
        return 1
    if isinstance(x, Stieltjes | Product):
        return 0 if rate(x) == 0 else degree(rate(x)) + 1 if isinstance(x, Stieltjes) else math.inf
    if isinstance(x, Solution | Spread | Renewal | AtInverse):
        still = isinstance(x, Solution) and not any(t in continuous_part(z) for z in x.equation.integrators)
        return 0 if still else math.inf
    if isinstance(x, Convolution):
        return degree(x.args[1])
    if isinstance(x, Node) and not isinstance(x, Left | Total | ClusterTotal):
        return degree(x.args[0]) if isinstance(x, Timed) and isinstance(x.args[0], If) else 0
    if isinstance(x, Relational) and break_time(x) is not None:
        return 0
    degrees = [degree(arg) for arg in x.args]
    if x.is_Mul:
        return sum(degrees)
    if x.is_Pow and x.exp.is_Integer and x.exp > 0:
        return degrees[0] * int(x.exp)
    if x.is_Add or isinstance(x, Left | Total | ClusterTotal | If):
        return max(degrees)
    return math.inf if any(degrees) else 0
