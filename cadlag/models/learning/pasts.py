"""What a learner is shown of a held-out subject: its history up to the start of a row, and nothing after."""

from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.models.estimator import require_history
from cadlag.models.results import Tabled

if TYPE_CHECKING:
    import pandas as pd


def starts(history: EventHistory) -> Array:
    return np.zeros(len(history)) if history._entry is None else np.maximum(history._entry, 0)


def so_far(history: EventHistory, values: Array) -> Array:
    """For each row, the sum of the values over the subject's earlier rows."""
    order, found = history._order, np.empty(len(history), dtype=int)
    before = np.cumsum(values[order]) - values[order]
    found[order] = before - before[history._previous_row[order] < 0][history._subjects[order]]
    return found


def covariates_of(history: EventHistory) -> dict[Hashable, Array]:
    """The columns that are not outcomes or ids, nor copies of an outcome."""

    def is_outcome(column: Array) -> bool:
        copies = (history._time, history._code, history._code == 0) if column.dtype.kind in "biuf" else ()
        return len(column) > 30 and any(np.array_equal(column, x) for x in copies) and column.min() < column.max()

    return {name: x for name, x in history._columns.items() if name not in history._roles and not is_outcome(x)}


def at_risk_of(history: EventHistory, event: Any) -> tuple[Array, Array]:
    """Whether each row is at risk of the event, and whether it ends in it."""
    is_event = history._code == history._cause_code(event, "N")
    if history._source is None:
        return np.ones(len(history), dtype=bool), is_event
    source = (event if isinstance(event, tuple) else history.causes[0])[0]
    return history._source == history.states.index(source), is_event


def require_unweighted(history: Any) -> None:
    if require_history(history)._weight is not None:
        raise DataError("Learners take no weights. Repeat the rows, and name the original row's column as cluster=.")


def only(history: EventHistory, event: Any) -> EventHistory:
    """The rows that are at risk of one event, with any other as censoring."""
    at_risk, is_event = at_risk_of(history, event)
    whole = attrs.evolve(history, causes=(1,), code=is_event.astype(np.int8), states=(), source=None)
    return whole if at_risk.all() else whole._take(np.flatnonzero(at_risk))


@attrs.frozen(eq=False, repr=False, slots=False)
class Past(Tabled):
    """Some subjects, each at the start of a row. It does not hold when that row ends, or how."""

    #: Their earlier rows, and then the current one carried on to the horizon with no event. It has no outcome columns.
    history: EventHistory
    #: For each subject, the number of its earlier events of the kind that is predicted.
    events: Array
    #: Which rows of the history end in one of those.
    _was_event: Array

    def __len__(self) -> int:
        return len(self.events)

    @cached_property
    def _current(self) -> Array:
        order = self.history._order
        return np.asarray(order[np.append(self.history._previous_row[order][1:] < 0, True)])

    @property
    def start(self) -> Array:
        """The time from which the current row holds."""
        return np.asarray(starts(self.history)[self._current])

    @cached_property
    def _columns(self) -> dict[Hashable, Array]:
        return {name: x[self._current] for name, x in self.history._columns.items()}

    @property
    def covariates(self) -> "pd.DataFrame":
        """Those of the current row, with a row for each subject."""
        import pandas as pd

        return pd.DataFrame(self._columns, index=range(len(self)), copy=True)

    def summary(self) -> "pd.DataFrame":
        """The first few of those."""
        return self.covariates.head(6)

    def _with(self, values: Mapping[Hashable, Any]) -> "Past":
        """With some covariates set to one value for all."""
        columns = {x: np.full(len(self.history), y, self.history._columns[x].dtype) for x, y in values.items()}
        return attrs.evolve(self, history=self.history._with(columns))

    @classmethod
    def _fresh(cls, like: EventHistory, columns: dict[Hashable, Array], size: int, until: float) -> "Past":
        """New subjects at time 0."""
        history = EventHistory(
            like.causes, np.full(size, until), np.zeros(size, np.int8), None, None, None, columns, None
        )
        return cls(attrs.evolve(history, levels=like._levels), np.zeros(size, dtype=int), np.zeros(size, dtype=bool))


def pasts_of(history: EventHistory, event: Any, until: float) -> Iterator[tuple[Array, Past]]:
    """Every subject's first row, then every second row and so on, so that no call sees a later row of its subjects."""
    at_risk, is_event = at_risk_of(history, event)
    rank, earlier = so_far(history, np.ones(len(history), dtype=int)), so_far(history, 1 * is_event)
    wanted, subjects = at_risk & (starts(history) < until), history._subjects
    for k in np.unique(rank[wanted]):
        rows = np.flatnonzero(wanted & (rank == k))
        rows = rows[np.argsort(subjects[rows], kind="stable")]
        kept = np.flatnonzero(np.isin(subjects, subjects[rows]) & (rank <= k))
        taken, is_current = history._take(kept), rank[kept] == k
        blind = attrs.evolve(
            taken,
            time=np.where(is_current, until, taken._time),
            code=taken._code * ~is_current,
            id_name=None,
        )
        yield rows, Past(blind, earlier[rows], is_event[kept] & ~is_current)
