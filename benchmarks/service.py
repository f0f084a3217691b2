"""On a local PostgreSQL: saturation, cost per trial, faults, a slow link, Slurm and memory."""

import argparse
import contextlib
import logging
import os
import random
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

import windtune
from benchmarks.service_faults import (
    backtest_faults,
    faults,
    fit_failovers,
    partition,
    pooled_faults,
    search_failovers,
)
from tests.support.link import Link
from tests.support.manual import example
from tests.support.postgres import Postgres
from tests.support.processes import objective, started, until
from tests.support.slurm import slurm as one_node_slurm
from windtune.service.database import blobs
from windtune.service.database.connection import Database

WORKERS = 16
WARM_UP_SECONDS, MEASURED_SECONDS = 4, 12


def saturation(server: Postgres, out: str) -> None:
    """Ever shorter trials, on loopback and then with a distant database."""
    url = server.new_database()
    _rates(server, url, url, naps=(2, 0.5, 0.1, 0))
    print("With 10 ms added to each round trip:")
    with Link(server.port, delay=0.005) as link:
        _rates(server, url, server.through(link.port, url), naps=(4, 0))


def _rates(server: Postgres, url: str, workers_url: str, naps: tuple[float, ...]) -> None:
    code, search = objective("paced"), {"samplers": "random", "trials": 10**6}
    windtune.submit(name="0 to make the tables", objective=code, storage=url, search={"trials": 1})
    flags = "--wait", "--objective", code, "--workers", WORKERS, "--storage", workers_url
    with started("worker", *flags) as command:
        until(lambda: server.sql("SELECT COUNT(*) FROM wt_leases", url)[0][0] == WORKERS, 600)
        for nap in naps:
            windtune.submit(name=(name := f"{nap} s"), objective=code, storage=url, search=search)
            time.sleep(WARM_UP_SECONDS)
            before = _counters(server, url, command)
            time.sleep(MEASURED_SECONDS)
            after = _counters(server, url, command)
            seconds, trials, database, workers = (a - b for a, b in zip(after, before, strict=True))
            ideal = f", {trials / seconds * nap / WORKERS:.0%} of the ideal" if nap else ""
            print(
                f"{WORKERS} workers, trials of {name}: {trials / seconds:.1f} a second{ideal}. "
                f"CPU for each: {1000 * database / trials:.1f} ms in the database and "
                f"{1000 * workers / trials:.1f} ms in the workers. Load {os.getloadavg()[0]:.1f}"
            )
            windtune.delete(name, storage=url)
        command.terminate()
        command.wait()


def _counters(server: Postgres, url: str, command: psutil.Process) -> list[float]:
    """The clock, the finished trials, and the CPU seconds of the server and of the workers."""
    ((trials,),) = server.sql("SELECT COUNT(*) FROM trials WHERE state = 'COMPLETE'", url)
    return [time.monotonic(), trials, _cpu_seconds(server.process()), _cpu_seconds(command)]


def _cpu_seconds(parent: psutil.Process) -> float:
    total = sum(parent.cpu_times()[:4])  # with its children that have ended
    for child in parent.children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            total += sum(child.cpu_times()[:2])
    return total


def growth(server: Postgres, out: str) -> None:
    url = server.new_database()
    search = {"samplers": "mpso", "trials": 5000, "repeats": 2}
    windtune.submit(objective="sphere", storage=url, search=search)
    windtune.work(storage=url, workers=2)
    trials = windtune.query("trials", storage=url).query("repeat == 0")
    early, late = (
        trials["started"][n - 100 : n].diff().median().total_seconds() for n in (500, 5000)
    )
    print(
        f"A trial costs {1000 * early:.1f} ms at 500 and {1000 * late:.1f} ms at 5,000: "
        f"{late / early:.2f} times"
    )
    start = time.perf_counter()
    windtune.write_report("sphere", storage=url, out=out)
    size = Path(out, "report.html").stat().st_size / 1e6
    print(f"A report on 10,000 trials: {time.perf_counter() - start:.1f} s, {size:.1f} MB")


def slow_link(server: Postgres, out: str) -> None:
    logging.basicConfig(format="  %(message)s")
    logging.getLogger("windtune").setLevel(logging.INFO)
    content = random.Random(0).randbytes(38_000_000)
    with Link(server.port, 10e6) as link:
        with Database(server.through(link.port, server.new_database()), create=True) as db:
            start = time.monotonic()
            db.write(lambda tx: blobs.put(tx, "data", content))
            middle = time.monotonic()
            is_whole = db.read(lambda tx: blobs.get(tx, "data")) == content
        up, down = middle - start, time.monotonic() - middle
    print(f"38 MB at 10 Mbit/s: up in {up:.0f} s, down in {down:.0f} s, unchanged: {is_whole}")


def slurm(server: Postgres, out: str) -> None:
    """The manual's line, on a node with room for one job. One is cancelled, and one requeued."""
    url, code, folder = server.new_database(), objective("gated"), tempfile.mkdtemp()
    windtune.submit(name="north", objective=code, storage=url, search={"trials": 40})
    line = example("sbatch").strip().replace("north", f"north --objective {code}")
    settings = (
        f"cd {folder}; export WINDTUNE_STORAGE={url} PYTHONPATH={Path.cwd()} "
        f"PATH={Path(sys.executable).parent}:$PATH;"
    )

    def states() -> dict[str, int]:
        return windtune.query("trials", storage=url)["state"].value_counts().to_dict()

    def workers() -> set[int]:
        return {worker["pid"] for worker in windtune.status("north", storage=url)["workers"]}

    with one_node_slurm(folder, cpus=4, megabytes=8192) as shell:
        job = shell(f"{settings} {line}").split()[-1]
        for task, action in enumerate(("scancel", "scontrol requeue"), start=1):
            until(lambda: len(workers()) >= min(4, os.cpu_count() or 1), 300)
            print(f"Task {task} has {len(workers())} processes, with trials {states()}.")
            shell(f"{action} {job}_{task}")
            until(lambda: not workers())
            print(f"After {action}: {states()}")
        Path(folder, "open").touch()
        until(lambda: not shell("squeue --noheader"), 900)
        ends = shell("scontrol -o show job | grep -oE '(JobState|Restarts)=\\w+' | sort | uniq -c")
    tries = windtune.query("trials", storage=url)["tries"].max()
    print(f"At the end: {states()}, at most {tries} try each. Jobs: {' '.join(ends.split())}")
    shutil.rmtree(folder)


def memory(server: Postgres, out: str) -> None:
    sizes = {}

    def measure(summary: dict[str, Any]) -> None:
        for worker in (worker for worker in summary["workers"] if worker["task"] == "trial"):
            sizes[summary["done"]] = psutil.Process(worker["pid"]).memory_info().rss >> 20

    short = {"data": {"end": "2014-02-28"}, "training": {"epochs": 2}, "search": {"trials": 40}}
    windtune.demo(storage=server.new_database(), out=out, workers=1, on_progress=measure, **short)
    early = max(size for done, size in sizes.items() if done <= 25)
    print(
        f"A worker has {early} MB after 25 Keras trials, "
        f"and at most {max(sizes.values())} MB over 200"
    )


def main() -> None:
    under_faults = (
        faults,
        pooled_faults,
        backtest_faults,
        search_failovers,
        fit_failovers,
        partition,
    )
    every = (saturation, growth, *under_faults, slow_link, slurm, memory)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    with tempfile.TemporaryDirectory() as folder, Postgres(fsync=True) as server:
        for name in parser.parse_args().only:
            parts[name](server, f"{folder}/out")


if __name__ == "__main__":
    main()
