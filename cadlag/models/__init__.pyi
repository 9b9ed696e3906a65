from .attribution import Attribution, attribute
from .bands import Band
from .bayesian.curves import PosteriorCurve, PosteriorCurves
from .bayesian.instruments import BayesianIV, IVPosterior
from .bayesian.multistate import BayesianMultistate, MultistatePosterior
from .bayesian.priors import BetaProcess, GammaProcess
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
from .hidden.curves import HiddenCurve, HiddenCurves
from .hidden.panels import PanelComparison, PanelCountFit, PanelCountMean, PanelCountTest
from .hidden.turnbull import RectangleFit, Turnbull, TurnbullFit
from .hypotheses import HypothesisTest, TermTests
from .instruments.additive import IVAdditive, IVAdditiveFit
from .instruments.cox import IVCox, IVCoxFit
from .instruments.strength import InstrumentStrength
from .learning.contrast import ContrastFit, SurvivalContrast
from .learning.crossfit import CrossFit
from .learning.losses import ConformalBounds, Losses
from .learning.pasts import Past
from .learning.scikit import Scikit
from .learning.scores import Calibration
from .multistate import AalenJohansen, MultistateFit
from .paired.copulas import Copula, CopulaFit
from .paired.dabrowska import Dabrowska, JointSurvival, Surface, SurfaceBand, SurfaceEstimator
from .paired.dependence import DependenceTest
from .paired.kendall import KendallTau
from .paired.u_processes import UProcess, UProcessFit, UProcessTest
from .recurrent import MeanFunction
from .regression.additive import AalenAdditive, CoxAalen
from .regression.beran import Beran, BeranFit
from .regression.buckley_james import BuckleyJames, BuckleyJamesFit
from .regression.cox import AndersenGill, Cox, PrenticeWilliamsPeterson, WeiLinWeissfeld
from .regression.fine_gray import FineGray
from .regression.fits import RegressionFit
from .regression.frailty import FrailtyFit, SharedFrailty
from .regression.landmark import Landmark
from .regression.parametric import AcceleratedFailureTime, AcceleratedFit, ParametricHazards
from .regression.renewal import ModulatedRenewal, RenewalFit, SemiMarkovCox, SemiMarkovTransformation
from .regression.smoothed_cox import SmoothedCox, SmoothedCoxFit
from .regression.spatial_frailty import SpatialFrailty, SpatialFrailtyFit
from .regression.states import CauseSpecificCox, MultistateCox
from .regression.transformation import Transformation
from .results import Estimate
from .smoothing import Smoothed
from .survival import KaplanMeier, NelsonAalen

__all__ = [
    "AalenAdditive",
    "AalenJohansen",
    "AcceleratedFailureTime",
    "AcceleratedFit",
    "AndersenGill",
    "Attribution",
    "Band",
    "BayesianIV",
    "BayesianMultistate",
    "Beran",
    "BeranFit",
    "BetaProcess",
    "BuckleyJames",
    "BuckleyJamesFit",
    "Calibration",
    "CauseSpecificCox",
    "ConformalBounds",
    "ContrastFit",
    "Copula",
    "CopulaFit",
    "CorrectedSurvival",
    "Cox",
    "CoxAalen",
    "CrossFit",
    "Curve",
    "Curves",
    "Dabrowska",
    "DependenceTest",
    "Diagnostics",
    "EqualHazards",
    "Estimate",
    "Estimator",
    "ExcessMortality",
    "FineGray",
    "Fit",
    "FrailtyFit",
    "GammaProcess",
    "Gray",
    "HiddenCurve",
    "HiddenCurves",
    "HypothesisTest",
    "IVAdditive",
    "IVAdditiveFit",
    "IVCox",
    "IVCoxFit",
    "IVPosterior",
    "InstrumentStrength",
    "JointSurvival",
    "KaplanMeier",
    "KendallTau",
    "Landmark",
    "LogRank",
    "Losses",
    "MartingaleTest",
    "MaxCombo",
    "MeanFunction",
    "MeanFunctionTest",
    "ModulatedRenewal",
    "MultistateCox",
    "MultistateFit",
    "MultistatePosterior",
    "NelsonAalen",
    "OneSampleLogRank",
    "PanelComparison",
    "PanelCountFit",
    "PanelCountMean",
    "PanelCountTest",
    "ParametricHazards",
    "Past",
    "PosteriorCurve",
    "PosteriorCurves",
    "PrenticeWilliamsPeterson",
    "RectangleFit",
    "RegressionFit",
    "RenewalFit",
    "RestrictedMeanTest",
    "Scikit",
    "ScoreTest",
    "SemiMarkovCox",
    "SemiMarkovTransformation",
    "SharedFrailty",
    "Smoothed",
    "SmoothedCox",
    "SmoothedCoxFit",
    "SpatialFrailty",
    "SpatialFrailtyFit",
    "Surface",
    "SurfaceBand",
    "SurfaceEstimator",
    "SurvivalContrast",
    "TermTests",
    "Transformation",
    "Turnbull",
    "TurnbullFit",
    "UProcess",
    "UProcessFit",
    "UProcessTest",
    "WeiLinWeissfeld",
    "attribute",
    "critical_value",
]
