"""``bootstrap``: a study whose samples are drawn from the data."""

import math
from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from cadlag.data.columns import Array
from cadlag.data.resampling import Resampler
from cadlag.models.intervals import require_level
from cadlag.models.results import Estimate
from cadlag.replication import Key, replicate, require_count, root_seed
from cadlag.studies.measuring import Estimand, Outcome, Reading, Replication
from cadlag.studies.records import Replicated, mean_with_error, root_mean_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bootstrap(
    data: Any,
    estimators: Any,
    replications: int = 1000,
    *,
    times: Any = None,
    cluster: Hashable = None,
    strata: Hashable = None,
    level: float = 0.95,
    seed: int | np.random.Generator | None = 0,
    workers: int | None = None,
    progress: bool = True,
) -> "Bootstrap":
    """Standard errors and percentile intervals, from samples of the subjects that are drawn with replacement.

    A subject is drawn with all its rows, and one of weight w counts as w subjects. The arguments that are not
    described here are as in ``study``.

    Parameters
    ----------
    data
        An ``EventHistory``, ``IntervalData``, ``PanelCounts`` or ``PairedData``, or a pandas table whose rows are
        subjects.
    cluster
        The column whose values are drawn in place of subjects. In a sample it numbers the copies.
    strata
        The column within whose values the draws are made, so that each keeps its size.
    """
    draw = partial(_sample, Resampler.of(data, cluster, strata))
    keys: list[Key] = [(k,) for k in range(require_count("replications", replications, 2))]
    level, task = require_level(level), Replication.of(draw, estimators, times, None, root_seed(seed))
    original = task.measured(data, (), raised=(Exception,))
    outcomes = dict(zip(keys, replicate(task, keys, workers, progress), strict=True))
    return Bootstrap(task, outcomes, ("replication",), original, level)


def _sample(resampler: Resampler, _: Key, rng: np.random.Generator) -> Any:
    return resampler(rng)


def _percentile(values: Array, share: float) -> float:
    below, above = (float(np.quantile(values, share, method=method)) for method in ("lower", "higher"))
    if math.isinf(below) or math.isinf(above):
        return below if math.isinf(below) else above
    return below + (share * (len(values) - 1)) % 1 * (above - below)


@attrs.frozen(eq=False, repr=False, slots=False)
class Bootstrap(Replicated):
    """The results of ``bootstrap``. Index it with the name of an estimand to get an ``Estimate``."""

    _original: Outcome
    _level: float

    @property
    def _estimands(self) -> list[Estimand]:
        return list(self._original.readings)

    def sample(self, replication: int) -> Any:
        """The data of one replication again, to look into a failure."""
        if (replication,) not in self._outcomes:
            raise KeyError(f"The replications count from 0 to {len(self._outcomes) - 1}, and got {replication!r}.")
        return self._task.sample((replication,))

    def summary(self) -> pd.DataFrame:
        """A row for each estimand. A column that ends in ``_mc`` is the Monte Carlo error of its namesake."""
        rows = {x.label: self._measures(x, reading.estimate) for x, reading in self._original.readings.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimand")

    def _measures(self, estimand: Estimand, original: float) -> dict[str, float]:
        found = np.array([x.readings.get(estimand, Reading(math.nan)).estimate for x in self._outcomes.values()])
        values, tail = pd.Series(found[np.isfinite(found)]), (1 - self._level) / 2
        scale = math.sqrt(len(values) / (len(values) - 1)) if len(values) > 1 else math.nan
        original = original if math.isfinite(original) else math.nan
        return {
            "estimate": original,
            **mean_with_error("bias", values - original),
            **root_mean_square("std_error", scale * (values - values.mean())),
            "lower": _percentile(np.where(np.isnan(found), -np.inf, found), tail),
            "upper": _percentile(np.where(np.isnan(found), np.inf, found), 1 - tail),
            "failed": len(found) - len(values),
        }

    def __getitem__(self, estimand: str) -> Estimate:
        if estimand not in (table := self.summary()).index:
            raise KeyError(f"There is no estimand {estimand!r}. They are {list(table.index)}.")
        return Estimate(
            *table[["estimate", "std_error", "lower", "upper"]].loc[estimand], name=estimand, level=self._level
        )

    def items(self) -> list[tuple[str, Estimate]]:
        """Each estimand's name, with its ``Estimate``."""
        return [(estimand.label, self[estimand.label]) for estimand in self._estimands]

    def _notes(self) -> list[str]:
        first = f"{len(self._outcomes):,} replications, with ± one Monte Carlo standard error."
        own = [
            f"On the data themselves, {who}: {why}" for who, why in self._original.failures + self._original.warnings
        ]
        return [f"{first} The limits are percentiles, at {self._level:g}.", *own, *super()._notes()]

    _FAILURES = "Failed replications are left out of the bias and the standard error. The limits allow for them."

    def plot(self, ax: "Axes | None" = None, *, estimand: str | None = None) -> "Axes":
        """Draw the estimates with their intervals, or the histogram of one ``estimand`` or of the only one."""
        from cadlag.models.plots import plot_intervals
        from cadlag.studies.plots import plot_replicates

        if estimand is None and len(self._estimands) > 1:
            return plot_intervals(self.summary(), ax)
        estimate, estimates = self[self._estimands[0].label if estimand is None else estimand], self.estimates
        return plot_replicates(estimates.loc[estimates["estimand"] == estimate.name, "estimate"], estimate, ax)
