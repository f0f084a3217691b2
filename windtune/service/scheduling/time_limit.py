"""Divides ``search.time_limit`` between the search, the final fit and the report."""

import math
import statistics
from collections.abc import Mapping
from typing import Any

from windtune.runtime.deadline import TimeLeft
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.transaction import Transaction
from windtune.service.studies import trial_queries

# Scoring, packing and the report cannot be cut short. They get these seconds and this share.
_CLOSING_SECONDS = 2.0
_CLOSING_SHARE = 0.03
# What the final fit costs, in trials of one fold. Each member and each network of its control is
# trained on a third more rows, and some are validated again. Of each other learner, three or four
# candidates are validated and refitted, and a full fit takes three times as long as a trial's.
_FITS_FOR_EACH_MEMBER = 4
_FITS_FOR_EACH_LEARNER = 24
_FRESH_SEEDS = 2  # on which each network that is compared is validated and refitted
_RECENT_TRIALS = 60  # whose durations are averaged
# The shares of the limit that are kept for the final fit.
_LEAST_RESERVE = 0.25
_MOST_RESERVE = 0.6
_RESERVE_FOR_A_BACKTEST = 0.75  # with refit_every, everything is fitted many times
_EXPORT_SECONDS = 6  # for five networks
_GRACE_FOR_AN_EPOCH = 0.25  # the share of that reserve in which running trials may end their epoch


def time_left(tx: Transaction, experiment: ExperimentRow) -> TimeLeft:
    """By the database's clock, which is the same for every worker."""
    limit = experiment.limits.time_limit
    if limit is None:
        return TimeLeft()
    now = tx.value("SELECT {now}")
    closing = _CLOSING_SHARE * limit + min(_CLOSING_SECONDS, limit / 4)
    end = (experiment.started or now) + limit - closing
    reserve = 0.0 if experiment.objective else _reserve(tx, experiment, limit)
    return TimeLeft(seconds=end - now, reserve=reserve)


def trials_are_overdue(tx: Transaction, experiment: ExperimentRow) -> bool:
    """Whether the trials that still run must be ended by force, to keep to the time limit.

    A forecasting trial stops by itself after its current epoch, so one that is overdue has hung.
    There is no forecaster without one complete trial, so until then none is overdue.
    """
    if experiment.limits.time_limit is None:
        return False
    left = time_left(tx, experiment)
    if experiment.objective:
        return left.seconds <= 0
    sql = f"""SELECT 1 FROM {trial_queries.TRIALS} t
        WHERE t.experiment = :name AND t.learner IS NULL AND t.state = 'COMPLETE' LIMIT 1"""
    is_late = left.for_search <= -_GRACE_FOR_AN_EPOCH * left.reserve
    return is_late and bool(tx.value(sql, name=experiment.name))


def _reserve(tx: Transaction, experiment: ExperimentRow, limit: float) -> float:
    """An estimate of the final fit's seconds, from those of the trials so far."""
    tables, name = experiment.tables, experiment.name
    if tables["forecaster"].get("refit_every"):
        return _RESERVE_FOR_A_BACKTEST * limit
    # Each fold has as many steps as a training may have epochs, also if it stops early.
    last_step = tx.value("SELECT MAX(step) FROM windtune_curves WHERE experiment = :n", n=name)
    folds = math.ceil((last_step or 1) / tables["training"]["epochs"])
    network_fits = _FITS_FOR_EACH_MEMBER * tables["forecaster"]["members"]
    network_fits += _FRESH_SEEDS * _compared_networks(tables) * (folds + 1)
    trial_seconds = trial_queries.recent_seconds(
        tx, name, "seconds", states=["COMPLETE"], most=_RECENT_TRIALS
    )
    work = 0.0
    for learner, seconds in trial_seconds.items():
        fits = _FITS_FOR_EACH_LEARNER if learner else network_fits
        work += fits * statistics.mean(seconds) / folds
    sql = "SELECT COUNT(DISTINCT host || ' ' || pid) FROM wt_leases WHERE experiment = :n"
    workers = tx.value(sql, n=name)
    estimate = _EXPORT_SECONDS + work / max(workers, 1)
    return min(max(estimate, _LEAST_RESERVE * limit), _MOST_RESERVE * limit)


def _compared_networks(tables: Mapping[str, Any]) -> int:
    """About how many settings are trained again on fresh seeds."""
    search = tables["search"]
    count = len(tables.get("ablations", {}))
    if len(search["samplers"]) > 1:
        count += len(search["samplers"]) * search["repeats"]
    return count + 1 if count else 0  # with the first trial


def start_clock(tx: Transaction, name: str, seconds_ago: float) -> None:
    """Count the limit from that moment. Otherwise it counts from the first claim."""
    sql = "UPDATE wt_catalog SET started = {now} - :ago WHERE name = :name"
    tx.run(sql, ago=seconds_ago, name=name)
