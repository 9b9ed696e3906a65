"""A Gaussian field at the subjects' places, as a root of its covariance times independent normals."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.expressions.nodes import If
from cadlag.expressions.printing import text
from cadlag.models.places import Areas
from cadlag.numeric.distances import r, root
from cadlag.numeric.rowwise.pointwise import pointwise

#: The Laplacian of a graph, in the covariance of its areas.
L = sp.Symbol("L", nonnegative=True)

Numbers = Mapping[sp.Symbol, float]

#: Where a search starts, a variance is this.
_FIRST_VARIANCE = 0.3


@attrs.frozen(eq=False, slots=False)
class Field:
    """A field over coordinates, whose covariance is a formula in the distance."""

    covariance: sp.Expr
    #: The distinct places, and the position among them of each row of the data.
    places: Array
    of_rows: Array

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}

    def _at(self, values: Numbers, argument: Any) -> Array:
        found = pointwise((self.covariance,), lambda x: argument if x in (r, L) else values[x], {})[0]
        return np.broadcast_to(np.asarray(found, dtype=float), np.shape(argument))

    @cached_property
    def _distances(self) -> Array:
        from scipy.spatial.distance import cdist

        return np.asarray(cdist(self.places, self.places))

    def root(self, values: Numbers) -> Array:
        """The matrix that takes the normals to the field at the places. It is smooth in the values."""
        return root(self._at(values, self._distances), self.covariance)

    def elsewhere(self, values: Numbers, own: Array, places: Array) -> tuple[Array, Array]:
        """At other places: the weights of the normals, and the standard deviation of what those leave open."""
        from scipy.linalg import solve_triangular
        from scipy.spatial.distance import cdist

        if not own.any():
            return np.zeros((len(places), len(own))), np.zeros(len(places))
        weights = solve_triangular(own, self._at(values, cdist(self.places, places)), lower=True).T
        return weights, np.sqrt(np.maximum(self._at(values, np.zeros(())) - (weights**2).sum(axis=1), 0))

    @property
    def _typical(self) -> float:
        """Where a search starts with the covariance at half its value at 0."""
        return float(np.quantile(self._distances[self._distances > 0], 0.1))

    def sizes(self, symbols: list[sp.Symbol]) -> Array:
        """Whether each symbol multiplies a term of the covariance, as against being a range or a shape."""
        terms = self.covariance.args[-1] if isinstance(self.covariance, If) else self.covariance
        factors = {factor.as_base_exp() for term in sp.Add.make_args(terms) for factor in sp.Mul.make_args(term)}
        plain = {base for base, power in factors if power.is_positive and base.is_Symbol}
        at_zero = self.covariance.xreplace({r: sp.S.Zero, L: sp.S.Zero})
        return np.array([x in plain and at_zero.has(x) for x in symbols], dtype=bool)

    def starts(self, symbols: list[sp.Symbol], known: Numbers) -> dict[sp.Symbol, float]:
        """Values that do not depend on the unit of distance: each range in turn is set to halve the covariance."""
        sizes, typical = self.sizes(symbols), self._typical
        values = {
            x: _FIRST_VARIANCE / sizes.sum() if is_size else 1.0 for x, is_size in zip(symbols, sizes, strict=True)
        }

        def miss(symbol: sp.Symbol, number: float) -> float:
            near, far = self._at({**known, **values, symbol: number}, np.array([1e-9, 1]) * typical)
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(abs(far / near - 0.5), nan=np.inf) + 1e-3 * abs(np.log10(number)))

        for symbol in (x for x, is_size in zip(symbols, sizes, strict=True) if not is_size):
            values[symbol] = min(np.geomspace(1e-16, 1e16, 257), key=lambda number: miss(symbol, number))
        return values


@attrs.frozen(eq=False, slots=False)
class ArealField(Field):
    """A field over a graph, whose covariance matrix is a formula in the Laplacian."""

    areas: Areas

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        from scipy.sparse.csgraph import laplacian

        values, vectors = np.linalg.eigh(np.asarray(laplacian(self.areas.adjacency.toarray()), dtype=float))
        return np.maximum(values, 0), vectors

    @property
    def _typical(self) -> float:
        return float(self._spectrum[0].mean()) / 4

    def root(self, values: Numbers) -> Array:
        variances = self._at(values, self._spectrum[0])
        if not (np.isfinite(variances) & (variances >= 0)).all():
            raise ValueError(
                f"{text(self.covariance)} is no covariance: it is negative or infinite at an eigenvalue of L."
            )
        return np.asarray(self._spectrum[1] * np.sqrt(variances))

    def elsewhere(self, values: Numbers, own: Array, places: Array) -> tuple[Array, Array]:
        return own[places[:, 0]], np.zeros(len(places))
