"""Names, notes, sheets and words, as real exports have them."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import windtune
from tests.support.reading import every, lists, said, stamps, table
from windtune.io import read, read_fleet
from windtune.io.options import Reading, WeatherConfig
from windtune.io.reader import read_columns
from windtune.runtime import devices

HOURS = pd.date_range("2024-01-01", periods=48, freq="h")
METERS = [570999000000012345, 570999000000012352]


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("every_row", [1, 5])
@pytest.mark.parametrize("note", ["iced\nup", 'a, "b"\n\n1\n2\n3\n4,5\nend', "x\r\ny"])
def test_a_line_break_in_a_quoted_cell_costs_no_value(place, every_row, note):
    frame = pd.DataFrame({"time": HOURS, "power": np.arange(48.0)})
    frame.insert(place, "note", np.where(np.arange(48) % every_row, "", note))
    frame.to_csv("notes.csv", index=False)
    found = read("notes.csv", Reading())
    assert stamps(found) == HOURS.tolist() and lists(found) == {"power": list(range(48))}
    assert said(found) == "Text, and not used: 'note'."


def test_two_stray_quotes_do_not_swallow_the_rows_between_them():
    notes = {3: '"open', 20: 'shut"'}
    found = table("time,power,note", *((t, n, notes.get(n, "")) for n, t in enumerate(HOURS)))
    assert lists(found)["power"] == list(range(48))


@pytest.mark.parametrize("column", ["turbine", "ean"])
@pytest.mark.parametrize("route", ["frame", "csv", "parquet"])
def test_a_name_of_18_digits_keeps_them_all(column, route):
    frame = pd.DataFrame({"time": HOURS.repeat(2), column: METERS * 48, "power": np.arange(96) / 7})
    if route != "frame":
        getattr(frame, f"to_{route}")("fleet", index=False)
    found = read_fleet(frame if route == "frame" else "fleet", Reading())
    assert list(found) == list(map(str, METERS))


@pytest.mark.parametrize(
    "leads", [("0 days 03:00:00", "1 days 03:00:00"), ("PT3H", "P1DT3H"), ("03:00", "27:00")]
)
def test_leads_may_be_durations(leads):
    rows = [f"2024-01-0{day},{lead},5.5" for day in (1, 2) for lead in leads]
    Path("runs.csv").write_text("\n".join(["issued,lead,ws", *rows]).replace("01,", "01 00:00,"))
    found = read("runs.csv", WeatherConfig(lead_unit="15min"))
    assert (found.lead / 3600).tolist() == [3, 27, 3, 27]


def test_hours_ahead_may_be_called_valid_time():
    runs = pd.DataFrame({"ref_datetime": HOURS[::24].repeat(2), "valid_datetime": [0, 6] * 2})
    assert read(runs.assign(ws=5.5), WeatherConfig()).lead.tolist() == [0, 21600] * 2


@pytest.mark.parametrize(
    ("words", "degrees"),
    [
        (["N", "NNE", "sw", "CALM"], [0, 22.5, 225, None]),
        (["North", "south-east", "West Northwest"], [0, 135, 292.5]),
        (["O", "NO", "W"], [90, 45, 270]),
        (["O", "NO", "E"], [270, 315, 90]),
    ],
)
def test_compass_points_are_degrees(words, degrees):
    found = table("time,power,wind direction", *zip(HOURS, range(9), words, strict=False))
    assert lists(found)["wind direction"] == degrees


def test_a_broken_compass_point_is_named():
    found = table("time,power,wd", *((t, 1, "X" if t == HOURS[3] else "N") for t in HOURS))
    assert said(found) == "wd: no compass point, so read as missing: 'X' on line 5."


@pytest.mark.parametrize(
    "head",
    [
        ["time,wind speed (0.1 m/s)"],
        ["time,wind_speed_tenths_of_m_s"],
        ["time,wind speed", ",0.1 m/s"],
        ["# FH : Hourly mean wind speed (in 0.1 m/s)", "# time,FH"],
    ],
)
def test_tenths_of_a_metre_a_second_become_metres_a_second(head):
    table(*head, *((t, 100 + 2 * n) for n, t in enumerate(HOURS)))
    (column,) = windtune.inspect("data")["columns"].values()
    assert (column["kind"], column["unit"], column["max"]) == ("speed", "m/s", 19.4)


def test_a_column_named_utc_is_in_utc_whatever_the_timezone():
    rows = ((t, t + pd.Timedelta("1h"), 1.5) for t in HOURS)
    found = table("HourUTC,HourDK,power", *rows, timezone="Europe/Copenhagen")
    assert found.utc and stamps(found) == HOURS.tolist()


def test_an_hour_named_utc_completes_a_date():
    found = table("Date,HourUTC,power", *((t.date(), t.hour, 1.5) for t in HOURS))
    assert found.utc and stamps(found) == HOURS.tolist() and list(found.numbers) == ["power"]


def workbook(**sheets):
    with pd.ExcelWriter("book.xlsx") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False)
    return "book.xlsx"


@pytest.mark.parametrize("cut", [24, 46])
def test_one_series_may_go_on_over_sheets_and_any_of_them_settles_the_dates(cut):
    time = pd.date_range("2024-01-12", periods=48, freq="h")
    frame = pd.DataFrame({"time": time.strftime("%d/%m/%Y %H:%M"), "power": range(48)})
    notes = pd.DataFrame({"note": ["Exported by hand"]})
    found = read(workbook(one=frame[:cut], two=frame[cut:], notes=notes), Reading())
    assert stamps(found) == every("h", "2024-01-12", 48)


def test_sheets_for_the_same_times_are_not_one_series():
    frame = pd.DataFrame({"time": HOURS, "power": range(48)})
    with pytest.raises(windtune.InputError, match="Choose with --sheet"):
        read(workbook(a=frame, b=frame.assign(power=1)), Reading())


def test_a_packed_file_that_the_memory_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(devices, "memory", lambda: devices.Limit(14 << 20, "the machine"))
    Path("big.gz").write_bytes(gzip.compress(b"2024-01-01,1\n" * 200_000))
    with pytest.raises(windtune.InputError, match=r"over 2 MiB, .* of free memory"):
        windtune.inspect("big.gz")


def test_inspect_names_and_sums_the_target():
    frame = pd.DataFrame({"time": HOURS.repeat(2), "farm": ["a", "b"] * 48, "y (x)": 2.0})
    found = windtune.inspect(frame, series="sum", target="y")
    assert found["target"] == "y (x)" and found["columns"]["y (x)"]["mean"] == 4
    with pytest.raises(windtune.InputError, match="Unknown column 'power'"):
        windtune.inspect(frame, series="sum", target="power")


@pytest.mark.parametrize(
    "saved", [{}, {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}, "workbook"]
)
def test_known_columns_come_back_as_they_were_from_a_spreadsheet(saved):
    sent = pd.DataFrame({"issued": HOURS[22], "time": HOURS[[25, 23, 24]], "series": "07"})
    sent["forecast"] = [-999, np.nan, 1.5]
    if saved == "workbook":
        path = workbook(one=pd.concat([sent, sent]))
    else:
        path = Path("sent.csv")
        path.write_text(2 * sent.to_csv(index=False, **saved))
    found = read_columns(path, times=["issued", "time"], texts=["series", "status"])
    pd.testing.assert_frame_equal(
        found, pd.concat([sent, sent], ignore_index=True), check_dtype=False
    )


def test_known_columns_take_the_order_of_an_ambiguous_date():
    Path("sent.csv").write_text("time,forecast\n1/2/2024 06:00,1.5\n")
    found = read_columns("sent.csv", times=["time"], texts=[], date_order="mdy")
    assert found["time"].tolist() == [pd.Timestamp("2024-01-02 06:00")]


def test_known_columns_of_a_file_without_rows_are_empty():
    Path("sent.csv").write_text("issued,time,forecast\n")
    assert read_columns("sent.csv", times=["time"], texts=[]).empty
