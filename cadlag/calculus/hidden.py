"""Likelihoods in which no jump is seen, so that there is no martingale.

Each is Σ φ(D) − Σⱼ cⱼ pⱼ for masses p ≥ 0, where D = Σⱼ αⱼ pⱼ is the mass inside a row's interval and φ is concave.
A cumulative hazard that is not linear in its baseline is in ``calculus.levels``.
"""

from functools import cache, cached_property

import attrs
import sympy as sp
from sympy.codegen.cfunctions import expm1

from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Total
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.processes.primitives import Covariate

#: The mass before a row's interval, and inside it.
BEFORE, INSIDE = (sp.Dummy(name, dummy_index=951, positive=True) for name in "BD")
#: A row's relative risk, 1 if its time is exact, and its number of new events.
RISK, EXACT, NEW = (sp.Dummy(name, dummy_index=951, nonnegative=True) for name in ("r", "exact", "ΔN"))
LEFT, RIGHT = (plain(Covariate(name)) for name in ("left", "right"))


def readable(x: sp.Expr) -> sp.Expr:
    """With expm1, which keeps the digits of a small argument, spelt out."""
    return x.replace(expm1, lambda y: sp.exp(y) - 1)


@cache
def with_slopes(x: sp.Expr) -> tuple[sp.Expr, ...]:
    """x, and its first two derivatives in D."""
    return x, x.diff(INSIDE), x.diff(INSIDE, 2)


@cache
def in_log_risk(x: sp.Expr) -> tuple[sp.Expr, ...]:
    """With ρ = log r, the derivatives of x in ρ, ρρ, ρB, ρD, B and D."""
    slope = RISK * x.diff(RISK)
    return slope, RISK * slope.diff(RISK), *(y.diff(mass) for y in (slope, x) for mass in (BEFORE, INSIDE))


@attrs.frozen(slots=False)
class RowLikelihood:
    """One row's log-likelihood as it is written, and in the masses B and D."""

    written: sp.Expr
    in_masses: sp.Expr

    @cached_property
    def linear(self) -> sp.Expr:
        """The part that is linear in the masses, which gives the costs c."""
        terms = sp.Add.make_args(sp.expand_mul(self.in_masses, deep=False))
        return sp.Add(*(x for x in terms if not x.diff(BEFORE).has(BEFORE) and not x.diff(INSIDE).has(INSIDE)))

    @cached_property
    def concave(self) -> sp.Expr:
        """φ, the rest."""
        return sp.expand_mul(self.in_masses, deep=False) - self.linear

    @cached_property
    def costs(self) -> tuple[sp.Expr, sp.Expr]:
        """What a row charges for a mass before its interval, and for one inside it."""
        return -self.linear.diff(BEFORE), -self.linear.diff(INSIDE)

    def steps(self, cost: sp.Expr) -> tuple[Step, ...]:
        p, d, c, alpha, likelihood = map(word, ("p_j", "d_j", "c_j", "α_j", "ℓ"))
        own, exact, gain = (
            readable(x.subs(EXACT, k))
            for x, k in ((self.in_masses, 0), (self.in_masses, 1), (self.concave.diff(INSIDE), 0))
        )
        return (
            Step("log-likelihood", likelihood, Total(self.written)),
            Step("with D = Σⱼ αⱼ pⱼ", Total(self.written), Total(own)),
            *[Step("an exact time has in its place", word("ℓ_i"), exact)] * (exact != own),
            Step("gain from a mass", d, Total(alpha * gain)),
            Step("its cost", c, cost),
            Step("EM step", p, p * d / c, "→"),
            Step("at the maximum, for every j", d, c, "≤"),
        )


@cache
def of_intervals() -> RowLikelihood:
    """The chance of an interval. The masses sum to 1, whose multiplier n is the cost of each."""
    S = sp.Function("S")
    written = sp.log(S(LEFT) - S(RIGHT))
    return RowLikelihood(written, written.xreplace({S(LEFT): 1 - BEFORE, S(RIGHT): 1 - BEFORE - INSIDE}))


@cache
def of_panels() -> RowLikelihood:
    """The Poisson likelihood of the new events between two visits, without its factorial."""
    mean = sp.Function("Λ")
    written = NEW * sp.log(mean(RIGHT) - mean(LEFT)) - (mean(RIGHT) - mean(LEFT))
    return RowLikelihood(written, written.xreplace({mean(LEFT): BEFORE, mean(RIGHT): BEFORE + INSIDE}))


def of_hazards(before: sp.Expr, inside: sp.Expr) -> sp.Expr:
    """log(S(left) − S(right)) for S = exp(−Λ), given what Λ gains before the interval and inside it."""
    return -before + sp.log(-expm1(-inside))


@cache
def of_relative_risks() -> RowLikelihood:
    """For S = exp(−r A). An exact time has Breslow's r ΔA exp(−r A) in place of the chance of an interval."""
    A = sp.Function("A")
    inside = RISK * INSIDE
    exact = -RISK * BEFORE + sp.log(inside) - inside
    hidden = of_hazards(RISK * BEFORE, inside)
    written = sp.log(sp.exp(-RISK * A(LEFT)) - sp.exp(-RISK * A(RIGHT)))
    return RowLikelihood(written, sp.expand_mul(hidden + EXACT * (exact - hidden), deep=True))


def turnbull() -> Derivation:
    return Derivation(of_intervals().steps(Total(1)))


def wellner_zhang() -> Derivation:
    return Derivation(of_panels().steps(Total(word("α_j") * of_panels().costs[1])))


def isotonic() -> Derivation:
    count, mean = word("N"), sp.Function("Λ")(RIGHT)
    written = Total(count * sp.log(mean) - mean)
    slope = (count * sp.log(INSIDE) - INSIDE).diff(INSIDE).xreplace({INSIDE: mean})
    return Derivation(
        (
            Step("log-likelihood, if all visits were independent", word("ℓ"), written),
            Step("over visits that share a value of Λ", Total(slope), sp.S.Zero),
            Step("so each is a pooled mean", mean, shown("over", Total(count), Total(1))),
        )
    )
