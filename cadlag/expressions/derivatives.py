"""Derivatives in a parameter, taken through integrals, totals, solutions and posterior means."""

from collections.abc import Callable, Iterable
from functools import lru_cache

import sympy as sp
from sympy.core.function import AppliedUndef, ArgumentIndexError
from sympy.core.relational import Relational

from cadlag.errors import CannotDerive
from cadlag.expressions import nodes
from cadlag.expressions.equations import Equation, Solution, solve, unknowns
from cadlag.expressions.functions import Partial, Solved
from cadlag.expressions.limits import jump, left_limit
from cadlag.expressions.nodes import If, Node, Reciprocal, Stieltjes, t
from cadlag.expressions.posteriors import Posterior, Shared, opened
from cadlag.expressions.printing import text
from cadlag.expressions.reading import in_pieces
from cadlag.expressions.structure import STEP_FUNCTIONS, find, is_latent, substitute, surface
from cadlag.patience import bounded

_LINEAR = (nodes.Total, nodes.ClusterTotal, nodes.JumpSum)


class NotSmooth(CannotDerive):
    """A parameter moves a step."""


@lru_cache(maxsize=65536)
def depends(x: sp.Basic, symbol: sp.Symbol) -> bool:
    """Whether x holds the symbol, outside the distributions of its latent variables."""
    return x == symbol or (not is_latent(x) and any(depends(arg, symbol) for arg in x.args))


def inverse(x: sp.Expr) -> sp.Expr:
    return Reciprocal(x) if x.has(Node) else 1 / x


def logarithm(x: sp.Expr) -> sp.Expr:
    """log(x), with its exponential factors taken out so that they cannot overflow."""
    powers, rest = sp.sift(sp.Mul.make_args(x), lambda factor: isinstance(factor, sp.exp), binary=True)
    return sp.Add(*(power.exp for power in powers)) + sp.log(sp.Mul(*rest))


@lru_cache(maxsize=65536)
def log_derivative(x: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """∂x/x, a factor at a time, so that the factors that do not hold the symbol cancel."""
    if not depends(x, symbol):
        return sp.S.Zero
    if x.is_Mul:
        return sp.Add(*(log_derivative(factor, symbol) for factor in x.args))
    if isinstance(x, sp.exp):
        return derivative(x.exp, symbol)
    if isinstance(x, Reciprocal):
        return -log_derivative(x.args[0], symbol)
    if x.is_Pow:
        return x.exp * log_derivative(x.base, symbol) + _times(derivative(x.exp, symbol), logarithm(x.base))
    return derivative(x, symbol) * inverse(x)


def _times(slope: sp.Expr, factor: sp.Expr) -> sp.Expr:
    return slope if slope == 0 else slope * factor


@lru_cache(maxsize=65536)
@bounded("differentiating")
def derivative(x: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """∂x/∂θ along a fixed path. Raises ``NotSmooth`` if θ moves a step of x."""
    if x == symbol or not depends(x, symbol):
        return sp.Integer(x == symbol)

    def d(part: sp.Expr) -> sp.Expr:
        return derivative(part, symbol)

    if x.is_Add:
        return sp.Add(*map(d, x.args))
    if x.is_Mul:
        steps = [factor for factor in x.args if isinstance(factor, If) and depends(factor.args[0], symbol)]
        if steps:  # the other factors may vanish at the step
            rest = sp.Mul(*(factor for factor in x.args if factor != steps[0]))
            return d(If(steps[0].args[0], rest * steps[0].args[1], rest * steps[0].args[2]))
        return sp.Add(*(sp.Mul(*x.args[:k], d(factor), *x.args[k + 1 :]) for k, factor in enumerate(x.args)))
    if x.is_Pow:
        if x.exp.is_Integer:
            return x.exp * x.base ** (x.exp - 1) * d(x.base)
        return x * log_derivative(x, symbol)
    if isinstance(x, sp.log):
        return log_derivative(x.args[0], symbol)
    if isinstance(x, If):
        _require_no_step(x, symbol)
        return If(x.args[0], d(x.args[1]), d(x.args[2]))
    if isinstance(x, sp.Abs | sp.Max | sp.Min):
        condition, then, otherwise = in_pieces(x).args
        return If(condition, d(then), d(otherwise))
    if isinstance(x, Solved):
        rows, vector, index = x.args
        if index < 0:
            return sp.S.Zero
        solution = [Solved(rows, vector, k) for k in range(len(vector))]
        moved = (d(b) - _dot(map(d, row), solution) for row, b in zip(rows, vector, strict=True))
        return Solved(rows, list(moved), index)
    if isinstance(x, Node):
        return _of_node(x, symbol)
    if isinstance(x, STEP_FUNCTIONS):
        raise _step(x, symbol)
    if isinstance(x, sp.Function | Partial):
        arguments = x.args[2:] if isinstance(x, Partial) else x.args
        return sp.Add(*(_slope(x, k) * d(arg) for k, arg in enumerate(arguments) if d(arg) != 0))
    raise CannotDerive(f"No derivative of {text(x)} in {text(symbol)} is known. Write it out, as with doit().")


def _dot(first: Iterable[sp.Expr], second: Iterable[sp.Expr]) -> sp.Expr:
    return sp.Add(*map(sp.Mul, first, second))


def _slope(call: sp.Expr, place: int) -> sp.Expr:
    """The derivative of a function in one of its arguments."""
    if isinstance(call, Reciprocal):
        return call.fdiff()
    arguments = call.args[2:] if isinstance(call, Partial) else call.args
    symbols = tuple(sp.Dummy(f"x{k}", dummy_index=k + 1, positive=True) for k in range(len(arguments)))
    if isinstance(call, Partial):
        function, orders = call.args[:2]
        if not (known := derivative(function.expr, symbols[place])).has(Partial):
            return Partial(sp.Lambda(symbols, known), orders, *arguments)
    else:
        function, orders = sp.Lambda(symbols, call.func(*symbols)), (0,) * len(symbols)
        try:
            known = None if isinstance(call, AppliedUndef) else function.expr.fdiff(place + 1)
        except ArgumentIndexError:
            known = None
        if known is not None and not known.has(sp.meijerg, sp.Derivative, sp.Subs):
            known = known.xreplace(dict(zip(symbols, arguments, strict=True)))
            return known.replace(lambda x: x.is_Pow and x.exp.is_negative, lambda x: inverse(x.base) ** -x.exp)
    return Partial(function, sp.Tuple(*(order + (k == place) for k, order in enumerate(orders))), *arguments)


def _step(x: sp.Basic, symbol: sp.Symbol) -> NotSmooth:
    return NotSmooth(f"There is no derivative in {text(symbol)}, which moves the step at {text(x)}.")


def _require_no_step(x: If, symbol: sp.Symbol) -> None:
    """Refuse a choice whose border moves with the symbol, unless its two sides meet there."""
    for relation in (part for part in find(x.args[0], Relational) if depends(part, symbol)):
        hidden = {node: sp.Dummy(real=True) for node in surface(x)}
        gap, size = (substitute(y, hidden) for y in (relation.lhs - relation.rhs, x.args[1] - x.args[2]))
        lines = ((v, gap.diff(v)) for v in sorted(gap.free_symbols, key=sp.default_sort_key) if gap.is_polynomial(v))
        borders = ({v: -gap.subs(v, 0) / slope} for v, slope in lines if slope != 0 and not slope.has(v))
        if not any(sp.expand(size.subs(border)) == 0 for border in borders):
            raise _step(relation, symbol)


def _of_node(x: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    def d(part: sp.Expr) -> sp.Expr:
        return derivative(part, symbol)

    if isinstance(x, nodes.Timed) and x.time != t:
        raise CannotDerive(f"No derivative is known for {text(x)}, which is read at another time than t.")
    if isinstance(x, Shared):
        return sp.S.Zero
    if isinstance(x, nodes.LinearPredictor):
        return x.column_for(x.args[3].index(symbol))
    if isinstance(x, nodes.Drawn):
        moved = (x.func(*x.args[:k], d(y), *x.args[k + 1 :]) for k, y in enumerate(x.args) if k > 1 and d(y) != 0)
        return sp.Add(x.func(*x.args, log_derivative(x.args[0], symbol)), *moved)
    if isinstance(x, _LINEAR):
        return x.func(d(x.args[0]), *x.args[1:])
    if isinstance(x, nodes.Left | nodes.Jump):
        return (left_limit if isinstance(x, nodes.Left) else jump)(d(x.args[0]))
    if isinstance(x, nodes.Convolution):
        return nodes.Convolution(x.args[0], d(x.args[1]), t) if d(x.args[1]) != 0 else sp.S.Zero
    if isinstance(x, Stieltjes):
        if any(depends(relation, symbol) for relation in find(x.integrator, Relational)):
            raise _step(x.integrator, symbol)
        return Stieltjes(d(x.integrand), x.integrator) + Stieltjes(x.integrand, d(x.integrator))
    if isinstance(x, nodes.Product):
        return x * Stieltjes(inverse(1 + jump(x.integrator)), d(x.integrator))
    if isinstance(x, Solution):
        return _in_parameter(x.equation, x.start, symbol)[len(x.start) + x.index]
    if isinstance(x, Posterior):
        body, evidence = opened(x)
        score = d(evidence) + sp.Add(*(d(prior[3]) for prior in x.priors))

        def mean(y: sp.Expr) -> sp.Expr:
            return y if y.is_number else Posterior(y, *x.args[1:])

        return mean(d(body) + body * score) - x * mean(score)
    raise _step(x, symbol)


@lru_cache(maxsize=1024)
def _in_parameter(equation: Equation, start: sp.Tuple, symbol: sp.Symbol) -> tuple[sp.Expr, ...]:
    return sensitivities(equation, start, lambda x: derivative(x, symbol))


def sensitivities(equation: Equation, start: sp.Tuple, d: Callable[[sp.Expr], sp.Expr]) -> tuple[sp.Expr, ...]:
    """The unknowns x and their derivatives y, from dy = Σ (∂F/∂x y + ∂F) dZ + F d∂Z, where d gives each ∂."""
    size = len(start)
    x, y = unknowns(2 * size)[:size], unknowns(2 * size)[size:]
    terms = []
    for z, fs in equation.args:
        terms.append((z, [*fs, *(d(f) + _dot((f.diff(v) for v in x), y) for f in fs)]))
        terms.append((d(z), [*[0] * size, *fs]))
    return solve(Equation.of(2 * size, terms), [*start, *map(d, start)])
