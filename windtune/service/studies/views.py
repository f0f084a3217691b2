"""The documented SQL views. Columns may be added to them, but never changed or removed."""

from windtune.service.database import equal_budgets
from windtune.service.database.transaction import Transaction
from windtune.service.studies.sql_json import SqlJson
from windtune.service.studies.trial_queries import FEASIBLE

VIEWS = (
    "experiments",
    "studies",
    "trials",
    "params",
    "metrics",
    "best_so_far",
    "scores",
    "series_scores",
    "repeats",
    "curves",
    "attributes",
    "model_tests",
)
"""Their names, without the prefix ``windtune_``. One that reads another comes after it."""

# In all views, e is the experiment, w and s are windtune's and Optuna's row of a study, and t is a
# trial. The studies that tune trees and ridge are left out.
_STUDIES = """wt_studies w JOIN wt_catalog e ON e.name = w.experiment AND w.learner IS NULL
    JOIN studies s ON s.study_name = w.name"""
_TRIALS = f"{_STUDIES} JOIN trials t ON t.study_id = s.study_id"
_TRIAL_KEY = "w.experiment, w.name AS study, w.sampler, w.repeat, t.number"
_VALUE_THAT_COUNTS = f"""LEFT JOIN trial_values v ON v.trial_id = t.trial_id
    AND t.state = 'COMPLETE' AND {FEASIBLE}"""


def create(tx: Transaction) -> None:
    """Make the views, or bring them up to date."""
    selects = _selects(SqlJson(is_postgres=tx.is_postgres))
    for name in VIEWS:
        if tx.is_postgres:  # which keeps the view's grants, and users' views on top of it
            tx.run(f"CREATE OR REPLACE VIEW windtune_{name} AS {selects[name]}")
        else:
            tx.run(f"DROP VIEW IF EXISTS windtune_{name}")
            tx.run(f"CREATE VIEW windtune_{name} AS {selects[name]}")


def _selects(json: SqlJson) -> dict[str, str]:
    return {
        "experiments": """SELECT name AS experiment, state, reason, objective, metric, direction,
            leaks, data_hash, created, definition FROM wt_catalog""",
        "studies": _studies(),
        "trials": _trials(json),
        "params": _params(json),
        "metrics": _metrics(json),
        "best_so_far": _best_so_far(),
        "scores": """SELECT c.experiment, c.model, c.period, c.lead, c.metric, c.value, e.leaks
            FROM wt_scores c JOIN wt_catalog e ON e.name = c.experiment
            WHERE c.series IS NULL""",
        "series_scores": """SELECT c.experiment, c.series, c.model, c.period, c.metric, c.value,
            e.leaks FROM wt_scores c JOIN wt_catalog e ON e.name = c.experiment
            WHERE c.series IS NOT NULL AND c.lead IS NULL""",
        "repeats": _repeats(json),
        "curves": f"""SELECT {_TRIAL_KEY}, i.step, i.intermediate_value AS value, e.leaks
            FROM {_TRIALS} JOIN trial_intermediate_values i ON i.trial_id = t.trial_id""",
        "attributes": _attributes(json),
        "model_tests": """SELECT m.experiment, m.model, m.against, m.lead, m.difference, m.p,
            e.leaks FROM wt_model_tests m JOIN wt_catalog e ON e.name = m.experiment""",
    }


def _studies() -> str:
    def count(state: str) -> str:
        return f"COUNT(CASE WHEN t.state = '{state}' THEN 1 END)"

    return f"""SELECT w.experiment, w.name AS study, w.sampler, w.repeat, w.budget,
        {count("COMPLETE")} AS complete, {count("PRUNED")} AS pruned, {count("FAIL")} AS failed,
        {count("RUNNING")} AS running, {_best_value()} AS best_value, e.leaks,
        COUNT(CASE WHEN t.state = 'COMPLETE' AND NOT ({FEASIBLE}) THEN 1 END) AS infeasible
        FROM {_STUDIES} LEFT JOIN trials t ON t.study_id = s.study_id {_VALUE_THAT_COUNTS}
        GROUP BY w.experiment, w.name, w.sampler, w.repeat, w.budget, e.direction, e.leaks"""


def _best_value(window: str = "") -> str:
    return f"""CASE WHEN e.direction = 'minimize' THEN MIN(v.value) {window}
        ELSE MAX(v.value) {window} END"""


def _trials(json: SqlJson) -> str:
    return f"""SELECT {_TRIAL_KEY},
        CASE WHEN t.state = 'FAIL' THEN 'failed' ELSE lower(CAST(t.state AS TEXT)) END AS state,
        v.value,
        {_number_attribute("generation", "BIGINT")} AS generation,
        {_text_attribute(json, "role")} AS role,
        {_number_attribute("epochs", "BIGINT")} AS epochs,
        {_number_attribute("seconds")} AS seconds,
        {_text_attribute(json, "host")} AS host,
        {_text_attribute(json, "device")} AS device,
        {_number_attribute("seed", "BIGINT")} AS seed,
        {_number_attribute("tries", "BIGINT")} AS tries,
        {_text_attribute(json, "error")} AS error,
        t.datetime_start AS started, t.datetime_complete AS finished, e.leaks,
        CASE WHEN {FEASIBLE} THEN 1 ELSE 0 END AS feasible
        FROM {_TRIALS} LEFT JOIN trial_values v ON v.trial_id = t.trial_id"""


def _number_attribute(key: str, kind: str = "DOUBLE PRECISION") -> str:
    """A user attribute of trial ``t``, or NULL if an objective has set it to no positive number."""
    return f"""(SELECT CASE WHEN {SqlJson.begins_with_digit("value_json")}
        THEN CAST(CAST(value_json AS DOUBLE PRECISION) AS {kind}) END
        FROM trial_user_attributes a WHERE a.trial_id = t.trial_id AND a.key = '{key}')"""


def _text_attribute(json: SqlJson, key: str) -> str:
    return f"""(SELECT CASE WHEN value_json LIKE '"%' THEN {json.text("value_json")} END
        FROM trial_user_attributes a WHERE a.trial_id = t.trial_id AND a.key = '{key}')"""


def _params(json: SqlJson) -> str:
    """A categorical parameter is stored as its place among the choices."""
    distribution = json.standard("p.distribution_json")
    place = "CAST(p.param_value AS int)"
    if json.is_postgres:
        choice = f"(CAST({distribution} AS json) #> '{{attributes,choices}}' -> {place})"
        kind = f"json_typeof({choice})"
        content = f"{choice} #>> '{{}}'"
        label = f"""CASE WHEN {kind} = 'string' THEN {content}
            ELSE replace(CAST({choice} AS TEXT), ', ', ',') END"""
    else:
        choice = f"{distribution}, '$.attributes.choices[' || {place} || ']'"
        kind = f"json_type({choice})"
        content = f"json_extract({choice})"
        label = f"CASE WHEN {kind} IN ('text', 'array') THEN {content} ELSE {kind} END"
    is_range = "p.distribution_json NOT LIKE '%\"CategoricalDistribution\"%'"
    return f"""SELECT {_TRIAL_KEY}, p.param_name AS name,
        CASE WHEN {is_range} THEN p.param_value
            WHEN {kind} IN {json.NUMBERS} THEN CAST({content} AS DOUBLE PRECISION) END AS value,
        CASE WHEN {is_range} THEN NULL WHEN {kind} NOT IN {json.NUMBERS} THEN {label} END AS label
        FROM {_TRIALS} JOIN trial_params p ON p.trial_id = t.trial_id"""


def _metrics(json: SqlJson) -> str:
    metrics = f"""CASE WHEN a.key = 'metrics' AND a.value_json LIKE '{{%'
        THEN {json.standard("a.value_json")} ELSE '{{}}' END"""
    if json.is_postgres:
        entries = f"json_each(CAST({metrics} AS json))"
        kind = "json_typeof(m.value)"
        value = "CAST(m.value AS TEXT)"
    else:
        entries = f"json_each({metrics})"
        kind = "m.type"
        value = "m.value"
    return f"""SELECT {_TRIAL_KEY}, m.key AS metric,
        CASE WHEN {kind} IN {json.NUMBERS} THEN CAST({value} AS DOUBLE PRECISION) END AS value,
        e.leaks
        FROM {_TRIALS} JOIN trial_user_attributes a ON a.trial_id = t.trial_id AND a.key = 'metrics'
        CROSS JOIN {entries} m"""


def _best_so_far() -> str:
    window = "OVER (PARTITION BY w.name ORDER BY t.number)"
    return f"""SELECT {_TRIAL_KEY}, ROW_NUMBER() {window} AS trials,
        SUM({_number_attribute("seconds")}) {window} AS seconds,
        {_best_value(window)} AS best_value, e.leaks
        FROM {_TRIALS} {_VALUE_THAT_COUNTS} WHERE t.state IN ('COMPLETE', 'PRUNED', 'FAIL')"""


def _repeats(json: SqlJson) -> str:
    study_seconds = json.number_at("definition", "search", "study_seconds")
    return f"""SELECT experiment, sampler, repeat, value, best_value, test, leaks
        FROM ({equal_budgets.compared_studies(study_seconds)}) c"""


def _attributes(json: SqlJson) -> str:
    # A whole number of more digits would overflow.
    is_number = f"""{json.begins_with_digit("ltrim(value_json, '-')")}
        AND length(value_json) < 300"""
    return f"""SELECT {_TRIAL_KEY}, a.key AS name,
        CASE WHEN {is_number} THEN CAST(value_json AS DOUBLE PRECISION) END AS value,
        CASE WHEN {is_number} THEN NULL WHEN value_json LIKE '"%' THEN {json.text("value_json")}
            ELSE value_json END AS label, e.leaks
        FROM {_TRIALS} JOIN trial_user_attributes a ON a.trial_id = t.trial_id"""
