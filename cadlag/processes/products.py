"""Product integrals of scalars and of matrices."""

from typing import Any, Self

import sympy as sp

from cadlag.expressions.equations import Equation, Solution, solve
from cadlag.expressions.limits import jump
from cadlag.expressions.nodes import JumpSum, Product, Reciprocal, indicator, label, t
from cadlag.expressions.plane import PlaneProduct, axes_of, is_planar
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process, labelled, require_integrator
from cadlag.expressions.reading import as_expression, plain
from cadlag.expressions.structure import is_constant, is_random
from cadlag.expressions.templates import shown
from cadlag.processes.matrices import MatrixProcess, as_matrix_process, is_matrix, term_by_term


class ProductIntegral(Process):
    """∏ (1 + dX) over (start, t]: the solution of dP = P(t-) dX that is 1 up to the start.

    For a scalar it is exp(Xᶜ) times the product of 1 + ΔX over the jumps, where Xᶜ is the continuous part of X. For a
    square matrix the result is also a ``MatrixProcess``, and later factors stand on the right. For a process
    of a ``Pair`` it is the product of 1 + ΔX along one axis, or over the cells of a rectangle.

    Parameters
    ----------
    integrator
        X, a process or a matrix of processes.
    start
        A number or a symbol. From 0, a jump at time 0 itself counts.
    """

    #: X, held still up to the start.
    integrator: Any
    _start: Any

    def __new__(cls, integrator: Any = None, start: Any = 0) -> Any:
        return object.__new__(_MatrixProductIntegral if is_matrix(integrator) else cls)

    def __init__(self, integrator: Any, start: Any = 0) -> None:
        if is_planar(x := as_expression(integrator)) and start == 0:
            super().__init__(PlaneProduct(x, axes_of(x)))
            self._set(integrator=Process(x), _start=start)
            return
        x = _after(start, x)
        super().__init__(Product(x))
        _require_cumulative([as_expression(integrator)])
        self._set(integrator=Process(x), _start=start)

    def inverse(self) -> Any:
        """The inverse. As with x/0 = 0, it is 0 from any jump that makes the product singular."""
        return 1 / self

    def derivative(self, direction: Any) -> Any:
        """∫ P(s-) dH(s) P(s, t]: the derivative of the product integral as its X moves in the direction H."""
        return carried(self, _held_until(self._start, as_square(direction)), self)


class _MatrixProductIntegral(MatrixProcess, ProductIntegral):
    def __init__(self, integrator: Any, start: Any = 0) -> None:
        whole = as_matrix_process(integrator)
        if whole.shape[0] != whole.shape[1]:
            raise ValueError(f"A product integral needs a square matrix, and got the shape {whole.shape}.")
        _require_cumulative(whole._expr)
        x = _held_until(start, whole)
        rows = solutions(Equation.linear(x._expr), sp.eye(x.shape[0]), whole.states)
        written = ("matrix product", whole) if x is whole else ("later product", whole, start)
        self._set(**vars(self._made(rows, whole._axes, *written)), integrator=x, _start=start)

    def named(self, name: str) -> Self:
        result = super().named(name)
        equation = labelled(Equation.linear(self.integrator._expr), name)
        result._set(_expr=solutions(equation, sp.eye(self.shape[0]), self.states))
        return result

    def __rmatmul__(self, other: Any) -> MatrixProcess:
        # A constant row times the product is the solution from that row: one system, where the sum would have many.
        result, rows = super().__rmatmul__(other), as_matrix_process(other)._expr
        equations = {node.args[0] for node in self._expr if isinstance(node, Solution)}
        if equations and all(is_constant(x) and not is_random(x) for x in map(plain, rows)):
            result._set(_expr=solutions(equations.pop(), rows, self.states))
        return result

    def inverse(self) -> MatrixProcess:
        # The inverse solves dQ = dW Q₋, where 1 + ΔW inverts 1 + ΔX: so dW = -(1 + ΔX)⁻¹ dX.
        x = self.integrator._expr
        symbols = sp.Matrix(*x.shape, lambda h, j: sp.Dummy() if jump(plain(x[h, j])) != 0 else 0)
        sizes = {symbol: jump(entry) for symbol, entry in zip(symbols, x, strict=True) if symbol != 0}
        step = sp.eye(x.rows) + symbols
        determinant = sp.factor(step.det(method="berkowitz"))
        undo = step.adjugate().applyfunc(lambda cofactor: _quotient(sp.factor(cofactor / determinant), sizes))
        regular = determinant.xreplace(sizes) * Reciprocal(determinant.xreplace(sizes))
        w = -sp.Matrix(*x.shape, lambda h, j: sp.Add(*map(term_by_term, regular * undo[h, :], x[:, j])))
        w += sp.eye(x.rows) * JumpSum(regular - 1)
        return self._made(solutions(Equation.linear(w.T), sp.eye(x.rows), self.states).T, self._axes, "inverse", self)


def _quotient(fraction: sp.Expr, values: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    top, bottom = (part.xreplace(values) for part in sp.fraction(fraction))
    return top * Reciprocal(bottom)


def _require_cumulative(entries: Any) -> None:
    if any(entry != 0 for entry in entries) and not any(
        t in entry.free_symbols or is_random(entry) for entry in entries
    ):
        raise ValueError(
            "The integrator does not change with time. It is cumulative: for constant rates Q, write Q * t."
        )


def _held_until(start: Any, x: MatrixProcess) -> MatrixProcess:
    entries = x._expr.applyfunc(lambda entry: _after(start, entry))
    return x if entries == x._expr else x._made(entries, x._axes, "matrix integral", indicator(t > start), x)


def _after(start: Any, x: sp.Expr) -> sp.Expr:
    time = as_expression(start)
    if not is_constant(plain(time)) or time.is_negative:
        raise ValueError(f"The start must be a fixed time, at least 0, and got {text(time)}.")
    require_integrator(x)
    return x if time.is_zero else term_by_term(indicator(t > time), x)


def solutions(equation: sp.Expr, starts: sp.Matrix, names: Any = None) -> sp.ImmutableMatrix:
    """A row of unknowns for each row of starting values."""
    return sp.ImmutableMatrix([solve(equation, start, list(map(label, names or ()))) for start in starts.tolist()])


def as_square(x: Any) -> MatrixProcess:
    """A matrix as it is, and a scalar as a matrix of one entry that is displayed as the scalar."""
    if is_matrix(x):
        return as_matrix_process(x)
    result = MatrixProcess([[x]])
    result._set(_formula=plain(x))
    return result


def carried(first: ProductIntegral, change: Any, second: ProductIntegral) -> Any:
    """∫ P(s-) dH(s) Q(s, t], which is the upper right block of the product integral of [[X, H], [0, Z]]."""
    x = as_square(first.integrator)
    (h, _), (z, axes) = x._alike(as_square(change)), x._alike(as_square(second.integrator))
    for entry in h._expr:
        require_integrator(entry)
    size = x.shape[0]
    block = sp.Matrix.vstack(x._expr.row_join(h._expr), sp.zeros(size).row_join(z._expr))
    corner = solutions(Equation.linear(block), sp.eye(size, 2 * size))[:, size:]
    if not is_matrix(first):
        return Process(corner[0, 0])
    result = MatrixProcess._made(corner, axes, "carried", first, h, second)
    earlier, middle, later = result._formula.args[1:]
    result._set(_formula=shown("carried", shown("limit", earlier), middle, shown("onward", later)))
    return result
