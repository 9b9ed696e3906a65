"""The data of the two equations: checked, centred and scaled, with the strength of the instruments."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array, column_name, refuse
from cadlag.data.history import EventHistory
from cadlag.data.intervals import IntervalData
from cadlag.errors import DataError
from cadlag.models.instruments.strength import InstrumentStrength
from cadlag.models.means import Mean
from cadlag.models.regression.terms import Terms, require_independent


def _times(data: Any, event: Any) -> tuple[EventHistory, Array, Array]:
    """A history that holds the columns, and the ends of the interval in which each event came."""
    if isinstance(data, IntervalData):
        if event is not None:
            raise DataError("Intervals have one kind of event, and no causes to pick from. Leave event= out.")
        return data._as_found(), *data._of_one_event()
    if not isinstance(data, EventHistory):
        raise TypeError(f"The data are an EventHistory or IntervalData, and got {type(data).__name__}. Use from_frame.")
    refuse(data._previous_row >= 0, "A subject has a second row", "Give each one row, with its values at baseline.")
    if data._entry is not None:
        cure = "Those who live to enter are selected on both errors, and the model does not allow for that."
        refuse(data._entry > 0, "A subject enters late", f"{cure} Use subjects who are followed from time 0.")
    return data, data._time, np.where(data._code == data._cause_code(event, "N"), data._time, np.inf)


@attrs.frozen(eq=False)
class Sample:
    """The rows that have a weight. Every column and the log time have the mean 0 and the standard deviation 1."""

    instruments: tuple[str, ...]
    covariates: tuple[str, ...]
    #: The columns (1, instruments, covariates) and (1, exposure, covariates).
    first: Array
    second: Array
    low: Array
    high: Array
    weights: Array
    #: What was taken off, and divided by: the instruments, the covariates, the exposure and the log time.
    centres: Array
    scales: Array

    @classmethod
    def of(cls, data: Any, exposure: str, instruments: Sequence[str], covariates: str, event: Any = None) -> "Sample":
        history, left, right = _times(data, event)
        weights = np.ones(len(history)) if history._weight is None else history._weight
        kept = weights > 0
        refuse(kept & (right == 0), "An event is at time 0, which has no logarithm,", "Give it an interval (0, right].")
        if not np.isfinite(right[kept]).any():
            raise DataError("The data have no event, so there is nothing to fit. Check the column of events.")
        if not left[kept].any():
            raise DataError("Every interval starts at 0, so nothing bounds the times from below. Check the left ends.")
        x = history._covariate(exposure)
        (_, G), (terms, Z) = (
            Terms.learnt(formula, history, absorbed=True)
            for formula in (" + ".join(f"`{name}`" for name in instruments), covariates)
        )
        used = [column_name(history._columns, name) for name in (exposure, *instruments, *terms.variables)]
        for name in (name for name in used if name in history._outcomes or used.count(name) > 1):
            raise DataError(
                f"Column {name!r} has two roles. The outcome, the exposure, each instrument and the covariates need "
                "columns of their own, since an instrument may act through the exposure alone."
            )
        columns = {name: column[kept] for name, column in (G | Z | {exposure: x}).items()}
        if min(kept.sum(), weights.sum()) < len(columns) + 2:
            raise DataError(
                f"The equations need at least {len(columns) + 2} subjects, and the data have "
                f"{min(kept.sum(), weights.sum()):g}. Take out some columns. Weights are frequencies."
            )
        require_independent(columns, with_intercept=True)
        with np.errstate(divide="ignore"):
            low, high = np.log(left[kept]), np.log(right[kept])
        table, weights = np.column_stack(list(columns.values())), weights[kept]
        middles = _middles(low, high)
        moments = [_moments(column, weights) for column in table.T]
        centres, scales = np.array([*moments, _moments(middles[known := np.isfinite(middles)], weights[known])]).T
        table = np.column_stack([np.ones(len(table)), (table - centres[:-1]) / scales[:-1]])
        second = table[:, [0, -1, *range(1 + len(G), len(columns))]]
        low, high = ((end - centres[-1]) / scales[-1] for end in (low, high))
        return cls(tuple(G), tuple(Z), table[:, :-1], second, low, high, weights, centres, scales)

    def _regressed(self, y: Array, design: Array) -> tuple[Array, float]:
        """The coefficients of least squares, and the sum of the squared residuals."""
        mean = Mean.of(y, design, self.weights, "linear")
        return mean.theta, float(self.weights @ mean.residuals**2)

    @property
    def statistic(self) -> float:
        """The F statistic of the instruments, in the regression of the exposure on them and the covariates."""
        x, (whole, own) = self.second[:, 1], (self.first.shape[1], len(self.instruments))
        without, with_them = (self._regressed(x, design)[1] for design in (np.delete(self.second, 1, 1), self.first))
        return float(max(without - with_them, 0) / own / (with_them / (self.weights.sum() - whole)))

    def strength(self, unit: str | None) -> InstrumentStrength:
        """That statistic, with the slope of a single instrument in its own units."""
        slope = self.guess[1] * self.scales[-2] / self.scales[0] if len(self.instruments) == 1 else np.nan
        return InstrumentStrength(np.array([[0, self.weights.sum(), slope, self.statistic]]), unit)

    @property
    def guess(self) -> Array:
        """Where the search for the mode starts: least squares for the exposure, and no effect on the time."""
        alpha, squares = self._regressed(self.second[:, 1], self.first)
        return np.concatenate([alpha, np.zeros(self.second.shape[1]), [np.log(squares / self.weights.sum()) / 2, 0, 0]])

    def in_own_units(self, alpha: Array, beta: Array, errors: Sequence[Array]) -> Array:
        """β, α, σ₂, σ₁ and ρ for the columns as they were given, along the first axis."""
        count = len(self.centres) - 2

        def undone(coefficients: Array, columns: list[int], outcome: int) -> list[Array]:
            slopes = coefficients[1:].T * self.scales[outcome] / self.scales[columns]
            intercept = (
                self.centres[outcome] + self.scales[outcome] * coefficients[0].T - slopes @ self.centres[columns]
            )
            return [intercept.T, *slopes.T]

        second = undone(beta, [count, *range(len(self.instruments), count)], -1)
        first = undone(alpha, list(range(count)), count)
        return np.array([*second, *first, errors[1] * self.scales[-1], errors[0] * self.scales[count], errors[2]])


def _middles(low: Array, high: Array) -> Array:
    """The middle of each interval, or its one finite end. It is infinite if there is none."""
    low = np.where(np.isfinite(low), low, high)
    return np.asarray((low + np.where(np.isfinite(high), high, low)) / 2)


def _moments(values: Array, weights: Array) -> tuple[float, float]:
    centre = np.average(values, weights=weights)
    if (reach := abs(values - centre).max()) <= 1e-14 * abs(centre):
        return centre, 1.0
    return centre, reach * np.sqrt(np.average(((values - centre) / reach) ** 2, weights=weights))
