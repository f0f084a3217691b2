"""Finds the table among a file's first rows: its header, its units and where its data begins."""

import functools
import itertools
import re
from collections import Counter
from dataclasses import dataclass

from windtune.errors import InputError
from windtune.io.columns import words
from windtune.io.hints import Hints
from windtune.io.numbers import MISSING, tidy

MAX_COLUMNS = 2000
_LONGEST_VALUE = 200  # characters; a pattern could take long over more
TIME_WORDS = re.compile(
    r"\b(date|time|datetime|timestamp|tmstamp|stamp|ts|epoch|unix|utc|mtu|datum|zeit\w*|uhrzeit"
    r"|fecha|hora|data|heure|horodatage|tijd|dato|tid)\b|时间|日期|дата|время"
)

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


def _digits(cell: str) -> int:
    return len(re.split(r"\D", cell.strip())[0])


def check_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"It has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Export fewer."
        )


def distinct_names(names: list[str], warnings: list[str]) -> list[str]:
    distinct: dict[str, None] = {}
    for place, written in enumerate(names, start=1):
        name = first = " ".join(written.splitlines()).strip() or f"column_{place}"
        copy = 1
        while name in distinct:
            name = f"{first} #{(copy := copy + 1)}"
        if name != first:
            warnings.append(f"The name {first!r} is repeated, so column {place} is {name!r}.")
        distinct[name] = None
    return list(distinct)


@dataclass(frozen=True, kw_only=True)
class Layout:
    header: int | None
    first: int
    """The first row of data."""
    names: list[str]
    unnamed: int
    """How many filled columns lie beyond the header's end."""
    units: list[str]
    kinds: list[str]
    """What `classify` says of each column's usual cell."""
    skipped: list[int]
    """The rows between the header and the data that hold numbers, but have no stamp."""

    def has_note(self, row: list[str]) -> bool:
        """Whether a row's extra cells are a remark beside it, and not values pushed aside."""
        extra = [cell.strip() for cell in row[len(self.names) :]]
        in_place = all(
            (classify(cell) == "number") == (kind == "number") or classify(cell) == "blank"
            for cell, kind in zip(row, self.kinds, strict=False)
        )
        return in_place and (not extra[0] or classify(extra[0]) == "text")


def weight(row: list[str]) -> int:
    """How much a row looks like a reading: 30 with a date, 10 with numbers, 1 as ``Height: 58``."""
    kinds = [classify(cell) for cell in row[:50]]
    if "date" in kinds:
        return 30 if "number" in kinds or len(row) > 2 else 1
    numbers = kinds.count("number")
    return 10 if numbers > 1 or (numbers and kinds[0] == "number") else numbers


def body_of(rows: list[list[str]], hints: Hints) -> list[list[str]]:
    """The rows of the table, later ones first.

    They have the commonest width among the rows with a value, unless those are a long preamble:
    then they are the weightiest unbroken run of like rows.
    """
    weighed = [(row, weight(row)) for row in rows if any(map(str.strip, row))]
    valued = [(place, row, w) for place, (row, w) in enumerate(weighed) if w]
    if not valued:
        return []
    widths = Counter(len(row) for _, row, _ in reversed(valued[len(valued) // 3 :]))
    common = [item for item in valued if len(item[1]) == widths.most_common(1)[0][0]]
    like = itertools.groupby(enumerate(weighed), key=lambda item: (len(item[1][0]), item[1][1]))
    runs = [(w, list(run)) for (_, w), run in like]
    heft, run = max(reversed(runs), key=lambda item: item[0] * len(item[1]) * (item[0] > 1))
    start = run[0][0]
    if len(run) > 1 and heft > 1 and start and not hints.version_1:
        mere_entries = sum(w == 1 for _, _, w in common) > len(common) / 2
        below_them = common[-1][0] < start and not weighed[start - 1][1]
        if mere_entries or below_them:
            return [row for _, (row, _) in reversed(run)]
    return [row for _, row, _ in reversed(common)]


def _after_small_tables(
    rows: list[list[str]], data: list[bool], start: int, model: list[str]
) -> int:
    """Where the data begins, if the rows at ``start`` belong to a table in the preamble.

    They do if they are unlike ``model``, a row of the data, and another header follows them.
    """

    def shape(row: list[str]) -> list[str]:
        cells = [(classify(cell), cell.strip()) for cell in row[: len(model)]]
        return [re.sub(r"\w+", "0", cell) if kind == "date" else kind for kind, cell in cells]

    def fits(row: list[str]) -> bool:
        pairs = itertools.zip_longest(shape(row), shape(model))
        return all(ours == theirs or "blank" in (ours, theirs) for ours, theirs in pairs)

    first_fit = next((n for n in range(start, len(rows)) if data[n] and fits(rows[n])), start)
    for place in reversed(range(start + 1, first_fit)):
        kinds = [classify(cell) for cell in rows[place][: len(model)]]
        if not data[place] and kinds.count("text") >= max(2, 0.6 * len(model)):
            return data.index(True, place)
    return start


def find_layout(rows: list[list[str]], header: int | None, hints: Hints) -> Layout:
    """``header`` is its row if the user has said so, or -1 for none."""
    body = body_of(rows, hints)
    if not body:
        raise InputError("It has no rows of data." if any(map(any, rows)) else "It is empty.")
    width = len(body[0])
    check_width(width)
    sample = body[: max(2 * len(body) // 3, 1)][:40]
    counts = [Counter(classify(row[column]) for row in sample) for column in range(width)]
    kinds = [
        max(("blank", "date", "number", "text"), key=lambda k: c[k] * (k != "blank"))
        for c in counts
    ]
    key = kinds.index("date" if "date" in kinds else "number" if "number" in kinds else kinds[0])

    # Stamps that are numbers are long ones, unlike the coordinates in a table above the header.
    digits = min(_digits(row[key]) for row in sample)
    digits = digits if digits >= 5 and len({_digits(row[key]) for row in sample}) == 1 else 0

    def is_data(row: list[str]) -> bool:
        if len(row) <= key or not re.search(r"\d", row[key]) or row[0].lstrip().startswith("#"):
            return False
        found = [
            classify(c) for c, kind in zip(row, kinds, strict=False) if kind in ("date", "number")
        ]
        wrong = found.count("text")
        if classify(row[key]) == kinds[key] and len(row) >= width / 2:
            return kinds[key] == "date" or (wrong <= len(found) / 3 and _digits(row[key]) >= digits)
        broken_stamp = classify(row[key]) == "text" and wrong == 1
        return broken_stamp and len(row) == width and found.count("number") >= max(width - 2, 2)

    filled = [index for index, row in enumerate(rows) if any(cell.strip() for cell in row)]
    data = [(header is None or index > header) and is_data(rows[index]) for index in filled]
    starts = (n for n in range(len(filled)) if data[n] and data[n : n + 4].count(False) <= 1)
    start = next(starts, data.index(True) if any(data) else None)
    if start is None:
        raise InputError("No rows of data were found. Check --separator and --header-line.")
    if header is None and not hints.version_1:
        start = _after_small_tables([rows[index] for index in filled], data, start, sample[0])
    above = filled[:start]

    def without_notes(row: list[str]) -> list[str]:
        """An empty name sets a heading for remarks apart from the table's own."""
        apart = len(row) > width and not row[width].strip() and not hints.version_1
        return row[:width] if apart else row

    def plausibility(index: int) -> tuple[float, int]:
        row = [cell.strip() for cell in without_notes(rows[index])]
        names = [cell for cell in row[:width] if cell and not _UNIT.fullmatch(cell)]
        names_time = len(row) > key and bool(TIME_WORDS.search(words(row[key])))
        misfit = max(width - len(row), 0) + sum(map(bool, row[width:]))
        values = sum(classify(cell) != "text" for cell in names)
        return len(names) + len(set(names)) / 2 + 2 * names_time - misfit - values / 2, index

    def holds_readings(row: list[str]) -> bool:
        found = [classify(c) for c, kind in zip(row, kinds, strict=False) if kind == "number"]
        return len(row) == width and found.count("number") > len(found) / 2

    if header is None:
        header = max(above, key=plausibility, default=-1)
    names = list(without_notes(rows[header])) if header >= 0 else []
    if names:
        names[0] = names[0].lstrip("# ")
    while len(names) > width and not names[-1].strip():
        names.pop()
    timed = [place for place, name in enumerate(names) if TIME_WORDS.search(words(name))]
    if len(names) == width - 1 and kinds[-1] != "blank" and timed[:1] == [key - 1][:key]:
        names.insert(0, "row" if key else "time")  # R writes no name above its row labels
    unit_rows = [rows[i] for i in above if i > header and any(map(_UNIT.fullmatch, rows[i]))]
    return Layout(
        header=header if header >= 0 else None,
        first=filled[start],
        names=names + [""] * (width - len(names)),
        unnamed=sum(kind != "blank" for kind in kinds[len(names) :]) if names else 0,
        units=[cell.strip(" []()") for cell in unit_rows[0]] if unit_rows else [],
        kinds=kinds,
        skipped=[i for i in above if i > header >= 0 and holds_readings(rows[i])],
    )
