"""A worker's loop: it claims work, runs it, and claims more."""

import dataclasses
import functools
import time
from concurrent.futures import Future

import psutil

from windtune.runtime.batching import Batch
from windtune.runtime.user_code import Plugins
from windtune.service.database.connection import Database
from windtune.service.database.errors import LeaseLost
from windtune.service.scheduling import job_queue, leases
from windtune.service.scheduling.leases import Identity
from windtune.service.scheduling.scheduler import Claim, claim, open_experiments
from windtune.service.workers.messages import WorkerSettings
from windtune.service.workers.trial_runner import ExperimentRunner

_MAX_GROWTH = 500 * 1024**2  # some fifty compiled models, which a fresh process must compile again
_EXPERIMENTS_HELD = 3  # each with its data in memory
_LOOK_SECONDS = 0.1  # how often an idle worker looks for jobs of a final fit
_LONGEST_PAUSE = 1.0  # between its claims, which take a lock
# An idle worker gives up its connection this often. Where the server has too few, a busy worker or
# a supervisor could otherwise wait for ever.
_YIELD_SECONDS = 10


class WorkLoop:
    """Keeps a `Batch` full of trials, or of jobs of a final fit. By default it has one place.

    To the database, each place is a worker with a lease of its own.

    Args:
        name: The experiment to work on, or None for all that ``plugins`` allows.
    """

    def __init__(
        self,
        db: Database,
        worker: Identity,
        name: str | None,
        plugins: Plugins,
        settings: WorkerSettings,
    ) -> None:
        self._db = db
        self._name = name
        self._plugins = plugins
        self._script = settings.script
        self._batch = Batch(settings.batch_trials)
        self._free = [
            dataclasses.replace(worker, id=leases.id_of_place(worker.id, place))
            for place in range(settings.batch_trials)
        ]
        self._busy: dict[Future[None], Identity] = {}
        self._runners: dict[tuple[str, float, int], ExperimentRunner] = {}
        """The most recently used is last."""
        self._claims_done = 0
        self._usual_memory = 0
        self._is_too_large = False

    def run_until_too_large(self) -> None:
        """XLA never frees what it has compiled, so a process grows. This ends with no lease."""
        self._db.write(self._free[-1].register)
        while self._busy or not self._is_too_large:
            self._fill_free_places()
            self._batch.advance()
            self._free_ended_places()

    def _fill_free_places(self) -> None:
        for _ in range(len(self._free)):
            if self._is_too_large:
                return
            claimed = self._try_to_claim() if self._busy else self._wait_for_claim()
            if claimed is None:
                return
            place = self._free.pop()
            self._busy[self._batch.start(functools.partial(self._run, place, claimed))] = place
            self._free_ended_places()

    def _free_ended_places(self) -> None:
        for outcome in [outcome for outcome in self._busy if outcome.done()]:
            self._free.append(self._busy.pop(outcome))
            outcome.result()  # a trial's own errors are stored, so one that is left ends the worker
            self._claims_done += 1
            memory = psutil.Process().memory_info().rss
            if self._claims_done <= self._batch.size:
                self._usual_memory = memory
            elif memory > self._usual_memory + max(_MAX_GROWTH, self._usual_memory // 2):
                self._is_too_large = True

    def _run(self, place: Identity, claimed: Claim) -> None:
        row = claimed.experiment
        key = (row.name, row.created, row.revision)  # a deleted experiment's name may be used again
        try:
            runner = self._runners.pop(key, None)
            self._runners[key] = runner or ExperimentRunner(self._db, place, row, self._script)
            if len(self._runners) > _EXPERIMENTS_HELD:
                del self._runners[next(iter(self._runners))]
            self._runners[key].run(claimed)
        except LeaseLost:  # the place may stay free for long, so it gives back what it still has
            self._db.write(lambda tx: leases.revoke(tx, place.id, None))

    def _open_experiments(self) -> list[str]:
        return self._db.read(lambda tx: open_experiments(tx, self._name, self._plugins))

    def _try_to_claim(self) -> Claim | None:
        for name in self._open_experiments():
            claimed = self._db.write(functools.partial(claim, worker=self._free[-1], name=name))
            if claimed:
                return claimed
        return None

    def _wait_for_claim(self) -> Claim:
        """Ask for work less and less often."""
        pause = _LOOK_SECONDS / 2
        held_since = time.monotonic()
        while (claimed := self._try_to_claim()) is None:
            pause = min(pause * 1.3, _LONGEST_PAUSE)
            if time.monotonic() - held_since > _YIELD_SECONDS:
                self._db.disconnect()
                time.sleep(_LONGEST_PAUSE)
                held_since = time.monotonic()
            else:
                self._sleep_until_jobs(pause)
        return claimed

    def _sleep_until_jobs(self, seconds: float) -> None:
        names = self._open_experiments()
        if not names:
            time.sleep(seconds)
            return
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(left, _LOOK_SECONDS))
            if self._db.read(lambda tx: job_queue.has_free_jobs(tx, names)):
                return
