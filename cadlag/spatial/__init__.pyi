from .cluster import Cluster
from .coordinates import lag, other, r, x, y, z
from .cox import LogGaussianCox
from .gibbs import Gibbs
from .kernels import Determinantal, Permanental
from .maps import residual_map
from .patterns import PointPattern
from .poisson import Poisson
from .regions import Ball, Box
from .spacetime import SpaceTime

__all__ = [
    "Ball",
    "Box",
    "Cluster",
    "Determinantal",
    "Gibbs",
    "LogGaussianCox",
    "Permanental",
    "PointPattern",
    "Poisson",
    "SpaceTime",
    "lag",
    "other",
    "r",
    "residual_map",
    "x",
    "y",
    "z",
]
