"""A formula as numpy code, for arrays that the caller gives for its nodes, its symbols and t."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy as sp
from sympy.codegen.cfunctions import log1p

from cadlag.expressions.nodes import t
from cadlag.expressions.structure import find, substitute
from cadlag.numeric.running import loaded
from cadlag.numeric.writer import Program, Scope, Writer


class _Pointwise(Writer):
    def program(self, formulas: tuple[sp.Expr, ...]) -> Program:
        self._items["nodes"] = []
        return self._finished(f"[{', '.join(self._value(_accurate(x), self._top) for x in formulas)}]")

    def _node(self, x: sp.Expr, scope: Scope, inside: bool) -> str:
        return f"sweep.given[{self._position('nodes', x)}]"


def _accurate(x: sp.Expr) -> sp.Expr:
    """With log(1 + u) kept accurate for a small u, as a frailty's variance near 0 needs."""
    sums = (y for y in find(x, sp.log) if y.args[0].is_Add and y.args[0].as_coeff_Add()[0] == 1)
    return substitute(x, {y: log1p(y.args[0] - 1) for y in sums})


@lru_cache(maxsize=16384)
def _compiled(formulas: tuple[sp.Expr, ...]) -> tuple[Program, bool]:
    program = _Pointwise().program(formulas)
    return program, "sweep.times" in program.source


def source_of_formulas(formulas: tuple[sp.Expr, ...]) -> str:
    return _compiled(formulas)[0].source


def pointwise(
    formulas: tuple[sp.Expr, ...], value: Callable[[Any], Any], functions: Mapping[Any, Any], *, exact: bool = False
) -> list[Any]:
    """The formulas' values, which share the work on their common parts."""
    program, is_timed = _compiled(formulas)
    inputs = SimpleNamespace(
        given=list(map(value, program.items["nodes"])),
        parameters=list(map(value, program.items["parameters"])),
        functions=[functions[function] for function in program.items["functions"]],
        times=value(t) if is_timed else None,
    )
    with np.errstate(all="ignore"):
        return loaded(program, exact)(inputs)  # type: ignore[no-any-return]
