"""A worker process, as its supervisor sees it."""

import json
import os

import psutil

from windtune.runtime import devices, starting
from windtune.service.workers.messages import CodeCheck, Message, Orders, WorkerSettings

_PRELOADED = ("windtune.service.workers.trial_runner",)
_PRELOADED_TO_TRAIN = ("windtune.service.workers.fit_runner", starting.TRAINING_LIBRARIES)


def start_loading() -> None:
    """Give the libraries of workers that run no users' code a head start."""
    starting.start_loading(devices.environment(None), _PRELOADED)


class Child:
    """Starts a process of `windtune.service.workers.process`."""

    def __init__(self, settings: WorkerSettings, *, runs_users_code: bool) -> None:
        self.id, self.team, self.gpu = settings["id"], settings["team"], settings["gpu"]
        self.is_ready = False
        self.checksums: dict[str, str] | None = None
        """Its answer to a `CodeCheck`."""
        self.fault: str | None = None
        """Why the supervisor has killed it."""
        self.process = starting.start(
            "windtune.service.workers.process",
            devices.environment(self.gpu),
            preload=[*_PRELOADED, *(_PRELOADED_TO_TRAIN if settings["trains"] else ())],
            runs_users_code=runs_users_code,
        )
        self._unread = b""
        os.set_blocking(self.process.stdout.fileno(), False)
        self.tell(settings)

    def tell(self, message: WorkerSettings | CodeCheck | Orders) -> None:
        starting.send(self.process, json.dumps(message).encode() + b"\n")

    def messages(self) -> list[Message]:
        """What it has said since the last call. This does not wait."""
        *lines, self._unread = (self._unread + (self.process.stdout.read() or b"")).split(b"\n")
        return [json.loads(line) for line in lines]

    def kill(self) -> None:
        """The process and whatever its objective has started."""
        self.process.kill()

    def reap(self) -> None:
        self.process.wait()
        self.process.stdin.close()
        self.process.stdout.close()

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


def process_status(pid: int) -> str:
    """One of psutil's statuses. A process that has ended is dead, reaped or not."""
    try:
        status = psutil.Process(pid).status()
    except psutil.NoSuchProcess:
        return psutil.STATUS_DEAD
    except psutil.AccessDenied:
        return psutil.STATUS_RUNNING
    return psutil.STATUS_DEAD if status == psutil.STATUS_ZOMBIE else status
