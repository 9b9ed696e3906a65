"""Survival copulas, on margins from Kaplan–Meier or from a regression model."""

import warnings
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, get_args

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.copulas import Family, U, V
from cadlag.calculus.hidden import readable
from cadlag.data.columns import Array
from cadlag.data.pairs import PairedData
from cadlag.errors import ConvergenceWarning, DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.expressions.typesetting import ShownDict
from cadlag.models.hypotheses import place_of
from cadlag.models.intervals import correlation_interval, estimates_in, normal_interval
from cadlag.models.maximising import Point, search
from cadlag.models.paired.estimating import Bounds, Concordance, Likelihood
from cadlag.models.paired.kendall import pairs_of
from cadlag.models.paired.margins import FittedMargins, Margins
from cadlag.models.regression.base import Regression
from cadlag.models.results import Estimate, Tabled
from cadlag.models.survival import KaplanMeier
from cadlag.numeric.copulas import Evaluated
from cadlag.numeric.sheets import as_points
from cadlag.replication import generator, require_count

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Method = Literal["pseudo-likelihood", "tau"]

_THETA = sp.Symbol("theta", real=True)
#: For each family its generator, the range of θ and a start. Frank's is written to keep its digits for a large θ.
_FAMILIES = {
    "clayton": ((U**-_THETA - 1) / _THETA, (0, np.inf), 1),
    "gumbel": ((-sp.log(U)) ** _THETA, (1, np.inf), 1.5),
    "frank": (-sp.log(1 + (sp.exp(-_THETA) - sp.exp(-_THETA * U)) / (1 - sp.exp(-_THETA))), (-np.inf, np.inf), 1),
}


@cache
def _family(given: Any) -> Family:
    if isinstance(given, str):
        return Family(_FAMILIES[given][0], True)
    return Family(plain(given(*(U, V)[: len(given.variables)])), len(given.variables) == 1)


def _as_family(given: Any) -> Any:
    if isinstance(given, str) and given.lower() in _FAMILIES:
        return given.lower()
    if not isinstance(given, sp.Lambda) or len(given.variables) > 2:
        raise ValueError(
            f"A copula is one of {list(_FAMILIES)}, a generator as sympy.Lambda(u, ...), or a formula as "
            f"sympy.Lambda((u, v), ...). Got {given!r}."
        )
    if not _family(given).parameters:
        raise ValueError(f"The copula {given.expr} has no parameter. Put a symbol in it.")
    return given


def _as_margins(given: Any) -> Any:
    several = isinstance(given, list | tuple)
    if given is not None and not all(isinstance(x, Regression) for x in (given if several else [given])):
        raise TypeError(f'A margin is a regression model such as Cox("age") or ParametricHazards("1"). Got {given!r}.')
    for margin in (x for x in (given if several else [given]) if getattr(x, "cluster", None) is not None):
        raise ValueError(
            f"A copula's variance takes the subjects to be independent, and the margin {margin!r} has clusters. Leave "
            "cluster= out of it, and use bootstrap(data, copula, cluster=...)."
        )
    return tuple(given) if several else given


def _is_range(x: Any) -> bool:
    return isinstance(x, tuple | list | np.ndarray) and len(x) == 2 and all(isinstance(y, Real | sp.Expr) for y in x)


@attrs.frozen(repr=False)
class Copula:
    """P(T₁ > s, T₂ > t) = C(S₁(s), S₂(t)), for a family C and margins of any form.

    The margins are estimated first, and the variances allow for that. With over two members every two share C, and the
    likelihood is the sum over those pairs. The times are taken to be continuous, so heavy ties bias the estimate.

    Parameters
    ----------
    family
        "clayton", "gumbel" or "frank", whose parameter is "theta"; an Archimedean generator, as ``sympy.Lambda(u,
        ...)``; or the copula itself, as ``sympy.Lambda((u, v), ...)``. Its other symbols are the parameters.
    method
        "pseudo-likelihood", or for one parameter "tau", which matches ``KendallTau``. Where follow-up ends early, that
        is biased for any family but Clayton's.
    bounds
        The open range ``(low, high)`` of some parameters, beyond any declared sign. An end may be infinite.
    margins
        A regression model, such as ``Cox("age")`` or ``ParametricHazards("1")``, which is fitted to each member apart,
        or a list with one for each. C is then the copula given the covariates. The default is Kaplan–Meier.
        Subjects are independent, so a margin has no ``cluster``.
    """

    family: Any = attrs.field(default="clayton", converter=_as_family)
    method: Method = attrs.field(default="pseudo-likelihood", kw_only=True)
    bounds: Mapping[Any, tuple[float, float]] | None = attrs.field(default=None, kw_only=True, hash=False)
    margins: Any = attrs.field(default=None, kw_only=True, converter=_as_margins)

    def __attrs_post_init__(self) -> None:
        if self.bounds is not None and not (
            isinstance(self.bounds, Mapping) and all(map(_is_range, self.bounds.values()))
        ):
            raise ValueError(
                f'bounds maps each parameter to a pair of numbers, as in {{"theta": (0, 3)}}, and got {self.bounds!r}.'
            )
        if self.margins is not None and self.method == "tau":
            raise ValueError('Kendall\'s τ does not use the margins. Use method="pseudo-likelihood".')
        if self.method not in get_args(Method):
            raise ValueError(f"The methods are {get_args(Method)}, and got {self.method!r}.")
        if self.method == "tau" and len(self._ranges.low) > 1:
            raise ValueError('One τ fixes only one parameter. Use method="pseudo-likelihood".')
        if not (self._ranges.low < self._ranges.high).all():
            raise ValueError(f"Each bound is a pair (low, high) with low < high, and got {self.bounds!r}.")

    @property
    def _formulas(self) -> Family:
        return _family(self.family)

    @property
    def _each_margin(self) -> tuple[Regression, ...]:
        return () if self.margins is None else self.margins if isinstance(self.margins, tuple) else (self.margins,)

    @property
    def _ranges(self) -> Bounds:
        symbols = self._formulas.parameters
        ends = np.array([(0 if x.is_nonnegative else -np.inf, 0 if x.is_nonpositive else np.inf) for x in symbols])
        ends[:] = _FAMILIES[self.family][1] if isinstance(self.family, str) else ends
        for key, (low, high) in (self.bounds or {}).items():
            ends[place_of(key, symbols)] = float(low), float(high)
        return Bounds(*ends.T)

    def _values(self, params: Mapping[Any, float] | None, *, all_given: bool = True) -> Array:
        symbols, ranges = self._formulas.parameters, self._ranges
        theta = np.full(len(symbols), np.nan)
        for key, value in dict({} if params is None else params).items():
            theta[place_of(key, symbols)] = value
        if ((theta <= ranges.low) | (theta >= ranges.high) | (np.isnan(theta) & all_given)).any():
            known = ", ".join(
                f"{x.name} in ({a:g}, {b:g})" for x, a, b in zip(symbols, ranges.low, ranges.high, strict=True)
            )
            raise ValueError(f"The parameters are {known}, and got {params!r}.")
        return theta

    def _at(self, theta: Array) -> Evaluated:
        if (fault := (copula := Evaluated(self._formulas, theta)).fault()) is not None:
            where = ", ".join(f"{x.name} = {y:.4g}" for x, y in zip(self._formulas.parameters, theta, strict=True))
            raise ValueError(f"At {where} this is not a copula: {fault}. Check the formula, or give bounds=.")
        return copula

    @property
    def expression(self) -> Process:
        """C(u, v)."""
        steps = self._formulas.steps()
        return Process._of(next(x.after for x in steps if x.rule == "copula"), Derivation(tuple(steps)))

    @property
    def derivation(self) -> Derivation:
        """The steps from the family to the estimating equation and the variance."""
        theta, score, n, tau = map(word, ("θ̂", "U", "n", "τ"))
        steps, error = self._formulas.steps(), shown("δ", theta)
        if self.method == "tau":
            body = readable(sp.powsimp(sp.expand_mul(self._formulas.kendall[0])))
            steps[-4:] = [
                Step("for uniform u and v", tau, shown("plain mean", body)),
                Step("estimating equation", tau, word("τ̂")),
                Step("influence", error, shown("δ", word("τ̂")) / shown("group", shown("slope", tau, word("θ")))),
            ]
        else:
            through = sp.Add(*(shown("slope", score, x) * shown("δ", x) for x in (U, V)))
            steps += [
                Step("margin, at a subject's own time", U, (n * word("Ŝ1") + sp.S.Half) / (n + 1)),
                Step("estimating equation", score, shown("slope", word("ℓ"), word("θ"))),
                Step(
                    "influence",
                    error,
                    (word("U_i") + shown("sum of", through)) / shown("group", shown("minus slope", score, word("θ"))),
                ),
            ]
        return Derivation((*steps, Step("its variance", shown("variance", theta), shown("sum of", error**2), "≈")))

    def kendall_tau(self, params: Mapping[Any, float]) -> float:
        """The τ of the copula with these parameters."""
        return float(self._at(self._values(params)).kendall()[0])

    def sample(self, params: Mapping[Any, float], n: int, *, seed: int | np.random.Generator | None = None) -> Array:
        """n rows of (S₁(T₁), S₂(T₂)). For exponential times take the negative logarithm."""
        return self._at(self._values(params)).sample(require_count("n", n, 1), generator(seed))

    def fit(self, data: PairedData, *, by: Any = None, start: Mapping[Any, float] | None = None) -> Any:
        """A ``CopulaFit``, or with ``by`` one for each value of that column.

        A doubtful fit warns with ``ConvergenceWarning``.
        """
        if by is not None and isinstance(data, PairedData):
            return ShownDict({label: self.fit(part, start=start) for label, part in data.split(by).items()})
        pairs, ranges = pairs_of(data), self._ranges
        margins = Margins(data) if self.margins is None else FittedMargins.of(data, self.margins)
        first = self._values(start, all_given=False)
        if start is None and isinstance(self.family, str) and not self.bounds:
            first[:] = _FAMILIES[self.family][2]
        equations = (
            Concordance(self._formulas, data) if self.method == "tau" else Likelihood(self._formulas, margins, pairs)
        )

        def objective(x: Array) -> Point:
            theta, slope, bend = ranges(x)
            point = equations.point(theta)
            information = slope * point.information * slope[:, None] - np.diag(bend * point.gradient)
            return Point(x, point.value, slope * point.gradient, information)

        with np.errstate(all="ignore"):
            found = search(objective, ranges.signs, len(data), ranges.free(first), (1, 1), once=True, rough=False)
            if found is None:
                raise DataError("The copula gives these data no chance at any value that was tried. Pass start=.")
            theta = ranges(found.point.theta)[0]
            at_bound = ranges.reached(theta)
            names = ", ".join(x.name for x, y in zip(self._formulas.parameters, at_bound, strict=True) if y)
            fault = None
            if at_bound.any():
                fault = f"At a bound: {names}. The family lacks dependence of this sign or size. Try another."
            elif not found.is_regular:
                fault = "Did not converge. The dependence may be perfect, or a parameter not identified. Try start=."
            else:
                self._at(theta)
            each = equations.influence(theta) if fault is None else np.full((len(data), len(theta)), np.nan)
            value = equations.point(theta).value if self.method != "tau" else None
        if fault is not None:
            warnings.warn(fault, ConvergenceWarning, stacklevel=2)
        return CopulaFit(self, value, theta, each - each.mean(axis=0), margins, fault)

    def __repr__(self) -> str:
        family = repr(self.family) if isinstance(self.family, str) else text(self._formulas.formula)
        given = {
            "method": self.method if self.method == "tau" else None,
            "bounds": self.bounds,
            "margins": self.margins,
        }
        return f"Copula({family}{''.join(f', {name}={x!r}' for name, x in given.items() if x)})"

    def _repr_latex_(self) -> str:
        return self._formulas.steps()[self._formulas.is_generator]._repr_latex_()


@attrs.frozen(eq=False, repr=False, slots=False)
class CopulaFit(Tabled):
    """A copula fitted to data. Parameters are listed by name."""

    #: The model that was fitted.
    model: Copula
    #: The pseudo-likelihood at the estimate, or None for a fit from τ. Its ratios are not chi-squared.
    log_likelihood: float | None
    _theta: Array
    _each: Array
    _margins: Margins
    _fault: str | None

    @property
    def _copula(self) -> Evaluated:
        return Evaluated(self.model._formulas, self._theta)

    @property
    def derivation(self) -> Derivation:
        """The steps to the variance."""
        return self.model.derivation

    @property
    def converged(self) -> bool:
        """False if the fit warned."""
        return self._fault is None

    @property
    def params(self) -> "pd.Series[float]":
        """The estimates."""
        import pandas as pd

        names = pd.Index([x.name for x in self.model._formulas.parameters], name="parameter")
        return pd.Series(self._theta, names, name="estimate", copy=True)

    @property
    def covariance(self) -> "pd.DataFrame":
        """The sum of the outer products of the subjects' influences. It is NaN if the fit warned."""
        import pandas as pd

        return pd.DataFrame(self._each.T @ self._each, self.params.index, list(self.params.index))

    @property
    def std_errors(self) -> "pd.Series[float]":
        """The roots of the variances."""
        return self.summary()["std_error"]

    def kendall_tau(self, level: float = 0.95) -> Estimate:
        """The τ of the fitted copula. Its interval is taken for artanh τ."""
        tau, *slopes = self._copula.kendall()
        error = float(np.linalg.norm(self._each @ slopes))
        return Estimate(tau, error, *correlation_interval(tau, error, level), name="Kendall's τ", level=level)

    @property
    def margins(self) -> tuple[Any, ...]:
        """The fit to each member."""
        if isinstance(self._margins, FittedMargins):
            return self._margins.fits
        data = self._margins.data
        return tuple(KaplanMeier().fit(data.margin(k + 1)) for k in range(len(data.members)))

    def survival(self, s: Any, t: Any, members: tuple[int, int] = (1, 2), *, covariates: Any = None) -> Any:
        """C(Ŝ₁(s), Ŝ₂(t)), for two of the members. ``covariates`` are one subject's, as for ``predict``."""
        self._margins.data.pair(*members)
        shape, points = as_points(s, t)
        u, v = (self._margins.curve(k - 1, x, covariates) for k, x in zip(members, points, strict=True))
        inside, joint = (np.minimum(u, v) > 0) & (np.maximum(u, v) < 1), np.minimum(u, v)
        joint[inside] = self._copula.value(u[inside], v[inside])
        return joint.reshape(shape)[()]

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each parameter. An interval stays inside its bounds, by a logarithm or an artanh."""
        ranges, errors = self.model._ranges, np.linalg.norm(self._each, axis=0)
        with np.errstate(all="ignore"):
            x = ranges.free(self._theta)
            spread = errors / ranges(x)[1]
            logged = ranges.signs * normal_interval(np.where(ranges.signs, abs(x), 1), spread, level, "log")
            limits = np.where(ranges.signs, np.sort(logged, axis=0), normal_interval(x, spread, level, "linear"))
            lower, upper = (ranges(side)[0] for side in limits)
        return self.params.to_frame().assign(std_error=errors, lower=lower, upper=upper)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The summary, with its index as a column."""
        return self.summary(level).reset_index()

    def _measured(self, level: float, timed: bool) -> dict[Any, Any]:
        return estimates_in(self.summary(level), level)

    def _notes(self) -> list[str]:
        data = self._margins.data
        how = "from τ" if self.log_likelihood is None else f"pseudo-likelihood {self.log_likelihood:.6g}"
        pairwise = f", over the pairs of {len(data.members)} members" * (len(data.members) > 2)
        first = f"{self.model!r} on {len(data):,} subjects{pairwise}: {how}. Its τ is {self.kendall_tau().value:.3g}."
        return [first, *filter(None, [self._tied, self._fault])]

    @property
    def _tied(self) -> str:
        """A remark, if the ties are heavy."""
        data = self._margins.data
        ties = (np.unique(x[y], return_counts=True)[1] for x, y in zip(data._time.T, data._is_event.T, strict=True))
        if (share := max(x @ (x - 1) for x in ties) / len(data) ** 2) <= 0.03:
            return ""
        return f"Two subjects tie with the chance {share:.2g}, and the model is one of continuous times."

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fitted density of the copula, under the first two members' places on their margins."""
        from cadlag.models.paired.plots import plot_copula

        return plot_copula(self._copula, self._margins.own[:2].T, self._margins.data.pair(1, 2), ax)
