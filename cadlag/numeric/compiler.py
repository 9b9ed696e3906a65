"""From an expression to the source of one numpy function over a ``Sweep``.

Integrals run on the normal form that the calculus derives. A total becomes a running sum over rows where it separates
into subject and time, and a pass over blocks of subjects where it does not. Users' names never enter the source:
components, columns, symbols and unknown functions are referred to by position.
"""

from functools import lru_cache

import sympy as sp

from cadlag.calculus.differential import after, jump_part
from cadlag.calculus.reduction import NO_FACTS, is_gate, is_own_jump, reduce_totals, subject_terms
from cadlag.errors import CannotDerive
from cadlag.expressions import nodes
from cadlag.expressions.breaks import break_times
from cadlag.expressions.equations import AtInverse, Renewal, Solution, Spread
from cadlag.expressions.limits import require_current, rewrite
from cadlag.expressions.nodes import OBSERVED, Count, InState, Jump, LastJump, Left, Total, t
from cadlag.expressions.printing import text
from cadlag.expressions.structure import (
    is_constant,
    is_subject_level,
    ordered,
    parts,
    substitute,
    surface,
)
from cadlag.numeric.smoothness import degree, rate
from cadlag.numeric.systems import SystemWriter
from cadlag.numeric.writer import Program, Scope
from cadlag.patience import bounded

_ACCUMULATED = (nodes.Stieltjes, nodes.Product, nodes.JumpSum, nodes.Hazard, nodes.Reached)


class Given(nodes.Node):
    """``(index,)``: a total that another program has computed at the times asked for."""


@lru_cache(maxsize=1024)
@bounded("compiling the formula")
def compile_expression(x: sp.Expr) -> Program:
    require_current(x, "evaluate")
    return _Compiler().program(rewrite(x, lambda part: OBSERVED if isinstance(part, nodes.Window) else part))


class _Compiler(SystemWriter):
    def program(self, x: sp.Expr) -> Program:
        self._find_systems(x)
        if isinstance(x, nodes.Stack):
            result = f"sweep.stack({', '.join(map(self._result, x.args))})"
        else:
            result = self._result(x)
        return self._finished(result)

    def _result(self, x: sp.Expr) -> str:
        if isinstance(x, Spread) and not x.args[5]:
            return self._spread(x)
        if not is_subject_level(x):
            return f"sweep.result({self._value(x, self._top)})"
        if all(_is_read_from_rows(node) or separates(node) for node in surface(x) if is_subject_level(node)):
            return f"sweep.of_everyone({self._value(x, self._on('sweep.everyone'))})"
        return f"sweep.each_subject({self._block(x, inside=False)})"

    def _on(self, subjects: str) -> Scope:
        """The main function, writing about these subjects."""
        return Scope(subjects, self._top, {}, self._top.lines, self._top.names)

    def _opened(self, total: Total) -> sp.Expr:
        return _split(total)

    def _node(self, x: sp.Expr, scope: Scope, inside: bool) -> str:
        node = x.args[0] if isinstance(x, Left | Jump) else x
        if isinstance(x, Given):
            return f"sweep.when_asked(sweep.given[{x.args[0]}])"
        if isinstance(x, Jump):
            if inside:
                return "0"
            if isinstance(node, nodes.Hazard):
                return self._assign(scope, "atoms", f"sweep.atoms({self._position('hazards', node)})")
            if not isinstance(node, Count):
                return self._value(after(x, NO_FACTS), scope)
        if isinstance(node, Solution | Spread | Renewal | AtInverse):
            return self._system(node, scope, inside, left=isinstance(x, Left))
        if isinstance(x, Count | LastJump | InState) and not inside:
            return self._value(after(x, NO_FACTS), scope)
        if (of_row := self._of_row(x, str(scope.subjects))) is not None:
            return self._assign(scope, *of_row)
        if isinstance(node, _ACCUMULATED) and scope.subjects == "sweep.everyone":
            return self._accumulated_by_rows(node)
        if isinstance(node, _ACCUMULATED):
            return self._accumulated(node, scope, inside, left=isinstance(x, Left))
        if isinstance(x, nodes.Convolution):
            self._lags += break_times(x.args[1])
            body = Scope(outer=self._top, bound={t: "lag"})
            kernel = self._define(scope, "kernel", "lag", body, self._value(x.args[1], body))
            arguments = f"{self._position('components', x.args[0])}, {kernel}, {self._value(t, scope, inside)}"
            arguments += "" if inside else self._kernel_breaks([x.args[1]])
            return self._assign(scope, "convolution", f"block.convolve({arguments})")
        if isinstance(x, Total | nodes.JumpMean):
            return self._total(x, inside) if isinstance(x, Total) else self._mean_at_atoms(x, scope)
        if isinstance(x, nodes.ClusterTotal):
            arguments = f"{self._position('clusters', x.args[1].name)}, {self._block(x.args[0], inside=inside)}"
            table = self._assign(self._top, "totals", f"sweep.sum_over_clusters({arguments})")
            return self._assign(scope, "total", f"{table}(block)")
        raise CannotDerive(
            f"Cannot compute {text(x)} here. A posterior mean runs in floating point, with one column of clusters at "
            "most, and with no total over the whole sample inside the same integral."
        )

    def _accumulated(self, node: sp.Expr, scope: Scope, inside: bool, *, left: bool) -> str:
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
            if isinstance(part, nodes.Stieltjes | nodes.Product):
                self._require_integrator(part.integrator)
            elif isinstance(part, nodes.CovariateValue):
                self._fixed.add(part)
        speed = None if rate(node) == 0 else self._value(rate(node), scope, True)
        self._degree = max(self._degree, degree(rate(node)))
        gain = speed and self._assign(scope, "gain", f"sweep.integrate({speed})")

        def grown(value: str, gain: str | None) -> str:
            if gain is None or not isinstance(node, nodes.Product):
                return value if gain is None else f"{value} + {gain}".removeprefix("0 + ")
            return f"multiply({value}, {self._from_library(sp.exp)}({gain}))"

        if isinstance(node, nodes.Product):
            step = self._cancelling(1 + jump_part(node.integrator, NO_FACTS), scope, False)
            ends = self._assign(scope, "product", f"sweep.running_product({grown(step, gain)})")
            first = f"sweep.previous({ends}, 1)"
        else:
            step = self._value(jump_part(node, NO_FACTS), scope)
            ends = self._assign(scope, "integral", f"sweep.running_sum({grown(step, gain)})")
            first = f"sweep.previous({ends})"
        if inside and gain:
            return self._assign(scope, "inner", grown(first, f"sweep.integrate_to_points({speed})"))
        return self._assign(scope, "left", grown(first, gain)) if inside or left else ends

    def _accumulated_by_rows(self, node: nodes.Stieltjes) -> str:
        """Each subject's integral, from one running sum for each of its terms that all subjects share."""
        self._require_integrator(node.integrator)
        spans, sums = self._on("sweep.spans"), []
        jumps, rates = (subject_terms(part, NO_FACTS) for part in (jump_part(node, NO_FACTS), rate(node)))
        for own in ordered(jumps.keys() | rates.keys()):
            steps = [self._value(jumps[own], self._top)] if own in jumps else []
            if own in rates:
                self._degree = max(self._degree, degree(rates[own]))
                steps.append(f"sweep.integrate({self._value(rates[own], self._top, True)})")
            if any(map(is_own_jump, sp.Mul.make_args(own))):
                arguments = f"0, 0, {self._value(own * jumps[own], spans)}"
            else:
                arguments = f"{self._value(own, spans)}, sweep.running_sum({' + '.join(steps)}), 0"
            sums.append(f"sweep.everyone.accumulate({arguments})")
        return self._assign(self._top, "integral", " + ".join(sums) or "0")

    def _total(self, x: Total, inside: bool) -> str:
        if (split := _split(x)) != x:
            return self._value(split, self._top, inside)
        summand = x.args[0]
        if isinstance(count := summand.args[0] if isinstance(summand, Left) else summand, Count):
            return self._accumulated(Total(count), self._top, inside, left=count != summand)  # still between events
        factors = sp.Mul.make_args(summand)
        own = [node for node in surface(summand) if is_subject_level(node)]
        at_a_jump = any(map(is_own_jump, factors))
        if at_a_jump and inside:
            return "0"
        by_row = all(map(_is_read_from_rows, own))
        if by_row and any(isinstance(node, Count | LastJump | InState) for node in own):
            return self._value(after(x, NO_FACTS), self._top, inside)
        rest = sp.Mul(*(factor for factor in factors if not is_own_jump(factor)))
        still = is_constant(substitute(rest, {node: sp.Dummy() for node in own}))
        if by_row and not any(map(is_own_jump, surface(rest))) and (at_a_jump or still):
            observed = at_a_jump or any(isinstance(factor, nodes.Risk) for factor in factors)
            pieces = self._on("sweep.rows" if observed else "sweep.spans")
            method = ("count" if all(map(_is_zero_or_one, factors)) else "sum") + (
                "_at_ends" if at_a_jump else "_while_lasting"
            )
            return self._assign(self._top, "total", f"{pieces.subjects}.{method}({self._value(summand, pieces)})")
        moving = [factor for factor in factors if not is_constant(factor)]
        node = moving[0].args[0] if isinstance(moving[0], Left) else moving[0]
        if len(moving) == 1 and isinstance(node, nodes.Stieltjes | nodes.JumpSum):  # the sum moves inside the integral
            whole = Total(substitute(summand, {moving[0]: node}))
            return self._accumulated(whole, self._top, inside, left=node != moving[0])
        return self._assign(self._top, "total", f"sweep.sum_over_subjects({self._block(summand, inside=inside)})")

    def _block(self, x: sp.Expr, *, inside: bool) -> str:
        body = Scope("block", self._top)
        return self._define(self._top, "of_subjects", "block", body, self._value(x, body, inside))

    def _mean_at_atoms(self, x: nodes.JumpMean, scope: Scope) -> str:
        summand, sums, outcomes = x.args
        block = Scope("block", self._top)
        table = ", ".join(f"[{', '.join(self._value(part, block) for part in outcome)}]" for outcome in outcomes)
        chances = self._define(self._top, "outcomes", "block", block, f"[{table}]")
        body = Scope(outer=scope, bound={symbol: self._fresh("jumps") for symbol in sums})
        function = self._define(scope, "of_jumps", ", ".join(body.bound.values()), body, self._value(summand, body))
        return self._assign(scope, "mean", f"sweep.mean_at_atoms({function}, {chances}, {len(sums)})")


def _split(total: Total) -> sp.Expr:
    """The total with what depends on time moved out of it. A sum of the rows' own values is best taken whole."""
    own = [node for node in surface(total.args[0]) if isinstance(node, nodes.Risk | nodes.CovariateValue)]
    whole = is_constant(substitute(total.args[0], {node: sp.Dummy() for node in own})) and not total.args[0].has(Total)
    gated = any(isinstance(factor, nodes.Risk) for factor in sp.Mul.make_args(total.args[0]))
    return total if (whole and gated) or cancels_if_opened(total) else reduce_totals(total, NO_FACTS)


def cancels_if_opened(x: sp.Expr) -> bool:
    """Whether x holds a power such as (t − T)³ for a subject's own T, whose terms at a late time dwarf their sum."""
    bases = (power.base for power in parts(x, sp.Pow) if power.exp.is_Integer and power.exp > 2)
    return any(base.is_Add and t in base.as_coefficients_dict() and is_subject_level(base) for base in bases)


def _is_zero_or_one(x: sp.Expr) -> bool:
    return is_gate(x) or (isinstance(x, nodes.If) and x.is_indicator)


def _is_read_from_rows(node: sp.Expr) -> bool:
    inner = node.args[0] if isinstance(node, Left | Jump) else node
    return isinstance(inner, Count | LastJump | InState | nodes.Initial | nodes.Risk | nodes.CovariateValue)


def separates(node: sp.Expr) -> bool:
    """Whether a subject's integral is a sum of terms, each a value of its row times a function of time."""
    if not isinstance(node, nodes.Stieltjes) or cancels_if_opened(node.integrand):
        return False
    for own in [*subject_terms(jump_part(node, NO_FACTS), NO_FACTS), *subject_terms(rate(node), NO_FACTS)]:
        rest = sp.Mul(*(factor for factor in sp.Mul.make_args(own) if not is_own_jump(factor)))
        values = [x for x in surface(rest) if is_subject_level(x)]
        if not all(map(_is_read_from_rows, values)) or any(map(is_own_jump, values)):
            return False
        if rest == own and not is_constant(substitute(rest, {x: sp.Dummy() for x in values})):
            return False
    return True
