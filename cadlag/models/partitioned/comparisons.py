"""A partial likelihood on partitions. It is posed on the risk-set table, and only its totals come from the rows."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.data.partitions import Partitioned
from cadlag.data.risk_tables import ENTRY, Lines, needs_subjects
from cadlag.expressions.nodes import Total
from cadlag.expressions.structure import parts
from cadlag.models.regression.terms import Terms
from cadlag.models.rowwise.blocks import Block, grouped
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.rowwise.designs import Design
from cadlag.numeric.binding import Values
from cadlag.numeric.rowwise.added import Added
from cadlag.numeric.rowwise.contraction import Contraction, by_axes, step
from cadlag.numeric.rowwise.risk_sets import RiskSets
from cadlag.numeric.rowwise.rows import Rows


@attrs.frozen(eq=False)
class Source:
    """The data, how their columns are made, and each partition's table of lines."""

    data: Partitioned
    terms: Terms
    strata: Sequence[Hashable]
    tables: Mapping[int, EventHistory]


@attrs.frozen(eq=False, slots=False)
class PartitionedComparisons(Comparisons):
    source: Source

    def _block(self, number: int, rows: Rows) -> Block:
        return _Whole(self.reading, number, rows, self.rule, self.source)

    def require_jump_times(self, what: str) -> None:
        raise needs_subjects("A check of the fit")


@attrs.frozen(eq=False, slots=False)
class _Whole(Block):
    """Its rows are those of the table, whose covariates all have their means. Those become the centres."""

    source: Source

    @cached_property
    def _lines(self) -> tuple[RiskSets, Array]:
        sets, numbers = self.sets, {label: k for k, label in enumerate(self.strata[0])}
        starts, found = np.searchsorted(sets.strata, np.arange(len(numbers) + 2)), []
        for table in self.source.tables.values():
            labels, codes = (rows := Rows(table, self.rows.known)).strata(self.layout.strata)
            first, last = np.zeros((2, len(table)), dtype=np.int32)
            for own in _runs(codes, len(table)):
                stratum = numbers.get(labels[0 if codes is None else codes[own][0]], len(numbers))
                cells = sets.times[starts[stratum] : starts[stratum + 1]]
                first[own], last[own] = starts[stratum], np.searchsorted(cells, table._time[own], "right")
            is_event = rows.values(self._jumps).astype(bool) & (table._code > 0)
            found.append((first, first + last, is_event & (table._weight != 0), np.where(table._code == ENTRY, -1, 1)))
        first, last, is_event, signs = map(np.concatenate, zip(*found, strict=True))
        return RiskSets(sets.times, sets.strata, first, last, is_event, None), signs

    @cached_property
    def _latest(self) -> dict[bytes, Contraction]:
        return {}

    def at(self, theta: Array) -> Contraction:
        if (key := theta.tobytes()) not in self._latest:
            written, (lines, signs) = self.equations, self._lines
            entries = (written.objective, *written.equations, *(x for row in written.slope for x in row))
            centres = {name: design.centres for name, design in self.designs.items()}
            part = _Task(self.reading, self.number, self.source.terms, self.source.strata, centres, theta)
            self._latest.clear()
            self._latest[key] = Added(
                *(self.sets, super().at(theta).given, self._functions),
                lines=lines,
                signs=signs,
                on_lines=partial(self._on_lines, part),
                in_all=partial(self._in_all, part),
                foreseen=parts(sp.Tuple(*(step(sp.S(x)) for x in entries)), Total),
            )
        return self._latest[key]

    def _pass(self, function: Any, each: Any = None) -> list[Any]:
        source = self.source
        return list(source.data._map(function, [*source.terms.variables, *source.strata], each).values())

    def _on_lines(self, task: "_Task", formulas: Sequence[sp.Expr]) -> list[Array]:
        return list(map(np.vstack, zip(*self._pass(partial(task.on_lines, formulas)), strict=True)))

    def _in_all(self, task: "_Task", pairs: Sequence[tuple[sp.Expr, Array]]) -> Array:
        (formulas, scales), tables = zip(*pairs, strict=True), self.source.tables
        each = np.split(np.array(scales), np.cumsum(list(map(len, tables.values())))[:-1], axis=1)
        return np.asarray(sum(self._pass(partial(task.in_all, formulas), dict(zip(tables, each, strict=True)))))


def _runs(codes: Array | None, size: int) -> list[Array]:
    return np.split(np.arange(size), [] if codes is None else np.flatnonzero(np.diff(codes)) + 1)


@attrs.frozen(eq=False, slots=False)
class _Part(Block):
    """The rows of one partition, in no risk set, about the centres of the whole."""

    given_centres: Mapping[str, Array]

    @cached_property
    def kept(self) -> slice:
        return slice(None)

    @cached_property
    def sets(self) -> RiskSets:
        nowhere = np.zeros(len(self.rows.history), dtype=np.int32)
        return RiskSets(np.zeros(0), np.zeros(0), nowhere, nowhere, nowhere > 0, None)

    @cached_property
    def designs(self) -> dict[str, Design]:
        symbols, found = self.reading.symbols, {}
        for predictor in self._predictors:
            design = Design.of(predictor, symbols, self.rows, slice(None), None, centred=lambda _: False)
            np.subtract(design.matrix, self.given_centres[predictor.node.column], out=design.matrix)
            found[predictor.node.column] = design
        return found


@attrs.frozen(eq=False)
class _Task:
    """What a worker needs to give its rows' values at one θ."""

    reading: Any
    number: int
    terms: Terms
    strata: Sequence[Hashable]
    centres: Mapping[str, Array]
    theta: Array

    def _read(self, history: EventHistory) -> tuple[Lines, Contraction, Array]:
        rows = Rows(history._with(self.terms.columns(history._columns)), Values.of({}))
        weights = np.ones(len(history)) if history._weight is None else history._weight
        block = _Part(self.reading, self.number, rows, "breslow", self.centres)
        return Lines.of(history, self.strata), block.at(self.theta), weights

    def on_lines(self, formulas: Sequence[sp.Expr], history: EventHistory) -> list[Array]:
        lines, at, weights = self._read(history)
        with np.errstate(all="ignore"):  # the search may try a θ at which the risks overflow
            values = (at.at("pieces", x)[:, :, 0] * weights[:, None] for x in formulas)
            return [grouped(lines.numbers, x[lines.rows], len(lines.table)) for x in values]

    def in_all(self, formulas: Sequence[sp.Expr], history: EventHistory, scales: Array) -> Array:
        lines, at, weights = self._read(history)
        whole: Any = 0
        with np.errstate(all="ignore"):
            for x, scale in zip(formulas, scales, strict=True):
                each = (weights * np.bincount(lines.rows, scale[lines.numbers]))[:, None, None]
                for columns, rest in by_axes(x).items():
                    whole = whole + at._product("pieces", each * at.at("pieces", rest), columns)
        return np.asarray(whole)
