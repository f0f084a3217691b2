"""The two tasks, as windtune's experiments and as the files of a `Job`."""

import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import windtune
from benchmarks.rivals.job import KNOTS, is_sampled
from windtune.data.config import DataConfig
from windtune.data.loading import load
from windtune.models.features.inputs import Channels, Inputs

_LEVELS = np.arange(1, 100) / 100


def experiments(data: Path) -> dict[str, dict[str, Any]]:
    """GEFCom2014 is fitted once, and with recent power, which most of the rivals need."""
    gefcom = tomllib.loads(windtune.recipe("gefcom2014", data=data / "gefcom2014/zone*.csv"))
    gefcom["data"]["past_target"] = True
    del gefcom["forecaster"]["refit_every"]
    turbine = {"data": {"path": str(windtune.bundled_turbine()), "target": "power"}}
    return {"turbine": turbine, "gefcom2014": gefcom}


class Task:
    """An experiment's cleaned rows and test cases."""

    def __init__(self, experiment: dict[str, Any]) -> None:
        self._dataset = load(DataConfig.parse(experiment["data"]))
        panel, test = self._dataset.panel, self._dataset.split.test
        self._time = panel.stamps(np.arange(len(panel.time))).tz_localize(None).as_unit("ns")
        self._names = np.array([f"series {place:03}" for place in range(len(panel.names))])
        self._cases = pd.DataFrame(
            {"series": self._names[test.series], "issued": self._time[test.origins]}
        )
        self.quantiles = "forecaster" in experiment

    def write(self, folder: Path) -> None:
        """Rivals get windtune's own inputs: also speed, direction and shear from components."""
        panel, tables = self._dataset.panel, []
        channels = Channels(panel, Inputs(wind=True))
        names = {
            group: [name.replace(",", "") for name in own]
            for group, own in channels.names().items()
        } | {"target": ["y"]}
        for place, series in enumerate(self._names):
            groups = channels.groups(channels.measured_steps(place, len(self._time)))
            parts = [pd.DataFrame(groups[g], columns=names[g]) for g in groups if g != "change"]
            tables.append(pd.concat(parts, axis=1).assign(series=series, time=self._time))
        pd.concat(tables, ignore_index=True).to_parquet(folder / "rows.parquet")
        self._cases.to_parquet(folder / "cases.parquet")
        validation, test = self._time[list(self._dataset.starts)].astype(str)
        facts = {role: names[role] + names[f"{role} wind"] for role in ("past", "ahead")}
        more = {"validation": validation, "test": test, "horizon": panel.horizon}
        (folder / "task.json").write_text(json.dumps(facts | more | {"quantiles": self.quantiles}))

    def as_answer(self, forecasts: pd.DataFrame) -> np.ndarray:
        """windtune's ``forecasts.parquet`` in the form of a rival's answer."""
        panel, test = self._dataset.panel, self._dataset.split.test
        place = {name: place for place, name in enumerate(panel.names)}
        table = forecasts.assign(place=forecasts["series"].map(place) if len(place) > 1 else 0)
        table = table.sort_values(["issued", "place", "lead"])
        actual = table["actual"].to_numpy().reshape(test.mask.shape)
        assert np.allclose(actual, panel.truth(test), equal_nan=True)
        values = table.filter(regex=r"^q0\." if self.quantiles else "^forecast$")
        return values.to_numpy().reshape(*test.mask.shape, -1)

    def sampled(self, answer: np.ndarray, every: int) -> np.ndarray:
        return answer[is_sampled(self._cases, every)]

    def error(self, answer: np.ndarray, every: int) -> float:
        """The pinball loss or the RMSE of an answer for every nth time of issue."""
        truth = self.sampled(self._dataset.panel.truth(self._dataset.split.test), every)
        if not self.quantiles:
            return float(np.sqrt(np.nanmean((answer[..., 0] - truth) ** 2)))
        if answer.shape[-1] == len(KNOTS):
            answer = answer @ np.array([np.interp(_LEVELS, KNOTS, k) for k in np.eye(len(KNOTS))])
        miss = truth[..., None] - answer
        return float(np.nanmean(np.maximum(_LEVELS * miss, (_LEVELS - 1) * miss)))
