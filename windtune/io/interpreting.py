"""From one file's cells to its table: stamps, leads, numbers and labels."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import is_identifier, is_lead, words
from windtune.io.formats.rows import SHORT_FOOTER
from windtune.io.matrix import unfolded
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells, NoRows, Table, lines_in_words, listed, step_of
from windtune.io.times.finder import TimeFinder
from windtune.io.times.stamps import Stamps
from windtune.io.times.zones import in_utc
from windtune.io.transposing import with_dates_down
from windtune.io.values.in_words import compass_points_as_degrees, leads_as_hours
from windtune.io.values.numbers import NumberReader, sample_of
from windtune.io.weather_runs import issue_and_valid

_MANY_DROPPED = 0.05  # of the rows; footers and the odd broken line stay below it
_END_WORDS = re.compile(r"\b(end\w*|to|until|stop|bis|fin|hasta|tot|slut)\b")


def table_of(cells: Cells, options: Reading, plan: ReadingPlan) -> Table:
    """Understand one file. Whatever ``plan`` has settled is not guessed again."""
    cells.note(layout="table", transposed=False, previous_days=False)
    if not options.time and plan.transposed is not False:
        cells = with_dates_down(cells) or cells
    leads_as_hours(cells, lambda name: is_lead(name) or name == options.lead)
    compass_points_as_degrees(cells)

    finder = TimeFinder(cells, options, plan)
    stamps, used = finder.find()
    cells.note(time=used, date_order=stamps.order)
    if stamps.remark:
        cells.remarks.append(stamps.remark)
    lead = None
    if matrix := _as_matrix(cells, stamps, finder.spent, options, plan):
        cells, stamps = matrix
    placed = in_utc(stamps, used, cells, options, plan)
    time = placed.time
    starts = stamps.starts
    if matrix:
        _warn_of_unplaced(cells, time)
    else:
        times = {used[0]: time} | _other_times(finder, cells, options, plan)
        if pair := issue_and_valid(times, options, plan):
            cells.note(issue_and_valid=pair)
            lead = times[pair[1]] - times[pair[0]]
            time = np.where(np.isfinite(lead), times[pair[0]], np.nan)
        else:
            starts = starts or _has_column_of_ends(times)
        _report_unstamped(cells, time)
    kept = np.isfinite(time)
    if not kept.any():
        raise NoRows("It has no rows of data.")
    if starts:
        cells.note(interval=step_of(np.sort(placed.time[kept])) or plan.interval)
    if not kept.all():
        cells = cells.take(kept)
    _remark_on_rest(cells, finder.spent)

    names = [name for name in cells.columns if name not in finder.spent]
    reader = NumberReader(cells, names, options, plan)
    columns = {name: reader.read(name, is_name=is_identifier(name)) for name in names}
    numbers = {name: values for name, values in columns.items() if values is not None}
    if not numbers:
        raise InputError("It has no column of numbers. Check --separator and --decimal.")
    cells.note(
        **reader.answers, keep_tenths=plan.keep_tenths, ignore_zone_names=plan.ignore_zone_names
    )
    return Table(
        time=time[kept].astype("int64"),
        utc=placed.utc,
        zone=placed.zone,
        numbers=numbers,
        labels={name: as_labels(cells.columns[name]) for name in names if name not in numbers},
        units={name: reader.unit(name) for name in numbers},
        plan=cells.plan,
        warnings=cells.warnings,
        remarks=cells.remarks,
        lead=None if lead is None else lead[kept],
        written={
            name: as_labels(cells.columns[name])
            for name in numbers
            if _may_name_series(name, cells.columns[name], options)
        },
    )


def as_labels(column: Any) -> Array:
    """A column's cells as text, without padding."""
    encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
    names = np.array([name.strip() for name in encoded.dictionary.to_pylist()], object)
    return names[encoded.indices.to_numpy()]


def _may_name_series(name: str, column: Any, options: Reading) -> bool:
    """Whether a column of numbers should be kept as it is written, too."""
    if pa.types.is_integer(column.type):  # a float holds 15 digits, and a meter's number has 18
        return len(str(pc.max(column).as_py())) > 15
    if not pa.types.is_string(column.type):
        return False
    if options.series_column and words(options.series_column) in words(name):
        return True
    sample = sample_of(column, 100)
    return is_identifier(name) or any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in sample)


def _as_matrix(
    cells: Cells, stamps: Stamps, spent: list[str], options: Reading, plan: ReadingPlan
) -> tuple[Cells, Stamps] | None:
    """A row for each cell, if the table is a matrix."""
    if stamps.has_clock and not options.layout:
        return None
    known = stamps.known
    if not known.any():
        return None
    rows = cells if known.all() else cells.take(known)
    found = unfolded(rows, stamps.take(known), spent, options, plan)
    if found:
        _report_unstamped(cells, np.where(known, stamps.seconds, np.nan))
        found[0].dropped = cells.dropped * len(found[0].lines) // len(rows.lines)
    return found


def _other_times(
    finder: TimeFinder, cells: Cells, options: Reading, plan: ReadingPlan
) -> dict[str, Array]:
    """The seconds in the columns of dates that are not the table's own time."""
    aside = replace(cells, warnings=[])  # what is noted about them is not the table's
    return {
        name: in_utc(finder.of_column(name), [name], aside, options, plan).time
        for name in dict.fromkeys(finder.dates)
        if name not in cells.plan.time
    }


def _has_column_of_ends(times: dict[str, Array]) -> bool:
    """Whether a column such as ``End date`` is one step after the first of ``times``."""
    own = next(iter(times.values()))
    ends = [time for name, time in list(times.items())[1:] if _END_WORDS.search(words(name))]
    if not ends:
        return False
    step = step_of(np.sort(own[np.isfinite(own)]))
    return any(np.mean(end - own == step) > 0.9 for end in ends) and step > 0


def _warn_of_unplaced(cells: Cells, time: Array) -> None:
    """Name a matrix's filled cells for times that do not exist, such as 30 February."""
    lines = cells.lines[np.isnan(time)]
    if len(lines):
        cells.warnings.append(
            f"Left out, as times that do not exist: {len(lines):,} cells on "
            f"{lines_in_words(np.unique(lines))}."
        )


def _report_unstamped(cells: Cells, time: Array) -> None:
    """Warn of footers and of rows with a broken stamp, or refuse the file if they are many."""
    rows = np.flatnonzero(np.isnan(time))
    if not len(rows):
        return
    texts = {
        name: column.take(rows).cast(pa.string()).fill_null("")
        for name, column in cells.columns.items()
    }
    names = list(map(words, cells.columns))
    for place, line in enumerate(cells.lines[rows[:1000]]):
        found = [words(text[place].as_py()) for text in texts.values()]
        if found != names and len(set(found) & set(names)) > max(len(names) / 2, 1):
            raise InputError(
                f"Line {line} is a second header, with other columns or another order. Split the "
                "file there, and give both parts."
            )
    joined = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*texts.values(), ""))
    filled = np.flatnonzero(pc.utf8_length(joined).to_numpy())
    if not len(filled):
        return
    example = " ".join(texts[name][int(filled[0])].as_py() for name in cells.plan.time)
    problem = f"{example[:50]!r} on {cells.where(rows[filled])}"
    stamped = len(time) - len(rows)
    if not stamped or len(filled) > max(stamped / 5, 10):
        raise InputError(
            f"Many timestamps cannot be read: {problem}. Set --time, --time-format or --date-order."
        )
    cells.warnings.append(f"Left out for having no valid timestamp: {problem}.")
    cells.dropped += len(filled)


def _remark_on_rest(cells: Cells, spent: list[str]) -> None:
    """Name the columns of times that are not used, and doubt a reading that drops many rows."""
    used = {*cells.plan.time, *cells.plan.issue_and_valid}
    if unused := [name for name in dict.fromkeys(spent) if name not in used]:
        cells.remarks.append(
            f"Left out, as other times: {listed(unused)}. To choose the time's columns, use --time."
        )
    share = cells.dropped / (cells.dropped + len(cells.lines))
    if share > _MANY_DROPPED and cells.dropped > SHORT_FOOTER:
        cells.remarks.append(
            f"{share:.0%} of the rows are left out, so a guess may be wrong. Check --separator, "
            "--header-line, --time and --date-order."
        )
