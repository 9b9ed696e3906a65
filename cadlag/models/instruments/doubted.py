"""A curve that warns when it is read where it is not to be trusted."""

import warnings
from typing import TYPE_CHECKING, Any

import attrs

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import as_times
from cadlag.models.instruments.cohorts import Doubt
from cadlag.models.predicting.curves import Predicted
from cadlag.models.results import Estimate

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False, repr=False, slots=False)
class DoubtedCurve(Predicted):
    """Its display has the doubts as notes."""

    #: Those that the fit has not warned of, in order of time.
    _doubts: tuple[Doubt, ...] = attrs.field(default=(), kw_only=True)

    @property
    def _silent(self) -> "DoubtedCurve":
        return attrs.evolve(self, doubts=())

    def _heeded(self, times: Any) -> Any:
        for doubt in self._doubts[:1]:
            if (as_times(times) >= doubt.time * (1 - TIME_TOLERANCE)).any():
                warnings.warn(doubt.message, stacklevel=3)
        return times

    def __call__(self, times: Any) -> Any:
        return super().__call__(self._heeded(times))

    def left(self, times: Any) -> Any:
        """The limits from the left."""
        return super().left(self._heeded(times))

    def std_error(self, times: Any) -> Any:
        """The root of the estimated variance."""
        return super().std_error(self._heeded(times))

    def restricted_mean(self, tau: float, level: float = 0.95) -> Estimate:
        """The area under the curve from 0 to tau."""
        found = Predicted.restricted_mean(self._silent, tau, level)
        self._heeded(tau)
        return found

    def _displayed(self) -> "pd.DataFrame":
        return self._silent.summary()

    def _notes(self) -> list[str]:
        return [*super()._notes(), *(x.message for x in self._doubts)]
