"""The effect of a treatment on survival, with nuisance models that are learnt out of fold."""

import warnings
from collections.abc import Hashable
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, get_args

import attrs
import numpy as np

from cadlag.calculus import validation as formulas
from cadlag.data.columns import Array, as_codes, column_name, pick, refuse
from cadlag.data.history import EventHistory
from cadlag.errors import ConvergenceWarning, DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.reading import plain
from cadlag.models.fitting import fit
from cadlag.models.intervals import with_limits
from cadlag.models.learning.cells import holds_atom, knots_of, pieces, rates_of, snapped
from cadlag.models.learning.folding import Folds, out_of_fold
from cadlag.models.learning.learners import described, require_learner
from cadlag.models.learning.pasts import at_risk_of, covariates_of, starts
from cadlag.models.learning.propensity import propensities, require_propensity
from cadlag.models.learning.scores import in_pieces
from cadlag.models.results import Estimate, Tabled
from cadlag.numeric.lowering import lower
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.processes.operations import integral
from cadlag.replication import require_count, root_seed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Method = Literal["doubly robust", "targeted"]
#: Targeting ends when the correction is this part of a standard error, or after this many steps.
_SOLVED, _MOST_STEPS = 0.01, 30


@attrs.frozen(kw_only=True, repr=False)
class SurvivalContrast:
    """The chance of outlasting a time if all had one treatment, less that if all had the other.

    The covariates must hold all that moves both the treatment or the censoring and the outcome. The estimate is then
    consistent if the ``outcome`` is right, or if both the ``propensity`` and the ``censoring`` are. Its standard error
    is exact if all three are. Each subject has one row from time 0, and there is one kind of event.

    Parameters
    ----------
    treatment
        A column with two values. The contrast is the later of them less the earlier.
    time
        The time to outlast.
    outcome, censoring
        The learners of the two hazards, as for ``cross_fit``. They should read the treatment.
    propensity
        A formula for a logistic model of the treatment, or a ``Scikit`` with a classifier.
    method
        "doubly robust" adds the mean of the influence function to the plug-in estimate. "targeted" moves the hazard
        until that mean is 0, so each survival stays between 0 and 1.
    floor
        The least chance of having a treatment and being followed, below which a weight is capped, with a warning.
    folds, cluster, cells
        As for ``cross_fit``.
    """

    treatment: Hashable = attrs.field(kw_only=False)
    time: float = attrs.field(kw_only=False)
    outcome: Any = attrs.field(converter=require_learner)
    censoring: Any = attrs.field(converter=require_learner)
    propensity: Any = attrs.field(converter=require_propensity)
    method: Method = "doubly robust"
    floor: float = 0.01
    folds: int | Hashable = 5
    cluster: Hashable = None
    cells: int = 50

    def __attrs_post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise ValueError(f"The methods are {get_args(Method)}, and got {self.method!r}.")
        if not (isinstance(self.time, Real) and 0 < self.time < np.inf and 0 < self.floor < 0.5):
            raise ValueError(f"time is above 0, and floor between 0 and 0.5. Got {self.time!r} and {self.floor!r}.")
        require_count("cells", self.cells, 1)

    @property
    def derivation(self) -> Derivation:
        """The steps to the estimate under one treatment, and to its variance."""
        return formulas.contrast_derivation(targeted=self.method == "targeted")

    def fit(
        self,
        history: EventHistory,
        *,
        seed: int | np.random.Generator | None = 0,
        workers: int | None = None,
        progress: bool = True,
    ) -> "ContrastFit":
        """The contrast on these data. The other arguments are those of ``study``."""
        folds = Folds.of(history, self.folds, self.cluster, root_seed(seed), workers, progress)
        history = folds.history
        if (time := snapped(self.time, history._time)) != self.time:
            return attrs.evolve(self, time=time).fit(history, seed=seed, workers=workers, progress=progress)
        refuse(starts(history) > 0, "A row starts late", "A contrast needs one row from time 0 for each subject.")
        labels, arm = as_codes(pick(covariates_of(history), self.treatment, "The treatment is a column of the data."))
        name, is_event = column_name(history._columns, self.treatment), at_risk_of(history, None)[1]
        if len(labels) != 2:
            raise DataError(f"Column {name!r} has {len(labels)} values, and a contrast is of two. Keep two of them.")
        if (order := [x for x in history._levels.get(name, labels) if x in labels]) != labels:
            labels, arm = order, 1 - arm
        for k, label in enumerate(labels):
            if (last := history._time[arm == k].max()) < self.time:
                raise DataError(f"Follow-up with {name!r} = {label!r} ends at {last:g}. Take a time up to that.")
        knots, settings = knots_of(history._time, self.time, int(self.cells)), [{name: x} for x in labels]
        hazards, losses = (
            _by_row(out_of_fold(x, learner, None, self.time, knots, settings), len(history))
            for x, learner in ((folds, self.outcome), (folds.of_censoring(self.time), self.censoring))
        )
        second = propensities(folds, self.propensity, name, arm == 1)
        chances, followed = np.stack([1 - second, second]), np.exp(-losses.sum(axis=2))
        arms = (_Arm(self, history, is_event, arm == k, knots, chances[k], losses[k]) for k in (0, 1))
        values, each = zip(*map(_Arm.estimated, arms, hazards), strict=True)
        errors = np.array([np.bincount(folds.unit[history._subjects], x - x.mean()) for x in each]) / len(history)
        if (low := (chances * followed < self.floor).any(axis=0)).any():
            warnings.warn(
                f"Positivity is in doubt: {low.sum():,} of {len(low):,} subjects have a chance below {self.floor:g} of "
                "one treatment with follow-up to the time. Their weights are capped, so there the estimate rests on "
                "the outcome model. See the fit's positivity, and consider an earlier time or a narrower population.",
                stacklevel=2,
            )
        return ContrastFit(self, labels, np.array(values), errors, arm, chances, followed)

    def __repr__(self) -> str:
        fields = ((x, getattr(self, x.name)) for x in attrs.fields(type(self)) if x.kw_only)
        given = (f"{x.name}={described(value)}" for x, value in fields if value != x.default)
        return f"SurvivalContrast({self.treatment!r}, {self.time:g}, {', '.join(given)})"

    def _repr_latex_(self) -> str:
        return self.derivation._repr_latex_()


def _by_row(predicted: Any, size: int) -> Array:
    """What −log S gains: (arm, row, cell)."""
    gains = np.zeros((2, size, len(predicted[0].table.knots)))
    for part in predicted:
        gains[:, part.rows] = [table.gains for table in part.tables]
    return gains


@attrs.frozen(eq=False)
class _Arm:
    model: SurvivalContrast
    history: EventHistory
    is_event: Array
    is_in: Array
    knots: Array
    chance: Array
    lost: Array

    def _clever(self, gains: Array) -> Array:
        """H in the middle of each cell. At an atom it takes the survival after it, and the censoring before."""
        share = np.where(holds_atom(self.knots), 0, 0.5)
        values = {
            formulas.WHOLE: gains.sum(axis=1, keepdims=True),
            formulas.SO_FAR: gains.cumsum(axis=1) - share * gains,
            formulas.LOST: self.lost.cumsum(axis=1) - (1 - share) * self.lost,
            formulas.PROPENSITY: self.chance[:, None],
            formulas.FLOOR: self.model.floor,
        }
        return np.asarray(pointwise((formulas.WEIGHT,), values.__getitem__, {})[0])

    def estimated(self, gains: Array) -> tuple[float, Array]:
        """The survival under this treatment, and each subject's pseudo-outcome."""
        history, is_targeted = self.history, self.model.method == "targeted"
        row, cell, low, high = pieces(
            0 * history._time, np.minimum(history._time, self.model.time) * self.is_in, self.knots
        )
        ended, name = self.is_event[row] & (high == history._time[row]), plain(formulas.CLEVER).column
        for step in range(_MOST_STEPS + 1):
            clever = self._clever(gains)
            rows = in_pieces(history, row, low, high, ended, rates_of(gains, self.knots)[row, cell], {})
            rows = rows._with({name: np.append(clever[row, cell], np.zeros(len(rows) - len(row)))})
            correction = lower(integral(formulas.CLEVER, formulas.residual()))(rows)(self.model.time)[history._subjects]
            values = {formulas.WHOLE: gains.sum(axis=1), formulas.IN_ARM: self.is_in, formulas.CORRECTION: correction}
            own, plug_in = (
                pointwise((formulas.PSEUDO_OUTCOME,), values.__getitem__, {})[0],
                np.exp(-gains.sum(axis=1)).mean(),
            )
            if not is_targeted or abs(own.mean() - plug_in) <= _SOLVED * own.std() / np.sqrt(len(own)):
                break
            if step == _MOST_STEPS or not ended.any():
                warnings.warn("The targeting did not converge. Use the doubly robust method.", ConvergenceWarning, 2)
                break
            # An event where the learner allows none has no likelihood, so the hazard is first lifted off 0.
            rate, least = rows._columns[plain(formulas.LEARNT).column], np.zeros(len(rows))
            least[: len(row)] = 1e-9 * ended / (high - low)
            rows = rows._with({plain(formulas.LEARNT).column: np.maximum(rate, least)})
            size = fit(formulas.FLUCTUATION, rows, start={formulas.STEP: 0}).params.item()
            gains = gains * np.exp(np.clip(size * clever, -30, 30))
        return float(plug_in if is_targeted else own.mean()), own


@attrs.frozen(eq=False, repr=False)
class ContrastFit(Tabled):
    """A survival contrast on data. Index it with a value of the treatment to get the survival under that."""

    #: The model that was fitted.
    model: SurvivalContrast
    _labels: list[Any]
    _values: Array
    #: For each treatment, each unit's part of the error.
    _errors: Array
    _arm: Array
    _chances: Array
    _followed: Array

    @property
    def derivation(self) -> Derivation:
        """The steps to the estimate and its variance."""
        return self.model.derivation

    def _estimate(self, weights: Any, name: str, level: float) -> Estimate:
        return with_limits(weights @ self._values, float(np.linalg.norm(weights @ self._errors)), name, level)

    def items(self, level: float = 0.95) -> list[tuple[str, Estimate]]:
        """The two survivals and their difference, each with its name."""
        names = [*(f"survival if {self.model.treatment} = {x}" for x in self._labels), "difference"]
        return [
            (x, self._estimate(y, x, level)) for x, y in zip(names, np.array([[1, 0], [0, 1], [-1, 1]]), strict=True)
        ]

    def _measured(self, level: float, timed: bool) -> dict[Any, Any]:
        return dict(self.items(level))

    def __getitem__(self, label: Any) -> Estimate:
        if label not in self._labels:
            raise KeyError(f"The treatment has the values {self._labels}, and none is {label!r}.")
        return self.items()[self._labels.index(label)][1]

    __iter__ = None

    @property
    def difference(self) -> Estimate:
        """The contrast."""
        return self.items()[-1][1]

    @property
    def positivity(self) -> "pd.DataFrame":
        """For each treatment, the least chances of it and of follow-up to the time, and what the weights leave."""
        import pandas as pd

        both, is_in = self._chances * self._followed, self._arm == np.arange(2)[:, None]
        weights = is_in / np.maximum(both, self.model.floor)
        columns = {
            "subjects": is_in.sum(axis=1),
            "effective": weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1),
            "least_propensity": self._chances.min(axis=1),
            "least_followed": self._followed.min(axis=1),
            "capped": (both < self.model.floor).sum(axis=1),
        }
        return pd.DataFrame(columns, pd.Index(self._labels, name=self.model.treatment))

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each survival, and one for their difference."""
        import pandas as pd

        return pd.concat([x.summary() for _, x in self.items(level)])

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The summary, with the quantity as a column."""
        return self.summary(level).reset_index()

    def _notes(self) -> list[str]:
        least = (self._chances * self._followed).min()
        return [
            f"The {self.model.method} estimate at time {self.model.time:g}. The least chance of a treatment with "
            f"follow-up to then is {least:.2g}."
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the overlap: the propensities of the subjects in each arm."""
        from cadlag.models.learning.plots import plot_overlap

        return plot_overlap(self._chances[1], self._arm, self._labels, self.model.treatment, ax)
