"""What the rows of a history give to a formula: the values of its nodes, its strata and its clock."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, as_codes, pick, warn_of_twins
from cadlag.data.elapsed import elapsed
from cadlag.data.history import EventHistory
from cadlag.expressions.nodes import Count, CovariateValue, Initial, Jump, LastJump, Risk, Window, t
from cadlag.numeric.arithmetic import FLOATS
from cadlag.numeric.binding import Values
from cadlag.numeric.grid import Grid
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.running import cause_codes, state_code
from cadlag.numeric.subjects import Pieces, Sample


@attrs.frozen(eq=False, slots=False)
class Rows:
    history: EventHistory
    known: Values

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.history)

    def _pieces(self, keys: Sequence[sp.Tuple] = (), states: Sequence[int] = ()) -> Pieces:
        sample = Sample(self.history, self.grid, FLOATS, cause_codes(list(keys), self.history), [], states)
        return Pieces(sample, slice(None), None, self.history._code, self.history._code, observed=True, past_end=False)

    def node(self, x: sp.Expr) -> Any:
        """A value for each row, or one for all."""
        if x.is_Symbol:
            return float(self.known.symbols[x])
        if isinstance(x, CovariateValue):
            return self.history._covariate(x.column, x.levels)
        if isinstance(x, Window) or (isinstance(x, Risk) and self.history._subject is None):
            return 1.0
        if isinstance(x, Risk):
            return self._pieces(x.args[0]).at_risk(*range(len(x.watched)))[()]
        if isinstance(x, Jump):
            return self._pieces([x.args[0].key]).jumps(0)
        if isinstance(x, Initial):
            return self._pieces(states=[state_code(x, self.history)]).initially(0)
        if isinstance(inner := x.args[0], Count):
            return self._pieces([inner.key]).count_before(0)[()]
        if isinstance(inner, LastJump):
            return self._pieces(inner.args[0]).last_jump(*range(len(inner.args[0])))
        return self._pieces(states=[state_code(inner, self.history)]).in_state(0)

    def values(self, x: sp.Expr, rows: Array | slice = slice(None), times: Array | None = None) -> Array:
        """A formula on some rows, each at its own time."""

        def leaf(node: sp.Expr) -> Any:
            return times if node == t else value if np.ndim(value := self.node(node)) == 0 else value[rows]

        size = len(self.history._time[rows] if isinstance(rows, slice) else rows)
        return np.broadcast_to(pointwise((x,), leaf, self.known.functions)[0], size)

    def strata(self, formulas: Sequence[sp.Expr]) -> tuple[list[tuple[Any, ...]], Array | None]:
        """The combinations of values that occur, and each row's position among them. A covariate may hold words."""
        labels: list[tuple[Any, ...]] = [()]
        codes = None
        for x in formulas:
            is_column = isinstance(x, CovariateValue)
            cure = "Strata are the values of columns."
            values, own = as_codes(pick(self.history._columns, x.column, cure) if is_column else self.values(x))
            if is_column:
                warn_of_twins(x.column, values)
            values = [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in values]
            pairs, codes = as_codes(own if codes is None else codes * len(values) + own)
            labels = [(*labels[pair // len(values)], values[pair % len(values)]) for pair in pairs]
        return labels, codes

    def on_clock(self, origin: sp.Expr, rows: Array | slice, is_event: Array) -> EventHistory:
        """Some rows, each as a subject of its own with one kind of event, timed from the origin."""
        history = self.history
        time, entry = history._time[rows], None if history._entry is None else history._entry[rows]
        if origin != 0 and entry is not None:
            time, since_entry = elapsed(self.values(origin, rows), time, entry, lag=history._lag)
            entry = np.where(entry < 0, -1, since_entry)
        weight = None if history._weight is None else history._weight[rows]
        return EventHistory((1,), time, is_event.astype(np.int8), entry, weight, None, {}, "event", unit=history.unit)
