"""Starts a Python process with its libraries already loaded, where that is safe.

Such a process is forked from a `fork_server`, which stays until the caller ends. So only the first
process waits for TensorFlow, and a notebook's second search starts at once.
"""

import contextlib
import functools
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Protocol, cast

from windtune.runtime.fork_server import Request

log = logging.getLogger("windtune")

TRAINING_LIBRARIES = "windtune.models.preloading"
"""The module to preload for a process that trains networks."""
_SERVERS_KEPT = 6  # a caller seldom needs a second; one with TensorFlow takes 350 MB
_WAIT_SECONDS = 0.005  # between two looks at a process that is about to end
_SET_ON_IMPORT = ("KMP_DUPLICATE_LIB_OK", "KMP_INIT_AT_FORK")


class Process(Protocol):
    """What is used of `subprocess.Popen`. The process leads a process group of its own."""

    stdin: IO[bytes]
    stdout: IO[bytes]
    returncode: int | None

    @property
    def pid(self) -> int | None:
        """None while it waits for the fork server."""

    def poll(self) -> int | None: ...

    def wait(self) -> int: ...

    def kill(self) -> None:
        """The process, and whatever it has started."""


def start(
    module: str, environment: Mapping[str, str], *, preload: Sequence[str], runs_users_code: bool
) -> Process:
    """Call ``module.main()`` in a new process, with unbuffered pipes. This does not wait for it.

    Args:
        module: ``python -m`` must call its ``main`` too.
        environment: All its environment variables.
        preload: Modules that it will need. They must be safe to import before a fork.
        runs_users_code: If so, it gets TensorFlow only if it asks for that, and the
            libraries keep all their optional features.
    """
    if not _may_fork(environment):
        return cast(Process, _Spawned(module, environment))
    request = Request(
        module=module, folder=str(Path.cwd()), preload=[*preload], runs_users_code=runs_users_code
    )
    purpose = "built-in"
    if runs_users_code:  # which may want to set TensorFlow up itself, unless it is a network
        purpose = "users' networks" if TRAINING_LIBRARIES in preload else "users' code"
    return _Forked(_running_server(environment, purpose), request)


def start_loading(environment: Mapping[str, str], preload: Sequence[str]) -> None:
    """Begin to load these modules for a later `start` that runs no users' code."""
    if _may_fork(environment):
        request = Request(module="", folder="", preload=[*preload], runs_users_code=False)
        _running_server(environment, "built-in").send(request, [])


def send(process: Process, content: bytes) -> None:
    """Write it all to the process's input. If the process is dead, its exit code will tell."""
    with contextlib.suppress(OSError):
        unsent = memoryview(content)
        while unsent:
            unsent = unsent[process.stdin.write(unsent) :]


def cause_of_death(code: int) -> str:
    if code == -signal.SIGKILL:
        return "The worker was killed, perhaps for running out of memory."
    if code < 0:
        return f"The worker crashed with {signal.Signals(-code).name}."
    return f"The worker exited with code {code}."


def _may_fork(environment: Mapping[str, str]) -> bool:
    """Neither macOS's system libraries nor CUDA's promise to work in a forked process."""
    return sys.platform == "linux" and not environment.get("CUDA_VISIBLE_DEVICES")


def _kill_group(pid: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)


class _Spawned(subprocess.Popen[bytes]):
    """A process that loads its libraries itself."""

    def __init__(self, module: str, environment: Mapping[str, str]) -> None:
        super().__init__(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the caller alone
        )

    def kill(self) -> None:
        _kill_group(self.pid)


class _Server:
    """A fork server. It ends with this object, to which each of its processes refers."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        # TensorFlow chatters as it loads, which is of interest only if the server then dies.
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed with the server)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.fork_server", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._log,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,
            )
        weakref.finalize(self, self._end, self.process, self._requests, self._log)

    def send(self, request: Request, descriptors: Sequence[int]) -> None:
        with contextlib.suppress(ConnectionError):  # its death shows as that of the new process
            socket.send_fds(self._requests, [json.dumps(request).encode()], descriptors)

    def exit_code(self) -> int:
        """Of a server that has died. If it crashed, its last words are logged."""
        code = self.process.wait() or -signal.SIGKILL
        self._log.seek(0)
        if (words := self._log.read()) and -code not in (signal.SIGKILL, signal.SIGTERM):
            log.warning("%s", words.decode(errors="replace").strip())
        self._log.truncate(0)
        return code

    @staticmethod
    def _end(process: subprocess.Popen[bytes], requests: socket.socket, file: IO[bytes]) -> None:
        requests.close()
        file.close()
        process.kill()
        process.wait()


@functools.lru_cache(_SERVERS_KEPT)
def _server(environment: frozenset[tuple[str, str]], owner: int, purpose: str) -> _Server:
    return _Server(dict(environment))


def _running_server(environment: Mapping[str, str], purpose: str) -> _Server:
    """Libraries read the environment as they load, so another one needs another server."""
    # Importing scikit-learn sets Intel's variables in the caller, which is no reason for a new one.
    variables = frozenset(item for item in environment.items() if item[0] not in _SET_ON_IMPORT)
    key = variables, os.getpid(), purpose
    if _server(*key).process.poll() is not None:
        _server.cache_clear()
    return _server(*key)


class _Forked:
    """A `Process` that is a child of a fork server."""

    def __init__(self, server: _Server, request: Request) -> None:
        (their_input, to_it), (from_it, their_output) = os.pipe(), os.pipe()
        self.stdin: IO[bytes] = os.fdopen(to_it, "wb", buffering=0)
        self.stdout: IO[bytes] = os.fdopen(from_it, "rb", buffering=0)
        self.returncode: int | None = None
        self._server = server
        self._pid: int | None = None
        self._lock = threading.Lock()
        self._status, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            server.send(request, [their_input, their_output, 2, theirs.fileno()])
        os.close(their_input)
        os.close(their_output)

    @property
    def pid(self) -> int | None:
        if self._pid is None:
            self.poll()
        return self._pid

    def poll(self) -> int | None:
        with self._lock, contextlib.suppress(BlockingIOError):
            while self.returncode is None:
                if not (number := self._status.recv(32, socket.MSG_DONTWAIT)):
                    self._end(self._server.exit_code())  # the server has died
                elif self._pid is None:
                    self._pid = int(number)
                else:
                    self._end(int(number))
        return self.returncode

    def wait(self) -> int:
        while (code := self.poll()) is None:
            time.sleep(_WAIT_SECONDS)
        return code

    def kill(self) -> None:
        if pid := self.pid:
            _kill_group(pid)
        elif self.returncode is None:
            self._end(-signal.SIGKILL)  # which withdraws the request

    def _end(self, code: int) -> None:
        self.returncode = code
        self._status.close()
