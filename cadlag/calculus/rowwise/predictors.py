"""Linear predictors: sums of parameters times covariates, each of which the calculus can treat as one node."""

from collections.abc import Collection, Sequence

import attrs
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational
from sympy.core.symbol import Str

from cadlag.expressions.nodes import (
    Count,
    CovariateValue,
    Initial,
    InState,
    LastJump,
    Left,
    LinearPredictor,
    Risk,
    Window,
    t,
)
from cadlag.expressions.structure import find, is_leaf, is_subject_level, parts, rebuild, surface


@attrs.frozen
class Predictor:
    """η = Σ symbol · column."""

    node: LinearPredictor
    symbols: tuple[sp.Symbol, ...]
    columns: tuple[sp.Expr, ...]

    @property
    def component(self) -> sp.Symbol:
        """βⱼ, which stands for any of the symbols."""
        return self.node.args[3][0]

    @property
    def written_out(self) -> sp.Expr:
        return sp.Add(*map(sp.Mul, self.symbols, self.columns))


def is_row_value(node: sp.Basic) -> bool:
    """Whether a node is constant on each row of the data, and known at the row's start."""
    inner = node.args[0] if isinstance(node, Left) else node
    kinds = Count | LastJump | InState if isinstance(node, Left) else CovariateValue | Risk | Window
    return isinstance(node, Initial) or (isinstance(inner, kinds) and inner.time == t)


def moves(x: sp.Basic) -> bool:
    """Whether x changes with time inside a row."""
    return x == t or (not is_leaf(x) and any(map(moves, x.args)))


def functions_of_time(x: sp.Basic) -> set[sp.Basic]:
    """The largest parts of x that change with time, and are the same for all subjects."""
    if not moves(x):
        return set()
    return set().union(*map(functions_of_time, x.args)) if is_subject_level(x) else {x}


def time_factor(column: sp.Expr) -> sp.Expr:
    """The factor of a column that all subjects share."""
    return sp.Mul(*(x for x in sp.Mul.make_args(column) if moves(x) and not is_subject_level(x)))


@attrs.define
class Gathering:
    """Puts a node in the place of each linear predictor, and keeps those that it has found."""

    symbols: Collection[sp.Symbol]
    functions: Collection[sp.Basic]
    found: dict[tuple[tuple[sp.Symbol, sp.Expr], ...], Predictor] = attrs.Factory(dict)

    def __call__(self, x: sp.Basic) -> sp.Basic:
        if isinstance(x, Relational) or is_row_value(x) or not x.args:
            return x
        if x.is_Add or x.is_Mul:
            pairs = {term: pair for term in sp.Add.make_args(x) if (pair := self._term(term)) is not None}
            if any(is_subject_level(column) for _, column in pairs.values()):
                rest = (self(term) for term in sp.Add.make_args(x) if term not in pairs)
                return sp.Add(self._node(list(pairs.values())), *rest)
        return rebuild(x, map(self, x.args))

    def _term(self, term: sp.Expr) -> tuple[sp.Symbol, sp.Expr] | None:
        own, rest = sp.sift(sp.Mul.make_args(term), lambda factor: factor in self.symbols, binary=True)
        column = sp.Mul(*rest)
        unknown = any(x in self.symbols for x in parts(column, sp.Symbol))
        unknown = unknown or any(call.func in self.functions for call in parts(column, AppliedUndef))
        gated = any(isinstance(x, Risk | Window) for x in rest)
        if len(own) != 1 or unknown or gated or not all(map(is_row_value, surface(column))):
            return None
        if own[0].is_positive and parts(column, Count):  # as in a frailty's 1 + θN₋, which is read as it stands
            return None
        return (own[0], column) if is_subject_level(column) or column.is_number else None

    def _node(self, pairs: list[tuple[sp.Symbol, sp.Expr]]) -> sp.Expr:
        pairs = sorted(pairs, key=lambda pair: pair[0].name)
        for sign in (1, -1):
            if (known := self.found.get(tuple((symbol, sign * x) for symbol, x in pairs))) is not None:
                return sign * known.node
        sign = -1 if all(x.could_extract_minus_sign() for _, x in pairs) else 1
        key, number = tuple((symbol, sign * x) for symbol, x in pairs), str(len(self.found) + 1) * bool(self.found)
        generic = (sp.Dummy(f"beta_{number}{axis}", dummy_index=911, real=True) for axis in "jk")
        node = LinearPredictor(Str(f"η{number}"), sp.Tuple(), sp.true, sp.Tuple(*generic), t)
        self.found[key] = Predictor(node, *zip(*key, strict=True))
        return sign * node


def absorbed(
    node: LinearPredictor, rates: Sequence[sp.Expr], baselines: dict[sp.Expr, list[sp.Expr]]
) -> dict[sp.Expr, sp.Expr]:
    """If a shift of the predictor by c only multiplies some baselines by exp(−κc), the κ of each of them.

    ``baselines`` has the parts of the rates that grow with each. The result is empty if a shift does more.
    """
    z = sp.Dummy(real=True)
    whole = sp.Tuple(*rates).xreplace({node: z})
    powers = [x for x in find(whole, sp.exp) if x.has(z)]
    if not powers or not (kappa := powers[0].exp.diff(z)).is_number:
        return {}
    whole = whole.xreplace({x: sp.Mul(*map(sp.exp, sp.Add.make_args(x.exp))) for x in powers})
    for keys in (list(baselines), *([key] for key in baselines if len(baselines) > 1)):
        if not whole.xreplace({x: x * sp.exp(-kappa * z) for key in keys for x in baselines[key]}).has(z):
            return dict.fromkeys(keys, kappa)
    return {}
