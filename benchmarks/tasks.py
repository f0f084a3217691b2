"""Forecasting tasks on public files, as ``[data]`` tables. docs/papers.md has their sources."""

from pathlib import Path
from typing import Any

from windtune.data import bundled_turbine

FARM_WEATHER = [f"{letter}{run}" for run in ("", 1, 2, 3) for letter in "abcd"]


def tasks(folder: Path) -> dict[str, tuple[dict[str, Any], float]]:
    """Each task, with the better test RMSE of a barely tuned ridge and boosted trees."""

    def data(file: str, target: str, **more: Any) -> dict[str, Any]:
        return {"path": str(folder / file), "target": target, "horizon": 1, **more}

    found = {
        "haute-borne": ({"path": str(bundled_turbine()), "target": "power"}, 253.6),
        "turkey": (data("turkey_scada_2018.csv", "LV ActivePower"), 228.0),
        "nrel": (data("nrel_2007_2012.xlsx", "power", split=["2011-01-01", "2012-01-01"]), 6135.0),
        "toolkit": (data("wind_toolkit_power_2010.csv", "power"), 0.379),
    }
    for farm, (blind, seeing) in enumerate([(0.152, 0.067), (0.183, 0.072), (0.165, 0.088)], 1):
        table = data(f"gefcom2012_farm{farm}.csv", "final", known_ahead=FARM_WEATHER)
        table |= {"end": "2011-01-01T00:00", "split": [0.5, 0.25, 0.25]}
        found[f"farm{farm}-weather"] = table | {"past_target": False}, blind
        found[f"farm{farm}-power"] = table, seeing
    return found
