"""The exact method: hypothesis looks for the smallest sample on whose outcome tree the claim fails."""

from collections import Counter
from typing import Any

from cadlag.errors import CannotDerive
from cadlag.verification.outcome_tree import TOLERANCE, follow
from cadlag.verification.paths import Unusable
from cadlag.verification.plans import Plan, choose_plan
from cadlag.verification.search import smallest
from cadlag.verification.trial import Trial
from cadlag.verification.verdict import Verdict

_MOST_SUBJECTS = 4
_LAST_TIME = 4
_SAMPLES_TO_SHORTEN = 40


def search(trial: Trial, samples: int, seed: int) -> Verdict:
    tally: Counter[Any] = Counter()
    plan = _failing_plan(trial, (_MOST_SUBJECTS, _LAST_TIME), samples, seed, tally)
    if plan is not None:
        walk, failure = follow(trial, _shortened(trial, plan, seed))
        assert failure is not None
        return Verdict(
            trial.claim, False, "exact", "this is the smallest counterexample found.", walk.counterexample(failure)
        )
    used = tally["rational"] + tally["float"]
    cause = "an intensity was negative, a probability above 1 or a value undefined"
    if used * 4 < tally["unusable"]:
        cure = "Give the symbols assumptions, or pass params=."
        return Verdict(trial.claim, None, "exact", f"in {tally['unusable']} of the samples {cause}. {cure}")
    if (gap := trial.untested(set(tally))) is not None:
        return Verdict(trial.claim, None, "exact", gap)
    floats = f", {tally['float']} of them in floating point to {TOLERANCE:g}" if tally["float"] else ""
    others = f" In {tally['unusable']} others {cause}." if tally["unusable"] else ""
    return Verdict(trial.claim, True, "exact", f"no counterexample in {used} small samples{floats}.{others}")


def _shortened(trial: Trial, plan: Plan, seed: int) -> Plan:
    """A failing plan with fewer subjects or times, if one is found. Shrinking alone seldom moves an event earlier."""
    subjects, last = len(plan.subjects), min(int(plan.marks[-1]), _LAST_TIME)
    for limits in [*((fewer, last) for fewer in range(1, subjects)), *((subjects, k) for k in range(1, last))]:
        smaller = _failing_plan(trial, limits, _SAMPLES_TO_SHORTEN, seed, Counter())
        if smaller is not None and (len(smaller.subjects), len(smaller.marks)) < (subjects, len(plan.marks)):
            return _shortened(trial, smaller, seed)
    return plan


def _failing_plan(trial: Trial, limits: tuple[int, int], samples: int, seed: int, tally: Counter[Any]) -> Plan | None:
    def fails(plan: Plan) -> bool:
        try:
            walk, failure = follow(trial, plan)
        except Unusable:
            tally["unusable"] += 1
            return False
        except CannotDerive:
            return True  # it is raised again when the plan is followed, without hypothesis's notes
        tally.update(["rational" if walk.is_rational else "float", *walk.seen])
        return failure is not None

    return smallest(lambda choose: choose_plan(trial, choose, *limits), fails, samples, seed)
