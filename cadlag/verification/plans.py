"""The small samples of the exact method, made from a sequence of choices."""

import itertools
from fractions import Fraction
from typing import Any

import attrs

from cadlag.expressions.nodes import Count
from cadlag.numeric.binding import Values
from cadlag.verification.trial import Choose, Trial, covariate_options


@attrs.frozen
class Subject:
    """Observed during the steps from ``entry`` up to ``exit``. A wish is the component to jump, if it can."""

    entry: int
    exit: int
    covariates: dict[str, list[Fraction]]
    wishes: list[Count | None]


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

    def subject() -> Subject:
        entry = choose([0, 0, *steps]) if trial.censoring else 0
        exit = choose([len(steps), *range(len(steps), entry, -1)]) if trial.censoring else len(steps)
        covariates = {
            x.column: [choose(options) for _ in steps] if x.varying else [choose(options)] * len(steps)
            for x in trial.covariates
            for options in [covariate_options(x)]
        }
        return Subject(entry, exit, covariates, [choose([None, *counts]) for _ in steps])

    lone = [None, *itertools.product(range(size), counts)]
    return Plan(params, marks, [subject() for _ in range(size)], [choose(lone) for _ in steps])
