"""Rates that are integrals over a region, in a form that the core's laws can hold."""

from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import indicator, t
from cadlag.expressions.reading import plain
from cadlag.spatial.coordinates import Given, bind
from cadlag.spatial.integrating import evaluate, outermost
from cadlag.spatial.regions import Chart
from cadlag.spatial.simplifying import closed


@attrs.frozen(eq=False)
class _InTime:
    """An integral as a numpy function of t."""

    integral: sp.Expr
    given: Given

    def __call__(self, times: Any) -> Array:
        return evaluate(self.integral, self.given | {t: np.asarray(times, dtype=float)})


@attrs.frozen(eq=False)
class Handed:
    """Rates with no integral in them, the values of their unknowns, and the lines that define the new ones."""

    rates: list[sp.Expr]
    params: dict[Any, Any]
    lines: list[Step]


def rim_rate(chart: Chart, intensity: sp.Expr) -> sp.Expr:
    """The rate at which a growing region gains points."""
    return sp.Add(*map(chart.rim.integral, sp.Add.make_args(intensity)))


def since(start: float) -> sp.Expr:
    return indicator(t > plain(start)) if start else sp.S.One


def handed(rates: list[sp.Expr], params: dict[Any, Any]) -> Handed:
    """An integral with no closed form becomes an unknown with a value. Its parameters are then fixed everywhere."""
    outer, integrals = outermost(sp.Tuple(*map(closed, rates)))
    given, names, values, lines = bind(params, sp.Tuple(*integrals.values())), {}, dict[Any, Any](), []
    taken = {str(x) for x in (*outer.free_symbols, *params)}
    free = (name for k in range(1, len(integrals) + len(taken) + 1) if (name := f"H_{k}") not in taken)
    for (symbol, integral), name in zip(integrals.items(), free, strict=False):
        if t in integral.free_symbols:
            names[symbol], values[sp.Function(name)] = sp.Function(name)(t), _InTime(integral, given)
        else:
            names[symbol] = sp.Symbol(name, real=True)
            values[names[symbol]] = float(evaluate(integral, given))
        lines.append(Step("by quadrature", names[symbol], integral))
    fixed = {s: plain(given[s]) for x in integrals.values() for s in x.free_symbols - {t}}
    kept = {key: x for key, x in params.items() if key not in fixed}
    return Handed(list(outer.xreplace(names | fixed)), kept | values, lines)
