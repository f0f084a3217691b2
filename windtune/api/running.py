"""Submitting an experiment, working on it and stopping it."""

from __future__ import annotations

import contextlib
import json
import shlex
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from windtune._plugins import Plugins, flags_for, is_importable, is_reference, references_in
from windtune.api.results import Place, report_of, written
from windtune.errors import InputError, SearchFailed
from windtune.service.database import catalog, urls
from windtune.service.database.connection import Database, log
from windtune.service.experiments import status as progress
from windtune.service.experiments.results_folder import results_folder
from windtune.service.workers import children

if TYPE_CHECKING:
    from windtune.service.experiments.definition import Experiment, Frames
    from windtune.service.workers.supervisor import Supervisor

Watcher = Callable[[dict[str, Any]], None]

_DEMO: dict[str, dict[str, Any]] = {
    "data": {"target": "power", "capacity": 2050},
    "search": {"samplers": ["sa", "mpso", "fwa", "sfs-pso", "tpe"], "trials": 25},
    # Less than the defaults, so that five studies take a few minutes on two cores.
    "training": {"epochs": 6},
    "forecaster": {"tree_trials": 6},
}


def submit(
    source: Any = None, *, storage: str | None = None, plugins: Any = None, **tables: Any
) -> dict[str, Any]:
    """Store an experiment for workers to find, or extend it, and return its `status`.

    Args:
        source: An experiment file, a data file, several files of one series, or a DataFrame.
        plugins: The names of modules that an experiment file may use as ``module:name``. Code that
            ``tables`` names is allowed by that. If all is allowed, it is checked before storing.
        tables: Keys and tables as in an experiment file, which they override: ``name="north"``,
            ``data={"target": "power"}``, ``search={"trials": 80}``, ``objective="sphere"``. A
            function or a class may stand wherever ``module:name`` can.

    Raises:
        InputError: The data, a setting or your code is wrong, or the name is taken by other
            settings.

    >>> submit(objective="sphere", name="later", search={"trials": 5})["budget"]
    5
    """
    from windtune.service.experiments.definition import load_experiment
    from windtune.service.workers.supervisor import Supervisor

    allowed, tables = Plugins.given(plugins, tables)
    for reference, value in allowed.objects.items():
        if not is_importable(reference, value):
            raise InputError(
                f"Workers could not import {reference}. Move it to a module, or use windtune.run."
            )
    experiment, frames = load_experiment(source, tables)
    definition = experiment.tables()
    # An objective may need libraries that only its workers have.
    checks = bool(set(references_in(definition)) - {experiment.objective})
    checker = None
    if checks and not allowed.missing(definition):
        trains = any(map(is_reference, experiment.model.networks))
        checker = Supervisor(workers=1, gpus="none", per_gpu=1, plugins=allowed, trains=trains)
    with checker or contextlib.nullcontext(), _stored(experiment, frames, storage, checker) as db:
        return db.read(lambda tx: progress.summary(tx, experiment.name))


def _stored(
    experiment: Experiment, frames: Frames, storage: str | None, checker: Supervisor | None
) -> Database:
    """Check the experiment and store it. A process of ``checker`` tries the users' code."""
    from windtune.service.experiments.submission import checked_dataset, network_shapes, store

    dataset, code = checked_dataset(experiment, frames), {}
    for warning in dataset.warnings if dataset else ():
        log.warning(warning)
    if checker and references_in(tables := experiment.tables()):
        shapes = network_shapes(experiment, dataset) if dataset else {}
        code = checker.check_code({"tables": tables, "shapes": shapes})
    db = Database(storage, create=True)
    store(db, experiment, dataset, code, frames)
    return db


def run(
    source: Any = None,
    *,
    storage: str | None = None,
    out: Place | None = None,
    workers: int | None = None,
    gpus: str | None = None,
    per_gpu: int = 1,
    on_progress: Watcher | None = None,
    plugins: Any = None,
    **tables: Any,
) -> dict[str, Any]:
    """`submit`, `work` and `write_report` in one. Running it again resumes.

    Args:
        source, plugins, tables: As in `submit`. Functions and classes may be those of a script
            or of a notebook's cell too.
        out: The folder for the report and the forecaster; else ``results/NAME``.
        workers, gpus, per_gpu, on_progress: As in `work`.

    Returns:
        What `write_report` does.

    Raises:
        InputError: As in `submit`.
        SearchFailed: No trial completed, or the final fit failed.

    >>> run(objective="sphere", search={"trials": 5}, workers=1)["state"]
    'finished'
    """
    called = time.monotonic()
    allowed, tables = Plugins.given(plugins, tables)
    if allowed == Plugins():
        children.start_loading()  # on another core, while this process loads its own libraries
    from windtune.service.experiments.definition import load_experiment
    from windtune.service.scheduling.time_limit import start_clock
    from windtune.service.workers.supervisor import Supervisor

    experiment, frames = load_experiment(source, tables)
    name, objective = experiment.name, experiment.objective
    if missing := allowed.missing(experiment.tables()):
        flags = shlex.join(flags_for(missing, objective))
        raise InputError(f"A file cannot make windtune import code. To allow it, add {flags}")
    results_folder(out, name)  # refused now, and not after the search
    machine: dict[str, Any] = {"workers": workers, "gpus": gpus, "per_gpu": per_gpu}
    with (
        Supervisor(**machine, plugins=allowed, trains=not objective) as supervisor,
        _stored(experiment, frames, storage, supervisor) as db,
    ):
        if experiment.search.time_limit:
            db.write(lambda tx: start_clock(tx, name, time.monotonic() - called))
        supervisor.run(db, name, wait=False, watch=lambda _: _tell(db, [name], on_progress))
        supervisor.close()
        db.patient = True
        if db.read(lambda tx: catalog.find(tx, name)) is None:
            raise SearchFailed(f"{name} was deleted while it ran.")
        report = report_of(db, name)
        report.publish(db)
    return _unless_failed(written(report, results_folder(out, name)))


def demo(**options: Any) -> dict[str, Any]:
    """`run` on the bundled turbine: sa, mpso, fwa and sfs-pso against tpe.

    It takes the options of `run`, such as ``search={"trials": 5}``, and returns the same.
    """
    from windtune.data import bundled_turbine

    name, usual = options.pop("name", "demo"), dict(_DEMO)
    with contextlib.suppress(InputError), Database(options.get("storage")) as db:
        if row := db.read(lambda tx: catalog.find(tx, name)):  # it goes on as it began
            stored = json.loads(row.definition)
            usual["training"] = {"epochs": stored.get("training", usual["training"])["epochs"]}
            usual["forecaster"] = stored.get("forecaster", {})
    for key, table in usual.items():
        options[key] = {**table, **options.get(key, {})}
    return run(bundled_turbine(), name=name, **options)


def work(
    name: str | None = None,
    *,
    storage: str | None = None,
    objective: str | None = None,
    wait: bool = False,
    workers: int | None = None,
    gpus: str | None = None,
    per_gpu: int = 1,
    on_progress: Watcher | None = None,
    plugins: Any = None,
) -> list[dict[str, Any]]:
    """Work on one experiment or on all open ones, and return the `status` of those worked on.

    Args:
        objective: ``module:function``. An experiment with an objective of your own is taken only
            by workers that name it.
        wait: Stay when the work is done, and take experiments that are submitted later.
        workers: Processes; else one for each core or GPU.
        gpus: ``"all"``, ``"none"``, or some, such as ``"0,1"``.
        per_gpu: Processes for each GPU.
        on_progress: Called now and then with each experiment's `status`.
        plugins: The names of modules that experiments may use as ``module:name``. An experiment
            that needs another is left to other workers.

    Raises:
        InputError: There is no such database or experiment.
        SearchFailed: An experiment failed.

    >>> [result["done"] for result in work("later", workers=1)]
    [5]
    """
    from windtune.service.workers.supervisor import Supervisor, expects_training

    allowed, _ = Plugins.given(plugins, {"objective": objective})
    seen: list[str] = []
    is_named = urls.is_named(storage)
    with Database(storage, create=is_named or wait) as db, ThreadPoolExecutor(1) as aside:
        if wait and not is_named:
            log.warning(
                "No storage is named, so this waits for experiments in %s.", db.url.database
            )
        trains = expects_training(db, name, allowed, wait=wait)
        current: list[str] = []

        def watch(names: list[str]) -> None:
            _tell(db, list(dict.fromkeys(current + names)), on_progress)
            seen.extend(set(names) - set(seen))
            ended, current[:] = set(current) - set(names), names
            for finished in ended:
                aside.submit(_publish, storage, finished)  # heartbeats must go on meanwhile

        with Supervisor(
            workers=workers, gpus=gpus, per_gpu=per_gpu, plugins=allowed, trains=trains
        ) as supervisor:
            supervisor.run(db, name, wait=wait, watch=watch)
        db.patient = True
        ended = db.read(lambda tx: progress.summaries(tx, seen or filter(None, [name])))
    return [_unless_failed(summary) for summary in ended]


def stop(name: str, *, storage: str | None = None) -> None:
    """Start no more trials. Running ones end, and the forecaster is fitted from what there is."""
    with Database(storage) as db:
        db.write(lambda tx: progress.request_stop(tx, name))


def worker_flags(name: str, storage: str | None) -> list[str]:
    """The flags that allow a worker to import all the code that this experiment names."""
    with Database(storage) as db:
        row = db.read(lambda tx: catalog.get(tx, name))
    return flags_for(references_in(json.loads(row.definition)), row.objective)


def _publish(storage: str | None, name: str) -> None:
    try:
        with Database(storage) as db:
            if db.read(lambda tx: catalog.find(tx, name)):
                report_of(db, name).publish(db)
    except Exception as error:  # the results are safe, and a standing worker must stay
        log.warning(
            "The dashboard's figures of %s were not saved (%s).", name, type(error).__name__
        )


def _tell(db: Database, names: list[str], on_progress: Watcher | None) -> None:
    if on_progress:
        for summary in db.read(lambda tx: progress.summaries(tx, names, brief=True)):
            on_progress(summary)


def _unless_failed(summary: dict[str, Any]) -> dict[str, Any]:
    if summary["state"] == "failed":
        raise SearchFailed(f"{summary['name']}: {summary['reason']}")
    return summary
