"""Checks of any law against data. All rest on one fact: on the clock of its compensator, a count is a unit Poisson."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.likelihood import atom, compensators
from cadlag.calculus.projection import as_observed
from cadlag.data.columns import Array, refuse
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive, DataError
from cadlag.expressions.nodes import ClusterTotal, Count, Stack, Total
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_subject_level, parts
from cadlag.models.estimator import require_history
from cadlag.models.hypotheses import HypothesisTest
from cadlag.models.results import Tabled
from cadlag.numeric.binding import Values, by_symbol
from cadlag.numeric.lowering import lower
from cadlag.numeric.running import cause_codes
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: The mean number of events in a window, unless the number of windows is given.
_EVENTS_PER_WINDOW = 10


def diagnose(law: Any, history: EventHistory, params: Mapping[Any, Any] | None = None) -> "Diagnostics":
    """Check a law, with a value in ``params`` for each unknown, against data. For a fitted law use ``Fit.diagnose``."""
    law = as_observed(as_law(law))
    result = Diagnostics(law, compensators(law), require_history(history), by_symbol(params or {}, law._table))
    result._gains  # noqa: B018 (bad input is refused now, and not at the first use)
    return result


@attrs.frozen(eq=False, repr=False, slots=False)
class Diagnostics(Tabled):
    """Residuals and checks of a law on data. Methods take one ``process`` of the law, and by default pool them all.

    Time rescaling lays the subjects' compensators end to end. A censored last gap then runs on into the next
    subject's first, and no gap is lost or cut short.
    """

    law: Law
    _compensators: dict[Count, sp.Expr]
    _history: EventHistory
    _params: dict[Any, Any]
    #: Each component's growth over each row, if the fit gives it directly.
    _found: dict[Count, Array] | None = None
    #: Gives the fitted compensators in place of the law's own, for a drawing.
    _fitted: Callable[[], dict[Count, sp.Expr]] | None = None

    def _counts(self, process: Any) -> list[Count]:
        if process is None:
            return list(self._compensators)
        self.law[process]
        return [plain(part) for part in process.components]

    @cached_property
    def _jumps(self) -> dict[Count, Array]:
        """For each component, whether each row ends in its jump. Here rows are in the order of subject and time."""
        codes = cause_codes([count.key for count in self._compensators], self._history)
        ends = self._history._code[self._history._order]
        return {count: ends == code for count, code in zip(self._compensators, codes, strict=True)}

    @cached_property
    def _firsts(self) -> Array:
        return np.asarray(self._history._previous_row[self._history._order] < 0)

    @cached_property
    def _gains(self) -> dict[Count, Array]:
        """For each component, the growth of its compensator over each row."""
        history, gains = self._history, {}
        if self._found is not None:
            return {count: gain[history._order] for count, gain in self._found.items()}
        for count, body in self._compensators.items():
            runner = lower(Process._of(body))(history, self._params)._runner
            values = runner.at_rows() if is_subject_level(runner.expr) else np.zeros(len(history))
            refuse(
                ~np.isfinite(values), f"The compensator of {text(count)} is undefined", "Check the values in params."
            )
            values = values[history._order]
            gains[count] = values - np.where(self._firsts, 0, np.roll(values, 1))
        return gains

    def residuals(self) -> Any:
        """N − Λ at the end of each subject's follow-up: a Series, or with several components a column for each."""
        return self._by_subject(np.subtract)

    def _by_subject(self, formula: Callable[[Array, Array], Array]) -> Any:
        """A function of each subject's N and Λ."""
        import pandas as pd

        starts = np.flatnonzero(self._firsts)
        ends = {
            n: (np.add.reduceat(x * 1.0, starts) for x in (self._jumps[n], gain)) for n, gain in self._gains.items()
        }
        frame = pd.DataFrame({text(n): formula(*pair) for n, pair in ends.items()}, index=self._history._subject_index)
        return frame.iloc[:, 0] if len(ends) == 1 else frame

    def _clock(self, process: Any, rescaled: bool) -> tuple[Array, Array, Array]:
        """For each row of each component in turn: its length, whether a jump ends it, and whether it is a first."""
        history, counts = self._history, self._counts(process)
        if history._weight is not None:
            refuse(history._weight != 1, "A subject has a weight", "Gaps need each subject in rows of its own.")
        if not rescaled:
            lengths = history._time - (0 if history._entry is None else np.maximum(history._entry, 0))
            return lengths[history._order], np.any([self._jumps[n] for n in counts], axis=0), self._firsts
        if self._has_atoms:
            raise CannotDerive("Time rescaling needs a compensator without atoms. Use residuals() for this law.")
        gains = np.concatenate([self._gains[n] for n in counts])
        if (gains < -1e-9).any() and self._found is None and not parts(Stack(*self._compensators.values()), Total):
            raise ValueError("The compensator falls during some rows, so the intensity is negative. Check params.")
        return (
            np.maximum(gains, 0),
            np.concatenate([self._jumps[n] for n in counts]),
            np.tile(self._firsts, len(counts)),
        )

    @property
    def _has_atoms(self) -> bool:
        values = Values.of(self._params)
        return bool(atom(values.written_into(sp.Add(*compensators(self.law).values()), symbols=False)) != 0)

    def _events(self, process: Any, rescaled: bool) -> tuple[Array, float]:
        lengths, jumps, _ = self._clock(process, rescaled)
        if jumps.sum() < 3:
            raise DataError(f"A check of the gaps needs at least 3 events, and the data have {jumps.sum()}.")
        return (ends := np.cumsum(lengths))[jumps], float(ends[-1])

    def rescaled_gaps(self, process: Any = None) -> EventHistory:
        """The growth of Λ between each subject's events, as survival times with the hazard 1, the last censored."""
        lengths, jumps, firsts = self._clock(process, True)
        starts = np.flatnonzero(firsts | np.roll(jumps, 1))
        gaps, ended = np.add.reduceat(lengths, starts), np.logical_or.reduceat(jumps, starts)
        kept = ended | (gaps > 0)
        return EventHistory.from_frame({"time": gaps[kept], "event": ended[kept]}, causes=[1])

    def time_rescaling(self, process: Any = None) -> HypothesisTest:
        """Test that the rescaled gaps, censored ones included, have the hazard 1.

        The statistic is Kolmogorov's distance from uniform of the total time on test at each event, which is sensitive
        to the shape. The p-value joins it, by Šidák's rule, with a Poisson test of the count. A fit makes it larger.
        """
        from scipy.stats import kstest, poisson

        whole, gaps = self._events(process, True)[1], self.rescaled_gaps(process)
        order = np.argsort(gaps._time)
        on_test = np.cumsum(np.diff(gaps._time[order], prepend=0) * np.arange(len(order), 0, -1))
        events = on_test[gaps._code[order] > 0]
        shape = kstest((events[:-1] if events[-1] == on_test[-1] else events) / (whole or 1), "uniform")
        count = 2 * min(poisson.cdf(len(events), whole), poisson.sf(len(events) - 1, whole), 0.5)
        least = float(min(shape.pvalue, count))
        return HypothesisTest("time rescaling", float(shape.statistic), None, least * (2 - least))

    def gap_variation(self, process: Any = None, *, rescaled: bool = True) -> float:
        """The standard deviation of the gaps over their mean: near 1 if the law holds, less if events are more regular.

        With ``rescaled=False`` the gaps are in observed time, so that 1 stands for a Poisson process.
        """
        gaps = np.diff(self._events(process, rescaled)[0], prepend=0)
        if not gaps.any():
            raise DataError("Every event is at time 0, or where the intensity has been 0, so the gaps have no length.")
        return float(gaps.std(ddof=1) / gaps.mean())

    def window_dispersion(self, process: Any = None, *, rescaled: bool = True, windows: int | None = None) -> float:
        """The variance over the mean of the counts in equal windows: near 1 if the law holds, more if events cluster.

        By default a window has about ten events. ``rescaled`` is as for ``gap_variation``.
        """
        events, whole = self._events(process, rescaled)
        windows = max(len(events) // _EVENTS_PER_WINDOW, 2) if windows is None else windows
        if windows < 2:
            raise ValueError(f"A variance needs at least 2 windows, and got windows={windows}.")
        counts = np.histogram(events, windows, (0, whole))[0]
        return float(counts.var(ddof=1) / counts.mean())

    def summary(self) -> "pd.DataFrame":
        """A row for each component. The checks of its gaps are NaN where they do not apply."""
        import pandas as pd

        weights = 1 if self._history._weight is None else self._history._weight[self._history._order]
        rows = {}
        for process in self.law.components:
            gain = self._gains[count := plain(process)]
            row = rows[text(count)] = {
                "events": np.sum(weights * self._jumps[count]),
                "expected": np.sum(weights * gain),
            }
            has_gaps = self._jumps[count].sum() >= 3 and np.maximum(gain, 0).cumsum()[self._jumps[count]].any()
            if has_gaps and np.all(weights == 1) and not self._has_atoms:
                row["gap_variation"], row["dispersion"] = self.gap_variation(process), self.window_dispersion(process)
                row["p_value"] = self.time_rescaling(process).p_value
        columns = ["events", "expected", "gap_variation", "dispersion", "p_value"]
        return pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns).rename_axis("process")

    def to_frame(self) -> "pd.DataFrame":
        """The summary, with the process as a column."""
        return self.summary().reset_index()

    def plot(self, ax: "Axes | None" = None, *, process: Any = None, level: float = 0.95) -> "Axes":
        """Draw the Kaplan–Meier distribution of the rescaled gaps against the unit exponential, with its interval."""
        from cadlag.models.plots import plot_rescaled
        from cadlag.models.survival import KaplanMeier

        return plot_rescaled(KaplanMeier().fit(self.rescaled_gaps(process)), ax, level)

    def plot_path(self, subject: Any = None, ax: "Axes | None" = None, *, process: Any = None) -> "Axes":
        """Draw N, Λ and M = N − Λ for the subject with this id, or by default summed over all subjects."""
        from cadlag.models.plots import plot_decomposition

        history, counts, names = self._history, self._counts(process), list(self._history._subject_index)
        if subject is not None and subject not in names:
            raise KeyError(f"There is no subject {subject!r}. The first are {names[:5]}.")
        rows = np.arange(len(history)) if subject is None else np.flatnonzero(history._subjects == names.index(subject))
        fitted = self._compensators if self._fitted is None else self._fitted()
        sides = sp.Add(*counts), sp.Add(*(fitted[n] for n in counts))
        alone = subject is not None and not parts(sides[1], (Total, ClusterTotal))
        data, place = (
            (history._take(rows), 0) if alone else (history, None if subject is None else names.index(subject))
        )

        def read(x: sp.Expr) -> Any:
            path = lower(Process._of(Total(x) if place is None else x))(data, self._params)
            return lambda times: np.atleast_2d(path(times))[place or 0]

        return plot_decomposition(read(sides[0]), read(sides[1]), history._time[rows], history.unit, ax)
