"""A worker process: it claims a job, runs it, and claims the next until its supervisor ends it.

Its settings arrive on standard input, so that no password is on a command line.
"""

import contextlib
import ctypes
import faulthandler
import functools
import gc
import importlib
import json
import os
import signal
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import Any, TextIO

import psutil

from windtune.errors import InputError
from windtune.objectives.functions import FUNCTIONS
from windtune.service.database import Database
from windtune.service.leases import Identity, LeaseLost
from windtune.service.scheduler import Job, claim, open_experiments

READY = "ready"
RECYCLE = 75
"""The exit code that asks for a fresh process. XLA never frees what it has compiled."""
_MOST_GROWTH = 500 * 1024**2


def import_objective(reference: str) -> Any:
    """Only ever called with what this machine's own command line names."""
    module, _, function = reference.partition(":")
    sys.path.insert(0, str(Path.cwd()))
    try:
        objective = functools.reduce(getattr, function.split("."), importlib.import_module(module))
    except Exception as error:
        raise InputError(
            f"Cannot load the objective {reference}: {type(error).__name__}: {error}"
        ) from None
    if not callable(objective):
        raise InputError(f"The objective {reference} is not a function.")
    return objective


def _device(settings: dict[str, Any]) -> str:
    """What this process computes on, by TensorFlow's own account if it will train."""
    gpu = settings["gpu"]
    if settings["trains"]:
        from windtune.models._tensorflow import gpus

        importlib.import_module("windtune.objectives.training")
        if gpu is not None and not gpus():
            if settings["gpu_required"]:
                raise InputError(
                    f"TensorFlow cannot use GPU {gpu}. Install the extra: "
                    "pip install 'windtune[gpu]'."
                )
            gpu = None
    return "cpu" if gpu is None else f"gpu:{gpu}"


def _next_job(db: Database, worker: Identity, name: str | None, objectives: list[str]) -> Job:
    pause = 0.05
    while True:
        for experiment in db.read(lambda tx: open_experiments(tx, name, objectives)):
            if job := db.write(functools.partial(claim, worker=worker, name=experiment)):
                return job
        time.sleep(pause := min(pause * 1.3, 1.0))


def work(settings: dict[str, Any], supervisor: TextIO) -> None:
    objectives: dict[str, Any] = dict(FUNCTIONS)
    if (reference := settings["objective"]) and reference not in objectives:
        objectives[reference] = import_objective(reference)
    worker = Identity(id=settings["id"], device=_device(settings))

    import optuna

    from windtune.service.experiment import Experiment
    from windtune.service.trials import Runner

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    gc.freeze()  # what is loaded stays, so the collector need not look at it again
    gc.enable()
    print(READY, file=supervisor, flush=True)
    orders = json.loads(sys.stdin.readline() or sys.exit())
    threading.Thread(target=_exit_when_input_closes, daemon=True).start()
    db = Database(orders["storage"], patient=True)
    db.write(worker.register)

    @functools.lru_cache(3)
    def runner(definition: str, data: str, revision: int) -> Runner:
        return Runner(db, worker, Experiment.parse(json.loads(definition)), data, objectives)

    settled = 0
    while True:
        job = _next_job(db, worker, orders["name"], list(objectives))
        with contextlib.suppress(LeaseLost):
            runner(job.experiment.definition, job.experiment.data, job.experiment.revision).run(job)
        memory = psutil.Process().memory_info().rss
        settled = settled or memory
        if job.study is not None and memory > settled + max(_MOST_GROWTH, settled // 2):
            os._exit(RECYCLE)


def _exit_when_input_closes() -> None:
    while os.read(0, 1024):
        pass
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    gc.disable()
    faulthandler.enable()
    with contextlib.suppress(OSError, AttributeError):  # on Linux, die with the supervisor
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)
    supervisor = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what an objective prints is no result
    try:
        work(json.loads(sys.stdin.readline() or sys.exit()), supervisor)
    except InputError as error:
        print(error, file=supervisor, flush=True)
        os._exit(2)


if __name__ == "__main__":
    main()
