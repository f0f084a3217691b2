"""The real path from a trial to a forecast, in small."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from optuna.trial import FixedTrial

from windtune.data import bundled_turbine
from windtune.data.config import DataConfig
from windtune.data.loading import load
from windtune.errors import SearchFailed
from windtune.forecaster.fitting.candidates import Candidate
from windtune.forecaster.fitting.final_fit import FinalFit
from windtune.forecaster.serving.folder import unpack
from windtune.forecaster.serving.forecaster import predict
from windtune.objectives import ForecastObjective
from windtune.objectives.task import ForecastTask

_ROWS = 1500  # two months of the bundled turbine
_TASK = {
    "space": {"path": "none"},  # so that all skill is the network's
    "training": {"epochs": 4},
    "forecaster": {"members": 1, "blend": False},  # so that the forecaster is the network
}


def run(*, on_gpu: bool) -> None:
    """Raise an error unless the path works in this process, on that kind of device."""
    from windtune.models.devices import uses_gpu

    if on_gpu and not uses_gpu():
        raise SearchFailed("TensorFlow finds no GPU.")
    frame = pd.read_csv(bundled_turbine(), nrows=_ROWS)
    dataset = load(DataConfig.parse({"target": "power"}), frame)
    task = ForecastTask.parse(_TASK)
    objective = ForecastObjective(dataset, task=task)
    params = task.first_trial(dataset)
    objective(FixedTrial(dict(params)))
    best = Candidate(params, seed=0, model=objective.last_model())
    content, evaluation = FinalFit(dataset, task, [best]).run_alone()
    learned = evaluation.validation["network"]["rmse"]
    unlearned = evaluation.validation["mean"]["rmse"]
    if not (learned and unlearned and learned < unlearned):
        raise SearchFailed(f"The network did not learn: RMSE {learned}, the mean's {unlearned}.")
    with tempfile.TemporaryDirectory() as folder:
        unpack(content, Path(folder, "forecaster"))
        if not np.isfinite(predict(folder, frame)["forecast"]).all():
            raise SearchFailed("The forecast is not finite.")
