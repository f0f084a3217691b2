"""A later file follows the plan of the first reading, however short it is."""

import pandas as pd
import pytest

from tests.support.reading import every, lists, said, stamps, table
from windtune.io import ReadingPlan
from windtune.upgrade.reading import reading_plan

TIMES = every("h", "2024-01-01", 400)
FORMS = {
    "when": "{0:%d/%m/%Y %H:%M}",
    "HourUTC": "{0:%F %R}",
    "a,b,c,slot": "{0.year},{0.month},{0.day},{0.hour}",
    "date,n": "{0:%F},{0:%H%M}",
    "t": "{0.value}",
}


@pytest.mark.parametrize("header", FORMS)
def test_one_row_at_midnight_is_read_like_the_training_file(header):
    rows = [(FORMS[header].format(time), 1.5) for time in TIMES]
    first = table(f"{header},power", *rows)
    stored = ReadingPlan.model_validate_json(first.plan.model_dump_json())
    later = table(f"{header},power", rows[24], plan=stored)
    assert stamps(first) == TIMES
    assert (stamps(later), later.utc, lists(later)) == ([TIMES[24]], first.utc, {"power": [1.5]})


def test_tenths_are_converted_in_a_file_that_has_lost_its_legend():
    first = table("# FH : wind speed (in 0.1 m/s)", "time,FH", *((time, 75) for time in TIMES))
    assert lists(table("time,FH", (TIMES[0], 82), plan=first.plan)) == {"FH": [8.2]}


def test_only_the_first_reading_tells_its_guesses_and_every_one_its_faults():
    lines = ["time,site,power", *((time, "Hill", 1.5) for time in TIMES), "2025-01-01 00:00,Hill,x"]
    first = table(*lines)
    assert "not used: 'site'" in said(first)
    assert table(*lines, plan=first.plan).warnings == [
        "power: not a number, so read as missing: 'x' on line 402."
    ]


def converted(utc=False, **how):
    return ReadingPlan.model_validate(reading_plan(how, utc=utc))


@pytest.mark.parametrize(("how", "speed"), [({}, 75), ({"reader": 2}, 75), ({"reader": 3}, 7.5)])
def test_an_old_model_gets_tenths_as_it_was_trained_on_them(how, speed):
    found = table("time,ws (0.1 m/s)", (TIMES[1], 75), plan=converted(time=["time"], **how))
    assert lists(found) == {"ws (0.1 m/s)": [speed]}


@pytest.mark.parametrize(
    "lines",
    [
        ["time,power", "2024-01-01 01:00 EST,1"],
        ["HourUTC,power", "2024-01-01 01:00,1"],
        ["latitude,utc_offset_seconds", "54.9,7200", "", "time,power", "2024-01-01 01:00,1"],
    ],
)
def test_an_old_model_that_was_trained_on_stamps_as_written_keeps_them(lines):
    found = table(*lines, plan=converted(reader=2))
    assert (stamps(found), found.utc) == ([TIMES[1]], False)


def test_an_old_model_with_a_timezone_no_longer_takes_utc_for_local_time():
    plan = converted(utc=True, reader=2, time=["HourUTC"])
    found = table("HourUTC,power", "2024-01-01 01:00,1", timezone="Europe/Copenhagen", plan=plan)
    assert stamps(found) == [pd.Timestamp("2024-01-01 01:00")]
