"""The symbols that spatial formulas are written in, and those formulas' values at points and at pairs of points."""

from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from cadlag.data.columns import Array
from cadlag.expressions.nodes import Node, t
from cadlag.expressions.printing import text
from cadlag.expressions.reading import as_expression, plain
from cadlag.numeric.binding import Values, by_symbol
from cadlag.numeric.distances import r as r
from cadlag.numeric.rowwise.pointwise import pointwise

x, y, z = sp.symbols("x y z", real=True)
lag = sp.Symbol("lag", nonnegative=True)

AXES = {"x": x, "y": y, "z": z, "t": t}
#: The coordinates of the second point of a pair.
SECOND = {axis: sp.Symbol(f"{name}′", real=True) for name, axis in AXES.items()}
_RESERVED = {symbol.name: symbol for symbol in (*AXES.values(), *SECOND.values(), r, lag)}

#: A number or an array for each symbol, and a numpy function for each unknown function.
Given = dict[Any, Any]
#: An array for each coordinate.
Points = dict[sp.Symbol, Array]


def helper(name: str, **assumptions: bool) -> sp.Dummy:
    """A symbol that no user's symbol equals, and that is the same in every process."""
    return sp.Dummy(name, dummy_index=950, **(assumptions or {"real": True}))


def as_formula(value: Any) -> sp.Expr:
    """Coordinates and distances are known by their names, whatever assumptions they were declared with."""
    written = as_expression(value)
    own = {s: _RESERVED[s.name] for s in written.free_symbols if not s.is_Dummy and s.name in _RESERVED}
    formula = plain(written.xreplace(own))
    if formula.has(Node):
        raise ValueError(f"{text(formula)} holds a process. Write it in coordinates and parameters alone.")
    if formula.has(sp.I):
        raise ValueError(f"{text(formula)} is complex, and only real formulas are supported.")
    return formula


def other(formula: Any) -> sp.Expr:
    """The formula at the second point of a pair: ``f * other(f)`` is the kernel f(s) f(s′)."""
    return as_formula(formula).xreplace(SECOND)


def require_symbols(role: str, formula: sp.Expr, allowed: Collection[sp.Symbol]) -> None:
    for name, symbol in _RESERVED.items():
        if symbol in formula.free_symbols and symbol not in allowed:
            names = ", ".join([*(str(s) for s in _RESERVED.values() if s in allowed), "parameters"])
            raise ValueError(
                f"The {role} {text(formula)} holds {name}, and here it may hold only {names}. If {name} is meant as a "
                "parameter, rename it."
            )


@attrs.frozen
class _Applied:
    """A ``sympy.Lambda`` as a numpy function."""

    function: sp.Lambda
    numbers: tuple[tuple[sp.Symbol, float], ...]

    def __call__(self, *arguments: Array) -> Any:
        given = dict(self.numbers) | dict(zip(self.function.variables, arguments, strict=True))
        return value(self.function.expr, given)


def bind(params: Mapping[Any, Any] | None, formulas: sp.Basic) -> Given:
    """``params``, checked. Every unknown of the formulas must have a value."""
    values = Values.of(by_symbol(params, formulas))
    for symbol in (s for s in values.symbols if s.name in _RESERVED):
        raise ValueError(f"params gives a value to {symbol}, which is a coordinate or a distance. Rename it.")
    written = values.written_into(sp.Function("all")(*formulas.args), symbols=False)
    attrs.evolve(values, symbols=values.symbols | dict.fromkeys(_RESERVED.values(), sp.S.Zero)).require(
        sp.Tuple(*written.args)
    )
    numbers = {symbol: float(number) for symbol, number in values.symbols.items()}
    used = {call.func for call in formulas.atoms(AppliedUndef)}
    return numbers | {
        key: _Applied(f, tuple(numbers.items())) if isinstance(f, sp.Lambda) else f
        for key, f in values.functions.items()
        if key in used
    }


def value(formula: sp.Expr, given: Given) -> Array:
    return np.asarray(pointwise((formula,), given.__getitem__, given)[0], dtype=float)


def at(formula: sp.Expr, given: Given, points: Points) -> Array:
    """A value for each point."""
    return np.broadcast_to(value(formula, given | points), np.broadcast_shapes(*map(np.shape, points.values())))


def between(formula: sp.Expr, given: Given, first: Points, second: Points) -> Array:
    """A value for each pair. ``r`` is the distance in space, and ``lag`` the distance in time."""
    pairs = first | {SECOND[axis]: values for axis, values in second.items()}
    if formula.has(r):
        pairs[r] = np.sqrt(sum((first[axis] - second[axis]) ** 2 for axis in first if axis != t))
    if formula.has(lag):
        pairs[lag] = abs(first[t] - second[t])
    return at(formula, given, pairs)


def table(formula: sp.Expr, given: Given, rows: Points, columns: Points) -> Array:
    """A value for each point of the rows with each of the columns."""
    return between(formula, given, {axis: values[:, None] for axis, values in rows.items()}, columns)


def taken(points: Points, chosen: Any) -> Points:
    return {axis: values[chosen] for axis, values in points.items()}


def joined(*parts: Points) -> Points:
    return {axis: np.concatenate([part[axis] for part in parts]) for axis in parts[0]}


def size(points: Points) -> int:
    return len(next(iter(points.values())))
