"""Codes for a missing value, true and false, names of series, and what a column measures."""

import numpy as np
import pytest

from tests.support.reading import every, lists, said, table
from windtune import InputError, inspect
from windtune.io.columns import kind_of

WAVE = (8 + 6 * np.sin(np.arange(300) / 9)).round(1).tolist()


def column(name, values, **options):
    return table(
        f"time,{name}", *zip(every("h", "2023", len(values)), values, strict=True), **options
    )


@pytest.mark.parametrize(
    ("name", "readings", "code", "one_in"),
    [
        ("GST", [58.3, *WAVE], 99, 6),
        ("mast_1", [612.4, *WAVE], 999, 2),
        ("power", [round(100 * v - 205, 1) for v in WAVE], -99.99, 3),
    ],
)
def test_a_code_may_fill_most_of_a_column_beside_a_stray_reading(name, readings, code, one_in):
    expected = [None if n % one_in else value for n, value in enumerate(readings)]
    found = column(name, [code if value is None else value for value in expected])
    assert lists(found) == {name: expected}
    assert f"{code} is read as missing" in said(found)
    assert lists(column(name, [code], plan=found.plan)) == {name: [None]}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("power", [min(99, round(v * 10)) for v in WAVE]),
        ("direction", [n * 11 % 360 for n in range(300)]),
        ("availability", [99.9 if n % 30 else 20 for n in range(300)]),
        ("temperature", [round(v - 15, 1) for v in WAVE] + [-9.9] * 5),
    ],
)
def test_a_reading_that_equals_a_code_stays(name, values):
    assert lists(column(name, values)) == {name: values}


def test_a_column_of_nothing_but_its_neighbours_code_is_empty():
    rows = [(t, WAVE[n] if n % 9 else 99, 99) for n, t in enumerate(every("h", "2023", 90))]
    assert lists(table("time,WSPD,WVHT", *rows))["WVHT"] == [None] * 90
    assert lists(column("WVHT", [99] * 90))["WVHT"] == [99] * 90


@pytest.mark.parametrize("words", [("True", "False"), ("WAHR", "FALSCH"), ("yes", "no")])
def test_true_and_false(words):
    assert lists(column("stopped", [*words, "", words[0]])) == {"stopped": [1, 0, None, 1]}


@pytest.mark.parametrize("name", ["07005", "7005"])
def test_a_series_keeps_its_leading_zero(name):
    rows = [(s, t, v) for t in every("h", "2023", 6) for s, v in (("07005", 1), ("61001", 2))]
    assert lists(table("numer_sta,date,ff", *rows, series=name)) == {"ff": [1] * 6}
    assert list(inspect("data", series="all")["series"]) == ["07005", "61001"]


KINDS = {
    "speed": ["Wsp_70m", "풍속(m/s)", "ff", "Prędkość wiatru", "A1 [km/h]", "bias_corrected_ws"],
    "direction": ["Wdir_70m", "풍향(deg)", "Vindriktning", "DD"],
    "power": ["Puissance", "발전량", "Generation"],
    "other": ["ugrd (m/s)", "rotor speed", "u100_spread", "power factor"],
}


def test_kinds_by_short_names_units_and_other_languages():
    for kind, names in KINDS.items():
        assert {n: kind_of(n, "", np.array(WAVE)) for n in names} == dict.fromkeys(names, kind)


def test_inspect_shows_the_first_rows_and_mentions_what_is_left_out():
    table("when;site;p", "13.01.2023 06:00;Hill;1,5", "13.01.2023 07:00;Hill;")
    found = inspect("data")
    assert found["first_rows"] == [
        {"time": "2023-01-13T06:00:00", "p": 1.5},
        {"time": "2023-01-13T07:00:00", "p": None},
    ]
    assert found["warnings"] == ["Text, and not used: 'site'."]


@pytest.mark.parametrize("name", ["Pressure change (hPa)", "wind speed anomaly", "pressure_z"])
def test_what_is_derived_from_a_quantity_may_be_negative(name):
    column(name, [round(value - 8, 1) for value in WAVE])
    found = inspect("data")["columns"][name]
    assert (found["kind"], found["count"], found["impossible"]) == ("other", 300, 0)


def test_a_code_among_the_few_rows_of_a_morning_is_missing():
    plan = column("power", WAVE).plan
    assert lists(column("power", [7.5, 9999, 8.1], plan=plan)) == {"power": [7.5, None, 8.1]}


def test_a_point_between_semicolons_may_mark_thousands():
    lines = ["time;power", "2024-01-01 00:00;1.234", "2024-01-01 01:00;2.500"]
    with pytest.raises(InputError, match="--decimal"):
        table(*lines)
    assert lists(table(*lines, decimal=",")) == {"power": [1234, 2500]}


@pytest.mark.parametrize(("value", "is_code"), [(-1000, True), (5000, True), (2000, False)])
def test_a_round_value_far_beyond_the_readings_is_a_loggers_own_code(value, is_code):
    power = [value if n % 17 == 0 else 6.5 * n for n in range(300)]
    expected = [None if is_code and cell == value else cell for cell in power]
    found = column("power", power)
    assert lists(found) == {"power": expected}
    assert lists(column("power", [value], plan=found.plan)) == {"power": expected[:1]}
