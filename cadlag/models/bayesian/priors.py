"""Gamma and beta processes as priors on cumulative hazards, and their conjugate update.

The update is read off the log density of one increment, and its coefficients become the integrands that are lowered.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cache
from numbers import Real
from typing import Any, ClassVar

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import to_fraction
from cadlag.data.columns import Array
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.limits import start
from cadlag.expressions.names import latex_text
from cadlag.expressions.printing import latex, text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_random, parameters, unknown_functions, unknown_hazards
from cadlag.expressions.templates import shown, word
from cadlag.expressions.typesetting import key_text
from cadlag.numeric.propagation import exponentials
from cadlag.processes.graphs import Edge, StateGraph
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import require_transition

#: In one short cell: the hazard's increment, its prior mean, the moves, the number at risk, and the concentration.
_DA, _DA0, _DN, _Y, _C = (sp.Dummy(name, dummy_index=952, positive=True) for name in ("dA", "dA0", "dN", "Y", "c"))
#: A hazard below this changes no probability in double precision.
_NEGLIGIBLE = 1e-17
LEAST_CONCENTRATION, MOST_CONCENTRATION = 1e-12, 1e12


def _is_known(x: sp.Expr) -> bool:
    return not (is_random(x) or parameters(x) or unknown_functions(x) or unknown_hazards(x))


def _formula(value: Any) -> sp.Expr:
    """A prior mean, checked as far as it can be without a grid."""
    if isinstance(value, str):
        raise TypeError(f"A prior mean is a formula in cadlag.t, such as t / 10, and got the text {value!r}.")
    x = plain(value)
    if not _is_known(x):
        raise ValueError(
            f"A prior mean is a known function of time, and {text(x)} is not. Give the prior a mean in cadlag.t alone, "
            "such as t / 10, or give the graph such rates."
        )
    if start(x).is_zero is False:
        raise ValueError(
            f"A prior mean is cumulative and starts at 0, and {text(x)} does not. For a rate r, write r*t."
        )
    return x


def _means(given: Any) -> Any:
    """None, one formula, or pairs of a transition and its formula."""
    if isinstance(given, Mapping | tuple):
        return tuple((require_transition(edge), _formula(x)) for edge, x in dict(given).items())
    return None if given is None else _formula(given)


def require_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} is one finite number above 0, and got {value!r}.")
    return float(value)


def _concentration(value: Any) -> Any:
    """A number, or a formula in time whose values are checked on the grid."""
    if isinstance(value, sp.Expr | Process):
        if not _is_known(x := plain(value)):
            raise ValueError(f"The concentration is a number or a formula in cadlag.t alone, and {text(x)} is not.")
        if not x.is_number:
            return x
        value = float(x) if x.is_real else x
    if not LEAST_CONCENTRATION <= (c := require_positive("The concentration", value)) <= MOST_CONCENTRATION:
        raise ValueError(f"The concentration lies between 1e-12 and 1e12, and got {value!r}. Use the nearer limit.")
    return c


@attrs.frozen
class Update:
    """One transition's posterior, a process of the prior's kind. Its mean is ``guessed + seen``."""

    guessed: Process
    seen: Process
    concentration: Process
    #: The prior's own concentration.
    given: Process


@attrs.frozen(repr=False)
class ProcessPrior:
    """A prior under which a cumulative hazard has independent increments."""

    mean: Any = attrs.field(default=None, converter=_means)
    concentration: Any = attrs.field(default=1.0, converter=_concentration)

    _name: ClassVar[str]
    #: The log density of an increment and the log-likelihood of its cell, both up to a constant.
    _log_prior: ClassVar[sp.Expr]
    _log_likelihood: ClassVar[sp.Expr]

    @staticmethod
    def _read(log_density: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """The two parameters of the law that has this log density, and its concentration."""
        raise NotImplementedError

    @staticmethod
    def _increments(means: Array, weights: Array, sources: Array, size: int, rng: np.random.Generator) -> Array:
        """Draws with the axes (draw, step, transition), given the posterior's means and concentrations."""
        raise NotImplementedError

    @staticmethod
    def _factors(gains: Array) -> Array:
        """The stochastic matrix for each matrix of increments."""
        raise NotImplementedError

    @classmethod
    @cache
    def _conjugate(cls) -> tuple[sp.Expr, sp.Expr, sp.Expr, sp.Expr]:
        """The posterior of one increment: its two parameters, its concentration and its mean."""
        first, second, weight = cls._read(sp.expand_mul(cls._log_prior + cls._log_likelihood))
        return first, second, weight, first / weight

    @property
    def derivation(self) -> Derivation:
        """The conjugate update in one short cell, where dN of the Y subjects at risk make the transition."""
        first, second, weight, mean = self._conjugate()

        def law(*arguments: sp.Expr) -> sp.Expr:
            return shown("at", word(self._name[:2]), shown("pair", *arguments))

        return Derivation(
            (
                Step("prior of an increment", _DA, law(*self._read(sp.expand_mul(self._log_prior))[:2]), "→"),
                Step("its log density, but for a constant", word("log prior"), self._log_prior),
                Step("the cell's likelihood", word("ℓ"), self._log_likelihood),
                Step("their sum has the same form", _DA, law(first, second), "→"),
                Step("posterior concentration", word("b"), weight),
                Step("posterior mean", word("dĀ"), mean),
            )
        )

    def _by_transition(self, graph: StateGraph) -> dict[Edge, sp.Expr]:
        if self.mean is None:
            return {edge: _formula(hazard) for edge, hazard in graph.hazards.items()}
        if not isinstance(self.mean, tuple):
            return dict.fromkeys(graph.edges, self.mean)
        if set(given := dict(self.mean)) != set(graph.edges):
            raise ValueError(
                f"The prior has means for {list(given)}, and the graph has {list(graph.edges)}. Give one for each."
            )
        return given

    def _updates(self, graph: StateGraph) -> Iterator[Update]:
        *_, weight, mean = self._conjugate()
        means, c = self._by_transition(graph), self.concentration
        c = sp.Rational(to_fraction(c)) if isinstance(c, float) else c
        for edge in graph.edges:
            known = {_C: c, _Y: plain(total(graph.at_risk[edge[0]]))}
            b = Process(weight.xreplace(known))
            of_guess, of_counts = (sp.cancel(weight * mean.diff(x)).xreplace(known) / b for x in (_DA0, _DN))
            yield Update(integral(of_guess, means[edge]), integral(of_counts, total(graph.counts[edge])), b, Process(c))

    def _described(self, formula: Any, words: Any) -> str:
        if isinstance(self.mean, tuple):
            return ", ".join(words(f"{key_text(edge)}: ") + formula(x) for edge, x in self.mean)
        return str(words("the graph's hazards") if self.mean is None else formula(self.mean))

    def _weight(self, formula: Any) -> str:
        return f"{c:g}" if isinstance(c := self.concentration, float) else str(formula(c))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._described(text, str)}, concentration={self._weight(text)})"

    def _repr_latex_(self) -> str:
        kind, around = latex_text(f"{self._name} process of concentration "), latex_text(" around ")
        return rf"$\displaystyle {kind} {self._weight(latex)} {around} {self._described(latex, latex_text)}$"


@attrs.frozen(repr=False)
class GammaProcess(ProcessPrior):
    """dA ~ Gamma(c dA₀, c), with a shape and a rate, so that A has the mean A₀ and the variance A₀/c.

    The likelihood is Poisson's, and the posterior is Gamma(c dA₀ + dN, c + Y). An increment may exceed 1, so it enters
    the product integral as the matrix exponential exp(dA). Tied moves count as if they came one after another with
    nobody leaving the risk set, so for heavy ties use ``BetaProcess``.

    Parameters
    ----------
    mean
        A₀, a continuous cumulative hazard in ``t``: one for all transitions, or a mapping from each (source, target)
        to its own. By default it is the integral of each rate of the graph.
    concentration
        c, a number or a formula in ``t``. At each time the prior weighs as much as c subjects who are at risk. The
        variance above is that for a number.
    """

    _name = "Gamma"
    _log_prior = (_C * _DA0 - 1) * sp.log(_DA) - _C * _DA
    _log_likelihood = _DN * sp.log(_DA) - _Y * _DA

    @staticmethod
    def _read(log_density: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        rate = -log_density.coeff(_DA)
        return log_density.coeff(sp.log(_DA)) + 1, rate, rate

    @staticmethod
    def _increments(means: Array, weights: Array, sources: Array, size: int, rng: np.random.Generator) -> Array:
        return np.asarray(rng.standard_gamma(weights * means, (size, *means.shape)) / weights)

    @staticmethod
    def _factors(gains: Array) -> Array:
        # If one state alone is left, at the rate λ, then G² = −λG and the series sums. That is so in most steps.
        rates = -np.einsum("...ii->...i", gains)
        rate = np.maximum(np.einsum("...i->...", rates), _NEGLIGIBLE)
        factors = np.eye(gains.shape[-1]) + gains * (-np.expm1(-rate) / rate)[..., None, None]
        if (several := np.count_nonzero(rates > _NEGLIGIBLE, axis=-1) > 1).any():
            found = exponentials(gains[several], np.ones(1))[:, 0]
            factors[several] = found / found.sum(axis=-1, keepdims=True)  # a stiff matrix loses digits in the squaring
        return np.asarray(np.maximum(factors, 0))


@attrs.frozen(repr=False)
class BetaProcess(ProcessPrior):
    """Hjort's prior: dA ~ Beta(c dA₀, c (1 − dA₀)), so that A has the mean A₀ and the variance A₀/(c + 1).

    The likelihood is binomial, and the posterior is Beta(c dA₀ + dN, c (1 − dA₀) + Y − dN). The increments out of one
    state are jointly Dirichlet with the chance of staying, so I + dA is a stochastic matrix. As c falls to 0, the
    posterior mean becomes Aalen–Johansen for as long as someone is at risk, ties included.

    The beta-Stacy prior with the mean survival S₀ and the precision k(t) has A₀ = −log S₀ and c = k S₀. For a constant
    k that is the Dirichlet process.

    Parameters
    ----------
    mean, concentration
        A₀ and c, as for ``GammaProcess``.
    """

    _name = "Beta"
    _log_prior = (_C * _DA0 - 1) * sp.log(_DA) + (_C * (1 - _DA0) - 1) * sp.log(1 - _DA)
    _log_likelihood = _DN * sp.log(_DA) + (_Y - _DN) * sp.log(1 - _DA)

    @staticmethod
    def _read(log_density: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        moving, staying = (log_density.coeff(sp.log(x)) + 1 for x in (_DA, 1 - _DA))
        return moving, staying, moving + staying

    @staticmethod
    def _increments(means: Array, weights: Array, sources: Array, size: int, rng: np.random.Generator) -> Array:
        result = np.zeros((size, *means.shape))
        for source in np.unique(sources):
            out = np.flatnonzero(sources == source)
            steps = np.flatnonzero(means[:, out].any(axis=1))
            chances = means[np.ix_(steps, out)].T
            shapes = (np.vstack([chances, np.maximum(1 - chances.sum(axis=0), 0)]) * weights[steps, out[0]])[:, None]
            # A gamma variable of a small shape a underflows, so its logarithm is drawn: Gamma(a + 1) · U^(1/a).
            whole = (len(shapes), size, len(steps))
            with np.errstate(divide="ignore", over="ignore"):
                logs = np.log(rng.standard_gamma(shapes + 1, whole)) - rng.standard_exponential(whole) / shapes
            shares = np.exp(logs - logs.max(axis=0))
            result[:, steps[:, None], out] = np.moveaxis(shares[:-1] / shares.sum(axis=0), 0, -1)
        return result

    @staticmethod
    def _factors(gains: Array) -> Array:
        return np.asarray(np.maximum(np.eye(gains.shape[-1]) + gains, 0))
