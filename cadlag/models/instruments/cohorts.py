"""The data as the instrumental estimators need them: one row for each subject, followed from time 0."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, column_name, pick, refuse
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.models.estimator import require_history
from cadlag.models.influence import independent_parts, subject_weights
from cadlag.models.regression.terms import Terms, require_independent
from cadlag.numeric.grid import Grid
from cadlag.numeric.rowwise.risk_sets import RiskSets


class Doubt(NamedTuple):
    """Why estimates are not to be trusted from a time on."""

    time: float
    message: str


@attrs.frozen(eq=False, slots=False)
class Cohort:
    """Its history has one cause, and no column but that of the clusters."""

    history: EventHistory
    exposure: Array
    instrument: Array
    #: The columns of the covariates' formula.
    covariates: dict[str, Array]
    cluster: str | None
    remarks: tuple[str, ...]

    @classmethod
    def of(cls, data: Any, exposure: str, instrument: str, covariates: str, cluster: Hashable, event: Any) -> "Cohort":
        history = require_history(data)
        is_event = _events(history, event)
        columns = _columns(history, exposure, instrument, covariates)
        last = np.setdiff1d(np.arange(len(history)), history._previous_row)
        last = last[np.argsort(history._subjects[last])]
        weights = None if history._weight is None else history._weight[last]
        clusters = {} if cluster is None else {_CLUSTER: history._clusters(cluster)}
        code = is_event[last].astype(np.int8)
        own = EventHistory(
            (1,), history._time[last], code, None, weights, None, dict(clusters.items()), None, unit=history.unit
        )
        columns = {name: x[last] for name, x in columns.items()}
        x, g = columns.pop(exposure), columns.pop(instrument)
        counted = subject_weights(own) > 0
        for name, values in ((exposure, x), (instrument, g)):
            require_independent({k: y[counted] for k, y in (columns | {name: values}).items()}, with_intercept=True)
        remarks = ["Other causes count as censoring, so the exposure must not act on them."] * bool(
            (history._code[last] > 0).sum() > code.sum()
        )
        cohort = cls(own, x, g, columns, next(iter(clusters), None), tuple(remarks))
        cohort.independent(np.zeros((len(last), 0)))  # too few clusters are refused now
        return cohort

    def until(self, end: float | None) -> "Cohort":
        """With everyone censored at that time."""
        if end is None:
            return self
        time = self.history._time
        later = time > end * (1 + TIME_TOLERANCE)
        history = attrs.evolve(self.history, time=np.where(later, end, time), code=self.history._code * ~later)
        if not len((cut := attrs.evolve(self, history=history)).sets):
            raise DataError(f"There is no event by time {end:g}. The first is at {self.sets.times[0]:g}.")
        return cut

    @cached_property
    def weights(self) -> Array:
        return subject_weights(self.history)

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(Grid.of(self.history), self.history._code > 0, None, self.history._weight)

    @property
    def end(self) -> float:
        return float(self.history._time[self.weights > 0].max())

    def centred(self, values: Array) -> Array:
        return np.asarray(values - np.average(values, weights=self.weights))

    @cached_property
    def design(self) -> Array:
        """An intercept, and the covariates with mean 0 and variance 1."""
        columns = [np.ones(len(self.history)), *map(self.centred, self.covariates.values())]
        return np.column_stack([x / np.sqrt(np.average(x**2, weights=self.weights)) for x in columns])

    def independent(self, each: Array) -> Array:
        """Rows whose outer products sum to the variance, from the subjects' influences."""
        return independent_parts(self.history, each, self.cluster)

    def std_error(self, influence: Array) -> float:
        return float(np.linalg.norm(self.independent(influence[:, None])))


_CLUSTER = "(cluster)"


def _events(history: EventHistory, event: Any) -> Array:
    """Which rows end in the event, if each subject is followed without a break from 0 up to one event at most."""
    if history._source is not None:
        raise DataError("An instrumental model has one event and no states. Use EventHistory.from_frame.")
    is_event, previous = history._code == history._cause_code(event, "N"), history._previous_row
    if not (is_event if history._weight is None else is_event & (history._weight > 0)).any():
        raise DataError("The data have no such event, so there is nothing to fit. Check event= and censored=.")
    if history._entry is not None:
        refuse(
            history._entry > np.where(previous < 0, 0, history._time[previous]) * (1 + TIME_TOLERANCE),
            "A subject enters late, or comes back after a gap,",
            "Among survivors an instrument is no longer independent of the confounders. Follow everyone from time 0.",
        )
    refuse((previous >= 0) & is_event[previous], "A subject is followed after its event", "Keep first events only.")
    return np.asarray(is_event)


def _numbers(history: EventHistory, name: str) -> Array:
    column = pick(history._columns, name, "The exposure and the instrument are columns of the data.")
    try:
        return history._covariate(name)
    except DataError:
        if all(isinstance(x, str) and not x[:1].isdigit() for x in column):
            raise DataError(f"Column {name!r} holds words. Code it as numbers, such as 0 and 1.") from None
        raise


def _columns(history: EventHistory, exposure: str, instrument: str, covariates: str) -> dict[str, Array]:
    columns = {name: _numbers(history, name) for name in (exposure, instrument)}
    terms, others = Terms.learnt(covariates, history, absorbed=True)
    roles = [column_name(history._columns, name) for name in columns]
    if roles[0] == roles[1]:
        raise DataError(f"The exposure and the instrument are both {roles[0]!r}. Name two columns.")
    for name in (*columns, *terms.variables):
        if column_name(history._columns, name) in history._outcomes:
            raise DataError(f"Column {name!r} says when or how a row ends, so it is not known at time 0. Take it out.")
    for name in (name for name in terms.variables if column_name(history._columns, name) in roles):
        raise DataError(f"The covariates hold {name!r}, which is the exposure or the instrument. Take it out of them.")
    for name, values in (columns | others).items():
        history._require_constant(name, values, "An instrumental model takes only values that are fixed at time 0.")
    return columns | others
