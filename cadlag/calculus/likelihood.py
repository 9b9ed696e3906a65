"""Jacod's formula: the likelihood of a law, the ratio of two, and their derivatives in the parameters."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from cadlag.calculus.cases import is_zero
from cadlag.calculus.differential import continuous_part, jump_part
from cadlag.calculus.operations import Blackboard
from cadlag.calculus.rational import OneOver
from cadlag.calculus.reduction import NO_FACTS, Terms, is_own_jump
from cadlag.expressions.derivatives import depends, derivative, inverse, logarithm
from cadlag.expressions.equations import Solution
from cadlag.expressions.limits import left_limit, start
from cadlag.expressions.nodes import (
    OBSERVED,
    WINDOW,
    Count,
    Density,
    If,
    Jump,
    JumpSum,
    Product,
    Reciprocal,
    Stieltjes,
    t,
)
from cadlag.expressions.process import Process, labelled
from cadlag.expressions.structure import ordered, parameters, parts, substitute, surface
from cadlag.expressions.templates import shown_matrix
from cadlag.patience import bounded
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law, integrals
from cadlag.processes.matrices import MatrixProcess


def compensators(law: Law) -> dict[Count, sp.Expr]:
    return {Count(key, t): body for key, body in as_law(law)._table}


def atom(compensator: sp.Expr) -> sp.Expr:
    """ΔΛ, the chance of a jump at t."""
    return jump_part(compensator, NO_FACTS)


def _against_one(compensator: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(H, A), if the compensator is ∫ H dA for one measure A: time, a hazard or a step function."""
    pairs = integrals(compensator)
    return (sp.Add(*(h for h, _ in pairs)), pairs[0][1]) if len({measure for _, measure in pairs}) == 1 else None


def _observed(x: sp.Expr) -> sp.Expr:
    return substitute(x, {WINDOW: sp.S.One, OBSERVED: sp.S.One})


def _intensity(rates: Terms) -> sp.Expr:
    return _observed(sp.Add(*(c if measure == t else c * Density(measure) for measure, c in rates.items())))


def _log_weight(compensator: sp.Expr, *, relative: bool) -> sp.Expr:
    """What a jump adds to the log-likelihood: log ΔΛ at an atom, and the logarithm of the intensity elsewhere."""
    if (pair := _against_one(compensator)) is not None and pair[1] != t and not parameters(pair[1]):
        return logarithm(_observed(pair[0])) + (0 if relative else _log_weight_by_cases(pair[1]))
    return _log_weight_by_cases(compensator)


def _log_weight_by_cases(x: sp.Expr) -> sp.Expr:
    chance, intensity = _observed(atom(x)), _intensity(continuous_part(x))
    if chance == 0 or intensity == 0:
        return logarithm(chance + intensity)
    return If(_is_atom(x), logarithm(chance), logarithm(intensity))


def _is_atom(x: sp.Expr) -> sp.Basic:
    """The condition that one of the measures of x has an atom. Unlike ΔX > 0, no coefficient can change it."""
    return _observed(sp.Add(*map(atom, ordered(measure for _, measure in integrals(x))))) > 0


def _continuous(compensator: sp.Expr) -> sp.Expr:
    return compensator - JumpSum(atom(compensator))


def jacod(table: dict[Count, sp.Expr], *, relative: bool = False) -> sp.Expr:
    """The log-likelihood of these components. ``relative`` leaves out what their measures alone contribute."""
    whole = sp.Add(*table.values())
    jumps = sp.Add(*(Stieltjes(_log_weight(body, relative=relative), count) for count, body in table.items()))
    if atom(whole) == 0:
        return jumps - whole
    quiet = 1 - sp.Add(*map(Jump, table))
    return jumps - _continuous(whole) + JumpSum(quiet * sp.log(1 - atom(whole)))


def integrated(table: dict[Count, sp.Expr]) -> sp.Expr:
    """Jacod's log-likelihood, or log G if the sum G of a filter's weights is shown to give the same differential."""
    x, systems = jacod(table), {node.siblings for node in parts(sp.Tuple(*table.values()), Solution)}
    if len(systems) != 1 or atom(sp.Add(*table.values())) != 0:
        return x
    whole = sp.Add(*systems.pop())
    earlier = left_limit(whole)

    def times_whole(rate: sp.Expr) -> sp.Expr:
        return substitute(rate * earlier, {Reciprocal(earlier): OneOver(earlier), WINDOW: OBSERVED})

    rates = {count: continuous_part(body).get(t, sp.S.Zero) for count, body in table.items()}
    sizes, drift = jump_sizes(whole), substitute(continuous_part(whole).get(t, sp.S.Zero), {WINDOW: OBSERVED})
    gaps = [times_whole(sp.Add(*rates.values())) + drift]
    gaps += [_observed(times_whole(rate) - earlier - sizes.get(count, 0)) for count, rate in rates.items()]
    return sp.log(whole) - sp.log(sp.cancel(start(whole))) if all(is_zero(gap, NO_FACTS) for gap in gaps) else x


def _write_likelihood(board: Blackboard, law: Law) -> sp.Expr:
    written, x = jacod(compensators(law)), integrated(compensators(law))
    board.name(x, "ℓ")
    board.write("Jacod", x, written)
    if x != written:
        board.write("same differential", x, x)
    return x


def _finished(board: Blackboard, x: sp.Expr, name: str) -> Process:
    assert board.setting.law is not None
    board.name(x, name)
    return board.finish(Process, labelled(x, name, board.setting.law._table))


def _board(law: Law) -> Blackboard:
    board, _ = Blackboard.of(law)
    board.notation |= law.derivation._notation
    board.state_law(sp.Tuple(*compensators(law)))
    return board


@bounded("deriving the likelihood")
def log_likelihood(law: Law) -> Process:
    """ℓ = Σ ∫ log λ dN − Λ: one subject's log-likelihood up to t, by Jacod's formula. Sum it with ``total``.

    At an atom a jump adds log ΔΛ, and the absence of one adds log(1 − ΣΔΛ). Entry, censoring and covariates add
    nothing. A latent variable counts as known: ``project`` first, for the likelihood of what is observed.
    """
    board = _board(law := as_law(law))
    return _finished(board, _write_likelihood(board, law), "ℓ")


def _ratio(new: sp.Expr, old: sp.Expr) -> sp.Expr:
    """dΓ/dΛ at a time when the subject jumps."""
    first, second = _against_one(new), _against_one(old)
    if first is not None and second is not None and first[1] == second[1]:
        return _observed(first[0]) * inverse(_observed(second[0]))
    rates = [continuous_part(x) for x in (new, old)]
    if len(rates[0].keys() | rates[1].keys()) == 1:
        rates = [{t: sp.Add(*terms.values())} if terms else {} for terms in rates]
    between = _intensity(rates[0]) * Reciprocal(_intensity(rates[1]))
    at_atom = _observed(atom(new)) * Reciprocal(_observed(atom(old)))
    return If(_is_atom(old) | _is_atom(new), at_atom, between) if rates[1] else at_atom


@bounded("deriving the likelihood ratio")
def likelihood_ratio(new: Law, old: Law) -> Process:
    """L = dQ/dP up to t, for the ``new`` law Q with compensators Γ and the ``old`` law P with compensators Λ.

    It is the product integral that a jump multiplies by dΓ/dΛ, an atom with no jump by (1 − ΣΔΓ)/(1 − ΣΔΛ), and
    time by exp(Λᶜ − Γᶜ). It is a martingale under P if Q allows only what P does.
    """
    new, old = as_law(new), as_law(old)
    gammas, lambdas = compensators(new), compensators(old)
    if gammas.keys() != lambdas.keys():
        raise ValueError(
            f"One law governs {list(new.components)} and the other {list(old.components)}. Give both the same ones."
        )
    gamma, whole = sp.Add(*gammas.values()), sp.Add(*lambdas.values())
    quiet = (1 - atom(gamma)) * inverse(1 - atom(whole))
    board = _board(old)
    ratios = {count: board.setting.facts.given(_ratio(gammas[count], x), [Jump(count)]) for count, x in lambdas.items()}
    x = sp.Add(*(Stieltjes(ratio - quiet, count) for count, ratio in ratios.items()))
    x = Product(x + _continuous(whole) - _continuous(gamma) + JumpSum(quiet - 1))
    for step in _board(new).steps:
        board.write("new law", step.before, step.after, "→")
    board.write("Jacod", x, x)
    return _finished(board, x, "L")


def _chosen(law: Law, given: Any) -> list[sp.Symbol]:
    symbols = list(parameters(law._table) if given is None else [given] if _is_one(given) else given)
    by_name = {symbol.name: symbol for symbol in parameters(law._table)}
    symbols = [by_name.get(x, x) if isinstance(x, str) else x for x in symbols]
    for symbol in symbols:
        if not isinstance(symbol, sp.Symbol) or not depends(law._table, symbol):
            raise ValueError(f"{symbol!r} is not among the law's parameters, {list(parameters(law._table))}.")
    if not symbols:
        raise ValueError("The law has no parameter to differentiate in. Write one as a sympy Symbol.")
    return symbols


def _is_one(given: Any) -> bool:
    return isinstance(given, sp.Basic | str)


def _derived(law: Law, rule: str, name: str, entries: list[list[sp.Expr]], symbols: Sequence[sp.Symbol] | None) -> Any:
    _write_likelihood(board := _board(law), law)
    result = entries[0][0] if symbols is None else shown_matrix(entries)
    board.name(result, name)
    board.write(rule, result, result)
    if symbols is None:
        return _finished(board, result, name)
    rows = [[labelled(entry, law=law._table) for entry in row] for row in entries]
    matrix = MatrixProcess(rows, [symbol.name for symbol in symbols]).named(name)
    matrix._set(_derivation=board.setting.derivation(board.steps, board.notation))
    return matrix


@bounded("deriving the score")
def score(law: Law, parameters: Any = None) -> Any:
    """U = ∂ℓ/∂θ, one subject's score: a process for one symbol, and a row for a list of them or by default for all."""
    symbols, x = _chosen(law := as_law(law), parameters), integrated(compensators(law))
    row = [derivative(x, symbol) for symbol in symbols]
    return _derived(law, "differentiate", "U", [row], None if _is_one(parameters) else symbols)


@bounded("deriving the information")
def information(law: Law, parameters: Any = None) -> Any:
    """I = −∂²ℓ/∂θ∂θᵀ, one subject's observed information: a process for one symbol, and otherwise a matrix."""
    symbols, x = _chosen(law := as_law(law), parameters), integrated(compensators(law))
    rows = [[-second_derivative(x, a, b) for b in symbols] for a in symbols]
    return _derived(law, "differentiate twice", "I", rows, None if _is_one(parameters) else symbols)


def second_derivative(x: sp.Expr, *symbols: sp.Symbol) -> sp.Expr:
    first, second = sorted(symbols, key=sp.default_sort_key)
    return derivative(derivative(x, first), second)


def jump_sizes(x: sp.Expr) -> dict[Count, sp.Expr]:
    """By how much each of a subject's own jumps moves x, off the atoms."""
    size = jump_part(x, NO_FACTS)
    nothing = dict.fromkeys(ordered(filter(is_own_jump, surface(size))), sp.S.Zero)
    return {n.args[0]: substitute(size, nothing | {n: sp.S.One}) - substitute(size, nothing) for n in nothing}


def covariation(x: sp.Expr, z: sp.Expr, table: dict[Count, sp.Expr] | None = None) -> sp.Expr:
    """[X, Z] for integrals against one subject's counts, untidied. Given compensators without atoms, it is ⟨X, Z⟩."""
    first, second = jump_sizes(x), jump_sizes(z)
    products = {count: size * second[count] for count, size in first.items() if count in second}
    if table is None:
        return sp.Add(*(Stieltjes(product, count) for count, product in products.items()))
    rates = ((h, pair) for count, h in products.items() for pair in continuous_part(table[count]).items())
    return sp.Add(*(Stieltjes(h * c, measure) for h, (measure, c) in rates))
