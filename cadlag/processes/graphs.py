"""State graphs: the counts, risk sets, law and intensity measure of a multistate model."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import networkx as nx
import sympy as sp

from cadlag.expressions.names import latex_text
from cadlag.expressions.nodes import OBSERVED, WINDOW, Hazard, InState, LastJump, Left, label, t
from cadlag.expressions.printing import latex, subscript, text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import ordered
from cadlag.expressions.typesetting import ShownByKey
from cadlag.processes.law import Compensator, Law, increment, integrals, is_cumulative
from cadlag.processes.matrices import MatrixProcess
from cadlag.processes.primitives import CountingProcess, CumulativeHazard, require_state, require_transition

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Edge = tuple[Any, Any]


@attrs.frozen(eq=False, repr=False)
class _Lookup(ShownByKey, Mapping[Any, Any]):
    """A read-only mapping that lists its keys when one is missing."""

    _kind: str
    _items: dict[Any, Any]

    def __getitem__(self, key: Any) -> Any:
        if key not in self._items:
            raise KeyError(f"The graph has no {self._kind} {key!r}. It has {list(self._items)}.")
        return self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


@attrs.frozen(init=False, repr=False)
class StateGraph:
    """The states of a multistate model, and the hazard of each transition between them.

    Parameters
    ----------
    transitions
        A list of (source, target) pairs, a mapping from each pair to its hazard, or a ``networkx.DiGraph`` whose edges
        may have a ``hazard``. States are text or numbers, and keep their order of first appearance. A hazard is an
        intensity, a ``CumulativeHazard`` or a ``Compensator``. An edge with none gets an unknown ``CumulativeHazard``.
    """

    #: The states, in order.
    states: tuple[Any, ...]
    #: The transitions, as (source, target) pairs.
    edges: tuple[Edge, ...]
    _cumulative: tuple[sp.Expr, ...]
    _digraph: "nx.DiGraph[Any]" = attrs.field(eq=False)

    def __init__(self, transitions: Any) -> None:
        digraph: nx.DiGraph[Any] = nx.DiGraph()
        if isinstance(transitions, nx.Graph):
            if not transitions.is_directed() or transitions.is_multigraph():
                raise TypeError(f"Expected a networkx.DiGraph, and got a {type(transitions).__name__}. Convert it.")
            digraph.add_nodes_from(map(require_state, transitions))
            transitions = {edge: data.get("hazard") for edge, data in transitions.edges.items()}
        given = transitions.items() if isinstance(transitions, Mapping) else ((edge, None) for edge in transitions)
        hazards: dict[Edge, sp.Expr] = {}
        for pair, hazard in given:
            if (edge := require_transition(pair)) in hazards:
                raise ValueError(f"The transition {edge!r} is listed twice. List it once, with its whole hazard.")
            hazards[edge] = _cumulative(edge, hazard)
            digraph.add_edge(*edge, hazard=hazard)
        if not hazards:
            raise ValueError('The graph has no transition. Give at least one, such as [("alive", "dead")].')
        if len(set(map(str, digraph))) < len(digraph) or len(set(map(subscript, hazards))) < len(hazards):
            raise ValueError(f"Some of the states {list(digraph)}, or of their transitions, read alike. Rename one.")
        self.__attrs_init__(tuple(digraph), tuple(hazards), tuple(hazards.values()), digraph)

    @property
    def digraph(self) -> "nx.DiGraph[Any]":
        """A copy of the networkx graph."""
        return self._digraph.copy()

    @property
    def absorbing(self) -> tuple[Any, ...]:
        """The states that no transition leaves."""
        return tuple(state for state in self.states if not self._digraph.out_degree(state))

    def _known(self, state: Any) -> Any:
        return _Lookup("state", dict(zip(self.states, self.states, strict=True)))[state]

    def reachable(self, state: Any) -> tuple[Any, ...]:
        """The states that a subject now in this one may be in later, itself included."""
        later = nx.descendants(self._digraph, self._known(state)) | {state}
        return tuple(other for other in self.states if other in later)

    @property
    def counts(self) -> Mapping[Edge, CountingProcess]:
        """For each transition, N: the number of times that the subject has made it."""
        return _Lookup("transition", {edge: CountingProcess("N", edge) for edge in self.edges})

    @property
    def _keys(self) -> list[sp.Tuple]:
        return ordered(count._keys[0] for count in self.counts.values())

    @property
    def in_state(self) -> Mapping[Any, Process]:
        """For each state, I: 1 if the subject is in it at t. Outside follow-up it keeps the state that was seen."""
        keys = self._keys
        return _Lookup("state", {state: Process(InState.among(label(state), keys)) for state in self.states})

    @property
    def at_risk(self) -> Mapping[Any, Process]:
        """For each state, Y: 1 if the subject is observed at t and was in it just before."""
        return _Lookup("state", {state: OBSERVED * inside.left for state, inside in self.in_state.items()})

    @property
    def age(self) -> Process:
        """The time since the last transition before t, or since 0 if there is none. A hazard may depend on it."""
        return Process(t - Left(LastJump(sp.Tuple(*self._keys), t)))

    @property
    def hazards(self) -> Mapping[Edge, Process]:
        """For each transition, its cumulative hazard A. An unknown one is the key for its value in ``params``."""
        found = (Process(x) if isinstance(x, Hazard) else Compensator._of(x, law=None) for x in self._cumulative)
        return _Lookup("transition", dict(zip(self.edges, found, strict=True)))

    @property
    def law(self) -> Law:
        """The law in which each transition has the compensator ∫ Y dA, with the Y of its source."""
        return self | {}

    def __or__(self, others: Law | Mapping[CountingProcess, Any]) -> Law:
        """The law of the transitions and of other processes, each of which may depend on the rest."""
        if isinstance(others, Law):
            return self | {count: others[count] for count in others.components}
        if not isinstance(others, Mapping):
            return NotImplemented
        at_risk, counts = self.at_risk, self.counts
        own = {
            counts[edge]: sum(Compensator(at_risk[edge[0]] * h, against=z) for h, z in integrals(cumulative))
            for edge, cumulative in zip(self.edges, self._cumulative, strict=True)
        }
        return Law({**own, **others})

    @property
    def intensity_measure(self) -> MatrixProcess:
        """The matrix of cumulative hazards, whose product integral is the transition matrix of a Markov model."""
        return self.matrix(self.hazards).named("A")

    def matrix(self, entries: Mapping[Edge, Any]) -> MatrixProcess:
        """The matrix with these entries for some transitions and 0 for the rest. Its diagonal makes rows sum to 0."""
        matrix = sp.zeros(len(self.states))
        places = _Lookup("transition", {edge: tuple(map(self.states.index, edge)) for edge in self.edges})
        for edge, entry in entries.items():
            h, j = places[edge]
            matrix[h, j] = Process(entry)(t)
            matrix[h, h] -= matrix[h, j]
        return MatrixProcess(matrix, self.states)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the states and the transitions, with the hazards that were given. Absorbing states are shaded."""
        from cadlag.processes.drawing import draw

        pairs = zip(self.edges, self._cumulative, strict=True)
        return draw(self._digraph, {e: "" if x == _cumulative(e, None) else text(_rate(x)) for e, x in pairs}, ax)

    def __repr__(self) -> str:
        pairs = zip(self.edges, self._cumulative, strict=True)
        return f"StateGraph({';  '.join(f'{h} → {j}: {text(increment(x))}' for (h, j), x in pairs)})"

    def _repr_latex_(self) -> str:
        pairs = zip(self.edges, self._cumulative, strict=True)
        rows = (rf"{latex_text(f'{h} → {j}')}&: {latex(increment(x))}" for (h, j), x in pairs)
        return "$$\\begin{aligned}" + r" \\ ".join(rows) + "\\end{aligned}$$"


def as_law(model: Any) -> Law:
    """A law, or that of a state graph or a renewal kernel."""
    law = None if isinstance(model, Process) else getattr(model, "law", model)
    if not isinstance(law, Law):
        raise TypeError(
            "This step needs a law, such as law=Law({N: Y * alpha(t)}), a StateGraph or a MarkovRenewalKernel. "
            f"Got {model!r}."
        )
    return law


def _cumulative(edge: Edge, hazard: Any) -> sp.Expr:
    if hazard is None:
        return plain(CumulativeHazard(f"A_{subscript(edge)}"))
    x = plain(hazard)
    if isinstance(x, Hazard):
        return x
    if not is_cumulative(hazard) and x.is_negative:
        raise ValueError(f"The hazard {text(x)} of {edge!r} is negative. A hazard is at least 0.")
    if not isinstance(hazard, Compensator) and x != 0 and all(isinstance(z, Hazard) for _, z in integrals(x)):
        raise ValueError(f"The hazard {text(x)} of {edge!r} looks cumulative. Write Compensator(H, against=A).")
    return plain(hazard if isinstance(hazard, Compensator) else Compensator(x)).xreplace({WINDOW: sp.S.One})


def _rate(cumulative: sp.Expr) -> sp.Expr:
    """The intensity if there is one, with its decimals cut short for a label."""
    (rate, clock), *others = integrals(cumulative) or [(sp.S.Zero, t)]
    x = rate if clock == t and not others else increment(cumulative)
    return x.xreplace({k: sp.Symbol(f"{float(k):.3g}") for k in x.atoms(sp.Rational) if k.q > 9 and k > 0})
