"""Writes a known series in a random dialect and layout, for the reader's tests and its fuzzer."""

import csv
import gzip
import io
import json
import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

Rows = list[list[str]]

_NAMES = ["power", "Wind (MW)", "Leistung [kW]", "Wsp_70m", "Vitesse du vent (m/s)", "풍속(m/s)"]
_HOURS = ["Hour", "HE", "Godzina", "Stunde", "Hora UTC", "거래시간", "slot"]
_DATES = {
    "%Y-%m-%d": "ymd",
    "%Y/%m/%d": "ymd",
    "%Y%m%d": "ymd",
    "%d.%m.%Y": "dmy",
    "%d/%m/%Y": "dmy",
    "%d-%m-%Y": "dmy",
    "%d-%b-%Y": "dmy",
    "%m/%d/%Y": "mdy",
}
_CLOCKS = [" %H:%M", " %H:%M:%S", "T%H:%M:%S", " %I:%M %p", "-%H-%M", "-%H-%M-%S"]
_MISSING = ["", "NA", "NaN", "-", "-999", "-9999", "-99.99", "9999"]
_PREAMBLES: list[Rows] = [
    [],
    [],
    [["Logger export"], []],
    [["Site:", "Example Ridge"], ["Height:", "80"], ["Exported:", "2024-05-06"]],
    [["Station", "Number", "Height (m)"], ["Ridge", "10001", "10"], []],
    [row for n in range(90) for row in ([f"Channel {n}:", str(n)], ["Slope:", "1"], [])],
]


@dataclass(frozen=True)
class Written:
    """A file's content, the series in it, and the options that would settle any doubt."""

    content: bytes
    series: pd.Series
    layout: str
    settling: dict[str, str]


class _Writer:
    """One draw of all the choices. Each layout is a method that gives the header and the rows."""

    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.name, self.date = self.pick(_NAMES), self.pick(list(_DATES))
        self.separator, self.decimal = self.pick(",;\t|"), self.pick("..,")
        self.missing = self.pick(_MISSING)
        self.series = pd.Series()

    def draw(self, step: str, *, late_by: int = 0) -> list[str]:
        """Invent whole days of the series, and give its cells. ``late_by`` shifts its stamps."""
        first = pd.Timestamp("2019-01-01") + pd.Timedelta(days=self.random.randrange(1500))
        count = self.random.randint(3, 16) * (pd.Timedelta("1D") // pd.Timedelta(step))
        stamps = pd.date_range(first, periods=count + late_by, freq=step)
        return self._cells(stamps[late_by:])

    def _cells(self, stamps: pd.DatetimeIndex) -> list[str]:
        rng = np.random.default_rng(self.random.getrandbits(32))
        values = 9 + 6 * np.sin(np.cumsum(rng.normal(0, 0.2, len(stamps))))
        values = values.round(self.pick([1, 2]))
        values[1:-1][rng.random(len(values) - 2) < self.pick([0, 0.03, 0.2])] = np.nan
        self.series = pd.Series(values, stamps)
        return [(self.missing if v != v else str(v)).replace(".", self.decimal) for v in values]

    def _beside(self, forms: dict[str, str], cells: list[str]) -> Rows:
        times = [self.series.index.strftime(form) for form in forms.values()]
        return [[*forms, self.name], *map(list, zip(*times, cells, strict=True))]

    def stamps(self) -> Rows:
        cells = self.draw(self.pick(["10min", "1h", "3h"]))
        header, *rows = self._beside({"Time": self.date + self.pick(_CLOCKS)}, cells)
        if self.random.random() < 0.2:
            for row in rows[:4]:
                row += ["", "Checked by the operator"]
        return [header, *rows[:: self.pick([1, 1, -1])]]

    def date_and_clock(self) -> Rows:
        clock = self.pick(["%H:%M", "%H%M", "%H%M UTC"])
        return self._beside({"Date": self.date, self.pick(_HOURS): clock}, self.draw("30min"))

    def parts(self) -> Rows:
        names = self.pick(["Year Month Day Hour", "Rok Miesiąc Dzień Godzina", "YY MM DD hh"])
        forms = dict(zip(names.split(), ["%Y", "%m", "%d", "%H"], strict=True))
        return self._beside(forms, self.draw("1h"))

    def _days(self, per_day: int) -> list[str]:
        return list(self.series.index[::per_day].strftime(self.date))

    def counted(self) -> Rows:
        """Hours from 0, hours from 1 that are stamped at their end, or settlement periods."""
        per_day, first = self.pick([(24, 0), (24, 1), (48, 1), (96, 1)])
        cells = self.draw(f"{1440 // per_day}min", late_by=first * (per_day == 24))
        name, days = self.pick(_HOURS if per_day == 24 else ["Period", "SP"]), self._days(per_day)
        rows = [[days[n // per_day], str(n % per_day + first), c] for n, c in enumerate(cells)]
        return [["Date", name, self.name], *rows]

    def matrix(self) -> Rows:
        if self.random.random() < 0.5:
            cells, form = (
                self.draw("1h", late_by=1),
                self.pick(["H{}", "Hour {}", "{}", "{:02}:00"]),
            )
            names = [form.format(hour) for hour in range(1, 25)]
        else:
            cells = self.draw(self.pick(["15min", "30min", "1h"]))
            names = list(self.series.index.strftime("%H:%M").unique())
        return self._folded("Date", self._days(len(names)), names, cells)

    def years(self) -> Rows:
        months = pd.date_range("2001-01-01", periods=12 * self.random.randint(3, 20), freq="MS")
        names = list(months[:12].strftime(self.pick(["%b", "%B"])))
        return self._folded("Year", list(months[::12].strftime("%Y")), names, self._cells(months))

    def _folded(self, corner: str, labels: list[str], names: list[str], cells: list[str]) -> Rows:
        total, width = self.pick([0, 1]), len(names)
        rows = [[x, *cells[n * width :][:width], *["250"] * total] for n, x in enumerate(labels)]
        return [[corner, *names, *["Total"] * total], *rows]

    def as_text(self, rows: Rows) -> bytes:
        text = io.StringIO()
        csv.writer(
            text,
            delimiter=self.separator,
            lineterminator=self.pick(["\n", "\r\n"]),
            quoting=self.pick([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        ).writerows([*self.pick(_PREAMBLES), *rows])
        return text.getvalue().encode(self.pick(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))

    def as_json(self) -> bytes:
        self.draw(self.pick(["30min", "1h"]))
        index, values = self.series.index, [v if v == v else None for v in self.series]
        form = self.pick(["%Y-%m-%dT%H:%M", "%Y-%m-%dT%H:%M:%SZ", None])
        times = list(index.strftime(form)) if form else index.as_unit("ms").asi8.tolist()
        records = [{"time": t, self.name: v} for t, v in zip(times, values, strict=True)]
        pairs = list(zip(times, values, strict=True))
        documents: list[list[object]] = [
            [{"latitude": 54.2, "hourly": {"time": times, self.name: values}}],
            [{"total": len(records), "result": {"records": records}}],
            [{"columns": ["time", self.name], "data": pairs}],
            [{self.name: dict(pairs)}],
            [records],
            list(records),
        ]
        chosen = self.pick(documents)
        indent = self.pick([None, 1]) if len(chosen) == 1 else None
        return "\n".join(json.dumps(document, indent=indent) for document in chosen).encode()


_LAYOUTS: list[Callable[[_Writer], Rows]] = [
    _Writer.stamps,
    _Writer.date_and_clock,
    _Writer.parts,
    _Writer.counted,
    _Writer.matrix,
    _Writer.years,
]


def written(seed: int) -> Written:
    """The same file for the same seed."""
    writer = _Writer(seed)
    layout = writer.pick([*_LAYOUTS, None])
    content = writer.as_text(layout(writer)) if layout else writer.as_json()
    if writer.random.random() < 0.1:
        content = gzip.compress(content, mtime=0)
    settling = {"date_order": _DATES[writer.date], "decimal": writer.decimal}
    return Written(content, writer.series, layout.__name__ if layout else "json", settling)
