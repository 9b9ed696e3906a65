"""Step functions whose steps are known only to lie in intervals."""

import warnings
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, as_times
from cadlag.data.resampling import Resampler
from cadlag.errors import ConvergenceWarning, DataError
from cadlag.expressions.derivation import Derivation
from cadlag.models.curves import Curve, Level
from cadlag.models.intervals import Transform, require_level
from cadlag.models.multipliers import require_draws
from cadlag.models.results import Estimate, quantile_name
from cadlag.replication import Key, Seed, replicate, root_seed, stream

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

DRAWS = 200


@attrs.frozen(eq=False)
class Steps:
    """The k-th step, from ``values[k]`` to the next, lies in (left, right], or at that time if the two are equal."""

    left: Array
    right: Array
    values: Array

    def __call__(self, times: Array) -> Array:
        """With each step as late as it may be."""
        return np.asarray(self.values[self._taken(times)])

    def _taken(self, times: Array) -> Array:
        return np.searchsorted(self.right, times * (1 + TIME_TOLERANCE), "right")

    def early(self, times: Array) -> Array:
        """With each as early."""
        begun = np.searchsorted(self.left, times * (1 - TIME_TOLERANCE))
        return np.asarray(self.values[np.maximum(begun, self._taken(times))])

    def mapped(self, function: Callable[[Array], Array]) -> "Steps":
        return attrs.evolve(self, values=function(self.values))


@attrs.frozen(eq=False, slots=False)
class Refits:
    """What a fit gives on bootstrap samples of the subjects. They are drawn when they are first needed."""

    fit: Callable[[Any], Any]
    data: Any
    cluster: Hashable = None
    draws: int = DRAWS
    root: int = 0
    workers: int | None = None
    progress: bool = True

    def _refit(self, draw: Resampler, key: Key) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", ConvergenceWarning)
                return self.fit(draw(stream(self.root, key)))
        except (DataError, ConvergenceWarning) as error:
            return DataError(str(error))

    @cached_property
    def results(self) -> list[Any]:
        task = partial(self._refit, Resampler.of(self.data, self.cluster, None))
        outcomes = replicate(task, [(k,) for k in range(self.draws)], self.workers, self.progress, delay=5, leave=False)
        found, errors = ([x for x in outcomes if isinstance(x, DataError) is failed] for failed in (False, True))
        refusal = f"{len(errors)} of {self.draws} bootstrap samples cannot be fitted. {errors[-1]}" if errors else None
        if len(found) < self.draws / 2:
            raise DataError(refusal)
        if refusal is not None:
            warnings.warn(f"{refusal} They are left out.", ConvergenceWarning, stacklevel=5)
        return found


def _unchanged(steps: Steps) -> Steps:
    return steps


@attrs.frozen(eq=False, repr=False, slots=False)
class HiddenCurve(Curve):
    """A ``Curve`` whose steps are known only to lie in intervals. Its tables show the ``bounds``, and its figure boxes.

    A call puts each step at the right end of its interval. Inside such an interval any value between the ``bounds``
    fits as well. Standard errors and intervals come from a bootstrap of the subjects, which is run at their first use.
    It has 200 draws and the seed 0, and ``resampled`` gives another.
    """

    _name: str
    _derivation: Derivation
    _steps: Steps
    _last_visit: float
    _time_unit: str | None
    _refits: Refits
    #: From the result of one refit to its steps.
    _reading: Callable[[Any], Steps] = attrs.field(default=_unchanged, kw_only=True)

    _auto_level = None

    @property
    def name(self) -> str:
        return self._name

    @property
    def derivation(self) -> Derivation:
        """The steps from the likelihood to the condition that the estimate meets."""
        return self._derivation

    @property
    def _end(self) -> float:
        return self._last_visit

    @property
    def _unit(self) -> str | None:
        return self._time_unit

    @property
    def _is_share(self) -> bool:
        return self.name in ("survival", "incidence")

    def resampled(
        self, draws: int = DRAWS, *, seed: Seed = 0, workers: int | None = None, progress: bool = True
    ) -> Self:
        """The same curve with another bootstrap. The arguments are those of ``bootstrap``."""
        plan: Any = {"draws": require_draws(draws), "root": root_seed(seed), "workers": workers, "progress": progress}
        return attrs.evolve(self, refits=attrs.evolve(self._refits, **plan))

    def __call__(self, times: Any) -> Any:
        return self._steps(as_times(times))[()]

    def bounds(self, times: Any) -> tuple[Any, Any]:
        """The least and the greatest value among the curves that fit as well. They are not confidence limits."""
        late, early = self._steps(times := as_times(times)), self._steps.early(times)
        return np.minimum(late, early), np.maximum(late, early)

    def is_unique(self, times: Any) -> Any:
        """Whether the two bounds agree."""
        return np.equal(*self.bounds(times))

    @cached_property
    def _replicates(self) -> list[Steps]:
        return list(map(self._reading, self._refits.results))

    def _resampled(self, times: Any) -> Array:
        return np.array([steps(as_times(times)) for steps in self._replicates])

    def std_error(self, times: Any) -> Any:
        """The spread of the estimate over the bootstrap samples."""
        with np.errstate(invalid="ignore"):
            values = self._resampled(times)
            return np.where(np.isfinite(values).all(axis=0), values.std(axis=0, ddof=1), np.inf)[()]

    def _with_limits(self, times: Any, level: float, transform: Transform) -> tuple[Any, Any, Any, Any]:
        return *self._read(times), *_percentiles(self._resampled(times), level)

    def _estimate(self, read: Callable[[Steps], float], name: str, level: float | None) -> Estimate:
        if self._steps.values[0] != 1 and self.name != "incidence":
            raise ValueError(f"The {name} is that of a survival curve or an incidence, and not of a {self.name}.")
        value, error, limits = read(self._steps), np.nan, (np.nan, np.nan)
        if level is not None:
            limits = _percentiles(drawn := np.array(list(map(read, self._replicates))), level)
            error = drawn.std(ddof=1) if np.isfinite(drawn).all() else np.nan
        value, lower, upper = (x if np.isfinite(x) else np.nan for x in (value, *limits))
        return Estimate(value, error, lower, upper, name=name, level=level, is_late=bool(np.isnan(value)))

    def quantile(self, p: float, level: float | None = 0.95) -> Estimate:
        """The first time by which the share p has surely had the event, or NaN. ``level=None`` skips the bootstrap."""
        name = quantile_name(p)
        return self._estimate(partial(_quantile, p), name, level)

    def restricted_mean(self, tau: float, level: float | None = 0.95) -> Estimate:
        """The area under the curve from 0 to tau, with each step spread evenly over its interval."""
        if np.ndim(tau) or not 0 < tau <= self._end:
            raise ValueError(f"tau is one time above 0 and up to the last visit, {self._end:g}. Got {tau!r}.")
        return self._estimate(partial(_area, tau), f"restricted mean to {tau:g}", level)

    def _tabulated(self, times: Array, level: Level) -> dict[str, Any]:
        least, greatest = self.bounds(times)
        return {"estimate": self(times), "least": least, "greatest": greatest} | self._columns(times, level)

    def to_frame(self, level: Level = "auto") -> "pd.DataFrame":
        """A row for each step: its interval, its size, and the summary at its right end."""
        steps = self._steps
        table = self.summary(steps.right, level).drop(columns=["least", "greatest"]).rename_axis("right").reset_index()
        table.insert(0, "left", steps.left)
        table.insert(2, "mass", abs(np.diff(steps.values)))
        return table

    def _draw(self, ax: "Axes", style: dict[str, Any], level: Level) -> Any:
        from cadlag.models.hidden.plots import draw_hidden

        return draw_hidden(self, ax, style, None if level == "auto" else level)


def _percentiles(values: Array, level: float) -> tuple[Any, Any]:
    tail = (1 - require_level(level)) / 2
    return np.quantile(values, tail, axis=0, method="lower"), np.quantile(values, 1 - tail, axis=0, method="higher")


def _quantile(p: float, steps: Steps) -> float:
    return float(steps.right[abs(steps.values[1:] - steps.values[0]) >= p - 1e-9].min(initial=np.inf))


def _area(tau: float, steps: Steps) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        widths, reach = steps.right - steps.left, np.clip(tau, steps.left, steps.right) - steps.left
        after = np.maximum(tau - steps.right, 0) + np.where(widths > 0, reach**2 / (2 * widths), 0)
    return float(steps.values[0] * tau + np.diff(steps.values) @ after)
