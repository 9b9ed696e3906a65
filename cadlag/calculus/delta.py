"""The functional delta method: how a process changes, to first order, when the processes that it is built on do.

There is one rule for each way of building a process, and the chain rule joins them. A change is kept as a sum of terms
c·I, where I is linear in the direction and c is free of it. Integration by parts keeps I a single integral.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import attrs
import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.assembly import assemble
from cadlag.calculus.differential import continuous_part, differential, partial_derivative
from cadlag.calculus.linearisation import against, current
from cadlag.calculus.reduction import NO_FACTS, expand_in, reduce_totals
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.derivatives import sensitivities
from cadlag.expressions.equations import AtInverse, Solution
from cadlag.expressions.limits import jump, left_limit, replace, rewrite, start
from cadlag.expressions.nodes import (
    ClusterTotal,
    CovariateValue,
    Density,
    Hazard,
    Jump,
    JumpSum,
    Labelled,
    Left,
    Node,
    Product,
    Reciprocal,
    Stieltjes,
    Timed,
    Total,
    t,
)
from cadlag.expressions.notation import Notation
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process, require_integrator
from cadlag.expressions.reading import as_expression, plain, read
from cadlag.expressions.structure import (
    is_leaf,
    is_subject_level,
    left_continuous_parts,
    on_surface,
    ordered,
    parts,
    surface,
)
from cadlag.expressions.templates import shown
from cadlag.patience import bounded
from cadlag.processes.matrices import as_matrix_process, is_matrix


@attrs.define
class Perturbation:
    """The first-order changes of processes, given those of the nodes that they rest on."""

    #: The change of a node that is an input, and None for any other.
    given: Callable[[sp.Expr], sp.Expr | None]
    #: Whether an expression holds the direction.
    is_directed: Callable[[sp.Basic], bool]
    steps: list[Step] = attrs.Factory(list)
    _known: dict[sp.Expr, sp.Expr] = attrs.Factory(dict)

    def change(self, x: sp.Expr) -> sp.Expr:
        """By the chain rule for a pointwise map."""
        moved = {node: change for node in surface(x) if (change := self._of_node(node)) != 0}
        return sp.Add(*(partial_derivative(x, node) * change for node, change in moved.items()))

    def terms(self, change: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """The coefficient c of each I."""
        return expand_in(change, self.is_directed)

    def _of_node(self, node: sp.Expr) -> sp.Expr:
        if node not in self._known:
            rule, change = ("direction", given) if (given := self.given(node)) is not None else self._by_rule(node)
            self._known[node] = change
            if rule and change != 0:
                self.steps.append(Step(rule, shown("δ", node), change))
        return self._known[node]

    def _by_rule(self, node: sp.Expr) -> tuple[str, sp.Expr]:
        if isinstance(node, Left | Jump):
            return "", (left_limit if isinstance(node, Left) else jump)(self._of_node(node.args[0]))
        if isinstance(node, Stieltjes):
            h, z = node.integrand, node.integrator
            return "integration", self._along(h, self.change(z)) + self._against(self.change(h), z)
        if isinstance(node, Product):
            x = node.integrator
            return "product integration", node * self._along(Reciprocal(1 + jump(x)), self.change(x))
        if isinstance(node, Solution):
            return "linearised equation", self._of_solution(node)
        if isinstance(node, AtInverse):
            return "inversion", self._of_inverse(node)
        if isinstance(node, Total | ClusterTotal | JumpSum):
            return "sum", node.func(self.change(node.args[0]), *node.args[1:])
        if any(self._of_node(inner) != 0 for arg in node.args for inner in surface(arg)):
            raise CannotDerive(f"No derivative is known for {text(node)}. Write it in integrals and product integrals.")
        return "", sp.S.Zero

    def _along(self, weight: sp.Expr, change: sp.Expr) -> sp.Expr:
        """∫ W d(c I) = ∫ W c dI + ∫ W I₋ dc."""
        return sp.Add(
            *(
                _flattened(weight * c, part) + self._against(weight * left_limit(part), c)
                for part, c in self.terms(change).items()
            )
        )

    def _against(self, change: sp.Expr, z: sp.Expr) -> sp.Expr:
        """∫ c I dZ. For an integral I and C = ∫ c dZ it is C I − ∫ C₋ dI, or with I₋ it is C I − ∫ C dI."""
        result = sp.S.Zero
        for part, c in self.terms(change).items() if t in z.free_symbols else ():
            now = part.args[0] if isinstance(part, Left) else part
            if isinstance(now, Stieltjes):
                whole = against(c, z)
                result += whole * now - _flattened(left_limit(whole) if now == part else whole, now)
            else:
                result += _flattened(c * part, z)
        return result

    def _of_solution(self, node: Solution) -> sp.Expr:
        if not any(self.change(z) != 0 for z in node.equation.integrators):
            return sp.S.Zero
        return sensitivities(node.equation, node.start, self.change)[len(node.start) + node.index]

    def _of_inverse(self, node: AtInverse) -> sp.Expr:
        """X(Q) with F(Q) = p changes by δX(Q) − X′(Q) δF(Q)/F′(Q)."""
        x, rising = node.args[:2]
        if (moved := self.change(rising)) == 0:
            return AtInverse(self.change(x), rising, t)
        if _slope(rising) == 0:
            raise CannotDerive(
                f"The inverse of {text(rising)} has no derivative, since a step function has no density. Take the "
                "derivative at a continuous curve. For a fitted one, use quantile(p, bandwidth=...)."
            )
        return AtInverse(self.change(x) - _slope(x) * moved * Reciprocal(_slope(rising)), rising, t)


def _slope(x: sp.Expr) -> sp.Expr:
    return sp.Add(*(c if measure == t else c * Density(measure) for measure, c in continuous_part(x).items()))


def _flattened(integrand: sp.Expr, integrator: sp.Expr) -> sp.Expr:
    """∫ H dZ, with ∫ H d(∫ K dB) as ∫ H K dB, and its number in front."""
    if isinstance(integrator, Stieltjes):
        return _flattened(integrand * integrator.integrand, integrator.integrator)
    number, rest = integrand.as_coeff_Mul()
    return number * Stieltjes(rest, integrator)


def _without_unit_integrand(x: sp.Basic) -> sp.Basic:
    return against(x.integrand, x.integrator) if isinstance(x, Stieltjes) and x.integrand == 1 else x


def _finished(x: sp.Expr, change: sp.Expr, steps: list[Step], *written: Any) -> Process:
    """The change with its derivation, in the names that the ``written`` processes have."""
    notation = Notation()
    labels: dict[sp.Expr, sp.Expr] = {}
    for process in written:
        notation |= read(process).notation
        labels |= {plain(part): part for part in ordered(parts(as_expression(process), Labelled))}
    last = [] if is_leaf(x) and steps else [Step("chain rule", shown("δ", x), change)]
    named = change.xreplace({part: label for part, label in labels.items() if isinstance(part, Timed)})
    return Process._of(named, Derivation((*steps, *last), notation if is_leaf(x) else notation.named(x, "X")))


def directed(inputs: list[sp.Expr]) -> tuple[Perturbation, list[sp.Expr]]:
    """A perturbation of these nodes, and the unknown direction of each."""
    marks = [Hazard(Str(f"direction {k}"), sp.true, t) for k in range(len(inputs))]
    table = dict(zip(inputs, marks, strict=True))

    def given(node: sp.Expr) -> sp.Expr | None:
        if isinstance(node, Total) and (now := current(node)) != node and now in table:
            return jump(table[now]) if node == jump(now) else left_limit(table[now])
        if isinstance(node, Density) and node.args[0] in table:
            raise CannotDerive(f"No derivative is known for {text(node)}: a density is not smooth in its integral.")
        return table.get(node)

    return Perturbation(given, lambda x: not parts(x, Hazard).isdisjoint(marks)), marks


@bounded("differentiating")
def derivative(process: Any, directions: Mapping[Any, Any]) -> Any:
    """The derivative of X when each process Z among the keys moves in its direction H: d/dε X(Z + εH) at ε = 0.

    The rules are those of pointwise maps, integration, product integration, plug-in equations and inversion. They
    compose by the chain rule, and the result has their steps as its ``derivation``. A key is a hazard, a total, an
    integral or a product integral that X is built on. A condition such as ``total(Y) > 0`` is held fixed.
    """
    if not isinstance(directions, Mapping) or not directions:
        raise TypeError(f"The directions are a mapping such as {{A: H}}, and got {directions!r}.")
    whole = sp.Tuple(*map(plain, as_matrix_process(process)._expr)) if is_matrix(process) else plain(process)
    for key, direction in directions.items():
        if not is_leaf(plain(key)) or isinstance(plain(key), Left | Jump):
            raise ValueError(
                f"{text(plain(key))} is a formula in other processes. Give the direction of one hazard, total, "
                "integral or product integral in it."
            )
        if plain(key) not in map(current, parts(whole, Node)) and plain(key) not in parts(whole, Node):
            raise ValueError(f"The process is not built on {text(plain(key))}, so nothing moves with it.")
        if not left_continuous_parts(plain(key)):
            require_integrator(plain(direction))
    if is_matrix(process):
        matrix = as_matrix_process(process)
        return matrix._mapped(lambda x: plain(_derivative(x, directions)), "δ", matrix)
    return _derivative(process, directions)


def _derivative(process: Any, directions: Mapping[Any, Any]) -> Process:
    x = plain(process)
    perturbation, marks = directed([plain(key) for key in directions])
    values = dict(zip(marks, map(plain, directions.values()), strict=True))

    def written(change: sp.Expr) -> sp.Expr:
        return rewrite(replace(change, values), _without_unit_integrand)

    change = written(perturbation.change(x))
    steps = [attrs.evolve(step, after=written(step.after)) for step in perturbation.steps]
    return _finished(x, change, steps, process, *directions.values())


@bounded("deriving the influence")
def influence(process: Any) -> Any:
    """One subject's influence on an estimator: the derivative in that subject's weight, as a process of the subject.

    Its values sum to the estimator's error to first order, and their squares to a robust variance. No law is used.
    """
    if is_matrix(process):
        matrix = as_matrix_process(process)
        return matrix._mapped(lambda x: plain(influence(x)), "δ", matrix)
    return _influence(as_expression(process))


@lru_cache(maxsize=256)
def _influence(written: sp.Expr) -> Process:
    _require_estimator(x := plain(written))

    def given(node: sp.Expr) -> sp.Expr | None:
        if not isinstance(node, Total):
            return None
        return perturbation.change(_opened(node)) if parts(node.args[0], Total) else node.args[0]

    perturbation = Perturbation(given, is_subject_level)
    change = perturbation.change(x)
    steps = [attrs.evolve(s, rule="own term") if s.rule == "direction" else s for s in perturbation.steps]
    return _finished(x, change, steps, written)


@lru_cache(maxsize=256)
@bounded("deriving the influence")
def reweighted(x: sp.Expr, multiplier: sp.Expr) -> sp.Expr:
    """The sum over the subjects of a multiplier times the influence. It needs no total to be opened."""
    _require_estimator(x)

    def given(node: sp.Expr) -> sp.Expr | None:
        if not isinstance(node, Total):
            return None
        return Total(multiplier * node.args[0]) + Total(perturbation.change(node.args[0]))

    perturbation = Perturbation(given, lambda part: multiplier in parts(part, CovariateValue))
    return perturbation.change(x)


def _require_estimator(x: sp.Expr) -> None:
    if is_subject_level(x):
        raise ValueError(f"{text(x)} differs between subjects, so it is no estimator. Sum over them with total().")
    for node in parts(x, ClusterTotal):
        raise CannotDerive(f"No influence of one subject is known for {text(node)}, which ties subjects together.")


def _opened(total: Total) -> sp.Expr:
    """The total with the totals inside it moved out."""

    def opened(node: sp.Expr) -> sp.Expr:
        if not isinstance(node, Total) or not parts(node.args[0], Total) or left_continuous_parts(node):
            return node
        return start(node) + assemble(differential(node, NO_FACTS), NO_FACTS)

    result = on_surface(reduce_totals(total, NO_FACTS), opened)
    if any(parts(node.args[0], Total) for node in parts(result, Total)):
        raise CannotDerive(f"No formula is known for the influence on {text(total)}: its totals do not factor out.")
    return result


def inverse(process: Any) -> Process:
    """Q(t) = inf{s : F(s) ≥ t}, for a process F of the sample that never falls. Its argument ``t`` is the level.

    For F = 1 − S it is the quantile function. It is NaN at a level that F does not reach.
    """
    if is_subject_level(rising := plain(process)):
        raise ValueError(f"{text(rising)} differs between subjects. Invert a total, or use StoppingTime.first.")
    require_integrator(rising)
    return Process(AtInverse(t, as_expression(process), t))
