"""The settings that follow a study's first trial: the network's portfolio, or those borrowed from
the experiment that ``warm_start`` names.

They are copied into its studies when it is submitted. So every repeat begins alike, even if the
other experiment goes on or is deleted.
"""

from typing import Any

from windtune.data.dataset import Dataset
from windtune.errors import InputError
from windtune.service.database import catalog
from windtune.service.database.transaction import Transaction
from windtune.service.experiments.definition import Experiment
from windtune.service.studies import optuna_rows, optuna_studies, trial_queries

ATTRIBUTE = "warm_start"
"""The user attribute of a study that holds them."""

BORROWED = 3  # the very best may have been lucky, and more would use up the budget


def settings_for(
    tx: Transaction, experiment: Experiment, dataset: Dataset | None
) -> list[dict[str, Any]]:
    """The settings for the first trials of a new study. It gets what the others have had.

    Raises:
        InputError: The experiment named does not exist, or has no feasible result.
    """
    if any(not study.learner for study in optuna_studies.of_experiment(tx, experiment.name)):
        return stored(tx, experiment.name)
    source = experiment.search.warm_start
    if isinstance(source, str):
        return _best_settings(tx, source)
    return experiment.portfolio(dataset) if source and dataset else []


def stored(tx: Transaction, experiment: str) -> list[dict[str, Any]]:
    """The settings that this experiment's studies were given, best first."""
    studies = optuna_studies.of_experiment(tx, experiment)
    if not studies:
        return []
    return optuna_studies.attributes(tx, studies[0].study_id, "user").get(ATTRIBUTE, [])


def _best_settings(tx: Transaction, source: str) -> list[dict[str, Any]]:
    found: list[dict[str, Any]] = []
    for trial in trial_queries.best_first(tx, source, catalog.get(tx, source).sign):
        if (params := optuna_rows.get_params(tx, trial.trial_id)) not in found:
            found.append(params)
        if len(found) == BORROWED:
            break
    if not found:
        raise InputError(f"warm_start names {source!r}, which has no complete, feasible trial yet.")
    return found
