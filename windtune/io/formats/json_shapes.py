"""Finds the tables in a JSON document, in the shapes in which services answer.

``pandas.json_normalize`` covers only one of them, a list of records whose place is known. It also
rounds long names of meters, and fills any number of cells for records with ever new keys.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from windtune.errors import InputError
from windtune.io.formats.header import classify
from windtune.io.table import check_width

MAX_DEPTH = 32  # services nest less than ten deep
MAX_CELLS = 50_000_000  # records with ever new keys would fill far more cells than the file has
# Keys that only wrap, and would lengthen a column's name without telling anything.
_WRAPPERS = {"data", "value", "values", "instant", "details", "properties", "attributes", "fields"}
_WRAPPERS |= {"features", "parameter", "parameters", "observations"}
_NAMING_KEY = re.compile(r"(?i)name|id$|param|element|variable|type|title|fuel")
_SMALLEST_STAMP = 1e7  # as a number: 20240131 is above it, and so are seconds since 1970

Keys = tuple[str, ...]


@dataclass(frozen=True)
class JsonTable:
    """Columns of equal length, each under the keys that lead to it from ``path``."""

    columns: dict[Keys, list[Any]]
    path: Keys = ()

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @property
    def time(self) -> Keys | None:
        """The first column that looks like stamps."""
        return next((keys for keys, cells in self.columns.items() if _is_stamp(cells[-1])), None)

    def under(self, *keys: str) -> Self:
        """The table as seen from further up, where these keys lead to it."""
        return replace(self, path=(*keys, *self.path))


def name_of(keys: Keys) -> str:
    """``("data", "wind", "speed")`` as ``wind.speed``."""
    if telling := [key for key in keys if key not in _WRAPPERS]:
        return ".".join(telling)
    return keys[-1] if keys else "value"


def too_deep() -> InputError:
    return InputError(f"The JSON is nested deeper than the limit of {MAX_DEPTH} levels.")


def tables_in(node: Any, depth: int = 0) -> list[JsonTable]:
    """Every table at or below a node. A plain array is a table of one column."""
    if depth > MAX_DEPTH:
        raise too_deep()
    if not node or not isinstance(node, dict | list):
        return []
    found = _in_object(node, depth) if isinstance(node, dict) else _in_list(node, depth)
    return [table for table in found if table.rows]


def _is_stamp(cell: Any) -> bool:
    if isinstance(cell, str):
        return classify(cell) == "date" or bool(
            re.fullmatch(r"(19|20)\d{4}|\d{8,19}|/Date.*", cell)
        )
    return isinstance(cell, int | float) and cell >= _SMALLEST_STAMP


def _is_plain(node: Any) -> bool:
    return not isinstance(node, dict | list)


def _in_object(node: dict[str, Any], depth: int) -> list[JsonTable]:
    first = next(iter(node.values()))
    if all(key[:1].isdigit() for key in node) and (
        _is_plain(first) or not tables_in(first, depth + 1)
    ):
        # The keys are stamps, or the row numbers that pandas writes.
        rows = _records(list(node.values()), depth)
        key = "time" if _is_stamp(next(iter(node))) else "row"
        return [replace(rows, columns={(key,): list(node), **rows.columns})]
    inner = [
        table.under(key) for key, value in node.items() for table in tables_in(value, depth + 1)
    ]
    return _side_by_side([_with_header(table, node) for table in inner])


def _in_list(node: list[Any], depth: int) -> list[JsonTable]:
    if all(map(_is_plain, node)):
        return [JsonTable({(): node})]
    if all(isinstance(row, list) and all(map(_is_plain, row)) for row in node):
        return [_rows(node)]
    inner = tables_in(node[0], depth + 1)
    has_own_time = any(_is_stamp(cell) for _, cell in _cells(node[0], (), depth))
    if any(table.time is not None and (table.rows > 1 or not has_own_time) for table in inner):
        return _stacked(node, depth)
    if inner and not has_own_time and (len(node) == 1 or inner[0].rows > 3):
        # Named arrays, which run beside an array of stamps further up.
        named = []
        for place, item in enumerate(node):
            keys = (_label(item) or str(place),) if len(node) > 1 else ()
            named += [table.under(*keys) for table in tables_in(item, depth + 1)]
        return _side_by_side(named)
    return [_records(node, depth)]


def _rows(rows: list[list[Any]]) -> JsonTable:
    """From an array for each row, of which the first may be a header."""
    width = max(map(len, rows))
    _check_size(len(rows), width)
    if len({len(row) for row in rows}) > 1:
        return JsonTable({})  # the cells of a short row cannot be placed
    names = [f"column_{place + 1}" for place in range(width)]
    is_header = all(isinstance(cell, str) and classify(cell) == "text" for cell in rows[0])
    if is_header and len(set(rows[0])) == width:
        names, *rows = rows
    return JsonTable({(name,): [row[place] for row in rows] for place, name in enumerate(names)})


def _with_header(table: JsonTable, parent: dict[str, Any]) -> JsonTable:
    """Rows without names take them from a list such as ``columns`` beside them."""
    if ("column_1",) not in table.columns:
        return table
    for key in ("columns", "fields", "header", "headers", "names", "column_names"):
        given = parent.get(key)
        if not isinstance(given, list):
            continue
        names: list[Keys] = [(n if isinstance(n, str) else _label(n) or "",) for n in given]
        if len(set(names)) == len(names) == len(table.columns):
            return replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))
    return table


def _side_by_side(tables: list[JsonTable]) -> list[JsonTable]:
    """Join the tables that have the same stamps, and the arrays that run beside them."""
    check_width(len(tables))
    groups: list[list[JsonTable]] = []
    for table in sorted(tables, key=lambda table: _index_of(table) is None):
        group = next((group for group in groups if _line_up(group[0], table)), None)
        if group is None:
            groups.append([table])
        else:
            group.append(table)
    return [group[0] if len(group) == 1 else _joined(group) for group in groups]


def _index_of(table: JsonTable) -> Keys | None:
    """The column by which a table's rows match another's. A bare array matches by position."""
    if ("row",) in table.columns:
        return ("row",)
    return table.time if len(table.columns) > 1 else None


def _line_up(one: JsonTable, other: JsonTable) -> bool:
    ours = _index_of(one)
    theirs = _index_of(other)
    if ours is None or theirs is None:
        return one.rows == other.rows
    return one.columns[ours] == other.columns[theirs]


def _joined(group: list[JsonTable]) -> JsonTable:
    index = _index_of(group[0])
    wide = [table for table in group if len(table.columns) > 1]
    columns = {} if index is None or index == ("row",) else {index: group[0].columns[index]}
    for table in group:
        prefix = () if len(wide) == 1 and table is wide[0] else table.path
        own = _index_of(table)
        columns |= {(*prefix, *keys): cells for keys, cells in table.columns.items() if keys != own}
    _check_size(group[0].rows, len(columns))
    return JsonTable(columns)


def _stacked(items: list[Any], depth: int) -> list[JsonTable]:
    """One table below the other, each with its item's own values, such as a site or a run."""
    by_path: dict[Keys, list[JsonTable]] = {}
    cells = 0
    for item in items:
        for table in tables_in(item, depth + 1):
            own = dict(_cells(item, (), depth, into_lists=False)) if len(items) > 1 else {}
            own = {keys: cell for keys, cell in own.items() if "units" not in "".join(keys)}
            cells += table.rows * len(own)
            _check_size(cells, 1)
            constant = {k: [cell] * table.rows for k, cell in own.items() if k not in table.columns}
            by_path.setdefault(table.path, []).append(
                replace(table, columns=table.columns | constant)
            )
    found = []
    for path, parts in by_path.items():
        names = dict.fromkeys(keys for part in parts for keys in part.columns)
        _check_size(sum(part.rows for part in parts), len(names))
        columns = {
            keys: [cell for part in parts for cell in part.columns.get(keys, [None] * part.rows)]
            for keys in names
        }
        found.append(JsonTable(columns, path))
    return found


def _records(items: list[Any], depth: int) -> JsonTable:
    """From an object for each row."""
    columns: dict[Keys, list[Any]] = {}
    for row, item in enumerate(items):
        for keys, cell in _cells(item, (), depth):
            if keys not in columns:
                _check_size(len(items), len(columns) + 1)
                columns[keys] = [None] * len(items)
            columns[keys][row] = cell
    return JsonTable(columns)


def _cells(
    node: Any, keys: Keys, depth: int, *, into_lists: bool = True
) -> Iterator[tuple[Keys, Any]]:
    """A record's values, however they are nested. A list that fits no cell becomes a text."""
    if depth > MAX_DEPTH:
        raise too_deep()
    if isinstance(node, dict):
        for key, value in node.items():
            if _is_plain(value):
                yield (*keys, key), value
            elif into_lists or not any(
                inner[:1].isdigit() for inner in value if isinstance(inner, str)
            ):
                yield from _cells(value, (*keys, key), depth + 1, into_lists=into_lists)
    elif not isinstance(node, list):
        yield keys, node
    elif node and into_lists:
        named = {_label(item): item for item in node}
        if len(named) == len(node) and None not in named and all(map(_reading, node)):
            for label, item in named.items():  # [{"name": "ws", "value": 7.5}, ...]
                yield from _cells(item[_reading(item)], (*keys, str(label)), depth + 1)
        elif len(node) == 1:
            yield from _cells(node[0], keys, depth + 1)
        else:
            yield keys, "(a list)"


def _label(item: Any) -> str | None:
    """What an object calls itself."""
    if not isinstance(item, dict):
        return None
    texts = (v for key, v in item.items() if isinstance(v, str) and _NAMING_KEY.search(key))
    return item["name"] if isinstance(item.get("name"), str) else next(texts, None)


def _reading(item: Any) -> str | None:
    """The key of the value in a pair of a name and a value."""
    if not isinstance(item, dict):
        return None
    others = [key for key, value in item.items() if not isinstance(value, str)]
    lone = others[0] if len(item) == 2 and len(others) == 1 else None
    return next((key for key in ("value", "values") if key in item), lone)


def _check_size(rows: int, columns: int) -> None:
    check_width(columns)
    if rows * columns > MAX_CELLS:
        raise InputError(f"Its table has over the limit of {MAX_CELLS:,} cells. Export it as CSV.")
