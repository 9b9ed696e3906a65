"""LaTeX beyond one formula: prose, tables, and mappings of things that can be shown."""

import html
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from cadlag.expressions.names import latex_text


def formula(value: Any) -> str:
    """What a notebook shows for a mathematical object, without the dollar signs."""
    shown = value._repr_latex_()
    sign = 2 if shown.startswith("$$") else 1
    return str(shown[sign:-sign].removeprefix("\\displaystyle "))


def aligned(rows: Iterable[str]) -> str:
    """Formulas one below the other, for a notebook."""
    return "$$\\begin{aligned}\n&" + " \\\\\n&".join(rows) + "\n\\end{aligned}$$"


def prose(words: Any) -> str:
    """Text for use outside a formula, where lines may break. It is ``latex_text``, turned inside out."""
    pieces = re.split(r"\\text\{([^{}]*)\}", latex_text(str(words)))
    return "".join(piece if k % 2 else piece and f"${piece}$" for k, piece in enumerate(pieces))


def markdown(words: str) -> str:
    """Text that Markdown shows as it is. A dollar sign gets an element of its own, where MathJax finds no partner."""
    escaped = re.sub(r"[!#&*<>@\[\\\]_`{|}~:]", lambda match: f"&#{ord(match.group())};", re.sub(r"\s", " ", words))
    return escaped.replace("$", "<span>&#36;</span>").replace("&#92;", "<span>&#92;</span>")


def _cell(value: Any) -> str:
    if not isinstance(value, Real) or isinstance(value, bool):
        return "" if value is None else prose(value)
    if isinstance(value, Integral):
        return f"${value}$"
    digits = f"{float(value):.4g}".replace("inf", r"\infty")
    return "--" if digits == "nan" else "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", digits) + "$"


def tabular(table: Any) -> str:
    """A pandas table. One of many rows is a ``longtable``, which runs over pages."""
    depth, kind = table.index.nlevels, "tabular" if len(table) <= 40 else "longtable"
    head = [", ".join(map(str, x)) if isinstance(x, tuple) else x for x in (*table.index.names, *table.columns)]
    lines = ["{}" + " & ".join(map(_cell, head)) + r" \\ \hline"]
    before: tuple[Any, ...] = ()
    for labels, *cells in table.itertuples(name=None):
        labels = labels if depth > 1 else (labels,)
        fresh = [None if k + 1 < depth and labels[: k + 1] == before[: k + 1] else x for k, x in enumerate(labels)]
        lines.append("{}" + " & ".join(map(_cell, [*fresh, *cells])) + r" \\")  # {} keeps a [ from \\ above
        before = labels
    columns = "l" * depth + "r" * table.shape[1]
    return "\n".join([rf"\begin{{{kind}}}{{{columns}}} \hline", *lines, r"\hline", rf"\end{{{kind}}}"])


def key_text(key: Any) -> str:
    """A name, a symbol or a transition as words."""
    return " → ".join(map(str, key)) if isinstance(key, tuple) else str(key)


class ShownByKey:
    """A mapping that a notebook shows value by value, as tables or as formulas."""

    items: Any

    def _all_have(self, method: str) -> bool:
        return {hasattr(value, method) for _, value in self.items()} == {True}

    def _repr_html_(self) -> str | None:
        if not self._all_have("_repr_html_"):
            return None
        return "".join(f"<p><b>{html.escape(key_text(key))}</b></p>{x._repr_html_()}" for key, x in self.items())

    def _repr_latex_(self) -> str | None:
        if self._all_have("_repr_html_") or not self._all_have("_repr_latex_"):
            return None
        return aligned(f"{latex_text(key_text(key))}: && {formula(x)}" for key, x in self.items())


class ShownDict(ShownByKey, dict[Any, Any]):
    """A dict that is shown value by value."""

    def __repr__(self) -> str:
        if not self._all_have("_repr_html_"):
            return super().__repr__()
        return "\n\n".join(f"{key_text(key)}:\n{value!r}" for key, value in self.items())
