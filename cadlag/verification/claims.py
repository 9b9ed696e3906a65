"""The statements that ``verify`` decides."""

import itertools
from collections.abc import Callable
from typing import Any

import attrs
import sympy as sp

from cadlag.calculus.operations import carried_law
from cadlag.calculus.setting import require_governed
from cadlag.expressions.derivation import Step
from cadlag.expressions.names import latex_text
from cadlag.expressions.printing import latex, text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.typesetting import aligned, formula
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law
from cadlag.processes.matrices import MatrixProcess, as_matrix_process, is_matrix
from cadlag.verification.search import Choose


def _as_process(x: Any) -> Process:
    return x if isinstance(x, Process) else as_matrix_process(x) if is_matrix(x) else Process(x)


def _display(x: Process, show: Callable[[sp.Basic], str]) -> str:
    formula, notation = x._written()
    return show(notation.shorten(formula))


def scalar_parts(claim: "Claim") -> dict[str, tuple[Process, ...]]:
    """The sides of a claim, or those of each entry of a claim about matrices, under the words that say which."""
    sides = [claim.x, claim.z] if isinstance(claim, Equal) else [claim.x]
    matrix = next((side for side in sides if isinstance(side, MatrixProcess)), None)
    if matrix is None:
        return {"": tuple(sides)}
    matrices = [matrix._alike(side if is_matrix(side) or plain(side) != 0 else 0)[0] for side in sides]
    rows, columns = (names or range(size) for names, size in zip(matrix._axes, matrix.shape, strict=True))
    return {
        f" in the entry [{row}, {column}]": tuple(Process(side._expr[h, j]) for side in matrices)
        for (h, row), (j, column) in itertools.product(enumerate(rows), enumerate(columns))
    }


def scalars(claim: "Claim") -> list[Process]:
    return [side for sides in scalar_parts(claim).values() for side in sides]


@attrs.frozen(repr=False)
class Equal:
    """X(t) = Z(t) for all t, on every path that the law allows. Matrices are equal entry by entry.

    The law is by default the one that X or Z carries. If there is none, the claim is about all paths: counts may jump
    at any time while the subject is observed, one component at a time. Processes of the plane are compared on all
    paired data, and under every discrete law of the pair.
    """

    x: Process = attrs.field(converter=_as_process)
    z: Process = attrs.field(converter=_as_process)
    law: Law | None = None

    def __attrs_post_init__(self) -> None:
        law = carried_law(*scalars(self)) if self.law is None else as_law(self.law)
        object.__setattr__(self, "law", law)
        if law is not None:
            require_governed(sp.Tuple(*map(plain, scalars(self))), law)

    def __repr__(self) -> str:
        return f"{_display(self.x, text)} = {_display(self.z, text)}"

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {_display(self.x, latex)} = {_display(self.z, latex)}$"


@attrs.frozen(repr=False)
class IsMartingale:
    """X is a local martingale under the law, in its filtration enlarged by any covariates that X mentions."""

    x: Process = attrs.field(converter=_as_process)
    law: Law = attrs.field(converter=as_law)

    def __attrs_post_init__(self) -> None:
        require_governed(sp.Tuple(*map(plain, scalars(self))), self.law)

    def __repr__(self) -> str:
        return f"{_display(self.x, text)} is a martingale"

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {_display(self.x, latex)} \text{{ is a martingale}}$"


@attrs.frozen(repr=False, init=False)
class IsCompensator(IsMartingale):
    """Λ is the compensator of X under the law: it is predictable, it starts at 0, and X − Λ is a local martingale."""

    compensator: Process
    of: Process

    def __init__(self, compensator: Any, of: Any, law: Law) -> None:
        compensator, of = _as_process(compensator), _as_process(of)
        self.__attrs_init__(of - compensator, law, compensator, of)

    def __repr__(self) -> str:
        return f"{_display(self.compensator, text)} is the compensator of {_display(self.of, text)}"

    def _repr_latex_(self) -> str:
        sides = _display(self.compensator, latex), _display(self.of, latex)
        return rf"$\displaystyle {sides[0]} \text{{ is the compensator of }} {sides[1]}$"


#: A case in words, and the two sides of a statement on it.
Sides = tuple[list[str], Any, Any]


@attrs.frozen(repr=False)
class OnSmallCases:
    """An equality or an inequality between two numbers, on every finite table of some kind."""

    _statement: Step
    #: Draws one table by the choices that it is offered.
    _trial: Callable[[Choose], Sides] = attrs.field(eq=False)

    def __repr__(self) -> str:
        x = self._statement
        return f"{text(x.before)} {x.relation} {text(x.after)}, {x.rule}"

    def _repr_latex_(self) -> str:
        x, sign = self._statement, {"=": "=", "≤": r"\le"}[self._statement.relation]
        return f"$\\displaystyle {latex(x.before)} {sign} {latex(x.after)} {latex_text(f', {x.rule}')}$"


Claim = Equal | IsMartingale


@attrs.frozen
class Theorem:
    """A claim that holds, and a near miss that does not. Pass either to ``verify``."""

    name: str
    claim: Claim | OnSmallCases
    wrong: Claim | OnSmallCases
    #: What the wrong form overlooks.
    pitfall: str

    def _repr_latex_(self) -> str:
        return aligned(
            [
                latex_text(self.name),
                rf"\text{{right: }} {formula(self.claim)}",
                rf"\text{{wrong: }} {formula(self.wrong)}",
                latex_text(self.pitfall),
            ]
        )
