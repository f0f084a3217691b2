"""Frozen, copied and impossible values are never learned from or scored, by any command."""

import numpy as np
import pandas as pd
import pytest

import windtune
from tests.support.series import fleet, prepared
from windtune import InputError
from windtune.data.building.to_panel import assemble
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.loading import load_actuals, load_for_update, read_new_data

FARM = fleet(50, sizes=[1000])[0].set_index("time")[["power", "wind_speed"]]
PLAN = prepared(FARM).panel.plan


def changed(rows, **values):
    frame = FARM.copy()
    for name, value in values.items():
        frame.iloc[rows, frame.columns.get_loc(name)] = value
    return frame


def missing(values):
    return np.flatnonzero(np.isnan(values)).tolist()


def for_predict(frame):
    return assemble(PLAN, read_new_data(PLAN, frame, None, {}, Findings(), needs_target=True))


def for_score(frame, **options):
    actuals = load_actuals(DataConfig(target="power", **options), frame, Findings())
    return actuals[""].numbers["target"]


@pytest.mark.parametrize(
    ("frame", "lost"),
    [
        (changed(slice(700, 710), power=431.7), range(701, 710)),
        (changed(slice(700, 704), power=431.7, wind_speed=9.01), range(701, 704)),
        (changed(slice(700, 730), power=0, wind_speed=9.01), range(701, 730)),
        (changed(slice(700, 760), power=FARM["power"].to_numpy()[300:360]), range(700, 760)),
        (changed(slice(700, 701), power=4e6), [700]),
        (changed(slice(700, 740), power=0, wind_speed=0), range(701, 740)),
        (changed(slice(700, 731), power=np.linspace(100, 800, 31).round(1)), range(701, 730)),
        (changed(slice(700, 730), power=np.resize([431.4, 431.45], 30)), range(701, 729)),
    ],
    ids=[
        "one column",
        "the logger",
        "the logger at rest",
        "a copy",
        "a spike",
        "zeros",
        "a line",
        "a flicker",
    ],
)
def test_every_command_leaves_out_the_same_rows(frame, lost):
    lost = list(lost)
    assert missing(prepared(frame).panel.target[0]) == lost
    assert missing(for_predict(frame).panel.target[0]) == lost
    assert missing(load_for_update(PLAN, frame, None, {}, Findings()).panel.target[0, :-2]) == lost
    assert missing(for_score(frame)) == lost


def test_inspect_counts_what_training_leaves_out():
    frame = changed(slice(700, 710), power=431.7)
    found = windtune.inspect(frame)
    assert [column["stuck"] for column in found["columns"].values()] == [9, 0]
    assert ("Stuck values of power, made missing", 9) in prepared(frame).steps


def test_a_short_file_is_judged_by_the_peak_of_training():
    frame = changed(slice(-30, None), power=np.append(np.linspace(10, 99, 18), [431.7] * 12))
    assembled = for_predict(frame[-30:].rename(columns={"power": "Power"}))
    assert np.flatnonzero(assembled.stuck[0, :, 0]).tolist() == list(range(19, 30))


@pytest.mark.parametrize(
    "frame",
    [
        changed(slice(700, 800), power=-2.5),
        changed(slice(700, 800), power=1000),
        changed(slice(700, 720), power=0, wind_speed=0.215),
        changed(np.arange(1200) % 200 < 20, power=400),
        FARM.assign(power=np.round(FARM["power"] / 250), wind_speed=np.round(FARM["wind_speed"])),
        FARM.resample("10min").ffill(),
        FARM.assign(power=-FARM["power"]),
        changed(slice(700, 900), power=np.random.default_rng(0).normal(1, 1, 200)),
        FARM.assign(power=np.resize(FARM["power"].to_numpy()[:24], 1200)),
    ],
    ids=[
        "idle",
        "full power",
        "a calm",
        "a set point",
        "a coarse meter",
        "held",
        "a negative sign",
        "noise at rest",
        "a schedule",
    ],
)
def test_values_that_may_well_repeat_are_kept(frame):
    assert not np.isnan(prepared(frame).panel.values).any()


def test_a_later_uprating_does_not_make_earlier_full_power_stuck():
    frame = changed(slice(300, 320), power=1000)
    frame.iloc[900:, 0] *= 1.3
    assert not missing(prepared(frame).panel.target[0, :900])


def test_a_forecasts_history_is_judged_by_what_was_known_then():
    frame = changed(slice(700, 760), power=431.7)

    def lost(row):
        until = int(frame.index[row].timestamp())
        tables = read_new_data(PLAN, frame, None, {}, Findings(), needs_target=True, until=until)
        return missing(tables.data[""].numbers["power"])

    assert lost(705) == [] and lost(710) == list(range(701, 711))


def test_a_user_who_knows_better_keeps_stuck_values():
    frame = changed(slice(700, 710), power=431.7)
    data = prepared(frame, allow="stuck")
    assert not missing(data.panel.target[0]) and not data.leaks


def test_a_padded_file_is_split_where_its_own_rows_are():
    padded = pd.concat([FARM, FARM[-300:].shift(freq="300h")])
    data = prepared(padded)
    assert data.starts == (720, 960) and not data.leaks
    assert data.split.test.rows[data.split.test.mask].max() == 1199
    with pytest.raises(InputError, match=r"test period, nearly all .* copies"):
        prepared(padded, split=["2024-02-10", "2024-02-20"])
    (reason,) = prepared(padded, allow=["leaks"]).panel.plan.leaks
    assert reason.startswith("300 values of the target after training are copies")


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FARM, {"capacity": 1}, "Is the capacity, 1, in the same unit"),
        (FARM, {"capacity": 1e6}, "reaches only 0.10% of the capacity"),
        (changed(slice(1000, None), power=FARM["power"][1000:] * 1000), {}, "its unit change"),
        (
            changed(slice(1080, None), power=FARM["power"][1080:] / 1000),
            {},
            "From 2024-02-1.* its unit changes",
        ),
        (FARM, {"capacity": 650}, "Is the capacity, 650"),
        (
            FARM.assign(gust=FARM["wind_speed"].to_numpy()[::-1] * 10),
            {"known_ahead": "gust"},
            "gust",
        ),
    ],
)
def test_another_unit_does_not_leave_only_some_hours_to_score(frame, options, message):
    with pytest.raises(InputError, match=message):
        prepared(frame, **options)


def test_score_refuses_a_capacity_in_another_unit_too():
    with pytest.raises(InputError, match="in the same unit"):
        for_score(FARM, capacity=1)


def test_a_code_in_many_rows_is_no_unit_and_many_faults_can_be_allowed():
    rows = np.arange(0, 1200, 10)
    assert missing(prepared(changed(rows, power=3276.7), capacity=1000).panel.target[0]) == [*rows]
    faults = changed(rows, power=2000.0 + rows)
    assert missing(prepared(faults, capacity=1000, allow="impossible").panel.target[0]) == [*rows]


@pytest.mark.parametrize(("rule", "power"), [("last", 30), ("first", 10), ("mean", 20)])
def test_rows_with_one_stamp_are_merged_column_by_column(rule, power):
    frame = changed(slice(5, 6), power=10)
    revised = frame[5:6].assign(power=30, wind_speed=np.nan)
    panel = prepared(pd.concat([frame, revised]), duplicates=rule).panel
    assert panel.values[0, 5].tolist() == pytest.approx([power, FARM["wind_speed"].iloc[5]])


def test_an_update_learns_a_new_series_only_if_it_has_enough_rows():
    farms = fleet(10, sizes=[1000, 900, 90_000, 500])[0]
    plan = prepared(farms[farms["farm"] < "c"], series="all").panel.plan
    findings = Findings()
    frame = farms[(farms["farm"] != "d") | (farms["time"] >= "2024-01-10")]
    new = load_for_update(plan, frame, None, {}, findings)
    assert (new.panel.names, new.panel.plan.newcomers) == (["a", "b", "c"], ["d"])
    assert np.nanmax(new.panel.target[2]) == 90_000 and new.as_before.panel.names == ["a", "b"]
    assert "'d': It has 23 forecasts to learn from" in findings.notes[0]
