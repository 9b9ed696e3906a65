"""Random times, held as the process that says whether they have come."""

from typing import Any

import attrs
import sympy as sp
from sympy.logic.boolalg import Boolean

from cadlag.expressions.breaks import break_time
from cadlag.expressions.limits import left_limit
from cadlag.expressions.nodes import If, Left, Reached, indicator, is_increasing, t
from cadlag.expressions.printing import latex, text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import as_expression, plain
from cadlag.expressions.structure import is_constant, is_step, substitute, surface


@attrs.frozen(repr=False)
class StoppingTime:
    """A random time τ. Build one with ``at``, ``first`` or ``N.jump_time``, and stop a process with ``X.stopped(τ)``.

    ``Filtration.is_stopping_time`` says whether a given history can tell that it has come.
    """

    #: The process 1{τ <= t}.
    passed: Process

    @classmethod
    def at(cls, time: Any) -> "StoppingTime":
        """A time known from the start: a number, a parameter or a fixed covariate."""
        if not is_constant(plain(time)):
            raise ValueError(f"The time {text(time)} changes with t. Use StoppingTime.first(condition).")
        return cls(Process(indicator(t >= as_expression(time))))

    @classmethod
    def first(cls, condition: Any) -> "StoppingTime":
        """inf{t : condition}, for a condition such as ``M >= 2``. It is infinite if the condition never holds.

        Where a random condition first holds only just after τ, as ``Λ > 1`` does, ``passed`` is still 0 at τ itself.
        """
        if not isinstance(condition, Boolean) or isinstance(condition, sp.Expr):
            raise TypeError(f"Expected a condition such as N >= 2 or sympy.Eq(N, 2), and got {condition!r}.")
        time = break_time(condition) if isinstance(condition, sp.Ge | sp.Gt | sp.Le | sp.Lt) else None
        if time is not None and (condition.gts - condition.lts).diff(t).is_positive:
            return cls.at(time)
        # A step function and its left limit first meet a condition at the same time.
        steps = [node for node in surface(condition, totals=True) if isinstance(node, Left) and is_step(node)]
        if is_step(condition) and set(steps) == set(surface(condition, totals=True)):
            condition = substitute(condition, {node: node.args[0] for node in steps}, totals=True)
        holds = indicator(condition)
        if isinstance(condition, sp.Ge | sp.Gt | sp.Le | sp.Lt):
            gap = plain(condition.gts - condition.lts)
            if is_increasing(gap) and is_step(gap):
                return cls(Process(holds))
        return cls(Process(Reached(holds, t) if t in holds.free_symbols else holds))

    @property
    def not_passed(self) -> Process:
        """The predictable process 1{t <= τ}."""
        return Process(indicator(sp.to_nnf(~left_limit(self._has_come()), simplify=False)))

    def min(self, other: Any) -> "StoppingTime":
        """The earlier of two times."""
        return StoppingTime(Process(indicator(self._has_come() | _as_time(other)._has_come())))

    def max(self, other: Any) -> "StoppingTime":
        """The later of two times."""
        return StoppingTime(Process(indicator(self._has_come() & _as_time(other)._has_come())))

    def _has_come(self) -> Boolean:
        passed = self.passed(t)
        return passed.args[0] if isinstance(passed, If) else passed > 0

    def __add__(self, delay: Any) -> "StoppingTime":
        return StoppingTime(Process(self.passed(t - as_expression(delay))))

    def __sub__(self, advance: Any) -> "StoppingTime":
        return self.__add__(-as_expression(advance))

    def __repr__(self) -> str:
        return f"inf{{t : {text(self._has_come())}}}"

    def _repr_latex_(self) -> str:
        return rf"$\inf\{{t : {latex(self._has_come())}\}}$"


def _as_time(time: Any) -> StoppingTime:
    return time if isinstance(time, StoppingTime) else StoppingTime.at(time)
