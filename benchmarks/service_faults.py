"""The parts of `benchmarks.service` in which workers, servers and networks fail.

The failovers and ``partition`` make network namespaces, and so need root.
"""

import contextlib
import random
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

import windtune
from tests.support.chaos import chaos, share_of_trials, work_under_faults
from tests.support.failover import Network, Replicated
from tests.support.objectives import are_whole
from tests.support.postgres import Postgres, pgbouncer
from tests.support.processes import objective, started, until

MACHINES = 4
LAG_SECONDS = 3
FAILOVERS = 10
_LAST_FAILOVER_AT = 0.95  # of the work, so that each failover still finds some to disturb
GRACE_SECONDS, PARTITION_SECONDS = 8, 20  # so that the machine that is cut off loses its work

Status = dict[str, Any]


def faults(server: Postgres, out: str, port: int | None = None) -> None:
    trials, struck = chaos(server, trials=300, kills=20, restarts=3, port=port)
    states, distinct = trials["state"].value_counts().to_dict(), trials["number"].nunique()
    print(
        f"After {struck} faults{' through PgBouncer' if port else ''}: {states}, "
        f"{distinct} distinct, {(trials['tries'] > 1).sum()} tried again. "
        f"Each has its own settings: {are_whole(trials)}"
    )


def pooled_faults(server: Postgres, out: str) -> None:
    with pgbouncer(server) as port:
        faults(server, out, port)


class Backtest:
    """A fleet's final fit. It is run once in quiet, to compare later runs from the same trials."""

    def __init__(self, url: str, out: str) -> None:
        turbine = pd.read_csv(windtune.bundled_turbine(), index_col=0, parse_dates=True)
        power, rows = turbine["power (kW)"], 1500  # each series is another stretch of it
        fleet = pd.DataFrame({name: power.shift(-n * rows) for n, name in enumerate("abc")})[:rows]
        tables: dict[str, Any] = {
            "name": "fleet",
            "data": {"target": list(fleet), "horizon": 3},
            "training": {"epochs": 2},
            "search": {"samplers": "random", "trials": 3, "tries": 10},
            "forecaster": {"refit_every": "1d", "quantiles": 9, "members": 2},
        }
        self.jobs, self._out = 0, out
        windtune.run(fleet, storage=url, out=out, workers=1, on_progress=self._count_jobs, **tables)
        self._quiet = self._forecasts()
        self._fleet, self._tables = fleet, tables

    def reopen(self, server: Postgres, url: str) -> None:
        server.sql("UPDATE wt_catalog SET fitted_results = NULL, evaluation = NULL", url)
        windtune.submit(self._fleet, storage=url, **self._tables)

    def _count_jobs(self, status: Status) -> None:
        self.jobs = max(self.jobs, status["jobs_done"])

    def _forecasts(self) -> pd.DataFrame:
        forecasts = pd.read_parquet(Path(self._out, "forecasts.parquet"))
        shutil.rmtree(self._out)
        return forecasts

    def share_of_jobs(self, status: Status) -> float:
        return status["jobs_done"] / self.jobs

    def verdict(self, url: str) -> str:
        state = windtune.write_report("fleet", storage=url, out=self._out)["state"]
        is_same = self._quiet.equals(self._forecasts())
        return (
            f"A backtest of {self.jobs} jobs is {state}. Its {len(self._quiet):,} forecasts are "
            f"those of the quiet run, bit for bit: {is_same}"
        )


def backtest_faults(server: Postgres, out: str) -> None:
    backtest = Backtest(url := server.new_database(), out)
    backtest.reopen(server, url)
    struck = work_under_faults(
        server, url, "fleet", kills=20, restarts=3, progress=backtest.share_of_jobs
    )
    print(f"After {struck} faults: {backtest.verdict(url)}")


def search_failovers(server: Postgres, out: str) -> None:
    """Failovers to a standby that lags, and a partition, in a search with checkable values."""
    rng, code = random.Random(0), objective("sleepy")
    with _cluster() as (network, pair, name):
        search = {"samplers": "mpso,tpe", "trials": 400}
        windtune.submit(objective=code, storage=pair.primary.url(name), search=search)
        with _workers(network, pair, name, "--objective", code):
            _fail_over(pair, network, name, "sleepy", share_of_trials, FAILOVERS, rng)
        trials = windtune.trials("sleepy", storage=pair.primary.url(name))
    print(
        f"The search: {trials['state'].value_counts().to_dict()} of a budget of 800, on "
        f"{trials['host'].nunique()} machines. Each value is that of its own settings: "
        f"{are_whole(trials)}"
    )


def fit_failovers(server: Postgres, out: str) -> None:
    """The same in a final fit, which is repeated if it ends before all have struck."""
    rng, left = random.Random(1), FAILOVERS
    with _cluster() as (network, pair, name):
        backtest = Backtest(pair.primary.url(name), out)
        while left:
            backtest.reopen(pair.primary, pair.primary.url(name))
            with _workers(network, pair, name):
                left -= _fail_over(pair, network, name, "fleet", backtest.share_of_jobs, left, rng)
            print(backtest.verdict(pair.primary.url(name)))


@contextlib.contextmanager
def _cluster() -> Iterator[tuple[Network, Replicated, str]]:
    """The machines, the two servers, and the name of an empty database."""
    with Network(MACHINES) as network, Replicated(lag=LAG_SECONDS, address=network.address) as pair:
        yield network, pair, pair.primary.new_database().rpartition("/")[2]


@contextlib.contextmanager
def _workers(network: Network, pair: Replicated, database: str, *flags: str) -> Iterator[None]:
    """One ``windtune worker`` on each machine, in a home of its own, until the work is done."""
    pair.catch_up()  # a submission that is lost cannot be worked on
    url = pair.url_of_both(pair.primary.url(database))
    environment = {"WINDTUNE_STORAGE": url, "WINDTUNE_GRACE": str(GRACE_SECONDS), "NAP": "0.4"}
    with contextlib.ExitStack() as stack:
        commands: list[psutil.Popen] = []
        logs: list[Path] = []
        for machine in range(MACHINES):
            home = stack.enter_context(tempfile.TemporaryDirectory())
            logs.append(Path(home, "log"))
            at_home = ["env", "-C", home, f"HOME={home}", f"PYTHONPATH={Path.cwd()}"]
            worker = started(
                *("worker", "--workers", 1, *flags),
                prefix=[*network.on(machine), *at_home],
                log=logs[-1],
                **environment,
            )
            commands.append(stack.enter_context(worker))
        try:
            yield
        except Exception:
            print(*(log.read_text() for log in logs))
            raise
        print(f"The workers' exit codes: {[command.wait(900) for command in commands]}")
    if "open" in set(windtune.query("experiments", storage=url)["state"]):
        print("A failover lost the end, which the workers had seen. They are started again.")
        with _workers(network, pair, database, *flags):
            pass


def _fail_over(
    pair: Replicated,
    network: Network,
    database: str,
    experiment: str,
    progress: Callable[[Status], float],
    count: int,
    rng: random.Random,
) -> int:
    """Strike at ``count`` random shares of the work. Returns how many came before its end."""

    def status() -> Status:
        return windtune.status(experiment, storage=pair.primary.url(database))

    def is_open_at(share: float) -> bool:
        while (now := status())["state"] == "open" and progress(now) < share:
            time.sleep(0.3)
        return now["state"] == "open" and progress(now) < _LAST_FAILOVER_AT

    def results() -> int:
        now = status()
        return now["done"] + now["jobs_done"]

    until(lambda: len(status()["workers"]) == MACHINES, 240)
    lost: list[int] = []
    shares = sorted(rng.uniform(0.05, 0.7) for _ in range(count))
    for number, share in enumerate(shares):
        if not is_open_at(share):
            break
        cut_off: Sequence[int] = [rng.randrange(MACHINES)] if number == 2 else []
        with network.partition(*cut_off):
            end_of_partition = time.monotonic() + (PARTITION_SECONDS if cut_off else 0)
            time.sleep(rng.uniform(1, 2 * LAG_SECONDS))
            if not is_open_at(0):
                break
            before = results()
            pair.crash()
            time.sleep(rng.uniform(0, 6))  # the standby answers, and is not yet promoted
            pair.swap_roles()
            lost.append(before - results())
            pair.primary.promote()
            pair.rebuild_standby()
            time.sleep(max(end_of_partition - time.monotonic(), 0))
    print(f"{len(lost)} failovers in {experiment}, which lost so many results: {lost}", flush=True)
    return len(lost)


def partition(server: Postgres, out: str) -> None:
    """A machine that holds 5 of the 6 connections allowed is cut off for a minute."""
    code, seconds = objective("paced"), 20
    with Network(1) as network, Postgres(address=network.address) as own:
        rights = "GRANT CREATE ON SCHEMA public TO {user}", "ALTER USER {user} CONNECTION LIMIT 6"
        url = own.new_user(watcher := own.new_database(), *rights)
        search = {"samplers": "random", "trials": 10**6}
        windtune.submit(name="1 s", objective=code, storage=url, search=search)

        def status() -> Status:
            return windtune.status("1 s", storage=watcher)

        def rate() -> float:
            before = status()["done"]
            time.sleep(seconds)
            return (status()["done"] - before) / seconds

        flags = "--objective", code, "--storage", url.replace("127.0.0.1", network.address)
        with started("worker", "--workers", 4, *flags, prefix=network.on(0)):
            until(lambda: len(status()["workers"]) == 4)
            before = rate()
            with network.partition(0):
                time.sleep(60)
            time.sleep(10)
            print(f"Trials a second: {before:.1f} before, and {rate():.1f} from 10 s afterwards.")
