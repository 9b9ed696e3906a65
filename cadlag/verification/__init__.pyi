from .strategies import hazards, histories, laws, processes
from .theorems import Theorem, catalogue
from .verdict import Counterexample

__all__ = ["Counterexample", "Theorem", "catalogue", "hazards", "histories", "laws", "processes"]
