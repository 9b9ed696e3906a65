"""What the instrumental models share, and what their fits share."""

import math
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import refuse
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.reading import plain
from cadlag.models.instruments import equations
from cadlag.models.instruments.cohorts import Cohort, Doubt
from cadlag.models.instruments.strength import InstrumentStrength
from cadlag.models.intervals import estimates_in, with_limits
from cadlag.models.means import MEANS, Link, Mean
from cadlag.models.regression.base import as_formula, require_option
from cadlag.models.regression.terms import Terms
from cadlag.models.results import Tabled
from cadlag.processes.law import Law
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate

if TYPE_CHECKING:
    import pandas as pd


def as_time(time: Any) -> float | None:
    if time is not None and (isinstance(time, bool) or not isinstance(time, Real) or not 0 < float(time) < math.inf):
        raise ValueError(f"Expected one finite time above 0, or None, and got {time!r}.")
    return None if time is None else float(time)


def _as_column(name: Any) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"The exposure and the instrument are each the name of one column, and got {name!r}.")
    return name


@attrs.frozen(repr=False)
class Instrumented:
    """A model with an exposure X, an instrument G and measured covariates L."""

    exposure: str = attrs.field(converter=_as_column)
    instrument: str = attrs.field(converter=_as_column)
    covariates: str = attrs.field(default="", converter=as_formula)
    instrument_model: Link | None = attrs.field(default=None, kw_only=True)
    cluster: str | None = attrs.field(default=None, kw_only=True)
    event: Any = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_option("instrument_model", self.instrument_model, (None, *MEANS))
        if self.exposure == self.instrument:
            raise ValueError(f"The exposure and the instrument are both {self.exposure!r}. Name two columns.")
        self.law  # noqa: B018

    @property
    def law(self) -> Law:
        raise NotImplementedError

    def _law(self, hazard: sp.Expr) -> Law:
        count = CountingProcess("N", self.event)
        return Law({count: AtRisk(count) * self._named(hazard)})

    @property
    def _has_covariates(self) -> bool:
        return bool(Terms.of(self.covariates).names)

    def _named(self, x: sp.Expr) -> sp.Expr:
        """With the caller's columns and cause."""
        count = CountingProcess("N", self.event)
        names = {equations.X: self.exposure, equations.G: self.instrument, equations.RESIDUAL: f"{self.instrument}_c"}
        nodes = {node: plain(Covariate(name)) for node, name in names.items()}
        return x.xreplace(nodes | {equations.N: plain(count), equations.Y: plain(AtRisk(count))})

    def _derived(self, steps: Iterable[Step]) -> Derivation:
        return Derivation(tuple(Step(x.rule, self._named(x.before), self._named(x.after), x.relation) for x in steps))

    def _residual_steps(self) -> list[Step]:
        link = self.instrument_model or (None if self._has_covariates else "linear")
        return equations.residual_steps(link, self._has_covariates)

    def _cohort(self, history: EventHistory) -> Cohort:
        return Cohort.of(history, self.exposure, self.instrument, self.covariates, self.cluster, self.event)

    def _mean(self, cohort: Cohort) -> tuple[Link, Mean]:
        """E(G | L), and the model that it was given."""
        is_other = ~np.isin(cohort.instrument, (0, 1))
        link = self.instrument_model or ("logistic" if cohort.covariates and not is_other.any() else "linear")
        if link == "logistic":
            cure = 'Recode it, or pass instrument_model="linear".'
            refuse(is_other, f"Column {self.instrument!r} is not 0 or 1", cure, cohort.instrument)
        if not (mean := Mean.of(cohort.instrument, cohort.design, cohort.weights, link)).is_finite:
            raise DataError(
                "The covariates predict the instrument without error for some subjects, so its logistic model has "
                'no solution. Merge rare levels, or pass instrument_model="linear".'
            )
        return link, mean

    def __repr__(self) -> str:
        fields = ((x, getattr(self, x.name)) for x in attrs.fields(type(self)))
        given = (f"{x.name}={value!r}" if x.kw_only else repr(value) for x, value in fields if value != x.default)
        return f"{type(self).__name__}({', '.join(given)})"

    def _repr_latex_(self) -> str:
        return self.law._repr_latex_()


def remarks_on_mean(link: Link, cohort: Cohort) -> list[str]:
    return [f"The instrument's mean given the covariates is by a {link} model."] * bool(cohort.covariates)


@attrs.frozen(eq=False, repr=False, slots=False)
class InstrumentedFit(Tabled):
    """A fit with one parameter, which is named for the exposure."""

    #: The model that was fitted.
    model: Any
    #: The steps from the estimating equation to the variance.
    derivation: Derivation
    #: How well the instrument predicts the exposure, at time 0 and inside the risk sets.
    strength: InstrumentStrength
    _cohort: Cohort
    _remarks: tuple[str, ...]
    _doubts: tuple[Doubt, ...]

    def _announced(self) -> Self:
        for doubt in self._doubts:
            if self._rests_on(doubt.time):
                warnings.warn(doubt.message, stacklevel=3)
        return self

    def _rests_on(self, time: float) -> bool:
        """Whether the summary reads the data at this time."""
        return True

    @property
    def _effect(self) -> tuple[float, float]:
        """The estimate and its standard error."""
        raise NotImplementedError

    @property
    def params(self) -> "pd.Series[float]":
        """The effect of the exposure."""
        return self.summary()["estimate"]

    @property
    def std_errors(self) -> "pd.Series[float]":
        """Its standard error, from the subjects' or clusters' influences."""
        return self.summary()["std_error"]

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """One row for the effect. The p-value is Wald's for the value 0, and is 1 if the standard error is 0."""
        value, error = self._effect
        table = with_limits(value, error, self.model.exposure, level).summary().rename_axis("parameter")
        return table.assign(p_value=math.erfc(abs(value / error) / math.sqrt(2)) if error else 1.0)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The summary, with its index as a column."""
        return self.summary(level).reset_index()

    def _measured(self, level: float, timed: bool) -> dict[Any, Any]:
        return estimates_in(self.summary(level), level)

    def _notes(self) -> list[str]:
        first = f"{self.model!r}, on {len(self._cohort.history):,} subjects."
        return [first, *self._remarks, *self._cohort.remarks, *(x.message for x in self._doubts)]
