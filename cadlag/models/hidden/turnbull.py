"""Turnbull's estimator, on intervals and on rectangles."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.calculus import hidden
from cadlag.data.columns import Array
from cadlag.data.intervals import IntervalData
from cadlag.data.observations import require_kind
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.typesetting import ShownDict
from cadlag.models.curves import Curves
from cadlag.models.hidden.curves import HiddenCurve, Refits, Steps
from cadlag.models.hidden.masses import NEGLIGIBLE, Certificate, Certified, Maximiser, Places
from cadlag.models.results import Tabled
from cadlag.numeric.covers import Ranges, coded
from cadlag.numeric.mixtures import Maximised, Mixture
from cadlag.numeric.rectangles import Rectangles, maximal_rectangles
from cadlag.numeric.sheets import as_points

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_RECTANGLES = 3000


@attrs.frozen(kw_only=True, repr=False)
class Turnbull(Maximiser):
    """The survival function that maximises Σ log(S(left) − S(right)), for ``IntervalData``.

    Its masses lie on the maximal intersections. Each step is one of the iterative convex minorant, one of Newton's on
    the masses above 0, and one of EM. It stops when no dⱼ = Σ αⱼ/D exceeds n (1 + tolerance), which puts the
    log-likelihood within n · tolerance of the maximum. For two events the masses lie on the maximal rectangles, of
    which there may be n²/4, so the limit is 3,000 distinct rectangles.

    Parameters
    ----------
    tolerance, most_steps
        When to stop. A fit that takes all the steps warns with ``ConvergenceWarning``.
    """

    @property
    def derivation(self) -> Derivation:
        """The steps from the likelihood to the EM step and the condition for a maximum."""
        return hidden.turnbull()

    def fit(self, data: IntervalData, *, by: Hashable = None) -> Any:
        """A ``TurnbullFit``, or for two events a ``RectangleFit``. With ``by``, one for each value of that column."""
        has_two = require_kind(data, IntervalData)._left.shape[1] == 2
        if by is not None:
            fits = {label: self.fit(part) for label, part in data.split(by).items()}
            return ShownDict(fits) if has_two else Curves(by, fits)
        if not data._weights.any():
            raise DataError("Every row of a group has the weight 0. Drop that group.")
        ends = np.where(np.isfinite(data._right), data._right, data._left)[data._weights > 0].max(axis=0)
        if has_two:
            return self._on_rectangles(data._take(np.flatnonzero(data._weights)), ends)
        steps, certificate = self._on_intervals(data)
        refits = Refits(self._steps, data)
        return TurnbullFit(
            "survival", self.derivation, steps, float(ends[0]), data.unit, refits, certificate.announced()
        )

    def _maximised(self, cover: Ranges | Rectangles, weights: Array) -> tuple[Maximised, Certificate]:
        mixture = Mixture(cover, hidden.of_intervals().concave, {}, weights, weights.sum())
        found = mixture.maximise(self.tolerance, self.most_steps)
        return found, Certificate.of(found, weights.sum() * found.found.masses.sum())

    def _on_intervals(self, data: IntervalData) -> tuple[Steps, Certificate]:
        kept = data._weights > 0
        places = Places.of(*(x[kept] for x in data._of_one_event()))
        size = places.inside.size
        distinct, which = np.unique(places.inside.start * (size + 1) + places.inside.stop, return_inverse=True)
        cover = Ranges(*np.divmod(distinct, size + 1), size)
        found, certificate = self._maximised(cover, np.bincount(which, data._weights[kept]))
        return places.steps(found.found.masses).mapped(lambda x: 1 - x / x[-1]), certificate

    def _steps(self, data: IntervalData) -> Steps:
        steps, certificate = self._on_intervals(data)
        certificate.announced()
        return steps

    def _on_rectangles(self, data: IntervalData, ends: Array) -> "RectangleFit":
        times, lows, highs = zip(*map(coded, data._left.T, data._right.T), strict=True)
        distinct, which = np.unique(np.column_stack([*lows, *highs]), axis=0, return_inverse=True)
        if len(distinct) > _MOST_RECTANGLES:
            raise DataError(
                f"The data have {len(distinct):,} distinct rectangles, and the limit is {_MOST_RECTANGLES:,}. Round "
                "the left ends down and the right ends up to a coarser unit."
            )
        first, last = maximal_rectangles(distinct[:, :2], distinct[:, 2:])
        cover = Rectangles.of(distinct[:, :2], distinct[:, 2:], last)
        found, certificate = self._maximised(cover, np.bincount(which.ravel(), data._weights))
        kept = np.flatnonzero(found.found.masses > NEGLIGIBLE)
        kept = kept[np.lexsort(first[kept].T[::-1])]
        low, high = (np.column_stack([x[y // 2] for x, y in zip(times, z[kept].T, strict=True)]) for z in (first, last))
        # Every maximum has its masses where dⱼ = n, and gives each row the same D.
        active = np.flatnonzero((found.ratios > 1 - 1e-6) | (found.found.masses > NEGLIGIBLE))
        is_one = len(active) <= len(distinct) and np.linalg.matrix_rank(1.0 * cover.table(active)) == len(active)
        masses = found.found.masses[kept] / found.found.masses[kept].sum()
        return RectangleFit(self.derivation, bool(is_one), low, high, masses, ends, data.unit, certificate.announced())


@attrs.frozen(eq=False, repr=False, slots=False)
class TurnbullFit(Certified, HiddenCurve):
    """Turnbull's survival curve, with its certificate. ``to_frame`` has the intervals that have mass."""

    _certificate: Certificate

    @property
    def survival(self) -> HiddenCurve:
        """The curve itself."""
        return self


@attrs.frozen(eq=False, repr=False, slots=False)
class RectangleFit(Certified, Tabled):
    """The joint law of two interval-censored times, as masses on rectangles."""

    #: The steps from the likelihood to the condition that the estimate meets.
    derivation: Derivation
    #: True if no other masses fit as well. If False some may, and the ``bounds`` do not allow for those.
    has_unique_masses: bool
    _low: Array
    _high: Array
    _masses: Array
    _ends: Array
    _unit: str | None
    _certificate: Certificate

    def survival(self, s: Any, t: Any) -> Any:
        """The mass of the rectangles that lie wholly beyond s and t. It is the lower of the ``bounds``."""
        return self.bounds(s, t)[0]

    __call__ = survival

    def bounds(self, s: Any, t: Any) -> tuple[Any, Any]:
        """The least and the greatest P(T₁ > s, T₂ > t), as each mass moves within its rectangle."""
        shape, points = as_points(s, t)
        least, greatest = np.zeros((2, len(points[0])))
        asked = np.column_stack(points)
        for low, high, mass in zip(self._low, self._high, self._masses, strict=True):
            reaches = asked * (1 + TIME_TOLERANCE) < high
            greatest += mass * reaches.all(axis=1)
            least += mass * (reaches & (asked * (1 - TIME_TOLERANCE) <= low)).all(axis=1)
        return least.reshape(shape)[()], greatest.reshape(shape)[()]

    def summary(self) -> "pd.DataFrame":
        """A row for each rectangle that has mass."""
        import pandas as pd

        (left1, left2), (right1, right2) = self._low.T, self._high.T
        return pd.DataFrame({"left1": left1, "right1": right1, "left2": left2, "right2": right2, "mass": self._masses})

    def to_frame(self) -> "pd.DataFrame":
        """The same."""
        return self.summary()

    def _displayed(self) -> "pd.DataFrame":
        return self.summary().nlargest(8, "mass")

    def _notes(self) -> list[str]:
        shown = [f"These are the heaviest of {len(self._masses):,} rectangles."] * (len(self._masses) > 8)
        return [*shown, *super()._notes(), *["Other masses may fit as well."] * (not self.has_unique_masses)]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the rectangles, each with a circle whose area shows its mass."""
        from cadlag.models.hidden.plots import plot_masses

        return plot_masses(self._low, self._high, self._masses, self._ends, self._unit, ax)
