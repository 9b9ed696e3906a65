"""A table with its notes, for a terminal and for a notebook."""

import html
from typing import Any

_DIGITS = "{:.4g}".format


def as_text(table: Any, notes: list[str]) -> str:
    return "\n".join([table.to_string(float_format=_DIGITS), *notes])


def as_html(table: Any, notes: list[str]) -> str:
    """The classes keep MathJax from reading dollar signs in users' names."""
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{table.to_html(float_format=_DIGITS)}{paragraphs}</div>'
