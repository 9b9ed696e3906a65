"""What a kernel is made from, checked: sojourn distributions, or paths through states."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.elapsed import elapsed
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.nodes import Atoms, Hazard, Node, t
from cadlag.expressions.printing import subscript, text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_constant, parameters, unknown_functions
from cadlag.numeric.lowering import lower
from cadlag.processes.graphs import Edge, StateGraph
from cadlag.processes.operations import integral, total

_PROBES = np.append(0, np.geomspace(1e-6, 1e6, 200))


def distributions(p: Mapping[Edge, Any], F: Mapping[Edge, Any]) -> tuple[sp.Expr, ...]:
    """p F for each transition, in the order of p."""
    if p.keys() != F.keys():
        raise ValueError(f"p and F must have the same transitions, and only one has {list(p.keys() ^ F.keys())}.")
    chances = {edge: plain(chance) for edge, chance in p.items()}
    for edge, chance in chances.items():
        whole = sum(other for (source, _), other in chances.items() if source == edge[0])
        if not is_constant(chance) or chance.is_negative or (whole - 1 - sp.Rational(1, 10**12)).is_positive:
            raise ValueError(f"The chances out of {edge[0]!r} must be constants, at least 0, with a sum of at most 1.")
    return tuple(chance * _distribution(edge, F[edge]) for edge, chance in chances.items())


def _distribution(edge: Edge, given: Any) -> sp.Expr:
    x = plain(given)
    problem = f"F for {edge!r} must be the distribution function of a positive time, rising in t from 0 to at most 1"
    if x.has(Node) or not x.has(t) or x.subs(t, 0).is_positive or x.subs(t, 0).is_negative:
        raise ValueError(f"{problem}, and got {text(x)}.")
    if not (parameters(x) or unknown_functions(x)):
        values = lower(x)()(_PROBES)
        if (np.diff(values) < -1e-12).any() or values.max() > 1 + 1e-12:
            raise ValueError(f"{problem}, and got {text(x)}. Is it a density or a hazard?")
    return x


def estimated_hazards(history: EventHistory, first_sojourn: str | None) -> dict[Edge, Process]:
    """Each transition's Nelson–Aalen estimate on the sojourn clock, as a hazard that carries its atoms."""
    if not isinstance(history, EventHistory):
        raise TypeError(
            f"Expected an EventHistory, and got {type(history).__name__}. Use EventHistory.from_transitions."
        )
    history._require_states()
    if not history._code[slice(None) if history._weight is None else history._weight > 0].any():
        raise DataError("The data have no transition, so there is no kernel to estimate.")
    sojourns, graph, hazards = _on_the_sojourn_clock(history, first_sojourn), StateGraph(history.causes), {}
    for edge, count in graph.counts.items():
        times = lower(total(count))(sojourns)._atoms(exact=False)[0]
        atoms = times, lower(integral(1 / total(graph.at_risk[edge[0]]), total(count)).jump)(sojourns)(times)
        hazards[edge] = Process(Hazard(Atoms(f"Â_{subscript(edge)}", np.array(atoms).tobytes()), sp.true, t))
    return hazards


def require_first_sojourn(history: EventHistory, first_sojourn: str | None) -> None:
    if first_sojourn not in (None, "from entry", "from zero"):
        raise ValueError(f'first_sojourn is "from entry" or "from zero", and got {first_sojourn!r}.')
    if first_sojourn is None and history._entry is not None and (history._entry[history._previous_row < 0] > 0).any():
        raise DataError(
            "Some subjects enter after time 0, so the time that they have spent in their first state is not known. "
            'Pass first_sojourn="from entry" if they had just arrived there, or "from zero" if they were there from 0.'
        )


def _on_the_sojourn_clock(history: EventHistory, first_sojourn: str | None) -> EventHistory:
    """Each row as a subject of its own, timed from the start of the sojourn that it is part of."""
    assert history._entry is not None
    order, previous = history._order, history._previous_row[history._order]
    require_first_sojourn(history, first_sojourn)
    begins = np.where(previous < 0, history._entry[order] * (first_sojourn == "from entry"), history._time[previous])
    fresh = (previous < 0) | (history._code[previous] > 0)
    origin = np.empty(len(history))
    origin[order] = begins[np.maximum.accumulate(np.where(fresh, np.arange(len(order)), 0))]
    time, entry = elapsed(origin, history._time, history._entry, lag=history._lag)
    return attrs.evolve(history, time=time, entry=entry, subject=None)
