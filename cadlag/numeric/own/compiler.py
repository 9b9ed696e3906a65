"""From the entries of a ``Stack`` to the source of one numpy function over an ``OwnSweep``."""

import math
from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational

from cadlag.calculus.differential import after, continuous_part, jump_part
from cadlag.calculus.reduction import NO_FACTS, add_terms
from cadlag.expressions import nodes
from cadlag.expressions.breaks import break_times
from cadlag.expressions.equations import Solution, slopes
from cadlag.expressions.nodes import Convolution, Count, InState, Jump, LastJump, Left, Stack, Stieltjes, t
from cadlag.expressions.posteriors import Posterior, opened
from cadlag.expressions.structure import STEP_FUNCTIONS, parts, substitute
from cadlag.numeric.own.motion import (
    Age,
    Form,
    Start,
    basic_convolution,
    clock_of,
    exponential_form,
    homogeneity,
    is_break,
    kernel_terms,
    moves,
    separated,
    with_ages,
)
from cadlag.numeric.smoothness import rate
from cadlag.numeric.writer import Program, Scope, Writer


@lru_cache(maxsize=1024)
def compile_own(x: Stack) -> Program:
    return _OwnCompiler(x).program()


class _OwnCompiler(Writer):
    """The program's degree is 0 if it has closed forms alone, 1 if it also has tables, and otherwise infinite."""

    def __init__(self, whole: Stack) -> None:
        super().__init__()
        self._whole, self._rescales = whole, homogeneity(whole, True) == 0
        self._families: dict[sp.Tuple, tuple[Scope, str]] = {}
        self._items["priors"] = list({node.priors: None for node in parts(whole, Posterior)})

    def program(self) -> Program:
        return self._finished(f"[{', '.join(map(self._entry, self._whole.args))}]")

    def _entry(self, x: sp.Expr) -> str:
        """A sum of integrals is added up between the times asked for. Anything else is read there."""
        terms = x.as_coefficients_dict()
        if not all(isinstance(node, Stieltjes | nodes.JumpSum) for node in terms):
            return self._assign(self._top, "entry", f"sweep.read({self._value(x, self._top)})")
        for node in (node for node in terms if isinstance(node, Stieltjes)):
            self._require_integrator(node.integrator)
        steps = [self._value(sp.Add(*(k * _step(node) for node, k in terms.items())), self._top)]
        steps += self._gains(sp.Add(*(k * rate(node) for node, k in terms.items())), self._top, "sum")
        return self._assign(self._top, "entry", f"sweep.read_sum({', '.join(steps).removeprefix('0, ')})")

    def _gains(self, speed: sp.Expr, scope: Scope, to: str) -> list[str]:
        """The terms of a rate's integral: to the cells' "ends", to their "points", or only for a "sum" of cells."""
        speed, inside = with_ages(speed), to == "points"
        if speed == 0:
            return []
        forms: list[Form] = []
        others = {}
        for factor, coefficient in separated(speed).items():
            if (form := exponential_form(factor * coefficient)) is not None:
                forms.append(form)
            elif clock_of(factor) is not None or (to == "sum" and isinstance(factor, Convolution)):
                others[factor] = coefficient
            else:
                self._degree = math.inf
                method = "integrate_to_points" if inside else "integrate"
                return [self._assign(scope, "gain", f"sweep.{method}({self._value(speed, scope, True)})")]
        gains = []
        for (power, slope), coefficient in add_terms(pair for form in forms for pair in form.items()).items():
            moment = self._assign(
                scope, "moment", f"sweep.moment({power}, {self._value(slope, scope, True)}, {inside})"
            )
            gains.append(f"multiply({self._value(coefficient, scope, True)}, {moment})")
        for factor, coefficient in others.items():
            scale, self._degree = self._value(coefficient, scope, True), max(self._degree, 1)
            if isinstance(factor, Convolution):
                component = self._position("components", factor.args[0])
                gains.append(f"sweep.convolved_gain({component}, {self._primitive(factor.args[1])}, {scale})")
                continue
            clock = clock_of(factor)
            ends = ", ".join([self._value(Start(clock), self._top), self._value(clock, self._top, inside)])
            gain = self._assign(self._top, "gain", f"{self._primitive(substitute(factor, {clock: t}))}.between({ends})")
            gains.append(f"multiply({scale}, {gain})")
        return [self._assign(scope, "gain", gain) for gain in gains]

    def _of_lag(self, formulas: list[sp.Expr], scope: Scope) -> str:
        """A function that lists the values of these formulas in t."""
        key = (sp.Tuple(*formulas), scope, False)
        if key not in self._done:
            body = Scope(outer=scope, bound={t: "lag"})
            values = ", ".join(self._value(formula, body) for formula in formulas)
            self._done[key] = self._define(scope, "of_lag", "lag", body, f"[{values}]")
        return self._done[key]

    def _primitive(self, formula: sp.Expr) -> str:
        breaks = ", ".join(self._value(time, self._top) for time in break_times(formula))
        return self._assign(
            self._top, "primitive", f"sweep.primitive({self._of_lag([formula], self._top)}, [{breaks}])"
        )

    def _formula(self, x: sp.Basic, scope: Scope, inside: bool) -> str:
        if x.is_Pow and x.exp.is_Integer and x.exp < 0:  # a general power is several times slower
            inverse = self._assign(scope, "inverse", f"np.divide(1, {self._value(x.base, scope, inside)})")
            return inverse if x.exp == -1 else self._assign(scope, "power", f"{inverse}**{-x.exp}")
        if isinstance(x, sp.log) and self._rescales and (degree := homogeneity(x.args[0], True)):
            return self._assign(scope, "value", f"{super()._formula(x, scope, inside)} + {degree} * sweep.log_scale()")
        return super()._formula(x, scope, inside)

    def _sum(self, x: sp.Expr, scope: Scope, inside: bool) -> str:
        return self._value(aged, scope, inside) if (aged := _with_age(x)) != x else super()._sum(x, scope, inside)

    def _moves(self, condition: Relational) -> bool:
        return moves(condition)

    def _condition(self, x: Relational, scope: Scope, inside: bool) -> str:
        if t in scope.bound or not moves(x.lhs - x.rhs):
            return f"({self._cancelling(x.lhs - x.rhs, scope, inside, 'gap')} {x.rel_op} 0)"
        if is_break(x):
            self._breaks += break_times(x)
            scope = (
                Scope(outer=scope, bound={t: "sweep.middles"}, lines=scope.lines, names=scope.names)
                if inside
                else scope
            )
        # At the end of a cell, t stays a term of its own, since its size says which times count as one.
        gap = self._cancelling(_with_age(x.lhs - x.rhs) if inside else x.lhs - x.rhs, scope, inside, "gap")
        return f"({self._assign(scope, 'watched', f'sweep.watch({gap})') if inside and moves(x) else gap} {x.rel_op} 0)"

    def _node(self, x: sp.Expr, scope: Scope, inside: bool) -> str:
        node = x.args[0] if isinstance(x, Left | Jump) else x
        if isinstance(x, Start):
            node = x.args[0]
            if isinstance(node, Convolution):
                return self._recursion(node, scope)
            return "sweep.starts" if node == t else self._age(node, scope, "start")
        if isinstance(x, Age):
            return self._age(x, scope, "inner" if inside else "end")
        if isinstance(x, Jump) and inside:
            return "0"
        if isinstance(x, Jump) and isinstance(node, nodes.Hazard):
            return self._assign(scope, "atoms", f"sweep.atoms({self._position('hazards', node)})")
        if (isinstance(x, Jump) and not isinstance(node, Count)) or (
            isinstance(x, Count | LastJump | InState) and not inside
        ):
            return self._value(after(x, NO_FACTS), scope)
        if (of_row := self._of_row(x, "sweep.block")) is not None:
            return self._assign(scope, *of_row)
        if isinstance(x, nodes.ClusterTotal):
            self._position("clusters", x.args[1].name)
            self._degree = max(self._degree, 1)
            return self._assign(scope, "total", f"sweep.cluster_total({self._value(x.args[0], scope, inside)})")
        if isinstance(x, Convolution):
            return self._convolution(x, scope, inside)
        if isinstance(x, Posterior):
            return self._posterior(x, inside)
        kind = "inner" if inside else "left" if isinstance(x, Left) else "ends"
        return self._solution(node, scope, kind) if isinstance(node, Solution) else self._accumulated(node, scope, kind)

    def _age(self, x: Age, scope: Scope, where: str) -> str:
        return self._assign(scope, "age", f"sweep.since({self._value(x.args[0], scope)}, {where!r})")

    def _accumulated(self, node: sp.Expr, scope: Scope, kind: str) -> str:
        if isinstance(node, Stieltjes | nodes.Product):
            self._require_integrator(node.integrator)
        gain = " + ".join(self._gains(rate(node), scope, "ends"))
        so_far = " + ".join(self._gains(rate(node), scope, "points")) if kind == "inner" else gain
        if isinstance(node, nodes.Product):
            step = self._cancelling(1 + jump_part(node.integrator, NO_FACTS), scope, False)
            ends = self._assign(scope, "product", f"sweep.running_product(multiply({step}, np.exp({gain or 0})))")
            before = f"multiply(sweep.previous({ends}, 1), np.exp({so_far or 0}))"
        else:
            steps = f"{self._value(_step(node), scope)} + {gain or 0}".removeprefix("0 + ")
            ends = self._assign(scope, "integral", f"sweep.running_sum({steps})")
            before = f"sweep.previous({ends}) + {so_far or 0}"
        return ends if kind == "ends" else self._assign(scope, kind, before)

    def _decay(self, slope: sp.Expr, scope: Scope, inside: bool) -> str:
        return self._assign(scope, "decay", f"np.exp({self._value(slope, scope)} * sweep.elapsed({inside}))")

    def _carried(self, node: Convolution, scope: Scope, inside: bool, *, whole: bool = True) -> str:
        """A convolution with tⁿ exp(κt) from the values at the cell's start, with or without its own."""
        (((power, slope), _),) = (kernel_terms(node) or {}).items()
        terms = []
        for j in range(power + whole):
            start = self._value(Start(basic_convolution(node.args[0], j, slope)), scope)
            factors = [str(math.comb(power, j))] * (0 < j < power) + [f"sweep.elapsed({inside})"] * (power - j)
            terms.append(" * ".join([*factors, start]))
        return self._assign(scope, "carried", f"{self._decay(slope, scope, inside)} * ({' + '.join(terms)})")

    def _recursion(self, node: Convolution, scope: Scope) -> str:
        (((power, slope), _),) = (kernel_terms(node) or {}).items()
        added = (
            self._carried(node, scope, False, whole=False)
            if power
            else self._value(Jump(Count(node.args[0], t)), scope)
        )
        return self._assign(scope, "memory", f"sweep.recur({self._decay(slope, scope, False)}, {added})")

    def _convolution(self, x: Convolution, scope: Scope, inside: bool) -> str:
        key = x.args[0]
        if (terms := kernel_terms(x)) is not None:
            whole = sp.Add(*(c * basic_convolution(key, *term) for term, c in terms.items()))
            return self._carried(x, scope, inside) if whole == x else self._value(whole, scope, inside)
        self._lags += break_times(x.args[1]) if inside else ()
        self._degree = math.inf
        # One pass over the pairs of times serves all the kernels of a component, which share most of their terms.
        others = (node for node in parts(self._whole, Convolution) if node.args[0] == key and not kernel_terms(node))
        together = [] if inside or scope is not self._top else [n.args[1] for n in others if not n.has(sp.Dummy)]
        kernels = sorted({x.args[1], *together}, key=sp.default_sort_key)
        arguments = f"{self._position('components', key)}, {self._of_lag(kernels, scope)}, {inside}"
        arguments += "" if inside else self._kernel_breaks(kernels)
        return f"{self._assign(scope, 'convolutions', f'sweep.convolve({arguments})')}[{kernels.index(x.args[1])}]"

    def _posterior(self, x: Posterior, inside: bool) -> str:
        top, self._degree = self._top, math.inf
        if x.priors not in self._families:
            listed = []
            for _, z, _, log_density, size in x.priors:
                body = Scope(outer=top, bound={z: "z"})
                listed.append(
                    f"({self._define(top, 'log_density', 'z', body, self._value(log_density, body))}, {size})"
                )
            rule = self._assign(top, "latent", f"sweep.latent([{', '.join(listed)}])")
            bound = {prior[1]: f"{rule}.nodes[{k}]" for k, prior in enumerate(x.priors)}
            self._families[x.priors] = Scope(outer=top, bound=bound, lines=top.lines, names=top.names), rule
        scope, rule = self._families[x.priors]
        value, evidence = (self._value(part, scope, inside) for part in opened(x))
        corners = parts(sp.Tuple(opened(x)[1], x.priors), (sp.Abs, sp.Max, sp.Min, nodes.If, *STEP_FUNCTIONS))
        smooth = not any(
            corner.args[0].has(prior[1]) if isinstance(corner, nodes.If) else corner.has(prior[1])
            for corner in corners
            for prior in x.priors
        )
        weights = self._assign(top, "posterior", f"sweep.posterior({rule}, {evidence}, {smooth})")
        return self._assign(top, "mean", f"sweep.mean({weights}, {value})")

    def _solution(self, node: Solution, scope: Scope, kind: str) -> str:
        terms, self._degree = [], math.inf
        for z, slope in zip(node.equation.integrators, slopes(node.equation), strict=True):
            self._require_integrator(z)
            entries = ", ".join(f"({h}, {j}, {self._value(f, scope)})" for (h, j), f in slope.todok().items())
            speed = self._value(continuous_part(z).get(t, sp.S.Zero), scope, True)
            terms.append(f"([{entries}], {self._value(jump_part(z, NO_FACTS), scope)}, {speed})")
        start = ", ".join(self._value(value, scope) for value in node.start)
        arguments = f"[{start}], [{', '.join(terms)}], rescale={self._rescales}"
        if kind == "inner":
            self._assign(scope, "cuts", f"sweep.resolve({self._assign(scope, 'flow', f'sweep.solve({arguments})')})")
        return f"{self._assign(scope, 'flow', f'sweep.solve({arguments})')}.{kind}[{node.index}]"


def _step(node: sp.Expr) -> sp.Expr:
    """The jump of an integral, with its integrand left as it is written."""
    if isinstance(node, Stieltjes):
        return node.integrand * jump_part(node.integrator, NO_FACTS)
    return node.args[0] if isinstance(node, nodes.JumpSum) else Jump(node)


def _with_age(x: sp.Expr) -> sp.Expr:
    """A sum in which time less that of the last jump is one term."""
    terms = x.as_coefficients_dict()
    for last in (term for term in terms if isinstance(term, Left) and isinstance(term.args[0], LastJump)):
        if terms.get(t) == -terms[last]:
            return x + terms[last] * (t - last - Age(last, t))
    return x
