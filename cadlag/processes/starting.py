"""The state that a subject starts in, where the data do not say."""

from collections.abc import Hashable, Mapping
from typing import Any

import sympy as sp

from cadlag.expressions.nodes import WINDOW, Count, Risk, label, label_value, t
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_constant, is_random, is_state_gate, ordered, substitute, surface
from cadlag.processes.law import integrals


def initial_chances(moves: Mapping[Count, sp.Expr], initial: Any) -> dict[sp.Basic, sp.Expr]:
    """The chance of each state: as given, or 1 for the one state that nothing leads to, or else stationary."""
    states = ordered(state for count in moves for state in count.key[1])
    listed = list(map(label_value, states))
    if initial is None:
        roots = [state for state in states if all(count.key[1][1] != state for count in moves)]
        if len(roots) != 1:
            return _stationary(moves, states)
        initial = label_value(roots[0])
    if not isinstance(initial, Mapping | Hashable):
        raise TypeError("initial is one state, or a mapping from states to chances. For a state each, use design=.")
    given = initial if isinstance(initial, Mapping) else {initial: 1}
    for state in given.keys() - set(listed):
        raise ValueError(f"The initial state {state!r} is not among {listed}.")
    chances = {label(state): plain(given.get(state, 0)) for state in listed}
    gap = sp.expand(sum(chances.values()) - 1)
    if any(chance.is_negative for chance in chances.values()) or not gap.is_number or abs(gap) > 1e-9:
        raise ValueError(f"The chances of the initial states must be at least 0 and sum to 1, and got {initial!r}.")
    return chances


def _stationary(moves: Mapping[Count, sp.Expr], states: list[sp.Basic]) -> dict[sp.Basic, sp.Expr]:
    """By the matrix-tree theorem: each state's weight is a principal minor of minus the generator."""
    generator, steady = sp.zeros(len(states)), True
    for count, body in moves.items():
        h, j = map(states.index, count.key[1])
        for rate, measure in integrals(body):
            gates = (x for x in surface(rate) if isinstance(x, Risk) or is_state_gate(x))
            rate = substitute(rate, dict.fromkeys([WINDOW, *gates], 1))
            steady &= measure == t and is_constant(rate) and not is_random(rate)
            generator[h, j], generator[h, h] = generator[h, j] + rate, generator[h, h] - rate
    weights = [sp.expand((-generator).minor(k, k, method="berkowitz")) for k in range(len(states))] if steady else [0]
    if 0 in weights:
        raise ValueError(
            f"It is not clear which of the states {list(map(label_value, states))} a subject starts in. Pass initial=, "
            "as a state or a mapping from states to chances."
        )
    return {state: weight / sp.Add(*weights) for state, weight in zip(states, weights, strict=True)}
