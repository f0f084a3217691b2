"""The budget of training time that ``study_seconds`` gives each study."""

from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.transaction import Transaction


def shares_spent(tx: Transaction, experiment: ExperimentRow) -> dict[str, float]:
    """By study, the share of its time that its finished trials took. Empty without such a budget.

    At 1 or more, the study starts no further trial.
    """
    seconds = experiment.limits.study_seconds
    if seconds is None:
        return {}
    sql = """SELECT study, COALESCE(SUM(seconds), 0) FROM windtune_trials
        WHERE experiment = :name AND state IN ('complete', 'pruned', 'failed') GROUP BY study"""
    return {study: spent / seconds for study, spent in tx.rows(sql, name=experiment.name)}
