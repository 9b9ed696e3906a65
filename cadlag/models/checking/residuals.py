"""The residuals of a fit: of subjects from their compensators and scores, and of events from their risk sets."""

from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from cadlag.data.columns import Array
from cadlag.errors import CannotDerive
from cadlag.models.predicting.errors import Errors
from cadlag.models.rowwise.comparisons import Comparisons

Kind = Literal["martingale", "deviance", "cox-snell", "score", "schoenfeld", "scaled schoenfeld"]


def residuals(errors: Errors, kind: Kind) -> Any:
    import pandas as pd

    problem = errors.problem
    if kind not in get_args(Kind):
        raise ValueError(f"The kinds of residual are {get_args(Kind)}, and got {kind!r}.")
    if kind in ("schoenfeld", "scaled schoenfeld"):
        times, values, _ = of_events(compared(errors, "Schoenfeld's residuals"), errors.theta)
        if kind == "scaled schoenfeld":
            values = errors.theta + problem.events * values @ errors.bread.T
        return pd.DataFrame(values, pd.Index(times, name="time"), problem.names)
    if kind == "score":
        values = problem.contributions(errors.theta) @ np.linalg.inv(problem.reported)
        return pd.DataFrame(values, problem.history._subject_index, problem.names)
    formulas: Any = {"martingale": np.subtract, "deviance": _deviance, "cox-snell": lambda _, expected: expected}
    found = problem.diagnostics(errors.theta, errors.params)._by_subject(formulas[kind])
    return found.rename(kind) if found.ndim == 1 else found


def _deviance(events: Array, expected: Array) -> Array:
    from scipy.special import kl_div

    if (expected < -1e-12).any():
        raise CannotDerive("Some fitted compensators are negative, so there is no deviance. Use martingale residuals.")
    return np.asarray(np.sign(events - expected) * np.sqrt(2 * abs(kl_div(events, np.maximum(expected, 0)))))


def compared(errors: Errors, what: str) -> Comparisons:
    """The problem, if it compares events with risk sets in some parameter."""
    if not isinstance(errors.problem, Comparisons) or not errors.problem.symbols:
        raise CannotDerive(
            f"{what}: this needs coefficients that come from comparing each event with its risk set, as in Cox's "
            f"model. This fit is by {errors.problem.method}. Use residuals() or diagnose()."
        )
    return errors.problem


def of_events(problem: Comparisons, theta: Array) -> tuple[Array, Array, Array]:
    """For each event in order of time: that time, the jump of U, and the weight."""
    parts = []
    for block in problem._with_parameters:
        sets, jumps = block.sets, block.vector(block.equations._martingales, partial(block.at(theta).at, "events"))
        weights = np.ones(len(jumps)) if sets.weights is None else sets.weights[sets.events]
        parts.append((sets.times[sets.event_cells], jumps, weights))
    times, values, weights = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(times, kind="stable")
    return times[order], values[order], weights[order]
