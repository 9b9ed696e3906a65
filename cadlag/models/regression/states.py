"""Cox's model for each cause, and for each transition between states."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import sympy as sp

from cadlag.calculus.semiparametric import Ties
from cadlag.data.history import EventHistory
from cadlag.data.rows import counted_rows
from cadlag.errors import DataError
from cadlag.expressions.nodes import t
from cadlag.models.multistate import _as_graph
from cadlag.models.posing import require_ties
from cadlag.models.regression.base import Stratified, as_formula, as_shared
from cadlag.models.regression.drafts import Draft
from cadlag.processes.graphs import Edge, StateGraph
from cadlag.processes.law import Law
from cadlag.processes.primitives import AtRisk, CountingProcess

#: What a law shows before it meets data, if its own transitions are not given.
_ILLNESS = (("well", "ill"), ("well", "dead"), ("ill", "dead"))


def as_formulas(formula: Any) -> Any:
    return {key: as_formula(x) for key, x in formula.items()} if isinstance(formula, Mapping) else as_formula(formula)


def formulas_for(formula: Any, keys: Sequence[Any]) -> dict[Any, str]:
    if isinstance(formula, str):
        return dict.fromkeys(keys, formula)
    if set(formula) != set(keys):
        raise DataError(
            f'There are formulas for {list(formula)}, and each of {list(keys)} needs one. "1" has no covariate.'
        )
    return dict(formula)


@attrs.frozen(kw_only=True, repr=False)
class _Several(Stratified):
    formula: Any = attrs.field(kw_only=False, converter=as_formulas, hash=False)
    shared: bool | tuple[str, ...] = attrs.field(default=False, converter=as_shared)
    ties: Ties = attrs.field(default="efron", converter=require_ties)
    cluster: str | None = None
    robust: bool = False


@attrs.frozen(kw_only=True, repr=False)
class CauseSpecificCox(_Several):
    """λ_j = Y α_j(t) exp(β_jᵀZ) for each competing cause j. ``predict`` gives the cumulative incidences.

    ``strata``, ``ties``, ``cluster`` and ``robust`` are as for ``Cox``.
    Before data, one formula shows the law of two causes.

    Parameters
    ----------
    formula
        One for all causes, or a mapping from each cause to its own.
    shared
        The terms that have one effect on all causes, or True for all.
    """

    def _prepared(self, history: EventHistory) -> EventHistory:
        if history.states:
            raise DataError("The data are paths through states. Use MultistateCox.")
        history._as_paths(None)  # refuses follow-up after an event
        return history

    def _write(self, draft: Draft) -> Law:
        causes = (1, 2) if isinstance(self.formula, str) else tuple(self.formula)
        causes = causes if draft.history is None else draft.history.causes
        N, own = CountingProcess("N", marks=causes), draft.predictors(formulas_for(self.formula, causes), self.shared)
        return Law({N: {j: AtRisk(N) * draft.function(j)(t, *self._strata) * sp.exp(x) for j, x in own.items()}})


@attrs.frozen(kw_only=True, repr=False)
class OnGraph(_Several):
    """A model with a hazard for each transition."""

    graph: StateGraph | None = attrs.field(default=None, converter=_as_graph)

    def _prepared(self, history: EventHistory) -> EventHistory:
        roots = None if self.graph is None else [x for x in self.graph.states if not self.graph._digraph.in_degree(x)]
        if not history.states and ((history._previous_row >= 0) & (history._code[history._previous_row] > 0)).any():
            raise DataError(
                "The data have recurrent events and no states. Use EventHistory.from_transitions, or for a hazard that "
                'restarts at each event PrenticeWilliamsPeterson(formula, clock="gap", events=1).'
            )
        history = history._as_paths(roots)
        if self.graph is not None:
            history._require_graph(self.graph)
        made = history._code[counted_rows(history)]
        for edge in (x for x in self._edges(history) if history._cause_code(x, "N") not in made):
            raise DataError(f"Nobody makes the transition {edge!r}, so its effects cannot be estimated. Leave it out.")
        return history

    def _edges(self, history: EventHistory | None) -> Sequence[Edge]:
        if self.graph is not None:
            return self.graph.edges
        return (
            history.causes
            if history is not None
            else _ILLNESS
            if isinstance(self.formula, str)
            else tuple(self.formula)
        )

    def _clock(self, graph: StateGraph) -> sp.Expr:
        return t

    def _write(self, draft: Draft) -> Law:
        clock = self._clock(StateGraph(edges := self._edges(draft.history)))
        own = draft.predictors(formulas_for(self.formula, edges), self.shared)
        return StateGraph({edge: draft.function(edge)(clock, *self._strata) * sp.exp(x) for edge, x in own.items()}).law


@attrs.frozen(kw_only=True, repr=False)
class MultistateCox(OnGraph):
    """λ_hj = Y_h α_hj(t) exp(β_hjᵀZ) for each transition of a Markov model. ``predict`` gives the chances of states.

    ``strata``, ``ties``, ``cluster`` and ``robust`` are as for ``Cox``.

    Parameters
    ----------
    formula
        One for all transitions, or a mapping from each (source, target) to its own.
    shared
        The terms that have one effect on all transitions, or True for all.
    graph
        A ``StateGraph``, or a list of the transitions. By default they are those of the data, and before data those
        of illness and death.
    """
