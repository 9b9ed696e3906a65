"""The record of many replications, which studies and bootstraps share."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence

import attrs
import pandas as pd

from cadlag.models.results import Tabled
from cadlag.replication import Key
from cadlag.studies.measuring import Estimand, Outcome, Reading, Replication, is_usable

_MESSAGES_SHOWN = 4


@attrs.frozen(eq=False, repr=False, slots=False)
class Replicated(Tabled):
    _task: Replication
    _outcomes: dict[Key, Outcome]
    #: The names of the entries of a key.
    _key_names: tuple[str, ...]

    _FAILURES = "Failed replications are left out of the other columns, which may bias them."

    def __attrs_post_init__(self) -> None:
        for name in self._task.estimators:
            label, outcomes = Estimand(name).label, self._outcomes.values()
            if not any(x.estimator == name for outcome in outcomes for x in outcome.readings):
                reason = next((why for x in outcomes for who, why in x.failures if who == label), "It gave no number.")
                warnings.warn(f"{label!r} failed in every replication. {reason}", stacklevel=4)

    @property
    def _estimands(self) -> list[Estimand]:
        """In the order of the estimators. One that never gave a result stands for itself."""
        seen = dict.fromkeys(x for outcome in self._outcomes.values() for x in outcome.readings)
        return [
            y for name in self._task.estimators for y in [x for x in seen if x.estimator == name] or [Estimand(name)]
        ]

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each result of each replication: its estimate, standard error, limits and p-value."""
        rows = [
            (*key, estimand.label, *reading)
            for key, outcome in self._outcomes.items()
            for estimand, reading in outcome.readings.items()
            if is_usable(reading)
        ]
        return pd.DataFrame(rows, columns=[*self._key_names, "estimand", *Reading._fields])

    @property
    def failures(self) -> pd.DataFrame:
        """A row for each failure, with its reason: an error, a fit that did not converge, or a result that is NaN."""
        rows = [(*key, *failure) for key, outcome in self._outcomes.items() for failure in outcome.failures]
        return pd.DataFrame(rows, columns=[*self._key_names, "estimand", "reason"])

    def to_frame(self) -> pd.DataFrame:
        """The summary, with its index as columns."""
        return self.summary().reset_index()

    def _displayed(self) -> pd.DataFrame:
        return with_errors(self.summary())

    def _notes(self) -> list[str]:
        outcomes = self._outcomes.values()
        failed = _commonest("Failed", Counter(x for outcome in outcomes for x in outcome.failures))
        left_out = [self._FAILURES] * bool(failed)
        return [*failed, *left_out, *_commonest("Warned", Counter(x for outcome in outcomes for x in outcome.warnings))]


def with_errors(table: pd.DataFrame) -> pd.DataFrame:
    """A table for display, with each Monte Carlo error beside its number."""
    for name in [x for x in table.columns if f"{x}_mc" in table.columns]:
        table[name] = list(map(_with_error, table[name], table.pop(f"{name}_mc")))
    return table.map(lambda x: x if not isinstance(x, float) else "" if math.isnan(x) else f"{x:.4g}")


def _commonest(verb: str, counts: Mapping[tuple[str, str], int]) -> list[str]:
    ranked: Sequence[tuple[tuple[str, str], int]] = sorted(counts.items(), key=lambda item: -item[1])
    lines = [f"{verb} {n:,} time{'s' * (n > 1)}, {who}: {why[:300]}" for (who, why), n in ranked[:_MESSAGES_SHOWN]]
    rest = sum(n for _, n in ranked[_MESSAGES_SHOWN:])
    return lines + [f"{verb} {rest:,} more time{'s' * (rest > 1)}, with other messages."] * bool(rest)


def _with_error(value: float, error: float) -> str:
    """The value to the second digit of its error."""
    if not 0 < error < math.inf:
        return "" if math.isnan(value) else f"{value:.4g}"
    places = 1 - math.floor(math.log10(error))
    return f"{value:.3g} ± {error:.2g}" if places > 8 else f"{value:z.{max(places, 0)}f} ± {error:.{max(places, 0)}f}"


def mean_with_error(name: str, values: "pd.Series[float]") -> dict[str, float]:
    return {name: values.mean(), f"{name}_mc": values.std() / math.sqrt(len(values) or 1)}


def root_mean_square(name: str, values: "pd.Series[float]") -> dict[str, float]:
    """With its Monte Carlo error by the delta method."""
    square, error = mean_with_error(name, values**2).values()
    return {name: math.sqrt(square), f"{name}_mc": error / (2 * math.sqrt(square)) if square else 0.0}


def proportion(name: str, hits: "pd.Series[bool]") -> dict[str, float]:
    share = hits.mean() if len(hits) else math.nan
    return {name: share, f"{name}_mc": math.sqrt(share * (1 - share) / (len(hits) or 1))}
