"""The flags that say how a file is read, and what ``inspect`` prints."""

from typing import Any

from windtune.cli.options import Flag
from windtune.cli.printing import cell, table

READING = {
    "time": Flag("time", str, "The column of the timestamps, or several such as Date,Hour."),
    "time_format": Flag("time_format", str, "The timestamps' format, such as '%d/%m/%Y %H:%M'."),
    "date_order": Flag("date_order", str, "The order of day, month and year: dmy, mdy or ymd."),
    "timezone": Flag(
        "timezone", str, "The time zone of timestamps without an offset, such as Europe/Berlin."
    ),
    "start_date": Flag("start_date", str, "The first row's date, if the timestamps have none."),
    "series": Flag(
        "series", str, "In a file with several turbines or farms: one name, 'sum' or 'all'."
    ),
    "series_column": Flag(
        "series_column", str, "The column that names each row's turbine or farm."
    ),
    "encoding": Flag(
        "encoding",
        str,
        "The text encoding, if it is neither Unicode nor Windows-1252: cp1250, say.",
    ),
    "separator": Flag("separator", str, "The column separator: one character, 'tab' or 'space'."),
    "decimal": Flag("decimal", str, "The decimal mark: '.' or ','."),
    "header_line": Flag("header_line", int, "The line number of the column names, or 0 for none."),
    "sheet": Flag("sheet", str, "A workbook's sheet, a file in a zip archive, or a key in JSON."),
    "layout": Flag("layout", str, "'matrix' if the columns are the hours of a day, or 'table'."),
    "coordinates": Flag(
        "coordinates", str, "The point to read from a grid, as LATITUDE,LONGITUDE."
    ),
    "missing": Flag(
        "missing", list[str], "A text or number that marks missing values. Repeatable."
    ),
}
INSPECTING = {
    "target": Flag("target", str, "The column to forecast. It is checked for standstills.")
}
# Of use to a forecaster, and not to a person.
_FOR_LATER = ("real_up_to", "summed_as", "local_offsets", "utc_by_name")
_COLUMNS_SHOWN = 8  # as many as fit a terminal


def inspection(found: dict[str, Any]) -> None:
    from windtune.data.clock import moment
    from windtune.io.durations import duration
    from windtune.io.table import stamp

    zone = found["timezone"]

    def local(time: str) -> str:
        """The result has its times in UTC, and a person reads them on the file's own clock."""
        return stamp(moment(time), zone)

    clock = f"in {cell(zone or 'UTC')}" if found["utc"] else "as written"
    print(
        f"{found['rows']:,} rows from {local(found['start'])} to {local(found['end'])} ({clock}), "
        f"every {duration(found['step_seconds'])}"
    )
    if found["target"]:
        print(f"The target is {cell(found['target'])}.")
    how = (f"{key} {value!r}" for key, value in found["read_as"].items() if key not in _FOR_LATER)
    print(f"Read as: {cell(', '.join(how))}\n")
    rows = found["first_rows"]
    shown = list(rows[0])[:_COLUMNS_SHOWN]
    table(map(cell, shown), ([local(row[shown[0]]), *map(row.get, shown[1:])] for row in rows))
    keys = ("kind", "count", "mean", "min", "max", "impossible", "stuck")
    table(
        ["column", *keys],
        ([name, *map(column.get, keys)] for name, column in found["columns"].items()),
    )
    if "series" in found:
        table(
            ["series", "rows", "start", "end", "gaps", "duplicates"],
            (
                [name, s["rows"], local(s["start"]), local(s["end"]), s["gaps"], s["duplicates"]]
                for name, s in found["series"].items()
            ),
        )
    print("\n".join(f"- {cell(text)}" for text in found["warnings"]) or "Nothing is wrong with it.")
