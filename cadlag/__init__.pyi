from . import datasets, models, verification
from .calculus.censoring import Censored, censor
from .calculus.operations import (
    change_of_variables,
    doob_meyer,
    integration_by_parts,
    optional_variation,
    predictable_variation,
)
from .calculus.solving import duhamel, plug_in, volterra
from .data.history import EventHistory
from .errors import CadlagError, CannotDerive, ConvergenceWarning, DataError
from .expressions.derivation import Derivation
from .expressions.nodes import t
from .expressions.process import Process
from .filtrations.filtration import Filtration
from .filtrations.stopping import StoppingTime
from .numeric.lowering import Lowered, Path, lower
from .processes.graphs import StateGraph
from .processes.law import Compensator, Law, Martingale
from .processes.matrices import MatrixProcess
from .processes.operations import integral, total
from .processes.primitives import AtRisk, CountingProcess, Covariate, CumulativeHazard
from .processes.products import ProductIntegral
from .renewal.kernel import MarkovRenewalKernel
from .verification.claims import Equal, IsMartingale
from .verification.methods import verify
from .verification.verdict import Verdict

__version__: str

__all__ = [
    "AtRisk",
    "CadlagError",
    "CannotDerive",
    "Censored",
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
    "IsMartingale",
    "Law",
    "Lowered",
    "MarkovRenewalKernel",
    "Martingale",
    "MatrixProcess",
    "Path",
    "Process",
    "ProductIntegral",
    "StateGraph",
    "StoppingTime",
    "Verdict",
    "censor",
    "change_of_variables",
    "datasets",
    "doob_meyer",
    "duhamel",
    "integral",
    "integration_by_parts",
    "lower",
    "models",
    "optional_variation",
    "plug_in",
    "predictable_variation",
    "t",
    "total",
    "verification",
    "verify",
    "volterra",
]
