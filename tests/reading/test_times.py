"""Zones that a file names, intervals, stamps without a date, and durations."""

import pandas as pd
import pytest

from tests.support.reading import every, lists, said, stamps, table
from windtune import InputError
from windtune.io import read
from windtune.io.durations import duration, seconds
from windtune.io.options import Reading

JULY = every("h", "2024-07-01", 30)
BERLIN = "Europe/Berlin"


def on_the_clock_of(zone, start, name="%Z"):
    """Three days in UTC, and a file that has them on a local clock."""
    utc = pd.date_range(start, periods=72, freq="h", tz="UTC")
    rows = [f"{time:%F %R {name}},{n}" for n, time in enumerate(utc.tz_convert(zone))]
    return utc.tz_localize(None).tolist(), ["time,power", *rows]


@pytest.mark.parametrize("timezone", [None, BERLIN])
@pytest.mark.parametrize(
    ("name", "ahead"),
    [("GMT", 0), ("EST", -5), ("(CEST)", 2), ("MEZ", 1), ("BST", 1), ("JST", 9), ("Asia/Dubai", 4)],
)
def test_a_zone_in_the_stamps_places_them(name, ahead, timezone):
    found = table("time,power", *((f"{time:%F %R} {name}", 1) for time in JULY), timezone=timezone)
    assert stamps(found) == [time - pd.Timedelta(hours=ahead) for time in JULY]
    assert found.utc and found.plan.fixed_offset == ahead * 3600


@pytest.mark.parametrize(
    ("zone", "start"),
    [(BERLIN, "2023-10-28"), ("Europe/London", "2023-03-25"), ("America/Chicago", "2023-11-04")],
)
def test_the_names_of_winter_and_summer_time_give_the_zone(zone, start):
    expected, lines = on_the_clock_of(zone, start)
    found = table(*lines)
    assert (stamps(found), found.zone, found.plan.fixed_offset) == (expected, zone, None)


@pytest.mark.parametrize("start", ["2023-03-25", "2023-10-28"])
@pytest.mark.parametrize("name", ["(CET)", "(CET/CEST)"])
def test_one_name_all_year_round_may_mean_the_local_clock(name, start):
    expected, lines = on_the_clock_of(BERLIN, start, name)
    found = table(*lines)
    assert stamps(found) == expected and lists(found) == {"power": list(range(72))}
    in_summer = table("time,power", f"2024-07-01 12:00 {name},1", plan=found.plan)
    assert stamps(in_summer) == [pd.Timestamp("2024-07-01 10:00")]


def test_standard_time_all_year_round_is_taken_at_its_word():
    expected, lines = on_the_clock_of("Etc/GMT+5", "2023-03-11", "EST")
    assert stamps(table(*lines, timezone="America/New_York")) == expected
    in_the_header = ["Time (EST),power", *(line.replace(" EST", "") for line in lines[1:])]
    assert stamps(table(*in_the_header, timezone="America/New_York")) == expected


def test_a_name_of_two_zones_is_settled_by_the_timezone_or_refused():
    lines = ["time,power", *((f"{time:%F %R} CST", 1) for time in JULY)]
    assert stamps(table(*lines, timezone="Asia/Shanghai"))[0] == pd.Timestamp("2024-06-30 16:00")
    assert stamps(table(*lines)) == JULY and not table(*lines).utc
    with pytest.raises(InputError, match="America/Chicago or of Asia/Shanghai"):
        table(*lines, timezone=BERLIN)


def test_letters_that_name_no_zone_are_ignored():
    found = table("Zeit,Leistung", *((f"{time:%d.%m.%Y %R} Uhr", 1) for time in JULY))
    assert stamps(found) == JULY and not found.utc


def test_open_meteos_table_above_the_header_gives_the_offset():
    site = ["latitude,longitude,utc_offset_seconds,timezone", "54.9,8.7,7200,Europe/Berlin"]
    rows = ["", "time,ws", *((f"{time:%FT%R}", 5.5) for time in JULY)]
    found = table(*site, *rows)
    assert stamps(found) == every("h", "2024-06-30 22:00", 30) and found.plan.fixed_offset == 7200
    with pytest.raises(InputError, match="different offsets"):
        table(*site, "51.5,0.1,3600,Europe/London", *rows)


def test_files_with_different_offsets_have_no_fixed_one():
    for name, time in (("a.csv", "2024-01-01 10:00+01:00"), ("b.csv", "2024-07-01 10:00+02:00")):
        pd.DataFrame({"time": [time], "power": [1.5]}).to_csv(name, index=False)
    assert read("a.csv", Reading()).plan.fixed_offset == 3600
    assert read("?.csv", Reading()).plan.fixed_offset is None


INTERVALS = {
    "time": "{0:%F %R} - {1:%F %R}",
    "MTU": "{0:%d/%m/%Y %T} (UTC) - {1:%d/%m/%Y %T} (UTC)",
    "valid": "{0:%FT%TZ}/PT1H",
    "when": "{0:%F %H}-{1:%H}",
    "date,time": "{0:%F},{0:%R} - {1:%R}",
    "date,hour": "{0:%F},{0:%H}-{1:%H}",
    "Start date,End date": "{0:%F %R},{1:%F %R}",
}


@pytest.mark.parametrize("header", INTERVALS)
def test_intervals_are_stamped_at_their_start_and_the_plan_says_so(header):
    cells = [INTERVALS[header].format(time, time + pd.Timedelta("1h")) for time in JULY]
    found = table(f"{header},power", *((cell, 1.5) for cell in cells))
    assert (stamps(found), found.plan.interval) == (JULY, 3600)


def test_periods_are_intervals_and_plain_stamps_are_not():
    periods = (("2024-07-01", number, 1.5) for number in range(1, 49))
    assert table("date,period,power", *periods).plan.interval == 1800
    two_clocks = ((time, time + pd.Timedelta("1h"), 1.5) for time in JULY)
    assert table("HourUTC,HourDK,power", *two_clocks).plan.interval is None


@pytest.mark.parametrize("form", ["%H:%M", "%Hh%M", "%d %H:%M", "%j %H:%M", "%b %d %H:%M"])
def test_the_start_date_gives_what_a_format_lacks(form):
    times = every("h", "2021-06-30 20:00", 30)
    lines = ["when,power", *((f"at {time:{form}}", 1.5) for time in times)]
    options = {"time": "when", "time_format": f"at {form}"}
    assert stamps(table(*lines, **options, start_date="2021-06-30")) == times
    with pytest.raises(InputError, match="--start-date"):
        table(*lines, **options)


@pytest.mark.parametrize(
    ("name", "counts", "step", "first"),
    [
        ("Hour", [*range(1, 25)] * 2, "h", "01:00"),
        ("Hour", [*range(24)] * 2, "h", "00:00"),
        ("Hour", range(1, 201), "h", "01:00"),
        ("Period", [*range(1, 49)] * 2, "30min", "00:00"),
    ],
)
def test_hours_alone_count_from_the_start_date(name, counts, step, first):
    found = table(f"{name},power", *((count, 1.5) for count in counts), start_date="2021-06-15")
    assert stamps(found) == every(step, f"2021-06-15 {first}", len(counts))


def test_clocks_alone_may_have_the_newest_first():
    times = every("h", "2021-06-14 20:00", 9)
    found = table("time,power", *((f"{t:%R}", 1.5) for t in times[::-1]), start_date="2021-06-15")
    assert stamps(found) == times


def test_a_repeated_hour_is_left_out_if_the_rows_do_not_tell_its_passes():
    expected, (header, *rows) = on_the_clock_of(BERLIN, "2023-10-28", "")
    found = table(header, *pd.Series(rows).sample(frac=1, random_state=0), timezone=BERLIN)
    assert stamps(found) == expected[:24] + expected[26:]
    assert lists(found)["power"] == [*range(24), *range(26, 72)]
    assert "2023-10-29T02:00:00 twice" in said(found)


def test_durations():
    lengths = {"30s": 30, "10m": 600, "10 mins": 600, "1.5H": 5400, "h": 3600, "7 days": 604800}
    assert {text: seconds(text) for text in lengths} == lengths
    shown = {90: "90 s", 5400: "90 min", 16200: "4.5 h", 86400: "1 d"}
    assert {length: duration(length) for length in shown} == shown


@pytest.mark.parametrize(
    "text", ["1M", "1MS", "1mo", "10ms", "1y", "10", "0h", "-1h", "9" * 30 + "d"]
)
def test_what_is_no_duration_in_whole_seconds_is_refused(text):
    with pytest.raises(InputError, match="not a duration"):
        seconds(text)
