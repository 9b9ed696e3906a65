"""The nodes for systems: solutions of dx = Σ F(x₋) dZ, their variances, renewal sums and inverses."""

from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import Any

import sympy as sp

from cadlag.expressions.nodes import Labelled, Left, Printed, Product, Stieltjes, Timed, t

#: Pairs of an integrator Z and the coefficient F of each unknown on it.
Terms = Iterable[tuple[sp.Expr, Sequence[sp.Expr]]]


@cache
def unknowns(size: int) -> tuple[sp.Dummy, ...]:
    """The symbols that every equation's coefficients are written in."""
    return tuple(sp.Dummy(f"x{j}", dummy_index=j + 1, real=True) for j in range(size))


class Equation(Printed, sp.Expr):
    """``((Z, (F₀, F₁, …)), …)``: dxⱼ = Σ Fⱼ(x₋) dZ. The coefficients hold unknowns and parameters, and no process."""

    is_commutative = True
    is_number = False

    @classmethod
    def of(cls, size: int, terms: Terms) -> "Equation":
        """The equation with each sum of integrators split, and like ones gathered."""
        gathered: dict[sp.Expr, sp.Matrix] = {}
        for integrator, coefficients in terms:
            for part, number in sp.sympify(integrator).as_coefficients_dict().items():
                if t in part.free_symbols:
                    gathered[part] = gathered.get(part, sp.zeros(size, 1)) + number * sp.Matrix(coefficients)
        pairs = [(z, gathered[z]) for z in sorted(gathered, key=sp.default_sort_key) if any(gathered[z])]
        return cls(*(sp.Tuple(z, sp.Tuple(*column)) for z, column in pairs or [(t, [0] * size)]))

    @classmethod
    def linear(cls, matrix: sp.Matrix) -> "Equation":
        """dx = x₋ dX, for a row x."""
        x, identity = unknowns(matrix.rows), sp.eye(matrix.rows)
        return cls.of(len(x), ((entry, x[h] * identity[j, :].T) for (h, j), entry in matrix.todok().items()))

    @property
    def unknowns(self) -> tuple[sp.Dummy, ...]:
        return unknowns(len(self.args[0][1]))

    @property
    def integrators(self) -> list[sp.Expr]:
        return [integrator for integrator, _ in self.args]

    @property
    def free_symbols(self) -> set[sp.Basic]:
        return set(_free_symbols(self))

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> sp.Expr | None:
        return self if old in self.unknowns else None


@lru_cache(maxsize=4096)
def _free_symbols(equation: Equation) -> frozenset[sp.Basic]:
    return frozenset(sp.Tuple(*equation.args).free_symbols) - set(equation.unknowns)


@lru_cache(maxsize=4096)
def slopes(equation: Equation) -> tuple[sp.ImmutableMatrix, ...]:
    """For each integrator, the matrix of ∂Fⱼ/∂xₕ, with a row for each h."""
    return tuple(sp.ImmutableMatrix([[f.diff(x) for f in fs] for x in equation.unknowns]) for _, fs in equation.args)


@lru_cache(maxsize=4096)
def is_linear(equation: Equation) -> bool:
    zero = dict.fromkeys(equation.unknowns, sp.S.Zero)
    curved = any(slope.has(*zero) for slope in slopes(equation))
    return not curved and all(f.xreplace(zero) == 0 for _, fs in equation.args for f in fs)


def as_matrix(equation: Equation) -> sp.Matrix:
    """The X of a linear equation dx = x₋ dX. For any other it is the X of the equation that a small error solves."""
    matrix = sp.zeros(len(equation.unknowns))
    left = {x: Left(x) for x in equation.unknowns}
    for slope, z in zip(slopes(equation), equation.integrators, strict=True):
        for place, f in slope.todok().items():
            matrix[place] += Stieltjes(f.xreplace(left), z) if f.has(*left) else f * z
    return matrix


class Solution(Timed):
    """``(equation, names, start, index, time)``: one unknown of an equation, from a given start.

    ``names`` is what displays call the unknowns, and may be empty. Row h of a matrix product integral is the solution
    of a linear equation from the h-th unit vector.
    """

    @property
    def equation(self) -> Equation:
        equation: Equation = self.args[0].args[0] if isinstance(self.args[0], Labelled) else self.args[0]
        return equation

    @property
    def start(self) -> sp.Tuple:
        return self.args[2]

    @property
    def index(self) -> int:
        return int(self.args[3])

    @property
    def siblings(self) -> tuple[sp.Expr, ...]:
        """All the unknowns of the same solution."""
        return solve(self.args[0], self.start, self.args[1])

    def terms(self, values: Sequence[sp.Expr]) -> list[tuple[sp.Expr, sp.Expr]]:
        """The pairs (F, Z) of its own differential, with these values for the unknowns."""
        put = dict(zip(self.equation.unknowns, values, strict=True))
        return [(fs[self.index].xreplace(put), z) for z, fs in self.equation.args if fs[self.index] != 0]


def solve(equation: sp.Expr, start: Sequence[Any], names: Sequence[Any] = ()) -> tuple[sp.Expr, ...]:
    """A node for each unknown, or its start if the form of the equation shows that it never moves."""
    return _solve(equation, sp.Tuple(*start), sp.Tuple(*names))


@lru_cache(maxsize=4096)
def _solve(labelled: sp.Expr, start: sp.Tuple, names: sp.Tuple) -> tuple[sp.Expr, ...]:
    nodes = [Solution(labelled, names, start, sp.Integer(j), t) for j in range(len(start))]
    values = list(start)
    while woken := [
        j for j, node in enumerate(nodes) if values[j] != node and any(f != 0 for f, _ in node.terms(values))
    ]:
        for j in woken:
            values[j] = nodes[j]
    return tuple(values)


@lru_cache(maxsize=4096)
def minimal(node: Solution) -> sp.Expr:
    """The same process, from the part of its equation that bears on it. Equal parts of larger systems then meet."""
    equation, siblings = node.equation, node.siblings
    still = {x: value for x, value in zip(equation.unknowns, siblings, strict=True) if not isinstance(value, Solution)}
    terms = [(z, fs.xreplace(still)) for z, fs in equation.args]
    if not isinstance(siblings[node.index], Solution):
        return siblings[node.index]
    kept = [node.index]
    for j in kept:
        used = sp.Tuple(*(fs[j] for _, fs in terms)).free_symbols
        kept += [h for h, x in enumerate(equation.unknowns) if x in used and h not in kept]
    kept.sort()
    renamed = {equation.unknowns[j]: x for j, x in zip(kept, unknowns(len(kept)), strict=True)}
    small = Equation.of(len(kept), ((z, [fs[j].xreplace(renamed) for j in kept]) for z, fs in terms))
    if len(kept) == 1 and is_linear(small):
        return node.start[node.index] * Product(as_matrix(small)[0], node.time)
    start = sp.Tuple(*(node.start[j] for j in kept))
    return Solution(small, sp.Tuple(), start, sp.Integer(kept.index(node.index)), node.time)


class Spread(Timed):
    """``(equation, names, starts, noise, after, entry, time)``: ∫ Φᵀ Fᵀ dV F Φ, a covariance of solutions.

    Φ is the derivative of the solution at ``time`` in its value at s, and F the coefficients at s. ``noise`` lists
    ``(m, n, V)``, the covariation of the errors of the integrators m <= n. F is read after the jump at s if ``after``.
    The solutions from the ``starts`` are laid end to end, and ``entry`` is a pair of places among them. If it is
    empty, the node is the whole matrix.
    """

    equation = Solution.equation

    def entry(self, first: int, second: int) -> "Spread":
        return Spread(*self.args[:5], sp.Tuple(first, second), self.time)


class Renewal(Timed):
    """``(stay, first, kernel, last, (elapsed, beyond), power, entry, time)``: an entry of stay + first ∗ K ∗ last.

    The four are matrices of functions of time. ``first`` is read ``elapsed`` later, ``last`` is read ``beyond`` later,
    and ``stay`` both. K is that convolution power of the kernel, or for an infinite power the sum of all from 0.
    """


class AtInverse(Timed):
    """``(value, rising, time)``: the value at the first time when ``rising`` is at least ``time``, which is a level."""

    def __new__(cls, value: sp.Expr, rising: sp.Expr, time: sp.Expr) -> Any:
        return sp.S.Zero if value == 0 else super().__new__(cls, value, rising, time)
