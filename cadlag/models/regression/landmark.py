"""Any model on those who are still followed at a landmark, with what is known of them then and nothing later."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE, to_fraction
from cadlag.data.columns import Array, as_numbers, column_name, is_missing, pick, refuse
from cadlag.data.elapsed import elapsed
from cadlag.data.history import EventHistory
from cadlag.data.life_tables import BACKGROUND, LifeTable
from cadlag.data.rows import factor_of
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import CovariateValue, Jump, Left, Timed, t
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_random, parts, rebuild
from cadlag.expressions.typesetting import prose
from cadlag.filtrations.filtration import natural_filtration
from cadlag.models.estimator import require_history
from cadlag.models.excess import ExcessMortality
from cadlag.models.regression.base import Regression
from cadlag.models.regression.drafts import Draft
from cadlag.models.survival import KaplanMeier
from cadlag.numeric.lowering import lower
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.processes.law import Law


@attrs.frozen(kw_only=True)
class Landmark:
    """A model of the time after a landmark s, among those who are observed just after s. Time starts again at 0.

    Each covariate keeps the value that it has just after s. The model may not read a column that tells of later times.

    The known hazard of ``ExcessMortality`` or ``CorrectedSurvival`` goes on from s: a life table's clocks advance, and
    a formula is read at s + t. Every other time in the model, such as ``breaks`` or the ``t`` of ``time_varying``,
    counts from s, as the fitted curves do.

    Parameters
    ----------
    at
        s.
    model
        ``KaplanMeier()`` by default, ``Cox(formula)``, or any other with ``fit``.
    horizon
        How long after s everyone is censored.
    summaries
        New columns, by name. Each is a process that is read at s, or a value such as ``Z(2) - Z(1)``, which the
        filtration must know at s. The name of a column of times, empty for never, gives 1 if that time has come.
    known_at
        For a column that is filled in during follow-up, such as "responder", the column with the time at which it is.
        The model may read it only if that is by s for everyone.
    """

    at: float = attrs.field(kw_only=False)
    model: Any = attrs.field(kw_only=False, factory=KaplanMeier)
    horizon: float | None = None
    summaries: Mapping[str, Any] = attrs.field(factory=dict, converter=dict, hash=False)
    known_at: Mapping[str, str] = attrs.field(factory=dict, converter=dict, hash=False)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.at, Real) or not 0 <= self.at < np.inf or not (self.horizon is None or self.horizon > 0):
            raise ValueError(
                f"The landmark is a time from 0 on, and the horizon is above 0. Got {self.at!r} and {self.horizon!r}."
            )
        if not hasattr(self.model, "fit") or isinstance(self.model, type):
            raise TypeError(f'The model is one such as KaplanMeier() or Cox("age"), and got {self.model!r}.')
        self._model  # noqa: B018
        for name, value in self._values:
            # In data any covariate may change from row to row, so a later value of it is never known.
            x = value.replace(lambda z: isinstance(z, CovariateValue), lambda z: z.func(*z.args[:2], sp.true, z.time))
            if not natural_filtration(x).knows(x, at=self.at):
                raise ValueError(
                    f"The summary {name!r} is {text(value)}, which is not known at the landmark {self.at:g}. "
                    "Read it at that time or before."
                )

    @property
    def _values(self) -> list[tuple[str, sp.Expr]]:
        return [(name, plain(Process(x))) for name, x in self.summaries.items() if not isinstance(x, str)]

    @property
    def _known_hazard(self) -> Any:
        return self.model._hazard if isinstance(self.model, ExcessMortality) else None

    @property
    def _model(self) -> Any:
        """The model, with any known hazard on the new clock."""
        if (hazard := self._known_hazard) is None:
            return self.model
        if isinstance(hazard, LifeTable):
            later = attrs.evolve(hazard, clocks=tuple(map(_at_landmark, hazard.clocks)))
        else:
            later = _advanced(plain(Process(hazard)), sp.Rational(to_fraction(self.at)))
        return type(self.model)(later, self.model._event)

    def _known_columns(self, history: EventHistory, rows: Array) -> dict[Any, Array]:
        """What a known hazard reads of these rows: a life table's clocks at s, or the rates of one that is attached."""
        if isinstance(hazard := self._known_hazard, LifeTable):
            followed, years = history._take(rows), self.at * hazard._years_in_unit(history)
            return {_at_landmark(name): hazard._start(followed, name) + years for name in hazard.clocks}
        read = () if hazard is None else parts(plain(Process(hazard)), CovariateValue)
        name = column_name(history._columns, BACKGROUND)
        is_attached = name in history._columns and any(x.column == BACKGROUND for x in read)
        return {name: history._columns[name][rows]} if is_attached else {}

    @property
    def law(self) -> Law:
        """That of the model, in the time since the landmark."""
        return self._model.law  # type: ignore[no-any-return]

    @property
    def expression(self) -> Process:
        """That of the model."""
        return self._model.expression  # type: ignore[no-any-return]

    @property
    def derivation(self) -> Derivation:
        """That of the model."""
        return self._model.derivation  # type: ignore[no-any-return]

    def _repr_latex_(self) -> str:
        return f"{prose(f'From the landmark {self.at:g} on:')} {self.law._repr_latex_()}"

    def _times(self, history: EventHistory, column: str) -> Array:
        """Infinite where the column is empty."""
        values = history._columns.get(column_name(history._columns, column))
        values = pick(history._columns, column, "It gives times.") if values is None else values
        times = np.full(len(values), np.inf)
        times[~is_missing(values)] = as_numbers(column, values[~is_missing(values)])
        return times

    def _rows(self, history: EventHistory) -> tuple[Array, Array]:
        """The rows that follow the landmark, and for each its subject's row just after it."""
        start = self.at * (1 + TIME_TOLERANCE)
        is_later = history._time > start
        covering = np.flatnonzero(is_later & (True if history._entry is None else history._entry <= start))
        if not len(covering):
            raise DataError(f"Nobody is observed just after {self.at:g}. Follow-up ends at {history._time.max():g}.")
        own = np.full(history.n_subjects, -1)
        own[history._subjects[covering]] = covering
        if self.horizon is not None and history._entry is not None:
            is_later &= history._entry < (self.at + self.horizon) * (1 - TIME_TOLERANCE)
        rows = np.flatnonzero(is_later & (own[history._subjects] >= 0))
        return rows, own[history._subjects[rows]]

    def history(self, history: EventHistory) -> EventHistory:
        """The data that the model is fitted to."""
        (rows, frozen), at, end = self._rows(require_history(history)), self.at, self.horizon or np.inf
        self._require_known(history, [x.column for _, value in self._values for x in parts(value, CovariateValue)])
        columns = {name: x[rows if name in history._roles else frozen] for name, x in history._columns.items()}
        columns |= self._known_columns(history, rows)
        for name, value in self._values:
            columns[name] = np.broadcast_to(_value(value, history, at), history.n_subjects)[history._subjects[rows]]
        for name, column in ((name, x) for name, x in self.summaries.items() if isinstance(x, str)):
            columns[name] = (self._times(history, column)[frozen] <= at * (1 + TIME_TOLERANCE)).astype(int)
        ends = (x[rows] for x in (history._time, history._entry) if x is not None)
        time, *entries = elapsed(at, *ends, lag=history._lag)
        code, time = (
            history._code[rows] * (time <= end + (at + end + history._lag) * TIME_TOLERANCE),
            np.minimum(time, end),
        )
        entry = np.maximum(entries[0], 0) if entries else None
        result = attrs.evolve(history._take(rows), time=time, code=code, entry=entry, lag=history._lag + at)
        return attrs.evolve(result, columns=columns | _restated(result, columns))

    def _require_known(self, history: EventHistory, names: list[Any]) -> None:
        columns, frozen = history._columns, self._rows(history)[1]
        times = [x for x in (*self.summaries.values(), *self.known_at.values()) if isinstance(x, str)]
        known_at = {column_name(columns, name): x for name, x in self.known_at.items()}
        for name in (name for name in known_at if name not in columns):
            pick(columns, name, "known_at= names columns of the data.")
        for name in (
            column_name(columns, factor_of(history, x)) for x in names if isinstance(x, str) and x not in self.summaries
        ):
            if name in history._outcomes or name in (column_name(columns, x) for x in times):
                raise DataError(
                    f"Column {name!r} tells of times after the landmark {self.at:g}. Use a summary of the past."
                )
            if name in known_at:
                is_late = np.isin(np.arange(len(history)), frozen) & (
                    self._times(history, known_at[name]) > self.at * (1 + TIME_TOLERANCE)
                )
                cure = f"Use what has happened by then, as in summaries={{'by_then': {known_at[name]!r}}}."
                refuse(is_late, f"Column {name!r} is not known at the landmark {self.at:g}", cure)

    def _read(self) -> Iterator[Any]:
        if isinstance(self.model, Regression):
            self.model._write(draft := Draft(None))
            yield from (name for terms in draft.formulas.values() for name in terms.variables)
        for x in (
            getattr(self.model, name, None)
            for name in ("law", "expression")[: 1 if isinstance(self.model, Regression) else 2]
        ):
            if x is not None:
                yield from (z.column for z in parts(x._table if isinstance(x, Law) else plain(x), CovariateValue))

    def fit(self, history: EventHistory, **options: Any) -> Any:
        """The model's own fit, with its own options such as ``by``."""
        self._require_known(require_history(history), [*self._read(), options.get("by")])
        return self._model.fit(self.history(history), **options)


def _at_landmark(clock: Any) -> str:
    return f"{clock} at the landmark"


def _advanced(x: sp.Basic, by: sp.Expr) -> Any:
    """The formula at a later time, with the covariates as they are."""
    if not is_random(x):
        return x.subs(t, t + by)
    if isinstance(x, CovariateValue):
        return x
    if isinstance(x, Timed | Left | Jump):
        raise ValueError(f"The hazard reads {text(x)}, whose past a landmark cuts off. Write it in t and covariates.")
    return rebuild(x, (_advanced(arg, by) for arg in x.args))


def _value(x: sp.Expr, history: EventHistory, at: float) -> Any:
    """Each subject's, with each process read at its own time."""

    def leaf(node: sp.Expr) -> Any:
        if node.is_Symbol and node != t:
            raise ValueError(f"A summary holds the symbol {node}. Write its value in.")
        inner = node.args[0] if isinstance(node, Left | Jump) else node
        if not isinstance(inner, Timed):
            return at if node == t else lower(Process(node))(history)(at)
        now = inner.at(t) if inner is node else node.func(inner.at(t))
        return lower(Process(now))(history)(float(inner.time.subs(t, at)))

    return pointwise((x,), leaf, {})[0]


def _restated(history: EventHistory, columns: dict[Any, Array]) -> dict[Any, Array]:
    """The columns of times and events, as the landmark has changed them."""
    ends = (
        np.array([0, *history.causes], dtype=object)[history._code]
        if not history.states
        else np.array(history.states, dtype=object)[history._target]
    )
    found = zip((*history._span_names, history._event_name), (history._entry, history._time, ends), strict=True)
    return {name: x for name, x in found if name in columns and x is not None}
