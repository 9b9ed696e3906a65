"""Points in space and time, given by their intensity given the past."""

from functools import lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import refuse
from cadlag.errors import CannotDerive, SimulationError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import t
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.numeric.binding import by_symbol
from cadlag.processes.law import Law
from cadlag.processes.primitives import CountingProcess
from cadlag.spatial.base import DISTANCE, POINT, Asked, Params, PointProcess
from cadlag.spatial.compensating import Compensation
from cadlag.spatial.coordinates import AXES, SECOND, Given, Points, as_formula, at, helper, joined, lag, r, size, taken
from cadlag.spatial.first_events import Reader
from cadlag.spatial.handing import handed, rim_rate, since
from cadlag.spatial.patterns import PointPattern
from cadlag.spatial.poisson import Poisson
from cadlag.spatial.regions import Chart, Region
from cadlag.spatial.simplifying import closed
from cadlag.spatial.thinning import envelope, offspring, reach_of, require_in_window, steps_within

_REACH, _WAIT = helper("R", positive=True), helper("L", positive=True)
_MOST_POINTS = 1_000_000


@attrs.frozen(repr=False)
class SpaceTime(PointProcess):
    """λ(s, t) = Y(s, t) (μ(s, t) + Σ g), where the sum is over the window's points before t.

    Parameters
    ----------
    background
        μ, a formula in the coordinates and ``t``.
    excitation
        g, a formula in the distance ``r`` and the ``lag`` from an earlier point. With none the process is Poisson.
    at_risk
        Y, a condition such as ``t < 5 + x``, or the share that is at risk, from 0 to 1.
    """

    background: sp.Expr = attrs.field(converter=as_formula, metadata=POINT)
    excitation: sp.Expr = attrs.field(converter=as_formula, metadata=DISTANCE, default=0)
    at_risk: sp.Expr = attrs.field(converter=as_formula, metadata=POINT, default=1, kw_only=True)

    _title = "A space–time process"

    def __attrs_post_init__(self) -> None:
        if t not in self.window._ends:
            raise ValueError(f"A compensator needs time, and {self.window!r} has none. Add t=(start, end) to it.")
        super().__attrs_post_init__()

    def _bound(self, params: Params) -> Given:
        given = super()._bound(params)
        require_in_window("background", self.background, given, self.window._ends)
        require_in_window("share at risk", self.at_risk, given, self.window._ends, 1)
        reach = reach_of("excitation", self.excitation, given, self.window._spans)
        return given | {_REACH: reach.get(r, 0), _WAIT: reach[lag]}

    @property
    def _first(self) -> Poisson:
        """The process up to its first point."""
        return Poisson(self.window, self.at_risk * self.background)

    def _draw(self, given: Given, rng: np.random.Generator) -> Points:
        found = [self._first._draw(given, rng)]
        box = steps_within(self.window._space, {r: given[_REACH], lag: given[_WAIT]}, forward=True)
        total = size(found[0])
        while self.excitation != 0 and size(found[-1]):
            if total > _MOST_POINTS:
                raise SimulationError(
                    f"The points have passed {_MOST_POINTS:,}. Lower the excitation: unless its integral is below 1, "
                    "the number of points grows exponentially."
                )
            young = offspring(found[-1], envelope(self.excitation, given, box), 1, rng)
            young = taken(young, self.window._contains(young, self.window))
            found.append(taken(young, rng.random(size(young)) < at(self.at_risk, given, young)))
            total += size(found[-1])
        return joined(*found)

    def _steps(self, chart: Chart) -> list[Step]:
        return self._first._steps(chart)

    def _reader(self, asked: Asked) -> Reader:
        region = asked.region
        if self.excitation != 0 and (asked.clock == "radius" or region._ends != self.window._ends or region._centre):
            raise CannotDerive(
                "Points outside the region excite points in it, so its void probability has no formula. Use the whole "
                "window, or count in simulated patterns."
            )
        given = {key: x for key, x in asked.given.items() if key not in (_REACH, _WAIT)}
        return self._first._reader(attrs.evolve(asked, given=given))

    def _added(self, region: Region) -> sp.Expr:
        """What a point at (s′, t′) adds to the compensator up to t, from where it is not negligible."""
        if self.excitation == 0:
            return sp.S.Zero
        chart, centre = region._chart(timed=False), region._centre
        if self.excitation.has(r):
            off_centre = sp.sqrt(sum((SECOND[AXES[name]] - plain(c)) ** 2 for name, c in centre))
            chart = chart.near(SECOND | {r: off_centre}, _REACH, _WAIT)
        start = plain(region._ends[t][0])
        first = sp.Max(0, start - SECOND[t]) if region._ends[t][0] > self.window._ends[t][0] else sp.S.Zero
        lags = (lag, first, sp.Max(first, sp.Min(t - SECOND[t], _WAIT)))
        distance = sp.sqrt(sum((axis - SECOND[axis]) ** 2 for axis in self.window._space))
        rate = self.at_risk.xreplace({t: SECOND[t] + lag}) * self.excitation.xreplace({r: distance})
        factors = sp.Mul.make_args(attrs.evolve(chart, limits=(lags, *chart.limits)).integral(rate))
        in_lag_alone = (isinstance(x, sp.Integral) and x.variables == [lag] for x in factors)
        return sp.Mul(*(closed(x) if alone else x for x, alone in zip(factors, in_lag_alone, strict=True)))

    @lru_cache(maxsize=32)  # noqa: B019 (a process is a small value)
    def _compensated(self, region: Region) -> tuple[Derivation, sp.Expr, sp.Expr]:
        background, added = region._chart("time").integral(self.at_risk * self.background), self._added(region)
        j, n, rate, whole = helper("j"), word("n"), word("λ"), word("Λ")
        g, G = (sp.Sum(shown("entry", word(name), j), (j, 1, n)) * int(added != 0) for name in "gG")
        reaches = (r, _REACH), (lag, _WAIT)
        steps = [
            Step("intensity", rate, self.at_risk * (self.background + g)),
            Step("excitation by an earlier point", shown("entry", word("g"), j), self.excitation),
            *(Step("reach", far, word(f"the {x} past which g is negligible")) for x, far in reaches if added.has(far)),
            Step("its integral", shown("entry", word("G"), j), added),
            Step("compensator", whole, background + G),
            Step("martingale", word("M"), shown("less", word("N"), whole)),
        ]
        return Derivation(tuple(steps if added != 0 else [steps[0], *steps[-2:]])), background, added

    @property
    def derivation(self) -> Derivation:
        """From the intensity to the compensator of the whole window's count."""
        return self._compensated(self.window)[0]

    def compensator(self, pattern: PointPattern, region: Region | None = None, params: Params = None) -> Compensation:
        """Λ(B × (0, t]) on a pattern, for a region B that is by default the whole window."""
        if not isinstance(pattern, PointPattern):
            raise TypeError(f"Expected a PointPattern, and got {type(pattern).__name__}. Use PointPattern.from_frame.")
        if pattern.window != self.window:
            raise ValueError(f"The pattern has the window {pattern.window!r}, and the process has {self.window!r}.")
        given, region = self._bound(params), self.window._holding(region)
        cure = "Correct those points, or at_risk=."
        refuse(at(self.at_risk, given, pattern._points) == 0, "A point lies where nothing is at risk", cure)
        derivation, background, added = self._compensated(region)
        return Compensation(derivation, pattern, region, background, added, given)

    def as_law(self, region: Region | None = None, params: Params = None) -> tuple[Law, dict[Any, Any]]:
        """The count N of a region's points as a ``Law`` in time, and the ``params`` to use with it.

        Parameters stay free, and can be fitted, unless they are in an integral that has no closed form. An excitation
        must not depend on the distance. With one, a part of the window gives N the marks "inside" and "outside", as
        ``PointPattern.to_history(region, outside=True)`` does.
        """
        region, is_excited = self.window._holding(region), self.excitation != 0
        if self.excitation.has(r):
            raise CannotDerive(
                "The excitation depends on the places of the earlier points, which a count forgets, so the count has "
                "no law of its own. Use compensator(), whose rescaled() history cadlag.diagnose can check."
            )
        if is_excited and region._ends[t] != self.window._ends[t]:
            raise ValueError("Earlier points excite later ones, so the region must last as long as the window.")
        is_split = is_excited and region.volume < self.window.volume * (1 - 1e-12)
        charts = [x._chart("time") for x in ([region, self.window] if is_split else [region])]
        parts = (self.at_risk * self.background, self.at_risk * int(is_excited))
        known = by_symbol(params or {}, sp.Tuple(self.background, self.excitation, self.at_risk))
        found = handed([*(rim_rate(chart, x) for chart in charts for x in parts), self.excitation], known)
        N = CountingProcess("N", marks=("inside", "outside") if is_split else None)
        *rates, kernel = found.rates
        past = plain(N.convolve(kernel.xreplace({lag: t}))) if is_excited else 0
        begun = since(region._ends[t][0])
        inside = begun * (rates[0] + rates[1] * past)
        if not is_split:
            return Law({N: inside}), found.params
        outside = begun * (rates[2] - rates[0] + (rates[3] - rates[1]) * past)
        return Law({N: {"inside": inside, "outside": outside}}), found.params
