"""The nodes for latent variables: one that a cluster shares, and a mean over them given the past."""

import itertools
from functools import lru_cache

import sympy as sp

from cadlag.expressions.nodes import Node, Reciprocal

#: The sizes of the two infinite ranges of a prior's variable.
REALS, NATURALS = sp.Integer(0), sp.Integer(-1)


class Shared(Node):
    """``(latent, column)``: a latent variable that is drawn once for each value of the column."""

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return self.args[0].is_nonnegative or None


class Posterior(Node):
    """``(body, evidence, priors)``: E[body · exp(evidence)] / E[exp(evidence)] over independent latent variables.

    A prior is ``(w, z, value, log_density, size)``. The latent variable w is ``value`` at z, where z has that density,
    up to a constant, on ``REALS``, on ``NATURALS`` or on the first ``size`` of those. Both w and z are bound.
    """

    @property
    def priors(self) -> sp.Tuple:
        return self.args[2]

    @property
    def is_mixture(self) -> bool:
        return all(prior[4] > 0 for prior in self.priors)

    @property
    def free_symbols(self) -> set[sp.Basic]:
        bound = {symbol for prior in self.priors for symbol in prior[:2]}
        return set(sp.Tuple(*self.args).free_symbols) - bound

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return self.args[0].is_nonnegative or None


@lru_cache(maxsize=4096)
def opened(node: Posterior) -> tuple[sp.Expr, sp.Expr]:
    """The body and the evidence, written in the variables z."""
    values = {w: value for w, _, value, *_ in node.priors}
    return node.args[0].xreplace(values), node.args[1].xreplace(values)


def exponential(x: sp.Expr) -> sp.Expr:
    """exp(x), with each term k·log(w) as the power w**k, which has a value at w = 0."""
    powers, rest = [], []
    for term in sp.Add.make_args(x):
        logs, others = sp.sift(sp.Mul.make_args(term), lambda factor: isinstance(factor, sp.log), binary=True)
        if len(logs) == 1:
            powers.append(logs[0].args[0] ** sp.Mul(*others))
        else:
            rest.append(term)
    return sp.Mul(*powers, sp.exp(sp.Add(*rest)))


def written_out(node: Posterior) -> sp.Expr:
    """A mean over finitely many values, as a ratio of two sums."""
    body, evidence, priors = node.args
    weight = sp.Mul(exponential(evidence), *(exponential(prior[3]) for prior in priors))
    top = bottom = sp.S.Zero
    for places in itertools.product(*(range(prior[4]) for prior in priors)):
        zs = {prior[1]: sp.Integer(k) for prior, k in zip(priors, places, strict=True)}
        values = zs | {w: value.xreplace(zs) for w, _, value, *_ in priors}
        top, bottom = top + (body * weight).xreplace(values), bottom + weight.xreplace(values)
    return top * Reciprocal(bottom)
