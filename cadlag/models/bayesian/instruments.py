"""Li and Lu's Bayesian model for the effect of a confounded exposure on a censored log time."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.data.columns import Array, nearest
from cadlag.data.history import EventHistory
from cadlag.data.intervals import IntervalData
from cadlag.errors import ConvergenceWarning
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.process import Process
from cadlag.models.bayesian.chains import Chain, approximation
from cadlag.models.bayesian.convergence import bulk_size, r_hat, tail_size
from cadlag.models.bayesian.curves import limits
from cadlag.models.bayesian.equations import Equations, LogPosterior, Priors, errors_of
from cadlag.models.bayesian.priors import require_positive
from cadlag.models.bayesian.samples import Sample
from cadlag.models.instruments.strength import WEAK, InstrumentStrength
from cadlag.models.intervals import estimates_in
from cadlag.models.regression.terms import INTERCEPT, Terms
from cadlag.models.results import Tabled
from cadlag.replication import replicate, require_count, root_seed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_HIGHEST_R_HAT, _LEAST_SIZE, _MOST_DIVERGENT = 1.01, 400, 0.01


def _names(given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not names or not all(isinstance(name, str) and name and "`" not in name for name in names):
        raise TypeError(f"instrument is the name of a column, without backticks, or a list of them, and got {given!r}.")
    return names


@attrs.frozen(repr=False)
class BayesianIV:
    """Li and Lu's two equations, X = α₀ + α₁G + α₂Z + ξ₁ and log T = β₀ + β₁X + β₂Z + ξ₂, with jointly normal errors.

    Unmeasured causes of both give the errors a correlation ρ. The instruments G must move X, share no cause with T,
    and act on T through X alone. A unit of X then multiplies the time by exp(β₁). A censored time enters through the
    normal chance of its interval given X, so censoring must tell nothing of T beyond X, G and Z.

    The errors have the mean 0, and ρ is uniform on (−1, 1). The priors are for columns and log times that have been
    centred and scaled to a standard deviation of 1, so units change nothing. Results are in the data's own units.

    Parameters
    ----------
    exposure
        The column X, measured at baseline.
    instrument
        The column G, or a list of them.
    covariates
        A formula for Z, which enters both equations.
    exposure_prior, outcome_prior
        The standard deviations of the normal priors, around 0, of each α and of each β.
    variance_prior
        The shape and the scale of the inverse gamma prior of each error's variance.
    event
        The cause to count, if the data have several. The others then censor, so they too must tell nothing of T.
    """

    exposure: str
    instrument: tuple[str, ...] = attrs.field(converter=_names)
    covariates: str = ""
    exposure_prior: float = attrs.field(default=10.0, kw_only=True)
    outcome_prior: float = attrs.field(default=10.0, kw_only=True)
    variance_prior: tuple[float, float] = attrs.field(default=(0.001, 0.001), kw_only=True)
    event: Any = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.exposure, str):
            raise TypeError(f"exposure is the name of one column, and got {self.exposure!r}.")
        if not Terms.of(self.covariates).has_intercept:
            raise ValueError(f"Both equations have an intercept, so do not remove it in {self.covariates!r}.")
        self._priors  # noqa: B018

    @property
    def _priors(self) -> Priors:
        if not isinstance(self.variance_prior, tuple) or len(self.variance_prior) != 2:
            raise ValueError(f"variance_prior is a tuple (shape, scale), and got {self.variance_prior!r}.")
        return Priors(
            require_positive("exposure_prior", self.exposure_prior),
            require_positive("outcome_prior", self.outcome_prior),
            *(require_positive("Each part of variance_prior", x) for x in self.variance_prior),
        )

    @property
    def _equations(self) -> Equations:
        return Equations(self.exposure, self.instrument, tuple(Terms.of(self.covariates).names), self._priors)

    @property
    def expression(self) -> Process:
        """The log-posterior but for a constant, as a density in α, β, σ₁², σ₂² and ρ, with one column for each term."""
        return Process(self._equations.log_posterior)

    @property
    def derivation(self) -> Derivation:
        """The steps from the two equations to the log-posterior."""
        return self._equations.derivation

    def fit(
        self,
        data: EventHistory | IntervalData,
        *,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 200,
        seed: int | np.random.Generator | None = 0,
        workers: int | None = None,
        progress: bool = True,
    ) -> "IVPosterior":
        """Run Hamiltonian Monte Carlo on the log-posterior, from starts three times as dispersed as the posterior.

        It warns if the instruments' F statistic is below 10. It gives a ``ConvergenceWarning`` if an R̂ exceeds 1.01,
        an effective sample size is below 400, or over 1% of the paths diverge.

        Parameters
        ----------
        draws, warmup
            How many iterations of each chain are kept, and how many before them tune it.
        workers, progress
            joblib's ``n_jobs``, which changes no number, and whether a run of over two seconds shows a bar.
        """
        keys, root = [(k,) for k in range(require_count("chains", chains, 2))], root_seed(seed)
        draws, warmup = require_count("draws", draws, 20), require_count("warmup", warmup, 0)
        sample = Sample.of(data, self.exposure, self.instrument, self.covariates, self.event)
        for doubt in self._doubts(sample):
            warnings.warn(doubt, stacklevel=2)
        density = LogPosterior.of(sample.first, sample.second, sample.low, sample.high, sample.weights, self._priors)
        chain = Chain(density, *approximation(density, sample.guess), warmup, draws, root)
        points, divergent = zip(*replicate(chain, keys, workers, progress, unit=" chains", delay=2), strict=True)
        alpha, beta, free = np.split(np.moveaxis(np.array(points), -1, 0), [sample.first.shape[1], -3])
        equations = Equations(self.exposure, sample.instruments, sample.covariates, self._priors)
        values = sample.in_own_units(alpha, beta, errors_of(free))
        result = IVPosterior(self, sample.strength(data.unit), sum(divergent), equations, values)
        for name, slopes in zip(result._names[1:], beta[1:], strict=False):
            if np.sqrt(np.mean(slopes**2)) > 0.3 * self.outcome_prior >= 1:
                message = f"The data hardly bound the effect of {name!r}, so its posterior rests on outcome_prior."
                warnings.warn(f"{message} Look for a group with no events, or a weak instrument.", stacklevel=2)
        if faults := result._faults():
            cure = "Take more draws= and warmup=, and look at plot_trace(). Weak instruments and few events slow them."
            warnings.warn(f"The chains have not converged: {faults}. {cure}", ConvergenceWarning, stacklevel=2)
        return result

    def _doubts(self, sample: Sample) -> Iterator[str]:
        if sample.statistic < WEAK:
            yield (
                f"The instrument is weak at baseline (time 0): its F statistic for {self.exposure!r} is "
                f"{sample.statistic:.3g}, which is below {WEAK}. The effect's posterior then leans on the priors and "
                "towards the confounded estimate. Find a stronger instrument, or more subjects."
            )
        if len(np.unique(sample.second[:, 1])) == 2:
            yield (
                f"The exposure {self.exposure!r} has two values, so its error is not normal as the model assumes, and "
                "under censoring the effect may be biased. Use a measured amount if there is one."
            )

    def _repr_latex_(self) -> str:
        return self.derivation._repr_latex_()

    def __repr__(self) -> str:
        return (
            f"BayesianIV({self.exposure!r}, {list(self.instrument)}, {self.covariates!r}, exposure_prior="
            f"{self.exposure_prior:g}, outcome_prior={self.outcome_prior:g}, variance_prior={self.variance_prior}"
            f"{f', event={self.event!r}' * (self.event is not None)})"
        )


@attrs.frozen(eq=False, repr=False, slots=False)
class IVPosterior(Tabled):
    """The chains of a ``BayesianIV`` model.

    A coefficient of the log time has its column's name, so the effect is ``params[exposure]``. Those of the exposure x
    are named "x ~ column". Last come "sd of log time" and "sd of x", for the two errors, and "error correlation".
    """

    model: BayesianIV
    #: How well the instruments predict the exposure at baseline, by their F statistic in its equation.
    strength: InstrumentStrength
    #: How many paths after the warm-up left the posterior, and were rejected.
    divergences: int
    _equations: Equations
    #: With the axes (parameter, chain, draw).
    _values: Array

    @property
    def expression(self) -> Process:
        """The log-posterior, with every column that the formula gave."""
        return Process(self._equations.log_posterior)

    @property
    def derivation(self) -> Derivation:
        """The steps to it."""
        return self._equations.derivation

    @property
    def _names(self) -> list[str]:
        x, instruments, covariates = self.model.exposure, self._equations.instruments, self._equations.covariates
        first = [f"{x} ~ {name}" for name in (INTERCEPT, *instruments, *covariates)]
        return [INTERCEPT, x, *covariates, *first, "sd of log time", f"sd of {x}", "error correlation"]

    @property
    def draws(self) -> "pd.DataFrame":
        """A column for each parameter, and a row for each chain and draw."""
        import pandas as pd

        index = pd.MultiIndex.from_product(list(map(range, self._values.shape[1:])), names=["chain", "draw"])
        columns = pd.Index(self._names, name="parameter")
        return pd.DataFrame(self._values.reshape(len(columns), -1).T, index, columns, copy=True)

    @property
    def params(self) -> "pd.Series[float]":
        """The posterior means."""
        return self.draws.mean()

    @property
    def std_errors(self) -> "pd.Series[float]":
        """The posterior standard deviations."""
        return self.draws.std()

    @cached_property
    def _diagnostics(self) -> dict[str, Array]:
        measures = {"r_hat": r_hat, "ess_bulk": bulk_size, "ess_tail": tail_size}
        return {name: np.array(list(map(measure, self._values))) for name, measure in measures.items()}

    def _faults(self) -> str:
        ratios, faults = self._diagnostics["r_hat"], []
        sizes = np.minimum(self._diagnostics["ess_bulk"], self._diagnostics["ess_tail"])
        if ratios.max() > _HIGHEST_R_HAT:
            faults.append(f"R̂ is {ratios.max():.3f} for {self._names[ratios.argmax()]!r}")
        if sizes.min() < _LEAST_SIZE:
            faults.append(f"the effective sample size is {sizes.min():.0f} for {self._names[sizes.argmin()]!r}")
        if self.divergences > _MOST_DIVERGENT * self._values[0].size:
            faults.append(f"{self.divergences:,} paths diverged")
        return ", and ".join(faults)

    @property
    def converged(self) -> bool:
        """Whether the chains pass all the checks of ``BayesianIV.fit``."""
        return not self._faults()

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """Means, standard deviations, equal-tailed limits, rank-normalised split R̂, and effective sample sizes."""
        import pandas as pd

        lower, upper = limits(self.draws.to_numpy(), level)
        columns = {"estimate": self.params, "std_error": self.std_errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns | self._diagnostics).round({"ess_bulk": 0, "ess_tail": 0})

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The summary, with the parameter as a column."""
        return self.summary(level).reset_index()

    def _measured(self, level: float, timed: bool) -> dict[Any, Any]:
        return estimates_in(self.summary(level), level)

    def _notes(self) -> list[str]:
        chains, draws = self._values.shape[1:]
        statistic, weak = (
            self.strength.summary()["statistic"].item(),
            ", which is weak" * (self.strength.weak_from == 0),
        )
        return [
            f"{chains} chains of {draws:,} draws. Divergent paths: {self.divergences:,}. "
            f"The instruments have F = {statistic:.4g} at baseline{weak}.",
            *[f"The chains have not converged: {self._faults()}."] * (not self.converged),
        ]

    def _chains(self, parameter: str | None) -> tuple[Array, str]:
        if (name := self.model.exposure if parameter is None else parameter) not in self._names:
            raise KeyError(f"There is no parameter {name!r}.{nearest(name, self._names)} They are {self._names}.")
        is_effect = name == self.model.exposure
        return self._values[self._names.index(name)], f"effect of {name} on log time" if is_effect else name

    def plot(self, ax: "Axes | None" = None, *, parameter: str | None = None, level: float = 0.95) -> "Axes":
        """Draw the posterior of the effect, or of another parameter, with its mean and its credible limits."""
        from cadlag.models.bayesian.plots import plot_density

        chains, name = self._chains(parameter)
        return plot_density(chains.ravel(), name, level, ax)

    def plot_trace(self, ax: "Axes | None" = None, *, parameter: str | None = None) -> "Axes":
        """Draw each chain's path for the effect, or for another parameter."""
        from cadlag.models.bayesian.plots import plot_trace

        return plot_trace(*self._chains(parameter), ax)
