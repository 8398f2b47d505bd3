"""Format tables as CSV, Markdown, LaTeX and HTML, escaping labels so that they stay text."""

import html
import numbers
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxde._checks import match_name
from jaxde._types import PathLike
from jaxde.files import storage

# What a spreadsheet would turn into a formula, an error, a truth value, a number or a date.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NOT_TEXT = re.compile(
    rf"[\t\r\n]|\s*([-=+@#'\uff1d\uff0b\uff0d\uff20]|(true|false)\s*$"
    rf"|(?=.*\d)([-+\d\s.,:/%$()e]|[ap]m|{_MONTH})+$)",
    re.IGNORECASE,
)
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# pdflatex knows Greek letters only as mathematics.
_GREEK = """
    alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau
    upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega
""".split()


def _greek_letter(name: str) -> str:
    case = "SMALL" if name.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


_LATEX |= {_greek_letter(name): rf"$\{name}$" for name in _GREEK}


class NumericCell(str):
    """Marks a cell's text as made from numbers by jaxde, so that CSV need not escape it."""


class BoldCell(NumericCell):
    """Marks a numeric cell as bold, in the formats that have bold."""


# Tables that earlier releases pickled know the two classes by these names.
Figures = NumericCell
Bold = BoldCell


def format_cell(value: object) -> str:
    """Return a cell's text: counts in full, and other numbers to four digits."""
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    if value is None or value is pd.NA or is_nan:
        return ""
    if isinstance(value, numbers.Integral | np.bool_) or not isinstance(value, numbers.Real):
        return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", str(value))
    number = float(value)
    if 1e3 <= abs(number) < 1e8 and number % 1 == 0.5:  # a score counts a tie as a half
        return f"{number:.1f}"
    return f"{number:.0f}" if 1e4 <= abs(number) < 1e8 else f"{number:.4g}"


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with any meaningful index moved into its columns."""
    unnamed = table.index.names == [None] and pd.api.types.is_integer_dtype(table.index)
    return table if unnamed else table.reset_index()


def _cells(
    table: pd.DataFrame,
    escape: Callable[[str], str] = str,
    bold: str = "%s",
    max_rows: int | None = None,
) -> tuple[list[list[str]], list[bool]]:
    """Return the header and the rows as escaped text, and whether each column holds numbers."""

    def written(value: object) -> str:
        text = escape(format_cell(value))
        return bold % text if isinstance(value, BoldCell) else text

    table = _flat(table)
    shown = table.iloc[:max_rows].itertuples(index=False, name=None)
    rows = [[written(value) for value in row] for row in [table.columns, *shown]]
    if max_rows is not None and len(table) > max_rows:
        rows.append(["..."] * table.shape[1])
    return rows, [kind.kind in "iuf" for kind in table.dtypes]


def to_text(table: pd.DataFrame, max_rows: int | None = None) -> str:
    """Format a table in aligned columns, for a terminal."""
    rows, numeric = _cells(table, max_rows=max_rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(f"{{:{'>' if n else '<'}{w}}}" for n, w in zip(numeric, widths, strict=True))
    return "\n".join(layout.format(*row).rstrip() for row in rows)


def to_csv(table: pd.DataFrame) -> str:
    """Format a table as CSV, with numbers in full.

    Text that a spreadsheet would evaluate or convert, such as `=A1`, `007`, `1/2` or the mark `+`,
    gets a leading `'`.

    Returns:
        The CSV text, with CRLF line ends.
    """

    def guard(value: object) -> object:
        if isinstance(value, NumericCell) and not value.startswith("-"):
            return value
        return "'" + value if isinstance(value, str) and _NOT_TEXT.match(value) else value

    guarded = _flat(table).apply(
        lambda c: c if c.dtype.kind in "iufb" else c.astype(object).map(guard)
    )
    # With \r\n as the line end, the writer quotes a lone \r too.
    return guarded.rename(columns=guard).to_csv(index=False, lineterminator="\r\n")


def to_markdown(table: pd.DataFrame) -> str:
    """Format a table as Markdown.

    Returns:
        The text of a pipe table, with any markup in its labels escaped.

    Examples:
        >>> import jaxde, pandas as pd
        >>> table = pd.DataFrame({"algorithm": ["DE"], "error": [0.123456]})
        >>> print(jaxde.stats.to_markdown(table), end="")
        | algorithm | error |
        | :-- | --: |
        | DE | 0.1235 |
    """
    markup = r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])"
    lines, numeric = _cells(table, lambda text: re.sub(markup, r"\\\g<0>", text), "**%s**")
    lines.insert(1, ["--:" if number else ":--" for number in numeric])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def to_latex(table: pd.DataFrame) -> str:
    """Format a table as LaTeX.

    Returns:
        The text of a `tabular` that needs no package, with its labels escaped.
    """
    escapes = str.maketrans(_LATEX)
    rows, numeric = _cells(table, lambda text: text.translate(escapes), r"\textbf{%s}")
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    columns = "".join("r" if number else "l" for number in numeric)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def to_html(table: pd.DataFrame, caption: str = "", max_rows: int | None = None) -> str:
    """Format a table as HTML, with an optional caption and at most `max_rows` rows.

    Returns:
        The text of a `<table>`, with its labels escaped. Its classes keep a notebook from
            typesetting a label's dollar signs.
    """
    (header, *body), _ = _cells(table, html.escape, "<strong>%s</strong>", max_rows)

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>\n"

    return (
        '<table class="dataframe tex2jax_ignore mathjax_ignore">\n'
        + (f"<caption>{html.escape(caption)}</caption>\n" if caption else "")
        + f"<thead>{line('th', header)}</thead>\n"
        + f"<tbody>\n{''.join(line('td', row) for row in body)}</tbody>\n</table>"
    )


_WRITERS = {".csv": to_csv, ".md": to_markdown, ".tex": to_latex, ".html": to_html}


def export(table: pd.DataFrame, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a table to a file, in the format that the suffix names: .csv, .md, .tex or .html.

    The text is that of `to_csv`, `to_markdown`, `to_latex` or `to_html`.
    """
    suffix = match_name("table suffix", Path(path).suffix, _WRITERS)
    text = _WRITERS[suffix](table)
    # Without a byte-order mark, spreadsheets and browsers guess a legacy code page.
    marked = suffix in (".csv", ".html") and not text.isascii()
    with storage.atomic(path, overwrite) as file:
        file.write(text.encode("utf-8-sig" if marked else "utf-8"))
