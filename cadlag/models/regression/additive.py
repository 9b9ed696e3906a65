"""Aalen's additive hazards, alone or times a relative risk."""

from typing import TYPE_CHECKING, Any

import attrs
import sympy as sp

from cadlag.expressions.nodes import t
from cadlag.expressions.reading import plain
from cadlag.models.curves import Level
from cadlag.models.regression.base import Regression, Stratified, as_formula, as_names, one_event
from cadlag.models.regression.drafts import Draft
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.regression.terms import INTERCEPT
from cadlag.processes.law import Law
from cadlag.processes.primitives import Covariate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 30


def _added(draft: Draft, formula: str, strata: tuple[str, ...]) -> sp.Expr:
    terms, arguments = draft.terms(formula, absorbed=False), (t, *(plain(Covariate(name)) for name in strata))
    if not 0 < len(terms.names) + terms.has_intercept <= _MOST_COLUMNS:
        raise ValueError(
            f"An additive formula has from 1 to {_MOST_COLUMNS} columns, and {formula!r} has {len(terms.names)}."
        )
    first = draft.function(INTERCEPT, "alpha_0")(*arguments) if terms.has_intercept else 0
    return sp.Add(first, *(draft.function(name)(*arguments) * draft.covariate(terms, name) for name in terms.names))


@attrs.frozen(eq=False, repr=False, slots=False)
class _Additive(RegressionFit):
    @property
    def _functions(self) -> dict[Any, list[Any]]:
        labels = super()._functions
        terms = {term: names for x in self._draft.formulas.values() for term, names in x.groups.items()}
        return {term: names for term, names in terms.items() if labels.keys() >= set(names)}

    def plot(self, ax: "Axes | None" = None, *, level: Level = "auto") -> "Axes":
        """Draw each cumulative coefficient in a panel, and return the first panel. On given axes they share one."""
        from cadlag.models.plots import plot_panels

        if ax is not None:
            return super(RegressionFit, self).plot(ax, level=level)
        return plot_panels(self.cumulative, level)  # type: ignore[arg-type]


@attrs.frozen(kw_only=True, repr=False)
class AalenAdditive(Stratified):
    """λ = Y (α₀(t) + Σ αⱼ(t) Zⱼ), by least squares at each event.

    ``cumulative[name]`` is ∫ αⱼ, and its ``smoothed()`` is αⱼ. The estimates stand still at events where the design
    lacks full rank, and the fit says which. Each stratum has all its own functions.
    ``formula``, ``strata``, ``cluster``, ``robust`` and ``event`` are as for ``Cox``.
    """

    cluster: str | None = None
    robust: bool = False
    event: Any = None

    _fit_class = _Additive
    _ratio = ""

    def _write(self, draft: Draft) -> Law:
        N, Y = one_event(draft, self.event)
        return Law({N: Y * _added(draft, self.formula, self.strata)})


@attrs.frozen(kw_only=True, repr=False)
class CoxAalen(Regression):
    """λ = Y (α₀(t) + Σ αⱼ(t) Xⱼ) exp(βᵀZ), by the equations of Scheike and Zhang with the weights exp(−βᵀZ).

    ``strata``, ``cluster``, ``robust`` and ``event`` are as for ``Cox``.

    Parameters
    ----------
    additive
        The formula of X.
    multiplicative
        The formula of Z.
    """

    additive: str = attrs.field(kw_only=False, converter=as_formula)
    multiplicative: str = attrs.field(kw_only=False, converter=as_formula)
    strata: tuple[str, ...] = attrs.field(default=None, converter=as_names)
    cluster: str | None = None
    robust: bool = False
    event: Any = None

    _fit_class = _Additive
    _rule = "breslow"

    def _write(self, draft: Draft) -> Law:
        N, Y = one_event(draft, self.event)
        return Law(
            {
                N: Y
                * _added(draft, self.additive, self.strata)
                * sp.exp(draft.predictor(draft.terms(self.multiplicative)))
            }
        )
