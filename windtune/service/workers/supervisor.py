"""Keeps this machine's worker processes alive, beats for them, and takes back lost work.

Heartbeats come from here, since a trial that holds the interpreter cannot send its own, and one
that hangs would.
"""

import contextlib
import functools
import math
import os
import shlex
import signal
import time
import uuid
from collections.abc import Callable
from typing import Self

from windtune.errors import InputError, SearchFailed
from windtune.runtime import devices
from windtune.runtime.processes import cause_of_death
from windtune.runtime.user_code import Plugins, flags_for, refuse_search_during_import
from windtune.service.database import catalog, urls
from windtune.service.database.connection import Database, log
from windtune.service.database.errors import Unreachable
from windtune.service.scheduling import broken_workers, leases, lost_workers
from windtune.service.scheduling.leases import WorkerRow
from windtune.service.scheduling.scheduler import open_experiments
from windtune.service.workers import sources
from windtune.service.workers.batch_size import BatchSize
from windtune.service.workers.children import Child
from windtune.service.workers.error_text import storable
from windtune.service.workers.messages import CodeCheck, Orders, WorkerSettings, packed

_TICK = 0.1  # a dead process is replaced within this time
_LOOK_SECONDS = 0.3  # between two looks at the experiments' progress
_LOOK_SHARE = 0.05  # of the time, where looks are slow
_MAX_LOOK_SECONDS = 10  # a look that an outage held up says nothing about the next one
_SIGNAL_SECONDS = 2.0  # the most between a scheduler's signals to the processes of one job
_REPEAT_SECONDS = 30  # all processes meet the same outage, and one message is enough
_MAX_MEMORY_SHARE = 0.85  # the rest is for this process, the libraries, and growth between looks
_MAX_FALSE_STARTS = 5  # for each process


def grace_seconds() -> float:
    """How long a worker may be silent before its trial goes to another."""
    try:
        return max(float(os.environ.get("WINDTUNE_GRACE", 30)), 1.0)
    except ValueError:
        raise InputError("WINDTUNE_GRACE must be a number of seconds.") from None


def expects_training(db: Database, name: str | None, plugins: Plugins, *, wait: bool) -> bool:
    """Whether a worker's processes should load TensorFlow as they start.

    Raises:
        InputError: ``name`` is unknown, or runs code that ``plugins`` does not allow.
    """
    if name is not None and not wait:
        db.read(lambda tx: catalog.get(tx, name))
    rows = db.read(lambda tx: catalog.open_experiments(tx, name))
    for row in rows:
        if missing := plugins.missing(row.tables):
            flags = shlex.join(flags_for(missing, row.objective))
            message = (
                f"{row.name!r} runs code that only its worker's command line may name: {flags}"
            )
            if name is not None:
                raise InputError(message)
            log.warning("%s", message)
    return any(row.objective is None for row in rows) or (wait and not plugins.named)


class Supervisor:
    """Processes start loading on entry, so that this overlaps with preparing the data.

    Args:
        workers, gpus, per_gpu, batch_trials: As the flags of these names.
        plugins: The code that the command line allows the processes to import.
        trains: Load TensorFlow at the start, and check that it can use each GPU.
    """

    def __init__(
        self,
        *,
        workers: int | None,
        gpus: str | None,
        per_gpu: int,
        plugins: Plugins,
        trains: bool,
        batch_trials: int = 1,
    ) -> None:
        self._batch_size = BatchSize(batch_trials)
        refuse_search_during_import()
        self._plan = devices.plan(workers, gpus, per_gpu)
        self._chooses_count = workers is None
        self._gpus_required = gpus is not None
        self._plugins = plugins
        self._packed_plugins = packed(plugins)
        self._trains = trains
        self._memory = devices.memory().amount
        self._grace = grace_seconds()
        self._id = uuid.uuid4().hex
        self._children: list[Child] = []
        self._gone: dict[str, str | None] = {}
        """The workers whose leases are still to be revoked, each with its fault."""
        self._said: dict[str, float] = {}
        self._false_starts = 0
        self._orders: Orders | None = None
        self._db: Database | None = None

    def __enter__(self) -> Self:
        self._children = [self._spawn(gpu) for gpu in self._plan]
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Running work goes back in the queue, and that costs it no try."""
        for child in self._children:
            child.dismiss()
        for child in self._children:
            self._bury(child, None)
        self._children = []
        if self._db is not None:
            # If the database does not serve at once, their heartbeats will run out.
            with contextlib.suppress(InputError), self._db.without_waiting():
                self._revoke_gone(self._db)

    def check_code(self, request: CodeCheck) -> dict[str, str]:
        """Have a process try the users' code, and return that code's fingerprints.

        Raises:
            InputError: The code cannot be loaded, or has a mistake.
            SearchFailed: The process died of it.
        """
        asked = None
        while (first := self._children[0]).fingerprints is None:
            if first is not asked:
                first.process.send(request)
                asked = first
            time.sleep(_TICK / 5)
            self._replace_dead()
            if first is not self._children[0] and not first.is_dismissed:
                cause = first.fault or cause_of_death(first.process.wait())
                raise SearchFailed(f"A worker died while it was loading your code. {cause}")
        return first.fingerprints

    def run(
        self, db: Database, name: str | None, *, wait: bool, watch: Callable[[list[str]], None]
    ) -> None:
        """Work until no experiment is open. ``watch`` is given the open ones now and then.

        Raises:
            InputError: The database has a lasting fault, or a process cannot load what it needs.
            SearchFailed: The processes keep dying, or their trials fail where others' succeed.
        """
        self._db = db
        self._orders = Orders(storage=urls.in_full(db.url), name=name)
        for child in self._children:
            child.process.send(self._orders)
        next_beat = next_look = 0.0
        while True:
            self._replace_dead()
            self._keep_within_memory()
            now = time.monotonic()
            try:
                self._revoke_gone(db)
                if now >= next_beat:
                    self._beat(db)
                    next_beat = now + min(self._grace / 6, lost_workers.BEAT_SECONDS)
                if now >= next_look:
                    names = db.read(lambda tx: open_experiments(tx, name, self._plugins))
                    watch(names)
                    if not self._has_work(db, names, wait=wait):
                        return
                    if self._batch_size.restore(names):
                        for child in self._children:
                            child.dismiss()  # and its successor has the full size
                    pause = (time.monotonic() - now) / _LOOK_SHARE
                    next_look = now + min(max(_LOOK_SECONDS, pause), _MAX_LOOK_SECONDS)
            except Unreachable as error:
                self._warn(f"{error} Waiting for it.")
                time.sleep(5 * _TICK)
            time.sleep(_TICK)

    def _spawn(self, gpu: str | None) -> Child:
        child = Child(
            WorkerSettings(
                id=uuid.uuid4().hex,
                team=f"{self._id} {gpu}",
                gpu=gpu,
                trains=self._trains,
                batch_trials=self._batch_size.trials,
                plugins=self._packed_plugins,
                module_folders=self._plugins.imported_from(),
                script=sources.of_script() if self._plugins.objects else {},
            ),
            runs_users_code=self._plugins != Plugins(),
        )
        if self._orders:
            child.process.send(self._orders)
        return child

    def _bury(self, child: Child, fault: str | None) -> None:
        child.reap()
        self._gone[child.id] = fault

    def _warn(self, text: str, *, every: float = _REPEAT_SECONDS) -> None:
        gist = text.partition(": ")[0]
        now = time.monotonic()
        if gist not in self._said or now - self._said[gist] > every:
            self._said[gist] = now
            log.warning("%s", text)

    def _listen(self, child: Child) -> None:
        for kind, content in child.messages():
            match kind:
                case "ready":
                    child.is_ready = True
                case "checked":
                    child.fingerprints = content
                case "no gpu":
                    self._use_cores_for(child, content)
                case "info":
                    log.info("%s", content)
                case "warning":
                    self._warn(content)
                case "replace me":
                    child.dismiss()
                case "dying":
                    child.fault = content
                case "error":
                    raise InputError(content)

    def _use_cores_for(self, child: Child, cause: str) -> None:
        """Its GPU is of no use. Once that holds for all, the machine is one without GPUs."""
        warning = devices.report_unusable(child.gpu, cause, required=self._gpus_required)
        self._warn(warning, every=math.inf)
        child.gpu = None
        if self._chooses_count and not any(other.gpu for other in self._children):
            missing = devices.cpu_workers() - len(self._children)
            self._children += [self._spawn(None) for _ in range(missing)]

    def _replace_dead(self) -> None:
        codes = [child.poll() for child in self._children]
        if -signal.SIGTERM in codes:
            # A scheduler that ends a job signals all its processes. If this one's signal follows,
            # `close` gives the work back, and no trial loses a try.
            time.sleep(_SIGNAL_SECONDS)
        for place, code in enumerate(codes):
            child = self._children[place]
            self._listen(child)
            if code is None:
                continue
            if child.is_dismissed:
                self._bury(child, None)
                self._children[place] = self._spawn(child.gpu)
                continue
            if code > 0 or not child.is_ready:
                self._false_starts += 1
            cause = child.fault or cause_of_death(code)
            if child.batch_trials > 1:
                self._batch_size.shrink(child.batch_trials // 2, cause)
            # In a batch, nobody knows which trial was at fault, so none loses a try.
            self._bury(child, cause if child.batch_trials == 1 else None)
            if self._false_starts > _MAX_FALSE_STARTS * len(self._children):
                raise SearchFailed(f"Workers keep dying before their first trial. {cause}")
            self._children[place] = self._spawn(child.gpu)

    def _keep_within_memory(self) -> None:
        """Run fewer processes if they turn out larger than was assumed, as with a million rows.

        Each is expected to grow as large as the largest, so one goes before the memory is full.
        """
        if not self._chooses_count or len(self._children) == 1:
            return
        largest = max(child.own_memory() for child in self._children)
        if largest * len(self._children) > _MAX_MEMORY_SHARE * self._memory:
            surplus = min(self._children, key=Child.own_memory)
            self._children.remove(surplus)
            surplus.dismiss()
            self._bury(surplus, None)  # its work goes back in the queue, and loses no try
            log.warning(
                "A worker process takes %.1f GB, and there are %.1f GB, so their number falls to "
                "%d. --workers overrides that.",
                largest / 1024**3,
                self._memory / 1024**3,
                len(self._children),
            )

    def _revoke_gone(self, db: Database) -> None:
        for process, fault in list(self._gone.items()):
            self._revoke(db, process, fault)
            del self._gone[process]

    def _revoke(
        self, db: Database, process: str, fault: str | None, may_retry: bool = True
    ) -> None:
        fault = fault and storable(fault, db.url)
        revoke = functools.partial(leases.revoke, fault=fault, may_retry=may_retry)
        places = db.read(lambda tx: leases.places_of(tx, process))
        had_work = [db.write(functools.partial(revoke, worker=place)) for place in places]
        if any(had_work):
            self._false_starts = 0
            if fault:
                log.warning("%s", fault)

    def _has_work(self, db: Database, names: list[str], *, wait: bool) -> bool:
        """Whether to go on. Each team that has stood down from an experiment is reported."""
        teams = {child.team for child in self._children}
        refused = []
        for name in names:
            records = db.read(functools.partial(broken_workers.records, experiment=name))
            errors = [records[team].error for team in teams if records[team].has_stood_down]
            if errors:
                text = (
                    f"Trials of {name} fail here and succeed elsewhere, so they were given back, "
                    f"and a worker stands down: {errors[0]}"
                )
                if len(errors) == len(teams):
                    refused.append(name)
                if not wait and len(refused) == len(names):
                    raise SearchFailed(text)
                self._warn(text, every=math.inf)
        return bool(names) or wait

    def _beat(self, db: Database) -> None:
        awake = {child.id: child for child in self._children if not child.is_paused()}
        for process in awake:
            db.write(functools.partial(leases.beat, process=process))
        current = db.read(leases.current)
        healthy = time.monotonic() - db.healthy_since  # no trial can report during an outage
        for lease in current:
            if child := awake.get(lease.process):
                if lease.is_overdue:
                    child.dismiss()  # its trials wait for a later run
                elif min(lease.stuck, healthy) > lease.patience:
                    self._end_hung(db, child, lease)
        others = [lease for lease in current if lease.process not in awake]
        lost_workers.take_back(db, others, self._grace)

    def _end_hung(self, db: Database, child: Child, lease: WorkerRow) -> None:
        fault = f"It hung: nothing was reported for {lease.patience:g} s."
        if not lease.may_retry_if_hung:
            fault += " If an epoch takes that long, raise time_limit or trial_timeout."
        child.fault = fault
        child.process.kill()
        if child.batch_trials > 1:  # halving would wait for the same hang again and again
            self._batch_size.shrink(1, fault)
        else:
            self._revoke(db, child.id, fault, may_retry=lease.may_retry_if_hung)
