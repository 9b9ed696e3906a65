"""Values for the unknowns of an expression: its symbols, functions and cumulative hazards."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from cadlag._numbers import to_fraction
from cadlag.expressions.limits import rewrite, start
from cadlag.expressions.nodes import Atoms, Density, Hazard, If, Node, Stieltjes, t
from cadlag.expressions.printing import text
from cadlag.expressions.priors import latents, prior
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import parameters, parts, unknown_functions, unknown_hazards


@attrs.frozen
class HazardValue:
    """A cumulative hazard: an expression in t, plus atoms of the given sizes at the given times."""

    formula: sp.Expr = sp.S.Zero
    times: tuple[Any, ...] = ()
    sizes: tuple[Any, ...] = ()

    @property
    def density(self) -> sp.Expr:
        return self.formula.integrand if isinstance(self.formula, Stieltjes) else plain(self.formula.diff(t))


def by_symbol(params: Any, x: sp.Basic) -> Any:
    """``params``, with each key that is text replaced by the unknown of that name in x."""
    if not isinstance(params, Mapping):
        return params
    if not any(isinstance(key, str) for key in params):
        return dict(params)
    priors = (prior(latent) for latent in latents(x))
    written = sp.Tuple(
        *(plain(y) for y in params.values() if isinstance(y, sp.Expr | Process) and not isinstance(y, sp.Lambda))
    )
    symbols = [*parameters(written), *parameters(x), *(s for p in priors for s in p.free_symbols if not s.is_Dummy)]
    known = {u.name: u for u in (*symbols, *unknown_functions(x))} | {h.args[0].name: h for h in unknown_hazards(x)}
    for key in (key for key in params if isinstance(key, str) and key not in known):
        raise ValueError(f"params names {key!r}, which is not among the unknowns, {list(known)}.")
    return {known[key] if isinstance(key, str) else key: value for key, value in params.items()}


@attrs.frozen
class Values:
    """``params``, sorted by the kind of unknown and checked."""

    symbols: dict[sp.Symbol, sp.Expr] = attrs.Factory(dict)
    functions: dict[UndefinedFunction, sp.Lambda | Callable[..., Any]] = attrs.Factory(dict)
    hazards: dict[Hazard, HazardValue] = attrs.Factory(dict)

    @classmethod
    def of(cls, params: Mapping[Any, Any] | None, *, exact: bool = False) -> "Values":
        values = cls()
        if not isinstance(params, Mapping | None):
            raise TypeError(f"params is a mapping such as {{mu: 2, alpha: t / 10}}, and got {params!r}.")
        for key, value in (params or {}).items():
            unknown = plain(key) if isinstance(key, Process) else key
            if isinstance(unknown, AppliedUndef) and unknown.args == (t,):
                unknown = unknown.func
            if isinstance(unknown, Hazard):
                values.hazards[unknown] = _hazard(unknown, value, exact)
            elif isinstance(unknown, UndefinedFunction):
                values.functions[unknown] = _function(unknown, value)
            elif isinstance(unknown, sp.Symbol) and unknown != t:
                values.symbols[unknown] = _number(unknown, value)
            else:
                raise TypeError(f"A key of params is a sympy Symbol or Function, or a CumulativeHazard. Got {key!r}.")
        return values

    def knowing(self, x: sp.Basic, *, exact: bool) -> "Values":
        """These values, and those of the hazards in x that carry their own atoms."""
        tables = {
            h: np.frombuffer(h.args[0].table).reshape(2, -1) for h in unknown_hazards(x) if isinstance(h.args[0], Atoms)
        }
        known = {
            hazard: _hazard(hazard, dict(zip(*table.tolist(), strict=True)), exact) for hazard, table in tables.items()
        }
        return attrs.evolve(self, hazards=known | self.hazards)

    def formulas(self) -> list[sp.Expr]:
        known = [f.expr for f in self.functions.values() if isinstance(f, sp.Lambda)]
        return known + [hazard.formula for hazard in self.hazards.values()]

    def missing(self, x: sp.Basic) -> list[Any]:
        """The unknowns of x that have no value."""
        return [
            *(symbol for symbol in parameters(x) if symbol not in self.symbols),
            *(function for function in unknown_functions(x) if function not in self.functions),
            *(hazard for hazard in unknown_hazards(x) if hazard not in self.hazards),
        ]

    def require(self, x: sp.Basic) -> None:
        if missing := self.missing(x):
            names = [getattr(unknown, "name", None) or text(unknown) for unknown in missing]
            twins = [str(key) for key in (*self.symbols, *self.functions) if str(key) in names]
            hint = f" The {twins[0]} given has other assumptions, so sympy takes it for another." if twins else ""
            raise ValueError(f"No value is given for {', '.join(names)}. Pass params={{{names[0]}: ...}}.{hint}")

    def written_into(self, x: sp.Expr, *, symbols: bool) -> sp.Expr:
        """x with formulas in place of its functions and hazards. A hazard that remains stands for its atoms."""
        if isinstance(x, sp.Tuple):  # a law
            return sp.Tuple(*((key, self.written_into(body, symbols=symbols)) for key, body in x))

        def rule(part: sp.Basic) -> sp.Basic:
            if isinstance(part, Hazard) and (value := self.hazards.get(part.at(t))) is not None:
                atoms = atoms_of(part) if value.times else sp.S.Zero
                return atoms + rewrite(value.formula, rule).subs(t, part.time)
            if isinstance(part, AppliedUndef) and isinstance(known := self.functions.get(part.func), sp.Lambda):
                if len(part.args) != len(known.variables):
                    raise ValueError(
                        f"{text(part)} has {len(part.args)} arguments. Give it as a sympy.Lambda of as many."
                    )
                return sp.Lambda(known.variables, known.expr.xreplace(self.symbols if symbols else {}))(*part.args)
            if isinstance(part, sp.Derivative | sp.Subs):
                return part.doit(deep=False)
            return self.symbols.get(part, part) if symbols else part

        if densities := {n: self.hazards[n.args[0]].density for n in parts(x, Density) if n.args[0] in self.hazards}:
            x = x.xreplace(densities).xreplace({sp.zoo: -sp.oo})  # the logarithm of the density 0
        has_formulas = self.formulas() or (self.functions and parts(x, (sp.Derivative, sp.Subs)))
        return plain(rewrite(x, rule)) if has_formulas or (symbols and self.symbols) else x


def atoms_of(hazard: Hazard) -> Hazard:
    """The node for the atoms of a hazard, which a fitted curve gives even to one that was declared continuous."""
    return hazard if hazard.has_atoms else Hazard(hazard.args[0], sp.true, hazard.time)


def _formula(unknown: Any, value: Any) -> sp.Expr:
    formula = plain(value)
    if formula.has(Node):
        raise ValueError(
            f"The value of {unknown} holds a process, {text(formula)}. Write it in t and parameters alone."
        )
    return formula


def _number(symbol: sp.Symbol, value: Any) -> sp.Expr:
    number = plain(value)
    if not (number.is_number and number.is_real):
        raise ValueError(f"The value of {symbol} must be a finite real number, and got {value!r}.")
    for assumption, holds in symbol.assumptions0.items():
        if holds and not assumption.startswith("extended") and getattr(number, f"is_{assumption}") is False:
            raise ValueError(
                f"{symbol} was declared {assumption}, and its value {value} is not. Change one of the two."
            )
    return number


def _function(function: UndefinedFunction, value: Any) -> sp.Lambda | Callable[..., Any]:
    if hasattr(value, "estimator"):
        raise TypeError(
            f"A fitted curve is cumulative, and {function} is a rate. Write the law against a CumulativeHazard."
        )
    if isinstance(value, sp.Lambda):
        return sp.Lambda(value.variables, _formula(function, value.expr))
    if callable(value) and not isinstance(value, sp.Basic | Process):
        return sp.Lambda(t, value(t)) if isinstance(value, sp.FunctionClass) else value
    return sp.Lambda(t, _formula(function, value))


def _hazard(hazard: Hazard, value: Any, exact: bool) -> HazardValue:
    name = text(hazard)
    if isinstance(value, HazardValue):
        return value
    if isinstance(value, tuple) and len(value) == 2:
        first, second = (_hazard(hazard, x, exact) for x in value)
        atoms = dict(zip(first.times, first.sizes, strict=True))
        atoms |= {time: atoms.get(time, 0) + size for time, size in zip(second.times, second.sizes, strict=True)}
        return HazardValue(first.formula + second.formula, tuple(atoms), tuple(atoms.values()))
    if hasattr(value, "_atoms"):
        times, sizes = value._atoms(exact)
    elif isinstance(value, Mapping):
        times, sizes = list(value), list(value.values())
    else:
        formula = _formula(name, value)
        if start(formula).is_zero is False:
            raise ValueError(
                f"A cumulative hazard starts at 0, and {name} = {text(formula)} does not. For a rate r, write r*t."
            )
        if not formula.has(If) and formula.subs(t, later := sp.Dummy(positive=True)).diff(later).is_negative:
            raise ValueError(f"A cumulative hazard never falls, and {name} = {text(formula)} does.")
        return HazardValue(formula)
    numbers = np.array([times, sizes], dtype=float)
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise ValueError(f"The times and atoms of {name} must be finite and at least 0. Is this a cumulative hazard?")
    convert: Callable[[Any], float | Fraction] = to_fraction if exact else float
    return HazardValue(sp.S.Zero, tuple(map(convert, times)), tuple(map(convert, sizes)))
