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

_FAILURES_THAT_END_IT = 10  # in a row; fewer happen by chance in a bad corner of the space
_ALLOWANCE_PER_EARLIER_FAILURE = 3  # where failures were common, a longer run is no surprise
_FAILURES_PAST_THE_LIMIT = 2  # with no network yet; the first may have been due to its settings
_OUT_OF_TIME = "The time limit was reached."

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
    tally = _tally(tx, experiment, studies)
    time_left = time_limit.time_left(tx, experiment)

    unfinished = _unfinished(tx, experiment, studies, tally.counts)
    unfinished, reason = _stopping_rules(tx, experiment, unfinished)
    is_hopeless = tally.fails_persistently
    if not experiment.objective and not tally.has_network:
        # However short the limit, a forecaster needs one network.
        unfinished = [study for study in unfinished if not study.learner]
        if time_left.seconds <= 0 and len(tally.last_failures) >= _FAILURES_PAST_THE_LIMIT:
            is_hopeless = True
    elif unfinished and not reason and time_left.for_search <= 0:
        reason = _OUT_OF_TIME
        if tally.samplers["COMPLETE"]:  # a new estimate of the reserve must not reopen the search
            tx.run("UPDATE wt_catalog SET reason = :why WHERE name = :name", why=reason, name=name)

    now = optuna_rows.now()
    if not reason and (doubted := broken_workers.offer(tx, name, worker.team, records)) is not None:
        study_id = optuna_rows.start_waiting_trial(tx, doubted, now)
        study = next(study for study in studies if study.study_id == study_id)
        return _lease_trial(tx, worker, experiment, study, doubted, now, time_left)
    if unfinished and not reason and not is_hopeless:
        study, trial_id = _start_trial(tx, unfinished, tally.counts, now)
        return _lease_trial(tx, worker, experiment, study, trial_id, now, time_left)
    if tally.leased:
        return None
    if is_hopeless or (tally.last_failures and not _results(tally.samplers) and not reason):
        _close_as_failed(tx, name, tally)
        return None
    return _fit_or_close(tx, worker, experiment, tally, reason, time_left)


@dataclass(frozen=True, kw_only=True)
class _Tally:
    """An experiment's trials so far."""

    counts: _Counts
    samplers: Counter[str]
    """The counts of the samplers' studies together, without those of trees and ridge."""
    leased: int
    """How many trials workers hold."""
    last_failures: list[int]
    """The samplers' trials that have failed since their latest result."""

    @property
    def has_network(self) -> bool:
        """Whether a sampler's trial is complete, or on its way."""
        return bool(self.samplers["COMPLETE"] or (self.leased and self.samplers["RUNNING"]))

    @property
    def fails_persistently(self) -> bool:
        earlier_failures = self.samplers["FAIL"] - len(self.last_failures)
        allowance = _ALLOWANCE_PER_EARLIER_FAILURE * earlier_failures
        return len(self.last_failures) >= _FAILURES_THAT_END_IT + allowance


def _tally(tx: Transaction, experiment: ExperimentRow, studies: list[StudyRow]) -> _Tally:
    """Count the trials, after putting back any that have lost their worker."""
    # Leases are read before the trials: with none out, nothing below can change any more.
    sql = "SELECT COUNT(*) FROM wt_leases WHERE experiment = :name AND task = 'trial'"
    leased = tx.value(sql, name=experiment.name)
    study_ids = [study.study_id for study in studies]
    counts = trial_queries.count_by_state(tx, study_ids)
    if sum(states["RUNNING"] for states in counts.values()) > leased:
        requeue_stranded(tx, experiment)
        counts = trial_queries.count_by_state(tx, study_ids)
    samplers = sum((counts[s.study_id] for s in studies if not s.learner), Counter[str]())
    failures = trial_queries.last_failures(tx, experiment.name) if samplers["FAIL"] else []
    return _Tally(counts=counts, samplers=samplers, leased=leased, last_failures=failures)


def _results(states: Counter[str]) -> int:
    return states["COMPLETE"] + states["PRUNED"]


def _close_as_failed(tx: Transaction, name: str, tally: _Tally) -> None:
    which = "Every trial"
    if _results(tally.samplers):
        which = f"The last {len(tally.last_failures)} trials"
    first = tally.last_failures[0]
    summary = optuna_rows.get_attribute(tx, first, "user", "error", "It is not recorded.")
    error = optuna_rows.get_attribute(tx, first, "user", "traceback", summary)
    catalog.close(tx, name, "failed", f"{which} failed. The first error:\n{error}")


def _fit_or_close(
    tx: Transaction,
    worker: Identity,
    experiment: ExperimentRow,
    tally: _Tally,
    reason: str | None,
    time_left: TimeLeft,
) -> FitClaim | None:
    """After the search: lease a free step of the final fit, or close if no fit is due."""
    results = sum(map(_results, tally.counts.values()))
    can_be_fitted = not experiment.objective and tally.samplers["COMPLETE"]
    if can_be_fitted and experiment.fitted_results != results:
        step = job_queue.next_step(tx, experiment, results)
        if step is None:
            return None
        lease = worker.take_step(tx, step)
        return FitClaim(experiment=experiment, step=step, lease=lease, time_left=time_left)
    reason = reason or optuna_studies.lost_studies_note(tx, experiment.name)
    job_queue.drop(tx, experiment.name)
    catalog.close(tx, experiment.name, "stopped" if reason else "finished", reason)
    return None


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
        reason = _OUT_OF_TIME
    return studies, experiment.reason or reason
