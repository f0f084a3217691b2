"""Questions about an experiment's trials, so that no other package needs to know Optuna's tables.

Code that must join trials with windtune's own tables selects from `TRIALS`.
"""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from windtune.errors import InputError, unknown_name
from windtune.service.database.transaction import Transaction
from windtune.service.studies import optuna_rows


def _feasibility() -> str:
    """Optuna stores `set_constraint` as a number in JSON, and a `constraints_func` as a list.

    A constraint holds if it is zero or negative. The two databases share no function that reads
    JSON, so this works on the text. It puts each number in angle brackets, as in ``<0.0><-2.5>``,
    and then removes the opening bracket of each that holds.
    """
    text = "'<' || c.value_json || '>'"
    steps = {"[": "", "]": "", ", ": "><", "0": "", ".": "", "<>": "", "<-": "", "<false": ""}
    for old, new in steps.items():
        text = f"replace({text}, '{old}', '{new}')"
    return f"""NOT EXISTS (SELECT 1 FROM trial_system_attributes c WHERE c.trial_id = t.trial_id
        AND (c.key = 'constraints' OR c.key LIKE 'constraints:%') AND {text} LIKE '%<%')"""


FEASIBLE = _feasibility()
"""An SQL condition: whether the row ``t`` of Optuna's trials breaks none of its constraints."""

TRIALS = f"""(SELECT t.trial_id, t.number, t.state, t.datetime_start AS started, v.value,
        {FEASIBLE} AS feasible,
        w.experiment, w.name AS study, s.study_id, w.place, w.sampler, w.repeat, w.learner
    FROM wt_studies w JOIN studies s ON s.study_name = w.name
    JOIN trials t ON t.study_id = s.study_id
    LEFT JOIN trial_values v ON v.trial_id = t.trial_id AND v.objective = 0)"""
"""A table for a FROM clause, as in ``FROM {TRIALS} t``, with a row for every experiment's trials.

``state`` is Optuna's: WAITING, RUNNING, COMPLETE, PRUNED or FAIL. ``learner`` is NULL in the
samplers' studies, and otherwise names the trees or ridge that the study tunes.
"""

TRIAL_ARTIFACTS = """(SELECT trial_id, substr(key, length('artifacts:') + 1) AS artifact
    FROM trial_system_attributes WHERE key LIKE 'artifacts:%')"""
"""Likewise, a row for each file that a trial names, with the file's key in `blobs`."""


@dataclass(frozen=True, kw_only=True)
class ScoredTrial:
    """A complete trial that breaks no constraint."""

    trial_id: int
    study: str
    number: int
    sampler: str
    repeat: int
    value: float


def best_first(
    tx: Transaction, experiment: str, sign: int, *, learner: str | None = None
) -> list[ScoredTrial]:
    """The complete, feasible trials of the samplers, or of one learner. Ties go to the earlier.

    Args:
        sign: 1 if lower values are better, else -1.
    """
    rows = tx.rows(
        f"""SELECT trial_id, study, number, sampler, repeat, value FROM {TRIALS} t
        WHERE experiment = :name AND COALESCE(learner, '') = :learner
        AND state = 'COMPLETE' AND value IS NOT NULL AND feasible
        ORDER BY :sign * value, trial_id""",
        name=experiment,
        learner=learner or "",
        sign=sign,
    )
    return [ScoredTrial(**row._mapping) for row in rows]


def count_by_state(tx: Transaction, study_ids: list[int]) -> dict[int, Counter[str]]:
    """By study id, the number of trials in each state. A study without trials counts zeros."""
    counts: dict[int, Counter[str]] = defaultdict(Counter)
    sql = """SELECT study_id, state, COUNT(*) FROM trials
        WHERE study_id IN :ids GROUP BY study_id, state"""
    for study_id, state, count in tx.rows(sql, ids=[-1, *study_ids]):
        counts[study_id][state] = count
    return counts


def last_failures(tx: Transaction, experiment: str) -> list[int]:
    """The ids of the samplers' trials that have failed since their latest result."""
    trials = f"FROM {TRIALS} t WHERE experiment = :name AND learner IS NULL"
    latest = f"SELECT COALESCE(MAX(trial_id), 0) {trials} AND state IN ('COMPLETE', 'PRUNED')"
    sql = f"SELECT trial_id {trials} AND state = 'FAIL' AND trial_id > ({latest}) ORDER BY 1"
    return tx.column(sql, name=experiment)


def is_running(tx: Transaction, trial_id: int) -> bool:
    sql = "SELECT 1 FROM trials WHERE trial_id = :id AND state = 'RUNNING'"
    return bool(tx.value(sql, id=trial_id))


def same_run(trial_id: str, started: str) -> str:
    """An SQL condition on two columns: that trial exists, and it was started at that time.

    A study may have been deleted meanwhile, and SQLite gives its trials' ids to others.
    """
    return f"""EXISTS (SELECT 1 FROM trials t
        WHERE t.trial_id = {trial_id} AND t.datetime_start = {started})"""


def running_without_lease(tx: Transaction, experiment: str, *, heard_since: float = 0) -> list[int]:
    """The ids of the running trials that a worker claimed, and that no lease covers any more.

    Those without the attribute ``device`` belong to another program that uses the same study.

    Args:
        heard_since: A lease counts only if its latest heartbeat is after this time.
    """
    sql = f"""SELECT t.trial_id FROM {TRIALS} t
        JOIN trial_user_attributes a ON a.trial_id = t.trial_id AND a.key = 'device'
        WHERE t.experiment = :name AND t.state = 'RUNNING' AND NOT EXISTS (SELECT 1 FROM wt_leases l
            WHERE l.trial_id = t.trial_id AND l.trial_started = t.started
            AND l.heartbeat >= :since)"""
    return tx.column(sql, name=experiment, since=heard_since)


def system_attribute(tx: Transaction, study_id: int, key: str) -> dict[int, Any]:
    """By trial id, the value of this system attribute in each trial of the study that has it."""
    sql = """SELECT a.trial_id, a.value_json FROM trial_system_attributes a
        JOIN trials t ON t.trial_id = a.trial_id WHERE t.study_id = :study AND a.key = :key"""
    return {
        row.trial_id: json.loads(row.value_json) for row in tx.rows(sql, study=study_id, key=key)
    }


def recent_seconds(
    tx: Transaction, experiment: str, attribute: str, *, states: list[str], most: int
) -> dict[str | None, list[float]]:
    """The latest trials' ``seconds`` or ``duration``, by learner, which is None for samplers."""
    rows = tx.rows(
        f"""SELECT t.learner, a.value_json FROM {TRIALS} t
        JOIN trial_user_attributes a ON a.trial_id = t.trial_id AND a.key = :key
        WHERE t.experiment = :name AND t.state IN :states ORDER BY t.trial_id DESC LIMIT :most""",
        name=experiment,
        key=attribute,
        states=states,
        most=most,
    )
    found = defaultdict(list)
    for learner, text in rows:
        if text[0].isdigit():  # an objective may have set the attribute to anything
            found[learner].append(float(text))
    return found


def distributions(tx: Transaction, experiment: str) -> dict[str, dict[str, Any]]:
    """The range or the choices of each parameter in the samplers' studies."""
    sql = f"""SELECT DISTINCT p.param_name, p.distribution_json FROM {TRIALS} t
        JOIN trial_params p ON p.trial_id = t.trial_id
        WHERE t.experiment = :name AND t.learner IS NULL ORDER BY 1, 2"""
    return {name: json.loads(text)["attributes"] for name, text in tx.rows(sql, name=experiment)}


def trial_id_of(tx: Transaction, study: str, number: int) -> int:
    """The id of a study's trial, or an `InputError` that says which studies and trials exist."""
    studies = tx.column("SELECT name FROM wt_studies ORDER BY experiment, place")
    if study not in studies:
        raise unknown_name("study", study, studies)
    rows = tx.rows(f"SELECT number, trial_id FROM {TRIALS} t WHERE study = :study", study=study)
    ids = {row.number: row.trial_id for row in rows}
    if number not in ids:
        known = f"Its trials are 0 to {max(ids)}." if ids else "It has no trials yet."
        raise InputError(f"{study} has no trial {number}. {known}")
    return ids[number]


def details(tx: Transaction, trial_id: int) -> dict[str, Any]:
    """One trial as plain data: where it belongs, and its state, value, curve and attributes.

    Numbers that are not finite become None, as JSON needs.
    """
    sql = f"""SELECT experiment, study, sampler, repeat, number, state, value FROM {TRIALS} t
        WHERE trial_id = :id"""
    trial = tx.one(sql, id=trial_id)
    sql = """SELECT step, intermediate_value AS value FROM trial_intermediate_values
        WHERE trial_id = :id ORDER BY step"""
    curve = tx.rows(sql, id=trial_id)
    sql = "SELECT key, value_json FROM trial_user_attributes WHERE trial_id = :id ORDER BY key"
    attributes = {name: _finite(text) for name, text in tx.rows(sql, id=trial_id)}
    return {
        **trial._mapping,
        "state": "failed" if trial.state == "FAIL" else trial.state.lower(),
        "params": _finite(json.dumps(optuna_rows.get_params(tx, trial_id))),
        "curve": [dict(point._mapping) for point in curve],
        "attributes": attributes,
    }


def _finite(text: str) -> Any:
    return json.loads(text, parse_constant=lambda word: None)


def kept_model(tx: Transaction, trial_id: int) -> str | None:
    """The key of the trial's network, if it is one of those that are kept."""
    sql = f"""SELECT m.artifact FROM wt_models m JOIN {TRIAL_ARTIFACTS} a ON a.artifact = m.artifact
        WHERE a.trial_id = :id"""
    return tx.value(sql, id=trial_id)
