"""A forecaster in daily use: a year with monthly updates, and curtailment.

Each forecaster comes from the usual settings, with no search, and has one network.
"""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import pandas as pd

import windtune
from benchmarks.common import arguments
from benchmarks.tasks import tasks
from windtune.data.config import DataConfig
from windtune.data.loading import load
from windtune.forecaster.fitting.candidates import Candidate
from windtune.forecaster.fitting.final_fit import FinalFit
from windtune.forecaster.serving.folder import unpack
from windtune.objectives.task import ForecastTask

_TASK = ForecastTask.parse({"training": {"epochs": 8}})
_YEARS = {"haute-borne": 2015, "nrel": 2011}
_YEARS |= {f"farm{n}-{kind}": 2010 for n in (1, 2, 3) for kind in ("weather", "power")}
_CURTAILED_SHARE, _CURTAILED_HOURS = 0.1, 12


class Plant:
    """A task's cleaned rows as a DataFrame, whose first column is the target."""

    def __init__(self, task: dict[str, Any]) -> None:
        panel = load(DataConfig.parse(task)).panel
        names = [column.name for column in panel.plan.columns]
        stamps = panel.stamps(np.arange(len(panel.time))).tz_localize(None).rename("time")
        self.rows = pd.DataFrame(panel.values[0], stamps, names, dtype=float).dropna(how="all")
        self.target = names[0]
        kept = task.keys() & {"horizon", "known_ahead", "past_target"}
        self._options = {key: task[key] for key in kept} | {"target": self.target}

    def fit(self, rows: pd.DataFrame, folder: Path, **options: Any) -> Path:
        config = DataConfig.parse(self._options | {"split": [0.7, 0.28, 0.02]} | options)
        data = load(config, rows)
        first = Candidate(_TASK.first_trial(data), seed=0)
        unpack(FinalFit(data, _TASK, [first]).run_alone()[0], folder)
        return folder

    def forecasts(self, folder: Path, rows: pd.DataFrame, period: str) -> pd.DataFrame:
        """Those of every hour in ``period`` that can be forecast, with what was then measured."""
        measured = self.rows[self.target].notna().asfreq("h", fill_value=False)
        issued = measured[measured & measured.shift(-1, fill_value=False)].loc[period].index
        table = windtune.predict(folder, rows, issued=issued)
        return table.assign(actual=rows[self.target].reindex(table["time"]).to_numpy()).dropna()


def _rmse(table: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((table["forecast"] - table["actual"]) ** 2)))


def _before(rows: pd.DataFrame, month: str) -> pd.DataFrame:
    return rows[rows.index < month]


def year(plant: Plant, year: int, folder: Path) -> Iterator[str]:
    plant.fit(_before(plant.rows, f"{year}-01"), folder)
    tables = []
    for month in (f"{year}-{number:02}" for number in range(1, 13)):
        windtune.update(folder, _before(plant.rows, month), overwrite=True)
        tables.append(plant.forecasts(folder, plant.rows, month))
    inside = [t["actual"].between(t["lower"], t["upper"]) for t in tables]
    months = [each.mean() for each in inside]
    yield f"covers {pd.concat(inside).mean():.1%}, by month {min(months):.0%} to {max(months):.0%}"


def curtailment(plant: Plant, year: int, folder: Path) -> Iterator[str]:
    """Half-days are marked at a half or at none of the plant, windy ones more often."""
    clean, rng = _before(plant.rows, f"{year}-07"), np.random.default_rng(0)
    block = np.arange(len(clean)) // _CURTAILED_HOURS
    windiness = clean[plant.target].groupby(block).mean().fillna(0).rank().to_numpy()
    count = round(_CURTAILED_SHARE * len(windiness))
    chosen = rng.choice(len(windiness), count, replace=False, p=windiness / windiness.sum())
    shares = np.ones(len(windiness))
    shares[chosen] = rng.choice([0, 0.5], count)
    marked = clean.assign(**{plant.target: clean[plant.target] * shares[block]}, on=shares[block])
    folders = plant.fit(clean, folder / "clean"), plant.fit(marked, folder / "on", available="on")
    errors = [
        _rmse(
            pd.concat(
                plant.forecasts(each, plant.rows.assign(on=1.0), f"{year}-{month:02}")
                for month in range(7, 13)
            )
        )
        for each in folders
    ]
    yield f"RMSE {errors[1]:.4g}, from clean rows {errors[0]:.4g}: {errors[1] / errors[0] - 1:+.1%}"


def main() -> None:
    parts = {part.__name__: part for part in (year, curtailment)}
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--tasks", nargs="+", choices=list(_YEARS), default=list(_YEARS))
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    for name in args.tasks:
        plant = Plant(tasks(args.data.absolute())[name])
        for part in args.only:
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as w:
                lines = list(parts[part](plant, _YEARS[name], Path(folder, "forecaster")))
            said = list(dict.fromkeys(str(warning.message) for warning in w))
            print(f"{name}, {part}:", "; ".join(lines), f"({len(said)} warnings)", flush=True)
            for text in said[:5]:
                print("   ", text)


if __name__ == "__main__":
    main()
