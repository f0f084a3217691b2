"""Makes one table of the samples of grid files, however runs, variables and members are filed."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.errors import InputError, unknown_name
from windtune.io.columns import kind_of
from windtune.io.durations import seconds
from windtune.io.formats.signatures import GridFile
from windtune.io.grids.points import NEAR_KM
from windtune.io.grids.process import GridProcess
from windtune.io.grids.samples import (
    LONE,
    MAX_VALUES,
    Field,
    Point,
    SampleRequest,
    Samples,
)
from windtune.io.options import Reading, WeatherConfig
from windtune.io.plan import ReadingPlan
from windtune.io.table import Table, check_width, listed, stamp
from windtune.io.values.numbers import codes_for

_ROW = ["issued", "valid", "series"]
_FIRST_TIME = "each file's first time"
_LATEST = 1e10  # seconds from 1970, either way: three centuries


class Grids:
    """The grid files of one reading. `add` each, then take the `tables`, and `close`."""

    def __init__(self, options: Reading, plan: ReadingPlan) -> None:
        self._options = options
        self._plan = plan
        given = options.coordinates
        self._places = {LONE: given} if isinstance(given, list) else given or {}
        self._columns = []
        if isinstance(options, WeatherConfig) and options.columns:
            self._columns = options.columns
        self._process = GridProcess()
        self._files: list[tuple[Path, Samples]] = []
        self._formats: set[str] = set()
        self._room = MAX_VALUES

    def add(self, path: Path, file: GridFile) -> None:
        request = SampleRequest(
            path=str(file.path.absolute()),
            format=file.format,
            places=self._places,
            columns=self._columns,
            lead_seconds=seconds(self._options.lead_unit),
            room=self._room,
        )
        samples = self._process.samples(request)
        self._room -= len(samples.rows)
        self._files.append((path, samples))
        self._formats.add(file.format.split()[0])

    def close(self) -> None:
        self._process.close()

    def tables(self) -> list[tuple[Path, Table]]:
        """One table, unless each file is of a site of its own."""
        if not self._files:
            return []
        self._check_found([samples for _, samples in self._files])
        files = [(path, samples) for path, samples in self._files if len(samples.rows)]
        sites = {samples.points.get(LONE) for _, samples in files}
        if not self._places and (len(sites) > 1 or _have_same_fields([s for _, s in files])):
            return [(path, self._table([samples])) for path, samples in files]
        return [(files[-1][0], self._table([samples for _, samples in files]))]

    def _check_found(self, files: list[Samples]) -> None:
        unread = sorted({name for file in files for name in file.unread})
        found = {name for file in files for name in file.series}
        if unread and not found and not self._places:
            raise unknown_name("column", self._columns[0], unread)
        if not any(file.has_times for file in files):
            raise InputError(
                "It has no variable with a time, in units like 'hours since 2024-1-1'."
            )
        for name, (latitude, longitude) in self._places.items():
            if name not in found:
                hint = f", and columns: it also has {listed(unread)}" if unread else ""
                label = f" ({name})" if name else ""
                raise InputError(
                    f"It has no values at latitude {latitude:g}, longitude {longitude:g}{label}. "
                    f"Check that the place lies on the grid, and that the latitude comes "
                    f"first{hint}."
                )
        if not found:
            raise InputError("It holds no series of numbers.")
        unexplained = sorted({name for file in files for name in file.unexplained})
        if unexplained and not self._plan.time:
            raise InputError(
                f"The dimension {listed(unexplained)} may count levels or hours ahead, which would "
                "be known at other times. Rename it to 'level' or to 'step'."
            )

    def _table(self, files: list[Samples]) -> Table:
        warnings: list[str] = []
        fields = list(dict.fromkeys(field for file in files for field in file.fields))
        names, levels = _column_names(fields, self._plan)
        units = _units(names)
        series = list(dict.fromkeys(name for file in files for name in file.series))
        points = _nearest_of_all(files)
        remarks = _remarks(files, points)
        frame = _frame(files, names, list(units), series, points)
        plan = ReadingPlan(
            format=" and ".join(sorted(self._formats)),
            time=["time"],
            series_column=None if series == [LONE] else self._options.series_column or "series",
            points={name or "point": list(point[:2]) for name, point in points.items()},
            levels=levels,
        )
        if frame["issued"].isna().all() and (self._plan.issued or _overlap_as_runs(frame)):
            frame["issued"] = frame.groupby("file")["valid"].transform("min")
            plan = plan.updated(issued=_FIRST_TIME)
            remarks.append(
                "The files name no time of issue, so each is taken as issued at its first time. "
                "If a run is known later than that, set delay in [data.weather]."
            )
        in_runs = _is_in_runs(frame, self._plan)
        if in_runs and not self._plan.has_runs and self._is_reanalysis(frame, files, remarks):
            in_runs = False
            plan = plan.updated(reanalysis=True)
        if in_runs:
            plan = plan.updated(time=["issued"], issue_and_valid=["issued", "valid"])
        else:
            frame["issued"] = frame["valid"]
        wide, units = _by_row(_without_repeats(frame, self._options, warnings), units)
        issued, valid, which = (wide.index.get_level_values(key).to_numpy() for key in _ROW)
        numbers = {name: wide[name].to_numpy(float, copy=True) for name in units}
        codes = codes_for(self._options, self._plan, warnings)
        for name, values in numbers.items():
            codes.blank(name, units[name], values, single_precision=True)
        labels = {plan.series_column: np.array(series, object)[which]} if plan.series_column else {}
        return Table(
            time=issued.astype("int64"),
            utc=True,
            numbers=numbers,
            labels=labels,
            units=units,
            plan=plan.updated(**codes.answers),
            warnings=warnings,
            remarks=remarks,
            lead=valid - issued if in_runs else None,
        )

    def _is_reanalysis(self, frame: pd.DataFrame, files: list[Samples], remarks: list[str]) -> bool:
        """ERA5-Land stores each day as 00 UTC plus steps. Unlike runs, those never overlap.

        The files' own mark is not enough, since converters leave it on real forecasts too.
        """
        steps = frame[["issued", "valid"]].drop_duplicates()
        if steps["valid"].duplicated().any():
            return False
        several = steps["issued"].nunique() > 1
        # One run alone shows no overlap, but the plan may say that the source has no runs.
        if any(file.is_reanalysis for file in files) and (several or self._plan.time):
            remarks.append(
                "This is a reanalysis, which is made afterwards from measurements. Its steps are "
                "no forecasts, so each is read for its valid time."
            )
            return True
        if several:
            remarks.append(
                "Each run ends where the next begins, as in a reanalysis such as ERA5-Land. If "
                "these are no real forecasts, the scores are too good."
            )
        return False


def _have_same_fields(files: list[Samples]) -> bool:
    """Whether two files hold the same variables and times, as for two farms in one cell."""
    keys = ["field", "series", "member", "issued", "valid"]
    return any(
        (one.fields, one.series) == (other.fields, other.series)
        and all(np.array_equal(one.rows[key], other.rows[key], equal_nan=True) for key in keys)
        for one, other in itertools.pairwise(files)
    )


def _column_names(
    fields: list[Field], plan: ReadingPlan
) -> tuple[dict[Field, str], dict[str, str]]:
    """Each field's column, and the level of those that have their variable's plain name.

    A variable at several levels has a column for each, such as ``u_80m`` and ``u_100m``.
    """
    levels: dict[str, set[str]] = {}
    for field in fields:
        levels.setdefault(field.variable, set()).add(field.level)
    plain = {name: min(found) for name, found in levels.items() if len(found) == 1}
    # In another format, the same level may go by another name, or by none.
    plain |= {
        name: level
        for name, level in plan.levels.items()
        if name in levels and (name not in plain or _differ(level, plain[name]))
    }
    names = {
        f: f.variable if f.level in ("", plain.get(f.variable)) else f"{f.variable}_{f.level}"
        for f in fields
    }
    check_width(len(names))
    return names, {name: level for name, level in plain.items() if level}


def _differ(level: str, other: str) -> bool:
    digits = ["".join(filter(str.isdigit, text)) for text in (level, other)]
    return all(digits) and digits[0] != digits[1]


def _units(names: dict[Field, str]) -> dict[str, str]:
    units: dict[str, str] = {}
    for field, name in names.items():
        if units.setdefault(name, field.unit) != field.unit:
            raise InputError(f"The files give {name!r} in {units[name]} and in {field.unit}.")
    return units


def _nearest_of_all(files: list[Samples]) -> dict[str, Point]:
    found = [item for file in files for item in file.points.items()]
    return dict(sorted(found, key=lambda item: -item[1].km))


def _frame(
    files: list[Samples],
    names: dict[Field, str],
    columns: list[str],
    series: list[str],
    points: dict[str, Point],
) -> pd.DataFrame:
    """All samples, numbered alike. ``farther`` marks those from any but the nearest point."""
    column_of = {field: columns.index(name) for field, name in names.items()}
    number_of = {name: place for place, name in enumerate(series)}
    parts = []
    for file in files:
        rows = file.rows.copy()
        farther = np.array([file.points.get(name) != points.get(name) for name in file.series])
        is_farther = farther[rows["series"]]
        rows["field"] = np.array([column_of[field] for field in file.fields])[rows["field"]]
        rows["series"] = np.array([number_of[name] for name in file.series])[rows["series"]]
        parts.append((rows, is_farther))
    frame = pd.DataFrame(np.concatenate([rows for rows, _ in parts]))
    frame["file"] = np.repeat(np.arange(len(files), dtype="i4"), [len(f.rows) for f in files])
    frame["farther"] = np.concatenate([is_farther for _, is_farther in parts])
    frame = frame[(frame["valid"].abs() < _LATEST) & ~(frame["issued"].abs() >= _LATEST)]
    if frame.empty:
        raise InputError("None of its times is a date within three centuries of today.")
    return frame


def _overlap_as_runs(frame: pd.DataFrame) -> bool:
    """Whether files begin at different times, and go on well into each other."""
    spans = frame.groupby("file")["valid"].agg(["min", "max"]).groupby("min")["max"].max()
    return len(spans) > 1 and bool(np.mean(spans.to_numpy()[:-1] > spans.index[1:]) > 0.5)


def _is_in_runs(frame: pd.DataFrame, plan: ReadingPlan) -> bool:
    ahead = frame["valid"] > frame["issued"]
    if not ahead.any():
        return bool(plan.issue_and_valid) and bool(frame["issued"].notna().all())
    if frame["issued"].isna().any():
        raise InputError("Only some of the files give the time at which their run was issued.")
    # A reanalysis has its wind for every hour, and its gusts from two short runs a day.
    analysed = ~frame["field"].isin(frame.loc[ahead, "field"].unique())
    is_reanalysis = (
        frame.loc[analysed, "issued"].nunique() > 2 * frame.loc[ahead, "issued"].nunique()
    )
    return not is_reanalysis


def _without_repeats(frame: pd.DataFrame, options: Reading, warnings: list[str]) -> pd.DataFrame:
    """One value of each field for each row and member, from the nearest point that has one."""
    keys = [*_ROW, "field", "member"]
    if not frame.duplicated(keys).any():
        return frame
    rule = "first" if options.duplicates == "first" else "last"
    frame = frame if rule == "first" else frame[::-1]
    frame = frame.assign(empty=frame["value"].isna()).sort_values(["empty", "farther"])
    repeated = frame.duplicated(keys)
    differs = repeated & ~frame.duplicated([*keys, "value"]) & ~frame["empty"] & ~frame["farther"]
    if differs.any():
        warnings.append(
            f"{differs.sum():,} values are given twice and differ, such as for "
            f"{stamp(frame['valid'][differs].iloc[0])}. The {rule} counts."
        )
    return frame[~repeated]


def _by_row(frame: pd.DataFrame, units: dict[str, str]) -> tuple[pd.DataFrame, dict[str, str]]:
    """A column for each field, and another for an ensemble's spread; and their units."""
    names = list(units)
    columns: dict[str, pd.Series] = {}
    all_units: dict[str, str] = {}
    for number, rows in frame.groupby("field"):
        name = names[int(str(number))]
        values = rows.set_index(_ROW)["value"]
        if values.index.is_unique:
            found = {name: values}
        else:
            mean, spread = _mean_and_spread(values, kind_of(name, units[name], np.empty(0)))
            found = {name: mean, f"{name}_spread": spread}
        columns |= found
        all_units |= dict.fromkeys(found, units[name])
    return pd.concat(columns, axis=1).sort_index(), all_units


def _mean_and_spread(members: pd.Series, kind: str) -> tuple[pd.Series, pd.Series]:
    if kind != "direction":
        rows = members.groupby(level=_ROW)
        return rows.mean(), rows.std(ddof=0)
    angles: Array = np.radians(members)
    east, north = (pd.Series(part(angles)).groupby(level=_ROW).mean() for part in (np.sin, np.cos))
    length = np.hypot(east, north).clip(1e-9, 1)
    circular_deviation = np.sqrt(-2 * np.log(length))
    return np.degrees(np.arctan2(east, north)) % 360, np.degrees(circular_deviation)


def _remarks(files: list[Samples], points: dict[str, Point]) -> list[str]:
    remarks = [
        f"The nearest point to {name or 'the place'} is {point.km:.0f} km away."
        for name, point in points.items()
        if point.km > NEAR_KM
    ]
    if left_out := sorted({name for file in files for name in file.left_out}):
        remarks.append(f"Left out, as no series of numbers: {listed(left_out)}.")
    return remarks
