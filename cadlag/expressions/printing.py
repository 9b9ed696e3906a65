"""Formulas as a blackboard shows them, in plain text and in LaTeX.

The time argument is left out where it is t, and X₋ is the left limit. Both forms come from one set of rules, and
differ only in their templates.
"""

from collections import Counter
from typing import Any, ClassVar

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from cadlag.expressions import equations, nodes, plane
from cadlag.expressions.names import latex_name, latex_text, text_name
from cadlag.expressions.nodes import Reciprocal, t
from cadlag.expressions.posteriors import Posterior, exponential, written_out
from cadlag.expressions.structure import is_constant, is_random, parts, surface
from cadlag.expressions.templates import CLOSED, TEMPLATES, Name, Shown, shown, shown_matrix, word

_UNITS = (
    *(sp.Symbol, sp.Abs, AppliedUndef, Name, equations.Solution),
    *(nodes.Count, nodes.Risk, nodes.InState, nodes.Hazard, nodes.CovariateValue, nodes.Left),
    *(plane.PairCount, plane.PairRisk, plane.Before, plane.Mean, plane.Covariation),
)


def subscript(event: Any) -> str:
    """A cause, or a transition: 01 between one-digit states, and well→ill between others."""
    if not isinstance(event, tuple):
        return str(event)
    return ("" if all(len(str(state)) == 1 and str(state).isdigit() for state in event) else "→").join(map(str, event))


def _factor_rank(x: sp.Expr) -> tuple[Any, ...]:
    """Constants, then indicators, then the rest, and increments last."""
    base = x.as_base_exp()[0]
    inner = surface(base, totals=True)
    increment = isinstance(base, Shown) or (not base.is_Add and any(isinstance(n, nodes.Jump) for n in inner))
    variable = not is_constant(x) or is_random(x) or x.has(Name, Shown)
    at_risk = not base.is_Add and any(isinstance(node, nodes.Risk) for node in inner)
    return (not x.is_number, variable, increment, not at_risk, bool(base.is_Add), sp.default_sort_key(x))


class _Blackboard:
    """The rules that the text and LaTeX printers share."""

    style: ClassVar[int]
    printmethod = "_no_print_method"
    _print: Any
    _name: Any
    _words: Any
    variable = "t"

    def _fill(self, template: str, *parts: str, **named: str) -> str:
        return TEMPLATES[template][self.style].format(*parts, **named)

    def _tight(self, x: sp.Basic) -> str:
        """x as one unit, to carry a mark such as a power or a left limit."""
        if isinstance(x, _UNITS) or (x.is_Integer and x >= 0):
            simple = not (isinstance(x, nodes.Left) and self.style == 0 and isinstance(x.args[0], nodes.Total))
        else:
            simple = isinstance(x, nodes.Total) and (x.args[0] == 1 or self._is_dotted(x))
        return str(self._print(x)) if simple else self._fill("group", self._print(x))

    def _is_dotted(self, x: nodes.Total) -> bool:
        """LaTeX marks the total of one letter with a dot, and puts a summation sign before anything longer."""
        summand = _with_states_at_risk(x.args[0])
        return self.style == 1 and isinstance(summand.args[0] if isinstance(summand, nodes.Jump) else summand, _UNITS)

    def _factor(self, x: sp.Basic) -> str:
        """x as a factor of a product."""
        loose = x.is_Add or isinstance(x, nodes.Stieltjes | nodes.JumpSum | nodes.Reached | plane.PlaneIntegral)
        loose = loose or (x.is_Mul and x.could_extract_minus_sign())
        return self._fill("group", self._print(x)) if loose else str(self._print(x))

    def _inside(self, x: sp.Basic, show: Any) -> tuple[str, str]:
        """The name of a bound time variable, and x written in it."""
        outer = self.variable
        self.variable = {"t": "s", "s": "u", "u": "v"}.get(outer, outer + "'")
        try:
            return self.variable, show(x)
        finally:
            self.variable = outer

    def _timed(self, name: str, node: nodes.Timed) -> str:
        return name if node.time == t else self._fill("at", name, self._print(node.time))

    def _component(self, key: sp.Tuple) -> str:
        event = nodes.key_event(key)
        named = event is None or key[0].name.endswith(subscript(event))
        return str(self._name(key[0].name if named else f"{key[0].name}_{subscript(event)}"))

    def _print_Symbol(self, x: sp.Symbol, **_: Any) -> str:
        return self.variable if x == t else str(self._name(x.name))

    _print_Dummy = _print_Symbol

    def _print_Pi(self, x: sp.Expr) -> str:
        return str(self._name("pi"))

    def _print_RandomSymbol(self, x: sp.Expr) -> str:
        return str(self._name(x.symbol.name))

    def _print_Name(self, x: Name) -> str:
        return str(self._name(x.args[0].name))

    def _print_Function(self, x: sp.Expr, exp: str | None = None) -> str:
        if isinstance(x, Reciprocal):
            return self._print_Mul(x)
        if not type(x).__module__ or not type(x).__module__.startswith("sympy."):
            return self._fill("at", self._name(x.func.__name__), ", ".join(map(self._print, x.args)))
        return str(super()._print_Function(x))  # type: ignore[misc]

    def _print_Rational(self, x: sp.Rational) -> str:
        if x.q > 100 and 10**20 % x.q == 0:
            return repr(float(x)).replace("-", self._fill("minus"), int(bool(x < 0)))
        digits = str(abs(x.p)) if x.q == 1 else self._fill("over", str(abs(x.p)), str(x.q))
        return self._fill("minus") + digits if x < 0 else digits

    _print_Integer = _print_Rational

    def _print_Add(self, x: sp.Expr, order: Any = None) -> str:
        terms = sorted(x.as_ordered_terms(), key=lambda term: term.as_coeff_Mul()[0].is_negative)
        if terms[-1].is_Mul and x.as_coeff_Add()[0] == 1 and len(terms) == 2:
            terms.sort(key=lambda term: term != 1)
        result = str(self._print(terms[0]))
        for term in terms[1:]:
            negative = term.as_coeff_Mul()[0].is_negative
            size = self._factor(-term) if negative and (-term).is_Add else self._print(-term if negative else term)
            result += f" {self._fill('minus') if negative else '+'} {size}"
        return result

    def _print_Mul(self, x: sp.Expr) -> str:
        number, rest = _with_states_at_risk(x).as_coeff_Mul()
        if number == -1 and isinstance(rest, nodes.Stieltjes):
            return self._fill("minus") + str(self._print(rest))
        above: Counter[sp.Expr] = Counter()
        below: Counter[sp.Expr] = Counter()
        for factor in sp.Mul.make_args(rest):
            base, power = factor.as_base_exp() if factor.is_Pow and factor.exp.is_Rational else (factor, sp.S.One)
            if isinstance(base, Reciprocal):
                base, power = base.args[0], -power
            (above if power > 0 else below)[base] += abs(power)
        guards = [  # x/x is not 1 but an indicator
            self._fill("indicator", self._fill("positive" if base.is_nonnegative else "nonzero", self._print(base)))
            for base in sorted(above.keys() & below.keys(), key=sp.default_sort_key)
            if above[base] >= below[base]
        ]
        above, below = above - below, below - above
        if number.is_Rational and (number.q <= 100 or 10**20 % number.q):
            above[sp.Integer(abs(number.p))] += 1
            below[sp.Integer(number.q)] += 1
        else:
            above[abs(number)] += 1

        def side(powers: Counter[sp.Expr], alone: bool) -> list[str]:
            bases = sorted(powers.keys() - {sp.S.One}, key=_factor_rank)
            factors = [self._factor(b) if powers[b] == 1 else self._power(b, powers[b]) for b in bases]
            # In LaTeX a fraction's bar does the work of brackets, and so does the differential that ends a product.
            bare = bases and ((alone and len(bases) == 1) or isinstance(bases[-1], nodes.Stieltjes))
            if self.style == 1 and bare and powers[bases[-1]] == 1:
                factors[-1] = self._print(bases[-1])
            return factors

        times, bottom = self._fill("times"), side(below, True)
        factors = side(above, bool(bottom) and not guards)
        numeral = factors[:1] if factors and factors[0][0].isdigit() and self.style == 1 else []
        factors = [*numeral, *guards, *factors[len(numeral) :]]
        if numeral and len(factors) > 1 and factors[1].startswith(r"\mathbf{1}"):
            factors[0] += r" \cdot"
        top = times.join(factors) or "1"
        if len(bottom) > 1 and self.style == 0:
            bottom = [self._fill("group", times.join(bottom))]
        result = self._fill("over", top, times.join(bottom)) if bottom else top
        return self._fill("minus") + result if number.is_negative else result

    def _print_Pow(self, x: sp.Pow, **_: Any) -> str:
        fraction = x.exp.is_Rational and (x.exp < 0 or isinstance(x.base, Reciprocal))
        return self._print_Mul(x) if fraction else self._power(x.base, x.exp)

    def _power(self, base: sp.Expr, power: Any) -> str:
        power = sp.sympify(power)
        if power == sp.S.Half:
            return self._fill("root", self._print(base) if self.style == 1 else self._tight(base))
        if self.style == 1:
            return f"{{{self._tight(base)}}}^{{{self._print(power)}}}"
        return self._tight(base) + {2: "²", 3: "³", 4: "⁴"}.get(power, "^" + self._tight(power))

    def _print_If(self, x: nodes.If) -> str:
        return self._fill("indicator" if x.is_indicator else "if", *map(self._print, x.args))

    def _print_Count(self, x: nodes.Count) -> str:
        return self._timed(self._component(x.key), x)

    def _print_Risk(self, x: nodes.Risk) -> str:
        names = {key[0].name for key in x.watched}
        suffix = names.pop().removeprefix("N").removeprefix("_") if len(names) == 1 else ""
        if len(x.watched) == 1 and not suffix and (event := nodes.key_event(x.args[0][0])) is not None:
            suffix = subscript(event)
        return self._timed(self._name("O" if not x.watched else f"Y_{suffix}" if suffix else "Y"), x)

    def _print_InState(self, x: nodes.InState) -> str:
        return self._timed(self._name(f"I_{nodes.label_value(x.args[0])}"), x)

    def _print_Initial(self, x: nodes.Initial) -> str:
        return self._fill("at", self._name(f"I_{nodes.label_value(x.args[0])}"), "0")

    def _print_Window(self, x: nodes.Window) -> str:
        return "1"

    def _print_CovariateValue(self, x: nodes.Timed) -> str:
        return self._timed(self._name(x.args[0].name), x)

    _print_Hazard = _print_CovariateValue

    def _print_LastJump(self, x: nodes.LastJump) -> str:
        if all(nodes.key_source(key) is not None for key in x.args[0]) and len(x.args[0]) > 1:
            return self._timed(self._fill("last", self._name("N")), x)
        return self._timed(self._fill("last", ",".join(map(self._component, x.args[0]))), x)

    def _print_Convolution(self, x: nodes.Convolution) -> str:
        return self._timed(self._fill("convolution", self._factor(x.args[1]), self._component(x.args[0])), x)

    def _print_Labelled(self, x: nodes.Labelled) -> str:
        name = x.args[1].name
        return self._timed(self._name(name), x) if name else self._factor(x.args[0].subs(t, x.time))

    def _print_Left(self, x: nodes.Left) -> str:
        return self._fill("left", self._tight(x.args[0]))

    def _print_Jump(self, x: nodes.Jump) -> str:
        return self._fill("jump", self._tight(x.args[0]))

    def _print_Total(self, x: nodes.Total) -> str:
        summand = _with_states_at_risk(x.args[0])
        if summand == 1:
            return "n"
        written = self._print(summand) if isinstance(summand, nodes.Jump) else self._tight(summand)
        return self._fill("total" if self._is_dotted(x) else "summed", written)

    def _print_ClusterTotal(self, x: nodes.ClusterTotal) -> str:
        return self._fill("group", self._fill("cluster", self._words(x.args[1].name), self._factor(x.args[0])))

    def _print_Drawn(self, x: nodes.Drawn) -> str:
        risk, size, *values = map(self._print, x.args)
        return self._fill("cumulant", size, ", ".join(values)) if values else self._fill("subsets", size, risk)

    def _print_Density(self, x: nodes.Density) -> str:
        return self._fill("prime", self._tight(x.args[0]))

    def _print_Shared(self, x: sp.Expr) -> str:
        return self._fill("entry", self._print(x.args[0]), self._words(x.args[1].name))

    def _print_Posterior(self, x: Posterior) -> str:
        if x.is_mixture:
            return self._factor(written_out(x))
        names, weight = ",".join(self._print(prior[0]) for prior in x.priors), exponential(x.args[1])
        means = (self._fill("prior mean", names, self._print(y)) for y in (x.args[0] * weight, weight))
        return self._fill("over", *means)

    def _print_Solved(self, x: sp.Expr) -> str:
        (_, vector, index), matrix = x.args, word("G")
        if index < 0:
            return self._fill("indicator", self._print(shown("regular", matrix)))
        return self._entry(shown("dot", shown("inverse", matrix), shown_matrix([[b] for b in vector])), (), index + 1)

    def _print_Partial(self, x: sp.Expr) -> str:
        places = "".join(str(k + 1) * int(order) for k, order in enumerate(x.args[1]))
        return self._fill("partial", places, self._factor(x.args[0](*x.args[2:])))

    def _integrator(self, x: sp.Expr) -> str:
        bracketed = isinstance(x, nodes.Total) or (isinstance(x, Shown) and x.args[0].name in CLOSED)
        return str(self._print(x)) if bracketed else self._tight(x)

    def _limits(self, x: nodes.Timed) -> str:
        return "" if x.time == t else f"_(0,{self._print(x.time)}]"

    def _print_Stieltjes(self, x: nodes.Stieltjes) -> str:
        integrand = "" if x.integrand == 1 else self._inside(x.integrand, self._factor)[1] + " "
        integrator = self._inside(x.integrator, self._integrator)[1]
        return self._fill("integral", self._limits(x), integrand, integrator, self._print(x.time))

    def _print_Product(self, x: nodes.Product) -> str:
        sign, integrator = self._signed(x.integrator, lambda part: self._inside(part, self._integrator)[1])
        return self._fill("product", self._limits(x), sign, integrator, self._print(x.time))

    def _print_PairCount(self, x: plane.Planar) -> str:
        return str(self._name(f"{'N' if isinstance(x, plane.PairCount) else 'Y'}{x.args[0]}"))

    _print_PairRisk = _print_PairCount
    _print_Before, _print_Increment = _print_Left, _print_Jump

    def _print_Mean(self, x: plane.Mean) -> str:
        return self._fill("plain mean", self._print(x.args[0]))

    def _print_Covariation(self, x: plane.Covariation) -> str:
        return self._fill("square", self._fill("pair", *(self._print(part.args[0]) for part in x.args[:2])))

    def _print_PlaneIntegral(self, x: plane.Along) -> str:
        integrand = "" if x.args[0] == 1 else self._factor(x.args[0]) + " "
        return self._fill(f"integral along {x.axes}", integrand, self._integrator(x.args[1]))

    def _print_PlaneProduct(self, x: plane.Along) -> str:
        return self._fill(f"product along {x.axes}", *self._signed(x.args[0], self._integrator))

    def _signed(self, x: sp.Expr, show: Any) -> tuple[str, str]:
        negative = all(term.as_coeff_Mul()[0].is_negative for term in sp.Add.make_args(x))
        return (self._fill("minus"), show(-x)) if negative else ("+", show(x))

    def _print_JumpSum(self, x: nodes.Timed) -> str:
        variable, summand = self._inside(x.args[0], self._factor)
        return self._fill(
            "jump sum" if isinstance(x, nodes.JumpSum) else "reached", variable, self._print(x.time), summand
        )

    _print_Reached = _print_JumpSum

    def _print_JumpMean(self, x: nodes.JumpMean) -> str:
        body, sums, outcomes = x.args
        names = ", ".join(map(self._print, sums))
        draws = (self._fill("draw", names, ", ".join(map(self._print, o[1:])), self._print(o[0])) for o in outcomes)
        return self._fill("mean", self._print(body), "; ".join(draws))

    def _print_Shown(self, x: Shown) -> str:
        template, first = x.args[0].name, x.args[1]
        if template == "against":
            coefficient = self._print(first) if first.is_Mul else self._factor(first)
            measure = str(self._print(x.args[2]))
            return measure if first == 1 else self._fill(template, coefficient, measure)
        if template == "word":
            return str(self._name(first.name))
        if template == "matrix" and sp.Matrix(x.args[1:]) == sp.eye(len(first)):
            return "I"
        if template == "matrix":
            rows = (self._fill("row").join(map(self._print, row)) for row in x.args[1:])
            return self._fill(template, self._fill("rows").join(rows))
        grouped = {f"g{k}": self._integrator(part) for k, part in enumerate(x.args[1:])}
        return self._fill(template, *map(self._print, x.args[1:]), **grouped)

    def _print_Stack(self, x: nodes.Stack) -> str:
        return self._print_Shown(shown_matrix([x.args]))

    def _print_Equation(self, x: equations.Equation) -> str:
        if equations.is_linear(x):
            return self._print_Shown(shown("matrix product", shown_matrix(equations.as_matrix(x))))
        left = {unknown: nodes.Left(unknown) for unknown in x.unknowns}
        lines = []
        for j, unknown in enumerate(x.unknowns):
            terms = (shown("against", fs[j].xreplace(left), shown("d", z)) for z, fs in x.args if fs[j] != 0)
            lines.append(f"{self._print(shown('d', unknown))} = {self._print(sp.Add(*terms))}")
        return self._fill("system", self._fill("rows").join(lines))

    def _entry(self, whole: sp.Basic, names: sp.Tuple, *places: int) -> str:
        chosen = [names[k] if names else sp.Integer(k) for k in places]
        words = (self._print(x) if isinstance(x, Shown) else self._words(str(nodes.label_value(x))) for x in chosen)
        return self._fill("entry", self._integrator(whole), ",".join(words))

    def _print_Solution(self, x: equations.Solution) -> str:
        whole, names, start, index, _ = x.args
        if set(start) == {0, 1} and sum(start) == 1 and not names.has(Shown):
            return self._timed(self._entry(whole, names, start.index(1), index), x)
        return self._timed(self._entry(shown("from", whole, shown_matrix([start])), names, index), x)

    def _print_Spread(self, x: equations.Spread) -> str:
        whole, names, starts, _, _, entry, _ = x.args
        solutions = shown("variance", shown("from", whole, shown_matrix(starts.args)))
        places = [place % len(starts[0]) if len(starts) == 1 else place for place in entry]
        return self._entry(solutions, names if len(starts) == 1 else (), *places) if entry else self._print(solutions)

    def _print_AtInverse(self, x: equations.AtInverse) -> str:
        level = self._fill("at", self._fill("inverse", g0=self._tight(x.args[1])), self._print(x.time))
        return level if x.args[0] == t else self._fill("read at", self._inside(x.args[0], self._print)[1], level)

    def _print_Renewal(self, x: equations.Renewal) -> str:
        stay, first, kernel, last = (shown_matrix(part.args) for part in x.args[:4])
        power = shown("all powers", kernel) if x.args[5] == sp.oo else shown("convolution power", kernel, x.args[5])
        return self._entry(
            shown("plus", stay, shown("convolved", shown("convolved", first, power), last)), (), *x.args[6]
        )


def _with_states_at_risk(x: sp.Expr) -> sp.Expr:
    """A product with O times the left limit of a state's indicator written as Y."""
    factors = set(sp.Mul.make_args(x))
    for factor in factors if nodes.OBSERVED in factors else ():
        if isinstance(factor, nodes.Left) and isinstance(state := factor.args[0], nodes.InState):
            return sp.Mul(word(f"Y_{nodes.label_value(state.args[0])}"), *factors - {factor, nodes.OBSERVED})
    return x


class _Text(_Blackboard, StrPrinter):
    style = 0
    _name = staticmethod(text_name)
    _words = str

    def _print_Relational(self, x: Any) -> str:
        sign = {"==": "=", "!=": "≠", "<=": "≤", ">=": "≥"}.get(x.rel_op, x.rel_op)
        return f"{self._print(x.lhs)} {sign} {self._print(x.rhs)}"

    def _print_And(self, x: Any) -> str:
        parts = (self._print(arg) if arg.is_Relational else f"({self._print(arg)})" for arg in x.args)
        return (" and " if isinstance(x, sp.And) else " or ").join(parts)

    _print_Or = _print_And

    def _print_Not(self, x: Any) -> str:
        return f"not ({self._print(x.args[0])})"


class _Latex(_Blackboard, LatexPrinter):
    style = 1
    _name = staticmethod(latex_name)
    _words = staticmethod(latex_text)


def _without_window(x: Any) -> sp.Basic:
    x = sp.sympify(x)
    return x.xreplace(dict.fromkeys(parts(x, nodes.Window), sp.S.One))


def text(x: Any) -> str:
    """x on one line, for a terminal or a message."""
    return str(_Text().doprint(_without_window(x)))


def latex(x: Any) -> str:
    """x as LaTeX, without dollar signs."""
    return str(_Latex().doprint(_without_window(x)))
