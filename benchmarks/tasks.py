"""Forecasting tasks on public files, as ``[data]`` tables. docs/benchmarks.md has sources."""

from pathlib import Path
from typing import Any

from windtune.data import bundled_turbine
from windtune.data.config import DataConfig
from windtune.data.loading import load

FARM_WEATHER = [f"{letter}{run}" for run in ("", 1, 2, 3) for letter in "abcd"]


def tasks(folder: Path) -> dict[str, dict[str, Any]]:
    """Each task by name."""

    def data(file: str, target: str, **more: Any) -> dict[str, Any]:
        return {"path": str(folder / file), "target": target, "horizon": 1, **more}

    found = {
        "haute-borne": {"path": str(bundled_turbine()), "target": "power"},
        "turkey": data("turkey_scada_2018.csv", "LV ActivePower"),
        # The file's 2012 is a copy of its 2011, on which a model that learns by heart would win.
        "nrel": data(
            "nrel_2007_2012.xlsx",
            "power",
            end="2012-01-01T00:00",
            split=["2010-01-01", "2011-01-01"],
        ),
        "toolkit": data("wind_toolkit_power_2010.csv", "power"),
    }
    for farm in (1, 2, 3):
        table = data(f"gefcom2012_farm{farm}.csv", "final", known_ahead=FARM_WEATHER)
        table |= {"end": "2011-01-01T00:00", "split": [0.5, 0.25, 0.25]}
        found[f"farm{farm}-weather"] = table | {"past_target": False}
        found[f"farm{farm}-power"] = table
    return found | day_ahead_tasks(folder)


def before_test(table: dict[str, Any]) -> dict[str, Any]:
    """The task without its test period, split anew."""
    data = load(DataConfig.parse(table))
    end = data.panel.plan.stamp(data.panel.time[data.starts[1] - 1])
    return table | {"end": end, "split": [0.5, 0.25, 0.25]}


def day_ahead_tasks(folder: Path) -> dict[str, dict[str, Any]]:
    """Sites with weather forecasts and recent power, forecast each midnight for a day or two."""
    day = {"horizon": 24, "issue_at": ["00:00"]}
    winds = ["U10", "V10", "U100", "V100"]
    models = [f"NWP{number}_{part}" for number in (1, 4) for part in "UV"]  # the hourly ones
    return {
        "horns-rev": day
        | {"path": str(folder / "horns_rev.csv"), "target": "POWER", "known_ahead": winds},
        "cnr": day
        | {"path": str(folder / "cnr/six_farms.csv"), "target": "power", "series": "all"}
        | {"known_ahead": models, "inputs": []},
        "gefcom2014-2012": day
        | {"path": str(folder / "gefcom2014/zone*.csv"), "target": "TARGETVAR", "series": "all"}
        | {"known_ahead": winds, "end": "2013-01-01T00:00"},
        "gefcom2012-2010": {
            "path": str(folder / "gefcom2012_power.csv"),
            "target": [f"wp{farm}" for farm in range(1, 8)],
            "weather": {"path": str(folder / "gefcom2012_forecasts_farm*.csv"), "delay": "0h"},
            "horizon": 48,
            "issue_at": ["00:00", "12:00"],
            "end": "2011-01-01T00:00",
        },
    }
