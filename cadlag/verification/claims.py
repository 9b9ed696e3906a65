"""The statements that ``verify`` decides."""

from collections.abc import Callable
from typing import Any

import attrs
import sympy as sp

from cadlag.calculus.operations import carried_law
from cadlag.calculus.setting import require_governed, require_law
from cadlag.expressions.printing import latex, text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import read
from cadlag.processes.law import Law


def _as_process(x: Any) -> Process:
    return x if isinstance(x, Process) else Process(x)


def _display(x: Process, show: Callable[[sp.Basic], str]) -> str:
    reading = read(x)
    return show(reading.notation.shorten(reading.expr))


@attrs.frozen(repr=False)
class Equal:
    """X(t) = Z(t) for all t, on every path that the law allows.

    The law is by default the one that X or Z carries. If there is none, the claim is about all paths: counts may jump
    at any time while the subject is observed, one component at a time.
    """

    x: Process = attrs.field(converter=_as_process)
    z: Process = attrs.field(converter=_as_process)
    law: Law | None = None

    def __attrs_post_init__(self) -> None:
        law = carried_law(self.x, self.z) if self.law is None else require_law(self.law)
        object.__setattr__(self, "law", law)
        if law is not None:
            require_governed(sp.Tuple(read(self.x).expr, read(self.z).expr), law)

    def __repr__(self) -> str:
        return f"{_display(self.x, text)} = {_display(self.z, text)}"

    def _repr_latex_(self) -> str:
        return f"${_display(self.x, latex)} = {_display(self.z, latex)}$"


@attrs.frozen(repr=False)
class IsMartingale:
    """X is a local martingale under the law, in its filtration enlarged by any covariates that X mentions."""

    x: Process = attrs.field(converter=_as_process)
    law: Law = attrs.field(converter=require_law)

    def __attrs_post_init__(self) -> None:
        require_governed(read(self.x).expr, self.law)

    def __repr__(self) -> str:
        return f"{_display(self.x, text)} is a martingale"

    def _repr_latex_(self) -> str:
        return rf"${_display(self.x, latex)} \text{{ is a martingale}}$"


Claim = Equal | IsMartingale
