"""``simulate``: a sample from any law, state graph or renewal kernel."""

from collections.abc import Mapping
from functools import lru_cache
from numbers import Integral
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.reduction import gate_state
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import ClusterTotal, Count, CovariateValue, Risk, Total, Window, key_source, label, t
from cadlag.expressions.priors import latents, name_of
from cadlag.expressions.structure import is_state_gate, parts, substitute, surface
from cadlag.numeric.binding import Values, atoms_of, by_symbol
from cadlag.processes.graphs import StateGraph, as_law
from cadlag.processes.law import integrals
from cadlag.processes.starting import initial_chances
from cadlag.renewal.kernel import MarkovRenewalKernel
from cadlag.replication import generator
from cadlag.simulation.design import Design, Draws, design_of, new_design, read_covariates
from cadlag.simulation.histories import assemble
from cadlag.simulation.running import run_design
from cadlag.simulation.sojourns import first_sojourn, run_sojourns


def simulate(
    law: Any,
    params: Mapping[Any, Any] | None = None,
    *,
    n: int | None = None,
    until: float | None = None,
    censoring: Any = None,
    entry: Any = None,
    covariates: Any = None,
    design: EventHistory | None = None,
    initial: Any = None,
    seed: int | np.random.Generator | None = None,
    max_events: int | None = None,
) -> EventHistory:
    """Draw n subjects from a law, a state graph or a renewal kernel, with no time grid.

    Events come by thinning, from a bound that is derived from the formula, and by inversion where there is none. A
    negative intensity or an explosion raises ``SimulationError``. The table has a column for each latent variable.

    Parameters
    ----------
    params
        A value for each unknown, as ``lower`` takes them.
    until
        The time at which all follow-up ends.
    censoring, entry
        When each subject leaves and enters: a number, an array, an expression of ``sympy.stats`` variables and
        covariates, a scipy distribution, or a function of (generator, n). Counts start at 0 on entry.
    covariates
        A table with a row for each subject, or a mapping from each covariate to values given as for ``censoring``.
    design
        A history whose rows of follow-up and covariates, changing ones too, take the place of the five above.
        If it has states, its subjects start in their own.
    initial
        The first state, or a mapping from states to chances. A graph or a kernel starts in its first state. A law
        starts in the one state that nothing leads to, or else in the stationary distribution.
    max_events
        The most events to allow, by default 10,000,000. Giving it also turns off the early test for an explosion.
    """
    if max_events is not None and (not isinstance(max_events, Integral) or max_events < 1):
        raise ValueError(f"max_events is a whole number, at least 1, and got {max_events!r}.")
    rng, (table, by_sojourn) = generator(seed), _table_of(law)
    values = Values.of(by_symbol(params, table)).knowing(table, exact=False)
    values.require(table)
    table = values.written_into(table, symbols=False)
    values = attrs.evolve(values, hazards={atoms_of(hazard): value for hazard, value in values.hazards.items()})
    values.require(table)

    if design is None:
        given, size = read_covariates(covariates, n)
        draws = Draws(rng, size, values)
        for name, source in given.items():
            draws.columns[name] = draws.of(name, source)
    elif any(x is not None for x in (n, until, censoring, entry, covariates)):
        raise TypeError("A design gives all the follow-up. Leave out n, until, censoring, entry and covariates.")
    else:
        rows = design_of(design)
        draws = Draws(rng, rows.size, values, {name: rows.per_subject(name) for name in rows.columns})
    hidden = {name_of(latent): draws.latent(latent) for latent in latents(table)}
    if len(hidden) < len(latents(table)) or hidden.keys() & (draws.columns.keys() if design is None else set()):
        raise ValueError(
            f"A latent variable among {list(hidden)} has the name of another, or of a covariate. Rename it."
        )
    rows = new_design(draws, until, entry, censoring) if design is None else rows
    rows = attrs.evolve(rows, columns=rows.columns | {name: x[rows.subject] for name, x in hidden.items()})
    table = table.xreplace({x: CovariateValue(Str(name_of(x)), sp.Tuple(), sp.false, t) for x in latents(table)})

    rows, keys = _with_states(rows, table, law, initial, draws), [key for key, _ in table]
    if by_sojourn:
        return assemble(rows, run_sojourns(table, values, rows, rng, max_events), keys)
    return assemble(rows, run_design(table, values, rows, _final(table), rng, max_events), keys)


def _table_of(model: Any) -> tuple[sp.Tuple, bool]:
    """The law, or for a kernel that has none in calendar time the law of one sojourn."""
    try:
        return as_law(model)._table, False
    except CannotDerive:
        if not isinstance(model, MarkovRenewalKernel):
            raise
        return first_sojourn(model)._table, True


def _with_states(rows: Design, table: sp.Tuple, model: Any, initial: Any, draws: Draws) -> Design:
    moves = {Count(key, t): body for key, body in table if key_source(key) is not None}
    if not moves:
        if initial is not None:
            raise ValueError("The law has no states, so it takes no initial=.")
        return attrs.evolve(rows, states=(), initial=None)
    if rows.initial is not None and initial is None:
        states = list(dict.fromkeys([*rows.states, *(state for count in moves for state in count.key[1])]))
        return attrs.evolve(rows, states=states)
    listed = model.states if isinstance(model, StateGraph | MarkovRenewalKernel) else ()
    chances = initial_chances(moves, listed[0] if initial is None and listed else initial)
    draws.values.require(sp.Tuple(*chances.values()))
    states = list(dict.fromkeys([*map(label, listed), *chances]))
    weights = np.array([float(chances.get(state, sp.S.Zero).xreplace(draws.values.symbols)) for state in states])
    first = draws.rng.choice(len(states), rows.size, p=weights / weights.sum())
    return attrs.evolve(rows, entry=np.maximum(rows.entry, 0), states=states, initial=first)


@lru_cache(maxsize=256)
def _final(table: sp.Tuple) -> list[bool]:
    """For each component, whether its jump leaves the subject with no intensity, and of no more concern to others."""

    def after(key: sp.Tuple, x: sp.Expr) -> sp.Expr:
        gates = {node: 0 for node in surface(x) if isinstance(node, Risk) and key in node.watched}
        if key_source(key) is not None:
            gates |= {node: int(gate_state(node) == key[1][1]) for node in surface(x) if is_state_gate(node)}
        return substitute(x, gates)

    summands = [node.args[0] for node in parts(table, (Total, ClusterTotal))]
    return [
        all(after(key, h) == 0 for _, body in table for h, _ in integrals(body))
        and not any(isinstance(node, Risk | Window) for x in summands for node in surface(after(key, x)))
        for key, _ in table
    ]
