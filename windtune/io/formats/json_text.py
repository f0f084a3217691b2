"""Reads JSON, as one document or as one record to a line."""

import json
import re
from typing import Any

import pyarrow as pa

from windtune.errors import InputError, unknown_name
from windtune.io.columns import ISSUE_WORDS, words
from windtune.io.durations import DAY
from windtune.io.formats.header import classify
from windtune.io.formats.json_shapes import JsonTable, name_of, tables_in, too_deep
from windtune.io.formats.rows import one_offset
from windtune.io.formats.typed import cell_text, typed_cells
from windtune.io.options import Reading, WeatherConfig
from windtune.io.table import Cells, listed

MAX_BYTES = 128 * 1024**2  # as Python's objects, JSON takes up to 25 times its size
_START = re.compile(rb'\s*(\{\s*["}]|\[\s*([\[{\]]|"[^"]*"\s*,))')  # but not "[Header]"
_REMARKS = re.compile(rb"((//|```).*\n)+")  # a comment, or the fence of a pasted block
_SPACE = re.compile(r"[\s,]*")
_DOT_NET_DATE = re.compile(r"/Date\((-?\d{1,14})([-+]\d{4})?\)/")  # milliseconds in UTC


def cells_of_json(content: bytes, options: Reading) -> Cells | None:
    """The document's table, or None if ``content`` is no JSON."""
    if (remarks := _REMARKS.match(content)) and _START.match(content, remarks.end()):
        content = content[remarks.end() :].rstrip(b"`\r\n ")
    if not _START.match(content) or _is_table_below_json(content):
        return None
    if len(content) > MAX_BYTES:
        raise InputError("It is over the limit of 128 MiB for JSON. Split it, or export it as CSV.")
    document = _parsed(content.decode())
    warnings: list[str] = []
    table = _chosen(tables_in(document), document, options.sheet, warnings)
    about = _metadata(document)
    columns = [(name_of(keys), cells) for keys, cells in table.columns.items()]
    if isinstance(options, WeatherConfig):
        columns += [
            (key, [time] * table.rows) for key, time in _times_of_issue(about, dict(columns))
        ]
    cells = typed_cells([name for name, _ in columns], [_array(c) for _, c in columns])
    cells.warnings += warnings
    cells.units = _units(about, table, list(cells.columns))
    cells.note(format="JSON", sheet=".".join(table.path) or None)
    cells.offset = _offset(document)
    return cells


def _is_table_below_json(content: bytes) -> bool:
    """Whether JSON is only the preamble of a text table, whose last lines have no brackets."""
    last = [line for line in content[-2000:].splitlines()[1:] if line.strip()][-3:]
    row = rb'"?[^\[\]{}",;\t]+"?[,;\t][^\[\]{}]*[^\[\]{},\s]\s*'
    return len(last) == 3 and all(re.fullmatch(row, line) for line in last)


def _parsed(text: str) -> Any:
    """The document, or a list of them if several follow one another."""
    decoder = json.JSONDecoder()
    documents = []
    place = 0
    try:
        while (place := _SPACE.match(text, place).end()) < len(text):  # type: ignore[union-attr]
            document, place = decoder.raw_decode(text, place)
            documents.append(document)
        if re.search(r"(?i)\\ud[89a-f]", text):  # JSON can spell half a character; UTF-8 cannot
            documents = json.loads(
                json.dumps(documents, ensure_ascii=False).encode(errors="replace")
            )
    except RecursionError:
        raise too_deep() from None
    except ValueError as error:
        raise InputError(f"The JSON is broken or cut short: {str(error)[:100]}.") from None
    return documents[0] if len(documents) == 1 else documents


def _chosen(
    found: list[JsonTable], document: Any, key: str | None, warnings: list[str]
) -> JsonTable:
    wide = sorted((t for t in found if len(t.columns) > 1), key=lambda table: -table.rows)
    tables = [table for table in wide if table.time is not None] or wide
    if not tables:
        said = json.dumps(document)[:150]  # a service's own error, as often as not
        raise InputError(f"The JSON holds neither records nor arrays of equal length: {said}")
    names = [".".join(table.path) for table in tables]
    if key is not None and len(tables) > 1:
        if key not in names:
            raise unknown_name("key in the JSON", key, names)
        return tables[names.index(key)]
    if len(tables) > 1:
        if tables[1].rows > tables[0].rows / 10 + 10 or tables[1].rows == tables[0].rows:
            raise InputError(
                f"The JSON holds several tables: {listed(names)}. Choose with --sheet."
            )
        warnings.append(f"{names[0]!r} is read, and not {listed(names[1:])}. Choose with --sheet.")
    return tables[0]


def _metadata(document: Any) -> dict[str, Any]:
    """The entries at the top of the document, and in the objects that services keep for such."""
    top = document[0] if isinstance(document, list) else document
    about = dict(top) if isinstance(top, dict) else {}
    for key in ("properties", "meta", "metadata"):
        if isinstance(about.get(key), dict):
            about = about[key] | about
    return about


def _times_of_issue(about: dict[str, Any], columns: dict[str, Any]) -> list[tuple[str, str]]:
    return [
        (key, value)
        for key, value in about.items()
        if key not in columns and ISSUE_WORDS.search(words(key))
        if isinstance(value, str) and classify(value) == "date"
    ][:1]


def _units(about: dict[str, Any], table: JsonTable, names: list[str]) -> dict[str, str]:
    given = about.get(f"{'.'.join(table.path)}_units") or about.get("units")
    known = given if isinstance(given, dict) else {}
    return {name: known[name] for name in names if isinstance(known.get(name), str)}


def _offset(document: Any) -> float | None:
    """Open-Meteo's stamps are local, with one offset for them all."""
    sites = document if isinstance(document, list) else [document]
    stated = [site.get("utc_offset_seconds") for site in sites if isinstance(site, dict)]
    return one_offset({value for value in stated if isinstance(value, int) and abs(value) < DAY})


def _array(cells: list[Any]) -> pa.Array:
    """Numbers if all cells are, and otherwise text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {str} and _DOT_NET_DATE.fullmatch(cells[0] or ""):
        found = (_DOT_NET_DATE.fullmatch(cell or "") for cell in cells)
        return pa.array([match and int(match[1]) for match in found], pa.timestamp("ms", "UTC"))
    if kinds in ({int}, {bool}, {str}, {float}, {int, float}):
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array(["" if cell is None else cell_text(cell) for cell in cells])
