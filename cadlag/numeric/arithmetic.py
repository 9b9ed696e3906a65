"""The operations that generated code calls. One source runs on floats, or on Fractions held in object arrays."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE, to_fraction
from cadlag.errors import CannotDerive
from cadlag.expressions.functions import BesselRatio, Efron, MeanExp
from cadlag.numeric import special

_ROUNDING = 64 * np.finfo(float).eps
_NUMPY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{sp.exp: np.exp, sp.log: np.log, sp.Pow: np.power, sp.floor: np.floor, sp.ceiling: np.ceil},
    **{Efron: special.efron, BesselRatio: special.bessel_ratio, MeanExp: special.mean_exp},
}
_MOST_OUTCOMES, _LONG = 100_000, 20_000


class Floats:
    """Arithmetic in double precision."""

    exact = False
    dtype: Any = float

    def number(self, top: int, bottom: int = 1) -> Any:
        return np.float64(top / bottom)

    def array(self, values: Any) -> Any:
        return np.asarray(values, dtype=float)

    def divide(self, top: Any, bottom: Any) -> Any:
        """top/bottom, and 0 where the bottom is 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            result = np.asarray(np.divide(top, bottom))
        if (empty := np.equal(bottom, 0)).any():
            result[np.broadcast_to(empty, result.shape)] = 0
        return result

    def multiply(self, *factors: Any) -> Any:
        """A product that is 0 wherever a factor is, even if another is infinite or undefined there."""
        factors = tuple(x for x in factors if not (isinstance(x, float) and x == 1)) or (1.0,)
        product = np.asarray(reduce(operator.mul, factors))
        if len(factors) == 1 or (product.dtype != object and not math.isnan(product.max(initial=0))):
            return product
        return np.where(reduce(np.logical_or, (np.equal(factor, 0) for factor in factors)), 0, product)

    def cancel(self, *terms: Any, less: Any = None, tolerance: float = _ROUNDING) -> Any:
        """A sum that is exactly 0 wherever its terms cancel to within rounding, so that x/0 = 0 can apply."""
        # Where the terms cancel, the last is about as large as the others together, so it need not be measured.
        others = terms if less is not None else terms[:-1] or (0,)
        start = sum(others[1:], others[0])
        whole = np.asarray(start + terms[-1] if less is None else start - less, dtype=float)
        if whole.ndim == 1 and len(whole) > _LONG:  # only the few sums that are small beside every term are measured
            bound = tolerance * np.max([abs(end(x)) for x in others for end in (np.max, np.min)])
            near = np.flatnonzero(~((whole >= bound) | (whole <= -bound)))
            sizes = (abs(np.broadcast_to(x, whole.shape)[near]) for x in others)
            whole[near[abs(whole[near]) < tolerance * reduce(np.maximum, sizes)]] = 0
        else:
            whole[abs(whole) < tolerance * reduce(np.maximum, map(abs, others))] = 0
        return whole

    def gap(self, *terms: Any, less: Any = None) -> Any:
        """The two sides of a condition, subtracted. Times that count as one are equal."""
        return self.cancel(*terms, less=less, tolerance=TIME_TOLERANCE)

    def choose(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return np.where(
            np.asarray(condition, dtype=bool), np.asarray(then, self.dtype), np.asarray(otherwise, self.dtype)
        )

    def function(self, function: Any) -> Callable[..., Any]:
        """A sympy function, applied to arrays."""
        return _float_function(function)

    def constant(self, value: sp.Expr) -> Any:
        return np.float64(value)


class Fractions(Floats):
    """Exact arithmetic. An irrational value is held as a sympy number, and an undefined one as a float nan."""

    exact = True
    dtype = object

    def number(self, top: int, bottom: int = 1) -> Any:
        return Fraction(top, bottom)

    def array(self, values: Any) -> Any:
        values = np.asarray(values)
        if values.dtype.kind in "biu":
            return values.astype(int).astype(object)
        return np.asarray(np.frompyfunc(to_fraction, 1, 1)(values), dtype=object)

    def divide(self, top: Any, bottom: Any) -> Any:
        return np.frompyfunc(lambda a, b: Fraction(0) if b == 0 else Fraction(1) * a / b, 2, 1)(top, bottom)

    def cancel(self, *terms: Any, less: Any = None, tolerance: float = 0) -> Any:
        return sum(terms[1:], terms[0]) - (0 if less is None else less)

    def function(self, function: Any) -> Callable[..., Any]:
        def of_numbers(*args: Any) -> Any:
            return self.constant(sp.sympify(function(*map(sp.sympify, args))))

        return lambda *args: np.frompyfunc(of_numbers, len(args), 1)(*args)

    def constant(self, value: sp.Expr) -> Any:
        return to_fraction(value) if value.is_Rational else value if value.is_real else math.nan


FLOATS, FRACTIONS = Floats(), Fractions()


@cache
def _float_function(function: Any) -> Callable[..., Any]:
    if function in _NUMPY_FUNCTIONS:
        return _NUMPY_FUNCTIONS[function]

    def of_numbers(*args: float) -> float:
        value = function(*map(sp.Float, args)).evalf()
        if not value.is_number or value.has(function):
            raise CannotDerive(f"sympy cannot evaluate the function {function}. Give it an `eval` or `_eval_evalf`.")
        return float(value) if value.is_extended_real else math.nan

    @cache
    def vectorised(count: int) -> Callable[..., Any]:
        symbols = sp.symbols(f"x:{count}", real=True)
        try:
            if function.__module__.startswith("sympy."):
                fast = sp.lambdify(symbols, function(*symbols), ["scipy", "numpy"])
                fast(*[np.ones(2)] * count)
                return lambda *args: np.real_if_close(fast(*args))
        except (NameError, NotImplementedError, TypeError, ValueError):
            pass  # scipy lacks it, so sympy evaluates it one number at a time
        return np.vectorize(of_numbers, otypes=[float])

    return lambda *args: vectorised(len(args))(*args)


def in_slices(values: Any, linear: Callable[[Any], Any], terms: int) -> Any:
    """A map that adds and subtracts up to so many values, taken on slices of their digits, each of which sums exactly.

    An empty risk set then has the sum 0, whatever has passed through it.
    """
    whole: Any = None
    if not np.isfinite(values).all():
        whole = np.where(linear(1.0 - np.isfinite(values)) > 0, np.nan, 0)
        values = np.where(np.isfinite(values), values, 0)
    while whole is None or np.any(values):
        largest = max(np.max(values, initial=0), -np.min(values, initial=0))
        unit = 2.0 ** max(np.frexp(largest)[1] + terms.bit_length() - 52, -1022)
        part = np.rint(values / unit) * unit if largest > unit else values
        whole, values = linear(part) if whole is None else whole + linear(part), values - part
    return whole


def distribution_of_sums(
    subjects: Sequence[tuple[int, Sequence[Sequence[Any]]]], width: int
) -> dict[tuple[Any, ...], Any]:
    """The law of a sum of independent vectors. A subject is (its multiplicity, its outcomes ``(p, sizes...)``)."""
    law: dict[tuple[Any, ...], Any] = {(0,) * width: 1}
    for multiplicity, outcomes in subjects:
        steps = [(1 - sum(outcome[0] for outcome in outcomes), *(0,) * width), *outcomes]
        for _ in range(multiplicity if any(outcome[0] != 0 for outcome in outcomes) else 0):
            following: dict[tuple[Any, ...], Any] = {}
            for (sums, chance), (p, *sizes) in itertools.product(law.items(), steps):
                key = tuple(a + b for a, b in zip(sums, sizes, strict=True))
                following[key] = following.get(key, 0) + chance * p
            law = {sums: chance for sums, chance in following.items() if chance != 0}
            if len(law) > _MOST_OUTCOMES:
                raise CannotDerive(f"The mean at an atom has over {_MOST_OUTCOMES:,} outcomes. Use fewer subjects.")
    return law


def onto_breaks(lags: Any, since: Any, breaks: tuple[Any, ...]) -> Any:
    """The lags after some times, with each put on a break if the two end at times that count as one."""
    for lag in breaks if lags.dtype != object else ():
        lags = np.where(abs(lags - lag) <= TIME_TOLERANCE * (since + lags), lag, lags)
    return lags
