"""``study``: how estimators and tests behave on samples from a law."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
import pandas as pd

from cadlag.data.history import EventHistory
from cadlag.models.intervals import require_level
from cadlag.replication import Key, replicate, require_count, root_seed
from cadlag.simulation.simulating import simulate
from cadlag.studies.measuring import Estimand, Replication
from cadlag.studies.records import Replicated, mean_with_error, proportion, root_mean_square
from cadlag.studies.truths import true_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def study(
    law: Any,
    estimators: Any,
    sizes: int | Sequence[int] | None = None,
    replications: int = 1000,
    *,
    params: Mapping[Any, Any] | None = None,
    truth: Any = None,
    times: Any = None,
    level: float = 0.95,
    seed: int | np.random.Generator | None = 0,
    workers: int | None = None,
    progress: bool = True,
    **follow_up: Any,
) -> "Study":
    """Simulate samples of each size, run the estimators on each, and measure bias, RMSE, coverage and size.

    Parameters
    ----------
    law
        Anything that ``simulate`` takes, or a function of (generator, n) that returns a sample.
    estimators
        One, or a mapping from names to them. Each is a model, a law to ``fit``, a process to ``lower``, or a function
        of the sample that returns a number, an ``Estimate``, a test, a curve, a fit, or a mapping of those. A function
        with an argument named ``seed`` gets a generator there.
    sizes
        The numbers of subjects. A ``design`` among the follow-up takes their place.
    params
        The true values of the law's unknowns. They are also the truth for estimates of the same names.
    truth
        A mapping from names to true values. Each is a number, a formula in ``params`` and ``t``, or a function of time.
    times
        When curves are read.
    level
        The level of the intervals, which is passed on to a model that takes it. A test rejects if its p-value is at
        most 1 − level.
    seed
        Fixes every sample. More replications, sizes or estimators leave the others' results as they were.
    workers
        The number of processes, or -1 for all cores. By default it is 1, or what ``joblib.parallel_config`` has set.
    progress
        Whether to show a bar.
    follow_up
        The other arguments of ``simulate``, such as ``until`` and ``censoring``.
    """
    design = follow_up.get("design")
    if "n" in follow_up:
        raise TypeError(f"A study may have several numbers of subjects, so write sizes={follow_up['n']!r} for n=.")
    if (sizes is None) == (design is None):
        raise TypeError("Give the numbers of subjects as sizes=, or else a design=, and not both.")
    if callable(law) and follow_up:
        raise TypeError(f"The function draws the whole sample, so leave out {list(follow_up)}.")
    given: Any = design.n_subjects if isinstance(design, EventHistory) else sizes
    counts = sorted({require_count("A size", n, 1) for n in ([given] if np.ndim(given) == 0 else given)})
    keys: list[Key] = [(n, k) for k in range(require_count("replications", replications, 2)) for n in counts]
    if not keys:
        raise ValueError("sizes is empty. Give at least one number of subjects.")
    draw = partial(_sample, law, params, follow_up)
    task = Replication.of(draw, estimators, times, require_level(level), root_seed(seed))
    if task.times is not None and task.times.max(initial=0) > (until := follow_up.get("until") or math.inf):
        warnings.warn(f"Curves are read after until={until:g}, where the samples say nothing.", stacklevel=2)
    first = task.rehearsed(keys[len(counts) - 1])
    true_values(list(first.readings), truth, params or {}, complete=not first.failures)
    outcomes = dict(sorted(zip(keys, replicate(task, keys, workers, progress), strict=True), key=lambda x: x[0]))
    seen = list(dict.fromkeys(x for outcome in outcomes.values() for x in outcome.readings))
    return Study(task, outcomes, ("n", "replication"), true_values(seen, truth, params or {}, complete=False))


def _sample(law: Any, params: Any, follow_up: dict[str, Any], key: Key, rng: np.random.Generator) -> Any:
    if callable(law):
        return law(rng, key[0])
    return simulate(law, params, n=None if follow_up.get("design") is not None else key[0], seed=rng, **follow_up)


@attrs.frozen(eq=False, repr=False, slots=False)
class Study(Replicated):
    """The results of ``study``."""

    _truth: dict[Estimand, float]

    @property
    def _sizes(self) -> list[int]:
        return sorted({n for n, _ in self._outcomes})

    @property
    def _level(self) -> float:
        assert self._task.level is not None
        return self._task.level

    def sample(self, n: int, replication: int) -> Any:
        """The data of one replication again, to look into a failure."""
        if (n, replication) not in self._outcomes:
            raise KeyError(
                f"The sizes are {self._sizes}, and the replications count from 0. Got {n} and {replication}."
            )
        return self._task.sample((n, replication))

    def summary(self) -> pd.DataFrame:
        """A row for each estimand and size. A column that ends in ``_mc`` is the Monte Carlo error of its namesake.

        ``spread`` is the standard deviation of the estimates, and ``std_error`` the root mean square of their standard
        errors. ``rejection_rate`` is a test's size if its hypothesis holds, and its power if not. An interval that
        lacks one limit is unbounded on that side. Columns that apply to no row are left out.
        """
        estimates, rows = self.estimates, {}
        groups = {key: part for key, part in estimates.groupby(["estimand", "n"])}  # noqa: C416
        for estimand in self._estimands:
            for n in self._sizes:
                part = groups.get((estimand.label, n), estimates.iloc[:0])
                failed = len(self._outcomes) // len(self._sizes) - len(part)
                rows[estimand.label, n] = self._measures(part, self._truth.get(estimand, math.nan)) | {"failed": failed}
        table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["estimand", "n"]))
        unused = [name for name in table.columns if table[name.removesuffix("_mc")].isna().all()]
        return table.drop(columns=unused)

    def _measures(self, part: pd.DataFrame, truth: float) -> dict[str, float]:
        tests, values = part["p_value"].dropna(), part.loc[part["p_value"].isna(), "estimate"].astype(float)
        known = not math.isnan(truth)
        bounded = part.dropna(subset=["lower", "upper"], how="all").iloc[: len(part) * known]
        errors = (values - truth).dropna()
        return {
            "truth": truth if len(tests) == 0 else math.nan,
            **mean_with_error("mean", values.iloc[: len(values) * (not known)]),
            **mean_with_error("bias", errors),
            **root_mean_square("rmse", errors),
            "spread": values.std(),
            "std_error": math.sqrt((part["std_error"].astype(float) ** 2).mean()),
            **proportion("coverage", ~(bounded["lower"] > truth) & ~(bounded["upper"] < truth)),
            **proportion("rejection_rate", tests <= round(1 - self._level, 12)),
        }

    def _notes(self) -> list[str]:
        table, estimates = self.summary(), self.estimates
        levels = [
            *([f"Intervals are at {self._level:g}."] if "coverage" in table else []),
            *([f"Tests are at {1 - self._level:.6g}."] if "rejection_rate" in table else []),
        ]
        count = len(self._outcomes) // len(self._sizes)
        notes = [" ".join([f"{count:,} replications of each size, with ± one Monte Carlo standard error.", *levels])]
        if "mean" in table:
            labels = list(dict.fromkeys(table["mean"].dropna().index.get_level_values(0)))
            notes.append(f"A mean stands in for the bias where no truth is given: {', '.join(labels)}.")
        for label, lacking in estimates[["lower", "upper"]].isna().all(axis=1).groupby(estimates["estimand"]):
            if 0 < lacking.sum() < len(lacking):
                notes.append(f"{label} had no interval {lacking.sum():,} times, which its coverage leaves out.")
        return notes + super()._notes()

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        measure: Literal["bias", "rmse", "coverage", "rejection_rate", "mean", "errors"] | None = None,
    ) -> "Axes":
        """Draw one measure against n, with bars of two Monte Carlo errors. "errors" gives boxes of √n (θ̂ − θ).

        By default the measure is the first that the study has of the RMSE, the rejection rate and the mean.
        """
        from cadlag.studies.plots import plot_errors, plot_measure

        table = self.summary()
        options = [x for x in ("rmse", "rejection_rate", "mean", "bias", "coverage") if x in table]
        options += ["errors"] * ("bias" in table)
        chosen: str = measure or (options[0] if options else "")
        if chosen not in options:
            raise ValueError(f"This study has the measures {options}, and got {measure!r}.")
        if chosen == "errors":
            return plot_errors(self.estimates, table["truth"].dropna(), ax)
        aims = {"bias": 0, "coverage": self._level, "rejection_rate": 1 - self._level}
        return plot_measure(table, chosen, aims.get(chosen), ax)
