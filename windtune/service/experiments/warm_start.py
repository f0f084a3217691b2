"""The settings that follow a study's first trial: the network's portfolio, or those borrowed from
the experiment that ``warm_start`` names.

They are copied into its studies when it is submitted. So every repeat begins alike, even if the
other experiment goes on or is deleted.
"""

import json
from typing import Any

from windtune.errors import InputError
from windtune.service.database import catalog
from windtune.service.database.transaction import Transaction
from windtune.service.database.views import FEASIBLE
from windtune.service.experiments.definition import Experiment
from windtune.service.studies import optuna_rows

ATTRIBUTE = "warm_start"
"""The user attribute of a study that holds them."""

BORROWED = 3  # the very best may have been lucky, and more would use up the budget


def settings_for(
    tx: Transaction, experiment: Experiment, portfolio: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """The settings for the first trials of each study.

    Raises:
        InputError: The experiment named does not exist, or has no feasible result.
    """
    source = experiment.search.warm_start
    if isinstance(source, bool):
        return portfolio if source and experiment.version >= 3 else []  # earlier releases had none
    return stored(tx, experiment.name) or _best_settings(tx, source)


def stored(tx: Transaction, experiment: str) -> list[dict[str, Any]]:
    """The settings that this experiment has borrowed, best first."""
    text = tx.value(
        """SELECT a.value_json FROM wt_studies w JOIN studies s ON s.study_name = w.name
        JOIN study_user_attributes a ON a.study_id = s.study_id AND a.key = :key
        WHERE w.experiment = :name ORDER BY w.place LIMIT 1""",
        name=experiment,
        key=ATTRIBUTE,
    )
    return json.loads(text) if text else []


def _best_settings(tx: Transaction, source: str) -> list[dict[str, Any]]:
    trial_ids = tx.column(
        f"""SELECT t.trial_id FROM {catalog.TRIALS} JOIN trial_values v ON v.trial_id = t.trial_id
        WHERE w.experiment = :name AND t.state = 'COMPLETE' AND v.value IS NOT NULL AND {FEASIBLE}
        ORDER BY :sign * v.value, t.trial_id""",
        name=source,
        sign=catalog.get(tx, source).sign,
    )
    found: list[dict[str, Any]] = []
    for trial_id in trial_ids:
        if (params := optuna_rows.get_params(tx, trial_id)) not in found:
            found.append(params)
        if len(found) == BORROWED:
            break
    if not found:
        raise InputError(f"warm_start names {source!r}, which has no complete, feasible trial yet.")
    return found
