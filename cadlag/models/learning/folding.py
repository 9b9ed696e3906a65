"""Folds of whole subjects, and a learner's predictions for each fold from the others."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, pick, refuse
from cadlag.data.history import EventHistory
from cadlag.data.observations import merged
from cadlag.data.resampling import per_unit
from cadlag.errors import DataError
from cadlag.models.learning.cells import HAIR, Table, knots_of
from cadlag.models.learning.learners import OfFit, Predictor, trained
from cadlag.models.learning.pasts import Past, at_risk_of, covariates_of, pasts_of, require_unweighted, starts
from cadlag.replication import Key, recorded_warnings, replicate, stream

_MOST_CELLS = 20_000_000


@attrs.frozen(eq=False)
class Folds:
    """Data with each subject's fold, and how the work on them is run."""

    history: EventHistory
    #: For each subject, its fold and its independent unit, both numbered from 0.
    fold: Array
    unit: Array
    #: The column of clusters, if there is one.
    cluster: Hashable
    root: int
    workers: int | None
    progress: bool

    @classmethod
    def of(cls, history: Any, folds: Any, cluster: Hashable, root: int, workers: int | None, progress: bool) -> "Folds":
        require_unweighted(history)
        refuse((history._time == 0) & (history._code > 0), "An event is at time 0", "Give it a small time.")
        history = attrs.evolve(history, time=merged(history._time))
        unit = np.arange(history.n_subjects) if cluster is None else history._clusters(cluster)
        if isinstance(folds, Integral):
            if not unit.any():
                raise DataError("The data have one subject or cluster, and a learner needs others to learn from.")
            if not 2 <= int(folds) <= unit.max() + 1:
                error = ValueError if int(folds) < 2 else DataError
                raise error(f"There are from 2 to {unit.max() + 1} folds, one for each unit, and got {folds}.")
            fold = (stream(root, (0,)).permutation(unit.max() + 1) % folds)[unit]
        else:
            codes = as_codes(pick(history._columns, folds, "folds= is a number, or a column that assigns them."))[1]
            per_unit(unit[history._subjects], codes, f"Column {folds!r} changes within a subject or a cluster")
            if not (fold := history._per_subject(codes)).any():
                raise DataError(f"Column {folds!r} has one value, and there must be two or more folds.")
        return cls(history, fold, unit, cluster, root, workers, progress)

    @property
    def size(self) -> int:
        return int(self.fold.max()) + 1

    @property
    def units(self) -> Array:
        """The number of independent units in each fold."""
        return np.bincount(self.fold[np.unique(self.unit, return_index=True)[1]])

    def rows(self, k: int) -> Array:
        return np.flatnonzero(self.fold[self.history._subjects] == k)

    def training(self, k: int) -> EventHistory:
        return self.history._take(np.flatnonzero(self.fold[self.history._subjects] != k))

    def run(self, task: Any) -> list[Any]:
        """The task's result for each fold. Its warnings are given once, though it may run in other processes."""
        keys: list[Key] = [(k,) for k in range(self.size)]
        found = replicate(partial(_heard, task), keys, self.workers, self.progress, unit=" folds", delay=2)
        for category, message in dict.fromkeys(x for _, heard in found for x in heard):
            warnings.warn(f"In a fold: {message}", category, stacklevel=4)
        return [result for result, _ in found]

    def seed(self, k: int) -> int:
        return int(stream(self.root, (1, k)).integers(1 << 31))

    def of_censoring(self, until: float) -> "Folds":
        """With the end of follow-up before the horizon as the event. One who fails at a time is not censored then."""
        history = self.history
        is_last = np.ones(len(history), dtype=bool)
        is_last[history._previous_row[history._previous_row >= 0]] = False
        lost = is_last & (history._code == 0) & (history._time < until)
        time = np.where(history._code > 0, history._time * (1 - 2 * HAIR), history._time)
        turned = attrs.evolve(history, causes=(1,), code=lost.astype(np.int8), time=time, states=(), source=None)
        return attrs.evolve(self, history=turned)


def _heard(task: Any, key: Key) -> tuple[Any, list[tuple[Any, str]]]:
    with recorded_warnings() as caught:
        result = task(key[0])
    return result, [(x.category, str(x.message)) for x in caught]


def default_horizon(history: EventHistory, at_risk: Array) -> float:
    """The last time at which a twentieth of the subjects, and at least ten, are still followed."""
    ends = np.zeros(history.n_subjects)
    np.maximum.at(ends, history._subjects[at_risk], history._time[at_risk])
    if not len(ends := np.sort(ends[ends > 0])):
        raise DataError("Nobody is at risk after time 0, so there is no hazard to learn. Check the times and event=.")
    return float(ends[-min(max(len(ends) // 20, 10), 1 + len(ends) // 4)])


@attrs.frozen(eq=False)
class Predicted:
    """For one fold: its rows that are at risk, and their hazards in each of some settings of the covariates."""

    rows: Array
    tables: list[Table]
    predictor: Predictor
    #: Whether a cumulative hazard fell somewhere, and was held level there.
    fell: bool
    #: What the compensator gains on each of the rows, if a law gives that exactly.
    exact: Array | None

    @property
    def table(self) -> Table:
        return self.tables[0]


def _nothing(past: Past, times: Array) -> Array:
    return np.zeros((len(past), len(times)))


def checked(predictor: Predictor, past: Past, knots: Array) -> tuple[Array, bool]:
    values = np.asarray(predictor(past, knots.copy()), dtype=float)
    if values.shape != (len(past), len(knots)) or not np.isfinite(values).all():
        raise ValueError(
            f"cumulative_hazard must give finite numbers, with a row for each of the {len(past)} subjects and a column "
            f"for each of the {len(knots)} times. Got the shape {values.shape}, {np.isfinite(values).sum()} finite."
        )
    level = np.maximum.accumulate(np.maximum(values, 0), axis=1)
    return level, bool((level > values + 1e-9).any())


def out_of_fold(
    folds: Folds,
    learner: Any,
    event: Any,
    until: float,
    cells: int | Array,
    settings: Sequence[Mapping[Any, Any]] = ({},),
) -> list[Predicted]:
    """``cells`` is their number, for knots that come from the training folds alone, or the knots themselves."""
    if len(folds.history) * (cells if isinstance(cells, int) else len(cells)) > _MOST_CELLS:
        raise DataError(f"The rows times the cells of time are over {_MOST_CELLS:,}. Pass fewer cells=.")
    return folds.run(partial(_one_fold, folds, covariates_of(folds.history), learner, event, until, cells, settings))


def _one_fold(
    folds: Folds, known: Any, learner: Any, event: Any, until: float, cells: Any, settings: Any, k: int
) -> Predicted:
    training, held = folds.training(k), folds.rows(k)
    events = training._time[at_risk_of(training, event)[1]]
    knots = knots_of(events, until, cells) if isinstance(cells, int) else cells
    predictor = trained(learner, training, event, folds.seed(k)) if len(events) else _nothing
    blind = attrs.evolve(folds.history, columns=known)._take(held)
    batches = list(pasts_of(blind, event, until))
    found = [[checked(predictor, past._with(x), knots) for _, past in batches] for x in settings]
    tables = [Table(knots, np.vstack([np.zeros((0, len(knots))), *(values for values, _ in x)])) for x in found]
    rows = np.concatenate([np.zeros(0, dtype=int), *(rows for rows, _ in batches)])
    exact = predictor.over_rows(blind, at_risk_of(blind, event)[1]) if isinstance(predictor, OfFit) else None
    fell = any(fell for x in found for _, fell in x)
    return Predicted(held[rows], tables, predictor, fell, None if exact is None else exact[rows])


def gained(history: EventHistory, predicted: list[Predicted], since: float, times: Array) -> Array:
    """For each subject, what −log S gains along its own rows from one time to its own one of the times."""
    found = np.zeros(history.n_subjects)
    for part in predicted:
        subjects, ends = history._subjects[part.rows], (starts(history)[part.rows], history._time[part.rows])
        np.add.at(found, subjects, part.table(np.clip(times[subjects], *ends)) - part.table(np.clip(since, *ends)))
    return found
