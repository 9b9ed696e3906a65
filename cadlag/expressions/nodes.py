"""The sympy nodes of the language. Each has its whole identity in ``args``.

A timed node's last argument is the time at which it is read. Its other arguments are written in ``t``, which is
bound there, as the variable of an integral is.
"""

from functools import cached_property
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from cadlag._numbers import to_fraction

#: Time. In an integrand it is the variable of integration.
t = sp.Symbol("t", nonnegative=True)


class Printed:
    """Gives sympy's own printers the blackboard notation."""

    def _sympystr(self, printer: Any) -> str:
        from cadlag.expressions.printing import text

        return f"({text(self)})" if self._is_loose() else text(self)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        from cadlag.expressions.printing import latex

        shown = rf"\left({latex(self)}\right)" if exp or self._is_loose() else latex(self)
        return f"{shown}^{{{exp}}}" if exp else shown

    def _pretty(self, printer: Any) -> Any:
        from sympy.printing.pretty.stringpict import prettyForm

        return prettyForm(self._sympystr(printer))

    def _is_loose(self) -> bool:
        return isinstance(self, Stieltjes | JumpSum | Reached | Reciprocal)


class Node(Printed, sp.Expr):
    """A real value that the calculus treats as a variable of its own."""

    is_commutative = True
    is_real = True
    is_number = False

    def _eval_power(self, exponent: sp.Expr) -> sp.Expr | None:
        # Without this sympy would cancel Y * (1/Y) to 1.
        if exponent.is_negative and self.is_zero is not False:
            return Reciprocal(self) ** -exponent
        return None


class Timed(Node):
    """A process, read at ``time``."""

    @property
    def time(self) -> sp.Expr:
        return self.args[-1]

    def at(self, time: sp.Expr) -> sp.Expr:
        return self.func(*self.args[:-1], time)

    @cached_property
    def _free(self) -> frozenset[sp.Basic]:
        """Kept, since nested integrals share their parts and a fresh search of each would take exponential time."""
        bound: frozenset[sp.Basic] = frozenset().union(*(arg.free_symbols for arg in self.args[:-1]))
        return (bound - {t}).union(self.time.free_symbols)

    @property
    def free_symbols(self) -> set[sp.Basic]:
        return set(self._free)

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> sp.Expr | None:
        return self.at(self.time._subs(old, new)) if old == t else None

    def _xreplace(self, rule: Any) -> tuple[sp.Expr, bool]:
        if self in rule or t not in rule:
            result: tuple[sp.Expr, bool] = super()._xreplace(rule)
            return result
        inside = {old: new for old, new in rule.items() if old != t}
        rebuilt = self.func(*(arg.xreplace(inside) for arg in self.args[:-1]), self.time.xreplace(rule))
        return rebuilt, rebuilt != self


def label(value: Any) -> sp.Basic:
    """A cause, a state or a pair of states, as sympy can carry it."""
    if isinstance(value, tuple):
        return sp.Tuple(*map(label, value))
    return Str(value) if isinstance(value, str) else sp.Rational(to_fraction(value))


def label_value(x: sp.Basic) -> Any:
    """The same as the data spell it."""
    if isinstance(x, sp.Tuple):
        return tuple(map(label_value, x))
    return str(x.name) if isinstance(x, Str) else int(x) if x.is_Integer else float(x)


def component_key(name: str, event: object) -> sp.Tuple:
    """What identifies one component of a counting process: its name, and the cause or transition that it counts."""
    return sp.Tuple(Str(name)) if event is None else sp.Tuple(Str(name), label(event))


def key_event(key: sp.Tuple) -> Any:
    return label_value(key[1]) if len(key) == 2 else None


def key_source(key: sp.Tuple) -> sp.Basic | None:
    """The state that a component leaves, if it counts a transition."""
    return key[1][0] if len(key) == 2 and isinstance(key[1], sp.Tuple) else None


class Count(Timed):
    """``(key, time)``: one subject's number of jumps in [0, time]."""

    is_integer = True
    is_nonnegative = True

    @property
    def key(self) -> sp.Tuple:
        return self.args[0]


class InState(Timed):
    """``(state, keys, time)``: 1 if the subject is in the state. ``keys`` are the transitions into it and out of it."""

    is_integer = True
    is_nonnegative = True

    @classmethod
    def among(cls, state: sp.Basic, keys: Any) -> "InState":
        touching = (key for key in keys if key_source(key) is not None and state in key[1])
        return cls(state, sp.Tuple(*sorted(touching, key=sp.default_sort_key)), t)

    @property
    def moves(self) -> list[tuple[int, Count]]:
        """For each transition, by how much it changes the indicator, and its count."""
        return [(-1 if key_source(key) == self.args[0] else 1, Count(key, t)) for key in self.args[1]]


class Initial(Node):
    """``(state,)``: 1 if the subject starts in the state."""

    is_integer = True
    is_nonnegative = True


class LastJump(Timed):
    """``(keys, time)``: the latest jump of these components up to time, or 0."""

    is_nonnegative = True


class Convolution(Timed):
    """``(key, kernel, time)``: the sum of kernel(time - s) over the jumps s < time."""

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return self.args[1].is_nonnegative or None


class Risk(Timed):
    """``(keys, time)``: 1 while the subject is observed and none of these components has jumped before time."""

    is_integer = True
    is_nonnegative = True

    def __new__(cls, keys: Any, time: sp.Expr) -> Any:
        return super().__new__(cls, sp.Tuple(*sorted(set(keys), key=sp.default_sort_key)), time)

    @property
    def watched(self) -> frozenset[sp.Tuple]:
        return frozenset(self.args[0])


class Window(Timed):
    """``(time,)``: the observation window of a subject whose law says nothing of censoring.

    It is 1 under that law and is not displayed. On data it stops the subject's compensator with its follow-up.
    """

    is_integer = True
    is_nonnegative = True


class CovariateValue(Timed):
    """``(name, values, varying, time)``. ``values`` is empty unless the covariate takes finitely many."""

    @property
    def column(self) -> str:
        return str(self.args[0].name)

    @property
    def levels(self) -> tuple[sp.Expr, ...]:
        return tuple(self.args[1])

    @property
    def varying(self) -> bool:
        return bool(self.args[2])

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return (bool(self.levels) and min(self.levels) >= 0) or None


class LinearPredictor(CovariateValue):
    """``(name, (), true, (βⱼ, βₖ), time)``: Σ β Z over any number of terms. The symbols stand for any two of the β."""

    def column_for(self, axis: int) -> "Column":
        """Its derivative in βⱼ for the axis 0, and in βₖ for the axis 1."""
        return Column(Str(f"Z_{self.column[1:]}{'jk'[axis]}"), *self.args[1:3], sp.Integer(axis), t)


class Column(CovariateValue):
    """``(name, (), true, axis, time)``: any one of a linear predictor's covariates."""


class Drawn(Node):
    """``(risk, size, values…)``: a joint cumulant of the sums of these values over a set drawn from the sample.

    The set has this size, and a chance that goes as the product of its risks. With no values it is the logarithm of
    the sum of those products. It is 0 unless the size is above 1.
    """


class Hazard(Timed):
    """``(name, has_atoms, time)``: an unknown, non-random, increasing function that starts at 0."""

    is_nonnegative = True

    @property
    def has_atoms(self) -> bool:
        return bool(self.args[1])


class Density(Node):
    """``(hazard,)``: the derivative of a hazard's continuous part."""

    is_nonnegative = True


class Atoms(Str):
    """The name of a hazard that is known, with its atoms. They are held as bytes, so that identity is by value."""

    __slots__ = ("table",)

    def __new__(cls, name: str, table: bytes) -> Any:
        result = super().__new__(cls, name)
        result.table = table
        return result

    def __getnewargs__(self) -> tuple[str, bytes]:
        return self.name, self.table

    def _hashable_content(self) -> tuple[str, bytes]:
        return self.name, self.table


class Stack(sp.Expr):
    """``(entries…)``: the entries of a matrix, to be evaluated together."""

    is_commutative = True
    is_number = False


class Stieltjes(Timed):
    """``(integrand, integrator, time)``: the pathwise integral over (0, time]."""

    def __new__(cls, integrand: Any, integrator: Any, time: sp.Expr = t) -> Any:
        integrand, integrator = sp.sympify(integrand), sp.sympify(integrator)
        if integrand == 0 or t not in integrator.free_symbols:
            return sp.S.Zero
        return super().__new__(cls, integrand, integrator, time)

    @property
    def integrand(self) -> sp.Expr:
        return self.args[0]

    @property
    def integrator(self) -> sp.Expr:
        return self.args[1]

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return is_increasing(self) or None


class Product(Timed):
    """``(integrator, time)``: the solution of dP = P(t-) dX that starts at 1."""

    def __new__(cls, integrator: sp.Expr, time: sp.Expr = t) -> Any:
        return super().__new__(cls, integrator, time) if t in integrator.free_symbols else sp.S.One

    @property
    def integrator(self) -> sp.Expr:
        return self.args[0]

    def _eval_is_extended_positive(self) -> bool | None:
        return is_increasing(self.integrator) or None


class JumpSum(Timed):
    """``(summand, time)``: the sum over s <= time of a summand that is 0 wherever nothing jumps."""

    def __new__(cls, summand: sp.Expr, time: sp.Expr = t) -> Any:
        return sp.S.Zero if summand == 0 else super().__new__(cls, summand, time)


class Reached(Timed):
    """``(indicator, time)``: 1 if the indicator was 1 at some s <= time."""

    is_integer = True
    is_nonnegative = True


class Labelled(Timed):
    """``(body, name, law, source, time)``: a process with what must follow it through sympy's arithmetic.

    ``name`` is shown in its place. A compensator also holds its ``law``, and in ``source`` the process that it
    compensates with the name of their difference. Every operation starts by taking labels off.
    """


class Left(Node):
    """``(node,)``: the left limit of a right-continuous node."""

    def _eval_is_extended_positive(self) -> bool | None:
        return (isinstance(self.args[0], Product) and self.args[0].is_positive) or None

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return self.args[0].is_nonnegative or None

    def _eval_is_integer(self) -> bool | None:
        return self.args[0].is_integer or None


class Jump(Node):
    """``(node,)``: a right-continuous node less its left limit."""

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return is_increasing(self.args[0]) or None

    def _eval_is_integer(self) -> bool | None:
        return self.args[0].is_integer or None


class Total(Node):
    """``(summand,)``: the sum over the independent subjects of a sample."""

    def __new__(cls, summand: Any) -> Any:
        factor, summand = sp.sympify(summand).as_coeff_Mul()
        return sp.S.Zero if factor == 0 else factor * super().__new__(cls, summand)

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return self.args[0].is_nonnegative or None

    def _eval_is_extended_positive(self) -> bool | None:
        return self.args[0].is_positive or None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr | None:
        return None if symbol == t else Total(self.args[0].diff(symbol))


class ClusterTotal(Node):
    """``(summand, column)``: the sum over the subjects who share this one's value of the column."""

    def __new__(cls, summand: Any, column: Str) -> Any:
        return sp.S.Zero if summand == 0 else super().__new__(cls, sp.sympify(summand), column)

    _eval_is_extended_nonnegative = Total._eval_is_extended_nonnegative


class JumpMean(Node):
    """``(body, sums, outcomes)``: the mean of ``body`` over the outcomes of an atom.

    ``sums`` are bound symbols, each a total of the subjects' jumps. An outcome is ``(p, sizes...)``: independently of
    the others, a subject adds these sizes to the sums with probability p.
    """

    def __new__(cls, body: sp.Expr, sums: sp.Tuple, outcomes: sp.Tuple) -> Any:
        if all(outcome[0] == 0 for outcome in outcomes):
            return body.subs(dict.fromkeys(sums, 0))
        return super().__new__(cls, body, sums, outcomes)

    @property
    def free_symbols(self) -> set[sp.Basic]:
        symbols: set[sp.Basic] = self.args[0].free_symbols | self.args[2].free_symbols
        return symbols - set(self.args[1])

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> sp.Expr | None:
        return self if old in self.args[1] else None


class Reciprocal(Printed, sp.Function):
    """1/x, and 0 where x is 0."""

    is_real = True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        if x.is_zero or isinstance(x, Risk | Window):
            return x
        if isinstance(x, Reciprocal):
            return x.args[0]
        if x.is_Mul:
            return sp.Mul(*map(cls, x.args))
        if x.is_Pow and x.exp.is_Integer and x.exp > 0:
            return cls(x.base) ** x.exp
        return 1 / x if x.is_zero is False or not x.has(Node, If, sp.Dummy) else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -(self**2)

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return self.args[0].is_nonnegative or None


class If(Printed, sp.Expr):
    """``(condition, then, otherwise)``. It stands for sympy's Piecewise, which would pull cases out of integrals."""

    is_commutative = True
    is_real = True
    is_number = False

    def __new__(cls, condition: Any, then: Any, otherwise: Any) -> Any:
        condition, then, otherwise = map(sp.sympify, (condition, then, otherwise))
        if condition == sp.true or then == otherwise:
            return then
        return otherwise if condition == sp.false else super().__new__(cls, condition, then, otherwise)

    @property
    def is_indicator(self) -> bool:
        return bool(self.args[1:] == (1, 0))

    def _eval_power(self, exponent: sp.Expr) -> sp.Expr | None:
        return self if self.is_indicator and exponent.is_positive else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return If(self.args[0], self.args[1].diff(symbol), self.args[2].diff(symbol))

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return all(branch.is_nonnegative for branch in self.args[1:]) or None

    def _eval_is_extended_positive(self) -> bool | None:
        return all(branch.is_positive for branch in self.args[1:]) or None


def is_increasing(x: sp.Expr) -> bool:
    """Whether the form of x shows that it never falls."""
    if t not in x.free_symbols or x == t or isinstance(x, Count | Hazard | LastJump | Reached):
        return True
    if isinstance(x, CovariateValue):
        return not x.varying
    if isinstance(x, Total | Left) or x.is_Add:
        return all(map(is_increasing, x.args))
    if isinstance(x, Stieltjes):
        return bool(x.integrand.is_nonnegative) and is_increasing(x.integrator)
    return bool(x.is_Mul) and all(factor.is_nonnegative and is_increasing(factor) for factor in x.args)


def indicator(condition: Any) -> sp.Expr:
    """1 where the condition holds, else 0."""
    return If(condition, 1, 0)


#: 1 while the subject is under observation.
OBSERVED = Risk((), t)
WINDOW = Window(t)
