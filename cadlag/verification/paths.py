"""Processes evaluated from their definitions, a step at a time, with none of the calculus' rules.

A jump is the value after less the value before. Between jumps, an integrator is sampled at points and differentiated
numerically, so not even the chain rule is shared. Arrays have the axes (branch or replication, subject, point).
"""

import operator
from collections.abc import Mapping, Sequence
from functools import cache, reduce
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from cadlag.errors import CannotDerive
from cadlag.expressions import nodes
from cadlag.expressions.breaks import break_time
from cadlag.expressions.equations import Solution
from cadlag.expressions.functions import Partial, Solved
from cadlag.expressions.nodes import Count, Hazard, Product, Reached, Stieltjes, t
from cadlag.expressions.posteriors import Posterior, opened
from cadlag.expressions.printing import text
from cadlag.expressions.reading import in_pieces
from cadlag.expressions.structure import STEP_FUNCTIONS, is_subject_level
from cadlag.numeric import quadrature
from cadlag.numeric.arithmetic import Floats, distribution_of_sums
from cadlag.numeric.binding import Values
from cadlag.numeric.latent import latent_nodes, normalised
from cadlag.numeric.special import solved

#: The nodes that remember their past. A convolution remembers the times of the jumps.
REMEMBERING = (
    Solution,
    nodes.InState,
    Count,
    Hazard,
    nodes.LastJump,
    Stieltjes,
    Product,
    nodes.JumpSum,
    Reached,
    nodes.Convolution,
)
MOST_REMEMBERED_JUMPS = 48
_MOST_ROUNDS = 30

State = dict[sp.Expr, Any]

_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_LOGIC = {sp.And: np.logical_and, sp.Or: np.logical_or, sp.Xor: np.logical_xor}


class NotRational(Exception):
    """A value cannot be had in Fractions."""


class Unusable(Exception):
    """The sample is no test of the claim: the law is not a law there, or a value cannot be computed."""


@attrs.frozen
class World:
    """All that the processes depend on but do not decide, during one stretch of time."""

    numbers: Floats
    values: Values
    size: int
    observed: Any
    covariates: Mapping[str, Any]
    #: For each state, whether each subject starts in it.
    states: Mapping[sp.Basic, Any]
    #: Each condition that has been met, with the truth values that it took.
    seen: set[tuple[Any, bool]]

    def initial(self, remembering: list[sp.Expr], copies: int) -> State:
        def of_node(node: sp.Expr) -> Any:
            slots = MOST_REMEMBERED_JUMPS if isinstance(node, nodes.Convolution) else 1
            shape = (copies, self.size if is_subject_level(node) else 1, slots)
            if isinstance(node, nodes.InState):
                first = self.states[node.args[0]]
            else:
                start = node.start[node.index] if isinstance(node, Solution) else sp.Integer(isinstance(node, Product))
                first = Moment(self, {}, 0).value(start)
            return np.broadcast_to(first, shape).copy()

        return {node: of_node(node) for node in remembering}


class Moment:
    """A time at which nothing jumps. ``side`` -1 or +1 reads it just before or just after."""

    def __init__(self, world: World, state: State, time: Any, side: int = 0) -> None:
        self.world, self.state, self.side = world, state, side
        self.numbers = world.numbers
        self.time = self._shaped(time)
        self._known: dict[sp.Basic, Any] = {t: self.time}

    def _shaped(self, values: Any) -> Any:
        return np.array(values, dtype=self.numbers.dtype, ndmin=3, copy=None)

    def value(self, x: sp.Basic) -> Any:
        if x not in self._known:
            self._known[x] = self._shaped(self._node(x) if isinstance(x, nodes.Node) else self._formula(x))
        return self._known[x]

    def magnitude(self) -> Any:
        """The size of the largest value computed so far, against which rounding is judged."""
        sizes = (np.nan_to_num(abs(values), posinf=0).max(axis=(1, 2)) for values in self._known.values())
        return reduce(np.maximum, sizes, 1.0)

    def outcome(self) -> State:
        """The state after this moment."""
        return self.state

    def _nearby(self) -> "Moment":
        """Where to read a step, so that it has the value of this side."""
        return _Rebound(self, {t: self.time + self.numbers.number(self.side, 10**9)}) if self.side else self

    def _formula(self, x: sp.Basic) -> Any:
        numbers = self.numbers
        if x.is_Rational:
            return numbers.number(x.p, x.q)
        if x.is_Symbol:
            return self.value(self.world.values.symbols[x])
        if isinstance(x, AppliedUndef | sp.Derivative | sp.Subs):
            return self.value(_written(x, tuple(self.world.values.functions.items())))
        if isinstance(x, Relational):
            gap = numbers.gap(*map(self._nearby().value, sp.Add.make_args(x.lhs - x.rhs)))
            if numbers.exact and gap.shape[2] > 1 and break_time(x) is None:
                raise NotRational
            truth = _COMPARISONS[x.rel_op](gap, 0)
            self.world.seen.update((x, value) for value in (False, True) if (truth == value).any())
            return truth
        if isinstance(x, STEP_FUNCTIONS) and self.side:
            return self._nearby().value(x)
        if (pieces := x.by_differences() if isinstance(x, Partial) else in_pieces(x)) != x:
            return self.value(pieces)
        if isinstance(x, Solved):
            rows, vector, index = x.args
            return solved([list(map(self.value, row)) for row in rows], list(map(self.value, vector)))[int(index)]
        args = list(map(self.value, x.args))
        if x.is_Add:
            return numbers.cancel(*args)
        if x.is_Mul:
            return reduce(operator.mul, args) if numbers.exact else numbers.multiply(*args)
        if x.is_Pow and x.exp.is_Integer and (x.exp > 0 or not (args[0] == 0).any()):
            return args[0] ** int(x.exp) if x.exp > 0 else numbers.divide(1, args[0] ** -int(x.exp))
        if isinstance(x, nodes.Reciprocal):
            return numbers.divide(1, args[0])
        if isinstance(x, nodes.If):
            return numbers.choose(*args)
        if isinstance(x, sp.Not):
            return args[0] == 0
        if x.func in _LOGIC:
            return reduce(_LOGIC[x.func], (arg != 0 for arg in args))
        if not isinstance(x, sp.Function | sp.Pow | sp.NumberSymbol):
            raise CannotDerive(f"No numerical rule is known for {text(x)}.")
        if numbers.exact:
            raise NotRational
        return numbers.function(x.func)(*args) if args else float(x)

    def _node(self, x: sp.Expr) -> Any:
        world = self.world
        if isinstance(x, nodes.Total):
            values = self.value(x.args[0])
            return values.sum(axis=1, keepdims=True) * (world.size // values.shape[1])
        if isinstance(x, nodes.Window):
            return world.observed
        if isinstance(x, nodes.Risk):
            fresh = reduce(np.logical_and, (self.state[Count(key, t)] == 0 for key in x.watched), True)
            return self.numbers.choose(fresh, world.observed, 0)
        if isinstance(x, nodes.CovariateValue):
            return world.covariates[x.column]
        if isinstance(x, nodes.Initial):
            return world.states[x.args[0]]
        if isinstance(x, nodes.Left):
            return self._left(x.args[0])
        if isinstance(x, nodes.Jump):
            return self.value(x.args[0]) - self._left(x.args[0])
        if isinstance(x, nodes.Convolution):
            count, whole = self.state[Count(x.args[0], t)], 0
            for k in range(int(count.max())):
                kernel = _Rebound(self, {t: self.time - self.state[x][:, :, k : k + 1]}).value(x.args[1])
                whole = whole + self.numbers.choose(count > k, kernel, 0)
            return whole
        if isinstance(x, nodes.JumpMean):
            return self._mean(*x.args)
        if isinstance(x, nodes.Density):
            return self.value(world.values.hazards[x.args[0]].density)
        if isinstance(x, Posterior):
            return self._posterior(x)
        formula = self.value(world.values.hazards[x].formula) if isinstance(x, Hazard) else 0
        return self._remembered(x) + formula

    def _posterior(self, x: Posterior) -> Any:
        if self.numbers.exact:
            raise NotRational

        def log_density(prior: sp.Tuple) -> Any:
            return lambda z: _Rebound(self, {prior[1]: z}).value(prior[3])[0, 0]

        zs, logs = latent_nodes([(log_density(prior), int(prior[4])) for prior in x.priors], 1)
        there = _Rebound(self, {prior[1]: z[..., None] for prior, z in zip(x.priors, zs, strict=True)})
        body, evidence = map(there.value, opened(x))
        return self.numbers.multiply(normalised(logs[..., None] + evidence), body).sum(axis=0)

    def may_jump(self, count: Count) -> Any:
        """With no law: 1 for the subjects who are observed, and for a transition also in its source."""
        source = nodes.key_source(count.key)
        inside = (x for node, x in self.state.items() if isinstance(node, nodes.InState) and node.args[0] == source)
        return self.world.observed * next(inside, 1)

    def _coefficients(self, node: Solution, values: Sequence[Any]) -> list[tuple[Any, sp.Expr]]:
        """The pairs (F, Z) of an unknown, where its system has these values."""
        unknowns = node.equation.unknowns
        there = _Rebound(self, dict(zip(unknowns, values, strict=True)))
        return [(there.value(f), z) for f, z in node.terms(unknowns)]

    def _left(self, node: sp.Expr) -> Any:
        return self.value(node)

    def _remembered(self, node: sp.Expr) -> Any:
        return self.state[node]

    def _mean(self, body: sp.Expr, sums: sp.Tuple, outcomes: sp.Tuple) -> Any:
        # What the mean is taken of is predictable, so the first branch speaks for all branches of one sample.
        parts = [self.value(part) for outcome in outcomes for part in outcome]
        copies = max(len(part) for part in parts)
        table = np.stack([np.broadcast_to(part[:, :, 0], (copies, self.world.size)) for part in parts], axis=-1)
        table = table.reshape(copies, self.world.size, len(outcomes), -1)
        laws = [list(distribution_of_sums([(1, row) for row in copy.tolist()], len(sums)).items()) for copy in table]
        mean = 0
        for rank in range(max(map(len, laws))):
            drawn = [(*law[rank][0], law[rank][1]) if rank < len(law) else (0,) * (len(sums) + 1) for law in laws]
            *sizes, chance = np.array(drawn, dtype=self.numbers.dtype).T[:, :, None, None]
            mean = mean + self.numbers.multiply(chance, _Rebound(self, dict(zip(sums, sizes, strict=True))).value(body))
        return mean


class _Rebound(Moment):
    """Another moment, with other values for some symbols outside its nodes."""

    def __init__(self, moment: Moment, bound: Mapping[sp.Basic, Any]) -> None:
        super().__init__(moment.world, moment.state, moment.time)
        self._moment = moment
        self._known.update(bound)

    def _node(self, x: sp.Expr) -> Any:
        return self._moment.value(x)


class Instant(Moment):
    """A time at which these components jump and these hazards have atoms."""

    def __init__(self, before: Moment, jumps: Mapping[Count, Any], atoms: Mapping[Hazard, Any]) -> None:
        super().__init__(before.world, before.state, before.time)
        self._before, self._jumps = before, {**jumps, **atoms}

    def _left(self, node: sp.Expr) -> Any:
        return self._before.value(node)

    def change(self, x: sp.Expr) -> Any:
        return self.value(x) - self._before.value(x)

    def _remembered(self, node: sp.Expr) -> Any:
        old = self.state[node]
        if isinstance(node, Stieltjes):
            return old + self.numbers.multiply(self.value(node.integrand), self.change(node.integrator))
        if isinstance(node, Product):
            return old * self.numbers.cancel(1, self.change(node.integrator))
        if isinstance(node, Solution):
            terms = self._coefficients(node, list(map(self._before.value, node.siblings)))
            return self.numbers.cancel(
                *np.broadcast_arrays(old, *(self.numbers.multiply(f, self.change(z)) for f, z in terms))
            )
        if isinstance(node, nodes.InState):
            return old + sum(sign * self._jumps.get(count, 0) for sign, count in node.moves)
        if isinstance(node, nodes.JumpSum):
            return old + self.value(node.args[0])
        if isinstance(node, Reached):
            return np.maximum(old, self.value(node.args[0]))
        if isinstance(node, nodes.LastJump):
            return self.numbers.choose(sum(self._jumps.get(Count(key, t), 0) for key in node.args[0]), self.time, old)
        if isinstance(node, nodes.Convolution):
            count = self.state[Count(node.args[0], t)]
            if count.max() >= MOST_REMEMBERED_JUMPS - 1:
                raise Unusable
            return np.where(np.arange(MOST_REMEMBERED_JUMPS) == count, self.time, old)
        return old + self._jumps.get(node, 0)

    def outcome(self) -> State:
        own = (Hazard, nodes.Convolution)
        return {node: self._remembered(node) if isinstance(node, own) else self.value(node) for node in self.state}


class Stretch(Moment):
    """The points of an interval in which nothing jumps. ``error`` says, for each copy, how well they resolve it."""

    def __init__(self, world: World, state: State, start: Any, end: Any) -> None:
        self.rule = quadrature.rational(8) if world.numbers.exact else _float_rule()
        self.width = np.array(end - start, dtype=world.numbers.dtype, ndmin=3)
        time = start + self.width * self.rule.points
        super().__init__(world, state, time if world.numbers.exact else np.maximum(time, np.nextafter(start, np.inf)))
        self.error: Any = 0.0
        self._ends: State = {}
        self._systems: dict[tuple[sp.Expr, ...], list[Any]] = {}

    def resolve(self, values: Any) -> Any:
        if values.shape[2] > 1:
            tail = abs(values @ self.rule.tail.T).max(axis=(1, 2))
            if self.numbers.exact and tail.any():
                raise NotRational
            if not self.numbers.exact:
                self.error = np.maximum(
                    self.error, np.nan_to_num(tail / (1 + abs(values).max(axis=(1, 2))), nan=np.inf)
                )
        return values

    def speed(self, x: sp.Expr) -> Any:
        """The derivative of x in units of the whole interval, or None if x does not move."""
        values = self.resolve(self.value(x))
        changes = values - values[:, :, :1]
        return changes @ self.rule.slope.T if changes.any() else None

    def final_rate(self, x: sp.Expr) -> Any:
        """The derivative of x at the end of the interval."""
        speed = self.speed(x)
        return self._shaped(0) if speed is None else (speed @ self.rule.ends[1])[:, :, None] / self.width

    def _remembered(self, node: sp.Expr) -> Any:
        old = self.state[node]
        if isinstance(node, Reached):
            values = np.maximum(old, np.maximum.accumulate(self.value(node.args[0]), axis=2))
            self._ends[node] = values[:, :, -1:]
            return values
        if isinstance(node, Solution):
            return self._solved(node.siblings)[node.index]
        if not isinstance(node, Stieltjes | Product) or (speed := self.speed(node.integrator)) is None:
            return old
        if isinstance(node, Stieltjes):
            speed = self.resolve(self.numbers.multiply(self.value(node.integrand), speed))
        if not speed.any():
            return old
        partial, whole = speed @ self.rule.partial.T, (speed @ self.rule.weights)[:, :, None]
        if isinstance(node, Stieltjes):
            self._ends[node] = old + whole
            return old + partial
        if self.numbers.exact:
            raise NotRational
        self._ends[node] = old * np.exp(whole)
        return old * np.exp(partial)

    def _solved(self, system: tuple[sp.Expr, ...]) -> list[Any]:
        """The unknowns at the points, by Picard's iteration: each round integrates the coefficients of the last."""
        if system in self._systems:
            return self._systems[system]
        moving = [node for node in system if isinstance(node, Solution)]
        speeds = {z: speed for z in moving[0].equation.integrators if (speed := self.speed(z)) is not None}
        values = [self.state[node] if node in moving else self.value(node) for node in system]
        for _ in range((len(system) + 1 if self.numbers.exact else _MOST_ROUNDS) if speeds else 0):
            last, values = values, list(values)
            for node in moving:
                terms = [f * speeds[z] for f, z in self._coefficients(node, last) if z in speeds]
                if terms:
                    speed = sum(terms)
                    values[node.index] = self.state[node] + speed @ self.rule.partial.T
                    self._ends[node] = self.state[node] + (speed @ self.rule.weights)[:, :, None]
            gap = reduce(
                np.maximum,
                ((abs(new - old) / (1 + abs(new))).max(axis=(1, 2)) for new, old in zip(values, last, strict=True)),
            )
            if (gap <= (0 if self.numbers.exact else 1e-14)).all():
                break
        if speeds:
            if self.numbers.exact and gap.any():
                raise NotRational
            self.error = np.maximum(self.error, 0 if self.numbers.exact else np.nan_to_num(gap, nan=np.inf))
        self._systems[system] = list(map(self.resolve, values))
        return self._systems[system]

    def outcome(self) -> State:
        for node in self.state:
            if isinstance(node, Stieltjes | Product | Reached | Solution):
                self.value(node)
        return self.state | self._ends


@cache
def _float_rule() -> quadrature.Rule:
    """Chebyshev points that all but reach the ends, so that a break near an end is seen."""
    return quadrature.through(np.clip((1 - np.cos(np.linspace(0, np.pi, 14))) / 2, 1e-11, 1 - 1e-11))


@cache
def _written(call: sp.Expr, functions: tuple[tuple[Any, Any], ...]) -> sp.Expr:
    written = Values(functions=dict(functions)).written_into(call, symbols=False)
    if written == call:
        raise CannotDerive(f"Cannot verify with a Python function for {text(call)}. Give it as an expression in t.")
    return written
