"""A claim made ready for evaluation on paths, and the values that its unknowns are tried at."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from numbers import Real
from typing import Any

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational
from sympy.core.symbol import Str

from cadlag._numbers import to_fraction
from cadlag.calculus.setting import shows_censoring
from cadlag.errors import CannotDerive
from cadlag.expressions.breaks import break_time, break_times
from cadlag.expressions.closed_forms import closed_form
from cadlag.expressions.equations import Renewal, Solution, Spread
from cadlag.expressions.limits import require_current, rewrite
from cadlag.expressions.nodes import (
    ClusterTotal,
    Count,
    CovariateValue,
    Hazard,
    Initial,
    InState,
    LastJump,
    Node,
    Timed,
    Total,
    key_source,
    t,
)
from cadlag.expressions.posteriors import REALS, Posterior, Shared, written_out
from cadlag.expressions.printing import text
from cadlag.expressions.priors import latents, prior
from cadlag.expressions.process import Process
from cadlag.expressions.reading import in_pieces, plain
from cadlag.expressions.structure import (
    component_keys,
    ordered,
    parameters,
    parts,
    substitute,
    surface,
    unknown_hazards,
)
from cadlag.numeric.binding import Values
from cadlag.verification.claims import Claim, Equal, scalar_parts
from cadlag.verification.paths import REMEMBERING
from cadlag.verification.search import Choose

_HALF, _STEPS = sp.S.Half, (sp.floor, sp.ceiling, sp.frac, sp.Mod)
_NUMBERS = tuple(map(sp.Rational, ("1", "1/2", "2", "1/3", "3/2", "-1/2", "-1", "0", "3", "-2")))
_FUNCTIONS = (sp.S.One, (1 + t) / 2, _HALF, t**2 / 4 + sp.Rational(1, 3))
_CUMULATIVE = (t, t / 2, t**2 / 4 + t / 3)
_ATOMS = tuple(map(Fraction, ("1/2", "1/3", "1/4", "3/4", "1/8", "0")))
_COVARIATES = tuple(map(Fraction, ("1", "0", "2", "1/2", "-1")))


@attrs.frozen(eq=False)
class Trial:
    claim: Claim
    #: For each entry, the two sides of an equality or the one process that should be a martingale.
    entries: dict[str, tuple[sp.Expr, ...]]
    #: Each component's compensator, which is None if the claim has no law.
    compensators: dict[Count, sp.Expr | None]
    #: Values that the caller has fixed.
    fixed: Mapping[Any, Any]
    whole: sp.Tuple
    remembering: list[sp.Expr]
    covariates: list[CovariateValue]
    censoring: bool
    #: Whether one subject is enough, since no total is involved.
    alone: bool
    #: The indicator of each state that the subjects may be in.
    states: dict[sp.Basic, InState]

    @classmethod
    def of(cls, claim: Claim, params: Mapping[Any, Any] | None) -> "Trial":
        entries = {where: tuple(_evaluable(plain(x)) for x in sides) for where, sides in scalar_parts(claim).items()}
        sides = [side for pair in entries.values() for side in pair]
        table = [(key, None) for key in component_keys(sp.Tuple(*sides))] if claim.law is None else claim.law._table
        compensators = {Count(key, t): None if body is None else _evaluable(body) for key, body in table}
        whole = sp.Tuple(*sides, *compensators, *(body for body in compensators.values() if body is not None))
        require_current(whole, "evaluate")
        covariates = ordered(whole.atoms(CovariateValue))
        if len({covariate.column for covariate in covariates}) < len(covariates):
            raise ValueError("Two covariates have one name and different values= or varying=. Define it once.")
        censoring = shows_censoring(claim.law, *sides)
        moves = [count.key for count in compensators if key_source(count.key) is not None]
        labels = [*(state for key in moves for state in key[1]), *(x.args[0] for x in parts(whole, (InState, Initial)))]
        if labels and len(moves) < len(compensators):
            raise CannotDerive(
                "Cannot draw samples with both transitions and other events. Make each event a transition."
            )
        states = {state: InState.among(state, moves) for state in ordered(labels)}
        siblings = (x for node in parts(whole, Solution) for x in node.siblings if isinstance(x, Solution))
        remembering = ordered([*parts(whole, REMEMBERING), *siblings, *states.values()])
        fixed = {Process(x): value for x, value in Values().knowing(whole, exact=True).hazards.items()} | dict(
            params or {}
        )
        alone = not parts(whole, Total)
        return cls(claim, entries, compensators, fixed, whole, remembering, covariates, censoring, alone, states)

    @property
    def is_equality(self) -> bool:
        return isinstance(self.claim, Equal)

    def choose_params(self, choose: Choose, times: Sequence[Fraction], *, mild: bool = False) -> dict[Any, Any]:
        """Values for the unknowns, with atoms at the given times. ``mild`` keeps numbers between -1 and 1."""
        given = Values.of(self.fixed, exact=True)
        params = dict(self.fixed)
        whole = sp.Tuple(self.whole, *given.formulas())
        for symbol in parameters(whole):
            if symbol not in given.symbols:
                params[symbol] = choose(symbol_options(symbol, whole, mild=mild))
        for function, count in dict.fromkeys(
            (call.func, len(call.args)) for call in ordered(whole.atoms(AppliedUndef))
        ):
            if function not in given.functions:
                formula, arguments = choose(_FUNCTIONS), sp.symbols(f"x:{count}", real=True)
                several = sp.Lambda(arguments, formula.subs(t, sum(x / (k + 1) for k, x in enumerate(arguments))))
                params[function] = formula if count == 1 else several
        hazards = unknown_hazards(whole)
        for hazard in hazards:
            if hazard not in given.hazards:
                params[Process(hazard)] = _choose_hazard(hazard, choose, times, len(hazards))
        return params

    def fixed_times(self, values: Values) -> set[Fraction]:
        """The atoms of the hazards, and the times at which a formula breaks."""
        breaks = [time.subs(values.symbols) for time in break_times(sp.Tuple(self.whole, *values.formulas()))]
        steps = (_first_step(x.subs(values.symbols)) for x in parts(self.whole, _STEPS))
        breaks += [time for time in steps if time is not None and time.is_number and time > 1]
        atoms = {time for hazard in values.hazards.values() for time in hazard.times}
        # A condition on an age changes at a random time, and follow-up must be long enough to get there.
        ages = [abs(_threshold(x, values)) for x in self.conditions if x.has(LastJump)]
        return atoms | {to_fraction(time) for time in breaks + ages if time.is_positive and time.is_number}

    @property
    def conditions(self) -> list[Relational]:
        """The conditions that can change with time or from one subject to another, and those that bound a symbol."""
        return [
            x
            for x in ordered(parts(self.whole, Relational))
            if t in x.free_symbols
            or x.has(Node)
            or (x.rel_op not in ("==", "!=") and set(parameters(x)) - set(self.fixed))
        ]

    def covariate_options(self, covariate: CovariateValue) -> Sequence[Fraction]:
        """Its declared values, or else small ones and some around each number that it is compared with."""
        if covariate.levels:
            return [to_fraction(level) for level in covariate.levels]
        own = (x for x in self.conditions if surface(x) == (covariate,))
        return list(dict.fromkeys([*_COVARIATES, *_around(own, covariate)]))

    def untested(self, seen: set[tuple[Any, bool]]) -> str | None:
        """Why samples in which the conditions took these truth values are no test of the claim, if they are not."""
        for x, truth in itertools.product(self.conditions, (True, False)):
            if (x, truth) not in seen and (x, not truth) in seen:
                return f"{text(x)} was never {str(truth).lower()} in the samples, so that case is untested."
        for x in (x for x in ordered(parts(self.whole, _STEPS)) if x.has(Node)):
            return f"the samples may be too small to reach the steps of {text(x)}, so those are untested."
        return None


def _evaluable(x: sp.Expr) -> sp.Expr:
    """x in the nodes that follow from their own past a step at a time.

    The small sample is one cluster. A latent variable is known, as a covariate or, if shared, as a parameter.
    """
    if parts(x, Spread):
        raise CannotDerive("No method evaluates the variance of a system on an outcome tree. Use lower.")
    x = x.xreplace({node: plain(closed_form(node)) for node in parts(x, Renewal)})
    x = x.xreplace({latent: _known(latent) for latent in latents(x)})

    def rule(part: sp.Basic) -> sp.Basic:
        if isinstance(part, Posterior) and part.is_mixture:
            return written_out(part)
        if isinstance(part, Posterior) and any(n.has(*p[:2]) for p in part.priors for n in parts(part, Timed)):
            raise CannotDerive(f"A latent variable stands inside an integral in {text(part)}. Use simulate.")
        return Total(part.args[0]) if isinstance(part, ClusterTotal) else part

    x = rewrite(x, rule) if parts(x, (Posterior, ClusterTotal)) else x
    return rewrite(x, in_pieces) if parts(x, (sp.Min, sp.Max, sp.Abs, sp.sign)) else x  # a corner is a condition too


def _known(latent: sp.Expr) -> sp.Expr:
    _, z, value, _, size = prior(latent)
    if isinstance(latent, Shared):
        return value.xreplace({z: sp.Symbol(z.name, real=True, nonnegative=size != REALS or None)})
    levels = (-1, 0, 1) if size == REALS else range(size if size > 0 else 3)
    return value.xreplace({z: CovariateValue(Str(z.name), sp.Tuple(*levels), sp.false, t)})


def _threshold(condition: Relational, values: Values) -> sp.Expr:
    gap = condition.lhs - condition.rhs
    return substitute(gap, dict.fromkeys([t, *surface(gap)], sp.S.Zero)).subs(values.symbols)


def atoms_at(values: Values, time: Fraction) -> dict[Hazard, Fraction]:
    return {
        hazard: sum((size for when, size in zip(value.times, value.sizes, strict=True) if when == time), Fraction(0))
        for hazard, value in values.hazards.items()
    }


def symbol_options(symbol: sp.Symbol, x: sp.Basic, *, mild: bool = False) -> list[sp.Expr]:
    """Small values that fit its assumptions, and some around each number that x compares it with."""
    wanted = [name for name, holds in symbol.assumptions0.items() if holds]
    own = (y for y in ordered(parts(x, Relational)) if y.free_symbols == {symbol} and not y.has(Node))
    small, near = (
        [y for y in values if all(getattr(y, f"is_{name}") is not False for name in wanted)]
        for values in (_NUMBERS, map(sp.Rational, _around(own, symbol)))
    )
    if not small + near:
        raise CannotDerive(f"No value that is tried fits the assumptions on {symbol}. Pass one with params=.")
    return list(dict.fromkeys(([y for y in small if 0 < abs(y) <= 1] or small if mild else small) + near))


def _around(conditions: Iterable[Relational], x: sp.Expr) -> list[Fraction]:
    """Values of x at and beside the roots of these conditions, if they are linear in it."""
    lines = [((gap := y.lhs - y.rhs).subs(x, 0), gap.subs(x, 1)) for y in conditions]
    roots = [to_fraction(root) for a, b in lines if (root := a / (a - b)).is_number and root.is_real]
    return [root + step for root in roots for step in (1, 0, -1)]


def _first_step(x: sp.Expr) -> sp.Expr | None:
    """When floor(u) or its kin first changes at the latest, if u is linear in t."""
    u = x.args[0] / x.args[1] if isinstance(x, sp.Mod) else x.args[0]
    time = break_time(sp.Gt(u - u.subs(t, 0), 1, evaluate=False))
    return None if time is None else abs(time)


def _choose_hazard(hazard: Hazard, choose: Choose, times: Sequence[Fraction], rivals: int) -> Any:
    if not hazard.has_atoms:
        return choose(_CUMULATIVE)
    atoms = {time: size / rivals for time in times if (size := choose(_ATOMS))}
    formula = choose((0, 0, *_CUMULATIVE))
    return atoms if formula == 0 else (formula, atoms)


def show(number: Any) -> str:
    return (f"{number:.6g}" if isinstance(number, float) else str(number)).replace("-", "−")


def both_sides(left: Any, right: Any) -> str:
    return f"the left side is {show(left)} and the right side is {show(right)}"


def describe(params: Mapping[Any, Any]) -> list[str]:
    """A line for each unknown."""

    def line(name: str, value: Any) -> str:
        if isinstance(value, tuple):
            return f"{line(name, value[0])}, and {line('it', value[1])}" if value[1] else line(name, value[0])
        if isinstance(value, Mapping) and value:
            return f"{name} has " + " and ".join(
                f"the atom {show(size)} at t = {show(time)}" for time, size in value.items()
            )
        return f"{name} = {text(value or 0) if isinstance(value, sp.Basic | Real | Mapping) else repr(value)}"

    return [
        line(text(key(t) if isinstance(key, sp.FunctionClass) else key), value) + "." for key, value in params.items()
    ]
