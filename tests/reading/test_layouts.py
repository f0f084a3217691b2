"""Layouts that the random dialects do not reach, and the doubts that go with them."""

import numpy as np
import pytest

from tests.support.reading import every, lists, said, stamps, table
from windtune import InputError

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
    morning = table("Date,Hour,Interval,Wind", *rows[:3], plan=found.plan)
    assert stamps(morning) == every("15min", DAYS[0], 3)


def test_a_total_is_no_reading_and_a_later_file_is_unfolded_alike():
    found = table(*MATRIX)
    assert lists(found) == {"value": list(range(96))}
    assert "'Total'" in said(found)
    assert stamps(table(*MATRIX[:2], plan=found.plan)) == every("h", "2023-05-01 01:00", 24)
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
    later = table("date,farm,what,mw", *rows[2:4], series="Shore/Output", plan=found.plan)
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


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "entry",
    [
        "[Channel {0}]\nslope=0.04{0}",
        "Slope {0}:,0.04",
        "[Ch {0}]\nset=2023-01-05\nserial: 12345678",
        "Channel,{0},slope,0.04,offset,0.2",
    ],
)
def test_a_table_may_stand_above_a_long_list_of_settings(entry, separator):
    times = every("10min", DAYS[0], 144)
    rows = ["time,power,speed", *(f"{time},{n},7.5" for n, time in enumerate(times))]
    settings = [entry.format(n) for n in range(300)]
    found = table(
        *(row.replace(",", separator) for row in rows),
        "",
        *settings,
        "Exported,2024-05-01 10:00,by hand",
    )
    assert stamps(found) == times and lists(found)["power"] == list(range(144))
    assert said(found).startswith("Left out below the table: lines 146 to ")


def test_a_last_line_that_broke_off_gives_no_half_number():
    found = table(
        "date,a,b,c", *((day, 1234, 1234, 1234) for day in DAYS[:3]), f"{DAYS[3]},1234,12"
    )
    assert lists(found) == {"a": [1234] * 4, "b": [1234] * 3 + [None], "c": [1234] * 3 + [None]}
    ragged = table("date,a,b", *((day, 1, 2) for day in DAYS[:3]), f"{DAYS[3]},1", "")
    assert lists(ragged) == {"a": [1] * 4, "b": [2, 2, 2, None]}


def test_turbines_that_are_numbered_like_hours_are_known_by_their_values():
    rng = np.random.default_rng(0)
    days = [f"{day:%F}" for day in every("D", "2023", 40)]
    output = (rng.uniform(10, 40, (40, 1)) + rng.normal(size=(40, 24))).round(2)
    wide = table(["date", *HOURS], *([day, *row] for day, row in zip(days, output, strict=True)))
    assert lists(wide)["24"] == output[:, 23].tolist()
    long = [(day, n, output[place, n - 1]) for place, day in enumerate(days) for n in HOURS]
    with pytest.raises(InputError, match="24 series, told apart by 'nr'"):
        table("date,nr,mwh", *long)
