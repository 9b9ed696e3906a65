"""``Limit``: where a process of the sample settles, the Gaussian law of its error, and its bias."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import sympy as sp

from cadlag.calculus.assembly import assemble
from cadlag.calculus.differential import Differential
from cadlag.calculus.operations import Blackboard, doob_meyer, predictable_variation
from cadlag.calculus.reduction import is_gate, is_own_jump
from cadlag.calculus.tidying import tidy
from cadlag.calculus.variance import covariance_of_errors
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.limits import left_limit, start
from cadlag.expressions.nodes import (
    OBSERVED,
    Jump,
    Product,
    Reciprocal,
    Stieltjes,
    Total,
    indicator,
    is_increasing,
    t,
)
from cadlag.expressions.printing import text
from cadlag.expressions.priors import latents
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_random, is_subject_level, on_surface, substitute, surface
from cadlag.expressions.templates import shown
from cadlag.limits.population import Population, still_followed, transitions_of
from cadlag.patience import bounded
from cadlag.processes.graphs import StateGraph, as_law
from cadlag.processes.law import Law
from cadlag.processes.starting import initial_chances

if TYPE_CHECKING:
    from cadlag.limits.checks import LimitCheck

_SIZE = sp.Symbol("n", positive=True, integer=True)


@attrs.frozen(eq=False, repr=False, slots=False, init=False)
class Limit:
    """The large-sample behaviour of an estimator or a martingale of the sample, derived from the law of one subject.

    With X* its target, n^rate (X − X*) tends to a Gaussian process of mean 0. Each total is replaced by n times its
    mean, so the results hold for as long as a subject has some chance of being at risk.

    Parameters
    ----------
    process
        A process built from totals, or a model that has an ``expression``.
    law
        A ``Law`` or a ``StateGraph``, whose hazards depend on time, the state and fixed covariates.
    censoring
        A variable of ``sympy.stats`` or a number. For formulas alone it may be P(C ≥ t), such as G(t).
    covariates
        A mapping from each covariate to a variable of ``sympy.stats``.
    initial
        The state in which all start, or a mapping from states to their chances. The default is that of ``simulate``.
    """

    process: Process
    law: Law
    _design: dict[str, Any]

    def __init__(
        self,
        process: Any,
        law: Any,
        *,
        censoring: Any = None,
        covariates: Mapping[Any, Any] | None = None,
        initial: Any = None,
    ) -> None:
        if (by := getattr(process, "by", None)) is not None and covariates:  # a test calls its group G
            covariates = {"G" if _column(key) == by else key: x for key, x in covariates.items()}
        process = getattr(process, "expression", process)
        if is_subject_level(plain(process)):
            raise ValueError(f"{text(plain(process))} belongs to one subject, and has no limit. Take its total().")
        for latent in latents(as_law(law)._table):
            raise CannotDerive(f"No limit is derived with the latent variable {text(latent)}. Make it a covariate.")
        initial = law.states[0] if initial is None and isinstance(law, StateGraph) else initial
        if initial is not None:
            if not (moves := transitions_of(law)):
                raise ValueError("The law has no states, so it takes no initial=.")
            initial_chances(moves, initial)
        design = {"censoring": censoring, "covariates": covariates, "initial": initial}
        self.__attrs_init__(Process(process), as_law(law), {name: x for name, x in design.items() if x is not None})
        self.centre  # noqa: B018 (a process with no limit is refused at once)

    def _population(self, *processes: Any) -> tuple[Population, list[sp.Expr]]:
        board, entered = Blackboard.of(self.law, *processes, OBSERVED)
        given, initial = self._design.get("covariates", {}), self._design.get("initial")
        covariates = {_column(key): x for key, x in given.items()}
        return Population(board, still_followed(self._design.get("censoring")), covariates, initial), entered[:-1]

    def _settled(self, process: Any) -> tuple[sp.Expr, Process]:
        population, (x,) = self._population(process)
        power, value = population.order(x)
        population.board.write("limit", _scaled(x, -power), value, "→")
        return power, population.board.finish(Process, population.board.outside(value))

    @cached_property
    @bounded("finding the limit")
    def centre(self) -> Process:
        """The limit of the process, once divided by the power of n with which it grows."""
        return self._settled(self.process)[1]

    def _covariance(self, other: Any) -> tuple[sp.Expr, Process]:
        population, (x, z) = self._population(self.process, other)
        board = population.board
        board.name(x, "X")
        formal, covariance = covariance_of_errors(board, x, z)
        power, value = population.order(covariance)
        board.write("limit", _scaled(formal, -power), value, "→")
        return power, board.finish(Process, board.outside(value))

    @cached_property
    def _variance(self) -> tuple[sp.Expr, Process]:
        return self._covariance(self.process)

    @property
    def rate(self) -> sp.Expr:
        """The power of n that scales the error: 1/2 for an estimator, and −1/2 for a sum such as a score."""
        return -self._variance[0] / 2

    @property
    @bounded("finding the limit")
    def variance(self) -> Process:
        """V(t), the variance of the limit. For a martingale, the covariance at two times is V(min(s, t))."""
        return self._variance[1]

    @bounded("finding the limit")
    def covariance(self, other: Any) -> Process:
        """The covariance at t of this limit with that of another process, each scaled by its own power of n."""
        other = Limit(other, self.law, **self._design)
        power, covariance = self._covariance(other.process)
        return covariance if power == -self.rate - other.rate else Process(0)

    @property
    def derivation(self) -> Derivation:
        """The steps to the variance."""
        return self.variance.derivation

    @cached_property
    def martingale(self) -> Process:
        """Mₙ: the process less its start and its compensator, scaled so that it has a limit."""
        noise = doob_meyer(self.process, self.law).martingale
        power = self._settled(predictable_variation(noise, law=self.law))[0]
        return Process((noise - start(plain(noise))) * _sized(-power / 2)).named("Mₙ")

    @cached_property
    def bracket(self) -> Process:
        """⟨Mₙ⟩. Rebolledo's first condition is that it settles on a continuous curve."""
        noise = predictable_variation(doob_meyer(self.process, self.law).martingale, law=self.law)
        return Process(noise(t) * _sized(-self._settled(noise)[0]))

    def large_jumps(self, epsilon: Any) -> Process:
        """The part of ⟨Mₙ⟩ from jumps larger than epsilon. Rebolledo's second condition is that it vanishes."""
        board, (x,) = Blackboard.of(self.law, self.martingale)
        if board.setting.has_ties:
            raise CannotDerive("At an atom the jump of a total does not vanish. Use a law with intensities.")
        sizes, whole = tidy(board.differential(x).jump, board.setting.facts), sp.S.Zero
        for count, rate in board.setting.rates.items():
            size = on_surface(sizes, lambda node: _if_one_jumps(node, Jump(count)))  # noqa: B023
            large = size**2 * indicator(size**2 > plain(epsilon) ** 2)
            whole += sp.Add(*(Stieltjes(Total(large * c), measure) for measure, c in rate.continuous.items()))
        board.write("large jumps", shown("angle", shown("word", sp.Symbol("M_ε"))), whole)
        return board.finish(Process, board.outside(whole))

    @bounded("deriving the bias")
    def bias(self, n: Any = _SIZE) -> tuple[Process, Process]:
        """Bounds on the mean of the estimator less its limit, for n subjects. It comes from empty risk sets alone.

        For an estimator like Nelson–Aalen the two bounds are equal. For a product integral of one they put 0 and 1 in
        place of the curve at the time when the risk set empties.
        """
        population, (x,) = self._population(self.process)
        board, centre = population.board, population.limit(x)
        is_product = isinstance(x, Product) and is_increasing(-x.integrator)
        error = x * Reciprocal(centre) if is_product else x - centre
        drift = board.drift(error, board.differential(error))
        bounds = []
        for height in (0, 1) if is_product else (1,):

            def mean(rate: sp.Expr) -> sp.Expr:
                return _mean_over_emptiness(substitute(rate, {left_limit(x): height}), population, plain(n))  # noqa: B023

            form = Differential({measure: mean(c) for measure, c in drift.continuous.items()}, mean(drift.jump))
            bounds.append(assemble(form, board.setting.facts) * (centre if is_product else 1))
        board.write("mean", shown("word", sp.Symbol("bias")), bounds[-1], "≤" if is_product else "=")
        return board.finish(Process, board.outside(bounds[0])), board.finish(Process, board.outside(bounds[-1]))

    def check_rebolledo(
        self, sizes: Sequence[int], until: float, *, epsilon: float = 0.2, **options: Any
    ) -> "LimitCheck":
        """Simulate Rebolledo's two conditions, and the distance of Mₙ(until) from its normal limit, for each size.

        ``epsilon`` is in standard deviations of the limit. In all the checks, the other arguments are ``params``,
        ``replications`` (400 by default), ``seed``, ``workers`` and ``progress``, as for ``study``.
        """
        from cadlag.limits import checks

        return checks.rebolledo(self, sizes, until, epsilon, options)

    def check_lenglart(self, n: int, until: float, *, heights: Any = None, **options: Any) -> "LimitCheck":
        """Simulate the chance that Mₙ leaves ±η, for each height, beside the least of δ/η² + P(⟨Mₙ⟩ > δ) over all δ."""
        from cadlag.limits import checks

        return checks.lenglart(self, n, until, heights, options)

    def check_gill(self, sizes: Sequence[int], until: float, *, integrand: Any = None, **options: Any) -> "LimitCheck":
        """Simulate how far a predictable process is from its limit, and how far its integral over time is.

        By default the process is the rate of ⟨Mₙ⟩. Gill's lemma says that the second follows the first to 0.
        """
        from cadlag.limits import checks

        return checks.gill(self, sizes, until, integrand, options)

    def check_bias(self, n: int, times: Any, **options: Any) -> "LimitCheck":
        """Simulate the bias at each of the times, beside its derived bounds."""
        from cadlag.limits import checks

        return checks.bias(self, n, times, options)

    def __repr__(self) -> str:
        return f"n^({self.rate}) (X − X*) is in the limit normal, with the variance {self.variance!r}"

    def _repr_latex_(self) -> str:
        variance = self.variance.named("V")._repr_latex_()[len("$\\displaystyle ") : -1]
        return rf"$\displaystyle n^{{{self.rate}}}\left(X - X^*\right) \to \mathcal{{N}}(0, V), \quad {variance}$"


def _column(key: Any) -> str:
    return key if isinstance(key, str) else str(plain(key).column)


def _sized(power: sp.Expr) -> sp.Expr:
    return Total(1) ** power


def _scaled(x: sp.Expr, power: sp.Expr) -> sp.Expr:
    return _sized(power) * x


def _if_one_jumps(node: sp.Expr, jump: sp.Expr) -> sp.Expr:
    """A total of jumps, when only the subject in hand jumps, and in this component."""
    own = list(filter(is_own_jump, surface(node.args[0]))) if isinstance(node, Total) else []
    return substitute(node.args[0], {x: sp.Integer(x == jump) for x in own}) if own else node


def _mean_over_emptiness(x: sp.Expr, population: Population, n: sp.Expr) -> sp.Expr:
    """E[x], for an x whose only random part is whether one risk set is empty."""
    random = [node for node in surface(x) if is_random(node)]
    if not random:
        return x
    size, counted = sp.Dummy(positive=True), random[0]
    empty, filled = (substitute(x, {counted: value}) for value in (sp.S.Zero, size))
    is_count = isinstance(counted, Total) and all(map(is_gate, sp.Mul.make_args(counted.args[0])))
    if len(random) > 1 or not is_count or (filled := sp.cancel(filled)).has(size):
        raise CannotDerive(
            f"No bias is known for this estimator: its drift {text(x)} is random in more than whether a risk set is "
            "empty. Measure it with study."
        )
    return filled + (empty - filled) * (1 - population.mean(counted.args[0])) ** n
