"""A final fit in this process, from the default settings and without a search."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from tests.support.series import prepared
from windtune import Forecaster
from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.candidates import Candidate
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.forecaster.fitting.final_fit import FinalFit
from windtune.forecaster.serving.folder import unpack
from windtune.objectives.task import ForecastTask

_FOLDERS = tempfile.TemporaryDirectory(prefix="windtune-fitted-")


class Fitted(NamedTuple):
    data: Dataset
    folder: Path
    evaluation: Evaluation

    @property
    def forecaster(self):
        return Forecaster.load(self.folder)

    @property
    def forecasts(self):
        """What ``forecasts.parquet`` would hold."""
        return pd.concat(self.evaluation.tables(self.data.panel), ignore_index=True)


def fitted(frame, weather_runs=None, *, forecaster=(), training=(), space=(), **options):
    data = prepared(frame, weather_runs, **options)
    task = ForecastTask.parse(
        {
            "space": {"units_1": 8, "batch_size": 128, "lookback": 3, **dict(space)},
            "training": {"epochs": 4, **dict(training)},
            "forecaster": dict(forecaster),
        }
    )
    first = Candidate(task.first_trial(data), seed=0)
    content, evaluation = FinalFit(data, task, [first]).run_alone()
    folder = Path(tempfile.mkdtemp(dir=_FOLDERS.name), "forecaster")
    unpack(content, folder)
    return Fitted(data, folder, Evaluation.from_bytes(evaluation.to_bytes()))
