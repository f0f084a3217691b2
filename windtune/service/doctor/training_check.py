"""The real path from a trial to a forecast, in small and as a program of its own.

A bad GPU or a bad build of a library can crash a process. With the argument ``GPU`` or ``CPU``, it
exits with 0 if the path works on that kind of device. Otherwise its last line says why not.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from optuna.trial import FixedTrial

from windtune.data import bundled_turbine
from windtune.data.config import DataConfig
from windtune.data.loading import load
from windtune.errors import InputError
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


def main(device: str) -> None:
    from windtune.models.devices import uses_gpu

    if device == "GPU" and not uses_gpu():
        sys.exit("TensorFlow finds no GPU.")
    frame = pd.read_csv(bundled_turbine(), nrows=_ROWS)
    dataset, task = load(DataConfig.parse({"target": "power"}), frame), ForecastTask.parse(_TASK)
    objective, params = ForecastObjective(dataset, task=task), task.first_trial(dataset)
    objective(FixedTrial(dict(params)))
    best = Candidate(params, seed=0, model=objective.last_model())
    content, evaluation = FinalFit(dataset, task, [best]).run_alone()
    learned, unlearned = (evaluation.validation[model]["rmse"] for model in ("network", "mean"))
    if not (learned and unlearned and learned < unlearned):
        sys.exit(f"The network did not learn: its RMSE is {learned}, and the mean's {unlearned}.")
    with tempfile.TemporaryDirectory() as folder:
        unpack(content, Path(folder, "forecaster"))
        if not np.isfinite(predict(folder, frame)["forecast"]).all():
            sys.exit("The forecast is not finite.")


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except InputError as error:
        sys.exit(str(error))
