from .attribution import Attribution, attribute
from .curves import Curve, Curves
from .diagnostics import Diagnostics
from .estimator import Estimator
from .fitting import Fit
from .hypotheses import HypothesisTest
from .multistate import AalenJohansen, MultistateFit
from .results import Estimate
from .survival import KaplanMeier, NelsonAalen

__all__ = [
    "AalenJohansen",
    "Attribution",
    "Curve",
    "Curves",
    "Diagnostics",
    "Estimate",
    "Estimator",
    "Fit",
    "HypothesisTest",
    "KaplanMeier",
    "MultistateFit",
    "NelsonAalen",
    "attribute",
]
