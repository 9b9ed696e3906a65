"""Poisson points, whose first event is handed to the core as a law and a product integral."""

from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import read
from cadlag.expressions.templates import shown, word
from cadlag.numeric.lowering import lower
from cadlag.processes.law import Law
from cadlag.processes.operations import integral
from cadlag.processes.primitives import AtRisk, CountingProcess
from cadlag.processes.products import ProductIntegral
from cadlag.spatial.base import POINT, Asked, Params, PointProcess
from cadlag.spatial.coordinates import Given, Points, as_formula, bind, value
from cadlag.spatial.first_events import HAZARD, Integrals, Kind, Reader, void_name
from cadlag.spatial.handing import handed, rim_rate, since
from cadlag.spatial.regions import Chart
from cadlag.spatial.thinning import envelope, require_in_window


@attrs.frozen(eq=False)
class _FromCore(Reader):
    rate: sp.Expr
    start: float
    params: dict[Any, Any]
    defined: list[Step]
    method = "the product integral of its hazard"

    @property
    def law(self) -> Law:
        N = CountingProcess("N")
        return Law({N: AtRisk(N) * since(self.start) * self.rate})

    @property
    def _product(self) -> Process:
        return ProductIntegral(-integral(since(self.start) * self.rate, t).named("A"))

    @property
    def expression(self) -> Process:
        return self._product.named("S")

    def continued(self, steps: list[Step]) -> Derivation:
        done = [Step("integrate", steps[-1].after, self.rate)] * (steps[-1].after != self.rate)
        found = read(self._product)
        last = Step("product integral", shown("at", word("S"), t), found.expr)
        return Derivation((*steps, *self.defined, *done, *self.law.derivation, last), found.notation)

    def __call__(self, kind: Kind, times: Array) -> tuple[Array, Array]:
        if kind == "hazard":
            return value(self.rate, bind(self.params, sp.Tuple(self.rate)) | {t: times}) + 0 * times, 0 * times
        return lower(self.expression)(params=self.params)(times), 0 * times


@attrs.frozen(repr=False)
class Poisson(PointProcess):
    """Independent points with an intensity ρ, a number or a formula in the coordinates: P(N(B) = 0) = exp(−∫_B ρ).

    For its compensator in time, use ``SpaceTime(window, intensity)``.
    """

    intensity: sp.Expr = attrs.field(converter=as_formula, metadata=POINT)

    _title = "Poisson points"

    def _bound(self, params: Params) -> Given:
        given = super()._bound(params)
        require_in_window("intensity", self.intensity, given, self.window._ends)
        return given

    def _draw(self, given: Given, rng: np.random.Generator) -> Points:
        return envelope(self.intensity, given, self.window._ends).draw(rng)

    def _steps(self, chart: Chart) -> list[Step]:
        if chart.grows:
            last = Step("intensity on the rim", HAZARD, rim_rate(chart, self.intensity))
        else:
            last = Step("a Poisson count is 0", void_name(chart), sp.exp(-chart.integral(self.intensity)))
        return [Step("intensity", word("ρ"), self.intensity), last]

    def _reader(self, asked: Asked) -> Reader:
        last = self._steps(asked.chart)[-1].after
        if asked.clock is None:
            return Integrals({"survival": last}, asked.given)
        found = handed([last], asked.given)
        start = asked.region._ends[t][0] if asked.clock == "time" else 0
        return _FromCore(found.rates[0], start, found.params, found.lines)
