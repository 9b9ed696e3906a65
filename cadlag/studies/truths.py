"""The true value of each estimand of a study."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import sympy as sp

from cadlag.data.columns import nearest
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.typesetting import key_text
from cadlag.numeric.lowering import lower
from cadlag.processes.matrices import is_matrix
from cadlag.processes.operations import integral
from cadlag.studies.measuring import Estimand


def true_values(
    estimands: Sequence[Estimand], truth: Any, params: Mapping[Any, Any], *, complete: bool
) -> dict[Estimand, float]:
    """NaN where none is known. If the estimands are ``complete``, a name in ``truth`` that none has is refused."""
    if is_matrix(truth):
        raise TypeError("A truth is given for each curve, as in truth={state: P[start, state] for state in states}.")
    given = dict(_flattened(truth)) if hasattr(truth, "items") else {}
    for name in given.keys() - {name for x in estimands for name in _names(x)} if complete else ():
        labels = [x.label for x in estimands]
        raise ValueError(f"truth names {name!r}, which no estimator gives.{nearest(name, labels)} They give {labels}.")
    parameters = {key_text(key): value for key, value in params.items() if _is_number(value)}
    curves = dict(_cumulative_curves(params))

    def value_of(estimand: Estimand) -> float:
        default = None if hasattr(truth, "items") else truth
        if default is None:
            default = (parameters if estimand.time is None else curves).get([estimand.estimator, *estimand.parts][-1])
        value = next((given[name] for name in _names(estimand) if name in given), default)
        return math.nan if value is None else _evaluated(value, estimand, params)

    return {estimand: value_of(estimand) for estimand in estimands}


def _cumulative_curves(params: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """The curves that a fit estimates, for the functions and hazards that have formulas."""
    for key, value in params.items():
        if isinstance(value, Real | sp.Expr | Process) and not isinstance(value, sp.Lambda):
            yield f"cumulative {key_text(key)}", integral(value, t)
            if isinstance(key, Process):
                yield key_text(key), value


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, sp.Expr) and bool(value.is_number))


def _names(estimand: Estimand) -> list[str]:
    """What ``truth`` may call it, the most exact first."""
    alone = Estimand("", estimand.parts, estimand.time)
    return [estimand.label, estimand.stem, *([alone.label, alone.stem] if estimand.parts else []), estimand.estimator]


def _flattened(truth: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in truth.items():
        name = prefix + key_text(key)
        yield from _flattened(value, f"{name}: ") if hasattr(value, "items") else [(name, value)]


def _evaluated(value: Any, estimand: Estimand, params: Mapping[Any, Any]) -> float:
    if _is_number(value):
        return float(value)
    is_formula = isinstance(value, sp.Expr | Process)
    if not is_formula and not callable(value):
        raise TypeError(
            f"The truth for {estimand.label!r} is a number, a formula or a function of time. Got {value!r}."
        )
    if estimand.time is None and (not is_formula or t in plain(value).free_symbols):
        raise ValueError(
            f"The truth for {estimand.label!r} depends on time, and that result is no curve. Give a number."
        )
    if not is_formula:
        return float(value(estimand.time))
    names = {getattr(x, "name", None) for x in plain(value).atoms(sp.Symbol, sp.Function)}
    used = {key: x for key, x in params.items() if not isinstance(key, str) or key in names}
    return float(lower(value)(params=used)(estimand.time or 0))
