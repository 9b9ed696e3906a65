"""The shared gamma frailty model, which is fitted as the projection of its law onto what is observed."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.semiparametric import Ties
from cadlag.data.columns import as_codes, column_name, pick
from cadlag.expressions.nodes import t
from cadlag.models.hypotheses import HypothesisTest, chi_squared
from cadlag.models.regression.base import Stratified, one_event, require_option
from cadlag.models.regression.cox import Cox
from cadlag.models.regression.drafts import Draft
from cadlag.models.regression.fits import RegressionFit
from cadlag.processes.law import Law
from cadlag.processes.operations import shared

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False, repr=False, slots=False)
class FrailtyFit(RegressionFit):
    """The ratios compare subjects with the same frailty. Predictions are for a new cluster, and average over it."""

    @property
    def frailty_variance(self) -> float:
        """θ. Its standard error and interval are in the summary."""
        return float(self.values[self._draft.others[0]])

    @property
    def frailties(self) -> "pd.Series[float]":
        """Each cluster's mean frailty given all its data: (1 + θ events)/(1 + θ exposure)."""
        import pandas as pd

        problem: Any = self._problem
        column, means = problem.cluster, -problem.place(self._solution.theta).pull_of_exposure[:, 0]
        index = self.history._subject_index
        if column is not None:
            index = pd.Index(as_codes(pick(self.history._columns, column, ""))[0], name=column)
        return pd.Series(means[np.unique(problem.surface.groups, return_index=True)[1]], index, name="frailty")

    def test_frailty(self) -> HypothesisTest:
        """The likelihood ratio against Cox's model. As θ = 0 is a bound, the p-value is half that of chi-squared."""
        model = self.model
        plain = Cox(model.formula, strata=model.strata, ties=model.ties, event=model.event).fit(self.history)
        null = (
            plain.log_likelihood if plain.log_likelihood is not None else self._problem.terms(np.array([1e-12])).value
        )
        statistic = max(2 * (self._solution.point.value - null), 0)
        p_value = chi_squared("", statistic, 1).p_value / 2 if statistic > 1e-6 else 1.0
        return HypothesisTest("likelihood ratio for no frailty", statistic, None, p_value)


@attrs.frozen(kw_only=True, repr=False)
class SharedFrailty(Stratified):
    """λ = W Y α(t) exp(βᵀZ), where each cluster has an unseen W that is gamma with mean 1 and variance θ.

    The likelihood of the projected law is maximised over β, θ and the atoms of the baseline, and the standard errors
    allow for all three. With late entry, W has that distribution among those who enter. The fit is a ``FrailtyFit``.
    ``formula``, ``strata`` and ``event`` are as for ``Cox``.

    Parameters
    ----------
    cluster
        The column whose values each have a frailty. By default each subject has one.
    ties
        "efron" or "breslow".
    """

    cluster: str | None = None
    ties: Ties = "efron"
    event: Any = None

    _fit_class = FrailtyFit

    @property
    def _variance(self) -> tuple[bool, None]:
        return False, None

    def _write(self, draft: Draft) -> Law:
        from sympy.stats import Gamma

        require_option("ties", self.ties, ("efron", "breslow"))
        (N, Y), alpha, history = one_event(draft, self.event), draft.function("baseline", "alpha"), draft.history
        risk = sp.exp(draft.predictor(draft.terms(self.formula)))
        theta = draft.other("theta", "frailty variance", start=0.5, positive=True)
        frailty = Gamma("W", 1 / theta, theta)
        if self.cluster is not None and (
            history is None or column_name(history._columns, self.cluster) != history._id_name
        ):
            frailty = shared(frailty, by=self.cluster)
        return Law({N: Y * frailty * alpha(t, *self._strata) * risk})
