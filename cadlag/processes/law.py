"""Laws, and the two kinds of process that belong to one: compensators and martingales."""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, Self

import attrs
import sympy as sp

from cadlag.expressions.breaks import break_times
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.equations import Equation
from cadlag.expressions.limits import jump, require_on_the_line
from cadlag.expressions.nodes import (
    OBSERVED,
    WINDOW,
    Count,
    Hazard,
    Risk,
    Stieltjes,
    Total,
    key_source,
    label_value,
    t,
)
from cadlag.expressions.printing import latex, text
from cadlag.expressions.process import Process, labelled, require_integrator
from cadlag.expressions.reading import as_expression, plain
from cadlag.expressions.structure import (
    component_keys,
    is_constant,
    is_state_gate,
    is_subject_level,
    ordered,
    parts,
    substitute,
    surface,
)
from cadlag.expressions.templates import shown
from cadlag.filtrations.filtration import Filtration, natural_filtration, require_predictable, unpredictable_parts
from cadlag.patience import bounded
from cadlag.processes.primitives import CountingProcess, component


class _UnderLaw(Process):
    """A kind of process that sums, constant multiples, totals and predictable integrals keep."""

    #: The law that it belongs to.
    law: "Law | None"

    @property
    def filtration(self) -> Filtration:
        """The law's filtration, enlarged by whatever else the process mentions."""
        own = natural_filtration(plain(self))
        return own if self.law is None else own | self.law.filtration

    def _like(self, expression: sp.Expr) -> Self:
        return self._of(expression, law=self.law)

    def _integrated(self, integrand: sp.Expr, offset: sp.Expr = sp.S.Zero) -> Process:
        result = super()._integrated(integrand, offset)
        return result if unpredictable_parts(plain(integrand)) else self._like(result(t))

    def __add__(self, other: Any) -> Process:
        result = super().__add__(other)
        alike = type(other) is type(self) and other.law == self.law
        return self._like(result(t)) if alike or (isinstance(other, int) and other == 0) else result

    def __mul__(self, other: Any) -> Process:
        result = super().__mul__(other)
        return self._like(result(t)) if result is not NotImplemented and is_constant(plain(other)) else result

    def __truediv__(self, other: Any) -> Process:
        result = super().__truediv__(other)
        return self._like(result(t)) if result is not NotImplemented and is_constant(plain(other)) else result


class Compensator(_UnderLaw):
    """Λ = ∫ H dA: the predictable part of a process, standing still while the subject is not observed.

    Write one to state a law, or get one from ``doob_meyer`` and ``predictable_variation``. Compensators add.

    Parameters
    ----------
    integrand
        H, which must be predictable.
    against
        A: time, a ``CumulativeHazard``, or any increasing predictable process.
    """

    _holds_compensator = True

    @bounded("checking the law")
    def __init__(self, integrand: Any, against: Any = t) -> None:
        rate, measure = as_expression(integrand), as_expression(against)
        require_on_the_line(rate, "take as an intensity")
        require_predictable(plain(rate), "intensity")
        require_predictable(plain(measure), "measure")
        require_integrator(measure)
        if is_constant(plain(measure)):
            raise ValueError(f"The measure {text(measure)} does not change with time. Use t or a CumulativeHazard.")
        super().__init__(Stieltjes(_while_observed(rate), measure))
        self._set(law=None)

    def __add__(self, other: Any) -> Process:
        result = super().__add__(other)
        is_lawless = isinstance(other, Compensator) and other.law != self.law
        return self._of(result(t), law=None) if is_lawless else result


def is_cumulative(given: Any) -> bool:
    """Whether this is a compensator, and not an intensity. One that is neither by its form is refused."""
    if isinstance(given, Process) and given._holds_compensator and not isinstance(given, Compensator):
        raise ValueError(
            f"{text(plain(given))} mixes a compensator with other terms or factors. Write each term as a Compensator, "
            "with its factors inside. If the whole is an intensity, write Compensator(expression)."
        )
    return isinstance(given, Compensator)


def _while_observed(rate: sp.Expr) -> sp.Expr:
    bare = plain(rate)
    risks = [node for node in surface(bare) if isinstance(node, Risk)]
    if (bare.has(Total) and not is_subject_level(bare)) or substitute(bare, dict.fromkeys([*risks, WINDOW], 0)) == 0:
        return rate
    return rate * (OBSERVED if risks else WINDOW)


class Martingale(_UnderLaw):
    """A local martingale under a law. Get one from ``doob_meyer``, and from it others by sums, totals and integrals."""

    law: "Law"

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("A Martingale is derived, not declared: use `Lambda, M = doob_meyer(X, law)`.")


@attrs.frozen(init=False, repr=False)
class Law:
    """How one subject's counting processes jump: a mapping from each to its compensator.

    A bare expression is an intensity, so ``Law({N: Y * alpha(t)})`` says dΛ = Y α(t) dt. A process with marks takes a
    mapping from each mark to its own. ``law[N]`` gives the compensator back.

    Subjects are independent given the past. Entry, censoring and covariates tell nothing about the next jump beyond
    what the compensator says. A law that mentions no ``AtRisk`` describes a subject who is always observed.
    """

    #: Pairs of a component's key and its compensator, as sympy can carry them.
    _table: sp.Tuple
    _derivation: Derivation | None = attrs.field(eq=False)

    @bounded("checking the law")
    def __init__(self, compensators: Mapping[CountingProcess, Any]) -> None:
        if not isinstance(compensators, Mapping) or not compensators:
            raise TypeError(f"A Law takes a mapping such as {{N: Y * alpha(t)}}, and got {compensators!r}.")
        table: dict[sp.Tuple, sp.Expr] = {}
        for count, value in _by_component(compensators):
            if count.key in table:
                raise ValueError(f"The law gives {text(count)} two compensators. Add them to make one.")
            table[count.key] = _compensator(count, plain(value), is_cumulative(value))
        for key in component_keys(sp.Tuple(*table.values())):
            if key not in table:
                raise ValueError(
                    f"The law uses {text(Count(key, t))} and gives it no compensator. Add it to the law, or to a state "
                    "graph as in graph | {N: rate}."
                )
        object.__setattr__(self, "_table", sp.Tuple(*((key, table[key]) for key in ordered(table))))
        object.__setattr__(self, "_derivation", None)

    @classmethod
    def _from_table(cls, table: sp.Tuple, derivation: Derivation | None = None) -> "Law":
        result = object.__new__(cls)
        object.__setattr__(result, "_table", table)
        object.__setattr__(result, "_derivation", derivation)
        return result

    @property
    def derivation(self) -> Derivation:
        """The steps that gave this law, if ``project`` did, and otherwise the law itself."""
        lines = (Step("law", shown("expect", shown("d", Count(key, t))), increment(x)) for key, x in self._table)
        return self._derivation or Derivation(tuple(lines))

    @property
    def components(self) -> tuple[CountingProcess, ...]:
        """The counting processes that it governs."""
        return tuple(component(key) for key, _ in self._table)

    @property
    def filtration(self) -> Filtration:
        """The filtration generated by the components and by all that their compensators depend on."""
        return natural_filtration(*(x for key, body in self._table for x in (Count(key, t), body)))

    def __getitem__(self, process: CountingProcess) -> Compensator:
        table = dict(tuple(pair) for pair in self._table)
        if not isinstance(process, CountingProcess) or not table.keys() >= set(process._keys):
            raise KeyError(f"The law has no compensator for {process!r}. It governs {list(self.components)}.")
        body = sp.Add(*(table[key] for key in process._keys))
        return Compensator._of(labelled(body, law=self._table), law=self)

    __iter__ = None

    def __or__(self, other: "Law | Mapping[CountingProcess, Any]") -> "Law":
        """This law with more processes, or with other compensators for some of its own."""
        if not isinstance(other, Law | Mapping):
            return NotImplemented
        added = [(plain(n), other[n]) for n in other.components] if isinstance(other, Law) else _by_component(other)
        return Law({n: self[n] for n in self.components} | {component(count.key): value for count, value in added})

    def _display(self, show: Callable[[sp.Basic], str], separator: str) -> str:
        notation = self.derivation._notation
        for equation in ordered(parts(self._table, Equation)):
            notation = notation.covering([equation])
        lines = [(shown("expect", shown("d", Count(key, t))), notation.shorten(increment(x))) for key, x in self._table]
        lines += reversed(notation.definitions(x for _, x in lines))
        return separator.join(f"{show(name)} = {show(formula)}" for name, formula in lines)

    def __repr__(self) -> str:
        return f"Law({self._display(text, ';  ')})"

    def _repr_latex_(self) -> str:
        return "$\\displaystyle " + self._display(latex, r",\qquad ") + "$"


def integrals(compensator: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """The pairs (H, Z) for which it is the sum of ∫ H dZ."""
    pairs = []
    for term in sp.Add.make_args(compensator) if compensator != 0 else ():
        constant, rest = sp.sift(sp.Mul.make_args(term), is_constant, binary=True)
        k, x = sp.Mul(*constant), sp.Mul(*rest)
        pairs.append((k * x.integrand, x.integrator) if isinstance(x, Stieltjes) else (k, x))
    return pairs


def increment(x: sp.Expr) -> sp.Expr:
    """dX for display, with each integral opened."""

    def of_term(term: sp.Expr) -> sp.Expr:
        factor, node = term.as_independent(Stieltjes, as_Add=False)
        if isinstance(node, Stieltjes) and is_constant(factor):
            return shown("against", factor * node.integrand, shown("d", node.integrator))
        return shown("d", term)

    return sp.Add(*map(of_term, sp.Add.make_args(x))) if x != 0 else x


def _by_component(compensators: Mapping[CountingProcess, Any]) -> Iterator[tuple[Count, Any]]:
    for process, value in compensators.items():
        if not isinstance(process, CountingProcess):
            raise TypeError(f"The keys of a Law are counting processes, and got {process!r}.")
        if isinstance(value, Mapping) and len(value) == len(process.components):
            yield from ((plain(process[mark]), rate) for mark, rate in value.items())
        elif isinstance(value, Mapping) or len(process.components) > 1:
            raise ValueError(f"Give each mark of {text(process)} its own compensator, as in {{N: {{mark: rate}}}}.")
        else:
            yield plain(process), value


@lru_cache(maxsize=1024)
def _compensator(count: Count, body: sp.Expr, is_integrated: bool) -> sp.Expr:
    if not is_integrated:
        if isinstance(body, Hazard) or (isinstance(body, Stieltjes) and isinstance(body.integrator, Hazard)):
            raise ValueError(
                f"A bare expression is an intensity, and {text(body)} looks like a compensator. "
                "Write Compensator(Y, against=A), or Compensator(expression) if it is the intensity."
            )
        body = plain(Compensator(body))
    for term in sp.Add.make_args(body):
        factor, node = term.as_independent(Stieltjes, as_Add=False)
        if not isinstance(node, Stieltjes):
            continue
        rate = factor * node.integrand
        states = [part for part in surface(rate) if is_state_gate(part)]
        source = key_source(count.key)
        if source is not None and substitute(rate, {x: 0 for x in states if x.args[0].args[0] == source}) != 0:
            raise ValueError(
                f"The intensity {text(rate)} lets {text(count)} jump from another state than its own. "
                f"Multiply it by graph.at_risk[{label_value(source)!r}]."
            )
        gates = [*states, WINDOW, *(part for part in surface(rate) if isinstance(part, Risk))]
        always = substitute(rate, dict.fromkeys(gates, 1))
        if term == body and always.is_negative:
            raise ValueError(f"The intensity {text(rate)} of {text(count)} is negative. An intensity is at least 0.")
        for time in break_times(node.integrator):
            if (atom := (always * jump(node.integrator)).subs(t, time)).is_number and atom > 1:
                raise ValueError(f"{text(count)} has the chance {atom} of a jump at t = {time}. An atom is at most 1.")
        if not is_subject_level(rate):  # a function of totals, which Compensator leaves as it is
            body += Stieltjes(WINDOW * rate, node.integrator) - term
    return body
