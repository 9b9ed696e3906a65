from .attribution import attribute
from .bands import Band
from .bayesian.instruments import BayesianIV
from .bayesian.multistate import BayesianMultistate
from .bayesian.priors import BetaProcess, GammaProcess
from .bridge import critical_value
from .comparing.equal_hazards import EqualHazards
from .comparing.gray import Gray
from .comparing.log_rank import LogRank
from .comparing.martingale import MartingaleTest, OneSampleLogRank
from .comparing.max_combo import MaxCombo
from .comparing.means import MeanFunctionTest, RestrictedMeanTest
from .curves import Curve, Curves
from .estimator import Estimator
from .excess import CorrectedSurvival, ExcessMortality
from .fitting import Fit
from .hidden.panels import PanelCountMean, PanelCountTest
from .hidden.turnbull import Turnbull
from .hypotheses import HypothesisTest
from .instruments.additive import IVAdditive
from .instruments.cox import IVCox
from .learning.contrast import SurvivalContrast
from .learning.pasts import Past
from .learning.scikit import Scikit
from .multistate import AalenJohansen
from .paired.copulas import Copula
from .paired.dabrowska import Dabrowska, SurfaceEstimator
from .paired.dependence import DependenceTest
from .paired.kendall import KendallTau
from .paired.u_processes import UProcess
from .recurrent import MeanFunction
from .regression.additive import AalenAdditive, CoxAalen
from .regression.beran import Beran
from .regression.buckley_james import BuckleyJames
from .regression.cox import AndersenGill, Cox, PrenticeWilliamsPeterson, WeiLinWeissfeld
from .regression.fine_gray import FineGray
from .regression.frailty import SharedFrailty
from .regression.landmark import Landmark
from .regression.parametric import AcceleratedFailureTime, ParametricHazards
from .regression.renewal import ModulatedRenewal, SemiMarkovCox, SemiMarkovTransformation
from .regression.smoothed_cox import SmoothedCox
from .regression.spatial_frailty import SpatialFrailty
from .regression.states import CauseSpecificCox, MultistateCox
from .regression.transformation import Transformation
from .results import Estimate
from .survival import KaplanMeier, NelsonAalen

__all__ = [
    "AalenAdditive",
    "AalenJohansen",
    "AcceleratedFailureTime",
    "AndersenGill",
    "Band",
    "BayesianIV",
    "BayesianMultistate",
    "Beran",
    "BetaProcess",
    "BuckleyJames",
    "CauseSpecificCox",
    "Copula",
    "CorrectedSurvival",
    "Cox",
    "CoxAalen",
    "Curve",
    "Curves",
    "Dabrowska",
    "DependenceTest",
    "EqualHazards",
    "Estimate",
    "Estimator",
    "ExcessMortality",
    "FineGray",
    "Fit",
    "GammaProcess",
    "Gray",
    "HypothesisTest",
    "IVAdditive",
    "IVCox",
    "KaplanMeier",
    "KendallTau",
    "Landmark",
    "LogRank",
    "MartingaleTest",
    "MaxCombo",
    "MeanFunction",
    "MeanFunctionTest",
    "ModulatedRenewal",
    "MultistateCox",
    "NelsonAalen",
    "OneSampleLogRank",
    "PanelCountMean",
    "PanelCountTest",
    "ParametricHazards",
    "Past",
    "PrenticeWilliamsPeterson",
    "RestrictedMeanTest",
    "Scikit",
    "SemiMarkovCox",
    "SemiMarkovTransformation",
    "SharedFrailty",
    "SmoothedCox",
    "SpatialFrailty",
    "SurfaceEstimator",
    "SurvivalContrast",
    "Transformation",
    "Turnbull",
    "UProcess",
    "WeiLinWeissfeld",
    "attribute",
    "critical_value",
]
