"""The first point of a growing region as a survival time, and the ways in which its formulas are read."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, widened
from cadlag.errors import CannotDerive, ConvergenceWarning
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.expressions.templates import shown, word
from cadlag.models.intervals import normal_interval, require_level
from cadlag.models.results import Tabled
from cadlag.processes.law import Law
from cadlag.spatial.coordinates import Given
from cadlag.spatial.integrating import Quadrature, evaluate
from cadlag.spatial.regions import Chart, Clock, Region

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Kind = Literal["survival", "hazard"]

#: A mean that rests on fewer draws than this, in effect, is warned of.
_FEW_DRAWS = 10
#: Tables and figures end about where the survival falls to this.
_LOW = 0.05
_TIMES_DRAWN = 41


def void_name(chart: Chart) -> sp.Expr:
    return shown("at", word("S"), t) if chart.grows else shown("at", word("P"), word("B is empty"))


HAZARD = shown("at", word("h"), t)


class Reader:
    """Gives the void probability or the hazard at each time, with the standard errors of any simulation."""

    method = "quadrature"
    is_simulated = False

    def continued(self, steps: list[Step]) -> Derivation:
        """The steps of a family, and any that follow from them."""
        return Derivation(tuple(steps))

    def __call__(self, kind: Kind, times: Array) -> tuple[Array, Array]:
        raise NotImplementedError


@attrs.frozen(eq=False)
class Integrals(Reader):
    formulas: dict[Kind, sp.Expr]
    given: Given

    def __call__(self, kind: Kind, times: Array) -> tuple[Array, Array]:
        return evaluate(self.formulas[kind], self.given | {t: times}) + 0 * times, 0 * times


@attrs.frozen(eq=False)
class Averages(Reader):
    """S = E[V] and h = E[V H]/E[V], where each draw has a chance V of being empty and then a rate H on the rim."""

    empty: sp.Expr
    rate: sp.Expr
    #: For a time: the rule, and what is given with the draws among it.
    drawn: Callable[[float], tuple[Quadrature, Given]]
    draws: int
    is_simulated = True

    @property
    def method(self) -> str:  # type: ignore[override]
        return f"Monte Carlo, with {self.draws:,} draws"

    @staticmethod
    def steps(chart: Chart, empty: sp.Expr, rate: sp.Expr, over: str) -> list[Step]:
        V, H = word("V"), word("H")
        steps = [
            Step("chance of no point, in one draw", V, empty),
            Step("mean over the draws", void_name(chart), mean := shown("prior mean", word(over), V)),
            Step("rate on the rim, in one draw", H, rate),
            Step("mean among the empty", HAZARD, shown("over", shown("prior mean", word(over), V * H), mean)),
        ]
        return steps if chart.grows else steps[:2]

    def __call__(self, kind: Kind, times: Array) -> tuple[Array, Array]:
        values, errors, counts = np.array([self._at(kind, time) for time in times]).reshape(-1, 3).T
        if (counts < _FEW_DRAWS).any():
            warnings.warn(
                f"The region is so seldom empty that in effect {counts.min():.0f} of the {self.draws:,} draws count, "
                "and the standard error is unreliable. Raise draws=, or use a smaller region.",
                ConvergenceWarning,
                stacklevel=4,
            )
        return values, errors

    def _at(self, kind: Kind, time: float) -> tuple[float, float, float]:
        rule, given = self.drawn(time)
        empty = np.broadcast_to(rule(self.empty, given), self.draws)
        if not empty.any():
            return 0 if kind == "survival" else np.nan, np.nan, 0
        weights = empty / empty.sum()
        if kind == "survival":
            return empty.mean(), empty.std(ddof=1) / np.sqrt(self.draws), 1 / (weights @ weights)
        rates = np.broadcast_to(rule(self.rate, given), self.draws)
        return (mean := weights @ rates), float(np.linalg.norm(weights * (rates - mean))), 1 / (weights @ weights)


@attrs.frozen(eq=False, repr=False, slots=False)
class FirstEvent(Tabled):
    """S(t), the chance that a region that grows with t has no point yet, and its hazard h = −S′/S.

    Call it with a time or an array of times. Where the region is a growing ball, the time is its radius.
    """

    #: The formulas that give the values.
    derivation: Derivation
    _region: Region
    _clock: Clock
    _reader: Reader

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time."""
        return self._region._ends[t] if self._clock == "time" else (0, self._region._radius)

    def _read(self, kind: Kind, times: Any) -> list[Any]:
        if kind not in ("survival", "hazard"):
            raise ValueError(f'kind is "survival" or "hazard", and got {kind!r}.')
        (start, end), asked = self.span, widened(times)
        if (wrong := ~((asked >= start) & (asked <= end * (1 + 1e-12)))).any():
            raise ValueError(f"The {self._clock} runs from {start:g} to {end:g}, and got {asked[wrong].flat[0]:g}.")
        return [x.reshape(asked.shape) if asked.ndim else x.item() for x in self._reader(kind, asked.ravel())]

    def __call__(self, times: Any) -> Any:
        return self._read("survival", times)[0]

    def hazard(self, times: Any) -> Any:
        """h(t), the rate of points on the rim of the region given that there is none inside."""
        return self._read("hazard", times)[0]

    def std_error(self, times: Any, kind: Kind = "survival") -> Any:
        """The Monte Carlo error of the "survival" or the "hazard". It is 0 for an exact formula."""
        return self._read(kind, times)[1]

    def _of_core(self, name: str) -> Any:
        if not hasattr(self._reader, name):
            raise CannotDerive(
                f"Only a Poisson process has a hazard that can be written as a law. This one is found by "
                f"{self._reader.method}: use hazard()."
            )
        return getattr(self._reader, name)

    @property
    def law(self) -> Law:
        """For a Poisson process, the law of the count N of the first event."""
        return self._of_core("law")  # type: ignore[no-any-return]

    @property
    def expression(self) -> Process:
        """For a Poisson process, S as the product integral that is lowered."""
        return self._of_core("expression")  # type: ignore[no-any-return]

    @property
    def params(self) -> dict[Any, Any]:
        """The values that ``law`` and ``expression`` need, with those of any integral that has no closed form."""
        return dict(self._of_core("params"))

    @cached_property
    def _horizon(self) -> float:
        """About the last time before the survival is low, or too low for the draws."""
        (start, end), least = self.span, min(max(_LOW, 3 * _FEW_DRAWS / getattr(self._reader, "draws", np.inf)), 0.5)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            shares = (x for x in 2.0 ** np.arange(-12, 1) if self(start + (end - start) * x) < least)
            if (high := next(shares, None)) is None:
                return end
            times = start + (end - start) * high * np.array([0.875, 0.75, 0.625])
            return float(next((time for time in times if self(time) >= least), start + (end - start) * high / 2))

    def summary(self, times: Any = None) -> "pd.DataFrame":
        """The survival and the hazard, by default at five times up to where the survival is about 0.05."""
        import pandas as pd

        times = np.linspace(self.span[0], self._horizon, 6)[1:] if times is None else widened(times).ravel()
        columns = {}
        for kind in ("survival", "hazard"):
            columns[str(kind)], errors = self._read(kind, times)
            columns |= {f"{kind}_std_error": errors} if self._reader.is_simulated else {}
        return pd.DataFrame(columns, pd.Index(times, name=self._clock))

    def to_frame(self, times: Any = None) -> "pd.DataFrame":
        """The summary, with the time as a column."""
        return self.summary(times).reset_index()

    def _notes(self) -> list[str]:
        return [f"The first point of {self._region!r} as its {self._clock} grows, by {self._reader.method}."]

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Kind = "survival",
        until: float | None = None,
        label: Any = None,
        level: float = 0.95,
    ) -> "Axes":
        """Draw the "survival" or the "hazard", with the pointwise interval of any simulation."""
        from cadlag.figures import draw_paths

        require_level(level)
        times = np.linspace(self.span[0], self._horizon if until is None else until, _TIMES_DRAWN)
        values, errors = self._read(kind, times)
        ax = draw_paths(ax, times, np.where(np.isfinite(values), values, np.nan), label, None, {})
        if self._reader.is_simulated:
            lower, upper = normal_interval(np.where(np.isfinite(values), values, np.nan), errors, level, "linear")
            colour = ax.lines[-1].get_color()
            ax.fill_between(times, np.maximum(lower, 0), upper, color=colour, alpha=0.2, linewidth=0)
        ax.set(
            xlabel=self._clock, ylabel="chance of no point yet" if kind == "survival" else "hazard of the first point"
        )
        return ax
