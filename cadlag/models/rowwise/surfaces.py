"""A closed-form log-likelihood on data, as a function of the parameters and the atoms, with two derivatives.

It is Σ F(v, X) over the rows, plus the logarithms of the atoms. Each input v is linear in the parameters or the atoms,
and X is the sum of an exposure E(v) over the rows of a subject or a cluster. The derivatives of F and E are derived,
and the chain rule joins them. No matrix over the atoms is formed: the Hessian is only applied to directions.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.rowwise.closed import EARLIER, EVENTS, EXPOSURE, LAST, Closed, reading_of
from cadlag.calculus.rowwise.reading import Integrated
from cadlag.data.columns import Array
from cadlag.errors import DataError
from cadlag.expressions.derivatives import derivative
from cadlag.expressions.nodes import Jump, t
from cadlag.expressions.structure import substitute
from cadlag.models.predicting.formulas import EARLIEST, LEAST
from cadlag.models.rowwise.blocks import grouped
from cadlag.models.rowwise.designs import Design
from cadlag.models.rowwise.steps import Steps
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.rows import Rows

_WHEN = ("entry", "end")
#: An ascent in the atoms ends when it would change each by less than this share.
_SETTLED, _MOST_STEPS = 1e-8, 60
_NO_INDEX: tuple[int, ...] = ()


def variable_for(number: int) -> sp.Dummy:
    """The symbol that stands for a predictor."""
    return sp.Dummy(f"eta_{number}", dummy_index=935, real=True)


@lru_cache(maxsize=256)
def _derivatives(x: sp.Expr, variables: tuple[sp.Symbol, ...]) -> dict[tuple[int, ...], sp.Expr]:
    """The value and those derivatives up to the second that are not 0, by the sorted positions of their variables."""
    found = {_NO_INDEX: x}
    for order in (1, 2):
        for index in itertools.combinations_with_replacement(range(len(variables)), order):
            if index[:-1] in found and (slope := derivative(found[index[:-1]], variables[index[-1]])) != 0:
                found[index] = slope
    return found


@attrs.frozen(eq=False, slots=False)
class Surface:
    reading: Integrated
    rows: Rows
    designs: list[Design]
    steps: list[Steps]

    @property
    def closed(self) -> Closed:
        return self.reading.closed

    @cached_property
    def _loose(self) -> list[sp.Symbol]:
        """The parameters that stand outside the predictors."""
        return [x for x in self.reading.groups(sp.Tuple(*self.reading.table.values())) if isinstance(x, sp.Symbol)]

    @cached_property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """The predictors, the other parameters, each baseline at the entry and at the end, and last the exposure."""
        readings = (reading_of(x.key, when) for x in self.steps for when in _WHEN)
        return (*map(variable_for, range(len(self.designs))), *self._loose, *readings, EXPOSURE)

    def in_variables(self, x: sp.Expr) -> sp.Expr:
        return substitute(x, {design.predictor.node: variable_for(k) for k, design in enumerate(self.designs)})

    @cached_property
    def formulas(self) -> list[dict[tuple[int, ...], sp.Expr]]:
        """F and E, each with its derivatives."""
        exposure = sp.S.Zero if self.closed.learning is None else self.closed.exposure
        return [_derivatives(self.in_variables(x), self.variables) for x in (self.closed.own, exposure)]

    @cached_property
    def groups(self) -> Array:
        """Each row's subject, or its cluster."""
        history, column = self.rows.history, self.closed.cluster
        if column is not None and history._weight is not None and (history._weight != 1).any():
            raise DataError(f"A weight would repeat a subject inside its cluster of {column!r}. Repeat the rows.")
        return history._subjects if column is None else history._clusters(column)[history._subjects]

    def over_group(self, values: Array) -> Array:
        """For each row, the sum over the rows of its group."""
        values = np.broadcast_to(values, (len(self.groups), values.shape[1]))
        return np.asarray(grouped(self.groups, values, self.groups.max() + 1)[self.groups])

    @cached_property
    def weights(self) -> Array:
        history = self.rows.history
        return np.ones((len(history), 1)) if history._weight is None else history._weight[:, None]

    @cached_property
    def counts(self) -> Array:
        return np.concatenate([np.zeros(0), *(x.counts for x in self.steps)])

    @cached_property
    def _fixed(self) -> dict[sp.Expr, Any]:
        history = self.rows.history
        entry = EARLIEST if history._entry is None else np.maximum(history._entry, EARLIEST)[:, None]
        end = np.where(history._code > 0, history._time, np.maximum(history._time, EARLIEST))
        found = {reading_of(t, "entry"): entry, reading_of(t, "end"): end[:, None]}
        if self.closed.learning is not None:
            jumps, order = self.rows.values(sp.Add(*map(Jump, self.closed.rates))), np.lexsort((end, self.groups))
            firsts = np.flatnonzero(np.diff(self.groups[order], prepend=-1))
            so_far, earlier, last = np.cumsum(jumps[order]) - jumps[order], np.zeros(len(end)), np.zeros(len(end))
            earlier[order] = so_far - so_far[firsts][self.groups[order]]
            last[order[firsts - 1]] = 1
            found |= {EARLIER: earlier[:, None], EVENTS: self.over_group(jumps[:, None]), LAST: last[:, None]}
        return found

    def evaluate(self, formulas: Sequence[sp.Expr], inputs: dict[sp.Expr, Any]) -> list[Array]:
        """Each with the axes (row, 1), or (1, 1) if it is constant."""

        def leaf(x: sp.Expr) -> Any:
            if x not in inputs and x not in self._fixed:
                value = self.rows.node(x)
                self._fixed[x] = np.asarray(value, dtype=float)[:, None] if np.ndim(value) else value
            return inputs[x] if x in inputs else self._fixed[x]

        return [np.atleast_2d(x) for x in pointwise(tuple(formulas), leaf, self.rows.known.functions)]

    def forward(self, theta: Array | None, atoms: Array | None) -> dict[int, Array]:
        """The inputs, by their position, for values with the axes (parameter, column) and (atom, column)."""
        found = {}
        if theta is not None:
            loose = (theta[[self.reading.symbols.index(x)]] for x in self._loose)
            found = dict(enumerate([*(x.matrix @ theta[x.places] for x in self.designs), *loose]))
        if atoms is not None:
            found |= dict(enumerate((y for x in self.steps for y in x.read(atoms)), self._first_reading))
        return found

    @property
    def _first_reading(self) -> int:
        return len(self.designs) + len(self._loose)

    def _filled(self, slopes: dict[int, Array], place: int, width: int) -> Array:
        return np.broadcast_to(slopes.get(place, 0.0), (len(self.weights), width))

    def on_theta(self, slopes: dict[int, Array], width: int) -> Array:
        """The transpose of ``forward``, in the parameters."""
        found = np.zeros((len(self.reading.symbols), width))
        for k, design in enumerate(self.designs):
            np.add.at(found, design.places, design.matrix.T @ self._filled(slopes, k, width))
        for k, symbol in enumerate(self._loose, len(self.designs)):
            found[self.reading.symbols.index(symbol)] += self._filled(slopes, k, width).sum(axis=0)
        return found

    def on_atoms(self, slopes: dict[int, Array], width: int) -> Array:
        """The same in the atoms."""
        places = zip(self.steps, itertools.count(self._first_reading, 2), strict=False)
        parts = (x.pull(self._filled(slopes, k, width), self._filled(slopes, k + 1, width)) for x, k in places)
        return np.vstack([np.zeros((0, width)), *parts])

    @cached_property
    def empty(self) -> dict[int, Array]:
        """For each reading of a baseline, the rows at which it is 0 whatever the atoms."""
        return dict(enumerate((y[:, None] for x in self.steps for y in x.is_empty), self._first_reading))

    def best_atoms(self, theta: Array, starts: Sequence[Array]) -> "Place | None":
        """The maximum over the atoms, by Newton's steps in their logarithms."""
        for atoms in starts:
            place = Place(self, theta, atoms)
            for _ in range(_MOST_STEPS if place.is_usable else 0):
                step = place.ascent()
                if (longest := abs(step).max(initial=0)) < _SETTLED:
                    return Place(self, theta, place.atoms * np.exp(step)) if len(step) else place
                floor, step = place.value - 1e-11 * (1 + abs(place.value)), step * min(1, 4 / longest)
                tried = (Place(self, theta, place.atoms * np.exp(step / 2**k)) for k in range(12))
                if (better := next((x for x in tried if x.is_usable and x.value >= floor), None)) is None:
                    break
                place = better
        return None


@attrs.frozen(eq=False, slots=False)
class Place:
    """The surface at one value of the parameters and the atoms."""

    surface: Surface
    theta: Array
    atoms: Array

    @cached_property
    def inputs(self) -> dict[sp.Expr, Any]:
        surface = self.surface
        values = surface.forward(self.theta[:, None], self.atoms[:, None])
        values |= {k: np.maximum(values[k], LEAST) for k in surface.empty}
        found = {surface.variables[k]: x for k, x in values.items()}
        if surface.closed.learning is not None:
            found[EXPOSURE] = surface.over_group(surface.evaluate([surface.formulas[1][_NO_INDEX]], found)[0])
        return found

    @cached_property
    def _tables(self) -> list[dict[tuple[int, ...], Array]]:
        """The values of F and E, and of their derivatives."""
        surface, tables = self.surface, []
        for formulas in surface.formulas:
            tables.append(
                table := dict(zip(formulas, surface.evaluate(list(formulas.values()), self.inputs), strict=True))
            )
            for index in table:
                for k in surface.empty.keys() & set(index):
                    table[index] = np.where(surface.empty[k], 0, table[index])
        return tables

    @cached_property
    def value(self) -> float:
        """Less a constant, which makes that of Cox's model its partial likelihood."""
        counts, weights = self.surface.counts, self.surface.weights
        own = np.where(weights > 0, self._tables[0][_NO_INDEX], 0)
        return float((weights * own).sum() + counts @ (1 + np.log(self.atoms / counts)))

    @property
    def is_usable(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self._atom_gradient).all())

    @property
    def _last(self) -> int:
        return len(self.surface.variables) - 1

    @cached_property
    def pull_of_exposure(self) -> Array:
        """For each row, the derivative of its group's log-likelihood in X."""
        return self.surface.over_group(self._tables[0][self._last,])

    def _through_exposure(self, slopes: dict[int, Array], pull: Array | None) -> dict[int, Array]:
        for index, x in self._tables[1].items() if pull is not None else ():
            if len(index) == 1:
                slopes[index[0]] = slopes.get(index[0], 0) + pull * x
        return slopes

    @cached_property
    def _slopes(self) -> dict[int, Array]:
        """The derivative in each input of each row, for a weight of 1."""
        own = {index[0]: x for index, x in self._tables[0].items() if len(index) == 1 and index[0] != self._last}
        return self._through_exposure(own, self.pull_of_exposure if self.surface.closed.learning else None)

    def _weighted(self, slopes: dict[int, Array]) -> dict[int, Array]:
        return (
            slopes
            if self.surface.rows.history._weight is None
            else {k: self.surface.weights * x for k, x in slopes.items()}
        )

    @property
    def gradient(self) -> Array:
        return self.surface.on_theta(self._weighted(self._slopes), 1)[:, 0]

    @cached_property
    def _atom_gradient(self) -> Array:
        """In the logarithms of the atoms."""
        return np.asarray(
            self.atoms * self.surface.on_atoms(self._weighted(self._slopes), 1)[:, 0] + self.surface.counts
        )

    def _bent(self, moves: dict[int, Array]) -> dict[int, Array]:
        """How the weighted derivatives in the inputs change as the inputs move."""
        surface, (own, exposure), found = self.surface, self._tables, dict[int, Array]()

        def add(table: dict[tuple[int, ...], Array], factor: Any) -> None:
            for j, k in _pairs(table):
                if k in moves:
                    found[j] = found.get(j, 0) + factor * table[min(j, k), max(j, k)] * moves[k]

        if surface.closed.learning is not None:
            change = sum((exposure[k,] * x for k, x in moves.items() if (k,) in exposure), np.zeros((1, 1)))
            moves = moves | {self._last: surface.over_group(change)}
            add(exposure, self.pull_of_exposure)
        add(own, 1)
        pull = found.pop(self._last, None)
        return self._weighted(self._through_exposure(found, None if pull is None else surface.over_group(pull)))

    def solved(self, right: Array, tolerance: float = 1e-11) -> Array:
        """H⁻¹ b by conjugate gradients, where H is the information of the atoms' logarithms."""
        from scipy.sparse.linalg import LinearOperator, cg

        surface, atoms = self.surface, self.atoms[:, None]
        diagonal = (surface.counts - self._atom_gradient)[:, None]
        scale = 1 / np.sqrt(np.maximum(diagonal, surface.counts[:, None] / 4))
        sizes = np.linalg.norm(right := right * scale, axis=0)
        if not sizes.any():
            return np.zeros(right.shape)

        def times(flat: Array) -> Array:
            x = flat.reshape(right.shape) * scale
            bent = surface.on_atoms(self._bent(surface.forward(None, atoms * x)), right.shape[1])
            return np.asarray((diagonal * x - atoms * bent) * scale).ravel()

        matrix, unit = (
            LinearOperator((right.size, right.size), times, dtype=float),
            right / np.where(sizes > 0, sizes, 1),
        )
        found = cg(matrix, unit.ravel(), rtol=tolerance, maxiter=min(10 + 4 * len(atoms), 1000))[0]
        return np.asarray(found.reshape(right.shape) * sizes * scale)

    def ascent(self) -> Array:
        """Newton's step, or where that does not rise a step for each atom alone."""
        gradient, counts = self._atom_gradient, self.surface.counts
        alone = np.log(counts / np.maximum(counts - gradient, counts / 8))
        if (longest := abs(alone).max(initial=0)) > 2:
            return np.asarray(alone)
        step = self.solved(gradient[:, None], min(max(longest, 1e-6), 0.05))[:, 0]
        return np.asarray(step if step @ gradient > 0 else alone)

    @cached_property
    def curvature(self) -> tuple[Array, Array, Array]:
        """The information on θ for known atoms, that when they follow θ, and the derivatives of those that do."""
        surface, size = self.surface, len(self.theta)
        bent = self._bent(surface.forward(np.eye(size), None))
        known, mixed = -surface.on_theta(bent, size), self.atoms[:, None] * surface.on_atoms(bent, size)
        shifts = self.solved(mixed)
        profiled = known - mixed.T @ shifts
        # Where the atoms take all of a parameter's information, the rounding that is left would set its search's scale.
        absorbed = abs(np.diag(profiled)) < 1e-12 * abs(np.diag(known))
        profiled[absorbed] = profiled[:, absorbed] = 0
        return known, (profiled + profiled.T) / 2, self.atoms[:, None] * shifts

    def noise(self, gradients: Array) -> Array:
        return np.asarray(self.atoms[:, None] * self.solved(self.atoms[:, None] * gradients, 1e-9))

    def along(self, theta: Array | None, atoms: Array) -> Array:
        """Each subject's score in these directions."""
        surface, history = self.surface, self.surface.rows.history
        each = np.zeros((len(history), atoms.shape[1]))
        for k, x in surface.forward(theta, atoms).items():
            each += self._slopes.get(k, 0) * x
        for steps in surface.steps:
            rows, values = steps.at_events(atoms / self.atoms[:, None])
            each[rows] += values
        return each if history._subject is None else grouped(history._subject, each, history.n_subjects)


def _pairs(table: dict[tuple[int, ...], Array]) -> Iterator[tuple[int, ...]]:
    return (pair for index in table if len(index) == 2 for pair in dict.fromkeys((index, index[::-1])))
