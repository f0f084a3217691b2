"""What the checks of the data refuse, or take out, in public files. Nothing is trained.

    python -m benchmarks.refusals FOLDER

Each file is loaded with the settings that its task needs, and without ``data.allow``. A refusal
of a sound file is a false alarm. So is a leak that is missed in the cases made to leak.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tasks import FARM_WEATHER, tasks
from windtune import InputError
from windtune.data.config import DataConfig
from windtune.data.loading import load

CHINESE_WEATHER = ["WINDSPEED", "WINDDIRECTION", "TEMPERATURE", "HUMIDITY", "PRESSURE"]


def sound_files(folder: Path) -> dict[str, dict[str, Any]]:
    """The ``[data]`` tables of the benchmarks' tasks, and of all the other files."""

    def data(file: str, target: str, **more: Any) -> dict[str, Any]:
        return {"path": str(folder / file), "target": target, **more}

    found = {name: table for name, table in tasks(folder).items() if "-weather" not in name}
    next_day = {"delivery": "next-day", "stamps": "start"}
    for site in ("site01", "site11"):
        found[site] = data(
            f"china/{site}.csv",
            "YD15",
            timezone="Asia/Shanghai",
            issue_at=["05:00"],
            known_ahead=[*CHINESE_WEATHER, "PREPOWER"],
            rivals=["PREPOWER"],
            **next_day,
        )
    runs = [
        {"name": f"nwp{n}", "path": str(folder / f"cnr/farm1_nwp{n}.csv"), "delay": "0h"}
        for n in range(1, 5)
    ]
    elia = {"path": str(folder / "elia_wind_forecasts.csv"), "known_ahead": True}
    rap = {"path": str(folder / "rap_forecasts_2010.csv"), "timezone": "UTC"}
    return found | {
        "cnr-runs": data("cnr/farm1.csv", "Production", issue_at=["09:00"], weather=runs),
        "elia": data("elia_wind.csv", "b1r1", weather=elia),
        "toolkit-rap": data("wind_toolkit_power_2010.csv", "power", weather=rap),
        "toolkit-export": data("wind_toolkit_export.csv", "power"),
        "farm1-past-weather": data("gefcom2012_farm1.csv", "final", inputs=FARM_WEATHER),
        "gefcom2014-all": found["gefcom2014-2012"] | {"end": None},
        "nrel-all": data("nrel_2007_2012.xlsx", "power"),
        "smard": data("smard.csv", "Wind Onshore", timezone="Europe/Berlin"),
        "dwd": data("dwd_station.txt", "F"),
        "entsoe": data("entsoe.csv", "Wind Onshore"),
        "open-meteo": data("open_meteo.csv", "wind_speed_100m"),
        "jena": data("jena.csv", "wv"),
        "campbell": data("campbell_toa5.csv", "Spd80mN"),
        "sam": data("sam_typical_year.csv", "System power", start_date="2021-01-01"),
        "sdwpf": data("sdwpf.csv", "Patv", series="all", start_date="2020-01-01"),
    }


def leaking_files(folder: Path) -> dict[str, dict[str, Any]]:
    """Some of the same files with a measured wind as known ahead, or a capacity in MW."""
    sound = sound_files(folder)
    return {
        "haute-borne, measured wind": sound["haute-borne"] | {"known_ahead": ["wind_speed"]},
        "turkey, measured wind": sound["turkey"] | {"known_ahead": ["Wind Speed"]},
        "nrel, measured wind": sound["nrel"] | {"known_ahead": ["wind speed"]},
        "sdwpf, measured wind": sound["sdwpf"] | {"known_ahead": ["Wspd"]},
        "site01, measured power": sound["site01"] | {"known_ahead": ["ROUND(A.POWER,0)"]},
        "site11, measured wind": sound["site11"] | {"known_ahead": ["ROUND(A.WS,1)"]},
        "turkey, capacity in MW": sound["turkey"] | {"capacity": 3.6},
    }


def outcome(table: dict[str, Any]) -> str:
    """The refusal, or how many of the target's and the inputs' values were taken out."""
    try:
        dataset = load(DataConfig.parse(table))
    except InputError as error:
        return f"REFUSED: {error}"
    target = dataset.panel.plan.target.name
    counts = {"target": 0, "inputs": 0}
    for title, count in dataset.steps:
        if title.startswith(("Stuck", "Interpolated", "Copied")):
            counts["target" if f" of {target}, " in title else "inputs"] += count
    kept = np.isfinite(dataset.panel.target).sum()
    return (
        f"{kept:,} targets; never measured: {counts['target']:,}, and {counts['inputs']:,} inputs"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="The public files.")
    folder = parser.parse_args().folder
    for title, cases in {"Sound": sound_files(folder), "Wrong": leaking_files(folder)}.items():
        outcomes = {name: outcome(table) for name, table in cases.items()}
        refused = sum(text.startswith("REFUSED") for text in outcomes.values())
        print(f"{title}: {refused} of {len(outcomes)} refused")
        for name, text in outcomes.items():
            print(f"  {name}: {text}")


if __name__ == "__main__":
    main()
