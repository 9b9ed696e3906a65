"""Expressions as rational functions of their nodes and functions, which is where cancellation is decided."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import Any

import sympy as sp
from sympy.polys.rings import PolyElement, PolyRing, ring

from cadlag.expressions.nodes import Count, Jump, Node, Reciprocal, Total
from cadlag.expressions.structure import is_leaf, on_surface, ordered, surface

#: Factoring serves display alone, and is skipped for polynomials with more terms than this.
_MOST_TERMS_TO_FACTOR = 120


class OneOver(sp.Function):
    """1/x where x is known not to be 0. Unlike ``Reciprocal``, it cancels against x."""

    is_real = True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return 1 / x if x.is_number and x != 0 else None


@lru_cache(maxsize=65536)
def stand_in(node: sp.Expr) -> sp.Dummy:
    """A symbol with the node's assumptions, for the parts of sympy that must not look inside it."""
    known = {name: True for name in ("nonnegative", "positive", "integer") if getattr(node, f"is_{name}")}
    return sp.Dummy(real=True, **known)


def with_stand_ins(operation: Callable[[sp.Expr], sp.Expr], x: sp.Expr) -> sp.Expr:
    """Apply a sympy operation to the surface of x."""
    back = {stand_in(node): node for node in surface(x)}
    result = operation(on_surface(x, stand_in))
    return result.subs(back) if result.has(sp.Derivative) else result.xreplace(back)


@lru_cache(maxsize=65536)
def expanded(x: sp.Expr) -> sp.Expr:
    return x if is_leaf(x) or x.is_Atom else with_stand_ins(sp.expand, x)


#: Arithmetic over atoms, cheaper to build than sympy's: an atom, or (Add, *terms), (Mul, *factors) or (Pow, base, k).
_Tree = Any


@lru_cache(maxsize=65536)
def _tree(x: sp.Expr) -> _Tree:
    if x.is_Add or x.is_Mul:
        return x.func, *map(_tree, x.args)
    if isinstance(x, OneOver):
        return sp.Pow, _tree(x.args[0]), -1
    if x.is_Pow and x.exp.is_Integer:
        return sp.Pow, _tree(x.base), int(x.exp)
    if x.is_Pow or isinstance(x, sp.exp):
        base, exponent = x.as_base_exp()
        return sp.Mul, *(_power_tree(base, term) for term in sp.Add.make_args(expanded(exponent)))
    if isinstance(x, sp.log) and (opened := expanded(x)).func != sp.log:
        return _tree(opened)
    return x.func(*map(expanded, x.args)) if isinstance(x, sp.Function) and not isinstance(x, Reciprocal) else x


def _power_tree(base: sp.Expr, term: sp.Expr) -> _Tree:
    multiple, unit = term.as_coeff_Mul()
    if unit != 1 or base == sp.E:
        return sp.Pow, expanded(base) ** (unit / multiple.q), multiple.p
    whole, part = divmod(multiple.p, multiple.q)
    return sp.Mul, (sp.Pow, _tree(base), whole), (sp.Pow, expanded(base) ** sp.Rational(1, multiple.q), part)


def _atoms(tree: _Tree) -> Iterator[sp.Expr]:
    if isinstance(tree, tuple):
        for branch in tree[1 : 2 if tree[0] is sp.Pow else None]:
            yield from _atoms(branch)
    elif not tree.is_Rational:
        yield tree


@cache
def _ring(count: int) -> PolyRing:
    return PolyRing(sp.symbols(f"x:{count}"), sp.QQ)


class RationalForm:
    """A numerator over a product of denominators. Raises ZeroDivisionError if a denominator is identically 0."""

    def __init__(self, x: sp.Expr) -> None:
        tree = _tree(x)
        self._atoms = ordered(_atoms(tree)) or [sp.Dummy()]
        self._ring = _ring(len(self._atoms))
        self._converted: dict[_Tree, Any] = {
            a: (g, Counter()) for a, g in zip(self._atoms, self._ring.gens, strict=True)
        }
        self.numerator, self._denominators = self._convert(tree)

    def _convert(self, tree: _Tree) -> tuple[PolyElement, Counter[PolyElement]]:
        if tree not in self._converted:
            self._converted[tree] = self._converted_anew(tree)
        result: tuple[PolyElement, Counter[PolyElement]] = self._converted[tree]
        return result

    def _converted_anew(self, tree: _Tree) -> tuple[PolyElement, Counter[PolyElement]]:
        if not isinstance(tree, tuple):
            return self._ring(sp.QQ(tree.p, tree.q)), Counter()
        if tree[0] is sp.Pow:
            (top, bottom), power = self._convert(tree[1]), tree[2]
            if power == 0:
                return self._ring.one, Counter()
            if power > 0:
                return top**power, Counter({factor: k * power for factor, k in bottom.items()})
            if not top:
                raise ZeroDivisionError
            return self._multiplied(bottom) ** -power * (1 / top.LC) ** -power, Counter({top.monic(): -power})
        parts = [self._convert(branch) for branch in tree[1:]]
        bottom = Counter()
        if tree[0] is sp.Mul:
            top = self._ring.one
            for part, below in parts:
                top, bottom = top * part, bottom + below
            return top, bottom
        for _, below in parts:
            bottom |= below
        return sum((part * self._multiplied(bottom - below) for part, below in parts), self._ring.zero), bottom

    def _multiplied(self, factors: Counter[PolyElement]) -> PolyElement:
        result = self._ring.one
        for factor, power in factors.items():
            result *= factor**power
        return result

    def factors(self) -> tuple[sp.Expr, dict[sp.Expr, int]]:
        """A number, and each irreducible factor with its power, which is negative in the denominator."""
        number, powers = sp.S.One, Counter[sp.Expr]()
        for polynomial, times in [(self.numerator, 1), *((f, -k) for f, k in self._denominators.items())]:
            small = len(polynomial) <= _MOST_TERMS_TO_FACTOR
            content, factors = _factor_list(polynomial) if small else (sp.QQ.one, [(polynomial, 1)])
            number *= sp.QQ.to_sympy(content) ** times
            for factor, power in factors:
                written = factor.as_expr(*self._atoms)
                if written.is_Add and leads_with_minus(written):
                    written, number = -written, number * sp.S.NegativeOne ** (power * times)
                powers[written] += power * times
        return number, {factor: power for factor, power in powers.items() if power}

    def factored(self) -> sp.Expr:
        """The product of the factors, dividing by processes as x/0 = 0."""
        number, powers = self.factors()
        exponent = sp.Add(*(f.exp * powers.pop(f) for f in list(powers) if isinstance(f, sp.exp)))
        factors = (f**k if k > 0 or not f.has(Node) else Reciprocal(f) ** -k for f, k in powers.items())
        return sp.Mul(number, sp.exp(exponent), *factors)


def _factor_list(polynomial: PolyElement) -> tuple[Any, list[tuple[PolyElement, int]]]:
    """Irreducible factors. sympy factors densely, so the variables that divide out or are absent go first."""
    if not polynomial:
        return sp.QQ.zero, []
    whole = polynomial.ring
    lowest = tuple(map(min, zip(*polynomial.monoms(), strict=True)))
    factors = [(generator, k) for generator, k in zip(whole.gens, lowest, strict=True) if k]
    rest = polynomial.quo_term((lowest, sp.QQ.one))
    if rest.is_ground:
        return rest.LC, factors
    used = [symbol for symbol, degree in zip(whole.symbols, rest.degrees(), strict=True) if degree]
    content, found = rest.set_ring(ring(used, sp.QQ)[0]).factor_list()
    return content, factors + [(factor.set_ring(whole), k) for factor, k in found]


def leads_with_minus(x: sp.Add) -> bool:
    """Whether a sum reads better with its signs turned, as 1 - ΔA, 1 - Ŝ, ΣY - ΣΔN and ΣY - 1 do."""
    counts = any(isinstance(node, Total) or (node.has(Count) and node.is_integer) for node in surface(x))

    def rank(term: sp.Expr) -> tuple[Any, ...]:
        rest = term.as_coeff_Mul()[1]
        jumps = sum(isinstance(node, Jump) for node in surface(rest, totals=True))
        return jumps, rest == 1 and counts, sum(1 for _ in sp.preorder_traversal(rest)), sp.default_sort_key(rest)

    return bool(min(x.args, key=rank).as_coeff_Mul()[0] < 0)


def vanishes(x: sp.Expr) -> bool:
    return x == 0 or not RationalForm(x).numerator
