"""Censoring as a predictable filter: what is left of a counting process, its compensator and its history."""

from typing import Any

import attrs
import sympy as sp

from cadlag.calculus.cases import is_zero
from cadlag.calculus.operations import doob_meyer
from cadlag.calculus.reduction import NO_FACTS
from cadlag.calculus.setting import require_law
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.limits import rewrite
from cadlag.expressions.nodes import CovariateValue, Left, Risk, Stieltjes, t
from cadlag.expressions.printing import latex, text
from cadlag.expressions.process import Process, labelled
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import ordered, surface
from cadlag.filtrations.filtration import Filtration, require_predictable
from cadlag.filtrations.stopping import StoppingTime
from cadlag.processes.law import Compensator, Law, Martingale
from cadlag.processes.primitives import CountingProcess


@attrs.frozen(repr=False)
class Censored:
    """A counting process as it is seen through a filter C."""

    #: The observed count, ∫ C dN.
    count: Process
    #: C times the at-risk process of the law.
    at_risk: Process
    #: The compensator of the observed count, ∫ C dΛ. It is predictable in the observed filtration.
    compensator: Compensator
    #: The observed count less its compensator.
    martingale: Martingale
    #: The observed filtration: the observed counts, the observed at-risk processes and the law's covariates.
    filtration: Filtration

    @property
    def derivation(self) -> Derivation:
        """The steps to the observed compensator."""
        return self.martingale.derivation

    def __repr__(self) -> str:
        return f"Censored({text(plain(self.count))}, with compensator {text(plain(self.compensator))})"

    def _repr_latex_(self) -> str:
        return rf"${latex(plain(self.count))} \text{{ has the compensator }} {latex(plain(self.compensator))}$"


def censor(process: CountingProcess, law: Law, *, by: Any) -> Censored:
    """Observe N only while a predictable 0/1 process C is 1, or only up to a ``StoppingTime``.

    The censoring is taken to be independent: knowing C does not change the compensator of N. The observed count
    ∫ C dN then has the compensator ∫ C dΛ, also in the observed filtration provided that it is predictable there.
    If the intensity needs a past that the filter hides, this raises ``CannotDerive``.
    """
    intensity = plain(require_law(law)[process])
    gate = plain(by.not_passed if isinstance(by, StoppingTime) else by)
    require_predictable(gate, "filter")
    if not is_zero(gate**2 - gate, NO_FACTS):
        raise ValueError(
            f"The filter {text(gate)} is not known to be 0 or 1. Use a StoppingTime, an AtRisk process, "
            "or Covariate(name, values=(0, 1), varying=True)."
        )
    count = Process(Stieltjes(gate, plain(process)))
    compensator, martingale = doob_meyer(count, law)
    terms = ordered(intensity.atoms(Stieltjes))
    risks = ordered(node for term in terms for node in surface(term.integrand) if isinstance(node, Risk))
    seen = {plain(part): Stieltjes(gate, plain(part)) for part in law.components}
    observed = Filtration(*seen.values(), *(gate * risk for risk in risks or [1]), *intensity.atoms(CovariateValue))
    body = sp.Add(*(_filtered(term, gate) for term in sp.Add.make_args(intensity)))
    if isinstance(by, StoppingTime) and not observed.is_predictable(body):
        # Up to a stopping time nothing has been missed, so the past of N is the past of the observed count.
        past = {Left(full): Left(part) for full, part in seen.items()}
        body = sp.Add(
            *(_filtered(term, gate) for term in sp.Add.make_args(rewrite(intensity, lambda x: past.get(x, x))))
        )
        compensator = Compensator._of(labelled(body, law=law._table), compensator.derivation, law=law)
        martingale = Martingale._of(count(t) - compensator(t), martingale.derivation, law=law)
    if not observed.is_predictable(body):
        raise CannotDerive(
            f"The compensator {text(body)} uses a past that is not observed through {text(gate)}. The observed "
            "compensator is its conditional mean given what is observed, for which no rule is known."
        )
    return Censored(
        count, Process(gate * (sp.Add(*risks) if len(risks) == 1 else 1)), compensator, martingale, observed
    )


def _filtered(term: sp.Expr, gate: sp.Expr) -> sp.Expr:
    factor, node = term.as_independent(Stieltjes, as_Add=False)
    return Stieltjes(factor * gate * node.integrand, node.integrator)
