"""Martingale residuals smoothed over space, and a permutation test of the clusters that they show."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, refuse
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import CovariateValue
from cadlag.expressions.structure import ordered, parts
from cadlag.expressions.templates import shown, word
from cadlag.models.fitting import Fit
from cadlag.models.hypotheses import HypothesisTest, simulated
from cadlag.models.intervals import require_level
from cadlag.models.multipliers import require_draws
from cadlag.models.places import (
    Areas,
    as_areas,
    draw_map,
    grid_of,
    lines_over,
    place_index,
    read_places,
    require_places,
)
from cadlag.models.regression.base import as_names
from cadlag.numeric.distances import r
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.numeric.rowwise.rows import Rows
from cadlag.replication import root_seed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_EVENTS, _EXPECTED, _WIDTH, _SUM, _SPREAD = (sp.Dummy(x, dummy_index=952, real=True) for x in ("N", "Λ", "b", "U", "V"))
_KERNEL = sp.exp(-(r**2) / (2 * _WIDTH**2))
_RESIDUAL = _EVENTS - _EXPECTED
#: N and Λ both estimate the variance of N − Λ. With this mixture the standardised sum has no skew, to first order.
_VARIANCE = (_EVENTS + 2 * sp.Max(_EXPECTED, 0)) / 3
_STANDARDISED = _SUM / sp.sqrt(_SPREAD)

#: The most subjects times places of the map, and the most places along a side.
_MOST_ENTRIES, _FINEST = 40_000_000, 64
#: A place is mapped if its kernel holds about so many events.
_FEWEST = 1.0


def _value(formula: sp.Expr, given: dict[sp.Symbol, Any]) -> Array:
    return np.asarray(pointwise((formula,), given.get, {})[0])


@attrs.frozen(eq=False, repr=False)
class ResidualMap(HypothesisTest):
    """Smoothed martingale residuals over their standard errors. Where one is above 0, there were too many events.

    The ``statistic`` is the largest size on the map, and is set against those of maps with the residuals shuffled.
    """

    bandwidth: float
    _at: tuple[str, ...]
    _where: Areas | list[Array]
    _places: Array
    _values: Array
    _largest: Array
    _subjects: Array
    _remarks: tuple[str, ...]

    @property
    def derivation(self) -> Derivation:
        """The formulas that give the values."""
        k, a, M, v, Z = (word(x) for x in "kaMvZ")
        steps = (
            Step("martingale residual", M, _RESIDUAL),
            Step("its variance", v, _VARIANCE),
            Step("weight at the distance r", k, _KERNEL),
            Step("less what the fit absorbs", a, shown("less", k, word("its regression on the covariates"))),
            Step("smoothed residual", _SUM, shown("sum of", a * M)),
            Step("its variance", _SPREAD, shown("sum of", a**2 * v)),
            Step("standardised", Z, _STANDARDISED),
        )
        return Derivation(steps)

    def _table(self) -> "pd.DataFrame":
        import pandas as pd

        kept = ~np.isnan(self._values)
        below = np.searchsorted(np.sort(self._largest), abs(self._values[kept]))
        columns = {
            "residual": self._values[kept],
            "p_value": (len(self._largest) + 1 - below) / (len(self._largest) + 1),
        }
        areas = self._where if isinstance(self._where, Areas) else None
        return pd.DataFrame(columns, place_index(self._at, areas, self._places[kept]))

    def summary(self) -> "pd.DataFrame":
        """The highest and the lowest place. Their p-values allow for the search over the whole map."""
        table = self._table()
        return table.iloc[[int(table.residual.argmax()), int(table.residual.argmin())]]

    def to_frame(self) -> "pd.DataFrame":
        """The same for every place that is mapped."""
        import pandas as pd

        table = self._table()
        return pd.concat([table.index.to_frame(index=False), table.reset_index(drop=True)], axis=1)

    def _notes(self) -> list[str]:
        return [
            f"Standardised residuals, with the bandwidth {self.bandwidth:.4g}.",
            self._sentence,
            *self._remarks,
        ]

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the map. A line surrounds what is larger than that share of the shuffled maps ever get."""
        require_level(level)
        rank = int(np.ceil(level * (len(self._largest) + 1) - 1e-9))
        beyond = float(np.sort(self._largest)[rank - 1]) if rank <= len(self._largest) else None
        label = "standardised residual"
        return draw_map(ax, self._at, self._where, self._values, label, subjects=self._subjects, beyond=beyond)


def _absorbed(fit: Fit, expected: Array) -> Array:
    """For each subject, 1 and what else the fit has made the residuals orthogonal to: its covariates and strata."""
    problem = fit._problem
    history, columns = problem.observed, []
    left_out = {*problem.strata, *getattr(fit, "_not_fitted", ())}
    for x in ordered(parts(problem.law._table, CovariateValue) - left_out):
        if x.column not in problem.at_rest:
            columns.append(
                np.bincount(history._subjects, history._covariate(x.column)) / np.bincount(history._subjects)
            )
    codes = Rows(history, problem.known).strata([x for x in problem.strata if isinstance(x, CovariateValue)])[1]
    strata = np.zeros(len(expected), dtype=int) if codes is None else history._per_subject(codes)
    centred = np.array([(x - x.mean()) / (x.std() or 1) for x in columns]).reshape(-1, len(expected))
    return np.column_stack([strata, *centred])


def _unabsorbed(kernel: Array, absorbed: Array, weights: Array) -> Array:
    """The residuals of weighted least squares, on the stratum that is in the first column and on the others."""
    from scipy.sparse import csr_array

    strata = absorbed[:, 0].astype(int)
    sums = csr_array((weights, (strata, np.arange(len(strata)))))
    totals = np.maximum(sums.sum(axis=1), 1e-300)[:, None]
    kernel, columns = (x - (sums @ x / totals)[strata] for x in (kernel, absorbed[:, 1:]))
    roots = np.sqrt(weights)[:, None]
    kernel -= columns @ ((np.linalg.pinv(roots * columns, 1e-9) * roots.T) @ kernel)
    return np.asarray(kernel)


def _subjects(fit: Fit, at: tuple[str, ...], areas: Areas | None, process: Any) -> list[Array]:
    """The place, the events, the compensator and the covariates of each subject, as often as its weight says."""
    history, found = fit._problem.observed, fit.diagnose()
    places = read_places(history._columns, at, areas)
    for name, values in zip(at, places.T, strict=True):
        history._require_constant(name, values, "A residual belongs to one place, so give each subject one.")
    starts, counts = np.flatnonzero(found._firsts), found._counts(process)
    events, expected = (
        np.add.reduceat(np.sum([table[n] for n in counts], axis=0, dtype=float), starts)
        for table in (found._jumps, found._gains)
    )
    if len(events) != history.n_subjects:
        raise DataError("This fit has no residual for each subject of the data, so there is nothing to map.")
    times = np.ones(len(events)) if history._weight is None else history._per_subject(history._weight)
    if history._weight is not None:
        refuse(history._weight % 1 != 0, "A weight is no whole number", "Only whole subjects can be shuffled.")
    if times.sum() * 4 > _MOST_ENTRIES:
        raise DataError(f"There are {times.sum():,.0f} subjects, and the limit is {_MOST_ENTRIES // 4:,}.")
    each = np.column_stack([history._per_subject(x) for x in places.T]), events, expected, _absorbed(fit, expected)
    return [np.repeat(x, times.astype(int), axis=0) for x in each]


def residual_map(
    fit: Fit,
    coordinates: Any = None,
    *,
    graph: Any = None,
    bandwidth: float | None = None,
    process: Any = None,
    draws: int = 999,
    seed: int | np.random.Generator | None = 0,
) -> ResidualMap:
    """Map a fit's martingale residuals, to see whether it has left clusters of events unexplained.

    Each place has a kernel-weighted sum of the subjects' N − Λ, over its standard error. The test shuffles the
    residuals among the subjects, so it takes those to be independent. Subjects times places is at most 40,000,000.

    Parameters
    ----------
    coordinates, graph
        One or two columns of coordinates, or a column of areas and their networkx graph. The default is that of a
        ``SpatialFrailty``, and otherwise ``("x", "y")``.
    bandwidth
        The standard deviation of the normal kernel. By default it is a tenth of the longest side of the subjects' box,
        or on a graph one step.
    process
        The counting process to map, if the law has several. By default their residuals are summed.
    draws, seed
        The number of shuffles, and their seed.
    """
    from scipy.sparse.csgraph import shortest_path
    from scipy.spatial.distance import cdist

    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a fitted law or regression model, and got {type(fit).__name__}.")
    if bandwidth is not None and not 0 < bandwidth < np.inf:
        raise ValueError(f"The bandwidth is a finite number above 0, and got {bandwidth!r}.")
    model, rng = getattr(fit, "model", None), np.random.default_rng(root_seed(seed))
    names = getattr(model, "coordinates", ("x", "y")) if coordinates is None else as_names(coordinates)
    areas = as_areas(getattr(model, "graph", None) if coordinates is None and graph is None else graph)
    require_places(names, areas)
    places, events, expected, absorbed = _subjects(fit, names, areas, process)
    if (places == places[0]).all():
        raise DataError("All subjects are at one place, so there is nothing to map. Check coordinates=.")
    side = float(np.ptp(places, axis=0).max())
    width = bandwidth or (1.0 if areas else side / 10)
    if not areas and 2 * side / width > (_FINEST if len(names) > 1 else _FINEST**2):
        raise ValueError(f"A bandwidth of {width:g} is too small for a map whose side is {side:g}. Widen it.")
    where = areas or lines_over(places, int(np.clip(3 * side / width, 30, _FINEST ** (3 - len(names)))))
    grid = np.arange(len(where.names))[:, None] if isinstance(where, Areas) else grid_of(where)
    if len(grid) * len(places) > _MOST_ENTRIES:
        raise DataError(
            f"The map pairs {len(places):,} subjects with {len(grid):,} places, and the limit is {_MOST_ENTRIES:,} "
            "pairs. Use a wider bandwidth, or areas with graph=, or fit a sample of the subjects."
        )
    if areas:
        seen, codes = np.unique(places[:, 0], return_inverse=True)
        distances = shortest_path(areas.adjacency, unweighted=True, indices=seen)[codes]
    else:
        distances = cdist(places, grid)
    own = {_EVENTS: events, _EXPECTED: expected}
    kernel, residuals, variances = (
        _value(_KERNEL, {r: distances, _WIDTH: width}),
        *(_value(x, own) for x in (_RESIDUAL, _VARIANCE)),
    )
    del distances
    weights, whole = _unabsorbed(kernel, absorbed, np.maximum(expected, 0)), (kernel**2).sum(axis=0)
    mapped = (kernel.sum(axis=0) * variances.mean() >= _FEWEST) & ((weights**2).sum(axis=0) > 1e-9 * whole)
    del kernel
    if not mapped.any():
        raise DataError(
            "No place has an event's worth of residuals that the fit has not absorbed. Change the bandwidth."
        )
    weights = weights[:, mapped]
    squares = weights**2

    def standardised(orders: Array) -> Array:
        found = _value(_STANDARDISED, {_SUM: residuals[orders] @ weights, _SPREAD: variances[orders] @ squares})
        return np.nan_to_num(found)

    values, step = np.full(len(grid), np.nan), max(2_000_000 // len(places), 1)
    values[mapped] = standardised(np.arange(len(places)))
    sizes = (min(step, draws - k) for k in range(0, require_draws(draws), step))
    orders = (rng.permuted(np.tile(np.arange(len(places)), (size, 1)), axis=1) for size in sizes)
    largest = np.concatenate([abs(standardised(x)).max(axis=1) for x in orders])
    test = simulated("largest residual", np.nanmax(abs(values)), largest)
    return ResidualMap(
        test.method,
        test.statistic,
        None,
        test.p_value,
        width,
        names,
        where,
        grid,
        values,
        largest,
        places,
        _remarks(fit),
    )


def _remarks(fit: Fit) -> tuple[str, ...]:
    if hasattr(fit, "_not_fitted"):
        return ("The field was fitted to these residuals, so the p-value tends to be too large.",)
    return ("The test takes subjects to be independent, and ignores their clusters.",) * (fit._grouping is not None)
