"""Renewal sums, stay + first ∗ K ∗ last, on a grid that is refined until they settle.

A function is held as a measure: atoms on the grid's nodes, and a mass spread evenly over each cell. Convolving two such
masses shares the result equally between two cells. So with z the shift by one cell, both a(z) and a(z) + c(z)(1 + z)/2
multiply under convolution, and the renewal equation is one small linear system at each frequency.
"""

import math
import warnings
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array
from cadlag.errors import ConvergenceWarning

#: The absolute error allowed: in general, and when atoms fall between the nodes, as those estimated from data may.
_TOLERANCE, _TOLERANCE_OFF_GRID = 1e-6, 1e-4
_FEWEST_CELLS, _MOST_CELLS = 1 << 9, 1 << 17
#: What is left of a term that wraps around the Fourier transform.
_DAMPING = 1e-12


def lattice(times: Array) -> float | None:
    """The longest step of which every time is a multiple: infinite with none above 0, and None if it is tiny."""
    last, steps = times.max(initial=0), 1
    if last <= 0:
        return math.inf
    for share in np.maximum(times / last, 0).tolist():
        steps = math.lcm(steps, (near := Fraction(share).limit_denominator(_MOST_CELLS)).denominator)
        if steps > _MOST_CELLS or abs(near - share) > TIME_TOLERANCE:
            return None
    return float(last / steps)


def unit_of(times: Array, step: float | None) -> float:
    """The length that grids are laid out in. It follows the atoms, so that their unit of time changes no result."""
    return float(times.max()) if step is None else 1.0 if step == math.inf else step


@attrs.frozen(eq=False)
class Part:
    """A matrix function of time. ``values(times, left)`` has the time as its first axis."""

    values: Callable[[Array, bool], Array]
    #: The times at which it may jump.
    marks: Array

    @property
    def atoms(self) -> Any:
        return self.marks[(self.values(self.marks, False) != self.values(self.marks, True)).any(axis=(1, 2))]


@attrs.frozen(eq=False, slots=False)
class RenewalSum:
    stay: Part
    first: Part
    kernel: Part
    last: Part
    power: float
    _solved: dict[float, tuple[float, Array, Array]] = attrs.Factory(dict)

    @cached_property
    def _atoms(self) -> Array:
        return np.concatenate([part.atoms for part in (self.first, self.kernel, self.last)])

    @cached_property
    def _lattice(self) -> float | None:
        return lattice(self._atoms)

    def __call__(self, times: Array, left: bool = False) -> Array:
        """The matrix at each time. Times are taken in groups of like size, so that early ones get a fine grid too."""
        at_zero = self.last.values(np.zeros(1), False)[0] * (self.power in (0, math.inf))
        result = self.stay.values(times, left) + self.first.values(times, left) @ at_zero
        unit = unit_of(self._atoms, self._lattice)
        horizons = unit * 4.0 ** np.ceil(np.log2(np.maximum(times / unit, 1e-12)) / 2 - 1e-11)
        for horizon in np.unique(horizons):
            if horizon not in self._solved:
                self._solved[horizon] = self._settled(horizon)
            width, atoms, masses = self._solved[horizon]
            place = times[horizons == horizon] / width
            cell, share = np.floor(place).astype(int), (place % 1)[:, None, None]
            node = np.floor(place * (1 - 1e-11) - 1e-13 if left else place * (1 + 1e-11)).astype(int)
            steps = np.where(node[:, None, None] < 0, 0, atoms[node])
            result[horizons == horizon] += steps + (1 - share) * masses[cell] + share * masses[cell + 1]
        return result  # type: ignore[no-any-return]

    def _settled(self, horizon: float) -> tuple[float, Array, Array]:
        """The width of the cells, and at each node the atoms so far and the spread mass so far."""
        step = self._lattice
        on_grid = step is not None and step * _MOST_CELLS >= horizon
        width = horizon / _FEWEST_CELLS
        if step is not None and on_grid and step < math.inf:
            width = step / 2 ** max(math.ceil(math.log2(step / width) - 1e-9), 0)
        tolerance, coarse = _TOLERANCE if on_grid else _TOLERANCE_OFF_GRID, None
        while True:
            count = math.ceil(horizon / width - 1e-6) + 1
            atoms, masses = self._on_grid(width, count, on_grid)
            error = math.inf if masses.any() else 0.0
            if coarse is not None:
                # Times in the first quarter belong to a shorter horizon. Between its nodes the coarse grid is a line.
                between = np.repeat(coarse, 2, axis=0)
                gaps = abs((between[:-1] + between[1:])[:count] / 2 - masses[:count])[count // 4 :]
                error = (gaps.max() if on_grid else gaps.mean(axis=0).max()) / max(1, abs(atoms + masses).max())
            if error <= tolerance or count > _MOST_CELLS:
                break
            coarse, width = masses, width / 2
        if not error <= tolerance:
            message = f"The renewal equation up to t = {horizon:g} did not converge: its error may be {error:.1g}."
            warnings.warn(f"{message} Look for sojourns far shorter than that.", ConvergenceWarning, stacklevel=2)
        return width, atoms, masses

    def _on_grid(self, width: float, count: int, on_grid: bool) -> tuple[Array, Array]:
        from scipy import fft

        nodes, length = width * np.arange(count + 2), fft.next_fast_len(3 * count + 6, real=True)
        damping = (_DAMPING ** (np.arange(count + 1) / length))[:, None, None]
        atoms, wholes = [], []
        for part in (self.first, self.kernel, self.last):
            values = part.values(nodes, False)
            jumps = values - part.values(nodes, True) if on_grid and len(part.marks) else np.zeros(values.shape)
            jumps[0] = values[0]
            masses = np.diff(values, axis=0) - jumps[1:]
            masses[abs(masses) < 1e-15] = 0
            atoms.append(jumps[:-1])
            wholes.append(jumps[:-1] + (masses + np.concatenate([0 * masses[:1], masses[:-1]])) / 2)

        def convolved(measures: list[Array]) -> Any:
            """The sum less its leading term, first(t) last(0), which needs no grid."""
            if not measures[0].any():
                return np.zeros((count + 1, measures[0].shape[1], measures[2].shape[2]))
            first, kernel, last = (fft.rfft(measure * damping, length, axis=0) for measure in measures)
            if self.power == math.inf:
                tail = np.linalg.solve(np.eye(kernel.shape[1]) - kernel, last)
            else:
                tail = np.linalg.matrix_power(kernel, int(self.power)) @ last
            tail -= atoms[2][0] * (self.power in (0, math.inf))
            return fft.irfft(first @ tail, length, axis=0)[: count + 1] / damping

        steps = convolved(atoms)
        if all(np.array_equal(x, y) for x, y in zip(atoms, wholes, strict=True)):
            return np.cumsum(steps, axis=0), np.zeros(steps.shape)
        signs = (-1.0) ** np.arange(count + 1)[:, None, None]
        masses = 2 * signs * np.cumsum(signs * (convolved(wholes) - steps), axis=0)  # undoes the factor (1 + z)/2
        return np.cumsum(steps, axis=0), np.cumsum(masses, axis=0) - masses
