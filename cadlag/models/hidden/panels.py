"""The mean number of events from panel counts, and a test that groups share it."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal, get_args

import attrs
import numpy as np

from cadlag.calculus import hidden
from cadlag.data.columns import Array
from cadlag.data.observations import require_kind
from cadlag.data.panels import PanelCounts
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.templates import shown, word
from cadlag.models.curves import Curves
from cadlag.models.hidden.curves import DRAWS, HiddenCurve, Refits, Steps
from cadlag.models.hidden.masses import Certificate, Certified, Maximiser, Places
from cadlag.models.hypotheses import HypothesisTest, chi_squared
from cadlag.models.maximising import inverted
from cadlag.models.results import Estimate
from cadlag.numeric.covers import Ranges
from cadlag.numeric.mixtures import Maximised, Mixture
from cadlag.replication import Seed, root_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Method = Literal["npmle", "isotonic"]


def _require_method(method: Any) -> Any:
    if method not in get_args(Method):
        raise ValueError(f"The methods are {get_args(Method)}, and got {method!r}.")
    return method


@attrs.frozen(kw_only=True, repr=False)
class PanelCountMean(Maximiser):
    """Λ(t), the mean number of events by the time t, from ``PanelCounts``.

    The events need not be a Poisson process, but the visits must not depend on them. The other arguments are those of
    ``Turnbull``.

    Parameters
    ----------
    method
        "npmle" is Wellner and Zhang's maximum of the Poisson likelihood of the new counts. "isotonic" takes each visit
        by itself, which gives the isotonic regression of the counts so far on time. It is quicker and less precise.
    """

    method: Method = attrs.field(default="npmle", kw_only=False, converter=_require_method)

    @property
    def derivation(self) -> Derivation:
        """The steps from the likelihood to the condition for a maximum."""
        return hidden.wellner_zhang() if self.method == "npmle" else hidden.isotonic()

    def fit(self, data: PanelCounts, *, by: Hashable = None) -> Any:
        """A ``PanelCountFit``. With ``by``, one for each value of that column."""
        require_kind(data, PanelCounts)
        if by is not None:
            return Curves(by, {label: self.fit(part) for label, part in data.split(by).items()})
        steps, certificate = self._maximised(data)
        refits = Refits(self._steps, data)
        end = float(data._time.max())
        return PanelCountFit("mean count", self.derivation, steps, end, data.unit, refits, certificate.announced())

    def _steps(self, data: PanelCounts) -> Steps:
        steps, certificate = self._maximised(data)
        certificate.announced()
        return steps

    def _maximised(self, data: PanelCounts) -> tuple[Steps, Certificate]:
        """Both likelihoods have one form, since a count so far is a new count since time 0."""
        seen, likelihood = data._time > 0, hidden.of_panels()
        since, new = (data._since, data._new) if self.method == "npmle" else (0 * data._time, data._count)
        since, time, new = since[seen], data._time[seen], new[seen]
        # A mass may move back until it would leave a row with events, or pass a time at which its cost rises.
        exits = data._exits if self.method == "npmle" else np.append(time, 0)
        deciding = np.append(new > 0, np.ones(len(exits), dtype=bool))
        places = Places.of(np.append(since, exits), np.append(time, exits + np.inf), deciding)
        is_finite = np.isfinite(places.right)
        own, rows = places.among(is_finite), np.flatnonzero(new)
        masses, certificate = np.full(len(is_finite), np.inf), Certificate(0, 1, 0, True)
        if len(rows):
            cost = own.cost(likelihood, {}, np.append(np.ones(len(time)), 0 * exits))
            cover = Ranges(own.inside.start[rows], own.inside.stop[rows], own.inside.size)
            mixture = Mixture(cover, likelihood.concave, {hidden.NEW: new[rows]}, np.ones(len(rows)), cost)
            start = None if self.method == "npmle" else _isotonic(time, new, own.right)
            found: Maximised = mixture.maximise(self.tolerance, self.most_steps, start)
            masses[is_finite], certificate = found.found.masses, Certificate.of(found)
        return places.steps(masses), certificate


def _isotonic(times: Array, counts: Array, places: Array) -> Array:
    """The pooled means, as masses. They are the maximum already, so the search only certifies them."""
    from scipy.optimize import isotonic_regression

    distinct, which, visits = np.unique(times, return_inverse=True, return_counts=True)
    means = isotonic_regression(np.bincount(which, counts) / visits, weights=visits).x
    return np.diff(means[np.searchsorted(distinct, places)], prepend=0)


@attrs.frozen(eq=False, repr=False, slots=False)
class PanelCountFit(Certified, HiddenCurve):
    """The mean count, with its certificate. After the last visit its upper bound is infinite."""

    _certificate: Certificate


@attrs.frozen(repr=False)
class PanelCountTest:
    """Whether groups have the same mean function, by the mean of each one's estimate over the visits of all.

    Only visits up to the end of the group that ends first are used. The variances come from a bootstrap of each group's
    subjects, so the groups may be visited on different plans, and the events need not be Poisson. The statistic is
    chi-squared. It has little power against mean functions that cross.

    Parameters
    ----------
    by
        The column of two or more groups.
    estimator
        The ``PanelCountMean`` that is fitted to each.
    """

    by: Hashable
    estimator: PanelCountMean = attrs.field(
        factory=PanelCountMean, validator=attrs.validators.instance_of(PanelCountMean)
    )

    @property
    def derivation(self) -> Derivation:
        """The estimator's steps, and the statistic."""
        level, mean, spread = map(word, ("U_g", "Λ̂_g(visit)", "V_g"))
        steps = (
            Step("over the visits of all groups", level, shown("over", shown("sum of", mean), word("visits"))),
            Step("by the bootstrap", spread, shown("variance", level)),
            Step("about the weighted mean", word("χ²"), shown("sum of", (level - word("Ū")) ** 2 / spread)),
        )
        return Derivation((*self.estimator.derivation, *steps))

    def test(
        self,
        data: PanelCounts,
        *,
        draws: int = DRAWS,
        seed: Seed = 0,
        workers: int | None = None,
        progress: bool = True,
    ) -> "PanelComparison":
        """The test on these data. The other arguments are those of ``HiddenCurve.resampled``."""
        groups, root = require_kind(data, PanelCounts).split(self.by), root_seed(seed)
        if len(groups) < 2 or min(part.n_subjects for part in groups.values()) < 5:
            raise DataError(f"Column {self.by!r} must make two or more groups, each of five or more subjects.")
        curves = {
            label: self.estimator.fit(part).resampled(draws, seed=root + k, workers=workers, progress=progress)
            for k, (label, part) in enumerate(groups.items())
        }
        end = min(curve._end for curve in curves.values())
        visits, counts = np.unique(data._time[data._time <= end], return_counts=True)
        means = np.array([np.average(curve(visits), weights=counts) for curve in curves.values()])
        variances = np.array([np.average(x._resampled(visits), 1, counts).var(ddof=1) for x in curves.values()])
        if np.count_nonzero(variances > 1e-20) < len(groups) - 1:
            raise DataError("The counts do not vary within the groups, so there is nothing to test them against.")
        gaps = means[1:] - means[0]
        test = chi_squared("panel count", gaps @ inverted(np.diag(variances[1:]) + variances[0]) @ gaps, len(gaps))
        levels = {x: Estimate(m, np.sqrt(v), name=str(x)) for x, m, v in zip(curves, means, variances, strict=True)}
        return PanelComparison(test.method, test.statistic, test.df, test.p_value, levels, Curves(self.by, curves))

    def __repr__(self) -> str:
        return f"PanelCountTest({self.by!r}{f', {self.estimator!r}' * (self.estimator != PanelCountMean())})"

    def _repr_latex_(self) -> str:
        return self.derivation.steps[-1]._repr_latex_()


@attrs.frozen(eq=False, repr=False)
class PanelComparison(HypothesisTest):
    """The result of ``PanelCountTest``."""

    #: For each group, the mean of its curve over the visits of all.
    means: dict[Any, Estimate]
    #: The groups' curves.
    curves: Curves

    def _notes(self) -> list[str]:
        means = ", ".join(f"{x.name} {x.value:.4g} ± {x.std_error:.2g}" for x in self.means.values())
        return [f"The mean counts over all visits, with their standard errors: {means}."]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the groups' curves."""
        return self.curves.plot(ax)
