"""The algebra of one subject: ΔN_h ΔN_k = δ_hk ΔN_h, Y² = Y, Y ΔN = ΔN, one state at a time. Totals are linear."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import TypeVar

import attrs
import sympy as sp

from cadlag.calculus.rational import expanded
from cadlag.expressions.nodes import (
    Count,
    CovariateValue,
    If,
    Jump,
    LastJump,
    Left,
    Risk,
    Total,
    indicator,
    key_source,
    t,
)
from cadlag.expressions.structure import (
    component_keys,
    is_leaf,
    is_state_gate,
    is_subject_level,
    on_surface,
    ordered,
    substitute,
    surface,
)

#: A sum, as a mapping from each monomial to its coefficient.
Terms = dict[sp.Expr, sp.Expr]
_Key = TypeVar("_Key")


@attrs.frozen(cache_hash=True)
class Facts:
    """What a jump reveals under a law: triples of a component's jump, a variable, and the value that it then has."""

    revealed: tuple[tuple[Jump, sp.Expr, sp.Expr], ...] = ()

    def risk_keys(self, jump: sp.Expr) -> frozenset[sp.Tuple]:
        """The components that cannot have jumped before this jump."""
        risks = (node for cause, node, _ in self.revealed if cause == jump and isinstance(node, Risk))
        return frozenset(key for risk in risks for key in risk.watched)

    def given(self, x: sp.Expr, gates: Iterable[sp.Expr]) -> sp.Expr:
        """x where each of these jumps and at-risk processes is 1."""
        values: dict[sp.Basic, sp.Basic] = {}
        fresh: set[sp.Tuple] = set()
        gates = list(gates)
        states = {state for gate in gates if (state := gate_state(gate)) is not None}
        observed = not all(map(is_state_gate, gates))
        for gate in gates:
            fresh |= gate.watched if isinstance(gate, Risk) else self.risk_keys(gate)
            values |= {node: value for cause, node, value in self.revealed if cause == gate}
        for node in surface(x) if gates else ():
            if is_own_jump(node) and any(map(is_own_jump, gates)):
                values[node] = sp.Integer(node in gates)
            elif states and (state := gate_state(node)) is not None:
                if is_state_gate(node) or state not in states:
                    values[node] = sp.Integer(state in states)
            elif isinstance(node, Risk) and node.time == t and observed and node.watched <= fresh:
                values[node] = sp.S.One
            elif _is_own_past(node) and fresh >= set(component_keys(node)):
                values[node] = sp.S.Zero
        return substitute(x, values)


NO_FACTS = Facts()


def is_own_jump(x: sp.Basic) -> bool:
    return isinstance(x, Jump) and isinstance(x.args[0], Count) and x.args[0].time == t


def _is_own_past(x: sp.Basic) -> bool:
    return isinstance(x, Left) and isinstance(x.args[0], Count | LastJump) and x.args[0].time == t


def gate_state(x: sp.Basic) -> sp.Basic | None:
    """The state that the subject was in just before t if x is 1, where x tells."""
    return x.args[0].args[0] if is_state_gate(x) else key_source(x.args[0].key) if is_own_jump(x) else None


def is_gate(x: sp.Basic) -> bool:
    """Whether x is one of the subject's indicators: of a jump, of being at risk, or of the state just before t."""
    return is_own_jump(x) or is_state_gate(x) or (isinstance(x, Risk) and x.time == t)


def finite_values(x: sp.Basic) -> tuple[sp.Expr, ...]:
    """The values of a node that has finitely many, and none for any other."""
    return (sp.S.Zero, sp.S.One) if is_gate(x) else x.levels if isinstance(x, CovariateValue) else ()


def equals(variable: sp.Expr, value: sp.Expr) -> sp.Expr:
    """The polynomial in a finite variable that is 1 at this value and 0 at its others."""
    return sp.Mul(*((variable - other) / (value - other) for other in finite_values(variable) if other != value))


def add_terms(parts: Iterable[tuple[_Key, sp.Expr]]) -> dict[_Key, sp.Expr]:
    gathered: dict[_Key, list[sp.Expr]] = {}
    for monomial, coefficient in parts:
        gathered.setdefault(monomial, []).append(coefficient)
    return {monomial: whole for monomial, terms in gathered.items() if (whole := sp.Add(*terms)) != 0}


def expand_in(x: sp.Expr, depends: Callable[[sp.Basic], bool], part: Callable[[sp.Expr], Terms] | None = None) -> Terms:
    """x multiplied out in what ``depends`` picks, with the rest left whole in the coefficients.

    ``part`` expands the arguments of x, by default in the same way.
    """
    part = part or (lambda arg: expand_in(arg, depends))
    if not depends(x):
        return {sp.S.One: x} if x != 0 else {}
    if x.is_Add:
        return add_terms(pair for arg in x.args for pair in part(arg).items())
    if x.is_Mul or (x.is_Pow and x.exp.is_Integer and x.exp > 0):
        result = {sp.S.One: sp.S.One}
        for factor in x.args if x.is_Mul else [x.base] * int(x.exp):
            result = add_terms((m * n, c * d) for m, c in result.items() for n, d in part(factor).items())
        return result
    if isinstance(x, sp.exp) or (x.is_Pow and not depends(x.base) and x.base.is_positive):
        base, exponent = x.as_base_exp()
        terms = sp.Add.make_args(expanded(exponent))
        inner = sp.Add(*filter(depends, terms))
        return {base**inner: base ** (sp.Add(*terms) - inner)}
    return {x: sp.S.One}


@lru_cache(maxsize=65536)
def subject_terms(x: sp.Expr, facts: Facts) -> Terms:
    """x as reduced monomials in the subject's own variables, with coefficients that all subjects share."""
    if not is_subject_level(x):
        return {sp.S.One: x} if x != 0 else {}
    if x.is_Add:
        return expand_in(x, is_subject_level, lambda arg: subject_terms(arg, facts))
    if x.is_Mul or (x.is_Pow and x.exp.is_Integer and x.exp > 0):
        return _product_terms(x, facts)
    simpler = _as_polynomial(x)
    return expand_in(x, is_subject_level) if simpler is None else subject_terms(simpler, facts)


def _product_terms(x: sp.Expr, facts: Facts) -> Terms:
    factors = [
        (factor, factor.base if factor.is_Pow and factor.exp.is_positive else factor) for factor in sp.Mul.make_args(x)
    ]
    gates = {base for _, base in factors if is_gate(base)}
    jumps = list(filter(is_own_jump, gates))
    states = set(map(gate_state, gates)) - {None}
    if len(jumps) > 1 or len(states) > 1:
        return {}
    risks = [gate for gate in gates if isinstance(gate, Risk)]
    keys = frozenset(key for risk in risks for key in risk.watched)
    if jumps:
        keys -= facts.risk_keys(jumps[0])
    gate = sp.Mul(*jumps) * (Risk(keys, t) if keys or (risks and not jumps) else 1)
    if states and not (jumps and gate_state(jumps[0]) is not None):
        gate *= ordered(filter(is_state_gate, gates))[0]
    rest = facts.given(sp.Mul(*(factor for factor, base in factors if base not in gates)), gates)
    rest = sp.Mul(*(_lowest_power(factor) for factor in sp.Mul.make_args(rest)))
    opened = expand_in(rest, is_subject_level, lambda arg: subject_terms(arg, facts))
    if not (rest.is_Mul or rest.is_Add or (rest.is_Pow and rest.exp.is_Integer and rest.exp > 0)):
        opened = subject_terms(rest, facts)
    return add_terms(
        (reduced, coefficient * more)
        for monomial, coefficient in opened.items()
        for reduced, more in ({x: sp.S.One} if gate * monomial == x else subject_terms(gate * monomial, facts)).items()
    )


def _lowest_power(factor: sp.Expr) -> sp.Expr:
    """G**k for a covariate with at most k values, as a polynomial of lower degree."""
    values = finite_values(factor.base) if factor.is_Pow and factor.exp.is_Integer else ()
    if values and factor.exp >= len(values):
        return expanded(sp.Add(*(value**factor.exp * equals(factor.base, value) for value in values)))
    return factor


def _as_polynomial(x: sp.Expr) -> sp.Expr | None:
    """A function of a finite variable as its interpolating polynomial, or a choice as a sum over its branches."""
    if isinstance(x, CovariateValue) and len(x.levels) == 1:
        return x.levels[0]
    if is_leaf(x):
        return None
    for variable in ordered(filter(finite_values, surface(x))):
        try:
            cases = {value: substitute(x, {variable: value}) for value in finite_values(variable)}
        except (TypeError, ValueError):  # a condition that compares an undefined value
            continue
        if not any(case.has(sp.zoo, sp.nan, sp.oo, -sp.oo) for case in cases.values()):
            return sp.Add(*(case * equals(variable, value) for value, case in cases.items()))
    if isinstance(x, If) and not x.is_indicator:
        condition, then, otherwise = x.args
        return indicator(condition) * then + indicator(~condition) * otherwise
    return None


@lru_cache(maxsize=65536)
def reduce_totals(x: sp.Expr, facts: Facts) -> sp.Expr:
    """x with each total split into totals of reduced monomials."""

    def of_node(node: sp.Expr) -> sp.Expr:
        if not isinstance(node, Total):
            return node
        terms = subject_terms(reduce_totals(node.args[0], facts), facts)
        return sp.Add(*(coefficient * Total(monomial) for monomial, coefficient in terms.items()))

    return on_surface(x, of_node)


def reduced(x: sp.Expr, facts: Facts) -> sp.Expr:
    """x with its totals split, and multiplied out in the subject's own variables."""
    terms = subject_terms(reduce_totals(x, facts), facts)
    return sp.Add(*(coefficient * monomial for monomial, coefficient in terms.items()))
