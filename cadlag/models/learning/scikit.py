"""Estimators of scikit-survival and scikit-learn as learners. Neither package is imported until one is fitted."""

from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array, refuse
from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.names import latex_text
from cadlag.models.learning.cells import knots_of, pieces
from cadlag.models.learning.pasts import Past, require_unweighted, so_far, starts
from cadlag.models.regression.base import as_formula
from cadlag.models.regression.terms import Terms
from cadlag.replication import require_count


def design_of(terms: Terms, columns: Any, size: int) -> Array:
    return np.column_stack([np.zeros((size, 0)), *terms.columns(columns).values()])


def _require_estimator(estimator: Any) -> Any:
    if isinstance(estimator, type) or not all(hasattr(estimator, x) for x in ("get_params", "fit", "predict")):
        raise TypeError(f"Expected an estimator of scikit-learn or scikit-survival, and got {estimator!r}.")
    return estimator


@attrs.frozen(eq=False, repr=False)
class Scikit:
    """An estimator of scikit-survival or scikit-learn as a learner. It is cloned for each fit, and never changed.

    One that has ``predict_cumulative_hazard_function`` is fitted to the times, which must be right-censored and no
    more. Any other learns a hazard that is constant on cells of time, from the covariates, the time as a share of
    follow-up and the number of earlier events. That allows late entry, changing covariates and recurrence. A regressor
    is fitted to events over exposure, so give it a Poisson loss. A classifier tells events from exposure, so that its
    odds are the hazard. Both must take ``sample_weight``. A ``random_state`` of None is set from the seed of the
    cross-fitting.

    Parameters
    ----------
    formula
        The covariates, as for ``Cox``.
    cells
        The number of cells of time, for a regressor or a classifier.
    """

    estimator: Any = attrs.field(converter=_require_estimator)
    formula: str = attrs.field(converter=as_formula)
    cells: int = attrs.field(default=10, kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_count("cells", self.cells, 1)

    def _clone(self) -> Any:
        from sklearn.base import clone

        return clone(self.estimator)

    def _seeded(self, seed: int) -> "Scikit":
        free = (x for x, value in self.estimator.get_params().items() if x.endswith("random_state") and value is None)
        return attrs.evolve(self, estimator=self._clone().set_params(**dict.fromkeys(free, seed % 2**32)))

    def fit(self, history: EventHistory) -> Any:
        """An object with ``cumulative_hazard(past, times)``. The data have no weights."""
        require_unweighted(history)
        terms = Terms.learnt(self.formula, history, absorbed=True)[0]
        for name in (name for name in terms.variables if name in history._outcomes):
            raise DataError(f"Column {name!r} says when or how a row ends, so it is no covariate.")
        design, is_event = (
            design_of(terms, history._columns, len(history)),
            history._code == history._cause_code(None, "N"),
        )
        if hasattr(self.estimator, "predict_cumulative_hazard_function"):
            cure = "scikit-survival takes one row from time 0 for each subject. Use a regressor or a classifier."
            refuse(starts(history) > 0, "A row starts late", cure)
            outcome = np.empty(len(history), [("event", bool), ("time", float)])
            outcome["event"], outcome["time"] = is_event, history._time
            return _OfTimes(terms, self._clone().fit(design, outcome))
        knots = knots_of(history._time[is_event], float(history._time.max()), self.cells, atoms=False)
        row, cell, low, high = pieces(starts(history), history._time, knots)
        ended, earlier = is_event[row] & (high == history._time[row]), so_far(history, 1 * is_event)[row]
        # The mean time in a cell between events, which splitting a row leaves as it is.
        unit = (high - low).sum() / len(
            np.unique((history._subjects[row] * len(history) + earlier) * len(knots) + cell)
        )
        rows = np.column_stack([design[row], knots[cell] / knots[-1], earlier])
        target, weights = ended * unit / (high - low), (high - low) / unit
        if hasattr(self.estimator, "predict_proba"):
            rows, weights = np.vstack([rows, rows[ended]]), np.append(weights, np.ones(ended.sum()))
            target = np.arange(len(rows)) >= len(ended)
        step = f"{self.estimator.steps[-1][0]}__" if hasattr(self.estimator, "steps") else ""
        return _OfCells(terms, self._clone().fit(rows, target, **{f"{step}sample_weight": weights}), knots, unit)

    def __repr__(self) -> str:
        cells = f", cells={self.cells}" * (self.cells != attrs.fields(Scikit).cells.default)
        return f"Scikit({' '.join(repr(self.estimator).split())}, {self.formula!r}{cells})"

    def _repr_latex_(self) -> str:
        return f"${latex_text(repr(self))}$"


@attrs.frozen(eq=False)
class _OfTimes:
    terms: Terms
    estimator: Any

    def cumulative_hazard(self, past: Past, times: Array) -> Array:
        steps = self.estimator.predict_cumulative_hazard_function(design_of(self.terms, past._columns, len(past)))
        places = np.searchsorted(steps[0].x, times, "right")
        return np.array([np.append(0, x.a * x.y + x.b)[places] for x in steps])


@attrs.frozen(eq=False)
class _OfCells:
    terms: Terms
    estimator: Any
    knots: Array
    unit: float

    def cumulative_hazard(self, past: Past, times: Array) -> Array:
        design, cells = design_of(self.terms, past._columns, len(past)), len(self.knots)
        rows = np.column_stack(
            [design.repeat(cells, axis=0), np.tile(self.knots / self.knots[-1], len(past)), past.events.repeat(cells)]
        )
        if hasattr(self.estimator, "predict_proba"):
            chances = self.estimator.predict_proba(rows)
            rates = chances[:, 1] / np.maximum(chances[:, 0], 1e-6)
        else:
            rates = np.maximum(self.estimator.predict(rows), 0)
        begins, ends = np.append(0, self.knots[:-1]), np.append(self.knots[:-1], np.inf)
        return np.asarray(
            rates.reshape(-1, cells) / self.unit @ (np.clip(times, begins[:, None], ends[:, None]) - begins[:, None])
        )
