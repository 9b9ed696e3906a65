"""Matrices of processes. Their entries are ordinary processes, so the scalar calculus applies to each."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, Self

import sympy as sp

from cadlag.expressions.limits import jump, left_limit
from cadlag.expressions.nodes import Reciprocal, Stack, Stieltjes, t
from cadlag.expressions.notation import Notation
from cadlag.expressions.process import Process, require_integrator, require_name
from cadlag.expressions.reading import as_expression, plain, read
from cadlag.expressions.templates import shown, shown_matrix
from cadlag.patience import bounded

#: What the rows and what the columns are called, where they have names.
Axes = tuple[tuple[Any, ...] | None, tuple[Any, ...] | None]


class MatrixProcess(Process):
    """A matrix whose entries are processes.

    ``X[h, j]`` is an entry, by states or by position, and ``X(t)`` is a sympy matrix. ``+``, ``-`` and ``@`` are matrix
    operations, and ``*`` and ``/`` take a scalar. ``integral``, ``total``, ``ProductIntegral``, ``doob_meyer``,
    ``lower`` and the claims all take matrices.

    Parameters
    ----------
    rows
        A list of rows, or a sympy or numpy matrix. A flat list is one row.
    states
        Names for the columns, and for the rows too if the matrix is square.
    """

    _axes: Axes
    #: The matrix as it was written, for display.
    _formula: sp.Expr
    _notation: Notation

    def __init__(self, rows: Any, states: Sequence[Any] | None = None) -> None:
        table = rows(t) if isinstance(rows, MatrixProcess) else rows
        table = table.tolist() if hasattr(table, "tolist") else table
        if not isinstance(table, list | tuple) or not table:
            raise TypeError(f"Expected a matrix, such as a list of rows, and got {rows!r}.")
        table = table if isinstance(table[0], list | tuple) else [table]
        if not table[0] or any(not isinstance(row, list | tuple) or len(row) != len(table[0]) for row in table):
            raise ValueError("The rows of a matrix must have one length, and not be empty.")
        entries = sp.ImmutableMatrix([list(map(as_expression, row)) for row in table])
        names = None if states is None else tuple(states)
        if names is not None and len(set(names)) != entries.cols:
            raise ValueError(f"Give {entries.cols} distinct states, one for each column. Got {list(names)}.")
        reading = read(Stack(*entries))
        formula = shown_matrix(sp.Matrix(*entries.shape, reading.expr.args))
        axes = (names if entries.is_square else None, names)
        self._set(_expr=entries, _derivation=None, _axes=axes, _formula=formula, _notation=reading.notation)

    @staticmethod
    def _made(entries: Any, axes: Axes, template: str, *operands: Any) -> "MatrixProcess":
        """The matrix with these entries, shown as the template filled with the operands."""
        formulas, notation = [], Notation()
        for operand in operands:
            formula, names = (operand if isinstance(operand, Process) else Process(operand))._written()
            formulas.append(formula)
            notation |= names
        fields: dict[str, Any] = {"_axes": axes, "_formula": shown(template, *formulas), "_notation": notation}
        return MatrixProcess._of(sp.ImmutableMatrix(entries), **fields)

    def _written(self) -> tuple[sp.Expr, Notation]:
        return self._formula, self._notation

    def _mapped(self, function: Callable[[sp.Expr], Any], template: str, *operands: Any) -> "MatrixProcess":
        return self._made(self._expr.applyfunc(function), self._axes, template, *operands)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._expr.rows, self._expr.cols

    @property
    def states(self) -> tuple[Any, ...] | None:
        """The names of the columns, if they have any."""
        return self._axes[1]

    def __getitem__(self, place: tuple[Any, Any]) -> Process:
        if not isinstance(place, tuple) or len(place) != 2:
            raise TypeError(f"An entry is picked by a row and a column, as in P[h, j], and got {place!r}.")
        return Process(self._expr[tuple(map(position, place, self._axes, self.shape))])

    __iter__ = None

    @property
    def T(self) -> "MatrixProcess":
        """The transpose."""
        return self._made(self._expr.T, (self._axes[1], self._axes[0]), "transpose", self)

    @property
    def left(self) -> "MatrixProcess":
        """The left limit of each entry."""
        return self._mapped(left_limit, "limit", self)

    @property
    def jump(self) -> "MatrixProcess":
        """The jump of each entry."""
        return self._mapped(jump, "Δ", self)

    def stopped(self, time: Any) -> "MatrixProcess":
        """Each entry, stopped at a ``StoppingTime`` or a number."""
        when = getattr(time, "passed", time)
        return self._mapped(lambda x: Process(x).stopped(time)(t), "stopped", self, when)

    def named(self, name: str) -> Self:
        """The same matrix, shown under this name."""
        others = Notation(tuple(pair for pair in self._notation.names if pair[0] != self._formula))
        fields = self._own_fields() | {"_notation": Notation().named(self._formula, require_name(name)) | others}
        return self._of(self._expr, self._derivation, **fields)

    @bounded("seeking a closed form")
    def closed_form(self) -> sp.Matrix:
        """A matrix that is not random, as a sympy matrix of formulas in ``t``. See ``Process.closed_form``."""
        return sp.Matrix(*self.shape, Process(Stack(*self._expr)).closed_form().args)

    def _alike(self, other: Any) -> "tuple[MatrixProcess, Axes]":
        """The other side of a sum or a comparison, and the names that the two share."""
        other = MatrixProcess(sp.zeros(*self.shape)) if isinstance(other, int) and other == 0 else other
        if not is_matrix(other):
            raise TypeError(f"Cannot set {other!r} against a matrix. For the identity matrix, write sympy.eye(n).")
        other = as_matrix_process(other)
        if other.shape != self.shape:
            raise ValueError(f"The matrices have different shapes, {self.shape} and {other.shape}.")
        return other, (_shared(self._axes[0], other._axes[0]), _shared(self._axes[1], other._axes[1]))

    def __add__(self, other: Any) -> "MatrixProcess":
        other, axes = self._alike(other)
        return self._made(self._expr + other._expr, axes, "plus", self, other)

    def __sub__(self, other: Any) -> "MatrixProcess":
        other, axes = self._alike(other)
        return self._made(self._expr - other._expr, axes, "less", self, other)

    def __radd__(self, other: Any) -> "MatrixProcess":
        return self._alike(other)[0] + self

    def __rsub__(self, other: Any) -> "MatrixProcess":
        return self._alike(other)[0] - self

    def __mul__(self, other: Any) -> "MatrixProcess":
        if is_matrix(other):
            raise TypeError("Use @ to multiply two matrices.")
        return self._mapped(lambda x: x * as_expression(other), "dot", other, self)

    def __truediv__(self, other: Any) -> "MatrixProcess":
        return self * Reciprocal(as_expression(other))

    def _arithmetic(self, operation: Any, other: Any) -> Process:
        return NotImplemented  # type: ignore[no-any-return]

    def __matmul__(self, other: Any) -> "MatrixProcess":
        return contracted(self, as_matrix_process(other), sp.Mul, "dot")

    def __rmatmul__(self, other: Any) -> "MatrixProcess":
        return contracted(as_matrix_process(other), self, sp.Mul, "dot")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Process):
            return NotImplemented
        return isinstance(other, MatrixProcess) and (self.shape, stacked(self)) == (other.shape, stacked(other))

    def __hash__(self) -> int:
        return hash(stacked(self))

    def _latex(self, printer: Any) -> str:
        return str(printer._print(self._expr))


def is_matrix(x: Any) -> bool:
    return isinstance(x, MatrixProcess | sp.MatrixBase | list) or getattr(x, "ndim", 0) > 0


def as_matrix_process(x: Any) -> MatrixProcess:
    return x if isinstance(x, MatrixProcess) else MatrixProcess(x)


def stacked(x: MatrixProcess) -> sp.Expr:
    """The plain entries, row by row."""
    return plain(Stack(*x._expr))


def position(key: Any, names: Sequence[Any] | None, size: int) -> int:
    """The place of a state. A whole number that is no state is a position, unless the states are numbers themselves."""
    if names is not None and key in names:
        return names.index(key)
    if isinstance(key, Integral) and -size <= int(key) < size and all(isinstance(name, str) for name in names or ()):
        return int(key) % size
    raise KeyError(f"There is no {key!r} among {list(range(size) if names is None else names)}.")


def _shared(first: tuple[Any, ...] | None, second: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
    if first is not None and second is not None and first != second:
        raise ValueError(
            f"One matrix has the states {list(first)} and the other {list(second)}. Use one order for both."
        )
    return first or second


def contracted(x: MatrixProcess, z: MatrixProcess, pair: Callable[..., sp.Expr], template: str) -> MatrixProcess:
    """The matrix of the sums over k of pair(x[h, k], z[k, j])."""
    if x.shape[1] != z.shape[0]:
        raise ValueError(f"Cannot multiply a matrix of shape {x.shape} by one of shape {z.shape}.")
    _shared(x._axes[1], z._axes[0])
    entries = [[sp.Add(*map(pair, row, column)) for column in z._expr.T.tolist()] for row in x._expr.tolist()]
    return MatrixProcess._made(entries, (x._axes[0], z._axes[1]), template, x, z)


def term_by_term(integrand: sp.Expr, integrator: sp.Expr) -> sp.Expr:
    """∫ H dX over each term of X, so that the entries of a matrix that share a term share its integral."""
    require_integrator(integrator)
    terms: Iterable[tuple[sp.Expr, sp.Expr]] = integrator.as_coefficients_dict().items()
    return sp.Add(*(number * _integral(integrand, term) for term, number in terms))


def _integral(integrand: sp.Expr, integrator: sp.Expr) -> sp.Expr:
    has_rate = isinstance(integrator, Stieltjes) and integrator.args[1:] == (t, t)
    return Stieltjes(integrand * integrator.integrand, t) if has_rate else Stieltjes(integrand, integrator)


def matrix_integral(integrand: Any, integrator: Any) -> MatrixProcess:
    if is_matrix(integrand) and is_matrix(integrator):
        return contracted(as_matrix_process(integrand), as_matrix_process(integrator), term_by_term, "matrix integral")
    if is_matrix(integrand):
        h, z = as_matrix_process(integrand), as_expression(integrator)
        return h._mapped(lambda entry: term_by_term(entry, z), "matrix integral", h, z)
    weight, x = as_expression(integrand), as_matrix_process(integrator)
    return x._mapped(lambda entry: term_by_term(weight, entry), "matrix integral", weight, x)
