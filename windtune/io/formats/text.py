"""Cuts delimited text into cells: the first lines to find the header, and the rest with Arrow."""

import csv
import re
from collections import deque
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from windtune.errors import InputError
from windtune.io.formats.header import ENTRY, Row, body_of, classify, find_layout, weight
from windtune.io.formats.rows import HEAD_ROWS, cells_of_body, footer_length
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells

_MOST_LINES = 10_000  # of a preamble or a footer
_MOST_BYTES = 1 << 22  # of the same
_MOST_LINES_IN_A_CELL = 500
_SEPARATORS = ("\t", ";", ",", "|", "spaces", "space")
_SPELLINGS = {"tab": "\t", "\\t": "\t", " ": "space"}
# Between columns of a space-aligned table: two or more spaces, or any but one before a clock.
_GAPS = {"spaces": r"[ \t]{2,}", "space": r"[ \t]+"}
_BEFORE_CLOCK = r"(?<=\d) (?=\d\d?:\d\d)"
_OPEN_QUOTE = re.compile(rb'(?:^|(?<=[,;\t| ]))"((?:[^"]|"")*+)$')
_CLOSING_QUOTE = re.compile(rb'((?:[^"]|"")*+)"\s*(?:[,;\t|]|$)')
_STAMPED = re.compile(r"\d[-/. ]\w+[-/. ]\d|\d:\d\d|\d{8}")


def cells_of_text(content: bytes, options: Reading, plan: ReadingPlan) -> Cells:
    """The table in a text of UTF-8."""
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    has_last_line_end = content.endswith(b"\n")
    content = _one_line_a_row(content.rstrip(b"\n\x1a"))
    head = _head(content, options)
    separator = _separator(head, options)
    delimiter = separator
    layout = find_layout([_split(line, separator) for line in head], options.header_line)
    if separator in _GAPS:
        delimiter = "\t"
        if layout.unnamed:  # a date and its clock share a name
            content = re.sub(_BEFORE_CLOCK.encode(), b"T", content)
            rows = [_split(line, separator) for line in _head(content, options)]
            layout = find_layout(rows, options.header_line)
        content = re.sub(rb"(?m)^[ \t]+|(?<![ \t])[ \t]+$", b"", content)
        content = re.sub(_GAPS[separator].encode(), b"\t", content)
    if layout.unnamed and options.header_line is None:
        raise InputError(
            f"The rows have {layout.unnamed} more cells than the header has names. If a decimal "
            "comma is also the separator, export the file again. If the names do belong to the "
            f"first columns, confirm that with --header-line {(layout.header or 0) + 1}."
        )
    body = content.split(b"\n", layout.first)[-1]
    last_lines = reversed(body[-_MOST_BYTES:].rsplit(b"\n", _MOST_LINES))
    last_rows = (_split(line.decode(errors="ignore"), delimiter) for line in last_lines)
    footer = footer_length(last_rows, layout)
    columns, others = _parse(body.rsplit(b"\n", footer)[0], delimiter, len(layout.names))
    last = len(columns[0])  # the place of the last row, if it is the only odd one
    if not has_last_line_end and list(others) == [last] and len(others[last]) < len(columns):
        others[last][-1:] = [""]  # the file broke off, perhaps within a number
    if separator in _GAPS:  # a blank cell leaves no trace, so the others cannot be placed
        others |= {n: [*row[:1], ""] for n, row in others.items() if len(row) < len(layout.names)}
    cells = cells_of_body(layout, columns, others, footer, plan)
    cells.note(separator="tab" if separator == "\t" else separator)
    return cells


def _one_line_a_row(content: bytes) -> bytes:
    """Join the lines of each quoted cell, and disarm the quotes that are never closed.

    Any parser would let a stray quote swallow the rows up to the next one. Empty lines make up for
    the joined ones, so that every row keeps its line's number.
    """
    unpaired = deque(_lines_with_odd_quotes(content))
    if not unpaired:
        return content
    lines = content.split(b"\n")
    while unpaired:
        first = unpaired.popleft()
        opening = _OPEN_QUOTE.search(lines[first])
        if opening is None:
            continue
        last = unpaired[0] if unpaired else first
        if first < last <= first + _MOST_LINES_IN_A_CELL and _ends_cell(
            lines[first + 1 : last + 1]
        ):
            joined = b" ".join(lines[first : last + 1])
            lines[first : last + 1] = [joined] + [b""] * (last - first)
            unpaired.popleft()
        else:
            lines[first] = lines[first][: opening.start()] + b"'" + opening[1]
    return b"\n".join(lines)


def _lines_with_odd_quotes(content: bytes) -> list[int]:
    if b'"' not in content:
        return []
    all_others = bytes(set(range(256)) - set(b'"\n'))
    unpaired = content.translate(None, all_others).replace(b'""', b"")
    return [place for place, quote in enumerate(unpaired.split(b"\n")) if quote]


def _ends_cell(lines: list[bytes]) -> bool:
    """Whether the lines are the rest of a quoted cell, and not rows up to a second stray quote."""
    closing = _CLOSING_QUOTE.match(lines[-1])
    if closing is None:
        return False
    inside = [line[:200].decode(errors="ignore") for line in (*lines[:-1], closing[1])]
    rows = [line for line in inside if _STAMPED.search(line) and re.search(r"\d[,;\t|]", line)]
    return len(rows) <= len(inside) / 2


def _head(content: bytes, options: Reading) -> list[str]:
    """The first lines, as many as it takes to end within the table and not in a preamble."""
    start = content[:_MOST_BYTES].decode(errors="ignore")
    for most in (HEAD_ROWS, 5 * HEAD_ROWS, _MOST_LINES):
        count = most + (options.header_line or 0)
        lines = start.split("\n", count)[:count]
        last = [line[:200] for line in lines[-60:] if line.strip()]
        readings = sum(len(re.findall(r"\d+", line)) >= 3 or line[0].isdigit() for line in last)
        if len(lines) < count or readings >= 0.8 * len(last) > 0:
            break
    return lines


def _separator(head: list[str], options: Reading) -> str:
    """The user's separator, the one that Excel's first line declares, or the most plausible."""
    if options.separator:
        separator = _SPELLINGS.get(options.separator, options.separator)
    elif declared := re.fullmatch(r'"?sep=(.)"?\W*', head[0], re.IGNORECASE):
        separator = declared[1]
    else:
        lines = [line for line in head if line.strip(" \t,;")]
        # The table is at the end of the head, or else its rows are the richest in numbers.
        stamped = [line for line in lines if _STAMPED.search(line[:200])]
        stamped.sort(key=lambda line: len(re.findall(r"\d+", line[:200])))
        samples = {tuple(lines[-30:]), tuple(stamped[-30:])}
        return max(_SEPARATORS, key=lambda one: max(_plausibility(s, one) for s in samples))
    if separator not in _GAPS and (len(separator.encode()) != 1 or separator in '"\n\r'):
        raise InputError(f"The separator {separator!r} must be one character, 'tab' or 'space'.")
    return separator


def _plausibility(lines: tuple[str, ...], separator: str) -> float:
    """How many of the lines the separator cuts into like rows of clean cells."""
    body = body_of([_split(line, separator) for line in lines])
    if not body or len(body[0]) < 2:
        return -1.0
    cells = [cell for row in body for cell in row[:50]]
    uncut = [
        c for c in cells if classify(c) == "text" and re.search(r"\d.*[;,|\t]|[;,|\t].*\d", c[:200])
    ]
    score = len(body) * (1 - len(uncut) / len(cells))
    if all(weight(row) <= ENTRY for row in body):
        score *= 0.05  # a list of settings
    if separator in _GAPS:
        score *= 0.7  # delimited files are often padded, too
    return score


def _split(line: str, separator: str) -> Row:
    if separator in _GAPS:
        line = re.sub(_GAPS[separator], "\t", line.strip())
        separator = "\t"
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _parse(body: bytes, separator: str, width: int) -> tuple[list[Any], dict[int, Row]]:
    """The columns of the rows that have ``width`` cells, and the other rows by their place."""
    others: dict[int, Row] = {}

    def keep_aside(row: Any) -> str:
        others[row.number - 1] = _split(row.text, separator)
        return "skip"

    if f'{separator} "'.encode() in body[:10_000]:  # Arrow knows a quote only at a cell's start
        body = re.sub(b'(?<=%s) +(?=")' % re.escape(separator.encode()), b"", body)
    names = list(map(str, range(width)))
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body + b"\n"),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=separator, ignore_empty_lines=False, invalid_row_handler=keep_aside
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid as error:
        raise InputError(f"It cannot be cut into rows: {str(error)[:100]}") from None
    line_ends = np.count_nonzero(np.frombuffer(body, "u1") == ord("\n"))
    if table.num_rows + len(others) != line_ends + 1:
        raise InputError("A quote in it is never closed. Remove it, or check --separator.")
    return [column.combine_chunks() for column in table.columns], others
