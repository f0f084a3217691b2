"""A process that imports libraries once, and then forks a copy of itself for each request.

TensorFlow takes seconds to import. The caller cannot fork itself, since it may have threads, and
the fork server of `multiprocessing` would run the caller's script again. `starting` is the client.

A request is a datagram of JSON with four descriptors: the new process's standard input, output
and error, and a status socket. The process writes its id to that socket, and the server later
adds its exit code. If the client closes the socket, the process is killed.
"""

import atexit
import contextlib
import gc
import importlib
import json
import os
import select
import signal
import socket
import sys
import traceback
from pathlib import Path
from typing import NoReturn, TypedDict

_MAX_REQUEST_BYTES = 65536
_REAP_MILLISECONDS = 20  # how late the end of a process may be noticed
# Keras and LightGBM import these if they can, for features that windtune does not use. That takes
# a quarter of the loading time. They can still be imported afterwards.
_OPTIONAL = ("matplotlib", "scipy.signal", "sklearn")


class Request(TypedDict):
    """Call the ``main`` of ``module`` in ``folder``, after importing ``preload`` here."""

    module: str
    folder: str
    preload: list[str]
    runs_users_code: bool


def _preload(request: Request) -> None:
    hidden = [] if request["runs_users_code"] else [n for n in _OPTIONAL if n not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    for module in request["preload"]:
        with contextlib.suppress(Exception):  # a process that needs it will report the error
            importlib.import_module(module)
    for name in hidden:
        del sys.modules[name]
    gc.freeze()  # a collection would write to every object, and so copy the shared memory


def _become_worker(request: Request, streams: list[int], status: socket.socket) -> NoReturn:
    code = 1
    try:
        os.setsid()  # Ctrl-C is for the client alone
        status.send(b"%d" % os.getpid())
        status.close()
        for target, descriptor in enumerate(streams):
            os.dup2(descriptor, target)
            os.close(descriptor)
        with contextlib.suppress(OSError):  # so that `top` tells it from the server
            Path("/proc/self/comm").write_text("windtune worker")
        os.chdir(request["folder"])
        importlib.invalidate_caches()
        if numpy := sys.modules.get("numpy"):
            numpy.random.seed()  # else all copies would draw the same numbers
        gc.enable()
        importlib.import_module(request["module"]).main()
        code = 0
    except SystemExit as ending:
        if isinstance(ending.code, int | None):
            code = ending.code or 0
        else:
            print(ending.code, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        atexit._run_exitfuncs()
        os._exit(code)


def _reap(running: dict[int, socket.socket], closed: set[int]) -> None:
    """Report the processes that have ended, and kill those whose client has let go of them."""
    for pid, status in list(running.items()):
        if status.fileno() in closed:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
        ended, result = os.waitpid(pid, os.WNOHANG)
        if ended:
            with running.pop(pid), contextlib.suppress(OSError):
                status.send(b"%d" % os.waitstatus_to_exitcode(result))


def serve(requests: socket.socket) -> None:
    """Answer requests until the client has gone. One without descriptors only preloads."""
    running: dict[int, socket.socket] = {}
    while True:
        poll = select.poll()
        for watched in (requests, *running.values()):
            poll.register(watched, select.POLLIN)
        readable = {number for number, _ in poll.poll(_REAP_MILLISECONDS if running else None)}
        _reap(running, readable)
        if requests.fileno() not in readable:
            continue
        text, descriptors, _, _ = socket.recv_fds(requests, _MAX_REQUEST_BYTES, 4)
        if not text:
            for pid in running:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(pid, signal.SIGKILL)
            return
        _preload(request := json.loads(text))
        if descriptors:
            streams, status = descriptors[:3], socket.socket(fileno=descriptors[3])
            if (pid := os.fork()) == 0:
                for inherited in (requests, *running.values()):
                    inherited.close()
                _become_worker(request, streams, status)
            running[pid] = status
            for descriptor in streams:
                os.close(descriptor)


if __name__ == "__main__":
    gc.disable()
    serve(socket.socket(fileno=int(sys.argv[1])))
    os._exit(0)  # unloading TensorFlow takes a second
