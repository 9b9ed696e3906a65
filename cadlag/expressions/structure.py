"""Questions about the form of an expression, and the two ways of rewriting one.

The *surface* of an expression is what its arithmetic and functions are applied to: nodes, not what is inside them.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from cadlag.expressions.equations import AtInverse, Renewal, Solution, Spread
from cadlag.expressions.nodes import (
    ClusterTotal,
    Convolution,
    Count,
    CovariateValue,
    Drawn,
    Hazard,
    If,
    Initial,
    InState,
    Jump,
    JumpMean,
    Labelled,
    LastJump,
    Left,
    Node,
    Product,
    Reached,
    Risk,
    Stieltjes,
    Timed,
    Total,
    Window,
    t,
)
from cadlag.expressions.plane import PairCount, PairRisk, Planar

#: Functions of the language that jump where their argument does not.
STEP_FUNCTIONS = (sp.floor, sp.ceiling, sp.frac, sp.Mod, sp.KroneckerDelta)
_OWN = (Count, Risk, Window, CovariateValue, LastJump, Convolution, InState, Initial, ClusterTotal, PairCount, PairRisk)


def ordered(items: Iterable[sp.Basic]) -> list[sp.Basic]:
    """Distinct items, in an order that does not depend on hashing."""
    return sorted(set(items), key=sp.default_sort_key)


def is_latent(x: sp.Basic) -> bool:
    """Whether x is a random symbol of ``sympy.stats``, which is too slow to import for an isinstance check."""
    return bool(x.is_symbol) and type(x).__module__.startswith("sympy.stats")


def is_leaf(x: sp.Basic) -> bool:
    return isinstance(x, Node) or is_latent(x)


@lru_cache(maxsize=65536)
def surface(x: sp.Basic, *, totals: bool = False) -> tuple[sp.Expr, ...]:
    """The nodes on the surface of x. With ``totals``, sums over subjects are looked through."""
    if is_leaf(x) and not (totals and isinstance(x, Total | JumpMean)):
        return (x,)
    return tuple(dict.fromkeys(node for arg in x.args for node in surface(arg, totals=totals)))


def find(x: sp.Basic, kind: type | tuple[type, ...]) -> list[sp.Basic]:
    """The parts of this kind on the surface of x, inner ones first."""
    inner = [] if is_leaf(x) else [part for arg in x.args for part in find(arg, kind)]
    return list(dict.fromkeys([*inner, x] if isinstance(x, kind) else inner))


def rebuild(x: sp.Basic, args: Iterable[sp.Basic]) -> sp.Basic:
    args = tuple(args)
    return x if all(new is old for new, old in zip(args, x.args, strict=True)) else x.func(*args)


def on_surface(x: sp.Basic, rule: Callable[[sp.Expr], sp.Expr]) -> sp.Basic:
    """Apply the rule to each node on the surface."""
    return rule(x) if is_leaf(x) else rebuild(x, (on_surface(arg, rule) for arg in x.args))


def substitute(x: sp.Basic, values: Mapping[sp.Basic, sp.Basic], *, totals: bool = False) -> sp.Basic:
    """Replace parts of the surface. Integrands are left alone, since they are read at earlier times."""
    if x in values:
        return sp.sympify(values[x])
    if is_leaf(x) and not (totals and isinstance(x, Total | JumpMean)):
        return x
    if isinstance(x, sp.Derivative):
        return x.subs(values)
    return rebuild(x, (substitute(arg, values, totals=totals) for arg in x.args))


@lru_cache(maxsize=65536)
def is_subject_level(x: sp.Basic) -> bool:
    """Whether x differs between the subjects of one sample."""
    if isinstance(x, _OWN) or is_latent(x):
        return True
    if isinstance(x, Total | Drawn):
        return False
    return any(map(is_subject_level, x.args[:1] if isinstance(x, JumpMean) else x.args))


@lru_cache(maxsize=65536)
def is_random(x: sp.Basic) -> bool:
    """Whether x depends on a sample at all."""
    return isinstance(x, Total | JumpMean | Drawn) or is_subject_level(x) or any(map(is_random, x.args))


def is_constant(x: sp.Basic) -> bool:
    """Whether x is the same at all times: parameters, fixed covariates, and functions and totals of them."""
    if isinstance(x, CovariateValue):
        return not x.varying
    if isinstance(x, Timed):
        return t not in x.free_symbols and not is_random(x)
    return is_latent(x) or (x != t and not isinstance(x, Planar) and all(map(is_constant, x.args)))


def is_continuous(x: sp.Basic) -> bool:
    """Whether the form of x shows that it never jumps. Unknown functions of time count as continuous."""
    if is_constant(x) or x == t:
        return True
    if isinstance(x, Hazard):
        return not x.has_atoms
    if isinstance(x, Stieltjes | Product):
        return is_continuous(x.integrator)
    if isinstance(x, Solution):
        return all(map(is_continuous, x.equation.integrators))
    if isinstance(x, (Timed, Jump, JumpMean, If, Planar, *STEP_FUNCTIONS)):
        return False
    return all(map(is_continuous, x.args))


def left_continuous_parts(x: sp.Basic) -> list[sp.Expr]:
    """The parts of the surface that keep x from being right-continuous."""
    return [
        node
        for node in surface(x, totals=True)
        if isinstance(node, Risk | Jump | Convolution)
        or (isinstance(node, Left) and not is_continuous(node))
        or (isinstance(node, CovariateValue) and node.varying)
    ]


@lru_cache(maxsize=65536)
def is_step(x: sp.Basic) -> bool:
    """Whether x is constant between the jumps of the data."""
    if isinstance(x, Stieltjes | Product):
        return is_step(x.integrator)
    if isinstance(x, Solution):
        return all(map(is_step, x.equation.integrators))
    if isinstance(x, Reached | Labelled):
        return is_step(x.args[0])
    if isinstance(x, Timed):
        return not isinstance(x, Hazard | Convolution | Spread | Renewal | AtInverse)
    return is_latent(x) or (x != t and all(map(is_step, x.args)))


@lru_cache(maxsize=65536)
def parts(x: sp.Basic, kind: Any) -> frozenset[sp.Basic]:
    """Every part of this kind, at any depth. Unlike sympy's ``atoms``, it visits a shared part once."""
    inner = frozenset().union(*(parts(arg, kind) for arg in x.args))
    return inner | {x} if isinstance(x, kind) else inner


def component_keys(x: sp.Basic) -> list[sp.Tuple]:
    """Every component of a counting process that x mentions."""
    single = [node.args[0] for node in parts(x, (Count, Convolution))]
    return ordered([*single, *(key for node in parts(x, (Risk, LastJump, InState)) for key in node.args[-2])])


@lru_cache(maxsize=4096)
def parameters(x: sp.Basic) -> tuple[sp.Symbol, ...]:
    return tuple(ordered(symbol for symbol in x.free_symbols - {t} if not is_latent(symbol)))


def unknown_functions(x: sp.Basic) -> list[sp.FunctionClass]:
    return list(dict.fromkeys(call.func for call in ordered(parts(x, AppliedUndef))))


def unknown_hazards(x: sp.Basic) -> list[Hazard]:
    return ordered(node.at(t) for node in parts(x, Hazard))


def is_state_gate(x: sp.Basic) -> bool:
    return isinstance(x, Left) and isinstance(x.args[0], InState) and x.args[0].time == t
