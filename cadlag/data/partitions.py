"""Follow-up in a Dask data frame. Each partition is read as an ``EventHistory`` on the worker that holds it."""

import inspect
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import attrs
import numpy as np

from cadlag._tables import as_html
from cadlag.data.columns import as_codes, column_name, pick, read_columns
from cadlag.data.events import event_codes
from cadlag.data.history import EventHistory
from cadlag.data.transitions import state_codes
from cadlag.errors import DataError
from cadlag.replication import recorded_warnings

_ROLES = ("time", "event", "entry", "weight", "id", "start", "stop", "source", "target", "origin")
_MOST_LABELS = 1000
#: A cluster is looked at this often, in seconds, and given up when so many looks in a row find it paused.
_LOOK, _MOST_LOOKS = 5.0, 12


@attrs.frozen(eq=False, repr=False)
class Partitioned:
    """What ``from_frame`` and ``from_transitions`` give for a Dask data frame. The rows stay where they are.

    ``NelsonAalen``, ``KaplanMeier``, ``AalenJohansen``, ``LogRank``, ``MaxCombo`` and ``Cox`` take it, and so does an
    ``Estimator`` that reads only counts and risk sets. A row is checked when a fit reads it.
    """

    #: The kinds of event, and the states if those are transitions.
    causes: tuple[Any, ...]
    states: tuple[Any, ...]
    _rows: int
    _frame: Any
    _read: Callable[[Any], EventHistory]
    #: The columns that ``_read`` needs.
    _roles: tuple[Hashable, ...]

    @classmethod
    def of_events(cls, frame: Any, roles: dict[str, Any], **options: Any) -> "Partitioned":
        options |= roles
        names, causes = _names(frame, options), options.pop("causes")
        is_marked = options["censoring_mark"] is not None and "event" not in names and options["event"] == "event"
        outcomes = [] if options["event"] is None or is_marked else [_required(frame, options["event"], "event")]
        frame, counts = _scanned(frame, outcomes, names.get("id"))
        if causes is None and outcomes:
            # Each value stands as often as its rank, since the commonest of several spellings is kept.
            ranked = [x for k, ((x,), _) in enumerate(counts.most_common()[::-1], start=1) for _ in range(k)]
            try:
                causes = event_codes(outcomes[0], np.array(ranked, dtype=object), options["censored"], None)[0]
            except DataError as error:
                raise DataError(re.sub(r" in rows? \d.*, counting from 0", "", str(error))) from None
        causes = (1,) if causes is None else tuple(dict.fromkeys(causes))
        read = partial(EventHistory.from_frame, causes=causes, **options)
        return cls(causes, (), counts.total(), frame, read, tuple(names.values()))._checked(names.get("weight"))

    @classmethod
    def of_transitions(cls, frame: Any, roles: dict[str, Any], graph: Any, **options: Any) -> "Partitioned":
        options |= roles
        names, ends = _names(frame, options), [_required(frame, options[x], x) for x in ("source", "target")]
        frame, counts = _scanned(frame, ends, names.get("id"))
        sources, targets = (np.array(x, dtype=object) for x in zip(*counts, strict=True))
        states, before, after = state_codes(sources, targets, options["censored"], graph.states if graph else ())
        edges = tuple((states[h], states[j]) for h, j in sorted(set(zip(before, after, strict=True))) if h != j)
        allowed = SimpleNamespace(
            states=tuple(graph.states if graph else states), edges=graph.edges if graph else edges
        )
        read = partial(_read_paths, allowed, edges, options)
        found = cls(edges, tuple(states), counts.total(), frame, read, tuple(names.values()))
        return found._checked(names.get("weight"))

    def _checked(self, weight: Hashable) -> "Partitioned":
        """With the first partition read, so that a wrong argument is refused now."""
        found = attrs.evolve(self, read=partial(_unless_weightless, self._read, weight))
        _guarded(0, partial(found._read, _projected(self._frame, self._roles).partitions[0].compute()))
        return found

    @property
    def _columns(self) -> dict[Hashable, Any]:
        return _empty_columns(self._frame)

    def _map(self, function: Callable[..., Any], columns: Iterable[Hashable], each: Any = None) -> dict[int, Any]:
        """By the number of each partition with a subject: the function of its history, and of its entry in ``each``."""
        for name in (columns := [column_name(self._columns, x) for x in columns]):
            pick(self._columns, name, "Name a column of the Dask frame.")
        task = partial(_on_history, self._read, function)
        found = _on_partitions(_projected(self._frame, [*self._roles, *columns]), task, each)
        if not (results := {k: x[0] for k, x in enumerate(found) if x}):
            raise DataError("The weights are 0 in every row, which leaves no subject. Check them.")
        return results

    def __len__(self) -> int:
        return self._rows

    def __repr__(self) -> str:
        return f"Partitioned(rows={self._rows}, partitions={self._frame.npartitions}, causes={list(self.causes)})"

    def _displayed(self) -> Any:
        import pandas as pd

        return pd.DataFrame({"column": self._frame.columns, "type": self._frame.dtypes.astype(str).tolist()})

    def _notes(self) -> list[str]:
        return [f"Rows: {self._rows:,}, in {self._frame.npartitions:,} partitions. Events: {list(self.causes)}."]

    def _repr_html_(self) -> str:
        return as_html(self._displayed(), self._notes())


def _empty_columns(frame: Any) -> dict[Hashable, Any]:
    return dict.fromkeys(frame.columns, np.zeros(0))


def _projected(frame: Any, columns: Sequence[Hashable]) -> Any:
    return frame[[name for name in frame.columns if name in columns]]


def _required(frame: Any, name: Hashable, role: str) -> Hashable:
    pick(columns := _empty_columns(frame), name, f"Name the right one with {role}=.")
    return column_name(columns, name)


def _names(frame: Any, options: dict[str, Any]) -> dict[str, Hashable]:
    """The column of each role that has one."""
    columns = _empty_columns(frame)
    given = {role: options[role] for role in _ROLES if options.get(role) is not None}
    for role in sorted(given.keys() - {"event", "origin"}):
        _required(frame, given[role], role)
    return {role: x for role, name in given.items() if (x := column_name(columns, name)) in columns}


def _scanned(frame: Any, outcomes: Sequence[Hashable], subject: Hashable) -> tuple[Any, Counter[Any]]:
    """The frame with each subject in one partition, and how often each outcome occurs, in order of appearance."""
    columns = [*outcomes, *[subject] * (subject is not None)] or frame.columns[:1]
    found = _on_partitions(_projected(frame, columns), partial(_scan, outcomes, subject))
    counts: Counter[Any] = sum((own for own, _ in found), Counter())
    if not counts:
        raise DataError("The table has no rows. Check the filter that made it.")
    _require_few(outcomes, len(counts))
    spans = sorted(span for _, span in found if span)
    is_apart = all(earlier[1] < later[0] for earlier, later in itertools.pairwise(spans))
    return frame if is_apart else frame.shuffle(on=[subject]), counts


def _scan(outcomes: Sequence[Hashable], subject: Hashable, part: Any) -> tuple[Counter[Any], tuple[Any, ...]]:
    if not len(part):
        return Counter(), ()
    columns = read_columns(part)
    labels = [pick(columns, name, "").tolist() for name in outcomes]
    counts = Counter(zip(*labels, strict=True)) if labels else Counter({(): len(part)})
    _require_few(outcomes, len(counts))
    ids = () if subject is None else as_codes(pick(columns, subject, ""))[0]
    return counts, tuple((isinstance(x, str), x) for x in (*ids[:1], *ids[-1:]))


def _require_few(outcomes: Sequence[Hashable], count: int) -> None:
    if count > _MOST_LABELS:
        raise DataError(f"Column {outcomes[-1]!r} has over {_MOST_LABELS:,} outcomes. Name the column of the events.")


def _read_paths(graph: Any, edges: tuple[Any, ...], options: dict[str, Any], part: Any) -> EventHistory:
    history = EventHistory.from_transitions(part, graph, **options)
    places = np.array([0, *(1 + edges.index(edge) for edge in history.causes)])
    return attrs.evolve(history, causes=edges, code=places[history._code])


def _unless_weightless(read: Callable[[Any], EventHistory], weight: Hashable, part: Any) -> Any:
    return None if not len(part) or (weight is not None and (part[weight] == 0).all(skipna=False)) else read(part)


def _on_history(read: Callable[[Any], Any], function: Callable[..., Any], part: Any, *more: Any) -> list[Any]:
    return [] if (history := read(part)) is None else [function(history, *more)]


def _guarded(number: int, run: Callable[[], Any]) -> tuple[Any, list[Warning | str]]:
    try:
        with recorded_warnings() as caught:
            return run(), [x.message for x in caught]
    except DataError as error:
        raise DataError(f"In partition {number}: {error}") from None


def _run(number: int, job: "_Job", part: Any) -> tuple[Any, list[Warning | str]]:
    return _guarded(number, partial(job.task, part, *job.arguments))


@attrs.frozen
class _Job:
    """Holds its arguments where Dask does not search them for collections."""

    task: Callable[..., Any]
    arguments: tuple[Any, ...]


def _on_partitions(frame: Any, task: Callable[..., Any], each: dict[int, Any] | None = None) -> list[Any]:
    """Nothing is scattered or persisted, so the scheduler can redo whatever a lost worker held."""
    import dask

    jobs = (_Job(task, () if each is None else (each.get(k),)) for k in range(frame.npartitions))
    run = dask.delayed(_run, pure=False)
    tasks = [
        run(k, dask.delayed(job, traverse=False), part)
        for k, (job, part) in enumerate(zip(jobs, frame.to_delayed(), strict=True))
    ]
    client = getattr(dask.base.get_scheduler(collections=tasks), "__self__", None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        if client is None:
            found = list(dask.compute(*tasks))
        else:  # each result is fetched and then let go, so that no worker holds them all
            futures = client.compute(tasks)[::-1]
            found = [_awaited(client, futures.pop()) for _ in tasks]
    for message in {str(x): x for _, caught in found for x in caught}.values():
        warnings.warn(message, stacklevel=5)
    return [result for result, _ in found]


def _awaited(client: Any, future: Any) -> Any:
    """The result. Dask pauses a worker that is short of memory, and would wait for ever if all are."""
    from distributed import wait

    looks = 0
    while looks < _MOST_LOOKS:
        try:
            wait([future], _LOOK)  # type: ignore[no-untyped-call]
        except TimeoutError:
            every = {"n_workers": -1} if "n_workers" in inspect.signature(client.scheduler_info).parameters else {}
            workers = client.scheduler_info(**every)["workers"].values()
        else:
            return future.result()
        looks = looks + 1 if workers and all(x["status"] == "paused" for x in workers) else 0
    raise MemoryError(
        f"Dask has kept every worker paused for {_LOOK * _MOST_LOOKS:g} seconds, since they are short of memory. Raise "
        "their memory_limit, or cut the frame into smaller partitions."
    )
