"""An objective for windtune's workers that trains the usual script's trials, epoch for epoch."""

import functools
import json
from pathlib import Path
from typing import Any

import optuna

from windtune import ForecastObjective
from windtune.data.config import DataConfig
from windtune.data.fitting import prepare

PLAN = Path("replay.json")


@functools.cache
def _plan() -> tuple[Any, list[dict[str, Any]]]:
    plan = json.loads(PLAN.read_text())
    return prepare(DataConfig.parse(plan["data"])), plan["trials"]


def objective(trial: optuna.Trial) -> float:
    data, trials = _plan()
    same = trials[trial.number]
    training = {"epochs": same["epochs"], "patience": 0}
    return ForecastObjective(data, model={"path": "none"}, space=same["params"], training=training)(
        trial
    )
