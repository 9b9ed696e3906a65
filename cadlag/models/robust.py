"""The robust variance as a formula: what ``Influence`` computes, in the subjects' influences."""

from collections.abc import Hashable, Sequence
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.delta import influence
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.nodes import ClusterTotal, Reciprocal, Total
from cadlag.expressions.notation import Notation
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain, read
from cadlag.expressions.templates import shown, word


def robust_variance(x: Any, cluster: Hashable, *, centred: bool = False, other: Any = None) -> Process:
    """Σ ε², or with clusters the sum of the squares of their sums of ε. With ``other`` it is their covariance."""
    estimates = list(dict.fromkeys([x] if other is None else [x, other]))
    steps, notation, errors = list[Step](), Notation(), []
    for estimate in estimates:
        own, found = influence_on(estimate)
        steps, notation = [*steps, *found], notation | found._notation
        errors.append(own)
    return summed_squares(list(map(plain, estimates)), errors, Derivation(tuple(steps), notation), cluster, centred)


def summed_squares(
    estimates: Sequence[sp.Expr], errors: Sequence[sp.Expr], earlier: Derivation, cluster: Hashable, centred: bool
) -> Process:
    """The same for one or two estimates whose influences are given."""
    names = [word("ε" + "′" * k) for k in range(len(errors))]
    derived = {step.after: step.before for step in earlier}
    steps = [Step("a subject's influence", name, derived.get(x, x)) for name, x in zip(names, errors, strict=True)]
    first, second = (x - Total(x) * Reciprocal(Total(1)) if centred else x for x in (names[0], names[-1]))
    if cluster is not None:
        rule, variance = "squares of the clusters' sums", Total(first * ClusterTotal(second, Str(str(cluster))))
    else:
        mean = Total(names[0]) * Total(names[-1]) * Reciprocal(Total(1))
        rule, variance = "squares of the influences", Total(names[0] * names[-1]) - int(centred) * mean
    subject = (
        shown("variance", *estimates) if len(estimates) == 1 else shown("at", word("Cov"), shown("pair", *estimates))
    )
    derivation = Derivation((*dict.fromkeys(earlier), *steps, Step(rule, subject, variance, "≈")), earlier._notation)
    return Process._of(variance.xreplace(dict(zip(names, errors, strict=True))), derivation)


def influence_on(x: Any) -> tuple[sp.Expr, Derivation]:
    """One subject's, with its steps."""
    try:
        own = influence(x)
    except CannotDerive:  # its totals do not factor out, and each subject takes a sweep
        return shown("slope", plain(x), word("(its weight)")), Derivation((), read(x).notation.named(plain(x), "X"))
    return plain(own), own.derivation
