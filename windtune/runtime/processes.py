"""The one way to start a process: as a fork of a server that has loaded its libraries.

Only the first process waits for TensorFlow, and the server stays until the caller ends. So a dead
worker is replaced at once, and a notebook's second search starts at once.

The fork server of `multiprocessing` is as fast. But it runs the caller's script again in each
process, unless that has a ``__main__`` guard. A program also has only one, which it would share
with us, and whose libraries and environment variables are fixed by its first use.

What is sent between a process and those that it starts is pickled. It never comes from a file or
from the database.
"""

import contextlib
import functools
import io
import logging
import marshal
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import types
import weakref
from collections.abc import Callable, Mapping, Sequence
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import IO, Any

import cloudpickle

from windtune.runtime import fork_server

log = logging.getLogger("windtune")

TRAINING_LIBRARIES = "windtune.models.preloading"
"""The module to preload for a process that trains networks."""

_SERVERS_KEPT = 6  # a caller seldom needs more than two; one with TensorFlow takes 350 MB
_WAIT_SECONDS = 0.005  # between two looks at a process that is about to end
_SERVER_EXIT_SECONDS = 0.05  # an idle one needs a millisecond to kill its processes
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Importing scikit-learn sets these in the caller, which is no reason for a new server.
_SET_ON_IMPORT = ("KMP_DUPLICATE_LIB_OK", "KMP_INIT_AT_FORK")
_LOCK_MAKERS: dict[type, object] = {
    type(make()): make for make in (threading.Lock, threading.RLock)
}


def cuda_variables(gpu: str | None) -> dict[str, str]:
    """The environment variables that show a process this GPU alone, or none."""
    return {"CUDA_VISIBLE_DEVICES": gpu or "", "CUDA_DEVICE_ORDER": "PCI_BUS_ID"}


def environment_for(gpu: str | None) -> dict[str, str]:
    """For a process that computes on one core, or on one GPU. The URL is kept from it."""
    variables = {**dict.fromkeys(_THREAD_LIMITS, "1"), **os.environ, **cuda_variables(gpu)}
    if gpu:  # TensorFlow's guide advises threads of the GPU's own where kernels are many and small
        variables.setdefault("TF_GPU_THREAD_MODE", "gpu_private")
    variables.pop("WINDTUNE_STORAGE", None)
    return variables


class Process:
    """Calls ``main`` in a new process, with the other end of `connection`. This does not wait.

    The process has the caller's folder and ``sys.path``, and prints to its standard error. Ctrl-C
    does not reach it. It is killed when the caller ends, or drops this object.

    Args:
        environment: All its environment variables, as from `environment_for`.
        preload: Modules that it will need. They must be safe to import before a fork.
        runs_users_code: If so, the libraries keep all their optional features.
        quiet: Discard what it prints.
    """

    def __init__(
        self,
        main: Callable[[Connection], object] | None,
        environment: Mapping[str, str],
        *,
        preload: Sequence[str] = (),
        runs_users_code: bool = False,
        quiet: bool = False,
    ) -> None:
        if sys.platform != "linux" or environment.get("CUDA_VISIBLE_DEVICES"):
            preload = ()  # neither macOS's system libraries nor CUDA's promise to survive a fork
        self._server = _running_server(environment, _purpose(preload, runs_users_code))
        self._lock = threading.Lock()
        self._pid: int | None = None
        self._exit_code: int | None = None
        self._status, their_status = Pipe()
        self.connection, their_connection = Pipe()
        request = fork_server.Request(
            main=None if main is None else pickled(main),
            preload=list(preload),
            runs_users_code=runs_users_code,
            folder=str(Path.cwd()),
            search_path=[str(folder) for folder in sys.path],
        )
        self._status.send(request)
        with their_status, their_connection, Path(os.devnull).open("wb") as nowhere:
            output = nowhere.fileno() if quiet else 2  # which sys.stderr is not in a notebook
            self._server.send([their_status.fileno(), their_connection.fileno(), output])

    @property
    def pid(self) -> int | None:
        """None while it waits for the server to load its libraries."""
        self.poll()
        return self._pid

    def send(self, message: object) -> None:
        """If the process is dead this does nothing, since its exit code will tell."""
        content = pickled(message)
        with contextlib.suppress(ConnectionError):
            self.connection.send_bytes(content)

    def poll(self) -> int | None:
        """The exit code, or None if it still runs. A signal's number is given as negative."""
        with self._lock:
            while self._exit_code is None and self._status.poll():
                try:
                    number = self._status.recv()
                except (EOFError, ConnectionError):  # the server has died
                    if self._pid:
                        fork_server.kill_group(self._pid)
                    self._end(self._server.exit_code())
                    break
                if self._pid is None:
                    self._pid = number
                else:
                    self._end(number)
            return self._exit_code

    def wait(self) -> int:
        """Wait for its end, and return its exit code."""
        while (code := self.poll()) is None:
            time.sleep(_WAIT_SECONDS)
        return code

    def ends_within(self, seconds: float) -> bool:
        """Wait for its end, but no longer than this."""
        end = time.monotonic() + seconds
        while self.poll() is None and time.monotonic() < end:
            time.sleep(_WAIT_SECONDS)
        return self.poll() is not None

    def has_started(self) -> bool:
        """Wait until it runs. False if it is killed first, or has already ended."""
        while self.poll() is None and self._pid is None:
            time.sleep(_WAIT_SECONDS)
        return self.poll() is None

    def interrupt(self) -> None:
        """Give the process a Ctrl-C of its own."""
        if self.poll() is None and self._pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGINT)

    def kill(self) -> None:
        """Kill the process, and whatever it has started."""
        if self.poll() is not None:
            return
        with self._lock:
            if self._pid:
                fork_server.kill_group(self._pid)
            else:
                self._end(-signal.SIGKILL)  # which withdraws the request

    def _end(self, code: int) -> None:
        self._exit_code = code
        self._status.close()


def start_loading(preload: Sequence[str]) -> None:
    """Begin to load these modules, for a later `Process` on a core that runs no users' code."""
    Process(None, environment_for(None), preload=preload)


def cause_of_death(code: int) -> str:
    """A worker's exit code, in words."""
    if code == -signal.SIGKILL:
        return "The worker was killed, perhaps for running out of memory."
    if code < 0:
        return f"The worker crashed with {signal.Signals(-code).name}."
    return f"The worker exited with code {code}."


def pickled(value: object) -> bytes:
    """``value`` for another process, even if a script or a notebook's cell has defined it."""
    buffer = io.BytesIO()
    _Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        # A lock guards one process's threads, so a copy of its holder simply gets a new one.
        if make := _LOCK_MAKERS.get(type(value)):
            return make, ()
        # cloudpickle drops the file's name, which errors need.
        if isinstance(value, types.CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


class _Server:
    """A fork server. It ends with this object, to which each of its processes refers."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._requests, theirs = socket.socketpair()
        # TensorFlow chatters as it loads, which is of interest only if the server then dies.
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed with the server)
        arguments = [str(theirs.fileno()), str(os.getpid())]
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", fork_server.__file__, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._log,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,  # Ctrl-C is for the caller alone
            )
        weakref.finalize(self, self._end, self.process, self._requests, self._log)

    def send(self, descriptors: Sequence[int]) -> None:
        with contextlib.suppress(ConnectionError):  # its death shows as that of the new process
            socket.send_fds(self._requests, [b"1"], descriptors)

    def exit_code(self) -> int:
        """Of a server that has died. If it crashed, its last words are logged."""
        code = self.process.wait() or -signal.SIGKILL
        self._log.seek(0)
        last_words = self._log.read().decode(errors="replace").strip()
        if last_words and -code not in (signal.SIGKILL, signal.SIGTERM):
            log.warning("%s", last_words)
        self._log.truncate(0)
        return code

    @staticmethod
    def _end(process: subprocess.Popen[bytes], requests: socket.socket, file: IO[bytes]) -> None:
        requests.close()  # on which it kills its processes and exits, unless it is still loading
        file.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_SERVER_EXIT_SECONDS)
        process.kill()
        process.wait()


def _purpose(preload: Sequence[str], runs_users_code: bool) -> str:
    """Processes share a server only if none would mind what is loaded for another."""
    if not preload:
        return "nothing loaded"
    if not runs_users_code:
        return "built-in"
    # An objective may want to set TensorFlow up itself.
    return "users' networks" if TRAINING_LIBRARIES in preload else "users' code"


@functools.lru_cache(_SERVERS_KEPT)
def _server(environment: frozenset[tuple[str, str]], owner: int, purpose: str) -> _Server:
    return _Server(dict(environment))


def _running_server(environment: Mapping[str, str], purpose: str) -> _Server:
    """Libraries read the environment as they load, so another one needs another server."""
    variables = frozenset(item for item in environment.items() if item[0] not in _SET_ON_IMPORT)
    key = (variables, os.getpid(), purpose)
    if _server(*key).process.poll() is not None:
        _server.cache_clear()
    return _server(*key)
