"""How time and memory grow: reading, the lookback, a fleet, the samplers' time, and starting."""

import argparse
import contextlib
import functools
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.epoch import median_seconds  # isort: skip (it keeps BLAS to one thread)

import numpy as np
import optuna
import pandas as pd
import psutil
from scipy.signal import lfilter

import windtune
from windtune.data import dataset_file
from windtune.data.config import DataConfig
from windtune.data.loading import load
from windtune.forecaster.fitting.candidates import Candidate
from windtune.forecaster.fitting.final_fit import FinalFit
from windtune.models.learners import LEARNERS
from windtune.objectives.functions import FUNCTIONS
from windtune.objectives.task import ForecastTask
from windtune.sampler import SAMPLER_NAMES, create_sampler


def _series(folder: str, rows: int) -> DataConfig:
    file = Path(folder, f"{rows}.csv")
    if not file.exists():
        values = np.random.default_rng(0).normal(8, 2, (rows, 10)).round(3)
        values[::1000] = np.nan
        time = pd.date_range("2005", periods=rows, freq="10min", name="time")
        pd.DataFrame(values, time, ["power", *"abcdefghi"]).to_csv(file)
    return DataConfig.parse({"path": file, "target": "power"})


def reading(folder: str) -> None:
    configs = [_series(folder, rows) for rows in (100_000, 1_000_000)]
    jobs = [functools.partial(load, config) for config in configs]
    jobs.append(lambda: pd.read_csv(Path(folder, "1000000.csv"), parse_dates=["time"]))
    rounds = [[timeit.timeit(job, number=1) for job in jobs] for _ in range(9)]
    small, large, pandas = np.median(rounds, axis=0)
    print(
        f"A million rows: {large:.2f} s, {large / pandas:.1f} times pandas, "
        f"{large / small:.1f} times 100,000"
    )


def _peak_megabytes(pid: int | str = "self") -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def _apart(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """Each call in a new process, so that its peak memory is its own."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        return list(pool.map(function, *arguments))


def _peak_at_lookback(content: bytes, lookback: int) -> float:
    """Of a worker that loads the prepared data and trains on 4,000 of its windows."""
    data = dataset_file.from_bytes(content)
    settings = {"lookback": lookback, "batch_size": 32, "epochs": 1}
    LEARNERS["lstm"].fit(data.panel, data.split.train[::150], settings)
    return _peak_megabytes()


def lookback(folder: str) -> None:
    content = dataset_file.to_bytes(load(_series(folder, 1_000_000)))
    short, long = _apart(_peak_at_lookback, [content] * 2, (24, 500))
    print(
        f"Peak memory: {short:.0f} MB at lookback 24, {long:.0f} MB at 500: "
        f"{long / short:.2f} times"
    )


def memory(folder: str) -> None:
    """A worker's peak resident memory over a short search and its final fit."""
    peaks = []

    def watch(_: object) -> None:
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(OSError, IndexError):  # it has just ended
                peaks.append(_peak_megabytes(process.pid))

    windtune.run(
        _series(folder, 1_000_000).path,
        data={"target": "power"},
        search={"trials": 3},
        training={"epochs": 2},
        storage=f"sqlite:///{folder}/memory.db",
        out=Path(folder, "memory"),
        workers=1,
        on_progress=watch,
    )
    print(f"A worker's peak memory on a million rows: {max(peaks):.0f} MB")


def _fleet(count: int) -> bytes:
    """Two years of hours, with the wind's components at two heights known ahead."""
    rng, time = np.random.default_rng(0), pd.date_range("2020", periods=17_520, freq="h")
    weather = ["u10", "v10", "u100", "v100"]
    wind = lfilter([1], [1, -0.95], rng.normal(0, 1.5, (count, len(time), 4)), axis=1)
    frame = pd.DataFrame(wind.reshape(-1, 4), np.tile(time, count), weather).rename_axis("time")
    speed = np.hypot(frame["u100"], frame["v100"]) + rng.normal(0, 1.5, len(frame))
    frame["power"] = (speed / 12).clip(0, 1) ** 3
    frame["farm"] = np.repeat([f"farm {n}" for n in range(count)], len(time))
    options = {"target": "power", "series": "all", "known_ahead": weather, "horizon": 24}
    return dataset_file.to_bytes(load(DataConfig.parse(options | {"issue_at": ["00:00"]}), frame))


def _fleet_cost(content: bytes) -> tuple[float, float]:
    """Processor seconds and peak megabytes of a trial and a final fit, all in one worker."""
    data, task = dataset_file.from_bytes(content), ForecastTask()
    first = task.first_trial(data)
    objective = windtune.ForecastObjective(data, task=task)
    objective(optuna.trial.FixedTrial(first))
    FinalFit(data, task, [Candidate(first, 0, objective.last_model())]).run_alone()
    return time.process_time(), _peak_megabytes()


def fleet(folder: str) -> None:
    small, large = _apart(_fleet_cost, map(_fleet, (10, 100)))
    for unit, ten, hundred in zip(("s", "MB"), small, large, strict=True):
        print(f"10 series: {ten:.0f} {unit}; 100: {hundred:.0f} {unit}, {hundred / ten:.1f} times")


def samplers(folder: str) -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    past = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    past.optimize(FUNCTIONS["sphere"], 10_000)
    trials = past.get_trials(deepcopy=False)
    for size in (100, 1000, 10_000):
        times = {}
        for name in (
            name for name in SAMPLER_NAMES if name not in ("auto", "grid", "random", "cmaes", "gp")
        ):
            own = (
                optuna.samplers.TPESampler(seed=0)
                if name == "tpe"
                else create_sampler(name, n_trials=size, seed=0)
            )
            study, ends = optuna.create_study(sampler=own), []
            study.add_trials(trials[:size])
            study.optimize(
                FUNCTIONS["sphere"],
                16,
                callbacks=[lambda *_, e=ends: e.append(time.perf_counter())],
            )
            times[name] = statistics.median(np.diff(ends))
        ratios = ", ".join(
            f"{name} {seconds / times['tpe']:.2f}" for name, seconds in times.items()
        )
        print(
            f"At {size:,} trials TPE takes {1000 * times['tpe']:.1f} ms; "
            f"as a multiple of that: {ratios}"
        )


def start(folder: str) -> None:
    storage = f"sqlite:///{folder}/windtune.db"
    windtune.run(objective="sphere", storage=storage, out=folder)
    for words in (["--help"], ["status", "--storage", storage]):
        command = functools.partial(
            subprocess.run,
            [sys.executable, "-m", "windtune", *words],
            capture_output=True,
            check=True,
        )
        print(f"windtune {words[0]}: {median_seconds(command, 5):.2f} s")


def main() -> None:
    parts = {part.__name__: part for part in (reading, lookback, memory, fleet, samplers, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().only:
            parts[name](folder)


if __name__ == "__main__":
    main()
