"""The fitted curves of a law's unknown functions, with the law's variance or a robust one."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.expressions.process import Process
from cadlag.models.estimator import Estimator
from cadlag.numeric.lowering import Path
from cadlag.processes.law import Law

#: The most values of subjects at times that are held at once.
_BLOCK_SIZE = 1 << 21


class Baseline(Estimator):
    """The estimator of a cumulative baseline, whose variance comes with the fit's equations."""

    _variance: Process

    def __init__(self, estimate: sp.Expr, variance: Process, law: Law, name: str, *, rising: bool) -> None:
        object.__setattr__(self, "_variance", variance)
        super().__init__(estimate, law, name=name, transform="log" if rising else "linear")

    @property
    def variance(self) -> Process:
        return self._variance


@attrs.frozen(eq=False)
class RobustVariance:
    """The sum of the squares of the independent parts of a curve's error, as a function of time."""

    #: Each subject's part when θ is known, and the derivative of the curve in each parameter.
    own: Path
    slopes: list[Path]
    #: Each subject's part of the error of θ̂, and the map from subjects' parts to independent ones.
    shifts: Array
    independent: Callable[[Array], Array]

    def __call__(self, times: Any) -> Array:
        def variances(some: Array) -> Array:
            slopes = np.reshape([slope(some) for slope in self.slopes], (len(self.slopes), len(some)))
            return np.asarray((self.independent(self.own(some) + self.shifts @ slopes) ** 2).sum(axis=0))

        blocks = np.array_split(np.ravel(times), 1 + np.size(times) * len(self.shifts) // _BLOCK_SIZE)
        return np.concatenate(list(map(variances, blocks))).reshape(np.shape(times))
