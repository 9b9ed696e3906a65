"""Cox's partial likelihood with a Gaussian field integrated out by Laplace's approximation.

The field is R v for independent normals v, so given R it is a Cox model with a column for each of them and a ridge
penalty. The equations that are derived for any number of covariates are run on all those columns.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.estimating import Likelihood
from cadlag.data.columns import Array
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Column, Count, LinearPredictor
from cadlag.expressions.templates import shown, word
from cadlag.models.diagnostics import Diagnostics
from cadlag.models.judging import Solution
from cadlag.models.maximising import Point
from cadlag.models.predicting.errors import Baselines, Errors
from cadlag.models.predicting.formulas import Formula, Running
from cadlag.models.predicting.subjects import Subject
from cadlag.models.regression.fields import Field
from cadlag.models.rowwise.blocks import Block
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.rowwise.curves import baseline_curves
from cadlag.models.solving import Problem
from cadlag.numeric.rowwise.contraction import Contraction, step
from cadlag.numeric.rowwise.pointwise import pointwise

_PARTIAL, _SQUARES, _LOG_DETERMINANT = (sp.Dummy(name, dummy_index=951, real=True) for name in ("ℓ", "vᵀv", "D"))
_PENALISED = _PARTIAL - _SQUARES / 2
_MARGINAL = _PENALISED - _LOG_DETERMINANT / 2
_DETERMINANT = sp.log(shown("at", word("det"), word("J_vv")))

#: The search stays within this factor of its start, and its slope and curvature are taken over these steps of the log.
_FARTHEST, _SHORT, _LONG = 1000, 1e-3, 0.1
#: A gain in the log-likelihood that is as good as none, and a standard error of a logarithm that is as good as none.
_NOTHING, _VAGUE = 0.005, 5
#: The key under which a subject carries its place.
PLACE = ("place",)


def laplace_steps(equations: Likelihood, predictor: sp.Expr, covariance: sp.Expr) -> Derivation:
    """``predictor`` is η in the words of the model."""
    own = [x for x in equations.derivation if not x.rule.startswith("limit")]
    eta = next(iter(equations.objective.atoms(LinearPredictor)))  # type: ignore[union-attr]
    C, R, v, w, J, slope = map(word, "CRvwJI")
    steps = [
        Step("covariance of the field", C, covariance),
        Step("its root", C, shown("dot", R, shown("transpose", R))),
        Step("the field, in standard normals", w, shown("dot", R, v)),
        Step("linear predictor", eta, predictor),
        Step("any one covariate or normal", eta.column_for(0), shown("slope", eta, word("θ_j"))),
        *own,
        Step("maximised over θ = (β, v)", word("P"), _PENALISED),
        Step("its information", J, shown("plus", slope, word("1 for each normal"))),
        Step("its part in the normals", _LOG_DETERMINANT, _DETERMINANT),
        Step("Laplace's likelihood, maximised over C", word("ℓ*"), _MARGINAL),
        Step("limit", shown("less", word("θ̂"), word("θ")), shown("normal", shown("inverse", J)), "≈"),
    ]
    return attrs.evolve(equations.derivation, steps=tuple(steps))


def laplace_objective(partial_likelihood: sp.Expr) -> sp.Expr:
    """ℓ*, which at the best β and v is what the covariance maximises."""
    return _MARGINAL.xreplace({_PARTIAL: partial_likelihood, _LOG_DETERMINANT: _DETERMINANT})


class _Leaves(dict[Any, Any]):
    """A block's values, with other columns in its linear predictor."""

    def __init__(self, block: Block, design: Array, predictor: Array) -> None:
        self.block, self.design, self.predictor = block, design, predictor

    def __missing__(self, leaf: sp.Expr) -> Any:
        if isinstance(leaf, LinearPredictor):
            return self.predictor[:, None, None]
        return (
            np.expand_dims(self.design, 2 - int(leaf.args[3])) if isinstance(leaf, Column) else self.block._fixed[leaf]
        )


def _contraction(block: Block, design: Array, predictor: Array) -> Contraction:
    return Contraction(block.sets, _Leaves(block, design, predictor), {})


@attrs.frozen(eq=False)
class Mode:
    """The maximum of the penalised likelihood for one covariance."""

    numbers: dict[sp.Symbol, float]
    root: Array
    #: (β, v), and the lower Cholesky factor of their information J.
    theta: Array
    factor: Array
    #: Laplace's log-likelihood, and twice the gain that another Newton step promises.
    value: float
    decrement: float

    @property
    def field(self) -> Array:
        return np.asarray(self.root @ self.theta[-len(self.root) :])


@attrs.define(eq=False)
class Search:
    """Over the logarithms of the covariance's unknowns. Each mode is sought from the one before it."""

    #: A Cox model whose last covariate stands for the field, and its coefficients with no field.
    block: Block
    field: Field
    symbols: list[sp.Symbol]
    known: dict[sp.Symbol, float]
    beta: Array
    _last: Mode | None = None
    _values: dict[bytes, float] = attrs.Factory(dict)

    def design(self, root: Array) -> Array:
        own = next(iter(self.block.designs.values()))
        return np.hstack([own.matrix[:, np.argsort(own.places)[:-1]], root[self.field.of_rows[self.block.pieces]]])

    def mode(self, numbers: dict[sp.Symbol, float]) -> Mode:
        from scipy.linalg import cholesky, solve_triangular
        from scipy.optimize import minimize

        root, equations = self.field.root(numbers), self.block.equations
        design, size = self.design(root), len(self.beta)
        ridge = np.arange(design.shape[1]) >= size

        def terms(theta: Array) -> tuple[dict[sp.Symbol, float], Array]:
            at, normals = _contraction(self.block, design, design @ theta), ridge * theta
            parts = {_PARTIAL: at.summed(step(equations.objective))[0, 0], _SQUARES: normals @ normals}
            return parts, at.summed(step(equations.equations[0]))[:, 0] - normals

        def factored(theta: Array) -> tuple[Array, Array]:
            information = _contraction(self.block, design, design @ theta).summed(step(equations.slope[0][0]))
            information = information + np.diag(ridge)
            return cholesky(information, lower=True), information

        def climbed(start: Array, factor: Array) -> Array:
            """In units where a nearby information is the identity, so that few steps are needed and none is costly."""
            back = partial(solve_triangular, factor, lower=True, check_finite=False)

            def loss(x: Array) -> tuple[float, Array]:
                parts, gradient = terms(start + back(x, trans=1))
                value = pointwise((_PENALISED,), parts.get, {})[0]
                return (-value, -back(gradient)) if np.isfinite(value) else (1e300, 0 * x)

            options = {"ftol": 0, "gtol": 1e-7, "maxiter": 200, "maxls": 10}
            found = minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
            # A line search ends where the value stops showing a gain. The gradient holds more digits than that.
            last = min(found.x, found.x - found.jac, key=lambda x: np.linalg.norm(loss(x)[1]) or np.inf)
            return np.asarray(start + back(last, trans=1))

        theta, last = np.append(self.beta, np.zeros(len(root))), self._last
        is_near = last is not None and all(abs(np.log(x / last.numbers[key])) < 1 for key, x in numbers.items() if x)
        theta, factor = (last.theta, last.factor) if last is not None and is_near else (theta, factored(theta)[0])
        for _ in range(4):
            factor, information = factored(theta := climbed(theta, factor))
            parts, gradient = terms(theta)
            if (decrement := float((solve_triangular(factor, gradient, lower=True) ** 2).sum())) < 1e-8:
                break
        parts[_LOG_DETERMINANT] = 2 * np.log(np.diag(cholesky(information[size:, size:]))).sum()
        self._last = Mode(numbers, root, theta, factor, float(pointwise((_MARGINAL,), parts.get, {})[0]), decrement)
        return self._last

    def _numbers(self, logs: Array) -> dict[sp.Symbol, float]:
        return self.known | dict(zip(self.symbols, np.exp(logs).tolist(), strict=True))

    def _value(self, logs: Array) -> float:
        if logs.tobytes() not in self._values:
            try:
                with np.errstate(all="ignore"):
                    self._values[logs.tobytes()] = self.mode(self._numbers(logs)).value
            except ValueError:  # no covariance, or an overflow: a fall that the search will turn back from
                if not self._values:
                    raise
                return min(self._values.values()) - 100
        return self._values[logs.tobytes()]

    def _around(self, logs: Array) -> tuple[Array, Array]:
        """The slope and the information there, by central differences."""
        moves, middle = _LONG * np.eye(len(logs)), self._value(logs)
        up, down = (np.array([self._value(logs + sign * x) for x in moves]) for sign in (1, -1))
        bends = np.diag(own := 2 * middle - up - down)
        for j, k in itertools.combinations(range(len(logs)), 2):
            both = 2 * middle - sum(self._value(logs + sign * (moves[j] + moves[k])) for sign in (1, -1))
            bends[j, k] = bends[k, j] = (both - own[j] - own[k]) / 2
        return (up - down) / (2 * _LONG), bends / _LONG**2

    def run(self, given: Array, without: float) -> tuple[Mode, Array, Array, list[str]]:
        """The mode, the information in the logarithms, the unknowns that it does not determine, and why.

        ``given`` has the starts or NaN, and ``without`` is the log-likelihood with no field.
        """
        from scipy.optimize import minimize

        if not self.symbols:
            return self.mode(self.known), np.zeros((0, 0)), np.zeros(0, dtype=bool), []
        usual, sizes = (
            np.log(list(self.field.starts(self.symbols, self.known).values())),
            self.field.sizes(self.symbols),
        )
        first, free = np.where(np.isnan(given), usual, np.log(given)), np.isnan(given)
        tried = (
            first + free * np.where(sizes, size, reach) for size, reach in ((0, 0), (-1, -1.5), (-1, 1.2), (-2, 0))
        )
        start = max(tried, key=self._value)
        low, high = np.minimum(usual, first) - np.log(_FARTHEST), np.maximum(usual, first) + np.log(_FARTHEST)
        options = {"eps": _SHORT, "gtol": 0.01, "ftol": 1e-12, "maxiter": 60, "maxls": 8}
        bounds = list(zip(low, high, strict=True))
        logs = minimize(lambda x: -self._value(x), start, method="L-BFGS-B", bounds=bounds, options=options).x  # type: ignore[call-overload]
        mode = self.mode(self._numbers(logs))
        return mode, *self._judged(logs, mode.value - without, (logs < low + 0.01) | (logs > high - 0.01))

    def _judged(self, logs: Array, gain: float, at_bound: Array) -> tuple[Array, Array, list[str]]:
        def named(chosen: Array) -> str:
            return ", ".join(x.name for x in itertools.compress(self.symbols, chosen))

        every = np.ones(len(logs), dtype=bool)
        if gain < _NOTHING and self.field.sizes(self.symbols).any():
            fault = f"At the bound of no field: {named(every)}. The data show no spatial effect. Use Cox."
            return np.eye(len(logs)), every, [fault]
        slope, information = self._around(logs)
        vague = ~every
        while not vague.all():
            values, vectors = np.linalg.eigh(information[np.ix_(~vague, ~vague)])
            if values[0] > _VAGUE**-2:
                break
            vague[np.flatnonzero(~vague)[abs(vectors[:, 0]) > abs(vectors[:, 0]).max() / 2]] = True
        vague |= at_bound
        faults = [f"Not determined: {named(vague)}. Values near 0 or far out fit about as well. Fix one with params=."]
        faults *= bool(vague.any())
        if slope[~vague] @ np.linalg.solve(information[np.ix_(~vague, ~vague)], slope[~vague]) > 0.02:
            return information, every, [*faults, f"Did not converge: {named(~vague)}. Pass other values with start=."]
        return information, vague, faults


@attrs.frozen(eq=False, slots=False)
class Laplace(Problem):
    """A problem that is already solved. Its predictions rest on β, the normals, and one more normal for a new place."""

    #: The Cox model with the predicted field as its last covariate.
    given_field: Comparisons
    field: Field
    mode: Mode
    steps: Derivation

    method = "penalised partial likelihood and Laplace's approximation"
    has_objective = True
    has_baselines = True

    @property
    def derivation(self) -> Derivation:
        return self.steps

    @property
    def ties(self) -> str | None:
        return self.given_field.ties

    @property
    def restated(self) -> Any:
        return self.given_field.restated

    def layout(self, count: Count) -> Any:
        return self.given_field.layout(count)

    @cached_property
    def _narrow(self) -> Array:
        return np.append(self.mode.theta[: -len(self.mode.root)], 1)

    def joint_covariance(self) -> Array:
        from scipy.linalg import block_diag, cho_solve

        return np.asarray(block_diag(cho_solve((self.mode.factor, True), np.eye(len(self.mode.theta))), np.eye(1)))

    def weights_at(self, places: Array) -> Array:
        """The field at these places, as a row of weights on all the normals for each."""
        return np.column_stack(self.field.elsewhere(self.mode.numbers, self.mode.root, places))

    def maximum(self, given: Array, restriction: Any = None) -> Any:
        raise CannotDerive('This fit has only the "wald" test. For a likelihood ratio, refit with fewer terms.')

    def contributions(self, theta: Array) -> Array:
        raise CannotDerive("The field ties the subjects together, so none has a score of its own. Use residuals().")

    def diagnostics(self, theta: Array, params: dict[Any, Any]) -> Diagnostics:
        own = dict(zip(self.given_field.symbols, self._narrow.tolist(), strict=True))
        return self.given_field.diagnostics(self._narrow, own)

    def baselines(self, theta: Array) -> Baselines:
        block, narrow = self.given_field.blocks[0], self.given_field.baselines(self._narrow)
        own, normals = next(iter(block.designs.values())), self.mode.root[self.field.of_rows[block.pieces]]
        at = _contraction(block, normals, own.matrix @ self._narrow[own.places])
        slope = block.equations._slopes(block.equations.cumulative[block.keys[0]])[0]
        slopes = [narrow.slopes[:, :-1], at.at("cells", step(slope))[:, :, 0], np.zeros((len(narrow.atoms), 1))]
        return attrs.evolve(narrow, slopes=np.hstack(slopes))

    def _widened(self, running: Running, weights: Array) -> Running:
        """With the slopes of its terms in the normals, in place of that in the field's coefficient."""
        assert running.slopes is not None
        return attrs.evolve(running, slopes=np.hstack([running.slopes[:, :-1], running.weights[:, None] * weights]))

    def _baseline(self, stratum: int) -> Running:
        atoms = self.given_field.atoms(self._narrow)[0]
        return self._widened(atoms.baseline(atoms.block.keys[0], stratum), np.zeros(len(self.mode.root) + 1))

    def cumulative(self, errors: Errors) -> dict[Any, Any]:
        block = self.given_field.blocks[0]
        parts = block.layout, block.history, block.strata
        return {"baseline": baseline_curves(errors, block.keys[0], self._baseline, *parts, "log")}

    def _placed(self, formula: Formula, subject: Subject) -> Formula:
        """A prediction for a known field, with the error of the field at the subject's place."""
        weights, inputs = self.weights_at(subject.columns[PLACE]), {}
        for symbol, running in formula.inputs.items():
            assert isinstance(running, Running)
            inputs[symbol] = self._widened(running, weights[subject.rows_at(running.jumps)])
        written = formula.shown.xreplace({self.given_field.symbols[-1]: sp.S.One})
        return attrs.evolve(formula, inputs=inputs, shown=written)

    def cumulative_hazard(self, errors: Errors, subject: Subject, counts: Sequence[Count]) -> Formula:
        narrow = attrs.evolve(errors, theta=self._narrow)
        return self._placed(self.given_field.cumulative_hazard(narrow, subject, counts), subject)

    def chance(self, errors: Errors, subject: Subject, count: Count) -> Formula:
        return self._placed(self.given_field.chance(attrs.evolve(errors, theta=self._narrow), subject, count), subject)

    def solution(self, information: Array, vague: Array, faults: list[str]) -> Solution:
        """The errors of β are those for a known covariance, and the covariance's own are taken to be unrelated."""
        size, own = (
            len(self._narrow) - 1,
            np.array([self.mode.numbers[x] for x in self.symbols[len(self._narrow) - 1 :]]),
        )
        blocks = np.linalg.inv(self.joint_covariance()[:size, :size]), information / own / own[:, None]
        whole = np.zeros((len(self.symbols),) * 2)
        whole[:size, :size], whole[size:, size:] = blocks
        theta, doubtful = np.append(self._narrow[:-1], own), np.append(np.zeros(size, dtype=bool), vague)
        if self.mode.decrement > 1e-6:
            faults = [*faults, "Did not converge: the field. Look for a covariance that is far too large."]
            doubtful = np.ones(len(theta), dtype=bool)
        return Solution(Point(theta, self.mode.value, 0 * theta, whole), tuple(faults), doubtful, doubtful)
