"""Files as people save them. Each must give the right values, or a message that names the cause."""

import datetime
import gzip
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from windtune import InputError, inspect
from windtune.io import read
from windtune.io.formats import files
from windtune.io.options import Reading

TIMES = pd.date_range("2023-03-14 22:30", periods=14, freq="30min")
POWER = [1234.5, 0.0, -3.25, 987.0, 12.75, 1500.0, 2.5] * 2
FRAME = pd.DataFrame({"Time": TIMES, "Power (kW)": POWER, "Temp (°C)": np.arange(14) / 2})
CSV = FRAME.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)


def table(content, name="data.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read(name, Reading.parse(options))


def stamps(found):
    return pd.to_datetime(found.time, unit="s").tolist()


def assert_right(found):
    assert stamps(found) == TIMES.tolist()
    assert found.numbers["Power (kW)"].tolist() == POWER
    assert found.numbers["Temp (°C)"][-1] == 6.5


def grouped(form, **options):
    return FRAME.assign(**{"Power (kW)": [form(f"{value:,}") for value in POWER]}).to_csv(
        index=False, **options
    )


LAYOUTS = {
    **{
        encoding: CSV.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    **{f"separator {sep!r}": FRAME.to_csv(index=False, sep=sep) for sep in ";\t|"},
    "old mac": CSV.replace("\n", "\r"),
    "gzip": gzip.compress(CSV.encode()),
    "decimal comma": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal comma": FRAME.to_csv(index=False, decimal=","),
    "thousands commas": grouped(str),
    "thousands points": grouped(
        lambda text: text.translate(str.maketrans(",.", ".,")), sep=";", decimal=","
    ),
    "thousands spaces": grouped(lambda text: text.replace(",", "\u00a0")),
    "ledger negatives": CSV.replace("-3.25", "(3.25)", 1).replace("-3.25", "3.25-"),
    "padded with NUL": CSV.replace("\n", "\0\n"),
    "numbers above numeric stamps": "lat,lon,z\n44.0,-95.2,438\n\n"
    + FRAME.assign(Time=TIMES.strftime("%Y%m%d%H%M")).to_csv(index=False),
    "units in cells": grouped(lambda text: text + " kW"),
    "aligned with spaces": "\n".join("    ".join(line.split(",")) for line in CSV.splitlines()),
    "padded": CSV.replace(",", " ,  "),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "title": "Farm report, March\nExported,2023-04-01 10:00\n\n" + CSV,
    "comments": "# site 12\n# 2023-04-01,1,2\n" + CSV,
    "a table above": "lat,lon,height\n44.0,-95.2,438\n\n" + CSV,
    "logger": "TOA5,site,CR1000,E7,Std.22\n" + HEADER + "\nTS,kW,Deg C\n,Avg,Smp\n" + BODY,
    "groups above": ",Turbine,Mast\n" + CSV,
    "excel's hint": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "footer": CSV + "\n,,\nTotal,7463,45\nEnd of report\n",
    "trailing separator": CSV.replace("\n", ",\n"),
    "newest first": FRAME[::-1].to_csv(index=False),
    "time last": FRAME[FRAME.columns[::-1]].to_csv(index=False),
    "r's row labels": FRAME.to_csv(index_label=False),
    "row numbers": FRAME.to_csv(),
    "header repeated": "\n".join([HEADER, *BODY.splitlines()[:7], HEADER, *BODY.splitlines()[7:]]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout):
    assert_right(table(LAYOUTS[layout]))


def written(form):
    return lambda t: t.strftime(form)


def hour_24(t):
    return (t - pd.Timedelta("1D")).strftime("%Y-%m-%d 24:00") if t == t.normalize() else str(t)


TIME_FORMS = {
    **{
        form: ("Time", written(form))
        for form in (
            "%Y-%m-%dT%H:%M:%S.000Z",
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %-I:%M:%S %p",
            "%d.%m.%y %H:%M",
            "%d %m %Y %H:%M",
            "%d-%b-%Y %H:%M",
            "%H:%M %d/%m/%Y",
            "%Y/%-m/%-d %-H:%M",
            "%Y%m%d%H%M",
            "%Y%m%dT%H%M%S",
            "%d.%m.%Y %H.%M",
            "%d.%m.%Y %H.%M.%S",
            "%Y-%m-%d %-H:%-M:%-S",
            "%Y%m%d:%H%M",
            "%Y%m%d %H%M%S",
            "%y%m%d%H%M",
            "%a %b %d %H:%M:%S %Y",
            '"%B %d, %Y %I:%M %p"',
            "%Y年%m月%d日 %H:%M",
        )
    },
    "offset": ("Time", lambda t: f"{t + pd.Timedelta('330min')}+05:30"),
    "chinese halves": ("Time", lambda t: f"{t:%Y/%m/%d} {'上下'[t.hour // 12]}午 {t:%I:%M}"),
    "settlement": (
        "Date,SettlementPeriod",
        lambda t: f"{t:%Y-%m-%d},{t.hour * 2 + t.minute // 30 + 1}",
    ),
    "other dates": (
        "Commissioned,Timestamp,created_at",
        lambda t: f"2001-01-01,{t},2024-01-01 10:00",
    ),
    "hour 24": ("Time", hour_24),
    "interval": (
        "MTU",
        lambda t: f"{t:%d.%m.%Y %H:%M} - {t + pd.Timedelta('30min'):%d.%m.%Y %H:%M} (UTC)",
    ),
    "epoch": ("t", lambda t: int(t.timestamp())),
    "epoch in ms": ("timestamp", lambda t: int(t.timestamp() * 1000)),
    "serial": ("Date", lambda t: round(t.timestamp() / 86400 + 25569, 5)),
    "date and clock": ("Datum,Uhrzeit", written("%d.%m.%Y,%H:%M")),
    "date and hhmm": ("Date,Time", written("%Y%m%d,%H%M")),
    "parts": ("Year,Month,Day,Hour,Minute", written("%Y,%-m,%-d,%-H,%-M")),
    "buoy": ("#YY,MM,DD,hh,mm", written("%Y,%m,%d,%H,%M")),
    "day of year": ("year,doy,time", written("%Y,%j,%H:%M")),
}


@pytest.mark.parametrize("form", TIME_FORMS)
def test_forms_of_time(form):
    header, write = TIME_FORMS[form]
    rows = [
        f"{write(t)},{power},{n / 2}" for n, (t, power) in enumerate(zip(TIMES, POWER, strict=True))
    ]
    found = table("\n".join([f"{header},Power (kW),Temp (°C)", *rows]))
    assert_right(found)
    assert list(found.numbers) == ["Power (kW)", "Temp (°C)"]


def test_other_containers():
    FRAME.set_index("Time").to_parquet("a.parquet")
    book = openpyxl.Workbook()
    for row in (["Report"], [], list(FRAME), *FRAME.itertuples(index=False)):
        book.active.append(list(row))
    book.save("a.xlsx")
    FRAME[:5].to_csv("part1.csv", index=False)
    FRAME[5:].rename(columns=str.upper).to_csv("part2.csv", index=False, sep=";")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("part1.csv")
        archive.write("part2.csv")
    frames = FRAME, FRAME.set_index("Time"), FRAME.astype(str)
    for source in (
        "a.parquet",
        "a.xlsx",
        "a.zip",
        ["part1.csv", "part2.csv"],
        "part*.csv",
        *frames,
    ):
        assert_right(read(source, Reading()))


def test_a_code_page_in_another_script_needs_its_name_once():
    text = CSV.replace("Power (kW)", "Активная мощность").replace("Temp", "Температура")
    with pytest.raises(InputError, match="--encoding"):
        table(text.encode("cp1251"))
    found = table(text.encode("cp1251"), encoding="cp1251")
    assert found.numbers["Активная мощность"].tolist() == POWER
    assert "Активная мощность" in read("data.csv", Reading(), plan=found.plan).numbers


def test_a_column_that_a_wrong_code_page_has_garbled_points_to_the_flag():
    Path("data.csv").write_bytes(CSV.replace("Power", "Prędkość").encode("cp1250"))
    with pytest.raises(InputError, match=r"Unknown column.*--encoding"):
        inspect("data.csv", target="Prędkość")
    assert inspect("data.csv", target="Prędkość", encoding="cp1250")["target"] == "Prędkość (kW)"


@pytest.mark.parametrize("cell", ["NA", "n/e", "", "-999", "-9999.0", "NaN", "-"])
def test_missing_markers(cell):
    found = inspect_text(CSV.replace("12.75", cell))
    assert found["columns"]["Power (kW)"]["count"] == 12
    assert found["columns"]["Power (kW)"]["mean"] == pytest.approx(3720.75 / 6)


def inspect_text(text, **options):
    Path("data.csv").write_text(text)
    return inspect("data.csv", **options)


@pytest.mark.parametrize("cell", ["12.7 5", "#REF!", "inf", "ca. 12", '"12,75"', "12 MW", '"12.75'])
def test_a_broken_cell_is_missing_and_its_line_is_given(cell):
    found = table(CSV.replace("12.75", cell, 1))
    np.testing.assert_array_equal(found.numbers["Power (kW)"], [*POWER[:4], np.nan, *POWER[5:]])
    assert "line 6" in found.warnings[0]


def test_a_row_with_an_extra_cell_is_left_out_and_not_shifted():
    found = table(CSV.replace("12.75", "12,75", 1))
    assert len(found.time) == 13
    assert found.warnings == ["Left out for having too many cells: line 6."]


def test_a_value_like_a_code_is_kept_among_its_neighbours():
    values = [*range(990, 1010), *range(9990, 10010)]
    frame = pd.DataFrame({"p": values, "n": np.negative(values)}, pd.date_range("2020", periods=40))
    assert [column["count"] for column in inspect(frame)["columns"].values()] == [40, 40]


def test_repeated_names_stay_apart():
    assert list(table(CSV.replace("Temp (°C)", "Power (kW)")).numbers) == [
        "Power (kW)",
        "Power (kW) #2",
    ]


@pytest.mark.parametrize(
    ("text", "flag", "option", "first"),
    [
        (
            "t,p\n01/02/2024 00:00,1\n01/02/2024 01:00,2",
            "--date-order",
            {"date_order": "mdy"},
            ("2024-01-02", 1),
        ),
        (
            't,p\n2024-01-01,"1,234"\n2024-01-02,"2,500"',
            "--decimal",
            {"decimal": "."},
            ("2024-01-01", 1234),
        ),
        (
            't,p\n"Jan 1, 12:00 am",1\n"Jan 1, 01:00 am",2',
            "--start-date",
            {"start_date": "2021-01-01"},
            ("2021-01-01", 1),
        ),
        (
            "Day,Clock,p\n15,00:00,1\n15,00:10,2",
            "--start-date",
            {"start_date": "2020-05-15"},
            ("2020-05-15", 1),
        ),
        (
            "when,p\n2024w01d1,1\n2024w01d2,2",
            "--time",
            {"time": "when", "time_format": "%Gw%Vd%u"},
            ("2024-01-01", 1),
        ),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(text, flag, option, first):
    with pytest.raises(InputError, match=flag):
        table(text)
    found = table(text, **option)
    assert (stamps(found)[0], found.numbers["p"][0]) == (pd.Timestamp(first[0]), first[1])


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_running_past_midnight_settles_the_order_of_day_and_month(form):
    times = pd.date_range("2024-03-01", periods=72, freq="h")
    assert (
        stamps(table("t,p\n" + "".join(f"{t.strftime(form)},1\n" for t in times))) == times.tolist()
    )


def test_a_time_zone_undoes_both_clock_changes():
    for day in ("2020-03-28", "2020-10-24"):
        utc = pd.date_range(day, periods=200, freq="15min", tz="UTC")
        rows = "".join(
            f"{t:%Y-%m-%d %H:%M},{n}\n" for n, t in enumerate(utc.tz_convert("Europe/Berlin"))
        )
        found = table("t,p\n" + rows, timezone="Europe/Berlin")
        assert stamps(found) == utc.tz_localize(None).tolist()
        assert found.numbers["p"].tolist() == list(range(200))
    assert "--timezone" in inspect("data.csv")["warnings"][0]


def test_long_form_needs_a_choice():
    parts = [FRAME.assign(Unit="A", wind_direction=350), FRAME.assign(Unit="B", wind_direction=20)]
    parts[1].loc[0, "Power (kW)"] = np.nan
    text = pd.concat(parts).to_csv(index=False)
    with pytest.raises(InputError, match=r"2 series.*'Unit'.*--series A"):
        table(text)
    assert_right(table(text, series="A"))
    summed = table(text, series="sum").numbers
    np.testing.assert_array_equal(summed["Power (kW)"], [np.nan, *(2 * p for p in POWER[1:])])
    assert (summed["Temp (°C)"][2], summed["wind_direction"][0]) == (1.0, pytest.approx(5))


def test_inspect_finds_gaps_repeats_stuck_and_impossible_values():
    speed = np.random.default_rng(0).uniform(1, 20, 100)
    speed[10:40], speed[50] = 7.5, -2
    times = pd.date_range("2020", periods=100, freq="h")
    frame = pd.DataFrame({"wind speed": speed}, times).iloc[[*range(60), 59, *range(70, 100)]]
    found = inspect(frame)
    assert [found[key] for key in ("rows", "step_seconds", "gaps", "duplicates")] == [
        91,
        3600,
        1,
        1,
    ]
    assert [found["columns"]["wind speed"][key] for key in ("stuck", "impossible")] == [29, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        ("a,b\n1,2\n3,4", "No time was found"),
        ("time,p\n2020-01-01,1,5\n2020-01-02,2,5", "more cells than the header"),
        (CSV + "Time,Temp (°C),Power (kW)\n2023-03-16 00:00:00,1,2", "Line 16 is a second header"),
        (bytes(range(1, 255)), "neither a text table"),
        (gzip.compress(CSV.encode())[:-20], "cannot be read"),
        ("t" + ",c" * 2500 + "\n2020-01-01" + ",1" * 2500, "2,501 columns"),
        ("t,p\n" + "13/01/2020,1\n" * 5 + "01/14/2020,1\n" * 5, "Some dates have the day first"),
    ],
    ids=range(9),
)
def test_refusals_name_the_file_and_the_cause(content, message):
    with pytest.raises(InputError, match=rf"data\.csv.*{message}"):
        table(content)


def test_the_size_limit_holds_after_unpacking(monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="over the limit"):
        table(gzip.compress(CSV.encode() * 100))


def test_a_workbook_with_a_date_and_a_clock_column():
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "p"])
    for hour in range(3):
        book.active.append([datetime.date(2024, 2, 1), datetime.time(hour), 1.234])
    book.save("a.xlsx")
    found = inspect("a.xlsx")
    assert (found["end"], found["columns"]["p"]["mean"]) == ("2024-02-01T02:00:00", 1.234)


def test_a_column_of_minima_is_not_the_minute():
    rows = "".join(f"2024-03-14,{hour},{hour % 5 + 0.3}\n" for hour in range(24))
    found = table("Date,Hour,Min\n" + rows)
    assert (stamps(found)[1], found.numbers["Min"][1]) == (pd.Timestamp("2024-03-14 01:00"), 1.3)


def test_days_without_a_year_run_on_into_the_next():
    expected = pd.date_range("2023-12-30", periods=4).tolist()
    start = {"start_date": "2023-12-30"}
    assert stamps(table("DOY,p\n364,1\n365,1\n1,1\n2,1", **start)) == expected
    text = "t,p\n" + "".join(f"{t:%d/%m %H:%M},1\n" for t in expected)
    assert stamps(table(text, time_format="%d/%m %H:%M", **start)) == expected
