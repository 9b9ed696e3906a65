"""The log-posterior of Li and Lu's two equations, as it is displayed and as the sampler runs it.

Both come from one formula for a row and one for the priors. The sampler's coordinates are unbounded, and sympy supplies
their Jacobian and every derivative.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import to_fraction
from cadlag.data.columns import Array
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import If, Total
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import ordered
from cadlag.expressions.templates import word
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.processes.primitives import Covariate

#: The exposure, and the ends of the interval that holds the log time.
X, LOW, HIGH = (plain(Covariate(name)) for name in "XLR")
SIGMA1, SIGMA2 = sp.symbols("sigma_1 sigma_2", positive=True)
RHO = sp.Symbol("rho", real=True)
#: The two linear predictors; the mean and the spread of the log time given the exposure; and one coefficient.
_ETA1, _ETA2, _M, _COEFFICIENT = sp.symbols("eta_1 eta_2 m theta", real=True)
_S, _WIDTH, _SHAPE, _SCALE = sp.symbols("s zeta gamma_1 gamma_2", positive=True)
#: log σ₁, log s, and the slope of the second error on the first. The posterior is nearly normal in these.
_FREE = _U, _V, _LAMBDA = sp.symbols("u v lambda", real=True)
#: It stands for an infinite end, whose normal density is then 0 with no 0·∞ in a derivative.
FAR = 1e100


class Phi(sp.Function):
    """The standard normal distribution function."""

    def _eval_evalf(self, precision: int) -> Any:
        return (sp.erfc(-self.args[0] / sp.sqrt(2)) / 2)._eval_evalf(precision)


class _LogMass(sp.Function):
    """``(a, b)``: log(Φ(b) − Φ(a)) as one function, since the difference has no digits left in a far tail."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return (-1) ** argindex * sp.exp(-(self.args[argindex - 1] ** 2) / 2 - self) / sp.sqrt(2 * sp.pi)


def _log_mass(a: Array, b: Array) -> Array:
    from scipy.special import log_ndtr

    upper = log_ndtr(np.minimum(b, -a))  # the mirror image has the same mass, and the lower tail keeps its digits
    return np.asarray(upper + np.log(-np.expm1(log_ndtr(np.minimum(a, -b)) - upper)))


_MASS = sp.Function("mass")


def _normal(x: sp.Expr, mean: Any, spread: sp.Expr) -> sp.Expr:
    """The log density, but for a constant."""
    return -sp.log(spread) - (x - mean) ** 2 / spread**2 / 2


_EXPOSURE = _normal(X, _ETA1, SIGMA1)
_EXACT = _normal(LOW, _M, _S)
_CENSORED = sp.log(Phi((HIGH - _M) / _S) - Phi((LOW - _M) / _S))
_ROW = _EXPOSURE + If(sp.Eq(LOW, HIGH), _EXACT, _CENSORED)
_GIVEN_EXPOSURE = {_M: _ETA2 + RHO * SIGMA2 / SIGMA1 * (X - _ETA1), _S: SIGMA2 * sp.sqrt(1 - RHO**2)}
_OF_A_COEFFICIENT = -(_COEFFICIENT**2) / _WIDTH**2 / 2
#: As a density in σ₁², σ₂² and ρ, in which it is flat.
_OF_THE_ERRORS = sp.Add(*(-2 * (_SHAPE + 1) * sp.log(x) - _SCALE / x**2 for x in (SIGMA1, SIGMA2)))

_SPREAD = sp.sqrt(sp.exp(2 * _V) + _LAMBDA**2 * sp.exp(2 * _U))
_ERRORS = {SIGMA1: sp.exp(_U), SIGMA2: _SPREAD, RHO: _LAMBDA * sp.exp(_U) / _SPREAD}


@attrs.frozen
class Priors:
    """The standard deviations of each α and each β, and the inverse gamma law of each variance."""

    alpha: float
    beta: float
    shape: float
    scale: float


@attrs.frozen
class Equations:
    """The model for these columns. The α are those of (1, instruments, covariates), and the β of (1, X, covariates)."""

    exposure: str
    instruments: tuple[str, ...]
    covariates: tuple[str, ...]
    priors: Priors

    def _parts(self) -> tuple[dict[sp.Expr, str], dict[sp.Symbol, sp.Expr], sp.Expr]:
        """The columns' names, the linear predictors and the log prior."""
        G, Z = (
            {plain(Covariate(f"{letter}{k}")): name for k, name in enumerate(names, start=1)}
            for letter, names in (("G", self.instruments), ("Z", self.covariates))
        )
        of_alpha, of_beta, shape, scale = (sp.Rational(to_fraction(x)) for x in attrs.astuple(self.priors))
        predictors, prior = {}, _OF_THE_ERRORS.xreplace({_SHAPE: shape, _SCALE: scale})
        for eta, stem, columns, width in (
            (_ETA1, "alpha", [1, *G, *Z], of_alpha),
            (_ETA2, "beta", [1, X, *Z], of_beta),
        ):
            symbols = sp.symbols(f"{stem}_:{len(columns)}", real=True)
            predictors[eta] = sp.Add(*map(sp.Mul, symbols, columns))
            prior += sp.Add(*(_OF_A_COEFFICIENT.xreplace({_COEFFICIENT: x, _WIDTH: width}) for x in symbols))
        return {X: self.exposure, **G, **Z}, predictors, prior

    @property
    def log_posterior(self) -> sp.Expr:
        _, predictors, prior = self._parts()
        return Total(_ROW.xreplace(_GIVEN_EXPOSURE).xreplace(predictors)) + prior

    @property
    def derivation(self) -> Derivation:
        names, predictors, prior = self._parts()
        of_x, of_y, of_all = map(word, ("ℓ_X", "ℓ_Y", "log prior"))
        return Derivation(
            (
                *(Step("centred and scaled", column, word(name)) for column, name in names.items()),
                Step("the exposure, less its error", _ETA1, predictors[_ETA1]),
                Step("the scaled log time, less its error", _ETA2, predictors[_ETA2]),
                Step("its mean given X, for normal errors", _M, _GIVEN_EXPOSURE[_M]),
                Step("its standard deviation", _S, _GIVEN_EXPOSURE[_S]),
                Step("density of the exposure", of_x, _EXPOSURE),
                Step("a log time that is exactly L", of_y, _EXACT),
                Step("one that lies in (L, R]", of_y, _CENSORED),
                Step("normal, inverse gamma, and flat in ρ", of_all, prior),
                Step("but for a constant", word("log posterior"), Total(of_x + of_y) + of_all),
            )
        )


def _with_slopes(x: sp.Expr, variables: Sequence[sp.Symbol]) -> tuple[sp.Expr, ...]:
    return tuple(y.replace(_LogMass, _MASS) for y in (x, *map(x.diff, variables)))


@attrs.frozen(eq=False)
class _Staged:
    """Formulas whose functions and quotients are computed first, from the inside out, and given names.

    What is left are plain products. The lowered code guards any other product against 0·∞, at twice the cost.
    """

    stages: tuple[tuple[list[str], tuple[sp.Expr, ...]], ...]
    formulas: tuple[sp.Expr, ...]

    @classmethod
    def of(cls, *formulas: sp.Expr) -> "_Staged":
        def is_call(x: sp.Basic) -> bool:
            return bool(x.is_Function or (x.is_Pow and not (x.exp.is_Integer and x.exp > 0)))

        stages: list[tuple[list[str], tuple[sp.Expr, ...]]] = []
        rest = sp.Tuple(*formulas)
        while calls := rest.find(is_call):
            inner = ordered(x for x in calls if not any(y.find(is_call) for y in x.args))
            names = [f"stage {len(stages)} {k}" for k in range(len(inner))]
            stages.append((names, tuple(inner)))
            rest = rest.xreplace({x: sp.Symbol(name) for x, name in zip(inner, names, strict=True)})
        return cls(tuple(stages), tuple(rest))

    def __call__(self, known: dict[str, Any]) -> list[Any]:
        def value(symbol: sp.Symbol) -> Any:
            return known[symbol.name]

        for names, formulas in self.stages:
            known = known | dict(zip(names, pointwise(formulas, value, {_MASS: _log_mass}), strict=True))
        return pointwise(self.formulas, value, {})


@cache
def _formulas() -> tuple[_Staged, ...]:
    """In the sampler's coordinates and with their derivatives: an exact row, a censored one, and the two priors."""
    given = {
        _M: _GIVEN_EXPOSURE[_M].xreplace(_ERRORS),
        _S: sp.sqrt(sp.cancel(_GIVEN_EXPOSURE[_S].xreplace(_ERRORS) ** 2)),
    }
    ends = sorted(_CENSORED.atoms(Phi), key=lambda x: x.has(HIGH))
    censored = _CENSORED.xreplace({sp.log(ends[1] - ends[0]): _LogMass(*(x.args[0] for x in ends))})
    columns = {x: sp.Symbol(name, real=True) for x, name in ((X, "X"), (LOW, "L"), (HIGH, "R"))}
    rows = ((_EXPOSURE + x).xreplace(given).xreplace(_ERRORS).xreplace(columns) for x in (_EXACT, censored))
    jacobian = sp.Matrix([SIGMA1**2, SIGMA2**2, RHO]).xreplace(_ERRORS).jacobian(_FREE).det(method="berkowitz")
    errors = _OF_THE_ERRORS.xreplace(_ERRORS) + sp.expand_log(sp.log(sp.factor(jacobian)))
    return (
        *(_Staged.of(*_with_slopes(row, (_ETA1, _ETA2, *_FREE))) for row in rows),
        _Staged.of(*_with_slopes(errors, _FREE), *_with_slopes(_OF_A_COEFFICIENT, [_COEFFICIENT])),
    )


def errors_of(free: Array) -> list[Array]:
    """σ₁, σ₂ and ρ, from the sampler's last three coordinates along the first axis."""
    return pointwise(tuple(_ERRORS.values()), dict(zip(_FREE, free, strict=True)).__getitem__, {})


@attrs.frozen(eq=False)
class _Rows:
    """The exact rows, or the censored ones. Each design has a row for each coefficient."""

    is_censored: bool
    first: Array
    second: Array
    weights: Array
    columns: dict[str, Array]


@attrs.frozen(eq=False)
class LogPosterior:
    """The value and the gradient at a point (α, β, u, v, λ). The value is −∞ where either is not finite."""

    _groups: tuple[_Rows, ...]
    _priors: Priors
    _widths: Array

    @classmethod
    def of(cls, first: Array, second: Array, low: Array, high: Array, weights: Array, priors: Priors) -> "LogPosterior":
        columns = {"X": second[:, 1], "L": np.maximum(low, -FAR), "R": np.minimum(high, FAR)}
        groups = tuple(
            _Rows(
                kind,
                first[rows].T.copy(),
                second[rows].T.copy(),
                weights[rows],
                {k: x[rows] for k, x in columns.items()},
            )
            for kind in (False, True)
            if (rows := (low < high) == kind).any()
        )
        return cls(groups, priors, np.repeat([priors.alpha, priors.beta], [first.shape[1], second.shape[1]]))

    def __call__(self, point: Array) -> tuple[float, Array]:
        split, formulas = len(self._groups[0].first), _formulas()
        known = {"u": point[-3], "v": point[-2], "lambda": point[-1], "theta": point[:-3], "zeta": self._widths}
        known |= {"gamma_1": self._priors.shape, "gamma_2": self._priors.scale}
        value, *of_errors, each, of_coefficients = formulas[2](known)
        value, slope = value + each.sum(), np.concatenate([of_coefficients, of_errors])
        # einsum adds in one order, where BLAS would choose one by its number of threads and so by that of the workers.
        for rows in self._groups:
            known |= rows.columns
            known["eta_1"] = np.einsum("k,kn->n", point[:split], rows.first)
            known["eta_2"] = np.einsum("k,kn->n", point[split:-3], rows.second)
            terms = np.array(formulas[rows.is_censored](known)) * rows.weights
            sums = terms.sum(axis=1)
            value += sums[0]
            slope[:split] += np.einsum("kn,n->k", rows.first, terms[1])
            slope[split:-3] += np.einsum("kn,n->k", rows.second, terms[2])
            slope[-3:] += sums[3:]
        return (float(value) if math.isfinite(value + slope.sum()) else -math.inf), slope
