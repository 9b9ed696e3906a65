"""The margins of a copula: each member's survival at the subjects' own times, and every subject's influence on it."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.plane import in_cells
from cadlag.data.columns import Array, as_codes, pick
from cadlag.data.pairs import PairedData
from cadlag.errors import DataError
from cadlag.expressions.reading import plain
from cadlag.models.paired.dabrowska import estimated
from cadlag.models.predicting.errors import Gradients
from cadlag.numeric.plane import Plane, Points

#: Each distinct row of covariates takes a prediction of its own.
_MOST_PROFILES = 5000


@attrs.frozen(eq=False, slots=False)
class Margins:
    """Kaplan–Meier curves. The values of any margin are kept inside (0, 1) as (n Ŝ + ½)/(n + 1)."""

    data: PairedData

    @cached_property
    def _planes(self) -> list[Plane]:
        return [
            Plane(Points(self.data._time[:, [k, k]], self.data._is_event[:, [k, k]]))
            for k in range(len(self.data.members))
        ]

    @property
    def _formula(self) -> sp.Expr:
        return in_cells(plain(estimated().margins[0]))

    def curve(self, k: int, times: Array, covariates: Any = None) -> Array:
        if covariates is not None:
            raise ValueError("Kaplan–Meier margins have no covariates. Give the copula margins=, such as Cox.")
        return self._planes[k].at(self._formula, times, 0 * times)

    def _at_own_times(self, k: int) -> Array:
        return self.curve(k, self.data._time[:, k])

    @cached_property
    def own(self) -> Array:
        """At the subjects' own times: (member, subject)."""
        size, curves = len(self.data), np.array([self._at_own_times(k) for k in range(len(self.data.members))])
        return np.asarray((size * curves + 0.5) / (size + 1))

    def _pulled(self, k: int, weights: Array) -> Array:
        times, which = np.unique(self.data._time[:, k], return_inverse=True)
        grid = times, np.zeros(1)
        return np.column_stack(
            [self._planes[k].pull(self._formula, grid, np.bincount(which, x)[:, None]) for x in weights.T]
        )

    def influence(self, k: int, weights: Array) -> Array:
        """That of each subject on Σ weight · own, for weights with the axes (subject, column)."""
        return np.asarray(self._pulled(k, weights) * len(self.data) / (len(self.data) + 1))


@attrs.frozen(eq=False, slots=False)
class FittedMargins(Margins):
    """A regression model's predictions, for a fit to each member."""

    fits: tuple[Any, ...]

    @classmethod
    def of(cls, data: PairedData, models: Any) -> "FittedMargins":
        models = models if isinstance(models, tuple) else (models,) * len(data.members)
        if len(models) != len(data.members):
            raise DataError(f"The data have {len(data.members)} members, and there are {len(models)} margins.")
        fits = tuple(model.fit(data.margin(k)) for k, model in enumerate(models, start=1))
        for member in (name for name, fit in zip(data.members, fits, strict=True) if not fit.converged):
            raise DataError(f"The fit of the margin {member!r} did not converge. Give it fewer terms.")
        return cls(data, fits)

    def __getstate__(self) -> dict[str, Any]:
        return {"data": self.data, "fits": self.fits}

    def curve(self, k: int, times: Array, covariates: Any = None) -> Array:
        if not callable(found := self.fits[k].predict(covariates, "survival")):
            raise ValueError("Give the covariates and the strata of one subject, as a mapping.")
        return np.asarray(found(times))

    @cached_property
    def _predicted(self) -> list[list[tuple[Array, Any]]]:
        """For each member and each distinct row of covariates, its subjects and their curve."""
        return list(map(self._by_profile, self.fits))

    def _by_profile(self, fit: Any) -> list[tuple[Array, Any]]:
        names = [
            *(x for terms in fit._draft.formulas.values() for x in terms.variables),
            *getattr(fit.model, "strata", ()),
        ]
        columns, codes = {name: pick(self.data._columns, name, "") for name in names}, np.zeros(len(self.data), int)
        for column in columns.values():
            codes = as_codes(codes * len(column) + as_codes(column)[1])[1]
        if codes.max() >= _MOST_PROFILES:
            raise DataError(
                f"The margins have {codes.max() + 1:,} distinct rows of covariates, and the limit is "
                f"{_MOST_PROFILES:,}. Round the covariates."
            )
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return [(rows, fit.predict({name: x[rows[0]] for name, x in columns.items()}, "survival")) for rows in groups]

    def _at_own_times(self, k: int) -> Array:
        values = np.empty(len(self.data))
        for rows, curve in self._predicted[k]:
            values[rows] = curve(self.data._time[rows, k])
        return values

    def _pulled(self, k: int, weights: Array) -> Array:
        errors = self._predicted[k][0][1]._values.errors
        whole = Gradients(*(np.zeros((len(x), weights.shape[1])) for x in (errors.baselines.atoms, errors.theta)))
        for rows, curve in self._predicted[k]:
            curve._values.quantity.pull(self.data._time[rows, k], weights[rows], whole)
        return np.asarray(errors.each(whole))
