"""Any written statistic that is a martingale under a hypothesis, as a test; and the one-sample log-rank test."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.brackets import derive_bracket
from cadlag.data.history import EventHistory
from cadlag.data.life_tables import LifeTable
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain, read
from cadlag.expressions.structure import component_keys
from cadlag.expressions.typesetting import aligned, formula
from cadlag.filtrations.filtration import require_predictable
from cadlag.models.comparing.scores import Scores, ScoreTest, frozen, pairs, require_power, within
from cadlag.models.estimator import require_history, require_possible
from cadlag.models.excess import background, with_background
from cadlag.models.intervals import normal_interval, require_level
from cadlag.models.results import Estimate
from cadlag.models.robust import robust_variance
from cadlag.numeric.binding import by_symbol
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, component


def _processes(given: Any) -> tuple[Process, ...]:
    listed = given if isinstance(given, list | tuple) else [given]
    if not listed:
        raise ValueError("A test needs at least one statistic.")
    return tuple(x if isinstance(x, Process) else Process(x) for x in listed)


@attrs.frozen(repr=False)
class MartingaleTest:
    """A chi-squared test from statistics that are martingales under the law of a hypothesis. That is proved first.

    Their covariance is their predictable covariation. Where the law has unknowns that the statistics do not mention,
    its hazards are estimated without bias, which with ties brings the factor (Y − d)/(Y − 1).

    Parameters
    ----------
    statistics
        One process built from totals, or a list of them. Each is read at the end of follow-up.
    law
        The law of one subject under the hypothesis.
    strata
        A column or a list of them. Scores and covariances are summed over the strata.
    cluster
        A column of clusters. The covariance is then robust: that of the influences, summed within each cluster.
    """

    statistics: tuple[Process, ...] = attrs.field(converter=_processes)
    law: Law = attrs.field(converter=as_law)
    name: str = attrs.field(default="martingale", kw_only=True)
    strata: Any = attrs.field(default=None, kw_only=True, converter=frozen)
    cluster: Hashable = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._brackets()  # a statistic that drifts is refused before it meets data

    def _brackets(self) -> list[Process]:
        return [derive_bracket(x(t), z(t), self.law) for x, z in pairs(self.statistics)]

    @property
    def variance(self) -> Process:
        """The estimated variance of the first statistic, as the expression that runs."""
        return self._brackets()[0] if self.cluster is None else robust_variance(self.statistics[0], self.cluster)

    @property
    def derivation(self) -> Derivation:
        """The steps to that variance."""
        return self.variance.derivation

    def _scores(self, history: EventHistory, extras: Sequence[Any], params: Any) -> Scores:
        statistics = list(map(plain, self.statistics))
        require_possible(require_history(history), self.law, component_keys(sp.Tuple(*statistics)))
        covariances = list(map(plain, self._brackets())) if self.cluster is None else None
        given = by_symbol(params, sp.Tuple(*statistics, self.law._table))
        return Scores(history, statistics, covariances, list(map(plain, extras)), given, self.strata, self.cluster)

    def test(self, history: EventHistory, *, params: Mapping[Any, Any] | None = None) -> ScoreTest:
        """The test on these data. ``params`` gives the unknowns that the statistics mention, as for ``lower``."""
        import pandas as pd

        names = [read(x).notation.name_of(plain(x)) or f"Z{k}" for k, x in enumerate(self.statistics, start=1)]
        found = self._scores(history, (), params)
        return ScoreTest.of(self.name, found, pd.Index(names, name="statistic"), self.derivation)

    def __repr__(self) -> str:
        return f"MartingaleTest({', '.join(map(repr, self.statistics))})"

    def _repr_latex_(self) -> str:
        return aligned(map(formula, self.statistics))


class Specified:
    """A named test, which shows the statistic that it runs."""

    expression: Any

    @property
    def _by_law(self) -> Process:
        """The variance that the law gives."""
        raise NotImplementedError

    @property
    def variance(self) -> Process:
        """The estimated variance of ``expression``, as it runs: from the law, or with clusters from the influences."""
        cluster = getattr(self, "cluster", None)
        return self._by_law if cluster is None else robust_variance(self.expression, cluster)

    @property
    def derivation(self) -> Derivation:
        """The steps from the statistic to its variance."""
        return self.variance.derivation

    def _repr_latex_(self) -> str:
        return self.expression._repr_latex_()  # type: ignore[no-any-return]


def counted(event: Any, *written: Any) -> CountingProcess:
    """The count of the event, under the name that a user's own weight or hazard has for it."""
    keys = component_keys(sp.Tuple(*(plain(x) for x in written if isinstance(x, Process | sp.Basic))))
    own = CountingProcess("N", event)
    alike = [key for key in keys if key[1:] == own._keys[0][1:] or (event is None and len(keys) == 1)]
    return component(alike[0]) if alike else own


@attrs.frozen(eq=False, repr=False)
class OneSampleResult(ScoreTest):
    """A ``ScoreTest`` with the standardised mortality ratio."""

    _observed: float
    _expected: float
    #: The ratio's standard error, if there are clusters.
    _error: float | None

    def smr(self, level: float = 0.95) -> Estimate:
        """The events observed over those expected, within any window and with no weight.

        The limits are Poisson's. With clusters and any event they are from the robust error, on the log scale.
        """
        from scipy.special import gammaincinv

        if self._error is not None and self._observed:
            ratio, error = np.array(self._observed / self._expected), np.array(self._error)
            return Estimate(ratio, error, *normal_interval(ratio, error, level, "log"), name="SMR", level=level)
        count, tail = self._observed, (1 - require_level(level)) / 2
        limits = gammaincinv(count, tail) if count else 0, gammaincinv(count + 1, 1 - tail)
        return Estimate(*np.array([count, np.sqrt(count), *limits]) / self._expected, name="SMR", level=level)

    def _notes(self) -> list[str]:
        ratio = self.smr()
        words = f"The standardised mortality ratio is {ratio.value:.4g}, from {ratio.lower:.4g} to {ratio.upper:.4g}"
        return [*super()._notes(), f"{words} at 0.95."]


@attrs.frozen
class OneSampleLogRank(Specified):
    """Tests that the hazard is a given one, by Z = Σ ∫ K (dN − Y α₀ dt). With K = 1 it is (O − E)²/E.

    Parameters
    ----------
    hazard
        α₀: a number, an expression in ``t`` and covariates, or a ``LifeTable``.
    rho
        Gives the weight S₀^rho, for the survival S₀ under the hypothesis.
    weight, window
        Any predictable process, and the indicator of (start, end], by which the weight is multiplied.
    event
        The cause to count, if the data have several.
    cluster
        A column of clusters, within which subjects may be dependent. The variance is then robust.
    """

    hazard: Any
    rho: float = attrs.field(default=0, kw_only=True)
    weight: Any = attrs.field(default=1, kw_only=True)
    window: tuple[float, float] | None = attrs.field(default=None, kw_only=True)
    event: Any = attrs.field(default=None, kw_only=True)
    cluster: Hashable = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_power("rho", self.rho)
        if self.rho and isinstance(self.hazard, LifeTable):
            raise ValueError("rho needs a hazard that is a formula. With a life table, give any weight as weight=.")
        self._test  # noqa: B018

    @property
    def _count(self) -> CountingProcess:
        return counted(self.event, self.weight, self.hazard)

    @property
    def law(self) -> Law:
        """The hypothesis."""
        return Law({self._count: AtRisk(self._count) * background(self.hazard)})

    @property
    def expression(self) -> Process:
        """Z."""
        N, hazard = self._count, background(self.hazard)
        weight = Process(self.weight) * within(self.window) * sp.exp(-self.rho * integral(hazard, t))
        require_predictable(plain(weight), "weight")
        return (total(integral(weight, N)) - total(integral(weight * AtRisk(N) * hazard, t))).named("Z")  # type: ignore[no-any-return]

    @property
    def _test(self) -> MartingaleTest:
        return MartingaleTest(self.expression, self.law, cluster=self.cluster)

    @property
    def _by_law(self) -> Process:
        return self._test.variance

    def test(self, history: EventHistory, *, params: Mapping[Any, Any] | None = None) -> OneSampleResult:
        """The test on these data. Its ``smr()`` is the standardised mortality ratio."""
        import pandas as pd

        N, gate = self._count, within(self.window)
        counts = total(integral(gate, N)), total(integral(gate * AtRisk(N) * background(self.hazard), t))
        found = self._test._scores(with_background(history, self.hazard, params), counts, params)
        columns = dict(zip(("observed", "expected"), list(found)[2], strict=True))
        labels = pd.Index(["all"], name="group")
        error = None
        if self.cluster is not None:
            ratio = attrs.evolve(found, statistics=[plain(counts[0] / counts[1])], extras=())
            with warnings.catch_warnings(action="ignore"):  # the score has warned of too few clusters
                error = float(np.sqrt(list(ratio)[1][0, 0]))
        return OneSampleResult.of(
            "one-sample log-rank", found, labels, self.derivation, columns, **columns, error=error
        )
