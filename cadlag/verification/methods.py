"""``verify``: the choice between the three methods."""

from collections.abc import Mapping
from typing import Any, Literal

import attrs
import sympy as sp

from cadlag.calculus.operations import doob_meyer
from cadlag.errors import CannotDerive
from cadlag.expressions.limits import start
from cadlag.expressions.plane import is_planar
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import parameters
from cadlag.filtrations.filtration import unpredictable_parts
from cadlag.numeric.binding import Values, by_symbol
from cadlag.processes.matrices import is_matrix
from cadlag.verification.claims import Claim, Equal, IsCompensator, OnSmallCases, scalars
from cadlag.verification.exact import search
from cadlag.verification.finite import decide
from cadlag.verification.monte_carlo import simulate_and_test
from cadlag.verification.symbolic import assumes_small_atoms, prove
from cadlag.verification.trial import Trial
from cadlag.verification.verdict import Verdict

_METHODS = ("symbolic", "exact", "monte carlo")


def verify(
    claim: Claim | OnSmallCases,
    method: Literal["symbolic", "exact", "monte carlo"] | None = None,
    *,
    params: Mapping[Any, Any] | None = None,
    samples: int | None = None,
    seed: int = 0,
    error_rate: float = 0.001,
) -> Verdict:
    """Decide an ``Equal``, an ``IsMartingale`` or an ``IsCompensator`` claim.

    Parameters
    ----------
    method
        "symbolic" proves, and never refutes. "exact" sums all branches of small samples, and returns the smallest
        counterexample that it finds. "monte carlo" simulates. By default they are tried in this order until one
        decides. The last two use none of the calculus' rules.
    params
        Values for some unknowns, as ``lower`` takes them. The exact and Monte Carlo methods try their own for the rest.
    samples
        How many small samples to draw (150 by default), or to simulate for each set of values (4000).
    seed
        Fixes the draws.
    error_rate
        The chance that simulation may refute a true claim.
    """
    if not isinstance(claim, Claim | OnSmallCases):
        raise TypeError(f"verify takes Equal(X, Z) or IsMartingale(X, law), and got {claim!r}.")
    if method not in (None, *_METHODS):
        raise ValueError(f"The methods are {_METHODS}, and got {method!r}.")
    if not 0 < error_rate < 1 or (samples is not None and samples < 1):
        raise ValueError(f"error_rate lies between 0 and 1 and samples is at least 1. Got {error_rate} and {samples}.")
    if isinstance(claim, OnSmallCases) or (
        isinstance(claim, Equal) and any(is_planar(x._expr) for x in scalars(claim))
    ):
        return decide(claim, method, params, samples or 150, seed)
    params = _bound(claim, params)
    values = Values.of(params, exact=True)
    derivation = None
    for name in _METHODS if method is None else (method,):
        try:
            if name == "symbolic":
                verdict = prove(claim, values)
                derivation = verdict.derivation
            elif name == "exact":
                verdict = search(Trial.of(claim, params), samples or 150, seed)
            else:
                verdict = simulate_and_test(Trial.of(claim, params), samples or 4000, seed, error_rate)
        except CannotDerive as error:
            verdict = Verdict(claim, None, name, str(error))
        if verdict.holds is not None:
            break
    if verdict.holds and isinstance(claim, IsCompensator) and not _looks_like_a_compensator(claim.compensator):
        # A process has only one compensator, so a form that shows nothing can be set against the derived one.
        same = Equal(claim.compensator, doob_meyer(claim.of, claim.law).compensator, claim.law)
        other = verify(same, method, params=params, samples=samples, seed=seed, error_rate=error_rate)
        reason = (
            "the difference is a martingale, but this process is not predictable or does not start at 0. "
            "Below, it is the left side and the compensator is the right."
        )
        verdict = attrs.evolve(other, claim=claim, reason=reason if other.holds is False else other.reason)
    if verdict.holds and assumes_small_atoms(claim, values):
        verdict = attrs.evolve(verdict, reason=f"{verdict.reason} Atoms at one time are taken to sum to less than 1.")
    return attrs.evolve(verdict, derivation=derivation)


def _bound(claim: Claim, params: Any) -> Any:
    """``params`` with names resolved. A symbol that only looks like one of the claim's would leave that one free."""
    whole = sp.Tuple(*map(plain, scalars(claim)), *(() if claim.law is None else (x for _, x in claim.law._table)))
    params, own = by_symbol(params, whole), {symbol.name: symbol for symbol in parameters(whole)}
    for key in params if isinstance(params, Mapping) else ():
        if isinstance(key, sp.Symbol) and own.get(key.name, key) not in params:
            raise ValueError(f"The {key} in params has other assumptions than the claim's. Pass that one, or its name.")
    return params


def _looks_like_a_compensator(process: Process) -> bool:
    entries = process._expr if is_matrix(process) else [process]
    return all(start(plain(x)) == 0 and not unpredictable_parts(plain(x)) for x in entries)
