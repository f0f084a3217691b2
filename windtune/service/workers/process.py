"""A worker process: it claims work, runs it, and claims more until its supervisor ends it."""

import contextlib
import ctypes
import faulthandler
import functools
import gc
import json
import logging
import os
import signal
import sys
import threading
import time
import warnings
from typing import TextIO

import psutil

from windtune.errors import InputError
from windtune.runtime import user_code
from windtune.runtime.gpus import GpuUnavailable
from windtune.runtime.user_code import Plugins
from windtune.service.database.connection import Database, log
from windtune.service.database.errors import LeaseLost
from windtune.service.scheduling import job_queue
from windtune.service.scheduling.leases import Identity
from windtune.service.scheduling.scheduler import Claim, claim, open_experiments
from windtune.service.workers.messages import RECYCLE, Message, Orders, WorkerSettings, unpacked

_MAX_GROWTH = 500 * 1024**2  # some fifty compiled models, which a fresh process must compile again
_EXPERIMENTS_HELD = 3  # each with its data in memory
_LOOK_SECONDS = 0.1  # how often an idle worker looks for jobs of a final fit
_LONGEST_PAUSE = 1.0  # between its claims, which take a lock
# An idle worker gives up its connection this often. Where the server has too few, a busy worker or
# a supervisor could otherwise wait for ever.
_YIELD_SECONDS = 10
_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h


class _ToSupervisor(logging.Handler):
    """The pipe to the supervisor, which also prints this process's log."""

    def __init__(self, pipe: TextIO) -> None:
        super().__init__()
        self._pipe = pipe

    def send(self, message: Message) -> None:
        try:
            self._pipe.write(json.dumps(message) + "\n")
            self._pipe.flush()
        except BrokenPipeError:  # the supervisor died before this process could ask to die with it
            os._exit(1)

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING
        self.send(Message(kind="warning" if is_warning else "info", text=record.getMessage()))


def _device(settings: WorkerSettings, supervisor: _ToSupervisor) -> str:
    """What this process computes on, by TensorFlow's own account if it will train."""
    gpu = settings["gpu"]
    if settings["trains"]:
        from windtune.service.workers.forecasting import load_libraries

        try:
            has_gpu = load_libraries()
        except GpuUnavailable as error:
            supervisor.send(Message(kind="no gpu", text=str(error)))
            os._exit(RECYCLE)
        if gpu is not None and not has_gpu:
            supervisor.send(Message(kind="no gpu", text=""))
            gpu = None
    return "cpu" if gpu is None else f"gpu:{gpu}"


def _import_own_code(plugins: Plugins) -> None:
    """At the start, so that a mistake shows at once, and a checksum is of what was imported."""
    from windtune.service.workers.own_code import module_digest

    for module in (*plugins.modules, *map(user_code.module_of, plugins.named)):
        user_code.import_module(module)
        module_digest(module)
    for reference in plugins.named:
        user_code.load(reference)


def _wait_for_orders(supervisor: _ToSupervisor) -> Orders:
    """Until they come, the supervisor may ask for the users' code to be checked."""
    from windtune.service.experiments.definition import Experiment
    from windtune.service.workers import own_code

    while "storage" not in (message := json.loads(sys.stdin.readline() or sys.exit())):
        experiment = Experiment.parse(message["tables"])
        own_code.check(experiment, message["shapes"])
        supervisor.send(Message(kind="checked", text=json.dumps(own_code.digests(experiment))))
    return Orders(storage=message["storage"], name=message["name"])


def _next_claim(db: Database, worker: Identity, name: str | None, plugins: Plugins) -> Claim:
    """Wait for work, and ask for it less and less often."""
    pause, held_since = _LOOK_SECONDS / 2, time.monotonic()
    while True:
        names = db.read(lambda tx: open_experiments(tx, name, plugins))
        for experiment in names:
            if claimed := db.write(functools.partial(claim, worker=worker, name=experiment)):
                return claimed
        pause = min(pause * 1.3, _LONGEST_PAUSE)
        if time.monotonic() - held_since > _YIELD_SECONDS:
            db.disconnect()
            time.sleep(_LONGEST_PAUSE)
            held_since = time.monotonic()
        else:
            _sleep_until_jobs(db, names, pause)


def _sleep_until_jobs(db: Database, experiments: list[str], seconds: float) -> None:
    if not experiments:
        time.sleep(seconds)
        return
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        time.sleep(min(left, _LOOK_SECONDS))
        if db.read(lambda tx: job_queue.has_free_jobs(tx, experiments)):
            return


def _work(settings: WorkerSettings, supervisor: _ToSupervisor) -> None:
    device = _device(settings, supervisor)  # first, since the users' code may import TensorFlow
    sys.path += [folder for folder in settings["search_path"] if folder not in sys.path]
    plugins = unpacked(settings["plugins"])
    with plugins.active():
        _import_own_code(plugins)
        _serve(
            Identity(id=settings["id"], team=settings["team"], device=device), plugins, supervisor
        )


def _serve(worker: Identity, plugins: Plugins, supervisor: _ToSupervisor) -> None:
    import optuna

    from windtune.service.workers.trial_runner import ExperimentRunner

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    gc.freeze()  # what is loaded stays, so the collector need not look at it again
    gc.enable()
    supervisor.send(Message(kind="ready", text=""))
    orders = _wait_for_orders(supervisor)
    threading.Thread(target=_exit_when_input_closes, daemon=True).start()
    db = Database(orders["storage"], patient=True)
    db.write(worker.register)

    runners: dict[tuple[str, float, int], ExperimentRunner] = {}  # the most recently used last
    settled = 0
    while True:
        claimed = _next_claim(db, worker, orders["name"], plugins)
        row = claimed.experiment
        key = row.name, row.created, row.revision  # a deleted experiment's name may be used again
        with contextlib.suppress(LeaseLost):
            runner = runners.pop(key, None) or ExperimentRunner(db, worker, row)
            runners = dict([*runners.items(), (key, runner)][-_EXPERIMENTS_HELD:])
            runner.run(claimed)
        memory = psutil.Process().memory_info().rss
        settled = settled or memory
        if memory > settled + max(_MAX_GROWTH, settled // 2):
            os._exit(RECYCLE)


def _exit_when_input_closes() -> None:
    while os.read(0, 1024):
        pass
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    gc.disable()
    faulthandler.enable()
    with contextlib.suppress(OSError, AttributeError):  # on Linux, die with the parent
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    supervisor = _ToSupervisor(os.fdopen(os.dup(1), "w"))
    os.dup2(2, 1)  # what an objective prints is no message
    log.addHandler(supervisor)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        _work(json.loads(sys.stdin.readline() or sys.exit()), supervisor)
    except InputError as error:
        supervisor.send(Message(kind="error", text=str(error)))
        os._exit(2)


if __name__ == "__main__":
    main()
