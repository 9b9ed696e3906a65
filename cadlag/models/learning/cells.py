"""Cells of time, and cumulative hazards that are straight inside each."""

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array

#: A time that events share ends a cell of this relative width, which holds its atom.
HAIR = 1e-7


def knots_of(events: Array, until: float, cells: int, *, atoms: bool = True) -> Array:
    """The ends of cells that hold about equally many of the events. The last is the horizon."""
    times, counts = np.unique(events[(events > 0) & (events <= until)], return_counts=True)
    wanted = np.searchsorted(counts.cumsum(), np.arange(1, cells) * counts.sum() / cells)
    chosen = np.unique(wanted) if len(times) > cells or not atoms else np.arange(len(times))
    chosen = np.union1d(chosen[chosen < len(times)], np.flatnonzero(times == until))
    knots = np.unique(
        np.concatenate([times[chosen], times[chosen][atoms & (counts[chosen] > 1)] * (1 - HAIR), [until]])
    )
    return np.asarray(knots[np.append(knots[:-1] < knots[1:] * (1 - HAIR / 2), True)])


def snapped(time: float, times: Array) -> float:
    """The one of the data's times that differs from this by rounding alone, or else this one."""
    near = times[abs(times - time) <= TIME_TOLERANCE * time]
    return float(near.max() if len(near) else time)


def holds_atom(knots: Array) -> Array:
    return np.asarray(np.diff(knots, prepend=0) < 2 * HAIR * knots)


def pieces(start: Array, stop: Array, knots: Array) -> tuple[Array, Array, Array, Array]:
    """The parts of each (start, stop] in each cell: their row, their cell and their two ends."""
    first = np.searchsorted(knots, start * (1 + TIME_TOLERANCE), "right")
    last = np.minimum(np.searchsorted(knots, stop * (1 - TIME_TOLERANCE)), len(knots) - 1)
    counts = np.maximum(last - first + 1, 0) * (start < stop)
    row = np.repeat(np.arange(len(start)), counts)
    cell = first[row] + np.arange(len(row)) - (counts.cumsum() - counts)[row]
    low = np.where(cell == first[row], start[row], np.append(0, knots)[cell])
    return row, cell, low, np.where(cell == last[row], stop[row], knots[cell])


def rates_of(gains: Array, knots: Array) -> Array:
    """The intensity in each cell, from what −log S gains there. An atom has its chance 1 − exp(−gain) as its mass."""
    return np.asarray(np.where(holds_atom(knots), -np.expm1(-gains), gains) / np.diff(knots, prepend=0))


@attrs.frozen(eq=False)
class Table:
    """−log S at the knots, with a row for each subject."""

    knots: Array
    values: Array

    @property
    def gains(self) -> Array:
        return np.diff(self.values, axis=1, prepend=0)

    def __call__(self, times: Array) -> Array:
        """Each row at its own time."""
        cell, rows = np.minimum(np.searchsorted(self.knots, times), len(self.knots) - 1), np.arange(len(self.values))
        lack = np.clip((self.knots[cell] - times) / np.diff(self.knots, prepend=0)[cell], 0, 1)
        after = self.values[rows, cell]
        return np.asarray(after - lack * (after - np.where(cell > 0, self.values[rows, cell - 1], 0)))

    def reaching(self, level: float, *, passing: bool) -> Array:
        """When each row first reaches the level, or first passes it. It is infinite if that is beyond the knots."""
        cell = (self.values <= level if passing else self.values < level).sum(axis=1)
        rows, own = np.arange(len(cell)), np.minimum(cell, len(self.knots) - 1)
        with np.errstate(all="ignore"):
            lack = np.nan_to_num((self.values[rows, own] - level) / self.gains[rows, own], nan=1).clip(0, 1)
        return np.where(cell > own, np.inf, self.knots[own] - lack * np.diff(self.knots, prepend=0)[own])
