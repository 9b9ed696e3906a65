"""The test that two transitions have one hazard."""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import attrs

from cadlag.calculus.brackets import derive_bracket
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.limits import replace
from cadlag.expressions.nodes import t
from cadlag.expressions.printing import subscript
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.models.comparing.log_rank import K, weight_of, with_weight
from cadlag.models.comparing.martingale import Specified
from cadlag.models.comparing.scores import (
    Scores,
    ScoreTest,
    frozen,
)
from cadlag.models.estimator import require_history
from cadlag.processes.graphs import StateGraph
from cadlag.processes.law import Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import CumulativeHazard, require_transition


@attrs.frozen
class EqualHazards(Specified):
    """Tests that two transitions have one hazard, by Z = ∫ K (Y₁ dN₂ − Y₂ dN₁)/(Y₁ + Y₂), under a Markov law.

    For the deaths of the well and of the ill, it is the test of non-differential mortality. Z is positive if the
    second hazard is the greater. The other arguments are as for ``LogRank``.

    Parameters
    ----------
    first, second
        The transitions, each as (source, target).
    """

    first: tuple[Any, Any] = attrs.field(converter=require_transition)
    second: tuple[Any, Any] = attrs.field(converter=require_transition)
    strata: Any = attrs.field(default=None, kw_only=True, converter=frozen)
    rho: float = attrs.field(default=0, kw_only=True)
    gamma: float = attrs.field(default=0, kw_only=True)
    weight: Any = attrs.field(default=1, kw_only=True)
    window: tuple[float, float] | None = attrs.field(default=None, kw_only=True)
    cluster: Hashable = attrs.field(default=None, kw_only=True)
    #: The other transitions of the data.
    _others: tuple[Any, ...] = attrs.field(default=(), kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.first == self.second:
            raise ValueError(f"Both transitions are {self.first!r}. Give two that differ.")
        self._weight  # noqa: B018

    @property
    def _graph(self) -> StateGraph:
        return _sharing(self.first, self.second, self._others)

    @property
    def _totals(self) -> list[Process]:
        graph, edges = self._graph, (self.first, self.second)
        return [*(total(graph.at_risk[edge[0]]) for edge in edges), *(total(graph.counts[edge]) for edge in edges)]

    @property
    def _weight(self) -> Process:
        Y1, Y2, N1, N2 = self._totals
        return weight_of(Y1 + Y2, N1 + N2, self.weight, self.rho, self.gamma, self.window)

    def _score(self, weight: Any) -> Process:
        Y1, Y2, N1, N2 = self._totals
        return integral(weight, N2) - integral(weight * (Y2 / (Y1 + Y2)), N1 + N2)  # type: ignore[no-any-return]

    @property
    def law(self) -> Law:
        """The hypothesis: the two transitions share the hazard A."""
        return self._graph.law

    @property
    def expression(self) -> Process:
        """Z."""
        return self._score(self._weight).named("Z")

    @property
    def _by_law(self) -> Process:
        general, weight = derive_bracket(self._score(K)(t), self._score(K)(t), self.law), self._weight
        return Process._of(replace(plain(general), {K: plain(weight)}), with_weight(general.derivation, {K: weight}))

    def test(self, history: EventHistory) -> ScoreTest:
        """The test on paths through states, or on data with causes, which leave the state "event-free"."""
        import pandas as pd

        paths, edges = require_history(history)._as_paths(None), (self.first, self.second)
        for state in (x for edge in edges for x in edge if x not in paths.states):
            raise DataError(f"The data have the states {list(paths.states)}, and none is {state!r}. Correct the name.")
        whole = attrs.evolve(self, others=tuple(edge for edge in paths.causes if edge not in edges))
        covariances = [plain(whole.variance)] if self.cluster is None else None
        observed = [plain(integral(whole._weight, N)) for N in whole._totals[2:]]
        score = -plain(whole.expression)
        found = Scores(paths, [score], covariances, observed, None, self.strata, self.cluster, is_closed=True)
        labels = pd.Index([" → ".join(map(str, edge)) for edge in edges], name="transition")
        return ScoreTest.of("equal-hazards", found, labels, whole.derivation, found.counts())


@lru_cache(maxsize=64)
def _sharing(first: Any, second: Any, others: tuple[Any, ...]) -> StateGraph:
    own = {edge: CumulativeHazard(f"A_{subscript(edge)}") for edge in others}
    return StateGraph(dict.fromkeys((first, second), CumulativeHazard("A")) | own)
