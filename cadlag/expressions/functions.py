"""The functions that derivations need and sympy lacks. ``numeric.special`` computes them."""

import itertools
from functools import lru_cache
from typing import Any

import sympy as sp

from cadlag.expressions.nodes import Printed


class Solved(Printed, sp.Expr):
    """``(rows, vector, index)``: an entry of G⁻¹b for a symmetric matrix G, and 0 where G is singular.

    With the index -1 it is the indicator that G is regular.
    """

    is_commutative = True
    is_real = True
    is_number = False

    def __new__(cls, rows: Any, vector: Any, index: Any) -> Any:
        if index != -1 and all(entry == 0 for entry in vector):
            return sp.S.Zero
        table = rows if isinstance(rows, sp.Tuple) else _table(tuple(map(tuple, rows)))
        return super().__new__(cls, table, sp.Tuple(*vector), sp.Integer(index))


@lru_cache(maxsize=256)
def _table(rows: tuple[tuple[Any, ...], ...]) -> sp.Tuple:
    """One object for each matrix, so that its many solutions compare quickly."""
    return sp.Tuple(*(sp.Tuple(*row) for row in rows))


class Partial(Printed, sp.Expr):
    """``(function, orders, arguments…)``: a partial derivative for which sympy has no usable formula."""

    is_commutative = True
    is_real = True
    is_number = False

    def by_differences(self) -> sp.Expr:
        """Central differences of the fourth order, with steps of 1/500 of each argument."""
        function, orders, *arguments = self.args
        slope = [(-2, sp.Rational(1, 12)), (-1, sp.Rational(-2, 3)), (1, sp.Rational(2, 3)), (2, sp.Rational(-1, 12))]
        steps = [sp.sqrt(x**2 + sp.Rational(1, 10**6)) / 500 for x in arguments]
        moved = [k for k, order in enumerate(orders) for _ in range(order)]
        terms = []
        for choice in itertools.product(slope, repeat=len(moved)):
            shifts = [
                sum(shift for j, (shift, _) in zip(moved, choice, strict=True) if j == k) for k in range(len(steps))
            ]
            there = (x + shift * step for x, shift, step in zip(arguments, shifts, steps, strict=True))
            terms.append(sp.Mul(*(weight for _, weight in choice)) * function(*there))
        return sp.Add(*terms) / sp.Mul(*(steps[k] for k in moved))


class Efron(sp.Function):
    """``(m, d, q)``: the m-th derivative in q of Σ log(1 − q k/d), over 0 <= k < d.

    d tied events have the share q of the risk. A last, fractional event counts by its fraction.
    """

    is_real = True

    @classmethod
    def eval(cls, m: sp.Expr, d: sp.Expr, q: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if d in (0, 1) else None

    def fdiff(self, argindex: int = 3) -> sp.Expr:
        if argindex != 3:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        m, d, q = self.args
        return Efron(m + 1, d, q)


class MeanExp(sp.Function):
    """``(m, x)``: ∫ sᵐ exp(xs) ds over (0, 1). For m = 0 it is (eˣ − 1)/x, with no pole at x = 0."""

    is_positive = True

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        if argindex != 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        return MeanExp(self.args[0] + 1, self.args[1])


class BesselRatio(sp.Function):
    """``(p, x)``: K(p + 1, x) / K(p, x), for Bessel's modified function K. It stays finite where both overflow."""

    is_positive = True

    @classmethod
    def eval(cls, p: sp.Expr, x: sp.Expr) -> sp.Expr | None:
        return sp.S.One if p == -sp.S.Half else None

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        if argindex != 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        p, x = self.args
        return self**2 - (2 * p + 1) * self / x - 1
