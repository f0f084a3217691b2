"""Reads the saved output of `predict` back, for `score`."""

from dataclasses import dataclass

import pandas as pd

from windtune.data.building.source_tables import Source
from windtune.data.findings import Findings
from windtune.errors import InputError
from windtune.io.reader import about, paths_of, read_columns
from windtune.models.levels import level_in

_NEEDED = ("issued", "time", "lead", "forecast")
_TIMES = ["issued", "time"]
_TEXTS = ["series", "status", "forecaster"]
SAME_ROW = ["series", "issued", "time"]
"""The columns in which two forecasts of the same thing agree."""
_KEY = [*SAME_ROW, "forecaster"]


@dataclass(frozen=True, kw_only=True)
class SentForecasts:
    """Forecasts with one row for each forecaster, series, time of issue and time.

    Attributes:
        rows: With `predict`'s columns but the scenarios. Times are in seconds, and a text that
            the files lack is empty.
        utc: Whether the files gave offsets from UTC.
        replaced: How many values gave way to a later one in the same file.
    """

    rows: pd.DataFrame
    utc: bool
    replaced: int


def read_sent(source: Source, date_order: str | None, findings: Findings) -> SentForecasts:
    """The forecasts in some files or in a DataFrame, also if a spreadsheet has saved them again.

    Raises:
        InputError: There are none, they are no output of `predict`, or they contradict each other.
    """
    parts, with_offsets = [], set()
    for path in [None] if isinstance(source, pd.DataFrame) else paths_of(source):
        frame = read_columns(path or source, times=_TIMES, texts=_TEXTS, date_order=date_order)
        if frame.empty:  # what a failed job leaves behind
            findings.note(f"{path or 'The DataFrame'} holds no forecast.")
            continue
        with about(path):
            parts.append(_checked(frame).assign(file=str(path or "the DataFrame")))
        with_offsets.add(frame["time"].dt.tz is not None)
    if not parts:
        raise InputError("There are no forecasts.")
    if len(with_offsets) > 1:
        raise InputError("Only some forecasts give offsets from UTC. Score those files apart.")
    rows = pd.concat(parts, ignore_index=True)
    # A job that ran again may have appended the same forecast, or a newer one.
    rows = rows.drop_duplicates([*_KEY, "file", "forecast"], keep="last")
    latest = rows.drop_duplicates([*_KEY, "file"], keep="last")
    distinct = latest.drop_duplicates([*_KEY, "forecast"], ignore_index=True)
    _refuse_contradictions(distinct)
    return SentForecasts(rows=distinct, utc=with_offsets.pop(), replaced=len(rows) - len(latest))


def _checked(frame: pd.DataFrame) -> pd.DataFrame:
    for name in _NEEDED:
        if name not in frame:
            raise InputError(f"It is not an output of `predict`: it has no column {name!r}.")
    if frame[["issued", "time", "lead"]].isna().any(axis=None):
        raise InputError("A cell of its columns issued, time and lead is empty or cannot be read.")
    numbers = [n for n in frame if n in ("forecast", "lower", "upper") or level_in(str(n))]
    rows = frame[numbers].assign(lead=frame["lead"].astype(int))
    for name in _TIMES:
        since_1970 = pd.to_datetime(frame[name], utc=True) - pd.Timestamp(0, tz="UTC")
        rows[name] = since_1970 // pd.Timedelta("1s")
    for name in _TEXTS:
        rows[name] = frame[name].fillna("") if name in frame else ""
    return rows


def _refuse_contradictions(rows: pd.DataFrame) -> None:
    """Which of two files' forecasts was the one that counted cannot be known."""
    repeated = rows[rows.duplicated(_KEY, keep=False)]
    if repeated.empty:
        return
    first, second = repeated.merge(repeated[_KEY].head(1))["file"][:2]
    raise InputError(
        f"{first} and {second} have different forecasts for the same time, issued at the same "
        "time. Score each on its own, or tell them apart in a column 'forecaster'."
    )
