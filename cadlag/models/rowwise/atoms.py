"""The atoms of a block's baselines at the estimate: their sizes, their errors, and their weights in a prediction."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.calculus.rowwise.predictors import Predictor
from cadlag.calculus.semiparametric import PartialLikelihood
from cadlag.data.columns import Array
from cadlag.expressions.derivatives import derivative
from cadlag.expressions.functions import Solved
from cadlag.expressions.nodes import Column, Count, LinearPredictor, t
from cadlag.models.predicting.errors import Baselines
from cadlag.models.predicting.formulas import Running
from cadlag.models.predicting.subjects import Subject
from cadlag.models.rowwise.blocks import Block
from cadlag.numeric.rowwise.contraction import Contraction, step
from cadlag.numeric.rowwise.pointwise import pointwise


@attrs.frozen(eq=False, slots=False)
class BlockAtoms:
    """They are those of the centred covariates. Among all atoms they lie from ``start`` on, by key and then by cell."""

    block: Block
    theta: Array
    start: int

    @cached_property
    def at(self) -> Contraction:
        return self.block.at(self.theta)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.block.keys), len(self.block.sets)

    @property
    def places(self) -> slice:
        return slice(self.start, self.start + self.shape[0] * self.shape[1])

    @property
    def _is_partial(self) -> bool:
        return isinstance(self.block.equations, PartialLikelihood)

    @cached_property
    def _increments(self) -> Array:
        """What each event adds to each baseline."""
        parts = self.at.together("events", *(step(self.block.equations._increments[key]) for key in self.block.keys))
        return np.column_stack([np.broadcast_to(x[:, 0, 0], len(self.block.sets.events)) for x in parts])

    @cached_property
    def sizes(self) -> Array:
        if not self._is_partial:
            return self.block.sets.total_of_events(self._increments).T
        return self.at.at("cells", step(self.block.equations.cumulative[self.block.keys[0]]))[:, 0].T

    def slopes(self) -> Array:
        block, cells = self.block, partial(self.at.at, "cells")
        found = (block.vector(block.equations._slopes(block.equations.cumulative[key]), cells) for key in block.keys)
        return np.vstack([x + np.zeros((self.shape[1], len(self.theta))) for x in found])

    def _with_events(self, values: Array) -> Array:
        """For each atom, the sum over its events of their increments times their values."""
        return np.vstack([self.block.sets.total_of_events(x[:, None] * values) for x in self._increments.T])

    def cross(self) -> Array:
        jumps = self.block.vector(self.block.equations._martingales, partial(self.at.at, "events"))
        return self._with_events(jumps + np.zeros((len(self._increments), len(self.theta))))

    @cached_property
    def _variances(self) -> Array:
        return self.at.at("cells", step(self.block.equations.own_variation(self.block.keys[0])))[:, 0]

    def noise(self, gradients: Array) -> Array:
        if self._is_partial:
            return np.asarray(self._variances * gradients)
        at_events = gradients.reshape(*self.shape, gradients.shape[1])[:, self.block.sets.event_cells]
        return self._with_events(np.einsum("ek,kem->em", self._increments, at_events))

    @cached_property
    def precisions(self) -> Array:
        """1/(G⁻¹)ⱼⱼ for each atom, or 0 where G lacks full rank."""
        design, size = self.block.equations._design(self.block.members), self.shape[0]
        at = self.at.given_more(dict(zip(_weights(size), np.eye(size)[:, None, :, None], strict=True)))
        rows = at.together("cells", *(Solved(design, _weights(size), j) for j in range(size)))
        spread = np.array([x[:, j, 0] for j, x in enumerate(rows)])
        return 1 / np.where(spread > 0, spread, np.inf)

    def influence(self, gradients: Array) -> Array:
        block = self.block
        weights = _weights(len(block.keys))
        at = self.at.given_more(dict(zip(weights, gradients.reshape(*self.shape, gradients.shape[1], 1), strict=True)))
        return block.each(at, step(block.equations.baseline_influence(block.members, weights)))[:, :, 0]

    def _running(self, key: sp.Expr, cells: Array, weights: Any, slopes: Any) -> Running:
        k, zeros = self.block.keys.index(key), np.zeros((len(cells), len(self.theta)))
        places = self.start + k * self.shape[1] + cells
        weights = np.broadcast_to(weights, (len(cells), 1))[:, 0]
        return Running(self.block.sets.times[cells], places, self.sizes[k, cells], weights, slopes + zeros)

    @np.errstate(all="ignore")  # a curve that overflows says so when it is read
    def baseline(self, key: sp.Expr, stratum: int) -> Running:
        """The baseline of the covariates as they were given."""
        block, slopes = self.block, np.zeros((1, len(self.theta)))
        cells = np.flatnonzero(block.sets.strata == stratum)
        for predictor, power in block.powers.items():
            design = block.designs[predictor.node.column]
            centres = design.centres * design.factors(block.sets.times[cells], block.rows.known.functions)
            slopes = slopes - power * design.among(centres, len(self.theta))
        weights = np.exp(slopes @ self.theta)[:, None]
        intercept, centred = block.centres
        shares = {key: 1.0} | ({other: -mean for other, (_, mean) in centred.items()} if key == intercept else {})
        return Running.merged([self._running(k, cells, x * weights, x * weights * slopes) for k, x in shares.items()])

    def for_subject(self, subject: Subject, counts: Sequence[Count]) -> Iterator[Running]:
        block, sets = self.block, self.block.sets
        for member in (row for row in block.members if row.count in counts):
            own = subject.strata(block.layout.strata, member.count, block.strata[0])[subject.rows_at(sets.times)]
            later = sets.times > subject.s * (1 + TIME_TOLERANCE) if subject.s else True
            cells = np.flatnonzero((sets.strata == own) & later)
            leaf = self._leaves(subject, member.count, sets.times[cells])
            for key, exposure in member.exposures.items():
                slopes = (derivative(exposure, x.component if isinstance(x, Predictor) else x) for x in block.groups)
                weights, *found = pointwise((exposure, *slopes), leaf, subject.functions)
                pairs = zip(found, block._selectors, strict=True)
                yield self._running(
                    key, cells, weights, sum(np.broadcast_to(x, (len(cells), len(y))) @ y for x, y in pairs)
                )

    def _leaves(self, subject: Subject, count: Count, times: Array) -> Any:
        """Gives a leaf's values for the subject, with the axes (time, column)."""
        block, rows, known = self.block, subject.rows_at(times), self.block.rows.known.symbols
        columns = {
            name: np.column_stack([subject.values(x, count, rows, times, known) for x in design.predictor.columns])
            - design.centres * design.factors(times, subject.functions)
            for name, design in block.designs.items()
        }

        def leaf(x: sp.Expr) -> Any:
            if isinstance(x, Column):
                return columns["η" + x.column[2:-1]]
            if isinstance(x, LinearPredictor):
                return columns[x.column] @ self.theta[block.designs[x.column].places, None]
            if x in block.reading.symbols:
                return self.theta[block.reading.symbols.index(x)]
            return subject.values(x, count, rows, times, known)[:, None] - (0 if x == t else block.shift(x))

        return leaf


def _weights(size: int) -> list[sp.Expr]:
    return [sp.Dummy(f"W{k}", dummy_index=934, real=True) for k in range(size)]


def joined(blocks: Sequence[BlockAtoms], orthogonal: bool) -> Baselines:
    """``orthogonal`` says that U is a score, which the atoms are uncorrelated with."""
    atoms, slopes = np.concatenate([x.sizes.ravel() for x in blocks]), np.vstack([x.slopes() for x in blocks])
    cross = None if orthogonal or not slopes.shape[1] else np.vstack([x.cross() for x in blocks])
    return Baselines(atoms, slopes, partial(_noise, blocks), partial(_influence, blocks), cross)


def _noise(blocks: Sequence[BlockAtoms], gradients: Array) -> Array:
    return np.vstack([x.noise(gradients[x.places]) for x in blocks])


def _influence(blocks: Sequence[BlockAtoms], gradients: Array) -> Array:
    used = (x.influence(gradients[x.places]) for x in blocks if gradients[x.places].any())
    return np.asarray(sum(used, np.zeros((1, gradients.shape[1]))))
