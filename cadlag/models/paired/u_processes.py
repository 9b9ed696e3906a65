"""Means of a kernel over all pairs of subjects, their Hoeffding projections, and tests by multipliers."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, get_args

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, as_numbers, pick, refuse, widened
from cadlag.data.observations import read_rows
from cadlag.errors import DataError
from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import is_random, ordered
from cadlag.expressions.templates import shown, word
from cadlag.models.hypotheses import HypothesisTest, simulated
from cadlag.models.intervals import estimates_in, limits_around, normal_interval, require_level
from cadlag.models.multipliers import largest, multiplied, require_draws
from cadlag.models.results import Tabled
from cadlag.numeric.pairwise import hoeffding, row_sums
from cadlag.numeric.rowwise.pointwise import pointwise
from cadlag.replication import Seed, generator

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Statistic = Literal["kolmogorov-smirnov", "cramer-von-mises"]
_MOST_TERMS = 2 * 10**9


def require_statistic(statistic: Any) -> Any:
    if statistic not in get_args(Statistic):
        raise ValueError(f"The statistics are {get_args(Statistic)}, and got {statistic!r}.")
    return statistic


def column_of(name: Hashable, who: str) -> sp.Dummy:
    return sp.Dummy(f"{name}_{who}", dummy_index=971, real=True)


class _Record:
    """One of the two subjects that a kernel is given."""

    def __init__(self, who: str, read: dict[Hashable, None]) -> None:
        self.__who, self.__read = who, read

    def __getitem__(self, name: Hashable) -> Process:
        self.__read[name] = None
        return Process(column_of(name, self.__who))

    __getattr__ = __getitem__


def on_pairs(
    formulas: tuple[sp.Expr, ...], columns: Mapping[Any, Array], rows: Array, others: Mapping[Any, Any]
) -> Any:
    """Formulas in the columns of i, who runs over these rows, and of j, who runs over all: each is (…, i, j)."""
    values = {column_of(name, "i"): x[rows, None] for name, x in columns.items()}
    values |= {column_of(name, "j"): x for name, x in columns.items()}
    return pointwise(formulas, (values | dict(others)).__getitem__, {})


def _subjects_of(data: Any) -> Any:
    """The columns of data in which each row is one subject."""
    if not hasattr(data, "_columns"):
        return read_rows(data)[0]
    if (weights := getattr(data, "_weight", None)) is not None:
        refuse(weights != 1, "A row has a weight", "A U-process takes no weights. Repeat the rows.", weights)
    is_later = np.ones(len(data), dtype=bool)
    is_later[np.unique(data._subjects, return_index=True)[1]] = False
    refuse(is_later, "A subject has a second row", "A kernel compares whole subjects. Give each one row.")
    return data._columns


def hoeffding_steps(kernel: sp.Expr) -> tuple[Step, ...]:
    h, value, own = word("h"), word("U"), word("φ_i")
    return (
        Step("kernel", h, kernel),
        Step("mean over pairs", value, shown("mean", h, word("i ≠ j"))),
        Step("Hoeffding's projection", own, 2 * (shown("mean", h, word("j ≠ i")) - value)),
        Step("its variance", shown("variance", value), shown("sum of", own**2) / word("n") ** 2, "≈"),
    )


@attrs.frozen(repr=False, init=False)
class UProcess:
    """U(a), the mean of a kernel over all pairs of distinct subjects, for each value of its index a.

    It takes O(n²) time for each value, and at most 20,000 subjects.

    Parameters
    ----------
    kernel
        A function of two subjects i and j that returns a formula in their columns, such as
        ``lambda i, j: sympy.sign(i.x - j.x) * (i["y"] + j["y"] <= a)``. Its other symbols are the index. One that is
        not symmetric gives the same U as the mean of its two orders, which is used.
    """

    #: The kernel, as a formula.
    expression: Process
    _columns: tuple[Hashable, ...]

    def __init__(self, kernel: Callable[[Any, Any], Any]) -> None:
        if not callable(kernel) or isinstance(kernel, Process):
            raise TypeError(f"The kernel is a function of two subjects, as in lambda i, j: i.x * j.x. Got {kernel!r}.")
        read: dict[Hashable, None] = {}
        if is_random(formula := plain(kernel(_Record("i", read), _Record("j", read)))):
            raise ValueError(f"The kernel {text(formula)} holds a process. Write it in the subjects' columns.")
        self.__attrs_init__(Process(formula), tuple(read))

    @property
    def derivation(self) -> Derivation:
        """The steps from the kernel to the variance."""
        return Derivation(hoeffding_steps(plain(self.expression)))

    def fit(self, data: Any, index: Mapping[Any, Any] | None = None) -> "UProcessFit":
        """On a table or ``PairedData``, with a row for each subject. ``index`` lists the values of each symbol."""
        import pandas as pd

        if index is not None and not isinstance(index, Mapping):
            raise TypeError(
                f"index= maps each of the kernel's symbols to its values, as in {{a: [1, 2]}}. Got {index!r}."
            )
        table = _subjects_of(data)
        columns = {x: as_numbers(x, pick(table, x, "A kernel reads columns of the data.")) for x in self._columns}
        swap = {column_of(x, a): column_of(x, b) for x in columns for a, b in ("ij", "ji")}
        kernel, size = plain(self.expression), len(next(iter(table.values())))
        kernel, symbols = (kernel + kernel.xreplace(swap)) / 2, ordered(kernel.free_symbols - set(swap))
        given = {str(getattr(key, "name", key)): widened(x).ravel() for key, x in (index or {}).items()}
        if set(given) != (names := {x.name for x in symbols}) or not all(len(x) for x in given.values()):
            raise ValueError(f"index= gives values to each of the kernel's symbols, {sorted(names)}. Got {index!r}.")
        grid = np.array(list(itertools.product(*given.values())))
        if size**2 * len(grid) > _MOST_TERMS:
            raise DataError(f"n² times the number of indices is over {_MOST_TERMS:,}. Take fewer subjects or indices.")
        values = {x: grid[:, list(given).index(x.name), None, None] for x in symbols}

        def block(rows: Array) -> Array:
            return np.broadcast_to(on_pairs((kernel,), columns, rows, values)[0], (len(grid), len(rows), size))

        sums = row_sums(block, size, len(grid))
        refuse(~np.isfinite(sums.sum(axis=1)), "The kernel is undefined with some other subject", "Change the kernel.")
        labels = pd.DataFrame(grid, columns=list(given)).set_index(list(given)).index if given else pd.Index(["U"])
        return UProcessFit(self.derivation, labels, *hoeffding(sums))

    def __repr__(self) -> str:
        return f"UProcess({self.expression!r})"

    def _repr_latex_(self) -> str:
        return self.derivation.steps[0]._repr_latex_()


@attrs.frozen(eq=False, repr=False)
class UProcessFit(Tabled):
    """A U-process on data."""

    #: The steps from the kernel to the variance.
    derivation: Derivation
    _index: Any
    _values: Array
    _projection: Array

    @property
    def values(self) -> "pd.Series[float]":
        """U at each index."""
        import pandas as pd

        return pd.Series(self._values, self._index, name="estimate", copy=True)

    @property
    def projection(self) -> "pd.DataFrame":
        """φ, with a row for each subject and a column for each index. The error of U is about its mean."""
        import pandas as pd

        return pd.DataFrame(self._projection, columns=self._index, copy=True).rename_axis("subject")

    @property
    def _errors(self) -> Array:
        return np.asarray(np.linalg.norm(self._projection, axis=0) / len(self._projection))

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each index, with pointwise limits."""
        lower, upper = normal_interval(self._values, self._errors, level, "linear")
        return self.values.to_frame().assign(std_error=self._errors, lower=lower, upper=upper)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The summary, with the index as columns."""
        return self.summary(level).reset_index()

    def _measured(self, level: float, timed: bool) -> dict[Any, Any]:
        table, names = self.summary(level), self._index.names
        if any(names):
            rows = self._index.to_frame().itertuples(index=False)
            table.index = [", ".join(f"{a} = {b}" for a, b in zip(names, row, strict=True)) for row in rows]
        return estimates_in(table, level)

    @property
    def _varies(self) -> Array:
        """The indices at which U* = Σ ξ φ/n varies."""
        if not (usable := self._errors > 1e-12 * (abs(self._values).max() + self._errors.max())).any():
            raise DataError(
                "The projection is 0 for every subject, so the kernel is degenerate and has no normal limit."
            )
        return np.asarray(usable)

    def _largest(self, draws: int, seed: Seed) -> Array:
        """Draws of the largest |U*| in standard errors."""
        parts = self._projection[:, self._varies]
        return largest(parts / np.linalg.norm(parts, axis=0), draws, generator(seed))

    def band(self, *, level: float = 0.95, draws: int = 2000, seed: Seed = 0) -> "UProcessBand":
        """Limits that hold at every index at once, from normal multipliers on the projections."""
        return UProcessBand(self, level, float(np.quantile(self._largest(draws, seed), require_level(level))))

    def test(
        self,
        null: Any = 0,
        statistic: Statistic = "kolmogorov-smirnov",
        *,
        draws: int = 2000,
        seed: int | np.random.Generator | None = 0,
    ) -> "UProcessTest":
        """Test that the mean of U is ``null``: one number, or one for each index.

        "kolmogorov-smirnov" is the largest distance in standard errors, and "cramer-von-mises" is n times the mean
        squared distance. The p-value is from sums of the projections with normal multipliers.
        """
        if np.shape(null) not in ((), self._values.shape) or not np.isfinite(widened(null)).all():
            raise ValueError(f"null is one number, or one for each of the {len(self._values)} indices. Got {null!r}.")
        gaps, usable, size = self._values - widened(null), self._varies, len(self._projection)
        if require_statistic(statistic) == "kolmogorov-smirnov":
            observed = abs(gaps[usable] / self._errors[usable]).max()
            test = simulated("Kolmogorov–Smirnov", observed, self._largest(draws, seed))
        else:
            batches = multiplied(self._projection / size, require_draws(draws), generator(seed))
            drawn = np.concatenate([size * (x**2).mean(axis=1) for x in batches])
            test = simulated("Cramér–von Mises", size * (gaps**2).mean(), drawn)
        return UProcessTest(test.method, test.statistic, None, test.p_value, attrs.evolve(self, values=gaps))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw U with its intervals along one index, or for two a map of U in standard errors."""
        from cadlag.models.paired.plots import plot_process

        return plot_process(self.summary(), ax)


@attrs.frozen(eq=False, repr=False)
class UProcessBand(Tabled):
    """Limits that hold a U-process at every index at once. It unpacks as ``lower, upper``."""

    _process: UProcessFit
    level: float
    critical_value: float

    def __iter__(self) -> Iterator["pd.Series[float]"]:
        return iter((self[0], self[1]))

    def __getitem__(self, side: int) -> "pd.Series[float]":
        return self.summary()[("lower", "upper")[side]]

    def summary(self) -> "pd.DataFrame":
        """The estimate, its standard error and the limits at each index."""
        lower, upper = limits_around(self._process._values, self.critical_value * self._process._errors, "linear")
        return self._process.summary().assign(lower=lower, upper=upper)

    def to_frame(self) -> "pd.DataFrame":
        """The same, with the index as columns."""
        return self.summary().reset_index()

    def _notes(self) -> list[str]:
        return [f"The multiplier band at {self.level:g}. The critical value is {self.critical_value:.4g}."]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the process as ``UProcessFit.plot`` does, with these limits."""
        from cadlag.models.paired.plots import plot_process

        return plot_process(self.summary(), ax)


@attrs.frozen(eq=False, repr=False)
class UProcessTest(HypothesisTest):
    """A test by multipliers, with its evidence."""

    #: The U-process, less its mean under the hypothesis.
    process: UProcessFit

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the process."""
        ax = self.process.plot(ax)
        ax.set_title(f"{self.method}: p = {self.p_value:.3g}")
        return ax
