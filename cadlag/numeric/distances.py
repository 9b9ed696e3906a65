"""Formulas in a distance, and the roots of the covariance matrices that they give."""

import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.expressions.nodes import If
from cadlag.expressions.printing import text
from cadlag.patience import bounded

r = sp.Symbol("r", nonnegative=True)

#: The share of the largest variance that is added to each, so that a smooth covariance still has a root.
_JITTER = 1e-9


def is_undefined(x: sp.Expr) -> bool:
    return bool(x.has(sp.nan, sp.zoo) or x in (sp.oo, -sp.oo))


@bounded("seeking a limit")
def with_limit(formula: sp.Expr, distance: sp.Symbol = r) -> sp.Expr:
    """The formula with its limit at the distance 0, if like sin(r)/r it has no value there."""
    if not is_undefined(formula.xreplace({distance: sp.S.Zero})):
        return formula
    try:
        limit = sp.limit(formula, distance, 0, "+")
    except (NotImplementedError, ValueError, TypeError, sp.PoleError):
        limit = sp.nan
    if is_undefined(limit) or limit.has(sp.Limit, sp.AccumBounds, sp.oo):
        raise ValueError(
            f"{text(formula)} has no value at {distance} = 0, and no finite limit was found. Give that value in a "
            "sympy.Piecewise."
        )
    return If(sp.Eq(distance, 0), limit, formula)


def root(covariance: Array, formula: sp.Expr) -> Array:
    """The lower triangular L with L Lᵀ equal to the matrix that the formula gave."""
    from scipy.linalg import cholesky

    top = abs(covariance).max(initial=0)
    if top == 0:
        return np.zeros_like(covariance)
    if np.isfinite(top) and abs(covariance - covariance.T).max() <= _JITTER * top:
        try:
            return np.asarray(cholesky(covariance + _JITTER * top * np.eye(len(covariance)), True, True, False))
        except np.linalg.LinAlgError:
            pass
    raise ValueError(
        f"{text(formula)} is no covariance: its matrix is not symmetric, finite and positive semidefinite. Use one "
        "such as variance * exp(-r / scale)."
    )
