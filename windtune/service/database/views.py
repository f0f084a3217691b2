"""The documented SQL views. Columns may be added to them, but never changed or removed."""

import itertools

VIEWS = (
    *("experiments", "studies", "trials", "params", "metrics", "best_so_far"),
    *("scores", "series_scores"),
)

_TRIALS = """wt_studies w JOIN wt_catalog e ON e.name = w.experiment
    JOIN studies s ON s.study_name = w.name JOIN trials t ON t.study_id = s.study_id"""
_KEY = "w.experiment, w.name AS study, w.sampler, w.repeat, t.number"
_BEST = "CASE WHEN e.direction = 'minimize' THEN MIN(v.value) {0} ELSE MAX(v.value) {0} END"
FEASIBLE = """NOT EXISTS (SELECT 1 FROM trial_system_attributes c WHERE c.trial_id = t.trial_id
    AND c.key LIKE 'constraints:%' AND c.value_json <> '0.0' AND c.value_json NOT LIKE '-%')"""
"""Whether trial ``t`` has no constraint above 0. Optuna stores each as a float in JSON."""
_COMPLETE_VALUE = f"""LEFT JOIN trial_values v ON v.trial_id = t.trial_id
    AND t.state = 'COMPLETE' AND {FEASIBLE}"""


def _json(column: str) -> str:
    """Python writes NaN and Infinity into JSON, where the databases read only null."""
    for before, word in itertools.product((": ", ", ", "["), ("NaN", "Infinity", "-Infinity")):
        column = f"replace({column}, '{before}{word}', '{before}null')"
    return column


def view_definitions(*, postgres: bool) -> dict[str, str]:
    """Each view's full name and its SELECT statement."""

    def attribute(key: str, kind: str) -> str:
        if kind == "TEXT":
            wanted = "value_json LIKE '\"%'"
            value = (
                "CAST(value_json AS json) #>> '{}'" if postgres else "json_extract(value_json, '$')"
            )
        else:
            wanted = (
                "substr(value_json, 1, 1) IN ('0', '1', '2', '3', '4', '5', '6', '7', '8', '9')"
            )
            value = f"CAST(CAST(value_json AS DOUBLE PRECISION) AS {kind})"
        return f"""(SELECT CASE WHEN {wanted} THEN {value} END FROM trial_user_attributes a
            WHERE a.trial_id = t.trial_id AND a.key = '{key}')"""

    if postgres:
        choices = f"CAST({_json('p.distribution_json')} AS json) #> '{{attributes,choices}}'"
        choice = f"({choices} -> CAST(p.param_value AS int))"
        kind, content = f"json_typeof({choice})", f"{choice} #>> '{{}}'"
        label = f"""CASE WHEN {kind} = 'string' THEN {content}
            ELSE replace(CAST({choice} AS TEXT), ', ', ',') END"""
    else:
        place = "'$.attributes.choices[' || CAST(p.param_value AS int) || ']'"
        path = f"{_json('p.distribution_json')}, {place}"
        kind, content = f"json_type({path})", f"json_extract({path})"
        label = f"CASE WHEN {kind} IN ('text', 'array') THEN {content} ELSE {kind} END"
    numeric = "IN ('number', 'integer', 'real')"
    plain = "p.distribution_json NOT LIKE '%\"CategoricalDistribution\"%'"
    metrics = f"""CASE WHEN a.key = 'metrics' AND a.value_json LIKE '{{%'
        THEN {_json("a.value_json")} ELSE '{{}}' END"""
    each = f"json_each(CAST({metrics} AS json))" if postgres else f"json_each({metrics})"

    def count(state: str) -> str:
        return f"COUNT(CASE WHEN t.state = '{state}' THEN 1 END)"

    window = "OVER (PARTITION BY w.name ORDER BY t.number)"
    seconds = attribute("seconds", "DOUBLE PRECISION")
    selects = {
        "experiments": """SELECT name AS experiment, state, reason, objective, metric, direction,
            leaks, data_hash, created, definition FROM wt_catalog""",
        "studies": f"""SELECT w.experiment, w.name AS study, w.sampler, w.repeat, w.budget,
            {count("COMPLETE")} AS complete, {count("PRUNED")} AS pruned, {count("FAIL")} AS failed,
            {count("RUNNING")} AS running, {_BEST.format("")} AS best_value, e.leaks,
            COUNT(CASE WHEN t.state = 'COMPLETE' AND NOT ({FEASIBLE}) THEN 1 END) AS infeasible
            FROM {_TRIALS.replace("JOIN trials", "LEFT JOIN trials")} {_COMPLETE_VALUE}
            GROUP BY w.experiment, w.name, w.sampler, w.repeat, w.budget, e.direction, e.leaks""",
        "trials": f"""SELECT {_KEY},
            CASE WHEN t.state = 'FAIL' THEN 'failed' ELSE lower(CAST(t.state AS TEXT)) END AS state,
            v.value, {attribute("generation", "BIGINT")} AS generation,
            {attribute("role", "TEXT")} AS role, {attribute("epochs", "BIGINT")} AS epochs,
            {seconds} AS seconds, {attribute("host", "TEXT")} AS host,
            {attribute("device", "TEXT")} AS device, {attribute("seed", "BIGINT")} AS seed,
            {attribute("tries", "BIGINT")} AS tries, {attribute("error", "TEXT")} AS error,
            t.datetime_start AS started, t.datetime_complete AS finished, e.leaks,
            CASE WHEN {FEASIBLE} THEN 1 ELSE 0 END AS feasible
            FROM {_TRIALS} LEFT JOIN trial_values v ON v.trial_id = t.trial_id""",
        "params": f"""SELECT {_KEY}, p.param_name AS name,
            CASE WHEN {plain} THEN p.param_value
                WHEN {kind} {numeric} THEN CAST({content} AS DOUBLE PRECISION) END AS value,
            CASE WHEN {plain} THEN NULL
                WHEN {kind} NOT {numeric} THEN {label} END AS label
            FROM {_TRIALS} JOIN trial_params p ON p.trial_id = t.trial_id""",
        "metrics": f"""SELECT {_KEY}, m.key AS metric,
            CASE WHEN {"json_typeof(m.value)" if postgres else "m.type"} {numeric}
                THEN CAST({"CAST(m.value AS TEXT)" if postgres else "m.value"} AS DOUBLE PRECISION)
            END AS value, e.leaks
            FROM {_TRIALS} JOIN trial_user_attributes a
                ON a.trial_id = t.trial_id AND a.key = 'metrics' CROSS JOIN {each} m""",
        "best_so_far": f"""SELECT {_KEY}, ROW_NUMBER() {window} AS trials,
            SUM({seconds}) {window} AS seconds, {_BEST.format(window)} AS best_value, e.leaks
            FROM {_TRIALS} {_COMPLETE_VALUE} WHERE t.state IN ('COMPLETE', 'PRUNED', 'FAIL')""",
        "scores": """SELECT c.experiment, c.model, c.period, c.lead, c.metric, c.value, e.leaks
            FROM wt_scores c JOIN wt_catalog e ON e.name = c.experiment
            WHERE c.series IS NULL""",
        "series_scores": """SELECT c.experiment, c.series, c.model, c.period, c.metric, c.value,
            e.leaks FROM wt_scores c JOIN wt_catalog e ON e.name = c.experiment
            WHERE c.series IS NOT NULL AND c.lead IS NULL""",
    }
    return {f"windtune_{name}": selects[name] for name in VIEWS}
