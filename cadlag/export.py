"""``latex``: formulas, derivations, verdicts and results for a paper or a handout."""

import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import sympy as sp

from cadlag.expressions.derivation import Derivation
from cadlag.expressions.printing import latex as blackboard
from cadlag.expressions.typesetting import formula, key_text, prose, tabular
from cadlag.verification.claims import Theorem
from cadlag.verification.verdict import Counterexample, Verdict

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath, amssymb, graphicx, iftex, longtable}
\setcounter{MaxMatrixCols}{100}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
% Shrinks what is wider than the page.
\newcommand{\fitted}[1]{\par\medskip\noindent\makebox[\linewidth]{%
  \resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{#1}}\par\medskip}
% A step of a derivation. Lines break between its terms, and pages between steps.
\newcommand{\term}[1]{\resizebox{\ifdim\width>.78\linewidth.78\linewidth\else\width\fi}{!}{$\displaystyle{}#1$}}
\newcommand{\step}[2]{{\raggedright\lineskip=1ex\hangindent=.22\linewidth\makebox[.2\linewidth][l]{\small$#1$}#2\par}}
"""
#: The letters up to U+017F that pdflatex cannot set in its default font encoding.
_UNSET = "«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ"


def latex(*values: Any, document: bool = False) -> str:
    """LaTeX for processes, laws, derivations, claims, verdicts, results and pandas tables, one after the other.

    A string among them is a paragraph of plain text, and a list or a mapping gives each of its values. The result
    needs the packages amsmath, amssymb and longtable. With ``document`` it is a whole file, for pdflatex, in which
    derivations run over pages, and what is too wide shrinks to fit.
    """
    body = "\n\n".join(block for value in values for block in _blocks(value, document)) + "\n"
    foreign = sorted({x for x in body if x in _UNSET or (x > "ſ" and x not in "–—‘’“”…†‡€")})
    if foreign:
        cure = "The document shows their code points" if document else "They need a font and an engine that have them"
        warnings.warn(f"pdflatex cannot set the characters {''.join(foreign)[:20]!r}. {cure}.", stacklevel=2)
    if not document:
        return body
    stand_ins = "".join(
        f"\\DeclareUnicodeCharacter{{{ord(x):04X}}}{{[U+{ord(x):04X}]}} % {unicodedata.name(x, '')}\n" for x in foreign
    )
    stand_ins = stand_ins and f"\\ifPDFTeX\n{stand_ins}\\fi\n"
    return f"{_PREAMBLE}{stand_ins}\\begin{{document}}\n\n{body}\n\\end{{document}}\n"


def _blocks(value: Any, fitted: bool) -> Iterator[str]:
    def each(*parts: Any) -> Iterator[str]:
        return (block for part in parts for block in _blocks(part, fitted))

    if isinstance(value, str):
        yield prose(value)
    elif isinstance(value, Theorem):
        yield from each(value.name, value.claim, "This form does not hold:", value.wrong, value.pitfall)
    elif isinstance(value, Verdict):
        yield from each("Claim:", value.claim, *value._lines())
    elif isinstance(value, Derivation) and fitted:
        for rule, line in value._latex_rows():
            terms = r"\allowbreak".join(f"\\term{{{term}}}" for term in _terms(line))
            yield f"\\step{{{rule}}}{{{terms}}}"
    elif isinstance(value, Counterexample):
        yield from each(*value.lines)
    elif hasattr(value, "_displayed"):
        yield from each(value._displayed(), *value._notes())
    elif hasattr(value, "iloc"):
        table = tabular(value if value.ndim == 2 else value.to_frame(value.name or ""))
        yield f"\\fitted{{{table}}}" if fitted and table.startswith(r"\begin{tabular}") else table
    elif isinstance(value, Mapping):
        yield from each(*(part for key, x in value.items() for part in (f"{key_text(key)}:", x)))
    elif isinstance(value, list | tuple):
        yield from each(*value)
    else:
        math = _math(value)
        yield f"\\fitted{{$\\displaystyle {math}$}}" if fitted else f"\\[\n{math}\n\\]"


def _terms(line: str) -> list[str]:
    """A formula, cut before each sign that stands outside all brackets."""
    depth, cuts = 0, [0]
    for match in re.finditer(r"\\(?:left|right|begin|end)\b|\\.|[{}]| (?:[-+=]|\\approx|\\to) ", line):
        depth += (match[0] in ("{", r"\left", r"\begin")) - (match[0] in ("}", r"\right", r"\end"))
        if depth == 0 and match[0][0] == " ":
            cuts.append(match.start())
    return [line[low:high] for low, high in itertools.pairwise([*cuts, len(line)])]


def _math(value: Any) -> str:
    if isinstance(value, sp.Basic | sp.MatrixBase | Real):
        return blackboard(value)
    if not hasattr(value, "_repr_latex_") or value._repr_latex_() is None:
        raise TypeError(f"There is no LaTeX for {type(value).__name__}. Give a cadlag object, a table or a formula.")
    return formula(value)
