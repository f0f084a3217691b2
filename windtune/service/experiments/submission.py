"""Stores an experiment, or extends one that is there."""

import dataclasses
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from windtune.data import dataset_file
from windtune.data.dataset import Dataset
from windtune.data.loading import load
from windtune.data.plan import RULES
from windtune.errors import InputError, unknown_name
from windtune.objectives.objective import network_shape
from windtune.runtime.user_code import is_own_code, is_reference
from windtune.service.database import blobs, catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.connection import Database, log
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import code_versions, older_versions
from windtune.service.experiments.definition import FORMAT_VERSION, Experiment, Frames
from windtune.service.experiments.pruners import create_pruner

_MAY_CHANGE = re.compile(
    r"data\.(weather\.([\w-]*\.)?)?path|forecaster\..*|training\.engine"
    r"|search\.(samplers|reference|callbacks|trials|study_seconds|repeats|timeout|target_value"
    r"|time_limit|trial_timeout|tries)"
)


def checked_dataset(experiment: Experiment, frames: Frames) -> Dataset | None:
    """Refuse whatever can be refused before any training, and prepare the data."""
    search = experiment.search
    for name in search.samplers:
        if not is_own_code(name):  # which a worker process checks
            experiment.sampler(name, 0)
    if not is_own_code(search.pruner):
        create_pruner(search.pruner)
    for name in search.options:
        if name not in search.samplers:
            raise unknown_name("sampler in [search.options]", name, search.samplers)
    if experiment.data is None:
        return None
    dataset = load(experiment.data, *frames)
    experiment.check(dataset)
    if "grid" in search.samplers and (held := experiment.search_space(dataset).held_in_a_grid()):
        log.warning(
            "The grid leaves %s at the usual value. To vary one, give it a step or choices in "
            "[space].",
            ", ".join(held),
        )
    return dataset


def network_shapes(experiment: Experiment, dataset: Dataset) -> dict[str, dict[str, int]]:
    """For each of the users' networks, the shape with its usual inputs and its longest lookback."""
    shapes = {}
    for name in filter(is_reference, experiment.model.networks):
        space = experiment.search_space(dataset)
        params = space.first_trial({"network": name, "lookback": space.longest_history()})
        shapes[name] = dataclasses.asdict(network_shape(dataset, space.settings(params)))
    return shapes


def stored_experiment(row: ExperimentRow) -> Experiment:
    """The definition that a row of the database holds."""
    tables = json.loads(row.definition)
    return Experiment.parse(older_versions.with_its_defaults(tables, tables["version"]))


def store(
    db: Database,
    experiment: Experiment,
    dataset: Dataset | None,
    code: Mapping[str, str],
    frames: Frames,
) -> None:
    """Store it. An existing experiment keeps its larger budget and its studies.

    Args:
        code: The checksums of the users' code, as far as it has been loaded.
        frames: Those that ``dataset`` was made from, if any.
    """
    from windtune.service.experiments.saving import PreparedData, save

    dataset = dataset and _as_its_release_prepared(db, experiment, frames, dataset)
    content = dataset_file.to_bytes(dataset) if dataset else b""

    def write(tx: Transaction) -> list[str]:
        row = catalog.find(tx, experiment.name)
        new, data = experiment.model_copy(update={"version": FORMAT_VERSION}), None
        if row and (stored := stored_experiment(row)).version < FORMAT_VERSION:
            new = older_versions.under_the_rules_of(stored, experiment)
        if dataset:
            new = new.resolved(dataset)
            first = dict(new.first_trial(dataset)) if new.begins_with_usual_settings else None
            data = PreparedData(
                content=content,
                digest=dataset.digest,
                leaks=dataset.leaks,
                first_trial=first,
                portfolio=new.portfolio(dataset),
                learner_spaces=new.learner_spaces(dataset),
            )
        if row:
            new = _extended(row, new, _changed_data(row, dataset))
        if (reference := new.search.reference) and reference not in new.search.samplers:
            raise unknown_name("sampler as the reference", reference, new.search.samplers)
        save(tx, new, data, refit=bool(row and stored_experiment(row).forecaster != new.forecaster))
        return code_versions.record(tx, new.name, code)

    for warning in db.write_alone(write):
        log.warning("%s", warning)


def _as_its_release_prepared(
    db: Database, experiment: Experiment, frames: Frames, dataset: Dataset
) -> Dataset:
    """``dataset``; or, to compare with what an older release stored, the data by its rules."""
    row = db.read(lambda tx: catalog.find(tx, experiment.name))
    if not row or not row.data_hash or not experiment.data:
        return dataset
    if (version := stored_experiment(row).version) >= RULES:
        return dataset
    again = load(experiment.data, *frames, rules=2)
    if not (content := db.read(lambda tx: blobs.get(tx, row.data))):
        return again
    stored = dataset_file.from_bytes(content)
    if version == 1:
        is_same = older_versions.same_data(stored, again)
        return dataclasses.replace(again, digest=row.data_hash) if is_same else again
    is_same = again.digest == row.data_hash or older_versions.same_but_for_misreadings(
        stored, again
    )
    return stored if is_same else again


def _changed_data(row: ExperimentRow, dataset: Dataset | None) -> list[str]:
    if dataset is None or not row.data_hash or dataset.digest == row.data_hash:
        return []
    return [f"  the data's hash: was {row.data_hash[:12]}, now {dataset.digest[:12]}"]


def _flat(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if prefix + key == "data.weather" and isinstance(value, list):
            yield from _flat({source.get("name", ""): source for source in value}, "data.weather.")
        elif isinstance(value, Mapping) and prefix != "space.":
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _extended(row: ExperimentRow, new: Experiment, changed_data: list[str]) -> Experiment:
    old = stored_experiment(row)
    before, after = (dict(_flat(json.loads(json.dumps(e.tables())))) for e in (old, new))
    shared = set(old.search.samplers) & set(new.search.samplers)
    changes = [
        f"  {key}: was {json.dumps(before.get(key))}, now {json.dumps(after.get(key))}"
        for key in dict.fromkeys([*before, *after])
        if before.get(key) != after.get(key)
        and not _MAY_CHANGE.fullmatch(key)
        and (not key.startswith("search.options.") or key.split(".")[2] in shared)
    ]
    if old.data and old.metric == "pinball" and old.forecaster.levels != new.forecaster.levels:
        was, now = (json.dumps(e.forecaster.quantiles) for e in (old, new))
        changes.append(f"  forecaster.quantiles, of the pinball loss: was {was}, now {now}")
    if changes := changes + changed_data:
        raise InputError(
            f"The experiment {new.name!r} exists with other settings, so its trials cannot be "
            "compared with new ones:\n" + "\n".join(changes[:20]) + "\nChoose another --name."
        )
    update = {
        "samplers": list(dict.fromkeys([*old.search.samplers, *new.search.samplers])),
        "trials": max(old.search.trials, new.search.trials),
        "repeats": max(old.search.repeats, new.search.repeats),
        "reference": new.search.reference or old.search.reference,
        "study_seconds": max(old.search.study_seconds or 0, new.search.study_seconds or 0) or None,
        "options": old.search.options | new.search.options,
    }
    return new.model_copy(update={"search": new.search.model_copy(update=update)})
