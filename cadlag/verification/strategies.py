"""Hypothesis strategies for tests of identities: small, awkward data, hazards, laws and expressions."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import sympy as sp
from hypothesis import strategies as st

from cadlag.data.history import EventHistory
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.expressions.structure import unknown_hazards
from cadlag.processes.graphs import StateGraph
from cadlag.processes.law import Compensator, Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate, CumulativeHazard
from cadlag.processes.products import ProductIntegral

_GROUP = Covariate("group", values=(0, 1))


@st.composite
def histories(
    draw: st.DrawFn,
    *,
    causes: Sequence[Any] = (1,),
    covariates: Mapping[str, Sequence[float]] | None = None,
    recurrent: bool = False,
    weighted: bool = False,
    max_subjects: int = 6,
    max_time: int = 5,
) -> EventHistory:
    """Small samples at whole times, so with ties, censoring, late entry and empty risk sets.

    ``covariates`` maps each column to its possible values, of which a subject keeps one. ``recurrent`` subjects have
    several rows, with gaps. ``to_frame()`` gives the columns id, entry, time, event and weight, and the covariates.
    """
    rows = []
    for subject in range(draw(st.integers(1, max_subjects))):
        fixed = {name: draw(st.sampled_from(values)) for name, values in (covariates or {}).items()}
        fixed |= {"id": subject, "weight": draw(st.integers(1, 3)) if weighted else 1}
        drawn = draw(st.sets(st.integers(1, max_time), min_size=1, max_size=4 if recurrent else 2))
        cuts = sorted({0, *drawn} if recurrent or len(drawn) == 1 else drawn)
        for entry, time in itertools.pairwise(cuts):
            if time == cuts[-1] or draw(st.integers(0, 3)) < 3:
                rows.append(
                    fixed | {"entry": entry, "time": time, "event": draw(st.sampled_from([0, *causes, *causes]))}
                )
    table = {name: [row[name] for row in rows] for name in rows[0]}
    return EventHistory.from_frame(table, entry="entry", id="id", weight="weight" if weighted else None, causes=causes)


def hazards(*, max_time: int = 5, most: Fraction = Fraction(3, 4)) -> st.SearchStrategy[dict[int, Fraction]]:
    """Values for a ``CumulativeHazard``: rational atoms of at most ``most`` at whole times."""
    return st.dictionaries(st.integers(1, max_time), st.fractions(0, most, max_denominator=12))


@st.composite
def laws(draw: st.DrawFn) -> Law:
    """Laws of one or two components: with atoms or without, for first or recurrent events, and using the past."""
    counts = [CountingProcess("N", event=k + 1) for k in range(draw(st.integers(1, 2)))]
    compensators = {}
    for k, N in enumerate(counts):
        risk = draw(st.sampled_from([AtRisk(*counts), AtRisk(N), AtRisk()]))
        factor = draw(st.sampled_from([1, (1 + _GROUP) / 2, 1 / (1 + counts[0].left), _GROUP]))
        clock = draw(st.sampled_from([CumulativeHazard(f"A{k + 1}"), t, t**2 / 4]))
        compensators[N] = Compensator(risk * factor, against=clock)
    return Law(compensators)


def processes(law: Law, *, totals: bool = True, max_leaves: int = 4) -> st.SearchStrategy[Process]:
    """Right-continuous processes made from a law's counts, compensators and hazards, and from time.

    They combine sums, products, reciprocals, integrals with predictable and other integrands, product integrals and,
    unless ``totals`` is False, sums over subjects. All are rational in the data.
    """
    counts = list(law.components)
    leaves: Iterable[Any] = [*counts, *(law[N] for N in counts), *unknown_hazards(law._table), t, _GROUP * counts[0]]
    risks = [AtRisk(), *map(AtRisk, counts)]
    weights = [*risks, _GROUP, t, *([1 / total(risks[-1]), total(_GROUP * risks[-1])] if totals else [])]

    def combined(parts: st.SearchStrategy[Process]) -> st.SearchStrategy[Process]:
        integrands = st.sampled_from(weights) | parts.map(lambda x: x.left) | parts
        jumpy = st.sampled_from(counts + list(map(total, counts)) * totals)
        return st.one_of(
            st.builds(lambda x, z: x * z, parts, parts),
            st.builds(lambda x, z: x - 2 * z, parts, parts),
            st.builds(integral, integrands, parts),
            st.builds(lambda x, N: x / (1 + N), parts, jumpy),
            st.builds(lambda h, N: ProductIntegral(-integral(h, N) * sp.S.Half), integrands, jumpy),
            *([parts.map(total)] if totals else []),
        )

    return st.recursive(st.sampled_from(list(map(Process, leaves))), combined, max_leaves=max_leaves)


@st.composite
def graphs(draw: st.DrawFn, *, max_states: int = 4, max_edges: int = 5) -> StateGraph:
    """Graphs on the states 0, 1, …, with unknown hazards. They may have cycles, and parts that do not meet."""
    pairs = list(itertools.permutations(range(draw(st.integers(2, max_states))), 2))
    return StateGraph(draw(st.lists(st.sampled_from(pairs), min_size=1, max_size=max_edges, unique=True)))


@st.composite
def state_paths(
    draw: st.DrawFn, graph: StateGraph, *, censored: bool = True, max_subjects: int = 6, max_time: int = 5
) -> EventHistory:
    """Small samples of paths through a graph, with a row for each unit of time, so with many ties.

    Unless ``censored`` is False, subjects may enter late and leave early.
    """
    rows, digraph = [], graph.digraph
    for subject in range(draw(st.integers(1, max_subjects))):
        state = draw(st.sampled_from(graph.states))
        entry = draw(st.integers(0, max_time - 1)) if censored and draw(st.booleans()) else 0
        for start in range(entry, draw(st.integers(entry + 1, max_time)) if censored else max_time):
            rows.append((subject, start, start + 1, state, state := draw(st.sampled_from([state, *digraph[state]]))))
    names = ("id", "start", "stop", "source", "target")
    return EventHistory.from_transitions(dict(zip(names, map(list, zip(*rows, strict=True)), strict=True)), graph)
