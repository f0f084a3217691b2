"""Divides ``search.time_limit`` between the search, the final fit and the report."""

import json

from windtune._deadline import TimeLeft
from windtune.service.database import catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.transaction import Transaction

# Scoring, packing and the report cannot be cut short. They get these seconds and this share.
_CLOSING_SECONDS, _CLOSING_SHARE = 2.0, 0.03
# The final fit trains each member again, on a third more rows, and the trees take about as long.
_TRIALS_FOR_EACH_MEMBER = 4
_RESERVE_SHARES = (0.25, 0.6)  # the least and the most of the limit that the final fit is kept
_EXPORT_SECONDS = 10  # to load the libraries that only the final fit needs, and to export


def time_left(tx: Transaction, experiment: ExperimentRow) -> TimeLeft:
    """By the database's clock, which is the same for every worker."""
    limit = experiment.limits.time_limit
    if limit is None:
        return TimeLeft()
    now = tx.value("SELECT {now}")
    end = (
        (experiment.started or now)
        + limit * (1 - _CLOSING_SHARE)
        - min(_CLOSING_SECONDS, limit / 4)
    )
    reserve = 0.0 if experiment.objective else _reserve(tx, experiment, limit)
    return TimeLeft(seconds=end - now, reserve=reserve)


def _reserve(tx: Transaction, experiment: ExperimentRow, limit: float) -> float:
    """An estimate of the final fit's seconds, from those of the trials so far."""
    tables, (least, most) = json.loads(experiment.definition), _RESERVE_SHARES
    if tables["forecaster"].get("refit_every"):  # which fits everything many times
        return most * limit
    sql = "SELECT AVG(seconds) FROM windtune_trials WHERE experiment = :n AND state = 'complete'"
    each = tx.value(sql, n=experiment.name) or 0.0
    trainings = _TRIALS_FOR_EACH_MEMBER * (tables["forecaster"]["members"] + 1)
    if len(tables["search"]["samplers"]) > 1:  # each study's winner is trained on two fresh seeds
        trainings += 2 * len(catalog.studies(tx, experiment.name))
    workers = tx.value("SELECT COUNT(*) FROM wt_leases WHERE experiment = :n", n=experiment.name)
    seconds = _EXPORT_SECONDS + trainings * each / max(workers, 1)
    return min(max(seconds, least * limit), most * limit)


def start_clock(tx: Transaction, name: str, seconds_ago: float) -> None:
    """Count the limit from that moment. Otherwise it counts from the first claim."""
    sql = "UPDATE wt_catalog SET started = {now} - :ago WHERE name = :name"
    tx.run(sql, ago=seconds_ago, name=name)
