"""Markov renewal kernels."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, Literal

import attrs
import sympy as sp

from cadlag.calculus.cases import is_zero
from cadlag.calculus.differential import differential
from cadlag.calculus.operations import doob_meyer
from cadlag.calculus.reduction import NO_FACTS
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive
from cadlag.expressions.equations import Renewal
from cadlag.expressions.limits import left_limit
from cadlag.expressions.nodes import If, indicator, t
from cadlag.expressions.printing import text
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_constant, is_random, substitute
from cadlag.expressions.templates import shown
from cadlag.expressions.typesetting import ShownDict
from cadlag.numeric.lowering import lower
from cadlag.processes.graphs import Edge, StateGraph
from cadlag.processes.law import Law, Martingale
from cadlag.processes.matrices import MatrixProcess, term_by_term
from cadlag.processes.products import ProductIntegral
from cadlag.renewal.sources import distributions, estimated_hazards

_NO_MARTINGALE = (
    "There is no martingale on the sojourn clock. That clock restarts at each transition, so it lays a subject's "
    "sojourns side by side. By the time x on it, one sees the first x of every sojourn. That a later one exists "
    "tells how an earlier one ended, which on this clock is still to come. No filtration orders that knowledge, and "
    'N(x) − ∫ Y dA there has mean 0 but not martingale increments. Use clock="calendar", where the hazard is read at '
    "the time since the last transition."
)


@attrs.frozen(repr=False)
class MarkovRenewalKernel:
    """Qᵢⱼ(t): the chance that a sojourn in state i ends within the time t, by a move to j.

    Build one with ``from_hazards``, ``from_distributions`` or ``from_history``. Its matrices are processes in ``t``:
    ``lower`` gives their values, and ``closed_form()`` their formulas where the Laplace transforms are rational.
    """

    #: The states and transitions. For a kernel from hazards, these are on the sojourn clock.
    graph: StateGraph
    #: Each transition's Q, if the kernel was given by its distributions.
    _given: tuple[sp.Expr, ...] = ()

    @classmethod
    def from_hazards(cls, graph: StateGraph | Mapping[Edge, Any]) -> "MarkovRenewalKernel":
        """The kernel whose hazards are those of the graph, with ``t`` read as the time spent in the state."""
        graph = graph if isinstance(graph, StateGraph) else StateGraph(graph)
        for edge, hazard in graph.hazards.items():
            if is_random(plain(hazard)):
                raise ValueError(
                    f"The hazard of {edge!r}, {text(hazard)}, depends on the subject. Write it in t, the time spent in "
                    "the state, with a sympy Symbol for each covariate."
                )
        return cls(graph)

    @classmethod
    def from_distributions(cls, p: Mapping[Edge, Any], F: Mapping[Edge, Any]) -> "MarkovRenewalKernel":
        """The kernel Q = p F, from each transition's chance and the distribution of its sojourn.

        Each F is a distribution function in ``t``, and may have steps. If the chances out of a state sum to less than
        1, the rest is the chance of staying for ever.
        """
        return cls(StateGraph(list(p)), distributions(p, F))

    @classmethod
    def from_history(
        cls, history: EventHistory, *, first_sojourn: Literal["from entry", "from zero"] | None = None
    ) -> "MarkovRenewalKernel":
        """The estimate from paths through states: Nelson–Aalen on the sojourn clock, with censored sojourns at risk.

        If subjects enter late, ``first_sojourn`` must say when their first sojourn began.
        """
        return cls(StateGraph(estimated_hazards(history, first_sojourn)))

    @property
    def states(self) -> tuple[Any, ...]:
        """The states, in the order of the rows and columns."""
        return self.graph.states

    def _sojourn(self, elapsed: Any) -> tuple[sp.Matrix, sp.Matrix]:
        """G(x, t) and F(x, t), for x the time elapsed."""
        x = _duration(elapsed)
        stay, leave = sp.eye(len(self.states)), sp.zeros(len(self.states))
        measures = dict(zip(self.graph.edges, self._given or self.graph._cumulative, strict=True))
        for i, state in enumerate(self.states):
            exits = {self.states.index(target): a for (source, target), a in measures.items() if source == state}
            whole = sp.Add(*exits.values())
            so_far = {j: a.subs(t, x) if self._given and x != 0 else sp.S.Zero for j, a in exits.items()}
            if (left := 1 - sp.Add(*so_far.values())).is_zero:
                raise ValueError(f"No sojourn in {state!r} lasts beyond {x}, so nothing can be predicted from there.")
            later = sp.true if x == 0 else t > x
            stay[i, i] = If(later, (1 - whole) / left, 1) if self._given else plain(ProductIntegral(-whole, x))
            for j, a in exits.items():
                if self._given:
                    leave[i, j] = If(later, (a - so_far[j]) / left, 0)
                else:
                    leave[i, j] = term_by_term(left_limit(stay[i, i]) * indicator(later), a)
        return stay, leave

    def _matrix(self, entries: sp.Matrix, name: str, at: Any = None) -> Any:
        matrix = MatrixProcess(entries, self.states).named(name)
        if at is None:
            return matrix
        time = _duration(at)
        return (
            matrix.closed_form().subs(t, time)
            if (entries.free_symbols | time.free_symbols) - {t}
            else lower(matrix)()(float(time))
        )

    @property
    def Q(self) -> MatrixProcess:
        """The kernel itself."""
        return self._matrix(self._sojourn(0)[1], "Q")  # type: ignore[no-any-return]

    def G(self, x: Any = 0, y: Any = None) -> Any:
        """The diagonal matrix of the chances that a sojourn which has lasted x lasts beyond y.

        Without y it is a process in ``t`` = y. With y it is a numpy array, or a sympy matrix if any symbol remains.
        """
        return self._matrix(self._sojourn(x)[0], "G", y)

    def F(self, x: Any = 0, y: Any = None) -> Any:
        """The chances that a sojourn which has lasted x ends by y, in each state. It takes y as ``G`` does."""
        return self._matrix(self._sojourn(x)[1], "F", y)

    def _sum(self, name: str, power: Any, *, occupied: bool, elapsed: Any = 0, beyond: Any = 0) -> MatrixProcess:
        """F(x, x + ·) ∗ Q^power, and if ``occupied`` that times G, plus the chance G(x, x + ·) of no move."""
        size, (stay, first), (survival, kernel) = len(self.states), self._sojourn(elapsed), self._sojourn(0)
        four = (stay, first, kernel, survival) if occupied else (sp.zeros(size), first, kernel, sp.eye(size))
        arguments = [sp.Tuple(*(sp.Tuple(*row) for row in matrix.tolist())) for matrix in four]
        shifts, entries = sp.Tuple(_duration(elapsed), _duration(beyond)), sp.zeros(size)
        for i, state in enumerate(self.states):
            for j in map(self.states.index, self.graph.reachable(state)):
                absorbed = state in self.graph.absorbing
                entries[i, j] = int(occupied) if absorbed else Renewal(*arguments, shifts, power, sp.Tuple(i, j), t)
        result, (G, F, Q) = MatrixProcess(entries, self.states), (self.G(elapsed), self.F(elapsed), self.Q)
        middle = shown("all powers", Q._formula) if power == sp.oo else shown("convolution power", Q._formula, power)
        formula = shown("convolved", _later(F._formula, elapsed), middle)
        if occupied:
            last = shown("convolved", formula, _later(self.G()._formula, beyond))
            formula = shown("plus", _later(G._formula, sum(shifts)), last)
        result._set(_formula=formula, _notation=Q._notation | self.G()._notation | F._notation | G._notation)
        return result.named(name)

    def power(self, n: int) -> MatrixProcess:
        """The n-fold convolution of Q: the chance that the n-th transition comes by t, and leads to each state."""
        if not isinstance(n, Integral) or n < 0:
            raise ValueError(f"A convolution power is a whole number, at least 0, and got {n!r}.")
        if n <= 1:
            return self.Q if n else MatrixProcess(sp.eye(len(self.states)), self.states)
        return self._sum(f"Q{n}", sp.Integer(n - 1), occupied=False)

    @property
    def renewal_matrix(self) -> MatrixProcess:
        """M, the sum of the convolution powers from 1: the mean number of entries into each state by t."""
        return self._sum("M", sp.oo, occupied=False)

    @property
    def R(self) -> MatrixProcess:
        """G + M ∗ G: the chance of being in each state at t, for a subject who enters a state at 0."""
        return self._sum("R", sp.oo, occupied=True)

    def transition(self, elapsed: Any = 0) -> MatrixProcess:
        """The chance of being in each state after a further time t, given the state and the time spent in it."""
        return self._sum("P", sp.oo, occupied=True, elapsed=elapsed)

    def forward_recurrence(self, beyond: Any, elapsed: Any = 0) -> MatrixProcess:
        """The chance of being in each state at t, with the next transition more than ``beyond`` away.

        A row sums to the survival function of the forward recurrence time. At t = 0 it is G(elapsed, elapsed + beyond).
        """
        return self._sum("Γ", sp.oo, occupied=True, elapsed=elapsed, beyond=beyond)

    @property
    def law(self) -> Law:
        """The law in calendar time: each hazard is read at the time since the last transition."""
        graph, survival, rates = self.graph, self._sojourn(0)[0], {}
        for edge, measure in zip(graph.edges, self._given or graph._cumulative, strict=True):
            form = differential(measure, NO_FACTS)
            if form.continuous.keys() - {t} or not is_zero(form.jump, NO_FACTS):
                raise CannotDerive(
                    f"The sojourns before {edge!r} have atoms or an unknown cumulative hazard, so their compensator in "
                    "calendar time has no intensity. Give each hazard as an expression in t, such as alpha(t)."
                )
            i = self.states.index(edge[0])
            rate = form.continuous.get(t, sp.S.Zero) / (survival[i, i] if self._given else 1)
            rates[edge] = substitute(rate, {t: plain(graph.age)})
        return StateGraph(rates).law

    def martingales(self, clock: Literal["calendar", "sojourn"] = "calendar") -> dict[Edge, Martingale]:
        """Each transition's count less its compensator. On the "sojourn" clock there is none: the error says why."""
        if clock == "sojourn":
            raise CannotDerive(_NO_MARTINGALE)
        if clock != "calendar":
            raise ValueError(f'The clocks are "calendar" and "sojourn", and got {clock!r}.')
        law = self.law
        return ShownDict({edge: doob_meyer(count, law)[1] for edge, count in self.graph.counts.items()})

    def __repr__(self) -> str:
        return f"MarkovRenewalKernel({self.Q!r})"

    def _repr_latex_(self) -> str:
        return self.Q._repr_latex_()


def _later(formula: sp.Expr, shift: Any) -> sp.Expr:
    return formula if plain(shift) == 0 else shown("at", formula, t + plain(shift))


def _duration(time: Any) -> sp.Expr:
    x = plain(time)
    if not is_constant(x) or is_random(x) or x.is_negative or x.is_infinite:
        raise ValueError(f"A length of time is a number or a symbol, at least 0, and got {time!r}.")
    return x
