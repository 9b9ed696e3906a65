"""A region's count beside its compensator, on one pattern."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, widened
from cadlag.data.history import EventHistory
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import t
from cadlag.models.results import Tabled
from cadlag.spatial.coordinates import SECOND, Given
from cadlag.spatial.integrating import evaluate
from cadlag.spatial.patterns import PointPattern
from cadlag.spatial.regions import Region

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: The most pairs of a point and a time that one call may need.
_MOST_PAIRS = 25_000_000


@attrs.frozen(eq=False, repr=False, slots=False)
class Compensation(Tabled):
    """Λ(t), the compensator of the count N(t) of the points in B × (0, t]. Call it with a time or an array of times."""

    #: The formulas that give the values.
    derivation: Derivation
    _pattern: PointPattern
    _region: Region
    #: What the background gives up to t, and what one earlier point adds.
    _background: sp.Expr
    _added: sp.Expr
    _given: Given

    def _times(self, times: Any) -> Array:
        (start, end), asked = self._region._ends[t], widened(times)
        if (wrong := ~((asked >= start) & (asked <= end * (1 + 1e-12)))).any():
            raise ValueError(f"Time runs from {start:g} to {end:g}, and got {asked[wrong].flat[0]:g}.")
        return asked

    @property
    def _events(self) -> Array:
        return np.sort(self._pattern._points[t][self._pattern._inside(self._region)])

    def __call__(self, times: Any) -> Any:
        flat = (asked := self._times(times)).ravel()
        pairs = len(flat) * len(self._pattern) * (self._added != 0)
        if pairs > _MOST_PAIRS:
            raise ValueError(
                f"Each of {len(self._pattern):,} points adds to each of {len(flat):,} times, and the limit is "
                f"{_MOST_PAIRS:,} pairs. Ask for fewer times at once, or use a smaller region."
            )
        values = evaluate(self._background, self._given | {t: flat}) + 0 * flat
        if pairs:
            earlier = {SECOND[axis]: x[:, None] for axis, x in self._pattern._points.items()}
            added = evaluate(self._added, self._given | earlier | {t: flat[None]})
            values += np.broadcast_to(added, (len(self._pattern), len(flat))).sum(axis=0)
        return values.reshape(asked.shape) if asked.ndim else values.item()

    def count(self, times: Any) -> Any:
        """N(t)."""
        counts = np.searchsorted(self._events, self._times(times), "right")
        return counts if np.ndim(counts) else int(counts)

    def residual_process(self) -> Callable[[Any], Any]:
        """N − Λ as a function of time. If the process is right, it is a martingale whose predictable variation is Λ."""
        return self._residual

    def _residual(self, times: Any) -> Any:
        return self.count(times) - self(times)

    def rescaled(self) -> EventHistory:
        """The region's events on the clock Λ. If the process is right, they are Poisson with the rate 1."""
        values = self(np.append(self._events, self._region._ends[t][1]))
        return EventHistory.from_times(values[:-1], values.max())

    def summary(self, times: Any = None) -> "pd.DataFrame":
        """N, Λ, their difference, and that over √Λ, by default at five even times."""
        import pandas as pd

        times = np.linspace(*self._region._ends[t], 6)[1:] if times is None else self._times(times).ravel()
        count, expected = self.count(times), self(times)
        with np.errstate(all="ignore"):
            scaled = (count - expected) / np.sqrt(expected)
        columns = {"count": count, "compensator": expected, "residual": count - expected, "standardised": scaled}
        return pd.DataFrame(columns, pd.Index(times, name="time"))

    def to_frame(self, times: Any = None) -> "pd.DataFrame":
        """The summary, with the time as a column."""
        return self.summary(times).reset_index()

    def _notes(self) -> list[str]:
        return [f"The points of {self._region!r}."]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw N, Λ and N − Λ. Between 101 even times Λ is drawn straight."""
        from cadlag.figures import GUIDE, draw_paths

        grid = np.linspace(*self._region._ends[t], 101)
        times = np.repeat(np.union1d(grid, self._events), 2)
        counts, expected = np.append(0, self.count(times)[:-1]), np.interp(times, grid, self(grid))
        for label, values in {"N": counts, "Λ": expected, "N − Λ": counts - expected}.items():
            ax = draw_paths(ax, times, values, label, None, {})
        assert ax is not None
        ax.axhline(0, **GUIDE)
        ax.set_ylabel("points in the region")
        return ax
