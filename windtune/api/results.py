"""Reading what experiments have found: status, reports, queries and the dashboard."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from windtune._plugins import Plugins
from windtune.errors import InputError
from windtune.service.database import catalog
from windtune.service.database.connection import Database
from windtune.service.experiments import status as progress
from windtune.service.experiments.results_folder import results_folder

if TYPE_CHECKING:
    import pandas as pd

    from windtune.report.page import Report

Place = str | os.PathLike[str]


def status(name: str | None = None, *, storage: str | None = None) -> dict[str, Any]:
    """One experiment's progress and results, or ``{"experiments": [...]}`` for all.

    docs/reference/results.md lists the fields. An unknown name raises `InputError`.

    >>> status("sphere")["studies"][0]["complete"]
    5
    """
    with Database(storage) as db:
        if name is not None:
            return db.read(lambda tx: progress.summary(tx, name))
        return {"experiments": db.read(lambda tx: progress.summaries(tx, catalog.names(tx)))}


def write_report(
    name: str, *, storage: str | None = None, out: Place | None = None
) -> dict[str, Any]:
    """Write the page, its tables, and the forecaster; by default to ``results/NAME``.

    Returns:
        The `status`, with the report's ``answer``, ``samplers``, ``warnings`` and ``out``. In a
        notebook, it shows the report.

    >>> write_report("sphere", out="page")["out"]
    'page'
    """
    with Database(storage) as db:
        return written(report_of(db, name), results_folder(out, name))


def report_of(db: Database, name: str) -> Report:
    from windtune.report.page import Report
    from windtune.report.queries import load_results

    return Report(db.read(lambda tx: load_results(tx, name)))


def written(report: Report, folder: Path) -> dict[str, Any]:
    from windtune.report.notebook import Result

    report.write(folder)
    return Result(report.summary(), out=str(folder))


def compare(
    *names: str | Sequence[str],
    storage: str | None = None,
    out: Place | None = None,
    reference: str | None = None,
    by: str | None = None,
    samplers: str | Sequence[str] | None = None,
) -> dict[str, Any]:
    """Rank and test the samplers over some experiments, and write a page, tables and figures.

    Args:
        names: The experiments, one by one or as a list. With only one, its repeats are compared.
        out: The folder for the files; else ``results/comparison``.
        reference: The sampler that the others are tested against. By default it is the
            experiments' own ``reference``, else TPE, else their first sampler.
        by: ``"trials"`` or ``"seconds"``: the budget that is held equal. By default it is seconds
            if the experiments have ``study_seconds``.
        samplers: Compare only these.

    Returns:
        ``ranks``, ``friedman_p``, ``pairs``, ``answer`` and more; see docs/reference/results.md.

    Raises:
        InputError: A name is unknown, or the experiments cannot be compared.

    >>> from windtune import run
    >>> search = {"samplers": ["sa", "tpe"], "trials": 3, "repeats": 2}
    >>> _ = run(objective="ackley", search=search, workers=1)
    >>> sorted(compare("ackley")["ranks"])
    ['sa', 'tpe']
    """
    from windtune.report.comparison_page import ComparisonPage
    from windtune.report.queries import load_search

    listed = [name for given in names for name in ([given] if isinstance(given, str) else given)]
    if not listed or len(set(listed)) < len(listed):
        raise InputError("Name each experiment that is to be compared, and each only once.")
    if isinstance(samplers, str):
        samplers = [sampler.strip() for sampler in samplers.split(",")]
    folder = results_folder(out, "comparison")
    with Database(storage) as db:
        searches = db.read(lambda tx: [load_search(tx, name) for name in listed])
    page = ComparisonPage(searches, samplers=samplers, reference=reference, by=by)
    return {**page.write(folder), "out": str(folder)}


def query(view: str, name: str | None = None, *, storage: str | None = None) -> pd.DataFrame:
    """One of the SQL views, such as ``"studies"``, for one experiment or for all.

    docs/reference/results.md lists the views. An unknown view or name raises `InputError`.

    >>> query("studies", "sphere")["study"].tolist()
    ['sphere/auto/0']
    """
    from windtune.report import queries

    with Database(storage) as db:
        return db.read(lambda tx: queries.view(tx, view, name))


def trials(name: str, *, storage: str | None = None) -> pd.DataFrame:
    """One row for each trial, with its parameters and metrics, as in ``trials.csv``.

    >>> trials("sphere")["number"].tolist()
    [0, 1, 2, 3, 4]
    """
    from windtune.report import queries

    with Database(storage) as db:
        return db.read(lambda tx: queries.wide_trials(tx, name))


def trial(
    study: str,
    number: int,
    *,
    storage: str | None = None,
    out: Place | None = None,
    plugins: Any = None,
) -> dict[str, Any]:
    """All that is stored of one trial.

    Args:
        study: Its study's name, ``EXPERIMENT/SAMPLER/REPEAT``.
        number: Its number in that study, from 0.
        out: A folder for its network, as ``model.keras``. Only the best few trials keep theirs, so
            any other is trained again with the same settings and seed, and without pruning.
        plugins: The modules of your own that this training needs, as in `work`.

    Returns:
        ``experiment``, ``study``, ``sampler``, ``repeat``, ``number``, ``state``, ``value``,
        ``params``, ``curve`` (each ``step`` and ``value``), ``attributes``, ``output`` and
        ``traceback``. With ``out``, also the file as ``model``, and whether it was ``retrained``.

    Raises:
        InputError: There is no such study or trial, or ``out`` is given and it has no network.
        SearchFailed: Training it again failed.

    >>> trial("sphere/auto/0", 2)["state"]
    'complete'
    """
    from windtune.report import trial_details

    with Database(storage) as db:
        details = db.read(lambda tx: trial_details.read(tx, study, number))
        if out is not None:
            with Plugins.given(plugins, {})[0].active():
                details |= trial_details.write_model(db, details, results_folder(out, study))
    return details


def dashboard(
    *,
    storage: str | None = None,
    host: str = "127.0.0.1",
    port: int = 8080,
    read_only: bool = False,
    trusted_proxy: str | None = None,
) -> None:
    """Serve optuna-dashboard until interrupted.

    Args:
        host: The address to listen on. Any but loopback needs ``WINDTUNE_DASHBOARD_PASSWORD``.
        read_only: Refuse all changes, and write nothing to the database.
        trusted_proxy: The IP address of a proxy in front, whose ``X-Forwarded-Proto`` and
            ``X-Forwarded-Host`` headers are believed. It needs the password too.

    Raises:
        InputError: The password is missing, the port is taken, or the database cannot be used.
    """
    from windtune.service.dashboard import serve

    serve(storage, host=host, port=port, read_only=read_only, trusted_proxy=trusted_proxy)
