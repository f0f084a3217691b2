"""An experiment's progress and results as plain data. Nothing heavy is imported."""

from typing import Any

from windtune.errors import InputError, unknown_name
from windtune.service import optuna_rows
from windtune.service.database import Transaction

_LIVE_SECONDS = 30
_RECENT_TRIALS = 40


def names(tx: Transaction) -> list[str]:
    return [row.name for row in tx.rows("SELECT name FROM wt_experiments ORDER BY created")]


def experiment_row(tx: Transaction, name: str) -> Any:
    row = tx.one("SELECT * FROM wt_experiments WHERE name = :name", name=name)
    if row is None:
        known = names(tx)
        raise (
            unknown_name("experiment", name, known)
            if known
            else InputError("There are no experiments yet.")
        )
    return row


def summary(tx: Transaction, name: str, *, with_params: bool = True) -> dict[str, Any]:
    """The object that ``run``, ``status`` and ``report`` print with ``--json``."""
    row = experiment_row(tx, name)
    rows = tx.rows(
        """SELECT v.* FROM windtune_studies v JOIN wt_studies w ON w.name = v.study
        WHERE v.experiment = :name ORDER BY w.place""",
        name=name,
    )
    fields = ("sampler", "repeat", "complete", "pruned", "failed", "running", "best_value")
    studies = [{"name": r.study, **{field: getattr(r, field) for field in fields}} for r in rows]
    if with_params:
        for study in studies:
            study["best_params"] = _best_params(tx, study)
    sql = f"""SELECT host, pid, device, task FROM wt_workers WHERE experiment = :name
        AND task IS NOT NULL AND heartbeat > {{now}} - {_LIVE_SECONDS} ORDER BY host, pid"""
    workers = [dict(worker._mapping) for worker in tx.rows(sql, name=name)]
    done = sum(min(r.complete + r.pruned + r.failed, r.budget) for r in rows)
    budget = sum(r.budget for r in rows)
    result = {
        "name": name,
        "state": row.state,
        "reason": row.reason,
        "metric": row.metric,
        "direction": row.direction,
        "leaks": bool(row.leaks),
        "done": done,
        "budget": budget,
        "seconds_left": _seconds_left(tx, name, budget - done, len(workers)),
        "workers": workers,
        "studies": studies,
    }
    sql = "SELECT * FROM wt_scores WHERE experiment = :name AND period = 'test' AND lead IS NULL"
    for score in tx.rows(sql, name=name):
        result.setdefault("test", {}).setdefault(score.model, {})[score.metric] = score.value
    return result


def _best_params(tx: Transaction, study: dict[str, Any]) -> dict[str, Any]:
    trial_id = tx.value(
        """SELECT MIN(t.trial_id) FROM studies s JOIN trials t ON t.study_id = s.study_id
        JOIN trial_values v ON v.trial_id = t.trial_id
        WHERE s.study_name = :name AND t.state = 'COMPLETE' AND v.value = :best""",
        name=study["name"],
        best=study["best_value"],
    )
    return {} if trial_id is None else optuna_rows.get_params(tx, trial_id)


def _seconds_left(tx: Transaction, name: str, trials: int, workers: int) -> float | None:
    if not workers or not trials:
        return None
    rows = tx.rows(
        f"""SELECT a.value_json FROM wt_studies w JOIN studies s ON s.study_name = w.name
        JOIN trials t ON t.study_id = s.study_id
        JOIN trial_user_attributes a ON a.trial_id = t.trial_id
        WHERE w.experiment = :name AND a.key = 'duration' AND t.state NOT IN ('RUNNING', 'WAITING')
        ORDER BY t.trial_id DESC LIMIT {_RECENT_TRIALS}""",
        name=name,
    )
    durations = [float(text) for (text,) in rows if text[0].isdigit()]
    return trials * sum(durations) / len(durations) / workers if durations else None


def request_stop(tx: Transaction, name: str) -> None:
    experiment_row(tx, name)
    sql = """UPDATE wt_experiments SET reason = 'It was asked to stop.'
        WHERE name = :name AND state = 'open'"""
    tx.run(sql, name=name)
