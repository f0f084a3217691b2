"""Cuts delimited text into cells, and remembers each row's line."""

import contextlib
import csv
import re
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from windtune.errors import InputError
from windtune.io.hints import Hints
from windtune.io.layout import (
    Layout,
    body_of,
    classify,
    distinct_names,
    find_layout,
    weight,
)
from windtune.io.numbers import TENTHS
from windtune.io.options import Reading
from windtune.io.table import Cells, lines_in_words

_HEAD_LINES = (400, 2000, 10_000)  # how far the table is looked for, if the preamble is long
_MAX_LINES_IN_A_RECORD = 500  # bounds the search for the end of each stray quote
_SEPARATORS = ("\t", ";", ",", "|", "spaces", "space")
# Between columns of a space-aligned table: two or more spaces, or any but one before a clock.
_GAPS = {"spaces": r"[ \t]{2,}", "space": r"[ \t]+"}
_BEFORE_CLOCK = r"(?<=\d) (?=\d\d?:\d\d)"


def _split(lines: list[str], separator: str) -> list[list[str]]:
    """One row for each line; a quoted cell that spans lines leaves empty rows after its own."""
    if separator in _GAPS:
        lines = [re.sub(_GAPS[separator], "\t", line.strip()) for line in lines]
        separator = "\t"
    rows: list[list[str]] = [[] for _ in lines]
    for place, row in _records(lines, separator).items():
        rows[place] = row
    return rows


def _records(lines: list[str], separator: str) -> dict[int, list[str]]:
    """Each record's cells, by the line on which it begins."""
    records, place = {}, 0
    while place < len(lines):
        row, length = _split_one(lines[place], separator), 1
        if lines[place].count('"') % 2:
            following = lines[place : place + _MAX_LINES_IN_A_RECORD]
            row, length = _spanning(following, separator) or (row, 1)
        records[place] = row
        place += length
    return records


def _spanning(lines: list[str], separator: str) -> tuple[list[str], int] | None:
    """The record that begins with an open quote and its number of lines; None for a stray quote."""
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        row = next(reader)
    except csv.Error:
        return None
    # Two stray quotes would take in the rows between them, which look like the first.
    first, *others = (line.replace('"', "").split(separator) for line in lines[: reader.line_num])
    alike = sum(_is_alike(first, other) for other in others)
    return None if weight(first) > 1 and alike > len(others) / 2 else (row, reader.line_num)


def _is_alike(row: list[str], other: list[str]) -> bool:
    kinds = [{classify(ours), classify(theirs)} for ours, theirs in zip(row, other, strict=False)]
    unlike = any(len(pair - {"blank"}) > 1 for pair in kinds)
    return len(row) == len(other) and weight(row) == weight(other) and not unlike


def _split_one(line: str, separator: str) -> list[str]:
    if line.count('"') % 2 or '"' not in line or len(line) > csv.field_size_limit():
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _guess_separator(lines: list[str], hints: Hints) -> str:
    has_open_quote = any(line.count('"') % 2 for line in lines)

    def plausibility(separator: str) -> float:
        rows = _split(lines if has_open_quote else lines[-30:], separator)
        body = body_of(list(filter(None, rows))[-30:], hints)
        if not body or len(body[0]) < 2:
            return -1.0
        cells = [cell for row in body for cell in row[:50]]
        clean = sum(
            classify(cell) != "text" or not re.search(r"\d.*[;,|\t]|[;,|\t].*\d", cell)
            for cell in cells
        )
        count = len(body) * (1.0 if any(weight(row) > 1 for row in body) else 0.05)
        return count * clean / len(cells) * (0.7 if separator in _GAPS else 1.0)

    return max(_SEPARATORS, key=plausibility)


def _head(content: bytes, options: Reading) -> list[bytes]:
    """The first lines, as many as it takes to end within the table and not in a preamble."""
    for most in _HEAD_LINES:
        count = most + (options.header_line or 0)
        lines = content.split(b"\n", count)[:count]
        last = [line[:200] for line in lines[-60:] if line.strip()]
        readings = sum(len(re.findall(rb"\d+", line)) >= 3 or line[:1].isdigit() for line in last)
        if len(lines) < count or readings >= 0.8 * len(last) > 0:
            break
    return lines


def cells_of_text(content: bytes, options: Reading, hints: Hints) -> Cells:
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    end = len(content)  # an index, since each copy of a large file takes a noticeable time
    while end and content[end - 1] in b"\n\x1a\0":
        end -= 1
    lines = _head(content[: min(end, 1 << 22)], options)
    head = [line.decode(errors="ignore") for line in lines]
    declared = re.fullmatch(r'"?sep=(.)"?\W*', head[0], re.IGNORECASE)
    separator = {"tab": "\t", "\\t": "\t", " ": "space"}.get(
        options.separator or "", options.separator
    )
    separator = (
        separator
        or (declared and declared[1])
        or _guess_separator([x for x in head if x.strip(" \t,;")], hints)
    )
    if separator not in _GAPS and (len(separator.encode()) != 1 or separator in '"\n'):
        raise InputError(f"The separator {separator!r} must be one character, 'tab' or 'space'.")
    rows = _split(head, separator)
    layout = _layout(rows, options, hints)
    body = content[sum(len(line) + 1 for line in lines[:-1][: layout.first]) : end]
    delimiter = separator
    if separator in _GAPS:
        text, delimiter = body.decode(), "\t"
        if layout.unnamed:  # a date and its clock share a name
            text = re.sub(_BEFORE_CLOCK, "T", text)
            layout = _layout(
                _split([re.sub(_BEFORE_CLOCK, "T", x) for x in head], separator), options, hints
            )
        body = re.sub(
            _GAPS[separator], "\t", re.sub(r"(?m)^[ \t]+|(?<![ \t])[ \t]+$", "", text)
        ).encode()
    elif f'{separator} "'.encode() in body[:10_000]:
        body = re.sub(b'(?<=%s) +(?=")' % re.escape(separator.encode()), b"", body)
    if layout.unnamed and options.header_line is None:
        raise InputError(
            f"The rows have {layout.unnamed} more cells than the header has names. If a decimal "
            "comma is also the separator, export the file again. If the names do belong to the "
            f"first columns, confirm that with --header-line {(layout.header or 0) + 1}."
        )
    columns, places, odd = _parse(body, delimiter, len(layout.names))
    if separator in _GAPS:  # a blank cell leaves no trace, so the others cannot be placed
        odd = {n: row if len(row) >= len(layout.names) else [row[0], ""] for n, row in odd.items()}
    cells = _cells(layout, columns, places, odd, hints)
    cells.units |= _tenths_in_legend(head[: layout.first], list(cells.columns), hints)
    cells.how["separator"] = {"\t": "tab"}.get(separator, separator)
    return cells


def _tenths_in_legend(preamble: list[str], names: list[str], hints: Hints) -> dict[str, str]:
    """The units of columns that a line such as ``# FH : wind speed (in 0.1 m/s)`` explains."""
    if hints.before_version_3:
        return {}
    explained = (re.match(r"[#\s]*(\w+)\s*[:=]", line) for line in preamble if TENTHS.search(line))
    return {match[1]: "0.1 m/s" for match in explained if match and match[1] in names}


def cells_of_rows(rows: list[list[str]], options: Reading, hints: Hints) -> Cells:
    layout = _layout(rows[: _HEAD_LINES[0] + (options.header_line or 0)], options, hints)
    return _cells(layout, [], np.empty(0, int), dict(enumerate(rows[layout.first :])), hints)


def _layout(rows: list[list[str]], options: Reading, hints: Hints) -> Layout:
    if (options.header_line or 0) > len(rows):
        raise InputError(f"--header-line is {options.header_line}, but it has {len(rows)} lines.")
    return find_layout(
        rows, None if options.header_line is None else options.header_line - 1, hints
    )


def _count_lines(body: bytes) -> int:
    """Several times quicker than ``bytes.count``; in blocks, to need no copy of the whole."""
    cells, block = np.frombuffer(body, "u1"), 1 << 18
    starts = range(0, len(cells), block)
    return 1 + sum(int(np.count_nonzero(cells[n : n + block] == ord("\n"))) for n in starts)


def _parse(body: bytes, separator: str, width: int) -> tuple[list[Any], Any, dict[int, list[str]]]:
    """The columns of the regular rows, their places, and the other rows by place."""
    odd: dict[int, list[str]] = {}

    def keep(row: Any) -> str:
        odd[row.number - 1] = _split_one(row.text, separator)
        return "skip"

    names, total = list(map(str, range(width))), _count_lines(body)
    with contextlib.suppress(pa.ArrowInvalid):
        table = arrow_csv.read_csv(
            pa.BufferReader(body if total > 1 else body + b"\n"),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=separator, ignore_empty_lines=False, invalid_row_handler=keep
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
        if table.num_rows + len(odd) == total:
            places = np.delete(np.arange(total), list(odd))
            return [column.combine_chunks() for column in table.columns], places, odd
    # A quote took in other lines: those of a cell with line breaks, or rows, if it is a stray one.
    return [], np.empty(0, int), _records(body.decode().split("\n"), separator)


def _cells(
    layout: Layout, columns: list[Any], places: Any, odd: dict[int, list[str]], hints: Hints
) -> Cells:
    width, warnings, long = len(layout.names), [], []
    if odd:
        long = [place for place, row in odd.items() if any(cell.strip() for cell in row[width:])]
        noted = [] if hints.version_1 else [place for place in long if layout.has_note(odd[place])]
        if noted:
            long = sorted(set(long) - set(noted))
        if noted and not hints.repeated:
            warnings.append(f"The notes to the right of {_lines(layout, noted)} are left out.")
        short = [place for place, row in odd.items() if 1 < len(row) < width]
        if len(long) > max((len(places) + len(odd)) / 5, 3):
            raise InputError(
                f"Many rows have more than {width} cells ({_lines(layout, long)}). If a decimal "
                "comma is also the separator, export the file again; otherwise set --separator."
            )
        if long:
            warnings.append(f"Left out for having too many cells: {_lines(layout, long)}.")
        if short:
            warnings.append(f"Too few cells, so values are missing: {_lines(layout, short)}.")
        for place in long:
            del odd[place]
        padded = [(row + [""] * width)[:width] for row in odd.values()]
        extra = [pa.array([row[n] for row in padded], pa.string()) for n in range(width)]
        places = np.concatenate([places, list(odd)]).astype(int)
        order = np.argsort(places, kind="stable")
        parts = zip(columns, extra, strict=True) if columns else zip(extra, strict=True)
        columns, places = (
            [pa.concat_arrays(list(part)).take(order) for part in parts],
            places[order],
        )
    if layout.skipped and not hints.repeated:
        skipped = lines_in_words([row + 1 for row in layout.skipped])
        warnings.append(f"Left out below the header, for having no valid timestamp: {skipped}.")
    if layout.header is None:
        warnings.append("There is no header, so the columns are column_1, column_2 and so on.")
    names = distinct_names(layout.names, warnings)
    kept = [
        (name, column)
        for name, written, column in zip(names, layout.names, columns, strict=True)
        if written.strip() or any(value.strip() for value in column.unique().to_pylist())
    ]
    return Cells(
        columns=dict(kept),
        lines=places + layout.first + 1,
        units=dict(zip(names, layout.units, strict=False)),
        how={"header_line": 0 if layout.header is None else layout.header + 1},
        warnings=warnings,
        dropped=len(long),
    )


def _lines(layout: Layout, places: list[int]) -> str:
    return lines_in_words([place + layout.first + 1 for place in places])
