"""Decides what a free worker does next. It runs in that worker, under the experiment's row lock."""

import socket
from collections import Counter
from dataclasses import dataclass

from windtune.runtime.deadline import TimeLeft
from windtune.runtime.user_code import Plugins
from windtune.service.database import catalog
from windtune.service.database.catalog import ExperimentRow, StudyRow
from windtune.service.database.transaction import Transaction
from windtune.service.scheduling import broken_workers, job_queue, study_time, time_limit
from windtune.service.scheduling.job_queue import FitStep
from windtune.service.scheduling.leases import Identity, Lease, requeue_stranded, revoke
from windtune.service.studies import optuna_rows, optuna_studies, trial_queries
from windtune.service.studies.trial_queries import last_failures

_FAILURES_THAT_END_IT = 10  # in a row; fewer happen by chance in a bad corner of the space
_ALLOWANCE_PER_EARLIER_FAILURE = 3  # where failures were common, a longer run is no surprise

_Counts = dict[int, Counter[str]]
"""By study id, the number of trials in each of Optuna's states."""


@dataclass(frozen=True, kw_only=True)
class TrialClaim:
    """A trial, as a worker has claimed it."""

    experiment: ExperimentRow
    study: StudyRow
    trial_id: int
    lease: Lease
    time_left: TimeLeft


@dataclass(frozen=True, kw_only=True)
class FitClaim:
    """A step of a final fit, as a worker has claimed it."""

    experiment: ExperimentRow
    step: FitStep
    lease: Lease
    time_left: TimeLeft


Claim = TrialClaim | FitClaim


def open_experiments(tx: Transaction, name: str | None, plugins: Plugins) -> list[str]:
    """Those that need no code but what ``plugins`` allows, the least attended first."""
    rows = catalog.open_experiments(tx, name)
    return [row.name for row in rows if not plugins.missing(row.tables)]


def claim(tx: Transaction, worker: Identity, name: str) -> Claim | None:
    """Lease the experiment's next piece of work, or close the experiment if it is done."""
    if tx.value("SELECT task FROM wt_leases WHERE id = :id", id=worker.id):
        revoke(tx, worker.id, None)  # dropped, or claimed in a commit whose answer was lost
    worker.register(tx)
    experiment = catalog.find(tx, name, lock=True)
    if experiment is None or experiment.state != "open":
        return None
    records = broken_workers.records(tx, name)
    if broken_workers.must_pause(tx, name, worker.team, records):
        return None
    studies = optuna_studies.of_experiment(tx, name, lock=True)
    # Leases are read before the trials: with none out, nothing below can change any more.
    sql = "SELECT COUNT(*) FROM wt_leases WHERE experiment = :name AND task = 'trial'"
    trials_out = tx.value(sql, name=name)
    counts = _count_trials(tx, studies)
    if sum(states["RUNNING"] for states in counts.values()) > trials_out:
        requeue_stranded(tx, experiment)
        counts = _count_trials(tx, studies)
    total = sum((counts[s.study_id] for s in studies if not s.learner), Counter[str]())
    results = total["COMPLETE"] + total["PRUNED"]
    all_results = sum(states["COMPLETE"] + states["PRUNED"] for states in counts.values())
    streak = last_failures(tx, name) if total["FAIL"] else []
    allowance = _ALLOWANCE_PER_EARLIER_FAILURE * (total["FAIL"] - len(streak))
    hopeless = len(streak) >= _FAILURES_THAT_END_IT + allowance

    unfinished = _unfinished(tx, experiment, studies, counts)
    unfinished, reason = _stopping_rules(tx, experiment, unfinished)
    time_left = time_limit.time_left(tx, experiment)
    # However short the limit, a forecaster needs one network.
    has_network = total["COMPLETE"] or (trials_out and total["RUNNING"])
    is_vital = not experiment.objective and not has_network
    if is_vital:
        unfinished = [study for study in unfinished if not study.learner]
    if unfinished and not is_vital and not reason:
        if time_left.for_search <= 0:
            reason = "The time limit was reached."
        if reason and total["COMPLETE"]:  # a new estimate of the reserve must not reopen it
            tx.run("UPDATE wt_catalog SET reason = :why WHERE name = :name", why=reason, name=name)
    now = optuna_rows.now()
    if not reason and (doubted := broken_workers.offer(tx, name, worker.team, records)) is not None:
        study_id = optuna_rows.start_waiting_trial(tx, doubted, now)
        study = next(study for study in studies if study.study_id == study_id)
        return _lease_trial(tx, worker, experiment, study, doubted, now, time_left)
    if unfinished and not reason and not hopeless:
        study, trial_id = _start_trial(tx, unfinished, counts, now)
        return _lease_trial(tx, worker, experiment, study, trial_id, now, time_left)
    if trials_out:
        return None
    if hopeless or (streak and not results and not reason):
        which = f"The last {len(streak)} trials" if results else "Every trial"
        catalog.close(
            tx, name, "failed", f"{which} failed. The first error:\n{_error(tx, streak[0])}"
        )
    elif (
        not experiment.objective and total["COMPLETE"] and experiment.fitted_results != all_results
    ):
        if step := job_queue.next_step(tx, experiment, all_results):
            lease = worker.take_step(tx, step)
            return FitClaim(experiment=experiment, step=step, lease=lease, time_left=time_left)
    else:
        reason = reason or optuna_studies.lost_studies_note(tx, name)
        job_queue.drop(tx, name)
        catalog.close(tx, name, "stopped" if reason else "finished", reason)
    return None


def _count_trials(tx: Transaction, studies: list[StudyRow]) -> _Counts:
    return trial_queries.count_by_state(tx, [study.study_id for study in studies])


def _spent(counts: _Counts, study: StudyRow) -> int:
    return counts[study.study_id].total() - counts[study.study_id]["WAITING"]


def _unfinished(
    tx: Transaction, experiment: ExperimentRow, studies: list[StudyRow], counts: _Counts
) -> list[StudyRow]:
    """The studies that may start a trial, those that have spent least of their budget first.

    Trees and ridge keep pace with the samplers, with at least one trial for every two of theirs.
    So a search that ends early has served all.
    """
    time_spent = study_time.shares_spent(tx, experiment)
    samplers = [study for study in studies if not study.learner]
    half = max((study.budget for study in samplers), default=0) / 2
    shares = {
        study: max(
            _spent(counts, study) / max(study.budget, half if study.learner else 0),
            time_spent.get(study.name, 0),
        )
        for study in studies
        if _spent(counts, study) < study.budget
    }
    pace = min((shares.get(study, 1.0) for study in samplers), default=1.0)
    found = [s for s, share in shares.items() if share < 1 and (not s.learner or share <= pace)]
    return sorted(found, key=shares.__getitem__)


def _start_trial(
    tx: Transaction, studies: list[StudyRow], counts: _Counts, started: str
) -> tuple[StudyRow, int]:
    """In the first study with the fewest trials running, as a sampler learns from finished ones."""
    study = min(studies, key=lambda s: counts[s.study_id]["RUNNING"])
    own = counts[study.study_id]
    trial_id = optuna_rows.start_trial(
        tx, study.study_id, waiting=own["WAITING"] > 0, number=own.total(), started=started
    )
    return study, trial_id


def _lease_trial(
    tx: Transaction,
    worker: Identity,
    experiment: ExperimentRow,
    study: StudyRow,
    trial_id: int,
    started: str,
    time_left: TimeLeft,
) -> TrialClaim:
    where = {"host": socket.gethostname(), "device": worker.device}
    optuna_rows.set_attributes(tx, trial_id, "user", where)
    lease = worker.take_trial(tx, experiment.name, trial_id, started)
    if not experiment.objective:
        job_queue.drop(tx, experiment.name)  # this trial may beat the fit's candidates
    return TrialClaim(
        experiment=experiment, study=study, trial_id=trial_id, lease=lease, time_left=time_left
    )


def _stopping_rules(
    tx: Transaction, experiment: ExperimentRow, studies: list[StudyRow]
) -> tuple[list[StudyRow], str | None]:
    """The studies that have not reached the target value, and why the search ends, if it does."""
    limits = experiment.limits
    name = experiment.name
    reason = None
    if studies and limits.target_value is not None:
        side = "<=" if experiment.direction == "minimize" else ">="
        sql = f"SELECT study FROM windtune_studies WHERE experiment = :n AND best_value {side} :v"
        reached = tx.column(sql, n=name, v=limits.target_value)
        has_reached = any(study.name in reached for study in studies)
        studies = [study for study in studies if study.name not in reached]
        if has_reached and all(study.learner for study in studies):
            studies = []
            reason = "The target value was reached."
    if experiment.started is None:
        tx.run("UPDATE wt_catalog SET started = {now} WHERE name = :name", name=name)
    elif (
        studies
        and limits.timeout
        and tx.value("SELECT {now}") > experiment.started + limits.timeout
    ):
        reason = "The time limit was reached."
    return studies, experiment.reason or reason


def _error(tx: Transaction, trial_id: int) -> str:
    error = optuna_rows.get_attribute(tx, trial_id, "user", "error", "It is not recorded.")
    return optuna_rows.get_attribute(tx, trial_id, "user", "traceback", error)
