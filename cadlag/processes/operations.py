"""Integrals, sums over subjects, and what the subjects of a cluster share."""

from typing import Any

from sympy.core.symbol import Str

from cadlag.expressions.nodes import ClusterTotal, Total
from cadlag.expressions.posteriors import Shared
from cadlag.expressions.process import Process, require_name
from cadlag.expressions.reading import as_expression
from cadlag.expressions.structure import is_latent
from cadlag.patience import bounded
from cadlag.processes.law import Compensator, Martingale
from cadlag.processes.matrices import as_matrix_process, is_matrix, matrix_integral


@bounded("writing the integral")
def integral(integrand: Any, integrator: Any) -> Any:
    """∫ H dX over (0, t], path by path.

    The integrand is read at the time of each jump, so write ``X.left(t)`` for its left limit. A predictable integrand
    gives a ``Martingale`` against a martingale, and a ``Compensator`` against a compensator. Two matrices multiply
    in this order, as H dX.
    """
    if is_matrix(integrand) or is_matrix(integrator):
        return matrix_integral(integrand, integrator)
    against = integrator if isinstance(integrator, Process) else Process(integrator)
    return against._integrated(as_expression(integrand))


@bounded("writing the total")
def total(process: Any, by: str | None = None) -> Any:
    """The sum of a process over independent subjects, each counted as often as its weight says.

    A total may stand inside a subject's own expression. ``total(1)`` is the number of subjects. With ``by``, the sum
    is over the subject's own cluster: those who share its value of that column.
    """
    if by is not None:
        return Process(ClusterTotal(as_expression(process), Str(require_name(by))))
    if is_matrix(process):
        return as_matrix_process(process)._mapped(Total, "sum of", as_matrix_process(process))
    summed = Total(as_expression(process))
    return process._like(summed) if isinstance(process, Compensator | Martingale) else Process(summed)


def shared(latent: Any, by: str) -> Process:
    """A latent variable of ``sympy.stats`` that is drawn once for each value of the column ``by``."""
    if not is_latent(as_expression(latent)):
        raise TypeError(f'shared takes a random symbol, such as sympy.stats.Gamma("W", k, theta), and got {latent!r}.')
    return Process(Shared(latent, Str(require_name(by))))
