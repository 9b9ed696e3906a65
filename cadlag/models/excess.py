"""Mortality beyond that of a population, and the survival that is left when the population's is taken out."""

from collections.abc import Hashable, Mapping
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.history import EventHistory
from cadlag.data.life_tables import BACKGROUND, LifeTable
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.models.estimator import Estimator, require_history
from cadlag.numeric.lowering import lower
from cadlag.processes.law import Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate
from cadlag.processes.products import ProductIntegral


def background(hazard: Any) -> Process:
    """A subject's known hazard. A life table gives it as a covariate."""
    if isinstance(hazard, LifeTable):
        return Covariate(BACKGROUND, varying=True)
    if plain(hazard).is_negative:
        raise ValueError(f"A hazard is at least 0, and got {hazard!r}.")
    return Process(hazard)


def with_background(history: EventHistory, hazard: Any, params: Any) -> EventHistory:
    """The data with what the hazard needs. A formula is checked at a few times."""
    if isinstance(hazard, LifeTable):
        return hazard.attach(history)
    times = np.linspace(0, require_history(history)._time.max(), 17)[1:]
    if not plain(hazard).is_nonnegative and (lower(AtRisk() * Process(hazard))(history, params)(times) < 0).any():
        raise ValueError(f"The hazard {Process(hazard)!r} is negative during follow-up. Correct the formula.")
    return history


@attrs.frozen(init=False, repr=False)
class ExcessMortality(Estimator):  # type: ignore[override]
    """Γ̂ = ∫ dΣN/ΣY − ∫ Σ(Y μ)/ΣY dt, under the law Y (γ + μ): the cumulative hazard beyond a known one, μ.

    Parameters
    ----------
    hazard
        μ: a ``LifeTable``, or an expression in ``t`` and covariates.
    event
        The cause to count, if the data have several.
    """

    _hazard: Any
    _event: Any

    def __init__(self, hazard: Any, event: Any = None) -> None:
        N, mu = CountingProcess("N", event), background(hazard)
        Y = AtRisk(N)
        excess = integral(1 / total(Y), total(N)).named("Â") - integral(total(Y * mu) / total(Y), t).named("E")
        object.__setattr__(self, "_hazard", hazard)
        object.__setattr__(self, "_event", event)
        expression, name, transform = self._shown(excess.named("Γ̂"))
        super().__init__(expression, Law({N: Y * (sp.Function("gamma")(t) + mu)}), name=name, transform=transform)

    def _shown(self, excess: Process) -> tuple[Process, str, Any]:
        return excess, "cumulative excess hazard", "linear"

    def fit(
        self,
        history: EventHistory,
        *,
        by: Hashable = None,
        params: Mapping[Any, Any] | None = None,
        robust: bool = False,
        cluster: Hashable = None,
    ) -> Any:
        """As ``Estimator.fit``. A life table is first attached to the data."""
        return super().fit(
            with_background(require_history(history), self._hazard, params),
            by=by,
            params=params,
            robust=robust,
            cluster=cluster,
        )


class CorrectedSurvival(ExcessMortality):
    """∏ (1 − dΓ̂): Kaplan–Meier over the survival that the known hazard gives those at risk. It may rise, and pass 1.

    That is Ederer's second estimator of relative survival. The arguments are those of ``ExcessMortality``.
    """

    def _shown(self, excess: Process) -> tuple[Process, str, Any]:
        return ProductIntegral(-excess).named("Ŝ"), "corrected survival", "log"
