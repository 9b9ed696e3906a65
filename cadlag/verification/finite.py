"""Claims with no law in time, decided on small cases: equalities in the plane, and facts about finite tables."""

import itertools
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

import sympy as sp

from cadlag.calculus.plane import in_cells
from cadlag.data.pairs import PairedData
from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import Total
from cadlag.expressions.plane import AXES, Mean, PairCount, PairRisk, sides
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import parameters, parts, unknown_functions
from cadlag.numeric.sheets import split_params
from cadlag.processes.pairs import Pair
from cadlag.verification.claims import Equal, OnSmallCases
from cadlag.verification.search import Choose, smallest
from cadlag.verification.sheets import TICKS, Record, Sheets
from cadlag.verification.trial import symbol_options
from cadlag.verification.verdict import Counterexample, Verdict

_TIMES, _MOST_PAIRS = (1, 2, 3), 5


def decide(
    claim: Equal | OnSmallCases, method: str | None, params: Mapping[Any, Any] | None, samples: int, seed: int
) -> Verdict:
    if method in (None, "symbolic") and isinstance(claim, Equal):
        with suppress(CannotDerive):
            if sp.expand(in_cells(plain(claim.x - claim.z))) == 0:
                return Verdict(claim, True, "symbolic", "the two sides have the same normal form.")
    if method not in (None, "exact"):
        return Verdict(claim, None, method, "this claim has no law in time, so it is left to the exact method.")
    try:
        return _searched(claim, params, samples, seed)
    except CannotDerive as error:
        return Verdict(claim, None, "exact", str(error))


def _searched(claim: Equal | OnSmallCases, params: Mapping[Any, Any] | None, samples: int, seed: int) -> Verdict:
    trial: Callable[[Choose], Counterexample | None]
    trial = partial(_in_the_plane, claim, params) if isinstance(claim, Equal) else partial(_on_a_table, claim)
    trial(operator.itemgetter(0))  # a claim that cannot be evaluated says so here, without hypothesis's notes
    tried = []

    def fails(found: Counterexample | None) -> bool:
        tried.append(found)
        return found is not None

    if (example := smallest(trial, fails, samples, seed)) is None:
        return Verdict(claim, True, "exact", f"no counterexample in {len(tried)} small samples.")
    return Verdict(claim, False, "exact", "this is the smallest counterexample found.", example)


def _on_a_table(claim: OnSmallCases, choose: Choose) -> Counterexample | None:
    words, left, right = claim._trial(choose)
    if left == right or (claim._statement.relation == "≤" and left < right):
        return None
    return Counterexample(None, {}, None, left - right, (*words, f"The left side is {left}, and the right is {right}."))


def _in_the_plane(claim: Equal, params: Mapping[Any, Any] | None, choose: Choose) -> Counterexample | None:
    both = sp.Tuple(plain(claim.x), plain(claim.z))
    given = {str(getattr(key, "name", key)) for key in params or {}}
    drawn = {x: choose(symbol_options(x, both)) for x in parameters(both) if x.name not in given}
    for function in (f for f in unknown_functions(both) if f.name not in given):
        raise CannotDerive(f"in the plane no values are tried for the function {function}. Give one with params=.")
    values, known_law = split_params({**drawn, **(params or {})}, both)
    if known_law is not None:
        raise CannotDerive("the exact method draws its own laws of the pair. Leave that one out of params=.")

    def point() -> tuple[int, int]:
        return choose(_TIMES), choose(_TIMES)

    sizes = range(1, _MOST_PAIRS + 1)
    weights = {point(): choose((1, 2, 3)) for _ in range(choose(sizes) if parts(both, Mean) else 0)}
    law = {at: Fraction(weight, sum(weights.values())) for at, weight in weights.items()}
    is_own = bool(parts(both.xreplace(dict.fromkeys(parts(both, (Total, Mean)), sp.Dummy())), (PairCount, PairRisk)))
    size = choose(sizes) if parts(both, Total) else int(is_own)
    rows = [(point(), (choose((True, False)), choose((True, False)))) for _ in range(size)]
    records: list[Record] = [((s * TICKS, t * TICKS), events) for (s, t), events in rows]
    sheets = Sheets(records, {(s * TICKS, t * TICKS): chance for (s, t), chance in law.items()})
    known = both.xreplace(values)
    # Right-continuous sides stand still between the whole times.
    first, second = (
        [TICKS // 2, *range(TICKS, 4 * TICKS, TICKS // (1 + bool(sides(both, k) - {"right"})))] for k in AXES
    )
    for at in itertools.product(first, second):
        left, right = (sheets.value(x, at, records[0] if is_own else None) for x in known)
        if left != right and (isinstance(left - right, Fraction | int) or not abs(complex(left - right)) < 1e-12):
            s, t = (Fraction(x, TICKS) for x in at)
            lines = [f"The law of the pair is {', '.join(f'{x}: {y}' for x, y in law.items())}."] * bool(law)
            pairs = (f"({', '.join(f'{x}' + '+' * (not seen) for x, seen in zip(*row, strict=True))})" for row in rows)
            lines += [f"The pairs are {', '.join(pairs)}, where + marks a censored time."] * bool(rows)
            lines += [f"{x} = {y}." for x, y in values.items()]
            lines.append(f"At ({s}, {t}) the left side is {left}, and the right is {right}.")
            table = {
                f"{x}{k + 1}": [row[j][k] for row in rows] for j, x in enumerate(("time", "event")) for k in (0, 1)
            }
            data, found = PairedData.from_frame(table) if rows else None, {**values, **({Pair(): law} if law else {})}
            return Counterexample(data, found, (s, t), left - right, tuple(lines))
    return None
