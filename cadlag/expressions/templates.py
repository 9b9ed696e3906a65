"""The pieces of notation, and the nodes that exist only to be displayed."""

from typing import Any

import sympy as sp
from sympy.core.symbol import Str

#: Each piece of notation, as (text, LaTeX). ``{0}`` is an argument, and ``{g0}`` the same bracketed if compound.
TEMPLATES = {
    "group": ("({0})", r"\left({0}\right)"),
    "times": ("·", r"\,"),
    "minus": ("−", "-"),
    "over": ("{0}/{1}", r"\frac{{{0}}}{{{1}}}"),
    "at": ("{0}({1})", r"{0}\left({1}\right)"),
    "left": ("{0}₋", "{{{0}}}_{{-}}"),
    "jump": ("Δ{0}", r"\Delta {0}"),
    "total": ("Σ{0}", r"{{{0}}}_{{\bullet}}"),
    "summed": ("Σ{0}", r"{{\textstyle\sum}}{0}"),
    "read at": ("[{0} at {1}]", r"\left.{0}\right|_{{{1}}}"),
    "root": ("√{0}", r"\sqrt{{{0}}}"),
    "indicator": ("1{{{0}}}", r"\mathbf{{1}}\{{{0}\}}"),
    "if": ("({1} if {0} else {2})", r"\left({1} \text{{ if }} {0} \text{{ else }} {2}\right)"),
    "nonzero": ("{0} ≠ 0", r"{0} \neq 0"),
    "positive": ("{0} > 0", "{0} > 0"),
    "integral": ("∫{0} {1}d{2}", r"\int_{{0}}^{{{3}}} {1}\,d{2}"),
    "product": ("∏{0}(1 {1} d{2})", r"\prod_{{(0,{3}]}}\left(1 {1} d{2}\right)"),
    "jump sum": ("Σ_{{{0}≤{1}}} {2}", r"\sum_{{{0} \le {1}}} {2}"),
    "reached": ("max_{{{0}≤{1}}} {2}", r"\max_{{{0} \le {1}}} {2}"),
    "last": ("T[{0}]", "T^{{{0}}}"),
    "convolution": ("({0} ∗ d{1})", r"\left({0} \ast d{1}\right)"),
    "draw": ("{0} = Σ {1} w.p. {2}", r"{0} = \sum {1} \text{{ w.p. }} {2}"),
    "mean": ("E[{0} : {1}]", r"\mathbb{{E}}\left[{0} : {1}\right]"),
    "cluster": ("Σ_{0} {1}", r"\sum_{{{0}}} {1}"),
    "prior mean": ("E_{0}[{1}]", r"\mathbb{{E}}_{{{0}}}\left[{1}\right]"),
    "prime": ("{0}′", "{{{0}}}'"),
    "regular": ("det {g0} ≠ 0", r"\det {g0} \neq 0"),
    "partial": ("∂_{0} {1}", r"\partial_{{{0}}} {1}"),
    "subsets": ("log(Σ_{{|S|={0}}} ∏_S {1})", r"\log \sum_{{|S| = {0}}} \prod_{{S}} {1}"),
    "cumulant": ("κ_{{|S|={0}}}[{1}]", r"\kappa_{{|S| = {0}}}\left[{1}\right]"),
    # Notation that only derivations use.
    "hat": ("estimate of {0}", r"\widehat{{{0}}}"),
    "slope": ("∂{g0}/∂{1}", r"\partial {g0}/\partial {1}"),
    "profile": ("max_{1} {0}", r"\max_{{{1}}} {0}"),
    "minus slope": ("−∂{0}/∂{1}", r"-\partial {0}/\partial {1}"),
    "normal": ("𝒩(0, {0})", r"\mathcal{{N}}\left(0, {0}\right)"),
    "given": ("E[{0} | {1}₋]", r"\mathbb{{E}}\left[{0} \mid \mathcal{{{1}}}_{{-}}\right]"),
    "d": ("d{g0}", "d{g0}"),
    "dc": ("d{g0}ᶜ", "d{{{g0}}}^{{c}}"),
    "Δ": ("Δ{g0}", r"\Delta {g0}"),
    "δ": ("δ{g0}", r"\delta {g0}"),
    "expect": ("E[{0} | F₋]", r"\mathbb{{E}}\left[{0} \mid \mathcal{{F}}_{{-}}\right]"),
    "compensator": ("comp({0})", r"\mathrm{{comp}}\left({0}\right)"),
    "martingale": ("mart({0})", r"\mathrm{{mart}}\left({0}\right)"),
    "angle": ("⟨{0}⟩", r"\left\langle {0} \right\rangle"),
    "square": ("[{0}]", r"\left[{0}\right]"),
    "pair": ("{0}, {1}", "{0}, {1}"),
    "variance": ("Var({0})", r"\mathrm{{Var}}\left({0}\right)"),
    "start": ("{g0}(0)", "{g0}(0)"),
    "against": ("{0} {1}", r"{0}\,{1}"),
    # The plane.
    "plain mean": ("E[{0}]", r"\mathbb{{E}}\left[{0}\right]"),
    "integral along (1,)": ("∫ₛ {0}d{1}", r"\int_{{0}}^{{s}} {0}\,d{1}"),
    "integral along (2,)": ("∫ₜ {0}d{1}", r"\int_{{0}}^{{t}} {0}\,d{1}"),
    "integral along (1, 2)": ("∬ {0}d{1}", r"\int_{{0}}^{{s}}\!\int_{{0}}^{{t}} {0}\,d{1}"),
    "product along (1,)": ("∏ₛ(1 {0} d{1})", r"\prod_{{[0,s]}}\left(1 {0} d{1}\right)"),
    "product along (2,)": ("∏ₜ(1 {0} d{1})", r"\prod_{{[0,t]}}\left(1 {0} d{1}\right)"),
    "product along (1, 2)": ("∏∏(1 {0} d{1})", r"\prod_{{[0,s] \times [0,t]}}\left(1 {0} d{1}\right)"),
    # Matrices and systems.
    "row": (", ", " & "),
    "rows": ("; ", r" \\ "),
    "matrix": ("[{0}]", r"\begin{{pmatrix}}{0}\end{{pmatrix}}"),
    "system": ("{{{0}}}", r"\left\{{\begin{{matrix}}{0}\end{{matrix}}\right."),
    "entry": ("{0}[{1}]", "{{{0}}}_{{{1}}}"),
    "plus": ("{0} + {1}", "{0} + {1}"),
    "less": ("{0} − {g1}", "{0} - {g1}"),
    "dot": ("{g0}·{g1}", r"{g0}\,{g1}"),
    "from": ("{g0} from {g1}", r"{g0}\text{{ from }}{g1}"),
    "transpose": ("{g0}ᵀ", r"{{{g0}}}^{{\top}}"),
    "inverse": ("{g0}⁻¹", "{{{g0}}}^{{-1}}"),
    "limit": ("{g0}₋", "{{{g0}}}_{{-}}"),
    "sum of": ("Σ{g0}", r"{{{g0}}}_{{\bullet}}"),
    "stopped": ("{g0} stopped at {1}", r"{g0}\text{{ stopped at }}{1}"),
    "matrix integral": ("∫ {g0} d{g1}", r"\int_{{0}}^{{t}} {g0}\,d{g1}"),
    "matrix product": ("∏(I + d{g0})", r"\prod_{{(0,t]}}\left(I + d{g0}\right)"),
    "later product": ("∏_({1},t](I + d{g0})", r"\prod_{{({1},t]}}\left(I + d{g0}\right)"),
    "onward": ("{g0}(s,t]", "{g0}(s,t]"),
    "carried": ("∫ {g0} d{g1} {g2}", r"\int_{{0}}^{{t}} {g0}\,d{g1}\,{g2}"),
    "volterra": (
        "{g0}·∏(I + d{g1}) + ∫ d{g2} ∏_(s,t](I + d{g1})",
        r"{g0}\prod_{{(0,t]}}(I + d{g1}) + \int_{{0}}^{{t}} d{g2}\prod_{{(s,t]}}(I + d{g1})",
    ),
    "transported": ("∫ d{g0}ᵀ {g1}·{g2}", r"\int_{{0}}^{{t}} d{{{g0}}}^{{\top}}\,{g1}\,{g2}"),
    "sandwich": (
        "∫ ({g0}·{g1})ᵀ d{g2} {g0}·{g1}",
        r"\int_{{0}}^{{t}} \left({g0}\,{g1}\right)^{{\top}} d{g2}\,{g0}\,{g1}",
    ),
    "convolved": ("{g0} ∗ {g1}", r"{g0} \ast {g1}"),
    "convolution power": ("{g0}^(∗{1})", r"{{{g0}}}^{{\ast {1}}}"),
    "all powers": ("Σₙ {g0}^(∗n)", r"\sum_{{n \ge 0}} {{{g0}}}^{{\ast n}}"),
}


#: The notation that needs no brackets around it.
CLOSED = {
    "angle",
    "square",
    "matrix",
    "matrix product",
    "later product",
    "onward",
    "transpose",
    "inverse",
    "limit",
    "convolved",
    "at",
    "all powers",
    "convolution power",
    "δ",
    "normal",
}


class Shown(sp.Expr):
    """``(template, arguments...)``: notation such as dX or ⟨M⟩, which is displayed and never evaluated."""

    is_commutative = True


class Name(sp.Expr):
    """``(name,)``: what stands for a named process in a display."""

    is_commutative = True


def shown(template: str, *arguments: Any) -> Shown:
    return Shown(Str(template), *map(sp.sympify, arguments))


def shown_matrix(matrix: Any) -> Shown:
    return shown("matrix", *(sp.Tuple(*row) for row in sp.Matrix(matrix).tolist()))


def word(name: str) -> Name:
    """A name that is only displayed."""
    return Name(Str(name))
