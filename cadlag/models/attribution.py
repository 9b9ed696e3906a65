"""Where the difference of two product integrals comes from: Duhamel's integral, split by time and by transition."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.solving import require_products
from cadlag.data.columns import Array, widened
from cadlag.data.history import EventHistory
from cadlag.models.results import Tabled
from cadlag.numeric.lowering import lower
from cadlag.processes.matrices import position
from cadlag.processes.products import ProductIntegral, as_square, carried

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def attribute(
    first: ProductIntegral,
    second: ProductIntegral,
    times: Any,
    history: EventHistory | None = None,
    params: Mapping[Any, Any] | None = None,
) -> "Attribution":
    """Split P - Q, at the last of the times, into the share of each time cell and each transition.

    The cells run from 0 through the ``times``. A share is Duhamel's integral over one cell, of one transition's part of
    A - B: its own entry, and the opposite on the diagonal. ``history`` and ``params`` are as for ``lower``.
    """
    require_products(first, second)
    ends = np.atleast_1d(widened(times))
    ends = ends[1:] if len(ends) > 1 and ends[0] == 0 else ends
    if ends.ndim > 1 or not len(ends) or not (np.isfinite(ends).all() and (np.diff(ends, prepend=0) > 0).all()):
        raise ValueError(f"The times must be positive and increasing, such as [1, 2, 5], and got {times!r}.")
    first, second = (ProductIntegral(as_square(x.integrator)) for x in (first, second))
    change = first.integrator - second.integrator
    size, entries, since = change.shape[0], change._expr, sp.Dummy(positive=True)
    states = change.states or tuple(range(size))
    later = lower(ProductIntegral(second.integrator, start=since))
    onward = np.array([later(history, {**(params or {}), since: end})(ends[-1]) for end in ends])
    shares = {}
    for h, j in itertools.product(range(size), repeat=2):
        part = sp.zeros(size)
        part[h, j] = entries[h, j] if h != j else sp.Add(*entries[h, :])
        part[h, h] -= part[h, j] * int(h != j)
        if part[h, j] != 0:
            so_far = lower(carried(first, part, second))(history, params)(ends) @ onward
            shares[states[h], states[j]] = np.diff(so_far, axis=0, prepend=0)
    return Attribution(states, ends, shares)


@attrs.frozen(eq=False, repr=False)
class Attribution(Tabled):
    """The shares of a difference of product integrals. ``entry`` picks a (source, target), by default the largest."""

    _states: tuple[Any, ...]
    _ends: Array
    #: For each transition, the share of each cell: (cell, source, target).
    _shares: dict[tuple[Any, Any], Array]

    @property
    def difference(self) -> "pd.DataFrame":
        """The sum of all the shares, which is P - Q."""
        import pandas as pd

        whole = sum((share.sum(axis=0) for share in self._shares.values()), np.zeros((len(self._states),) * 2))
        return pd.DataFrame(whole, pd.Index(self._states, name="source"), pd.Index(self._states, name="target"))

    def _place(self, entry: tuple[Any, Any] | None) -> tuple[int, int]:
        size = len(self._states)
        if entry is None:
            return divmod(int(abs(self.difference.to_numpy()).round(12).argmax()), size)
        return position(entry[0], self._states, size), position(entry[1], self._states, size)

    def summary(self, entry: tuple[Any, Any] | None = None) -> "pd.DataFrame":
        """The shares of one entry, with a row for each transition and a column for each cell."""
        import pandas as pd

        h, j = self._place(entry)
        cells = [f"({start:g}, {stop:g}]" for start, stop in itertools.pairwise([0, *self._ends])]
        return pd.DataFrame(
            [share[:, h, j] for share in self._shares.values()],
            pd.Index([f"{source} → {target}" for source, target in self._shares], name="transition"),
            pd.Index(cells, name=f"P − Q [{self._states[h]}, {self._states[j]}]"),
        )

    def to_frame(self) -> "pd.DataFrame":
        """Every share: a row for each cell, transition (``moved_from``, ``moved_to``) and entry."""
        import pandas as pd

        starts, names = np.append(0, self._ends), self._states
        rows = [
            (starts[k], self._ends[k], *edge, names[h], names[j], value)
            for edge, share in self._shares.items()
            for (k, h, j), value in np.ndenumerate(share)
        ]
        return pd.DataFrame(rows, columns=["start", "stop", "moved_from", "moved_to", "source", "target", "share"])

    def plot(self, ax: "Axes | None" = None, *, entry: tuple[Any, Any] | None = None) -> "Axes":
        """Draw the shares of one entry as a heat map of transitions against time."""
        from cadlag.models.plots import plot_shares

        return plot_shares(self.summary(entry), np.append(0, self._ends), ax)
