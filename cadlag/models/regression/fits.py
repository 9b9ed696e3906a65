"""The fit of a named model: a ``Fit`` that knows its formula."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, column_name, nearest
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import t
from cadlag.models.curves import Level
from cadlag.models.fitting import Fit
from cadlag.models.lowered import LoweredCurve
from cadlag.models.predicting.curves import Followed, Predicted
from cadlag.models.predicting.errors import Quantity
from cadlag.models.predicting.formulas import Clock, Fixed, Formula
from cadlag.models.predicting.subjects import Subject, as_table, subjects_of
from cadlag.models.regression.drafts import Draft
from cadlag.models.regression.terms import term_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_TIME = sp.Dummy("T", dummy_index=937, positive=True)


@attrs.frozen(eq=False, repr=False, slots=False)
class RegressionFit(Fit):
    """A named model fitted to data. ``predict`` takes the columns that the formula names."""

    #: The model that was fitted.
    model: Any
    _draft: Draft

    @property
    def history(self) -> EventHistory:
        """The data as ``law`` reads them, with a column for each of its covariates."""
        self._problem.history._require_subjects("The history of a fit")
        return self._problem.history

    def _named(self, symbols: list[sp.Symbol]) -> list[str]:
        return [self._draft.labels[x] for x in symbols]

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients. The summary and the covariance also have any scale, shape or frailty variance."""
        return super().params.drop(self._named(self._draft.others))

    @property
    def std_errors(self) -> "pd.Series[float]":
        """Those of the coefficients."""
        return super().std_errors.drop(self._named(self._draft.others))

    @property
    def baseline(self) -> Any:
        """The cumulative baseline where all covariates are 0, or ``cumulative`` itself if there are several."""
        if not self.cumulative:
            raise CannotDerive('The baseline is parametric. Use predict(covariates, "cumulative hazard").')
        return next(iter(self.cumulative.values())) if len(self.cumulative) == 1 else self.cumulative

    def ratios(self, level: float = 0.95) -> "pd.DataFrame":
        """The exponential of each effect, with its limits. It is a ratio of hazards, odds or times."""
        if not self.model._ratio or not self._symbols:
            raise CannotDerive("This model has no effect whose exponential is a ratio. Use summary().")
        table = self.summary(level).drop(self._named([*self._draft.others, *self._draft.unlike]))
        with np.errstate(over="ignore"):
            limits = table[["estimate", "lower", "upper"]].apply(np.exp)
        return limits.rename(columns={"estimate": self.model._ratio}).assign(p_value=table.get("p_value"))

    def effect(self, name: str) -> LoweredCurve:
        """The coefficient of a covariate as a function of time, for a model with ``time_varying``."""
        effects = self._draft.effects
        if name not in effects:
            raise KeyError(f"There is no covariate {name!r}.{nearest(name, effects)} They are {list(effects)}.")
        pairs = zip(self._symbols, self._theta, self._problem.reported, strict=True)
        inputs: dict[sp.Symbol, Quantity] = {x: Fixed(*pair) for x, *pair in pairs if effects[name].has(x)}
        formula = Formula(effects[name].xreplace({t: _TIME}), inputs | {_TIME: Clock(self._span)}, effects[name])
        rows = Followed(
            attrs.evolve(
                self._problem.history, causes=(1,), code=np.sign(self._problem.history._code), source=None, states=()
            )
        )
        return Predicted.of(formula, effects[name], self._errors, rows, f"effect of {name}", "linear")

    @property
    def _span(self) -> tuple[float, float]:
        """From the first event on, since a logarithm has no value at 0."""
        return float(self._problem.history._time[self._problem.history._code > 0].min()), np.inf

    @property
    def _terms(self) -> dict[str, list[int]]:
        return {name: list(map(self._symbols.index, group)) for name, group in self._draft.groups.items()}

    def _spelled_out(self, hypothesis: Any) -> Any:
        """A bare term stands for its coefficients on every cause or transition."""
        names = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            return hypothesis
        known = [*self._terms, *self._problem.names]
        found: list[str] = []
        for name in names:
            term = name if name in known else term_name(name)
            found += [term] if term in known else [x for x in self._terms if x.startswith(f"{term} (")] or [name]
        return super()._spelled_out(found)

    def _made_from(self, column: Hashable) -> list[str]:
        columns = self._problem.history._columns
        return [
            name
            for terms in self._draft.formulas.values()
            for term, sources in terms.sources.items()
            if column_name(columns, column) in (column_name(columns, x) for x in sources)
            for name in terms.groups[term]
        ]

    def _subjects(self, covariates: Any, since: Hashable, events: int, s: float) -> tuple[Hashable, dict[Any, Subject]]:
        table, labels = as_table(covariates)
        return subjects_of(self._problem, self._with_terms(table), labels, since, events, s)

    def _with_terms(self, table: dict[Hashable, Array]) -> dict[Hashable, Array]:
        """The table with the columns of the formulas' terms, unless it has none of their variables."""
        formulas = self._draft.formulas.values()
        if not any(column_name(table, name) in table for terms in formulas for name in terms.variables):
            return table
        return table | {name: x for terms in formulas for name, x in terms.columns(table).items()}

    def _displayed(self) -> "pd.DataFrame":
        table = super()._displayed()
        if self.model._ratio and self._draft.groups and not self._draft.others + self._draft.unlike:
            table.insert(1, self.model._ratio, self.ratios().iloc[:, 0])
        return table

    def _notes(self) -> list[str]:
        history = self._problem.observed
        return [f"{self.model!r}, on {history._subjects_in_data:,} subjects.", *super()._notes()]

    def plot(self, ax: "Axes | None" = None, *, level: Level = "auto") -> "Axes":
        """Draw the ``ratios`` with their intervals, or with no coefficients the cumulative curves."""
        from cadlag.models.plots import plot_effects

        if not self._draft.groups:
            return super().plot(ax, level=level) if self.cumulative else self.predict().plot(ax, level=level)
        table = self.summary() if level is None or level == "auto" else self.summary(level)
        table = table.drop(self._named([*self._draft.others, *self._draft.unlike]))
        return plot_effects(table.assign(lower=np.nan, upper=np.nan) if level is None else table, self.model._ratio, ax)
