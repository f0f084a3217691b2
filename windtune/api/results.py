"""Reading what experiments have found: status, reports, queries and the dashboard."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from windtune.errors import InputError
from windtune.runtime.files import StrPath
from windtune.runtime.user_code import Plugins
from windtune.service.database import catalog
from windtune.service.database.connection import Database
from windtune.service.experiments import status as progress
from windtune.service.experiments.results_folder import Owner, claim

if TYPE_CHECKING:
    import pandas as pd

    from windtune.report.page import Report


def status(name: str | None = None, *, storage: str | None = None) -> dict[str, Any]:
    """Get the progress and the results of one experiment, or of all.

    Args:
        name: The experiment's name, or None for all experiments.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.

    Returns:
        The experiment's ``state``, its trials ``done`` and their ``budget``, its ``studies``, its
        ``workers``, and its ``test`` scores once it has a forecaster. The manual's page on results
        lists every field. Without a name, it returns ``{"experiments": [...]}``.

    Raises:
        InputError: There is no such experiment, or the database cannot be used.

    >>> status("sphere")["studies"][0]["complete"]
    5
    """
    with Database(storage) as db:
        if name is not None:
            return db.read(lambda tx: progress.summary(tx, name))
        return {"experiments": db.read(lambda tx: progress.summaries(tx, catalog.names(tx)))}


def write_report(
    name: str, *, storage: str | None = None, out: StrPath | None = None
) -> dict[str, Any]:
    """Write an experiment's report, tables and forecaster, from the database alone.

    Args:
        name: The experiment's name.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.
        out: The folder to write to. The default is ``results/NAME``.

    Returns:
        The experiment's `status`, with the report's summary as ``answer``, the comparison of its
        ``samplers``, its ``warnings``, and the folder as ``out``. In a notebook, this displays as
        the report.

    Raises:
        InputError: There is no such experiment, or the database or the folder cannot be used.

    >>> write_report("sphere", out="page")["out"]
    'page'
    """
    with Database(storage) as db:
        return report_of(db, name).write(out)


def report_of(db: Database, name: str) -> Report:
    from windtune.report.page import Report
    from windtune.report.queries import load_results

    return Report(db.read(lambda tx: load_results(tx, name)))


def compare(
    *names: str | Sequence[str],
    storage: str | None = None,
    out: StrPath | None = None,
    reference: str | None = None,
    by: str | None = None,
    samplers: str | Sequence[str] | None = None,
    models: bool = False,
) -> dict[str, Any]:
    """Rank and test the samplers over several experiments, and write a page, tables and figures.

    Args:
        *names: The experiments, as separate arguments or as a list. If there is only one, its
            repeats are compared.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.
        out: The folder to write to. The default is ``results/comparison``.
        reference: The sampler that the others are tested against. The default is the experiments'
            own ``reference``, or else TPE, or else their first sampler.
        by: The budget that is held equal: ``"trials"`` or ``"seconds"``. The default is seconds if
            the experiments have ``study_seconds``.
        samplers: The samplers to compare. The default is all of them.
        models: Compare the experiments' best networks instead, on the test cases that they must
            share. ``reference`` is then an experiment, by default the best on validation, and
            the default folder is ``results/models``.

    Returns:
        Each sampler's mean rank in ``ranks``, Friedman's p-value as ``friedman_p``, the tests of
        all ``pairs``, and a summary as ``answer``. With ``models``, the rows of their table as
        ``models``. The manual's page on results lists every field.

    Raises:
        InputError: An experiment does not exist, the experiments cannot be compared, or a file in
            ``out`` is not from an earlier comparison.

    >>> compare("sphere", out="paper")["ranks"]
    {'auto': 1.0, 'random': 2.0}
    """
    from windtune.report import tables
    from windtune.report.model_comparison import ModelComparison, load_models
    from windtune.report.queries import load_searches
    from windtune.report.sampler_comparison import SamplerComparison

    listed: list[str] = []
    for given in names:
        listed += [given] if isinstance(given, str) else given
    if not listed or len(set(listed)) < len(listed):
        raise InputError("Name each experiment that is to be compared, and each only once.")
    if models and (by or samplers):
        raise InputError("--by and --sampler are for samplers. Leave them out with --models.")
    if isinstance(samplers, str):
        samplers = [sampler.strip() for sampler in samplers.split(",")]
    page: SamplerComparison | ModelComparison
    with Database(storage) as db:
        if models:
            page = ModelComparison(db.read(lambda tx: load_models(tx, listed)), reference)
        else:
            searches = db.read(lambda tx: load_searches(tx, listed, samplers))
            page = SamplerComparison(searches, samplers=samplers, reference=reference, by=by)
    files = page.files()
    owner = Owner("models" if models else "comparison", ",".join(sorted(listed)))
    folder = claim(out, owner, files)
    tables.write_files(folder, files)
    return {**page.summary(), "out": str(folder)}


def query(view: str, name: str | None = None, *, storage: str | None = None) -> pd.DataFrame:
    """Read one of the SQL views, which the manual's page on results lists.

    Args:
        view: The view's name without the prefix ``windtune_``, such as ``"studies"``.
        name: The experiment whose rows to read, or None for all experiments.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.

    Returns:
        A DataFrame with the view's columns.

    Raises:
        InputError: There is no such view or experiment, or the database cannot be used.

    >>> query("studies", "sphere")["study"].tolist()
    ['sphere/auto/0', 'sphere/random/0']
    """
    from windtune.report import queries

    with Database(storage) as db:
        return db.read(lambda tx: queries.view(tx, view, name))


def trials(name: str, *, storage: str | None = None) -> pd.DataFrame:
    """Get all the trials of an experiment as a table, as in ``trials.csv``.

    Args:
        name: The experiment's name.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.

    Returns:
        A DataFrame with a row for each trial. It has the columns of the view ``windtune_trials``,
        a column ``param_NAME`` for each parameter, and ``metric_NAME`` for each metric.

    Raises:
        InputError: There is no such experiment, or the database cannot be used.

    >>> trials("sphere").query("sampler == 'auto'")["number"].tolist()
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
    out: StrPath | None = None,
    plugins: Any = None,
) -> dict[str, Any]:
    """Get everything that is stored about one trial, and optionally its Keras model.

    Args:
        study: The name of the trial's study, ``EXPERIMENT/SAMPLER/REPEAT``.
        number: The trial's number in that study, counted from 0.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.
        out: A folder to write the trial's network to, as ``model.keras``. Only the best few trials
            keep their models. Any other is retrained with the same settings and seed, unpruned.
        plugins: The modules of your own that retraining needs, as in `work`.

    Returns:
        The fields ``experiment``, ``study``, ``sampler``, ``repeat``, ``number``, ``state``,
        ``value``, ``params``, ``curve`` (a list of ``step`` and ``value``), ``attributes``,
        ``leaks``, ``output`` and ``traceback``. With ``out``, ``model`` is the file's path, and
        ``retrained`` says whether it was retrained.

    Raises:
        InputError: There is no such study or trial, or ``out`` is given and it has no network.
        SearchFailed: Retraining failed.

    >>> trial("sphere/auto/0", 2)["state"]
    'complete'
    """
    from windtune.report import trial_details

    with Database(storage) as db:
        details = db.read(lambda tx: trial_details.read(tx, study, number))
        if out is not None:
            with Plugins.given(plugins, {})[0].active():
                details |= trial_details.write_model(db, details, out)
    return details


def dashboard(
    *,
    storage: str | None = None,
    host: str = "127.0.0.1",
    port: int = 8080,
    read_only: bool = False,
    trusted_proxy: str | None = None,
) -> None:
    """Serve a live page of the experiments, and optuna-dashboard, until it is interrupted.

    It prints its address with a random token, which keeps the machine's other users out. A
    password in ``WINDTUNE_DASHBOARD_PASSWORD`` takes the token's place.

    Args:
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.
        host: The address to listen on. Any but the loopback address needs a password in the
            environment variable ``WINDTUNE_DASHBOARD_PASSWORD``.
        port: The port to listen on.
        read_only: Refuse all changes, and write nothing to the database.
        trusted_proxy: The IP address of a reverse proxy whose ``X-Forwarded-Proto`` and
            ``X-Forwarded-Host`` headers are trusted. This needs the password too.

    Raises:
        InputError: The password is missing, the port is in use, or the database cannot be used.

    >>> dashboard(port=8081, read_only=True)  # doctest: +SKIP
    """
    from windtune.service.dashboard import serve

    def report_page(name: str) -> str:
        with Database(storage, as_found=read_only) as db:
            return report_of(db, name).html()

    serve(
        storage,
        host=host,
        port=port,
        read_only=read_only,
        trusted_proxy=trusted_proxy,
        report_page=report_page,
    )
