"""A worker process, as its supervisor sees it."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from typing import IO, cast

import psutil

from windtune.service.workers import devices
from windtune.service.workers.messages import CodeCheck, Message, Orders, WorkerSettings


class Child:
    """Starts a process of `windtune.service.workers.process`."""

    def __init__(self, settings: WorkerSettings) -> None:
        self.id, self.team, self.gpu = settings["id"], settings["team"], settings["gpu"]
        self.is_ready = False
        self.checksums: dict[str, str] | None = None
        """Its answer to a `CodeCheck`."""
        self.fault: str | None = None
        """Why the supervisor has killed it."""
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "windtune.service.workers.process"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=devices.environment(self.gpu),
            start_new_session=True,  # Ctrl-C is for the supervisor alone
        )
        self._input = cast(IO[bytes], self.process.stdin)
        self._output = cast(IO[bytes], self.process.stdout)
        self._unread = b""
        os.set_blocking(self._output.fileno(), False)
        self.tell(settings)

    def tell(self, message: WorkerSettings | CodeCheck | Orders) -> None:
        with contextlib.suppress(OSError):  # a dead one is found by its exit code
            unsent = memoryview(json.dumps(message).encode() + b"\n")
            while unsent:
                unsent = unsent[self._input.write(unsent) :]

    def messages(self) -> list[Message]:
        """What it has said since the last call. This does not wait."""
        *lines, self._unread = (self._unread + (self._output.read() or b"")).split(b"\n")
        return [json.loads(line) for line in lines]

    def kill(self) -> None:
        """The process and whatever its objective has started."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)

    def reap(self) -> None:
        self.process.wait()
        self._input.close()
        self._output.close()

    def own_memory(self) -> int:
        """Its bytes in memory, without the libraries that it shares with the others."""
        try:
            used = psutil.Process(self.process.pid).memory_info()
        except psutil.Error:
            return 0
        return used.rss - getattr(used, "shared", 0)

    def is_paused(self) -> bool:
        return process_status(self.process.pid) == psutil.STATUS_STOPPED


def process_status(pid: int) -> str:
    """One of psutil's statuses. A process that has ended is dead, reaped or not."""
    try:
        status = psutil.Process(pid).status()
    except psutil.NoSuchProcess:
        return psutil.STATUS_DEAD
    except psutil.AccessDenied:
        return psutil.STATUS_RUNNING
    return psutil.STATUS_DEAD if status == psutil.STATUS_ZOMBIE else status


def cause_of_death(code: int) -> str:
    if code == -signal.SIGKILL:
        return "The worker was killed, perhaps for running out of memory."
    if code < 0:
        return f"The worker crashed with {signal.Signals(-code).name}."
    return f"The worker exited with code {code}."
