"""Losses and conformal bounds, in which a subject who is followed long enough stands in for those who are not."""

import warnings
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, read_columns
from cadlag.data.history import EventHistory
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import Total
from cadlag.expressions.templates import shown, word
from cadlag.models.learning.cells import Table
from cadlag.models.learning.folding import Predicted, checked
from cadlag.models.learning.pasts import Past
from cadlag.models.predicting.subjects import as_table
from cadlag.models.results import Tabled
from cadlag.numeric.rowwise.pointwise import pointwise

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_FAILED, _RISK, _WEIGHT, _KNOWN, _FOLLOWED, _BELOW, _SHARE = (
    sp.Dummy(name, dummy_index=983, nonnegative=True) for name in "DpwKĜBα"
)
_WEIGHING = _KNOWN / _FOLLOWED
#: Each measure is the mean of a term, with some weights.
_MEASURES = {
    "brier": ((_FAILED - _RISK) ** 2, _WEIGHT),
    "log_loss": (-_FAILED * sp.log(_RISK) - (1 - _FAILED) * sp.log(1 - _RISK), _WEIGHT),
    "concordance": (_BELOW, _WEIGHT * _FAILED),
}
_MEANS = {name: Total(weight * x) / Total(weight) for name, (x, weight) in _MEASURES.items()}
#: The weight that may lie at or beyond a conformal limit. The second term stands for the new subject.
_ALLOWED = _SHARE * (Total(_WEIGHT) + Total(_WEIGHT**2) / Total(_WEIGHT))
#: A predicted chance is kept this far from 0 and 1, and a chance of being followed is warned of below this.
_CERTAIN, _RARE = 1e-6, 0.02


def _value(formula: sp.Expr, given: dict[Any, Any]) -> Any:
    """A formula in the subjects' values, with its totals over them."""

    def leaf(x: sp.Expr) -> Any:
        return np.sum(_value(x.args[0], given)) if isinstance(x, Total) else given[x]

    return pointwise((formula,), leaf, {})[0]


def _weight_steps(end: str) -> tuple[Step, ...]:
    return (
        Step("outcome", _KNOWN, word("1{known}")),
        Step("chance of being followed", _FOLLOWED, word(f"Ĝ(min(T−, {end}))")),
        Step("weight", _WEIGHT, _WEIGHING),
    )


def censoring_weights(is_known: Array, lost: Array) -> Array:
    """1/G for those whose outcome is known, where ``lost`` is −log G."""
    if (least := np.exp(-lost[is_known].max(initial=0))) < _RARE:
        message = (
            f"A subject had the chance {least:.2g} of being followed so long, and stands in for over {1 / _RARE:g}."
        )
        warnings.warn(f"{message} Take an earlier time, or a simpler model of censoring.", stacklevel=4)
    return np.asarray(_value(_WEIGHING, {_KNOWN: 1.0 * is_known, _FOLLOWED: np.exp(-np.minimum(lost, 30))}))


def weighted_losses(failed: Array, risk: Array, weights: Array, unit: Array) -> dict[str, float]:
    """Each is a ratio of weighted sums. Its standard error takes the predictions and the weights as given."""
    cases, controls = (weights * x / (weights @ x or np.nan) for x in (failed, ~failed))
    rank = np.unique(risk.round(12), return_inverse=True)[1]
    below, above = ((x.cumsum() - x / 2)[rank] for x in (np.bincount(rank, y) for y in (controls, cases)))
    given = {_FAILED: 1.0 * failed, _RISK: np.clip(risk, _CERTAIN, 1 - _CERTAIN), _WEIGHT: weights, _BELOW: below}
    found = {}
    for name, (term, weight) in _MEASURES.items():
        found[name] = mean = float(_value(_MEANS[name], given))
        each = _value(weight / Total(weight), given) * (_value(term, given) - mean)
        if term == _BELOW:  # the survivors move B
            each += controls * (1 - above - mean)
        found[f"{name}_std_error"] = float(np.linalg.norm(np.bincount(unit, each)))
    return found


@attrs.frozen(eq=False, repr=False)
class Losses(Tabled):
    """How well the risk of an event by each time is predicted, out of fold and with weights for censoring.

    ``concordance`` is the chance that a subject who has failed by the time had a higher risk than one who has not. A
    risk is kept 10⁻⁶ from 0 and 1. A figure is NaN if it needs an outcome that nobody has.
    """

    _table: "pd.DataFrame"
    _unit: str | None

    @property
    def derivation(self) -> Derivation:
        """The weight and the measures. D is 1 for an event by the time, and p is its predicted chance."""
        survivors = _WEIGHT * (1 - _FAILED)
        below = Total(survivors * word("(1{p < q} + 1{p = q}/2)")) / Total(survivors)
        *losses, concordance = (Step(name, word(name.replace("_", " ")), x) for name, x in _MEANS.items())
        share = Step("share of the survivors below a subject's own risk q", _BELOW, below)
        return Derivation((*_weight_steps("t"), *losses, share, concordance))

    def summary(self) -> "pd.DataFrame":
        """A row for each time."""
        return self._table.copy()

    def to_frame(self) -> "pd.DataFrame":
        """The same, with ``time`` as a column."""
        return self._table.reset_index()

    def plot(self, ax: "Axes | None" = None, *, measure: str = "brier", label: Any = None) -> "Axes":
        """Draw "brier", "log_loss" or "concordance" over time, with two standard errors on each side."""
        from cadlag.models.plots import plot_smooth

        if f"{measure}_std_error" not in self._table:
            raise ValueError(f'The measures are "brier", "log_loss" and "concordance", and got {measure!r}.')
        value, reach = self._table[measure], 2 * self._table[f"{measure}_std_error"]
        table = value.to_frame("estimate").assign(lower=value - reach, upper=value + reach).reset_index()
        return plot_smooth(
            table, measure.replace("_", " ").replace("brier", "Brier score"), self._unit, ax, True, label
        )


def threshold(scores: Array, weights: Array, share: float) -> float:
    """The largest score with at most this share of the weight below it, where a new subject adds the mean weight."""
    order = np.argsort(scores[weights > 0], kind="stable")
    scores, weights = scores[weights > 0][order], weights[weights > 0][order]
    count = np.searchsorted(weights.cumsum(), _value(_ALLOWED, {_WEIGHT: weights, _SHARE: share}), "right")
    return float(scores[count - 1]) if count else -np.inf


@attrs.frozen(eq=False, repr=False)
class ConformalBounds(Tabled):
    """Limits for a subject's event time. Call it with the covariates of new subjects, as for ``predict``.

    The share ``level`` of subjects lie within their limits, whether or not the learner is right, if the model of
    censoring is. That holds over all subjects and in large samples, and not for each value of the covariates. A lower
    limit is at most the horizon, and an upper limit beyond the horizon is infinite.
    """

    level: float
    #: The predicted cumulative hazards at which the two limits lie.
    _cuts: tuple[float, float]
    _predicted: list[Predicted]
    _history: EventHistory

    @property
    def derivation(self) -> Derivation:
        """The steps from the score to the limits."""
        score, cut, beyond = word("V"), word("c"), word("1{V at or beyond c}")
        return Derivation(
            (
                Step("score, out of fold", score, word("Λ̂(min(T, τ))")),
                *_weight_steps("τ"),
                Step("the innermost score c, for each limit's share α", Total(_WEIGHT * beyond), _ALLOWED, "≤"),
                Step("limit", word("T(c)"), shown("at", shown("inverse", word("Λ̂")), cut)),
            )
        )

    def _limits(self, table: Table) -> Array:
        low = np.minimum(table.reaching(self._cuts[0], passing=False), table.knots[-1])
        return np.column_stack([low, table.reaching(self._cuts[1], passing=True)])

    def __call__(self, covariates: Any) -> "pd.DataFrame":
        """The median of the limits that the folds' fits give."""
        import pandas as pd

        columns, labels = as_table(covariates)
        past = Past._fresh(self._history, read_columns(columns), len(labels or [0]), self._predicted[0].table.knots[-1])
        tables = (Table(x.table.knots, checked(x.predictor, past, x.table.knots)[0]) for x in self._predicted)
        limits = np.sort([self._limits(table) for table in tables], axis=0)
        middle = (len(limits) - 1) // 2
        return pd.DataFrame({"lower": limits[middle, :, 0], "upper": limits[-1 - middle, :, 1]}, index=labels)

    def to_frame(self) -> "pd.DataFrame":
        """The limits of each subject of the data, from the fit that did not see it."""
        import pandas as pd

        limits = np.zeros((self._history.n_subjects, 2))
        for part in self._predicted:
            limits[self._history._subjects[part.rows]] = self._limits(part.table)
        return pd.DataFrame(limits, self._history._subject_index, ["lower", "upper"])

    def summary(self) -> "pd.DataFrame":
        """The quartiles of those limits."""
        return self.to_frame().quantile([0.25, 0.5, 0.75], interpolation="lower").rename_axis("quantile")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the limits of up to 200 subjects in order, with their times."""
        from cadlag.models.learning.plots import plot_limits

        return plot_limits(self.to_frame().to_numpy(), self._history, self._predicted[0].table.knots[-1], ax)
