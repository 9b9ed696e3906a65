"""Finding the maximum of a smooth objective from its value, gradient and information, and judging what was found.

A parameter with a sign is moved on the log scale. scipy's trust region brings it near the maximum, and Newton's steps
finish, since their length tells a maximum from a slope that only flattens out.
"""

import warnings
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from cadlag.data.columns import Array

_MOST_STARTS = 6
_MOST_STEPS = 150
_MOST_FINAL_STEPS = 40
#: Two maxima are the same if their values are this close.
_SAME = 1e-4
_FLAT = 1e-11
#: A rough ascent ends at this decrement, or after this many steps.
_NEAR, _MOST_ROUGH_STEPS = 0.02, 40


@attrs.frozen(eq=False)
class Point:
    theta: Array
    value: float
    gradient: Array
    information: Array

    @property
    def is_usable(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum()) and abs(self.information).max(initial=0) < 1e150)


Objective = Callable[[Array], Point]


@attrs.frozen(eq=False)
class Maximum:
    point: Point
    #: The gain that one more Newton step promises, times 2, and that step in working units.
    decrement: float
    step: Array
    #: The least eigenvalue of the information, scaled to have 1 on its diagonal.
    curvature: float
    #: Whether the objective was a rough one, which is only followed to near its maximum.
    rough: bool = False
    #: The size of a working unit of each parameter.
    units: Array | float = 1

    @property
    def is_stationary(self) -> bool:
        return self.decrement < (_NEAR if self.rough else 1e-6)

    @property
    def drifting(self) -> Array:
        """The parameters that would go on moving, though the objective has stopped rising."""
        return abs(self.step) > (0.5 if self.rough else 0.01)

    @property
    def is_regular(self) -> bool:
        return self.is_stationary and not self.drifting.any() and self.curvature > _FLAT


def spectrum(matrix: Array, sizes: Array | None = None) -> tuple[Array, Array, Array]:
    """The eigenvalues and vectors of a symmetric matrix scaled by the roots of its diagonal, and those roots."""
    scale = np.sqrt(abs(np.diag(matrix) if sizes is None else sizes))
    scale = np.where(scale > 0, scale, 1)
    return *np.linalg.eigh(matrix / scale / scale[:, None]), scale


def inverted(matrix: Array, *, absolute: bool = False) -> Array:
    """The inverse of a symmetric matrix, leaving out the directions in which it is flat."""
    values, vectors, scale = spectrum(matrix)
    kept = abs(values) > _FLAT
    vectors = vectors[:, kept] / scale[:, None]
    return np.asarray(vectors / (abs(values) if absolute else values)[kept] @ vectors.T)


@attrs.define
class _Climb:
    """One ascent. In working units a parameter is 0 at the start, and one event tells about as much of each."""

    objective: Objective
    signs: Array
    events: float
    first: Point
    rough: bool
    _seen: dict[bytes, Point] = attrs.Factory(dict)

    @property
    def _units(self) -> Array:
        with np.errstate(all="ignore"):
            units = np.sqrt(self.events / abs(np.diag(self.first.information)))
        return np.where(self.signs != 0, 1, np.where(units < 1e12, units, np.maximum(abs(self.first.theta), 1)))

    def _theta(self, x: Array) -> Array:
        signed, start = self.signs != 0, self.first.theta
        return np.where(signed, start * np.exp(np.where(signed, x, 0)), start + self._units * x)

    def _at(self, x: Array) -> tuple[Point, Array, Array]:
        """The point, with its gradient and information in working units."""
        signed = self.signs != 0
        if (key := x.tobytes()) not in self._seen:
            self._seen[key] = self.objective(self._theta(x)) if x.any() else self.first
        point = self._seen[key]
        stretch = np.where(signed, point.theta, self._units)
        gradient = stretch * point.gradient
        information = stretch * point.information * stretch[:, None] - np.diag(gradient * signed)
        if point.is_usable and abs(information).max() < 1e150:
            return point, gradient, information
        return attrs.evolve(point, value=-np.inf), 0 * x, np.eye(len(x))

    def _judged(self, x: Array) -> Maximum:
        point, gradient, information = self._at(x)
        step = inverted(information, absolute=True) @ gradient
        values, vectors, scale = spectrum(information)
        unexplained = (gradient / scale) @ vectors[:, abs(values) <= _FLAT]  # a slope with no curvature to end it
        return Maximum(point, gradient @ step + unexplained @ unexplained, step, values[0], self.rough, self._units)

    def run(self) -> Maximum:
        from scipy.optimize import minimize

        def is_near(x: Array) -> bool:
            found = self._judged(x)
            if self.rough:
                return found.is_stationary
            longest = abs(found.step).max() if found.curvature > _FLAT else np.inf
            return longest < 0.03 or found.decrement < (1e-3 if longest < 1.5 else 1e-8)

        def stop_when_near(x: Array) -> None:
            if is_near(x):
                raise StopIteration

        def held(information: Array) -> Array:
            """A trust region would go to its edge along a parameter that has no information, and so on to overflow."""
            return np.asarray(information + np.diag(~information.any(axis=0)))

        x = np.zeros(len(self.signs))
        if not is_near(x):
            try:
                x = minimize(  # type: ignore[call-overload]
                    lambda x: -self._at(x)[0].value / self.events,
                    x,
                    method="trust-exact",
                    jac=lambda x: -self._at(x)[1] / self.events,
                    hess=lambda x: held(self._at(x)[2] / self.events),
                    callback=stop_when_near,
                    options={
                        "gtol": 0,
                        "maxiter": _MOST_ROUGH_STEPS if self.rough else _MOST_STEPS,
                        "max_trust_radius": 1e4,
                    },
                ).x
            except (UnboundLocalError, ValueError) as error:
                # These are how scipy fails when no shift makes the information factorise, and when a shift overflows.
                if isinstance(error, ValueError) and "infs or NaNs" not in str(error):
                    raise
                x = np.frombuffer(max(self._seen, key=lambda key: self._at(np.frombuffer(key))[0].value))
        found = self._judged(x)
        for _ in range(0 if self.rough else _MOST_FINAL_STEPS):
            if found.decrement < (1e-9 if found.drifting.any() else 1e-16):
                break
            if found.curvature > _FLAT and abs(found.step).max() < np.clip(2e-9 * self.events, 1e-7, 1e-3):
                # So short a step leaves the information as it is, to far within its sampling error.
                point = found.point
                moved = Point(self._theta(x + found.step), point.value + found.decrement / 2, 0 * x, point.information)
                return attrs.evolve(found, point=moved, decrement=0)
            steps = (found.step / 4**k for k in range(3))
            floor = found.point.value - 1e-9 - 1e-12 * abs(found.point.value)
            if (step := next((s for s in steps if self._at(x + s)[0].value >= floor), None)) is None:
                break
            found = self._judged(x := x + step)
        return found


def climb(objective: Objective, signs: Array, events: float, first: Point, *, rough: bool = False) -> Maximum:
    """The maximum that an ascent from this point reaches."""
    if not len(signs) or not first.is_usable:
        return Maximum(first, 0, np.zeros(0), 1)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(3):
            found = _Climb(objective, signs, max(events, 1), first, rough).run()
            # Near 0 the log scale is flat, though the parameter itself may want to grow.
            theta, push = found.point.theta, found.point.gradient / abs(np.diag(found.point.information))
            stuck = (
                (signs * push > abs(theta))
                & (push * found.point.gradient > (_NEAR if rough else 1e-6))
                & np.isfinite(push)
            )
            if not stuck.any() or not (first := objective(np.where(stuck, push, theta))).is_usable:
                break
            if first.value < found.point.value:
                break
    return found


def _starts(objective: Objective, signs: Array, given: Array, rate: float, span: float) -> Iterator[Point]:
    """Points to climb from. A parameter may be a rate, a time or a pure number, so the data's scales are all tried."""
    rng, size, free = np.random.default_rng(0), len(signs), np.isnan(given)
    scales = np.array([rate, 1, 1 / rate, 1 / span, span])

    def best(points: list[Point]) -> Point:
        return max(points, key=lambda point: point.value if point.is_usable else -np.inf)

    for attempt in range(8 * _MOST_STARTS):
        jitter = np.exp(rng.normal(size=size) * (0.7 if attempt else 0.1)) * 0.7
        sizes = jitter * (scales[max(attempt - 1, 0)] if attempt < 3 else rng.choice(scales, size))
        nudges = (attempt > 0) * rng.normal(size=size) * min(0.1, 1 / span)
        unsigned = sizes * rng.choice([0, 1, 1, -1], size) if attempt > 2 else nudges
        point = objective(np.where(free | (attempt > 1), np.where(signs != 0, signs * sizes, unsigned), given))
        for k in np.flatnonzero(free) if attempt == 0 or (attempt % 2 and not point.is_usable) else ():
            if signs[k] or not point.is_usable:
                options = (signs[k] or 1) * jitter[k] * scales[1 : 3 if point.is_usable else None]
                point = best([point, *(objective(np.where(np.arange(size) == k, x, point.theta)) for x in options)])
        if point.is_usable:
            yield point


def search(
    objective: Objective,
    signs: Array,
    events: float,
    given: Array,
    scales: tuple[float, float],
    *,
    once: bool,
    rough: bool,
) -> Maximum | None:
    """The best of several ascents, which end when two agree, or with ``once`` at the first regular maximum."""
    found: list[Maximum] = []
    for first in _starts(objective, signs, given, *scales):
        found.append(climb(objective, signs, events, first, rough=rough))
        top = max(x.point.value for x in found)
        alike = [x for x in found if x.point.value >= top - (5 * _NEAR if rough else _SAME)]
        best = min(alike, key=lambda x: (not x.is_regular, not x.is_stationary))
        if len(alike) >= (3 if not best.is_regular else 1 if once else 2) or len(found) == _MOST_STARTS:
            break
    return best if found else None
