"""Determinantal and permanental points. One formula in the kernel's eigenvalues gives the voids of both."""

from functools import partial
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.expressions.derivation import Step
from cadlag.expressions.nodes import t
from cadlag.expressions.printing import text
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.spatial.base import CONSTANT, PAIR, Asked, PointProcess, on_diagonal
from cadlag.spatial.coordinates import SECOND, Given, Points, as_formula, helper
from cadlag.spatial.first_events import HAZARD, Kind, Reader, void_name
from cadlag.spatial.integrating import Quadrature, settled
from cadlag.spatial.regions import Chart
from cadlag.spatial.spectra import ROUNDING, Spectrum, on_window
from cadlag.spatial.thinning import Envelope

_K, _COUNT = helper("k", integer=True), helper("n", integer=True)
_VALUE, _IMAGE = sp.Function("λ"), sp.Function("ψ")
#: The first order of a region's rule, by the number of its variables.
_FIRST_ORDERS = {1: 16, 2: 8, 3: 4}
#: Orders rise slowly, since the work grows with the cube of the nodes.
_GROWTH = 1.3
_MOST_FIELDS = 1000


def _image(spectrum: Spectrum, axes: list[sp.Symbol], k: Array, *coordinates: Array) -> Array:
    """ψ for all k, along the last array axis."""
    places = np.broadcast_arrays(*coordinates, np.ones(1))[:-1]
    values = spectrum.images({axis: x.ravel() for axis, x in zip(axes, places, strict=True)})
    return values.reshape(*places[0].shape[:-1], k.size)


@attrs.frozen(eq=False)
class _Eigenvalues(Reader):
    kernel: sp.Expr
    formulas: dict[Kind, sp.Expr]
    asked: Asked
    largest: float
    method = "the eigenvalues of the kernel"

    def _at(self, kind: Kind, time: float, rule: Quadrature) -> Array:
        chart, given = self.asked.chart, self.asked.given | {t: time}
        rule.require_room((len(chart.places) * rule.order ** len(chart.limits)) ** 2)
        found = Spectrum.of(self.kernel, chart, given, rule.order)
        values, axes = np.minimum(found.values, self.largest), list(self.asked.region._ends)
        own = {_COUNT: len(values), _VALUE: lambda k: values[k - 1], _IMAGE: partial(_image, found, axes)}
        return rule(self.formulas[kind], given | own)

    def __call__(self, kind: Kind, times: Array) -> tuple[Array, Array]:
        order, what = _FIRST_ORDERS[len(self.asked.chart.limits)], word(f"The {kind}")
        return np.array(
            [settled(partial(self._at, kind, time), order, what, 1e-9, _GROWTH) for time in times]
        ), 0 * times


@attrs.frozen(repr=False)
class _WithKernel(PointProcess):
    """P(N(B) = 0) = det(I + K_B/α)^(−α)."""

    kernel: sp.Expr = attrs.field(converter=as_formula, metadata=PAIR)

    @property
    def _alpha(self) -> sp.Expr:
        raise NotImplementedError

    @property
    def _largest(self) -> float:
        """The bound on the eigenvalues."""
        return 1 if self._alpha < 0 else np.inf

    def _spectrum(self, given: Given, *, between_nodes: bool) -> Spectrum:
        return on_window(self.kernel, self.window, given, self._largest, between_nodes=between_nodes)

    def _formulas_on(self, chart: Chart) -> dict[Kind, sp.Expr]:
        alpha, each = self._alpha, (_K, 1, _COUNT)
        found: dict[Kind, sp.Expr] = {"survival": sp.exp(-alpha * sp.Sum(sp.log(1 + _VALUE(_K) / alpha), each))}
        if chart.grows:
            terms = _IMAGE(_K, *self.window._ends) ** 2 / (1 + _VALUE(_K) / alpha)
            found["hazard"] = chart.rim.integral(on_diagonal(self.kernel) - sp.Sum(terms, each) / alpha)
        return found

    def _steps(self, chart: Chart) -> list[Step]:
        found, axes, own = self._formulas_on(chart), list(self.window._ends), sp.Function("φ")
        second = [SECOND[axis] for axis in axes]
        kernel = sp.Function("K")
        image = chart.integral(kernel(*second, *axes) * own(_K, *axes))
        determinant = shown("at", word("det"), word("I") + word("K_B") / self._alpha) ** -self._alpha
        return [
            Step("kernel", kernel(*axes, *second), self.kernel),
            Step("the kernel on the region", _IMAGE(_K, *second), image),
            Step("orthonormal eigenfunctions", image, _VALUE(_K) * own(_K, *second)),
            Step("Fredholm determinant", void_name(chart), determinant),
            Step("product over the eigenvalues", determinant, found["survival"]),
            *([Step("resolvent on the rim", HAZARD, found["hazard"])] if chart.grows else []),
        ]

    def _reader(self, asked: Asked) -> Reader:
        self._spectrum(asked.given, between_nodes=False)
        return _Eigenvalues(self.kernel, self._formulas_on(asked.chart), asked, self._largest)


@attrs.frozen(repr=False)
class Determinantal(_WithKernel):
    """Points that repel: the joint intensity of any n is det K(sᵢ, sⱼ), and P(N(B) = 0) = det(I − K_B).

    The kernel is real and symmetric, in ``r``, ``lag`` or the coordinates of both points (see ``other``). Its
    eigenvalues on the window must lie from 0 to 1. They are found on at most 3,000 nodes, which resolve some 200
    strongly repelling points in the plane.
    """

    _title = "Determinantal points"

    @property
    def _alpha(self) -> sp.Expr:
        return sp.S.NegativeOne

    def _spectrum(self, given: Given, *, between_nodes: bool) -> Spectrum:
        found = super()._spectrum(given, between_nodes=between_nodes)
        if (top := found.values[-1]) > 1 + ROUNDING + 10 * found.error:
            raise ValueError(
                f"The kernel {text(self.kernel)} has the eigenvalue {top:.7g} on the window, and with one above 1 "
                f"there is no such process. Divide it by {top:.7g} or more, or shorten its range."
            )
        return found

    def _draw(self, given: Given, rng: np.random.Generator) -> Points:
        """Each eigenfunction is kept with its eigenvalue as the chance, and gives one point."""
        found = self._spectrum(given, between_nodes=True)
        kept = rng.random(len(found.values)) < found.values
        own = attrs.evolve(found, values=found.values[kept], vectors=found.vectors[:, kept])
        bound = 1.5 * ((own.vectors**2).sum(axis=1) / own.weights).max()
        while (points := self._projected(own, bound, rng)) is None:
            bound *= 2
        return points

    def _projected(self, own: Spectrum, bound: float, rng: np.random.Generator) -> Points | None:
        """Each point's density is the squared length of its φ off those of the earlier. None if the bound fails."""
        count, ends = len(own.values), self.window._ends
        basis, chosen = np.zeros((0, count)), np.zeros((len(ends), 0))
        while len(basis) < count:
            batch = min(int(3 * bound * self.window.volume) + 8, 4096)
            places = np.array([rng.uniform(*pair, batch) for pair in ends.values()])
            vectors = own.images(dict(zip(ends, places, strict=True))) / own.values
            if (vectors**2).sum(axis=1).max() > bound:
                return None
            vectors -= vectors @ basis.T @ basis
            levels = bound * rng.random(batch)
            while len(basis) < count and (passed := (vectors**2).sum(axis=1) > levels).any():
                k = int(passed.argmax())
                unit = vectors[k] / np.linalg.norm(vectors[k])
                basis, chosen = np.vstack([basis, unit]), np.column_stack([chosen, places[:, k]])
                passed[k] = False  # a length only falls, so those that failed would fail again
                vectors, places, levels = vectors[passed], places[:, passed], levels[passed]
                vectors -= np.outer(vectors @ unit, unit)
        return dict(zip(ends, chosen, strict=True))


def _as_shape(shape: Any) -> sp.Expr:
    number = plain(shape)
    if not ((2 * number).is_Integer and 0 < 2 * number <= _MOST_FIELDS):
        raise ValueError(f"The shape is one of 1/2, 1, 3/2, … up to {_MOST_FIELDS // 2}, and got {shape!r}.")
    return number


@attrs.frozen(repr=False)
class Permanental(_WithKernel):
    """Points that attract: with the ``shape`` α = 1 the joint intensity of any n is the permanent of K(sᵢ, sⱼ).

    They are Poisson given the mean of 2α squared Gaussian fields with the covariance K, so α is a multiple of 1/2, and
    P(N(B) = 0) = det(I + K_B/α)^(−α). The kernel is as for ``Determinantal``, but its eigenvalues may pass 1.
    """

    shape: sp.Expr = attrs.field(default=1, converter=_as_shape, metadata=CONSTANT)

    _title = "Permanental points"

    @property
    def _alpha(self) -> sp.Expr:
        return self.shape

    def _draw(self, given: Given, rng: np.random.Generator) -> Points:
        found = self._spectrum(given, between_nodes=True)
        scales = np.sqrt(np.where(found.values > 0, found.values, np.inf))[:, None]
        mixed = rng.standard_normal((len(found.values), int(2 * self.shape))) / scales
        at_nodes = ((found.vectors @ (mixed * found.values[:, None])) ** 2).mean(axis=1) / found.weights
        bounds = np.full((1,) * len(found.nodes), 2 * at_nodes.max())
        return Envelope(lambda points: (found.images(points, mixed) ** 2).mean(axis=1), self.window._ends, bounds).draw(
            rng
        )
