"""A law read as linear in its unknown functions: dΛ = Σ D dB + a known offset."""

import itertools
from collections.abc import Collection
from typing import Any

import attrs
import networkx as nx
import sympy as sp
from sympy.core.function import AppliedUndef

from cadlag.calculus.cases import is_zero
from cadlag.calculus.differential import continuous_part
from cadlag.calculus.reduction import NO_FACTS, add_terms, expand_in
from cadlag.errors import CannotDerive
from cadlag.expressions.derivatives import depends
from cadlag.expressions.nodes import Count, Hazard, Risk, Stieltjes, Window, indicator, t
from cadlag.expressions.printing import text
from cadlag.expressions.structure import ordered, parts
from cadlag.processes.law import integrals


@attrs.frozen(eq=False)
class Row:
    """The jumps of one component, among the subjects whose ``share`` is 1."""

    count: Count
    share: sp.Expr
    #: D, for each unknown: a function's value α(t), or a cumulative hazard.
    exposures: dict[sp.Expr, sp.Expr]
    #: The coefficient on each measure of the part that holds no unknown function.
    offset: dict[sp.Expr, sp.Expr]

    def residual(self, weight: sp.Expr) -> sp.Expr:
        """∫ H (dN − the offset)."""
        known = (Stieltjes(weight * c, measure) for measure, c in self.offset.items())
        return Stieltjes(weight, self.count) - sp.Add(*known)


def _unknowns_in(x: sp.Basic, unknown: Collection[Any]) -> list[sp.Expr]:
    return ordered(part for part in parts(x, (AppliedUndef, Hazard)) if part in unknown or part.func in unknown)


def _row(count: Count, compensator: sp.Expr, unknown: Collection[Any]) -> Row:
    exposures: list[tuple[sp.Expr, sp.Expr]] = []
    offset: list[tuple[sp.Expr, sp.Expr]] = []
    for h, z in integrals(compensator):
        whole = _unknowns_in(z, unknown) in ([], [z])
        for measure, c in [(z, h)] if whole else continuous_part(Stieltjes(h, z)).items():
            for monomial, coefficient in expand_in(c, lambda x: bool(_unknowns_in(x, unknown))).items():
                if monomial == 1:
                    (exposures if measure in unknown else offset).append((measure, coefficient))
                elif measure == t and isinstance(monomial, AppliedUndef) and monomial.args == (t,):
                    exposures.append((monomial, coefficient))
                else:
                    raise CannotDerive(
                        f"The compensator of {text(count)} holds {text(monomial)} against {text(measure)}. An "
                        "unknown function can be estimated only as a factor α(t) of a term of the intensity. "
                        "Give it a form with parameters, such as a Piecewise of constants, or a value in params=."
                    )
    return Row(count, sp.S.One, add_terms(exposures), add_terms(offset))


def factors(x: sp.Expr, symbols: Collection[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """x as its factors that hold none of the symbols, and the rest."""
    moving, fixed = sp.sift(sp.Mul.make_args(x), lambda f: any(depends(f, s) for s in symbols), binary=True)
    return sp.Mul(*fixed), sp.Mul(*moving)


def support(x: sp.Expr) -> sp.Expr:
    """The indicator that a product is not 0."""
    gates, rest = sp.sift(sp.Mul.make_args(x), lambda factor: isinstance(factor, Risk | Window), binary=True)
    return sp.Mul(*gates, *(f if is_zero(f**2 - f, NO_FACTS) else indicator(sp.Ne(f, 0)) for f in rest))


def read_rows(
    table: dict[Count, sp.Expr], unknown: Collection[Any], symbols: Collection[sp.Symbol]
) -> tuple[list[list[Row]], dict[Count, sp.Expr]]:
    """The rows in blocks that share no unknown function, and the components that hold none.

    A component whose exposures never overlap, as in strata, gives a row for each.
    """
    rows, parametric = [], {}
    for count, compensator in table.items():
        if not _unknowns_in(compensator, unknown):
            parametric[count] = compensator
            continue
        row = _row(count, compensator, unknown)
        fixed = {key: factors(exposure, symbols)[0] for key, exposure in row.exposures.items()}
        pairs = itertools.combinations(fixed.values(), 2)
        if len(fixed) > 1 and not row.offset and all(is_zero(a * b, NO_FACTS) for a, b in pairs):
            rows += [Row(count, support(fixed[key]), {key: x}, {}) for key, x in row.exposures.items()]
        else:
            rows.append(row)
    linked: nx.Graph[Any] = nx.Graph([(next(iter(row.exposures)), key) for row in rows for key in row.exposures])
    blocks = [[row for row in rows if row.exposures.keys() & keys] for keys in nx.connected_components(linked)]
    return blocks, parametric


def baselines_of(block: list[Row]) -> list[sp.Expr]:
    return ordered(key for row in block for key in row.exposures)


def is_multiplicative(block: list[Row]) -> bool:
    return len(baselines_of(block)) == 1 and not any(row.offset for row in block)


def relative_risk(row: Row, symbols: Collection[sp.Symbol]) -> sp.Expr:
    """The factor with parameters that all the row's exposures share, or 1."""
    moving = {factors(exposure, symbols)[1] for exposure in row.exposures.values()}
    return moving.pop() if len(moving) == 1 else sp.S.One


def instruments(row: Row, block: list[Row], symbols: Collection[sp.Symbol]) -> list[sp.Expr]:
    """X, the weight of a subject in the equation for each baseline: 1 as in Nelson–Aalen, or that of least squares."""
    keys, shared = baselines_of(block), relative_risk(row, symbols) != 1
    exposures = [row.exposures.get(key, sp.S.Zero) for key in keys]
    weights = [factors(x, symbols)[0] if shared else x for x in exposures]
    if len(keys) > 1:
        return weights
    return [row.share if not row.offset else support(weights[0]) if weights[0].is_nonnegative else weights[0]]
