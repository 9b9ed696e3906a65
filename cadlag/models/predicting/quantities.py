"""What a fitted law says of a new subject: its cumulative hazard, its survival, its states and its kernel."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.estimating import gate_of
from cadlag.calculus.likelihood import compensators
from cadlag.calculus.rowwise.layouts import Layout
from cadlag.calculus.rowwise.predictors import moves
from cadlag.data.columns import pick
from cadlag.data.elapsed import elapsed
from cadlag.errors import CannotDerive, DataError
from cadlag.expressions.nodes import Convolution, Count, Jump, LastJump, Left, Risk, key_event, key_source, t
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import parts, surface
from cadlag.expressions.templates import shown, word
from cadlag.models.curves import Curves
from cadlag.models.intervals import Transform
from cadlag.models.predicting.curves import Followed, Predicted
from cadlag.models.predicting.errors import Errors, Quantity
from cadlag.models.predicting.formulas import Lowered
from cadlag.models.predicting.states import Chances, Markov, Occupied, SemiMarkov
from cadlag.models.predicting.subjects import Subject
from cadlag.numeric.rowwise.rows import Rows
from cadlag.processes.graphs import Edge, StateGraph
from cadlag.processes.law import Compensator
from cadlag.processes.products import ProductIntegral
from cadlag.renewal.kernel import MarkovRenewalKernel

Kind = Literal["cumulative hazard", "survival", "incidence", "occupation"]


@np.errstate(all="ignore")  # a curve that overflows says so when it is read
def predicted(errors: Errors, subject: Subject, kind: Kind | None, initial: Any, event: Any) -> Any:
    table = compensators(errors.problem.law)
    if errors.problem.has_baselines and subject.s and subject.s >= (end := errors.problem.history._time.max()):
        raise DataError(f"Follow-up ends at {end:g}, so the data say nothing of the time after s={subject.s:g}.")
    kind = kind or (None if event is None else "cumulative hazard")
    has_states = any(key_source(count.key) is not None for count in table)
    if kind is None:
        ends = has_states or _are_competing(table)
        kind = "cumulative hazard" if not ends else "occupation" if len(table) > 1 or has_states else "survival"
    if kind not in get_args(Kind):
        raise ValueError(f"The kinds of prediction are {get_args(Kind)}, and got {kind!r}.")
    if event is not None and len(table) > 1 and kind != "cumulative hazard" and (has_states or _are_competing(table)):
        raise ValueError(f"Other events compete with {event!r}, so its chance is that of a state. Leave event= out.")
    if kind == "occupation":
        return _occupation(errors, subject, initial)
    if initial is not None and not has_states:
        raise ValueError(f"The law has no states, so the {kind} has no use for initial={initial!r}. Leave it out.")
    counts = list(table)
    if event is not None:
        named = {_event(count): count for count in table}
        if event not in named:
            raise ValueError(f"The law has the events {list(named)}, and none is {event!r}.")
        counts = [named[event]]
        if has_states and initial is not None and initial != event[0]:
            raise ValueError(f"The hazard of {event!r} is that of a subject in {event[0]!r}. Leave initial= out.")
    elif has_states:
        edges = _edges(errors)
        start = _start(errors, StateGraph(list(edges)).states, initial, subject.s)
        if len(start) > 1 or not (counts := [count for edge, count in edges.items() if edge[0] in start]):
            raise ValueError(f"The {kind} is that of leaving one state. Name one that has a way out with initial=.")
    if (whole := errors.problem.predicted(errors, subject, counts, kind)) is not None:
        return whole
    formula = errors.problem.cumulative_hazard(errors, subject, counts)
    if kind != "cumulative hazard":
        formula = formula.mapped(_survival if kind == "survival" else _incidence)
    scale = scale_of(errors, kind)
    return Predicted.of(formula, formula.shown, errors, followed(errors, subject, counts), kind, scale)


def scale_of(errors: Errors, kind: str) -> Transform:
    """That of a prediction's intervals."""
    return "linear" if not errors.problem.rises else "log" if kind == "cumulative hazard" else "log-log"


def _survival(x: sp.Expr) -> sp.Expr:
    return sp.exp(-x)


def _incidence(x: sp.Expr) -> sp.Expr:
    return 1 - sp.exp(-x)


def _are_competing(table: dict[Count, sp.Expr]) -> bool:
    """Whether any event ends the risk of all."""
    keys = {count.key for count in table}
    return all(any(isinstance(x, Risk) and x.watched >= keys for x in surface(gate_of(y))) for y in table.values())


def followed(errors: Errors, subject: Subject, counts: Sequence[Count], *, on_clock: bool = True) -> Followed:
    """The rows that are at risk of these counts, in the subject's stratum if that is one for all."""
    problem = errors.problem
    layouts = set(map(problem.layout, counts))
    layout = layouts.pop() if len(layouts) == 1 else Layout()
    rows = errors.kept.setdefault("rows", Rows(problem.observed, problem.known))
    if layout.strata not in errors.kept:
        errors.kept[layout.strata] = rows.strata(layout.strata)
    labels, codes = errors.kept[layout.strata]
    own = tuple(np.unique(subject.strata(layout.strata, counts[0], labels)))
    if (key := (tuple(counts), own, subject.among, on_clock)) not in errors.kept:
        table = compensators(problem.law)
        kept = rows.values(sp.Add(*(gate_of(table[count]) for count in counts))) != 0
        for name, values in subject.among:
            kept = kept & np.isin(pick(problem.observed._columns, name, ""), values)
        kept = np.flatnonzero(kept if codes is None else kept & np.isin(codes, own))
        is_event = rows.values(sp.Add(*map(Jump, counts)), kept) != 0
        errors.kept[key] = Followed(rows.on_clock(layout.origin if on_clock else sp.S.Zero, kept, is_event))
    return errors.kept[key]  # type: ignore[no-any-return]


def _edges(errors: Errors) -> dict[Edge, Count]:
    table = compensators(errors.problem.law)
    if all(key_source(count.key) is not None for count in table):
        order = errors.problem.history.states
        edges = {key_event(count.key): count for count in table}
        return dict(sorted(edges.items(), key=lambda x: [order.index(y) if y in order else len(order) for y in x[0]]))
    if not _are_competing(table):
        raise CannotDerive(
            "The chances of states need a law of transitions, or of causes that each end the risk of all, as "
            'AtRisk(N1, N2) says. Use the kind "cumulative hazard".'
        )
    causes = errors.problem.history.causes
    counts = sorted(table, key=lambda count: causes.index(_event(count)) if _event(count) in causes else len(causes))
    return {("event-free", _event(count)): count for count in counts}


def _event(count: Count) -> Any:
    return count.key[0].name if len(count.key) == 1 else key_event(count.key)


def _start(errors: Errors, states: Sequence[Any], initial: Any, s: float) -> dict[Any, float]:
    history = errors.problem.history
    if initial is None:
        first = {"event-free"}
        if history._source is not None:
            first = {history.states[k] for k in np.unique(history._source[history._previous_row < 0])}
        if len(first) > 1 or (s and history._source is not None):
            raise ValueError(f"Say which state the subject is in with initial=. The states are {list(states)}.")
        initial = first.pop()
    chances = dict(initial) if isinstance(initial, Mapping) else {initial: 1.0}
    if not chances.keys() <= set(states) or min(chances.values()) < 0 or abs(sum(chances.values()) - 1) > 1e-9:
        raise ValueError(f"initial is one of {list(states)}, or their chances with the sum 1. Got {initial!r}.")
    return chances


def _clock(errors: Errors, edges: dict[Edge, Count]) -> Literal["calendar", "sojourn", "either"]:
    """The clock on which the law is that of a graph with hazards that are not random."""
    problem, graph = errors.problem, StateGraph(list(edges))
    if len(graph.absorbing) == len(graph.states) - 1:
        return "either"
    table, age = problem.restated, plain(graph.age)
    remembered = {x for x in parts(sp.Tuple(*table.values()), Left) if isinstance(x.args[0], Count | LastJump)}
    remembered |= parts(sp.Tuple(*table.values()), Convolution)
    remembered |= {x for y in problem.strata for x in parts(y, Left)}
    origins = {problem.layout(count).origin for count in edges.values()}
    if not remembered and origins == {0}:
        return "calendar"
    since_last = sp.Dummy()
    only_age = not problem.has_baselines and not any(
        (rate := x.integrand.xreplace({age: since_last})).has(*remembered) or moves(rate)
        for body in table.values()
        for x in surface(body)
    )
    if only_age or (not remembered and origins == {t - age}):
        return "sojourn"
    raise CannotDerive(
        "The law remembers more than the state and one clock, so the chances of states have no formula. Simulate it."
    )


def _chances(errors: Errors, subject: Subject, edges: dict[Edge, Count]) -> Chances:
    formulas = {edge: errors.problem.chance(errors, subject, count) for edge, count in edges.items()}
    return Chances(StateGraph(list(edges)).states, formulas)


def _hazards(errors: Errors, subject: Subject, edges: dict[Edge, Count], values: Any) -> StateGraph:
    table = compensators(errors.problem.law)
    own = {edge: subject.compensator(table[count], count).xreplace(values) for edge, count in edges.items()}
    return StateGraph({edge: Compensator._of(x, law=None) for edge, x in own.items()})


def _occupation(errors: Errors, subject: Subject, initial: Any) -> Curves:
    edges = _edges(errors)
    states, clock = StateGraph(list(edges)).states, _clock(errors, edges)
    chances = _start(errors, states, initial, subject.s)
    start, hazard = np.array([chances.get(state, 0) for state in states], dtype=float), word("Λ̂")
    formula = shown("matrix product", hazard)
    quantities: Sequence[Quantity]
    if not errors.problem.has_baselines:
        if clock == "sojourn":
            raise CannotDerive("No variance is known for the states of a parametric semi-Markov law. Use fit.kernel().")
        product: Any = ProductIntegral(_hazards(errors, subject, edges, {}).intensity_measure)
        entries = (
            sum(sp.Rational(str(p)) * product[h, j] for h, p in enumerate(start) if p) for j in range(len(start))
        )
        quantities = [Lowered(plain(x), errors) for x in entries]
    else:
        chain: Markov | SemiMarkov = Markov(_chances(errors, subject, edges), start)
        if clock == "sojourn":
            _require_fixed(subject)
            chain = SemiMarkov(_chances(errors, attrs.evolve(subject, s=0), edges), start, subject.s)
            formula = shown("convolved", shown("all powers", word("Q̂")), word("Ĝ"))
        quantities = [Occupied(chain, j) for j in range(len(states))]
    rows = followed(errors, subject, list(edges.values()), on_clock=False)
    if clock == "sojourn":
        rows = _since_arrival(errors, t - plain(StateGraph(list(edges)).age), list(chances), subject.s) or rows
    scale = scale_of(errors, "occupation")
    curves = (
        Predicted.of(x, shown("entry", formula, word(str(state))), errors, rows, "probability", scale)
        for x, state in zip(quantities, states, strict=True)
    )
    return Curves("state", dict(zip(states, curves, strict=True)))


def _since_arrival(errors: Errors, arrival: sp.Expr, states: list[Any], s: float) -> Followed | None:
    """The subjects' follow-up from when they had first spent the time s in one of these states."""
    history = errors.problem.observed
    assert history._source is not None
    assert history._entry is not None
    reached, origins = errors.kept["rows"].values(arrival) + s, np.full(history.n_subjects, np.inf)
    inside = np.array([x in states for x in history.states])[history._source] & (history._time > reached)
    np.minimum.at(origins, history._subjects[inside], reached[inside])
    if not len(rows := np.flatnonzero(history._time > (origin := origins[history._subjects]))):
        return None
    time, entry = elapsed(origin[rows], history._time[rows], history._entry[rows], lag=history._lag)
    code = np.sign(history._code[rows])
    return Followed(
        attrs.evolve(
            history._take(rows), causes=(1,), code=code, time=time, entry=np.maximum(entry, 0), states=(), source=None
        )
    )


def _require_fixed(subject: Subject) -> None:
    if len(subject.since) > 1:
        raise ValueError("Each sojourn restarts the clock, so the covariates must be fixed. Leave since= out.")


def kernel(errors: Errors, subject: Subject) -> MarkovRenewalKernel:
    edges = _edges(errors)
    if _clock(errors, edges) == "calendar":
        raise CannotDerive("The hazards run in calendar time, and a kernel needs them on graph.age. Use predict().")
    if errors.problem.has_baselines:
        return MarkovRenewalKernel(_chances(errors, subject, edges).graph)
    values = {symbol: plain(x) for symbol, x in errors.params.items() if isinstance(symbol, sp.Symbol)}
    return MarkovRenewalKernel(_hazards(errors, subject, edges, values))
