"""Dabrowska's smoothed Cox regression, whose risk sets are weighted by a kernel."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.data.history import EventHistory
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Stieltjes, Total, indicator, t
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import parts, rebuild
from cadlag.expressions.templates import shown, word
from cadlag.models.curves import Curves
from cadlag.models.posing import pose
from cadlag.models.predicting import quantities
from cadlag.models.predicting.errors import Errors
from cadlag.models.predicting.subjects import Subject
from cadlag.models.regression.base import Stratified, one_event, require_option
from cadlag.models.regression.cox import Cox
from cadlag.models.regression.drafts import Draft
from cadlag.models.regression.fits import RegressionFit
from cadlag.models.regression.neighbours import (
    PLACE,
    REACH,
    kernel_share,
    quartiles,
    require_bandwidth,
    require_place,
    rows_near,
    rule_of_thumb,
)
from cadlag.models.rowwise.blocks import Block
from cadlag.models.rowwise.comparisons import Comparisons
from cadlag.models.smoothing import KERNELS, Kernel
from cadlag.models.solving import Problem
from cadlag.numeric.grid import Grid
from cadlag.numeric.rowwise.risk_sets import RiskSets
from cadlag.numeric.rowwise.rows import Rows
from cadlag.processes.law import Law
from cadlag.processes.primitives import Covariate


@attrs.frozen(eq=False, slots=False)
class _KernelBlock(Block):
    """Each event has a risk set of its own, or with a ``place`` all have that of one value of the covariate."""

    problem: "_Local"

    def _compared(self) -> RiskSets:
        sets, problem = super()._compared(), self.problem
        scaled = self.rows.history._covariate(problem.covariate)[self.kept] / problem.bandwidth
        if problem.place is None:
            return sets.localised(scaled, lambda u: kernel_share(problem.kernel, u), len(problem.symbols))
        weights = kernel_share(problem.kernel, scaled - problem.place / problem.bandwidth) * (
            1 if sets.weights is None else sets.weights
        )
        return RiskSets.of(Grid.of(self.history), sets.is_event, self.strata[1], weights)

    def by_row(self, values: Array) -> Array:
        own, shares = self.rows.history._weight, self.sets.weights
        assert shares is not None
        shares = shares if own is None else shares / np.where(own > 0, own, 1)[self.pieces]
        return super().by_row(values * shares[:, None, None])


@attrs.frozen(eq=False, slots=False)
class _Local(Comparisons):
    covariate: str
    bandwidth: float
    kernel: Kernel
    #: The value of the covariate whose baseline is wanted, and the problem that gave the coefficients.
    place: float | None = None
    whole: "_Local | None" = None

    method = "smoothed partial likelihood"
    ties = None

    def _block(self, number: int, rows: Rows) -> Block:
        return _KernelBlock(self.reading, number, rows, self.rule, self)

    @property
    def derivation(self) -> Derivation:
        return _localised(super().derivation, self.covariate, self.kernel)

    def contributions(self, theta: Array, weights: Any = None) -> Array:
        return super().contributions(theta, weights) if self.whole is None else self.whole.contributions(theta, weights)

    @cached_property
    def observed(self) -> EventHistory:
        if self.place is None:
            return self.history
        weights = kernel_share(self.kernel, (self.history._covariate(self.covariate) - self.place) / self.bandwidth)
        return self.history._take(rows_near(self.history, self.covariate, self.place, weights))


def _localised(plain_steps: Derivation, covariate: str, kernel: Kernel) -> Derivation:
    """Cox's steps, with the weight W in each sum over a risk set."""
    own = plain(Covariate(covariate))
    u, weight = (own - PLACE) / REACH, word("W")

    def weighted(x: sp.Basic) -> sp.Basic:
        if isinstance(x, Total):
            return Total(weight * x.args[0])
        return rebuild(x, map(weighted, x.args)) if parts(x, Total) else x

    def around_events(x: sp.Basic) -> sp.Basic:
        if isinstance(x, Stieltjes) and isinstance(x.integrator, Total):
            near = shown("read at", weighted(x.integrand), sp.Eq(PLACE, own, evaluate=False))
            return Total(Stieltjes(near, x.integrator.args[0]))
        return rebuild(x, map(around_events, x.args)) if parts(x, Stieltjes) else x

    def localised(step: Step) -> Step:
        is_of_place = step.rule.endswith("process") or step.before.has(sp.Function("alpha"))
        return attrs.evolve(step, after=(weighted if is_of_place else around_events)(step.after))

    shape = sp.expand(KERNELS[kernel](PLACE) / KERNELS[kernel](0))
    first = Step("weight near x₀", weight, indicator(u**2 <= 1) * shape.subs(PLACE, u))
    return attrs.evolve(plain_steps, steps=(first, *map(localised, plain_steps)))


@attrs.frozen(eq=False, repr=False, slots=False)
class SmoothedCoxFit(RegressionFit):
    """The fit of ``SmoothedCox``. ``baseline`` has the curves at the quartiles of the smoothed covariate."""

    @property
    def bandwidth(self) -> float:
        """The one that was used."""
        return self._problem.bandwidth  # type: ignore[attr-defined,no-any-return]

    def _at(self, place: float) -> Errors:
        local = attrs.evolve(self._problem, place=place, whole=self._problem)  # type: ignore[call-arg]
        local.observed  # noqa: B018 (a place with nobody near is refused now)
        return attrs.evolve(self._errors, problem=local)

    def baseline_at(self, value: float) -> Any:
        """Â(t, x) = ∫ Σ W dN/Σ W Y exp(β̂ᵀZ), at one value of the smoothed covariate."""
        errors = self._at(require_place(value))
        return errors.problem.cumulative(errors)["baseline"]

    @cached_property
    def cumulative(self) -> dict[Any, Any]:
        curves = {x: self.baseline_at(x) for x in quartiles(self.history, self.model.covariate)}
        if self.model.strata:
            return {f"{self.model.covariate} = {x:g}": curve for x, curve in curves.items()}
        return {"baseline": Curves(self.model.covariate, curves)}

    def _predicted(self, subject: Subject, kind: Any, initial: Any, event: Any) -> Any:
        if len(places := np.unique(subject.columns[self.model.covariate])) > 1:
            raise ValueError(f"A prediction takes one value of {self.model.covariate!r}, and got {places.tolist()}.")
        return quantities.predicted(self._at(require_place(places.tolist()[0])), subject, kind, initial, event)


@attrs.frozen(kw_only=True, repr=False)
class SmoothedCox(Stratified):
    """λ = Y α(t, X) exp(βᵀZ). Each event is compared with those at risk, weighted by K((X − x)/b) for its own x.

    The variance is a sandwich, and leaves out the bias of smoothing. The fit is a ``SmoothedCoxFit``. ``formula`` gives
    Z, and ``covariate``, ``bandwidth`` and ``kernel`` are as in ``Beran``.
    ``strata``, ``cluster`` and ``event`` are as for ``Cox``. Ties are by Breslow's rule.
    """

    covariate: str = attrs.field(kw_only=False, validator=attrs.validators.instance_of(str))
    bandwidth: float | None = attrs.field(default=None, converter=require_bandwidth)
    kernel: Kernel = "epanechnikov"
    cluster: str | None = None
    event: Any = None

    _fit_class = SmoothedCoxFit

    @property
    def _variance(self) -> tuple[bool, Hashable]:
        return True, self.cluster

    def _write(self, draft: Draft) -> Law:
        require_option("kernel", self.kernel, KERNELS)
        (N, Y), alpha, terms = (
            one_event(draft, self.event),
            draft.function("baseline", "alpha"),
            draft.terms(self.formula),
        )
        if [self.covariate] in terms.sources.values():
            raise ValueError(
                f"The baseline holds any effect of {self.covariate!r} alone. Take that term out of the formula."
            )
        return Law({N: Y * alpha(t, *self._strata, plain(Covariate(self.covariate))) * sp.exp(draft.predictor(terms))})

    def _plain(self, law: Law) -> Law:
        """Cox's law, which holds near each value of the covariate."""
        call = sp.Function("alpha")(t, *self._strata, plain(Covariate(self.covariate)))
        return Law._from_table(law._table.xreplace({call: call.func(*call.args[:-1])}))

    def _steps(self) -> Derivation:
        return _localised(
            Cox(self.formula, strata=self.strata, ties="breslow", event=self.event).derivation,
            self.covariate,
            self.kernel,
        )

    def _pose(self, law: Law, history: EventHistory, draft: Draft) -> Problem:
        _, *fields = attrs.astuple(pose(self._plain(law), history, None, "breslow", draft.labels), recurse=False)
        return _Local(
            law, *fields, self.covariate, self.bandwidth or rule_of_thumb(history, self.covariate), self.kernel
        )  # type: ignore[call-arg]
