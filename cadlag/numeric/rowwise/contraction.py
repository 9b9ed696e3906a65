"""Integrals against counts, on risk sets, for all the columns of the predictors at once.

An array has the axes (place, j, k), where a place is a piece, an event or a cell. A sum over cells of a total over
pieces is turned into one sum over pieces, so a matrix of second moments is never held for each cell.
"""

from collections import ChainMap
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.reduction import expand_in, is_own_jump
from cadlag.data.columns import Array
from cadlag.expressions.nodes import Column, Count, Drawn, Jump, Stieltjes, Total, t
from cadlag.expressions.structure import is_subject_level, on_surface, parts, surface
from cadlag.numeric.arithmetic import FLOATS
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.risk_sets import RiskSets
from cadlag.numeric.rowwise.subsets import cumulants

_CHUNK = 1 << 15


@lru_cache(maxsize=4096)
def step(x: sp.Expr) -> sp.Expr:
    """The jump of a sum of integrals against counts, whose integrands hold no integral."""

    def of_node(node: sp.Expr) -> sp.Expr:
        if isinstance(node, Stieltjes):
            return node.integrand * step(node.integrator)
        return Total(step(node.args[0])) if isinstance(node, Total) else Jump(node) if isinstance(node, Count) else node

    return on_surface(x, of_node)


def _has_axis(x: sp.Basic) -> bool:
    return bool(parts(x, Column))


@lru_cache(maxsize=4096)
def by_axes(x: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    return expand_in(x, _has_axis)


@lru_cache(maxsize=4096)
def separated(x: sp.Expr) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
    """The part of x that is 0 but at the subject's own event, and the rest as the cell's factor of each piece's."""
    terms = expand_in(x, lambda part: any(map(is_own_jump, surface(part))))
    lasting = terms.pop(sp.S.One, sp.S.Zero)
    return sp.Add(*map(sp.Mul, terms, terms.values())), expand_in(lasting, is_subject_level)


@attrs.frozen(eq=False)
class Contraction:
    """The values of jumps, as ``step`` gives them, at one value of the parameters."""

    sets: RiskSets
    #: The pieces' values of the subject's own nodes, and a number or the cells' values for each symbol.
    given: Mapping[Any, Any]
    functions: Mapping[Any, Any]
    #: Whether a total must be exactly 0 where its terms are, as a test of rank needs.
    exactly: bool = False
    _known: dict[tuple[str, sp.Basic], Any] = attrs.Factory(dict)

    def given_more(self, more: Mapping[Any, Any]) -> "Contraction":
        """The same with values for more symbols. What is known already holds none of them, and is kept."""
        return Contraction(self.sets, ChainMap(dict(more), self.given), self.functions, self.exactly, dict(self._known))  # type: ignore[arg-type]

    @property
    def is_vast(self) -> bool:
        """Whether a total so far is so large that 1 over its square rounds to 0, and a term is lost."""
        totals = (x for (place, _), x in self._known.items() if place == "total" and x.shape[1:] == (1, 1))
        return any(x.max(initial=0) > 1e150 for x in totals)

    def _values(self, place: str, x: sp.Expr) -> Any:
        if (place, x) not in self._known:
            self._known[place, x] = self.together(place, x)[0]
        return self._known[place, x]

    def together(self, place: str, *formulas: sp.Expr) -> list[Array]:
        """The formulas at each of the "pieces", "events" or "cells". A constant has one place."""
        values = pointwise(formulas, lambda leaf: self._leaf(place, leaf), self.functions)
        return [np.reshape(x, (1, 1, 1)) if np.ndim(x) == 0 else x for x in values]

    def _leaf(self, place: str, leaf: sp.Expr) -> Any:
        sets, is_own = self.sets, is_subject_level(leaf)
        if leaf == t:
            values = sets.times[:, None, None]
        else:
            values = self._total(leaf) if isinstance(leaf, Total | Drawn) else self.given[leaf]
        if np.ndim(values) == 0 or place == ("pieces" if is_own else "cells"):
            return values
        if place == "events":
            return values[sets.events if is_own else sets.event_cells]
        return values[np.maximum(sets.last - 1, 0)] if len(sets) else np.zeros((len(sets.last), 1, 1))

    def at(self, place: str, x: sp.Expr) -> Array:
        size = {"cells": len(self.sets), "events": len(self.sets.events), "pieces": len(self.sets.last)}[place]
        values = self._values(place, x) if place != "events" else self.together(place, x)[0]
        return np.broadcast_to(values, (size, *values.shape[1:]))

    def _total(self, node: sp.Expr) -> Array:
        if ("total", node) not in self._known:
            if axes_of(node) == {1}:
                self._known["total", node] = self._total(along_j(node)).swapaxes(1, 2)
            elif isinstance(node, Drawn):
                risk, *values = (self.at("pieces", x) for x in (node.args[0], *node.args[2:]))
                self._known["total", node] = cumulants(self.sets, risk, values)
            else:
                self._known["total", node] = self._sum_over_pieces(node.args[0])
        return self._known["total", node]  # type: ignore[no-any-return]

    def _sum_over_pieces(self, x: sp.Expr) -> Array:
        (at_event, lasting), sets, terms = separated(x), self.sets, []
        columns, scalars = sp.sift(sp.Mul.make_args(at_event), _has_axis, binary=True)
        if len(columns) == 1 and isinstance(columns[0], Column) and axes_of(at_event) == {0}:  # read in place
            scale = np.zeros(len(sets.last))
            scale[sets.events] = self.at("events", sp.Mul(*scalars))[:, 0, 0]
            terms.append(sets.total_at_ends(scale, self.at("pieces", columns[0])[:, :, 0])[:, :, None])
        elif at_event != 0:
            values = self.at("events", at_event)
            flat = values.reshape(len(values), np.prod(values.shape[1:]))
            terms.append(sets.total_of_events(flat).reshape(len(sets), *values.shape[1:]))
        for own, shared in lasting.items():
            vectors, scalars = sp.sift(sp.Mul.make_args(own), _has_axis, binary=True)
            scale = (
                self.together("pieces", sp.Mul(*scalars))[0] if self.exactly else self.at("pieces", sp.Mul(*scalars))
            )
            if vectors:
                j, k = self._by_axis("pieces", vectors)
                one, other = (j, k) if j.shape[1] >= k.shape[1] else (k, j)
                sums = [sets.total(scale[:, 0, 0] * y, one, exactly=self.exactly) for y in other.T]
                whole = sums[0][:, :, None] if len(sums) == 1 else np.stack(sums, axis=2)
                whole = whole if one is j else whole.swapaxes(1, 2)
            else:
                whole = sets.total(scale[:, 0, 0], exactly=self.exactly)[:, None, None]
            terms.append(whole if shared == 1 else FLOATS.multiply(whole, self.at("cells", shared)))
        return sum(terms[1:], terms[0]) if terms else np.zeros((len(sets), 1, 1))

    def _by_axis(self, place: str, factors: list[sp.Expr]) -> tuple[Array, Array]:
        """The product of the factors along j, and of those along k, each as (place, column)."""
        along = ([x for x in factors if axes_of(x) == {axis}] for axis in (0, 1))
        j, k = (self.at(place, sp.Mul(*x)) for x in along)
        return j[:, :, 0], k[:, 0, :]

    def over_cells(self, x: sp.Expr, weights: Array | None = None) -> Array:
        """For each piece, the sum of a subject's x over the cells, each with its weight."""
        (at_event, lasting), sets = separated(x), self.sets
        whole: Any = np.zeros((len(sets.last), 1, 1))
        if at_event != 0:
            values = self.at("events", at_event)
            values = values if weights is None else values * weights[sets.event_cells]
            whole = np.zeros((len(sets.last), *values.shape[1:]))
            whole[sets.events] = values
        for own, shared in lasting.items():
            values = self.at("cells", shared)
            spread = sets.spread(values if weights is None else values * weights)
            whole = whole + FLOATS.multiply(self.at("pieces", own), spread)
        return np.asarray(whole)

    def summed(self, x: sp.Expr, weights: Array | None = None) -> Array:
        """The sum over the cells of the sample's x, each with its weight: (j, k)."""
        whole: Any = np.zeros((1, 1))
        for monomial, coefficient in by_axes(x).items():
            scale = self._scale(coefficient, weights)
            if not isinstance(monomial, Total):
                whole = whole + self._product("cells", scale, monomial)
                continue
            for columns, rest in by_axes(monomial.args[0]).items():
                if all(isinstance(node, Column) for node in surface(columns)) and _is_split(columns):
                    each = self.over_cells(rest, scale)
                    each = each if self.sets.weights is None else each * self.sets.weights[:, None, None]
                    whole = whole + self._product("pieces", each, columns)
                else:
                    whole = whole + self._product("cells", scale, Total(columns * rest))
        return np.asarray(whole)

    def _scale(self, coefficient: sp.Expr, weights: Array | None) -> Array:
        scale = self.together("cells", coefficient)[0] * (1 if weights is None else weights)
        return np.broadcast_to(scale, (len(self.sets), 1, 1))

    def _product(self, place: str, scale: Array, x: sp.Expr) -> Array:
        if not _is_split(x):
            return np.asarray(np.tensordot(scale[:, 0, 0], self.at(place, x), 1))
        j, k = self._by_axis(place, [factor for factor in sp.Mul.make_args(x) if factor != 1])
        scale = scale[:, 0]
        if k.shape[1] == 1:
            return np.asarray(((scale * k).T @ j).T)
        size = max(_CHUNK // k.shape[1], 256)
        chunks = (slice(i, i + size) for i in range(0, len(scale), size))
        return sum((j[some].T @ (scale[some] * k[some]) for some in chunks), np.zeros((j.shape[1], k.shape[1])))


@lru_cache(maxsize=4096)
def axes_of(x: sp.Expr) -> set[int]:
    return {int(column.args[3]) for column in parts(x, Column)}


@lru_cache(maxsize=4096)
def along_j(x: sp.Expr) -> sp.Expr:
    return x.xreplace({z: z.func(Str(z.column[:-1] + "j"), *z.args[1:3], sp.S.Zero, z.time) for z in parts(x, Column)})


def _is_split(x: sp.Expr) -> bool:
    """Whether each factor has one axis."""
    return x == 1 or all(len(axes_of(factor)) == 1 for factor in sp.Mul.make_args(x))
