"""Formulas such as ``"age + sex * bs(dose, df=4)"``: their terms, and the columns that those give on data."""

import builtins
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np

from cadlag.data.columns import Array, as_codes, as_numbers, column_name, nearest, pick, refuse, warn_of_twins
from cadlag.data.history import EventHistory
from cadlag.errors import DataError

INTERCEPT = "Intercept"
_MOST_LEVELS, _MOST_COLUMNS = 200, 500
#: A design that has full rank on so many of its rows is not checked further.
_SAMPLE = 2000
#: The most rows that are computed again together, to find a term that reads other rows.
_BATCH = 500
#: For words in formulaic's errors.
_CURES = {
    "extend beyond": "Give the spline a lower_bound= and an upper_bound=, or extrapolation='extend'.",
    "NameError": "Inside scale() or a spline, a column needs a name without spaces or signs.",
}


def parsed(formula: Any) -> Any:
    if not isinstance(formula, str):
        raise TypeError(f'A formula is text such as "age + sex", and got {type(formula).__name__}.')
    return _parsed(formula)


@lru_cache(maxsize=256)
def _parsed(formula: str) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", formula)
    if re.match(r"[^~]*[\w)\]]\s*~|\s*~", bare):
        raise ValueError(f'The history holds the times and events, so leave the left side and "~" out of {formula!r}.')
    if special := re.search(r"\b(strata|cluster)\(", bare):
        raise ValueError(f"Take {special[1]}(...) out of the formula, and name its column with {special[1]}=.")
    if re.search(r"(?<![\w.])(as\.)?factor\(", bare):
        raise ValueError(f"In {formula!r}, write a factor as C(name).")
    if re.search(r"(?<![\w.])offset\(", bare):
        raise ValueError("A formula has no offsets. Write the law with that factor in it, and use cadlag.fit.")
    try:
        result = Formula(formula.strip() or "1")
    except (FormulaicError, SyntaxError) as error:
        cure = "Put a name with spaces or signs between backticks."
        raise ValueError(f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]} {cure}") from None
    if not isinstance(result, SimpleFormula):
        raise ValueError(f"The formula {formula!r} has several parts. Join its terms with +.")
    return result


def term_name(text: str) -> str:
    """A term as a fit spells it, or the text itself if it is no one term."""
    try:
        names = [_name(term) for term in parsed(text) if _name(term) != "1"]
    except ValueError:
        return text
    return names[0] if len(names) == 1 else text


def _name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _is_column(factor: Any) -> bool:
    return bool(factor.eval_method.value == "lookup")


@attrs.frozen(eq=False, slots=False)
class Terms:
    """A formula, with what it has learnt from data: the levels of its factors and the knots of its splines."""

    formula: str
    #: The names of each term's columns, without the intercept.
    groups: dict[str, list[str]]
    has_intercept: bool
    #: For each term, the columns of the data that it reads.
    sources: dict[str, list[str]]
    _levels: dict[str, list[Any]] = attrs.Factory(dict)
    #: How formulaic makes the columns, unless they are those of the data.
    _recipe: Any = None
    #: Some sets of the data's rows: their variables, and the columns that they had among all the others.
    _probes: tuple[tuple[dict[str, Array], Array], ...] = ()

    @classmethod
    def of(cls, formula: str, known: Mapping[Hashable, Array] | None = None) -> "Terms":
        """With one column for each term. ``known`` has columns whose names may be those of functions."""
        terms = [term for term in parsed(formula) if _name(term) != "1"]
        sources = {_name(term): list(dict.fromkeys(_variables(term, known or {}))) for term in terms}
        return cls(formula, {name: [name] for name in sources}, len(terms) < len(parsed(formula)), sources)

    @property
    def names(self) -> list[str]:
        return [name for group in self.groups.values() for name in group]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.sources.values() for name in names))

    @classmethod
    def learnt(cls, formula: str, history: EventHistory, *, absorbed: bool) -> tuple["Terms", dict[str, Array]]:
        """The terms and their columns. ``absorbed`` says that a baseline stands for an intercept in any case."""
        from formulaic import Formula

        terms, data, levels = cls.of(formula, history._columns), {}, {}
        terms = attrs.evolve(terms, has_intercept=terms.has_intercept or absorbed)
        for name in terms.variables:
            data[name] = pick(history._columns, name, "A formula names columns of the data.")
            if (
                found := _levels(name, data[name], history._levels.get(column_name(history._columns, name)))
            ) is not None:
                levels[name] = found
        wanted = [term for term in parsed(formula) if _name(term) != "1"]
        if not levels and all(len(term.factors) == 1 and _is_column(term.factors[0]) for term in wanted):
            return terms, terms.columns(history._columns)
        terms = attrs.evolve(terms, levels=levels)
        matrix = terms._materialised(Formula([*["1"] * terms.has_intercept, *wanted]), data)
        recipe = matrix.model_spec
        groups = {_name(x): [recipe.column_names[k] for k in places] for x, places in recipe.term_indices.items()}
        terms = attrs.evolve(terms, groups={name: groups[name] for name in terms.groups}, recipe=recipe)
        for name in (name for name, group in terms.groups.items() if not group):
            raise DataError(f"The term {name!r} is constant, so its effect cannot be estimated. Take it out.")
        if len(terms.names) > _MOST_COLUMNS:
            raise DataError(
                f"The formula has {len(terms.names):,} columns, and the limit is {_MOST_COLUMNS}. Use strata=."
            )
        columns = terms._checked(matrix)
        computed = [_name(term) for term in wanted if not all(map(_is_column, term.factors))]
        telling = [columns[terms.groups[x][0]] for x in computed] + [
            data[x] for y in computed for x in terms.sources[y]
        ]
        probes = (
            ({name: x[rows] for name, x in data.items()}, np.column_stack([x[rows] for x in columns.values()]))
            for rows in _probed(telling)
        )
        return attrs.evolve(terms, probes=tuple(probes)), columns

    def columns(self, table: Mapping[Hashable, Array]) -> dict[str, Array]:
        """Those of any rows."""
        for term in self.reading_other_rows:
            raise DataError(
                f"The term {term!r} depends on the other rows, so it would mean something else for new ones. "
                "Use center() or scale(), or make it a column of the data."
            )
        data = {name: pick(table, name, "Give every column of the formula a value.") for name in self.variables}
        if self._recipe is None:
            return {name: as_numbers(name, column) for name, column in data.items()}
        for name, levels in self._levels.items():
            for value in (x for x in as_codes(data[name])[0] if x not in levels):
                raise DataError(f"Column {name!r} is never {value!r}.{nearest(value, levels)} It has {levels[:12]}.")
        return self._checked(self._materialised(self._recipe, data))

    @cached_property
    def reading_other_rows(self) -> list[str]:
        """The terms such as ``I(x - x.mean())``, which come out otherwise on a part of the rows."""
        if not self._probes:
            return []
        known = np.vstack([columns for _, columns in self._probes])
        places = [self._recipe.column_names.index(name) for name in self.names]
        alone = np.vstack([np.asarray(self._materialised(self._recipe, x), float)[:, places] for x, _ in self._probes])
        agrees = dict(zip(self.names, (abs(alone - known) <= 1e-9 * abs(known).max(axis=0)).all(axis=0), strict=True))
        return [term for term, names in self.groups.items() if not all(map(agrees.get, names))]

    def _materialised(self, recipe: Any, data: dict[str, Array]) -> Any:
        import pandas as pd
        from formulaic.errors import DataMismatchWarning, FormulaicError

        frame = pd.DataFrame({name: _for_formula(name, x, self._levels.get(name)) for name, x in data.items()})
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return recipe.get_model_matrix(frame, context={}, na_action="ignore", output="numpy")
        except DataMismatchWarning:
            raise DataError(
                f"A factor of {self.formula!r} has a level that the data lacked. Use one of theirs."
            ) from None
        except (FormulaicError, ValueError, TypeError) as error:
            cure = next((cure for words, cure in _CURES.items() if words in str(error)), "")
            raise DataError(f"The formula {self.formula!r} does not suit these rows: {error} {cure}".strip()) from None

    def _checked(self, matrix: Any) -> dict[str, Array]:
        columns = dict(zip(matrix.model_spec.column_names, np.asarray(matrix, dtype=float).T, strict=True))
        for name in self.names:
            refuse(~np.isfinite(columns[name]), f"The term {name!r} is undefined", "Change it, or drop those rows.")
        return {name: columns[name] for name in self.names}


def _probed(columns: list[Array]) -> Iterator[Array]:
    """Each row with a least or a greatest value of a column, alone, and two batches that are spread over the rows."""
    if columns:
        yield from np.unique([(x.argmin(), x.argmax()) for x in columns if x.dtype != object])[:, None]
        size = len(columns[0])
        yield from (np.arange(first, size, max(size // _BATCH, 2)) for first in range(min(size, 2)))


def _variables(term: Any, known: Mapping[Hashable, Array]) -> Iterator[str]:
    from formulaic import Formula

    for factor in term.factors:
        if _is_column(factor):
            yield factor.expr
        elif factor.eval_method.value == "python":
            needed = Formula([type(term)([factor])]).required_variables
            names = (str(x) if x in known else str(x).split(".")[0] for x in needed)
            yield from sorted(x for x in names if x in known or not _is_builtin(x, factor.expr))
            yield from (
                x for x in re.findall(r"(?<![\w.'\"])[^\W\d]\w*(?![\w'\"]|\s*[(=.])", factor.expr) if x in known
            )


def _is_builtin(name: str, code: str) -> bool:
    """Whether the name is one of Python's, and is used as in ``abs(x)`` or ``x.astype(int)``."""
    return hasattr(builtins, name) and bool(re.search(rf"\b{name}\s*\(|astype\(\s*{name}\b", code))


def _levels(name: str, column: Array, order: list[Any] | None) -> list[Any] | None:
    """Those of a factor, or None for numbers."""
    if order is None and (column.dtype.kind != "O" or not all(isinstance(x, str) for x in column)):
        return None
    present = as_codes(column)[0]
    numerals = sum(isinstance(x, str) and bool(re.fullmatch(r"\s*-?\d+([.,]\d*)?\s*", x)) for x in present)
    if order is None and numerals > max(len(present) / 2, 9):
        return None  # whose reading as numbers names the cells at fault
    if len(present) > _MOST_LEVELS:
        raise DataError(f"Column {name!r} has {len(present):,} levels, and the limit is {_MOST_LEVELS}. Use strata=.")
    warn_of_twins(name, present)
    return present if order is None else [x for x in order if x in present]


def _for_formula(name: str, column: Array, levels: list[Any] | None) -> Any:
    import pandas as pd

    if levels is not None:
        return pd.Categorical(column, levels)
    return column.astype(np.int64) if column.dtype.kind in "iu" else as_numbers(name, column)


def require_independent(columns: Mapping[str, Array], *, with_intercept: bool) -> None:
    """Refuse the first column that is constant, or a combination of those before it."""
    names, size = list(columns), len(next(iter(columns.values()), ()))
    for stride in dict.fromkeys([1 + size // _SAMPLE, 1]) if names else ():
        matrix = np.column_stack([x[::stride] for x in columns.values()])
        scale = abs(matrix).max(axis=0)
        matrix -= with_intercept * matrix.mean(axis=0)
        is_constant = abs(matrix).max(axis=0) <= 1e-13 * scale
        matrix /= np.where(is_constant, np.inf, np.linalg.norm(matrix, axis=0))
        triangle: Any = np.linalg.qr(np.vstack([matrix, np.zeros((len(names), len(names)))]), mode="r")
        if not (idle := np.flatnonzero(abs(np.diag(triangle)) < 1e-6)).size:
            return
    if names:
        k = idle[0]
        if is_constant[k]:
            raise DataError(f"The covariate {names[k]!r} is constant, so its effect cannot be estimated. Take it out.")
        shares = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
        others = ", ".join(repr(names[j]) for j in np.flatnonzero(abs(shares) > 1e-5))
        raise DataError(f"The covariate {names[k]!r} is collinear with {others}. Take one of them out.")
