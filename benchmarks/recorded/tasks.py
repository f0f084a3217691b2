"""The recorded tasks, and one real training on them."""

import time
from pathlib import Path
from typing import Any

from windtune.data import bundled_turbine
from windtune.data.config import DataConfig
from windtune.data.loading import load
from windtune.models.learner import Epoch, Hyperparameters
from windtune.models.learners import LEARNERS
from windtune.objectives.scoring import HeldOut
from windtune.objectives.task import ForecastTask

EPOCHS = 5  # a quarter of the default, so that thousands of trainings take under an hour
SHIPPED = ["power", "quantiles", "speed"]
"""They are on the bundled turbine. GEFCom2014's files have no licence, so ``zone1`` to ``zone10``
are recorded by whoever has them."""

_TURBINE = {"path": str(bundled_turbine()), "split": [0.5, 0.25, 0.25]}
_TABLES: dict[str, dict[str, Any]] = {
    "power": {"data": _TURBINE | {"target": "power", "horizon": 6}},
    "quantiles": {
        "data": _TURBINE | {"target": "power", "horizon": 3, "end": "2014-12-31"},
        "training": {"metric": "pinball"},
        "forecaster": {"quantiles": 9},
    },
    "speed": {"data": _TURBINE | {"target": "wind_speed", "horizon": 1, "start": "2015-01-01"}},
}
_ZONE = {
    "target": "TARGETVAR",
    "known_ahead": ["U10", "V10", "U100", "V100"],
    "issue_at": ["00:00"],
    "horizon": 24,
    "end": "2012-12-31",
    "split": [0.5, 0.25, 0.25],
}


class LiveTask:
    """The default network and space on one task. ``data`` is needed for a zone."""

    def __init__(self, name: str, data: Path = Path()) -> None:
        zone = {"data": _ZONE | {"path": str(data / f"gefcom2014/{name}.csv")}}
        tables = dict(_TABLES.get(name, zone))
        self._dataset = dataset = load(DataConfig.parse(tables.pop("data")))
        tables["training"] = {**tables.get("training", {}), "epochs": EPOCHS}
        self._task = ForecastTask.parse(tables)
        self._validation = HeldOut(dataset, dataset.split.validation, self._task)
        self._test = HeldOut(dataset, dataset.split.test, self._task)
        self.space = self._task.search_space(dataset)

    def train(self, params: Hyperparameters, seed: int) -> dict[str, float]:
        """The validation error after each epoch, the processor's ``seconds``, and ``test``."""
        task, panel, epochs = self._task, self._dataset.panel, list[Epoch]()
        clock = time.process_time()
        predictor = LEARNERS[task.model.name].fit(
            panel,
            self._dataset.split.train,
            task.with_training(self.space.settings(params), seed),
            goal=task.trial_goal,
            validation=self._validation.validation(epochs.append),
        )
        result = {f"epoch {epoch.number}": epoch.cost for epoch in epochs}
        result["seconds"] = time.process_time() - clock
        return result | {"test": self._test.cost(predictor.predict(panel, self._test.cases))}
