"""Linear hypotheses Rθ = r, and the result of a test."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array
from cadlag.expressions.derivation import Derivation
from cadlag.models.results import Tabled

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@attrs.frozen(repr=False)
class HypothesisTest(Tabled):
    """A statistic, with the chance of one as large if the hypothesis holds."""

    method: str
    statistic: float
    #: The degrees of freedom of a chi-squared statistic, and None for any other.
    df: int | None
    p_value: float

    def summary(self) -> "pd.DataFrame":
        """One row, named for the method."""
        import pandas as pd

        row = {"statistic": self.statistic, "df": self.df, "p_value": self.p_value}
        return pd.DataFrame(
            {name: x for name, x in row.items() if x is not None}, index=pd.Index([self.method], name="test")
        )

    def to_frame(self) -> "pd.DataFrame":
        """The same row, with the method as a column."""
        return self.summary().reset_index()

    @property
    def _sentence(self) -> str:
        law = "" if self.df is None else f" on {self.df} degree{'s' * (self.df > 1)} of freedom"
        return f"The {self.method} statistic is {self.statistic:.4g}{law}, with the p-value {self.p_value:.4g}."

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the statistic on the chance of exceeding each value, which without degrees of freedom is not known."""
        from cadlag.models.plots import plot_tail

        return plot_tail(self.statistic, self.df, self.p_value, ax)


@attrs.frozen(eq=False, repr=False)
class TermTests(HypothesisTest):
    """A test of all the terms of a model at once. ``tests[name]`` is that of one term."""

    _tests: dict[Any, HypothesisTest]
    #: Draws the evidence on one term.
    _draw: Callable[[Any, "Axes | None"], "Axes"]
    #: The steps from the fit's equations to the statistic and its law.
    derivation: Derivation = attrs.Factory(Derivation)

    def __getitem__(self, term: Any) -> HypothesisTest:
        if term not in self._tests:
            raise KeyError(f"There is no term {term!r}. The terms are {list(self._tests)}.")
        return self._tests[term]

    __iter__ = None

    def summary(self) -> "pd.DataFrame":
        """A row for each term, and last one for all."""
        import pandas as pd

        rows = [*(test.summary() for test in self._tests.values()), HypothesisTest.summary(self)]
        return pd.concat(rows).set_axis(pd.Index([*self._tests, "(all)"], name="term"))

    def _notes(self) -> list[str]:
        return [f"The test is of {self.method}."]

    def plot(self, ax: "Axes | None" = None, *, term: Any = None) -> "Axes":
        """Draw the evidence on one term, by default that with the least p-value.

        A test by drawn paths shows the column of the term that departs most.
        """
        term = min(self._tests, key=lambda x: self._tests[x].p_value) if term is None else term
        p_value = self[term].p_value
        ax = self._draw(term, ax)
        ax.set_title(f"{term}: p = {p_value:.3g}", parse_math=False)
        return ax


def chi_squared(method: str, statistic: float, df: int) -> HypothesisTest:
    from scipy.special import chdtrc

    return HypothesisTest(method, float(statistic), int(df), float(chdtrc(df, max(statistic, 0))))


def simulated(method: str, statistic: float, draws: Array) -> HypothesisTest:
    """The observed value counts as one of the draws, so that the p-value is never 0."""
    return HypothesisTest(method, float(statistic), None, float((1 + (draws >= statistic).sum()) / (1 + len(draws))))


def place_of(key: Any, symbols: Sequence[sp.Symbol], labels: Sequence[str] = ()) -> int:
    """The position of a parameter that is given as its symbol, its name or its label."""
    if isinstance(key, str) and key in labels:
        return labels.index(key)
    names = [symbol.name for symbol in symbols]
    if (name := getattr(key, "name", key)) not in names:
        raise ValueError(f"{key!r} is not among the estimated parameters, {list(labels or names)}.")
    return names.index(name)


def restrictions(hypothesis: Any, symbols: Sequence[sp.Symbol], labels: Sequence[str] = ()) -> tuple[Array, Array]:
    """R and r, with independent rows."""
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and not isinstance(hypothesis[0], sp.Eq):
        matrix, right = np.atleast_2d(np.asarray(hypothesis[0], float)), np.asarray(hypothesis[1], float)
        if matrix.shape[1] != len(symbols) or right.size not in (1, len(matrix)):
            raise ValueError(f"R needs a column for each of {list(symbols)}, and r an entry for each row of R.")
        table = np.column_stack([matrix, np.broadcast_to(right.ravel(), len(matrix))])
    else:
        table = np.array([_row(gap, symbols) for gap in _gaps(hypothesis, symbols, labels)]).reshape(
            -1, len(symbols) + 1
        )
    kept: list[int] = []
    for k in range(len(table)):
        if np.linalg.matrix_rank(table[[*kept, k], :-1]) > len(kept):
            kept.append(k)
    if not kept or not np.isfinite(table).all() or np.linalg.matrix_rank(table) > len(kept):
        raise ValueError(f"The hypothesis {hypothesis!r} is empty, or no value satisfies it.")
    return table[kept, :-1], table[kept, -1]


def _gaps(hypothesis: Any, symbols: Sequence[sp.Symbol], labels: Sequence[str]) -> list[sp.Expr]:
    if isinstance(hypothesis, Mapping):
        return [symbols[place_of(key, symbols, labels)] - sp.sympify(x, strict=True) for key, x in hypothesis.items()]
    equations = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
    if not all(isinstance(equation, sp.Eq) for equation in equations):
        raise TypeError(
            f"A hypothesis is a mapping such as {{beta: 0}}, sympy.Eq(a, b) or a list of those, or a pair (R, r). Got "
            f"{hypothesis!r}. sympy turns Eq(a, 0) into False for a positive a: write {{a: 0}}."
        )
    return [equation.lhs - equation.rhs for equation in equations]


def _row(gap: sp.Expr, symbols: Sequence[sp.Symbol]) -> list[float]:
    gap = gap.xreplace({symbol: symbols[place_of(symbol, symbols)] for symbol in gap.free_symbols})
    slopes = [gap.diff(symbol) for symbol in symbols]
    if not all(slope.is_number for slope in slopes):
        raise ValueError(f"The hypothesis {gap} = 0 is not linear. Write the law in parameters that make it so.")
    return [*map(float, slopes), -float(gap.subs(dict.fromkeys(symbols, 0)))]


def solutions(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    """All θ with Rθ = r, as base + directions · φ, where φ is the entries of θ at the places given last."""
    from scipy.linalg import qr

    order = qr(matrix, pivoting=True)[2]
    bound, free = order[: len(matrix)], np.sort(order[len(matrix) :])
    base, directions = np.zeros(len(order)), np.eye(len(order))[:, free]
    base[bound] = np.linalg.solve(matrix[:, bound], right)
    directions[bound] = -np.linalg.solve(matrix[:, bound], matrix[:, free])
    return base, directions, free
