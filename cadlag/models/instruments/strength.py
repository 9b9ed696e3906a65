"""How well the instrument predicts the exposure, at the start and among those who are still at risk."""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array
from cadlag.models.instruments.cohorts import Cohort, Doubt
from cadlag.models.results import Tabled
from cadlag.models.windows import thinned

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: The usual rule of thumb for a first stage's F.
WEAK = 10
_MOST_TIMES, _ROWS_SHOWN = 50, 8
#: A residual this small, beside the spread of its column, is rounding.
_ROUNDING = 1e-9


@attrs.frozen(eq=False, repr=False)
class InstrumentStrength(Tabled):
    """The regression of the exposure on the instrument and the covariates, among those at risk at each time.

    With g and x their residuals on the covariates, ``slope`` is Σ g x/Σ g². ``statistic`` is (Σ g x)²/Σ (g x)², with
    the products first summed within clusters. It is the robust score form of the first stage's F, and below 10 the
    instrument counts as weak. The times are 0 and about 50 event times, with more where it first turns weak.

    That of a ``BayesianIV`` has time 0 alone, and the F of its own normal model. Several instruments have no one slope.
    """

    #: The columns time, at_risk, slope and statistic.
    _table: Array
    _unit: str | None

    @classmethod
    def of(cls, cohort: Cohort) -> "InstrumentStrength":
        times = np.union1d([0], cohort.sets.times)
        rows = {k: _first_stage(cohort, times[k]) for k in thinned(np.arange(len(times)), _MOST_TIMES)}
        weak = min((k for k, row in rows.items() if row[-1] < WEAK), default=0)
        strong = max((k for k in rows if k < weak), default=0)
        while weak - strong > 1:
            middle = (weak + strong) // 2
            rows[middle] = _first_stage(cohort, times[middle])
            strong, weak = (strong, middle) if rows[middle][-1] < WEAK else (middle, weak)
        return cls(np.array(sorted(rows.values())), cohort.history.unit)

    @property
    def weak_from(self) -> float | None:
        """The first of the times at which the instrument is weak, or None if there is none."""
        return next((float(time) for time, *_, statistic in self._table if statistic < WEAK), None)

    @property
    def _strong_until(self) -> float:
        """The last of the times before that, or 0."""
        times = self._table[:, 0]
        return np.inf if self.weak_from is None else float(times[times < self.weak_from].max(initial=0))

    def _doubts(self, instrument: str, option: str) -> list[Doubt]:
        if self.weak_from is None:
            return []
        _, at_risk, _, statistic = self._table[self._table[:, 0] == self.weak_from][0]
        measure = f"its first-stage statistic is {statistic:.3g}, below {WEAK}"
        if self.weak_from == 0:
            message = (
                f"is weak at baseline, time 0: {measure}. The estimate may be far off, and its intervals are not to be "
                "trusted. Use a stronger instrument, or more subjects."
            )
        else:
            cure = f"Pass an earlier {option}=." if self._strong_until else "Use a stronger instrument."
            message = (
                f"is weak among the {at_risk:g} at risk at time {self.weak_from:.4g}: {measure}. Estimates from then "
                f"on are not to be trusted. {cure}"
            )
        return [Doubt(self.weak_from, f"The instrument {instrument!r} {message}")]

    def summary(self) -> "pd.DataFrame":
        """A row for each time. The slope is 0 where the instrument no longer varies."""
        import pandas as pd

        index = pd.Index(self._table[:, 0], name="time")
        return pd.DataFrame(self._table[:, 1:], index, ["at_risk", "slope", "statistic"], copy=True)

    def to_frame(self) -> "pd.DataFrame":
        """The same, with ``time`` as a column."""
        return self.summary().reset_index()

    def _displayed(self) -> "pd.DataFrame":
        table = self.summary().iloc[np.union1d([0], thinned(np.arange(len(self._table)), _ROWS_SHOWN))]
        return table.astype({"at_risk": int}) if (table["at_risk"] % 1 == 0).all() else table

    def _notes(self) -> list[str]:
        if self.weak_from is None:
            return [f"The statistic is at least {WEAK} {'throughout' if len(self._table) > 1 else 'at baseline'}."]
        return [f"The statistic is first below {WEAK} at time {self.weak_from:.4g}."]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the statistic over time, with a line at the value below which the instrument is weak."""
        from cadlag.figures import GUIDE, draw_paths

        ax = draw_paths(ax, self._table[:, 0], self._table[:, 3], None, self._unit, {"marker": "."})
        ax.axhline(WEAK, **GUIDE)
        ax.annotate("weak below", (0.01, WEAK), xycoords=("axes fraction", "data"), va="bottom", color="0.35")
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set(ylabel="first-stage statistic", ylim=(0, 2 * max(self._table[:, 3].max(), WEAK)))
        return ax


def _first_stage(cohort: Cohort, time: float) -> tuple[float, ...]:
    at_risk = cohort.history._time >= time * (1 - TIME_TOLERANCE)
    weights, pair = cohort.weights * at_risk, np.column_stack([cohort.instrument, cohort.exposure])
    pair -= pair.mean(axis=0)
    weighted = cohort.design.T * weights
    residuals = pair - cohort.design @ np.linalg.lstsq(weighted @ cohort.design, weighted @ pair, rcond=1e-12)[0]
    g, x = (residuals * (abs(residuals) > _ROUNDING * abs(pair).max(axis=0)) * at_risk[:, None]).T
    moment, spread = weights @ (g * x), cohort.std_error(g * x)
    if not spread:
        return time, weights.sum(), 0, 0
    return time, weights.sum(), moment / (weights @ g**2), (moment / spread) ** 2
