"""A process that is not random, as an ordinary formula in t. It is solved from each of its breaks to the next."""

import itertools
from functools import cache, cmp_to_key, lru_cache
from typing import Any

import sympy as sp
from sympy.core.relational import Relational

from cadlag.errors import CannotDerive
from cadlag.expressions import laplace
from cadlag.expressions.breaks import break_time, break_times
from cadlag.expressions.equations import Equation, Renewal, Solution, as_matrix, is_linear
from cadlag.expressions.limits import require_current, rewrite, start
from cadlag.expressions.nodes import Hazard, If, Jump, JumpSum, Left, Product, Reciprocal, Stieltjes, Window, t
from cadlag.expressions.printing import text
from cadlag.expressions.reading import in_pieces
from cadlag.expressions.structure import find, is_random, on_surface, parts, substitute
from cadlag.patience import bounded


@lru_cache(maxsize=256)
@bounded("seeking a closed form")
def closed_form(x: sp.Expr) -> sp.Expr:
    x = rewrite(x, lambda part: sp.S.One if isinstance(part, Window) else in_pieces(part) if part.has(t) else part)
    require_current(x, "find a closed form for")
    if is_random(x):
        raise CannotDerive(f"{text(x)} is random, so it has no closed form. Use lower to get its path on data.")
    for hazard in parts(x, Hazard):
        if hazard.has_atoms:
            raise CannotDerive(f"{text(hazard)} may have atoms, so there is no closed form. Use atoms=False, or lower.")
    x = x.xreplace({node: _renewal_sum(*node.args[:6])[tuple(node.args[6])] for node in parts(x, Renewal)})
    breaks = sorted((time for time in break_times(x) if not time.is_nonpositive), key=cmp_to_key(_compare))
    moments: list[_Moment] = []
    for k in range(len(breaks) + 1):
        moments.append(_Stretch(breaks, k, _Break(breaks, k, moments[-1]) if k else None))

    def of_node(node: sp.Expr) -> sp.Expr:
        if isinstance(node, Jump):
            return of_node(node.args[0]) - of_node(Left(node.args[0]))
        ends = [t <= time if isinstance(node, Left) else t < time for time in breaks]
        return sp.Piecewise(*zip((moment.value(node) for moment in moments), [*ends, True], strict=True))

    ordinary = on_surface(x, of_node).replace(If, lambda c, a, b: sp.Piecewise((a, c), (b, True)))
    return sp.powsimp(ordinary.replace(Reciprocal, lambda bottom: 1 / bottom), deep=True, combine="exp")


@cache
def _cumulative(name: str) -> sp.FunctionClass:
    """An unknown function that is 0 at 0."""
    return sp.Function(name, eval=classmethod(lambda _, time: sp.S.Zero if time == 0 else None))


def _compare(first: sp.Expr, second: sp.Expr) -> int:
    if (later := (first - second).is_positive) is None:
        raise CannotDerive(
            f"It is not known which of the times {first} and {second} comes first. Give them as numbers."
        )
    return 1 if later else -1


class _Moment:
    """The values at, or after, the k-th break. Time 0 is break 0."""

    def __init__(self, breaks: list[sp.Expr], k: int, before: "_Moment | None") -> None:
        self.breaks, self.k, self.before = breaks, k, before
        self.time = breaks[k - 1] if k else sp.S.Zero
        self._known: dict[sp.Basic, Any] = {}

    def value(self, x: sp.Expr) -> sp.Expr:
        if x not in self._known:
            settled = substitute(x, {relation: self._truth(relation) for relation in find(x, Relational)})
            self._known[x] = on_surface(settled, self._node)
        return self._known[x]

    def _truth(self, relation: Relational) -> sp.Basic:
        if t not in relation.free_symbols:
            return relation
        slope = (relation.lhs - relation.rhs).diff(t)
        if (time := break_time(relation)) is None or not slope.is_nonzero:
            raise CannotDerive(f"It is not known when {text(relation)} holds, so there is no closed form. Use lower.")
        place = self.breaks.index(time) + 1 if time in self.breaks else 0
        side = 0 if place == self.k and isinstance(self, _Break) else 1 if place <= self.k else -1
        return relation.func(side * slope, 0)

    def _node(self, node: sp.Expr) -> sp.Expr:
        raise NotImplementedError

    def previous(self, x: sp.Expr) -> sp.Expr:
        """The value that the moment before this one ends with."""
        return start(x) if self.before is None else self.before.value(x).subs(t, self.time)


class _Break(_Moment):
    def _change(self, x: sp.Expr) -> sp.Expr:
        return self.value(x).subs(t, self.time) - self.previous(x)

    def _node(self, node: sp.Expr) -> sp.Expr:
        if isinstance(node, Left | Jump):
            return self.previous(node.args[0]) if isinstance(node, Left) else self._change(node.args[0])
        if isinstance(node, JumpSum):
            return self.previous(node) + self.value(node.args[0]).subs(t, self.time)
        if isinstance(node, Solution):
            terms = node.terms([self.previous(sibling) for sibling in node.siblings])
        elif isinstance(node, Stieltjes | Product):
            terms = [(node.integrand if isinstance(node, Stieltjes) else self.previous(node), node.integrator)]
        else:
            terms = []
        moves = ((f, size) for f, z in terms if (size := self._change(z)) != 0)
        return self.previous(node) + sp.Add(*(self.value(f).subs(t, self.time) * size for f, size in moves))


class _Stretch(_Moment):
    def _gain(self, x: sp.Expr) -> sp.Expr:
        return self.value(x) - self.previous(x).subs(t, self.time)

    def _node(self, node: sp.Expr) -> sp.Expr:
        if isinstance(node, Left | Jump):
            return self.value(node.args[0]) if isinstance(node, Left) else sp.S.Zero
        if isinstance(node, JumpSum):
            return self.previous(node)
        if isinstance(node, Hazard):
            return _cumulative(node.args[0].name)(t)
        if isinstance(node, Stieltjes):
            rate = self.value(node.integrand) * self.value(node.integrator).diff(t)
            return self.previous(node) + laplace.integrated(rate, self.time)
        if isinstance(node, Product):
            return self.previous(node) * sp.exp(sp.expand(self._gain(node.integrator)))
        if isinstance(node, Solution) and is_linear(node.equation):
            return sp.Matrix([list(map(self.previous, node.siblings))]).dot(self._product(node.equation)[:, node.index])
        raise CannotDerive(f"No closed form is known for {text(node)}. Use lower.")

    def _product(self, equation: Equation) -> sp.Matrix:
        if equation not in self._known:
            gains = as_matrix(equation).applyfunc(self._gain)
            self._known[equation] = _commuting(gains, self.time) or _acyclic(gains, self.time)
        return self._known[equation]


def _commuting(gains: sp.Matrix, since: sp.Expr) -> sp.Matrix | None:
    """∏ exp(fₖ Mₖ), if the gains are Σ fₖ(t) Mₖ with matrices that commute."""
    matrices: dict[sp.Expr, sp.Matrix] = {}
    for place, entry in gains.todok().items():
        for term in sp.Add.make_args(sp.expand(entry, power_exp=False, deep=not entry.has(sp.Integral))):
            constant, function = term.as_independent(t, as_Add=False)
            if function != 1:
                matrices.setdefault(function, sp.zeros(gains.rows))[place] += constant
    if any(any(sp.expand(a * b - b * a)) for a, b in itertools.combinations(matrices.values(), 2)):
        return None
    result = sp.eye(gains.rows)
    for function, matrix in matrices.items():
        result *= laplace.exponential(matrix).subs(t, function - function.subs(t, since))
    return result


def _acyclic(gains: sp.Matrix, since: sp.Expr) -> sp.Matrix:
    """Pₕⱼ = exp(Xⱼⱼ) (δₕⱼ + ∫ exp(-Xⱼⱼ) Σₖ Pₕₖ dXₖⱼ), taking each j after the states that lead to it."""
    size = gains.rows
    try:
        order = sp.topological_sort((range(size), [(k, j) for k, j in gains.todok() if k != j]))
    except ValueError:
        raise CannotDerive(
            "The matrices at different times do not commute and their graph has a cycle, so no closed form is known. "
            "Use lower."
        ) from None
    result = sp.zeros(size)
    for h, j in itertools.product(range(size), order):
        if j == order[-1] and not any(sp.expand(gains * sp.ones(size, 1))):
            result[h, j] = 1 - sum(result[h, :])  # the rows keep their sum
            continue
        inflow = sp.Add(*(result[h, k] * gains[k, j].diff(t) for k in range(size) if k != j))
        stay = sp.exp(sp.expand(gains[j, j], deep=False))
        result[h, j] = stay * (int(h == j) + laplace.integrated(inflow / stay, since))
    return result


@lru_cache(maxsize=256)
def _renewal_sum(stay: Any, first: Any, kernel: Any, last: Any, shifts: sp.Tuple, power: sp.Expr) -> sp.Matrix:
    elapsed, beyond = shifts

    def formulas(matrix: sp.Tuple, shift: sp.Expr = sp.S.Zero) -> sp.Matrix:
        def of_entry(entry: sp.Expr) -> sp.Expr:
            earlier = dict.fromkeys([t < elapsed, t <= elapsed], sp.false) | {t > elapsed: sp.true}
            return closed_form(entry).xreplace(earlier if elapsed != 0 else {}).subs(t, t + shift)

        return sp.Matrix(matrix.args).applyfunc(of_entry)

    def transformed(matrix: sp.Matrix) -> sp.Matrix:
        return matrix.applyfunc(laplace.transform)

    step = laplace.S * transformed(formulas(kernel))
    middle = laplace.inverse(sp.eye(step.rows) - step) if power == sp.oo else step**power
    product = laplace.S * transformed(formulas(first, elapsed)) * middle * transformed(formulas(last, beyond))
    return sp.ImmutableMatrix(formulas(stay, elapsed + beyond) + product.applyfunc(laplace.inverted))
