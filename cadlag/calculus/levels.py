"""The likelihood of intervals for a cumulative hazard Λ(A) that is not linear in its unknown baseline A.

It is written in h = log A, where it is concave if the density of h(T) is log-concave. The masses are the steps of h.
"""

from functools import cached_property, lru_cache

import attrs
import sympy as sp
from sympy.codegen.cfunctions import log1p

from cadlag.calculus.hidden import LEFT, RIGHT, of_hazards, readable
from cadlag.calculus.rowwise.closed import logarithm
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import If, Total
from cadlag.expressions.printing import text
from cadlag.expressions.structure import find
from cadlag.expressions.templates import shown, word

#: h, its value at a row's left end, and what it gains from there to the right end.
LEVEL, BEFORE, INSIDE = (sp.Dummy(name, dummy_index=952, real=True) for name in "hBD")
#: From here erfc is about to round to 0, and its asymptotic series has all the digits.
_UNDERFLOW = 25


@attrs.frozen(slots=False)
class LevelLikelihood:
    #: Λ and log(dΛ/dA), in h.
    cumulative: sp.Expr
    log_rate: sp.Expr

    def at(self, level: sp.Expr) -> sp.Expr:
        return self.cumulative.xreplace({LEVEL: level})

    def row(self, kind: str, has_before: bool = True) -> sp.Expr:
        """Of a "censored", "hidden" or "exact" time. With no mass before it A(left) is 0, and D is h(right)."""
        end = BEFORE + INSIDE if has_before else INSIDE
        before, start = (self.at(BEFORE), sp.exp(BEFORE)) if has_before else (sp.S.Zero, sp.S.Zero)
        if kind == "censored":
            return -before
        if kind == "hidden":
            return of_hazards(before, self.at(end) - before)
        return sp.log(sp.exp(end) - start) + (self.log_rate - self.cumulative).xreplace({LEVEL: end})

    @cached_property
    def bend(self) -> sp.Expr:
        """The second derivative of the log density of h(T). Where it is never above 0, every row is concave."""
        return (self.log_rate - self.cumulative).diff(LEVEL, 2)

    def steps(self, names: dict[sp.Expr, sp.Expr]) -> tuple[Step, ...]:
        A, hazard, (d, c, likelihood) = sp.Function("A"), sp.Function("Λ"), map(word, ("d_j", "c_j", "ℓ"))
        written = Total(sp.log(sp.exp(-hazard(A(LEFT))) - sp.exp(-hazard(A(RIGHT)))))
        censored, own, exact = (_readable(self.row(x)).xreplace(names) for x in ("censored", "hidden", "exact"))
        slope = shown("slope", word("ℓ_i"), word("p_j"))
        return (
            Step("log-likelihood", likelihood, written),
            Step("with B = log A(left) and B + D = log A(right)", written, Total(own)),
            Step("a right-censored time has in its place", word("ℓ_i"), censored),
            Step("an exact time has in its place", word("ℓ_i"), exact),
            Step("gain from a step pⱼ of log A", d, Total(sp.Max(slope, 0))),
            Step("its cost", c, Total(sp.Max(-slope, 0))),
            Step("at the maximum, for every j", d, c, "≤"),
        )


@lru_cache(maxsize=256)
def of_levels(rate: sp.Expr, primitive: sp.Expr, baseline: sp.Symbol) -> LevelLikelihood:
    """For the hazard ``rate`` dA. An exact time has Breslow's rate · ΔA · exp(−Λ) in place of an interval's chance."""

    def in_level(x: sp.Expr) -> sp.Expr:
        """With exp(h) exp(η) as one power, so that neither overflows alone."""
        return _whole_logarithms(sp.powsimp(x.xreplace({baseline: sp.exp(LEVEL)}), combine="exp", deep=True))

    return LevelLikelihood(in_level(primitive - at_zero(primitive, baseline)), in_level(logarithm(rate)))


def at_zero(primitive: sp.Expr, baseline: sp.Symbol) -> sp.Expr:
    logarithms = (x for x in find(primitive, sp.log) if x.args[0].xreplace({baseline: sp.S.Zero}) == 0)
    value = primitive.xreplace({**dict.fromkeys(logarithms, -sp.oo), baseline: sp.S.Zero})
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        raise CannotDerive(
            f"The cumulative hazard {text(primitive)} is not seen to be finite where the cumulative baseline is 0. "
            "Write a hazard that can be integrated from there."
        )
    return value


class _LogTail(sp.Function):
    """log(erfc(y)/2) as one function, which keeps its digits in both tails."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -sp.exp(-(self.args[0] ** 2) - self) / sp.sqrt(sp.pi)


def _whole_logarithms(x: sp.Expr) -> sp.Expr:
    """sympy would turn expm1(log a − log b) into a/b − 1, which has no digits left in a lower tail."""

    def whole(y: sp.Expr) -> sp.Expr:
        number, rest = y.as_coeff_Mul()
        if isinstance(rest, sp.erfc):
            return sp.log(2 * number) + _LogTail(rest.args[0])
        return log1p(y - 1) if y.as_coeff_Add()[0] == 1 else sp.log(y)

    return x.replace(sp.log, whole)


def _readable(x: sp.Expr) -> sp.Expr:
    return readable(x.replace(log1p, lambda y: sp.log(1 + y)).replace(_LogTail, lambda y: sp.log(sp.erfc(y) / 2)))


def computable(x: sp.Expr) -> sp.Expr:
    """In the functions that have a numerical rule."""

    def spelt(y: sp.Expr) -> sp.Expr:
        tail, series = sp.erfc(abs(y)) / 2, sum(sp.factorial2(2 * k - 1) / (-2 * y**2) ** k for k in range(1, 6))
        far = log1p(series) - y**2 - sp.log(2 * sp.sqrt(sp.pi) * y)
        return If(y < 0, log1p(-tail), If(y < _UNDERFLOW, sp.log(tail), far))

    return x.replace(_LogTail, spelt)
