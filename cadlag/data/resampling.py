"""Bootstrap samples: subjects or clusters, drawn with replacement and each with all its rows."""

from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, column_name, pick, read_columns, refuse
from cadlag.data.history import EventHistory
from cadlag.data.observations import Observations


@attrs.frozen(eq=False)
class Resampler:
    """Draws samples like the data, which are of any of the kinds here, or a pandas table."""

    data: Any
    #: The column of clusters, if there is one.
    cluster: Hashable
    #: Each row's unit, numbered from 0, and the units of each stratum.
    unit: Array
    strata: list[Array]

    @classmethod
    def of(cls, data: Any, cluster: Hashable, strata: Hashable) -> "Resampler":
        if isinstance(data, EventHistory | Observations):
            columns, unit = data._columns, data._subjects
        elif hasattr(data, "iloc"):
            columns, unit = read_columns(data), np.arange(len(data))
        else:
            raise TypeError(
                f"A bootstrap takes data such as an EventHistory, or a pandas table, and got {type(data).__name__}."
            )
        if cluster is not None:
            subject, unit = unit, as_codes(pick(columns, cluster, "Clusters are the values of one column."))[1]
            per_unit(subject, unit, f"Column {cluster!r} changes within a subject")
        elif (weights := getattr(data, "_weight", None)) is not None:
            cure = "Weights are frequencies. To draw subjects with their weights, name a column of ids as cluster=."
            refuse(weights % 1 != 0, "A weight is not a whole number", cure, weights)
        stratum = 0 * unit if strata is None else as_codes(pick(columns, strata, "Strata are a column's values."))[1]
        stratum = per_unit(unit, stratum, f"Column {strata!r} changes within a subject or a cluster")
        groups = np.split(np.argsort(stratum, kind="stable"), np.cumsum(np.bincount(stratum))[:-1])
        return cls(data, None if cluster is None else column_name(columns, cluster), unit, groups)

    def __call__(self, rng: np.random.Generator) -> Any:
        data = self.data
        if getattr(data, "_weight", None) is not None and self.cluster is None:
            return self._reweighted(rng)
        drawn = np.concatenate([rng.choice(units, len(units)) for units in self.strata])
        sizes = np.bincount(self.unit)
        copy = np.repeat(np.arange(len(drawn)), sizes[drawn])
        within = np.arange(len(copy)) - (np.cumsum(sizes[drawn]) - sizes[drawn])[copy]
        rows = np.argsort(self.unit, kind="stable")[(np.cumsum(sizes) - sizes)[drawn][copy] + within]
        # Two copies of a subject or a cluster are two, so they get new numbers.
        renamed = {} if self.cluster is None else {self.cluster: copy}
        if isinstance(data, Observations):
            sample: Any = data._take(rows, as_codes(copy * data.n_subjects + data._subjects[rows])[1])
            return attrs.evolve(sample, columns=sample._columns | renamed)
        if not isinstance(data, EventHistory):
            sample = data.iloc[rows].reset_index(drop=True)
            for name, values in renamed.items():
                sample[name] = values
            return sample
        sample, subject = data._take(rows), as_codes(copy * data.n_subjects + data._subjects[rows])[1]
        renamed = ({} if data._id_name is None else {data._id_name: subject}) | renamed
        return attrs.evolve(
            sample, subject=None if data._subject is None else subject, columns=sample._columns | renamed
        )

    def _reweighted(self, rng: np.random.Generator) -> Any:
        """A subject of weight w stands for w subjects, so the new weights are multinomial."""
        history: Any = self.data
        weights = np.empty(history.n_subjects)
        weights[self.unit] = history._weight
        for units in self.strata:
            if size := int(weights[units].sum()):
                weights[units] = rng.multinomial(size, weights[units] / size)
        weights = weights[self.unit]
        columns = history._columns | {history._weight_name: weights}
        return attrs.evolve(history, weight=weights, columns=columns)._take(np.flatnonzero(weights))


def per_unit(unit: Array, values: Array, problem: str) -> Array:
    each = np.empty(unit.max() + 1, dtype=values.dtype)
    each[unit] = values
    refuse(each[unit] != values, problem, "What is drawn together must share its value.")
    return each
