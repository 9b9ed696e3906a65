"""The processes that everything else is built from."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from cadlag._numbers import to_fraction
from cadlag.expressions import nodes
from cadlag.expressions.nodes import Count, t
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process, require_name
from cadlag.expressions.reading import as_expression, plain
from cadlag.expressions.structure import component_keys
from cadlag.filtrations.stopping import StoppingTime


def require_transition(edge: Any) -> tuple[Any, Any]:
    """A pair of different states, each as plain text or a plain number."""
    if not isinstance(edge, tuple | list) or len(edge) != 2:
        raise TypeError(f'A transition is a pair of states, such as ("well", "ill"), and got {edge!r}.')
    source, target = map(require_state, edge)
    if source == target:
        raise ValueError(
            f"The transition {edge!r} leads back to its own state. Count such events with a CountingProcess."
        )
    return source, target


def require_state(state: Any) -> Any:
    if not (isinstance(state, str) or (isinstance(state, Real) and math.isfinite(state))):
        raise TypeError(f"A state must be text or a number, and got {state!r}.")
    return nodes.label_value(nodes.label(str(state) if isinstance(state, str) else state))


def _cause(event: Any) -> Any:
    if isinstance(event, str):
        return event
    if isinstance(event, tuple):
        return require_transition(event)
    if not isinstance(event, Real) or not math.isfinite(event):
        raise TypeError(f"A cause or mark must be text or a number, and got {event!r}.")
    if event == 0:
        raise ValueError("The event code 0 means censoring, so no process counts it. Give a cause another code.")
    return event


class CountingProcess(Process):
    """N(t), the number of one subject's jumps up to t. No two components jump together.

    Parameters
    ----------
    name
        What formulas call it.
    event
        The cause in the data that it counts. Without one, the data must have one cause, or a cause called ``name``.
    marks
        Several causes. ``N[mark]`` is then one component, and N is their sum.
    """

    def __init__(self, name: str, event: Any = None, *, marks: Iterable[Any] | None = None) -> None:
        require_name(name)
        if marks is None:
            causes = [None if event is None else _cause(event)]
        else:
            causes = [] if isinstance(marks, str) else [_cause(mark) for mark in marks]
            if event is not None or not causes or len(set(causes)) < len(causes):
                raise ValueError(f"Give either event= or marks=, a list of distinct causes. Got marks={marks!r}.")
        keys = tuple(nodes.component_key(name, cause) for cause in causes)
        super().__init__(sp.Add(*(Count(key, t) for key in keys)))
        self._set(_keys=keys)

    _keys: tuple[sp.Tuple, ...]

    @property
    def components(self) -> tuple["CountingProcess", ...]:
        """One counting process for each mark, in the order given."""
        return tuple(map(component, self._keys))

    def __getitem__(self, mark: Any) -> "CountingProcess":
        marks = [nodes.key_event(key) for key in self._keys]
        if mark is None or mark not in marks:
            raise KeyError(f"{text(self)} has no mark {mark!r}. Its marks are {[m for m in marks if m is not None]}.")
        return self.components[marks.index(mark)]

    __iter__ = None

    def sum_marks(self, size: Any) -> Process:
        """The compound process that jumps by ``size(mark)``, for a function or a mapping ``size``."""
        size_of = size if callable(size) else size.__getitem__
        return Process(sp.Add(*(as_expression(size_of(nodes.key_event(key))) * Count(key, t) for key in self._keys)))

    @property
    def age(self) -> Process:
        """The time since the last jump before t, or since 0 if there is none. It is predictable."""
        return Process(t - nodes.Left(nodes.LastJump(sp.Tuple(*component_keys(plain(self))), t)))

    def convolve(self, kernel: Any) -> Process:
        """The sum of ``kernel(t - s)`` over the jumps s < t, for a kernel written in ``t``. It is predictable."""
        kernel = plain(kernel)
        if kernel.has(nodes.Node):
            raise ValueError(f"The kernel {text(kernel)} holds a process. Write it in t and parameters alone.")
        return Process(sp.Add(*(nodes.Convolution(key, kernel, t) for key in self._keys)))

    def jump_time(self, k: int = 1) -> StoppingTime:
        """The time of the k-th jump."""
        if not isinstance(k, Integral) or k < 1:
            raise ValueError(f"Jumps are numbered from 1, and got k={k!r}.")
        return StoppingTime.first(self >= k)


def component(key: sp.Tuple) -> CountingProcess:
    return CountingProcess._of(Count(key, t), _keys=(key,))


class AtRisk(Process):
    """Y(t): 1 while the subject is observed and none of the given processes has jumped before t.

    It is left-continuous, so a subject who fails or is censored at t is at risk at t. ``AtRisk()`` is 1 while the
    subject is observed, and is shown as O.
    """

    def __init__(self, *processes: CountingProcess) -> None:
        for process in processes:
            if not isinstance(process, CountingProcess):
                raise TypeError(f"AtRisk takes counting processes, as in AtRisk(N1, N2), and got {process!r}.")
        super().__init__(nodes.Risk([key for process in processes for key in process._keys], t))


class Covariate(Process):
    """A subject's value in the data column ``name``. It is predictable: a row's value holds on (entry, time].

    For a column of words, ``Covariate("arm") == "placebo"`` is the indicator of one level.

    Parameters
    ----------
    name
        The column.
    values
        All the values that it can take, if they are few. The calculus then knows, for one, that G² = G for (0, 1).
    varying
        Whether theory must allow for changes over time. Any covariate may change from row to row in an intensity or
        an integrand. One that is not ``varying`` may also multiply a count, as in ``total(G * N)``; data in which it
        changes are then refused.
    """

    def __init__(self, name: str, values: Iterable[Any] | None = None, *, varying: bool = False) -> None:
        levels = [] if values is None else list(values)
        if values is not None and not (levels and all(isinstance(v, Real) and math.isfinite(v) for v in levels)):
            raise ValueError(f"values= takes one or more numbers, and got {values!r}. Code a category as 0 and 1.")
        exact = sorted({sp.Rational(to_fraction(level)) for level in levels})
        super().__init__(nodes.CovariateValue(Str(require_name(name)), sp.Tuple(*exact), sp.sympify(bool(varying)), t))

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, str):
            return super().__eq__(other)
        return Covariate(f"{plain(self).column}[{other}]", (0, 1), varying=plain(self).varying) == 1

    __hash__ = Process.__hash__


class CumulativeHazard(Process):
    """A(t): unknown, not random, increasing, and 0 at the start.

    Its atoms ΔA are probabilities of jumping at fixed times, and give ties and discrete time. Proofs take the atoms at
    one time to sum to less than 1. With ``atoms=False`` it is continuous.
    """

    def __init__(self, name: str, *, atoms: bool = True) -> None:
        super().__init__(nodes.Hazard(Str(require_name(name)), sp.sympify(bool(atoms)), t))
