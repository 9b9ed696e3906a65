"""The largest of several weighted log-rank statistics."""

from collections.abc import Hashable
from numbers import Real
from typing import Any, Literal

import attrs
import numpy as np

from cadlag.data.history import EventHistory
from cadlag.errors import DataError
from cadlag.expressions.nodes import t
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.models.comparing.log_rank import Family, G, K, L, weight_of
from cadlag.models.comparing.martingale import Specified, counted
from cadlag.models.comparing.normal import chance_of_maximum
from cadlag.models.comparing.scores import (
    ScoreTest,
    frozen,
    grouped,
    in_group,
    quadratic_form,
)
from cadlag.models.hypotheses import HypothesisTest
from cadlag.models.robust import robust_variance
from cadlag.processes.law import Law
from cadlag.processes.operations import total
from cadlag.processes.primitives import AtRisk


@attrs.frozen(eq=False, repr=False)
class MaxComboResult(ScoreTest):
    """A ``ScoreTest`` with a row for each weight. The scores are those of the second group."""

    @property
    def components(self) -> Any:
        """The standardised score of each weight."""
        return self.table["z"]


@attrs.frozen
class MaxCombo(Specified):
    """Compares two groups by the largest of several standardised log-rank scores, for hazards that may cross.

    The p-value is from their joint normal law, which may be singular: the weight (0, 0) is the sum of (1, 0) and
    (0, 1). It is computed by quadrature, to about a relative 1e-4.

    Parameters
    ----------
    weights
        Pairs (rho, gamma) for Fleming and Harrington's weights, or any weights that ``LogRank`` takes.
    alternative
        "greater" or "less" for a second group whose hazard is so, or "two-sided".
    by, strata, event, cluster
        As for ``LogRank``.
    """

    by: Hashable
    weights: tuple[Any, ...] = attrs.field(
        default=((0, 0), (1, 0), (0, 1), (1, 1)),
        converter=frozen,
    )
    alternative: Literal["two-sided", "greater", "less"] = attrs.field(default="two-sided", kw_only=True)
    strata: Any = attrs.field(default=None, kw_only=True, converter=frozen)
    event: Any = attrs.field(default=None, kw_only=True)
    cluster: Hashable = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.alternative not in ("two-sided", "greater", "less"):
            raise ValueError(f'The alternative is "two-sided", "greater" or "less", and got {self.alternative!r}.')
        if isinstance(self.weights, tuple) and len(self.weights) > 1 and all(isinstance(x, Real) for x in self.weights):
            raise ValueError(
                f"weights={self.weights!r} would be several constant weights. Give a list of pairs, [(rho, gamma)], "
                f"such as [{self.weights[:2]!r}]."
            )
        if not self._weights:
            raise ValueError("weights is empty. Give pairs (rho, gamma), such as [(0, 0), (0, 1)].")

    @property
    def _family(self) -> Family:
        return Family(counted(self.event, *self.weights))

    @property
    def _weights(self) -> list[Process]:
        Y, N = total(AtRisk(self._family.count)), total(self._family.count)
        powers = (x if isinstance(x, tuple) else (0, 0) for x in self.weights)
        return [
            weight_of(Y, N, 1 if isinstance(x, tuple) else x, rho, gamma, None)
            for x, (rho, gamma) in zip(self.weights, powers, strict=True)
        ]

    @property
    def law(self) -> Law:
        """The hypothesis: one hazard, which may have atoms."""
        return self._family.law

    @property
    def expression(self) -> Process:
        """The score for a weight K, of the group with the indicator G."""
        return self._family.score(K, G).named("Z")

    @property
    def variance(self) -> Process:
        """The estimated covariance of the scores for two weights, K and L.

        With clusters it has the subjects' influence on the weights too, and is shown for the first and the last.
        """
        if self.cluster is None:
            return self._family.bracket((K, G), (L, G))
        first, last = (self._family.score(self._weights[k](t), G).named("Z") for k in (0, -1))
        return robust_variance(first, self.cluster, other=last)

    def test(self, history: EventHistory) -> MaxComboResult:
        """The test on these data."""
        import pandas as pd

        labels, history = grouped(self._family.in_memory(history, self, self._weights), self.by)
        if len(labels) != 2:
            raise DataError(f"MaxCombo compares two groups, and column {self.by!r} has {labels}. Use LogRank for more.")
        cases = [(plain(weight), in_group(1)) for weight in self._weights]
        scores, covariance, _ = found = self._family.scores(history, cases, self.strata, self.cluster)
        quadratic_form("MaxCombo", scores, covariance)  # which refuses scores with no variance
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        kept = np.flatnonzero(errors > 0)
        z = scores[kept] / errors[kept]
        largest = float({"two-sided": abs(z), "greater": z, "less": -z}[self.alternative].max())
        correlation = covariance[np.ix_(kept, kept)] / np.outer(errors[kept], errors[kept])
        p_value = chance_of_maximum(correlation, largest, self.alternative == "two-sided")
        test = HypothesisTest("", largest, None, p_value)
        names = pd.Index([x if isinstance(x, str) else repr(x) for x in self.weights], name="weight")
        return MaxComboResult.of("MaxCombo", found, names, self.derivation, test=test)
