"""A copula from its generator or its formula, and the derivatives that its likelihood and its tests need."""

from functools import cached_property, lru_cache

import attrs
import sympy as sp
from sympy.codegen.cfunctions import expm1

from cadlag.calculus.hidden import readable
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import Total
from cadlag.expressions.structure import parameters
from cadlag.expressions.templates import word
from cadlag.patience import bounded

#: The two margins, the copula's value there, and the sum of the generator at the margins.
U, V, C, SUM = (sp.Dummy(name, dummy_index=961, positive=True) for name in ("u", "v", "C", "w"))
#: Which of a pair's times are events.
CASES = ((False, False), (True, False), (False, True), (True, True))


@attrs.frozen(slots=False)
class Family:
    """With a generator φ, C solves φ(C) = φ(u) + φ(v). Its derivatives follow from that, and stay formulas in C."""

    #: φ(u), or C(u, v).
    formula: sp.Expr
    is_generator: bool

    @cached_property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        return tuple(x for x in parameters(self.formula) if x not in (U, V))

    def _at(self, x: sp.Expr) -> sp.Expr:
        return self.formula.xreplace({U: x})

    @cached_property
    def level(self) -> sp.Expr:
        return self._at(U) + self._at(V)

    @cached_property
    def value(self) -> sp.Expr | None:
        """C(u, v), unless the generator has to be inverted numerically."""
        if not self.is_generator:
            return self.formula
        return None if (inverse := _peeled(self.formula, SUM)) is None else inverse.xreplace({SUM: self.level})

    @bounded("differentiating the copula")
    def derivative(self, x: sp.Expr, variable: sp.Symbol) -> sp.Expr:
        if not x.has(C):
            return x.diff(variable)
        own = self.formula.diff(variable)
        if self.is_generator:
            own = (self.level - self._at(C)).diff(variable) / self._at(C).diff(C)
        return x.diff(variable) + x.diff(C) * own

    @cached_property
    def chances(self) -> dict[tuple[bool, bool], sp.Expr]:
        """A pair's likelihood in each case: C, differentiated once in each margin that has an event."""
        along = self.derivative(C, U)
        return dict(zip(CASES, (C, along, self.derivative(C, V), self.derivative(along, V)), strict=True))

    @cached_property
    @bounded("deriving the copula's likelihood")
    def terms(self) -> dict[tuple[bool, bool], tuple[sp.Expr, ...]]:
        """In each case: the log-likelihood, its score, and the score's derivatives in the parameters, u and v."""
        found = {}
        for case, chance in self.chances.items():
            powers = (factor.as_base_exp() for factor in sp.Mul.make_args(chance))
            # Taken factor by factor for its derivatives alone, so the signs of the factors do not matter.
            formal = sp.Add(*(power * sp.log(base) for base, power in powers if not base.is_Number))
            score = [self.derivative(formal, x) for x in self.parameters]
            slopes = (self.derivative(x, y) for x in score for y in (*self.parameters, U, V))
            found[case] = (sp.log(chance), *score, *slopes)
        return found

    @cached_property
    def cross_ratio(self) -> sp.Expr:
        neither, first, second, both = self.chances.values()
        return neither * both / (first * second)

    @cached_property
    def concordance(self) -> tuple[sp.Expr, ...]:
        """The mean sign of two pairs whose earlier times are at (u, v), and its derivatives."""
        mean = 1 - 2 / (1 + self.cross_ratio)
        return mean, *(self.derivative(mean, x) for x in (*self.parameters, U, V))

    @cached_property
    def kendall(self) -> tuple[sp.Expr, ...]:
        """What is integrated over u, or over the square, to give τ, and its derivatives in the parameters."""
        if self.is_generator:
            body = 1 + 4 * self.formula / self.formula.diff(U)
        else:
            body = 1 - 4 * self.formula.diff(U) * self.formula.diff(V)
        return body, *(body.diff(x) for x in self.parameters)

    @bounded("deriving the copula's likelihood")
    def steps(self) -> list[Step]:
        steps = [Step("generator", sp.Function("φ")(U), self.formula)] * self.is_generator
        whole = sp.Function("φ⁻¹")(sp.Function("φ")(U) + sp.Function("φ")(V)) if self.value is None else self.value
        steps.append(Step("copula", C, tidied(whole)))
        first, second, both = names = list(map(word, ("C_u", "C_v", "C_uv")))
        rule = "differentiate φ(C) = φ(u) + φ(v)" if self.is_generator else "differentiate"
        for name, x in zip(names, list(self.chances.values())[1:], strict=True):
            steps.append(Step(rule, name, tidied(x)))
        one, other = word("δ1"), word("δ2")
        shares = (1 - one) * (1 - other), one * (1 - other), (1 - one) * other, one * other
        own = sp.Add(*(share * sp.log(x) for share, x in zip(shares, (C, first, second, both), strict=True)))
        return [*steps, Step("log-likelihood", word("ℓ"), Total(own))]


@lru_cache(maxsize=256)
@bounded("tidying a formula")
def tidied(x: sp.Expr) -> sp.Expr:
    """The shortest of a few ways to write x."""
    x = readable(sp.powsimp(x))
    joined = x
    for step in (sp.together, sp.expand_mul):
        joined = joined.replace(lambda part: part.is_Add, lambda part: sp.factor_terms(step(part)))  # noqa: B023
    forms = (x, sp.expand_mul(x), sp.factor_terms(x), joined, sp.factor_terms(sp.together(x, deep=True)))
    return min(map(sp.powsimp, forms), key=sp.count_ops)


def _peeled(x: sp.Expr, target: sp.Expr) -> sp.Expr | None:
    """The u at which x is the target, if u stands in x once. The base of a power is taken to be positive."""
    if x == U:
        return target
    holding = [arg for arg in x.args if arg.has(U)]
    if len(holding) != 1:
        return None
    (inner,), rest = holding, [arg for arg in x.args if not arg.has(U)]
    if x.is_Add or x.is_Mul:
        return _peeled(inner, target - sp.Add(*rest) if x.is_Add else target / sp.Mul(*rest))
    if isinstance(x, sp.log) and inner.is_Add and inner.as_coeff_Add()[0] == 1:
        return _peeled(inner - 1, expm1(target))
    if isinstance(x, sp.exp | sp.log):
        return _peeled(inner, sp.log(target) if isinstance(x, sp.exp) else sp.exp(target))
    if x.is_Pow and not (x.exp.is_even and inner == x.base and not x.base.is_nonnegative):
        return _peeled(inner, target ** (1 / x.exp) if inner == x.base else sp.log(target) / sp.log(x.base))
    return None
