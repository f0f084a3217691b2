"""From one file's cells to its table: stamps, leads, numbers and labels."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import words
from windtune.io.dates import DAY, Stamps
from windtune.io.hints import Hints
from windtune.io.long_form import is_identifier, is_lead, may_name_series
from windtune.io.matrix import unfolded
from windtune.io.numbers import NumberReader
from windtune.io.options import Reading, WeatherConfig
from windtune.io.stamps import ISSUE_WORDS, TimeFinder
from windtune.io.table import Cells, Table, listed
from windtune.io.text_quantities import compass_points_as_degrees, leads_as_hours
from windtune.io.transposing import with_dates_down
from windtune.io.zones import in_utc

_MANY_DROPPED = 0.05  # of the rows; footers and the odd broken line stay below it
_FOOTER_ROWS = 5
_NAMED_UTC = re.compile(r"\b(utc|gmt)(time|date\w*)?\b")
_SIGNED = re.compile(r"(?i)(utc|gmt)\s*[-+−]\s*\d")  # UTC+1 is another zone


def table_of(cells: Cells, options: Reading, hints: Hints) -> Table:
    if not options.time and (hints.transposed or not hints.repeated):
        cells = with_dates_down(cells) or cells
    leads_as_hours(cells, lambda name: is_lead(name) or name == options.lead)
    if not hints.before_version_3:
        compass_points_as_degrees(cells)
    finder = TimeFinder(cells, options, hints)
    stamps, used = finder.find()
    spent, runs, lead = finder.spent, list[str](), None
    if stamps.doubt and not hints.repeated:
        cells.warnings.append(stamps.doubt)
    if matrix := _as_matrix(cells, stamps, used, spent, options, hints):
        cells, stamps = matrix
    stamps = _with_offset(stamps, cells, used, hints)
    time, utc = in_utc(stamps, options.timezone, cells)
    if matrix:
        _warn_of_unplaced(cells, time)
        kept = np.isfinite(time)
    else:
        time, lead, runs = _issue_and_lead(finder, cells, options, hints, time, used)
        kept = _stamped(cells, time, used)
    if not kept.any():
        raise InputError("It has no rows of data.")
    if not kept.all():
        cells = cells.take(kept)
    if not hints.repeated:
        cells.warnings += _remarks(cells, [name for name in spent if name not in (*used, *runs)])

    names = [name for name in cells.columns if name not in spent]
    reader = NumberReader(cells, names, options, hints)
    columns = {
        name: reader.read(name, is_name=is_identifier(name) and not hints.version_1)
        for name in names
    }
    numbers = {name: values for name, values in columns.items() if values is not None}
    if not numbers:
        raise InputError("It has no column of numbers. Check --separator and --decimal.")
    how = {**cells.how, "time": used, "date_order": stamps.order, **finder.how, **reader.how}
    how |= {"issue_and_valid": runs or None, "reader": hints.reader}
    if stamps.offset is not None and np.any(np.nan_to_num(stamps.offset)):
        how["local_offsets"] = True
    return Table(
        time=time[kept].astype("int64"),
        utc=utc,
        zone=_zone(cells, used, options),
        numbers=numbers,
        labels={name: _labels(cells.columns[name]) for name in names if name not in numbers},
        units={name: reader.unit(name) for name in numbers},
        how={key: value for key, value in how.items() if value is not None},
        warnings=cells.warnings,
        lead=None if lead is None else lead[kept],
        written={
            name: _labels(cells.columns[name])
            for name in numbers
            if may_name_series(name, cells.columns[name], options.series_column)
        },
    )


def _as_matrix(
    cells: Cells, stamps: Stamps, used: list[str], spent: list[str], options: Reading, hints: Hints
) -> tuple[Cells, Stamps] | None:
    if stamps.has_clock and not options.layout:
        return None
    if not (known := np.abs(stamps.seconds) < 1e10).any():
        return None
    rows = cells if known.all() else cells.take(known)
    found = unfolded(rows, stamps.take(known), spent, options, hints)
    if found:
        _stamped(cells, np.where(known, stamps.seconds, np.nan), used)
        found[0].dropped = cells.dropped * len(found[0].lines) // len(rows.lines)
    return found


def _warn_of_unplaced(cells: Cells, time: Array) -> None:
    """Name a matrix's filled cells for times that do not exist, such as 30 February."""
    if len(rows := np.flatnonzero(np.isnan(time))):
        lines = replace(cells, lines=np.unique(cells.lines[rows]))
        where = lines.where(slice(None))
        cells.warnings.append(
            f"Left out, as times that do not exist: {len(rows):,} cells on {where}."
        )


def _with_offset(stamps: Stamps, cells: Cells, used: list[str], hints: Hints) -> Stamps:
    """Add the offset from UTC that the file gives elsewhere, unless the stamps are mere dates.

    It may stand in the preamble, or in the name of a column of ``used``, such as ``HourUTC``.
    """
    offset = cells.offset if stamps.has_clock else None
    in_name = any(_NAMED_UTC.search(words(name)) and not _SIGNED.search(name) for name in used)
    if in_name and not hints.before_version_3 and np.any(np.nan_to_num(stamps.seconds) % DAY):
        offset = 0.0
    if offset is None:
        return stamps
    own = np.full(len(stamps.seconds), np.nan) if stamps.offset is None else stamps.offset
    return replace(stamps, offset=np.where(np.isnan(own), offset, own))


def _zone(cells: Cells, used: list[str], options: Reading) -> str | None:
    """The zone of ``timezone``, or else the one that a DataFrame's or Parquet's stamps carry."""
    types = (cells.columns[name].type for name in used if name in cells.columns)
    return options.timezone or next((t.tz for t in types if pa.types.is_timestamp(t)), None)


def _remarks(cells: Cells, unused_times: list[str]) -> list[str]:
    remarks = []
    if unused_times:
        remarks.append(
            f"Left out, as other times: {listed(list(dict.fromkeys(unused_times)))}. To choose "
            "the time's columns, use --time."
        )
    share = cells.dropped / (cells.dropped + len(cells.lines))
    if share > _MANY_DROPPED and cells.dropped > _FOOTER_ROWS:
        remarks.append(
            f"{share:.0%} of the rows are left out, so a guess may be wrong. Check --separator, "
            "--header-line, --time and --date-order."
        )
    return remarks


def _issue_and_lead(
    finder: TimeFinder, cells: Cells, options: Reading, hints: Hints, time: Array, used: list[str]
) -> tuple[Array, Array | None, list[str]]:
    """If two columns hold runs' issue and valid times: the first, the lead, and both names."""
    is_weather = isinstance(options, WeatherConfig)

    def repeats(values: Array) -> bool:
        return 1 < len(np.unique(values)) < 0.8 * len(values)

    for name in (name for name in finder.dates if name not in used):
        stamps = _with_offset(finder.of_column(name), cells, [name], hints)
        other = in_utc(stamps, options.timezone, cells)[0]
        both = np.isfinite(time + other)
        earlier = both.any() and np.median((time - other)[both]) > 0
        issue, valid = (other, time) if earlier else (time, other)
        lead = (valid - issue)[both]
        if not both.any() or np.mean(lead >= 0) < 0.95 or np.median(lead) <= 0:
            continue
        pair = [name, used[0]] if earlier else [used[0], name]
        named = ISSUE_WORDS.search(words(pair[0])) or pair == hints.issue_and_valid
        just_the_date = np.all(issue[both] == valid[both] // DAY * DAY)
        in_runs = np.ptp(lead) > 0 and repeats(issue[both]) and not just_the_date
        if (named or in_runs) if is_weather else (in_runs and repeats(valid[both])):
            return np.where(both, issue, np.nan), valid - issue, pair
    return time, None, []


def _labels(column: Any) -> Array:
    encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
    names = np.array([name.strip() for name in encoded.dictionary.to_pylist()], object)
    return names[encoded.indices.to_numpy()]


def _stamped(cells: Cells, time: Array, used: list[str]) -> Array:
    """Which rows are no empty rows, footers or rows with a broken stamp."""
    kept = np.isfinite(time)
    if kept.all():
        return kept
    rows = np.flatnonzero(~kept)
    texts = [c.take(rows).cast(pa.string()).fill_null("") for c in cells.columns.values()]
    names = list(map(words, cells.columns))
    for row, line in enumerate(cells.lines[rows[:1000]]):
        found = [words(text[row].as_py()) for text in texts]
        if found != names and len(set(found) & set(names)) > max(len(names) / 2, 1):
            raise InputError(
                f"Line {line} is a second header, with other columns or another order. Split the "
                "file there, and give both parts."
            )
    joined = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*texts, ""))
    rows = rows[pc.utf8_length(joined).to_numpy() > 0]
    if len(rows):
        shown = [cells.columns[name] for name in used if name in cells.columns]
        example = " ".join(
            column.take(rows[:1]).cast(pa.string()).fill_null("")[0].as_py() for column in shown
        )[:50]
        problem = f"{example!r} on {cells.where(rows)}"
        if not kept.any() or len(rows) > max(kept.sum() / 5, 10):
            raise InputError(
                f"Many timestamps cannot be read: {problem}. Set --time, --time-format or "
                "--date-order."
            )
        cells.warnings.append(f"Left out for having no valid timestamp: {problem}.")
        cells.dropped += len(rows)
    if not kept.any():
        raise InputError("It has no rows of data.")
    return kept
