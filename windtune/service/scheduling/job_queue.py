"""The final fit's queue. Only names are known here; what a job does is `FinalFit`'s business.

A fit goes round in three kinds of step, each under a lease. One worker *plans*: it asks which jobs
can run, and queues them. Any workers *run* those jobs, and each result calls for a new plan. When
a plan finds nothing left, one worker *finishes*. Change a fit only under its experiment's lock.
"""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from windtune.service.database import catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.transaction import Transaction

_IS_FREE = """j.result IS NULL
    AND NOT EXISTS (SELECT 1 FROM wt_leases l WHERE l.fit = j.fit AND l.job = j.name)"""


@dataclass(frozen=True, kw_only=True)
class FitStep:
    """One worker's share of a final fit: a plan, a job or the finish."""

    experiment: ExperimentRow
    fit: str
    kind: Literal["plan", "run", "finish"]
    job: str | None = None


def next_step(tx: Transaction, experiment: ExperimentRow, results: int) -> FitStep | None:
    """What a free worker can do for the fit that follows ``results`` trials. It may begin one."""
    fit = tx.one("SELECT * FROM wt_fits WHERE experiment = :name", name=experiment.name)
    if fit is None or fit.results != results:
        drop(tx, experiment.name)
        key = uuid.uuid4().hex
        tx.insert("wt_fits", [{"id": key, "experiment": experiment.name, "results": results}])
        return FitStep(experiment=experiment, fit=key, kind="plan")
    done, known = progress(tx, experiment.name)
    is_led = tx.value("SELECT 1 FROM wt_leases WHERE fit = :fit AND job IS NULL", fit=fit.id)
    if not is_led and (fit.planned != done or done == known):
        kind: Literal["plan", "finish"] = "finish" if fit.planned == done else "plan"
        return FitStep(experiment=experiment, fit=fit.id, kind=kind)
    sql = f"SELECT name FROM wt_jobs j WHERE fit = :fit AND {_IS_FREE} ORDER BY place LIMIT 1"
    job = tx.value(sql, fit=fit.id)
    return None if job is None else FitStep(experiment=experiment, fit=fit.id, kind="run", job=job)


def has_free_jobs(tx: Transaction, experiments: list[str]) -> bool:
    """Whether a job waits for a worker. It takes no lock, so idle workers may ask often."""
    sql = f"""SELECT 1 FROM wt_fits f JOIN wt_jobs j ON j.fit = f.id
        WHERE f.experiment IN :names AND {_IS_FREE} LIMIT 1"""
    return bool(tx.value(sql, names=experiments))


def progress(tx: Transaction, experiment: str) -> tuple[int, int]:
    """How many jobs are done, and how many are known so far."""
    sql = """SELECT COUNT(j.result), COUNT(*) FROM wt_fits f JOIN wt_jobs j ON j.fit = f.id
        WHERE f.experiment = :name"""
    done, known = tx.one(sql, name=experiment)
    return done, known


def is_current(tx: Transaction, fit: str) -> bool:
    """False once the fit has ended or gone stale."""
    return bool(tx.value("SELECT 1 FROM wt_fits WHERE id = :fit", fit=fit))


def result_keys(tx: Transaction, fit: str) -> dict[str, str]:
    """For each job that is done, its result's key in `blobs`."""
    sql = "SELECT name, result FROM wt_jobs WHERE fit = :fit AND result IS NOT NULL ORDER BY name"
    return {row.name: row.result for row in tx.rows(sql, fit=fit)}


def save_plan(tx: Transaction, fit: str, jobs: Sequence[str], *, done: int) -> None:
    """Make ``jobs`` the queue, in their order. They were chosen from ``done`` results."""
    sql = f"SELECT name FROM wt_jobs j WHERE fit = :fit AND {_IS_FREE}"
    if unwanted := list(set(tx.column(sql, fit=fit)) - set(jobs)):
        tx.run("DELETE FROM wt_jobs WHERE fit = :fit AND name IN :names", fit=fit, names=unwanted)
    places = dict(tx.rows("SELECT name, place FROM wt_jobs WHERE fit = :fit", fit=fit))
    # Places count back from the end, so that most stay as they are from one plan to the next.
    wanted = {name: place - len(jobs) for place, name in enumerate(jobs)}
    rows = [{"fit": fit, "name": name, "place": place} for name, place in wanted.items()]
    tx.insert("wt_jobs", [row for row in rows if row["name"] not in places])
    if moved := [row for row in rows if places.get(row["name"], row["place"]) != row["place"]]:
        tx.run("UPDATE wt_jobs SET place = :place WHERE fit = :fit AND name = :name", moved)
    tx.run("UPDATE wt_fits SET planned = :done WHERE id = :fit", done=done, fit=fit)


def save_result(tx: Transaction, fit: str, job: str, key: str) -> None:
    sql = "UPDATE wt_jobs SET result = :key WHERE fit = :fit AND name = :job"
    tx.run(sql, key=key, fit=fit, job=job)


def count_try(
    tx: Transaction, experiment: ExperimentRow, fit: str, job: str | None, fault: str
) -> None:
    """A step was lost to ``fault``. The experiment fails when that has used up its tries."""
    if not is_current(tx, fit):
        return
    if job is None:
        tries = experiment.final_tries + 1
        sql = "UPDATE wt_catalog SET final_tries = :tries WHERE name = :name"
        tx.run(sql, tries=tries, name=experiment.name)
    else:
        which = "WHERE fit = :fit AND name = :job"
        tx.run(f"UPDATE wt_jobs SET tries = tries + 1 {which}", fit=fit, job=job)
        tries = tx.value(f"SELECT tries FROM wt_jobs {which}", fit=fit, job=job)
    if tries >= experiment.limits.tries:
        catalog.close(tx, experiment.name, "failed", f"The final fit failed. {fault}")


def reset_tries(tx: Transaction, experiment: str) -> None:
    sql = "UPDATE wt_jobs SET tries = 0 WHERE fit IN (SELECT id FROM wt_fits WHERE experiment = :n)"
    tx.run(sql, n=experiment)
    tx.run("UPDATE wt_catalog SET final_tries = 0 WHERE name = :n", n=experiment)


def drop(tx: Transaction, experiment: str) -> None:
    """Forget the experiment's fit and its results. Steps that still run will deliver nothing."""
    if fit := tx.value("SELECT id FROM wt_fits WHERE experiment = :name", name=experiment):
        sql = "DELETE FROM wt_blobs WHERE id IN (SELECT result FROM wt_jobs WHERE fit = :fit)"
        tx.run(sql, fit=fit)
        tx.run("DELETE FROM wt_jobs WHERE fit = :fit", fit=fit)
        tx.run("DELETE FROM wt_fits WHERE id = :fit", fit=fit)
