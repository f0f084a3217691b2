"""How many trainings a minute a machine manages, with several numbers of processes at once."""

import contextlib
import functools
import time

from windtune.runtime import devices
from windtune.runtime.pool import Pool
from windtune.service.doctor.checks import Check, check

_SECONDS = 8  # a few trainings on one core
_PER_GPU = (1, 2, 4)


def benchmark(gpus: list[str]) -> Check:
    """The rates on the cores and on the GPUs, and the flags of the fastest."""
    cores = devices.cpu_workers()
    plans: dict[str, list[str | None]] = {
        f"--gpus none --workers {count}": [None] * count for count in (1, cores)
    }
    for count in _PER_GPU if gpus else ():
        if count == 1 or count * len(gpus) <= cores:  # each process also needs a core
            plans[f"--per-gpu {count}"] = [*gpus] * count
    rates = {flags: _rate(plan) for flags, plan in plans.items()}
    each = ", ".join(f"{rate:.0f} with {flags}" for flags, rate in rates.items())
    return check(
        "benchmark",
        f"Trainings a minute: {each}. The fastest is {max(rates, key=rates.__getitem__)}",
        warning=None if all(rates.values()) else "Where it is 0, a process failed. Use fewer.",
    )


def _rate(plan: list[str | None]) -> float:
    """The sum over a process for each device of ``plan``, or 0 if one fails."""
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(Pool(1, gpu=gpu, quiet=True)) for gpu in plan]
        try:
            _on_each(pools, seconds=0)  # so that all have loaded their libraries
            return sum(_on_each(pools, seconds=_SECONDS))
        except Exception:
            return 0.0


def _on_each(pools: list[Pool], seconds: float) -> list[float]:
    job = functools.partial(_trainings_a_minute, seconds)
    futures = [pool.submit(job) for pool in pools]
    return [future.result() for future in futures]


def _trainings_a_minute(seconds: float) -> float:
    """Train the default network's usual settings on the bundled turbine, at least once."""
    from windtune.data import bundled_turbine
    from windtune.data.config import DataConfig
    from windtune.data.loading import load
    from windtune.models.learners import LEARNERS

    data = load(DataConfig.parse({"path": str(bundled_turbine()), "target": "power"}))
    start = time.perf_counter()
    count = 0
    while count == 0 or time.perf_counter() - start < seconds:
        LEARNERS["seq2seq"].fit(data.panel, data.split.train)
        count += 1
    return 60 * count / (time.perf_counter() - start)
