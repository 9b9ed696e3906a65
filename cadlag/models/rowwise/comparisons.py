"""The equations of a law that is linear in its baselines, lowered onto risk sets."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.estimating import name_of
from cadlag.calculus.forms import is_multiplicative
from cadlag.calculus.rowwise.layouts import Layout
from cadlag.calculus.rowwise.reading import Compared
from cadlag.calculus.semiparametric import Ties, estimating
from cadlag.data.columns import Array
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import Count, Hazard
from cadlag.models.diagnostics import Diagnostics
from cadlag.models.maximising import Maximum, Point
from cadlag.models.predicting.errors import Baselines, Errors
from cadlag.models.predicting.formulas import Formula, Running
from cadlag.models.predicting.subjects import Subject
from cadlag.models.rowwise.atoms import BlockAtoms, joined
from cadlag.models.rowwise.blocks import Block
from cadlag.models.rowwise.curves import baseline_curves
from cadlag.models.solving import Problem
from cadlag.numeric.rowwise.contraction import step
from cadlag.numeric.rowwise.rows import Rows

#: Gives a weight to each cell of a block.
CellWeights = Callable[[Block], Array]

_BEFORE, _AFTER = (sp.Dummy(name, dummy_index=933, real=True) for name in ("before", "after"))


@attrs.frozen(eq=False, slots=False)
class Comparisons(Problem):
    reading: Compared
    rule: Ties

    def _block(self, number: int, rows: Rows) -> Block:
        return Block(self.reading, number, rows, self.rule)

    @cached_property
    def blocks(self) -> list[Block]:
        rows = Rows(self.history, self.known)
        return [self._block(number, rows) for number in range(len(self.reading._blocks))]

    @property
    def _with_parameters(self) -> list[Block]:
        return [block for block in self.blocks if block.groups]

    @property
    def method(self) -> str:
        return self.reading.equations("breslow").method

    @property
    def derivation(self) -> Derivation:
        return self.reading.derivation(self.rule if self.ties else "breslow")

    @property
    def has_objective(self) -> bool:
        return bool(self.symbols) and self.reading.is_multiplicative

    @property
    def has_baselines(self) -> bool:
        return True

    @property
    def rises(self) -> bool:
        return self.reading.is_multiplicative

    @property
    def ties(self) -> str | None:
        return self.rule if self.has_objective and any(block.has_ties for block in self.blocks) else None

    @property
    def restated(self) -> dict[Count, sp.Expr]:
        return self.reading.table

    def layout(self, count: Count) -> Layout:
        return next(block.layout for block in self.blocks if any(row.count == count for row in block.members))

    def _pilot(self) -> None:
        return None

    def _terms(self, theta: Array, rough: bool) -> Point:
        value, gradient, slope = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        is_vast = False
        for block in self.blocks:
            at, equations = block.at(theta), block.equations
            if self.has_objective:
                value += float(at.summed(step(equations.objective))[0, 0])
            if np.isfinite(value):
                gradient += block.vector(equations.equations, at.summed)
                slope += block.matrix(equations.slope, at.summed)
                is_vast |= at.is_vast
        if self.has_objective:
            # Where a baseline takes all of a coefficient's information, the rounding that is left would steer a search.
            absorbed = abs(np.diag(slope)) < 1e-14 * self.events * self._spread
            absorbed &= gradient**2 < 1e-26 * self.events**2 * self._spread
            gradient[absorbed] = slope[absorbed] = slope[:, absorbed] = 0
        if is_vast:
            self._kept["vast", slope.tobytes()] = True
        return Point(theta, value, gradient, slope)

    def score(self, theta: Array, weights: CellWeights) -> Array:
        """U, with a weight on each cell."""
        parts = (x.vector(x.equations.equations, _summed(x, theta, weights)) for x in self._with_parameters)
        return np.asarray(sum(parts))

    def table(self, name: str, theta: Array, weights: CellWeights | None = None) -> Array:
        """The "slope", the "variation" or what is "expected", with a weight on each cell."""
        parts = (x.matrix(getattr(x.equations, name), _summed(x, theta, weights)) for x in self._with_parameters)
        return np.asarray(sum(parts))

    def variation(self, theta: Array) -> Array:
        return self.table("variation", theta)

    def expected(self, theta: Array) -> Array:
        return self.table("expected", theta)

    def sizes(self, theta: Array) -> Array:
        def diagonal(block: Block) -> Any:
            at = block.at(theta)
            return block.vector(block.equations.sizes, lambda x: np.diag(at.summed(x))[:, None])

        return np.asarray(sum(map(diagonal, self._with_parameters)))

    @cached_property
    def _spread(self) -> Array:
        """The mean square of each coefficient's centred column."""
        spread = np.full(len(self.symbols), np.nan)
        for design in (x for block in self.blocks for x in block.designs.values() if len(x.matrix)):
            spread[design.places] = np.fmax(
                spread[design.places], np.einsum("ij,ij->j", *[design.matrix] * 2) / len(design.matrix)
            )
        return spread

    def _may_be_absorbed(self, found: Maximum) -> bool:
        """Not if each coefficient's information is far above the rounding of its column's squares."""
        return not (
            self.has_objective
            and (np.diag(found.point.information) > 1e-4 * self.events * self._spread).all()
            and self._spread.all()
        )

    def contributions(self, theta: Array, weights: CellWeights | None = None) -> Array:
        def of_block(block: Block) -> Any:
            cells = None if weights is None else weights(block)[:, None, None]
            return block.vector(block.equations.influence, partial(block.each, block.at(theta), weights=cells))

        return np.asarray(sum(map(of_block, self._with_parameters), np.zeros((self.history.n_subjects, len(theta)))))

    def _is_negative(self, theta: Array) -> bool:
        doubtful = (block for block in self.blocks if block.equations.violations != 0)
        return any(block.at(theta).summed(step(block.equations.violations))[0, 0] > 0 for block in doubtful)

    def _events_used(self, theta: Array) -> Iterator[tuple[Block, Array, Array]]:
        """For each additive block, the events in each cell, and those that count since the design has full rank."""
        for atoms in self.atoms(theta):
            if not is_multiplicative((block := atoms.block).members):
                events, used = (atoms.at.at("cells", step(x)) for x in block.equations.events_used(block.members))
                yield block, events[:, 0, 0], used[:, 0, 0]

    def rank_losses(self, theta: Array) -> list[tuple[list[Any], float, float]]:
        found = self._events_used(theta)
        return [(list(map(self.label, x.keys)), float(events.sum()), float(used.sum())) for x, events, used in found]

    def singular_times(self, theta: Array) -> Array:
        found = (block.sets.times[events > used] for block, events, used in self._events_used(theta))
        return np.unique(np.concatenate([np.zeros(0), *found]))

    def label(self, key: sp.Expr) -> Any:
        return self.labels.get(key.func, name_of(key))

    def diagnostics(self, theta: Array, params: dict[Any, Any]) -> Diagnostics:
        gains = dict.fromkeys(self.reading.table, np.zeros(len(self.history)))
        for block in self.blocks:
            at = block.at(theta)
            for count, x in block.equations.fitted.items():
                gains[count] = gains[count] + block.by_row(at.over_cells(step(x)))[:, 0, 0]
        return Diagnostics(self.law, self.restated, self.history, params, gains, self._written_out)

    def _written_out(self) -> dict[Count, sp.Expr]:
        if any(block.layout != Layout() for block in self.blocks):
            raise CannotDerive("Paths are drawn for baselines that have no strata and no clock of their own.")
        keys = tuple(key if isinstance(key, Hazard) else key.func for block in self.blocks for key in block.keys)
        return estimating(self.law, self.symbols, keys, "efron" if self.ties == "efron" else "breslow").fitted

    def atoms(self, theta: Array) -> list[BlockAtoms]:
        if self._kept.get("atoms", (None,))[0] != theta.tobytes():
            starts = np.cumsum([0, *(len(block.sets) * len(block.keys) for block in self.blocks)]).tolist()
            self._kept["atoms"] = (
                theta.tobytes(),
                [BlockAtoms(x, theta, k) for x, k in zip(self.blocks, starts, strict=False)],
            )
        return self._kept["atoms"][1]  # type: ignore[no-any-return]

    def baselines(self, theta: Array) -> Baselines:
        return joined(self.atoms(theta), self.has_objective)

    def cumulative(self, errors: Errors) -> dict[Any, Any]:
        found = {}
        for atoms in self.atoms(errors.theta):
            block = atoms.block
            for key in block.keys:
                scale: Any = "log" if is_multiplicative(block.members) else "linear"
                parts = block.layout, block.history, block.strata, scale
                found[self.label(key)] = baseline_curves(errors, key, partial(atoms.baseline, key), *parts)
        return {label: found[label] for label in self.labels.values() if label in found} | found

    def _running(self, errors: Errors, subject: Subject, counts: Sequence[Count]) -> Running:
        return Running.merged([x for atoms in self.atoms(errors.theta) for x in atoms.for_subject(subject, counts)])

    def cumulative_hazard(self, errors: Errors, subject: Subject, counts: Sequence[Count]) -> Formula:
        return Formula.of(self._running(errors, subject, counts), self.reading.written(counts))

    def chance(self, errors: Errors, subject: Subject, count: Count) -> Formula:
        running = self._running(errors, subject, [count])
        inputs = {_AFTER: running, _BEFORE: attrs.evolve(running, left=True)}
        return Formula(_AFTER - _BEFORE, inputs, self.reading.written([count]))


def _summed(block: Block, theta: Array, weights: CellWeights | None) -> Callable[[sp.Expr], Array]:
    return partial(block.at(theta).summed, weights=None if weights is None else weights(block)[:, None, None])
