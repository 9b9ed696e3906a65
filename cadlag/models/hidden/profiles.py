"""A law with an unknown baseline on intervals: the profile likelihood that all share, and Cox's case of it."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus import hidden
from cadlag.calculus.estimating import name_of
from cadlag.calculus.hidden import BEFORE, EXACT, INSIDE, RISK
from cadlag.calculus.levels import LEVEL
from cadlag.calculus.rowwise.closed import logarithm
from cadlag.calculus.rowwise.layouts import Layout
from cadlag.data.columns import Array
from cadlag.data.intervals import IntervalData
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Count, Total, t
from cadlag.expressions.templates import shown, word
from cadlag.models.curves import Curves
from cadlag.models.hidden.curves import HiddenCurve, Refits, Steps
from cadlag.models.hidden.masses import Certificate, Places
from cadlag.models.hidden.problems import OnIntervals, outer
from cadlag.models.judging import Solution
from cadlag.models.maximising import Point
from cadlag.models.predicting.errors import Errors
from cadlag.models.predicting.subjects import Subject, stratum_label
from cadlag.numeric.covers import Ranges
from cadlag.numeric.mixtures import Maximised, Mixture
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.rows import Rows

TOLERANCE, MOST_STEPS = 1e-9, 300
#: The square of a relative risk overflows not far beyond this logarithm.
FARTHEST = 200
_CENTRE = sp.Dummy(real=True)
#: θ, a centre c, and the steps of exp(c) A in each stratum.
_Fitted = tuple[Array, float, dict[Any, Steps]]


@attrs.frozen(eq=False)
class Best:
    """The best baseline at one θ, whose masses are those of exp(``centre``) A."""

    maximised: Maximised
    centre: float
    #: The derivatives of each row's log-likelihood there, in the variables and then B and D, as a ``Jet`` has them.
    slopes: Array
    bends: Array
    #: The ranges that the curvatures of the search belong to, and the masses that are not on their bound.
    cover: Ranges
    support: Array


@attrs.frozen(eq=False)
class _Profiled:
    maximised: Maximised
    centre: float
    point: Point
    efficient: Array
    sizes: Array


@attrs.frozen(eq=False, slots=False)
class ProfiledOnIntervals(OnIntervals):
    """The baseline is profiled out. The information is that of θ, less what the masses above 0 take of it."""

    method = "the profile likelihood of the intervals"
    has_baselines = True

    def _steps(self) -> tuple[Step, ...]:
        """From the law to the condition for the best baseline."""
        raise NotImplementedError

    def _best(self, theta: Array, start: Array | None) -> Best | None:
        raise NotImplementedError

    def _stratum(self, masses: Array, stratum: int) -> Steps:
        """The steps of exp(centre) A, from the masses of all the places."""
        raise NotImplementedError

    @property
    def _in_level(self) -> sp.Expr:
        """The cumulative hazard, in the logarithm of the cumulative baseline."""
        raise NotImplementedError

    @property
    def derivation(self) -> Derivation:
        profile = shown("profile", word("ℓ"), word("p"))
        return Derivation((*self._first_steps, *self._steps(), *self._last_steps(profile)))

    @property
    def ties(self) -> str | None:
        rows = (self._exact > 0) & (self._weights > 0)
        is_tied = (self._weights[rows] > 1).any() or len(np.unique(self.data._right[rows, 0])) < rows.sum()
        return "breslow" if is_tied else None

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
        starts = self._kept.get("starts", ())
        nearest = min(starts, key=lambda x: abs(x[0].theta - theta).sum())[1] if starts else None
        if (best := self._best(theta, nearest)) is None:
            return None
        found, weights, hazards = best.maximised.found, self._weights, self._hazards
        support = self._places[2].among(best.support)
        slopes, bends, ranges = best.slopes, best.bends, {-2: support.before, -1: support.inside}
        information = -hazards.summed(weights * bends[:-2, :-2])
        cross = np.zeros((support.inside.size, len(theta)))
        for mass, held in ranges.items():
            for k, x in enumerate(hazards.scores(bends[:-2, mass]).T * weights):
                cross[:, k] += held.spread(x)
        shifts = best.cover.among(best.support).solved(found.curvature, cross) if len(theta) else cross
        efficient = hazards.scores(slopes[:-2]) + sum(slopes[k, :, None] * x.covered(shifts) for k, x in ranges.items())
        point = Point(theta, found.value, weights @ efficient, information - cross.T @ shifts)
        # The highest point is kept beside the last, since far out a search finds its way only from near by.
        self._kept["starts"] = (last := (point, found.masses)), max((last, *starts), key=lambda x: x[0].value)
        self._kept["profiled"] = (
            key,
            _Profiled(best.maximised, best.centre, point, efficient, abs(np.diag(information))),
        )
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

    def _baseline(self, theta: Array) -> _Fitted:
        is_finite, found = self._places[1], self._at(theta)
        masses = np.full(len(is_finite), np.inf)
        masses[is_finite] = found.maximised.found.masses
        return theta, found.centre, {x: self._stratum(masses, k) for k, x in enumerate(self._strata[0])}

    def _refitted(self, theta: Array, data: IntervalData) -> _Fitted:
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
        hazard = partial(self._hazard_of, subject, counts[0])
        return self._curve(errors, kind, partial(_predicted, label, hazard, subject.s, kind))

    def _hazard_of(self, subject: Subject, count: Count, theta: Array, centre: float, values: Array) -> Array:
        """A subject's cumulative hazard at these values of exp(centre) A."""
        known = dict(self.known.symbols) | dict(zip(self.symbols, theta, strict=True)) | {_CENTRE: centre}
        return subject.values(self._for_subjects, count, np.zeros(len(values), int), values, known)

    @cached_property
    def _for_subjects(self) -> sp.Expr:
        spelt = {x: y.written_out for x, y in self.rate.variables.items() if y is not None}
        return self._in_level.xreplace(spelt | {LEVEL: sp.log(t) - _CENTRE})


def _predicted(label: Any, hazard_of: Any, s: float, kind: str, fitted: _Fitted) -> Steps:
    theta, centre, baselines = fitted
    if (steps := baselines.get(label)) is None or not len(steps.left):
        raise DataError(f"A sample has nobody in the stratum {stratum_label(label)!r}. Merge the small strata.")
    if np.isfinite(steps.values[-1]):  # the last time is exact, and nothing is known of what follows it
        steps = Steps(*map(np.append, attrs.astuple(steps), (steps.right[-1], np.inf, np.inf)))
    later, inner = steps.right > (s or -1), steps.values[1:-1]
    with np.errstate(all="ignore"):
        inner = inner * np.exp(-centre) if hazard_of is None else hazard_of(theta, centre, inner)
        whole = np.concatenate([[0], inner, [np.inf]])
        hazard = np.append(0, np.where(np.isinf(whole[1:]), np.inf, np.diff(whole))[later].cumsum())
    values = np.exp(-hazard) if kind == "survival" else -np.expm1(-hazard) if kind == "incidence" else hazard
    return Steps(np.maximum(steps.left[later], s), steps.right[later], values)


@attrs.frozen(eq=False, slots=False)
class ProportionalOnIntervals(ProfiledOnIntervals):
    """The likelihood is concave in the masses of A itself, and their costs do not depend on them."""

    def _steps(self) -> tuple[Step, ...]:
        rate, likelihood = self.rate, hidden.of_relative_risks()
        cost = Total(word("1{j is before}") * likelihood.costs[0])
        return Step("relative risk", RISK, rate.formula.xreplace(rate.spelt_out)), *likelihood.steps(cost)

    @property
    def _in_level(self) -> sp.Expr:
        return sp.exp(LEVEL + logarithm(self.rate.formula), evaluate=False)

    def _stratum(self, masses: Array, stratum: int) -> Steps:
        return self._places[0].steps(masses, stratum)

    def _best(self, theta: Array, start: Array | None) -> Best | None:
        (*_, places, rows), weights, likelihood = self._places, self._weights, hidden.of_relative_risks()
        log_risk = self._hazards.log_rate(theta, np.arange(len(weights)), np.ones(len(weights)))
        centre = float(np.average(log_risk.value, weights=weights))
        if not abs(log_risk.value - centre).max() < FARTHEST:
            return None
        given = {RISK: np.exp(log_risk.value - centre), EXACT: self._exact}
        cover = Ranges(places.inside.start[rows], places.inside.stop[rows], places.inside.size)
        own = {symbol: x[rows] for symbol, x in given.items()}
        mixture = Mixture(cover, likelihood.concave, own, weights[rows], places.cost(likelihood, given, weights))
        found = mixture.maximise(TOLERANCE, MOST_STEPS, start)
        masses = found.found.masses
        given |= {BEFORE: places.before.covered(masses), INSIDE: places.inside.covered(masses)}
        terms = np.array(np.broadcast_arrays(*pointwise(hidden.in_log_risk(likelihood.linear), given.__getitem__, {})))
        for whole, part in zip(
            terms, pointwise(hidden.in_log_risk(likelihood.concave), lambda x: given[x][rows], {}), strict=True
        ):
            whole[rows] += part
        slope, bend, with_before, with_inside, by_before, by_inside = terms
        bends = np.zeros((size := len(log_risk.slopes) + 2, size, len(weights)))
        bends[:-2, :-2] = slope * log_risk.bends + bend * outer(log_risk.slopes, log_risk.slopes)
        bends[:-2, -2], bends[:-2, -1] = with_before * log_risk.slopes, with_inside * log_risk.slopes
        slopes = np.vstack([slope * log_risk.slopes, by_before, by_inside])
        return Best(found, centre, slopes, bends, cover, masses > 0)
