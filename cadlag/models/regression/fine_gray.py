"""Fine and Gray's model, as Cox's on rows that keep those with a competing event at risk, by a falling weight."""

from functools import cache, cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.calculus.delta import influence
from cadlag.data.columns import Array, as_codes, pick
from cadlag.data.history import EventHistory
from cadlag.data.rows import counted_rows
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Total, t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain, read
from cadlag.expressions.templates import shown
from cadlag.models.posing import pose
from cadlag.models.predicting.subjects import Subject
from cadlag.models.regression.base import Stratified, one_event
from cadlag.models.regression.drafts import Draft, Varying
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.rowwise.blocks import Block, grouped
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.rowwise.increments import Increments
from cadlag.models.solving import Problem
from cadlag.numeric.grid import Grid
from cadlag.numeric.lowering import Path, lower
from cadlag.numeric.rowwise.contraction import Contraction
from cadlag.numeric.rowwise.rows import Rows
from cadlag.processes.law import Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate
from cadlag.processes.products import ProductIntegral

_MOST_GROUPS = 12
#: 1 on the rows of the data, and 0 on those that follow a competing event.
_FREE = "(event-free)"


def _carried(group: int) -> tuple[Any, sp.Expr]:
    """G, and the covariate that is 1/G(T−) on the row after a competing event at T."""
    number = f"_{group + 1}" * bool(group)
    return sp.Function(f"Ĝ{number}"), plain(Covariate(f"(1/Ĝ{number} at T)"))


@cache
def _loss() -> Process:
    """The net share that leaves observation. E is 1 for a censoring, and −1 for a row that ends in an entry."""
    C, E = CountingProcess("C"), Covariate("E")
    return integral(1 / total(AtRisk(C) * (E > 0)), total(integral(E, C))).named("L̂")  # type: ignore[no-any-return]


def _ends(history: EventHistory) -> Array:
    """When each row leaves the risk sets of the loss. With late entry, an event is just ahead of its time."""
    if history._entry is None:
        return history._time
    grid, previous = Grid.of(history), history._previous_row
    assert grid.entry is not None
    is_new = (previous < 0) | (grid.entry != grid.stop[previous])
    entries = history._entry[is_new & counted_rows(history)]
    if entries.max() * (1 - TIME_TOLERANCE) <= max(entries.min(), 0):
        return history._time
    ahead = (grid.times[np.maximum(grid.stop - 1, 0)] + grid.times[grid.stop]) / 2
    return np.where(history._code > 0, ahead, history._time)


@attrs.frozen(eq=False, slots=False)
class _Observation:
    """G(t−) in one group. With no late entry it is Kaplan–Meier's estimate for the censorings, as in cmprsk.

    With late entry it is Geskus's product, in which those who fail at t are gone before others enter or are censored.
    """

    history: EventHistory
    rows: Array

    @cached_property
    def _late(self) -> Array:
        entry = self.history._entry
        return self.rows[:0] if entry is None else self.rows[entry[self.rows] > entry[self.rows].min()]

    @property
    def subjects(self) -> Array:
        """The subject of each row of ``losses``."""
        return np.asarray(self.history._subjects[np.append(self.rows, self._late)])

    @cached_property
    def losses(self) -> Increments:
        """On the group's rows, and one more that ends at each late entry. A loss that leaves nobody does not count."""
        history, rows, late = self.history, self.rows, self._late
        time, entry = _ends(history)[rows], None
        if len(late) and history._entry is not None:
            time, entry = np.append(time, history._entry[late]), np.append(history._entry[rows], -np.ones(len(late)))
        signs = np.append(np.ones(len(rows)), -np.ones(len(late)))
        code = np.append(history._code[rows] == 0, np.ones(len(late))).astype(np.int8)
        weight = None if history._weight is None else history._weight[np.append(rows, late)]
        every = Increments(_loss(), EventHistory((1,), time, code, entry, weight, None, {"E": signs}, "event"))
        counts = np.append(True, every.sizes < 1 - 1e-10)[every.passed]
        return every if counts.all() else Increments(_loss(), attrs.evolve(every.history, code=code * counts))

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    @cached_property
    def _path(self) -> Path:
        return lower(ProductIntegral(-_loss()))(self.losses.history)

    def __call__(self, times: Any) -> Array:
        return np.asarray(self._path.left(np.maximum(times, 0)))

    def first_after(self, times: Array) -> Array:
        """For each time, the place of the first factor of G that comes later."""
        return np.searchsorted(self.losses.times, times * (1 + TIME_TOLERANCE), "right")


@attrs.frozen(eq=False, slots=False)
class _Weighted(Block):
    groups_observed: list[_Observation]

    def each(self, at: Contraction, x: sp.Expr, weights: Array | None = None) -> Array:
        """With each subject's influence through the estimated weights."""
        own, history = super().each(at, x, weights), self.rows.history
        rows = self.by_row(at.over_cells(x, weights)).reshape(len(history), -1)
        rows = rows if history._weight is None else rows * history._weight[:, None]
        for k, seen in enumerate(self.groups_observed):
            carried, size = self.rows.values(_carried(k)[1]) != 0, len(seen.losses.times) + 1
            marked = at.given_more({_MARK: 1.0 * carried[self.pieces, None, None]}).at("cells", Total(_MARK * x))
            cells = np.broadcast_to(marked if weights is None else marked * weights, (len(self.sets), *own.shape[1:]))
            # A factor of G at u weighs on the events from u on, in the rows that were carried from before u.
            assert history._entry is not None
            gained = grouped(seen.first_after(history._entry[carried]), rows[carried], size)
            passed = grouped(seen.first_after(self.sets.times), cells.reshape(len(cells), -1), size)
            each = seen.losses.influence(np.cumsum(passed - gained, axis=0)[:-1])
            own = own + grouped(seen.subjects, each, len(own)).reshape(own.shape)
        return own


_MARK = plain(Covariate("(carried)"))


def _with_weights(fitted: Derivation) -> Derivation:
    loss, chance = plain(_loss()), ProductIntegral(-_loss()).named("K̂")
    steps = (
        Step("loss: E is 1 if censored, −1 at an entry", loss, loss),
        Step("chance of being observed", _carried(0)[0](t), plain(chance.left)),
        Step("influence on the loss", shown("δ", loss), plain(influence(_loss()))),
    )
    return Derivation((*steps, *fitted.steps), fitted._notation | read(chance).notation)


@attrs.frozen(eq=False, slots=False)
class _Subdistribution(Comparisons):
    groups_observed: list[_Observation]

    def _block(self, number: int, rows: Rows) -> Block:
        return _Weighted(self.reading, number, rows, self.rule, self.groups_observed)

    @property
    def derivation(self) -> Derivation:
        return _with_weights(super().derivation)

    @property
    def observed(self) -> EventHistory:
        return self.groups_observed[0].history

    @property
    def at_rest(self) -> dict[str, float]:
        return {_FREE: 1.0} | {_carried(k)[1].column: 0.0 for k in range(len(self.groups_observed))}


@attrs.frozen(eq=False, repr=False, slots=False)
class _Incidence(RegressionFit):
    def _predicted(self, subject: Subject, kind: Any, initial: Any, event: Any) -> Any:
        if kind not in (None, "incidence", "cumulative hazard"):
            raise ValueError(
                f'Fine and Gray\'s model gives the "incidence" or its "cumulative hazard", and not {kind!r}.'
            )
        if subject.s:
            raise ValueError(
                "The incidence among those event-free at s needs every cause. Use CauseSpecificCox, or Landmark."
            )
        return super()._predicted(subject, kind or "incidence", initial, event)


@attrs.frozen(kw_only=True, repr=False)
class FineGray(Stratified):
    """The incidence of one cause is 1 − exp(−A(t) exp(βᵀZ)). Its coefficients act on that incidence, and not on a rate.

    A subject with a competing event at T stays at risk with the weight G(t−)/G(T−) and its last covariates, where G is
    the chance of being under observation. The sandwich variance allows for estimating G, and ties are by Breslow's
    rule. ``formula``, ``strata``, ``cluster`` and ``time_varying`` are as for ``Cox``.

    Parameters
    ----------
    cause
        The cause of interest. All others compete with it.
    censoring_by
        The column whose values each have their own G. By default censoring must not depend on the covariates.
    """

    cause: Any
    censoring_by: str | None = None
    cluster: str | None = None
    time_varying: Varying | None = attrs.field(default=None, hash=False)

    _fit_class = _Incidence
    _ratio = "subdistribution hazard ratio"

    @property
    def _variance(self) -> tuple[bool, Any]:
        return True, self.cluster

    def _steps(self) -> Derivation:
        return _with_weights(super()._steps())

    def _groups(self, history: EventHistory | None) -> list[Array]:
        if history is None or self.censoring_by is None:
            return [np.arange(0 if history is None else len(history))]
        labels, codes = as_codes(pick(history._columns, self.censoring_by, "It gives the groups of censoring."))
        history._require_constant(self.censoring_by, codes, "Group by a column that is fixed for each subject.")
        if len(labels) > _MOST_GROUPS:
            raise DataError(
                f"Column {self.censoring_by!r} has {len(labels)} values, and the limit is {_MOST_GROUPS}. Merge some."
            )
        return [np.flatnonzero(codes == k) for k in range(len(labels))]

    def _prepared(self, history: EventHistory) -> EventHistory:
        if history.states:
            raise DataError("The data are paths through states. Give each subject's first event to from_frame.")
        history._as_paths(None)  # refuses follow-up after an event
        return history

    def _write(self, draft: Draft) -> Law:
        (N, Y), alpha = one_event(draft, self.cause), draft.function("baseline", "alpha")
        carried = (G(t) * x for G, x in map(_carried, range(len(self._groups(draft.history)))))
        risk = sp.exp(draft.predictor(draft.terms(self.formula), varying=self.time_varying))
        return Law({N: Y * (Covariate(_FREE) + sp.Add(*carried)) * alpha(t, *self._strata) * risk})

    def _pose(self, law: Law, history: EventHistory, draft: Draft) -> Problem:
        seen, size = [_Observation(history, rows) for rows in self._groups(history)], len(history)
        end, own = history._time.max(), history._cause_code(self.cause, "N")
        competing = np.flatnonzero(
            (history._code > 0) & (history._code != own) & (history._time < end * (1 - 2 * TIME_TOLERANCE))
        )
        rows, since = np.concatenate([np.arange(size), competing]), history._time[competing]
        columns = {_FREE: 1.0 * (np.arange(len(rows)) < size)}
        for k, G in enumerate(seen):
            columns[_carried(k)[1].column] = np.concatenate([np.zeros(size), np.isin(competing, G.rows) / G(since)])
        extended = attrs.evolve(
            history._take(rows)._with(columns),
            time=np.concatenate([history._time, np.full(len(since), end)]),
            entry=np.concatenate([np.full(size, -1.0) if history._entry is None else history._entry, since]),
            code=np.concatenate(
                [history._code * (history._code == own), np.zeros(len(since), dtype=history._code.dtype)]
            ),
            subject=history._subjects[rows],
        )
        unweighted = pose(law, extended, {_carried(k)[0]: G for k, G in enumerate(seen)}, "breslow", draft.labels)
        fields: Any = attrs.astuple(unweighted, recurse=False)
        return _Subdistribution(*fields, groups_observed=seen)  # type: ignore[misc]
