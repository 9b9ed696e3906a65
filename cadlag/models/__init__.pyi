from .attribution import Attribution, attribute
from .bands import Band
from .bridge import critical_value
from .comparing.gray import Gray
from .comparing.log_rank import EqualHazards, LogRank, MaxCombo
from .comparing.martingale import MartingaleTest, OneSampleLogRank
from .comparing.means import MeanFunctionTest, RestrictedMeanTest
from .comparing.scores import ScoreTest
from .curves import Curve, Curves
from .diagnostics import Diagnostics
from .estimator import Estimator
from .excess import CorrectedSurvival, ExcessMortality
from .fitting import Fit
from .hypotheses import HypothesisTest
from .multistate import AalenJohansen, MultistateFit
from .recurrent import MeanFunction
from .results import Estimate
from .smoothing import Smoothed
from .survival import KaplanMeier, NelsonAalen

__all__ = [
    "AalenJohansen",
    "Attribution",
    "Band",
    "CorrectedSurvival",
    "Curve",
    "Curves",
    "Diagnostics",
    "EqualHazards",
    "Estimate",
    "Estimator",
    "ExcessMortality",
    "Fit",
    "Gray",
    "HypothesisTest",
    "KaplanMeier",
    "LogRank",
    "MartingaleTest",
    "MaxCombo",
    "MeanFunction",
    "MeanFunctionTest",
    "MultistateFit",
    "NelsonAalen",
    "OneSampleLogRank",
    "RestrictedMeanTest",
    "ScoreTest",
    "Smoothed",
    "attribute",
    "critical_value",
]
