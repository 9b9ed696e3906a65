"""The names that a display gives to processes, so that M² is not written out as integrals."""

import itertools
from collections.abc import Iterable, Iterator

import attrs
import sympy as sp

from cadlag.errors import CannotDerive
from cadlag.expressions.equations import Equation, is_linear
from cadlag.expressions.limits import left_limit
from cadlag.expressions.nodes import Jump, JumpSum, Left, Product, Stieltjes, Timed, t
from cadlag.expressions.structure import is_latent
from cadlag.expressions.templates import Name, Shown, word

_LONG = (Stieltjes, Product, JumpSum)


def _inner_first(x: sp.Basic, seen: set[sp.Basic]) -> Iterator[sp.Basic]:
    if x not in seen:
        seen.add(x)
        for arg in x.args:
            yield from _inner_first(arg, seen)
        yield x


@attrs.frozen
class Notation:
    """Pairs of a process and its name. No two share a process or a name."""

    names: tuple[tuple[sp.Expr, str], ...] = ()

    def named(self, x: sp.Expr, name: str) -> "Notation":
        """This notation, with x named unless it already is. A name that is taken gets a prime."""
        if not name or x.is_number or self.name_of(x):
            return self
        while any(name == taken for _, taken in self.names):
            name += "′"
        return Notation((*self.names, (x, name)))

    def unused(self, name: str) -> str:
        """This name, or if it is taken the first of name2, name3, … that is not."""
        stem, taken = name.rstrip("*•"), {taken for _, taken in self.names}
        numbered = (f"{stem}{k}{name.removeprefix(stem)}" for k in itertools.count(2))
        return next(option for option in itertools.chain([name], numbered) if option not in taken)

    def name_of(self, x: sp.Expr) -> str:
        return next((name for known, name in self.names if known == x), "")

    def __or__(self, other: "Notation") -> "Notation":
        for x, name in other.names:
            self = self.named(x, name)
        return self

    def covering(self, formulas: Iterable[sp.Basic]) -> "Notation":
        """This notation, with names for the integrals whose left limits and jumps the formulas take."""
        seen: set[sp.Basic] = set()
        for formula in formulas:
            for part in _inner_first(formula, seen):
                if isinstance(part, Equation):
                    self = self.named(part, self.unused("P" if is_linear(part) else "X"))
                inner = part.args[0] if isinstance(part, Left | Jump | Product) else None
                inner = part.integrator if isinstance(part, Stieltjes) else inner
                node = None if inner is None else inner.as_coeff_Mul()[1]
                if isinstance(node, _LONG) and node.time == t:
                    letter = "P" if isinstance(node, Product) else "I"
                    self = self.named(node, f"{letter}{1 + sum(name[0] == letter for _, name in self.names)}")
        return self

    def shorten(self, x: sp.Basic, *, spell_out: bool = False) -> sp.Basic:
        """x with names in place of the named processes. ``spell_out`` keeps x itself from becoming a name."""
        table: dict[sp.Basic, sp.Basic] = {}
        for known, name in self.names:
            if not (spell_out and known == x):
                table[known] = word(name)
                if known.is_Mul and known.args[0].is_Rational and known.args[0] > 0:
                    table.setdefault(-known, -table[known])
                try:
                    table.setdefault(left_limit(known), Left(table[known]))
                except CannotDerive:
                    continue
        longest_first = sorted(table, key=lambda known: -len(known.args))
        sums = [known for known in longest_first if known.is_Add]
        products = [known for known in longest_first if known.is_Mul and not known.args[0].is_number]

        def visit(part: sp.Basic) -> sp.Basic:
            if part in table:
                return table[part]
            if not part.args or is_latent(part) or isinstance(part, Name):
                return part
            if part.is_Add:
                terms = part.as_coefficients_dict()
                for known in sums:
                    own = known.as_coefficients_dict()
                    ratios = {terms.get(term, 0) / coefficient for term, coefficient in own.items()}
                    if len(ratios) == 1 and (ratio := ratios.pop()) != 0:
                        return ratio * table[known] + visit(part - ratio * known)
            if part.is_Mul:
                powers = part.as_powers_dict()
                for known in products:
                    own = known.as_powers_dict()
                    ratios = {sp.S(powers.get(base, 0)) / power for base, power in own.items()}
                    if len(ratios) == 1 and (ratio := ratios.pop()).is_Rational and ratio > 0:
                        rest = (base**power for base, power in powers.items() if base not in own)
                        return table[known] ** ratio * visit(sp.Mul(*rest))
            args = [visit(arg) for arg in part.args]
            # A name has no t in it, and an integral against such a constant would vanish.
            return sp.Expr.__new__(part.func, *args) if isinstance(part, Timed | Shown | Equation) else part.func(*args)

        return visit(x)

    def definitions(self, formulas: Iterable[sp.Basic]) -> list[tuple[sp.Basic, sp.Basic]]:
        """The names that these shortened formulas use, each after the names that its own definition uses."""
        meaning = {word(name): x for x, name in self.names}
        found: dict[sp.Basic, sp.Basic] = {}

        def visit(formula: sp.Basic) -> None:
            for name in sorted(formula.atoms(Name) & meaning.keys(), key=sp.default_sort_key):
                if name not in found:
                    body = self.shorten(meaning[name], spell_out=True)
                    visit(body)
                    found[name] = body

        for formula in formulas:
            visit(formula)
        return list(found.items())
