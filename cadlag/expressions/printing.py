"""Formulas as a blackboard shows them, in plain text and in LaTeX.

The time argument is left out where it is t, and X₋ is the left limit. Both forms come from one set of rules, and
differ only in their templates.
"""

from collections import Counter
from typing import Any, ClassVar

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from cadlag.expressions import nodes
from cadlag.expressions.names import latex_name, text_name
from cadlag.expressions.nodes import Reciprocal, t
from cadlag.expressions.structure import is_constant, is_random, surface

#: Each piece of notation, as (text, LaTeX). ``{0}`` is an argument, and ``{g0}`` the same bracketed if compound.
_TEMPLATES = {
    "group": ("({0})", r"\left({0}\right)"),
    "times": ("·", r"\,"),
    "minus": ("−", "-"),
    "over": ("{0}/{1}", r"\frac{{{0}}}{{{1}}}"),
    "at": ("{0}({1})", r"{0}\left({1}\right)"),
    "left": ("{0}₋", "{{{0}}}_{{-}}"),
    "jump": ("Δ{0}", r"\Delta {0}"),
    "total": ("Σ{0}", r"{{{0}}}_{{\bullet}}"),
    "indicator": ("1{{{0}}}", r"\mathbf{{1}}\{{{0}\}}"),
    "if": ("({1} if {0} else {2})", r"\left({1} \text{{ if }} {0} \text{{ else }} {2}\right)"),
    "nonzero": ("{0} ≠ 0", r"{0} \neq 0"),
    "positive": ("{0} > 0", "{0} > 0"),
    "integral": ("∫{0} {1}d{2}", r"\int_{{0}}^{{{3}}} {1}\,d{2}"),
    "product": ("∏{0}(1 {1} d{2})", r"\prod_{{(0,{3}]}}\left(1 {1} d{2}\right)"),
    "jump sum": ("Σ_{{{0}≤{1}}} {2}", r"\sum_{{{0} \le {1}}} {2}"),
    "reached": ("max_{{{0}≤{1}}} {2}", r"\max_{{{0} \le {1}}} {2}"),
    "last": ("T[{0}]", "T^{{{0}}}"),
    "convolution": ("({0} ∗ d{1})", r"\left({0} \ast d{1}\right)"),
    "draw": ("{0} = Σ {1} w.p. {2}", r"{0} = \sum {1} \text{{ w.p. }} {2}"),
    "mean": ("E[{0} : {1}]", r"\mathbb{{E}}\left[{0} : {1}\right]"),
    # Notation that only derivations use.
    "d": ("d{g0}", "d{g0}"),
    "dc": ("d{g0}ᶜ", "d{{{g0}}}^{{c}}"),
    "Δ": ("Δ{g0}", r"\Delta {g0}"),
    "δ": ("δ{g0}", r"\delta {g0}"),
    "expect": ("E[{0} | F₋]", r"\mathbb{{E}}\left[{0} \mid \mathcal{{F}}_{{-}}\right]"),
    "compensator": ("comp({0})", r"\mathrm{{comp}}\left({0}\right)"),
    "martingale": ("mart({0})", r"\mathrm{{mart}}\left({0}\right)"),
    "angle": ("⟨{0}⟩", r"\left\langle {0} \right\rangle"),
    "square": ("[{0}]", r"\left[{0}\right]"),
    "pair": ("{0}, {1}", "{0}, {1}"),
    "variance": ("Var({0})", r"\mathrm{{Var}}\left({0}\right)"),
    "start": ("{g0}(0)", "{g0}(0)"),
    "against": ("{0} {1}", r"{0}\,{1}"),
}


class Shown(sp.Expr):
    """``(template, arguments...)``: notation such as dX or ⟨M⟩, which is displayed and never evaluated."""

    is_commutative = True


class Name(sp.Expr):
    """``(name,)``: what stands for a named process in a display."""

    is_commutative = True


def shown(template: str, *arguments: Any) -> Shown:
    return Shown(Str(template), *map(sp.sympify, arguments))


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
    variable = "t"

    def _fill(self, template: str, *parts: str, **named: str) -> str:
        return _TEMPLATES[template][self.style].format(*parts, **named)

    def _tight(self, x: sp.Basic) -> str:
        """x as one unit, to carry a mark such as a power or a left limit."""
        plain = (sp.Symbol, Name, nodes.Count, nodes.Risk, nodes.Hazard, nodes.CovariateValue, nodes.Left, sp.Abs)
        if isinstance(x, (*plain, AppliedUndef)) or (x.is_Integer and x >= 0):
            simple = not (isinstance(x, nodes.Left) and self.style == 0 and isinstance(x.args[0], nodes.Total))
        else:
            simple = isinstance(x, nodes.Total) and (self.style == 1 or x.args[0] == 1)
        return str(self._print(x)) if simple else self._fill("group", self._print(x))

    def _factor(self, x: sp.Basic) -> str:
        """x as a factor of a product."""
        loose = x.is_Add or isinstance(x, nodes.Stieltjes | nodes.JumpSum | nodes.Reached)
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
        named = event is None or key[0].name.endswith(str(event))
        return str(self._name(key[0].name if named else f"{key[0].name}_{event}"))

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
        number, rest = x.as_coeff_Mul()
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

        def side(powers: Counter[sp.Expr]) -> list[str]:
            bases = sorted(powers.keys() - {sp.S.One}, key=_factor_rank)
            return [self._factor(b) if powers[b] == 1 else self._power(b, powers[b]) for b in bases]

        times = self._fill("times")
        top, bottom = times.join(guards + side(above)) or "1", side(below)
        if len(bottom) > 1 and self.style == 0:
            bottom = [self._fill("group", times.join(bottom))]
        result = self._fill("over", top, times.join(bottom)) if bottom else top
        return self._fill("minus") + result if number.is_negative else result

    def _print_Pow(self, x: sp.Pow, **_: Any) -> str:
        fraction = x.exp.is_Rational and (x.exp < 0 or isinstance(x.base, Reciprocal))
        return self._print_Mul(x) if fraction else self._power(x.base, x.exp)

    def _power(self, base: sp.Expr, power: Any) -> str:
        power = sp.sympify(power)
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
            suffix = str(event)
        return self._timed(self._name("O" if not x.watched else f"Y_{suffix}" if suffix else "Y"), x)

    def _print_Window(self, x: nodes.Window) -> str:
        return "1"

    def _print_CovariateValue(self, x: nodes.Timed) -> str:
        return self._timed(self._name(x.args[0].name), x)

    _print_Hazard = _print_CovariateValue

    def _print_LastJump(self, x: nodes.LastJump) -> str:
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
        summand = x.args[0]
        if summand == 1:
            return "n"
        return self._fill("total", self._print(summand) if isinstance(summand, nodes.Jump) else self._tight(summand))

    def _integrator(self, x: sp.Expr) -> str:
        bracketed = isinstance(x, nodes.Total) or (isinstance(x, Shown) and x.args[0].name in ("angle", "square"))
        return str(self._print(x)) if bracketed else self._tight(x)

    def _limits(self, x: nodes.Timed) -> str:
        return "" if x.time == t else f"_(0,{self._print(x.time)}]"

    def _print_Stieltjes(self, x: nodes.Stieltjes) -> str:
        integrand = "" if x.integrand == 1 else self._inside(x.integrand, self._factor)[1] + " "
        integrator = self._inside(x.integrator, self._integrator)[1]
        return self._fill("integral", self._limits(x), integrand, integrator, self._print(x.time))

    def _print_Product(self, x: nodes.Product) -> str:
        negative = x.integrator.as_coeff_Mul()[0].is_negative
        integrator = self._inside(-x.integrator if negative else x.integrator, self._integrator)[1]
        sign = self._fill("minus") if negative else "+"
        return self._fill("product", self._limits(x), sign, integrator, self._print(x.time))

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
        return self._fill(template, *map(self._print, x.args[1:]), g0=self._integrator(first))


class _Text(_Blackboard, StrPrinter):
    style = 0
    _name = staticmethod(text_name)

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


def _without_window(x: Any) -> sp.Basic:
    x = sp.sympify(x)
    return x.xreplace(dict.fromkeys(x.atoms(nodes.Window), sp.S.One))


def text(x: Any) -> str:
    """x on one line, for a terminal or a message."""
    return str(_Text().doprint(_without_window(x)))


def latex(x: Any) -> str:
    """x as LaTeX, without dollar signs."""
    return str(_Latex().doprint(_without_window(x)))
