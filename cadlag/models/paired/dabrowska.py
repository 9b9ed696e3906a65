"""Estimators in the plane, and Dabrowska's among them."""

from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.calculus.plane import Representation, derivation_of, representation
from cadlag.data.columns import Array, widened
from cadlag.data.pairs import PairedData
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.plane import Mean, is_planar
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import parts
from cadlag.expressions.typesetting import ShownDict
from cadlag.models.curves import round_times
from cadlag.models.intervals import Transform, limits_around, normal_interval, require_level, require_transform
from cadlag.models.multipliers import largest, require_draws
from cadlag.models.predicting.errors import TABLE_SIZE
from cadlag.models.results import Tabled
from cadlag.models.windows import thinned
from cadlag.numeric.sheets import Sheet, as_points
from cadlag.processes.operations import total
from cadlag.processes.pairs import Pair
from cadlag.replication import generator

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: A band's largest error is sought on at most this many event times of each member.
_MOST_TIMES = 50
#: By default a band, and the tables and figures, end where this many pairs are at risk.
_FEWEST = 10
_AT_RISK = total(Pair().at_risk[0] * Pair().at_risk[1])


@cache
def estimated() -> Representation:
    return representation(Pair(), total, "\u0302")


def _as_planar(process: Any) -> Process:
    if not isinstance(process, Process) or not is_planar(plain(process)) or parts(plain(process), Mean):
        raise TypeError(f"Expected a process of the plane, written from a Pair with totals, and got {process!r}.")
    return process


@attrs.frozen(repr=False)
class SurfaceEstimator:
    """Any process of the plane as an estimator. Its variance is the sum of the pairs' squared influences.

    Parameters
    ----------
    expression
        A process that is written from a ``Pair``, with totals.
    name, transform
        What figures call it, and the scale of its intervals.
    """

    expression: Process = attrs.field(converter=_as_planar)
    name: str = attrs.field(default="estimate", kw_only=True)
    transform: Transform = attrs.field(default="linear", kw_only=True, converter=require_transform)

    @property
    def derivation(self) -> Derivation:
        """The definition, the formula for one cell, and the steps to the variance."""
        return derivation_of(self.expression)

    def fit(self, data: PairedData, *, by: Any = None) -> Any:
        """A ``Surface``. With ``by``, one for each value of that column."""
        if by is not None and isinstance(data, PairedData):
            return ShownDict({label: self.fit(part) for label, part in data.split(by).items()})
        return self._surface(self, Sheet._of(plain(self.expression), data, None, False))

    @property
    def _surface(self) -> "type[Surface]":
        return Surface

    def __repr__(self) -> str:
        transform = f", transform={self.transform!r}" * (self.transform != "linear")
        return f"{type(self).__name__}({self.expression!r}{transform})"

    def _repr_latex_(self) -> str:
        return self.expression._repr_latex_()


@attrs.frozen(repr=False, init=False)
class Dabrowska(SurfaceEstimator):
    """Ŝ(s, t) = Ŝ₁(s) Ŝ₂(t) ∏∏(1 − dL̂), which estimates P(T₁ > s, T₂ > t) from ``PairedData``.

    The three hazards in L̂ share the risk set of pairs with both times at least s and t. A cell where that is empty, or
    where L̂ would divide by 0, has the factor 1. The estimate need not fall in s and t, and is not made to. Time and
    memory grow as the product of the members' numbers of distinct event times, whose limit is 50,000,000. The fit is a
    ``JointSurvival``.
    """

    def __init__(self) -> None:
        self.__attrs_init__(estimated().survival, name="joint survival", transform="log-log")

    @property
    def _surface(self) -> "type[Surface]":
        return JointSurvival

    def __repr__(self) -> str:
        return "Dabrowska()"


@attrs.frozen(eq=False, repr=False, slots=False)
class Surface(Tabled):
    """An estimate as a function of two times. Call it with s and t, which are times or arrays that broadcast."""

    #: The estimator that was fitted.
    estimator: SurfaceEstimator
    _sheet: Sheet

    def __call__(self, s: Any, t: Any) -> Any:
        return self._sheet(s, t)

    @property
    def derivation(self) -> Derivation:
        """The steps to the variance."""
        return self.estimator.derivation

    def _other(self, process: Process) -> Sheet:
        return Sheet._of(plain(process), self._sheet._data, None, False)

    def at_risk(self, s: Any, t: Any) -> Any:
        """The number of pairs whose times are at least s and t."""
        return self._other(_AT_RISK)(s, t)

    def influence(self, s: Any, t: Any) -> Array:
        """Each pair's part of the error, to first order, with the pair as the first axis."""
        shape, points = as_points(s, t)
        each = self._sheet._plane.each(self._sheet._expr, *points)
        return np.asarray((each - each.mean(axis=0)).reshape(len(each), *shape))

    def std_error(self, s: Any, t: Any) -> Any:
        """That of the sum of the influences with independent multipliers, which is the root of their sum of squares."""
        shape, (s, t) = as_points(s, t)
        assert self._sheet._data is not None
        blocks = np.array_split(np.arange(len(s)), 1 + len(s) * len(self._sheet._data) // TABLE_SIZE)
        errors = np.concatenate([np.linalg.norm(self.influence(s[k], t[k]), axis=0) for k in blocks])
        return np.where(errors > 1e-13 * abs(self(s, t)), errors, 0).reshape(shape)[()]

    def interval(self, s: Any, t: Any, level: float = 0.95, transform: Transform | None = None) -> tuple[Any, Any]:
        """The lower and upper pointwise limits, on the scales of ``Curve.interval``."""
        value, error = np.asarray(self(s, t)), np.asarray(self.std_error(s, t))
        lower, upper = normal_interval(value, error, level, transform or self.estimator.transform)
        return lower[()], upper[()]

    @cached_property
    def _corner(self) -> Array:
        """The last point, at equal quantiles of the two times, at which enough pairs are at risk."""
        assert self._sheet._data is not None
        times = np.sort(self._sheet._data._time, axis=0)
        ranks = np.column_stack(
            [np.searchsorted(x, y, "right") for x, y in zip(times.T, self._sheet._data._time.T, strict=True)]
        )
        return np.asarray(times[np.sort(ranks.min(axis=1))[-min(_FEWEST, len(times) // 4 + 1)] - 1])

    def band(
        self,
        *,
        window: Any = None,
        level: float = 0.95,
        transform: Transform | None = None,
        draws: int = 2000,
        seed: int | np.random.Generator | None = 0,
    ) -> "SurfaceBand":
        """Limits that hold the whole surface over a rectangle at once, from normal multipliers on the influences.

        Parameters
        ----------
        window
            ``((s₀, s₁), (t₀, t₁))``. By default each side starts at its member's tenth event, and ends where ten pairs
            are at risk. The largest error is sought on up to 50 event times of each side.
        """
        jumps, draws = self._sheet._plane.jumps, require_draws(draws)
        if window is None:
            window = [(x[:_FEWEST].max(initial=0), end) for x, end in zip(jumps, self._corner, strict=True)]
            if any(start >= end for start, end in window):
                raise DataError("The data have too few events for the default window of a band. Give window=.")
        if np.shape(window) != (2, 2) or not all(0 <= start <= end for start, end in window):
            raise ValueError(
                f"The window is ((s0, s1), (t0, t1)), with 0 <= s0 <= s1 and the same for t. Got {window!r}."
            )
        sides = zip(jumps, window, strict=True)
        s, t = (thinned(np.append(a, x[(x > a) & (x <= b)]), _MOST_TIMES) for x, (a, b) in sides)
        each = self.influence(s[:, None], t).reshape(-1, len(s) * len(t))
        errors = np.linalg.norm(each, axis=0)
        if not (usable := errors > 1e-13).any():
            raise DataError(f"The standard error is 0 throughout {window}. A band needs events in its window.")
        sizes = largest(each[:, usable] / errors[usable], draws, generator(seed))
        scale, (first, second) = require_transform(transform or self.estimator.transform), widened(window).tolist()
        critical = float(np.quantile(sizes, require_level(level)))
        return SurfaceBand(self, (tuple(first), tuple(second)), level, scale, critical)

    def _grid(self, s: Any, t: Any) -> tuple[Array, Array]:
        first, second = (
            round_times(float(end))[::2] if x is None else np.unique(widened(x))
            for x, end in zip((s, t), self._corner, strict=True)
        )
        return np.repeat(first, len(second)), np.tile(second, len(first))

    def summary(self, s: Any = None, t: Any = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for each combination of the times s and t, by default a few round ones."""
        import pandas as pd

        s, t = self._grid(s, t)
        value, error = self(s, t), self.std_error(s, t)
        lower, upper = normal_interval(value, error, level, self.estimator.transform)
        columns = {"at_risk": self.at_risk(s, t).astype(int), "estimate": value, "std_error": error}
        return pd.DataFrame(
            columns | {"lower": lower, "upper": upper}, pd.MultiIndex.from_arrays([s, t], names=["s", "t"])
        )

    def to_frame(self, s: Any = None, t: Any = None, level: float = 0.95) -> "pd.DataFrame":
        """The summary, with ``s`` and ``t`` as columns."""
        return self.summary(s, t, level).reset_index()

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["heat map", "slices", "3d"] = "heat map",
        s: Any = None,
        t: Any = None,
        level: float | None = 0.95,
    ) -> "Axes":
        """Draw the surface wherever a pair is at risk.

        The "slices" run along s at each of the times ``t``, or along t at each of the times ``s``, with intervals
        unless ``level`` is None. For "3d", any ``ax`` must have that projection.
        """
        from cadlag.models.paired.plots import plot_surface

        return plot_surface(self, ax, kind, s, t, level)


@attrs.frozen(eq=False, repr=False, slots=False)
class JointSurvival(Surface):
    """Dabrowska's surface, with the parts that it is made of."""

    def _part(self, process: Process, name: str) -> Surface:
        return Surface(SurfaceEstimator(process, name=name), self._other(process))

    @property
    def hazards(self) -> dict[str, Surface]:
        """Λ̂₁₀, Λ̂₀₁ and Λ̂₁₁ under "10", "01" and "11": of the first time, of the second, and of both at once.

        Λ̂₁₀(s, t) is the Nelson–Aalen estimate of the first time, among the pairs whose second is at least t.
        """
        return ShownDict({key: self._part(x, f"cumulative hazard {key}") for key, x in estimated().hazards.items()})

    @property
    def interaction(self) -> Surface:
        """L̂. It is near 0 for independent times, and below 0 for times that are positively dependent."""
        return self._part(estimated().interaction, "interaction")


@attrs.frozen(eq=False, repr=False)
class SurfaceBand(Tabled):
    """Limits that hold a whole surface at once. Call it with s and t for both. They are NaN outside the ``window``."""

    _surface: Surface
    window: tuple[tuple[float, ...], tuple[float, ...]]
    level: float
    transform: Transform
    critical_value: float

    def __call__(self, s: Any, t: Any) -> tuple[Any, Any]:
        shape, points = as_points(s, t)
        sides = zip(points, self.window, strict=True)
        inside = np.all(
            [(x >= a * (1 - TIME_TOLERANCE)) & (x <= b * (1 + TIME_TOLERANCE)) for x, (a, b) in sides], axis=0
        )
        s, t, limits = points[0][inside], points[1][inside], np.full((2, len(inside)), np.nan)
        reach = self.critical_value * self._surface.std_error(s, t)
        limits[:, inside] = limits_around(self._surface(s, t), reach, self.transform)
        return limits[0].reshape(shape)[()], limits[1].reshape(shape)[()]

    def summary(self) -> "pd.DataFrame":
        """The estimate and the limits at the corners and the middle of the window."""
        import pandas as pd

        index = pd.MultiIndex.from_product([np.unique(np.linspace(a, b, 3)) for a, b in self.window], names=["s", "t"])
        lower, upper = self(*(points := index.to_frame().to_numpy().T))
        return pd.DataFrame({"estimate": self._surface(*points), "lower": lower, "upper": upper}, index)

    def to_frame(self) -> "pd.DataFrame":
        """The same, with ``s`` and ``t`` as columns."""
        return self.summary().reset_index()

    def _notes(self) -> list[str]:
        return [
            f"The multiplier band at {self.level:g}, on the {self.transform} scale. The critical value is "
            f"{self.critical_value:.4g}."
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the slices at the two ends of the window of t, each with its limits."""
        from cadlag.models.paired.plots import plot_slices

        return plot_slices(self._surface, ax, 0, np.unique(self.window[1]), self)
