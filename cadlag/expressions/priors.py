"""The distribution of a latent variable, read from ``sympy.stats`` in the form that a ``Posterior`` holds."""

from functools import lru_cache

import sympy as sp

from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import If, Node, t
from cadlag.expressions.posteriors import NATURALS, REALS, Shared
from cadlag.expressions.printing import text
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_latent, ordered


def latents(x: sp.Basic) -> list[sp.Expr]:
    """The latent variables in x. A shared one is given with its ``Shared`` node."""
    return ordered(_latents(x))


@lru_cache(maxsize=65536)
def _latents(x: sp.Basic) -> frozenset[sp.Basic]:
    return frozenset([x]) if isinstance(x, Shared) or is_latent(x) else frozenset().union(*map(_latents, x.args))


def random_symbol(latent: sp.Expr) -> sp.Expr:
    return latent.args[0] if isinstance(latent, Shared) else latent


def name_of(latent: sp.Expr) -> str:
    return str(random_symbol(latent).symbol.name)


def _distribution(latent: sp.Expr) -> sp.Basic:
    distribution = getattr(random_symbol(latent).pspace, "distribution", None)
    if distribution is None or not (hasattr(distribution, "dict") or hasattr(distribution, "pdf")):
        raise CannotDerive(f"{text(latent)} has no density. Use one scalar variable of sympy.stats for each.")
    if distribution.has(Node, t) or _latents(distribution):
        raise CannotDerive(
            f"The distribution of {text(latent)} holds a process or another latent variable. Write it in parameters "
            "alone, and move the rest into the intensity, as in exp(beta * Z + sigma * W)."
        )
    return distribution


def log_density(latent: sp.Expr, w: sp.Dummy) -> sp.Expr:
    """The logarithm of the density at w, inside its support, as a sum that cannot overflow."""
    density = _distribution(latent).pdf(w)
    if isinstance(density, sp.Piecewise) and len(density.args) == 2 and density.args[1].expr == 0:
        density = density.args[0].expr
    density = plain(density.rewrite(sp.gamma) if density.has(sp.beta, sp.factorial, sp.binomial) else density)
    return sp.expand_log(sp.log(density), force=True).replace(
        lambda x: isinstance(x, sp.log) and isinstance(x.args[0], sp.gamma), lambda x: sp.loggamma(x.args[0].args[0])
    )


@lru_cache(maxsize=256)
def prior(latent: sp.Expr) -> sp.Tuple:
    """``(w, z, value, log_density, size)``, as ``Posterior`` describes it. The range of z holds no parameter."""
    name, distribution = name_of(latent), _distribution(latent)
    z = sp.Dummy(f"z_{name}", dummy_index=1, real=True)
    if hasattr(distribution, "dict"):
        table = [tuple(map(plain, pair)) for pair in sorted(distribution.dict.items(), key=sp.default_sort_key)]
        value, chance = table[-1]
        for k, (other, p) in reversed(list(enumerate(table[:-1]))):
            value, chance = If(sp.Eq(z, k), other, value), If(sp.Eq(z, k), p, chance)
        sign = {"nonnegative": True} if all(v.is_nonnegative for v, _ in table) else {"real": True}
        return sp.Tuple(sp.Dummy(name, dummy_index=1, **sign), z, value, sp.log(chance), len(table))
    support = distribution.set
    low, high = (bound if bound.is_infinite else plain(bound) for bound in (support.inf, support.sup))
    if not isinstance(support, sp.Interval):
        if low.is_infinite or not high.is_infinite:
            raise CannotDerive(f"The values of {text(latent)} have no least one. Use a FiniteRV.")
        w = sp.Dummy(name, dummy_index=1, nonnegative=low.is_nonnegative or None, real=True)
        return sp.Tuple(w, z, low + z, log_density(latent, w).xreplace({w: low + z}), NATURALS)
    if low.is_infinite:
        value, stretch = (z, 0) if high.is_infinite else (high - sp.exp(z), z)
    elif high.is_infinite:
        value, stretch = low + sp.exp(z), z
    else:
        value, stretch = low + (high - low) / (1 + sp.exp(-z)), -2 * sp.log(sp.cosh(z / 2))
    w = sp.Dummy(name, dummy_index=1, positive=low.is_nonnegative or None, real=True)
    terms = (term.xreplace({w: value}) for term in sp.Add.make_args(log_density(latent, w)))
    return sp.Tuple(w, z, value, sp.Add(stretch, *(term for term in terms if term.has(z))), REALS)
