"""A contraction whose rows are elsewhere. They send sums over the lines of their risk-set table, which add."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.data.risk_tables import needs_subjects
from cadlag.expressions.nodes import Total
from cadlag.expressions.structure import ordered
from cadlag.numeric.arithmetic import FLOATS
from cadlag.numeric.rowwise.contraction import Contraction, along_j, axes_of, by_axes, separated
from cadlag.numeric.rowwise.risk_sets import RiskSets


@attrs.frozen(eq=False, kw_only=True)
class Added(Contraction):
    #: The lines as pieces that last from the start of their stratum, and 1 for an exit or −1 for an entry.
    lines: RiskSets
    signs: Array
    #: One pass over the data. For each of a row's own formulas, its weighted sum on each line: (line, column).
    on_lines: Callable[[Sequence[sp.Expr]], list[Array]]
    #: Another. For pairs of such a formula and a number for each line, the weighted sum of their products: (j, k).
    in_all: Callable[[Sequence[tuple[sp.Expr, Array]]], Array]
    #: The totals that the first pass is to fetch, whichever is asked for.
    foreseen: Iterable[sp.Expr]

    def _sum_over_pieces(self, x: sp.Expr) -> Array:
        if ("sum", x) not in self._known:
            narrow = (along_j(total).args[0] for total in self.foreseen if len(axes_of(total)) < 2)
            self._fetch([y for y in ordered({x, *narrow}) if ("sum", y) not in self._known])
        return self._known["sum", x]  # type: ignore[no-any-return]

    def _fetch(self, summands: list[sp.Expr]) -> None:
        terms = {x: separated(x) for x in summands}
        owns = ordered({y for at_event, lasting in terms.values() for y in (at_event, *lasting)} - {sp.S.Zero})
        sums, lines = dict(zip(owns, self.on_lines(owns), strict=True)), self.lines
        for x, (at_event, lasting) in terms.items():
            whole: Any = 0 if at_event == 0 else lines.total_of_events(sums[at_event][lines.events])[:, :, None]
            for own, shared in lasting.items():
                at_risk = lines.total(self.signs, sums[own], exactly=True)[:, :, None]
                whole = whole + FLOATS.multiply(at_risk, self.at("cells", shared))
            self._known["sum", x] = whole

    def _leaf(self, place: str, leaf: sp.Expr) -> Any:
        if place != "cells":
            raise needs_subjects("A residual, an influence or a check of the fit")
        return super()._leaf(place, leaf)

    def summed(self, x: sp.Expr, weights: Array | None = None) -> Array:
        """A matrix of second moments is summed where the rows are, so that none is held for each cell."""
        whole: Any = np.zeros((1, 1))
        wide, lines = [], self.lines
        for monomial, coefficient in by_axes(x).items():
            scale = self._scale(coefficient, weights)
            if not (isinstance(monomial, Total) and len(axes_of(monomial)) == 2):
                whole = whole + self._product("cells", scale, monomial)
                continue
            at_event, lasting = separated(monomial.args[0])
            if at_event != 0:
                wide.append((at_event, np.append(0, scale[:, 0, 0])[lines.last] * lines.is_event))
            for own, shared in lasting.items():
                wide.append((own, self.signs * lines.spread((scale * self.at("cells", shared))[:, 0, 0])))
        return np.asarray(whole + self.in_all(wide) if wide else whole)
