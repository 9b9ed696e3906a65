"""The slope of a curve by a kernel: a hazard from a cumulative hazard, or a density from a survival curve."""

from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, widened
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation
from cadlag.models.curves import Curve
from cadlag.models.windows import require_window

if TYPE_CHECKING:
    from cadlag.models.lowered import LoweredCurve

Kernel = Literal["epanechnikov", "biweight", "uniform"]

_U = sp.Symbol("u", real=True)
_SHAPES = {"epanechnikov": 3 * (1 - _U**2) / 4, "biweight": 15 * (1 - _U**2) ** 2 / 16, "uniform": sp.S.Half}
#: K(u) for |u| ≤ 1.
KERNELS = {name: sp.Lambda(_U, x) for name, x in _SHAPES.items()}
_BINS, _CANDIDATES, _FEW_AT_RISK = 400, 40, 10
#: The penalty for noise is raised by this factor, since the plain criterion now and then smooths far too little.
_CAUTION = 1.4


@cache
def kernel_functions(kernel: Kernel) -> tuple[Any, Any]:
    """K(u), and the primitives of K, u K and u² K."""
    primitives = [sp.integrate(_U**k * _SHAPES[kernel], _U) for k in range(3)]
    return sp.lambdify(_U, _SHAPES[kernel], "numpy"), sp.lambdify(_U, primitives, "numpy")


def kernel_weight(kernel: Kernel, bandwidth: float, span: tuple[float, float], corrected: bool, x: Any, s: Any) -> Any:
    """W(s), the weight of the time s in the slope at x. Near an end it is that of a local line, which is unbiased."""
    shape, primitives = kernel_functions(kernel)
    u = (s - x) / bandwidth
    weight = np.where((abs(u) <= 1) & (span[0] <= s) & (s <= span[1]), shape(u), 0) / bandwidth
    if not corrected:
        return weight
    low, high = (np.array(primitives(np.clip((end - x) / bandwidth, -1, 1))) for end in span)
    mass, first, second = high - low
    return weight * (second - first * u) / (mass * second - first**2)


@attrs.frozen(eq=False, repr=False, slots=False)
class Smoothed(Curve):
    """∫ W dX for a fitted curve X, with W(s) = K((s − t)/b)/b. Call it with times; it is NaN outside the ``window``.

    The variance is derived for that integral. It leaves out the bias of smoothing, and the choice of the bandwidth.
    Near an end of the window a corrected estimate may be negative.
    """

    _curve: "LoweredCurve"
    bandwidth: float
    kernel: Kernel
    window: tuple[float, float]
    _corrected: bool

    def _weight(self, time: float, s: Any) -> Any:
        return kernel_weight(self.kernel, self.bandwidth, self.window, self._corrected, time, s)

    @cached_property
    def _sign(self) -> int:
        return -1 if self._curve._falls else 1

    def _at(self, time: float) -> "LoweredCurve":
        return self._curve._against(lambda s: self._sign * self._weight(time, s))

    def _read(self, times: Any) -> tuple[Any, Any]:
        times, (low, high) = widened(times), self.window
        found = np.full((2, *times.shape), np.nan)
        for place in map(tuple, np.argwhere((times >= low) & (times <= high))):
            whole = self._at(float(times[place]))
            found[(slice(None), *place)] = whole(high), whole.std_error(high)
        return found[0][()], found[1][()]

    def __call__(self, times: Any) -> Any:
        return self._read(times)[0]

    def std_error(self, times: Any) -> Any:
        """The root of the estimated variance."""
        return self._read(times)[1]

    @property
    def name(self) -> str:
        return "density" if self._curve._is_share else "rate"

    @property
    def derivation(self) -> Derivation:
        """The steps to the variance."""
        return self._at(self.window[0]).derivation

    @property
    def _end(self) -> float:
        return self.window[1]

    @property
    def _unit(self) -> str | None:
        return self._curve._unit

    def _round_times(self, end: float) -> Array:
        return np.linspace(*self.window, 9)

    @property
    def _listed_times(self) -> Array:
        return np.linspace(*self.window, 101)

    def _notes(self) -> list[str]:
        return [f"The kernel is {self.kernel}, with the bandwidth {self.bandwidth:.4g}."]


def smoothed(curve: "LoweredCurve", bandwidth: float | None, kernel: Kernel, window: Any, corrected: bool) -> Smoothed:
    if kernel not in _SHAPES:
        raise ValueError(f"The kernels are {list(_SHAPES)}, and got {kernel!r}.")
    if window is None:
        times = curve._path._grid.times
        at_risk = curve.at_risk(times)
        enough = np.flatnonzero(at_risk >= min(_FEW_AT_RISK, at_risk.max() / 4))
        window = times[max(int(np.argmax(at_risk > 0)) - 1, 0)], times[enough[-1]]
        if window[0] >= window[1]:
            raise DataError("Too few are at risk after time 0 for a slope to be estimated. Read the curve itself.")
    start, end = require_window(window)
    span = float(start), curve._end if end == np.inf else float(end)
    if span[0] >= span[1]:
        raise DataError(f"Follow-up ends at {curve._end:g}, before the window {window!r} starts. Start it earlier.")
    bandwidth = _cross_validated(curve, kernel, span, corrected) if bandwidth is None else bandwidth
    if not 0 < bandwidth < np.inf:
        raise ValueError(f"The bandwidth is a length of time above 0, or None to choose one. Got {bandwidth!r}.")
    result = Smoothed(curve, float(bandwidth), kernel, span, corrected)
    result._at(span[0])  # a curve with no such variance is refused now
    return result


def _cross_validated(curve: "LoweredCurve", kernel: Kernel, span: tuple[float, float], corrected: bool) -> float:
    """Least squares, weighted by the number at risk: ∫ Y α̂² dt − 2 ∫ Y α̂ dX, less each event's part in its own α̂."""
    times, events = curve._events._atoms(exact=False)
    inside = (times > span[0]) & (times <= span[1])
    if len(times := times[inside]) < 5:
        raise DataError(f"A bandwidth cannot be chosen from {len(times)} event times. Give one with bandwidth=.")
    # The criterion is taken on bins that end at quantiles of the event times, and at even steps between those.
    edges = np.union1d(
        np.linspace(*span, _BINS // 2), np.quantile(times, np.linspace(0, 1, _BINS // 2), method="lower")
    )
    gains, widths = np.diff(curve(edges)), np.diff(edges)
    squares = (curve(times) - curve.left(times)) ** 2 / events[inside]
    bins = np.searchsorted(edges, times) - 1
    noise, counts = (np.bincount(bins, x, len(gains)) for x in (squares, events[inside]))
    middles = edges[:-1] + widths / 2
    places = np.where(
        counts > 0, np.bincount(bins, times * events[inside], len(gains)) / np.maximum(counts, 1e-300), middles
    )
    at_risk = curve.at_risk(middles)

    def loss(bandwidth: float) -> float:
        weight = partial(kernel_weight, kernel, bandwidth, span, corrected, s=places)
        at_events = weight(x=places[:, None])
        fit = at_risk @ (widths * (weight(x=middles[:, None]) @ gains) ** 2)
        return float(fit - 2 * at_risk @ (gains * (at_events @ gains) - _CAUTION * noise * np.diag(at_events)))

    # Rounded times look like spikes to a kernel that is narrower than a few of their steps.
    widest = (span[1] - span[0]) / 2
    least = max(3 * np.median(np.diff(times)), 6 * np.median(widths))
    return float(min(np.geomspace(min(least, widest), widest, _CANDIDATES), key=loss))
