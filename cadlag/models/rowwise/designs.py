"""The columns of a linear predictor on data, and where its derivatives go among the parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.rowwise.predictors import Predictor, moves, time_factor
from cadlag.data.columns import Array
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.rows import Rows


@attrs.frozen(eq=False)
class Design:
    """Each column less its centre, which is a number times the factor of time that all subjects share."""

    predictor: Predictor
    #: The position of each column's symbol in θ.
    places: Array
    centres: Array
    #: With the axes (piece, column).
    matrix: Array

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        symbols: Sequence[sp.Symbol],
        rows: Rows,
        chosen: Array | slice,
        times: Array | None,
        *,
        centred: Callable[[sp.Expr], bool],
    ) -> "Design":
        size = len(rows.history) if isinstance(chosen, slice) else len(chosen)
        matrix, centres = np.empty((size, len(predictor.columns)), order="F"), np.zeros(len(predictor.columns))
        for k, column in enumerate(predictor.columns):
            values = rows.values(own := column / time_factor(column), chosen, times)
            centres[k] = values.mean() if size and centred(column) and not moves(own) else 0
            np.subtract(values, centres[k], out=matrix[:, k])
        design = cls(predictor, places_of(predictor, symbols), centres, matrix)
        if any(time_factor(column) != 1 for column in predictor.columns):
            matrix *= design.factors(times, rows.known.functions)
        return design

    def factors(self, times: Any, functions: Any) -> Array:
        """The shared factor of each column: (time, column)."""
        values = pointwise(tuple(map(time_factor, self.predictor.columns)), lambda _: times, functions)
        return np.column_stack([np.broadcast_to(x, np.shape(times)) for x in values])

    def among(self, slopes: Array, size: int) -> Array:
        """Derivatives in the columns' symbols, along the last axis, as derivatives in θ."""
        return np.asarray(slopes @ np.eye(size)[self.places])


def places_of(group: Predictor | sp.Symbol, symbols: Sequence[sp.Symbol]) -> Array:
    return np.array([symbols.index(x) for x in (group.symbols if isinstance(group, Predictor) else [group])])
