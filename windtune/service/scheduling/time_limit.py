"""Divides ``search.time_limit`` between the search, the final fit and the report."""

import json
import statistics
from collections import defaultdict

from windtune.runtime.deadline import TimeLeft
from windtune.service.database import catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.transaction import Transaction

# Scoring, packing and the report cannot be cut short. They get these seconds and this share.
_CLOSING_SECONDS, _CLOSING_SHARE = 2.0, 0.03
# What the final fit costs, in trials of one fold. Each member and each network of its control is
# trained on a third more rows, and some are validated again. Of each other learner, three or four
# candidates are validated and refitted, and a full fit takes three times as long as a trial's.
_FITS_FOR_EACH_MEMBER, _FITS_FOR_EACH_LEARNER = 4, 24
_RECENT_TRIALS = 60  # whose durations are averaged
_RESERVE_SHARES = (0.25, 0.6)  # the least and the most of the limit that the final fit is kept
_RESERVE_FOR_A_BACKTEST = 0.75  # with refit_every, everything is fitted many times
_EXPORT_SECONDS = 6  # for five networks
# A search has stopped paying when this many trials, and the later half of all, gained under 0.1%.
_PATIENCE, _MIN_GAIN = 40, 0.001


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
    if tables["forecaster"].get("refit_every"):
        return _RESERVE_FOR_A_BACKTEST * limit
    # Each fold has as many steps as a training may have epochs, also if it stops early.
    sql = "SELECT MAX(step) FROM windtune_curves WHERE experiment = :n"
    folds = -(-(tx.value(sql, n=experiment.name) or 1) // tables["training"]["epochs"])
    networks = _FITS_FOR_EACH_MEMBER * tables["forecaster"]["members"]
    if len(tables["search"]["samplers"]) > 1:  # each study's winner is trained on two fresh seeds
        networks += 2 * folds * len(tables["search"]["samplers"]) * tables["search"]["repeats"]
    work = sum(
        (_FITS_FOR_EACH_LEARNER if learner else networks) * statistics.mean(seconds) / folds
        for learner, seconds in _trial_seconds(tx, experiment.name).items()
    )
    workers = tx.value("SELECT COUNT(*) FROM wt_leases WHERE experiment = :n", n=experiment.name)
    seconds = _EXPORT_SECONDS + work / max(workers, 1)
    return min(max(seconds, least * limit), most * limit)


def _trial_seconds(tx: Transaction, name: str) -> dict[str | None, list[float]]:
    """The seconds of the latest complete trials, by their learner, which is None for networks."""
    sql = f"""SELECT w.learner, a.value_json FROM {catalog.ALL_TRIALS}
        JOIN trial_user_attributes a ON a.trial_id = t.trial_id AND a.key = 'seconds'
        WHERE w.experiment = :name AND t.state = 'COMPLETE'
        ORDER BY t.trial_id DESC LIMIT {_RECENT_TRIALS}"""
    found = defaultdict(list)
    for learner, text in tx.rows(sql, name=name):
        if text[0].isdigit():
            found[learner].append(float(text))
    return found


def has_stopped_paying(tx: Transaction, experiment: ExperimentRow) -> bool:
    """Whether a search for a forecaster should leave the rest of its time limit unused.

    Without a limit, or in a comparison of samplers, every study runs all the trials asked for.
    """
    if experiment.limits.time_limit is None or experiment.objective:
        return False
    search = json.loads(experiment.definition)["search"]
    if len(search["samplers"]) > 1 or search["repeats"] > 1:
        return False
    sql = "SELECT best_value FROM windtune_best_so_far WHERE experiment = :n ORDER BY trials"
    best = tx.column(sql, n=experiment.name)
    earlier = len(best) - max(_PATIENCE, len(best) // 2) - 1
    if earlier < 0 or best[earlier] is None:
        return False
    return bool(abs(best[-1] - best[earlier]) < _MIN_GAIN * abs(best[earlier]))


def start_clock(tx: Transaction, name: str, seconds_ago: float) -> None:
    """Count the limit from that moment. Otherwise it counts from the first claim."""
    sql = "UPDATE wt_catalog SET started = {now} - :ago WHERE name = :name"
    tx.run(sql, ago=seconds_ago, name=name)
