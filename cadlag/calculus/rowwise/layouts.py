"""Unknown functions of a clock and of strata, such as α(age, site), restated as α(t) with a layout of the risk sets."""

from collections.abc import Collection
from typing import Any

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef

from cadlag.calculus.rowwise.predictors import is_row_value, moves
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import Count, LastJump, Left, Stieltjes, t
from cadlag.expressions.printing import text
from cadlag.expressions.structure import is_leaf, ordered, parts, rebuild, surface
from cadlag.processes.law import integrals


@attrs.frozen
class Layout:
    """Who is compared with whom: those with the same values of the strata, at the same time since the origin."""

    origin: sp.Expr = sp.S.Zero
    strata: tuple[sp.Expr, ...] = ()


def laid_out(table: dict[Count, sp.Expr], unknown: Collection[Any]) -> tuple[dict[Count, sp.Expr], dict[Any, Layout]]:
    """The compensators in a ``t`` that runs on the clock of their unknown functions, and each function's layout."""
    layouts: dict[Any, Layout] = {}
    restated = {}
    for count, body in table.items():
        rates = sp.Tuple(*(h for h, _ in integrals(body)))
        calls = [x for x in ordered(parts(rates, AppliedUndef)) if x.func in unknown]
        direct = [x for x in calls if x in _outside_nodes(rates)]
        for call in direct:
            if layouts.setdefault(call.func, layout := _layout(call)) != layout:
                raise CannotDerive(f"{call.func} is read in two ways, one of them {text(call)}. Use two functions.")
        if len(origins := {layouts[call.func].origin for call in direct}) > 1:
            raise CannotDerive(f"The unknown functions of {text(count)} run on different clocks. Put them on one.")
        origin = origins.pop() if origins else sp.S.Zero
        if any(_layout(call) != Layout() for call in direct):
            body = sp.Add(*(Stieltjes(_on_clock(h, origin, unknown), z) for h, z in integrals(body)))
        restated[count] = body
    return restated, layouts


def _outside_nodes(x: sp.Basic) -> set[sp.Basic]:
    return set() if is_leaf(x) else {x}.union(*map(_outside_nodes, x.args))


def _layout(call: AppliedUndef) -> Layout:
    origin, strata = t - call.args[0], call.args[1:]
    is_clock = origin == 0 or (isinstance(origin, Left) and isinstance(origin.args[0], LastJump))
    if not is_clock or any(moves(x) or not surface(x) or not all(map(is_row_value, surface(x))) for x in strata):
        raise CannotDerive(
            f"{text(call)} cannot be estimated. The first argument of an unknown function is t or an age, and any "
            "others are strata, such as a covariate or N.left. Give it a form with parameters, or a value in params=."
        )
    return Layout(origin, strata)


def _on_clock(x: sp.Basic, origin: sp.Expr, unknown: Collection[Any]) -> sp.Basic:
    if x.func in unknown:
        return x.func(t)
    if isinstance(x, Stieltjes) and x.time == t - origin:
        return x.at(t).replace(lambda part: part.func in unknown, lambda call: call.func(t))
    if is_row_value(x):
        return x
    if is_leaf(x) and origin != 0:
        raise CannotDerive(f"{text(x)} cannot be read on the clock {text(t - origin)}. Use covariates and counts.")
    return t + origin if x == t else rebuild(x, (_on_clock(arg, origin, unknown) for arg in x.args))
