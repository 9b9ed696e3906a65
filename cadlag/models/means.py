"""A mean given covariates, with each subject's influence on it: a propensity, an instrument's mean, a first stage."""

from typing import Any, Literal

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.models.maximising import Point, climb, inverted
from cadlag.numeric.rowwise.pointwise import pointwise

Link = Literal["linear", "logistic"]

ETA = sp.Dummy("eta", dummy_index=971, real=True)
#: A response y has the log-likelihood yη − b(η), up to a scale. So its mean is b′, and the mean's slope is b″.
_CUMULANTS: dict[Link, sp.Expr] = {"linear": ETA**2 / 2, "logistic": ETA + sp.log(1 + sp.exp(-ETA))}
MEANS = {link: sp.cancel(b.diff(ETA)) for link, b in _CUMULANTS.items()}


def _at(link: Link, predictor: Array) -> list[Any]:
    """b, b′ and b″. Beyond ±300 a chance is 0 or 1 in any case, and its formulas would overflow."""
    formulas = _CUMULANTS[link], MEANS[link], sp.factor(MEANS[link].diff(ETA))
    within = predictor if link == "linear" else np.clip(predictor, -300, 300)
    value, mean, rise = pointwise(formulas, lambda _: within, {})
    return [value + mean * (predictor - within), mean, np.broadcast_to(rise, predictor.shape)]


@attrs.frozen(eq=False)
class Mean:
    """The solution of Σ Z (y − m(θᵀZ)) = 0."""

    link: Link
    theta: Array
    #: False if the covariates tell some responses for certain, so that θ runs off.
    is_finite: bool
    residuals: Array
    #: Each residual's derivative in θ, and each subject's influence on θ.
    slopes: Array
    shifts: Array

    @classmethod
    def of(cls, response: Array, design: Array, weights: Array, link: Link) -> "Mean":
        def objective(theta: Array) -> Point:
            value, mean, rise = _at(link, predictor := design @ theta)
            gradient, information = weights * (response - mean) @ design, design.T * (weights * rise) @ design
            return Point(theta, weights @ (response * predictor - value), gradient, information)

        point, is_finite = objective(np.zeros(design.shape[1])), True
        if link != "linear":
            found = climb(objective, np.zeros(design.shape[1], dtype=int), weights.sum(), point)
            point, is_finite = objective(found.point.theta), found.is_stationary and not found.drifting.any()
        # One step solves a linear equation, and gives the other its last digits.
        theta = point.theta + is_finite * inverted(point.information) @ point.gradient
        _, mean, rise = _at(link, design @ theta)
        shifts = (response - mean)[:, None] * design @ inverted(objective(theta).information)
        return cls(link, theta, is_finite, response - mean, -rise[:, None] * design, shifts)

    def __call__(self, design: Array) -> Array:
        return np.asarray(_at(self.link, design @ self.theta)[1])
