"""A law as a state machine: numbered slots, how each moves between jumps, and what a jump makes of it."""

import math
from functools import lru_cache

import attrs
import sympy as sp

from cadlag.calculus.differential import after, continuous_part, differential
from cadlag.calculus.reduction import NO_FACTS
from cadlag.errors import CannotDerive
from cadlag.expressions import nodes
from cadlag.expressions.equations import AtInverse, Renewal, Solution, Spread, is_linear
from cadlag.expressions.limits import start
from cadlag.expressions.nodes import Convolution, Count, Jump, LastJump, Left, Node, indicator, t
from cadlag.expressions.posteriors import Posterior, opened
from cadlag.expressions.printing import text
from cadlag.expressions.structure import is_leaf, ordered, parts, rebuild
from cadlag.numeric.own.motion import basic_convolution, homogeneity, kernel_terms
from cadlag.patience import bounded
from cadlag.simulation import driver

#: The time that has passed in a stretch, and the time since one earlier event.
ELAPSED, LAG = sp.Dummy("elapsed", nonnegative=True), sp.Dummy("lag", nonnegative=True)


class Slot(Node):
    """``(index, nonnegative, zs…)``: a member's slot. One that depends on latent variables has a copy for each node."""

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return bool(self.args[1]) or None


class Atom(Node):
    """``(index,)``: the slot, in the first member's row, that holds the size of a hazard's atom."""

    is_nonnegative = True


class PastSum(Node):
    """``(component, summand)``: the sum, over a member's earlier jumps, of a function of ``LAG``."""

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return self.args[1].is_nonnegative or None


class Mean(Node):
    """``(body, evidence, priors)``: a ``Posterior`` in slots."""

    _eval_is_extended_nonnegative = Posterior._eval_is_extended_nonnegative


@attrs.define(eq=False)
class Machine:
    """Expressions here are in slots, ``t``, parameters and totals over the group."""

    keys: list[sp.Tuple]
    hazards: list[nodes.Hazard]
    columns: list[sp.Expr]
    #: The number of nodes of each family of latent variables.
    families: dict[sp.Tuple, int]
    size: int
    rates: list[sp.Expr] = attrs.Factory(list)
    chances: list[sp.Expr] = attrs.Factory(list)
    starts: dict[Slot, sp.Expr] = attrs.Factory(dict)
    #: The value after ``ELAPSED``, of the slots for which it is known, and the derivative of the others that move.
    drifts: dict[Slot, sp.Expr] = attrs.Factory(dict)
    speeds: dict[Slot, sp.Expr] = attrs.Factory(dict)
    jumps: dict[Slot, sp.Expr] = attrs.Factory(dict)
    scaled: list[Slot] = attrs.Factory(list)
    _slots: dict[sp.Expr, Slot] = attrs.Factory(dict)

    def family_of(self, x: sp.Basic) -> sp.Tuple | None:
        return next((family for family in self.families if x.has(*(prior[1] for prior in family))), None)

    def places(self, slots: list[Slot]) -> list[int]:
        return [int(x.args[0]) + k for x in slots for k in range(self.families.get(self.family_of(x), 1))]

    def _flag(self, key: sp.Tuple) -> Slot:
        return Slot(sp.Integer(driver.FLAGS + self.keys.index(key)), sp.true)

    def _column(self, x: sp.Expr) -> Slot:
        first = driver.FLAGS + len(self.keys) + len(self.hazards)
        return Slot(sp.Integer(first + self.columns.index(x)), sp.sympify(bool(x.is_nonnegative)))

    def _slot(self, node: sp.Expr) -> Slot:
        """The slot of a node that remembers its past, which is given its rules when first met."""
        if node in self._slots:
            return self._slots[node]
        zs = [prior[1] for prior in self.family_of(node) or ()]
        self._slots[node] = slot = Slot(sp.Integer(self.size), sp.sympify(bool(node.is_nonnegative)), *zs)
        self.size += len(self.places([slot]))
        if isinstance(node, LastJump):  # held as the age
            self.drifts[slot] = slot + ELAPSED
            self.jumps[slot] = slot * (1 - sp.Add(*map(self._flag, node.args[0])))
        elif isinstance(node, Convolution):
            (((n, slope), _),) = (kernel_terms(node) or {}).items()
            lower = (self._slot(basic_convolution(node.args[0], j, slope)) for j in range(n + 1))
            series = sp.Add(*(math.comb(n, j) * ELAPSED ** (n - j) * x for j, x in enumerate(lower)))
            self.drifts[slot] = sp.exp(slope * ELAPSED) * series
            if n == 0:
                self.jumps[slot] = slot + self._flag(node.args[0])
        else:
            if isinstance(node, nodes.Stieltjes | nodes.Product | nodes.Reached | Solution):
                differential(node, NO_FACTS)  # refuses one whose changes the normal form would miss
            self.starts[slot], self.jumps[slot] = self.written(start(node)), self.written(after(node, NO_FACTS))
            if (speed := continuous_part(node).get(t, 0)) != 0:
                self.speeds[slot] = self.written(speed)
        return slot

    def written(self, x: sp.Basic) -> sp.Basic:
        """A predictable expression, or one in left limits and jumps, in slots."""
        if not is_leaf(x):
            return rebuild(x, map(self.written, x.args))
        node = x.args[0] if isinstance(x, Left | Jump) else x
        if isinstance(x, Jump):
            if isinstance(node, nodes.Hazard):
                return Atom(sp.Integer(driver.FLAGS + len(self.keys) + self.hazards.index(node)))
            return self._flag(node.key) if isinstance(node, Count) else self.written(after(x, NO_FACTS))
        if isinstance(x, nodes.Risk | nodes.Window):
            fresh = (indicator(sp.Eq(self._slot(Count(key, t)), 0)) for key in getattr(x, "watched", ()))
            return sp.Mul(Slot(sp.Integer(driver.OBSERVED), sp.true), *fresh)
        if isinstance(x, nodes.CovariateValue | nodes.Initial):
            return self._column(x)
        if isinstance(x, nodes.Total | nodes.ClusterTotal):
            return nodes.Total(self.written(x.args[0]))
        if isinstance(x, Posterior):
            return Mean(*map(self.written, opened(x)), x.priors)
        if isinstance(x, Convolution):
            if (terms := kernel_terms(x)) is None:
                return PastSum(sp.Integer(self.keys.index(x.args[0])), x.args[1].xreplace({t: LAG}))
            return sp.Add(*(c * self._slot(basic_convolution(x.args[0], *term)) for term, c in terms.items()))
        if isinstance(node, nodes.JumpMean | Spread | Renewal | AtInverse):
            raise CannotDerive(f"Cannot simulate an intensity that holds {text(x)}. Write it by its closed_form().")
        return t - self._slot(node) if isinstance(node, LastJump) else self._slot(node)


@lru_cache(maxsize=256)
@bounded("deriving the simulator")
def machine(table: sp.Tuple, families: tuple[tuple[sp.Tuple, int], ...]) -> Machine:
    """The machine of a law whose unknown functions are written in, and whose latent variables are covariates."""
    keys, hazards = [key for key, _ in table], ordered(parts(table, nodes.Hazard))
    states = (nodes.Initial(node.args[0]) for node in parts(table, nodes.InState))
    columns = ordered([*parts(table, (nodes.CovariateValue, nodes.Initial)), *states])
    result = Machine(keys, hazards, columns, dict(families), driver.FLAGS + len(keys) + len(hazards) + len(columns))
    forms = [differential(body, NO_FACTS) for _, body in table]
    intensities = [form.continuous.get(t, sp.S.Zero) for form in forms]
    result.rates, result.chances = list(map(result.written, intensities)), [result.written(form.jump) for form in forms]
    systems = [node for node in result._slots if isinstance(node, Solution)]
    if homogeneity(table) == 0 and all(is_linear(node.equation) for node in systems):
        result.scaled = [result._slots[node] for node in systems]
    return result
