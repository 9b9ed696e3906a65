"""The record of how a result was reached."""

from collections.abc import Iterator

import attrs
import sympy as sp

from cadlag.expressions.names import latex_text
from cadlag.expressions.notation import Notation
from cadlag.expressions.printing import latex, text
from cadlag.expressions.templates import Name

_RELATIONS = {"=": "=", "≈": r"\approx", "→": r"\to", "≤": r"\le"}
_INDENT = r"\quad"


@attrs.frozen
class Step:
    """One line of a derivation: ``before`` becomes ``after`` by ``rule``."""

    rule: str
    before: sp.Expr
    after: sp.Expr
    relation: str = "="

    def _repr_latex_(self) -> str:
        return Derivation((self,))._repr_latex_()


@attrs.frozen(repr=False)
class Derivation:
    """The steps that led to a result, in order. Each has a ``rule``, a ``before`` and an ``after``.

    ``print`` shows them in a terminal, and a notebook shows them as LaTeX.
    """

    steps: tuple[Step, ...] = ()
    _notation: Notation = attrs.Factory(Notation)

    def __iter__(self) -> Iterator[Step]:
        return iter(self.steps)

    def __len__(self) -> int:
        return len(self.steps)

    def _lines(self) -> list[tuple[sp.Basic | None, str, sp.Basic, str]]:
        """(left side, relation, right side, rule) for each line. A line that continues a chain has no left side."""
        notation = self._notation.covering(side for step in self.steps for side in (step.before, step.after))
        lines: list[tuple[sp.Basic | None, str, sp.Basic, str]] = []
        defined: set[sp.Basic] = set()
        previous: tuple[sp.Basic | None, sp.Basic | None] = (None, None)
        for step in self.steps:
            before = notation.shorten(step.before)
            after = notation.shorten(step.after, spell_out=step.before == step.after)
            if step.before == step.after and isinstance(before, Name):
                defined.add(before)
            continues = step.before == previous[1] and step.before != step.after and step.relation != "→"
            for name, body in notation.definitions([after] if continues else [before, after]):
                if name not in defined:
                    defined.add(name)
                    lines.append((name, "=", body, "notation"))
                    continues = False
            if not (continues and text(after) == text(lines[-1][2])):
                lines.append((None if continues else before, step.relation, after, step.rule))
            previous = (step.before, step.after)
        return lines

    def __repr__(self) -> str:
        lines = [("" if a is None else text(a), relation, text(b), rule) for a, relation, b, rule in self._lines()]
        width = max((len(rule) for *_, rule in lines), default=0)
        shown, indent = [], 0
        for before, relation, after, rule in lines:
            indent = min(len(before), 24) if before else indent
            shown.append(f"{rule:<{width}} │ {before:<{indent}} {relation} {after}")
        return "\n".join(shown)

    def _latex_rows(self) -> list[tuple[str, str]]:
        """Each rule and its formula."""
        return [
            (latex_text(rule), f"{_INDENT if a is None else latex(a)} {_RELATIONS[relation]} {latex(b)}")
            for a, relation, b, rule in self._lines()
        ]

    def latex(self) -> str:
        """The steps as an ``aligned`` environment, which needs the packages amsmath and amssymb."""
        rows = [f"&{rule} && {formula}" for rule, formula in self._latex_rows()]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"
