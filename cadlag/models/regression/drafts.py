"""Writing a named model's law: a symbol for each coefficient, a function for each baseline, and their labels."""

import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array, nearest
from cadlag.data.history import EventHistory
from cadlag.data.rows import counted_rows
from cadlag.errors import DataError
from cadlag.expressions.nodes import indicator, t
from cadlag.expressions.printing import text
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_random
from cadlag.models.regression.terms import INTERCEPT, Terms, require_independent, term_name
from cadlag.models.results import spoken
from cadlag.processes.primitives import Covariate

#: For some terms, a function of t or the times at which their effect changes.
Varying = Mapping[str, Any]


@attrs.define(eq=False)
class Draft:
    """Without data each term is one covariate."""

    history: EventHistory | None
    #: What tables call each symbol and each unknown function.
    labels: dict[Any, Any] = attrs.Factory(dict)
    #: The coefficients of each term.
    groups: dict[str, list[sp.Symbol]] = attrs.Factory(dict)
    #: Each covariate's effect, which may be a function of t.
    effects: dict[str, sp.Expr] = attrs.Factory(dict)
    #: The parameters that are not coefficients, and those whose exponential is not the model's ratio.
    others: list[sp.Symbol] = attrs.Factory(list)
    unlike: list[sp.Symbol] = attrs.Factory(list)
    formulas: dict[tuple[str, bool], Terms] = attrs.Factory(dict)
    columns: dict[str, Array] = attrs.Factory(dict)
    starts: dict[sp.Symbol, float] = attrs.Factory(dict)
    remarks: list[str] = attrs.Factory(list)
    #: The code of the one cause that the model counts, if it counts only one.
    counted: int | None = None
    _numbers: dict[str, int] = attrs.Factory(dict)

    def terms(self, formula: str, *, absorbed: bool = True) -> Terms:
        if (formula, absorbed) not in self.formulas:
            terms = Terms.of(formula)
            if self.history is not None:
                terms, columns = Terms.learnt(formula, self.history, absorbed=absorbed)
                rows: Any = slice(None) if self.history._weight is None else self.history._weight > 0
                require_independent({name: x[rows] for name, x in columns.items()}, with_intercept=terms.has_intercept)
                self.columns |= columns
            self.formulas[formula, absorbed] = terms
        return self.formulas[formula, absorbed]

    def covariate(self, terms: Terms, name: str) -> sp.Expr:
        is_product = self.history is None and name == ":".join(terms.sources[name])
        return sp.Mul(*(plain(Covariate(x)) for x in (terms.sources[name] if is_product else [name])))

    def _numbered(self, letter: str) -> str:
        self._numbers[letter] = self._numbers.get(letter, 0) + 1
        return f"{letter}_{self._numbers[letter]}"

    def parameter(self, name: str, label: str, *, start: float | None = None, **signs: bool) -> sp.Symbol:
        symbol = sp.Symbol(name, **(signs or {"real": True}))
        if label in (known for key, known in self.labels.items() if isinstance(key, sp.Symbol)):
            raise ValueError(f"Two parameters would be called {label!r}. Rename that column.")
        self.labels[symbol] = label
        if start is not None:
            self.starts[symbol] = start
        return symbol

    def other(self, name: str, label: str, *, start: float | None = None, **signs: bool) -> sp.Symbol:
        """A parameter that is not a coefficient."""
        self.others.append(self.parameter(name, label, start=start, **signs))
        return self.others[-1]

    def function(self, label: Hashable, name: str | None = None) -> Any:
        function = sp.Function(name or self._numbered("alpha"))
        self.labels[function] = label
        return function

    def intercept(self, start: float, label: str = INTERCEPT, name: str = "beta_0") -> sp.Symbol:
        self.unlike.append(self.parameter(name, label, start=start))
        return self.unlike[-1]

    def predictor(
        self,
        terms: Terms,
        of: Any = None,
        *,
        only: Collection[str] | None = None,
        varying: Varying | None = None,
        letter: str = "beta",
    ) -> sp.Expr:
        """Σ β Z over the terms, or ``only`` some. ``of`` goes into the labels."""
        varying = {term_name(name): x for name, x in (varying or {}).items()}
        require_terms(varying, [terms], "time_varying")
        parts, suffix = [], "" if of is None else f" ({spoken(of)})"
        for term in (x for x in terms.groups if only is None or x in only):
            for name in terms.groups[term]:
                self.effects[name + suffix] = sp.S.Zero
                for words, factor in self._factors(varying.get(term)):
                    symbol = self.parameter(self._numbered(letter), name + words + suffix, start=0)
                    self.groups.setdefault(term + suffix, []).append(symbol)
                    self.effects[name + suffix] += symbol * factor
                    parts.append(symbol * factor * self.covariate(terms, name))
        return sp.Add(*parts)

    def predictors(self, formulas: Mapping[Any, str], shared: bool | Sequence[str]) -> dict[Any, sp.Expr]:
        """One for each key. A shared term has one effect in all that hold it."""
        terms = {key: self.terms(formula) for key, formula in formulas.items()}
        everyone = [name for x in terms.values() for name in x.groups]
        names = list(dict.fromkeys(everyone if shared is True else map(term_name, shared or ())))
        require_terms(names, list(terms.values()), "shared")
        common = {
            name: self.predictor(next(x for x in terms.values() if name in x.groups), only=[name]) for name in names
        }
        return {
            key: sp.Add(
                *(common[name] for name in names if name in x.groups),
                self.predictor(x, key, only=set(x.groups) - set(names)),
            )
            for key, x in terms.items()
        }

    def intervals(self, breaks: Any) -> list[tuple[str, sp.Expr]]:
        """The label and the indicator of each stretch of time. A break belongs to the stretch before it."""
        times = as_breaks(breaks)
        ends = [sp.Rational(str(x)) for x in times]
        inner = ((f"{float(a):g} < t ≤ {float(b):g}", sp.And(t > a, t <= b)) for a, b in itertools.pairwise(ends))
        found = [(f"t ≤ {times[0]:g}", t <= ends[0]), *inner, (f"t > {times[-1]:g}", t > ends[-1])]
        if self.history is not None:
            codes = self.history._code
            is_event = (codes > 0 if self.counted is None else codes == self.counted) & counted_rows(self.history)
            seen = np.searchsorted(np.array(times, float), self.history._time[is_event] * (1 - TIME_TOLERANCE))
            for k in sorted(set(range(len(found))) - set(np.unique(seen))):
                raise DataError(f"There is no event at {found[k][0]}. Move a break, or take one out.")
        return [(words, indicator(x)) for words, x in found]

    def _factors(self, varying: Any) -> list[tuple[str, sp.Expr]]:
        if varying is None:
            return [("", sp.S.One)]
        if not isinstance(varying, sp.Expr):
            if isinstance(varying, str) or callable(varying):
                raise TypeError(
                    f"An effect changes by a formula such as sympy.log(cl.t), or at times. Got {varying!r}."
                )
            return [(f", {words}", x) for words, x in self.intervals(varying)]
        if varying.free_symbols != {t} or is_random(varying):
            raise ValueError(f"An effect changes by a formula whose one symbol is cadlag.t itself, and got {varying}.")
        return [("", sp.S.One), (f" × {text(plain(varying))}", plain(varying))]


def as_breaks(breaks: Any) -> tuple[Any, ...]:
    """One time or several."""
    times = [breaks] if isinstance(breaks, Real) else list(breaks) if isinstance(breaks, Iterable) else []
    if not (times and all(isinstance(x, Real) for x in times) and (np.diff([0, *times, np.inf]) > 0).all()):
        raise ValueError(f"Breaks are positive times that rise, and got {breaks!r}.")
    return tuple(times)


def require_terms(names: Collection[str], formulas: list[Terms], argument: str) -> None:
    known = list(dict.fromkeys(name for x in formulas for name in x.groups))
    for name in (name for name in names if name not in known):
        raise ValueError(
            f"{argument}= names {name!r}, which is not a term.{nearest(name, known)} The terms are {known}."
        )
