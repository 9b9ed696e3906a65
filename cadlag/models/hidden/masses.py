"""What the nonparametric maxima share: their options, their certificate, and the masses of a rising function."""

import warnings
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.hidden import RowLikelihood
from cadlag.data.columns import Array
from cadlag.errors import ConvergenceWarning
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.process import Process
from cadlag.models.hidden.curves import Steps
from cadlag.numeric.covers import Ranges, coded, maximal_intersections
from cadlag.numeric.mixtures import Maximised
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.replication import require_count

#: A mass this small a part of all is an error of rounding.
NEGLIGIBLE = 1e-12


@attrs.frozen(kw_only=True, repr=False)
class Maximiser:
    """A model that states a likelihood in masses."""

    tolerance: float = 1e-8
    most_steps: int = 500

    def __attrs_post_init__(self) -> None:
        if not 1e-12 <= self.tolerance < 1:
            raise ValueError(f"The tolerance lies between 1e-12 and 1, and got {self.tolerance!r}.")
        require_count("most_steps", self.most_steps, 0)

    @property
    def derivation(self) -> Derivation:
        raise NotImplementedError

    @property
    def expression(self) -> Process:
        """The log-likelihood."""
        return Process._of(self.derivation.steps[0].after, self.derivation)

    def __repr__(self) -> str:
        fields = ((x, getattr(self, x.name)) for x in sorted(attrs.fields(type(self)), key=lambda x: x.kw_only))
        return f"{type(self).__name__}({', '.join(f'{x.name}={value!r}' for x, value in fields if value != x.default)})"

    def _repr_latex_(self) -> str:
        return self.derivation.steps[0]._repr_latex_()


@attrs.frozen(eq=False)
class Certificate:
    log_likelihood: float
    optimality: float
    steps: int
    converged: bool

    @classmethod
    def of(cls, found: Maximised, constant: float = 0) -> "Certificate":
        return cls(found.found.value + constant, float(found.ratios.max()), found.steps, found.converged)

    def announced(self) -> "Certificate":
        if not self.converged:
            warnings.warn(f"{self} Raise most_steps, or the tolerance.", ConvergenceWarning, stacklevel=4)
        return self

    @property
    def criterion(self) -> str:
        return f"the largest dⱼ/cⱼ is 1 + {max(self.optimality - 1, 0):.1g}"

    def __str__(self) -> str:
        head = "Log-likelihood" if self.converged else "Did not converge: log-likelihood"
        return f"{head} {self.log_likelihood:.8g} after {self.steps} step{'s' * (self.steps != 1)}; {self.criterion}."


class Certified:
    """A result that carries the proof that it is the maximum."""

    _certificate: Certificate

    @property
    def log_likelihood(self) -> float:
        """The value of the model's ``expression`` at the estimate."""
        return self._certificate.log_likelihood

    @property
    def optimality(self) -> float:
        """The largest dⱼ/cⱼ, over all places that might have mass. It is 1 at the maximum, and above 1 elsewhere."""
        return self._certificate.optimality

    @property
    def converged(self) -> bool:
        """Whether that is within the tolerance of 1."""
        return self._certificate.converged

    def _notes(self) -> list[str]:
        return [str(self._certificate)]


@attrs.frozen(eq=False)
class Places:
    """The maximal intersections of some rows, for each stratum in turn, and the masses before and inside each row."""

    left: Array
    right: Array
    stratum: Array
    before: Ranges
    inside: Ranges

    @classmethod
    def of(cls, left: Array, right: Array, deciding: Any = slice(None), stratum: Array | int = 0) -> "Places":
        """Only the ``deciding`` rows make the intersections."""
        times, low, high = coded(left, right)
        width = 2 * len(times)
        origin = stratum * width + 0 * low
        low, high = low + origin, high + origin
        first, last = maximal_intersections(low[deciding], high[deciding])
        ends = times[first % width // 2], times[last % width // 2]
        return cls(*ends, last // width, Ranges.of(origin, low - 1, last), Ranges.of(low, high, last))

    def among(self, kept: Array) -> "Places":
        ranges = self.before.among(kept), self.inside.among(kept)
        return Places(self.left[kept], self.right[kept], self.stratum[kept], *ranges)

    def cost(self, likelihood: RowLikelihood, given: Mapping[sp.Expr, Array], weights: Array) -> Array:
        slopes = pointwise(likelihood.costs, given.__getitem__, {})
        return np.asarray(self.before.spread(weights * slopes[0]) + self.inside.spread(weights * slopes[1]))

    def steps(self, masses: Array, stratum: int = 0) -> Steps:
        """The running sum of the masses."""
        own = self.stratum == stratum
        kept = own & (masses > NEGLIGIBLE * masses[own & np.isfinite(masses)].sum())
        return Steps(self.left[kept], self.right[kept], np.append(0, masses[kept].cumsum()))
