"""Beran's estimators, which assume no form for the effect of a covariate."""

from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, column_name, pick
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import indicator, t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.models.curves import Curves
from cadlag.models.estimator import Estimator, require_history, require_possible
from cadlag.models.predicting.subjects import as_table
from cadlag.models.regression.base import require_option
from cadlag.models.regression.neighbours import (
    PLACE,
    REACH,
    kernel_share,
    quartiles,
    require_bandwidth,
    require_place,
    rows_near,
    rule_of_thumb,
)
from cadlag.models.results import Tabled
from cadlag.models.robust import robust_variance
from cadlag.models.smoothing import KERNELS, Kernel
from cadlag.processes.law import Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate
from cadlag.processes.products import ProductIntegral

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@attrs.frozen(kw_only=True)
class Beran:
    """Â(t | x) = ∫ Σ W dN/Σ W Y and Ŝ(t | x) = ∏ (1 − dÂ), with the weight W = K((X − x)/b) on each subject.

    The variances come from the subjects' influences, and leave out the bias of smoothing.

    Parameters
    ----------
    covariate
        The column X. It may change from row to row.
    bandwidth
        b, how far the kernel reaches on each side. The default is 2.34 standard deviations of X over n^(1/5).
    neighbours
        In place of a bandwidth: b just reaches this many subjects, and any that are tied with the last.
    kernel
        "epanechnikov", "biweight" or "uniform". The default is the first, and with ``neighbours`` the last.
    """

    covariate: str = attrs.field(kw_only=False, validator=attrs.validators.instance_of(str))
    bandwidth: float | None = attrs.field(default=None, converter=require_bandwidth)
    neighbours: int | None = None
    kernel: Kernel = attrs.Factory(
        lambda self: "epanechnikov" if self.neighbours is None else "uniform", takes_self=True
    )
    cluster: str | None = None
    event: Any = None

    def __attrs_post_init__(self) -> None:
        require_option("kernel", self.kernel, KERNELS)
        if self.neighbours is not None and not (
            isinstance(self.neighbours, Integral) and self.neighbours > 1 and self.bandwidth is None
        ):
            raise ValueError(
                f"Give a bandwidth, or a whole number of neighbours above 1. Got neighbours={self.neighbours!r}."
            )

    @property
    def law(self) -> Law:
        """λ = Y α(t, X)."""
        N = CountingProcess("N", self.event)
        return Law({N: AtRisk(N) * sp.Function("alpha")(t, plain(Covariate(self.covariate)))})

    @property
    def _hazard(self) -> Any:
        N, u = CountingProcess("N", self.event), (plain(Covariate(self.covariate, varying=True)) - PLACE) / REACH
        weight = Process(indicator(u**2 <= 1) * KERNELS[self.kernel](u))
        return integral(1 / total(weight * AtRisk(N)), total(integral(weight, N))).named("Â")

    @property
    def expression(self) -> Process:
        """Ŝ, in the symbols x₀ and b."""
        return ProductIntegral(-self._hazard).named("Ŝ")

    @property
    def derivation(self) -> Derivation:
        """The steps to the variance, through each subject's influence."""
        return robust_variance(self.expression, self.cluster, centred=True).derivation

    def _repr_latex_(self) -> str:
        return self.expression._repr_latex_()

    def fit(self, history: EventHistory) -> "BeranFit":
        """The estimates on these data, at any value of the covariate."""
        require_history(history)._covariate(self.covariate)
        require_possible(history, self.law, list(CountingProcess("N", self.event)._keys))
        history._cause_code(self.event, "N")
        return BeranFit(
            self, history, None if self.neighbours else self.bandwidth or rule_of_thumb(history, self.covariate)
        )


@attrs.frozen(eq=False, repr=False)
class BeranFit(Tabled):
    """Conditional curves. One value of the covariate gives a ``Curve``, and several give ``Curves``."""

    model: Beran
    _history: EventHistory
    #: The bandwidth, unless it follows the nearest neighbours.
    bandwidth: float | None

    def _reach(self, distances: Array) -> float:
        if self.bandwidth is not None:
            return self.bandwidth
        history, nearest = self._history, np.full(self._history.n_subjects, np.inf)
        np.minimum.at(nearest, history._subjects, distances)
        order = np.argsort(nearest)
        so_far = np.cumsum(
            np.ones(len(order)) if history._weight is None else history._per_subject(history._weight)[order]
        )
        if (last := np.searchsorted(so_far, self.model.neighbours or 0)) == len(order):
            raise DataError(
                f"There are {so_far[-1]:g} subjects, and neighbours={self.model.neighbours}. Ask for fewer."
            )
        return float(nearest[order[last]] * (1 + 1e-9) or np.min(distances, initial=2, where=distances > 0) / 2)

    def _curves(self, estimator: Estimator, at: Any) -> Any:
        model, history = self.model, self._history
        if at is None or np.ndim(at):
            places = quartiles(history, model.covariate) if at is None else np.ravel(at).tolist()
            return Curves(model.covariate, {x: self._curves(estimator, x) for x in places})
        gaps = history._covariate(model.covariate) - (place := require_place(at))
        scaled = gaps / self._reach(abs(gaps))
        rows = rows_near(history, model.covariate, place, kernel_share(model.kernel, scaled))
        # The kernel's powers are summed term by term, which loses their digits unless the place is the origin.
        near = history._with({column_name(history._columns, model.covariate): scaled})._take(rows)
        return estimator.fit(near, params={PLACE: 0, REACH: 1}, cluster=model.cluster)

    def survival(self, at: Any = None) -> Any:
        """Ŝ(t | x), by default at the quartiles of the covariate. Those within reach count as at risk."""
        return self._curves(Estimator(self.model.expression, name="survival", transform="log-log"), at)

    def cumulative_hazard(self, at: Any = None) -> Any:
        """Â(t | x)."""
        return self._curves(Estimator(self.model._hazard, name="cumulative hazard", transform="log"), at)

    def _incidence(self, at: Any = None) -> Any:
        return self._curves(Estimator(1 - self.model.expression, name="incidence", transform="log-log"), at)

    def predict(
        self, covariates: Any = None, kind: Literal["survival", "cumulative hazard", "incidence"] = "survival"
    ) -> Any:
        """The "survival", "cumulative hazard" or "incidence" of the subjects in a mapping or a table."""
        kinds = {"survival": self.survival, "cumulative hazard": self.cumulative_hazard, "incidence": self._incidence}
        require_option("kind", kind, kinds)
        if covariates is None:
            return kinds[kind]()
        table, labels = as_table(covariates)
        curves = list(map(kinds[kind], pick(table, self.model.covariate, "Give it a value.").tolist()))
        return curves[0] if labels is None else Curves("subject", dict(zip(labels, curves, strict=True)))

    def summary(self, times: Any = None, level: float = 0.95) -> "pd.DataFrame":
        """That of the survival at the quartiles."""
        return self.survival().summary(times, level)  # type: ignore[no-any-return]

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The same curves at every event time."""
        return self.survival().to_frame(level)  # type: ignore[no-any-return]

    def _notes(self) -> list[str]:
        reach = (
            f"{self.model.neighbours} neighbours" if self.bandwidth is None else f"the bandwidth {self.bandwidth:.4g}"
        )
        return [f"The kernel is {self.model.kernel}, with {reach}."]

    def plot(self, ax: "Axes | None" = None, *, at: Any = None, level: float | None = 0.95) -> "Axes":
        """Draw the survival at these values, by default the quartiles."""
        return self.survival(at).plot(ax, level=level)  # type: ignore[no-any-return]
