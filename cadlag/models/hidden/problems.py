"""A law fitted to intervals. Its hazard gives each row the chance S(left) − S(right), whatever the visits were."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NoReturn

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus import hidden
from cadlag.calculus.estimating import name_of
from cadlag.calculus.hidden import BEFORE, EXACT, INSIDE, RISK
from cadlag.calculus.likelihood import compensators
from cadlag.calculus.rowwise.closed import logarithm
from cadlag.calculus.rowwise.layouts import Layout
from cadlag.data.columns import Array
from cadlag.data.intervals import IntervalData
from cadlag.errors import CannotDerive, DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Count, Stieltjes, Total, t
from cadlag.expressions.templates import shown, word
from cadlag.models.curves import Curves
from cadlag.models.hidden.curves import HiddenCurve, Refits, Steps
from cadlag.models.hidden.hazards import Hazards, Jet, Rate
from cadlag.models.hidden.masses import Certificate, Places
from cadlag.models.judging import Solution
from cadlag.models.maximising import Point
from cadlag.models.predicting.errors import Baselines, Errors
from cadlag.models.predicting.formulas import Formula, Lowered
from cadlag.models.predicting.subjects import Subject, stratum_label
from cadlag.models.solving import Problem
from cadlag.numeric.covers import Ranges
from cadlag.numeric.mixtures import Maximised, Mixture
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.rows import Rows

_TOLERANCE, _MOST_STEPS = 1e-9, 300


@attrs.frozen(eq=False, slots=False)
class OnIntervals(Problem):
    """Its history has each event at the time when it was found, and serves for covariates and tables alone."""

    data: IntervalData
    rate: Rate

    has_objective = True

    @cached_property
    def _hazards(self) -> Hazards:
        return Hazards.of(self.rate, Rows(self.history, self.known), self.symbols)

    @property
    def _weights(self) -> Array:
        return self.data._weights

    def _pilot(self) -> None:
        return None

    def variation(self, theta: Array) -> Array:
        rows = self.contributions(theta)
        return np.asarray(rows.T * self._weights @ rows)

    def require_jump_times(self, what: str) -> NoReturn:
        raise CannotDerive(
            f"{what} need the times of the events, which intervals hide. Compare predict() with Turnbull's curves, or "
            "test a larger model."
        )

    def diagnostics(self, theta: Array, params: dict[Any, Any]) -> NoReturn:
        self.require_jump_times("Martingale residuals")

    def baselines(self, theta: Array) -> Baselines:
        return Baselines.none(len(theta))

    def _last_steps(self, likelihood: sp.Expr) -> tuple[Step, ...]:
        score, theta = word("U"), word("θ")
        return (
            Step("estimating equation", score, shown("slope", likelihood, theta)),
            Step(
                "limit", word("θ̂") - theta, shown("normal", shown("inverse", shown("minus slope", score, theta))), "≈"
            ),
        )


def _outer(first: Array, second: Array) -> Array:
    return np.asarray(first[:, None] * second)


@attrs.frozen(eq=False, slots=False)
class ParametricOnIntervals(OnIntervals):
    method = "the likelihood of the intervals"
    has_baselines = False

    @property
    def derivation(self) -> Derivation:
        rate, names = self.rate, self.rate.spelt_out
        lines = [Step("linear predictor", x.node, x.written_out) for x in rate.variables.values() if x is not None]
        cumulative, likelihood = sp.Function("Λ"), word("ℓ")
        primitive = (
            Stieltjes(rate.formula.xreplace(names), t) if rate.primitive is None else rate.primitive.xreplace(names)
        )
        lines += [
            Step("primitive of the hazard", cumulative(t), primitive),
            Step("hazard before the interval", BEFORE, cumulative(hidden.LEFT) - cumulative(0)),
            Step("hazard inside it", INSIDE, cumulative(hidden.RIGHT) - cumulative(hidden.LEFT)),
            Step("log-likelihood", likelihood, Total(hidden.readable(hidden.of_hazards(BEFORE, INSIDE)))),
            Step("an exact time has in its place", word("ℓ_i"), sp.log(word("λ")) - BEFORE),
        ]
        return Derivation((*self.law.derivation, *lines, *self._last_steps(likelihood)))

    def _rows(self, theta: Array) -> Jet:
        """Each row's log-likelihood."""
        (left, right), hazards, kept = self.data._of_one_event(), self._hazards, self._weights > 0
        before = hazards.gained(theta, np.arange(len(left)), 0 * left, left * kept)
        rows = Jet(-before.value, -before.slopes, -before.bends)

        def add(chosen: Array, *parts: Array) -> None:
            for whole, part in zip(attrs.astuple(rows, recurse=False), parts, strict=True):
                whole[..., chosen] += part

        exact = np.flatnonzero(kept & (left == right))
        add(exact, *attrs.astuple(hazards.log_rate(theta, exact, left[exact]), recurse=False))
        found = np.flatnonzero(kept & (left < right) & np.isfinite(right))
        inside, formula = hazards.gained(theta, found, left[found], right[found]), hidden.of_hazards(sp.S.Zero, INSIDE)
        value, slope, bend = pointwise(hidden.with_slopes(formula), lambda _: inside.value, {})
        # An event that is certain in its interval adds nothing, even if the hazard there has overflowed.
        slopes, bends = (np.where(slope == 0, 0, x) for x in (inside.slopes, inside.bends))
        add(found, value, slope * slopes, slope * bends + bend * _outer(slopes, slopes))
        return rows

    def _terms(self, theta: Array, rough: bool) -> Point:
        with np.errstate(all="ignore"):
            rows, weights = self._rows(theta), self._weights
            score = weights @ self._hazards.scores(rows.slopes)
            return Point(theta, float(weights @ rows.value), score, -self._hazards.summed(weights * rows.bends))

    def contributions(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._hazards.scores(self._rows(theta).slopes)

    def expected(self, theta: Array) -> Array:
        return self.variation(theta)

    def sizes(self, theta: Array) -> Array:
        return np.diag(self.variation(theta))

    def cumulative(self, errors: Errors) -> dict[Any, Any]:
        return {}

    def cumulative_hazard(self, errors: Errors, subject: Subject, counts: Sequence[Count]) -> Formula:
        x = subject.compensator(compensators(self.law)[counts[0]], counts[0])
        return Formula.of(Lowered(x, errors), x)


@attrs.frozen(eq=False)
class _Profiled:
    """The best baseline at one θ. Its masses are for the log relative risk ``centre``."""

    maximised: Maximised
    centre: float
    point: Point
    efficient: Array
    sizes: Array


@attrs.frozen(eq=False, slots=False)
class ProportionalOnIntervals(OnIntervals):
    """The baseline is profiled out. The information is that of θ, less what the masses above 0 take of it."""

    method = "the profile likelihood of the intervals"
    has_baselines = True

    @property
    def derivation(self) -> Derivation:
        rate, likelihood = self.rate, hidden.of_relative_risks()
        lines = [Step("linear predictor", x.node, x.written_out) for x in rate.variables.values() if x is not None]
        lines.append(Step("relative risk", RISK, rate.formula.xreplace(rate.spelt_out)))
        cost = Total(word("1{j is before}") * likelihood.costs[0])
        profile = shown("profile", word("ℓ"), word("p"))
        return Derivation((*self.law.derivation, *lines, *likelihood.steps(cost), *self._last_steps(profile)))

    def layout(self, count: Count) -> Layout:
        return self.rate.layout

    @cached_property
    def _strata(self) -> tuple[list[tuple[Any, ...]], Array | None]:
        return Rows(self.history, self.known).strata(self.rate.layout.strata)

    @cached_property
    def _exact(self) -> Array:
        return 1.0 * np.equal(*self.data._of_one_event())

    @cached_property
    def _places(self) -> tuple[Places, Array, Places, Array]:
        """All the places, and which have a finite mass; those alone; and the rows with an end that cover no other."""
        kept, codes = self._weights > 0, self._strata[1]
        places = Places.of(*self.data._of_one_event(), kept, 0 if codes is None else codes)
        is_finite = places.cost(hidden.of_relative_risks(), {RISK: np.ones(1), EXACT: self._exact}, 1.0 * kept) > 0
        if not is_finite.any():
            raise DataError("One time lies in every interval, so the data compare no subjects. They need more visits.")
        is_closed = np.isfinite(self.data._right[:, 0]) & (places.inside.covered(1 * ~is_finite) == 0)
        return places, is_finite, places.among(is_finite), np.flatnonzero(kept & is_closed)

    def _profiled(self, theta: Array) -> _Profiled | None:
        if (key := theta.tobytes()) == self._kept.get("profiled", (None,))[0]:
            return self._kept["profiled"][1]  # type: ignore[no-any-return]
        (*_, places, rows), weights, likelihood = self._places, self._weights, hidden.of_relative_risks()
        log_risk = self._hazards.log_rate(theta, np.arange(len(weights)), np.ones(len(weights)))
        centre = float(np.average(log_risk.value, weights=weights))
        if not abs(log_risk.value - centre).max() < 200:
            return None
        given = {RISK: np.exp(log_risk.value - centre), EXACT: self._exact}
        cover = Ranges(places.inside.start[rows], places.inside.stop[rows], places.inside.size)
        own = {symbol: x[rows] for symbol, x in given.items()}
        mixture = Mixture(cover, likelihood.concave, own, weights[rows], places.cost(likelihood, given, weights))
        found = mixture.maximise(_TOLERANCE, _MOST_STEPS, self._kept.get("masses"))
        self._kept["masses"] = masses = found.found.masses
        given |= {BEFORE: places.before.covered(masses), INSIDE: places.inside.covered(masses)}
        terms = np.array(np.broadcast_arrays(*pointwise(hidden.in_log_risk(likelihood.linear), given.__getitem__, {})))
        for whole, part in zip(
            terms, pointwise(hidden.in_log_risk(likelihood.concave), lambda x: given[x][rows], {}), strict=True
        ):
            whole[rows] += part
        slope, bend, with_before, with_inside, by_before, by_inside = terms
        moves, support = self._hazards.scores(log_risk.slopes), places.among(masses > 0)
        information = -self._hazards.summed(weights * (slope * log_risk.bends + bend * _outer(*[log_risk.slopes] * 2)))
        cross = np.zeros((support.inside.size, len(theta)))
        for k, x in enumerate(moves.T * weights):
            cross[:, k] = support.before.spread(x * with_before) + support.inside.spread(x * with_inside)
        shifts = cover.among(masses > 0).solved(found.found.curvature, cross) if len(theta) else cross
        efficient = slope[:, None] * moves + by_before[:, None] * support.before.covered(shifts)
        efficient += by_inside[:, None] * support.inside.covered(shifts)
        point = Point(theta, found.found.value, weights @ efficient, information - cross.T @ shifts)
        self._kept["profiled"] = key, _Profiled(found, centre, point, efficient, abs(np.diag(information)))
        return self._kept["profiled"][1]  # type: ignore[no-any-return]

    def _at(self, theta: Array) -> _Profiled:
        with np.errstate(all="ignore"):
            try:
                found = self._profiled(theta)
            except np.linalg.LinAlgError:
                found = None
        if found is None:
            raise DataError("The relative risks are too far apart for the baseline to be found. Check the covariates.")
        return found

    def _terms(self, theta: Array, rough: bool) -> Point:
        self._places  # noqa: B018 (its own error is not one of this θ)
        try:
            return self._at(theta).point
        except DataError:
            return Point(theta, np.nan, theta * np.nan, np.eye(len(theta)) * np.nan)

    def contributions(self, theta: Array) -> Array:
        return self._at(theta).efficient

    def expected(self, theta: Array) -> Array:
        return self._at(theta).point.information

    def sizes(self, theta: Array) -> Array:
        return self._at(theta).sizes

    def solve(self, given: Array) -> Solution:
        solution = super().solve(given)
        certificate = Certificate.of(self._at(solution.theta).maximised)
        if certificate.converged:
            return attrs.evolve(solution, remarks=(f"For the baseline, {certificate.criterion}.",))
        return attrs.evolve(solution, faults=(*solution.faults, f"The baseline: {certificate}"))

    def _baseline(self, theta: Array) -> tuple[Array, float, dict[Any, Steps]]:
        (places, is_finite, *_), found = self._places, self._at(theta)
        masses = np.full(len(is_finite), np.inf)
        masses[is_finite] = found.maximised.found.masses
        return theta, found.centre, {x: places.steps(masses, k) for k, x in enumerate(self._strata[0])}

    def _refitted(self, theta: Array, data: IntervalData) -> tuple[Array, float, dict[Any, Steps]]:
        problem = attrs.evolve(self, history=data._as_found(), data=data)
        return problem._baseline(problem.maximum(theta)[0].point.theta if len(theta) else theta)

    def _curve(self, errors: Errors, name: str, reading: Any) -> HiddenCurve:
        refits = Refits(partial(self._refitted, errors.theta), self.data, errors.cluster)
        end, steps = float(self.history._time.max()), reading(self._baseline(errors.theta))
        refits = errors.kept.setdefault("refits", refits)
        return HiddenCurve(name, self.derivation, steps, end, self.data.unit, refits, reading=reading)

    def cumulative(self, errors: Errors) -> dict[Any, Any]:
        curves: dict[Any, Any] = {
            stratum_label(x): self._curve(errors, "cumulative baseline", partial(_predicted, x, None, 0, ""))
            for x in self._strata[0]
        }
        key, strata = self.rate.baseline, self.rate.layout.strata
        whole = Curves(", ".join(x.column for x in strata), curves) if strata else curves[()]
        return {self.labels.get(key.func, name_of(key)): whole}

    def predicted(self, errors: Errors, subject: Subject, counts: Sequence[Count], kind: str) -> HiddenCurve:
        if len(subject.since) > 1:
            raise ValueError("A fit to intervals takes fixed covariates. Leave since= out.")
        labels, strata = self._strata[0], self.rate.layout.strata
        label = labels[subject.strata(strata, counts[0], labels)[0]]
        log_risk = partial(_log_risk, self, subject, counts[0])
        return self._curve(errors, kind, partial(_predicted, label, log_risk, subject.s, kind))


def _log_risk(problem: OnIntervals, subject: Subject, count: Count, theta: Array) -> float:
    spelt = {x: y.written_out for x, y in problem.rate.variables.items() if y is not None}
    known = dict(problem.known.symbols) | dict(zip(problem.symbols, theta, strict=True))
    formula = logarithm(problem.rate.formula).xreplace(spelt)
    return float(subject.values(formula, count, np.zeros(1, int), None, known)[0])


def _predicted(label: Any, log_risk: Any, s: float, kind: str, fitted: tuple[Array, float, dict[Any, Steps]]) -> Steps:
    theta, centre, baselines = fitted
    if (steps := baselines.get(label)) is None or not len(steps.left):
        raise DataError(f"A sample has nobody in the stratum {stratum_label(label)!r}. Merge the small strata.")
    if np.isfinite(steps.values[-1]):  # the last time is exact, and nothing is known of what follows it
        steps = Steps(*map(np.append, attrs.astuple(steps), (steps.right[-1], np.inf, np.inf)))
    later = steps.right > (s or -1)
    with np.errstate(all="ignore"):
        gained = np.diff(steps.values)[later].cumsum() * np.exp((0 if log_risk is None else log_risk(theta)) - centre)
    hazard = np.append(0, gained)
    values = np.exp(-hazard) if kind == "survival" else -np.expm1(-hazard) if kind == "incidence" else hazard
    return Steps(np.maximum(steps.left[later], s), steps.right[later], values)
