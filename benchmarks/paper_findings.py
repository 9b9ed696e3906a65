"""What the paper's studies share. A study yields findings: figures, each with the range that its conclusion needs."""

import math
from typing import NamedTuple

import numpy as np
from sympy.stats import Exponential

import cadlag as cl

#: How many Monte Carlo errors a mean may be off. Among 100 right ones, one strays so far in under 1% of seeds.
ERRORS = 4

N = cl.CountingProcess("N")
Y = cl.AtRisk(N)
#: The design of the paper's gallery.
RATE = 0.14
LIFETIME, FOLLOW_UP = cl.Law({N: RATE * Y}), {"censoring": Exponential("C", 0.045), "until": 12}


class Finding(NamedTuple):
    words: str
    value: float
    low: float = -math.inf
    high: float = math.inf

    @property
    def holds(self):
        return bool(self.low <= self.value <= self.high)

    def __str__(self):
        return f"{self.words}: {self.value:.4g}, {'in' if self.holds else 'NOT IN'} [{self.low:.4g}, {self.high:.4g}]"


def near(words, value, truth, margin):
    return Finding(words, value, truth - margin, truth + margin)


def vanishes(words, errors):
    return Finding(words, np.max(np.abs(errors)), high=1e-9)


def _margin(values):
    return ERRORS * np.std(values, ddof=1) / math.sqrt(len(values))


def has_mean(words, values, truth):
    return near(words, np.mean(values), truth, _margin(values))


def exceeds(words, values, level=0):
    """The mean is above the level by more than chance."""
    return Finding(words, np.mean(values), low=level + _margin(values))


def falls_short(words, values, level=0):
    return Finding(words, np.mean(values), high=level - _margin(values))


def covers(words, hits):
    return near(words, np.mean(hits), 0.95, ERRORS * math.sqrt(0.95 * 0.05 / len(hits)))


def draws(law, measure, sizes, replications, **follow_up):
    """What is measured on each sample, as a table with the index (n, replication), or (replication) for one size."""
    study = cl.study(law, measure, sizes, replications, progress=False, **follow_up)
    if len(study.failures):
        raise RuntimeError(f"Some samples gave no result:\n{study.failures}")
    table = study.estimates.pivot(index=["n", "replication"], columns="estimand", values="estimate")
    return table if np.ndim(sizes) else table.loc[sizes]
