"""Gray's test, whose variance comes from the delta method and the brackets of two Nelson–Aalen errors."""

import itertools
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.brackets import plugged_in
from cadlag.calculus.delta import directed
from cadlag.calculus.operations import doob_meyer, predictable_variation
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.limits import jump, replace
from cadlag.expressions.nodes import Jump, Reciprocal, Stieltjes, Total, t
from cadlag.expressions.notation import Notation
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown
from cadlag.models.comparing.martingale import Specified
from cadlag.models.comparing.scores import (
    GROUP,
    ScoreTest,
    frozen,
    grouped,
    pairs,
    parts_of,
    require_frequencies,
    require_power,
    strata_of,
    symmetric,
)
from cadlag.models.estimator import require_history, require_possible
from cadlag.numeric.lowering import Path, lower
from cadlag.processes.law import Compensator, Law
from cadlag.processes.operations import integral, total
from cadlag.processes.primitives import AtRisk, CountingProcess, Covariate, CumulativeHazard
from cadlag.processes.products import ProductIntegral

# The cause of interest is 1, and all others are 2. G is the indicator of one group.
_N, _G = CountingProcess("N", marks=(1, 2)), Covariate("G", values=(0, 1), varying=True)
_Y, _A = AtRisk(_N), {j: CumulativeHazard(f"A{j}") for j in (1, 2)}
_LAW = Law({_N: {j: Compensator(_Y, against=_A[j]) for j in _A}})
_AT_RISK, _EVENTS = total(_G * _Y), {j: total(integral(_G, _N[j])) for j in _A}
_HAZARDS = {j: integral(1 / _AT_RISK, _EVENTS[j]).named(f"Â{j}") for j in _A}
_SURVIVAL = ProductIntegral(-_HAZARDS[1] - _HAZARDS[2]).named("Ŝ")
#: The group's size if nobody had been censored, and the part of it that has not had the cause.
_SIZE = (_AT_RISK / _SURVIVAL.left).named("h")
_EXPOSED = (_SIZE * (1 - integral(_SURVIVAL.left, _HAZARDS[1]).named("F̂").left)).named("R")
#: The sums of those two over the groups, the test's weight, and the weights of one group in two scores.
_ALL, _ALL_EXPOSED, _K, _W, _V = (sp.Function(name) for name in ("H", "Q", "K", "W", "V"))
_POOLED = integral(Reciprocal(_ALL(t)), total(_N[1])).named("F̂0")
_EXPECTED = integral(_K(t) * _EXPOSED * Reciprocal(_ALL_EXPOSED(t)), total(_N[1]))
_OBSERVED = integral(_K(t), _EVENTS[1])
_FREE = Process(sp.Max(1 - plain(_POOLED.left), 0))
#: The size of the group that is scored, and whether it is this group. They give this group's W in that score.
_SCORED_SIZE, _IS_SCORED = sp.Function("h_k"), sp.Symbol("delta_k")
_IN_SCORE = _K(t) * _FREE * _SCORED_SIZE(t) * (_IS_SCORED - _SIZE * Reciprocal(_ALL(t)))


@lru_cache(maxsize=2)
def _covariance(shared_atoms: bool) -> Process:
    """Of ∫ W dΓ̂ and ∫ V dΓ̂, for one group's subdistribution hazard Γ = ∫ dF/(1 − F₋), under the hypothesis."""
    hazards = {j: plain(_A[j]) for j in _A}
    survival = ProductIntegral(-_A[1] - _A[2])
    incidence = integral(survival.left, _A[1])
    perturbation, marks = directed(list(hazards.values()))
    functionals = [plain(integral(w(t) / (1 - incidence.left), incidence)) for w in (_W, _V)]
    changes = [perturbation.terms(perturbation.change(x)) for x in functionals]

    # Under the hypothesis the group has the pooled incidence, so the pooled events estimate its first hazard.
    at_risk, pooled = plain(_AT_RISK), plain(_ALL(t) * _SURVIVAL.left)
    ratios = {hazards[1]: (plain(total(_N[1])), pooled), hazards[2]: (plain(_EVENTS[2]), at_risk)}
    errors = {j: doob_meyer(integral(1 / total(_Y), total(_N[j])), _LAW).martingale for j in _A}
    steps, brackets = [], {}
    for (j, first), (k, second) in itertools.product(zip(_A, marks, strict=True), repeat=2):
        bracket = plain(predictable_variation(errors[j], errors[k])).xreplace({Total(plain(_Y)): at_risk})
        bracket = bracket if j == k or shared_atoms else sp.S.Zero
        brackets[first, second] = plugged_in(bracket, ratios)
        symbol = shown("angle", shown("pair", shown("δ", hazards[j]), shown("δ", hazards[k])))
        steps += [Step("bracket", symbol, bracket), Step("plug in", symbol, brackets[first, second], "→")] * (j <= k)
    null = Stieltjes(Reciprocal(pooled), ratios[hazards[1]][0])
    own = {plain(survival): plain(_SURVIVAL)} | {Jump(hazards[j]): jump(plain(_HAZARDS[j])) for j in _A}

    def estimated(x: sp.Expr) -> sp.Expr:
        return replace(x.xreplace(own), {hazards[1]: null, hazards[2]: plain(_HAZARDS[2])})

    whole = sp.Add(
        *(
            estimated(c * d) * Stieltjes(estimated(x.integrand * z.integrand), brackets[x.integrator, z.integrator])
            for (x, c), (z, d) in itertools.product(*(change.items() for change in changes))
        )
    )
    directions = {mark: shown("δ", hazard) for mark, hazard in zip(marks, hazards.values(), strict=True)}
    names = {plain(survival): "S", plain(incidence): "F", functionals[0]: "X", plain(_SURVIVAL): "Ŝ"}
    names |= {plain(_POOLED): "F̂0", plain(_SIZE): "h"}
    rules = [x for x in perturbation.steps if x.rule != "direction" and not x.before.has(_V)]
    rules = [attrs.evolve(x, after=_formally(x.after, directions)) for x in rules]
    last = Step("hypothesis", hazards[1], null, "→")
    weight = Step("weight", _W(t), plain(_IN_SCORE))
    return Process._of(whole, Derivation((weight, *rules, last, *steps), Notation(tuple(names.items()))))


def _formally(x: sp.Basic, names: dict[sp.Expr, sp.Expr]) -> sp.Basic:
    """x with names in place, and no integral against one of them lost."""
    if x in names or not x.has(*names):
        return names.get(x, x)
    args = [_formally(arg, names) for arg in x.args]
    return sp.Expr.__new__(x.func, *args) if isinstance(x, Stieltjes) else x.func(*args)


def _at_grid(grid: Array, values: Array, times: Any) -> Any:
    return values[np.minimum(np.searchsorted(grid, times), len(grid) - 1)]


@attrs.frozen(eq=False)
class _Stratum:
    """The groups of one stratum, with the functions that tie them together."""

    paths: list[Path]
    rho: float

    def _function(self, values: Array) -> Callable[[Any], Any]:
        return partial(_at_grid, self.paths[0]._grid.times, values)

    def _read(self, group: int, x: Any, times: Any = None, params: Any = None) -> Any:
        path = attrs.evolve(self.paths[group], params=params)._of(plain(x))
        return path(path._grid.times if times is None else times)

    def _shared(self) -> tuple[Array, dict[Any, Any]]:
        """Each group's size, and the functions that all groups have."""
        sizes, exposed = (np.array([self._read(k, x) for k in range(len(self.paths))]) for x in (_SIZE, _EXPOSED))
        for k, size in enumerate(sizes):
            if (late := (self._read(k, _AT_RISK) > 0) & (size == 0)).any():
                raise DataError(
                    f"A group's survival has reached 0 before others enter at {self.paths[0]._grid.times[late][0]:g}, "
                    "so its incidence is not estimated. Start everyone's follow-up at a time when more are at risk."
                )
        params = {_ALL: self._function(sizes.sum(axis=0)), _ALL_EXPOSED: self._function(exposed.sum(axis=0))}
        return sizes, params | {_K: self._function(self._read(0, _FREE**self.rho, params=params))}

    def counts(self, times: Any) -> Array:
        """The events observed and expected, with the axes (side, group, time)."""
        params, groups = self._shared()[1], range(len(self.paths))
        return np.array([[self._read(k, side, times, params) for k in groups] for side in (_OBSERVED, _EXPECTED)])

    def covariance(self, formula: Process) -> Array:
        (sizes, params), size = self._shared(), len(self.paths)
        whole, end = np.zeros((size - 1, size - 1)), self.paths[0]._grid.times[-1]
        for group in range(size):
            scored = ({_SCORED_SIZE: self._function(sizes[k]), _IS_SCORED: int(k == group)} for k in range(size - 1))
            weights = [self._function(self._read(group, _IN_SCORE, params=params | x)) for x in scored]
            entries = [self._read(group, formula, end, params | {_W: w, _V: v}) for w, v in pairs(weights)]
            whole += symmetric(entries, size - 1)
        summed = np.vstack([np.eye(size - 1), -np.ones(size - 1)])  # the scores sum to 0
        return summed @ whole @ summed.T


@attrs.frozen(eq=False)
class _Strata:
    history: EventHistory
    each: list[_Stratum]
    formula: Process

    def over_time(self, times: Array) -> Array:
        observed, expected = sum(stratum.counts(times) for stratum in self.each)  # type: ignore[misc]
        return np.asarray(observed - expected)

    def __iter__(self) -> Any:
        counts = sum(stratum.counts(self.history._time.max()) for stratum in self.each)
        return iter((counts[0] - counts[1], sum(stratum.covariance(self.formula) for stratum in self.each), counts))  # type: ignore[index]


@attrs.frozen
class Gray(Specified):
    """Tests that groups share the cumulative incidence of one cause, whatever their hazards of the others.

    The score is Z = ∫ K (dN − (R/Q) dN•) for a group's events N of that cause. R = Y (1 − F̂₋)/Ŝ₋ is the number who
    would not yet have had it if nobody were censored, and Q is its sum over the groups.

    Parameters
    ----------
    by, strata
        As for ``LogRank``.
    cause
        The cause whose incidence is compared.
    rho
        Gives the weight (1 − F̂₀₋)^rho, for the pooled incidence F̂₀.
    shared_atoms
        Whether the variance has the covariation of different causes at one time. Gray and R's ``cuminc`` leave it
        out, which makes the statistic too large by a few percent if a tenth of a risk set leaves at each time.
    """

    by: Hashable
    cause: Any
    rho: float = attrs.field(default=0, kw_only=True)
    strata: Any = attrs.field(default=None, kw_only=True, converter=frozen)
    shared_atoms: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_power("rho", self.rho)

    @property
    def law(self) -> Law:
        """The law of one group, with the cause as 1 and all others as 2."""
        return _LAW

    @property
    def expression(self) -> Process:
        """The score of the group with the indicator G."""
        return (_OBSERVED - _EXPECTED).named("Z")  # type: ignore[no-any-return]

    @property
    def variance(self) -> Process:
        """What one group adds to the covariance of two scores, in which it has the weights W and V."""
        return _covariance(self.shared_atoms)

    def test(self, history: EventHistory) -> ScoreTest:
        """The test on data with causes."""
        import pandas as pd

        labels, history = grouped(require_history(history), self.by)
        if history._source is not None:
            raise DataError("Gray's test takes data with causes, and these are paths. Keep each subject's first row.")
        require_frequencies(history, "For sampling weights, fit FineGray, whose variance is robust.")
        groups = history._covariate(plain(GROUP).column)
        history._require_constant(self.by, groups, "Group by a column that is fixed for each subject.")
        code = np.where(history._code == history._cause_code(self.cause, ""), 1, 2 * (history._code > 0))
        history = attrs.evolve(history, code=code, causes=(1, 2))
        require_possible(history, _LAW, list(_N._keys))
        codes = np.zeros(len(history), dtype=np.intp) if self.strata is None else strata_of(history, self.strata)
        strata = []
        for _, part in parts_of(history, codes):
            path, numbers = lower(sp.S.Zero)(part), part._covariate(plain(GROUP).column)
            paths = [attrs.evolve(path, history=part._with({"G": numbers == k})) for k in range(len(labels))]
            strata.append(_Stratum(paths, self.rho))
        scores, covariance, counts = found = _Strata(history, strata, self.variance)
        columns = dict(zip(("observed", "expected"), counts, strict=True))
        index = pd.Index(labels, name=self.by)
        result = ScoreTest.of("Gray", (scores, covariance, counts), index, self.derivation, columns)
        return attrs.evolve(result, scores=found)
