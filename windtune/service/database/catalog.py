"""The stored experiments and their studies, as rows. Nothing heavy is imported."""

import dataclasses
import functools
import json
from dataclasses import dataclass
from typing import Any, Literal

from windtune.errors import InputError, unknown_name
from windtune.service.database.transaction import Transaction

State = Literal["open", "finished", "stopped", "failed"]


@dataclass(frozen=True, kw_only=True)
class SearchLimits:
    """The keys of ``[search]`` that are needed without loading a whole definition."""

    tries: int
    trial_timeout: float
    study_seconds: float | None = None
    timeout: float | None = None
    time_limit: float | None = None
    target_value: float | None = None


@dataclass(frozen=True, kw_only=True)
class ExperimentRow:
    """One experiment. ``data``, ``forecaster`` and ``evaluation`` are keys in `blobs`."""

    name: str
    definition: str
    """The experiment file's tables, as JSON."""
    revision: int
    """Counts submissions, so that workers read the definition again."""
    objective: str | None
    """None for forecasting."""
    metric: str
    direction: str
    leaks: int
    data_hash: str | None
    data: str | None
    forecaster: str | None
    evaluation: str | None
    fitted_results: int | None
    """How many results the forecaster was chosen from."""
    final_tries: int
    versions: str
    state: State
    reason: str | None
    """Why the search ends early."""
    created: float
    started: float | None
    given_keys: str
    """As JSON, the keys that the user has set. The others hold defaults."""

    @property
    def sign(self) -> int:
        """What turns a trial's value into a cost, of which less is better."""
        return 1 if self.direction == "minimize" else -1

    @functools.cached_property
    def tables(self) -> dict[str, Any]:
        """The whole definition as plain tables. `Experiment.stored` gives it with its methods."""
        return json.loads(self.definition)

    @property
    def limits(self) -> SearchLimits:
        search = self.tables["search"]
        keys = [field.name for field in dataclasses.fields(SearchLimits)]
        return SearchLimits(**{key: search.get(key) for key in keys})


@dataclass(frozen=True, kw_only=True)
class StudyRow:
    """One sampler and repeat of an experiment, or the study that tunes one of its learners."""

    name: str
    sampler: str
    repeat: int
    budget: int
    study_id: int
    learner: str | None = None
    """The trees or ridge that it tunes, if it is not a sampler's study."""


def names(tx: Transaction) -> list[str]:
    """All experiments, the oldest first."""
    return tx.column("SELECT name FROM wt_catalog ORDER BY created")


def open_experiments(tx: Transaction, name: str | None = None) -> list[ExperimentRow]:
    """All that are open, or only the one of this name. Those with fewest workers come first."""
    sql = """SELECT * FROM wt_catalog e WHERE state = 'open' ORDER BY
        (SELECT COUNT(*) FROM wt_leases l WHERE l.experiment = e.name AND task IS NOT NULL),
        created"""
    return [ExperimentRow(**row._mapping) for row in tx.rows(sql) if name in (None, row.name)]


def find(tx: Transaction, name: str, *, lock: bool = False) -> ExperimentRow | None:
    """An experiment, or None. Whoever changes one locks it first."""
    row = tx.one(
        f"SELECT * FROM wt_catalog WHERE name = :name {'{lock}' if lock else ''}", name=name
    )
    return row and ExperimentRow(**row._mapping)


def get(tx: Transaction, name: str) -> ExperimentRow:
    """An experiment, or an `InputError` with the names that exist."""
    if row := find(tx, name):
        return row
    if known := names(tx):
        raise unknown_name("experiment", name, known)
    raise InputError("There are no experiments yet.")


def close(tx: Transaction, name: str, state: State, reason: str | None) -> None:
    sql = "UPDATE wt_catalog SET state = :state, reason = :reason WHERE name = :name"
    tx.run(sql, state=state, reason=reason, name=name)
