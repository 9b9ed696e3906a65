"""``fit``: the estimator that a law's form calls for, solved on data."""

import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.estimating import with_sandwich
from cadlag.calculus.projection import as_observed
from cadlag.calculus.semiparametric import Ties
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.data.intervals import IntervalData
from cadlag.errors import ConvergenceWarning
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.process import Process
from cadlag.expressions.typesetting import ShownDict
from cadlag.models.checking.checked import Checked
from cadlag.models.curves import Curves, Level
from cadlag.models.hidden.problems import OnIntervals
from cadlag.models.hypotheses import HypothesisTest, place_of
from cadlag.models.intervals import normal_interval, require_level
from cadlag.models.judging import Solution
from cadlag.models.maximising import inverted
from cadlag.models.posing import pose, ties_remarks
from cadlag.models.predicting import quantities
from cadlag.models.predicting.errors import Errors
from cadlag.models.predicting.subjects import Subject, as_table, subjects_of
from cadlag.models.restricting import test_restriction
from cadlag.models.results import Tabled, spoken
from cadlag.models.solving import Problem
from cadlag.numeric.binding import by_symbol
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law
from cadlag.renewal.kernel import MarkovRenewalKernel

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def fit(
    law: Any,
    history: EventHistory | IntervalData,
    *,
    params: Mapping[Any, Any] | None = None,
    start: Mapping[Any, float] | None = None,
    ties: Ties | None = None,
    robust: bool = False,
    cluster: Hashable = None,
) -> "Fit":
    """Estimate the unknowns of a law, a state graph or a renewal kernel, by the method that its form calls for.

    Symbols alone give Jacod's likelihood. Unknown functions that enter linearly give generalised Nelson–Aalen. One such
    function times a relative risk gives the partial likelihood and Breslow's baseline, and several give Cox–Aalen.
    Latent variables are projected out first. A doubtful fit warns with ``ConvergenceWarning``, naming the parameters.

    On ``IntervalData`` a law of one event gives the likelihood of the intervals. Its hazard is parametric, or
    α(t) g(A(t)) for an unknown α with the integral A. Cox's model and transformation models are of that form: g may
    hold fixed covariates and parameters. Exact times then enter by Breslow's rule.

    Parameters
    ----------
    params
        Values for the unknowns that are not to be estimated, as ``lower`` takes them.
    start
        Starting values for some or all of the symbols, by symbol or by name.
    ties
        "efron", "breslow" or "exact": the rule for tied events in a partial likelihood. The first two also serve a
        nonparametric maximum, and the other methods have none. The default is Efron's, which takes ties for rounded
        times, unless the baseline is a hazard with atoms, for which only Breslow's is unbiased.
    robust
        Whether to take the variance from the subjects' own contributions, and not from the law.
    cluster
        The column within whose values subjects may be dependent. It implies ``robust``.
    """
    problem = pose(law, history, params, ties)
    solution = solve(problem, start or {}, robust or cluster is not None)
    given = by_symbol(params or {}, as_observed(as_law(law))._table)
    return Fit(problem, solution, given, robust, cluster)._announced()


def solve(problem: Problem, start: Mapping[Any, float], robust: bool) -> Solution:
    given = np.full(len(problem.symbols), np.nan)
    for key, value in start.items():
        place = place_of(key, problem.symbols, problem.names)
        given[place] = value
        if not np.isfinite(given[place]) or (problem.signs[place] and problem.signs[place] * given[place] <= 0):
            name = problem.names[place]
            raise ValueError(f"The start {value} of {name} must be finite, and inside its declared range.")
    if start and not np.array_equal(problem.reported, np.eye(len(given))):
        given = np.where(np.isnan(given), np.nan, np.linalg.solve(problem.reported, np.nan_to_num(given)))
    solution = problem.solve(given)
    return attrs.evolve(solution, remarks=(*solution.remarks, *ties_remarks(problem, robust)))


@attrs.frozen(eq=False, repr=False, slots=False)
class Fit(Checked, Tabled):
    """A law fitted to data. Parameters are listed by name."""

    _problem: Problem
    _solution: Solution
    _given: dict[Any, Any]
    _robust: bool
    _cluster: Hashable

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}

    def _announced(self) -> Self:
        for fault in self._solution.faults:
            warnings.warn(fault, ConvergenceWarning, stacklevel=3)
        if self.robust:  # too few clusters are refused now, and not at the first use
            self._problem.independent(np.zeros((self._problem.history.n_subjects, 0)), self._errors.cluster)
        return self

    @property
    def robust(self) -> bool:
        """Whether the variances are the sandwich of the subjects' or clusters' contributions."""
        return self._robust or self._cluster is not None

    @property
    def law(self) -> Law:
        """The law that was fitted, with any latent variables projected out."""
        return self._problem.law

    @property
    def method(self) -> str:
        """The estimator that the law's form called for."""
        return self._problem.method

    @property
    def derivation(self) -> Derivation:
        """The risk process, the jump process, the compensator, the estimating equation and the limit."""
        return with_sandwich(self._problem.derivation) if self.robust else self._problem.derivation

    @property
    def converged(self) -> bool:
        """False if the fit warned."""
        return not self._solution.faults

    @property
    def _symbols(self) -> tuple[sp.Symbol, ...]:
        return self._problem.symbols

    def _series(self, values: Array, name: str) -> "pd.Series[float]":
        import pandas as pd

        return pd.Series(values, pd.Index(self._problem.names, name="parameter"), float, name, copy=True)

    @property
    def _theta(self) -> Array:
        return np.asarray(self._problem.reported @ self._solution.theta)

    @property
    def params(self) -> "pd.Series[float]":
        """The estimates."""
        return self._series(self._theta, "estimate")

    @property
    def values(self) -> dict[Any, Any]:
        """The estimates by symbol, with the values that were fixed, as ``params`` for ``lower`` and ``simulate``."""
        return self._given | dict(zip(self._symbols, self._theta.tolist(), strict=True))

    def _sandwich(self, theta: Array, slope: Array, held: Array) -> tuple[Array, Array]:
        """A⁻¹, and the covariance A⁻¹ B A⁻ᵀ. Parameters that are ``held`` count as known."""
        problem, slope = self._problem, slope * ~held * ~held[:, None]
        if problem.has_objective:
            bread = inverted(slope)
        else:
            scale = np.where(np.diag(slope) != 0, np.sqrt(abs(np.diag(slope))), 1)
            bread = np.linalg.pinv(slope / scale / scale[:, None], rcond=1e-11) / scale / scale[:, None]
        if self.robust:
            errors = problem.independent(problem.contributions(theta), self._grouping) @ bread.T
            return bread, errors.T @ errors
        if not problem.has_objective:
            return bread, bread @ problem.variation(theta) @ bread.T
        return bread, bread

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        point = self._solution.point
        if not self._symbols:
            return point.information, point.information
        with warnings.catch_warnings():
            if self._solution.faults:
                warnings.simplefilter("ignore")
            return self._sandwich(point.theta, point.information, self._solution.held)

    @property
    def _covariance(self) -> Array:
        doubtful, reported = self._solution.doubtful, self._problem.reported
        bread, covariance = (reported @ x @ reported.T for x in self._parts)
        if self.robust and (vanished := ~doubtful & (np.diag(covariance) <= 1e-14 * abs(np.diag(bread)))).any():
            warnings.warn(
                f"No robust variance: {', '.join(self._series(self._theta, '').index[vanished])}. Every subject's or "
                "cluster's part of the score is 0, as when they are few or all alike. Take more of them.",
                ConvergenceWarning,
                stacklevel=4,
            )
            doubtful = doubtful | vanished
        return np.where(doubtful | doubtful[:, None], np.nan, covariance)

    @property
    def covariance(self) -> "pd.DataFrame":
        """The estimated covariance of the estimates. It is NaN for a parameter that a warning named."""
        import pandas as pd

        return pd.DataFrame(self._covariance, self._series(self._theta, "").index, self._problem.names)

    @property
    def std_errors(self) -> "pd.Series[float]":
        """The roots of the variances."""
        return self._std_errors

    @property
    def _std_errors(self) -> "pd.Series[float]":
        variances = np.diag(self._covariance)
        return self._series(np.sqrt(np.where(variances >= 0, variances, np.nan)), "std_error")

    @property
    def log_likelihood(self) -> float | None:
        """The full or partial log-likelihood at the estimates, or None for a method that has neither."""
        return float(self._solution.point.value) if self._problem.has_objective else None

    @property
    def _params(self) -> dict[Any, Any]:
        known = self._problem.known
        return self.values | {Process(hazard): value for hazard, value in known.hazards.items()}

    @cached_property
    def _errors(self) -> Errors:
        return Errors(self._problem, self._solution.theta, *self._parts, self.robust, self._grouping, self._params)

    @cached_property
    def _predicting(self) -> Errors:
        problem = self._problem.for_prediction
        return self._errors if problem is self._problem else attrs.evolve(self._errors, problem=problem)

    @property
    def _grouping(self) -> Hashable:
        return self._problem.cluster if self._cluster is None else self._cluster

    @cached_property
    def cumulative(self) -> dict[Any, Any]:
        """For each unknown function by name, its integral from 0; and for each unknown hazard, that hazard.

        Each is a ``Curve``, or ``Curves`` if it has strata. The standard errors allow for the estimated parameters, and
        are robust if the fit is.
        """
        return ShownDict(self._problem.cumulative(self._errors))

    def _subjects(self, covariates: Any, since: Hashable, events: int, s: float) -> tuple[Hashable, dict[Any, Subject]]:
        return subjects_of(self._problem, *as_table(covariates), since, events, s)

    def predict(
        self,
        covariates: Any = None,
        kind: quantities.Kind | None = None,
        *,
        since: Hashable = None,
        s: float = 0,
        initial: Any = None,
        earlier_events: int = 0,
        event: Any = None,
    ) -> Any:
        """What the fitted law says of a new subject, as a ``Curve`` with intervals and bands.

        Several subjects give ``Curves``. The "occupation" of one subject is ``Curves`` with one for each state, and of
        several a dict of those.

        Parameters
        ----------
        covariates
            A mapping from columns to values, or a table with a row for each subject. By default each covariate has its
            mean over the subjects and their follow-up, and there is a subject for each stratum.
        kind
            "cumulative hazard" is Λ, summed over the components; it is the mean number of events that recur as
            a Poisson process.
            "survival" is exp(−Λ), and "incidence" is 1 less that. "occupation" is ∏ (I + dΛ), where causes count as
            states. The default is the last for several components, and else "survival" unless the event recurs.
        since
            For one subject whose covariates change: the column with the time from which each row holds, first 0.
        s
            Condition on being at risk at this time. On a sojourn clock it is the time already spent in the state.
        initial
            The state at ``s``, if the subjects did not all start in one.
        earlier_events
            The number of earlier events, for a law that depends on it.
        event
            The one cause or transition whose hazard is meant. By default the hazards of all are summed.
        """
        by, subjects = self._subjects(covariates, since, earlier_events, s)
        found = {label: self._predicted(subject, kind, initial, event) for label, subject in subjects.items()}
        if by is None:
            return found[None]
        first = next(iter(found.values()))
        return ShownDict(found) if isinstance(first, Curves) else Curves(by, found)

    def _predicted(self, subject: Subject, kind: quantities.Kind | None, initial: Any, event: Any) -> Any:
        return quantities.predicted(self._predicting, subject, kind, initial, event)

    def kernel(self, covariates: Any = None) -> MarkovRenewalKernel:
        """The kernel of one subject with fixed covariates, for a law whose baselines run on the sojourn clock."""
        subjects = self._subjects(covariates, None, 0, 0)[1]
        if len(subjects) > 1:
            raise ValueError(f"A kernel is that of one subject, and got {len(subjects)}. Pass one row of covariates.")
        return quantities.kernel(self._predicting, *subjects.values())

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each parameter, or with none the cumulative curves at a few times.

        The interval of a parameter with a declared sign is taken on the log scale, and it has no ``p_value``: that
        is Wald's, for the value 0.
        """
        import pandas as pd
        from scipy.special import ndtr

        require_level(level)
        if not self._symbols and self.cumulative:
            tables: dict[Any, pd.DataFrame] = {name: x.summary(level=level) for name, x in self.cumulative.items()}
            return pd.DataFrame(pd.concat(list(tables.values()), keys=list(map(spoken, tables)), names=["function"]))
        value, error, signed = self._series(self._theta, "estimate"), self._std_errors, self._problem.signs != 0
        with np.errstate(all="ignore"):
            # With a sign, the interval is that of log(θ/θ̂), whatever the size of θ̂.
            centre, spread = np.where(signed, 0, value), np.where(signed, error / value, error)
            limits = normal_interval(centre, spread, level, "linear")
            lower, upper = (np.where(signed, value * np.exp(x), x) for x in limits)
            p_value = np.where(signed, np.nan, 2 * ndtr(-abs(value / error)))
        table = pd.DataFrame({"estimate": value, "std_error": error, "lower": lower, "upper": upper})
        return table if signed.all() else table.assign(p_value=p_value)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The summary, with its index as columns."""
        return self.summary(level).reset_index()

    def _displayed(self) -> "pd.DataFrame":
        table = self.summary()
        if "p_value" in table:
            signed = self._problem.signs != 0
            table["p_value"] = ["" if skip else f"{p:.4g}" for skip, p in zip(signed, table["p_value"], strict=True)]
        return table

    def _notes(self) -> list[str]:
        likelihood = "" if self.log_likelihood is None else f", log-likelihood {self.log_likelihood:.6g}"
        return [
            f"By {self.method}{likelihood}{', with robust variances' * self.robust}.",
            *self._solution.remarks,
            *self._solution.faults,
        ]

    def test(
        self, hypothesis: Any, method: Literal["likelihood ratio", "wald", "score"] | None = None
    ) -> HypothesisTest:
        """Test Rθ = r against the chi-squared law.

        Parameters
        ----------
        hypothesis
            A mapping such as ``{beta: 0}``, a linear ``sympy.Eq`` or a list of them, or a pair of arrays (R, r).
            The name of a parameter or of a formula's term, or a list of names, says that those are 0.
        method
            By default "likelihood ratio", or "wald" for a robust fit and for one with no likelihood. The score test
            uses the score's predictable variation, or with atoms or Efron's rule the observed information.
        """
        return test_restriction(self, hypothesis, method)

    def _spelled_out(self, hypothesis: Any) -> Any:
        """A name, or a list of names, as the mapping that sets those parameters or terms to 0."""
        names = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            return hypothesis
        terms = {name: [self._symbols[k] for k in places] for name, places in self._terms.items()}
        return {key: 0 for name in names for key in terms.get(name, [name])}

    @property
    def rank_lost_at(self) -> Array:
        """The event times that a sum of unknown functions leaves out, since its design lacks full rank there."""
        return self._problem.singular_times(self._solution.theta)

    def plot(self, ax: "Axes | None" = None, *, level: Level = "auto") -> "Axes":
        """Draw the cumulative curves, or for a law with none the rescaled gaps. ``level`` is as for ``Curve.plot``."""
        from cadlag.models.plots import plot_curves

        if not self.cumulative and isinstance(self._problem, OnIntervals):
            return self.predict().plot(ax, level=level)  # type: ignore[no-any-return]
        if not self.cumulative:
            if level is None:
                raise ValueError("The rescaled gaps are judged by their interval. Give a level, such as 0.95.")
            return self.diagnose().plot(ax, level=0.95 if level == "auto" else level)
        if len(self.cumulative) == 1:
            return next(iter(self.cumulative.values())).plot(ax, level=level, at_risk=False)  # type: ignore[no-any-return]
        curves = {
            spoken(name) if label is None else f"{spoken(name)}, {label}": curve
            for name, x in self.cumulative.items()
            for label, curve in (x if isinstance(x, Curves) else {None: x}).items()
        }
        ax = plot_curves(curves, "function", ax, level, False)
        ax.set_ylabel("cumulative estimate")
        return ax
