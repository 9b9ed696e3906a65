"""Data sets that come with the package."""

from importlib.resources import files
from typing import TYPE_CHECKING

from cadlag.data.history import EventHistory
from cadlag.processes.graphs import StateGraph

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["drug6mp", "mgus2", "ventilation"]


def _read(name: str) -> "pd.DataFrame":
    import pandas as pd

    with files(__name__).joinpath(name).open() as source:
        return pd.read_csv(source)


def drug6mp() -> EventHistory:
    """Remission of acute leukaemia in 42 children: 6-mercaptopurine (6-MP) against placebo.

    ``time`` is the length of remission in weeks, ``event`` is 1 for a relapse, ``treated`` is 1 for 6-MP, and ``arm``
    names the treatment. The trial paired its patients; this form leaves the pairing out.

    Source: Freireich et al. (1963), as distributed in ``drug6mp`` of the R package KMsurv.
    """
    frame = _read("drug6mp.csv")
    return EventHistory.from_frame(frame.assign(arm=frame["treated"].map({0: "placebo", 1: "6-MP"})))


def mgus2() -> EventHistory:
    """1,384 patients with monoclonal gammopathy, in the states "MGUS", "malignancy" and "dead".

    Time is in months from diagnosis, and ``age`` and ``sex`` are covariates. A malignancy found in the last month of
    follow-up is put a tenth of a month earlier, since a subject makes one transition at a time.

    Source: Kyle et al. (2002), as distributed in ``mgus2`` of the R package survival.
    """
    import pandas as pd

    frame = _read("mgus2.csv")
    ill, ending = frame["pstat"] == 1, frame["death"].map({0: "censored", 1: "dead"})
    found = frame["ptime"] - 0.1 * (ill & (frame["ptime"] == frame["futime"]))
    patients = frame[["id", "age", "sex"]]
    first = patients.assign(start=0.0, stop=found, source="MGUS", target=ending.mask(ill, "malignancy"))
    second = patients.assign(start=found, stop=frame["futime"], source="malignancy", target=ending)[ill]
    graph = StateGraph([("MGUS", "malignancy"), ("MGUS", "dead"), ("malignancy", "dead")])
    return EventHistory.from_transitions(pd.concat([second, first]).sort_values(["id", "start"]), graph)


def ventilation() -> EventHistory:
    """747 patients in intensive care, who move between "unaided" breathing and "ventilated" until they have "left".

    Time is in days from admission. Of two moves on one day, the first is put half a day earlier.

    Source: Beyersmann et al. (2006), as distributed in ``sir.cont`` of the R package etm.
    """
    moves = [("unaided", "ventilated"), ("ventilated", "unaided"), ("unaided", "left"), ("ventilated", "left")]
    return EventHistory.from_transitions(_read("ventilation.csv"), StateGraph(moves))
