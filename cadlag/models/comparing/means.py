"""Tests of means: of the time without an event, and of the number of events."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.models.comparing.martingale import Specified
from cadlag.models.comparing.scores import (
    GROUP,
    Scores,
    ScoreTest,
    frozen,
    grouped,
    in_group,
    parts_of,
    quadratic_form,
    robust_covariance,
    within,
)
from cadlag.models.estimator import Estimator, require_history
from cadlag.models.hypotheses import HypothesisTest
from cadlag.models.intervals import normal_interval
from cadlag.models.lowered import area_under
from cadlag.models.recurrent import MeanFunction, warn_without_ids
from cadlag.models.results import Estimate
from cadlag.models.robust import robust_variance
from cadlag.models.survival import KaplanMeier
from cadlag.processes.law import Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import Covariate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, repr=False)
class MeanComparison(HypothesisTest):
    """The result of ``RestrictedMeanTest``."""

    #: Each group's restricted mean, and their covariance.
    means: "pd.Series[float]"
    covariance: "pd.DataFrame"
    derivation: Derivation

    def _contrast(self, signs: Array, name: str, level: float) -> Estimate:
        value, error = signs @ self.means.to_numpy(), np.sqrt(signs @ self.covariance.to_numpy() @ signs)
        return Estimate(value, error, *normal_interval(value, error, level, "linear"), name=name, level=level)

    def difference(self, group: Any = None, reference: Any = None, level: float = 0.95) -> Estimate:
        """The mean of a group less that of another, by default the second less the first."""
        labels = list(self.means.index)
        pair = labels[1] if group is None else group, labels[0] if reference is None else reference
        for label in (x for x in pair if x not in labels):
            raise KeyError(f"There is no group {label!r}. The groups are {labels}.")
        first, second = np.eye(len(labels))[list(map(labels.index, pair))]
        return self._contrast(first - second, f"{pair[0]} − {pair[1]}", level)

    def _displayed(self) -> "pd.DataFrame":
        return self.table

    @property
    def table(self) -> "pd.DataFrame":
        """Each mean, and its difference from the first, with limits at 0.95."""
        import pandas as pd

        labels = list(self.means.index)
        means = (self._contrast(row, str(label), 0.95) for label, row in zip(labels, np.eye(len(labels)), strict=True))
        return pd.concat(x.summary() for x in (*means, *map(self.difference, labels[1:])))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the means and their differences from the first, with intervals."""
        from cadlag.models.plots import plot_intervals

        return plot_intervals(self._displayed(), ax)

    def _notes(self) -> list[str]:
        return [self._sentence]


@attrs.frozen
class RestrictedMeanTest(Specified):
    """Wald's test that groups have the same area under their Kaplan–Meier curves, from 0 to tau.

    The other arguments are as for ``LogRank``. A cluster may have subjects in several groups, as a pair of eyes does.
    """

    by: Hashable
    tau: float
    event: Any = attrs.field(default=None, kw_only=True)
    cluster: Hashable = attrs.field(default=None, kw_only=True)

    @property
    def law(self) -> Law | None:
        """The law of one group."""
        return KaplanMeier(self.event).law

    @property
    def expression(self) -> Process:
        """One group's area, which is read at tau."""
        return area_under(KaplanMeier(self.event).expression)

    @property
    def _by_law(self) -> Process:
        return Estimator(self.expression, self.law).variance

    def test(self, history: EventHistory) -> MeanComparison:
        """The test on these data. Its ``difference()`` is the gain in time, with an interval."""
        import pandas as pd

        labels, history = grouped(require_history(history), self.by)
        codes = history._covariate(plain(GROUP).column).astype(int)
        history._require_constant(self.by, codes, "Group by a column that is fixed for each subject.")
        estimates, each = [], np.zeros((history.n_subjects, len(labels)))
        for k, (subjects, part) in enumerate(parts_of(history, codes)):
            curve = KaplanMeier(self.event).fit(part)
            estimates.append(curve.restricted_mean(self.tau))
            each[subjects, k] = 0 if self.cluster is None else curve._refitted(area_under).influence(self.tau)
        means, covariance = np.array([x.value for x in estimates]), np.diag([x.std_error**2 for x in estimates])
        if self.cluster is not None:
            covariance = robust_covariance(history, each, self.cluster)
        contrasts, index = np.diff(np.eye(len(labels)), axis=0), pd.Index(labels, name=self.by)
        test = quadratic_form("restricted-mean", contrasts @ means, contrasts @ covariance @ contrasts.T)
        tables = pd.Series(means, index), pd.DataFrame(covariance, index, index)
        return MeanComparison(test.method, test.statistic, test.df, test.p_value, *tables, self.derivation)


@attrs.frozen
class MeanFunctionTest(Specified):
    """Tests that groups have the same mean number of recurrent events, by Z = ∫ K Y (dμ̂ − dμ̄) for each group.

    μ̄ averages the groups' increments by their numbers at risk. Nothing is assumed of how a subject's events depend on
    each other, so Z is no martingale, and the variance is that of the subjects' influences. With no terminal event it
    is the robust score test of an Andersen–Gill model.

    Parameters
    ----------
    event, terminal
        As for ``MeanFunction``.
    by, strata, window, cluster
        As for ``LogRank``.
    """

    by: Hashable
    event: Any = attrs.field(default=None, kw_only=True)
    terminal: Any = attrs.field(default=None, kw_only=True)
    strata: Any = attrs.field(default=None, kw_only=True, converter=frozen)
    window: tuple[float, float] | None = attrs.field(default=None, kw_only=True)
    cluster: Hashable = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self.expression  # noqa: B018

    @property
    def _model(self) -> MeanFunction:
        return MeanFunction(self.event, terminal=self.terminal)

    @property
    def law(self) -> Law | None:
        """The working law of ``MeanFunction``."""
        return self._model.law

    def _sides(self, groups: list[Any]) -> tuple[list[Process], list[Process]]:
        """Each group's events, discounted by its survival: those observed, and its share of all."""
        model, weight = self._model, within(self.window)
        events = [integral(weight * model._alive(x), total(integral(x, model._count))) for x in groups]
        pooled = integral(weight, total(model._count)) if self.terminal is None else sum(events)
        return events, [integral(total(x * model._at_risk) / total(model._at_risk), pooled) for x in groups]

    @property
    def expression(self) -> Process:
        """The score of the group with the indicator G, of two."""
        G = Covariate("G", values=(0, 1), varying=True)
        observed, expected = self._sides([G, 1 - G])
        return (observed[0] - expected[0]).named("Z")

    @property
    def variance(self) -> Process:
        """The sum of the squares of the subjects' influences, or of each cluster's sum of them."""
        return robust_variance(self.expression, self.cluster)

    def test(self, history: EventHistory) -> ScoreTest:
        """The test on these data."""
        import pandas as pd

        labels, history = grouped(require_history(history), self.by)
        warn_without_ids(history, self.cluster)
        observed, expected = self._sides(list(map(in_group, range(len(labels)))))
        statistics = [plain(x - z) for x, z in zip(observed, expected, strict=True)]
        extras = list(map(plain, observed))
        found = Scores(history, statistics[:-1], None, extras, None, self.strata, self.cluster, is_closed=True)
        return ScoreTest.of("mean-function", found, pd.Index(labels, name=self.by), self.derivation, found.counts())
