"""Runs functions on several cores, for work that needs no database.

Functions and results are pickled through pipes between a process and those that it has started.
"""

import io
import os
import pickle
import queue
import sys
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Self, TypeVar

import cloudpickle

from windtune.errors import SearchFailed
from windtune.runtime import devices, starting

T = TypeVar("T")


class Pool:
    """``size`` processes that compute on one core each. They are killed as the block ends.

    The other arguments are those of `starting.start`.
    """

    def __init__(self, size: int, *, preload: Sequence[str], runs_users_code: bool) -> None:
        environment = devices.environment(None)
        self._processes = [
            starting.start(__name__, environment, preload=preload, runs_users_code=runs_users_code)
            for _ in range(size)
        ]
        self._idle = queue.SimpleQueue[tuple[starting.Process, IO[bytes]]]()
        for process in self._processes:
            self._idle.put((process, io.BufferedReader(process.stdout)))  # type: ignore[type-var]
        self._threads = ThreadPoolExecutor(size)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
        self._threads.shutdown()
        for process in self._processes:
            process.wait()
            process.stdin.close()
            process.stdout.close()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """The future raises what ``job`` does, or `SearchFailed` if its process dies."""
        return self._threads.submit(self._run, job)

    def _run(self, job: Callable[[], T]) -> T:
        # The search path goes first, since the job may refer to a module of the user's.
        request = pickle.dumps(sys.path) + cloudpickle.dumps(job)
        process, answers = self._idle.get()
        try:
            starting.send(process, request)
            outcome: T | BaseException = pickle.load(answers)
        except (EOFError, pickle.UnpicklingError):
            raise SearchFailed(starting.cause_of_death(process.wait())) from None
        finally:
            self._idle.put((process, answers))
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome


def _pickled_outcome(job: Callable[[], object]) -> bytes:
    try:
        return cloudpickle.dumps(job())
    except Exception as error:
        error.add_note(f"In a worker process:\n{traceback.format_exc()}")
        try:
            pickle.loads(content := cloudpickle.dumps(error))
        except Exception:  # as for a class whose constructor takes other arguments
            return pickle.dumps(SearchFailed(traceback.format_exc()))
        return content


def main() -> None:
    requests, answers = io.BufferedReader(io.FileIO(0)), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a job prints is no answer
    while requests.peek(1):
        sys.path += [folder for folder in pickle.load(requests) if folder not in sys.path]
        answers.write(_pickled_outcome(pickle.load(requests)))
        answers.flush()


if __name__ == "__main__":
    main()
