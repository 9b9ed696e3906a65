"""The values of formulas that hold sympy's integrals and sums, so that what a derivation shows is what is run.

Each variable of integration is one more array axis, with Gauss's points on it. Its range is cut wherever a condition
in the integrand changes, since the rule needs a smooth function.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from cadlag.data.columns import Array
from cadlag.errors import ConvergenceWarning
from cadlag.expressions.printing import text
from cadlag.spatial.coordinates import Given, helper, value

#: Orders rise until two agree to _FINE. Arrays stay below _CHEAP once two agree to _FAIR, and always below _MOST.
_FINE, _FAIR, _POOR = 1e-10, 1e-4, 1e-3
_CHEAP, _MOST = 200_000, 8_000_000
_HIGHEST_ORDER = 2500
#: The first order, by the depth to which integrals nest.
_FIRST_ORDERS = (1, 48, 32, 16, 10, 6)
#: The most values of an integrand that one call may need at the first order.
_MOST_WORK = 200_000_000


class _TooLarge(ValueError):
    pass


@cache
def gauss_nodes(order: int) -> tuple[Array, Array]:
    """The points and weights on (0, 1). Orders here reach thousands, where a whole ``Rule`` is too slow to build."""
    from scipy.special import roots_legendre

    points, weights = roots_legendre(order)
    return (points + 1) / 2, weights / 2


@lru_cache(maxsize=1024)
def outermost(x: sp.Expr) -> tuple[sp.Expr, dict[sp.Symbol, sp.Expr]]:
    """x with a symbol in the place of each integral and sum, and what the symbols stand for."""
    found: dict[sp.Expr, sp.Symbol] = {}
    walk = sp.preorder_traversal(x)
    for part in walk:
        if isinstance(part, sp.Integral | sp.Sum):
            found.setdefault(part, helper(f"I_{len(found)}"))
            walk.skip()
    return x.xreplace(found), {symbol: part for part, symbol in found.items()}


@lru_cache(maxsize=1024)
def _depth(x: sp.Expr) -> int:
    return max((len(part.limits) + _depth(part.function) for part in outermost(x)[1].values()), default=0)


@lru_cache(maxsize=4096)
def _symbols(x: sp.Expr) -> frozenset[sp.Symbol]:
    return frozenset(x.free_symbols)


def _gaps(x: sp.Expr) -> Iterator[sp.Expr]:
    """What is 0 where x jumps or has a corner."""
    for part in x.atoms(Relational, sp.Abs, sp.Max, sp.Min):
        if isinstance(part, sp.Abs):
            yield part.args[0]
        else:
            yield from (a - b for k, a in enumerate(part.args) for b in part.args[:k])


def _zeros(gap: sp.Expr, v: sp.Symbol) -> list[sp.Expr]:
    """Those of a gap that is at most quadratic in v or in its cosine, once a root or a modulus is squared away."""
    unknown = sp.Dummy(real=True)
    roots = [x for x in gap.atoms(sp.Pow, sp.Abs) if x.has(v) and (not x.is_Pow or x.exp == sp.S.Half)]
    if len(roots) == 1 and (line := gap.xreplace({roots[0]: unknown}).as_poly(unknown)) and line.degree() == 1:
        gap = (roots[0] * line.LC()) ** 2 - line.TC() ** 2
    is_angle = gap.has(sp.cos(v))
    gap = gap.xreplace({sp.cos(v) if is_angle else v: unknown})
    if gap.has(v) or not gap.is_polynomial(unknown) or (poly := gap.as_poly(unknown)).degree() not in (1, 2):
        return []
    a, b, c = map(poly.nth, (2, 1, 0))
    found = [-c / b] if a == 0 else [(sign * sp.sqrt(b**2 - 4 * a * c) - b) / (2 * a) for sign in (-1, 1)]
    found = [x for y in found for x in (sp.acos(y), 2 * sp.pi - sp.acos(y))] if is_angle else found
    return [x for x in found if not x.has(sp.I)]


@lru_cache(maxsize=1024)
def _peeled(x: sp.Expr) -> tuple[sp.Expr, tuple[sp.Expr, ...]]:
    """What the outer variable of an integral runs over, and where that is not smooth."""
    *inner, (v, _, _) = x.limits
    body = x.func(x.function, *inner) if inner else x.function
    gaps = (gap for gap in _gaps(body) if gap.has(v) and _symbols(gap) <= _symbols(body))
    return body, tuple(sorted({zero for gap in gaps for zero in _zeros(gap, v)}, key=sp.default_sort_key))


@attrs.frozen
class Quadrature:
    """Gauss's rule of one order, on arrays of at most ``room`` numbers."""

    order: int
    room: float = _MOST

    def require_room(self, count: float) -> None:
        if count > self.room or self.order > _HIGHEST_ORDER:
            raise _TooLarge(
                f"An integral needs {count:,.0f} points at once, and the limit is {self.room:,.0f}. Use a smoother "
                "formula, or one that is a product over the axes."
            )

    def __call__(self, x: sp.Expr, given: Given, axes: int = 0) -> Array:
        """x, where the arrays that are given have so many ``axes``. A function may put more in front of those."""
        outer, parts = outermost(x)
        given = given | {symbol: self._over(part, given, axes) for symbol, part in parts.items()}
        self.require_room(math.prod(np.broadcast_shapes(*(np.shape(given[s]) for s in _symbols(outer)))))
        return value(outer, given)

    def _over(self, x: sp.Expr, given: Given, axes: int) -> Array:
        (body, corners), (v, *ends) = _peeled(x), x.limits[-1]
        low, high = (value(end, given) for end in ends)
        if isinstance(x, sp.Sum):
            points = np.arange(int(low), int(high) + 1)
            weights = np.ones(len(points))
        elif v not in _symbols(body):
            return np.asarray(np.maximum(high - low, 0) * self(body, given, axes))
        else:
            points, weights = self._rule(low, np.maximum(low, high), [value(corner, given) for corner in corners])
        inside = {key: y[..., None] if isinstance(y, np.ndarray) and y.ndim else y for key, y in given.items()}
        values = self(body, inside | {v: points[(None,) * (axes + 1 - points.ndim)]}, axes + 1)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.where(weights > 0, weights * values, 0).sum(axis=-1))

    def _rule(self, low: Array, high: Array, corners: list[Array]) -> tuple[Array, Array]:
        cuts = (np.fmin(np.fmax(corner, low), high) for corner in corners)
        edges = np.sort(np.stack(np.broadcast_arrays(low, *cuts, high), axis=-1))
        lengths = np.diff(edges)
        used = np.asarray(lengths.reshape(-1, lengths.shape[-1]).any(axis=0))
        used[0] |= not used.any()
        starts, lengths = edges[..., :-1][..., used, None], lengths[..., used, None]
        self.require_room(lengths.size * self.order)
        (steps, shares), shape = gauss_nodes(self.order), (*edges.shape[:-1], -1)
        return (starts + lengths * steps).reshape(shape), (lengths * shares).reshape(shape)


def settled(
    compute: Callable[[Quadrature], Array], order: int, what: Any, floor: float = 1e-300, growth: float = 1.5
) -> Array:
    """The result at rising orders until it stops changing, against its size or the ``floor``."""
    found, change = compute(Quadrature(order)), np.inf
    while change > _FINE and np.isfinite(found).all():
        order = math.ceil(growth * order)
        try:
            finer = compute(Quadrature(order, _CHEAP if change < _FAIR else _MOST))
        except _TooLarge:
            break
        found, change = finer, abs(finer - found).max() / max(abs(finer).max(), floor)
    if np.isnan(found).any():
        raise ValueError(f"{text(what)[:300]} is undefined. Check the formulas and the values in params.")
    if change > _POOR and np.isfinite(found).all():
        size = f"changed by {change:.1%} at the last refinement" if change < np.inf else "is too large to be checked"
        warnings.warn(
            f"{text(what)[:300]} {size}. Use a smaller region, or smoother formulas.", ConvergenceWarning, stacklevel=4
        )
    return found


def evaluate(x: sp.Expr, given: Given) -> Array:
    """x for numbers or arrays. Each integral is refined by itself, and only over the arrays that it reads."""
    outer, parts = outermost(x)
    return value(outer, given | {symbol: _in_blocks(part, given) for symbol, part in parts.items()})


def _in_blocks(x: sp.Expr, given: Given) -> Array:
    moving = [symbol for symbol in _symbols(x) if np.ndim(given[symbol])]
    shape = np.broadcast_shapes(*(given[symbol].shape for symbol in moving))
    order = _FIRST_ORDERS[min(_depth(x), len(_FIRST_ORDERS) - 1)]
    each, count = order ** _depth(x), math.prod(shape)
    if count * each > _MOST_WORK:
        raise ValueError(
            f"This needs {count:,} integrals like {text(x)[:200]}, and the limit is {_MOST_WORK // each:,}. Ask for "
            "fewer times, or write the formulas as products of a part in space and a part in time."
        )
    flat = {symbol: np.broadcast_to(given[symbol], shape).ravel() for symbol in moving}
    fixed = {key: y for key, y in given.items() if not (isinstance(y, np.ndarray) and y.ndim)}
    found, step = np.empty(count), max(_CHEAP // (8 * each), 1)
    for k in range(0, count, step):
        own = fixed | {symbol: values[k : k + step] for symbol, values in flat.items()}
        found[k : k + step] = settled(lambda rule: rule(x, own, 1), order, x)  # noqa: B023
    return found.reshape(shape)
