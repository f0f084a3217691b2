"""The documented SQL views. Columns may be added to them, but never changed or removed."""

import itertools

VIEWS = (
    *("experiments", "studies", "trials", "params", "metrics", "best_so_far"),
    *("scores", "series_scores", "repeats", "curves", "attributes"),
)

_TRIALS = """wt_studies w JOIN wt_catalog e ON e.name = w.experiment AND w.learner IS NULL
    JOIN studies s ON s.study_name = w.name JOIN trials t ON t.study_id = s.study_id"""
_KEY = "w.experiment, w.name AS study, w.sampler, w.repeat, t.number"
_BEST = "CASE WHEN e.direction = 'minimize' THEN MIN(v.value) {0} ELSE MAX(v.value) {0} END"
FEASIBLE = """NOT EXISTS (SELECT 1 FROM trial_system_attributes c WHERE c.trial_id = t.trial_id
    AND c.key LIKE 'constraints:%' AND c.value_json <> '0.0' AND c.value_json NOT LIKE '-%')"""
"""Whether trial ``t`` has no constraint above 0. Optuna stores each as a float in JSON."""
_COMPLETE_VALUE = f"""LEFT JOIN trial_values v ON v.trial_id = t.trial_id
    AND t.state = 'COMPLETE' AND {FEASIBLE}"""


_DIGITS = "('0', '1', '2', '3', '4', '5', '6', '7', '8', '9')"
_ENDED = "t.state IN ('COMPLETE', 'PRUNED', 'FAIL')"


def _readable(column: str, *, postgres: bool) -> str:
    """JSON whose strings can be read as text: a NUL or half a surrogate pair becomes U+FFFD."""

    def literal(text: str) -> str:
        return "E'" + text.replace("\\", "\\\\") + "'" if postgres else f"'{text}'"

    # Once no backslash is written as two, each one that is left begins an escape.
    for old, new in ((r"\\", r"\u005c"), (r"\u0000", r"\ufffd")):
        column = f"replace({column}, {literal(old)}, {literal(new)})"
    if not postgres:  # SQLite does not mind surrogates
        return column
    high, low = r"\\ud[89ab]..", r"\\ud[c-f].."
    alone, mark = literal(f"{high}(?!{low})|(?<!{high}){low}"), literal(r"\\ufffd")
    return f"regexp_replace({column}, {alone}, {mark}, 'g')"


def _repeats(seconds: str, study_seconds: str) -> str:
    """The rules of `windtune.report.budgets` and of the report's choice of fresh scores."""
    return f"""WITH limits AS (
        SELECT name AS experiment, {study_seconds} AS study_seconds FROM wt_catalog
    ), steps AS (
        SELECT w.experiment, w.sampler, w.repeat, w.budget, v.value,
            CASE WHEN e.direction = 'minimize' THEN 1 ELSE -1 END AS sign,
            ROW_NUMBER() OVER so_far AS trials, SUM(COALESCE({seconds}, 0)) OVER so_far AS seconds
        FROM {_TRIALS} {_COMPLETE_VALUE} WHERE {_ENDED}
        WINDOW so_far AS (PARTITION BY w.name ORDER BY t.number)
    ), totals AS (
        SELECT experiment, sampler, repeat, budget, MAX(trials) AS trials, MAX(seconds) AS seconds
        FROM steps GROUP BY experiment, sampler, repeat, budget
    ), progress AS (
        SELECT experiment, sampler, repeat, study_seconds, CASE
            WHEN study_seconds IS NOT NULL THEN CASE
                WHEN trials >= budget OR seconds > study_seconds THEN study_seconds ELSE seconds END
            WHEN trials >= budget AND budget < MAX(budget) OVER (PARTITION BY experiment)
                THEN MAX(trials) OVER (PARTITION BY experiment, repeat)
            ELSE trials END AS spent
        FROM totals JOIN limits USING (experiment)
    ), by_sampler AS (
        SELECT *, MAX(spent) OVER (PARTITION BY experiment, sampler) AS samplers_most,
            MAX(spent) OVER (PARTITION BY experiment) AS most FROM progress
    ), by_repeat AS (
        SELECT *, MIN(spent) OVER (PARTITION BY experiment, repeat) AS repeats_least,
            COUNT(*) OVER (PARTITION BY experiment, repeat) AS begun,
            DENSE_RANK() OVER (PARTITION BY experiment ORDER BY sampler)
            + DENSE_RANK() OVER (PARTITION BY experiment ORDER BY sampler DESC) - 1 AS samplers
        FROM by_sampler WHERE 2 * samplers_most >= most
    ), whole_repeats AS (
        SELECT *, MAX(repeats_least) OVER (PARTITION BY experiment) AS furthest
        FROM by_repeat WHERE begun = samplers
    ), compared AS (
        SELECT *, MIN(spent) OVER (PARTITION BY experiment) AS amount
        FROM whole_repeats WHERE 2 * repeats_least >= furthest
    ), best AS (
        SELECT experiment, sampler, repeat, sign * MIN(CASE
            WHEN CASE WHEN study_seconds IS NULL THEN trials ELSE seconds END <= amount
            THEN sign * value END) AS best_value
        FROM compared JOIN steps USING (experiment, sampler, repeat)
        GROUP BY experiment, sampler, repeat, sign
    ), rescored AS (
        SELECT experiment, sampler, repeat, best_value, validation, test,
            MIN(CASE WHEN ABS(found - best_value) <= 1e-12 * ABS(best_value) THEN 1 ELSE 0 END)
            OVER (PARTITION BY experiment) AS fresh
        FROM best LEFT JOIN wt_winners USING (experiment, sampler, repeat)
    )
    SELECT experiment, sampler, repeat, CASE WHEN fresh = 1 THEN validation ELSE best_value END
        AS value, best_value, CASE WHEN fresh = 1 THEN test END AS test FROM rescored"""


def view_definitions(*, postgres: bool) -> dict[str, str]:
    """Each view's full name and its SELECT statement."""

    def as_json(column: str) -> str:
        """Python writes NaN and Infinity into JSON, where the databases read only null."""
        for before, word in itertools.product((": ", ", ", "["), ("NaN", "Infinity", "-Infinity")):
            column = f"replace({column}, '{before}{word}', '{before}null')"
        return _readable(column, postgres=postgres)

    readable = _readable("value_json", postgres=postgres)
    text = f"CAST({readable} AS json) #>> '{{}}'" if postgres else f"json_extract({readable}, '$')"

    def attribute(key: str, kind: str) -> str:
        if kind == "TEXT":
            wanted = "value_json LIKE '\"%'"
            value = text
        else:
            wanted = "substr(value_json, 1, 1) IN " + _DIGITS
            value = f"CAST(CAST(value_json AS DOUBLE PRECISION) AS {kind})"
        return f"""(SELECT CASE WHEN {wanted} THEN {value} END FROM trial_user_attributes a
            WHERE a.trial_id = t.trial_id AND a.key = '{key}')"""

    if postgres:
        choices = f"CAST({as_json('p.distribution_json')} AS json) #> '{{attributes,choices}}'"
        choice = f"({choices} -> CAST(p.param_value AS int))"
        kind, content = f"json_typeof({choice})", f"{choice} #>> '{{}}'"
        label = f"""CASE WHEN {kind} = 'string' THEN {content}
            ELSE replace(CAST({choice} AS TEXT), ', ', ',') END"""
    else:
        place = "'$.attributes.choices[' || CAST(p.param_value AS int) || ']'"
        path = f"{as_json('p.distribution_json')}, {place}"
        kind, content = f"json_type({path})", f"json_extract({path})"
        label = f"CASE WHEN {kind} IN ('text', 'array') THEN {content} ELSE {kind} END"
    numeric = "IN ('number', 'integer', 'real')"
    plain = "p.distribution_json NOT LIKE '%\"CategoricalDistribution\"%'"
    metrics = f"""CASE WHEN a.key = 'metrics' AND a.value_json LIKE '{{%'
        THEN {as_json("a.value_json")} ELSE '{{}}' END"""
    each = f"json_each(CAST({metrics} AS json))" if postgres else f"json_each({metrics})"

    def count(state: str) -> str:
        return f"COUNT(CASE WHEN t.state = '{state}' THEN 1 END)"

    window = "OVER (PARTITION BY w.name ORDER BY t.number)"
    seconds = attribute("seconds", "DOUBLE PRECISION")
    if postgres:
        study_seconds = f"CAST({as_json('definition')} AS json) #>> '{{search,study_seconds}}'"
    else:
        study_seconds = f"json_extract({as_json('definition')}, '$.search.study_seconds')"
    # A whole number of more digits would overflow.
    is_number = f"substr(ltrim(value_json, '-'), 1, 1) IN {_DIGITS} AND length(value_json) < 300"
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
            FROM {_TRIALS} {_COMPLETE_VALUE} WHERE {_ENDED}""",
        "scores": """SELECT c.experiment, c.model, c.period, c.lead, c.metric, c.value, e.leaks
            FROM wt_scores c JOIN wt_catalog e ON e.name = c.experiment
            WHERE c.series IS NULL""",
        "series_scores": """SELECT c.experiment, c.series, c.model, c.period, c.metric, c.value,
            e.leaks FROM wt_scores c JOIN wt_catalog e ON e.name = c.experiment
            WHERE c.series IS NOT NULL AND c.lead IS NULL""",
        "repeats": _repeats(seconds, f"CAST({study_seconds} AS DOUBLE PRECISION)"),
        "curves": f"""SELECT {_KEY}, i.step, i.intermediate_value AS value
            FROM {_TRIALS} JOIN trial_intermediate_values i ON i.trial_id = t.trial_id""",
        "attributes": f"""SELECT {_KEY}, a.key AS name,
            CASE WHEN {is_number} THEN CAST(value_json AS DOUBLE PRECISION) END AS value,
            CASE WHEN {is_number} THEN NULL WHEN value_json LIKE '"%' THEN {text}
                ELSE value_json END AS label
            FROM {_TRIALS} JOIN trial_user_attributes a ON a.trial_id = t.trial_id""",
    }
    return {f"windtune_{name}": selects[name] for name in VIEWS}
