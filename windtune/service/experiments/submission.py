"""Checks an experiment before any training, and stores it or extends the one that is there."""

import contextlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from windtune.data import dataset_file
from windtune.data.dataset import Dataset
from windtune.data.loading import holds_same_data, load
from windtune.errors import unknown_name
from windtune.runtime.user_code import is_own_code
from windtune.service.database import blobs, catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.connection import Database, log
from windtune.service.database.errors import DatabaseFault, NoDatabase
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import code_versions, resubmission
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.experiment_file import Frames
from windtune.service.experiments.pruners import create_pruner

_SEEDS = 10**9  # which leaves room for all repeats' seeds below 2**31
_OTHER_DATA = "the data's hash: the files hold other values than those that were stored"


@dataclass(frozen=True, kw_only=True)
class Submission:
    """An experiment that has passed the checks."""

    given: Experiment
    """As the user wrote it."""
    experiment: Experiment
    """As it is to be stored: whole, and joined with the stored one of its name."""
    dataset: Dataset | None


def checked(given: Experiment, frames: Frames, storage: str | None) -> Submission:
    """Prepare the data, and refuse whatever can be refused before any training.

    A stored experiment goes on with its stored data set, if the files still hold the same values.
    """
    row, dataset = _stored(given.name, storage)
    if row is None:
        dataset = load(given.data, *frames) if given.data else None
    experiment = _settled(row, given, dataset)
    _check_search(experiment)
    if dataset and given.data:
        if row and not holds_same_data(dataset, given.data, *frames):
            resubmission.refuse_changes(given.name, [_OTHER_DATA])
        experiment.check(dataset)
        for warning in dataset.warnings:
            log.warning("%s", warning)
        _warn_of_an_incomplete_grid(experiment, dataset)
    return Submission(given=given, experiment=experiment, dataset=dataset)


def store(
    db: Database, submission: Submission, fingerprints: Mapping[str, str], *, accept_code: bool
) -> None:
    """Store it. An existing experiment keeps its larger budget and its studies.

    Args:
        fingerprints: Those of the users' code, as far as it has been loaded.
        accept_code: The user says that a change of that code has no bearing on the trials' values.
    """
    from windtune.service.experiments.saving import save

    given = submission.given
    dataset = submission.dataset
    content = dataset_file.to_bytes(dataset) if dataset else b""

    def write(tx: Transaction) -> None:
        row = catalog.find(tx, given.name)  # again, since another submission may have come between
        experiment = _settled(row, given, dataset)
        if row and dataset and row.data_hash != dataset.digest:
            resubmission.refuse_changes(given.name, [_OTHER_DATA])
        if row:
            code_versions.release(tx, experiment, accept_code=accept_code)
        save(tx, experiment, resubmission.given_keys(row, given), dataset, content)
        code_versions.record(tx, given.name, fingerprints)

    db.write_alone(write)


def _stored(name: str, storage: str | None) -> tuple[ExperimentRow | None, Dataset | None]:
    """The experiment of this name and its data, if there is one. No database is made for that."""

    def read(tx: Transaction) -> tuple[ExperimentRow | None, Dataset | None]:
        row = catalog.find(tx, name)
        if row is None or row.data is None:
            return row, None
        if (content := blobs.get(tx, row.data)) is None:
            raise DatabaseFault(
                f"The data of {name} is missing from the database. Restore it from a backup, or "
                "delete the experiment and submit it again."
            )
        return row, dataset_file.from_bytes(content)

    with contextlib.suppress(NoDatabase), Database(storage) as db:
        return db.read(read)
    return None, None


def _settled(row: ExperimentRow | None, given: Experiment, dataset: Dataset | None) -> Experiment:
    """The whole definition: a stored one extended, or a new one with its defaults decided."""
    experiment = resubmission.extended(row, given, dataset) if row else given
    search = experiment.search
    decided: dict[str, object] = {}
    if row is None and len(search.samplers) > 1 and "seed" not in search.model_fields_set:
        decided["seed"] = _seed_of_the_problem(experiment, dataset)
    if search.reference:
        labels = {label.casefold(): label for label in search.labels}
        decided["reference"] = labels.get(search.reference.strip().casefold())
        if decided["reference"] is None:
            raise unknown_name("sampler as the reference", search.reference, search.labels)
    experiment = experiment.model_copy(update={"search": search.model_copy(update=decided)})
    return experiment.resolved(dataset) if dataset else experiment


def _seed_of_the_problem(experiment: Experiment, dataset: Dataset | None) -> int:
    """The default seed of a comparison of samplers, which differs from one problem to the next.

    With one seed, a sampler would draw the same points in every experiment, and one lucky draw
    would win them all. The test period has no part in it, and neither has the experiment's name.
    """
    problem = str(experiment.objective).encode()
    if dataset:
        training = dataset.panel.target[:, : dataset.starts[0]]
        problem = f"{dataset.panel.horizon} {np.nansum(training):.5g}".encode()
    return zlib.crc32(problem) % _SEEDS


def _check_search(experiment: Experiment) -> None:
    """The users' own samplers and pruners are left to a worker process."""
    search = experiment.search
    for label in search.labels:
        if not is_own_code(search.name_of(label)):
            experiment.sampler(label, 0)
    if not is_own_code(search.pruner):
        create_pruner(search.pruner)
    for label in search.options:
        if label not in search.labels:
            raise unknown_name("sampler in [search.options]", label, search.labels)


def _warn_of_an_incomplete_grid(experiment: Experiment, dataset: Dataset) -> None:
    search = experiment.search
    if "grid" not in map(search.name_of, search.labels):
        return
    if held := experiment.search_space(dataset).held_in_a_grid():
        log.warning(
            "The grid leaves %s at the default value. To vary one, give it a step or choices in "
            "[space].",
            ", ".join(held),
        )
