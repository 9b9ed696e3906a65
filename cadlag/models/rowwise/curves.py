"""The fitted curve of one unknown function, in each of its strata."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from cadlag.calculus.estimating import cumulative_of, name_of
from cadlag.calculus.rowwise.layouts import Layout
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.expressions.nodes import CovariateValue, Hazard
from cadlag.expressions.printing import text
from cadlag.models.curves import Curves
from cadlag.models.intervals import Transform
from cadlag.models.predicting.curves import Followed, Predicted
from cadlag.models.predicting.errors import Errors, Quantity
from cadlag.models.predicting.subjects import stratum_label


def baseline_curves(
    errors: Errors,
    key: sp.Expr,
    in_stratum: Callable[[int], Quantity],
    layout: Layout,
    history: EventHistory,
    strata: tuple[list[tuple[Any, ...]], Array | None],
    scale: Transform,
) -> Any:
    """``history`` holds the rows at risk on the function's clock, and ``strata`` their labels and codes."""
    label, (labels, codes) = errors.problem.labels.get(key.func), strata
    name = name_of(key) if isinstance(key, Hazard) else f"cumulative {name_of(key)}"
    if label is not None:
        name = "cumulative baseline" if scale == "log" else f"cumulative effect of {label}"

    def curve(stratum: int) -> Predicted:
        rows = history if codes is None else history._take(np.flatnonzero(codes == stratum))
        return Predicted.of(in_stratum(stratum), cumulative_of(key, "hat"), errors, Followed(rows), name, scale)

    if codes is None:
        return curve(0)
    names = (
        x.column if isinstance(x, CovariateValue) else errors.problem.labels.get(x, text(x)) for x in layout.strata
    )
    return Curves(", ".join(names), {stratum_label(labels[k]): curve(k) for k in np.unique(codes)})
