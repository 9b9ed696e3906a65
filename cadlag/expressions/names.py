"""Users' names as LaTeX. A name is always text: nothing in it is ever read as a command."""

import re
import unicodedata

from sympy.printing.latex import translate

_ESCAPES = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\backslash{}",
    "^": r"\hat{\ }",
    "~": r"\sim{}",
    "<": "{<}",
    ">": "{>}",
    "|": "{|}",
    "−": "{-}",
    "·": r"{\cdot}",
    "≤": r"{\le}",
    "≥": r"{\ge}",
    "≠": r"{\neq}",
    "∫": r"{\int}",
    "∏": r"{\prod}",
    "→": r"{\to}",
    "₋": "{}_{-}",
    "ℓ": r"{\ell}",
    "±": r"{\pm}",
    "×": r"{\times}",
    "≈": r"{\approx}",
    "∞": r"{\infty}",
    "∂": r"{\partial}",
    "∗": r"{\ast}",
    "•": r"{\bullet}",
    "√": r"{\surd}",
    "⟨": r"{\langle}",
    "⟩": r"{\rangle}",
    "′": "{}'",
    "µ": r"{\mu}",
    "𝒩": r"{\mathcal{N}}",
    "ᵀ": r"{}^{\top}",
    "ᶜ": "{}^{c}",
    **{letter: f"{{}}_{{{plain}}}" for letter, plain in zip("ₙᵢⱼₛₜ", "nijst", strict=True)},
    "⁻": "{}^{-}",
    **{digit: f"{{}}^{{{k}}}" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{digit: f"{{}}_{{{k}}}" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar"}
_MARKS = {"*": "^{*}", "′": "'", "•": r"{}_{\bullet}"}
_SYMBOL = re.compile(r"([A-Za-z]+|[Α-Ωα-ω])([\u0302-\u0304]?)(?:_?([0-9]+)|_([^*′•]+))?([*′•]*)", re.DOTALL)


def latex_text(words: str) -> str:
    """Words for use inside a formula. Special characters stand outside ``\\text``, where MathJax needs them."""
    words = unicodedata.normalize("NFC", re.sub(r"[\s\x00-\x1f\x7f]", " ", words))
    pieces = re.split(f"([A-Za-zΑ-Ωα-ω][\u0302-\u0304]|[{re.escape(''.join(_ESCAPES))}Α-Ωα-ω])", words)
    special = (_ESCAPES.get(piece) or f"{{{latex_name(piece)}}}" for piece in pieces[1::2])
    ordinary = (piece and rf"\text{{{piece}}}" for piece in pieces[::2])
    return "".join(piece + next(special, "") for piece in ordinary)


def _letters(stem: str) -> str:
    if not stem.isascii():
        case, _, name = unicodedata.name(stem, "").removeprefix("GREEK ").partition(" LETTER ")
        name = name.lower().replace("lamda", "lambda").removeprefix("final ")
        stem = name.capitalize() if case == "CAPITAL" else name
    known = translate(stem)
    return str(known) if len(stem) == 1 or known == "\\" + stem else rf"\mathrm{{{stem}}}"


def latex_name(name: str) -> str:
    """A name as a symbol where it looks like one (``beta_1``, ``Â``, ``Λ*``), and as upright text otherwise."""
    match = _SYMBOL.fullmatch(unicodedata.normalize("NFD", name))
    if match is None:
        return f"{{{latex_text(name)}}}"
    stem, accent, digits, words, marks = match.groups()
    result = rf"\{_ACCENTS[accent]}{{{_letters(stem)}}}" if accent else _letters(stem)
    if digits or words:
        result += f"_{{{digits or latex_text(unicodedata.normalize('NFC', words))}}}"
    for mark in marks:
        result = f"{{{result}}}{_MARKS[mark]}"
    # TeX unwraps a group that holds only an accented letter, and then refuses a second subscript.
    guard = "{}" if accent else ""
    return f"{{{guard}{result}}}" if marks or digits or words else result


def text_name(name: str) -> str:
    """A name for a terminal: Greek letters are spelt as themselves, and the rest is untouched."""
    stem = re.match(r"[A-Za-z]*", name).group()  # type: ignore[union-attr]
    if stem == "" or translate(stem) != "\\" + stem:
        return name
    case = "CAPITAL" if stem[0].isupper() else "SMALL"
    try:
        letter = unicodedata.lookup(f"GREEK {case} LETTER {stem.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        return name
    return letter + name[len(stem) :]
