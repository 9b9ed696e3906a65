"""Processes defined by integral equations: Duhamel's, Volterra's, and plug-in systems."""

from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.reduction import expand_in
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.equations import Equation, solve, unknowns
from cadlag.expressions.nodes import Node, t
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process, require_integrator
from cadlag.expressions.reading import as_expression, plain
from cadlag.expressions.structure import is_constant
from cadlag.expressions.templates import shown
from cadlag.expressions.typesetting import ShownDict
from cadlag.filtrations.filtration import require_predictable
from cadlag.patience import bounded
from cadlag.processes.matrices import MatrixProcess, is_matrix, matrix_integral, term_by_term
from cadlag.processes.products import ProductIntegral, as_square, carried, solutions


@bounded("applying Duhamel's formula")
def duhamel(first: ProductIntegral, second: ProductIntegral) -> Any:
    """P - Q as ∫ P(s-) d(A - B)(s) Q(s, t], for the product integrals P of A and Q of B, scalars or matrices.

    Each local difference of A and B is reached through P and carried on to t through Q. The result is computed from
    this integral, and not by subtracting. ``models.attribute`` splits it by time and by transition.
    """
    require_products(first, second)
    result = carried(first, first.integrator - second.integrator, second)
    P, Q = (x if is_matrix(x) else ProductIntegral(as_square(x.integrator)) for x in (first, second))
    notation = P._written()[1] | Q._written()[1]
    for name, x in {"A": P.integrator, "B": Q.integrator, "P": P, "Q": Q}.items():
        notation = notation.named(x._written()[0], name)
    steps = (Step(rule, left._written()[0], right._written()[0]) for rule, left, right in duhamel_identities(P, Q))
    result._set(_derivation=Derivation(tuple(steps), notation))
    return result


def duhamel_identities(P: Any, Q: Any) -> list[tuple[str, MatrixProcess, MatrixProcess]]:
    """The lines of the argument, for matrices. Each is a pair of processes that ``verify`` can take."""
    A, B, identity = P.integrator, Q.integrator, sp.eye(P.shape[0])
    return [
        ("product integral", P, identity + matrix_integral(P.left, A)),
        ("product integral", Q, identity + matrix_integral(Q.left, B)),
        ("subtract", P - Q, matrix_integral((P - Q).left, B) + matrix_integral(P.left, A - B)),
        ("Volterra", P - Q, carried(P, A - B, Q)),
    ]


def require_products(first: Any, second: Any) -> None:
    for product in (first, second):
        if not isinstance(product, ProductIntegral):
            raise TypeError(f"Expected two results of ProductIntegral, and got {product!r}.")
    if is_matrix(first) != is_matrix(second):
        raise TypeError("Expected two scalar product integrals or two matrix ones, and got one of each.")


@bounded("solving Volterra's equation")
def volterra(U: Any, W: Any, initial: Any = 0) -> Any:
    """The solution of dX = X(t-) dU + dW from X(0) = ``initial``: initial · P(0, t] + ∫ dW(s) P(s, t].

    P is the product integral of U. All three are scalars, or U is a square matrix and the others have as many columns.
    """
    u, w = as_square(U), as_square(W)
    first = w._alike(initial if is_matrix(W) else as_square(initial))[0]
    (rows, size), scalar = w.shape, not (is_matrix(U) or is_matrix(W))
    if u.shape != (size, size):
        raise ValueError(f"W has {size} columns, so U must have the shape {(size, size)}. It has {u.shape}.")
    for entry in (*u._expr, *w._expr):
        require_integrator(entry)
    _require_fixed(first._expr)
    block = sp.Matrix.vstack(u._expr, w._expr).row_join(sp.zeros(size + rows, rows))
    entries = solutions(Equation.linear(block), first._expr.row_join(sp.eye(rows)))[:, :size]
    if scalar:
        return Process(entries[0, 0])
    return MatrixProcess._made(entries, (w._axes[0], w.states or u.states), "volterra", first, u, w)


@bounded("writing the system")
def plug_in(
    equations: Mapping[sp.Symbol, Mapping[Any, Any]], initial: Mapping[sp.Symbol, Any] | None = None
) -> dict[sp.Symbol, Process]:
    """The solution of dX = F(X(t-)) dA, as a process for each unknown.

    With estimates for the A, each is a plug-in estimator, whose variance ``models.Estimator`` derives.

    Parameters
    ----------
    equations
        For each unknown, a sympy symbol, its coefficient on each integrator. ``{S: {A_hat: -S}, R: {t: S}}`` says that
        dS = -S dÂ and dR = S dt. A coefficient is a sum of functions of the unknowns, each times a predictable process.
    initial
        The starting values. Those not given are 0.
    """
    names, initial = list(equations), initial or {}
    if not names or not all(isinstance(x, sp.Symbol) and x != t and isinstance(equations[x], Mapping) for x in names):
        raise TypeError(f"Expected a mapping such as {{S: {{A_hat: -S}}}} for sympy symbols S, and got {equations!r}.")
    for stray in initial.keys() - set(names):
        raise ValueError(f"initial has a value for {stray!r}, which is not one of the unknowns {names}.")
    start = [as_expression(initial.get(name, 0)) for name in names]
    _require_fixed(start)
    placeholders, terms = dict(zip(names, unknowns(len(names)), strict=True)), []
    for j, name in enumerate(names):
        for integrator, coefficient in equations[name].items():
            z, f = as_expression(integrator), plain(coefficient)
            require_integrator(z)
            require_predictable(f, "coefficient")
            for function, weight in expand_in(f, lambda part: part.has(*names)).items():
                if function.has(Node, t) or z.has(*names):
                    raise CannotDerive(
                        f"In d{name}, {text(function)} d{text(z)} ties the unknowns to time or the data. "
                        "Make what it depends on an unknown too, as {x: {t: 1}} does for time."
                    )
                fixed = is_constant(weight) and not weight.has(Node)
                column = sp.eye(len(names))[:, j] * function.xreplace(placeholders) * (weight if fixed else 1)
                terms.append((z if fixed else term_by_term(weight, z), column))
    nodes = solve(Equation.of(len(names), terms), start, [shown("word", Str(name.name)) for name in names])
    return ShownDict({name: Process(node).named(name.name) for name, node in zip(names, nodes, strict=True)})


def _require_fixed(start: Any) -> None:
    for value in start:
        if not is_constant(plain(value)):
            raise ValueError(f"The starting value {text(value)} changes with time. Give a number or a symbol.")
