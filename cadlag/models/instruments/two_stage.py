"""Aalen's model on the exposure that the instrument predicts.

That prediction is V = c G + θᵀL, so the designs (V, L) and (G, L) span one space in every risk set. Aalen's coefficient
of V is therefore that of G over c, and the first stage's error enters through c alone.
"""

from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import DataError
from cadlag.models.instruments.cohorts import Cohort, Doubt
from cadlag.models.instruments.equations import ratio
from cadlag.models.means import Mean
from cadlag.models.regression.additive import AalenAdditive
from cadlag.replication import recorded_warnings

#: A correlation this small is 0.
_ROUNDING = 1e-10


@attrs.frozen(eq=False)
class TwoStages:
    #: Aalen's cumulative coefficient of the instrument, and the times of its steps.
    _reduced: Any
    _times: Array
    #: The first stage's slope, and each subject's influence on it.
    _slope: float
    _shifts: Array
    doubts: tuple[Doubt, ...]

    @classmethod
    def of(cls, cohort: Cohort) -> "TwoStages":
        instrument = cohort.centred(cohort.instrument) / cohort.instrument.std()
        first = Mean.of(cohort.exposure, np.column_stack([instrument, cohort.design]), cohort.weights, "linear")
        if abs(first.theta[0]) <= _ROUNDING * cohort.exposure.std():
            raise DataError("The instrument does not predict the exposure at all at baseline, time 0. Use another.")
        columns = {"G": instrument} | {f"L{k}": x for k, x in enumerate(cohort.design.T[1:])}
        try:
            with recorded_warnings():  # they are of lost rank, which is put in the caller's terms below
                second = AalenAdditive(" + ".join(columns), robust=True).fit(cohort.history._with(columns))
        except DataError as error:
            raise DataError(
                "Among those at risk at each event, the instrument and the covariates are constant or collinear. Use "
                "fewer covariates."
            ) from error
        lost = second.rank_lost_at
        doubts = [
            Doubt(
                time,
                f"The second stage lacks full rank at {len(lost)} of the event times, first at time {time:.4g}. The "
                "estimate stands still at those.",
            )
            for time in lost[:1]
        ]
        return cls(second.cumulative["G"], cohort.sets.times, first.theta[0], first.shifts[:, 0], tuple(doubts))

    def _ratios(self) -> list[Any]:
        return ratio(np.diff(self._reduced(self._times), prepend=0), self._slope)

    @property
    def atoms(self) -> Array:
        return np.asarray(self._ratios()[0])

    def influence(self, gradients: Array) -> Array:
        """That of each subject on Σ gradient · ΔB: from the axes (event time, quantity) to (subject, quantity)."""
        _, in_top, in_bottom = self._ratios()
        values, weights = self._reduced._values, -np.diff(gradients, axis=0, append=0)
        second = values.errors.each(values.errors.gradients(values.quantity, self._times, weights))
        return np.asarray(in_top * second + np.outer(self._shifts, in_bottom @ gradients))
