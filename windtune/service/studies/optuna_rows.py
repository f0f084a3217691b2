"""Trials in Optuna's own tables, read and written inside our transactions.

Optuna's storage commits each call on its own. A lease must be checked in the same transaction as
the write that it guards, so workers use these few statements. The rows are what Optuna would write.
"""

from __future__ import annotations

import datetime
import functools
import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from windtune.service.database.transaction import Transaction

if TYPE_CHECKING:
    from optuna.trial import FrozenTrial

_SPECIAL = {"INF_POS": math.inf, "INF_NEG": -math.inf, "NAN": math.nan}
# Parameters come in the order in which they were suggested, which BruteForceSampler relies on.
_DETAILS = """
SELECT trial_id, 'param', param_name, distribution_json, param_value, param_id
    FROM trial_params {which}
UNION ALL SELECT trial_id, 'user', key, value_json, NULL, 0 FROM trial_user_attributes {which}
UNION ALL SELECT trial_id, 'system', key, value_json, NULL, 0 FROM trial_system_attributes {which}
UNION ALL SELECT trial_id, 'value', '', CAST(value_type AS TEXT), value, 0 FROM trial_values {which}
UNION ALL SELECT trial_id, 'step', CAST(step AS TEXT), CAST(intermediate_value_type AS TEXT),
    intermediate_value, step FROM trial_intermediate_values {which}
ORDER BY 6
""".format(which="WHERE trial_id IN :ids")
_TRIALS_AT_ONCE = 199  # each id stands five times, and SQLite before 3.32 takes 999 parameters


def now() -> str:
    """The present as Optuna stores it: in UTC, to the microsecond."""
    return _as_text(datetime.datetime.now(datetime.UTC))


def _as_text(moment: datetime.datetime) -> str:
    return moment.astimezone(datetime.UTC).strftime("%Y-%m-%d %H:%M:%S.%f")


def _stored(value: float) -> dict[str, Any]:
    """Optuna keeps a number that is not finite as NULL, and its kind in another column."""
    if math.isfinite(value):
        return {"value": value, "kind": "FINITE"}
    if math.isnan(value):
        return {"value": None, "kind": "NAN"}
    return {"value": None, "kind": "INF_POS" if value > 0 else "INF_NEG"}


def start_waiting_trial(tx: Transaction, trial_id: int, started: str) -> int:
    """Mark a waiting trial as running since ``started``, and return its study's id."""
    sql = "UPDATE trials SET state = 'RUNNING', datetime_start = :started WHERE trial_id = :id"
    tx.run(sql, id=trial_id, started=started)
    return tx.value("SELECT study_id FROM trials WHERE trial_id = :id", id=trial_id)


def start_trial(tx: Transaction, study_id: int, *, waiting: bool, number: int, started: str) -> int:
    """Take the oldest waiting trial, or add trial ``number``. The study's row must be locked."""
    if not waiting:
        return _insert_trial(tx, study=study_id, number=number, state="RUNNING", started=started)
    sql = "SELECT MIN(trial_id) FROM trials WHERE study_id = :study AND state = 'WAITING'"
    trial_id = tx.value(sql, study=study_id)
    start_waiting_trial(tx, trial_id, started)
    return trial_id


def was_started_at(tx: Transaction, trial_id: int, started: str) -> bool:
    """Whether the id still means the same run of the same trial. Ids are used again."""
    sql = "SELECT 1 FROM trials WHERE trial_id = :id AND datetime_start = :started"
    return bool(tx.value(sql, id=trial_id, started=started))


def add_trial(tx: Transaction, study_id: int, trial: FrozenTrial) -> int:
    """Append a copy of a waiting or finished trial. The study's row must be locked."""
    from optuna.distributions import distribution_to_json

    trial_id = _insert_trial(
        tx,
        study=study_id,
        number=tx.value("SELECT COUNT(*) FROM trials WHERE study_id = :study", study=study_id),
        state="RUNNING" if trial.state.is_finished() else "WAITING",
        started=_as_text(trial.datetime_start) if trial.datetime_start else None,
    )
    for name, kind in trial.distributions.items():
        value = kind.to_internal_repr(trial.params[name])
        set_param(tx, trial_id, name, value, distribution_to_json(kind))
    for step, value in trial.intermediate_values.items():
        set_step(tx, trial_id, step, value)
    set_attributes(tx, trial_id, "user", trial.user_attrs)
    set_attributes(tx, trial_id, "system", trial.system_attrs)
    if trial.state.is_finished():
        finish_trial(tx, trial_id, trial.state.name, trial.value)
    return trial_id


def _insert_trial(tx: Transaction, **values: object) -> int:
    sql = """INSERT INTO trials (number, study_id, state, datetime_start)
        VALUES (:number, :study, :state, :started)"""
    if tx.is_postgres:
        return tx.value(f"{sql} RETURNING trial_id", **values)
    return tx.run(sql, None, **values).lastrowid  # SQLite has RETURNING only since 3.35


def set_attributes(tx: Transaction, trial_id: int, kind: str, values: Mapping[str, Any]) -> None:
    """``kind`` is ``user`` or ``system``."""
    if values:
        tx.run(
            f"""INSERT INTO trial_{kind}_attributes (trial_id, key, value_json)
                VALUES (:id, :key, :json)
            ON CONFLICT (trial_id, key) DO UPDATE SET value_json = excluded.value_json""",
            [{"id": trial_id, "key": key, "json": json.dumps(v)} for key, v in values.items()],
        )


def get_attribute(tx: Transaction, trial_id: int, kind: str, key: str, default: Any) -> Any:
    sql = f"SELECT value_json FROM trial_{kind}_attributes WHERE trial_id = :id AND key = :key"
    text = tx.value(sql, id=trial_id, key=key)
    return default if text is None else json.loads(text)


def forget_artifact(tx: Transaction, trial_id: int, artifact: str) -> None:
    """The trial no longer names this file, so the dashboard no longer offers it."""
    sql = "DELETE FROM trial_system_attributes WHERE trial_id = :id AND key = :key"
    tx.run(sql, id=trial_id, key=f"artifacts:{artifact}")


def set_param(tx: Transaction, trial_id: int, name: str, value: float, distribution: str) -> None:
    sql = """INSERT INTO trial_params (trial_id, param_name, param_value, distribution_json)
        VALUES (:id, :name, :value, :distribution) ON CONFLICT (trial_id, param_name) DO NOTHING"""
    tx.run(sql, id=trial_id, name=name, value=value, distribution=distribution)


def get_params(tx: Transaction, trial_id: int) -> dict[str, Any]:
    """A trial's parameters as the objective saw them, without loading Optuna."""
    sql = """SELECT param_name, param_value, distribution_json FROM trial_params
        WHERE trial_id = :id ORDER BY param_name"""
    params = {}
    for name, value, text in tx.rows(sql, id=trial_id):
        kind = json.loads(text)
        if "choices" in kind["attributes"]:
            params[name] = kind["attributes"]["choices"][int(value)]
        else:
            params[name] = int(value) if kind["name"] == "IntDistribution" else value
    return params


def set_step(tx: Transaction, trial_id: int, step: int, value: float) -> None:
    sql = """INSERT INTO trial_intermediate_values (trial_id, step, intermediate_value,
        intermediate_value_type) VALUES (:id, :step, :value, :kind) ON CONFLICT DO NOTHING"""
    tx.run(sql, id=trial_id, step=step, **_stored(value))


def finish_trial(tx: Transaction, trial_id: int, state: str, value: float | None) -> bool:
    """False if the trial is not running, as when somebody has ended it in the dashboard."""
    sql = """UPDATE trials SET state = :state, datetime_complete = :now
        WHERE trial_id = :id AND state = 'RUNNING'"""
    ended = tx.run(sql, state=state, now=now(), id=trial_id).rowcount > 0
    if ended and value is not None:
        sql = """INSERT INTO trial_values (trial_id, objective, value, value_type)
            VALUES (:id, 0, :value, :kind)"""
        tx.run(sql, id=trial_id, **_stored(value))
    return ended


def requeue_trial(tx: Transaction, trial_id: int, *, state: str = "RUNNING") -> None:
    """Back to waiting, with its number and with its parameters fixed. It costs no budget."""
    sql = """UPDATE trials SET state = 'WAITING', datetime_complete = NULL
        WHERE trial_id = :id AND state = :state"""
    if tx.run(sql, id=trial_id, state=state).rowcount:
        sql = "DELETE FROM trial_user_attributes WHERE trial_id = :id AND key IN :keys"
        tx.run(sql, id=trial_id, keys=["error", "traceback", "faults"])
        fixed = get_attribute(tx, trial_id, "system", "fixed_params", {}) | get_params(tx, trial_id)
        set_attributes(tx, trial_id, "system", {"fixed_params": fixed} if fixed else {})
        for table in ("trial_params", "trial_intermediate_values"):
            tx.run(f"DELETE FROM {table} WHERE trial_id = :id", id=trial_id)
        sql = """DELETE FROM trial_system_attributes
            WHERE trial_id = :id AND (key LIKE 'completed_rung%' OR key LIKE 'constraints%')"""
        tx.run(sql, id=trial_id)


def read_trials(
    tx: Transaction, study_id: int, *, after: int, also: list[int]
) -> list[FrozenTrial]:
    """The study's trials with an id above ``after`` or in ``also``."""
    from optuna.distributions import json_to_distribution
    from optuna.trial import FrozenTrial, TrialState

    sql = """SELECT trial_id, number, state, datetime_start, datetime_complete FROM trials
        WHERE study_id = :study AND trial_id >= :least AND (trial_id > :after OR trial_id IN :also)
        ORDER BY number"""
    rows = tx.rows(sql, study=study_id, least=min([after, *also]), after=after, also=[-1, *also])
    trials = {
        row.trial_id: FrozenTrial(
            trial_id=row.trial_id,
            number=row.number,
            state=TrialState[row.state],
            datetime_start=_local(row.datetime_start),
            datetime_complete=_local(row.datetime_complete),
            value=None,
            params={},
            distributions={},
            user_attrs={},
            system_attrs={},
            intermediate_values={},
        )
        for row in rows
    }
    ids = list(trials)
    distribution_of = functools.cache(json_to_distribution)
    for start in range(0, len(ids), _TRIALS_AT_ONCE):
        some = ids[start : start + _TRIALS_AT_ONCE]
        for trial_id, kind, key, text, number, _ in tx.rows(_DETAILS, ids=some):
            trial = trials[trial_id]
            if kind == "param":
                trial.distributions[key] = distribution_of(text)
                trial.params[key] = distribution_of(text).to_external_repr(number)
            elif kind == "value":
                trial.value = _SPECIAL.get(text, number)
            elif kind == "step":
                trial.intermediate_values[int(key)] = _SPECIAL.get(text, number)
            elif not (kind == "system" and holds_pickle(key)):
                getattr(trial, f"{kind}_attrs")[key] = json.loads(text)
    return list(trials.values())


def holds_pickle(key: str) -> bool:
    """Whether CmaEsSampler would unpickle this system attribute, and so run code from it."""
    return key.startswith(("cma:optimizer", "sepcma:optimizer", "cmawm:optimizer"))


def _local(moment: Any) -> datetime.datetime | None:
    utc = datetime.datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    return utc and utc.replace(tzinfo=datetime.UTC).astimezone().replace(tzinfo=None)
