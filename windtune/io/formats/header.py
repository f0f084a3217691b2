"""Finds the table among a file's first rows: its header, its units and where its data begins."""

import functools
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from windtune.errors import InputError
from windtune.io.columns import TIME_WORDS, words
from windtune.io.table import NoRows, check_width
from windtune.io.values.numbers import MISSING, tidy

Row = list[str]

# How much a row looks like a reading; see `weight`.
DATED = 30
NUMERIC = 10
ENTRY = 1

_LONGEST_VALUE = 200  # characters; a pattern could take long over more
_NUMBER = re.compile(
    r"[-+−]?(\d[\d ,.'\u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?( ?[^\W\d_]{1,3}(/s)?| ?[%°]C?)?"
)
_DATE = re.compile(
    r"\d[-/.年]\d\d?[-/.月]\d|^\d{4}_\d\d_\d|\d:\d\d|\d[- ][^\W\d_]{3,9}\.?[- ]\d|^\d{8}T\d"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[kmg]?(w|wh|var|va|v|a)|\w{1,7}/\w{1,7}\^?\d?|°.?|%|-+|deg\w*|[hk]?pa|mbar|k|c|m|mm"
    r"|rpm|hz|s|ts|rn|smp|avg|std|max|min|tot|wvc|units?|[ymd]{2,4}[-/.].*|hh:mm.*"
    r"|0[.,]1 ?m/s",
    re.IGNORECASE,
)


def classify(cell: str) -> str:
    """``blank``, ``date``, ``number`` or ``text``."""
    return _classified(cell[:_LONGEST_VALUE])


@functools.lru_cache(maxsize=4096)  # the first rows are gone through several times
def _classified(cell: str) -> str:
    cell = tidy(cell)
    if cell.casefold() in MISSING:
        return "blank"
    if _DATE.search(cell) and not re.search(r"[;\t|]|\d,[-\d]|[^\W\d_]{10}", cell):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else "text"


def weight(row: Row) -> int:
    """`DATED`, `NUMERIC`, `ENTRY` for a row such as ``Height: 58``, or 0 if it has no value."""
    kinds = [classify(cell) for cell in row[:50]]
    if "date" in kinds:
        return DATED if "number" in kinds or len(row) > 2 else ENTRY
    if "number" not in kinds:
        return 0
    if kinds.count("number") > 1 and re.fullmatch(r"\d{8,19}", row[0].strip()):
        return DATED  # by compact digits, or by the seconds since 1970
    return NUMERIC if kinds.count("number") > 1 or kinds[0] == "number" else ENTRY


def is_filled(row: Row) -> bool:
    return any(cell.strip() for cell in row)


def body_of(rows: list[Row]) -> list[Row]:
    """Rows that are surely of the table, later ones first.

    They have the commonest width among the rows with a value, unless those are a long preamble or
    a long footer. Then they are the weightiest unbroken run of like rows.
    """
    rows = list(filter(is_filled, rows))
    weights = list(map(weight, rows))
    valued = [place for place in reversed(range(len(rows))) if weights[place]]
    if not valued:
        return []
    later = valued[: len(valued) - len(valued) // 3]
    width = Counter(len(rows[place]) for place in later).most_common(1)[0][0]
    common = [place for place in valued if len(rows[place]) == width]

    alike = itertools.groupby(reversed(range(len(rows))), lambda n: (len(rows[n]), weights[n]))
    runs = [list(run) for (_, heft), run in alike if heft > ENTRY]
    run = max(runs, key=lambda run: weights[run[0]] * len(run), default=[])
    if len(run) > 1 and run[-1] > 0:
        usual_weight = statistics.median_high(weights[place] for place in common)
        outweighs_them = weights[run[0]] > usual_weight and (
            usual_weight == ENTRY or len(run) > len(common) / 3
        )
        is_below_them = common[0] < run[-1] and not weights[run[-1] - 1]
        if outweighs_them or is_below_them:
            common = run
    return [rows[place] for place in common]


class Body:
    """What the rows of a table look like.

    Attributes:
        model: One such row.
        kinds: What `classify` says of each column's usual cell.
        key: The column that most likely holds the stamp.
    """

    def __init__(self, rows: list[Row]) -> None:
        self.model = rows[0]
        self.width = len(self.model)
        check_width(self.width)
        sample = rows[: max(2 * len(rows) // 3, 1)][:40]
        self.kinds = [_usual_kind(cells) for cells in zip(*sample, strict=True)]
        keys = [self.kinds.index(kind) for kind in ("date", "number") if kind in self.kinds]
        self.key = keys[0] if keys else 0
        # Stamps that are numbers are long ones, unlike the coordinates in a table above the header.
        lengths = {_leading_digits(row[self.key]) for row in sample}
        self._digits = min(lengths) if len(lengths) == 1 and min(lengths) >= 5 else 0

    def _found_under(self, row: Row, *kinds: str) -> list[str]:
        """What `classify` says of the row's cells in the columns of these kinds."""
        pairs = zip(row, self.kinds, strict=False)
        return [classify(cell) for cell, kind in pairs if kind in kinds]

    def is_data(self, row: Row) -> bool:
        """Whether a row is one of them, though its stamp or a few cells may be broken."""
        if len(row) <= self.key or row[0].lstrip().startswith("#"):
            return False
        stamp = row[self.key]
        if not re.search(r"\d", stamp):
            return False
        found = self._found_under(row, "date", "number")
        wrong = found.count("text")
        if classify(stamp) == self.kinds[self.key] and len(row) >= self.width / 2:
            if classify(stamp) == "date":
                return True
            return wrong <= len(found) / 3 and _leading_digits(stamp) >= self._digits
        is_complete = len(row) == self.width and found.count("number") >= max(self.width - 2, 2)
        return is_complete and classify(stamp) == "text" and wrong == 1

    def holds_readings(self, row: Row) -> bool:
        """Whether it has numbers where they have, whatever its stamp."""
        found = self._found_under(row, "number")
        return len(row) == self.width and found.count("number") > len(found) / 2

    def is_like_model(self, row: Row) -> bool:
        """Whether its cells are of the model's kinds, and its dates are written alike."""

        def shape(cell: str) -> str:
            return re.sub(r"\w+", "0", cell.strip()) if classify(cell) == "date" else classify(cell)

        pairs = itertools.zip_longest(map(shape, row[: self.width]), map(shape, self.model))
        return all(ours == theirs or "blank" in (ours, theirs) for ours, theirs in pairs)

    def has_note(self, row: Row, width: int) -> bool:
        """Whether the cells beyond ``width`` are a remark, and not values pushed aside."""
        in_place = all(
            (classify(cell) == "number") == (kind == "number") or classify(cell) == "blank"
            for cell, kind in zip(row, self.kinds, strict=False)
        )
        return in_place and (not row[width].strip() or classify(row[width]) == "text")


def _usual_kind(cells: Iterable[str]) -> str:
    counts = Counter(map(classify, cells))
    kind = max(("date", "number", "text"), key=counts.__getitem__)
    return kind if counts[kind] else "blank"


def _leading_digits(cell: str) -> int:
    return len(re.split(r"\D", cell.strip())[0])


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Where a table's parts are. Rows count from 0."""

    header: int | None
    first: int
    """The first row of data."""
    names: list[str]
    unnamed: int
    """How many filled columns lie beyond the header's end."""
    units: list[str]
    body: Body
    skipped: list[int]
    """The rows between the header and the data that hold numbers, but have no stamp."""
    preamble: list[Row]
    """All rows above the data."""


def find_layout(rows: list[Row], header_line: int | None) -> Layout:
    """The layout of a file's first rows. ``header_line`` is the user's, from 1, or 0 for none."""
    if (header_line or 0) > len(rows):
        raise InputError(f"--header-line is {header_line}, but it has {len(rows)} lines.")
    if not (surely := body_of(rows)):
        raise NoRows("It has no rows of data." if any(map(any, rows)) else "It is empty.")
    body = Body(surely)
    first = _first_of_data(rows, body, header_line)
    above = [place for place in range(first) if is_filled(rows[place])]
    if header_line is None:
        header = max(reversed(above), key=lambda n: _header_score(rows[n], body), default=None)
    else:
        header = header_line - 1 if header_line else None
    names = [] if header is None else _names(rows[header], body)
    below = [place for place in above if header is None or place > header]
    unit_rows = [rows[place] for place in below if any(map(_UNIT.fullmatch, rows[place]))]
    return Layout(
        header=header,
        first=first,
        names=names + [""] * (body.width - len(names)),
        unnamed=sum(kind != "blank" for kind in body.kinds[len(names) :]) if names else 0,
        units=[cell.strip(" []()") for cell in unit_rows[0]] if unit_rows else [],
        body=body,
        skipped=[place for place in below if names and body.holds_readings(rows[place])],
        preamble=rows[:first],
    )


def _first_of_data(rows: list[Row], body: Body, header_line: int | None) -> int:
    filled = [place for place in range(header_line or 0, len(rows)) if is_filled(rows[place])]
    data = [body.is_data(rows[place]) for place in filled]
    if not any(data):
        raise InputError("No rows of data were found. Check --separator and --header-line.")
    # A lone line in the preamble may pass for data, so the next ones must do so too.
    starts = (n for n in range(len(data)) if data[n] and data[n : n + 4].count(False) <= 1)
    start = next(starts, data.index(True))
    if header_line is not None:
        return filled[start]
    # Rows that are unlike the model, and that another header follows, are a table in the preamble.
    alike = (n for n in range(start, len(data)) if data[n] and body.is_like_model(rows[filled[n]]))
    for n in reversed(range(start + 1, next(alike, start))):
        kinds = [classify(cell) for cell in rows[filled[n]][: body.width]]
        if not data[n] and kinds.count("text") >= max(2, 0.6 * body.width):
            return filled[data.index(True, n)]
    return filled[start]


def _without_notes(row: Row, width: int) -> Row:
    """An empty name sets a heading for remarks apart from the table's own."""
    has_gap = len(row) > width and not row[width].strip()
    return row[:width] if has_gap else list(row)


def _header_score(row: Row, body: Body) -> float:
    """A header has a distinct word for each column, and a word for time above the stamps."""
    row = [cell.strip() for cell in _without_notes(row, body.width)]
    names = [cell for cell in row[: body.width] if cell and not _UNIT.fullmatch(cell)]
    names_time = len(row) > body.key and bool(TIME_WORDS.search(words(row[body.key])))
    misfit = max(body.width - len(row), 0) + sum(map(bool, row[body.width :]))
    values = sum(classify(cell) != "text" for cell in names)
    return len(names) + len(set(names)) / 2 + 2 * names_time - misfit - values / 2


def _names(header: Row, body: Body) -> list[str]:
    names = _without_notes(header, body.width)
    if names:
        names[0] = names[0].lstrip("# ")
    while len(names) > body.width and not names[-1].strip():
        names.pop()
    if len(names) == body.width - 1 and body.kinds[-1] != "blank":
        # R writes no name above its row labels, which are the stamps or stand before them.
        timed = [place for place, name in enumerate(names) if TIME_WORDS.search(words(name))]
        if body.key == 0 and not timed:
            return ["time", *names]
        if timed and timed[0] == body.key - 1:
            return ["row", *names]
    return names
