"""Tests of independence and of a copula's fit, by the concordance that is left at each landmark."""

import warnings
from typing import Any

import attrs
import numpy as np

from cadlag.calculus.copulas import tidied
from cadlag.data.columns import Array
from cadlag.data.pairs import PairedData
from cadlag.errors import CannotDerive, DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import CovariateValue
from cadlag.expressions.structure import parts
from cadlag.expressions.templates import shown, word
from cadlag.models.multipliers import require_draws
from cadlag.models.paired.copulas import Copula, CopulaFit
from cadlag.models.paired.kendall import COMPARABLE, SIGN, pairs_of, ranked
from cadlag.models.paired.u_processes import (
    Statistic,
    UProcessFit,
    UProcessTest,
    hoeffding_steps,
    on_pairs,
    require_statistic,
)
from cadlag.numeric.pairwise import hoeffding, off_diagonal, row_blocks
from cadlag.replication import Seed

#: The landmarks of a member are these quantiles of its event times.
_SHARES = np.arange(6) / 8
#: A landmark is used if each member has this many events beyond it.
_FEWEST = 15


def _as_copula(given: Any) -> Copula | None:
    copula = given if given is None or isinstance(given, Copula) else Copula(given)
    for margin in () if copula is None else copula._each_margin:
        if parts(margin.law._table, CovariateValue) or bool(getattr(margin, "strata", ())):
            raise CannotDerive(
                f"The test compares subjects who share their margins, and {margin!r} has covariates or strata. Test "
                "within each group of like subjects, from data.split(column), with margins that have neither."
            )
    return copula


@attrs.frozen(repr=False)
class DependenceTest:
    """Whether ``PairedData`` have independent members, or follow a family of copulas.

    Take two subjects whose earlier time is an event for both members. Given those times, their orders agree with the
    odds C C_uv/(C_u C_v), the cross ratio, whatever the censoring. U(s, t) is the mean of their sign less what that
    implies, among the subjects who reach the landmark (s, t). The landmarks are the first six eighths of each member's
    event times, as far as 15 events of each lie beyond. With over two members, each pair has its own. The p-value is by
    multipliers, and allows for the errors of a fitted copula and of the shared margins. It takes O(n²) time.

    Parameters
    ----------
    copula
        A ``Copula`` or its family, which is fitted first. None is independence. Clayton's is the hypothesis that
        concordance stays the same over follow-up. All subjects must share the margins, so those have no covariates or
        strata.
    statistic
        As in ``UProcessFit.test``.
    """

    copula: Copula | None = attrs.field(default=None, converter=_as_copula)
    statistic: Statistic = attrs.field(default="kolmogorov-smirnov", kw_only=True, converter=require_statistic)

    @property
    def derivation(self) -> Derivation:
        """The steps from the kernel to its projection."""
        c, sign, mean, ratio, reached = map(word, ("c", "sgn", "κ", "ρ", "1{both reach (s, t)}"))
        steps = [Step("comparable", c, COMPARABLE), Step("concordant", sign, SIGN)]
        if self.copula is None:
            return Derivation((*steps, *hoeffding_steps(reached * c * sign)))
        family, value = self.copula._formulas, word("U")
        steps.append(Step("cross ratio, at the earlier times", ratio, tidied(family.cross_ratio)))
        steps.append(Step("mean sign", mean, (ratio - 1) / (ratio + 1)))
        *first, last = hoeffding_steps(reached * c * (sign - mean * sign**2))
        fitted = sum(shown("slope", value, word(x)) * shown("δ", word(x)) for x in ("θ", "u", "v"))
        return Derivation(
            (*steps, *first, Step("with the fit's error", word("φ_i"), word("φ_i") + word("n") * fitted, "→"), last)
        )

    def test(self, data: PairedData, *, draws: int = 2000, seed: Seed = 0) -> UProcessTest:
        """The test on these data. Its ``process`` is above 0 where the times are more concordant than is supposed."""
        import pandas as pd

        pairs = pairs_of(data)
        require_draws(draws)
        row_blocks(len(data))
        fit = None if self.copula is None else self.copula.fit(data)
        if fit is not None and not fit.converged:
            raise DataError(f"The copula cannot be tested, since its fit failed. {fit._fault}")
        if fit is not None and fit._tied:
            warnings.warn(f"{fit._tied} The test may reject a true family too often. Use finer times.", stacklevel=2)
        landmarks, values, projections = zip(*(_of_two(data, pair, fit) for pair in pairs), strict=True)
        rows = [(f"{a} and {b}", *point) for (a, b), points in zip(pairs, landmarks, strict=True) for point in points]
        index: Any = pd.MultiIndex.from_tuples(rows, names=["members", "s", "t"])
        index = index if len(pairs) > 1 else index.droplevel(0)
        process = UProcessFit(self.derivation, index, np.concatenate(values), np.hstack(projections))
        return process.test(0, self.statistic, draws=draws, seed=seed)

    def __repr__(self) -> str:
        return f"DependenceTest({self.copula!r}, statistic={self.statistic!r})"

    def _repr_latex_(self) -> str:
        return next(x for x in self.derivation if x.rule == "kernel")._repr_latex_()


def _landmarks(data: PairedData) -> tuple[Array, Array]:
    """The points, and whether each subject reaches each: (subject, point)."""
    sides = zip(data._time.T, data._is_event.T, strict=True)
    s, t = (np.unique(np.quantile(times[events], _SHARES, method="lower") * (_SHARES > 0)) for times, events in sides)
    points = np.column_stack([np.repeat(s, len(t)), np.tile(t, len(s))])
    reaches: Any = (data._time[:, None] >= points).all(axis=2)
    kept = (reaches.T @ (1 * data._is_event)).min(axis=1) >= _FEWEST
    if not kept.any():
        raise DataError(f"The test needs {_FEWEST} events of each member, and the data have fewer.")
    return points[kept], 1.0 * reaches[:, kept]


def _of_two(data: PairedData, pair: tuple[int, int], fit: CopulaFit | None) -> tuple[Array, Array, Array]:
    columns, (points, reaches), size = ranked(data.pair(*pair)), _landmarks(data.pair(*pair)), len(data)
    sums: Any = []
    for rows in row_blocks(size):
        comparable, sign = on_pairs((COMPARABLE, SIGN), columns, rows, {})
        kernels = [off_diagonal(comparable * sign, rows)]
        if fit is not None:
            i, j = np.nonzero(kernels[0])
            # A margin at the earlier time is the larger of the two, and belongs to the subject who has that time.
            u, v = (np.maximum(x[rows[i]], x[j]) for x in fit._margins.own[[k - 1 for k in pair]])
            table = np.zeros((len(fit._theta) + 3, *sign.shape))
            table[:, i, j] = -fit._copula(fit.model._formulas.concordance, u, v)
            table[0] += kernels[0]
            table[-2:] *= [2 * (columns[name][rows, None] < columns[name]) for name in ("T1", "T2")]
            kernels = table  # type: ignore[assignment]
        sums.append(np.array(kernels) @ reaches * reaches[rows])
    sums = np.concatenate(sums, axis=1)
    values, projection = hoeffding(sums[0])
    if fit is not None:
        slopes = sums[1:] / (size * (size - 1))
        through_margins = sum(fit._margins.influence(k - 1, x) for k, x in zip(pair, slopes[-2:], strict=True))
        projection += size * (fit._each @ slopes[:-2].sum(axis=1) + through_margins)
    return points, values, projection
