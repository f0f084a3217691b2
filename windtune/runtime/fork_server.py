"""A program that imports libraries once, and then forks a copy of itself for each request.

`processes` is its client, and says why it exists. It is run as a file, and imports nothing of
windtune's by itself, since only a request says where the client's modules are.

A request is one byte with three descriptors, which belong to the new process: its status
connection, its connection to the client, and its output. The `Request` comes on the status
connection. The new process answers there with its id, and the server later adds its exit code. If
the client closes the status connection, the process is killed.
"""

import contextlib
import faulthandler
import gc
import importlib
import os
import pickle
import signal
import socket
import sys
import threading
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import NoReturn, TypedDict

_LOOK_SECONDS = 0.02  # how late the end of a process, or of the client, may be noticed
# Keras and LightGBM import these if they can, for features that windtune does not use. That takes
# a third of the loading time. They can still be imported afterwards.
_OPTIONAL = ("matplotlib", "scipy.signal", "sklearn")
_OWN_SEARCH_PATH = list(sys.path)


class Request(TypedDict):
    """Import ``preload`` in the server, and call ``main`` in a new process."""

    main: bytes | None
    """A pickled function of a connection. With None, no process is started."""
    preload: list[str]
    runs_users_code: bool
    folder: str
    search_path: list[str]


def kill_group(pid: int) -> None:
    """Kill a process and whatever it has started, as far as they are still there."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)


class _ForkServer:
    def __init__(self, requests: socket.socket, client: int) -> None:
        self._requests = requests
        self._client = client
        self._running: dict[int, Connection] = {}
        """Each process's status connection, by its id."""

    def serve(self) -> tuple[Request, Connection]:
        """Answer requests until the client has gone. This returns only in each new process."""
        while True:
            timeout = _LOOK_SECONDS if self._running else None
            readable = wait([self._requests, *self._running.values()], timeout)
            self._reap(readable)
            if self._requests not in readable:
                continue
            _, descriptors, _, _ = socket.recv_fds(self._requests, 1, 3)
            if not descriptors:
                self._exit()
            status = Connection(descriptors[0])
            to_client = Connection(descriptors[1])
            output = descriptors[2]
            request: Request = status.recv()
            with self._watching_the_client():
                _preload(request)
            if request["main"] is None:
                status.close()
            elif pid := os.fork():
                self._running[pid] = status
            else:
                self._leave_the_server(status, output)
                return request, to_client
            to_client.close()
            os.close(output)

    def _leave_the_server(self, status: Connection, output: int) -> None:
        """The first steps of a new process."""
        self._requests.close()
        for inherited in self._running.values():
            inherited.close()
        os.setsid()  # a group of its own, which can be killed as one
        with status:
            status.send(os.getpid())
        # The client's standard output may be a table or JSON, so nothing else is printed there.
        os.dup2(output, sys.stdout.fileno())
        os.dup2(output, sys.stderr.fileno())
        os.close(output)

    def _reap(self, readable: Sequence[object]) -> None:
        """Report the processes that have ended, and kill those whose client has let go of them."""
        for pid, status in list(self._running.items()):
            has_ended, result = os.waitpid(pid, os.WNOHANG)
            if has_ended or status in readable:
                kill_group(pid)
            if has_ended:
                del self._running[pid]
                with status, contextlib.suppress(OSError):
                    status.send(os.waitstatus_to_exitcode(result))

    @contextlib.contextmanager
    def _watching_the_client(self) -> Iterator[None]:
        """An import may take many seconds, and must not outlive a client that is killed."""
        is_done = threading.Event()

        def watch() -> None:
            while not is_done.wait(_LOOK_SECONDS):
                if os.getppid() != self._client:
                    self._exit()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        yield
        is_done.set()
        watcher.join()  # a fork is safe only without other threads

    def _exit(self) -> NoReturn:
        for pid in self._running:
            kill_group(pid)
        os._exit(0)  # unloading TensorFlow would take a second


def _preload(request: Request) -> None:
    # The client may have added to PYTHONPATH since it started, for the sake of its processes.
    added = [folder for folder in _OWN_SEARCH_PATH if folder not in request["search_path"]]
    sys.path[:] = added + request["search_path"]
    hidden = []
    if not request["runs_users_code"]:
        hidden = [name for name in _OPTIONAL if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    for module in request["preload"]:
        with contextlib.suppress(Exception):  # a process that needs it will report the error
            importlib.import_module(module)
    for name in hidden:
        del sys.modules[name]
    sys.stdout.flush()  # or each copy would print it
    gc.freeze()  # a collection would write to every object, and so copy the shared memory


def _run(request: Request, to_client: Connection) -> None:
    """Make this copy of the server like a Python that has just started, and call its main."""
    assert request["main"] is not None
    os.chdir(request["folder"])
    del sys.argv[1:]
    importlib.invalidate_caches()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    faulthandler.enable()
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()  # or all copies would draw the same numbers
    main = pickle.loads(request["main"])
    gc.enable()
    main(to_client)


if __name__ == "__main__":
    gc.disable()  # imports make many objects and no garbage
    _server = _ForkServer(socket.socket(fileno=int(sys.argv[1])), client=int(sys.argv[2]))
    _run(*_server.serve())
