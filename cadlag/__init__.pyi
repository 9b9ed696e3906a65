from . import datasets, models, spatial, verification, zoo
from .calculus.censoring import censor
from .calculus.delta import derivative, influence, inverse
from .calculus.likelihood import information, likelihood_ratio, log_likelihood, score
from .calculus.operations import (
    change_of_variables,
    doob_meyer,
    integration_by_parts,
    optional_variation,
    predictable_variation,
)
from .calculus.projection import project
from .calculus.solving import duhamel, plug_in, volterra
from .data.files.reading import read_table
from .data.history import EventHistory
from .data.intervals import IntervalData
from .data.life_tables import LifeTable
from .data.pairs import PairedData
from .data.panels import PanelCounts
from .errors import CadlagError, CannotDerive, ConvergenceWarning, DataError, SimulationError
from .export import latex
from .expressions.derivation import Derivation
from .expressions.nodes import t
from .expressions.process import Process
from .filtrations.filtration import Filtration
from .filtrations.stopping import StoppingTime
from .limits.limit import Limit
from .models.diagnostics import diagnose
from .models.fitting import fit
from .models.learning.crossfit import cross_fit
from .numeric.lowering import Path, lower
from .processes.graphs import StateGraph
from .processes.law import Compensator, Law, Martingale
from .processes.matrices import MatrixProcess
from .processes.operations import integral, shared, total
from .processes.pairs import Pair
from .processes.primitives import AtRisk, CountingProcess, Covariate, CumulativeHazard
from .processes.products import ProductIntegral
from .renewal.kernel import MarkovRenewalKernel
from .simulation.simulating import simulate
from .studies.bootstrapping import bootstrap
from .studies.simulation import study
from .verification.claims import Equal, IsCompensator, IsMartingale
from .verification.independence import is_independent
from .verification.methods import verify
from .verification.verdict import Verdict

__version__: str

__all__ = [
    "AtRisk",
    "CadlagError",
    "CannotDerive",
    "Compensator",
    "ConvergenceWarning",
    "CountingProcess",
    "Covariate",
    "CumulativeHazard",
    "DataError",
    "Derivation",
    "Equal",
    "EventHistory",
    "Filtration",
    "IntervalData",
    "IsCompensator",
    "IsMartingale",
    "Law",
    "LifeTable",
    "Limit",
    "MarkovRenewalKernel",
    "Martingale",
    "MatrixProcess",
    "Pair",
    "PairedData",
    "PanelCounts",
    "Path",
    "Process",
    "ProductIntegral",
    "SimulationError",
    "StateGraph",
    "StoppingTime",
    "Verdict",
    "bootstrap",
    "censor",
    "change_of_variables",
    "cross_fit",
    "datasets",
    "derivative",
    "diagnose",
    "doob_meyer",
    "duhamel",
    "fit",
    "influence",
    "information",
    "integral",
    "integration_by_parts",
    "inverse",
    "is_independent",
    "latex",
    "likelihood_ratio",
    "log_likelihood",
    "lower",
    "models",
    "optional_variation",
    "plug_in",
    "predictable_variation",
    "project",
    "read_table",
    "score",
    "shared",
    "simulate",
    "spatial",
    "study",
    "t",
    "total",
    "verification",
    "verify",
    "volterra",
    "zoo",
]
