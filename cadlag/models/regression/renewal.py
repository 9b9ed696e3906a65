"""Regression on the sojourn clock. Each fit gives a ``MarkovRenewalKernel``, and has subject-level variances."""

from functools import cached_property
from typing import Any, Literal

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, as_codes, column_name, refuse
from cadlag.data.elapsed import elapsed
from cadlag.data.history import EventHistory
from cadlag.expressions.nodes import Stieltjes, t
from cadlag.expressions.reading import plain
from cadlag.models.curves import Curves
from cadlag.models.predicting.subjects import stratum_label
from cadlag.models.regression.drafts import Draft
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.regression.states import OnGraph, as_formulas, formulas_for
from cadlag.models.regression.transformation import ErrorLaw, error_law
from cadlag.models.results import spoken
from cadlag.models.smoothing import Kernel, Smoothed, kernel_functions
from cadlag.processes.graphs import StateGraph
from cadlag.processes.law import Law
from cadlag.renewal.sources import require_first_sojourn


@attrs.frozen(kw_only=True, repr=False)
class _OnSojourns(OnGraph):
    robust: bool = True
    first_sojourn: Literal["from entry", "from zero"] | None = None

    def _prepared(self, history: EventHistory) -> EventHistory:
        history = super()._prepared(history)
        require_first_sojourn(history, self.first_sojourn)
        if self.first_sojourn != "from entry" or history._entry is None:
            return history
        firsts = history._order[history._previous_row[history._order] < 0]
        origin = np.maximum(history._entry[firsts], 0)[history._subjects]
        time, entry = elapsed(origin, history._time, history._entry, lag=history._lag)
        return attrs.evolve(history, time=time, entry=entry, lag=history._lag + origin.max())

    def _clock(self, graph: StateGraph) -> sp.Expr:
        return plain(graph.age)


@attrs.frozen(eq=False, repr=False, slots=False)
class _OverExposure(Smoothed):
    """Σ K dN/∫ K S₀ du. That is ∫ W dÂ for W = K S₀/∫ K S₀ du, whose variance takes W as given."""

    #: The event times with S₀ at each, and each row's entry, end and risk.
    _events: tuple[Array, Array]
    _rows: tuple[Array, Array, Array]

    @cached_property
    def _ends(self) -> list[Array]:
        return [np.clip(x, *self.window) for x in self._rows[:2]]

    def _weight(self, time: float, s: Any) -> Any:
        times, risks = self._events
        low, high = (
            kernel_functions(self.kernel)[1](np.clip((x - time) / self.bandwidth, -1, 1))[0] for x in self._ends
        )
        nearest = np.searchsorted((times[1:] + times[:-1]) / 2, s)
        return super()._weight(time, s) * risks[nearest] / (self._rows[2] @ (high - low) or np.nan)


@attrs.frozen(eq=False, repr=False, slots=False)
class RenewalFit(RegressionFit):
    """The fit of ``SemiMarkovCox`` or ``ModulatedRenewal``."""

    def hazard(
        self, transition: Any, bandwidth: float | None = None, *, kernel: Kernel = "epanechnikov", stratum: Any = None
    ) -> Smoothed:
        """The baseline hazard at each age x: Σ K(x − age) dN over ∫ K(x − u) Σ Y(u) exp(β̂ᵀZ) du.

        Events and exposure lose the same weight at an end, so the kernel needs no correction there. By default the
        bandwidth is that of ``Curve.smoothed``.
        """
        if transition not in self.cumulative:
            raise KeyError(f"There is no transition {transition!r}. They are {list(self.cumulative)}.")
        problem: Any = self._problem
        atoms = next(x for x in problem.atoms(self._solution.theta) if problem.label(x.block.keys[0]) == transition)
        block, curve = atoms.block, self.cumulative[transition]
        curve = curve[stratum] if isinstance(curve, Curves) else curve
        labels, codes = block.strata
        place = 0 if codes is None else list(map(stratum_label, labels)).index(stratum)
        cells, rows, history = (
            block.sets.strata == place,
            slice(None) if codes is None else codes == place,
            block.history,
        )
        risks = np.bincount(
            np.arange(len(history))[block.sets.rows], atoms.at.at("pieces", block.exposures[0])[:, 0, 0]
        ) * (1 if history._weight is None else history._weight)
        entry = 0 * history._time if history._entry is None else history._entry
        plain = curve.smoothed(bandwidth, kernel=kernel, boundary=False)
        events = block.sets.times[cells], (block.sets.counts / atoms.sizes[0])[cells]
        return _OverExposure(
            curve, plain.bandwidth, kernel, plain.window, False, events, (entry[rows], history._time[rows], risks[rows])
        )


@attrs.frozen(kw_only=True, repr=False)
class SemiMarkovCox(_OnSojourns):
    """λ_hj = Y_h α_hj(age) exp(β_hjᵀZ), where the age is the time since the subject entered its state.

    ``kernel(covariates)`` gives the ``MarkovRenewalKernel``, and ``predict`` the chances of states. No filtration makes
    the residuals on this clock martingales, so the variances are robust by default. The arguments that are not listed
    are those of ``MultistateCox``. The fit is a ``RenewalFit``, which also smooths events and exposure into a hazard.

    Parameters
    ----------
    first_sojourn
        If subjects enter late, whether their first sojourn runs "from entry" or "from zero".
    """

    _fit_class = RenewalFit


@attrs.frozen(kw_only=True, repr=False)
class ModulatedRenewal(SemiMarkovCox):
    """λ_hj = Y_h α_hj(age) exp(β_hjᵀZ(t)): a renewal process that covariates modulate in calendar time.

    This is ``SemiMarkovCox`` under the name that it has when covariates change in the middle of a sojourn, or count the
    subject's past. Both take such covariates, and they have the same law, arguments and fit.
    """


@attrs.frozen(kw_only=True, repr=False)
class SemiMarkovTransformation(_OnSojourns):
    """Q_hj(w | Z) = p_hj(Z) F(H_hj(w) + β_hjᵀZ): a multinomial next state, and a transformation model for the wait.

    The chances are p_hj ∝ exp(γ_hjᵀZ), where a state's first transition has γ = 0: the first in the ``graph``, or with
    none the first by name. A censored sojourn is a mixture over its next states, so all parts are fitted together. The
    chances are well determined only if follow-up covers nearly all waits. Covariates hold for a whole sojourn. The
    other arguments are those of ``SemiMarkovCox``.

    Parameters
    ----------
    errors
        F: "logistic", "extreme-value" or "normal", as in ``Transformation``.
    next_state
        The formula of the chances, by default ``formula``.
    """

    errors: ErrorLaw = "logistic"
    next_state: Any = attrs.field(default=None, converter=attrs.converters.optional(as_formulas), hash=False)

    _ratio = ""

    def _write(self, draft: Draft) -> Law:
        graph, (survival, density) = StateGraph(edges := self._edges(draft.history)), error_law(self.errors)
        own = draft.predictors(formulas_for(self.formula, edges), self.shared)
        choices = formulas_for(self.formula if self.next_state is None else self.next_state, edges)
        rates, age = dict[Any, sp.Expr](), self._clock(graph)
        for source in graph.states:
            ways, parts = [edge for edge in edges if edge[0] == source], {}
            ways = sorted(ways, key=str) if self.graph is None else ways  # the data's order is that of their rows
            for edge in ways:
                odds, alpha, risk = sp.S.One, draft.function(edge), sp.exp(own[edge])
                if edge != ways[0]:
                    words, name = f"odds of {spoken(edge)}", f"gamma_0_{edges.index(edge) + 1}"
                    slopes = draft.predictor(draft.terms(choices[edge]), words, letter="gamma")
                    odds = sp.exp(draft.intercept(0, f"Intercept ({words})", name) + slopes)
                x = Stieltjes(alpha(t, *self._strata), t).at(age) * risk
                parts[edge] = odds * density(x) * risk * alpha(age, *self._strata), odds * survival(x)
            rates |= {
                edge: leaving / sp.Add(*(stay for _, stay in parts.values())) for edge, (leaving, _) in parts.items()
            }
        _require_fixed_in_sojourns(draft)
        return StateGraph({edge: rates[edge] for edge in edges}).law


def _require_fixed_in_sojourns(draft: Draft) -> None:
    if (history := draft.history) is not None:
        previous = history._previous_row
        for name in (name for terms in draft.formulas.values() for name in terms.variables):
            codes = as_codes(history._columns[column_name(history._columns, name)])[1]
            changed = (previous >= 0) & (history._code[previous] == 0) & (codes != codes[previous])
            refuse(changed, f"Column {name!r} changes within a sojourn", "Use its value at entry, or ModulatedRenewal.")
