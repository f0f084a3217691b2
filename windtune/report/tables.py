"""Tables as files: exact values as CSV or Parquet, and rounded ones for a page and for LaTeX."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from windtune.report.wording import LEAK_MARK
from windtune.runtime.files import replacing
from windtune.runtime.spreadsheets import spreadsheet_safe

Content = bytes | Iterable[pd.DataFrame]
"""That of a file: its bytes, or the pieces of a Parquet table."""

# What pandas' escaping leaves, and LaTeX's default font would print as something else.
_LATEX = str.maketrans(
    {
        "<": "$<$",
        ">": "$>$",
        "|": "$|$",
        "±": r"$\pm$",
        "†": r"$\dagger$",
        "–": "--",
        # At the start of a row, these would be read as part of the line break before it.
        "[": "{[}",
        "*": "{*}",
    }
)


@dataclass(frozen=True, kw_only=True)
class Table:
    """One table of results."""

    values: pd.DataFrame
    """What the CSV file holds."""
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    bold: Collection[tuple[int, int]] = ()
    """The row and the column of each bold cell."""
    notes: Sequence[str] = ()
    """Short lines of our own, which LaTeX prints below the table."""

    def files(self, name: str, *, leaks: bool) -> dict[str, bytes]:
        """The CSV and the LaTeX file. Both are marked if the scores leak."""
        notes = [LEAK_MARK, *self.notes] if leaks else self.notes
        return {
            f"{name}.csv": csv(self.values, leaks=leaks),
            f"{name}.tex": self._latex(notes).encode(),
        }

    def _latex(self, notes: Sequence[str]) -> str:
        """A ``tabular``. The header is styled as its first row, so it may hold any text twice."""
        lines = [self.header, *self.rows]
        cells = pd.DataFrame(lines).map(lambda text: unicodedata.normalize("NFC", text))
        styles = pd.DataFrame("", cells.index, cells.columns)
        for row, column in self.bold:
            styles.iloc[row + 1, column] = "textbf:--rwrap"
        styler = cells.style.format(lambda text: str(text).translate(_LATEX), escape="latex")
        styler.apply(lambda _: styles, axis=None).hide(axis="index").hide(axis="columns")
        width = len(self.header)
        text = styler.to_latex(column_format="l" + "r" * (width - 1))
        begin, header, *body, end = text.splitlines()
        below = [rf"\multicolumn{{{width}}}{{l}}{{{note.translate(_LATEX)}}} \\" for note in notes]
        ruled = [begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", *below, end]
        return "\n".join([r"% Needs \usepackage{booktabs}.", *ruled, ""])


def csv(table: pd.DataFrame, *, leaks: bool = False) -> bytes:
    """The table as a file that is safe to open. If it ``leaks``, a last column says so."""
    table = table.reset_index(drop=True)
    if leaks and "leaks" not in table:
        table = table.assign(leaks=1)
    return spreadsheet_safe(table).to_csv(index=False).encode()


def write_files(folder: Path, files: Mapping[str, Content]) -> None:
    """Write each file whole or not at all. Its name may begin with a folder."""
    for name, content in files.items():
        with replacing(folder / name) as file:
            if isinstance(content, bytes):
                file.write(content)
            else:
                _write_parquet(file, content)


def _write_parquet(file: BinaryIO, pieces: Iterable[pd.DataFrame]) -> None:
    """Write tables with the same columns as one, holding only one of them in memory."""
    import pyarrow
    import pyarrow.parquet

    tables = (pyarrow.Table.from_pandas(piece, preserve_index=False) for piece in pieces)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
