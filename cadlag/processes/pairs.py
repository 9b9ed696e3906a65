"""The processes of a pair of times, from which those of the plane are written."""

import attrs
import sympy as sp

from cadlag.expressions.plane import AXES, Mean, PairCount, PairRisk
from cadlag.expressions.process import Process
from cadlag.expressions.reading import as_expression


@attrs.frozen(repr=False)
class Pair:
    """One subject's two times. A process written from it is a function of the point (s, t).

    ``total``, ``integral``, ``ProductIntegral``, ``optional_variation``, ``lower`` and ``Equal`` take such processes.
    A differential, and ``X.jump``, runs along each axis on which X is right-continuous: along s for ``total(N1 * Y2)``,
    and over rectangles for ``total(N1 * N2)``. ``X.left`` is the limit from below on both axes.

    Parameters
    ----------
    censored
        Whether a member may leave the risk set without an event. If not, Y is 1 − N₋.
    """

    censored: bool = attrs.field(default=True, kw_only=True, converter=bool)

    @property
    def counts(self) -> tuple[Process, Process]:
        """N₁(s) and N₂(t): 1 from the time of that member's event on."""
        first, second = (Process(PairCount(sp.Integer(axis))) for axis in AXES)
        return first, second

    @property
    def at_risk(self) -> tuple[Process, Process]:
        """Y₁(s) and Y₂(t): 1 up to and including the time at which that member fails or is censored."""
        first, second = (
            Process(PairRisk(sp.Integer(axis))) if self.censored else (1 - count.left).named(f"Y{axis}")
            for axis, count in zip(AXES, self.counts, strict=True)
        )
        return first, second

    def mean(self, process: Process) -> Process:
        """The mean under any discrete law of the two times. ``lower`` takes one as ``{pair: {(s, t): chance}}``."""
        return Process(Mean(as_expression(process)))

    def __repr__(self) -> str:
        return f"Pair({'censored=False' * (not self.censored)})"

    def _repr_latex_(self) -> str:
        return r"$\displaystyle (N_1(s), N_2(t))" + r",\quad Y = 1 - N_{-}" * (not self.censored) + "$"
