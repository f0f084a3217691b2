"""What the live study searches: its data, its space and its training."""

from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.tasks import tasks

SPACE = {
    "path": "none",  # as in the papers. Ridge underneath makes most settings equally good
    "layers": 2,  # as in Shao et al. and Sun et al.
    "lookback": {"low": 1, "high": 40, "log": True},  # Shao et al.
    "units_1": {"low": 1, "high": 40, "log": True},  # Shao et al.
    "units_2": {"low": 1, "high": 40, "log": True},  # Shao et al.
    "learning_rate": {"low": 1e-3, "high": 1e-2, "log": True},  # from Sun's least to Du's most
    "batch_size": {"low": 16, "high": 64, "log": True},  # half of Sun's, since the series are short
    "dropout": {"low": 0.0, "high": 0.5},  # the papers fix it at 0, 0.25 or 0.5
}
"""All six parameters are numbers and none is conditional, which is what CMA-ES needs."""

SAMPLERS = ["sa", "mpso", "fwa", "sfs-pso", "ga", "tpe", "random", "auto", "guided-mpso", "cmaes"]
"""Of the guided samplers, ``guided-mpso`` is the best on the standard test problems."""

HOURS = 672
EPOCHS = 60


def training(data_set: str) -> dict[str, Any]:
    """The ``[training]`` table, under which the ranking of settings settles; see `settling`."""
    # There, the validation error of most settings rises for the first 5 to 20 epochs.
    patience = 20 if data_set == "gefcom2014" else 5
    return {"epochs": EPOCHS, "patience": patience, "clock": "processor"}


def data_sets(folder: Path, hours: int) -> dict[str, dict[str, Any]]:
    """The five papers' data and four other sites: so many ``hours`` of each, an hour ahead.

    Shao's data is private, so the wind speed at La Haute Borne stands in, as in its recipe.
    """
    known = tasks(folder)

    def hour_ahead(task: str, **changes: Any) -> dict[str, Any]:
        return {key: known[task][key] for key in ("path", "target", "known_ahead")} | changes

    zone = str(folder / "gefcom2014/zone1.csv")
    tables_and_starts = {
        "turkey": (known["turkey"], "2018-02-01"),
        "nrel": (known["nrel"], "2007-01-01"),
        "toolkit": (known["toolkit"], "2010-01-01"),
        "gefcom2012": (known["farm1-weather"], "2009-07-03"),
        "haute-borne": (
            known["haute-borne"] | {"target": "wind_speed", "inputs": []},
            "2015-01-01",
        ),
        "horns-rev": (hour_ahead("horns-rev"), "2015-01-01"),
        "gefcom2014": (hour_ahead("gefcom2014-2012", path=zone), "2012-01-02"),
        "cnr": (hour_ahead("cnr", series="1", inputs=[]), "2018-11-01"),
        "germany": ({"path": str(folder / "entsoe.csv"), "target": "Wind Onshore"}, "2021-01-01"),
    }
    alike = {"step": "1h", "horizon": 1, "split": [0.5, 0.25, 0.25], "folds": 1}
    return {
        name: table | alike | {"start": start, "end": _later(start, hours)}
        for name, (table, start) in tables_and_starts.items()
    }


def _later(start: str, hours: int) -> str:
    return (pd.Timestamp(start) + pd.Timedelta(hours=hours)).isoformat()
