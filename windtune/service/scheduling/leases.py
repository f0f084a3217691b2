"""Who is working on what. A worker's row holds its lease, and each write of its work checks it.

Whoever takes a lease away deletes the row in the same transaction as it requeues the work. So a
trial or a job has one result, however late its first worker comes back.

A failover to a standby that lags, or a restored backup, can bring back a worker's earlier lease and
give its trial's id to another trial. So a `Lease` names one claim, by its time, and not a worker.
"""

import contextlib
import math
import os
import socket
from dataclasses import dataclass
from pathlib import Path

from windtune.service.database import catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.errors import LeaseLost
from windtune.service.database.transaction import Transaction
from windtune.service.scheduling import broken_workers, job_queue
from windtune.service.scheduling.job_queue import FitStep
from windtune.service.scheduling.time_limit import trials_are_overdue
from windtune.service.studies import optuna_rows, trial_queries
from windtune.upgrade import FORMAT_VERSION

_SAME_TRIAL = trial_queries.same_run("wt_leases.trial_id", "wt_leases.trial_started")
_RELEASE = "task = NULL, trial_id = NULL, fit = NULL, job = NULL"
# A job of the final fit trains to the end and reports no epochs, so it gets longer than a trial.
_JOB_FACTOR = 24
_MIN_JOB_SECONDS = 3600
# An epoch that takes this share of a time limit leaves no time for a final fit, so it may as well
# have hung. Compiling a network can take most of a minute, however short the limit.
_SILENT_SHARE = 0.5
_MIN_SILENT_SECONDS = 60


def machine() -> str:
    """Containers can share a host name, but not a process table."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [
            str(Path("/proc/self/ns/pid").readlink()),
            Path("/proc/sys/kernel/random/boot_id").read_text(),
        ]
    return " ".join(parts).strip()


def id_of_place(process: str, place: int) -> str:
    """A process has a row for each place of its batch."""
    return f"{process}.{place}"


def places_of(tx: Transaction, process: str) -> list[str]:
    """The ids of a process's rows."""
    return tx.column("SELECT id FROM wt_leases WHERE id LIKE :ids", ids=f"{process}.%")


def is_another_computer(other: str) -> bool:
    """Whether that `machine` has another name and, unlike a container, another kernel."""
    theirs = other.split()
    ours = machine().split()
    return bool(theirs) and theirs[0] != ours[0] and theirs[-1] != ours[-1]


@dataclass(frozen=True, kw_only=True)
class Lease:
    """One claim of a trial or of a step of a final fit, as the worker that made it holds it."""

    worker: str
    started: str
    """The time of the claim, to the microsecond. No two claims of one worker share it."""

    def confirm(self, tx: Transaction, *, release: bool = False) -> None:
        """Raise `LeaseLost` unless this very claim still holds, and lock the worker's row.

        With ``release``, the lease ends as the transaction commits.
        """
        changes = "heartbeat = {now}, progress = {now}" + (f", {_RELEASE}" if release else "")
        sql = f"""UPDATE wt_leases SET {changes} WHERE id = :id AND trial_started = :started
            AND (task = 'final' OR {_SAME_TRIAL})"""
        if not tx.run(sql, id=self.worker, started=self.started).rowcount:
            raise LeaseLost


@dataclass(frozen=True, kw_only=True)
class Identity:
    """One worker process, or one place of its batch."""

    id: str
    team: str
    """Shared by the processes that one command runs on one device, and by their replacements."""
    device: str

    def register(self, tx: Transaction) -> None:
        tx.run(
            """INSERT INTO wt_leases
                (id, team, host, machine, pid, device, format, heartbeat, progress)
            VALUES (:id, :team, :host, :machine, :pid, :device, :format, {now}, {now})
            ON CONFLICT (id) DO UPDATE SET heartbeat = excluded.heartbeat""",
            id=self.id,
            team=self.team,
            host=socket.gethostname(),
            machine=machine(),
            pid=os.getpid(),
            device=self.device,
            format=FORMAT_VERSION,
        )

    def take_trial(self, tx: Transaction, experiment: str, trial_id: int, started: str) -> Lease:
        """Lease a trial whose start was set to ``started`` in this transaction."""
        sql = """UPDATE wt_leases SET experiment = :experiment, task = 'trial', trial_id = :trial,
            trial_started = :started, progress = {now} WHERE id = :id"""
        tx.run(sql, experiment=experiment, trial=trial_id, started=started, id=self.id)
        return Lease(worker=self.id, started=started)

    def take_step(self, tx: Transaction, step: FitStep) -> Lease:
        sql = """UPDATE wt_leases SET experiment = :experiment, task = 'final', fit = :fit,
            job = :job, trial_started = :started, progress = {now} WHERE id = :id"""
        name = step.experiment.name
        started = optuna_rows.now()
        tx.run(sql, experiment=name, fit=step.fit, job=step.job, started=started, id=self.id)
        return Lease(worker=self.id, started=started)


@dataclass(frozen=True, kw_only=True)
class WorkerRow:
    """A worker's row, as a supervisor judges it."""

    id: str
    host: str
    machine: str
    pid: int
    silent: float
    """Seconds since its last heartbeat."""
    stuck: float
    """Seconds since its work last showed progress."""
    patience: float
    """The seconds without progress after which its work has hung."""
    may_retry_if_hung: bool
    is_overdue: bool
    """Whether it runs a trial for which the time limit has no more room."""

    @property
    def process(self) -> str:
        """The id that its supervisor knows it by."""
        return self.id.partition(".")[0]


def current(tx: Transaction) -> list[WorkerRow]:
    """All workers on all machines."""
    rows = tx.rows(
        """SELECT id, host, machine, pid, task, {now} - heartbeat AS silent,
        {now} - progress AS stuck, experiment FROM wt_leases"""
    )
    names = {row.experiment for row in rows if row.task}
    experiments = {name: catalog.find(tx, name) for name in names}
    overdue = [name for name, row in experiments.items() if row and trials_are_overdue(tx, row)]
    workers = []
    for row in rows:
        experiment = experiments[row.experiment] if row.task else None
        is_trial = row.task == "trial"
        is_limited = experiment is not None and experiment.limits.time_limit is not None
        worker = WorkerRow(
            id=row.id,
            host=row.host,
            machine=row.machine,
            pid=row.pid,
            silent=row.silent,
            stuck=row.stuck,
            patience=_patience(experiment, is_trial=is_trial) if experiment else math.inf,
            may_retry_if_hung=not (is_trial and is_limited),
            is_overdue=is_trial and row.experiment in overdue,
        )
        workers.append(worker)
    return workers


def _patience(experiment: ExperimentRow, *, is_trial: bool) -> float:
    limits = experiment.limits
    if not is_trial:
        return max(_JOB_FACTOR * limits.trial_timeout, _MIN_JOB_SECONDS)
    if limits.time_limit is None or experiment.objective:  # which need not report any step
        return limits.trial_timeout
    return min(limits.trial_timeout, max(_SILENT_SHARE * limits.time_limit, _MIN_SILENT_SECONDS))


def beat(tx: Transaction, process: str) -> None:
    """A row that is locked is skipped, since waiting for it with others in hand could deadlock."""
    lock = "FOR UPDATE SKIP LOCKED" if tx.is_postgres else ""
    sql = f"""UPDATE wt_leases SET heartbeat = {{now}}
        WHERE id IN (SELECT id FROM wt_leases WHERE id LIKE :ids {lock})"""
    tx.run(sql, ids=f"{process}.%")


def release_all(tx: Transaction, experiment: str) -> None:
    """Whoever works on the experiment will find its lease lost."""
    sql = f"UPDATE wt_leases SET {_RELEASE}, experiment = NULL WHERE experiment = :name"
    tx.run(sql, name=experiment)


def revoke(
    tx: Transaction,
    worker: str,
    fault: str | None,
    *,
    silent_for: float = 0,
    may_retry: bool = True,
) -> bool:
    """Remove a worker and put its work back; true if it had any.

    A ``fault`` counts as one try, and work that has used up its tries fails with it. With
    ``silent_for``, a worker that was heard within so many seconds is left alone. Without
    ``may_retry``, a trial has only this one try.
    """
    sql = f"""SELECT *, {_SAME_TRIAL} AS has_trial FROM wt_leases
        WHERE id = :id AND (:silent = 0 OR heartbeat < {{now}} - :silent) {{lock}}"""
    lease = tx.one(sql, id=worker, silent=silent_for)
    if lease is None:
        return False
    tx.run("DELETE FROM wt_leases WHERE id = :id", id=worker)
    experiment = lease.task and catalog.find(tx, lease.experiment, lock=True)
    if not experiment:
        return False
    if lease.has_trial:
        tries = experiment.limits.tries if may_retry else 1
        if _put_back_or_fail(tx, lease.trial_id, fault, tries):
            broken_workers.note_result(tx, experiment.name, lease.team, lease.trial_id, fault)
    elif lease.task == "final" and fault:
        job_queue.count_try(tx, experiment, lease.fit, lease.job, fault)
    return True


def requeue_stranded(tx: Transaction, experiment: ExperimentRow) -> None:
    """Put back the running trials that a worker claimed and that no lease covers any more."""
    for trial_id in trial_queries.running_without_lease(tx, experiment.name):
        _put_back_or_fail(tx, trial_id, None, experiment.limits.tries)


def _put_back_or_fail(tx: Transaction, trial_id: int, fault: str | None, tries: int) -> bool:
    """True if the trial has used up its tries, and so has failed."""
    if not trial_queries.is_running(tx, trial_id):
        return False
    faults = optuna_rows.get_attribute(tx, trial_id, "user", "faults", [])
    if fault:
        faults.append(fault)
    attributes: dict[str, object] = {"faults": faults} if faults else {}
    has_failed = bool(fault) and len(faults) >= tries
    if has_failed:
        attributes |= {"error": fault, "tries": len(faults)}
        optuna_rows.finish_trial(tx, trial_id, "FAIL", None)
    else:
        optuna_rows.requeue_trial(tx, trial_id)
    optuna_rows.set_attributes(tx, trial_id, "user", attributes)
    return has_failed
