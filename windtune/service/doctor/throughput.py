"""How many trainings a minute a machine manages, with several numbers of processes at once.

Each process is this module as a program. It trains for an epoch, so that all is loaded, and then
waits for the others.
"""

import contextlib
import subprocess
import sys
import time

from windtune.runtime import devices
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
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    with contextlib.ExitStack() as stack:
        processes = [
            stack.enter_context(
                subprocess.Popen(
                    command,
                    env=devices.environment(gpu),
                    stdin=pipe,
                    stdout=pipe,
                    stderr=subprocess.DEVNULL,
                )
            )
            for gpu in plan
        ]
        for process in processes:
            assert process.stdout is not None
            process.stdout.readline()
        for process in processes:
            assert process.stdin is not None
            process.stdin.close()
        answers = [process.stdout.read() for process in processes if process.stdout]
    return 0.0 if any(process.returncode for process in processes) else sum(map(float, answers))


def main() -> None:
    """Train the default network's usual settings on the bundled turbine, over and over."""
    from windtune.data import bundled_turbine
    from windtune.data.config import DataConfig
    from windtune.data.loading import load
    from windtune.models.learners import LEARNERS

    data = load(DataConfig.parse({"path": str(bundled_turbine()), "target": "power"}))
    learner = LEARNERS["seq2seq"]
    learner.fit(data.panel, data.split.train, {"epochs": 1})
    print("ready", flush=True)
    sys.stdin.read()
    start, count = time.perf_counter(), 0
    while (seconds := time.perf_counter() - start) < _SECONDS:
        learner.fit(data.panel, data.split.train)
        count += 1
    print(60 * count / seconds)


if __name__ == "__main__":
    main()
