"""Jacod's likelihood in closed form on each row, for a law whose hazard is a function of time or of its own baselines.

The intensity is integrated while the baselines are continuous. They may then be given atoms, which is the likelihood
that a nonparametric maximum is taken of: that of transformation models, and of frailties projected out.
"""

from collections.abc import Collection, Iterator
from typing import Any

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef

from cadlag.calculus.estimating import is_nonnegative, name_of
from cadlag.calculus.reduction import is_gate
from cadlag.calculus.rowwise.antiderivatives import antiderivative, are_equal
from cadlag.calculus.rowwise.predictors import is_row_value, moves
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import (
    ClusterTotal,
    Count,
    Hazard,
    If,
    Jump,
    LastJump,
    Left,
    Reciprocal,
    Risk,
    Stieltjes,
    Window,
    t,
)
from cadlag.expressions.printing import text
from cadlag.expressions.structure import find, ordered, parts, substitute, surface
from cadlag.expressions.templates import shown
from cadlag.processes.law import integrals


def _variable(name: str, **assumptions: bool) -> sp.Dummy:
    return sp.Dummy(name, dummy_index=921, **(assumptions or {"positive": True}))


#: The exposure of a subject or its cluster, its events before a row's own and in all, and 1 on its last row.
EXPOSURE = _variable("X")
EARLIER, EVENTS, LAST = (_variable(name, nonnegative=True) for name in ("n_before", "n_end", "last"))


def reading_of(key: sp.Expr, when: str) -> sp.Dummy:
    """A clock "now", or at the "entry" or the "end" of a row. The clocks are t and the cumulative baselines."""
    if key == t:
        return _variable("T" if when == "now" else f"T({when})")
    name = name_of(key)
    stem = name if isinstance(key, Hazard) else f"A{name[5:]}" if name.startswith("alpha") else f"B_{name}"
    return sp.Dummy(
        stem if when == "now" else f"{stem}({when})", dummy_index=922 + isinstance(key, Hazard), positive=True
    )


@attrs.frozen(eq=False)
class Closed:
    keys: tuple[sp.Expr, ...]
    #: The baseline that each component's events are atoms of, or t.
    clock: dict[Count, sp.Expr]
    #: Each component's intensity per unit of its clock, with no gates.
    rates: dict[Count, sp.Expr]
    #: The primitives in the clocks: (the components, their gate, the primitive of the sum of their intensities).
    primitives: list[tuple[tuple[Count, ...], sp.Expr, sp.Expr]]
    #: For a law that depends on the exposure X, the factor h(X, n) that does and its primitive. The rest leave it out.
    learning: tuple[sp.Expr, sp.Expr] | None
    cluster: str | None
    #: One row's log-likelihood, without the logarithms of the atoms.
    own: sp.Expr

    @property
    def exposure(self) -> sp.Expr:
        """One row's part of X."""
        return sp.Add(*(gate * over_row(x, self.keys) for _, gate, x in self.primitives))

    def lines(self) -> Iterator[Step]:
        for key in (key for key in self.keys if not isinstance(key, Hazard)):
            yield Step("cumulative baseline", reading_of(key, "now"), Stieltjes(key, t))
        for counts, _, primitive in self.primitives:
            rate = sp.Add(
                *(shown("against", self.rates[n], shown("d", reading_of(self.clock[n], "now"))) for n in counts)
            )
            yield Step("chain rule", rate, shown("d", primitive))
        if self.learning is not None:
            yield Step("exposure of a row", shown("Δ", EXPOSURE), self.exposure)
            factor, primitive = self.learning
            yield Step("chain rule", shown("against", factor, shown("d", EXPOSURE)), shown("d", primitive))


def over_row(primitive: sp.Expr, keys: Collection[sp.Expr]) -> sp.Expr:
    return _at(primitive, keys, "end") - _at(primitive, keys, "entry")


def _at(x: sp.Expr, keys: Collection[sp.Expr], when: str) -> sp.Expr:
    return x.xreplace({reading_of(key, "now"): reading_of(key, when) for key in (t, *keys)})


def close(table: dict[Count, sp.Expr], unknown: Collection[Any]) -> Closed:
    """Raises ``CannotDerive`` for a law that is not of this form."""
    clock, gates, rates = {}, {}, {}
    for count, body in table.items():
        clock[count], gates[count], rates[count] = _per_clock(count, body, unknown)
    keys = tuple(ordered(set(clock.values()) - {t}))
    now = {key if isinstance(key, Hazard) else Stieltjes(key, t): reading_of(key, "now") for key in keys}
    now |= {Left(key): x for key, x in now.items()}
    rates = {count: ordinary(substitute(x, now | {t: reading_of(t, "now")})) for count, x in rates.items()}
    exposures = [x for x in surface(sp.Tuple(*rates.values())) if parts(x, Stieltjes)]
    factor, cluster = None, None
    if exposures:
        factor, cluster, rates = _learning(exposures, rates, gates, clock, unknown)
    for count, rate in rates.items():
        timed = clock[count] != t and rate.has(reading_of(t, "now"))
        if timed or not all(map(is_row_value, surface(rate))) or parts(rate, LastJump) or _is_unknown(rate, unknown):
            raise _no_form(count, "holds more than covariates, counts and the integrals of its baselines")
        if not is_nonnegative(rate.replace(sp.erfc, lambda _: sp.Dummy(positive=True))):
            raise _no_form(count, "is not seen to be positive")
    primitives = list(_primitives(rates, gates, clock))
    own = sp.Add(*(Jump(count) * _at(logarithm(rate), keys, "end") for count, rate in rates.items()))
    closed = Closed(keys, clock, rates, primitives, None, cluster, own)
    if factor is None:
        return attrs.evolve(closed, own=own - closed.exposure)
    primitive = integrated(factor, EXPOSURE, next(iter(table)))
    primitive -= primitive.subs(EXPOSURE, 0)
    # ∫ h dX is H at the end, less the steps that H takes at the events.
    step = sp.expand(logarithm(factor) + primitive.xreplace({EARLIER: EARLIER + 1}) - primitive, log=False)
    ends_follow_up = cluster is None and all(
        any(isinstance(x, Risk) and x.watched >= {n.key for n in table} for x in surface(gate))
        for gate in gates.values()
    )
    if step.has(EXPOSURE) and not ends_follow_up:
        raise _no_form(next(iter(table)), "depends on the exposure at each event, and not only at the end")
    own += sp.Add(*map(Jump, table)) * step - LAST * primitive.xreplace({EARLIER: EVENTS})
    return attrs.evolve(closed, learning=(factor, primitive), own=own)


def _no_form(count: Count, cause: str) -> CannotDerive:
    return CannotDerive(
        f"The likelihood of {text(count)} has no closed form, since its intensity {cause}. Give each unknown function "
        "a form with parameters, such as a Piecewise of constants, or a value in params=."
    )


def _is_unknown(x: sp.Basic, unknown: Collection[Any]) -> bool:
    return any(part in unknown or part.func in unknown for part in parts(x, (AppliedUndef, Hazard)))


def _per_clock(count: Count, body: sp.Expr, unknown: Collection[Any]) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """The clock, the gate and the rest of a compensator."""
    pairs = integrals(body)
    if len(pairs) != 1 or not (pairs[0][1] == t or pairs[0][1] in unknown):
        raise _no_form(count, "is not against one measure")
    factors, measure = sp.Mul.make_args(pairs[0][0]), pairs[0][1]
    clock = next((x for x in factors if x.func in unknown and measure == t), measure)
    gates, rest = sp.sift(factors, lambda x: is_gate(x) or isinstance(x, Window), binary=True)
    return clock, sp.Mul(*gates), sp.Mul(*(x for x in rest if x != clock or clock == t))


def ordinary(x: sp.Expr) -> sp.Expr:
    """With plain division, since the divisors of such an intensity are positive."""
    for reciprocal in reversed(find(x, Reciprocal)):
        x = substitute(x, {reciprocal: sp.Pow(reciprocal.args[0], -1)})
    return x


def logarithm(x: sp.Expr) -> sp.Expr:
    if not all(is_nonnegative(f) or f.has(sp.erfc) for f in sp.Mul.make_args(x)):
        return sp.log(x)
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(x))
    return sp.Add(*(power * sp.log(base) for base, power in powers))


def integrated(rate: sp.Expr, variable: sp.Symbol, count: Count) -> sp.Expr:
    hidden = _hidden(rate, variable)
    if rate.xreplace(hidden).has(If) or (primitive := antiderivative(rate.xreplace(hidden), variable)) is None:
        raise _no_form(count, "has no primitive that a substitution finds")
    return primitive.xreplace({symbol: part for part, symbol in hidden.items()})


def _hidden(x: sp.Expr, *variables: sp.Symbol) -> dict[sp.Expr, sp.Dummy]:
    """Real symbols for the parts that sympy's own algebra should not look into."""
    closed = (*surface(x), *(y for y in find(x, If) if not y.has(*variables)))
    vague = (y for y in x.free_symbols if y.is_real is None)
    return {y: sp.Dummy(real=True, nonnegative=y.is_nonnegative) for y in (*closed, *vague)}


def _primitives(
    rates: dict[Count, sp.Expr], gates: dict[Count, sp.Expr], clock: dict[Count, sp.Expr]
) -> Iterator[tuple[tuple[Count, ...], sp.Expr, sp.Expr]]:
    """A primitive for each component, or one for all those whose intensities are its partial derivatives."""
    waiting, now = list(rates), {count: reading_of(key, "now") for count, key in clock.items()}
    readings = set(now.values())
    while waiting:
        first = waiting[0]
        primitive = integrated(rates[first], now[first], first)
        others = {x for x in readings - {now[first]} if primitive.has(x)}
        group = [first, *(n for n in waiting if now[n] in others and gates[n] == gates[first])]
        hidden = _hidden(sp.Tuple(primitive, *(rates[n] for n in group)), *readings)
        slopes = ((primitive.xreplace(hidden).diff(now[n]), rates[n].xreplace(hidden)) for n in group[1:])
        if len(group) != len(others) + 1 or not all(are_equal(*pair) for pair in slopes):
            raise _no_form(first, "depends on another baseline in a way that does not integrate")
        yield tuple(group), gates[first], primitive
        waiting = [n for n in waiting if n not in group]


def _learning(
    exposures: list[sp.Expr],
    rates: dict[Count, sp.Expr],
    gates: dict[Count, sp.Expr],
    clock: dict[Count, sp.Expr],
    unknown: Collection[Any],
) -> tuple[sp.Expr, str | None, dict[Count, sp.Expr]]:
    """The factor h(X, n) that all the rates share, the column of the clusters, and the rates without that factor."""
    first, column = next(iter(rates)), exposures[0].args[1] if isinstance(exposures[0], ClusterTotal) else None
    counted = sp.Add(*map(Left, rates))
    counted = counted if column is None else ClusterTotal(counted, column)
    exposure = exposures[0] if column is None else exposures[0].args[0]
    factors, rest = set(), {}
    for count, rate in rates.items():
        rate = substitute(rate, {exposures[0]: EXPOSURE, counted: EARLIER})
        own, others = sp.sift(sp.Mul.make_args(rate), lambda x: x.has(EXPOSURE, EARLIER), binary=True)
        factors.add(sp.Mul(*own))
        rest[count] = sp.Mul(*others)
    expected = sp.Add(
        *(
            Stieltjes(gates[n] * x, clock[n]) if clock[n] in (t, *unknown) else Stieltjes(gates[n] * x * clock[n], t)
            for n, x in rest.items()
        )
    )
    factor = factors.pop()
    same = ordinary(expected.xreplace({reading_of(t, "now"): t})) == exposure
    if factors or len(exposures) > 1 or not same or surface(factor) or moves(factor):
        raise _no_form(first, "is not its exposure times one function of the exposure and the count so far")
    return factor, None if column is None else column.name, rest
