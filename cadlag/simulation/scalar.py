"""The source of the functions that the driver calls, as loops over plain numbers. Users' names never enter it."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import attrs
import sympy as sp
from sympy.core.relational import Relational

from cadlag.calculus.reduction import expand_in
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import If, Reciprocal, Total, t
from cadlag.expressions.printing import text
from cadlag.expressions.reading import in_pieces
from cadlag.expressions.structure import parts
from cadlag.simulation import driver
from cadlag.simulation.bounds import WIDTH, Least, Most, Power, Unbounded, bounds
from cadlag.simulation.state import ELAPSED, LAG, Atom, Machine, Mean, PastSum, Slot

#: The functions that Python's math module and numba both have.
MATH = {
    **{
        getattr(sp, name): name
        for name in [
            "exp",
            "log",
            "sin",
            "cos",
            "tan",
            "asin",
            "acos",
            "atan",
            "sinh",
            "cosh",
            "tanh",
            "asinh",
            "acosh",
            "atanh",
        ]
    },
    **{
        sp.erf: "erf",
        sp.erfc: "erfc",
        sp.gamma: "gamma",
        sp.loggamma: "lgamma",
        sp.atan2: "atan2",
        sp.Pow: "pow",
        Power: "pow",
    },
}
_OWN = {Least: "least", Most: "most", sp.floor: "np.floor", sp.ceiling: "np.ceil", sp.Abs: "abs"}
_FINITE = (Least, Most, sp.exp, sp.sin, sp.floor)
_MEMBER, _DECAY = sp.Dummy("member"), sp.Dummy("decay", nonnegative=True)

_HELPERS = """
def least(a, b):
    return a if a < b or a != a else b

def most(a, b):
    return a if a > b or a != a else b

def times(a, b):
    return 0.0 if a == 0 or b == 0 else a * b

def reciprocal(a):
    return 0.0 if a == 0 else 1 / a

def gap(a, b):
    return 0.0 if abs(a - b) < 1e-13 * abs(b) else a - b
"""


@attrs.frozen(eq=False)
class Source:
    text: str
    #: The sympy functions, and users' own, that it calls and that numba cannot.
    foreign: dict[str, Any]
    #: Whether it needs the times of all earlier events, and whether it follows one subject at a time.
    remembers: bool
    alone: bool


@attrs.define(eq=False)
class _Loop:
    """A function's body, or a loop inside it with the code for each variable that the loop binds."""

    outer: "_Loop | None" = None
    bound: dict[sp.Basic, str] = attrs.Factory(dict)
    lines: list[str] = attrs.Factory(list)
    names: dict[sp.Basic, str] = attrs.Factory(dict)

    def binding(self, variables: frozenset[sp.Basic]) -> "_Loop":
        """The innermost loop that binds any of these."""
        return self if self.outer is None or variables & self.bound.keys() else self.outer.binding(variables)

    def code(self, variable: sp.Basic) -> str:
        return self.binding(frozenset([variable])).bound[variable]


@lru_cache(maxsize=65536)
def _varies_with(x: sp.Basic) -> frozenset[sp.Basic]:
    if isinstance(x, sp.Dummy):
        return frozenset([x])
    inner = frozenset().union(*map(_varies_with, x.args[:2] if isinstance(x, Mean) else x.args))
    if isinstance(x, Mean):
        return inner - {prior[1] for prior in x.args[2]}
    return (
        inner - {_MEMBER}
        if isinstance(x, Total)
        else (inner - {LAG}) | {_MEMBER}
        if isinstance(x, Slot | PastSum)
        else inner
    )


def _is_finite(x: sp.Expr) -> bool:
    """Whether x cannot be infinite or undefined, so that a factor 0 needs no care."""
    if x.is_Add or x.is_Mul:
        return all(map(_is_finite, x.args))
    return bool(x.is_Symbol or x.is_Rational or isinstance(x, Slot) or (isinstance(x, sp.exp) and x.exp.is_nonpositive))


class _Writer:
    def __init__(self, machine: Machine, symbols: tuple[sp.Symbol, ...]) -> None:
        self._machine, self._symbols, self._count = machine, symbols, itertools.count(1)
        self.foreign: dict[str, Any] = {}

    def _name(self, stem: str) -> str:
        return f"{stem}_{next(self._count)}"

    @contextmanager
    def _loop(self, outer: _Loop, index: str, stop: Any, bound: dict[sp.Basic, str]) -> Iterator[_Loop]:
        yield (inner := _Loop(outer, bound))
        outer.lines += [f"for {index} in range({stop}):", *(f"    {line}" for line in inner.lines or ["pass"])]

    def members(self, outer: _Loop) -> Any:
        return self._loop(outer, index := self._name("i"), "members", {_MEMBER: index})

    def _nodes(self, outer: _Loop, family: sp.Tuple) -> Any:
        """The constants hold, for each family in turn, each variable's nodes and then their log weights."""
        sizes, index = self._machine.families, self._name("k")
        earlier = itertools.takewhile(lambda other: other != family, sizes)
        first = len(self._symbols) + sum((len(other) + 1) * sizes[other] for other in earlier)
        places = (f"constants[{first + j * sizes[family]} + {index}]" for j in range(len(family) + 1))
        bound = dict(zip([*(prior[1] for prior in family), family], places, strict=True))
        return self._loop(outer, index, sizes[family], bound | {sp.Tuple(family): index})

    def _place(self, slot: Slot, loop: _Loop) -> str:
        family = self._machine.family_of(slot)
        return f"[{loop.code(_MEMBER)}, {slot.args[0]}{'' if family is None else ' + ' + loop.code(sp.Tuple(family))}]"

    def assign(self, body: _Loop, target: str, values: dict[Slot, sp.Expr]) -> None:
        """Set each member's slots in the target. All are computed first, so it may be the state itself."""
        with self.members(body) as loop:
            later = []
            for slot, x in values.items():
                if (family := self._machine.family_of(slot)) is None:
                    later.append(f"{target}{self._place(slot, loop)} = {self.value(x, loop)}")
                    continue
                with self._nodes(loop, family) as inner:
                    inner.lines.append(f"{target}{self._place(slot, inner)} = {self.value(x, inner)}")
            loop.lines += later

    def value(self, x: sp.Basic, loop: _Loop) -> str:
        if x.is_Number or isinstance(x, sp.NumberSymbol):
            return f"({float(x)!r})".replace("inf", "INFINITY")
        if isinstance(x, sp.logic.boolalg.BooleanAtom):
            return str(bool(x))
        loop = loop.binding(_varies_with(x))
        if x not in loop.names:
            code = self._code(x, loop)
            loop.names[x] = self._name("v")
            loop.lines.append(f"{loop.names[x]} = {code}")
        return loop.names[x]

    def _code(self, x: sp.Basic, loop: _Loop) -> str:
        def each(args: Any) -> list[str]:
            return [self.value(arg, loop) for arg in args]

        if x == t:
            return f"x[0, {driver.ANCHOR}] + x[0, {driver.SINCE}]"
        if x.is_Symbol:
            return f"constants[{self._symbols.index(x)}]" if x in self._symbols else loop.code(x)
        if isinstance(x, Slot | Atom):
            return f"x{self._place(x, loop)}" if isinstance(x, Slot) else f"x[0, {x.args[0]}]"
        if isinstance(x, Total | PastSum | Mean):
            return self._reduction(x, loop)
        if x.is_Add or isinstance(x, sp.And | sp.Or | sp.Xor):
            return {sp.Add: " + ", sp.And: " and ", sp.Or: " or ", sp.Xor: " ^ "}[x.func].join(each(x.args))
        if x.is_Mul:
            if _is_finite(x):
                return " * ".join(each(x.args))
            return "times({}, {})".format(*each([x.args[0], sp.Mul(*x.args[1:])]))
        if isinstance(x, Relational):
            return "gap({}, {}) {} 0".format(*each(x.args), x.rel_op)
        if isinstance(x, If):
            return "{1} if {0} else {2}".format(*each(x.args))
        if isinstance(x, sp.Not | Reciprocal):
            return f"{'not ' if isinstance(x, sp.Not) else 'reciprocal'}({each(x.args)[0]})"
        if isinstance(x, sp.Mod | sp.frac):
            top, period = each([*x.args, sp.S.One][:2])
            return f"{top} - {period} * np.floor({top} / {period})"
        if x.func in MATH or x.func in _OWN:
            return f"{(MATH | _OWN)[x.func]}({', '.join(each(x.args))})"
        if in_pieces(x) != x:
            return self.value(in_pieces(x), loop)
        if not isinstance(x, sp.Function):
            raise CannotDerive(
                f"No numerical rule is known for {text(x)}. Give its functions as formulas, and call doit()."
            )
        name = next((name for name, known in self.foreign.items() if known == x.func), None) or self._name("function")
        self.foreign[name] = x.func
        return f"{name}({', '.join(each(x.args))})"

    def _reduction(self, x: sp.Expr, loop: _Loop) -> str:
        whole = self._name("sum")
        loop.lines.append(f"{whole} = 0.0")
        if isinstance(x, Total):
            with self.members(loop) as inner:
                inner.lines.append(f"{whole} += {self.value(x.args[0], inner)}")
            return whole
        if isinstance(x, PastSum):
            index = self._name("j")
            lag = f"(x[0, {driver.ANCHOR}] - past[{index}, 0]) + x[0, {driver.SINCE}]"
            with self._loop(loop, index, f"int(x[0, {driver.REMEMBERED}])", {LAG: lag}) as inner:
                inner.lines += [
                    f"if past[{index}, 1] != {loop.code(_MEMBER)} or past[{index}, 2] != {x.args[0]}:",
                    "    continue",
                ]
                inner.lines.append(f"{whole} += {self.value(x.args[1], inner)}")
            return whole
        top, mass = self._name("top"), self._name("mass")  # weights are taken relative to the largest so far
        loop.lines += [f"{top} = -1e300", f"{mass} = 0.0"]
        with self._nodes(loop, x.args[2]) as inner:
            body, evidence = (self.value(arg, inner) for arg in x.args[:2])
            inner.lines += [
                f"weight = {evidence} + {inner.code(x.args[2])}",
                f"if weight > {top}:",
                f"    {whole}, {mass}, {top} = {whole} * exp({top} - weight), {mass} * exp({top} - weight), weight",
                f"weight = exp(weight - {top})",
                f"{whole}, {mass} = {whole} + times(weight, {body}), {mass} + weight",
            ]
        return f"{whole} / {mass}"


def _function(name: str, more: str, write: Callable[[_Loop], Any]) -> str:
    write(body := _Loop(bound={ELAPSED: "elapsed", WIDTH: "width", _DECAY: "decay"}))
    return "\n    ".join([f"def {name}(x, members, constants, past{more}):", *body.lines]) + "\n"


def _ahead(machine: Machine) -> list[tuple[sp.Expr, sp.Expr]] | None:
    """Bounds on each intensity over a stretch, or None if it has a part that no rule bounds."""
    if machine.speeds:
        return None
    later = machine.drifts | {t: t + ELAPSED, LAG: LAG + ELAPSED}
    try:
        return [bounds(rate.xreplace(later)) for rate in machine.rates]
    except (Unbounded, TypeError):
        return None


def _decaying(machine: Machine) -> tuple[sp.Expr, sp.Expr, sp.Expr] | None:
    """(A, B, κ), if a member's summed intensity over a stretch is A + B exp(κu) with A, B >= 0 and one κ < 0."""
    whole = sp.Add(*machine.rates).xreplace(machine.drifts | {t: t + ELAPSED})
    powers = [x for x in parts(whole, sp.exp) if x.has(ELAPSED)]
    if machine.speeds or len(powers) != 1 or parts(whole, PastSum) or not all(x.is_nonnegative for x in machine.rates):
        return None
    terms = expand_in(whole.xreplace({powers[0]: _DECAY}), lambda x: x.has(_DECAY, ELAPSED))
    slope = powers[0].exp / ELAPSED
    if (
        terms.keys() <= {1, _DECAY}
        and all(x.is_nonnegative for x in terms.values())
        and not slope.has(ELAPSED, Slot, t)
    ):
        return (terms.get(1, sp.S.Zero), terms[_DECAY], slope) if slope.is_negative else None
    return None


#: The two terms each have a waiting time in closed form, and the earlier is the event. They are compared by the decay
#: that each would bring, so that the next step need not wait for a logarithm.
_LEAP = """own, fall = exp({slope} * first / steady), {slope} * second / fading
decay = max(own, 1 + fall)
if 1e-300 < decay < 0.9999:
    elapsed = log(decay) / {slope}
else:
    elapsed = first / steady if own >= 1 + fall else log1p(fall) / {slope}
if not elapsed < width:
    elapsed, decay = width, exp({slope} * width)"""


@lru_cache(maxsize=256)
def write_source(machine: Machine, symbols: tuple[sp.Symbol, ...]) -> Source:
    writer, ahead, decaying = _Writer(machine, symbols), _ahead(machine), _decaying(machine)

    def gathered(values: list[sp.Expr], step: str) -> Callable[[_Loop], None]:
        def write(body: _Loop) -> None:
            body.lines.append("whole = np.float64(0)")
            with writer.members(body) as loop:
                for h, x in enumerate(values):
                    loop.lines.append(step.format(writer.value(x, loop), f"out[{loop.code(_MEMBER)}, {h}]"))
            body.lines.append("return whole")

        return write

    def drift(body: _Loop) -> None:
        writer.assign(body, "y", machine.drifts)
        body.lines.append(f"y[0, {driver.SINCE}] = x[0, {driver.SINCE}] + elapsed")

    def jump(body: _Loop) -> None:
        # A jump that reads other members' slots, or other nodes', must not overwrite them as it goes.
        apart = bool(machine.families or parts(sp.Tuple(*machine.jumps.values()), Total))
        writer.assign(body, "y" if apart else "x", machine.jumps)
        with writer.members(body) as loop:
            row, flags = loop.code(_MEMBER), range(driver.FLAGS, driver.FLAGS + len(machine.keys + machine.hazards))
            loop.lines += [
                f"x[{row}, {place}] = y[{row}, {place}]" for place in machine.places(list(machine.jumps)) if apart
            ]
            loop.lines += [f"x[{row}, {place}] = 0.0" for place in flags]

    def leap(body: _Loop) -> None:
        if decaying is not None:
            body.lines.append("steady = fading = np.float64(0)")
            with writer.members(body) as loop:
                loop.lines.append(
                    "steady, fading = steady + {}, fading + {}".format(*(writer.value(x, loop) for x in decaying[:2]))
                )
            body.lines += _LEAP.format(slope=writer.value(decaying[2], body)).splitlines()
            known = {sp.exp(decaying[2] * ELAPSED): _DECAY}
            writer.assign(body, "x", {slot: x.xreplace(known) for slot, x in machine.drifts.items()})
            body.lines.append(f"x[0, {driver.SINCE}] += elapsed")
        body.lines.append("return width" if decaying is None else "return elapsed")

    signed = not all(rate.is_nonnegative for rate in machine.rates)
    steady = ahead is not None and not any(high.has(WIDTH) for _, high in ahead)
    functions = [
        _function("begin", "", lambda body: writer.assign(body, "x", machine.starts)),
        _function("drift", ", elapsed, y", drift),
        _function("flows", ", out", lambda body: writer.assign(body, "out", machine.speeds)),
        _function("jump", ", y", jump),
        _function("leap", ", first, second, width", leap),
        _function("rates", ", out", gathered(machine.rates, "{1} = {0}; whole += {0}")),
        _function("chances", ", out", gathered(machine.chances, "{1} = {0}")),
        _function("upper", ", width", gathered([high for _, high in ahead or ()], "whole += {0}")),
        _function("lower", ", width", gathered([low for low, _ in ahead or () if signed], "whole = least(whole, {0})")),
    ]
    everything = sp.Tuple(*machine.rates, *machine.chances, *machine.speeds.values(), *machine.jumps.values())
    # A bound made of sums, products, exponentials and waves is finite over a short enough stretch.
    risky = (x for _, high in ahead or () for x in parts(high, (sp.Pow, sp.Function)) if x.func not in _FINITE)
    facts = {
        "COMPONENTS": len(machine.keys),
        "ALONE": not parts(everything, Total),
        "LEAPS": decaying is not None,
        "BOUNDED": ahead is not None,
        "STEADY": steady and not signed,
        "SIGNED": signed,
        "INVERTS": ahead is None or signed or any(x.has(t, Slot, LAG, WIDTH) for x in risky),
        "FLOWS": bool(machine.speeds),
        "REMEMBERS": bool(parts(everything, PastSum)),
        "ATOMS": any(x != 0 for x in machine.chances) or sp.Tuple(*machine.jumps.values()).has(Atom, Relational),
    }
    flags = "".join(f"{name} = {value}\n" for name, value in facts.items())
    return Source(
        "\n".join([flags, _HELPERS, *functions]), writer.foreign, bool(facts["REMEMBERS"]), bool(facts["ALONE"])
    )
