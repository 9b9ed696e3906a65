"""The small samples of the exact method, made from a sequence of choices, and told as data and in words."""

import itertools
from collections.abc import Iterator
from fractions import Fraction
from types import SimpleNamespace
from typing import Any

import attrs

from cadlag.data.history import EventHistory
from cadlag.expressions.nodes import Count, key_event, key_source, label_value
from cadlag.expressions.printing import text
from cadlag.expressions.structure import is_random
from cadlag.numeric.binding import Values
from cadlag.verification.search import Choose
from cadlag.verification.trial import Trial, show


@attrs.frozen
class Subject:
    """Observed during the steps from ``entry`` up to ``exit``. A wish is the component to jump, if it can."""

    entry: int
    exit: int
    covariates: dict[str, list[Fraction]]
    wishes: list[Count | None]
    #: The state that it starts in, if there are states.
    state: Any


@attrs.frozen
class Plan:
    """A small sample and one path through it. Step k is the time from mark k to mark k + 1."""

    params: dict[Any, Any]
    marks: list[Fraction]
    subjects: list[Subject]
    #: For each step, the subject and component that wish to jump alone before its end.
    lone_wishes: list[tuple[int, Count] | None]


def choose_plan(trial: Trial, choose: Choose, most_subjects: int, last_time: int) -> Plan:
    size = 1 if trial.alone else choose(range(1, most_subjects + 1))
    whole_times = [Fraction(k + 1) for k in range(choose(range(1, last_time + 1)))]
    params = trial.choose_params(choose, whole_times)
    breaks = trial.fixed_times(Values.of(params, exact=True)) - {Fraction(0)}
    beyond = {max(breaks) + 1} if breaks - set(whole_times) else set()
    marks = sorted({Fraction(0), *whole_times, *breaks, *beyond})
    steps, counts = range(len(marks) - 1), list(trial.compensators)

    sources = [key_source(count.key) for count in counts]
    starts = sorted([*filter(trial.states.__contains__, sources), *trial.states], key=lambda x: -sources.count(x)) or [
        None
    ]

    def subject() -> Subject:
        entry = choose([0, 0, *steps]) if trial.censoring else 0
        exit = choose([len(steps), *range(len(steps), entry, -1)]) if trial.censoring else len(steps)
        covariates = {
            x.column: [choose(options) for _ in steps] if x.varying else [choose(options)] * len(steps)
            for x in trial.covariates
            for options in [trial.covariate_options(x)]
        }
        return Subject(entry, exit, covariates, [choose([None, *counts]) for _ in steps], choose(starts))

    lone = [None, *itertools.product(range(size), counts)]
    return Plan(params, marks, [subject() for _ in range(size)], [choose(lone) for _ in steps])


#: Each jump along a path: its time, its subject and its component.
Events = list[tuple[Fraction, int, Count]]


def history_of(trial: Trial, plan: Plan, events: Events) -> EventHistory:
    counts, marks = list(trial.compensators), plan.marks
    causes = {count: key_event(count.key) or (count.key[0].name if len(counts) > 1 else 1) for count in counts}
    columns = [covariate.column for covariate in trial.covariates]
    rows = []
    for i, subject in enumerate(plan.subjects):
        own = {time: causes[count] for time, who, count in events if who == i}
        steps, state = range(subject.entry + 1, subject.exit), label_value(subject.state) if trial.states else None
        cuts = {marks[k] for k in steps for x in subject.covariates.values() if x[k] != x[k - 1]}
        for start, stop in itertools.pairwise(sorted({marks[subject.entry], *cuts, *own, marks[subject.exit]})):
            step, event = sum(mark < stop for mark in marks) - 1, own.get(stop, 0)
            ending = [state, state := event[1] if isinstance(event, tuple) else state] if trial.states else [event]
            rows.append(
                [i + 1, float(start), float(stop), *ending, *(float(subject.covariates[x][step]) for x in columns)]
            )
    names = ("id", "start", "stop", "source", "target") if trial.states else ("id", "entry", "time", "event")
    roles: dict[str, Any] = {x: x + "_" * (1 + max(map(len, columns))) if x in columns else x for x in names}
    table = dict(zip([*roles.values(), *columns], map(list, zip(*rows, strict=True)), strict=True))
    if not trial.states:
        return EventHistory.from_frame(table, **roles, causes=causes.values())
    graph = SimpleNamespace(states=list(map(label_value, trial.states)), edges=list(causes.values()))
    return EventHistory.from_transitions(table, graph, **roles)


def describe_subjects(trial: Trial, plan: Plan, events: Events) -> Iterator[str]:
    for i, subject in enumerate(plan.subjects if is_random(trial.whole) else ()):
        facts = [
            f"Subject {i + 1} is observed on ({show(plan.marks[subject.entry])}, {show(plan.marks[subject.exit])}]"
        ]
        facts += [f"starts in {label_value(subject.state)}"] if trial.states else []
        for name, values in subject.covariates.items():
            facts.append(f"has {name} = {' then '.join(show(value) for value, _ in itertools.groupby(values))}")
        facts += [f"has an event in {text(count)} at t = {show(time)}" for time, who, count in events if who == i]
        yield " and ".join(filter(None, [", ".join(facts[:-1]), facts[-1]])) + "."
