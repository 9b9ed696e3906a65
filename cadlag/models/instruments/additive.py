"""The additive hazards model with an instrument: its cumulative effect, the constant effect, and their tests."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
import sympy as sp

from cadlag._numbers import TIME_TOLERANCE
from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Total, t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.expressions.typesetting import ShownDict
from cadlag.models.hypotheses import TermTests, simulated
from cadlag.models.instruments import equations
from cadlag.models.instruments.base import Instrumented, InstrumentedFit, as_time, remarks_on_mean
from cadlag.models.instruments.cohorts import Doubt
from cadlag.models.instruments.doubted import DoubtedCurve
from cadlag.models.instruments.recursion import Recursion
from cadlag.models.instruments.strength import InstrumentStrength
from cadlag.models.instruments.two_stage import TwoStages
from cadlag.models.intervals import with_limits
from cadlag.models.lowered import LoweredCurve
from cadlag.models.multipliers import normal_draws, require_draws
from cadlag.models.predicting.curves import Followed, Predicted
from cadlag.models.predicting.errors import Baselines, Errors
from cadlag.models.predicting.formulas import Running
from cadlag.models.regression.additive import AalenAdditive
from cadlag.models.regression.base import require_option
from cadlag.models.results import Estimate
from cadlag.models.solving import Problem
from cadlag.models.windows import thinned
from cadlag.numeric.binding import Values
from cadlag.processes.law import Law
from cadlag.processes.primitives import Covariate
from cadlag.replication import Seed, generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: By default the summaries end while at least this share of the subjects are at risk.
_SHARE_AT_RISK = 0.1
_MOST_TIMES, _PATHS_DRAWN = 100, 30


@attrs.frozen(kw_only=True, repr=False)
class IVAdditive(Instrumented):
    """λ = Y (ω(t, L, U) + β(t) X), where U is unmeasured, and the instrument G is independent of U given L.

    The target is B(t) = ∫ β. G must predict X, and act on the event through X alone. All values are fixed at time 0,
    when everyone's follow-up starts. The fit is an ``IVAdditiveFit``. It warns of an instrument that is weak by
    its ``until``, and its curve warns when it is read from a later such time on.

    Parameters
    ----------
    exposure, instrument
        The columns of X and G, which hold numbers.
    covariates
        The formula of L.
    method
        "g" is the recursion ΔB = Σ Gᶜ exp(B₋X) ΔN/Σ Gᶜ exp(B₋X) Y X with Gᶜ = G − E(G | L), which takes tied events in
        one step. "two-stage" is Aalen's model on L and the least-squares prediction of X from G and L. It needs an
        error of that prediction that is independent of G, and a hazard that is additive in L.
    until
        The time at which everyone is taken to be censored. By default all follow-up is used.
    instrument_model
        "linear" or "logistic", for E(G | L). By default it is logistic for an instrument of 0 and 1.
    cluster
        The column within whose values subjects may be dependent.
    event
        The cause to count, if the data have several. The others then censor.
    """

    method: Literal["g", "two-stage"] = "g"
    until: float | None = attrs.field(default=None, converter=as_time)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        require_option("method", self.method, ("g", "two-stage"))
        if self.method != "g" and self.instrument_model is not None:
            raise ValueError('Two stages have no model of the instrument. Leave instrument_model= out, or use "g".')

    @property
    def law(self) -> Law:
        """The law given the unmeasured U. Its part ω is never estimated."""
        rest = sp.Function("omega")(t, *[equations.L] * self._has_covariates, plain(Covariate("U")))
        return self._law(rest + sp.Function("beta")(t) * equations.X)

    @property
    def _second_stage(self) -> AalenAdditive:
        return AalenAdditive("G + L" if self._has_covariates else "G", event=self.event)

    @property
    def derivation(self) -> Derivation:
        """The steps from the estimating equation to the variance. ε is one subject's influence."""
        if self.method == "g":
            return self._derived([*self._residual_steps(), *equations.recursion_steps()])
        return self._derived([*self._second_stage.derivation, *equations.two_stage_steps(self._has_covariates)])

    @property
    def expression(self) -> Process:
        """The estimating function that the recursion keeps at 0, or the two-stage estimator for a first slope c."""
        x = Total(equations.ADDITIVE)
        if self.method != "g":
            reduced = [step.after for step in self._second_stage.derivation if step.rule == "estimating equation"][1]
            x = equations.RATIO.xreplace({equations.TOP: reduced, equations.BOTTOM: sp.Symbol("c", real=True)})
        return Process._of(self._named(x), self.derivation)

    def fit(self, history: EventHistory) -> "IVAdditiveFit":
        """The model on these data."""
        cohort, model = self._cohort(history).until(self.until), self
        steps: Recursion | TwoStages
        if self.method == "g":
            link, mean = self._mean(cohort)
            steps, model = Recursion.of(cohort, mean), attrs.evolve(self, instrument_model=link)
            remarks = remarks_on_mean(link, cohort)
        else:
            steps, remarks = TwoStages.of(cohort), []
        strength = InstrumentStrength.of(cohort)
        doubts = (*strength._doubts(self.instrument, "until"), *steps.doubts)
        return IVAdditiveFit(self, model.derivation, strength, cohort, tuple(remarks), doubts, steps)._announced()


@attrs.frozen(eq=False, slots=False)
class _Steps(Problem):
    """The steps of B as the atoms of an unknown function. Their influence already holds that of every parameter."""

    steps: Recursion | TwoStages
    written: Derivation

    has_baselines = True

    @property
    def derivation(self) -> Derivation:
        return self.written

    def contributions(self, theta: Array) -> Array:
        return np.zeros((len(self.history), 0))

    def baselines(self, theta: Array) -> Baselines:
        atoms = self.steps.atoms
        return Baselines(atoms, np.zeros((len(atoms), 0)), np.positive, self.steps.influence, is_local=False)


@attrs.frozen(eq=False, repr=False, slots=False)
class IVAdditiveFit(InstrumentedFit):
    """The fit of ``IVAdditive``. ``params`` and ``summary`` have the constant effect."""

    _steps: Recursion | TwoStages

    @cached_property
    def _curve(self) -> Predicted:
        cohort, atoms, none = self._cohort, self._steps.atoms, np.zeros((0, 0))
        problem = _Steps(self.model.law, (), cohort.history, Values.of({}), {}, self._steps, self.derivation)
        errors = Errors(problem, np.zeros(0), none, none, True, cohort.cluster, {})
        running = Running(cohort.sets.times, np.arange(len(atoms)), atoms, np.ones(len(atoms)))
        name = f"cumulative effect of {self.model.exposure}"
        return DoubtedCurve.of(running, word("B̂"), errors, Followed(cohort.history), name, "linear")

    @property
    def cumulative(self) -> dict[str, LoweredCurve]:
        """B as a ``Curve``, under the exposure's name. Its errors allow for E(G | L), or for the first stage."""
        return ShownDict({self.model.exposure: attrs.evolve(self._curve, doubts=self._later_doubts)})  # type: ignore[call-arg]

    def _rests_on(self, time: float) -> bool:
        return time <= self.until * (1 + TIME_TOLERANCE)

    @property
    def _later_doubts(self) -> tuple[Doubt, ...]:
        return tuple(sorted(x for x in self._doubts if not self._rests_on(x.time)))

    @cached_property
    def until(self) -> float:
        """The time τ up to which the constant effect and the tests read the curve.

        It is the model's ``until`` or the end of follow-up, whichever is first. By default it is the last time with a
        tenth of the subjects at risk, or the last before a strong instrument turns weak if that is earlier.
        """
        cohort = self._cohort
        if self.model.until is not None:
            return cohort.end
        order = np.argsort(-cohort.history._time)
        enough = np.cumsum(cohort.weights[order]) >= _SHARE_AT_RISK * cohort.weights.sum()
        end = min(cohort.history._time[order][enough.argmax()], self.strength._strong_until or np.inf)
        return float(max(end, cohort.sets.times[0]) or cohort.end)

    @property
    def _is_early(self) -> Array:
        return np.asarray(self._cohort.sets.times <= self.until * (1 + TIME_TOLERANCE))

    @cached_property
    def _constant(self) -> tuple[float, Array]:
        """∫ ΣY dB/∫ ΣY dt, and each subject's influence on it through B and through both sums."""
        cohort = self._cohort
        if not self.until:
            raise DataError("All follow-up ends at time 0, so there is no effect per unit of time.")
        at_risk, spent = cohort.sets.total(1) * self._is_early, np.minimum(cohort.history._time, self.until)
        value, in_top, in_bottom = equations.ratio(at_risk @ self._steps.atoms, cohort.weights @ spent)
        top = self._steps.influence(at_risk[:, None])[:, 0] + self._curve(spent)
        return float(value), in_top * top + in_bottom * spent

    @property
    def _effect(self) -> tuple[float, float]:
        return self._constant[0], self._cohort.std_error(self._constant[1])

    def constant_effect(self, level: float = 0.95) -> Estimate:
        """β̂ = ∫ ΣY dB̂/∫ ΣY dt up to ``until``: the mean of β(t), weighted by the number at risk."""
        return with_limits(*self._effect, f"constant effect of {self.model.exposure}", level)

    def test_no_effect(self, *, draws: int = 2000, seed: Seed = 0) -> TermTests:
        """Test B = 0 by the largest distance of B̂ from 0, at up to 100 event times up to ``until``.

        The p-value is from ``draws`` sums of the influences with standard normal multipliers.
        """
        return self._test("no effect", self._curve.estimator.name, 0, np.zeros(1), draws, seed)

    def test_constant_effect(self, *, draws: int = 2000, seed: Seed = 0) -> TermTests:
        """Test B(t) = βt by the largest distance of B̂ from β̂t, as ``test_no_effect`` does. The draws allow for β̂."""
        return self._test("constant effect", "departure from a line", *self._constant, draws, seed)

    def _test(self, method: str, label: str, slope: float, shifts: Array, draws: int, seed: Seed) -> TermTests:
        from cadlag.models.checking.plots import plot_paths

        cohort, name, draws = self._cohort, self.model.exposure, require_draws(draws)
        if len(times := thinned(cohort.sets.times[self._is_early], _MOST_TIMES)) < 3:
            raise DataError(f"There are fewer than 3 event times by {self.until:g}. Pass a later until=.")
        rows = cohort.independent(self._curve.influence(times) - np.outer(shifts, times))
        drawn = normal_draws(rows.T @ rows, draws, generator(seed))
        paths = np.vstack([self._curve(times) - slope * times, drawn])
        largest = abs(paths).max(axis=1)
        test = simulated(method, largest[0], largest[1:])
        plot = partial(plot_paths, {name: (times, paths[: 1 + _PATHS_DRAWN])}, label, cohort.history.unit)
        last = Step(
            f"statistic of {method}", word("T"), shown("profile", word("|B̂(t) − β̂t|" if slope else "|B̂(t)|"), word("t"))
        )
        steps = attrs.evolve(self.derivation, steps=(*self.derivation, last))
        return TermTests(method, test.statistic, None, test.p_value, {name: test}, plot, steps)

    def _measured(self, level: float, timed: bool) -> dict[Any, Any]:
        curves = {f"cumulative {name}": x for name, x in self.cumulative.items() if timed}
        return super()._measured(level, timed) | curves

    def _notes(self) -> list[str]:
        first, *rest = super()._notes()
        return [first, f"The estimate is the constant effect on the hazard, up to time {self.until:.4g}.", *rest]

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the cumulative effect with its pointwise interval, the constant effect, and where doubts begin."""
        from cadlag.figures import GUIDE, draw_paths

        ax, ends = self._curve.plot(ax, level=level, label=self.model.exposure), np.array([0, self.until])
        ax.axhline(0, **GUIDE)
        for time, _ in self._later_doubts[:1]:
            ax.axvline(time, **GUIDE)
            ax.annotate(" in doubt", (time, 0.98), xycoords=("data", "axes fraction"), va="top", color="0.35")
            # The limits grow without bound there, and would flatten the rest.
            times = self._cohort.sets.times
            limits = np.append(self._curve.interval(thinned(times[times < time], _MOST_TIMES), level or 0.95), 0)
            if margin := np.ptp(limits) / 4:
                ax.set_ylim(limits.min() - margin, limits.max() + margin)
        return draw_paths(ax, ends, self._constant[0] * ends, "constant effect", None, {})
