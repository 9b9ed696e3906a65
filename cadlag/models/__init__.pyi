from .attribution import Attribution, attribute
from .curves import Curve, Curves
from .estimator import Estimator
from .multistate import AalenJohansen, MultistateFit
from .survival import KaplanMeier, NelsonAalen

__all__ = [
    "AalenJohansen",
    "Attribution",
    "Curve",
    "Curves",
    "Estimator",
    "KaplanMeier",
    "MultistateFit",
    "NelsonAalen",
    "attribute",
]
