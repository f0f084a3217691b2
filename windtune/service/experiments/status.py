"""An experiment's progress and results as plain data. Nothing heavy is imported."""

import math
import statistics
from collections.abc import Iterable
from typing import Any, TypedDict

from windtune.service.database import blobs, catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import scores
from windtune.service.scheduling import job_queue, study_time
from windtune.service.studies import optuna_rows, optuna_studies, trial_queries

_LIVE_SECONDS = 30  # a worker that is silent for longer is not listed
_RECENT_TRIALS = 40  # their mean duration gives the time left


class StoredBytes(TypedDict):
    """What an experiment keeps in the database beside its trials. Others may share its data."""

    data: int
    models: int
    """With the trials' out-of-fold forecasts."""
    forecaster: int
    """With its evaluation, and the results of a final fit that is under way."""


def summaries(
    tx: Transaction, names: Iterable[str], *, brief: bool = False
) -> list[dict[str, Any]]:
    """The `summary` of each of these experiments that has not been deleted."""
    existing = catalog.names(tx)
    return [summary(tx, name, brief=brief) for name in names if name in existing]


def summary(tx: Transaction, name: str, *, brief: bool = False) -> dict[str, Any]:
    """The object that ``run``, ``status`` and ``report`` print with ``--json``.

    A ``brief`` one, for a progress line, lacks the best settings and the sizes.
    """
    row = catalog.get(tx, name)
    rows = tx.rows(
        """SELECT v.* FROM windtune_studies v JOIN wt_studies w ON w.name = v.study
        WHERE v.experiment = :name ORDER BY w.place""",
        name=name,
    )
    fields = ["sampler", "repeat", "complete", "pruned", "failed", "running", "best_value"]
    if any(study.infeasible for study in rows):
        fields.append("infeasible")
    studies = [
        {"name": study.study, **{field: getattr(study, field) for field in fields}}
        for study in rows
    ]
    ended = {study.study: study.complete + study.pruned + study.failed for study in rows}
    shares = study_time.shares_spent(tx, row)
    done = sum(min(ended[study.study], study.budget) for study in rows)
    budget = sum(_expected_trials(study.study, study.budget, ended, shares) for study in rows)
    workers, leases = _live_workers(tx, name)
    jobs_done, _ = job_queue.progress(tx, name)
    result = {
        "name": name,
        "state": row.state,
        "reason": row.reason or optuna_studies.lost_studies_note(tx, name),
        "metric": row.metric,
        "direction": row.direction,
        "leaks": bool(row.leaks),
        "done": done,
        "budget": budget,
        "jobs_done": jobs_done,
        "seconds_left": _seconds_left(tx, name, budget - done, leases),
        "workers": workers,
        "studies": studies,
    }
    if not brief:
        result["stored_bytes"] = _stored_bytes(tx, row)
        best_params = _best_params(tx, row)
        for study in studies:
            study["best_params"] = best_params.get(study["name"], {})
    if test := scores.on_test_period(tx, name):
        result["test"] = test
    return result


def abandoned_trials(tx: Transaction, name: str) -> list[int]:
    """The ids of the running trials whose workers have gone silent."""
    heard_since = tx.value("SELECT {now}") - _LIVE_SECONDS
    return trial_queries.running_without_lease(tx, name, heard_since=heard_since)


def _live_workers(tx: Transaction, name: str) -> tuple[list[dict[str, Any]], int]:
    """The processes at work, and their number of leases: one for each trial that they hold."""
    sql = f"""SELECT host, pid, device, task FROM wt_leases WHERE experiment = :name
        AND task IS NOT NULL AND heartbeat > {{now}} - {_LIVE_SECONDS} ORDER BY host, pid"""
    leases = tx.rows(sql, name=name)
    workers = {(lease.host, lease.pid): dict(lease._mapping) for lease in leases}
    return list(workers.values()), len(leases)


def _expected_trials(
    study: str, budget: int, ended: dict[str, int], shares: dict[str, float]
) -> int:
    """A study's budget of trials, or as many as its budget of time will allow at its pace.

    A study without a finished trial is taken to go at the pace of the others.
    """
    if shares.get(study):
        return min(budget, math.ceil(ended[study] / min(shares[study], 1)))
    if any(shares.values()):
        return min(budget, math.ceil(sum(ended.values()) / sum(shares.values())))
    return budget


def _stored_bytes(tx: Transaction, experiment: ExperimentRow) -> StoredBytes:
    def total(keys: str) -> int:
        sql = f"SELECT COALESCE(SUM(length(content)), 0) FROM wt_blobs WHERE id IN ({keys})"
        return tx.value(sql, name=experiment.name)

    jobs = "SELECT result FROM wt_jobs j JOIN wt_fits f ON f.id = j.fit WHERE f.experiment = :name"
    fitted = (blobs.size(tx, key) or 0 for key in (experiment.forecaster, experiment.evaluation))
    return StoredBytes(
        data=blobs.size(tx, experiment.data) or 0,
        models=total("SELECT artifact FROM wt_models WHERE experiment = :name")
        + total("SELECT content FROM wt_forecasts WHERE experiment = :name"),
        forecaster=sum(fitted) + total(jobs),
    )


def _best_params(tx: Transaction, experiment: ExperimentRow) -> dict[str, dict[str, Any]]:
    """By study, the parameters of its best trial."""
    found = {}
    for trial in trial_queries.best_first(tx, experiment.name, experiment.sign):
        if trial.study not in found:
            found[trial.study] = optuna_rows.get_params(tx, trial.trial_id)
    return found


def _seconds_left(tx: Transaction, name: str, trials: int, at_once: int) -> float | None:
    if not at_once or not trials:
        return None
    ended = ["COMPLETE", "PRUNED", "FAIL"]
    recent = trial_queries.recent_seconds(tx, name, "duration", states=ended, most=_RECENT_TRIALS)
    durations = recent.get(None)
    return trials * statistics.mean(durations) / at_once if durations else None


def request_stop(tx: Transaction, name: str) -> None:
    catalog.get(tx, name)
    sql = """UPDATE wt_catalog SET reason = 'It was asked to stop.'
        WHERE name = :name AND state = 'open'"""
    tx.run(sql, name=name)
