from .claims import Theorem
from .strategies import graphs, hazards, histories, laws, processes, state_paths
from .theorems import catalogue
from .verdict import Counterexample

__all__ = [
    "Counterexample",
    "Theorem",
    "catalogue",
    "graphs",
    "hazards",
    "histories",
    "laws",
    "processes",
    "state_paths",
]
