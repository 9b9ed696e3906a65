"""Data sets that come with the package."""

from importlib.resources import files

from cadlag.data.history import EventHistory

__all__ = ["drug6mp"]


def drug6mp() -> EventHistory:
    """Remission of acute leukaemia in 42 children: 6-mercaptopurine (6-MP) against placebo.

    ``time`` is the length of remission in weeks, ``event`` is 1 for a relapse, ``treated`` is 1 for 6-MP, and ``arm``
    names the treatment. The trial paired its patients; this form leaves the pairing out.

    Source: Freireich et al. (1963), as distributed in ``drug6mp`` of the R package KMsurv.
    """
    import pandas as pd

    with files(__name__).joinpath("drug6mp.csv").open() as source:
        frame = pd.read_csv(source)
    return EventHistory.from_frame(frame.assign(arm=frame["treated"].map({0: "placebo", 1: "6-MP"})))
