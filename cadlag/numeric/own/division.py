"""Which parts of an expression run on the subjects' own timelines, and which in the sweep."""

import math
from functools import lru_cache

import sympy as sp

from cadlag.expressions import nodes
from cadlag.expressions.equations import AtInverse, Renewal, Solution, Spread, is_linear
from cadlag.expressions.limits import require_current, rewrite
from cadlag.expressions.nodes import OBSERVED, Stack, Total
from cadlag.expressions.posteriors import Posterior
from cadlag.expressions.structure import find, is_random, is_subject_level, parts, substitute, surface
from cadlag.numeric.compiler import Given, cancels_if_opened, compile_expression, separates
from cadlag.numeric.own.compiler import compile_own
from cadlag.numeric.smoothness import degree
from cadlag.numeric.writer import Program
from cadlag.patience import bounded


def _can_run(x: sp.Expr) -> bool:
    if parts(x, (Total, nodes.JumpMean, nodes.Reached, Spread, Renewal, AtInverse)):
        return False
    one_clustering = len({node.args[1] for node in parts(x, nodes.ClusterTotal)}) <= 1
    return one_clustering and all(is_linear(n.equation) and not is_random(n.start) for n in parts(x, Solution))


def _gains(x: sp.Expr) -> bool:
    """Whether the sweep would cost subjects × times, or could not run x at all."""
    if parts(x, (nodes.Convolution, nodes.ClusterTotal, Posterior)):
        return True
    if any(map(is_subject_level, parts(x, Solution))) or cancels_if_opened(x):
        return True
    for node in filter(is_subject_level, parts(x, nodes.Stieltjes)):
        # The sweep would split exp(t − N) in two factors, which overflow on a long path.
        overflows = any(parts(power, (nodes.Count, nodes.LastJump)) for power in find(node.integrand, (sp.exp, sp.Pow)))
        if node in surface(x) and degree(node) == math.inf and (overflows or not separates(node)):
            return True
    return False


@lru_cache(maxsize=1024)
@bounded("compiling the formula")
def divide_work(x: sp.Expr, eagerly: bool) -> tuple[Program, Program | None]:
    """The sweep's program and the timelines'. ``eagerly`` gives the timelines all that they can run."""
    require_current(x, "evaluate")
    x = rewrite(x, lambda part: OBSERVED if isinstance(part, nodes.Window) else part)

    def is_own(part: sp.Expr) -> bool:
        return is_subject_level(part) and _can_run(part) and (eagerly or _gains(part))

    if is_subject_level(x):
        if is_own(x):
            return compile_expression(sp.S.Zero), compile_own(x if isinstance(x, Stack) else Stack(x))
        return compile_expression(x), None
    totals = [node for node in surface(x) if isinstance(node, Total) and is_own(node.args[0])]
    outer = substitute(x, {node: Given(sp.Integer(k)) for k, node in enumerate(totals)})
    return compile_expression(outer), compile_own(Stack(*(node.args[0] for node in totals))) if totals else None


def source_of(sweep: Program, own: Program | None) -> str:
    if own is None:
        return sweep.source
    heading = "# On each subject's own timeline\n"
    return heading + own.source + ("\n# Over the sample\n" + sweep.source if "given" in sweep.source else "")
