"""All that a simulation does not decide: who is observed when, with which covariates and latent values."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from cadlag.data.columns import Array, as_codes, as_numbers, pick, read_columns, refuse
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import CovariateValue, Initial, label, t
from cadlag.expressions.posteriors import Shared
from cadlag.expressions.printing import text
from cadlag.expressions.priors import latents, name_of, prior
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import ordered, surface
from cadlag.numeric.binding import Values
from cadlag.numeric.latent import nodes_of, normalised, stretched
from cadlag.numeric.rowwise.pointwise import pointwise

_MOST_REDRAWS = 2000


@attrs.frozen(eq=False)
class Design:
    """Rows of follow-up, in the order of subject and time. An entry of -1 means observed from before time 0."""

    subject: Array
    entry: Array
    stop: Array
    columns: dict[Hashable, Array]
    #: Each subject's id, and the state that it starts in as a position among ``states``.
    ids: Array
    states: Sequence[sp.Basic] = ()
    initial: Array | None = None
    unit: str | None = None

    @property
    def size(self) -> int:
        return len(self.ids)

    def _pick(self, name: Hashable) -> Array:
        return pick(self.columns, name, f"Give it in covariates=, as in covariates={{{name!r}: values}}.")

    def column(self, node: sp.Expr) -> Array:
        if isinstance(node, Initial):
            assert self.initial is not None
            return np.asarray(self.initial[self.subject] == self.states.index(node.args[0]))
        values = as_numbers(node.column, self._pick(node.column))
        if node.levels:
            bad = ~np.isin(values, list(map(float, node.levels)))
            refuse(bad, f"Column {node.column!r} is not one of {list(node.levels)}", "Correct it, or values=.", values)
        return values

    def per_subject(self, name: Hashable) -> Array:
        return np.asarray(self._pick(name)[np.searchsorted(self.subject, np.arange(self.size))])

    def clusters(self, name: Hashable) -> Array:
        return as_codes(self.per_subject(name))[1]


def numeric(x: sp.Expr, variables: Sequence[sp.Expr]) -> Callable[..., Any]:
    """An expression with no process and no parameter, as a numpy function."""
    symbols = [sp.Symbol(f"x{k}", real=True) for k in range(len(variables))]
    x = x.xreplace(dict(zip(variables, symbols, strict=True)))
    return lambda *args: pointwise((x,), dict(zip(symbols, args, strict=True)).__getitem__, {})[0]


@lru_cache(maxsize=256)
def _quantiles(log_density: sp.Expr, z: sp.Dummy, size: int) -> Callable[[Array], Array] | None:
    function = numeric(log_density, [z])
    if size:
        nodes, logs = nodes_of((function, size), 0)
        chances = np.cumsum(normalised(logs))
        return None if np.isnan(logs).any() else lambda u: nodes[np.searchsorted(chances[:-1], u, side="right")]
    from scipy.stats.sampling import NumericalInversePolynomial

    to_z, log_weight, ends = stretched(function)
    if np.isnan(ends).any():
        return None
    top = log_weight(0.0)
    density: Any = SimpleNamespace(pdf=lambda y: float(np.exp(log_weight(y) - top)))
    inverse = NumericalInversePolynomial(density, center=0.0, domain=tuple(ends))
    return lambda u: to_z(inverse.ppf(u))


@attrs.define
class Draws:
    """Values for each subject. A latent variable is drawn once, so that all who mention it see the same value."""

    rng: np.random.Generator
    size: int
    values: Values
    columns: dict[Hashable, Array] = attrs.Factory(dict)
    drawn: dict[sp.Expr, Array] = attrs.Factory(dict)

    def latent(self, latent: sp.Expr) -> Array:
        if latent not in self.drawn:
            _, z, value, log_density, size = prior(latent)
            self.values.require(sp.Lambda(z, value + log_density))
            group = np.arange(self.size)
            if isinstance(latent, Shared):
                group = as_codes(pick(self.columns, latent.args[1].name, "Give the clusters in covariates=."))[1]
            with np.errstate(all="ignore"):
                quantiles = _quantiles(log_density.xreplace(self.values.symbols), z, int(size))
                if quantiles is None:
                    raise ValueError(f"The values in params give {name_of(latent)} no distribution. Correct them.")
                zs = quantiles(self.rng.random(group.max() + 1))[group]
                self.drawn[latent] = numeric(value.xreplace(self.values.symbols), [z])(zs) + 0.0 * zs
        return self.drawn[latent]

    def _evaluated(self, name: Hashable, written: sp.Expr) -> Any:
        x = self.values.written_into(written, symbols=False)
        random = {CovariateValue(Str(f"({k})"), sp.Tuple(), sp.false, t): y for k, y in enumerate(latents(x))}
        x = x.xreplace({y: node for node, y in random.items()}).xreplace(self.values.symbols)
        nodes = surface(x)
        if (
            self.values.missing(x)
            or x.xreplace(dict.fromkeys(nodes, sp.Dummy())).has(t)
            or any(type(y) is not CovariateValue for y in nodes)
        ):
            raise CannotDerive(
                f"{name!r} must be written in random symbols, covariates and params, and got {text(written)}."
            )
        known = {node: self.latent(y) for node, y in random.items()}
        for node in ordered(set(nodes) - known.keys()):
            known[node] = as_numbers(node.column, pick(self.columns, node.column, "List it earlier in covariates=."))
        return pointwise((x,), known.__getitem__, self.values.functions)[0]

    def of(self, name: Hashable, given: Any) -> Array:
        """A number, an array, a ``sympy.stats`` expression, a scipy distribution, or a function of (rng, n)."""
        if isinstance(given, sp.Basic | Process):
            given = self._evaluated(name, plain(given))
        elif hasattr(given, "rvs"):
            given = given.rvs(size=self.size, random_state=self.rng)
        elif callable(given):
            given = given(self.rng, self.size)
        column = read_columns({name: np.full(self.size, given) if np.ndim(given) == 0 else given})[name]
        if len(column) != self.size:
            raise ValueError(
                f"{name!r} has {len(column)} values, and there are n={self.size} subjects. Give one for each."
            )
        return column


def new_design(draws: Draws, until: Any, entry: Any, censoring: Any) -> Design:
    """One row for each subject. Whoever would be censored before entering gets a new entry and censoring time."""
    if until is None and censoring is None:
        raise TypeError("Say when follow-up ends, with until= or censoring=.")
    if until is not None and not (isinstance(until, Real | sp.Number) and 0 < float(until) < np.inf):
        raise ValueError(
            f"until is a positive, finite time, and got {until!r}. Use censoring= for a time for each subject."
        )
    starts, stops, bad = np.zeros(draws.size), np.zeros(draws.size), np.ones(draws.size, dtype=bool)
    is_drawn = any(
        hasattr(x, "rvs") or (callable(x) and not isinstance(x, sp.Basic | Process)) for x in (entry, censoring)
    )
    for _ in range(_MOST_REDRAWS):
        fresh = attrs.evolve(draws, drawn=dict(draws.drawn))
        first = np.full(draws.size, -1.0) if entry is None else as_numbers("entry", fresh.of("entry", entry))
        last = np.minimum(
            np.inf if censoring is None else fresh.of("censoring", censoring).astype(float), float(until or np.inf)
        )
        refuse(
            (first < 0) & (entry is not None), "The entry is negative", "Measure time from an earlier origin.", first
        )
        refuse(~np.isfinite(last + first), "The censoring time is not finite", "Correct it, or pass until=.")
        starts, stops = np.where(bad, first, starts), np.where(bad, last, stops)
        if not (bad := np.maximum(starts, 0) >= stops).any() or not (is_drawn or len(fresh.drawn) > len(draws.drawn)):
            break
    refuse(bad, "Follow-up ends before it starts", "Let entry come before censoring and until.")
    return Design(np.arange(draws.size), starts, stops, draws.columns, np.arange(draws.size))


def design_of(history: Any) -> Design:
    """The rows and covariates of a history, without its events."""
    if not isinstance(history, EventHistory):
        raise TypeError(f"design is an EventHistory, and got {type(history).__name__}. Use EventHistory.from_frame.")
    if history._weight is not None:
        refuse(history._weight != 1, "A subject of the design has a weight", "Repeat its rows under new ids.")
    order = history._order
    entry = np.full(len(order), -1.0) if history._entry is None else history._entry[order]
    named = history._id_name is not None
    ids = history._per_subject(history._columns[history._id_name]) if named else np.arange(history.n_subjects)
    columns = {name: column[order] for name, column in history._columns.items() if name not in history._roles}
    first = None if history._source is None else history._source[order][history._previous_row[order] < 0]
    states = list(map(label, history.states))
    return Design(history._subjects[order], entry, history._time[order], columns, ids, states, first, history.unit)


def read_covariates(covariates: Any, n: Any) -> tuple[dict[Hashable, Any], int]:
    """What gives each column, and the number of subjects."""
    given = {} if covariates is None else covariates if isinstance(covariates, Mapping) else read_columns(covariates)
    named = {getattr(plain(key), "column", key) if isinstance(key, Process) else key: x for key, x in given.items()}
    if n is None:
        n = next((len(x) for x in named.values() if hasattr(x, "__len__") and not isinstance(x, str)), 1)
    if not isinstance(n, Integral) or int(n) < 1:
        raise ValueError(f"n is the number of subjects, at least 1, and got {n!r}.")
    return named, int(n)
