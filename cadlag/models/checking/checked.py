"""The checks that every fit offers: its residuals, the tests of its form, and their figures."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from cadlag.data.columns import column_name
from cadlag.data.rows import factor_of
from cadlag.expressions.nodes import CovariateValue
from cadlag.expressions.structure import parts
from cadlag.models.checking import effects, proportionality, residuals
from cadlag.models.diagnostics import Diagnostics
from cadlag.models.hypotheses import TermTests
from cadlag.models.judging import Solution
from cadlag.models.predicting.errors import Errors
from cadlag.models.solving import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Checked:
    """The part of ``Fit`` that checks it. A test has a row for each term, however many columns that has."""

    _problem: Problem
    _solution: Solution

    if TYPE_CHECKING:

        @property
        def _errors(self) -> Errors: ...

        @property
        def _params(self) -> dict[Any, Any]: ...

        @property
        def cumulative(self) -> dict[Any, Any]: ...

    def diagnose(self) -> Diagnostics:
        """The residuals and checks of the fitted law."""
        return self._problem.diagnostics(self._solution.theta, self._params)

    def residuals(self, kind: residuals.Kind = "martingale") -> Any:
        """A Series with a value for each subject, or a table with a column for each component or parameter.

        "martingale" is M = N − Λ, "cox-snell" is Λ, and "deviance" is sign(M) √(−2 (M + N log(Λ/N))). "score" is the
        subject's part of U. "schoenfeld" has a row for each event, by its time: Z less the mean of its risk set.
        "scaled schoenfeld" is β̂ + d I⁻¹ times that for d events, whose local mean estimates β(t).
        """
        return residuals.residuals(self._errors, kind)

    @property
    def _terms(self) -> dict[str, list[int]]:
        """The parameters that are tested together."""
        return {name: [k] for k, name in enumerate(self._problem.names)}

    def test_proportional_hazards(self, transform: Any = "km") -> TermTests:
        """The score test of η = 0 in the effects β + η g(t), for each term and for all, with the efficient information.

        g is "km" (1 less the Kaplan–Meier curve just before t), "rank", "identity", "log", or a numpy function. The
        test is robust if the fit is.
        """
        self._problem.require_jump_times("Tests of proportional hazards")
        return proportionality.score_test(self._errors, self._terms, transform)

    def test_score_process(
        self,
        statistic: proportionality.Statistic = "supremum",
        *,
        draws: int = 2000,
        seed: int | np.random.Generator | None = 0,
    ) -> TermTests:
        """Test proportional hazards against any departure, by the score U(t) that the events up to t give.

        For each parameter the "supremum" is that of abs(U)/√I(τ), and "cramer-von-mises" is ∫ U² dI/I(τ)². The test of
        a term, or of all, takes the largest of the first or the sum of the second. The p-values come from normal
        multipliers U*, as U*(t) − I(t) I(τ)⁻¹ U*(τ), which allows for the fitted β.
        """
        self._problem.require_jump_times("Tests of proportional hazards")
        return proportionality.process_test(self._errors, self._terms, statistic, draws, seed)

    @property
    def _functions(self) -> dict[Any, list[Any]]:
        """The added functions that are tested together."""
        return {name: [name] for name in self.cumulative if name in effects.added(self._errors)}

    def test_no_effect(self) -> TermTests:
        """Test that an added function αⱼ is 0, for each term and for all but the intercept.

        The statistic is Aalen's ∫ Lⱼ dB̂ⱼ, whose weight Lⱼ = 1/(G⁻¹)ⱼⱼ is the information at each event.
        """
        return effects.no_effect(self._errors, self._functions, self.cumulative)

    def test_constant_effect(
        self,
        window: tuple[float, float] | None = None,
        *,
        draws: int = 2000,
        seed: int | np.random.Generator | None = 0,
    ) -> TermTests:
        """Test that an added function αⱼ is constant, by the largest distance of B̂ⱼ from its chord over a window.

        By default the window is where at least a tenth of the most are at risk. The p-values come from draws of the
        limit, and that of a term with several columns, or of all, is Bonferroni's.
        """
        return effects.constant_effect(self._errors, self._functions, self.cumulative, window, draws, seed)

    def plot_check(self, kind: str, column: Hashable = None, ax: "Axes | None" = None, *, groups: int = 2) -> "Axes":
        """Draw a check of the fit. A column with over six values is cut into ``groups`` at its quantiles.

        Parameters
        ----------
        kind
            "andersen": each group's cumulative baseline against the first group's, straight if they are proportional.
            "dabrowska-doksum-song": their relative change (Aₖ − A₁)/A₁ over time, flat if so. Both refit with the
            groups as strata. "arjas": each group's expected events against its observed ones. "functional form":
            martingale residuals against the column, with a local mean. "schoenfeld": the scaled residuals of the
            parameter named as ``column``, over time. "cox-snell": the cumulative hazard of those residuals.
        """
        from cadlag.models.checking.plots import plot_check

        self._problem.require_jump_times("The plots that check a fit")
        return plot_check(self._errors, kind, column, self._made_from(column), ax, groups)

    def _made_from(self, column: Hashable) -> list[str]:
        """The law's covariates that are read from this column."""
        history = self._problem.history
        names = (x.column for x in parts(self._problem.law._table, CovariateValue))
        return [
            x
            for x in names
            if column_name(history._columns, factor_of(history, x)) == column_name(history._columns, column)
        ]
