"""A stand-in for the workers' `forecasting` that trains nothing, to test the service around it.

Its final fit has three jobs that can run at once, and a fourth that needs their results. Each job
logs its start in the file ``jobs``, and is steered by files in the working folder: it waits while
``hold-JOB`` exists, and raises or crashes if ``raise-JOB`` or ``crash-JOB`` does.
"""

import json
import os
import time
from pathlib import Path

import windtune

MODEL_FILE = "model.txt"


def install(monkeypatch):
    """Make the worker processes that start from now on use this module."""
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent / "toy_site"), prepend=os.pathsep)


def submit(storage=None, name="site"):
    """A small forecasting experiment. All that are made here have the same data."""
    lines = windtune.bundled_turbine().read_text().splitlines(keepends=True)
    Path("site.csv").write_text("".join(lines[:900]))
    search = {"samplers": "random", "trials": 3, "warm_start": False}
    tables = {"data": {"target": "power"}, "forecaster": {"tree_trials": 1}}
    windtune.submit("site.csv", name=name, storage=storage, search=search, **tables)


def started_jobs():
    """Each start of a job, as (job, pid, candidates)."""
    lines = Path("jobs").read_text().splitlines() if Path("jobs").exists() else []
    return [json.loads(line) for line in lines]


def load_libraries():
    return False


def score_rows(evaluation):
    row = {"model": "forecaster", "period": "test", "lead": None, "metric": "rmse"}
    return [
        {**row, "series": series, "value": value}
        for series, value in ((None, evaluation.total), ("north'; --", 1.0), ("south", 2.0))
    ]


def model_test_rows(evaluation):
    return [{"model": "ridge", "against": "network", "lead": None, "difference": 0.5, "p": 0.25}]


class Evaluation:
    winners = ()

    def __init__(self, total):
        self.total = total

    def to_bytes(self):
        return b"evaluation"


class FinalFit:
    def __init__(self, candidates):
        self._candidates = candidates

    def pending(self, results):
        first = [job for job in ("a", "bb", "ccc") if job not in results]
        return first or [job for job in ["sum"] if job not in results]

    def run(self, job, results, time_left):
        with Path("jobs").open("a") as log:
            log.write(json.dumps([job, os.getpid(), self._candidates]) + "\n")
        while Path(f"hold-{job}").exists():
            time.sleep(0.02)
        if Path(f"raise-{job}").exists():
            raise windtune.InputError(f"The job {job} has too little data.")
        if Path(f"crash-{job}").exists():
            os._exit(3)
        return b"".join(results.values()) if job == "sum" else job.encode() * 100_000

    def finish(self, results):
        return b"forecaster", Evaluation(len(results["sum"]))


class Objective:
    def __init__(self, name):
        self._name = name

    def __call__(self, trial):
        if Path(f"hang-{trial.number}").exists():
            Path("hanging").touch()
            time.sleep(600)
        self._value = trial.suggest_float("toy", 0, 1)
        return self._value

    def last_model(self):
        return f"{self._name} {self._value}".encode()


class Forecasting:
    n_candidates = 2
    has_several_folds = False

    def __init__(self, experiment, data, forecasts):
        self._name = experiment.name

    def reported_steps(self):
        return 1, 1

    def shortlist(self, trials):
        return trials[: self.n_candidates]

    def objective(self, study, memo):
        return Objective(self._name)

    def final_fit(self, best, models, winners, first_params, networks_tried):
        pairs = zip(best, models, strict=True)
        return FinalFit([[trial.value, model and model.decode()] for trial, model in pairs])
