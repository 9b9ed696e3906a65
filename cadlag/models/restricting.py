"""The three tests of a linear hypothesis on the parameters of a fit."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import CannotDerive, ConvergenceWarning
from cadlag.models.hypotheses import HypothesisTest, chi_squared, restrictions, solutions
from cadlag.models.maximising import Point, inverted

if TYPE_CHECKING:
    from cadlag.models.fitting import Fit

_TESTS = ("likelihood ratio", "wald", "score")


def test_restriction(fit: "Fit", hypothesis: Any, method: str | None) -> HypothesisTest:
    problem, theta = fit._problem, fit._theta
    if not len(theta):
        raise CannotDerive("The fit has no parameter to test. For an additive effect use test_no_effect().")
    has_ratio = problem.has_objective and not fit.robust
    method = method or ("likelihood ratio" if has_ratio else "wald")
    if method not in _TESTS:
        raise ValueError(f"The tests are {_TESTS}, and got {method!r}.")
    if method == "likelihood ratio" and not has_ratio:
        raise CannotDerive('A robust fit, or one with no likelihood, has no likelihood ratio. Use "wald" or "score".')
    matrix, right = restrictions(fit._spelled_out(hypothesis), fit._symbols, problem.names)
    if method == "wald":
        used = matrix.any(axis=0)
        gap, spread = (
            matrix @ theta - right,
            matrix[:, used] @ fit._covariance[np.ix_(used, used)] @ matrix[:, used].T,
        )
        if np.isnan(spread).any():
            raise CannotDerive("A parameter of the hypothesis has no standard error. Use the likelihood ratio.")
        return chi_squared(method, gap @ inverted(spread) @ gap, len(matrix))
    null = _restricted(fit, matrix := matrix @ problem.reported, right)
    if method == "likelihood ratio":
        return chi_squared(method, max(2 * (fit._solution.point.value - null.value), 0), len(matrix))
    observed = not problem.has_objective or problem.ties in ("efron", "exact")
    slope = null.information if observed else problem.expected(null.theta)
    bread, covariance = fit._sandwich(null.theta, slope, np.zeros(len(theta), dtype=bool))
    gap = matrix @ bread @ null.gradient
    return chi_squared(method, gap @ inverted(matrix @ covariance @ matrix.T) @ gap, len(matrix))


def _restricted(fit: "Fit", matrix: Array, right: Array) -> Point:
    problem, (base, directions, free) = fit._problem, solutions(matrix, right)
    pinned = ~directions.any(axis=1) & (problem.signs != 0)
    for k in np.flatnonzero(pinned & (problem.signs * base <= 0)):
        if base[k] != 0:
            raise ValueError(f"The hypothesis puts {problem.names[k]} at {base[k]:g}, outside its declared range.")
        warnings.warn(
            f"The hypothesis puts {problem.names[k]} at its bound 0, where the chi-squared law does not hold. The "
            "p-value is too large if the other parameters stay identified there, and unreliable if not.",
            stacklevel=4,
        )
    given = np.where(fit._solution.doubtful, np.nan, fit._solution.theta)
    found = problem.maximum(given, (base, directions, free))[0]
    theta = base + directions @ found.point.theta
    if not found.is_stationary or (problem.signs * theta < 0).any():
        warnings.warn("The fit under the hypothesis did not converge.", ConvergenceWarning, stacklevel=4)
    return problem.terms(theta)
