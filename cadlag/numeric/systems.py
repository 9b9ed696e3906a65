"""The code for solutions of equations, their covariances, and renewal sums."""

import math
from typing import Any

import sympy as sp

from cadlag.calculus.differential import continuous_part, jump_part
from cadlag.calculus.reduction import NO_FACTS
from cadlag.errors import CannotDerive
from cadlag.expressions.equations import AtInverse, Equation, Renewal, Solution, Spread, is_linear, slopes
from cadlag.expressions.nodes import Node, t
from cadlag.expressions.structure import is_random, is_subject_level, ordered, parts
from cadlag.numeric.smoothness import degree
from cadlag.numeric.writer import Scope, Writer


class SystemWriter(Writer):
    def _find_systems(self, x: sp.Expr) -> None:
        """Note the starts of each linear equation, since one pass solves it from all of them."""
        self._starts: dict[Equation, list[sp.Tuple]] = {}
        self._flows: dict[tuple[Equation, sp.Tuple, Scope], str] = {}
        for node in parts(x, Node):
            if isinstance(node, Solution | Spread) and is_random(node.args[2]):
                raise CannotDerive(
                    "Cannot solve from a random start. Write a sympy Symbol for it, and give it in params."
                )
            if any(parts(arg, Spread) for arg in node.args):
                raise CannotDerive("The variance of a system can be read at given times, but not integrated or lagged.")
        #: The equations whose solutions are needed in every cell, and not only at the times asked for.
        self._nested = {y.equation for node in parts(x, Node) for arg in node.args for y in parts(arg, Solution)}
        for node in parts(x, Solution):
            self._starts[node.equation] = ordered([node.start, *self._starts.get(node.equation, [])])

    def _system(self, node: sp.Expr, scope: Scope, inside: bool, *, left: bool) -> str:
        if isinstance(node, Spread):
            return self._assign(
                self._top, "variance", f"sweep.when_asked({self._spread(node)}[{_place(node.args[5])}])"
            )
        if isinstance(node, Renewal | AtInverse):
            self._degree = math.inf if inside else self._degree
            given, place = (node.args[:6], node.args[6]) if isinstance(node, Renewal) else (node.args[:2], (0, 0))
            arguments = f"{self._position('renewals', given)}, {self._value(t, self._top, inside)}, {left}"
            return f"{self._assign(self._top, 'outside', f'sweep.outside({arguments})')}[{_place(place)}]"
        starts = self._starts.get(node.equation, []) if is_linear(node.equation) else []
        starts = starts if node.start in starts else [node.start]
        flow, kind = (
            self._flow(node.equation, sp.Tuple(*starts), scope if is_subject_level(node) else self._top),
            "inner" if inside else "left" if left else "ends",
        )
        if kind == "ends" and node.equation not in self._nested and not is_subject_level(node):
            return self._assign(
                self._top, "solution", f"sweep.when_asked({flow}.results[{starts.index(node.start)}, {node.index}])"
            )
        return f"{flow}.{kind}[{starts.index(node.start)}, {node.index}]"

    def _increments(self, x: sp.Expr, scope: Scope) -> str:
        """The jumps of x, and its rate if it has one."""
        self._require_integrator(x)
        jumps, rate = self._value(jump_part(x, NO_FACTS), scope), continuous_part(x).get(t, sp.S.Zero)
        self._degree = math.inf if degree(rate) else self._degree
        return f"{jumps}, {None if rate == 0 else self._value(rate, scope, True)}"

    def _measure(self, x: sp.Expr) -> str:
        return self._assign(self._top, "measure", f"sweep.measure({self._increments(x, self._top)})")

    def _flow(self, equation: Equation, starts: sp.Tuple, scope: Scope) -> str:
        if (equation, starts, scope) not in self._flows:
            if scope is self._top:
                call = f"solve([{', '.join(map(self._measure, equation.integrators))}]"
            else:
                pairs = (f"({self._increments(z, scope)})" for z in equation.integrators)
                call = f"solve_for_each(block, [{', '.join(pairs)}]"
            rows = ", ".join(f"[{', '.join(self._value(x, self._top) for x in start)}]" for start in starts)
            values = {(m, j): f for m, (_, fs) in enumerate(equation.args) for j, f in enumerate(fs) if f != 0}
            derivatives = {
                (m, *place): f for m, slope in enumerate(slopes(equation)) for place, f in slope.todok().items()
            }
            tables = f"{self._table('coefficients', equation, values)}, {self._table('slopes', equation, derivatives)}"
            code = f"sweep.{call}, [{rows}], {tables}, linear={is_linear(equation)})"
            self._flows[equation, starts, scope] = self._assign(scope, "flow", code)
        return self._flows[equation, starts, scope]

    def _table(self, stem: str, equation: Equation, entries: dict[Any, sp.Expr]) -> str:
        """A function of the unknowns that lists these entries, each after its indices."""
        body = Scope(outer=self._top, bound={x: f"x_{j}" for j, x in enumerate(equation.unknowns)})
        listed = ", ".join(f"({_place(place)}, {self._value(entry, body)})" for place, entry in entries.items())
        return self._define(self._top, stem, ", ".join(body.bound.values()), body, f"[{listed}]")

    def _spread(self, node: Spread) -> str:
        _, _, starts, noise, after, _, _ = node.args
        flow = self._flow(node.equation, starts, self._top)
        listed = ", ".join(f"({m}, {n}, {self._measure(covariation)})" for m, n, covariation in noise)
        return self._assign(self._top, "covariance", f"{flow}.spread([{listed}], after={bool(after)})")


def _place(indices: sp.Tuple) -> str:
    return ", ".join(map(str, indices))
