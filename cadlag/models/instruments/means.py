"""A mean given covariates, with each subject's influence on it: E(G | L), and the first of two stages."""

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import DataError
from cadlag.models.instruments.equations import ETA, MEANS, Link, evaluated, with_slopes

#: At a solution Newton's step moves no predictor by this much. Where there is none it moves some by about 1.
_SETTLED = 1e-6


@attrs.frozen(eq=False)
class Mean:
    """The solution of Σ Z (y − m(θᵀZ)) = 0."""

    theta: Array
    residuals: Array
    #: Each residual's derivative in θ, and each subject's influence on θ.
    slopes: Array
    shifts: Array

    @classmethod
    def of(cls, response: Array, design: Array, weights: Array, link: Link) -> "Mean":
        from scipy.optimize import root

        shares = design.T * weights / weights.sum()

        def parts(theta: Array) -> tuple[Array, Array]:
            mean, rise = evaluated(with_slopes(MEANS[link], ETA), {ETA: design @ theta})
            return response - mean, -np.reshape(rise, (-1, 1)) * design

        def equations(theta: Array) -> tuple[Array, Array]:
            residuals, slopes = parts(theta)
            return shares @ residuals, shares @ slopes

        def newton(theta: Array) -> Array:
            value, slope = equations(theta)
            return np.asarray(-np.linalg.solve(slope, value))

        theta = np.zeros(design.shape[1])
        if link != "linear":
            theta = root(equations, theta, jac=True, method="lm").x
            slope = equations(theta)[1]
            is_regular = np.isfinite(slope).all() and np.linalg.matrix_rank(slope) == len(theta)
            if not (is_regular and abs(design @ newton(theta)).max() < _SETTLED):
                raise DataError(
                    "The covariates predict the instrument without error for some subjects, so its logistic model has "
                    'no solution. Merge rare levels, or pass instrument_model="linear".'
                )
        theta = theta + newton(theta)
        residuals, slopes = parts(theta)
        shifts = -np.linalg.solve(design.T * weights @ slopes, design.T * residuals).T
        return cls(theta, residuals, slopes, shifts)
