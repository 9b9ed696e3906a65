"""The variance of a test statistic: its bracket under the hypothesis, with the unknown hazards estimated."""

import itertools
from collections.abc import Mapping
from functools import lru_cache

import sympy as sp

from cadlag.calculus.baselines import baseline_estimates
from cadlag.calculus.cases import is_zero
from cadlag.calculus.operations import Blackboard
from cadlag.calculus.reduction import expand_in, is_gate
from cadlag.expressions.limits import jump, replace, start
from cadlag.expressions.nodes import Hazard, Jump, Reciprocal, Stieltjes, Total
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process
from cadlag.expressions.structure import is_subject_level, parameters, parts, unknown_functions, unknown_hazards
from cadlag.expressions.templates import shown
from cadlag.patience import bounded
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law

#: The events and the number at risk, whose ratio estimates the increments of a hazard.
Ratio = tuple[sp.Expr, sp.Expr]


@lru_cache(maxsize=256)
@bounded("deriving the variance of the test")
def derive_bracket(first: sp.Expr, second: sp.Expr, law: Law) -> Process:
    """The estimated covariance of two statistics that are martingales under the law.

    What the law leaves unknown, and the statistics do not mention, is estimated without bias.
    """
    board, (x, z) = Blackboard.of(as_law(law), first, second)
    for statistic, name in {z: "Z′", x: "Z"}.items():
        board.name(statistic, name)
    for statistic in dict.fromkeys([x, z]):
        _require_martingale(statistic, board)
    both = sp.Tuple(x, z)
    if not _unknowns(law._table) - _unknowns(both):
        return board.finish(Process, board.outside(board.predictable_variation(x, z)))
    if (estimates := baseline_estimates(board, both)) is None:
        return board.finish(Process, board.outside(board.optional_variation(x, z)))
    bracket = board.predictable_variation(x, z)
    ratios = {hazard: (estimate.integrator, Reciprocal(estimate.integrand)) for hazard, estimate in estimates.items()}
    for hazard in ratios.keys() & parts(bracket, Hazard):
        board.write("estimate", hazard, estimates[hazard], "→")
        if Jump(hazard) in parts(bracket, Jump):
            board.write("without bias", Jump(hazard), _atom(hazard, hazard, ratios), "→")
    estimated = plugged_in(bracket, ratios)
    board.write("plug in", shown("angle", x if x == z else shown("pair", x, z)), estimated, "→")
    return board.finish(Process, board.outside(estimated))


def _unknowns(x: sp.Basic) -> set[sp.Basic]:
    return {*parameters(x), *unknown_functions(x), *unknown_hazards(x)}


def _require_martingale(x: sp.Expr, board: Blackboard) -> None:
    if is_subject_level(x):
        raise ValueError(f"{text(x)} differs between subjects, so it is no statistic. Sum over them with total().")
    drift = board.drift(x, board.differential(x))
    left_over = [part for part in (*drift.continuous.values(), drift.jump) if not is_zero(part, board.setting.facts)]
    if left_over or start(x) != 0:
        fault = f"it drifts at the rate {text(left_over[0])}" if left_over else "it does not start at 0"
        raise ValueError(
            f"The statistic is not seen to be a martingale with mean 0 under the law: {fault}. Give the law of the "
            "hypothesis, and take off what it predicts."
        )


def plugged_in(bracket: sp.Expr, ratios: Mapping[sp.Expr, Ratio]) -> sp.Expr:
    """The bracket with dN/Y for each dA. Beside dA, an atom becomes the share of the *other* subjects who jump.

    That makes (1 − ΔA) dA into (Y − ΔN)/(Y − 1) dN/Y, which has just that mean.
    """
    estimates = {hazard: Stieltjes(Reciprocal(at_risk), events) for hazard, (events, at_risk) in ratios.items()}
    atoms, result = [Jump(hazard) for hazard in ratios], sp.S.Zero
    for node, number in bracket.as_coefficients_dict().items():
        if not isinstance(node, Stieltjes) or node.integrator not in ratios:
            result += number * replace(node, estimates)
            continue
        events, at_risk = ratios[node.integrator]
        is_linear = set(expand_in(node.integrand, lambda part: part.has(*atoms))) <= {sp.S.One, *atoms}
        table = {atom: _atom(atom.args[0], node.integrator, ratios) for atom in atoms} if is_linear else {}
        result += number * Stieltjes(replace(node.integrand.xreplace(table), estimates) * Reciprocal(at_risk), events)
    return result


def _atom(hazard: sp.Expr, beside: sp.Expr, ratios: Mapping[sp.Expr, Ratio]) -> sp.Expr:
    (events, at_risk), others = ratios[hazard], ratios[beside][1]
    summands = (node.args[0] for node in parts(at_risk, Total) if node in sp.Add.make_args(at_risk))
    factors = itertools.chain.from_iterable(map(sp.Mul.make_args, summands))
    counts_subjects = all(is_gate(x) or set(getattr(x, "levels", [2])) <= {0, 1} for x in factors)
    if at_risk != others or not counts_subjects:
        return jump(events) * Reciprocal(at_risk)
    return (jump(events) - int(hazard == beside)) * Reciprocal(at_risk - 1)
