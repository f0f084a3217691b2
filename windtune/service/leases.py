"""Who is working on what. A worker's row is its lease, and every write of its work checks that row.

Whoever takes a lease away deletes the row in the same transaction as it requeues the trial. So a
trial has one result, however late its first worker comes back.
"""

import contextlib
import json
import os
import socket
from dataclasses import dataclass
from pathlib import Path

from windtune.service import optuna_rows
from windtune.service.database import Transaction


class LeaseLost(BaseException):
    """The work went to another worker. An objective's ``except Exception`` must not hide that."""


def machine() -> str:
    """Containers can share a host name, but not a process table."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [
            str(Path("/proc/self/ns/pid").readlink()),
            Path("/proc/sys/kernel/random/boot_id").read_text(),
        ]
    return " ".join(parts).strip()


@dataclass(frozen=True, kw_only=True)
class Identity:
    id: str
    device: str

    def register(self, tx: Transaction) -> None:
        tx.run(
            """INSERT INTO wt_workers (id, host, machine, pid, device, heartbeat, progress)
            VALUES (:id, :host, :machine, :pid, :device, {now}, {now})
            ON CONFLICT (id) DO UPDATE SET heartbeat = excluded.heartbeat""",
            id=self.id,
            host=socket.gethostname(),
            machine=machine(),
            pid=os.getpid(),
            device=self.device,
        )

    def take(
        self, tx: Transaction, experiment: str, task: str, trial_id: int | None = None
    ) -> None:
        sql = """UPDATE wt_workers SET experiment = :experiment, task = :task, trial_id = :trial,
            progress = {now} WHERE id = :id"""
        tx.run(sql, experiment=experiment, task=task, trial=trial_id, id=self.id)

    def confirm(self, tx: Transaction, *, release: bool = False) -> None:
        """Raise `LeaseLost` unless this worker still has its task, and lock its row."""
        sql = f"""UPDATE wt_workers SET heartbeat = {{now}}, progress = {{now}}
            {", task = NULL, trial_id = NULL" * release} WHERE id = :id AND task IS NOT NULL"""
        if not tx.run(sql, id=self.id).rowcount:
            raise LeaseLost


def beat(tx: Transaction, worker: str) -> None:
    tx.run("UPDATE wt_workers SET heartbeat = {now} WHERE id = :id", id=worker)


def revoke(tx: Transaction, worker: str, fault: str | None, *, silent_for: float = 0) -> bool:
    """Remove a worker and put its work back; true if it had any.

    A ``fault`` counts as one try, and a trial that has used up its tries fails with it.
    """
    sql = """DELETE FROM wt_workers WHERE id = :id AND (:silent = 0 OR heartbeat < {now} - :silent)
        RETURNING experiment, task, trial_id"""
    row = tx.one(sql, id=worker, silent=silent_for)
    if row is None or row.task is None:
        return False
    definition = tx.value("SELECT definition FROM wt_experiments WHERE name = :n", n=row.experiment)
    most = json.loads(definition)["search"]["tries"]
    if row.task == "final":
        if fault:
            tx.run(
                """UPDATE wt_experiments SET final_tries = final_tries + 1,
                state = CASE WHEN final_tries + 1 < :most THEN state ELSE 'failed' END,
                reason = CASE WHEN final_tries + 1 < :most
                THEN reason ELSE :reason END WHERE name = :n""",
                n=row.experiment,
                most=most,
                reason=f"The final fit failed. {fault}",
            )
        return True
    if tx.value("SELECT 1 FROM trials WHERE trial_id = :id AND state = 'RUNNING'", id=row.trial_id):
        faults = optuna_rows.get_attribute(tx, row.trial_id, "user", "faults", []) + [fault] * bool(
            fault
        )
        attributes: dict[str, object] = {"faults": faults} if faults else {}
        if len(faults) >= most:
            attributes |= {"error": fault, "tries": len(faults)}
            optuna_rows.finish_trial(tx, row.trial_id, "FAIL", None)
        else:
            optuna_rows.requeue_trial(tx, row.trial_id)
        optuna_rows.set_attributes(tx, row.trial_id, "user", attributes)
    return True
