"""Decides what a free worker does next. It runs in that worker, under the experiment's row lock."""

import json
import math
import socket
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from windtune.service import optuna_rows
from windtune.service.database import Transaction
from windtune.service.leases import Identity, revoke

_FAILURES_THAT_END_IT = 10


@dataclass(frozen=True, kw_only=True)
class Job:
    """A trial of ``study``, or the final fit if there is no study."""

    experiment: Any
    study: Any = None
    trial_id: int = 0
    results: int = 0


def open_experiments(tx: Transaction, name: str | None, objectives: list[str]) -> list[str]:
    """Those that a worker which knows ``objectives`` can work on, the least attended first."""
    sql = """SELECT name, objective FROM wt_experiments e WHERE state = 'open' ORDER BY
        (SELECT COUNT(*) FROM wt_workers w
        WHERE w.experiment = e.name AND task IS NOT NULL), created"""
    rows = tx.rows(sql)
    return [r.name for r in rows if name in (None, r.name) and r.objective in (None, *objectives)]


def claim(tx: Transaction, worker: Identity, name: str) -> Job | None:
    """Lease the experiment's next piece of work, or close the experiment if it is done."""
    if tx.value("SELECT task FROM wt_workers WHERE id = :id", id=worker.id):
        revoke(tx, worker.id, None)  # claimed in a commit whose answer was lost
    worker.register(tx)
    experiment = tx.one("SELECT *, {now} AS now FROM wt_experiments WHERE name = :n {lock}", n=name)
    if experiment.state != "open":
        return None
    studies = tx.rows(
        """SELECT w.*, s.study_id FROM wt_studies w JOIN studies s ON s.study_name = w.name
        WHERE w.experiment = :name ORDER BY w.place {lock}""",
        name=name,
    )
    # Leases are read before the trials: with none out, nothing below can change any more.
    busy = tx.value(
        "SELECT COUNT(*) FROM wt_workers WHERE experiment = :n AND task IS NOT NULL", n=name
    )
    counts: dict[int, Counter[str]] = defaultdict(Counter)
    ids = [-1, *(study.study_id for study in studies)]
    sql = """SELECT study_id, state, COUNT(*) FROM trials
        WHERE study_id IN :ids GROUP BY study_id, state"""
    for study_id, state, count in tx.rows(sql, ids=ids):
        counts[study_id][state] = count
    total = sum(counts.values(), Counter[str]())
    results = total["COMPLETE"] + total["PRUNED"]
    streak = last_failures(tx, name) if total["FAIL"] else []
    # Where failures were common all along, a longer run of them is no surprise.
    hopeless = len(streak) >= _FAILURES_THAT_END_IT + 3 * (total["FAIL"] - len(streak))

    def spent(study: Any) -> int:
        return counts[study.study_id].total() - counts[study.study_id]["WAITING"]

    unfinished = [study for study in studies if spent(study) < study.budget]
    unfinished, reason = _stopping_rules(tx, experiment, unfinished)
    if unfinished and not reason and not hopeless:
        study = min(unfinished, key=lambda s: (counts[s.study_id]["RUNNING"], spent(s) / s.budget))
        own = counts[study.study_id]
        trial_id = optuna_rows.start_trial(
            tx, study.study_id, waiting=own["WAITING"] > 0, number=own.total()
        )
        optuna_rows.set_attributes(
            tx, trial_id, "user", {"host": socket.gethostname(), "device": worker.device}
        )
        worker.take(tx, name, "trial", trial_id)
        return Job(experiment=experiment, study=study, trial_id=trial_id)

    if busy:
        return None
    if hopeless or (streak and not results and not reason):
        which = f"The last {len(streak)} trials" if results else "Every trial"
        _close(tx, name, "failed", f"{which} failed. The first error:\n{_error(tx, streak[0])}")
    elif (
        experiment.objective is None and total["COMPLETE"] and experiment.fitted_results != results
    ):
        worker.take(tx, name, "final")
        return Job(experiment=experiment, results=results)
    else:
        _close(tx, name, "stopped" if reason else "finished", reason)
    return None


def _stopping_rules(
    tx: Transaction, experiment: Any, studies: list[Any]
) -> tuple[list[Any], str | None]:
    """The studies that have not reached the target value, and why the search ends, if it does."""
    search, name, reason = json.loads(experiment.definition)["search"], experiment.name, None
    if studies and "target_value" in search:
        side = "<=" if experiment.direction == "minimize" else ">="
        sql = f"SELECT study FROM windtune_studies WHERE experiment = :n AND best_value {side} :v"
        reached = {row.study for row in tx.rows(sql, n=name, v=search["target_value"])}
        studies = [study for study in studies if study.name not in reached]
        reason = None if studies else "The target value was reached."
    if experiment.started is None:
        tx.run("UPDATE wt_experiments SET started = {now} WHERE name = :name", name=name)
    elif studies and experiment.now - experiment.started > search.get("timeout", math.inf):
        reason = "The time limit was reached."
    return studies, experiment.reason or reason


def last_failures(tx: Transaction, name: str) -> list[int]:
    """The ids of the trials that have failed since the experiment's latest result."""
    trials = """FROM wt_studies w JOIN studies s ON s.study_name = w.name
        JOIN trials t ON t.study_id = s.study_id WHERE w.experiment = :name"""
    latest = f"SELECT COALESCE(MAX(t.trial_id), 0) {trials} AND t.state IN ('COMPLETE', 'PRUNED')"
    sql = f"SELECT t.trial_id {trials} AND t.state = 'FAIL' AND t.trial_id > ({latest}) ORDER BY 1"
    return [row.trial_id for row in tx.rows(sql, name=name)]


def _error(tx: Transaction, trial_id: int) -> str:
    error = optuna_rows.get_attribute(tx, trial_id, "user", "error", "It is not recorded.")
    return optuna_rows.get_attribute(tx, trial_id, "user", "traceback", error)


def _close(tx: Transaction, name: str, state: str, reason: str | None) -> None:
    sql = "UPDATE wt_experiments SET state = :state, reason = :reason WHERE name = :name"
    tx.run(sql, state=state, reason=reason, name=name)
