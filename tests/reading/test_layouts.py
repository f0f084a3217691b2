"""Layouts that the random dialects do not reach, and the doubts that go with them."""

import numpy as np
import pytest

from tests.support.reading import every, lists, said, stamps, table

HOURS = range(1, 25)
DAYS = ["2023-05-01", "2023-05-02", "2023-05-03", "2023-05-04"]
MATRIX = [
    ["Date", *(f"H{hour}" for hour in HOURS), "Total"],
    *([day, *range(24 * n, 24 * n + 24), 5000] for n, day in enumerate(DAYS)),
]


def periods(counts):
    rows = [(day, n + 1) for day, count in counts.items() for n in range(count)]
    return ["date,Settlement Period,mw", *((*row, place) for place, row in enumerate(rows))]


@pytest.mark.parametrize(
    ("counts", "start"),
    [
        ({"2023-03-25": 48, "2023-03-26": 46, "2023-03-27": 48}, "2023-03-25 00:00"),
        ({"2023-10-28": 48, "2023-10-29": 50, "2023-10-30": 48}, "2023-10-27 23:00"),
    ],
)
def test_periods_count_elapsed_time_through_a_clock_change(counts, start):
    found, total = table(*periods(counts), timezone="Europe/London"), sum(counts.values())
    assert stamps(found) == every("30min", start, total)
    assert lists(found) == {"mw": list(range(total))}
    assert "--timezone" in said(table(*periods(counts)))


def test_intervals_within_hours():
    rows = [(day, hour, part, 5) for day in DAYS for hour in HOURS for part in range(1, 5)]
    found = table("Date,Hour,Interval,Wind", *rows)
    assert stamps(found) == every("15min", DAYS[0], 384)
    morning = table("Date,Hour,Interval,Wind", *rows[:3], hints=found.how)
    assert stamps(morning) == every("15min", DAYS[0], 3)


def test_a_total_is_no_reading_and_a_later_file_is_unfolded_alike():
    found = table(*MATRIX)
    assert lists(found) == {"value": list(range(96))}
    assert "'Total'" in said(found)
    assert stamps(table(*MATRIX[:2], hints=found.how)) == every("h", "2023-05-01 01:00", 24)
    assert len(table(*MATRIX, layout="table").numbers) == 25


def test_two_matrices_side_by_side_stay_apart_and_their_flags_are_no_readings():
    header = ["Date", *(f"{letter}{hour:02}:00" for hour in HOURS for letter in "VPQ")]
    found = table(header, *([day, *["ok", 1, 2] * 24] for day in DAYS))
    assert list(lists(found).values()) == [[1] * 96, [2] * 96]


def test_dates_across_the_header():
    rows = ([f"{hour:02}:00", *range(hour, 96, 24)] for hour in range(24))
    found = table(["Hour", *DAYS], *rows)
    assert (stamps(found), lists(found)) == (every("h", DAYS[0], 96), {"value": list(range(96))})


@pytest.mark.parametrize(
    "names",
    ["I II III IV V VI VII VIII IX X XI XII", "sty lut mar kwi maj cze lip sie wrz paź lis gru"],
)
def test_months_in_other_languages(names):
    rows = ([2001 + n, *range(12 * n, 12 * n + 12), 50] for n in range(3))
    found = table(["Rok", *names.split(), "Suma"], *rows)
    assert (stamps(found), lists(found)) == (every("MS", "2001", 36), {"value": list(range(36))})


def test_numbered_turbines_stay_columns_and_the_other_reading_is_named():
    rng = np.random.default_rng(0)
    days = [f"{day:%F}" for day in every("D", "2023", 40)]
    lines = [["date", *(f"WT{n}" for n in HOURS)], *([d, *rng.integers(50, size=24)] for d in days)]
    assert len(table(*lines).numbers) == 24
    assert "--layout matrix" in said(table(*lines))
    assert len(table(*lines, layout="matrix").time) == 960


def test_two_columns_name_a_series_together():
    rows = [
        (day, farm, what, len(farm + what) / 2)
        for day in DAYS
        for farm in ("Hill", "Shore")
        for what in ("Output", "Forecast")
    ]
    found = table("date,farm,what,mw", *rows, series="Shore/Output")
    assert lists(found) == {"mw": [5.5] * 4}
    later = table("date,farm,what,mw", *rows[2:4], series="Shore/Output", hints=found.how)
    assert lists(later) == {"mw": [5.5]}


def test_the_time_of_a_records_creation_is_not_its_stamp():
    found = table(
        "created,observed,v", *((f"2024-01-01 10:0{n}", d, 1) for n, d in enumerate(DAYS))
    )
    assert stamps(found) == every("D", DAYS[0], 4)
    assert "Left out, as other times: 'created'" in said(found)


def test_first_rows_without_a_stamp_are_mentioned():
    found = table("date,a,b", *["unknown,1,2"] * 3, *((day, 3, 4) for day in DAYS))
    assert "no valid timestamp: lines 2, 3, 4" in said(found)


def test_many_dropped_rows_and_a_storm_that_never_ends_are_doubted():
    rows = [(time, 80.5 + n % 7) for n, time in enumerate(every("h", "2023", 120))]
    found = table("time,wind speed", *rows, *["broken,1"] * 10)
    assert "8% of the rows are left out" in said(found)
    assert "a mean of 83.5 m/s is too high" in said(found)


def test_hints_of_release_1_keep_its_guesses():
    hints = {"time": ["Date"], "decimal": "."}
    assert len(table(*MATRIX, hints=hints).numbers) == 25
    rows = [(t, -99.99 if n % 4 else n, n % 2 == 0) for n, t in enumerate(every("h", "2023", 100))]
    assert lists(table("Date,p,ok", *rows, hints=hints)) == {"p": [row[1] for row in rows]}
    by_wall_clock = table(*periods({"2023-10-29": 50, "2023-10-30": 48}), hints=hints)
    assert len(set(by_wall_clock.time)) == 96
