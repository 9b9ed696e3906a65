"""The mean number of recurrent events."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import attrs

from cadlag.data.history import EventHistory
from cadlag.expressions.process import Process
from cadlag.models.estimator import Estimator, require_history
from cadlag.models.robust import robust_variance
from cadlag.processes.law import Compensator, Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, CumulativeHazard
from cadlag.processes.products import ProductIntegral


def warn_without_ids(history: EventHistory, cluster: Hashable) -> None:
    if require_history(history)._subject is None and history._entry is not None and cluster is None:
        message = "The data have no id=, so each row counts as a subject of its own, and the variance is too small"
        warnings.warn(f"{message} if one subject has several. Name the column of ids in from_frame.", stacklevel=3)


@attrs.frozen(init=False, repr=False)
class MeanFunction(Estimator):  # type: ignore[override]
    """μ̂ = ∫ Ŝ₋ dΣN/ΣY, the mean number of events of a subject by t. Ŝ is 1 unless a terminal event can end them.

    A subject's events may depend on each other in any way, so the variance is robust by default: Lawless and Nadeau's,
    or with a terminal event Ghosh and Lin's. The law, and so ``robust=False``, takes the events to be Poisson.

    Parameters
    ----------
    event
        The cause to count, if the data have several.
    terminal
        The cause, such as death, after which no event can come. Without it, a death counts as censoring.
    """

    _count: CountingProcess
    _end: CountingProcess | None
    _at_risk: Process

    def __init__(self, event: Any = None, *, terminal: Any = None) -> None:
        if terminal is not None and event in (None, terminal):
            raise ValueError(f"With terminal={terminal!r}, name another cause as the event to count.")
        N, D = CountingProcess("N", event), None if terminal is None else CountingProcess("D", terminal)
        Y = AtRisk() if D is None else AtRisk(D)
        for name, value in {"_count": N, "_end": D, "_at_risk": Y}.items():
            object.__setattr__(self, name, value)
        rates = {N: "R"} if D is None else {N: "R", D: "A"}
        law = Law({x: Compensator(Y, against=CumulativeHazard(name, atoms=False)) for x, name in rates.items()})
        mean = integral(self._alive(1) / total(Y), total(N)).named("μ̂")
        super().__init__(mean, law, name="mean number of events", transform="log")

    @property
    def variance(self) -> Process:
        """The robust variance, as the expression that ``fit`` runs by default."""
        return robust_variance(self.expression, None, centred=True)

    @property
    def _unless_robust(self) -> Process:
        return super().variance

    def _alive(self, group: Any) -> Any:
        """Ŝ₋ among those for whom ``group`` is 1."""
        if self._end is None:
            return 1
        deaths = total(self._end if isinstance(group, int) else integral(group, self._end))
        return ProductIntegral(-integral(1 / total(group * self._at_risk), deaths)).named("Ŝ").left

    def fit(
        self,
        history: EventHistory,
        *,
        by: Hashable = None,
        params: Mapping[Any, Any] | None = None,
        robust: bool = True,
        cluster: Hashable = None,
    ) -> Any:
        """As ``Estimator.fit``, with the robust variance as the default."""
        warn_without_ids(require_history(history), cluster)
        return super().fit(history, by=by, params=params, robust=robust, cluster=cluster)
