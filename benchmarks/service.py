"""On a local PostgreSQL: throughput, cost per trial, a large report, chaos and memory."""

import argparse
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

import windtune
from tests.support.chaos import chaos
from tests.support.postgres import Postgres
from tests.support.processes import objective


def throughput(server: Postgres, out: str) -> None:
    url, connections = server.new_database(), []
    os.environ["NAP"] = "2"

    def count(_: Any) -> None:
        sql = f"SELECT COUNT(*) FROM pg_stat_activity WHERE datname = '{url.rpartition('/')[2]}'"
        connections.append(server.sql(sql)[0][0])

    windtune.run(
        objective=objective("sleepy"),
        storage=url,
        out=out,
        workers=16,
        on_progress=count,
        search={"trials": 320},
    )
    ends = windtune.query("trials", storage=url)["finished"].sort_values()[
        48:-16
    ]  # all are at work
    rate = (len(ends) - 1) / (ends.max() - ends.min()).total_seconds()
    print(f"16 workers: {rate / 8:.1%} of the ideal rate, on {max(connections)} connections in all")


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


def faults(server: Postgres, out: str) -> None:
    trials, struck = chaos(server, trials=300, kills=20, restarts=3)
    states, distinct = trials["state"].value_counts().to_dict(), trials["number"].nunique()
    print(
        f"After {struck} faults: {states}, {distinct} distinct, "
        f"{(trials['tries'] > 1).sum()} tried again"
    )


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
    parts = {part.__name__: part for part in (throughput, growth, faults, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    with tempfile.TemporaryDirectory() as folder, Postgres(folder) as server:
        for name in parser.parse_args().only:
            parts[name](server, f"{folder}/out")


if __name__ == "__main__":
    main()
