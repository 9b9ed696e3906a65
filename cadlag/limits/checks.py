"""The limit theorems, tried on simulated samples."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from cadlag.calculus.differential import continuous_part
from cadlag.data.columns import Array, widened
from cadlag.data.history import EventHistory
from cadlag.expressions.nodes import Stieltjes, Total, t
from cadlag.expressions.reading import plain
from cadlag.filtrations.filtration import require_predictable
from cadlag.models.results import Tabled
from cadlag.numeric.binding import by_symbol
from cadlag.numeric.lowering import lower
from cadlag.studies.records import mean_with_error, proportion, with_errors
from cadlag.studies.simulation import study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cadlag.limits.limit import Limit

_OPTIONS = {"params": None, "replications": 400, "seed": 0, "workers": None, "progress": True}
_POINTS = 101


@attrs.frozen(eq=False, repr=False)
class LimitCheck(Tabled):
    """A limit theorem beside a simulation. A column that ends in ``_mc`` is the Monte Carlo error of its namesake."""

    _table: pd.DataFrame
    #: What the columns mean.
    _words: list[str]
    _logarithmic: bool = False

    def summary(self) -> pd.DataFrame:
        """A row for each size, height or time."""
        return self._table.copy()

    def to_frame(self) -> pd.DataFrame:
        """The same, with the index as a column."""
        return self._table.reset_index()

    def _displayed(self) -> pd.DataFrame:
        return with_errors(self.summary())

    def _notes(self) -> list[str]:
        return self._words

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each column, with bars of two Monte Carlo errors."""
        from cadlag.studies.plots import plot_columns

        return plot_columns(self._table, ax, self._logarithmic)


def _params(limit: "Limit", options: dict[str, Any]) -> Any:
    for name in options.keys() - _OPTIONS.keys():
        raise TypeError(f"A check takes the arguments {list(_OPTIONS)}, and got {name!r}.")
    if t in plain(limit._design.get("censoring", 0)).free_symbols:
        raise ValueError("A survival function cannot be simulated. Give the censoring as a variable of sympy.stats.")
    return by_symbol(options.get("params"), limit.law._table)


def _simulated(limit: "Limit", measure: Callable[..., Any], sizes: Any, until: float, options: Any) -> pd.DataFrame:
    """A row for each size and replication, and a column for each number that is measured."""
    result = study(limit.law, measure, sizes, until=until, **(_OPTIONS | options | limit._design))
    if len(failures := result.failures):
        raise ValueError(f"{len(failures):,} of the samples could not be measured. {failures['reason'].iloc[0]}")
    return result.estimates.pivot(index=["n", "replication"], columns="estimand", values="estimate")


def _along(process: Any, history: EventHistory, params: Any, until: float) -> tuple[Array, Array]:
    """A path on both sides of each time of the data, and on a grid. The last value is that at ``until``."""
    path, times = lower(process)(history, params), np.union1d(history._time, np.linspace(0, until, _POINTS))
    return np.tile(times, 2), np.concatenate([path.left(times), path(times)])


def _gap_from(settled: Any, params: Any, until: float) -> Callable[[Any, EventHistory], float]:
    """The largest distance of a process from a continuous curve, which is computed once."""
    grid = np.linspace(0, until, 10 * _POINTS)
    curve = lower(settled)(params=params)(grid)

    def gap(process: Any, history: EventHistory) -> float:
        times, values = _along(process, history, params, until)
        return float(abs(values - np.interp(times, grid, curve)).max())

    return gap


def _by_size(draws: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    rows = {
        n: {key: x for name in names for key, x in mean_with_error(name, part[name]).items()}
        for n, part in draws.groupby(level="n")
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("n")


def rebolledo(limit: "Limit", sizes: Any, until: float, epsilon: float, options: dict[str, Any]) -> LimitCheck:
    from scipy.stats import kstest

    params, settled = _params(limit, options), limit._settled(limit.bracket)[1]
    variance = lower(settled)(params=params)(until)
    large, gap = limit.large_jumps(epsilon * variance**0.5), _gap_from(settled, params, until)

    def measure(history: EventHistory) -> dict[str, float]:
        return {
            "bracket": gap(limit.bracket, history) / variance,
            "large jumps": lower(large)(history, params)(until) / variance,
            "end": lower(limit.martingale)(history, params)(until) / variance**0.5,
        }

    draws = _simulated(limit, measure, sizes, until, options)
    table = _by_size(draws, ["bracket", "large jumps"])
    table["distance"] = [float(kstest(ends, "norm").statistic) for _, ends in draws["end"].groupby(level="n")]
    chance = 0.87 / (len(draws) / len(table)) ** 0.5  # the mean of Kolmogorov's statistic
    words = [
        f"The first two are the means of sup |⟨Mₙ⟩ − V| and of the bracket of the large jumps, over V({until:g}).",
        f"The distance of Mₙ from normal is Kolmogorov's, and is near {chance:.2g} by chance.",
    ]
    return LimitCheck(table, words, True)


def lenglart(limit: "Limit", n: int, until: float, heights: Any, options: dict[str, Any]) -> LimitCheck:
    params = _params(limit, options)

    def measure(history: EventHistory) -> dict[str, float]:
        largest = abs(_along(limit.martingale, history, params, until)[1]).max()
        return {"largest": largest, "bracket": lower(limit.bracket)(history, params)(until)}

    draws = _simulated(limit, measure, n, until, options)
    deltas = np.sort(draws["bracket"].to_numpy())
    beyond = 1 - np.searchsorted(deltas, deltas, "right") / len(deltas)
    heights = (
        float(f"{deltas.mean() ** 0.5:.2g}") * np.arange(2, 9) / 2 if heights is None else np.unique(widened(heights))
    )
    if not (heights > 0).all():
        raise ValueError(f"The heights are above 0, and got {heights.tolist()}.")
    rows = [proportion("chance", draws["largest"] > x) | {"bound": min(1, *(deltas / x**2 + beyond))} for x in heights]
    return LimitCheck(
        pd.DataFrame(rows, pd.Index(heights, name="height")), ["The chance is that of sup |Mₙ| > height."]
    )


def gill(limit: "Limit", sizes: Any, until: float, integrand: Any, options: dict[str, Any]) -> LimitCheck:
    params = _params(limit, options)
    if integrand is None:
        if set(rates := continuous_part(plain(limit.bracket))) != {t}:
            raise ValueError("The bracket is no integral over time alone. Give the process as integrand=.")
        integrand = rates[t]
    require_predictable(plain(integrand), "integrand")
    power, settled = limit._settled(integrand)
    scaled = plain(integrand) * Total(1) ** -power
    gap = partial(_gap_from(Stieltjes(plain(settled), t), params, until), Stieltjes(scaled, t))
    middle = lower(settled)(params=params)(until / 2)

    def measure(history: EventHistory) -> dict[str, float]:
        return {"pointwise": abs(lower(scaled)(history, params)(until / 2) - middle), "integral": gap(history)}

    words = f"The means of the error at the time {until / 2:g}, and of the largest error of the integral."
    return LimitCheck(
        _by_size(_simulated(limit, measure, sizes, until, options), ["pointwise", "integral"]), [words], True
    )


def bias(limit: "Limit", n: int, times: Any, options: dict[str, Any]) -> LimitCheck:
    params, times = _params(limit, options), np.unique(widened(times))
    centre, low, high = (lower(x)(params=params)(times) for x in (limit.centre, *limit.bias(n)))
    draws = _simulated(limit, lambda x: lower(limit.process)(x, params)(times) - centre, n, times[-1], options)
    table = pd.DataFrame([mean_with_error("simulated", draws[str(k)]) for k in range(len(times))])
    bounds = {"derived": high} if np.array_equal(low, high) else {"lower bound": low, "upper bound": high}
    table = table.assign(**bounds).set_axis(pd.Index(times, name="time"))
    return LimitCheck(table, [f"The bias with {n:,} subjects."])
