"""Integrals, product integrals and sums over subjects."""

from typing import Any

from cadlag.expressions.nodes import Product, Total
from cadlag.expressions.process import Process, require_integrator
from cadlag.expressions.reading import as_expression
from cadlag.processes.law import Compensator, Martingale


def integral(integrand: Any, integrator: Any) -> Process:
    """∫ H dX over (0, t], path by path.

    The integrand is read at the time of each jump, so write ``X.left(t)`` for its left limit. A predictable integrand
    gives a ``Martingale`` against a martingale, and a ``Compensator`` against a compensator.
    """
    against = integrator if isinstance(integrator, Process) else Process(integrator)
    return against._integrated(as_expression(integrand))


def total(process: Any) -> Process:
    """The sum of a process over independent subjects, each counted as often as its weight says.

    A total may stand inside a subject's own expression. ``total(1)`` is the number of subjects.
    """
    summed = Total(as_expression(process))
    return process._like(summed) if isinstance(process, Compensator | Martingale) else Process(summed)


class ProductIntegral(Process):
    """∏ (1 + dX) over (0, t]: the solution of dP = P(t-) dX that starts at 1.

    It is exp(Xᶜ) times the product of 1 + ΔX over the jumps, where Xᶜ is the continuous part of X.
    """

    def __init__(self, integrator: Any) -> None:
        require_integrator(as_expression(integrator))
        super().__init__(Product(as_expression(integrator)))
