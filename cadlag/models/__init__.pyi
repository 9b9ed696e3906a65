from .curves import Curve, Curves
from .estimator import Estimator
from .survival import KaplanMeier, NelsonAalen

__all__ = ["Curve", "Curves", "Estimator", "KaplanMeier", "NelsonAalen"]
