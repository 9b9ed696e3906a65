"""Cox's model, and its versions for events that recur."""

from numbers import Integral
from typing import Any, Literal

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.semiparametric import Ties
from cadlag.data.history import EventHistory
from cadlag.data.partitions import Partitioned
from cadlag.data.risk_tables import needs_subjects
from cadlag.errors import DataError
from cadlag.expressions.nodes import indicator, t
from cadlag.expressions.reading import plain
from cadlag.models.curves import Curves
from cadlag.models.partitioned.comparisons import PartitionedComparisons
from cadlag.models.partitioned.formulas import read_formula
from cadlag.models.posing import require_ties
from cadlag.models.predicting.subjects import Subject
from cadlag.models.recurrent import warn_without_ids
from cadlag.models.regression.base import Stratified, as_shared, counting, one_event, require_option
from cadlag.models.regression.drafts import Draft, Varying
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.solving import Problem
from cadlag.processes.law import Law
from cadlag.processes.primitives import AtRisk, CountingProcess

#: The most event numbers that get coefficients of their own.
_MOST_EVENTS = 20


@attrs.frozen(kw_only=True, repr=False)
class Cox(Stratified):
    """λ = Y α(t) exp(βᵀZ), by partial likelihood, or on ``IntervalData`` by the profile likelihood of the intervals.

    Parameters
    ----------
    formula
        The covariates, as in ``"age + sex * C(stage) + bs(dose, df=4)"``. Text columns are factors.
    strata
        The column or columns whose values each have a baseline.
    ties
        "efron", "breslow" or "exact". The last is the conditional likelihood of discrete time. On intervals it is
        refused, and any times that were seen are tied by Breslow's rule.
    cluster
        The column within whose values subjects may be dependent. It implies ``robust``.
    robust
        Whether the variances are the sandwich of Lin and Wei.
    event
        The cause to count, if the data have several. The others then censor.
    time_varying
        For some terms, how their effect changes: a formula g in ``t`` gives β + η g(t), and a list of times gives a
        coefficient for each stretch between them.
    """

    ties: Ties = attrs.field(default="efron", converter=require_ties)
    cluster: str | None = None
    robust: bool = False
    event: Any = None
    time_varying: Varying | None = attrs.field(default=None, hash=False)

    @property
    def _takes_intervals(self) -> bool:
        return type(self) is Cox

    def _posed(self, history: Any) -> tuple[Draft, Problem]:
        if not isinstance(history, Partitioned):
            return super()._posed(history)
        if self.robust or self.cluster is not None:
            raise needs_subjects("A robust variance")
        if self.time_varying or self.ties == "exact":
            raise needs_subjects("A fit with exact ties, or with an effect that changes with time,")
        table, source = read_formula(history, self.formula, self.strata)
        draft = Draft(table, formulas={(self.formula, True): source.terms})
        posed = self._pose(self._written_for(draft, table), table, draft)
        return draft, PartitionedComparisons(*attrs.astuple(posed, recurse=False), source)  # type: ignore[call-arg]

    def _counted(self, draft: Draft) -> tuple[CountingProcess, AtRisk]:
        return one_event(draft, self.event)

    def _write(self, draft: Draft) -> Law:
        (N, Y), alpha = self._counted(draft), draft.function("baseline", "alpha")
        risk = sp.exp(draft.predictor(draft.terms(self.formula), varying=self.time_varying))
        return Law({N: Y * alpha(t, *self._strata) * risk})


@attrs.frozen(kw_only=True, repr=False)
class AndersenGill(Cox):
    """Cox's model for events that recur: a subject stays at risk while observed, whatever has happened.

    The variance is robust by default. The coefficients are then ratios of mean rates, even if a subject's events
    depend on each other. The arguments are those of ``Cox``.
    """

    robust: bool = True

    def _prepared(self, history: EventHistory) -> EventHistory:
        if self.robust:
            warn_without_ids(history, self.cluster)
        return history

    def _counted(self, draft: Draft) -> tuple[CountingProcess, AtRisk]:
        return counting(draft, self.event), AtRisk()


def _event_numbers(history: EventHistory, is_event: Any) -> Any:
    """For each row, 1 more than the number of the subject's events before it."""
    if history._subject is None:
        raise DataError(
            "This model numbers each subject's events, so it needs their rows joined. Pass id= to from_frame."
        )
    order, numbers = history._order, np.empty(len(history), dtype=int)
    before = np.cumsum(is_event[order]) - is_event[order]
    numbers[order] = 1 + before - before[history._previous_row[order] < 0][history._subject[order]]
    return numbers


def _require_count(events: Any) -> Any:
    if events is not None and not (isinstance(events, Integral) and int(events) > 0):
        raise ValueError(f"events is a whole number above 0, and got {events!r}.")
    return events


def _require_few(events: int) -> int:
    if events > _MOST_EVENTS:
        raise DataError(f"A subject has {events} events, and at most {_MOST_EVENTS} get their own terms. Pass events=.")
    return events


@attrs.frozen(kw_only=True, repr=False)
class PrenticeWilliamsPeterson(Stratified):
    """λ = Y α_k(t) exp(β_kᵀZ), where k is the number of the subject's next event.

    Events are numbered from each subject's first row.
    ``formula``, ``strata``, ``ties``, ``cluster``, ``robust`` (here the default) and ``event`` are as for ``Cox``.

    Parameters
    ----------
    clock
        "total" for the time since 0, or "gap" for the time since the last event.
    events
        The event number from which on all share one baseline. By default each has its own.
    shared
        The terms that have one effect on all events, or True for all.
    """

    clock: Literal["total", "gap"] = "total"
    events: int | None = attrs.field(default=None, converter=_require_count)
    shared: bool | tuple[str, ...] = attrs.field(default=True, converter=as_shared)
    ties: Ties = attrs.field(default="efron", converter=require_ties)
    cluster: str | None = None
    robust: bool = True
    event: Any = None

    def _write(self, draft: Draft) -> Law:
        require_option("clock", self.clock, ("total", "gap"))
        N, history, most = counting(draft, self.event), draft.history, self.events or 2
        if history is not None:
            is_event = history._code == history._cause_code(self.event, "N")
            most = min(int(_event_numbers(history, is_event)[is_event].max()), self.events or len(history))
        number = plain(N.left + 1) if self.events is None else sp.Min(plain(N.left + 1), self.events)
        if self.shared is True:
            predictor = draft.predictor(draft.terms(self.formula))
        else:
            formulas = {f"event {k}": self.formula for k in range(1, _require_few(most) + 1)}
            own = list(draft.predictors(formulas, self.shared).values())
            common = sp.Add(*set.intersection(*(set(sp.Add.make_args(x)) for x in own)))
            gates = (indicator(sp.Eq(sp.Min(number, most), k)) for k in range(1, most + 1))
            predictor = common + sp.Add(
                *(g * x for g, y in zip(gates, own, strict=True) for x in sp.Add.make_args(y - common))
            )
        alpha, draft.labels[number] = draft.function("baseline", "alpha"), "event"
        return Law(
            {
                N: AtRisk()
                * alpha(t if self.clock == "total" else plain(N.age), number, *self._strata)
                * sp.exp(predictor)
            }
        )


@attrs.frozen(eq=False, repr=False, slots=False)
class _Marginal(RegressionFit):
    def _predicted(self, subject: Subject, kind: Any, initial: Any, event: Any) -> Any:
        """A curve for each event, since the sum of their hazards means nothing."""
        events = list(self.cumulative) if event is None else [event]
        curves = {x: RegressionFit._predicted(self, subject, kind or "survival", initial, x) for x in events}
        return Curves("event", curves) if event is None else curves[event]


@attrs.frozen(kw_only=True, repr=False)
class WeiLinWeissfeld(Stratified):
    """A marginal Cox model for the time from 0 to each event: λ_k = Y_k α_k(t) exp(β_kᵀZ), with a robust variance.

    Everyone is at risk of the k-th event until they have it. With several causes the events are the first of each.
    The law is a working one: its components are fitted as if they were unrelated.
    ``formula``, ``strata``, ``ties`` and ``cluster`` are as for ``Cox``.

    Parameters
    ----------
    events
        How many of a subject's events of one cause are modelled. By default all are.
    shared
        The terms that have one effect on all events, or True for all.
    event
        The cause whose events are numbered, if the data have several.
    """

    events: int | None = attrs.field(default=None, converter=_require_count)
    shared: bool | tuple[str, ...] = attrs.field(default=False, converter=as_shared)
    ties: Ties = attrs.field(default="efron", converter=require_ties)
    cluster: str | None = None
    event: Any = None

    _fit_class = _Marginal

    @property
    def _variance(self) -> tuple[bool, Any]:
        return True, self.cluster

    def _prepared(self, history: EventHistory) -> EventHistory:
        if self.event is None and len(history.causes) > 1:
            if self.events is not None:
                raise DataError(
                    f"The data have the causes {list(history.causes)}, so the events are the first of each, and "
                    f"events={self.events} has none to number. Name one cause with event=, or leave events= out."
                )
            firsts = (
                k * ((x := history._code == k) & (_event_numbers(history, x) == 1))
                for k in range(1, len(history.causes) + 1)
            )
            return attrs.evolve(history, code=np.sum(list(firsts), axis=0))
        is_event = history._code == history._cause_code(self.event, "N")
        code = is_event * _event_numbers(history, is_event)
        most = _require_few(min(int(code.max()), self.events or len(history)))
        return attrs.evolve(history, code=code * (code <= most), causes=tuple(range(1, most + 1)))

    def _write(self, draft: Draft) -> Law:
        events = range(1, (self.events or 2) + 1) if draft.history is None else draft.history.causes
        N, names = CountingProcess("N", marks=events), {k: k if isinstance(k, str) else f"event {k}" for k in events}
        own = draft.predictors(dict.fromkeys(names.values(), self.formula), self.shared)
        draft.remarks.append(f"Only these events are modelled, each once for a subject: {', '.join(map(str, events))}.")
        return Law({N: {k: AtRisk(N[k]) * draft.function(k)(t, *self._strata) * sp.exp(own[names[k]]) for k in events}})
