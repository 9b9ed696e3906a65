"""The filter for a hidden Markov environment, as a matrix product integral.

The row ρ holds, for each hidden state, the likelihood of the observed past jointly with being in it. Between events it
moves by the generator less the observed intensities, and an event multiplies each entry by that state's intensity.
"""

import itertools
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.differential import jump_part
from cadlag.calculus.reduction import NO_FACTS, gate_state
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Step
from cadlag.expressions.equations import Equation, solve
from cadlag.expressions.limits import left_limit
from cadlag.expressions.nodes import (
    OBSERVED,
    WINDOW,
    Count,
    Left,
    Reciprocal,
    Risk,
    Stieltjes,
    key_source,
    label_value,
    t,
)
from cadlag.expressions.printing import text
from cadlag.expressions.structure import component_keys, is_state_gate, substitute, surface
from cadlag.expressions.templates import shown, shown_matrix, word
from cadlag.processes.law import integrals
from cadlag.processes.starting import initial_chances

_MOST_STATES = 16


def filtered(
    seen: dict[Count, sp.Expr], hidden: dict[Count, sp.Expr], initial: Any, steps: list[Step]
) -> dict[Count, sp.Expr]:
    """The compensators of the components that are seen, given their own past.

    A hidden configuration is a state of the graph, if transitions are hidden, and a 0 or 1 for each other hidden
    component, which must jump at most once.
    """
    moves = {count: body for count, body in hidden.items() if key_source(count.key) is not None}
    once = [count for count in hidden if count not in moves]
    if initial is not None and not moves:
        raise ValueError("No transitions are hidden from the filtration, so there is no use for initial=.")
    chances = initial_chances(moves, initial) if moves else {None: sp.S.One}
    configurations = list(itertools.product(chances, *[(0, 1)] * len(once)))
    if len(configurations) > _MOST_STATES:
        raise CannotDerive(
            f"The environment has {len(configurations)} states, which is past the limit of {_MOST_STATES}."
        )

    def rate(count: Count, configuration: tuple[Any, ...]) -> sp.Expr:
        state, jumped = configuration[0], dict(zip(once, configuration[1:], strict=True))
        body, values = (seen | hidden)[count], {}
        if jump_part(body, NO_FACTS) != 0 or any(measure != t for _, measure in integrals(body)):
            raise CannotDerive(
                f"The filter needs an intensity for {text(count)}. Write it against time, with no atoms."
            )
        whole = sp.Add(*(h for h, _ in integrals(body)))
        for node in surface(whole):
            if is_state_gate(node) and set(component_keys(node)) <= {move.key for move in moves}:
                values[node] = sp.Integer(gate_state(node) == state)
            elif isinstance(node, Left) and node.args[0] in jumped:
                values[node] = sp.Integer(jumped[node.args[0]])
            elif isinstance(node, Risk):
                alive = all(not x for n, x in jumped.items() if n.key in node.watched)
                values[node] = int(alive) * Risk(node.watched - {n.key for n in once}, t)
        result = substitute(whole, values)
        if {*component_keys(result)} & {n.key for n in hidden} or (jumped.get(count) and result != 0):
            raise CannotDerive(
                f"The intensity of {text(count)} needs more of the hidden past than its present state, so no finite "
                "filter is known. Hide only a Markov state graph or processes that jump once, in one projection."
            )
        return result

    size = len(configurations)
    x = sp.zeros(size)
    for (h, configuration), count in itertools.product(enumerate(configurations), seen | hidden):
        if (speed := rate(count, configuration)) == 0 and count in hidden:
            continue
        x[h, h] -= Stieltjes(speed, t)
        if count in seen:
            x[h, h] += Stieltjes(substitute(speed, {OBSERVED: 1, WINDOW: 1}), count) - count
        else:
            state = count.key[1][1] if count in moves else configuration[0]
            target = (state, *(1 if n == count else value for n, value in zip(once, configuration[1:], strict=True)))
            x[h, configurations.index(target)] += Stieltjes(speed, t)
    start = [0 if any(rest) else chances[state] for state, *rest in configurations]
    names = [
        Str("".join(map(str, [*([] if state is None else [label_value(state)]), *rest])))
        for state, *rest in configurations
    ]
    weights = list(map(left_limit, solve(Equation.linear(x), start, names)))
    steps.append(Step("filter", word("ρ"), shown("from", Equation.linear(x), shown_matrix([start]))))

    def mean(count: Count) -> sp.Expr:
        rates = [rate(count, configuration) for configuration in configurations]
        shared = sp.Mul(*set.intersection(*[set(sp.Mul.make_args(r)) for r in rates if r != 0] or [set()]))
        own = (sp.Mul(*(f for f in sp.Mul.make_args(r) if f not in sp.Mul.make_args(shared))) for r in rates)
        return shared * sp.Add(*map(sp.Mul, weights, own)) * Reciprocal(sp.Add(*weights))

    return {n: Stieltjes(mean(n), t) if {*component_keys(x)} & {m.key for m in hidden} else x for n, x in seen.items()}
