"""From an expression to the source of one numpy function over a ``Sweep``.

Integrals run on the normal form that the calculus derives. A total becomes a running sum over rows where it separates
into subject and time, and a pass over blocks of subjects where it does not. Users' names never enter the source:
components, columns, symbols and unknown functions are referred to by position.
"""

from collections import Counter
from functools import lru_cache
from typing import Any

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from cadlag.calculus.differential import after, differential, jump_part
from cadlag.calculus.reduction import NO_FACTS, is_own_jump, reduce_totals
from cadlag.errors import CannotDerive
from cadlag.expressions import nodes
from cadlag.expressions.breaks import break_time, break_times
from cadlag.expressions.limits import require_current, rewrite
from cadlag.expressions.nodes import OBSERVED, Count, If, Jump, LastJump, Left, Reciprocal, Total, t
from cadlag.expressions.printing import text
from cadlag.expressions.reading import in_pieces
from cadlag.expressions.structure import (
    find,
    is_constant,
    is_random,
    is_subject_level,
    ordered,
    substitute,
    surface,
)
from cadlag.numeric.smoothness import degree, rate

_ACCUMULATED = (nodes.Stieltjes, nodes.Product, nodes.JumpSum, nodes.Hazard, nodes.Reached)
_LOGIC = {sp.And: "np.logical_and", sp.Or: "np.logical_or", sp.Xor: "np.logical_xor"}


@attrs.frozen(eq=False)
class Program:
    """Generated source, and what its positions refer to."""

    source: str
    #: For each of "components", "covariates", "parameters", "functions" and "hazards", the items in order.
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
class _Scope:
    """A function body being written. ``subjects`` is the object that gives it the subjects' own values, if any."""

    subjects: str | None = None
    outer: "_Scope | None" = None
    bound: dict[sp.Basic, str] = attrs.Factory(dict)
    lines: list[str] = attrs.Factory(list)
    names: dict[str, str] = attrs.Factory(dict)

    @property
    def by_row(self) -> bool:
        return self.subjects in ("sweep.rows", "sweep.spans")


@lru_cache(maxsize=1024)
def compile_expression(x: sp.Expr) -> Program:
    require_current(x, "evaluate")
    return _Compiler().program(rewrite(x, lambda part: OBSERVED if isinstance(part, nodes.Window) else part))


class _Compiler:
    def __init__(self) -> None:
        self._top = _Scope()
        self._items: dict[str, list[Any]] = {
            k: [] for k in ("components", "covariates", "parameters", "functions", "hazards")
        }
        self._library: dict[str, Any] = {}
        self._fixed: set[sp.Expr] = set()
        self._breaks: list[sp.Expr] = []
        self._lags: list[sp.Expr] = []
        self._degree = 0.0
        self._counts: Counter[str] = Counter()
        self._done: dict[tuple[sp.Basic, _Scope, bool], str] = {}

    def program(self, x: sp.Expr) -> Program:
        if is_subject_level(x):
            result = f"sweep.each_subject({self._block(x, inside=False)})"
        else:
            result = f"sweep.result({self._value(x, self._top)})"
        source = "\n".join(_function("evaluate", "sweep", self._top, result)) + "\n"
        breaks, lags = ordered(self._breaks), ordered(self._lags)
        return Program(source, self._items, self._library, ordered(self._fixed), breaks, lags, self._degree)

    # Naming

    def _position(self, kind: str, *items: Any) -> str:
        known = self._items[kind]
        known += [item for item in items if item not in known]
        return ", ".join(str(known.index(item)) for item in items)

    def _fresh(self, stem: str) -> str:
        self._counts[stem] += 1
        return f"{stem}_{self._counts[stem]}"

    def _assign(self, scope: _Scope, stem: str, code: str) -> str:
        if code not in scope.names and not code.isidentifier():
            scope.names[code] = self._fresh(stem)
            scope.lines.append(f"{scope.names[code]} = {code}")
        return scope.names.get(code, code)

    def _define(self, outer: _Scope, stem: str, arguments: str, body: _Scope, result: str) -> str:
        name = self._fresh(stem)
        outer.lines += _function(name, arguments, body, result)
        return name

    def _from_library(self, item: Any) -> str:
        kind = item if isinstance(item, type) else type(item)
        name = kind.__name__ if (kind.__module__ or "").startswith("sympy.") else None
        name = name or next((known for known, other in self._library.items() if other == item), None)
        name = "power" if item is sp.Pow else name or self._fresh("function")
        self._library[name] = item
        return name

    # Arithmetic

    def _value(self, x: sp.Basic, scope: _Scope, inside: bool = False) -> str:
        """Code for x at the end of each cell, or at the points ``inside`` it."""
        if x in scope.bound:
            return scope.bound[x]
        if scope.outer is not None and not x.has(*scope.bound) and not (scope.subjects and is_subject_level(x)):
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

    def _formula(self, x: sp.Basic, scope: _Scope, inside: bool) -> str:
        def each(parts: Any) -> str:
            return ", ".join(self._value(part, scope, inside) for part in parts)

        if x.is_Rational:
            return str(x) if x.is_Integer and 0 <= x < 2**31 else f"number({x.p}, {x.q})"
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
        if (pieces := in_pieces(x)) != x:
            return self._value(pieces, scope, inside)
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

    def _sum(self, x: sp.Expr, scope: _Scope, inside: bool) -> str:
        terms = sorted(x.args, key=lambda term: term.as_coeff_Mul()[0].is_negative)
        code = self._value(terms[0], scope, inside)
        for term in terms[1:]:
            negative = term.as_coeff_Mul()[0].is_negative
            code += f" {'-' if negative else '+'} {self._value(-term if negative else term, scope, inside)}"
        return self._assign(scope, "sum", code)

    def _cancelling(self, x: sp.Expr, scope: _Scope, inside: bool, call: str = "cancel") -> str:
        """Code for x, where it matters whether it is exactly 0."""
        x = _split(x) if isinstance(x, Total) else x
        signs = {term.is_nonnegative for term in sp.Add.make_args(x)}
        if not x.is_Add or signs == {True}:
            return self._value(x, scope, inside)
        return self._assign(
            scope, "difference", f"{call}({', '.join(self._value(term, scope, inside) for term in x.args)})"
        )

    def _product(self, x: sp.Expr, scope: _Scope, inside: bool) -> str:
        number, rest = x.as_coeff_Mul()
        if number == -1:
            return f"(-{self._value(rest, scope, inside)})"
        top, bottom = [], []
        for factor in sp.Mul.make_args(x):
            base, power = factor.args if factor.is_Pow and factor.exp.is_Integer and factor.exp > 0 else (factor, 1)
            if isinstance(base, Reciprocal):
                bottom += [self._cancelling(base.args[0], scope, inside)] * int(power)
            else:
                top.append(self._value(base, scope, inside) + ("" if power == 1 else f"**{power}"))
        code = f"multiply({', '.join(top)})" if len(top) > 1 and _may_be_undefined(x) else " * ".join(top) or "1"
        for divisor in bottom:
            code = f"divide({code}, {divisor})"
        return self._assign(scope, "ratio" if bottom else "term", code)

    def _condition(self, x: Relational, scope: _Scope, inside: bool) -> str:
        gap = self._cancelling(x.lhs - x.rhs, scope, inside, "gap")
        if (time := break_time(x)) is not None and t not in scope.bound:
            self._breaks.append(time)
        elif inside and degree(x) > 0:
            self._degree = degree(x)
            gap = self._assign(scope, "watched", f"sweep.watch({gap})")
        return f"({gap} {x.rel_op} 0)"

    # Processes

    def _node(self, x: sp.Expr, scope: _Scope, inside: bool) -> str:
        node = x.args[0] if isinstance(x, Left | Jump) else x
        if isinstance(x, Jump):
            if inside:
                return "0"
            if isinstance(node, Count):
                return self._assign(scope, "jumps", f"{scope.subjects}.jumps({self._position('components', node.key)})")
            if isinstance(node, nodes.Hazard):
                return self._assign(scope, "atoms", f"sweep.atoms({self._position('hazards', node)})")
            return self._value(after(x, NO_FACTS), scope)
        if isinstance(node, Count | LastJump):
            if x == node and not inside:
                return self._value(after(x, NO_FACTS), scope)
            method, keys = ("count_before", [node.key]) if isinstance(node, Count) else ("last_jump", node.args[0])
            return self._assign(scope, method, f"{scope.subjects}.{method}({self._position('components', *keys)})")
        if isinstance(node, _ACCUMULATED):
            return self._accumulated(node, scope, inside, left=isinstance(x, Left))
        if isinstance(x, nodes.Risk):
            return self._assign(
                scope, "at_risk", f"{scope.subjects}.at_risk({self._position('components', *x.args[0])})"
            )
        if isinstance(x, nodes.CovariateValue):
            return self._assign(scope, "covariate", f"{scope.subjects}.covariate({self._position('covariates', x)})")
        if isinstance(x, nodes.Convolution):
            self._lags += break_times(x.args[1])
            body = _Scope(outer=self._top, bound={t: "lag"})
            kernel = self._define(scope, "kernel", "lag", body, self._value(x.args[1], body))
            arguments = f"{self._position('components', x.args[0])}, {kernel}, {self._value(t, scope, inside)}"
            return self._assign(scope, "convolution", f"block.convolve({arguments})")
        return self._total(x, inside) if isinstance(x, Total) else self._mean_at_atoms(x, scope)

    def _accumulated(self, node: sp.Expr, scope: _Scope, inside: bool, *, left: bool) -> str:
        """An integral, a product integral or the like: what it gains inside each cell, and its jump at the end."""
        if isinstance(node, nodes.Reached):
            during = f"sweep.interior({self._value(node.args[0], scope, True)})"
            ends = self._assign(
                scope, "reached", f"sweep.running_maximum(np.maximum({during}, {self._value(node.args[0], scope)}))"
            )
            return (
                self._assign(scope, "reached", f"np.maximum(sweep.previous({ends}), {during})")
                if inside or left
                else ends
            )
        for part in ordered(surface(node.args[0]) if isinstance(node, Total) else [node]):
            integral = isinstance(part, nodes.Stieltjes | nodes.Product)
            if integral:
                differential(part.integrator, NO_FACTS)  # refuses one whose changes the normal form would miss
            held = surface(part.integrator, totals=True) if integral else [part]
            self._fixed |= {item for item in held if isinstance(item, nodes.CovariateValue)}
        speed = None if rate(node) == 0 else self._value(rate(node), scope, True)
        self._degree = max(self._degree, degree(rate(node)))
        gain = speed and self._assign(scope, "gain", f"sweep.integrate({speed})")

        def grow(code: str | None) -> str:
            if code is None:
                return ""
            return f" * {self._from_library(sp.exp)}({code})" if isinstance(node, nodes.Product) else f" + {code}"

        if isinstance(node, nodes.Product):
            step = self._cancelling(1 + jump_part(node.integrator, NO_FACTS), scope, False)
            ends = self._assign(scope, "product", f"sweep.running_product({step}{grow(gain)})")
            first = f"sweep.previous({ends}, 1)"
        else:
            step = self._value(jump_part(node, NO_FACTS), scope)
            ends = self._assign(scope, "integral", f"sweep.running_sum({(step + grow(gain)).removeprefix('0 + ')})")
            first = f"sweep.previous({ends})"
        if inside and gain:
            return self._assign(scope, "inner", first + grow(f"sweep.integrate_to_points({speed})"))
        return self._assign(scope, "left", first + grow(gain)) if inside or left else ends

    def _total(self, x: Total, inside: bool) -> str:
        if (split := _split(x)) != x:
            return self._value(split, self._top, inside)
        summand = x.args[0]
        factors = sp.Mul.make_args(summand)
        own = [node for node in surface(summand) if is_subject_level(node)]
        at_a_jump = any(map(is_own_jump, factors))
        if at_a_jump and inside:
            return "0"
        by_row = all(map(_is_read_from_rows, own))
        if by_row and any(isinstance(node, Count | LastJump) for node in own):
            return self._value(after(x, NO_FACTS), self._top, inside)
        rest = sp.Mul(*(factor for factor in factors if not is_own_jump(factor)))
        still = is_constant(substitute(rest, {node: sp.Dummy() for node in own}))
        if by_row and not any(map(is_own_jump, surface(rest))) and (at_a_jump or still):
            observed = at_a_jump or any(isinstance(factor, nodes.Risk) for factor in factors)
            pieces = _Scope(
                "sweep.rows" if observed else "sweep.spans", self._top, {}, self._top.lines, self._top.names
            )
            method = "sum_at_ends" if at_a_jump else "sum_while_lasting"
            return self._assign(self._top, "total", f"{pieces.subjects}.{method}({self._value(summand, pieces)})")
        moving = [factor for factor in factors if not is_constant(factor)]
        node = moving[0].args[0] if isinstance(moving[0], Left) else moving[0]
        if len(moving) == 1 and isinstance(node, nodes.Stieltjes | nodes.JumpSum):  # the sum moves inside the integral
            whole = Total(substitute(summand, {moving[0]: node}))
            return self._accumulated(whole, self._top, inside, left=node != moving[0])
        return self._assign(self._top, "total", f"sweep.sum_over_subjects({self._block(summand, inside=inside)})")

    def _block(self, x: sp.Expr, *, inside: bool) -> str:
        body = _Scope("block", self._top)
        return self._define(self._top, "of_subjects", "block", body, self._value(x, body, inside))

    def _mean_at_atoms(self, x: nodes.JumpMean, scope: _Scope) -> str:
        summand, sums, outcomes = x.args
        block = _Scope("block", self._top)
        table = ", ".join(f"[{', '.join(self._value(part, block) for part in outcome)}]" for outcome in outcomes)
        chances = self._define(self._top, "outcomes", "block", block, f"[{table}]")
        body = _Scope(outer=scope, bound={symbol: self._fresh("jumps") for symbol in sums})
        function = self._define(scope, "of_jumps", ", ".join(body.bound.values()), body, self._value(summand, body))
        return self._assign(scope, "mean", f"sweep.mean_at_atoms({function}, {chances}, {len(sums)})")


def _function(name: str, arguments: str, body: _Scope, result: str) -> list[str]:
    return [f"def {name}({arguments}):", *(f"    {line}" for line in [*body.lines, f"return {result}"])]


def _split(total: Total) -> sp.Expr:
    """The total with what depends on time moved out of it. A sum of the rows' own values is best taken whole."""
    own = [node for node in surface(total.args[0]) if isinstance(node, nodes.Risk | nodes.CovariateValue)]
    whole = is_constant(substitute(total.args[0], {node: sp.Dummy() for node in own})) and not total.args[0].has(Total)
    gated = any(isinstance(factor, nodes.Risk) for factor in sp.Mul.make_args(total.args[0]))
    return total if whole and gated else reduce_totals(total, NO_FACTS)


def _is_read_from_rows(node: sp.Expr) -> bool:
    inner = node.args[0] if isinstance(node, Left | Jump) else node
    return isinstance(inner, Count | LastJump | nodes.Risk | nodes.CovariateValue)


def _may_be_undefined(x: sp.Expr) -> bool:
    functions = [f for f in find(x, sp.Function) if not isinstance(f, Reciprocal)]
    return bool(functions) or any(not (power.exp.is_Integer and power.exp > 0) for power in find(x, sp.Pow))
