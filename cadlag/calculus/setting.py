"""A law in the form that the rules use."""

from collections.abc import Iterable
from functools import lru_cache

import attrs
import sympy as sp

from cadlag.calculus.cases import is_zero
from cadlag.calculus.differential import Differential, differential
from cadlag.calculus.reduction import NO_FACTS, Facts, finite_values
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.limits import rewrite
from cadlag.expressions.nodes import OBSERVED, WINDOW, Count, Jump, Risk, Window, t
from cadlag.expressions.notation import Notation
from cadlag.expressions.printing import text
from cadlag.expressions.structure import component_keys, ordered, parts, substitute, surface
from cadlag.expressions.templates import shown
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law, increment


@attrs.frozen(eq=False)
class Setting:
    """Each component's rate of jumping, and what its jump reveals.

    Inside the calculus the observation window is ``window``: the at-risk process O, or 1 for a subject who is always
    observed. ``enter`` and ``leave`` translate to and from the way that users' processes hold it.
    """

    law: Law | None
    rates: dict[Count, Differential]
    facts: Facts
    window: sp.Expr
    #: Whether the law, or the processes in hand, mention an at-risk process.
    shows_censoring: bool

    @property
    def has_ties(self) -> bool:
        """Whether subjects can jump together."""
        return self.law is None or any(rate.jump != 0 for rate in self.rates.values())

    def enter(self, x: sp.Expr) -> sp.Expr:
        if self.law is not None:
            require_governed(x, self.law)
        return _swap(x, WINDOW, self.window)

    def leave(self, x: sp.Expr) -> sp.Expr:
        return x if self.shows_censoring else _swap(x, OBSERVED, WINDOW)

    def law_steps(self, x: sp.Expr) -> list[Step]:
        """The lines of the law that bear on x."""
        keys = component_keys(x)
        table = () if self.law is None else self.law._table
        return [
            Step("law", shown("expect", shown("d", Count(k, t))), increment(body)) for k, body in table if k in keys
        ]

    def derivation(self, steps: Iterable[Step], notation: Notation) -> Derivation:
        def outside(x: sp.Expr) -> sp.Expr:
            return self.leave(_swap(x, WINDOW, self.window))

        names = Notation()
        for x, name in notation.names:
            names = names.named(outside(x), name)
        return Derivation(
            tuple(attrs.evolve(s, before=outside(s.before), after=outside(s.after)) for s in steps), names
        )


def _swap(x: sp.Expr, old: sp.Expr, new: sp.Expr) -> sp.Expr:
    return rewrite(x, lambda part: new if part == old else part) if old in parts(x, (Risk, Window)) else x


def require_governed(x: sp.Expr, law: Law) -> None:
    governed = {key for key, _ in law._table}
    for key in component_keys(x):
        if key not in governed:
            raise ValueError(
                f"The law does not say how {text(Count(key, t))} jumps. It governs {list(law.components)}."
            )


def shows_censoring(law: Law | None, *expressions: sp.Expr) -> bool:
    return any(parts(x, Risk) for x in (*expressions, *([] if law is None else [law._table])))


def setting_for(law: Law | None, *expressions: sp.Expr, for_proof: bool = False) -> Setting:
    """The setting for work on these expressions. A result keeps the window, for data; a proof may take it as 1."""
    shown_here = shows_censoring(None if law is None else as_law(law), *expressions)
    return _setting(law, shown_here, OBSERVED if shown_here or not for_proof else sp.S.One)


@lru_cache(maxsize=1024)
def _setting(law: Law | None, shows_censoring: bool, window: sp.Expr) -> Setting:
    rates, revealed = {}, []
    for key, body in () if law is None else law._table:
        count = Count(key, t)
        rates[count] = rate = differential(_swap(body, WINDOW, window), NO_FACTS)
        terms = [*rate.continuous.values(), rate.jump]
        for variable in ordered(node for part in terms for node in surface(part) if finite_values(node)):
            possible = [
                value
                for value in finite_values(variable)
                if not all(is_zero(substitute(part, {variable: value}), NO_FACTS) for part in terms)
            ]
            if len(possible) == 1 and not (isinstance(variable, Risk) and possible == [0]):
                revealed.append((Jump(count), variable, possible[0]))
    return Setting(law, rates, Facts(tuple(revealed)), window, shows_censoring)
