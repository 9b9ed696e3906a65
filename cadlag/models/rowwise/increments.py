"""An estimator that is a sum over events, lowered onto risk sets: its atoms, and each row's influence on them."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cadlag.calculus.delta import influence
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.models.rowwise.blocks import Lazy
from cadlag.numeric.binding import Values
from cadlag.numeric.rowwise.contraction import Contraction, step
from cadlag.numeric.rowwise.risk_sets import RiskSets
from cadlag.numeric.rowwise.rows import Rows


@attrs.frozen(eq=False, slots=False)
class Increments:
    """The history has one kind of event, and a row for each subject."""

    expression: Process
    history: EventHistory

    def __getstate__(self) -> dict[str, Any]:
        return {"expression": self.expression, "history": self.history}

    @cached_property
    def _at(self) -> Contraction:
        rows = Rows(self.history, Values.of({}))
        sets = RiskSets.of(rows.grid, self.history._code > 0, None, self.history._weight)
        own = Lazy(lambda leaf: x if np.ndim(x := rows.node(leaf)) == 0 else 1.0 * x[:, None, None])
        return Contraction(sets, own, {}, exactly=True)

    @property
    def times(self) -> Array:
        return self._at.sets.times

    @property
    def passed(self) -> Array:
        """For each row, the number of atoms up to its end."""
        return self._at.sets.last

    @cached_property
    def sizes(self) -> Array:
        return np.asarray(self._at.at("cells", step(plain(self.expression)))[:, 0, 0])

    def influence(self, gradients: Array) -> Array:
        """Each row's part of the error of sums of the atoms with these weights: (atom, sum) to (row, sum)."""
        own = step(plain(influence(self.expression)))
        return np.asarray(self._at.over_cells(own, gradients[:, :, None])[:, :, 0])
