"""Users' text as text in LaTeX, CSV, a terminal and HTML, and the cards that notebooks show."""

import re
import unicodedata
from collections.abc import Iterable
from html import escape
from typing import Any

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{c: "\\" + c for c in "&%$#_{}"},
    # Braces stop these from being read as the option of a preceding \\ or \item.
    **{c: "{" + c + "}" for c in "[]*"},
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{DEGREE SIGN}": r"$^\circ$",
    "\N{MICRO SIGN}": r"$\mu$",
}
_GREEK = re.compile(
    "GREEK SMALL LETTER (ALPHA|BETA|GAMMA|DELTA|EPSILON|ZETA|ETA|THETA|IOTA|KAPPA|LAMDA|MU|NU|XI"
    "|PI|RHO|SIGMA|TAU|UPSILON|PHI|CHI|PSI|OMEGA)"
)
# Letters that pdfLaTeX sets with no package.
_PLAIN_LATIN = frozenset(
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿČčĆćŁłŃńŐőŘřŚśŠšŰűŹźŻżŽž"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_LEFT = 'style="text-align:left"'


def printable(text: str) -> str:
    """Put a space for each line break and control character, terminal escapes among them."""
    return "".join(c if c.isprintable() else " " for c in text)


def latex(text: str) -> str:
    """Text that compiles anywhere. A character that pdfLaTeX lacks appears as its code point."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", printable(text))))


def _latex_character(c: str) -> str:
    if c in _LATEX or c.isascii() or c in _PLAIN_LATIN:
        return _LATEX.get(c, c)
    if greek := _GREEK.fullmatch(unicodedata.name(c, "")):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return f"{{[}}U+{ord(c):04X}{{]}}"


def spreadsheet(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if risky and not _NUMBER.fullmatch(text) else text


def without_formulas(frame: Any) -> Any:
    """A DataFrame in which no name and no cell is a formula to a spreadsheet."""

    def escaped(cell: Any) -> Any:
        return spreadsheet(cell) if isinstance(cell, str) else cell

    texts = frame.select_dtypes(exclude=["number", "datetime", "datetimetz"]).columns
    return frame.assign(**{name: frame[name].map(escaped) for name in texts}).rename(
        columns=escaped
    )


def html_text(text: str) -> str:
    """Text that neither a browser nor a notebook's MathJax will act on."""
    return escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def html_rows(rows: Iterable[Iterable[str]]) -> str:
    """A table of texts, each row led by its label. A row that has only a label is left out."""
    lines = "".join(
        f"<tr><th {_LEFT}>{html_text(label)}</th>"
        + "".join(f"<td {_LEFT}>{html_text(cell)}</td>" for cell in cells)
        + "</tr>"
        for label, *cells in rows
        if any(cells)
    )
    return lines and f"<table>{lines}</table>"


def html_card(title: str, subtitle: str, body: str, notes: Iterable[str] = ()) -> str:
    """A heading, a `body` that is HTML already, and notes."""
    heading = f"<strong>{html_text(title)}</strong>" + (subtitle and f": {html_text(subtitle)}")
    footer = "".join(f"<p><small>{html_text(note)}</small></p>" for note in notes if note)
    return f"<div><p>{heading}</p>{body}{footer}</div>"


def html_frame(frame: Any) -> str:
    """The first and last rows of a DataFrame, to four digits."""
    table = frame.to_html(max_rows=10, float_format=_four_digits, border=0)
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'


def _four_digits(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
