"""The tests of out-of-fold residuals. Each says which hypothesis its p-value is of."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.calculus.validation import LEARNT, score_derivation
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.reading import plain
from cadlag.models.hypotheses import HypothesisTest, chi_squared
from cadlag.models.maximising import inverted

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

OF_THE_FITS = "the hazards that were fitted, summed over their folds, have no calibration error"
OF_THE_LEARNER = "the learner, given ever more data like these, would have no calibration error"


def in_pieces(
    whole: EventHistory, row: Array, low: Array, high: Array, ended: Array, rate: Array, columns: dict[Any, Array]
) -> EventHistory:
    """Parts of the rows of a history, each with its learnt intensity. A subject with no part keeps its number."""
    absent = np.setdiff1d(np.arange(whole.n_subjects), whole._subjects[row])
    padding = np.zeros(len(absent))
    first = np.unique(whole._subjects, return_index=True)[1][absent]
    table = {name: x[np.append(row, first)] for name, x in columns.items()}
    return EventHistory(
        (1,),
        np.append(high, padding + high.max()),
        np.append(ended, padding).astype(np.int8),
        np.append(low, padding),
        None,
        np.append(whole._subjects[row], absent),
        table | {plain(LEARNT).column: np.append(rate, padding)},
        None,
        unit=whole.unit,
        levels=whole._levels,
    )


def spread(residuals: Array, variations: Array, unit: Array) -> Array:
    """The covariance of some sums of residuals, whose columns have no common jumps. Clusters give the sandwich."""
    if unit.max() + 1 == len(unit):
        return np.diag(variations.sum(axis=0))
    sums = np.zeros((unit.max() + 1, residuals.shape[1]))
    np.add.at(sums, unit, residuals)
    return np.asarray(sums.T @ sums)


def rows_of(observed: Array, gaps: Array, variances: Array, index: Any) -> "pd.DataFrame":
    import pandas as pd
    from scipy.special import ndtr

    with np.errstate(all="ignore"):
        z = np.where(gaps == 0, 0, gaps / np.sqrt(variances))
    columns = {"observed": observed, "expected": observed - gaps, "std_error": np.sqrt(variances), "z": z}
    return pd.DataFrame(columns | {"p_value": 2 * ndtr(-abs(z))}, index=index)


@attrs.frozen(eq=False, repr=False)
class Calibration(HypothesisTest):
    """A test of out-of-fold residuals, with the observed and expected sums that it rests on."""

    #: What the p-value is of, in words.
    hypothesis: str
    #: A row for each fold, stretch of time or group. The p-value of a fold is of its own fitted hazard alone.
    parts: "pd.DataFrame"

    @classmethod
    def _of_parts(cls, name: str, observed: Array, expected: Array, unit: Array, index: Any) -> "Calibration":
        """From sums with the axes (subject, part)."""
        gaps, covariance = (observed - expected).sum(axis=0), spread(observed - expected, expected, unit)
        statistic = np.inf if (gaps[np.diag(covariance) == 0] != 0).any() else gaps @ inverted(covariance) @ gaps
        test = chi_squared(name, statistic, max(int(np.count_nonzero(np.diag(covariance))), 1))
        parts = rows_of(observed.sum(axis=0), gaps, np.diag(covariance), index)
        return cls(name, test.statistic, test.df, test.p_value, f"{OF_THE_FITS} in any {index.name}", parts)

    @property
    def derivation(self) -> Derivation:
        """The steps from the residual to the limit of its score."""
        return score_derivation()

    def _displayed(self) -> "pd.DataFrame":
        return self.parts

    def _notes(self) -> list[str]:
        return [self._sentence, f"The hypothesis is that {self.hypothesis}."]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each part's observed less expected sum, in standard errors for a score and else as a ratio."""
        from cadlag.models.learning.plots import plot_parts

        return plot_parts(self.parts, self.df is None, ax)
