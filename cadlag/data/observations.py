"""What the kinds of data that are not event histories share: a table of rows, with covariates, groups and a display."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from cadlag._numbers import TIME_TOLERANCE
from cadlag._tables import as_html
from cadlag.data.columns import Array, as_codes, column_name, level_orders, pick, read_columns, warn_of_twins
from cadlag.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 6


@attrs.frozen(eq=False, repr=False, slots=False)
class Observations:
    """Each field that is an array has a value, or a row of values, for each row of the table."""

    _columns: dict[Hashable, Array]
    _levels: dict[Hashable, list[Any]]
    #: The unit of time, if it is known. Figures name it.
    unit: str | None

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    @property
    def _subjects(self) -> Array:
        """Each row's subject, numbered from 0."""
        return np.arange(len(self))

    @property
    def n_subjects(self) -> int:
        """The number of subjects, without their weights."""
        return int(self._subjects.max()) + 1

    def _take(self, rows: Array, subjects: Array | None = None) -> Self:
        """These rows. ``subjects`` tells the copies of a subject apart."""
        fields = ((x.alias, getattr(self, x.name)) for x in attrs.fields(type(self)))
        arrays: dict[str, Any] = {name: x[rows] for name, x in fields if isinstance(x, np.ndarray)}
        return attrs.evolve(self, columns={name: x[rows] for name, x in self._columns.items()}, **arrays)

    def split(self, by: Hashable) -> dict[Any, Self]:
        """The data of each value of a column."""
        from cadlag.data.resampling import per_unit

        labels, codes = as_codes(pick(self._columns, by, "Groups are the values of one column."))
        warn_of_twins(by, labels)
        per_unit(self._subjects, codes, f"Column {by!r} changes within a subject")
        order = [x for x in self._levels.get(column_name(self._columns, by), labels) if x in labels]
        return {label: self._take(np.flatnonzero(codes == labels.index(label))) for label in order}

    def to_frame(self) -> "pd.DataFrame":
        """The table that was read, with a row for each of its rows."""
        import pandas as pd

        return pd.DataFrame(self._columns, copy=True)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or not isinstance(other, Observations):
            return NotImplemented
        arrays = (x.name for x in attrs.fields(type(self)) if isinstance(getattr(self, x.name), np.ndarray))
        same = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in arrays)
        return same and self.to_frame().equals(other.to_frame())

    def __hash__(self) -> int:
        return hash((type(self), len(self)))

    def _described(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._described()})"

    def _displayed(self) -> "pd.DataFrame":
        return self._take(np.arange(min(len(self), _ROWS_SHOWN))).to_frame()

    def _notes(self) -> list[str]:
        return [f"{self._described()}."]

    def _repr_html_(self) -> str:
        return as_html(self._displayed(), self._notes())


def read_rows(frame: Any) -> tuple[dict[Hashable, Array], dict[Hashable, list[Any]]]:
    """The columns of a table that has rows, and the order of its levels."""
    columns = read_columns(frame)
    if not len(next(iter(columns.values()), ())):
        raise DataError("The table has no rows. Check the filter that made it.")
    return columns, level_orders(frame)


def present(columns: Mapping[Hashable, Array], name: Hashable, role: str) -> Hashable:
    """The name of a column that must exist, though it may have gaps."""
    if (found := column_name(columns, name)) not in columns:
        pick(columns, name, f"Name the right one with {role}=.")
        raise DataError(f"There is no column {name!r}. Name a whole column with {role}=, or make this one first.")
    return found


def merged(times: Array) -> Array:
    """The times, with those within a relative 1e-12 of each other made one."""
    distinct, place = np.unique(times, return_inverse=True)
    is_new = np.append(True, distinct[:-1] < distinct[1:] * (1 - TIME_TOLERANCE))
    return times if is_new.all() else np.asarray(distinct[is_new][np.cumsum(is_new) - 1][place]).reshape(times.shape)


def require_kind(data: Any, kind: type) -> Any:
    if not isinstance(data, kind):
        raise TypeError(f"Expected {kind.__name__}, and got {type(data).__name__}. Use {kind.__name__}.from_frame.")
    return data
