"""The page that the dashboard opens on: how far each experiment is, and who works on it."""

import statistics
from typing import Any

import jinja2

from windtune.service.database import catalog
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import status
from windtune.service.studies import optuna_rows, optuna_studies, trial_queries

_FAILURES_SHOWN = 3  # the latest; they mostly have one cause, and the studies list the others
_SILENT_SECONDS = 10  # five heartbeats


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
)
_TEMPLATES.filters["duration"] = _duration


def page(tx: Transaction) -> str:
    """The HTML. Open experiments come first, and the newest of them at the top."""
    experiments = [_experiment(tx, name) for name in reversed(catalog.names(tx))]
    experiments.sort(key=lambda experiment: experiment["state"] != "open")
    template = _TEMPLATES.get_template("live.html")
    return template.render(experiments=experiments, silent_seconds=_SILENT_SECONDS)


def _experiment(tx: Transaction, name: str) -> dict[str, Any]:
    """Its status, with what only this page shows."""
    summary = status.summary(tx, name, brief=True)
    studies = optuna_studies.of_experiment(tx, name)
    study_ids = {study.name: study.study_id for study in studies}
    sql = """SELECT host, pid, device, task, {now} - MAX(heartbeat) AS silent FROM wt_leases
        WHERE experiment = :name AND task IS NOT NULL
        GROUP BY host, pid, device, task ORDER BY host, pid"""
    return summary | {
        "study_ids": study_ids,
        "samplers": _samplers(summary),
        "learners": [study for study in studies if study.learner],
        "leases": tx.rows(sql, name=name),
        "abandoned": len(status.abandoned_trials(tx, name)),
        "failures": _latest_failures(tx, name),
    }


def _samplers(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Each sampler's studies and the median of their best values, the leading sampler first."""
    by_label: dict[str, list[dict[str, Any]]] = {}
    for study in summary["studies"]:
        by_label.setdefault(study["sampler"], []).append(study)
    scored = []
    without_value = []
    for label, studies in by_label.items():
        values = [study["best_value"] for study in studies if study["best_value"] is not None]
        if values:
            scored.append({"label": label, "studies": studies, "best": statistics.median(values)})
        else:
            without_value.append({"label": label, "studies": studies, "best": None})
    scored.sort(key=lambda sampler: sampler["best"], reverse=summary["direction"] == "maximize")
    return [*scored, *without_value]


def _latest_failures(tx: Transaction, name: str) -> list[dict[str, Any]]:
    sql = f"""SELECT trial_id, study, study_id, number FROM {trial_queries.TRIALS} t
        WHERE experiment = :name AND state = 'FAIL'
        ORDER BY trial_id DESC LIMIT {_FAILURES_SHOWN}"""
    failures = []
    for trial in tx.rows(sql, name=name):
        error = optuna_rows.get_attribute(
            tx, trial.trial_id, "user", "error", "No cause is stored."
        )
        failures.append({**trial._mapping, "error": error})
    return failures
