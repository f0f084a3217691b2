"""Keeps this machine's worker processes alive, beats for them, and takes back lost work.

Heartbeats come from here, since a trial that holds the interpreter cannot send its own, and one
that hangs would.
"""

import contextlib
import functools
import json
import math
import os
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import psutil

from windtune.errors import InputError, SearchFailed
from windtune.objectives.functions import FUNCTIONS
from windtune.service import devices, leases, urls
from windtune.service.database import Database, Unreachable, log
from windtune.service.scheduler import open_experiments
from windtune.service.worker import READY, RECYCLE

_TICK = 0.1
_MOST_FALSE_STARTS = 5
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def grace_seconds() -> float:
    """How long a worker may be silent before its trial goes to another."""
    try:
        return max(float(os.environ.get("WINDTUNE_GRACE", 30)), 1.0)
    except ValueError:
        raise InputError("WINDTUNE_GRACE must be a number of seconds.") from None


@dataclass
class _Child:
    id: str
    gpu: str | None
    process: Any
    fault: str | None = None

    @functools.cached_property
    def has_loaded(self) -> bool:
        """Waits until the process has loaded its objective, refused to, or died."""
        line = self.process.stdout.readline().decode().strip()
        if line not in ("", READY):
            raise InputError((line + "\n" + self.process.stdout.read().decode()).strip())
        return line == READY

    def tell(self, message: dict[str, Any]) -> None:
        with contextlib.suppress(OSError):
            self.process.stdin.write(json.dumps(message).encode() + b"\n")

    def kill(self) -> None:
        """The process and whatever its objective has started."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)

    def is_paused(self) -> bool:
        try:
            return psutil.Process(self.process.pid).status() == psutil.STATUS_STOPPED
        except psutil.Error:
            return False


def _cause(code: int) -> str:
    if code == -signal.SIGKILL:
        return "The worker was killed, perhaps for running out of memory."
    if code < 0:
        return f"The worker crashed with {signal.Signals(-code).name}."
    return f"The worker exited with code {code}."


class Supervisor:
    """Processes start loading on entry, so that this overlaps with preparing the data."""

    def __init__(
        self,
        *,
        workers: int | None,
        gpus: str | None,
        per_gpu: int,
        objective: str | None,
        trains: bool,
    ) -> None:
        self._plan = devices.plan(workers, gpus, per_gpu)
        self._settings = {
            "objective": objective,
            "trains": trains,
            "gpu_required": gpus is not None,
        }
        self._objectives = [*FUNCTIONS, *filter(None, [objective])]
        self._grace = grace_seconds()
        self._children: list[_Child] = []
        self._gone: dict[str, str | None] = {}
        self._false_starts = 0
        self._orders: dict[str, Any] | None = None
        self._db: Database | None = None

    def __enter__(self) -> Self:
        self._children = [self._spawn(gpu) for gpu in self._plan]
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Running trials go back in the queue, and that costs them no try."""
        for child in self._children:
            child.kill()
        for child in self._children:
            self._bury(child, None)
        self._children = []
        if self._db is not None:
            with contextlib.suppress(Unreachable):  # then their heartbeats will run out
                self._revoke_gone(self._db)

    def check_objective(self) -> None:
        """Refuse an objective that cannot be imported, before anything is stored under its name."""
        if not self._children[0].has_loaded:
            raise SearchFailed("The worker died while it was loading the objective.")

    def _spawn(self, gpu: str | None) -> _Child:
        environment = {**dict.fromkeys(_THREAD_LIMITS, "1"), **os.environ}
        environment |= {"CUDA_VISIBLE_DEVICES": gpu or "", "CUDA_DEVICE_ORDER": "PCI_BUS_ID"}
        environment.pop("WINDTUNE_STORAGE", None)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "windtune.service.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the supervisor alone
        )
        child = _Child(uuid.uuid4().hex, gpu, process)
        child.tell({**self._settings, "id": child.id, "gpu": gpu})
        if self._orders:
            child.tell(self._orders)
        return child

    def _bury(self, child: _Child, fault: str | None) -> None:
        child.process.wait()
        child.process.stdin.close()
        child.process.stdout.close()
        self._gone.setdefault(child.id, fault)

    def run(
        self, db: Database, name: str | None, *, wait: bool, watch: Callable[[list[str]], None]
    ) -> None:
        """Work until no experiment is open. ``watch`` is given the open ones now and then."""
        self._db, self._orders = db, {"storage": urls.in_full(db.url), "name": name}
        for child in self._children:
            child.tell(self._orders)
        next_beat = next_look = 0.0
        waiting = False
        while True:
            self._replace_dead()
            now = time.monotonic()
            try:
                self._revoke_gone(db)
                if now >= next_beat:
                    self._beat(db)
                    next_beat = now + min(self._grace / 6, 2.0)
                if now >= next_look:
                    names = db.read(lambda tx: open_experiments(tx, name, self._objectives))
                    watch(names)
                    if not names and not wait:
                        return
                    next_look = now + max(0.3, 20 * (time.monotonic() - now))
                waiting = False
            except Unreachable:
                if not waiting:
                    log.warning("The database does not answer. Waiting for it.")
                waiting = True
                time.sleep(0.5)
            time.sleep(_TICK)

    def _replace_dead(self) -> None:
        for place, child in enumerate(self._children):
            code = child.process.poll()
            if code is None:
                continue
            child.kill()
            self._false_starts += not child.has_loaded or (code > 0 and code != RECYCLE)
            self._bury(child, None if code == RECYCLE else child.fault or _cause(code))
            if self._false_starts > _MOST_FALSE_STARTS * len(self._children):
                raise SearchFailed(f"Workers keep dying before their first trial. {_cause(code)}")
            self._children[place] = self._spawn(child.gpu)

    def _revoke_gone(self, db: Database) -> None:
        for worker, fault in list(self._gone.items()):
            if db.write(functools.partial(leases.revoke, worker=worker, fault=fault)):
                self._false_starts = 0
                if fault:
                    log.warning(fault)
            del self._gone[worker]

    def _beat(self, db: Database) -> None:
        own = {child.id: child for child in self._children}
        awake = [child.id for child in self._children if not child.is_paused()]
        for worker in awake:  # one row a transaction, so that it never holds two locks
            db.write(functools.partial(leases.beat, worker=worker))
        sql = """SELECT w.*, {now} - heartbeat AS silent, {now} - progress AS stuck, e.definition
            FROM wt_workers w LEFT JOIN wt_experiments e ON e.name = w.experiment"""
        rows = db.read(lambda tx: tx.rows(sql))
        # After an outage everybody looks silent, so the others get time to come back.
        healthy, here = time.monotonic() - db.healthy_since, leases.machine()
        for row in rows:
            if row.id in awake:
                limit = _patience(row)
                if min(row.stuck, healthy) > limit:
                    own[row.id].fault = f"It hung: nothing was reported for {limit:g} s."
                    own[row.id].kill()
            elif (
                row.machine == here and not _alive(row.pid) and row.silent > min(self._grace / 2, 3)
            ):
                self._gone[row.id] = "The worker died."
            elif row.silent > self._grace and healthy > min(self._grace, 10):
                fault = f"The worker on {row.host} stopped answering."
                db.write(
                    functools.partial(
                        leases.revoke, worker=row.id, fault=fault, silent_for=self._grace
                    )
                )


def _patience(lease: Any) -> float:
    """The final fit trains several networks and reports no epochs, so it gets much longer."""
    if lease.task is None:
        return math.inf
    limit = json.loads(lease.definition)["search"]["trial_timeout"]
    return limit if lease.task == "trial" else max(24 * limit, 3600)


def _alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
