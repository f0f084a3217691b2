"""Lets several ordinary trainings share each call to a device.

Each job of a `Batch` has a thread, but only one of them runs at any time, so their code needs no
locks. A job runs until it asks for the device with `shared_call`. Once all are waiting, the calls
that fit together are made as one, and the jobs go on.
"""

import contextvars
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

Clock = Callable[[], float]

_CLOCKS: tuple[Clock, ...] = (time.perf_counter, time.process_time)


def shared_call(
    key: Hashable, compute: Callable[[list[T]], Sequence[R]], item: T, *, is_short: bool = False
) -> R:
    """``compute([item])[0]``, but together with the items of the other jobs that give this key.

    Args:
        key: Equal for calls that any one of their ``compute`` functions can serve.
        compute: Returns a result for each item. If it raises, so do all these calls.
        is_short: Such calls, as for a validation, are made first. So the long ones stay in step,
            and each has all the jobs in it.
    """
    job = _current.get()
    if job is None:
        return compute([item])[0]
    job.call = _Call(key, compute, item, is_short)
    result = job.call.result
    job.has_paused.release()
    job.may_run.acquire()
    return result.result()


def size() -> int:
    """The most items that a `shared_call` can have here. It is 1 outside a `Batch`."""
    job = _current.get()
    return job.batch_size if job else 1


def own_time(clock: Clock) -> float:
    """``time.perf_counter`` or ``time.process_time``, without what other jobs have taken.

    A shared call counts for each of its jobs in equal parts.
    """
    job = _current.get()
    if job is None:
        return clock()
    return job.spent[clock] + clock() - job.resumed[clock]


def run_together(functions: Sequence[Callable[[], T]]) -> list[T]:
    """The results of these functions, as the jobs of one `Batch`."""
    batch = Batch(len(functions))
    results = [batch.start(function) for function in functions]
    while batch.running:
        batch.advance()
    return [result.result() for result in results]


class Batch:
    """Up to ``size`` jobs. With a size of 1, a job simply runs to its end as it is started."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._waiting: list[_Job] = []

    @property
    def running(self) -> int:
        """How many jobs have not ended."""
        return len(self._waiting)

    def start(self, function: Callable[[], T]) -> Future[T]:
        """Run a new job until its first `shared_call`. The future gets its result or its error."""
        job = _Job(batch_size=self.size)
        outcome = Future[T]()
        if self.size == 1:
            _settle(outcome, function)
            return outcome

        def run() -> None:
            _current.set(job)
            job.may_run.acquire()
            _settle(outcome, function)
            job.has_paused.release()

        threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
        self._resume(job)
        return outcome

    def advance(self) -> None:
        """Make the calls that are due, and let each of their jobs run until its next."""
        calls = {job: job.call for job in self._waiting if job.call}
        short = {job: call for job, call in calls.items() if call.is_short}
        groups: dict[Hashable, dict[_Job, _Call]] = defaultdict(dict)
        for job, call in (short or calls).items():
            groups[call.key][job] = call
        for group in groups.values():
            _make_as_one(group)
            for job in group:
                self._waiting.remove(job)
                self._resume(job)

    def _resume(self, job: "_Job") -> None:
        job.call = None
        job.resumed = _read_clocks()
        job.may_run.release()
        job.has_paused.acquire()
        job.charge(job.resumed, share=1)
        if job.call:
            self._waiting.append(job)


@dataclass
class _Call:
    key: Hashable
    compute: Callable[[list[Any]], Sequence[Any]]
    item: Any
    is_short: bool
    result: Future[Any] = field(default_factory=Future)


class _Job:
    def __init__(self, batch_size: int) -> None:
        self.batch_size = batch_size
        self.call: _Call | None = None
        """What it waits for. None while it runs, and after its end."""
        self.may_run = threading.Semaphore(0)
        self.has_paused = threading.Semaphore(0)
        self.spent = dict.fromkeys(_CLOCKS, 0.0)
        self.resumed = _read_clocks()

    def charge(self, since: dict[Clock, float], share: float) -> None:
        for clock in _CLOCKS:
            self.spent[clock] += share * (clock() - since[clock])


_current = contextvars.ContextVar[_Job | None]("job", default=None)


def _read_clocks() -> dict[Clock, float]:
    return {clock: clock() for clock in _CLOCKS}


def _settle(outcome: Future[T], function: Callable[[], T]) -> None:
    try:
        outcome.set_result(function())
    except BaseException as error:
        outcome.set_exception(error)


def _make_as_one(group: dict[_Job, _Call]) -> None:
    calls = list(group.values())
    started = _read_clocks()
    try:
        results = list(zip(calls, calls[0].compute([call.item for call in calls]), strict=True))
    except Exception as error:
        for call in calls:
            call.result.set_exception(error)
    else:
        for call, result in results:
            call.result.set_result(result)
    for job in group:
        job.charge(started, share=1 / len(group))
