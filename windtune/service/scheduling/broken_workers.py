"""Tells a broken worker from bad settings, by a second opinion.

A team is the processes of one command on one device. When its trials fail several times in a row,
it pauses, and another team runs one of them again. If that fails too, the settings were at fault,
and the first team goes on. If it succeeds, all those trials go back in the queue, at no cost to the
budget. A team that is proven wrong several times, with no success in between, stands down.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from windtune.service.database import catalog
from windtune.service.database.transaction import Transaction
from windtune.service.studies import optuna_rows
from windtune.service.studies.trial_queries import TRIALS

_SUSPICIOUS_FAILURES = 3  # in a row; one or two are common where a part of the space diverges
_PROOFS_TO_STAND_DOWN = 3  # one would also convict an objective that fails now and then by chance


@dataclass
class TeamRecord:
    """A team's failures in one experiment since its last success there."""

    failed: list[int] = field(default_factory=list)
    offered: bool = False
    """One of them is being run again."""
    proofs: int = 0
    error: str = ""

    @property
    def is_suspect(self) -> bool:
        enough = 1 if self.proofs else _SUSPICIOUS_FAILURES
        return self.offered or self.has_stood_down or len(self.failed) >= enough

    @property
    def has_stood_down(self) -> bool:
        return self.proofs >= _PROOFS_TO_STAND_DOWN


def records(tx: Transaction, experiment: str) -> dict[str, TeamRecord]:
    """Each team's record. A team that is not listed has a clean one."""
    found: dict[str, TeamRecord] = defaultdict(TeamRecord)
    rows = tx.rows(
        f"""SELECT f.* FROM {TRIALS} t JOIN wt_failures f ON f.trial_id = t.trial_id
        WHERE t.experiment = :name AND t.learner IS NULL AND f.experiment = :name
        AND (f.stage = 'proven'
            OR f.stage = 'failed' AND t.state = 'FAIL'
            OR f.stage = 'offered' AND t.state IN ('RUNNING', 'WAITING')) ORDER BY f.trial_id""",
        name=experiment,
    )
    for row in rows:
        record = found[row.team]
        if row.stage == "failed":
            record.failed.append(row.trial_id)
        elif row.stage == "offered":
            record.offered = True
        else:
            record.proofs += 1
        record.error = row.error
    return found


def must_pause(tx: Transaction, experiment: str, team: str, known: dict[str, TeamRecord]) -> bool:
    """Whether the team should leave the work to others. With no sound team about, it goes on."""
    if not known[team].is_suspect:
        return False
    others = tx.column("SELECT team FROM wt_leases WHERE experiment = :name", name=experiment)
    return known[team].has_stood_down or any(not known[other].is_suspect for other in others)


def offer(tx: Transaction, experiment: str, team: str, known: dict[str, TeamRecord]) -> int | None:
    """Requeue a trial of a suspect team for ``team`` to run again, and return its id, if any."""
    if known[team].is_suspect:
        return None
    for suspect, record in known.items():
        if record.is_suspect and record.failed and not record.offered:
            sql = """UPDATE wt_failures SET stage = 'offered'
                WHERE experiment = :name AND team = :team AND trial_id = :trial"""
            tx.run(sql, name=experiment, team=suspect, trial=record.failed[0])
            optuna_rows.requeue_trial(tx, record.failed[0], state="FAIL")
            return record.failed[0]
    return None


def note_result(
    tx: Transaction, experiment: str, team: str, trial_id: int, error: str | None
) -> None:
    """Record how a trial that ``team`` ran has ended. ``error`` is None if it has a result.

    Trials of trees and ridge do not count, since they do not show that a worker can train networks.
    """
    sql = """SELECT team, stage FROM wt_failures WHERE experiment = :name
        AND (team = :team OR (trial_id = :trial AND stage = 'offered'))"""
    rows = tx.rows(sql, name=experiment, team=team, trial=trial_id)
    if not rows and error is None:
        return
    sql = f"SELECT 1 FROM {TRIALS} t WHERE trial_id = :trial AND learner IS NULL"
    if not tx.value(sql, trial=trial_id):
        return
    catalog.find(tx, experiment, lock=True)
    suspect = next((row.team for row in rows if row.team != team), None)
    if error is None:
        _clear(tx, experiment, team)
        if suspect:
            _give_back(tx, experiment, suspect)
    elif suspect:
        _clear(tx, experiment, suspect)
    else:
        sql = """INSERT INTO wt_failures VALUES (:name, :team, :trial, :error, 'failed')
            ON CONFLICT (experiment, team, trial_id) DO UPDATE SET stage = 'failed'"""
        tx.run(sql, name=experiment, team=team, trial=trial_id, error=error)


def _clear(tx: Transaction, experiment: str, team: str) -> None:
    sql = "DELETE FROM wt_failures WHERE experiment = :name AND team = :team"
    tx.run(sql, name=experiment, team=team)


def _give_back(tx: Transaction, experiment: str, team: str) -> None:
    for trial_id in records(tx, experiment)[team].failed:
        optuna_rows.requeue_trial(tx, trial_id, state="FAIL")
    which = "WHERE experiment = :name AND team = :team AND stage ="
    tx.run(f"DELETE FROM wt_failures {which} 'failed'", name=experiment, team=team)
    tx.run(f"UPDATE wt_failures SET stage = 'proven' {which} 'offered'", name=experiment, team=team)


def reinstate_teams(tx: Transaction, experiment: str) -> None:
    """Give every team a new chance, as its fault may have been mended."""
    sql = "DELETE FROM wt_failures WHERE experiment = :name AND stage = 'proven'"
    tx.run(sql, name=experiment)
