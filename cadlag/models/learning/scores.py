"""The tests of out-of-fold residuals. Each says which hypothesis its p-value is of."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.calculus.validation import LEARNT, score_derivation
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.reading import plain
from cadlag.models.hypotheses import HypothesisTest, chi_squared
from cadlag.models.influence import independent_parts
from cadlag.models.learning.folding import Folds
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


def spread(residuals: Array, variations: Array, folds: Folds, fold: int | None = None) -> tuple[Array, float]:
    """The covariance of some sums of residuals over all subjects or one fold's, and its degrees of freedom.

    The columns have no common jumps. Clusters give the sandwich around their mean, since one around 0 grows with the
    very error that is sought, and holds the statistic below the number of clusters.
    """
    if folds.cluster is None:
        return np.diag(variations[slice(None) if fold is None else folds.fold == fold].sum(axis=0)), np.inf
    try:
        sums = independent_parts(folds.history, residuals, folds.cluster, residuals.shape[1] + 1)
    except DataError:
        raise DataError(
            f"A test of {residuals.shape[1]} groups needs more clusters than that, and there are {folds.units.sum()}. "
            "Pass fewer groups=."
        ) from None
    sums = sums if fold is None else sums[np.unique(folds.unit[folds.fold == fold])]
    sums = sums - sums.mean(axis=0)
    return sums.T @ sums * len(sums) / (len(sums) - 1 or np.nan), len(sums) - 1


def rows_of(observed: Array, gaps: Array, variances: Array, df: Any, index: Any) -> "pd.DataFrame":
    """``z`` is referred to Student's law, which is the normal one for an infinite ``df``."""
    import pandas as pd
    from scipy.special import stdtr

    with np.errstate(all="ignore"):
        z = np.where(gaps == 0, 0, gaps / np.sqrt(variances))
    columns = {"observed": observed, "expected": observed - gaps, "std_error": np.sqrt(variances), "z": z}
    return pd.DataFrame(columns | {"p_value": 2 * stdtr(df, -abs(z))}, index=index)


@attrs.frozen(eq=False, repr=False)
class Calibration(HypothesisTest):
    """A test of out-of-fold residuals, with the observed and expected sums that it rests on.

    With G clusters a score is Student's t on G − 1 degrees of freedom, and the statistic of p groups is Hotelling's F
    on p and G − p. A fold that has one cluster has no standard error of its own.
    """

    #: What the p-value is of, in words.
    hypothesis: str
    #: A row for each fold, stretch of time or group. The p-value of a fold is of its own fitted hazard alone.
    parts: "pd.DataFrame"
    #: The law of the statistic, if the data have clusters.
    _reference: str | None = None
    #: The degrees of freedom of the parts' standard errors.
    _each_df: Any = np.inf

    @classmethod
    def _of_parts(cls, name: str, observed: Array, expected: Array, folds: Folds, index: Any) -> "Calibration":
        """From sums with the axes (subject, part)."""
        from scipy.special import fdtrc

        gaps, (covariance, df) = (observed - expected).sum(axis=0), spread(observed - expected, expected, folds)
        statistic = np.inf if (gaps[np.diag(covariance) == 0] != 0).any() else gaps @ inverted(covariance) @ gaps
        size, hypothesis = max(int(np.count_nonzero(np.diag(covariance))), 1), f"{OF_THE_FITS} in any {index.name}"
        parts = rows_of(observed.sum(axis=0), gaps, np.diag(covariance), df, index)
        if folds.cluster is None:
            test = chi_squared(name, statistic, size)
            return cls(name, test.statistic, test.df, test.p_value, hypothesis, parts)
        rest = df + 1 - size
        ratio, reference = float(max(statistic, 0) * rest / (size * df)), f"Hotelling's F({size}, {rest})"
        return cls(name, ratio, None, float(fdtrc(size, rest, ratio)), hypothesis, parts, reference, df)

    @property
    def derivation(self) -> Derivation:
        """The steps from the residual to the limit of its score."""
        return score_derivation()

    def _displayed(self) -> "pd.DataFrame":
        return self.parts

    def _notes(self) -> list[str]:
        law = [f"Its law is {self._reference}, from the clusters."] * (self._reference is not None)
        return [self._sentence, *law, f"The hypothesis is that {self.hypothesis}."]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each part's observed less expected sum, in standard errors for a score and else as a ratio."""
        from cadlag.models.learning.plots import plot_parts

        return plot_parts(self.parts, self.method == "score", self._each_df, ax)
