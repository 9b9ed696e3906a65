"""Data sets that come with the package, one or two for each kind of observation.

Those whose event times are seen come as an ``EventHistory``, and the others as a pandas table.
"""

from importlib.resources import files
from typing import TYPE_CHECKING

import attrs

from cadlag.data.history import EventHistory
from cadlag.processes.graphs import StateGraph

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "bladder",
    "brambles",
    "channing",
    "coal",
    "cosmesis",
    "drug6mp",
    "grafts",
    "heart",
    "infections",
    "marrow",
    "mgus2",
    "retinopathy",
    "ventilation",
]


def _read(name: str) -> "pd.DataFrame":
    import pandas as pd

    with files(__name__).joinpath(name).open() as source:
        return pd.read_csv(source)


def _in(unit: str, history: EventHistory) -> EventHistory:
    return attrs.evolve(history, unit=unit)


def drug6mp() -> EventHistory:
    """Remission of acute leukaemia in 42 children: 6-mercaptopurine (6-MP) against placebo.

    ``time`` is the length of remission in weeks, ``event`` is 1 for a relapse, ``treated`` is 1 for 6-MP, and ``arm``
    names the treatment. The trial paired its patients; this form leaves the pairing out.

    Source: Freireich et al. (1963), as distributed in ``drug6mp`` of the R package KMsurv.
    """
    frame = _read("drug6mp.csv")
    return _in("weeks", EventHistory.from_frame(frame.assign(arm=frame["treated"].map({0: "placebo", 1: "6-MP"}))))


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
    return _in("months", EventHistory.from_transitions(pd.concat([second, first]).sort_values(["id", "start"]), graph))


def ventilation() -> EventHistory:
    """747 patients in intensive care, who move between "unaided" breathing and "ventilated" until they have "left".

    Time is in days from admission. Of two moves on one day, the first is put half a day earlier.

    Source: Beyersmann et al. (2006), as distributed in ``sir.cont`` of the R package etm.
    """
    moves = [("unaided", "ventilated"), ("ventilated", "unaided"), ("unaided", "left"), ("ventilated", "left")]
    return _in("days", EventHistory.from_transitions(_read("ventilation.csv"), StateGraph(moves)))


def marrow() -> EventHistory:
    """137 patients with leukaemia, followed from a bone-marrow transplant to "relapse" or to "death" in remission.

    Time is in days. ``disease`` names three groups of risk, and ``age`` is in years.

    Source: Klein and Moeschberger (1997), section 1.3, as distributed in ``bmt`` of the R package KMsurv.
    """
    return _in("days", EventHistory.from_frame(_read("marrow.csv")))


def grafts() -> EventHistory:
    """Months free of leukaemia for 101 patients after a marrow transplant, in two groups whose hazards cross.

    ``graft`` is "allogeneic" for a sibling's marrow, and "autologous" for the patient's own.

    Source: Klein and Moeschberger (1997), section 1.9, as distributed in ``alloauto`` of the R package KMsurv.
    """
    return _in("months", EventHistory.from_frame(_read("grafts.csv")))


def channing() -> EventHistory:
    """Deaths of 458 residents of the retirement centre Channing House, who came under observation as they moved in.

    ``entry`` and ``time`` are ages in months, and ``sex`` is "female" or "male". Four residents who were followed for
    no time are left out.

    Source: Hyde (1977), as distributed in ``channing`` of the R package KMsurv.
    """
    return _in("months", EventHistory.from_frame(_read("channing.csv"), entry="entry"))


def infections() -> EventHistory:
    """76 serious infections among 128 patients with chronic granulomatous disease, who stay at risk after each.

    Time is in days from randomisation. ``treated`` is 1 for interferon and 0 for placebo, and ``age`` is in years.

    Source: Fleming and Harrington (1991), as distributed in ``cgd`` of the R package survival.
    """
    return _in("days", EventHistory.from_frame(_read("infections.csv"), entry="entry", id="id"))


def heart() -> EventHistory:
    """Deaths of 103 patients in the Stanford heart transplant programme, in days from their acceptance.

    ``transplant`` changes from 0 to 1 when a patient gets a heart. ``surgery`` is 1 after an earlier bypass, and
    ``age`` is in years.

    Source: Crowley and Hu (1977), as distributed in ``heart`` of the R package survival.
    """
    return _in("days", EventHistory.from_frame(_read("heart.csv"), entry="entry", id="id"))


def retinopathy() -> EventHistory:
    """Months to the loss of sight in both eyes of 197 patients with diabetic retinopathy. Each eye is a subject.

    ``patient`` pairs the eyes, ``treated`` is 1 for the one that had laser treatment, and ``age`` is that at diagnosis.

    Source: Huster, Brookmeyer and Self (1989), as distributed in ``diabetic`` of the R package survival.
    """
    return _in("months", EventHistory.from_frame(_read("retinopathy.csv")))


def coal() -> EventHistory:
    """One long path: the 191 explosions in British coal mines that each killed ten or more, from 1851 to March 1962.

    Time is in years from the start of 1851, and ends with the last explosion. Of two on one day, the second is put half
    a day later.

    Source: Jarrett (1979), as distributed in ``coal`` of the R package boot.
    """
    years = _read("coal.csv")["year"]
    times = (years - 1851 + years.duplicated() * 0.5 / 365.25).round(4).tolist()
    return _in("years", EventHistory.from_times(times, until=times[-1]))


def cosmesis() -> "pd.DataFrame":
    """Months to the retraction of the breast in 95 women treated for cancer, known only to lie between two visits.

    It came in (``left``, ``right``], or at that time if the two are equal. ``right`` is infinite if it had not come by
    the last visit. ``chemotherapy`` is 1 if that was added to radiotherapy.

    Source: Beadle et al. (1984), as distributed in ``bcdeter`` of the R package KMsurv.
    """
    return _read("cosmesis.csv").fillna({"right": float("inf")})


def bladder() -> "pd.DataFrame":
    """Panel counts: the new bladder tumours that were found in 113 patients, at visits ``time`` months after entry.

    ``count`` is the patient's total so far, to which a visit adds at most 8. The source has the visits that found a
    tumour, and the end of follow-up, which is taken here as a visit that found none. Two patients with no follow-up
    and three with a missing count are left out. ``treatment`` names the arm.

    Source: Andrews and Herzberg (1985), as distributed in ``bladder1`` of the R package survival.
    """
    return _read("bladder.csv")


def brambles() -> "pd.DataFrame":
    """A pattern of points: the places ``x`` and ``y`` of 823 bramble canes, as parts of the side of a 9 m square.

    ``age`` is 0, 1 or 2 years.

    Source: Diggle (1983), as distributed in ``brambles`` of the R package boot.
    """
    return _read("brambles.csv")
