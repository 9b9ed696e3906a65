"""The fixed times at which the conditions in an expression change."""

from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational

from cadlag.expressions.nodes import Convolution, Node, t


def break_time(relation: Relational) -> sp.Expr | None:
    """The time at which a condition that is linear in t, and not random, changes."""
    gap = relation.lhs - relation.rhs
    if t not in gap.free_symbols or gap.has(Node) or t in (slope := gap.diff(t)).free_symbols or slope == 0:
        return None
    return -gap.subs(t, 0) / slope if gap.is_polynomial(t) else None


@lru_cache(maxsize=65536)
def break_times(x: sp.Basic) -> tuple[sp.Expr, ...]:
    """The times at which x breaks. Those of a kernel are times since a jump, and are left out."""
    if isinstance(x, Convolution):
        return ()
    own = break_time(x) if isinstance(x, Relational) else None
    return tuple(
        dict.fromkeys([*([] if own is None else [own]), *(time for arg in x.args for time in break_times(arg))])
    )
