"""``cross_fit``: a learner's hazard for each subject from the other folds, and all that can be asked of it."""

from collections.abc import Hashable
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from cadlag.calculus import validation
from cadlag.data.columns import Array, column_name, refuse, widened
from cadlag.data.history import EventHistory
from cadlag.data.resampling import Resampler
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.nodes import CovariateValue
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import component_keys, parts
from cadlag.filtrations.filtration import Filtration, require_predictable
from cadlag.models.diagnostics import Diagnostics, diagnose
from cadlag.models.intervals import require_level
from cadlag.models.learning.cells import HAIR, holds_atom, pieces, rates_of, snapped
from cadlag.models.learning.folding import Folds, Predicted, default_horizon, gained, out_of_fold
from cadlag.models.learning.learners import require_learner
from cadlag.models.learning.losses import ConformalBounds, Losses, censoring_weights, threshold, weighted_losses
from cadlag.models.learning.pasts import at_risk_of, covariates_of, starts
from cadlag.models.learning.scores import OF_THE_FITS, OF_THE_LEARNER, Calibration, in_pieces, rows_of, spread
from cadlag.models.results import Tabled
from cadlag.models.survival import KaplanMeier
from cadlag.numeric.lowering import Path, lower
from cadlag.processes.law import Law
from cadlag.processes.operations import total
from cadlag.processes.primitives import AtRisk, Covariate
from cadlag.replication import Key, replicate, require_count, root_seed, stream

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_RANK = "rank of the risk"


def cross_fit(
    learner: Any,
    history: EventHistory,
    folds: int | Hashable = 5,
    *,
    cluster: Hashable = None,
    event: Any = None,
    until: float | None = None,
    censoring: Any = None,
    cells: int = 50,
    seed: int | np.random.Generator | None = 0,
    workers: int | None = None,
    progress: bool = True,
) -> "CrossFit":
    """Predict each subject's hazard by a learner that is fitted to the other folds.

    Parameters
    ----------
    learner
        A ``Law``, a model, a ``Scikit``, or any object whose ``fit(history)`` returns one with
        ``cumulative_hazard(past, times)``. That gives −log of the chance of no event by each time, with a row for each
        subject of a ``Past``. A learner with no ``fit``, such as a fit to other data, is used as it is.
    folds
        Their number, or a column that assigns them. They are drawn without regard to the outcomes.
    cluster
        The column whose values stay whole in a fold. The variances are then sandwiches, and the tests allow for the
        number of clusters.
    event
        The cause or transition whose hazard is learnt, if the data have several.
    until
        The horizon. By default it is when a twentieth of the subjects, and at least ten, are still followed.
    censoring
        The learner of the hazard of censoring, for ``losses`` and ``conformal``. The default is Kaplan–Meier.
    cells
        The hazard is read at so many quantiles of the training folds' event times, and is constant between them.
    seed, workers, progress
        As in ``study``. The folds run on joblib.
    """
    split = Folds.of(history, folds, cluster, root_seed(seed), workers, progress)
    at_risk, is_event = at_risk_of(history := split.history, event)
    if until is not None and not (isinstance(until, Real) and 0 < until < np.inf):
        raise ValueError(f"until is a time above 0, and got {until!r}.")
    until = default_horizon(history, at_risk | is_event) if until is None else snapped(until, history._time)
    if len(np.unique(split.fold[history._subjects[is_event & (history._time <= until)]])) < 2:
        raise DataError(f"Fewer than two folds have an event by the time {until:g}. Check event= and until=.")
    censoring = KaplanMeier() if censoring is None else require_learner(censoring)
    predicted = out_of_fold(split, require_learner(learner), event, until, require_count("cells", cells, 1))
    return CrossFit(learner, until, split, predicted, event, censoring, int(cells))


@attrs.frozen(eq=False, repr=False, slots=False)
class CrossFit(Tabled):
    """A learner's out-of-fold hazard λ̂. Its summary is a report of five checks.

    The folds' scores are not independent, since each fold trains the others, and a fitted hazard always has some error.
    So each test states its ``hypothesis``.
    """

    learner: Any
    #: The horizon, at which all follow-up is censored.
    until: float
    _folds: Folds
    _predicted: list[Predicted]
    _event: Any
    _censoring: Any
    _cells: int

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}

    @property
    def folds(self) -> "pd.Series[Any]":
        """Each subject's fold, counted from 0."""
        import pandas as pd

        return pd.Series(self._folds.fold, self._folds.history._subject_index, name="fold", copy=True)

    @property
    def law(self) -> Law:
        """The law that the learner proposes for ``history``: N has the intensity λ̂ while a subject is at risk."""
        return validation.LAW

    @property
    def derivation(self) -> Derivation:
        """The steps from the residual to the limit of its score."""
        return validation.score_derivation()

    @property
    def risk(self) -> Process:
        """The rank of the predicted risk by the horizon, among the first rows of the fold, from −1/2 to 1/2."""
        return Covariate(_RANK, varying=True)

    @cached_property
    def _ranks(self) -> Array:
        history, ranks = self._folds.history, np.zeros(len(self._folds.history))
        for part in (part for part in self._predicted if len(part.rows)):
            risk = part.table.values[:, -1].round(12)
            first = np.sort(risk[np.unique(history._subjects[part.rows], return_index=True)[1]])
            ranks[part.rows] = sum(np.searchsorted(first, risk, x) for x in ("left", "right")) / (2 * len(first)) - 0.5
        return ranks

    def _in_pieces(self, columns: dict[Any, Array]) -> EventHistory:
        whole, is_event, found = self._folds.history, at_risk_of(self._folds.history, self._event)[1], []
        for part in self._predicted:
            stops, knots = whole._time[part.rows], part.table.knots
            row, cell, low, high = pieces(starts(whole)[part.rows], np.minimum(stops, self.until), knots)
            ended = is_event[part.rows][row] & (high == stops[row])
            rate, last = rates_of(part.table.gains, knots)[row, cell], np.flatnonzero(high == stops[row])
            if part.exact is not None:  # a row ends inside a cell, where the cell's mean rate is not the law's
                lack = part.exact - np.bincount(row, rate * (high - low), len(stops))
                rate[last] = np.maximum(rate[last] + lack[row[last]] / (high - low)[last], 0)
            found.append((part.rows[row], low, high, ended, rate))
        row, low, high, ended, rate = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((high, whole._subjects[row]))
        return in_pieces(
            whole, row[order], low[order], high[order], ended[order], rate[order], columns | {_RANK: self._ranks}
        )

    @cached_property
    def history(self) -> EventHistory:
        """The rows at risk, cut at the cells, with λ̂ and the covariates and no outcome among their columns."""
        return self._in_pieces(covariates_of(self._folds.history))

    @property
    def filtration(self) -> Filtration:
        """A subject's own history, enlarged by the training folds through λ̂ and the ``risk``."""
        return Filtration(validation.N, AtRisk(), *(Covariate(str(x), varying=True) for x in self.history._columns))

    @cached_property
    def _lean(self) -> EventHistory:
        return self._in_pieces({})

    def residual_process(self, weight: Any = 1) -> Path:
        """Σ ∫ W (dN − Y λ̂ dt) as a function of time."""
        weight, history = self._weight(weight)
        return lower(total(validation.scored(weight)[1]))(history)

    def residuals(self) -> "pd.Series[float]":
        """N − ∫ Y λ̂ dt for each subject, at the horizon."""
        return self.diagnose().residuals().set_axis(self._folds.history._subject_index)  # type: ignore[no-any-return]

    def diagnose(self) -> Diagnostics:
        """The checks of ``law``, such as time rescaling. Their hypothesis is that λ̂ is the true intensity."""
        return self._diagnostics

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self.law, self._lean)

    def _weight(self, weight: Any) -> tuple[Process, EventHistory]:
        require_predictable(x := plain(weight), "weight")
        whole, own = self._folds.history, plain(validation.N)
        if len(keys := component_keys(x)) > 1:
            raise ValueError("A weight may read one counting process, which is taken to be the one that is validated.")
        x = x.xreplace(dict.fromkeys(keys, own.key))
        names = {node.column for node in parts(x, CovariateValue)} - set(self._lean._columns)
        for name in (
            x for x in names if column_name(whole._columns, x) in whole._columns.keys() - self.history._columns
        ):
            raise DataError(f"Column {name!r} is an outcome or an id, so it is not known beforehand and is no weight.")
        return Process(x), self.history if names else self._lean

    def _sums(self, weight: Any) -> Array:
        """For each subject: ∫ W dN, ∫ W dR and its variation."""
        weight, history = self._weight(weight)
        return np.array(
            [np.broadcast_to(lower(x)(history)(self.until), history.n_subjects) for x in validation.scored(weight)]
        )

    def score(self, weight: Any = 1, *, refits: int = 0) -> Calibration:
        """Test U = Σ ∫ W dR, for any predictable weight: a formula in covariates, ``t``, ``N.left`` and ``risk``.

        U is above 0 if there are more events than predicted where W is large. By default the hypothesis is that the
        fitted hazards, summed over their folds, have no calibration error in this direction. The errors of a right
        model then cancel, so the test seldom rejects one. With ``refits``, the whole is run again on so many bootstrap
        samples. That allows for training, and tests the learner itself.
        """
        import pandas as pd

        (observed, gaps, variations), folds = self._sums(weight), self._folds
        by_fold = np.eye(folds.size)[folds.fold]
        spreads = (spread(gaps[:, None], variations[:, None], folds, k) for k in (None, *range(folds.size)))
        (variance, df), *own = ((x.item(), df) for x, df in spreads)
        variances, dfs = np.transpose(own)
        table = rows_of(observed @ by_fold, gaps @ by_fold, variances, dfs, pd.RangeIndex(folds.size, name="fold"))
        if refits:
            variance, df = self._refitted_spread(weight, require_count("refits", refits, 10))
        z, p_value = rows_of(observed.sum(), gaps.sum(), np.array([variance]), df, [0])[["z", "p_value"]].iloc[0]
        hypothesis = f"{OF_THE_LEARNER if refits else OF_THE_FITS} along the weight"
        reference = f"Student's t({df})" if df < np.inf else None
        return Calibration("score", z, None, p_value, hypothesis, table, reference, dfs)

    def _refitted_spread(self, weight: Any, refits: int) -> tuple[float, float]:
        """The score's variance, and its degrees of freedom. Drawing within the folds takes one of those from each."""
        folds, units = self._folds, self._folds.units
        if units.min() < 2:
            raise DataError("A fold has one subject or cluster, so a bootstrap cannot vary it. Use fewer folds.")
        keys: list[Key] = [(2, k) for k in range(refits)]
        scores = replicate(partial(self._rescored, weight), keys, folds.workers, folds.progress, delay=2)
        variance, df = float(np.var(scores, ddof=1)), int(units.sum()) - folds.size
        return (variance, np.inf) if folds.cluster is None else (variance * units.sum() / df, df)

    def _rescored(self, weight: Any, key: Key) -> float:
        """The copies of a unit stay in its fold."""
        folds, subjects = self._folds, self._folds.history._subjects
        marked = folds.history._with({(0, "fold"): folds.fold[subjects], (0, "unit"): folds.unit[subjects]})
        marked = attrs.evolve(marked, roles=(*marked._roles, (0, "fold"), (0, "unit")))
        sample = Resampler.of(marked, (0, "unit"), (0, "fold"))(rng := stream(folds.root, key))
        again = Folds.of(sample, (0, "fold"), (0, "unit"), root_seed(rng), 1, False)
        predicted = out_of_fold(again, self.learner, self._event, self.until, self._cells)
        return float(attrs.evolve(self, folds=again, predicted=predicted)._sums(weight)[1].sum())

    def calibration(self, over: str = "risk", groups: int | None = None) -> Calibration:
        """Observed against expected events in groups of ``risk``, or ``over="time"`` in stretches of time.

        There must be fewer ``groups`` than clusters. By default there are five, or half as many as the clusters if
        that is fewer.
        """
        import pandas as pd

        if over not in ("risk", "time"):
            raise ValueError(f'over is "risk" or "time", and got {over!r}. For a covariate use score().')
        if groups is None:
            groups = 5 if self._folds.cluster is None else min(5, int(self._folds.units.sum()) // 2)
        history, groups = self._lean, require_count("groups", groups, 1)
        if over == "risk":
            order, group = history._order, np.minimum((history._columns[_RANK] + 0.5) * groups, groups - 1).astype(int)
            cells, count = (history._subjects * groups + group)[order], plain(validation.N)
            own = self._diagnostics._jumps[count], self._diagnostics._gains[count]
            observed, expected = (np.bincount(cells, x, history.n_subjects * groups).reshape(-1, groups) for x in own)
            index = pd.RangeIndex(1, groups + 1, name="risk group")
        else:
            # A stretch ends at a knot or an event, which stay where they are if a row is split.
            ends = np.unique(
                np.concatenate([history._time[history._code > 0], *(x.table.knots for x in self._predicted)])
            )
            running, shares = lower(total(self.law[validation.N]))(history)(ends), np.arange(1, groups) / groups
            edges = np.unique([*ends[np.searchsorted(running, running[-1] * (shares - 1e-7))], self.until])
            observed, expected = (
                np.diff(lower(x)(history)(edges), prepend=0) for x in (validation.N, self.law[validation.N])
            )
            index = pd.Index([f"to {x:.4g}" for x in edges], name="stretch of time")  # type: ignore[assignment]
        kept = np.flatnonzero((observed + expected).sum(axis=0))
        return Calibration._of_parts(
            f"calibration by {over}", observed[:, kept], expected[:, kept], self._folds, index[kept]
        )

    @cached_property
    def _is_tied(self) -> bool:
        """Whether over a twentieth of the events lie in atoms."""
        atoms = np.concatenate([x.table.knots[holds_atom(x.table.knots)] for x in self._predicted])
        times = self._lean._time[self._lean._code > 0]
        return bool(np.isin(times, atoms).mean() > 0.05)

    @cached_property
    def _report(self) -> "pd.DataFrame":
        import pandas as pd

        tests: dict[str, Any] = {"level": self.score(), "spread": self.score(self.risk)}
        tests |= {f"by {x}": self.calibration(x) for x in ("time", "risk")}
        if not self._is_tied and self._lean._code.sum() >= 3:
            tests["time rescaling"] = self.diagnose().time_rescaling()
        rows = {name: {"statistic": x.statistic, "p_value": x.p_value} for name, x in tests.items()}
        return pd.DataFrame(rows).T.rename_axis("check")

    def summary(self) -> "pd.DataFrame":
        """The scores of W = 1 and of ``risk``, the two calibrations, and unless times are tied, time rescaling.

        A "spread" below 0 says that the risks are too far apart, as those of an overfitted learner are.
        """
        return self._report.copy()

    def to_frame(self) -> "pd.DataFrame":
        """The summary, with the check as a column."""
        return self.summary().reset_index()

    def _notes(self) -> list[str]:
        events, expected = self._lean._code.sum(), self._lean._code.sum() - self.residuals().sum()
        return [
            f"{self._folds.size} folds, up to the time {self.until:.4g}: {events:,} events, {expected:,.1f} expected.",
            f"The first four test that {OF_THE_FITS}.",
            "Time rescaling is left out, since times are tied."
            if self._is_tied
            else "Time rescaling tests that they are the true intensity.",
            *[f"The first four rest on {self._folds.units.sum():,} clusters, by Student's t and Hotelling's F."]
            * (self._folds.cluster is not None),
            *["A cumulative hazard fell, and is held level there."] * any(x.fell for x in self._predicted),
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the residual process. With no axes, a new figure has the two calibrations and the rescaled gaps too."""
        from cadlag.models.learning.plots import plot_report, plot_residual

        return plot_report(self) if ax is None else plot_residual(self, ax)

    @cached_property
    def _lost(self) -> list[Predicted]:
        return out_of_fold(self._folds.of_censoring(self.until), self._censoring, None, self.until, self._cells)

    def _outcomes(self, since: float, time: float) -> tuple[Array, Array, Array]:
        """For each subject: when it left or the time came, whether it failed by then, and its weight."""
        history, ends = self._folds.history, np.zeros(self._folds.history.n_subjects)
        previous, cure = history._previous_row, "A risk needs one kind of event, which ends an unbroken follow-up."
        refuse((history._code > 0) & ~at_risk_of(history, self._event)[1], "Another event competes", cure)
        refuse((previous >= 0) & (history._code[previous] > 0), "A subject is followed after its event", cure)
        refuse((previous >= 0) & (starts(history) > history._time[previous] * (1 + HAIR)), "Follow-up has a gap", cure)
        np.maximum.at(ends, history._subjects, history._time)
        failed = (np.bincount(history._subjects, history._code > 0) > 0) & (ends <= time)
        # One who is censored at the time itself has got there.
        ends = np.minimum(ends, time)
        lost = gained(self._folds.of_censoring(self.until).history, self._lost, since, ends * (1 - 2 * HAIR))
        return ends, failed, censoring_weights(failed | (ends >= time), lost)

    def losses(self, times: Any = None, *, since: float = 0) -> Losses:
        """The Brier score, log loss and concordance of the risk by each time, by default five up to the horizon.

        The subjects are those at risk just after ``since``, and each risk is predicted from the history up to then.
        """
        import pandas as pd

        history, rows = self._folds.history, []
        times = np.linspace(since, self.until, 6)[1:] if times is None else widened(times).ravel()
        known = np.concatenate([history._time, starts(history)])
        since, times = snapped(since, known), np.unique([snapped(x, history._time) for x in times])
        if not (len(times) and 0 <= since < times.min() and times.max() <= self.until):
            raise ValueError(f"The times lie after since={since:g}, and at most at until={self.until:g}. Got {times}.")
        is_current = (starts(history) <= since) & (since < history._time)
        if not len(subjects := history._subjects[is_current]):
            raise DataError(f"Nobody is at risk just after since={since:g}. Take a time at which some are.")
        for time in times:
            (_, failed, weights), gain = self._outcomes(since, time), np.zeros(len(history))
            for part in self._predicted:
                gain[part.rows] = np.subtract(*(part.table(np.full(len(part.rows), x)) for x in (time, since)))
            own = failed[subjects], -np.expm1(-gain[is_current]), weights[subjects], self._folds.unit[subjects]
            rows.append({"subjects": len(subjects)} | weighted_losses(*own))
        return Losses(pd.DataFrame(rows, pd.Index(times, name="time")), history.unit)

    def conformal(self, level: float = 0.9, *, two_sided: bool = False) -> ConformalBounds:
        """Lower limits that this share of the event times exceed, or with ``two_sided`` intervals that hold it."""
        history = self._folds.history
        refuse(starts(history) > 0, "A row starts late", "Conformal limits need one row from time 0 for each subject.")
        ends, failed, weights = self._outcomes(0, self.until)
        scores, share = gained(history, self._predicted, 0, ends), (1 - require_level(level)) / (1 + two_sided)
        # One who outlasts the horizon is never below a lower limit.
        low = threshold(np.where(failed, scores, np.inf), weights, share)
        high = -threshold(-scores, weights, share) if two_sided else np.inf
        return ConformalBounds(level, (low, high), self._predicted, history)
