"""The fitted curves of a law's unknown functions."""

import attrs
import sympy as sp

from cadlag.expressions.process import Process
from cadlag.models.estimator import Estimator
from cadlag.models.intervals import Transform
from cadlag.processes.law import Law


@attrs.frozen(init=False, repr=False)
class Baseline(Estimator):  # type: ignore[override]
    """The estimator of a cumulative baseline or of a prediction, whose variance comes with the fit's equations."""

    _variance: Process

    def __init__(self, estimate: sp.Expr, variance: Process, law: Law, name: str, transform: Transform) -> None:
        object.__setattr__(self, "_variance", variance)
        super().__init__(estimate, law, name=name, transform=transform)

    @property
    def variance(self) -> Process:
        return self._variance
