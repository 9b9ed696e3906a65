from .cluster import Cluster
from .compensating import Compensation
from .coordinates import lag, other, r, x, y, z
from .cox import LogGaussianCox
from .first_events import FirstEvent
from .gibbs import Gibbs
from .kernels import Determinantal, Permanental
from .maps import ResidualMap, residual_map
from .patterns import PointPattern
from .poisson import Poisson
from .regions import Ball, Box
from .spacetime import SpaceTime

__all__ = [
    "Ball",
    "Box",
    "Cluster",
    "Compensation",
    "Determinantal",
    "FirstEvent",
    "Gibbs",
    "LogGaussianCox",
    "Permanental",
    "PointPattern",
    "Poisson",
    "ResidualMap",
    "SpaceTime",
    "lag",
    "other",
    "r",
    "residual_map",
    "x",
    "y",
    "z",
]
