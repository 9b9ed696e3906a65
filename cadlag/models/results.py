"""What all results share, and the simplest of them: one number with its uncertainty."""

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np

from cadlag._tables import as_html, as_text
from cadlag.expressions.typesetting import prose, tabular

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def spoken(label: object) -> str:
    """A label as text, with an arrow for a transition."""
    return " → ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def quantile_name(p: float) -> str:
    if np.ndim(p) or not 0 < p < 1:
        raise ValueError(f"p is one number between 0 and 1, such as 0.5 for the median, and got {p!r}.")
    return "median" if p == 0.5 else f"quantile {p:g}"


class Tabled:
    """A result that is displayed as a table, by default its summary, with notes below."""

    def summary(self) -> "pd.DataFrame":
        raise NotImplementedError

    def _displayed(self) -> "pd.DataFrame":
        return self.summary()

    def _notes(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        return as_text(self._displayed(), self._notes())

    def _repr_html_(self) -> str:
        return as_html(self._displayed(), self._notes())

    def _repr_latex_(self) -> str:
        """For a notebook that is converted to PDF."""
        return "\n\n".join([tabular(self._displayed()), *map(prose, self._notes())])


@attrs.frozen(repr=False)
class Estimate(Tabled):
    """One number, with its standard error and the limits of its interval. Any of them that is not known is NaN."""

    value: float = attrs.field(converter=float)
    std_error: float = attrs.field(default=math.nan, converter=float)
    lower: float = attrs.field(default=math.nan, converter=float)
    upper: float = attrs.field(default=math.nan, converter=float)
    #: What tables and plots call it.
    name: str = attrs.field(default="estimate", kw_only=True)
    #: The level of the limits, if it is known.
    level: float | None = attrs.field(default=None, kw_only=True)
    #: Whether a value of NaN stands for one that is too large to be seen.
    _is_late: bool = attrs.field(default=False, kw_only=True)

    def __float__(self) -> float:
        return self.value

    def summary(self) -> "pd.DataFrame":
        """One row, with the name as its label."""
        import pandas as pd

        row = {"estimate": self.value, "std_error": self.std_error, "lower": self.lower, "upper": self.upper}
        return pd.DataFrame(row, index=pd.Index([self.name], name="quantity"))

    def _displayed(self) -> "pd.DataFrame":
        return self.summary().drop(columns=["std_error"] * math.isnan(self.std_error))

    def to_frame(self) -> "pd.DataFrame":
        """The same row, with the name as a column."""
        return self.summary().reset_index()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the value and its interval."""
        from cadlag.models.plots import plot_intervals

        return plot_intervals(self.summary(), ax)
