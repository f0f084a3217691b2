"""Tables for a paper. They need the LaTeX package booktabs."""

import unicodedata
from collections.abc import Collection

import pandas as pd

_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "–": "--",
    # At the start of a row, these would be read as part of the line break before it.
    "[": "{[}",
    "*": "{*}",
}


def escaped(text: str) -> str:
    r"""``text`` as LaTeX that prints it.

    >>> print(escaped("50%_off"))
    50\%\_off
    """
    return "".join(_ESCAPES.get(c, c) for c in unicodedata.normalize("NFC", text))


def tabular(cells: pd.DataFrame, bold: Collection[tuple[int, str]] = ()) -> str:
    """A ``tabular`` of these texts. ``bold`` names cells by their row and column."""

    def line(texts: list[str]) -> str:
        return " & ".join(texts) + r" \\"

    def cell(row: int, column: str, text: str) -> str:
        return rf"\textbf{{{escaped(text)}}}" if (row, column) in bold else escaped(text)

    body = [
        line([cell(row, column, text) for column, text in texts.items()])
        for row, texts in enumerate(cells.to_dict("records"))
    ]
    lines = [
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{l{'r' * (cells.shape[1] - 1)}}}",
        r"\toprule",
        line([escaped(column) for column in cells]),
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
