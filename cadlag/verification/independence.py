"""Whether knowing more changes a compensator, which is what independent censoring denies."""

from typing import Any

from cadlag.calculus.projection import project
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.filtrations.filtration import Filtration
from cadlag.processes.law import Law
from cadlag.processes.primitives import CountingProcess
from cadlag.verification.claims import Equal
from cadlag.verification.methods import verify
from cadlag.verification.verdict import Verdict


def is_independent(
    process: CountingProcess, law: Law, smaller: Filtration, larger: Filtration, **options: Any
) -> Verdict:
    """Decide whether a process has the same compensator in the larger filtration as in the smaller one.

    If the larger one adds a censoring process, this says whether that censoring is independent. The law is projected
    onto each, and ``verify`` compares the two compensators. It takes the ``options``.
    """
    if not (isinstance(smaller, Filtration) and isinstance(larger, Filtration) and smaller <= larger):
        raise ValueError(
            f"Expected a filtration and one that knows all that it does, and got {smaller!r} and {larger!r}."
        )
    less, more = project(law, smaller), project(law, larger)
    return verify(Equal(Process(plain(less[process])), Process(plain(more[process])), more), **options)
