"""The law of large numbers as a rule: a total is n times a mean, and the law gives that mean."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import sympy as sp
from sympy.core.relational import Relational

from cadlag.calculus.likelihood import compensators
from cadlag.calculus.linearisation import Linearisation, current, is_estimate
from cadlag.calculus.operations import Blackboard
from cadlag.calculus.reduction import NO_FACTS, gate_state, is_gate, reduce_totals
from cadlag.calculus.tidying import tidy
from cadlag.errors import CannotDerive
from cadlag.expressions.equations import Equation, Solution, Spread, slopes, solve, unknowns
from cadlag.expressions.limits import jump, left_limit
from cadlag.expressions.nodes import (
    OBSERVED,
    Count,
    CovariateValue,
    If,
    Jump,
    JumpSum,
    Left,
    Node,
    Product,
    Reciprocal,
    Risk,
    Stieltjes,
    Total,
    indicator,
    key_source,
    t,
)
from cadlag.expressions.printing import text
from cadlag.expressions.priors import latents
from cadlag.expressions.process import labelled
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_continuous, is_latent, is_random, is_subject_level, ordered, parts
from cadlag.processes.graphs import as_law
from cadlag.processes.law import integrals
from cadlag.processes.starting import initial_chances

#: The power of n and the coefficient of the leading term.
Order = tuple[sp.Expr, sp.Expr]


def still_followed(censoring: Any) -> sp.Expr:
    """G(t) = P(C ≥ t), for a random or fixed time C, or as it is given."""
    if censoring is None:
        return sp.S.One
    given = plain(censoring)
    if is_latent(given) and hasattr(given.pspace.distribution, "pdf"):
        later = sp.Dummy(positive=True)
        return plain((1 - given.pspace.distribution.cdf(later)).subs(later, t))
    if latents(given) or is_random(given):
        raise CannotDerive(
            f"No survival function is known for the censoring time {text(given)}. Give one continuous variable of "
            "sympy.stats, a number, or the survival function itself as a formula in t."
        )
    if t not in given.free_symbols:
        if given.is_positive is False:
            raise ValueError(f"A fixed time of censoring is above 0, and got {censoring!r}.")
        return indicator(t <= given)
    values = [given.subs(t, time) for time in (0, sp.Rational(1, 100), 1, 100)]
    if (values[0].is_number and values[0] != 1) or any((b - a).is_positive for a, b in itertools.pairwise(values)):
        raise ValueError(f"{text(given)} is no survival function, which starts at 1 and falls. Give P(C ≥ t).")
    return given


@attrs.define
class Population:
    """Independent subjects from one law, who enter at time 0 and are censored independently of all else."""

    board: Blackboard
    followed: sp.Expr
    #: A variable of sympy.stats for each column.
    covariates: Mapping[str, sp.Expr]
    #: The state that all start in, the chance of each, or None for the law's own.
    initial: Any
    _orders: dict[sp.Basic, Order] = attrs.Factory(dict)

    def order(self, x: sp.Basic) -> Order:
        """x ≈ nᵖ c as n grows, while the mean of each total in it is above 0."""
        if x not in self._orders:
            self._orders[x] = self._leading(x) if is_random(x) else (sp.S.Zero, _without_needless_limits(x))
        return self._orders[x]

    def limit(self, x: sp.Basic) -> sp.Expr:
        power, value = self.order(x)
        if power > 0:
            raise CannotDerive(f"{text(x)} grows with the sample, inside a function. Divide it by total(1) first.")
        return value if power == 0 else sp.S.Zero

    def _leading(self, x: sp.Basic) -> Order:
        if x.is_Add:
            terms = [order for order in map(self.order, x.args) if order[1] != 0] or [(sp.S.Zero, sp.S.Zero)]
            highest = max(power for power, _ in terms)
            return highest, sp.Add(*(value for power, value in terms if power == highest))
        if x.is_Mul:
            powers, values = zip(*map(self.order, x.args), strict=True)
            return sp.Add(*powers), cancelled(sp.Mul(*values))
        if isinstance(x, Reciprocal) or (x.is_Pow and x.exp.is_number):
            (power, value), exponent = self.order(x.args[0]), x.exp if x.is_Pow else -1
            return power * exponent, Reciprocal(value) ** -exponent if exponent < 0 else value**exponent
        if isinstance(x, If):
            condition = x.args[0].replace(lambda part: isinstance(part, Relational), self._settled)
            if condition in (sp.true, sp.false):
                return self.order(x.args[1 if condition else 2])
            (p, then), (q, otherwise) = map(self.order, x.args[1:])
            power = p if otherwise == 0 else q if then == 0 else max(p, q)
            return power, If(condition, then * int(p == power), otherwise * int(q == power))
        if isinstance(x, Node):
            return self._of_node(x)
        return sp.S.Zero, x.func(*map(self.limit, x.args))

    def _settled(self, relation: Relational) -> sp.Basic:
        power, gap = self.order(relation.lhs - relation.rhs)
        leading = [term for term in sp.Add.make_args(relation.lhs - relation.rhs) if self.order(term)[0] == power]
        if power > 0 and len(leading) == 1 and isinstance(leading[0].as_coeff_Mul()[1], Total):
            gap = leading[0].as_coeff_Mul()[0]
        return relation.func(gap, 0)

    def _of_node(self, node: sp.Expr) -> Order:
        if isinstance(node, Left | Jump):
            power, value = self.order(node.args[0])
            return power, _without_needless_limits((left_limit if isinstance(node, Left) else jump)(value))
        if isinstance(node, Stieltjes):
            summed = _between_atoms(node.integrand) if is_continuous(node.integrator) else node.integrand
            (p, integrand), (q, integrator) = self.order(summed), self.order(node.integrator)
            return p + q, _integral(cancelled(tidy(integrand, NO_FACTS)), integrator)
        if isinstance(node, JumpSum) and not any(map(is_random, parts(node, Jump))):  # a term for each known atom
            power, value = self.order(node.args[0])
            return power, JumpSum(value)
        if isinstance(node, Product):
            return sp.S.Zero, Product(self.limit(node.integrator))
        if isinstance(node, Solution | Spread):
            equation = Equation(*(sp.Tuple(self.limit(z), fs) for z, fs in node.equation.args))
            if isinstance(node, Solution):
                return sp.S.Zero, Solution(equation, *node.args[1:])
            orders = [self.order(v) for _, _, v in node.args[3]]
            highest = max(power for power, _ in orders)
            noise = [(*x[:2], v) for x, (p, v) in zip(node.args[3], orders, strict=True) if p == highest]
            return highest, _as_solution(node, equation, noise)
        if not isinstance(node, Total):
            raise CannotDerive(f"No limit is known for {text(node)}. Write it in totals and integrals.")
        facts = self.board.setting.facts
        if is_estimate(node) or is_estimate(current(node)):
            return self.order(Linearisation(Blackboard(self.board.setting, self.board.notation, {})).target(node))
        if (opened := reduce_totals(node, facts)) != node:
            return self.order(opened)
        if isinstance(whole := node.args[0], Stieltjes) and not is_subject_level(whole.integrator):
            return self.order(Stieltjes(Total(whole.integrand), whole.integrator))
        mean = self.mean(node.args[0])
        if node.args[0] != 1:
            self.board.write("large numbers", node * Reciprocal(Total(1)), mean, "→")
        return sp.S.One, mean

    def mean(self, x: sp.Expr) -> sp.Expr:
        """E[x] for a product of indicators of being at risk and a function of fixed covariates."""
        gates, rest = sp.sift(sp.Mul.make_args(x), is_gate, binary=True)
        values, chance = sp.Mul(*rest), self._chance(gates)
        for node in (node for node in parts(values * chance, Node) if is_random(node) and not node.has(CovariateValue)):
            raise CannotDerive(
                f"No mean is known for {text(x)}: it rests on {text(node)}. Limits are derived for hazards that "
                "depend on time, the state and fixed covariates."
            )
        return sp.Add(*(p * cancelled(y) for p, y in self._cases(values, chance)))

    def _cases(self, values: sp.Expr, chance: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        from sympy.stats import E

        nodes = ordered(parts(sp.Tuple(values, chance), CovariateValue))
        for node in (node for node in nodes if node.column not in self.covariates):
            raise ValueError(f"The limit needs the distribution of {text(node)}. Give it in covariates=.")
        variables = {node: sp.sympify(self.covariates[node.column]) for node in nodes}
        symbols = latents(sp.Tuple(*variables.values()))
        finite = {x: x.pspace.distribution.dict.items() for x in symbols if hasattr(x.pspace.distribution, "dict")}
        for case in itertools.product(*finite.values()):
            drawn = {symbol: value for symbol, (value, _) in zip(finite, case, strict=True)}
            put = {node: x.xreplace(drawn) for node, x in variables.items()}
            if any(latents(put[node]) for node in parts(chance, CovariateValue)):
                raise CannotDerive(
                    "No mean is known where the hazard depends on a covariate with infinitely many values. Give it a "
                    "few, as with sympy.stats.FiniteRV."
                )
            value = values.xreplace(put)
            mean = plain(E(value) if latents(value) else value)
            yield plain(sp.Mul(*(p for _, p in case))), mean * chance.xreplace(put)

    def _hazard(self, count: sp.Expr, gates: list[sp.Expr]) -> sp.Expr:
        """The cumulative hazard of a component, for a subject for whom these gates are 1."""
        setting = self.board.setting
        rates = integrals(setting.enter(compensators(as_law(setting.law))[count]))
        return sp.Add(*(_integral(setting.facts.given(c, [*gates, OBSERVED]), measure) for c, measure in rates))

    def _chance(self, gates: list[sp.Expr]) -> sp.Expr:
        risks, counts = [x for x in gates if isinstance(x, Risk)], self.board.setting.rates
        states, watched = {gate_state(x) for x in gates} - {None}, {key for x in risks for key in x.watched}
        followed = self.followed if risks else sp.S.One
        if states and watched:
            raise CannotDerive("No mean is known for those who are both in a state and free of another event.")
        if states and not risks and self.followed != 1:
            raise CannotDerive(
                "No mean is known for a state outside follow-up, where in_state keeps the last one that was seen. "
                "Use graph.at_risk, or leave censoring= out."
            )
        if not states:
            survival = Product(-sp.Add(*(self._hazard(count, risks) for count in counts if count.key in watched)))
            if survival != 1 and not is_random(survival):
                self.board.name(survival, "S")
                self.board.labels[survival] = labelled(survival, self.board.notation.name_of(survival))
            return followed * _without_needless_limits(left_limit(survival))
        moves = transitions_of(self.board.setting.law)
        labels = ordered(state for count in moves for state in count.key[1])
        matrix = sp.zeros(len(labels))
        for count in moves:
            gate = [x for x in parts(moves[count], Left) if gate_state(x) == key_source(count.key)]
            h, j = map(labels.index, count.key[1])
            matrix[h, j] += (hazard := self._hazard(count, gate))
            matrix[h, h] -= hazard
        first = list(map(initial_chances(moves, self.initial).get, labels))
        occupied = solve(Equation.linear(matrix), first, labels)[labels.index(states.pop())]
        return followed * _without_needless_limits(left_limit(occupied))


def transitions_of(law: Any) -> dict[Count, sp.Expr]:
    return {count: body for count, body in compensators(law).items() if key_source(count.key) is not None}


def _as_solution(spread: Spread, equation: Equation, noise: list[tuple[Any, ...]]) -> sp.Expr:
    """The covariance C of a continuous solution x, from the linear equation dC = C dX + dXᵀ C + Fᵀ dV F."""
    starts, (first, second), size = spread.args[2], spread.args[5], len(equation.unknowns)
    if len(starts) > 1 or not all(map(is_continuous, equation.integrators)):
        raise CannotDerive("The limit of a system is derived for one starting state, under a law without atoms.")
    path = dict(zip(equation.unknowns, solve(equation, starts[0], spread.args[1]), strict=True))
    *entries, one = unknowns(size**2 + 1)
    whole, identity, terms = sp.Matrix(size, size, entries), sp.eye(size), []
    for z, slope in zip(equation.integrators, slopes(equation), strict=True):
        for (h, j), f in slope.todok().items():
            unit = identity[:, h] * identity[j, :]
            terms.append((_integral(f.xreplace(path), z), [*(whole * unit + unit.T * whole), 0]))
    for m, n, covariation in noise:
        shock = sp.Matrix(equation.args[m][1]) * sp.Matrix(equation.args[n][1]).T
        for (h, j), f in (shock if m == n else shock + shock.T).todok().items():
            terms.append((_integral(f.xreplace(path), covariation), [*(one * identity[:, h] * identity[j, :]), 0]))
    return solve(Equation.of(size**2 + 1, terms), [*[0] * size**2, 1])[first * size + second]


def _integral(integrand: sp.Expr, integrator: sp.Expr) -> sp.Expr:
    """∫ H dZ, against each measure in Z."""
    terms = []
    for z, number in integrator.as_coefficients_dict().items():
        if isinstance(z, Stieltjes):
            terms.append(number * _integral(cancelled(integrand * z.integrand), z.integrator))
        else:
            factor, rest = integrand.as_coeff_Mul()
            terms.append(number * factor * (z if rest == 1 and not z.is_number else Stieltjes(rest, z)))
    return sp.Add(*terms)


def _between_atoms(x: sp.Basic) -> sp.Basic:
    """x at all but a few times. A known atom's jump, which would pass for the leading term, is then 0."""
    if isinstance(x, Relational) and t in x.free_symbols and not is_random(x):
        return x.strict if hasattr(x, "strict") else x
    return x if isinstance(x, Node) or not x.args else x.func(*map(_between_atoms, x.args))


def cancelled(x: sp.Expr) -> sp.Expr:
    """A product in which x/x is 1."""
    powers: dict[sp.Expr, sp.Expr] = {}
    for factor in sp.Mul.make_args(x):
        base, power = factor.args if factor.is_Pow and factor.exp.is_number else (factor, sp.S.One)
        base, power = (base.args[0], -power) if isinstance(base, Reciprocal) else (base, power)
        powers[base] = powers.get(base, 0) + power
    return sp.Mul(*(base**power if power >= 0 else Reciprocal(base) ** -power for base, power in powers.items()))


def _without_needless_limits(x: sp.Basic) -> sp.Basic:
    return x.replace(lambda part: isinstance(part, Left) and is_continuous(part.args[0]), lambda part: part.args[0])
