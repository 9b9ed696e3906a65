"""The log-rank family. One bracket is derived, for any two covariates and weights, and each test fills it in."""

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.brackets import derive_bracket
from cadlag.data.columns import Array, as_codes, as_numbers, column_name, pick
from cadlag.data.history import EventHistory
from cadlag.data.partitions import Partitioned
from cadlag.data.risk_tables import needs_subjects
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.limits import replace
from cadlag.expressions.nodes import Total, t
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain, read
from cadlag.expressions.structure import is_subject_level
from cadlag.filtrations.filtration import require_predictable
from cadlag.models.comparing.martingale import Specified, counted
from cadlag.models.comparing.scores import (
    GROUP,
    Scores,
    ScoreTest,
    frozen,
    grouped,
    in_group,
    pairs,
    require_power,
    within,
)
from cadlag.models.estimator import require_history, require_possible
from cadlag.models.partitioned.counting import risk_table
from cadlag.processes.law import Compensator, Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate, CumulativeHazard
from cadlag.processes.products import ProductIntegral

#: They stand for any two covariates, and for any two predictable weights that all subjects share.
G, H = (plain(Covariate(name, varying=True)) for name in "GH")
K, L = (sp.Function(name)(t) for name in "KL")


def weight_of(at_risk: Process, events: Process, weight: Any, rho: float, gamma: float, window: Any) -> Process:
    """K, for the pooled number at risk and count."""
    named = {"gehan": at_risk, "tarone-ware": Process(sp.sqrt(at_risk))}
    if isinstance(weight, str) and weight not in named:
        raise ValueError(f"The weight is one of {list(named)}, or a predictable process. Got {weight!r}.")
    require_power("rho", rho)
    require_power("gamma", gamma)
    survival = ProductIntegral(-integral(1 / at_risk, events).named("Â")).named("Ŝ").left
    result: Process = Process(named[weight] if isinstance(weight, str) else weight) * within(window)
    for base, power in ((survival, rho), (1 - survival, gamma)):
        result = result * base**power if power else result
    if is_subject_level(plain(result)):
        raise ValueError(f"The weight {text(plain(result))} differs between subjects. Write it in totals and t.")
    require_predictable(plain(result), "weight")
    return result


def with_weight(derivation: Derivation, weights: Mapping[sp.Expr, Process]) -> Derivation:
    notation = derivation._notation
    for weight in weights.values():
        notation |= read(weight).notation
    return Derivation((*(Step("weight", name, plain(x)) for name, x in weights.items()), *derivation.steps), notation)


@attrs.frozen
class Family:
    """Z = Σ ∫ K (G − Ḡ) dN, where Ḡ is the mean of G in the risk set, under a hazard that all subjects share."""

    count: CountingProcess

    @property
    def law(self) -> Law:
        return Law({self.count: Compensator(AtRisk(self.count), against=CumulativeHazard("A"))})

    def observed(self, weight: sp.Expr, covariate: sp.Expr) -> Process:
        return integral(weight, total(integral(covariate, self.count)))  # type: ignore[no-any-return]

    def expected(self, weight: sp.Expr, covariate: sp.Expr) -> Process:
        Y = AtRisk(self.count)
        return integral(weight * (total(Y * covariate) / total(Y)), total(self.count))  # type: ignore[no-any-return]

    def score(self, weight: sp.Expr, covariate: sp.Expr) -> Process:
        return self.observed(weight, covariate) - self.expected(weight, covariate)

    def bracket(self, first: tuple[sp.Expr, sp.Expr], second: tuple[sp.Expr, sp.Expr]) -> Process:
        return derive_bracket(self.score(*first)(t), self.score(*second)(t), self.law)

    def in_memory(self, data: Any, test: Any, weights: Sequence[Process]) -> EventHistory:
        """The history, or the risk-set table of one that is in partitions."""
        if not isinstance(data, Partitioned):
            return require_history(data)
        if test.cluster is not None:
            raise needs_subjects("A robust variance")
        strata = test.strata if isinstance(test.strata, tuple) else [test.strata] * (test.strata is not None)
        read = sp.Tuple(Total(plain(AtRisk(self.count))), *map(plain, weights))
        check = partial(require_possible, law=self.law, keys=list(self.count._keys))
        return risk_table(data, read, [test.by, *strata], check)

    def scores(self, history: EventHistory, cases: Sequence[tuple[Any, Any]], strata: Any, cluster: Any) -> Scores:
        """The score for each pair of a weight and a covariate."""
        require_possible(history, self.law, list(self.count._keys))
        at_risk = {Total(plain(AtRisk(self.count))): sp.S.One}
        by_ranks = not any(weight.xreplace(at_risk).free_symbols for weight, _ in cases)
        statistics, covariances = _filled_in(self, tuple(cases))
        return Scores(
            history, statistics, covariances if cluster is None else None, (), None, strata, cluster, by_ranks
        )


@lru_cache(maxsize=64)
def _filled_in(family: Family, cases: tuple[tuple[sp.Expr, sp.Expr], ...]) -> tuple[list[sp.Expr], ...]:
    general, Y = plain(family.bracket((K, G), (L, H))), plain(AtRisk(family.count))

    def covariance(first: tuple[sp.Expr, sp.Expr], second: tuple[sp.Expr, sp.Expr]) -> sp.Expr:
        apart = {Total(Y * G * H): sp.S.Zero} if first[1] != second[1] else {}  # two groups share no subject
        return replace(general.xreplace(apart), {K: first[0], G: first[1], L: second[0], H: second[1]})

    return [plain(family.score(*case)) for case in cases], [covariance(*pair) for pair in pairs(cases)]


@attrs.frozen
class LogRank(Specified):
    """Tests that groups share one hazard, by Z = Σ ∫ K (G − Ḡ) dN. G is a group's indicator, and Ḡ its share at risk.

    The variance is the hypergeometric one, as in R's ``survdiff``. Late entry is allowed, and so are groups that
    change over time. The weight K is the product of all that are given.

    Parameters
    ----------
    by
        The column of groups.
    strata
        A column, or a list of them. Groups are compared within each stratum, and the scores are summed.
    rho, gamma
        Fleming and Harrington's weight Ŝ₋^rho (1 − Ŝ₋)^gamma, with the pooled Kaplan–Meier curve.
    weight
        "gehan" for the number at risk, "tarone-ware" for its root, or any predictable process of the sample.
    window
        Counts only the events in (start, end].
    trend
        Tests for a trend over the groups, on one degree of freedom: a mapping from each group to its number, or
        True for the column's own numbers or the order of its categories.
    event
        The cause to count, if the data have several. The others then censor.
    cluster
        A column of clusters, within which subjects may be dependent. The variance is then robust.
    """

    by: Hashable
    strata: Any = attrs.field(default=None, kw_only=True, converter=frozen)
    rho: float = attrs.field(default=0, kw_only=True)
    gamma: float = attrs.field(default=0, kw_only=True)
    weight: Any = attrs.field(default=1, kw_only=True)
    window: tuple[float, float] | None = attrs.field(default=None, kw_only=True)
    trend: Any = attrs.field(default=False, kw_only=True, hash=False)
    event: Any = attrs.field(default=None, kw_only=True)
    cluster: Hashable = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._weight  # noqa: B018

    @property
    def _family(self) -> Family:
        return Family(counted(self.event, self.weight))

    @property
    def _weight(self) -> Process:
        N = self._family.count
        return weight_of(total(AtRisk(N)), total(N), self.weight, self.rho, self.gamma, self.window)

    @property
    def law(self) -> Law:
        """The hypothesis: one hazard, which may have atoms."""
        return self._family.law

    @property
    def expression(self) -> Process:
        """The score of the group with the indicator G."""
        return self._family.score(self._weight(t), G).named("Z")

    @property
    def _by_law(self) -> Process:
        general, weight = self._family.bracket((K, G), (K, G)), self._weight
        return Process._of(replace(plain(general), {K: plain(weight)}), with_weight(general.derivation, {K: weight}))

    def test(self, history: EventHistory) -> ScoreTest:
        """The test on these data."""
        import pandas as pd

        family, weight = self._family, plain(self._weight)
        history = family.in_memory(history, self, [self._weight])
        name = "weighted " * (weight != 1) + "log-rank"
        if self.trend is not False:
            history = history._with({plain(GROUP).column: self._doses(history)})
            found = family.scores(history, [(weight, plain(GROUP))], self.strata, self.cluster)
            return ScoreTest.of(f"{name} trend", found, pd.Index(["trend"], name=self.by), self.derivation)
        labels, history = grouped(history, self.by)
        cases = [(weight, in_group(k)) for k in range(len(labels))]
        found = family.scores(history, cases[:-1], self.strata, self.cluster)
        found = attrs.evolve(found, extras=[plain(family.observed(*case)) for case in cases], is_closed=True)
        return ScoreTest.of(name, found, pd.Index(labels, name=self.by), self.derivation, found.counts())

    def _doses(self, history: EventHistory) -> Array:
        """Each row's number for the trend, less their mean, which changes nothing but the rounding."""
        column = pick(history._columns, self.by, "Groups are the values of one column.")
        if self.trend is True and column.dtype.kind in "biuf":
            return np.asarray((numbers := as_numbers(self.by, column)) - numbers.mean())
        labels, codes = as_codes(column)
        levels = history._levels.get(column_name(history._columns, self.by), [])
        doses = {x: k for k, x in enumerate(x for x in levels if x in labels)} if self.trend is True else self.trend
        if not isinstance(doses, Mapping) or any(label not in doses for label in labels):
            raise DataError(
                f"A trend needs a number for each of the groups {labels[:12]}. Give them as a mapping, as in "
                f"trend={dict(zip(labels[:2], range(2), strict=False))}, or make the column an ordered category."
            )
        numbers = np.array([doses[label] for label in labels], dtype=float)
        return np.asarray((numbers - numbers.mean())[codes])
