"""Expressions as rational functions of their nodes and functions, which is where cancellation is decided."""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.polys.rings import PolyElement, ring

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


class RationalForm:
    """A numerator over a product of denominators. Raises ZeroDivisionError if a denominator is identically 0."""

    def __init__(self, x: sp.Expr) -> None:
        self._symbols: dict[sp.Expr, sp.Dummy] = {}
        masked = self._mask(x)
        if masked.has(sp.zoo, sp.nan):
            raise ZeroDivisionError
        self._atoms = ordered(self._symbols) or [sp.S.One]
        names = [self._symbols.get(atom) or sp.Dummy() for atom in self._atoms]
        self._ring, *generators = ring(names, sp.QQ)
        self._converted: dict[sp.Expr, Any] = {n: (g, Counter()) for n, g in zip(names, generators, strict=True)}
        self.numerator, self._denominators = self._convert(masked)

    def _atom(self, x: sp.Expr) -> sp.Expr:
        return x if x.is_Rational else self._symbols.setdefault(x, sp.Dummy())

    def _mask(self, x: sp.Expr) -> sp.Expr:
        if x.is_Add or x.is_Mul:
            return x.func(*map(self._mask, x.args))
        if isinstance(x, OneOver):
            if (bottom := self._mask(x.args[0])) == 0:
                raise ZeroDivisionError
            return 1 / bottom
        if x.is_Pow and x.exp.is_Integer:
            return self._mask(x.base) ** x.exp
        if x.is_Pow or isinstance(x, sp.exp):
            base, exponent = x.as_base_exp()
            return sp.Mul(*(self._mask_power(base, term) for term in sp.Add.make_args(expanded(exponent))))
        if isinstance(x, sp.log) and (opened := expanded(x)).func != sp.log:
            return self._mask(opened)
        if isinstance(x, sp.Function) and not isinstance(x, Reciprocal):
            return self._atom(x.func(*map(expanded, x.args)))
        return self._atom(x)

    def _mask_power(self, base: sp.Expr, term: sp.Expr) -> sp.Expr:
        multiple, unit = term.as_coeff_Mul()
        if unit != 1 or base == sp.E:
            return self._atom(expanded(base) ** (unit / multiple.q)) ** multiple.p
        whole, part = divmod(multiple.p, multiple.q)
        return self._mask(base) ** whole * self._atom(expanded(base) ** sp.Rational(1, multiple.q)) ** part

    def _convert(self, x: sp.Expr) -> tuple[PolyElement, Counter[PolyElement]]:
        if x not in self._converted:
            self._converted[x] = self._converted_anew(x)
        result: tuple[PolyElement, Counter[PolyElement]] = self._converted[x]
        return result

    def _converted_anew(self, x: sp.Expr) -> tuple[PolyElement, Counter[PolyElement]]:
        if x.is_Rational:
            return self._ring(sp.QQ(x.p, x.q)), Counter()
        if x.is_Pow:
            (top, bottom), power = self._convert(x.base), int(x.exp)
            if power > 0:
                return top**power, Counter({factor: k * power for factor, k in bottom.items()})
            if not top:
                raise ZeroDivisionError
            return self._multiplied(bottom) ** -power * (1 / top.LC) ** -power, Counter({top.monic(): -power})
        parts = [self._convert(arg) for arg in x.args]
        bottom = Counter()
        if x.is_Mul:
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
