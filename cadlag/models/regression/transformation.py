"""Linear transformation models."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import attrs
import sympy as sp

from cadlag.calculus.semiparametric import Ties
from cadlag.expressions.nodes import Stieltjes, t
from cadlag.models.posing import require_ties
from cadlag.models.regression.base import Stratified, one_event, require_option
from cadlag.models.regression.drafts import Draft
from cadlag.processes.law import Law

ErrorLaw = Literal["extreme-value", "logistic", "normal"]
Function = Callable[[sp.Expr], sp.Expr]

_X = sp.Dummy("x", positive=True)
_SURVIVAL = {"extreme-value": sp.exp(-_X), "logistic": 1 / (1 + _X), "normal": sp.erfc(sp.log(_X) / sp.sqrt(2)) / 2}


def error_law(errors: ErrorLaw) -> tuple[Function, Function]:
    """The survival function and the density of exp(ε)."""
    require_option("errors", errors, get_args(ErrorLaw))
    return sp.Lambda(_X, _SURVIVAL[errors]), sp.Lambda(_X, -_SURVIVAL[errors].diff(_X))


def error_hazard(errors: ErrorLaw) -> Function:
    survival, density = error_law(errors)
    return sp.Lambda(_X, density(_X) / survival(_X))  # type: ignore[no-any-return]


def _as_ties(ties: Any) -> Any:
    if ties == "exact":
        raise ValueError('Exact ties belong to a partial likelihood, which this model lacks. Use "efron" or "breslow".')
    return require_ties(ties)


@attrs.frozen(kw_only=True, repr=False)
class Transformation(Stratified):
    """H(T) + βᵀZ = ε, for an unknown increasing H and a known law of ε. A positive β brings the event earlier.

    The likelihood is maximised over β and the atoms of exp(H), which is the ``baseline``. If a covariate changes, the
    hazard is that of a subject who always had its current value. On ``IntervalData`` it is the likelihood of the
    intervals, and the baseline and predictions are each a ``HiddenCurve``. ``formula``, ``strata``, ``cluster``,
    ``robust`` and ``event`` are as for ``Cox``.

    Parameters
    ----------
    errors
        "extreme-value" is Cox's model, "logistic" is proportional odds, and "normal" is the probit model.
    ties
        "efron" or "breslow". Among intervals, exact times always enter by Breslow's rule.
    """

    errors: ErrorLaw = "logistic"
    ties: Ties = attrs.field(default="efron", converter=_as_ties)
    cluster: str | None = None
    robust: bool = False
    event: Any = None

    @property
    def _ratio(self) -> str:  # type: ignore[override]
        return {"extreme-value": "hazard ratio", "logistic": "odds ratio"}.get(self.errors, "")

    @property
    def _takes_intervals(self) -> bool:
        return True

    def _write(self, draft: Draft) -> Law:
        (N, Y), rate = one_event(draft, self.event), draft.function("baseline", "alpha")(t, *self._strata)
        risk = sp.exp(draft.predictor(draft.terms(self.formula)))
        return Law({N: Y * rate * risk * error_hazard(self.errors)(Stieltjes(rate, t) * risk)})
