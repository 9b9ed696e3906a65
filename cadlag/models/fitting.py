"""``fit``: the estimator that a law's form calls for, solved on data."""

import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.calculus.estimating import name_of
from cadlag.calculus.forms import is_multiplicative
from cadlag.calculus.projection import as_observed
from cadlag.calculus.semiparametric import PartialLikelihood, estimating
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive, ConvergenceWarning
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import CovariateValue, Hazard, Stack
from cadlag.expressions.process import Process
from cadlag.expressions.structure import component_keys, parameters, parts, unknown_functions, unknown_hazards
from cadlag.expressions.typesetting import ShownDict
from cadlag.models.baselines import Baseline
from cadlag.models.curves import Curve
from cadlag.models.diagnostics import Diagnostics
from cadlag.models.estimator import Estimator, require_history, require_possible
from cadlag.models.hypotheses import HypothesisTest, chi_squared, place_of, restrictions, solutions
from cadlag.models.influence import Influence
from cadlag.models.intervals import require_level
from cadlag.models.maximising import Point, inverted
from cadlag.models.results import Tabled
from cadlag.models.solving import Problem, Solution
from cadlag.numeric.binding import Values, atoms_of, by_symbol
from cadlag.numeric.lowering import Path
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_TESTS = ("likelihood ratio", "wald", "score")


def fit(
    law: Any,
    history: EventHistory,
    *,
    params: Mapping[Any, Any] | None = None,
    start: Mapping[Any, float] | None = None,
    ties: Literal["efron", "breslow"] | None = None,
    robust: bool = False,
    cluster: Hashable = None,
) -> "Fit":
    """Estimate the unknowns of a law, a state graph or a renewal kernel, by the method that its form calls for.

    Symbols alone give Jacod's likelihood. Unknown functions that enter linearly give generalised Nelson–Aalen. One such
    function times a relative risk gives the partial likelihood and Breslow's baseline, and several give Cox–Aalen.
    Latent variables are projected out first. A doubtful fit warns with ``ConvergenceWarning``, naming the parameters.

    Parameters
    ----------
    params
        Values for the unknowns that are not to be estimated, as ``lower`` takes them.
    start
        Starting values for some or all of the symbols, by symbol or by name.
    ties
        The rule for tied events in a partial likelihood; the other methods have none. It is Efron's, which takes
        ties for rounded times, unless the baseline is a hazard with atoms, for which only Breslow's is unbiased.
    robust
        Whether to take the variance from the subjects' own contributions, and not from the law.
    cluster
        The column within whose values subjects may be dependent. It implies ``robust``.
    """
    require_history(history)
    if ties not in (None, "efron", "breslow"):
        raise ValueError(f'ties is "efron" or "breslow", and got {ties!r}.')
    law = as_observed(as_law(law))
    known = Values.of(params := by_symbol(params, law._table))
    law = Law._from_table(known.written_into(law._table, symbols=False), law._derivation)
    atoms = {atoms_of(key): attrs.evolve(value, formula=sp.S.Zero) for key, value in known.hazards.items()}
    known = attrs.evolve(known, hazards=atoms).knowing(law._table, exact=False)
    symbols = _unknown_symbols(law, known)
    functions = (*unknown_functions(law._table), *unknown_hazards(law._table))
    functions = tuple(x for x in functions if x not in known.functions and x not in known.hazards)
    require_possible(history, law, component_keys(Stack(*(n._expr for n in law.components))))
    tied, discrete = (
        bool(functions) and _has_ties(history),
        any(isinstance(x, Hazard) and x.has_atoms for x in functions),
    )
    efron = tied and (ties == "efron" or (ties is None and not discrete))
    equations = estimating(law, symbols, functions, efron=efron)
    if not all(map(is_multiplicative, equations.blocks)):  # columns of 0 and 1 may show the baselines to be strata
        apart = estimating(_with_indicators(law, history), symbols, functions, efron=efron)
        equations = apart if all(map(is_multiplicative, apart.blocks)) else equations
    problem, given = Problem(equations, history, known), np.full(len(symbols), np.nan)
    for key, value in (start or {}).items():
        place = place_of(key, symbols)
        given[place] = value
        if not np.isfinite(given[place]) or (problem.signs[place] and problem.signs[place] * given[place] <= 0):
            raise ValueError(f"The start {value} of {symbols[place]} must be finite, and inside its declared range.")
    solution = problem.solve(given)
    if tied and isinstance(equations, PartialLikelihood):
        remark = f"Ties are by {'Efron' if efron else 'Breslow'}'s rule."
        remark += " At atoms the standard errors are too large, and robust=True mends that." * (discrete and not robust)
        solution = attrs.evolve(solution, remarks=(*solution.remarks, remark))
    for fault in solution.faults:
        warnings.warn(fault, ConvergenceWarning, stacklevel=2)
    clustered = problem.cluster if cluster is None else cluster
    result = Fit(problem, solution, dict(params or {}), robust or cluster is not None, clustered)
    result._parts, result.cumulative  # noqa: B018 (bad data are refused now, and not at the first use)
    return result


def _unknown_symbols(law: Law, known: Values) -> tuple[sp.Symbol, ...]:
    symbols = tuple(symbol for symbol in parameters(law._table) if symbol not in known.symbols)
    names = [symbol.name for symbol in (*symbols, *known.symbols)]
    for symbol in symbols:
        if names.count(symbol.name) > 1:
            raise ValueError(f"Two symbols are named {symbol.name}, with different assumptions. Define it once.")
        if symbol.is_integer:
            raise CannotDerive(f"{symbol} is a whole number, so it has no score. Give it a value in params=.")
    return symbols


def _with_indicators(law: Law, history: EventHistory) -> Law:
    binary = (x for x in parts(law._table, CovariateValue) if np.isin(history._covariate(x.column), (0, 1)).all())
    return Law._from_table(law._table.xreplace({x: x.func(x.args[0], sp.Tuple(0, 1), *x.args[2:]) for x in binary}))


def _has_ties(history: EventHistory) -> bool:
    events = history._code > 0
    times = np.sort(history._time[events])
    heavy = history._weight is not None and (history._weight[events] > 1).any()
    return bool(heavy or (times[:-1] >= times[1:] * (1 - TIME_TOLERANCE)).any())


@attrs.frozen(eq=False, repr=False, slots=False)
class Fit(Tabled):
    """A law fitted to data. Parameters are listed by name."""

    _problem: Problem
    _solution: Solution
    _given: dict[Any, Any]
    #: Whether the variances are the sandwich of the subjects' or clusters' contributions.
    robust: bool
    _cluster: Hashable

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in attrs.fields(Fit)}

    @property
    def law(self) -> Law:
        """The law that was fitted, with any latent variables projected out."""
        return self._problem.equations.law

    @property
    def method(self) -> str:
        """The estimator that the law's form called for."""
        return self._problem.equations.method

    @property
    def derivation(self) -> Derivation:
        """The risk process, the jump process, the compensator, the estimating equation and the limit."""
        return self._problem.equations.derivation

    @property
    def converged(self) -> bool:
        """False if the fit warned."""
        return not self._solution.faults

    @property
    def _symbols(self) -> tuple[sp.Symbol, ...]:
        return self._problem.equations.symbols

    def _series(self, values: Array, name: str) -> "pd.Series[float]":
        import pandas as pd

        return pd.Series(values, pd.Index([s.name for s in self._symbols], name="parameter"), float, name, copy=True)

    @property
    def params(self) -> "pd.Series[float]":
        """The estimates."""
        return self._series(self._solution.theta, "estimate")

    @property
    def values(self) -> dict[Any, Any]:
        """The estimates by symbol, with the values that were fixed, as ``params`` for ``lower`` and ``simulate``."""
        return self._given | dict(zip(self._symbols, self._solution.theta.tolist(), strict=True))

    def _sandwich(self, theta: Array, slope: Array, held: Array) -> tuple[Array, Array]:
        """A⁻¹, and the covariance A⁻¹ B A⁻ᵀ. Parameters that are ``held`` count as known."""
        problem, slope = self._problem, slope * ~held * ~held[:, None]
        if problem.equations.objective is not None:
            bread = inverted(slope)
        else:
            scale = np.where(np.diag(slope) != 0, np.sqrt(abs(np.diag(slope))), 1)
            bread = np.linalg.pinv(slope / scale / scale[:, None], rcond=1e-11) / scale / scale[:, None]
        if self.robust:
            errors = problem.independent(problem.contributions(theta), self._cluster) @ bread.T
            return bread, errors.T @ errors
        if problem.equations.objective is None:
            return bread, bread @ problem.matrix(problem.equations.variation, theta) @ bread.T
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
        doubtful = self._solution.doubtful
        return np.where(doubtful | doubtful[:, None], np.nan, self._parts[1])

    @property
    def covariance(self) -> "pd.DataFrame":
        """The estimated covariance of the estimates. It is NaN for a parameter that a warning named."""
        import pandas as pd

        return pd.DataFrame(self._covariance, index=self.params.index, columns=list(self.params.index))

    @property
    def std_errors(self) -> "pd.Series[float]":
        """The roots of the variances."""
        variances = np.diag(self._covariance)
        return self._series(np.sqrt(np.where(variances >= 0, variances, np.nan)), "std_error")

    @property
    def log_likelihood(self) -> float | None:
        """The full or partial log-likelihood at the estimates, or None for a method that has neither."""
        return None if self._problem.equations.objective is None else float(self._solution.point.value)

    @property
    def _params(self) -> dict[Any, Any]:
        known = self._problem.known
        return self.values | {Process(hazard): value for hazard, value in known.hazards.items()}

    @cached_property
    def cumulative(self) -> dict[str, Curve]:
        """For each unknown function by name, its integral from 0; and for each unknown hazard, that hazard.

        The standard errors allow for the estimated parameters. They are robust if the fit is.
        """
        equations, curves = self._problem.equations, ShownDict()
        size = len(self._symbols)
        bread, covariance = (sp.Matrix(size, size, lambda j, k: sp.Dummy(f"{x}_{j + 1}{k + 1}")) for x in "AC")  # noqa: B023
        numbers = np.nan_to_num(self._parts).ravel().tolist()
        params = self._params | dict(zip([*bread, *covariance], numbers, strict=True)) if equations.blocks else {}
        rising = {key for block in filter(is_multiplicative, equations.blocks) for key in block[0].exposures}
        for key, estimate in equations.cumulative.items():
            name = name_of(key) if isinstance(key, Hazard) else f"cumulative {name_of(key)}"
            if not size and isinstance(key, Hazard) and len(rising) == len(equations.cumulative):
                estimator = Estimator(estimate, self.law, name=name)  # whose variance allows for atoms
            else:
                variance = Process._of(equations.cumulative_variance(key, covariance, bread), equations.derivation)
                estimator = Baseline(estimate, variance, self.law, name, rising=key in rising)
            curve = estimator._fit(self._problem.history, params)
            if isinstance(estimator, Baseline) or self.robust:
                influence = partial(self._influence, curve._path, key)
                curve = attrs.evolve(curve, find_influence=influence, refit=None, scale=None)
            curves[name_of(key)] = attrs.evolve(curve, variance=curve._influence) if self.robust else curve
        return curves

    def _influence(self, estimate: Path, key: sp.Expr) -> Influence:
        problem = self._problem
        own, slopes = problem.equations.cumulative_influence(key)
        shifts = problem.contributions(self._solution.theta) @ np.nan_to_num(self._parts[0]).T
        problem.independent(shifts, self._cluster)  # which refuses too few clusters
        return Influence(estimate, self._cluster, own, slopes, shifts, centred=False)

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each parameter, or with none the cumulative curves at a few times.

        The interval of a parameter with a declared sign is taken on the log scale, and it has no ``p_value``: that
        is Wald's, for the value 0.
        """
        import pandas as pd
        from scipy.special import ndtr

        require_level(level)
        if self.cumulative and not self._symbols:
            return pd.concat({name: x.summary(level=level) for name, x in self.cumulative.items()}, names=["function"])
        value, error, signed = self.params, self.std_errors, self._problem.signs != 0
        with np.errstate(all="ignore"):
            half = NormalDist().inv_cdf((1 + level) / 2) * error
            lower, upper = (np.where(signed, value * np.exp(x * half / value), value + x * half) for x in (-1, 1))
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
        method
            By default "likelihood ratio", or "wald" for a robust fit and for one with no likelihood. The score test
            uses the score's predictable variation, or with atoms or Efron's rule the observed information.
        """
        problem, theta = self._problem, self._solution.theta
        has_ratio = problem.equations.objective is not None and not self.robust
        method = method or ("likelihood ratio" if has_ratio else "wald")
        if method not in _TESTS:
            raise ValueError(f"The tests are {_TESTS}, and got {method!r}.")
        if method == "likelihood ratio" and not has_ratio:
            raise CannotDerive(
                'A robust fit, or one with no likelihood, has no likelihood ratio. Use "wald" or "score".'
            )
        matrix, right = restrictions(hypothesis, self._symbols)
        if method == "wald":
            used = matrix.any(axis=0)
            gap, spread = (
                matrix @ theta - right,
                matrix[:, used] @ self._covariance[np.ix_(used, used)] @ matrix[:, used].T,
            )
            if np.isnan(spread).any():
                raise CannotDerive("A parameter of the hypothesis has no standard error. Use the likelihood ratio.")
            return chi_squared(method, gap @ inverted(spread) @ gap, len(matrix))
        null = self._restricted(matrix, right)
        if method == "likelihood ratio":
            return chi_squared(method, max(2 * (self._solution.point.value - null.value), 0), len(matrix))
        equations, slope = problem.equations, null.information
        if equations.objective is not None and not getattr(equations, "efron", False):
            slope = problem.matrix(equations.expected, null.theta)
        bread, covariance = self._sandwich(null.theta, slope, np.zeros(len(theta), dtype=bool))
        gap = matrix @ bread @ null.gradient
        return chi_squared(method, gap @ inverted(matrix @ covariance @ matrix.T) @ gap, len(matrix))

    def _restricted(self, matrix: Array, right: Array) -> Point:
        problem, (base, directions, free) = self._problem, solutions(matrix, right)
        pinned = ~directions.any(axis=1) & (problem.signs != 0)
        for k in np.flatnonzero(pinned & (problem.signs * base <= 0)):
            if base[k] != 0:
                raise ValueError(f"The hypothesis puts {self._symbols[k]} at {base[k]:g}, outside its declared range.")
            warnings.warn(
                f"The hypothesis puts {self._symbols[k]} at its bound 0, where the chi-squared law does not hold. The "
                "p-value is too large if the other parameters stay identified there, and unreliable if not.",
                stacklevel=3,
            )
        given = np.where(self._solution.doubtful, np.nan, self._solution.theta)
        found = problem.maximum(given, (base, directions, free))[0]
        theta = base + directions @ found.point.theta
        if not found.is_stationary or (problem.signs * theta < 0).any():
            warnings.warn("The fit under the hypothesis did not converge.", ConvergenceWarning, stacklevel=3)
        return problem.terms(theta)

    def diagnose(self) -> Diagnostics:
        """The residuals and checks of the fitted law."""
        return Diagnostics(self.law, self._problem.equations.fitted, self._problem.history, self._params)

    def residuals(self) -> Any:
        """Each subject's martingale residual, as ``Diagnostics.residuals`` gives it."""
        return self.diagnose().residuals()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the cumulative curves, or for a law with none the rescaled gaps."""
        from cadlag.models.plots import plot_curves

        if not self.cumulative:
            return self.diagnose().plot(ax)
        if len(self.cumulative) == 1:
            return next(iter(self.cumulative.values())).plot(ax, at_risk=False)
        ax = plot_curves(self.cumulative, "function", ax, 0.95, False)
        ax.set_ylabel("cumulative estimate")
        return ax
