"""Checks a machine and its database before a long run."""

import functools
import platform
import time
from typing import TypedDict

from windtune.runtime import devices
from windtune.runtime.devices import Gpus, find_gpus, gpu_remedy
from windtune.runtime.pool import Pool
from windtune.service.doctor import throughput
from windtune.service.doctor.checks import Check, check
from windtune.service.doctor.database_checks import database_checks
from windtune.service.experiments.code_versions import library_versions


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
    if benchmark:
        checks.append(throughput.benchmark(gpus.visible))
    return Diagnosis(ok=all(found["status"] != "failed" for found in checks), checks=checks)


def _versions() -> Check:
    versions = {"Python": platform.python_version(), **library_versions()}
    found = ", ".join(f"{name} {version}" for name, version in versions.items())
    remedy = "Install windtune again with pip, which brings the libraries that it needs."
    return check("versions", found, warning=remedy if "unknown" in versions.values() else None)


def _cores() -> Check:
    count, source = devices.cores()
    return check("cores", f"{count}, by {source}. Processes on the CPU: {devices.cpu_workers()}")


def _memory() -> Check:
    size, source = devices.memory()
    need = f"Allow {devices.BYTES_PER_WORKER / 1024**3:g} GB for each process."
    affordable = size // devices.BYTES_PER_WORKER
    found = f"{size / 1024**3:.1f} GB, by {source}"
    if not affordable:
        return check("memory", found, failed=need)
    if affordable < devices.cores().amount:
        return check("memory", found, warning=f"Some cores will be idle. {need}")
    return check("memory", found)


def _trainings(gpus: Gpus) -> list[Check]:
    checks = [_training(gpu) for gpu in gpus.visible] or [_training(None)]
    if gpus.note:
        remedy = "If there should be a GPU, mend that, or ask the scheduler for one."
        checks.append(check("gpus", gpus.note, warning=remedy))
    return checks


def _training(gpu: str | None) -> Check:
    name = "cpu" if gpu is None else f"gpu {gpu}"
    remedy = "Install a TensorFlow that suits this processor." if gpu is None else gpu_remedy()
    clock = time.monotonic()
    try:
        with Pool(1, gpu=gpu, quiet=True) as pool:  # a bad card or build can crash a process
            job = functools.partial(_small_run, on_gpu=gpu is not None)
            pool.submit(job).result(devices.OPENING_SECONDS)
    except TimeoutError:
        return check(name, f"A small run took over {devices.OPENING_SECONDS} s.", failed=remedy)
    except Exception as error:
        return check(name, f"A small run failed: {str(error) or repr(error)}", failed=remedy)
    seconds = time.monotonic() - clock
    return check(name, f"ran a trial, a final fit and a forecast in {seconds:.0f} s")


def _small_run(*, on_gpu: bool) -> None:
    from windtune.service.doctor import training_check  # which the caller's process need not load

    training_check.run(on_gpu=on_gpu)
