"""A worker process, from its start to its end, and what it says to its supervisor."""

import contextlib
import gc
import logging
import os
import pickle
import signal
import threading
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NoReturn, TypeVar

import optuna

from windtune.errors import InputError
from windtune.runtime import user_code
from windtune.runtime.devices import GpuUnavailable
from windtune.runtime.user_code import Plugins
from windtune.service.database.connection import Database, log
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import fingerprints
from windtune.service.experiments.definition import Experiment
from windtune.service.scheduling.leases import Identity
from windtune.service.workers import own_code
from windtune.service.workers.messages import Kind, Message, Orders, WorkerSettings
from windtune.service.workers.work_loop import WorkLoop

T = TypeVar("T")


_is_dismissed = threading.Event()


class _Supervisor(logging.Handler):
    """The connection to the supervisor, which also prints this process's log."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection = connection
        self._sending = threading.RLock()

    def send(self, kind: Kind, content: object = "") -> None:
        with self._sending, contextlib.suppress(ConnectionError):  # `receive` will notice that
            self._connection.send(Message(kind, content))

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING
        self.send("warning" if is_warning else "info", record.getMessage())

    def receive(self) -> Any:
        """Its next message. If it has died, so does this process with all that it has started."""
        try:
            return self._connection.recv()
        except (EOFError, ConnectionError):
            os.killpg(0, signal.SIGKILL)

    def ask_for_replacement(self) -> NoReturn:
        self.send("replace me")
        while True:
            signal.pause()


class _WorkersDatabase(Database):
    """Takes no writes once the worker is dismissed.

    A library may turn the interruption into an error of its own, which must not fail the trial.
    """

    def write(self, work: Callable[[Transaction], T]) -> T:
        if _is_dismissed.is_set():
            raise KeyboardInterrupt
        return super().write(work)


def main(connection: Connection) -> None:
    """Work until the supervisor interrupts. Then the process ends as any Python program does."""
    supervisor = _Supervisor(connection)
    signal.signal(signal.SIGINT, _dismissed)
    log.addHandler(supervisor)
    log.setLevel(logging.INFO)
    log.propagate = False
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    try:
        _work(supervisor.receive(), supervisor)
    except BaseException as error:
        if _is_dismissed.is_set():
            return
        if isinstance(error, InputError):
            supervisor.send("error", str(error))
        else:
            traceback.print_exc()
            supervisor.send("dying", f"The worker ended with {user_code.described(error)}")
        os._exit(1)


def _dismissed(*_: object) -> NoReturn:
    _is_dismissed.set()
    raise KeyboardInterrupt


def _work(settings: WorkerSettings, supervisor: _Supervisor) -> None:
    device = _device(settings, supervisor)  # first, since the users' code may import TensorFlow
    # The collector need not look at the libraries again. Users' objects come later, since one that
    # is frozen might never be closed.
    gc.freeze()
    for module, folder in settings.module_folders.items():
        user_code.import_module(module, folder)
    plugins: Plugins = pickle.loads(settings.plugins)
    with plugins.active():
        _import_own_code(plugins)
        supervisor.send("ready")
        orders = _wait_for_orders(supervisor)
        # Nothing more will come, so this only waits for the supervisor's death.
        threading.Thread(target=supervisor.receive, daemon=True).start()
        worker = Identity(id=settings.id, team=settings.team, device=device)
        db = _WorkersDatabase(orders.storage, patient=True)
        WorkLoop(db, worker, orders.name, plugins, settings).run_until_too_large()
    supervisor.ask_for_replacement()


def _device(settings: WorkerSettings, supervisor: _Supervisor) -> str:
    """What this process computes on, by its back end's own account if it will train."""
    gpu = settings.gpu
    if settings.trains:
        from windtune.models import backends
        from windtune.service.workers.forecasting import load_libraries

        try:
            has_gpu = load_libraries()
        except GpuUnavailable as error:
            supervisor.send("no gpu", str(error))
            supervisor.ask_for_replacement()
        if gpu is not None and not has_gpu:
            supervisor.send("no gpu")
            gpu = None
        if settings.batch_trials > 1 and not backends.can_batch():
            raise InputError(
                "--batch-trials needs Keras on JAX. Install the extra 'jax' and set "
                "KERAS_BACKEND=jax, or leave the flag out."
            )
    return "cpu" if gpu is None else f"gpu:{gpu}"


def _import_own_code(plugins: Plugins) -> None:
    """At the start, so that a mistake shows at once, and a fingerprint is of what was imported."""
    for module in (*plugins.modules, *map(user_code.module_of, plugins.named)):
        user_code.import_module(module)
        fingerprints.source_files(module)
    for reference in plugins.named:
        user_code.load(reference)


def _wait_for_orders(supervisor: _Supervisor) -> Orders:
    """Until they come, the supervisor may ask for the users' code to be checked."""
    while not isinstance(message := supervisor.receive(), Orders):
        experiment = Experiment.parse(message["tables"])
        own_code.check(experiment, message["dataset"])
        supervisor.send("checked", fingerprints.of_experiment(experiment))
    return message
