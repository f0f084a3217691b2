"""Any supervisor takes back the work of a worker that nobody beats for any more."""

import functools
import time
from collections.abc import Iterable

import psutil

from windtune.errors import InputError
from windtune.service.database.connection import Database
from windtune.service.scheduling import leases
from windtune.service.scheduling.leases import WorkerRow

BEAT_SECONDS = 2.0  # many beats fit into the grace, so a few may be late
_RETURN_SECONDS = 10  # that others get to reconnect after an outage


def take_back(db: Database, workers: Iterable[WorkerRow], grace: float) -> None:
    """Revoke the leases of those that are dead, or silent for ``grace`` seconds.

    Raises:
        InputError: One of them shares an SQLite file with this machine.
    """
    # After an outage everybody looks silent, so the others get time to come back.
    is_settled = time.monotonic() - db.healthy_since > min(grace, _RETURN_SECONDS)
    here = leases.machine()
    for worker in workers:
        if db.is_sqlite:
            _refuse_shared_file(worker)
        revoke = functools.partial(leases.revoke, worker=worker.id)
        if worker.machine == here and process_status(worker.pid) == psutil.STATUS_DEAD:
            if worker.silent > min(grace / 2, 1.5 * BEAT_SECONDS):  # else its own supervisor will
                db.write(functools.partial(revoke, fault="The worker died."))
        elif worker.silent > grace and is_settled:
            fault = f"The worker on {worker.host} stopped answering."
            db.write(functools.partial(revoke, fault=fault, silent_for=grace))


def _refuse_shared_file(worker: WorkerRow) -> None:
    """SQLite's locks do not reach from one computer to another, so both would damage the file."""
    if worker.silent < 2 * BEAT_SECONDS and leases.is_another_computer(worker.machine):
        raise InputError(
            f"A worker on {worker.host} is using this SQLite file, and two machines would "
            "damage it. Give workers on several machines a PostgreSQL URL as --storage."
        )


def process_status(pid: int) -> str:
    """One of psutil's statuses. A process that has ended is dead, reaped or not."""
    try:
        status = psutil.Process(pid).status()
    except psutil.NoSuchProcess:
        return psutil.STATUS_DEAD
    except psutil.AccessDenied:
        return psutil.STATUS_RUNNING
    return psutil.STATUS_DEAD if status == psutil.STATUS_ZOMBIE else status
