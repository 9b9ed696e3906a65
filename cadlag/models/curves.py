"""The shape that every fitted curve has, whatever its errors come from, and a mapping of groups to curves."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, widened
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.typesetting import ShownDict
from cadlag.models.bands import Band
from cadlag.models.intervals import Transform, normal_interval, require_transform
from cadlag.models.results import Estimate, Tabled, quantile_name, spoken

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Level = float | Literal["auto"] | None


class Curve(Tabled):
    """An estimate as a right-continuous function of time. Call it with a time or an array of times.

    Its errors are derived (``LoweredCurve``, ``Smoothed``), or come from a bootstrap (``HiddenCurve``) or a posterior
    (``PosteriorCurve``). In tables and figures ``level=None`` leaves the intervals out, and "auto" is 0.95 unless they
    would need a bootstrap.
    """

    _auto_level: float | None = 0.95
    _has_risk_sets = False

    def __call__(self, times: Any) -> Any:
        raise NotImplementedError

    def std_error(self, times: Any) -> Any:
        """The standard error at each time."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        """What tables and figures call it."""
        raise NotImplementedError

    @property
    def derivation(self) -> Derivation:
        """The steps to the estimate or to its variance."""
        raise NotImplementedError

    @property
    def _end(self) -> float:
        raise NotImplementedError

    @property
    def _unit(self) -> str | None:
        raise NotImplementedError

    @property
    def _listed_times(self) -> Array:
        """The rows of ``to_frame``."""
        raise NotImplementedError

    @property
    def _transform(self) -> Transform:
        return "linear"

    @property
    def _is_share(self) -> bool:
        """Whether it is drawn on an axis from 0 to 1."""
        return self._transform == "log-log"

    def left(self, times: Any) -> Any:
        """The limits from the left."""
        return self(just_before(widened(times)))

    def _read(self, times: Any) -> tuple[Any, Any]:
        return self(times), self.std_error(times)

    def _with_limits(self, times: Any, level: float, transform: Transform) -> tuple[Any, Any, Any, Any]:
        """The estimate, its standard error, and its lower and upper limit."""
        value, error = map(np.asarray, self._read(times))
        return value, error, *normal_interval(value, error, level, transform)

    def interval(self, times: Any, level: float = 0.95, transform: Transform | None = None) -> tuple[Any, Any]:
        """The lower and upper pointwise limits, on a "linear", "log", "log-log" or "arcsine" scale.

        The default is the estimator's own. Limits from a bootstrap or a posterior are the same on every scale.
        """
        scale = self._transform if transform is None else require_transform(transform)
        _, _, lower, upper = self._with_limits(times, level, scale)
        return unwrapped(lower), unwrapped(upper)

    def band(self, times: Any = None, *_: Any, **options: Any) -> Band:
        """Limits that hold the whole curve over a ``window`` at once, at a ``level``. Each kind lists its options."""
        raise CannotDerive(
            f"No simultaneous band is known for this {self.name}, whose error has no Gaussian limit as a process. Use "
            "interval(), or a parametric model."
        )

    def quantile(self, p: float, level: float = 0.95) -> Estimate:
        """The first time by which the share p has had the event. It is NaN if the curve does not get there."""
        raise ValueError(
            f"The {quantile_name(p)} is that of a survival curve or an incidence, and not of a {self.name}."
        )

    def restricted_mean(self, tau: float, level: float = 0.95) -> Estimate:
        """The area under the curve up to tau."""
        raise ValueError(f"A restricted mean is that of a survival curve or an incidence, and not of a {self.name}.")

    def _columns(self, times: Array, level: Level) -> dict[str, Any]:
        if (level := self._auto_level if level == "auto" else level) is None:
            return {"estimate": self(times)}
        found = self._with_limits(times, level, self._transform)
        return dict(zip(("estimate", "std_error", "lower", "upper"), found, strict=True))

    def _tabulated(self, times: Array, level: Level) -> dict[str, Any]:
        return self._columns(times, level)

    def _round_times(self, end: float) -> Array:
        """The rows of a summary, among curves whose follow-up lasts to the end."""
        times = np.minimum(round_times(end), end)
        return times[times <= self._end]

    def summary(self, times: Any = None, level: Level = "auto") -> "pd.DataFrame":
        """A row for each of the times, by default a few round ones."""
        import pandas as pd

        times = self._round_times(self._end) if times is None else np.unique(widened(times))
        return pd.DataFrame(self._tabulated(times, level), index=pd.Index(times, name="time"))

    def to_frame(self, level: Level = "auto") -> "pd.DataFrame":
        """The summary at every event time, or on a grid if the curve is smooth, with ``time`` as a column."""
        return self.summary(self._listed_times, level).reset_index()

    def _traced(self) -> tuple[Array, Array]:
        """Where to draw it, and where to read it."""
        return self._listed_times, self._listed_times

    def _draw(self, ax: "Axes", style: dict[str, Any], level: Level) -> Any:
        """Its line, with the shading around it."""
        times, sides = self._traced()
        columns = self._columns(sides, level)
        if "lower" in columns:
            ax.fill_between(times, columns["lower"], columns["upper"], color=style["color"], alpha=0.15, linewidth=0)
        return ax.plot(times, columns["estimate"], **style)[0]

    def plot(
        self, ax: "Axes | None" = None, *, level: Level = "auto", at_risk: bool = True, label: Any = None
    ) -> "Axes":
        """Draw the curve, its pointwise interval, and below the axis the numbers at risk if it has those.

        A ``label`` puts it in the legend.
        """
        from cadlag.models.plots import plot_curves

        return plot_curves({label: self}, None, ax, level, at_risk)


@attrs.frozen(eq=False, repr=False)
class Curves(Tabled, Mapping[Any, Any]):
    """A mapping from each group to its ``Curve``."""

    #: The column that made the groups.
    by: Hashable
    _curves: Mapping[Any, Any]

    def __getitem__(self, group: Any) -> Any:
        if group not in self._curves:
            raise KeyError(f"There is no group {group!r}. The groups are {list(self._curves)}.")
        return self._curves[group]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    @property
    def derivation(self) -> Derivation:
        """The steps to the variance, which the groups share."""
        first: Curve = next(iter(self.values()))
        return first.derivation

    def _stacked(self, tables: list["pd.DataFrame"]) -> "pd.DataFrame":
        import pandas as pd

        clash = self.by == "time" or self.by in tables[0].columns
        labels = [spoken(x) if isinstance(x, tuple) else x for x in self]
        return pd.concat(tables, keys=labels, names=["group" if clash else self.by])

    def summary(self, times: Any = None, level: Level = "auto") -> "pd.DataFrame":
        """The groups' summaries. The default times are shared, and stop at each group's end of follow-up."""
        end = max(curve._end for curve in self.values())
        return self._stacked([c.summary(c._round_times(end) if times is None else times, level) for c in self.values()])

    def band(self, times: Any = None, **options: Any) -> dict[Any, Band]:
        """A band for each group, as ``Curve.band`` gives it."""
        return ShownDict({group: curve.band(times, **options) for group, curve in self.items()})

    def _estimates(self, estimate: Callable[[Curve], Estimate]) -> "pd.DataFrame":
        table = self._stacked([estimate(curve).summary() for curve in self.values()])
        return table.drop(columns=["std_error"] * bool(table["std_error"].isna().all()))

    def quantile(self, p: float, level: float = 0.95, **options: Any) -> "pd.DataFrame":
        """A row for each group, as ``Curve.quantile`` gives it."""
        return self._estimates(lambda curve: curve.quantile(p, level, **options))

    def restricted_mean(self, tau: float, level: float = 0.95) -> "pd.DataFrame":
        """A row for each group, as ``Curve.restricted_mean`` gives it."""
        return self._estimates(lambda curve: curve.restricted_mean(tau, level))

    def to_frame(self, level: Level = "auto") -> "pd.DataFrame":
        """Each group's rows, with the group as a column."""
        tables = (curve.to_frame(level) for curve in self.values())
        return self._stacked([table.set_index(table.columns[0]) for table in tables]).reset_index()

    def plot(self, ax: "Axes | None" = None, *, level: Level = "auto", at_risk: bool = True) -> "Axes":
        """Draw the curves together, as ``Curve.plot`` does."""
        from cadlag.models.plots import plot_curves

        return plot_curves(self, self.by, ax, level, at_risk)


def just_before(times: Array) -> Array:
    return np.where(times > 0, times * (1 - 2 * TIME_TOLERANCE), -1)


def round_times(end: float) -> Array:
    """Up to eight round times from 0 to the end."""
    if end == 0:
        return np.zeros(1)
    unit = 10.0 ** np.floor(np.log10(end / 8))
    step = next(unit * multiple for multiple in (1, 2, 5, 10, 20) if end / (unit * multiple) < 8)
    return np.array([float(f"{k * step:.12g}") for k in range(int(end / step + 1e-9) + 1)])


def unwrapped(values: Any) -> Any:
    return np.asarray(values).item() if np.ndim(values) == 0 else values
