"""The Nelson–Aalen and Kaplan–Meier estimators, as expressions under a law."""

from typing import Any

from cadlag.models.estimator import Estimator
from cadlag.processes.law import Compensator, Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, CumulativeHazard
from cadlag.processes.products import ProductIntegral


class NelsonAalen(Estimator):
    """Â = ∫ dΣN/ΣY, the cumulative hazard. Its law has no atoms, so d tied events add d/Y² to the variance.

    Parameters
    ----------
    event
        The cause to count, if the data have several. The others then censor.
    recurrent
        Whether subjects stay at risk after an event. The variance then takes their events to be Poisson.
    """

    def __init__(self, event: Any = None, *, recurrent: bool = False) -> None:
        N = CountingProcess("N", event)
        Y = AtRisk() if recurrent else AtRisk(N)
        law = Law({N: Compensator(Y, against=CumulativeHazard("A", atoms=False))})
        super().__init__(integral(1 / total(Y), total(N)).named("Â"), law, name="cumulative hazard")


class KaplanMeier(Estimator):
    """Ŝ = ∏ (1 - dÂ), the chance P(T > t) of no event by t. Its law has atoms, so the variance is Greenwood's.

    Parameters
    ----------
    event
        The cause to count, if the data have several. The others then censor, and 1 - Ŝ overstates its incidence.
    """

    def __init__(self, event: Any = None) -> None:
        N = CountingProcess("N", event)
        law = Law({N: Compensator(AtRisk(N), against=CumulativeHazard("A"))})
        super().__init__(ProductIntegral(-NelsonAalen(event).expression).named("Ŝ"), law, name="survival")
