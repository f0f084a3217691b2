"""Weather as services deliver it: with leads that thin out, late, and from several sources."""

import urllib.parse
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support.manual import ROOT, blocks_of
from tests.support.series import fleet, prepared, turbine
from windtune import InputError
from windtune.cli.options import weather_by_source
from windtune.data.cleaning import wind_components
from windtune.models.learners import LEARNERS
from windtune.objectives.task import ForecastTask
from windtune.service.experiments.experiment_file import load_experiment

FRAME = turbine(480)[["power"]]
START = FRAME.index[0]


def runs(leads, every="12h"):
    """``valid`` and ``run`` are the hours since the start, so each value says where it is from."""
    issues = pd.date_range(START, periods=80, freq=every)
    table = pd.MultiIndex.from_product([issues, leads], names=["issued", "lead"]).to_frame(False)
    run = (table["issued"] - START) / pd.Timedelta("1h")
    return table.assign(valid=run + table["lead"], run=run)


def seen(panel, origin, lead):
    plan = panel.plan
    names = [plan.columns[place].name for place in plan.column_indices("ahead")]
    return dict(zip(names, panel.known_ahead(0, np.array([origin]), lead)[0].tolist(), strict=True))


def test_leads_that_thin_out_are_interpolated_within_their_run():
    table = runs([*range(6), *range(6, 49, 3)])
    table["wind direction"] = (350 + 6 * (table["lead"] - 9)) % 360
    options = {"columns": ["valid", "run", "wind direction"], "delay": "0h"}
    data = prepared(FRAME, table, weather_options=options, horizon=30)
    assert len(data.panel.complete_cases) == 480 - 30 and not data.warnings
    found = seen(data.panel, 26, 9)
    assert (found["valid"], found["run"], found["wind direction"] % 360) == (35, 24, 2)


def test_runs_without_a_delay_are_known_after_seven_hours():
    data = prepared(FRAME, runs(range(49)), weather_options={"columns": "run"})
    assert [seen(data.panel, origin, 1)["run"] for origin in (30, 31)] == [12, 24]
    assert "7h after" in data.warnings[0]


def test_forecasts_that_no_run_reaches_are_counted_or_refused():
    options = {"columns": "valid", "delay": "0h"}
    (warning,) = prepared(FRAME, runs(range(13)), weather_options=options).warnings
    assert "8% of the forecasts are left out" in warning
    with pytest.raises(InputError, match=r"100% of the forecasts .* delay of 7h"):
        prepared(FRAME, runs(range(13)), weather_options={"columns": "valid"}, horizon=12)


def test_each_source_is_known_after_its_own_delay():
    options = [
        {"name": name, "delay": delay, "columns": ["valid", "run"], "known_ahead": True}
        for name, delay in (("slow", "7h"), ("fast", "2h"), ("plain", None))
    ]
    plain = pd.DataFrame({"valid": np.arange(480.0), "run": 0.5}, FRAME.index)
    given = {"slow": runs(range(0, 49, 3)), "fast": runs(range(24), "6h"), "plain": plain}
    panel = prepared(FRAME, given, weather_options=options, horizon=6).panel
    for origin in range(24, 72):
        found = seen(panel, origin, 5)
        assert found["slow run"] == (origin - 7) // 12 * 12
        assert found["fast run"] == (origin - 2) // 6 * 6
        assert found["slow valid"] == found["fast valid"] == found["plain valid"] == origin + 5


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ([{"name": "a"}, {}], None, "Source 2 of 2 has no name"),
        ([{"name": "a"}, {"name": "a"}], None, "Two sources have the name 'a'"),
        ([{"name": "a"}, {"name": "b"}], {"c": FRAME}, "Unknown weather source 'c'"),
        ([{"name": "a"}, {"name": "b"}], FRAME, "--weather a=FILE"),
        ([{"name": "a", "dealy": "1h"}], None, "Did you mean 'delay'"),
    ],
)
def test_mistakes_in_the_sources_are_named(options, given, message):
    with pytest.raises(InputError, match=message):
        prepared(FRAME, given, weather_options=options)


def test_a_three_hourly_column_beside_an_hourly_one_is_held():
    weather = turbine(480)[["nwp", "wind_speed"]]
    weather.loc[weather.index.hour % 3 > 0, "wind_speed"] = np.nan
    panel = prepared(FRAME, weather).panel
    assert seen(panel, 30, 2)["wind_speed"] == pytest.approx(weather["wind_speed"].iloc[30])


def test_the_spreads_of_components_are_no_wind():
    assert wind_components(["u100", "v100", "u100_spread", "v100_spread"]) == [("u100", "v100")]


def test_the_search_may_leave_a_source_out():
    weather = {"a": turbine(480)[["nwp"]], "b": turbine(480, seed=1)[["nwp"]]}
    data = prepared(
        FRAME, weather, weather_options=[{"name": name, "known_ahead": True} for name in "ab"]
    )
    task = ForecastTask().resolved(data)
    assert task.space["without_source"] == {"choices": ["(none)", "a", "b"]}
    params = ForecastTask.parse(task.model_dump()).first_trial(data)
    assert task.search_space(data).settings(params)["without_source"] == "(none)"
    ridge = LEARNERS["ridge"].fit(data.panel, data.split.train, {"without_source": "a"})
    assert [name for name in ridge.features.names if "nwp" in name] == ["b nwp"]


def test_a_sum_with_weather_for_each_farm_is_pointed_to_the_total():
    with pytest.raises(InputError, match=r"forecaster\.total"):
        prepared(*fleet(20), series="sum")


def test_the_command_line_replaces_the_files_of_named_sources():
    tables = (f'[[data.weather]]\nname = "{n}"\npath = "{n}.csv"\ndelay = "1h"\n' for n in "ab")
    Path("job.toml").write_text('[data]\npath = "x.csv"\ntarget = "power"\n' + "".join(tables))
    assert weather_by_source(["b=1.csv", "b=2.csv"]) == {"b": ["1.csv", "2.csv"]}
    flags = {"data": {"weather": [{"name": "b", "path": ["new.csv"]}]}}
    sources = load_experiment("job.toml", flags)[0].data.sources
    found = {name: (Path(source.path[0]).name, source.delay) for name, source in sources.items()}
    assert found == {"a": ("a.csv", "1h"), "b": ("new.csv", "1h")}


def test_runs_issued_in_a_gap_of_the_target_are_learned_from_and_never_scored():
    power, runs = fleet(100, sizes=(1000,), leads=12)
    power.loc[np.isin(power.index % 96, range(13, 25)), "power"] = np.nan  # up to a run's issue
    data = prepared(power.drop(columns="farm"), runs.drop(columns="farm"), horizon=12, folds=2)
    for learned in (data.split.train, data.split.known, data.folds[0].train):
        assert 24 in learned.origins % 96
    for scored in (data.split.test, *(fold.validation for fold in data.folds)):
        assert len(scored) and 24 not in scored.origins % 96


def test_the_manuals_script_fetches_sources_that_reach_the_next_day(monkeypatch):
    def answer(url, file):
        """As Open-Meteo lays out its CSV. Each value is its age in days, and a little noise."""
        (hourly,) = urllib.parse.parse_qs(urllib.parse.urlparse(url).query)["hourly"]
        noise = np.random.default_rng(0).random(len(FRAME)) / 2
        columns = {f"{name} (m/s)": int(name[-1]) + noise for name in hourly.split(",")[:3]}
        rows = pd.DataFrame(columns, FRAME.index).to_csv(date_format="%Y-%m-%dT%H:%M")
        head = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation"
        Path(file).write_text(f"{head}\n55.0,8.75,2.0,0,GMT,GMT\n\n{rows}")

    blocks = blocks_of(ROOT / "docs/how-to/weather.md")
    (script,) = (text for _, text in blocks if text.startswith("# open_meteo.py"))
    monkeypatch.setattr("urllib.request.urlretrieve", answer)
    monkeypatch.setattr("sys.argv", ["open_meteo.py", "54.98", "8.77", "2024-01-01"])
    exec(script, {})

    sources = [{"name": name, "path": f"{name}.csv"} for name in ("ecmwf", "gfs", "icon")]
    next_day = {"timezone": "UTC", "stamps": "start", "issue_at": "05:00", "delivery": "next-day"}
    data = prepared(FRAME, weather_options=sources, **next_day)
    ages = data.panel.published(data.split.test, ["icon wind_speed_100m (m/s)"])[0, :, 0]
    assert ages.astype(int).tolist() == [2] * 23 + [3]  # 23:00 is 42 hours on, and the delay 7
