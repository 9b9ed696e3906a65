"""Paths through states: reading them, and checking that each is a path."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, as_codes, warn_of_twins
from cadlag.data.events import censoring_codes, label_key
from cadlag.data.words import CENSORING_WORDS, folded
from cadlag.errors import DataError


def refuse_subjects(bad: Array, subjects: Array, fault: Callable[[int], str], cure: str) -> None:
    """Raise a DataError for the first bad row, if there is one."""
    if len(rows := np.flatnonzero(bad)):
        row, others = int(rows[0]), len(set(subjects[rows].tolist())) - 1
        more = f" {others:,} other subject{' has' if others == 1 else 's have'} such a row too." if others else ""
        raise DataError(
            f"Subject {subjects[[row]].tolist()[0]!r} {fault(row)} in row {row}, counting from 0.{more} {cure}"
        )


def state_codes(source: Array, target: Array, censored: Any, listed: Sequence[Any]) -> tuple[list[Any], Array, Array]:
    """The states, and each row's state before and after it. Those ``listed`` come first, the rest as they appear."""
    (sources, before), (targets, after) = as_codes(source), as_codes(target)
    numeric = all(isinstance(state, Real) for state in sources)
    sources, targets = ([_spelt(x, numeric) for x in values] for values in (sources, targets))
    words = [x for x in (*sources, *targets) if folded(x) in CENSORING_WORDS and x not in listed]
    named = [label_key(_spelt(x, numeric)) for x in censoring_codes(censored)]
    censoring = tuple(words if censored is None else (x for x in (*sources, *targets) if label_key(x) in named))
    for word in (x for x in words if x not in censoring):
        raise DataError(
            f"A state is {word!r}. If it is censoring too, pass censored={[*censoring_codes(censored), word]!r}. "
            "If it is a state, pass the graph."
        )
    if censored is None and not listed and 0 in set(targets) - set(sources):
        message = "The target 0 is read as a state. If it means censoring pass censored=0, and if not pass the graph."
        warnings.warn(message, stacklevel=4)
    for code in set(censoring) & set(sources):
        raise DataError(f"{code!r} means censoring, and is also the source of a row. Name another code with censored=.")
    firsts: list[tuple[int, Any]] = []
    for side, (values, codes) in enumerate([(sources, before), (targets, after)]):
        first = np.full(len(values), len(codes))
        np.minimum.at(first, codes, np.arange(len(codes)))
        firsts += zip((2 * first + side).tolist(), values, strict=True)
    states = list(dict.fromkeys([*listed, *(x for _, x in sorted(firsts, key=lambda x: x[0]) if x not in censoring)]))
    if len(set(map(str, states))) < len(states):
        raise DataError(f"The states {states} hold one name both as text and as a number. Give the columns one type.")
    warn_of_twins("target", states)
    place = {state: k for k, state in enumerate(states)}
    before = np.array([place[x] for x in sources])[before]
    after = np.array([-1 if x in censoring else place[x] for x in targets])[after]
    return states, before, np.where(after < 0, before, after)


def _spelt(state: Any, numeric: bool) -> Any:
    """A whole number as an int. Beside the word for censoring, a file's numbered targets arrive as text."""
    if isinstance(state, str) and numeric:
        try:
            state = float(state)
        except ValueError:
            return state
    return int(state) if isinstance(state, bool | float) and state % 1 == 0 else state


def require_paths(
    times: tuple[Array, Array], moves: tuple[Array, Array], previous: Array, subjects: Array, states: Sequence[Hashable]
) -> None:
    """Refuse rows that overlap, or that do not start in the state where the subject's row before ended."""
    (start, stop), (before, after), later = times, moves, previous >= 0
    refuse_subjects(
        later & (start < stop[previous] * (1 - TIME_TOLERANCE)),
        subjects,
        lambda row: f"has an overlap: one row runs to {stop[previous[row]]:g}, and the next starts at {start[row]:g}",
        "Let each row start no earlier than the one before it stops.",
    )
    refuse_subjects(
        later & (before != after[previous]),
        subjects,
        lambda row: f"is in the state {states[after[previous[row]]]!r}, but goes on from {states[before[row]]!r}",
        "Add the missing transition, or correct the source. After a move that was not seen, give later rows a new id.",
    )
