"""What ``verify`` returns."""

from fractions import Fraction
from typing import Any

import attrs

from cadlag.data.history import EventHistory
from cadlag.data.pairs import PairedData
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.names import latex_text
from cadlag.expressions.typesetting import aligned, formula, markdown
from cadlag.verification.claims import Claim, OnSmallCases


@attrs.frozen(repr=False, eq=False)
class Counterexample:
    """Where a claim fails. ``lower(X)(history, params)`` runs any process on it."""

    #: The subjects, with their events up to ``time``. None when the evidence is a mean over simulated samples.
    history: EventHistory | PairedData | None
    #: The values of the unknowns, as ``lower`` takes them.
    params: dict[Any, Any]
    #: In the plane it is the point (s, t), and for a claim about tables None.
    time: Any
    #: What should be 0 and is not: X - Z, or the mean of the next increment, or its rate.
    discrepancy: Fraction | float
    #: The same in words.
    lines: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(self.lines)

    def _repr_markdown_(self) -> str:
        return "\n".join(f"{'  ' * line.startswith(' ')}- {markdown(line.strip())}" for line in self.lines)

    def _repr_latex_(self) -> str:
        return aligned(map(latex_text, self.lines))


@attrs.frozen(repr=False, eq=False)
class Verdict:
    """The outcome of ``verify``. It is truthy only when the claim holds."""

    claim: Claim | OnSmallCases
    #: True, False, or None if the method could not decide.
    holds: bool | None
    #: "symbolic", "exact" or "monte carlo".
    method: str
    #: What the outcome rests on.
    reason: str
    counterexample: Counterexample | None = None
    #: The steps of the symbolic method, if it ran. Where it found no proof, they show what was left over.
    derivation: Derivation | None = None

    def __bool__(self) -> bool:
        return self.holds is True

    def _lines(self) -> list[str]:
        outcome = {True: "Holds", False: "Refuted", None: "Undecided"}[self.holds]
        return [
            f"{outcome} ({self.method}): {self.reason}",
            *(self.counterexample.lines if self.counterexample else ()),
        ]

    def __repr__(self) -> str:
        return "\n  ".join([f"Claim: {self.claim!r}", *self._lines()])

    def _repr_markdown_(self) -> str:
        outcome, rest = self._lines()[0].split(" ", 1)
        parts = [f"**Claim.** {self.claim._repr_latex_()}", f"**{outcome}** {markdown(rest)}"]
        return "\n\n".join([*parts, *([self.counterexample._repr_markdown_()] if self.counterexample else [])])

    def _repr_latex_(self) -> str:
        return aligned([formula(self.claim), *map(latex_text, self._lines())])
