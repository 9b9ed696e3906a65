"""The full likelihood of a law with a closed form on each row, maximised over the atoms of its baselines."""

from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.estimating import name_of
from cadlag.calculus.likelihood import compensators
from cadlag.calculus.rowwise.closed import EARLIER, EXPOSURE, over_row, reading_of
from cadlag.calculus.rowwise.layouts import Layout
from cadlag.calculus.rowwise.predictors import Predictor, absorbed
from cadlag.calculus.rowwise.reading import Integrated
from cadlag.calculus.semiparametric import Ties
from cadlag.data.columns import Array
from cadlag.errors import CannotDerive, DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import Count, Jump, key_source, t
from cadlag.expressions.structure import substitute, surface
from cadlag.models.diagnostics import Diagnostics
from cadlag.models.maximising import Point
from cadlag.models.predicting.errors import Baselines, Errors, Quantity
from cadlag.models.predicting.formulas import LEAST, Clock, Fixed, Formula, Running
from cadlag.models.predicting.subjects import Subject
from cadlag.models.rowwise.curves import baseline_curves
from cadlag.models.rowwise.designs import Design
from cadlag.models.rowwise.steps import Steps
from cadlag.models.rowwise.surfaces import Place, Surface
from cadlag.models.solving import Problem
from cadlag.numeric.rowwise.rows import Rows

Window = tuple[float, float]


@attrs.frozen(eq=False, slots=False)
class Profile(Problem):
    reading: Integrated
    rule: Ties

    @property
    def method(self) -> str:
        return "nonparametric maximum likelihood" if self.has_baselines else "full likelihood"

    @property
    def derivation(self) -> Derivation:
        return self.reading.derivation(self.ties or "breslow")  # type: ignore[arg-type]

    @property
    def has_objective(self) -> bool:
        return True

    @property
    def has_baselines(self) -> bool:
        return bool(self.reading.closed.keys)

    @property
    def ties(self) -> str | None:
        return self.rule if any((x.sets.counts > 1).any() for x in self.surface.steps) else None

    @property
    def restated(self) -> dict[Count, sp.Expr]:
        return self.reading.table

    def layout(self, count: Count) -> Layout:
        return self.reading.layout(self.reading.closed.clock[count])

    def _pilot(self) -> Any:
        return None if self.has_baselines else super()._pilot()

    @cached_property
    def _absorbed(self) -> dict[Predictor, dict[sp.Expr, sp.Expr]]:
        """For each predictor, the baselines that take up a shift of it."""
        closed = self.reading.closed
        atoms = {key: sp.Dummy(positive=True) for key in (t, *closed.keys)}
        rates = [x * atoms[closed.clock[count]] for count, x in closed.rates.items()]
        growing = {key: [atoms[key], reading_of(key, "now")] for key in closed.keys}
        return {x: absorbed(x.node, rates, growing) if growing else {} for x in self.reading.predictors}

    def _intercept(self, predictor: Predictor) -> int | None:
        """The position in the predictor of a free constant that stands nowhere else."""
        loose = self.reading.groups(sp.Tuple(*self.reading.table.values()))
        used = [*loose, *(symbol for x in self.reading.predictors for symbol in x.symbols)]
        pairs = enumerate(zip(predictor.symbols, predictor.columns, strict=True))
        free = (
            k for k, (x, z) in pairs if z.is_number and used.count(x) == 1 and not self.signs[self.symbols.index(x)]
        )
        return next(free, None)

    @cached_property
    def surface(self) -> Surface:
        rows, closed, designs, steps = Rows(self.history, self.known), self.reading.closed, [], list[Steps]()
        for x in self.reading.predictors:
            can = bool(self._absorbed[x]) or self._intercept(x) is not None
            designs.append(Design.of(x, self.symbols, rows, slice(None), None, centred=partial(_is_centred, can)))
        for key in closed.keys:
            counts = [count for count, clock in closed.clock.items() if clock == key]
            gates = sp.Add(*(gate for group, gate, _ in closed.primitives if set(group) & set(counts)))
            is_event = rows.values(sp.Add(*map(Jump, counts))) != 0
            kept, start = np.flatnonzero(is_event | (rows.values(gates) != 0)), steps[-1].places.stop if steps else 0
            steps.append(Steps(key, self.reading.layout(key), rows, kept, is_event, self.rule == "efron", start))
        return Surface(self.reading, rows, designs, steps)

    @cached_property
    def reported(self) -> Array:
        matrix = np.eye(len(self.symbols))
        for design in self.surface.designs:
            if not self._absorbed[design.predictor] and (k := self._intercept(design.predictor)) is not None:
                matrix[design.places[k]] -= design.among(design.centres, len(matrix)) / float(
                    design.predictor.columns[k]
                )
        return matrix

    def place(self, theta: Array) -> Place | None:
        """The likelihood at these parameters and the best atoms for them, unless there are none."""
        last = self._kept.get("place")
        if last is None or last.theta.tobytes() != theta.tobytes():
            starts = [np.concatenate([np.zeros(0), *(x.unadjusted for x in self.surface.steps)])]
            if last is not None and self.has_baselines:
                shift = last.curvature[2] @ (theta - last.theta) / last.atoms
                starts.insert(0, last.atoms * np.exp(np.clip(np.nan_to_num(shift), -5, 5)))
            # Far out the atoms are reached only from nearby, and the search may have moved on from its best point.
            best = self._kept.get("best", (-np.inf,))
            with np.errstate(all="ignore"):
                if (last := self.surface.best_atoms(theta.copy(), [*starts, *best[1:]])) is not None:
                    self._kept["place"] = last
                    if last.value > best[0]:
                        self._kept["best"] = last.value, last.atoms
                    last.curvature  # noqa: B018 (found here, where an overflow is silent)
        return last

    def _found(self, theta: Array) -> Place:
        if (place := self.place(theta)) is None:
            raise DataError(
                "The baselines have no maximum at these parameters, as when an estimate is infinite. With so few "
                "events, simplify the law, or pass start=."
            )
        return place

    def _terms(self, theta: Array, rough: bool) -> Point:
        if (place := self.place(theta)) is None:
            return Point(theta, -np.inf, theta * np.nan, np.eye(len(theta)) * np.nan)
        gradient, (known, information, _) = place.gradient, place.curvature
        absorbed = ~information.any(axis=0) & (gradient**2 < 1e-14 * self.events * abs(np.diag(known)))
        return Point(theta, place.value, np.where(absorbed, 0, gradient), information)

    def contributions(self, theta: Array) -> Array:
        place = self._found(theta)
        return place.along(np.eye(len(theta)), place.curvature[2])

    def variation(self, theta: Array) -> Array:
        rows = self.independent(self.contributions(theta), self.cluster)
        return np.asarray(rows.T @ rows)

    def expected(self, theta: Array) -> Array:
        return self.terms(theta).information

    def sizes(self, theta: Array) -> Array:
        place = self.place(theta)
        return theta * np.nan if place is None else np.diag(place.curvature[0])

    def baselines(self, theta: Array) -> Baselines:
        place = self._found(theta)
        return Baselines(place.atoms, place.curvature[2], place.noise, partial(_influence, place), is_local=False)

    def diagnostics(self, theta: Array, params: dict[Any, Any]) -> Diagnostics:
        """A latent factor enters as its mean given all the data."""
        closed, place = self.reading.closed, self._found(theta)
        if not self.has_baselines:
            return Diagnostics(self.law, compensators(self.law), self.history, params)
        if any(len(counts) > 1 for counts, _, _ in closed.primitives):
            raise CannotDerive(
                "Residuals need each intensity to hold one baseline alone. Compare predictions with data."
            )
        factor, gains = 1 if closed.learning is None else -place.pull_of_exposure, {}
        for (count,), gate, primitive in closed.primitives:
            gain = self.surface.evaluate(
                [self.surface.in_variables(gate * over_row(primitive, closed.keys))], place.inputs
            )
            gains[count] = np.broadcast_to(factor * gain[0], (len(self.history), 1))[:, 0]
        return Diagnostics(self.law, self.restated, self.history, params, gains, _no_paths)

    def _running(self, place: Place, steps: Steps, stratum: int) -> Running:
        own = np.flatnonzero(steps.sets.strata[steps.cells] == stratum)
        places = steps.start + own
        return Running(steps.sets.times[steps.cells[own]], places, place.atoms[places], np.ones(len(own)))

    @np.errstate(all="ignore")  # a curve that overflows says so when it is read
    def _baseline(self, place: Place, steps: Steps, stratum: int) -> Running:
        """That of the covariates as they were given."""
        running, slopes = self._running(place, steps, stratum), np.zeros(len(self.symbols))
        for design in self.surface.designs:
            slopes -= float(self._absorbed[design.predictor].get(steps.key, 0)) * design.among(
                design.centres, len(slopes)
            )
        weights = running.weights * np.exp(slopes @ place.theta)
        return attrs.evolve(running, weights=weights, slopes=np.outer(weights, slopes))

    def cumulative(self, errors: Errors) -> dict[Any, Any]:
        found = {}
        for x in self.surface.steps:
            in_stratum = partial(self._baseline, self._found(errors.theta), x)
            curves = baseline_curves(errors, x.key, in_stratum, x.layout, x.history, x.strata, "log")
            found[self.labels.get(x.key.func, name_of(x.key))] = curves
        return {label: found[label] for label in self.labels.values() if label in found} | found

    def cumulative_hazard(self, errors: Errors, subject: Subject, counts: Sequence[Count]) -> Formula:
        if any(set(group) & set(counts) and set(group) - set(counts) for group, _, _ in self.reading.closed.primitives):
            raise CannotDerive("The hazard of one way out of a state holds the others' baselines. Leave event= out.")
        writing = _Writing(self, self._found(errors.theta), subject)
        return writing.formula(writing.cumulative(counts, ()), counts)

    def chance(self, errors: Errors, subject: Subject, count: Count) -> Formula:
        """The fall of exp(−Λ) at an atom. Ways out of one state that share a time take their turns in a fixed order."""
        closed, writing = self.reading.closed, _Writing(self, self._found(errors.theta), subject)
        ways = [n for n in closed.clock if key_source(n.key) == key_source(count.key)]
        if t in map(closed.clock.get, ways):
            raise CannotDerive("The chances of states need an unknown baseline for every transition, or for none.")
        start, before, after = (
            writing.cumulative(ways, ways[k:]) for k in (0, ways.index(count), ways.index(count) + 1)
        )
        return writing.formula(sp.exp(start - before) - sp.exp(start - after), [count])


@attrs.frozen(eq=False)
class _Writing:
    """Writes the primitives for one subject, with a symbol for each quantity that they read."""

    problem: Profile
    place: Place
    subject: Subject
    _inputs: dict[Any, tuple[sp.Symbol, Quantity]] = attrs.Factory(dict)

    def _symbol(self, name: Any, quantity: Quantity, *, positive: bool = False) -> sp.Symbol:
        kind = {"positive": True} if positive else {"real": True}
        return self._inputs.setdefault(name, (sp.Dummy(f"x_{len(self._inputs)}", dummy_index=936, **kind), quantity))[0]

    def formula(self, x: sp.Expr, counts: Sequence[Count]) -> Formula:
        problem, inputs = self.problem, dict(self._inputs.values())
        inputs |= {
            s: Fixed(self.place.theta[k], np.eye(len(problem.symbols))[k]) for k, s in enumerate(problem.symbols)
        }
        inputs |= {s: Fixed(float(value)) for s, value in problem.known.symbols.items()}
        used = {symbol: quantity for symbol, quantity in inputs.items() if symbol in x.free_symbols}
        return Formula(x, used, problem.reading.written(counts), self.subject.functions)

    def cumulative(self, counts: Sequence[Count], left: Collection[Count]) -> sp.Expr:
        """Λ since the subject's start. The baselines of the counts in ``left`` are read just before the time."""
        learning, subject = self.problem.reading.closed.learning, self.subject
        gained = sp.Add(*(self._over(counts, left, row, window) for row, window in subject.windows))
        if learning is None:
            return gained
        primitive = learning[1].xreplace({EARLIER: sp.Integer(subject.events)})
        earlier = ((row, x) for row, x in attrs.evolve(subject, s=0).windows if subject.s > max(x[0], 0))
        before = sp.Add(*(self._over(counts, (), row, (x[0], min(x[1], subject.s)), whole=True) for row, x in earlier))
        return primitive.xreplace({EXPOSURE: before + gained}) - primitive.xreplace({EXPOSURE: before})

    def _over(
        self, counts: Sequence[Count], left: Collection[Count], row: int, window: Window, *, whole: bool = False
    ) -> sp.Expr:
        low, high = window
        terms = []
        for group, gate, primitive in self.problem.reading.closed.primitives:
            if set(group) & set(counts):
                x = self._with_covariates(gate * primitive, group[0], row)
                now = self._readings(group, left, row, (high if whole else low, high))
                terms.append(x.xreplace(now) - x.xreplace(self._readings(group, (), row, (low, low))))
        return sp.Add(*terms)

    def _with_covariates(self, x: sp.Expr, count: Count, row: int) -> sp.Expr:
        problem, theta, found = self.problem, self.place.theta, {}

        def value(part: sp.Expr) -> float:
            return float(self.subject.values(part, count, np.array([row]), None, problem.known.symbols)[0])

        for design in (design for design in problem.surface.designs if x.has(design.predictor.node)):
            slopes = design.among(np.array(list(map(value, design.predictor.columns))) - design.centres, len(theta))
            found[design.predictor.node] = self._symbol((design, count, row), Fixed(float(slopes @ theta), slopes))
        x = substitute(x, found)
        return substitute(x, {node: self._symbol((node, count, row), Fixed(value(node))) for node in surface(x)})

    def _readings(
        self, group: Sequence[Count], left: Collection[Count], row: int, window: Window
    ) -> dict[sp.Expr, sp.Expr]:
        problem, found = self.problem, {}
        for count in group:
            key, is_left = problem.reading.closed.clock[count], count in left
            quantity: Quantity = Clock(window)
            for steps in (x for x in problem.surface.steps if x.key == key):
                stratum = self.subject.strata(steps.layout.strata, count, steps.strata[0])[row]
                running = problem._running(self.place, steps, stratum)
                quantity = attrs.evolve(running, window=window, left=is_left, least=LEAST)
            found[reading_of(key, "now")] = self._symbol((count, row, window, is_left), quantity, positive=True)
        return found


def _is_centred(can: bool, column: sp.Expr) -> bool:
    return can and not column.is_number


def _influence(place: Place, gradients: Array) -> Array:
    return place.along(None, place.noise(gradients))


def _no_paths() -> dict[Count, sp.Expr]:
    raise CannotDerive("Paths are drawn for a law that is linear in its baselines. Use residuals().")
