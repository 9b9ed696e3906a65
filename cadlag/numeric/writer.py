"""Writing arithmetic as lines of numpy. What the nodes of the language become is left to the compiler."""

from collections import Counter
from typing import Any

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from cadlag.calculus.differential import differential
from cadlag.calculus.reduction import NO_FACTS
from cadlag.errors import CannotDerive
from cadlag.expressions import nodes
from cadlag.expressions.breaks import break_time, break_times
from cadlag.expressions.functions import Partial, Solved
from cadlag.expressions.nodes import If, Reciprocal, Total, t
from cadlag.expressions.printing import text
from cadlag.expressions.reading import in_pieces
from cadlag.expressions.structure import (
    find,
    is_constant,
    is_random,
    is_subject_level,
    ordered,
    surface,
)
from cadlag.numeric.smoothness import degree

_LOGIC = {sp.And: "np.logical_and", sp.Or: "np.logical_or", sp.Xor: "np.logical_xor"}


@attrs.frozen(eq=False)
class Program:
    """Generated source, and what its positions refer to."""

    source: str
    #: For each kind, such as "components" or "parameters", the items in order.
    items: dict[str, list[Any]]
    #: The sympy functions and constants that the source calls, by the names that it uses.
    library: dict[str, Any]
    #: The covariates that the source takes to be fixed for each subject.
    fixed: list[nodes.CovariateValue]
    #: The times at which the expression breaks, and the times after each jump at which its kernels do.
    breaks: list[sp.Expr]
    lags: list[sp.Expr]
    #: The highest degree of anything that is integrated or compared inside a cell.
    degree: float


@attrs.define(eq=False)
class Scope:
    """A function body being written. ``subjects`` is the object that gives it the subjects' own values, if any."""

    subjects: str | None = None
    outer: "Scope | None" = None
    bound: dict[sp.Basic, str] = attrs.Factory(dict)
    lines: list[str] = attrs.Factory(list)
    names: dict[str, str] = attrs.Factory(dict)

    @property
    def by_row(self) -> bool:
        return self.subjects in ("sweep.rows", "sweep.spans", "sweep.everyone")


class Writer:
    def __init__(self) -> None:
        self._top = Scope()
        self._items: dict[str, list[Any]] = {
            k: []
            for k in (
                "components",
                "covariates",
                "parameters",
                "functions",
                "hazards",
                "states",
                "renewals",
                "clusters",
            )
        }
        self._library: dict[str, Any] = {}
        self._fixed: set[sp.Expr] = set()
        self._breaks: list[sp.Expr] = []
        self._lags: list[sp.Expr] = []
        self._degree = 0.0
        self._counts: Counter[str] = Counter()
        self._done: dict[tuple[sp.Basic, Scope, bool], str] = {}

    def _node(self, x: sp.Expr, scope: Scope, inside: bool) -> str:
        raise NotImplementedError

    def _opened(self, total: Total) -> sp.Expr:
        return total

    def _finished(self, result: str) -> Program:
        source = "\n".join(function_lines("evaluate", "sweep", self._top, result)) + "\n"
        breaks, lags = ordered(self._breaks), ordered(self._lags)
        return Program(source, self._items, self._library, ordered(self._fixed), breaks, lags, self._degree)

    def _require_integrator(self, x: sp.Expr) -> None:
        differential(x, NO_FACTS)  # refuses one whose changes the normal form would miss
        self._fixed |= {node for node in surface(x, totals=True) if isinstance(node, nodes.CovariateValue)}

    def _of_row(self, x: sp.Expr, subjects: str) -> tuple[str, str] | None:
        """A name and the code for a value that the rows of the data give: a jump, or a value just before t."""
        node = x.args[0] if isinstance(x, nodes.Left | nodes.Jump) else x
        arguments: tuple[Any, ...]
        if isinstance(node, nodes.Count):
            method, arguments = "jumps" if isinstance(x, nodes.Jump) else "count_before", ("components", node.key)
        elif isinstance(node, nodes.LastJump | nodes.Risk):
            method, arguments = (
                "at_risk" if isinstance(node, nodes.Risk) else "last_jump",
                ("components", *node.args[0]),
            )
        elif isinstance(node, nodes.InState | nodes.Initial):
            method, arguments = "initially" if isinstance(node, nodes.Initial) else "in_state", ("states", node)
        elif isinstance(node, nodes.CovariateValue):
            method, arguments = "covariate", ("covariates", node)
        else:
            return None
        return method, f"{subjects}.{method}({self._position(*arguments)})"

    def _kernel_breaks(self, kernels: list[sp.Expr]) -> str:
        """More arguments of a convolution: the lags at which these kernels break."""
        return "".join(f", {self._value(x, self._top)}" for x in ordered({x for g in kernels for x in break_times(g)}))

    def _moves(self, condition: Relational) -> bool:
        return degree(condition) > 0

    def _position(self, kind: str, *items: Any) -> str:
        known = self._items[kind]
        known += [item for item in items if item not in known]
        return ", ".join(str(known.index(item)) for item in items)

    def _fresh(self, stem: str) -> str:
        self._counts[stem] += 1
        return f"{stem}_{self._counts[stem]}"

    def _assign(self, scope: Scope, stem: str, code: str) -> str:
        if code not in scope.names and not code.isidentifier():
            scope.names[code] = self._fresh(stem)
            scope.lines.append(f"{scope.names[code]} = {code}")
        return scope.names.get(code, code)

    def _define(self, outer: Scope, stem: str, arguments: str, body: Scope, result: str) -> str:
        name = self._fresh(stem)
        outer.lines += function_lines(name, arguments, body, result)
        return name

    def _from_library(self, item: Any) -> str:
        kind = item if isinstance(item, type) else type(item)
        name = kind.__name__ if (kind.__module__ or "").startswith("sympy.") else None
        name = name or next((known for known, other in self._library.items() if other == item), None)
        name = "power" if item is sp.Pow else name or self._fresh("function")
        self._library[name] = item
        return name

    def _value(self, x: sp.Basic, scope: Scope, inside: bool = False) -> str:
        """Code for x at the end of each cell, or at the points ``inside`` it."""
        if x in scope.bound:
            return scope.bound[x]
        if (
            scope.outer is not None
            and not (scope.bound and x.has(*scope.bound))
            and not (scope.subjects and is_subject_level(x))
        ):
            code = self._value(x, scope.outer, inside)
            return (
                f"{scope.subjects}.at_ends({code})" if scope.by_row and (is_random(x) or not is_constant(x)) else code
            )
        key = (x, scope, inside)
        if key not in self._done:
            self._done[key] = (
                self._node(x, scope, inside) if isinstance(x, nodes.Node) else self._formula(x, scope, inside)
            )
        return self._done[key]

    def _formula(self, x: sp.Basic, scope: Scope, inside: bool) -> str:
        def each(parts: Any) -> str:
            return ", ".join(self._value(part, scope, inside) for part in parts)

        if x.is_Rational:
            return str(x) if x.is_Integer and 0 <= x < 2**31 else f"number({x.p}, {x.q})"
        if x in (sp.oo, -sp.oo):
            return "np.inf" if x > 0 else "(-np.inf)"
        if x == t:
            return "sweep.inner_times" if inside else "sweep.times"
        if x.is_Symbol:
            return f"sweep.parameters[{self._position('parameters', x)}]"
        if x.is_Add:
            return self._sum(x, scope, inside)
        if x.is_Mul or isinstance(x, Reciprocal) or (x.is_Pow and x.exp.is_Integer and x.exp > 0):
            return self._product(x, scope, inside)
        if isinstance(x, Relational):
            return self._condition(x, scope, inside)
        if isinstance(x, If):
            return self._assign(scope, "choice", f"choose({each(x.args)})")
        if isinstance(x, sp.Not):
            return f"np.logical_not({each(x.args)})"
        if x.func in _LOGIC:
            return f"{_LOGIC[x.func]}({each([x.args[0], x.func(*x.args[1:])])})"
        if isinstance(x, sp.Abs | sp.Max | sp.Min):
            for corner in find(in_pieces(x), Relational):  # it joins the grid, and its tolerance stays out of the value
                self._value(corner, scope, inside)
            name = {sp.Abs: "abs", sp.Max: "np.maximum", sp.Min: "np.minimum"}[x.func]
            return self._assign(
                scope, "value", f"{name}({each(x.args if len(x.args) < 3 else [x.args[0], x.func(*x.args[1:])])})"
            )
        if (pieces := in_pieces(x)) != x:
            return self._value(pieces, scope, inside)
        if isinstance(x, Partial):
            return self._value(x.by_differences(), scope, inside)
        if isinstance(x, Solved):
            rows = ", ".join(f"[{each(row)}]" for row in x.args[0])
            return f"{self._assign(scope, 'solution', f'solved([{rows}], [{each(x.args[1])}])')}[{x.args[2]}]"
        if isinstance(x, AppliedUndef):
            return self._assign(
                scope, "value", f"sweep.functions[{self._position('functions', x.func)}]({each(x.args)})"
            )
        if isinstance(x, sp.floor | sp.ceiling | sp.frac) and inside:
            self._value(sp.Gt(sp.sin(sp.pi * x.args[0]), 0, evaluate=False), scope, inside)  # its breaks join the grid
        if isinstance(x, sp.Function | sp.Pow):
            return self._assign(scope, "value", f"{self._from_library(x.func)}({each(x.args)})")
        if isinstance(x, sp.NumberSymbol):
            return self._from_library(x)
        raise CannotDerive(
            f"No numerical rule is known for {text(x)}. Give its functions as formulas, and call doit()."
        )

    def _sum(self, x: sp.Expr, scope: Scope, inside: bool) -> str:
        terms = sorted(x.args, key=lambda term: term.as_coeff_Mul()[0].is_negative)
        code = self._value(terms[0], scope, inside)
        for term in terms[1:]:
            negative = term.as_coeff_Mul()[0].is_negative
            code += f" {'-' if negative else '+'} {self._value(-term if negative else term, scope, inside)}"
        return self._assign(scope, "sum", code)

    def _cancelling(self, x: sp.Expr, scope: Scope, inside: bool, call: str = "cancel") -> str:
        """Code for x, where it matters whether it is exactly 0."""
        x = self._opened(x) if isinstance(x, Total) else x
        signs = {term.is_nonnegative for term in sp.Add.make_args(x)}
        if not x.is_Add or signs == {True}:
            return self._value(x, scope, inside)
        less = next((term for term in x.args if term.is_Mul and term.as_coeff_Mul()[0] == -1), None)
        terms = [self._value(term, scope, inside) for term in x.args if term is not less]
        terms += [] if less is None else [f"less={self._value(-less, scope, inside)}"]
        return self._assign(scope, "difference", f"{call}({', '.join(terms)})")

    def _product(self, x: sp.Expr, scope: Scope, inside: bool) -> str:
        number, rest = x.as_coeff_Mul()
        if number == -1:
            return f"(-{self._value(rest, scope, inside)})"
        top, bottom = [], []
        for factor in sp.Mul.make_args(x):
            base, power = factor.args if factor.is_Pow and factor.exp.is_Integer and factor.exp > 0 else (factor, 1)
            if isinstance(base, Reciprocal):
                divisor = self._cancelling(base.args[0], scope, inside)
                if power > 1 and isinstance(base.args[0], Total) and base.args[0].args[0].is_integer:
                    bottom.append(self._assign(scope, "power", f"{divisor}**{power}"))
                else:  # one at a time, since the power of a small divisor might round to 0
                    bottom += [divisor] * int(power)
            else:
                top.append(self._value(base, scope, inside) + ("" if power == 1 else f"**{power}"))
        code = f"multiply({', '.join(top)})" if len(top) > 1 and _may_be_undefined(x) else " * ".join(top) or "1"
        for divisor in bottom:
            code = f"divide({code}, {divisor})"
        return self._assign(scope, "ratio" if bottom else "term", code)

    def _condition(self, x: Relational, scope: Scope, inside: bool) -> str:
        gap = self._cancelling(x.lhs - x.rhs, scope, inside, "gap")
        if (time := break_time(x)) is not None and t not in scope.bound:
            self._breaks.append(time)
        elif inside and self._moves(x):
            self._degree = degree(x)
            gap = self._assign(scope, "watched", f"sweep.watch({gap})")
        return f"({gap} {x.rel_op} 0)"


def function_lines(name: str, arguments: str, body: Scope, result: str) -> list[str]:
    return [f"def {name}({arguments}):", *(f"    {line}" for line in [*body.lines, f"return {result}"])]


def _may_be_undefined(x: sp.Expr) -> bool:
    functions = [f for f in find(x, sp.Function) if not isinstance(f, Reciprocal)]
    return bool(functions) or any(not (power.exp.is_Integer and power.exp > 0) for power in find(x, sp.Pow))
