"""A worker process, as its supervisor sees it."""

import contextlib
import math
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection

import psutil

from windtune.runtime import processes
from windtune.service.scheduling.lost_workers import process_status
from windtune.service.workers.messages import Message, WorkerSettings

_PRELOADED = ("windtune.service.workers.process",)
_PRELOADED_TO_TRAIN = ("windtune.service.workers.fit_runner", processes.TRAINING_LIBRARIES)
# For users' code to write its buffers and run its exit handlers. A command that is interrupted
# has eight seconds in all.
_PARTING_SECONDS = 4


def start_loading() -> None:
    """Give the libraries of workers that run no users' code a head start."""
    processes.start_loading(_PRELOADED)


def _main(supervisor: Connection) -> None:
    from windtune.service.workers import process  # which the supervisor's process need not load

    process.main(supervisor)


class Child:
    """Starts a process that runs `windtune.service.workers.process`."""

    def __init__(self, settings: WorkerSettings, *, runs_users_code: bool) -> None:
        self.id = settings.id
        self.team = settings.team
        self.gpu = settings.gpu
        self.batch_trials = settings.batch_trials
        self.is_ready = False
        self.fingerprints: dict[str, str] | None = None
        """Its answer to a `CodeCheck`."""
        self.fault: str | None = None
        """Why it has died or was killed, if more is known than its exit code."""
        self._runs_users_code = runs_users_code
        self._kill_at = math.inf
        preload = _PRELOADED + _PRELOADED_TO_TRAIN if settings.trains else _PRELOADED
        self.process = processes.Process(
            _main,
            processes.environment_for(self.gpu),
            preload=preload,
            runs_users_code=runs_users_code,
        )
        self.process.send(settings)

    def messages(self) -> Iterator[Message]:
        """What it has said since the last call. This does not wait."""
        with contextlib.suppress(EOFError, OSError):  # it has ended
            while self.process.connection.poll():
                yield self.process.connection.recv()

    def dismiss(self) -> None:
        """Begin to end it, through no fault of its work, which loses no try.

        Users' code ends as it would after a Ctrl-C, so that what it has written is not lost.
        """
        if self.is_dismissed:
            return
        self._kill_at = time.monotonic() + _PARTING_SECONDS
        if self._runs_users_code and self.is_ready:
            self.process.interrupt()
        else:
            self.process.kill()

    @property
    def is_dismissed(self) -> bool:
        return self._kill_at < math.inf

    def poll(self) -> int | None:
        """Its exit code, or None. One that takes too long to end after `dismiss` is killed."""
        if time.monotonic() > self._kill_at:
            self.process.kill()
        return self.process.poll()

    def reap(self) -> None:
        """Wait for the end of a process that is dead or dismissed."""
        try:
            self.process.ends_within(self._kill_at - time.monotonic())
        finally:
            self.process.kill()
        self.process.wait()
        self.process.connection.close()

    def own_memory(self) -> int:
        """Its bytes in memory, without the libraries that it shares with the others."""
        if (pid := self.process.pid) is None:
            return 0
        try:
            used = psutil.Process(pid).memory_info()
        except psutil.Error:
            return 0
        return used.rss - getattr(used, "shared", 0)

    def is_paused(self) -> bool:
        pid = self.process.pid
        return pid is not None and process_status(pid) == psutil.STATUS_STOPPED
