"""The base of every process that users hold."""

from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol, Self

import attrs
import sympy as sp
from sympy.core.symbol import Str

from cadlag.expressions import plane
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.equations import Equation
from cadlag.expressions.limits import jump, left_limit, require_on_the_line, start
from cadlag.expressions.nodes import Labelled, Node, Reciprocal, Stieltjes, indicator, t
from cadlag.expressions.notation import Notation
from cadlag.expressions.printing import latex, text
from cadlag.expressions.reading import as_expression, plain, read
from cadlag.expressions.structure import left_continuous_parts, ordered, parts
from cadlag.expressions.templates import word
from cadlag.patience import bounded

if TYPE_CHECKING:
    from collections.abc import Callable

#: For each of numpy's operators, the method of its right operand.
_REFLECTED = {
    "add": "__radd__",
    "subtract": "__rsub__",
    "multiply": "__rmul__",
    "divide": "__rtruediv__",
    "power": "__rpow__",
    "matmul": "__rmatmul__",
    "less": "__gt__",
    "less_equal": "__ge__",
    "greater": "__lt__",
    "greater_equal": "__le__",
    "equal": "__eq__",
    "not_equal": "__ne__",
}


class _Stops(Protocol):
    @property
    def not_passed(self) -> "Process": ...


class _Condition:
    """A comparison of processes. To sympy it is a relation, and in arithmetic it is its indicator."""

    __slots__ = ()

    def __mul__(self, other: Any) -> Any:
        return Process(self) * other

    def __add__(self, other: Any) -> Any:
        return Process(self) + other

    def __sub__(self, other: Any) -> Any:
        return Process(self) - other

    def __rsub__(self, other: Any) -> Any:
        return -Process(self) + other

    def __neg__(self) -> Any:
        return -Process(self)

    def __truediv__(self, other: Any) -> Any:
        return Process(self) / other

    def __rtruediv__(self, other: Any) -> Any:
        return other / Process(self)

    __rmul__, __radd__ = __mul__, __add__


class _Equals(_Condition, sp.Eq):
    """``X == 1``: a condition to sympy, and to Python False, since X is not written as that number."""

    func = sp.Eq

    def __bool__(self) -> bool:
        return False


class _Differs(_Condition, sp.Ne):
    func = sp.Ne

    def __bool__(self) -> bool:
        return True


class _Below(_Condition, sp.Lt):
    func = sp.Lt


class _AtMost(_Condition, sp.Le):
    func = sp.Le


class _Above(_Condition, sp.Gt):
    func = sp.Gt


class _AtLeast(_Condition, sp.Ge):
    func = sp.Ge


def labelled(body: sp.Expr, name: str = "", law: Any = (), source: Any = ()) -> sp.Expr:
    """The body under a label, which takes the place of any that it has on the outside."""
    if isinstance(body, Labelled) and body.time == t:
        body, old_name, old_law, old_source = body.args[:4]
        name, law, source = name or old_name.name, law or old_law, source or old_source
    return body if body.is_number else Labelled(body, Str(name), sp.Tuple(*law), sp.Tuple(*source), t)


def _divide(top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
    return top * Reciprocal(bottom) if bottom.has(Node) else top / bottom


def _power(base: sp.Expr, power: sp.Expr) -> sp.Expr:
    return Reciprocal(base) ** -power if power.is_negative and base.has(Node) else base**power


@attrs.frozen(eq=False, repr=False, init=False, slots=False)
class Process:
    """A stochastic process of finite variation, given by any sympy expression in other processes and ``t``.

    In arithmetic a process stands for its value at ``t``, and ``X(u)`` is that value at ``u`` as a sympy expression.
    Division follows x/0 = 0, so ``Y * (1/Y)`` is the indicator that Y is not 0. Processes are equal when they are
    written alike; ``verify(Equal(X, Z))`` says whether they have the same paths. A comparison such as ``Z > 65``
    or ``G == 1`` is a condition, which in arithmetic is its indicator.
    """

    _expr: sp.Expr
    _derivation: Derivation | None

    # This makes sympy leave the arithmetic to the process, so that mu * N is a process as N * mu is.
    _op_priority = 20.0
    #: Whether a compensator is one of its terms or factors, so that it must not pass for an intensity.
    _holds_compensator = False

    def __init__(self, expression: Any) -> None:
        self._set(_expr=as_expression(expression), _derivation=None)
        read(self._expr)

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @classmethod
    def _of(cls, expression: sp.Expr, derivation: Derivation | None = None, **fields: Any) -> Self:
        """An instance with these fields, made without the class's public arguments."""
        result = object.__new__(cls)
        result._set(_expr=expression, _derivation=derivation, **fields)
        return result

    def _sympy_(self) -> sp.Expr:
        return self._expr

    def __call__(self, time: Any) -> sp.Expr:
        """The value at a time, as a sympy expression."""
        require_on_the_line(self._expr, "read at one time")
        return self._expr.subs(t, as_expression(time))

    @property
    def left(self) -> "Process":
        """The left limit X(t-), which is predictable."""
        return Process((plane.before if plane.is_planar(self._expr) else left_limit)(self._expr))

    @property
    def jump(self) -> "Process":
        """The jump X(t) - X(t-)."""
        return Process((plane.increment if plane.is_planar(self._expr) else jump)(self._expr))

    @property
    def derivation(self) -> Derivation:
        """The steps that gave this process. One that was written down has its definition alone."""
        if self._derivation is not None:
            return self._derivation
        formula, notation = self._written()
        return Derivation((Step("definition", formula, formula),), notation.named(formula, "X"))

    def named(self, name: str) -> Self:
        """The same process, shown under this name in the derivations that use it."""
        return self._of(labelled(self._expr, require_name(name)), self._derivation, **self._own_fields())

    @bounded("seeking a closed form")
    def closed_form(self) -> sp.Expr:
        """A process that is not random, as an ordinary sympy formula in ``t``.

        Integrals that sympy cannot do are left as ``sympy.Integral``. Rates that differ as formulas are taken to differ
        in value, so a formula with a - b below the line needs a limit, or equal rates from the start, at a = b.
        """
        from cadlag.expressions.closed_forms import closed_form

        return closed_form(plain(self))

    def _own_fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_expr", "_derivation")}

    def stopped(self, time: "_Stops | Any") -> "Process":
        """X(min(t, time)), for a ``StoppingTime`` or a number."""
        require_on_the_line(self._expr, "stop")
        running = time.not_passed(t) if hasattr(time, "not_passed") else indicator(t <= as_expression(time))
        return self._integrated(running, start(plain(self)))

    def _integrated(self, integrand: sp.Expr, offset: sp.Expr = sp.S.Zero) -> "Process":
        """offset + ∫ integrand dX, as the most specific kind of process that it is."""
        if plane.is_planar(self._expr):
            return Process(offset + plane.PlaneIntegral(integrand, self._expr, plane.axes_of(self._expr)))
        require_on_the_line(integrand, "integrate along one time")
        require_integrator(self._expr)
        return Process(offset + Stieltjes(integrand, self._expr))

    def _arithmetic(self, operation: "Callable[[sp.Expr, sp.Expr], sp.Expr]", other: Any, *linear: Any) -> "Process":
        """``linear`` has the operands in which the result is linear."""
        try:
            operand = as_expression(other)
        except TypeError:
            if isinstance(other, sp.FunctionClass):
                raise
            return NotImplemented  # type: ignore[no-any-return]
        result = Process(operation(self._expr, operand))
        if any(isinstance(x, Process) and x._holds_compensator for x in linear):
            result._set(_holds_compensator=True)
        return result

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        """Take over numpy's operators, as in np.float64(2) * N, and refuse its functions."""
        reflected = getattr(self, _REFLECTED.get(ufunc.__name__, ""), None)
        if reflected is None or method != "__call__" or options or operands[-1] is not self:
            cure = "Use sympy's functions, as in sympy.exp(Z), or get its values from lower()."
            raise TypeError(f"numpy's {ufunc.__name__} takes numbers, and {self!r} is a process. {cure}")
        first = operands[0]
        result = reflected(first[()] if getattr(first, "shape", None) == () else first)
        unlike = {"equal": False, "not_equal": True}
        return unlike.get(ufunc.__name__, result) if result is NotImplemented else result

    def __add__(self, other: Any) -> "Process":
        return self._arithmetic(lambda x, y: x + y, other, self, other)

    def __radd__(self, other: Any) -> "Process":
        return self.__add__(other)

    def __sub__(self, other: Any) -> "Process":
        return self.__add__(-other)

    def __rsub__(self, other: Any) -> "Process":
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> "Process":
        return self._arithmetic(lambda x, y: x * y, other, self, other)

    def __rmul__(self, other: Any) -> "Process":
        return self.__mul__(other)

    def __neg__(self) -> "Process":
        return self * -1

    def __truediv__(self, other: Any) -> "Process":
        return self._arithmetic(_divide, other, self)

    def __rtruediv__(self, other: Any) -> "Process":
        return self._arithmetic(lambda x, y: _divide(y, x), other, other)

    def __pow__(self, other: Any) -> "Process":
        return self._arithmetic(_power, other)

    def __rpow__(self, other: Any) -> "Process":
        return self._arithmetic(lambda x, y: _power(y, x), other)

    def __abs__(self) -> "Process":
        return Process(sp.Abs(self._expr))

    def __lt__(self, other: Any) -> sp.Basic:
        return _Below(self._expr, as_expression(other))

    def __le__(self, other: Any) -> sp.Basic:
        return _AtMost(self._expr, as_expression(other))

    def __gt__(self, other: Any) -> sp.Basic:
        return _Above(self._expr, as_expression(other))

    def __ge__(self, other: Any) -> sp.Basic:
        return _AtLeast(self._expr, as_expression(other))

    def __ne__(self, other: object) -> Any:
        same = self.__eq__(other)
        return same if same is NotImplemented else _Differs(*same.args) if isinstance(same, _Equals) else not same

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Real):
            return _Equals(self._expr, as_expression(other))
        if not isinstance(other, Process):
            return NotImplemented
        return bool(plain(self) == plain(other)) and getattr(self, "law", None) == getattr(other, "law", None)

    def __hash__(self) -> int:
        return hash(plain(self))

    def _written(self) -> tuple[sp.Expr, Notation]:
        """The formula that displays show, and the names to use in it."""
        reading = read(self._expr)
        return reading.expr, reading.notation

    @bounded("writing the formula out")
    def _display(self, show: "Callable[[sp.Basic], str]", where: str, separator: str) -> str:
        formula, notation = self._written()
        for equation in ordered(parts(formula, Equation)):
            notation = notation.covering([equation])
        body = notation.shorten(formula, spell_out=True)
        name = notation.name_of(formula)
        head = f"{show(word(name))} = " if name else ""
        clauses = [f"{show(a)} = {show(b)}" for a, b in reversed(notation.definitions([body]))]
        return head + show(body) + (where + separator.join(clauses) if clauses else "")

    def __repr__(self) -> str:
        return self._display(text, ",  where ", ",  ")

    def _latex(self, printer: Any) -> str:
        return latex(self._expr)

    def _repr_latex_(self) -> str:
        return "$\\displaystyle " + self._display(latex, r",\quad\text{where }", r",\quad ") + "$"


def require_name(name: str) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"A name must be text that is not empty, and got {name!r}.")
    return name


def require_integrator(x: sp.Expr) -> None:
    """Refuse to integrate against a process that is not right-continuous."""
    require_on_the_line(x, "integrate along one time")
    for part in left_continuous_parts(plain(x)):
        raise ValueError(
            f"Cannot integrate against {text(x)}: its part {text(part)} is not right-continuous. "
            "Put that part in the integrand, as in integral(Y, N)."
        )
