"""Checks a machine and its database before a long run."""

import platform
import subprocess
import sys
import time
from typing import TypedDict

from windtune.runtime import devices, resources
from windtune.runtime.gpus import Gpus, find_gpus, gpu_remedy
from windtune.service.doctor import throughput
from windtune.service.doctor.checks import Check, check
from windtune.service.doctor.database_checks import database_checks
from windtune.service.experiments.libraries import library_versions

_TRAINING_SECONDS = 600  # a new card may have to compile TensorFlow's kernels first


class Diagnosis(TypedDict):
    """``ok`` is false if any check has failed."""

    ok: bool
    checks: list[Check]


def doctor(*, storage: str | None = None, benchmark: bool = False) -> Diagnosis:
    """Check this machine and the database before a long run. Nothing is changed.

    It checks the libraries' versions, the usable cores and memory, and the database's version,
    permissions, free connections and latency. It also does a small run from a trial to a forecast,
    on each GPU or else on the CPU.

    Args:
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.
        benchmark: Also find the number of processes that trains fastest. This takes a minute.

    Returns:
        ``ok``, and ``checks``. Each of those has a ``name``, a ``status`` (``ok``, ``warning`` or
        ``failed``), what was ``found``, and a ``remedy``. A fault is reported, and never raised.

    >>> result = doctor(storage="no/such/folder/windtune.db")
    >>> result["ok"], [c["name"] for c in result["checks"] if c["status"] == "failed"]
    (False, ['database'])
    """
    gpus = find_gpus()
    workers = len(gpus.visible) or devices.cpu_workers()
    checks = [
        _versions(),
        _cores(),
        _memory(),
        *_trainings(gpus),
        *database_checks(storage, workers),
    ]
    checks += [throughput.benchmark(gpus.visible)] if benchmark else []
    return Diagnosis(ok=all(found["status"] != "failed" for found in checks), checks=checks)


def _versions() -> Check:
    versions = {"Python": platform.python_version(), **library_versions()}
    found = ", ".join(f"{name} {version}" for name, version in versions.items())
    remedy = "Install windtune again with pip, which brings the libraries that it needs."
    return check("versions", found, warning=remedy if "unknown" in versions.values() else None)


def _cores() -> Check:
    count, source = resources.cores()
    return check("cores", f"{count}, by {source}. Processes on the CPU: {devices.cpu_workers()}")


def _memory() -> Check:
    size, source = resources.memory()
    need = f"Allow {devices.BYTES_PER_WORKER / 1024**3:g} GB for each process."
    affordable = size // devices.BYTES_PER_WORKER
    return check(
        "memory",
        f"{size / 1024**3:.1f} GB, by {source}",
        failed=None if affordable else need,
        warning=f"Some cores will be idle. {need}"
        if affordable < resources.cores().amount
        else None,
    )


def _trainings(gpus: Gpus) -> list[Check]:
    checks = [_training(gpu) for gpu in gpus.visible] or [_training(None)]
    if gpus.note:
        remedy = "If there should be a GPU, mend that, or ask the scheduler for one."
        checks.append(check("gpus", gpus.note, warning=remedy))
    return checks


def _training(gpu: str | None) -> Check:
    name, clock = "cpu" if gpu is None else f"gpu {gpu}", time.monotonic()
    remedy = "Install a TensorFlow that suits this processor." if gpu is None else gpu_remedy()
    command = [
        sys.executable,
        "-P",
        "-m",
        "windtune.service.doctor.training_check",
        name[:3].upper(),
    ]
    try:
        done = subprocess.run(
            command,
            env=devices.environment(gpu),
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TRAINING_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return check(name, f"A small run took over {_TRAINING_SECONDS} s.", failed=remedy)
    if done.returncode:
        last_words = (done.stderr.strip().splitlines() or [f"Exit code {done.returncode}."])[-1]
        return check(name, f"A small run failed: {last_words}", failed=remedy)
    return check(
        name, f"ran a trial, a final fit and a forecast in {time.monotonic() - clock:.0f} s"
    )
