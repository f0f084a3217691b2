"""Where the time of a short demo goes, with one worker's whole job run in this process."""

import contextlib
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest import mock

from threadpoolctl import threadpool_limits

import windtune

spent: Counter[str] = Counter()
_inner = [0.0]


@contextlib.contextmanager
def timed(label: str) -> Iterator[None]:
    """Time that a part inside this one claims is not counted twice."""
    start = time.perf_counter()
    _inner.append(0.0)
    try:
        yield
    finally:
        whole = time.perf_counter() - start
        spent[label] += whole - _inner.pop()
        _inner[-1] += whole


def watch(owner: Any, name: str, label: str) -> Any:
    return mock.patch.object(owner, name, timed(label)(getattr(owner, name)))


def main() -> None:
    with timed("start-up"):
        import optuna

        from windtune.models._tensorflow import tf
        from windtune.models.trainer import Trainer
        from windtune.service import forecasting, scheduler, trials
        from windtune.service.database import Database
        from windtune.service.experiment import load_experiment
        from windtune.service.leases import Identity

    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        storage, worker = f"sqlite:///{folder}/windtune.db", Identity(id="one", device="cpu")
        tables = {
            "name": "demo",
            "data": {"target": "power"},
            "search": {"samplers": "mpso,tpe", "trials": 15},
        }
        with timed("start-up"):
            windtune.submit(windtune.bundled_turbine(), storage=storage, **tables)
        db, experiment = Database(storage), load_experiment(windtune.bundled_turbine(), tables)[0]
        runner = None
        while job := db.write(lambda tx: scheduler.claim(tx, worker, "demo")):
            runner = runner or trials.Runner(db, worker, experiment, job.experiment.data, {})
            with contextlib.ExitStack() as stack:
                stack.enter_context(timed("other work in trials" if job.study else "final fit"))
                for part in (
                    (
                        (type(tf.function(abs)), "get_concrete_function", "tracing and compiling"),
                        (Trainer, "__init__", "building networks"),
                        (Trainer, "run_epoch", "training"),
                        (Trainer, "forecast", "validation"),
                        (optuna.Trial, "_suggest", "sampler"),
                        (Database, "_once", "database"),
                        (forecasting.Forecasting, "keep_model", "saving the best models"),
                    )
                    if job.study
                    else ()
                ):
                    stack.enter_context(watch(*part))
                runner.run(job)
        with timed("report"):
            windtune.write_report("demo", storage=storage, out=folder)
    for label, seconds in spent.most_common():
        print(f"{label:<24}{seconds:6.1f} s {seconds / spent.total():5.0%}")
    in_trials = spent.total() - spent["start-up"] - spent["final fit"] - spent["report"]
    set_up = spent["building networks"] + spent["tracing and compiling"]
    print(f"Set-up is {set_up / in_trials:.0%} of the trials' time.")


if __name__ == "__main__":
    main()
