"""Submitting an experiment, working on it and stopping it."""

from __future__ import annotations

import contextlib
import importlib
import shlex
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from windtune.api.results import report_of
from windtune.errors import InputError, SearchFailed
from windtune.report.files import RESULT_FILES
from windtune.runtime.files import StrPath
from windtune.runtime.user_code import (
    Plugins,
    flags_for,
    is_importable,
    references_in,
)
from windtune.service.database import catalog, urls
from windtune.service.database.connection import Database, log
from windtune.service.experiments import status as progress
from windtune.service.experiments.results_folder import checked_folder
from windtune.service.workers import children

if TYPE_CHECKING:
    from windtune.service.experiments.definition import Experiment
    from windtune.service.experiments.submission import Submission
    from windtune.service.workers.supervisor import Supervisor

ProgressCallback = Callable[[dict[str, Any]], None]


def submit(
    source: Any = None,
    *,
    storage: str | None = None,
    plugins: Any = None,
    accept_code: bool = False,
    **tables: Any,
) -> dict[str, Any]:
    """Store an experiment for workers to run, or extend the stored one of the same name.

    If all of your code that the experiment names is allowed, it is tried out before storing.

    Args:
        source: An experiment file, one or more data files, or a DataFrame. It may be left out if
            ``tables`` names the data or an objective.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.
        plugins: The names of the modules that an experiment file may use as ``module:name``. Code
            that ``tables`` names is allowed without this.
        accept_code: Go on although your code has changed since the experiment's earlier trials.
            They keep their values, so this is for a change that has no bearing on those.
        **tables: The keys and tables of an experiment file, which they override. Examples are
            ``name="north"``, ``data={"target": "power"}`` and ``search={"trials": 80}``. An
            importable function or class may stand in place of ``module:name``.

    Returns:
        The experiment's `status`.

    Raises:
        InputError: The data, a setting or your code is wrong, or an experiment of that name has
            other settings or other code.

    >>> submit(objective="ackley", search={"trials": 5})["budget"]
    5
    """
    from windtune.service.experiments.experiment_file import load_experiment
    from windtune.service.experiments.submission import checked, store
    from windtune.service.workers.supervisor import Supervisor

    allowed, tables = Plugins.given(plugins, tables)
    for reference, value in allowed.objects.items():
        if not is_importable(reference, value):
            raise InputError(
                f"Workers could not import {reference}. Move it to a module, or use windtune.run."
            )
    given, frames = load_experiment(source, tables)
    submission = checked(given, frames, storage)
    experiment = submission.experiment
    # An objective may need libraries that only its workers have.
    other_code = set(references_in(experiment.tables())) - {experiment.objective}
    fingerprints = {}
    if other_code and not allowed.missing(experiment.tables()):
        trains = experiment.model.has_own_code
        with Supervisor(workers=1, gpus="none", per_gpu=1, plugins=allowed, trains=trains) as own:
            fingerprints = _tried_code(own, submission)
    with Database(storage, create=True) as db:
        store(db, submission, fingerprints, accept_code=accept_code)
        return db.read(lambda tx: progress.summary(tx, experiment.name))


def _tried_code(supervisor: Supervisor, submission: Submission) -> dict[str, str]:
    """Have a worker process try the users' code, if there is any, and return its fingerprints."""
    tables = submission.experiment.tables()
    if not references_in(tables):
        return {}
    return supervisor.check_code({"tables": tables, "dataset": submission.dataset})


def _refuse_code_not_allowed(experiment: Experiment, allowed: Plugins, named_by: str) -> None:
    if missing := allowed.missing(experiment.tables()):
        flags = shlex.join(flags_for(missing, experiment.objective))
        raise InputError(f"{named_by} cannot make windtune import code. To allow it, add {flags}")


def run(
    source: Any = None,
    *,
    storage: str | None = None,
    out: StrPath | None = None,
    workers: int | None = None,
    gpus: str | None = None,
    per_gpu: int = 1,
    batch_trials: int = 1,
    on_progress: ProgressCallback | None = None,
    plugins: Any = None,
    accept_code: bool = False,
    **tables: Any,
) -> dict[str, Any]:
    """Run an experiment on this machine, and write its report. Call it again to resume.

    It does the work of `submit`, `work` and `write_report`.

    Args:
        source: An experiment file, one or more data files, or a DataFrame. It may be left out if
            ``tables`` names the data or an objective.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.
        out: The folder for the report and the forecaster. The default is ``results/NAME``.
        workers: The number of processes. The default is one for each GPU, or else for each core.
        gpus: The GPUs to use: ``"all"``, ``"none"``, or a list such as ``"0,1"``.
        per_gpu: The number of processes for each GPU.
        batch_trials: The most trials that one process trains in each call to its device. It needs
            Keras on JAX.
        on_progress: A function that is called from time to time with an experiment's `status`.
        plugins: The names of the modules that an experiment file may use as ``module:name``. Code
            that ``tables`` names is allowed without this.
        accept_code: Go on although your code has changed since the experiment's earlier trials.
            They keep their values, so this is for a change that has no bearing on those.
        **tables: The keys and tables of an experiment file, as in `submit`. Here, functions and
            classes may also come from a script or a notebook's cell.

    Returns:
        The experiment's results, as from `write_report`.

    Raises:
        InputError: The data, a setting or your code is wrong, an experiment of that name has
            other settings or other code, or the results would replace a file of another's.
        SearchFailed: No trial completed, or the final fit failed.

    >>> run(objective="ackley", search={"trials": 5}, workers=1)["state"]
    'finished'
    """
    called = time.monotonic()
    allowed, tables = Plugins.given(plugins, tables)
    if allowed == Plugins():
        children.start_loading()  # on another core, while this process loads its own libraries
    from windtune.service.experiments.experiment_file import load_experiment
    from windtune.service.experiments.submission import checked, store
    from windtune.service.scheduling.time_limit import start_clock
    from windtune.service.workers.supervisor import Supervisor

    given, frames = load_experiment(source, tables)
    name = given.name
    _refuse_code_not_allowed(given, allowed, "A file")
    checked_folder(out, name, RESULT_FILES)  # refused now, and not after the search
    with contextlib.ExitStack() as stack:
        trains = given.objective is None
        supervisor = stack.enter_context(
            Supervisor(
                workers=workers,
                gpus=gpus,
                per_gpu=per_gpu,
                batch_trials=batch_trials,
                plugins=allowed,
                trains=trains,
            )
        )
        submission = checked(given, frames, storage)
        _refuse_code_not_allowed(submission.experiment, allowed, "A stored experiment")
        fingerprints = _tried_code(supervisor, submission)
        db = stack.enter_context(Database(storage, create=True))
        store(db, submission, fingerprints, accept_code=accept_code)
        if submission.experiment.search.time_limit:
            db.write(lambda tx: start_clock(tx, name, time.monotonic() - called))
        if trains:  # now, while the workers load their libraries, and not after the last job
            importlib.import_module("windtune.report.page")
        supervisor.run(
            db, name, wait=False, watch=lambda _: _report_progress(db, [name], on_progress)
        )
        supervisor.close()
        db.patient = True
        if db.read(lambda tx: catalog.find(tx, name)) is None:
            raise SearchFailed(f"{name} was deleted while it ran.")
        report = report_of(db, name)
        report.publish(db)
    return _unless_failed(report.write(out))


def work(
    name: str | None = None,
    *,
    storage: str | None = None,
    objective: str | None = None,
    wait: bool = False,
    workers: int | None = None,
    gpus: str | None = None,
    per_gpu: int = 1,
    batch_trials: int = 1,
    on_progress: ProgressCallback | None = None,
    plugins: Any = None,
) -> list[dict[str, Any]]:
    """Run the trials and the final fit of submitted experiments, until none is left open.

    Args:
        name: The experiment to work on, or None for all open experiments.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.
        objective: An objective of your own that may be imported, as ``module:function``.
        wait: Keep running when the work is done, and take experiments that are submitted later.
        workers: The number of processes. The default is one for each GPU, or else for each core.
        gpus: The GPUs to use: ``"all"``, ``"none"``, or a list such as ``"0,1"``.
        per_gpu: The number of processes for each GPU.
        batch_trials: The most trials that one process trains in each call to its device. It needs
            Keras on JAX.
        on_progress: A function that is called from time to time with an experiment's `status`.
        plugins: The names of the modules that experiments may use as ``module:name``. An experiment
            that needs any other code is left to other workers.

    Returns:
        The `status` of each experiment that it worked on.

    Raises:
        InputError: There is no such database or experiment.
        SearchFailed: An experiment failed.

    >>> _ = submit(objective="ackley", search={"trials": 5})
    >>> [result["done"] for result in work("ackley", workers=1)]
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
            _report_progress(db, list(dict.fromkeys(current + names)), on_progress)
            seen.extend(set(names) - set(seen))
            ended, current[:] = set(current) - set(names), names
            for finished in ended:
                aside.submit(_publish, storage, finished)  # heartbeats must go on meanwhile

        with Supervisor(
            workers=workers,
            gpus=gpus,
            per_gpu=per_gpu,
            batch_trials=batch_trials,
            plugins=allowed,
            trains=trains,
        ) as supervisor:
            supervisor.run(db, name, wait=wait, watch=watch)
        db.patient = True
        ended = db.read(lambda tx: progress.summaries(tx, seen or filter(None, [name])))
    return [_unless_failed(summary) for summary in ended]


def stop(name: str, *, storage: str | None = None) -> None:
    """Ask the workers to start no more trials of an experiment. This returns at once.

    Running trials finish, and the forecaster is built from the results so far. To continue the
    search, run or submit the experiment again.

    Args:
        name: The experiment's name.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.

    Raises:
        InputError: There is no such experiment, or the database cannot be used.

    >>> _ = submit(objective="ackley", search={"trials": 1000})
    >>> stop("ackley")
    """
    with Database(storage) as db:
        db.write(lambda tx: progress.request_stop(tx, name))


def worker_flags(name: str, storage: str | None) -> list[str]:
    """The flags that allow a worker to import all the code that this experiment names."""
    with Database(storage) as db:
        row = db.read(lambda tx: catalog.get(tx, name))
    return flags_for(references_in(row.tables), row.objective)


def _publish(storage: str | None, name: str) -> None:
    try:
        with Database(storage) as db:
            if db.read(lambda tx: catalog.find(tx, name)):
                report_of(db, name).publish(db)
    except Exception as error:  # the results are safe, and a standing worker must stay
        log.warning(
            "The dashboard's figures of %s were not saved (%s).", name, type(error).__name__
        )


def _report_progress(db: Database, names: list[str], on_progress: ProgressCallback | None) -> None:
    if on_progress:
        for summary in db.read(lambda tx: progress.summaries(tx, names, brief=True)):
            on_progress(summary)


def _unless_failed(summary: dict[str, Any]) -> dict[str, Any]:
    if summary["state"] == "failed":
        raise SearchFailed(f"{summary['name']}: {summary['reason']}")
    return summary
