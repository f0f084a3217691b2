"""Runs functions in other processes: on several cores, on a GPU, or where they may crash."""

import contextlib
import pickle
import queue
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Self, TypeVar

from windtune.errors import SearchFailed
from windtune.runtime.processes import Process, cause_of_death, environment_for, pickled

T = TypeVar("T")


class ProcessDied(SearchFailed):
    """A job's process crashed, or was killed. It is not replaced."""


class Pool:
    """``size`` processes, each of which computes on one core or on ``gpu``.

    They end with the ``with`` block, or with `close`. The other arguments are those of `Process`.

    >>> import math
    >>> with Pool(1) as pool:
    ...     pool.submit(lambda: math.sqrt(9)).result()
    3.0
    """

    def __init__(
        self,
        size: int,
        *,
        preload: Sequence[str] = (),
        runs_users_code: bool = False,
        gpu: str | None = None,
        quiet: bool = False,
    ) -> None:
        self._threads = ThreadPoolExecutor(size)
        self._processes: list[Process] = []
        self._idle = queue.SimpleQueue[Process]()
        for _ in range(size):
            process = Process(
                _serve,
                environment_for(gpu),
                preload=preload,
                runs_users_code=runs_users_code,
                quiet=quiet,
            )
            self._processes.append(process)
            self._idle.put(process)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """The future raises what ``job`` does, or `ProcessDied`."""
        return self._threads.submit(self._run, job)

    def close(self) -> None:
        """Kill the processes, and drop the jobs that have not ended."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
        self._threads.shutdown()
        for process in self._processes:
            process.wait()
            process.connection.close()

    def _run(self, job: Callable[[], T]) -> T:
        process = self._idle.get()
        try:
            if not process.has_started():  # until then, a kill would not end a wait on its pipe
                raise EOFError
            process.send(job)
            outcome: T | BaseException = process.connection.recv()
        except (EOFError, OSError):
            raise ProcessDied(cause_of_death(process.wait())) from None
        finally:
            self._idle.put(process)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome


def _serve(caller: Connection) -> None:
    with contextlib.suppress(EOFError, ConnectionError):  # the caller has gone
        while True:
            caller.send_bytes(_outcome(caller.recv_bytes()))


def _outcome(job: bytes) -> bytes:
    """The pickled result of the pickled job, or its error."""
    try:
        return pickled(pickle.loads(job)())
    except SystemExit as ending:
        return pickled(SearchFailed(f"A worker was ended by sys.exit({ending.code!r})."))
    except Exception as error:
        trace = traceback.format_exc()
        error.add_note(f"In a worker process:\n{trace}")
        try:
            content = pickled(error)
            pickle.loads(content)
        except Exception:  # as for a class whose constructor takes other arguments
            return pickled(SearchFailed(trace))
        return content
