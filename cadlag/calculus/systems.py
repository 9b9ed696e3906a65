"""An estimator that holds solutions of equations, restated as a function of one system dx = Σ F(x₋) dZ.

The integrators Z are *drivers*: each is not random, or has an error that is a martingale.
"""

from collections.abc import Iterator

import attrs
import sympy as sp

from cadlag.calculus.differential import partial_derivative
from cadlag.calculus.linearisation import Linearisation, against, is_estimate
from cadlag.calculus.reduction import expand_in
from cadlag.errors import CannotDerive
from cadlag.expressions.equations import Equation, Solution, unknowns
from cadlag.expressions.limits import start
from cadlag.expressions.nodes import Left, Node, Product, Stieltjes, t
from cadlag.expressions.printing import text
from cadlag.expressions.structure import is_constant, is_continuous, ordered, parts, substitute, surface

_ONE = sp.Dummy("1")


@attrs.frozen
class System:
    equation: Equation
    names: sp.Tuple
    starts: sp.Tuple
    #: The derivative of the estimator in each unknown, by its place among the solutions laid end to end.
    gradient: dict[int, sp.Expr]


def as_system(x: sp.Expr, linearisation: Linearisation) -> System:
    nodes = ordered(filter(is_estimate, surface(x)))
    first = nodes[0]
    if all(isinstance(node, Solution) and node.equation == first.equation for node in nodes) and all(
        _is_driver(z, linearisation) for z in first.equation.integrators
    ):
        starts = ordered(node.start for node in nodes)
        places = {starts.index(node.start) * len(node.start) + node.index: node for node in nodes}
        gradient = {place: partial_derivative(x, node) for place, node in places.items()}
        return System(first.equation, first.args[1], sp.Tuple(*starts), gradient)
    states, terms = list(nodes), []
    for j, state in enumerate(states):
        for f, z in _terms(state, linearisation):
            states += [node for node in (*surface(f), *({_ONE} & f.free_symbols)) if node not in states]
            terms.append((j, f, z))
    values = dict(zip(states, unknowns(len(states)), strict=True))
    columns = ((z, sp.eye(len(states))[:, j] * substitute(f, values)) for j, f, z in terms)
    first_values = sp.Tuple(*(1 if state == _ONE else start(state) for state in states))
    gradient = {j: partial_derivative(x, node) for j, node in enumerate(nodes)}
    return System(Equation.of(len(states), columns), sp.Tuple(), sp.Tuple(first_values), gradient)


def _is_driver(z: sp.Expr, linearisation: Linearisation) -> bool:
    return not any(map(is_estimate, parts(z, Solution))) and all(c == 1 for c, _ in linearisation.error(z))


def _terms(state: sp.Expr, linearisation: Linearisation) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """The pairs (F, Z) of one estimate. F holds estimates, read just before the jump. A constant F multiplies _ONE."""
    if state == _ONE:
        return
    if _is_driver(state, linearisation):
        yield _ONE, state
    elif isinstance(state, Solution):
        for f, z in state.terms([Left(x) if isinstance(x, Solution) else x for x in state.siblings]):
            yield from _against_drivers(f, z, linearisation)
    elif isinstance(state, Stieltjes | Product):
        f = Left(state) if isinstance(state, Product) else state.integrand
        yield from _against_drivers(f, state.integrator, linearisation)
    else:
        raise CannotDerive(f"No equation is known for {text(state)}. Write it as an integral.")


def _against_drivers(f: sp.Expr, z: sp.Expr, linearisation: Linearisation) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    for term in sp.Add.make_args(z):
        factor, clock = term.as_independent(t, as_Add=False)
        if not _is_driver(clock, linearisation):
            for g, driver in _terms(clock, linearisation):
                earlier = substitute(g, {_ONE: sp.S.One} | {node: Left(node) for node in surface(g)})
                yield from _against_drivers(factor * f * earlier, driver, linearisation)
            continue
        for function, weight in expand_in(factor * f, lambda x: any(map(is_estimate, surface(x)))).items():
            used = surface(function)
            current = {node: node.args[0] if isinstance(node, Left) else node for node in used}
            if not all(map(is_estimate, used)) or substitute(function, {node: sp.Dummy() for node in used}).has(t):
                raise CannotDerive(f"No variance is known where {text(function)} ties an estimate to time or the data.")
            if not (is_continuous(clock) or all(isinstance(node, Left) for node in used)):
                raise CannotDerive(f"No variance is known for {text(function)} as an integrand. Use its left limit.")
            coefficient = _ONE if function == 1 else substitute(function, current)
            fixed = is_constant(weight) and not weight.has(Node)
            yield (coefficient * weight, clock) if fixed else (coefficient, against(weight, clock))
