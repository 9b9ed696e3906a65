"""The innovation theorem: the intensity in a smaller filtration is the mean, given its past, of the larger one's."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import networkx as nx
import sympy as sp

from cadlag.calculus.environment import filtered
from cadlag.calculus.likelihood import atom, compensators, jacod
from cadlag.calculus.setting import setting_for
from cadlag.errors import CannotDerive
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.derivatives import logarithm
from cadlag.expressions.equations import Solution
from cadlag.expressions.functions import BesselRatio
from cadlag.expressions.limits import left_limit
from cadlag.expressions.nodes import ClusterTotal, Count, CovariateValue, Jump, Left, Risk, Stieltjes, Total, t
from cadlag.expressions.notation import Notation
from cadlag.expressions.posteriors import Posterior, Shared, exponential
from cadlag.expressions.printing import text
from cadlag.expressions.priors import latents, log_density, prior
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import component_keys, is_random, ordered, parts
from cadlag.expressions.templates import shown, word
from cadlag.filtrations.filtration import Filtration
from cadlag.patience import bounded
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law, increment, integrals


@bounded("projecting the law")
def project(
    law: Law,
    onto: Filtration,
    *,
    covariates: Mapping[Any, Any] | None = None,
    initial: Any = None,
) -> Law:
    """The law of the processes that a smaller filtration sees, with the intensities γ = E[λ | F₋].

    Latent variables that it does not know are averaged out, and processes that it does not see are filtered out. The
    result is an ordinary ``Law``, with a ``derivation``.

    Parameters
    ----------
    covariates
        For each covariate that the filtration does not know, its distribution as an expression of ``sympy.stats``.
    initial
        The state that a hidden Markov environment starts in, or a mapping from states to chances. By default it is
        the one state that nothing leads to, or else the stationary distribution.
    """
    if not isinstance(onto, Filtration):
        raise TypeError(f"A law is projected onto a Filtration, such as Filtration(N, Y), and got {onto!r}.")
    table = _with_random_covariates(compensators(law := as_law(law)), onto, covariates or {})
    watched = {key for x in onto.generators if isinstance(x, Risk) for key in x.watched}
    seen = {n: x for n, x in table.items() if onto.is_adapted(n) or (n.key in watched and _jumps_once(n, law))}
    if not seen:
        raise ValueError(f"{onto!r} sees none of the law's processes, {list(law.components)}. Add one to it.")
    steps = [Step("law", _mean(shown("d", count), "G"), increment(body)) for count, body in table.items()]
    hidden = {count: table[count] for count in _needed(seen, table) if count not in seen}
    unknown = [x for x in latents(sp.Tuple(*seen.values(), *hidden.values())) if not onto.is_adapted(x)]
    if hidden and unknown:
        raise CannotDerive(
            f"Both the process {text(next(iter(hidden)))} and the variable {text(unknown[0])} are hidden. No "
            "filter is known for the two together. Make the variable a part of the hidden states."
        )
    notation = Notation()
    if hidden:
        seen = filtered(seen, hidden, initial, steps)
        for node in ordered(parts(sp.Tuple(*seen.values()), Solution)):
            notation = notation.named(node, f"ρ_{node.args[1][node.index].name}") if node.args[1] else notation
    elif initial is not None:
        raise ValueError("No process is hidden from the filtration, so there is no use for initial=.")
    linked: nx.Graph[Any] = nx.Graph([(n, x) for n, body in seen.items() for x in latents(body) if x in unknown])
    for group in sorted(map(ordered, nx.connected_components(linked)), key=sp.default_sort_key):
        seen |= _averaged({n: seen[n] for n in group if n in seen}, [x for x in group if x not in seen], law, steps)
    steps += [Step("innovation theorem", _mean(shown("d", count), "F"), increment(x)) for count, x in seen.items()]
    return Law._from_table(sp.Tuple(*((n.key, x) for n, x in seen.items())), Derivation(tuple(steps), notation))


@lru_cache(maxsize=256)
@bounded("projecting the law")
def as_observed(law: Law) -> Law:
    """The law given its own processes and covariates, and none of its latent variables."""
    if not latents(law._table):
        return law
    return project(law, Filtration(*(x for x in law.filtration.generators if not latents(x))))


def _mean(x: sp.Expr, filtration: str) -> sp.Expr:
    return shown("given", x, word(filtration))


def _jumps_once(count: Count, law: Law) -> bool:
    return count.key in setting_for(law).facts.risk_keys(Jump(count))


def _needed(seen: dict[Count, sp.Expr], table: dict[Count, sp.Expr]) -> list[Count]:
    """The components that are seen, and those whose past bears on them."""
    needed = list(seen)
    for count in needed:
        needed += [other for key in component_keys(table[count]) if (other := Count(key, t)) not in needed]
    return needed


def _with_random_covariates(
    table: dict[Count, sp.Expr], onto: Filtration, distributions: Mapping[Any, Any]
) -> dict[Count, sp.Expr]:
    given = {key if isinstance(key, str) else getattr(plain(key), "column", key): x for key, x in distributions.items()}
    unknown = {x.column: x for x in ordered(parts(sp.Tuple(*table.values()), CovariateValue)) if not onto.is_adapted(x)}
    for column in given.keys() - unknown.keys():
        raise ValueError(
            f"{column!r} is not a covariate of the law that the filtration lacks. Take it out of covariates=."
        )
    for column, covariate in unknown.items():
        if column not in given or covariate.varying:
            raise CannotDerive(
                f"{onto!r} does not know the covariate {column!r}. Add it to the filtration or, if it is fixed and "
                f"not observed, give its law, as in covariates={{{column!r}: sympy.stats.Normal('Z', 0, 1)}}."
            )
    return {n: body.xreplace({x: plain(given[column]) for column, x in unknown.items()}) for n, body in table.items()}


def _averaged(
    table: dict[Count, sp.Expr], variables: list[sp.Expr], law: Law, steps: list[Step]
) -> dict[Count, sp.Expr]:
    """The compensators of components that share these latent variables, by Bayes's rule with Jacod's likelihood."""
    columns = {x.args[1] if isinstance(x, Shared) else None for x in variables}
    if len(columns) > 1 or any(latents(node) for x in table.values() for node in parts(x, (Total, ClusterTotal))):
        raise CannotDerive(
            f"The latent variables {', '.join(map(text, variables))} tie subjects together in more than one way, and "
            "no filter is known for that. Share them all in the same clusters, or none, and keep them out of totals."
        )
    column, priors = columns.pop(), sp.Tuple(*map(prior, variables))
    ws = {x: entry[0] for x, entry in zip(variables, priors, strict=True)}
    if len(set(map(str, ws.values()))) < len(ws):
        raise ValueError("Two latent variables have one name. Give each its own.")
    table = {count: body.xreplace(ws) for count, body in table.items()}

    def pooled(x: sp.Expr) -> sp.Expr:
        return x if column is None else ClusterTotal(x, column)

    def split(x: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        latent, rest = sp.sift(sp.Mul.make_args(x), lambda factor: factor.has(*ws.values()), binary=True)
        return sp.Mul(*latent), sp.Mul(*rest)

    # Where a latent factor multiplies a whole intensity, the count and the exposure are all that the past tells.
    factors = {count: {split(h)[0] for h, _ in integrals(body)} for count, body in table.items()}
    evidence, exposures = sp.S.Zero, {}
    if all(len(x) == 1 and not any(is_random(f) or f.has(t) for f in x) for x in factors.values()) and not any(
        atom(body) != 0 for body in table.values()
    ):
        for count, body in table.items():
            exposures[count] = sp.Add(*(Stieltjes(split(h)[1], measure) for h, measure in integrals(body)))
            (f,) = factors[count]
            evidence += pooled(Left(count)) * logarithm(f) - f * pooled(exposures[count])
    else:
        evidence = pooled(left_limit(jacod(table, relative=True)))
    steps.append(Step("Jacod", word("L"), exponential(evidence)))
    closed = None
    if exposures and len(ws) == 1 and all(x == set(ws.values()) for x in factors.values()):
        jumps, exposure = (pooled(sp.Add(*x)) for x in (map(Left, table), exposures.values()))
        closed = _by_laplace(variables[0], jumps, exposure, steps)

    def mean(count: Count, h: sp.Expr) -> sp.Expr:
        latent, rest = split(h)
        if latent == 1:
            return h
        if closed is not None:
            known = closed if column is not None else setting_for(law).facts.given(closed, [Jump(count)])
            return rest * known
        steps.append(Step("Bayes", _mean(latent, "F"), Posterior(latent, evidence, priors)))
        return rest * Posterior(latent, evidence, priors)

    return {n: sp.Add(*(Stieltjes(mean(n, h), measure) for h, measure in integrals(x))) for n, x in table.items()}


def _by_laplace(latent: sp.Expr, jumps: sp.Expr, exposure: sp.Expr, steps: list[Step]) -> sp.Expr | None:
    """E[W | F₋] = −φ⁽ⁿ⁺¹⁾(s)/φ⁽ⁿ⁾(s), for the Laplace transform φ of a density wᵖ⁻¹ exp(−aw − b/w).

    The n-th derivative at s is the same integral with p + n and a + s, so the ratio is the mean of such a density.
    """
    w, _, value, _, size = prior(latent)
    if size != 0 or not isinstance(value, sp.exp):
        return None
    terms = sp.collect(sp.expand(log_density(latent, w)), [sp.log(w), w], evaluate=False)
    p, a, b = (sp.factor(terms.pop(key, sp.S.Zero)) for key in (sp.log(w), w, 1 / w))
    if any(x.has(w) for x in (p, a, b, *terms, *terms.values())) or a == 0:
        return None
    p, a, b, s = sp.factor(p + 1), -a, -b, sp.Dummy("s", positive=True)
    if b == 0:
        transform, mean = (1 + s / a) ** -p, (p / a + jumps / a) / (1 + exposure / a)
    elif p == -sp.S.Half:
        root = sp.sqrt(1 + exposure / a)
        transform = sp.exp(2 * sp.sqrt(a * b) * (1 - sp.sqrt(1 + s / a)))
        mean = sp.sqrt(b / a) / root * BesselRatio(p + jumps, 2 * sp.sqrt(a * b) * root)
    else:
        return None
    steps.append(Step("Laplace transform", shown("prior mean", w, sp.exp(-s * w)), transform))
    steps.append(Step("Bayes", _mean(w, "F"), mean := plain(mean)))
    return mean
