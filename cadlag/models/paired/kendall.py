"""Kendall's τ for censored pairs."""

import itertools
import warnings
from typing import Any, Literal, get_args

import attrs
import numpy as np
import sympy as sp

from cadlag.calculus.plane import in_cells
from cadlag.data.columns import Array
from cadlag.data.observations import require_kind
from cadlag.data.pairs import PairedData
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import If, indicator
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.templates import shown, word
from cadlag.expressions.typesetting import ShownDict
from cadlag.models.intervals import correlation_interval
from cadlag.models.paired.dabrowska import estimated
from cadlag.models.paired.u_processes import column_of, on_pairs
from cadlag.models.results import Estimate
from cadlag.numeric.pairwise import off_diagonal, row_blocks
from cadlag.numeric.plane import Plane, Points

Censoring = Literal["joint", "independent"]


def _of_member(k: int) -> tuple[sp.Expr, sp.Expr]:
    (own, other), (is_event, others_is) = ([column_of(f"{x}{k}", who) for who in "ij"] for x in "Tδ")
    return If(own < other, is_event, others_is), indicator(own > other) - indicator(own < other)


#: 1 if the earlier time of two subjects is an event for both members; and 1, −1 or 0 as their orders agree.
COMPARABLE, SIGN = (first * second for first, second in zip(_of_member(1), _of_member(2), strict=True))


def ranked(data: PairedData) -> dict[str, Array]:
    """The columns that those read. A time is its rank, with the censored after the events that they tie with."""
    ranks = np.column_stack([np.unique(x, return_inverse=True)[1] for x in data._time.T])
    times, events = 2.0 * ranks + ~data._is_event, 1.0 * data._is_event
    return {"T1": times[:, 0], "T2": times[:, 1], "δ1": events[:, 0], "δ2": events[:, 1]}


def pairs_of(data: Any) -> list[tuple[int, int]]:
    """Every two of the members, counted from 1."""
    if len(require_kind(data, PairedData)) < 3:
        raise DataError(f"The data have {len(data)} subjects, and a measure of dependence needs at least 3.")
    for name, events in zip(data.members, data._is_event.T, strict=True):
        if not events.any():
            raise DataError(f"The member {name!r} has no event, so the data say nothing of dependence.")
    return list(itertools.combinations(range(1, len(data.members) + 1), 2))


def _require_censoring(censoring: Any) -> Any:
    if censoring not in get_args(Censoring):
        raise ValueError(f"censoring is one of {get_args(Censoring)}, and got {censoring!r}.")
    return censoring


@attrs.frozen(repr=False)
class KendallTau:
    """The chance that two subjects' times are in the same order for both members, less the chance that they are not.

    Two subjects count if the earlier of their times is an event for each member. They have the weight 1/G(m₁−, m₂−)²,
    where m has those earlier times and G is the joint survival function of censoring. The sum is divided by that of the
    weights, so with follow-up that ends early it is τ among those whose earlier times fall within it. A tie adds 0.
    With over two members it is the mean over their pairs. It takes O(n²) time, within the limits of ``Dabrowska``
    and ``UProcess``.

    Parameters
    ----------
    censoring
        "joint" estimates G by Dabrowska's formula, which also suits one censoring time for both. "independent" takes
        the product of two Kaplan–Meier curves, which is wrong if the members are censored together.
    """

    censoring: Censoring = attrs.field(default="joint", converter=_require_censoring)

    @property
    def _censoring(self) -> Process:
        first, second = estimated().margins
        return estimated().survival if self.censoring == "joint" else first * second

    @property
    def derivation(self) -> Derivation:
        """The steps from the kernel to the variance."""
        c, s, w, tau, own, G = map(word, ("c", "s", "w", "τ̂", "φ_i", "Ĝ"))
        definition, whole = self._censoring.derivation, shown("sum of", c * w)
        through_weights = shown("sum of", c * w * (s - tau) * shown("δ", G) / G)
        steps = (
            Step("with censoring as the event", G, plain(self._censoring)),
            Step("comparable", c, COMPARABLE),
            Step("concordant", s, SIGN),
            Step("weight, at the earlier times", w, G**-2),
            Step("over all i ≠ j", tau, shown("sum of", c * w * s) / whole),
            Step("Hoeffding's projection", own, shown("cluster", word("j"), 2 * c * w * (s - tau)) / whole),
            Step("with the error of the weights", shown("δ", tau), own - 2 * through_weights / whole),
            Step("its variance", shown("variance", tau), shown("sum of", shown("δ", tau) ** 2), "≈"),
        )
        return attrs.evolve(definition, steps=steps)

    def fit(self, data: PairedData, *, by: Any = None, level: float = 0.95) -> Any:
        """An ``Estimate``, or with ``by`` one for each value of that column.

        Its standard error allows for the estimated weights, and its interval is taken for artanh τ.
        """
        if by is not None and isinstance(data, PairedData):
            return ShownDict({label: self.fit(part, level=level) for label, part in data.split(by).items()})
        value, each = self._with_influence(data)
        error = float(np.linalg.norm(each))
        return Estimate(value, error, *correlation_interval(value, error, level), name="Kendall's τ", level=level)

    def _with_influence(self, data: PairedData) -> tuple[float, Array]:
        values, each = zip(*(self._of_two(data.pair(*pair)) for pair in pairs_of(data)), strict=True)
        return float(np.mean(values)), np.mean(each, axis=0)

    def _of_two(self, data: PairedData) -> tuple[float, Array]:
        blocks, columns, size = row_blocks(len(data)), ranked(data), len(data)
        times, formula = np.column_stack([columns["T1"], columns["T2"]]), in_cells(plain(self._censoring))
        plane, grid = Plane(Points(times, ~data._is_event)), Plane(Points(times, data._is_event)).jumps
        for x in (plane, Plane(Points(times, data._is_event))):
            x.require_room(in_cells(plain(estimated().survival)))
        # Both subjects are at risk at their earlier times, so G is at least 2/n there.
        G = np.maximum(np.broadcast_to(plane.values(formula, grid), tuple(map(len, grid))), 2 / size)
        first, second = (np.minimum(np.searchsorted(x, y), len(x) - 1) for x, y in zip(grid, times.T, strict=True))
        by_cell, by_subject = np.zeros((2, G.size)), np.zeros((2, size))
        for rows in blocks:
            cells = np.minimum.outer(first[rows], first) * G.shape[1] + np.minimum.outer(second[rows], second)
            comparable, sign = on_pairs((COMPARABLE, SIGN), columns, rows, {})
            weights = off_diagonal(comparable / G.ravel()[cells] ** 2, rows)
            for k, terms in enumerate((weights * sign, weights)):
                by_subject[k, rows] = terms.sum(axis=1)
                np.add.at(by_cell[k], cells.ravel(), terms.ravel())
        if not (whole := by_subject[1].sum()):
            raise DataError("No two subjects can be ordered for both members, so the data say nothing of τ.")
        if (share := by_cell[1].max() / whole) > 0.1 and G.ravel()[by_cell[1].argmax()] < 0.2:
            message = f"A few late pairs, who were unlikely to be followed so long, have {share:.0%} of the weight."
            warnings.warn(f"{message} Censor all times earlier, or fit a copula.", stacklevel=5)
        tau = by_subject[0].sum() / whole
        pulled = -2 * (by_cell[0] - tau * by_cell[1]).reshape(G.shape) / G * (2 / size < G)
        each = (2 * (by_subject[0] - tau * by_subject[1]) + plane.pull(formula, grid, pulled)) / whole
        return float(tau), each - each.mean()

    def __repr__(self) -> str:
        return f"KendallTau({repr(self.censoring) * (self.censoring != 'joint')})"

    def _repr_latex_(self) -> str:
        return self.derivation.steps[4]._repr_latex_()
